"""Model runs on thread pools, process pools and a real Dask cluster on loopback."""

import copy
import multiprocessing
import os
import pickle
import signal
from concurrent.futures import Executor, Future, ProcessPoolExecutor, ThreadPoolExecutor

import numpy as np
import pytest
from distributed import Client, LocalCluster
from oracles import assert_unchanged, snapshot
from remote_models import Failing, Fatal, Swirl, SwirlWithTangent, swirl

from reducedkf import ReducedEKF, ReducedEnKF, Subspace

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
    with (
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
        with ProcessPoolExecutor(2, mp_context=multiprocessing.get_context("spawn")) as pool:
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
