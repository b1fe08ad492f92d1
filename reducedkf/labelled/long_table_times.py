"""The time of each row of a long table, from one column or from several."""

from contextlib import suppress

import numpy as np

from reducedkf.labelled.clock import Clock, NumberClock
from reducedkf.labelled.containers import is_blank
from reducedkf.labelled.conventions import is_time_name
from reducedkf.labelled.date_text import time_of_day
from reducedkf.labelled.dates import (
    DAY,
    Dates,
    Moments,
    are_midnights,
    dates_in_figures,
    is_known,
    read_times,
)
from reducedkf.labelled.long_tables import LongTable, split_groups

_USUAL = ("time", "datetime", "date_time", "timestamp", "valid_time", "date", "dates", "times")
_OF_DAY = ("time", "time_utc", "utc", "gmt", "hhmm", "hrmn")
_HOURS = ("hour", "hr", "hh", "hour_utc")
_PARTS = {"day": DAY, **dict.fromkeys(_HOURS, 3600.0), "minute": 60.0, "second": 1.0}
_LARGEST = {"day": 31, **dict.fromkeys(_HOURS, 24), "minute": 60, "second": 61}


def find_times(table: LongTable, clock: Clock | None) -> tuple[Moments | None, list[str]]:
    """The rows' times, and the columns that gave them. `clock` is the history's."""
    clock = clock or Clock.counting(0)
    named = _named_for_time(table)
    of_day, seconds = _time_of_day(table, named, clock)
    others = [each for each in named if each != of_day]
    usual = [each for each in (table.first_of([clock.name]), *_USUAL) if each in others]
    if {"year", "month"} <= set(others) and not set(usual) - {"year", "month"}:
        times: Moments
        times, columns = _from_parts(table, of_day)
    elif column := _main_column(table, usual, others):
        times, columns = read_times(table.columns[column], clock.year), [column]
    else:
        return None, []
    if seconds is None and (of_day := _hours_column(table)) and of_day not in columns:
        seconds = _seconds_in(table, [of_day, "minute"])
    days = times if isinstance(times, Dates) or seconds is None else dates_in_figures(times)
    if of_day and seconds is not None and isinstance(days, Dates) and are_midnights(days):
        months = np.where(np.isnan(seconds), np.nan, days.months)
        return days._replace(months=months, seconds=days.seconds + seconds), [*columns, of_day]
    return times, columns


def require_readable(table: LongTable, columns: list[str], rows: np.ndarray) -> None:
    """Refuse these rows, in which no time was found, unless their time is simply blank."""
    for row in rows.tolist():
        entries = [table.columns[name][row] for name in columns]
        if not any(map(is_blank, entries)):
            raise ValueError(
                f"readings must have dates or numbers in {table.titles[columns[0]]!r}, got "
                f"{' '.join(map(str, entries))!r} in row {row}. Write dates as 2024-03-31 or "
                "2024-03-31 13:30+01:00, or convert them with pandas.to_datetime. If the row "
                "holds a total or a note, drop it."
            )


def _main_column(table: LongTable, usual: list[str], named: list[str]) -> str | None:
    """The one with a `usual` name, or the only one that is `named` for time or holds dates."""
    candidates = usual[:1] or [each for each in named if each not in _PARTS] or named
    candidates = candidates or [each for each in table.columns if _holds_dates(table, each)]
    if len(candidates) > 1:
        raise table.lacking("one column of times", "Name the one that counts 'time'.")
    return next(iter(candidates), None)


def _time_of_day(
    table: LongTable, named: list[str], clock: Clock
) -> tuple[str | None, np.ndarray | None]:
    """The column that holds times of day and no dates, and its seconds since midnight."""
    for name in [*named, *(each for each in (*_OF_DAY, *_HOURS) if each in table.columns)]:
        column = table.columns[name]
        seconds = _spelled_times_of_day(column)
        if seconds is None and name in _OF_DAY and _goes_with_a_date(table, name, clock):
            seconds = _counted_times_of_day(column)
        if seconds is not None:
            return name, seconds
    return None, None


def _goes_with_a_date(table: LongTable, name: str, clock: Clock) -> bool:
    """Whether numbers stand beside dates. If they could count steps, they must also recur."""
    date = table.first_of(["date", "dates"])
    if date is None or not isinstance(clock, NumberClock):
        return date is not None
    times = np.unique(table.words(name), return_inverse=True)[1]
    return bool(split_groups(times, table.words(date)).max() > times.max())


def _hours_column(table: LongTable) -> str | None:
    """The column of hours. One with a short name must prove it, since HR is also a humidity."""
    for name in (name for name in _HOURS if name in table.columns):
        column = table.columns[name]
        if name == "hour" or (column.dtype.kind in "iuf" and not (np.abs(column) > 24).any()):
            return name
    return None


def _counted_times_of_day(column: np.ndarray) -> np.ndarray | None:
    """The seconds since midnight, if a column holds durations, hours, or figures such as 1330."""
    if column.dtype.kind == "m":
        return column / np.timedelta64(1, "s")
    if column.dtype.kind not in "iuf" or (column < 0).any():
        return None
    if not (column > 24).any():
        return 3600.0 * column
    hours, minutes = np.divmod(column, 100)
    is_clock = (column > 60).any() and not ((hours > 24) | (minutes > 59)).any()
    return 3600.0 * hours + 60.0 * minutes if is_clock else None


def _named_for_time(table: LongTable) -> list[str]:
    """The columns with a name for time. Beside another, "t" is a temperature."""
    named = [name for name in table.columns if is_time_name(name)]
    return [name for name in named if name != "t"] or named


def _holds_dates(table: LongTable, name: str) -> bool:
    column = table.columns[name]
    if column.dtype.kind not in "MOU":
        return False
    with suppress(ValueError):
        times = read_times(column[:100])
        return isinstance(times, Dates) and is_known(times).mean() > 0.5
    return True  # they are dates, though ambiguous ones


def _spelled_times_of_day(column: np.ndarray) -> np.ndarray | None:
    """The seconds since midnight, if a column holds times such as 13:30 and no dates."""
    if column.dtype.kind not in "OU":
        return None
    first = next((entry for entry in column.tolist() if not is_blank(entry)), "")
    if time_of_day(str(first)) is None:
        return None
    texts, rows = np.unique(column.astype(str), return_inverse=True)
    return np.array([time_of_day(text) for text in texts.tolist()], dtype=float)[rows]


def _from_parts(table: LongTable, of_day: str | None) -> tuple[Dates, list[str]]:
    """Dates out of columns for the year, the month, and perhaps the day and the hour."""
    hours = None if of_day else _hours_column(table)
    parts = [name for name in ("day", hours, "minute", "second") if name and name in table.columns]
    pairs = zip(table.words("year").tolist(), table.words("month").tolist(), strict=True)
    texts = [f"{year}-{month}" if year and month else "" for year, month in pairs]
    starts = read_times(texts)
    months = starts.months if isinstance(starts, Dates) else np.full(table.length, np.nan)
    seconds = _seconds_in(table, parts) - (DAY if "day" in parts else 0.0)
    dates = Dates(np.where(np.isnan(seconds), np.nan, months), seconds, span=int(not parts))
    return dates, ["year", "month", *parts]


def _seconds_in(table: LongTable, parts: list[str]) -> np.ndarray:
    seconds = np.zeros(table.length)
    for name in (name for name in parts if name in table.columns):
        counts = table.numbers(name)
        wrong = np.flatnonzero((counts < 0) | (counts > _LARGEST[name]))
        if len(wrong):
            raise ValueError(
                f"The column {table.titles[name]!r} must hold numbers up to {_LARGEST[name]}, got "
                f"{counts[wrong[0]]:g} in row {wrong[0]}. Join the parts into one column of dates."
            )
        seconds += _PARTS[name] * counts
    return seconds
