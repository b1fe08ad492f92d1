"""Map the surface temperature of the tropical ocean, 5,721 cells, from a table of 100 stations.

The temperatures are real; the stations and their noise are simulated. The model knows the first 36
months alone, and is scored on the last 18.
"""

import argparse
from pathlib import Path

import iris_sample_data
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import xarray as xr
from benchmarks.baselines import TunedKriging

from reducedkf import FieldModel, assimilate
from reducedkf.plotting import plot_field

CREDIT = "Data: Met Office OSTIA, from iris-sample-data, under the UK Open Government Licence."
MONTHS, STATIONS, NOISE = 36, 100, 0.3  # the noise is in K


def main(layouts, output):
    path = Path(iris_sample_data.path) / "ostia_monthly.nc"
    sst = xr.load_dataset(path, decode_timedelta=False).surface_temperature.rename("sst")
    history, truth = sst[:MONTHS], sst[MONTHS:]
    output.mkdir(parents=True, exist_ok=True)

    model = FieldModel.from_history(history, noise=NOISE)
    sites = model.place_sensors(STATIONS)
    simulate_stations(truth, sites, seed=0).to_csv(output / "stations.csv", index=False)
    estimate = assimilate(model, pd.read_csv(output / "stations.csv"), ahead=3)
    estimate.to_dataset().to_netcdf(output / "sea_temperature.nc")

    print(model, estimate, sep="\n", end="\n\n")
    draw(estimate, truth, sites, output / "sea_temperature.png")
    compare(model, history, truth, sites, layouts)
    print(f"\nSaved stations.csv, sea_temperature.nc and sea_temperature.png in {output}\n{CREDIT}")


def simulate_stations(truth, sites, seed):
    """A table of time, latitude, longitude and sst: the truth at the sites, with noise."""
    places = {name: xr.DataArray(sites[name], dims="station") for name in ("latitude", "longitude")}
    exact = truth.reset_coords(drop=True).sel(places, method="nearest")
    readings = exact + np.random.default_rng(seed).normal(0, NOISE, exact.shape)
    return readings.round(3).to_dataframe().reset_index()


def compare(model, history, truth, placed, layouts):
    """Print the errors of the filter and of tuned kriging, on the same readings."""
    grid = model.grid
    states = grid.to_state(truth)
    kriging = TunedKriging(grid.to_state(history), grid.points, NOISE, period=12)

    def score(mean, std):
        errors = mean - states
        return np.sqrt(np.mean(errors**2)), np.mean(np.abs(errors) < 1.96 * std)

    def by_filter(stations):
        estimate = assimilate(model, stations)
        return score(grid.to_state(estimate.mean), grid.to_state(estimate.std))

    def by_kriging(stations):
        readings = np.full(states.shape, np.nan)
        readings[stations.time.factorize()[0], grid.sensors(stations).indices] = stations.sst
        return score(*kriging.maps(readings, MONTHS))

    at_random, at_placed = [], []
    for seed in range(layouts):
        points = np.random.default_rng(seed).choice(grid.points, STATIONS, replace=False)
        at_random.append(
            simulate_stations(truth, dict(zip(grid.dims, points.T, strict=True)), seed)
        )
        at_placed.append(simulate_stations(truth, placed, seed))

    print(f"{f'Means of {layouts} runs':32}{'RMS error':>9}{'95% intervals cover':>22}")
    for name, method, tables in [
        ("Tuned kriging, random stations", by_kriging, at_random),
        ("FieldModel, random stations", by_filter, at_random),
        ("FieldModel, placed stations", by_filter, at_placed),
    ]:
        error, coverage = np.mean([method(table) for table in tables], axis=0)
        print(f"{name:32}{error:7.3f} K{coverage:22.1%}")


def draw(estimate, truth, sites, path):
    """Maps of the last month that has readings."""
    last = len(truth) - 1
    mean, std, true = estimate.mean[last], estimate.std[last], truth[last]
    figure, axes = plt.subplots(4, figsize=(11, 4.8), sharex=True, layout="constrained")
    stations = np.column_stack([sites["longitude"], sites["latitude"]])
    maps = [
        (f"Truth, {true.time.dt.strftime('%B %Y').item()}", true, None, "RdYlBu_r", 293, 304),
        (f"Estimate from {STATIONS} placed stations", mean, stations, "RdYlBu_r", 293, 304),
        ("Its error", mean - true, None, "RdBu_r", -1, 1),
        ("Its error bar: half the 95% interval", 1.96 * std, None, "viridis", 0, 1),
    ]
    for ax, (title, field, dots, colours, low, high) in zip(axes, maps, strict=True):
        plot_field(field, dots, ax=ax, label="K", cmap=colours, vmin=low, vmax=high)
        ax.set(title=title, xlabel="", ylabel="°N", aspect="auto")
    figure.supxlabel(f"Degrees east of Greenwich. {CREDIT}", fontsize="small")
    figure.savefig(path, dpi=90)
    plt.close(figure)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--layouts", type=int, default=10, help="random sensor layouts to average")
    parser.add_argument("--output", type=Path, default=Path("output"))
    arguments = parser.parse_args()
    main(arguments.layouts, arguments.output)
