"""The reduced filters against filterpy, the paper's formulas and exact arithmetic."""

from dataclasses import replace
from fractions import Fraction

import numpy as np
import pytest
from filterpy.kalman import ExtendedKalmanFilter, KalmanFilter
from hypothesis import given
from hypothesis import strategies as st
from oracles import (
    Linear,
    Problem,
    algorithm_1,
    assert_close,
    centers,
    problems,
    project,
    projections,
    seeds,
    skewed_basis,
)
from scipy import sparse
from scipy.sparse.linalg import LinearOperator

from reducedkf import LowRankPlusDiagonal, ReducedEKF, ReducedKalmanFilter, Subspace


def step_together(kf, other, zs, tolerance=1e-9):
    for z in zs:
        for each in (kf, other):
            each.predict()
        assert_close(kf.P, other.P, tolerance)
        for each in (kf, other):
            each.update(z)
        for name in ("x", "P", "K", "S", "SI", "y", "log_likelihood"):
            assert_close(getattr(kf, name), getattr(other, name), tolerance)


def reference(problem):
    return problem.load(KalmanFilter(len(problem.x), len(problem.H)))


@given(problems(full=True), projections, centers)
def test_full_rank_is_filterpys_kf(problem, projection, center):
    step_together(problem.kf(projection=projection, center=center), reference(problem), problem.zs)


@given(problems(full=True), st.booleans(), st.booleans())
def test_full_rank_is_filterpys_ekf(problem, analytic, with_subspace):
    F, H = problem.F, problem.H

    class Bent(Linear):
        def step(self, states):
            return np.sin(states) @ self.matrix.T

        def tangent(self, x, directions):
            return directions * np.cos(x) @ self.matrix.T

        observe = step

    class Reference(ExtendedKalmanFilter):
        def predict_x(self, u=0):
            self.F, self.x = F * np.cos(self.x), F @ np.sin(self.x)

    def h(x):
        return H @ np.sin(x)

    model, observation = (Bent(F), Bent(H)) if analytic else (lambda x: F @ np.sin(x), h)
    subspace = problem.subspace if with_subspace else None
    ours = problem.ekf(model=model, observation=observation, subspace=subspace)
    theirs = problem.load(Reference(len(F), len(H)))
    for z in problem.zs:
        ours.predict()
        ours.update(z)
        theirs.predict()
        theirs.update(z, lambda x: H * np.cos(x), h)
        assert_close(ours.x, theirs.x, 1e-9 if analytic else 1e-5)
        assert_close(ours.P, theirs.P, 1e-9 if analytic else 1e-5)


@given(problems(), projections, centers, st.sampled_from(["kf", "ekf", "model", "leading"]))
def test_low_rank_is_algorithm_1(problem, projection, center, kind):
    options = {"projection": projection, "center": center}
    kf = {
        "kf": lambda: problem.kf(**options),
        "ekf": lambda: problem.ekf(observation=problem.H, **options),
        "model": lambda: problem.ekf(model=Linear(problem.F), **options),
        "leading": lambda: problem.enkf(problem.basis.shape[1], sampling="leading", **options),
    }[kind]()
    for z, expected in zip(problem.zs, algorithm_1(problem, projection, center), strict=True):
        kf.predict()
        kf.update(z)
        actual = kf.x, kf.P, kf.coordinates, kf.coordinate_covariance, kf.log_likelihood
        for ours, theirs in zip(actual, expected, strict=True):
            assert_close(ours, theirs, 1e-7)


@given(problems(), st.sampled_from(["number", "vector", "dense", "sparse", "low rank"]), seeds)
def test_smw_step_matches_dense_inversion(problem, form, seed):
    rng, d = np.random.default_rng(seed), len(problem.x)
    variances, factor = rng.uniform(0.1, 2, d), rng.normal(size=(d, 2))
    Q, dense = {
        "number": (0.3, 0.3 * np.eye(d)),
        "vector": (variances, np.diag(variances)),
        "dense": (problem.Q, problem.Q),
        "sparse": (sparse.csr_array(problem.Q), problem.Q),
        "low rank": (
            LowRankPlusDiagonal(factor, variances),
            factor @ factor.T + np.diag(variances),
        ),
    }[form]
    kf = problem.kf()
    C = problem.F @ np.asarray(kf.P) @ problem.F.T + dense
    kf.predict(Q=Q)
    assert_close(kf.coordinate_covariance, project(C, problem.basis, "precision"), 1e-8)


@given(problems(), projections, centers, seeds)
def test_only_the_span_matters(problem, projection, center, seed):
    rng, r = np.random.default_rng(seed), problem.basis.shape[1]
    rebased = problem.basis @ skewed_basis(rng, r, r) * 10.0 ** rng.uniform(-8, 8, r)
    options = {"projection": projection, "center": center}
    other = replace(problem, basis=rebased).kf(**options)
    step_together(problem.kf(**options), other, problem.zs, 1e-8)


@given(problems(), projections, st.floats(-14, 6), st.floats(-14, 6), st.booleans())
def test_covariances_stay_symmetric_and_positive(problem, projection, q, r, with_subspace):
    problem = replace(problem, Q=problem.Q * 10**q, R=problem.R * 10**r)
    kf = problem.kf(projection=projection, subspace=problem.subspace if with_subspace else None)
    for z in problem.zs:
        for call in (kf.predict, lambda z=z: kf.update(z)):
            call()
            P = np.asarray(kf.P)
            assert np.array_equal(P, P.T)
            assert np.linalg.eigvalsh(P)[0] >= -1e-12 * P.max()


@given(problems(full=True))
def test_tiny_q_at_full_rank(problem):
    problem = replace(problem, Q=1e-12 * np.eye(len(problem.x)))
    ours, theirs = problem.kf(), reference(problem)
    for z in problem.zs:
        for kf in (ours, theirs):
            kf.predict()
            kf.update(z)
        assert_close(ours.x, theirs.x, 1e-8)
        assert_close(ours.P, theirs.P, 1e-8)


def exact_inverse(matrix):
    size = len(matrix)
    rows = np.hstack([matrix, np.eye(size, dtype=int).astype(object)])
    for i in range(size):
        rows[i] = rows[i] / rows[i, i]
        others = np.arange(size) != i
        rows[others] -= np.outer(rows[others, i], rows[i])
    return rows[:, size:]


@pytest.mark.parametrize("center", ["forecast", "fixed"])
@pytest.mark.parametrize("q", [1e-2, 1e-8, 1e-12, 1e-16])
@pytest.mark.parametrize(("d", "r", "leak"), [(5, 4, 1), (9, 3, 1), (6, 3, 1e-6), (6, 3, 0)])
def test_small_q_costs_no_digits_below_full_rank(d, r, leak, q, center):
    """Against rational arithmetic. Written as printed, the SMW formula fails this from 1e-8."""
    rng = np.random.default_rng(d)
    F, x = rng.normal(size=(d, d)), rng.normal(size=d)
    F[r:] *= leak
    basis = np.eye(d, r) @ skewed_basis(rng, r, r)
    kf = ReducedKalmanFilter(d, 1, subspace=Subspace(basis), center=center)
    kf.x, kf.F, kf.Q = x, F, q
    kf.predict()

    exact = np.vectorize(Fraction, otypes=[object])
    B = exact(F[:, :r])
    precision = exact_inverse(B @ B.T + exact(q * np.eye(d)))
    Psi = exact_inverse(precision[:r, :r])
    assert_close(kf.P[:r, :r], Psi, 1e-8)
    if center == "fixed":
        assert_close(kf.x[:r], Psi @ precision[:r] @ exact(F @ x), 1e-8)


@given(problems(), st.sampled_from(["csr", "csc", "coo", "dia", "lil", "operator"]), st.booleans())
def test_every_form_of_operator_gives_the_same(problem, form, with_subspace):
    def convert(matrix):
        if form == "operator":
            return LinearOperator(matrix.shape, matvec=matrix.dot, dtype=float)
        return sparse.coo_array(matrix).asformat(form)

    options = {} if with_subspace else {"subspace": None}
    kf, other = problem.kf(**options), problem.kf(**options)
    kf.F, kf.H = convert(problem.F), convert(problem.H)
    step_together(kf, other, problem.zs)


@given(problems(), st.sampled_from(["sparse", "low rank", "scaled"]), st.booleans())
def test_every_form_of_r_gives_the_same(problem, form, with_subspace):
    factor, m = problem.H[:, :2], len(problem.H)
    problem = replace(problem, R=factor @ factor.T + 0.5 * np.eye(m))
    problem.zs[1, 0] = np.nan
    options = {} if with_subspace else {"subspace": None}
    kf, other = problem.kf(**options), problem.kf(**options)
    kf.R = {
        "sparse": sparse.csc_matrix(problem.R),
        "low rank": LowRankPlusDiagonal(factor, 0.5),
        "scaled": 4 * LowRankPlusDiagonal(factor / 2, 0.125),
    }[form]
    step_together(kf, other, problem.zs)


@given(problems(), st.sampled_from(["zero", "dense", "low rank"]))
def test_singular_q_is_exact_inside_the_subspace(problem, form):
    V = problem.basis
    onto = V @ np.linalg.pinv(V)
    factor = V[:, :1] * (form != "zero")
    F = 0.3 * onto @ problem.F @ onto + np.eye(len(V))
    problem = replace(problem, F=F, P=onto @ problem.P @ onto.T, Q=factor @ factor.T)
    kf = problem.kf()
    kf.Q = {"zero": 0, "dense": problem.Q, "low rank": LowRankPlusDiagonal(factor)}[form]
    step_together(kf, reference(problem), problem.zs, 1e-8)


@pytest.mark.parametrize("leaks", ["F", "Q"])
def test_singular_q_outside_the_subspace_falls_back_with_one_warning(leaks):
    problem = Problem.random(0, 4, 2, 2)
    kf, marginal = problem.kf(), problem.kf(projection="covariance")
    for each in (kf, marginal):
        each.F, each.Q = (problem.F, 0.0) if leaks == "F" else (1.0, np.array([1.0, 1, 1, 0]))
    with pytest.warns(
        UserWarning, match=r'singular.*projection="covariance".*add a diag'
    ) as caught:
        run = kf.batch_filter(problem.zs)
    assert len(caught) == 1
    expected = marginal.batch_filter(problem.zs)
    assert_close(run[0], expected[0])
    assert_close(kf.rts_smoother(*run[:2])[1], marginal.rts_smoother(*expected[:2])[1])


def test_a_slight_leak_is_noticed_too():
    kf = ReducedKalmanFilter(2, 1, subspace=Subspace([[1.0], [0.0]]))
    kf.F, kf.Q = np.array([[1, 0], [1e-3, 1]]), 0.0  # a millionth of the variance leaves
    with pytest.warns(UserWarning, match="covariance projection takes its place"):
        kf.predict()


@pytest.mark.parametrize("Q", ["number", "vector"])
@pytest.mark.parametrize("projection", ["precision", "covariance"])
def test_blocks_of_rows_add_up(Q, projection):
    """Large enough that sparse products run in several blocks; checked by SMW as printed."""
    rng, d, r = np.random.default_rng(0), 70_000, 8
    V = rng.normal(size=(d, r)) / np.sqrt(d)
    F = sparse.diags([0.2, 0.5, 0.3], [-1, 0, 1], shape=(d, d), format="csr")
    q = 0.5 if Q == "number" else rng.uniform(0.2, 1, d)
    kf = ReducedKalmanFilter(d, 1, subspace=Subspace(V), projection=projection)
    kf.F, kf.Q = F, q
    B = F @ V @ np.linalg.cholesky(np.linalg.inv(V.T @ V))
    kf.predict()
    if projection == "precision":
        cross = V.T / q @ B
        inner = np.linalg.inv(np.eye(r) + B.T / q @ B)
        expected = np.linalg.inv(V.T / q @ V - cross @ inner @ cross.T)
    else:
        left = np.linalg.pinv(V)
        expected = left @ B @ (left @ B).T + left * q @ left.T
    assert_close(kf.coordinate_covariance, expected)


def test_a_high_rank_takes_the_blocked_factorisations():
    problem = Problem.random(1, 200, 150, 140, steps=2)
    problem = replace(problem, basis=np.random.default_rng(0).normal(size=(200, 150)))
    kf = problem.kf()
    for z, expected in zip(problem.zs, algorithm_1(problem), strict=True):
        kf.predict()
        kf.update(z)
        assert_close(kf.P, expected[1], 1e-8)
    step_together(problem.kf(subspace=None), reference(problem), problem.zs)


@pytest.mark.parametrize("scale", [1e-9, 1.0, 1e9])
@pytest.mark.parametrize("subspace", [None, Subspace([[1.0, 2.0], [0.0, 1.0]])])
def test_finite_differences_follow_the_scale_of_the_state(scale, subspace):
    kf = ReducedEKF(2, 1, subspace=subspace, model=lambda x: x**2 / scale)
    kf.x, kf.P, kf.Q = scale * np.array([3.0, 1.0]), scale**2, 0.0
    kf.predict()
    assert_close(kf.P, scale**2 * np.diag([36.0, 4.0]), 1e-6)


def test_finite_differences_take_one_call_of_r_directions():
    shapes = []

    class Counting:
        def step(self, states):
            shapes.append(states.shape)
            states *= 2  # overwrites its argument
            return states

    problem = Problem.random(0, 7, 3, 2)
    kf = problem.ekf(model=Counting())
    kf.predict()
    assert shapes == [(4, 7)]
    assert_close(kf.x, 2 * problem.x)


@pytest.mark.parametrize("rank", [2, 3])
def test_the_gain_keeps_its_digits_beside_one_very_sharp_sensor(rank):
    rng = np.random.default_rng(0)
    kf = ReducedKalmanFilter(3, 3, subspace=Subspace(rng.normal(size=(3, rank))))
    kf.H, kf.R = rng.normal(size=(3, 3)), np.diag([1e-20, 1, 1])
    P = np.array(kf.P)
    inverse = np.linalg.inv(kf.H @ P @ kf.H.T + kf.R)
    kf.update(np.ones(3))
    assert_close(kf.K, P @ kf.H.T @ inverse)
    assert_close(kf.SI, inverse)
