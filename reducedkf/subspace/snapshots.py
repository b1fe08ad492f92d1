"""Snapshots as users have them, checked and laid out as an (n, d) matrix."""

import itertools
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from reducedkf.labelled.containers import is_lazy
from reducedkf.labelled.grid import Grid
from reducedkf.labelled.history import read_history
from reducedkf.labelled.layout import Layout
from reducedkf.labelled.masks import with_gaps
from reducedkf.linalg.checks import require_finite
from reducedkf.subspace.gaps import Filling, find_filling
from reducedkf.subspace.storage import cuts, gather, shared_mapping, spool
from reducedkf.subspace.survey import Survey, joined, survey
from reducedkf.typing import TimeAxis
from reducedkf.warn import warn

_TILE_ENTRIES = 2**23
# A few filled values hardly move a fit's parameters.
_HARMLESS_IN_A_FIT = 0.01
_MOSTLY_GAPS = 0.7


class Surveyed(NamedTuple):
    """Each variable's array, with time first; and the cells that hold a value, with their survey.

    `gridded` is false for a plain (n, d) array, whose grid says nothing more than its size.
    """

    arrays: list[np.ndarray]
    survey: Survey
    grid: Grid
    gridded: bool


def survey_history(snapshots: Any, time: TimeAxis, progress: bool) -> Surveyed:
    """Take any container of snapshots apart, compute what is lazy, and check the values."""
    variables, several = read_history(snapshots, time)
    arrays, surveys, layouts = [], [], []
    for values, labels, _, declared in variables:
        array = np.asarray(spool(values, progress) if is_lazy(values) else values)
        what = f"The snapshots of {labels.name}" if labels and several else "snapshots"
        arrays.append(array if array.ndim > 1 else array[:, None])
        surveys.append(survey(arrays[-1], declared, what, _TILE_ENTRIES))
        layouts.append(Layout(surveys[-1].seen.reshape(array.shape[1:]) > 0, labels))
    first = variables[0]
    gridded = first.values.ndim > 2 or first.labels is not None or first.masked
    return Surveyed(arrays, joined(surveys), Grid._of(layouts, first.masked, several), gridded)


def read_snapshots(snapshots: Any, time: TimeAxis = None) -> tuple[np.ndarray, Grid | None]:
    """Checked snapshots for a fit, as an (n, d) matrix in memory, and their grid if they have one.

    The matrix may be the caller's own array: do not write to it.
    """
    source = Snapshots(snapshots, time=time)
    if source.filled > _HARMLESS_IN_A_FIT:
        warn(
            f"{source.filled:.1%} of the snapshots' values were gaps that move, and were filled "
            "from the others. The fit takes them for data, which biases its fine scales. To avoid "
            "that, drop the snapshots or mask the cells that have most of the gaps."
        )
    return source.matrix(), source.grid


class Snapshots:
    """Checked snapshots, in memory or on disk. Building one reads them once, or more with gaps.

    Empty snapshots are left out, and gaps that move are filled as each block is read.

    Attributes
    ----------
    shape : (n, d)
        The numbers of snapshots and of valid cells.
    mean : (d,) array
    grid : Grid or None
    on_disk : bool
    skipped : int
        The number of empty snapshots.
    filled : float
        The fraction of the n d values that were gaps.
    lost_variance : (d,) array or 0
        The variance that the filled values lack.
    """

    def __init__(self, snapshots: Any, progress: bool = False, time: TimeAxis = None) -> None:
        self._arrays, found, grid, gridded = survey_history(snapshots, time, progress)
        self.on_disk = any(shared_mapping(array) is not None for array in self._arrays)
        self.grid, layouts = grid if gridded else None, grid._layouts
        self._valid = np.concatenate([each.mask.ravel() for each in layouts])
        self._cells = np.flatnonzero(self._valid)
        self._starts = np.cumsum([0] + [each.mask.size for each in layouts]).tolist()
        self._filling: Filling | None = None
        self._summarise(found)
        self.lost_variance: np.ndarray | float = 0.0
        if self.filled:
            self._fill(progress)

    def matrix(self) -> np.ndarray:
        """All the valid cells, (n, d)."""
        count, size = self.shape
        return self._block(slice(0, count), slice(0, size)).astype(float, copy=False)

    def scale(self, weights: Any, balance: bool = False) -> np.ndarray | None:
        """The (d,) square roots of weights that come as a vector or as fields, if there are any."""
        if weights is None and not balance:
            return None
        weights = np.ones(self.shape[1]) if weights is None else self._checked(weights)
        if balance:
            weights = weights / self._variance_of_each_variable(weights)
        return np.sqrt(weights)

    def anomalies(self, axis: int, rows: slice | None = None) -> Iterator[tuple[slice, np.ndarray]]:
        """The snapshots less their mean, cut along `axis`: each slice, and its block.

        `rows` limits a cut along time to those. A block may be overwritten, and is valid until the
        next one is read.
        """
        first, last, _ = (rows or slice(None)).indices(self.shape[0])
        count, size = last - first, self.shape[1]
        parts = cuts(count, _TILE_ENTRIES // len(self._valid)) if axis == 0 else self._column_cuts()
        longest = max(part.stop - part.start for part in parts)
        buffer = np.empty(longest * (size, count)[axis])
        for part in parts:
            if axis == 0:
                times, entries = slice(first + part.start, first + part.stop), slice(0, size)
            else:
                times, entries = slice(0, count), part
            block = self._block(times, entries)
            out = buffer[: block.size].reshape(block.shape)
            yield part, np.subtract(block, self.mean[entries], out=out)

    def _summarise(self, found: Survey) -> None:
        """Take the shape, the mean and the gaps from the survey, if it shows usable snapshots."""
        if self.grid is None and not self._valid.all():
            raise ValueError(
                f"snapshots must be finite, got NaN throughout column {np.argmin(self._valid)}. "
                "To leave such columns out, pass numpy.ma.masked_invalid(snapshots)."
            )
        low, high, total, self._seen, dated = found
        self._dates = np.flatnonzero(dated)
        count, size = self.shape = (len(self._dates), len(self._cells))
        if count < 2:
            raise ValueError(
                f"Too few snapshots: a covariance needs at least 2, got 1 that is not empty among "
                f"{len(dated)}."
            )
        self._constant = low == high
        if self._constant.all():
            raise ValueError(
                f"snapshots must vary, got {count} constant ones: they are identical, with zero "
                "variance and rank 0. Is time the first axis?"
            )
        self.mean = np.where(self._constant, low, total / self._seen)
        self.skipped = len(dated) - count
        self.filled = float(count * size - self._seen.sum()) / (count * size)

    def _fill(self, progress: bool) -> None:
        if self.filled > _MOSTLY_GAPS:
            warn(
                f"{self.filled:.0%} of the snapshots' values are gaps, so the result rests mostly "
                "on guesses. Mask the cells or drop the snapshots that are seldom seen."
            )
        count = self.shape[0]
        squares, scale = self._squares(), np.empty(self.shape[1])
        for entries in self._entries_of_each_variable():
            # One value's worth of the variable's typical variance steadies a cell seldom seen.
            typical = squares[entries].sum() / self._seen[entries].sum()
            scale[entries] = np.sqrt((squares[entries] + typical) / self._seen[entries])
        scale[self._constant] = 0.0

        def read(entries: slice) -> np.ndarray:
            return self._block(slice(0, count), entries)

        self._filling = find_filling(read, count, self.mean, scale, progress)
        shift = np.concatenate([block.mean(axis=0) for _, block in self.anomalies(axis=1)])
        self.mean = self.mean + shift
        self.lost_variance = self._filling.lost / (count - 1)

    def _checked(self, weights: Any) -> np.ndarray:
        if self.grid is not None:
            weights = self.grid._spread_out(weights, "weights")
        weights = require_finite(with_gaps(weights, "weights"), "weights")
        if weights.shape != self.mean.shape:
            raise ValueError(
                f"weights must have shape {self.mean.shape}, one for each entry of the state, got "
                f"{weights.shape}."
            )
        # The cosine of a pole's latitude may come out just below zero.
        if weights.max() <= 0 or weights.min() < -1e-6 * weights.max():
            raise ValueError(
                f"weights must be positive or zero, and not all zero, got {weights.min():g} at "
                f"entry {weights.argmin()}. Were the latitudes in degrees?"
            )
        return np.where(weights > 0, weights, 1e-30 * weights[weights > 0].min())

    def _variance_of_each_variable(self, weights: np.ndarray) -> np.ndarray:
        """At each entry, the whole weighted variance of its variable, or 1 if that is constant."""
        variances = weights * (self._squares() / (self.shape[0] - 1) + self.lost_variance)
        for entries in self._entries_of_each_variable():
            variances[entries] = variances[entries].sum() or 1.0
        return variances

    def _entries_of_each_variable(self) -> list[np.ndarray]:
        if self.grid is None:
            return [np.arange(self.shape[1])]
        return [variable.entries for variable in self.grid._variables]

    def _squares(self) -> np.ndarray:
        """Each entry's sum of squared anomalies, gaps aside."""
        return np.concatenate([np.nansum(block**2, axis=0) for _, block in self.anomalies(axis=1)])

    def _column_cuts(self) -> list[slice]:
        """Stretches of the state whose cells, with the masked ones between them, fill a tile."""
        step = max(_TILE_ENTRIES // len(self._arrays[0]), 1)
        edges = np.searchsorted(self._cells, np.arange(0, len(self._valid) + step, step))
        return [slice(*pair) for pair in itertools.pairwise(np.unique(edges).tolist())]

    def _block(self, times: slice, entries: slice) -> np.ndarray:
        """Some snapshots' values at some entries of the state, with any gaps filled."""
        dates, cells = self._dates[times], self._cells[entries]
        rows, columns = slice(dates[0], dates[-1] + 1), slice(cells[0], cells[-1] + 1)
        block = self._gather(rows, columns)
        if len(dates) < len(block):
            block = block[dates - dates[0]]
        if len(cells) < block.shape[1]:
            block = block.compress(self._valid[columns], axis=1)
        if self._filling is None:
            return block
        guesses = self._filling.courses[times] @ self._filling.patterns[entries].T
        np.copyto(guesses, block, where=~np.isnan(block))
        return guesses

    def _gather(self, rows: slice, columns: slice) -> np.ndarray:
        """A block of all the variables' cells side by side, valid or not."""
        pieces = []
        for array, (start, end) in zip(self._arrays, itertools.pairwise(self._starts), strict=True):
            own = slice(max(columns.start, start) - start, min(columns.stop, end) - start)
            if own.start < own.stop:
                pieces.append(gather(array, rows, own))
        return pieces[0] if len(pieces) == 1 else np.hstack(pieces)
