"""Sensors' positions as users give them, matched to the coordinates of a grid."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from reducedkf.labelled.alignment import axis_names, in_order_of_first
from reducedkf.labelled.containers import is_data_array, is_dataset, is_pandas
from reducedkf.labelled.conventions import in_radians, role_by_name
from reducedkf.labelled.layout import Layout
from reducedkf.labelled.masks import with_gaps

Columns = dict[str, np.ndarray]

_MOST_RADIANS: dict[str | None, float] = {"latitude": 1.571, "longitude": 6.284}


def table_columns(table: Any) -> dict[str, Any] | None:
    """The columns of a data frame, Dataset, dict or structured array. None for anything else."""
    if is_dataset(table):
        names = list(table.variables)
    elif isinstance(table, Mapping):
        names = list(table)
    elif isinstance(table, np.ndarray) and table.dtype.names:
        names = list(table.dtype.names)
    elif hasattr(table, "columns"):
        names = list(table.columns)
    else:
        return None
    columns = {str(name): table[name] for name in names}
    index = getattr(table, "index", None)
    levels = [name for name in getattr(index, "names", ()) if name is not None]
    return columns | {
        str(name): index.get_level_values(name) for name in levels if index is not None
    }


def as_table(points: Any) -> Any:
    """A dict of columns, if `points` are records or have labels such as lat and lon on an axis."""
    if isinstance(points, list | tuple) and points and isinstance(points[0], Mapping):
        return {name: [record.get(name) for record in points] for name in points[0]}
    if not (is_data_array(points) or (is_pandas(points) and points.ndim == 1)):
        return points
    for axis, names in enumerate(axis_names(points)):
        titles = list(map(str, names or ()))
        if {"latitude", "longitude"} <= set(map(role_by_name, titles)) or set(titles) == {"x", "y"}:
            columns = np.moveaxis(np.asarray(points), axis, 0).tolist()
            return dict(zip(titles, columns, strict=True))
    return points


def coordinate_named(layout: Layout, name: str, in_table: bool = False) -> str | None:
    """The dimension or coordinate that the user means by `name`."""
    known = [*layout.dims, *layout.coords]
    if name in known:
        return name
    plain = name.strip().lower()
    for candidate in known:
        if candidate.lower() == plain:
            return candidate
    role = role_by_name(plain)
    if in_table and plain in ("x", "y"):
        role = "longitude" if plain == "x" else "latitude"
    return layout.find(role) if role in ("latitude", "longitude") else None


def dims_of(layout: Layout, name: str) -> tuple[str, ...]:
    """The dimensions that a coordinate, or a dimension without one, runs along."""
    return layout.coords[name].dims if name in layout.coords else (name,)


def unplaced(layout: Layout, names: list[str]) -> list[str]:
    """The dimensions along which these coordinates leave more than one cell to choose from."""
    covered = {dim for name in names for dim in dims_of(layout, name)}
    sizes = zip(layout.dims, layout.shape, strict=True)
    return [dim for dim, size in sizes if size > 1 and dim not in covered]


def needed_columns(layout: Layout, table: dict[str, Any]) -> dict[str, Any]:
    """Those of a table's columns that place a sensor. It may have others, such as a name."""
    found: dict[str, str] = {}
    # The grid's own names come first, then lat and lon, and x and y only where those are missing.
    for title in sorted(table, key=lambda title: (title not in layout.coords, len(title) == 1)):
        name = coordinate_named(layout, title, in_table=True)
        if name is not None:
            found.setdefault(name, title)
    chosen = list(layout.geographic) if set(layout.geographic) <= set(found) else []
    for names in ([dim for dim in layout.dims if dim in found], list(found)):
        lacking = set(unplaced(layout, chosen))
        chosen += [name for name in names if lacking & set(dims_of(layout, name))]
    return {found[name]: table[found[name]] for name in chosen}


def by_coordinate(layout: Layout, given: Columns) -> Columns:
    """The given positions under the grid's own names, with angles in degrees."""
    positions: Columns = {}
    for title, values in given.items():
        name = coordinate_named(layout, title, in_table=True)
        if name is None:
            continue
        if name in positions:
            raise ValueError(f"Give the sensors' {name} once, got the names {list(given)}.")
        positions[name] = values
    # Under the grid's own names, angles are in the grid's own units unless they cannot be.
    own = [name for name in positions if name in given and name in layout.coords]
    radians = [name for name in own if in_radians(layout.coords[name])]
    geographic = [name for name in radians if layout.roles[name] in _MOST_RADIANS]
    in_degrees_already = any(
        (np.abs(positions[name]) > _MOST_RADIANS[layout.roles[name]]).any() for name in geographic
    )
    for name in radians:
        if not (in_degrees_already and name in geographic):
            positions[name] = np.degrees(positions[name])
    return positions


def rows_as_columns(layout: Layout, points: np.ndarray) -> Columns:
    """Positions that came as rows of `Grid.points`, under the dimensions' names."""
    axes = len(layout.dims)
    points = points.reshape(-1, 1) if axes == 1 and points.ndim < 2 else np.atleast_2d(points)
    if points.shape != (len(points), axes):
        hint = " Or give lat= and lon=." if layout.geographic else ""
        raise ValueError(
            f"points must have shape (m, {axes}), for {list(layout.dims)}, got "
            f"{points.shape}.{hint}"
        )
    return dict(zip(layout.dims, points.T, strict=True))


def equally_long(given: Mapping[str, object]) -> Columns:
    """One (m,) array of numbers or of text for each name. A single value serves all sensors."""
    ordered = in_order_of_first(list(given.values()))
    columns = [_column(values, name) for name, values in zip(given, ordered, strict=True)]
    shapes = [column.shape for column in columns]
    if len(set(shapes) - {()}) > 1 or any(len(shape) > 1 for shape in shapes):
        raise ValueError(f"{list(given)} must have one entry for each sensor, got shapes {shapes}.")
    return dict(zip(given, map(np.atleast_1d, np.broadcast_arrays(*columns)), strict=True))


def _column(values: object, name: str) -> np.ndarray:
    array = np.asarray(values)
    if array.dtype.kind in "US" or any(isinstance(each, str) for each in array.flat[:1]):
        return array.astype(str)
    return array if array.dtype.kind in "mM" else with_gaps(values, name)
