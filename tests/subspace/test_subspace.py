"""Subspaces from a basis and from a covariance, and their files."""

import copy
import io
import os
import pickle
import zipfile
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from oracles import random_covariance
from scipy import sparse
from scipy.linalg import circulant
from scipy.sparse.linalg import LinearOperator, aslinearoperator

from reducedkf import LowRankPlusDiagonal, ReducedKalmanFilter, Subspace
from reducedkf.subspace import eigen, krylov

BASIS = np.array([[2.0, 1.0], [0.0, 1.0], [1.0, 0.0]])


def test_nothing_changes_a_subspace():
    basis, mean = BASIS.copy(), np.ones(3)
    subspace = Subspace(basis, mean)
    basis[:], mean[:] = 0, 0
    for each in (subspace, pickle.loads(pickle.dumps(subspace)), copy.deepcopy(subspace)):
        assert_array_equal(each.basis, BASIS)
        assert_array_equal(each.mean, np.ones(3))
        for array in (each.basis, each.mean, each.spectrum):
            with pytest.raises(ValueError, match="read-only"):
                array[0] = 1
        with pytest.raises(AttributeError, match="immutable"):
            each.mean = mean


def test_a_pickled_filter_still_shares_one_basis():
    kf = ReducedKalmanFilter(3, 1, subspace=Subspace(BASIS))
    kf = pickle.loads(pickle.dumps(kf))
    assert kf.P.frame is kf.subspace._frame
    assert kf.P.frame.vectors is kf.subspace.basis


def test_spectrum_and_truncation_of_a_given_basis():
    subspace = Subspace(BASIS)
    assert_allclose(subspace.spectrum, np.linalg.eigvalsh(BASIS.T @ BASIS)[::-1])
    assert_array_equal(subspace.truncate(1).basis, BASIS[:, :1])
    with pytest.raises(ValueError, match="at most"):
        subspace.truncate(3)
    with pytest.raises(AttributeError, match="folds="):
        _ = subspace.outside_variance


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((BASIS[:, 0],), "column"),
        ((BASIS.T,), "Transpose"),
        ((BASIS[:, [0, 0]],), "dependent"),
        ((BASIS * [1, 0],), "dependent"),
        ((BASIS * np.nan,), "finite"),
        ((BASIS, np.ones(2)), r"mean must have shape \(3,\)"),
        ((BASIS, [0, np.inf, 0]), "mean must be finite"),
    ],
)
def test_a_bad_basis(arguments, message):
    with pytest.raises(ValueError, match=message):
        Subspace(*arguments)


@pytest.fixture(params=["dense", "krylov"])
def route(request, monkeypatch):
    if request.param == "krylov":
        monkeypatch.setattr(eigen, "_DENSE_SIDE", 0)
        monkeypatch.setattr(krylov, "_ROOMY", 0)


def ring(size):
    """A covariance whose eigenvalues come in pairs."""
    return circulant(np.exp(-np.minimum(np.arange(size), size - np.arange(size)) / 5))


@pytest.mark.parametrize("form", [np.asarray, sparse.csr_array, aslinearoperator])
def test_from_covariance_finds_repeated_eigenvalues(route, form):
    matrix = ring(150)
    values, vectors = np.linalg.eigh(matrix)
    subspace = Subspace.from_covariance(form(matrix), rank=9, mean=np.ones(150))
    best = vectors[:, -9:] * values[-9:] @ vectors[:, -9:].T
    assert_allclose(subspace.basis @ subspace.basis.T, best, atol=1e-7)
    assert_allclose(subspace.spectrum[:9], values[:-10:-1])
    assert_array_equal(subspace.mean, np.ones(150))


def test_from_covariance_by_energy_accounts_for_all_variance(route):
    matrix = ring(150)
    held = np.cumsum(np.linalg.eigvalsh(matrix)[::-1]) / 150
    subspace = Subspace.from_covariance(matrix, energy=0.9)
    assert subspace.rank == np.argmax(held >= 0.9) + 1 > 32
    for each in (subspace, subspace.truncate(4)):
        assert_allclose(each.covariance.diagonal() + each.outside_variance, 1.0)


def test_from_a_diagonal_and_from_mixed_units():
    basis = Subspace.from_covariance([1.0, 9.0, 4.0], rank=2).basis
    assert_array_equal(basis, [[0, 0], [3, 0], [0, 2]])
    units = np.array([1e6, 1.0, 1e-4])
    correlation = random_covariance(np.random.default_rng(0), 3)
    root = Subspace.from_covariance(correlation * np.outer(units, units), rank=3).basis
    assert_allclose(root @ root.T / np.outer(units, units), correlation, rtol=1e-4)


@pytest.mark.parametrize("form", [np.asarray, aslinearoperator])
def test_a_singular_covariance_in_float32(form):
    rng = np.random.default_rng(0)
    states = rng.normal(size=(60, 3)) @ rng.normal(size=(3, 1200)) + 0.1 * rng.normal(
        size=(60, 1200)
    )
    matrix = np.cov(states.T, dtype="f4")
    if form is aslinearoperator:
        matrix = LinearOperator(matrix.shape, lambda x, M=matrix: M @ x.astype("f4"), dtype="f4")
    expected = Subspace.from_snapshots(states, rank=3).spectrum[:3]
    assert_allclose(Subspace.from_covariance(matrix, rank=3).spectrum[:3], expected, rtol=1e-5)


def test_a_covariance_of_200_000_entries():
    factor = np.random.default_rng(0).standard_normal((200_000, 3)) * [3, 2, 1]
    subspace = Subspace.from_covariance(LowRankPlusDiagonal(factor, 0.5), rank=2)
    assert_allclose(subspace.spectrum, np.linalg.svd(factor, False, False)[:2] ** 2 + 0.5)


LOW = np.random.default_rng(0).normal(size=(60, 3))


@pytest.mark.parametrize(
    ("covariance", "message"),
    [
        (LOW @ LOW.T, "at most 3"),
        (aslinearoperator(LOW @ LOW.T), "at most 3"),
        (np.zeros((60, 60)), "Nothing varies"),
        (LOW, "shape"),
        (2.0, "shape"),
        (np.triu(ring(60)), "symmetric"),
        (aslinearoperator(np.triu(ring(60))), "symmetric"),
        (ring(60) - 0.9 * np.eye(60), "semi-definite"),
        (aslinearoperator(-ring(60)), "semi-definite"),
        (LinearOperator((60, 60), lambda x: x * np.nan, dtype=float), "finite"),
    ],
)
def test_a_bad_covariance(route, covariance, message):
    with pytest.raises(ValueError, match=message):
        Subspace.from_covariance(covariance, rank=4)


def test_an_unfinished_iteration_warns(monkeypatch):
    monkeypatch.setattr(eigen, "_DENSE_SIDE", 0)
    monkeypatch.setattr(eigen, "_MOST_PRODUCTS", 2)
    with pytest.warns(RuntimeWarning, match="did not converge"):
        Subspace.from_covariance(ring(150), rank=4)


def gridded_example():
    """The subspace in data/subspace-v1.npz."""
    values = np.sin(np.arange(48.0) ** 2).reshape(8, 2, 3)
    values[:, 0, 1] = np.nan
    coords = {"lat": ("lat", [-1.0, 1.0], {"units": "degrees_north"}), "lon": [10, 20, 30]}
    field = xr.DataArray(values, coords, ("time", "lat", "lon"), "sst", {"units": "K"})
    return Subspace.from_snapshots(field, rank=2, folds=4)


def assert_same(loaded, subspace, tolerance):
    for name in ("basis", "mean", "spectrum", "energy", "outside_variance"):
        assert_allclose(getattr(loaded, name), getattr(subspace, name), rtol=0, atol=tolerance)
    state = np.arange(5.0)
    xr.testing.assert_identical(loaded.grid.to_field(state), subspace.grid.to_field(state))


def test_save_and_load(tmp_path):
    subspace, path = gridded_example(), tmp_path / "no suffix"
    subspace.save(path)
    assert_same(Subspace.load(path), subspace, 0)
    Subspace(BASIS).save(path)
    assert_array_equal(Subspace.load(str(path)).basis, np.load(path)["basis"])
    assert os.listdir(tmp_path) == ["no suffix"]


def test_version_1_opens_whole():
    path = Path(__file__).parents[1] / "data" / "subspace-v1.npz"
    assert_same(Subspace.load(path), gridded_example(), 1e-12)


def test_a_failed_save_leaves_the_old_file(tmp_path, monkeypatch):
    path = tmp_path / "subspace.npz"
    Subspace(BASIS).save(path)

    def full_disk(descriptor):
        raise OSError("No space left")

    monkeypatch.setattr(os, "fsync", full_disk)
    with pytest.raises(OSError, match="No space"):
        Subspace(2 * BASIS).save(path)
    assert_array_equal(Subspace.load(path).basis, BASIS)
    assert os.listdir(tmp_path) == ["subspace.npz"]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"version": 3}, "newer"),
        ({"format": "reducedkf.checkpoint"}, "its format"),
        ({"format": None}, "foreign"),
        ({"mean": None}, "lacks 'mean'"),
        ({"mean": np.ones(7)}, "mean must have shape"),
        ({"basis": np.array([[{}]])}, "pickled"),
        ({"basis": np.full((5, 2), np.nan)}, "finite"),
        ({"grid_mask": np.ones((2, 3), bool)}, "valid cells"),
        ({"spectrum": -np.ones(2)}, "negative"),
        ({"grid": "[1]"}, "Cannot load"),
    ],
)
def test_an_altered_file_is_refused(tmp_path, change, message):
    path = tmp_path / "subspace.npz"
    gridded_example().save(path)
    with np.load(path) as file:
        members = dict(file) | change
    np.savez(path, **{name: value for name, value in members.items() if value is not None})
    with pytest.raises(ValueError, match=message):
        Subspace.load(path)


def test_a_header_that_claims_an_absurd_size(tmp_path):
    path, header = tmp_path / "subspace.npz", io.BytesIO()
    np.savez(path, format="reducedkf.subspace", version=1, mean=np.zeros(3))
    claim = {"descr": "<f8", "fortran_order": False, "shape": (10**9, 10**6)}
    np.lib.format.write_array_header_1_0(header, claim)
    with zipfile.ZipFile(path, "a") as archive:
        archive.writestr("basis.npy", header.getvalue() + bytes(48))
    with pytest.raises(ValueError, match="claims shape"):
        Subspace.load(path)


def test_a_cut_or_flipped_byte_is_refused_or_harmless(tmp_path):
    path, subspace = tmp_path / "subspace.npz", gridded_example()
    subspace.save(path)
    whole = path.read_bytes()
    for at in range(0, len(whole), 13):
        path.write_bytes(whole[:at])
        with pytest.raises(ValueError, match="Cannot load"):
            Subspace.load(path)
        path.write_bytes(whole[:at] + bytes([whole[at] ^ 0x55]) + whole[at + 1 :])
        try:
            loaded = Subspace.load(path)
        except ValueError:
            continue
        assert_same(loaded, subspace, 0)


def nearly_white(size):
    return sparse.diags([0.01, 1.0, 0.01], [-1, 0, 1], shape=(size, size))


def test_energy_on_a_flat_spectrum_is_found_densely(monkeypatch):
    monkeypatch.setattr(eigen, "_DENSE_SIDE", 0)
    monkeypatch.setattr(eigen, "_MOST_PRODUCTS", 10)  # too few for the iteration
    held = np.cumsum(np.linalg.eigvalsh(nearly_white(400).toarray())[::-1]) / 400
    assert Subspace.from_covariance(nearly_white(400), energy=0.2).rank == np.argmax(held > 0.2) + 1


def test_energy_on_a_large_flat_spectrum_is_refused():
    with pytest.raises(ValueError, match=r"so flat.*about 5,\d\d\d.*rank="):
        Subspace.from_covariance(nearly_white(6000), energy=0.9)
