"""`batch_filter` and `rts_smoother`, against the joint Gaussian solved densely."""

import pickle

import numpy as np
import pandas as pd
import pytest
from filterpy.common import Saver
from filterpy.kalman import KalmanFilter
from hypothesis import given
from hypothesis import strategies as st
from numpy.linalg import inv
from oracles import (
    Linear,
    Problem,
    assert_close,
    assert_unchanged,
    centers,
    joint_gaussian,
    problems,
    project,
    random_covariance,
    seeds,
    snapshot,
)

from reducedkf import ReducedEKF, ReducedKalmanFilter

PROBLEM = Problem.random(0, 5, 2, 3, steps=5)


@given(problems(full=True), seeds, st.booleans(), st.booleans())
def test_time_varying_run_matches_the_joint_gaussian(problem, seed, with_subspace, singular):
    rng, d, n = np.random.default_rng(seed), len(problem.x), 5
    Fs, Bs, us = (
        rng.normal(size=(n, d, d)) / d**0.5,
        rng.normal(size=(n, d, 2)),
        rng.normal(size=(n, 2)),
    )
    Qs = [np.outer(B[:, 0], B[:, 0]) if singular else random_covariance(rng, d) for B in Bs]
    sizes = rng.integers(2, 5, n)
    Hs, Rs = [rng.normal(size=(m, d)) for m in sizes], [random_covariance(rng, m) for m in sizes]
    zs = [rng.normal(size=m) for m in sizes]
    zs[1][0] = zs[3][:] = np.nan
    pushes = [B @ u for B, u in zip(Bs, us, strict=True)]
    means, covariances, total = joint_gaussian(problem.x, problem.P, Fs, Qs, Hs, Rs, zs, pushes)

    kf = problem.kf(subspace=problem.subspace if with_subspace else None)
    saver = Saver(kf)
    Xs, Ps, _, _ = kf.batch_filter(zs, Fs, Qs, Hs, Rs, Bs, us, saver=saver)
    smoothed = kf.rts_smoother(Xs, Ps, Fs, Qs, Bs=Bs, us=us)
    assert_close(smoothed[0], means, 1e-7)
    assert_close(smoothed[1], covariances, 1e-7)
    assert_close(sum(saver.log_likelihood), total)
    assert np.array_equal(kf.F, problem.F)


@given(problems(), centers, st.sampled_from(["kf", "ekf", "enkf"]))
def test_reduced_smoother_matches_the_joint_gaussian_on_the_subspace(problem, center, kind):
    """The joint density of all states, with each one confined to its centre plus the subspace."""
    p, V = problem, problem.basis
    n, r = len(p.zs), V.shape[1]
    kf = {
        "kf": lambda: p.kf(center=center),
        "ekf": lambda: p.ekf(center=center, model=Linear(p.F)),
        "enkf": lambda: p.enkf(r, center=center, sampling="leading"),
    }[kind]()
    Xs, Ps, forecasts, _ = kf.batch_filter(p.zs)
    centres = [p.x, *(forecasts if center == "forecast" else [p.offset] * n)]

    pick = np.eye((n + 1) * r).reshape(n + 1, r, -1)
    terms = [(pick[0], np.zeros(r), project(p.P, V, "covariance"))]
    for k in range(1, n + 1):
        terms.append((V @ pick[k] - p.F @ V @ pick[k - 1], p.F @ centres[k - 1] - centres[k], p.Q))
        terms.append((p.H @ V @ pick[k], p.zs[k - 1] - p.H @ centres[k], p.R))
    covariance = inv(sum(A.T @ inv(C) @ A for A, _, C in terms))
    alpha = covariance @ sum(A.T @ inv(C) @ b for A, b, C in terms)

    means, covariances, _, _ = kf.rts_smoother(Xs, Ps)
    for k in range(1, n + 1):
        lift = V @ pick[k]
        assert_close(means[k - 1], centres[k] + lift @ alpha, 1e-6)
        assert_close(covariances[k - 1], lift @ covariance @ lift.T, 1e-6)


@given(problems())
def test_backward_gain_and_covariance_projection(problem):
    p, V = problem, problem.basis
    left = np.linalg.pinv(V)
    for projection in ("precision", "covariance"):
        kf = p.kf(projection=projection)
        Xs, Ps, _, priors = kf.batch_filter(p.zs)
        _, _, gains, predicted = kf.rts_smoother(Xs, Ps)
        P = np.asarray(Ps[0])
        C = p.F @ P @ p.F.T + p.Q
        precision = (
            inv(C) @ V @ left
            if projection == "precision"
            else left.T @ inv(left @ C @ left.T) @ left
        )
        assert_close(gains[0], P @ p.F.T @ precision, 1e-6)
        assert_close(predicted[:-1], priors[1:])


@given(problems(full=True), st.booleans(), st.booleans(), st.booleans())
def test_all_outputs_are_filterpys(problem, with_subspace, column, update_first):
    ours = problem.kf(subspace=problem.subspace if with_subspace else None)
    theirs = problem.load(KalmanFilter(len(problem.x), len(problem.H)))
    zs, outputs = problem.zs[:, :, None] if column else problem.zs, []
    for kf in (ours, theirs):
        kf.x = kf.x[:, None] if column else kf.x
        run = kf.batch_filter(zs, update_first=update_first)
        outputs.append(
            [*run, *kf.rts_smoother(*run[:2]), *kf.rts_smoother(*run[:2], inv=np.linalg.pinv)]
        )
    for mine, original in zip(*outputs, strict=True):
        assert type(mine) is np.ndarray
        assert_close(mine, original, 1e-8)


def test_remembered_controls_follow_update_first():
    kf, us = PROBLEM.kf(), [1.0, 2.0, 3.0, 4.0, 5.0]
    kf.B = np.ones(5)
    Xs, Ps, _, _ = kf.batch_filter(PROBLEM.zs, us=us, update_first=True)
    assert np.array_equal(kf.rts_smoother(Xs, Ps)[0], kf.rts_smoother(Xs, Ps, us=[0, *us])[0])


def test_extended_smoother_linearises_at_each_mean():
    def f(x):
        return PROBLEM.F @ np.sin(x)

    class Hooked(ReducedEKF):
        def predict_x(self, u):
            self.F, self.x = PROBLEM.F * np.cos(self.x), f(self.x)

    for kf in (PROBLEM.ekf(subspace=None, model=f), PROBLEM.load(Hooked(5, 3))):
        Xs, Ps, forecasts, priors = kf.batch_filter(PROBLEM.zs, lambda x: PROBLEM.H, PROBLEM.H.dot)
        before, x = snapshot(kf), Xs[-1]
        means = kf.rts_smoother(Xs, Ps)[0]
        assert_unchanged(kf, before)
        for k in reversed(range(4)):
            x = Xs[k] + Ps[k] @ (PROBLEM.F * np.cos(Xs[k])).T @ inv(priors[k + 1]) @ (
                x - forecasts[k + 1]
            )
        assert_close(means[0], x, 1e-6)


def test_smoother_refuses_dynamics_that_it_cannot_see():
    class Opaque(ReducedEKF):
        def predict(self):
            self.x = np.sin(self.x)

    with pytest.raises(TypeError, match="Override predict_x"):
        Opaque(1, 1).rts_smoother(np.zeros((2, 1)), np.ones((2, 1, 1)))


@pytest.mark.parametrize("form", ["frame", "nullable", "masked", "lists", "iterator"])
def test_data_with_gaps(form):
    zs = PROBLEM.zs.copy()
    zs[1, 0] = zs[3] = np.nan
    data = {
        "frame": pd.DataFrame(zs, columns=list("abc"), index=pd.date_range("2020", periods=5)),
        "nullable": pd.DataFrame(zs).astype("Float64"),
        "masked": np.ma.array(np.nan_to_num(zs), mask=np.isnan(zs)),
        "lists": [zs[0], [None, *zs[1, 1:]], zs[2], None, zs[4]],
        "iterator": iter(zs),
    }[form]
    assert np.array_equal(PROBLEM.kf().batch_filter(data)[0], PROBLEM.kf().batch_filter(zs)[0])


@pytest.mark.parametrize(
    "key",
    [
        np.s_[2],
        np.s_[-1],
        np.s_[1:4],
        np.s_[::-1],
        np.s_[[0, 3]],
        np.s_[2, 1, 3],
        np.s_[:, 0, 0],
        np.s_[:, :2, 1:],
        np.s_[..., 0],
        np.s_[1, ...],
        np.s_[:, [0, 1], [2, 3]],
        np.s_[[0, 1], [2, 3]],
        np.s_[np.arange(5) > 2],
    ],
)
def test_the_sequence_indexes_like_an_array(key):
    kf, dense = PROBLEM.kf(), []
    for z in PROBLEM.zs:
        kf.predict()
        kf.update(z)
        dense.append(np.array(kf.P))
    covariances = PROBLEM.kf().batch_filter(PROBLEM.zs)[1]
    assert covariances.shape == (5, 5, 5)
    assert_close(covariances[key], np.array(dense)[key])
    assert_close(covariances.diagonal(axis1=1, axis2=2), [P.diagonal() for P in dense])


def test_progress_bar_and_empty_run(capsys):
    kf = PROBLEM.kf()
    Xs, Ps, _, _ = kf.batch_filter(PROBLEM.zs)
    assert not capsys.readouterr().err
    kf.batch_filter(PROBLEM.zs, progress=True)
    assert "5/5" in capsys.readouterr().err
    assert kf.rts_smoother(*kf.batch_filter([])[:2])[1].shape == (0, 5, 5)
    with pytest.raises(ValueError, match="same length, got 5 and 4"):
        kf.rts_smoother(Xs, Ps[1:])


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::reducedkf.DivergenceWarning")
@pytest.mark.parametrize("rank", [None, 3, 4])
def test_100_000_ill_conditioned_steps_stay_positive(rank):
    """Nearly parallel, very sharp sensors on a constant-jerk model with almost no noise."""
    problem = Problem.random(0, 4, rank or 4, 2)
    kf = problem.kf(subspace=problem.subspace if rank else None)
    kf.F = np.eye(4) + 0.01 * np.eye(4, k=1)
    kf.H = np.array([[1, 1, 1, 1], [1, 1, 1, 1 + 1e-7]])
    kf.P, kf.Q, kf.R = 1e12, 1e-22, 1e-10
    for z in np.random.default_rng(0).normal(0, 1e-5, (100_000, 2)):
        kf.predict()
        kf.update(z)
        P = np.asarray(kf.P)
        scale = np.sqrt(P.diagonal())
        assert np.linalg.eigvalsh(P / scale / scale[:, None])[0] > -1e-12


def test_pickled_arrays_give_the_same_bits():
    zs, means = np.random.default_rng(0).normal(size=(40, 2)), []
    for readings in (zs, pickle.loads(pickle.dumps(zs))):
        kf = ReducedKalmanFilter(2, 2)
        kf.F, kf.H = np.array([[1, 0.1], [0, 1]]), np.eye(2)
        means.append(kf.batch_filter(readings)[0])
    assert np.array_equal(*means)
