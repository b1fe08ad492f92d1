"""The times of a table's rows: finding them, checking their order, and matching two tables."""

import re
from contextlib import suppress
from datetime import datetime
from itertools import pairwise
from typing import TYPE_CHECKING, Any

import numpy as np

from reducedkf.labelled.containers import is_blank
from reducedkf.labelled.conventions import is_time_name, role_by_attributes
from reducedkf.labelled.labels import descriptions
from reducedkf.warn import warn

if TYPE_CHECKING:
    from xarray import DataArray

# Dates, durations or numbers, with None for a row that has no time.
Times = list[Any]

_DAYS = ["%d/%m/%Y", "%m/%d/%Y", "%d/%m/%y", "%m/%d/%y", "%d.%m.%Y", "%d.%m.%y", "%d-%m-%Y"]
_DAYS += ["%m-%d-%Y", "%Y/%m/%d", "%d-%b-%Y", "%d-%b-%y", "%d %b %Y", "%b %d, %Y", "%d %B %Y"]
_DAYS += ["%B %d, %Y", "%b %Y", "%Y-%m", "%Y-%m-%d"]
_LIKE_A_DATE = re.compile(r"\w[-/. ]\d\d")
_CLOCKS = ("", " %H:%M", " %H:%M:%S", " %I:%M %p", " %I:%M:%S %p")


def as_dates(values: np.ndarray) -> Times | None:
    """The dates or durations that `values` hold or spell, or None if they are something else."""
    if values.dtype.kind in "Mm":
        return values.astype(f"{values.dtype.kind}8[us]").tolist()
    if values.dtype.kind not in "OU":
        return None
    entries = [None if is_blank(entry) else entry for entry in values.tolist()]
    given = [entry for entry in entries if entry is not None]
    if given and all(hasattr(entry, "year") or hasattr(entry, "hour") for entry in given):
        with suppress(TypeError):  # some may have a time zone and others none
            sorted(given)
            return entries
    if given and all(isinstance(entry, str) for entry in given):
        return _parsed(entries)
    return None


def coordinate_times(coordinate: "DataArray") -> Times | None:
    """The times in a coordinate, if it holds dates or is marked or named as time."""
    if coordinate.dtype.kind not in "iuf":
        return as_dates(coordinate.values)
    is_marked = role_by_attributes(descriptions(coordinate.attrs)) == "time"
    return coordinate.values.tolist() if is_marked or is_time_name(coordinate.name) else None


def warn_of_order(times: Times | None, name: str) -> None:
    """Warn unless the rows run forwards in time."""
    known = [time for time in times or () if time is not None]
    if times is None or not known:
        return
    if len(known) < len(times):
        warn(
            f"Row {times.index(None)} of {name} has no time, yet it counts as a step. "
            "Drop the empty rows."
        )
    backwards = [(a, b) for a, b in pairwise(known) if b < a]
    is_reversed = bool(backwards) and not any(a < b for a, b in pairwise(known))
    # Numbers may start again, as months and hours do.
    is_numeric = isinstance(known[0], int | float)
    if is_reversed and (len(known) > 2 or not is_numeric):
        found = f"in reverse order, from {known[0]} back to {known[-1]}"
    elif backwards and not is_numeric:
        found = f"out of order: {backwards[0][1]} comes after {backwards[0][0]}"
    else:
        return
    warn(f"The rows of {name} are {found}. They are taken as they stand: sort them by time first.")


def rows_at(wanted: Times | None, times: Times | None, name: str) -> list[int] | None:
    """Which rows of the table `name` go with the readings' times. None means row by row."""
    if wanted is None or times is None:
        warn_of_order(times, name)
        return None
    if times[: len(wanted)] == wanted:
        return None
    # A control that leads into a step is often dated at the start of that step.
    is_one_ahead = len(wanted) > 1 and times[1 : len(wanted)] == wanted[:-1]
    if is_one_ahead and len(times) == len(wanted):
        return None
    rows = {time: row for row, time in enumerate(times)}
    missing = [time for time in wanted if time not in rows]
    if not missing and len(rows) == len(times) and not is_one_ahead:
        return [rows[time] for time in wanted]
    if len(missing) == len(wanted):  # times of another kind, such as the middle of each month
        warn_of_order(times, name)
    elif len(times) >= len(wanted):
        found = f"lacks {missing[0]}" if missing else "has other rows too"
        warn(
            f"{name} should have a row for each time of zs, but it {found}. It is taken row by "
            f"row, from {times[0]} for the readings of {wanted[0]}. Select the times of zs, or "
            "pass a plain array."
        )
    return None


def _parsed(texts: list[str | None]) -> Times | None:
    """The dates that `texts` spell. Of day first and month first, one that is in order wins."""
    first = next(text for text in texts if text is not None).strip()
    if not _LIKE_A_DATE.search(first):
        return None
    if first[4:5] == "-":
        with suppress(ValueError):
            return [None if text is None else _from_iso(text.strip()) for text in texts]
    readings: list[Times] = []
    for form in (day + clock for day in _DAYS for clock in _CLOCKS):
        with suppress(ValueError):
            readings.append(
                [None if text is None else datetime.strptime(text.strip(), form) for text in texts]
            )
    return min(readings, key=_turns, default=None)


def _from_iso(text: str) -> datetime:
    time = datetime.fromisoformat(text.replace("Z", "+00:00"))
    offset = time.utcoffset()
    return time if offset is None else time.replace(tzinfo=None) - offset


def _turns(times: Times) -> int:
    """How many rows go against the direction of the rest."""
    steps = list(pairwise(time for time in times if time is not None))
    return min(sum(a < b for a, b in steps), sum(b < a for a, b in steps))
