"""A whole run backwards, `rts_smoother`, for any of the filters."""

from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from reducedkf.core.gaussian import Gaussian
from reducedkf.core.projection import Forecast
from reducedkf.core.smoothing import GainRule, optimal_gain
from reducedkf.filters.base import Filter
from reducedkf.filters.compat.display import Shown
from reducedkf.filters.compat.inverse import Inverse, smoother_gain
from reducedkf.filters.engines import Engine
from reducedkf.filters.runs.model_inputs import missing_inputs
from reducedkf.filters.runs.per_step import controls_at, matrices_at, with_matrices
from reducedkf.filters.shortcuts import compiled_runs
from reducedkf.filters.snapshot import EDITABLE, undone_on_failure
from reducedkf.linalg.checks import real_array, require_finite
from reducedkf.linalg.factor import EPS, row_squares
from reducedkf.linalg.fingerprint import random_weights
from reducedkf.progress import progress_bar
from reducedkf.warn import warn

# Below full rank, the matrices come as a `MatrixSequence` in place of an array.
SmoothedRun = tuple[np.ndarray, Any, Any, Any]


class StoredSteps:
    """How a run's x and P turn into estimates, and back. With parameters there is more to it."""

    def __init__(self, kf: Filter) -> None:
        self._kf, self._engine = kf, kf._engine

    def read(self, k: int, x: np.ndarray, shown: Shown) -> Gaussian:
        """The estimate at step k."""
        return self._kf._oriented(self._engine.estimate(x, shown))

    def show(self, state: Gaussian) -> tuple[np.ndarray, Shown]:
        """x and P of an estimate."""
        return state.mean, self._engine.display.show(state)

    def show_gain(self, gain: np.ndarray, forecast: Forecast) -> object:
        """The d x d matrix of a gain in coordinates."""
        return self._engine.display.gain(gain, forecast)

    def keep(self, k: int, smoothed: Gaussian) -> None:
        """Note whatever else a smoothed step holds."""


def run_smoother(
    kf: Filter,
    Xs: ArrayLike,
    Ps: Any,
    per_step: dict[str, Any],
    us: Any,
    inv: Inverse,
    progress: bool,
    steps: StoredSteps | None = None,
) -> SmoothedRun:
    """The RTS smoother. Entry k of `us` and of `per_step`'s sequences leads into step k."""
    means = require_finite(real_array(Xs, "Xs"), "Xs")
    count, size = len(means) if means.ndim else 0, len(kf._checked_state()[0])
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
    given = matrices_at(per_step, count, times)
    given |= controls_at(kf, us, given.get("B"), count, times)
    matrices, last_read = (
        (last.leading_in(given), last.last_read) if is_latest else (given, count - 1)
    )
    if not is_latest:
        message = missing_inputs(kf._input_ages, count, (f"{name}s" for name in given))
        if message and _runs_the_model(kf._engine, xs, Ps):
            warn(message)

    steps, display = steps or StoredSteps(kf), kf._engine.display
    smoothed, gains, predicted = (display.history(count, size) for _ in range(3))
    rule: GainRule = optimal_gain if inv is np.linalg.inv else partial(smoother_gain, inv)
    done, later = count, None
    if rule is optimal_gain:
        done = compiled_runs.smooth_backwards(kf, xs, Ps, matrices, (smoothed, gains, predicted))
    if 0 < done < count:
        later = steps.read(done, xs[done], display.read(smoothed[done], None, size))
    us = matrices.pop("u", [None] * count)
    with undone_on_failure(kf, EDITABLE) as before:
        for k in progress_bar(range(done - 1, -1, -1), show=progress, label="Smoothing"):
            shown = display.read(Ps[k], None, size)
            filtered = steps.read(k, xs[k].copy(), shown)
            if later is None:
                display.store(predicted, k, shown.P)
            else:
                forecast = kf._engine.retraced(filtered, Ps[k + 1]) or with_matrices(
                    kf, matrices, k + 1, kf._forecast_again, filtered, us[k + 1]
                )
                prior = forecast.prior()
                if k + 1 == last_read and _alike(prior, later):
                    last_read = k
                later, gain = kf._smooth_step(forecast, later, rule)
                display.store(gains, k, steps.show_gain(gain, forecast))
                display.store(predicted, k, steps.show(prior)[1].P)
            if later is None or k >= last_read:  # no reading comes after this step
                later = filtered
            else:
                xs[k], shown = steps.show(later)
            steps.keep(k, later)
            display.store(smoothed, k, shown.P)
        before.restore(kf)  # the user's hooks may have set attributes
    if done > 1 and isinstance(gains, np.ndarray):
        _warn_of_lost_digits(smoothed[: done + 1], gains[: done + 1])
    return xs.reshape(means.shape), smoothed, gains, predicted


def _runs_the_model(engine: Engine, xs: np.ndarray, Ps: Any) -> bool:
    """Whether any forecast must be made again. A moving subspace's covariances remember theirs."""
    for k, x in enumerate(xs[:-1]):
        filtered = engine.estimate(x, engine.display.read(Ps[k], None, len(x)))
        if engine.retraced(filtered, Ps[k + 1]) is None:
            return True
    return False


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
