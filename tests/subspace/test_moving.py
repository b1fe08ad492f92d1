"""Where a moving subspace takes its entries to lie, and what it refuses."""

import pickle

import numpy as np
import pytest

from reducedkf import GaspariCohn, Grid, MovingSubspace, ReducedEnKF, Subspace
from reducedkf.linalg.geometry import distances
from reducedkf.subspace.moving import places_of


def gaps(subspace, size=None):
    places = places_of(subspace, size)
    return distances(places, places)


def grid_of(**dims):
    xarray = pytest.importorskip("xarray")
    sizes = {"time": 5, "level": 2, "lat": 3, "lon": 36, "y": 3, "x": 4}
    coords = {"lat": [0.0, 60.0, 90.0], "lon": np.arange(0.0, 360, 10), "x": 100.0 * np.arange(4)}
    rng, fields = np.random.default_rng(0), {}
    for name, own in dims.items():
        own = ("time", *own)
        values = rng.normal(size=[sizes[dim] for dim in own])
        fields[name] = xarray.DataArray(values, {d: coords[d] for d in own if d in coords}, own)
    return Subspace.from_snapshots(xarray.Dataset(fields), rank=2).grid


def test_without_points_the_entries_lie_on_a_ring():
    subspace = MovingSubspace(3)
    np.testing.assert_allclose(gaps(subspace, 100)[0, [1, 99]], 1, rtol=1e-3)
    assert subspace.grid is subspace.dim is None


def test_a_grid_with_latitude_and_longitude_lies_on_the_sphere():
    grid = grid_of(surface=("lat", "lon"), air=("level", "lat", "lon"))
    subspace = pickle.loads(pickle.dumps(MovingSubspace(3, points=grid)))
    apart = gaps(subspace)
    # Across the date line, at 60 degrees north, at the pole, and up a column.
    expected = [10, 5, 0, 0, 0]
    np.testing.assert_allclose(
        apart[[0, 36, 72, 5, 5], [35, 71, 90, 113, 221]], expected, atol=0.02
    )
    assert subspace.grid.dim == subspace.dim == 324
    assert gaps(MovingSubspace(3, points=grid, sphere=False))[0, 35] == 350
    with pytest.raises(ValueError, match="degrees of arc"):
        MovingSubspace(3, points=grid, reach=500)


def test_variables_on_a_plane_share_its_axes():
    grid = grid_of(height=("y", "x"), wind=("level", "y", "x"))
    np.testing.assert_allclose(
        gaps(MovingSubspace(3, points=grid))[0, [1, 4, 12, 24]], [100, 1, 0, 0]
    )
    with pytest.raises(ValueError, match="must have a latitude"):
        MovingSubspace(3, points=grid, sphere=True)


def test_a_model_may_work_on_the_grids_fields():
    grid = Grid(np.ones((4, 5), dtype=bool))
    subspace = MovingSubspace(3, points=grid, period=(4, 5))

    def flipped(field, dt):
        return field[::-1, :]

    kf = ReducedEnKF(np.arange(20.0), 1, 1, 1, 2, None, flipped, subspace=subspace, rng=0)
    kf.predict()
    np.testing.assert_allclose(kf.x, np.arange(20).reshape(4, 5)[::-1].ravel(), atol=1e-12)


def test_a_taper_on_the_sphere():
    weights = GaspariCohn([[0, 355], [89, 0], [0, 30]], [[0, 5], [89, 180]], 20, sphere=True)
    expected = [[5 / 24, 0], [0, 0.939], [0, 0]]
    np.testing.assert_allclose(weights.matrices(3, 2)[0], expected, atol=2e-3)


def test_a_large_taper_builds_its_matrices_when_asked():
    places = np.arange(200_000)
    assert "200000 sensors" in repr(GaspariCohn(places, places, 5))
    across, among = GaspariCohn(places[:9000], [0, 1] * 4, 2).matrices(9000, 8)
    np.testing.assert_allclose([across[:3, 0], among[0, :3]], [[1, 5 / 24, 0], [1, 5 / 24, 1]])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"rank": 0}, "rank must be 1 or greater"),
        ({"rank": 2.5}, "whole number"),
        ({"reach": 0}, "positive distance"),
        ({"reach": "far"}, "positive distance"),
        ({"lag": -1}, "lag must be"),
        ({"rescue": 2.0}, "True or False"),
        ({"period": -1}, "period must be"),
        ({"sphere": True}, "needs points"),
        ({"points": [0, np.nan]}, "finite"),
        ({"points": np.ones((2, 2, 2))}, "shape"),
        ({"points": [[0, 0]], "period": [1, 2, 3]}, "2 axes"),
        ({"points": [[120, 0]], "sphere": True}, "swapped"),
        ({"points": [[0, 0]], "sphere": True, "period": 360}, "got both"),
    ],
)
def test_bad_arguments(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        MovingSubspace(**{"rank": 2} | options)


def test_it_is_immutable():
    with pytest.raises(AttributeError, match="immutable"):
        MovingSubspace(2).reach = 3
