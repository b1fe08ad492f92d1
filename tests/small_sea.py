"""A small sea with a known model, and the exact answer for any readings of it."""

from dataclasses import replace

import numpy as np
import pandas as pd
import xarray as xr

from reducedkf import Subspace
from reducedkf.assimilation.learned_source import LearnedSource
from reducedkf.labelled.clock import Clock

DATES = pd.date_range("2000-01-01", periods=424, freq="MS")
HISTORY, RANK, NOISE = 24, 6, 0.2
LAT, LON = np.arange(40.0, 48), np.arange(-6.0, 6)


def _sea():
    rng = np.random.default_rng(0)
    values = rng.normal(size=(HISTORY, len(LAT), len(LON)))
    values[:, :, 8:] = np.nan  # land, four cells deep
    coords = {"time": DATES[:HISTORY], "lat": LAT, "lon": LON}
    history = xr.DataArray(values, coords, list(coords), "sst", {"units": "K"})
    grid = Subspace.from_snapshots(history, 1).grid
    basis = np.cos(grid.points @ rng.normal(0, 0.4, (2, RANK)) + rng.uniform(0, 6, RANK))
    F = 0.8 * np.linalg.qr(rng.normal(size=(RANK, RANK)))[0]

    def mean(step, cells):
        return (285 + 0.1 * grid.points[:, 0] + 3 * np.sin(np.pi * step / 6))[cells]

    outside, identity = rng.uniform(0.01, 0.05, grid.dim), np.eye(RANK)
    clock = Clock.of(DATES[:HISTORY].values)[0]
    return LearnedSource(grid, clock, mean, basis, outside, 0.0, F, 0.36 * identity, identity)


SEA = _sea()


class Model:
    """Stands in for a `FieldModel` that has learned the sea's true model, with any changes."""

    def __init__(self, **changes):
        self.source = replace(SEA, **({"noise": NOISE} | changes))

    def _source(self):
        return self.source


def truth(count, seed=0, liveliness=1.0):
    """The (count, d) states that follow the history."""
    rng = np.random.default_rng(seed)
    x, states = rng.normal(size=RANK), []
    for step in range(HISTORY, HISTORY + count):
        x = SEA.F @ x + 0.6 * rng.normal(size=RANK)
        own = np.sqrt(SEA.outside) * rng.normal(size=SEA.grid.dim)
        states.append(SEA.mean(step, slice(None)) + liveliness * (SEA.basis @ x + own))
    return np.array(states)


def stations(states, count=10, noise=NOISE, seed=1):
    """A long table of sensors that move at every step. `cell` is for the tests' own use."""
    rng = np.random.default_rng(seed)
    steps = np.repeat(np.arange(len(states)), count)
    cells = np.concatenate([rng.choice(SEA.grid.dim, count, replace=False) for _ in states])
    lat, lon = SEA.grid.points[cells].T
    values = states[steps, cells] + noise * rng.normal(size=len(cells))
    columns = {"time": DATES[HISTORY + steps], "lat": lat, "lon": lon, "value": values}
    return pd.DataFrame(columns | {"cell": cells})


def as_fields(table):
    """The readings of `stations` as fields with gaps."""
    times, steps = np.unique(table.time, return_inverse=True)
    states = np.full((len(times), SEA.grid.dim), np.nan)
    states[steps, table.cell] = table.value
    return SEA.grid.to_field(states).assign_coords(time=times)


def exact(table, count, upto=None):
    """The (count, d) means and variances, from one Gaussian over all cells at all steps."""
    size, powers = SEA.grid.dim, [np.linalg.matrix_power(SEA.F, k) for k in range(count)]
    lagged = [SEA.basis @ power @ SEA.basis.T for power in powers]
    steps = range(count)
    C = np.block([[lagged[i - j] if i >= j else lagged[j - i].T for j in steps] for i in steps])
    C += np.diag(np.tile(SEA.outside, count))
    prior = np.concatenate([SEA.mean(HISTORY + k, slice(None)) for k in steps])
    table = table if upto is None else table[table.time <= DATES[HISTORY + upto]]
    read = (DATES.searchsorted(table.time) - HISTORY) * size + table.cell.to_numpy()
    noise = np.diag(np.broadcast_to(table.get("noise", NOISE), len(table)) ** 2)
    gain = np.linalg.solve(C[np.ix_(read, read)] + noise, C[read]).T
    mean = prior + gain @ (table.value.to_numpy() - prior[read])
    return mean.reshape(count, size), (C.diagonal() - (gain * C[:, read]).sum(1)).reshape(
        count, size
    )


def assert_same_maps(first, second):
    xr.testing.assert_allclose(first.mean, second.mean, rtol=0, atol=1e-9)
    xr.testing.assert_allclose(first.std, second.std, rtol=0, atol=1e-9)
