"""The leading eigenpairs of C = U U' + D, for a tall U and a diagonal D that varies little.

Let U'U = V diag(g) V' and Z = U V. If D were a multiple of I, the columns of Z would be the
eigenvectors. For any other D, an eigenvector x with eigenvalue mu + x'D x satisfies

    mu x = Z c + y,    (mu - g) c = Z'y,    where c = Z'x and y = (D - x'D x) x.

Each sweep takes y from the last x, and solves these for the next. That shrinks the error by about
D's range over the gap in g, which is far quicker than a Krylov method when U dominates.
"""

import numpy as np

from reducedkf.linalg.covariance import LowRankParts
from reducedkf.linalg.factor import GRAM_CONDITION, invert_lower, row_blocks, row_squares
from reducedkf.subspace.components import Wanted
from reducedkf.subspace.krylov import Eigenpairs, allowed_residuals, block_width, dense_eigenpairs

# U'U costs about as much as a Krylov search whose block is this many times narrower than U.
_COLUMNS_FOR_EACH_VECTOR = 40
_MOST_SWEEPS = 30
# Below this part of the largest, an eigenvalue of U'U is too near rounding to start from.
_RESOLVED = 1e-13


def low_rank_eigenpairs(
    parts: LowRankParts, wanted: Wanted, total: float, tolerance: float
) -> Eigenpairs | None:
    """At least the `wanted` eigenpairs, or None if this method does not suit the matrix."""
    factor, diagonal, multiplier = parts
    size, columns = factor.shape
    affordable = _COLUMNS_FOR_EACH_VECTOR * block_width(wanted.next_count(0, size), size)
    if columns > min(size, affordable):
        return None
    gram = dense_eigenpairs(factor.T @ factor)
    # No eigenvalue of C lies below these, so this count is enough.
    count = wanted.among(gram.values + diagonal.min(), total / multiplier)
    if count is None:
        return None
    resolved = int(np.count_nonzero(gram.values > _RESOLVED * gram.values[0]))
    width = block_width(count, resolved)
    gap = gram.values[count - 1] - gram.values[width:].max(initial=0.0)
    # Without a gap the sweeps may diverge, or miss an eigenvector that D makes on its own.
    if gap <= 4 * np.ptp(diagonal) or width < count:
        return None
    block = _Block(factor, diagonal, gram, width)
    # D's range shifts the gap by at most itself, so this bounds what a sweep leaves of the error.
    shrinkage = 2 * np.ptp(diagonal) / (gap - np.ptp(diagonal))
    for _ in range(_MOST_SWEEPS):
        residuals = shrinkage * block.sweep()
        if (residuals <= allowed_residuals(block.values, tolerance))[:count].all():
            return Eigenpairs(multiplier * block.values[:count], block.vectors[:count].T)
    return None


class _Block:
    """Approximate eigenpairs: the `values`, the `vectors` x, and their `loadings` c.

    Vectors are rows, which makes their products with U nearly twice as quick.
    """

    def __init__(
        self, factor: np.ndarray, diagonal: np.ndarray, gram: Eigenpairs, width: int
    ) -> None:
        self._factor, self._diagonal = factor, diagonal
        self._squares, self._turn = gram.values, gram.vectors
        self._lengths = np.sqrt(np.abs(gram.values))
        self._pieces = list(row_blocks(*factor.shape))
        self.vectors = (self._turn[:, :width] / self._lengths[:width]).T @ factor.T
        self._settle(self._lengths * np.eye(width, len(self._lengths)))

    def sweep(self) -> np.ndarray:
        """Improve the pairs, and return bounds on the residuals that they had before."""
        factor, vectors, width = self._factor, self.vectors, len(self.vectors)
        strengths = row_squares(self.loadings)[:, None]  # mu
        levels = self.values[:, None] - strengths  # x'D x

        def ripples(at: slice) -> np.ndarray:  # y
            return (self._diagonal[at] - levels) * vectors[:, at]

        ripple_loadings = sum(ripples(at) @ factor[at] for at in self._pieces) @ self._turn
        gaps = strengths - self._squares
        # Within the block mu - g may be zero, and `_settle` sees to those loadings.
        solvable = (np.arange(len(self._squares)) >= width) & (gaps > np.ptp(self._diagonal))
        solved = np.divide(ripple_loadings, gaps, out=self.loadings.copy(), where=solvable)
        weights, squared_moves = solved @ self._turn.T, np.zeros(width)
        for at in self._pieces:
            better = (weights @ factor[at].T + ripples(at)) / strengths
            squared_moves += row_squares(better - vectors[:, at])
            vectors[:, at] = better
        # The residual was Z (loadings - solved) + mu (better - x).
        along_factor = np.linalg.norm(self._lengths * (self.loadings - solved), axis=1)
        self._settle((self._squares * solved + ripple_loadings) / strengths)
        return along_factor + strengths[:, 0] * np.sqrt(squared_moves)

    def _settle(self, loadings: np.ndarray) -> None:
        """Mix the vectors, which have these `loadings`, into C's Ritz vectors in their span."""
        vectors = self.vectors
        if self._squares[0] > GRAM_CONDITION * self._squares[len(vectors) - 1]:
            loadings = vectors @ self._factor @ self._turn  # rounding in U'U would show in them
        projected = loadings @ loadings.T
        for at in self._pieces:
            projected += (self._diagonal[at] * vectors[:, at]) @ vectors[:, at].T
        whitener = invert_lower(np.linalg.cholesky(vectors @ vectors.T))
        self.values, mix, _ = dense_eigenpairs(whitener @ projected @ whitener.T)
        mix = mix.T @ whitener
        self.loadings = mix @ loadings
        for at in self._pieces:
            vectors[:, at] = mix @ vectors[:, at]
