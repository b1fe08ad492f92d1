"""Whole runs, forwards (`batch_filter`) and backwards (`rts_smoother`), for any of the filters."""

from collections.abc import Callable
from contextlib import suppress
from copy import deepcopy
from functools import partial
from typing import Any, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from reducedkf.core.gaussian import Gaussian
from reducedkf.core.smoothing import GainRule, optimal_gain, smooth
from reducedkf.filters import compiled_runs
from reducedkf.filters.base import Filter
from reducedkf.filters.compat.inverse import Inverse, smoother_gain
from reducedkf.filters.compiled_runs import CompiledRun
from reducedkf.filters.inputs import none_present, read_readings
from reducedkf.filters.last_run import LastRun, Sequences, kept, spread_of
from reducedkf.filters.snapshot import EDITABLE, undone_on_failure
from reducedkf.labelled.alignment import align_control
from reducedkf.labelled.fill_warnings import warn_of_fill_in_table
from reducedkf.labelled.row_times import Times, warn_of_order
from reducedkf.labelled.tables import Table, entries_at, read_readings_table
from reducedkf.linalg.checks import real_array, require_finite
from reducedkf.linalg.factor import EPS, row_squares
from reducedkf.linalg.fingerprint import random_weights
from reducedkf.linalg.operators import is_matrix
from reducedkf.progress import progress_bar
from reducedkf.typing import Recorder
from reducedkf.warn import warn

T = TypeVar("T")
# Below full rank, the matrices come as a `MatrixSequence` in place of an array.
Run = tuple[np.ndarray, Any, np.ndarray, Any]
SmoothedRun = tuple[np.ndarray, Any, Any, Any]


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
) -> Run:
    """Predict and update for each of `zs`. `per_step` gives sequences for attributes such as F."""
    same_sensors = per_step.get("H") is None and per_step.get("R") is None
    readings = _readings(kf, zs, same_sensors)
    count, times = len(readings), readings.times
    matrices = _sequences(per_step, count, times)
    controls = _controls(kf, us, matrices.get("B"), count, times)
    us = controls.get("u", [None] * count)
    start, shown = kf._checked()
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
            mean, shown = kf._checked()
            means[phase][k] = mean.reshape(x.shape)
            display.store(covariances[phase], k, shown.P)

    last_read, k = _last_read(readings.rows), 0
    run = CompiledRun.of(kf, readings, matrices | controls, update_first) if saver is None else None
    histories = [part for p in means for part in (means[p].reshape(count, len(x)), covariances[p])]
    bar = progress_bar(show=progress, label="Filtering", total=count)
    with bar, undone_on_failure(kf, () if run else EDITABLE), readings.explaining_width():
        if warn_of_fill_in_table(readings):
            kf._named_a_fill = True
        if run is not None:
            kf._largest, kf._shown = compiled_runs.LARGEST, shown
        while k < count:
            # The last step, and the last with readings, leave their records by the ordinary way.
            stop = last_read if k <= last_read else count - 1
            reached = k if run is None else run.advance(k, stop, histories)
            if reached == k:
                _with_matrices(kf, matrices, k, take_step, k)
                reached += 1
            if saver is not None:
                saver.save()
            bar.update(reached - k)
            k = reached
        vars(kf).pop("_largest", None)
        kf._last_run = None
        if count:
            dynamics = {name: kept(matrices[name]) for name in "FQB" if name in matrices}
            sequences, last_mean = dynamics | deepcopy(controls), means["update"][-1].flatten()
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


def run_smoother(
    kf: Filter,
    Xs: ArrayLike,
    Ps: Any,
    per_step: dict[str, Any],
    us: Any,
    inv: Inverse,
    progress: bool,
) -> SmoothedRun:
    """The RTS smoother. Entry k of `us` and of `per_step`'s sequences leads into step k."""
    means = require_finite(real_array(Xs, "Xs"), "Xs")
    count, size = len(means) if means.ndim else 0, len(kf._checked()[0])
    if means.shape not in ((count, size), (count, size, 1)):
        raise ValueError(
            f"Xs must have shape (n, {size}) or (n, {size}, 1), got {means.shape}. "
            "Pass the means that batch_filter returns."
        )
    if len(Ps) != count:
        raise ValueError(f"Xs and Ps must have the same length, got {count} and {len(Ps)}.")
    kf._engine.display.require_room_for_run(count, size, histories=3)
    xs = means.reshape(count, size).copy()
    last = kf._last_run
    is_latest = last is not None and last.gave(xs, Ps)
    times = last.times if is_latest else None
    given = _sequences(per_step, count, times)
    given |= _controls(kf, us, given.get("B"), count, times)
    matrices, last_read = (
        (last.leading_in(given), last.last_read) if is_latest else (given, count - 1)
    )
    if last is not None and count and not is_latest and (missed := last.missed_in(given)):
        warn(
            f"The latest batch_filter had {' and '.join(missed)}, but these means are not its "
            f"output, so they are smoothed without. Pass {missed[-1]}=, with None for a step that "
            "had none."
        )

    engine, display = kf._engine, kf._engine.display
    smoothed, gains, predicted = (display.history(count, size) for _ in range(3))
    rule: GainRule = optimal_gain if inv is np.linalg.inv else partial(smoother_gain, inv)
    done, later = count, None
    if rule is optimal_gain:
        done = compiled_runs.smooth_backwards(kf, xs, Ps, matrices, (smoothed, gains, predicted))
    if 0 < done < count:
        later = engine.estimate(xs[done], display.read(smoothed[done], None, size))
    us = matrices.pop("u", [None] * count)
    with undone_on_failure(kf, EDITABLE) as before:
        for k in progress_bar(range(done - 1, -1, -1), show=progress, label="Smoothing"):
            shown = display.read(Ps[k], None, size)
            filtered = engine.estimate(xs[k].copy(), shown)
            if later is None:
                display.store(predicted, k, shown.P)
            else:
                forecast = _with_matrices(
                    kf, matrices, k + 1, kf._forecast_again, filtered, us[k + 1]
                )
                prior = forecast.prior()
                if k + 1 == last_read and _alike(prior, later):
                    last_read = k
                later, gain = smooth(forecast, later, rule)
                display.store(gains, k, display.lift(gain))
                display.store(predicted, k, display.show(prior).P)
            if later is None or k >= last_read:  # no reading comes after this step
                later = filtered
            else:
                xs[k], shown = later.mean, display.show(later)
            display.store(smoothed, k, shown.P)
        before.restore(kf)  # the user's hooks may have set attributes
    if done > 1 and isinstance(gains, np.ndarray):
        _warn_of_lost_digits(smoothed[: done + 1], gains[: done + 1])
    return xs.reshape(means.shape), smoothed, gains, predicted


def _readings(kf: Filter, zs: object, same_sensors: bool) -> Table:
    """The checked table. A subclass's own `update` may have a use for columns of any kind."""
    owner = getattr(getattr(type(kf), "update", None), "__module__", None) or ""
    table = read_readings_table(zs, keep_columns=not owner.startswith("reducedkf."))
    table = table.for_sensors(kf.dim_z)
    warn_of_order(table.times, "zs")
    return table.in_one_order() if same_sensors else table


def _sequences(given: dict[str, Any], count: int, times: Times | None) -> Sequences:
    """Each step's matrices. Only a row of variances has a use for its columns' names."""
    sequences = {}
    for name, values in given.items():
        if values is not None:
            table = _long_enough(entries_at(times, values, f"{name}s"), count, name)
            sequences[name] = table.named_rows() if name == "R" else table.rows
    return sequences


def _controls(
    kf: Filter, us: object, Bs: list[Any] | None, count: int, times: Times | None
) -> Sequences:
    """Each step's control, in the order of its B's columns. A model's may be of any kind."""
    if us is None:
        return {}
    usual = getattr(kf, "B", None)
    table = entries_at(times, us, "us", keep_columns=Bs is None and not is_matrix(usual))
    rows = _long_enough(table, count, "u").named_rows()[:count]
    matrices = [usual if B is None else B for B in Bs or [None] * count]
    return {"u": [align_control(u, B) for u, B in zip(rows, matrices, strict=False)]}


def _long_enough(table: Table, count: int, name: str) -> Table:
    if len(table) < count:
        raise ValueError(
            f"{name}s must have an entry for each of the {count} steps, got {len(table)}. "
            f"An entry of None stands for the default {name}."
        )
    return table


def _with_matrices(
    kf: Filter, matrices: Sequences, k: int, function: Callable[..., T], *args: object
) -> T:
    """``function(*args)``, while the filter has step k's matrices."""
    current = {name: values[k] for name, values in matrices.items() if values[k] is not None}
    usual = {name: getattr(kf, name) for name in current}
    vars(kf).update(current)
    try:
        return function(*args)
    except Exception as error:
        if hasattr(error, "add_note"):
            error.add_note(f"This happened at step {k}, counting from 0.")
        raise
    finally:
        vars(kf).update(usual)


def _last_read(readings: list[Any]) -> int:
    """The last step that has a reading, or 0."""
    k = len(readings) - 1
    with suppress(TypeError, ValueError):  # a subclass may take readings of a kind of its own
        while k > 0 and none_present(read_readings(readings[k])[1]):
            k -= 1
    return k


def _warn_of_lost_digits(covariances: np.ndarray, gains: np.ndarray) -> None:
    """Follow the rounding of each step's P back through the gains, and warn if it grows large."""
    deviations = np.sqrt(np.abs(covariances.diagonal(axis1=1, axis2=2)))
    pattern = np.sqrt(EPS) * random_weights(gains.shape[1]) / 2
    error = np.zeros(len(pattern))
    for k in range(len(gains) - 2, -1, -1):
        error = gains[k].dot(error + pattern * deviations[k + 1])
        if np.any(np.abs(error) > 0.3 * deviations[k] + np.sqrt(EPS) * deviations[k].max()):
            return warn(
                f"The smoothed variances are unreliable from step {k} back. A part of the state "
                "decays and gets no model noise, so its variance has sunk below the rounding of "
                "P. Give Q a small variance in every entry.",
                RuntimeWarning,
            )


def _alike(prior: Gaussian, posterior: Gaussian) -> bool:
    """Whether the two are equal up to rounding, as they are at a step without readings."""
    first, second = (row_squares(state.root) for state in (prior, posterior))
    same_spread = np.allclose(first, second, rtol=1e-12, atol=0)
    # An entry near zero carries the rounding of the others, if a run was made in coordinates.
    rounding = 1e-12 * np.abs(prior.mean).max()
    return same_spread and np.allclose(prior.mean, posterior.mean, rtol=1e-12, atol=rounding)
