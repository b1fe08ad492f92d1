"""The time and the memory that learning takes, as the cells or the snapshots grow. Linux."""

import time

import numpy as np
from memory import isolated
from timing import describe_machine

from reducedkf import FieldModel


def drifting_fields(count, side):
    """Random waves of all sizes that fade and drift, on a square of cells."""
    rng, axis = np.random.default_rng(0), np.linspace(0, np.pi, side)
    numbers = np.arange(30)
    sizes = 1 / (4 + np.add.outer(numbers**2, numbers**2))
    weights, fields = rng.normal(size=sizes.shape), np.empty((count, side, side))
    for step, field in enumerate(fields):
        weights = 0.8 * weights + 0.6 * rng.normal(size=sizes.shape)
        rows, columns = (np.cos(np.outer(axis - shift, numbers)) for shift in (0, 0.02 * step))
        field[:] = rows @ (sizes * weights) @ columns.T
    return fields


def seconds_to_learn(count, side):
    """CPU seconds, of all threads."""
    history, start = drifting_fields(count, side), time.process_time()
    FieldModel.from_history(history, progress=False)
    return time.process_time() - start


if __name__ == "__main__":
    print(describe_machine())
    for count, side in [(60, 100), (600, 100), (6000, 100), (60, 316), (60, 1000)]:
        cpu, wall, peak = isolated(seconds_to_learn, count, side)
        print(
            f"{count} snapshots of {side**2:,} cells: {cpu:.0f} CPU s, {wall:.0f} s in all, "
            f"{peak / 1000:.2f} GB with the history",
            flush=True,
        )
