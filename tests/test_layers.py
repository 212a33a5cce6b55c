"""Imports point one way."""

import ast
from pathlib import Path

import pytest

import ctdenoise

PACKAGE = Path(ctdenoise.__file__).parent
# Each may import only those after it.
LAYERS = [
    *("cli", "workflows", "pages", "report", "training", "metrics", "simulate", "engine", "methods", "sharpness"),
    *("noise", "legacy", "kernels", "formats", "system", "image", "errors", "version"),
]


def imported_layers(path):
    for node in ast.walk(ast.parse(path.read_text())):
        names = [alias.name for alias in node.names] if isinstance(node, ast.Import | ast.ImportFrom) else []
        for name in [f"{node.module}.{name}" for name in names] if isinstance(node, ast.ImportFrom) else names:
            if name.startswith("ctdenoise."):
                yield name.split(".")[1]


@pytest.mark.parametrize("folder", sorted(path.parent.name for path in PACKAGE.glob("*/__init__.py")))
def test_a_layer_imports_only_those_below_it(folder):
    allowed = LAYERS[LAYERS.index(folder) :]
    found = {(path.name, layer) for path in (PACKAGE / folder).rglob("*.py") for layer in imported_layers(path)}
    assert not [pair for pair in found if pair[1] not in allowed]
