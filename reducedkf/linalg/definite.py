"""Is a matrix a covariance? Rounding, even in float32, is forgiven; mistakes are not."""

from typing import Any

import numpy as np
from scipy import sparse

from reducedkf.linalg.factor import SMALL, cholesky
from reducedkf.linalg.sparse import SparseCholesky

# How far a correlation may be off.
TOLERANCE = 1e-6
# A variable whose variance the others explain to within this fraction makes the matrix singular.
DEPENDENT = 1e-13


def _noise_floor(variances: np.ndarray) -> float:
    return 1e-14 * min(float(variances.max(initial=0.0)), 1.0)


def require_variances(variances: np.ndarray, name: str) -> np.ndarray:
    """A copy of `variances` with rounding noise below zero removed; raises on a negative one."""
    lowest = variances.min(initial=0.0)
    if lowest < 0 and lowest < -_noise_floor(variances):
        where = f" at index {variances.argmin()}" if variances.ndim else ""
        raise ValueError(
            f"{name} must be positive semi-definite, got the negative variance {lowest:g}{where}. "
            "Check its sign."
        )
    return np.maximum(variances, 0.0)


def symmetric(matrix: Any, name: str) -> Any:
    """The symmetric part of an array or sparse matrix that is symmetric up to rounding."""
    small = isinstance(matrix, np.ndarray) and len(matrix) <= SMALL
    if small and matrix.tobytes() == matrix.T.tobytes():
        return matrix
    difference = matrix - matrix.T
    rows, columns = difference.nonzero()
    if not len(rows):
        return matrix
    deviations = np.sqrt(np.abs(matrix.diagonal()))
    allowed = TOLERANCE * deviations[rows] * deviations[columns] + _noise_floor(deviations**2)
    excess = np.abs(np.asarray(difference[rows, columns]).ravel()) - allowed
    if excess.max() > 0:
        i, j = rows[excess.argmax()], columns[excess.argmax()]
        raise ValueError(
            f"{name} must be symmetric, got {matrix[i, j]:g} at [{i}, {j}] and "
            f"{matrix[j, i]:g} at [{j}, {i}]. Set both entries."
        )
    return (matrix + matrix.T) / 2


def checked_cholesky(matrix: np.ndarray, name: str) -> np.ndarray | None:
    """The Cholesky factor of a symmetric array; None if it is singular; raises if indefinite."""
    root = cholesky(matrix)
    if root is not None:
        return root if (root.diagonal() ** 2 > DEPENDENT * matrix.diagonal()).all() else None
    # Rounding in each of the entries of a row adds up in the eigenvalues.
    if cholesky(matrix + np.diag(len(matrix) ** 0.5 * _forgiveness(matrix, name))) is None:
        raise _indefinite(name)
    return None


def checked_sparse_cholesky(matrix: Any, name: str) -> SparseCholesky | None:
    """`checked_cholesky` for a sparse matrix."""
    shift = _forgiveness(matrix, name)
    try:
        return SparseCholesky(matrix)
    except np.linalg.LinAlgError:
        try:
            SparseCholesky(matrix + sparse.diags(shift))
        except np.linalg.LinAlgError:
            raise _indefinite(name) from None
    return None


def _forgiveness(matrix: Any, name: str) -> np.ndarray:
    variances = require_variances(matrix.diagonal(), name)
    return TOLERANCE * variances + max(2 * _noise_floor(variances), 1e-300)


def _indefinite(name: str) -> ValueError:
    return ValueError(
        f"{name} must be positive semi-definite, got an indefinite matrix: it has a negative "
        "eigenvalue. Check that no covariance exceeds the product of its two standard deviations."
    )
