"""From a history in any container to a checked `Record`, with its grid and its clock."""

from collections.abc import Mapping, Sequence
from importlib.util import find_spec

import numpy as np

from reducedkf.labelled.clock import Clock
from reducedkf.labelled.containers import (
    is_data_array,
    is_dataset,
    is_pandas_frame,
    is_polars_frame,
)
from reducedkf.labelled.frames import without_dates
from reducedkf.labelled.grid import Grid
from reducedkf.labelled.history import history_times
from reducedkf.labelled.labels import Coordinate, Labels
from reducedkf.learning.history import Record
from reducedkf.subspace.siting import noise_level
from reducedkf.subspace.snapshots import survey_history
from reducedkf.typing import TimeAxis

_FEWEST_FIELDS = 6


def read_record(history: object, time: TimeAxis, progress: bool) -> tuple[Record, Grid, Clock]:
    """The history's values, where they lie, and when."""
    arrays, surveys, grid, _ = survey_history(history, time, progress)
    grid = _with_column_names(grid, history)
    clock, steps, members = _timing(history, time, len(arrays[0]))
    order = np.lexsort((members, steps))
    rows = order[np.any([each.dated for each in surveys], axis=0)[order]]
    if len(rows) < _FEWEST_FIELDS:
        raise ValueError(
            f"history must have at least {_FEWEST_FIELDS} fields that are not empty, and is best "
            f"with 24 or more, got {len(rows)}. With fewer, use fit_kernel."
        )
    cells = [np.flatnonzero(each.seen) for each in surveys]
    by_cell = zip(*(each[:4] for each in surveys), strict=True)
    low, high, total, seen = (np.concatenate(part) for part in by_cell)
    low, high, total, seen = (each[seen > 0] for each in (low, high, total, seen))
    varies = low < high
    if not varies.any():
        raise ValueError(
            f"history must vary, got {len(rows)} fields that are all alike. Is time the first axis?"
        )
    record = Record(
        arrays=arrays,
        cells=cells,
        rows=rows,
        steps=steps[rows],
        members=members[rows],
        centre=np.where(varies, total / seen, low),
        variables=variable_numbers(grid),
        varying=np.flatnonzero(varies),
        incomplete=np.flatnonzero(varies & (seen < len(rows))),
        gaps=float(1 - seen.mean() / len(rows)),
    )
    return record, grid, clock


def variable_numbers(grid: Grid) -> np.ndarray:
    """Which variable each entry of the state belongs to."""
    numbers = np.empty(grid.dim, dtype=int)
    for number, variable in enumerate(grid._variables):
        numbers[variable.entries] = number
    return numbers


def read_noise(noise: float | Mapping[str, float] | None, grid: Grid) -> np.ndarray | None:
    """The standard deviation of a reading of each variable, if the user gave any."""
    if noise is None:
        return None
    if not isinstance(noise, Mapping):
        return np.full(len(grid._variables), noise_level(noise))
    grid._require_variables(noise, "noise")
    return np.array([noise_level(noise[str(each.name)]) for each in grid._variables])


def site_names(history: object, grid: Grid) -> Sequence[object] | None:
    """The names of a station network's sites, if the history has them."""
    if is_pandas_frame(history) or is_polars_frame(history):
        return without_dates(history)[0]
    layout = grid._layouts[0]
    is_list = (is_data_array(history) or is_dataset(history)) and len(layout.dims) == 1
    found = layout.coords.get(layout.dims[0]) if is_list else None
    return None if found is None else found.values.tolist()


def _with_column_names(grid: Grid, history: object) -> Grid:
    """A table's grid with its columns as stations, so that readings are matched to them by name."""
    is_frame = is_pandas_frame(history) or is_polars_frame(history)
    if not is_frame or find_spec("xarray") is None:  # labelled maps are DataArrays
        return grid
    names = np.array(without_dates(history)[0])
    if names.ndim > 1 or np.array_equal(names, np.arange(len(names))):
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
    if counts.min() < members:  # an ensemble has as many fields at every time
        repeated = np.asarray(times)[steps == distinct[counts.argmax()]]
        raise ValueError(
            f"history must have one field for each step of {clock}, got {members} at "
            f"{repeated[0]}. Drop the repeats, as with history.drop_duplicates({name!r})."
        )
    places_in_order = np.argsort(np.argsort(steps, kind="stable"))
    return clock, steps, places_in_order % members
