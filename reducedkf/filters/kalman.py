"""The linear Kalman filter."""

from __future__ import annotations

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
    """A Kalman filter for linear dynamics and sensors.

    From one step to the next, the state x and the readings z follow::

        next x = F x + B u + noise of covariance Q
        z = H x + noise of covariance R

    Set the attributes, then call `predict` and `update` in turn. With no subspace this is
    filterpy's `KalmanFilter`. With one, every correction lies in the subspace and nothing d x d or
    d x m is built, so the state can have millions of entries.

    Parameters
    ----------
    dim_x, dim_z, dim_u : int
        The size d of the state, the number m of sensors, and the size of the control.
    subspace : Subspace or MovingSubspace, optional
        The r directions in which readings may correct the state: fixed ones, such as the main
        patterns of past states, or the leading ones of each forecast. By default, all d.
    projection : {"precision", "covariance"}
        How a forecast's uncertainty returns to a fixed subspace. "precision" takes the error to
        have stayed inside, which narrows P. "covariance" drops the part outside, and is the more
        cautious: take it if Q is singular or made from `subspace.covariance`.
    center : {"forecast", "fixed"}
        "forecast" lets x follow the model out of a fixed subspace, and confines only the
        corrections. "fixed" keeps x at `subspace.mean` plus the subspace, and needs several times
        the rank for the same accuracy.
    gate : float, optional
        Leave out a reading that lies more than this many standard deviations from its prediction,
        unless most do, so it takes three sensors or more. Try 3.5. `gated_sensors` tells which were
        left out.

    Attributes
    ----------
    x : (d,) or (d, 1) array
        The estimate, at first zero. Results come flat or as columns, as x is. With a fixed
        subspace, start from `subspace.mean`.
    P, Q, R : number, vector of variances, array, sparse matrix or structured covariance
        The covariances of x, of the model's noise and of the sensors' noise, each at first the
        identity. A number stands for that multiple of it. The structured ones are
        :class:`LowRankPlusDiagonal`, :class:`KernelFit`, :class:`GMRFFit` and
        `subspace.covariance`.
    F, H, B : number, array, sparse matrix or LinearOperator
        The (d, d) dynamics, the (m, d) sensors, and the (d, dim_u) effect of a control. At first
        they are the identity, zero and None.
    x_prior, P_prior, x_post, P_post : as x and P
        Copies of the estimate after the latest `predict`, and after the latest `update`.
    z, y, K, S, SI : arrays, or light matrices below full rank
        The latest readings, residual and gain, and the residual's covariance and its inverse.
    M : (d, m) matrix
        The cross-covariance that `update_correlated` uses, at first zero.
    gate : float or None
        A filter that was built with a gate follows any later change to it.
    inv : function
        Inverts S. Set it only for an inverse of your own: by default none is formed outright.

    Notes
    -----
    Attributes are checked when a step uses them, and a call that fails changes nothing.

    Below full rank, an assigned P is projected onto the subspace. P, K, S and SI are then light
    matrices, which offer `shape`, `diagonal()`, `@`, indexing and `toarray()` without being stored
    in full.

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
        B, F, Q : matrices, optional
            The control's effect, the dynamics and their noise for this call. By default, the
            attributes.
        """
        F, Q = self.F if F is None else F, self.Q if Q is None else Q
        is_done = compiled_step.predict(self, F, Q, self.B if B is None else B, u, self._alpha_sq)
        if not is_done and u is None and self._alpha_sq == 1:
            is_done = repeated_step.predict(self, F, Q)
        if not is_done:
            self._commit_forecast(self._forecast_of(self._as_gaussian(), u, B, F, Q, self.alpha))
        self._note_inputs(u)

    def update(
        self, z: ReadingsLike, R: CovarianceLike | None = None, H: MatrixLike | None = None
    ) -> None:
        """Correct x and P with readings.

        Parameters
        ----------
        z : (m,) array or None
            The readings. One that is None, NaN or masked is left out, and None skips the step.
        R : number, vector or matrix, optional
            The sensors' noise for this call. By default, the attribute.
        H : (m, d) matrix, optional
            The sensors for this call. By default, the attribute.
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
            Each step's readings, with None, NaN or a mask for the gaps. Where `zs` has labels, the
            matrices and controls that have them too are matched to it by sensor and by time.
        Fs, Qs, Hs, Rs, Bs : sequences of n, optional
            Each step's own F, Q, H, R or B. An entry of None stands for the attribute.
        us : sequence of n, optional
            Each step's control, for `predict`.
        update_first : bool
            Whether each step updates before it predicts.
        saver : object, optional
            Its `save()` is called after each step, as for filterpy's `Saver`.
        progress : bool
            Whether to show a progress bar.

        Returns
        -------
        means : (n, d) or (n, d, 1) array
            x after each update.
        covariances : (n, d, d) array, or MatrixSequence below full rank
            P after each update.
        predicted_means, predicted_covariances : likewise
            x and P after each predict.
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
        Xs, Ps : sequences of n
            The means and the covariances that `batch_filter` returned.
        Fs, Qs, Bs, us : sequences of n, optional
            Entry k is the matrix or control that leads into step k. The filter remembers those of
            its latest `batch_filter`, and whether that updated first, so only other runs need them.
        inv : function
            Inverts each predicted covariance. By default none is inverted outright.
        progress : bool
            Whether to show a progress bar.

        Returns
        -------
        means : array like Xs
            Each step's x, given all the readings.
        covariances, gains, predicted_covariances : (n, d, d) arrays, or each a MatrixSequence
            Each step's P likewise, its smoother's gain, and the P of the forecast made from it.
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
