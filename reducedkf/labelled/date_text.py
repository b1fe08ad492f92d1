"""Dates as people spell them. A spelling that could mean two dates is refused, never guessed."""

import re
from collections.abc import Sequence
from typing import NamedTuple

_MONTHS = "january february march april may june july august september october november december"
_MONTH_NAMES = _MONTHS.split()
_LONGEST_MONTHS = (31, 30, 31, 30, 31, 30, 31, 31, 30, 31, 30, 31)  # February as in 360_day
_WEEKDAY = re.compile(r"^(mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? ")
_TIME_OF_DAY = re.compile(
    r"(?:^|[t_ ])(?P<hour>\d\d?):(?P<minute>\d\d)(?::(?P<second>\d\d(?:[.,]\d+)?))?"
    r" ?(?:(?P<half>[ap])\.?m\.?)? ?(?:z|utc|gmt)? ?"
    r"(?:(?P<sign>[+-])(?P<zone_hour>\d\d?):?(?P<zone_minute>\d\d)?)?(?: utc)?$"
)
_COMPACT = re.compile(r"(\d{4})(\d\d)(?:(\d\d)(?:[t_ ]?(\d\d)(\d\d)?(\d\d)?z?)?)?")
# 2024-03-31T13, as NumPy writes an hour, and "Mar 31 13:30:00 2024", as C does.
_BARE_HOUR = re.compile(r"(?<=\dt\d\d)(?=z?$)")
_YEAR_LAST = re.compile(r"( \d\d?:[\d:]+(?: utc| gmt)?)( \d{4})$")
_ORDINAL = re.compile(r"(?<=\d)(st|nd|rd|th)\b")
_SEPARATORS = re.compile(r"[-/.,\s年月日]+")
_ORDERS = {"dmy": "day first", "mdy": "month first", "ymd": "year first"}
# By the form of each word: Y for a full year, n for a short number, and M for a month's name.
_ORDERS_OF_FORMS = {"Y": "y", "Yn": "ym", "YM": "ym", "nY": "my", "MY": "my", "Mn": "my"}
_ORDERS_OF_FORMS |= {"Ynn": "ymd", "YMn": "ymd", "nMY": "dmy", "nMn": "dmy", "MnY": "mdy"}
_ORDERS_OF_FORMS |= {"Mnn": "mdy", "nnY": "dmy mdy", "nnn": "dmy mdy ymd"}


class Spelled(NamedTuple):
    """One date. `month` and `day` are 0 if the text leaves them out."""

    year: int
    month: int
    day: int
    seconds: float  # since that day's midnight in UTC, so they may be negative


def spelled_dates(texts: Sequence[str], near_year: int) -> list[Spelled | None]:
    """The date that each text spells, or None. A two-digit year is put close to `near_year`."""
    meanings = [_meanings(text, near_year) for text in texts]
    order = _common_order(texts, meanings)
    return [each.get("plain") or each.get(order) for each in meanings]


def time_of_day(text: str) -> float | None:
    """The seconds since midnight in UTC, if `text` is only a time such as 13:30 or 1:30 PM."""
    found = _TIME_OF_DAY.match(_tidied(text))
    return _seconds(found) if found else None


def _common_order(texts: Sequence[str], meanings: list[dict[str, Spelled]]) -> str:
    """The one order of day, month and year that suits all the dates that are in figures."""
    open_dates = [
        (text, each)
        for text, each in zip(texts, meanings, strict=True)
        if each and "plain" not in each
    ]
    orders = [order for order in _ORDERS if all(order in each for _, each in open_dates)]
    if not orders:
        text, first = min(open_dates, key=lambda pair: len(pair[1]))
        order = next(iter(first))
        other = next(text for text, each in open_dates if order not in each)
        raise ValueError(
            f"The dates must have one order of day and month, got {text!r}, which has the "
            f"{_ORDERS[order]}, and {other!r}, which has not. Write them as 2024-03-31."
        )
    for text, each in open_dates:
        if len({each[order] for order in orders}) > 1:
            ways = [f"{_iso(each[order])} ({_ORDERS[order]})" for order in orders]
            raise ValueError(
                f"The dates are ambiguous: {text!r} could be {' or '.join(ways)}. Write them as "
                "2024-03-31, or convert the column first, as with "
                "pandas.to_datetime(column, dayfirst=True) or its format= argument."
            )
    return orders[0]


def _meanings(text: str, near_year: int) -> dict[str, Spelled]:
    """The dates that a text could be: by the order of its figures, or "plain" if that is clear."""
    text = _WEEKDAY.sub("", _tidied(text))
    if compact := _COMPACT.fullmatch(text):
        year, month, day, hour, minute, second = (int(part or 0) for part in compact.groups())
        date = Spelled(year, month, day, 3600 * hour + 60 * minute + second)
        return {"plain": date} if month and hour <= 24 and _exists(date) else {}
    text = _YEAR_LAST.sub(r"\2\1", _BARE_HOUR.sub(":00", text))
    clock = _TIME_OF_DAY.search(text)
    seconds = _seconds(clock) if clock else 0.0
    if seconds is None:
        return {}
    day_part = _ORDINAL.sub("", text[: clock.start()] if clock else text)
    words = [word for word in _SEPARATORS.split(day_part) if word not in ("", "at", "of")]
    if len(words) == 1:  # as in 16apr2009
        words = re.findall(r"\d+|\D+", words[0])
    orders = _possible_orders(words)
    found = {}
    for order in orders:
        parts = {letter: _number(word) for letter, word in zip(order, words, strict=True)}
        year = parts["y"]
        if len(words[order.index("y")]) <= 2:
            year += 100 * round((near_year - year) / 100)
        date = Spelled(year, parts.get("m", 0), parts.get("d", 0), seconds)
        if parts.get("m") != 0 and parts.get("d") != 0 and _exists(date):
            found["plain" if len(orders) == 1 else order] = date
    return found


def _possible_orders(words: list[str]) -> list[str]:
    """Which of year, month and day each word may be, from the words' forms alone."""
    forms = "".join(map(_form, words))
    return _ORDERS_OF_FORMS.get(forms, "").split()


def _form(word: str) -> str:
    if word.isdecimal():
        return {1: "n", 2: "n", 4: "Y"}.get(len(word), "?")
    return "M" if _number(word) else "?"


def _number(word: str) -> int:
    """A number, or that of a month's name; 0 for any other word."""
    if word.isdecimal():
        return int(word)
    months = (k for k, name in enumerate(_MONTH_NAMES, 1) if name.startswith(word))
    return next(months, 0) if len(word) >= 3 else 0


def _seconds(clock: re.Match[str]) -> float | None:
    hour, minute = int(clock["hour"]), int(clock["minute"])
    if hour > (12 if clock["half"] else 24) or minute > 59:
        return None
    if clock["half"]:
        hour = hour % 12 + (12 if clock["half"] == "p" else 0)
    second = float((clock["second"] or "0").replace(",", "."))
    zone = 3600 * int(clock["zone_hour"] or 0) + 60 * int(clock["zone_minute"] or 0)
    return 3600 * hour + 60 * minute + second + (zone if clock["sign"] == "-" else -zone)


def _exists(date: Spelled) -> bool:
    return date.month <= 12 and date.day <= _LONGEST_MONTHS[date.month - 1]


def _tidied(text: str) -> str:
    return " ".join(text.lower().strip("'\" ").split())


def _iso(date: Spelled) -> str:
    return f"{date.year:04}-{date.month:02}-{date.day:02}"
