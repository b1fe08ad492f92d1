"""Readings out of a table that has a row for each."""

import contextlib
from functools import partial
from typing import Any

import numpy as np

from reducedkf.assimilation.intake import Intake, Reason, table_of
from reducedkf.assimilation.source import Source
from reducedkf.labelled.containers import is_pandas, is_polars_frame
from reducedkf.labelled.dates import Moments, is_known
from reducedkf.labelled.layout import Layout, Variable
from reducedkf.labelled.long_table_times import find_times, require_readable
from reducedkf.labelled.long_tables import LongTable, is_table, tidied
from reducedkf.labelled.positions import as_table
from reducedkf.labelled.sites import (
    Sites,
    locate,
    named_layout,
    position_columns,
    station_coordinate,
)
from reducedkf.warn import warn

_SWAPPED = "The two coordinates seem to be swapped: the readings fit the grid the other way round."


def intake_from_table(frame: Any, source: Source, snap: bool | float, is_dated: bool) -> Intake:
    """The readings in a table. Unless it `is_dated` by other means, it needs a column of times."""
    table, variables = LongTable(frame), source.grid._variables
    times, time_columns = find_times(table, source.clock)
    if times is None and not is_dated:
        fix = "Name it 'time'. For the readings of a single step, give its time as start=."
        raise table.lacking("a column of times", fix)
    layouts = [_layout_for(variable, table, source) for variable in variables]
    positions = [position_columns(layout, table) for layout in layouts]
    if all(each is None for each in positions):
        return _by_station(table, layouts, source, times, time_columns)

    taken = [*time_columns, *(name for each in positions if each for name in each.values())]
    rows, kinds, names = _value_cells(table, variables, taken)
    is_wide = bool((names != names[0]).any())
    describe = partial(_rows_with_reasons, frame, table, rows, names if is_wide else None)
    values, noise = _values_and_noise(table, rows, names, is_wide)
    intake = Intake(times, table.length, rows, np.full(len(rows), -1), values, describe)
    intake.noise = noise
    _mark_blanks_and_copies(intake, table, time_columns)
    if (kinds < 0).any():
        intake.leave_out(kinds < 0, Reason.OTHER_VARIABLE)
        intake.hint = f"The variables are {[each.name for each in variables]}."

    for k, (variable, layout, columns) in enumerate(
        zip(variables, layouts, positions, strict=True)
    ):
        own = np.flatnonzero((kinds == k) & (intake.reasons == Reason.USED))
        if not len(own):
            continue
        if columns is None:
            raise _no_positions(table, layout)
        _place(intake, own, variable, locate(layout, table, columns, rows[own], snap))
        if units := table.declared_units(names[own[0]], rows[own]):
            intake.units[variable.name] = units
    return intake


def cells_read(readings: Any, source: Source) -> np.ndarray:
    """The distinct cells that a table of readings has a value for; none, if it is no such table."""
    table = as_table(readings)
    if is_table(table):
        with contextlib.suppress(ValueError):  # as for a list of positions
            intake = intake_from_table(table, source, snap=True, is_dated=False)
            return np.unique(intake.cells[intake.usable])
    return np.arange(0)


def _place(intake: Intake, own: np.ndarray, variable: Variable, sites: Sites) -> None:
    """Give one variable's readings their cells, or the reason why they have none."""
    intake.cells[own] = np.where(sites.cells < 0, -1, variable.entries[sites.cells])
    intake.leave_out(own[~sites.has_position], Reason.NO_POSITION)
    intake.leave_out(own[sites.cells < 0], Reason.FAR_OFF)
    if sites.problem:
        intake.hint = _SWAPPED if sites.is_swapped else f"One station {sites.problem}"
    if sites.is_swapped and (sites.cells >= 0).any():
        warn(f"Most readings lie far from the valid cells, and are left out. {_SWAPPED}")


def _values_and_noise(
    table: LongTable, rows: np.ndarray, names: np.ndarray, is_wide: bool
) -> tuple[np.ndarray, np.ndarray]:
    """Those of the readings in these rows and columns. The noise is NaN if none is given."""
    values, noise = np.full((2, len(rows)), np.nan)
    for name in set(names.tolist()):
        own = names == name
        values[own] = table.numbers(name)[rows[own]]
        if column := table.noise_column(name, is_only=not is_wide):
            noise[own] = table.numbers(column)[rows[own]]
    return values, noise


def _layout_for(variable: Variable, table: LongTable, source: Source) -> Layout:
    points = None if source.points is None else source.points[variable.entries]
    return named_layout(variable.layout, table, points, source.point_names)


def _value_cells(
    table: LongTable, variables: list[Variable], taken: list[str]
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For each reading: its row, the number of its variable or -1, and its column."""
    rows, column = np.arange(table.length), table.variable_column()
    spellings = [_spellings(variable) for variable in variables]
    if column is not None:
        titles, places = np.unique(table.words(column), return_inverse=True)
        numbers = {name: k for k, names in enumerate(spellings) for name in names}
        kinds = np.array([numbers.get(tidied(title), -1) for title in titles.tolist()])
        if len(variables) == 1 and kinds.max() < 0 and np.count_nonzero(titles != "") <= 1:
            kinds[:] = 0  # the one variable, under another name
        value = table.value_column(spellings[0] if len(variables) == 1 else [], [*taken, column])
        return rows, kinds[places], np.full(table.length, value)
    if len(variables) == 1:
        return rows, 0 * rows, np.full(table.length, table.value_column(spellings[0], taken))
    found = {k: name for k, names in enumerate(spellings) if (name := table.first_of(names))}
    if not found:
        wanted = f"a column 'variable', or one for each of {[each.name for each in variables]}"
        raise table.lacking(wanted, "Say which variable each value belongs to.")
    # With a column for each variable, a blank is no reading, unless the row has nothing else.
    filled = np.array([~np.isnan(table.numbers(name)) for name in found.values()])
    filled[0] |= ~filled.any(axis=0)
    columns, rows = np.nonzero(filled)
    return rows, np.array(list(found))[columns], np.array(list(found.values()))[columns]


def _spellings(variable: Variable) -> list[str]:
    attributes = variable.layout.attrs
    names = [variable.name, attributes.get("standard_name"), attributes.get("long_name")]
    return [tidied(name) for name in names if name]


def _by_station(
    table: LongTable,
    layouts: list[Layout],
    source: Source,
    times: Moments | None,
    time_columns: list[str],
) -> Intake:
    """The readings in a table that has a column for each station of a network."""
    layout, grid = source.grid._layouts[0], source.grid
    names = [name for name in table.in_order() if name not in time_columns]
    if len(layouts) > 1 or len(layout.dims) > 1:
        raise _no_positions(table, layouts[0])
    if station := station_coordinate(layout):
        labels = map(tidied, layout.coords[station].values.astype(str).tolist())
        entries = dict(zip(labels, layout.entries.tolist(), strict=True))
    else:
        in_order = layout.labels is None and len(names) == grid.mask.size
        entries = dict(zip(names, layout.entries.tolist(), strict=True)) if in_order else {}
    if not entries.keys() & set(names):
        raise _no_positions(table, layouts[0])
    numbers = np.column_stack([table.numbers(name) for name in names])
    rows, columns = np.nonzero(~np.isnan(numbers))
    values, cells = numbers[rows, columns], np.array([entries.get(n, -1) for n in names])[columns]
    stations = np.array([table.titles[name] for name in names])[columns]

    def describe(places: np.ndarray, reasons: list[str]) -> Any:
        shown = {table.titles[name]: table.columns[name][rows[places]] for name in time_columns}
        return table_of(shown | {"station": stations[places], "value": values[places]}, reasons)

    intake = Intake(times, table.length, rows, cells, values, describe)
    _mark_blanks_and_copies(intake, table, time_columns)
    intake.leave_out(cells < 0, Reason.FAR_OFF)
    return intake


def _mark_blanks_and_copies(intake: Intake, table: LongTable, time_columns: list[str]) -> None:
    intake.leave_out(np.isnan(intake.values), Reason.EMPTY)
    if intake.times is not None:
        intake.leave_out(~is_known(intake.times)[intake.rows], Reason.NO_TIME)
        require_readable(table, time_columns, intake.rows[intake.reasons == Reason.NO_TIME])
    intake.leave_out(np.isin(intake.rows, table.repeated_rows()), Reason.DUPLICATE)


def _no_positions(table: LongTable, layout: Layout) -> ValueError:
    names = layout.geographic or (layout.scattered(layout.dims[0]) if layout.dims else [])
    wanted = list(dict.fromkeys([*names, *layout.dims])) if len(layout.dims) > 2 else names
    return table.lacking(
        f"columns for the position, {wanted or list(layout.dims)}",
        "Rename them, or join the table to that of the stations' positions.",
    )


def _rows_with_reasons(
    frame: Any,
    table: LongTable,
    rows: np.ndarray,
    names: np.ndarray | None,
    places: np.ndarray,
    reasons: list[str],
) -> Any:
    """The user's own rows. With a column for each variable, `names` say which one is meant."""
    added = {} if names is None else {"variable": names[places]}
    if is_pandas(frame):
        return frame.iloc[rows[places]].assign(**added, reason=np.array(reasons, dtype=str))
    if is_polars_frame(frame):
        import polars

        texts = {name: each.tolist() for name, each in added.items()} | {"reason": reasons}
        series = [polars.Series(name, each, dtype=polars.String) for name, each in texts.items()]
        return frame[rows[places]].with_columns(series)
    shown = {table.titles[name]: table.columns[name][rows[places]] for name in table.in_order()}
    return table_of(shown | added, reasons)
