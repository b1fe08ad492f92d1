"""Steps and their dates, against the calendars of pandas and cftime."""

import json

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from reducedkf.labelled.clock import Clock
from reducedkf.labelled.history import history_times

MONTHS = pd.date_range("2001-01-01", periods=61, freq="MS")


def in_calendar(calendar, freq):
    return xr.date_range("1999-12-01", periods=60, freq=freq, calendar=calendar, use_cftime=True)


AXES = {
    "1 hour": pd.date_range("2020-02-28", periods=60, freq="h"),
    "1 day": pd.date_range("2020-02-01 12:00", periods=60),
    "30 days": pd.date_range("2020-02-10", periods=60, freq="30D"),
    "0.25 seconds": pd.date_range("2020-02-28", periods=60, freq="250ms"),
    "1 month, first": MONTHS[:60],
    "1 month, last": pd.date_range("2001-01-31", periods=60, freq="ME"),
    "1 month, middle": MONTHS[:-1] + (MONTHS[1:] - MONTHS[:-1]) / 2,
    "1 month, 15th or 16th": MONTHS[:60] + pd.to_timedelta(15 - (MONTHS[:60].month == 2), "D"),
    "3 months": pd.date_range("2001-03-01", periods=60, freq="3MS"),
    "1 year": pd.date_range("1950-12-31", periods=60, freq="YE"),
    "5 days, 360": in_calendar("360_day", "5D"),
    "5 days, noleap": in_calendar("noleap", "5D"),
    "1 month, 360": in_calendar("360_day", "MS"),
    "1 year, julian": in_calendar("julian", "YS"),
    "6 hours": pd.to_timedelta(6 * np.arange(60), "h"),
    "2": np.arange(1900, 2020, 2),
    "0.5": np.arange(60) / 2 - 3,
}


@pytest.mark.parametrize("name", AXES)
def test_a_clock_continues_its_history_across_missing_dates(name):
    times = np.asarray(AXES[name])
    present = np.delete(np.arange(30), [4, 5, 17])[::-1]
    clock, steps = Clock.of(times[present])
    clock = Clock.from_plain(json.loads(json.dumps(clock.to_plain())))
    assert (str(clock), clock.length) == (name.split(",")[0], 30)
    np.testing.assert_array_equal(steps, present)
    np.testing.assert_array_equal(clock.times(np.arange(60)), times)
    np.testing.assert_array_equal(clock.steps(times), np.arange(60))
    assert clock.times([0]).dtype.kind == times.dtype.kind


@pytest.mark.parametrize(
    ("axis", "expected"),
    [
        ("1 hour", {"2020-02-28 00:29": 0, "2020-02-28 00:31": 1, "2020-02-28 01:00+02:00": -1}),
        ("1 day", {"2020-02-03": 2, "2020-02-03 23:59": 2, "2021-02-01": 366}),
        ("1 month, first", {"2001-02-09": 1, "2001-02-25": 2, "2000-12-30": 0, "2101-01-09": 1200}),
        ("1 month, first", {"2001-02-16": 1, "2001-02-25": 1, "2001-03-31 23:00": 2}),
        ("1 month, first", {"2001-01-20": 0, "2001-02-20": 1}),
        ("1 month, first", {"2001-01-31": 0, "2001-02-28": 1}),
        ("1 month, last", {"2001-01-01": 0, "2001-03-01": 2}),
        ("1 month, middle", {"2001-03-01": 2, "2001-01-31 23:00": 0, "2001-03-01 00:00+01:00": 1}),
        ("1 month, last", {"2001-03": 2, "Feb 2001": 1}),
        ("1 month, last", {"2001-03-27": 2, "2001-03-02": 1}),
        ("1 year", {"1951-02-15": 1, "1951-12-01": 1}),
        ("3 months", {"2001-02-15": 0, "2001-05-20": 1}),
        ("1 year", {"1951": 1, "1960": 10}),
        ("5 days, 360", {"2000-02-30": 18, "2000-12-01": 72}),
    ],
)
def test_a_date_goes_to_the_nearest_step(axis, expected):
    steps = Clock.of(np.asarray(AXES[axis]))[0].steps(np.array([*expected, ""]))
    np.testing.assert_array_equal(steps, [*expected.values(), np.nan])


def test_dates_with_a_time_zone_count_in_utc():
    clock = Clock.of(np.asarray(AXES["1 hour"]))[0]
    local = AXES["1 hour"].tz_localize("UTC").tz_convert("America/New_York")
    np.testing.assert_array_equal(clock.steps(np.array(local.tolist())), np.arange(60))


def test_a_day_that_the_calendar_lacks_stays_in_its_month():
    clock = Clock.of(np.asarray(in_calendar("noleap", "D")))[0]
    leap_day = clock.steps(np.array(["2000-02-29"], dtype="M8[D]"))
    assert str(clock.times(leap_day)[0]) == "2000-02-28 00:00:00"


def test_the_cycles_that_dates_suggest():
    cycles = {name: Clock.of(np.asarray(AXES[name]))[0].cycles for name in AXES}
    assert cycles["1 hour"] == {"day": 24, "year": pytest.approx(8765.82)}
    assert (cycles["5 days, 360"], cycles["3 months"]) == ({"year": 72}, {"year": 4})
    assert cycles["1 year"] == cycles["2"] == {}


def test_times_that_are_a_little_late_still_give_a_round_step():
    days = np.delete(np.arange(40), 7)
    late = np.random.default_rng(0).integers(-9000, 9000, (3, 39)).astype("m8[s]")
    times = np.datetime64("2020-01-01") + days.astype("m8[D]") + late
    for some in (times[0], times.ravel()):  # one at each step, or a bunch
        clock, steps = Clock.of(some)
        assert (str(clock), clock.times([0])[0]) == ("1 day", np.datetime64("2020-01-01"))
        np.testing.assert_array_equal(steps, np.resize(days, len(some)))


def test_composites_that_start_again_each_year_do_not_drift():
    years = [pd.date_range(f"{year}-01-01", periods=46, freq="8D") for year in range(2001, 2021)]
    clock = Clock.of(np.concatenate(years[:6]))[0]
    np.testing.assert_array_equal(clock.steps(np.concatenate(years)), np.arange(920))


def test_times_of_the_wrong_kind_are_refused():
    with pytest.raises(ValueError, match="evenly spaced"):
        Clock.of(np.random.default_rng(0).random(30))
    with pytest.raises(ValueError, match="none at position 1"):
        Clock.of(np.array(["2020-01-01", "NaT"], dtype="M8[D]"))
    with pytest.raises(ValueError, match="spreadsheet"):
        Clock.of(MONTHS.values)[0].steps([39919.0])
    with pytest.raises(ValueError, match="decode_times"):
        Clock.of(np.arange(5))[0].steps(MONTHS.values)


def test_the_times_of_any_container():
    dates = MONTHS[:4]
    array = xr.DataArray(np.zeros((3, 4)), {"when": dates}, ("x", "when"))
    for history in (array, array.to_dataset(name="a"), pd.DataFrame(np.zeros((4, 3)), dates)):
        np.testing.assert_array_equal(Clock.of(history_times(history)[0])[0].times(range(4)), dates)
    assert history_times(array)[1] == "when"
    assert history_times(np.zeros((4, 3))) == (None, "time")
