"""The unscented Kalman filter."""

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
    """An unscented Kalman filter for x' = f(x) + N(0, Q), observed as z = h(x) + N(0, R).

    It runs f and h at sigma points, which lie on either side of x, and so needs no
    derivatives. With no subspace this is filterpy's `UnscentedKalmanFilter`. With one, a step takes
    2r + 1 runs in place of 2d + 1, and nothing d x d or m x m is built.

    Parameters
    ----------
    dim_x, dim_z : int
        The size d of the state, and the number m of sensors.
    dt : float
        Handed to `fx`: to a batched one only if it names `dt`.
    hx : ObservationOperator, function ``hx(x)``, or matrix
        h. A matrix is the quickest.
    fx : Model or function ``fx(x, dt)``
        f.
    points : optional
        The rule for the sigma points, such as filterpy's `MerweScaledSigmaPoints`. Its n is the
        rank, or d with no subspace, plus the number of entries in `parameters`. The default is
        Merwe's with alpha^2 = 3 / n, beta = 2 and kappa = 0.
    sqrt_fn : optional
        Kept as `msqrt` and never used, as in filterpy. Give the points a `sqrt_method` instead.
    x_mean_fn, z_mean_fn : functions ``(rows, weights)``, optional
        The weighted mean of states, or of readings, for quantities such as angles.
    residual_x, residual_z : functions ``(a, b)``, optional
        Likewise, a - b.
    state_add : function ``(x, shift)``, optional
        Likewise, x + shift. This, `x_mean_fn` and `residual_x` need full rank.
    subspace, projection, center, gate
        As for `ReducedKalmanFilter`, except that covariance projection is the default.
    parameters : dict of Parameter, optional
        Unknowns to estimate beside x. Each goes as a keyword to `fx` and `hx`, if they name it.
    executor : concurrent.futures.Executor, optional
        Where the model's runs go, in blocks of points.

    Examples
    --------
    >>> ukf = ReducedUKF(1, 1, dt=1.0, hx=lambda x: x, fx=lambda x, dt: x**2)
    >>> ukf.x = np.array([3.0])
    >>> ukf.predict()
    >>> ukf.x.round(4)
    array([10.])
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
        dt, fx : optional
            Stand in for the attributes, for this call.
        UT : function, optional
            Takes the place of filterpy's `unscented_transform`. It needs full rank.
        **fx_args
            For the model, such as a control or the time.
        """
        dt = self.dt if dt is None else dt
        model, transform = self._model_at_points(dt, fx, fx_args), own_transform(UT)
        points = self._compiled_points(transform, "compute_process_sigmas")
        if points is not None and compiled_unscented.predict(self, model, points):
            return
        has_hook = self._has_override("compute_process_sigmas")
        with undone_on_failure(self, EDITABLE if has_hook else ()):
            self._commit_forecast(self._forecast_of(self._working_estimate(), model, transform))
            self._record_forecast()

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
            A reading that is None, NaN or masked is left out, and z = None skips the step.
        R, hx : optional
            Stand in for the attributes, for this call.
        UT : function, optional
            As for `predict`.
        **hx_args
            For `hx`.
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
        zs, Rs, saver, Qs, update_first, progress
            As for `ReducedKalmanFilter.batch_filter`.
        dts : sequence, optional
            Entry k is the `dt` that leads into step k.
        UT : function, optional
            As for `predict`.
        us : sequence, optional
            Entry k goes to the model as ``u=``, on the way into step k.

        Returns
        -------
        means, covariances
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
        Xs, Ps, Qs, progress
            As for `ReducedKalmanFilter.rts_smoother`.
        dts, UT, us
            As for `batch_filter`. `dts` may also be one number for all steps.

        Returns
        -------
        means, covariances, gains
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
