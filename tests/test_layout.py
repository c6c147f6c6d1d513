"""Imports point down the layers only and in no circle, and names say one thing."""

import ast
import graphlib
import subprocess
import sys
from collections import defaultdict

import pytest

from tests.support import ROOT

LAYERS = [
    "__init__",
    "formula",
    "models",
    "base",
    "report",
    "readers",
    "evidence",
    "design",
    "terms",
    "text",
    "numerics",
    "datasets",
    "notes",
    "errors",
    "version",
]
PATHS = sorted(path.relative_to(ROOT) for path in (ROOT / "sm_synth").rglob("*.py"))
MODULES = {".".join(p.with_suffix("").parts).removesuffix(".__init__"): p for p in PATHS}


def imports(path):
    """Yield each imported module, even one inside a function or for type checking only."""
    for node in ast.walk(ast.parse((ROOT / path).read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert not node.level
            for alias in node.names:
                whole = f"{node.module}.{alias.name}"
                yield whole if whole in MODULES else node.module


@pytest.mark.parametrize("path", PATHS, ids=str)
def test_imports_point_down(path):
    layer = path.parts[1].removesuffix(".py")
    for top, *rest in (name.split(".") for name in imports(path)):
        assert top != "sm_synth" or LAYERS.index(rest[0]) >= LAYERS.index(layer)
        assert top != "patsy" or layer == "design"
        assert top != "pandas" or layer != "numerics"


def test_no_import_is_circular():
    graph = {name: MODULES.keys() & imports(path) for name, path in MODULES.items()}
    assert set(graphlib.TopologicalSorter(graph).static_order()) == set(MODULES)


def test_importing_the_package_loads_no_optional_dependency():
    code = "import sys, sm_synth, sm_synth.formula.api; print(*sys.modules)"
    loaded = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, cwd=ROOT)
    assert "sm_synth" in loaded.stdout.split()
    assert {"matplotlib", "openpyxl", "arviz", "tqdm", "joblib"}.isdisjoint(loaded.stdout.split())


def nodes(path):
    return ast.walk(ast.parse((ROOT / path).read_text(encoding="utf-8")))


def test_a_name_says_what_it_holds():
    vague = [
        f"{path}:{node.lineno}"
        for path in PATHS
        for node in nodes(path)
        if {getattr(node, field, None) for field in ("id", "arg", "attr", "name")}
        & {"own", "found"}
    ]
    assert not vague


def test_no_class_name_is_used_twice_but_for_a_models_own_parts():
    homes = defaultdict(list)
    for path in PATHS:
        for node in nodes(path):
            if isinstance(node, ast.ClassDef):
                homes[node.name].append(path)
    repeated = {name: paths for name, paths in homes.items() if len(paths) > 1}
    assert set(repeated) == {"Problem"}
    assert all(path.match("models/*/problem.py") for path in repeated["Problem"])
