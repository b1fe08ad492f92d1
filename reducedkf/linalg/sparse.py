"""The Cholesky factorisation of a sparse matrix, with SciPy alone."""

from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from reducedkf.pickles import Versioned


class SparseCholesky(Versioned):
    """A sparse, symmetric, positive definite (n, n) matrix A, factorised as A = G G'.

    SuperLU, held to the diagonal for its pivots, gives L D L' in an order that limits fill.
    Raises ``numpy.linalg.LinAlgError`` if A is not positive definite to working precision.

    Examples
    --------
    >>> factor = SparseCholesky(sparse.csr_matrix([[4.0, 2.0], [2.0, 2.0]]))
    >>> factor.solve(np.array([6.0, 4.0]))
    array([1., 1.])
    """

    def __init__(self, matrix: Any) -> None:
        self._matrix = sparse.csc_matrix(matrix, dtype=float, copy=True)
        diagonal = self._matrix.diagonal()
        if not (np.isfinite(self._matrix.data).all() and (diagonal > 0).all()):
            raise _not_definite()
        try:
            self._lu = splu(
                self._matrix,
                permc_spec="MMD_AT_PLUS_A",
                diag_pivot_thresh=0.0,
                options={"SymmetricMode": True},
            )
        except RuntimeError as error:
            if "singular" not in str(error):
                raise
            raise _not_definite() from None
        #: Row i of A is row position[i] of L.
        self.position = self._lu.perm_c.copy()
        self._pivots = self._lu.U.diagonal()
        # Rounding from the whole matrix can gather in the last pivot, so the floor grows with n.
        floor = max(1e-13, len(diagonal) * np.finfo(float).eps) * diagonal
        on_diagonal = np.array_equal(self._lu.perm_r, self.position)
        if not (on_diagonal and (self._pivots[self.position] > floor).all()):
            raise _not_definite()

    def __getstate__(self) -> dict[str, Any]:
        return {"matrix": self._matrix}  # SuperLU's factors cannot be pickled

    def __setstate__(self, state: dict[str, Any]) -> None:
        SparseCholesky.__init__(self, state["matrix"])

    def solve(self, block: np.ndarray) -> np.ndarray:
        """A^-1 block, for an (n,) vector or an (n, k) block."""
        return self._lu.solve(np.asarray(block, dtype=float))

    def logdet(self) -> float:
        """log det A."""
        return float(np.log(self._pivots).sum())

    @cached_property
    def root(self) -> sparse.csr_matrix:
        """G, a triangular matrix with its rows permuted."""
        return sparse.csr_matrix(self._lu.L @ sparse.diags(np.sqrt(self._pivots)))[self.position]

    def whiten(self, block: np.ndarray) -> np.ndarray:
        """G^-1 block."""
        # SuperLU offers no half solve. G' A^-1 undoes the second half and is as accurate.
        return self.root.T @ self.solve(block)


def _not_definite() -> np.linalg.LinAlgError:
    return np.linalg.LinAlgError(
        "The sparse matrix must be positive definite, got one that is indefinite or singular to "
        "working precision. Add to its diagonal."
    )
