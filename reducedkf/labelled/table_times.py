"""The time of each row of a long table, from one column or from several."""

from contextlib import suppress

import numpy as np

from reducedkf.labelled.conventions import is_time_name
from reducedkf.labelled.date_text import time_of_day
from reducedkf.labelled.dates import DAY, Dates, Moments, dates_in_figures, is_known, read_times
from reducedkf.labelled.long_tables import LongTable
from reducedkf.labelled.row_times import is_blank

_USUAL = ("time", "datetime", "date_time", "timestamp", "valid_time", "date", "dates", "times")
_PARTS = {"day": DAY, "hour": 3600.0, "minute": 60.0, "second": 1.0}
_LARGEST = {"day": 31, "hour": 24, "minute": 60, "second": 61}


def row_times(table: LongTable, name: str, near_year: int) -> tuple[Moments | None, list[str]]:
    """The rows' times, and the columns that gave them. `name` is that of the history's time."""
    clocks = {each: _times_of_day(table.columns[each]) for each in _named_for_time(table)}
    of_day = next((each for each, seconds in clocks.items() if seconds is not None), None)
    others = [each for each in clocks if clocks[each] is None]
    usual = [each for each in (table.first_of([name]), *_USUAL) if each in others]
    if {"year", "month"} <= set(others) and not set(usual) - {"year", "month"}:
        return _from_parts(table)
    candidates = usual[:1] or [each for each in others if each not in _PARTS] or others
    candidates = candidates or [each for each in table.columns if _holds_dates(table, each)]
    if not candidates:
        return None, []
    if len(candidates) > 1:
        raise table.lacking("one column of times", "Name the one that counts 'time'.")
    (column,) = candidates
    times = read_times(table.columns[column], near_year)
    seconds = clocks[of_day] if of_day else None
    if seconds is None and "hour" in others and column != "hour":
        of_day, seconds = "hour", _seconds_in(table, ["hour", "minute"])
    days = times if isinstance(times, Dates) or seconds is None else dates_in_figures(times)
    if of_day and seconds is not None and isinstance(days, Dates) and _are_midnights(days):
        months = np.where(np.isnan(seconds), np.nan, days.months)
        return days._replace(months=months, seconds=days.seconds + seconds), [column, of_day]
    return times, [column]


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


def _are_midnights(dates: Dates) -> bool:
    return not np.nansum(dates.seconds % DAY)


def _named_for_time(table: LongTable) -> list[str]:
    return [name for name in table.columns if is_time_name(name) and name != "t"] or (
        ["t"] if "t" in table.columns else []
    )


def _holds_dates(table: LongTable, name: str) -> bool:
    column = table.columns[name]
    if column.dtype.kind not in "MOU":
        return False
    with suppress(ValueError):
        times = read_times(column[:100])
        return isinstance(times, Dates) and is_known(times).mean() > 0.5
    return True  # they are dates, though ambiguous ones


def _times_of_day(column: np.ndarray) -> np.ndarray | None:
    """The seconds since midnight, if a column holds times such as 13:30 and no dates."""
    if column.dtype.kind not in "OU":
        return None
    first = next((entry for entry in column.tolist() if not is_blank(entry)), "")
    if time_of_day(str(first)) is None:
        return None
    texts, rows = np.unique(column.astype(str), return_inverse=True)
    return np.array([time_of_day(text) for text in texts.tolist()], dtype=float)[rows]


def _from_parts(table: LongTable) -> tuple[Dates, list[str]]:
    """Dates out of columns for the year, the month, and perhaps the day and the hour."""
    parts = [name for name in _PARTS if name in table.columns]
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
