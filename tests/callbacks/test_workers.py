"""Model runs on thread pools, process pools and a real Dask cluster on loopback."""

import copy
import os
import pickle
import signal
import sys
import threading
from concurrent.futures import Executor, Future, ProcessPoolExecutor, ThreadPoolExecutor
from functools import partial

import dask
import numpy as np
import pytest
from distributed import Client, LocalCluster
from oracles import assert_unchanged, snapshot
from processes import fresh_processes
from remote_models import (
    Caching,
    Clock,
    Failing,
    Fatal,
    Forced,
    Noisy,
    Swirl,
    SwirlWithTangent,
    globally_noisy,
    nan_at,
    raises_at,
    small_filter,
    swirl,
)

from reducedkf import ReducedEKF, ReducedEnKF, Subspace, tune

D = 40
SUBSPACE = Subspace(np.random.default_rng(0).normal(size=(D, 7)))
KINDS = ["tangent", "differences", "random", "leading", "full", "function"]


def build(kind, executor, model=None):
    x, H = np.linspace(0, 3, D), np.eye(D)[::8]
    if kind in ("tangent", "differences"):
        model = model or (SwirlWithTangent() if kind == "tangent" else Swirl())
        kf = ReducedEKF(D, 5, subspace=SUBSPACE, model=model, observation=H, executor=executor)
        kf.x = x
        return kf
    options = {"full": {}, "leading": {"subspace": SUBSPACE, "sampling": "leading"}}
    options = options.get(kind, {"subspace": SUBSPACE})
    model = model or (swirl if kind == "function" else Swirl())
    return ReducedEnKF(x, 1, 5, 1.0, 6, H, model, rng=0, executor=executor, **options)


def result(kf):
    return kf.batch_filter(np.ones((3, 5)))[0]


@pytest.fixture(scope="module")
def client():
    options = {"host": "127.0.0.1", "dashboard_address": None, "silence_logs": 50}
    loopback = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    start_method = fresh_processes().get_start_method()
    with (
        dask.config.set({"distributed.worker.multiprocessing-method": start_method}),
        LocalCluster(
            n_workers=2, threads_per_worker=1, scheduler_kwargs=loopback, **options
        ) as cluster,
        Client(cluster) as client,
    ):
        yield client


@pytest.fixture(scope="module", params=["threads", "processes", "dask"])
def executor(request):
    if request.param == "dask":
        yield request.getfixturevalue("client").get_executor()
    elif request.param == "threads":
        with ThreadPoolExecutor(3) as pool:
            yield pool
    else:
        with ProcessPoolExecutor(2, mp_context=fresh_processes()) as pool:
            yield pool


def test_results_equal_the_serial_ones(executor):
    for kind in KINDS:
        assert np.array_equal(result(build(kind, executor)), result(build(kind, None))), kind


def test_a_model_that_raises_on_a_worker_changes_nothing(executor):
    for kind, name in (("differences", "model"), ("random", "fx"), ("full", "fx")):
        kf = build(kind, executor, Failing())
        before = snapshot(kf)
        with pytest.raises(ArithmeticError, match="the model's own"):
            kf.predict()
        assert_unchanged(kf, before)
        setattr(kf, name, Swirl())
        assert np.array_equal(result(kf), result(build(kind, None)))


@pytest.mark.skipif(not hasattr(signal, "SIGKILL"), reason="needs POSIX signals")
def test_a_killed_dask_worker_does_not_change_the_result(client, tmp_path):
    marker = tmp_path / "victim"
    kf = build("random", client.get_executor(), Fatal(marker))
    assert np.array_equal(result(kf), result(build("random", None)))
    victim = int(marker.read_text())
    assert victim != os.getpid()
    assert victim not in client.run(os.getpid).values()


@pytest.mark.parametrize("kind", ["tangent", "random"])
def test_tasks_carry_blocks_of_states_and_no_basis(kind):
    sizes = []

    class Counting(Executor):
        _max_workers = 7

        def submit(self, function, *args):
            sizes.append(len(pickle.dumps((function, args))))
            future = Future()
            future.set_result(function(*args))
            return future

    build(kind, Counting()).predict()
    assert len(sizes) >= 7
    assert max(sizes) < SUBSPACE.basis.nbytes


def test_copies_share_the_executor_and_pickles_drop_it():
    with ThreadPoolExecutor(2) as pool:
        kf = build("random", pool)
        assert copy.deepcopy(kf).executor is pool
        assert pickle.loads(pickle.dumps(kf)).executor is None


@pytest.mark.parametrize("kind", ["random", "leading", "full"])
@pytest.mark.parametrize("failing", [nan_at, raises_at])
def test_the_member_that_failed_is_named(executor, kind, failing):
    if failing is raises_at and sys.version_info < (3, 11):
        pytest.skip("exceptions take no notes")
    for where in (None, executor):
        kf = build(kind, where)
        kf.fx = partial(failing, kf.sigmas[4].copy())
        with pytest.raises((ValueError, ArithmeticError), match="member 4,"):
            kf.predict()


def test_a_failure_at_the_mean_or_in_hx_is_placed_too():
    kf = build("random", None)
    kf.fx = partial(nan_at, kf.x)
    with pytest.raises(ValueError, match="for the mean"):
        kf.predict()
    kf = build("full", None)
    kf.hx = partial(nan_at, kf.sigmas[2].copy(), dt=1.0)
    with pytest.raises(ValueError, match="member 2,"):
        kf.update(np.ones(D))


@pytest.mark.parametrize(
    ("make", "sign"),
    [(Clock, "Clock.t changes"), (Noisy, "other results"), (lambda: globally_noisy, "other res")],
)
def test_a_model_with_a_state_is_flagged_once(executor, make, sign):
    with pytest.warns(RuntimeWarning, match=sign) as caught:
        result(build("random", executor, make()))
    assert len(caught) == 1


def test_a_clock_in_a_closure_is_flagged():
    now = 0.0

    def model(x, dt):
        nonlocal now
        now += dt
        return x + np.sin(now)

    with ThreadPoolExecutor(2) as pool, pytest.warns(RuntimeWarning, match="now changes"):
        build("full", pool, model).predict()


def test_a_buffer_that_threads_fight_over_is_flagged():
    buffer, both_written, raced = np.empty((3, D)), threading.Barrier(2), threading.Event()

    class Racing:
        def step(self, states):
            buffer[:] = states
            if not raced.is_set():
                both_written.wait(10)
                raced.set()
            return buffer

    with ThreadPoolExecutor(2) as pool, pytest.warns(RuntimeWarning, match="other results"):
        build("full", pool, Racing()).predict()


def test_a_cache_and_a_scratch_buffer_are_no_state(executor):
    expected = result(build("random", None, Caching()))
    assert np.array_equal(result(build("random", executor, Caching())), expected)


def test_dask_forgets_results_and_errors(client, tmp_path):
    path = tmp_path / "forcing.npy"
    kf = build("full", client.get_executor(), Forced(path))
    with pytest.raises(FileNotFoundError):
        kf.predict()
    first, second = copy.deepcopy(kf), copy.deepcopy(kf)
    for each, forcing in ((first, 1.0), (second, 3.0)):
        np.save(path, forcing)
        each.predict()
    assert np.allclose(second.x - first.x, 2.0)


def test_no_two_tasks_look_alike():
    """Dask would serve the second from the first, for as long as it remembers that."""
    tasks = []

    class Recording(Executor):
        def submit(self, function, *args):
            tasks.append(pickle.dumps((function, args)))
            future = Future()
            future.set_result(function(*args))
            return future

    for _ in range(2):
        build("full", Recording()).predict()
        tune(small_filter, np.ones(4), {"q": (1, 1)}, executor=Recording())
    assert len(set(tasks)) == len(tasks)
