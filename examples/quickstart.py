"""Track a chaotic field of 240 variables from 24 noisy sensors, with 16 unknowns a step."""

import numpy as np

from reducedkf import ReducedEKF, Subspace
from reducedkf.models import Lorenz2, simulate

rng = np.random.default_rng(0)
model = Lorenz2(dim=240, K=33)
run = simulate(model, model.initial_state(rng), 1500, spin_up=200)
past, truth = run[:1200], run[1200:]

# Offline: find the directions in which the field varies.
subspace = Subspace.from_snapshots(past, rank=16)

# Online: filterpy's predict and update, inside that subspace.
sensors = np.eye(240)[::10]
kf = ReducedEKF(
    240, 24, subspace=subspace, projection="covariance", model=model, observation=sensors
)
kf.x, kf.P = subspace.mean, subspace.covariance
kf.Q, kf.R = 1e-4 * subspace.covariance, 1.0  # Q is small, since this model made the truth too

errors = []
for state in truth:
    kf.predict()
    kf.update(sensors @ state + rng.normal(size=24))
    errors.append(np.sqrt(np.mean((kf.x - state) ** 2)))

print(kf)
print(f"RMS error {np.mean(errors[100:]):.2f}, where the field's own spread is {truth.std():.2f}")
