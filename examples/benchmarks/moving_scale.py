"""Memory and time of a moving subspace on a square field, at d = 10^4 and at d = 10^5.

The rank is 24, with four runs a step, a local analysis and a sensor in every cell. Both figures
cover building the filter and its patches, and ten steps.
"""

import time
from functools import partial

import numpy as np
from timing import describe_machine, peak_bytes

from reducedkf import GaspariCohn, MovingSubspace, ReducedEnKF
from reducedkf.models import PointSensors

RANK, STEPS = 24, 10


def drift(x, dt):
    field = x.reshape(2 * [round(len(x) ** 0.5)])
    return (0.6 * field + 0.25 * np.roll(field, 1, 0) + 0.15 * np.roll(field, 1, 1)).ravel()


def run(side):
    """The CPU seconds in all, and those of the last step."""
    start, rng, size = time.process_time(), np.random.default_rng(0), side * side
    points, sensors = np.indices((side, side)).reshape(2, -1).T, PointSensors(size, range(size))
    subspace = MovingSubspace(RANK, points=points, period=side, reach=4)
    options = {"subspace": subspace, "taper": GaspariCohn(points, points, 10, period=side)}
    kf = ReducedEnKF(np.zeros(size), 1.0, size, 1, 3, sensors, drift, rng=0, **options)
    kf.Q = 0.01
    for _ in range(STEPS):
        last = time.process_time()
        kf.predict()
        kf.update(rng.normal(size=size))
    return time.process_time() - start, time.process_time() - last


if __name__ == "__main__":
    print(describe_machine())
    run(10)  # which imports all that is needed
    # The sizes take turns, so that a noisy spell hits both alike.
    small, large = np.median([[run(100), run(317)] for _ in range(3)], axis=0)
    for name, first, second in zip(("In all", "A step"), small, large, strict=True):
        print(f"{name}: {first:.2f} s, then {second:.2f} s, which is {second / first:.1f} times")
    peak = peak_bytes(partial(run, 317))
    print(f"Peak memory: {peak / 1e6:.0f} MB, or {peak / (8 * 317**2 * RANK):.1f} times the factor")
