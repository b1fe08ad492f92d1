"""Numba kernels of the quasi-geostrophic model.

Fields are stored column by column, as (nx, M), with row j of a layer at ``layer * ny + j``, so
that the change to modes works on contiguous memory. A state fills the SIMD lanes with its modes.
The tangent fills them with directions, which all share the base run's interpolation weights.
"""

from typing import Any

import numpy as np

from reducedkf.models.base import LANES
from reducedkf.models.lanes import kernel, load, store, workspace
from reducedkf.models.qg_channel import FARTHEST, HALO, Channel, cubic_slopes, cubic_weights

_weights, _slopes = kernel(cubic_weights), kernel(cubic_slopes)


def step(channel: Channel, states: np.ndarray) -> np.ndarray:
    """Advance (n, d) states."""
    out = np.empty_like(states)
    _advance(channel, states, out, *_tape(0, 0))
    return out


def tangent(channel: Channel, x: np.ndarray, directions: np.ndarray) -> np.ndarray:
    """Advance (n, d) directions along the run from the (d,) state `x`."""
    out, tape = np.empty_like(directions), _tape(channel.substeps, len(x))
    _advance(channel, x[None], np.empty((1, len(x))), *tape)
    _advance_directions(channel, directions, out, *tape)
    return out


def _tape(substeps: int, dim: int) -> tuple[np.ndarray, np.ndarray]:
    """For each time step and point: its stencil's corner; 4 + 4 weights and the 2 slopes of q."""
    return np.empty((substeps, dim), np.intp), np.empty((substeps, dim, 10))


@kernel
def _dot(a: Any, b: Any) -> Any:
    return a[0] * b[0] + a[1] * b[1] + a[2] * b[2] + a[3] * b[3]


@kernel
def _four(array: np.ndarray, at: int) -> Any:
    return load(array, at), load(array, at + 1), load(array, at + 2), load(array, at + 3)


@kernel
def _multiply(left: np.ndarray, right: np.ndarray, out: np.ndarray) -> None:
    """out = left @ right, for `right` and `out` whose rows are a multiple of LANES long.

    BLAS would be SciPy's here, whose threads fight with those of NumPy's in the filters.
    """
    last, width = len(left) - 1, right.shape[1] // LANES
    for a in range(0, len(left), 4):  # four rows at a time keep the multipliers busy
        b, c, d = min(a + 1, last), min(a + 2, last), min(a + 3, last)
        for column in range(width):
            v = load(right, column)
            sa, sb, sc, sd = left[a, 0] * v, left[b, 0] * v, left[c, 0] * v, left[d, 0] * v
            for k in range(1, len(right)):
                v = load(right, k * width + column)
                sa, sb = sa + left[a, k] * v, sb + left[b, k] * v
                sc, sd = sc + left[c, k] * v, sd + left[d, k] * v
            store(out, a * width + column, sa)
            store(out, b * width + column, sb)
            store(out, c * width + column, sc)
            store(out, d * width + column, sd)


@kernel
def _solve_rings(modes: np.ndarray, decay: np.ndarray, echo: np.ndarray) -> None:
    """Divide (nx, ...) `modes` by (1 - decay E) (1 - decay / E), in place.

    Each factor is a recurrence round the ring. A first lap finds the value to start from:
    `echo` = 1 / (1 - decay^nx) adds up all the laps before it.
    """
    nx, width = len(modes), decay.size // LANES
    carried = workspace(width)
    for first, stride in ((0, width), ((nx - 1) * width, -width)):
        carried[:] = 0
        for i in range(nx):
            for m in range(width):
                here = first + i * stride + m
                store(carried, m, load(modes, here) + load(decay, m) * load(carried, m))
        for m in range(width):
            store(carried, m, load(echo, m) * load(carried, m))
        for i in range(nx):
            for m in range(width):
                here = first + i * stride + m
                value = load(modes, here) + load(decay, m) * load(carried, m)
                store(carried, m, value)
                store(modes, here, value)


@kernel
def _unpack(channel: Channel, state: np.ndarray, psi: np.ndarray, p: np.ndarray) -> None:
    """Write a (d,) state and A times it into the (nx, M) arrays `psi` and `p`."""
    _, ny, nx = channel.background.shape
    field, cx, cy = state.reshape(2, ny, nx), channel.dx**-2, channel.dy**-2
    for layer in range(2):
        coupling = channel.coupling[layer]
        for j in range(ny):
            for i in range(nx):
                here = field[layer, j, i]
                east, west = field[layer, j, i + 1 - nx], field[layer, j, i - 1]
                north = field[layer, j + 1, i] if j + 1 < ny else 0.0
                south = field[layer, j - 1, i] if j else 0.0
                laplacian = cx * (east + west - 2 * here) + cy * (north + south - 2 * here)
                psi[i, layer * ny + j] = here
                p[i, layer * ny + j] = laplacian - coupling * (here - field[1 - layer, j, i])


@kernel
def _pack(psi: np.ndarray, state: np.ndarray) -> None:
    nx = len(psi)
    for m in range(len(state) // nx):
        for i in range(nx):
            state[m * nx + i] = psi[i, m]


@kernel
def _advance(
    channel: Channel, states: np.ndarray, out: np.ndarray, corners: np.ndarray, tape: np.ndarray
) -> None:
    """Advance each state in turn, recording on the tape unless it is empty."""
    _, ny, nx = channel.background.shape
    size = len(channel.decay)
    psi, p, modes = np.zeros((nx, size)), np.zeros((nx, size)), np.zeros((nx, size))
    to_modes, from_modes = channel.to_modes.T.copy(), channel.from_modes.T.copy()
    echo = 1 / (1 - channel.decay**nx)
    q = np.empty((nx + 3, 2, ny + 2 * HALO))
    for n in range(len(states)):
        _unpack(channel, states[n], psi, p)
        for substep in range(channel.substeps):
            _fill_halo(channel, p, q)
            _advect(channel, psi, q.reshape(-1), p, corners, tape, substep)
            _multiply(p, to_modes, modes)
            _solve_rings(modes, channel.decay, echo)
            _multiply(modes, from_modes, psi)
        _pack(psi, out[n])


@kernel
def _fill_halo(channel: Channel, p: np.ndarray, q: np.ndarray) -> None:
    """q = p + background, with rows of wall values and three columns wrapped round."""
    _, ny, nx = channel.background.shape
    for column in range(nx + 3):
        i = column % nx
        for layer in range(2):
            for j in range(HALO):
                q[column, layer, j] = channel.wall_q[layer, 0, i]
                q[column, layer, HALO + ny + j] = channel.wall_q[layer, 1, i]
            for j in range(ny):
                q[column, layer, HALO + j] = p[i, layer * ny + j] + channel.background[layer, j, i]


@kernel
def _split(position: float) -> tuple[int, float]:
    """The cell and the fraction of it. A state that has blown up gets NaN, not a wild index."""
    if not abs(position) <= FARTHEST:
        return 0, np.nan
    cell = np.floor(position)
    return int(cell), position - cell


@kernel
def _column(q: np.ndarray, start: int) -> Any:
    at = np.uintp(start)  # unsigned, which spares the test for a negative index
    return q[at], q[at + np.uintp(1)], q[at + np.uintp(2)], q[at + np.uintp(3)]


@kernel
def _advect(
    channel: Channel,
    psi: np.ndarray,
    q: np.ndarray,
    p: np.ndarray,
    corners: np.ndarray,
    tape: np.ndarray,
    substep: int,
) -> None:
    """p = q at the departure points, less the background."""
    background, north_psi, courant = channel.background, channel.north_psi, channel.courant
    _, ny, nx = background.shape
    height = ny + 2 * HALO
    for i in range(nx):
        for layer in range(2):
            for j in range(ny):
                m = layer * ny + j
                north = psi[i, m + 1] if j + 1 < ny else north_psi[layer]
                south = psi[i, m - 1] if j else 0.0
                column, tx = _split(i + courant * (north - south))
                row, ty = _split(j - courant * (psi[i + 1 - nx, m] - psi[i - 1, m]))
                column = column - 1 if 0 < column <= nx else (column - 1) % nx
                corner = (2 * column + layer) * height + min(max(row + HALO - 1, 0), ny + HALO)
                a, b = _column(q, corner), _column(q, corner + 2 * height)
                c, d = _column(q, corner + 4 * height), _column(q, corner + 6 * height)
                wx, wy = _weights(tx), _weights(ty)
                along = _dot(wy, a), _dot(wy, b), _dot(wy, c), _dot(wy, d)
                p[i, m] = _dot(wx, along) - background[layer, j, i]
                if len(tape):
                    point, sy = 2 * ny * i + m, _slopes(ty)
                    across = _dot(sy, a), _dot(sy, b), _dot(sy, c), _dot(sy, d)
                    corners[substep, point] = corner
                    for k in range(4):
                        tape[substep, point, k], tape[substep, point, 4 + k] = wx[k], wy[k]
                    tape[substep, point, 8] = courant * _dot(_slopes(tx), along)
                    tape[substep, point, 9] = courant * _dot(wx, across)


@kernel
def _advance_directions(
    channel: Channel, directions: np.ndarray, out: np.ndarray, corners: np.ndarray, tape: np.ndarray
) -> None:
    """The tangent of `_advance`, for LANES directions at a time."""
    _, ny, nx = channel.background.shape
    size, height = len(channel.decay), ny + 2 * HALO
    dpsi = workspace(nx * size).reshape(nx, size, LANES)
    dp = workspace(nx * size).reshape(nx, size, LANES)
    modes = workspace(nx * size).reshape(nx, size, LANES)
    dq = workspace((nx + 3) * 2 * height)  # the walls stay zero
    decay = np.repeat(channel.decay, LANES)
    echo = np.repeat(1 / (1 - channel.decay**nx), LANES)
    for start in range(0, len(directions), LANES):
        count = min(LANES, len(directions) - start)
        for lane in range(count):
            _unpack(channel, directions[start + lane], dpsi[:, :, lane], dp[:, :, lane])
        for substep in range(channel.substeps):
            for column in range(nx + 3):
                for layer in range(2):
                    source = column % nx * size + layer * ny
                    for j in range(ny):
                        store(dq, (2 * column + layer) * height + HALO + j, load(dp, source + j))
            _advect_directions(ny, dpsi, dq, dp, corners[substep], tape[substep])
            for i in range(nx):
                _multiply(channel.to_modes, dp[i], modes[i])
            _solve_rings(modes, decay, echo)
            for i in range(nx):
                _multiply(channel.from_modes, modes[i], dpsi[i])
        for lane in range(count):
            _pack(dpsi[:, :, lane], out[start + lane])


@kernel
def _advect_directions(
    ny: int, dpsi: np.ndarray, dq: np.ndarray, dp: np.ndarray, corners: np.ndarray, tape: np.ndarray
) -> None:
    """dp = dq at the departure points, plus the slopes of q times the shift of those points."""
    nx, size, _ = dpsi.shape
    stride = 2 * (ny + 2 * HALO)
    for i in range(nx):
        east, west = (i + 1) % nx * size, (i - 1) % nx * size
        for layer in range(2):
            for j in range(ny):
                m = layer * ny + j
                here, point = i * size + m, np.uintp(2 * ny * i + m)
                corner = corners[point]
                wx = tape[point, 0], tape[point, 1], tape[point, 2], tape[point, 3]
                wy = tape[point, 4], tape[point, 5], tape[point, 6], tape[point, 7]
                a, b = _four(dq, corner), _four(dq, corner + stride)
                c, d = _four(dq, corner + 2 * stride), _four(dq, corner + 3 * stride)
                value = _dot(wx, (_dot(wy, a), _dot(wy, b), _dot(wy, c), _dot(wy, d)))
                if j + 1 < ny:
                    value = value + tape[point, 8] * load(dpsi, here + 1)
                if j:
                    value = value - tape[point, 8] * load(dpsi, here - 1)
                shift = load(dpsi, west + m) - load(dpsi, east + m)
                store(dp, here, value + tape[point, 9] * shift)
