"""Step 4 for a subspace that moves: from C = B B' + Q to a new factor of r columns.

A global filter keeps the r leading directions of C. A local one adds draws from Q to B, since on a
large domain the leading directions would hold next to nothing of Q.
"""

import math
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from reducedkf.core.gaussian import Gaussian, overflow
from reducedkf.core.moving import (
    Earlier,
    Experience,
    Lineage,
    MovingBasis,
    MovingGaussian,
    as_moving,
)
from reducedkf.core.projection import Forecast
from reducedkf.core.propagate import Propagated, whole
from reducedkf.core.rescue import Rescue
from reducedkf.linalg.covariance import Covariance, DiagonalCovariance
from reducedkf.linalg.factor import (
    EPS,
    largest_first,
    psd_root,
    row_blocks,
    row_squares,
    squared_norm,
)

# Columns count as dependent where their Gram matrix has an eigenvalue below this.
_DEPENDENT = 1e-11
# A variance that decays step by step would at last have a weight that overflows.
_SMALLEST_UNIT = 1e-100
# Draws and products are made for as many columns at a time as have this many entries.
_BLOCK_ENTRIES = 2**18


@dataclass
class MovingForecast(Forecast):
    """A forecast whose basis is its own factor, so that its coordinates are standard normal."""

    experience: Experience = field(default_factory=Experience)

    def prior(self) -> Gaussian:
        return MovingGaussian(self.mean, self.basis, np.eye(len(self.image)), self.experience)


class Factor(NamedTuple):
    """The (d, r) L, whose coordinates are ``image v + noise w`` where B's are v."""

    vectors: np.ndarray
    image: np.ndarray
    noise: np.ndarray


@dataclass
class Truncation:
    """The projection of a global filter. `Q_factor` is the `leading_factor` of Q."""

    Q: Covariance
    Q_factor: np.ndarray
    lag: int

    def __call__(self, moved: Propagated) -> Forecast:
        B, noise = _multiplied_out(moved), self.Q.diagonal()
        size, rank = self.Q_factor.shape
        variances, experience = row_squares(B), as_moving(moved.source).experience
        # With nothing left out and nothing inferred this is the Kalman filter, which needs none.
        is_exact = rank >= size and not experience.probes
        rescue = Rescue() if is_exact else experience.rescue.in_forecast(variances, noise)
        if B.shape[1] == rank and not noise.any():
            factor = Factor(B, np.eye(rank), np.zeros((rank, 0)))
        elif rank >= size:
            factor = _all_directions(B, math.sqrt(rescue.factor) * self.Q_factor)
        else:
            is_diagonal = isinstance(self.Q, DiagonalCovariance)
            weights = _entry_weights(variances, rescue.factor * noise, is_diagonal)[:, None]
            factor = _leading_directions(B, self.Q.scaled(rescue.factor), self.Q_factor, weights)
        return _forecast(moved, factor, rescue, self.lag, _lineage(moved, factor))


@dataclass
class Perturbation:
    """The projection of a local filter: each column of B gets a draw from Q."""

    Q: Covariance
    generator: np.random.Generator
    lag: int

    def __call__(self, moved: Propagated) -> Forecast:
        B, noise = _multiplied_out(moved), self.Q.diagonal()
        rescue = as_moving(moved.source).experience.rescue.in_forecast(row_squares(B), noise)
        rank = B.shape[1]
        for columns in _column_blocks(B) if noise.any() else ():
            block = B[:, columns]
            draws = self.Q.sample(self.generator, block.shape[1])
            block += math.sqrt(rescue.factor / rank) * draws.T
        return _forecast(moved, Factor(B, np.eye(rank), np.zeros((rank, 0))), rescue, self.lag)


def retraced(source: Gaussian, basis: MovingBasis) -> Forecast | None:
    """The forecast that made `basis`, if it is known and started from `source`."""
    made = basis.lineage
    if made is None or not np.array_equal(made.source_mean, source.mean):
        return None
    if not np.array_equal(made.source_root, source.root):
        return None
    moved = Propagated(source, made.mean, basis.vectors, made.image, inflation=made.inflation)
    return MovingForecast(moved, made.mean, basis, made.image, made.noise)


def _lineage(moved: Propagated, factor: Factor) -> Lineage | None:
    source = moved.source
    if not _follows_the_root(moved, factor):
        return None
    means = source.mean.copy(), moved.mean.copy()  # the filter's x may be edited in place
    return Lineage(*means, source.root, moved.inflation, factor.image, factor.noise)


def _follows_the_root(moved: Propagated, factor: Factor) -> bool:
    """Whether each column of B is the image of a column of the source's root."""
    return factor.image.shape[1] == moved.source.root.shape[1]


def _forecast(
    moved: Propagated, factor: Factor, rescue: Rescue, lag: int, lineage: Lineage | None = None
) -> Forecast:
    """The forecast with this factor, in which the source joins the earlier states."""
    source, (vectors, image, noise) = as_moving(moved.source), factor
    root, earlier = source.root, []
    if lag and _follows_the_root(moved, factor):
        # Inflation is noise along B, so only a share of B's spread comes from the source.
        link = root.dot(image.T) / max(moved.inflation, 1.0)
        latest = Earlier(source.mean.copy(), source.basis.vectors, np.zeros(len(vectors)))
        earlier = [each.carried(root, link) for each in (latest, *source.experience.earlier)[:lag]]
    experience = replace(source.experience, rescue=rescue, earlier=tuple(earlier))
    basis = MovingBasis(vectors, lineage)
    return MovingForecast(moved, moved.mean, basis, image, noise, experience=experience)


def _multiplied_out(moved: Propagated) -> np.ndarray:
    """B, as an array that may be written to."""
    B = whole(moved.images)
    # The images of `by_probes` are taken over, which spares the memory of one factor.
    B = B.dot(moved.mix) if np.ndim(moved.mix) else np.multiply(B, moved.mix, out=B)
    B = np.ascontiguousarray(B)  # so that a resumed run has the same layout, and the same bits
    if not math.isfinite(squared_norm(B)):
        raise overflow()
    if moved.carried is None:
        return B
    return np.hstack([B, moved.source.basis.expand(moved.carried)])


def _all_directions(B: np.ndarray, Q_root: np.ndarray) -> Factor:
    """The exact factor, for a rank of d or more: with [B, Q_root]' = O R it is R'."""
    tall = np.vstack([B.T, Q_root.T])
    order, orthogonal = largest_first(tall), np.empty(tall.shape)
    orthogonal[order], upper = np.linalg.qr(tall[order])
    spare = [(0, Q_root.shape[1] - len(B)), (0, 0)]
    image, noise = np.split(np.pad(orthogonal.T, spare), [B.shape[1]], axis=1)
    return Factor(np.pad(upper, spare).T.copy(), image, noise)


def _leading_directions(
    B: np.ndarray, Q: Covariance, Q_factor: np.ndarray, weights: np.ndarray
) -> Factor:
    """The leading directions of B B' + Q within the span of T = [B, Q_factor], by Rayleigh-Ritz.

    They are C's own if Q's rank is at most r, if Q is a multiple of the identity, or if d <= 2 r.
    """
    parts, count, rank = (B, Q_factor), B.shape[1], Q_factor.shape[1]
    gram, noise_gram = (_inner_products(parts, weights, each) for each in (None, Q))
    # T @ to_axes is an orthonormal basis of the span, in which T has the `coordinates`.
    lengths = np.sqrt(gram.diagonal())
    lengths[lengths == 0] = np.inf
    values, vectors = np.linalg.eigh(gram / lengths / lengths[:, None])
    vectors[:, values < _DEPENDENT] = 0.0
    widths = np.sqrt(np.maximum(values, _DEPENDENT))
    to_axes = vectors / widths / lengths[:, None]
    coordinates = (vectors * widths).T * np.sqrt(gram.diagonal())
    moved, noise = coordinates[:, :count], to_axes.T.dot(noise_gram).dot(to_axes)

    variances, axes = np.linalg.eigh(moved.dot(moved.T) + noise)
    variances, axes = variances[::-1][:rank], axes[:, ::-1][:, :rank]
    is_real = variances > 4 * rank * EPS * variances[0]
    whitener = (axes / np.sqrt(np.where(is_real, variances, np.inf))).T
    mix = to_axes.dot(whitener.T * variances)
    factor = B.dot(mix[:count])
    for rows in row_blocks(*factor.shape):
        factor[rows] += Q_factor[rows].dot(mix[count:])
    return Factor(factor, whitener.dot(moved), psd_root(whitener.dot(noise).dot(whitener.T)))


def _entry_weights(variances: np.ndarray, noise: np.ndarray, is_diagonal: bool) -> np.ndarray:
    """The weight of each entry's variance in the choice of the leading directions.

    They are equal, unless Q's variances show that the entries come in different units: that is,
    unless dividing by those makes the forecast's variances more alike.
    """
    total, equal = variances + noise, np.ones(len(noise))
    noisy, varies = noise > 0, total > 0
    if not noisy.any():
        return equal
    units = noise.copy()
    if not noisy.all():  # the entries without noise share a unit, which makes them typical
        unit = np.mean(noise[noisy] / total[noisy]) * total[~noisy].mean()
        units[~noisy] = max(unit, _SMALLEST_UNIT)
    levels = np.log(total[varies])
    # The leading directions of a diagonal Q lie wholly in its noisiest entries, and would starve
    # the others. So there a small gain counts, while any other Q must show a large one.
    margin = 0.01 if is_diagonal else 1.0
    is_mixed = np.std(levels - np.log(units[varies])) < np.std(levels) - margin
    return 1 / units if is_mixed else equal


def _inner_products(
    parts: tuple[np.ndarray, ...], weights: np.ndarray, Q: Covariance | None
) -> np.ndarray:
    """T' W T, or with Q T' W Q W T, for the columns T of all `parts`, which are never joined."""
    blocks = []
    for part in parts:
        for columns in _column_blocks(part):
            images = weights * part[:, columns]
            images = images if Q is None else weights * Q.apply(images)
            blocks.append(np.vstack([other.T.dot(images) for other in parts]))
    products = np.hstack(blocks)
    return (products + products.T) / 2


def _column_blocks(tall: np.ndarray) -> list[slice]:
    width = max(_BLOCK_ENTRIES // len(tall), tall.shape[1] // 6, 1)
    return [slice(start, start + width) for start in range(0, tall.shape[1], width)]
