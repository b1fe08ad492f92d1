import pickle

import numpy as np
import pytest
from filterpy.kalman import KalmanFilter
from numpy.testing import assert_allclose, assert_array_equal

from reducedkf.models import (
    PointSensors,
    TwinExperiment,
    lorenz96_experiment,
    lorenz_experiment,
    qg_experiment,
    simulate,
)


class Drift:
    def __init__(self, speed):
        self.speed = speed

    def step(self, states):
        states += self.speed  # a model may overwrite its argument
        return states


class Stuck:
    x = np.zeros(3)

    def predict(self):
        pass

    def update(self, z):
        pass

    def std(self):
        return np.array([1, 1, 5])


def drifting(steps=4):
    return TwinExperiment(
        Drift(2), np.zeros(3), [0, 2], noise=0.5, steps=steps, truth_model=Drift(1), rng=0
    )


def test_simulate_drops_the_spin_up_and_keeps_the_start():
    start = np.zeros(1)
    assert_array_equal(simulate(Drift(1), start, 3, spin_up=2), [[3], [4], [5]])
    assert start == 0


def test_truth_and_snapshots_come_from_their_own_models():
    twin = drifting()
    assert_array_equal(twin.truth[:, 0], [1, 2, 3, 4])
    assert_array_equal(twin.snapshots(2)[:, 0], [6, 8])


def test_scores_and_giving_up():
    result = drifting().run(Stuck())
    assert_allclose([result.error, result.spread], [[1, 2, 3, 4], [3, 3, 3, 3]])
    assert (result.mean_error(skip=2), result.mean_spread()) == (3.5, 3)
    assert_array_equal(drifting().run(Stuck(), give_up=1.5).error, [1, 2, np.inf, np.inf])


def test_a_filterpy_filter_with_a_column_state():
    twin = TwinExperiment(Drift(0), [1.0, 2.0], [0, 1], noise=0.5, steps=5, rng=0)
    kf = KalmanFilter(2, 2)
    kf.H, kf.R, kf.Q = twin.sensors.H.toarray(), twin.R * np.eye(2), np.zeros((2, 2))
    result = twin.run(kf)
    variance = 1 / (1 + 4 * np.arange(1, 6))
    mean = 4 * variance[:, None] * twin.observations.cumsum(axis=0)
    assert_allclose(result.spread**2, variance)
    assert_allclose(result.error**2, np.mean((mean - [1, 2]) ** 2, axis=1))


def test_sensors_agree_with_their_matrix():
    sensors = pickle.loads(pickle.dumps(PointSensors(5, [3, 0, 3])))
    states = np.arange(10.0).reshape(2, 5)
    for readings in (
        sensors.observe(states),
        sensors.tangent(states[0], states),
        states @ sensors.H.T,
    ):
        assert_array_equal(readings, [[3, 0, 3], [8, 5, 8]])


@pytest.mark.parametrize(("K", "forcing"), [(5, 10), (9, 10), (17, 12), (33, 14), (65, 30)])
def test_lorenz_set_up(K, forcing):
    twin = lorenz_experiment(K)
    assert (twin.model.K, twin.model.forcing[0], twin.truth.shape) == (K, forcing, (400, 240))
    assert np.std(twin.observations - twin.truth[:, ::10]) == pytest.approx(1, rel=0.05)
    # Over one step of 0.05, a forcing that is 1% off moves the state by about 0.05% of it.
    bias = twin.model.step(twin.truth[:-1]) - twin.truth[1:]
    assert bias.std() == pytest.approx(5e-4 * forcing, rel=0.25)


def test_the_seed_decides_everything():
    short, long, other = (lorenz_experiment(steps=n, rng=s) for n, s in [(5, 1), (9, 1), (5, 2)])
    assert_array_equal(short.observations, long.observations[:5])
    assert_array_equal(short.snapshots(3), pickle.loads(pickle.dumps(long)).snapshots(3))
    assert np.std(short.truth - other.truth) > 1
    assert np.std(short.truth - short.snapshots(5)) > 1


def test_qg_set_up():
    twin = qg_experiment()
    assert (twin.model.depths, len(set(twin.sensors.indices))) == ((5500, 4500), 100)
    noise = twin.observations - twin.sensors.observe(twin.truth)
    assert noise.std() == pytest.approx(2.5e-3, rel=0.05)
    assert np.sqrt(twin.truth.var(axis=0).mean()) == pytest.approx(2.95, rel=0.2)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: PointSensors(3, [3]), "from 0 to 2"),
        (lambda: PointSensors(3, [True, False, True]), "flatnonzero"),
        (lambda: simulate(Drift(np.inf), [0], 2), "after 1 steps must be finite"),
        (lambda: lorenz_experiment(7), "one of the paper's"),
        (lambda: drifting().run(KalmanFilter(2, 2)), "must have 3 entries"),
        (lambda: drifting().run(Stuck()).mean_error(4), "skip must be below"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_lorenz96_experiment_follows_the_textbook_equation():
    def rate(x):
        return (np.roll(x, -1) - np.roll(x, 2)) * np.roll(x, 1) - x + 8

    twin = lorenz96_experiment(12, every=3, steps=2)
    x = twin.truth[0]
    a = rate(x)
    b = rate(x + 0.025 * a)
    c = rate(x + 0.025 * b)
    expected = x + 0.05 / 6 * (a + 2 * b + 2 * c + rate(x + 0.05 * c))
    np.testing.assert_allclose(twin.truth[1], expected, atol=1e-12)
    assert (twin.sensors.indices.tolist(), twin.R) == ([0, 3, 6, 9], 1.0)
