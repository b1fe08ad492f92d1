"""Guesses for the gaps in a history, from the smoother."""

from collections.abc import Iterator

import numpy as np

from reducedkf.assimilation.readings import Readings
from reducedkf.assimilation.run import Run, run_steps
from reducedkf.assimilation.source import LearnedSource
from reducedkf.labelled.clock import Clock
from reducedkf.labelled.grid import Grid
from reducedkf.learning.history import LAGS, History, Record
from reducedkf.learning.modes import Modes, find_modes
from reducedkf.learning.validation import Settings, learning_noise


def fill_block(
    history: History, settings: Settings, rank: int, noise: np.ndarray | None, block: np.ndarray
) -> np.ndarray:
    """Guesses at the incomplete cells in a block of rows, less their centre.

    The model knows the other blocks alone, so that no earlier guess confirms itself.
    """
    record = history.record
    entries = np.union1d(record.incomplete, record.sample)
    wanted = entries.searchsorted(record.incomplete)
    modes = find_modes(history, settings, rank, entries, without=block)
    guesses = np.empty((len(block), len(wanted)))
    for rows in _stretches(record, block):
        run = _smoothed(history, modes, entries, rows, noise)
        for row in np.intersect1d(rows, block):
            guesses[row - block[0]] = run.mean(record.steps[row] - record.steps[rows[0]], wanted)
    return guesses - record.centre[record.incomplete]


def _stretches(record: Record, block: np.ndarray) -> Iterator[np.ndarray]:
    """The rows in and just beside a block, in runs of one member with no long hole."""
    first, last = record.steps[block[[0, -1]]]
    near = (first - LAGS < record.steps) & (record.steps < last + LAGS)
    for member in np.unique(record.members[block]):
        rows = np.flatnonzero(near & (record.members == member))
        yield from np.split(rows, 1 + np.flatnonzero(np.diff(record.steps[rows]) > LAGS))


def _smoothed(
    history: History, modes: Modes, entries: np.ndarray, rows: np.ndarray, noise: np.ndarray | None
) -> Run:
    record = history.record
    steps = record.steps[rows]
    deviations = learning_noise(history, noise)[record.variables[entries]]
    readings = Readings.of_states(
        record.read(entries, rows) + record.centre[entries], steps, deviations
    )
    grid, clock = Grid(np.ones(len(entries), dtype=bool)), Clock.counting(int(steps[-1]) + 1)
    source = LearnedSource(grid, clock, modes.mean, *modes[2:])
    return run_steps(
        source, readings, int(steps[0]), int(np.ptp(steps)) + 1, smooth=True, screen=False
    )
