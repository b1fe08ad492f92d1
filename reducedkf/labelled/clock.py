"""Even steps of time: which step a date belongs to, and which date a step has."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import asdict, dataclass
from typing import Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike

from reducedkf.labelled.dates import (
    DAY,
    Dates,
    Moments,
    are_monthly,
    as_array,
    dates_in_figures,
    first_days,
    is_known,
    month_lengths,
    read_times,
    suit_calendar_periods,
)
from reducedkf.labelled.spacing import even_spacing
from reducedkf.pickles import Versioned

_DAYS_IN_A_YEAR = {"360_day": 360, "noleap": 365, "all_leap": 366, "julian": 365.25}
_UNITS = {"day": DAY, "hour": 3600.0, "minute": 60.0, "second": 1.0}
# A step's date within this part of a month from the middle stands for the whole calendar month.
_MIDDLE = 0.07
_TIE = 1e-9


@dataclass(frozen=True)
class Clock(Versioned, ABC):
    """The steps of a history, which has step 0 at `origin` and ends before step `length`."""

    kind: ClassVar[str]

    name: str
    length: int
    origin: float
    spacing: float

    @staticmethod
    def of(
        times: ArrayLike | Dates, name: str = "time", step: float | np.timedelta64 | None = None
    ) -> tuple[Clock, np.ndarray]:
        """The clock that these times follow, and the step of each. Missing dates are skipped.

        `step` sets the length of a step, which is otherwise found from the times.
        """
        moments = read_times(times)
        if not is_known(moments).all():
            raise ValueError(
                f"Every entry of {name} must be a date or a number, got none at position "
                f"{np.argmin(is_known(moments))}. Drop that entry, or give it a time."
            )
        clock: Clock
        in_months = isinstance(step, np.timedelta64) and np.datetime_data(step.dtype)[0] in "MY"
        spacing = step
        if isinstance(spacing, np.timedelta64):
            spacing = float(spacing / np.timedelta64(1, "M" if in_months else "s"))
        if not isinstance(moments, Dates):
            clock = NumberClock.fitted(moments, name, spacing)
        elif in_months or (step is None and are_monthly(moments)):
            clock = MonthClock.fitted(moments, name, spacing)
        else:
            clock = DateClock.fitted(moments, name, spacing)
        return clock, clock.steps(moments).astype(int)

    @staticmethod
    def counting(length: int) -> Clock:
        """The clock of a history that has no times, whose steps are numbered from 0."""
        return NumberClock("time", length, 0, 1, "count")

    @staticmethod
    def from_plain(plain: dict[str, Any]) -> Clock:
        """The inverse of `to_plain`."""
        kinds: dict[str, Any] = {each.kind: each for each in (NumberClock, DateClock, MonthClock)}
        fields = {key: tuple(v) if isinstance(v, list) else v for key, v in plain.items()}
        return kinds[str(fields.pop("kind"))](**fields)

    def to_plain(self) -> dict[str, Any]:
        """The clock as values that JSON can hold."""
        return {"kind": self.kind} | asdict(self)

    @property
    def cycles(self) -> dict[str, float]:
        """The steps in a "day" and in a "year", where that is 2 or more and there are dates."""
        return {}

    @property
    def year(self) -> int:
        """About when the history lies, which settles the century of a two-digit year."""
        return 2000

    def steps(self, times: ArrayLike | Dates) -> np.ndarray:
        """The nearest step to each time, as floats, with NaN for a row that has no time."""
        moments = self._comparable(read_times(times, self.year))
        known = is_known(moments)
        steps = np.full(len(known), np.nan)
        places = self._places(moments.take(np.flatnonzero(known)))
        # Halfway between two steps, a time stays in its own day or month.
        steps[known] = np.floor(places + 0.5 + (_TIE if self._is_centred() else -_TIE))
        return steps

    @abstractmethod
    def times(self, steps: ArrayLike) -> np.ndarray:
        """The time of each step, of the type that the history's times had."""

    @abstractmethod
    def _places(self, times: Any) -> np.ndarray:
        """Where times lie among the steps, before rounding."""

    def _is_centred(self) -> bool:
        """Whether a step's time is the middle of its day, month or year."""
        return False

    def _comparable(self, times: Moments) -> Moments:
        """Times as dates, which is what all but a `NumberClock` take."""
        if isinstance(times, Dates):
            return times
        dates = None if times.dtype.kind == "m" else dates_in_figures(times)
        if dates is None:
            raise ValueError(
                f"The times must be dates, as the history's are, got numbers such as "
                f"{times[is_known(times)][:1]}. If they count seconds, or a spreadsheet's days, "
                "convert them: pandas.to_datetime(column, unit='s'), or with unit='D' and "
                "origin='1899-12-30'."
            )
        return dates


@dataclass(frozen=True)
class NumberClock(Clock):
    """Times that are a "count" of steps, an "integer", a "real" number or a "duration"."""

    kind = "number"
    form: str

    @classmethod
    def fitted(cls, times: np.ndarray, name: str, spacing: float | None) -> NumberClock:
        numbers = _as_numbers(times)
        origin, spacing, length = even_spacing(numbers, name, spacing)
        is_whole = times.dtype.kind in "iu" and origin % 1 == spacing % 1 == 0
        form = "duration" if times.dtype.kind == "m" else "integer" if is_whole else "real"
        return cls(name, length, origin, spacing, form)

    def times(self, steps: ArrayLike) -> np.ndarray:
        numbers = self.origin + self.spacing * np.asarray(steps)
        if self.form == "duration":
            return np.rint(numbers * 1e9).astype("m8[ns]")
        return numbers if self.form == "real" else numbers.astype(int)

    def __str__(self) -> str:
        return _duration(self.spacing) if self.form == "duration" else f"{self.spacing:g}"

    def _places(self, times: np.ndarray) -> np.ndarray:
        return (_as_numbers(times) - self.origin) / self.spacing

    def _comparable(self, times: Moments) -> np.ndarray:
        if not isinstance(times, Dates):
            if (times.dtype.kind == "m") == (self.form == "duration"):
                return times
        elif self.name.lower() in ("year", "years", "yr"):
            return times.months // 12 if self.spacing >= 1 else (times.months + 0.5) / 12
        found = "dates" if isinstance(times, Dates) else f"values of type {times.dtype}"
        raise ValueError(
            f"The times must be like the history's {self.name}, which runs "
            f"{', '.join(map(str, self.times([0, 1])))}, ..., got {found}. Convert one of them. "
            "If the history's are dates in a file, open it with decode_times=True."
        )


@dataclass(frozen=True)
class _CalendarClock(Clock):
    calendar: str | None
    first_month: int

    @property
    def year(self) -> int:
        return self.first_month // 12

    def _in_own_calendar(self, dates: Dates) -> tuple[np.ndarray, np.ndarray]:
        """The seconds into each month, and its length. A day that it lacks becomes its last."""
        lengths = month_lengths(dates.months, self.calendar)
        calendars = {dates.calendar, self.calendar}
        if len(calendars) == 1 or calendars.isdisjoint(_DAYS_IN_A_YEAR):
            return dates.seconds, lengths
        excess_days = np.maximum(dates.seconds // DAY + 1 - lengths / DAY, 0)
        return dates.seconds - DAY * excess_days, lengths


@dataclass(frozen=True)
class DateClock(_CalendarClock):
    """Steps of a fixed length. Its `origin` and `spacing` are seconds, from `first_month`."""

    kind = "date"

    @classmethod
    def fitted(cls, dates: Dates, name: str, spacing: float | None) -> DateClock:
        first = int(dates.months.min())
        seconds = cls(name, 0, 0.0, 1.0, dates.calendar, first)._places(dates)
        lengths = list(_UNITS.values())
        origin, spacing, length = even_spacing(seconds.round(6), name, spacing, " s", lengths)
        return cls(name, length, origin, spacing, dates.calendar, first)

    @property
    def cycles(self) -> dict[str, float]:
        days = {"day": 1.0, "year": _DAYS_IN_A_YEAR.get(self.calendar or "", 365.2425)}
        periods = {name: count * DAY / self.spacing for name, count in days.items()}
        return {name: period for name, period in periods.items() if period >= 2}

    def times(self, steps: ArrayLike) -> np.ndarray:
        seconds = self.origin + self.spacing * np.atleast_1d(steps)
        return as_array(Dates(np.full(len(seconds), self.first_month), seconds, self.calendar))

    def __str__(self) -> str:
        return _duration(self.spacing)

    def _places(self, dates: Dates) -> np.ndarray:
        start = first_days(np.array([self.first_month]), self.calendar)
        days = first_days(dates.months, self.calendar) - start
        return (DAY * days + self._in_own_calendar(dates)[0] - self.origin) / self.spacing

    def _is_centred(self) -> bool:
        return self.origin % self.spacing == self.spacing / 2 and self.spacing <= DAY


@dataclass(frozen=True)
class MonthClock(_CalendarClock):
    """Steps of `spacing` calendar months. `origin` is the part of `first_month` before step 0.

    A step's date is `offsets[month]` seconds after its month's start, or after the place that
    `anchor` names: 0.5 is the month's middle and 1 its end.
    """

    kind = "month"
    anchor: float
    offsets: tuple[float, ...]

    @classmethod
    def fitted(cls, dates: Dates, name: str, spacing: float | None) -> MonthClock:
        first, spacing, length = even_spacing(dates.months, name, spacing, unit=" months")
        lengths = month_lengths(dates.months, dates.calendar)
        part = float(np.median(dates.seconds / lengths))
        anchor = min((0.0, 1.0, 0.5), key=lambda at: np.ptp(dates.seconds - at * lengths) > 0)
        shifts = dates.seconds - anchor * lengths
        offsets = np.full(12, np.sort(shifts)[len(shifts) // 2])
        latest_last = np.argsort(dates.months)
        offsets[dates.months[latest_last].astype(int) % 12] = shifts[latest_last]
        origin = 0.5 if abs(part - 0.5) < _MIDDLE else part
        stamps = anchor, tuple(offsets.tolist())
        return cls(name, length, origin, round(spacing), dates.calendar, int(first), *stamps)

    @property
    def cycles(self) -> dict[str, float]:
        return {"year": 12 / self.spacing} if self.spacing <= 6 else {}

    def times(self, steps: ArrayLike) -> np.ndarray:
        months = (self.first_month + self.spacing * np.atleast_1d(steps)).astype(int)
        lengths = month_lengths(months, self.calendar)
        seconds = self.anchor * lengths + np.array(self.offsets)[months % 12]
        seconds = np.where(seconds < lengths, seconds, lengths - DAY + seconds % DAY)
        return as_array(Dates(months, seconds, self.calendar))

    def __str__(self) -> str:
        years, months = divmod(self.spacing, 12)
        return _counted(self.spacing, "month") if months else _counted(years, "year")

    def _places(self, dates: Dates) -> np.ndarray:
        seconds, lengths = self._in_own_calendar(dates)
        if self._has_calendar_steps() and dates.span <= 1 and suit_calendar_periods(dates):
            return dates.months // self.spacing - self.first_month // self.spacing
        # A whole month or year belongs to the step that is dated within it.
        parts = (dates.span - 1) / 2 if dates.span else seconds / lengths - self.origin
        return (dates.months - self.first_month + parts) / self.spacing

    def _has_calendar_steps(self) -> bool:
        """Whether the steps are months, or quarters or years that are dated at an end."""
        place = (self.first_month + self.origin) % self.spacing
        is_at_an_end = min(place, self.spacing - place) < _MIDDLE
        return self.spacing == 1 or (12 % self.spacing == 0 and is_at_an_end)

    def _is_centred(self) -> bool:
        return (self.first_month + self.origin) % self.spacing >= self.spacing / 2


def _as_numbers(times: np.ndarray) -> np.ndarray:
    return times / np.timedelta64(1, "s") if times.dtype.kind == "m" else times.astype(float)


def _duration(seconds: float) -> str:
    whole = (unit for unit, length in _UNITS.items() if seconds % length == 0)
    unit = next(whole, "day" if seconds > DAY else "second")
    return _counted(seconds / _UNITS[unit], unit)


def _counted(count: float, unit: str) -> str:
    return f"{count:g} {unit}{'' if count == 1 else 's'}"
