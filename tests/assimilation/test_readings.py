"""The same readings in any form give the same maps, and faults are listed or named."""

import io

import numpy as np
import pandas as pd
import polars as pl
import pytest
import xarray as xr
from small_sea import DATES, HISTORY, SEA, Model, as_fields, assert_same_maps, stations, truth

from reducedkf import ReducedKalmanFilter, Subspace, assimilate
from reducedkf.labelled.clock import Clock

MODEL = Model()
STATES = truth(6)
FULL = stations(STATES)
TABLE, FIELDS = FULL.drop(columns="cell"), as_fields(FULL)
PLAIN = assimilate(MODEL, TABLE)
CSV = TABLE.to_csv(index=False)


def spelled(form, days=0):
    return TABLE.assign(time=(TABLE.time + pd.Timedelta(days=days)).dt.strftime(form))


def named(*names):
    return TABLE.set_axis(names, axis=1)


def read(text, **options):
    return pd.read_csv(io.StringIO(text), **options)


def in_parts(table):
    parts = {name: getattr(table.time.dt, name) for name in ("year", "month", "day")}
    return table.assign(**parts).drop(columns="time")


JITTER = np.random.default_rng(0).uniform(-0.45, 0.45, (3, len(TABLE)))
FORMS = {
    "shuffled": lambda: TABLE.sample(frac=1, random_state=0).iloc[:, ::-1],
    "near": lambda: TABLE.assign(
        time=TABLE.time + pd.to_timedelta(25 * JITTER[0], "D"),
        lat=TABLE.lat + JITTER[1],
        lon=TABLE.lon + JITTER[2] + 360,
    ),
    "other names": lambda: named(" Date", "LATITUDE", "Long (deg)", "SST [K]"),
    "x and y": lambda: named("timestamp", "y", "x", "obs"),
    "unknown names": lambda: named("when", "lat", "lon", "temp").assign(buoy_id=3, qc=1, name="a"),
    "extra columns": lambda: TABLE.assign(lat_error=9.0, wind=JITTER[0], install_date="1999-01-01"),
    "variable": lambda: TABLE.assign(Variable="SST", units="kelvin"),
    "noise": lambda: TABLE.assign(sigma=np.where(JITTER[0] > 0, 0.2, np.nan)),
    "flag": lambda: TABLE.assign(error=1.0),
    "one value for all": lambda: TABLE.to_dict("list") | {"noise": 0.2},
    "index": lambda: TABLE.set_index("time").rename_axis(None),
    "series": lambda: TABLE.set_index(["lat", "time", "lon"]).value,
    "periods": lambda: TABLE.assign(time=TABLE.time.dt.to_period("M")),
    "zone": lambda: TABLE.assign(time=TABLE.time.dt.tz_localize("Asia/Tokyo")),
    "day first": lambda: spelled("%d/%m/%Y", days=13),
    "month first": lambda: spelled("%m/%d/%Y", days=13),
    "figures": lambda: spelled("%Y%m%d").astype({"time": int}),
    "months": lambda: spelled("%b %Y").astype({"time": "category"}),
    "parts": lambda: in_parts(TABLE),
    "humidity": lambda: TABLE.assign(HR=80, hours=30.0, UTC=True),
    "t": lambda: named("date", "lat", "lon", "T"),
    "last days": lambda: TABLE.assign(time=TABLE.time + pd.offsets.MonthEnd()),
    "any day": lambda: TABLE.assign(time=TABLE.time + pd.to_timedelta(TABLE.index % 28, "D")),
    "quotes": lambda: read(TABLE.assign(var="sst").to_csv(quoting=1).replace(",", ", ")),
    "text": lambda: read(CSV.replace(",", " , ").replace(" -", " \u2212"), dtype=str),
    "empty rows": lambda: read(CSV.replace("\n", "\n,,,\n", 3)),
    "second header": lambda: read(CSV + CSV.splitlines()[0]),
    "byte-order mark": lambda: read(("\ufeff" + CSV).encode().decode("latin-1")),
    "polars": lambda: pl.read_csv(io.StringIO(CSV), try_parse_dates=True),
    "lazy": lambda: pl.read_csv(io.StringIO(CSV)).lazy(),
    "dict": lambda: TABLE.to_dict("list"),
    "records": lambda: TABLE.to_dict("records"),
    "structured": lambda: TABLE.to_records(),
    "observations": lambda: named("time", "lat", "lon", "temp").rename_axis("obs").to_xarray(),
    "fields": lambda: FIELDS,
    "turned fields": lambda: FIELDS.transpose()[:, ::-1, [3, 1, 0, 2, 5, 4]].to_dataset(),
    "fewer cells": lambda: FIELDS[:, :, :9],
    "list of fields": lambda: list(FIELDS),
    "masked": lambda: np.ma.masked_invalid(FIELDS.values),
    "states": lambda: SEA.grid.to_state(FIELDS),
    "declared fill": lambda: FIELDS.fillna(280.0).assign_attrs(_FillValue=280.0),
}


@pytest.mark.parametrize("form", FORMS)
def test_any_form_gives_the_same_maps(form):
    assert_same_maps(assimilate(MODEL, FORMS[form]()), PLAIN)


def test_a_date_and_a_time_of_day_in_two_columns():
    clock = Clock.of(np.arange(HISTORY).astype("M8[h]"))[0]
    hours = pd.Timestamp("1970-01-02") + pd.to_timedelta(TABLE.index // 10, "h")
    one = assimilate(Model(clock=clock), TABLE.assign(time=hours))
    for table in (
        TABLE.assign(date=hours.strftime("%Y-%m-%d"), time=hours.strftime("%I:%M %p")),
        TABLE.assign(date=hours.normalize(), hour=hours.hour).drop(columns="time"),
        TABLE.assign(date=hours.normalize(), HR=hours.hour).drop(columns="time"),
        TABLE.assign(date=hours.normalize(), UTC=hours.strftime("%H:%M")).drop(columns="time"),
        TABLE.assign(date=hours.normalize(), time=hours - hours.normalize()),
        TABLE.assign(date=hours.normalize(), time=hours.hour),
        TABLE.assign(date=19700102, time=100 * hours.hour + 10),
        in_parts(TABLE.assign(time=hours)).assign(hh=hours.hour),
        in_parts(TABLE.assign(time=hours)).assign(time=hours.strftime("%H:%M")),
    ):
        assert_same_maps(assimilate(Model(clock=clock), table), one)
    np.testing.assert_allclose(one.mean, PLAIN.mean)


def test_with_no_clock_a_time_beside_a_date_is_an_hour_if_it_comes_round_again():
    model, steps = Model(clock=Clock.counting(HISTORY)), TABLE.index // 10
    dates = np.where(steps < 3, "2002-01-01", "2002-01-02")
    assert len(assimilate(model, TABLE.assign(date=dates, time=8 * (steps % 3)))) == 6
    assert assimilate(model, TABLE.assign(date=dates, time=HISTORY + steps)).times[0] == HISTORY


def test_hours_in_a_column_that_was_not_understood_get_a_warning():
    model = Model(clock=Clock.of(np.arange(HISTORY).astype("M8[h]"))[0])
    table = TABLE.assign(time=["1970-01-02", "1970-01-03"] * 30, Uhr=TABLE.index // 2)
    assimilate(model, table, gate=None)  # different stations may well report at midnight only
    with pytest.warns(UserWarning, match="no time of day"):
        assimilate(model, table.assign(lat=41, lon=0), gate=None)


def test_a_copy_of_a_row_counts_once_but_two_stations_that_agree_count_twice():
    table = TABLE.assign(station="a", note=np.nan)
    overlapping = assimilate(MODEL, pd.concat([table[:40], table[25:]]))
    assert_same_maps(overlapping, PLAIN)
    assert overlapping.left_out.reason.to_dict() == dict.fromkeys(range(25, 40), "duplicate")
    twins = pd.concat([table, table.assign(station="b")])
    assert_same_maps(assimilate(MODEL, twins, noise=0.2 * 2**0.5), PLAIN)


def test_a_column_of_errors_is_the_noise_and_none_is_a_step_with_no_field():
    assert_same_maps(
        assimilate(MODEL, TABLE.assign(error=0.5)), assimilate(MODEL, TABLE, noise=0.5)
    )
    fields = [None if k == 2 else field for k, field in enumerate(FIELDS.values)]
    assert_same_maps(assimilate(MODEL, fields), assimilate(MODEL, TABLE[TABLE.index // 10 != 2]))


def test_dates_set_the_season():
    later = TABLE.assign(time=TABLE.time + pd.DateOffset(years=80))
    np.testing.assert_allclose(assimilate(MODEL, later).mean, PLAIN.mean)
    shifted = assimilate(MODEL, TABLE[:1].assign(time=DATES[3], value=291.0), ahead=60)
    np.testing.assert_allclose(SEA.grid.to_state(shifted[-1].mean), SEA.mean(3, slice(None)), 1e-6)


def test_undated_fields_that_are_the_history_keep_its_seasons():
    clock = Clock.counting(HISTORY + 3)
    history = np.array([SEA.mean(step, slice(None)) for step in range(HISTORY + 3)])
    assert assimilate(Model(clock=clock), history).times[0] == 0
    assert assimilate(Model(clock=clock), history[3:]).times[0] == HISTORY + 3


def test_undated_fields_that_end_as_the_history_does_are_the_history():
    states = truth(2 * HISTORY)  # whole years, so the seasons cannot tell
    end = np.linalg.lstsq(SEA.basis, states[HISTORY - 1] - SEA.mean(HISTORY - 1, slice(None)), -1)
    model = Model(clock=Clock.counting(HISTORY), latest=(end[0], 0.01 * SEA.P))
    assert assimilate(model, states[:HISTORY]).times[0] == 0
    assert assimilate(model, states[HISTORY:]).times[0] == HISTORY


FAULTS = [
    ({"value": np.nan}, "empty value"),
    ({"value": "missing"}, "empty value"),
    ({"time": pd.NaT}, "no time"),
    ({"lat": np.nan}, "no position"),
    ({"variable": "wind"}, "another variable"),
    ({"lon": 5.0}, "far outside the valid cells"),
    ({"lat": -999.0}, "far outside the valid cells"),
    ({"lon": -99_720.0}, "far outside the valid cells"),  # whole turns from 0
    ({"value": -999.0}, "fill value"),
    ({"value": 9.96921e36}, "fill value"),
    ({"value": np.inf}, "fill value"),
    ({"value": 300.0}, "gross outlier"),
    ({"value": 0.0}, "gross outlier"),
]


def test_each_faulty_row_is_listed_and_changes_nothing():
    table = TABLE.assign(variable="sst")
    rows = [table.iloc[4 * k].to_dict() | fault for k, (fault, _) in enumerate(FAULTS)]
    faulty = pd.DataFrame(rows, index=range(100, 100 + len(rows)))
    estimate = assimilate(MODEL, pd.concat([table[:30], faulty, table[30:]]))
    assert_same_maps(estimate, PLAIN)
    assert estimate.left_out.reason.tolist() == [reason for _, reason in FAULTS]
    assert estimate.left_out.index.tolist() == faulty.index.tolist()
    assert "60 used, 13 left out (empty value: 2, no time: 1," in repr(estimate)
    assert len(PLAIN.left_out) == len(assimilate(MODEL, FORMS["fewer cells"]()).left_out) == 0


def test_polars_and_fields_list_their_own():
    table = pl.read_csv(io.StringIO(CSV + "2002-01-01,40,0,-999\n"))
    assert assimilate(MODEL, table).left_out.rows() == [("2002-01-01", 40, 0, -999, "fill value")]
    fields = FIELDS.copy()
    fields[1, 2, 11], fields[2, 3, 4] = 285.0, 320.0
    assert assimilate(MODEL, fields).left_out.to_numpy().tolist() == [
        [DATES[HISTORY + 1], 42, 5, 285, "far outside the valid cells"],
        [DATES[HISTORY + 2], 43, -2, 320, "gross outlier"],
    ]


def test_a_station_just_off_the_valid_cells_moves_to_the_nearest():
    ashore = TABLE.assign(lon=TABLE.lon.replace(1.0, 2.7))
    moved = np.count_nonzero(ashore.lon != TABLE.lon)
    assert_same_maps(assimilate(MODEL, ashore), PLAIN)
    assert len(assimilate(MODEL, ashore, snap=False).left_out) == moved > 0


def test_outliers_do_not_take_their_neighbours_along_or_hide_each_other():
    table = TABLE.copy()
    table.loc[[21, 24, 27], "value"] += [8, -10, 40]
    assert assimilate(MODEL, table).left_out.index.tolist() == [21, 24, 27]
    assert len(assimilate(MODEL, table, gate=None).left_out) == 0


def test_of_two_readings_that_contradict_each_other_only_the_wrong_one_goes():
    wrong = TABLE[20:21].assign(value=TABLE.value[20] + 15)
    for twin in (wrong, wrong.assign(lat=wrong.lat + (1 if wrong.lat.item() < 47 else -1))):
        estimate = assimilate(MODEL, pd.concat([TABLE, twin], ignore_index=True))
        assert estimate.left_out.index.tolist() == [60]


def test_too_small_a_noise_makes_no_outliers():
    assert len(assimilate(MODEL, stations(STATES, 40, noise=3.0), noise=0.01).left_out) == 0


def test_a_third_of_the_stations_in_other_units_gets_a_warning():
    table = TABLE.assign(value=TABLE.value - 273.15 * (TABLE.index % 10 < 3))
    with pytest.warns(UserWarning, match="18 of 60 readings .* other units"):
        estimate = assimilate(MODEL, table)
    assert_same_maps(estimate, assimilate(MODEL, TABLE[TABLE.index % 10 >= 3]))


def test_a_whole_step_in_other_units_does_not_get_through_the_gate():
    is_wrong = TABLE.index // 10 == 2
    table = TABLE.assign(value=TABLE.value - 273.15 * is_wrong)
    estimate = assimilate(MODEL, table)
    assert_same_maps(estimate, assimilate(MODEL, TABLE[~is_wrong]))
    assert estimate.left_out.reason.tolist() == 10 * ["gross outlier"]
    assert len(assimilate(MODEL, table, gate=None).left_out) == 0


def test_a_variable_of_large_numbers_hides_no_fault_of_a_small_one():
    history = xr.Dataset({"t": SEA.grid.to_field(STATES), "p": SEA.grid.to_field(1e5 * STATES)})
    subspace = Subspace.from_snapshots(history, 3)
    model = ReducedKalmanFilter(subspace.dim, 1, subspace=subspace)
    model.x = subspace.mean
    table = TABLE.assign(t=TABLE.value - 273.15, p=1e5 * TABLE.value).drop(columns="value")
    with pytest.raises(ValueError, match=r"of t must .* add 273.15"):
        assimilate(model, table)


def test_a_much_warmer_period_is_no_matter_of_units():
    assert len(assimilate(MODEL, TABLE.assign(value=TABLE.value + 15)).left_out) == 0


MISTAKES = {
    "add 273.15": lambda: TABLE.assign(value=TABLE.value - 273.15),
    "in Fahrenheit": lambda: TABLE.assign(value=1.8 * TABLE.value - 459.67),
    "multiply by 0.1": lambda: TABLE.assign(value=10 * TABLE.value),
    r"units \(K\), got values around": lambda: TABLE.assign(value=TABLE.value + 500),
    r"units \(K\), got degF": lambda: FIELDS.assign_attrs(units="degF"),
    "got F": lambda: TABLE.assign(var=["sst", "wind"] * 30, units=["F", "m/s"] * 30),
    "ambiguous: '01/02/2002'": lambda: spelled("%d/%m/%Y"),
    "got 'Total' in row 60": lambda: read(CSV + "Total,,,17000"),
    "one period": lambda: TABLE.assign(time=TABLE.time.mask(TABLE.index == 3, "1800-01-01")),
    "swapped": lambda: named("time", "lon", "lat", "value"),
    "outside the grid": lambda: TABLE.assign(lat=1e5 * TABLE.lat),
    "sep=';'": lambda: read(CSV.replace(",", ";").replace(".", ",")),
    "decimal=','": lambda: read(CSV.replace(",", ";").replace(".", ","), sep=";"),
    "skiprows": lambda: read("Buoys,,,\n" + CSV),
    "a later row": lambda: read("sep=,\n" + CSV),
    "no header": lambda: read(CSV.partition("\n")[2]),
    "index_col=False": lambda: read(CSV.replace("\n", ",\n").replace("value,", "value")),
    "a column of times": lambda: TABLE.drop(columns="time"),
    "columns for the position": lambda: TABLE.drop(columns="lon"),
    "named 'sst' or 'value'": lambda: named("time", "lat", "lon", "temp").assign(wind=1.5),
    "each column once": lambda: TABLE.assign(Value=0.0),
    "up to 24, got 1200": lambda: in_parts(TABLE).assign(hour=1200),
    "standard deviations, got -1": lambda: TABLE.assign(noise=-1.0),
    "at least one row": lambda: TABLE[:0],
    r"shape \(8, 12\)": lambda: FIELDS.values[:, 1:],
    "neither as fields nor as a table": lambda: xr.DataArray(np.ones((3, 4))),
}


@pytest.mark.parametrize("message", MISTAKES)
def test_a_mistake_is_named(message):
    with pytest.raises(ValueError, match=message):
        assimilate(MODEL, MISTAKES[message]())


OPTIONS = [{"noise": -1}, {"noise": [1, 2]}, {"noise": {"wind": 1}}, {"ahead": -1}, {"gate": 0}]
OPTIONS += [{"start": "2002-01"}, {"step": 2}]


@pytest.mark.parametrize("options", OPTIONS, ids=str)
def test_a_wrong_option_is_named(options):
    with pytest.raises(ValueError, match=f"^{next(iter(options))} "):
        assimilate(MODEL, TABLE, **options)


def test_wrong_kinds_of_argument():
    with pytest.raises(TypeError, match="from_history"):
        assimilate(FIELDS, TABLE)
    with pytest.raises(TypeError, match="Read a file first"):
        assimilate(MODEL, "stations.csv")
