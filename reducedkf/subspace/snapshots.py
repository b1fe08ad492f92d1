"""Snapshots as users have them, checked and laid out as an (n, d) matrix."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from reducedkf.labelled.grid import Grid, Labels, is_labelled, labels_of
from reducedkf.linalg.checks import real_array, require_finite, require_real
from reducedkf.subspace.storage import cuts, gather, shared_mapping, spool

_TILE_ENTRIES = 2**23
_CACHED_ENTRIES = 2**17
_USUAL_FILL_SIZES = (99.99, 999, 999.9, 999.99, 9999, 32767, 32768, 65535, 99999, 999999, 2**31)


def read_snapshots(snapshots: Any) -> tuple[np.ndarray, Grid | None]:
    """Checked snapshots as an (n, d) matrix in memory, and their grid if they have one.

    The matrix may be the caller's own array: do not write to it.
    """
    source = Snapshots(snapshots)
    return source.matrix(), source.grid


class Snapshots:
    """Checked snapshots, in memory or on disk. Building one reads them once.

    Attributes
    ----------
    shape : (n, d)
        The numbers of snapshots and of valid cells.
    mean : (d,) array
    grid : Grid or None
    on_disk : bool
    """

    def __init__(self, snapshots: Any, progress: bool = False) -> None:
        self._array, labels, masked, declared = _unwrap(snapshots, progress)
        self.on_disk = shared_mapping(self._array) is not None
        count, *field = self._array.shape
        gridded = len(field) > 1 or labels is not None or masked
        low, high, total = self._survey()
        self._valid = ~np.isnan(low)
        if np.isinf(low).any() or np.isinf(high).any():
            place = _place(np.isinf(low) | np.isinf(high), field)
            raise ValueError(f"snapshots must be finite, got infinity in cell {place}.")
        moving = np.isnan(total) & self._valid
        if moving.any():
            raise ValueError(
                "snapshots must be finite outside a fixed mask, got gaps that move: "
                f"{moving.sum()} cells are NaN or masked in some snapshots only, such as cell "
                f"{_place(moving, field)}. Fill those gaps, or mask those cells in every snapshot."
            )
        if not self._valid.any():
            raise ValueError("snapshots must have finite values, got only NaN or masked ones.")
        if not gridded and not self._valid.all():
            raise ValueError(
                f"snapshots must be finite, got NaN throughout column {np.argmin(self._valid)}. "
                "To leave such columns out, pass numpy.ma.masked_invalid(snapshots)."
            )
        low, high = low[self._valid], high[self._valid]
        _refuse_fill_values(np.concatenate([low, high]), declared)
        if (low == high).all():
            raise ValueError(
                f"snapshots must vary, got {count} constant ones: they are identical, with zero "
                "variance and rank 0. Is time the first axis?"
            )
        self.shape = (count, len(low))
        self.mean = np.where(low == high, low, total[self._valid] / count)
        self.grid = Grid(self._valid.reshape(field), labels, masked) if gridded else None

    def matrix(self) -> np.ndarray:
        """All the valid cells, (n, d)."""
        return self._valid_block(slice(0, self.shape[0]), slice(0, len(self._valid))).astype(
            float, copy=False
        )

    def scale(self, weights: Any) -> np.ndarray:
        """The (d,) square roots of weights that come as a vector or as a field."""
        if self.grid is not None and (is_labelled(weights) or np.shape(weights) != self.mean.shape):
            weights = self.grid._spread_out(weights, "weights")
        weights = require_finite(real_array(weights, "weights"), "weights")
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
        return np.sqrt(np.where(weights > 0, weights, 1e-30 * weights[weights > 0].min()))

    def anomalies(self, axis: int, rows: slice | None = None) -> Iterator[tuple[slice, np.ndarray]]:
        """The snapshots less their mean, cut along `axis`: each slice, and its block.

        `rows` limits a cut along time to those. A block may be overwritten, and is valid until the
        next one is read.
        """
        first, last, _ = (rows or slice(None)).indices(self.shape[0])
        count, cells = last - first, len(self._valid)
        steps = _TILE_ENTRIES // (cells, count)[axis]
        parts = cuts((count, cells)[axis], steps)
        buffer, done = np.empty(parts[0].stop * (cells, count)[axis]), 0
        for part in parts:
            if axis == 0:
                times = slice(first + part.start, first + part.stop)
                block, mean = self._valid_block(times, slice(0, cells)), self.mean
            else:
                block = self._valid_block(slice(0, count), part)
                mean = self.mean[done : done + block.shape[1]]
            if block.size:
                anomalies = np.subtract(block, mean, out=buffer[: block.size].reshape(block.shape))
                yield slice(done, done + block.shape[axis]), anomalies
                done += block.shape[axis]

    def _valid_block(self, rows: slice, columns: slice) -> np.ndarray:
        block, valid = gather(self._array, rows, columns), self._valid[columns]
        return block if valid.all() else block.compress(valid, axis=1)

    def _survey(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Each cell's least and greatest value, gaps aside, and its sum, gaps included."""
        count, cells = len(self._array), math.prod(self._array.shape[1:])
        low, high, total = np.full(cells, np.nan), np.full(cells, np.nan), np.zeros(cells)
        for columns in cuts(cells, _CACHED_ENTRIES // 16):
            width = columns.stop - columns.start
            for rows in cuts(count, _TILE_ENTRIES // width):
                tile = gather(self._array, rows, columns)
                for part in cuts(len(tile), _CACHED_ENTRIES // width):
                    block = tile[part].astype(float, copy=False)
                    np.fmin(low[columns], np.fmin.reduce(block), out=low[columns])
                    np.fmax(high[columns], np.fmax.reduce(block), out=high[columns])
                    with np.errstate(invalid="ignore", over="ignore"):
                        total[columns] += block.sum(axis=0)
        return low, high, total


def _unwrap(snapshots: Any, progress: bool) -> tuple[np.ndarray, Labels | None, bool, list[float]]:
    """The values with time first, their labels, whether they were masked, and any fill values."""
    if hasattr(snapshots, "data_vars"):
        raise TypeError(
            f"snapshots must be one variable, got a Dataset of {list(snapshots.data_vars)}. "
            "Select one, or stack them with .to_array()."
        )
    labelled, declared = None, []
    if is_labelled(snapshots) and snapshots.ndim > 1:
        labelled = snapshots.transpose(_time_dimension(snapshots), ...)
        for key in {"_FillValue", "missing_value"} & snapshots.attrs.keys():
            declared += list(np.ravel(snapshots.attrs[key]).astype(float))
        snapshots = labelled.data
    elif isinstance(snapshots, list | tuple) and any(map(np.ma.isMaskedArray, snapshots)):
        snapshots = np.ma.stack(snapshots)
    masked = np.ma.isMaskedArray(getattr(snapshots, "_meta", snapshots))
    lazy = hasattr(snapshots, "__dask_graph__") and hasattr(snapshots, "chunksize")
    if not lazy and (masked or not isinstance(snapshots, np.ndarray) or snapshots.dtype == object):
        snapshots = real_array(snapshots, "snapshots")
    require_real(snapshots, "snapshots")
    if snapshots.ndim < 2 or 0 in snapshots.shape[1:]:
        raise ValueError(
            "snapshots must have shape (n, d) or (n, ny, nx), with one snapshot for each index of "
            f"the first axis, got {snapshots.shape}."
        )
    if snapshots.shape[0] < 2:
        raise ValueError(
            f"Too few snapshots: a covariance needs at least 2, got {snapshots.shape[0]}."
        )
    labels = None if labelled is None else labels_of(labelled[0])
    return np.asarray(spool(snapshots, progress) if lazy else snapshots), labels, masked, declared


def _time_dimension(array: Any) -> Any:
    """The dimension named time, or else the first that holds dates, or else the first."""
    named = [name for name in array.dims if str(name).lower() == "time"]
    dated = [name for name in array.dims if _holds_dates(array[name])]
    return (*named, *dated, *array.dims)[0]


def _holds_dates(coordinate: Any) -> bool:
    marked = coordinate.attrs.get("axis") == "T" or coordinate.attrs.get("standard_name") == "time"
    calendar = any(hasattr(value, "year") for value in coordinate.values[:1])
    return marked or calendar or coordinate.dtype.kind == "M"


def _place(flags: np.ndarray, shape: list[int]) -> list[int]:
    return [int(index) for index in np.unravel_index(np.argmax(flags), shape)]


def _refuse_fill_values(extremes: np.ndarray, declared: list[float]) -> None:
    """Refuse a marker of missing data: a declared one, or a usual one far from all other values."""
    for value in (extremes.min(), extremes.max()):
        others = extremes[extremes != value]
        if not others.size:
            return
        size, gap = abs(value), np.abs(others - value).min()
        huge = size >= 1e15 and 0 < 1e3 * np.abs(others[abs(others) != size]).max(initial=0) < size
        usual = np.isclose(size, _USUAL_FILL_SIZES, rtol=1e-7).any()
        apart = 0 < 5 * np.ptp(others) < gap or (size > 9000 and 0 < np.ptp(others) < gap)
        if huge or (usual and apart) or np.isclose(value, declared, rtol=1e-7, atol=0).any():
            raise ValueError(
                f"snapshots hold {value:g}, which looks like an undecoded fill value. Replace it "
                "with NaN or mask it, or open the file with mask_and_scale=True."
            )
