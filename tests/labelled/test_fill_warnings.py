"""A fill value among the readings gets one warning, and plausible readings get none."""

import numpy as np
import pytest
import xarray as xr
from labelled_runs import FRAME, KINDS, ZS, build, means
from numpy.testing import assert_allclose

from reducedkf import ReducedKalmanFilter, Subspace, diagnose, tune


def spoilt(fill, rows=(4, 6)):
    zs = FRAME.copy()
    zs.iloc[list(rows), 1] = fill
    return zs


def loop(kf, zs):
    for z in zs:
        kf.predict()
        kf.update(z)


def scalar(R):
    kf = ReducedKalmanFilter(1, 1)
    kf.H, kf.R = 1.0, R
    return kf


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("fill", [-999.0, 9999.0, float(np.float32(-999.9)), 1e20])
def test_one_warning_names_the_value_and_the_sensor(kind, fill):
    with pytest.warns(UserWarning, match="in row 4 of column 'east'.*fill value") as in_batch:
        means(spoilt(fill), kind)
    with pytest.warns(UserWarning, match="at index 1.*fill value") as in_loop:
        loop(build(kind), spoilt(fill).to_numpy())
    assert len(in_batch) == len(in_loop) == 1
    assert f"{fill:g}" in str(in_batch[0].message) and f"{fill:g}" in str(in_loop[0].message)


def test_a_filter_with_a_gate_goes_on():
    kf, zs = ReducedKalmanFilter(1, 6, gate=3.5), np.c_[ZS, ZS] / 10
    kf.H, zs[:, 2] = np.ones((6, 1)), -999
    with pytest.warns(UserWarning, match="-999 in row 0 of column 2") as caught:
        assert np.abs(kf.batch_filter(zs)[0]).max() < 1
    assert len(caught) == 1


def test_a_dead_sensor_is_named():
    with pytest.warns(UserWarning, match="-999 in row 0 of column 'east'"):
        means(spoilt(-999.0, range(8)))
    with pytest.warns(UserWarning, match="-999 at index 0"):
        loop(scalar(1.0), [-999.0])


def test_many_sensors_with_gaps_in_a_reduced_filter():
    kf = ReducedKalmanFilter(200, 200, subspace=Subspace(np.ones((200, 1))))
    kf.H, z = 1.0, np.r_[np.nan, np.zeros(198), -9999]
    with pytest.warns(UserWarning, match="-9999 at index 199"):
        kf.update(z)


def test_tune_and_diagnose_warn_once():
    zs = list(spoilt(-999.0).to_numpy())
    with pytest.warns(UserWarning, match="-999 in row 4 of column 1") as caught:
        tune(lambda rank: build(), zs, {}, ranks=[1, 2])
        diagnose(build(), zs)
    assert len(caught) == 2


def test_a_declared_fill_value_is_a_gap():
    zs = xr.DataArray(spoilt(0.0).to_numpy(), attrs={"_FillValue": 0.0})
    with pytest.warns(UserWarning, match="declared fill value, 0") as caught:
        assert_allclose(means(zs), means(spoilt(np.nan)))
    assert len(caught) == 1


@pytest.mark.parametrize(
    ("readings", "R"),
    [
        ([999.0, 999.0, 1000.0, 1001.0, 999.0], 1.0),
        (np.arange(-990.0, -1010, -1), 1.0),
        ([300.0, -200.0, -999.0, 700.0, 999.0, -450.0], 600.0**2),
        (np.pi * 1e19 + 1e17 * ZS[:, 0], 1e34),
    ],
)
def test_plausible_readings_are_not_accused(readings, R):
    scalar(R).batch_filter(readings)
    loop(scalar(R), readings)
