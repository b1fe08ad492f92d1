"""From the blend to a filter: its leading eigenvectors, and their dynamics."""

from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag, eigh

from reducedkf.assimilation.learned_source import LearnedSource
from reducedkf.labelled.clock import Clock
from reducedkf.labelled.grid import Grid
from reducedkf.learning.blend import Blend, Space, Time, variances
from reducedkf.learning.cycle import Cycles, waves
from reducedkf.learning.history import CellSet, History
from reducedkf.learning.validation import BlendSettings
from reducedkf.linalg.factor import row_squares, squared_norm
from reducedkf.progress import progress_bar
from reducedkf.subspace.storage import cuts

_LANDMARKS, _LAGGED_MODES = 1000, 50
# Cells are read in tiles, and blended in strips whose work arrays stay in the cache.
_TILE_ENTRIES, _STRIP_CELLS = 2**20, 48
# Past this many cells, single precision is worth its speed. It is good to about 1e-5.
_MANY_CELLS = 20_000
# Parts of the largest eigenvalue, and of a variable's spread squared, that count as nothing.
_FAINTEST_MODE, _LEAST_VARIANCE = 1e-9, 1e-8


class Modes(NamedTuple):
    """The field as ``waves(t) @ amplitudes + basis @ a[t]``, plus noise of variance `outside`.

    The state s[t] holds a[t], and then the leading entries of a[t - 1]. It follows
    s[t + 1] = F s[t] + N(0, Q), and P is its steady covariance. All are in the data's own units.
    What the basis misses has the correlation `outside_memory` from one step to the next, and
    between two cells the mean squared correlation `outside_overlap`.
    """

    cycles: Cycles
    amplitudes: np.ndarray
    basis: np.ndarray
    outside: np.ndarray
    outside_memory: float
    outside_overlap: float
    F: np.ndarray
    Q: np.ndarray
    P: np.ndarray

    def mean(self, step: int, cells: np.ndarray | slice = slice(None)) -> np.ndarray:
        """The usual value of these cells at a step."""
        return waves(self.cycles, np.array([step]))[0] @ self.amplitudes[:, cells]

    def source(self, grid: Grid, clock: Clock) -> LearnedSource:
        """These modes as a run takes them."""
        parts = self.basis, self.outside, self.outside_memory, self.F, self.Q, self.P
        return LearnedSource(grid, clock, self.mean, *parts, outside_overlap=self.outside_overlap)


def find_modes(
    history: History,
    settings: BlendSettings,
    rank: int,
    entries: np.ndarray,
    without: np.ndarray | None = None,
    progress: bool = False,
) -> Modes:
    """The model of these `entries`, from all of the history or `without` a block of it.

    With C the blend on a sample of landmark cells, and C W = W diag(lambda) scaled so that
    W' C W = I, the coordinates are a = W' x[landmarks]. The basis is then cov(x, a) at any cell.
    """
    space, time = Space.of(settings.space), Time.of(settings.time)
    landmarks = history.cells(history.record.draw(max(_LANDMARKS, 2 * rank), seed=0), without)
    blend = Blend(history, landmarks, landmarks)
    now, lagged = blend.now(space), [blend.lagged(space, time, lag) for lag in (1, 2)]
    values, W = _leading(now, rank)
    first, second = (W.T @ each @ W for each in lagged)

    # The landmarks' rows of the basis are W diag(lambda).
    own = W * values
    outside_links = _links(now - own @ own.T, lagged[0].trace() - first.diagonal() @ values)

    amplitudes = np.empty((history.waves.shape[1], len(entries)))
    basis, outside = np.empty((len(entries), len(values))), np.empty(len(entries))
    precision = np.float32 if len(entries) > _MANY_CELLS else np.float64
    landmarks, W = landmarks.rounded(precision), W.astype(precision)
    tiles = cuts(len(entries), max(_TILE_ENTRIES // len(history.waves), _STRIP_CELLS))
    for tile in progress_bar(tiles, show=progress and len(tiles) > 1, label="Building the basis"):
        cells, units = history.cells(entries[tile], without), history.units(entries[tile])
        rows = _covariances(history, cells.rounded(precision), landmarks, space, W)
        left = variances(history, cells, space) - row_squares(rows)
        outside[tile] = np.maximum(left, _LEAST_VARIANCE) * units**2
        basis[tile], amplitudes[:, tile] = rows * units[:, None], cells.amplitudes * units
    amplitudes[0] += history.record.centre[entries]
    dynamics = yule_walker(first, second)
    return Modes(history.cycles, amplitudes, basis, outside, *outside_links, *dynamics)


def yule_walker(first: np.ndarray, second: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """F, Q and P for coordinates of unit covariance, with these covariances at lags 1 and 2.

    a[t + 1] is regressed on the state (a[t], a[t - 1][:k]).
    """
    rank = len(first)
    kept = min(_LAGGED_MODES, rank)
    P = np.block([[np.eye(rank), first[:, :kept]], [first[:, :kept].T, np.eye(kept)]])
    cross = np.hstack([first, second[:, :kept]])
    weights = np.linalg.solve(P, cross.T).T
    values, vectors = np.linalg.eigh(np.eye(rank) - weights @ cross.T)
    root = vectors * np.sqrt(np.maximum(values, _LEAST_VARIANCE))
    F = np.vstack([weights, np.eye(kept, rank + kept)])
    return F, block_diag(root @ root.T, np.zeros((kept, kept))), P


def _leading(covariance: np.ndarray, rank: int) -> tuple[np.ndarray, np.ndarray]:
    """Up to `rank` eigenvalues, largest first, and their vectors over their roots."""
    size = len(covariance)
    # A block's absence can leave nothing that varies. The floor then gives modes of zero.
    floored = covariance + _FAINTEST_MODE * _LEAST_VARIANCE * np.eye(size)
    values, vectors = eigh(floored, subset_by_index=(max(size - rank, 0), size - 1))
    kept = np.flatnonzero(values > _FAINTEST_MODE * values[-1])[::-1]
    return values[kept], vectors[:, kept] / np.sqrt(values[kept])


def _links(missed: np.ndarray, lagged_trace: float) -> tuple[float, float]:
    """The memory and the overlap of a field with the covariance `missed`."""
    if missed.trace() <= _LEAST_VARIANCE * len(missed):
        return 0.0, 0.0
    memory = np.clip(lagged_trace / missed.trace(), 0.0, 1.0)
    overlap = (squared_norm(missed) / np.sum(missed.diagonal() ** 2) - 1) / len(missed)
    return float(memory), max(float(overlap), 0.0)


def _covariances(
    history: History, cells: CellSet, landmarks: CellSet, space: Space, W: np.ndarray
) -> np.ndarray:
    """Those of the cells with the coordinates."""
    strips = map(cells.part, cuts(len(cells.entries), _STRIP_CELLS))
    return np.vstack(
        [Blend(history, strip, landmarks).now(space) @ W for strip in strips], dtype=float
    )
