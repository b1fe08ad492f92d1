"""The rules of docs/explanation/architecture.md."""

import ast
import sys
from functools import cache
from pathlib import Path

import numpy as np
import pytest
from resumable import advance, build

from reducedkf.core import algorithms

PACKAGE = Path(__file__).parents[1] / "reducedkf"
BASICS = {"linalg", "archive", "pickles", "progress", "protocols", "typing", "warn"}
ALLOWED = {
    "linalg": {"linalg", "compiled", "pickles", "typing"},
    "core": {"linalg", "compiled", "pickles", "typing", "core"},
    "callbacks": BASICS | {"core", "compiled", "labelled", "callbacks"},
    "labelled": BASICS | {"labelled"},
    "subspace": BASICS | {"labelled", "subspace"},
    "models": BASICS | {"models"},
    "filters": BASICS
    | {"core", "callbacks", "compiled", "mcmc", "labelled", "subspace", "filters"},
    "tuning": BASICS | {"core", "callbacks", "labelled", "filters", "tuning"},
    "assimilation": BASICS
    | {"core", "labelled", "subspace", "filters", "plotting", "assimilation"},
    "learning": BASICS | {"labelled", "subspace", "filters", "assimilation", "learning"},
}


def files(layer=""):
    return sorted((PACKAGE / layer).rglob("*.py"))


@cache
def all_nodes(path):
    return list(ast.walk(ast.parse(path.read_text("utf-8"))))


def nodes(paths, kind):
    return [node for path in paths for node in all_nodes(path) if isinstance(node, kind)]


def layers_imported_by(paths):
    modules = {node.module for node in nodes(paths, ast.ImportFrom)}
    return {f"{name}.".split(".")[1] for name in modules if name.startswith("reducedkf.")}


def names_in(paths):
    names = {node.id for node in nodes(paths, ast.Name)}
    names |= {node.attr for node in nodes(paths, ast.Attribute)}
    return names | {node.arg for node in nodes(paths, ast.arg)}


@pytest.mark.parametrize("layer", ALLOWED)
def test_a_layer_imports_only_those_below(layer):
    assert layer in layers_imported_by(files(layer)) <= ALLOWED[layer]


def test_the_top_level_does_not_import_the_models():
    assert "models" not in layers_imported_by(PACKAGE.glob("*.py"))


def test_the_core_has_no_cache_and_no_quirk_of_filterpy():
    caching = {"cached_property", "lru_cache", "cache", "fingerprint", "covariance_fingerprint"}
    assert not names_in(files("core")) & (caching | {"inv", "sigmas", "kf"})


def test_results_are_kept_in_one_place():
    users = [path.name for path in files() if names_in([path]) & {"Memo", "Checked"}]
    assert users == ["cache.py"]


def test_only_the_filters_touch_their_private_attributes():
    filters = [advance(build(kind), [0]) for kind in ("kf", "ekf", "enkf")]
    private = {name for kf in filters for name in dir(kf) if name[0] == "_" and name[-1] != "_"}
    assert {"_engine", "_update_record"} <= private
    # The models import no filter, and have private names of their own.
    outside = set(files()) - {*files("filters"), *files("models")}
    reached = {
        node.attr
        for node in nodes(outside, ast.Attribute)
        if not (isinstance(node.value, ast.Name) and node.value.id == "self")
    }
    assert not reached & private


def test_the_tests_mirror_the_package():
    tests = Path(__file__).parent
    folders = {path.parent.relative_to(tests) for path in tests.rglob("test_*.py")}
    assert [folder for folder in folders if not (PACKAGE / folder).is_dir()] == []


def call_stacks(call):
    """The (file, function) pairs inside the package at each function call that `call` makes."""
    stacks = []

    def record(frame, event, argument):
        stack = []
        while event == "call" and frame:
            if PACKAGE in Path(frame.f_code.co_filename).parents:
                stack.insert(0, (Path(frame.f_code.co_filename).name, frame.f_code.co_name))
            frame = frame.f_back
        stacks.append(stack)

    sys.setprofile(record)
    try:
        call()
    finally:
        sys.setprofile(None)
    return stacks


@pytest.mark.parametrize(
    ("kind", "steps"),
    [
        ("kf", {algorithms.kalman_forecast, algorithms.kalman_analysis}),
        ("ekf", {algorithms.extended_forecast, algorithms.extended_analysis}),
        ("enkf", {algorithms.ensemble_forecast, algorithms.extended_analysis}),
        ("leading", {algorithms.leading_forecast, algorithms.extended_analysis}),
    ],
)
def test_the_classes_call_the_papers_algorithms(kind, steps):
    kf = build(kind)
    stacks = call_stacks(lambda: (kf.predict(), kf.update(np.ones(3))))
    called = {name for stack in stacks for file, name in stack if file == "algorithms.py"}
    assert called == {step.__name__ for step in steps}


def test_the_way_from_predict_to_the_arithmetic_is_short():
    stacks = call_stacks(build("kf").predict)
    ways = [stack for stack in stacks if stack and stack[-1][1] in ("by_matrix", "_condition")]
    crossed = {file for way in ways for file, _ in way}
    assert crossed == {"kalman.py", "algorithms.py", "propagate.py", "projection.py"}
