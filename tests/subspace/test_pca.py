"""PCA by every route, against a dense SVD."""

import pickle
import tracemalloc

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from oracles import seeds

from reducedkf import Subspace
from reducedkf.subspace import pca, snapshots, storage

SHAPES = [(40, 90), (90, 40)]


@pytest.fixture(params=["exact", "gram", "krylov"])
def route(request, monkeypatch):
    """Sends small inputs down each route, in many tiles."""
    monkeypatch.setattr(snapshots, "_TILE_ENTRIES", 700)
    if request.param != "exact":
        monkeypatch.setattr(pca, "_EXACT_WORK", 0)
    if request.param == "krylov":
        monkeypatch.setattr(pca, "_GRAM_SIDE", 0)


def with_singular_values(values, shape, seed=0):
    rng = np.random.default_rng(seed)
    left = rng.normal(size=(shape[0], len(values)))
    left = np.linalg.qr(left - left.mean(axis=0))[0]
    return left * values @ np.linalg.qr(rng.normal(size=(shape[1], len(values))))[0].T


def dense_pca(data, rank, weights=1.0):
    _, values, rows = np.linalg.svd((data - data.mean(axis=0)) * np.sqrt(weights), False)
    variances = values**2 / (len(data) - 1)
    return (rows[:rank] / np.sqrt(weights)).T * np.sqrt(variances[:rank]), variances


def assert_same_columns(basis, expected, tolerance=1e-6):
    signs = np.sign((basis * expected).sum(axis=0))
    errors = np.linalg.norm(basis * signs - expected, axis=0) / np.linalg.norm(expected, axis=0)
    assert errors.max() < tolerance


@given(seeds, st.integers(2, 12), st.integers(1, 12), st.data())
def test_the_basis_is_a_root_of_the_best_low_rank_covariance(seed, n, d, data):
    rank = data.draw(st.integers(1, min(n - 1, d)))
    states = np.random.default_rng(seed).normal(5, 1, (n, d))
    subspace = Subspace.from_snapshots(states, rank=rank)
    values, vectors = np.linalg.eigh(np.atleast_2d(np.cov(states.T)))
    best = vectors[:, -rank:] * values[-rank:] @ vectors[:, -rank:].T
    assert_allclose(np.asarray(subspace.covariance), best, atol=1e-9)
    assert_allclose(subspace.mean, states.mean(axis=0))


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("weighted", [False, True])
def test_each_route_equals_the_svd(route, shape, weighted):
    data = 3 + with_singular_values(0.8 ** np.arange(35), shape)
    weights = np.random.default_rng(1).uniform(0.2, 5, shape[1]) if weighted else None
    before = data.copy()
    subspace = Subspace.from_snapshots(data, rank=6, weights=weights)
    basis, variances = dense_pca(data, 6, 1.0 if weights is None else weights)
    assert_same_columns(subspace.basis, basis, 1e-5)
    assert_allclose(subspace.spectrum[:6], variances[:6])
    assert_allclose(subspace.energy[:6], np.cumsum(variances)[:6] / variances.sum())
    assert np.array_equal(data, before)


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize(("energy", "rank"), [(0.5, 2), (0.99, 11), (1 - 3e-7, 33), (1, 35)])
def test_energy_takes_the_fewest_components(route, shape, energy, rank):
    data = with_singular_values(0.8 ** np.arange(35), shape)
    held = np.cumsum(dense_pca(data, 1)[1])
    assert held[rank - 2] < energy * held[-1] <= held[rank - 1] * (1 + 1e-14)
    assert Subspace.from_snapshots(data, energy=energy).rank == rank


@pytest.mark.parametrize("shape", SHAPES)
def test_a_steep_spectrum_keeps_its_digits_and_its_end(route, shape):
    data = with_singular_values(10.0 ** -np.arange(11), shape)
    assert_same_columns(Subspace.from_snapshots(data, rank=11).basis, dense_pca(data, 11)[0], 1e-4)
    with pytest.raises(ValueError, match="at most 11"):
        Subspace.from_snapshots(data, rank=12)


@pytest.mark.parametrize("shape", SHAPES)
def test_rounding_in_a_large_mean_is_no_component(route, shape):
    with pytest.raises(ValueError, match="at most 3"):
        Subspace.from_snapshots(1e6 + with_singular_values([3, 2, 1], shape), rank=4)


@pytest.mark.parametrize("shape", SHAPES)
def test_outside_variance_is_that_of_held_out_blocks(route, shape):
    data = 2 + with_singular_values(0.8 ** np.arange(35), shape)
    weights, residuals = np.linspace(1, 3, shape[1]), []
    for held in np.split(np.arange(shape[0]), 5):
        training = np.delete(data, held, axis=0)
        basis = dense_pca(training, 4, weights)[0]
        new = (data[held] - training.mean(axis=0)).T
        root = np.sqrt(weights)[:, None]
        residuals.append(new - basis @ np.linalg.lstsq(root * basis, root * new, rcond=None)[0])
    subspace = Subspace.from_snapshots(data, rank=4, weights=weights, folds=5)
    assert_allclose(subspace.outside_variance, np.mean(np.hstack(residuals) ** 2, 1), rtol=1e-4)


@pytest.mark.parametrize("shape", SHAPES)
def test_entries_of_no_weight_are_regressed_on_the_others(route, shape):
    data = with_singular_values(0.8 ** np.arange(35), shape)
    data[:, :3] = data[:, 3:6]
    weights = np.r_[0, -4e-8, 6e-17, np.ones(shape[1] - 3)]
    basis = Subspace.from_snapshots(data, rank=4, weights=weights).basis
    assert_allclose(basis[:3], basis[3:6], atol=1e-5 * np.abs(basis).max())


def test_large_values_are_not_all_fill_values():
    plume = 1e16 * np.exp(-((np.arange(200) - np.linspace(20, 30, 50)[:, None]) ** 2) / 50)
    assert_allclose(Subspace.from_snapshots(plume, rank=2).mean, plume.mean(axis=0))


def test_folds_work_at_the_highest_rank():
    data = np.random.default_rng(0).normal(size=(6, 50))
    assert Subspace.from_snapshots(data, rank=5, folds=6).outside_variance.min() > 0


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("kind", ["memmap", "fortran", "float32", "dask", "xarray"])
def test_snapshots_on_disk(route, shape, kind, tmp_path, monkeypatch):
    import dask.array as da
    import xarray as xr

    monkeypatch.setattr(storage, "RESIDENT_BYTES", 4000)
    data = with_singular_values(0.7 ** np.arange(20), shape)
    data = data.astype(np.float32) if kind == "float32" else data
    np.save(tmp_path / "states.npy", np.asfortranarray(data) if kind == "fortran" else data)
    source = np.load(tmp_path / "states.npy", mmap_mode="r")
    if kind in ("dask", "xarray"):
        source = da.from_array(source, chunks=(17, 23))
    if kind == "xarray":
        source = xr.DataArray(source.reshape(-1, 10, shape[1] // 10), dims=("time", "y", "x"))
    expected = dense_pca(data.astype(float), 5)[0]
    assert_same_columns(Subspace.from_snapshots(source, rank=5).basis, expected, 1e-5)


def test_each_dask_chunk_is_computed_once():
    import dask.array as da

    data, calls = np.random.default_rng(0).normal(size=(30, 50)), []
    lazy = da.from_array(data, chunks=(10, 50)).map_blocks(
        lambda chunk: calls.append(1) or chunk, meta=data[:0]
    )
    Subspace.from_snapshots(lazy, rank=3, folds=3)
    assert len(calls) == 3


def test_a_large_input_is_not_copied(monkeypatch):
    monkeypatch.setattr(snapshots, "_TILE_ENTRIES", 2**18)
    data = np.random.default_rng(0).standard_normal((100, 50_000))
    tracemalloc.start()
    Subspace.from_snapshots(data, rank=3)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < data.nbytes / 4


GOOD = np.random.default_rng(0).normal(size=(8, 20))


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        (GOOD, {}, "neither"),
        (GOOD, {"rank": 2, "energy": 0.9}, "both"),
        (GOOD, {"rank": 8}, "at most 7"),
        (GOOD, {"rank": 0}, "1 or greater"),
        (GOOD, {"rank": 0.99}, "whole number"),
        (GOOD, {"energy": 99}, "fraction"),
        (GOOD, {"energy": np.nan}, "positive"),
        (GOOD, {"rank": 2, "folds": 9}, "each fold"),
        (GOOD, {"rank": 2, "folds": 1}, "2 or greater"),
        (GOOD, {"rank": 2, "weights": np.ones(8)}, r"shape \(20,\)"),
        (GOOD, {"rank": 2, "weights": np.arange(-1, 19)}, "positive"),
        (GOOD[:3], {"rank": 1, "folds": 2}, "4 or more"),
        (GOOD[0], {"rank": 1}, "shape"),
        (GOOD[:1], {"rank": 1}, "Too few"),
        (np.full((8, 20), 0.1), {"rank": 1}, "constant"),
        (np.where(GOOD > 2, np.inf, GOOD), {"rank": 1}, "infinity"),
        (GOOD * 1j, {"rank": 1}, "real"),
    ],
)
def test_bad_input(data, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        Subspace.from_snapshots(data, **options)


@pytest.mark.parametrize("weighted", [False, True])
def test_truncation_leaves_outside_what_a_lower_rank_does(weighted, tmp_path):
    values = np.random.default_rng(0).normal(size=(60, 300)) / np.sqrt(1 + np.arange(300))
    options = {"folds": 6, "weights": np.linspace(1, 5, 300) if weighted else None}
    whole = Subspace.from_snapshots(values, 40, **options)
    whole.save(tmp_path / "whole.npz")
    loaded, unpickled = Subspace.load(tmp_path / "whole.npz"), pickle.loads(pickle.dumps(whole))
    for rank, tolerance in ((1, 1e-9), (3, 1e-9), (20, 0.25), (40, 1e-9)):
        expected = Subspace.from_snapshots(values, rank, **options).outside_variance
        for each in (whole, loaded, unpickled, whole.truncate(max(rank, 21))):
            outside = each.truncate(rank).outside_variance
            assert_allclose(outside, expected, rtol=tolerance)
            assert_allclose(outside.sum(), expected.sum(), rtol=0.02)
