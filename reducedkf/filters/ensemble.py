"""The ensemble Kalman filter."""

from __future__ import annotations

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
from reducedkf.linalg.checks import is_number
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
    """An ensemble Kalman filter, which follows a nonlinear model by running it on a few states.

    From one step to the next, the state x and the readings z follow::

        next x = f(x) + noise of covariance Q
        z = h(x) + noise of covariance R

    With no subspace this is filterpy's `EnsembleKalmanFilter`, with perturbed observations. With a
    fixed one, the mean and N members drawn in the subspace go through f, and the update is the
    reduced Kalman filter's, so a handful of members can be enough. With a :class:`MovingSubspace`,
    N + 1 runs probe the model at any rank.

    Parameters
    ----------
    x : (d,) array
        The first estimate.
    P : number, vector of variances, array, sparse matrix or structured covariance
        Its covariance.
    dim_z : int
        The number m of sensors.
    dt : float
        The length of a step. It goes to an `fx` that is a function of one state.
    N : int
        The number of members: 2 or more with no subspace, and 1 or more with a moving one. With a
        fixed one it may be 0, which makes the forecast's covariance Q.
    hx : ObservationOperator, function `hx(x)`, or matrix
        The sensors h. A matrix is the quickest.
    fx : Model or function `fx(x, dt)`
        The dynamics f.
    subspace : Subspace or MovingSubspace, optional
        The r directions in which readings may correct the state. By default, all d.
    projection : {"precision", "covariance"}
        How a forecast returns to a fixed subspace. See :class:`ReducedKalmanFilter` for which to
        take.
    center : {"forecast", "fixed"}
        Whether x follows the model out of a fixed subspace, as it usually should, or is kept in it.
    gate : float, optional
        Leave out a reading that lies more than this many standard deviations off. Try 3.5.
    sampling : {"random", "leading"}
        Where the members lie in a fixed subspace. "random" draws them. "leading" puts them one
        standard deviation along the N most uncertain directions, and carries the others over
        unchanged. Take it, with `projection="covariance"`, if you can afford only a few runs.
    rng : seed or numpy.random.Generator, optional
        The source of the random numbers. By default, `np.random.seed` decides.
    executor : concurrent.futures.Executor, optional
        Where the model's runs go, in blocks of members. It pays for a slow model.
    taper : GaspariCohn, optional
        Keeps a reading from acting far away, which a large domain needs. With no subspace, it fades
        the sample covariances with distance. With a moving one it makes the analysis local, and at
        rank N the filter is then the LETKF. A fixed subspace takes none.
    inflation : float
        Scales the members' spread after each model run. Try 1.02 if P comes out too small.

    Attributes
    ----------
    x : (d,) or (d, 1) array
        The estimate. Results come flat or as columns, as x is.
    P, Q, R : number, vector of variances, array, sparse matrix or structured covariance
        The covariances of x, of the model's noise and of the sensors' noise. Q and R start as the
        identity, and all are read as in :class:`ReducedKalmanFilter`. The members follow a change
        of x or P.
    x_prior, P_prior, x_post, P_post : as x and P
        Copies of the estimate after the latest `predict`, and after the latest `update`.
    z, y, K, S, SI : arrays, or light matrices below full rank
        The latest readings, residual and gain, and the residual's covariance and its inverse.
    N, dt, hx, fx, sampling, rng, taper, inflation : as given
        They may be replaced between steps.
    inv : function
        Inverts S. Set it only for an inverse of your own: by default none is formed outright.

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
        """Advance x and P by one step, by running the model on the members.

        Parameters
        ----------
        u : object, optional
            A control, which goes to `fx` as `u=`.
        **keywords
            Handed to `fx`, such as the time. A `dt` stands in for the attribute, for this call.
        """
        with undone_on_failure(self):
            settings = self._ensemble_settings()
            state = self._engine.estimate(*self._settled_state(settings))
            model = self._model_map(len(state.mean), u, **keywords)
            if isinstance(self._members, FullMembers):
                self._predict_members(self._members.states(len(state.mean)), model, settings)
            else:
                forecast = self._forecast_of(state, model, settings, self._members)
                # The next step's draws are made now, so that `sigmas` can show its members.
                self._commit_forecast(forecast, _members=self._members.drawn(settings))
        dt = keywords.get("dt")
        if is_number(dt) and dt == self.dt and not batched_method(self.fx, "step"):
            del keywords["dt"]  # the smoother hands on the same
        self._note_inputs(u, keywords)

    def update(
        self, z: ReadingsLike, R: CovarianceLike | None = None, *, iterations: int = 1
    ) -> None:
        """Correct x, P and the members with readings.

        Parameters
        ----------
        z : (m,) array or None
            The readings. One that is None, NaN or masked is left out, and None skips the step.
        R : number, vector or matrix, optional
            The sensors' noise for this call. By default, the attribute.
        iterations : int
            Above 1, h is linearised again at each new estimate, at most this many times, to find
            the most probable state. Try 20 if h bends within the forecast's error. P, y and the
            likelihood are then those of the last linearisation.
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
        """Draw states from the exact posterior of the forecast and the readings, by MCMC.

        Call it between `predict` and `update`. It runs h only. The filter does not change, and its
        own random numbers are not touched.

        Parameters
        ----------
        z : (m,) array
            The readings. One that is None, NaN or masked is left out.
        n : int
            The number of draws.
        R : number, vector or matrix, optional
            The sensors' noise for this call. By default, the attribute.
        rng : seed or numpy.random.Generator, optional
            The source of the random numbers. By default, `np.random.seed` decides.
        progress : bool
            Whether to show a progress bar.

        Returns
        -------
        Chain
            The draws. Judge them by their `effective_sample_size`.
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
        zs : (n, m) array, list, or table from pandas, Polars or xarray
            Each step's readings, with None, NaN or a mask for the gaps.
        Qs, Rs : sequences of n, optional
            Each step's own Q or R. An entry of None stands for the attribute.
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
        A moving subspace needs no runs, since the covariances remember each forecast. If it has a
        taper beside it, use `smoothed` instead.

        Parameters
        ----------
        Xs, Ps : sequences of n
            The means and the covariances that `batch_filter` returned.
        Qs, us : sequences of n, optional
            Entry k is the Q or the control that leads into step k. The filter remembers those of
            its latest `batch_filter`, and whether that updated first, so only other runs need them.
        progress : bool
            Whether to show a progress bar.

        Returns
        -------
        means : array like Xs
            Each step's x, given all the readings.
        covariances, gains, predicted_covariances : (n, d, d) arrays, or each a MatrixSequence
            Each step's P likewise, its smoother's gain, and the P of the forecast made from it.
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
