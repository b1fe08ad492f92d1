"""Small cases that filterpy gets silently wrong, with their right answers, in every filter."""

import copy

import numpy as np
import pandas as pd
import pytest
from oracles import Linear, assert_close, assert_unchanged, full_rank, snapshot

from reducedkf import ReducedEKF, ReducedEnKF, ReducedKalmanFilter, Subspace

SPACES = ["full", "r = d", "r < d"]


class Case:
    """A filter with x = 0 and identities. Below full rank, it has one more entry, at rest."""

    def __init__(self, kind, space, d=2, m=2):
        self.kind, self.d = kind, d
        self.size = size = d + (space == "r < d")
        subspace = {
            "full": None,
            "r = d": full_rank(d),
            "r < d": Subspace(np.eye(size, d) @ full_rank(d).basis),
        }[space]
        H = np.eye(m, size)
        # A random ensemble of this size is good to about 1%; the other filters are exact.
        self.random = kind == "enkf" and subspace is None
        self.tolerance = 0.03 if self.random else 1e-8
        if kind == "enkf":
            options = {"sampling": "random" if self.random else "leading", "rng": 0}
            N, fx = 40_000 if self.random else d, Linear(np.eye(size))
            kf = ReducedEnKF(
                np.zeros(size), 1, m, 1, N, Linear(H), fx, subspace=subspace, **options
            )
        elif kind == "ekf":
            kf = ReducedEKF(size, m, subspace=subspace, observation=Linear(H))
        else:
            kf = ReducedKalmanFilter(size, m, subspace=subspace)
            kf.H = H
        kf.x = np.zeros(size)
        self.kf = kf

    def pad(self, value):
        return np.pad(np.asarray(value, dtype=float), (0, self.size - self.d))

    def expect(self, x=None, P=None):
        if x is not None:
            assert np.ravel(self.kf.x) == pytest.approx(self.pad(x), abs=self.tolerance)
        if P is not None:
            assert_close(self.kf.P, self.pad(P), self.tolerance)

    def refuses(self, call, message):
        with pytest.raises(ValueError, match=message):
            call()


@pytest.fixture(params=SPACES)
def space(request):
    return request.param


@pytest.fixture(params=["kf", "ekf", "enkf"])
def kind(request):
    return request.param


@pytest.fixture
def case(kind, space):
    return Case(kind, space)


def test_a_number_for_q(case):
    case.kf.Q = 0.1
    case.kf.predict()
    case.expect(P=1.1 * np.eye(2))


def test_a_number_for_r(case):
    case.kf.R = 5
    case.kf.update([1, 2])
    case.expect([1 / 6, 1 / 3], 5 / 6 * np.eye(2))


def test_a_vector_for_r(case):
    case.kf.R = np.array([1, 4])
    case.kf.update([1, 2])
    case.expect([0.5, 0.4], np.diag([0.5, 0.8]))


@pytest.mark.parametrize(
    ("name", "value", "message"),
    [
        ("Q", np.ones((1, 2)), r"Q must have shape \((\d), \1\), got \(1, 2\)"),
        ("Q", np.eye(5), r"Q must have shape \((\d), \1\), got \(5, 5\)"),
        ("R", np.ones((2, 1)), r"R must have shape \(2, 2\), got \(2, 1\)"),
        ("R", np.eye(2) * 1j, r"R must hold real numbers, got complex128 of shape \(2, 2\)"),
        ("R", [[1, 2], [2, 1]], "R must be positive semi-definite"),
        ("R", [[1, 0.5], [0, 1]], "R must be symmetric"),
        ("R", [1, -1], "R must be .* negative variance -1 at index 1"),
        ("R", np.inf, "R must be finite"),
        ("Q", -1, "Q must be .* negative variance"),
        ("Q", np.nan, "Q must be finite"),
        ("P", np.eye(5), r"P must have shape \((\d), \1\), got \(5, 5\)"),
        ("P", -1, "P must be .* negative variance"),
        ("x", 1.0, r"x must have shape \(\d,\) or \(\d, 1\), got \(\)"),
        ("x", np.zeros(5), r"x must have shape \(\d,\) or \(\d, 1\), got \(5,\)"),
    ],
)
def test_a_bad_attribute_is_named_and_changes_nothing(case, name, value, message):
    kf = case.kf
    kf.x = kf.x + 1
    kf.update([1, 2])
    before, good = snapshot(kf), getattr(kf, name)
    setattr(kf, name, value)
    case.refuses((lambda: kf.update([1, 2])) if name == "R" else kf.predict, message)
    setattr(kf, name, good)
    assert_unchanged(kf, before)


def test_an_indefinite_q(case):
    case.kf.Q = 2 * np.ones((case.size, case.size)) - np.eye(case.size)
    case.refuses(case.kf.predict, "Q must be positive semi-definite.*negative eigenvalue")


@pytest.mark.parametrize("name", ["F", "H"])
@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda matrix: matrix + 0j, "must hold real numbers"),
        (lambda matrix: matrix[:, :1], r"must have shape \(.*\), got \(\d, 1\)"),
        (lambda matrix: np.where(matrix, np.inf, 0), r"must be finite, got inf at index \[0, 0\]"),
    ],
)
def test_a_bad_operator(space, name, spoil, message):
    case = Case("kf", space)
    kf, before = case.kf, snapshot(case.kf)
    setattr(kf, name, spoil(np.array(getattr(kf, name))))
    case.refuses(kf.predict if name == "F" else lambda: kf.update([1, 2]), f"{name} {message}")
    assert_unchanged(kf, before)


@pytest.mark.parametrize(
    "z",
    [
        [2, np.nan],
        [2, None],
        [2, np.ma.masked],
        np.ma.array([2, 7], mask=[0, 1]),
        np.array([[2], [None]]),
        pd.Series([2, None], dtype="Int64"),
    ],
)
def test_a_missing_sensor(case, z):
    case.kf.update(z)
    case.expect([1, 0], np.diag([0.5, 1]))
    assert case.kf.log_likelihood == pytest.approx(-2.2655, abs=max(case.tolerance, 1e-4))
    assert_close(case.kf.K[:2], np.diag([0.5, 0]), case.tolerance)


@pytest.mark.parametrize("z", [None, np.nan, [None, np.nan], np.ma.masked_all(2), []])
def test_a_missing_step(case, z):
    kf = case.kf
    kf.update([1, 2])
    kf.predict()
    kf.update(z)
    assert np.array_equal(kf.x, kf.x_prior)
    assert np.array_equal(kf.P_post, kf.P_prior)
    assert (kf.log_likelihood, kf.likelihood, kf.mahalanobis) == (0, 1, 0)


@pytest.mark.parametrize(
    ("z", "message"),
    [
        ([1, 2, 3], r"z must have shape \(2,\)"),
        (1.0, r"z must have shape \(2,\)"),
        (np.eye(2), "z must be a number, or flat"),
        ([1, np.inf], "z must be finite"),
        (["a", "b"], "z must hold real numbers"),
    ],
)
def test_bad_readings(case, z, message):
    before = snapshot(case.kf)
    case.refuses(lambda: case.kf.update(z), message)
    assert_unchanged(case.kf, before)


@pytest.mark.parametrize("kind", ["kf", "ekf"])
def test_flat_u_and_z_with_a_column_x(case):
    kf = case.kf
    kf.x, kf.B = kf.x[:, None], np.eye(case.size, 2)
    kf.predict(np.array([1.0, 2.0]))
    if case.kind == "kf":
        kf.update(np.array([1.0, 2.0]), H=kf.H)
    else:
        kf.update(np.array([1.0, 2.0]), lambda x: np.eye(2, case.size), lambda x: x[:2])
    assert kf.x.shape == (case.size, 1)
    case.expect([1, 2])


@pytest.mark.parametrize("kind", ["kf", "ekf"])
def test_a_control_without_b(case):
    for nothing in (None, 0, np.zeros(2)):
        case.kf.predict(nothing)
    with pytest.warns(UserWarning, match="B is not set") as caught:
        case.kf.predict([1, 0])
    assert caught[0].filename == __file__


@pytest.mark.parametrize("kind", ["ekf", "enkf"])
def test_a_control_reaches_the_model_only_when_given(case):
    seen = []

    class Steered(Linear):
        def step(self, states, **options):
            seen.append(options)
            return states

    name = "fx" if case.kind == "enkf" else "model"
    setattr(case.kf, name, Steered(np.eye(case.size)))
    for options in ({}, {"u": 0}, {"u": "left"}):
        case.kf.predict(**options)
        assert seen.pop() == options
    setattr(case.kf, name, Linear(np.eye(case.size)))
    case.kf.predict(u=0)
    with pytest.raises(TypeError, match="takes no `u`"):
        case.kf.predict(u=1)


@pytest.mark.parametrize("name", ["Qs", "Rs", "us"])
def test_too_few_matrices_for_a_batch(case, name):
    case.refuses(
        lambda: case.kf.batch_filter(np.ones((3, 2)), **{name: [1, 1]}), f"{name} .* 3 .* 2"
    )


def test_too_few_fs_for_a_batch(space):
    case = Case("kf", space)
    case.refuses(lambda: case.kf.batch_filter(np.ones((3, 2)), [1, 1]), "Fs must have")


def test_likelihood_with_very_different_scales(case):
    case.kf.P, case.kf.R = np.diag(case.pad([1e-6, 1e6])), np.diag([1e-6, 1e6])
    case.kf.update([0.1, 0])
    assert case.kf.log_likelihood == pytest.approx(-2502.531024, rel=case.tolerance)


def test_log_likelihood_of_uses_the_present_p(space):
    kf = Case("kf", space).kf
    kf.update([0, 0])
    kf.predict()
    assert kf.log_likelihood_of([1, 2]) == pytest.approx(-1 - np.log(2 * np.pi * 2.5))
    assert kf.log_likelihood_of([1, None]) == pytest.approx(-0.2 - np.log(2 * np.pi * 2.5) / 2)


@pytest.mark.parametrize("repeat_controls", [True, False])
def test_smoothing_with_control(kind, space, repeat_controls):
    case = Case(kind, space, d=1, m=1)
    kf, push = case.kf, np.eye(case.size)[0]

    class Pushed:
        def step(self, states, u):
            return states + u * push

    kf.B, kf.fx = push, Pushed()
    means, covariances, _, _ = kf.batch_filter([1, 2, 3], us=[1, 1, 1])
    options = {"us": [1, 1, 1]} if repeat_controls else {}
    smoothed = kf.rts_smoother(means, covariances, **options)[0]
    assert smoothed[:, 0] == pytest.approx([1, 2, 3], abs=case.tolerance)


def test_smoothing_from_a_vague_prior(kind, space):
    case = Case(kind, space, m=1)
    kf, F = case.kf, case.pad([[1, 1], [0, 1]])
    kf.F, kf.fx, kf.P, kf.Q, kf.R = F, Linear(F), 1e10, 0, 1e-4
    means, covariances, _, _ = kf.batch_filter([1, 2, 3, 4, 5])
    means, covariances, _, _ = kf.rts_smoother(means, covariances)
    assert covariances[0][1, 1] == pytest.approx(1e-5, rel=max(case.tolerance, 1e-6))
    assert means[0, :2] == pytest.approx([1, 1], rel=case.tolerance)


def test_predict_update_linearises_after_the_predict(space):
    case = Case("ekf", space, d=1, m=1)
    case.kf.x, case.kf.F = case.pad([1]), 2 * np.eye(case.size)
    case.kf.predict_update(5, lambda x: [2 * x], lambda x: x[0] ** 2)
    case.expect([2 + 20 / 81], [[5 / 81]])
    assert case.kf.x_prior[0] == 2


def test_a_nonlinear_model(space):
    case = Case("ekf", space, d=1, m=1)
    case.kf.x, case.kf.model, case.tolerance = case.pad([3]), np.square, 1e-7
    case.kf.predict()
    case.expect([9], [[37]])


@pytest.mark.parametrize("in_place", [False, True])
def test_assigning_the_ensembles_x_and_p(space, in_place):
    case = Case("enkf", space)
    kf = case.kf
    kf.predict()
    if in_place:
        kf.x[:2] = [5, 6]
        kf.P *= 2
    else:
        kf.x, kf.P = case.pad([5, 6]), np.diag(case.pad([4, 9]))
    kf.predict()
    case.expect([5, 6], np.diag([5, 5] if in_place else [5, 10]))


@pytest.mark.parametrize("subspace", [None, Subspace([[2.0]])])
def test_an_ensemble_update_with_no_predict(subspace):
    for seed in range(20):
        kf = ReducedEnKF(np.zeros(1), 1, 1, 1, 20, np.copy, None, subspace=subspace, rng=seed)
        kf.update(1.0, R=0.01)
        assert kf.P[0, 0] == pytest.approx(0.01, rel=0.05)


@pytest.mark.parametrize("kind", ["ekf", "enkf"])
@pytest.mark.parametrize("role", ["model", "observation"])
@pytest.mark.parametrize(
    ("result", "message"),
    [
        (lambda x: None, "must return an array, got None"),
        (lambda x: x * np.nan, "must return finite values"),
        (lambda x: np.zeros(7), r"must return \d values.*\(7,\)|z must have shape \(7,\)"),
        (lambda x: int("the user's own error"), "the user's own error"),
    ],
)
def test_a_bad_function_is_named_and_changes_nothing(case, role, result, message):
    kf = case.kf
    if case.random:
        kf.N = 10
    name = {"model": "fx", "observation": "hx"}[role] if case.kind == "enkf" else role
    kf.update([1, 2])
    before, untouched = snapshot(kf), copy.deepcopy(kf)

    def function(x, *dt):
        x += 1  # and it overwrites its argument
        return result(x if role == "model" else x[:2])

    good = getattr(kf, name)
    setattr(kf, name, function)
    case.refuses(kf.predict if role == "model" else lambda: kf.update([1, 2]), message)
    assert_unchanged(kf, before)
    setattr(kf, name, good)
    for each in (kf, untouched):
        each.predict()
        each.update([1, 2])
    assert np.array_equal(kf.x, untouched.x)


def test_a_failure_after_predict_x_undoes_it(space):
    class Robot(ReducedEKF):
        def predict_x(self, u):
            self.x += 1
            self.P *= 2

    template = Case("ekf", space).kf
    kf = Robot(template.dim_x, 2, subspace=template.subspace)
    before, kf.Q = snapshot(kf), np.eye(9)
    with pytest.raises(ValueError, match="Q must have shape"):
        kf.predict()
    assert_unchanged(kf, before)


def test_a_failure_in_a_batch_undoes_the_batch(case):
    before = snapshot(case.kf)
    case.refuses(lambda: case.kf.batch_filter([[1, 2], [1, 2, 3]]), "z must have shape")
    assert_unchanged(case.kf, before)
