"""Matrices that are known through their products, and not stored as arrays."""

from __future__ import annotations

import copy
from abc import abstractmethod
from collections.abc import Callable, Iterator, Sequence
from types import EllipsisType
from typing import Any

import numpy as np
from scipy import sparse

from reducedkf.linalg.arraylike import CHEAP_WAYS, DenseOnRequest, Excerpt
from reducedkf.linalg.checks import is_number, read_only
from reducedkf.linalg.factor import row_blocks
from reducedkf.linalg.limit import require_room
from reducedkf.typing import MatrixLike

Index = int | slice | EllipsisType | Sequence[int] | np.ndarray | tuple[Any, ...]


class StructuredMatrix(DenseOnRequest):
    """A matrix known through its products. Subclasses give `shape` and `apply`.

    Products, scaling, the diagonal and indexing stay cheap. Any other NumPy operation works on a
    dense copy, within the dense limit.
    """

    @abstractmethod
    def apply(self, block: np.ndarray) -> np.ndarray:
        """The product with a block of vectors, as a new array.

        Parameters
        ----------
        block : (columns, k) array
            One vector a column.

        Returns
        -------
        (rows, k) array
            `matrix @ block`.
        """

    def apply_transposed(self, block: np.ndarray) -> np.ndarray:
        """The transpose's product with a block. The default is for symmetric matrices.

        Parameters
        ----------
        block : (rows, k) array
            One vector a column.

        Returns
        -------
        (columns, k) array
            `matrix.T @ block`.
        """
        return self.apply(block)

    def entries(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """A dense submatrix.

        Parameters
        ----------
        rows, columns : arrays of int
            The indices to take.

        Returns
        -------
        (len(rows), len(columns)) array
            The entries where those rows and columns cross.
        """
        result = np.empty((len(rows), len(columns)))
        width = max(1, 2**22 // max(self.shape))
        for start in range(0, len(columns), width):
            chosen = columns[start : start + width]
            units = np.zeros((self.shape[1], len(chosen)))
            units[chosen, np.arange(len(chosen))] = 1.0
            result[:, start : start + width] = self.apply(units)[rows]
        return result

    def diagonal(self) -> np.ndarray:
        """The main diagonal."""
        indices = np.arange(min(self.shape))
        parts = (indices[rows] for rows in row_blocks(len(indices), 256))
        return np.concatenate([self.entries(part, part).diagonal() for part in parts])

    def trace(self) -> float:
        """The sum of the diagonal.

        Returns
        -------
        float
            For a covariance, the total variance.
        """
        return float(self.diagonal().sum())

    def toarray(self) -> np.ndarray:
        require_room(self.shape, f"A {type(self).__name__}", CHEAP_WAYS)
        return self.entries(np.arange(self.shape[0]), np.arange(self.shape[1]))

    def scaled(self, factor: float) -> StructuredMatrix:
        """This matrix times a number."""
        return MatrixView(self, factor)

    def copy(self) -> Any:
        """A matrix that later edits of this one do not reach.

        Returns
        -------
        matrix
            The copy, or the matrix itself if it cannot be edited.
        """
        return self

    @property
    def T(self) -> StructuredMatrix:
        return MatrixView(self, transposed=True)

    def dot(self, other: MatrixLike) -> np.ndarray:
        """The product with a vector or a matrix.

        Parameters
        ----------
        other : array or sparse matrix
            The right-hand factor.

        Returns
        -------
        array
            `matrix @ other`.
        """
        return _product(self.apply, self.shape, other)

    def __matmul__(self, other: Any) -> np.ndarray:
        return self.dot(other)

    def __rmatmul__(self, other: Any) -> np.ndarray:
        flipped = other.T if hasattr(other, "T") else np.transpose(other)
        return _product(self.apply_transposed, self.shape[::-1], flipped).T

    def __array_ufunc__(self, ufunc: np.ufunc, method: Any, *inputs: Any, **options: Any) -> Any:
        if method == "__call__" and len(inputs) == 2 and not options:
            first, second = inputs
            if ufunc is np.matmul:
                return self.dot(second) if first is self else self.__rmatmul__(first)
            if ufunc is np.multiply and (is_number(first) or is_number(second)):
                return self.scaled(float(second if first is self else first))
            if ufunc is np.true_divide and is_number(second):
                return self.scaled(1 / float(second))
        return super().__array_ufunc__(ufunc, method, *inputs, **options)

    def __array_function__(self, function: Any, types: Any, args: Any, options: Any) -> Any:
        if len(args) == 1 and not options:
            if function in (np.diag, np.diagonal):
                return read_only(self.diagonal())
            if function is np.trace:
                return self.trace()
        # Hand the call back to NumPy, which converts its arguments.
        return np.empty(0).__array_function__(function, (np.ndarray,), args, options)

    def locate(self, key: Index) -> tuple[np.ndarray, np.ndarray]:
        """Where the entries lie that NumPy's indexing would select.

        Parameters
        ----------
        key : index
            Anything that indexes a two-dimensional array.

        Returns
        -------
        rows, columns : arrays of int
            The row and the column of each selected entry.
        """
        rows = np.broadcast_to(np.arange(self.shape[0])[:, None], self.shape)
        columns = np.broadcast_to(np.arange(self.shape[1]), self.shape)
        rows, columns = np.asarray(rows[key]), np.asarray(columns[key])
        require_room(rows.shape, f"A part of a {type(self).__name__}", CHEAP_WAYS)
        return rows, columns

    def __getitem__(self, key: Any) -> Any:
        (rows, row_of), (columns, column_of) = (_distinct(part) for part in self.locate(key))
        require_room((len(rows), len(columns)), f"A part of a {type(self).__name__}", CHEAP_WAYS)
        values = self.entries(rows, columns)[row_of, column_of]
        parts = key if isinstance(key, tuple) else (key,)
        view = all(
            isinstance(part, int | np.integer | slice | None) or part is ... for part in parts
        )
        return Excerpt.of(values, self, key) if view and np.ndim(values) else values

    def __iter__(self) -> Iterator[np.ndarray]:
        return iter(np.asarray(self))


class MutableMatrix(StructuredMatrix):
    """A structured matrix that in-place operators really change, as they change an array."""

    @abstractmethod
    def contents(self) -> Any:
        """Its present value, as a number, a sparse matrix or an immutable covariance."""

    @abstractmethod
    def fingerprint(self) -> Any:
        """A value that compares equal for as long as the entries stay the same."""

    @abstractmethod
    def rescale(self, factor: float) -> None:
        """Multiply by a number, in place."""

    def copy(self) -> Any:
        return copy.copy(self)

    def scaled(self, factor: float) -> StructuredMatrix:
        result = self.copy()
        result.rescale(factor)
        return result

    def __imul__(self, other: Any) -> Any:
        if not is_number(other):
            return super().__imul__(other)
        self.rescale(float(other))
        return self

    def __itruediv__(self, other: Any) -> Any:
        return self.__imul__(1 / other)


class MatrixView(StructuredMatrix):
    """A structured matrix times a number, or transposed. It is read-only."""

    def __init__(
        self, base: StructuredMatrix, factor: float = 1.0, transposed: bool = False
    ) -> None:
        self.base, self.factor, self.transposed = base, factor, transposed
        self.shape = base.shape[::-1] if transposed else base.shape

    def apply(self, block: np.ndarray) -> np.ndarray:
        product = self.base.apply_transposed if self.transposed else self.base.apply
        return self.factor * product(block)

    def apply_transposed(self, block: np.ndarray) -> np.ndarray:
        product = self.base.apply if self.transposed else self.base.apply_transposed
        return self.factor * product(block)


def _distinct(indices: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The distinct values of an index grid, and each entry's place among them."""
    # Slicing leaves broadcast axes, along which one entry tells all.
    compact = indices[tuple(slice(None) if stride else slice(1) for stride in indices.strides)]
    values, places = np.unique(compact, return_inverse=True)
    return values, np.broadcast_to(places.reshape(np.shape(compact)), indices.shape)


def _product(
    apply: Callable[[np.ndarray], np.ndarray], shape: tuple[int, ...], other: Any
) -> np.ndarray:
    if sparse.issparse(other):
        require_room(other.shape, "The sparse factor of a product", "Multiply by fewer columns.")
        other = other.toarray()
    block = np.asarray(other)
    if block.ndim not in (1, 2) or len(block) != shape[1]:
        raise ValueError(
            f"A product with this matrix needs a vector or matrix with an axis of {shape[1]} "
            f"entries to sum over, got shape {block.shape}."
        )
    block = block.astype(float, casting="same_kind", copy=False)
    return apply(block[:, None])[:, 0] if block.ndim == 1 else apply(block)
