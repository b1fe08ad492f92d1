"""A user's own filter as a source. This is the one place that tells the filters apart."""

import copy
import inspect
from typing import Any

import numpy as np
from scipy import sparse

from reducedkf.assimilation.source import Cells
from reducedkf.core.taper import GaspariCohn, with_a_sensor_at_each_point
from reducedkf.labelled.grid import Grid
from reducedkf.linalg.checks import is_number
from reducedkf.linalg.conversion import as_covariance
from reducedkf.linalg.covariance import DiagonalCovariance
from reducedkf.linalg.factor import psd_root, row_squares
from reducedkf.linalg.projected import ProjectedCovariance
from reducedkf.subspace.subspace import Subspace

# What `update` calls the observation matrix. A filter that has none of these keeps it in `hx`.
_MATRIX_ARGUMENTS = ("H", "Hx", "hx")
# Readings are near a field within this many of the history's standard deviations.
_NEAR, _ENOUGH_READINGS = 4.0, 1000


class FilterSource:
    """A filter whose state is the field itself. Each run takes a copy, so it never changes."""

    clock = points = point_names = grid_mapping = None
    outside_memory = outside_overlap = 0.0

    def __init__(self, kf: Any) -> None:
        self._kf, self._subspace = kf, kf.subspace
        grid = getattr(kf.subspace, "grid", None)
        if not isinstance(grid, Grid):
            found = "no subspace" if kf.subspace is None else "a subspace with no grid"
            raise ValueError(
                f"The filter must have a subspace with a grid, to place the readings, got {found}. "
                "Build it from gridded data, as with Subspace.from_snapshots(history, rank). In "
                "place of model.kalman_filter(), pass the FieldModel itself."
            )
        self.grid = grid
        self.outside: np.ndarray = getattr(kf.subspace, "outside_variance", np.zeros(grid.dim))
        self.noise = _noise_in(kf.R)
        self._usual = kf.subspace.mean if isinstance(kf.subspace, Subspace) else np.ravel(kf.x)
        arguments = inspect.signature(kf.update).parameters
        self._argument = next((name for name in _MATRIX_ARGUMENTS if name in arguments), None)
        # A taper's sensors keep their places, so each cell gets one, which mostly reads nothing.
        taper = getattr(kf, "taper", None)
        self._taper = with_a_sensor_at_each_point(taper) if isinstance(taper, GaspariCohn) else None

    def require_smoother(self) -> None:
        if self._taper is not None:
            raise ValueError(
                "smooth=True needs a filter with one analysis for the whole field, got one with a "
                "taper, which makes it local. Leave out smooth or the taper, or step the filter "
                "yourself, with MovingSubspace(lag=...) and smoothed()."
            )

    def centre_near(self, cells: np.ndarray, values: np.ndarray) -> None:
        """Take x as the usual field if these readings lie near it, and far from the history's.

        That is a filter of anomalies, on the subspace of the whole fields.
        """
        some = slice(None, None, 1 + len(cells) // _ENOUGH_READINGS)
        cells, values, x = cells[some], values[some], np.ravel(self._kf.x)
        usual, variances = self.climate(0, cells)
        reach = _NEAR * np.sqrt(variances)
        if np.mean(abs(values - x[cells]) < reach) > 0.5 > np.mean(abs(values - usual) < reach):
            self._usual = x

    def filter_before(self, step: int) -> Any:
        # A step replaces what a filter holds, but for these, which it may change in place.
        kf = copy.copy(self._kf)
        kf.x, kf.P = copy.copy(self._kf.x), self._kf.P.copy()
        if hasattr(kf, "rng"):
            kf.rng = copy.deepcopy(self._kf.rng)
        if getattr(self._kf, "executor", None) is not None:
            kf.executor = self._kf.executor
        if self._taper is not None:
            kf.taper, kf.hx = self._taper, sparse.eye(self.grid.dim, format="csr")
        return kf

    def update(
        self, kf: Any, step: int, cells: np.ndarray, values: np.ndarray, variances: np.ndarray
    ) -> np.ndarray:
        if self._taper is not None:
            z, R = np.full(self.grid.dim, np.nan), np.ones(self.grid.dim)
            z[cells], R[cells] = values, variances
            kf.update(z, R=R)
            return kf.gated_sensors[cells]
        count = len(cells)
        H = sparse.csr_matrix((np.ones(count), cells, np.arange(count + 1)), (count, self.grid.dim))
        if self._argument is None:
            kf.hx = H
        kf.update(values, R=variances, **({self._argument: H} if self._argument else {}))
        return np.asarray(getattr(kf, "gated_sensors", np.zeros(count, dtype=bool)))

    def values(self, x: np.ndarray, step: int, cells: Cells) -> np.ndarray:
        return np.ravel(x)[cells]

    def root(self, P: Any, cells: np.ndarray) -> np.ndarray:
        if isinstance(P, ProjectedCovariance):
            return P.factor_rows(cells)
        return psd_root(np.asarray(P[np.ix_(cells, cells)]))

    def variances(self, P: Any, cells: Cells) -> np.ndarray:
        return np.maximum(P.diagonal()[cells], 0.0)

    def trimmed(self, P: Any) -> Any:
        return P

    def climate(self, step: int, cells: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        kf, subspace = self._kf, self._subspace
        if isinstance(subspace, Subspace):
            return self._usual[cells], row_squares(subspace.basis[cells]) + self.outside[cells]
        # A subspace that moves has no history, so only the first estimate tells what is usual.
        return self._usual[cells], row_squares(self.root(kf.P, cells)) + self._usual.var()

    def unseen_variance(self, step: int) -> None:
        return None


def _noise_in(R: Any) -> float | None:
    """The root of an R that gives all sensors one variance. The identity is only the default."""
    if is_number(R):
        return float(R) ** 0.5
    try:
        found = as_covariance(R, np.shape(R)[0], "R")
    except (IndexError, TypeError, ValueError):  # a run brings its own R, so a bad one does no harm
        return None
    variance = found.uniform if isinstance(found, DiagonalCovariance) else None
    return None if variance is None or variance == 1 else float(variance) ** 0.5
