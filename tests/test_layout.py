"""Imports point down the layers only."""

import ast
import subprocess
import sys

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


def imports(node, within=None):
    """Yield each imported name in parts, with the function that imports it."""
    for child in ast.iter_child_nodes(node):
        if isinstance(child, ast.Import):
            yield from ((alias.name.split("."), within) for alias in child.names)
        elif isinstance(child, ast.ImportFrom):
            yield from (([*child.module.split("."), alias.name], within) for alias in child.names)
        else:
            yield from imports(child, child.name if isinstance(child, ast.FunctionDef) else within)


@pytest.mark.parametrize("path", MODULES, ids=str)
def test_imports(path):
    layer = path.parts[1].removesuffix(".py")
    for (top, *rest), within in imports(ast.parse((ROOT / path).read_text(encoding="utf-8"))):
        # A result's plot methods are the one upward call, made late.
        if top == "sm_synth" and not (rest[0] == "graphics" and str(within).startswith("plot_")):
            assert LAYERS.index(rest[0]) >= LAYERS.index(layer)
        assert top != "patsy" or layer == "design"
        assert top != "pandas" or layer != "numerics"


def test_importing_the_package_loads_no_optional_dependency():
    code = "import sys, sm_synth, sm_synth.formula.api; print(*sys.modules)"
    loaded = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, cwd=ROOT)
    assert "sm_synth" in loaded.stdout.split()
    assert {"matplotlib", "openpyxl", "arviz", "tqdm", "joblib"}.isdisjoint(loaded.stdout.split())
