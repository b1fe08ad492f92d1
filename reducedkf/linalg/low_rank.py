"""A covariance kept as a few strong directions plus independent noise."""

from __future__ import annotations

from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from reducedkf.linalg.checks import read_only, real_array, require_finite
from reducedkf.linalg.conversion import as_diagonal
from reducedkf.linalg.covariance import Covariance, DenseCovariance, LowRankParts
from reducedkf.linalg.factor import lower_root, row_squares


class LowRankPlusDiagonal(Covariance):
    """A covariance of a few large patterns plus independent noise, stored as those two parts.

    It serves as P, Q or R of any size, cannot be edited, and stands for::

        factor @ factor.T + np.diag(diagonal)

    Products with `@`, indexing and scaling by a number never build that matrix.

    Parameters
    ----------
    factor : (n, k) array
        The strong directions, one a column. It is copied, unless it is read-only.
    diagonal : float or (n,) array
        The variances of the independent noise, zero or more.

    Attributes
    ----------
    factor : (n, k) array
        The directions, read-only.
    shape : tuple
        (n, n).

    Examples
    --------
    >>> np.asarray(LowRankPlusDiagonal([[1.0], [2.0]], 0.5))
    array([[1.5, 2. ],
           [2. , 4.5]])
    """

    def __init__(self, factor: ArrayLike, diagonal: ArrayLike = 0.0) -> None:
        factor = require_finite(real_array(factor, "factor"), "factor")
        if factor.ndim != 2 or not factor.size:
            raise ValueError(
                f"factor must have shape (n, k), got {factor.shape}. Write one vector as a column."
            )
        owner = factor.base if isinstance(factor.base, np.ndarray) else factor
        locked = not (factor.flags.writeable or owner.flags.writeable)
        self.factor = factor if locked else read_only(factor.copy())
        self.shape = (len(factor), len(factor))
        self._diagonal = as_diagonal(real_array(diagonal, "diagonal"), len(factor), "diagonal")

    @cached_property
    def _dense(self) -> DenseCovariance:
        return DenseCovariance(self.toarray())

    @cached_property
    def singular(self) -> bool:
        """Whether the covariance has no inverse, to working precision."""
        zeros = np.count_nonzero(self._diagonal.diagonal() == 0)
        return bool(zeros > self.factor.shape[1] or (zeros and self._dense.singular))

    @cached_property
    def _spectrum(self) -> tuple[np.ndarray, np.ndarray]:
        """U and s with C = D^1/2 (I + U s^2 U') D^1/2; s comes as the column 1 + s^2."""
        vectors, values, _ = np.linalg.svd(self._diagonal.whiten(self.factor), full_matrices=False)
        return vectors, 1 + values[:, None] ** 2

    def apply(self, block: np.ndarray) -> np.ndarray:
        return self.factor.dot(self.factor.T.dot(block)) + self._diagonal.apply(block)

    def diagonal(self) -> np.ndarray:
        return row_squares(self.factor) + self._diagonal.diagonal()

    def entries(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        return self.factor[rows].dot(self.factor[columns].T) + self._diagonal.entries(rows, columns)

    def whiten(self, block: np.ndarray) -> np.ndarray:
        self._require_inverse()
        if self._diagonal.singular:
            return self._dense.whiten(block)
        vectors, gains = self._spectrum
        white = self._diagonal.whiten(block)
        along = vectors.T.dot(white)
        # Extra rows keep the strongly damped part from cancelling against the rest.
        return np.concatenate([white - vectors.dot(along), along / np.sqrt(gains)])

    def solve(self, block: np.ndarray) -> np.ndarray:
        white = self.whiten(block)
        if self._diagonal.singular:
            return self._dense.solve(block)
        vectors, gains = self._spectrum
        across, along = white[: len(self)], white[len(self) :]
        return self._diagonal.whiten(across + vectors.dot(along / np.sqrt(gains)))

    def sample(self, rng: np.random.Generator, n: int) -> np.ndarray:
        weights = rng.standard_normal((n, self.factor.shape[1]))
        return weights.dot(self.factor.T) + self._diagonal.sample(rng, n)

    def logdet(self) -> float:
        self._require_inverse()
        if self._diagonal.singular:
            return self._dense.logdet()
        return self._diagonal.logdet() + float(np.log(self._spectrum[1]).sum())

    def restrict(self, vectors: np.ndarray) -> np.ndarray:
        return lower_root(vectors.T.dot(self.factor), self._diagonal.restrict(vectors))

    def subset(self, indices: np.ndarray) -> Covariance:
        return LowRankPlusDiagonal(self.factor[indices], self._diagonal.diagonal()[indices])

    def _low_rank_parts(self) -> LowRankParts:
        return LowRankParts(self.factor, self._diagonal.diagonal())
