"""The twin experiments on which the moving subspace is measured, and its filter for each."""

import time
import warnings
from dataclasses import dataclass
from functools import cache
from typing import NamedTuple

import numpy as np

from reducedkf import DivergenceWarning, GaspariCohn, MovingSubspace, ReducedEnKF, Subspace
from reducedkf.models import Lorenz2, lorenz96_experiment, lorenz_experiment

# Settings are chosen on the first seeds, and scored on the second.
TUNING_SEEDS, SEEDS = (0, 1), range(100, 105)


class Data(NamedTuple):
    """Readings of a truth, and the first guess x with the root of its covariance."""

    model: Lorenz2
    sensors: object
    truth: np.ndarray
    readings: np.ndarray
    x: np.ndarray
    root: np.ndarray
    skip: int  # the steps that are left out of the score

    def error(self, estimates):
        """The time mean of the RMS error; infinite for a run that broke down."""
        errors = np.sqrt(np.mean((estimates - self.truth) ** 2, axis=1))
        return np.nan_to_num(errors[self.skip :].mean(), nan=np.inf)


@cache
def lorenz96(seed, dim=40, steps=1000):
    twin = lorenz96_experiment(dim, steps=steps, rng=seed)
    return Data(twin.model, twin.sensors, twin.truth, twin.observations, twin.x0, np.eye(dim), 200)


def long_steps(seed):
    """Lorenz 96 with every third reading, and a model that goes there in one step."""
    data = lorenz96(seed, steps=1500)
    model = Lorenz2(40, K=1, forcing=8, dt=0.05, substeps=3)
    return data._replace(
        model=model, truth=data.truth[2::3], readings=data.readings[2::3], skip=100
    )


@cache
def lorenz2(seed):
    """K = 5, from a first guess that is off by 0.3 of the climate's deviations."""
    twin = lorenz_experiment(K=5, steps=601, rng=seed)
    root = 0.3 * Subspace.from_snapshots(twin.snapshots(1200), energy=0.9999).basis
    x = twin.truth[0] + root.dot(np.random.default_rng(seed).normal(size=root.shape[1]))
    return Data(twin.model, twin.sensors, twin.truth[1:], twin.observations[1:], x, root, 100)


@dataclass
class Counted:
    """A model that counts its runs."""

    model: Lorenz2
    runs: int = 0

    def step(self, states):
        self.runs += len(states)
        return self.model.step(states)


def moving_filter(data, runs, rank, reach, q, inflation, cutoff=None):
    """Q is q times the first covariance."""
    points, period, P = data.model.points, data.model.period, data.root.dot(data.root.T)
    subspace = MovingSubspace(rank, points=points, period=period, reach=reach)
    taper = cutoff and GaspariCohn(points, points[data.sensors.indices], cutoff, period=period)
    options = {"subspace": subspace, "taper": taper, "inflation": inflation, "rng": 0}
    model = Counted(data.model)
    kf = ReducedEnKF(data.x, P, len(data.sensors), 1, runs - 1, data.sensors, model, **options)
    kf.Q, kf.R = q * P, 1.0
    return kf


def run_moving(data, runs, **settings):
    """The error, the CPU seconds, and the model runs a step."""
    start, estimates = time.process_time(), np.full(data.truth.shape, np.nan)
    kf = moving_filter(data, runs, **settings)
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore", DivergenceWarning)  # a search has to try bad settings
        try:
            for k, z in enumerate(data.readings):
                kf.predict()
                kf.update(z)
                estimates[k] = kf.x
        except ValueError:
            pass
    return data.error(estimates), time.process_time() - start, kf.fx.runs / len(estimates)
