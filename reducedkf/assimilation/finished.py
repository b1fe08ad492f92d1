"""A run's finished maps, which a pickle holds in place of the model that made them."""

from collections.abc import Iterable, Sequence

import numpy as np

from reducedkf.assimilation.run import Run
from reducedkf.assimilation.source import GridMapping
from reducedkf.labelled.grid import Grid
from reducedkf.pickles import Versioned


class FinishedRun(Versioned):
    """Some steps of a `Run`. It also stands in for the source, as far as the maps need one."""

    grid: Grid
    grid_mapping: GridMapping | None
    points: np.ndarray | None
    point_names: Sequence[str] | None

    def __init__(self, run: "Run | FinishedRun", steps: Iterable[int]) -> None:
        source = run.source
        self.grid, self.grid_mapping = source.grid, source.grid_mapping
        self.points, self.point_names = source.points, source.point_names
        self._maps = {k: (run.mean(k), run.std(k), run.cells_read(k)) for k in steps}

    @property
    def source(self) -> "FinishedRun":
        return self

    def mean(self, k: int) -> np.ndarray:
        return self._maps[k][0].copy()

    def std(self, k: int) -> np.ndarray:
        return self._maps[k][1].copy()

    def cells_read(self, k: int) -> np.ndarray:
        return self._maps[k][2]
