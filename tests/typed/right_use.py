"""Ordinary use, which mypy must accept. It is checked, and never run."""

import numpy as np
import pandas as pd
from scipy import sparse

from reducedkf import ReducedEKF, ReducedEnKF, ReducedKalmanFilter, Subspace, solve_static, tune
from reducedkf.models import lorenz_experiment

subspace = Subspace.from_snapshots(np.ones((9, 4, 5)), rank=3)
kf = ReducedKalmanFilter(20, 2, subspace=subspace, projection="covariance", center="fixed")
kf.H = subspace.grid.sensors([[0, 1], [2, 3]], method="linear")
kf.x, kf.P, kf.Q, kf.R = subspace.mean, subspace.covariance, 0.1 * subspace.covariance, [1, 2]
kf.F[0, 1] = 0.1
kf.predict(u=[1.0], B=sparse.eye(20, 1), Q=subspace.covariance)
kf.update([1.0, None], R=0.5)
means, covariances, _, _ = kf.batch_filter(pd.DataFrame(np.ones((3, 2))), Rs=[None, 1.0, [1, 2]])
kf.rts_smoother(means, covariances)[1][0].diagonal()

twin = lorenz_experiment()
ekf = ReducedEKF(240, 24, model=twin.model, observation=twin.sensors)
ekf.update(twin.observations[0], lambda x: np.eye(24, 240), lambda x: x[:24])
enkf = ReducedEnKF(np.zeros(2), 1.0, 1, 0.1, 5, np.eye(1, 2), lambda x, dt: x, rng=0)
enkf.sigmas = enkf.sigmas[:3]
size: float = enkf.sample_posterior(1.0).effective_sample_size
deviations: np.ndarray = solve_static(subspace, kf.H, [1.0, 2.0]).std()
best: float = tune(lambda q: kf, twin.observations).params["q"]
