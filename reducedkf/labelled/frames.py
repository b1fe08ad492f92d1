"""A pandas or Polars frame taken apart: the times of its rows, and its columns of numbers."""

from collections.abc import Hashable
from typing import Any

import numpy as np

from reducedkf.labelled.alignment import Names, index_names, listed
from reducedkf.labelled.containers import is_blank, is_pandas
from reducedkf.labelled.conventions import is_time_name
from reducedkf.labelled.row_times import Times, as_dates
from reducedkf.labelled.table_faults import require_split, text_error
from reducedkf.linalg.checks import real_array


def index_times(index: Any) -> Times | None:
    """The times in a pandas index. Unnamed whole numbers may be row numbers from before a sort."""
    if index.nlevels > 1 or not len(index):
        return None
    values = plain_column(index)
    if values.dtype.kind not in "iuf":
        return as_dates(values)
    is_unnamed_time = index.name is None and (values.dtype.kind == "f" or _are_years(values))
    return _numeric_times(values) if is_time_name(index.name) or is_unnamed_time else None


def is_numeric(frame: Any) -> bool:
    """Whether a pandas frame holds NumPy's numbers only."""
    return all(isinstance(dtype, np.dtype) and dtype.kind in "iuf" for dtype in set(frame.dtypes))


def without_dates(frame: Any) -> tuple[Names, list[np.ndarray], Times | None]:
    """A frame's names and columns, less the first column of dates; and the times of its rows."""
    if is_pandas(frame):
        names, times = index_names(frame.columns), index_times(frame.index)
        if is_numeric(frame):
            return names, list(frame.to_numpy().T), times
        columns = [plain_column(column) for _, column in frame.items()]
    else:
        names, times = tuple(frame.columns), None
        columns = [plain_column(column) for column in frame.get_columns()]
    for place, column in enumerate(columns):
        dates = as_dates(column)
        if dates is not None and len(columns) > 1:
            del columns[place]
            return names[:place] + names[place + 1 :], columns, dates
    return names, columns, times


def ends_in_separator(names: Names, columns: list[np.ndarray]) -> bool:
    """Whether the last column is only what a separator at the end of each line left behind."""
    if len(names) < 2 or not (names[-1] == "" or str(names[-1]).startswith("Unnamed: ")):
        return False
    return columns[-1].dtype.kind == "f" and bool(np.isnan(columns[-1]).all())


def counts_steps(name: Hashable, column: np.ndarray) -> bool:
    """Whether a column of numbers could be the time, by its name and its order."""
    # pandas and Polars give these names to the index that `to_csv` writes.
    if not (is_time_name(name) or name in ("Unnamed: 0", "")) or column.dtype.kind not in "iuf":
        return False
    steps = np.diff(column.astype(float))
    return bool((steps > 0).all() or (steps < 0).all())


def as_floats(name: Hashable, column: np.ndarray, table: str = "zs") -> np.ndarray:
    """A column of `table` with NaN in its gaps. Cells that hold vectors stay as they are."""
    if column.dtype.kind in "biufc":
        return real_array(column, f"Column {name!r} of {table}")
    cells = (as_dates(column) or []) if column.dtype.kind in "Mm" else column.tolist()
    if any(isinstance(cell, list | tuple | np.ndarray) for cell in cells):
        return column
    entries = [np.nan if is_blank(cell) else cell for cell in cells]
    # One cell of spaces makes a CSV reader leave its whole column as text.
    has_spaces = any(isinstance(cell, str) and is_blank(cell) for cell in cells)
    try:
        return real_array(list(map(float, entries)) if has_spaces else entries, table)
    except (TypeError, ValueError):
        raise text_error(name, entries, table) from None


def require_sensors_in_columns(frame: Any) -> None:
    """Refuse a frame that is transposed, or whose file was not split into columns."""
    steps, width = frame.shape
    if not steps:
        return
    names = list(frame.columns)
    index = frame.index if is_pandas(frame) else None
    first_label = None if index is None else index.get_level_values(0)[0]
    if width == 1:
        # At a decimal comma, pandas makes an index of the start of each line.
        require_split(names[0], first_label, among=";\t|")
        require_split(names[0], frame.to_numpy()[0, 0])
    if index is None:
        return
    if width == 0 and index.dtype.kind != "M":
        require_split(index.name, first_label)
        raise ValueError(
            f"zs must have a column for each sensor, got only the index {index.name!r}. Was the "
            "file read with the wrong separator, or its one column made the index?"
        )
    are_dates = width and as_dates(plain_column(frame.columns.get_level_values(0))) is not None
    if are_dates and isinstance(first_label, str) and index_times(index) is None:
        raise ValueError(
            f"zs must have a row for each step, got dates as its columns and the rows "
            f"{listed(index)}. It looks transposed: pass zs.T."
        )


def _are_years(values: np.ndarray) -> bool:
    return bool(values.min() >= 1800 and values.max() <= 2200)


def _numeric_times(values: np.ndarray) -> Times:
    return [None if np.isnan(value) else value for value in values.tolist()]


def plain_column(column: Any) -> np.ndarray:
    """A pandas or Polars column as an array. Dates with a time zone come in UTC."""
    if getattr(column.dtype, "tz", None) is not None:
        return column.to_numpy(dtype="datetime64[us]")
    return np.asarray(column.to_numpy())
