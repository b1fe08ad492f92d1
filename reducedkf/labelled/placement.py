"""Sensors at given coordinates, as a sparse matrix that reads a gridded state."""

import itertools
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from reducedkf.linalg.checks import real_array, require_choice, require_finite


class Axis(NamedTuple):
    """The positions of the cells along one axis. Longitudes have a `period`."""

    name: str
    values: np.ndarray
    period: float | None


def place_sensors(
    mask: np.ndarray, axes: Sequence[Axis], points: Any, method: str, named: dict[str, Any]
) -> sparse.csr_matrix:
    """The (m, d) matrix for `Grid.sensors`."""
    require_choice(method, "method", ("nearest", "linear"))
    points = _positions([axis.name for axis in axes], points, named)
    sides = [_neighbours(axis, points[:, k]) for k, axis in enumerate(axes)]
    entry = np.where(mask, np.cumsum(mask).reshape(mask.shape) - 1, -1)
    sensors = np.arange(len(points))
    nearest = entry[tuple(cells[shares.argmax(axis=0), sensors] for cells, shares in sides)]
    if (nearest < 0).any():
        raise ValueError(
            f"Sensors must lie in valid cells, got {np.count_nonzero(nearest < 0)} in masked ones, "
            f"such as sensor {nearest.argmin()} at {points[nearest.argmin()].tolist()}. Move or "
            "drop them."
        )
    columns, weights = nearest[None], np.ones((1, len(points)))
    if method == "linear":
        corners = list(itertools.product(*(zip(*side, strict=True) for side in sides)))
        columns = np.array([entry[tuple(cell for cell, _ in corner)] for corner in corners])
        weights = np.prod([[share for _, share in corner] for corner in corners], axis=1)
        weights[columns < 0] = 0.0
        weights /= weights.sum(axis=0)
    used = weights > 0
    places = np.nonzero(used)[1], columns[used]
    return sparse.csr_matrix((weights[used], places), shape=(len(points), int(mask.sum())))


def _positions(names: list[str], points: Any, named: dict[str, Any]) -> np.ndarray:
    if (points is None) == (not named) or (named and set(named) != set(names)):
        raise ValueError(
            f"Give the sensors either as points of shape (m, {len(names)}) or by all of the names "
            f"{names}, got {[*named, *(['points'] * (points is not None))]}."
        )
    if named:
        columns = [real_array(named[name], name) for name in names]
        if len({column.shape for column in columns} - {()}) > 1:
            raise ValueError(
                f"{names} must have one entry for each sensor, got shapes "
                f"{[column.shape for column in columns]}."
            )
        points = np.stack(np.broadcast_arrays(*columns), axis=-1)
    points = require_finite(real_array(points, "points"), "The sensors' coordinates")
    points = points.reshape(-1, 1) if len(names) == 1 and points.ndim < 2 else np.atleast_2d(points)
    if points.shape != (len(points), len(names)):
        raise ValueError(f"points must have shape (m, {len(names)}), got {points.shape}.")
    return points


def _neighbours(axis: Axis, positions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The cells on either side of each position, and their shares of it, both as (2, m)."""
    values, period = axis.values, axis.period
    if period:  # a region may straddle the seam, as 170, 180, -170 does
        values = np.unwrap(values, period=period)
    cells = np.argsort(values, kind="stable")
    values, steps = values[cells], np.diff(values[cells])
    if not steps.all():
        raise ValueError(f"Placing sensors needs distinct {axis.name} values, got a repeated one.")
    before, after = steps[[0, -1]] / 2 if steps.size else np.full(2, 1e-6 * abs(values[0]))
    if period and steps.size and values[0] + period - values[-1] < 1.5 * steps.max():
        before = 0.0
        if values[-1] < values[0] + period:
            cells, values = np.append(cells, cells[0]), np.append(values, values[0] + period)
    low, high = values[0] - before, values[-1] + after
    moved = low + (positions - low) % period if period else positions
    outside = (moved < low) | (moved > high)
    if outside.any():
        raise ValueError(
            f"Sensors must lie on the grid, at {axis.name} {low:g} to {high:g}, got sensor "
            f"{outside.argmax()} outside it, at {positions[outside.argmax()]:g}. Check the units "
            "and the order of the coordinates."
        )
    place = np.interp(moved, values, np.arange(len(values)))
    left = place.astype(int)
    pair = cells[[left, np.minimum(left + 1, len(cells) - 1)]]
    return pair, np.array([1 - (place - left), place - left])
