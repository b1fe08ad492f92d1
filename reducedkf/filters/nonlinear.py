"""What the nonlinear filters share: an executor, and updates through a nonlinear h."""

from concurrent.futures import Executor
from dataclasses import replace
from functools import partial

import numpy as np

from reducedkf.callbacks.differences import Memory
from reducedkf.callbacks.measurement import Measurement
from reducedkf.callbacks.workers import Workers
from reducedkf.core.algorithms import extended_analysis
from reducedkf.core.gaussian import Gaussian
from reducedkf.core.innovation import Innovation
from reducedkf.core.posterior import Posterior, find_mode
from reducedkf.core.projection import Forecast
from reducedkf.core.propagate import Propagated
from reducedkf.filters.base import Filter
from reducedkf.filters.compat.record import UpdateRecord
from reducedkf.filters.inputs import none_present
from reducedkf.filters.noise_probes import NoiseProbes
from reducedkf.filters.randomness import generator
from reducedkf.linalg.checks import whole_number
from reducedkf.mcmc import Chain, sample_chain
from reducedkf.typing import CovarianceLike, Seed


class NonlinearFilter(Filter):
    """The base of the filters that take functions in place of matrices."""

    _workers = Workers()
    _noise_probes = NoiseProbes()

    @property
    def executor(self) -> Executor | None:
        """Where model runs go, or None for this process. A pickled filter comes back without."""
        return self._workers.executor

    @executor.setter
    def executor(self, executor: Executor | None) -> None:
        self._workers = Workers(executor)

    def _working_estimate(self) -> Gaussian:
        """The estimate that the user's functions are run on."""
        return self._as_gaussian()

    def _project_forecast(self, moved: Propagated, Q: CovarianceLike | None = None) -> Forecast:
        """The projection. It checks Q only now, since the user's model may edit it as it runs."""
        return self._engine.projection(self.Q if Q is None else Q, len(moved.mean))(moved)

    def _probed_update(
        self, state: Gaussian, measurement: Measurement, iterations: int
    ) -> tuple[Gaussian, UpdateRecord]:
        """`_gaussian_update`, which notes what it finds of h. Call it where a failure is undone."""
        known, differences = self._noise_probes.observation, measurement.differences
        # An Hx comes with each update, and may be another function each time.
        is_own = measurement.name != "Hx" and not measurement.args
        differences.memory = known if is_own else Memory(warned=known.warned)
        result = self._gaussian_update(state, measurement, iterations)
        found = differences.memory
        if not is_own or found.passes < 0:  # noise is looked for afresh at each update
            found = Memory(warned=found.warned)
        if found is not known:
            self._noise_probes = replace(self._noise_probes, observation=found)
        return result

    def _gaussian_update(
        self, state: Gaussian, measurement: Measurement, iterations: int
    ) -> tuple[Gaussian, UpdateRecord]:
        """The Gaussian update, linearised at x or, when iterated, at the posterior's mode."""
        prior, z, present = self._engine.confined(state), measurement.z, measurement.present
        if iterations == 1:
            return self._gated_update(z, present, partial(self._linearised, prior, measurement))
        iterations = whole_number(iterations, "iterations", 1)
        measurement, gated = self._inside_gate(prior, measurement)
        mode = find_mode(Posterior(prior, measurement), iterations)
        record = UpdateRecord(prior.basis, z, measurement.present, mode.innovation, gated)
        return mode.estimate, record

    def _linearised(
        self, prior: Gaussian, measurement: Measurement, present: np.ndarray | None
    ) -> tuple[Gaussian, Innovation]:
        return extended_analysis(prior, measurement.of_sensors(present), self._update_rule())

    def _inside_gate(
        self, prior: Gaussian, measurement: Measurement
    ) -> tuple[Measurement, tuple[int, ...]]:
        """The measurement without its outliers, judged with h linearised at x; and those."""
        z, reported = measurement.z, measurement.present
        present, gated = self._through_gate(
            z, reported, lambda: self._linearised(prior, measurement, reported)[1]
        )
        return measurement.of_sensors(present), gated

    def _mcmc_chain(self, measurement: Measurement, n: int, rng: Seed, progress: bool) -> Chain:
        """Draws from the exact posterior that the present x and P have with these readings."""
        if none_present(measurement.present):
            raise ValueError("z must hold at least one reading, got none. Use sample() instead.")
        prior = self._engine.confined(self._working_estimate())
        posterior = Posterior(prior, self._inside_gate(prior, measurement)[0])
        return self._draw_chain(posterior, n, rng, progress)

    def _draw_chain(self, posterior: Posterior, n: int, rng: Seed, progress: bool) -> Chain:
        columns = self._engine.columns(posterior.prior)
        return sample_chain(posterior, columns, n, generator(rng), progress)


def require_one_source_of_noise(Rs: object, options: dict[str, object]) -> None:
    """Refuse `batch_filter`'s Rs beside an R for `update`, which would hide them."""
    if Rs is not None and options.get("R") is not None:
        raise ValueError("Give either Rs or R, got both. R would take the place of every entry.")
