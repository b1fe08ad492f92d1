"""Rebuild the surface temperature of the tropical ocean, 5,721 cells, from 100 sensors.

The temperatures are real; the sensors and their noise are simulated. Every basis and setting comes
from the first 36 months or is fixed beforehand, and the scores come from the last 18.
"""

import argparse
from pathlib import Path

import iris_sample_data
import matplotlib.pyplot as plt
import numpy as np
import xarray as xr

from reducedkf import ReducedKalmanFilter, Subspace, fit_kernel
from reducedkf.plotting import plot_field

CREDIT = "Data: Met Office OSTIA, from iris-sample-data, under the UK Open Government Licence."
TRAINING_MONTHS, SENSORS = 36, 100
NOISE = 0.3  # K
MEMORY = 0.8  # the share of an anomaly that is left a month later


def track(subspace, H, readings):
    """Estimates of the anomalies and their standard deviations, month by month."""
    kf = ReducedKalmanFilter(subspace.dim, SENSORS, subspace=subspace)
    kf.x, kf.P, kf.H = np.zeros(subspace.dim), subspace.covariance, H
    kf.F *= MEMORY
    kf.Q = (1 - MEMORY**2) * subspace.covariance
    # What the basis cannot hold is noise to the filter, and extra error in its estimates.
    kf.R = NOISE**2 + H @ subspace.outside_variance
    means, covariances, _, _ = kf.batch_filter(readings)
    return means, np.sqrt([P.diagonal() + subspace.outside_variance for P in covariances])


def krige(covariance, H, readings):
    """The baseline: the best linear estimate from each month's readings alone."""
    cross = covariance @ H.T
    gain = np.linalg.solve(H @ cross + NOISE**2 * np.eye(SENSORS), cross.T).T
    deviations = np.sqrt(covariance.diagonal() - (gain * cross).sum(axis=1))
    return readings @ gain.T, deviations


def draw(truth, fields, places, path):
    """Maps of the last month: the truth, then each estimate beside its error."""
    figure = plt.figure(figsize=(12, 5.2), layout="constrained")
    axes = figure.subplot_mosaic(
        [["truth", "truth"], *([name, f"{name} error"] for name in fields)]
    )
    panels = {"truth": (truth, f"True anomaly in {truth.time.dt.strftime('%B %Y').item()}")}
    for name, field in fields.items():
        panels[name] = field, f"Estimate, {name}"
        panels[f"{name} error"] = field - truth, f"Error, {name}"
    for key, (field, title) in panels.items():
        sensors = places[:, ::-1] if key == "truth" else None
        plot_field(field, sensors, ax=axes[key], label="K", cmap="RdBu_r", vmin=-3, vmax=3)
        axes[key].set(title=title, xlabel="", ylabel="")
    figure.supxlabel(
        f"Degrees east and north. Dots are sensors, with simulated noise. {CREDIT}",
        fontsize="small",
    )
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=90)
    plt.close(figure)


def main(layouts, output):
    with xr.open_dataset(
        Path(iris_sample_data.path) / "ostia_monthly.nc", decode_timedelta=False
    ) as dataset:
        sst = dataset.surface_temperature.load()
    past, future = sst[:TRAINING_MONTHS], sst[TRAINING_MONTHS:]

    # PCA has the seasons in its basis. A stationary kernel cannot, so it gets what they leave.
    seasons = past.groupby("time.month").mean()
    pca = Subspace.from_snapshots(past, rank=20, folds=6)
    anomalies = past.groupby("time.month") - seasons
    fit = fit_kernel(anomalies, kernel="matern12", sphere=True, scale=True)
    # Those anomalies fall short, since each helped to make its month's mean. New ones exceed it.
    years = TRAINING_MONTHS // 12
    covariance = fit * ((years + 1) / (years - 1))
    kernel = Subspace.from_covariance(covariance, rank=50)

    grid = pca.grid
    truth = grid.to_state(future)
    climate = grid.to_state(seasons.sel(month=future.time.dt.month))
    methods = {
        "PCA basis, r = 20": (track, pca, pca.mean),
        "kernel basis, r = 50": (track, kernel, climate),
        "kriging": (krige, covariance, climate),
    }
    scores: dict[str, list[list[float]]] = {name: [] for name in methods}
    maps = {}
    for rng in map(np.random.default_rng, range(layouts)):
        places = grid.points[rng.choice(grid.dim, SENSORS, replace=False)]
        H = grid.sensors(latitude=places[:, 0], longitude=places[:, 1])
        readings = truth @ H.T + NOISE * rng.standard_normal((len(truth), SENSORS))
        for name, (estimator, prior, base) in methods.items():
            means, deviations = estimator(prior, H, readings - base @ H.T)
            errors = base + means - truth
            scores[name].append(
                [np.sqrt(np.mean(errors**2)), np.mean(abs(errors) < 1.96 * deviations)]
            )
            maps[name] = grid.to_field((base + means - climate)[-1])

    print(f"{grid.dim:,} sea cells, {len(truth)} test months, mean of {layouts} sensor layouts.")
    print(f"The {SENSORS} sensors read real temperatures, with simulated noise of {NOISE} K.\n")
    print(f"{'':22}{'RMS error':>10}{'95% intervals cover':>22}")
    print(f"{'monthly climatology':22}{np.sqrt(np.mean((climate - truth) ** 2)):8.3f} K")
    for name, values in scores.items():
        error, coverage = np.mean(values, axis=0)
        print(f"{name:22}{error:8.3f} K{coverage:22.1%}")
    last = grid.to_field((truth - climate)[-1]).assign_coords(time=future.time.values[-1])
    draw(last, maps, places, output / "sea_temperature.png")
    print(f"\nSaved {output / 'sea_temperature.png'}\n{CREDIT}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--layouts", type=int, default=20, help="random sensor layouts to average")
    parser.add_argument("--output", type=Path, default=Path("output"))
    arguments = parser.parse_args()
    main(arguments.layouts, arguments.output)
