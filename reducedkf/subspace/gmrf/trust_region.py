"""Trust-region Newton minimisation, with Steihaug's truncated conjugate gradients."""

import math
from collections.abc import Callable
from typing import NamedTuple, Protocol

import numpy as np

from reducedkf.progress import progress_bar

Operator = Callable[[np.ndarray], np.ndarray]

# The objective is a log density of log parameters, which gives these constants their meaning.
_TOLERANCE = 1e-5  # the decrease still to be had at convergence
_TINY_DECREASE = 1e-2  # less than this may drown in the rounding of the objective
_LONGEST_MOVE = 2.0  # of any one parameter in a step
_STALE_AFTER = 0.5  # the move of any one parameter that calls for a new preconditioner
_INNER_STEPS = 50


class Expansion(Protocol):
    """An objective at one point."""

    value: float

    @property
    def gradient(self) -> np.ndarray: ...

    def hessian_product(self, direction: np.ndarray) -> np.ndarray: ...

    def preconditioner(self) -> Operator:
        """Solves with a positive definite likeness of the Hessian."""


class Minimum(NamedTuple):
    point: np.ndarray
    converged: bool
    iterations: int


def minimise(
    expand: Callable[[np.ndarray], Expansion], start: np.ndarray, limit: int, progress: bool
) -> Minimum:
    """Take at most `limit` Newton steps from `start`.

    The trust region is a ball in the preconditioner's norm. `expand` may raise
    ``numpy.linalg.LinAlgError`` at a trial point, which shrinks the region.
    """
    point, here = start, expand(start)
    anchor, precondition = point, here.preconditioner()
    radius = math.inf
    with progress_bar(show=progress, label="Newton steps") as bar:
        for iteration in range(limit + 1):
            slope = math.sqrt(max(here.gradient.dot(precondition(here.gradient)), 0.0))
            bar.set_postfix(objective=f"{here.value:.8g}", gradient=f"{slope:.2g}")
            if slope**2 / 2 <= _TOLERANCE:
                return Minimum(point, True, iteration)
            if iteration == limit or radius < 1e-10 * slope:
                break
            radius = radius if iteration else 2 * slope
            # Solve loosely far from the minimum, and never beyond what convergence needs.
            accuracy = min(0.2, math.sqrt(slope) / 50)
            target = max(accuracy * slope, math.sqrt(_TOLERANCE) / 2)
            step, curved, length = _steihaug(here, precondition, radius, target)
            shrink = min(1.0, _LONGEST_MOVE / np.abs(step).max())
            step, curved, length = shrink * step, shrink * curved, shrink * length

            predicted = -step.dot(here.gradient + curved / 2)
            try:
                trial = expand(point + step)
                actual = here.value - trial.value
                if max(predicted, abs(actual)) < _TINY_DECREASE:
                    actual = -step.dot(here.gradient + trial.gradient) / 2
            except np.linalg.LinAlgError:
                actual = -math.inf
            if actual > 0.75 * predicted:
                radius = max(radius, 2 * length)
            elif not actual > 0.25 * predicted:
                radius = length / 4
            if actual > 0.01 * predicted:
                point, here = point + step, trial
                if np.abs(point - anchor).max() > _STALE_AFTER:
                    del precondition  # its factors are the largest thing in memory
                    anchor, precondition = point, here.preconditioner()
            bar.update()
    return Minimum(point, False, iteration)


def _steihaug(
    here: Expansion, precondition: Operator, radius: float, target: float
) -> tuple[np.ndarray, np.ndarray, float]:
    """An inexact Newton step within `radius`, its product with the Hessian, and its length."""
    step, residual = np.zeros_like(here.gradient), -here.gradient
    direction = precondition(residual)
    size = float(residual.dot(direction))
    # Inner products of step and direction in the trust region's norm, kept by recurrence.
    step_step, step_direction, direction_direction = 0.0, 0.0, size
    for _ in range(_INNER_STEPS):
        curved = here.hessian_product(direction)
        curvature = float(direction.dot(curved))
        room = step_direction**2 + direction_direction * (radius**2 - step_step)
        to_edge = (math.sqrt(max(room, 0.0)) - step_direction) / direction_direction
        stride = min(size / curvature, to_edge) if curvature > 0 else to_edge
        step, residual = step + stride * direction, residual - stride * curved
        step_step += stride * (2 * step_direction + stride * direction_direction)
        if stride == to_edge:
            break
        smoothed = precondition(residual)
        previous, size = size, float(residual.dot(smoothed))
        if size <= target**2:
            break
        memory = size / previous
        direction = smoothed + memory * direction
        step_direction = memory * (step_direction + stride * direction_direction)
        direction_direction = size + memory**2 * direction_direction
    return step, -here.gradient - residual, math.sqrt(step_step)
