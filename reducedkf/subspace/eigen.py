"""The leading eigenvectors of a covariance, whatever its form."""

import math
from typing import Any

import numpy as np
from scipy.sparse.linalg import LinearOperator

from reducedkf.linalg.conversion import as_covariance
from reducedkf.linalg.covariance import Covariance, DiagonalCovariance
from reducedkf.linalg.factor import EPS
from reducedkf.linalg.operators import Operator, as_operator
from reducedkf.subspace.components import Components, Wanted, with_fixed_signs
from reducedkf.subspace.krylov import Eigenpairs, dense_eigenpairs, leading_eigenpairs
from reducedkf.warn import warn

_DENSE_SIDE = 1000
_TOLERANCE, _MOST_PRODUCTS = 1e-8, 300
# What rounding may leave of asymmetry or of a negative eigenvalue, even in float32.
_FORGIVEN = 1e-5


def leading_components(value: Any, wanted: Wanted) -> tuple[Components, np.ndarray | None]:
    """The components that are `wanted`, or fewer if there are no more; and the variances."""
    shape = np.shape(value)
    if not shape or len(shape) > 2 or shape[0] != shape[-1] or not shape[0]:
        raise ValueError(
            f"covariance must have shape (d, d), or be a vector of d variances, got {shape}. "
            "For snapshots, use Subspace.from_snapshots."
        )
    size = shape[0]
    if isinstance(value, LinearOperator):
        operator = as_operator(value, size, size, "covariance")
        if size > _DENSE_SIDE:
            precision = 1e-8 if value.dtype == np.float32 else EPS
            pairs = _iterate(_probed(operator, wanted), size, wanted, math.nan, precision)
            return _components(pairs), None
        value = operator.toarray()
    covariance = as_covariance(value, size, "covariance")
    variances = covariance.diagonal()
    total = float(variances.sum())
    if isinstance(covariance, DiagonalCovariance):
        values, vectors = _largest_variances(variances, wanted)
    elif size <= max(_DENSE_SIDE, 4 * (wanted.rank or 0)):
        values, vectors = _dense(covariance, wanted, total)
    else:
        values, vectors = _iterate(covariance.apply, size, wanted, total)
    rank = wanted.among(values, total) or len(values)
    return _components((values, vectors[:, :rank]), total), variances


def _components(pairs: tuple[np.ndarray, np.ndarray], total: float = math.nan) -> Components:
    values, vectors = pairs
    basis = np.multiply(vectors, np.sqrt(values[: vectors.shape[1]]), order="C")
    return Components(with_fixed_signs(basis), values, total)


def _resolved(pairs: Eigenpairs) -> tuple[np.ndarray, np.ndarray]:
    """Those that are not rounding noise."""
    kept = np.count_nonzero(pairs.values > 1000 * EPS * max(pairs.values[0], 0.0))
    return pairs.values[:kept], pairs.vectors[:, :kept]


def _largest_variances(variances: np.ndarray, wanted: Wanted) -> tuple[np.ndarray, np.ndarray]:
    order = np.argsort(-variances, kind="stable")[: np.count_nonzero(variances)]
    rank = wanted.among(variances[order], variances.sum()) or len(order)
    vectors = np.zeros((len(variances), rank))
    vectors[order[:rank], np.arange(rank)] = 1.0
    return variances[order], vectors


def _dense(covariance: Covariance, wanted: Wanted, total: float) -> tuple[np.ndarray, np.ndarray]:
    values, vectors = _resolved(dense_eigenpairs(covariance.toarray()))
    if wanted.among(values, total) or covariance.singular:
        return values, vectors
    # In mixed units, eigenvalues that are lost beside the largest survive in a root.
    vectors, roots, _ = np.linalg.svd(covariance.root)
    return roots**2, vectors


def _iterate(
    apply: Any, size: int, wanted: Wanted, total: float, precision: float = EPS
) -> tuple[np.ndarray, np.ndarray]:
    count = 0
    while True:
        count = wanted.next_count(count, size)
        pairs = leading_eigenpairs(apply, size, count, _TOLERANCE, _MOST_PRODUCTS, precision)
        values, vectors = _resolved(pairs)
        if wanted.among(values, total) or count == size or len(values) < count:
            break
    if not pairs.converged:
        warn(
            f"The leading {count} eigenvectors did not converge in {_MOST_PRODUCTS} products. The "
            "spectrum is nearly flat there, so no subspace of that rank stands out.",
            RuntimeWarning,
        )
    return values, vectors


def _probed(operator: Operator, wanted: Wanted) -> Any:
    """The operator's product, once a few random vectors have found nothing wrong with it."""
    if wanted.rank is None:
        raise ValueError("energy= needs the trace, which a LinearOperator lacks. Give rank=.")
    probes = np.random.default_rng(0).standard_normal((operator.shape[0], 4))
    probes = np.linalg.qr(np.hstack([probes, operator.dot(probes)]))[0]
    small = probes.T @ operator.dot(probes)
    allowed = _FORGIVEN * np.abs(small).max()
    if np.abs(small - small.T).max() > allowed or np.linalg.eigvalsh(small)[0] < -allowed:
        raise ValueError(
            "covariance must be symmetric and positive semi-definite, got an operator that is "
            "not. Check its matvec."
        )
    return operator.dot
