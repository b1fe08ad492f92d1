"""The scripts in examples/paper: their quick mode, their cache and their search."""

import runpy
import sys
from dataclasses import replace
from importlib import import_module
from pathlib import Path

import numpy as np
import pytest

from reducedkf import ReducedEKF, Subspace
from reducedkf.models import Lorenz2, lorenz_experiment

SCRIPTS = Path(__file__).parents[1] / "examples" / "paper"


@pytest.fixture(autouse=True)
def importable_scripts(monkeypatch):
    monkeypatch.syspath_prepend(SCRIPTS)


@pytest.fixture
def runs():
    return import_module("runs")


@pytest.fixture
def short(runs):
    return runs.Case("lorenz", 33, seed=1, steps=20, snapshots=100), runs.Method(rank=8, q=0.1)


@pytest.fixture
def command(monkeypatch, tmp_path):
    pytest.importorskip("matplotlib")

    def run(name):
        monkeypatch.setattr(sys, "argv", [name, "--quick", "--output", str(tmp_path)])
        runpy.run_path(str(SCRIPTS / f"{name}.py"), run_name="__main__")

    return run


def test_one_command_draws_every_figure(command, tmp_path):
    command("all_figures")
    scripts = {path.stem for path in SCRIPTS.glob("*.py") if "\ndef draw(" in path.read_text()}
    assert {path.stem for path in tmp_path.glob("*.png")} == scripts
    records = [path.read_text() for path in (tmp_path / "runs").iterdir()]
    assert records
    assert not [record for record in records if "failure" in record]


def test_an_interrupted_script_goes_on_where_it_stopped(command, runs, monkeypatch, tmp_path):
    real_run, started = runs.run, []

    def run(*settings):
        started.append(settings)
        if len(started) == 3:
            raise KeyboardInterrupt
        return real_run(*settings)

    monkeypatch.setattr(runs, "run", run)
    with pytest.raises(SystemExit, match="130"):
        command("lorenz_enkf")
    assert len(list((tmp_path / "runs").iterdir())) == 2
    command("lorenz_enkf")
    assert started[3] == started[2]
    assert len(set(started)) == len(started) - 1
    assert (tmp_path / "lorenz_enkf.png").exists()


def test_a_cached_run_is_that_of_a_filter_built_by_hand(runs, short, tmp_path):
    twin = lorenz_experiment(33, steps=20, rng=1)
    subspace = Subspace.from_snapshots(twin.snapshots(100), rank=8)
    kf = ReducedEKF(240, 24, subspace=subspace, model=twin.model, observation=twin.sensors)
    kf.Q = 0.1
    expected = twin.run(kf).error
    for _ in range(2):
        np.testing.assert_allclose(runs.cached_errors(*short, tmp_path), expected, rtol=1e-6)


def test_other_settings_get_other_results(runs, short, tmp_path):
    case, method = short
    trials = [short, (replace(case, seed=2), method), (case, replace(method, center="fixed"))]
    assert len({runs.cached_errors(*trial, tmp_path)[-1] for trial in trials}) == 3


def test_a_blow_up_scores_infinity_but_a_wrong_setting_raises(runs, short, monkeypatch, tmp_path):
    case, method = short
    with pytest.raises(ValueError, match="center"):
        runs.cached_errors(case, replace(method, center="middle"), tmp_path)
    monkeypatch.setattr(Lorenz2, "step", lambda self, states: np.full_like(states, np.nan))
    assert np.isinf(runs.cached_errors(case, method, tmp_path)).all()


def test_the_search_leaves_its_grid_for_a_better_value():
    def error(a, b):
        return np.inf if a == 2 else 1 + (a - 7) ** 2 + b**2

    ladder = tuple(range(10))
    best = import_module("search").minimise(
        error, {"a": (2, 3, 4), "b": (2,)}, {"a": ladder, "b": ladder}
    )
    assert best == {"a": 7, "b": 0}


def test_conditioning_and_marginalising_match_their_formulas():
    pytest.importorskip("matplotlib")
    rokf, axis = import_module("rokf"), Subspace([[1.0], [0.0]])
    full = np.outer(rokf.MODEL[:, 0], rokf.MODEL[:, 0]) + rokf.Q * np.eye(2)
    expected = {"covariance": full[0, 0], "precision": 1 / np.linalg.inv(full)[0, 0]}
    for projection, variance in expected.items():
        P = rokf.forecast_covariance(subspace=axis, projection=projection)
        assert P[0, 0] == pytest.approx(variance)
