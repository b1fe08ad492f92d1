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
from reducedkf.linalg.factor import row_blocks, safe_cholesky, squared_norm
from reducedkf.linalg.fingerprint import random_weights
from reducedkf.linalg.frame import Frame
from reducedkf.linalg.low_rank import LowRankPlusDiagonal
from reducedkf.linalg.operators import Operator

# The share of an entry that may be rounding, after a product and a projection.
_ROUNDING = 1e-13


class SmallProblem(NamedTuple):
    """The (d, k) `extras`, and the small filter's arguments.

    Any entries of x after (a, t) take what a forecast has outside the subspace. The projection
    sets them to zero again.
    """

    extras: np.ndarray
    x: np.ndarray
    F: np.ndarray
    Q: Covariance
    projection: str
    centre: np.ndarray | None = None


def keeps_subspace(
    F: Matrix, basis: Frame, member: np.ndarray, x: np.ndarray, noise: np.ndarray
) -> bool:
    """Whether F V = V M up to rounding, judged by two random members of the subspace.

    All the vectors count alike in the given `member`. The other has the sizes of x and of the
    `noise` root, so it shows a leak from a variable in large units into one in small units.
    """
    if isinstance(F, Operator) and isinstance(F.matrix, float):  # a multiple of the identity
        return True
    if not _lies_inside(F.dot(member), basis):
        return False
    typical = basis.coordinates(x) + noise.dot(random_weights(noise.shape[1]))
    return _lies_inside(F.dot(basis.expand(typical)), basis)


def around_forecast(
    x: np.ndarray, F: Matrix, basis: Frame, noise: np.ndarray, split: Splitter
) -> SmallProblem | None:
    """For an F that keeps the subspace. The one extra is w, the part of x outside it.

    Returns None unless F w = V c + decay w. No forecast leaves the subspace, so the two
    projections differ in `noise` alone, the root of Q's share.
    """
    a, w = _decompose(x, basis)
    t, c, decay = 0.0, np.zeros(len(a)), 0.0
    if _is_rounding(w, x, basis):
        w = np.zeros(len(x))
    else:
        t = np.abs(w).max()  # with the size in t, that overflows when x would
        w = w / t
        image = F.dot(w)
        overlap = image.dot(w)
        if abs(overlap) > _ROUNDING * np.abs(image).dot(np.abs(w)):
            decay = overlap / w.dot(w)
        c, unexplained = _decompose(image - decay * w, basis)
        if not _is_rounding(unexplained, image, basis):
            return None
    small_F = block_diag(_inside(F, basis, split), decay)
    small_F[:-1, -1] = c
    return SmallProblem(w[:, None], np.append(a, t), small_F, _padded(noise, 1), "covariance")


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
        share = noise.dot(noise.T)
        if safe_cholesky(share) is None:
            return None
        inside, outside = projection.split_exactly(Product(F, basis), pushes)
        # `outside` comes whitened by Q, so its entries have unit noise. That of t plays no part.
        kind, Q = "precision", DenseCovariance(block_diag(share, np.eye(rank + 4)))
    else:
        inside = np.column_stack([_inside(F, basis, split), basis.coordinates(pushes)])
        outside = inside[:0]
        kind, Q = "covariance", _padded(noise, 2)
    size = len(Q)
    small_F, small_x, small_centre = np.zeros((size, size)), np.zeros(size), np.zeros(size)
    small_F[:rank, : rank + 2] = inside
    small_F[rank + 2 :, : rank + 2] = outside
    small_F[rank, rank] = small_centre[rank] = 1.0  # t1 stays 1, and t2 falls to 0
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


def _lies_inside(vector: np.ndarray, basis: Frame) -> bool:
    return _is_rounding(_decompose(vector, basis)[1], vector, basis)


def _is_rounding(rest: np.ndarray, vector: np.ndarray, basis: Frame) -> bool:
    """Whether projecting `vector` could have left this `rest`. Each entry has its own units."""
    if not squared_norm(rest) ** 0.5 <= _ROUNDING * squared_norm(vector) ** 0.5 < np.inf:
        return False
    sizes = np.abs(vector)
    return bool((np.abs(rest) <= _ROUNDING * (sizes + _projection_bound(sizes, basis))).all())


def _projection_bound(sizes: np.ndarray, basis: Frame) -> np.ndarray:
    """|V| |(V'V)^-1| |V|' sizes: the projection if nothing cancelled, which scales its rounding.

    So a large variable excuses nothing in a small one that has basis vectors of its own.
    """
    V = basis.vectors
    products = sum(sizes[rows].dot(np.abs(V[rows])) for rows in row_blocks(*V.shape))
    coordinates = np.abs(basis.solve_gram(np.eye(V.shape[1]))).dot(products)
    return np.concatenate([np.abs(V[rows]).dot(coordinates) for rows in row_blocks(*V.shape)])
