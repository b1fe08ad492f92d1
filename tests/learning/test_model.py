"""FieldModel as users meet it: what it learns, from what, and what it then gives."""

import copy
import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from filterpy.kalman import KalmanFilter
from learned_fields import COVARIANCE, MEMORY, POINTS, fields, rms, season, sparse_readings

from reducedkf import FieldModel, ReducedKalmanFilter, Subspace, assimilate

DATA = Path(__file__).parents[1] / "data"
ALL = fields(156)
PAST, TRUTH = ALL[:96], ALL[96:]
READINGS = sparse_readings(TRUTH)
NAMES = [f"s{k:02}" for k in range(18)]


def flat(array):
    return np.reshape(np.asarray(array), (len(array), -1))


@pytest.fixture(scope="module")
def model():
    return FieldModel.from_history(PAST, noise=0.3)


@pytest.fixture(scope="module")
def maps(model):
    return assimilate(model, READINGS)


@pytest.fixture(scope="module")
def least_error():
    """That of filterpy's filter, given the true mean, covariance and dynamics."""
    kf, errors = KalmanFilter(18, 1), []
    kf.F, kf.Q, kf.P = MEMORY * np.eye(18), (1 - MEMORY**2) * COVARIANCE, COVARIANCE.copy()
    for mean, row, true in zip(
        season(96 + np.arange(60)), flat(READINGS), flat(TRUTH), strict=True
    ):
        kf.predict()
        for cell in np.flatnonzero(np.isfinite(row)):
            kf.update(row[cell] - mean[cell], R=0.09, H=np.eye(18)[[cell]])
        errors.append(mean + kf.x.ravel() - true)
    return rms(errors)


def assert_nearly_ideal(mean, std, least_error, within):
    errors = flat(mean) - flat(TRUTH)
    assert rms(errors) < within * least_error
    assert 0.91 < np.mean(np.abs(errors) < 1.96 * flat(std)) < 0.98


def test_it_comes_close_to_the_filter_that_knows_the_truth(maps, least_error):
    assert_nearly_ideal(maps.mean, maps.std, least_error, 1.1)


def test_the_repr_says_what_was_learned(model):
    assert (model.cycles, model.rank, model.noise) == ({"year": 12.0}, 18, 0.3)
    for fact in (
        "96 fields",
        "1 month",
        "longitude wraps",
        "1 harmonic of a year",
        "rank 18",
        "0.3 K",
    ):
        assert fact in repr(model)


def test_it_finds_a_daily_cycle_and_invents_none():
    hourly = fields(96, freq="h", period=24)[:, :1]
    assert FieldModel.from_history(hourly).cycles == {"day": 24.0}
    assert FieldModel.from_history(fields(96, period=np.inf)[:, :1]).cycles == {}


def test_it_learns_a_drift_across_the_seam():
    ring = np.random.default_rng(0).normal(size=(61, 12))
    for step in range(1, 61):
        ring[step] = 0.95 * np.roll(ring[step - 1], 1) + 0.3 * ring[step]
    ahead = FieldModel.from_history(ring[:60], period=12).kalman_filter()
    ahead.predict()
    assert rms(ahead.x[:12] - ring[60]) < 0.5 * rms(ring[59] - ring[60])


def test_its_filter_gates_a_typo_as_if_it_were_missing(model):
    z = model.grid.to_state(TRUTH[0])
    gated, plain = model.kalman_filter(gate=7), model.kalman_filter()
    for kf, reading in [(gated, z[3] + 50), (plain, np.nan)]:
        kf.predict()
        kf.update(np.where(np.arange(len(z)) == 3, reading, z))
    assert np.flatnonzero(gated.gated_sensors).tolist() == [3]
    np.testing.assert_allclose(gated.x, plain.x, atol=1e-9)


def test_the_units_and_the_offset_do_not_matter(maps):
    def convert(kelvin):
        return 1e-9 * (kelvin + 1e6)

    found = assimilate(FieldModel.from_history(convert(PAST), noise=0.3e-9), convert(READINGS))
    np.testing.assert_allclose(1e9 * found.mean - 1e6, maps.mean, atol=2e-3)
    np.testing.assert_allclose(1e9 * found.std, maps.std, atol=2e-3)


def as_stations(array):
    coords = {"time": array.time, "lat": ("site", POINTS[:, 0]), "lon": ("site", POINTS[:, 1])}
    return xr.DataArray(flat(array), coords, ("time", "site"))


def as_curvilinear(array):
    north, east = ((("y", "x"), each.reshape(3, 6)) for each in POINTS.T)
    coords = {"time": array.time, "nav_lat": north, "nav_lon": east}
    return xr.DataArray(array.values, coords, ("time", "y", "x"))


def as_frame(array):
    return pd.DataFrame(flat(array), array.time.values, NAMES)


SHUFFLED_SITES = pd.DataFrame(POINTS, NAMES, ["Lat", "Lon"]).rename_axis("station")[::-1]
FORMS = {
    "lazy and backwards": (lambda array: array[::-1].chunk(time=7), {}),
    "stations": (as_stations, {}),
    "curvilinear": (as_curvilinear, {}),
    "frame": (as_frame, {"points": SHUFFLED_SITES}),
    "plain": (flat, {"points": POINTS, "period": (None, 360), "cycle": 12}),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_of_a_history_gives_the_same_maps(form, maps):
    convert, options = FORMS[form]
    learned = FieldModel.from_history(convert(PAST), noise=0.3, **options)
    found = assimilate(learned, convert(READINGS))
    np.testing.assert_allclose(flat(found.mean), flat(maps.mean), atol=2e-3)
    sites = learned.place_sensors(4)
    assert learned.grid.sensors(sites).indices.tolist() == sites["entry"].tolist()
    assert learned.place_sensors(2, existing=sites[:2]).tolist() == sites[2:].tolist()
    assert learned.kalman_filter(sites).H.indices.tolist() == sites["entry"].tolist()


def test_missing_dates_keep_the_season(least_error):
    kept = np.r_[True, np.random.default_rng(0).random(94) < 0.75, True]
    found = assimilate(FieldModel.from_history(PAST[kept], noise=0.3), READINGS)
    assert_nearly_ideal(found.mean, found.std, least_error, 1.15)


def test_gaps_and_a_station_that_opened_late(least_error):
    holed = PAST.where(np.random.default_rng(0).random(PAST.shape) > 0.05)
    holed[:72, 1, 2] = np.nan
    learned = FieldModel.from_history(holed, noise=0.3)
    found = assimilate(learned, READINGS)
    assert_nearly_ideal(found.mean, found.std, least_error, 1.15)
    assert 0.5 < np.sum(learned.basis[8] ** 2) < 2  # the late station's variance is 1

    filled, gaps = assimilate(learned, holed, smooth=True), np.isnan(holed.values)
    errors = (filled.mean - PAST).values[gaps]
    assert rms(errors) < 0.7
    assert np.mean(np.abs(errors) < 1.96 * filled.std.values[gaps]) > 0.85


def test_one_variable_tells_of_another_on_levels_and_in_other_units():
    def both(sst):
        levels = xr.DataArray([-9e12, -4e12], {"depth": [5.0, 300.0]})
        return xr.Dataset({"sst": sst, "pressure": 1e17 + sst[:, :1].rename(lat="y") * levels})

    noise = {"sst": 0.3}
    learned, truth = FieldModel.from_history(both(PAST), noise=noise), both(TRUTH)
    found = assimilate(learned, truth.assign(pressure=truth.pressure * np.nan))
    assert learned.noise == pickle.loads(pickle.dumps(learned)).noise == noise
    assert "pressure to be estimated" in repr(learned)
    assert rms((found.mean.pressure - truth.pressure).sel(depth=5)) < 0.35 * 9e12
    assert "sst" in learned.place_sensors(6)["variable"]

    kf = learned.kalman_filter()
    kf.predict()
    kf.update(truth.assign(pressure=truth.pressure * np.nan).isel(time=0))
    np.testing.assert_allclose(learned.grid.to_field(kf.x).sst, found.mean.sst[0], atol=1e-4)


def test_constant_cells_stay_constant_in_a_short_history():
    frozen = ALL.where(ALL.lat < 5, 271.35)
    learned = FieldModel.from_history(frozen[:6], noise=0.3)
    found = assimilate(learned, sparse_readings(frozen[6:12]))
    np.testing.assert_allclose(found.mean[:, 2], 271.35, atol=1e-6, rtol=0)
    assert 0 < found.std[:, 2].max() < 1e-3
    assert (learned.place_sensors(12)["lat"] < 5).all()


def test_a_cell_that_was_seen_once_is_not_constant():
    past = PAST[:12, :1].copy()
    past[1:, 0, 0] = np.nan
    learned = FieldModel.from_history(past, cycle=None)
    deviations = np.sqrt(np.sum(learned.basis**2, axis=1) + learned.outside_variance)
    assert deviations[0] > 0.5 * deviations[1:].mean()


def test_a_noisy_history_that_fills_itself_knows_its_noise():
    truth = PAST[:18, :2]
    cloudy = sparse_readings(truth, share=0.93, noise=0.5)
    filled = assimilate(FieldModel.from_history(cloudy, noise=0.5, cycle=None), cloudy, smooth=True)
    covered = (abs(filled.mean - truth) < 1.96 * filled.std).values[np.isfinite(cloudy.values)]
    assert 0.92 < covered.mean() < 0.99


def test_a_projection_reaches_the_saved_maps(tmp_path):
    crs = xr.DataArray(0, attrs={"standard_parallel": np.array([30.0, 60.0])})
    past = PAST[:6, :1].assign_attrs(grid_mapping="crs").to_dataset().assign(crs=crs)
    FieldModel.from_history(past).save(tmp_path / "model")
    found = assimilate(FieldModel.load(tmp_path / "model"), TRUTH[:1, :1], noise=0.3)
    found.to_dataset().to_netcdf(tmp_path / "maps.nc")
    saved = xr.load_dataset(tmp_path / "maps.nc")
    assert saved.sst.grid_mapping == saved.sst_std.grid_mapping == "crs"
    assert saved.crs.standard_parallel.tolist() == [30.0, 60.0]


def test_existing_sensors_may_be_an_untidy_table(model):
    sites = {"lat": [0.0, 10.0], "lon": [60.0, 240.0]}
    rows = pd.DataFrame({"lat": [0, 0, 10, np.nan, 80], "lon": [60, 61, 240, np.nan, 0]})
    readings = rows.assign(time="2010-01-01", sst=285.0).rename(columns={"lat": "Lat (deg)"})
    for placer, tables in [(model, [rows, readings]), (Subspace.from_snapshots(PAST, 9), [rows])]:
        expected = placer.place_sensors(5, existing=sites).tolist()
        for table in tables:
            assert placer.place_sensors(5, existing=table).tolist() == expected
        with pytest.raises(ValueError, match="outside the grid"):
            placer.place_sensors(5, existing=rows[4:])
    with pytest.raises(ValueError, match="valid cells"):
        model.kalman_filter(rows)


def test_without_noise_it_is_left_to_the_readings(capsys, least_error):
    learned = FieldModel.from_history(PAST, progress=True)
    assert "100%" in capsys.readouterr().err
    found = assimilate(learned, READINGS)
    assert learned.noise is None
    assert_nearly_ideal(found.mean, found.std, least_error, 1.12)


@pytest.mark.parametrize("skipped", [0, 5])
def test_stepping_the_filter_gives_the_maps_of_assimilate(model, skipped):
    readings = READINGS[skipped:30]
    kf = model.kalman_filter(start=readings.time.values[0] if skipped else None)
    assert isinstance(kf, ReducedKalmanFilter)
    means = []
    for field in readings:
        kf.predict()
        kf.update(field)
        means.append(model.grid.to_field(kf.x))
    np.testing.assert_allclose(means, assimilate(model, readings).mean, atol=1e-5)


def test_the_filter_takes_any_H_on_the_field(model):
    H, z = model.grid.sensors(lat=[0, 10], lon=[60, 240]), np.array([283.0, 290.0])
    built, assigned, passed, own_R = (model.kalman_filter(each) for each in (H, None, None, None))
    assigned.H = own_R.H = H
    own_R.R = 1e-6
    for kf in (built, pickle.loads(pickle.dumps(assigned)), passed, own_R):
        kf.predict()
        kf.update(z, H=H.toarray() if kf is passed else None)
        np.testing.assert_allclose(H @ kf.x[:18], z if kf is own_R else H @ built.x[:18], atol=1e-4)
    built.x = built.x[:18]
    with pytest.raises(ValueError, match=r"kf.x\[:model.grid.dim\] = "):
        built.predict()


def test_the_filter_smooths_the_readings_of_given_stations(model):
    kf = model.kalman_filter({"lat": [0, 10], "lon": [60, -120]}, noise=0.1)
    readings = np.full((12, 18), np.nan)
    readings[:, [7, 16]] = flat(TRUTH)[:12, [7, 16]]
    means = kf.rts_smoother(*kf.batch_filter(readings[:, [7, 16]])[:2])[0]
    expected = assimilate(
        model, TRUTH[:12].copy(data=readings.reshape(12, 3, 6)), noise=0.1, smooth=True
    )
    np.testing.assert_allclose(means[:, :18], flat(expected.mean), atol=1e-5)


def test_files_and_pickles_give_the_same_maps(model, maps, tmp_path):
    model.save(tmp_path / "model")
    assert [path.name for path in tmp_path.iterdir()] == ["model"]
    assert copy.deepcopy(model) is model
    for other in (FieldModel.load(tmp_path / "model"), pickle.loads(pickle.dumps(model))):
        assert repr(other) == repr(model)
        xr.testing.assert_identical(assimilate(other, READINGS).to_dataset(), maps.to_dataset())


def test_a_file_of_version_1_still_loads():
    saved = FieldModel.load(DATA / "field-model-v1.npz")
    table = {"time": ["2004-02-01"], "lat": [0.0], "lon": [60.0], "value": [290.0]}
    found = assimilate(saved, table, ahead=1)
    assert (saved.rank, saved.cycles, saved.noise) == (3, {"year": 12.0}, 0.3)
    expected = [289.3774817, 0.907324]
    np.testing.assert_allclose([found.mean[-1, 0, 0], found.std[-1, 0, 0]], expected, rtol=1e-6)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"version": 2}, "newer"),
        ({"Q": np.eye(2)}, "Q must have shape"),
        ({"basis": None}, "lacks 'basis'"),
        ({"header": "{"}, "Cannot load"),
        ({"noise": np.array([-1.0])}, "its noise"),
        ({"outside_variance": np.full(18, np.nan)}, "must be finite"),
    ],
)
def test_a_damaged_file_is_refused(change, message, tmp_path):
    with np.load(DATA / "field-model-v1.npz") as file:
        members = {name: each for name, each in (dict(file) | change).items() if each is not None}
    np.savez(tmp_path / "bad.npz", **members)
    with pytest.raises(ValueError, match=message):
        FieldModel.load(tmp_path / "bad.npz")


def test_a_subspaces_file_is_refused(tmp_path):
    Subspace(np.eye(2)).save(tmp_path / "other")
    with pytest.raises(ValueError, match=r"reducedkf\.subspace"):
        FieldModel.load(tmp_path / "other")


@pytest.mark.parametrize(
    ("history", "options", "message"),
    [
        (PAST[:5], {}, "at least 6"),
        (PAST * 0, {}, "must vary"),
        (PAST[[0, *range(20)]], {}, "drop_duplicates"),
        (PAST.where(PAST < 290, -9999.0), {}, "fill value"),
        (PAST.to_dataframe().reset_index(), {}, "long table"),
        (PAST, {"noise": -1}, "standard deviation"),
        (PAST, {"noise": {"wind": 1.0}}, "variables"),
        (PAST, {"rank": 0}, "rank"),
        (PAST, {"cycle": "day"}, "year"),
        (PAST, {"cycle": 365}, "counted in steps"),
        (PAST, {"period": (1, 2, 3)}, "each of the 2 axes"),
        (flat(PAST), {"points": POINTS.T}, "transposed"),
        (flat(PAST), {"points": {"name": NAMES}}, "columns of coordinates"),
        (as_frame(PAST), {"points": SHUFFLED_SITES.rename({"s03": "other"})}, "lacks 's03'"),
    ],
)
def test_bad_input_names_its_cause(history, options, message):
    with pytest.raises(ValueError, match=message):
        FieldModel.from_history(history, **options)
