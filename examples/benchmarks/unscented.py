"""Where the UKF gains on Lorenz II (K = 33), and where it does not, at 25 model runs a step.

Each filter takes the Q, and the projection, that did best on ten other seeds.
"""

import itertools
import warnings
from functools import cache

import numpy as np
from lorenz import SKIP, setting

from reducedkf import DivergenceWarning, ReducedEKF, ReducedUKF

TUNING_SEEDS, SEEDS = range(100, 110), range(20)
SETTINGS = list(itertools.product([0.003, 0.01, 0.03, 0.1, 0.3, 1.0], ["covariance", "precision"]))
# The steps between readings, and their noise.
CASES = {"Every step, noise 1": (1, 1.0), "Every 4 steps, noise 4": (4, 4.0)}
FILTERS = {"EKF, r = 12": ("ekf", 12), "EKF, r = 24": ("ekf", 24), "UKF, r = 12": ("ukf", 12)}


@cache
def readings(seed, every, noise):
    twin = setting(seed, 24)[0]
    zs = np.random.default_rng(seed).normal(twin.sensors.observe(twin.truth), noise)
    return [z if (k + 1) % every == 0 else None for k, z in enumerate(zs)]


def error(kind, rank, every, noise, q, projection, seed):
    """The mean RMS error after the updates in steps 101-400."""
    twin, subspace = setting(seed, 24)
    options = {"subspace": subspace.truncate(rank), "projection": projection}
    if kind == "ekf":
        kf = ReducedEKF(240, 24, model=twin.model, observation=twin.sensors.H, **options)
    else:
        kf = ReducedUKF(240, 24, 1.0, twin.sensors.H, twin.model, **options)
    kf.x, kf.P, kf.Q, kf.R = subspace.mean.copy(), kf.subspace.covariance, q, noise**2
    try:
        means = kf.batch_filter(readings(seed, every, noise))[0]
    except ValueError:  # the model has overflowed
        return np.inf
    return np.sqrt(np.mean((means - twin.truth) ** 2, axis=1))[SKIP + every - 1 :: every].mean()


def tuned_error(*case):
    def median(choice, seeds):
        return np.median([error(*case, *choice, seed) for seed in seeds])

    best = min(SETTINGS, key=lambda choice: median(choice, TUNING_SEEDS))
    return f"{median(best, SEEDS):.3f} (Q = {best[0]}, {best[1]})"


if __name__ == "__main__":
    warnings.simplefilter("ignore", DivergenceWarning)
    print("| Readings |", " | ".join(FILTERS), "|\n" + "|---" * (1 + len(FILTERS)) + "|")
    for name, case in CASES.items():
        print(
            f"| {name} |", " | ".join(tuned_error(*each, *case) for each in FILTERS.values()), "|"
        )
