"""The cell that each row of a long table reads."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from reducedkf.labelled.conventions import role_by_name, wraps
from reducedkf.labelled.labels import Coordinate, Labels
from reducedkf.labelled.layout import Layout, Variable
from reducedkf.labelled.long_tables import LongTable, split_groups
from reducedkf.labelled.placement import locate_sensors
from reducedkf.labelled.positions import Columns, coordinate_named, needed_columns, unplaced

_STATIONS = ("station", "station_id", "site", "site_id", "sensor", "sensor_id", "id", "name")
_WIDEST_LONGITUDE = 720
# What a table may call the axes of an array that has no labels, by their number.
_AXES: dict[int, list[tuple[str, ...]]] = {
    1: [(name,) for name in ("cell", "point", "index", "i", "x", *_STATIONS)],
    2: [("row", "column"), ("row", "col"), ("i", "j"), ("y", "x")],
    3: [("i", "j", "k"), ("z", "y", "x")],
}


class Sites(NamedTuple):
    """Where some rows lie on one variable."""

    cells: np.ndarray  # among the variable's valid cells, or -1
    has_position: np.ndarray
    problem: str | None  # why one of the rows found no cell
    is_swapped: bool  # whether far more would find one with latitude and longitude exchanged


def named_layout(
    layout: Layout, table: LongTable, points: np.ndarray | None, names: Sequence[str] | None
) -> Layout:
    """The layout, with the names that the table would use if it has none, or lies at `points`."""
    if points is not None:
        at_points = layout_at(points, names or _names_for_points(table, points))
        # A network's readings may name their stations instead.
        if position_columns(at_points, table) is not None or not station_coordinate(layout):
            return at_points
    if layout.labels is not None:
        return layout
    own = tuple(dim.replace(" ", "_") for dim in layout.dims)
    choices = [*_AXES.get(len(own), []), own]
    dims = next((each for each in choices if set(each) <= set(table.columns)), choices[0])
    return Layout(layout.mask, Labels(dims, {}, None, {}, {}))


def layout_at(points: np.ndarray, names: Sequence[str]) -> Layout:
    """A list of cells at (d, k) `points`, whose columns are the coordinates of these names."""
    pairs = zip(names, np.asarray(points, dtype=float).T, strict=True)
    coords = {name: Coordinate(("point",), column, {}) for name, column in pairs}
    return Layout(np.ones(len(points), dtype=bool), Labels(("point",), coords, None, {}, {}))


def position_columns(layout: Layout, table: LongTable) -> dict[str, str] | None:
    """For each coordinate that places the rows, its column. None if the table lacks one."""
    columns = {name: name for name in table.columns}
    for axis, name in (("x", "easting"), ("y", "northing")):
        if axis in layout.coords and axis not in columns and name in columns:
            columns[axis] = name
    station = table.first_of(_STATIONS)
    if station and (own := station_coordinate(layout)) and own.lower() not in columns:
        columns[own] = station
    needed = needed_columns(layout, columns)
    meant = [coordinate_named(layout, name, in_table=True) or "" for name in needed]
    return None if unplaced(layout, meant) else needed


def station_coordinate(layout: Layout) -> str | None:
    """The coordinate that names or numbers the cells, if they are a list of stations."""
    if len(layout.dims) != 1:
        return None
    named = (name for name, each in layout.coords.items() if each.text or name.lower() in _STATIONS)
    return next(named, None)


def locate(
    layout: Layout, table: LongTable, columns: dict[str, str], rows: np.ndarray, snap: bool | float
) -> Sites:
    """The cells of some rows. Each distinct position is looked up once."""
    positions = {name: _column(layout, table, name, own)[rows] for name, own in columns.items()}
    codes = np.zeros(len(rows), dtype=int)
    has_position = np.ones(len(rows), dtype=bool)
    for values in positions.values():
        has_position &= np.isfinite(values) if values.dtype.kind == "f" else values != ""
        codes = split_groups(codes, values)
    firsts = np.unique(codes, return_index=True)[1]
    positions = {name: values[firsts] for name, values in positions.items()}
    cells, problem = _cells(layout, positions, snap)
    return Sites(cells[codes], has_position, problem, _is_swapped(layout, positions, cells))


def _cells(layout: Layout, positions: Columns, snap: bool | float) -> tuple[np.ndarray, str | None]:
    variable = Variable(None, layout, np.arange(layout.dim))
    H, problems = locate_sensors(None, [variable], positions, {}, "nearest", snap)
    cells = np.full(H.shape[0], -1)
    cells[np.diff(H.indptr) > 0] = H.indices
    station = station_coordinate(layout)
    for name, values in positions.items():
        own = coordinate_named(layout, name, in_table=True) or ""
        if own in layout.coords and wraps(own, layout.coords[own]):
            # A longitude of -999 marks a gap, though it would wrap round to 81.
            cells[np.abs(values) > _WIDEST_LONGITUDE] = -1
        if own == station:
            # Station 103 is not near station 102.
            known = layout.coords[station].values[layout.mask]
            cells[known[cells].astype(values.dtype.kind) != values] = -1
    return cells, next(iter(problems.values()), None)


def _is_swapped(layout: Layout, positions: Columns, cells: np.ndarray) -> bool:
    found = np.count_nonzero(cells >= 0)
    is_numeric = all(values.dtype.kind == "f" for values in positions.values())
    if len(positions) != 2 or not is_numeric or 2 * found > len(cells):
        return False
    exchanged = dict(zip(positions, reversed(positions.values()), strict=True))
    return bool(np.mean(_cells(layout, exchanged, False)[0] >= 0) > 0.8)


def _column(layout: Layout, table: LongTable, name: str, column: str) -> np.ndarray:
    coordinate = layout.coords.get(coordinate_named(layout, name, in_table=True) or "")
    if coordinate is None or coordinate.numeric:
        return table.numbers(column)
    if not coordinate.text:
        return table.columns[column]
    labels = coordinate.values.astype(str).ravel().tolist()
    exact, spellings = set(labels), {_loosely(label): label for label in labels}
    words = table.words(column).tolist()
    return np.array([w if w in exact else spellings.get(_loosely(w), w) for w in words])


def _loosely(label: str) -> str:
    """A label in any letter case, and with no leading zeros, which pandas drops from 03772."""
    return str(int(label)) if label.isdecimal() else label.casefold()


def default_axis_names(count: int) -> Sequence[str]:
    """What the columns of points are called when they come with no names."""
    return ("x", "y", "z")[:count] if count <= 3 else [f"axis_{k}" for k in range(count)]


def _names_for_points(table: LongTable, points: np.ndarray) -> Sequence[str]:
    """Latitude or x comes first, unless the table's positions fit the other way round."""
    count = points.shape[1]
    if count != 2:
        return default_axis_names(count)
    on_globe = {"latitude", "longitude"} <= set(map(role_by_name, table.columns))
    names = ("lat", "lon") if on_globe else ("x", "y")
    if on_globe and np.abs(points[:, 0]).max() > 90:
        return names[::-1]
    layout = layout_at(points, names)
    columns = position_columns(layout, table)
    rows = np.arange(table.length)
    is_swapped = columns and locate(layout, table, columns, rows, snap=False).is_swapped
    return names[::-1] if is_swapped else names
