"""The moving subspace beside DAPPER's LETKF: the same model runs a step, readings and start.

Ours takes the settings that do best against the truth of the tuning seeds, and is then scored on
others. The LETKF takes those that do best on the scored seeds themselves, which favours it. This
needs `pip install dapper`, and about an hour. Name cases by their numbers to run those alone.
"""

import itertools
import sys
from functools import partial

import numpy as np
from dapper_letkf import best_settings, run_letkf
from rough_fields import SEEDS, TUNING_SEEDS, long_steps, lorenz2, lorenz96, run_moving
from timing import describe_machine

# The data, the runs a step, the settings that ours picks from, and where the LETKF's search starts.
CASES = {
    "Lorenz 96, d = 40, 4 runs": (
        lorenz96,
        4,
        {"rank": [24], "reach": [5], "q": [1e-4, 3e-4], "inflation": [1.012, 1.02]},
        {"block": 2, "radius": 1.8, "inflation": 1.06},
    ),
    "Lorenz 96, d = 40, 7 runs": (
        lorenz96,
        7,
        {"rank": [24], "reach": [6], "q": [5e-5, 1.5e-4], "inflation": [1.01, 1.016]},
        {"block": 2, "radius": 4, "inflation": 1.03},
    ),
    "Lorenz 96, d = 400, 4 runs": (
        partial(lorenz96, dim=400, steps=400),
        4,
        {"rank": [24], "reach": [5], "cutoff": [36], "q": [4e-4], "inflation": [1.015]},
        {"block": 2, "radius": 1.8, "inflation": 1.06},
    ),
    "Lorenz II, K = 5, 5 runs": (
        lorenz2,
        5,
        {"rank": [50], "reach": [28], "q": [3e-4, 1e-3], "inflation": [1.02]},
        {"block": 4, "radius": 8.5, "inflation": 1.04},
    ),
    "Lorenz 96, d = 40, steps three times as long, 4 runs": (
        long_steps,
        4,
        {"rank": [12, 24], "reach": [5, 7], "q": [0.04], "inflation": [1.05]},
        {"block": 2, "radius": 1.8, "inflation": 1.25},
    ),
}


def best_of_lists(error_of, **lists):
    choices = [dict(zip(lists, each, strict=True)) for each in itertools.product(*lists.values())]
    return min(choices, key=error_of) if len(choices) > 1 else choices[0]


def report(name, run, data_of, runs, search, seeds):
    def tuning_error(settings):
        return np.mean([run(data_of(seed), runs, **settings)[0] for seed in seeds])

    best = search(tuning_error)
    errors, seconds, counts = np.array([run(data_of(seed), runs, **best) for seed in SEEDS]).T
    print(f"  {name}: error {errors.mean():.3f} {errors.round(3)}, {seconds.mean():.1f} s a run,")
    print(f"    {counts.mean():g} model runs a step, with {best}", flush=True)


if __name__ == "__main__":
    print(describe_machine())
    for number in map(int, sys.argv[1:] or range(len(CASES))):
        title, (data_of, runs, ours, theirs) = list(CASES.items())[number]
        print(f"{number}. {title}")
        our_search, their_search = partial(best_of_lists, **ours), partial(best_settings, **theirs)
        report("moving subspace", run_moving, data_of, runs, our_search, TUNING_SEEDS)
        report("LETKF", run_letkf, data_of, runs, their_search, SEEDS)
