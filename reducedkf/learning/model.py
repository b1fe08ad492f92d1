"""A filter for a field, learned from its history."""

from __future__ import annotations

import datetime
from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from reducedkf.archive import read_archive, refusing, write_archive
from reducedkf.assimilation.from_table import cells_read
from reducedkf.assimilation.learned_source import LearnedSource
from reducedkf.assimilation.noise import given_noise
from reducedkf.filters.kalman import ReducedKalmanFilter
from reducedkf.labelled.grid import Grid
from reducedkf.learning.cycle import candidate_cycles
from reducedkf.learning.history import History
from reducedkf.learning.learned import FILE_VERSION, Learned, from_members, to_members
from reducedkf.learning.places import find_places
from reducedkf.learning.points import grid_for, read_points
from reducedkf.learning.reading import read_grid_mapping, read_record, site_names
from reducedkf.learning.recipe import latest_state, learn
from reducedkf.learning.stepping import FieldFilter, FieldGrid
from reducedkf.learning.summary import describe
from reducedkf.learning.validation import learning_noise, or_nominal
from reducedkf.linalg.checks import read_only, whole_number
from reducedkf.linalg.frame import Shared
from reducedkf.pickles import Versioned
from reducedkf.progress import is_watched
from reducedkf.subspace.candidates import allowed_entries
from reducedkf.subspace.siting import (
    best_entries,
    is_empty,
    sensor_matrix,
    site_table,
)
from reducedkf.typing import FieldsLike, FilePath, Period, SensorsLike, TableLike, TimeAxis


class FieldModel(Shared, Versioned):
    """A field's usual cycle, its patterns and their dynamics, learned from past fields.

    It is for when you have a history and no dynamical model. Make one with `from_history`, and hand
    it to `assimilate` with new readings. It is immutable.

    Attributes
    ----------
    grid : Grid
        The d valid cells. It turns states into fields.
    rank : int
        The number r of patterns.
    basis : (d, r) array
        The patterns, each scaled by its standard deviation.
    outside_variance : (d,) array
        The variance that they miss.
    cycles : dict
        The period in steps of each cycle that was found, as in ``{"year": 12.0}``.
    noise : float, dict or None
        The sensors' standard deviation, as it was given.

    Examples
    --------
    >>> from reducedkf import assimilate
    >>> fields = np.random.default_rng(0).normal(size=(14, 2, 3)).cumsum(axis=0)
    >>> model = FieldModel.from_history(fields[:12], noise=0.1)
    >>> readings = fields[12:].copy()
    >>> readings[:, 0] = np.nan  # the first row is not read
    >>> assimilate(model, readings, ahead=1).mean.shape
    (3, 2, 3)
    """

    _learned: Learned

    def __init__(self, *arguments: object, **options: object) -> None:
        raise TypeError(
            "Make a FieldModel with FieldModel.from_history(...) or FieldModel.load(...)."
        )

    @classmethod
    def from_history(
        cls,
        history: FieldsLike | TableLike,
        points: ArrayLike | TableLike | None = None,
        *,
        noise: float | Mapping[str, float] | None = None,
        cycle: Literal["auto", "day", "year"] | float | None = "auto",
        rank: int = 150,
        period: Period = None,
        time: TimeAxis = None,
        progress: bool | None = None,
    ) -> FieldModel:
        """Learn a model from fields at even steps of time.

        Parameters
        ----------
        history : DataArray, Dataset, array with time first, or table with a column for each site
            At least 6 fields, in any order if they are dated. With fewer than about 24, or a span
            no longer than the field's memory, the error bars come out too narrow. Dates may be
            missing, and values may be NaN or masked. A Dataset's variables are learned together,
            so readings of one inform the others. A memory map or a Dask array is read in pieces.
        points : (d, k) array or table, optional
            Where the cells lie, if the history has no coordinates. A table's latitude and longitude
            are known by their names, and its rows are matched to the history's stations by name if
            it has them. With neither coordinates nor points, cells are placed by their indices.
        noise : float, or dict for some or all of the variables, optional
            The standard deviation of the readings to come. `assimilate` estimates any that is not
            given. The history itself counts as exact.
        cycle : "auto", "day", "year", number of steps, or None
            The cycle to try for the mean. "auto" tries a day and a year, where the dates cover a
            whole one. Without dates, give the number of steps. None keeps the mean constant. A
            cycle that predicts no better than none is dropped, and `cycles` has the others.
        rank : int
            The most patterns to keep. The basis takes 8 d r bytes, and a step costs O(r^3).
        period : number or sequence, optional
            The length after which each axis of space wraps round, with None for one that does not,
            as in `(None, 360)`. Longitudes need none.
        time : str or int, optional
            The dimension of time, if the labels do not tell it.
        progress : bool, optional
            Whether to show a progress bar. By default one shows in a terminal or a notebook.

        Returns
        -------
        FieldModel
            Print it to see what was learned.

        Notes
        -----
        Every setting is cross-validated on blocks of time that were held out. The model is linear
        and Gaussian, and has no trend. Bounded or skewed quantities, such as rain, are best
        transformed first. One wild value in the history distorts the model, so replace it with NaN.
        """
        rank, show = whole_number(rank, "rank", 1), is_watched() if progress is None else progress
        record, grid, clock = read_record(history, time, show)
        deviations = given_noise(noise, grid)
        sites = None if points is None else read_points(points, grid, site_names(history, grid))
        places = find_places(grid, sites, period)
        cycles = candidate_cycles(cycle, clock.cycles, int(np.ptp(record.steps)) + 1)
        past, modes, guessed = learn(History(record, places), cycles, deviations, rank, show)
        latest = latest_state(past, modes, learning_noise(past, deviations), clock.length - 1)
        notes = guessed, read_grid_mapping(history), len(record.rows), record.gaps, places.wrapping
        return cls._of(Learned(grid, clock, modes, past.spreads, deviations, sites, latest, *notes))

    @cached_property
    def grid(self) -> Grid:
        """The d valid cells. It turns states into fields."""
        return FieldGrid.for_filter(self._learned.grid, self._learned.modes)

    @property
    def rank(self) -> int:
        """The number r of patterns."""
        return self.basis.shape[1]

    @property
    def basis(self) -> np.ndarray:
        """The (d, r) patterns, each scaled by its standard deviation."""
        return read_only(self._learned.modes.basis)

    @property
    def outside_variance(self) -> np.ndarray:
        """The (d,) variance that the patterns miss."""
        return read_only(self._learned.modes.outside)

    @property
    def cycles(self) -> dict[str, float]:
        """The period in steps of each cycle that was found, by name."""
        return {each.name or "cycle": each.period for each in self._learned.modes.cycles}

    @property
    def noise(self) -> float | dict[str, float] | None:
        """The sensors' standard deviation, as it was given."""
        levels = self._learned.noise
        if np.isnan(levels).all():
            return None
        if (levels == levels[0]).all():
            return float(levels[0])
        pairs = zip(self.grid.variables, levels.tolist(), strict=True)
        return {name: level for name, level in pairs if not np.isnan(level)}

    def place_sensors(
        self,
        count: int,
        *,
        existing: SensorsLike | None = None,
        candidates: SensorsLike | FieldsLike | None = None,
        noise: float | Mapping[str, float] | None = None,
    ) -> np.ndarray:
        """Choose where to measure: each sensor in turn removes the most variance that is left.

        It works as `Subspace.place_sensors` does, except that each variable counts in units of its
        own spread.

        Parameters
        ----------
        count : int
            How many sensors to add.
        existing : table, (m, k) array or (m, d) matrix, optional
            Sensors that are there already: their positions, a table of their readings, or their H.
            Each cell that a table reads counts as one sensor. Rows that are blank or far off the
            grid are left out.
        candidates : boolean mask, or sites as for `existing`, optional
            Where the new sensors may go: by default, anywhere. They still serve the whole field. A
            mask is a field or a (d,) array. A site stands for its nearest valid cell, and a table's
            rows that are far off the grid are left out.
        noise : float, or dict by variable, optional
            The sensors' standard deviation. By default the model's, or else 0.15 of the spread.

        Returns
        -------
        (count,) structured array
            Each sensor's coordinates, any `variable`, and its `entry` in the state, the best first.
            `Grid.sensors`, `kalman_filter` and `pandas.DataFrame` take it as it is.
        """
        errors = self._noise_at_cells(noise) ** 2 + self.outside_variance
        # Variables count alike, whatever their units.
        scale = self._learned.at_cells(self._learned.spreads)
        allowed = allowed_entries(candidates, self.grid, self.grid.dim, self._matrix_of)
        entries = best_entries(self.basis, errors, count, self._matrix_of(existing), allowed, scale)
        points = self._learned.points
        beside = {} if points is None else dict(zip(points.titles, points.values.T, strict=True))
        return site_table(self.grid, entries, beside)

    def kalman_filter(
        self,
        sensors: SensorsLike | None = None,
        *,
        noise: float | Mapping[str, float] | None = None,
        start: str | float | datetime.date | np.datetime64 | None = None,
        gate: float | None = None,
    ) -> ReducedKalmanFilter:
        """A filter to run step by step: call `predict`, then `update`.

        It takes readings in the history's units, with NaN for a sensor that is down. It starts
        where the history ended, and each `predict` moves the season on.

        Parameters
        ----------
        sensors : table, (m, k) array or (m, d) matrix, optional
            Their positions, as from `place_sensors`, or their H. By default there is one in every
            cell, so that `update` takes a whole field, with NaN where nothing was read.
        noise : float, or dict by variable, optional
            The sensors' standard deviation. By default the model's, or else 0.15 of the spread.
        start : date or number, optional
            The time that the first `predict` leads to. By default the step after the history.
        gate : float, optional
            Leave out a reading that lies more than this many standard deviations off.

        Returns
        -------
        ReducedKalmanFilter
            With x, P, F, Q, H and R set. R includes the outside variance.

        Notes
        -----
        The first d entries of x are the field. The rest hold the model's own state and the season,
        and `grid.to_field` drops them. P leaves out `outside_variance`, so with `d = grid.dim`::

            field = model.grid.to_field(kf.x)
            std = model.grid.to_field(np.sqrt(kf.std()[:d] ** 2 + model.outside_variance))

        For sensors that move, give `update` an `H=` from `grid.sensors`, or set `kf.H`. Until you
        set R, it follows H. Only `update` and whole runs take such an H on the field alone: for
        methods such as `residual_of`, give the sensors here.

        The filter is the bare recursion. Unlike `assimilate`, it does not estimate the noise or
        widen its error bars, and it screens outliers only if you give `gate`.
        """
        learned = self._learned
        sensors = sparse.identity(self.grid.dim) if sensors is None else sensors
        H = sensor_matrix(sensors, self._grid_for(sensors), self.grid.dim, every_row=True)
        if not H.shape[0]:
            raise ValueError("sensors must hold at least one, got none. Or leave it out.")
        first = learned.clock.length if start is None else learned.clock.steps(np.array([start]))[0]
        if np.isnan(first):
            raise ValueError(f"start must be a time like the history's, got {start!r}.")
        small, levels = self._source().filter_before(int(first)), self._noise_at_cells(noise)
        state = small.x, small.P
        return FieldFilter(learned.grid, learned.modes, H, levels, int(first) - 1, state, gate)

    def save(self, path: FilePath) -> None:
        """Write the model to an ``.npz`` file, atomically.

        Parameters
        ----------
        path : str or path
            Where to write. No suffix is added, and a file that is there is replaced.
        """
        write_archive(path, "field_model", FILE_VERSION, to_members(self._learned))

    @classmethod
    def load(cls, path: FilePath) -> FieldModel:
        """Read what `save` wrote.

        Parameters
        ----------
        path : str or path
            The file to read.

        Returns
        -------
        FieldModel
            The model that was saved.

        Raises
        ------
        ValueError
            If the file is damaged, is of another kind, or comes from a newer release.
        """
        members = read_archive(path, "field_model", FILE_VERSION)
        with refusing(path, "field_model"):
            return cls._of(from_members(members))

    def __repr__(self) -> str:
        return describe(self._learned)

    def __getstate__(self) -> dict[str, Any]:
        return to_members(self._learned)

    def __setstate__(self, members: dict[str, Any]) -> None:
        self._learned = from_members(members)

    @classmethod
    def _of(cls, learned: Learned) -> FieldModel:
        model = cls.__new__(cls)
        model._learned = learned
        return model

    def _source(self) -> LearnedSource:
        """What `assimilate` runs on."""
        learned = self._learned
        points, names = learned.points or (None, None)
        return replace(
            learned.modes.source(learned.grid, learned.clock),
            noise=self.noise,
            points=points,
            point_names=names,
            latest=learned.latest,
            guessed=learned.guessed,
            grid_mapping=learned.grid_mapping,
        )

    def _grid_for(self, sensors: SensorsLike | None) -> Grid:
        grid = self._learned.grid
        return grid if is_empty(sensors) else grid_for(sensors, grid, self._learned.points)

    def _matrix_of(self, sites: SensorsLike | None) -> sparse.csr_matrix:
        cells = cells_read(sites, self._source())
        if len(cells):
            return sensor_matrix(cells, None, self.grid.dim)
        return sensor_matrix(sites, self._grid_for(sites), self.grid.dim)

    def _noise_at_cells(self, noise: float | Mapping[str, float] | None) -> np.ndarray:
        learned, given = self._learned, given_noise(noise, self.grid)
        levels = np.where(np.isnan(given), learned.noise, given)
        return learned.at_cells(or_nominal(levels, learned.spreads))
