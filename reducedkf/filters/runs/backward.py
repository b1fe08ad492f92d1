"""A whole run backwards, `rts_smoother`, for any of the filters."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from reducedkf.core.gaussian import Gaussian
from reducedkf.core.projection import Forecast
from reducedkf.core.smoothing import GainRule, damped_gain, optimal_gain
from reducedkf.filters.base import Filter
from reducedkf.filters.compat.display import Shown
from reducedkf.filters.compat.inverse import Inverse, smoother_gain
from reducedkf.filters.engines import Engine
from reducedkf.filters.runs.last_run import Sequences
from reducedkf.filters.runs.model_inputs import missing_inputs
from reducedkf.filters.runs.per_step import controls_at, matrices_at, with_matrices
from reducedkf.filters.runs.rounding import Rounding
from reducedkf.filters.shortcuts import compiled_runs
from reducedkf.filters.snapshot import EDITABLE, undone_on_failure
from reducedkf.linalg.checks import real_array, require_finite
from reducedkf.linalg.factor import row_squares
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
    xs = means.reshape(count, size)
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

    rule: GainRule = optimal_gain if inv is np.linalg.inv else partial(smoother_gain, inv)
    steps = steps or StoredSteps(kf)
    backwards = partial(_backwards, kf, xs, Ps, matrices, last_read, steps, progress)
    run = _most_accurate(backwards, rule)
    return run[0].reshape(means.shape), *run[1:]


def _most_accurate(
    backwards: Callable[..., tuple[SmoothedRun, Rounding | None]], rule: GainRule
) -> SmoothedRun:
    """The pass with this rule, or a damped one if rounding spoils that."""
    may_damp = rule is optimal_gain
    run, rounding = backwards(rule, ends_if_ruined=may_damp)
    if rounding is None or not rounding.is_noticeable:
        return run
    if may_damp:
        damped, _ = backwards(damped_gain)
        # Damping does harm where the readings tell of the faint directions, and then it shows.
        if rounding.agrees_with(damped[1]):
            return damped
        if rounding.ruined_from is not None:
            run, _ = backwards(rule)
    if rounding.ruined_from is not None:
        warn(
            f"The smoothed means and variances are unreliable from step {rounding.ruined_from} "
            "back. A part of the state gets no model noise, and its variance has sunk to the "
            "rounding of P. Give Q a small variance in every entry.",
            RuntimeWarning,
        )
    return run


def _backwards(
    kf: Filter,
    means: np.ndarray,
    Ps: Any,
    matrices: Sequences,
    last_read: int,
    steps: StoredSteps,
    progress: bool,
    rule: GainRule,
    ends_if_ruined: bool = False,
) -> tuple[SmoothedRun, Rounding | None]:
    """One pass over a run with (n, d) means, and its rounding if that can grow."""
    (count, size), xs, display = means.shape, means.copy(), kf._engine.display
    smoothed, gains, predicted = (display.history(count, size) for _ in range(3))
    done, later = count, None
    if rule is optimal_gain:
        done = compiled_runs.smooth_backwards(kf, xs, Ps, matrices, (smoothed, gains, predicted))
    if 0 < done < count:
        later = steps.read(done, xs[done], display.read(smoothed[done], None, size))
    us = matrices.get("u", [None] * count)
    matrices = {name: values for name, values in matrices.items() if name != "u"}
    is_at_risk = isinstance(gains, np.ndarray) and rule is not damped_gain
    rounding = Rounding(smoothed, gains) if is_at_risk else None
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
            if rounding is not None:
                rounding.step_back(k, filtered)
                if ends_if_ruined and rounding.ruined_from is not None:
                    break
        before.restore(kf)  # the user's hooks may have set attributes
    return (xs, smoothed, gains, predicted), rounding


def _runs_the_model(engine: Engine, xs: np.ndarray, Ps: Any) -> bool:
    """Whether any forecast must be made again. A moving subspace's covariances remember theirs."""
    for k, x in enumerate(xs[:-1]):
        filtered = engine.estimate(x, engine.display.read(Ps[k], None, len(x)))
        if engine.retraced(filtered, Ps[k + 1]) is None:
            return True
    return False


def _alike(prior: Gaussian, posterior: Gaussian) -> bool:
    """Whether the two are equal up to rounding, as they are at a step without readings."""
    first, second = (row_squares(state.root) for state in (prior, posterior))
    same_spread = np.allclose(first, second, rtol=1e-12, atol=0)
    # An entry near zero carries the rounding of the others, if a run was made in coordinates.
    rounding = 1e-12 * np.abs(prior.mean).max()
    return same_spread and np.allclose(prior.mean, posterior.mean, rtol=1e-12, atol=rounding)
