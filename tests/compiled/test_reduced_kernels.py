"""The compiled r x r arithmetic, the sparse products, and the short cut that uses them."""

import copy
import pickle
from dataclasses import replace
from itertools import pairwise

import numpy as np
import pytest
from numpy.testing import assert_array_equal
from oracles import Problem, algorithm_1, assert_close, assert_unchanged, snapshot
from scipy import sparse

from reducedkf import compiled, is_compiled
from reducedkf.filters import kalman

pytestmark = pytest.mark.skipif(not is_compiled(), reason="the kernels are not built")
projections = pytest.mark.parametrize("projection", ["precision", "covariance"])


def sparse_filter(p, **options):
    kf = p.kf(**options)
    kf.F, kf.H = sparse.csr_matrix(p.F), sparse.csr_matrix(p.H)
    return kf


def step(kf, z):
    kf.predict()
    kf.update(z)
    return kf


@projections
@pytest.mark.parametrize("center", ["forecast", "fixed"])
@pytest.mark.parametrize(("r", "m"), [(1, 1), (7, 3), (8, 40), (9, 20), (33, 5), (64, 70), (65, 9)])
def test_both_routes_are_the_papers_filter(monkeypatch, projection, center, r, m):
    p = Problem.random(r, r + 6, r, m)
    p = replace(p, basis=np.eye(r + 6, r) + np.random.default_rng(0).normal(size=(r + 6, r)) / 30)
    for kernels in (compiled.kernels, None):
        monkeypatch.setattr(compiled, "kernels", kernels)
        kf = sparse_filter(p, projection=projection, center=center)
        for z, (x, P, _, _, score) in zip(p.zs, algorithm_1(p, projection, center), strict=True):
            step(kf, z)
            assert_close(kf.x, x)
            assert_close(kf.P, P)
            assert_close(kf.log_likelihood, score)


def test_the_kernels_decline_where_a_gram_matrix_loses_digits():
    kernels, close = compiled.kernels, np.array([[1.0, 0.0], [1.0, 1e-4]])
    assert kernels.lower_root((np.eye(2), close)) is not None
    assert kernels.lower_root((close,)) is None
    assert kernels.lower_root((np.full((2, 2), np.nan),)) is None
    # The sensor reads a difference, and the prior is wide along the sum.
    design, root = np.array([[1.0, -1.0]]), np.array([[1e6, 0.0], [1e6, 1.0]])
    gram = design.T @ design
    assert kernels.regress_readings(np.eye(2), design, gram, np.ones(1)) is not None
    assert kernels.regress_readings(root, design, gram, np.ones(1)) is None
    assert kernels.regress_readings(np.diag([1e3, 1.0]), design, gram, np.ones(1)) is None
    assert kernels.condition(np.eye(2), gram, np.ones((2, 1)), root, 1.0, 1e6) is None


def with_indices(matrix, indices, pointers):
    matrix = matrix.copy()
    matrix.indices, matrix.indptr = matrix.indices.astype(indices), matrix.indptr.astype(pointers)
    return matrix


def with_duplicates(matrix):
    """Each entry in two halves, and each row's columns out of order."""
    rows = [slice(*ends) for ends in pairwise(matrix.indptr)]
    data = np.concatenate([np.tile(matrix.data[row] / 2, 2) for row in rows])
    indices = np.concatenate([np.tile(matrix.indices[row], 2) for row in rows])
    return sparse.csr_matrix((data, indices, 2 * matrix.indptr), matrix.shape)


FORMS = {
    "plain": lambda matrix: matrix,
    "64-bit indices": lambda matrix: with_indices(matrix, np.int64, np.int64),
    "duplicates": with_duplicates,
    "unpickled": lambda matrix: pickle.loads(pickle.dumps(matrix)),
}


@pytest.mark.parametrize("form", FORMS)
def test_sparse_products_are_scipys(form):
    rng = np.random.default_rng(0)
    matrix, x = sparse.random(30, 20, 0.1, "csr", random_state=0), rng.normal(size=40)[::2]
    product = compiled.kernels.csr_product(FORMS[form](matrix), x)
    assert_close(product, matrix.toarray() @ x, 1e-15)


def test_other_sparse_products_are_declined():
    matrix, x = sparse.random(30, 20, 0.1, "csr", random_state=0), np.ones(20)
    mixed = with_indices(matrix, np.int64, np.int32), with_indices(matrix, np.int32, np.int64)
    for other in (*mixed, matrix.astype(int), matrix.astype(np.float32), matrix * np.inf):
        assert compiled.kernels.csr_product(other, x) is None
    assert compiled.kernels.csr_product(matrix, x[1:]) is None


EDITS = {
    "nothing": lambda kf: None,
    "F": lambda kf: kf.F.data.__setitem__(3, 0.7),
    "F's pattern": lambda kf: kf.F.indices.__setitem__(3, 0),
    "H": lambda kf: kf.H.data.__setitem__(3, 0.7),
    "Q": lambda kf: kf.Q.__imul__(2),
    "Q, then seen": lambda kf: kf._engine.projection(kf.Q.__imul__(2), 9),
    "R": lambda kf: kf.R.__imul__(2),
    "R, then seen": lambda kf: kf._engine.noise(kf.R.__imul__(2), 4),
    "P": lambda kf: kf.P.__imul__(2),
    "x": lambda kf: kf.x.fill(1.0),
    "x as a column": lambda kf: setattr(kf, "x", kf.x[:, None]),
    "alpha": lambda kf: setattr(kf, "alpha", 1.1),
    "inv": lambda kf: setattr(kf, "inv", lambda S: np.linalg.inv(S) / 2),
    "a gap": lambda kf: kf.update([1.0, None, 2.0, 0.0]),
}


@projections
@pytest.mark.parametrize("edit", EDITS)
def test_the_short_cut_gives_the_bits_of_an_empty_cache(projection, edit):
    p = Problem.random(0, 9, 3, 4)
    kf = step(step(sparse_filter(p, projection=projection), p.zs[0]), p.zs[1])
    EDITS[edit](kf)
    afresh = copy.deepcopy(kf)
    assert_unchanged(step(kf, p.zs[2]), snapshot(step(afresh, p.zs[2])))


@projections
@pytest.mark.parametrize("form", FORMS)
def test_constant_matrices_take_the_short_cut(monkeypatch, projection, form):
    p = Problem.random(0, 9, 3, 4)
    kf, z = sparse_filter(p, projection=projection), pickle.loads(pickle.dumps(p.zs[1]))
    kf.F, kf.H = FORMS[form](kf.F), FORMS[form](kf.H)
    step(kf, p.zs[0])
    monkeypatch.delattr(kalman, "kalman_forecast")
    monkeypatch.delattr(kalman, "kalman_analysis")
    step(kf, z)
    z[:] = 0.0
    assert_array_equal(kf.z, p.zs[1])
    assert_close(kf.x, list(algorithm_1(p, projection))[1][0])


def test_the_short_cut_leaves_a_flat_sparse_array_to_the_usual_error():
    p = Problem.random(0, 9, 3, 4)
    kf = step(sparse_filter(p), p.zs[0])
    # Some versions of SciPy refuse to make one.
    with pytest.raises(ValueError, match=r"F must have shape|1D input"):
        kf.predict(F=sparse.csr_array(np.ones(9)))


@pytest.mark.parametrize("name", ["F", "H", "x"])
def test_the_short_cut_lets_no_bad_entry_through(name):
    p = Problem.random(0, 9, 3, 4)
    kf = step(sparse_filter(p), p.zs[0])
    (kf.x if name == "x" else getattr(kf, name).data)[2] = np.nan
    with pytest.raises(ValueError, match=f"{name} must be finite"):
        step(kf, p.zs[1])
