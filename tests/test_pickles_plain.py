"""A new pickle names `reducedkf.pickles.blank` and nothing else of ours, and loses nothing."""

import dataclasses
import pickle
import pickletools
from functools import cache

import numpy as np
import pytest
import saved_additions
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal, assert_equal
from scipy import sparse

from reducedkf import (
    LowRankPlusDiagonal,
    Mesh,
    ReducedKalmanFilter,
    Subspace,
    diagnose,
    fit_gmrf,
    fit_kernel,
    tune,
)
from reducedkf.linalg.conversion import as_covariance
from reducedkf.linalg.sparse import SparseCholesky

WALKS = np.random.default_rng(0).normal(size=(40, 3, 4)).cumsum(axis=1).cumsum(axis=2)
WALKS[:, 0, 0] = np.nan
FIELDS = xr.DataArray(
    WALKS,
    {"lat": ("lat", [-5.0, 0, 5], {"units": "degrees_north"}), "lon": [0.0, 10, 20, 30]},
    ("time", "lat", "lon"),
    "sst",
    {"units": "K"},
)
STATES = WALKS.reshape(40, -1)[:, 1:]
BANDED = sparse.diags([1.0, 4.0, 1.0], [-1, 0, 1], shape=(5, 5), format="csr")


@cache
def kernel_fit():
    return fit_kernel(FIELDS, kernel="matern12", priors={"length_scale": (10, 0.5)})


COVARIANCES = {
    "uniform": lambda: as_covariance(2.0, 5, "Q"),
    "diagonal": lambda: as_covariance(np.arange(1.0, 6), 5, "Q"),
    "dense": lambda: as_covariance(BANDED.toarray(), 5, "Q"),
    "sparse": lambda: as_covariance(BANDED, 5, "Q"),
    "low rank": lambda: LowRankPlusDiagonal(STATES[:2].T, 0.5),
    "kernel": kernel_fit,
    "scaled fit": lambda: 3 * kernel_fit(),
    "gmrf": lambda: fit_gmrf(FIELDS, Mesh.grid((3, 4)), alpha=1),
}
SUBSPACES = {
    "given": lambda: Subspace([[1.0, 1.0], [0.0, 1e-3], [1.0, 1.0]], [1, 2, 3]),
    "labelled": lambda: Subspace.from_snapshots(FIELDS, 3, folds=4),
    "fitted": lambda: Subspace.from_covariance(kernel_fit(), 3),
}


def round_trip(original):
    # Protocol 3 is the last that spells out each name within one instruction.
    instructions = pickletools.genops(pickle.dumps(original, protocol=3))
    names = {name for opcode, name, _ in instructions if opcode.name == "GLOBAL"}
    assert {name for name in names if "reducedkf" in name} == {"reducedkf.pickles blank"}
    loaded = pickle.loads(pickle.dumps(original))
    assert type(loaded) is type(original)
    return loaded


@pytest.mark.parametrize("kind", COVARIANCES)
def test_covariances(kind):
    def results(C):
        block, rng = np.eye(len(C), 2), np.random.default_rng(0)
        return C.toarray(), C.diagonal(), C.solve(block), C.logdet(), C.sample(rng, 2), C.root

    original = COVARIANCES[kind]()
    expected = results(original)  # first, so that the caches are full
    for found, wanted in zip(results(round_trip(original)), expected, strict=True):
        assert_allclose(found, wanted, rtol=1e-12, atol=1e-14)


def test_caches_stay_out():
    covariance = COVARIANCES["low rank"]()
    before = pickle.dumps(covariance)
    covariance.solve(covariance.root)
    assert len(pickle.dumps(covariance)) == len(before)


@pytest.mark.parametrize("kind", ["kernel", "scaled fit", "gmrf"])
def test_fits_keep_their_mean_and_grid(kind):
    original = COVARIANCES[kind]()
    loaded = round_trip(original)
    assert repr(loaded) == repr(original)
    xr.testing.assert_identical(*(fit.grid.to_field(fit.mean) for fit in (loaded, original)))


def test_sparse_cholesky():
    original = SparseCholesky(BANDED)
    assert_array_equal(round_trip(original).whiten(np.eye(5)), original.whiten(np.eye(5)))


@pytest.mark.parametrize("kind", SUBSPACES)
def test_subspaces(kind):
    original = SUBSPACES[kind]()
    loaded = round_trip(original)
    assert repr(loaded.grid) == repr(original.grid)
    for name in ("basis", "mean", "spectrum", "energy", "outside_variance"):
        if hasattr(original, name):
            assert_array_equal(getattr(loaded, name), getattr(original, name))
            assert not getattr(loaded, name).flags.writeable


def test_a_subspace_shares_its_frame_with_the_rest_of_the_pickle():
    original = SUBSPACES["labelled"]()
    frame, loaded = round_trip((original._frame, original))
    assert loaded._frame is frame
    assert frame.vectors is loaded.basis


@pytest.mark.parametrize("snapshots", [FIELDS, WALKS, np.ma.masked_invalid(WALKS)], ids=type)
def test_grids(snapshots):
    original = Subspace.from_snapshots(snapshots, 2).grid
    loaded = round_trip(original)
    assert not loaded.mask.flags.writeable
    assert_array_equal(loaded.points, original.points)
    assert repr(loaded.to_field(STATES[0])) == repr(original.to_field(STATES[0]))


def test_mesh():
    original = Mesh.grid((3, 4), periodic=(False, True))
    assert_equal(vars(round_trip(original)), vars(original))


def build(q):
    kf = ReducedKalmanFilter(11, 11, subspace=Subspace.from_snapshots(STATES, 3))
    kf.H, kf.Q = np.eye(11), q
    return kf


def test_tuning():
    original = tune(build, STATES, bounds={"q": (1e-2, 1e3)})
    assert round_trip(original) == original


def test_diagnosis():
    original = diagnose(build(1.0), STATES)
    assert original.outside is not None
    assert_equal(dataclasses.asdict(round_trip(original)), dataclasses.asdict(original))


@pytest.mark.parametrize("name", saved_additions.FILTERS)
def test_filters_that_are_unscented_or_move(name):
    kf = saved_additions.running(saved_additions.FILTERS[name])
    loaded = round_trip(kf)
    assert_array_equal(*(each.batch_filter(saved_additions.ZS[:2])[0] for each in (loaded, kf)))


def test_a_field_model_its_filter_and_its_maps():
    model = round_trip(saved_additions.field_model())
    assert_array_equal(round_trip(model.kalman_filter()).x, model.kalman_filter().x)
    estimate = saved_additions.mapped(model)
    loaded = round_trip(round_trip(estimate[1:]))
    xr.testing.assert_identical(loaded.to_dataset(), estimate[1:].to_dataset())
    assert repr(loaded[-1]) == repr(estimate[-1])
