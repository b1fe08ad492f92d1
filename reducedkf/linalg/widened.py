"""Any covariance, plus a few more directions of noise."""

from functools import cached_property

import numpy as np

from reducedkf.linalg.covariance import Covariance, DenseCovariance
from reducedkf.linalg.factor import SMALL, row_squares
from reducedkf.linalg.low_rank import LowRankPlusDiagonal


def widened(base: Covariance, factor: np.ndarray) -> Covariance:
    """``base + factor @ factor.T``. A large nonsingular one is never made dense."""
    if not factor.any():
        return base
    if len(base) <= SMALL or base.singular:
        return DenseCovariance(base.toarray() + factor.dot(factor.T))
    return WidenedCovariance(base, factor)


class WidenedCovariance(Covariance):
    """C + E E' for a nonsingular C. Whitened by C, that is the identity plus a low rank."""

    def __init__(self, base: Covariance, factor: np.ndarray) -> None:
        self.base, self.factor, self.shape = base, factor, base.shape

    @cached_property
    def _white(self) -> LowRankPlusDiagonal:
        return LowRankPlusDiagonal(self.base.whiten(self.factor), 1.0)

    def apply(self, block: np.ndarray) -> np.ndarray:
        return self.base.apply(block) + self.factor.dot(self.factor.T.dot(block))

    def diagonal(self) -> np.ndarray:
        return self.base.diagonal() + row_squares(self.factor)

    def whiten(self, block: np.ndarray) -> np.ndarray:
        return self._white.whiten(self.base.whiten(block))

    def solve(self, block: np.ndarray) -> np.ndarray:
        # Woodbury: take off the part that E explains, and solve with C for the rest.
        explained = self.whiten(self.factor).T.dot(self.whiten(block))
        return self.base.solve(block - self.factor.dot(explained))

    def sample(self, rng: np.random.Generator, n: int) -> np.ndarray:
        weights = rng.standard_normal((n, self.factor.shape[1]))
        return self.base.sample(rng, n) + weights.dot(self.factor.T)

    def logdet(self) -> float:
        return self.base.logdet() + self._white.logdet()

    def subset(self, indices: np.ndarray) -> Covariance:
        return widened(self.base.subset(indices), self.factor[indices])
