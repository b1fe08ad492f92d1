"""The methods of filterpy's `KalmanFilter` beyond predict, update and whole runs."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from reducedkf.callbacks.measurement import mended_at_gaps, require_count
from reducedkf.core.gaussian import Gaussian
from reducedkf.core.innovation import Innovation
from reducedkf.core.projection import Forecast
from reducedkf.core.propagate import Matrix, affine
from reducedkf.filters.base import Filter
from reducedkf.filters.compat import inverse
from reducedkf.filters.compat.record import LOG_OF_NOTHING
from reducedkf.filters.inputs import control_effect, none_present, read_readings, read_state
from reducedkf.labelled.alignment import align_part
from reducedkf.linalg.checks import is_number, whole_number
from reducedkf.linalg.conversion import as_covariance
from reducedkf.linalg.operators import as_operator
from reducedkf.typing import CovarianceLike, MatrixLike, ReadingsLike


class DimensionError(ValueError, AssertionError):
    """What `test_matrix_dimensions` raises; filterpy's is an AssertionError."""


class FilterpyKalmanMethods(Filter):
    """Built on the `update`, `_forecast_of` and `_analysis` of `ReducedKalmanFilter`."""

    F: Any
    H: Any
    B: Any
    M: Any
    _alpha_sq: float
    _forecast_of: Callable[..., Forecast]
    _analysis: Callable[..., tuple[Gaussian, Innovation]]

    @property
    def alpha(self) -> float:
        """The fading-memory factor: each predict scales F P F' by its square. 1 by default."""
        return math.sqrt(self._alpha_sq)

    @alpha.setter
    def alpha(self, value: float) -> None:
        if not is_number(value) or not 1 <= value < math.inf:
            raise ValueError(f"alpha must be a number, 1 or greater, got {value!r}. Try 1.02.")
        self._alpha_sq = float(value) ** 2

    def get_prediction(
        self,
        u: ArrayLike | None = None,
        B: MatrixLike | None = None,
        F: MatrixLike | None = None,
        Q: CovarianceLike | None = None,
    ) -> tuple[np.ndarray, Any]:
        """What `predict` would give. The filter does not change.

        Parameters
        ----------
        u : array, optional
            A control, which adds B u to the state.
        B, F, Q : matrices, optional
            The control's effect, the dynamics and their noise for this call. By default, the
            attributes.

        Returns
        -------
        x : array
            The predicted estimate.
        P : matrix
            Its covariance.
        """
        return self._x_and_P(self._forecast_of(self._as_gaussian(), u, B, F, Q, self.alpha).prior())

    def get_update(self, z: ReadingsLike = None) -> tuple[np.ndarray, Any]:
        """What `update` would give. The filter does not change.

        Parameters
        ----------
        z : (m,) array or None
            The readings. One that is None, NaN or masked is left out, and None skips the step.

        Returns
        -------
        x : array
            The corrected estimate.
        P : matrix
            Its covariance.
        """
        z, present, R = self._checked_readings(z, self.H)
        if none_present(present):
            return self.x, self.P
        return self._x_and_P(self._gated_update(z, present, partial(self._analysis, z, R, None))[0])

    def predict_steadystate(self, u: ArrayLike | None = 0, B: MatrixLike | None = None) -> None:
        """Advance x alone, for a filter whose P and K have settled.

        Parameters
        ----------
        u : array, optional
            A control, which adds B u to the state.
        B : matrix, optional
            Its effect for this call. By default, the attribute.
        """
        engine, (x, shown) = self._engine, self._checked_state()
        if engine.subspace is not None and self.center == "fixed":  # then P bears on x
            x = self._forecast_of(engine.estimate(x, shown), u, B, None, None).mean
        else:
            control = control_effect(self.B if B is None else B, u, len(x))
            x = affine(engine.transition(self.F, len(x)), x, control)
        self._commit_estimate("prior", x, shown)

    def update_steadystate(self, z: ReadingsLike) -> None:
        """Correct x alone, with the present K.

        Parameters
        ----------
        z : (m,) array or None
            The readings. One that is missing makes no correction.
        """
        z, present, R = self._checked_readings(z, self.H)
        if none_present(present):
            return self._skip_update(len(z))
        x, shown = self._checked_state()
        y = np.nan_to_num(z - self._checked_observation(None, len(x), z, present).dot(x))
        _, gated = self._through_gate(z, present, lambda: self._analysis(z, R, None, present)[1])
        y[list(gated)] = 0.0
        x = x + as_operator(self.K, len(x), len(y), "K").dot(y)
        self._commit_record(
            self._update_record.assigned("y", y).replace(z=z, gated=gated), x, shown
        )

    def update_correlated(
        self, z: ReadingsLike, R: CovarianceLike | None = None, H: MatrixLike | None = None
    ) -> None:
        """`update`, when the prior's error and the sensors' noise have the cross-covariance `M`.

        Below full rank that error has parts which the filter does not track, so M must be zero.

        Parameters
        ----------
        z : (m,) array or None
            The readings. One that is None, NaN or masked is left out, and None skips the step.
        R : number, vector or matrix, optional
            The sensors' noise for this call. By default, the attribute.
        H : (m, d) matrix, optional
            The sensors for this call. By default, the attribute.
        """
        z, present, R = self._checked_readings(z, self.H if H is None else H, R)
        if none_present(present):
            return self._skip_update(len(z))
        if as_operator(self.M, None, np.shape(self.M)[-1] if np.ndim(self.M) else 1, "M").is_zero():
            return self.update(z, R, H)  # type: ignore[attr-defined]
        if not self._engine.basis.complete:
            raise ValueError(
                "update_correlated needs M = 0 or a filter of full rank. Use update(), or add the "
                "correlated part of the noise to the state."
            )
        size = len(self._checked_state()[0])
        self._checked_observation(H, size, z, present)  # a bad z is not M's fault
        M = as_operator(self.M, size, len(z), "M").toarray()
        rule = partial(inverse.update_correlated, self.inv, M)
        analyse = partial(self._analysis, z, R, H, rule=rule)
        self._commit_update(*self._gated_update(z, present, analyse))

    def update_sequential(
        self,
        start: int,
        z_i: ReadingsLike,
        R_i: CovarianceLike | None = None,
        H_i: MatrixLike | None = None,
    ) -> None:
        """Correct x and P with some of the sensors alone.

        With noise that is independent between the parts, updating them in turn equals one `update`.

        Parameters
        ----------
        start : int
            The index of the first of these sensors.
        z_i : array
            Their readings.
        R_i, H_i : matrices, optional
            Their noise, and their rows of H. By default, their parts of the attributes.
        """
        z_i, R_i, R = align_part(start, z_i, R_i, H_i, self.H, self.R)
        z, present = read_readings(z_i)
        engine, (x, shown) = self._engine, self._checked_state()
        size = self.dim_z if H_i is not None else engine.observation(self.H, len(x)).shape[0]
        if whole_number(start, "start", 0) + len(z) > size:
            raise ValueError(
                f"z_i must fit among the {size} sensors, got {len(z)} values from index {start}."
            )
        if none_present(present):
            return self._commit_record(self._update_record.replace(score=(0.0, 0.0)), x, shown)
        rows = np.arange(start, start + len(z))
        H: Any = as_operator(self.H, None, len(x), "H").rows(rows) if H_i is None else H_i
        if np.ndim(H) < 2 and np.size(H) == len(z) * len(x):
            H = np.reshape(H, (len(z), len(x)))
        R = engine.noise(R, size).subset(rows) if R_i is None else R_i
        posterior, part = self._gated_update(z, present, partial(self._analysis, z, R, H))
        self._commit_update(posterior, self._update_record.merged(part, start, size))

    def residual_of(self, z: ReadingsLike) -> np.ndarray:
        """The readings less their prediction, z - H x_prior. The filter does not change.

        Parameters
        ----------
        z : (m,) array
            The readings, with None, NaN or a mask for the gaps.

        Returns
        -------
        (m,) or (m, 1) array
            Flat or a column, as x is, with NaN for a missing reading.
        """
        prior, _ = read_state(self.x_prior, self.dim_x, "x_prior")
        z, present, _ = self._checked_readings(z, self.H)
        return self._like_x(z - self._checked_observation(None, len(prior), z, present).dot(prior))

    def measurement_of_state(self, x: ArrayLike) -> np.ndarray:
        """What the sensors would read without noise.

        Parameters
        ----------
        x : (d,) or (d, n) array
            A state, or states as columns.

        Returns
        -------
        (m,) or (m, n) array
            H x.
        """
        columns = np.ndim(x) == 2 and np.shape(x)[1] > 1
        if columns:
            return np.column_stack([self.measurement_of_state(state) for state in np.transpose(x)])
        state, shape = read_state(x, self.dim_x)
        return self._engine.observation(self.H, len(state)).dot(state.reshape(shape))

    def log_likelihood_of(self, z: ReadingsLike) -> float:
        """How probable readings are under the present x and P. The filter does not change.

        Parameters
        ----------
        z : (m,) array
            The readings, with None, NaN or a mask for the gaps.

        Returns
        -------
        float
            The log density at z of a Gaussian with the mean H x and the covariance H P H' + R.
        """
        if z is None:
            return LOG_OF_NOTHING
        z, present, R = self._checked_readings(z, self.H)
        if none_present(present):
            return 0.0
        return self._analysis(z, R, None, present)[1].log_likelihood()

    def test_matrix_dimensions(
        self,
        z: ReadingsLike = None,
        H: MatrixLike | None = None,
        R: CovarianceLike | None = None,
        F: MatrixLike | None = None,
        Q: CovarianceLike | None = None,
    ) -> None:
        """Raise if the attributes would not make a valid step.

        Parameters
        ----------
        z : (m,) array, optional
            Readings to check too.
        H, R, F, Q : matrices, optional
            To check in place of the attributes.

        Raises
        ------
        ValueError
            It names the attribute, and is an `AssertionError` too, as in filterpy.
        """
        try:
            size = len(self._checked_state()[0])
            self._engine.transition(self.F if F is None else F, size)
            as_covariance(self.Q if Q is None else Q, size, "Q")
            count = self._engine.observation(self.H if H is None else H, size).shape[0]
            as_covariance(self.R if R is None else R, count, "R")
            given = self.dim_z if z is None else len(read_readings(z)[0])
            require_count(given, count, "the rows of H")
        except ValueError as error:
            raise DimensionError(*error.args) from None

    def _checked_observation(
        self, H: MatrixLike | None, size: int, z: np.ndarray, present: np.ndarray | None
    ) -> Matrix:
        """H, or else the attribute, checked for states of `size` entries and the readings z."""
        given = mended_at_gaps(self.H if H is None else H, present, len(z), noise=False)
        checked = self._engine.observation(given, size)
        if checked.shape[0] != len(z):
            require_count(len(z), checked.shape[0], f"H with {checked.shape[0]} rows")
        return checked

    def _x_and_P(self, state: Gaussian) -> tuple[np.ndarray, Any]:
        return self._like_x(state.mean), self._engine.display.show(state).P
