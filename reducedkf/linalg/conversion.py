"""From a covariance in any form that users write to a checked `Covariance`."""

from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator

from reducedkf.linalg.checks import real_array, require_finite, require_real
from reducedkf.linalg.covariance import (
    Covariance,
    DenseCovariance,
    DiagonalCovariance,
    SparseCovariance,
)
from reducedkf.linalg.definite import require_variances
from reducedkf.linalg.structured import MutableMatrix


def as_covariance(value: Any, size: int, name: str) -> Covariance:
    """Check a number, vector, array, sparse or structured matrix, and take a snapshot of it."""
    if type(value) is not np.ndarray:
        if isinstance(value, Covariance):
            _require_square(value.shape, size, name)
            return value
        if isinstance(value, MutableMatrix):
            _require_square(value.shape, size, name)
            return as_covariance(value.contents(), size, name)
        if sparse.issparse(value):
            return _from_sparse(value, size, name)
        if isinstance(value, LinearOperator):
            raise TypeError(
                f"{name} must be a number, vector, array, sparse matrix or structured covariance, "
                "got a LinearOperator, which offers no inverse. Try LowRankPlusDiagonal."
            )
    array = real_array(value, name)
    if array.ndim < 2:
        return as_diagonal(array, size, name)
    _require_square(array.shape, size, name)
    if np.count_nonzero(array) == np.count_nonzero(array.diagonal()):
        return as_diagonal(array.diagonal(), size, name)
    return DenseCovariance(array.copy(), name)


def covariance_or_none(array: np.ndarray) -> Covariance | None:
    """A computed square array as a covariance, or None if it is indefinite beyond rounding."""
    try:
        return as_covariance((array + array.T) / 2, len(array), "The covariance")
    except ValueError:
        return None


def _from_sparse(value: Any, size: int, name: str) -> Covariance:
    _require_square(value.shape, size, name)
    require_real(value, name)
    matrix = sparse.csr_matrix(value, dtype=float, copy=True)
    require_finite(matrix.data, f"The stored entries of {name}")
    variances = matrix.diagonal()
    if matrix.count_nonzero() == np.count_nonzero(variances):
        return as_diagonal(variances, size, name)
    return SparseCovariance(matrix, name)


def as_diagonal(variances: np.ndarray, size: int, name: str) -> DiagonalCovariance:
    """Check one variance for all entries, or one for each."""
    if variances.shape not in ((), (size,)):
        raise _wrong_shape(variances.shape, size, name)
    variances = require_variances(require_finite(variances, name), name)
    return DiagonalCovariance(variances if variances.ndim else float(variances), size)


def _require_square(shape: tuple[int, ...], size: int, name: str) -> None:
    if shape != (size, size):
        raise _wrong_shape(shape, size, name)


def _wrong_shape(shape: tuple[int, ...], size: int, name: str) -> ValueError:
    return ValueError(
        f"{name} must have shape {(size, size)}, got {shape}. A number (times the identity) or "
        f"a vector of {size} variances will do too."
    )
