"""The figures of docs/explanation/benchmarks.md, on real fields and through `assimilate`."""

import importlib
from pathlib import Path

import pytest

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def benchmark():
    with pytest.MonkeyPatch.context() as patch:
        patch.syspath_prepend(Path(__file__).parents[2] / "examples" / "benchmarks")
        yield importlib.import_module("field_model")


@pytest.fixture(scope="module")
def ostia(benchmark):
    return benchmark.Case.sample("OSTIA")


def test_fixed_sensors(ostia):
    error, coverage = ostia.score(ostia.by_filter, 100, "fixed", layouts=10)
    assert error <= 0.28
    assert 0.93 <= coverage <= 0.97


def test_placed_sensors(ostia):
    assert ostia.score(ostia.by_filter, 100, "placed", layouts=10)[0] <= 0.25


def test_a_warming_climate(benchmark):
    case = benchmark.Case.sample("E1")
    error, coverage = case.score(case.by_filter, 100, "fixed", layouts=10)
    assert error <= 0.35
    assert 0.92 <= coverage <= 0.97


def test_forecasts(ostia):
    ours, persistence = ostia.forecasts(layouts=3)
    assert ours <= 0.88 * persistence


@pytest.mark.parametrize("noise", [0.0, 0.3])
def test_fills(ostia, noise):
    ours, _, dineof = ostia.fills(noise)
    assert ours <= 0.8 * dineof


@pytest.mark.usefixtures("benchmark")
def test_a_million_cells_fit_in_memory():
    learn = importlib.import_module("field_model_scale").seconds_to_learn
    assert importlib.import_module("memory").isolated(learn, 60, 1000)[2] <= 4000
