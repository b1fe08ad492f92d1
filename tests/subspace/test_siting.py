"""Placing sensors, against dense algebra."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from reducedkf import Subspace

RNG = np.random.default_rng(0)
ROOT = RNG.normal(size=(30, 30)) * 0.8 ** np.arange(30)


def by_brute_force(covariance, errors, count, H):
    """Try every cell, and keep the one that leaves the least variance."""
    identity, chosen = np.eye(len(covariance)), []

    def left(cells):
        rows = np.vstack([H, identity[cells]])
        cross = rows @ covariance
        return -np.trace(
            cross.T @ np.linalg.solve(cross @ rows.T + np.diag(rows**2 @ errors), cross)
        )

    for _ in range(count):
        free = [k for k in range(len(identity)) if k not in chosen and not (H[:, k] == 1).any()]
        chosen.append(min(free, key=lambda k: left([*chosen, k])))
    return chosen


@pytest.mark.parametrize("existing", [[], [3, 17]])
@pytest.mark.parametrize("noise", [0.05, 2.0])
def test_each_sensor_is_the_best_given_the_others(existing, noise):
    subspace = Subspace.from_covariance(ROOT @ ROOT.T, rank=8)
    errors = noise**2 + subspace.outside_variance
    expected = by_brute_force(subspace.covariance.toarray(), errors, 12, np.eye(30)[existing])
    assert subspace.place_sensors(12, existing=existing, noise=noise).tolist() == expected


def test_existing_sensors_may_be_a_matrix_that_averages():
    H = np.kron(np.eye(3), np.full(10, 0.1))
    expected = by_brute_force(ROOT[:, :6] @ ROOT[:, :6].T, np.full(30, 0.01), 5, H)
    assert Subspace(ROOT[:, :6]).place_sensors(5, existing=H, noise=0.1).tolist() == expected


def test_perfect_sensors_can_outnumber_the_patterns():
    basis = np.vstack([ROOT[:, :3], np.zeros((2, 3))])
    assert sorted(Subspace(basis).place_sensors(32, noise=0.0)) == list(range(32))


def test_the_choice_does_not_depend_on_the_units():
    small, large = (Subspace(scale * ROOT[:, :6]).place_sensors(9) for scale in (1e-12, 1e12))
    assert small.tolist() == large.tolist()


def field(*dims, **coords):
    values = np.random.default_rng(len(dims)).normal(size=(20, 4, 5)[: len(dims) + 1]).cumsum(-1)
    return xr.DataArray(values, coords, ("time", *dims))


MAP = field("lat", "lon", lat=np.arange(4.0), lon=10.0 * np.arange(5))
NORTH, EAST = np.meshgrid(np.arange(4.0), np.arange(5.0), indexing="ij")
SITES = {"lat": ("station", [0.0, 1, 5, 2]), "lon": ("station", [3.0, 1, 0, 7])}
HISTORIES = {
    "map with land": MAP.where(MAP.lat + MAP.lon > 1),
    "array": MAP.values,
    "curvilinear": field("y", "x", lat=(("y", "x"), NORTH + EAST / 3), lon=(("y", "x"), EAST)),
    "stations": field("station", station=list("abcd"), **SITES),
    "variables": xr.Dataset({"u": MAP, "v": 2 * MAP[::-1], "zonal": 4 * MAP.mean("lon")}),
}


@pytest.mark.parametrize("kind", HISTORIES)
def test_the_result_goes_straight_into_the_grid_and_back(kind):
    subspace = Subspace.from_snapshots(HISTORIES[kind], rank=4)
    sites = subspace.place_sensors(4)
    for table in (sites, pd.DataFrame(sites).drop(columns="entry")):
        assert subspace.grid.sensors(table).indices.tolist() == sites["entry"].tolist()
    readings = pd.concat([pd.DataFrame(sites[:2])] * 50)
    for existing in (sites[:2], readings, subspace.grid.sensors(sites[:2])):
        assert (
            subspace.place_sensors(2, existing=existing)["entry"].tolist()
            == sites["entry"][2:].tolist()
        )


@pytest.mark.parametrize(
    ("count", "options", "message"),
    [
        (30, {"existing": [4]}, "at most 29"),
        (-1, {}, "count must be 0 or greater"),
        (2, {"noise": -1.0}, "standard deviation"),
        (2, {"existing": [30]}, "from 0 to 29"),
        (2, {"existing": np.ones((2, 7))}, "30 columns"),
    ],
)
def test_bad_arguments(count, options, message):
    with pytest.raises(ValueError, match=message):
        Subspace(ROOT[:, :4]).place_sensors(count, **options)


def test_a_grid_of_one_cell_takes_its_own_site():
    subspace = Subspace.from_snapshots(np.arange(5.0).reshape(5, 1, 1), rank=1)
    assert subspace.grid.sensors(subspace.place_sensors(1)).toarray().tolist() == [[1]]
