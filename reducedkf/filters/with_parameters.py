"""`parameters=`: the EKF and the UKF step an estimate of (theta, x), and show its two parts."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from types import MappingProxyType
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from reducedkf.callbacks.joint import JointMap, JointMeasurement
from reducedkf.callbacks.maps import StateMap
from reducedkf.callbacks.measurement import Measurement
from reducedkf.callbacks.parameters import Parameter, Unknowns
from reducedkf.callbacks.signatures import Keywords
from reducedkf.core.carried import Joint, JointFrame, project_jointly
from reducedkf.core.gaussian import Gaussian
from reducedkf.core.posterior import Posterior
from reducedkf.core.projection import Forecast, Projection
from reducedkf.core.propagate import Propagated
from reducedkf.filters.compat.display import Shown
from reducedkf.filters.compat.record import UpdateRecord
from reducedkf.filters.nonlinear import NonlinearFilter
from reducedkf.filters.parameter_state import JointRecord, ParameterState, joint_behind, shown_for
from reducedkf.filters.randomness import generator
from reducedkf.filters.runs.backward import SmoothedRun, StoredSteps
from reducedkf.filters.runs.forward import FilteredRun
from reducedkf.linalg.checks import real_array
from reducedkf.linalg.factor import row_squares
from reducedkf.linalg.frame import Shared
from reducedkf.mcmc import Chain, sample_chain
from reducedkf.pickles import Versioned
from reducedkf.subspace.moving import MovingSubspace
from reducedkf.typing import CovarianceLike, Seed

_NONE: Any = MappingProxyType({})


class ParameterRun(Shared, Versioned):
    """What the smoother needs of each step of a run, beside its mean."""

    def __init__(self, steps: list[ParameterState]) -> None:
        self.steps = steps


class WithParameters(NonlinearFilter):
    """The base of the filters that take `parameters=`. Without any, it changes nothing."""

    # A filter that was built without parameters leaves these names free for the user's own data.
    parameters: dict[str, Parameter] = _NONE
    parameter_history: dict[str, Parameter] = _NONE
    smoothed_parameter_history: dict[str, Parameter] = _NONE
    _parameter_state: ParameterState | None = None
    _parameter_run: ParameterRun | None = None
    # The parameters that no function has been seen to take.
    _untaken: tuple[str, ...] = ()

    @property
    def _unknowns(self) -> Unknowns | None:
        return None if self._parameter_state is None else self._parameter_state.unknowns

    def _start_parameters(
        self, parameters: Mapping[str, Parameter], model: Keywords, h: Keywords | None
    ) -> None:
        """Set up for the constructor's arguments. `h` is None if a function will come later."""
        if isinstance(parameters, Mapping) and not parameters:
            return
        unknowns = Unknowns(parameters)
        if isinstance(self._engine.subspace, MovingSubspace):
            raise TypeError(
                "parameters= needs a fixed Subspace or none, got a MovingSubspace. That follows "
                "their effect by itself, so append them to the state."
            )
        if self.center == "fixed" and not self._engine.basis.complete:
            raise ValueError(
                'parameters= needs center="forecast", got "fixed", which would keep their effect '
                "from leaving the subspace."
            )
        model.require_unfilled(unknowns.given, "fx")
        self._parameter_state = ParameterState.first(unknowns, self.dim_x)
        self.parameters = dict(unknowns.given)
        self._untaken = tuple(name for name in unknowns.given if not model.takes(name))
        if h is not None:
            self._require_takers(h)

    def _require_takers(self, h: Keywords) -> None:
        if idle := [name for name in self._untaken if not h.takes(name)]:
            raise TypeError(
                f"The parameter {idle[0]!r} must be an argument of the model or of the "
                "observation, but neither takes it. Add that argument, or check its spelling. If "
                "only a later observation depends on it, let this one take and ignore it."
            )
        self._untaken = ()

    # The estimate that a step works on.

    def _parameter_count(self) -> int:
        """p, the number of entries that come before x in an estimate."""
        return 0 if self._parameter_state is None else len(self._parameter_state.theta)

    def _working_estimate(self) -> Gaussian:
        """That of x, or with parameters of (theta, x). Call it where a failure is undone."""
        x, shown = self._settled_state()
        if self._parameter_state is None:
            return self._oriented(self._engine.estimate(x, shown))
        return self._gaussian_of(self._parameter_state.joint(x, self._engine))

    def _gaussian_of(self, joint: Joint) -> Gaussian:
        return joint._replace(given=self._oriented(joint.given)).gaussian()

    def _settled_state(self) -> tuple[np.ndarray, Shown]:
        x, shown = self._checked_state()
        if self._parameter_state is not None:
            state = self._parameter_state.following(self._engine.estimate(x, shown), shown.P)
            self._parameter_state = state.restarted(self.parameters, self._engine)
        return x, shown

    def _to_sample(self) -> Gaussian:
        if self._parameter_state is None:
            return super()._to_sample()
        joint = self._working_estimate()
        assert isinstance(joint.basis, JointFrame)
        return Gaussian(joint.mean[len(joint.basis.L) :], joint.basis.states, joint.root)

    # The user's functions.

    def _map_of(self, model: object, name: str, size: int, **options: Any) -> StateMap:
        """The model, for states of `size` entries, as a function of a `_working_estimate`."""
        grid, workers, state = self._engine.grid, self._workers, self._parameter_state
        if state is None:
            return StateMap(model, "step", name, size, grid=grid, workers=workers, **options)
        joint = JointMap(
            state.unknowns, model, "step", name, size, grid=grid, workers=workers, **options
        )
        self._untaken = tuple(each for each in self._untaken if each not in joint.names)
        return joint

    def _measurement_of(self, *arguments: Any, **options: Any) -> Measurement:
        """A `Measurement` for the estimate that `_working_estimate` gives."""
        if (unknowns := self._unknowns) is None:
            return Measurement(*arguments, **options)
        measurement = JointMeasurement(*arguments, **options, unknowns=unknowns, dim_x=self.dim_x)
        if self._untaken:
            self._require_takers(measurement.takes())
        return measurement

    # The parts of a step.

    def _project_forecast(self, moved: Propagated, Q: CovarianceLike | None = None) -> Forecast:
        return self._project_by(partial(super()._project_forecast, Q=Q), moved)

    def _project_by(self, projection: Projection, moved: Propagated) -> Forecast:
        if (unknowns := self._unknowns) is None:
            return projection(moved)
        return project_jointly(moved, projection, unknowns.drift)

    def _displayed(self, state: Gaussian) -> tuple[np.ndarray, Shown, dict[str, object]]:
        if (unknowns := self._unknowns) is None:
            return super()._displayed(state)
        joint = Joint.of(state)
        shown = shown_for(joint, self._engine)
        part = ParameterState.of(joint, unknowns, shown.P)
        return joint.given.mean, shown, {"_parameter_state": part, "parameters": dict(part.shown)}

    def _commit_update(self, posterior: Gaussian, record: UpdateRecord, **others: object) -> None:
        if isinstance(record.basis, JointFrame):
            readings = record.z, record.present, record.innovation, record.gated
            record = JointRecord(record.basis.states, *readings)
        super()._commit_update(posterior, record, **others)

    def _draw_chain(self, posterior: Posterior, n: int, rng: Seed, progress: bool) -> Chain:
        unknowns, prior, basis = self._unknowns, posterior.prior, posterior.prior.basis
        if unknowns is None or not isinstance(basis, JointFrame):
            return super()._draw_chain(posterior, n, rng, progress)
        p, chain = unknowns.size, sample_chain(posterior, None, n, generator(rng), progress)
        theta = prior.mean[:p] + chain.coordinates[:, :p].dot(basis.L.T)
        draws = unknowns.natural(theta, unknowns.given)
        return replace(chain, _center=prior.mean[p:], _basis=basis.states.vectors, parameters=draws)

    # Whole runs.

    def _filter_run(
        self, run: Callable[[Callable[[Any], None]], FilteredRun], update: Callable[[Any], None]
    ) -> FilteredRun:
        """``run(update)``, which keeps the parameters' history."""
        if (unknowns := self._unknowns) is None:
            return run(update)
        steps: list[ParameterState] = []

        def update_and_note(z: object) -> None:
            update(z)
            self._settled_state()
            assert self._parameter_state is not None
            steps.append(self._parameter_state)

        result = run(update_and_note)
        history = _history(unknowns, [(step.theta, step.L) for step in steps])
        histories = {"parameter_history": history, "smoothed_parameter_history": {}}
        self._set_at_once({**histories, "_parameter_run": ParameterRun(steps)})
        return result

    def _smoother_run(
        self, run: Callable[[StoredSteps], SmoothedRun], Xs: ArrayLike, Ps: object
    ) -> SmoothedRun:
        """``run(steps)``, which smooths the parameters too."""
        if (unknowns := self._unknowns) is None:
            return run(StoredSteps(self))
        steps = _JointSteps(self, self._steps_behind(real_array(Xs, "Xs"), Ps))
        result = run(steps)
        self.smoothed_parameter_history = _history(unknowns, steps.parameters)
        return result

    def _steps_behind(self, means: np.ndarray, Ps: Any) -> list[Joint]:
        """Each step's parameters, and how the state depended on them."""
        steps = [step for P in Ps if (step := joint_behind(P)) is not None]
        if len(steps) == len(Ps) and all(step.given.basis is self._engine.basis for step in steps):
            return steps
        flat = means.reshape(len(means), -1) if means.size and means.ndim else means
        if self._parameter_run is None or not (self._last_run and self._last_run.gave(flat, Ps)):
            raise ValueError(
                "With parameters=, the smoother needs the means and covariances of this filter's "
                "latest batch_filter, got others. These do not tell how the state and the "
                "parameters were correlated."
            )
        return [step.joint(np.zeros(0), self._engine) for step in self._parameter_run.steps]


class _JointSteps(StoredSteps):
    """A run's estimates of (theta, x). `parameters` has each step's mean of theta, and L."""

    _kf: WithParameters

    def __init__(self, kf: WithParameters, steps: Sequence[Joint]) -> None:
        super().__init__(kf)
        self._steps, self.parameters = steps, [(step.theta, step.L) for step in steps]

    def read(self, k: int, x: np.ndarray, shown: Shown) -> Gaussian:
        step = self._steps[k]
        return self._kf._gaussian_of(step._replace(given=step.given.with_mean(x)))

    def show(self, state: Gaussian) -> tuple[np.ndarray, Shown]:
        joint = Joint.of(state)
        return joint.given.mean, shown_for(joint, self._engine)

    def show_gain(self, gain: np.ndarray, forecast: Forecast) -> object:
        basis = forecast.moved.source.basis
        assert isinstance(basis, JointFrame)
        p, S = len(basis.L), basis.states.sensitivity
        of_state = self._engine.basis.coordinates(S).dot(gain[:p, p:]) + gain[p:, p:]
        return super().show_gain(of_state, forecast)

    def keep(self, k: int, smoothed: Gaussian) -> None:
        self.parameters[k] = Joint.of(smoothed)[:2]


def _history(
    unknowns: Unknowns, steps: list[tuple[np.ndarray, np.ndarray]]
) -> dict[str, Parameter]:
    if not steps:
        return {}
    deviations = np.sqrt([row_squares(L) for _, L in steps])
    return unknowns.estimates(np.array([theta for theta, _ in steps]), deviations)
