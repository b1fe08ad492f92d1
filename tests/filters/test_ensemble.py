"""The ensemble filter, with and without a subspace."""

import copy

import numpy as np
import pytest
from filterpy.kalman import EnsembleKalmanFilter
from hypothesis import given, settings
from hypothesis import strategies as st
from oracles import Problem, assert_close, centers, problems, project, projections, seeds

from reducedkf import GaspariCohn, ReducedEnKF, Subspace

PROBLEM = Problem.random(3, 5, 3, 2)
both_spaces = pytest.mark.parametrize("subspace", [None, PROBLEM.subspace], ids=["full", "reduced"])


def run(kf, zs):
    for z in zs:
        kf.predict()
        kf.update(z)
    return kf


def distance(kf, exact):
    """In units of the exact filter's largest standard deviation and variance."""
    P = np.asarray(exact.P)
    return max(np.abs(kf.x - exact.x).max() / P.max() ** 0.5, np.abs(kf.P - P).max() / P.max())


@settings(max_examples=15)
@given(seeds, projections, st.booleans())
def test_approaches_the_kalman_filter_as_n_grows(seed, projection, with_subspace):
    problem = Problem.random(seed, 5, 3, 2)
    options = {"projection": projection, "subspace": problem.subspace if with_subspace else None}
    exact = run(problem.kf(**options), problem.zs)
    few, many = (
        np.mean(
            [distance(run(problem.enkf(N, rng=s, **options), problem.zs), exact) for s in range(4)]
        )
        for N in (10, 10_000)
    )
    assert many < 0.06  # six standard errors of a mean of 10,000
    assert many < few / 5  # 1 / sqrt(N) predicts a factor of 32


@given(problems(), projections, st.integers(0, 9))
def test_forecast_is_algorithm_2(problem, projection, N):
    def f(x, dt):
        return problem.F @ np.sin(x) * dt

    kf = problem.enkf(N, projection=projection)
    kf.fx, kf.dt = f, 2.0
    mean = f(problem.x, 2.0)
    X = np.array([f(member, 2.0) - mean for member in kf.sigmas]).reshape(N, len(mean))
    kf.predict()
    C = X.T @ X / max(N, 1) + problem.Q
    assert_close(kf.x, mean)
    assert_close(kf.coordinate_covariance, project(C, problem.basis, projection), 1e-8)


@given(problems(), projections, centers, st.integers(0, 3))
def test_leading_with_enough_members_is_the_reduced_kf(problem, projection, center, spare):
    options = {"projection": projection, "center": center}
    kf = problem.enkf(problem.basis.shape[1] + spare, sampling="leading", **options)
    kf.fx, kf.hx = (lambda x, dt: problem.F @ x), (lambda x: problem.H @ x)
    assert distance(run(kf, problem.zs), run(problem.kf(**options), problem.zs)) < 1e-8


@given(problems(), projections, st.integers(0, 3), st.sampled_from([1.0, 1.4]))
def test_leading_moves_the_largest_directions_and_carries_the_rest(problem, projection, N, factor):
    kf = problem.enkf(N, sampling="leading", projection=projection, inflation=factor)
    values, vectors = np.linalg.eigh(np.asarray(kf.P))
    root = (vectors * np.sqrt(values.clip(0)))[:, ::-1][:, : problem.basis.shape[1]]
    B = factor * np.hstack([problem.F @ root[:, :N], root[:, N:]])
    kf.predict()
    expected = project(B @ B.T + problem.Q, problem.basis, projection)
    assert_close(kf.coordinate_covariance, expected, 1e-7)


def test_leading_depends_on_the_span_alone():
    def forecast(basis):
        kf = PROBLEM.enkf(2, sampling="leading", subspace=Subspace(basis))
        kf.fx = lambda x, dt: np.exp(x / 2)
        return run(kf, PROBLEM.zs).x

    assert_close(forecast(-PROBLEM.basis[:, ::-1]), forecast(PROBLEM.basis))


def test_same_distribution_as_filterpy_with_few_members():
    """Small ensembles have biases of their own, and ours are filterpy's."""
    p = Problem.random(0, 2, 1, 1, steps=2)

    def outcomes(cls):
        for _ in range(600):
            kf = cls(p.x.copy(), p.P.copy(), 1, 1.0, 4, p.H.dot, lambda x, dt: p.F @ np.sin(x))
            kf.Q, kf.R = p.Q, p.R
            run(kf, p.zs)
            yield [*kf.x, *kf.P.ravel(), *kf.K.ravel(), *kf.S.ravel(), *kf.sigmas.var(axis=0)]

    np.random.seed(0)
    ours, theirs = (np.array(list(outcomes(c))) for c in (ReducedEnKF, EnsembleKalmanFilter))
    error = np.sqrt((ours.var(axis=0) + theirs.var(axis=0)) / len(ours))
    assert (np.abs(ours.mean(axis=0) - theirs.mean(axis=0)) < 4 * error).all()


@both_spaces
def test_seeds(subspace):
    def result(rng, global_seed):
        np.random.seed(global_seed)
        return run(PROBLEM.enkf(6, subspace=subspace, rng=rng), PROBLEM.zs).x.tolist()

    assert result(1, 0) == result(1, 5) == result(np.random.default_rng(1), 0) != result(2, 0)
    assert result(None, 0) == result(None, 0) != result(None, 1)


@both_spaces
def test_looking_at_the_members_changes_nothing(subspace):
    watched, plain = (PROBLEM.enkf(6, subspace=subspace) for _ in range(2))
    for z in PROBLEM.zs:
        assert watched.sigmas.shape == (6, 5)
        run(watched, [z])
    assert np.array_equal(watched.x, run(plain, PROBLEM.zs).x)


@both_spaces
@pytest.mark.parametrize("how", ["assign", "in place", "own reference"])
def test_edits_of_the_members_count(subspace, how):
    kf = PROBLEM.enkf(6, subspace=subspace)
    kf.fx, kf.Q = (lambda x, dt: x), 1e-20
    members = kf.sigmas + 10
    if how == "in place":
        kf.sigmas[:] = members
    else:
        kf.sigmas = members
    if how == "own reference":
        members += 1
    expected = members.copy()
    kf.predict()
    assert_close(kf.x, expected.mean(axis=0))
    assert_close(kf.P, np.cov(expected.T, ddof=int(subspace is None)), 1e-8)


@pytest.mark.parametrize("sampling", ["random", "leading"])
@pytest.mark.parametrize("how", ["assigned", "in place", "checkpoint", "list"])
def test_members_that_leave_the_subspace_run_as_they_are(sampling, how, tmp_path):
    kf, seen = PROBLEM.enkf(6, sampling=sampling), []
    clipped = np.maximum(kf.sigmas, 0)
    if how == "in place":
        kf.sigmas[:] = clipped
    else:
        kf.sigmas = clipped.tolist() if how == "list" else clipped.copy()
    if how == "checkpoint":
        kf.save_checkpoint(tmp_path / "state")
        kf = PROBLEM.enkf(6, sampling=sampling)
        kf.load_checkpoint(tmp_path / "state")
    assert_close(kf.sigmas, clipped)
    kf.fx = lambda x, dt: seen.append(x.copy()) or np.sqrt(x)
    kf.predict()
    assert_close(seen[1:], clipped)
    X = np.sqrt(clipped) - np.sqrt(clipped.mean(axis=0))
    expected = project(X.T @ X / 6 + PROBLEM.Q, PROBLEM.basis, "precision")
    assert_close(kf.coordinate_covariance, expected)


@both_spaces
def test_replacing_the_members_sets_n(subspace):
    kf = PROBLEM.enkf(6, subspace=subspace)
    kf.sigmas = kf.sigmas[:4]
    assert kf.N == 4
    kf.N = 9
    assert run(kf, PROBLEM.zs).sigmas.shape == (9, 5)


def test_scaling_p_stretches_the_members():
    kf = run(PROBLEM.enkf(4, subspace=None), PROBLEM.zs)
    kf.predict()
    before = kf.sigmas - kf.x
    kf.P *= 4
    assert_close(kf.sigmas - kf.x, 2 * before)


@both_spaces
def test_initialize_starts_again(subspace):
    kf = run(PROBLEM.enkf(4000, subspace=subspace), PROBLEM.zs)
    kf.initialize(np.full(5, 7.0), 1e-4)
    assert np.array_equal(kf.x, np.full(5, 7.0))
    assert np.array_equal(kf.x_post, kf.x)
    assert_close(np.cov(kf.sigmas.T), kf.P, 0.1)


@both_spaces
def test_inflation_scales_the_spread(subspace):
    plain, inflated = (PROBLEM.enkf(6, subspace=subspace, inflation=f) for f in (1, 1.5))
    for kf in (plain, inflated):
        kf.fx, kf.Q = (lambda x, dt: x), 0.0
        kf.predict()
    assert_close(inflated.P, 2.25 * np.asarray(plain.P))


def test_taper_is_gaspari_and_cohns_function():
    def printed(z):
        if z <= 1:
            return -(z**5) / 4 + z**4 / 2 + 5 * z**3 / 8 - 5 * z**2 / 3 + 1
        tail = z**5 / 12 - z**4 / 2 + 5 * z**3 / 8 + 5 * z**2 / 3 - 5 * z + 4 - 2 / (3 * z)
        return tail if z < 2 else 0.0

    points = np.linspace(0, 9, 37)
    weights = GaspariCohn(points, [0.0], cutoff=6).matrices(37, 1)[0]
    assert_close(weights[:, 0], [printed(p / 3) for p in points], 1e-13)


@pytest.mark.parametrize("cutoff", [3, 15, 60])
def test_taper_is_positive_definite_on_a_ring(cutoff):
    ring = np.arange(20)
    weights = GaspariCohn(ring, ring, cutoff, period=20).matrices(20, 20)[1]
    assert weights[0, 1] == pytest.approx(weights[0, 19])
    assert np.linalg.eigvalsh(weights)[0] > -1e-12


def test_tapered_gain_is_that_of_the_tapered_covariance():
    points, sensors = np.arange(12), np.array([1, 5, 6])
    taper = GaspariCohn(points, sensors, cutoff=4)
    kf = ReducedEnKF(np.zeros(12), 1.0, 3, 1, 5, lambda x: x[sensors], None, taper=taper, rng=0)
    P = np.cov(kf.sigmas.T) * GaspariCohn(points, points, cutoff=4).matrices(12, 12)[1]
    before = copy.deepcopy(kf.sigmas)
    kf.update([1.0, np.nan, 2.0])
    seen = sensors[[0, 2]]
    assert_close(kf.K[:, [0, 2]], P[:, seen] @ np.linalg.inv(P[seen][:, seen] + np.eye(2)))
    assert np.array_equal(kf.sigmas[:, 10:], before[:, 10:])


@pytest.mark.parametrize(
    ("N", "options", "message"),
    [
        (1, {"subspace": None}, "N must be 2 or greater"),
        (-1, {}, "N must be 0 or greater"),
        (3, {"sampling": "best"}, "'random' or 'leading'"),
        (3, {"sampling": "leading", "subspace": None}, "needs a subspace"),
        (3, {"taper": GaspariCohn([0], [0], 1)}, "beside a subspace"),
        (3, {"inflation": 0}, "inflation must be a positive"),
        (3, {"rng": -1}, "rng must be a seed"),
    ],
)
def test_bad_options(N, options, message):
    with pytest.raises(ValueError, match=message):
        PROBLEM.enkf(N, **options)
