"""How the cost of `assimilate` grows with ten times the steps, or ten times the readings."""

import time

import numpy as np
import pandas as pd
import xarray as xr
from scipy.ndimage import gaussian_filter

from reducedkf import FieldModel, assimilate

HISTORY, SIDE, NOISE = 60, 150, 0.1
# Each pair of (steps, readings at each step) differs by a factor of ten.
PAIRS = [
    ((30, 100), (300, 100)),
    ((30, 10), (30, 100)),
    ((30, 100), (30, 1000)),
    ((30, 1000), (30, 10000)),
]

rng = np.random.default_rng(0)
values = gaussian_filter(rng.normal(size=(HISTORY + 300, SIDE, SIDE)), (1, 6, 6), mode="wrap")
values /= values.std()
dates = pd.date_range("2020-01-01", periods=len(values))
axis = np.linspace(0, 30, SIDE)
history = xr.DataArray(values[:HISTORY], [("time", dates[:HISTORY]), ("lat", axis), ("lon", axis)])
model = FieldModel.from_history(history)


def seconds(steps: int, count: int, noise: float | None, smooth: bool) -> float:
    """The least CPU time of three runs on a table of moving sensors, dated in text."""
    k = HISTORY + np.repeat(np.arange(steps), count)
    i, j = rng.integers(SIDE, size=(2, len(k)))
    readings = values[k, i, j] + NOISE * rng.normal(size=len(k))
    columns = {"time": dates.astype(str)[k], "lat": axis[i], "lon": axis[j], "value": readings}
    table, times = pd.DataFrame(columns), []
    for _ in range(3):
        start = time.process_time()
        assimilate(model, table, noise=noise, smooth=smooth)
        times.append(time.process_time() - start)
    return min(times)


print(f"{model.grid.dim:,} cells, rank {model.rank}; (steps, readings a step)")
for title, *options in [
    ("filter", NOISE, False),
    ("smoother", NOISE, True),
    ("no noise", None, False),
]:
    costs = {size: seconds(*size, *options) for size in dict.fromkeys(sum(PAIRS, ()))}
    for small, large in PAIRS:
        before, after = costs[small], costs[large]
        print(
            f"{title:9}{small} to {large}: {before:.2f} s to {after:.2f} s, {after / before:.1f}x"
        )
