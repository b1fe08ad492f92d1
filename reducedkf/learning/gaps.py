"""Guesses for the gaps in a history, from the smoother."""

from collections.abc import Callable, Iterator

import numpy as np

from reducedkf.assimilation.readings import PlacedReadings
from reducedkf.assimilation.run import Run, run_steps
from reducedkf.labelled.clock import Clock
from reducedkf.labelled.grid import Grid
from reducedkf.learning.history import LAGS, History, Record
from reducedkf.learning.modes import Modes, find_modes
from reducedkf.learning.validation import BlendSettings, learning_noise

# Readings of more cells than this add next to nothing to a few hundred coordinates.
_MOST_READ = 8000


def fill_gaps(
    history: History,
    settings: BlendSettings,
    rank: int,
    noise: np.ndarray,
    after_block: Callable[[], object],
) -> tuple[np.ndarray, np.ndarray]:
    """The `guesses` of a `History`, and their mean variance at each cell, less the outside's.

    Each block of time is smoothed by a model of the others, so that no guess confirms itself.
    """
    record = history.record
    guesses = np.zeros((len(record.rows), len(record.incomplete)))
    variances, counts = np.zeros(len(record.centre)), np.zeros(len(record.incomplete))
    for block in record.blocks:
        gaps = np.isnan(record.read(record.incomplete, block))
        if gaps.any():
            guesses[block], doubts = _fill_block(history, settings, rank, noise, block, gaps)
            variances[record.incomplete] += doubts
            counts += gaps.sum(axis=0)
        after_block()
    variances[record.incomplete] /= counts
    return guesses, variances


def _fill_block(
    history: History,
    settings: BlendSettings,
    rank: int,
    noise: np.ndarray,
    block: np.ndarray,
    gaps: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """Guesses for a block's `gaps` at the incomplete cells, and each cell's sum of variances."""
    record = history.record
    guesses, doubts = np.zeros(gaps.shape), np.zeros(gaps.shape[1])
    gappy = block[gaps.any(axis=1)]
    read = record.draw(_MOST_READ, seed=0)
    entries = np.union1d(record.incomplete, read)
    wanted = entries.searchsorted(record.incomplete)
    modes = find_modes(history, settings, rank, entries, without=block)
    for rows in _stretches(record, gappy):
        run = _smoothed(history, modes, entries, read, rows, noise)
        for row in np.intersect1d(rows, gappy):
            k, missing = record.steps[row] - run.first, gaps[row - block[0]]
            cells = wanted[missing]
            guesses[row - block[0], missing] = run.mean(k, cells) - record.centre[entries[cells]]
            doubts[missing] += np.maximum(run.std(k, cells) ** 2 - modes.outside[cells], 0.0)
    return guesses, doubts


def _stretches(record: Record, wanted: np.ndarray) -> Iterator[np.ndarray]:
    """The `wanted` rows and those just beside them, in runs of one member with no long hole."""
    near = np.isin(record.steps, record.steps[wanted, None] + np.arange(1 - LAGS, LAGS))
    for member in np.unique(record.members[wanted]):
        rows = np.flatnonzero(near & (record.members == member))
        yield from np.split(rows, 1 + np.flatnonzero(np.diff(record.steps[rows]) > LAGS))


def _smoothed(
    history: History,
    modes: Modes,
    entries: np.ndarray,
    read: np.ndarray,
    rows: np.ndarray,
    noise: np.ndarray,
) -> Run:
    """The run of the `modes` of some `entries`, given those that are `read` in these rows."""
    record = history.record
    steps, states = record.steps[rows], record.read(read, rows) + record.centre[read]
    deviations = learning_noise(history, noise)[record.variables[read]]
    readings = PlacedReadings.of_states(states, steps, deviations)
    readings = readings._replace(cells=entries.searchsorted(read)[readings.cells])
    source = modes.source(Grid(np.ones(len(entries), dtype=bool)), Clock.counting(0))
    return run_steps(source, readings, int(steps[0]), int(np.ptp(steps)) + 1, smooth=True)
