"""Iterated updates, exact posterior draws and static problems."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.linalg import inv
from oracles import Linear, Problem, assert_close, assert_unchanged, problems, snapshot
from scipy import sparse
from scipy.optimize import least_squares
from scipy.sparse.linalg import aslinearoperator
from scipy.stats import multivariate_normal

from reducedkf import ReducedEKF, ReducedEnKF, Subspace, solve_static
from reducedkf.mcmc import effective_sample_size

PROBLEM = Problem.random(0, 5, 3, 4)
Z = np.array([3.0, 0.5, 1.5, 0.2])


def h(x):
    return np.exp(PROBLEM.H @ x / 3)


def laplace(centre, root, z=Z, R=0.01):
    """The mode of N(centre, root root') times the likelihood, and its covariance, by SciPy."""
    seen = ~np.isnan(z)

    def residuals(u):
        return np.concatenate([u, (z - h(centre + root @ u))[seen] / np.sqrt(R)])

    fit = least_squares(
        residuals, np.zeros(root.shape[1]), "3-point", xtol=1e-15, ftol=1e-15, gtol=None
    )
    return centre + root @ fit.x, root @ inv(fit.jac.T @ fit.jac) @ root.T


def root_of(P):
    values, vectors = np.linalg.eigh(np.asarray(P))
    return vectors * np.sqrt(values.clip(0))


@pytest.mark.parametrize("kind", ["ekf", "jacobian", "enkf"])
@pytest.mark.parametrize("subspace", [None, PROBLEM.subspace], ids=["full", "reduced"])
@pytest.mark.parametrize("z", [Z, np.array([3.0, np.nan, 1.5, 0.2])])
def test_iterated_update_finds_the_mode(kind, subspace, z):
    if kind == "enkf":
        kf = PROBLEM.enkf(2000, subspace=subspace)
        kf.hx = h
    else:
        kf = PROBLEM.ekf(subspace=subspace, observation=h)
    kf.predict()
    mean, covariance = laplace(kf.x, root_of(kf.P), z)
    callbacks = (lambda x: h(x)[:, None] * PROBLEM.H / 3, h) if kind == "jacobian" else ()
    kf.update(z, *callbacks, R=0.01, iterations=100)
    assert_close(kf.P, covariance, 1e-5)
    # Only the plain ensemble's mean has sampling error, from its perturbed readings.
    assert_close(kf.x, mean, 0.01 if kind == "enkf" and subspace is None else 1e-5)


def test_iterating_survives_a_step_that_overshoots():
    kf = ReducedEKF(1, 1, observation=np.arctan)
    kf.x, kf.P, kf.R = np.array([5.0]), 1e4, 1e-6
    kf.update(0.0, iterations=50)
    assert abs(kf.x[0]) < 1e-6


def test_iterating_steps_back_from_where_h_is_undefined():
    kf = ReducedEKF(1, 1, observation=np.log)
    kf.x, kf.P, kf.R = np.array([5.0]), 1e4, 1e-8
    kf.update(-3.0, iterations=50)
    assert kf.x[0] == pytest.approx(np.exp(-3), rel=1e-6)


def skewed(x):
    return np.array([np.exp(x[0]) + x[1] ** 2 / 2])


def assert_matches_quadrature(chain, function, z, R):
    axis = np.linspace(-7, 7, 701)
    grid = np.stack(np.meshgrid(axis, axis)).reshape(2, -1)
    weights = np.exp(-((grid**2).sum(axis=0) + (z - function(grid)[0]) ** 2 / R) / 2)
    weights /= weights.sum()

    def features(x):
        return np.array([*x, *x**2, x[0] * x[1], x[0] ** 3, x[0] < -1])

    mean = features(grid) @ weights
    spread = np.sqrt(features(grid) ** 2 @ weights - mean**2)
    assert chain.effective_sample_size > 1000
    assert 0.1 < chain.acceptance_rate < 1
    error = features(chain.states[:, :2].T).mean(axis=1) - mean
    assert (np.abs(error) < 4 * spread / np.sqrt(chain.effective_sample_size)).all()


@pytest.mark.parametrize("kind", ["ekf", "enkf", "full", "static"])
def test_sampler_matches_quadrature_on_a_skewed_posterior(kind):
    class Batched:
        def observe(self, states):
            return skewed(states.T).T

    turned = Subspace(np.eye(3, 2) @ [[0.6, 0.8], [-0.8, 0.6]])
    if kind == "static":
        chain = solve_static(turned, Batched(), [1.5], R=0.2).sample_posterior(40_000, rng=0)
        assert_close(chain.states, chain.coordinates @ turned.basis.T)
    else:
        kf = {
            "ekf": lambda: ReducedEKF(3, 1, subspace=turned, observation=Batched()),
            "enkf": lambda: ReducedEnKF(np.zeros(3), 1, 1, 1, 3, Batched(), None, subspace=turned),
            "full": lambda: ReducedEKF(2, 1, observation=Batched()),
        }[kind]()
        before = snapshot(kf)
        chain = kf.sample_posterior(1.5, 40_000, R=0.2, rng=0)
        assert_unchanged(kf, before)
    assert_matches_quadrature(chain, skewed, 1.5, 0.2)


def test_sampler_finds_both_modes():
    class Square:
        def observe(self, states):
            return (states[:, :1] + 0.1) ** 2

    chain = ReducedEKF(2, 1, observation=Square()).sample_posterior(1.5, 100_000, R=0.05, rng=0)
    assert_matches_quadrature(chain, lambda grid: Square().observe(grid.T).T, 1.5, 0.05)


@pytest.mark.parametrize("correlation", [0.0, 0.5, 0.9])
def test_effective_sample_size_of_an_autoregression(correlation):
    draws = np.random.default_rng(0).normal(size=(5000, 8, 1))
    for k in range(1, len(draws)):
        draws[k] += correlation * draws[k - 1]
    expected = draws.size * (1 - correlation) / (1 + correlation)
    assert effective_sample_size(draws) == pytest.approx(expected, rel=0.15)
    assert effective_sample_size(draws + 50 * np.arange(8)[:, None]) < 20


@given(problems(), st.sampled_from([np.array, sparse.csr_array, aslinearoperator, Linear]))
def test_static_linear_problem_is_exact(problem, form):
    p, prior = problem, problem.basis @ problem.basis.T
    S = p.H @ prior @ p.H.T + p.R
    gain = prior @ p.H.T @ inv(S)
    solution = solve_static(p.subspace, form(p.H), p.zs[0], R=p.R)
    assert solution.converged
    assert_close(solution.mean, p.offset + gain @ (p.zs[0] - p.H @ p.offset), 1e-7)
    assert_close(solution.mean, p.offset + p.basis @ solution.coordinates)
    assert_close(solution.covariance, prior - gain @ S @ gain.T, 1e-6)
    assert_close(solution.covariance, p.basis @ solution.coordinate_covariance @ p.basis.T)
    assert_close(
        solution.log_likelihood, multivariate_normal(p.H @ p.offset, S).logpdf(p.zs[0]), 1e-8
    )


def test_static_nonlinear_problem_is_laplaces_approximation():
    z = np.array([3.0, np.nan, 1.5, 0.2])
    solution = solve_static(PROBLEM.subspace, h, z, R=0.01)
    mean, covariance = laplace(PROBLEM.offset, PROBLEM.basis, z)
    assert_close(solution.mean, mean, 1e-5)
    assert_close(solution.std(), np.sqrt(covariance.diagonal()), 1e-5)


def test_static_problems_say_what_is_wrong():
    with pytest.warns(RuntimeWarning, match="stopped short"):
        assert not solve_static(PROBLEM.subspace, h, Z, R=0.01, iterations=1).converged
    with pytest.raises(ValueError, match=r"forward must have shape \(dim_z, 5\), got \(5, 4\)"):
        solve_static(PROBLEM.subspace, PROBLEM.H.T, Z)
    with pytest.raises(ValueError, match="nonsingular R"):
        solve_static(PROBLEM.subspace, h, Z, R=0)
