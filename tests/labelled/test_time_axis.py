"""Which dimensions count the snapshots."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
import xarray as xr
from numpy.testing import assert_allclose

from reducedkf import Mesh, Subspace, fit_gmrf, fit_kernel

VALUES = np.random.default_rng(0).normal(size=(12, 4, 5)).cumsum(axis=2)
SPECTRUM = np.linalg.eigvalsh(np.cov(VALUES.reshape(12, -1).T))[:-3:-1]
DATES = xr.date_range("2000", periods=12, freq="MS")


def assert_finds_time(snapshots, **options):
    subspace = Subspace.from_snapshots(snapshots, 2, **options)
    assert subspace.grid.shape == (4, 5)
    assert_allclose(subspace.spectrum[:2], SPECTRUM)


def time_last(name, **coords):
    return xr.DataArray(VALUES, coords, (name, "y", "x")).transpose("y", "x", name)


@pytest.mark.parametrize(
    "snapshots",
    [
        *map(time_last, ["year", "month", "T", "ocean_time", "step", "sample", "member"]),
        time_last("n", n=DATES),
        time_last("n", n=DATES.to_period()),
        time_last("n", n=DATES - DATES[0]),
        time_last("n", issued=("n", DATES)),
        time_last("n", n=("n", range(12), {"units": "hours since 1900-01-01"})),
        time_last("n", n=("n", range(12), {"axis": "T"})),
        time_last("x1", x1=("x1", range(12), {"standard_name": "time"})),
    ],
)
def test_time_of_any_name_and_place(snapshots):
    assert_finds_time(snapshots)


def test_attributes_count_before_names():
    coords = {"year": ("year", range(4), {"units": "m"}), "z": ("z", range(12), {"axis": "T"})}
    assert_finds_time(xr.DataArray(VALUES, coords, ("z", "year", "x")).transpose("year", "x", "z"))


def test_a_hint_does_not_displace_an_unknown_first_axis():
    assert_finds_time(xr.DataArray(VALUES, dims=("run", "step", "x")))


def test_one_dimension_is_left_for_the_state():
    for dims, state in ((("member", "month"), "month"), (("member", "time"), "member")):
        assert Subspace.from_snapshots(xr.DataArray(VALUES[0], dims=dims), 1).grid.dims == (state,)


def test_members_are_snapshots_too():
    runs = xr.DataArray(
        VALUES.reshape(6, 2, 4, 5), {"time": DATES[:6]}, ("time", "member", "y", "x")
    )
    runs = runs.transpose("member", "y", "time", "x")
    assert_finds_time(runs)
    assert_finds_time(runs.chunk(time=2))
    assert_finds_time(runs.stack(z=("time", "member")))
    assert_finds_time(runs.drop_vars("time").rename(time="year").stack(z=("year", "member")))
    assert_finds_time(runs.rename(member="run"), time=("time", "run"))
    assert_allclose(Subspace.from_snapshots(runs, 1).grid.to_state(runs), VALUES.reshape(12, -1))
    assert Subspace.from_snapshots(runs, 1, time="time").grid.dims == ("member", "y", "x")


def test_the_user_may_name_it():
    assert_finds_time(time_last("n"), time="n")
    assert_finds_time(time_last("n").values, time=-1)
    assert fit_kernel(time_last("n"), time="n", kernel="matern12").grid.shape == (4, 5)
    assert fit_gmrf(time_last("n"), Mesh.grid((4, 5)), 1, time="n").grid.shape == (4, 5)
    for snapshots in (time_last("n"), VALUES):
        with pytest.raises(ValueError, match="time must be"):
            Subspace.from_snapshots(snapshots, 1, time="when")


@pytest.mark.parametrize(
    "snapshots",
    [
        time_last("n"),
        xr.DataArray(VALUES, dims=("variable", "n", "x")),
        xr.DataArray(
            VALUES[0], {"nav_lat": (("a", "b"), VALUES[0], {"units": "degrees"})}, ("a", "b")
        ),
    ],
)
def test_space_or_a_variable_is_not_taken_for_time(snapshots):
    with pytest.raises(ValueError, match='time="name"'):
        Subspace.from_snapshots(snapshots, 1)


@pytest.mark.parametrize(
    "snapshots",
    [
        time_last("yr"),
        time_last("n", n=DATES.strftime("%Y-%m-%d")),
        time_last("n", n=("n", np.arange(12.0), {"units": "days"})),
        xr.DataArray(VALUES, {"band": np.arange(1, 13)}, ("band", "y", "x")),
        xr.DataArray(VALUES.reshape(4, 3, 4, 5), dims=("Jahr", "member", "y", "x")),
    ],
)
def test_time_as_text_as_a_duration_or_under_no_telling_name(snapshots):
    assert_finds_time(snapshots)


def test_named_bands_and_an_ocean_models_rows_are_not_time():
    for past in (
        xr.DataArray(VALUES, {"band": list("abcdefghijkl")}, ("band", "y", "x")),
        xr.DataArray(VALUES, dims=("nlat", "nlon", "n")),
    ):
        with pytest.raises(ValueError, match="time="):
            Subspace.from_snapshots(past, 2)


@pytest.mark.parametrize("frame", [pd.DataFrame, pl.DataFrame])
def test_a_frames_dates_stay_out_of_the_state(frame):
    columns = {f"cell{k}": column for k, column in enumerate(VALUES.reshape(12, -1).T)}
    subspace = Subspace.from_snapshots(frame({"when": DATES.values} | columns), 2)
    assert_allclose(subspace.spectrum[:2], SPECTRUM)
    with pytest.raises(ValueError, match=r"snapshots must hold numbers.*'site'"):
        Subspace.from_snapshots(frame(columns | {"site": ["Oban"] * 12}), 2)


def test_a_frames_numbers_may_be_stored_as_text():
    subspace = Subspace.from_snapshots(pd.DataFrame(VALUES.reshape(12, -1)).astype(str), 2)
    assert_allclose(subspace.spectrum[:2], SPECTRUM)
