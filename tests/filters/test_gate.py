"""`gate=` treats an outlier as a missing reading, and says which it was."""

import numpy as np
import pytest
from filterpy.common import Saver
from hypothesis import given
from hypothesis import strategies as st
from oracles import Problem, assert_close, seeds

from reducedkf import ReducedEKF, ReducedKalmanFilter, Subspace
from reducedkf.models import lorenz_experiment

PROBLEM = Problem.random(0, 5, 3, 7)
SPACES = pytest.mark.parametrize("subspace", [None, PROBLEM.subspace], ids=["full", "reduced"])


def build(kind, **options):
    kf = PROBLEM.enkf(30, **options) if kind == "enkf" else getattr(PROBLEM, kind)(**options)
    kf.predict()
    return kf


def readings(kf, wild):
    z = PROBLEM.H @ kf.x + 0.1
    z[[0, 2, 5]] = np.nan, wild, wild
    return z


@SPACES
@pytest.mark.parametrize(
    ("kind", "method", "options"),
    [
        *((kind, "update", {}) for kind in ("kf", "ekf", "enkf")),
        *((kind, "update", {"iterations": 3}) for kind in ("ekf", "enkf")),
        ("ekf", "update", {"HJacobian": lambda x: PROBLEM.H, "Hx": PROBLEM.H.dot}),
        ("kf", "update_steadystate", {}),
        ("kf", "update_correlated", {}),
    ],
)
def test_an_outlier_counts_as_missing(kind, method, options, subspace):
    gated, plain = build(kind, subspace=subspace, gate=3.5), build(kind, subspace=subspace)
    for kf, wild in ((gated, 300.0), (plain, np.nan)):
        kf.K = PROBLEM.H.T / 10
        getattr(kf, method)(readings(kf, wild), **options)
    for name in ("x", "P", "K", "y"):
        assert_close(getattr(gated, name), getattr(plain, name))
    assert np.flatnonzero(gated.gated_sensors).tolist() == [2, 5]
    assert gated.z[2] == 300
    assert not plain.gated_sensors.any()
    gated.update(None)
    assert not gated.gated_sensors.any()


@given(seeds, st.integers(1, 12), st.floats(1, 5))
def test_the_rule(seed, m, gate):
    problem, rng = Problem.random(seed, 4, 2, m), np.random.default_rng(seed)
    kf = problem.kf(subspace=None, gate=gate)
    deviations = rng.standard_cauchy(m) * rng.choice([1, 10])
    S = problem.H @ problem.P @ problem.H.T + problem.R
    kf.update(problem.H @ problem.x + deviations * np.sqrt(S.diagonal()))
    limit = gate * max(1, np.median(np.abs(deviations)) / 0.6745)
    assert np.array_equal(kf.gated_sensors, np.abs(deviations) > limit)


def test_a_small_running_filter_gates_too_and_keeps_the_record(tmp_path):
    kf, loaded = (ReducedKalmanFilter(1, 5, gate=3.5) for _ in range(2))
    kf.H, zs = np.ones((5, 1)), np.zeros((4, 5))
    zs[3, 1] = 50
    saver = Saver(kf)
    assert not kf.batch_filter(zs, saver=saver)[0].any()
    assert np.array_equal(saver.gated_sensors, zs > 0)
    kf.save_checkpoint(tmp_path / "state")
    loaded.load_checkpoint(tmp_path / "state")
    assert np.array_equal(loaded.gated_sensors, zs[3] > 0)
    kf.gate = None
    kf.update(zs[3])
    assert kf.x > 5


def test_a_program_may_have_a_gate_of_its_own():
    ours, plain = build("kf"), build("kf")
    ours.gate = 9.21
    for kf in (ours, plain):
        kf.update(readings(kf, 8.0))
    assert_close(ours.x, plain.x)


@pytest.mark.parametrize("gate", [0, 0.5, True, "3", np.nan])
def test_a_bad_gate(gate):
    with pytest.raises(ValueError, match=r"gate must be.*Try 3\.5"):
        ReducedKalmanFilter(1, 1, gate=gate)


@pytest.fixture(scope="module")
def lorenz():
    twin = lorenz_experiment()
    return twin, Subspace.from_snapshots(twin.snapshots(1200), rank=12)


@pytest.mark.parametrize("fault", ["none", "spikes", "stuck", "far start"])
@pytest.mark.filterwarnings("ignore:.*(far|-999)")
def test_lorenz_stays_on_track(lorenz, fault):
    twin, s = lorenz
    zs, rng = twin.observations.copy(), np.random.default_rng(0)
    kf = ReducedEKF(240, 24, subspace=s, model=twin.model, observation=twin.sensors.H, gate=3.5)
    kf.x, kf.P, kf.Q = s.mean, 1e-4 if fault == "far start" else s.covariance, 0.1
    if fault == "spikes":
        zs += (rng.random(zs.shape) < 0.05) * rng.choice([-20, 20], zs.shape)
    if fault == "stuck":
        zs[:, 7] = -999
    errors = np.sqrt(np.mean((kf.batch_filter(zs)[0] - twin.truth) ** 2, axis=1))
    assert errors[100:].mean() < 0.25
