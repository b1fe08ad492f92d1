"""The Lorenz II set-up that the benchmarks of accuracy share: K = 33, scored on steps 101-400."""

import warnings
from functools import cache

from reducedkf import DivergenceWarning, ReducedEKF, Subspace
from reducedkf.models import lorenz_experiment

SKIP = 100


@cache
def setting(seed, rank):
    twin = lorenz_experiment(K=33, rng=seed)
    return twin, Subspace.from_snapshots(twin.snapshots(1200), rank=rank)


def extended(seed, rank, q):
    """The paper's reduced EKF, from x = 0 and P = I."""
    twin, subspace = setting(seed, rank)
    kf = ReducedEKF(240, 24, subspace=subspace, model=twin.model, observation=twin.sensors)
    kf.Q, kf.R = q, twin.R
    return kf


def error_of(kf, twin):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DivergenceWarning)
        return twin.run(kf, give_up=30).mean_error(SKIP)
