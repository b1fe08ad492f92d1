import numpy as np
import pytest

from reducedkf import Subspace
from reducedkf.labelled.fill_values import declared_fill_values, find_fill_value, is_declared_fill

RNG = np.random.default_rng(0)
CELSIUS = RNG.normal(15, 4, 500)
RAIN = RNG.gamma(2, 300, 500)


@pytest.mark.parametrize("dtype", ["float64", "float32"])
@pytest.mark.parametrize(
    "fill", [-99.9, -999, 999.9, -9999, 9999, -32767, 65535, -9.99e8, 1e20, -1e34, 9.96921e36]
)
def test_a_usual_value_far_from_the_rest_is_found(fill, dtype):
    values = np.r_[CELSIUS, np.nan, fill].astype(dtype)
    assert find_fill_value(values) == values[-1]


def test_a_negative_one_is_found_among_amounts_of_any_range():
    assert find_fill_value(np.r_[RAIN, -999]) == -999


@pytest.mark.parametrize("fills", [(-999, -9999), (-999, 9999), (1e20, -999), (1e20, 9.999e20)])
def test_one_fill_value_does_not_hide_another(fills):
    assert find_fill_value(np.r_[CELSIUS, fills]) in fills


@pytest.mark.parametrize(
    "values",
    [
        [999, 1010, 1011],
        [99999, 101300, 101310],
        np.arange(-999, 0),
        np.r_[-999, RNG.normal(0, 300, 500)],
        np.r_[RAIN, 999],
        np.r_[CELSIUS, -1234.5],
        [0, 0, 65535, 0],
        [2.5e19 * np.pi, 290, 291],
        np.r_[1e20, 10 ** RNG.uniform(15, 20, 100)],
        [0, 0, 1e20],
        [-999, -999],
        [np.nan, np.inf],
        [],
    ],
)
def test_plausible_data_is_not_accused(values):
    assert find_fill_value(values) is None


def test_a_declared_value_counts_inside_the_range():
    values = np.float32([-200, -99.9, 0, 200])
    declared = declared_fill_values({"_FillValue": np.nan, "missing_value": [-99.9, 1e20]})
    assert declared == [-99.9, 1e20]
    assert find_fill_value(values) is None
    assert find_fill_value(values, declared) == values[1]
    assert is_declared_fill(values, declared).tolist() == [False, True, False, False]
    assert declared_fill_values({"missing_value": "none"}) == []


@pytest.mark.parametrize("dtype", ["float64", "float32"])
@pytest.mark.parametrize("fill", [-999.999, -9999.999, -99999.99, 99999999, -32766, -9.99e9, -1e10])
def test_rarer_spellings_are_found(fill, dtype):
    values = np.r_[CELSIUS, fill].astype(dtype)
    assert find_fill_value(values) == values[-1]


def test_a_rasters_nodata_is_declared():
    assert declared_fill_values({"nodata": -77}) == [-77]
    assert declared_fill_values({"nodata": None}) == []


def test_a_gauge_that_stops_at_a_usual_value_is_not_accused():
    visibility = np.random.default_rng(0).uniform(50, 15000, (200, 6)).clip(max=9999)
    assert Subspace.from_snapshots(visibility, 2).dim == 6
    with pytest.raises(ValueError, match="9999"):
        Subspace.from_snapshots(np.where(visibility < 9999, visibility / 100, 9999), 2)
