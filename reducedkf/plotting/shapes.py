"""Where a field's cells are drawn: along a curve, on a map, at scattered points or on a mesh."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from reducedkf.labelled.containers import is_data_array
from reducedkf.labelled.conventions import in_radians, wraps
from reducedkf.labelled.labels import Coordinate, descriptions, labels_of
from reducedkf.labelled.layout import Layout
from reducedkf.labelled.longitudes import TURN, in_one_piece, nearest_turn
from reducedkf.linalg.geometry import on_sphere
from reducedkf.subspace.gmrf.mesh import Mesh

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.collections import Collection


class Ruler(NamedTuple):
    """Each cell's position along one side of the plot. A longitude in degrees `wraps`."""

    values: np.ndarray
    title: str = ""
    wraps: bool = False

    def place(self, positions: np.ndarray) -> np.ndarray:
        """Positions, moved by whole turns to where the cells are drawn."""
        if not self.wraps:
            return positions
        low, high = np.nanmin(self.values), np.nanmax(self.values)
        drawn = (low <= positions) & (positions <= high)
        return np.where(drawn, positions, nearest_turn(positions, (low + high) / 2))


class Shape(NamedTuple):
    """How a field is drawn. The rulers have the field's shape, and a curve has no `y`."""

    kind: str
    x: Ruler
    y: Ruler | None = None
    triangles: np.ndarray | None = None


def title_of(array: object) -> str:
    """A DataArray's name and units; nothing for a plain array."""
    return _title(getattr(array, "name", None), descriptions(getattr(array, "attrs", {})))


def shape_of(field: Any, x: ArrayLike | None, y: ArrayLike | None, mesh: Mesh | None) -> Shape:
    """The shape of a 1-D or 2-D field, from its labels unless `x`, `y` or `mesh` gives it."""
    size = np.shape(field)
    if mesh is not None:
        return _on_mesh(mesh, size)
    if is_data_array(field) and x is None and y is None:
        layout = Layout(np.ones(size, dtype=bool), labels_of(field))
        names = _placing_coordinates(layout)
        if names:
            across, up = (_labelled_ruler(layout, name) for name in names)
            finite = np.isfinite(across.values + up.values).all()
            return Shape("curvilinear" if len(size) == 2 and finite else "points", across, up)
    across = _axis_ruler(field, -1, x, "x")
    if len(size) == 1:
        return Shape("curve", across)
    up = _axis_ruler(field, 0, y, "y")
    columns, rows = np.meshgrid(across.values, up.values)
    return Shape("map", across._replace(values=columns), up._replace(values=rows))


def paint(ax: Axes, shape: Shape, values: np.ndarray, style: dict[str, Any]) -> Collection:
    """Colour the cells of any shape but a curve."""
    assert shape.y is not None
    x, y = shape.x.values, shape.y.values
    ax.set_facecolor("0.8")
    if shape.kind == "points":
        area = float(np.clip(3e4 / values.size, 1, 60))
        return ax.scatter(x, y, c=values, **{"s": area, "linewidths": 0, **style})
    if shape.kind == "mesh":
        style = {"shading": "gouraud", "rasterized": True, **style}
        return ax.tripcolor(_triangulation(shape, values), values.ravel(), **style)
    if shape.kind == "curvilinear":
        x, y, torn = _corners(shape.x, shape.y)
        return ax.pcolormesh(x, y, np.where(torn, np.nan, values), **{"rasterized": True, **style})
    x, y, values = _in_order(x, y, values)
    return ax.pcolormesh(x, y, values, **{"shading": "nearest", "rasterized": True, **style})


def outline(ax: Axes, shape: Shape, values: np.ndarray) -> None:
    """Draw contour lines."""
    assert shape.y is not None
    style: dict[str, Any] = {"colors": "0.2", "linewidths": 0.6, "linestyles": "solid"}
    if shape.kind == "mesh":
        ax.tricontour(_triangulation(shape, values), values.ravel(), 12, **style)
    elif shape.kind == "map":
        ax.contour(*_in_order(shape.x.values, shape.y.values, values), 12, **style)
    else:
        ax.contour(shape.x.values, shape.y.values, values, 12, **style)


def rising_order(values: np.ndarray) -> np.ndarray:
    """The order that sorts an axis, unless it is text or runs one way already."""
    steps = np.diff(values) if values.dtype.kind in "if" else np.zeros(1)
    in_order = (steps >= 0).all() or (steps <= 0).all()
    return np.arange(len(values)) if in_order else np.argsort(values, kind="stable")


def _in_order(x: np.ndarray, y: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, ...]:
    columns, rows = rising_order(x[0]), rising_order(y[:, 0])
    return x[0, columns], y[rows, 0], values[np.ix_(rows, columns)]


def _title(name: object, attributes: dict[str, str]) -> str:
    title = str(attributes.get("long_name") or name or "")
    return f"{title} [{attributes['units']}]".strip() if attributes.get("units") else title


def _placing_coordinates(layout: Layout) -> list[str]:
    """The coordinates for x and y, if the dimensions have none of their own that would do."""
    if len(layout.dims) == 1:
        names = layout.scattered(layout.dims[0])
        if len(names) != 2:
            return []
        return names[::-1] if names == layout.geographic else sorted(names)
    names = layout.geographic[::-1]
    covered = {dim for name in names for dim in layout.coords[name].dims}
    measured = all(dim in layout.coords and _measures(layout.coords[dim]) for dim in layout.dims)
    on_axes = set(names) <= set(layout.dims)
    return names if len(covered) == 2 and not measured and not on_axes else []


def _measures(coordinate: Coordinate) -> bool:
    """Whether a dimension's coordinate is more than the numbers of its cells."""
    return coordinate.values.dtype.kind == "f" or "units" in coordinate.attrs


def _labelled_ruler(layout: Layout, name: str) -> Ruler:
    found = layout.degrees(name)
    attributes = found.attrs | {"units": "degrees"} if in_radians(found) else found.attrs
    values = layout.broadcast(found.values, found.dims)
    return Ruler(values, _title(name, attributes), layout.roles[name] == "longitude")


def _axis_ruler(field: Any, axis: int, given: Any, name: str) -> Ruler:
    size = np.shape(field)[axis]
    if given is None:
        given = field[field.dims[axis]] if hasattr(field, "dims") else np.arange(size)
    if np.shape(given) != (size,):
        raise ValueError(f"{name} must have shape ({size},), got {np.shape(given)}.")
    values = np.asarray(given)
    found = Coordinate((name,), values, descriptions(getattr(given, "attrs", {})))
    if wraps(str(getattr(given, "name", "")), found) and not in_radians(found):
        return Ruler(in_one_piece(values.astype(float)), title_of(given), wraps=True)
    return Ruler(values, title_of(given))


def _on_mesh(mesh: Mesh, size: tuple[int, ...]) -> Shape:
    if not isinstance(mesh, Mesh):
        raise TypeError(f"mesh must be a Mesh, got {type(mesh).__name__}.")
    if np.prod(size) != len(mesh.points):
        raise ValueError(
            f"field must have a value for each of the mesh's {len(mesh.points)} nodes, got shape "
            f"{size}. If some nodes were masked, pass the fit's grid too."
        )
    # Mesh.grid counts rows first, and a map has its rows up the page.
    points = mesh.points if mesh._grid_shape is None else mesh.points[:, ::-1]
    rulers = [Ruler(column.reshape(size)) for column in points.T]
    if len(rulers) == 1:
        return Shape("curve", rulers[0])
    spans = np.ptp(mesh.points[mesh.cells], axis=1)
    across_seam = (spans > [(length or np.inf) / 2 for length in mesh.period]).any(axis=1)
    return Shape("mesh", rulers[0], rulers[1], mesh.cells[~across_seam])


def _triangulation(shape: Shape, values: np.ndarray) -> Any:
    from matplotlib.tri import Triangulation

    assert shape.y is not None and shape.triangles is not None
    gaps = np.isnan(values.ravel()[shape.triangles]).any(axis=1)
    return Triangulation(shape.x.values.ravel(), shape.y.values.ravel(), shape.triangles, gaps)


def _corners(longitude: Ruler, latitude: Ruler) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The corners of a curvilinear grid's cells, and which cells the map's edge tears apart."""
    rows = np.column_stack([latitude.values.ravel(), longitude.values.ravel()])
    centres = on_sphere(rows).reshape(*latitude.values.shape, 3)
    padded = np.pad(centres, [(1, 1), (1, 1), (0, 0)], "reflect", reflect_type="odd")
    x, y, z = np.moveaxis(_four_corners(padded).mean(axis=0), -1, 0)
    middle = (longitude.values.min() + longitude.values.max()) / 2
    east = nearest_turn(np.degrees(np.arctan2(y, x)), middle)
    north = np.degrees(np.arctan2(z, np.hypot(x, y)))
    return east, north, np.ptp(_four_corners(east), axis=0) > TURN / 2


def _four_corners(nodes: np.ndarray) -> np.ndarray:
    return np.array([nodes[:-1, :-1], nodes[:-1, 1:], nodes[1:, :-1], nodes[1:, 1:]])
