"""The linear Kalman filter."""

from collections.abc import Iterable
from functools import partial
from operator import length_hint
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from reducedkf.callbacks.measurement import mended_at_gaps
from reducedkf.core.algorithms import kalman_analysis, kalman_forecast
from reducedkf.core.analysis import Readings, Update
from reducedkf.core.gaussian import Gaussian
from reducedkf.core.innovation import Innovation
from reducedkf.core.projection import Forecast
from reducedkf.filters.compat.inverse import Inverse
from reducedkf.filters.compat.kalman_methods import FilterpyKalmanMethods
from reducedkf.filters.inputs import control_effect, none_present
from reducedkf.filters.runs.backward import SmoothedRun, run_smoother
from reducedkf.filters.runs.forward import FilteredRun, run_filter
from reducedkf.filters.shortcuts import compiled_step, repeated_step
from reducedkf.filters.shortcuts.miniature import miniature_of
from reducedkf.linalg.checks import whole_number
from reducedkf.subspace.moving import MovingSubspace
from reducedkf.subspace.subspace import Subspace
from reducedkf.typing import (
    Center,
    CovarianceLike,
    MatrixLike,
    PerStep,
    Projection,
    ReadingsLike,
    Recorder,
)


class ReducedKalmanFilter(FilterpyKalmanMethods):
    """A Kalman filter for x' = F x + B u + N(0, Q), observed as z = H x + N(0, R).

    With no subspace this is filterpy's `KalmanFilter`. With one it is the paper's Algorithm 1:
    every correction lies in the subspace, and nothing d x d or d x m is built.

    Parameters
    ----------
    dim_x, dim_z, dim_u : int
        The sizes d, m and that of the control.
    subspace : Subspace or MovingSubspace, optional
        The directions in which readings may correct the state: fixed ones, or the leading ones of
        each forecast.
    projection : "precision" or "covariance"
        Condition the forecast on a fixed subspace (the paper), or marginalise it.
    center : "forecast" or "fixed"
        Look for the state around the forecast (the paper), or around ``subspace.mean``.
    gate : float, optional
        Leave out a reading that lies more than this many standard deviations from its prediction,
        unless most do, so it takes three sensors or more. Try 3.5.
        `gated_sensors` tells which were left out.

    Attributes
    ----------
    x : (d,) or (d, 1) array
        The estimate. Results come flat or as columns, as x is.
    F, H, B : array, sparse matrix or LinearOperator
    P, Q, R : number, vector of variances, array, sparse matrix or structured covariance

    Examples
    --------
    >>> kf = ReducedKalmanFilter(3, 1, subspace=Subspace([[1.0], [1.0], [0.0]]))
    >>> kf.x, kf.H, kf.Q, kf.R = np.zeros(3), np.array([[1.0, 0.0, 0.0]]), 1.0, 1.0
    >>> kf.predict()
    >>> kf.update(4.0)
    >>> kf.x.round(6)  # the subspace ties the second entry to the observed one
    array([2., 2., 0.])
    """

    def __init__(
        self,
        dim_x: int,
        dim_z: int,
        dim_u: int = 0,
        *,
        subspace: Subspace | MovingSubspace | None = None,
        projection: Projection = "precision",
        center: Center = "forecast",
        gate: float | None = None,
    ) -> None:
        super().__init__(dim_x, dim_z, subspace, projection, center, gate)
        self.dim_u = whole_number(dim_u, "dim_u", 0)
        d, m, default = self.dim_x, self.dim_z, self._engine.display.default
        self.F, self.H, self.M = default((d, d), 1.0), default((m, d), 0.0), default((d, m), 0.0)
        self.B = None
        self._alpha_sq = 1.0

    def predict(
        self,
        u: ArrayLike | None = None,
        B: MatrixLike | None = None,
        F: MatrixLike | None = None,
        Q: CovarianceLike | None = None,
    ) -> None:
        """Advance x and P by one step.

        Parameters
        ----------
        u : array, optional
            A control, which adds B u to the state.
        B, F, Q : optional
            Stand in for the attributes, for this call.
        """
        F, Q = self.F if F is None else F, self.Q if Q is None else Q
        if compiled_step.predict(self, F, Q, self.B if B is None else B, u, self._alpha_sq):
            return  # that serves small filters with no subspace
        if u is None and self._alpha_sq == 1 and repeated_step.predict(self, F, Q):
            return
        self._commit_forecast(self._forecast_of(self._as_gaussian(), u, B, F, Q, self.alpha))

    def update(
        self, z: ReadingsLike, R: CovarianceLike | None = None, H: MatrixLike | None = None
    ) -> None:
        """Correct x and P with readings.

        Parameters
        ----------
        z : (m,) array or None
            A reading that is None, NaN or masked is left out, and z = None skips the step.
        R, H : optional
            Stand in for the attributes, for this call.
        """
        if z is None and compiled_step.skip(self):
            return None
        H, R = self.H if H is None else H, self.R if R is None else R
        if compiled_step.update(self, z, H, R) or repeated_step.update(self, z, H, R):
            return None
        given = z
        z, present, R = self._checked_readings(z, H, R)
        if none_present(present):
            return self._skip_update(len(z))
        if type(given) is not np.ndarray and compiled_step.update(self, z, H, R):
            return None  # so that the same readings give the same bits, whatever holds them
        self._commit_update(*self._gated_update(z, present, partial(self._analysis, z, R, H)))

    def batch_filter(
        self,
        zs: Iterable[ReadingsLike],
        Fs: PerStep = None,
        Qs: PerStep = None,
        Hs: PerStep = None,
        Rs: PerStep = None,
        Bs: PerStep = None,
        us: PerStep = None,
        update_first: bool = False,
        saver: Recorder | None = None,
        *,
        progress: bool = False,
    ) -> FilteredRun:
        """Predict and update for each of n steps. If one fails, the filter is left as it was.

        Parameters
        ----------
        zs : (n, m) array, list, or table from pandas, Polars or xarray
            The readings, with None, NaN or a mask for the gaps. Where `zs` has labels, the
            matrices and controls that have them too are matched to it by sensor and by time.
        Fs, Qs, Hs, Rs, Bs, us : sequences, optional
            Each step's own matrix or control. An entry of None stands for the attribute.
        update_first : bool
            Whether each step updates before it predicts.
        saver : optional
            Its `save()` is called after each step.
        progress : bool
            Whether to show a progress bar.

        Returns
        -------
        means, covariances, predicted means, predicted covariances
            Of shapes (n, *x.shape) and (n, d, d). Below full rank the covariances are sequences
            that index like arrays but hold r x r numbers a step.
        """
        per_step = {"F": Fs, "Q": Qs, "H": Hs, "R": Rs, "B": Bs}
        constant = Fs is Qs is Hs is Bs is us is saver is None
        is_plain = constant and type(self) is ReducedKalmanFilter
        if is_plain and (miniature := miniature_of(self, length_hint(zs))):
            return miniature.batch_filter(zs, Rs, update_first, progress)

        # A subclass's own methods expect each step's matrices as arguments.
        def predict(u: ArrayLike | None = None) -> None:
            self.predict(u=u, B=self.B, F=self.F, Q=self.Q)

        def update(z: ReadingsLike) -> None:
            self.update(z, R=self.R, H=self.H)

        return run_filter(self, zs, predict, update, per_step, us, update_first, saver, progress)

    def rts_smoother(
        self,
        Xs: ArrayLike,
        Ps: Iterable[CovarianceLike],
        Fs: PerStep = None,
        Qs: PerStep = None,
        inv: Inverse = np.linalg.inv,
        *,
        Bs: PerStep = None,
        us: PerStep = None,
        progress: bool = False,
    ) -> SmoothedRun:
        """Improve each step of a run with the readings after it. The filter does not change.

        Parameters
        ----------
        Xs, Ps
            The means and the covariances that `batch_filter` returned.
        Fs, Qs, Bs, us : sequences, optional
            Entry k leads into step k. For the output of the latest `batch_filter`, leave them out
            or give the same again: the filter remembers them, and whether it updated first.
        inv : function
            Inverts each predicted covariance. By default none is inverted outright.
        progress : bool
            Whether to show a progress bar.

        Returns
        -------
        means, covariances, gains, predicted covariances
            In the forms that `batch_filter` gives.
        """
        return run_smoother(self, Xs, Ps, {"F": Fs, "Q": Qs, "B": Bs}, us, inv, progress)

    # Whole runs may bypass these two, unless a subclass or a patch has taken their place.
    _linear_steps = predict, update

    def _forecast_of(
        self, state: Gaussian, u: Any, B: Any, F: Any, Q: Any, fading: float = 1.0
    ) -> Forecast:
        engine, size = self._engine, len(state.mean)
        F = engine.transition(self.F if F is None else F, size)
        control = control_effect(self.B if B is None else B, u, size)
        projection = engine.projection(self.Q if Q is None else Q, size)
        return kalman_forecast(state, F, projection, control, fading)

    def _analysis(
        self, z: np.ndarray, R: Any, H: Any, present: np.ndarray | None, rule: Update | None = None
    ) -> tuple[Gaussian, Innovation]:
        prior = self._engine.confined(self._as_gaussian())
        H = self._checked_observation(H, len(prior.mean), z, present)
        R = mended_at_gaps(R, present, len(z), noise=True)
        readings = Readings(z, present, self._engine.noise(R, len(z)))
        return kalman_analysis(prior, H, readings, rule or self._update_rule())

    def _forecast_again(self, state: Gaussian, u: Any) -> Forecast:
        return self._forecast_of(state, u, None, None, None, self.alpha)
