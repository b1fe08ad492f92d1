"""NumPy kernels of Lorenz II."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.ndimage import uniform_filter1d

BLOCK = 12_000  # numbers in a block of rows whose temporaries stay in cache


class Ring(NamedTuple):
    """The constants of one model."""

    width: int
    forcing: np.ndarray
    dt: float
    substeps: int


def step(ring: Ring, states: np.ndarray) -> np.ndarray:
    """Advance (n, d) states."""
    return _integrate(ring, states, lambda x, _: _tendency(ring, x)[0])


def tangent(ring: Ring, x: np.ndarray, directions: np.ndarray) -> np.ndarray:
    """Advance (n, d) directions along the run from the (d,) state `x`."""
    tape = []

    def record(x: np.ndarray, _: int) -> np.ndarray:
        rate, factors = _tendency(ring, x)
        tape.append(factors)
        return rate

    def linearised(dx: np.ndarray, stage: int) -> np.ndarray:
        ahead, behind, far = tape[stage]
        d_ahead, d_behind, d_far = _factors(dx, ring.width)
        carried = _smooth(behind * d_ahead + d_behind * ahead, ring.width)
        return carried - far * d_behind - d_far * behind - dx

    _integrate(ring, x[None], record)
    return _integrate(ring, directions, linearised)


def _integrate(
    ring: Ring, rows: np.ndarray, rate: Callable[[np.ndarray, int], np.ndarray]
) -> np.ndarray:
    """Runge-Kutta steps of dx/dt = rate(x, stage number), a block of rows at a time."""
    out, dt = np.empty_like(rows), ring.dt
    size = max(1, BLOCK // rows.shape[1])
    for start in range(0, len(rows), size):
        x = rows[start : start + size]
        for stage in range(0, 4 * ring.substeps, 4):
            k1 = rate(x, stage)
            k2 = rate(x + dt / 2 * k1, stage + 1)
            k3 = rate(x + dt / 2 * k2, stage + 2)
            k4 = rate(x + dt * k3, stage + 3)
            x = x + dt / 6 * (k1 + k4 + 2 * (k2 + k3))
        out[start : start + size] = x
    return out


def _tendency(ring: Ring, x: np.ndarray) -> tuple[np.ndarray, tuple[np.ndarray, ...]]:
    ahead, behind, far = factors = _factors(x, ring.width)
    return _smooth(behind * ahead, ring.width) - far * behind - x + ring.forcing, factors


def _factors(x: np.ndarray, width: int) -> tuple[np.ndarray, ...]:
    """X[n + K], W[n - K] and W[n - 2K]."""
    behind = _shift(_smooth(x, width), -width)
    return _shift(x, width), behind, _shift(behind, -width)


def _shift(x: np.ndarray, by: int) -> np.ndarray:
    return np.concatenate((x[:, by:], x[:, :by]), axis=1)  # np.roll has five times the overhead


def _smooth(x: np.ndarray, width: int) -> np.ndarray:
    mean = uniform_filter1d(x, width, output=np.empty_like(x), mode="wrap")
    return mean if width % 2 else (mean + _shift(mean, 1)) / 2
