"""One table of readings in many forms gives one run, or a message that names the cause."""

import io
from concurrent.futures import ThreadPoolExecutor

import dask.array as da
import netCDF4
import numpy as np
import pandas as pd
import polars as pl
import pytest
import xarray as xr
from labelled_runs import DATES, FRAME, KINDS, NAMES, ZS, H, build, means
from numpy.testing import assert_allclose
from oracles import assert_unchanged, snapshot

from reducedkf import ReducedKalmanFilter, diagnose, tune

GAPPY = np.where(np.arange(ZS.size).reshape(ZS.shape) % 7 == 3, np.nan, ZS)
MASKED = np.ma.masked_equal(np.nan_to_num(GAPPY, nan=-999.0), -999.0)
CSV = FRAME.rename_axis("time").round(2).to_csv()


def polars(values, **columns):
    return pl.DataFrame(columns | dict(zip(NAMES, values.T, strict=True))).fill_nan(None)


def array(values, time="time", coordinate=DATES):
    return xr.DataArray(values, {time: coordinate, "buoy": NAMES}, (time, "buoy"))


def lazy(values):
    return da.from_array(values, chunks=2, asarray=False)


def frame(values):
    return pd.DataFrame(values, DATES, NAMES)


FORMS = {
    "pandas with a column of dates": lambda: frame(GAPPY).reset_index(),
    "pandas with dates as text": lambda: frame(GAPPY).assign(Datum=DATES.strftime("%d.%m.%Y")),
    "pandas with a column of steps": lambda: frame(GAPPY).assign(step=range(len(ZS))),
    "pandas with a time zone": lambda: frame(GAPPY).tz_localize("UTC").reset_index(),
    "pandas with periods": lambda: frame(GAPPY).to_period("D"),
    "pandas with old row numbers": lambda: frame(GAPPY).set_axis(range(len(ZS))[::-1]),
    "pandas with vectors in cells": lambda: pd.DataFrame({"z": list(GAPPY)}),
    "series of vectors": lambda: pd.Series(list(GAPPY)),
    "polars": lambda: polars(GAPPY),
    "polars with dates": lambda: polars(GAPPY, when=list(DATES.date)),
    "polars with seconds": lambda: polars(GAPPY, time=np.arange(len(ZS)) / 2),
    "lazy polars": lambda: polars(GAPPY).lazy(),
    "xarray": lambda: array(GAPPY),
    "xarray with time last": lambda: array(GAPPY, "valid").T,
    "xarray with years last": lambda: array(GAPPY, "year", range(len(ZS))).T,
    "xarray with CF time last": lambda: (
        array(GAPPY, "n", ("n", range(len(ZS)), {"units": "days since 2000-01-01"})).T
    ),
    "xarray with time along its last axis": lambda: xr.DataArray(
        GAPPY.T, {"time": ("n", DATES), "start_time": ("buoy", DATES[:3])}, ("buoy", "n")
    ),
    "dataset of sensors": lambda: array(GAPPY).to_dataset("buoy"),
    "dataset of one variable": lambda: array(GAPPY).T.to_dataset(name="sst"),
    "masked rows": lambda: list(MASKED),
    "masked entries": lambda: [list(row) for row in MASKED],
    "masked dask": lambda: lazy(MASKED),
    "masked dask rows": lambda: list(lazy(MASKED)),
    "masked dask in xarray": lambda: array(lazy(MASKED)),
    "masked dask in xarray rows": lambda: list(array(lazy(MASKED))),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_same_run(form):
    assert_allclose(means(FORMS[form]()), means(GAPPY))


@pytest.mark.parametrize("kind", KINDS)
def test_every_filter_reads_a_square_polars_frame_by_rows(kind):
    assert_allclose(means(polars(ZS[:3]), kind), means(ZS[:3], kind))


@pytest.mark.parametrize("form", ["polars with seconds", "xarray with time last", "masked dask"])
def test_tune_and_diagnose_read_tables(form):
    def scores(zs):
        with ThreadPoolExecutor(1) as executor:
            best = tune(lambda rank: build(), zs, {}, ranks=[1], executor=executor)
        return best.log_likelihood, diagnose(build(), zs).whole.ratio

    assert_allclose(scores(FORMS[form]()), scores(GAPPY))


def test_a_netcdf_variable_keeps_its_mask(tmp_path):
    packing = {"dtype": "int16", "scale_factor": 0.001, "_FillValue": -32768}
    array(GAPPY).rename("z").to_netcdf(tmp_path / "z.nc", encoding={"z": packing})
    with netCDF4.Dataset(tmp_path / "z.nc") as file:
        assert_allclose(means(file["z"]), means(GAPPY), atol=0.002)
    with (
        xr.open_dataset(tmp_path / "z.nc", mask_and_scale=False) as packed,
        pytest.raises(ValueError, match=r"-32768.*mask_and_scale"),
    ):
        means(packed.z)


def test_a_sensor_called_t_is_kept():
    zs = np.c_[-np.arange(len(ZS)), ZS[:, 1:]]
    assert_allclose(means(pd.DataFrame(zs, columns=["t", "u", "v"])), means(zs))


def test_spaces_in_labels_are_no_separators():
    zs = pd.DataFrame({"sea temperature": ZS[:2, 0]}, ["day 1", "day 2"])
    assert_allclose(means(zs, H=H[:1], R=1.0), means(ZS[:2, 0], H=H[:1], R=1.0))


def test_a_subclass_gets_every_column_of_a_frame():
    class Tagged(ReducedKalmanFilter):
        def update(self, z, R=None, H=None):
            super().update(z[:3].astype(float) if z[3] == "good" else None, R, H)

    kf = Tagged(2, 3)
    kf.x, kf.H = np.zeros(2), H
    assert_allclose(kf.batch_filter(FRAME.assign(flag="good"), Rs=[1.0] * 8)[0], means(ZS, R=1.0))


@pytest.mark.parametrize(
    "zs",
    [
        FRAME[::-1],
        FRAME.to_period("D")[::-1],
        FRAME.set_axis(range(2001, 2009))[::-1],
        FRAME.set_axis(DATES.strftime("%m/%d/%Y"))[::-1],
        FRAME.reset_index()[::-1],
        polars(ZS, date=DATES.strftime("%Y-%m-%d").tolist())[::-1],
        polars(ZS, time=range(8))[::-1],
        array(ZS)[::-1].T,
    ],
)
def test_rows_in_reverse_order_warn_and_stay(zs):
    with pytest.warns(UserWarning, match="reverse order") as caught:
        assert_allclose(means(zs), means(ZS[::-1]))
    assert [each.filename.endswith("labelled_runs.py") for each in caught] == [True]
    with pytest.warns(UserWarning, match="reverse order"):
        diagnose(build(), zs)


def test_rows_out_of_order_or_without_a_time_warn():
    with pytest.warns(UserWarning, match="2020-01-11 00:00:00 comes after 2020-01-12"):
        means(FRAME.iloc[[0, 2, 1, 3]])
    with pytest.warns(UserWarning, match="Row 8 of zs has no time"):
        means(pd.read_csv(io.StringIO(CSV + ",,,\n"), index_col=0))
    means(FRAME.set_axis(pd.Index([9, 10, 11, 12, 1, 2, 3, 4], name="month")))


def read(text, **options):
    return pd.read_csv(io.StringIO(text), **options)


def test_a_file_with_spaces_and_a_last_separator():
    text = frame(GAPPY).rename_axis("time").to_csv()
    assert_allclose(means(read(text.replace("\n", ",\n"))), means(GAPPY))
    assert_allclose(means(read(text.replace(",", ", "))), means(GAPPY))


EUROPEAN = CSV.replace(",", ";").replace(".", ",")


@pytest.mark.parametrize(
    ("zs", "message"),
    [
        (read(EUROPEAN, sep=";"), "column 'north'.*decimal=','"),
        (FRAME.assign(east=[*ZS[:7, 1], "--"]), r"row 7 of column 'east'.*na_values=\['--'\]"),
        (polars(ZS).with_columns(east=pl.lit("ok")), "'ok'.*column 'east'.*drop the column"),
        (FRAME.assign(east="1,003.5"), "column 'east'.*thousands=','"),
        (FRAME.assign(east="1.5 K"), "column 'east'.*plain number"),
        (read(CSV + "Total,1,2,3"), "'Total' in row 8 of column 'time'.*skip it"),
        (FRAME.astype({"south": str}), "column 'south'.*stored as text"),
        (FRAME.north.astype(str), "column 'north'.*stored as text"),
        (FRAME.assign(sent=DATES, seen=DATES), "column 'seen'.*one column of times"),
        (read(CSV.replace(",", ";")), "time;north;east;south.*sep=';'"),
        (read(CSV.replace(",", ";"), index_col=0), "sep=';'"),
        (read(CSV.replace(",", "\t"), index_col=0), r"sep='\\t'"),
        (read(CSV, sep=";"), "sep=','"),
        (read(EUROPEAN), "sep=';'"),
        (pl.read_csv(CSV.replace(",", ";").encode()), "separator"),
        (ZS.T, r"\(3,\).*got \(3, 8\).*transposed"),
        (ZS.T.tolist(), "transposed"),
        (FRAME.T, "transposed"),
        (FRAME[:3].T, "transposed"),
        (FRAME.assign(depth=1.0), "'depth'.*sensors' columns only"),
    ],
)
def test_a_faulty_table_is_named(zs, message):
    kf = build()
    before = snapshot(kf)
    with pytest.raises(ValueError, match=message):
        kf.batch_filter(zs)
    assert_unchanged(kf, before)


@pytest.mark.parametrize("kind", KINDS)
def test_every_entry_point_says_transposed(kind):
    for call in (
        lambda: means(ZS.T, kind),
        lambda: diagnose(build(kind), ZS.T),
        lambda: tune(lambda rank: build(kind), ZS.T, {}, ranks=[1]),
    ):
        with pytest.raises(ValueError, match="transposed"):
            call()


@pytest.mark.parametrize(
    "zs",
    [
        xr.DataArray(ZS[:3].T, dims=("station", "obs")),
        xr.DataArray(ZS[:3].T, dims=("buoy", "tstep")),
        xr.DataArray(ZS[:3], dims=("obs", "hour")),
        xr.DataArray(ZS[:3], {"lead": pd.to_timedelta([1, 2, 3], "h")}, ("obs", "lead")),
        xr.DataArray(ZS[:3], {"installed": ("buoy", DATES[:3])}, ("obs", "buoy")),
    ],
)
def test_a_square_array_finds_its_steps_as_snapshots_do(zs):
    assert_allclose(means(zs), means(ZS[:3]))


def test_a_station_files_other_variables_are_no_readings():
    positions = {"lat": ("buoy", [1.0, 2, 3]), "owner": ("buoy", list("abc"))}
    assert_allclose(means(xr.Dataset({"sst": array(ZS).T, **positions})), means(ZS))


def test_a_datasets_sensors_may_have_any_names_and_stand_beside_a_scalar():
    sensors = {name: ("time", column) for name, column in zip("tuv", ZS.T, strict=True)}
    assert_allclose(means(xr.Dataset(sensors | {"crs": 0})), means(ZS))
