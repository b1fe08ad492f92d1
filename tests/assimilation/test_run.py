"""The maps and their error bars, against one Gaussian over all cells and steps."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest
from small_sea import (
    DATES,
    HISTORY,
    NOISE,
    RANK,
    SEA,
    Model,
    assert_same_maps,
    exact,
    stations,
    truth,
)

from reducedkf import Grid, assimilate
from reducedkf.assimilation import run
from reducedkf.assimilation.innovation import CellInnovation, RunningFactor
from reducedkf.linalg import factor

STATES = truth(7)


def awkward_table(count):
    """With an empty step, two readings of one cell, and a noise for each row."""
    table = stations(STATES, count)
    table = table[table.time != DATES[HISTORY + 3]]
    table = pd.concat([table, table[:2].assign(value=table.value[:2] + 0.1)])
    return table.assign(noise=np.random.default_rng(0).uniform(0.2, 0.4, len(table)))


def assert_exact(estimate, k, mean, variances):
    """Each map has a running factor of its own, which is the same in all its cells."""
    np.testing.assert_allclose(SEA.grid.to_state(estimate.mean[k]), mean, rtol=0, atol=1e-9)
    factors = SEA.grid.to_state(estimate.std[k]) ** 2 / variances
    np.testing.assert_allclose(factors, factors[0], rtol=1e-8)
    assert 0.5 < factors[0] < 2


@pytest.mark.parametrize("count", [RANK - 3, 4 * RANK])
def test_filtering_and_forecasting_are_exact(count):
    table = awkward_table(count)
    estimate = assimilate(Model(), table, ahead=2)
    for k in range(9):
        assert_exact(estimate, k, *(part[k] for part in exact(table, k + 1, upto=k)))


@pytest.mark.parametrize("stretch", [2, 64])
def test_smoothing_is_exact(stretch, monkeypatch):
    monkeypatch.setattr(run, "_STRETCH", stretch)
    table = awkward_table(5)
    estimate = assimilate(Model(), table, smooth=True, ahead=2)
    for k, expected in enumerate(zip(*exact(table, 9), strict=True)):
        assert_exact(estimate, k, *expected)


@pytest.mark.parametrize("count", [3, 20])
def test_the_innovation_and_the_running_factor_match_dense_algebra(count):
    rng = np.random.default_rng(0)
    y, A, R = 9 * rng.normal(size=count), rng.normal(size=(count, 5)), rng.uniform(1, 2, count)
    S, innovation = A @ A.T + np.diag(R), CellInnovation(y, A, R)
    inverse = np.linalg.inv(S)
    np.testing.assert_allclose(innovation.weighted, inverse @ y)
    np.testing.assert_allclose(innovation.precisions, inverse.diagonal())
    assert innovation.deviance() == pytest.approx(y @ inverse @ y + np.linalg.slogdet(S)[1])
    expected = A.T @ inverse @ A
    excess = np.sum((A.T @ inverse @ y) ** 2) - expected.trace()
    running = RunningFactor().after(innovation).after(None)
    assert running.value == pytest.approx(1 + 0.9 * excess / (0.9 * np.sum(expected**2) + 10))


@pytest.mark.parametrize("liveliness", [1.0, 2.0])
def test_intervals_cover_even_when_the_field_is_livelier_than_its_history(liveliness):
    states = truth(200, liveliness=liveliness)
    estimate = assimilate(Model(), stations(states, 4))
    mean, std = map(SEA.grid.to_state, (estimate.mean, estimate.std))
    assert 0.92 < np.mean(np.abs(mean - states) < 1.96 * std) < 0.975


def test_an_overstated_noise_does_not_narrow_the_intervals():
    table = stations(truth(60), 10)
    right, overstated = (assimilate(Model(), table, noise=each) for each in (NOISE, 10 * NOISE))
    assert all(step.factor == 1 for step in overstated._outcome.run.steps[20:])
    assert overstated.std.mean() > right.std.mean()


def test_a_whole_field_of_readings_is_taken_in_blocks(monkeypatch):
    table = stations(STATES, 60)
    at_once = assimilate(Model(), table)
    monkeypatch.setattr(factor, "_BLOCK_ENTRIES", 1)
    assert_same_maps(assimilate(Model(), table), at_once)


def test_a_whole_field_of_readings_takes_one_copy_of_the_basis(monkeypatch):
    monkeypatch.setattr(factor, "_BLOCK_ENTRIES", 1)
    rng, size, identity = np.random.default_rng(0), 6000, np.eye(100)
    basis, field = rng.normal(size=(size, 100)), rng.normal(size=(2, size))
    cells = {"grid": Grid(np.ones(size, bool)), "mean": lambda _, cells: np.zeros(size)[cells]}
    model = Model(**cells, basis=basis, outside=np.ones(size), F=identity, Q=identity, P=identity)
    tracemalloc.start()
    assimilate(model, field)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 2.5 * basis.nbytes


def test_a_cell_remembers_its_own_residual_in_a_forecast():
    table = stations(STATES[:1], 3)
    estimates = [assimilate(Model(outside_memory=m), table, ahead=2) for m in (0.0, 0.5)]
    forgetting, remembering = (SEA.grid.to_state(each.mean) for each in estimates)
    residuals = table.value - forgetting[0, table.cell]
    own = np.zeros(SEA.grid.dim)
    own[table.cell] = residuals * SEA.outside[table.cell] / 0.2**2
    np.testing.assert_allclose(remembering - forgetting, np.outer([0, 0.5, 0.25], own), atol=1e-10)


def test_overlapping_readings_count_for_less():
    table = stations(STATES, 11)
    overlapping = assimilate(Model(outside_overlap=0.1), table, ahead=1)
    doubled = assimilate(Model(outside=2 * SEA.outside), table, ahead=1)
    np.testing.assert_allclose(overlapping.mean[-1], doubled.mean[-1], atol=1e-10)


def test_guesses_in_the_history_widen_only_its_own_gaps():
    table = stations(STATES[:2], 3).assign(time=DATES[HISTORY - 1 : HISTORY + 1].repeat(3))
    models = Model(guessed=np.full(SEA.grid.dim, 0.5)), Model()
    wide, narrow = (SEA.grid.to_state(assimilate(each, table, gate=None).std) for each in models)
    expected = np.zeros(wide.shape)
    expected[0] = np.where(np.isin(range(SEA.grid.dim), table.cell[:3]), 0, 0.5)
    np.testing.assert_allclose(wide**2 - narrow**2, expected, atol=1e-10)


def test_a_run_soon_after_the_history_starts_from_its_end():
    x, blank = np.arange(1.0, RANK + 1), np.full(SEA.grid.shape, np.nan)
    model = Model(latest=(x, np.eye(RANK)))
    for step, state in [(HISTORY + 2, SEA.F @ SEA.F @ SEA.F @ x), (5, 0 * x), (-7, 0 * x)]:
        start = DATES[0] + pd.DateOffset(months=step)
        mean = SEA.grid.to_state(assimilate(model, blank, start=start).mean)[0]
        np.testing.assert_allclose(mean, SEA.mean(step, slice(None)) + SEA.basis @ state)


@pytest.mark.parametrize("noise", [0.2, 1.0])
def test_the_noise_is_estimated(noise):
    table = stations(truth(40), 30, noise)
    estimate = assimilate(Model(noise=None), table)
    assert estimate.noise == pytest.approx(noise, rel=0.1)
    assert "estimated from the readings" in repr(estimate)


def test_the_estimate_of_the_noise_passes_over_outliers_and_readings_with_their_own():
    states = truth(40)
    rough = stations(states, 10, 3.0, seed=2).assign(noise=3.0)
    table = pd.concat([stations(states, 30, 0.4), rough], ignore_index=True)
    table.loc[[5, 300], "value"] += 30
    estimate = assimilate(Model(noise=None), table)
    assert estimate.noise == pytest.approx(0.4, rel=0.1)
    assert estimate.left_out.index.tolist() == [5, 300]


def test_the_deviance_holds_when_a_reading_is_very_sharp():
    rng = np.random.default_rng(0)
    residuals, root, variances = rng.normal(size=4), rng.normal(size=(4, 3)), np.ones(4)
    variances[0] = 1e-9
    S = root @ root.T + np.diag(variances)
    expected = residuals @ np.linalg.solve(S, residuals) + np.linalg.slogdet(S)[1]
    assert CellInnovation(residuals, root, variances).deviance() == pytest.approx(
        expected, rel=1e-5
    )
