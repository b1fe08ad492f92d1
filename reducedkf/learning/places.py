"""Where the cells of a history lie, for the kernels: from its coordinates, or from `points`."""

from typing import NamedTuple

import numpy as np

from reducedkf.labelled.conventions import role_by_name, wraps
from reducedkf.labelled.grid import Grid
from reducedkf.labelled.layout import Layout
from reducedkf.labelled.longitudes import TURN, in_one_piece
from reducedkf.learning.points import Points
from reducedkf.linalg.geometry import locations, on_sphere, rolled_up
from reducedkf.typing import Period

# Past this latitude, degrees east say little of the distance between cells that follow no axes.
_POLAR = 75.0

# For each named axis: the cells' positions along it, and its period if it wraps round.
_Axes = dict[str, tuple[np.ndarray, float | None]]


class Places(NamedTuple):
    """The cells' (d, k) positions and each axis's period, in units of the spread along that axis.

    `wrapping` names the axes that have a period and are filled all the way round.
    """

    positions: np.ndarray
    periods: tuple[float | None, ...]
    wrapping: tuple[str, ...]


def find_places(grid: Grid, points: Points | None, period: Period) -> Places:
    """The places of a grid's cells. Variables share the axes that have the same name."""
    if points is not None:
        parts = [(np.arange(grid.dim), _axes_of_points(points, period))]
    else:
        parts = [(entries, _axes_of(layout, period)) for _, layout, entries in grid._variables]
    axes: _Axes = {}
    for entries, own in parts:
        for name, (values, length) in own.items():
            # A variable without this axis lies at its start, as the surface does among levels.
            axes.setdefault(name, (np.full(grid.dim, values.min()), length))[0][entries] = values
    axes = {name: axis for name, axis in axes.items() if np.ptp(axis[0]) > 0}
    if not axes:
        return Places(np.zeros((grid.dim, 1)), (None,), ())
    positions = np.column_stack([(each - each.mean()) / each.std() for each, _ in axes.values()])
    periods = tuple(length and float(length / each.std()) for each, length in axes.values())
    wrapping = tuple(name for name, axis in axes.items() if _goes_round(*axis))
    return Places(positions, periods, wrapping)


def _axes_of(layout: Layout, period: Period) -> _Axes:
    if period is not None:
        positions = layout.flat_positions()
        names = [name for dim in layout.dims for name in layout.scattered(dim) or [dim]]
        return _axes_of_points(Points(positions, tuple(names)), period)
    axes: _Axes = {}
    if layout.geographic:
        globe = layout.on_globe()
        if np.isfinite(globe).all():
            axes = _on_the_globe(globe, regular=set(layout.geographic) <= set(layout.dims))
    placed = {dim for name in layout.geographic if axes for dim in layout.coords[name].dims}
    for dim in layout.dims:
        if dim in placed:
            continue
        for name in layout.scattered(dim) or [dim]:
            found, length = layout.axis(dim) if name == dim else layout.coords[name], None
            if name in layout.coords and wraps(name, found):
                found, length = layout.degrees(name), TURN
            elif placed:  # levels are spaced by how fast fields change, so count them
                found = found._replace(values=np.unique(found.values, return_inverse=True)[1])
            axes[name] = locations(layout.at_cells([found]), f"The coordinate {name}")[:, 0], length
    return axes


def _axes_of_points(points: Points, period: Period) -> _Axes:
    values, names = points
    if period is None and list(map(role_by_name, names or ())) == ["latitude", "longitude"]:
        return _on_the_globe(np.column_stack([values[:, 0], in_one_piece(values[:, 1])]), False)
    count = values.shape[1]
    rolled_up(values[:1], period)  # which checks the period
    lengths = np.broadcast_to(np.array(period, dtype=object), count)
    titles = names or [f"axis {k}" for k in range(count)]
    return dict(zip(titles, zip(values.T, lengths, strict=True), strict=True))


def _on_the_globe(degrees: np.ndarray, regular: bool) -> _Axes:
    north, east = degrees.T
    if regular or np.abs(north).max() < _POLAR:
        return {"latitude": (north, None), "longitude": (east, TURN)}
    return {f"globe {k}": (values, None) for k, values in enumerate(on_sphere(degrees).T)}


def _goes_round(values: np.ndarray, length: float | None) -> bool:
    """Whether the gap across the seam is no wider than the others."""
    return length is not None and length - np.ptp(values) <= 2 * np.diff(np.unique(values)).max()
