"""Five model runs a step on Lorenz II: leading sampling against DAPPER's LETKF.

Both get the same model code and readings, and start from the same Gaussian, the climate's. Our Q
comes from the readings. The LETKF's radius and inflation are the best for the truth, seed by seed.
It needs `pip install dapper`, and takes a quarter of an hour.
"""

import time
from functools import partial

import numpy as np
from dapper_letkf import best_settings, run_letkf
from lorenz import SKIP, error_of, setting
from rough_fields import Data
from timing import describe_machine

from reducedkf import ReducedEnKF, tune

SEEDS, RANK, RUNS = range(5), 16, 5


def leading(seed, projection, q):
    twin, subspace = setting(seed, RANK)
    start = subspace.mean, subspace.covariance
    options = {"subspace": subspace, "sampling": "leading", "projection": projection}
    kf = ReducedEnKF(*start, 24, 1, RUNS - 1, twin.sensors, twin.model, **options)
    kf.Q, kf.R = q, twin.R
    return kf


def ours(seed, projection):
    twin, build = setting(seed, RANK)[0], partial(leading, seed, projection)
    best = tune(build, twin.observations).params
    start = time.process_time()
    return error_of(build(**best), twin), time.process_time() - start, f"q = {best['q']:.2g}"


def tuned_letkf(seed):
    twin, subspace = setting(seed, RANK)
    start = subspace.mean, subspace.basis
    data = Data(twin.model, twin.sensors, twin.truth, twin.observations, *start, SKIP)
    run = partial(run_letkf, data, RUNS, seed=seed + 1)
    best = best_settings(lambda settings: run(**settings)[0], block=4, radius=65, inflation=1.03)
    return *run(**best)[:2], f"{best['radius']}, {best['inflation']}"


if __name__ == "__main__":
    print(describe_machine())
    for name, run in {
        "leading, covariance projection": partial(ours, projection="covariance"),
        "leading, precision projection": partial(ours, projection="precision"),
        "LETKF": tuned_letkf,
    }.items():
        errors, seconds, settings = zip(*map(run, SEEDS), strict=True)
        print(f"\n{name}: error {np.mean(errors):.3f}, {np.mean(seconds):.2f} s a run")
        print("  " + "; ".join(f"{e:.3f} ({s})" for e, s in zip(errors, settings, strict=True)))
