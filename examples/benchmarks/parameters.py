"""The heat plate's four parameters at r = 4: the error in their logarithms, and the intervals."""

import runpy
from pathlib import Path

import numpy as np

from reducedkf import ReducedEKF, Subspace

EXAMPLE = runpy.run_path(str(Path(__file__).parents[1] / "heat_plate.py"))
SEEDS = range(1, 41)


def extended_filter(plate, subspace, H):
    def model(temperature, conductivity, power, u):
        return plate.advance(temperature, EXAMPLE["DT"], conductivity, power, u)

    options = {"subspace": subspace, "projection": "covariance", "parameters": EXAMPLE["GUESSES"]}
    kf = ReducedEKF(subspace.dim, H.shape[0], model=model, observation=H, **options)
    kf.x, kf.P, kf.Q, kf.R = np.zeros(subspace.dim), 0.0, plate.Q, EXAMPLE["NOISE"] ** 2
    return kf


def score(build, seeds=SEEDS):
    """The median error in a logarithm, over all seeds and parameters; and the coverage."""
    plate = EXAMPLE["Plate"]()
    subspace = Subspace.from_snapshots(plate.snapshots(np.random.default_rng(0)), rank=4)
    H = plate.elements.probes(
        np.reshape(np.meshgrid([0.15, 0.5, 0.85], [0.15, 0.45, 0.85]), (2, 9))
    )
    errors, covered = [], []
    for seed in seeds:
        rng, kf = np.random.default_rng(seed), build(plate, subspace, H)
        parameters, truth = plate.run(rng)
        kf.batch_filter(rng.normal(truth @ H.T, EXAMPLE["NOISE"]), us=range(len(truth)))
        found = [
            (parameters[name], p.value, *p.interval(0.95)) for name, p in kf.parameters.items()
        ]
        actual, value, low, high = map(np.hstack, zip(*found, strict=True))
        errors.append(np.abs(np.log(value / actual)))
        covered.append((low < actual) & (actual < high))
    return np.median(errors), np.mean(covered)


if __name__ == "__main__":
    print("| Filter | Median error | 95% intervals cover |\n|---|---|---|")
    for name, build in (("UKF", EXAMPLE["unscented_filter"]), ("EKF", extended_filter)):
        error, coverage = score(build)
        print(f"| {name} | {error:.4f} | {coverage:.0%} |")
