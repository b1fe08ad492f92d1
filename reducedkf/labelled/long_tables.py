"""A long table, with a row for each reading: its columns, found under their usual names."""

import re
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from reducedkf.labelled.alignment import listed
from reducedkf.labelled.containers import is_blank, is_pandas
from reducedkf.labelled.conventions import role_by_name
from reducedkf.labelled.frames import plain_column
from reducedkf.labelled.positions import table_columns
from reducedkf.labelled.table_faults import has_digits, misread_header, require_split, text_error

_VALUES = ["values", "val", "reading", "readings", "obs", "observation", "observations"]
_VALUES += ["observed", "obs_value", "measurement", "measured", "result", "data"]
_VARIABLES = ("variable", "var", "variable_name", "parameter", "param", "quantity", "element")
_NOISES = ("noise", "noise_std", "std", "stdev", "stddev", "std_dev", "sd", "sigma", "uncertainty")
_ERRORS = ("error", "err", "obs_error", "std_error", "standard_error")
_UNITS = ("units", "unit")
# Columns of numbers with one of these words in their name say something about a reading.
_ASIDES = re.compile(
    r"\b(id|no|nr|number|index|entry|unnamed|station|sensor|site|buoy|wmo|code|flag|qc|quality|count"
    r"|elevation|elev|altitude|alt|height|depth|battery|error|err)\b|^$"
)
_IN_BRACKETS = re.compile(r"\s*[(\[](.*)[)\]]$")
_PADDING = ' \t\xa0"'  # pandas keeps the quotes of an entry that follows a space
_HEADER_ROWS = 30  # how far down a header is looked for


class LongTable:
    """Columns under tidied names: in lower case, with underscores, and with no units."""

    def __init__(self, table: Any) -> None:
        given = table_columns(table) or {}
        if is_pandas(table) and table.index.names == [None] and table.index.dtype.kind not in "iuf":
            given["index"] = table.index
        self.columns: dict[str, np.ndarray] = {}
        #: Each column's name as it was given.
        self.titles: dict[str, str] = {}
        # "lat" must win over "lat_error", so the shortest names come first.
        for title in sorted(given, key=len):
            name = tidied(title)
            if name in self.columns and title.strip().lower() == self.titles[name].strip().lower():
                if not _are_equal(self.columns[name], _as_array(given[title])):
                    raise ValueError(
                        f"readings must name each column once, got {self.titles[name]!r} and "
                        f"{title!r}. Drop one."
                    )
            elif name not in self.columns:
                self.columns[name], self.titles[name] = _as_array(given[title]), title
        self._order = list(given)
        # pandas makes an index of the entries that a short first line leaves without a name.
        self._row_labels = list(table.index[:_HEADER_ROWS]) if is_pandas(table) else []
        # A single value in a dict serves all rows.
        lengths = {column.shape for column in self.columns.values()} - {()} or {(1,)}
        if len(lengths) != 1 or len(next(iter(lengths))) != 1:
            raise ValueError(
                f"readings must have columns of one length, got the shapes {sorted(lengths)}."
            )
        (self.length,) = lengths.pop()
        self.columns = {key: np.broadcast_to(c, self.length) for key, c in self.columns.items()}
        if not self.length:
            raise ValueError("readings must have at least one row, got none.")
        self._require_aligned(table)

    def first_of(self, names: Iterable[str]) -> str | None:
        """The first of these names that is a column's."""
        return next((name for name in map(tidied, names) if name in self.columns), None)

    def in_order(self) -> list[str]:
        """The columns' names, in the table's own order."""
        places = {title: place for place, title in enumerate(self._order)}
        return sorted(self.columns, key=lambda name: places[self.titles[name]])

    def numbers(self, name: str) -> np.ndarray:
        """A column as floats. A blank, or a word such as "missing", becomes NaN."""
        column = self.columns[name]
        if column.dtype.kind in "biuf":
            return column.astype(float)
        entries = [_number_or_text(entry) for entry in column.tolist()]
        if not all(isinstance(entry, float) for entry in entries):
            raise text_error(self.titles[name], entries, "readings")
        return np.array(entries)

    def words(self, name: str) -> np.ndarray:
        """A column as text with no spaces round it. A whole number has no decimal point."""
        return np.array([_as_word(entry) for entry in self.columns[name].tolist()])

    def repeated_rows(self) -> np.ndarray:
        """The rows that are copies of an earlier one, in every column."""
        rows, groups = np.arange(self.length), np.zeros(self.length, dtype=int)
        # Numbers tell most rows apart, and sooner than text does.
        for column in sorted(self.columns.values(), key=lambda each: each.dtype.kind != "f"):
            entries = list(map(str, column[rows])) if column.dtype.hasobject else column[rows]
            groups = split_groups(groups, np.asarray(entries))
            is_shared = np.bincount(groups)[groups] > 1
            rows, groups = rows[is_shared], groups[is_shared]
        return np.delete(rows, np.unique(groups, return_index=True)[1])

    def variable_column(self) -> str | None:
        """The column that says which variable each row holds."""
        return self.first_of(name for name in _VARIABLES if not self._has_numbers(name))

    def value_column(self, names: Sequence[str], taken: Iterable[str]) -> str:
        """The column of values: by one of `names`, by a usual name, or as the only one left."""
        usual = (name for name in _VALUES if self._has_numbers(name))
        found = self.first_of([*names, "value", *usual])
        if found is not None:
            return found
        spare = [name for name in self.columns if name not in (*taken, *_NOISES)]
        spare = [name for name in spare if _may_be_measured(name) and self._has_numbers(name)]
        spare = [name for name in spare if not _is_about_another(name, spare)]
        likely = [name for name in spare if not _ASIDES.search(name.replace("_", " "))]
        if len(likely) != 1:
            wanted = " or ".join(map(repr, [*names[:1], "value"]))
            raise self.lacking(f"a column of values named {wanted}", "Rename that column.")
        return likely[0]

    def noise_column(self, value: str, is_only: bool) -> str | None:
        """The standard deviations that go with a column of values, which may be the only one."""
        own = [f"{value}_{ending}" for ending in (*_NOISES, "error", "err")]
        # A column called "error" that holds whole numbers or text is a flag.
        errors = [name for name in _ERRORS if _has_fractions(self.columns.get(name))]
        return self.first_of([*own, *_NOISES, *errors] if is_only else own)

    def declared_units(self, value: str, rows: np.ndarray) -> str | None:
        """The units in the name of a column of values, or in a column where these rows agree."""
        bracket = _IN_BRACKETS.search(self.titles[value].strip())
        column = self.first_of(_UNITS)
        found = set(self.words(column)[rows].tolist()) - {""} if column else set()
        return bracket[1] if bracket else found.pop() if len(found) == 1 else None

    def lacking(self, what: str, fix: str) -> ValueError:
        """The error for a column that is not there, with the cause if the file was misread."""
        first_rows = map(self._cells_in, range(min(self.length, _HEADER_ROWS)))
        fix = misread_header(self._order, first_rows) or fix
        return ValueError(f"readings must have {what}, got {listed(self._order)}. {fix}")

    def _cells_in(self, row: int) -> list[object]:
        labels = np.ravel(self._row_labels[row : row + 1])
        return [*(column[row] for column in self.columns.values()), *labels]

    def _has_numbers(self, name: str) -> bool:
        """Whether there is such a column, with numbers that do more than count the rows."""
        column = self.columns.get(name)
        if column is None or (column.dtype.kind in "iu" and _counts_rows(column)):
            return False
        if column.dtype.kind in "iuf":
            return bool(np.isfinite(column).any())
        texts = [entry for entry in column[:100].tolist() if not is_blank(entry)]
        spelled = [re.fullmatch(r"\W?[\d.,]+", str(entry).strip(_PADDING)) for entry in texts]
        return column.dtype.kind in "OU" and sum(map(bool, spelled)) > len(texts) / 2

    def _require_aligned(self, table: Any) -> None:
        """Refuse a file that was not split into columns, or whose columns have slipped."""
        titles = list(map(str, getattr(table, "columns", self._order)))
        if len(titles) == 1:
            expected = "readings must have columns for the time, the position and the value"
            require_split(titles[0], titles[0], among=";\t|,", expected=expected)
            if len(titles[0].split()) > 2 and "time" in map(role_by_name, titles[0].split()):
                require_split(titles[0], titles[0], expected=expected)
        elif is_pandas(table) and self.titles.get("index") not in (None, *titles):
            is_named = "time" in map(role_by_name, titles)
            if is_named and table.index.dtype.kind != "M" and table.iloc[:, -1].isna().all():
                raise ValueError(
                    "readings must have a name for each column, got rows with one entry more than "
                    "the header, so the names have slipped. If each line ends in a separator, read "
                    "the file with index_col=False."
                )


def is_table(value: object) -> bool:
    """Whether `value` is a frame, a structured array or a dict of columns."""
    if isinstance(value, Mapping):
        return all(np.ndim(column) <= 1 for column in value.values())
    return table_columns(value) is not None


def tidied(title: str) -> str:
    """A name in lower case, with underscores for spaces, less any units or byte-order mark."""
    title = title.removeprefix("ï»¿").strip("\ufeff#\"' \t\xa0")
    return re.sub(r"[\s-]+", "_", _IN_BRACKETS.sub("", title).lower())


def split_groups(groups: np.ndarray, values: np.ndarray) -> np.ndarray:
    """New numbers for groups of rows, which are split where the `values` differ."""
    distinct, own = np.unique(values, return_inverse=True)
    return np.unique(groups * len(distinct) + own, return_inverse=True)[1]


def _as_array(column: Any) -> np.ndarray:
    if np.ma.isMaskedArray(column) and column.dtype.kind in "iuf":
        return np.ma.filled(column.astype(float), np.nan)
    if getattr(column, "dtype", None) is not None and hasattr(column, "to_numpy"):
        return plain_column(column)
    array = np.asarray(column)
    # NumPy would turn the numbers among text into text, NaN included.
    return np.array(column, dtype=object) if array.dtype.kind == "U" else array


def _has_fractions(column: np.ndarray | None) -> bool:
    return column is not None and column.dtype.kind == "f" and bool((column > column // 1).any())


def _counts_rows(column: np.ndarray) -> bool:
    return len(column) > 3 and bool((np.diff(column) == 1).all())


def _are_equal(first: np.ndarray, second: np.ndarray) -> bool:
    return list(map(str, first.tolist())) == list(map(str, second.tolist()))


def _may_be_measured(name: str) -> bool:
    """Whether a name is no coordinate's. Beside a column of times, "t" is a temperature."""
    return name == "t" or role_by_name(name) is None


def _is_about_another(name: str, names: Iterable[str]) -> bool:
    """Whether a name only adds to another, as temperature_std does."""
    return any(name.startswith(f"{other}_") for other in names)


def _number_or_text(entry: Any) -> object:
    """A float, unless the entry has digits and still is no number."""
    if is_blank(entry):
        return np.nan
    try:
        is_text = isinstance(entry, str)
        return float(entry.strip(_PADDING).replace("\u2212", "-") if is_text else entry)
    except (TypeError, ValueError):
        # A spreadsheet's errors, such as #DIV/0!, mark gaps too.
        return entry if has_digits(entry) and str(entry)[0] != "#" else np.nan


def _as_word(entry: object) -> str:
    if is_blank(entry):
        return ""
    if isinstance(entry, float) and entry.is_integer():
        return str(int(entry))
    return str(entry).strip(_PADDING)
