"""The result: its forms, its files and its picture, on grids of each kind."""

import tracemalloc

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from small_sea import DATES, HISTORY, RANK, SEA, Model, as_fields, stations, truth

from reducedkf import Grid, Subspace, assimilate
from reducedkf.labelled.clock import Clock

FULL = stations(truth(4))
TABLE = FULL.drop(columns="cell")
PLAIN = assimilate(Model(), TABLE, ahead=1)
MEAN = SEA.grid.to_state(PLAIN.mean)
PAST = SEA.grid.to_field(truth(3))
LAT, LON = SEA.grid.points.T
CELLS = np.arange(SEA.grid.dim)


def grid_of(history):
    return Subspace.from_snapshots(history, 1).grid


def network(labels):
    coords = {"station": labels, "lat": ("station", LAT), "lon": ("station", LON)}
    return grid_of(xr.DataArray(truth(3), coords, ("time", "station"), "sst"))


def saved(estimate, tmp_path):
    estimate.to_dataset().to_netcdf(tmp_path / "maps.nc")
    return xr.load_dataset(tmp_path / "maps.nc")


def test_the_dataset_survives_a_file(tmp_path):
    dataset = saved(PLAIN, tmp_path)
    assert list(dataset) == ["sst", "sst_std"]
    xr.testing.assert_equal(dataset.sst, PLAIN.mean)
    xr.testing.assert_equal(dataset.sst_std, PLAIN.std)
    np.testing.assert_array_equal(dataset.time, DATES[HISTORY : HISTORY + 5])
    assert dataset.sst.attrs == {"units": "K", "ancillary_variables": "sst_std"}
    assert dataset.sst_std.attrs == {"units": "K", "long_name": "standard error of sst"}


def test_the_summary():
    assert repr(PLAIN).splitlines() == [
        "Estimate of sst in 64 cells, filtered",
        "  steps:    5 of 1 month, 2002-01-01 to 2002-05-01 (1 forecast)",
        "  readings: 40 used, 0 left out",
        "  noise:    0.2",
    ]


def test_some_steps_only():
    xr.testing.assert_identical(PLAIN[-2].std, PLAIN.std[-2])
    xr.testing.assert_identical(PLAIN[1:][::2].to_dataset(), PLAIN.to_dataset().isel(time=[1, 3]))
    assert [each.times[0] for each in PLAIN] == list(PLAIN.times)
    with pytest.raises(TypeError, match="number of a step"):
        PLAIN["sst"]


def test_fields_are_built_only_when_asked_for():
    size, count = 50_000, 100
    basis = np.cos(np.outer(np.linspace(0, 3, size), range(RANK)))
    large = {"grid": Grid(np.ones(size)), "basis": basis, "outside": np.full(size, 0.01)}
    model = Model(**large, mean=lambda step, cells: np.zeros(size)[cells])
    table = {"time": DATES[:count], "cell": 400 * np.arange(count), "value": np.zeros(count)}
    tracemalloc.start()
    estimate = assimilate(model, table)
    repr(estimate), estimate[-1].std
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * size * count / 4


NAMES = np.array([f"Buoy {k}" for k in CELLS])
BY_NAME = FULL.assign(Station=np.char.upper(NAMES[FULL.cell])).drop(columns=["lat", "lon", "cell"])
FLAT = Grid(np.ones(len(CELLS)))
GRIDS = {
    "plain": ({"grid": Grid(SEA.grid.mask)}, TABLE.assign(y=TABLE.lat - 40, x=TABLE.lon + 6)),
    "masked": ({"grid": Grid(SEA.grid.mask, masked=True)}, as_fields(FULL).values),
    "cells": ({"grid": FLAT}, FULL),
    "points": ({"grid": FLAT, "points": SEA.grid.points}, TABLE),
    "points, lon first": ({"grid": FLAT, "points": SEA.grid.points[:, ::-1]}, TABLE),
    "stacked": ({"grid": grid_of(PAST.stack(z=("lat", "lon")))}, TABLE),
    "one level": ({"grid": grid_of(PAST.expand_dims(depth=[5.0], axis=1))}, TABLE),
    "by position": ({"grid": network(NAMES)}, TABLE),
    "by name": ({"grid": network(NAMES)}, BY_NAME),
    "wide": ({"grid": network(NAMES)}, BY_NAME.pivot(index="time", columns="Station")["value"]),
}


@pytest.mark.parametrize("name", GRIDS)
def test_any_grid_gives_the_same_numbers_a_file_and_a_picture(name, tmp_path):
    changes, readings = GRIDS[name]
    estimate = assimilate(Model(**changes), readings, ahead=1)
    np.testing.assert_allclose(changes["grid"].to_state(estimate.mean), MEAN)
    assert type(estimate.mean) is type(changes["grid"].to_field(MEAN))
    values = next(iter(saved(estimate, tmp_path).values())).values
    np.testing.assert_allclose(values[np.isfinite(values)], MEAN.ravel())
    figure = estimate.plot()
    assert len(figure.axes[0].collections[-1].get_offsets()) == 10
    plt.close(figure)


def test_an_unknown_number_is_not_moved_to_the_next_station():
    table = FULL.assign(station_id=2 * FULL.cell + (FULL.index == 7)).drop(columns=["lat", "lon"])
    estimate = assimilate(Model(grid=network(2 * CELLS)), table)
    assert estimate.left_out.index.tolist() == [7]


def test_a_calendar_of_360_days(tmp_path):
    days = xr.date_range("2001-02-04", periods=HISTORY + 5, calendar="360_day", use_cftime=True)
    table = TABLE.assign(time=days[HISTORY + TABLE.index // 10].astype(str))
    estimate = assimilate(Model(clock=Clock.of(days[:HISTORY].values)[0]), table, ahead=1)
    np.testing.assert_allclose(estimate.mean, PLAIN.mean)
    np.testing.assert_array_equal(saved(estimate, tmp_path).time, days[HISTORY:])


def test_several_variables_in_a_long_table_a_wide_one_and_fields():
    # The same cells as two variables: the south, and the north.
    grid = grid_of(xr.Dataset({"a": PAST.where(PAST.lat < 44), "b": PAST.where(PAST.lat >= 44)}))
    model, is_south = Model(grid=grid, noise={"a": 0.2}), TABLE.lat < 44
    long = TABLE.assign(variable=np.where(is_south, "A", "b"))
    wide = TABLE.assign(a=TABLE.value.where(is_south), b=TABLE.value.mask(is_south))
    fields = as_fields(FULL)
    fields = xr.Dataset({"b": fields.where(fields.lat >= 44), "a": fields.where(fields.lat < 44)})
    for readings in (long, wide, fields):
        estimate = assimilate(model, readings, noise={"b": 0.2}, ahead=1)
        np.testing.assert_allclose(grid.to_state(estimate.mean), MEAN)
    assert list(estimate.to_dataset()) == ["a", "a_std", "b", "b_std"]
    with pytest.raises(ValueError, match="column 'variable'"):
        assimilate(model, TABLE)
    states = truth(40)
    parts = [stations(states, 40, noise, seed) for seed, noise in enumerate((0.3, 1.0))]
    south, north = parts[0].query("lat < 44"), parts[1].query("lat >= 44")
    table = pd.concat([south.assign(variable="a"), north.assign(variable="b")])
    noise = assimilate(Model(grid=grid, noise=None), table).noise
    assert noise == pytest.approx({"a": 0.3, "b": 1.0}, rel=0.15)


def test_the_picture_shows_the_last_step_with_readings():
    figure = PLAIN.plot()
    for ax, field in zip(figure.axes, (PLAIN.mean[3], PLAIN.std[3]), strict=False):
        np.testing.assert_allclose(ax.collections[0].get_array().filled(np.nan), field)
    titles = [each.get_suptitle() for each in (figure, PLAIN.plot(-1))]
    assert titles == ["2002-04-01", "2002-05-01, forecast"]
    plt.close("all")


def test_stations_are_known_without_the_zeros_that_pandas_drops():
    model = Model(grid=network([f"{cell:05}" for cell in CELLS]))
    estimate = assimilate(model, FULL[["time", "value"]].assign(station=FULL.cell), ahead=1)
    np.testing.assert_allclose(estimate.mean, MEAN)
