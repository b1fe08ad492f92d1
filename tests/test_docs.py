"""Every snippet in the docs runs, every link leads somewhere, and the examples work."""

import re
import runpy
import sys
from pathlib import Path

import numpy as np
import pytest

import reducedkf
import reducedkf.models
import reducedkf.plotting

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
each_page = pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)


@each_page
def test_snippets_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    text, namespace = page.read_text(encoding="utf-8"), {"__name__": "snippet"}
    for block in re.finditer(r"^```python\n(.*?)^```", text, re.MULTILINE | re.DOTALL):
        padding = "\n" * text.count("\n", 0, block.start(1))  # so that errors give the page's line
        exec(compile(padding + block[1], str(page), "exec"), namespace)


@each_page
def test_links_lead_somewhere(page):
    prose = re.sub(r"```.*?```|`[^`]*`", "", page.read_text(encoding="utf-8"), flags=re.DOTALL)
    for path, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", prose):
        target = page.parent / path if path else page
        assert target.exists(), path
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(encoding="utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings]


@pytest.mark.parametrize("module", [reducedkf, reducedkf.models, reducedkf.plotting])
def test_the_reference_has_every_public_name(module):
    reference = (ROOT / "docs" / "reference.md").read_text(encoding="utf-8")
    assert [name for name in module.__all__ if f"`{name}" not in reference] == []


def test_quickstart():
    result = runpy.run_path(str(ROOT / "examples" / "quickstart.py"))
    assert np.mean(result["errors"][100:]) < 0.3


def test_the_example_at_scale_tracks_and_resumes(tmp_path, monkeypatch, capsys):
    def run(steps, folder):
        arguments = ["--size", "100", "--steps", str(steps), "--output", str(tmp_path / folder)]
        monkeypatch.setattr(sys, "argv", ["million_states.py", *arguments])
        runpy.run_path(str(ROOT / "examples" / "million_states.py"), run_name="__main__")
        return float(re.search(r"RMS error ([\d.]+)", capsys.readouterr().out)[1])

    run(30, "interrupted")
    assert run(60, "interrupted") == run(60, "straight") < 0.25  # half the sensors' noise
    assert (tmp_path / "straight" / "million_states.png").exists()


def test_the_example_of_a_rough_field(tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(sys, "argv", ["rough_field.py", "--steps", "70", "--output", str(tmp_path)])
    runpy.run_path(str(ROOT / "examples" / "rough_field.py"), run_name="__main__")
    fixed, moving = map(float, re.findall(r"RMS error ([\d.]+),", capsys.readouterr().out))
    assert moving < 0.3 and fixed > 2
    assert (tmp_path / "rough_field.png").exists()


def test_the_demo(tmp_path, monkeypatch, capsys):
    monkeypatch.syspath_prepend(ROOT / "examples")
    arguments = ["--layouts", "2", "--output", str(tmp_path)]
    monkeypatch.setattr(sys, "argv", ["sea_temperature.py", *arguments])
    runpy.run_path(str(ROOT / "examples" / "sea_temperature.py"), run_name="__main__")
    rows = re.findall(r"stations +([\d.]+) K +([\d.]+)%", capsys.readouterr().out)
    (kriging, at_random, placed), coverages = np.array(rows, dtype=float).T
    assert placed < at_random < kriging < 0.3
    assert all(92 <= each <= 97 for each in coverages)
    saved = {"stations.csv", "sea_temperature.nc", "sea_temperature.png"}
    assert {path.name for path in tmp_path.iterdir()} == saved


def test_the_heat_plate_finds_its_parameters(tmp_path, capsys):
    runpy.run_path(str(ROOT / "examples" / "heat_plate.py"))["main"](tmp_path)
    error = float(re.search(r"temperature: ([\d.]+)", capsys.readouterr().out)[1])
    assert error < 0.025  # half the thermocouples' noise
    assert (tmp_path / "heat_plate.png").exists()


@pytest.mark.slow
def test_the_heat_plates_intervals_hold_over_forty_seeds():
    benchmark = runpy.run_path(str(ROOT / "examples" / "benchmarks" / "parameters.py"))
    error, coverage = benchmark["score"](benchmark["EXAMPLE"]["unscented_filter"])
    assert error <= 0.013
    assert coverage >= 0.85
