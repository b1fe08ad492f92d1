"""Tables with a row for each step, from whatever holds them: readings, controls or matrices."""

from collections.abc import Hashable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from reducedkf.labelled.alignment import (
    DefaultNames,
    Names,
    in_order_of_first,
    index_names,
    named_row,
    vector_names,
)
from reducedkf.labelled.containers import (
    decoded,
    gaps_as_nan,
    is_data_array,
    is_dataset,
    is_frame,
    is_pandas,
    is_pandas_frame,
    is_polars_frame,
)
from reducedkf.labelled.frames import (
    as_floats,
    counts_steps,
    ends_in_separator,
    index_times,
    is_numeric,
    require_sensors_in_columns,
    without_dates,
)
from reducedkf.labelled.history import fields_in
from reducedkf.labelled.row_times import Times, rows_at
from reducedkf.labelled.table_faults import require_split, text_error, width_error
from reducedkf.labelled.time_axis import steps_of_table
from reducedkf.linalg.checks import WrongCount, real_array

if TYPE_CHECKING:
    from xarray import DataArray, Dataset


@dataclass(frozen=True)
class Table:
    """One entry for each step, and the labels that came with them."""

    # A list; or for readings, a plain array that stands for the list of its rows.
    rows: Any
    times: Times | None = None
    # The names of the columns, where the rows are plain arrays.
    names: Names | None = None
    # A column of numbers that is either the time or a sensor. The count of sensors tells which.
    counter: int | None = None
    # All the rows as one array, if they came as one.
    array: np.ndarray | None = None

    def __len__(self) -> int:
        return len(self.rows)

    def __getitem__(self, k: int) -> Any:
        """Step k's entry, which knows the names of its columns."""
        row = self.rows[k]
        return row if self.names is None else named_row(row, self.names)

    def named_rows(self) -> list[Any]:
        """Every step's entry, each with the names of its columns."""
        return [self[k] for k in range(len(self))]

    def for_sensors(self, count: int | None) -> "Table":
        """The table without a column that counts the steps, if `count` sensors leave one over."""
        names, column = self.names, self.counter
        if column is None or names is None or self.array is None or len(names) - 1 != count:
            return self
        array = np.delete(self.array, column, axis=1)
        times = self.times or self.array[:, column].tolist()
        return Table(list(array), times, names[:column] + names[column + 1 :], array=array)

    def in_one_order(self) -> "Table":
        """The table with each labelled step in the order of the first, if it is a list of them."""
        return self if self.array is not None else replace(self, rows=in_order_of_first(self.rows))

    def column_names(self) -> Names | None:
        """The labels of the columns, if they have any."""
        names = vector_names(self[0]) if len(self) else None
        return None if isinstance(names, DefaultNames) else names

    def numbers(self) -> np.ndarray | None:
        """The (n, m) floats with NaN in the gaps, or None if the rows make no such array."""
        try:
            if self.array is not None and not self.array.dtype.hasobject:
                # A memory map of float32 may be too large to convert.
                is_plain = self.array.dtype.kind == "f" and not np.ma.isMaskedArray(self.array)
                array = np.asarray(self.array) if is_plain else real_array(self.array, "zs")
                return array.reshape(len(self), -1)
            rows = [real_array(gaps_as_nan(row), "zs").ravel() for row in self.rows]
            widest = max(rows, key=len)
            gap = np.full_like(widest, np.nan)
            return np.array([gap if z is None else rows[k] for k, z in enumerate(self.rows)])
        except (TypeError, ValueError):
            return None

    @contextmanager
    def explaining_width(self) -> Iterator[None]:
        """Blame the table's shape if an update in the block has too many readings or too few."""
        try:
            yield
        except WrongCount as error:
            numbers = self.numbers()
            if numbers is None or numbers.shape[1] != error.count:
                raise
            shape = len(numbers), error.count
            explained = width_error(shape, self.column_names(), error.expected)
            vars(explained).update(vars(error))  # keeps the note of the step
            raise explained from error


def read_table(values: Any, name: str) -> Table:
    """The steps in a sequence, an iterator, an array, a frame or an xarray object, unchecked."""
    values = decoded(values, name)
    if is_dataset(values):
        values = _varying_in_time(values, name)
        widest = max(values.values(), key=lambda each: each.ndim)
        if len(values) > 1 and widest.ndim > 1:  # fields, which a filter's grid takes apart
            dim, times = steps_of_table(widest)
            return Table([values.isel({dim: k}) for k in range(values.sizes[dim])], times)
        values = _stacked(values, name)
    if is_data_array(values) and values.ndim:
        dim, times = steps_of_table(values)
        values = values.transpose(dim, ...)
        return Table(list(values), times, array=values.data)
    if is_polars_frame(values):
        return _from_columns(*without_dates(values), len(values))
    if is_pandas(values):
        array = values.to_numpy()
        names = index_names(values.columns) if values.ndim == 2 else None
        return Table(list(array), index_times(values.index), names, array=array)
    try:
        return Table(list(values), array=values if isinstance(values, np.ndarray) else None)
    except TypeError:
        raise TypeError(
            f"{name} must have one entry for each step, got {type(values).__name__}. "
            f"Repeat a constant one, as in {name}=[value] * n."
        ) from None


def read_readings_table(zs: Any, keep_columns: bool = False) -> Table:
    """`read_table` for readings: a frame's dates are set apart, and the rest must be numbers.

    `keep_columns` is for rows that go to the user's own code, which may want a pandas frame's
    dates and text.
    """
    if type(zs) is np.ndarray and zs.ndim and zs.dtype.kind == "f":
        return Table(zs, array=zs)
    zs = decoded(zs, "zs")
    if is_frame(zs):
        require_sensors_in_columns(zs)
        if keep_columns and is_pandas(zs) and not is_numeric(zs):
            return read_table(zs, "zs")
        names, columns, times = without_dates(zs)
        floats = [as_floats(name, column) for name, column in zip(names, columns, strict=True)]
        if ends_in_separator(names, floats):
            names, floats = names[:-1], floats[:-1]
        return _from_columns(names, floats, times, len(zs))
    table = read_table(zs, "zs")
    if not keep_columns:
        _refuse_text(table, getattr(zs, "name", None))
    return table


def entries_at(times: Times | None, values: Any, name: str, keep_columns: bool = False) -> Table:
    """A control or a matrix for each step, picked by the readings' `times` if it has its own."""
    if is_pandas_frame(values) and not keep_columns and not is_numeric(values):
        table = _from_columns(*without_dates(values), len(values))
    else:
        table = read_table(values, name)
    places = rows_at(times, table.times, name)
    if places is None:
        return table
    return replace(table, rows=[table.rows[k] for k in places], times=times, array=None)


def _varying_in_time(dataset: "Dataset", name: str) -> "Dataset":
    """The decoded variables, less any that only describe the sensors or a coordinate."""
    fields = fields_in(dataset)
    widest = max(fields, key=lambda field: field.ndim, default=None)
    if widest is not None and widest.ndim > 1:
        dim = steps_of_table(widest)[0]
        names = [field.name for field in fields if dim in field.dims]
    else:
        names = [key for key, each in dataset.items() if each.ndim]
    if not names:
        raise ValueError(f"{name} must hold a variable along time, got {list(dataset.data_vars)}.")
    dataset = dataset[names]
    return dataset.assign({key: decoded(each, f"{name}[{key!r}]") for key, each in dataset.items()})


def _stacked(dataset: "Dataset", name: str) -> "DataArray":
    """A Dataset as one DataArray: its only variable, or a column for each variable."""
    variables = dict(dataset.data_vars)
    if len(variables) == 1:
        return next(iter(variables.values()))
    dims = {key: each.dims for key, each in variables.items()}
    if len(set(dims.values())) != 1:
        raise ValueError(
            f"{name} must be one variable, or variables along one time, got a Dataset of {dims}. "
            "Select one, or join them with .to_stacked_array()."
        )
    for key, each in variables.items():
        if each.dtype.kind not in "biuf":
            raise ValueError(f"{name} must hold numbers, got {each.dtype} in {key!r}. Drop it.")
    columns = {key: each.copy(data=real_array(each.data, name)) for key, each in variables.items()}
    numbers = dataset.assign(columns)
    # xarray renamed this method in 2023.11, and newer versions warn of the old name.
    stack = numbers.to_dataarray if hasattr(type(numbers), "to_dataarray") else numbers.to_array
    return stack().transpose()


def _from_columns(
    names: Names, columns: list[np.ndarray], times: Times | None, steps: int
) -> Table:
    array = np.column_stack(columns) if columns else np.empty((steps, 0))
    if array.dtype.hasobject or array.shape[1] != len(names):  # the cells hold vectors
        return Table(list(array), times)
    counters = (k for k, name in enumerate(names) if counts_steps(name, columns[k]))
    return Table(list(array), times, names, next(counters, None), array)


def _refuse_text(table: Table, name: Hashable) -> None:
    """Name the text in a series or an array. A list's entries are left to `update`."""
    if table.array is None or table.array.dtype.kind not in "OUS" or not table.array.size:
        return
    columns = table.array.reshape(len(table), -1).T
    names = (name,) if table.array.ndim == 1 else table.column_names() or range(len(columns))
    for label, column in zip(names, columns, strict=False):
        if any(isinstance(entry, str | bytes) for entry in column):
            require_split(label, column[0])
            raise text_error(label, gaps_as_nan(column.tolist()))
