"""The linear test problem that the benchmarks share: a field that drifts and diffuses on a ring."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from reducedkf import Subspace


@dataclass
class Ring:
    d: int
    r: int
    m: int
    q: float = 0.01
    noise: float = 0.1

    def __post_init__(self):
        d, rng = self.d, np.random.default_rng(0)
        nodes = np.arange(d)
        neighbours = (nodes[:, None] + np.arange(-2, 3)) % d
        weights = np.tile([0.05, 0.3, 0.45, 0.15, 0.04], d)
        self.F = sparse.csr_matrix((weights, neighbours.ravel(), 5 * np.arange(d + 1)), (d, d))
        sensors = np.sort(rng.choice(d, self.m, replace=False))
        self.H = sparse.csr_matrix((np.ones(self.m), sensors, np.arange(self.m + 1)), (self.m, d))
        self.z = np.sqrt(self.noise) * rng.normal(size=self.m)

    def basis(self):
        """The r smoothest waves on the ring."""
        order = np.arange(1, self.r + 1)
        phases = np.outer(np.arange(self.d) * (2 * np.pi / self.d), order // 2)
        phases -= np.pi / 2 * (order % 2) * (order > 1)
        return np.cos(phases, out=phases)

    def subspace(self):
        return Subspace(self.basis())

    def load(self, kf, dense):
        """Give a filter the matrices, as a filterpy program has them or in their light forms."""
        kf.x = np.zeros(self.d)
        kf.F, kf.H = (self.F.toarray(), self.H.toarray()) if dense else (self.F, self.H)
        kf.Q = self.q * np.eye(self.d) if dense else self.q
        kf.R = self.noise * np.eye(self.m) if dense else self.noise
        return kf

    def stepper(self, kf, *args):
        """A function that takes the filter through one predict and one update."""

        def step():
            kf.predict()
            kf.update(self.z, *args)

        return step

    def bare(self, P, changing=False):
        """The products that a reduced step cannot do without, for a constant or a changing F."""
        x, alpha = np.ones(self.d), np.ones(self.r)

        def products():
            if changing:
                B = self.F @ P
                return P.T @ B, B.T @ B, self.F @ x, P @ alpha
            return self.F @ x, P @ alpha

        return products

    # The same problem as a Model.

    def step(self, states):
        return (self.F @ states.T).T

    def tangent(self, x, directions):
        return self.step(directions)
