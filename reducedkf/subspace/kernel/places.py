"""Where a kernel's points lie: as the user says, or as the grid does."""

from typing import Any

import numpy as np

from reducedkf.labelled.conventions import role_by_name
from reducedkf.labelled.grid import Grid
from reducedkf.labelled.layout import Layout, Variable
from reducedkf.labelled.positions import table_columns
from reducedkf.linalg.geometry import locations, on_sphere, rolled_up
from reducedkf.typing import Period
from reducedkf.warn import warn


def kernel_places(
    points: Any, grid: Grid | None, size: int, period: Period, sphere: bool
) -> np.ndarray:
    """The points of one variable's entries, laid out so that distance is Euclidean."""
    if sphere and period is not None:
        raise ValueError("Give either period= or sphere=True, got both. The sphere wraps around.")
    if points is None:
        layout = None if grid is None else grid._variables[0].layout
        if layout is None or not layout.dims:
            raise ValueError(f"points must say where the {size} entries lie, got None.")
        sphere = sphere or (period is None and _is_a_list_of_sites(layout))
        points = _on_the_globe(layout) if sphere else _in_a_plane(layout, period)
    points = locations(_latitude_first(points) if sphere else points, "points")
    if grid is not None and len(points) == grid.mask.size:
        points = points[grid.mask.ravel()]
    if len(points) != size:
        raise ValueError(
            f"points must have a row for each of a snapshot's {size} entries, got shape "
            f"{points.shape}. Snapshots are rows too: is one of the two transposed?"
        )
    return on_sphere(points) if sphere else rolled_up(points, period)


def points_of_variable(points: Any, grid: Grid, variable: Variable, sphere: bool) -> Any:
    """One variable's rows of points for the whole state. Other points serve each variable."""
    if points is None or len(points) not in (grid.dim, grid.mask.size):
        return points
    rows = locations(_latitude_first(points) if sphere else points, "points")
    return (rows if len(rows) == grid.dim else rows[grid.mask.ravel()])[variable.entries]


def _on_the_globe(layout: Layout) -> np.ndarray:
    if not layout.geographic:
        lacking = "longitude" if layout.find("latitude") else "latitude"
        raise ValueError(
            f"The snapshots must have a {lacking} coordinate, in degrees or radians, got "
            f"{list(layout.coords)}. Pass points as (latitude, longitude) rows."
        )
    placed = {dim for name in layout.geographic for dim in layout.coords[name].dims}
    sizes = zip(layout.dims, layout.shape, strict=True)
    if levels := [dim for dim, size in sizes if size > 1 and dim not in placed]:
        warn(
            f"The sphere has latitude and longitude only, got cells along {levels} too, which "
            "are taken to lie at one point. Select one level, pass points, or make each level "
            f"a variable with .to_dataset({levels[0]!r})."
        )
    return layout.on_globe()


def _in_a_plane(layout: Layout, period: Period) -> np.ndarray:
    positions = layout.flat_positions()
    if period is None or len(layout.dims) < positions.shape[1] == np.size(np.array(period)):
        return positions
    return layout.points()  # a period is for the dimensions, in their own units


def _is_a_list_of_sites(layout: Layout) -> bool:
    """Whether latitude and longitude are all that places the cells."""
    return len(layout.dims) == 1 and [] != layout.geographic == layout.scattered(layout.dims[0])


def _latitude_first(points: Any) -> Any:
    """The (latitude, longitude) rows of a table that names those columns. Others as they are."""
    columns = table_columns(points) or {}
    by_role = {role_by_name(name): column for name, column in columns.items()}
    if "latitude" in by_role and "longitude" in by_role:
        return np.column_stack([by_role["latitude"], by_role["longitude"]])
    return points
