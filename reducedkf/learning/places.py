"""Where the cells of a history lie, for the kernels: from its coordinates, or from `points`."""

import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from reducedkf.labelled.conventions import role_by_name, wraps
from reducedkf.labelled.grid import Grid
from reducedkf.labelled.layout import Layout
from reducedkf.labelled.longitudes import TURN, in_one_piece
from reducedkf.labelled.positions import as_table, table_columns
from reducedkf.linalg.geometry import locations, on_sphere, rolled_up
from reducedkf.typing import Period

# Past this latitude, degrees east say little of the distance between cells that follow no axes.
_POLAR = 75.0
_NAMES_A_SITE = re.compile(r"station|site|sensor|node|cell|point|name|index|(^|_)id$", re.I)

# For each named axis: the cells' positions along it, and its period if it wraps round.
_Axes = dict[str, tuple[np.ndarray, float | None]]


class Points(NamedTuple):
    """The (d, k) positions that the user gave, and their columns' names if they had any."""

    values: np.ndarray
    names: tuple[str, ...] | None


class Places(NamedTuple):
    """The cells' (d, k) positions and each axis's period, in units of the spread along that axis.

    `wrapping` names the axes that have a period and are filled all the way round.
    """

    positions: np.ndarray
    periods: tuple[float | None, ...]
    wrapping: tuple[str, ...]


def read_points(points: object, grid: Grid, sites: Sequence[object] | None) -> Points:
    """Checked positions of the valid cells. A table that lists the `sites` is put in their order."""
    table, names = table_columns(as_table(points)), None
    if table is not None:
        columns = {name: np.asarray(column) for name, column in table.items()}
        names = _position_names(columns)
        points = np.column_stack([columns[name] for name in names])[_rows_of(sites, columns)]
    given = np.asarray(points)
    if given.ndim > 2 and given.shape[:-1] == grid.shape:
        given = given.reshape(-1, given.shape[-1])
    if given.ndim and len(given) == grid.mask.size:
        given = given[grid.mask.ravel()]
    values = locations(given, "points")
    if len(values) != grid.dim:
        raise ValueError(
            f"points must have a row for each of a field's {grid.mask.size} cells, got shape "
            f"{values.shape}. The history has time first: is one of the two transposed?"
        )
    return Points(values.copy(), names)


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
        globe = layout.at_cells([layout.degrees(name) for name in layout.geographic])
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


def _position_names(columns: dict[str, np.ndarray]) -> tuple[str, ...]:
    """Latitude and longitude, or else the columns named for directions, or else all numbers."""
    numeric = [name for name, column in columns.items() if column.dtype.kind in "iuf"]
    by_role = {role_by_name(name): name for name in reversed(numeric)}
    if "latitude" in by_role and "longitude" in by_role:
        return by_role["latitude"], by_role["longitude"]
    measures = [name for name in numeric if not _NAMES_A_SITE.search(name)]
    if not measures:
        raise ValueError(f"points must have columns of coordinates, got {list(columns)}.")
    return tuple([name for name in measures if role_by_name(name) == "place"] or measures)


def _rows_of(sites: Sequence[object] | None, columns: dict[str, np.ndarray]) -> list[int] | slice:
    """The table's row for each site, if a column names them all; or else its rows as they come."""
    if sites is None:
        return slice(None)
    wanted = list(map(str, sites))
    for name, column in columns.items():
        rows = {str(site): row for row, site in enumerate(column)}
        if (column.dtype.kind not in "iuf" or _NAMES_A_SITE.search(name)) and rows.keys() >= {
            *wanted
        }:
            return [rows[site] for site in wanted]
    return slice(None)
