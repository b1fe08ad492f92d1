"""The user's f or h at sigma points, with filterpy's functions for quantities such as angles."""

from collections.abc import Callable
from itertools import starmap
from typing import Any, NamedTuple

import numpy as np

from reducedkf.callbacks.maps import one_output, require_finite_output, stacked

Binary = Callable[[Any, Any], Any]


class Arithmetic(NamedTuple):
    """How to subtract, average and add states, or readings. `letter` is "x" or "z", for errors."""

    letter: str
    subtract: Binary = np.subtract
    average: Binary | None = None
    add: Binary = np.add

    @property
    def is_plain(self) -> bool:
        return self.subtract is np.subtract and self.average is None

    def deviations(self, rows: np.ndarray, centre: np.ndarray) -> np.ndarray:
        """Each of the (k, n) rows less the (n,) centre."""
        if self.subtract is np.subtract:
            return rows - centre
        name, subtract, size = f"residual_{self.letter}", self.subtract, len(centre)
        # The user's function may edit its arguments, so each call gets its own.
        pairs = zip(rows.copy(), centre[None].repeat(len(rows), axis=0), strict=True)
        deviations = stacked(starmap(subtract, pairs), len(rows), name, size)
        return require_finite_output(deviations, name)

    def mean(self, rows: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """What the user's own function makes of the rows' weighted mean."""
        assert self.average is not None
        mean = self.average(rows.copy(), weights)
        return _vector(mean, f"{self.letter}_mean_fn", rows.shape[1])

    def about_mean(self, rows: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The rows' deviations from their weighted mean, and that mean."""
        if self.average is not None:
            mean = self.mean(rows, weights)
            return self.deviations(rows, mean), mean
        # From one row, a sum of angles does not cross their cut, and large weights lose no digits.
        from_first = self.deviations(rows, rows[0])
        shift = weights.dot(from_first)
        return from_first - shift, rows[0] + shift

    def wraps(self, points: np.ndarray, x: np.ndarray) -> bool:
        """Whether the user's function finds other ways from x to the points than the plain ones."""
        if self.subtract is np.subtract:
            return False
        plain = points - x
        return bool((abs(self.deviations(points, x) - plain) > 1e-6 * abs(plain).max(axis=0)).any())

    def moved(self, start: np.ndarray, shift: np.ndarray) -> np.ndarray:
        """`start` plus `shift`."""
        return _vector(self.add(start.copy(), shift), "state_add", len(start))


class PointMap:
    """A function at one set of sigma points. It runs once, and keeps its (k, m) `outputs`."""

    outputs: np.ndarray | None = None

    def __init__(self, run: Callable[[np.ndarray], np.ndarray], arithmetic: Arithmetic) -> None:
        self._run, self.arithmetic = run, arithmetic

    def __call__(self, points: np.ndarray) -> np.ndarray:
        """The outputs. Spoils `points`."""
        if self.outputs is None:
            self.outputs = self._run(points).copy()  # the user's code may reuse its buffer
        return self.outputs

    def differences(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        outputs = self(points)
        return outputs[0], self.arithmetic.deviations(outputs, outputs[0])


def _vector(value: object, name: str, size: int) -> np.ndarray:
    return require_finite_output(one_output(value, name, size).copy(), name)
