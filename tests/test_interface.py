"""The public interface has real types, and docstrings that list its arguments."""

import inspect
import re
import subprocess
import sys
from pathlib import Path
from typing import Any

import pytest

import reducedkf
import reducedkf.models
import reducedkf.plotting

ROOT = Path(__file__).parents[1]


def public_callables():
    """{name: (function, docstring)}, where a class stands for its constructor."""
    found = {}
    for module in (reducedkf, reducedkf.models, reducedkf.plotting):
        for name in module.__all__:
            value = getattr(module, name)
            if not inspect.isclass(value):
                found[name] = value, inspect.getdoc(value)
                continue
            for member, function in inspect.getmembers(value, callable):
                ours = getattr(function, "__module__", None) or ""
                if ours.startswith("reducedkf") and member[0] != "_":
                    found[f"{name}.{member}"] = function, inspect.getdoc(function)
            if "Parameters" in value.__doc__:  # the others are results, which users do not build
                found[name] = value.__init__, inspect.getdoc(value)
    return found


def arguments(function):
    return [p for p in inspect.signature(function).parameters.values() if p.name != "self"]


CALLABLES = public_callables()


def test_few_arguments_are_any():
    annotations = [p.annotation for function, _ in CALLABLES.values() for p in arguments(function)]
    assert len(annotations) > 300
    vague = [each for each in annotations if each in (Any, "Any", inspect.Parameter.empty)]
    assert len(vague) <= 0.05 * len(annotations)


@pytest.mark.parametrize("name", CALLABLES)
def test_the_docstring_lists_arguments_and_results(name):
    function, doc = CALLABLES[name]
    listed = doc.partition("Parameters\n---")[2]
    headings = " ".join(re.findall(r"^(\S[^:\n]*)", listed, re.MULTILINE))
    assert {p.name for p in arguments(function)} <= set(re.findall(r"\w+", headings))
    if inspect.signature(function).return_annotation not in (None, "None"):
        assert "Returns\n---" in doc


def test_help_shows_types_by_their_short_names():
    signatures = {name: str(inspect.signature(each[0])) for name, each in CALLABLES.items()}
    assert [name for name, text in signatures.items() if "numpy._typing" in text] == []


def test_mypy_accepts_the_examples_and_finds_mistakes():
    pytest.importorskip("mypy")
    programs = [*(ROOT / "examples").glob("*.py"), *(ROOT / "tests" / "typed").glob("*.py")]
    options = ["--check-untyped-defs", "--allow-untyped-defs", "--warn-unused-ignores"]
    command = [sys.executable, "-m", "mypy", *options, "--follow-imports=silent", *programs]
    result = subprocess.run(command, cwd=ROOT, capture_output=True, text=True)
    assert result.returncode == 0, result.stdout
