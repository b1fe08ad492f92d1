"""One pass over a variable's snapshots, which finds their range, their gaps and their faults."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from reducedkf.labelled.fill_values import find_fill_value, is_declared_fill, is_usual_fill
from reducedkf.subspace.storage import cuts, gather

_CACHED_ENTRIES = 2**17


class Survey(NamedTuple):
    """Of each cell's values, gaps aside: the least, the greatest, their sum and their number.

    `dated` is true for the snapshots that hold any value.
    """

    low: np.ndarray
    high: np.ndarray
    total: np.ndarray
    seen: np.ndarray
    dated: np.ndarray


def survey(array: np.ndarray, declared: list[float], what: str, tile_entries: int) -> Survey:
    """Read `array` in tiles, and refuse it if it holds infinity, a fill value or nothing."""
    count, cells = len(array), math.prod(array.shape[1:])
    low, high = np.full(cells, np.nan), np.full(cells, np.nan)
    found = Survey(low, high, np.zeros(cells), np.zeros(cells, int), np.zeros(count, bool))
    for rows, columns, block in _blocks(array, tile_entries):
        if declared:
            _refuse(next(iter(block[is_declared_fill(block, declared)]), None), what)
        _add(found, block, columns, found.dated[rows])
    infinite = np.isinf(low) | np.isinf(high)
    if infinite.any():
        place = [int(index) for index in np.unravel_index(infinite.argmax(), array.shape[1:])]
        raise ValueError(f"{what} must be finite, got infinity in cell {place}.")
    if not found.dated.any():
        raise ValueError(f"{what} must have finite values, got only NaN or masked ones.")
    extremes = np.concatenate([low, high])
    if find_fill_value(extremes) is not None:
        # A gauge that stops at 9999 hides every cell's other large values behind that one.
        _refuse(find_fill_value(np.append(extremes, _ordinary_range(array, tile_entries))), what)
    return found


def joined(surveys: list[Survey]) -> Survey:
    """One survey of several variables' valid cells, in the order of the state."""
    low, high, total, seen, _ = map(np.concatenate, zip(*surveys, strict=True))
    valid, dated = seen > 0, np.any([each.dated for each in surveys], axis=0)
    return Survey(low[valid], high[valid], total[valid], seen[valid], dated)


def _blocks(array: np.ndarray, tile_entries: int) -> Iterator[tuple[slice, slice, np.ndarray]]:
    """The snapshots in blocks that fit the cache: the rows, the cells and the floats of each."""
    for columns in cuts(math.prod(array.shape[1:]), _CACHED_ENTRIES // 16):
        width = columns.stop - columns.start
        for rows in cuts(len(array), tile_entries // width):
            tile = gather(array, rows, columns)
            for part in cuts(len(tile), _CACHED_ENTRIES // width):
                own = slice(rows.start + part.start, rows.start + part.stop)
                yield own, columns, tile[part].astype(float, copy=False)


def _ordinary_range(array: np.ndarray, tile_entries: int) -> tuple[float, float]:
    """The least and the greatest of the values that are not used as fill values."""
    low, high = np.inf, -np.inf
    for _, _, block in _blocks(array, tile_entries):
        ordinary = block[~(is_usual_fill(block) | np.isnan(block))]
        low, high = ordinary.min(initial=low), ordinary.max(initial=high)
    return low, high


def _add(found: Survey, block: np.ndarray, columns: slice, dated: np.ndarray) -> None:
    np.fmin(found.low[columns], np.fmin.reduce(block), out=found.low[columns])
    np.fmax(found.high[columns], np.fmax.reduce(block), out=found.high[columns])
    with np.errstate(invalid="ignore", over="ignore"):
        total, seen = block.sum(axis=0), len(block)
        if np.isnan(total).any():
            present = ~np.isnan(block)
            total, seen = np.where(present, block, 0.0).sum(axis=0), present.sum(axis=0)
            dated |= present.any(axis=1)
        else:
            dated[:] = True
        found.total[columns] += total
    found.seen[columns] += seen


def _refuse(fill: float | None, what: str) -> None:
    if fill is not None:
        raise ValueError(
            f"{what} hold {fill:.7g}, which looks like an undecoded fill value. Replace it with "
            "NaN or mask it, or open the file with mask_and_scale=True."
        )
