"""One contract, checked on every kind of covariance and structured matrix."""

import copy
import pickle

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from oracles import assert_close, random_covariance, seeds, skewed_basis
from scipy import sparse

from reducedkf import LowRankPlusDiagonal
from reducedkf.filters.compat.editable import EditableMatrix
from reducedkf.linalg.conversion import as_covariance
from reducedkf.linalg.factor import (
    blocked_cholesky,
    invert_lower,
    lower_root,
    psd_root,
    times_lower,
)
from reducedkf.linalg.frame import Frame
from reducedkf.linalg.projected import (
    CarriedCovariance,
    ProjectedCovariance,
    SubspaceColumns,
    SubspaceCovariance,
    SubspaceMap,
)
from reducedkf.linalg.widened import WidenedCovariance

N = 6
COVARIANCES = ["number", "vector", "dense", "sparse", "low rank", "wide", "scaled", "widened"]
MATRICES = [*COVARIANCES, "editable", "projected", "carried", "map", "columns", "transposed"]


def make(kind, seed):
    """A structured matrix and the array that it stands for."""
    rng = np.random.default_rng(seed)
    dense, variances = random_covariance(rng, N), rng.uniform(0.5, 2, N)
    frame, core = Frame(skewed_basis(rng, N, 3)), rng.normal(size=(3, 3))
    V, wide = frame.vectors, np.eye(N, N + 1) + 0.1 * rng.normal(size=(N, N + 1))
    editable = EditableMatrix((N, N), 2.0)
    editable[0, 1] = 3
    value, array = {
        "number": (2, 2 * np.eye(N)),
        "vector": (variances, np.diag(variances)),
        "dense": (dense, dense),
        "sparse": (sparse.coo_array(dense), dense),
        "low rank": (LowRankPlusDiagonal(V, variances), V @ V.T + np.diag(variances)),
        "lifted": (SubspaceCovariance(frame, core), V @ core @ core.T @ V.T),
        "wide": (LowRankPlusDiagonal(wide), wide @ wide.T),
        "scaled": (np.float64(6) * as_covariance(dense, N, "C") / 2, 3 * dense),
        "widened": (WidenedCovariance(as_covariance(dense, N, "C"), V), dense + V @ V.T),
        "carried": (CarriedCovariance(frame, core, wide), V @ core @ core.T @ V.T + wide @ wide.T),
        "editable": (editable, 2 * np.eye(N) + 3 * np.outer(*np.eye(2, N))),
        "projected": (ProjectedCovariance(frame, core), V @ core @ core.T @ V.T),
        "map": (SubspaceMap(frame, core), V @ core @ np.linalg.pinv(V)),
        "columns": (SubspaceColumns(frame, core), V @ core),
        "transposed": (SubspaceColumns(frame, core).T, core.T @ V.T),
    }[kind]
    return (as_covariance(value, N, "C") if kind in COVARIANCES else value), array


@pytest.mark.parametrize("kind", MATRICES)
def test_acts_like_its_array(kind):
    matrix, array = make(kind, 0)
    rng = np.random.default_rng(1)
    left, right = rng.normal(size=(2, len(array))), rng.normal(size=(array.shape[1], 2))
    for operation in (
        np.array,
        np.diag,
        np.trace,
        np.sum,
        np.shape,
        lambda M: M.T,
        lambda M: M @ right,
        lambda M: M @ right[:, 0],
        lambda M: M @ sparse.csr_array(right),
        lambda M: left @ M,
        lambda M: left[0] @ M,
        lambda M: np.dot(left, M),
        lambda M: 2 * M / 4,
        lambda M: array + M,
        lambda M: M * array - 1,
        lambda M: list(M),
        lambda M: M[1, -1],
        lambda M: M[-1],
        lambda M: M[::-2, 1:],
        lambda M: M[[0, 2, 0], [1, 1, 2]],
        lambda M: M[np.ix_([2, 0], [1, 2])],
        lambda M: M[..., None, 0],
        lambda M: M[array > 0.01],
        lambda M: M[:0],
        lambda M: pickle.loads(pickle.dumps(M)),
        copy.deepcopy,
    ):
        assert_close(operation(matrix), operation(array))
    with pytest.raises(IndexError):
        matrix[N, 0]
    with pytest.raises(ValueError, match="entries to sum over"):
        matrix @ np.ones(N + 1)


@given(st.sampled_from(COVARIANCES), seeds)
def test_covariance_contract(kind, seed):
    covariance, array = make(kind, seed)
    rng = np.random.default_rng(seed)
    block, indices = rng.normal(size=(N, 2)), np.array([0, 2, 5])
    white, restricted = covariance.whiten(block), covariance.restrict(block)
    assert not covariance.singular
    assert_close(covariance.solve(block), np.linalg.solve(array, block))
    assert_close(white.T @ white, block.T @ np.linalg.solve(array, block))
    assert covariance.logdet() == pytest.approx(np.linalg.slogdet(array)[1])
    assert_close(covariance.root @ covariance.root.T, array)
    assert_close(restricted @ restricted.T, block.T @ array @ block)
    assert_close(covariance.subset(indices), array[indices][:, indices])
    assert_close(np.cov(covariance.sample(rng, 20_000).T), array, 0.07)


@pytest.mark.parametrize(
    "value",
    [
        0,
        [1, 0],
        np.ones((2, 2)),
        sparse.csr_array(np.ones((2, 2))),
        LowRankPlusDiagonal([[1], [2]]),
    ],
)
def test_singular_covariances_draw_but_do_not_invert(value):
    covariance = as_covariance(value, 2, "C")
    assert covariance.singular
    assert_close(np.cov(covariance.sample(np.random.default_rng(0), 20_000).T), covariance, 0.05)
    with pytest.raises(np.linalg.LinAlgError, match="singular"):
        covariance.whiten(np.eye(2))


@pytest.mark.parametrize("form", [np.array, sparse.csr_array])
@pytest.mark.parametrize("scale", [1e-20, 1, 1e20])
def test_mistakes_are_refused_at_any_scale(form, scale):
    for array, message in [
        ([[1, 1.001], [1.001, 1]], "negative eigenvalue"),
        ([[1, 0.1], [0.101, 1]], "symmetric"),
        ([[1, 0.1], [0.1, -1e-3]], "negative variance"),
        ([[1, np.nan], [np.nan, 1]], "finite"),
    ]:
        with pytest.raises(ValueError, match=message):
            as_covariance(form(scale * np.array(array)), 2, "C")


@given(seeds, st.floats(0, 11))
def test_frame_spans_its_block_and_is_well_conditioned(seed, digits):
    rng = np.random.default_rng(seed)
    block = rng.normal(size=(20, 4))
    block[:, 3] = block[:, 0] + 10**-digits * block[:, 3]
    frame = Frame(block)
    assert frame.independent
    assert_close(frame.vectors @ frame.change, block, 1e-10)
    assert_close(frame.coordinates(frame.vectors), np.eye(4), 1e-12)
    block[:, 3] = block[:, 0] - 2 * block[:, 1]
    assert not Frame(block).independent


@pytest.mark.parametrize("size", [3, 150, 300])
def test_factorisations_on_both_sides_of_the_small_size(size):
    rng = np.random.default_rng(0)
    wide, matrix = rng.normal(size=(size, 2 * size)), rng.normal(size=(2, size))
    for part in (wide, wide[:, :2]):
        for root in (lower_root(part), psd_root(part @ part.T)):
            assert_close(root @ root.T, part @ part.T, 1e-12)
            assert_close(times_lower(matrix, root), matrix @ root, 1e-12)
    assert_close(invert_lower(lower_root(wide)) @ lower_root(wide), np.eye(size), 1e-12)


@pytest.mark.parametrize("size", [128, 300])
@pytest.mark.parametrize("nugget", [1.0, 1e-9])
def test_blocked_cholesky(size, nugget):
    factor = np.random.default_rng(0).normal(size=(size, 100))
    matrix = factor @ factor.T + nugget * np.eye(size)
    root = blocked_cholesky(matrix)
    assert np.array_equal(root, np.tril(root))
    assert np.abs(root @ root.T - matrix).max() < 1e-13 * matrix.max()
    assert blocked_cholesky(matrix - 2 * np.eye(size)) is None
