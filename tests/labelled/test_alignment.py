"""Labelled inputs in any order give what plain ones give in the right order."""

import pickle

import numpy as np
import pandas as pd
import polars as pl
import pytest
import xarray as xr
from labelled_runs import DATES, FRAME, KINDS, NAMES, VARIANCES, ZS, H, build, means
from numpy.testing import assert_allclose

from reducedkf import Subspace, diagnose, solve_static

TURNED = ["south", "north", "east"]
NAMED_H = pd.DataFrame(H, NAMES, ["level", "slope"])
NAMED_R = pd.Series(VARIANCES, NAMES)
COVARIANCE = pd.DataFrame(np.diag(VARIANCES) + 0.05, NAMES, NAMES)
B = pd.DataFrame([[1.0, 0.0], [0.3, 2.0]], columns=["push", "pull"])
US = pd.DataFrame(np.random.default_rng(1).normal(size=(8, 2)), DATES, B.columns)


def stepped(kf, zs):
    for z in zs:
        kf.predict()
        kf.update(z)
    return kf.x


@pytest.mark.parametrize("kind", KINDS)
def test_readings_and_noise_follow_the_rows_of_h(kind):
    right = means(ZS, kind)
    assert_allclose(means(FRAME[TURNED], kind, H=NAMED_H, R=NAMED_R[::-1]), right)
    assert_allclose(means(ZS, kind, H=NAMED_H, R=NAMED_R[::-1]), right)
    rows = [row for _, row in FRAME[TURNED].iterrows()]
    assert_allclose(stepped(build(kind, H=NAMED_H), rows), right[-1])


@pytest.mark.parametrize("plain_H", [H, pd.DataFrame(H), pd.DataFrame(H, list("xyz"))])
def test_noise_follows_the_readings_where_h_does_not_name_them(plain_H):
    assert_allclose(means(FRAME, H=plain_H, R=NAMED_R[::-1]), means(ZS))


@pytest.mark.parametrize(
    "z",
    [
        FRAME[TURNED].iloc[0],
        FRAME[TURNED].iloc[:1],
        FRAME[TURNED].iloc[:1].T,
        FRAME[TURNED].iloc[0].rename(lambda name: f" {name.upper()}"),
        FRAME[TURNED].iloc[0].rename_axis("buoy").to_xarray(),
        pl.DataFrame({name: FRAME[name].to_numpy()[:1] for name in TURNED}),
    ],
)
def test_one_step_in_any_container(z):
    kf, plain = build(H=xr.DataArray(NAMED_H), R=NAMED_R[::-1]), build()
    assert_allclose(kf.log_likelihood_of(z), plain.log_likelihood_of(ZS[0]))
    assert_allclose(kf.residual_of(z), plain.residual_of(ZS[0]))
    assert_allclose(kf.get_update(z)[0], plain.get_update(ZS[0])[0])
    assert_allclose(stepped(kf, [z, z]), stepped(plain, [ZS[0], ZS[0]]))


def test_a_header_of_numbers_matches_an_index_of_numbers():
    zs = FRAME.set_axis(["7", "8", "9"], axis=1).iloc[:, ::-1]
    assert_allclose(means(zs, H=NAMED_H.set_axis([7, 8, 9])), means(ZS))


def test_a_covariance_is_aligned_along_both_axes():
    right = means(ZS, R=COVARIANCE.to_numpy())
    assert_allclose(means(FRAME, R=COVARIANCE.loc[TURNED, NAMES[::-1]]), right)
    assert_allclose(means(ZS, R=COVARIANCE[TURNED]), right)


def test_a_sensor_without_a_column_is_a_gap():
    right = means(FRAME.assign(east=np.nan).to_numpy())
    assert_allclose(means(FRAME[["south", "north"]], H=NAMED_H, R=NAMED_R), right)
    assert_allclose(means(FRAME[["north", "south"]], H=H[::2], R=NAMED_R), right)


def test_a_list_of_series_follows_the_first():
    rows = [FRAME.iloc[k][TURNED if k % 2 else NAMES] for k in range(8)]
    assert_allclose(means(rows), means(ZS))


def test_diagnose_and_solve_static_align_too():
    found = diagnose(build(H=NAMED_H, B=B), FRAME[TURNED], us=US.iloc[::-1, ::-1])
    assert_allclose(found.whole.surprise, diagnose(build(B=B), ZS, us=US.values).whole.surprise)
    prior = Subspace(np.eye(2))
    solution = solve_static(prior, NAMED_H, FRAME[TURNED].iloc[0], R=NAMED_R[::-1])
    assert_allclose(solution.mean, solve_static(prior, H, ZS[0], R=VARIANCES).mean)


def test_controls_and_variances_are_picked_by_time_and_by_name():
    Rs, kf, plain = FRAME**2 + 0.1, build(B=B), build(B=B.to_numpy())
    Qs = pd.Series(np.arange(1.0, 9), DATES)
    run = kf.batch_filter(FRAME[3:], us=US.iloc[::-1, ::-1], Rs=Rs[TURNED], Qs=Qs)
    right = plain.batch_filter(ZS[3:], us=US.values[3:], Rs=Rs.values[3:], Qs=Qs.values[3:])
    assert_allclose(run[0], right[0])
    smoothed = plain.rts_smoother(*right[:2], Qs=Qs.values[3:])[0]
    assert_allclose(kf.rts_smoother(*run[:2], Qs=Qs)[0], smoothed)
    assert b"labelled" not in pickle.dumps(kf)
    kf.predict(u=US.iloc[0, ::-1])
    plain.predict(u=US.values[0])
    assert_allclose(kf.x, plain.x)


def test_controls_dated_at_the_start_of_their_step_go_row_by_row():
    def run(us):
        return build(B=B).batch_filter(FRAME, us=us)[0]

    assert_allclose(run(US.shift(-1, freq="D")), run(US.values))
    with pytest.warns(UserWarning, match="lacks 2020-01-10.*row by row"):
        assert_allclose(run(US.shift(3, freq="D")), run(US.values))


def test_labels_that_nearly_agree_warn_and_go_by_position():
    with pytest.warns(UserWarning, match="'west'.*paired by position"):
        assert_allclose(means(FRAME.rename(columns={"east": "west"}), H=NAMED_H), means(ZS))
    with pytest.warns(UserWarning, match="paired by position"):
        means(pd.DataFrame(ZS), R=pd.Series(VARIANCES)[::-1])


@pytest.mark.parametrize(
    ("zs", "attributes", "message"),
    [
        (FRAME.assign(west=1.0), {"H": NAMED_H}, r"got \['west'\] too"),
        (FRAME[["east", "east", "north"]], {"H": NAMED_H}, "'east' twice"),
        (FRAME, {"R": NAMED_R[:2]}, r"none for \['south'\]"),
        ([FRAME.assign(east="off").iloc[0]], {}, "'off' for 'east'"),
        (ZS, {"H": NAMED_H, "x": pd.Series(0.0, ["slope", "level"])}, "in the columns of H"),
        (ZS, {"F": pd.DataFrame(np.eye(2), list("ab"), list("ba"))}, "in the columns of F"),
    ],
)
def test_labels_that_conflict_are_named(zs, attributes, message):
    with pytest.raises(ValueError, match=message):
        means(zs, **attributes)


@pytest.mark.parametrize("kind", KINDS)
def test_labels_that_change_their_order_under_a_plain_h_warn(kind):
    kf = build(kind)
    kf.update(FRAME.iloc[0])
    with pytest.warns(UserWarning, match="an earlier one had"):
        kf.update(FRAME.iloc[1][TURNED])
    kf.update(FRAME.iloc[2])


def test_labels_may_change_their_order_along_with_h():
    kf, plain = build(R=1.0), build(R=1.0)
    kf.H = kf.H.copy()  # before pandas 3, NAMED_H is a view of it
    for k, names in enumerate([NAMES, TURNED, NAMES]):
        kf.H[:] = NAMED_H.loc[names].to_numpy()
        kf.update(FRAME.iloc[k][names])
        plain.update(ZS[k])
    assert_allclose(kf.x, plain.x)


def test_a_sequential_update_goes_by_label():
    kf, whole, z = build(H=NAMED_H, R=NAMED_R[TURNED]), build(), FRAME.iloc[0]
    with pytest.raises(ValueError, match="Check start"):
        kf.update_sequential(0, z[["south"]])
    kf.update_sequential(0, z[["north"]])
    kf.update_sequential(1, z[["south", "east"]])
    whole.update(ZS[0])
    assert_allclose(kf.x, whole.x)


def test_diagnose_takes_controls_with_a_column_of_dates():
    dated = US[::-1].reset_index()
    assert str(diagnose(build(B=B), FRAME, us=dated)) == str(diagnose(build(B=B), FRAME, us=US))
