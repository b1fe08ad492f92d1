"""The ensemble Kalman filter."""

import math
from collections.abc import Callable
from concurrent.futures import Executor
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from reducedkf.callbacks.maps import StateMap
from reducedkf.callbacks.measurement import Measurement
from reducedkf.core.ensemble import stochastic_update
from reducedkf.core.mcmc import Chain
from reducedkf.core.posterior import find_mode
from reducedkf.core.taper import GaspariCohn
from reducedkf.filters import randomness
from reducedkf.filters.base import Shape
from reducedkf.filters.compat.record import Readings
from reducedkf.filters.inputs import read_readings, read_state
from reducedkf.filters.members import FullMembers, Members, Settings, SubspaceMembers
from reducedkf.filters.nonlinear import NonlinearFilter
from reducedkf.filters.runs import Run, run_filter, run_smoother
from reducedkf.filters.spaces import Belief, Motion
from reducedkf.linalg.checks import is_number, require_choice, whole_number
from reducedkf.subspace.subspace import Subspace


class ReducedEnKF(NonlinearFilter):
    """An ensemble Kalman filter for x' = f(x) + N(0, Q), observed as z = h(x) + N(0, R).

    With no subspace this is filterpy's `EnsembleKalmanFilter`, with perturbed observations. With
    one it is the paper's Algorithm 2: N members drawn in the subspace, and the mean, go through f,
    and the update is the reduced Kalman filter's. N may then be 0.

    Parameters
    ----------
    x : (d,) array
    P : number, vector of variances, array, sparse matrix or structured covariance
    dim_z : int
    dt : float
        Handed to a one-state `fx`.
    N : int
        The number of members.
    hx : ObservationOperator, function ``hx(x)``, or matrix
    fx : Model or function ``fx(x, dt)``
    subspace, projection, center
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

    def __init__(
        self,
        x: Any,
        P: Any,
        dim_z: int,
        dt: Any,
        N: int,
        hx: Any,
        fx: Any,
        *,
        subspace: Subspace | None = None,
        sampling: str = "random",
        rng: Any = None,
        projection: str = "precision",
        center: str = "forecast",
        executor: Executor | None = None,
        taper: GaspariCohn | None = None,
        inflation: float = 1.0,
    ) -> None:
        self.rng = randomness.as_source(rng)
        super().__init__(len(read_state(x, np.size(x))[0]), dim_z, subspace, projection, center)
        self.dt, self.N, self.hx, self.fx, self.executor = dt, N, hx, fx, executor
        self.sampling, self.taper, self.inflation = sampling, taper, inflation
        self.initialize(x, P)

    def initialize(self, x: Any, P: Any) -> None:
        """Start again from the mean x and the covariance P, with new members."""
        with self._atomic():
            if self._subspace is None:
                self.dim_x = len(read_state(x, self.dim_x)[0])
            self.x = x if isinstance(x, np.ndarray) else np.array(x, dtype=float)
            self.P = P
            x, shape, belief = self._current()
            kind = FullMembers if self._subspace is None else SubspaceMembers
            self._members: Members = kind.drawn(x, belief, self._settings())
            self._belief = belief
            self.x_prior, self.P_prior = x.reshape(shape).copy(), belief.P.copy()
            self.x_post, self.P_post = self.x_prior.copy(), belief.P.copy()

    @property
    def sigmas(self) -> np.ndarray:
        """The (N, d) members that the next `predict` starts from.

        Assigning them sets N, and x and P to their mean and covariance. With a subspace, their
        spread is projected onto it.
        """
        with self._atomic():
            x, _, belief, settings = self._reconciled()
            sigmas, self._members = self._members.shown(x, belief, settings)
        return sigmas

    @sigmas.setter
    def sigmas(self, sigmas: Any) -> None:
        x, belief, self._members = self._members.replaced(sigmas, self.dim_x, self._space)
        self.N = len(sigmas)
        self._bind(x, (-1, *np.shape(self.x)[1:]), belief)

    def predict(self, *, u: Any = None) -> None:
        """Run the model on the members. A control is handed to `fx` as ``u=``."""
        with self._atomic():
            x, shape, belief, settings = self._reconciled()
            model = self._model_map(len(x), u)
            x, belief, self._members = self._members.predict(x, belief, model, self.Q, settings)
            self._bind_prior(x, shape, belief)

    def update(self, z: Any, R: Any = None, *, iterations: int = 1) -> None:
        """Take in the readings z. One that is None, NaN or masked is left out.

        R stands in for the attribute, for this call. With `iterations` above 1, h is linearised
        again at each new estimate, at most this many times.
        """
        z, observed = read_readings(z)
        with self._atomic():
            x, shape, belief, settings = self._reconciled()
            if observed is not None and not len(observed):
                return self._skip_update(len(z))
            measurement, R = Measurement(z, observed, self.hx, "hx"), self.R if R is None else R
            if isinstance(self._members, FullMembers):
                states = self._members.states(len(x))
                x, belief, readings = self._perturbed(states, measurement, R, iterations, settings)
            elif isinstance(self._members, SubspaceMembers):
                x, belief, readings = self._analysis(x, belief, measurement, R, iterations)
                self._members = replace(self._members, watched=None)  # those shown are now past
            self._bind_posterior(x, shape, belief, readings)

    def sample_posterior(
        self, z: Any, n: int = 2000, *, R: Any = None, rng: Any = None, progress: bool = False
    ) -> Chain:
        """As `ReducedEKF.sample_posterior`. The filter's own random numbers are not touched."""
        return self._chain(Measurement(*read_readings(z), self.hx, "hx"), R, n, rng, progress)

    def batch_filter(
        self,
        zs: Any,
        *,
        Qs: Any = None,
        Rs: Any = None,
        us: Any = None,
        update_first: bool = False,
        saver: Any = None,
        progress: bool = False,
        **options: Any,
    ) -> Run:
        """As `ReducedKalmanFilter.batch_filter`. `options` go to `update`."""
        update = partial(self.update, **options)
        return run_filter(
            self, zs, self.predict, update, {"Q": Qs, "R": Rs}, us, update_first, saver, progress
        )

    def rts_smoother(
        self, Xs: Any, Ps: Any, *, Qs: Any = None, us: Any = None, progress: bool = False
    ) -> Run:
        """As `ReducedKalmanFilter.rts_smoother`.

        At each step f runs on the mean, and one standard deviation along each of the r directions.
        """
        return run_smoother(self, Xs, Ps, {"Q": Qs}, us, np.linalg.inv, progress)

    def _model_map(self, size: int, u: Any) -> StateMap:
        return StateMap(self.fx, "step", "fx", size, args=(self.dt,), u=u, workers=self._workers)

    def _motion(self, x: np.ndarray, belief: Belief, u: Any) -> Motion:
        space = self._space
        model = self._model_map(len(x), u)
        return space.moved(*model.around(x, space.axes(len(x)), space.root(belief)), None)

    def _settings(self) -> Settings:
        require_choice(self.sampling, "sampling", ("random", "leading"))
        reduced, leading = self._subspace is not None, self.sampling == "leading"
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
        return Settings(self._space, count, leading, float(self.inflation), self.rng)

    def _reconciled(self) -> tuple[np.ndarray, Shape, Belief, Settings]:
        """`_current`, after the members and the estimate have taken in each other's edits."""
        given, shape, last = self._current()
        settings = self._settings()
        x, belief, self._members = self._members.reconcile(given, last, settings)
        if belief is not last or x is not given:
            self._bind(x, shape, belief)
        return x, shape, belief, settings

    def _perturbed(
        self,
        states: np.ndarray,
        measurement: Measurement,
        R: Any,
        iterations: int,
        settings: Settings,
    ) -> tuple[np.ndarray, Belief, Readings]:
        """The full-space update, in which each member sees the readings with noise of its own."""
        space, z, observed = self._space, measurement.z, measurement.observed
        if whole_number(iterations, "iterations", 1) == 1:
            residuals = measurement.residuals(states.copy())
        else:
            x, belief, _ = FullMembers.summarised(states, space)
            mode = find_mode(measurement.posterior(space, x, belief, R), iterations)
            linear: Any = mode.analysis.innovation
            residuals = linear.y - (states - x).dot(linear.sensors.images.T)
        noise = space.noise(R, len(z), observed)
        tapers = self.taper.matrices(states.shape[1], len(z), observed) if self.taper else None
        draws = noise.sample(settings.generator, len(states))
        states, root, innovation = stochastic_update(
            states, residuals, noise, draws, tapers, self._inverse()
        )
        x, belief, self._members = FullMembers.summarised(states, space, root)
        return x, belief, Readings(space.frame, z, observed, innovation)

    def _restorers(self) -> list[Callable[[], Any]]:
        source = self.rng = randomness.as_source(self.rng)
        return [partial(randomness.set_state, source, randomness.get_state(source))]
