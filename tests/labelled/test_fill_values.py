import numpy as np
import pytest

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
