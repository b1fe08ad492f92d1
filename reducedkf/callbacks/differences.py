"""Derivatives along directions, by finite differences with steps that suit the state."""

from collections.abc import Callable

import numpy as np

from reducedkf.linalg.factor import EPS, row_squares

# From rows of deviations, the first of them zero, to f(x) and the columns f(x + v) - f(x).
Secants = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]

_SINGLE_EPS = float(np.finfo(np.float32).eps)


def differences(
    secants: Secants, x: np.ndarray, rows: np.ndarray, spread: np.ndarray | float, central: bool
) -> tuple[np.ndarray, np.ndarray]:
    """f(x), and its derivative along each of the (k, d) `rows`, as columns."""
    squares = row_squares(rows)
    squares[squares == 0] = np.inf
    for precision in (EPS, _SINGLE_EPS):
        steps = np.abs(rows).dot(_reach(x, spread, precision, central)) / squares
        steps[steps == 0] = 1.0
        deviations = np.zeros((1 + (1 + central) * len(rows), len(x)))
        ahead = np.multiply(rows, steps[:, None], out=deviations[1 : 1 + len(rows)])
        if central:
            np.negative(ahead, out=deviations[1 + len(rows) :])
        value, changes = secants(deviations)
        # A function that works in float32 would round such small steps away.
        if not (_fits_single(value) and _fits_single(value[:, None] + changes)):
            break
    if central:
        return value, (changes[:, : len(rows)] - changes[:, len(rows) :]) / (2 * steps)
    changes /= steps
    return value, changes


def _reach(
    x: np.ndarray, spread: np.ndarray | float, precision: float, central: bool
) -> np.ndarray:
    """How far to move each entry: well above its rounding, and well below where f may bend."""
    sizes = np.abs(x)
    scales = np.maximum(sizes, np.minimum(spread, 1.0))
    scales[scales == 0] = scales.max() or 1.0
    # f may bend within a standard deviation, however far x is from its origin.
    bend = np.where(np.asarray(spread) > 0, spread, np.inf)
    if central:  # and a step back should not cross zero, where logarithms and roots end
        bend = np.minimum(bend, np.where(sizes > 1e-9 * scales, sizes, np.inf))
    # Not a power of two, whose multiples would pass for float32.
    usual = 0.9 * precision ** (1 / 3 if central else 1 / 2) * scales
    return np.clip(precision ** (1 / 6) * bend, precision ** (2 / 3) * scales, usual)


def _fits_single(values: np.ndarray) -> bool:
    with np.errstate(over="ignore"):
        return np.array_equal(values.astype(np.float32), values)
