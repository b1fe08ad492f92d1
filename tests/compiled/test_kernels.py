"""The compiled kernels against the NumPy route, and single steps against whole runs."""

import os
import pickle
import subprocess
import sys
from contextlib import contextmanager

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal
from oracles import Problem, assert_close, assert_unchanged, random_covariance, seeds, snapshot

from reducedkf import ReducedEKF, ReducedKalmanFilter, compiled, is_compiled, tune
from reducedkf.filters.shortcuts import compiled_runs, compiled_step

needs_kernels = pytest.mark.skipif(not is_compiled(), reason="the kernels are not built")
sizes = st.sampled_from([1, 2, 3, 5, 9, 17, 41, 64])


@contextmanager
def numpy_route():
    kernels, compiled.kernels = compiled.kernels, None
    try:
        yield
    finally:
        compiled.kernels = kernels


def problem_of(seed, d, m, steps=6):
    problem = Problem.random(seed, d, 1, m, steps)
    problem.F = 0.9 * problem.F / max(np.abs(np.linalg.eigvals(problem.F)).max(), 1)
    return problem


def whole_run(problem, seed, varying, update_first, sharpness):
    """A filter with fading memory, and the arguments of a run with gaps and controls."""
    rng, (m, d), n = np.random.default_rng(seed), problem.H.shape, len(problem.zs)
    kf = problem.kf(subspace=None)
    kf.R, kf.B, kf.alpha = kf.R / sharpness, rng.normal(size=(d, 2)), 1.01
    zs = np.where(rng.random((n, m)) < 0.2, np.nan, problem.zs)
    zs[2] = np.nan
    options = {"us": [None, *rng.normal(size=(n - 1, 2))], "update_first": update_first}
    if varying:
        options["Fs"] = problem.F * rng.uniform(0.5, 1, (n, 1, 1))
        options["Qs"] = [None, 0.3, *(random_covariance(rng, d) for _ in range(n - 2))]
        options["Hs"], options["Rs"] = rng.normal(size=(n, m, d)), rng.uniform(1, 2, (n, m))
    return kf, zs, options


def test_the_kernels_are_built_where_they_must_be():
    if not os.environ.get("REDUCEDKF_REQUIRE_COMPILED"):
        pytest.skip("a compiler is optional here")
    assert is_compiled()


def test_they_can_be_switched_off():
    code = "import sys, reducedkf; sys.exit(reducedkf.is_compiled())"
    environment = os.environ | {"REDUCEDKF_NO_COMPILED": "1"}
    assert subprocess.run([sys.executable, "-c", code], env=environment).returncode == 0


@needs_kernels
@settings(max_examples=60)
@given(seeds, sizes | st.just(70), sizes, st.booleans(), st.booleans(), st.sampled_from([1, 1e5]))
def test_both_routes_agree(seed, d, m, varying, update_first, sharpness):
    def results():
        kf, zs, options = whole_run(problem_of(seed, d, m), seed, varying, update_first, sharpness)
        run = kf.batch_filter(zs, **options)
        return [*run, *kf.rts_smoother(*run[:2]), *snapshot(kf).values()]

    with numpy_route():
        expected = results()
    for ours, theirs in zip(results(), expected, strict=True):
        assert_close(ours, theirs, 1e-11 * sharpness)


@needs_kernels
@given(seeds, sizes, sizes, st.booleans(), st.booleans(), st.sampled_from([1, 1e5, 1e12]))
def test_steps_and_whole_runs_give_the_same_bits(seed, d, m, varying, update_first, sharpness):
    class Silent:
        def save(self):
            pass

    results = []
    for saver in (None, Silent()):  # with a saver, the run takes single steps
        kf, zs, options = whole_run(problem_of(seed, d, m), seed, varying, update_first, sharpness)
        results.append([*kf.batch_filter(zs, saver=saver, **options), *snapshot(kf).values()])
    for whole, stepped in zip(*results, strict=True):
        assert_array_equal(whole, stepped)


@needs_kernels
@pytest.mark.parametrize("d", [2, 20, 70])
@pytest.mark.parametrize("update_first", [False, True])
@pytest.mark.parametrize("units", [1e-9, 1.0])
def test_a_run_whose_p_settles_and_is_then_disturbed(d, update_first, units):
    problem = problem_of(0, d, 3, steps=500)
    zs, Rs = units * problem.zs, [None] * 500
    zs[300, 1], Rs[400] = np.nan, 50 * units**2

    def run(*pieces):
        kf = problem.kf(subspace=None)
        kf.x, kf.P, kf.Q, kf.R = units * kf.x, *(units**2 * M for M in (kf.P, kf.Q, kf.R))
        runs = [kf.batch_filter(zs[at], Rs=Rs[at], update_first=update_first) for at in pieces]
        return [np.concatenate(parts) for parts in zip(*runs, strict=True)]

    whole = run(slice(None))
    assert_array_equal(whole[1][298], whole[1][299])
    with numpy_route():
        expected = run(slice(None))
    for ours, resumed, theirs in zip(
        whole, run(slice(280), slice(280, None)), expected, strict=True
    ):
        assert_array_equal(ours, resumed)
        assert_close(ours, theirs, 1e-11)


@needs_kernels
@pytest.mark.parametrize(
    "form",
    [
        np.asfortranarray,
        np.ndarray.tolist,
        np.int64,
        np.float32,
        lambda M: M.astype(">f8"),
        lambda M: np.repeat(M, 2, axis=-1)[..., ::2],
        lambda M: pickle.loads(pickle.dumps(M)),
        lambda M: np.frombuffer(b"." + M.tobytes(), offset=1).reshape(M.shape),
    ],
)
def test_the_kernels_take_arrays_of_any_layout(form):
    values = {"x": np.arange(3.0), "P": 1 + np.eye(3), "F": np.tri(3), "Q": 2 + np.eye(3)}
    values |= {"H": np.tri(2, 3), "R": np.array([1.0, 4.0])}
    results = []
    for convert in (form, np.copy):
        kf = ReducedKalmanFilter(3, 2)
        for name, value in values.items():
            setattr(kf, name, convert(value))
        assert compiled_step.predict(kf, kf.F, kf.Q, None, None, 1.0)
        assert compiled_step.update(kf, convert(np.array([1.0, 2.0])), kf.H, kf.R)
        results.append(np.c_[kf.x, kf.P])
    assert_array_equal(*results)


@pytest.mark.parametrize("name", "PQR")
@pytest.mark.parametrize("whole", [False, True])
@pytest.mark.parametrize(
    ("entries", "message"),
    [
        ({(0, 1): 0.5}, "symmetric"),
        ({(0, 1): 9.0, (1, 0): 9.0}, "semi-definite"),
        ({(1, 1): -1.0}, "semi-definite"),
        ({(0, 1): np.nan, (1, 0): np.nan}, "finite"),
        ({(0, 1): np.inf, (1, 0): np.inf}, "finite"),
    ],
)
def test_a_bad_edit_in_a_running_filter_is_refused(name, whole, entries, message):
    kf = ReducedKalmanFilter(3, 3)
    kf.H = np.eye(3)
    kf.batch_filter(np.ones((4, 3)))
    for place, value in entries.items():
        getattr(kf, name)[place] = value
    before = snapshot(kf)
    single = (lambda: kf.update(np.ones(3))) if name == "R" else kf.predict
    with pytest.raises(ValueError, match=f"{name} must be .*{message}"):
        kf.batch_filter(np.ones((9, 3))) if whole else single()
    assert_unchanged(kf, before)


@pytest.mark.parametrize("name", ["Fs", "Qs", "Hs", "Rs", "zs"])
def test_a_bad_step_in_the_middle_of_a_run_is_refused(name):
    kf, options = ReducedKalmanFilter(2, 2), {"zs": np.ones((9, 2))}
    kf.H = np.eye(2)
    options.setdefault(name, np.tile(np.eye(2), (9, 1, 1)))[4, 1] = np.inf
    before = snapshot(kf)
    with pytest.raises(ValueError, match="finite"):
        kf.batch_filter(**options)
    assert_unchanged(kf, before)


@needs_kernels
def test_tune_scores_alike_on_both_routes():
    problem = problem_of(0, 4, 2, steps=80)
    problem.zs[5], problem.zs[50, 1] = np.nan, np.nan

    def build(q):
        kf = problem.kf(subspace=None)
        kf.Q, kf.B = q, np.ones((4, 1))
        return kf

    def score():
        return tune(build, problem.zs, {"q": (0.3, 0.3)}, us=np.sin(np.arange(80))).log_likelihood

    with numpy_route():
        expected = score()
    assert_close(score(), expected, 1e-12)


@needs_kernels
def test_a_pickle_of_a_compiled_step_loads_without_the_kernels():
    kf = problem_of(0, 4, 2).kf(subspace=None)
    kf.update([1.0, np.nan])
    saved, expected = pickle.dumps(kf), snapshot(kf)
    with numpy_route():
        assert_unchanged(pickle.loads(saved), expected)


def test_variances_near_the_largest_float():
    kf = ReducedKalmanFilter(1, 1)
    kf.H, kf.P, kf.R = np.eye(1), 1e160, 1e160
    kf.update(1.0)
    assert_close(kf.P, [[5e159]])


def test_hx_may_reuse_the_jacobians_buffer():
    J = np.zeros((1, 1))

    def filled(value):
        J[0, 0] = value
        return J

    kf = ReducedEKF(1, 1)
    kf.x = np.ones(1)
    kf.update(3.0, lambda x: filled(2 * x[0]), lambda x: filled(x[0]) @ x)
    assert_close(kf.x, [1.8])


def test_a_patched_update_sees_every_step(monkeypatch):
    seen = []
    monkeypatch.setattr(ReducedKalmanFilter, "update", lambda self, z, **_: seen.append(z))
    ReducedKalmanFilter(1, 1).batch_filter([1.0, 2.0, 3.0])
    assert seen == [1, 2, 3]


@needs_kernels
def test_the_smoother_takes_states_that_are_too_large_for_a_whole_run(monkeypatch):
    problem = problem_of(0, 5, 2, steps=4)
    kf = problem.kf(subspace=None)
    run = kf.batch_filter(problem.zs)[:2]
    with numpy_route():
        expected = kf.rts_smoother(*run)
    monkeypatch.setattr(compiled_runs, "LARGEST", 4)
    monkeypatch.delattr("reducedkf.filters.base.smooth")
    for ours, theirs in zip(kf.rts_smoother(*run), expected, strict=True):
        assert_close(ours, theirs)


@needs_kernels
def test_a_large_run_is_smoothed_in_pieces(monkeypatch):
    problem = problem_of(0, 3, 2, steps=30)
    kf = problem.kf(subspace=None)
    run = kf.batch_filter(problem.zs)[:2]
    whole = kf.rts_smoother(*run)
    monkeypatch.setattr(compiled_runs, "_stride", lambda size: 7)
    for pieces, expected in zip(kf.rts_smoother(*run), whole, strict=True):
        assert_array_equal(pieces, expected)
