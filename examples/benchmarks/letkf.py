"""Five model runs a step on Lorenz II: leading sampling against DAPPER's LETKF.

Both get the same model code and readings, and start from the same Gaussian, the climate's. Our Q
comes from the readings. The LETKF's radius and inflation are the best for the truth, seed by seed.
It needs `pip install dapper`, and takes some minutes.
"""

import itertools
import time
from functools import partial

import dapper.mods as modelling
import dapper.tools.progressbar
import numpy as np
from dapper.da_methods import LETKF
from dapper.tools.localization import nd_Id_localization
from dapper.tools.seeding import set_seed
from lorenz import SKIP, error_of, setting
from timing import describe_machine

from reducedkf import ReducedEnKF, tune

SEEDS, RANK, RUNS = range(5), 16, 5
RADII, INFLATIONS = (20, 30, 45, 65), (1.02, 1.04, 1.08)
dapper.tools.progressbar.disable_progbar = True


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
    start = time.perf_counter()
    return error_of(build(**best), twin), time.perf_counter() - start, f"q = {best['q']:.2g}"


def letkf(seed, radius, inflation):
    twin, subspace = setting(seed, RANK)
    sensors = modelling.partial_Id_Obs(240, twin.sensors.indices)
    localizer = nd_Id_localization((240,), (4,), twin.sensors.indices)
    problem = modelling.HiddenMarkovModel(
        {"M": 240, "model": lambda states, t, dt: twin.model.step(states), "noise": 0},
        sensors | {"noise": twin.R, "localizer": localizer},
        modelling.Chronology(1.0, dko=1, Ko=len(twin.truth) - 1, BurnIn=0),
        modelling.GaussRV(mu=subspace.mean, C=modelling.CovMat(subspace.basis, "Left")),
    )
    method = LETKF(N=RUNS, loc_rad=radius, infl=inflation, rot=True)
    set_seed(seed + 1)
    # DAPPER's truth begins with the state before the first reading, which is not scored.
    truth = np.vstack([subspace.mean, twin.truth])
    method.assimilate(problem, truth, twin.observations, liveplots=False, fail_gently="silent")
    errors = np.sqrt(np.mean((method.stats.mu.a - twin.truth) ** 2, axis=1))
    error = np.nan_to_num(errors[SKIP:].mean(), nan=np.inf)
    return error, method.stats.duration, f"{radius}, {inflation}"


def tuned_letkf(seed):
    return min(letkf(seed, *settings) for settings in itertools.product(RADII, INFLATIONS))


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
