"""From symptoms to a cause, with a message that says what was seen and the likely fix.

The thresholds were set on the first seeds of examples/benchmarks/divergence.py.
"""

import math
from typing import Literal, NamedTuple

import numpy as np

from reducedkf.filters.divergence.symptoms import (
    ENOUGH_FOR_A_PATTERN,
    Examination,
    Symptoms,
    gap_to_mean,
    missed_variance,
    total_variance,
)
from reducedkf.labelled.fill_values import is_usual_fill

Cause = Literal["start", "units", "wild", "lost", "overconfident"]

# A lone reading is wild from this many standard deviations, and this many times the typical one.
WILD, _STANDS_OUT = 30.0, 10.0
# While the filter is unsettled the bar is higher. Heavy tails raise it too: to a multiple of the
# largest deviation so far, up to a limit.
_WILD_IF_UNSETTLED = 100.0
_BEYOND_THE_TAIL, _SURELY_WILD = 5.0, 200.0
# A residual of this many times the field's own variance is no state of that field.
_BEYOND_THE_FIELD = 25.0
# The misfit, as a share of the field's variance, of a filter that is lost.
_LOST = 0.35
# A correlation from one update to the next above this is no noise.
_PERSISTENT = 0.4
# Marks on the scale of `Symptoms.inside`. Q acts inside, while R and the rank show outside.
_MOSTLY_INSIDE, _MOSTLY_OUTSIDE, _ALL_OUTSIDE = 0.7, 0.35, 0.05
# A pattern that explains this share of a residual is its cause.
_MOST = 0.7


class Finding(NamedTuple):
    """A cause, and what to tell the user."""

    cause: Cause
    message: str


# A start away from the subspace's mean.


def misses_the_mean(update: Examination, first: bool, x_unset: bool) -> bool:
    """Whether x lacks a part of the mean that no update can add, and the readings show it."""
    subspace = update.subspace
    if subspace is None or not subspace.mean.any():
        return False
    total = total_variance(subspace)
    if total is None:
        # How far the field strays from its mean is unknown, so only the plainest case counts.
        scale = _BEYOND_THE_FIELD * float(subspace.spectrum.sum())
        if not (first and update.starts_at_zero() and update.gap > scale):
            return False
    else:
        least_share = 0.0 if x_unset else 0.1
        if update.gap <= max(_BEYOND_THE_FIELD * missed_variance(subspace), least_share * total):
            return False
    # The readings must show the gap: a filter of anomalies is right to leave the mean out.
    expected = update.seen(update.gap)
    if update.freedom:
        expected *= update.freedom / len(update.y)
        stands_out = update.outside_size > max(2 * update.freedom, update.distance / 10)
        if stands_out and expected / 30 < update.outside_size < 10 * expected:
            return True
    # The first update can hide the gap from a few sensors, so there the whole residual counts.
    usual = update.climate_size or len(update.y)
    return first and expected > usual and starts_far_away(update, 30 if x_unset else 5)


def is_hopeless_from_zero(update: Examination) -> bool:
    """Whether the first forecast from x = 0 left open a gap that dwarfs the field's changes."""
    assert update.subspace is not None
    at_zero = gap_to_mean(update.subspace, np.zeros(update.subspace.dim))
    total = total_variance(update.subspace) or 0.0
    return stays_open(update, at_zero) and update.gap > _BEYOND_THE_FIELD * total


def stays_open(update: Examination, earlier_gap: float) -> bool:
    """Whether the model has closed less than 2% of an earlier squared gap's length."""
    return update.gap > 0.98**2 * earlier_gap


def starts_far_away(update: Examination, slack: float = 5) -> bool:
    """Whether the distance from x to the mean explains a residual well beyond the usual.

    The residual may be `slack` times the size that this distance suggests.
    """
    expected = update.seen(update.start_from_mean())
    usual = update.climate_size or len(update.y)
    return update.size > 4 * usual and expected / 5 < update.size < slack * expected


def mean_out_of_reach(update: Examination, x_unset: bool) -> Finding:
    """The finding for a gap to the mean that the model does not close."""
    assert update.subspace is not None
    gap = math.sqrt(update.gap / update.subspace.dim)
    opening = "x was never set, so it started at 0. It" if x_unset else "x"
    return Finding(
        "start",
        f"{opening} lies {gap:.3g} (RMS) from subspace.mean in directions outside the subspace, "
        "which no update can correct, and the model does not close the gap. Start from "
        "subspace.mean: kf.x = subspace.mean. If the model draws x to 0, as F = 0.8 I does, filter "
        "anomalies instead: take the mean off the readings.",
    )


def stuck_at_the_start(surprise: float) -> Finding:
    """The finding for a filter that started far away and has stayed there."""
    return Finding(
        "start",
        f"{_keep_landing(surprise)}: x started far from subspace.mean, and the filter is too sure "
        "of itself to catch up. Start from subspace.mean, with P = subspace.covariance.",
    )


# An offset, or wrong units.


def has_other_units(update: Examination, locked: bool) -> bool:
    """Whether a forecast that can be trusted misses all readings by one offset and scale."""
    if locked:
        trusted = update.typical_deviation > WILD
    elif update.climate_size is None:
        trusted = False
    else:
        # A wide P says that the start is uncertain, so the readings must then lie further out.
        allowance = 1 if update.surprise > 4 else 16
        beyond_the_field = update.size > allowance * _BEYOND_THE_FIELD * update.climate_size
        trusted = beyond_the_field and update.seen(update.start_from_mean()) < update.size / 10
    return trusted and update.share_on_a_line() > 0.9


def shows_an_offset(symptoms: Symptoms) -> bool:
    """Whether the misfit lies outside the subspace, in the shape of an offset or a scale."""
    return symptoms.offset > _MOST and symptoms.inside < _MOSTLY_OUTSIDE


def other_units(update: Examination) -> Finding:
    """The finding for readings that are not on the forecast's scale."""
    readings, predictions = update.readings, update.predictions
    return Finding(
        "units",
        "The readings seem to have an offset or wrong units: they average "
        f"{readings.mean():.4g} with a spread of {readings.std():.3g}, where the filter expects "
        f"{predictions.mean():.4g} with a spread of {predictions.std():.3g}. Check that z, H, x "
        "and the subspace share their units and their zero, such as kelvin or Celsius, and full "
        "values or anomalies. If they do, x may have started far from the true state.",
    )


# Wild readings.


def wild_readings(update: Examination, tail: float, calm: bool, proven: bool) -> Finding | None:
    """The finding, if some readings are wild.

    `tail` is the largest lone deviation so far. `calm` says that all was well just before, and
    `proven` that this was after several updates.
    """
    bar = max(WILD if calm else _WILD_IF_UNSETTLED, min(_BEYOND_THE_TAIL * tail, _SURELY_WILD))
    deviations = update.deviations
    worst = int(deviations.argmax())
    if deviations[worst] <= bar:
        return None
    wild = deviations > max(bar, _STANDS_OUT * update.typical_deviation)
    filled = worst_is_a_fill_value(update)
    if not (proven or filled):
        # Then only the other sensors can speak for the forecast, and a few are too few.
        if len(deviations) < ENOUGH_FOR_A_PATTERN:
            return None
        wild &= update.over_median_residual() > _STANDS_OUT
    if wild[worst]:
        others = update.sensor_numbers[wild & (np.arange(len(wild)) != worst)].tolist()
        listed = ", ".join(map(str, others[:5])) + (" and more" if len(others) > 5 else "")
        also = f" Also wild: sensor{'s' if len(others) > 1 else ''} {listed}." if others else ""
        return Finding(
            "wild",
            f"{_one_reading(update, worst)}.{also} A wild reading throws the estimate off. If it "
            "is a fill value, replace it with NaN; gate=3.5 leaves such readings out.",
        )
    alike = np.count_nonzero(update.readings == update.readings[worst])
    if (proven or filled) and alike > 1 and 2 * alike >= len(deviations):
        return Finding(
            "wild",
            f"{_one_reading(update, worst)}, and {alike} of the {len(deviations)} sensors read "
            "that same value. If it is a fill value, replace it with NaN: gate=3.5 leaves out "
            "wild readings only while they are few.",
        )
    return None


def worst_is_a_fill_value(update: Examination) -> bool:
    """Whether the reading that is furthest off is a number that often marks a gap."""
    return bool(is_usual_fill(update.readings[[update.deviations.argmax()]]).any())


def rests_on_few_sensors(symptoms: Symptoms) -> bool:
    """Whether most sensors agree with the filter at each update."""
    return symptoms.concentration > _MOST and symptoms.inside < _MOSTLY_INSIDE


def recurring_outliers(update: Examination) -> Finding:
    """The finding for a few readings that are far off at every update."""
    return Finding(
        "wild",
        "A few readings keep landing far outside the filter's error bars, while most agree with "
        f"it. {_one_reading(update, int(update.deviations.argmax()))}. gate=3.5 leaves such "
        "readings out. If they are right, raise R for those sensors. If one is always off to the "
        "same side, it is biased: correct it, or estimate its bias as a Parameter.",
    )


# A surprise that lasts.


def is_no_spin_up(symptoms: Symptoms) -> bool:
    """Whether waiting cannot help: the misfit is noise, or the filter has removed all it can."""
    is_noise = abs(symptoms.persistence) < _PERSISTENT / 2 and symptoms.inside < _MOSTLY_INSIDE
    return symptoms.split > 0.5 and (is_noise or symptoms.inside < 2 * _ALL_OUTSIDE)


def lasting_cause(
    update: Examination, symptoms: Symptoms, surprise: float, locked: bool
) -> Finding | None:
    """Why the surprise lasts. None if a few outliers account for it."""
    misfit = math.exp(symptoms.log_misfit)
    persistent = symptoms.persistence > _PERSISTENT
    mostly_inside = symptoms.inside > _MOSTLY_INSIDE
    if rests_on_few_sensors(symptoms) and update.typical_deviation < 3:
        return None  # outliers have a warning of their own
    if misfit > _BEYOND_THE_FIELD and not locked and _readings_dwarf_the_forecast(update):
        return other_units(update)
    if misfit > _LOST and (persistent or mostly_inside):
        return _lost(symptoms, surprise, locked)
    if mostly_inside or (persistent and symptoms.split < 0.5):
        fix = "Q is probably too small"
    elif not persistent:
        fix = "The misfit looks like noise, so R is probably too small (it is a variance)"
    elif symptoms.inside > _MOSTLY_OUTSIDE:
        fix = "Q and R are probably both too small"
    elif update.subspace is None:
        fix = "The misfit lies outside the subspace, so raise the rank, or use a taper"
    else:
        fix = (
            "The misfit lies outside the subspace, so raise the rank, or add "
            "subspace.outside_variance at the sensors to R"
        )
    return Finding(
        "overconfident",
        f"The filter follows the readings, but is overconfident. {_keep_landing(surprise)}, so its "
        f"error bars are too narrow. {fix}. {_TOOLS}",
    )


def _readings_dwarf_the_forecast(update: Examination) -> bool:
    """Whether it is the readings that are out of range, and not an x that has run away."""
    return bool(np.linalg.norm(update.readings) > np.linalg.norm(update.y) / 2)


def _lost(symptoms: Symptoms, surprise: float, locked: bool) -> Finding:
    if symptoms.inside < _MOSTLY_OUTSIDE:
        fix = "The misfit lies outside the subspace, so the rank is too low or sensors are biased"
    else:
        fix = "Q is probably too small" + ("" if locked else ", or P too small for the start")
    return Finding(
        "lost",
        f"The filter is lost: it is diverging, or never locked on. {_keep_landing(surprise)}, "
        f"which misses by about as much as the field varies, or more. {fix}. {_TOOLS}",
    )


_TOOLS = "reducedkf.tune finds Q and R, and reducedkf.diagnose tells which to change."


def _keep_landing(surprise: float) -> str:
    deviations = math.sqrt(surprise)
    return f"The readings keep landing {deviations:.3g} standard deviations from the forecast"


def _one_reading(update: Examination, index: int) -> str:
    return (
        f"The reading of sensor {update.sensor_numbers[index]} (counting from 0) is "
        f"{update.readings[index]:.6g}, which is {update.deviations[index]:.4g} standard "
        f"deviations from the forecast of {update.predictions[index]:.4g}"
    )
