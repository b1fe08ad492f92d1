"""The paper's two twin experiments, ready made."""

from __future__ import annotations

import numpy as np

from reducedkf.models.lorenz import Lorenz2
from reducedkf.models.qg import TwoLayerQG
from reducedkf.models.twin import TwinExperiment, simulate
from reducedkf.typing import Seed

FORCINGS = {5: 10, 9: 10, 17: 12, 33: 14, 65: 30}
SPIN_UP = 400  # steps: 20 time units of Lorenz II, 100 days of the QG model


def lorenz_experiment(K: int = 33, *, steps: int = 400, rng: Seed = 0) -> TwinExperiment[Lorenz2]:
    """The paper's twin experiment on `Lorenz2`, with 240 variables.

    Every tenth variable is read with noise 1; the paper does not give its noise. The truth's
    forcing is off by a random 1% in each variable. The first guess `x0` is zero. The paper takes
    P = I, Q from 0.01 to 0.3 times I, and 1,200 snapshots.

    Parameters
    ----------
    K : {5, 9, 17, 33, 65}
        The smoothing width; the forcing is 10, 10, 12, 14 or 30 to match.
    steps : int
        The number of readings in time.
    rng : seed or numpy.random.Generator
        Decides the truth, the noise and the snapshots.

    Returns
    -------
    TwinExperiment
        The truth and its readings, with the model and the sensors for a filter.

    Examples
    --------
    >>> lorenz_experiment(K=33, steps=10).observations.shape
    (10, 24)
    """
    if K not in FORCINGS:
        raise ValueError(
            f"K must be one of the paper's {list(FORCINGS)}, got {K!r}. "
            "For another, build a TwinExperiment around your own Lorenz2."
        )
    rng, model = np.random.default_rng(rng), Lorenz2(240, K, FORCINGS[K])
    truth_model = Lorenz2(240, K, rng.normal(model.forcing, 0.01 * model.forcing))
    return TwinExperiment(
        model,
        spun_up(truth_model, rng),
        np.arange(0, 240, 10),
        noise=1.0,
        steps=steps,
        truth_model=truth_model,
        snapshot_start=spun_up(model, rng),
        rng=rng,
    )


def qg_experiment(*, steps: int = 400, rng: Seed = 0) -> TwinExperiment[TwoLayerQG]:
    """The paper's twin experiment on `TwoLayerQG`, with 40 x 20 points in each layer.

    It is read every six hours at 100 random points, with noise 0.0025. The truth has depths of
    6,000 and 4,000 m, and starts at day 100. The filters' model has 5,500 and 4,500 m. The first
    guess `x0` is that model's mean over 100 days; the paper gives none. The paper takes Q = 1e-4 I.
    A good basis needs about 8,000 snapshots.

    Parameters
    ----------
    steps : int
        The number of readings in time.
    rng : seed or numpy.random.Generator
        Decides the truth, the sensors, the noise and the snapshots.

    Returns
    -------
    TwinExperiment
        The truth and its readings, with the model and the sensors for a filter.
    """
    rng = np.random.default_rng(rng)
    truth_model, model = TwoLayerQG(depths=(6000, 4000)), TwoLayerQG(depths=(5500, 4500))
    free_run = simulate(model, spun_up(model, rng), SPIN_UP)
    return TwinExperiment(
        model,
        spun_up(truth_model, rng),
        np.sort(rng.choice(model.dim, 100, replace=False)),
        noise=2.5e-3,
        steps=steps,
        truth_model=truth_model,
        x0=free_run.mean(axis=0),
        snapshot_start=free_run[-1],
        rng=rng,
    )


def spun_up(model: Lorenz2 | TwoLayerQG, rng: np.random.Generator) -> np.ndarray:
    """A random state on the model's attractor."""
    return simulate(model, model.initial_state(rng), SPIN_UP)[-1]
