"""Imports run one way."""

import ast
from pathlib import Path

import pytest

PACKAGE = Path(__file__).parents[1] / "reducedkf"
BASICS = {"linalg", "archive", "progress", "protocols", "warn", "pickles", "typing"}
ALLOWED = {
    "linalg": {"linalg"},
    "core": BASICS | {"core"},
    "subspace": BASICS | {"subspace"},
    "models": BASICS | {"models"},
    "filters": BASICS | {"core", "subspace", "filters"},
}


def layers_imported_by(paths):
    nodes = (node for path in paths for node in ast.walk(ast.parse(path.read_text("utf-8"))))
    modules = {node.module for node in nodes if isinstance(node, ast.ImportFrom)}
    return {f"{name}.".split(".")[1] for name in modules if name.startswith("reducedkf")}


@pytest.mark.parametrize("layer", ALLOWED)
def test_a_layer_imports_only_those_below(layer):
    assert layer in layers_imported_by((PACKAGE / layer).rglob("*.py")) <= ALLOWED[layer]


def test_the_top_level_does_not_import_the_models():
    assert "models" not in layers_imported_by(PACKAGE.glob("*.py"))
