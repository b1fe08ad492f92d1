"""Mistakes that mypy must find: it reports an ignore that is not needed."""

import numpy as np

from reducedkf import ReducedEKF, ReducedEnKF, ReducedKalmanFilter, fit_kernel

ReducedKalmanFilter(2, 1, projection="covarience")  # type: ignore[arg-type]
ReducedEKF(2, 1, center="mean")  # type: ignore[arg-type]
ReducedEKF(2, 1, subspace=np.eye(2))  # type: ignore[arg-type]
ReducedEnKF([0.0], 1.0, 1, 1.0, 5, np.sin, np.add, sampling="best")  # type: ignore[arg-type]
ReducedKalmanFilter(2, 1).sample(rng="seed")  # type: ignore[arg-type]
fit_kernel(np.eye(3), kernel="matern")  # type: ignore[arg-type]
