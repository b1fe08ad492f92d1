"""The result of `assimilate`: maps with error bars."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from reducedkf.assimilation.finished import FinishedRun
from reducedkf.assimilation.output import as_dataset, as_fields
from reducedkf.assimilation.run import Run
from reducedkf.assimilation.timeline import shown_time
from reducedkf.labelled.clock import Clock
from reducedkf.linalg.limit import require_memory
from reducedkf.pickles import Versioned

if TYPE_CHECKING:
    from collections.abc import Callable

    from matplotlib.figure import Figure
    from xarray import Dataset


@dataclass(frozen=True)
class Outcome(Versioned):
    """A finished run, and what is known of its readings."""

    run: Run | FinishedRun
    clock: Clock
    times: np.ndarray
    read: int  # the steps before the forecasts
    left_out: Any
    tally: str  # of the readings, used and not
    noise: np.ndarray  # for each variable, or NaN
    is_estimated: bool
    is_smoothed: bool


class Estimate(Versioned):
    """Maps of a field with their error bars, for each step of a run of `assimilate`.

    The maps are built when they are first asked for. `estimate[-1]` or `estimate[10:20]` is the
    estimate of some steps only, and builds only theirs, so on a large grid take the steps that you
    need. `len(estimate)` counts the steps, and printing it gives a summary.

    Until its maps are built, a model's step holds r x r numbers, 180 kB at rank 150. Smoothing
    takes up to three times that while it runs.

    Attributes
    ----------
    mean : array, DataArray or Dataset
        The fields, in the history's form, with time first and the forecasts last.
    std : array, DataArray or Dataset
        Their standard deviations, in the same form.
    times : array
        The time of each step.
    left_out : table
        A row for each reading that was not used, with the cause in the column "reason".
    noise : float, dict or None
        The sensors' standard deviation, as given or estimated.
    """

    def __init__(self, outcome: Outcome, steps: range | int | None = None) -> None:
        self._outcome = outcome
        self._steps = range(len(outcome.times)) if steps is None else steps

    @cached_property
    def mean(self) -> Any:
        """The fields, in the history's form, with time first and the forecasts last."""
        return self._fields(self._outcome.run.mean, is_spread=False)

    @cached_property
    def std(self) -> Any:
        """The standard deviation of each cell's error, in the form of `mean`.

        `mean +- 1.96 * std` is a 95% interval for the field itself. For a new reading, add the
        noise's variance. With only a few fixed stations the intervals tend to be too narrow.
        """
        return self._fields(self._outcome.run.std, is_spread=True)

    @property
    def times(self) -> np.ndarray:
        """The time of each step."""
        return self._outcome.times[np.atleast_1d(self._steps).astype(int)]

    @property
    def left_out(self) -> Any:
        """The readings of the whole run that were not used, each with its reason.

        They are your own rows, with a column "reason". For fields they give the time, the
        coordinates and the value. The reasons are "empty value", "no time", "no position",
        "another variable", "far outside the valid cells", "duplicate", "fill value" and "gross
        outlier".
        """
        return self._outcome.left_out

    @property
    def noise(self) -> float | dict[str, float] | None:
        """The sensors' standard deviation, as given or estimated.

        With several variables it is a dict by name. It is None if the readings brought their own,
        and no other was given.
        """
        pairs = zip(self._outcome.run.source.grid._variables, self._outcome.noise, strict=True)
        levels = {str(each.name): float(level) for each, level in pairs if not np.isnan(level)}
        if not levels:
            return None
        return levels if len(self._outcome.noise) > 1 else levels.popitem()[1]

    def to_dataset(self) -> Dataset:
        """The maps, ready for ``to_netcdf``. This needs xarray.

        Returns
        -------
        Dataset
            With the variables ``<name>`` and ``<name>_std``. A field with no name is "field".
            A `grid_mapping` variable that came with a model's history is kept.
        """
        times = self.times[0] if isinstance(self._steps, int) else self.times
        source, name = self._outcome.run.source, self._outcome.clock.name
        return as_dataset(self.mean, self.std, source, name, times)

    def plot(self, step: int | None = None, *, variable: str | None = None) -> Figure:
        """Draw one step's map beside that of its error, with dots where the readings were.

        This needs Matplotlib. Of a 3-D field it shows the first level.

        Parameters
        ----------
        step : int, optional
            Its place among the steps; by default the last that is no forecast.
        variable : str, optional
            Which of several variables to draw; by default all, one a row.

        Returns
        -------
        matplotlib.figure.Figure
            A new figure.
        """
        from reducedkf.plotting.estimates import plot_maps

        outcome, steps = self._outcome, self._range()
        k = max((k for k in steps if k < outcome.read), default=steps[0])
        k = k if step is None else steps[step]
        run = outcome.run
        title = shown_time(outcome.times[k]) + (", forecast" if k >= outcome.read else "")
        places = run.source.grid, run.source.points, run.source.point_names
        return plot_maps(run.mean(k), run.std(k), run.cells_read(k), *places, variable, title)

    def __getstate__(self) -> dict[str, object]:
        run = FinishedRun(self._outcome.run, self._range())
        return {"_outcome": replace(self._outcome, run=run), "_steps": self._steps}

    def __len__(self) -> int:
        return len(self._range())

    def __getitem__(self, steps: int | slice) -> Estimate:
        if not isinstance(steps, int | np.integer | slice):
            raise TypeError(
                f"An estimate takes the number of a step, or a slice, got {steps!r}. For dates "
                "and variables, select from its mean, its std or its to_dataset()."
            )
        if not isinstance(steps, slice) and not -len(self) <= steps < len(self):
            raise IndexError(f"The estimate has {len(self)} steps, got the number {steps}.")
        return Estimate(self._outcome, self._range()[steps])

    def __repr__(self) -> str:
        outcome, grid = self._outcome, self._outcome.run.source.grid
        subject = ", ".join(grid.variables) or "a field"
        method = "smoothed" if outcome.is_smoothed else "filtered"
        return (
            f"Estimate of {subject} in {grid.dim:,} cells, {method}\n"
            f"  steps:    {self._steps_in_words()}\n"
            f"  readings: {outcome.tally}\n"
            f"  noise:    {self._noise_in_words()}"
        )

    def _steps_in_words(self) -> str:
        times, length = self.times, str(self._outcome.clock)
        words = f"{len(times):,}"
        if len(times) > 1 and length != "1":
            words += f" of {length}"
        if len(times):
            words += f", {shown_time(times[0])}"
        if len(times) > 1:
            words += f" to {shown_time(times[-1])}"
        ahead = sum(k >= self._outcome.read for k in self._range())
        return f"{words} ({ahead} forecast)" if ahead else words

    def _noise_in_words(self) -> str:
        noise = self.noise
        if noise is None:
            return "each reading's own"
        levels = noise.items() if isinstance(noise, dict) else [("", noise)]
        words = ", ".join(f"{name} {level:.3g}".strip() for name, level in levels)
        return f"{words}, estimated from the readings" if self._outcome.is_estimated else words

    def _range(self) -> range:
        steps = self._steps
        return range(steps, steps + 1) if isinstance(steps, int) else steps

    def _fields(self, of_step: Callable[[int], np.ndarray], is_spread: bool) -> Any:
        grid, name = self._outcome.run.source.grid, self._outcome.clock.name
        if isinstance(self._steps, int):
            return as_fields(of_step(self._steps), grid, name, self.times[0], is_spread)
        shape = len(self), grid.mask.size
        cheaper = "Take fewer steps at a time, as in estimate[-10:].mean."
        require_memory(shape, "The fields", cheaper, peak=2 * shape[0] * shape[1])
        states = np.empty((len(self), grid.dim))
        for row, k in enumerate(self._steps):
            states[row] = of_step(k)
        return as_fields(states, grid, name, self.times, is_spread)
