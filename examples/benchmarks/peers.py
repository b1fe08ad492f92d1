"""Our time for a step, over filterpy's, statsmodels' and the bare products', for a range of d.

A ratio above 1 means that we are slower. statsmodels runs its compiled filter over a whole
series and keeps no history; the others are driven step by step.
"""

import numpy as np
from filterpy.kalman import KalmanFilter
from problems import Ring
from statsmodels.tsa.statespace import kalman_filter as compiled
from timing import describe_machine, race

from reducedkf import ReducedKalmanFilter

SIZES = [(6, 3, 2), (20, 5, 5), (60, 10, 10), (200, 20, 20), (600, 30, 50), (1600, 30, 100)]
SIZES += [(10**4, 50, 1000), (10**5, 50, 1000), (10**6, 50, 1000)]
LARGEST_DENSE = 1600


def statsmodels_run(ring, steps):
    # With its default tolerance it would stop updating P once that settles, as no other does.
    kf = compiled.KalmanFilter(ring.m, ring.d, tolerance=0)
    kf.bind(np.tile(ring.z, (steps, 1)))
    kf["transition"], kf["design"], kf["selection"] = (
        ring.F.toarray(),
        ring.H.toarray(),
        np.eye(ring.d),
    )
    kf["state_cov"], kf["obs_cov"] = ring.q * np.eye(ring.d), ring.noise * np.eye(ring.m)
    kf.initialize_known(np.zeros(ring.d), np.eye(ring.d))
    return kf.loglike


def measure(d, r, m):
    ring = Ring(d, r, m)
    subspace = ring.subspace()
    reduced = ring.load(ReducedKalmanFilter(d, m, subspace=subspace), dense=False)
    contenders = {"reduced": ring.stepper(reduced), "bare": ring.bare(subspace.basis)}
    steps = max(5, 20_000 // d**2 * 5)
    if d <= LARGEST_DENSE:
        contenders["full"] = ring.stepper(ring.load(ReducedKalmanFilter(d, m), dense=True))
        contenders["filterpy"] = ring.stepper(ring.load(KalmanFilter(d, m), dense=True))
        contenders["statsmodels"] = statsmodels_run(ring, steps)
    times = race(contenders, rounds=3)
    if "statsmodels" in times:
        times["statsmodels"] /= steps
    return times


if __name__ == "__main__":
    pairs = [(ours, peer) for ours in ("full", "reduced") for peer in ("filterpy", "statsmodels")]
    pairs.append(("reduced", "bare"))
    print(describe_machine(), end="\n\n")
    print("| d | r | m | reduced, ms | " + " | ".join(f"{a} / {b}" for a, b in pairs) + " |")
    print("|---:" * 9 + "|")
    for d, r, m in SIZES:
        times = measure(d, r, m)
        ratios = [f"{times[a] / times[b]:.3g}" if b in times else "" for a, b in pairs]
        print(
            f"| {d:,} | {r} | {m:,} | {times['reduced'] * 1e3:.3g} | {' | '.join(ratios)} |",
            flush=True,
        )
