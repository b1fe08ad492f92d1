"""The smoother retraces the forecasts that the filter made."""

import pickle
from functools import partial

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.linalg import inv
from oracles import Linear, Problem, assert_close, centers, joint_gaussian, problems, projections
from scipy.linalg import expm
from scipy.sparse.linalg import LinearOperator
from scipy.special import factorial

from reducedkf import (
    MovingSubspace,
    ReducedEKF,
    ReducedEnKF,
    ReducedKalmanFilter,
    ReducedUKF,
    Subspace,
)
from reducedkf.models import lorenz_experiment

PROBLEM = Problem.random(0, 3, 2, 2, steps=5)
inflations = st.sampled_from([1.0, 1.3])


def build(problem, kind, N, inflation, **options):
    if kind == "kf":
        kf = problem.kf(**options)
        kf.alpha = inflation
        return kf
    if kind == "ekf":
        return problem.ekf(model=Linear(problem.F), **options)
    if kind == "dense ensemble":
        return problem.enkf(N + 2, subspace=None, inflation=inflation)
    return problem.enkf(N, sampling=kind, inflation=inflation, **options)


@settings(max_examples=150)
@given(
    problems() | problems(full=True),
    st.sampled_from(["kf", "ekf", "leading", "random", "dense ensemble"]),
    st.integers(0, 4),
    inflations,
    projections,
    centers,
    st.booleans(),
)
def test_no_readings_leave_the_run_as_it_was(
    problem, kind, N, inflation, projection, center, first
):
    kf = build(problem, kind, N, inflation, projection=projection, center=center)
    means, covariances, _, _ = kf.batch_filter([None] * 4, update_first=first)
    smoothed = kf.rts_smoother(means, covariances)
    assert_close(smoothed[0], means)
    assert_close(smoothed[1], covariances)


deterministic = st.sampled_from(["kf", "ekf", "leading"]), st.integers(0, 4), inflations


@given(problems(), *deterministic, projections, centers)
def test_so_does_a_run_made_step_by_step(problem, kind, N, inflation, projection, center):
    kf, means, covariances = (
        build(problem, kind, N, inflation, projection=projection, center=center),
        [],
        [],
    )
    for _ in range(3):
        kf.predict()
        means.append(kf.x)
        covariances.append(kf.P)
    smoothed = kf.rts_smoother(means, covariances)
    assert_close(smoothed[0], means, 1e-7)
    assert_close(smoothed[1], np.array(covariances), 1e-7)


@given(problems(), *deterministic, centers)
def test_so_do_readings_that_say_nothing(problem, kind, N, inflation, center):
    kf = build(problem, kind, N, inflation, projection="covariance", center=center)
    means, covariances, _, _ = kf.batch_filter(problem.zs, Rs=[1e12] * 4)
    smoothed = kf.rts_smoother(means, covariances)
    assert_close(smoothed[0], means, 1e-5)
    assert_close(smoothed[1], covariances, 1e-5)


@given(problems(), *deterministic, projections, centers)
def test_the_forecasts_are_the_filters(problem, kind, N, inflation, projection, center):
    kf = build(problem, kind, N, inflation, projection=projection, center=center)
    means, covariances, _, priors = kf.batch_filter(problem.zs)
    assert_close(kf.rts_smoother(means, covariances)[3][:-1], priors[1:], 1e-8)


@pytest.mark.parametrize("subspace", [None, Subspace(np.tri(3))])
def test_fading_memory_counts_as_more_model_noise(subspace):
    p, kf = PROBLEM, PROBLEM.kf(subspace=subspace)
    kf.alpha = 1.2
    means, covariances, _, _ = kf.batch_filter(p.zs)
    Qs = [p.Q + 0.44 * p.F @ P @ p.F.T for P in [p.P, *covariances[:-1]]]
    exact = joint_gaussian(p.x, p.P, [p.F] * 5, Qs, [p.H] * 5, [p.R] * 5, p.zs, np.zeros((5, 3)))
    smoothed = kf.rts_smoother(means, covariances)
    assert_close(smoothed[0], exact[0])
    assert_close(smoothed[1], exact[1])


def test_the_gain_follows_the_model_along_carried_directions():
    p = Problem.random(0, 3, 3, 2)
    kf = p.enkf(1, sampling="leading")
    kf.Q = 5 * p.Q  # wide enough that no correlation is cut back
    means, covariances, _, priors = kf.batch_filter(p.zs)
    _, smoothed, gains, _ = kf.rts_smoother(means, covariances)
    J = covariances[-2] @ p.F.T @ inv(priors[-1])
    assert_close(gains[-2], J)
    assert_close(smoothed[-2], covariances[-2] + J @ (covariances[-1] - priors[-1]) @ J.T)


@pytest.mark.parametrize("given_as", ["same", "copies", "lists", "left out", "shifted by hand"])
def test_a_run_that_updated_first(given_as):
    p, rng = PROBLEM, np.random.default_rng(0)
    Fs, Bs, us = rng.normal(size=(5, 3, 3)), rng.normal(size=(5, 3, 2)), rng.normal(size=(5, 2))
    Qs = [k * p.Q for k in range(1, 6)]
    pushes = [np.zeros(3), *np.einsum("kij,kj->ki", Bs, us)]
    exact = joint_gaussian(
        p.x, p.P, [np.eye(3), *Fs], [0 * p.Q, *Qs], [p.H] * 5, [p.R] * 5, p.zs, pushes
    )
    kf, sequences = p.kf(subspace=None), {"Fs": Fs, "Qs": Qs, "Bs": Bs, "us": us}
    means, covariances, _, _ = kf.batch_filter(p.zs, update_first=True, **sequences)
    again = {
        "same": sequences,
        "copies": {name: np.array(values) for name, values in sequences.items()},
        "lists": {name: np.array(values).tolist() for name, values in sequences.items()},
        "left out": {},
        "shifted by hand": {name: [None, *values[:-1]] for name, values in sequences.items()},
    }[given_as]
    smoothed = kf.rts_smoother(means, covariances, **again)
    assert_close(smoothed[0], exact[0], 1e-7)
    assert_close(smoothed[1], exact[1], 1e-7)


def test_the_run_is_remembered_as_it_was_and_told_from_others():
    def zero_start():
        kf = PROBLEM.kf(subspace=None)
        kf.x = np.zeros(3)
        return kf

    kf, zs, Fs = zero_start(), np.zeros((5, 2)), np.tile(0.5 * PROBLEM.F, (5, 1, 1))
    first = kf.batch_filter(zs, Fs=Fs)[:2]
    expected = zero_start().rts_smoother(*first, Fs=Fs.copy())[1]
    given, Fs[:] = Fs.copy(), np.eye(3)
    assert_close(kf.rts_smoother(*first)[1], expected)
    kf.batch_filter(zs, Qs=[100.0] * 5)  # with the same means, all zero
    with pytest.warns(UserWarning, match="had Qs, but these means are smoothed without.*Pass Qs=,"):
        assert_close(kf.rts_smoother(*first, Fs=given)[1], expected)


def pushed(x, dt=1.0, u=0.0, t=0.0):
    return 0.9 * x + u + t


def filter_with_inputs(kind, subspace):
    H, options = np.eye(2, 3), {"subspace": subspace}
    if kind == "enkf":
        return ReducedEnKF(np.zeros(3), 1.0, 2, 1.0, 6, H, pushed, rng=0, **options)
    if kind == "ukf":
        return ReducedUKF(3, 2, 1.0, H, pushed, **options)
    if kind == "ekf":
        return ReducedEKF(3, 2, model=pushed, observation=H, **options)
    kf = ReducedKalmanFilter(3, 2, **options)
    kf.H, kf.B = H, np.ones((3, 1))
    return kf


def loop(kf, **inputs):
    means, covariances = [], []
    for _ in range(4):
        kf.predict(**inputs)
        kf.update(np.ones(2))
        means.append(kf.x.copy())
        covariances.append(kf.P.copy())
    return means, covariances


@pytest.mark.parametrize("kind", ["kf", "ekf", "enkf", "ukf"])
@pytest.mark.parametrize("subspace", [None, Subspace(np.eye(3, 2))])
def test_the_inputs_of_a_loop_are_not_left_out_in_silence(kind, subspace):
    kf = filter_with_inputs(kind, subspace)
    kf.rts_smoother(*loop(kf, u=0.0))
    run = loop(kf, u=0.1)
    kf.rts_smoother(*run, us=[0.1] * 4)
    with pytest.warns(UserWarning, match="had controls, but.*Pass us="):
        kf.rts_smoother(*run)
    kf.rts_smoother(*loop(kf))
    if kind != "kf":
        with pytest.warns(UserWarning, match="gave the model t, but the smoother"):
            kf.rts_smoother(*loop(kf, t=0.1), us=[0.0] * 4)


def test_each_input_is_remembered_for_as_long_as_the_smoother_looks_back():
    kf = filter_with_inputs("ekf", None)
    timed, pushed_only = loop(kf, t=0.1), loop(kf, u=0.1)
    kf.rts_smoother(*pushed_only, us=[0.1] * 4)
    with pytest.warns(UserWarning, match="gave the model t, but"):
        kf.rts_smoother(*map(np.concatenate, zip(timed, pushed_only, strict=True)), us=[0.1] * 8)


@pytest.mark.parametrize("in_a_loop", [False, True])
def test_a_resumed_filter_asks_for_the_inputs_that_its_checkpoint_lacks(in_a_loop, tmp_path):
    kf, resumed = (filter_with_inputs("kf", None) for _ in range(2))
    given = {"us": [0.1] * 4} if in_a_loop else {"us": [0.1, 0.1, 0, 0], "Qs": [2.0] * 4}
    run = loop(kf, u=0.1) if in_a_loop else kf.batch_filter(np.ones((4, 2)), **given)[:2]
    kf.save_checkpoint(tmp_path / "run.npz")
    resumed.load_checkpoint(tmp_path / "run.npz")
    with pytest.warns(UserWarning, match="Pass us=" if in_a_loop else "Pass Qs= and us="):
        resumed.rts_smoother(*run)
    assert_close(resumed.rts_smoother(*run, **given)[0], kf.rts_smoother(*run, **given)[0])


@pytest.mark.parametrize(
    ("inputs", "given", "missing"),
    [
        ({"us": [0.5] * 6 + [0] * 3}, {}, "us"),
        ({"Qs": [9.0] * 9}, {}, "Qs"),
        ({"us": [0.5] * 9, "Bs": [np.eye(3, 1)] * 9}, {"us": [0.5] * 9 + [0] * 4}, "Bs"),
    ],
)
def test_joined_runs_need_the_inputs_of_both(inputs, given, missing):
    kf = filter_with_inputs("kf", None)
    first, second = kf.batch_filter(np.ones((9, 2)), **inputs), kf.batch_filter(np.ones((4, 2)))
    with pytest.warns(UserWarning, match=f"Pass {missing}=,"):
        kf.rts_smoother([*first[0], *second[0]], [*first[1], *second[1]], **given)


def test_inputs_that_do_not_bear_on_a_loop_are_not_asked_for():
    kf = filter_with_inputs("enkf", None)
    kf.batch_filter(np.ones((4, 2)), us=[0.5] * 4)
    run = loop(kf, dt=kf.dt)
    assert_close(kf.rts_smoother(*run)[0], kf.rts_smoother(*run, us=[None] * 4)[0])


def test_a_control_before_a_whole_run_does_not_count_against_it():
    kf = filter_with_inputs("kf", None)
    loop(kf, u=0.1)
    means, covariances = kf.batch_filter(np.ones((9, 2)))[:2]
    whole = kf.rts_smoother(means, covariances)[0]
    assert_close(kf.rts_smoother(means[2:], covariances[2:])[0], whole[2:])


def test_a_moving_subspace_needs_its_controls_only_if_the_covariances_have_forgotten():
    kf = filter_with_inputs("kf", MovingSubspace(2))
    means, covariances = loop(kf, u=0.1)
    with_controls = kf.rts_smoother(means, covariances, us=[0.1] * 4)[0]
    assert_close(kf.rts_smoother(means, covariances)[0], with_controls)
    with pytest.warns(UserWarning, match="had controls, but"):
        kf.rts_smoother(means, np.array(covariances))

    means, covariances = kf.batch_filter(np.ones((4, 2)), us=[0.1] * 4)[:2]
    whole = kf.rts_smoother(means, covariances)[0]
    assert_close(kf.rts_smoother(means[1:], covariances[1:])[0], whole[1:])


def diffusing(size, width, noise):
    """Fine detail decays and gets no noise, so its variance sinks below the rounding of P."""
    kf, places = ReducedKalmanFilter(size, 1), np.arange(size)
    gaps = np.subtract.outer(places, places)
    kf.x, kf.F, kf.H = np.zeros(size), np.exp(-(gaps**2) / width), np.eye(1, size)
    kf.F /= kf.F.sum(axis=1, keepdims=True)
    kf.Q = noise * np.exp(-(gaps**2) / 50)
    return kf


@pytest.mark.parametrize(("size", "width", "noise"), [(2, 1, 0.0), (30, 4, 0.0), (40, 4, 0.01)])
def test_variances_below_the_rounding_of_p_are_smoothed_all_the_same(size, width, noise):
    kf, zs = diffusing(size, width, noise), np.sin(np.arange(30))[:, None]
    matrices = ([each] * 30 for each in (kf.F, kf.Q, kf.H, np.eye(1)))
    exact = joint_gaussian(kf.x, np.eye(size), *matrices, zs, np.zeros((30, size)))
    means, covariances = kf.rts_smoother(*kf.batch_filter(zs)[:2])[:2]
    assert_close(means, exact[0], 1e-4)
    assert_close(covariances, exact[1], 1e-4)


def test_faint_directions_that_the_readings_tell_of_are_not_damped(monkeypatch):
    monkeypatch.setattr("reducedkf.compiled.kernels", None)  # they would take the whole run
    times, powers = 0.1 * np.arange(1, 2001), np.arange(6)
    kf = ReducedKalmanFilter(6, 1)
    kf.x, kf.F, kf.H, kf.Q = np.zeros(6), expm(0.1 * np.eye(6, k=1)), np.eye(1, 6), 0.0
    first = kf.rts_smoother(*kf.batch_filter(np.zeros(len(times)))[:2])[1][0]
    # With no model noise, the smoother fits a polynomial to the readings and the prior.
    design = np.vstack([times[:, None] ** powers / factorial(powers), np.eye(6)])
    lengths = np.linalg.norm(design, axis=0)
    root = kf.F @ (np.linalg.pinv(design / lengths) / lengths[:, None])
    np.testing.assert_allclose(first.diagonal(), np.sum(root**2, axis=1), rtol=1e-3)


def test_an_inverse_of_ones_own_is_warned_of_such_variances():
    kf = diffusing(40, 4, 0.01)
    with pytest.warns(RuntimeWarning, match="Give Q a small variance"):
        kf.rts_smoother(*kf.batch_filter(np.ones(30))[:2], inv=partial(np.linalg.pinv, rcond=0))


def test_remembering_a_run_does_not_stop_a_pickle():
    kf, F = PROBLEM.kf(), LinearOperator((3, 3), lambda x: 0.5 * x)
    kf.batch_filter(PROBLEM.zs, Fs=[F] * 5)
    assert_close(pickle.loads(pickle.dumps(kf)).x, kf.x)


@pytest.fixture(scope="module", params=[1, 2])
def lorenz(request):
    twin = lorenz_experiment(steps=120, rng=request.param)
    return twin, Subspace.from_snapshots(twin.snapshots(1200), energy=0.99)


@pytest.mark.parametrize(
    ("N", "q", "options"),
    [
        (4, 0.03, {"sampling": "leading"}),
        (4, 0.003, {"sampling": "leading", "projection": "covariance"}),
        (2, 0.03, {"sampling": "leading", "projection": "covariance"}),
        (16, 0.03, {"sampling": "leading", "inflation": 1.3}),
        (20, 0.03, {"inflation": 1.2}),
    ],
)
@pytest.mark.filterwarnings("ignore::reducedkf.DivergenceWarning")
def test_smoothing_lowers_the_error_on_lorenz(lorenz, N, q, options):
    twin, s = lorenz
    kf = ReducedEnKF(
        s.mean, s.covariance, 24, 1, N, twin.sensors.H, twin.model, subspace=s, rng=0, **options
    )
    kf.Q = q
    means, covariances, _, _ = kf.batch_filter(twin.observations)
    smoothed = kf.rts_smoother(means, covariances)[0]
    assert np.linalg.norm((smoothed - twin.truth)[40:]) < np.linalg.norm((means - twin.truth)[40:])


@pytest.mark.parametrize("ratio", [1e3, 1e6])
@pytest.mark.parametrize("seed", range(6))
def test_a_singular_run_on_columns_of_unequal_length(seed, ratio):
    rng = np.random.default_rng(seed)
    basis, H, zs = (
        rng.normal(size=(12, 2)) / [1, ratio],
        rng.normal(size=(3, 12)),
        rng.normal(size=(30, 3)),
    )
    kf, line = ReducedKalmanFilter(12, 3, subspace=Subspace(basis)), ReducedKalmanFilter(1, 3)
    kf.x, kf.F, kf.H = np.zeros(12), 0.8, H
    kf.P = kf.Q = kf.subspace.lift_covariance(np.ones((2, 2)))  # so x stays on one line
    line.F, line.H = 0.8, H @ basis.sum(axis=1, keepdims=True)
    ours, exact = (each.rts_smoother(*each.batch_filter(zs)[:2])[0] for each in (kf, line))
    assert_close(ours, exact[:, 0] * basis.sum(axis=1))


def test_a_constant_that_is_known_exactly_stays_out_of_the_smoothing():
    basis, F = np.array([[1, 0, 0.3], [0.7, 1, 0.2], [0, 0, 1]]), np.diag([0.8, 0.7, 1])
    start, noise, subspace = np.array([0, 0, 100.0]), np.diag([1.0, 1, 0]), Subspace(basis)
    kf, small = ReducedKalmanFilter(3, 1, subspace=subspace), ReducedKalmanFilter(3, 1)
    kf.x, kf.F, kf.H = basis @ start, subspace.lift_dynamics(F), np.eye(1, 3)
    kf.P = kf.Q = subspace.lift_covariance(noise)
    small.x, small.P, small.Q, small.F, small.H = start, noise, noise, F, basis[:1]
    zs = np.random.default_rng(0).normal(30, 1, 12)
    ours, exact = (each.rts_smoother(*each.batch_filter(zs)[:2])[0] for each in (kf, small))
    assert_close(ours, exact @ basis.T)
