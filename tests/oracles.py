"""Random problems, and the paper's formulas written out densely, with explicit inverses."""

from dataclasses import dataclass

import numpy as np
from hypothesis import strategies as st
from numpy.linalg import inv, pinv
from scipy.linalg import block_diag
from scipy.stats import multivariate_normal

from reducedkf import ReducedEKF, ReducedEnKF, ReducedKalmanFilter, Subspace

seeds = st.integers(0, 2**32 - 1)
projections = st.sampled_from(["precision", "covariance"])
centers = st.sampled_from(["forecast", "fixed"])


def assert_close(actual, expected, tolerance=1e-9):
    """Equal shapes, and entries equal relative to the largest one."""
    actual, expected = np.asarray(actual, dtype=float), np.asarray(expected, dtype=float)
    assert actual.shape == expected.shape
    scale = np.abs(expected).max(initial=0.0) or 1.0
    # NumPy's assertion is slow, so it is kept for explaining a failure, and for infinite entries.
    if not (scale < np.inf and np.abs(actual - expected).max(initial=0.0) <= tolerance * scale):
        np.testing.assert_allclose(actual, expected, 0, tolerance * scale, equal_nan=False)


def random_covariance(rng, size):
    root = rng.normal(size=(size, size))
    return root @ root.T / size + 0.2 * np.eye(size)


def skewed_basis(rng, size, rank):
    """Columns far from orthogonal, and of very different lengths."""
    directions = np.linalg.qr(rng.normal(size=(size, rank)))[0]
    mixing = np.eye(rank) + np.triu(rng.uniform(-2, 2, (rank, rank)), 1)
    return directions @ mixing * 10.0 ** rng.uniform(-1, 1, rank)


def full_rank(size, seed=0):
    return Subspace(skewed_basis(np.random.default_rng(seed), size, size))


@dataclass
class Problem:
    """A linear Gaussian system with a subspace and some readings."""

    x: np.ndarray
    P: np.ndarray
    F: np.ndarray
    Q: np.ndarray
    H: np.ndarray
    R: np.ndarray
    zs: np.ndarray
    basis: np.ndarray
    offset: np.ndarray

    @classmethod
    def random(cls, seed, d, r, m, steps=4):
        rng = np.random.default_rng(seed)
        return cls(
            x=rng.normal(size=d),
            P=random_covariance(rng, d),
            F=rng.normal(size=(d, d)) / np.sqrt(d),
            Q=random_covariance(rng, d),
            H=rng.normal(size=(m, d)),
            R=random_covariance(rng, m),
            zs=rng.normal(size=(steps, m)),
            basis=skewed_basis(rng, d, r),
            offset=rng.normal(size=d),
        )

    @property
    def subspace(self):
        return Subspace(self.basis, self.offset)

    def load(self, kf):
        """Give any filter, ours or filterpy's, copies of the matrices."""
        for name in "xPFQHR":
            setattr(kf, name, getattr(self, name).copy())
        return kf

    def kf(self, **options):
        options.setdefault("subspace", self.subspace)
        return self.load(ReducedKalmanFilter(len(self.x), len(self.H), **options))

    def ekf(self, **options):
        options = {"subspace": self.subspace, "observation": Linear(self.H)} | options
        return self.load(ReducedEKF(len(self.x), len(self.H), **options))

    def enkf(self, N, **options):
        options = {"subspace": self.subspace, "rng": 0} | options
        hx, fx = Linear(self.H), Linear(self.F)
        kf = ReducedEnKF(self.x.copy(), self.P.copy(), len(self.H), 1.0, N, hx, fx, **options)
        kf.Q, kf.R = self.Q.copy(), self.R.copy()
        return kf


@st.composite
def problems(draw, full=False):
    """With `full`, r = d; otherwise r < d. Some have many more sensors than directions."""
    d = draw(st.integers(1 if full else 2, 7))
    r = d if full else draw(st.integers(1, d - 1))
    return Problem.random(draw(seeds), d, r, draw(st.sampled_from([1, 2, 3, 5, 30])))


class Linear:
    """A matrix as a model or an observation operator."""

    def __init__(self, matrix):
        self.matrix = matrix

    def step(self, states):
        return states @ self.matrix.T

    observe = step

    def tangent(self, x, directions):
        return directions @ self.matrix.T


def project(C, basis, projection):
    if projection == "precision":
        return inv(basis.T @ inv(C) @ basis)
    return pinv(basis) @ C @ pinv(basis).T


def algorithm_1(problem, projection="precision", center="forecast"):
    """Yields x, P, alpha, Psi and the log-likelihood after each update."""
    p, V = problem, problem.basis
    x, Psi = p.x, project(p.P, V, "covariance")
    for z in p.zs:
        forecast, C = p.F @ x, p.F @ V @ Psi @ V.T @ p.F.T + p.Q
        centre = forecast if center == "forecast" else p.offset
        prior = project(C, V, projection)
        if projection == "precision":
            pull = V.T @ inv(C) @ (forecast - centre)
        else:
            pull = inv(prior) @ pinv(V) @ (forecast - centre)
        HV = p.H @ V
        Psi = inv(HV.T @ inv(p.R) @ HV + inv(prior))
        alpha = Psi @ (HV.T @ inv(p.R) @ (z - p.H @ centre) + pull)
        expected = p.H @ (centre + V @ prior @ pull)
        log_likelihood = multivariate_normal(expected, HV @ prior @ HV.T + p.R).logpdf(z)
        x = centre + V @ alpha
        yield x, V @ Psi @ V.T, alpha, Psi, log_likelihood


def joint_gaussian(x, P, Fs, Qs, Hs, Rs, zs, pushes):
    """Smoothed means, covariances and the total log-likelihood, from one dense solve.

    `pushes` are the controls' effects B u. Readings that are NaN are left out.
    """
    n, d = len(zs), len(x)
    means, maps = [], []
    current = np.eye(d, (n + 1) * d)
    sources = np.zeros(((n + 1) * d,) * 2)
    sources[:d, :d] = P
    for k in range(n):
        block = slice((k + 1) * d, (k + 2) * d)
        x, current = Fs[k] @ x + pushes[k], Fs[k] @ current
        current[:, block] += np.eye(d)
        sources[block, block] = Qs[k]
        means.append(x)
        maps.append(current)
    mean, prior = np.concatenate(means), np.vstack(maps) @ sources @ np.vstack(maps).T
    z = np.concatenate(zs)
    seen = ~np.isnan(z)
    H, R = block_diag(*Hs)[seen], block_diag(*Rs)[seen][:, seen]
    S = H @ prior @ H.T + R
    gain = prior @ H.T @ inv(S)
    posterior = prior - gain @ S @ gain.T
    blocks = [posterior[k * d : (k + 1) * d, k * d : (k + 1) * d] for k in range(n)]
    smoothed = (mean + gain @ (z[seen] - H @ mean)).reshape(n, d)
    return smoothed, np.array(blocks), multivariate_normal(H @ mean, S).logpdf(z[seen])


def snapshot(kf):
    """Everything that a failed call must leave as it was."""
    names = ["x", "P", "x_prior", "P_prior", "x_post", "P_post", "y", "K", "S", "log_likelihood"]
    return {name: np.array(getattr(kf, name)) for name in names}


def assert_unchanged(kf, before):
    for name, value in snapshot(kf).items():
        np.testing.assert_array_equal(value, before[name], err_msg=name)
