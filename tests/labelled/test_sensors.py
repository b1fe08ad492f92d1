"""Sensors on any kind of grid, and fields whose cells come in another order."""

import warnings

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

from reducedkf import Subspace, fit_kernel

ROWS, COLUMNS = np.mgrid[:6, :8]


def history(dims, shape, **coords):
    values = np.random.default_rng(0).normal(size=(9, *shape))
    return xr.DataArray(values, coords, ("time", *dims))


def grid_of(past):
    return Subspace.from_snapshots(past, 1).grid


def along(lon):
    return grid_of(history(["lon"], [len(lon[1] if isinstance(lon, tuple) else lon)], lon=lon))


def sheared(west=5):
    lon = (west + COLUMNS - 0.2 * ROWS + 180) % 360 - 180
    coords = {"nav_lat": (("y", "x"), 50 + ROWS + 0.2 * COLUMNS), "nav_lon": (("y", "x"), lon)}
    return history(["y", "x"], (6, 8), **coords)


def stations():
    lat, lon = np.random.default_rng(1).uniform((40, -10), (50, 10), (60, 2)).T
    names = [f"s{k}" for k in range(60)]
    return history(["station"], [60], station=names, lat=("station", lat), lon=("station", lon))


@pytest.mark.parametrize("attrs", [{"units": "m"}, {}])
def test_a_longitude_in_metres_does_not_wrap(attrs):
    metres = 6250.0 * np.arange(8)
    assert along(("lon", metres, attrs)).sensors(lon=metres).indices.tolist() == list(range(8))


@pytest.mark.parametrize("units", ["degrees_east", "degrees_E", "degree_E", "degreeE", "degreesE"])
def test_each_spelling_of_degrees_east_wraps(units):
    past = history(["xt"], [36], xt=("xt", np.arange(-275, 80, 10), {"units": units}))
    assert grid_of(past).sensors(xt=156).indices.tolist() == [7]


@pytest.mark.parametrize(
    ("lon", "outside"),
    [(np.r_[-180:-69:2.0, 30:180:2.0], -25), (np.r_[0:21:5.0, 180:201:5.0], 90)],
)
def test_longitudes_do_not_close_over_what_the_grid_lacks(lon, outside):
    assert along(lon).sensors(lon=lon + 360).indices.tolist() == list(range(len(lon)))
    with pytest.raises(ValueError, match="outside"):
        along(lon).sensors(lon=outside)


def test_uneven_longitudes_and_a_repeated_seam_have_no_holes():
    assert along([0, 1, 30, 33, 60]).sensors(lon=12).indices.tolist() == [1]
    assert along(np.arange(0, 361, 60)).sensors(lon=[-50, 10]).indices.tolist() == [5, 0]
    assert along([0, 90, 180, 270, 0]).sensors(lon=-80).indices.tolist() == [3]


def test_an_axis_in_radians_takes_its_own_units_and_degrees():
    grid = along(("lon", np.radians(np.arange(0, 360, 30)), {"units": "radians"}))
    for where in ({"lon": np.pi / 2}, {"lon": 90}, {"longitude": 90}, {"points": [np.pi / 2]}):
        assert grid.sensors(**where).indices.tolist() == [3]
    assert grid.sensors(longitude=3).indices.tolist() == [0]


@pytest.mark.parametrize("west", [5, 177])
def test_a_curvilinear_grid(west):
    grid = grid_of(sheared(west))
    assert grid.sensors(lat=52.6, lon=west + 2.6).indices.tolist() == [19]
    assert grid.sensors(y=2, x=3).indices.tolist() == [19]
    lat, east = np.array([51.3, 53.9, 54.5]), np.array([2.2, 3.1, 5.7])
    H = grid.sensors(lat=lat, lon=west + east, method="linear")
    assert_allclose(H @ (50 + ROWS + 0.2 * COLUMNS).ravel(), lat)
    assert_allclose(H @ (COLUMNS - 0.2 * ROWS).ravel(), east)
    for lat in (48.5, 120):
        with pytest.raises(ValueError, match="outside"):
            grid.sensors(lat=lat, lon=west + 1)


def test_levels_under_a_curvilinear_grid():
    past = sheared().expand_dims(depth=[0.0, 10, 50], axis=2)
    H = grid_of(past).sensors(lat=52.6, lon=7.6, depth=45)
    assert H.indices.tolist() == [np.ravel_multi_index((2, 2, 3), (6, 3, 8))]
    with pytest.raises(ValueError, match="depth"):
        grid_of(past).sensors(lat=52.6, lon=7.6)


def test_scattered_points():
    past = stations()
    grid = grid_of(past)
    assert_array_equal(grid.sensors(lat=past.lat + 1e-3, lon=past.lon % 360).indices, range(60))
    assert grid.sensors(station=["s7", "s31"]).indices.tolist() == [7, 31]
    assert_allclose(grid.sensors(lat=45, lon=1, method="linear") @ past.lon.values, 1)
    for where in ({"lat": 10, "lon": 0}, {"station": "nowhere"}):
        with pytest.raises(ValueError, match="outside"):
            grid.sensors(**where)


def test_a_table_is_read_by_its_column_names():
    grid = grid_of(history(["lat", "lon"], (6, 8), lat=np.arange(6), lon=np.arange(8)))
    table = pd.DataFrame({"name": ["a", "b"], "Longitude": [1.0, 2.0], "LAT": [4.0, 5.0]})
    unnamed = pd.DataFrame([[4, 1], [5, 2]]).rename_axis("station")
    for form in (table, table.set_index("LAT"), table.to_records(), table.to_xarray(), unnamed):
        assert grid.sensors(form).indices.tolist() == [33, 42]
    with pytest.raises(ValueError, match="names"):
        grid.sensors(table[["Longitude", "name"]])
    assert grid.sensors(lat=[], lon=[]).shape == (0, 48)


@pytest.mark.parametrize("method", ["nearest", "linear"])
def test_snapping_moves_a_near_miss_only(method):
    past = history(["lat", "lon"], (6, 8), lat=60.0 + np.arange(6), lon=np.arange(8.0))
    past[:, 2, 3] = np.nan
    grid = grid_of(past)
    # At this latitude the cell to the east is nearer than that to the north.
    H = grid.sensors(lat=[62.3, 58.8], lon=[3.1, 0], snap=True, method=method)
    assert_array_equal(H @ grid.points, [[62, 4], [60, 0]])
    with pytest.raises(ValueError, match=r"masked cell.*snap=True"):
        grid.sensors(lat=62.3, lon=3.1, method=method)
    with pytest.raises(ValueError, match=r"within 2\.5 cells"):
        grid.sensors(lat=55, lon=0, snap=True, method=method)
    assert grid.sensors(lat=55, lon=0, snap=6, method=method).indices.tolist() == [0]


def test_snapping_on_a_curvilinear_grid():
    past = sheared()
    past[:, 2, 3] = np.nan
    assert grid_of(past).sensors(lat=52.6, lon=7.4, snap=True).indices.tolist() == [18]


def test_cells_in_another_order_are_aligned():
    globe = history(["lat", "lon"], (3, 6), lat=[-10.0, 0, 10], lon=np.arange(0.0, 360, 60))
    turned = globe.assign_coords(lon=(globe.lon + 180) % 360 - 180).sortby("lon")
    unnamed = stations().drop_vars("station")
    pairs = [
        (globe, turned[:, ::-1].rename(lat="latitude")),
        (globe[:, :2], globe),
        (stations(), stations()[:, ::-1]),
        (unnamed, unnamed[:, ::-1]),
        (sheared(), sheared()[:, ::-1]),
    ]
    for past, other in pairs:
        assert_array_equal(grid_of(past).to_state(other), past.values.reshape(9, -1))
    with pytest.raises(ValueError, match="nav_lon"):
        grid_of(sheared()).to_state(sheared(west=6))


def test_a_grid_takes_back_its_own_snapshots():
    globe = history(["lat", "lon"], (3, 6), lat=[-10.0, 0, 10], lon=np.arange(0.0, 360, 60))
    binned = globe.groupby_bins("lon", [-1, 100, 360]).mean().transpose("time", ...)
    drifting = history(["float"], [4])
    drifting = drifting.assign_coords(lat=drifting, lon=2 * drifting)
    for past in (binned, drifting):
        assert_array_equal(grid_of(past).to_state(past[3]), past.values[3].ravel())


def test_a_stacked_field_can_be_unstacked_after_saving(tmp_path):
    globe = history(["lat", "lon"], (3, 6), lat=[-10.0, 0, 10], lon=np.arange(0.0, 360, 60))
    Subspace.from_snapshots(globe.stack(cell=["lat", "lon"]), 1).save(tmp_path / "file")
    loaded = Subspace.load(tmp_path / "file")
    xr.testing.assert_allclose(loaded.grid.to_field(loaded.mean).unstack(), globe.mean("time"))


@pytest.mark.parametrize(
    "points",
    [
        pd.Series({"name": "Oban", "lon": 3, "lat": 2}),
        [{"lon": 3, "lat": 2}],
        xr.DataArray([[3], [2]], {"axis": ["lon", "lat"]}, ("axis", "site")),
        pd.DataFrame({"LONG_DD": [3], "LAT_DD": [2]}),
    ],
)
def test_positions_are_read_by_their_labels_in_any_container(points):
    grid = grid_of(history(["lat", "lon"], (6, 8), lat=np.arange(6.0), lon=np.arange(8.0)))
    assert_array_equal(grid.sensors(points).indices, [19])


def test_columns_of_positions_are_matched_by_station():
    grid = grid_of(history(["lat", "lon"], (6, 8), lat=np.arange(6.0), lon=np.arange(8.0)))
    H = grid.sensors(lat=pd.Series({"a": 2, "b": 4}), lon=pd.Series({"b": 1, "a": 3}))
    assert_array_equal(H.indices, [19, 33])


def test_small_degrees_that_miss_a_grid_in_radians_are_explained():
    with pytest.raises(ValueError, match="longitude= take degrees"):
        along(("lon", np.radians([0.0, 1, 2, 3]), {"units": "radians"})).sensors(lon=2)


def test_levels_on_the_sphere_warn():
    past = history(["lev", "lat", "lon"], (2, 2, 3), lat=[0.0, 5], lon=[0.0, 5, 10])
    with warnings.catch_warnings(), pytest.raises(UserWarning, match=r"along \['lev'\]"):
        warnings.simplefilter("error")
        fit_kernel(past, sphere=True, kernel="matern12")
