"""Kernel fits, against the Bessel form of the kernels and SciPy's Gaussian density."""

import pickle
import tracemalloc

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from scipy.optimize import minimize
from scipy.spatial.distance import cdist
from scipy.special import gamma, kv
from scipy.stats import multivariate_normal, norm

from reducedkf import ReducedKalmanFilter, Subspace, fit_kernel
from reducedkf.subspace.kernel import likelihood as kernel_likelihood
from reducedkf.subspace.kernel.correlations import KERNELS
from reducedkf.subspace.kernel.posterior import KernelPosterior, read_priors

SMOOTHNESS = {"matern12": 0.5, "matern32": 1.5, "matern52": 2.5}
POINTS = np.random.default_rng(0).uniform(0, 10, (150, 2))


def covariance(kernel, gaps, variance=2.0, length=1.5, nugget=0.1):
    if kernel == "squared_exponential":
        correlation = np.exp(-((gaps / length) ** 2))
    else:
        nu = SMOOTHNESS[kernel]
        s = np.maximum(np.sqrt(2 * nu) * gaps / length, 1e-14)
        correlation = 2 ** (1 - nu) / gamma(nu) * s**nu * kv(nu, s)
    return variance * correlation + nugget * np.eye(len(gaps))


def draws(matrix, count):
    noise = np.random.default_rng(1).standard_normal((count, len(matrix)))
    return 7 + noise @ np.linalg.cholesky(matrix).T


def parameters(fit):
    assert fit.converged
    return fit.variance, fit.length_scale, fit.nugget


@pytest.fixture
def vecchia(monkeypatch):
    for name, value in {"EXACT_POINTS": 0, "_FIRST_POINTS": 40}.items():
        monkeypatch.setattr(kernel_likelihood, name, value)


@pytest.mark.parametrize("kernel", KERNELS)
def test_recovers_known_parameters(kernel):
    gaps = cdist(POINTS, POINTS)
    fit = fit_kernel(draws(covariance(kernel, gaps), 600), POINTS, kernel=kernel)
    assert_allclose(parameters(fit), [2.0, 1.5, 0.1], rtol=0.1)
    assert_allclose(np.asarray(fit), covariance(kernel, gaps, *parameters(fit)), atol=1e-12)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"nugget": 0.3},
        {"priors": {"variance": (5, 0.1), "length_scale": (1, 0.05), "nugget": (0.01, 0.3)}},
        {"nugget": 0.3, "priors": {"variance": (5, 0.1)}},
    ],
)
def test_is_the_maximum_of_the_posterior_written_out(options):
    gaps = cdist(POINTS[:40], POINTS[:40])
    data = draws(covariance("matern32", gaps), 9)
    # Orthonormal contrasts remove the mean, and leave eight independent draws.
    contrasts = np.linalg.svd(np.ones((1, 9)))[2][1:] @ data

    def named(logs):
        values = [*np.exp(logs[:2]), options.get("nugget", np.exp(logs[2]))]
        return dict(zip(("variance", "length_scale", "nugget"), values, strict=True))

    def loss(logs):
        values = named(logs)
        matrix = covariance("matern32", gaps, *values.values())
        total = multivariate_normal(cov=matrix).logpdf(contrasts).sum()
        for name, (median, spread) in options.get("priors", {}).items():
            total += norm.logpdf(np.log(values[name]), np.log(median), spread)
        return -total

    best = minimize(loss, [0.5, 0.5, -2], method="Nelder-Mead", options={"xatol": 1e-5}).x
    fit = fit_kernel(data, POINTS[:40], kernel="matern32", **options)
    assert_allclose(parameters(fit), list(named(best).values()), rtol=2e-3)


@pytest.mark.parametrize("kernel", KERNELS)
@pytest.mark.parametrize("nugget", [None, 0.2])
def test_gradient_against_finite_differences(vecchia, kernel, nugget):
    data = np.random.default_rng(0).normal(size=(5, 150))
    likelihood = kernel_likelihood.KernelLikelihood(KERNELS[kernel], POINTS, data)
    priors = read_priors({"variance": (2, 0.2), "length_scale": (1, 0.3), "nugget": (1, 0.1)})
    evaluate, point = KernelPosterior(likelihood, priors, nugget).evaluate, np.array([0.3, -1.0])
    slopes = [(evaluate(point + h)[0] - evaluate(point - h)[0]) / 2e-5 for h in 1e-5 * np.eye(2)]
    assert_allclose(evaluate(point)[1], slopes, rtol=1e-6)


def test_neighbours_stand_in_for_all_points(request, monkeypatch):
    data = draws(covariance("matern32", cdist(POINTS, POINTS)), 200)
    exact = parameters(fit_kernel(data, POINTS, kernel="matern32"))
    request.getfixturevalue("vecchia")
    assert_allclose(parameters(fit_kernel(data, POINTS, kernel="matern32")), exact, rtol=0.01)
    monkeypatch.setattr(kernel_likelihood, "_CONDITIONALS", 60)
    assert_allclose(parameters(fit_kernel(data, POINTS, kernel="matern32")), exact, rtol=0.1)


@pytest.mark.parametrize("nugget", [None, 0])
def test_smooth_snapshots_with_no_noise_keep_their_variance(nugget):
    points = np.linspace(0, 1, 200)
    waves = np.exp(-2 * ((points[:, None] - np.linspace(-1, 2, 600)) / 0.1) ** 2)
    waves /= np.linalg.norm(waves, axis=1, keepdims=True)
    fit = fit_kernel(
        np.random.default_rng(0).normal(size=(60, 600)) @ waves.T, points, nugget=nugget
    )
    assert_allclose(parameters(fit)[:2], [1, 0.1], rtol=0.2)


def test_a_cylinder():
    across, along = (POINTS[:, None] - POINTS).T
    gaps = np.hypot(10 / np.pi * np.sin(np.pi * across / 10), along)
    data = draws(covariance("matern32", gaps), 300)
    fit = fit_kernel(data, POINTS, kernel="matern32", period=(10, None))
    assert_allclose(np.asarray(fit), covariance("matern32", gaps, *parameters(fit)), atol=1e-12)


def test_the_sphere_from_a_data_array_with_local_spread():
    lon, lat = np.arange(0.0, 360, 24), np.linspace(-80, 80, 9)
    east, north = (np.radians(axis).ravel() for axis in np.meshgrid(lon, lat, indexing="ij"))
    half = np.sin((north[:, None] - north) / 2) ** 2
    half += np.outer(np.cos(north), np.cos(north)) * np.sin((east[:, None] - east) / 2) ** 2
    spread = 2 + np.sin(north)
    truth = covariance("matern52", np.degrees(2 * np.sqrt(half)), 0.9, 40) * np.outer(
        spread, spread
    )
    values = draws(truth, 1000).reshape(-1, 15, 9)
    data = xr.DataArray(values, {"lon": lon, "lat": lat}, ("time", "lon", "lat"))
    fit = fit_kernel(data, kernel="matern52", sphere=True, scale=True)
    assert_allclose(parameters(fit), [0.9, 40, 0.1], rtol=0.05)
    assert np.linalg.norm(np.asarray(fit) - truth) < 0.06 * np.linalg.norm(truth)
    subspace = Subspace.from_covariance(2 * fit, rank=3)
    xr.testing.assert_allclose(subspace.grid.to_field(subspace.mean), data.mean("time"))


@pytest.mark.parametrize(("states", "space"), [(1e-9, 1e7), (1e9, 1e-7)])
def test_units_do_not_matter(states, space):
    data = draws(covariance("squared_exponential", cdist(POINTS, POINTS)), 20)
    expected = np.multiply(parameters(fit_kernel(data, POINTS)), [states**2, space, states**2])
    assert_allclose(parameters(fit_kernel(states * data, space * POINTS)), expected, rtol=1e-4)


@pytest.mark.parametrize("scale", [False, True])
def test_constant_entries_and_repeated_points(scale):
    points = np.vstack([POINTS, POINTS[:20]])
    data = draws(covariance("matern32", cdist(points, points), 0.9), 300)
    data[:, 5] = 1.0
    fit = fit_kernel(data, points, kernel="matern32", scale=scale)
    assert_allclose(parameters(fit), [0.9, 1.5, 0.1], rtol=0.1)
    assert np.isfinite(fit.logdet())


@pytest.mark.parametrize("landmarks", [None, 90])
def test_serves_as_q_and_p(landmarks):
    data = draws(covariance("matern32", cdist(POINTS, POINTS), length=3), 30)
    fit = fit_kernel(data, POINTS, kernel="matern32", scale=True, landmarks=landmarks)
    fit, subspace = pickle.loads(pickle.dumps(fit)), Subspace.from_covariance(fit, rank=8)
    dense, results = np.asarray(fit), []
    assert_allclose(fit.diagonal(), dense.diagonal())
    exact = covariance("matern32", cdist(POINTS, POINTS), *parameters(fit))
    values = np.linalg.eigvalsh(exact * np.outer(fit.scale, fit.scale))[:-9:-1]
    assert_allclose(subspace.spectrum[:8], values, rtol=0.01)
    for matrix in (fit, dense):
        kf = ReducedKalmanFilter(150, 5, subspace=subspace)
        kf.F, kf.H, kf.P, kf.Q = np.roll(np.eye(150), 1, 0), np.eye(5, 150), matrix, 0.1 * matrix
        kf.predict()
        kf.update(np.ones(5))
        results.append(np.c_[kf.x, kf.std()])
    assert_allclose(*results, atol=1e-9)


def test_too_few_landmarks_warn():
    data = draws(covariance("matern12", cdist(POINTS, POINTS)), 30)
    with pytest.warns(RuntimeWarning, match="landmarks"):
        Subspace.from_covariance(fit_kernel(data, POINTS, kernel="matern12", landmarks=9), rank=2)


def test_reports_when_it_stops_short(capsys):
    data = draws(covariance("matern32", cdist(POINTS, POINTS), nugget=2), 30)
    with pytest.warns(RuntimeWarning, match="did not converge"):
        assert not fit_kernel(data, POINTS, max_iterations=1, progress=True).converged
    assert "fit_kernel" in capsys.readouterr().err


@pytest.mark.slow
def test_100_000_points():
    rng, side = np.random.default_rng(0), np.arange(317.0)
    values, vectors = np.linalg.eigh(np.exp(-(((side[:, None] - side) / 25) ** 2)))
    root = vectors * np.sqrt(np.maximum(values, 0))
    data = root @ rng.normal(size=(20, 317, 317)) @ root.T + 0.3 * rng.normal(size=(20, 317, 317))
    tracemalloc.start()
    fit = fit_kernel(data)
    subspace = Subspace.from_covariance(fit, rank=20)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert_allclose(parameters(fit), [1, 25, 0.09], rtol=0.1)
    fitted = np.linalg.eigvalsh(np.exp(-(((side[:, None] - side) / fit.length_scale) ** 2)))
    exact = np.sort(np.outer(fitted, fitted), axis=None)[:-21:-1] * fit.variance + fit.nugget
    assert_allclose(subspace.spectrum, exact, rtol=0.01)
    assert peak < 2e9


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"points": None}, "points must say"),
        ({"points": POINTS.T}, "transposed"),
        ({"points": POINTS * np.nan}, "finite"),
        ({"points": POINTS * 0}, "distinct"),
        ({"points": POINTS * 30, "sphere": True}, "swapped"),
        ({"sphere": True, "period": 1}, "both"),
        ({"period": (1, 2, 3)}, "each of the 2 axes"),
        ({"period": -1}, "positive"),
        ({"kernel": "rbf"}, "matern32"),
        ({"nugget": -1}, "positive"),
        ({"priors": {"length": (1, 1)}}, "length_scale"),
        ({"priors": {"nugget": 1}}, "median"),
    ],
)
def test_bad_input(options, message):
    with pytest.raises(ValueError, match=message):
        fit_kernel(draws(np.eye(150), 4), **{"points": POINTS, **options})
