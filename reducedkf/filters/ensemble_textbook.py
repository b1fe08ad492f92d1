"""The steps of an ensemble filter with no subspace, which are filterpy's."""

from functools import partial

import numpy as np

from reducedkf.callbacks.failures import naming_the_member
from reducedkf.callbacks.maps import StateMap
from reducedkf.callbacks.measurement import Measurement
from reducedkf.core.analysis import dense_innovation
from reducedkf.core.ensemble import (
    InnovationRule,
    anomalies,
    inflated,
    sample_innovation,
    stochastic_update,
)
from reducedkf.core.innovation import Innovation
from reducedkf.core.posterior import Posterior, find_mode
from reducedkf.filters.compat.inverse import explicit_innovation
from reducedkf.filters.compat.members import FullMembers, Settings
from reducedkf.filters.compat.record import UpdateRecord
from reducedkf.filters.ensemble_members import Ensemble
from reducedkf.linalg.checks import whole_number


class TextbookEnsemble(Ensemble):
    """The part of `ReducedEnKF` that moves and corrects each member by itself."""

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


def _sample_innovation(
    states: np.ndarray, residuals: np.ndarray, measurement: Measurement
) -> Innovation:
    R = measurement.noise(states[0])
    return sample_innovation(
        anomalies(states), -anomalies(residuals), residuals, R, dense_innovation
    )
