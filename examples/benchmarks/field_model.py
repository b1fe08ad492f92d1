"""The accuracy of `assimilate` with a FieldModel on real fields, against tuned baselines.

Sensors are simulated, with noise of 0.3 K. No setting depends on the data set, and nothing is
learned from the part that is scored. To add a data set of your own, such as hourly ERA5:

    python examples/benchmarks/field_model.py --data era5.nc --variable t2m --history 576
"""

import argparse
from pathlib import Path

import iris_sample_data
import numpy as np
import xarray as xr
from baselines import Climate, TunedKriging, damped_persistence, dineof
from scipy.ndimage import gaussian_filter

from reducedkf import FieldModel, assimilate

NOISE = 0.3
SAMPLES = {
    "OSTIA": ("ostia_monthly.nc", "surface_temperature", 36),
    "E1": ("E1_north_america.nc", "air_temperature", 140),
    "A1B": ("A1B_north_america.nc", "air_temperature", 140),
}


def rms(errors):
    return np.sqrt(np.mean(errors**2))


class Case:
    """A (time, latitude, longitude) field, of which the first `count` steps are the history."""

    def __init__(self, path, variable, count):
        self.fields = xr.load_dataset(path, decode_timedelta=False)[variable]
        self.model, self.count = FieldModel.from_history(self.fields[:count], noise=NOISE), count
        self.grid, self.period = self.model.grid, next(iter(self.model.cycles.values()), None)
        self.past, self.truth = np.split(self.grid.to_state(self.fields), [count])

    @classmethod
    def sample(cls, name):
        file, variable, count = SAMPLES[name]
        return cls(Path(iris_sample_data.path) / file, variable, count)

    def readings(self, sensors, kind, seed):
        """(n, d) readings from "fixed", "moving" or "placed" sensors, with NaN elsewhere."""
        rng, readings = np.random.default_rng(seed), np.full(self.truth.shape, np.nan)
        cells = self.model.place_sensors(sensors)["entry"] if kind == "placed" else None
        for row, true in zip(readings, self.truth, strict=True):
            if cells is None or kind == "moving":
                cells = rng.choice(self.grid.dim, sensors, replace=False)
            row[cells] = true[cells] + rng.normal(0, NOISE, sensors)
        return readings

    def table(self, readings):
        """The same as a long table."""
        steps, cells = np.nonzero(np.isfinite(readings))
        times = self.fields[self.fields.dims[0]].values[self.count + steps]
        places = dict(zip(self.grid.dims, self.grid.points[cells].T, strict=True))
        return {"time": times, **places, "value": readings[steps, cells]}

    def by_filter(self, readings, **options):
        estimate = assimilate(self.model, self.table(readings), **options)
        return self.grid.to_state(estimate.mean), self.grid.to_state(estimate.std)

    def score(self, method, sensors, kind, layouts):
        """The RMS error and the coverage of 95% intervals, as means over the layouts."""
        scores = []
        for seed in range(layouts):
            mean, std = method(self.readings(sensors, kind, seed))
            scores.append([rms(mean - self.truth), np.mean(abs(mean - self.truth) < 1.96 * std)])
        return np.mean(scores, axis=0)

    def forecasts(self, layouts):
        """The errors one step ahead of the filter, and of damped persistence from its own maps."""
        climate, errors = Climate(self.past, self.period), []
        for seed in range(layouts):
            readings = self.readings(100, "fixed", seed)[:-1]
            ahead = [
                self.grid.to_state(
                    assimilate(self.model, self.table(readings[:end]), ahead=1)[-1].mean
                )
                for end in range(1, len(self.truth))
            ]
            damped = damped_persistence(climate, self.by_filter(readings)[0], self.count)
            errors.append([rms(ahead - self.truth[1:]), rms(damped - self.truth[1:])])
        return np.mean(errors, axis=0)

    def fills(self, noise):
        """Under clouds over half the record: the fill's error and coverage, and DINEOF's best."""
        rng = np.random.default_rng(0)
        haze = gaussian_filter(rng.normal(size=self.fields.shape), (0, 4, 8), mode="wrap")
        cloudy = (self.fields + rng.normal(0, noise, haze.shape)).where(haze < np.median(haze))
        model = FieldModel.from_history(cloudy, noise=noise or None)
        estimate = assimilate(model, cloudy, smooth=True)
        seen, truth, mean, std = map(
            model.grid.to_state, (cloudy, self.fields, estimate.mean, estimate.std)
        )
        gaps = np.isnan(seen)
        errors = (mean - truth)[gaps]
        rival = min(rms((filled - truth)[gaps]) for filled in dineof(seen))
        return rms(errors), np.mean(abs(errors) < 1.96 * std[gaps]), rival


def report_maps(name, case, layouts):
    kriging = TunedKriging(case.past, case.grid.points, NOISE, case.period)
    for sensors, kind in [
        (100, "fixed"),
        (100, "placed"),
        (100, "moving"),
        (15, "moving"),
        (15, "fixed"),
    ]:
        ours = case.score(case.by_filter, sensors, kind, layouts)
        theirs = case.score(lambda rows: kriging.maps(rows, case.count), sensors, kind, layouts)
        print(
            f"{name}, {sensors} {kind}: {ours[0]:.3f} ({ours[1]:.1%}), tuned kriging "
            f"{theirs[0]:.3f} ({theirs[1]:.1%}), ratio {ours[0] / theirs[0]:.2f}",
            flush=True,
        )


def report_forecasts_and_fills(case, layouts):
    ours, theirs = case.forecasts(layouts)
    print(f"One step ahead: {ours:.3f}, damped persistence {theirs:.3f}, ratio {ours / theirs:.2f}")
    for noise in (0.0, NOISE):
        ours, coverage, theirs = case.fills(noise)
        print(
            f"Under clouds, noise {noise}: {ours:.3f} ({coverage:.1%}), DINEOF {theirs:.3f}, "
            f"ratio {ours / theirs:.2f}"
        )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--layouts", type=int, default=10, help="sensor layouts to average")
    parser.add_argument("--data", type=Path, help="a NetCDF file to use in place of the samples")
    parser.add_argument("--variable", help="its variable, on (time, latitude, longitude)")
    parser.add_argument("--history", type=int, help="how many of its steps to learn from")
    given = parser.parse_args()
    if given.data and not (given.variable and given.history):
        parser.error("--data needs --variable and --history")
    if given.data:
        report_maps(given.data.stem, Case(given.data, given.variable, given.history), given.layouts)
    else:
        for name in SAMPLES:
            case = Case.sample(name)
            report_maps(name, case, given.layouts)
            if name == "OSTIA":
                report_forecasts_and_fills(case, given.layouts)
