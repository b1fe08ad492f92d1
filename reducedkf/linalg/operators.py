"""F, H and B in any of their forms, applied to blocks of vectors."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator

from reducedkf import compiled
from reducedkf.linalg.black_box import BlackBox
from reducedkf.linalg.checks import FLOAT, all_finite, real_array, require_finite, require_real
from reducedkf.linalg.factor import row_blocks
from reducedkf.linalg.fingerprint import random_weights
from reducedkf.linalg.limit import require_room
from reducedkf.linalg.structured import MutableMatrix, StructuredMatrix

CSR = sparse.csr_matrix, sparse.csr_array
_MATRICES = np.ndarray, list, LinearOperator, StructuredMatrix


class Operator:
    """A checked view of the user's matrix: it holds no copy, and needs no transpose."""

    def __init__(self, matrix: Any, shape: tuple[int, ...], name: str) -> None:
        self.matrix, self.shape, self.name = matrix, shape, name

    def dot(self, block: np.ndarray) -> np.ndarray:
        """The product with a finite (n,) or (n, k) block, as a new, finite array."""
        matrix = self.matrix
        if type(matrix) in CSR and block.ndim == 1 and compiled.kernels:
            product = compiled.kernels.csr_product(matrix, block)
            if product is not None:
                return product
        if not isinstance(matrix, LinearOperator):
            return self.evaluate(block)
        with np.errstate(all="ignore"):
            return self._finite(BlackBox(self.matrix, self.name).linear_product(block))

    def evaluate(self, block: np.ndarray) -> np.ndarray:
        """`dot`, for uses that hold whether or not a LinearOperator is truly linear."""
        with np.errstate(all="ignore"):
            return self._finite(self._multiply(block))

    def _finite(self, product: np.ndarray) -> np.ndarray:
        if not all_finite(product):
            self.require_finite_entries()
            raise ValueError(
                f"A product with {self.name} must be finite, got NaN or infinity. "
                f"Check {self.name}, and whether the estimate has blown up."
            )
        return product

    def require_finite_entries(self) -> None:
        """Name the entry that is not finite, where entries can be seen."""
        if sparse.issparse(self.matrix):
            require_finite(self.matrix.tocoo().data, f"The stored entries of {self.name}")
        elif isinstance(self.matrix, np.ndarray | float):
            require_finite(np.asarray(self.matrix), self.name)

    def toarray(self) -> np.ndarray:
        """The matrix as a new, finite, dense array."""
        self.require_finite_entries()
        if isinstance(self.matrix, np.ndarray):
            return self.matrix.copy()
        require_room(self.shape, self.name, "Give the filter a low-rank subspace=.")
        if sparse.issparse(self.matrix):
            return self.matrix.toarray().astype(float, copy=False)
        return self.dot(np.eye(self.shape[1]))

    def rows(self, indices: np.ndarray) -> Any:
        """The matrix of the rows at `indices`."""
        if isinstance(self.matrix, np.ndarray):
            return self.matrix[indices]
        pick = sparse.eye(self.shape[0], format="csr")[indices]
        if isinstance(self.matrix, float):
            return self.matrix * pick
        if sparse.issparse(self.matrix):
            return pick @ self.matrix

        def product(block: np.ndarray) -> np.ndarray:
            return pick @ self.evaluate(block)

        return LinearOperator((len(indices), self.shape[1]), product, matmat=product, dtype=float)

    def is_zero(self) -> bool:
        """Whether every entry is zero, judged by one product with a random vector."""
        return not self.evaluate(random_weights(self.shape[1])).any()

    def blocks(self, vectors: np.ndarray) -> Iterator[tuple[slice, np.ndarray]]:
        """The product with (n, k) vectors, as (rows, block) pieces that stay in cache."""
        if not sparse.issparse(self.matrix):
            yield from blocks_of(self.dot(vectors))
            return
        matrix = self.matrix.tocsr()
        for rows in row_blocks(self.shape[0], vectors.shape[1]):
            yield rows, _csr_rows(matrix, rows) @ vectors

    def _multiply(self, block: np.ndarray) -> np.ndarray:
        if isinstance(self.matrix, float):
            return self.matrix * block
        if isinstance(self.matrix, LinearOperator):
            return BlackBox(self.matrix, self.name).evaluate(block)
        # A COO array with one row returns a bare number.
        return np.atleast_1d(np.asarray(self.matrix @ block, dtype=float))


def as_operator(value: Any, rows: int | None, columns: int, name: str) -> Operator:
    """Check a number (times the identity), array, sparse matrix or LinearOperator.

    With `rows` None, any number of rows will do. A vector is read as the one row or the one column
    that the shape calls for.
    """
    shape = getattr(value, "shape", None)
    if type(value) in CSR and value.data.dtype is FLOAT:  # the usual case, and a quick test
        matrix = value
    elif isinstance(value, MutableMatrix):
        matrix = value.contents()
    elif sparse.issparse(value) or isinstance(value, LinearOperator | StructuredMatrix):
        require_real(value, name)
        matrix = value
    else:
        matrix = real_array(value, name)
        if matrix.ndim == 0:
            matrix, shape = float(matrix), (columns, columns)
        elif matrix.shape == (columns,) and rows in (None, 1):
            matrix, shape = matrix[None, :], (1, columns)
        elif matrix.shape == (rows,) and columns == 1:
            matrix, shape = matrix[:, None], (rows, 1)
        else:
            shape = matrix.shape
    if shape is None or len(shape) != 2 or shape[1] != columns or rows not in (None, shape[0]):
        expected = f"({'dim_z' if rows is None else rows}, {columns})"
        given = "a number" if np.ndim(value) == 0 and isinstance(matrix, float) else np.shape(value)
        raise ValueError(
            f"{name} must have shape {expected}, got {given}. It needs a column for each entry "
            "of the vector that it multiplies, and a row for each entry of the result."
        )
    return Operator(matrix, shape, name)


def is_matrix(value: Any) -> bool:
    """Whether `value` is meant for `as_operator`, not as a function or a model."""
    is_frame = hasattr(value, "to_numpy") and not callable(value)  # pandas, Polars or xarray
    return isinstance(value, _MATRICES) or sparse.issparse(value) or is_frame


def blocks_of(tall: np.ndarray) -> Iterator[tuple[slice, np.ndarray]]:
    """A tall array as (rows, block) pieces."""
    return ((rows, tall[rows]) for rows in row_blocks(*tall.shape))


def _csr_rows(matrix: Any, rows: slice) -> Any:
    """``matrix[rows]`` without the scan over every entry that SciPy's slicing makes."""
    if rows.stop - rows.start == matrix.shape[0]:
        return matrix
    pointers = matrix.indptr[rows.start : rows.stop + 1]
    stored = slice(pointers[0], pointers[-1])
    parts = matrix.data[stored], matrix.indices[stored], pointers - pointers[0]
    return sparse.csr_matrix(parts, shape=(len(pointers) - 1, matrix.shape[1]))
