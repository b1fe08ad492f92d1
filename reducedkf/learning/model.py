"""A filter for a field, learned from its history."""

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
from reducedkf.subspace.siting import best_entries, is_empty, sensor_matrix, site_table
from reducedkf.typing import FieldsLike, FilePath, Period, SensorsLike, TableLike, TimeAxis


class FieldModel(Shared, Versioned):
    """A field's usual cycle, its patterns and their dynamics, learned from past fields. Immutable.

    Make one with `from_history`, and hand it to `assimilate` with new readings.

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
    ) -> "FieldModel":
        """Learn a model from fields at even steps of time. Every setting is cross-validated.

        Parameters
        ----------
        history : DataArray, Dataset, array with time first, or table with a column for each site
            At least 6 fields, and better 24 or more. Dates may be missing, and values may be NaN
            or masked. A memory map or a Dask array is read in pieces.
        points : (d, k) array or table, optional
            Where the cells lie, if the history does not say. A table's latitude and longitude are
            known by their names. Without coordinates, cells are placed by their indices.
        noise : float, or dict by variable, optional
            The standard deviation of the readings to come. `assimilate` estimates any not given.
        cycle : "auto", "day", "year", number of steps, or None
            The cycle to try for the mean. "auto" tries those that the dates cover in full.
        rank : int
            The most patterns to keep.
        period : number or sequence, optional
            The length after which each axis of space wraps round, with None for one that does not.
            Longitudes need none.
        time : str or int, optional
            The dimension of time, if the labels do not tell it.
        progress : bool, optional
            Whether to show a progress bar. By default one shows in a terminal or a notebook.

        Returns
        -------
        FieldModel
            Its `repr` says what was learned.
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
        return FieldGrid.for_filter(self._learned.grid, self._learned.modes)

    @property
    def rank(self) -> int:
        return self.basis.shape[1]

    @property
    def basis(self) -> np.ndarray:
        return read_only(self._learned.modes.basis)

    @property
    def outside_variance(self) -> np.ndarray:
        return read_only(self._learned.modes.outside)

    @property
    def cycles(self) -> dict[str, float]:
        return {each.name or "cycle": each.period for each in self._learned.modes.cycles}

    @property
    def noise(self) -> float | dict[str, float] | None:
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
        noise: float | Mapping[str, float] | None = None,
    ) -> np.ndarray:
        """Choose where to measure: each sensor in turn removes the most variance that is left.

        Parameters
        ----------
        count : int
            How many sensors to add.
        existing : table, (m, k) array or (m, d) matrix, optional
            Sensors that are there already: their positions, a table of their readings, or their H.
            A table's rows that are blank or far off the grid are left out.
        noise : float, or dict by variable, optional
            The sensors' standard deviation. By default the model's, or else 0.15 of the spread.

        Returns
        -------
        (count,) structured array
            Each sensor's coordinates and its `entry` in the state, the best first. `Grid.sensors`,
            `kalman_filter` and `pandas.DataFrame` take it as it is.
        """
        errors = self._noise_at_cells(noise) ** 2 + self.outside_variance
        # Variables count alike, whatever their units.
        scale = self._learned.at_cells(self._learned.spreads)
        entries = best_entries(self.basis, errors, count, self._existing_matrix(existing), scale)
        points = self._learned.points
        beside = {} if points is None else dict(zip(points.titles, points.values.T, strict=True))
        return site_table(self.grid, entries, beside)

    def kalman_filter(
        self,
        sensors: SensorsLike | None = None,
        *,
        noise: float | Mapping[str, float] | None = None,
        start: str | float | datetime.date | np.datetime64 | None = None,
    ) -> ReducedKalmanFilter:
        """A filter to run step by step: call `predict`, then `update` with readings as they are.

        The first d entries of its x are the field, with its mean and in the history's units. The
        rest hold the model's own state and the season: `grid.to_field` drops them, and an H from
        `grid.sensors` needs no columns for them. Its P leaves out `outside_variance`.

        Parameters
        ----------
        sensors : table, (m, k) array or (m, d) matrix, optional
            Their positions, or their H. By default there is one in every cell, so that `update`
            takes a whole field, with NaN where nothing was read.
        noise : float, or dict by variable, optional
            The sensors' standard deviation. By default the model's, or else 0.15 of the spread.
        start : date or number, optional
            The time that the first `predict` leads to. By default the step after the history.

        Returns
        -------
        ReducedKalmanFilter
            With x, P, F, Q, H and R set. R includes the outside variance.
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
        return FieldFilter(learned.grid, learned.modes, H, levels, int(first) - 1, state)

    def save(self, path: FilePath) -> None:
        """Write the model to an ``.npz`` file, atomically.

        Parameters
        ----------
        path : str or path
            Where to write. No suffix is added, and a file that is there is replaced.
        """
        write_archive(path, "field_model", FILE_VERSION, to_members(self._learned))

    @classmethod
    def load(cls, path: FilePath) -> "FieldModel":
        """Read what `save` wrote. A damaged, foreign or newer file raises ValueError.

        Parameters
        ----------
        path : str or path
            The file to read.

        Returns
        -------
        FieldModel
            The model that was saved.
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
    def _of(cls, learned: Learned) -> "FieldModel":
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

    def _existing_matrix(self, existing: SensorsLike | None) -> sparse.csr_matrix:
        cells = cells_read(existing, self._source())
        if len(cells):
            return sensor_matrix(cells, None, self.grid.dim)
        return sensor_matrix(existing, self._grid_for(existing), self.grid.dim)

    def _noise_at_cells(self, noise: float | Mapping[str, float] | None) -> np.ndarray:
        learned, given = self._learned, given_noise(noise, self.grid)
        levels = np.where(np.isnan(given), learned.noise, given)
        return learned.at_cells(or_nominal(levels, learned.spreads))
