"""A rough field on which a fixed subspace fails, and a moving one of the same rank does not.

Lorenz 96 has no few patterns that hold most of its variance. Both filters get 24 directions for its
200 variables, and four model runs a step. It needs Matplotlib, and takes a few seconds.
"""

import argparse
import warnings
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

from reducedkf import DivergenceWarning, GaspariCohn, MovingSubspace, ReducedEnKF, Subspace
from reducedkf.models import lorenz96_experiment

SIZE, RANK, MEMBERS = 200, 24, 3


def fixed_filter(twin):
    subspace = Subspace.from_snapshots(twin.snapshots(4000), rank=RANK)
    start = twin.x0, 1.0, twin.dim_z, 1, MEMBERS, twin.sensors, twin.model
    kf = ReducedEnKF(*start, subspace=subspace, sampling="leading", projection="covariance")
    kf.Q, kf.R = 1.0, twin.R
    return kf


def moving_filter(twin):
    points, period = twin.model.points, twin.model.period
    subspace = MovingSubspace(RANK, points=points, period=period)
    taper = GaspariCohn(points, points[twin.sensors.indices], cutoff=36, period=period)
    start = twin.x0, 1.0, twin.dim_z, 1, MEMBERS, twin.sensors, twin.model
    kf = ReducedEnKF(*start, subspace=subspace, taper=taper, inflation=1.02, rng=0)
    kf.Q, kf.R = 4e-4, twin.R
    return kf


def draw(truth, errors, path):
    figure, axes = plt.subplots(1, 3, figsize=(12, 3.8), sharey=True, layout="constrained")
    panels = {"The truth": truth} | {f"Error, {name} subspace": e for name, e in errors.items()}
    for ax, (title, field) in zip(axes, panels.items(), strict=True):
        image = ax.imshow(field, vmin=-10, vmax=10, cmap="RdBu_r", origin="lower", aspect="auto")
        ax.set(title=title, xlabel="variable")
    axes[0].set_ylabel("step")
    figure.colorbar(image, ax=axes, extend="both")
    figure.savefig(path, dpi=80)
    plt.close(figure)


def main(steps, output):
    twin, errors = lorenz96_experiment(SIZE, steps=steps), {}
    for name, kf in (("fixed", fixed_filter(twin)), ("moving", moving_filter(twin))):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", DivergenceWarning)
            errors[name] = kf.batch_filter(twin.observations)[0] - twin.truth
        error = np.sqrt(np.mean(errors[name][steps // 2 :] ** 2))
        print(f"The {name} subspace has the RMS error {error:.2f}, where the sensors have 1.")
        for warning in caught:
            print(f"  It warned: {warning.message}")
    output.mkdir(parents=True, exist_ok=True)
    draw(twin.truth, errors, output / "rough_field.png")
    print(f"Saved {output / 'rough_field.png'}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--steps", type=int, default=200)
    parser.add_argument("--output", type=Path, default=Path("output"))
    arguments = parser.parse_args()
    main(arguments.steps, arguments.output)
