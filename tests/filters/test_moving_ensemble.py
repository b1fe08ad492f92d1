"""The ensemble filter with a moving subspace: probing, the local analysis, and its state."""

import copy
import pickle
import tracemalloc
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
from oracles import Linear, assert_close
from resumable import D, H, M, advance, model

from reducedkf import DivergenceWarning, GaspariCohn, MovingSubspace, ReducedEnKF, diagnose, tune
from reducedkf.models import PointSensors, lorenz96_experiment


def on_a_ring(twin, N=3, rank=24, cutoff=None, inflation=1.02, reach=5, lag=0, **options):
    places, period = twin.model.points, twin.model.period
    options["subspace"] = MovingSubspace(rank, points=places, period=period, reach=reach, lag=lag)
    if cutoff:
        options["taper"] = GaspariCohn(places, places[twin.sensors.indices], cutoff, period=period)
    start = twin.x0, 1.0, twin.dim_z, 1, N, twin.sensors, twin.model
    kf = ReducedEnKF(*start, inflation=inflation, rng=0, **options)
    kf.Q = 1e-4
    return kf


@pytest.fixture(scope="module")
def twin():
    return lorenz96_experiment(steps=250, rng=7)


@pytest.mark.parametrize("options", [{}, {"reach": None}, {"cutoff": 25}])
def test_four_runs_track_lorenz_96_and_the_smoother_does_better(twin, options):
    kf, runs, filtered, smoothed = on_a_ring(twin, lag=8, **options), [], [], []
    kf.fx = lambda x, dt: runs.append(1) or twin.model.step(x)
    for k, z in enumerate(twin.observations):
        kf.predict()
        kf.update(z)
        if k >= 100:
            filtered.append(np.std(kf.x - twin.truth[k]))
            smoothed.append(np.std(kf.smoothed(8)[0] - twin.truth[k - 8]))
    assert len(runs) == 4 * 250
    assert np.mean(filtered) < 0.28  # a tuned LETKF has 0.3
    assert np.mean(smoothed) < 0.75 * np.mean(filtered)
    assert 3 < kf.regression_reach < 8


def stencil_error(places, F, units, **options):
    """The error of the inferred forecast, over that of taking the model for the identity."""
    rng, size = np.random.default_rng(0), len(F)
    F = units[:, None] * F / units
    subspace = MovingSubspace(20, points=places, **options)
    kf = ReducedEnKF(np.zeros(size), 1, 1, 1, 4, None, Linear(F), subspace=subspace, rng=0)
    kf.Q = 0
    for _ in range(6):  # the probes outlive each new P
        L = units[:, None] * rng.normal(size=(size, 20))
        kf.P = P = L.dot(L.T)
        kf.predict()
    exact = F.dot(P).dot(F.T)
    errors = [np.linalg.norm((C - exact) / units / units[:, None]) for C in (kf.P, P)]
    return errors[0] / errors[1]


@pytest.mark.parametrize("reach", [2.5, None])
@pytest.mark.parametrize("mixed", [False, True])
def test_probes_reveal_a_local_model_in_two_dimensions(reach, mixed):
    rng, places = np.random.default_rng(1), np.indices((10, 10)).reshape(2, -1).T
    gaps = np.abs(places[:, None] - places)
    F = np.eye(100) + 0.3 * rng.normal(size=(100, 100)) * (np.minimum(gaps, 10 - gaps).sum(2) <= 1)
    units = 10.0 ** rng.uniform(-5, 5, 100) if mixed else np.ones(100)
    assert stencil_error(places, F, units, period=10, reach=reach) < 0.3
    assert stencil_error(rng.permutation(places), F, units, period=10, reach=reach) > 0.6


def drifting(fx, reach, Q=0.01):
    """A filter on a ring of 40 entries, of which none is read."""
    subspace = MovingSubspace(20, reach=reach)
    kf = ReducedEnKF(np.full(40, 3.0), 1, 1, 1, 4, None, fx, subspace=subspace, rng=0)
    kf.Q = Q
    return kf


def test_an_entry_that_the_model_imposes_has_no_error():
    kf = drifting(lambda x, dt: np.r_[0.1, x[:-1]], 3, Q=0)
    kf.predict()
    assert kf.std()[0] == 0 < kf.std()[1:].min()


def test_an_entry_that_decays_does_not_spoil_its_neighbours():
    rng, rates = np.random.default_rng(0), np.where(np.arange(40) % 4, -0.9, 0.01)
    kf = drifting(lambda x, dt: rates * x, 4, Q=0)
    L = rng.normal(size=(40, 20))
    for step in range(6):
        exact = rates[:, None] ** step * L
        kf.P = exact.dot(exact.T)
        kf.predict()
    exact, lives = rates[:, None] * exact, np.ix_(*[rates < 0] * 2)
    assert_close(np.asarray(kf.P)[lives], exact.dot(exact.T)[lives], 0.1)


def test_a_reach_that_is_far_too_short_is_named_once():
    def shift(x, dt):
        return np.roll(x, 4)

    for kf in drifting(shift, 8), drifting(shift, None), drifting(lambda x, dt: x, 1):
        kf.batch_filter([None] * 10)
    with pytest.warns(DivergenceWarning, match="With reach=3,") as caught:
        drifting(shift, 3).batch_filter([None] * 20)
    assert len(caught) == 1


def letkf(members, z, observe, variances, weights):
    """Hunt, Kostelich and Szunyogh (2007), one entry at a time."""
    count, seen = len(members), observe(members)
    X, Y = members - members.mean(0), seen - seen.mean(0)
    y, result = np.nan_to_num(z - seen.mean(0)), np.empty(members.shape)
    for entry, row in enumerate(weights):
        C = Y * row * ~np.isnan(z) / variances
        values, vectors = np.linalg.eigh((count - 1) * np.eye(count) + C.dot(Y.T))
        shift = (vectors / values).dot(vectors.T).dot(C).dot(y)
        W = (vectors * np.sqrt((count - 1) / values)).dot(vectors.T)
        result[:, entry] = members.mean(0)[entry] + (W + shift).dot(X[:, entry])
    return result


@pytest.mark.parametrize("N", [2, 9])  # with more sensors in a patch than members, and with fewer
def test_at_rank_N_it_is_the_letkf(N):
    rng, places = np.random.default_rng(N), np.arange(30.0)
    sensors, variances = PointSensors(30, np.r_[0:18]), rng.uniform(0.5, 2, 18)
    taper = GaspariCohn(places, places[:18], 3, period=30)
    options = {"subspace": MovingSubspace(N), "taper": taper, "inflation": 1.1, "rng": 0}
    kf = ReducedEnKF(np.zeros(30), 1, 18, 1, N, sensors, lambda x, dt: np.sin(x) + x**2, **options)
    kf.sigmas, kf.Q, kf.R = rng.normal(size=(N + 1, 30)), 0, variances
    members, z = np.sin(kf.sigmas) + kf.sigmas**2, rng.normal(size=18)
    members += 0.1 * (members - members.mean(0))
    z[[3, 8]] = np.nan
    kf.predict()
    kf.update(z)
    expected = letkf(members, z, sensors.observe, variances, taper.matrices(30, 18)[0])
    assert_close(kf.x, expected.mean(0), 1e-4)
    assert_close(kf.P, np.cov(expected.T), 1e-4)
    marginals = np.var(members[:, :18], axis=0, ddof=1) + variances
    terms = (z - members.mean(0)[:18]) ** 2 / marginals + np.log(2 * np.pi * marginals)
    assert_close(kf.log_likelihood, -np.nansum(terms) / 2)
    assert kf.K is None


def test_an_endless_taper_gives_the_global_analysis_of_nonlinear_sensors(twin):
    filters = [on_a_ring(twin, N=6, rank=6, cutoff=cutoff, lag=1) for cutoff in (None, np.inf)]
    for kf in filters:
        kf.hx, kf.Q = lambda x: x + np.tanh(x), 0
        kf.predict()
        kf.update(twin.observations[0])
    assert_close(*(kf.P for kf in filters), 1e-7)
    for steps in (0, 1):
        assert_close(*(kf.smoothed(steps) for kf in filters), 1e-7)


def test_a_local_filter_draws_all_of_Q():
    places, Q = np.arange(4000), np.repeat([0.5, 2.0], 2000)
    options = {"subspace": MovingSubspace(5), "taper": GaspariCohn(places, [0], 3), "rng": 0}
    kf = ReducedEnKF(np.zeros(4000), 1.0, 1, 1, 5, None, lambda x, dt: x, **options)
    kf.Q = Q
    kf.predict()
    assert_close(kf.P.diagonal().reshape(2, -1).mean(axis=1), [1.5, 3.0], 0.03)


@pytest.mark.parametrize("cutoff", [None, 12])
def test_the_gate_makes_a_gap_and_an_executor_changes_nothing(twin, cutoff):
    wild, gap = twin.observations[:8].copy(), twin.observations[:8].copy()
    wild[5, 7], gap[5, 7] = 60.0, np.nan
    with ThreadPoolExecutor(2) as pool:
        gated = on_a_ring(twin, cutoff=cutoff, gate=6, executor=pool).batch_filter(wild)[0]
    assert_close(gated, on_a_ring(twin, cutoff=cutoff).batch_filter(gap)[0], 1e-10)


def small(local, rng=0):
    taper = GaspariCohn(np.arange(D), np.arange(M), 4) if local else None
    subspace = MovingSubspace(5, lag=2)
    kf = ReducedEnKF(np.zeros(D), 1e-3, M, 1, 2, H, model, subspace=subspace, taper=taper, rng=rng)
    kf.Q, kf.R = 1e-4, 0.1
    return kf


def everything(kf):
    arrays = [kf.x, kf.P, kf.P_prior, kf.P_post, kf.sigmas, *kf.smoothed(2), kf.S]
    numbers = [kf.rescue_factor, kf.regression_reach, kf.log_likelihood]
    return np.concatenate([*map(np.ravel, arrays), numbers, [] if kf.K is None else np.ravel(kf.K)])


@pytest.mark.parametrize("local", [False, True])
def test_checkpoints_pickles_and_undo_continue_to_the_same_bits(local, tmp_path):
    kf = advance(small(local), range(3))
    kf.predict()
    assert kf.rescue_factor > 1
    kf.save_checkpoint(tmp_path / "run.npz")
    loaded, undone = small(local, rng=5), copy.deepcopy(kf)
    loaded.load_checkpoint(tmp_path / "run.npz")
    with pytest.raises(ValueError, match="finite"):
        undone.batch_filter([np.ones(M), np.ones(M), np.full(M, np.inf)])
    others = [loaded, undone, pickle.loads(pickle.dumps(kf))]
    for steps in ([], range(4, 9)):
        advance(kf, steps)
        for other in others:
            np.testing.assert_array_equal(everything(advance(other, steps)), everything(kf))
    kf.initialize(np.zeros(D), 1.0)
    assert (kf.rescue_factor, kf.regression_reach) == (1, None)


def test_a_saved_checkpoint_opens():
    kf = small(local=True, rng=9)
    done = kf.load_checkpoint(Path(__file__).parents[1] / "data" / "checkpoint-v1-moving.npz")
    straight = advance(small(local=True), range(6))
    assert_close(everything(advance(kf, range(done, 6))), everything(straight), 1e-7)


def test_mistakes():
    def refused(message, call, **attributes):
        kf = advance(small(local=True), range(2))
        vars(kf).update(attributes)
        before = kf.x.copy()
        with pytest.raises(ValueError, match=message):
            call(kf)
        np.testing.assert_array_equal(kf.x, before)

    z, predict = np.ones(M), ReducedEnKF.predict
    refused("N must be 1 or greater", predict, N=0)
    refused("fixed Subspace", predict, sampling="leading")
    refused("must be a GaspariCohn", predict, taper=5.0)
    refused("8 points and 3 sensors", lambda kf: kf.update(z), taper=GaspariCohn([0], [0], 1))
    apart = GaspariCohn(np.arange(D), np.arange(M) + 100, 4)
    refused("share their units", lambda kf: kf.update(z), taper=apart)
    refused("degrees of arc", lambda kf: GaspariCohn([[0, 0]], [[0, 0]], 500, sphere=True))
    refused("got correlations", lambda kf: kf.update(z), R=np.eye(M) + 1)
    refused("a zero variance", lambda kf: kf.update(z), R=0)
    refused("inv of your own", lambda kf: kf.update(z), inv=np.linalg.pinv)
    refused("Iterating needs one analysis", lambda kf: kf.update(z, iterations=2))
    refused("sample_posterior needs", lambda kf: kf.sample_posterior(z))
    refused("smoothed", lambda kf: kf.rts_smoother([kf.x], [kf.P]))
    refused("N of 6 or more", lambda kf: setattr(kf, "sigmas", kf.sigmas))
    refused("read-only", lambda kf: kf.sigmas.fill(0))
    refused("member 0", predict, fx=lambda x, dt: x * np.nan)


def test_diagnose_reads_a_local_filter(twin):
    kf = on_a_ring(twin, N=6, rank=6, cutoff=15, inflation=1.04)
    assert diagnose(kf, twin.observations).advice is None
    kf = on_a_ring(twin, N=6, rank=6, cutoff=15, inflation=1.04)
    kf.R = 4.0
    assert "lower" in diagnose(kf, twin.observations).advice


@pytest.mark.slow
def test_tune_finds_the_reach_and_the_inflation():
    twin = lorenz96_experiment(steps=400, rng=8)

    def build(reach, inflation):
        return on_a_ring(twin, reach=reach, inflation=inflation)

    best = tune(build, twin.observations, {"reach": (2, 20), "inflation": (1, 1.2)}).params
    assert 3 < best["reach"] < 7 and 1.003 < best["inflation"] < 1.05


@pytest.mark.slow
def test_a_large_field_takes_eight_factors_of_memory_and_resumes_exactly(tmp_path):
    places = np.indices((316, 316)).reshape(2, -1).T
    size, z = len(places), np.random.default_rng(0).normal(size=len(places))

    def build():
        options = {"subspace": MovingSubspace(24, points=places, reach=4), "rng": 0}
        options["taper"] = GaspariCohn(places, places, 10)
        sensors = PointSensors(size, np.arange(size))
        return ReducedEnKF(np.zeros(size), 1, size, 1, 3, sensors, lambda x, dt: x / 2, **options)

    tracemalloc.start()
    try:
        kf = build()
        for _ in range(7):
            kf.predict()
            kf.update(z)
        assert tracemalloc.get_traced_memory()[1] < 8 * (size * 24 * 8)
    finally:
        tracemalloc.stop()
    kf.save_checkpoint(tmp_path / "run.npz")
    other = build()
    other.load_checkpoint(tmp_path / "run.npz")
    for each in (kf, other):
        each.predict()
    np.testing.assert_array_equal(other.std(), kf.std())
