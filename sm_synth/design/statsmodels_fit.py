"""What a fitted statsmodels model knows of its own design, under patsy or formulaic."""

from __future__ import annotations

import ast
import contextlib
import re
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from patsy import PatsyError
from patsy.contrasts import code_contrast_matrix

from sm_synth.design.freeze import depends_on_data, inline, scaled, summarises, with_state
from sm_synth.design.rows import FUNCTIONS, Rows
from sm_synth.errors import InputError
from sm_synth.terms import syntax
from sm_synth.terms.dialects import respell
from sm_synth.terms.formula import ModelFactor
from sm_synth.terms.levels import level_name

_STATEFUL = re.compile(r"_patsy_stobj\d+__(\w+)__")


class Coded(NamedTuple):
    """One factor of a fit: its levels, if it has any, and its code with all that it learned."""

    name: str
    levels: list[Any] | None
    code: str


def factors_of(model: Any) -> list[Coded]:
    """Return the factors of a model that was made from a formula; none for one of arrays."""
    # statsmodels 0.14 says design_info and 0.15 model_spec, which may be formulaic's.
    info: Any = getattr(model.data, "model_spec", None) or getattr(model.data, "design_info", None)
    if hasattr(info, "factor_infos"):
        factors = [_of_patsy(factor.name(), state) for factor, state in info.factor_infos.items()]
    else:
        states = getattr(info, "encoder_state", {})
        factors = [_of_formulaic(name, state, info) for name, (_, state) in states.items()]
    frame = getattr(model.data, "frame", None)
    return [factor._replace(code=_with_summaries(factor.code, frame)) for factor in factors]


def _with_summaries(code: str, frame: Any) -> str:
    """Write the fit's own values in place of ``age.mean()`` and the like."""
    tree = syntax.parse(code)
    if (
        tree is None
        or not isinstance(frame, pd.DataFrame)
        or not any(map(summarises, ast.walk(tree)))
    ):
        return code

    class Computed(ast.NodeTransformer):
        def visit_Call(self, node: ast.Call) -> ast.expr:
            self.generic_visit(node)
            if summarises(node):
                # The formula is the caller's own, and statsmodels has already run it on these rows.
                scope = {**FUNCTIONS, "Q": frame.__getitem__, **dict(frame.items())}
                with contextlib.suppress(Exception):  # what stays is refused where it matters
                    value = eval(ast.unparse(node), {str(k): v for k, v in scope.items()})
                    if np.ndim(value) == 0 and np.isfinite(value):
                        return syntax.expression(repr(float(value)))
            return node

    return ast.unparse(Computed().visit(tree))


def _of_patsy(name: str, info: Any) -> Coded:
    levels = None if info.categories is None else list(info.categories)
    if name.isidentifier() or "eval_code" not in info.state:
        return Coded(name, levels, name)
    tree, scope = syntax.expression(info.state["eval_code"]), info.state["eval_env"].namespace
    if any(isinstance(node, ast.BitXor) for node in ast.walk(tree)) and respell(name) != name:
        raise InputError(f"in {name!r}, Python took ^ for an exclusive or. For a power, write **.")

    class PatsyState(ast.NodeTransformer):
        def visit_Call(self, node: ast.Call) -> ast.expr:
            self.generic_visit(node)
            owner = getattr(getattr(node.func, "value", None), "id", "")
            if not (call := _STATEFUL.fullmatch(owner)):
                return node
            node.func = ast.Name(call[1])
            if call[1] not in syntax.SCALINGS | syntax.SPLINES or not depends_on_data(
                ast.unparse(node)
            ):
                return node
            return with_state(node, call[1], info.state["transforms"][owner])

    # Only options, such as knots=my_knots, are surely the caller's constants and not columns.
    constants = {word: scope[word] for word in syntax.names_in(name) if word in scope}
    tree = syntax.expression(inline(ast.unparse(tree), constants, None))
    return Coded(name, levels, ast.unparse(PatsyState().visit(tree)))


def _of_formulaic(name: str, state: Any, spec: Any) -> Coded:
    levels = None if "categories" not in state else list(state["categories"])
    if (tree := syntax.parse(name)) is None:
        return Coded(name, levels, name)
    advice = "Fit it with patsy, which is statsmodels' default."
    coding = ModelFactor.of(respell(name)).coding
    if (
        levels
        and coding is not None
        and not coding.treatment
        and not _as_patsy(name, coding, levels, spec)
    ):
        raise InputError(f"formulaic codes {name!r} in another way than patsy does. {advice}")

    class FormulaicState(ast.NodeTransformer):
        def visit_Call(self, node: ast.Call) -> ast.expr:
            learned, function = spec.transform_state.get(ast.unparse(node)), syntax.called(node)
            self.generic_visit(node)
            if function in syntax.SCALINGS and learned is not None:
                return scaled(node, learned.get("center") or 0.0, learned.get("scale"))
            if function in {*syntax.SPLINES, "cs", "poly"}:
                raise InputError(f"formulaic makes other columns of {name!r} than patsy. {advice}")
            return node

    return Coded(name, levels, ast.unparse(FormulaicState().visit(tree)))


def _as_patsy(name: str, coding: syntax.Categorical, levels: list[Any], spec: Any) -> bool:
    """Say whether formulaic gave a factor the columns, and their names, that patsy would."""
    assert coding.contrast is not None
    try:
        contrast = Rows(pd.DataFrame(), [], None, "the formula").evaluate(
            ast.unparse(coding.contrast)
        )
        ours = code_contrast_matrix(False, levels, contrast)
        (theirs,) = (
            contrast for factor, contrast in spec.factor_contrasts.items() if str(factor) == name
        )
        matrix = np.asarray(theirs.get_coding_matrix(), dtype=float)
    except (InputError, PatsyError, AttributeError, ValueError):
        return False
    pieces = {piece for column in spec.column_names for piece in column.split(":")}
    named = all(name + suffix in pieces for suffix in ours.column_suffixes)
    return named and matrix.shape == ours.matrix.shape and np.allclose(matrix, ours.matrix)


def with_levels(code: str, levels: list[Any]) -> str:
    """Write a factor's levels, in order, into its call of ``C``."""
    plain = [level.item() if isinstance(level, np.generic) else level for level in levels]
    plain = [
        level if isinstance(level, str | int | float) else level_name(level) for level in plain
    ]
    coding = syntax.Categorical.of(tree := syntax.expression(code))
    arguments = [tree] if coding is None else [coding.data, *filter(None, [coding.contrast])]
    return f"C({', '.join(map(ast.unparse, arguments))}, levels={plain!r})"
