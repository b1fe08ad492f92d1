"""Fixed and moving subspaces on the QG model, with a Q in the shape of the climate's covariance.

Two filters with a diagonal Q come first, for comparison.
The settings were chosen on seed 0, and are scored on others. It takes five minutes with Numba.
"""

import time
import warnings

import numpy as np
from timing import describe_machine

from reducedkf import (
    DivergenceWarning,
    GaspariCohn,
    MovingSubspace,
    ReducedEKF,
    ReducedEnKF,
    Subspace,
)
from reducedkf.models import qg_experiment

SEEDS, STEPS, SKIP = (1, 2, 3), 200, 50


def filters(twin):
    """Pairs of a name and a filter that is ready to run."""
    model, sensors = twin.model, twin.sensors
    fixed = Subspace.from_snapshots(twin.snapshots(8000), rank=200)
    climate, geometry = fixed.covariance, {"points": model.points, "period": model.period}

    def ensemble(N, Q, **options):
        kf = ReducedEnKF(twin.x0, climate, twin.dim_z, 1, N, sensors, model, rng=0, **options)
        kf.Q = Q
        return kf

    def moving(N, rank, inflation, cutoff=None):
        places = model.points, model.points[sensors.indices]
        taper = cutoff and GaspariCohn(*places, cutoff, period=model.period)
        subspace = MovingSubspace(rank, **geometry)
        return ensemble(N, 1e-3 * climate, subspace=subspace, taper=taper, inflation=inflation)

    full = ReducedEKF(twin.dim_x, twin.dim_z, model=model, observation=sensors)
    full.x, full.Q = twin.x0.copy(), 1e-4
    yield "full EKF, Q = 1e-4 I", full
    yield "fixed, r = 50, Q = 0.1 I, 5 runs", ensemble(4, 0.1, subspace=fixed.truncate(50))
    leading = {"sampling": "leading", "projection": "covariance"}
    yield "fixed, r = 200, 5 runs", ensemble(4, 3e-4 * climate, subspace=fixed, **leading)
    yield "moving, r = 100, 5 runs", moving(4, 100, 1.0)
    yield "moving, r = 40, taper, 5 runs", moving(4, 40, 1.02, cutoff=4)
    yield "LETKF, 5 runs", moving(4, 4, 1.05, cutoff=2)
    yield "LETKF, 21 runs", moving(20, 20, 1.05, cutoff=3)


if __name__ == "__main__":
    print(describe_machine())
    warnings.simplefilter("ignore", DivergenceWarning)  # the spread is reported instead
    results: dict[str, list] = {}
    for seed in SEEDS:
        twin = qg_experiment(steps=STEPS, rng=seed)
        for name, kf in filters(twin):
            kf.R, start = twin.R, time.process_time()
            run = twin.run(kf)
            scores = run.mean_error(SKIP), run.mean_spread(SKIP), time.process_time() - start
            results.setdefault(name, []).append(scores)
    for name, rows in results.items():
        errors, spreads, seconds = np.array(rows).T
        summary = f"spread {spreads.mean():.3f}, {seconds.mean():.1f} s a run"
        print(f"{name:32} error {errors.mean():.3f} {errors.round(3)}, {summary}")
