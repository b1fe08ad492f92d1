"""The reach and inflation that `tune` finds from the readings, against the best for the truth.

Lorenz 96 with four runs a step. The best is each seed's own, of 16 settings. It takes five minutes.
"""

import itertools
from functools import partial

import numpy as np
from rough_fields import SEEDS, lorenz96, moving_filter, run_moving

from reducedkf import tune

FIXED = {"runs": 4, "rank": 24, "q": 3e-4}
BOUNDS = {"reach": (2, 20), "inflation": (1, 1.2)}
GRID = list(itertools.product((3.5, 4.3, 5, 6), (1.005, 1.012, 1.02, 1.03)))


def compare(seed):
    data = lorenz96(seed, steps=400)._replace(skip=100)
    found = tune(partial(moving_filter, data, **FIXED), data.readings, BOUNDS)
    error = run_moving(data, **FIXED, **found.params)[0]
    best = min(run_moving(data, **FIXED, reach=reach, inflation=each)[0] for reach, each in GRID)
    print(f"seed {seed}: {error:.3f} against {best:.3f}, with {found}", flush=True)
    return error, best


if __name__ == "__main__":
    tuned, best = np.array([compare(seed) for seed in SEEDS]).T
    print(f"{tuned.mean():.3f} against {best.mean():.3f}; worst ratio {max(tuned / best):.3f}")
