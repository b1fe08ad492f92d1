"""From a source and readings to maps with error bars."""

from __future__ import annotations

import datetime
import os
from collections.abc import Mapping
from typing import Any, Protocol

import numpy as np

from reducedkf.assimilation.estimate import Estimate, Outcome
from reducedkf.assimilation.filter_source import FilterSource
from reducedkf.assimilation.from_fields import intake_from_fields
from reducedkf.assimilation.from_table import intake_from_table
from reducedkf.assimilation.intake import Intake, Reason
from reducedkf.assimilation.noise import given_noise, with_noise
from reducedkf.assimilation.plausibility import check_plausibility
from reducedkf.assimilation.run import run_steps
from reducedkf.assimilation.source import Source
from reducedkf.assimilation.timeline import timeline_of, times_of_run
from reducedkf.labelled.containers import is_data_array, is_pandas, is_xarray, loaded
from reducedkf.labelled.long_tables import is_table
from reducedkf.labelled.positions import as_table
from reducedkf.linalg.checks import positive_number, whole_number
from reducedkf.progress import is_watched
from reducedkf.typing import FieldsLike, FilterLike, TableLike
from reducedkf.warn import warn

# With more outliers than this part of the readings, something else is wrong.
_TOO_MANY_OUTLIERS = 0.2
_LONG_RUN = 200  # steps


class FieldModelLike(Protocol):
    """A `FieldModel`, which lies in a layer above this one."""

    def _source(self) -> Source: ...


def assimilate(
    source: FieldModelLike | FilterLike,
    readings: TableLike | FieldsLike,
    *,
    noise: float | Mapping[str, float] | None = None,
    smooth: bool = False,
    ahead: int = 0,
    gate: float | None = 7.0,
    snap: bool | float = True,
    start: str | float | datetime.date | np.datetime64 | None = None,
    step: float | datetime.timedelta | np.timedelta64 | None = None,
    progress: bool | None = None,
) -> Estimate:
    """Turn readings into maps with error bars.

    There is a map for every step from the first reading to the last, whether or not it has any.

    Parameters
    ----------
    source : FieldModel, or a filter whose subspace has a grid
        A filter is copied, and does not change, while its model is called as it is. Each step is
        one `predict` and one `update`.
    readings : table, or fields with NaN where nothing was read
        A pandas or Polars table has a row for each reading, in any order, with columns for the
        time, the position and the value, and perhaps for the variable and the noise. Each
        reading goes to the nearest step and the nearest cell. Fields lie on the source's grid.
    noise : float, or dict with one for each variable, optional
        The standard deviation of readings that bring none of their own. By default it is the
        one that the model was given, or the root of a filter's R if that is one variance for all.
        Failing that, it is estimated from the readings. One that is small beside what the model
        misses cannot be estimated well, but then it hardly changes the maps.
    smooth : bool
        Whether each map is given the later readings too. That fills the gaps of a history.
    ahead : int
        How many steps to forecast after the last reading.
    gate : float or None
        Leave out a reading that lies more than this many standard deviations from what the
        forecast and the other readings suggest. None keeps them all.
    snap : bool or float
        Move a station that is off the valid cells to the nearest, if that is within this many
        cells' widths. True stands for 2.5, and False moves none. Fields are never moved.
    start : date or number, optional
        The time of the first step, for readings that have no times. By default they follow the
        history.
    step : duration or number, optional
        The time that one step covers, for a filter or a history that does not know it. By
        default it is found from the readings' times.
    progress : bool, optional
        Whether to show a progress bar. By default a long run shows one in a terminal or notebook.

    Returns
    -------
    Estimate
        With the maps `mean` and `std`, and a table of the readings that were `left_out`.

    Raises
    ------
    ValueError
        If a column is missing, the dates could be read in two ways, the units plainly differ from
        the history's, or no reading can be used.

    Examples
    --------
    >>> from reducedkf import FieldModel
    >>> history = np.random.default_rng(0).normal(size=(12, 2, 3)).cumsum(axis=0)
    >>> model = FieldModel.from_history(history, noise=0.1)
    >>> table = {"time": [12, 12, 13], "row": [0, 1, 0], "column": [0, 2, 1], "value": [-2, 1, 3]}
    >>> estimate = assimilate(model, table, ahead=1)
    >>> estimate.times, estimate.mean.shape, estimate.std.shape
    (array([12, 13, 14]), (3, 2, 3), (3, 2, 3))
    """
    ahead = whole_number(ahead, "ahead", 0)
    gate = None if gate is None else positive_number(gate, "gate")
    model = _source_of(source)
    if smooth:
        model.require_smoother()
    given = given_noise(noise, model.grid)
    given = np.where(np.isnan(given), given_noise(model.noise, model.grid), given)

    intake = _read(readings, model, snap, is_dated=start is not None)
    _require_usable(intake)
    timeline = timeline_of(intake, model, start, step, ahead)
    row_steps = timeline.steps + timeline.shift
    first, last = int(np.nanmin(row_steps)), int(np.nanmax(row_steps))
    model.centre_near(intake.cells[intake.usable], intake.values[intake.usable])
    check_plausibility(intake, row_steps, model, is_gated=gate is not None)
    _require_usable(intake)

    places, usable = intake.in_order(row_steps)
    usable, levels = with_noise(usable, given, model, gate)
    read = last - first + 1
    if progress is None:
        progress = read > _LONG_RUN and is_watched()
    run = run_steps(model, usable, first, read + ahead, bool(smooth), gate, progress)
    intake.leave_out(places[run.outliers], Reason.OUTLIER)
    _warn_of_outliers(intake)
    times = times_of_run(timeline, intake, first, read + ahead)
    outcome = Outcome(
        run,
        timeline.clock,
        times,
        read,
        left_out=intake.left_out(),
        tally=intake.tally(),
        noise=levels,
        is_estimated=bool((np.isnan(given) & ~np.isnan(levels)).any()),
        is_smoothed=bool(smooth),
    )
    return Estimate(outcome)


def _warn_of_outliers(intake: Intake) -> None:
    outliers = np.count_nonzero(intake.reasons == Reason.OUTLIER)
    readings = outliers + len(intake.usable)
    if outliers > max(_TOO_MANY_OUTLIERS * readings, 5):
        warn(
            f"{outliers:,} of {readings:,} readings were left out as gross outliers. See "
            "left_out: some stations may be in other units, or noise may be too small."
        )


def _source_of(source: Any) -> Source:
    if hasattr(source, "_source"):
        return source._source()
    if all(hasattr(source, name) for name in ("predict", "update", "subspace")):
        return FilterSource(source)
    raise TypeError(
        f"source must be a FieldModel or one of this library's filters, got "
        f"{type(source).__name__}. Learn a model from past fields with FieldModel.from_history."
    )


def _read(readings: Any, source: Source, snap: bool | float, is_dated: bool) -> Intake:
    """The readings in a table or in fields, whichever they are."""
    if readings is None or isinstance(readings, str | os.PathLike):
        raise TypeError(
            f"readings must be a table or fields, got {readings!r}. Read a file first, as with "
            "pandas.read_csv or xarray.open_dataset."
        )
    if isinstance(readings, list | tuple) and readings and all(map(is_xarray, readings)):
        import xarray

        readings = xarray.concat(readings, source.clock.name if source.clock else "time")
    near_year = source.clock.year if source.clock else 2000
    if is_xarray(readings):
        try:
            return intake_from_fields(readings, source.grid, near_year)
        except ValueError as mismatch:  # they may be stations, or lie on another grid
            return _read_by_coordinates(readings, source, snap, is_dated, mismatch)
    if is_pandas(readings) and readings.ndim == 1:
        readings = readings.to_frame(readings.name or "value")
    table = as_table(loaded(readings) if hasattr(readings, "collect_schema") else readings)
    if is_table(table):
        return intake_from_table(table, source, snap, is_dated)
    return intake_from_fields(readings, source.grid, near_year)


def _read_by_coordinates(
    readings: Any, source: Source, snap: bool | float, is_dated: bool, mismatch: ValueError
) -> Intake:
    """xarray's data as a long table, in which NaN is a gap and no reading."""
    if is_data_array(readings):
        readings = readings.to_dataset(name=readings.name or "value")
    try:
        intake = intake_from_table(readings.to_dataframe(), source, snap, is_dated)
    except ValueError as error:
        raise ValueError(
            f"readings fit neither as fields nor as a table. {mismatch} {error}"
        ) from None
    intake.reasons[intake.reasons == Reason.EMPTY] = Reason.GAP
    return intake


def _require_usable(intake: Intake) -> None:
    """Refuse readings that are all lost. Fields with none give the source's own forecast."""
    if not intake.row_count:
        raise ValueError("readings must have at least one step, got none.")
    if len(intake.listed) and not len(intake.usable):
        raise ValueError(f"No reading can be used: {intake.tally()}. {intake.hint}".strip())
