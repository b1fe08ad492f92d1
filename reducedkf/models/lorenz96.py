"""The standard twin experiment on the Lorenz 96 model."""

from __future__ import annotations

import numpy as np

from reducedkf.linalg.checks import whole_number
from reducedkf.models.lorenz import Lorenz2
from reducedkf.models.paper import spun_up
from reducedkf.models.twin import TwinExperiment
from reducedkf.typing import Seed

# The first guess is off by about 0.3 of the climate's standard deviation, which is 3.6.
_FIRST_ERROR = 1.0


def lorenz96_experiment(
    dim: int = 40, *, every: int = 1, steps: int = 1000, rng: Seed = 0
) -> TwinExperiment[Lorenz2]:
    """The standard twin experiment on Lorenz 96, a rough field.

    The model is `Lorenz2` with K = 1, the forcing 8 and steps of 0.05, for the truth and the
    filters alike. The readings have noise 1. The first guess `x0` is off by noise of variance 1, so
    filters start with P = I. The field's principal components all have much the same variance, so
    it calls for a `MovingSubspace`.

    Parameters
    ----------
    dim : int
        The number of variables on the ring.
    every : int
        The distance from one sensor to the next. By default each variable is read.
    steps : int
        The number of readings in time.
    rng : seed or numpy.random.Generator
        Decides the truth, the noise, the first guess and the snapshots.

    Returns
    -------
    TwinExperiment
        The truth and its readings, with the model and the sensors for a filter.

    Examples
    --------
    >>> lorenz96_experiment(every=2, steps=10).observations.shape
    (10, 20)
    """
    dim, every = whole_number(dim, "dim", 4), whole_number(every, "every", 1)
    rng, model = np.random.default_rng(rng), Lorenz2(dim, K=1, forcing=8, dt=0.05, substeps=1)
    start = spun_up(model, rng)
    return TwinExperiment(
        model,
        start,
        np.arange(0, dim, every),
        noise=1.0,
        steps=steps,
        x0=rng.normal(start, _FIRST_ERROR),
        snapshot_start=spun_up(model, rng),
        rng=rng,
    )
