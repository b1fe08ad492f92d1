"""The moving subspace beside DAPPER's LETKF: the same model runs a step, readings and start.

Each filter takes the settings that do best against the truth of the tuning seeds, from the lists
below, and is then scored on other seeds. It needs `pip install dapper`, and a quarter of an hour.
Name cases by their numbers to run those alone.
"""

import itertools
import sys
import time
from functools import partial

import dapper.mods as modelling
import dapper.tools.progressbar
import numpy as np
from dapper.da_methods import LETKF
from dapper.tools.localization import nd_Id_localization
from dapper.tools.seeding import set_seed
from rough_fields import SEEDS, TUNING_SEEDS, Counted, long_steps, lorenz2, lorenz96, run_moving
from timing import describe_machine

dapper.tools.progressbar.disable_progbar = True

# The data, the runs a step, our settings, and the LETKF's. Its radius is a cutoff over 3.64, and it
# analyses `block` neighbouring entries together.
CASES = {
    "Lorenz 96, d = 40, 4 runs": (
        lorenz96,
        4,
        {"rank": [24], "reach": [5], "q": [1e-4, 3e-4], "inflation": [1.012, 1.02]},
        {"block": [2], "radius": [1.8, 2.4, 3], "inflation": [1.06, 1.1, 1.14]},
    ),
    "Lorenz 96, d = 40, 7 runs": (
        lorenz96,
        7,
        {"rank": [24], "reach": [6], "q": [5e-5, 1.5e-4], "inflation": [1.01, 1.016]},
        {"block": [2], "radius": [4, 5.5], "inflation": [1.03, 1.04, 1.06]},
    ),
    "Lorenz 96, d = 400, 4 runs": (
        partial(lorenz96, dim=400, steps=400),
        4,
        {"rank": [24], "reach": [5], "cutoff": [36], "q": [4e-4], "inflation": [1.015]},
        {"block": [2], "radius": [1.8], "inflation": [1.06]},  # the best at d = 40
    ),
    "Lorenz II, K = 5, 5 runs": (
        lorenz2,
        5,
        {"rank": [50], "reach": [28], "q": [3e-4, 1e-3], "inflation": [1.02]},
        {"block": [4], "radius": [8.5, 11], "inflation": [1.04, 1.07]},
    ),
    "Lorenz 96, d = 40, steps three times as long, 4 runs": (
        long_steps,
        4,
        {"rank": [12, 24], "reach": [5, 7], "q": [0.04], "inflation": [1.05]},
        {"block": [2], "radius": [1.4, 1.8], "inflation": [1.15, 1.25]},
    ),
}


def run_letkf(data, runs, block, radius, inflation):
    """The error, the CPU seconds, and the model runs a step."""
    size, indices, model = len(data.x), data.sensors.indices, Counted(data.model)
    sensors = modelling.partial_Id_Obs(size, indices)
    problem = modelling.HiddenMarkovModel(
        {"M": size, "model": lambda states, t, dt: model.step(states), "noise": 0},
        sensors | {"noise": 1.0, "localizer": nd_Id_localization((size,), (block,), indices)},
        modelling.Chronology(1.0, dko=1, Ko=len(data.truth) - 1, BurnIn=0),
        modelling.GaussRV(mu=data.x, C=modelling.CovMat(data.root, "Left")),
    )
    method, start = LETKF(N=runs, loc_rad=radius, infl=inflation, rot=True), time.process_time()
    set_seed(1)
    # DAPPER's truth begins with the state before the first reading, which is not scored.
    truth = np.vstack([data.x, data.truth])
    method.assimilate(problem, truth, data.readings, liveplots=False, fail_gently="silent")
    seconds = time.process_time() - start
    return data.error(method.stats.mu.a), seconds, model.runs / len(data.truth)


def report(name, run, data_of, runs, lists):
    def tuning_error(settings):
        return np.mean([run(data_of(seed), runs, **settings)[0] for seed in TUNING_SEEDS])

    choices = [dict(zip(lists, each, strict=True)) for each in itertools.product(*lists.values())]
    best = min(choices, key=tuning_error) if len(choices) > 1 else choices[0]
    errors, seconds, counts = np.array([run(data_of(seed), runs, **best) for seed in SEEDS]).T
    print(f"  {name}: error {errors.mean():.3f} {errors.round(3)}, {seconds.mean():.1f} s a run,")
    print(f"    {counts.mean():g} model runs a step, with {best}", flush=True)


if __name__ == "__main__":
    print(describe_machine())
    for number in map(int, sys.argv[1:] or range(len(CASES))):
        title, (data_of, runs, ours, theirs) = list(CASES.items())[number]
        print(f"{number}. {title}")
        report("moving subspace", run_moving, data_of, runs, ours)
        report("LETKF", run_letkf, data_of, runs, theirs)
