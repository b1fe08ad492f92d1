"""What the EKF and the EnKF share: an executor, and updates through a nonlinear h."""

from concurrent.futures import Executor

from reducedkf.callbacks.measurement import Measurement
from reducedkf.callbacks.workers import Workers
from reducedkf.core.algorithms import extended_analysis
from reducedkf.core.gaussian import Gaussian
from reducedkf.core.innovation import Innovation
from reducedkf.core.posterior import Posterior, find_mode
from reducedkf.core.projection import Forecast
from reducedkf.core.propagate import Propagated
from reducedkf.filters.base import Filter
from reducedkf.filters.inputs import none_present
from reducedkf.filters.randomness import generator
from reducedkf.linalg.checks import whole_number
from reducedkf.mcmc import Chain, sample_chain
from reducedkf.typing import CovarianceLike, Seed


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

    def _project(self, moved: Propagated, Q: CovarianceLike | None = None) -> Forecast:
        """The projection. It checks Q only now, since the user's model may edit it as it runs."""
        return self._engine.projection(self.Q if Q is None else Q, len(moved.mean))(moved)

    def _analysis(
        self, state: Gaussian, measurement: Measurement, iterations: int
    ) -> tuple[Gaussian, Innovation]:
        """The Gaussian update, linearised at x or, when iterated, at the posterior's mode."""
        prior = self._engine.confined(state)
        if iterations == 1:
            return extended_analysis(prior, measurement, self._update_rule())
        mode = find_mode(Posterior(prior, measurement), whole_number(iterations, "iterations", 1))
        return mode.estimate, mode.innovation

    def _chain(self, measurement: Measurement, n: int, rng: Seed, progress: bool) -> Chain:
        """Draws from the exact posterior that the present x and P have with these readings."""
        if none_present(measurement.present):
            raise ValueError("z must hold at least one reading, got none. Use sample() instead.")
        posterior = Posterior(self._engine.confined(self._estimate()), measurement)
        columns = None if self._engine.subspace is None else self.subspace.basis
        return sample_chain(posterior, columns, n, generator(rng), progress)
