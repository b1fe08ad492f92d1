"""Each stage of learning, against dense algebra or an exact answer."""

import numpy as np
import pytest
import xarray as xr
from learned_fields import POINTS, fields
from scipy.stats import multivariate_normal

from reducedkf.learning import modes
from reducedkf.learning.blend import Blend, Space, Time, variances
from reducedkf.learning.cycle import Cycle, advance, candidate_cycles, waves
from reducedkf.learning.history import History
from reducedkf.learning.likelihood import HeldOut, HeldOutInThrees
from reducedkf.learning.places import find_places
from reducedkf.learning.reading import read_record
from reducedkf.learning.validation import BlendSettings

YEAR = (Cycle("year", 12.0, 2),)


def history_of(values):
    record, grid, _ = read_record(values, None, False)
    return History(record, find_places(grid, None, None), YEAR)


def any_settings(seed):
    rng, guesses = np.random.default_rng(seed), (Space.first_guess(2), Time.first_guess(2, 0.5))
    return BlendSettings(*(each + rng.normal(0, 1.5, len(each)) for each in guesses))


def blends(history, settings):
    cells = history.cells(np.arange(len(history.record.centre)))
    blend, space, time = (
        Blend(history, cells, cells),
        Space.of(settings.space),
        Time.of(settings.time),
    )
    return cells, [blend.now(space), blend.lagged(space, time, 1), blend.lagged(space, time, 2)]


def test_advance_turns_the_waves():
    cycles = Cycle("day", 4.0, 2), Cycle("year", 1460.97, 3)
    values = waves(cycles, np.arange(-3, 9))
    assert values.shape[1] == 10  # the wave of two steps has no sine
    np.testing.assert_allclose(values[:-1] @ advance(cycles).T, values[1:], atol=1e-12)


def test_only_cycles_that_the_history_covers_are_tried():
    known = {"year": 8766.0, "day": 24.0}
    names = [[each.name for each in candidate_cycles("auto", known, n)] for n in (20, 500, 9000)]
    assert names == [[], ["day"], ["day", "year"]]


def test_the_blend_follows_its_formula():
    past = fields(30)
    history, space = history_of(past), Space(0.3, 0.5, 0.2, 0.1, 0.05, 0.0, 0.4, (1, 2, 3), (1, 2))
    values, design = past.values.reshape(30, -1), waves(YEAR, np.arange(30))
    anomalies = values - design @ np.linalg.lstsq(design, values, rcond=None)[0]
    sample = anomalies.T @ anomalies / 25
    sample /= sample.diagonal().mean()
    north, east = (np.subtract.outer(each, each) for each in POINTS.T)
    chord = 360 / np.pi * np.sin(np.radians(east) / 2)
    h = np.hypot(north / POINTS[:, 0].std(), chord / POINTS[:, 1].std() / 2)
    a, b = 3**0.5 * h, 5**0.5 * h / 3
    kernels = 0.2 * np.exp(-h / 2) + 0.1 * (1 + b + b**2 / 3) * np.exp(-b) + 0.05 * np.eye(18)
    expected = (0.3 + 0.5 * (1 + a) * np.exp(-a)) * sample
    expected += kernels * np.outer(sample.diagonal(), sample.diagonal()) ** 0.4
    cells = history.cells(np.arange(18))
    np.testing.assert_allclose(Blend(history, cells, cells).now(space), expected, atol=1e-10)


@pytest.mark.parametrize("lag", [1, 2])
def test_the_kernels_drift_and_fade(lag):
    history, space = history_of(fields(30)), Space(0, 0, 0.6, 0.4, 0, 0, 0, (1, 2, 3), (1, 2))
    one_cell_east = np.array([0, 60 / POINTS[:, 1].std()])
    time = Time([[0.5**k] * 4 for k in range(3)], (0.5, 0.5, 0.5), one_cell_east)
    cells = history.cells(np.arange(18))
    blend = Blend(history, cells, cells)
    moved = np.roll(blend.now(space).reshape(3, 6, 18), lag, axis=1).reshape(18, 18)
    np.testing.assert_allclose(blend.lagged(space, time, lag), 0.5**lag * moved, atol=1e-12)


@pytest.mark.parametrize("seed", range(8))
def test_any_settings_give_a_covariance_and_stable_dynamics(seed):
    rng, past = np.random.default_rng(seed), fields(40, seed)
    both = xr.Dataset({"u": past, "v": past[:, ::-1].assign_coords(lat=past.lat) ** 2})
    holed = both.where(xr.DataArray(rng.random(past.shape) < 0.8, past.coords))
    history, settings = history_of(holed.isel(time=rng.random(40) < 0.8)), any_settings(seed)
    cells, (c0, c1, c2) = blends(history, settings)
    assert np.linalg.eigvalsh(np.block([[c0, c1, c2], [c1.T, c0, c1], [c2.T, c1.T, c0]]))[0] > 0
    np.testing.assert_allclose(variances(history, cells, Space.of(settings.space)), c0.diagonal())
    *_, F, Q, P = modes.find_modes(history, settings, 20, np.arange(36))
    assert np.abs(np.linalg.eigvals(F)).max() < 1
    np.testing.assert_allclose(F @ P @ F.T + Q, P, atol=1e-7)


def test_at_full_rank_the_filter_has_the_blends_covariances():
    history, settings = history_of(fields(40)), any_settings(0)
    found = modes.find_modes(history, settings, 150, np.arange(18))
    for lag, expected in enumerate(blends(history, settings)[1]):
        lagged = (np.linalg.matrix_power(found.F, lag) @ found.P)[:18, :18]
        actual = found.basis @ lagged @ found.basis.T
        np.testing.assert_allclose(actual, expected * history.spreads**2, atol=1e-8)


def test_tiles_and_single_precision_keep_every_variance(monkeypatch):
    history, settings = history_of(fields(40)), any_settings(1)
    monkeypatch.setattr(modes, "_LANDMARKS", 10)
    exact = modes.find_modes(history, settings, 4, np.arange(18))
    for name, value in {"_MANY_CELLS": 0, "_TILE_ENTRIES": 280, "_STRIP_CELLS": 3}.items():
        monkeypatch.setattr(modes, name, value)
    found = modes.find_modes(history, settings, 4, np.arange(18))
    np.testing.assert_allclose(found.basis, exact.basis, atol=1e-5)
    expected = blends(history, settings)[1][0].diagonal() * history.spreads**2
    np.testing.assert_allclose(np.sum(found.basis**2, axis=1) + found.outside, expected)


def test_the_score_is_the_likelihood_averaged_over_the_noise():
    rng = np.random.default_rng(0)
    rows, root, noise = rng.normal(size=(9, 4)), rng.normal(size=(4, 4)), rng.random(4)
    rows[rng.random(rows.shape) < 0.3] = np.nan
    expected = 0.0
    for row, seen in zip(rows, ~np.isnan(rows), strict=True):
        if seen.any():
            total = (root @ root.T + np.diag(noise))[np.ix_(seen, seen)]
            expected -= multivariate_normal(cov=total).logpdf(row[seen])
            expected += (
                np.linalg.inv(total).diagonal() @ noise[seen] - seen.sum() * np.log(2 * np.pi)
            ) / 2
    score = HeldOut(rows, noise)
    assert score(root @ root.T)[0] == score.value(root @ root.T) == pytest.approx(expected)


def test_the_scores_gradient():
    rng = np.random.default_rng(0)
    score = HeldOutInThrees(rng.normal(size=(7, 15)), rng.random(5), rng)
    by_lag, nudge = 0.1 * rng.normal(size=(2, 3, 5, 5))
    by_lag[0], nudge[0] = np.eye(5), nudge[0] + nudge[0].T
    difference = (score(by_lag + 1e-6 * nudge)[0] - score(by_lag - 1e-6 * nudge)[0]) / 2e-6
    assert np.vdot(score(by_lag)[1], nudge) == pytest.approx(difference, rel=1e-5)


def places_of(past):
    return find_places(read_record(past, None, False)[1], None, None)


def test_a_region_across_the_date_line_is_in_one_piece():
    past = fields(8)
    across = places_of(past.assign_coords(lon=[150, 160, 170, -180, -170, -160]))
    plain = places_of(past.assign_coords(lon=10 * np.arange(6)))
    np.testing.assert_allclose(across.positions, plain.positions)
    assert (across.wrapping, places_of(past).wrapping) == ((), ("longitude",))


def test_stations_on_either_side_of_the_pole_are_neighbours():
    coords = {"lat": ("site", [89.0, 89, 70, 70]), "lon": ("site", [0.0, 180, 0, 90])}
    past = xr.DataArray(fields(8).values[:, 0, :4], coords, ("time", "site"))
    positions = places_of(past).positions
    assert np.linalg.norm(positions[1:] - positions[0], axis=1).argmin() == 0


def test_lags_skip_missing_dates_and_stay_within_a_member():
    past = fields(6).drop_isel(time=3)
    record = read_record(xr.concat([past, past + 1], "member"), None, False)[0]
    assert record.earlier[1].tolist() == [-1, -1, 0, 1, 2, 3, -1, -1, 6, 7]
