"""A user's own filter, against the same filter stepped by hand."""

import datetime

import numpy as np
import pandas as pd
import pytest
from small_sea import NOISE, SEA, as_fields, assert_same_maps, stations, truth

from reducedkf import (
    GaspariCohn,
    MovingSubspace,
    Parameter,
    ReducedEKF,
    ReducedEnKF,
    ReducedKalmanFilter,
    ReducedUKF,
    Subspace,
    assimilate,
)

SUBSPACE = Subspace.from_snapshots(SEA.grid.to_field(truth(60, seed=5)), 7, folds=4)
SIZE = SUBSPACE.dim
TABLE = stations(truth(5))
TABLE = TABLE[TABLE.index // 10 != 2].drop(columns="cell")


def relax(x, dt=None):
    return SUBSPACE.mean + 0.7 * (x - SUBSPACE.mean)


def build(kind, **options):
    options["subspace"] = SUBSPACE
    if kind == "kf":
        kf = ReducedKalmanFilter(SIZE, 3, **options)
    elif kind == "enkf":
        kf = ReducedEnKF(SUBSPACE.mean, 1.0, 3, 1.0, 5, lambda x: x[:3], relax, rng=0, **options)
    elif kind == "ekf":
        kf = ReducedEKF(SIZE, 3, model=relax, **options)
    elif kind == "ukf":
        kf = ReducedUKF(SIZE, 3, 1.0, None, relax, **options)
    else:
        options["parameters"] = {"tilt": Parameter(0.0, 0.5)}
        tilted = lambda x, dt, tilt: relax(x) + tilt * np.linspace(-1, 1, SIZE)  # noqa: E731
        kf = ReducedUKF(SIZE, 3, 1.0, None, tilted, **options)
    kf.x, kf.P, kf.Q = SUBSPACE.mean.copy(), SUBSPACE.covariance, 0.5 * SUBSPACE.covariance
    return kf


def by_hand(kf, smooth):
    """The means and the variances of five steps and one forecast."""
    states = np.full((6, SIZE), np.nan)
    states[[0, 1, 3, 4]] = SEA.grid.to_state(as_fields(stations(truth(5))))[[0, 1, 3, 4]]
    kf.H = kf.hx = kf.observation = np.eye(SIZE)
    kf.R = NOISE**2 + SUBSPACE.outside_variance
    means, covariances = kf.batch_filter(states)[:2]
    if smooth:
        means, covariances = kf.rts_smoother(means, covariances)[:2]
    return means, covariances.diagonal() + SUBSPACE.outside_variance, np.isnan(states)


@pytest.mark.parametrize("smooth", [False, True])
@pytest.mark.parametrize("kind", ["kf", "ekf", "enkf", "ukf", "parameters"])
def test_each_filter_gives_its_own_estimate_and_stays_as_it_was(kind, smooth):
    kf = build(kind)
    estimate = assimilate(kf, TABLE, noise=NOISE, smooth=smooth, ahead=1)
    # The filter that was passed in must still take the very same steps, random ones included.
    means, variances, unread = by_hand(kf, smooth)
    mean, std = map(SEA.grid.to_state, (estimate.mean, estimate.std))
    np.testing.assert_allclose(mean[unread], means[unread], rtol=0, atol=1e-5)
    for factors, own in zip(std**2 / variances, unread, strict=True):
        np.testing.assert_allclose(factors[own], factors[own][0], rtol=1e-4)
    assert estimate.times[-1] == np.datetime64("2002-06-01")


def test_a_taper_follows_the_readings_and_refuses_to_smooth():
    def local(sensors, fx=relax):
        options = {"subspace": MovingSubspace(6, points=SEA.grid), "rng": 0}
        options["taper"] = GaspariCohn(SEA.grid.points, sensors, 4, sphere=True)
        return ReducedEnKF(SUBSPACE.mean, 4.0, SIZE, 1.0, 6, np.eye(SIZE), fx, **options)

    estimate = assimilate(local(SEA.grid.points[:10]), TABLE, noise=NOISE, gate=None)
    kf, states = local(SEA.grid.points), SEA.grid.to_state(as_fields(stations(truth(5))))
    kf.R, states[2] = NOISE**2, np.nan
    np.testing.assert_allclose(SEA.grid.to_state(estimate.mean), kf.batch_filter(states)[0])
    with pytest.raises(ValueError, match="smooth=True needs"):
        assimilate(local(SEA.grid.points, fx=None), TABLE, smooth=True)


def test_nothing_in_the_filter_changes():
    kf = build("kf")
    before = dict(vars(kf))
    assimilate(kf, TABLE, smooth=True)
    assert [name for name, value in vars(kf).items() if value is not before[name]] == []
    np.testing.assert_array_equal(kf.x, SUBSPACE.mean)


def test_a_uniform_R_is_the_noise_and_any_other_is_estimated():
    kf = build("kf")
    assert "estimated" in repr(assimilate(kf, TABLE))
    for kf.R in (0.09, [[0.09]], 0.09 * np.eye(3)):
        assert assimilate(kf, TABLE).noise == pytest.approx(0.3)
    kf.R = np.diag([0.09, 0.09, 0.04])
    assert "estimated" in repr(assimilate(kf, TABLE))


def test_a_filter_of_anomalies_takes_readings_of_anomalies():
    whole, anomalies = build("kf"), build("kf")
    anomalies.x = np.zeros(SIZE)
    fields, usual = as_fields(stations(truth(5))), SEA.grid.to_field(SUBSPACE.mean)
    found = assimilate(anomalies, fields - usual, noise=NOISE).mean
    np.testing.assert_allclose(found + usual, assimilate(whole, fields, noise=NOISE).mean)
    with pytest.raises(ValueError, match=r"add 273\.15"):
        assimilate(anomalies, fields - 273.15, noise=NOISE)


def test_the_filters_own_gate_is_listed():
    table = TABLE.assign(value=TABLE.value + 30 * (TABLE.index == 33))
    estimate = assimilate(build("kf", gate=5.0), table, noise=NOISE, gate=None)
    assert estimate.left_out.index.tolist() == [33]
    assert_same_maps(estimate, assimilate(build("kf"), TABLE.drop(33), noise=NOISE))


def test_the_step_is_found_or_asked_for():
    kf, steps = build("kf"), TABLE.index // 10
    expected = assimilate(kf, TABLE, noise=NOISE).mean
    hours = np.random.default_rng(0).uniform(-1, 1, len(TABLE))

    def dated(spread):
        offsets = pd.to_timedelta(24 * steps + spread * hours, "h")
        return TABLE.assign(time=pd.Timestamp("2020-03-01") + offsets)

    day = datetime.timedelta(days=1)
    for table, step in [(TABLE.assign(time=steps), None), (dated(2), None), (dated(11), day)]:
        np.testing.assert_allclose(assimilate(kf, table, noise=NOISE, step=step).mean, expected)
    assert len(assimilate(kf, TABLE, noise=NOISE, step=np.timedelta64(2, "M"))) == 3
    with pytest.raises(ValueError, match=r"uneven.*step="):
        assimilate(kf, dated(11))
    with pytest.raises(ValueError, match=r"single time.*step="):
        assimilate(kf, TABLE[:10], ahead=1)


def test_a_filter_that_cannot_work_is_named():
    with pytest.raises(ValueError, match="subspace with a grid"):
        assimilate(ReducedKalmanFilter(SIZE, 1), TABLE)
    with pytest.warns(UserWarning, match="subspace.mean"):
        assimilate(ReducedKalmanFilter(SIZE, 1, subspace=SUBSPACE), TABLE)
