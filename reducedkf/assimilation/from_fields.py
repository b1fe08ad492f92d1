"""Readings out of fields that hold NaN where nothing was read."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from reducedkf.assimilation.intake import Intake, Reason, table_of
from reducedkf.labelled.containers import attributes_of, is_data_array, is_dataset
from reducedkf.labelled.dates import Dates, Moments, as_array, is_known, read_times
from reducedkf.labelled.fill_values import is_declared_fill
from reducedkf.labelled.grid import Grid
from reducedkf.labelled.history import fields_in, history_times, with_positions_as_coordinates
from reducedkf.labelled.layout import Layout
from reducedkf.labelled.masks import undecoded_fill_values, with_gaps
from reducedkf.labelled.row_times import coordinate_times


def intake_from_fields(fields: Any, grid: Grid, near_year: int) -> Intake:
    """The readings in one field or several, of some or all of the grid's variables."""
    arrays = _by_layout(fields, grid)
    found, counts, units = [], set(), {}
    for k, array in arrays.items():
        layout, part = grid._parts[k]
        numbers = _all_cells(array, layout)
        rows, spots = np.nonzero(~np.isnan(numbers))
        entries, values = layout.entries.ravel()[spots], numbers[rows, spots]
        cells = np.where(entries < 0, -1, part.start + entries)
        is_fill = is_declared_fill(values, undecoded_fill_values(array))
        columns = rows, np.full(len(rows), k), spots, cells, values, is_fill
        # A fill value that marks the land is no reading.
        found.append([column[~is_fill | (cells >= 0)] for column in columns])
        counts.add(len(numbers))
        if "units" in attributes_of(array):
            units[layout.name] = str(attributes_of(array)["units"])
    if len(counts) > 1:
        raise ValueError(f"The variables must have the same number of times, got {sorted(counts)}.")
    rows, kinds, spots, cells, values, is_fill = map(np.concatenate, zip(*found, strict=True))
    count, first = counts.pop(), next(iter(arrays))
    times = _times_of(arrays[first], grid._layouts[first], near_year)

    def describe(places: np.ndarray, reasons: list[str]) -> Any:
        shown = _when(times, rows[places]) | _where(grid, kinds[places], spots[places])
        return table_of(shown | {"value": values[places]}, reasons)

    intake = Intake(times, count, rows, cells, values, describe, units, are_fields=True)
    if times is not None:
        intake.leave_out(~is_known(times)[rows], Reason.NO_TIME)
    intake.leave_out(is_fill, Reason.FILL_VALUE)
    intake.leave_out(cells < 0, Reason.FAR_OFF)
    return intake


def _by_layout(fields: Any, grid: Grid) -> dict[int, Any]:
    """The array for each of the grid's layouts that has one."""
    names = [layout.name for layout in grid._layouts]
    if is_dataset(fields):
        fields = {each.name: each for each in fields_in(with_positions_as_coordinates(fields))}
    elif grid._several and is_data_array(fields) and "variable" in fields.dims:
        fields = dict(fields.to_dataset("variable"))
    elif len(names) == 1:
        return {0: fields}
    elif is_data_array(fields):
        fields = {fields.name: fields}
    elif not isinstance(fields, Mapping):
        raise ValueError(
            f"readings of several variables must be a table, a Dataset or a dict with some of "
            f"{names}, got {type(fields).__name__}."
        )
    if len(names) == 1 and grid._has_several_variables:  # they are stacked in one array
        return {0: grid.to_field(grid.to_state(fields))}
    if len(names) == len(fields) == 1:
        return {0: next(iter(fields.values()))}
    found = {k: fields[name] for k, name in enumerate(names) if name in fields}
    if not found:
        raise ValueError(f"readings must hold some of the variables {names}, got {list(fields)}.")
    return found


def _all_cells(array: Any, layout: Layout) -> np.ndarray:
    """A row for each field, with its masked cells too. States will do in place of fields."""
    if isinstance(array, list | tuple) and any(field is None for field in array):
        shape = next((np.shape(field) for field in array if field is not None), layout.shape)
        array = [np.full(shape, np.nan) if field is None else field for field in array]
    if not is_data_array(array):
        array = with_gaps(array, "readings")
        is_field = layout.shape in (array.shape, array.shape[1:])
        if not is_field and array.ndim <= 2 and array.shape[-1:] == (layout.dim,):
            array = Layout(layout.mask, None).to_field(array, ())
    everywhere = Layout(np.ones(layout.shape, dtype=bool), layout.labels)
    return everywhere.to_state(array).reshape(-1, everywhere.dim)


def _times_of(array: Any, layout: Layout, near_year: int) -> Moments | None:
    if not is_data_array(array):
        return None
    if array.ndim > len(layout.dims):
        times = history_times(array)[0]
    else:  # a single field, which may still know its date
        scalars = [each.expand_dims("step") for each in array.coords.values() if not each.ndim]
        times = next((each.values for each in scalars if coordinate_times(each)), None)
    return None if times is None else read_times(times, near_year)


def _when(times: Moments | None, rows: np.ndarray) -> dict[str, np.ndarray]:
    if times is None or not is_known(times).all():
        return {"field": rows}
    return {"time": (as_array(times) if isinstance(times, Dates) else times)[rows]}


def _where(grid: Grid, kinds: np.ndarray, spots: np.ndarray) -> dict[str, np.ndarray]:
    """Columns for the coordinates of cells, given by their layout and their place in its field."""
    columns: dict[str, np.ndarray] = {}
    for k, layout in enumerate(grid._layouts):
        own = kinds == k
        coords = {dim: layout.axis(dim) for dim in layout.dims} | layout.coords
        for name, each in coords.items():
            values = layout.broadcast(each.values, each.dims).flat[spots[own]]
            blank = np.full(len(spots), np.nan, dtype=float if each.numeric else object)
            columns.setdefault(name, blank)[own] = values
    if grid._several:
        columns["variable"] = np.array([layout.name for layout in grid._layouts])[kinds]
    return columns
