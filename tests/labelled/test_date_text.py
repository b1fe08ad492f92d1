"""Dates as people spell them."""

import datetime

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from reducedkf.labelled.date_text import spelled_dates, time_of_day

FORMS = ["%Y-%m-%d %H:%M", "%Y-%m-%dT%H:%M:%SZ", "%Y/%m/%d %I:%M %p", "%Y%m%dT%H%M", "%Y%m%d%H%M%S"]
FORMS += ["%d %b %Y %H:%M", "%d-%b-%y %H:%M", "%B %d, %Y at %I:%M%p", "%a, %d %b %Y %H:%M:%S GMT"]
FORMS += ["%a %b %d %H:%M:%S %Y", "%a %b %d %H:%M:%S UTC %Y"]
FORMS += ["%d%b%Y %H:%M", "%Y年%m月%d日 %H:%M", " '%Y.%m.%d  %H:%M:%S.000' "]


@settings(max_examples=60, derandomize=True, deadline=None)
@given(st.datetimes(datetime.datetime(1960, 1, 1), datetime.datetime(2040, 1, 1)))
def test_each_clear_spelling_gives_the_date_that_python_wrote(time):
    expected = time.year, time.month, time.day, 3600 * time.hour + 60 * time.minute
    texts = [time.replace(second=0).strftime(form) for form in FORMS]
    assert spelled_dates([*texts, *map(str.upper, texts)], 2000) == [expected] * 2 * len(FORMS)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("2024-03", (2024, 3, 0, 0)),
        ("Mar 2024", (2024, 3, 0, 0)),
        ("Mar-24", (2024, 3, 0, 0)),
        ("2024", (2024, 0, 0, 0)),
        ("3rd of Sept 2024", (2024, 9, 3, 0)),
        ("2024-02-30", (2024, 2, 30, 0)),
        ("2024-03-01 01:00+02:00", (2024, 3, 1, -3600)),
        ("2024-03-01T01:00:30-0530", (2024, 3, 1, 6.5 * 3600 + 30)),
        ("2024-03-01T13", (2024, 3, 1, 13 * 3600)),
        ("2024-13-01", None),
        ("2024-04-31", None),
        ("2024-03-01 25:00", None),
        ("2024-03-01 12:00 CET", None),
        ("Total", None),
    ],
)
def test_parts_zones_and_impossible_dates(text, expected):
    assert spelled_dates([text], 2000) == [expected]


def test_one_clear_date_settles_the_order_of_all():
    assert spelled_dates(["01/02/2024", "13/02/2024"], 2000)[0] == (2024, 2, 1, 0)
    assert spelled_dates(["01/02/2024", "02/13/2024"], 2000)[0] == (2024, 1, 2, 0)
    assert spelled_dates(["02.02.2024"], 2000) == [(2024, 2, 2, 0)]
    assert spelled_dates(["4/16/09"], 1900) == [(1909, 4, 16, 0)]


@pytest.mark.parametrize(
    ("texts", "message"),
    [
        (["01/01/2024", "01/02/2024"], r"'01/02/2024' could be 2024-02-01 .* or 2024-01-02"),
        (["16/04/09"], r"2009-04-16 \(day first\) or 2016-04-09 \(year first\)"),
        (["13/02/2024", "02/13/2024"], "one order of day and month"),
    ],
)
def test_dates_with_two_meanings_are_refused(texts, message):
    with pytest.raises(ValueError, match=message):
        spelled_dates(texts, 2000)


def test_a_time_of_day():
    texts = ["13:30", "1:30 PM", "12:00 am", "2024-03-01 13:30"]
    assert list(map(time_of_day, texts)) == [48600, 48600, 0, None]
