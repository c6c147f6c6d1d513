"""Imports point down the layers only."""

import ast

import pytest

from tests.support import ROOT

LAYERS = [
    "__init__",
    "formula",
    "graphics",
    "models",
    "base",
    "evidence",
    "design",
    "numerics",
    "datasets",
    "errors",
]
MODULES = sorted(path.relative_to(ROOT) for path in (ROOT / "sm_synth").rglob("*.py"))


def imported(path):
    for node in ast.walk(ast.parse((ROOT / path).read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name.split(".") for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield from ([*node.module.split("."), alias.name] for alias in node.names)


@pytest.mark.parametrize("path", MODULES, ids=str)
def test_imports(path):
    layer = path.parts[1].removesuffix(".py")
    for top, *rest in imported(path):
        if top == "sm_synth":
            assert LAYERS.index(rest[0]) >= LAYERS.index(layer)
        assert top != "patsy" or layer == "design"
        assert top != "pandas" or layer != "numerics"
