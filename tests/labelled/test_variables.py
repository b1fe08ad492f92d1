"""Several variables in one state, and the fits on labelled data."""

import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from scipy.linalg import block_diag

from reducedkf import Mesh, Subspace, fit_gmrf, fit_kernel
from reducedkf.subspace import snapshots


def two_grids():
    """The history behind data/subspace-v2.npz."""
    values = np.sin(np.arange(100.0) ** 2).reshape(10, 10)
    sst = values[:, :6].reshape(10, 2, 3).copy()
    sst[:, 0, 1] = np.nan
    variables = {
        "sst": (("time", "lat", "lon"), sst, {"units": "K"}),
        "pressure": (("station", "time"), 100 * values[:, 6:].T, {"units": "Pa"}),
    }
    sites = {"slat": ("station", [0, 1, 2, 4.0], {"units": "degrees_north"})}
    sites |= {"slon": ("station", [10, 25, 12, 30.0], {"units": "degrees_east"})}
    return xr.Dataset(variables, {"lat": [-1.0, 1.0], "lon": [10, 20, 30], **sites})


def one_grid():
    u, v = np.random.default_rng(0).normal(size=(2, 40, 4, 5)).cumsum(axis=2).cumsum(axis=3)
    dims = ("time", "lat", "lon")
    coords = {"lat": np.arange(4.0), "lon": np.arange(5.0)}
    return xr.Dataset({"u": (dims, u), "v": (dims, 50 * v)}, coords)


FORMS = {
    "dataset": lambda past: past,
    "dict": dict,
    "stacked": lambda past: past.to_dataarray(),
    "stacked last": lambda past: past.to_dataarray("kind").transpose(..., "kind"),
    "flat": lambda past: past.to_stacked_array("cell", ["time"]),
}


@pytest.mark.parametrize("tile", [25, 2**23])
def test_variables_on_two_grids_make_one_state(tile, monkeypatch):
    monkeypatch.setattr(snapshots, "_TILE_ENTRIES", tile)
    past = two_grids()
    states = np.c_[past.sst.values.reshape(10, -1)[:, [0, 2, 3, 4, 5]], past.pressure.T]
    subspace = Subspace.from_snapshots(past, 3, folds=2)
    expected = Subspace.from_snapshots(states, 3, folds=2)
    assert_allclose(subspace.basis, expected.basis, atol=1e-10)
    assert_allclose(subspace.outside_variance, expected.outside_variance)
    assert_array_equal(subspace.grid.to_state(past), states)
    xr.testing.assert_identical(subspace.grid.to_field(states), past.transpose("time", ...))
    assert subspace.grid.variables["pressure"].tolist() == [5, 6, 7, 8]


def test_only_fields_that_change_in_time_enter_the_state():
    past = two_grids().reset_coords(["slat", "slon"])
    extras = {"depth": past.sst[0], "crs": 0, "time_bnds": (("time", "two"), np.eye(10, 2))}
    grid = Subspace.from_snapshots(past.assign(extras).assign(date=("time", range(10))), 1).grid
    assert list(grid.variables) == ["sst", "pressure"]
    assert grid.sensors(variable="pressure", lat=2, lon=12).indices.tolist() == [7]
    with pytest.raises(ValueError, match="'wind' on 'month'"):
        Subspace.from_snapshots(past.assign(wind=(("month", "lat"), np.eye(3, 2))), 1)
    with pytest.raises(ValueError, match=r"variables \['sst', 'pressure'\]"):
        grid.to_state(past[["sst"]])


@pytest.mark.parametrize("form", FORMS)
def test_balanced_variables_have_equal_shares_whatever_their_units(form):
    past = one_grid()
    subspace = Subspace.from_snapshots(FORMS[form](past), 3, balance=True)
    scaled = past / np.sqrt(past.var("time", ddof=1).sum())
    assert_allclose(subspace.spectrum, Subspace.from_snapshots(scaled, 3).spectrum, atol=1e-12)
    u, v = (abs(subspace.basis[entries]).mean() for entries in subspace.grid.variables.values())
    assert v > 10 * u  # the basis is in the variables' own units


def test_weights_by_variable():
    past = one_grid()
    areas = np.cos(past.lat / 3)
    subspace = Subspace.from_snapshots(past, 3, weights={"u": areas, "v": 1e-4})
    scaled = past.assign(u=past.u * np.sqrt(areas), v=past.v / 100)
    assert_allclose(subspace.spectrum[:3], Subspace.from_snapshots(scaled, 3).spectrum[:3])


@pytest.mark.parametrize("form", FORMS)
def test_sensors_by_variable(form):
    past = one_grid()
    grid = Subspace.from_snapshots(FORMS[form](past), 1).grid
    state = grid.to_state(FORMS[form](past))[0]
    table = pd.DataFrame({"variable": ["v", "u", "v"], "lon": [2, 0, 4], "lat": [1, 3, 0]})
    expected = [past.v[0, 1, 2], past.u[0, 3, 0], past.v[0, 0, 4]]
    assert_array_equal(grid.sensors(table) @ state, expected)
    assert_array_equal(grid.sensors(variable="v", lat=[1], lon=[2]) @ state, expected[:1])
    for wrong in ({}, {"variable": "w"}):
        with pytest.raises(ValueError, match=r"variable|kind"):
            grid.sensors(lat=1, lon=2, **wrong)


def test_a_sensor_is_never_moved_to_another_variable():
    past = one_grid()
    grid = Subspace.from_snapshots(past.assign(v=past.v.where(past.lat > 1)).to_dataarray(), 1).grid
    for where in ({"variable": "v", "lat": 0, "lon": 0}, {"points": [[1, 0, 0]]}):
        assert grid.sensors(**where, snap=True).indices.tolist() == [20]


def test_a_variable_ignores_coordinates_that_it_lacks():
    past = one_grid()
    past = past.assign(
        v=past.v.expand_dims(depth=[0, 10]), index=past.u[:, 0, 0].drop_vars(["lat", "lon"])
    )
    grid = Subspace.from_snapshots(past, 1).grid
    H = grid.sensors(variable=["u", "v", "index"], lat=0, lon=1, depth=[np.nan, 10, np.nan])
    assert H.indices.tolist() == [1, 41, 60]


def assert_same(loaded, subspace):
    assert_allclose(loaded.basis, subspace.basis, atol=1e-10)
    xr.testing.assert_identical(*(each.grid.to_field(np.arange(9)) for each in (loaded, subspace)))


def test_only_a_dataset_needs_version_2(tmp_path):
    subspace, path = Subspace.from_snapshots(two_grids(), 2), tmp_path / "file"
    assert_same(Subspace.load(Path(__file__).parents[1] / "data" / "subspace-v2.npz"), subspace)
    assert_same(pickle.loads(pickle.dumps(subspace)), subspace)
    for past, version in ((one_grid().to_dataarray(), 1), (two_grids(), 2)):
        Subspace.from_snapshots(past, 2).save(path)
        with np.load(path) as file:
            assert file["version"] == version
    assert_same(Subspace.load(path), subspace)


@pytest.mark.parametrize("form", FORMS)
def test_each_variable_gets_a_kernel_of_its_own(form):
    past, options = one_grid(), {"kernel": "matern12", "sphere": True}
    fit = pickle.loads(pickle.dumps(fit_kernel(FORMS[form](past), **options)))
    alone = {name: fit_kernel(past[name], **options) for name in past}
    assert fit.length_scale == pytest.approx(
        {key: each.length_scale for key, each in alone.items()}
    )
    order = np.concatenate(list(fit.grid.variables.values()))
    expected = block_diag(*(each.toarray() for each in alone.values()))
    assert_allclose(fit[np.ix_(order, order)], expected, rtol=1e-6)


def test_a_joint_fit_is_a_covariance():
    past, block = one_grid(), np.eye(40, 3, -18)
    fit = fit_gmrf(past, Mesh.grid((4, 5)), 1)
    dense = block_diag(*(fit_gmrf(past[name], Mesh.grid((4, 5)), 1).toarray() for name in past))
    assert_allclose(fit @ block, dense @ block)
    assert_allclose(fit.diagonal(), dense.diagonal())
    assert_allclose(dense @ fit.solve(block), block, atol=1e-9)
    assert_allclose(fit.whiten(block).T @ fit.whiten(block), block.T @ fit.solve(block), atol=1e-12)
    assert_allclose(fit.logdet(), np.linalg.slogdet(dense)[1])
    assert_allclose(
        fit.sample(np.random.default_rng(0), 4000).var(axis=0), fit.diagonal(), rtol=0.15
    )
    subspace = Subspace.from_covariance(2 * fit, 3)
    xr.testing.assert_allclose(subspace.grid.to_field(subspace.mean), past.mean("time"))


@pytest.mark.parametrize("sphere", [True, False])
def test_a_kernel_on_stations_uses_their_positions_in_any_units(sphere):
    rng = np.random.default_rng(0)
    places = rng.uniform((-60, -180), (60, 180), (40, 2))
    values = rng.normal(size=(30, 2)) @ np.sin(np.radians(places.T)) + 0.1 * rng.normal(
        size=(30, 40)
    )
    coords = {
        name: ("cell", np.radians(angles), {"units": "radian"})
        for name, angles in zip(("clat", "clon"), places.T, strict=True)
    }
    found = fit_kernel(
        xr.DataArray(values, coords, ("time", "cell")), sphere=sphere, kernel="matern32"
    )
    table = pd.DataFrame({"lon": places[:, 1], "lat": places[:, 0]})
    for points in (places, table):
        expected = fit_kernel(values, points, sphere=True, kernel="matern32")
        assert_allclose(found.length_scale, expected.length_scale, rtol=1e-4)


def test_a_kernel_does_not_tear_a_region_at_the_date_line():
    past = one_grid().u
    torn = past.assign_coords(lon=[178, 179, -180, -179, -178])
    lengths = [fit_kernel(each, kernel="matern12").length_scale for each in (past, torn)]
    assert_allclose(*lengths)


def test_variables_on_one_grid_share_its_order():
    sst = two_grids().sst
    past = xr.Dataset({"sst": sst, "air": (sst**2).transpose("lon", "time", "lat")})
    grid = Subspace.from_snapshots(past, 2).grid
    assert grid.shape == (2, 2, 3)
    assert_array_equal(grid.sensors([[1, 20]], variable="air").indices, [8])


def test_t_is_a_variable_unless_it_counts_the_time():
    past = two_grids()[["sst"]]
    for t, names in (np.sin(np.arange(10)), ["sst", "t"]), (np.arange(10), ["sst"]):
        assert list(Subspace.from_snapshots(past.assign(t=("time", t)), 2).grid.variables) == names
