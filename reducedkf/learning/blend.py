"""The covariance of the anomalies in space and time: a blend of the history's own and of kernels.

Between x[t] at two cells that lie h apart, it is

    (whole + local taper(h)) S + (rough k1(h) + smooth k2(h) + nugget [same cell]) (v1 v2)^power.

S is the sample covariance, plus `season` times that of the cycle, whose strength varies.
The taper, k1 and k2 are Matern kernels, and v1 and v2 are the cells' variances. Between x[t + lag]
and x[t], each term fades at its own rate, and the kernels drift. Variables are linked by S alone.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from reducedkf.learning.history import CellSet, History, lagged_products
from reducedkf.linalg.geometry import distances, rolled_up
from reducedkf.subspace.kernel.correlations import KERNELS

_SHAPES = KERNELS["matern32"], KERNELS["matern12"], KERNELS["matern52"]  # taper, k1 and k2
# The memory of a term stops short of 1, so that something new happens in every step.
_LONGEST_MEMORY = 0.9999
# A search tries many weights at the same lengths. This many sets of kernels are kept for it.
_KEPT_KERNELS = 3


class Space(NamedTuple):
    """The blend at one time. The kernels have three `lengths`, and `stretch` scales each axis."""

    whole: float
    local: float
    rough: float
    smooth: float
    nugget: float
    season: float
    power: float
    lengths: tuple[float, ...]
    stretch: tuple[float, ...]

    @classmethod
    def of(cls, free: np.ndarray) -> "Space":
        """From numbers that may take any value."""
        positive = np.exp(free).tolist()
        whole, local, rough, smooth, nugget, season = positive[:6]
        weights = whole, local, rough, smooth, nugget, season
        return cls(*weights, _fraction(free[6]) / 2, tuple(positive[7:10]), tuple(positive[10:]))

    @staticmethod
    def first_guess(axes: int) -> np.ndarray:
        """The free numbers that the search starts from, and is drawn back to."""
        weights, power, lengths = [0.3, 0.5, 0.2, 0.1, 0.01, 0.05], [1.0], [1.5, 2.0, 1.0]
        return np.log(weights + power + lengths + [1.0] * axes)


class Time(NamedTuple):
    """How the blend changes with the lag.

    `memory[lag]` holds the correlations in time of S, k1, k2 and the nugget. `trust` is how far
    the sample's own lags are believed, in place of that memory: for the whole, the local and the
    cycle's part. `velocity` is the kernels' drift in a step.
    """

    memory: list[list[float]]
    trust: tuple[float, ...]
    velocity: np.ndarray

    @classmethod
    def of(cls, free: np.ndarray) -> "Time":
        """From numbers that may take any value. Partial correlations keep the memory definite."""
        first, partial = _LONGEST_MEMORY * np.tanh([free[:4], np.append(free[4:7], 0.0)])
        second = first**2 + partial * (1 - first**2)
        memory = [[1.0] * 4, first.tolist(), second.tolist()]
        return cls(memory, tuple(map(_fraction, free[7:10])), 0.1 * free[10:])

    @staticmethod
    def first_guess(axes: int, correlation: float) -> np.ndarray:
        """The free numbers for anomalies with this correlation from one step to the next."""
        memory, partial, trust = np.arctanh(np.clip(correlation, -0.9, 0.98)), 0.0, [0.0, 0.0, 2.0]
        return np.array([memory] * 4 + [partial] * 3 + trust + [0.0] * axes)


class Blend:
    """The covariances between two sets of a history's cells, for any settings."""

    def __init__(self, history: History, first: CellSet, second: CellSet) -> None:
        self._history, self._first, self._second = history, first, second
        self._samples: dict[int, tuple[np.ndarray, np.ndarray]] = {}
        self._kernels: dict[tuple[object, ...], list[np.ndarray]] = {}

    def now(self, space: Space) -> np.ndarray:
        """cov(x[t] at the first cells, x[t] at the second)."""
        taper, rough, smooth = self._correlations(space, 0.0)
        learned = (space.whole + space.local * taper) * self._sample(0, space.season)
        return learned + self._smooth_part(space, rough, smooth, [1.0, 1.0, 1.0])

    def lagged(self, space: Space, time: Time, lag: int) -> np.ndarray:
        """cov(x[t + lag] at the first cells, x[t] at the second)."""
        still = self._correlations(space, 0.0)[0]
        taper, rough, smooth = self._correlations(space, lag * time.velocity)
        memory, *of_kernels = time.memory[lag]
        whole, local, season = time.trust
        believed = space.whole * whole + space.local * local * taper
        faded = memory * space.whole * (1 - whole) + memory * space.local * (1 - local) * still
        learned = believed * self._sample(lag, space.season * season**lag)
        learned += faded * self._sample(0, space.season)
        return learned + self._smooth_part(space, rough, smooth, of_kernels)

    def _smooth_part(
        self, space: Space, rough: np.ndarray, smooth: np.ndarray, memory: list[float]
    ) -> np.ndarray:
        part = space.rough * memory[0] * rough + space.smooth * memory[1] * smooth
        part[self._same_cell] += space.nugget * memory[2]
        part *= self._first.variances[..., :, None] ** space.power
        part *= self._second.variances[..., None, :] ** space.power
        return part

    def _sample(self, lag: int, season: float) -> np.ndarray:
        if lag not in self._samples:
            first, second, history = self._first, self._second, self._history
            anomalies = lagged_products(
                first.anomalies, second.anomalies, history.record.earlier[lag]
            )
            products = history.wave_products[lag].astype(anomalies.dtype)
            cycle = first.amplitudes.swapaxes(-1, -2) @ products @ second.amplitudes
            self._samples[lag] = anomalies, cycle
        anomalies, cycle = self._samples[lag]
        return anomalies + season * cycle

    def _correlations(self, space: Space, drift: float | np.ndarray) -> list[np.ndarray]:
        """The taper and the two kernels, with the first cells moved back by `drift`."""
        key = space.lengths, space.stretch, *np.ravel(drift)
        found = self._kernels.pop(key, None)
        if found is None:
            first = self._laid_out(self._first.positions - drift, space)
            apart = distances(first, self._laid_out(self._second.positions, space))
            pairs = zip(_SHAPES, space.lengths, strict=True)
            found = [shape(apart * (1 / length))[0] for shape, length in pairs]
            if len(self._history.spreads) > 1:
                found[1:] = [kernel * self._same_variable for kernel in found[1:]]
        self._kernels[key] = found
        if len(self._kernels) > _KEPT_KERNELS:
            del self._kernels[next(iter(self._kernels))]
        return found

    def _laid_out(self, positions: np.ndarray, space: Space) -> np.ndarray:
        """Points whose plain distance is the kernels' h."""
        pairs = zip(self._history.places.periods, space.stretch, strict=True)
        periods = [period and period / stretch for period, stretch in pairs]
        points = rolled_up(positions.reshape(-1, len(periods)) / space.stretch, periods)
        # In this order, each coordinate is contiguous.
        points = np.asfortranarray(points, self._first.positions.dtype)
        return points.reshape(*positions.shape[:-1], -1)

    @cached_property
    def _same_cell(self) -> np.ndarray:
        return self._first.entries[..., :, None] == self._second.entries[..., None, :]

    @cached_property
    def _same_variable(self) -> np.ndarray:
        return self._first.variables[..., :, None] == self._second.variables[..., None, :]


def variances(history: History, cells: CellSet, space: Space) -> np.ndarray:
    """The diagonal of `Blend.now` between these cells and themselves."""
    of_cycle = np.sum(cells.amplitudes * (history.wave_products[0] @ cells.amplitudes), axis=0)
    sample = np.einsum("tc,tc->c", cells.anomalies, cells.anomalies) + space.season * of_cycle
    learned = (space.whole + space.local) * sample
    kernels = space.rough + space.smooth + space.nugget
    return learned + kernels * cells.variances ** (2 * space.power)


def _fraction(free: float) -> float:
    """The logistic function."""
    return float(1 / (1 + np.exp(-free)))
