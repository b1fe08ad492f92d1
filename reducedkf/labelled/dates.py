"""Dates from any container and any calendar, in one form that lets them be compared."""

import datetime
from typing import Any, NamedTuple

import numpy as np

from reducedkf.labelled.containers import is_blank
from reducedkf.labelled.date_text import Spelled, spelled_dates

DAY = 86400.0
_EPOCH = 12 * 1970
_NO_DATE = (np.nan, np.nan)


class Dates(NamedTuple):
    """Dates by their place in a calendar, with NaN for a row that has none."""

    months: np.ndarray  # 12 * year + month - 1
    seconds: np.ndarray  # since the start of that month
    calendar: str | None = None  # cftime's name for it, or None for NumPy's dates
    span: int = 0  # the months that each stands for: 1 for "2024-03", and 12 for "2024"

    def take(self, rows: np.ndarray) -> "Dates":
        """The dates of some rows."""
        return self._replace(months=self.months[rows], seconds=self.seconds[rows])


#: Dates, or else an array of numbers or of durations.
Moments = Dates | np.ndarray


def read_times(values: Any, near_year: int = 2000) -> Moments:
    """The dates, durations or numbers in a column. An entry that is none of them gives NaN."""
    if isinstance(values, Dates):
        return values
    values = np.atleast_1d(values)
    if values.dtype.kind == "M":
        return _from_numpy(values)
    if values.dtype.kind in "iufm":
        return values
    # A long table repeats each time for every station.
    places: dict[Any, int] = {}
    entries = values.astype(str) if values.dtype.kind == "S" else values
    rows = np.array([places.setdefault(entry, len(places)) for entry in entries.tolist()], int)
    distinct = [None if is_blank(entry) else entry for entry in places]
    if any(isinstance(entry, datetime.timedelta) for entry in distinct):
        return np.array(distinct, dtype="m8[us]")[rows]
    dates = _from_entries(distinct, near_year)
    numbers = np.array([_as_number(entry) for entry in distinct])
    if np.isfinite(numbers).sum() >= max(np.isfinite(dates.months).sum(), 1):
        return numbers[rows]
    return dates.take(rows)


def is_known(times: Moments) -> np.ndarray:
    """Which rows have a time."""
    return np.isfinite(times.months if isinstance(times, Dates) else times)


def dates_in_figures(numbers: np.ndarray) -> Dates | None:
    """The dates that whole numbers such as 2024, 202403 or 20240331 spell, if they all do."""
    distinct, rows = np.unique(numbers, return_inverse=True)
    known = distinct[np.isfinite(distinct)]
    texts = [f"{number:.0f}" for number in known]
    if (known % 1).any() or len(set(map(len, texts))) != 1:
        return None
    dates = _from_entries([*texts, None], near_year=2000)
    years = dates.months[:-1] / 12
    if not ((years >= 1600) & (years < 2400)).all():
        return None
    return dates.take(np.minimum(rows, len(known)))


def first_days(months: np.ndarray, calendar: str | None) -> np.ndarray:
    """For each of the `Dates.months`, the days from the start of 1970 to its own start."""
    months = np.asarray(months).astype(int)
    if calendar is None:
        return (months - _EPOCH).astype("M8[M]").astype("M8[D]").astype(int)
    import cftime

    distinct, rows = np.unique(months, return_inverse=True)
    starts = [_first_of(month, calendar) for month in distinct.tolist()]
    days: Any = cftime.date2num(starts, "days since 1970-01-01", calendar) if starts else []
    return np.array(days, dtype=int)[rows].reshape(months.shape)


def month_lengths(months: np.ndarray, calendar: str | None) -> np.ndarray:
    """The seconds in each of the `Dates.months`."""
    return DAY * (first_days(months + 1, calendar) - first_days(months, calendar))


def are_midnights(dates: Dates) -> bool:
    """Whether no date has a time of day."""
    return not np.nansum(dates.seconds % DAY)


def are_monthly(dates: Dates) -> bool:
    """Whether the dates have about the same place in their months, and no fixed step suits them."""
    count = len(np.unique(dates.months))
    if count < 2:
        return bool(dates.span)
    steps = np.diff(np.unique(DAY * first_days(dates.months, dates.calendar) + dates.seconds))
    days_apart = np.ptp(dates.seconds) / DAY
    if days_apart and len(steps) > 2 and np.ptp(steps) == 0:  # such as 30 days, or four weeks
        return False
    has_own_month = len(steps) + 1 == count
    return bool(days_apart <= 15 if has_own_month else days_apart <= 5 and count > 2)


def suit_calendar_periods(dates: Dates) -> bool:
    """Whether the dates mean their own months, and are no early or late copies of other dates.

    They do if they name months, or reach a month's middle, or all name the same day of theirs.
    """
    days = dates.seconds / DAY + 1
    if dates.span or np.isin(days // 1, (15, 16)).any():
        return True
    if len(np.unique(dates.months)) < 2 or not are_midnights(dates):
        return False
    is_last = DAY * days == month_lengths(dates.months, dates.calendar)
    return bool(np.ptp(days) == 0 or is_last.all())


def as_array(dates: Dates) -> np.ndarray:
    """NumPy's or cftime's dates. The seconds may run past the end of their month."""
    months = dates.months.astype(int)
    offsets = np.rint(dates.seconds * 1e6).astype("m8[us]")
    if dates.calendar is not None:
        pairs = zip(months.tolist(), offsets.tolist(), strict=True)
        return np.array([_first_of(month, dates.calendar) + offset for month, offset in pairs])
    values = (months - _EPOCH).astype("M8[M]") + offsets
    # Older releases of xarray hold nanoseconds only, and those reach from 1678 to 2261.
    return values.astype("M8[ns]") if (np.abs(months - _EPOCH) < 12 * 280).all() else values


def _first_of(month: int, calendar: str) -> Any:
    import cftime

    # This gives the calendar's own class, such as Datetime360Day, which xarray asks for.
    return cftime.num2date(0, f"days since {month // 12:04}-{month % 12 + 1:02}-01", calendar)


def _from_numpy(values: np.ndarray) -> Dates:
    starts = values.astype("M8[M]")
    months = np.where(np.isnat(values), np.nan, starts.astype(np.int64) + float(_EPOCH))
    seconds = (values.astype("M8[us]") - starts) / np.timedelta64(1, "s")
    return Dates(months, seconds, span={"M": 1, "Y": 12}.get(np.datetime_data(values.dtype)[0], 0))


def _from_entries(entries: list[Any], near_year: int) -> Dates:
    """Dates out of text, or objects of Python, pandas or cftime."""
    entries = [_plain(entry) for entry in entries]
    texts = [entry for entry in entries if isinstance(entry, str)]
    spelled = dict(zip(texts, spelled_dates(texts, near_year), strict=True))
    dates = [spelled[entry] if isinstance(entry, str) else _of_object(entry) for entry in entries]
    pairs = [_NO_DATE if date is None else _month_and_seconds(date) for date in dates]
    months, seconds = np.array(pairs, dtype=float).reshape(-1, 2).T
    calendar = next((entry.calendar for entry in entries if hasattr(entry, "calendar")), None)
    spans = [0 if date.day else 1 if date.month else 12 for date in dates if date is not None]
    return _carried(Dates(months, seconds, calendar or None, min(spans, default=0)))


def _carried(dates: Dates) -> Dates:
    """The dates, with any that a time zone has taken back over the first of a month put there."""
    early = dates.seconds < 0
    months = dates.months - early
    seconds = dates.seconds.copy()
    seconds[early] += month_lengths(months[early], dates.calendar)
    return dates._replace(months=months, seconds=seconds)


def _plain(entry: Any) -> Any:
    """A period of pandas as the date of its start, or as text if it is a month or a year."""
    if hasattr(entry, "start_time"):
        return str(entry) if entry.freqstr[0] in "MYA" else entry.start_time
    return entry.astype("M8[us]").item() if isinstance(entry, np.datetime64) else entry


def _of_object(entry: Any) -> Spelled | None:
    if not hasattr(entry, "year"):
        return None
    parts = {"hour": 3600, "minute": 60, "second": 1, "microsecond": 1e-6}
    seconds = sum(getattr(entry, name, 0) * length for name, length in parts.items())
    if getattr(entry, "tzinfo", None) is not None:
        seconds -= entry.utcoffset().total_seconds()
    return Spelled(entry.year, entry.month, entry.day, seconds)


def _month_and_seconds(date: Spelled) -> tuple[float, float]:
    return 12 * date.year + max(date.month, 1) - 1, DAY * (max(date.day, 1) - 1) + date.seconds


def _as_number(entry: Any) -> float:
    try:
        return float(entry)
    except (TypeError, ValueError):
        return np.nan
