"""Names an undecoded fill value among readings, in a whole table or in one step.

This is a warning and no refusal, so that a filter that is running goes on.
"""

import math
from typing import Protocol

import numpy as np
from scipy.linalg.blas import ddot

from reducedkf.labelled.containers import gaps_as_nan
from reducedkf.labelled.fill_values import (
    EXACT_FILLS,
    HUGE,
    SMALLEST_FILL_SIZE,
    find_fill_value,
    is_usual_fill,
)
from reducedkf.labelled.tables import Table
from reducedkf.linalg.checks import real_array
from reducedkf.warn import warn

# Up to this many readings, Python's own floats are quicker to look through than an array.
_FEW = 100
# A reading within this many standard deviations of its prediction is plausible.
_DEVIATIONS = 5


class Residual(Protocol):
    """The readings that are present, less their predictions."""

    y: np.ndarray

    def variances(self) -> np.ndarray: ...


def may_hold_fill(z: np.ndarray) -> bool:
    """Whether flat readings, with gaps or not, include a usual fill value."""
    if 0 < len(z) <= _FEW and ddot(z, z) < SMALLEST_FILL_SIZE**2:
        return False
    if len(z) > _FEW:
        z = np.array([np.fmin.reduce(z), np.fmax.reduce(z)])
    return any(value in EXACT_FILLS or abs(value) >= HUGE for value in z.tolist())


def warn_of_fill_in_step(
    z: np.ndarray, present: np.ndarray | None, residual: Residual, earlier: object
) -> bool:
    """Warn of a fill value far from its prediction and from the sensor's `earlier` reading."""
    sensors = np.arange(len(z)) if present is None else present
    y = residual.y
    if len(y) != len(sensors):  # the user's own residual need not have an entry for each
        return False
    variances = residual.variances()
    last = real_array(gaps_as_nan(earlier), "z").ravel()
    for place in np.flatnonzero(is_usual_fill(z[sensors])):
        sensor = sensors[place]
        value = z[sensor]
        before = last[sensor] if len(last) == len(z) else np.nan
        # A filter that has yet to lock on may be far from a true 999 hPa.
        if 0 < value < HUGE and (np.isnan(before) or is_usual_fill(before)):
            continue
        predicted = value - y[place]
        reach = _DEVIATIONS * math.sqrt(max(variances[place], 0.0))
        if find_fill_value([value, predicted - reach, predicted + reach, before]) == value:
            _warn(f"z holds {value:.7g} at index {sensor}")
            return True
    return False


def warn_of_fill_in_table(table: Table) -> bool:
    """Warn of a fill value far from the other readings of its sensor."""
    numbers = table.numbers()
    if numbers is None or not numbers.size:
        return False
    extremes = np.array([np.fmin.reduce(numbers), np.fmax.reduce(numbers)])
    for column in np.flatnonzero(is_usual_fill(extremes).any(axis=0)):
        readings = numbers[:, column]
        fill = find_fill_value(readings)
        if fill is None:
            fill = _fill_of_dead_sensor(readings, extremes)
        if fill is not None:
            names = table.column_names()
            name = int(column) if names is None else names[column]
            _warn(f"zs holds {fill:.7g} in row {np.argmax(readings == fill)} of column {name!r}")
            return True
    return False


def _fill_of_dead_sensor(readings: np.ndarray, extremes: np.ndarray) -> float | None:
    """The one value of a sensor that gives no other, if it is far from all the other sensors'."""
    given = readings[~np.isnan(readings)]
    value = float(given[0])
    # The others may be in other units, and a barometer can rest at 999.
    is_plausible = 0 < value < 9000 or (value > 0 and len(given) < 3)
    if is_plausible or (given != value).any():
        return None
    others = extremes[~is_usual_fill(extremes)]
    return find_fill_value(np.append(others, value))


def _warn(found: str) -> None:
    warn(
        f"{found}, which looks like an undecoded fill value. If it marks a gap, replace it with "
        "NaN, since it is otherwise taken for a reading unless gate=3.5 leaves it out."
    )
