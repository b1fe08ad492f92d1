"""A restored filter goes on exactly as the saved one would have."""

import sys
import time
from functools import cache
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from processes import fresh_processes
from resumable import advance, build, keep_saving

from reducedkf import ReducedKalmanFilter, Subspace

KINDS = [(kind, rank) for kind in ("kf", "ekf", "enkf") for rank in (None, 4, 8)]
NAMES = ["x", "P", "x_prior", "P_prior", "x_post", "P_post", "y", "K", "S", "log_likelihood"]


@pytest.fixture
def path(tmp_path):
    return tmp_path / "state.npz"


def assert_identical(first, second):
    for name in NAMES + ["sigmas"] * hasattr(first, "sigmas"):
        assert_array_equal(np.array(getattr(first, name)), np.array(getattr(second, name)), name)


@cache
def uninterrupted(kind, rank, center):
    return advance(build(kind, rank, center=center), range(9))


@pytest.mark.parametrize(("kind", "rank"), [*KINDS, ("leading", 4)])
@pytest.mark.parametrize("center", ["forecast", "fixed"])
@pytest.mark.parametrize("done", [0, 1, 4, 5])
def test_resumes_bit_for_bit(path, kind, rank, center, done):
    saved = advance(build(kind, rank, center=center), range(done))
    saved.save_checkpoint(path, extra={"step": np.int64(done)})
    restored = build(kind, rank, rng=99, center=center)
    assert restored.load_checkpoint(path) == {"step": done}
    assert_identical(restored, saved)
    straight = uninterrupted(kind, rank, center)
    assert_identical(advance(restored, range(done, 9)), straight)
    assert_identical(advance(saved, range(done, 9)), straight)


@pytest.mark.parametrize(("kind", "rank"), KINDS)
def test_between_predict_and_update_after_edits_and_sharp_readings(path, kind, rank):
    saved = build(kind, rank)
    saved.predict()
    saved.update(np.ones(3), R=1e-14)
    saved.predict()
    saved.x[0] += 1
    if kind == "enkf":
        saved.P *= 2
    saved.save_checkpoint(path)
    restored = build(kind, rank)
    restored.load_checkpoint(path)
    for kf in (saved, restored):
        kf.update(np.ones(3))
    assert_identical(advance(restored, range(3)), advance(saved, range(3)))


@pytest.mark.parametrize(("kind", "rank"), KINDS)
def test_a_running_filter_goes_back_to_a_checkpoint(path, kind, rank):
    kf = advance(build(kind, rank), range(3))
    kf.save_checkpoint(path)
    advance(kf, range(3, 7)).load_checkpoint(path)
    assert_identical(advance(kf, range(3, 5)), advance(build(kind, rank), range(5)))


def test_saving_takes_no_random_numbers(path):
    saved, straight = build(rank=None), build(rank=None)
    saved.P = np.arange(1.0, 9)
    saved.save_checkpoint(path)
    saved.P = straight.P = np.arange(2.0, 10)
    assert_identical(advance(saved, [0]), advance(straight, [0]))


def test_an_update_first_and_another_number_of_sensors(path):
    saved, restored = ReducedKalmanFilter(5, 1), ReducedKalmanFilter(5, 1)
    saved.dim_z = 3
    saved.save_checkpoint(path)
    restored.load_checkpoint(path)
    for kf in (saved, restored):
        kf.update(np.sin([1, 2, 3]), np.eye(3), np.cos(np.arange(15.0) ** 2).reshape(3, 5))
    assert_identical(restored, saved)
    assert restored.dim_z == 3


@pytest.mark.parametrize("assigned", [False, True])
def test_a_steady_state_gain_is_kept(path, assigned):
    saved, restored = advance(build("kf", 4), range(3)), build("kf", 4)
    if assigned:
        saved.K = np.eye(8, 3).tolist()
    saved.save_checkpoint(path)
    restored.load_checkpoint(path)
    for kf in (saved, restored):
        kf.update_steadystate(np.ones(3))
    assert_identical(restored, saved)


@pytest.mark.parametrize(
    "rng",
    [
        lambda: None,
        lambda: np.random.RandomState(1),
        lambda: np.random.Generator(np.random.Philox(1)),
        lambda: np.random.Generator(np.random.MT19937(1)),
    ],
)
@pytest.mark.parametrize("same_kind", [True, False])
def test_every_source_of_random_numbers(path, rng, same_kind):
    saved = advance(build(rng=rng()), range(2))
    saved.save_checkpoint(path)
    advance(saved, range(2, 5))
    restored = build(rng=rng() if same_kind else 5)
    restored.load_checkpoint(path)
    assert_identical(advance(restored, range(2, 5)), saved)


def test_the_divergence_warning_remembers(path):
    saved, restored = advance(build(), range(7)), build()
    saved.save_checkpoint(path)
    restored.load_checkpoint(path)
    assert restored._watchdog == saved._watchdog != build()._watchdog


@pytest.mark.parametrize(
    ("other", "message"),
    [
        (lambda: build("ekf"), "its class"),
        (lambda: build("kf", 3), "its subspace"),
        (lambda: build("kf", None), "its subspace"),
        (lambda: ReducedKalmanFilter(8, 3, subspace=Subspace(np.eye(8, 4))), "its subspace"),
        (lambda: ReducedKalmanFilter(9, 3), "its dim_x"),
        (lambda: build("kf", center="fixed"), "its center"),
    ],
)
def test_another_filter_refuses(path, other, message):
    advance(build("kf"), range(2)).save_checkpoint(path)
    kf = other()
    with pytest.raises(ValueError, match=message):
        kf.load_checkpoint(path)
    assert_identical(kf, other())


@pytest.mark.parametrize(
    "change",
    [
        {"version": 2},
        {"members": np.ones((3, 5))},
        {"P": np.full((4, 4), np.nan)},
        {"x": np.ones(9)},
        {"header": "{}"},
        {"header": "7"},
    ],
)
def test_an_altered_file_leaves_the_filter_alone(path, change):
    advance(build(), range(2)).save_checkpoint(path)
    with np.load(path) as file:
        members = dict(file) | change
    np.savez(path, **members)
    kf = build()
    with pytest.raises(ValueError, match="Cannot load"):
        kf.load_checkpoint(path)
    assert_identical(advance(kf, range(2)), advance(build(), range(2)))


def test_extra_must_fit_json(path):
    with pytest.raises(TypeError, match="JSON"):
        build().save_checkpoint(path, extra=object())
    assert not path.exists()


@pytest.mark.parametrize(("kind", "rank"), [("enkf", 4), ("kf", None)])
def test_version_1_opens_whole(kind, rank):
    kf, straight = build(kind, rank, rng=99), advance(build(kind, rank), range(6))
    done = kf.load_checkpoint(Path(__file__).parents[1] / "data" / f"checkpoint-v1-{kind}.npz")
    advance(kf, range(done, 6))
    assert_allclose(np.c_[kf.x, kf.std()], np.c_[straight.x, straight.std()], atol=1e-9)


@pytest.mark.skipif(sys.platform == "win32", reason="needs SIGKILL")
def test_killed_runs_resume_to_the_same_bits(path):
    rng, steps = np.random.default_rng(0), 300

    def start(fatal_write=-1):
        context = fresh_processes()
        reports, report = context.Pipe(duplex=False)
        process = context.Process(target=keep_saving, args=(path, steps, fatal_write, report))
        with report:
            process.start()
        return process, reports

    for _ in range(2):
        during_a_save, reports = start(fatal_write=rng.integers(20, 200))
        during_a_save.join()
        assert during_a_save.exitcode < 0
        at_any_moment, reports = start()
        reports.recv()
        time.sleep(rng.uniform(0, 0.01))
        at_any_moment.kill()
        at_any_moment.join()
    assert 0 < build().load_checkpoint(path) < steps
    last, reports = start()
    last.join()
    kf = build()
    assert kf.load_checkpoint(path) == steps
    assert_identical(kf, advance(build(), range(steps)))
