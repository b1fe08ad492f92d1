"""The manual's snippets run and print what it shows, its links hold, and the examples work."""

import re
import runpy
import sys
from pathlib import Path

import matplotlib.pyplot as plt
import nbformat
import numpy as np
import pages
import pytest
from notebooks import notebook

import reducedkf
import reducedkf.models
import reducedkf.plotting

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", ROOT / "CHANGELOG.md", *sorted((ROOT / "docs").glob("*/*.md"))]
each_page = pytest.mark.parametrize(
    "page", PAGES, ids=lambda page: f"{page.parent.name}/{page.stem}"
)
NUMBER = re.compile(r"\d+\.?\d*(?:e-\d+)?")


def assert_same_output(printed, shown, is_chaotic):
    """The same words, and each number to its last digit or, after chaos, to its size."""
    assert NUMBER.sub("#", printed).split() == NUMBER.sub("#", shown).split()
    for ours, theirs in zip(NUMBER.findall(printed), NUMBER.findall(shown), strict=True):
        if is_chaotic and "e-" in theirs:
            assert abs(np.log10(float(ours) / float(theirs))) < 1.5
        elif is_chaotic:
            slack = {"rel": 0.3} if "." in theirs else {"abs": 2}
            assert float(ours) == pytest.approx(float(theirs), **slack)
        elif "." in theirs:
            last_digit = 0.1 ** len(theirs.partition(".")[2])
            assert float(ours) == pytest.approx(float(theirs), abs=1.5 * last_digit)
        else:
            assert ours == theirs


@each_page
def test_snippets_print_what_the_page_shows(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    outputs = []
    for snippet, printed in pages.run(page):
        outputs.append(printed)
        assert snippet.picture is None or page not in pages.TUTORIALS or plt.get_fignums()
        plt.close("all")
        if snippet.printed is None:
            assert not (printed and page in pages.TUTORIALS), "a tutorial shows all that it prints"
        else:
            # Chaos gives each processor its own run of the first tutorial, as the page says.
            assert_same_output(printed, snippet.printed, page.stem == "first-filter")
    assert len(outputs) == page.read_text(encoding="utf-8").count("```python")
    if page.stem == "first-filter":  # its numbers may wander by more than the smoother gains
        filtered, smoothed = map(float, NUMBER.findall(outputs[-1]))
        assert smoothed < filtered


@pytest.mark.parametrize("page", pages.TUTORIALS, ids=lambda page: page.stem)
def test_a_notebook_holds_its_tutorial(page):
    result, text = notebook(page), page.read_text(encoding="utf-8")
    nbformat.validate(result)
    code = [cell.source for cell in result.cells if cell.cell_type == "code"]
    assert code == re.findall(r"```python\n(.*?)\n```", text, re.DOTALL)
    prose = "\n".join(cell.source for cell in result.cells if cell.cell_type == "markdown")
    assert re.findall(r"^#+ .*", prose, re.MULTILINE) == re.findall(r"^#+ .*", text, re.MULTILINE)
    assert "](" not in prose and "```" not in prose


@each_page
def test_links_lead_somewhere(page):
    prose = re.sub(r"```.*?```|`[^`]*`", "", page.read_text(encoding="utf-8"), flags=re.DOTALL)
    for path, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", prose):
        target = page.parent / path if path else page
        assert target.exists(), path
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(encoding="utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings]


def test_the_readme_leads_to_every_page():
    readme = (ROOT / "README.md").read_text(encoding="utf-8")
    paths = [page.relative_to(ROOT).as_posix() for page in PAGES[1:]]
    assert [path for path in paths if f"({path})" not in readme] == []


def test_the_reference_lists_the_public_names():
    reference = (ROOT / "docs" / "reference" / "api.md").read_text(encoding="utf-8")
    public = reducedkf.__all__ + reducedkf.models.__all__ + reducedkf.plotting.__all__
    assert sorted(re.findall(r"^   (\w+)$", reference, re.MULTILINE)) == sorted(public)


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
