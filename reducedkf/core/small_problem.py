"""A linear problem of at most 2 r + 4 entries, on which the filter does what it does on all d.

There is one if the estimate's mean stays in the span of the basis V and of one or two `extras` E:

    x = V a + E t

The small state is (a, t), and its basis picks out a. So both filters have the same root A.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from reducedkf.core.projection import OntoSubspace, PrecisionProjection, Splitter
from reducedkf.core.propagate import Matrix, Product
from reducedkf.linalg.covariance import Covariance, DenseCovariance
from reducedkf.linalg.factor import safe_cholesky, squared_norm
from reducedkf.linalg.frame import Frame
from reducedkf.linalg.low_rank import LowRankPlusDiagonal

# The share of an entry that may be rounding, after a product and a projection.
_ROUNDING = 1e-13


class SmallProblem(NamedTuple):
    """The (d, k) `extras`, and the small filter's arguments. Entries after (a, t) stay zero."""

    extras: np.ndarray
    x: np.ndarray
    F: np.ndarray
    Q: Covariance
    projection: str
    centre: np.ndarray | None = None


def keeps_subspace(F: Matrix, basis: Frame, member: np.ndarray) -> bool:
    """Whether F V = V M up to rounding, judged by one random `member` of the subspace."""
    image = F.dot(member)
    return _is_rounding(_decompose(image, basis)[1], image, basis)


def around_forecast(
    x: np.ndarray, F: Matrix, basis: Frame, noise: np.ndarray, split: Splitter
) -> SmallProblem | None:
    """For an F that keeps the subspace. The one extra is w, the part of x outside it.

    Returns None unless F w = V c + decay w. Nothing of B lies outside, so the two projections
    differ in `noise` alone, the root of Q's share.
    """
    a, w = _decompose(x, basis)
    c, decay = np.zeros(len(a)), 0.0
    if _is_rounding(w, x, basis):
        w = np.zeros(len(x))
    else:
        image = F.dot(w)
        c, outside = _decompose(image, basis)
        decay = outside.dot(w) / w.dot(w)
        if not _is_rounding(outside - decay * w, image, basis):
            return None
    small_F = block_diag(_inside(F, basis, split), decay)
    small_F[:-1, -1] = c
    return SmallProblem(w[:, None], np.append(a, 1.0), small_F, _padded(noise, 1), "covariance")


def around_centre(
    x: np.ndarray,
    F: Matrix,
    basis: Frame,
    centre: np.ndarray,
    projection: OntoSubspace,
    split: Splitter,
) -> SmallProblem | None:
    """For any F. The extras are the fixed `centre`, and the part w of x that the first step drops.

    Then F x - centre = F V a + (F centre - centre) t1 + F w t2, where t1 is always 1. Precision
    projection also needs the part of that outside the subspace, which takes r + 2 more entries.
    Returns None if Q's share is too ill-conditioned to be written as an array.
    """
    a, w = _decompose(x - centre, basis)
    rank, noise = len(a), projection.noise
    pushes = np.column_stack([F.dot(centre) - centre, F.dot(w)])
    Q: Covariance
    if isinstance(projection, PrecisionProjection):
        if safe_cholesky(noise.dot(noise.T)) is None:
            return None
        inside, outside = projection.split_exactly(Product(F, basis), pushes)
        kind, Q = "precision", DenseCovariance(block_diag(noise.dot(noise.T), np.eye(rank + 4)))
    else:
        inside = np.column_stack([_inside(F, basis, split), basis.coordinates(pushes)])
        outside = inside[:0]
        kind, Q = "covariance", _padded(noise, 2)
    size = len(Q)
    small_F, small_x, small_centre = np.zeros((size, size)), np.zeros(size), np.zeros(size)
    small_F[:rank, : rank + 2] = inside
    small_F[rank + 2 :, : rank + 2] = outside
    small_F[rank, rank] = small_centre[rank] = 1.0
    small_x[: rank + 2] = np.append(a, [1.0, 1.0])
    return SmallProblem(np.column_stack([centre, w]), small_x, small_F, Q, kind, small_centre)


def _inside(F: Matrix, basis: Frame, split: Splitter) -> np.ndarray:
    """V^+ F V."""
    return next(split(Product(F, basis), basis, None, None)).inside


def _padded(root: np.ndarray, count: int) -> Covariance:
    """The covariance with this root, and `count` further entries that have none."""
    return LowRankPlusDiagonal(np.pad(root, [(0, count), (0, 0)]))


def _decompose(vector: np.ndarray, basis: Frame) -> tuple[np.ndarray, np.ndarray]:
    """Its coordinates, and the rest. A second pass takes the first one's rounding off the rest."""
    coordinates = basis.coordinates(vector)
    rest = vector - basis.expand(coordinates)
    correction = basis.coordinates(rest)
    return coordinates + correction, rest - basis.expand(correction)


def _is_rounding(rest: np.ndarray, vector: np.ndarray, basis: Frame) -> bool:
    """Whether projecting `vector` could have left this `rest`. Each entry has its own units."""
    length = squared_norm(vector) ** 0.5
    if not squared_norm(rest) ** 0.5 <= _ROUNDING * length < np.inf:
        return False
    V = basis.vectors
    reach = np.sqrt(np.einsum("ij,ij,j->i", V, V, 1 / basis.root.dot(basis.root.T).diagonal()))
    return bool((np.abs(rest) <= _ROUNDING * (np.abs(vector) + reach * length)).all())
