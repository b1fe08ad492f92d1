"""The ensemble Kalman filter."""

from collections.abc import Iterable
from concurrent.futures import Executor
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from reducedkf.callbacks.failures import naming_the_member
from reducedkf.callbacks.maps import StateMap
from reducedkf.callbacks.measurement import Measurement
from reducedkf.callbacks.signatures import batched_method
from reducedkf.core.algorithms import ensemble_forecast, given_forecast, leading_forecast
from reducedkf.core.analysis import Update
from reducedkf.core.gaussian import Gaussian
from reducedkf.core.probing import probing_forecast
from reducedkf.core.projection import Forecast
from reducedkf.core.smoothing import members_forecast_again
from reducedkf.core.taper import GaspariCohn
from reducedkf.filters import randomness
from reducedkf.filters.compat.members import FullMembers, Settings, SubspaceMembers
from reducedkf.filters.ensemble_textbook import TextbookEnsemble
from reducedkf.filters.inputs import none_present, read_state
from reducedkf.filters.moving_engine import MovingEngine
from reducedkf.filters.nonlinear import require_one_source_of_noise
from reducedkf.filters.runs.backward import SmoothedRun, run_smoother
from reducedkf.filters.runs.forward import FilteredRun, run_filter
from reducedkf.filters.snapshot import undone_on_failure
from reducedkf.mcmc import Chain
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
    Sampling,
    Seed,
)


class ReducedEnKF(TextbookEnsemble):
    """An ensemble Kalman filter for x' = f(x) + N(0, Q), observed as z = h(x) + N(0, R).

    With no subspace this is filterpy's `EnsembleKalmanFilter`, with perturbed observations. With
    one it is the paper's Algorithm 2: N members drawn in the subspace, and the mean, go through f,
    and the update is the reduced Kalman filter's. N may then be 0. With a `MovingSubspace`, N + 1
    runs probe the model at any rank.

    Parameters
    ----------
    x : (d,) array
        The first estimate.
    P : number, vector of variances, array, sparse matrix or structured covariance
        Its covariance.
    dim_z : int
        The number m of sensors.
    dt : float
        Handed to a one-state `fx`.
    N : int
        The number of members.
    hx : ObservationOperator, function ``hx(x)``, or matrix
        h.
    fx : Model or function ``fx(x, dt)``
        f.
    subspace, projection, center, gate
        As for `ReducedKalmanFilter`.
    sampling : "random" or "leading"
        With a fixed subspace: draw the members (the paper), or place them one standard deviation
        along the N leading directions of P and carry the other directions over unchanged.
    rng : seed or numpy.random.Generator, optional
        By default, `np.random.seed` decides.
    executor : concurrent.futures.Executor, optional
        Where the model's runs go, in blocks of members.
    taper : GaspariCohn, optional
        With no subspace, it fades the sample covariances with distance. With a `MovingSubspace` it
        makes the analysis local, and at rank N the filter is then the LETKF.
    inflation : float
        Scales the members' spread after each model run.

    Examples
    --------
    >>> enkf = ReducedEnKF(np.zeros(2), 1.0, 1, 1.0, 5000, lambda x: x[:1], lambda x, dt: x, rng=0)
    >>> enkf.predict()
    >>> enkf.update(3.0)
    >>> enkf.x[0].round(1).item(), enkf.sigmas.shape
    (2.0, (5000, 2))
    """

    def __init__(
        self,
        x: ArrayLike,
        P: CovarianceLike,
        dim_z: int,
        dt: float,
        N: int,
        hx: ObservationLike,
        fx: ModelLike,
        *,
        subspace: Subspace | MovingSubspace | None = None,
        sampling: Sampling = "random",
        rng: Seed = None,
        projection: Projection = "precision",
        center: Center = "forecast",
        executor: Executor | None = None,
        taper: GaspariCohn | None = None,
        inflation: float = 1.0,
        gate: float | None = None,
    ) -> None:
        self.rng = randomness.as_source(rng)
        dim_x = len(read_state(x, np.size(x))[0])
        super().__init__(dim_x, dim_z, subspace, projection, center, gate)
        self.dt, self.N, self.hx, self.fx, self.executor = dt, N, hx, fx, executor
        self.sampling, self.taper, self.inflation = sampling, taper, inflation
        self.initialize(x, P)

    def predict(self, *, u: object = None, **keywords: object) -> None:
        """Run the model on the members.

        Parameters
        ----------
        u : optional
            A control, which goes to `fx` as ``u=``.
        **keywords
            For `fx`, such as the time. A `dt` stands in for the attribute, for this call.
        """
        with undone_on_failure(self):
            settings = self._ensemble_settings()
            state = self._engine.estimate(*self._settled_state(settings))
            model = self._model_map(len(state.mean), u, **keywords)
            if isinstance(self._members, FullMembers):
                return self._predict_members(self._members.states(len(state.mean)), model, settings)
            forecast = self._forecast_of(state, model, settings, self._members)
            # The next step's draws are made now, so that `sigmas` can show its members.
            self._commit_forecast(forecast, _members=self._members.drawn(settings))

    def update(
        self, z: ReadingsLike, R: CovarianceLike | None = None, *, iterations: int = 1
    ) -> None:
        """Correct the estimate and the members with readings.

        Parameters
        ----------
        z : (m,) array or None
            A reading that is None, NaN or masked is left out, and z = None skips the step.
        R : optional
            Stands in for the attribute, for this call.
        iterations : int
            Above 1, h is linearised again at each new estimate, at most this many times.
        """
        z, present, R = self._checked_readings(z, self.hx, R)
        with undone_on_failure(self):
            settings = self._ensemble_settings()
            state, members = self._engine.estimate(*self._settled_state(settings)), self._members
            if none_present(present):
                return self._skip_update(len(z))
            measurement = Measurement(z, present, R, self._engine, self.hx, "hx")
            if isinstance(members, FullMembers):
                states = members.states(len(state.mean))
                return self._update_members(states, measurement, iterations, settings)
            if iterations != 1:
                self._require_global("Iterating")
            members = type(members)(members.weights)  # those handed out are now past
            posterior, record = self._probed_update(state, measurement, iterations)
            self._commit_update(posterior, record, _members=members)

    def sample_posterior(
        self,
        z: ReadingsLike,
        n: int = 2000,
        *,
        R: CovarianceLike | None = None,
        rng: Seed = None,
        progress: bool = False,
    ) -> Chain:
        """Draw by MCMC from the exact posterior of the present forecast and the readings.

        The filter does not change, and its own random numbers are not touched.

        Parameters
        ----------
        z, n, R, rng, progress
            As for `ReducedEKF.sample_posterior`.

        Returns
        -------
        Chain
        """
        self._require_global("sample_posterior")
        z, present, R = self._checked_readings(z, self.hx, R)
        measurement = Measurement(z, present, R, self._engine, self.hx, "hx")
        return self._mcmc_chain(measurement, n, rng, progress)

    def batch_filter(
        self,
        zs: Iterable[ReadingsLike],
        *,
        Qs: PerStep = None,
        Rs: PerStep = None,
        us: Iterable[object] | None = None,
        update_first: bool = False,
        saver: Recorder | None = None,
        progress: bool = False,
        **options: Any,
    ) -> FilteredRun:
        """Predict and update for each of n steps. If one fails, the filter is left as it was.

        Parameters
        ----------
        zs, Qs, Rs, us, update_first, saver, progress
            As for `ReducedKalmanFilter.batch_filter`.
        **options
            For `update`.

        Returns
        -------
        means, covariances, predicted means, predicted covariances
        """
        require_one_source_of_noise(Rs, options)
        update = partial(self.update, **options)
        return run_filter(
            self, zs, self.predict, update, {"Q": Qs, "R": Rs}, us, update_first, saver, progress
        )

    def rts_smoother(
        self,
        Xs: ArrayLike,
        Ps: Iterable[CovarianceLike],
        *,
        Qs: PerStep = None,
        us: Iterable[object] | None = None,
        progress: bool = False,
    ) -> SmoothedRun:
        """Improve each step of a run with the readings after it. The filter does not change.

        At each step f runs on the mean, and one standard deviation along each of the r directions.
        A `MovingSubspace` needs no runs, since the covariances remember each forecast. Beside a
        taper, `smoothed` takes this method's place.

        Parameters
        ----------
        Xs, Ps, Qs, us, progress
            As for `ReducedKalmanFilter.rts_smoother`.

        Returns
        -------
        means, covariances, gains, predicted covariances
        """
        self._require_global("rts_smoother", "Use MovingSubspace(lag=...) and smoothed(), or")
        return run_smoother(self, Xs, Ps, {"Q": Qs}, us, np.linalg.inv, progress)

    def _forecast_of(
        self, state: Gaussian, model: StateMap, settings: Settings, members: SubspaceMembers
    ) -> Forecast:
        """The forecast in a subspace."""
        projection = partial(self._project_forecast, Q=self.Q)
        if isinstance(engine := self._engine, MovingEngine):
            if self.taper is not None:
                projection = partial(engine.perturbed, Q=self.Q, generator=settings.generator)
            with naming_the_member():
                forecast = probing_forecast(
                    state, model, members.weights, engine.cache, projection, settings.inflation
                )
            engine.check_reach(forecast)
            return forecast
        if members.given:
            return given_forecast(state, model, members.given[0], projection, settings.inflation)
        if not settings.leading:
            draws = members.weights  # made at the end of the last predict
            return ensemble_forecast(state, model, draws, projection, settings.inflation)
        axes = settings.axes(state)
        return leading_forecast(state, model, axes, settings.count, projection, settings.inflation)

    def _forecast_again(self, state: Gaussian, u: object) -> Forecast:
        model, settings = self._model_map(len(state.mean), u), self._ensemble_settings()
        if settings.leading:
            axes, count, inflation = settings.axes(state), settings.count, settings.inflation
        else:  # members along the root give what random ones do on average, and none give Q alone
            axes, count = state.root, len(state.mean)
            inflation = settings.inflation if settings.count else 0.0
        return members_forecast_again(state, model, axes, count, self._project_forecast, inflation)

    def _update_rule(self) -> Update:
        if self.taper is None or not isinstance(self._engine, MovingEngine):
            return super()._update_rule()
        if self.inv is not np.linalg.inv:
            self._require_global("An inv of your own")
        return partial(self._engine.update_locally, self.taper)

    def _require_global(self, what: str, way_out: str = "Do without it, or") -> None:
        if self.taper is not None and isinstance(self._engine, MovingEngine):
            raise ValueError(
                f"{what} needs one analysis for the whole state, got a taper beside a "
                f"MovingSubspace, which makes it local. {way_out} leave the taper out."
            )

    def _model_map(self, size: int, u: object, /, **keywords: object) -> StateMap:
        args = () if batched_method(self.fx, "step") else (keywords.pop("dt", self.dt),)
        options: dict[str, Any] = {"grid": self._engine.grid, "workers": self._workers}
        return StateMap(self.fx, "step", "fx", size, args=args, u=u, keywords=keywords, **options)
