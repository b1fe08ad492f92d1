"""A history as the learning reads it: any cells at all times, less their mean, in common units."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from reducedkf.learning.cycle import Cycles, waves
from reducedkf.learning.places import Places
from reducedkf.subspace.storage import release

#: The blocks of time that are held out in turn, and the fewest steps that one should have.
FOLDS, _SHORTEST_BLOCK = 6, 3
#: Covariances are learned at lags 0, 1 and 2.
LAGS = 3
_SAMPLED_CELLS = 4000
# Anomalies below this part of a variable's whole variation are rounding.
_FAINTEST = 1e-6
_TINY = np.finfo(float).tiny
# Holds a cell's first mean steady through a season in which it is never seen.
_RIDGE = 0.1


class CellSet(NamedTuple):
    """Some c cells of a history. Several sets of them may be stacked along a first axis.

    `anomalies` is (n, c), scaled so that X'X is their covariance, and `amplitudes` is (p, c), those
    of the `waves` in their mean. Both are in units of the variable's spread.
    """

    entries: np.ndarray
    variables: np.ndarray
    positions: np.ndarray
    amplitudes: np.ndarray
    anomalies: np.ndarray
    variances: np.ndarray

    def part(self, cells: slice) -> "CellSet":
        """A stretch of these cells."""
        by_row = (each[cells] for each in self[:3])
        return CellSet(*by_row, *(each[..., cells] for each in self[3:]))

    def rounded(self, precision: type) -> "CellSet":
        """The same, with floats of this type."""
        return CellSet(self.entries, self.variables, *(each.astype(precision) for each in self[2:]))


@dataclass(frozen=True)
class Record:
    """The values of a history, which stay where they are: in memory or in a mapped file.

    Attributes
    ----------
    arrays, cells
        Each array's snapshots with time first, and the flat indices of its valid cells.
    rows, steps : (n,) arrays
        The snapshots that are not empty, in order of time, and the step of each.
    members : (n,) array
        Which run of an ensemble each belongs to.
    centre : (d,) array
        Each cell's mean, which is taken off first so that a large offset costs no digits.
    variables : (d,) array
        The number of each cell's variable.
    varying, incomplete
        The entries that are not constant, and those of them that have gaps.
    gaps : float
        The fraction of the values that are missing.
    """

    arrays: list[np.ndarray]
    cells: list[np.ndarray]
    rows: np.ndarray
    steps: np.ndarray
    members: np.ndarray
    centre: np.ndarray
    variables: np.ndarray
    varying: np.ndarray
    incomplete: np.ndarray
    gaps: float

    def read(self, entries: np.ndarray, rows: np.ndarray | slice = slice(None)) -> np.ndarray:
        """The (n, c) values less `centre`, with NaN in the gaps."""
        times = self.rows[rows]
        values, start = np.empty((len(times), len(entries))), 0
        for array, cells in zip(self.arrays, self.cells, strict=True):
            own = (start <= entries) & (entries < start + len(cells))
            index = np.unravel_index(cells[entries[own] - start], array.shape[1:])
            values[:, own] = array[(times[:, None], *index)]
            release(array)
            start += len(cells)
        return values - self.centre[entries]

    def draw(self, count: int, seed: int) -> np.ndarray:
        """Varying entries at random, in order. A small variable gets more than its share."""
        own = self.variables[self.varying]
        keys = np.random.default_rng(seed).random(len(own)) * np.sqrt(np.bincount(own))[own]
        return np.sort(self.varying[np.argpartition(keys, min(count, len(keys)) - 1)[:count]])

    @cached_property
    def is_incomplete(self) -> np.ndarray:
        """`incomplete` as a mask."""
        return np.isin(np.arange(len(self.centre)), self.incomplete)

    @cached_property
    def sample(self) -> np.ndarray:
        """Enough entries to stand for all of them."""
        return self.draw(_SAMPLED_CELLS, seed=0)

    @cached_property
    def blocks(self) -> list[np.ndarray]:
        """The rows of each block of time."""
        count = min(FOLDS, max(len(self.rows) // _SHORTEST_BLOCK, 3))
        return np.array_split(np.arange(len(self.rows)), count)

    @cached_property
    def earlier(self) -> np.ndarray:
        """The (LAGS, n) rows that lie 0, 1 and 2 steps before each row, or -1 for none."""
        keys = list(zip(self.steps.tolist(), self.members.tolist(), strict=True))
        rows = {key: row for row, key in enumerate(keys)}
        return np.array([[rows.get((t - lag, run), -1) for t, run in keys] for lag in range(LAGS)])


@dataclass(frozen=True)
class History:
    """A record, its places, the cycles of its mean, and (n, g) guesses at its incomplete cells."""

    record: Record
    places: Places
    cycles: Cycles = ()
    guesses: np.ndarray | None = None

    def with_cycles(self, cycles: Cycles) -> "History":
        """The same values, about another mean."""
        return replace(self, cycles=cycles)

    @cached_property
    def waves(self) -> np.ndarray:
        """The (n, p) functions of time that make up the mean."""
        return waves(self.cycles, self.record.steps)

    @cached_property
    def spreads(self) -> np.ndarray:
        """The typical size of each variable's anomalies, in its own units."""
        record = self.record
        values, own = record.read(record.sample), record.variables[record.sample]
        # At first each variable is measured in its whole variation, cycle and all.
        counts = np.maximum(np.bincount(own, minlength=record.variables.max() + 1), 1)
        wholes = np.sqrt(np.bincount(own, np.nanmean(values**2, axis=0), len(counts)) / counts)
        wholes[wholes == 0] = 1.0
        variances = self._decomposed(record.sample, np.ones((len(values), 1)), wholes[own])[2]
        parts = np.sqrt(np.bincount(own, variances, len(counts)) / counts)
        return wholes * np.maximum(parts, _FAINTEST)

    @cached_property
    def wave_products(self) -> list[np.ndarray]:
        """The (p, p) covariance of the waves at each lag."""
        centred = (self.waves - self.waves.mean(axis=0)) / np.sqrt(len(self.waves))
        return [lagged_products(centred, centred, rows) for rows in self.record.earlier]

    def units(self, entries: np.ndarray) -> np.ndarray:
        """The spread of each entry's variable."""
        return self.spreads[self.record.variables[entries]]

    def cells(self, entries: np.ndarray, without: np.ndarray | None = None) -> CellSet:
        """The statistics of these entries, from all rows or from those outside a block."""
        used = np.ones((len(self.waves), 1))
        if without is not None:
            used[without] = 0.0
        amplitudes, anomalies, variances = self._decomposed(entries, used, self.units(entries))
        where = self.record.variables[entries], self.places.positions[entries]
        return CellSet(entries, *where, amplitudes, anomalies, variances)

    def _decomposed(
        self, entries: np.ndarray, used: np.ndarray, units: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The amplitudes, anomalies and variances of `CellSet`, from the rows that are `used`."""
        values = self.record.read(entries)
        gaps = np.isnan(values)
        values[gaps] = 0.0
        own = self.record.is_incomplete[entries]
        seen = used * ~gaps[:, own]
        values[:, own] += gaps[:, own] * self._guessed(entries[own], values[:, own], seen)
        values /= units

        amplitudes = np.linalg.pinv(used * self.waves, rcond=1e-8) @ values
        anomalies = used * (values - self.waves @ amplitudes)
        freedom = used.sum() - len(amplitudes)
        anomalies /= np.sqrt(freedom)
        variances = np.einsum("tc,tc->c", anomalies, anomalies)

        # Guesses vary too little, so they give the correlations and what was seen gives the size.
        # A cell that was hardly seen leans on its variable's typical variance, which is 1.
        shares = seen.sum(axis=0) / used.sum()
        leaning = (1 - shares) ** 4
        squares = freedom * np.sum(seen * anomalies[:, own] ** 2, axis=0)
        sizes = (squares + leaning) / (freedom * shares + leaning)
        anomalies[:, own] *= np.sqrt(sizes / np.maximum(variances[own], _FAINTEST * sizes + _TINY))
        variances[own] = sizes
        return amplitudes, anomalies, variances

    def _guessed(self, entries: np.ndarray, values: np.ndarray, seen: np.ndarray) -> np.ndarray:
        """Values for the gaps of incomplete cells: at first, the mean that fits those `seen`."""
        if self.guesses is not None:
            return self.guesses[:, self.record.incomplete.searchsorted(entries)]
        count = self.waves.shape[1]
        pairs = self.waves[:, :, None] * self.waves[:, None, :]
        grams = np.tensordot(seen.T, pairs, axes=1) + _RIDGE * np.eye(count)
        products = (seen * values).T @ self.waves
        return self.waves @ np.linalg.solve(grams, products[..., None])[..., 0].T


def lagged_products(first: np.ndarray, second: np.ndarray, earlier: np.ndarray) -> np.ndarray:
    """The sum of first[t] second[earlier[t]]' over the rows t that have an earlier one.

    Every lag keeps the same divisor, though it has fewer terms. That makes the lags together a
    covariance, and so the dynamics stable.
    """
    if (earlier != np.arange(len(earlier))).any():
        later = np.flatnonzero(earlier >= 0)
        first, second = first[..., later, :], second[..., earlier[later], :]
    return first.swapaxes(-1, -2) @ second
