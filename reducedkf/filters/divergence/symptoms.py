"""What one update shows of a fault: where its residual lies, and how large it is.

Sizes are squared lengths over the sensors that reported, in units of the noise R. "Outside" is the
part of a residual that no change of x within the subspace could remove.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from reducedkf.core.analysis import RidgeInnovation, Sensors
from reducedkf.core.gate import NORMAL_MEDIAN
from reducedkf.filters.compat.record import UpdateRecord
from reducedkf.linalg.factor import squared_norm
from reducedkf.pickles import Versioned
from reducedkf.subspace.subspace import Subspace

# Directions with this little of the strongest one's variance are rounding.
_NEGLIGIBLE = 1e-10
# With fewer degrees of freedom, any residual fits a line or rests on one sensor.
ENOUGH_FOR_A_PATTERN = 6
# How many sensors are kept to compare one update with the next.
_SAMPLED = 32


@dataclass(frozen=True)
class Symptoms(Versioned):
    """The marks of one update, or their means over several. No outlier can swamp such a mean."""

    # Whether there were sensors to spare, so that the residual had a part outside: 0 or 1.
    split: float = 0.0
    # The surprise inside, over the sum of those inside and outside. A half favours neither.
    inside: float = 0.5
    # The share of the part outside that an offset and a change of scale explain.
    offset: float = 0.0
    # The share of the squared deviations that the worst tenth of the sensors hold.
    concentration: float = 0.0
    # The correlation with the residual before.
    persistence: float = 0.0
    # The logarithm of the misfit, over the variance of the field itself.
    log_misfit: float = 0.0

    def moved_towards(self, other: "Symptoms", weight: float) -> "Symptoms":
        """One step of a running mean."""
        pairs = zip(vars(self).values(), vars(other).values(), strict=True)
        return Symptoms(*(old + weight * (new - old) for old, new in pairs))


class Examination:
    """An update, with x before and after it. Each measure is worked out when first asked for."""

    def __init__(
        self, record: UpdateRecord, before: ArrayLike, after: ArrayLike, subspace: object
    ) -> None:
        # A moving subspace has neither a mean nor variances to judge by.
        self.record, self.subspace = record, subspace if isinstance(subspace, Subspace) else None
        self._before, self._after = before, after
        self.y: np.ndarray = record.innovation.y
        self.distance: float = record.innovation.squared_distance()
        self.surprise = self.distance / len(self.y)

    def symptoms(self, earlier_sample: tuple[float, ...]) -> Symptoms:
        """The marks of this update, given the `sample` of the one before."""
        return Symptoms(
            split=float(self.freedom > 0),
            inside=self._inside_share(),
            offset=self._offset_share(),
            concentration=self._concentration(),
            persistence=_correlation(self.sample, earlier_sample),
            log_misfit=math.log(max(_ratio(self.distance, self._field_size()), _NEGLIGIBLE)),
        )

    # Sensor by sensor.

    @cached_property
    def sensor_numbers(self) -> np.ndarray:
        """The place in z of each sensor that reported."""
        present = self.record.present
        return np.arange(len(self.y)) if present is None else present

    @cached_property
    def readings(self) -> np.ndarray:
        """What those sensors read."""
        return np.ravel(self.record.z)[self.sensor_numbers]

    @cached_property
    def predictions(self) -> np.ndarray:
        """What the filter expected them to read."""
        return self.readings - self.y

    @cached_property
    def deviations(self) -> np.ndarray:
        """How many standard deviations each reading lay from its prediction."""
        return np.abs(self.y) / self._spreads

    @cached_property
    def typical_deviation(self) -> float:
        """The size of most `deviations`, whatever a few wild ones are; at least 1."""
        if len(self.y) == 1:
            return 1.0
        return max(1.0, _lower_median(self.deviations) / NORMAL_MEDIAN)

    def over_median_residual(self) -> np.ndarray:
        """Each residual over the median one, in units of the noise, so that P plays no part."""
        if self._sensors is None:
            residuals = self.deviations
        else:
            residuals = np.abs(self.y) / np.sqrt(self._sensors.R.diagonal())
        return residuals / max(1.0, _lower_median(residuals))

    def peak_over_mean(self) -> float:
        """The largest squared residual over the mean one. Unlike `deviations`, it costs O(m)."""
        squares = self._whitened(self.y[:, None]) ** 2
        return _ratio(squares.max(), squares.mean())

    @cached_property
    def sample(self) -> tuple[float, ...]:
        """The signed deviations of a few evenly spaced sensors, with 0 for a gap."""
        signed = np.zeros(self.record.size)
        signed[self.sensor_numbers] = self.y / self._spreads
        return tuple(signed[:: math.ceil(len(signed) / _SAMPLED)].tolist())

    # The residual as a whole.

    @cached_property
    def size(self) -> float:
        """The size of the residual."""
        return squared_norm(self._columns[:, 0])

    @property
    def outside_size(self) -> float:
        """The size of its part outside."""
        return squared_norm(self._outside[0][:, 0])

    @property
    def freedom(self) -> int:
        """The degrees of freedom of that part."""
        return self._outside[1]

    def share_on_a_line(self) -> float:
        """The share of the residual that an offset and a change of scale explain."""
        if len(self.y) >= ENOUGH_FOR_A_PATTERN:
            return _ratio(_explained(self._columns), self.size)
        by_one_alone = (_explained(self._columns[:, [0, shape]]) for shape in (1, 2))
        return _ratio(max(by_one_alone), self.size)

    # The state, against the subspace's mean and variance.

    @cached_property
    def climate_size(self) -> float | None:
        """The residual of a filter that knew only the mean, if the subspace has variances."""
        total = None if self.subspace is None else total_variance(self.subspace)
        if total is None or not self.seen(total):
            return None
        return self.seen(total) + len(self.y)

    def seen(self, squared_length: float) -> float:
        """Roughly the size at the sensors of an error in x, if they see it as they do the basis."""
        if self._sensors is None or self.subspace is None:
            return 0.0
        basis_size = squared_norm(self.subspace._frame.root)
        return squared_length * squared_norm(self._sensors.design) / basis_size

    def starts_at_zero(self) -> bool:
        """Whether x was 0 before the update."""
        return not np.any(np.asarray(self._before))

    def start_from_mean(self) -> float:
        """The squared distance from the subspace's mean to x before the update."""
        if self.subspace is None:
            return 0.0
        return squared_norm(np.ravel(self._before) - self.subspace.mean)

    @cached_property
    def gap(self) -> float:
        """The `gap_to_mean` of x, which is the same before and after the update."""
        return 0.0 if self.subspace is None else gap_to_mean(self.subspace, np.ravel(self._after))

    @cached_property
    def _sensors(self) -> Sensors | None:
        innovation = self.record.innovation
        return innovation.sensors if isinstance(innovation, RidgeInnovation) else None

    @cached_property
    def _spreads(self) -> np.ndarray:
        variances = self.record.innovation.variances()
        return np.sqrt(np.where(variances > 0, variances, np.inf))

    def _whitened(self, block: np.ndarray) -> np.ndarray:
        """In units of R; or of S's diagonal, where the update kept no R to divide by."""
        if self._sensors is None:
            return block / self._spreads[:, None]
        return self._sensors.R.whiten(block)

    @cached_property
    def _columns(self) -> np.ndarray:
        """The residual, and the shapes that an offset and a change of scale would give it."""
        return self._whitened(np.column_stack([self.y, np.ones(len(self.y)), self.predictions]))

    @cached_property
    def _outside(self) -> tuple[np.ndarray, int]:
        """The part outside of each of the `_columns`, and its degrees of freedom."""
        if self._sensors is None:
            return np.zeros_like(self._columns), 0
        lengths = np.linalg.norm(self._sensors.design, axis=0)
        lengths[lengths == 0] = 1.0
        design = self._sensors.design / lengths
        variances, axes = np.linalg.eigh(design.T.dot(design))
        kept = variances > _NEGLIGIBLE * variances[-1]
        orthonormaliser = axes[:, kept] / np.sqrt(variances[kept]) / lengths[:, None]
        images = self._whitened(self._sensors.images)
        coordinates = orthonormaliser.T.dot(images.T.dot(self._columns))
        inside = images.dot(orthonormaliser.dot(coordinates))
        return self._columns - inside, len(self.y) - int(kept.sum())

    def _inside_share(self) -> float:
        if not self.freedom:
            return 0.5
        inside = _ratio(max(self.distance - self.outside_size, 0.0), len(self.y) - self.freedom)
        return _ratio(inside, inside + self.outside_size / self.freedom)

    def _offset_share(self) -> float:
        if self.freedom < ENOUGH_FOR_A_PATTERN:
            return 0.0
        outside = self._outside[0]
        # A shape that lies within the subspace leaves only rounding outside it.
        kept = (outside**2).sum(axis=0) >= _NEGLIGIBLE**2 * (self._columns**2).sum(axis=0)
        # Noise alone adds 1 for each degree of freedom: to the fit's two, and to the whole.
        explained = _explained(outside * kept) - 2
        beyond_noise = max(self.outside_size - self.freedom, self.freedom / 2)
        # The basis may miss a level that the field really has, up to three deviations of it.
        natural = 0.0 if self.subspace is None else 9 * self.seen(missed_variance(self.subspace))
        return min(max(explained / max(beyond_noise, natural), 0.0), 1.0)

    def _concentration(self) -> float:
        if len(self.y) < ENOUGH_FOR_A_PATTERN:
            return 0.0
        # The filter spreads one sensor's bias to its neighbours, but only within the subspace.
        split = self.freedom >= ENOUGH_FOR_A_PATTERN
        squares = np.sort((self._outside[0][:, 0] if split else self.deviations) ** 2)
        worst = squares[-max(len(squares) // 10, 1) :]
        return _ratio(worst.sum(), squares.sum())

    def _field_size(self) -> float:
        """How much the field varies: by the subspace's variances, or else across the readings."""
        if self.climate_size is not None:
            return self.climate_size
        level = self.readings.mean() if len(self.y) >= ENOUGH_FOR_A_PATTERN else 0.0
        return squared_norm(self._whitened(self.readings[:, None] - level)) + len(self.y)


def gap_to_mean(subspace: Subspace, x: np.ndarray) -> float:
    """The squared distance from x to the subspace's mean, in directions that no update moves x."""
    return squared_norm(x - subspace._frame.nearest(x, subspace.mean))


def total_variance(subspace: Subspace) -> float | None:
    """The variance of the field, summed over the state. None for a basis of arbitrary scale."""
    if subspace._total is None:
        return None
    return float(subspace.spectrum.sum()) if math.isnan(subspace._total) else subspace._total


def missed_variance(subspace: Subspace) -> float:
    """The part of `total_variance` that the basis misses; 0 if that is unknown."""
    total = total_variance(subspace)
    if total is None:
        return 0.0
    return max(total - float(subspace.spectrum[: subspace.rank].sum()), 0.0)


def _explained(columns: np.ndarray) -> float:
    """The squared length of the first column's projection onto the others."""
    if not np.isfinite(columns).all():
        return 0.0
    lengths = np.linalg.norm(columns[:, 1:], axis=0)
    shapes = columns[:, 1:] / np.where(lengths > 0, lengths, 1.0)
    weights = np.linalg.lstsq(shapes, columns[:, 0], rcond=_NEGLIGIBLE)[0]
    return squared_norm(shapes.dot(weights))


def _correlation(one: tuple[float, ...], other: tuple[float, ...]) -> float:
    if len(one) != len(other):
        return 0.0
    return _ratio(float(np.dot(one, other)), math.hypot(*one) * math.hypot(*other))


def _lower_median(values: np.ndarray) -> float:
    return float(np.sort(values)[(len(values) - 1) // 2])


def _ratio(top: float, bottom: float) -> float:
    return float(top / bottom) if bottom else 0.0
