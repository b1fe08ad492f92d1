"""The unscented Kalman filter."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from concurrent.futures import Executor
from functools import partial
from typing import Any

import numpy as np
import scipy.linalg
from numpy.typing import ArrayLike

from reducedkf.callbacks.measurement import Measurement
from reducedkf.callbacks.parameters import Parameter
from reducedkf.callbacks.point_maps import Binary, PointMap
from reducedkf.callbacks.signatures import keywords_of_target
from reducedkf.core.algorithms import unscented_analysis, unscented_forecast
from reducedkf.core.gaussian import Gaussian
from reducedkf.core.projection import Forecast
from reducedkf.core.propagate import by_sigma_points
from reducedkf.filters.base import Analysis
from reducedkf.filters.compat.moments import Transform
from reducedkf.filters.compat.points import DefaultPoints, SigmaRecord, Sigmas
from reducedkf.filters.compat.sigma_sums import SigmaSums, own_transform
from reducedkf.filters.inputs import none_present
from reducedkf.filters.runs.backward import run_smoother
from reducedkf.filters.runs.forward import run_filter
from reducedkf.filters.shortcuts import compiled_step, compiled_unscented
from reducedkf.filters.snapshot import EDITABLE, undone_on_failure
from reducedkf.linalg.checks import is_number
from reducedkf.linalg.operators import is_matrix
from reducedkf.subspace.moving import MovingSubspace
from reducedkf.subspace.subspace import Subspace
from reducedkf.typing import (
    Center,
    CovarianceLike,
    ModelLike,
    ObservationLike,
    PerStep,
    Projection,
    ReadingsLike,
    Recorder,
    SigmaPoints,
)


class ReducedUKF(SigmaSums):
    """An unscented Kalman filter, which follows nonlinear functions without their derivatives.

    From one step to the next, the state x and the readings z follow::

        next x = f(x) + noise of covariance Q
        z = h(x) + noise of covariance R

    It runs f and h at sigma points, which lie on either side of x. Take it where they bend within
    the filter's error. With no subspace this is filterpy's `UnscentedKalmanFilter`. With one of
    rank r, a step takes 2r + 1 runs in place of 2d + 1, and nothing d x d or m x m is built.

    Parameters
    ----------
    dim_x, dim_z : int
        The size d of the state, and the number m of sensors.
    dt : float
        The length of a step. It goes to an `fx` that is a function, and to a :class:`Model` whose
        `step` names `dt`. A `step` with `**keywords` gets it only at a step of another length.
    hx : ObservationOperator, function `hx(x)`, or matrix
        The sensors h. A matrix is the quickest.
    fx : Model or function `fx(x, dt)`
        The dynamics f.
    points : object, optional
        The rule for the sigma points, such as filterpy's `MerweScaledSigmaPoints`. Its n is the
        rank, or d with no subspace, plus the number of entries in `parameters`. The default suits
        most uses: it is Merwe's, with alpha^2 = 3 / n, beta = 2 and kappa = 0.
    sqrt_fn : function, optional
        Kept as `msqrt` and never used, as in filterpy. Give the points a `sqrt_method` instead.
    x_mean_fn, z_mean_fn : functions of `(rows, weights)`, optional
        The weighted mean of states, and of readings, for quantities such as angles.
    residual_x, residual_z : functions of `(a, b)`, optional
        Likewise, a - b.
    state_add : function of `(x, shift)`, optional
        Likewise, x + shift. This, `x_mean_fn` and `residual_x` need full rank.
    subspace : Subspace, optional
        The r directions in which readings may correct the state. By default, all d.
    projection : {"covariance", "precision"}
        How a forecast returns to the subspace, as in :class:`ReducedKalmanFilter`. Keep the default
        here: with noisy readings, "precision" loses track unless Q is large.
    center : {"forecast", "fixed"}
        Whether x follows the model out of the subspace, as it usually should, or is kept in it.
    gate : float, optional
        Leave out a reading that lies more than this many standard deviations off. Try 3.5.
    parameters : dict of Parameter, optional
        Unknowns to estimate beside x. Each goes as a keyword to `fx` and `hx`, if they name it.
    executor : concurrent.futures.Executor, optional
        Where the model's runs go, in blocks of points. It pays for a slow model.

    Attributes
    ----------
    x : (d,) or (d, 1) array
        The estimate, at first zero. Results come flat or as columns, as x is.
    P, Q, R : number, vector of variances, array, sparse matrix or structured covariance
        The covariances of x, of the model's noise and of the sensors' noise. Each starts as the
        identity, and is read as in :class:`ReducedKalmanFilter`.
    x_prior, P_prior, x_post, P_post : as x and P
        Copies of the estimate after the latest `predict`, and after the latest `update`.
    z, y, K, S, SI : arrays, or light matrices below full rank
        The latest readings, residual and gain, and the residual's covariance and its inverse.
    parameters : dict of Parameter
        The present estimates, if the filter was built with any. Replace one to start it afresh.
    parameter_history, smoothed_parameter_history : dict of Parameter
        The same for each step of the latest `batch_filter`, and of the latest `rts_smoother`.
    Wm, Wc : arrays
        The points' weights in means, and in covariances.
    dt, hx, fx, x_mean, z_mean, residual_x, residual_z, state_add : as given
        They may be replaced between steps.
    inv : function
        Inverts S. Set it only for an inverse of your own: by default none is formed outright.

    Examples
    --------
    >>> ukf = ReducedUKF(1, 1, dt=1.0, hx=lambda x: x, fx=lambda x, dt: x**2)
    >>> ukf.x = np.array([3.0])
    >>> ukf.predict()
    >>> ukf.x.round(4)  # the mean of a square includes the variance
    array([10.])
    >>> ukf.update(12.0)
    >>> ukf.x.round(2)
    array([11.95])
    """

    def __init__(
        self,
        dim_x: int,
        dim_z: int,
        dt: float,
        hx: ObservationLike | None,
        fx: ModelLike | None,
        points: SigmaPoints | None = None,
        sqrt_fn: Callable[..., ArrayLike] | None = None,
        x_mean_fn: Binary | None = None,
        z_mean_fn: Binary | None = None,
        residual_x: Binary | None = None,
        residual_z: Binary | None = None,
        state_add: Binary | None = None,
        *,
        subspace: Subspace | None = None,
        projection: Projection = "covariance",
        parameters: Mapping[str, Parameter] | None = None,
        center: Center = "forecast",
        executor: Executor | None = None,
        gate: float | None = None,
    ) -> None:
        if isinstance(subspace, MovingSubspace):
            raise TypeError(
                "subspace must be a fixed Subspace, got a MovingSubspace. That needs ReducedEnKF, "
                "ReducedEKF or ReducedKalmanFilter."
            )
        super().__init__(dim_x, dim_z, subspace, projection, center, gate)
        self.x, self.x_prior, self.x_post = (np.zeros(self.dim_x) for _ in range(3))
        if self._default_x is not None:
            self._default_x = self.x
        self.dt = self._first_dt = dt
        self.hx, self.fx, self.executor = hx, fx, executor
        self.msqrt = scipy.linalg.cholesky if sqrt_fn is None else sqrt_fn
        self.x_mean, self.z_mean = x_mean_fn, z_mean_fn
        self.residual_x = np.subtract if residual_x is None else residual_x
        self.residual_z = np.subtract if residual_z is None else residual_z
        self.state_add = np.add if state_add is None else state_add
        if parameters is not None:
            f = keywords_of_target(fx, "step", 1)
            h = None if hx is None or fx is None else keywords_of_target(hx, "observe", 0)
            self._start_parameters(parameters, f, h)
        self.points_fn = DefaultPoints(self._point_directions()[0]) if points is None else points
        self._sigma_record = SigmaRecord(Sigmas(), Sigmas())
        if subspace is not None or parameters is not None:
            self._require_support(None)

    def predict(
        self,
        dt: float | None = None,
        UT: Transform | None = None,
        fx: ModelLike | None = None,
        **fx_args: object,
    ) -> None:
        """Advance x and P by one step.

        Parameters
        ----------
        dt : float, optional
            The length of this step. By default, the attribute.
        UT : function, optional
            Takes the place of filterpy's `unscented_transform`. It needs full rank.
        fx : Model or function, optional
            The dynamics for this call. By default, the attribute.
        **fx_args
            Handed to the model, such as a control or the time.
        """
        dt = self.dt if dt is None else dt
        model, transform = self._model_at_points(dt, fx, fx_args), own_transform(UT)
        points = self._compiled_points(transform, "compute_process_sigmas")
        if points is None or not compiled_unscented.predict(self, model, points):
            has_hook = self._has_override("compute_process_sigmas")
            with undone_on_failure(self, EDITABLE if has_hook else ()):
                self._commit_forecast(self._forecast_of(self._working_estimate(), model, transform))
                self._record_forecast()
        self._note_inputs(fx_args.get("u"), fx_args)

    def update(
        self,
        z: ReadingsLike,
        R: CovarianceLike | None = None,
        UT: Transform | None = None,
        hx: ObservationLike | None = None,
        **hx_args: object,
    ) -> None:
        """Correct x and P with readings. New points are drawn from the present x and P.

        Parameters
        ----------
        z : (m,) array or None
            The readings. One that is None, NaN or masked is left out, and None skips the step.
        R : number, vector or matrix, optional
            The sensors' noise for this call. By default, the attribute.
        UT : function, optional
            Takes the place of filterpy's `unscented_transform`. It needs full rank.
        hx : ObservationOperator, function or matrix, optional
            The sensors for this call. By default, the attribute.
        **hx_args
            Handed to `hx`.
        """
        if z is None and compiled_step.skip(self):
            return None
        hx = self.hx if hx is None else hx
        z, present, R = self._checked_readings(z, hx, R)
        if none_present(present):
            return self._skip_update(len(z))
        measurement = self._new_measurement(z, present, R, hx, hx_args)
        h, transform = PointMap(measurement.outputs, self._of_readings()), own_transform(UT)
        points = self._compiled_points(transform, "cross_variance")
        if points is not None and compiled_unscented.update(self, measurement, h, points):
            return None
        with undone_on_failure(self):
            prior = self._engine.confined(self._working_estimate())
            analyse = self._analysis_of(prior, measurement, h, transform)
            posterior, record = self._gated_update(z, present, analyse)
            images = Sigmas(None, prior, hx) if h.outputs is None else Sigmas(h.outputs)
            sigmas = SigmaRecord(Sigmas(None, prior), images)
            self._commit_update(self._by_state_add(prior, posterior), record, _sigma_record=sigmas)

    def batch_filter(
        self,
        zs: Iterable[ReadingsLike],
        Rs: PerStep = None,
        dts: Iterable[float | None] | None = None,
        UT: Transform | None = None,
        saver: Recorder | None = None,
        *,
        Qs: PerStep = None,
        us: Iterable[object] | None = None,
        update_first: bool = False,
        progress: bool = False,
    ) -> tuple[np.ndarray, Any]:
        """Predict and update for each of n steps. If one fails, the filter is left as it was.

        Parameters
        ----------
        zs : (n, m) array, list, or table from pandas, Polars or xarray
            Each step's readings, with None, NaN or a mask for the gaps.
        Rs, dts, Qs : sequences of n, optional
            Each step's own R, dt or Q. An entry of None stands for the attribute.
        UT : function, optional
            Takes the place of filterpy's `unscented_transform`. It needs full rank.
        us : sequence of n, optional
            Each step's control, which goes to the model as `u=`.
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
        """

        def predict(**control: object) -> None:
            self.predict(dt=self.dt, UT=UT, **control)  # type: ignore[arg-type]

        def run(update: Callable[[Any], None]) -> Any:
            per_step = {"Q": Qs, "R": Rs, "dt": dts}
            return run_filter(
                self, zs, predict, update, per_step, us, update_first, saver, progress
            )

        return self._filter_run(run, lambda z: self.update(z, self.R, UT=UT))[:2]

    def rts_smoother(
        self,
        Xs: ArrayLike,
        Ps: Iterable[CovarianceLike],
        Qs: PerStep = None,
        dts: float | Iterable[float | None] | None = None,
        UT: Transform | None = None,
        *,
        us: Iterable[object] | None = None,
        progress: bool = False,
    ) -> tuple[np.ndarray, Any, Any]:
        """Improve each step of a run with the readings after it. The estimate does not change.

        Parameters
        ----------
        Xs, Ps : sequences of n
            The means and the covariances that `batch_filter` returned.
        Qs, dts, us : sequences of n, optional
            Entry k is the Q, the dt or the control that leads into step k. The filter remembers
            those of its latest `batch_filter`, and whether that updated first, so only other runs
            need them. `dts` may also be one number for all steps.
        UT : function, optional
            Takes the place of filterpy's `unscented_transform`. It needs full rank.
        progress : bool
            Whether to show a progress bar.

        Returns
        -------
        means : array like Xs
            Each step's x, given all the readings.
        covariances, gains : (n, d, d) arrays, or each a MatrixSequence
            Each step's P likewise, and its smoother's gain.
        """
        if is_number(dts):
            dts = [dts] * len(np.atleast_1d(Xs))  # type: ignore[list-item]
        run = partial(run_smoother, self, Xs, Ps, {"Q": Qs, "dt": dts}, us, self.inv, progress)
        try:
            self._smoother_transform = own_transform(UT)
            return self._smoother_run(run, Xs, Ps)[:3]
        finally:
            vars(self).pop("_smoother_transform", None)

    def _forecast_of(
        self, state: Gaussian, model: PointMap, transform: Transform | None
    ) -> Forecast:
        rule = self._rule_for(model, transform)
        if rule is None:
            return self._forecast_by_sums(state, model, transform)
        return unscented_forecast(state, model, rule, self._project_forecast)

    def _forecast_again(self, state: Gaussian, u: object) -> Forecast:
        if self._has_override("compute_process_sigmas"):  # it reads x and P
            self._commit_estimate(None, state.mean.copy(), self._engine.display.show(state).copy())
        model = self._model_at_points(self.dt, None, {} if u is None else {"u": u})
        return self._forecast_of(state, model, self._smoother_transform)

    def _analysis_of(
        self, prior: Gaussian, measurement: Measurement, h: PointMap, transform: Transform | None
    ) -> Analysis:
        rule, update = self._rule_for(h, transform), self._update_rule()
        if rule is None:
            return self._analysis_by_sums(prior, measurement, h, transform)
        if is_matrix(measurement.h) and self.z_mean is None:  # points would find the matrix
            seen, readings = measurement.linearise(prior)
            analysis = partial(update, prior, seen)
        else:
            seen = self._with_own_mean(by_sigma_points(h, prior, rule), h)
            seen, readings = measurement.relative_to(seen)
            analysis = partial(unscented_analysis, seen, update=update)
        return lambda present: analysis(readings._replace(present=present))

    def _new_measurement(
        self,
        z: np.ndarray,
        present: np.ndarray | None,
        R: CovarianceLike,
        hx: object,
        keywords: dict[str, object],
    ) -> Measurement:
        if keywords and is_matrix(hx):
            raise TypeError(f"hx is a matrix, so it takes no keywords, got {sorted(keywords)}.")
        return self._measurement_of(
            z, present, R, self._engine, hx, "hx", subtract=self.residual_z, keywords=keywords
        )
