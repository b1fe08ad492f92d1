"""DAPPER's local ensemble transform Kalman filter as a peer, and the search for its settings."""

import itertools
import time
from functools import cache

import dapper.mods as modelling
import dapper.tools.progressbar
import numpy as np
from dapper.da_methods import LETKF
from dapper.tools.localization import nd_Id_localization
from dapper.tools.seeding import set_seed
from rough_fields import Counted

dapper.tools.progressbar.disable_progbar = True

# A step of the search scales the radius by this, and the inflation's excess over 1.
RADIUS_FACTOR, INFLATION_FACTOR = 1.3, 1.5


def run_letkf(data, runs, block, radius, inflation, seed=1):
    """The error, the CPU seconds, and the model runs a step.

    The radius is a cutoff over 3.64, and `block` neighbouring entries are analysed together.
    """
    size, indices, model = len(data.x), data.sensors.indices, Counted(data.model)
    sensors = modelling.partial_Id_Obs(size, indices)
    problem = modelling.HiddenMarkovModel(
        {"M": size, "model": lambda states, t, dt: model.step(states), "noise": 0},
        sensors | {"noise": 1.0, "localizer": nd_Id_localization((size,), (block,), indices)},
        modelling.Chronology(1.0, dko=1, Ko=len(data.truth) - 1, BurnIn=0),
        modelling.GaussRV(mu=data.x, C=modelling.CovMat(data.root, "Left")),
    )
    method, start = LETKF(N=runs, loc_rad=radius, infl=inflation, rot=True), time.process_time()
    set_seed(seed)
    # DAPPER's truth begins with the state before the first reading, which is not scored.
    truth = np.vstack([data.x, data.truth])
    method.assimilate(problem, truth, data.readings, liveplots=False, fail_gently="silent")
    seconds = time.process_time() - start
    return data.error(method.stats.mu.a), seconds, model.runs / len(data.truth)


def best_settings(error_of, block, radius, inflation):
    """Walk downhill from these settings, until none of the eight around does better.

    Unlike a fixed grid, this cannot leave the peer's best settings beyond its edge.
    """

    def settings_at(place):
        across, up = place
        return {
            "block": block,
            "radius": round(radius * RADIUS_FACTOR**across, 2),
            "inflation": round(1 + (inflation - 1) * INFLATION_FACTOR**up, 3),
        }

    @cache
    def error_at(place):
        return error_of(settings_at(place))

    place = (0, 0)
    while True:
        around = itertools.product(*(range(each - 1, each + 2) for each in place))
        best = min(around, key=error_at)
        if error_at(best) >= error_at(place):
            return settings_at(place)
        place = best
