"""Small problems whose right settings are known, for the warnings and for `diagnose`."""

from functools import cache

import numpy as np
from scipy import sparse

from reducedkf import LowRankPlusDiagonal, ReducedEKF, ReducedEnKF, ReducedKalmanFilter, Subspace


class Waves:
    """Six decaying waves on a ring of d cells, read by m sensors. The right q and r are 1."""

    def __init__(self, seed=0, d=40, m=20, steps=300, gaps=0.0):
        rng = np.random.default_rng(seed)
        phases = np.outer(np.arange(d), [1, 2, 3]) * 2 * np.pi / d
        self.basis = np.column_stack([np.sin(phases), np.cos(phases)]) * 0.8 / np.sqrt(m)
        self.H = sparse.identity(d, format="csr")[rng.choice(d, m, replace=False)]
        images, state, self.zs = self.H @ self.basis, np.zeros(6), np.empty((steps, m))
        for z in self.zs:
            state = 0.98 * state + rng.normal(size=6)
            z[:] = rng.normal(images @ state)
        self.zs[rng.random(self.zs.shape) < gaps] = np.nan

    def filter(self, q=1.0, r=1.0, rank=6):
        m, d = self.H.shape
        subspace = rank and Subspace(self.basis[:, :rank])
        kf = ReducedKalmanFilter(d, m, subspace=subspace, projection="covariance")
        kf.F, kf.H, kf.R = 0.98 * sparse.identity(d, format="csr"), self.H, r
        kf.Q = LowRankPlusDiagonal(self.basis * np.sqrt(q), 0.0)
        return kf


@cache
def _subspace_of(twin, rank):
    return Subspace.from_snapshots(twin.snapshots(1200), rank=rank)


def lorenz_filter(twin, rank, q, r=1.0, N=None):
    subspace = _subspace_of(twin, rank)
    if N is None:
        kf = ReducedEKF(240, 24, subspace=subspace, model=twin.model, observation=twin.sensors)
    else:
        kf = ReducedEnKF(twin.x0, 1.0, 24, 1, N, twin.sensors, twin.model, subspace=subspace, rng=0)
    kf.Q, kf.R = q, r
    return kf


@cache
def _temperatures(seed, steps, rank):
    """A subspace from 200 fields, the fields after those, and noise for all their cells."""
    rng, places, orders = np.random.default_rng(seed), np.linspace(0, 1, 400), np.arange(1, 13)
    shapes = np.cos(np.pi * np.outer(orders, places)) / orders[:, None]
    weights = np.zeros((200 + steps, 12))
    for t in range(1, len(weights)):
        weights[t] = 0.8 * weights[t - 1] + 0.6 * rng.normal(size=12)
    fields = 5 + 23 * np.exp(-((places - 0.4) ** 2) / 0.1) + weights @ shapes
    noise = rng.normal(size=400 * steps)
    return Subspace.from_snapshots(fields[:200], rank=rank), fields[200:], noise


class Sea:
    """Temperatures of 5 to 28 degrees that wander by about 1, read by m sensors with noise 0.2."""

    def __init__(self, seed=0, m=40, steps=60, rank=12):
        self.subspace, fields, noise = _temperatures(seed, steps, rank)
        self.H = np.eye(400)[200 // m :: 400 // m][:m]
        self.zs = fields @ self.H.T + 0.2 * noise[: steps * m].reshape(steps, m)

    def filter(self, kind="kf", x="mean", p=1.0, q=0.4, r=0.04, model=lambda x: x):
        """A filter whose x is the subspace's mean, or the given one, or for None is left unset."""
        subspace, m = self.subspace, len(self.H)
        x = subspace.mean if isinstance(x, str) else x
        if kind == "kf":
            kf = ReducedKalmanFilter(400, m, subspace=subspace)
            kf.H = self.H
        elif kind == "ekf":
            kf = ReducedEKF(400, m, subspace=subspace, model=model, observation=self.H)
        else:
            options = {"subspace": subspace, "rng": 0}
            kf = ReducedEnKF(x, 1.0, m, 1, 40, self.H, lambda x, dt: model(x), **options)
        if x is not None:
            kf.x = x.copy()
        kf.P, kf.Q, kf.R = p * subspace.covariance, q * subspace.covariance, r
        return kf
