"""Whole runs that a small filter takes in a large one's place."""

import pickle
import warnings
from dataclasses import replace
from unittest import mock

import numpy as np
import pytest
from oracles import Problem, algorithm_1, assert_close, assert_unchanged, snapshot
from scipy import sparse
from scipy.sparse.linalg import aslinearoperator

from reducedkf import (
    DivergenceWarning,
    LowRankPlusDiagonal,
    ReducedKalmanFilter,
    Subspace,
    diagnose,
    tune,
)
from reducedkf.filters.shortcuts import miniature

# The readings are random numbers, which no filter can follow.
pytestmark = pytest.mark.filterwarnings("ignore::reducedkf.DivergenceWarning")
D, R, M, STEPS = 40, 3, 8, 32
projections = pytest.mark.parametrize("projection", ["precision", "covariance"])
centers = pytest.mark.parametrize("center", ["forecast", "fixed"])


@pytest.fixture(autouse=True)
def sizes(monkeypatch):
    """Lets small problems have a miniature, and lists the size of each state that is predicted."""
    monkeypatch.setattr(miniature, "_FEWEST_ENTRIES", 0)
    seen, predict = [], ReducedKalmanFilter.predict

    def counted(kf, *args, **options):
        seen.append(len(kf.x))
        predict(kf, *args, **options)

    monkeypatch.setattr(ReducedKalmanFilter, "predict", counted)
    return seen


def problem(dynamics="keeps", seed=0):
    """x and the subspace's mean both lie off the span."""
    p = Problem.random(seed, D, R, M, STEPS)
    inside = np.random.default_rng(seed).normal(size=(R, D)) / 20
    choices = {"any": 0.8 * p.F, "decay": 0.8 * np.eye(D)}
    choices["keeps"] = 0.7 * np.eye(D) + np.linalg.qr(p.basis)[0] @ inside
    return replace(p, F=choices[dynamics])


def with_gaps(zs):
    zs = zs.copy()
    zs[3, 1] = zs[7, :5] = zs[0] = zs[10] = zs[-2:] = np.nan
    zs[20, 2] = 500.0
    return zs


def stepped(kf, zs, update_first=False):
    """batch_filter's ordinary loop, which a saver asks for."""

    class Idle:
        def save(self):
            pass

    return kf.batch_filter(zs, update_first=update_first, saver=Idle())


def assert_same_state(kf, expected):
    for name, value in snapshot(expected).items():
        assert_close(getattr(kf, name), value)
    assert np.array_equal(kf.gated_sensors, expected.gated_sensors)


@projections
@pytest.mark.parametrize(
    ("center", "dynamics"),
    [("forecast", "keeps"), ("forecast", "decay"), ("fixed", "decay"), ("fixed", "any")],
)
def test_a_run_is_the_papers(sizes, projection, center, dynamics):
    p = problem(dynamics)
    kf = p.kf(projection=projection, center=center)
    means, covariances, _, _ = kf.batch_filter(p.zs)
    assert max(sizes) <= 2 * R + 4
    for k, (x, P, *_) in enumerate(algorithm_1(p, projection, center)):
        assert_close(means[k], x)
        assert_close(covariances[k], P)
    assert np.array_equal(kf.x, means[-1])
    assert not np.shares_memory(kf.x, means)


@projections
@centers
@pytest.mark.parametrize("update_first", [False, True])
@pytest.mark.parametrize("form", ["number", "tiny", "vector", "low rank"])
def test_gaps_gate_and_fading_work_as_in_steps(sizes, projection, center, update_first, form):
    p = problem("any" if center == "fixed" else "keeps")
    forms = {"number": 0.3, "tiny": 1e-12, "vector": p.Q.diagonal()}
    forms["low rank"] = LowRankPlusDiagonal(p.Q[:, :2], 0.1)
    kf, expected = (p.kf(projection=projection, center=center, gate=4) for _ in range(2))
    for each in kf, expected:
        each.x, each.F, each.Q, each.alpha = p.x[:, None], sparse.csr_matrix(p.F), forms[form], 1.05
    zs = with_gaps(p.zs)
    run = kf.batch_filter(iter(zs), update_first=update_first)
    assert max(sizes) < D
    expected_run = stepped(expected, zs, update_first)
    for actual, wanted in zip(run, expected_run, strict=True):
        assert_close(actual, wanted)
    assert_same_state(kf, expected)
    assert_same_state(pickle.loads(pickle.dumps(kf)), expected)
    assert_close(kf.rts_smoother(*run[:2])[0], expected.rts_smoother(*expected_run[:2])[0])


def test_another_filter_sees_that_the_last_steps_were_forecasts():
    rng, size = np.random.default_rng(0), 50_000  # so many that some entries are nearly zero
    subspace = Subspace(rng.normal(size=(size, R)), rng.normal(size=size))
    kf, other = (ReducedKalmanFilter(size, M, subspace=subspace, center="fixed") for _ in range(2))
    kf.F = other.F = sparse.diags(rng.uniform(0.5, 1, size), format="csr")
    kf.x, kf.H = subspace.mean, sparse.eye(M, size, format="csr")
    means, covariances, _, _ = kf.batch_filter(with_gaps(problem().zs))
    smoothed = other.rts_smoother(means, covariances)[0]
    assert np.array_equal(smoothed[-3:], means[-3:])


@projections
@centers
def test_tune_scores_as_the_paper_does(sizes, projection, center):
    p = problem("decay")

    def build(q):
        kf = p.kf(projection=projection, center=center)
        kf.F, kf.Q = 0.8, q
        return kf

    score = tune(build, p.zs, {"q": (0.3, 0.3)}, burn_in=5).log_likelihood
    assert max(sizes) < D
    steps = list(algorithm_1(replace(p, Q=0.3 * np.eye(D)), projection, center))
    assert_close(score, sum(step[-1] for step in steps[5:]))


@centers
def test_diagnose_finds_the_same_and_leaves_the_filter_at_the_end(sizes, center):
    p = problem()
    kf, expected, zs = p.kf(center=center), p.kf(center=center), with_gaps(p.zs)
    found = diagnose(kf, zs)
    assert max(sizes) < D
    wanted = diagnose(expected, zs, step=lambda kf, z: (kf.predict(), kf.update(z)))
    assert repr(found) == repr(wanted)
    assert_close(found.inside.autocorrelation, wanted.inside.autocorrelation)
    assert_same_state(kf, expected)


@pytest.mark.parametrize("inside", [False, True])
def test_the_part_of_x_outside_must_keep_its_direction(sizes, inside):
    p = problem()
    onto = p.basis @ np.linalg.pinv(p.basis)
    p.F = p.F @ onto + problem("any").F @ (np.eye(D) - onto)
    p.x = onto @ p.x if inside else p.x
    means = p.kf().batch_filter(p.zs)[0]
    assert (max(sizes) < D) == inside
    assert_close(means, [step[0] for step in algorithm_1(p)])


def test_a_leak_in_small_units_is_no_rounding(sizes):
    basis = np.eye(D, R)
    kf = ReducedKalmanFilter(D, 1, subspace=Subspace(basis))
    kf.F, kf.H = 0.5 * np.eye(D), np.eye(1, D)
    kf.F[-1, 0] = 1e-20
    means = kf.batch_filter(np.ones(STEPS))[0]
    assert_close(means[-1, -1], 2e-20 * means[-1, 0], 1e-6)


@pytest.mark.parametrize("case", ["start", "leak"])
def test_a_large_variable_hides_nothing_of_a_small_one(sizes, case):
    half = D // 2
    basis = np.repeat(np.eye(2), half, axis=0)  # a pressure and a trace gas, one pattern each
    kf = ReducedKalmanFilter(D, 1, subspace=Subspace(basis))
    kf.x, kf.F, kf.H = basis @ [1e5, 1e-9], np.eye(D), np.eye(1, D)
    kf.P, kf.Q = 0.0, basis @ [1.0, 1e-20]
    if case == "start":
        kf.x[half:] *= np.linspace(1, 2, half)
    else:
        kf.F[-1, 0] = 1e-14
    expected = np.linalg.matrix_power(kf.F, STEPS) @ kf.x  # the readings are what it predicts
    means = kf.batch_filter(np.full(STEPS, 1e5))[0]
    assert (max(sizes) < D) == (case == "start")
    assert_close(means[-1, half:], expected[half:], 1e-6)


def test_lifted_dynamics_drop_cells_that_the_basis_lacks(sizes):
    p = problem()
    p.basis[-5:] = 0.0
    subspace = p.subspace
    F = subspace.lift_dynamics(0.5 * np.eye(R) + 0.1)
    kf = p.kf(subspace=subspace)
    kf.F = F
    means = kf.batch_filter(p.zs)[0]
    assert max(sizes) < D
    assert_close(means, [step[0] for step in algorithm_1(replace(p, F=F.toarray()))])


def test_a_run_overflows_when_x_does(sizes):
    def run(start, steps):
        kf = ReducedKalmanFilter(D, 1, subspace=Subspace(np.eye(D, 1)))
        kf.x, kf.F, kf.H = start * np.eye(D)[-1], 100.0, np.eye(1, D)
        return kf.batch_filter(np.zeros(steps))[0]

    assert_close(run(1e-100, 170)[-1, -1], 1e240)
    with pytest.raises(ValueError, match="must be finite"):
        run(1e100, 120)
    assert max(sizes) < D


def test_a_wrapper_around_batch_filter_is_called_once():
    p = problem()
    kf = p.kf()
    with mock.patch.object(kf, "batch_filter", wraps=kf.batch_filter) as wrapper:
        means = kf.batch_filter(p.zs)[0]
    assert wrapper.call_count == 1
    assert_close(means, [step[0] for step in algorithm_1(p)])


def test_readings_may_be_fewer_than_their_hint():
    class Drained:
        def __iter__(self):
            return iter(())

        def __length_hint__(self):
            return STEPS

    kf = problem().kf()
    before = snapshot(kf)
    assert kf.batch_filter(Drained())[0].shape == (0, D)
    assert_unchanged(kf, before)


@pytest.mark.parametrize("case", ["leak", "operator", "subclass", "patched", "controls", "Fs"])
def test_other_runs_take_every_step(sizes, case):
    p = problem("any" if case == "leak" else "keeps")
    kind = type("Mine", (ReducedKalmanFilter,), {}) if case == "subclass" else ReducedKalmanFilter
    kf = p.load(kind(D, M, subspace=p.subspace))
    kf.B = np.ones((D, 1))
    if case == "operator":
        kf.F = aslinearoperator(p.F)
    if case == "patched":
        kf.update = kf.update
    options = {"controls": {"us": [1.0] * STEPS}, "Fs": {"Fs": [0.5] * STEPS}}
    kf.batch_filter(p.zs, **options.get(case, {}))
    assert set(sizes) == {D}


def test_a_singular_Q_that_leaks_still_warns(sizes):
    p = problem()
    kf = p.kf()
    kf.Q = LowRankPlusDiagonal(p.Q[:, :2])
    with pytest.warns(UserWarning, match="Precision projection needs"):
        kf.batch_filter(p.zs)


def test_divergence_warns_once(sizes):
    p = problem()
    kf, zs = p.kf(), 100 * np.tile(p.zs, (5, 1))
    with pytest.warns(DivergenceWarning) as caught:
        kf.batch_filter(zs)
    assert max(sizes) < D
    assert [warning.filename for warning in caught] == [__file__]
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        kf.batch_filter(zs)


@pytest.mark.parametrize("fault", ["z", "H", "Q"])
def test_a_failed_run_changes_nothing(fault):
    p = problem()
    kf, zs = p.kf(), p.zs.copy()
    {"z": zs[20], "H": kf.H, "Q": kf.Q}[fault][0] = np.inf
    before = snapshot(kf)
    with pytest.raises(ValueError, match=f"{fault} must be finite"):
        kf.batch_filter(zs)
    assert_unchanged(kf, before)


def test_a_checkpoint_between_two_runs_resumes_to_the_bit(tmp_path):
    p = problem()
    kf, resumed = p.kf(), p.kf()
    kf.batch_filter(p.zs)
    kf.save_checkpoint(tmp_path / "run.npz")
    resumed.load_checkpoint(tmp_path / "run.npz")
    assert np.array_equal(kf.batch_filter(p.zs)[0], resumed.batch_filter(p.zs)[0])


@pytest.mark.filterwarnings("ignore:.*9999")
@pytest.mark.parametrize("fault", ["x unset", "offset", "fill value"])
def test_the_warnings_are_those_of_single_steps(sizes, fault):
    p = problem("decay")
    snapshots = 100 + np.random.default_rng(0).normal(size=(20, R)) @ p.basis.T
    subspace = Subspace.from_snapshots(snapshots, R)
    zs = np.tile(p.zs, (5, 1)) + p.H @ subspace.mean
    zs[60:] += 300 * (fault == "offset")
    if fault == "fill value":
        zs[60, 0] = -9999.0

    def built():
        kf = ReducedKalmanFilter(D, M, subspace=subspace)
        kf.H = p.H
        if fault != "x unset":
            kf.x = subspace.mean
        return kf

    messages = []
    for run in (ReducedKalmanFilter.batch_filter, stepped):
        kf = built()
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            run(kf, zs)
            kf.update(zs[60])
        messages.append([str(warning.message) for warning in caught])
    assert repr(diagnose(built(), zs)) == repr(diagnose(built(), zs, us=[None] * len(zs)))
    assert sizes[0] < D
    assert messages[0] == messages[1] != []


def test_labelled_readings_are_matched_to_H_and_R():
    pd = pytest.importorskip("pandas")
    p, names = problem(), list("abcdefgh")
    p = replace(p, R=np.diag(p.R.diagonal()))
    for H in (p.H, pd.DataFrame(p.H, index=names)):
        kf, zs = p.kf(), pd.DataFrame(p.zs, columns=names)
        kf.H, kf.R = H, pd.Series(p.R.diagonal(), names)[::-1]
        means = kf.batch_filter(zs if H is p.H else zs[names[::-1]])[0]
        assert_close(means, [step[0] for step in algorithm_1(p)])
