"""Gross outliers: readings far from what the forecast and the step's other readings suggest."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from reducedkf.assimilation.innovation import CellInnovation
from reducedkf.assimilation.readings import CellReadings, PlacedReadings
from reducedkf.core.gate import typical_deviation

# Readings this close to the worst are set aside with it. The others may only be its neighbours.
_NEARLY_THE_WORST = 0.7
# This many standard deviations from the forecast say nothing against a reading.
_ORDINARY = 2.0


class Screened(NamedTuple):
    """The places of the readings that are kept, those by cell, and how they met the forecast."""

    kept: np.ndarray
    used: CellReadings
    innovation: CellInnovation


def screen(
    readings: PlacedReadings,
    compare: Callable[[CellReadings], CellInnovation],
    gate: float,
    factor: float,
) -> Screened | None:
    """One step's readings without their outliers, or None if none are left.

    An outlier makes its neighbours look wrong too. So the worst are set aside, round by round, and
    only then does the rest show whether most readings are far out. In that case the forecast or the
    noise is at fault, and the gate widens, as it does with the running `factor`.
    """
    count, limit = len(readings.cells), gate * max(factor, 1.0) ** 0.5
    if not count:
        return None
    deviations = np.zeros(count)
    screened = _keeping(np.arange(count), readings, compare)
    while screened is not None:
        kept = screened.kept
        deviations[kept] = _deviations(readings.take(kept), screened.used, screened.innovation)
        if deviations[kept].max() <= limit or 2 * len(kept) <= count:
            break
        # Of two readings that contradict each other, the one further from the forecast is wrong.
        blame = deviations[kept] * np.hypot(_from_forecast(screened), _ORDINARY)
        blame[deviations[kept] <= limit] = 0.0
        screened = _keeping(kept[blame < _NEARLY_THE_WORST * blame.max()], readings, compare)
    if count > 2:
        limit = max(limit, gate * typical_deviation(deviations))
    kept = np.flatnonzero(deviations <= limit)
    if screened is not None and np.array_equal(kept, screened.kept):
        return screened
    return _keeping(kept, readings, compare)


def _keeping(
    kept: np.ndarray, readings: PlacedReadings, compare: Callable[[CellReadings], CellInnovation]
) -> Screened | None:
    if not len(kept):
        return None
    used = readings.take(kept).by_cell()
    return Screened(kept, used, compare(used))


def _from_forecast(screened: Screened) -> np.ndarray:
    """How many standard deviations each reading's cell lies from the forecast alone."""
    innovation = screened.innovation
    return (innovation.residuals / np.sqrt(innovation.expected_squares))[screened.used.places]


def _deviations(
    readings: PlacedReadings, used: CellReadings, innovation: CellInnovation
) -> np.ndarray:
    """How many standard deviations each reading lies from what the other cells suggest."""
    suggested = used.values - innovation.weighted / innovation.precisions
    doubt = np.maximum(1 / innovation.precisions - used.variances, 0.0)
    # A cell's own part, such as a front's, has long tails, so its variance counts twice.
    doubt += innovation.variances - used.variances
    spread = np.sqrt(doubt[used.places] + readings.noise**2)
    return np.abs(readings.values - suggested[used.places]) / spread
