import tracemalloc

import matplotlib.pyplot as plt
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from watched import Sea, Waves, lorenz_filter

from reducedkf import (
    DivergenceWarning,
    LowRankPlusDiagonal,
    ReducedKalmanFilter,
    diagnose,
)
from reducedkf.models import lorenz_experiment
from reducedkf.plotting import plot_diagnosis


@pytest.mark.parametrize(("seed", "gaps"), [(0, 0.0), (1, 0.3)])
@pytest.mark.parametrize(
    ("fault", "advice"),
    [
        ({}, None),
        ({"q": 0.1}, "raise Q"),
        ({"q": 10}, "lower Q"),
        ({"r": 0.4}, "raise R"),
        ({"r": 2.5}, "lower R"),
        ({"rank": 5}, "raise the rank"),
        ({"rank": 3, "r": 2}, "raise the rank"),
    ],
)
def test_names_the_fault_of_a_reduced_filter(fault, advice, seed, gaps):
    waves = Waves(seed, gaps=gaps)
    report = diagnose(waves.filter(**fault), waves.zs)
    assert report.advice == advice
    assert f"Advice: {advice or 'change nothing'}." in str(report)


@pytest.mark.parametrize("rank", [None, 6])
@pytest.mark.parametrize(
    ("fault", "advice"),
    [
        ({}, None),
        ({"q": 0.1}, "raise Q"),
        ({"q": 10}, "lower Q"),
        ({"r": 0.1}, "raise R"),
        ({"r": 10}, "lower R"),
        ({"q": 0.3, "r": 0.3}, "raise Q and R"),
    ],
)
def test_names_the_fault_with_nothing_outside_the_subspace(fault, advice, rank):
    waves = Waves(d=12, m=3, steps=500)
    report = diagnose(waves.filter(**fault, rank=rank), waves.zs)
    assert report.advice == advice
    assert report.outside is None
    assert report.unexplained is None


def test_a_right_filter_has_the_statistics_of_chance():
    waves = Waves(steps=1500, gaps=0.2)
    report = diagnose(waves.filter(), waves.zs)
    for part in (report.whole, report.inside, report.outside):
        surprise, freedom = part.surprise[100:], part.freedom[100:]
        assert stats.kstest(stats.chi2.cdf(surprise * freedom, freedom), "uniform").pvalue > 1e-3
        assert part.coverage == pytest.approx(0.95, abs=0.02)
        assert 0.3 < np.std(part.autocorrelation / part.autocorrelation_error) < 1.8
        assert_allclose(part.band[:, -1] * freedom[-1], stats.chi2.interval(0.95, freedom[-1]))
    assert report.unexplained == pytest.approx(report.expected_unexplained, abs=0.02)


@pytest.mark.parametrize("kind", ["diagonal", "dense", "low rank"])
def test_the_split_equals_dense_algebra(kind):
    waves, rng = Waves(steps=12, gaps=0.2), np.random.default_rng(0)
    waves.zs[4] = np.nan
    variances, factor = rng.uniform(0.5, 2, 20), rng.normal(size=(20, 2)) * (kind != "diagonal")
    R = np.diag(variances) + factor @ factor.T
    given = {"diagonal": variances, "dense": R, "low rank": LowRankPlusDiagonal(factor, variances)}
    report = diagnose(waves.filter(r=given[kind]), waves.zs, burn_in=0)

    kf, sums = waves.filter(r=R), np.zeros(4)
    for k, z in enumerate(waves.zs):
        kf.predict()
        seen = np.flatnonzero(~np.isnan(z))
        if not len(seen):
            assert np.isnan(report.whole.surprise[k])
            continue
        H, noise = waves.H.toarray()[seen], R[np.ix_(seen, seen)]
        y, S = z[seen] - H @ kf.x[:, 0], H @ np.asarray(kf.P) @ H.T + noise
        white = np.linalg.inv(np.linalg.cholesky(noise))
        rest = np.linalg.lstsq(white @ H @ waves.basis, white @ y, rcond=None)[1][0]
        assert_allclose(report.whole.surprise[k], y @ np.linalg.solve(S, y) / len(y))
        assert_allclose(report.outside.surprise[k], rest / (len(y) - 6))
        sums += rest, np.sum((white @ y) ** 2), len(y) - 6, np.trace(white @ S @ white.T)
        kf.update(z)
    assert_allclose([report.unexplained, report.expected_unexplained], sums[::2] / sums[1::2])


def test_autocorrelation_follows_each_sensor_across_its_gaps():
    series = np.random.default_rng(0).normal(size=(60, 2)).cumsum(axis=0)
    zs = np.full((180, 2), np.nan)
    zs[::3, 0], zs[1::3, 1] = series.T
    report = diagnose(ReducedKalmanFilter(1, 2), zs, burn_in=0)  # H = 0, so y is z
    for lag in (1, 4):
        a, b = series[lag:].ravel(), series[:-lag].ravel()
        assert_allclose(report.whole.autocorrelation[lag - 1], a @ b / np.sqrt(a @ a * (b @ b)))


def test_exact_sensors():
    waves = Waves(steps=30)
    kf = waves.filter(r=np.r_[0.0, np.ones(19)])
    report = diagnose(kf, waves.zs)
    assert report.outside is None
    assert_allclose(report.whole.surprise[-1], kf.mahalanobis**2 / 20)


def test_many_sensors_need_nothing_square():
    waves = Waves(d=20_000, m=10_000, steps=60, gaps=0.1)
    kf = waves.filter(q=0.02)
    tracemalloc.start()
    report = diagnose(kf, waves.zs)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 30e6  # an m x m array would take 800 MB
    assert report.whole.ratio < 1.05  # the fault drowns in the whole, and the split finds it
    assert report.advice == "raise Q"


def test_bad_input_leaves_the_filter_alone():
    waves = Waves(steps=8)
    kf = waves.filter()
    with pytest.raises(TypeError, match="call it"):
        diagnose(waves.filter, waves.zs)
    with pytest.raises(ValueError, match="z must have shape"):
        diagnose(kf, [*waves.zs, [1.0, 2.0]])
    with pytest.raises(ValueError, match="got no update"):
        diagnose(kf, waves.zs, step=lambda kf, z: kf.predict())
    assert not kf.x.any()


@pytest.mark.parametrize(("rank", "bars"), [(6, 3), (None, 1)])
def test_plot(rank, bars):
    waves = Waves(steps=80)
    waves.zs[5] = np.nan
    report = diagnose(waves.filter(q=0.02, rank=rank), waves.zs)
    history, memory, levels = plot_diagnosis(report)
    history.figure.canvas.draw()
    assert history.get_title() == "Advice: raise Q"
    assert_array_equal(history.lines[0].get_ydata(), np.delete(report.whole.surprise, 5))
    assert_array_equal(memory.lines[0].get_ydata(), report.whole.autocorrelation)
    assert len(levels.patches) == bars
    with pytest.raises(ValueError, match="three axes"):
        plot_diagnosis(report, axes=history)
    plt.close("all")


@pytest.fixture(scope="module")
def twin():
    return lorenz_experiment()


@pytest.mark.parametrize(
    ("settings", "advice"),
    [
        ({"rank": 12, "q": 0.03}, None),
        ({"rank": 12, "q": 0.1, "N": 20}, None),
        ({"rank": 8, "q": 0.01}, "raise Q"),
        ({"rank": 12, "q": 3}, "lower Q"),
        ({"rank": 12, "q": 0.03, "r": 0.5}, "raise R"),
        ({"rank": 2, "q": 30}, "raise the rank"),
    ],
)
def test_names_the_fault_on_lorenz(twin, settings, advice):
    assert diagnose(lorenz_filter(twin, **settings), twin.observations).advice == advice


KINDS = ["kf", "ekf", "enkf"]


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("m", [5, 40])
def test_a_wrong_start_is_not_blamed_on_the_rank(kind, m):
    sea = Sea(m=m)
    report = diagnose(sea.filter(kind, x=np.zeros(400)), sea.zs)
    assert report.advice == "start from subspace.mean"


def test_a_start_that_is_a_little_off():
    sea = Sea()
    assert diagnose(sea.filter(x=sea.subspace.mean + 0.3), sea.zs).advice.startswith("start")


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(("scale", "offset"), [(1, 273.15), (1.8, 32), (1, 2), (1, 0.3)])
def test_an_offset_is_not_blamed_on_the_rank(kind, scale, offset):
    sea = Sea()
    assert diagnose(sea.filter(kind), scale * sea.zs + offset).advice == "check the units"


@pytest.mark.parametrize("rank", [2, 4, 6])
def test_a_low_rank_is_still_blamed_on_the_rank(rank):
    sea = Sea(rank=rank)
    assert diagnose(sea.filter(), sea.zs).advice == "raise the rank"


@pytest.mark.parametrize("rank", [None, 6])
def test_a_fill_value_is_not_blamed_on_r(rank):
    waves = Waves()
    waves.zs[150, 7] = -999
    with pytest.warns(UserWarning, match="fill value"):
        report = diagnose(waves.filter(rank=rank), waves.zs)
    assert report.advice == "leave out wild readings"
    assert "sensor 7 " in report.reason


def test_a_filter_that_has_already_warned_is_diagnosed_afresh():
    sea = Sea()
    kf = sea.filter(x=None)
    with pytest.warns(DivergenceWarning):
        kf.batch_filter(sea.zs[:5])
    assert diagnose(kf, sea.zs[5:]).advice == "start from subspace.mean"


def test_the_reason_tells_lost_from_overconfident():
    sea = Sea()
    assert "gets lost" in diagnose(sea.filter(p=1e-6, q=1e-6), sea.zs).reason
    assert "overconfident" in diagnose(sea.filter(r=1e-3), sea.zs).reason
