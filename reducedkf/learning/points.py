"""The positions that a user gives for the cells of a history."""

import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from reducedkf.labelled.conventions import role_by_name
from reducedkf.labelled.grid import Grid
from reducedkf.labelled.long_tables import LongTable
from reducedkf.labelled.positions import as_table, table_columns
from reducedkf.labelled.sites import default_axis_names, layout_at, named_layout
from reducedkf.linalg.geometry import locations

_NAMES_A_SITE = re.compile(r"station|site|sensor|node|cell|point|name|index|(^|_)id$", re.I)


class Points(NamedTuple):
    """The (d, k) positions that the user gave, and their columns' names if they had any."""

    values: np.ndarray
    names: tuple[str, ...] | None

    @property
    def titles(self) -> Sequence[str]:
        """The columns' names, or else x, y and z."""
        return self.names or default_axis_names(self.values.shape[1])


def read_points(points: object, grid: Grid, sites: Sequence[object] | None) -> Points:
    """Checked positions of the valid cells. A table that lists the `sites` takes their order."""
    if grid._has_several_variables:
        raise ValueError(
            f"points serve a history of one variable, got {list(grid.variables)}. Give the "
            "positions as coordinates of the Dataset, as with assign_coords."
        )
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


def grid_for(sensors: object, grid: Grid, points: Points | None) -> Grid:
    """The grid on which to look for these sensors: its own, or one that lies at its points."""
    if points is None:
        return grid
    layout, table = layout_at(points.values, points.titles), as_table(sensors)
    if table_columns(table) is not None:
        layout = named_layout(grid._layouts[0], LongTable(table), *points)
    return Grid._of([layout], masked=False, several=False)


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
    """The table's row for each site, if a column names them; or else its rows as they come."""
    wanted = [str(site) for site in sites or ()]
    for name, column in columns.items():
        if column.dtype.kind in "iuf" and not _NAMES_A_SITE.search(name):
            continue
        rows = {str(site): row for row, site in enumerate(column)}
        lacking = [site for site in wanted if site not in rows]
        if wanted and not lacking:
            return [rows[site] for site in wanted]
        # Numbers that overlap may only count from another start.
        if len(lacking) < len(wanted) and column.dtype.kind not in "iuf":
            raise ValueError(
                f"points must list every site of the history, but its column {name!r} lacks "
                f"{lacking[0]!r}. Add that site, or drop it from the history."
            )
    return slice(None)
