"""The UKF has filterpy's interface, and the right values where filterpy's is wrong or raises."""

import inspect

import numpy as np
import pytest
from filterpy import kalman
from filterpy.common import Saver
from oracles import assert_close, assert_unchanged, full_rank, snapshot

from reducedkf import ReducedKalmanFilter, ReducedUKF, Subspace


def same(x, dt=None):
    return x


def wrapped(angle):
    return (angle + np.pi) % (2 * np.pi) - np.pi


def turn(a, b):
    return wrapped(a - b)


def merwe(n, kappa=0.0, **options):
    return kalman.MerweScaledSigmaPoints(n, 1.0, 2.0, kappa, **options)


@pytest.fixture(params=["dense", "full rank", "own functions"])
def build(request):
    """Builds a UKF of identities. Its third form takes filterpy's sums as they stand."""

    def build(d=1, m=None, hx=same, fx=same, points=None, **options):
        if request.param == "full rank":
            options["subspace"] = full_rank(d)
        if request.param == "own functions":
            options.setdefault("residual_x", lambda a, b: a - b)
        return ReducedUKF(d, m or d, 1.0, hx, fx, points or merwe(d), **options)

    return build


def step(kf, z, **options):
    kf.predict()
    kf.update(z, **options)
    return kf


def assert_estimate(kf, x, P, tolerance=1e-9):
    assert_close(kf.x, np.atleast_1d(x), tolerance)
    assert_close(kf.P, np.atleast_2d(P), tolerance)


def test_a_step_includes_q(build):
    assert_estimate(step(build(), 3), 2, 2 / 3)


def test_a_step_through_squares(build):
    kf = build(hx=np.square, fx=lambda x, dt: x**2)
    kf.x = np.ones(1)
    assert_estimate(step(kf, 5), 1.203791, 3.284360, 1e-6)


def test_an_update_alone(build):
    kf = build()
    kf.update(3)
    assert_estimate(kf, 1.5, 0.5)


def test_two_updates(build):
    kf = step(build(), 3)
    kf.update(3)
    assert_estimate(kf, 2.4, 0.4)


def test_an_edit_before_the_update(build):
    kf = build()
    kf.predict()
    kf.x = np.array([10.0])
    kf.update(10)
    assert_estimate(kf, 10, 2 / 3)


def test_an_exact_reading(build):
    kf = build()
    kf.R = 0
    step(kf, 3).predict()
    assert_estimate(kf, 3, 1)


@pytest.mark.parametrize("options", [{}, {"subtract": lambda a, b: a - b}])
def test_a_singular_p(build, options):
    kf = build(2, points=merwe(2, **options))
    kf.P = np.diag([1.0, 0.0])
    kf.predict()
    assert_estimate(kf, [0, 0], np.diag([2, 1]))


@pytest.mark.parametrize("known", [0, 1])
@pytest.mark.parametrize("options", [{}, {"residual_x": lambda a, b: a - b}])
def test_a_singular_p_is_the_limit_of_regular_ones(known, options):
    root = np.random.default_rng(0).normal(size=(4, 4))
    root[known] = known * root[0]  # this entry is known exactly, or follows from the first
    ours, theirs = (
        cls(4, 4, 1.0, same, lambda x, dt: np.sin(x) * x[::-1], merwe(4), **options)
        for cls in (ReducedUKF, kalman.UnscentedKalmanFilter)
    )
    ours.P, theirs.P = root @ root.T, root @ root.T + 1e-12 * np.eye(4)
    ours.predict()
    theirs.predict()
    assert_estimate(ours, theirs.x, theirs.P, 1e-5)


def test_a_sharp_reading(build):
    kf = build()
    kf.P, kf.R = 1e12, 1e-6
    assert step(kf, 3).P.item() == pytest.approx(1e-6, rel=1e-7)


def test_a_missing_sensor(build):
    assert_estimate(step(build(2), [3, np.nan]), [2, 0], np.diag([2 / 3, 2]))


def test_fewer_sensors_for_one_call(build):
    kf = step(build(2), 3, R=1, hx=lambda x: x[:1])
    assert_estimate(kf, [2, 0], np.diag([2 / 3, 2]))


def test_a_column_z(build):
    assert_estimate(step(build(2), np.array([[3.0], [0.0]])), [2, 0], np.eye(2) * 2 / 3)


def test_a_column_x(build):
    kf = build(2)
    kf.x = np.zeros((2, 1))
    assert_estimate(step(kf, [3, 0]), [[2], [0]], np.eye(2) * 2 / 3)
    assert kf.batch_filter([[1, 2]])[0].shape == (1, 2, 1)


def test_too_few_readings(build):
    kf = build(2)
    kf.predict()
    before = snapshot(kf)
    with pytest.raises(ValueError, match=r"z must have shape \(2,\)"):
        kf.update([3])
    assert_unchanged(kf, before)


def test_a_number_for_r(build):
    kf = build(2)
    kf.R = 5
    assert_estimate(step(kf, [3, 0]), [6 / 7, 0], np.eye(2) * 10 / 7)


def test_an_hx_that_edits_its_argument(build):
    def doubled(x):
        x *= 2
        return x

    assert_estimate(step(build(hx=doubled), 3), 4 / 3, 2 / 9)


def test_an_indefinite_p_takes_the_spread_about_the_centre(build):
    kf = build(4, fx=lambda x, dt: np.full(4, x @ x), points=kalman.JulierSigmaPoints(4, -1))
    kf.predict()
    assert_estimate(kf, np.full(4, 4), np.eye(4) + 12)


def test_an_indefinite_s_does_too(build):
    kf = build(4, 1, hx=lambda x: x @ x, points=kalman.JulierSigmaPoints(4, -1))
    kf.update(5)
    assert_close(kf.S, [[13]])
    assert_estimate(kf, np.zeros(4), np.eye(4))


@pytest.mark.parametrize("other", [np.nan, 1e6])
def test_a_sensor_that_is_left_out_cannot_make_s_indefinite(build, other):
    def hx(x):
        return np.array([x[0] + 0.1 * x[0] ** 2, x[1], x[2], x @ x])

    points = kalman.JulierSigmaPoints(4, -1.0)
    kf = build(4, hx=hx, points=points, residual_z=lambda a, b: a - b, gate=5.0)
    kf.update([1.0, 1.0, 1.0, other])
    expected = kalman.UnscentedKalmanFilter(4, 3, 1.0, lambda x: hx(x)[:3], same, points)
    expected.Q *= 0
    step(expected, np.ones(3))
    assert_estimate(kf, expected.x, expected.P)


def test_negative_weights_count_while_p_stays_definite(build):
    def fx(x, dt):
        return x + 0.1 * (x @ x)

    kf = build(4, fx=fx, points=kalman.JulierSigmaPoints(4, -1))
    kf.Q = 0.0  # so that the bends alone are indefinite
    means, covariances = kf.batch_filter([None])
    assert_estimate(kf, np.full(4, 0.4), np.eye(4) - 0.04)
    run = np.vstack([np.zeros(4), means]), [np.eye(4), covariances[0] / 2]
    assert np.linalg.eigvalsh(kf.rts_smoother(*run)[1][0]).min() > 0.4


def test_readings_of_an_angle_near_its_cut(build):
    kf = build(hx=wrapped, points=merwe(1, kappa=2.0), residual_z=turn)
    kf.x, kf.P, kf.R, kf.Q = np.array([3.1]), 0.01, 0.01, 0.0
    assert_estimate(step(kf, -3.1), np.pi, 0.005)


def test_a_run_that_starts_with_a_gap(build):
    assert_close(build().batch_filter([None, 3])[0], [[0], [2.25]])


def test_the_smoother_uses_qs(build):
    smoothed, _, _ = build().rts_smoother(np.array([[0.0], [4.0]]), np.ones((2, 1, 1)), [3, 3])
    assert_close(smoothed, [[1], [4]])


@pytest.mark.parametrize("again", [True, False])
@pytest.mark.parametrize("name", ["dts", "us"])
def test_entry_k_leads_into_step_k(build, name, again):
    kf = build(fx=lambda x, dt, u=None: x + (dt if u is None else u))
    run = kf.batch_filter([1, 6], **{name: [1, 5]})
    smoothed = kf.rts_smoother(*run, **({name: [1, 5]} if again else {}))
    assert_close(smoothed[0], [[1], [6]])
    assert kf.dt == kf._dt == 1


def test_smoothing_an_angle(build):
    kf = build(residual_x=turn, state_add=lambda x, shift: wrapped(x + shift))
    kf.Q = 0.01
    smoothed, _, _ = kf.rts_smoother(np.array([[3.1], [-3.0]]), np.full((2, 1, 1), 0.01))
    assert_close(smoothed, [[-3.0916], [-3]], 1e-4)


def test_smoothing_a_vague_start_stays_accurate(build):
    F, zs = np.array([[1.0, 1.0], [0.0, 1.0]]), np.arange(1.0, 6.0)
    ukf, kf = build(2, 1, hx=lambda x: x[:1], fx=lambda x, dt: F @ x), ReducedKalmanFilter(2, 1)
    kf.F, kf.H = F, np.eye(1, 2)
    for each in (ukf, kf):
        each.P, each.Q, each.R = 1e10, 0.0, 1e-4
    ours, exact = (each.rts_smoother(*each.batch_filter(zs)[:2])[1] for each in (ukf, kf))
    np.testing.assert_allclose(ours[0], exact[0], rtol=1e-5)


def test_the_names_and_signatures_are_filterpys():
    ours, theirs = (
        cls(2, 1, 0.1, same, same, merwe(2)) for cls in (ReducedUKF, kalman.UnscentedKalmanFilter)
    )
    names = [name for name in dir(theirs) if not name.startswith("__")]
    assert [name for name in names if not hasattr(ours, name)] == []
    for name in ["__init__", *(name for name in names if inspect.ismethod(getattr(theirs, name)))]:
        wanted, found = (inspect.signature(getattr(kf, name)).parameters for kf in (theirs, ours))
        assert list(found)[: len(wanted)] == list(wanted), name
        defaults = [p.default for p in wanted.values() if p.default is not p.empty]
        assert defaults == [
            found[p.name].default for p in wanted.values() if p.default is not p.empty
        ]
    for name in (
        "x",
        "P",
        "x_prior",
        "Q",
        "R",
        "K",
        "y",
        "S",
        "SI",
        "sigmas_f",
        "sigmas_h",
        "Wm",
        "Wc",
    ):
        np.testing.assert_array_equal(getattr(ours, name), getattr(theirs, name), name)
    assert (ours._dim_x, ours._dim_z, ours._num_sigmas, ours._dt) == (2, 1, 5, 0.1)


def test_the_default_points_are_merwes():
    default = ReducedUKF(5, 1, 1.0, same, same).points_fn
    expected = kalman.MerweScaledSigmaPoints(5, np.sqrt(3 / 5), 2.0, 0.0)
    x, P = np.arange(5.0), np.eye(5) + 0.5
    assert_close(default.sigma_points(x, P), expected.sigma_points(x, P))
    assert_close([default.Wm, default.Wc], [expected.Wm, expected.Wc])
    assert default.num_sigmas() == 11


class Cubature:
    """Points with no centre, from a class that filterpy does not have."""

    def __init__(self, n):
        self.Wm = self.Wc = np.full(2 * n, 0.5 / n)

    def num_sigmas(self):
        return len(self.Wm)

    def sigma_points(self, x, P):
        offsets = np.linalg.cholesky(len(x) * P).T
        return np.vstack([x + offsets, x - offsets])


def test_points_of_the_users_own(build):
    kf = build(2, fx=lambda x, dt: x**2, points=Cubature(2))
    kf.predict()
    assert_estimate(kf, [1, 1], [[2, -1], [-1, 2]])


def test_new_points_bring_their_weights(build):
    kf = step(build(fx=lambda x, dt: x**2), 0)
    kf.x, kf.P, kf.points_fn = np.zeros(1), 1.0, kalman.JulierSigmaPoints(1, 2)
    kf.predict()
    assert_estimate(kf, 1, 3)


class Overriding(ReducedUKF):
    def compute_process_sigmas(self, dt, fx=None, gain=2.0):
        self.Q = 3.0
        for i, point in enumerate(self.points_fn.sigma_points(self.x, self.P)):
            self.sigmas_f[i] = gain * point

    def cross_variance(self, x, z, sigmas_f, sigmas_h):
        return super().cross_variance(x, z, sigmas_f, sigmas_h) / 2


def test_overrides_are_called():
    kf = Overriding(1, 1, 1.0, same, None, merwe(1))
    kf.predict(gain=1.0)
    assert_estimate(kf, 0, 4)
    kf.update(5)
    assert_estimate(kf, 2, 4 - 4 / 5)
    with pytest.warns(UserWarning, match="gave the model gain"):  # the smoother takes its default
        smoothed, _, gains = kf.rts_smoother(np.array([[0.0], [7.0]]), np.ones((2, 1, 1)))
    assert_close([smoothed[0, 0], gains[0, 0, 0]], [2, 2 / 7])
    assert_estimate(kf, 2, 4 - 4 / 5)


def test_compute_process_sigmas_fills_the_record_alone(build):
    kf = build(fx=lambda x, dt, push: x + dt + push)
    kf.compute_process_sigmas(2.0, push=3.0)
    assert_close(kf.sigmas_f, [[5], [6], [4]])
    assert_estimate(kf, 0, 1)


@pytest.mark.parametrize("rank", [None, 2])
def test_filterpys_saver_records_a_run(rank):
    subspace = rank and Subspace(np.eye(3, rank))
    kf = ReducedUKF(3, 3, 1.0, np.eye(3), same, subspace=subspace)
    saver = Saver(kf)
    means, _ = kf.batch_filter([np.ones(3), None, np.zeros(3)], saver=saver)
    saver.to_array()
    assert_close(saver.x, means)
    assert_close(saver.sigmas_h[2], saver.sigmas_f[2])
    assert saver.sigmas_f.shape == (3, 2 * (rank or 3) + 1, 3)


def test_filterpys_imm_mixes_ukfs():
    def linear(scale):
        kf = ReducedKalmanFilter(1, 1)
        kf.x, kf.F, kf.H = np.zeros(1), scale * np.eye(1), np.eye(1)
        return kf

    def unscented(scale):
        return ReducedUKF(1, 1, 1.0, same, lambda x, dt: scale * x)

    switching = np.array([[0.9, 0.1], [0.2, 0.8]])
    banks = [
        kalman.IMMEstimator([make(1), make(0.2)], [0.5, 0.5], switching)
        for make in (linear, unscented)
    ]
    for z in (1.0, 3.0, -2.0):
        for bank in banks:
            step(bank, z)
    assert_close(banks[1].x, banks[0].x)
    assert_close(banks[1].mu, banks[0].mu)
