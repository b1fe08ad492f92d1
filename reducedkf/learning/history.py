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


class Cells(NamedTuple):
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

    def part(self, cells: slice) -> "Cells":
        """A stretch of these cells."""
        by_row = (each[cells] for each in self[:3])
        return Cells(*by_row, *(each[..., cells] for each in self[3:]))

    def rounded(self, precision: type) -> "Cells":
        """The same, with floats of this type."""
        return Cells(self.entries, self.variables, *(each.astype(precision) for each in self[2:]))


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
        """Varying entries at random, in order. A variable with few cells gets more than its share."""
        own = self.variables[self.varying]
        keys = np.random.default_rng(seed).random(len(own)) * np.sqrt(np.bincount(own))[own]
        return np.sort(self.varying[np.argpartition(keys, min(count, len(keys)) - 1)[:count]])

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
    """A record with its places, the cycles of its mean, and (n, g) guesses at its incomplete cells."""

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
        values, own = self.filled(record.sample), record.variables[record.sample]
        amplitudes = np.linalg.pinv(self.waves) @ values
        squares = np.sum((values - self.waves @ amplitudes) ** 2, axis=0)
        squares += _FAINTEST**2 * np.sum(values**2, axis=0)
        count = record.variables.max() + 1
        freedom = np.maximum(np.bincount(own, minlength=count), 1) * (len(values) - len(amplitudes))
        spreads = np.sqrt(np.bincount(own, squares, count) / freedom)
        return np.where(spreads > 0, spreads, 1.0)

    @cached_property
    def wave_products(self) -> list[np.ndarray]:
        """The (p, p) covariance of the waves at each lag."""
        centred = (self.waves - self.waves.mean(axis=0)) / np.sqrt(len(self.waves))
        return [lagged_products(centred, centred, rows) for rows in self.record.earlier]

    def units(self, entries: np.ndarray) -> np.ndarray:
        """The spread of each entry's variable."""
        return self.spreads[self.record.variables[entries]]

    def filled(self, entries: np.ndarray) -> np.ndarray:
        """As `Record.read`, with guesses in the gaps: at first, each cell's own mean."""
        values, incomplete = self.record.read(entries), self.record.incomplete
        gaps = np.isnan(values)
        values[gaps] = 0.0
        if self.guesses is not None:
            own = np.isin(entries, incomplete)
            values[:, own] += gaps[:, own] * self.guesses[:, incomplete.searchsorted(entries[own])]
        return values

    def cells(self, entries: np.ndarray, without: np.ndarray | None = None) -> Cells:
        """The statistics of these entries, from all rows or from those outside a block."""
        used = np.ones((len(self.waves), 1))
        if without is not None:
            used[without] = 0.0
        values = self.filled(entries) / self.units(entries)
        amplitudes = np.linalg.pinv(used * self.waves, rcond=1e-8) @ values
        anomalies = used * (values - self.waves @ amplitudes)
        anomalies /= np.sqrt(used.sum() - len(amplitudes))
        variances = np.einsum("tc,tc->c", anomalies, anomalies)
        where = self.record.variables[entries], self.places.positions[entries]
        return Cells(entries, *where, amplitudes, anomalies, variances)


def lagged_products(first: np.ndarray, second: np.ndarray, earlier: np.ndarray) -> np.ndarray:
    """The sum of first[t] second[earlier[t]]' over the rows t that have an earlier one.

    Every lag keeps the same divisor, though it has fewer terms. That makes the lags together a
    covariance, and so the dynamics stable.
    """
    if (earlier != np.arange(len(earlier))).any():
        later = np.flatnonzero(earlier >= 0)
        first, second = first[..., later, :], second[..., earlier[later], :]
    return first.swapaxes(-1, -2) @ second
