"""NumPy kernels of the quasi-geostrophic model."""

from typing import Any

import numpy as np
import scipy.fft
import scipy.sparse

from reducedkf.models.qg_channel import FARTHEST, HALO, Channel, cubic_slopes, cubic_weights

# Numbers in a block of states, or of directions, whose temporaries stay in cache.
STATE_BLOCK, DIRECTION_BLOCK = 8_000, 52_000


def step(channel: Channel, states: np.ndarray) -> np.ndarray:
    """Advance (n, d) states."""
    out, size = np.empty_like(states), max(1, STATE_BLOCK // states.shape[1])
    gain = _gain(channel)
    for start in range(0, len(states), size):
        out[start : start + size] = _advance(channel, gain, states[start : start + size], None)
    return out


def tangent(channel: Channel, x: np.ndarray, directions: np.ndarray) -> np.ndarray:
    """Advance (n, d) directions along the run from the (d,) state `x`."""
    tape: list[Any] = []
    gain, shape = _gain(channel), channel.background.shape
    _advance(channel, gain, x[None], tape)
    out, size = np.empty_like(directions), max(4, DIRECTION_BLOCK // len(x))
    for start in range(0, len(directions), size):
        block = directions[start : start + size]
        # Directions are columns here, which is what sparse products are quick at.
        dq = stretched_laplacian(channel, block.reshape(-1, *shape)).reshape(block.shape).T
        dpsi = block.T
        for carry, steer in tape:
            dq = carry @ dq
            dq += steer @ dpsi
            dpsi = _invert(channel, gain, dq.reshape(*shape, -1)).reshape(dq.shape)
        out[start : start + size] = dpsi.T
    return out


def stretched_laplacian(channel: Channel, psi: np.ndarray) -> np.ndarray:
    """A psi, the part of q that is linear in (..., 2, ny, nx) fields psi."""
    out = (np.roll(psi, 1, -1) + np.roll(psi, -1, -1) - 2 * psi) / channel.dx**2
    curved = psi / channel.dy**2
    out -= 2 * curved + channel.coupling[:, None, None] * (psi - psi[..., ::-1, :, :])
    out[..., 1:, :] += curved[..., :-1, :]
    out[..., :-1, :] += curved[..., 1:, :]
    return out


def _gain(channel: Channel) -> np.ndarray:
    """The inverse of A on each mode and each wave in x."""
    _, ny, nx = channel.background.shape
    shift = np.exp(2j * np.pi * np.fft.rfftfreq(nx))
    return np.abs(1 - channel.decay[: 2 * ny, None, None] * shift[:, None]) ** -2


def _invert(channel: Channel, gain: np.ndarray, p: np.ndarray) -> np.ndarray:
    """Solve A psi = p for (2, ny, nx, n) fields."""
    count, nx = len(gain), p.shape[2]
    modes = channel.to_modes[:count, :count] @ p.reshape(count, -1)
    waves = scipy.fft.rfft(modes.reshape(count, nx, -1), axis=1)
    waves *= gain
    modes = scipy.fft.irfft(waves, nx, axis=1, overwrite_x=True)
    return (channel.from_modes[:count, :count] @ modes.reshape(count, -1)).reshape(p.shape)


def _advance(
    channel: Channel, gain: np.ndarray, states: np.ndarray, tape: list[Any] | None
) -> np.ndarray:
    """Advance a block of states. For one state, a `tape` gains the tangent of each time step."""
    psi = states.reshape(-1, *channel.background.shape)
    count, _, ny, nx = psi.shape
    q = stretched_laplacian(channel, psi) + channel.background
    planes = np.arange(2 * count).reshape(count, 2, 1, 1) * (ny + 2 * HALO)
    stencil = (np.arange(4)[:, None] * (nx + 3) + np.arange(4)).reshape(4, 4, 1)
    for _ in range(channel.substeps):
        x, y = _departures(channel, psi)
        column, row = np.floor(x), np.floor(y)
        tx, ty = (x - column).ravel(), (y - row).ravel()
        with np.errstate(invalid="ignore"):  # a state that has blown up still needs valid indices
            column, row = column.astype(np.intp), row.astype(np.intp)
        corner = (planes + np.clip(row + HALO - 1, 0, ny + HALO)) * (nx + 3) + (column - 1) % nx
        nodes = stencil + corner.ravel()
        values = _with_halo(q, channel.wall_q).take(nodes)
        wx, wy = np.array(cubic_weights(tx)), np.array(cubic_weights(ty))
        rows = np.einsum("abp,bp->ap", values, wx)
        if tape is not None:
            slope_x = np.einsum("abp,bp,ap->p", values, np.array(cubic_slopes(tx)), wy)
            slope_y = np.einsum("ap,ap->p", rows, np.array(cubic_slopes(ty)))
            tape.append(_linearise(channel, nodes, wy[:, None] * wx, slope_x, slope_y))
        q = np.einsum("ap,ap->p", rows, wy).reshape(psi.shape)
        psi = _invert(channel, gain, (q - channel.background).transpose(1, 2, 3, 0))
        psi = np.ascontiguousarray(psi.transpose(3, 0, 1, 2))
    return psi.reshape(states.shape)


def _departures(channel: Channel, psi: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The column and row from which the winds bring fluid to each grid point."""
    count, _, ny, nx = psi.shape
    walled = np.zeros((count, 2, ny + 2, nx))
    walled[:, :, 1:-1], walled[:, :, -1] = psi, channel.north_psi[:, None]
    x = np.arange(nx) + channel.courant * (walled[:, :, 2:] - walled[:, :, :-2])
    y = np.arange(ny)[:, None] - channel.courant * (np.roll(psi, -1, -1) - np.roll(psi, 1, -1))
    x[np.abs(x) + np.abs(y) > FARTHEST] = np.nan
    return x, y


def _with_halo(fields: np.ndarray, walls: np.ndarray) -> np.ndarray:
    """(n, 2, ny, nx) fields, with rows of wall values and three columns wrapped round."""
    count, _, ny, nx = fields.shape
    out = np.empty((count, 2, ny + 2 * HALO, nx + 3), fields.dtype)
    out[:, :, :HALO, :nx], out[:, :, -HALO:, :nx] = walls[:, :1], walls[:, 1:]
    out[:, :, HALO:-HALO, :nx] = fields
    out[..., nx:] = out[..., :3]
    return out


def _linearise(
    channel: Channel,
    nodes: np.ndarray,
    weights: np.ndarray,
    slope_x: np.ndarray,
    slope_y: np.ndarray,
) -> tuple[Any, Any]:
    """The sparse matrices of one time step's tangent: dq <- carry dq + steer dpsi."""
    _, ny, nx = channel.background.shape
    index = np.arange(2 * ny * nx, dtype=np.int32).reshape(1, 2, ny, nx)
    source = _with_halo(index, np.full((2, 2, nx), -1))
    north, south = source[:, :, HALO + 1 :, :nx], source[:, :, HALO - 1 :, :nx]
    around = [north[:, :, :ny], south[:, :, :ny], np.roll(index, 1, -1), np.roll(index, -1, -1)]
    pushes = channel.courant * np.array([slope_x, -slope_x, slope_y, -slope_y])
    carry = _sparse(source.take(nodes).reshape(16, -1), weights.reshape(16, -1))
    return carry, _sparse(np.reshape(around, (4, -1)), pushes)


def _sparse(columns: np.ndarray, entries: np.ndarray) -> Any:
    """A (d, d) matrix from k entries a row, given as (k, d). Column -1, a wall, is dropped."""
    count, dim = columns.shape
    data, indices = (entries * (columns >= 0)).T.ravel(), np.maximum(columns, 0).T.ravel()
    starts = np.arange(0, data.size + 1, count, dtype=np.int32)
    return scipy.sparse.csr_matrix((data, indices, starts), shape=(dim, dim))
