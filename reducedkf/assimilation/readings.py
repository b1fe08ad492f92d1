"""Readings that have found their step and their cell."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np


class PlacedReadings(NamedTuple):
    """Arrays with an entry for each reading, in the order of the steps."""

    steps: np.ndarray
    cells: np.ndarray
    values: np.ndarray
    noise: np.ndarray  # standard deviations

    @classmethod
    def of_states(
        cls, states: np.ndarray, steps: np.ndarray, noise: float | np.ndarray
    ) -> "PlacedReadings":
        """The finite entries of (n, d) states. `noise` is one number, or one for each cell."""
        rows, cells = np.nonzero(np.isfinite(states))
        noises = np.broadcast_to(noise, states.shape[1])[cells].astype(float)
        readings = cls(np.asarray(steps)[rows], cells, states[rows, cells].astype(float), noises)
        return readings.take(np.argsort(readings.steps, kind="stable"))

    def take(self, chosen: np.ndarray | slice) -> "PlacedReadings":
        """Some of the readings."""
        return PlacedReadings(*(column[chosen] for column in self))

    def by_step(self, first: int, count: int) -> Iterator[slice]:
        """The readings of each of `count` steps."""
        ends = np.searchsorted(self.steps, first + np.arange(count + 1)).tolist()
        return map(slice, ends[:-1], ends[1:])

    def by_cell(self) -> "CellReadings":
        """One step's readings, with those of a cell averaged by their precisions."""
        cells, places = np.unique(self.cells, return_inverse=True)
        weights = self.noise**-2.0
        variances = 1 / np.bincount(places, weights)
        values = variances * np.bincount(places, weights * self.values)
        return CellReadings(cells, values, variances, places)


class CellReadings(NamedTuple):
    """One value for each cell that was read at a step, with the variance of its noise."""

    cells: np.ndarray
    values: np.ndarray
    variances: np.ndarray
    places: np.ndarray  # for each of the step's readings, the place of its cell among `cells`
