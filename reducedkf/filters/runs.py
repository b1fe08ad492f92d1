"""Whole runs, forwards (`batch_filter`) and backwards (`rts_smoother`), for any of the filters."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from copy import deepcopy
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from reducedkf.core.smoothing import GainRule, optimal_gain, smooth
from reducedkf.filters.base import Filter
from reducedkf.filters.compat.inverse import Inverse, smoother_gain
from reducedkf.filters.snapshot import always_undone, undone_on_failure
from reducedkf.linalg.checks import real_array, require_finite
from reducedkf.linalg.frame import Shared
from reducedkf.pickles import Versioned
from reducedkf.progress import progress_bar
from reducedkf.typing import Recorder
from reducedkf.warn import warn

# Below full rank, the matrices come as a `MatrixSequence` in place of an array.
Run = tuple[np.ndarray, Any, np.ndarray, Any]
SmoothedRun = tuple[np.ndarray, Any, Any, Any]


@dataclass(frozen=True)
class Controls(Shared, Versioned):
    """The controls of the latest batch, which the smoother needs, and that batch's last mean."""

    last_mean: np.ndarray
    us: list[Any]
    Bs: list[Any] | None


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
    readings = as_steps(zs, "zs")
    count = len(readings)
    per_step = _sequences(per_step, count)
    us = _sequences({"u": us}, count).get("u")
    x, display = kf._like_x(kf._checked()[0]), kf._engine.display
    means = {phase: np.empty((count, *x.shape)) for phase in ("predict", "update")}
    covariances = {phase: display.history(count, len(x)) for phase in means}
    steps = progress_bar(range(count), show=True, label="Filtering") if progress else range(count)
    with undone_on_failure(kf):
        for k in steps:
            with _at_step(kf, per_step, k):
                for phase in ("update", "predict") if update_first else ("predict", "update"):
                    if phase == "update":
                        update(readings[k])
                    elif us is None or us[k] is None:
                        predict()
                    else:
                        predict(u=us[k])
                    mean, shown = kf._checked()
                    means[phase][k] = mean.reshape(x.shape)
                    display.store(covariances[phase], k, shown.P)
            if saver is not None:
                saver.save()
    kf._last_run = None
    if us is not None and count:
        # The smoother's controls lead into their step; with update_first these lead out of it.
        lead: list[Any] = [None] if update_first else []
        Bs = lead + per_step["B"] if "B" in per_step else None
        last_mean = means["update"][-1].flatten()
        kf._last_run = Controls(last_mean, deepcopy(lead + us[:count])[:count], Bs)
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
    xs = means.reshape(count, size).copy()
    last = kf._last_run
    if us is None and last and count:
        if len(last.us) == count and np.array_equal(last.last_mean, xs[-1]):
            us = last.us
            per_step = {**per_step, "B": last.Bs} if per_step.get("B") is None else per_step
        elif any(np.any(u) for u in last.us):
            warn(
                "The latest batch_filter had controls, but these means are not its output, so they "
                "are smoothed with none. Pass us=, with None for a step that had none."
            )
    per_step = _sequences(per_step, count)
    us = _sequences({"u": us}, count).get("u") or [None] * count

    engine, display = kf._engine, kf._engine.display
    smoothed, gains, predicted = (display.history(count, size) for _ in range(3))
    rule: GainRule = optimal_gain if inv is np.linalg.inv else partial(smoother_gain, inv)
    later = None
    with always_undone(kf):
        for k in progress_bar(range(count - 1, -1, -1), show=progress, label="Smoothing"):
            shown = display.read(Ps[k], None, size)
            filtered = engine.estimate(xs[k].copy(), shown)
            if later is None:
                later = filtered
                display.store(smoothed, k, shown.P)
                display.store(predicted, k, shown.P)
                continue
            with _at_step(kf, per_step, k + 1):
                forecast = kf._forecast_again(filtered, us[k + 1])
            later, gain = smooth(filtered, forecast, later, rule)
            xs[k] = later.mean
            display.store(smoothed, k, display.show(later).P)
            display.store(gains, k, display.lift(gain))
            display.store(predicted, k, display.show(forecast.prior()).P)
    return xs.reshape(means.shape), smoothed, gains, predicted


def as_steps(values: Any, name: str) -> list[Any]:
    """One entry for each step, from a sequence, an iterator, an array or a pandas object."""
    if hasattr(values, "iloc"):
        values = values.to_numpy()
    try:
        return list(values)
    except TypeError:
        raise TypeError(
            f"{name} must have one entry for each step, got {type(values).__name__}. "
            f"Repeat a constant one, as in {name}=[value] * n."
        ) from None


def _sequences(given: dict[str, Any], count: int) -> dict[str, list[Any]]:
    sequences = {n: as_steps(value, f"{n}s") for n, value in given.items() if value is not None}
    for name, sequence in sequences.items():
        if len(sequence) < count:
            raise ValueError(
                f"{name}s must have an entry for each of the {count} steps, got {len(sequence)}. "
                f"An entry of None stands for the default {name}."
            )
    return sequences


@contextmanager
def _at_step(kf: Filter, per_step: dict[str, list[Any]], k: int) -> Iterator[None]:
    """Give the filter step k's matrices for the length of the block."""
    current = {name: values[k] for name, values in per_step.items() if values[k] is not None}
    usual = {name: getattr(kf, name) for name in current}
    kf.__dict__.update(current)
    try:
        yield
    except Exception as error:
        if hasattr(error, "add_note"):
            error.add_note(f"This happened at step {k}, counting from 0.")
        raise
    finally:
        kf.__dict__.update(usual)
