"""Real files give a subspace whose fields have their coordinates, or a message with the cause."""

from pathlib import Path

import iris_sample_data
import numpy as np
import pytest
import xarray as xr

from reducedkf import Subspace

FOLDER = Path(iris_sample_data.path)
SERIES = ["A1B_north_america", "E1_north_america", "ostia_monthly", "SOI_Darwin"]
CAUSES = {"nemo": "Too few snapshots", "vlstr": "constant"}


def opened(path):
    return xr.load_dataset(path, decode_timedelta=False)


def assert_fields_come_back(past, time):
    subspace = Subspace.from_snapshots(past, 1)
    mean = subspace.grid.to_field(subspace.mean)
    for name, field in mean.items():
        expected = past[name].astype(float).mean(time)
        scalars = [key for key, each in expected.coords.items() if not each.ndim]
        xr.testing.assert_allclose(field, expected.drop_vars(scalars))
        assert field.attrs.get("units") == past[name].attrs.get("units")
    assert len(mean) == 1
    return subspace


@pytest.mark.parametrize("path", sorted(FOLDER.rglob("*.nc")), ids=lambda path: path.stem)
def test_each_file(path):
    if path.stem in SERIES:
        assert_fields_come_back(opened(path), "time")
        return
    with pytest.raises(ValueError, match=CAUSES.get(path.stem.split("_")[0], "dimension of time")):
        Subspace.from_snapshots(opened(path), 1)


def test_the_months_of_a_tripolar_ocean_model():
    months = [opened(path)[["tos"]] for path in sorted(FOLDER.glob("NEMO/*.nc"))]
    past = xr.concat(months, "time_counter", coords="minimal", compat="override")
    grid = assert_fields_come_back(past, "time_counter").grid
    lat, lon = np.array([0, -60, 85, 10]), np.array([-20, 179.9, 10, 73])
    H = grid.sensors(lat=lat, lon=lon, method="linear")
    assert np.allclose(H @ grid.to_state(past.nav_lat.rename("tos")), lat, atol=0.01)
    with pytest.raises(ValueError, match="masked"):
        grid.sensors(lat=20, lon=10)  # the Sahara
