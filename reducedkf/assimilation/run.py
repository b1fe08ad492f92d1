"""Filtering, smoothing and forecasting over steps of readings, with fields built on demand."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from reducedkf.assimilation.innovation import CellInnovation, RunningFactor
from reducedkf.assimilation.outliers import screen
from reducedkf.assimilation.readings import CellReadings, PlacedReadings
from reducedkf.assimilation.source import Cells, Source, State
from reducedkf.linalg.limit import require_memory
from reducedkf.progress import progress_bar

# The smoother takes this many steps at a time, since it returns several matrices for each.
_STRETCH = 64
_ALL = slice(None)


class Step(NamedTuple):
    """The filter's estimate after one step, and what that step's readings showed."""

    x: np.ndarray
    P: Any
    factor: float
    used: CellReadings | None
    forecast: State | None  # None once the run is over
    outliers: np.ndarray  # their places among all the readings


@dataclass
class Run:
    """The estimates of the steps from `first` on. Step k of the run is step first + k."""

    source: Source
    first: int
    steps: list[Step]

    def __post_init__(self) -> None:
        read = [k if step.used else -1 for k, step in enumerate(self.steps)]
        self._last_read = np.maximum.accumulate(read)

    @property
    def outliers(self) -> np.ndarray:
        """The places of the readings that were left out."""
        return np.concatenate([step.outliers for step in self.steps])

    def mean(self, k: int, cells: Cells = _ALL) -> np.ndarray:
        """The field at step k. A cell that was read takes its share of its own residual."""
        mean = self.source.values(self.steps[k].x, self.first + k, cells)
        last = self._last_read[k]
        used = self.steps[last].used if last >= 0 else None
        if used is None:
            return mean
        fitted = self.source.values(self.steps[last].x, self.first + last, used.cells)
        own = self._on_cells(self._shares(used) * (used.values - fitted), used, cells)
        return mean + self.source.outside_memory ** (k - last) * own

    def std(self, k: int, cells: Cells = _ALL) -> np.ndarray:
        """The standard deviation of `mean`, with the outside variance and the running factor."""
        step, last = self.steps[k], self._last_read[k]
        inside, outside = self.source.variances(step.P, cells), self.source.outside[cells]
        used = self.steps[last].used if last >= 0 else None
        if used is not None:
            shares = self._on_cells(self._shares(used), used, cells)
            kept = self.source.outside_memory ** (k - last)
            inside = inside * (1 - shares) ** 2 if k == last else inside
            outside = outside * (1 - kept**2 * shares)
        variances = step.factor * (inside + outside)
        if (unseen := self.source.unseen_variance(self.first + k)) is not None:
            variances = self._within_history(k, variances, unseen, cells)
        return np.sqrt(variances)

    def cells_read(self, k: int) -> np.ndarray:
        """The cells whose readings step k used."""
        used = self.steps[k].used
        return np.arange(0) if used is None else used.cells

    def _within_history(
        self, k: int, variances: np.ndarray, unseen: np.ndarray, cells: Cells
    ) -> np.ndarray:
        """The variances at a step that the model learned from, and so is too sure of.

        It learned the guesses in the gaps as true, and the noise of the other values too. So a
        cell that was read is known no better than from its own reading alone.
        """
        used = self.steps[k].used
        if used is None:
            return variances + unseen[cells]
        usual = self.source.climate(self.first + k, used.cells)[1]
        alone = self._on_cells(used.variances * (usual / (usual + used.variances)), used, cells)
        return np.where(alone > 0, np.maximum(variances, alone), variances + unseen[cells])

    def _shares(self, used: CellReadings) -> np.ndarray:
        """Of each residual, the part that is the cell's own and no noise."""
        outside = self.source.outside[used.cells]
        return outside / (outside + used.variances)

    def _on_cells(self, values: np.ndarray, used: CellReadings, cells: Cells) -> np.ndarray:
        everywhere = np.zeros(self.source.grid.dim)
        everywhere[used.cells] = values
        return everywhere[cells]


def run_steps(
    source: Source,
    readings: PlacedReadings,
    first: int,
    count: int,
    smooth: bool = False,
    gate: float | None = None,
    progress: bool = False,
) -> Run:
    """Filter `count` steps, of which those after the last reading are forecasts.

    With `smooth`, each step is given the later readings too. Readings that lie more than `gate`
    standard deviations from what the others suggest are left out.
    """
    kf = source.filter_before(first)
    # The smoother needs the whole of P, up to the last reading.
    whole = int(readings.steps[-1]) - first + 1 if smooth and len(readings.steps) else 0
    if isinstance(kf.P, np.ndarray):
        fix = "Smooth a shorter period at a time."
        require_memory((whole, *kf.P.shape), "The smoother's input", fix, peak=whole * kf.P.size)
    filtered = filter_steps(source, kf, readings, first, count, gate)
    steps: list[Step] = []
    for step in progress_bar(filtered, show=progress, label="Filtering", total=count):
        P = step.P if len(steps) < whole else source.trimmed(step.P)
        steps.append(step._replace(P=P, forecast=None))
    if whole:
        steps[:whole] = _smoothed(source, kf, steps[:whole], progress)
    return Run(source, first, steps)


def filter_steps(
    source: Source, kf: Any, readings: PlacedReadings, first: int, count: int, gate: float | None
) -> Iterator[Step]:
    """Predict and update `kf` for each step. R is the noise plus the outside variance."""
    factor = RunningFactor()
    for step, rows in enumerate(readings.by_step(first, count), first):
        kf.predict()
        offered, kept, used, innovation = readings.take(rows), np.arange(0), None, None
        forecast = _state_of(kf)
        compare = partial(_innovation, source, forecast, step)
        if screened := screen(offered, compare, gate or np.inf, factor.value):
            kept, used, innovation = screened
            refused = source.update(kf, step, used.cells, used.values, innovation.variances)
            if refused.any():  # by the gate of a user's filter, which always keeps half
                kept = kept[~refused[used.places]]
                used = offered.take(kept).by_cell()
                innovation = compare(used)
        factor = factor.after(innovation)
        outliers = np.delete(np.arange(rows.start, rows.stop), kept)
        yield Step(*_state_of(kf), factor.value, used, forecast, outliers)


def _state_of(kf: Any) -> State:
    return np.ravel(kf.x).copy(), kf.P.copy()


def _innovation(source: Source, prior: State, step: int, used: CellReadings) -> CellInnovation:
    x, P = prior
    residuals = used.values - source.values(x, step, used.cells)
    # Readings that lie close together repeat each other's outside part, so each counts for less.
    repeats = 1 + source.outside_overlap * (len(used.cells) - 1)
    variances = used.variances + repeats * source.outside[used.cells]
    return CellInnovation(residuals, source.root(P, used.cells), variances)


def _smoothed(source: Source, kf: Any, steps: list[Step], progress: bool) -> list[Step]:
    """The steps given all the readings. Each stretch ends at a step that is smoothed already."""
    later = steps[-1]
    result = [later._replace(P=source.trimmed(later.P))]
    with progress_bar(show=progress, label="Smoothing", total=len(steps) - 1) as bar:
        for end in range(len(steps) - 1, 0, -_STRETCH):
            stretch = [*steps[max(end - _STRETCH, 0) : end], later]
            means = np.array([step.x for step in stretch])
            means, covariances = kf.rts_smoother(means, [step.P for step in stretch])[:2]
            for k in reversed(range(len(stretch) - 1)):
                later = stretch[k]._replace(x=means[k], P=covariances[k])
                result.append(later._replace(P=source.trimmed(later.P)))
            bar.update(len(stretch) - 1)
    return result[::-1]
