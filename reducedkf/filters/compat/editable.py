"""The default F, H, Q and R of a reduced filter: free at any size, yet editable like arrays."""

import warnings
from typing import Any

import numpy as np
from scipy import sparse

from reducedkf.linalg.checks import read_only, real_array
from reducedkf.linalg.structured import MutableMatrix


class EditableMatrix(MutableMatrix):
    """A multiple of the identity that turns into a sparse matrix when an entry is set."""

    def __init__(self, shape: tuple[int, int], scale: float) -> None:
        self.shape = shape
        # Edits bind a new value and never write into this one, so copies can share it.
        self._value: Any = scale

    def tocsr(self) -> Any:
        """A SciPy sparse copy."""
        if sparse.issparse(self._value):
            return self._value.copy()
        if self._value == 0:
            return sparse.csr_matrix(self.shape)
        return self._value * sparse.eye(*self.shape, format="csr")

    def contents(self) -> Any:
        if self.shape[0] != self.shape[1] and not sparse.issparse(self._value):
            self._value = self.tocsr()
        return self._value

    def fingerprint(self) -> Any:
        value = self._value
        if not sparse.issparse(value):
            return self.shape, value
        return self.shape, value.data.tobytes(), value.indices.tobytes(), value.indptr.tobytes()

    def rescale(self, factor: float) -> None:
        self._value = factor * self._value

    def apply(self, block: np.ndarray) -> np.ndarray:
        return self.tocsr() @ block

    def apply_transposed(self, block: np.ndarray) -> np.ndarray:
        return self.tocsr().T @ block

    def entries(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        return self.tocsr()[rows][:, columns].toarray()

    def diagonal(self) -> np.ndarray:
        return read_only(self.tocsr().diagonal())

    def fill(self, value: float) -> None:
        """Set every entry to `value`."""
        if value == 0:
            self._value = 0.0
        else:
            self[...] = value

    def __setitem__(self, key: Any, value: Any) -> None:
        rows, columns = self.locate(key)
        values = np.empty(rows.shape)
        values[...] = real_array(value, "The new entries")
        matrix = self.tocsr()
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", sparse.SparseEfficiencyWarning)
            matrix[rows.ravel(), columns.ravel()] = values.ravel()
        matrix.eliminate_zeros()
        self._value = matrix

    def __array_ufunc__(self, ufunc: np.ufunc, method: Any, *inputs: Any, **options: Any) -> Any:
        summed = ufunc in (np.add, np.subtract) and method == "__call__"
        if summed and any(map(sparse.issparse, inputs)) and options.get("out", (self,))[0] is self:
            first, second = (sparse.csr_matrix(x.tocsr()) for x in inputs)
            total = first + second if ufunc is np.add else first - second
            if not options:
                return total
            self._value = total
            return self
        return super().__array_ufunc__(ufunc, method, *inputs, **options)

    def __array_function__(self, function: Any, types: Any, args: Any, options: Any) -> Any:
        if function is np.fill_diagonal and len(args) == 2 and args[0] is self:
            indices = np.arange(min(self.shape))
            self[indices, indices] = np.resize(args[1], len(indices))
            return None
        return super().__array_function__(function, types, args, options)

    def __repr__(self) -> str:
        stored = sparse.issparse(self._value)
        what = f"{self._value.nnz} nonzero entries" if stored else f"{self._value:g} * identity"
        return f"<EditableMatrix of shape {self.shape}: {what}>"
