"""The leading eigenvectors of a covariance, whatever its form."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from scipy.sparse.linalg import LinearOperator

from reducedkf.linalg.conversion import as_covariance
from reducedkf.linalg.covariance import Covariance, DiagonalCovariance
from reducedkf.linalg.factor import EPS
from reducedkf.linalg.operators import Operator, as_operator
from reducedkf.subspace.components import Components, Wanted, with_fixed_signs
from reducedkf.subspace.krylov import Eigenpairs, dense_eigenpairs, leading_eigenpairs
from reducedkf.subspace.low_rank import low_rank_eigenpairs
from reducedkf.warn import warn

Product = Callable[[np.ndarray], np.ndarray]

_DENSE_SIDE = 1000
# Up to this side, finding all eigenvectors beats iterating for more than a tenth of them.
_LARGEST_DENSE_SIDE = 5000
# The most eigenvectors that energy= iterates for: on any spectrum, and on a flat one.
_MOST_VECTORS, _MOST_FLAT_VECTORS = 2500, 500
# This many products give the eigenvalues well enough to tell how many more it will take.
_SCOUTING_PRODUCTS = 6
# The most that rows x vectors^2 x products may come to on a flat spectrum.
_FLAT_WORK = 5 * 10**9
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
            if wanted.rank is None:
                raise ValueError(
                    "energy= needs the trace, which a LinearOperator lacks. Give rank=."
                )
            precision = 1e-8 if value.dtype == np.float32 else EPS
            pairs = _iterate(_probed(operator), size, wanted.rank, precision)
            return _components(pairs), None
        value = operator.toarray()
    covariance = as_covariance(value, size, "covariance")
    variances = covariance.diagonal()
    total = float(variances.sum())
    if isinstance(covariance, DiagonalCovariance):
        values, vectors = _largest_variances(variances, wanted)
    elif size <= max(_DENSE_SIDE, 4 * (wanted.rank or 0)):
        values, vectors = _dense(covariance, wanted, total)
    elif (parts := covariance._low_rank_parts()) and (
        found := low_rank_eigenpairs(parts, wanted, total, _TOLERANCE)
    ):
        values, vectors = _resolved(found)
    elif wanted.rank is None:
        values, vectors = _by_energy(covariance, wanted, total)
    else:
        values, vectors = _iterate(covariance.apply, size, wanted.rank)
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
    apply: Product, size: int, count: int, precision: float = EPS
) -> tuple[np.ndarray, np.ndarray]:
    pairs = leading_eigenpairs(apply, size, count, _TOLERANCE, _MOST_PRODUCTS, precision)
    return _accepted(pairs)


def _by_energy(
    covariance: Covariance, wanted: Wanted, total: float
) -> tuple[np.ndarray, np.ndarray]:
    """Ever more eigenpairs until they hold the energy, unless that proves out of reach."""
    size, count = len(covariance), 0
    solve = partial(leading_eigenpairs, covariance.apply, size)
    while True:
        count = wanted.next_count(count, size)
        pairs = solve(count, _TOLERANCE, min(_SCOUTING_PRODUCTS, _MOST_PRODUCTS))
        needed = _fewest_needed(pairs, wanted.energy * total)
        if needed > count:
            if size <= min(_LARGEST_DENSE_SIDE, 10 * needed):
                return _dense(covariance, wanted, total)
            _require_within_reach(needed, pairs.values, wanted.energy, total)
        # A falling spectrum's rough values may have overstated the need.
        margin = 1 if _is_flat(pairs.values) else 2
        if needed > margin * count and count < size:
            continue
        if not pairs.converged:
            pairs = solve(count, _TOLERANCE, _worthwhile_products(pairs.values, size))
        values = _resolved(pairs)[0]
        if wanted.among(values, total) or count == size or len(values) < count:
            return _accepted(pairs)


def _fewest_needed(pairs: Eigenpairs, variance: float) -> int:
    """How many eigenvalues would add up to `variance` if no later one fell below the last."""
    values = _resolved(pairs)[0]
    if len(values) < len(pairs.values):  # there are no more
        return len(values)
    return len(values) + math.ceil(max(variance - values.sum(), 0.0) / values[-1])


def _is_flat(values: np.ndarray) -> bool:
    return bool(values[-1] > 0.9 * values[len(values) // 2])


def _worthwhile_products(values: np.ndarray, size: int) -> int:
    """On a flat spectrum the vectors hardly converge, and more products add no energy."""
    if not _is_flat(values):
        return _MOST_PRODUCTS
    affordable = _FLAT_WORK // (size * len(values) ** 2)
    return min(max(affordable, _SCOUTING_PRODUCTS), _MOST_PRODUCTS)


def _require_within_reach(needed: int, values: np.ndarray, energy: float, total: float) -> None:
    if needed > (_MOST_FLAT_VECTORS if _is_flat(values) else _MOST_VECTORS):
        raise ValueError(
            f"energy={energy:g} must be within reach of a low rank, got a spectrum so flat that it "
            f"takes about {needed:,} eigenvectors or more: the leading {len(values)} hold "
            f"{values.sum() / total:.2%} of the variance. Give rank=, lower the energy, or take "
            "uncorrelated noise out of the covariance."
        )


def _accepted(pairs: Eigenpairs) -> tuple[np.ndarray, np.ndarray]:
    """`_resolved`, with a warning if the iteration was cut short."""
    if not pairs.converged:
        warn(
            f"The leading {len(pairs.values)} eigenvectors did not converge. The spectrum is "
            "nearly flat there, so no subspace of that rank stands out.",
            RuntimeWarning,
        )
    return _resolved(pairs)


def _probed(operator: Operator) -> Product:
    """The operator's product, once a few random vectors have found nothing wrong with it."""
    probes = np.random.default_rng(0).standard_normal((operator.shape[0], 4))
    probes = np.linalg.qr(np.hstack([probes, operator.dot(probes)]))[0]
    small = probes.T @ operator.dot(probes)
    allowed = _FORGIVEN * np.abs(small).max()
    if np.abs(small - small.T).max() > allowed or np.linalg.eigvalsh(small)[0] < -allowed:
        raise ValueError(
            "covariance must be symmetric and positive semi-definite, got an operator that is "
            "not. Check its matvec."
        )
    return operator.evaluate
