"""What version 0.2.0 saves for `test_released`: its new kinds, and a few of the old ones.

As in `saved_cases`, `released/make.py` has to run again after any change to a case.
"""

from functools import partial

import numpy as np
import saved_cases
from saved_cases import ESTIMATE, POINTS, RANKS, ZS, Case, File, advance, numbered, pickled, read
from saved_models import D, Drift, Forced, Gauges, M, fx

import reducedkf as rk

ALSO_IN_THE_FIRST = (
    "kf-none-running kf-low-running kf-full-running ekf-low-running enkf-none-running "
    "enkf-low-running kf-low-Q_kernel kf-low-Q_scaled_gmrf subspace-xarray smoothed diagnosis"
)


def unscented(space, model=fx, **options):
    subspace = saved_cases.subspace(RANKS[space])
    return rk.ReducedUKF(D, M, 0.5, Gauges(), model, subspace=subspace, **options)


def with_parameters(space):
    force = rk.Parameter(0.5, 0.3, positive=True, drift=0.01)
    return unscented(space, Forced(), parameters={"force": force})


def moving(local):
    taper = rk.GaspariCohn(POINTS, POINTS[:M], 3.0) if local else None
    subspace = rk.MovingSubspace(3, points=POINTS, reach=2.0, lag=1)
    options = {"subspace": subspace, "taper": taper, "rng": 1}
    return rk.ReducedEnKF(
        np.zeros(D), saved_cases.VARIANCES, M, 0.5, 2, Gauges(), Drift(), **options
    )


FILTERS = {
    "ukf-none": partial(unscented, "none"),
    "ukf-low": partial(unscented, "low"),
    "parameters-none": partial(with_parameters, "none"),
    "parameters-low": partial(with_parameters, "low"),
    "moving": partial(moving, False),
    "moving-local": partial(moving, True),
}


def go_on(load):
    seen = read(load(), "x P x_prior P_prior y log_likelihood", "loaded ")
    kf = advance(load(), ZS[5:8])
    for name, parameter in getattr(kf, "parameters", {}).items():
        seen |= read(parameter, "value spread drift", name)
    return seen | read(kf, ESTIMATE.replace(" K ", " "), "later ")


def running(build):
    kf = build()
    kf.x, kf.Q = np.full(D, 0.3), 0.1 * saved_cases.VARIANCES
    kf.batch_filter(ZS[:3])
    return kf


def checkpoint(build):
    def load(path):
        kf = build()
        kf.Q = 0.1 * saved_cases.VARIANCES
        kf.load_checkpoint(path)
        return kf

    return File(lambda path: running(build).save_checkpoint(path), load, go_on)


def field_model():
    history = np.random.default_rng(0).normal(size=(12, D)).cumsum(axis=1)
    return rk.FieldModel.from_history(history, POINTS, noise=0.3, rank=2)


def maps(estimate):
    return numbered([estimate.mean, estimate.std])


def mapped(model):
    return rk.assimilate(model, np.where(np.eye(D) > 0, 1.0, np.nan), smooth=True, ahead=1)


FILES = {
    f"{name}.pickle": saved_cases.FILES[f"{name}.pickle"] for name in ALSO_IN_THE_FIRST.split()
}
for name, build in FILTERS.items():
    FILES[f"{name}.pickle"] = pickled(Case(partial(running, build), go_on))
    FILES[f"checkpoint-{name}.npz"] = checkpoint(build)
FILES["field_model.pickle"] = pickled(Case(field_model, lambda load: maps(mapped(load()))))
FILES["estimate.pickle"] = pickled(Case(lambda: mapped(field_model()), lambda load: maps(load())))
