"""The ensemble Kalman filter."""

import math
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
from reducedkf.core.analysis import dense_innovation
from reducedkf.core.ensemble import (
    InnovationRule,
    anomalies,
    inflated,
    sample_innovation,
    stochastic_update,
)
from reducedkf.core.gaussian import Gaussian
from reducedkf.core.innovation import Innovation
from reducedkf.core.posterior import Posterior, find_mode
from reducedkf.core.projection import Forecast
from reducedkf.core.smoothing import members_forecast_again
from reducedkf.core.taper import GaspariCohn
from reducedkf.filters import randomness
from reducedkf.filters.compat.display import Shown
from reducedkf.filters.compat.inverse import explicit_innovation
from reducedkf.filters.compat.record import UpdateRecord
from reducedkf.filters.compat.sigmas import FullMembers, Members, Settings, SubspaceMembers
from reducedkf.filters.inputs import none_present, read_readings, read_state
from reducedkf.filters.nonlinear import NonlinearFilter, require_one_source_of_noise
from reducedkf.filters.runs import Run, run_filter
from reducedkf.filters.smoother import SmoothedRun, run_smoother
from reducedkf.filters.snapshot import Plain, undone_on_failure
from reducedkf.linalg.checks import is_number, require_choice, whole_number
from reducedkf.mcmc import Chain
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


class ReducedEnKF(NonlinearFilter):
    """An ensemble Kalman filter for x' = f(x) + N(0, Q), observed as z = h(x) + N(0, R).

    With no subspace this is filterpy's `EnsembleKalmanFilter`, with perturbed observations. With
    one it is the paper's Algorithm 2: N members drawn in the subspace, and the mean, go through f,
    and the update is the reduced Kalman filter's. N may then be 0.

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
        With a subspace: draw the members (the paper), or place them one standard deviation along
        the N leading directions of P and carry the other directions over unchanged.
    rng : seed or numpy.random.Generator, optional
        By default, `np.random.seed` decides.
    executor : concurrent.futures.Executor, optional
        Where the model's runs go, in blocks of members.
    taper : GaspariCohn, optional
        With no subspace: fades the sample covariances with distance.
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

    _members: Members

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
        subspace: Subspace | None = None,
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

    def initialize(self, x: ArrayLike, P: CovarianceLike) -> None:
        """Start again, with new members.

        Parameters
        ----------
        x, P
            The mean and the covariance to draw them from.
        """
        with undone_on_failure(self):
            if self._engine.subspace is None:
                self.dim_x = len(read_state(x, self.dim_x)[0])
            self.x = x if isinstance(x, np.ndarray) else np.array(x, dtype=float)
            self.P = P
            mean, shown = self._checked_state()
            if self._engine.subspace is None:
                self._members = FullMembers.drawn(mean, shown, self._settings())
            else:
                self._members = SubspaceMembers.drawn(self._settings())
            self._shown = shown
            self.x_prior, self.P_prior = self._like_x(mean).copy(), shown.P.copy()
            self.x_post, self.P_post = self.x_prior.copy(), shown.P.copy()

    @property
    def sigmas(self) -> np.ndarray:
        """The (N, d) members that the next `predict` starts from.

        Assigning them sets N, and x and P to their mean and covariance. With a subspace P is
        projected onto it, but the next `predict` runs the members as they were given.
        """
        with undone_on_failure(self):
            settings = self._settings()
            x, shown = self._settled(settings)
            sigmas, self._members = self._members.handed_out(x, shown, settings)
        return sigmas

    @sigmas.setter
    def sigmas(self, sigmas: ArrayLike) -> None:
        x, shown, members = self._members.replaced(sigmas, self.dim_x, self._engine)
        self._commit_estimate(None, x, shown, _members=members, N=np.shape(sigmas)[0])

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
            settings = self._settings()
            state = self._engine.estimate(*self._settled(settings))
            model = self._model_map(len(state.mean), u, **keywords)
            if isinstance(self._members, FullMembers):
                return self._predict_members(self._members.states(len(state.mean)), model, settings)
            forecast = self._forecast_of(state, model, settings, self._members)
            # The next step's draws are made now, so that `sigmas` can show its members.
            self._commit_forecast(forecast, _members=SubspaceMembers.drawn(settings))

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
        z, R = self._by_label(z, self.hx, R)
        z, present = read_readings(z)
        with undone_on_failure(self):
            settings = self._settings()
            state, members = self._engine.estimate(*self._settled(settings)), self._members
            if none_present(present):
                return self._skip_update(len(z))
            measurement = self._measurement(z, present, R)
            if isinstance(members, FullMembers):
                states = members.states(len(state.mean))
                return self._update_members(states, measurement, iterations, settings)
            members = SubspaceMembers(members.weights)  # those handed out are now past
            self._commit_update(*self._analysis(state, measurement, iterations), _members=members)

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
        z, R = self._by_label(z, self.hx, R)
        return self._chain(self._measurement(*read_readings(z), R), n, rng, progress)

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
    ) -> Run:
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

        Parameters
        ----------
        Xs, Ps, Qs, us, progress
            As for `ReducedKalmanFilter.rts_smoother`.

        Returns
        -------
        means, covariances, gains, predicted covariances
        """
        return run_smoother(self, Xs, Ps, {"Q": Qs}, us, np.linalg.inv, progress)

    def _forecast_of(
        self, state: Gaussian, model: StateMap, settings: Settings, members: SubspaceMembers
    ) -> Forecast:
        """The forecast in a subspace."""
        projection = partial(self._project_forecast, Q=self.Q)
        if members.given:
            return given_forecast(state, model, members.given[0], projection, settings.inflation)
        if not settings.leading:
            draws = members.weights  # made at the end of the last predict
            return ensemble_forecast(state, model, draws, projection, settings.inflation)
        axes = settings.axes(state)
        return leading_forecast(state, model, axes, settings.count, projection, settings.inflation)

    def _forecast_again(self, state: Gaussian, u: object) -> Forecast:
        model, settings = self._model_map(len(state.mean), u), self._settings()
        if settings.leading:
            axes, count, inflation = settings.axes(state), settings.count, settings.inflation
        else:  # members along the root give what random ones do on average, and none give Q alone
            axes, count = state.root, len(state.mean)
            inflation = settings.inflation if settings.count else 0.0
        return members_forecast_again(state, model, axes, count, self._project_forecast, inflation)

    def _predict_members(self, states: np.ndarray, model: StateMap, settings: Settings) -> None:
        """The textbook forecast, in which each member gets model noise of its own."""
        Q = self._engine.projection(self.Q, states.shape[1]).Q
        noise = Q.sample(settings.generator, len(states))
        with naming_the_member():
            sigmas = inflated(model(states.copy()), settings.inflation) + noise
        x, shown, members = FullMembers.summarised(sigmas, self._engine)
        self._commit_estimate("prior", x, shown, _members=members)

    def _update_members(
        self, states: np.ndarray, measurement: Measurement, iterations: int, settings: Settings
    ) -> None:
        """The textbook update, in which each member sees the readings with noise of its own."""
        engine, z = self._engine, measurement.z
        if whole_number(iterations, "iterations", 1) == 1:
            with naming_the_member():
                residuals = measurement.residuals(states.copy())
            probe = partial(_sample_innovation, states, residuals, measurement)
            present, gated = self._through_gate(z, measurement.present, probe)
            if gated:
                measurement = measurement.of_sensors(present)
                residuals = measurement.residuals(states.copy())
        else:
            prior = engine.estimate(*FullMembers.summarised(states, engine)[:2])
            measurement, gated = self._inside_gate(prior, measurement)
            linear = find_mode(Posterior(prior, measurement), iterations).innovation
            residuals = linear.y - (states - prior.mean).dot(linear.sensors.images.T)
        present = measurement.present
        rule: InnovationRule = dense_innovation
        if self.taper is not None or self.inv is not np.linalg.inv:
            tapers = self.taper.matrices(states.shape[1], len(z), present) if self.taper else (1, 1)
            rule = partial(explicit_innovation, self.inv, tapers)
        R = measurement.noise(states[0])
        noise = R.sample(settings.generator, len(states))
        states, root, innovation = stochastic_update(states, residuals, R, noise, rule)
        x, shown, members = FullMembers.summarised(states, engine, root)
        record = UpdateRecord(engine.basis, z, present, innovation, gated)
        self._commit_record(record, x, shown, _members=members)

    def _model_map(self, size: int, u: object, /, **keywords: object) -> StateMap:
        args = () if batched_method(self.fx, "step") else (keywords.pop("dt", self.dt),)
        options: dict[str, Any] = {"grid": self._engine.grid, "workers": self._workers}
        return StateMap(self.fx, "step", "fx", size, args=args, u=u, keywords=keywords, **options)

    def _measurement(
        self, z: np.ndarray, present: np.ndarray | None, R: CovarianceLike | None
    ) -> Measurement:
        return Measurement(z, present, self.R if R is None else R, self._engine, self.hx, "hx")

    def _settings(self) -> Settings:
        require_choice(self.sampling, "sampling", ("random", "leading"))
        reduced, leading = self._engine.subspace is not None, self.sampling == "leading"
        if leading and not reduced:
            raise ValueError('sampling="leading" needs a subspace, got none. Pass subspace=.')
        if self.taper is not None and (reduced or not isinstance(self.taper, GaspariCohn)):
            raise ValueError(
                f"taper must be a GaspariCohn, for a filter with no subspace, got {self.taper!r}"
                + (" beside a subspace, which takes its place." if reduced else ".")
            )
        if not is_number(self.inflation) or not 0 < self.inflation < math.inf:
            raise ValueError(f"inflation must be a positive number, got {self.inflation!r}.")
        count = whole_number(self.N, *(("N", 0) if reduced else ("With no subspace, N", 2)))
        self.rng = randomness.as_source(self.rng)
        return Settings(self._engine, count, leading, float(self.inflation), self.rng)

    def _settled(self, settings: Settings | None = None) -> tuple[np.ndarray, Shown]:
        given, last = self._checked_state()
        x, shown, self._members = self._members.reconcile(given, last, settings or self._settings())
        if shown is not last or x is not given:
            self._commit_estimate(None, x, shown)
        return x, shown

    def _random_position(self) -> Plain:
        self.rng = randomness.as_source(self.rng)
        return randomness.describe(self.rng)

    def _resume_random(self, position: Plain) -> None:
        self.rng = randomness.resumed(self.rng, position)


def _sample_innovation(
    states: np.ndarray, residuals: np.ndarray, measurement: Measurement
) -> Innovation:
    R = measurement.noise(states[0])
    return sample_innovation(
        anomalies(states), -anomalies(residuals), residuals, R, dense_innovation
    )
