"""Whole runs, forwards (`batch_filter`) and backwards (`rts_smoother`), for any of the filters."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from copy import deepcopy
from dataclasses import dataclass
from typing import Any

import numpy as np

from reducedkf.core.smoothing import smooth
from reducedkf.filters.base import Filter
from reducedkf.linalg.checks import real_array, require_finite
from reducedkf.linalg.frame import Shared
from reducedkf.progress import progress_bar
from reducedkf.warn import warn

Run = tuple[np.ndarray, Any, np.ndarray, Any]


@dataclass(frozen=True)
class _Controls(Shared):
    """The controls of the latest batch, which the smoother needs, and that batch's last mean."""

    last_mean: np.ndarray
    us: list[Any]
    Bs: list[Any] | None


def run_filter(
    kf: Any,
    zs: Any,
    predict: Callable[..., None],
    update: Callable[[Any], None],
    per_step: dict[str, Any],
    us: Any,
    update_first: bool,
    saver: Any,
    progress: bool,
) -> Run:
    """Predict and update for each of `zs`. `per_step` gives sequences for attributes such as F."""
    zs = as_steps(zs, "zs")
    count = len(zs)
    per_step = _sequences(per_step, count)
    us = _sequences({"u": us}, count).get("u")
    x, shape, _ = kf._current()
    space, size = kf._space, len(x)
    means = {phase: np.empty((count, *shape)) for phase in ("predict", "update")}
    covariances = {phase: space.history(count, size) for phase in means}
    with kf._atomic():
        for k in (
            progress_bar(range(count), show=True, label="Filtering") if progress else range(count)
        ):
            with _at_step(kf, per_step, k):
                for phase in ("update", "predict") if update_first else ("predict", "update"):
                    if phase == "update":
                        update(zs[k])
                    elif us is None or us[k] is None:
                        predict()
                    else:
                        predict(u=us[k])
                    x, _, belief = kf._current()
                    means[phase][k], covariances[phase][k] = x.reshape(shape), belief.P.copy()
            if saver is not None:
                saver.save()
    kf._last_run = None
    if us is not None and count:
        # The smoother's controls lead into their step; with update_first these lead out of it.
        lead: list[Any] = [None] if update_first else []
        Bs = lead + per_step["B"] if "B" in per_step else None
        kf._last_run = _Controls(
            means["update"][-1].flatten(), deepcopy(lead + us[:count])[:count], Bs
        )
    filtered, predicted = (space.seal(covariances[phase], size) for phase in ("update", "predict"))
    return means["update"], filtered, means["predict"], predicted


def run_smoother(
    kf: Filter, Xs: Any, Ps: Any, per_step: dict[str, Any], us: Any, inv: Any, progress: bool
) -> Run:
    """The RTS smoother. Entry k of `us` and of `per_step`'s sequences leads into step k."""
    means = require_finite(real_array(Xs, "Xs"), "Xs")
    count, size = len(means) if means.ndim else 0, len(kf._current()[0])
    if means.shape not in ((count, size), (count, size, 1)):
        raise ValueError(
            f"Xs must have shape (n, {size}) or (n, {size}, 1), got {means.shape}. "
            "Pass the means that batch_filter returns."
        )
    if len(Ps) != count:
        raise ValueError(f"Xs and Ps must have the same length, got {count} and {len(Ps)}.")
    filtered = means.reshape(count, size)
    last = kf._last_run
    if us is None and last and count:
        if len(last.us) == count and np.array_equal(last.last_mean, filtered[-1]):
            us = last.us
            per_step = {**per_step, "B": last.Bs} if per_step.get("B") is None else per_step
        elif any(np.any(u) for u in last.us):
            warn(
                "The latest batch_filter had controls, but these means are not its output, so they "
                "are smoothed with none. Pass us=, with None for a step that had none."
            )
    per_step = _sequences(per_step, count)
    us = _sequences({"u": us}, count).get("u") or [None] * count

    space, xs = kf._space, filtered.copy()
    smoothed, gains, predicted = (space.history(count, size) for _ in range(3))
    inverse = None if inv is np.linalg.inv else inv
    later = np.empty(0)
    with kf._atomic(keep=False):
        for k in progress_bar(range(count - 1, -1, -1), show=progress, label="Smoothing"):
            belief = space.read(Ps[k], None, size)
            root = space.root(belief)
            if k == count - 1:
                smoothed[k], predicted[k], later = belief.P.copy(), belief.P.copy(), root
                continue
            with _at_step(kf, per_step, k + 1):
                motion = kf._motion(
                    filtered[k], belief, kf._no_control if us[k + 1] is None else us[k + 1]
                )
                forecast = space.joint(motion, kf.Q, xs[k + 1])
            shift, later, gain = smooth(root, forecast, later, inverse)
            xs[k] += space.frame.expand(shift)
            smoothed[k], gains[k] = space.publish(later).P, space.lift(gain)
            predicted[k] = space.publish(forecast.root()).P
    P, K, Pp = (space.seal(history, size) for history in (smoothed, gains, predicted))
    return xs.reshape(means.shape), P, K, Pp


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
