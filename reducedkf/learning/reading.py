"""From a history in any container to a checked `Record`, with its grid and its clock."""

import os
from collections.abc import Sequence
from importlib.util import find_spec

import numpy as np

from reducedkf.assimilation.source import GridMapping
from reducedkf.labelled.clock import Clock
from reducedkf.labelled.containers import is_dataset, is_frame, is_xarray
from reducedkf.labelled.conventions import role_by_name
from reducedkf.labelled.frames import without_dates
from reducedkf.labelled.grid import Grid
from reducedkf.labelled.history import history_times
from reducedkf.labelled.labels import Coordinate, Labels
from reducedkf.learning.history import Record
from reducedkf.subspace.snapshots import survey_history
from reducedkf.typing import TimeAxis

_FEWEST_FIELDS = 6


def read_record(history: object, time: TimeAxis, progress: bool) -> tuple[Record, Grid, Clock]:
    """The history's values, where they lie, and when."""
    if isinstance(history, str | os.PathLike):
        raise TypeError(
            f"history must be fields, got the path {history!r}. Open the file first, as with "
            "xarray.open_dataset."
        )
    _refuse_long_table(history)
    arrays, (low, high, total, seen, dated), grid, _ = survey_history(history, time, progress)
    grid = _with_column_names(grid, history)
    clock, steps, members = _timing(history, time, len(arrays[0]))
    order = np.lexsort((members, steps))
    rows = order[dated[order]]
    if len(rows) < _FEWEST_FIELDS:
        raise ValueError(
            f"history must have at least {_FEWEST_FIELDS} fields that are not empty, and is best "
            f"with 24 or more, got {len(rows)}. With fewer, use fit_kernel."
        )
    if (low == high).all():
        raise ValueError(
            f"history must vary, got {len(rows)} fields that are all alike. Is time the first axis?"
        )
    # A cell that was hardly seen has not shown that it is constant.
    varies = (low < high) | (seen < _FEWEST_FIELDS)
    record = Record(
        arrays=arrays,
        cells=[np.flatnonzero(layout.mask) for layout in grid._layouts],
        rows=rows,
        steps=steps[rows],
        members=members[rows],
        centre=np.where(varies, total / seen, low),
        variables=grid._variable_numbers(),
        varying=np.flatnonzero(varies),
        incomplete=np.flatnonzero(varies & (seen < len(rows))),
        gaps=float(1 - seen.mean() / len(rows)),
    )
    return record, grid, clock


def read_grid_mapping(history: object) -> GridMapping | None:
    """The projection that CF's attribute `grid_mapping` points to, if it came with the history."""
    if not is_xarray(history):
        return None
    arrays = list(history.data_vars.values()) if is_dataset(history) else [history]
    beside = history.variables if is_dataset(history) else history.coords
    for array in arrays:
        name = array.attrs.get("grid_mapping", array.encoding.get("grid_mapping"))
        if name in beside:
            attributes = beside[name].attrs.items()
            return str(name), {str(key): np.asarray(value).tolist() for key, value in attributes}
    return None


def site_names(history: object, grid: Grid) -> Sequence[object] | None:
    """The names of a station network's sites, if the history has them."""
    if is_frame(history):
        return without_dates(history)[0]
    layout = grid._layouts[0]
    is_list = is_xarray(history) and len(layout.dims) == 1
    found = layout.coords.get(layout.dims[0]) if is_list else None
    return None if found is None else found.values.tolist()


def _refuse_long_table(history: object) -> None:
    """A table of readings would pass for fields whose cells are latitude, longitude and value."""
    names = without_dates(history)[0] if is_frame(history) else ()
    lists_readings = {"latitude", "longitude"} <= {role_by_name(str(name)) for name in names}
    if lists_readings or {"station", "value"} <= {str(name).lower() for name in names}:
        raise ValueError(
            f"history must have a column for each station, got a long table with {list(names)}. "
            "Spread it out, as with table.pivot(index='time', columns='station', values='value'), "
            "and give the stations' positions as points."
        )


def _with_column_names(grid: Grid, history: object) -> Grid:
    """A table's grid with its columns as stations, so that readings are matched to them by name."""
    if not is_frame(history) or find_spec("xarray") is None:  # labelled maps are DataArrays
        return grid
    names = np.array(without_dates(history)[0])
    if names.ndim > 1 or names.tolist() == list(range(len(names))):
        return grid
    coordinate = Coordinate(
        ("station",), names if names.dtype.kind in "iu" else names.astype(str), {}
    )
    return Grid(grid.mask, Labels(("station",), {"station": coordinate}, None, {}))


def _timing(history: object, time: TimeAxis, count: int) -> tuple[Clock, np.ndarray, np.ndarray]:
    """The clock, and each snapshot's step and its member of an ensemble."""
    times, name = history_times(history, time)
    if times is None:
        return Clock.counting(count), np.arange(count), np.zeros(count, dtype=int)
    clock, steps = Clock.of(times, name)
    distinct, counts = np.unique(steps, return_counts=True)
    members = counts.max()
    is_ensemble = counts.min() == members and not is_frame(history)
    if members > 1 and not is_ensemble:
        repeated = np.asarray(times)[steps == distinct[counts.argmax()]]
        raise ValueError(
            f"history must have one field for each step of {clock}, got {members} at "
            f"{repeated[0]}. Drop the repeats, as with drop_duplicates, or average them."
        )
    places_in_order = np.argsort(np.argsort(steps, kind="stable"))
    return clock, steps, places_in_order % members
