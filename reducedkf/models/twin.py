"""Twin experiments: simulate a truth, observe it with noise, and score a filter against it."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Generic, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from reducedkf.linalg.checks import (
    positive_number,
    read_only,
    real_array,
    require_finite,
    whole_number,
)
from reducedkf.models.sensors import PointSensors
from reducedkf.progress import progress_bar
from reducedkf.protocols import Model, ObservationOperator
from reducedkf.typing import FilterLike, Seed

# An experiment remembers the class of its model, so that `twin.model.points` passes a type check.
ModelT = TypeVar("ModelT", bound=Model)


def simulate(
    model: Model, start: ArrayLike, steps: int, *, spin_up: int = 0, progress: bool = False
) -> np.ndarray:
    """Run a model freely, without readings.

    Parameters
    ----------
    model : Model
        The dynamics.
    start : (d,) array
        The state before the first step. It is not part of the result.
    steps : int
        The number of states to return.
    spin_up : int
        The number of steps to take and discard first.
    progress : bool
        Whether to show a progress bar.

    Returns
    -------
    (steps, d) array
        Successive states, one a row.

    Examples
    --------
    >>> from reducedkf.models import Lorenz2
    >>> model = Lorenz2()
    >>> simulate(model, model.initial_state(rng=0), 50, spin_up=200).shape
    (50, 240)
    """
    steps, spin_up = whole_number(steps, "steps", 1), whole_number(spin_up, "spin_up", 0)
    if not isinstance(model, Model):
        raise TypeError(f"model must have a method step(states), got {type(model).__name__}.")
    state = _state(start, "start")[None].copy()
    states = np.empty((steps, state.size))
    for k in progress_bar(range(-spin_up, steps), show=progress, label="simulate"):
        state = real_array(model.step(state), "The model's output")
        if state.shape != states[:1].shape:
            raise ValueError(f"model.step must return shape {states[:1].shape}, got {state.shape}.")
        require_finite(state, f"The state after {spin_up + k + 1} steps", "Shorten the time step.")
        if k >= 0:
            states[k] = state[0]
    return states


@dataclass(frozen=True, eq=False)
class TwinResult:
    """How a filter did at each step of a twin experiment.

    Attributes
    ----------
    error : (steps,) array
        The RMS difference between the estimate and the truth, after each update.
    spread : (steps,) array
        The RMS of the filter's own standard deviations. A well-tuned filter's is near `error`.
    """

    error: np.ndarray
    spread: np.ndarray

    def mean_error(self, skip: int = 0) -> float:
        """The mean of `error` over time.

        Parameters
        ----------
        skip : int
            How many steps to leave out at the start, while the filter locks on.

        Returns
        -------
        float
            The mean over the other steps.
        """
        return self._mean(self.error, skip)

    def mean_spread(self, skip: int = 0) -> float:
        """The mean of `spread` over time.

        Parameters
        ----------
        skip : int
            How many steps to leave out at the start, while the filter locks on.

        Returns
        -------
        float
            The mean over the other steps.
        """
        return self._mean(self.spread, skip)

    @staticmethod
    def _mean(values: np.ndarray, skip: int) -> float:
        if whole_number(skip, "skip", 0) >= len(values):
            raise ValueError(f"skip must be below the {len(values)} steps of the run, got {skip}.")
        return float(values[skip:].mean())


class TwinExperiment(Generic[ModelT]):
    """A simulated truth and noisy readings of it, to score filters against.

    Parameters
    ----------
    model : Model
        The model that the filters and `snapshots` use.
    start : (d,) array
        Where the truth starts, one step before the first reading.
    sensors : ObservationOperator or (m,) indices
        What is observed. Indices become `PointSensors`.
    noise : float
        The standard deviation of the readings' errors.
    steps : int
        The number of readings in time.
    truth_model : Model, optional
        The model that makes the truth, if it differs from `model`.
    x0 : (d,) array, optional
        The filters' first guess; zero by default.
    snapshot_start : (d,) array, optional
        Where the run of `snapshots` starts. By default it goes on from the truth's last state.
    rng : seed or numpy.random.Generator, optional
        The source of the readings' errors.

    Attributes
    ----------
    truth : (steps, d) array
        The true state at each step.
    observations : (steps, m) array
        The noisy readings of it.
    model : Model
        The model for the filters.
    sensors : ObservationOperator
        What is observed. `PointSensors` also have the sparse matrix `H`.
    noise : float
        The standard deviation of the readings' errors. `R` is its square.
    x0 : (d,) array
        The filters' first guess.

    Examples
    --------
    >>> from reducedkf import ReducedEKF
    >>> from reducedkf.models import Lorenz2
    >>> model = Lorenz2(dim=20, K=1, forcing=8)
    >>> start = simulate(model, model.initial_state(rng=0), 100)[-1]
    >>> twin = TwinExperiment(model, start, np.arange(20), noise=0.5, steps=30, x0=start, rng=0)
    >>> kf = ReducedEKF(twin.dim_x, twin.dim_z, model=twin.model, observation=twin.sensors)
    >>> kf.x, kf.Q, kf.R = twin.x0.copy(), 0.01, twin.R
    >>> twin.run(kf).mean_error(skip=10) < twin.noise
    True
    """

    def __init__(
        self,
        model: ModelT,
        start: ArrayLike,
        sensors: ObservationOperator | ArrayLike,
        *,
        noise: float,
        steps: int,
        truth_model: Model | None = None,
        x0: ArrayLike | None = None,
        snapshot_start: ArrayLike | None = None,
        rng: Seed = None,
    ) -> None:
        self.model, self.noise = model, positive_number(noise, "noise")
        dim = len(_state(start, "start"))
        if not isinstance(sensors, ObservationOperator):
            sensors = PointSensors(dim, sensors)
        self.sensors: Any = sensors  # callers use what their own kind has, such as `H`
        self.x0 = _state(np.zeros(dim) if x0 is None else x0, "x0", dim)
        self.truth = read_only(
            simulate(model if truth_model is None else truth_model, start, steps)
        )
        origin = self.truth[-1] if snapshot_start is None else snapshot_start
        self._snapshot_start = _state(origin, "snapshot_start", dim)
        exact = real_array(self.sensors.observe(self.truth.copy()), "The sensors' output")
        if exact.ndim != 2 or len(exact) != steps:
            raise ValueError(f"sensors.observe must return shape ({steps}, m), got {exact.shape}.")
        self.observations = read_only(np.random.default_rng(rng).normal(exact, self.noise))

    @property
    def dim_x(self) -> int:
        """The state size d."""
        return self.truth.shape[1]

    @property
    def dim_z(self) -> int:
        """The number of sensors m."""
        return self.observations.shape[1]

    @property
    def R(self) -> float:
        """The variance of the readings' errors."""
        return self.noise**2

    def snapshots(self, count: int, *, progress: bool = False) -> np.ndarray:
        """A free run of `model`, to learn a subspace from.

        It is separate from the truth's run, so a subspace never sees the truth.

        Parameters
        ----------
        count : int
            The number of states.
        progress : bool
            Whether to show a progress bar.

        Returns
        -------
        (count, d) array
            Successive states, one a row.
        """
        count = whole_number(count, "count", 1)
        return simulate(self.model, self._snapshot_start, count, progress=progress)

    def run(
        self,
        kf: FilterLike,
        *,
        give_up: float = np.inf,
        update_args: Mapping[str, object] | None = None,
        progress: bool = False,
    ) -> TwinResult:
        """Run a filter over the readings, and score it against the truth.

        Each step is `kf.predict()` and then `kf.update(z)`.

        Parameters
        ----------
        kf : filter
            One of ours or of filterpy's, ready to run. The spread comes from ``kf.std()``, or
            from ``kf.P`` where there is no such method.
        give_up : float
            Stop once the error passes this, before a diverging filter overflows. That suits a
            search over settings. The steps that are left get an infinite error and a spread of NaN.
        update_args : mapping, optional
            Further keywords for ``update``, such as ``HJacobian`` and ``Hx``.
        progress : bool
            Whether to show a progress bar.

        Returns
        -------
        TwinResult
            The filter's error and spread at each step.
        """
        if np.size(kf.x) != self.dim_x:
            raise ValueError(f"kf.x must have {self.dim_x} entries, got shape {np.shape(kf.x)}.")
        steps = len(self.truth)
        error, spread = np.full(steps, np.inf), np.full(steps, np.nan)
        for k in progress_bar(range(steps), show=progress, label="filter"):
            kf.predict()
            kf.update(self.observations[k].copy(), **(update_args or {}))
            error[k] = np.sqrt(np.mean(np.square(np.ravel(kf.x) - self.truth[k])))
            spread[k] = np.sqrt(np.mean(_variances(kf)))
            if not error[k] <= give_up:
                break
        return TwinResult(error, spread)

    def __repr__(self) -> str:
        return f"<TwinExperiment of {self.model!r}: {len(self.truth)} steps, {self.dim_z} sensors>"


def _variances(kf: Any) -> np.ndarray:
    return np.square(kf.std()) if hasattr(kf, "std") else np.diagonal(kf.P)


def _state(value: Any, name: str, dim: int | None = None) -> np.ndarray:
    state = require_finite(real_array(value, name), name)
    if state.ndim != 1 or dim not in (None, len(state)):
        raise ValueError(f"{name} must be one state of shape ({dim or 'd'},), got {state.shape}.")
    return state.copy()
