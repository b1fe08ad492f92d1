"""Gridded snapshots in, fields out, and sensors by their coordinates."""

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

from reducedkf import Subspace

LAT, LON = np.array([30.0, 10.0, -10.0, -30.0]), np.arange(0.0, 360, 60)


def fields(lon=LON):
    values = 290 + np.random.default_rng(0).normal(size=(12, 4, 6))
    values[:, 1, 2] = np.nan
    coords = {"time": np.arange(12), "lat": LAT, "lon": lon}
    return xr.DataArray(values, coords, ("time", "lat", "lon"), "sst", {"units": "K"})


def grid_of(data):
    return Subspace.from_snapshots(data, rank=1).grid


@pytest.mark.parametrize(
    "form",
    [
        lambda data: data,
        lambda data: data.transpose("lat", "time", "lon"),
        lambda data: data.values,
        lambda data: np.ma.masked_equal(data.fillna(1e20).values, 1e20),
        lambda data: list(np.ma.masked_invalid(data.values)),
        lambda data: data.chunk(time=5),
    ],
)
def test_every_form_gives_the_subspace_of_the_valid_cells(form):
    data = fields()
    valid = ~np.isnan(data.values[0])
    subspace = Subspace.from_snapshots(form(data), rank=3)
    assert_allclose(subspace.basis, Subspace.from_snapshots(data.values[:, valid], rank=3).basis)
    mean = subspace.grid.to_field(subspace.mean[:, None])
    assert_allclose(np.ma.filled(getattr(mean, "values", mean), np.nan), data.values.mean(axis=0))
    assert type(mean) is type(form(data)[0])


def test_fields_come_back_with_their_coordinates():
    data = fields()
    grid = grid_of(data)
    xr.testing.assert_identical(grid.to_field(grid.to_state(data[3].T)), data[3].drop_vars("time"))
    assert_array_equal(grid.to_field(grid.to_state(data)), data)
    with pytest.raises(ValueError, match="lat coordinate"):
        grid.to_state(data.assign_coords(lat=LAT + 1))


def test_time_under_another_name_and_stacked_cells():
    data = fields()
    dates = xr.date_range("2000", periods=12, calendar="360_day", use_cftime=True)
    assert grid_of(data.assign_coords(time=dates).rename(time="t").T).shape == (6, 4)
    stacked = grid_of(data.stack(cell=("lat", "lon")))
    assert_array_equal(stacked.to_field(np.zeros(23)).lon, np.tile(LON, 4))


def test_weights_by_latitude():
    data = fields()
    areas = np.cos(np.radians(data.lat))
    flat = np.repeat(areas.values, 6)[~np.isnan(data.values[0]).ravel()]
    expected = Subspace.from_snapshots(data, rank=3, weights=flat).basis
    for weights in (areas, areas.values[:, None], (areas * (0 * data[0] + 1)).T):
        assert_allclose(Subspace.from_snapshots(data, rank=3, weights=weights).basis, expected)


def test_nearest_sensors_agree_with_xarray():
    data, lat, lon = fields(), [28.0, -39.0, 1.0], [10.0, 235.0, 305.0]
    grid = grid_of(data)
    expected = data[0].sel(lat=xr.Variable("s", lat), lon=xr.Variable("s", lon), method="nearest")
    for H in (grid.sensors(lon=lon, lat=lat), grid.sensors(np.c_[lat, np.subtract(lon, 360)])):
        assert_array_equal(H @ grid.to_state(data[0]), expected)


def test_linear_sensors_interpolate_across_the_seam_and_around_gaps():
    data = fields()
    grid, field = grid_of(data), data.values[0]
    H = grid.sensors(lat=[-15, 30, 10], lon=[200, 345, 80], method="linear")
    expected = [
        data[0].interp(lat=-15, lon=200),
        field[0, -1] / 4 + field[0, 0] * 3 / 4,
        field[1, 1],
    ]
    assert_allclose(H @ grid.to_state(field), expected)


def test_a_region_that_straddles_the_date_line():
    grid = grid_of(fields(np.array([160.0, 170, 180, -170, -160, -150])))
    assert grid.sensors(lat=30, lon=191).indices.tolist() == [3]
    with pytest.raises(ValueError, match="outside"):
        grid.sensors(lat=30, lon=0)


def test_a_plain_array_counts_cells():
    assert grid_of(fields().values).sensors([[0, 4], [1, 3]]).indices.tolist() == [4, 8]


@pytest.mark.parametrize(
    ("where", "message"),
    [
        ({"lat": [10], "lon": [120]}, "masked"),
        ({"lat": [50], "lon": [0]}, "outside"),
        ({"lat": [10], "east": [0]}, "names"),
        ({"lat": [10, 20], "lon": [0, 1, 2]}, "each sensor"),
        ({"lat": [np.nan], "lon": [0]}, "finite"),
        ({"points": [[1, 2, 3]]}, "shape"),
        ({}, "either"),
    ],
)
def test_bad_sensors(where, message):
    with pytest.raises(ValueError, match=message):
        grid_of(fields()).sensors(**where)


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda data: data.fillna(1e20), "fill value"),
        (lambda data: data.fillna(-999).values, "fill value"),
        (lambda data: data.astype("float32").where(~(data > 292), 9.96921e36), "fill value"),
        (lambda data: data * 0, "constant"),
        (lambda data: data[:1], "Too few"),
        (lambda data: data * np.nan, "only NaN"),
        (lambda data: data.where(data.time == 3), "1 that is not empty"),
    ],
)
def test_bad_fields(spoil, message):
    with pytest.raises((TypeError, ValueError), match=message):
        grid_of(spoil(fields()))
