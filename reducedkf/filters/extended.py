"""The extended Kalman filter."""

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
    """An extended Kalman filter for x' = f(x) + N(0, Q), observed as z = h(x) + N(0, R).

    With no subspace this is filterpy's `ExtendedKalmanFilter`. With one, a step needs r tangent
    directions in place of d, and nothing d x d or d x m is built.

    Parameters
    ----------
    dim_x, dim_z, dim_u, subspace, projection, center, gate
        As for `ReducedKalmanFilter`.
    model : Model or function of one flat state, optional
        f. Without it, f(x) = F x + B u, or whatever a subclass's `predict_x` does.
    observation : ObservationOperator, function of one flat state, or matrix, optional
        h. With it, `update` needs z alone. A matrix is the quickest: it is reduced only once.
    parameters : dict of Parameter, optional
        Unknowns to estimate beside x. Each goes as a keyword to f and to h, if they name it.
    executor : concurrent.futures.Executor, optional
        Where the model's runs go, in blocks of directions.
    difference_step : float, optional
        The length of the finite differences of f and h, in standard deviations: each moves the
        state until some entry has gone this far. By default the filter chooses the steps, and now
        and then probes the functions for noise. With a step of your own it runs no probes.

    Examples
    --------
    >>> ekf = ReducedEKF(1, 1, model=lambda x: x**2, observation=np.sqrt)
    >>> ekf.x = np.array([3.0])
    >>> ekf.predict()
    >>> ekf.x, ekf.P.round(4)
    (array([9.]), array([[37.]]))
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
        u : optional
            A control. It goes to the model as ``u=``, or else adds B u to the state.
        **keywords
            For the model, such as the time or the step.
        """
        has_hook = self._has_hook()
        if not (has_hook or keywords) and self.model is None and self._parameter_state is None:
            control = None if u is NO_CONTROL else u
            if compiled_step.predict(self, self.F, self.Q, self.B, control, 1.0):
                return  # that serves small filters with no subspace
        with undone_on_failure(self, EDITABLE if has_hook else ()):
            self._commit_forecast(self._forecast_of(self._working_estimate(), u, keywords))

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
            A reading that is None, NaN or masked is left out, and z = None skips the step.
        HJacobian, args : optional
            ``HJacobian(x, *args)`` is h's (m, d) Jacobian. By default, h's `tangent` or finite
            differences take its place.
        Hx, hx_args : optional
            ``Hx(x, *hx_args)`` is h(x). By default h is `observation`.
        R : optional
            Stands in for the attribute, for this call.
        residual : function
            ``residual(z, h(x))`` is their difference; give your own for angles.
        iterations : int
            Above 1, h is linearised again at each new estimate, at most this many times, and x
            ends at the posterior's mode.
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
        z, HJacobian, Hx, args, hx_args
            As for `update`.
        u : optional
            As for `predict`.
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
        """Draw by MCMC from the exact posterior of the present forecast and the readings.

        Call it between `predict` and `update`. It runs h only, and the filter does not change.

        Parameters
        ----------
        z, HJacobian, Hx, R, args, hx_args, residual
            As for `update`.
        n : int
            The number of draws.
        rng : seed or numpy.random.Generator, optional
        progress : bool
            Whether to show a progress bar.

        Returns
        -------
        Chain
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
        zs, Fs, Qs, Rs, Bs, us, update_first, saver, progress
            As for `ReducedKalmanFilter.batch_filter`.
        HJacobian, Hx, **options
            For `update`.

        Returns
        -------
        means, covariances, predicted means, predicted covariances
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

        f is linearised at each filtered mean.

        Parameters
        ----------
        Xs, Ps, Fs, Qs, inv, Bs, us, progress
            As for `ReducedKalmanFilter.rts_smoother`.

        Returns
        -------
        means, covariances, gains, predicted covariances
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
