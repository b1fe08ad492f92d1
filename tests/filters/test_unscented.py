"""The UKF in a subspace, and what it shares with the other filters."""

import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from filterpy import kalman
from hypothesis import given
from hypothesis import strategies as st
from oracles import (
    Linear,
    assert_close,
    assert_unchanged,
    centers,
    problems,
    project,
    projections,
    random_covariance,
    seeds,
    skewed_basis,
    snapshot,
)
from scipy import sparse

from reducedkf import (
    ReducedEKF,
    ReducedEnKF,
    ReducedKalmanFilter,
    ReducedUKF,
    Subspace,
    compiled,
    dense_limit,
    diagnose,
    tune,
)

RULES = [
    lambda n: None,
    lambda n: kalman.MerweScaledSigmaPoints(n, 0.1, 2.0, 0.0),
    lambda n: kalman.JulierSigmaPoints(n, -0.5),
    kalman.SimplexSigmaPoints,
]
ranks = pytest.mark.parametrize("rank", [None, 3, 6])


def bend(x, dt=1.0, u=0.0):
    return 0.9 * np.roll(x, 1, axis=-1) + 0.3 * dt * np.sin(x) + u


def read(x):
    return x[..., :4] + 0.2 * x[..., 2:6] ** 2


class Batched:
    def __init__(self):
        self.rows = []

    def step(self, states, u=0.0):
        self.rows.append(len(states))
        return bend(states, u=u)

    def observe(self, states):
        return read(states)


def build(rank, hx=read, fx=bend, **options):
    subspace = rank and Subspace(skewed_basis(np.random.default_rng(0), 6, rank))
    kf = ReducedUKF(6, 4, 1.0, hx, fx, subspace=subspace, **options)
    kf.x, kf.Q, kf.R = np.linspace(0, 1, 6), 0.1, 0.5
    return kf


ZS = np.sin(np.arange(24.0)).reshape(6, 4)


@given(problems(), projections, centers, st.sampled_from(RULES), st.booleans())
def test_on_a_linear_model_it_is_the_reduced_kalman_filter(
    problem, projection, center, rule, matrix
):
    options = {"subspace": problem.subspace, "projection": projection, "center": center}
    (m, d), F, H = problem.H.shape, problem.F, problem.H
    hx, points = H if matrix else lambda x: H @ x, rule(problem.subspace.rank)
    ukf = problem.load(ReducedUKF(d, m, 1.0, hx, lambda x, dt: F @ x, points, **options))
    kf = problem.load(ReducedKalmanFilter(d, m, **options))
    runs = [each.batch_filter(problem.zs)[:2] for each in (ukf, kf)]
    smoothed = [each.rts_smoother(*run)[:3] for each, run in zip((ukf, kf), runs, strict=True)]
    for ours, exact in zip(runs[0] + smoothed[0], runs[1] + smoothed[1], strict=True):
        assert_close(ours, exact, 1e-7)
    for name in ("K", "S", "y", "log_likelihood"):
        assert_close(getattr(ukf, name), getattr(kf, name), 1e-7)


def textbook_transform(function, x, P, rank, points):
    """The mean, covariance and cross-covariance, by sums over points on P's principal axes."""
    variances, axes = np.linalg.eigh(P)
    offsets = (
        points.sigma_points(np.zeros(rank), np.eye(rank)) @ (axes * abs(variances) ** 0.5).T[-rank:]
    )
    outputs = function(x + offsets)
    deviations = outputs - points.Wm @ outputs
    weighted = points.Wc[:, None] * deviations
    return points.Wm @ outputs, deviations.T @ weighted, offsets.T @ weighted


@given(seeds, st.integers(1, 5), projections, st.sampled_from([4, 70]), st.booleans())
def test_a_nonlinear_step_is_the_textbooks_then_projected(seed, rank, projection, m, banded):
    rng = np.random.default_rng(seed)
    basis, H, z = skewed_basis(rng, 6, rank), rng.normal(size=(6, m)), rng.normal(size=m)
    points = kalman.MerweScaledSigmaPoints(rank, 0.7, 2.0, 1.0)
    options = {"subspace": Subspace(basis), "projection": projection}
    kf = ReducedUKF(6, m, 1.0, lambda x: np.sin(x @ H), bend, points, **options)
    R = sparse.diags([0.2 * banded, 1, 0.2 * banded], [-1, 0, 1], shape=(m, m), dtype=float)
    kf.x, kf.P, kf.Q, kf.R = rng.normal(size=6), *(random_covariance(rng, 6) for _ in "PQ"), R

    x, spread, _ = textbook_transform(bend, kf.x, np.array(kf.P), rank, points)
    P = basis @ project(spread + kf.Q, basis, projection) @ basis.T
    kf.predict()
    assert_close(kf.x, x, 1e-8)
    assert_close(kf.P, P, 1e-8)

    z[0] = np.nan
    expected, spread, cross = textbook_transform(lambda x: np.sin(x @ H[:, 1:]), x, P, rank, points)
    S, y = spread + R.toarray()[1:, 1:], z[1:] - expected
    gain = cross @ np.linalg.inv(S)
    kf.update(z)
    assert_close(kf.x, x + gain @ y, 1e-7)
    assert_close(kf.P, P - gain @ cross.T, 1e-7)
    assert_close(kf.K[:, 1:], gain, 1e-7)
    assert_close(kf.SI[1:, 1:], np.linalg.inv(S), 1e-7)
    assert_close(
        -2 * kf.log_likelihood,
        y @ np.linalg.solve(S, y) + np.linalg.slogdet(2 * np.pi * S)[1],
        1e-7,
    )


def test_a_large_step_takes_2r_plus_1_runs_and_nothing_square():
    d, model = 30_000, Batched()
    subspace = Subspace(np.cos(np.outer(np.linspace(0, np.pi, d), np.arange(5))))
    with dense_limit(10**7):
        kf = ReducedUKF(d, d, 1.0, np.tanh, model, subspace=subspace)
        kf.x, kf.P = np.zeros(d), 0.01 * subspace.covariance
        kf.predict()
        kf.update(np.full(d, 0.1))
    assert model.rows == [11]
    assert abs(kf.x.mean() - 0.1) < 0.01
    assert kf.sigmas_f.shape == kf.sigmas_h.shape == (11, d)


@ranks
def test_batched_functions_executors_and_the_numpy_route_agree(rank, monkeypatch):
    expected = build(rank).batch_filter(ZS, us=range(6))
    with ThreadPoolExecutor(2) as pool:
        others = [build(rank, Batched(), Batched()), build(rank, executor=pool)]
        runs = [kf.batch_filter(ZS, us=range(6)) for kf in others]
    monkeypatch.setattr(compiled, "kernels", None)
    for means, covariances in [*runs, build(rank).batch_filter(ZS, us=range(6))]:
        assert_close(means, expected[0])
        assert_close(covariances, expected[1])


def test_a_batched_model_gets_dt_only_if_it_names_it():
    class Timed:
        def step(self, states, dt):
            return states + dt

    kf = ReducedUKF(1, 1, 0.5, None, Timed())
    kf.predict()
    kf.predict(2.0)
    assert_close(kf.x, [2.5])
    with pytest.raises(TypeError, match="step takes no `dt`"):
        build(None, fx=Batched()).predict(2.0)


@ranks
def test_the_gate_leaves_a_wild_reading_out(rank):
    gated, plain = build(rank, gate=3.5), build(rank)
    gated.update([0.1, 0.2, 500.0, 0.4])
    plain.update([0.1, 0.2, np.nan, 0.4])
    assert gated.gated_sensors.tolist() == [False, False, True, False]
    assert_close(gated.x, plain.x)
    assert_close(gated.P, plain.P)


@ranks
def test_checkpoints_and_pickles_carry_on(rank, tmp_path):
    kf, loaded = build(rank), build(rank)
    kf.batch_filter(ZS)
    kf.save_checkpoint(tmp_path / "ukf")
    loaded.load_checkpoint(tmp_path / "ukf")
    others = [loaded, pickle.loads(pickle.dumps(kf))]
    expected = kf.batch_filter(ZS)[0]
    for other in others:
        np.testing.assert_array_equal(other.batch_filter(ZS)[0], expected)


@ranks
@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda kf: kf.predict(fx=lambda x, dt: x * np.nan), "fx must return finite"),
        (lambda kf: kf.predict(fx=lambda x, dt: x[:2]), "fx must return 6 values"),
        (lambda kf: kf.predict(force=1), "force"),
        (lambda kf: kf.update(ZS[0], hx=lambda x: None), "hx must return an array"),
        (lambda kf: kf.update(ZS[0], R=-1), "R must be positive"),
        (lambda kf: kf.update(ZS[0], R=np.eye(4) - 0.26), "R must be positive"),
        (lambda kf: kf.update(ZS[0], hx=np.eye(4, 6), gain=2), "takes no keywords"),
        (lambda kf: kf.batch_filter([ZS[0], ZS[1, :3]]), "z must have shape"),
        (lambda kf: kf.batch_filter(ZS, dts=[1.0]), "dts must have an entry"),
    ],
)
def test_a_failed_call_changes_nothing(rank, call, message):
    kf = build(rank)
    kf.batch_filter(ZS)
    before, points = snapshot(kf), kf.sigmas_f.copy()
    with pytest.raises((TypeError, ValueError), match=message):
        call(kf)
    assert_unchanged(kf, before)
    np.testing.assert_array_equal(kf.sigmas_f, points)


@pytest.mark.parametrize(
    "options",
    [
        {"x_mean_fn": np.dot},
        {"residual_x": lambda a, b: a - b},
        {"state_add": lambda a, b: a + b},
        {"points": kalman.JulierSigmaPoints(6)},
    ],
)
def test_what_needs_whole_states_is_refused_below_full_rank(options):
    with pytest.raises(ValueError, match=next(iter(options))):
        build(3, **options)
    with pytest.raises(ValueError, match="UT must be the default"):
        build(3).predict(UT=lambda *arguments: None)


def test_angles_may_be_read_below_full_rank():
    def turn(a, b):
        return (a - b + np.pi) % (2 * np.pi) - np.pi

    def mean(rows, weights):
        return np.arctan2(weights @ np.sin(rows), weights @ np.cos(rows))

    options = {"residual_z": turn, "z_mean_fn": mean, "subspace": Subspace(np.eye(2, 1))}
    kf = ReducedUKF(2, 1, 1.0, lambda x: turn(x[:1], 0), None, **options)
    kf.x, kf.P, kf.R = np.array([3.1, 0.0]), 0.01, 0.01
    kf.update(-3.1)
    assert_close([kf.x[0], kf.P[0, 0]], [np.pi, 0.005])


@pytest.mark.parametrize("rank", [None, 2])
def test_tune_and_diagnose_find_a_wrong_q(rank):
    rng, H = np.random.default_rng(0), np.eye(3)
    zs = rng.normal(0, [0.5, 0.5, 0], (150, 3)).cumsum(axis=0) + rng.normal(0, 0.1, (150, 3))

    def walker(q):
        subspace = rank and Subspace(np.eye(3, rank))
        kf = ReducedUKF(3, 3, 1.0, H, Linear(np.eye(3)), subspace=subspace)
        kf.x, kf.Q, kf.R = np.zeros(3), q * np.array([1, 1, 0]), 0.01
        return kf

    assert tune(walker, zs, {"q": (0.01, 10)}).params["q"] == pytest.approx(0.25, rel=0.25)
    assert diagnose(walker(0.02), zs).advice.startswith("raise Q")


class Clocked:
    def step(self, states, *, t, dt=1.0):
        return t * dt * states

    def tangent(self, x, directions, t, dt):
        return t * dt * directions


def clocked(x, dt=1.0, *, t):
    return t * dt * x


@pytest.mark.parametrize("model", [clocked, Clocked()])
@pytest.mark.parametrize("kind", ["ekf", "enkf", "ukf"])
def test_spare_keywords_of_predict_reach_the_model(kind, model):
    subspace = Subspace(np.eye(2))
    kf = {
        "ekf": lambda: ReducedEKF(2, 1, model=model),
        "enkf": lambda: ReducedEnKF(
            np.ones(2), 1, 1, 1.0, 2, None, model, subspace=subspace, sampling="leading"
        ),
        "ukf": lambda: ReducedUKF(2, 1, 1.0, None, model),
    }[kind]()
    kf.x = np.ones(2)
    kf.predict(t=6.0, dt=0.5)
    assert_close(kf.x, [3, 3])
    assert_close(kf.P, 10 * np.eye(2), 1e-6)
    with pytest.raises(TypeError, match="tiem"):
        kf.predict(t=1.0, tiem=2.0)


def test_a_tangent_that_would_miss_a_keyword_is_not_used():
    class FixedTangent(Clocked):
        def tangent(self, x, directions, t):
            return t * directions

    kf = ReducedEKF(1, 1, model=FixedTangent())
    kf.predict(t=6.0, dt=0.5)
    assert_close(kf.P, [[10.0]], 1e-6)


def test_keywords_need_a_model():
    with pytest.raises(TypeError, match="no model"):
        ReducedEKF(2, 1).predict(t=1.0)
