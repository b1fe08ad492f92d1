"""Track a tracer that drifts and diffuses on a 1,000 x 1,000 grid, from 400 noisy sensors.

The truth is simulated. The run saves checkpoints: interrupt it, start it again, and it continues.
It needs Matplotlib, about 2 GB of memory and a minute.
"""

import argparse
from pathlib import Path
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from scipy import sparse
from tqdm import trange

from reducedkf import ReducedKalmanFilter, Subspace
from reducedkf.plotting import plot_field

SENSORS, NOISE, CHECKPOINT_EVERY = 400, 0.5, 25


def transition(n):
    """Upwind transport and diffusion on a periodic grid, in a wind that shears and meanders."""
    shift = sparse.eye(n, k=-1) + sparse.eye(n, k=n - 1)
    angle, identity = 2 * np.pi * np.arange(n) / n, sparse.eye(n)
    eastward = sparse.kron(sparse.diags(0.45 + 0.25 * np.sin(angle)), shift - identity)
    northward = sparse.kron(shift - identity, sparse.diags(0.1 + 0.1 * np.cos(angle)))
    diffusion = sparse.kronsum(*[shift + shift.T - 2 * identity] * 2)
    return (sparse.eye(n * n) + eastward + northward + 0.02 * diffusion).tocsr()


def waves(n, count):
    """The `count` smoothest waves on a ring of n points, as columns."""
    order = np.arange(count)
    phases = np.outer(2 * np.pi * np.arange(n) / n, (order + 1) // 2)
    return np.where(order % 2, np.sin(phases), np.cos(phases))


def random_field(n, rng):
    """A smooth field, with finer structure than the subspace can hold."""
    shapes = waves(n, 15) / (1 + ((np.arange(15) + 1) // 2 / 2) ** 3)
    field = (shapes @ rng.normal(size=(15, 15)) @ shapes.T).ravel()
    return field / field.std()


def draw(truth, kf, sensors, n, path):
    figure, axes = plt.subplots(1, 3, figsize=(12, 3.5), layout="constrained")
    limits: dict[str, Any] = {"vmin": -3, "vmax": 3, "cmap": "RdBu_r"}
    plot_field(truth.reshape(n, n), sensors, ax=axes[0], **limits).set_title("Truth and sensors")
    plot_field(kf.x.reshape(n, n), ax=axes[1], **limits).set_title("Estimate")
    plot_field((kf.x - truth).reshape(n, n), ax=axes[2], **limits).set_title("Error")
    figure.savefig(path, dpi=80)
    plt.close(figure)


def main(n, steps, output):
    rng, d, F = np.random.default_rng(0), n * n, transition(n)
    sensors, truth = rng.choice(d, SENSORS, replace=False), random_field(n, rng)

    kf = ReducedKalmanFilter(d, SENSORS, subspace=Subspace(np.kron(waves(n, 7), waves(n, 7))))
    kf.F, kf.H = F, sparse.eye(d, format="csr")[sensors]
    # A variance of v in each of d entries leaves v r / d an entry once projected, hence the d.
    kf.x, kf.P, kf.Q, kf.R = np.zeros(d), 0.02 * d, 2e-6 * d, NOISE**2

    output.mkdir(parents=True, exist_ok=True)
    checkpoint = output / f"million_states_{n}.npz"
    done = kf.load_checkpoint(checkpoint) if checkpoint.exists() else 0
    for step in trange(1, max(steps, done) + 1):
        truth = F @ truth
        readings = truth[sensors] + NOISE * rng.normal(size=SENSORS)
        if step > done:  # a resumed run replays the simulated world, but not the filter
            kf.predict()
            kf.update(readings)
            if step % CHECKPOINT_EVERY == 0:
                kf.save_checkpoint(checkpoint, extra=step)

    error = np.sqrt(np.mean((kf.x - truth) ** 2))
    print(f"{d:,} unknowns: RMS error {error:.3f}; sensor noise {NOISE}; field {truth.std():.3f}")
    draw(truth, kf, sensors, n, output / "million_states.png")
    print(f"Saved {output / 'million_states.png'}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--size", type=int, default=1000, help="grid points along each side")
    parser.add_argument("--steps", type=int, default=500)
    parser.add_argument("--output", type=Path, default=Path("output"))
    arguments = parser.parse_args()
    main(arguments.size, arguments.steps, arguments.output)
