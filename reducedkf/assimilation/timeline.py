"""The steps that a run covers, and the step of each row of readings."""

from datetime import timedelta
from typing import Any, NamedTuple

import numpy as np

from reducedkf.assimilation.intake import Intake
from reducedkf.assimilation.source import Source
from reducedkf.labelled.clock import Clock, NumberClock
from reducedkf.labelled.dates import (
    Dates,
    Moments,
    are_midnights,
    as_array,
    dates_in_figures,
    is_known,
    read_times,
)
from reducedkf.labelled.spacing import UnevenTimes
from reducedkf.linalg.checks import positive_number
from reducedkf.warn import warn

# A gap of more steps than this, and than this many times those with readings, is a wrong date.
_LONGEST_GAP, _LONGEST_RATIO = 2000, 50
# This many readings of each cell at each midnight were taken at different hours.
_PILE = 3
_UNKNOWN_STEP = (
    "the source does not know the length of its step. Give the time that one step covers, as in "
    "step=datetime.timedelta(hours=6)."
)


class Timeline(NamedTuple):
    """The run's steps are the clock's, plus `shift` where the source counts them."""

    clock: Clock
    steps: np.ndarray  # for each row, or NaN
    shift: int = 0


def timeline_of(intake: Intake, source: Source, start: Any, step: Any, ahead: int) -> Timeline:
    """The history's steps if it has times, or else those of the readings themselves."""
    clock, times = source.clock, intake.times
    if times is not None and start is not None:
        raise ValueError("start is for readings that have no times, got some that have. Omit it.")
    if step is not None and not _is_timeless(clock):
        raise ValueError(f"step must be left out, since the history has set it to {clock}.")
    if times is None:
        return _undated(intake, source, start, step, ahead)
    timeline = _dated(times, source, step, goes_on=bool(ahead))
    _require_one_period(timeline)
    _warn_of_lost_hours(intake, timeline)
    return timeline


def times_of_run(timeline: Timeline, intake: Intake, first: int, count: int) -> np.ndarray:
    """The time of each step. Fields keep their own, so that the result lines up with them."""
    times = timeline.clock.times(first - timeline.shift + np.arange(count))
    given, steps = intake.times, timeline.steps
    if given is None or not intake.are_fields or not is_known(given).all():
        return times
    own = as_array(given) if isinstance(given, Dates) else given
    is_alike = own.dtype.kind == times.dtype.kind and type(own[0]) is type(times[0])
    if is_alike and len(np.unique(steps)) == len(steps) and not getattr(given, "span", 0):
        times[steps.astype(int) + timeline.shift - first] = own
    return times


def _is_timeless(clock: Clock | None) -> bool:
    return clock is None or (isinstance(clock, NumberClock) and clock.form == "count")


def _dated(times: Moments, source: Source, step: Any, goes_on: bool) -> Timeline:
    """The steps of these times, in a run that perhaps `goes_on` past the last of them."""
    clock, count_steps = source.clock, step is None and _are_whole(times)
    if clock is not None and (count_steps or not _is_timeless(clock)):
        return Timeline(clock, clock.steps(times))
    own = _clock_of_readings(times, step)
    if own.length == 1 and goes_on and step is None and not count_steps:
        raise ValueError(f"The readings have a single time, and {_UNKNOWN_STEP}")
    return Timeline(own, own.steps(times), clock.length if clock else 0)


def _undated(intake: Intake, source: Source, start: Any, step: Any, ahead: int) -> Timeline:
    """Fields follow one another, and a table is one step. They start after the history."""
    clock = source.clock or Clock.counting(0)
    counted = np.arange(float(intake.row_count)) * intake.are_fields
    if start is None:
        return Timeline(clock, counted + (0 if _is_the_history(intake, source) else clock.length))
    moment = read_times([start], clock.year)
    if not is_known(moment).all():
        raise ValueError(f"start must be a date or a number, got {start!r}.")
    timeline = _dated(moment, source, step, goes_on=bool(ahead or counted[-1]))
    return timeline._replace(steps=timeline.steps[0] + counted)


def _is_the_history(intake: Intake, source: Source) -> bool:
    """Whether fields with no times are as many as the history's, and end or cycle as it does."""
    length, usable = source.clock.length if source.clock else 0, intake.usable
    if intake.row_count != length or not intake.are_fields or not len(usable):
        return False
    rows, end = intake.rows[usable], source.filter_before(length).x

    def misfit(row: int, step: int, x: np.ndarray) -> float:
        own = usable[rows == row]
        return float(
            np.median(np.abs(intake.values[own] - source.values(x, step, intake.cells[own])))
        )

    # Fields that go on from the history's end resemble it at their start, and not at their own end.
    first, last = rows.min(), rows.max()
    rivals = misfit(last, last, 0 * end), misfit(first, first + length, end)
    if 2 * misfit(last, last, end) < min(rivals):
        return True
    some = np.unique(rows)[:: max(1, length // 50)].tolist()
    within, after = (
        sum(misfit(row, row + shift, 0 * end) for row in some) for shift in (0, length)
    )
    return within < (1 - 1e-6) * after


def _clock_of_readings(times: Moments, step: Any) -> Clock:
    known = times.take(np.flatnonzero(is_known(times)))
    if not isinstance(known, Dates) and step is None and _are_whole(known):
        if known.min() > 1e5 and dates_in_figures(known) is not None:
            raise ValueError(
                f"The times look like dates in figures, such as {known[0]:.0f}, and could as well "
                "be numbers. Convert them to dates, or give step= to have them taken as numbers."
            )
        gaps = np.diff(np.unique(known))
        step = float(np.gcd.reduce(gaps.astype(int))) if len(gaps) else 1.0
        known = known.astype(int)
    try:
        return Clock.of(known, step=None if step is None else _spacing(step, known))[0]
    except UnevenTimes as error:
        raise ValueError(f"The readings' times are uneven, and {_UNKNOWN_STEP}") from error


def _spacing(step: Any, times: Moments) -> float | np.timedelta64:
    """A number for times that are numbers, and else a duration."""
    if not isinstance(times, Dates) and times.dtype.kind != "m":
        return positive_number(step, "step")
    duration = np.timedelta64(step) if isinstance(step, timedelta | np.timedelta64) else None
    if duration is None or not duration > 0 * duration:
        raise ValueError(
            "step must be a positive duration, such as datetime.timedelta(hours=6) or "
            f"numpy.timedelta64(1, 'M'), got {step!r}."
        )
    return duration


def _are_whole(times: Moments) -> bool:
    is_numeric = not isinstance(times, Dates) and times.dtype.kind != "m"
    return is_numeric and not np.nansum(np.asarray(times) % 1)


def _require_one_period(timeline: Timeline) -> None:
    """Refuse a stray date, such as 1970-01-01, that would add years of empty steps."""
    steps = np.unique(timeline.steps[np.isfinite(timeline.steps)])
    gaps = np.diff(steps)
    if gaps.max(initial=0) > max(_LONGEST_GAP, _LONGEST_RATIO * len(steps)):
        before, after = timeline.clock.times(steps[gaps.argmax() :][:2])
        raise ValueError(
            f"The readings must cover one period, got {gaps.max():,.0f} steps with none, from "
            f"{shown_time(before)} to {shown_time(after)}. Correct the date that is wrong, or "
            "assimilate the two periods one by one."
        )


def _warn_of_lost_hours(intake: Intake, timeline: Timeline) -> None:
    """Warn if several days' readings pile up at midnight, though the steps are hours."""
    times, usable = intake.times, intake.usable
    if "day" not in timeline.clock.cycles or not (
        isinstance(times, Dates) and are_midnights(times)
    ):
        return
    steps = timeline.steps[intake.rows[usable]]
    piles = np.unique(np.column_stack([steps, intake.cells[usable]]), axis=0)
    if len(np.unique(steps)) > 1 and len(usable) >= _PILE * len(piles):
        warn(
            f"The readings have dates but no time of day, and a step is {timeline.clock}, so each "
            "day's readings all go to its midnight. If a column holds the time, name it 'time' or "
            "'hour', beside a column 'date'."
        )


def shown_time(time: object) -> str:
    """A time in as few digits as it needs."""
    if isinstance(time, np.datetime64):
        return np.datetime_as_string(time, unit="auto").replace("T", " ")
    if isinstance(time, np.timedelta64):
        return str(time.astype("m8[us]").item())
    return f"{time:.10g}" if isinstance(time, float) else str(time).removesuffix(" 00:00:00")
