"""The user's f or h at sigma points, with filterpy's functions for quantities such as angles."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from reducedkf.callbacks.maps import one_output, require_finite_output

Binary = Callable[[Any, Any], Any]


class Arithmetic(NamedTuple):
    """How to subtract, average and add states, or readings. `letter` is "x" or "z", for errors."""

    letter: str
    subtract: Binary = np.subtract
    average: Binary | None = None
    add: Binary = np.add

    @property
    def is_plain(self) -> bool:
        return self.subtract is np.subtract and self.average is None and self.add is np.add

    def deviations(self, rows: np.ndarray, centre: np.ndarray) -> np.ndarray:
        """Each of the (k, n) rows less the (n,) centre."""
        if self.subtract is np.subtract:
            return rows - centre
        name, deviations = f"residual_{self.letter}", np.empty(rows.shape)
        for index, row in enumerate(rows.copy()):
            deviations[index] = one_output(self.subtract(row, centre.copy()), name, len(centre))
        return require_finite_output(deviations, name)

    def mean(self, rows: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """What the user's own function makes of the rows' weighted mean."""
        assert self.average is not None
        mean = self.average(rows.copy(), weights)
        return _vector(mean, f"{self.letter}_mean_fn", rows.shape[1])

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
