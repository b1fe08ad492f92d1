"""Finite differences against exact derivatives, where a fixed step would fail."""

import math
import pickle

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from oracles import seeds
from scipy.integrate import solve_ivp
from scipy.linalg import expm

from reducedkf import ReducedEKF, Subspace
from reducedkf.callbacks import maps

BEACON = np.array([5e5 + 6, 5e6 + 8])
CASES = {
    "far from the origin": (
        BEACON - [6, 8],
        lambda x: np.array([np.hypot(*(x - BEACON))]),
        [-0.6, -0.8],
        1e-5,
    ),
    "small units": ([1e-6, 0], lambda x: np.log(x[:1]), [1e6, 0], 1e-5),
    "rounding noise for a zero": ([1e-17, 0], lambda x: x[:1] + 290, [1, 0], 1e-7),
    "float32": ([1.1, 2.3], lambda x: np.sin(x[:1], dtype="f4") + 290, [np.cos(1.1), 0], 1e-2),
    "whole numbers": ([0, 0], lambda x: x[:1] + x[1:] ** 3, [1, 0], 1e-9),
}


@pytest.mark.parametrize(("x", "h", "slope", "tolerance"), CASES.values(), ids=CASES)
def test_an_update(x, h, slope, tolerance):
    differenced, exact = ReducedEKF(2, 1), ReducedEKF(2, 1)
    for kf, jacobian in ((differenced, None), (exact, lambda x: np.array([slope]))):
        kf.x = np.array(x, dtype=float)
        kf.update(h(kf.x) + 0.5, jacobian, h)
    assert_allclose(differenced.K, exact.K, atol=tolerance * np.abs(exact.K).max())


@pytest.mark.parametrize("subspace", [None, Subspace(np.tri(4))])
@pytest.mark.parametrize("result", ["f4", "f8"])
def test_a_model_that_works_in_float32(subspace, result):
    kf = ReducedEKF(4, 1, subspace=subspace, model=lambda x: (0.9 * x.astype("f4")).astype(result))
    kf.x, kf.Q = np.array([1.1, 2.3, 3.7, 4.9]), 0.0
    kf.predict()
    assert_allclose(kf.P, 0.81 * np.eye(4), atol=5e-3)


RING = np.arange(32) * 2 * np.pi / 32
WAVES = Subspace(np.array([f(k * RING) for k in (1, 2) for f in (np.sin, np.cos)]).T)
FIELD = 0.123456789 + np.sin(RING + 0.3)


def diffuse(x):
    return x + 0.1 * (np.roll(x, 1) + np.roll(x, -1) - 2 * x)


def digits(values, count):
    return np.array([float(f"{value:.{count - 1}e}") for value in values])


class Counted:
    """A model that counts its runs."""

    def __init__(self, function):
        self.function, self.runs = function, 0

    def __call__(self, x):
        self.runs += 1
        return self.function(x)


class WithTangent:
    """A function with its exact Jacobian."""

    def __init__(self, function, jacobian):
        self.function, self.jacobian = function, jacobian

    def step(self, states):
        return np.array([self.function(x) for x in states])

    observe = step

    def tangent(self, x, directions):
        return directions @ self.jacobian(x).T


DIFFUSE = WithTangent(diffuse, lambda x: np.array([diffuse(e) for e in np.eye(32)]).T)


def field_filter(model, x=FIELD, spread=1.0, **options):
    kf = ReducedEKF(32, 4, subspace=WAVES, model=model, observation=np.eye(32)[::8], **options)
    kf.x, kf.P, kf.Q = x.copy(), spread**2 * WAVES.covariance, 1e-4 * spread**2
    return kf


def predicted(kf):
    kf.predict()
    return np.array(kf.P)


def forecast(model, x, P, subspace=None, **options):
    options |= {"subspace": subspace, "projection": "covariance"} if subspace else {}
    kf = ReducedEKF(len(x), 1, model=model, **options)
    kf.x, kf.P, kf.Q = np.array(x, dtype=float), P, 0.0
    return predicted(kf)


def assert_same_covariance(actual, expected, tolerance):
    """Each entry is right to within `tolerance` of its own two standard deviations."""
    scale = np.sqrt(np.diag(expected))
    assert_allclose(
        actual / np.outer(scale, scale), expected / np.outer(scale, scale), 0, tolerance
    )


# How a result is rounded, given the unit of each entry; and the error that this may leave.
ROUNDINGS = {
    "none": (lambda values, units: values, 5e-3),
    "float32": (lambda values, units: values.astype("f4").astype(float), 0.05),
    "seven digits": (lambda values, units: digits(values, 7), 0.05),
    "decimals": (lambda values, units: (values / units).round(5) * units, 0.05),
}


@st.composite
def models_in_mixed_units(draw):
    """A model, the same with its tangent, a state, its spread, and the error to allow."""
    exponents = np.array(draw(st.lists(st.integers(-9, 9), min_size=1, max_size=5)))
    rounding, tolerance = ROUNDINGS[draw(st.sampled_from(list(ROUNDINGS)))]
    rng, size = np.random.default_rng(draw(seeds)), len(exponents)
    x = 10.0**exponents * rng.uniform(0.5, 1.5, size) * rng.choice([-1, 0, 1, 1], size)
    spread = 10.0 ** (exponents - rng.uniform(0, 3, size))
    mixing = np.eye(size) + rng.uniform(-0.5, 0.5, (size, size)) / size
    phase = rng.uniform(-3, 3, size)

    def smooth(state):
        offset = (state - x) / spread
        return x + spread * (mixing @ offset + 0.2 * np.sin(offset + phase))

    jacobian = spread[:, None] * (mixing + np.diag(0.2 * np.cos(phase))) / spread
    exact = WithTangent(smooth, lambda _: jacobian)
    return (lambda state: rounding(smooth(state), spread)), exact, x, spread, tolerance


def mixed_root(spread, rank, seed):
    """Columns that each mix entries of any size, and stay independent in floating point."""
    root = np.tril(np.random.default_rng(seed).uniform(0.5, 1, (len(spread), rank)))
    return (np.sort(spread)[::-1, None] * root)[np.argsort(np.argsort(-spread))]


@settings(max_examples=150)
@given(models_in_mixed_units(), seeds, st.booleans())
def test_the_forecast_covariance_in_any_units_and_with_rounding(case, seed, reduced):
    model, exact, x, spread, tolerance = case
    root = mixed_root(spread, 1 + seed % len(x) if reduced else len(x), seed)
    subspace = Subspace(root) if reduced else None
    P = subspace.covariance if reduced else root @ root.T
    assert_same_covariance(
        forecast(model, x, P, subspace), forecast(exact, x, P, subspace), tolerance
    )


@settings(max_examples=100)
@given(models_in_mixed_units(), seeds, st.booleans())
def test_the_innovation_covariance_in_any_units_and_with_rounding(case, seed, reduced):
    h, exact, x, spread, tolerance = case
    root = mixed_root(spread, 1 + seed % len(x) if reduced else len(x), seed)
    subspace, results = Subspace(root) if reduced else None, []
    for observation in (h, exact):
        kf = ReducedEKF(len(x), len(x), subspace=subspace, observation=observation)
        kf.x, kf.P = x.copy(), subspace.covariance if reduced else root @ root.T
        kf.update(x, R=0.1 * spread**2)
        results.append(np.array(kf.S))
    assert_same_covariance(*results, tolerance)


@pytest.mark.parametrize("position", [5e3, 5e6, 1e9, 1e12])
def test_a_small_entry_acts_on_a_large_one(position):
    F = np.array([[1, 0.01], [0, 1]])
    assert_allclose(
        forecast(F.dot, [position, 0], 1.0), F @ F.T, rtol=0.02 if position > 1e9 else 1e-3
    )


@pytest.mark.parametrize("spread", [1e-11, 1e-14, 1e-30])
def test_steps_stay_above_rounding_however_small_the_spread(spread):
    kf = ReducedEKF(2, 1, model=(model := Counted(np.sin)))
    kf.x, kf.P, kf.Q = np.array([0.7, 1.1]), spread**2, 0.0
    assert_allclose(np.diag(predicted(kf)), (spread * np.cos([0.7, 1.1])) ** 2, rtol=1e-4)
    assert model.runs < 15
    own = forecast(np.sin, [0.7, 1.1], spread**2, difference_step=1.0)
    assert_allclose(own, kf.P, rtol=1e-4)


NOISY = {
    "six decimals": lambda x: diffuse(x).round(6),
    "three decimals": lambda x: diffuse(x).round(3),
    "five digits": lambda x: digits(diffuse(x), 5),
    "float32 inside": lambda x: diffuse(x.astype("f4")).astype(float) * (1 + 1e-9),
    "a rounded tendency": lambda x: x + (diffuse(x) - x).round(7),
    "one rounded entry": lambda x: np.append(diffuse(x)[:-1], diffuse(x)[-1].round(5)),
}


@pytest.mark.parametrize("model", NOISY.values(), ids=NOISY)
@pytest.mark.parametrize("x", [FIELD, 0 * FIELD, FIELD + 2], ids=["field", "zero", "offset"])
@pytest.mark.parametrize("spread", [1.0, 0.1])
def test_a_model_that_rounds(model, x, spread):
    kf, exact = field_filter(model, x, spread), field_filter(DIFFUSE, x, spread)
    for _ in range(3):
        assert_same_covariance(predicted(kf), predicted(exact), 0.01)


def test_rounding_that_is_coarser_than_the_spread():
    kf = field_filter(lambda x: diffuse(x).round(3), FIELD + 2, 1e-5)
    assert_same_covariance(predicted(kf), predicted(field_filter(DIFFUSE, FIELD + 2, 1e-5)), 0.02)


def test_a_state_too_large_for_one_call(monkeypatch):
    monkeypatch.setattr(maps, "_BATCH_ENTRIES", 3 * 32)
    for model, tolerance in ((diffuse, 1e-6), (NOISY["six decimals"], 1e-4)):
        kf, exact = field_filter(model), field_filter(DIFFUSE)
        for _ in range(2):
            assert_same_covariance(predicted(kf), predicted(exact), tolerance)


@pytest.mark.parametrize(("spread", "tolerance"), [(1.0, 0.02), (0.1, 0.05), (0.003, 0.3)])
def test_an_adaptive_solver_at_its_default_tolerance(spread, tolerance):
    laplacian = 8 * (np.roll(np.eye(8), 1, 0) + np.roll(np.eye(8), -1, 0) - 2 * np.eye(8))
    F, x = expm(laplacian), 1 + np.sin(np.arange(8) * np.pi / 4)

    def solve(state):
        return solve_ivp(lambda t, u: laplacian @ u, (0, 1), state).y[:, -1]

    expected = spread**2 * F @ F.T
    assert_same_covariance(forecast(solve, x, spread**2), expected, tolerance)
    # The solver's own derivative is far from its equation's.
    assert forecast(solve, x, spread**2, difference_step=1e-6)[0, 0] > 2 * expected[0, 0]


@pytest.mark.parametrize("spread", [1.0, 1e-4])
def test_a_solvers_error_that_is_smooth_between_wide_jumps(spread):
    def sawtooth(x):
        return x / 2 + 0.001 * ((300 * x.sum()) % 1)

    assert_same_covariance(
        forecast(sawtooth, [1.0, 1.3017], spread**2), np.eye(2) * spread**2 / 4, 0.1
    )


def test_long_steps_for_one_output_do_not_pass_over_the_detail_in_others():
    def model(x):
        return np.append((x + np.sin(x))[:2].round(2), x[2].round(0))

    x = np.array([1000.0, 1001.0, 1002.3])
    slopes = np.append(1 + np.cos(x[:2]), 1)
    assert_same_covariance(forecast(model, x, 1.0), np.diag(slopes**2), 0.15)


def test_float32_at_the_edge_of_the_domain():
    def model(x):
        return np.float32(0.5) * np.sqrt(x.astype("f4")) ** 2 + 1

    assert_same_covariance(forecast(model, [0, 1.1], 1.0), np.eye(2) / 4, 0.01)


def test_noise_that_begins_later_in_a_run():
    rounding = []
    kf = field_filter(lambda x: diffuse(x).round(6) if rounding else diffuse(x))
    exact = field_filter(DIFFUSE)
    for step in range(12):
        rounding += [True] * (step == 8)
        assert_same_covariance(predicted(kf), predicted(exact), 1e-3)


def lorenz(x, steps=50):
    def rate(x):
        return np.array([10 * (x[1] - x[0]), x[0] * (28 - x[2]) - x[1], x[0] * x[1] - 8 / 3 * x[2]])

    for _ in range(steps):
        x = x + 0.02 * rate(x + 0.01 * rate(x))
    return x


def complex_step(function, x):
    return np.array([function(x + 1e-30j * e).imag * 1e30 for e in np.eye(len(x))]).T


# A function, a state, its spread, and the slopes if a complex step cannot give them.
NOT_NOISE = {
    "clip near its edge": (lambda x: np.clip(x, -1, 1), [1.5, 0.999], 1, [0, 1]),
    "abs near zero": (np.abs, [1e-4, -2], 1, [1, -1]),
    "a dead zone": (lambda x: x - np.clip(x, -1, 1), [0.2, 3], 1, [0, 1]),
    "a switch": (lambda x: x - 0.1 * np.sign(x), [0.01, 1], 1, [1, 1]),
    "a wrapped angle": (lambda x: (2 * x) % (2 * np.pi), [3.14, 1], 1, [2, 2]),
    "a constant entry": (lambda x: np.array([20.0, x[1]]), [1, 2], 1, [0, 1]),
    "no spread": (np.sqrt, [0, 1], 0, [0, 0]),
    "log near zero": (np.log, [1e-3, 1], 1, None),
    "a function that refuses": (
        lambda x: np.array([*map(math.sqrt, x)]),
        [1e-3, 1],
        1,
        [250**0.5, 0.5],
    ),
    "an inflection": (lambda x: 1 + x**3, [0, 1], 1, None),
    "an unknown start": (lambda x: x + np.sin(x), [0, 1], 1e5, None),
    "detail far from the origin": (lambda x: x + np.sin(x), [1000, 1001], 1, None),
    "chaos": (lorenz, [-5, -7, 20], 3, None),
    "long chaos": (lambda x: lorenz(x, 250), [-5, -7, 20], 3, None),
}


@pytest.mark.parametrize(("f", "x", "spread", "slopes"), NOT_NOISE.values(), ids=NOT_NOISE)
def test_kinks_edges_and_chaos_keep_their_derivatives_in_silence(f, x, spread, slopes):
    x = np.array(x, dtype=float)
    J = complex_step(f, x) if slopes is None else np.diag(slopes)
    expected = spread**2 * J @ J.T
    assert_allclose(forecast(f, x, spread**2), expected, 1e-3, 1e-6 * np.abs(expected).max())
    if spread:
        kf = ReducedEKF(len(x), len(x), observation=f)
        kf.x, kf.P = x, spread**2
        kf.update(f(x))
        assert_allclose(kf.S, expected + np.eye(len(x)), 1e-3, 1e-6 * np.abs(expected).max())


@pytest.mark.parametrize(
    ("function", "most"),
    [(diffuse, 5.4), (lambda x: np.tanh(diffuse(x)), 5.6), (NOISY["six decimals"], 16)],
    ids=["linear", "nonlinear", "noisy"],
)
def test_the_runs_of_a_step_in_the_long_run(function, most):
    kf = field_filter(model := Counted(function))
    kf.batch_filter([None] * 150)
    assert 5 <= model.runs / 150 < most


def jittery(size):
    rng = np.random.default_rng(0)
    return lambda x: diffuse(x) + size * rng.normal(size=32)


@pytest.mark.parametrize("role", ["model", "observation"])
@pytest.mark.parametrize(
    ("build", "message"),
    [(lambda: jittery(0.01), "two runs differed"), (lambda: lambda x: x.round(1), "errors of")],
    ids=["random", "coarse"],
)
def test_one_warning_names_the_ensemble_filter(role, build, message):
    kf = field_filter(build() if role == "model" else DIFFUSE, spread=0.01)
    kf.observation = build() if role == "observation" else np.eye(32)
    with pytest.warns(RuntimeWarning, match=f"{role}.*{message}.*ReducedEnKF") as caught:
        kf.batch_filter([FIELD] * 4, R=np.ones(32))
    assert len(caught) == 1
    assert caught[0].filename == __file__


def test_jitter_too_small_to_matter_is_only_noise():
    kf = field_filter(jittery(1e-8))
    assert_same_covariance(predicted(kf), predicted(field_filter(DIFFUSE)), 1e-5)


def test_a_step_of_the_users_own_is_taken_as_it_is():
    states = []

    def square(x):
        states.append(x.copy())
        return x**2

    kf = ReducedEKF(2, 2, model=square, observation=square, difference_step=0.5)
    kf.x, kf.P, kf.Q = np.array([1.0, 1000.0]), np.diag([4.0, 1e4]), 0.0
    kf.update(kf.x**2, R=1e30)
    kf.predict()
    moves = [[0, 0], [1, 0], [0, 50], [-1, 0], [0, -50], [0, 0], [1, 0], [0, 50]]
    assert_allclose(np.array(states) - [1, 1000], moves, atol=1e-9)
    assert_allclose(np.diag(kf.P), [4 * 3**2, 1e4 * 2050**2])


@pytest.mark.parametrize("step", [0, -1, np.nan, [0.1, 0.1]])
def test_a_step_must_be_one_positive_number(step):
    with pytest.raises(ValueError, match="difference_step"):
        ReducedEKF(2, 1, difference_step=step)


def test_the_last_run_of_a_step_is_next_to_the_mean():
    def model(x):
        kf.Q = x**2
        return np.sin(x)

    kf = ReducedEKF(2, 1, model=model)
    kf.x = np.array([1.0, 2.0])
    assert_allclose(np.diag(predicted(kf)), np.cos([1, 2]) ** 2 + [1, 4], rtol=1e-6)


def rounded(x):
    return np.tanh(diffuse(x)).round(6)


@pytest.mark.parametrize("function", [diffuse, rounded])
@pytest.mark.parametrize("way", ["checkpoint", "pickle"])
def test_a_resumed_run_probes_as_the_unbroken_one_does(function, way, tmp_path):
    kf, zs = field_filter(Counted(function)), np.zeros((3, 4))
    kf.batch_filter(zs)
    if way == "pickle":
        kf.model = function
        resumed = pickle.loads(pickle.dumps(kf))
    else:
        kf.save_checkpoint(tmp_path / "run.npz")
        resumed = field_filter(function)
        resumed.load_checkpoint(tmp_path / "run.npz")
    for each in (kf, resumed):
        each.model = Counted(function)
        each.batch_filter(zs)
    assert kf.model.runs == resumed.model.runs
    assert np.array_equal(kf.P, resumed.P)


def test_neither_a_failed_step_nor_the_smoother_changes_what_is_remembered():
    kf, twin = field_filter(Counted(rounded)), field_filter(Counted(rounded))
    Q, kf.Q = kf.Q, -1.0
    with pytest.raises(ValueError, match="Q"):
        kf.predict()
    kf.Q = Q
    means, covariances, _, _ = field_filter(rounded).batch_filter(np.zeros((4, 4)))
    smoothed = kf.rts_smoother(means, covariances)[1]
    expected = field_filter(lambda x: np.tanh(diffuse(x))).rts_smoother(means, covariances)[1]
    assert_same_covariance(np.array(smoothed[0]), np.array(expected[0]), 0.1)
    kf.model.runs = 0
    assert np.array_equal(predicted(kf), predicted(twin))
    assert kf.model.runs == twin.model.runs
