"""Large states: what is allocated, what is cached, and what is refused."""

import copy
import tracemalloc
from contextlib import contextmanager
from functools import cache

import numpy as np
import pytest
from filterpy.common import Saver
from hypothesis import given
from hypothesis import strategies as st
from oracles import Problem, assert_close, problems, random_covariance
from scipy import sparse
from scipy.sparse.linalg import LinearOperator

from reducedkf import (
    DenseLimitError,
    LowRankPlusDiagonal,
    ReducedEKF,
    ReducedEnKF,
    ReducedKalmanFilter,
    Subspace,
    dense_limit,
)


@contextmanager
def allocating_under(limit):
    tracemalloc.start()
    try:
        yield
        assert tracemalloc.get_traced_memory()[1] < limit
    finally:
        tracemalloc.stop()


def random_basis(d, r):
    return np.random.default_rng(0).random((d, r)) - 0.5


def test_a_million_states_take_little_beyond_the_basis():
    d, m, basis = 10**6, 1000, random_basis(10**6, 50)
    F, H = sparse.diags([0.5, 0.4], [0, 1], (d, d), "csr"), sparse.eye(m, d, format="csr")
    with allocating_under(1.5 * basis.nbytes):
        kf = ReducedKalmanFilter(d, m, subspace=Subspace(basis))
        kf.F, kf.H = F, H
        kf.Q *= 0.01
        kf.P *= 10
        kf.predict()
        kf.update(np.ones(m))
        assert len(repr(kf)) < 300
        assert kf.std()[5, 0] ** 2 == pytest.approx(kf.P[5, 5])
    assert_close(kf.x, kf.K @ kf.y)
    assert_close(kf.x.ravel(), basis @ kf.coordinates)


@pytest.mark.parametrize("kind", ["kf", "ekf", "enkf"])
def test_nothing_square_is_built_with_many_sensors(kind):
    d, m, subspace = 100_000, 50_000, Subspace(random_basis(100_000, 4))
    with allocating_under(100e6):
        if kind == "kf":
            kf = ReducedKalmanFilter(d, m, subspace=subspace)
            kf.H = sparse.eye(m, d)
        elif kind == "ekf":
            kf = ReducedEKF(d, m, subspace=subspace, model=np.sin, observation=lambda x: x[:m])
        else:
            kf = ReducedEnKF(np.zeros(d), 1, m, 1, 3, lambda x: x[:m], np.add, subspace=subspace)
        zs = np.ones((3, m))
        zs[1, ::2] = np.nan
        means, covariances, _, _ = kf.batch_filter(zs)
        assert kf.rts_smoother(means, covariances)[1][0].diagonal().shape == (d,)
        assert kf.sample(2).shape == (2, d)
        y = kf.y.ravel()
        assert y @ kf.SI @ y == pytest.approx(kf.mahalanobis**2)
        assert_close(kf.S @ (kf.SI @ y), y)
        assert np.diag(kf.S)[7] == pytest.approx(kf.S[7, 7])


def test_saving_and_copying_leave_the_basis_alone():
    basis = random_basis(20_000, 60)
    kf = ReducedKalmanFilter(20_000, 500, subspace=Subspace(basis))
    kf.H, kf.Q = sparse.eye(500, 20_000), np.linspace(1, 2, 20_000)
    kf.batch_filter(np.ones((2, 500)))
    saver = Saver(kf)
    with allocating_under(basis.nbytes / 3):
        saver.save()
        assert copy.deepcopy(kf).subspace is kf.subspace
    assert saver.P[0][3, 4] == kf.P[3, 4]


def test_a_constant_f_is_reduced_once():
    problem, columns = Problem.random(0, 7, 5, 2), []

    def product(block):
        columns.append(block.size // 7)
        return problem.F @ block

    kf = problem.kf()
    kf.F = LinearOperator((7, 7), product, matmat=product, dtype=float)
    kf.batch_filter(problem.zs)
    checks_of_linearity = sum(columns) - (5 + 2 * len(problem.zs))
    assert 1 <= checks_of_linearity <= 3


@cache
def two_steps(d):
    """The second step is the first to reuse what a filter has kept."""
    return Problem.random(0, d, 3, 4, steps=2)


@pytest.mark.parametrize("d", [6, 300])
@pytest.mark.parametrize("rank", [None, 3])
@pytest.mark.parametrize("form", ["dense", "sparse", "other"])
@pytest.mark.parametrize("name", ["F", "H", "Q", "R"])
def test_no_edit_through_the_callers_reference_is_lost(name, form, rank, d):
    problem = two_steps(d)
    array = getattr(problem, name).copy()
    kf, fresh = (problem.kf(subspace=problem.subspace if rank else None) for _ in range(2))
    if form == "sparse":
        value = sparse.csr_array(array)
    elif form == "dense":
        value = array
    elif name in "QR":
        value = array = array.diagonal().copy()
    else:
        value = LinearOperator(array.shape, array.dot, dtype=float)
    setattr(kf, name, value)
    kf.batch_filter(problem.zs)

    edited = value if form == "sparse" else array
    if edited.ndim == 1:
        edited[2] *= 1.0001
    else:
        edited[1, 2] = edited[2, 1] = edited[1, 2] * 1.0001
    fresh.x, fresh.P = kf.x, np.array(kf.P)
    setattr(fresh, name, edited.copy())
    assert_close(kf.batch_filter(problem.zs)[0], fresh.batch_filter(problem.zs)[0], 1e-12)


@given(problems(), st.sampled_from(["number", "vector", "dense", "sparse", "low rank"]))
def test_an_assigned_p_is_projected_orthogonally(problem, form):
    d, variances = len(problem.x), problem.P.diagonal()
    P, dense = {
        "number": (3, 3 * np.eye(d)),
        "vector": (variances, np.diag(variances)),
        "dense": (problem.P, problem.P),
        "sparse": (sparse.csr_matrix(problem.P), problem.P),
        "low rank": (LowRankPlusDiagonal(problem.F, 1), problem.F @ problem.F.T + np.eye(d)),
    }[form]
    onto = problem.basis @ np.linalg.pinv(problem.basis)
    kf = ReducedKalmanFilter(d, 1, subspace=problem.subspace)
    assert_close(kf.P, onto)
    kf.P = P
    assert_close(kf.P, onto @ dense @ onto)


def test_edits_of_a_reduced_p_take_effect_or_raise():
    problem = Problem.random(0, 5, 2, 2)
    kf, source = problem.kf(), random_covariance(np.random.default_rng(1), 5)
    kf.P = source
    start = np.array(kf.P)
    source *= 2
    assert_close(kf.P, 2 * start)
    alias = kf.P
    alias *= 3
    kf.P += start
    assert_close(kf.P, 7 * start)

    def scale_a_view(P):
        view = P[2:, 2:]
        view *= 9

    for edit in (
        scale_a_view,
        lambda P: P.__setitem__((0, 0), 1.0),
        lambda P: P[0].__setitem__(0, 1.0),
        lambda P: P[0].fill(1.0),
        lambda P: P[:2][:1].__setitem__(0, 1.0),
        lambda P: np.asarray(P).fill(1.0),
        lambda P: np.fill_diagonal(P, 1.0),
        lambda P: P.diagonal().fill(1.0),
        lambda P: P.__imul__(-1),
    ):
        with pytest.raises((TypeError, ValueError, AttributeError)):
            edit(kf.P)
    assert_close(kf.P, 7 * start)


def test_reduced_defaults_take_edits_like_arrays():
    problem = Problem.random(0, 5, 2, 2)
    kf, plain = ReducedKalmanFilter(5, 2, subspace=problem.subspace), ReducedKalmanFilter(5, 2)
    for each in (kf, plain):
        each.F[0, 1] = 0.5
        each.F[2][3] = 0.25
        each.F /= 2
        each.H[:, 1:3] = [[1, 2], [3, 4]]
        each.Q[3:, 3:] *= 0.01
        view = each.Q[:2, :2]
        view += 0.5
        each.R += np.eye(2)
        np.fill_diagonal(each.R, [3, 4])
    other = ReducedKalmanFilter(5, 2, subspace=problem.subspace)
    for name in "FHQR":
        assert np.array_equal(getattr(kf, name), getattr(plain, name))
        setattr(other, name, getattr(plain, name))
    assert_close(kf.batch_filter(problem.zs)[0], other.batch_filter(problem.zs)[0])


@pytest.mark.parametrize("rank", [None, 2])
def test_draws_have_the_filters_mean_and_covariance(rank):
    problem = Problem.random(0, 4, 2, 2)
    kf = problem.kf(subspace=problem.subspace if rank else None)
    kf.batch_filter(problem.zs)
    draws = kf.sample(100_000, rng=0)
    assert (np.abs(draws.mean(axis=0) - kf.x) < 5 * kf.std() / np.sqrt(len(draws))).all()
    assert_close(np.cov(draws.T), kf.P, 0.02)


def test_past_the_dense_limit_comes_a_refusal_that_names_the_cheap_way():
    kf = ReducedKalmanFilter(200_000, 1, subspace=Subspace(np.ones((200_000, 1))))
    with allocating_under(20e6):
        for request in (np.asarray, lambda P: P + 1, lambda P: P[:, 1:], np.linalg.inv):
            with pytest.raises(DenseLimitError, match=r"\.diagonal\(\).*set_dense_limit"):
                request(kf.P)
        with pytest.raises(DenseLimitError, match="subspace="):
            ReducedKalmanFilter(200_000, 1)


def test_the_dense_limit_is_adjustable():
    P = Problem.random(0, 5, 2, 2).kf().P
    with dense_limit(199), pytest.raises(DenseLimitError):
        np.asarray(P)
    with dense_limit(200):
        assert np.asarray(P).nbytes == 200


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"subspace": np.eye(3)}, TypeError, r"Subspace\(basis\)"),
        ({"subspace": Subspace(np.eye(4, 2))}, ValueError, r"3 entries, got .* \(4, 2\)"),
        ({"projection": "marginal"}, ValueError, "'precision' or 'covariance'"),
        ({"center": "mean"}, ValueError, "'forecast' or 'fixed'"),
        ({"dim_u": -1}, ValueError, "dim_u must be 0 or greater"),
        ({"model": 3}, TypeError, "model must be a function"),
        ({"executor": 2}, TypeError, "executor must be"),
    ],
)
def test_bad_constructor_arguments(options, error, message):
    with pytest.raises(error, match=message):
        ReducedEKF(3, 1, **options)
