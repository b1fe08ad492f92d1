"""Numba kernels of Lorenz II. Work arrays are (d, LANES): one state or direction in each lane."""

import numpy as np

from reducedkf.models.base import LANES
from reducedkf.models.lanes import kernel, load, store, workspace
from reducedkf.models.lorenz_numpy import Ring


def step(ring: Ring, states: np.ndarray) -> np.ndarray:
    """Advance (n, d) states."""
    out = np.empty_like(states)
    _integrate(*ring, states, out, np.empty((0, 2, states.shape[1])), False)
    return out


def tangent(ring: Ring, x: np.ndarray, directions: np.ndarray) -> np.ndarray:
    """Advance (n, d) directions along the run from the (d,) state `x`."""
    out, tape = np.empty_like(directions), np.empty((4 * ring.substeps, 2, len(x)))
    _integrate(*ring, x[None], np.empty((1, len(x))), tape, False)
    _integrate(*ring, directions, out, tape, True)
    return out


@kernel
def _wrap(n: int, dim: int) -> int:
    return n + dim if n < 0 else n - dim if n >= dim else n


@kernel
def _smooth(x: np.ndarray, width: int, out: np.ndarray) -> None:
    dim, half = len(x), width // 2
    trim = 0.0 if width % 2 else 0.5
    total = load(x, half)
    for n in range(-half, half):
        total = total + load(x, _wrap(n, dim))
    for n in range(dim):
        first, last = load(x, _wrap(n - half, dim)), load(x, _wrap(n + half, dim))
        store(out, n, (total - trim * (first + last)) * (1 / width))
        total = total + (load(x, _wrap(n + half + 1, dim)) - first)


@kernel
def _tendency(
    x: np.ndarray, w: np.ndarray, width: int, forcing: np.ndarray, flux: np.ndarray, out: np.ndarray
) -> None:
    dim = len(x)
    for n in range(dim):
        store(flux, n, load(w, _wrap(n - width, dim)) * load(x, _wrap(n + width, dim)))
    _smooth(flux, width, out)
    for n in range(dim):
        behind = _wrap(n - width, dim)
        product = load(w, behind) * load(w, _wrap(behind - width, dim))
        store(out, n, load(out, n) - product - load(x, n) + forcing[n])


@kernel
def _linearised(
    dx: np.ndarray, dw: np.ndarray, width: int, base: np.ndarray, flux: np.ndarray, out: np.ndarray
) -> None:
    dim, x, w = len(dx), base[0], base[1]
    for n in range(dim):
        behind, ahead = _wrap(n - width, dim), _wrap(n + width, dim)
        store(flux, n, w[behind] * load(dx, ahead) + load(dw, behind) * x[ahead])
    _smooth(flux, width, out)
    for n in range(dim):
        behind = _wrap(n - width, dim)
        far = _wrap(behind - width, dim)
        product = w[behind] * load(dw, far) + load(dw, behind) * w[far]
        store(out, n, load(out, n) - product - load(dx, n))


@kernel
def _integrate(
    width: int,
    forcing: np.ndarray,
    dt: float,
    substeps: int,
    rows: np.ndarray,
    out: np.ndarray,
    tape: np.ndarray,
    linear: bool,
) -> None:
    """Runge-Kutta steps. A run writes X and W of each stage to `tape`; a `linear` one reads it."""
    dim = rows.shape[1]
    x, trial, result = workspace(dim), workspace(dim), workspace(dim)
    w, flux, rate = workspace(dim), workspace(dim), workspace(dim)
    for start in range(0, len(rows), LANES):
        count = min(LANES, len(rows) - start)
        for n in range(dim):
            for lane in range(count):
                result[n, lane] = rows[start + lane, n]
        for stage in range(4 * substeps):
            if stage % 4 == 0:
                for n in range(dim):
                    store(x, n, load(result, n))
                    store(trial, n, load(result, n))
            _smooth(trial, width, w)
            if linear:
                _linearised(trial, w, width, tape[stage], flux, rate)
            else:
                _tendency(trial, w, width, forcing, flux, rate)
                for n in range(dim if len(tape) else 0):
                    tape[stage, 0, n], tape[stage, 1, n] = trial[n, 0], w[n, 0]
            weight, reach = dt / (6, 3, 3, 6)[stage % 4], dt * (0.5, 0.5, 1.0, 0.0)[stage % 4]
            for n in range(dim):
                store(result, n, load(result, n) + weight * load(rate, n))
                store(trial, n, load(x, n) + reach * load(rate, n))
        for lane in range(count):
            for n in range(dim):
                out[start + lane, n] = result[n, lane]
