"""An expensive model on two workers, beside the same filter run serially."""

import multiprocessing
from concurrent.futures import ProcessPoolExecutor

import numpy as np
from distributed import Client, LocalCluster
from problems import Ring
from timing import describe_machine, race

from reducedkf import ReducedEKF, ReducedEnKF


class Burgers:
    """A viscous wave on a ring, taken through many small steps, one state at a time."""

    def step(self, states):
        for u in states:
            for _ in range(2500):
                left, right = np.roll(u, 1), np.roll(u, -1)
                u += 0.01 * (left + right - 2 * u - 0.1 * u * (right - left))
        return states


def steppers(ring, executor):
    options = {"subspace": ring.subspace(), "executor": executor}
    ekf = ReducedEKF(ring.d, ring.m, model=Burgers(), observation=ring.H, **options)
    enkf = ReducedEnKF(np.zeros(ring.d), 1, ring.m, 1, 19, ring.H, Burgers(), rng=0, **options)
    return {"EKF, r = 19": ring.stepper(ekf), "EnKF, N = 19": ring.stepper(enkf)}


if __name__ == "__main__":
    print(describe_machine())
    ring = Ring(d=2000, r=19, m=100)
    loopback = {"host": "127.0.0.1", "scheduler_kwargs": {"dashboard_address": "127.0.0.1:0"}}
    with (
        ProcessPoolExecutor(2, mp_context=multiprocessing.get_context("spawn")) as pool,
        LocalCluster(
            n_workers=2, threads_per_worker=1, dashboard_address=None, **loopback
        ) as cluster,
        Client(cluster) as client,
    ):
        executors = {"serial": None, "process pool": pool, "Dask": client.get_executor()}
        steps = {name: steppers(ring, executor) for name, executor in executors.items()}
        for kind in steps["serial"]:
            times = race({name: steps[name][kind] for name in executors})
            gains = [f"{name} {times['serial'] / times[name]:.2f}" for name in list(times)[1:]]
            print(f"{kind}: {times['serial']:.2f} s a step; speed-up with {', '.join(gains)}")
