"""What filterpy programs do, and filterpy's own tools, on our filters."""

import copy
import inspect
import pickle
import sys
from inspect import signature

import numpy as np
import pandas as pd
import pytest
from filterpy.common import Q_discrete_white_noise, Saver, kinematic_kf
from filterpy.kalman import (
    EnsembleKalmanFilter,
    ExtendedKalmanFilter,
    IMMEstimator,
    KalmanFilter,
    MMAEFilterBank,
)
from oracles import Problem, assert_close, full_rank

from reducedkf import ReducedEKF, ReducedEnKF, ReducedKalmanFilter, ReducedUKF, Subspace

PROBLEM = Problem.random(0, 4, 2, 2, steps=6)
SPACES = {"full": None, "r = d": full_rank(4), "r < d": PROBLEM.subspace}
exact_spaces = pytest.mark.parametrize("subspace", [None, full_rank(4)], ids=["full", "r = d"])
all_spaces = pytest.mark.parametrize("subspace", SPACES.values(), ids=SPACES)
all_kinds = pytest.mark.parametrize("kind", ["kf", "ekf", "enkf"])


def build(kind, subspace):
    if kind == "enkf":
        return PROBLEM.enkf(6, subspace=subspace)
    return getattr(PROBLEM, kind)(subspace=subspace)


def twins(subspace):
    return PROBLEM.kf(subspace=subspace), PROBLEM.load(KalmanFilter(4, 2))


def run(kf, zs=PROBLEM.zs):
    for z in zs:
        kf.predict()
        kf.update(z)
    return kf


def assert_same(ours, theirs, zs=PROBLEM.zs, tolerance=1e-9):
    assert_close(run(ours, zs).x, run(theirs, zs).x, tolerance)
    assert_close(ours.P, theirs.P, tolerance)


@pytest.mark.parametrize(
    ("ours", "theirs", "args"),
    [
        (ReducedKalmanFilter, KalmanFilter, (3, 2)),
        (ReducedEKF, ExtendedKalmanFilter, (3, 2)),
        (ReducedEnKF, EnsembleKalmanFilter, (np.zeros(3), np.eye(3), 2, 1, 5, len, len)),
    ],
)
def test_public_names_and_signatures(ours, theirs, args):
    names = {name for name in dir(theirs(*args)) if not name.startswith("_")}
    assert names <= set(dir(ours(*args)))
    for name in [*names, "__init__"]:
        if not inspect.isfunction(getattr(theirs, name, None)):
            continue
        expected = list(inspect.signature(getattr(theirs, name)).parameters.values())
        actual = list(inspect.signature(getattr(ours, name)).parameters.values())
        assert [p.name for p in actual[: len(expected)]] == [p.name for p in expected]
        if name == "get_prediction" and len(expected) == 2:
            continue  # 1.4.5's signature, which 2.0.0 extends
        for mine, original in zip(actual, expected, strict=False):
            assert mine.kind == original.kind
            assert original.default in (original.empty, mine.default)
        assert all(p.kind in (p.KEYWORD_ONLY, p.VAR_KEYWORD) for p in actual[len(expected) :])


@exact_spaces
def test_defaults_are_filterpys(subspace):
    ours, theirs = ReducedKalmanFilter(4, 2, subspace=subspace), KalmanFilter(4, 2)
    for name in [
        "x",
        "P",
        "F",
        "Q",
        "H",
        "R",
        "K",
        "y",
        "S",
        "SI",
        "x_prior",
        "P_prior",
        "x_post",
        "P_post",
        "log_likelihood",
    ]:
        assert type(getattr(ours, name)) is type(getattr(theirs, name))
        assert np.array_equal(getattr(ours, name), getattr(theirs, name))
    assert ours.z.tolist() == [[None], [None]]
    assert ours.M.shape == (4, 2)
    assert ours.likelihood == pytest.approx(sys.float_info.min)


@all_spaces
@pytest.mark.parametrize("kind", ["kf", "ekf"])
def test_steps_bind_new_arrays(kind, subspace):
    kf, kept, copies = build(kind, subspace), [], []
    for z in PROBLEM.zs:
        for step in (kf.predict, lambda z=z: kf.update(z)):
            step()
            kept += [kf.x, kf.P]
            copies += [kf.x.copy(), np.array(kf.P)]
    assert all(np.array_equal(a, b) for a, b in zip(kept, copies, strict=True))


@all_spaces
@all_kinds
def test_priors_and_posteriors_are_copies(kind, subspace):
    kf = build(kind, subspace)
    kf.predict()
    x, P = kf.x.copy(), np.array(kf.P)
    kf.x += 1
    kf.P *= 2
    assert np.array_equal(kf.x_prior, x)
    assert np.array_equal(kf.P_prior, P)


@all_spaces
@all_kinds
@pytest.mark.parametrize("column", [False, True])
def test_readings_in_any_layout(kind, subspace, column):
    results = []
    for z in ([1, 2], (1, 2.0), [[1, 2]], [[1], [2]], np.float32([1, 2]), pd.Series([1, 2])):
        kf = build(kind, subspace)
        kf.x = kf.x[:, None] if column else kf.x
        results.append(run(kf, [z]).x)
        assert kf.y.shape == kf.z.shape == ((2, 1) if column else (2,))
        assert kf.x.shape == kf.std().shape == ((4, 1) if column else (4,))
    assert all(np.array_equal(results[0], x) for x in results)


@exact_spaces
@pytest.mark.filterwarnings("ignore::PendingDeprecationWarning")
@pytest.mark.parametrize("convert", [np.int64, np.float32, np.matrix, np.ndarray.tolist])
def test_other_types_of_array(subspace, convert):
    ours, theirs = ReducedKalmanFilter(4, 2, subspace=subspace), KalmanFilter(4, 2)
    values = {"x": np.ones((4, 1)), "F": np.tri(4), "H": np.tri(2, 4), "R": 1 + np.eye(2)}
    for name, value in (values | {"P": 3 * np.eye(4), "Q": np.ones((4, 4))}).items():
        setattr(ours, name, convert(value))
        setattr(theirs, name, value)
    assert_same(ours, theirs)


@exact_spaces
@pytest.mark.parametrize(
    "changes",
    [
        {"Q": Q_discrete_white_noise(4, 0.1, 3.0)},
        {"Q": Q_discrete_white_noise(2, 0.1, block_size=2).astype(np.float32)},
        {"Q": np.zeros((4, 4))},
        {"P": np.zeros((4, 4))},
        {"P": np.zeros((4, 4)), "Q": np.zeros((4, 4))},
        {"F": np.triu(np.ones((4, 4)), 1)},
        {"R": np.zeros((2, 2))},
        {"R": np.ones((2, 2))},
        {"R": np.diag([1.0, 1e10])},
    ],
    ids=lambda changes: "".join(changes),
)
def test_singular_and_huge_matrices(subspace, changes):
    ours, theirs = twins(subspace)
    for name, value in changes.items():
        setattr(ours, name, value)
        setattr(theirs, name, value)
    assert_same(ours, theirs, tolerance=1e-7)


@exact_spaces
def test_a_prior_of_1e20_gives_least_squares(subspace):
    H, z = np.random.default_rng(0).normal(size=(6, 4)), np.arange(6.0)
    kf = ReducedKalmanFilter(4, 3, subspace=subspace)
    kf.x, kf.P, kf.Q = np.zeros(4), 1e20 * np.eye(4), 0
    for part in (slice(3), slice(3, 6)):
        kf.predict()
        kf.update(z[part], H=H[part])
    assert_close(kf.x, np.linalg.lstsq(H, z, rcond=None)[0], 1e-6)
    assert_close(kf.P, np.linalg.inv(H.T @ H), 1e-6)


@exact_spaces
def test_an_exact_reading_can_be_repeated(subspace):
    kf = PROBLEM.kf(subspace=subspace)
    kf.update([1.0, 2.0], R=0, H=np.eye(2, 4))
    x, P = kf.x, kf.P
    kf.update([1.0, 2.0], R=0, H=np.eye(2, 4))
    assert_close(x[:2], [1, 2])
    assert_close(kf.x, x)
    assert_close(kf.P, P)


@all_spaces
def test_one_matrix_shared_between_filters(subspace):
    F = PROBLEM.F.copy()
    filters = [PROBLEM.kf(subspace=subspace) for _ in range(3)]
    filters[0].F = filters[1].F = F
    for kf in filters:
        kf.predict()
    F[0, 1] = filters[2].F[0, 1] = 5.0
    assert_same(*filters[1:])


@exact_spaces
def test_sensors_come_and_go(subspace):
    ours, theirs = twins(subspace)
    for m in (3, 1, 2):
        H, z = np.tri(m, 4), np.arange(m)
        theirs.dim_z, theirs.H, theirs.R = m, H, 5 * np.eye(m)
        by_attribute = copy.deepcopy(ours)
        by_attribute.dim_z, by_attribute.H, by_attribute.R = m, H, 5
        ours.update(z, 5, H)
        for kf in (theirs, by_attribute):
            kf.update(z)
            assert_close(ours.x, kf.x)
            assert_close(ours.K, kf.K)


def test_resizing_the_state():
    ours, bigger = run(PROBLEM.kf(subspace=None)), Problem.random(1, 6, 6, 2)
    bigger.load(ours).dim_x = 6
    assert_same(ours, bigger.load(KalmanFilter(6, 2)))


@all_spaces
@all_kinds
@pytest.mark.parametrize("clone", [copy.deepcopy, lambda kf: pickle.loads(pickle.dumps(kf))])
def test_clones_continue_alike_and_apart(kind, subspace, clone):
    kf = run(build(kind, subspace))
    kf.label, gain = "mine", np.array(kf.K @ kf.S)
    other = clone(kf)
    assert other.label == "mine"
    assert np.array_equal(other.K @ other.S, gain)
    assert np.array_equal(run(kf).x, run(other).x)


def test_a_program_may_use_our_names_for_its_own():
    ours, theirs = PROBLEM.load(ReducedEKF(4, 2)), PROBLEM.load(ExtendedKalmanFilter(4, 2))
    ours.model, ours.center, ours.std, ours.observation = "constant velocity", (1, 2), 0.5, []
    ours.predict()
    theirs.predict()
    assert_close(ours.P, theirs.P)


@pytest.mark.parametrize("subspace", [None, PROBLEM.subspace], ids=["full", "r < d"])
@pytest.mark.parametrize("kind", ["kf", "ekf", "enkf", "ukf"])
def test_a_subclass_may_have_private_names_of_its_own(kind, subspace):
    words = "origin shown properties largest journal prepared estimate measurement smooth draw "
    words += "chain points settings moments sigmas probes directions place settled overrides"
    own = {f"_{word}": [word] for word in words.split()}

    def smoothed(attributes):
        if kind == "ukf":
            kf = PROBLEM.load(ReducedUKF(4, 2, 1.0, PROBLEM.H, np.add, subspace=subspace))
        else:
            kf = getattr(PROBLEM, kind)(*[9] * (kind == "enkf"), subspace=subspace)
        vars(kf).update(copy.deepcopy(attributes))
        means = kf.rts_smoother(*kf.batch_filter(PROBLEM.zs)[:2])[0]
        assert {name: getattr(kf, name) for name in attributes} == attributes
        return means

    assert np.array_equal(smoothed(own), smoothed({}))


@exact_spaces
def test_inv_is_used(subspace):
    ours, theirs = twins(subspace)
    ours.inv = theirs.inv = lambda S: np.diag(1 / np.diag(S))
    assert_same(ours, theirs)


@all_spaces
def test_an_assigned_gain_is_used(subspace):
    kf = PROBLEM.kf(subspace=subspace)
    kf.K = PROBLEM.H.T / 10
    kf.update_steadystate([1.0, 2.0])
    assert_close(kf.x, PROBLEM.x + PROBLEM.H.T / 10 @ ([1, 2] - PROBLEM.H @ PROBLEM.x))


@all_spaces
@pytest.mark.parametrize("center", ["forecast", "fixed"])
def test_steady_state_steps_match_a_settled_filter(subspace, center):
    kf = run(PROBLEM.kf(subspace=subspace, center=center), np.zeros((100, 2)))
    settled = copy.deepcopy(kf)
    settled.predict_steadystate()
    settled.update_steadystate([1.0, 2.0])
    assert_close(settled.x, run(kf, [[1.0, 2.0]]).x)
    assert_close(settled.log_likelihood, kf.log_likelihood)


@all_spaces
@pytest.mark.parametrize("column", [False, True])
def test_sequential_updates_add_up(subspace, column):
    whole, parts = (PROBLEM.kf(subspace=subspace) for _ in range(2))
    for kf in (whole, parts):
        kf.R, kf.x = np.diag([1.0, 3.0]), kf.x[:, None] if column else kf.x
    whole.update([1.0, 2.0])
    parts.update_sequential(0, 1.0)
    first = parts.log_likelihood
    parts.update_sequential(1, [2.0], 3.0, PROBLEM.H[1])
    assert_close(parts.x, whole.x)
    assert_close(parts.P_post, whole.P)
    assert_close(first + parts.log_likelihood, whole.log_likelihood)
    assert np.array_equal(parts.z, whole.z)
    assert_close(parts.x.ravel() - PROBLEM.x, parts.K @ parts.y.ravel())


def test_correlated_noise_below_full_rank():
    kf, plain = PROBLEM.kf(), PROBLEM.kf()
    kf.update_correlated([1.0, 2.0])
    plain.update([1.0, 2.0])
    assert np.array_equal(kf.x, plain.x)
    kf.M[0, 0] = 0.1
    with pytest.raises(ValueError, match=r"full rank. Use update\(\)"):
        kf.update_correlated([1.0, 2.0])


@all_spaces
def test_residual_of_and_dimension_test(subspace):
    kf = PROBLEM.kf(subspace=subspace)
    kf.predict()
    kf.update([1.0, 2.0])
    assert_close(kf.residual_of([1.0, 2.0]), kf.y)
    kf.test_matrix_dimensions(z=[1, 2])
    for wrong in ({"z": [1, 2, 3]}, {"H": np.eye(3)}, {"R": np.eye(3)}, {"F": np.eye(3)}):
        with pytest.raises(AssertionError, match=f"{next(iter(wrong))} must have shape"):
            kf.test_matrix_dimensions(**wrong)


@exact_spaces
def test_ekf_subclass_that_sets_f_and_q_in_predict_x(subspace):
    def robot(base):
        class Robot(base):
            def predict_x(self, u):
                self.F = np.diag(np.cos(self.x)) * u["speed"]
                self.Q[0, 0] += 1
                self.x[:] = np.sin(self.x) * u["speed"]

        return Robot

    ours = PROBLEM.load(robot(ReducedEKF)(4, 2, subspace=subspace))
    theirs = PROBLEM.load(robot(ExtendedKalmanFilter)(4, 2))
    for kf in (ours, theirs):
        for z in PROBLEM.zs:
            kf.predict({"speed": 2.0})
            kf.update(z, lambda x: PROBLEM.H, PROBLEM.H.dot)
    assert_close(ours.x, theirs.x)
    assert_close(ours.P, theirs.P)


@exact_spaces
def test_subclass_with_its_own_predict_and_update(subspace):
    def custom(base):
        class Custom(base):
            def predict(self):
                self.x, self.P = np.sin(self.x), self.F @ self.P @ self.F.T + self.Q

            def update(self, z):
                self.y, self.S = z - self.H @ self.x, self.H @ self.P @ self.H.T + self.R
                self.K = self.P @ self.H.T @ self.inv(self.S)
                self.x, self.P = self.x + self.K @ self.y, (self._I - self.K @ self.H) @ self.P
                self._log_likelihood = None

        return Custom

    ours = PROBLEM.load(custom(ReducedKalmanFilter)(4, 2, subspace=subspace))
    theirs = PROBLEM.load(custom(KalmanFilter)(4, 2))
    assert_same(ours, theirs)
    assert_close(ours.log_likelihood, theirs.log_likelihood)


@all_spaces
@all_kinds
def test_saver(kind, subspace):
    kf, xs = build(kind, subspace), []
    saver = Saver(run(kf), save_current=True)
    for z in [[1.0, 2.0], None, [np.nan, 1.0]]:
        run(kf, [z])
        saver.save()
        xs.append(kf.x.copy())
        kf.x += 1
    saver.to_array()
    assert np.array_equal(saver.x[1:], xs)
    assert saver.P.shape == saver.P_prior.shape == (4, 4, 4)
    assert saver.K.shape == (4, 4, 2)
    assert saver.y.shape == saver.z.shape == (4, 2)
    assert saver.log_likelihood[2] == 0


@exact_spaces
@pytest.mark.parametrize("bank", ["imm", "mmae"])
def test_filter_banks(subspace, bank):
    results = []
    for filters in zip(twins(subspace), twins(subspace), strict=True):
        filters[1].Q *= 10
        if bank == "imm":
            estimator = IMMEstimator(filters, [0.5, 0.5], np.array([[0.9, 0.1], [0.2, 0.8]]))
        else:
            estimator = MMAEFilterBank(filters, [0.5, 0.5], 4, PROBLEM.H)
        results.append(run(estimator))
    assert_close(results[0].x, results[1].x)
    assert_close(results[0].P, results[1].P)


@pytest.mark.parametrize("kind", ["kf", "ekf"])
def test_imm_of_equal_filters_below_full_rank_is_that_filter(kind):
    filters = [build(kind, PROBLEM.subspace) for _ in range(3)]
    assert_same(IMMEstimator(filters[:2], [0.5, 0.5], np.full((2, 2), 0.5)), filters[2])


@pytest.mark.skipif("kf" not in signature(kinematic_kf).parameters, reason="new in filterpy 2")
@pytest.mark.parametrize("subspace", [*SPACES.values()], ids=SPACES)
@pytest.mark.parametrize("by_dim", [True, False])
def test_kinematic_kf(subspace, by_dim):
    ours = kinematic_kf(2, 1, 0.5, 1, by_dim, kf=ReducedKalmanFilter(4, 1, subspace=subspace))
    theirs = kinematic_kf(2, 1, 0.5, 1, by_dim)
    assert np.array_equal(ours.F, theirs.F)
    assert np.array_equal(ours.H, theirs.H)
    if subspace is SPACES["r < d"]:
        theirs = ReducedKalmanFilter(4, 1, subspace=subspace)
        theirs.F, theirs.H = np.array(ours.F), np.array(ours.H)
    assert_same(ours, theirs, [1.0, 2.0, 4.0])


def test_options_cannot_change_silently():
    with pytest.raises(AttributeError, match="Build a new one"):
        ReducedKalmanFilter(2, 1).subspace = Subspace(np.eye(2))
    with pytest.raises(AttributeError, match="Build a new one"):
        PROBLEM.kf().projection = "covariance"
