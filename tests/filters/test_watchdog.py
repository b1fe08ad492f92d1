"""A filter that is far off says so soon, and says why. One that is used rightly says nothing."""

import pickle
import warnings

import numpy as np
import pytest
from numpy.testing import assert_array_equal
from watched import Sea, Waves, lorenz_filter

from reducedkf import DivergenceWarning, ReducedKalmanFilter, Subspace
from reducedkf.filters.divergence.symptoms import Examination
from reducedkf.filters.divergence.watchdog import Watchdog
from reducedkf.models import lorenz_experiment

KINDS = ["kf", "ekf", "enkf"]
PHRASES = {
    "start": "Start from subspace.mean",
    "units": "an offset or wrong units",
    "wild": "gate=3.5",
    "lost": "is lost",
    "overconfident": "is overconfident",
}


def warnings_of(kf, zs):
    """The cause, the step from 1 and the message of each warning."""
    found = []
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        for step, z in enumerate(zs, 1):
            kf.predict()
            kf.update(z)
            for warning in caught[len(found) :]:
                (cause,) = (c for c, phrase in PHRASES.items() if phrase in str(warning.message))
                found.append((cause, step, str(warning.message)))
    for warning in caught:
        assert warning.filename == __file__
        assert warning.category is DivergenceWarning or "undecoded fill" in str(warning.message)
    return found


def only_warning(kf, zs, cause, by):
    """The message of the run's one warning, which must name this cause by this step."""
    found = warnings_of(kf, zs)
    assert [each[0] for each in found] == [cause], found
    assert found[0][1] <= by
    return found[0][2]


# A start away from the mean.


@pytest.mark.parametrize("kind", ["kf", "ekf"])
@pytest.mark.parametrize(("m", "p"), [(40, 1.0), (4, 1.0), (1, 1.0), (4, 1e6)])
def test_an_x_that_was_never_set(kind, m, p):
    sea = Sea(m=m)
    assert "never set" in only_warning(sea.filter(kind, x=None, p=p), sea.zs[:9], "start", by=1)


def test_an_x_that_was_never_set_with_the_update_first():
    sea = Sea()
    with pytest.warns(DivergenceWarning, match="never set"):
        sea.filter(x=None).update(sea.zs[0])


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("shift", [-17.0, 2.0, 273.15])
def test_an_x_that_was_set_away_from_the_mean(kind, shift):
    sea = Sea()
    kf = sea.filter(kind, x=sea.subspace.mean + shift)
    assert "never set" not in only_warning(kf, sea.zs, "start", by=2)


def test_an_assignment_or_an_edit_in_place_counts_as_setting_x():
    sea = Sea()
    assert "never set" not in only_warning(sea.filter(x=np.zeros((400, 1))), sea.zs, "start", by=2)
    right, wrong = sea.filter(x=None), sea.filter(x=None)
    right.x[:, 0] = sea.subspace.mean
    wrong.x[3] = 1.0
    assert warnings_of(right, sea.zs) == []
    assert "never set" not in only_warning(wrong, sea.zs, "start", by=2)


def test_a_basis_with_a_mean_but_no_variances():
    sea = Sea()
    sea.subspace = Subspace(sea.subspace.basis, sea.subspace.mean)
    only_warning(sea.filter(x=None), sea.zs, "start", by=1)
    assert warnings_of(sea.filter(), sea.zs) == []


def test_a_model_that_drains_the_mean():
    sea = Sea()
    kf = sea.filter("ekf", model=lambda x: 0.8 * x)
    assert "anomalies" in only_warning(kf, sea.zs, "start", by=2)


def test_a_far_start_within_the_subspace_and_a_filter_too_sure_of_it():
    sea = Sea()
    kf = sea.filter(x=sea.subspace.mean + 30 * sea.subspace.basis[:, 0], p=1e-8, q=1e-8)
    only_warning(kf, sea.zs, "start", by=10)


@pytest.mark.parametrize("m", [4, 40])
def test_x_may_stay_unset_for_anomalies(m):
    sea = Sea(m=m)
    assert warnings_of(sea.filter(x=None), sea.zs - sea.H @ sea.subspace.mean) == []


def test_x_may_stay_unset_if_the_model_or_the_centring_supplies_the_mean():
    sea = Sea()
    mean = sea.subspace.mean
    relaxing = sea.filter("ekf", x=None, model=lambda x: mean + 0.8 * (x - mean))
    assert warnings_of(relaxing, sea.zs) == []
    fixed = ReducedKalmanFilter(400, 40, subspace=sea.subspace, center="fixed")
    fixed.H, fixed.Q, fixed.R = sea.H, 10.0, 0.04
    assert warnings_of(fixed, sea.zs) == []


# An offset, or wrong units.


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("m", [4, 40])
@pytest.mark.parametrize(("scale", "offset"), [(1, 273.15), (1.8, 32), (100, 0), (0.01, 0)])
def test_wrong_units_from_the_start(kind, m, scale, offset):
    sea = Sea(m=m)
    only_warning(sea.filter(kind), scale * sea.zs[:9] + offset, "units", by=1)


@pytest.mark.parametrize(("offset", "within"), [(273.15, 1), (2.0, 10)])
@pytest.mark.parametrize("at", [0, 3, 30])
def test_an_offset_that_sets_in(at, offset, within):
    sea = Sea()
    sea.zs[at:] += offset
    only_warning(sea.filter(), sea.zs, "units", by=at + within)


def test_anomalies_in_other_units():
    sea = Sea()
    anomalies = sea.zs - sea.H @ sea.subspace.mean
    only_warning(sea.filter(x=np.zeros(400)), 1e4 * anomalies, "units", by=15)


# Wild readings.


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("at", [0, 1, 10, 40])
@pytest.mark.parametrize("fill", [-999.0, -777.0, 9.97e36])
def test_a_fill_value_is_named_at_once(kind, at, fill):
    sea = Sea()
    sea.zs[at, 0], sea.zs[at, 17] = np.nan, fill
    # At 1e36, the spread is below x's rounding, and the EKF's differences rightly warn of that too.
    later = 0 if kind == "ekf" and fill > 1e30 else 8
    message = only_warning(sea.filter(kind), sea.zs[: at + 1 + later], "wild", by=at + 1)
    assert "sensor 17 " in message or "index 17," in message
    assert f"{fill:.6g}" in message


@pytest.mark.parametrize("at", [5, 44, 150])
@pytest.mark.parametrize("m", [1, 2, 20])
def test_an_outlier_is_not_taken_for_divergence(at, m):
    waves = Waves(m=m)
    waves.zs[at, 0] += 1e3
    only_warning(waves.filter(), waves.zs, "wild", by=at + 1)


@pytest.mark.parametrize("m", [1, 2, 4])
@pytest.mark.parametrize("fill", [-999.0, 9999.9, -32768.0, 1e20])
def test_a_usual_fill_value_in_the_first_readings_of_a_few_sensors(m, fill):
    sea = Sea(m=m)
    sea.zs[0, 0] = fill
    only_warning(sea.filter(), sea.zs[:5], "wild", by=1)


@pytest.mark.parametrize("at", [0, 2, 20])
def test_a_spike_that_is_no_fill_value(at):
    sea = Sea()
    sea.zs[at, 5] += 200
    assert "sensor 5 " in only_warning(sea.filter(), sea.zs, "wild", by=at + 1)


def test_the_gate_that_the_warning_advises_silences_it():
    sea = Sea()
    sea.zs[10, 1] = -777
    usual = sea.filter()
    kf = ReducedKalmanFilter(400, 40, subspace=sea.subspace, gate=3.5)
    kf.x, kf.P, kf.Q, kf.R, kf.H = usual.x, usual.P, usual.Q, usual.R, usual.H
    assert warnings_of(kf, sea.zs) == []


def test_one_wild_reading_among_thousands():
    waves = Waves(d=8000, m=4000, steps=20)
    waves.zs[15, 1234] += 60  # the mean surprise stays below 2
    assert "sensor 1234 " in only_warning(waves.filter(), waves.zs, "wild", by=16)


def test_several_wild_readings_and_a_whole_row_of_them():
    sea = Sea()
    sea.zs[10, [3, 8, 20]] = -777
    assert "Also wild" in only_warning(sea.filter(), sea.zs, "wild", by=11)
    sea.zs[10] = -777
    assert "40 of the 40" in only_warning(sea.filter(), sea.zs, "wild", by=11)


def test_a_sensor_with_a_bias():
    sea = Sea()
    sea.zs[:, 9] += 5
    assert "sensor 9 " in only_warning(sea.filter(), sea.zs, "wild", by=10)


@pytest.mark.parametrize("kind", KINDS)
def test_a_wild_reading_does_not_use_up_the_warning_about_being_lost(kind):
    sea = Sea()
    sea.zs[3, 1] = -999
    kf = sea.filter(kind)
    only_warning(kf, sea.zs[:15], "wild", by=4)
    kf.P = kf.Q = 1e-8 * sea.subspace.covariance
    only_warning(kf, sea.zs[15:], "lost", by=40)


@pytest.mark.parametrize("m", [1, 20])
def test_heavy_tails_raise_no_alarm(m):
    waves = Waves(m=m, steps=2000)
    waves.zs += np.random.default_rng(0).standard_t(3, waves.zs.shape)
    assert warnings_of(waves.filter(r=4.0), waves.zs) == []


# Lost, or overconfident.


@pytest.mark.parametrize(
    "seed", [*range(3), *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(3, 20))]
)
def test_lorenz_warns_once_and_early_but_not_in_a_spin_up(seed):
    twin = lorenz_experiment(steps=200, rng=seed)
    only_warning(lorenz_filter(twin, 8, 0.01), twin.observations, "lost", by=50)
    assert warnings_of(lorenz_filter(twin, 8, 0.2), twin.observations) == []


@pytest.mark.parametrize("kind", KINDS)
def test_a_filter_that_ignores_its_readings_is_lost(kind):
    sea = Sea()
    message = only_warning(sea.filter(kind, p=1e-8, q=1e-8), sea.zs, "lost", by=25)
    assert "Q is probably too small" in message


@pytest.mark.parametrize("kind", KINDS)
def test_too_small_an_r_is_not_blamed_on_q(kind):
    sea = Sea()
    message = only_warning(sea.filter(kind, r=4e-5), sea.zs, "overconfident", by=15)
    assert "R is probably too small" in message


def test_too_small_a_q_that_still_tracks():
    twin = lorenz_experiment(steps=150)
    kf = lorenz_filter(twin, 16, 0.03)
    kf.batch_filter(twin.observations[:80])
    kf.P, kf.Q, kf.R = 0.01 * kf.P, 3e-4, 0.01
    only_warning(kf, twin.observations[80:], "overconfident", by=20)


@pytest.mark.parametrize("m", [1, 20])
def test_a_filter_that_had_locked_on_warns_soon(m):
    waves = Waves(m=m)
    waves.zs[100:] += np.random.default_rng(0).normal(0, 10, (200, m))
    ((cause, step, _),) = warnings_of(waves.filter(), waves.zs)
    assert cause == "overconfident"
    assert 100 < step <= 150
    assert warnings_of(waves.filter(rank=None), waves.zs) == []


def test_a_filter_that_tracks_closely_is_told_of_what_its_basis_misses():
    """As in the QG model: slow changes, sharp sensors, and a basis that holds nearly all."""
    sea, rng = Sea(rank=11), np.random.default_rng(1)
    full = Sea(rank=12).subspace
    weights = 1 + 0.02 * rng.normal(size=(60, 12)).cumsum(axis=0)
    zs = (full.mean + weights @ full.basis.T) @ sea.H.T + 0.002 * rng.normal(size=(60, 40))
    kf = sea.filter(q=4e-4, r=4e-6)
    with pytest.warns(DivergenceWarning, match="overconfident.*outside_variance") as caught:
        kf.batch_filter(zs)
    assert len(caught) == 1


def patience(surprises, response=0.0):
    """The first update, from 1, at which these surprises have lasted too long."""
    dog = Watchdog()
    for step, surprise in enumerate(surprises, 1):
        dog = dog.counted(surprise, response)
        if dog.out_of_patience():
            return step
    return None


def test_one_sensor_raises_no_false_alarm_even_with_heavy_tails():
    rng = np.random.default_rng(0)
    assert patience(rng.normal(size=100_000) ** 2) is None
    assert patience(rng.standard_t(3, size=100_000) ** 2 / 3) is None


def test_a_long_approach_from_far_away_raises_no_alarm():
    assert patience(1 + 1e12 * 0.9 ** np.arange(400)) is None


def test_the_larger_the_surprise_the_sooner_the_warning():
    assert patience([6.0] * 110, response=0.1) == 100
    assert patience([30.0] * 110, response=0.1) == 100
    assert patience([30.0] * 110, response=0.01) == 46
    assert patience([15.0**2] * 110, response=0.1) <= 25
    assert patience([30.0**2] * 110, response=0.1) == 10


# The watchdog as a part of the filter.


def test_a_filter_with_no_subspace_says_nothing():
    waves = Waves()
    waves.zs[10, 1], waves.zs[50:] = -777, waves.zs[50:] + 273
    assert warnings_of(waves.filter(rank=None), waves.zs) == []


@pytest.mark.parametrize("options", [{"R": np.r_[0.0, np.full(39, 0.04)]}, {"inv": np.linalg.pinv}])
def test_updates_that_hold_s_in_full(options):
    sea = Sea()
    sea.zs[10, 1] = -999
    kf = sea.filter()
    vars(kf).update(options)
    only_warning(kf, sea.zs[:12], "wild", by=11)


def test_a_warning_that_is_an_error_undoes_the_update():
    sea = Sea()
    kf = sea.filter(x=None)
    kf.predict()
    for _ in range(2):
        with pytest.raises(DivergenceWarning, match="never set"):
            kf.update(sea.zs[0])
    assert not kf.x.any()


def test_a_healthy_update_is_not_examined(monkeypatch):
    waves = Waves()
    kf = waves.filter()
    kf.batch_filter(waves.zs[:20])
    settled = kf._watchdog
    monkeypatch.setattr(Examination, "_whitened", None)
    monkeypatch.setattr(Examination, "_spreads", None)
    kf.batch_filter(waves.zs[20:])
    assert kf._watchdog is settled


@pytest.mark.parametrize("at", [0, 1, 7, 12])
@pytest.mark.parametrize("settings", [{"r": 4e-5}, {"x": np.zeros(400)}, {"x": None}])
def test_a_resumed_run_warns_as_the_whole_one_does(settings, at, tmp_path):
    sea = Sea()
    whole, restored = sea.filter(**settings), sea.filter(**settings)
    warnings_of(whole, sea.zs[:at])
    whole.save_checkpoint(tmp_path / "state.npz")
    restored.load_checkpoint(tmp_path / "state.npz")
    copied = pickle.loads(pickle.dumps(whole))
    expected = warnings_of(whole, sea.zs[at:])
    for kf in (restored, copied):
        assert warnings_of(kf, sea.zs[at:]) == expected
        assert kf._watchdog == whole._watchdog
        assert_array_equal(kf.x, whole.x)
