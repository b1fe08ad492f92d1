"""A learned model as a source: a small filter on the weights of its patterns."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from reducedkf.assimilation.source import Cells, GridMapping, Noise, State
from reducedkf.filters.kalman import ReducedKalmanFilter
from reducedkf.labelled.clock import Clock
from reducedkf.labelled.grid import Grid
from reducedkf.linalg.factor import psd_root, row_blocks, row_squares, running_root

# After this many steps, nothing is left of how the history ended.
_FORGOTTEN = 500


@dataclass(frozen=True)
class LearnedSource:
    """The field ``mean(step) + basis @ x[:r]``, where x follows F and Q and has covariance P.

    `points` and `point_names` place the cells of a grid that has no coordinates. `latest` is the
    estimate at the history's last step. `guessed` is the variance of the values that filled the
    history's gaps, which the basis has learned as if they were true.
    """

    grid: Grid
    clock: Clock
    mean: Callable[[int, Cells], np.ndarray]
    basis: np.ndarray
    outside: np.ndarray
    outside_memory: float
    F: np.ndarray
    Q: np.ndarray
    P: np.ndarray
    noise: Noise | None = None
    points: np.ndarray | None = None
    point_names: Sequence[str] | None = None
    latest: State | None = None
    outside_overlap: float = 0.0
    guessed: np.ndarray | None = None
    grid_mapping: GridMapping | None = None

    def require_smoother(self) -> None:
        """Its filter always has one."""

    def centre_near(self, cells: np.ndarray, values: np.ndarray) -> None:
        """Its history has settled what is usual."""

    def filter_before(self, step: int) -> ReducedKalmanFilter:
        kf = ReducedKalmanFilter(len(self.F), 1)
        kf.x, kf.P, kf.F, kf.Q = np.zeros(len(self.F)), self.P.copy(), self.F, self.Q
        unread = step - self.clock.length
        if self.latest is not None and 0 <= unread < _FORGOTTEN:
            kf.x, kf.P = (part.copy() for part in self.latest)
            for _ in range(unread):
                kf.predict()
        return kf

    def update(
        self, kf: Any, step: int, cells: np.ndarray, values: np.ndarray, variances: np.ndarray
    ) -> np.ndarray:
        rank, anomalies = self.basis.shape[1], values - self.mean(step, cells)
        # Each row is one of H beside its reading, scaled to a noise of 1.
        blocks = (
            np.column_stack([self.basis[cells[some]], anomalies[some]])
            / np.sqrt(variances[some, None])
            for some in row_blocks(len(cells), rank)
        )
        # As many readings as patterns, with the same information, keep the cost linear.
        rows = running_root(blocks, rank + 1).T[:rank] if len(cells) > rank else next(blocks)
        H = np.zeros((len(rows), len(self.F)))
        H[:, :rank] = rows[:, :rank]
        kf.update(rows[:, rank].copy(), R=1.0, H=H)
        return np.zeros(len(cells), dtype=bool)

    def values(self, x: np.ndarray, step: int, cells: Cells) -> np.ndarray:
        weights = x[: self.basis.shape[1]]
        return self.mean(step, cells) + self._by_blocks(cells, lambda rows: rows.dot(weights))

    def root(self, P: np.ndarray, cells: np.ndarray) -> np.ndarray:
        root = psd_root(self._of_patterns(P))
        return self._by_blocks(cells, lambda rows: rows.dot(root))

    def variances(self, P: np.ndarray, cells: Cells) -> np.ndarray:
        if P.ndim == 1:
            return P[cells]
        root = psd_root(self._of_patterns(P))
        return self._by_blocks(cells, lambda rows: row_squares(rows.dot(root)))

    def trimmed(self, P: np.ndarray) -> np.ndarray:
        # On a small grid, the variances themselves take far less room than the matrix.
        size, rank = self.basis.shape
        return self.variances(P, slice(None)) if 4 * size < rank**2 else self._of_patterns(P).copy()

    def climate(self, step: int, cells: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        of_patterns = self._of_patterns(self.P).diagonal()
        variances = self._by_blocks(cells, lambda rows: (rows**2).dot(of_patterns))
        return self.mean(step, cells), variances + self.outside[cells]

    def unseen_variance(self, step: int) -> np.ndarray | None:
        return self.guessed if 0 <= step < self.clock.length else None

    def _by_blocks(self, cells: Cells, of_rows: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
        """A function of the basis's rows at these cells, with no copy of them all at once."""
        entries = np.arange(len(self.basis))[cells] if isinstance(cells, slice) else cells
        result = np.empty((len(entries), *of_rows(self.basis[:1]).shape[1:]))
        for some in row_blocks(len(entries), self.basis.shape[1]):
            result[some] = of_rows(self.basis[entries[some]])
        return result

    def _of_patterns(self, P: np.ndarray) -> np.ndarray:
        rank = self.basis.shape[1]
        return P[:rank, :rank]
