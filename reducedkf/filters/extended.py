"""The extended Kalman filter."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from concurrent.futures import Executor
from functools import partial
from typing import Any, TypeGuard

import numpy as np
from numpy.typing import ArrayLike

from reducedkf.callbacks.differences import Differences
from reducedkf.callbacks.joint import MatrixMap
from reducedkf.callbacks.maps import StateMap
from reducedkf.callbacks.measurement import Measurement
from reducedkf.callbacks.parameters import Parameter
from reducedkf.callbacks.signatures import keywords_of_target
from reducedkf.core.algorithms import extended_forecast, kalman_forecast
from reducedkf.core.gaussian import Gaussian
from reducedkf.core.projection import Forecast
from reducedkf.filters.compat.hooks import NO_CONTROL, PredictXHook
from reducedkf.filters.compat.inverse import Inverse
from reducedkf.filters.inputs import as_tuple, control_effect, none_present
from reducedkf.filters.noise_probes import NoiseProbes
from reducedkf.filters.nonlinear import require_one_source_of_noise
from reducedkf.filters.runs.backward import SmoothedRun, run_smoother
from reducedkf.filters.runs.forward import FilteredRun, run_filter
from reducedkf.filters.shortcuts import compiled_step
from reducedkf.filters.snapshot import EDITABLE, undone_on_failure
from reducedkf.linalg.checks import whole_number
from reducedkf.linalg.operators import is_matrix
from reducedkf.mcmc import Chain
from reducedkf.subspace.moving import MovingSubspace
from reducedkf.subspace.subspace import Subspace
from reducedkf.typing import (
    Center,
    CovarianceLike,
    MatrixLike,
    ModelLike,
    ObservationLike,
    PerStep,
    Projection,
    ReadingsLike,
    Recorder,
    Seed,
)
from reducedkf.warn import warn

Jacobian = Callable[..., MatrixLike]
Residual = Callable[..., ArrayLike]


class ReducedEKF(PredictXHook):
    """An extended Kalman filter, which follows nonlinear functions by their derivatives.

    From one step to the next, the state x and the readings z follow::

        next x = f(x) + noise of covariance Q
        z = h(x) + noise of covariance R

    With no subspace this is filterpy's `ExtendedKalmanFilter`. With one, a step takes the model's
    derivative along r directions in place of d, and nothing d x d or d x m is built. A function
    with no `tangent` gets finite differences, which cost about r + 1 runs a step.

    Parameters
    ----------
    dim_x, dim_z, dim_u : int
        The size d of the state, the number m of sensors, and the size of the control.
    model : Model or function of one flat state, optional
        The dynamics f. Without it, f(x) = F x + B u, or whatever a subclass's `predict_x` does.
    observation : ObservationOperator, function of one flat state, or matrix, optional
        The sensors h. With it, `update` needs z alone. A matrix is the quickest.
    subspace : Subspace or MovingSubspace, optional
        The r directions in which readings may correct the state. By default, all d.
    projection : {"precision", "covariance"}
        How a forecast returns to a fixed subspace. See :class:`ReducedKalmanFilter` for which to
        take.
    center : {"forecast", "fixed"}
        Whether x follows the model out of a fixed subspace, as it usually should, or is kept in it.
    gate : float, optional
        Leave out a reading that lies more than this many standard deviations off. Try 3.5.
    parameters : dict of Parameter, optional
        Unknowns to estimate beside x. Each goes as a keyword to f and to h, if they name it.
    executor : concurrent.futures.Executor, optional
        Where the model's runs go, in blocks. It pays for a slow model.
    difference_step : float, optional
        The length of the finite differences of f and h: each moves the state until some entry has
        gone this many standard deviations. By default the filter chooses, and now and then spends a
        few runs to look for noise in the functions. With a step of your own it does not.

    Attributes
    ----------
    x : (d,) or (d, 1) array
        The estimate, at first zero. Results come flat or as columns, as x is.
    P, Q, R : number, vector of variances, array, sparse matrix or structured covariance
        The covariances of x, of the model's noise and of the sensors' noise. Each starts as the
        identity, and is read as in :class:`ReducedKalmanFilter`.
    F, B : number, array, sparse matrix or LinearOperator
        The dynamics and the effect of a control, for a filter with no `model`.
    x_prior, P_prior, x_post, P_post : as x and P
        Copies of the estimate after the latest `predict`, and after the latest `update`.
    z, y, K, S, SI : arrays, or light matrices below full rank
        The latest readings, residual and gain, and the residual's covariance and its inverse.
    parameters : dict of Parameter
        The present estimates, if the filter was built with any. Replace one to start it afresh.
    parameter_history, smoothed_parameter_history : dict of Parameter
        The same for each step of the latest `batch_filter`, and of the latest `rts_smoother`.
    model, observation, difference_step : as given
        They may be replaced between steps.
    inv : function
        Inverts S. Set it only for an inverse of your own: by default none is formed outright.

    Examples
    --------
    >>> ekf = ReducedEKF(1, 1, model=lambda x: x**2, observation=np.sqrt)
    >>> ekf.x = np.array([3.0])
    >>> ekf.predict()
    >>> ekf.x, ekf.P.round(4)
    (array([9.]), array([[37.]]))
    >>> ekf.update(3.2)
    >>> ekf.x.round(2)
    array([9.61])
    """

    def __init__(
        self,
        dim_x: int,
        dim_z: int,
        dim_u: int = 0,
        *,
        subspace: Subspace | MovingSubspace | None = None,
        model: ModelLike | None = None,
        observation: ObservationLike | None = None,
        projection: Projection = "precision",
        center: Center = "forecast",
        executor: Executor | None = None,
        gate: float | None = None,
        difference_step: float | None = None,
        parameters: Mapping[str, Parameter] | None = None,
    ) -> None:
        super().__init__(dim_x, dim_z, subspace, projection, center, gate)
        self.dim_u = whole_number(dim_u, "dim_u", 0)
        self.F, self.B = self._engine.display.default((self.dim_x, self.dim_x), 1.0), 0
        self.model, self.executor = model, executor
        self.observation: Any = observation
        self.difference_step, self._noise_probes = difference_step, NoiseProbes()
        self._checked_step()
        self._built_with_model = model is not None
        # A map refuses what cannot be called.
        if model is not None:
            StateMap(model, "step", "model", None)
        if observation is not None and not is_matrix(observation):
            StateMap(observation, "observe", "observation", None)
        if parameters is not None:
            h = None if observation is None else keywords_of_target(observation, "observe", 0)
            self._start_parameters(parameters, keywords_of_target(model, "step", 0), h)

    def predict(self, u: object = NO_CONTROL, **keywords: object) -> None:
        """Advance x and P by one step.

        Parameters
        ----------
        u : object, optional
            A control. It goes to the model as `u=`, or with no model adds B u to the state.
        **keywords
            Handed to the model, such as the time or the length of the step.
        """
        has_hook, control = self._has_hook(), None if u is NO_CONTROL else u
        is_linear = not (has_hook or keywords) and self.model is None
        is_plain = is_linear and self._parameter_state is None
        if not (is_plain and compiled_step.predict(self, self.F, self.Q, self.B, control, 1.0)):
            with undone_on_failure(self, EDITABLE if has_hook else ()):
                self._commit_forecast(self._forecast_of(self._working_estimate(), u, keywords))
        self._note_inputs(control, keywords)

    def update(
        self,
        z: ReadingsLike,
        HJacobian: Jacobian | None = None,
        Hx: ObservationLike | None = None,
        R: CovarianceLike | None = None,
        args: object = (),
        hx_args: object = (),
        residual: Residual = np.subtract,
        *,
        iterations: int = 1,
    ) -> None:
        """Correct x and P with readings.

        Parameters
        ----------
        z : (m,) array or None
            The readings. One that is None, NaN or masked is left out, and None skips the step.
        HJacobian : function, optional
            `HJacobian(x, *args)` is the (m, d) Jacobian of h. By default, h's `tangent` or finite
            differences take its place.
        Hx : function, ObservationOperator or matrix, optional
            h for this call, as in `Hx(x, *hx_args)`. By default, `observation`.
        R : number, vector or matrix, optional
            The sensors' noise for this call. By default, the attribute.
        args, hx_args : tuples, optional
            Further arguments of `HJacobian`, and of h.
        residual : function
            `residual(z, h(x))` is their difference. Give your own for angles.
        iterations : int
            Above 1, h is linearised again at each new estimate, at most this many times, to find
            the most probable state. Try 20 if h bends within the forecast's error. P, y and the
            likelihood are then those of the last linearisation.
        """
        if z is None and compiled_step.skip(self):
            return None
        z, present, R = self._checked_readings(z, self.observation if Hx is None else Hx, R)
        if none_present(present):
            return self._skip_update(len(z))
        is_plain = residual is np.subtract and iterations == 1 and self._parameter_state is None
        if is_plain and compiled_step.can_update(self):
            if HJacobian is None and Hx is None and not (as_tuple(args) or as_tuple(hx_args)):
                if compiled_step.update(self, z, self.observation, R):
                    return None
            elif _is_function(HJacobian) and _is_function(Hx):
                x = self._like_x(self._checked_state()[0])
                H = HJacobian(x.copy(), *as_tuple(args))
                H = H.copy() if isinstance(H, np.ndarray) else H  # Hx may reuse its buffer
                predicted = Hx(x.copy(), *as_tuple(hx_args))
                if predicted is not None and compiled_step.update(self, z, H, R, predicted):
                    return None
                # Neither function is run a second time.
                HJacobian, Hx = (lambda *_: H), (lambda *_: predicted)
        with undone_on_failure(self):
            state = self._working_estimate()
            measurement = self._new_measurement(
                z, present, HJacobian, Hx, R, args, hx_args, residual
            )
            self._commit_update(*self._probed_update(state, measurement, iterations))

    def predict_update(
        self,
        z: ReadingsLike,
        HJacobian: Jacobian | None = None,
        Hx: ObservationLike | None = None,
        args: object = (),
        hx_args: object = (),
        u: object = NO_CONTROL,
    ) -> None:
        """`predict`, then `update`, as one call that either happens or does not.

        Parameters
        ----------
        z : (m,) array or None
            The readings. One that is None, NaN or masked is left out, and None skips the step.
        HJacobian, Hx : functions, optional
            The Jacobian of h, and h itself, as for `update`. By default h is `observation`.
        args, hx_args : tuples, optional
            Further arguments of `HJacobian`, and of h.
        u : object, optional
            A control. It goes to the model as `u=`, or with no model adds B u to the state.
        """
        with undone_on_failure(self, EDITABLE if self._has_hook() else ()):
            ReducedEKF.predict(self, u)
            ReducedEKF.update(self, z, HJacobian, Hx, args=args, hx_args=hx_args)

    def sample_posterior(
        self,
        z: ReadingsLike,
        n: int = 2000,
        *,
        HJacobian: Jacobian | None = None,
        Hx: ObservationLike | None = None,
        R: CovarianceLike | None = None,
        args: object = (),
        hx_args: object = (),
        residual: Residual = np.subtract,
        rng: Seed = None,
        progress: bool = False,
    ) -> Chain:
        """Draw states from the exact posterior of the forecast and the readings, by MCMC.

        It shows what `update`, which keeps a Gaussian, misses of a nonlinear h. Call it between
        `predict` and `update`. It runs h only, and the filter does not change.

        Parameters
        ----------
        z : (m,) array
            The readings. One that is None, NaN or masked is left out.
        n : int
            The number of draws.
        HJacobian, Hx : functions, optional
            The Jacobian of h, and h itself, as for `update`. By default h is `observation`.
        R : number, vector or matrix, optional
            The sensors' noise for this call. By default, the attribute.
        args, hx_args : tuples, optional
            Further arguments of `HJacobian`, and of h.
        residual : function
            `residual(z, h(x))` is their difference. Give your own for angles.
        rng : seed or numpy.random.Generator, optional
            The source of the random numbers. By default, `np.random.seed` decides.
        progress : bool
            Whether to show a progress bar.

        Returns
        -------
        Chain
            The draws. Judge them by their `effective_sample_size`.
        """
        z, present, R = self._checked_readings(z, self.observation if Hx is None else Hx, R)
        measurement = self._new_measurement(z, present, HJacobian, Hx, R, args, hx_args, residual)
        return self._mcmc_chain(measurement, n, rng, progress)

    def batch_filter(
        self,
        zs: Iterable[ReadingsLike],
        HJacobian: Jacobian | None = None,
        Hx: ObservationLike | None = None,
        *,
        Fs: PerStep = None,
        Qs: PerStep = None,
        Rs: PerStep = None,
        Bs: PerStep = None,
        us: Iterable[object] | None = None,
        update_first: bool = False,
        saver: Recorder | None = None,
        progress: bool = False,
        **options: Any,
    ) -> FilteredRun:
        """Predict and update for each of n steps. If one fails, the filter is left as it was.

        Parameters
        ----------
        zs : (n, m) array, list, or table from pandas, Polars or xarray
            Each step's readings, with None, NaN or a mask for the gaps.
        HJacobian, Hx : functions, optional
            The Jacobian of h, and h itself, as for `update`. By default h is `observation`.
        Fs, Qs, Rs, Bs : sequences of n, optional
            Each step's own F, Q, R or B. An entry of None stands for the attribute. `Fs` and `Bs`
            are for a filter with no `model`.
        us : sequence of n, optional
            Each step's control, for `predict`.
        update_first : bool
            Whether each step updates before it predicts.
        saver : object, optional
            Its `save()` is called after each step, as for filterpy's `Saver`.
        progress : bool
            Whether to show a progress bar.
        **options
            Handed to each `update`, such as `iterations`.

        Returns
        -------
        means : (n, d) or (n, d, 1) array
            x after each update.
        covariances : (n, d, d) array, or MatrixSequence below full rank
            P after each update.
        predicted_means, predicted_covariances : likewise
            x and P after each predict.
        """
        require_one_source_of_noise(Rs, options)
        if HJacobian is not None or Hx is not None:
            options.update(HJacobian=HJacobian, Hx=Hx)
        update, per_step = partial(self.update, **options), self._per_step(Fs, Qs, Bs) | {"R": Rs}

        def run(update: Callable[[Any], None]) -> FilteredRun:
            steps = self.predict, update
            return run_filter(self, zs, *steps, per_step, us, update_first, saver, progress)

        return self._filter_run(run, update)

    def rts_smoother(
        self,
        Xs: ArrayLike,
        Ps: Iterable[CovarianceLike],
        Fs: PerStep = None,
        Qs: PerStep = None,
        inv: Inverse = np.linalg.inv,
        *,
        Bs: PerStep = None,
        us: Iterable[object] | None = None,
        progress: bool = False,
    ) -> SmoothedRun:
        """Improve each step of a run with the readings after it. The filter does not change.

        The model runs again, for its derivative at each filtered mean.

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
        if type(self).predict is not ReducedEKF.predict and not self._uses_model():
            raise TypeError(
                f"The smoother cannot see the dynamics inside {type(self).__name__}.predict. "
                "Override predict_x in its place, or pass model=."
            )
        run = partial(run_smoother, self, Xs, Ps, self._per_step(Fs, Qs, Bs), us, inv, progress)
        return self._smoother_run(run, Xs, Ps)

    def _forecast_of(self, state: Gaussian, u: object, keywords: Mapping[str, object]) -> Forecast:
        if self._has_hook():
            return self._forecast_by_hook(state, u, keywords)
        size = len(state.mean) - self._parameter_count()
        if (model := self._model_map(size, u, keywords)) is not None:
            forecast = extended_forecast(state, model, self._project_forecast)
            self._note_model_noise(model)
            return forecast
        F, control = self._engine.transition(self.F, size), control_effect(self.B, u, size)
        if self._parameter_state is None:
            return kalman_forecast(state, F, self._project_forecast, control)
        model = self._map_of(MatrixMap(F, control), "F", size)
        return extended_forecast(state, model, self._project_forecast)

    def _forecast_again(self, state: Gaussian, u: object) -> Forecast:
        return self._forecast_of(state, NO_CONTROL if u is None else u, {})

    def _per_step(self, Fs: PerStep, Qs: PerStep, Bs: PerStep) -> dict[str, PerStep]:
        if self._uses_model() and not (Fs is None and Bs is None):
            raise ValueError("Fs and Bs have no effect beside model=. Pass us, or leave them out.")
        return {"F": Fs, "Q": Qs, "B": Bs}

    def _new_measurement(
        self,
        z: np.ndarray,
        present: np.ndarray | None,
        HJacobian: Jacobian | None,
        Hx: ObservationLike | None,
        R: CovarianceLike,
        args: object,
        hx_args: object,
        residual: Residual,
    ) -> Measurement:
        if Hx is None and self.observation is None:
            raise TypeError(
                "update needs the observation function, got none. Pass HJacobian and Hx, or build "
                "the filter with observation=."
            )
        jacobian = None if HJacobian is None else (HJacobian, as_tuple(args))
        h, name = (self.observation, "observation") if Hx is None else (Hx, "Hx")
        _require_use_for(h, HJacobian, as_tuple(args), as_tuple(hx_args))
        options = as_tuple(hx_args), np.shape(self.x), jacobian, residual
        differences = Differences(self._checked_step())
        return self._measurement_of(z, present, R, self._engine, h, name, *options, differences)


def _is_function(value: object) -> TypeGuard[Callable[..., Any]]:
    """Whether `value` is a function of one state, and no operator that can also be called."""
    return callable(value) and not (hasattr(value, "shape") or hasattr(value, "observe"))


def _require_use_for(
    h: object, HJacobian: object, args: tuple[object, ...], hx_args: tuple[object, ...]
) -> None:
    """Point out the arguments of `update` that would have no effect."""
    if HJacobian is not None and not callable(HJacobian) and HJacobian is not h:
        raise TypeError(
            "HJacobian, the second argument of update, must be a function, got "
            f"{type(HJacobian).__name__}. Pass the readings' noise as R=, and a matrix as Hx=."
        )
    if args and HJacobian is None:
        warn("args has no effect without HJacobian. Arguments for h go in hx_args.")
    if hx_args and (is_matrix(h) or hasattr(h, "observe")):
        warn("hx_args has no effect, since h is not a function of one state. Leave it out.")
