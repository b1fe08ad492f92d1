"""One data set, however it is written, gives one subspace and the same sensors."""

import numpy as np
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from reducedkf import Subspace

LAT, LON = np.arange(-30.0, 31, 15), np.arange(0.0, 360, 40)
VALUES = np.random.default_rng(0).normal(size=(14, 5, 9)).cumsum(axis=1).cumsum(axis=2)
VALUES[:, 1, 2] = np.nan
SENSORS = {"lat": [-29.0, 4, 21, -13, 33], "lon": [3.0, 335, -50, 95, 410]}
NAMES = [("time", "lat", "lon"), ("year", "Latitude", "Longitude"), ("n", "a", "b")]


@st.composite
def writings(draw, lon):
    """The history on these longitudes, as some file might hold it."""
    time, north, east = draw(st.sampled_from(NAMES))
    past = xr.DataArray(VALUES, {north: LAT, east: lon}, (time, north, east), "height")
    west = draw(st.sampled_from([0, -180, -275]))
    past[east] = west + (past[east] - west) % 360
    if draw(st.booleans()):
        past = past.sortby(east)
    past = past.isel({dim: slice(None, None, draw(st.sampled_from([1, -1]))) for dim in past.dims})
    past[time] = (time, np.arange(14), {"units": "days since 2000-01-01"} if time == "n" else {})
    spelling = draw(st.sampled_from(["degrees_{}", "degree_{:.1}", "radians"]))
    for name, kind, direction in ((north, "latitude", "north"), (east, "longitude", "east")):
        values, attrs = past[name].values, {"units": spelling.format(direction)}
        if spelling == "radians":
            values, attrs = np.radians(values), attrs | {"standard_name": kind}
        past[name] = (name, values, attrs)
    past = past.transpose(*draw(st.permutations(past.dims)))

    cells = draw(st.sampled_from(["axes", "stacked", "sites", "curvilinear"]))
    if cells == "curvilinear":
        lat, lon = (each.drop_vars([north, east]) for each in xr.broadcast(past[north], past[east]))
        past = past.drop_vars([north, east]).assign_coords(nav_lat=lat, nav_lon=lon)
        past = past.rename({north: "j", east: "i"})
    elif cells != "axes":
        past = past.stack(cell=(north, east))
        past = past.reset_index("cell").dropna("cell") if cells == "sites" else past
    return draw(st.sampled_from([past, past.to_dataset(), past.chunk({time: 7})]))


def readings(past):
    """What the sensors see of the subspace, which does not depend on the order of the cells."""
    subspace = Subspace.from_snapshots(past, 4)
    ways = [{"method": "nearest", "snap": True}, {"method": "linear", "snap": True}]
    H = np.vstack([subspace.grid.sensors(**SENSORS, **way).toarray() for way in ways])
    seen = H @ subspace.basis
    return subspace, [subspace.spectrum[:4], H @ subspace.mean, seen @ seen.T]


@given(st.data(), st.booleans())
def test_every_writing_gives_the_same_subspace_and_sensors(data, regional):
    lon = np.arange(-60.0, 101, 20) if regional else LON
    plain = xr.DataArray(VALUES, {"lat": LAT, "lon": lon}, ("time", "lat", "lon"))
    past = data.draw(writings(lon))
    subspace, found = readings(past)
    for each, expected in zip(found, readings(plain)[1], strict=True):
        assert_allclose(each, expected, atol=1e-9)
    assert_allclose(subspace.grid.to_state(past).mean(axis=0), subspace.mean, atol=1e-12)
    assert_allclose(
        subspace.grid.to_state(subspace.grid.to_field(subspace.basis.T)), subspace.basis.T
    )
