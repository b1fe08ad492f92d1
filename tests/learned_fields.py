"""Small fields whose statistics are known, for the tests of FieldModel."""

import numpy as np
import pandas as pd
import xarray as xr

MEMORY = 0.8
LAT, LON = np.array([-10.0, 0.0, 10.0]), np.arange(0.0, 360, 60)
POINTS = np.stack(np.meshgrid(LAT, LON, indexing="ij"), axis=-1).reshape(-1, 2)
_NORTH, _EAST = (np.subtract.outer(each, each) for each in POINTS.T)
COVARIANCE = np.exp(-np.hypot(_NORTH / 40, np.sin(np.radians(_EAST) / 2)))


def season(steps, period=12):
    """The (n, 18) mean."""
    return 285 + 4 * np.cos(2 * np.pi * np.asarray(steps)[:, None] / period + POINTS[:, 0] / 10)


def fields(count, seed=0, freq="MS", period=12):
    """The season plus anomalies that have COVARIANCE, and keep MEMORY of themselves in a step."""
    shocks = np.random.default_rng(seed).normal(size=(count, 18)) @ np.linalg.cholesky(COVARIANCE).T
    for step in range(1, count):
        shocks[step] = MEMORY * shocks[step - 1] + np.sqrt(1 - MEMORY**2) * shocks[step]
    values = (season(np.arange(count), period) + shocks).reshape(count, 3, 6)
    coords = {"time": pd.date_range("2001-01-01", periods=count, freq=freq), "lat": LAT, "lon": LON}
    return xr.DataArray(values, coords, name="sst", attrs={"units": "K"})


def sparse_readings(truth, share=0.25, noise=0.3, seed=1):
    """Noisy values at a random part of the cells, and NaN elsewhere."""
    rng = np.random.default_rng(seed)
    return (truth + rng.normal(0, noise, truth.shape)).where(rng.random(truth.shape) < share)


def rms(errors):
    return float(np.sqrt(np.nanmean(np.asarray(errors) ** 2)))
