"""Gaps that move, masks in any container, and fill values."""

import pickle

import dask.array as da
import netCDF4
import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from scipy.linalg import subspace_angles

from reducedkf import Subspace, fit_kernel
from reducedkf.subspace import gaps, snapshots


def low_rank(shape=(40, 60), noise=0.1):
    rng = np.random.default_rng(0)
    signal = rng.normal(size=(shape[0], 3)) * [3, 2, 1] @ rng.normal(size=(3, shape[1]))
    return 280 + signal + noise * rng.normal(size=shape)


def clouded(values, fraction, fill=np.nan):
    return np.where(np.random.default_rng(1).random(values.shape) < fraction, fill, values)


@pytest.fixture(autouse=True)
def few_patterns(monkeypatch):
    monkeypatch.setattr(gaps, "_MOST_PATTERNS", 10)


@pytest.mark.parametrize("shape", [(40, 60), (200, 20)])
def test_gaps_hardly_change_the_subspace(shape):
    values = low_rank(shape)
    cloudy = clouded(values, 0.3)
    found, expected = Subspace.from_snapshots(cloudy, 3), Subspace.from_snapshots(values, 3)
    assert_allclose(found.spectrum[:3], expected.spectrum[:3], rtol=0.03)
    assert subspace_angles(found.basis, expected.basis).max() < 0.03
    assert_allclose(found.mean, expected.mean, atol=0.1)
    assert found.filled == pytest.approx(np.isnan(cloudy).mean())
    assert_array_equal(cloudy, clouded(values, 0.3))


def test_filling_does_not_flatter_the_basis():
    values = low_rank((80, 100), noise=1.0)
    found, expected = (
        Subspace.from_snapshots(v, 3, folds=4) for v in (clouded(values, 0.4), values)
    )
    assert_allclose(found.outside_variance.mean(), expected.outside_variance.mean(), rtol=0.15)
    assert_allclose(1 - found.energy[2], 1 - expected.energy[2], rtol=0.2)


def test_tiles_and_a_sample_of_the_cells_fill_as_well(monkeypatch):
    monkeypatch.setattr(snapshots, "_TILE_ENTRIES", 300)
    monkeypatch.setattr(gaps, "_WORKING_ENTRIES", 2500)
    monkeypatch.setattr(gaps, "_SAMPLED_CELLS", 40)
    values = low_rank(noise=0.0)
    values[:, 5], values[:, 9] = np.nan, 280
    cloudy = np.insert(clouded(values, 0.2), 7, np.nan, axis=0).reshape(41, 6, 10)
    filled = snapshots.Snapshots(cloudy).matrix()
    assert_allclose(filled, np.delete(values, 5, axis=1), atol=0.02)


def test_empty_dates_are_skipped():
    values = low_rank()
    subspace = Subspace.from_snapshots(np.insert(values, [0, 7, 40], np.nan, axis=0), 3, folds=4)
    expected = Subspace.from_snapshots(values, 3, folds=4)
    assert_allclose(subspace.basis, expected.basis)
    assert_allclose(subspace.outside_variance, expected.outside_variance)
    assert (subspace.filled, subspace.skipped) == (0, 3)


def test_the_subspace_says_what_was_filled(tmp_path):
    values = low_rank((11, 10))
    values[0], values[1:5, 2] = np.nan, np.nan
    subspace = Subspace.from_snapshots(values, 2)
    subspace.save(tmp_path / "file")
    copies = Subspace.load(tmp_path / "file"), pickle.loads(pickle.dumps(subspace))
    for each in (subspace, subspace.truncate(1), *copies):
        assert repr(each).endswith("4% of the values filled, empty snapshots skipped: 1>")


def test_guesses_that_matter_warn():
    with pytest.warns(UserWarning, match="mostly on guesses"):
        Subspace.from_snapshots(clouded(low_rank(), 0.75), 1)
    with pytest.warns(UserWarning, match="fit takes them for data"):
        fit_kernel(clouded(low_rank(), 0.1), np.arange(60), nugget=1.0)


def masked():
    values = low_rank((12, 6)).reshape(12, 2, 3)
    values[:, 0, 1] = -999
    return np.ma.masked_equal(values, -999)


@pytest.mark.parametrize(
    "form",
    [
        list,
        lambda values: [list(field) for field in values],
        lambda values: da.from_array(values, chunks=5, asarray=False),
        lambda values: list(da.from_array(values, asarray=False)),
        lambda values: xr.DataArray(da.from_array(values, asarray=False), dims=("time", "y", "x")),
    ],
)
def test_a_mask_counts_in_any_container(form):
    subspace = Subspace.from_snapshots(form(masked()), 2)
    assert_allclose(subspace.basis, Subspace.from_snapshots(masked(), 2).basis)
    whole = Subspace.from_snapshots(masked().filled(280), 2).grid
    assert_array_equal(np.isnan(whole.to_state(form(masked()))), masked().mask.reshape(12, 6))


def test_a_variable_of_an_open_netcdf_file(tmp_path):
    packing = {"dtype": "int16", "scale_factor": 0.01, "add_offset": 280.0, "_FillValue": -32768}
    past = xr.DataArray(masked(), dims=("time", "y", "x"), name="v").transpose("y", "x", "time")
    past.to_netcdf(tmp_path / "past.nc", encoding={"v": packing})
    with netCDF4.Dataset(tmp_path / "past.nc") as file:
        mean = Subspace.from_snapshots(file["v"], 2).mean
        assert_allclose(mean, masked().mean(axis=0).compressed(), atol=0.01)
        with pytest.raises(TypeError, match="whole file"):
            Subspace.from_snapshots(file, 2)
        file.set_auto_maskandscale(False)
        with pytest.raises(ValueError, match="-32768"):
            Subspace.from_snapshots(file["v"], 2)


def test_undecoded_fill_values_are_named():
    rain = np.random.default_rng(0).gamma(2, 30, (100, 8, 8))
    with pytest.raises(ValueError, match="-999"):
        Subspace.from_snapshots(clouded(rain, 0.01, -999), 3)
    past = xr.DataArray(5 * (rain - 60), dims=("time", "y", "x"))
    declared = past.copy(data=clouded(past.values, 0.01, -99)).assign_attrs(missing_value=-99)
    with pytest.raises(ValueError, match="of b hold -99,"):
        Subspace.from_snapshots(xr.Dataset({"a": past, "b": declared}), 3)
    with pytest.raises(ValueError, match="-99,"):
        Subspace.from_snapshots(past, 3).grid.to_state(declared)


def test_plausible_values_are_not_accused():
    noise = np.random.default_rng(0).normal(size=(50, 30))
    pressure, depth = np.minimum(990 + 5 * noise, 999), np.maximum(-500 + 300 * noise, -999)
    past = xr.Dataset({"p": (("time", "x"), pressure), "z": (("time", "x"), depth)})
    assert Subspace.from_snapshots(past.assign(q=past.z / 1e6), 2).dim == 90
