"""What the EKF and the EnKF share: an executor, and updates through a nonlinear h."""

from concurrent.futures import Executor
from typing import Any

import numpy as np

from reducedkf.callbacks.measurement import Measurement
from reducedkf.callbacks.workers import Workers
from reducedkf.core.mcmc import Chain, sample_chain
from reducedkf.core.posterior import find_mode
from reducedkf.filters.base import Filter
from reducedkf.filters.compat.record import Readings
from reducedkf.filters.randomness import generator
from reducedkf.filters.spaces import Belief
from reducedkf.linalg.checks import whole_number


class NonlinearFilter(Filter):
    """The base of the filters that take functions in place of matrices."""

    _workers = Workers()

    @property
    def executor(self) -> Executor | None:
        """Where model runs go, or None for this process. A pickled filter comes back without."""
        return self._workers.executor

    @executor.setter
    def executor(self, executor: Executor | None) -> None:
        self._workers = Workers(executor)

    def _analysis(
        self, x: np.ndarray, belief: Belief, measurement: Measurement, R: Any, iterations: int
    ) -> tuple[np.ndarray, Belief, Readings]:
        """The Gaussian update, linearised at x or, when iterated, at the posterior's mode."""
        space, z, observed = self._space, measurement.z, measurement.observed
        x = space.anchor(x)
        if iterations == 1:
            y, HV = measurement.linearise(space, x, belief)
            x, belief, innovation = space.update(x, belief, HV, R, y, observed, self._inverse())
        else:
            posterior = measurement.posterior(space, x, belief, R)
            mode = find_mode(posterior, whole_number(iterations, "iterations", 1))
            x, belief, innovation = space.conclude(x, mode.analysis)
        return x, belief, Readings(space.frame, z, observed, innovation)

    def _chain(self, measurement: Measurement, R: Any, n: int, rng: Any, progress: bool) -> Chain:
        """Draws from the exact posterior that the present x and P have with these readings."""
        if measurement.observed is not None and not len(measurement.observed):
            raise ValueError("z must hold at least one reading, got none. Use sample() instead.")
        x, _, belief = self._current()
        x = self._space.anchor(x).copy()
        posterior = measurement.posterior(self._space, x, belief, self.R if R is None else R)
        return sample_chain(posterior, x, self._subspace, n, generator(rng), progress)
