"""A whole run forwards, `batch_filter`, for any of the filters."""

from collections.abc import Callable
from contextlib import suppress
from copy import deepcopy
from typing import Any

import numpy as np

from reducedkf.filters.base import Filter
from reducedkf.filters.inputs import none_present, read_readings
from reducedkf.filters.runs.last_run import DYNAMICS, LastRun, kept, spread_of
from reducedkf.filters.runs.model_inputs import ages_after_run
from reducedkf.filters.runs.per_step import controls_at, matrices_at, with_matrices
from reducedkf.filters.shortcuts import compiled_runs
from reducedkf.filters.shortcuts.compiled_runs import CompiledRun
from reducedkf.filters.snapshot import EDITABLE, undone_on_failure
from reducedkf.labelled.fill_warnings import warn_of_fill_in_table
from reducedkf.labelled.row_times import warn_of_order
from reducedkf.labelled.tables import Table, read_readings_table
from reducedkf.progress import progress_bar
from reducedkf.typing import Recorder

# Below full rank, the matrices come as a `MatrixSequence` in place of an array.
FilteredRun = tuple[np.ndarray, Any, np.ndarray, Any]


def run_filter(
    kf: Filter,
    zs: object,
    predict: Callable[..., None],
    update: Callable[[Any], None],
    per_step: dict[str, Any],
    us: Any,
    update_first: bool,
    saver: Recorder | None,
    progress: bool,
) -> FilteredRun:
    """Predict and update for each of `zs`. `per_step` gives sequences for attributes such as F."""
    same_sensors = per_step.get("H") is None and per_step.get("R") is None
    readings = _readings(kf, zs, same_sensors)
    count, times = len(readings), readings.times
    matrices = matrices_at(per_step, count, times)
    controls = controls_at(kf, us, matrices.get("B"), count, times)
    us = controls.get("u", [None] * count)
    start, shown = kf._checked_state()
    x, display = kf._like_x(start), kf._engine.display
    display.require_room_for_run(count, len(x), histories=2)
    means = {phase: np.empty((count, *x.shape)) for phase in ("predict", "update")}
    covariances = {phase: display.history(count, len(x)) for phase in means}

    def take_step(k: int) -> None:
        for phase in ("update", "predict") if update_first else ("predict", "update"):
            if phase == "update":
                update(readings[k])
            elif us[k] is None:
                predict()
            else:
                predict(u=us[k])
            mean, shown = kf._checked_state()
            means[phase][k] = mean.reshape(x.shape)
            display.store(covariances[phase], k, shown.P)

    last_read, k, earlier_inputs = _last_read(readings.rows), 0, kf._input_ages
    run = CompiledRun.of(kf, readings, matrices | controls, update_first) if saver is None else None
    histories = [part for p in means for part in (means[p].reshape(count, len(x)), covariances[p])]
    bar = progress_bar(show=progress, label="Filtering", total=count)
    with bar, undone_on_failure(kf, () if run else EDITABLE), readings.explaining_width():
        if warn_of_fill_in_table(readings):
            kf._named_a_fill = True
        if run is not None:
            kf._kernel_limit, kf._last_shown = compiled_runs.LARGEST, shown
        while k < count:
            # The last step, and the last with readings, leave their records by the ordinary way.
            stop = last_read if k <= last_read else count - 1
            reached = k if run is None else run.advance(k, stop, histories)
            if reached == k:
                with_matrices(kf, matrices, k, take_step, k)
                reached += 1
            if saver is not None:
                saver.save()
            bar.update(reached - k)
            k = reached
        vars(kf).pop("_kernel_limit", None)
        kf._last_run = None
        if count:
            dynamics = {name: kept(matrices[name]) for name in DYNAMICS if name in matrices}
            sequences, last_mean = dynamics | deepcopy(controls), means["update"][-1].flatten()
            kf._input_ages = ages_after_run(earlier_inputs, count, sequences)
            kf._last_run = LastRun(
                count,
                last_mean,
                sequences,
                update_first,
                last_read,
                times,
                spread_of(covariances["update"][-1]),
            )
    return means["update"], covariances["update"], means["predict"], covariances["predict"]


def _readings(kf: Filter, zs: object, same_sensors: bool) -> Table:
    """The checked table. A subclass's own `update` may have a use for columns of any kind."""
    owner = getattr(getattr(type(kf), "update", None), "__module__", None) or ""
    table = read_readings_table(zs, keep_columns=not owner.startswith("reducedkf."))
    table = table.for_sensors(kf.dim_z)
    warn_of_order(table.times, "zs")
    return table.in_one_order() if same_sensors else table


def _last_read(readings: list[Any]) -> int:
    """The last step that has a reading, or 0."""
    k = len(readings) - 1
    with suppress(TypeError, ValueError):  # a subclass may take readings of a kind of its own
        while k > 0 and none_present(read_readings(readings[k])[1]):
            k -= 1
    return k
