"""Placing sensors, against dense algebra."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from reducedkf import FieldModel, Subspace

RNG = np.random.default_rng(0)
ROOT = RNG.normal(size=(30, 30)) * 0.8 ** np.arange(30)


def by_brute_force(covariance, errors, count, H, allowed=range(30)):
    """Try every cell, and keep the one that leaves the least variance."""
    identity, chosen = np.eye(len(covariance)), []

    def left(cells):
        rows = np.vstack([H, identity[cells]])
        cross = rows @ covariance
        return -np.trace(
            cross.T @ np.linalg.solve(cross @ rows.T + np.diag(rows**2 @ errors), cross)
        )

    for _ in range(count):
        free = [k for k in allowed if k not in chosen and not (H[:, k] == 1).any()]
        chosen.append(min(free, key=lambda k: left([*chosen, k])))
    return chosen


@pytest.mark.parametrize("existing", [[], [3, 17]])
@pytest.mark.parametrize("noise", [0.05, 2.0])
def test_each_sensor_is_the_best_given_the_others(existing, noise):
    subspace = Subspace.from_covariance(ROOT @ ROOT.T, rank=8)
    errors = noise**2 + subspace.outside_variance
    expected = by_brute_force(subspace.covariance.toarray(), errors, 12, np.eye(30)[existing])
    assert subspace.place_sensors(12, existing=existing, noise=noise).tolist() == expected


MASK = np.arange(30) % 3 == 0
CANDIDATES = {
    "entries": np.flatnonzero(MASK),
    "H": np.eye(30)[MASK],
    "mask": MASK,
    "tuple": tuple(MASK.tolist()),
    "zeros and ones": MASK * 1,
    "ones and NaN": np.where(MASK, 1.0, np.nan),
    "masked": np.ma.array(np.ones(30, bool), mask=~MASK),
    "Series": pd.Series(MASK),
}


@pytest.mark.parametrize("form", CANDIDATES)
def test_candidates_limit_the_choice_but_not_what_it_serves(form):
    basis, allowed, given = ROOT[:, :6], np.flatnonzero(MASK), CANDIDATES[form]
    expected = by_brute_force(basis @ basis.T, np.full(30, 0.01), 5, np.eye(30)[[3, 4]], allowed)
    chosen = Subspace(basis).place_sensors(5, existing=[3, 4], candidates=given, noise=0.1)
    assert chosen.tolist() == expected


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


@pytest.mark.parametrize("learn", [Subspace.from_snapshots, FieldModel.from_history])
def test_candidates_may_be_a_mask_on_the_grid_or_a_list_of_sites(learn):
    placer = learn(HISTORIES["map with land"], rank=4)
    south = (MAP.lat < 2) & (MAP.lon >= 0)
    sites = {"lat": np.repeat([0.1, 0.9], 4), "lon": np.tile([10, 21, 29, 40], 2)}
    expected = placer.place_sensors(3, candidates=placer.grid.sensors(sites))
    assert (expected["lat"] < 2).all() and (placer.place_sensors(3)["lat"] >= 2).any()
    masks = [south, south.values * 1, south[::-1].T, south.where(south), MAP.lat < 2]
    for given in (sites, pd.DataFrame(sites), *masks):
        assert placer.place_sensors(3, candidates=given).tolist() == expected.tolist()
    with pytest.raises(ValueError, match=r"candidates must be a boolean mask.*notnull"):
        placer.place_sensors(3, candidates=MAP[0].where(south))
    with pytest.raises(ValueError, match=r"as in sites\[mask\]"):
        placer.place_sensors(3, candidates=(MAP.lon < 20).to_series())


def test_candidates_may_be_stations_of_a_network():
    history = pd.DataFrame(MAP.values[:, 0], columns=list("abcde"))
    points = pd.DataFrame({"station": list("edcba"), "lat": range(5), "lon": 0})
    model = FieldModel.from_history(history, points, rank=4)
    for given in (points[points.lat < 2], {"station": ["d", "e"]}):
        assert set(model.place_sensors(2, candidates=given)["station"]) == {"d", "e"}


def test_each_variable_may_have_its_own_candidates():
    subspace = Subspace.from_snapshots(HISTORIES["variables"], rank=4)
    sites = subspace.place_sensors(4, candidates={"u": MAP.lat > 2, "v": False, "zonal": False})
    assert set(sites["variable"]) == {"u"} and set(sites["lat"]) == {3}


@pytest.mark.parametrize(
    ("count", "options", "message"),
    [
        (30, {"existing": [4]}, "at most 29"),
        (2, {"existing": [4], "candidates": [4, 5]}, "at most 1, the cells.*candidates"),
        (2, {"candidates": []}, "at most 0, the cells.*candidates"),
        (2, {"candidates": np.ones((5, 6), bool)}, r"shape \(30,\), got \(5, 6\)"),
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
