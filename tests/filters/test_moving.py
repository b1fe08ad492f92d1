"""A moving subspace with one global analysis, against filterpy and dense algebra."""

import pickle
from dataclasses import replace
from functools import partial

import numpy as np
import pytest
from filterpy.kalman import KalmanFilter
from hypothesis import given
from hypothesis import strategies as st
from oracles import (
    Linear,
    Problem,
    assert_close,
    assert_unchanged,
    joint_gaussian,
    problems,
    random_covariance,
    snapshot,
)
from scipy import sparse

from reducedkf import (
    DenseLimitError,
    LowRankPlusDiagonal,
    MovingSubspace,
    ReducedEnKF,
    ReducedKalmanFilter,
    dense_limit,
    fit_kernel,
)
from reducedkf.filters.divergence.watchdog import muted

KINDS = ["kf", "ekf", "differences", "enkf", "more members"]


def build(problem, kind, rank, **options):
    subspace = MovingSubspace(rank, **options)
    if kind == "kf":
        return problem.kf(subspace=subspace)
    if kind in ("ekf", "differences"):
        model = Linear(problem.F) if kind == "ekf" else problem.F.dot
        return problem.ekf(subspace=subspace, model=model)
    return problem.enkf(rank + 2 * (kind == "more members"), subspace=subspace)


def exact_smoother(problem, zs):
    matrices = ([getattr(problem, name)] * len(zs) for name in "FQHR")
    return joint_gaussian(problem.x, problem.P, *matrices, zs, np.zeros((len(zs), len(problem.x))))


@given(problems(full=True), st.sampled_from(KINDS), st.sampled_from([0, 2]))
def test_at_full_rank_it_is_the_kalman_filter(problem, kind, spare):
    size, tolerance = len(problem.x), 1e-5 if kind == "differences" else 1e-9
    kf, other = build(problem, kind, size + spare), problem.load(KalmanFilter(size, len(problem.H)))
    for z in 10 * problem.zs:  # far enough out to call for a rescue, if one could be needed
        for each in (kf, other):
            each.predict()
        assert_close(kf.P, other.P, tolerance)
        for each in (kf, other):
            each.update(z)
        for name in ("x", "P", "K", "S", "SI", "y"):
            assert_close(getattr(kf, name), getattr(other, name), tolerance)
        distance = other.y.dot(other.SI).dot(other.y)
        logdet = np.linalg.slogdet(2 * np.pi * other.S)[1]
        assert_close(kf.log_likelihood, -(distance + logdet) / 2, tolerance)


@given(problems(full=True), st.sampled_from(["kf", "ekf", "enkf"]), st.booleans(), st.booleans())
def test_at_full_rank_both_smoothers_are_exact(problem, kind, as_arrays, singular):
    if singular:
        problem = replace(problem, P=np.outer(problem.x, problem.x), Q=np.outer(*problem.F[[0, 0]]))
    zs = problem.zs.copy()
    zs[1], zs[2, :1] = np.nan, np.nan
    kf = build(problem, kind, len(problem.x), lag=3)
    means, covariances, _, _ = kf.batch_filter(zs)
    expected, expected_covariances, _ = exact_smoother(problem, zs)
    for steps in range(4):
        mean, std = kf.smoothed(steps)
        assert_close(mean, expected[3 - steps], 1e-7)
        assert_close(std**2, expected_covariances[3 - steps].diagonal(), 1e-7)
    # Arrays have forgotten their forecasts, so those are made again.
    Ps = np.array(covariances) if as_arrays and not singular else covariances
    smoothed, smoothed_covariances, _, _ = kf.rts_smoother(means, Ps)
    assert_close(smoothed, expected, 1e-7)
    assert_close(smoothed_covariances, expected_covariances, 1e-7)


def test_the_smoothers_gains_and_fading_are_those_of_the_dense_filter():
    problem = Problem.random(0, 5, 5, 2)
    kf, dense = build(problem, "kf", 5, lag=3), problem.kf(subspace=None)
    kf.alpha = dense.alpha = 1.3
    ours, theirs = (each.rts_smoother(*each.batch_filter(problem.zs)[:2]) for each in (kf, dense))
    for actual, expected in zip(ours, theirs, strict=True):
        assert_close(actual, expected)
    assert_close(ours[2][0].T, theirs[2][0].T)
    assert_close(kf.smoothed(3)[0], theirs[0][0])


def test_below_full_rank_the_two_smoothers_agree_and_run_no_model():
    problem, runs = Problem.random(1, 12, 4, 3, steps=6), []
    kf = problem.enkf(2, subspace=MovingSubspace(5, lag=5), inflation=1.1)
    kf.fx = lambda x, dt: runs.append(1) or np.sin(problem.F.dot(x))
    smoothed, covariances, _, _ = kf.rts_smoother(*kf.batch_filter(problem.zs)[:2])
    assert_close(kf.smoothed(5)[0], smoothed[0])
    assert_close(kf.smoothed(5)[1] ** 2, covariances[0].diagonal())
    assert len(runs) == 6 * 3


def leading_part(C, rank):
    values, vectors = np.linalg.eigh(C)
    return (vectors[:, -rank:] * values[-rank:]).dot(vectors[:, -rank:].T)


@pytest.mark.parametrize("kind", ["kf", "ekf", "enkf"])
@pytest.mark.parametrize(("size", "noise"), [(30, "low rank"), (30, "identity"), (12, "full")])
def test_it_keeps_the_leading_directions_of_the_forecast(kind, size, noise):
    rng, problem = np.random.default_rng(0), Problem.random(2, size, 6, 4)
    start, few = rng.normal(size=(size, 6)), rng.normal(size=(size, 5)) / 3
    Q = {"low rank": few.dot(few.T), "identity": 0.1 * np.eye(size), "full": problem.Q}[noise]
    problem = replace(problem, P=start.dot(start.T), Q=Q)
    kf, other = build(problem, kind, 6, rescue=False), problem.load(KalmanFilter(size, 4))
    for z in problem.zs:
        kf.predict()
        other.predict()
        other.P = leading_part(other.P, 6)
        for each in (kf, other):
            each.update(z)
        assert_close(kf.x, other.x, 1e-8)
        assert_close(kf.P, other.P, 1e-8)


def test_every_form_of_a_covariance_gives_the_same_filter():
    rng, problem = np.random.default_rng(0), Problem.random(3, 20, 6, 4)
    structured = LowRankPlusDiagonal(rng.normal(size=(20, 3)), rng.uniform(0.1, 0.2, 20))
    fit = fit_kernel(rng.normal(size=(30, 20)).cumsum(axis=1), np.arange(20))
    for forms in (
        [structured, structured.toarray(), sparse.csr_matrix(structured.toarray())],
        [fit, fit.toarray()],
        [0.3, np.full(20, 0.3), 0.3 * np.eye(20), 0.3 * sparse.eye(20)],
    ):
        results = []
        for form in forms:
            kf = build(problem, "kf", 12)
            kf.P = kf.Q = form
            results.append(kf.batch_filter(problem.zs)[0])
            assert_close(results[-1], results[0], 1e-6)


@pytest.mark.parametrize("rank", [2, 30])
def test_an_assigned_P_keeps_its_variances(rank):
    P = random_covariance(np.random.default_rng(0), 40) * np.outer(*[np.logspace(-6, 6, 40)] * 2)
    kf = ReducedKalmanFilter(40, 1, subspace=MovingSubspace(rank))
    for form in (P, P.diagonal().copy()):
        kf.P = form
        np.testing.assert_allclose(kf.std().ravel() ** 2, P.diagonal(), rtol=1e-12)
    form *= 4  # through the caller's own reference
    kf.P *= 9
    np.testing.assert_allclose(kf.P.diagonal(), 36 * P.diagonal(), rtol=1e-12)


@pytest.mark.parametrize("quiet", [False, True])
def test_the_truncation_does_not_favour_entries_in_small_units(quiet):
    problem = Problem.random(4, 16, 6, 8, steps=6)
    noise = np.repeat([0.1, 0.0 if quiet else 0.1], 8)
    results = []
    for units in np.repeat([[1e-3, 1e3], [1e4, 1e-2]], 8, axis=1):
        kf = ReducedKalmanFilter(16, 8, subspace=MovingSubspace(9, rescue=False))
        kf.x, kf.P, kf.Q = problem.x * units, units**2, noise * units**2
        kf.F, kf.H = units[:, None] * problem.F / units, problem.H / units
        results.append(kf.batch_filter(problem.zs)[0] / units)
    assert_close(*results, 1e-7)


def test_a_diagonal_Q_tells_apart_units_that_are_close():
    problem, results = Problem.random(4, 16, 6, 8, steps=6), []
    for units in np.repeat([[1.0, 1.0], [1.0, 2.5]], 8, axis=1):
        kf = ReducedKalmanFilter(16, 8, subspace=MovingSubspace(9, rescue=False))
        kf.x, kf.P, kf.Q = problem.x * units, units**2, units**2
        kf.F, kf.H = units[:, None] * problem.F / units, problem.H / units
        results.append(kf.batch_filter(problem.zs)[0] / units)
    assert_close(*results, 1e-7)


def test_noise_free_entries_may_decay_to_nothing():
    kf = ReducedKalmanFilter(6, 1, subspace=MovingSubspace(4))
    kf.F, kf.Q = np.diag(np.repeat([0.5, 1e-4], 3)), np.repeat([1.0, 0.0], 3)
    for _ in range(45):
        kf.predict()
    assert_close(kf.P.diagonal(), np.repeat([4 / 3, 0], 3))


def test_the_rescue_does_not_blow_up_noise_that_no_sensor_sees():
    kf = ReducedKalmanFilter(6, 3, subspace=MovingSubspace(5))
    kf.H, kf.Q = np.eye(3, 6), np.repeat([0, 1e-6], 3)
    with muted():
        kf.batch_filter(np.random.default_rng(0).normal(0, 3, (60, 3)))
    assert kf.rescue_factor > 1
    assert kf.P.diagonal().max() < 100


def test_nothing_of_the_size_of_a_dense_covariance_is_built():
    kf = ReducedKalmanFilter(3000, 300, subspace=MovingSubspace(4))
    kf.H = sparse.eye(3000, format="csr")[::10]
    kf.Q = sparse.diags([0.2, 1, 0.2], [-1, 0, 1], shape=(3000, 3000))
    with dense_limit(8 * 3000 * 20):
        kf.rts_smoother(*kf.batch_filter(np.ones((3, 300)))[:2])
        with pytest.raises(DenseLimitError, match="loop"):
            kf.batch_filter(np.ones((30, 300)))


def drifting(rescue):
    """A filter that is far too sure of a state which then jumps."""
    kf = ReducedKalmanFilter(6, 6, subspace=MovingSubspace(5, rescue=rescue))
    kf.x, kf.H, kf.P, kf.Q = np.zeros(6), np.eye(6), 1e-6, 1e-8 * (np.eye(6) + 1)
    noise, factors = np.random.default_rng(0).normal(size=(40, 6)), []
    for k in range(40):
        kf.predict()
        kf.update(noise[k] + 2.0 * (k >= 10))
        factors.append(kf.rescue_factor)
    return kf, np.array(factors)


def test_the_rescue_acts_while_it_is_needed_and_can_be_switched_off():
    kf, factors = drifting(rescue=True)
    assert (factors[:11] == 1).all() and factors.max() > 1e4 and factors[-1] == 1
    assert abs(kf.x.mean() - 2) < 0.3
    kf, factors = drifting(rescue=False)
    assert (factors == 1).all() and abs(kf.x.mean()) < 0.01


def test_the_earlier_states_outlive_a_scaling_of_P_but_no_return_to_the_prior():
    problem = Problem.random(5, 12, 6, 4)
    kf = problem.load(ReducedKalmanFilter(12, 4, subspace=MovingSubspace(6, lag=1)))
    kf.predict()
    kf.update(problem.zs[0])
    mean = kf.smoothed(1)[0]
    kf.P = 1.1 * kf.P
    kf.P *= 3
    assert_close(kf.smoothed(1)[0], mean)
    kf.x, kf.P = kf.x_prior.copy(), kf.P_prior.copy()
    with pytest.raises(ValueError, match="since P was set"):
        kf.smoothed(1)


def test_an_iterated_update_reaches_the_earlier_states():
    problem = Problem.random(5, 4, 4, 2)
    once, iterated = (build(problem, "ekf", 4, lag=2) for _ in range(2))
    once.batch_filter(problem.zs)
    iterated.batch_filter(problem.zs, iterations=3)
    assert_close(iterated.smoothed(2), once.smoothed(2))


def test_the_other_methods_work_on_the_present_basis():
    problem = replace(Problem.random(6, 9, 4, 3), R=np.diag([1.0, 2.0, 3.0]))
    kf = build(problem, "kf", 4)
    kf.batch_filter(problem.zs)
    x, P = kf.get_prediction()
    kf.predict()
    assert_close(kf.x, x)
    assert_close(kf.P, P)
    in_turn = pickle.loads(pickle.dumps(kf))
    kf.update(problem.zs[0])
    for k, reading in enumerate(problem.zs[0]):
        in_turn.update_sequential(k, reading)
    assert_close(in_turn.x, kf.x)
    assert_close(np.asarray(in_turn.K)[:, 2], np.asarray(kf.K)[:, 2])
    assert_close(np.cov(kf.sample(20_000, rng=0).T), kf.P, 0.05)
    assert kf.coordinates is None and "MovingSubspace of rank 4" in repr(kf)

    ekf = build(problem, "ekf", 4)
    chain = ekf.sample_posterior(problem.zs[0], 1000, rng=0)
    ekf.update(problem.zs[0])
    assert np.abs((chain.states.mean(axis=0) - ekf.x) / ekf.std()).max() < 0.3


@pytest.mark.parametrize("name", ["Q", "P", "F"])
def test_a_refused_step_changes_nothing(name):
    problem = Problem.random(7, 9, 4, 3)
    kf, other = (build(problem, "kf", 4, lag=2) for _ in range(2))
    for each in (kf, other):
        each.batch_filter(problem.zs)
    before, good = snapshot(kf), getattr(kf, name)
    setattr(kf, name, np.ones((2, 2)))
    with pytest.raises(ValueError, match=f"{name} must have shape"):
        kf.predict()
    setattr(kf, name, good)
    assert_unchanged(kf, before)
    np.testing.assert_array_equal(kf.smoothed(2), other.smoothed(2))


def test_an_overflow_is_explained():
    kf = ReducedKalmanFilter(6, 1, subspace=MovingSubspace(3))
    kf.F = 1e100
    with np.errstate(all="ignore"), pytest.raises(ValueError, match="got an overflow"):
        kf.batch_filter([None] * 3)


def test_mistakes():
    kf = ReducedKalmanFilter(4, 1, subspace=MovingSubspace(2, lag=2))
    kf.predict()
    small = partial(ReducedKalmanFilter, 4, 1)
    for call, error, message in [
        (lambda: kf.smoothed(3), ValueError, "lag=3"),
        (lambda: kf.smoothed(2), ValueError, "at most 1"),
        (lambda: small().smoothed(1), ValueError, "MovingSubspace"),
        (lambda: setattr(kf, "subspace", None), AttributeError, "fixed when"),
        (lambda: small(subspace=kf.subspace, center="fixed"), ValueError, "mean"),
        (lambda: small(subspace=MovingSubspace(2, points=[0])), ValueError, "the 4 entries"),
        (lambda: ReducedEnKF(np.zeros(20_000), 1, 1, 1, 9, None, None), ValueError, "LETKF"),
    ]:
        with pytest.raises(error, match=message):
            call()
    kf.P = 1.0
    with pytest.raises(ValueError, match="since P was set"):
        kf.smoothed(1)
