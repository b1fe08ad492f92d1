"""Sensors at given coordinates, as a sparse matrix that reads a gridded state."""

from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from reducedkf.labelled.conventions import in_radians
from reducedkf.labelled.layout import Layout, Variable
from reducedkf.labelled.locator import Locator
from reducedkf.labelled.masks import with_gaps
from reducedkf.labelled.positions import (
    Columns,
    as_table,
    by_coordinate,
    coordinate_named,
    equally_long,
    needed_columns,
    rows_as_columns,
    table_columns,
    unplaced,
)
from reducedkf.linalg.checks import positive_number, require_choice

# Reaches a valid cell from anywhere in a masked one that touches it, if only at a corner.
_USUAL_SNAP = 2.5


class Placed(NamedTuple):
    """H, with an empty row for each sensor that found no cell; and for those, the reason why."""

    matrix: sparse.csr_matrix
    problems: dict[int, str]

    def checked(self) -> sparse.csr_matrix:
        """H, provided that every sensor found a cell."""
        if self.problems:
            first = min(self.problems)
            raise ValueError(
                f"Sensors must lie in valid cells, got {len(self.problems)} of "
                f"{self.matrix.shape[0]} that do not: sensor {first} {self.problems[first]}"
            )
        return self.matrix


def locate_sensors(
    whole: Layout | None,
    variables: Sequence[Variable],
    points: Any,
    named: dict[str, Any],
    method: str,
    snap: bool | float,
) -> Placed:
    """The work of `Grid.sensors`. `whole` is the array of all the variables, if there is one."""
    require_choice(method, "method", ("nearest", "linear"))
    if isinstance(snap, bool | np.bool_) or snap == 0:
        reach = _USUAL_SNAP if snap else 0.0
    else:
        reach = positive_number(snap, "snap")
    size = sum(variable.layout.dim for variable in variables)
    requests = _requests(whole, variables, as_table(points), named)
    count = sum(len(sensors) for _, sensors, _ in requests)
    matrix = sparse.csr_matrix((count, size))
    problems: dict[int, str] = {}
    for variable, sensors, positions in requests:
        entries, weights, failed = _read(variable.layout, positions, len(sensors), method, reach)
        used = weights > 0
        places = sensors[np.nonzero(used)[1]], variable.entries[entries[used]]
        matrix += sparse.csr_matrix((weights[used], places), shape=matrix.shape)
        problems |= {int(sensors[sensor]): reason for sensor, reason in failed.items()}
    return Placed(matrix, problems)


def _requests(
    whole: Layout | None, variables: Sequence[Variable], points: Any, named: dict[str, Any]
) -> list[tuple[Variable, np.ndarray, Columns]]:
    """For each variable that has sensors: their numbers, and their positions on it."""
    named, table = dict(named), table_columns(points)
    titles = named.pop("variable", None)
    if titles is None and table is not None:
        titles = next((table[key] for key in table if key.strip().lower() == "variable"), None)
    if titles is not None:
        titles = equally_long({"variable": titles})["variable"]
        if whole is not None and "variable" in whole.dims and titles.dtype.kind == "f":
            named["variable"], titles = titles, None  # a position along that dimension
    if titles is None and whole is not None and not _mixes_variables(whole, table or named):
        variables = [Variable(whole.name, whole, np.arange(whole.dim))]
    _require_known_names(variables, points, named)
    requests = []
    for variable in _chosen(variables, titles):
        given = _given(variable.layout, points, table, named)
        extra = {} if titles is None else {"variable=": titles[0] if len(titles) == 1 else titles}
        given = equally_long(given | extra)
        if not (columns := given or table):  # a grid of one cell needs none of a table's columns
            raise _wrong_names(variable.layout, list(named))
        sensors = np.arange(len(next(iter(columns.values()))))
        if titles is not None:
            sensors = sensors[given.pop("variable=") == variable.name]
        own = {name: column[sensors] for name, column in given.items()}
        positions = by_coordinate(variable.layout, own)
        if unplaced(variable.layout, list(positions)):
            raise _wrong_names(variable.layout, list(table or named))
        requests.append((variable, sensors, positions))
    return requests


def _mixes_variables(whole: Layout, names: Iterable[str]) -> bool:
    """Whether several variables share one dimension, and these names cannot tell them apart."""
    shared = "variable" in whole.coords and "variable" not in whole.dims
    return shared and not set(names) <= set(whole.dims)


def _chosen(variables: Sequence[Variable], titles: np.ndarray | None) -> Sequence[Variable]:
    names = [variable.name for variable in variables]
    if titles is None and len(variables) == 1:
        return variables
    unknown = ["none"] if titles is None else sorted(set(titles.tolist()) - set(names))
    if titles is None or unknown:
        raise ValueError(
            f"variable= must say which of {names} each sensor reads, got {unknown[0]}."
        )
    return [variable for variable in variables if variable.name in titles]


def _require_known_names(variables: Sequence[Variable], points: Any, named: dict[str, Any]) -> None:
    layouts = [variable.layout for variable in variables]
    known = all(any(coordinate_named(each, name) for each in layouts) for name in named)
    neither = points is None and not named and all(each.dims for each in layouts)
    if not known or neither:
        raise _wrong_names(layouts[0], list(named))


def _given(
    layout: Layout, points: Any, table: dict[str, Any] | None, named: dict[str, Any]
) -> dict[str, Any]:
    """The columns that place sensors on this layout, from a table, from rows or by name."""
    named = {name: each for name, each in named.items() if coordinate_named(layout, name)}
    if points is None:
        return named
    if table is not None:
        columns = needed_columns(layout, table) | named
        titles = list(map(str, getattr(points, "columns", table)))
        meant = [coordinate_named(layout, title, in_table=True) for title in titles]
        in_order = len(meant) == len(layout.dims) and all(
            name in (dim, None) for name, dim in zip(meant, layout.dims, strict=True)
        )
        # Columns whose names say nothing against it are taken in the order of the dimensions.
        if named or not (in_order and None in meant):
            return columns
        if any(np.asarray(table[title]).dtype.kind not in "iuf" for title in titles):
            return columns
        points = np.column_stack([table[title] for title in titles])
    if named:
        raise _wrong_names(layout, [*named, "points"])
    return rows_as_columns(layout, with_gaps(points, "points"))


def _wrong_names(layout: Layout, given: list[str]) -> ValueError:
    other = ""
    if layout.geographic and not set(layout.geographic) <= set(layout.dims):
        other = f" lat and lon may stand for {list(layout.coords[layout.geographic[0]].dims)}."
    return ValueError(
        f"Give the sensors either as points of shape (m, {len(layout.dims)}) or by all of the "
        f"names {list(layout.dims)}, got {given}.{other}"
    )


def _read(
    layout: Layout, positions: Columns, count: int, method: str, reach: float
) -> tuple[np.ndarray, np.ndarray, dict[int, str]]:
    """The (c, m) entries that the sensors read, their weights, and why any sensor reads none."""
    lost = np.zeros(count, dtype=bool)
    for values in positions.values():
        if values.dtype.kind == "f":
            lost |= ~np.isfinite(values)
    known = {
        name: np.where(lost, 0.0, values) if values.dtype.kind == "f" else values
        for name, values in positions.items()
    }
    locator = Locator(layout, known)
    nearest, outside = locator.nearest(count)
    nearest[lost] = -1
    inside = nearest >= 0
    for sensor in np.flatnonzero(~inside & ~lost).tolist() if reach else ():
        nearest[sensor] = locator.snapped(sensor, reach)
    entries, weights = nearest[None], (nearest[None] >= 0).astype(float)
    if method == "linear" and positions:
        corners, shares = locator.interpolated()
        shares *= inside
        totals = shares.sum(axis=0)
        entries = np.vstack([entries, corners])
        weights = np.vstack([weights * (totals == 0), shares / np.where(totals > 0, totals, 1.0)])

    def problem(sensor: int) -> str:
        where = ", ".join(f"{name}={_shown(values[sensor])}" for name, values in positions.items())
        if lost[sensor]:
            return f"has coordinates that are not finite: {where}."
        fix = f"No valid cell is within {reach:g} cells" if reach else "snap=True moves a near miss"
        if any(name in layout.coords and in_radians(layout.coords[name]) for name in positions):
            fix += ". The grid's own names take radians, and latitude= and longitude= take degrees"
        for direction, off in zip(locator.directions, outside, strict=True):
            if off[sensor]:
                return (
                    f"at {where} is outside the grid, which has {direction.search.extent}. Check "
                    f"the units and the order of the coordinates. {fix}."
                )
        return f"at {where} is in a masked cell. Move or drop it. {fix}."

    failed = np.flatnonzero(nearest < 0).tolist()
    return entries, weights, {sensor: problem(sensor) for sensor in failed}


def _shown(value: object) -> str:
    return f"{value:g}" if isinstance(value, float) else str(value)
