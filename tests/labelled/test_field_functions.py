"""A function of fields gives what the same function of flat states gives."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose

from reducedkf import ReducedEKF, ReducedEnKF, Subspace, diagnose

PAST = np.random.default_rng(0).normal(size=(9, 4, 4))
PAST[:, 0, 0] = np.nan
SUBSPACE = Subspace.from_snapshots(xr.DataArray(PAST, dims=("time", "y", "x")), rank=3)
GRID = SUBSPACE.grid


def drift(field):
    field *= 0.9
    field[..., 1:, :] = np.roll(field[..., 1:, :], 1, axis=-1)
    return field


def flat_drift(x):
    return GRID.to_state(drift(GRID.to_field(x).values))


class Batched:
    def step(self, fields):
        assert fields[:, 0, 0].shape == (len(fields),)
        return drift(fields)

    def tangent(self, field, directions):
        assert np.isnan(field[0, 0])
        return drift(directions)


def run(model, observation=lambda x: x[[4, 9]], z=(1.0, 2.0)):
    kf = ReducedEKF(15, 2, subspace=SUBSPACE, model=model, observation=observation)
    kf.x, kf.R = SUBSPACE.mean, 1.0
    kf.predict()
    kf.update(z)
    return np.r_[kf.x, kf.std()]


@pytest.mark.parametrize(
    "model",
    [
        drift,
        Batched(),
        lambda x: drift(GRID.to_field(x).values),
        lambda x: GRID.to_field(flat_drift(x)).transpose("x", "y"),
    ],
)
def test_a_model_takes_or_returns_fields(model):
    assert_allclose(run(model), run(flat_drift), rtol=1e-5)


def test_an_observation_takes_or_returns_fields():
    assert_allclose(run(drift, lambda field: field[[1, 2], [1, 2]]), run(drift))
    right = run(drift, lambda x: x, GRID.to_state(PAST[0]))
    assert_allclose(run(drift, GRID.to_field, PAST[0]), right)


def test_the_ensemble_takes_fields():
    def forecast(fx):
        kf = ReducedEnKF(SUBSPACE.mean, 1.0, 15, 1.0, 3, np.eye(15), fx, subspace=SUBSPACE, rng=0)
        return kf.batch_filter(PAST[:2])[0]

    assert_allclose(forecast(lambda f, dt: drift(f)), forecast(lambda x, dt: flat_drift(x)))


def test_on_an_executor_a_model_with_a_clock_is_still_flagged():
    clock = {"now": 0}

    def ticking(field):
        clock["now"] += 1
        return drift(field)

    with ThreadPoolExecutor(1) as executor:
        ReducedEKF(15, 2, subspace=SUBSPACE, model=drift, executor=executor).predict()
        with pytest.warns(RuntimeWarning, match="state of its own"):
            ReducedEKF(15, 2, subspace=SUBSPACE, model=ticking, executor=executor).predict()


def test_a_failure_is_the_models_own():
    calls = []

    def unstable(x):
        calls.append(x.shape)
        raise ValueError("The solver did not converge.")

    with pytest.raises(ValueError, match="did not converge"):
        run(unstable)
    assert calls == [(15,)]
    with pytest.raises(ValueError, match=r"shapes \(15,\) \(7,\)"):
        run(lambda x: x + np.ones(7))


def dataset(**others):
    return xr.Dataset({"sst": (("time", "y", "x"), PAST), **others}, {"y": np.arange(4.0)})


ALIKE = dataset(wind=(("time", "y", "x"), PAST[::-1] ** 2))
UNLIKE = dataset(tide=(("port", "time"), PAST[:, 1, 1:].T ** 2))


def filter_on(past, model):
    subspace = Subspace.from_snapshots(past, 3)
    d = subspace.dim
    kf = ReducedEKF(d, d, subspace=subspace, model=model, observation=np.eye(d))
    kf.x = subspace.mean
    return kf


def forecast_on(past, model):
    kf = filter_on(past, model)
    kf.predict()
    return np.r_[kf.x, kf.std()]


def test_a_dataset_of_one_variable_gives_fields_with_no_further_axis():
    def eastwards(field):
        field[1:] = np.roll(field[1:, :], 1, axis=1)
        return 0.9 * field

    assert_allclose(forecast_on(dataset(), eastwards), forecast_on(PAST, flat_drift), rtol=1e-5)


@pytest.mark.parametrize("past", [dataset(), ALIKE, UNLIKE])
@pytest.mark.parametrize(
    "model",
    [
        lambda fields: fields.assign(sst=0.5 * fields.sst),
        lambda fields: {"sst": 0.5 * fields["sst"].values} | dict(fields.drop_vars("sst")),
    ],
)
def test_a_model_that_asks_for_labels_gets_them(past, model):
    assert_allclose(
        forecast_on(past, model), forecast_on(past, lambda x: np.r_[x[:15] / 2, x[15:]])
    )


@pytest.mark.parametrize("past", [dataset(), ALIKE, UNLIKE])
def test_readings_may_be_a_dataset_like_the_history(past):
    def build():
        return filter_on(past, lambda x: 0.9 * x)

    states, turned = build().subspace.grid.to_state(past), past.isel(y=slice(None, None, -1))
    assert_allclose(build().batch_filter(turned)[0], build().batch_filter(states)[0])
    assert str(diagnose(build(), turned)) == str(diagnose(build(), states))
