"""Which warning a filter gives, and how soon: in right use, and with each fault put in."""

import argparse
import warnings
from collections import Counter, defaultdict
from functools import partial
from pathlib import Path

import iris_sample_data
import numpy as np
import xarray as xr

from reducedkf import ReducedEKF, ReducedEnKF, ReducedKalmanFilter, Subspace
from reducedkf.models import lorenz_experiment, qg_experiment

# A phrase that only the warning of that cause holds.
CAUSES = {
    "start": "Start from subspace.mean",
    "units": "an offset or wrong units",
    "wild": "gate=3.5",
    "lost": "is lost",
    "overconfident": "is overconfident",
}


def with_fill_value(readings, rng):
    """The readings, with -999 from one sensor at step 11."""
    readings = readings.copy()
    readings[10, rng.integers(readings.shape[1])] = -999
    return readings


def twin_filter(twin, subspace, rank, q, r=None, x=None, members=None):
    """The EKF, or with `members` the ensemble filter. An `x` of None is left unset."""
    subspace = subspace.truncate(rank)
    model, sensors = twin.model, twin.sensors
    if members:
        kf = ReducedEnKF(x, 1.0, twin.dim_z, 1, members, sensors, model, subspace=subspace, rng=0)
    else:
        kf = ReducedEKF(twin.dim_x, twin.dim_z, subspace=subspace, model=model, observation=sensors)
        if x is not None:
            kf.x = x.copy()
    kf.Q, kf.R = q, twin.R if r is None else r
    return kf


def lorenz(seed):
    """The truth, and for each case a filter and its readings."""
    twin, rng = lorenz_experiment(steps=200, rng=seed), np.random.default_rng([seed, 1])
    subspace = Subspace.from_snapshots(twin.snapshots(1200), rank=16)
    build, zs = partial(twin_filter, twin, subspace), twin.observations
    heavy = twin.truth[:, twin.sensors.indices] + rng.standard_t(3, zs.shape) / np.sqrt(3)
    return twin.truth, {
        "r = 16, Q = 0.03, x unset": (build(16, 0.03), zs),
        "r = 12, Q = 0.03, x unset": (build(12, 0.03), zs),
        "r = 8, Q = 0.2, x unset": (build(8, 0.2), zs),
        "20 members, r = 12, Q = 0.1": (build(12, 0.1, x=twin.x0, members=20), zs),
        "Student's t noise, 3 degrees": (build(16, 0.03), heavy),
        "r = 8, Q = 0.01": (build(8, 0.01), zs),
        "R 25 times too small": (build(16, 0.03, r=0.04), zs),
        "One reading of -999": (build(16, 0.03), with_fill_value(zs, rng)),
        "273 added": (build(16, 0.03, x=subspace.mean), zs + 273),
    }


def qg(seed):
    """The truth, and for each case a filter and its readings."""
    twin, rng = qg_experiment(steps=120, rng=seed), np.random.default_rng([seed, 1])
    subspace = Subspace.from_snapshots(twin.snapshots(8000), rank=50, folds=4)
    build, zs = partial(twin_filter, twin, subspace, 50, x=twin.x0), twin.observations
    whole_noise = twin.R + subspace.outside_variance[twin.sensors.indices]
    return twin.truth, {
        "Q = 0.1, outside variance in R": (build(0.1, r=whole_noise), zs),
        "Q = 0.1": (build(0.1), zs),
        "Q = 1e-4": (build(1e-4), zs),
        "Q = 1e-9": (build(1e-9), zs),
        "x unset": (build(0.1, r=whole_noise, x=None), zs),
        "One reading of -999": (build(0.1, r=whole_noise), with_fill_value(zs, rng)[:11]),
        "Readings times 100": (build(0.1, r=whole_noise), 100 * zs[:20]),
    }


def sea(seed):
    """The truth, and for each case a filter and its readings. The seed lays out the sensors."""
    path, rng = Path(iris_sample_data.path) / "ostia_monthly.nc", np.random.default_rng(seed)
    with xr.open_dataset(path, decode_timedelta=False) as dataset:
        kelvin = dataset.surface_temperature.load()
    subspace = Subspace.from_snapshots(kelvin[:36], rank=20, folds=6)
    grid, mean = subspace.grid, subspace.mean
    places = grid.points[rng.choice(grid.dim, 100, replace=False)]
    H = grid.sensors(latitude=places[:, 0], longitude=places[:, 1])
    truth = grid.to_state(kelvin[36:])
    zs = truth @ H.T + 0.3 * rng.standard_normal((len(truth), 100))

    def build(x=mean, q=0.36, r=1.0, p=1.0):
        kf = ReducedKalmanFilter(grid.dim, 100, subspace=subspace)
        kf.H, kf.P, kf.Q = H, p * subspace.covariance, q * subspace.covariance
        kf.R = r * (0.3**2 + H @ subspace.outside_variance)
        if x is not None:
            kf.x = x.copy()
        return kf

    return truth, {
        "From the mean": (build(), zs),
        "x unset": (build(x=None), zs),
        "x in Celsius": (build(x=mean - 273.15), zs),
        "Readings in Celsius": (build(), zs - 273.15),
        "5 K added": (build(), zs + 5),
        "One reading of -999": (build(), with_fill_value(zs, rng)),
        "R 100 times too small": (build(r=0.01), zs),
        "P and Q a millionth": (build(p=1e-6, q=1e-6), zs),
    }


def watch(kf, readings, truth):
    """The step of each cause's warning, and the RMS error over the second half of the run."""
    steps, errors = {}, []
    with warnings.catch_warnings(record=True) as caught, np.errstate(all="ignore"):
        warnings.simplefilter("always")
        for step, z in enumerate(readings, 1):
            try:
                kf.predict()
            except ValueError:  # the model has blown up
                errors = [np.inf]
                break
            kf.update(z)
            errors.append(np.sqrt(np.mean((kf.x.ravel() - truth[step - 1]) ** 2)))
            while caught:
                message = str(caught.pop(0).message)
                steps |= {cause: step for cause, phrase in CAUSES.items() if phrase in message}
    return steps, np.mean(errors[len(errors) // 2 :])


def report(system, case, runs):
    counts = Counter(cause for steps, _ in runs for cause in steps or ["none"])
    cells = []
    for cause, count in counts.most_common():
        when = sorted({steps[cause] for steps, _ in runs if cause in steps})
        span = "-".join(map(str, when[:1] + when[1:][-1:]))
        cells.append(f"{count} {cause}" + (f" at {span}" if span else ""))
    error = float(f"{np.median([error for _, error in runs]):.2g}")
    print(f"| {system} | {case} | {error:g} | {'; '.join(cells)} |", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--first-seed", type=int, default=100, help="0 to 19 set the rules")
    first = parser.parse_args().first_seed
    print("| Model | Case | Median error | Runs with each warning, and its step |")
    print("|---" * 4 + "|")
    for system, cases_of, seeds in (("Lorenz II", lorenz, 20), ("Sea", sea, 20), ("QG", qg, 3)):
        results = defaultdict(list)
        for seed in range(first, first + seeds):
            truth, cases = cases_of(seed)
            for case, (kf, readings) in cases.items():
                results[case].append(watch(kf, readings, truth))
        for case, runs in results.items():
            report(system, case, runs)
