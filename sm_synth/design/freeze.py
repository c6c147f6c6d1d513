"""Rewriting a factor so that it gives the same value for a row in any company.

``center(x)`` becomes ``x - 51.2``, and ``bs(x, df=4)`` gets its knots. The result is
text, which a saved result can hold and the guard can check.
"""

from __future__ import annotations

import ast
import re
from collections.abc import Collection, Mapping
from typing import Any

import numpy as np

from sm_synth.design.rows import Rows
from sm_synth.errors import InputError
from sm_synth.terms import syntax
from sm_synth.terms.spelling import find

_SUMMARY = re.compile(
    r"(?:nan)?(?:mean|median|std|var|min|max|sum|quantile|percentile)|average|rank(?:data)?|qcut|zscore"
)


def _written(value: Any) -> ast.expr:
    text = repr(np.asarray(value).tolist())
    if np.asarray(value).dtype.kind == "f":  # Python has no literals of these names
        text = text.replace("inf", "1e999").replace("nan", "(1e999 - 1e999)")
    return syntax.expression(text)


def inline(code: str, names: Mapping[str, Any] | None, columns: Collection[str] | None) -> str:
    """Write the caller's constants into `code`, as in ``bs(x, knots=my_knots)``.

    With `columns` None there are no data yet to tell a constant from a variable, and only
    a call's options count as constants.
    """
    if not names:
        return code
    options = {
        name.id
        for node in ast.walk(syntax.expression(code))
        if isinstance(node, ast.Call) and syntax.called(node) not in syntax.NUMPY_FUNCTIONS
        for option in (
            *(word.value for word in node.keywords),
            *node.args[syntax.called(node) not in syntax.CONTRASTS :],
        )
        for name in ast.walk(option)
        if isinstance(name, ast.Name)
    }

    def constant(name: str) -> ast.expr | None:
        value = names.get(name)
        if find(name, columns or ()) is not None:
            return None
        if name in options and isinstance(value, list | tuple | np.ndarray):
            return _written(value)
        if isinstance(value, int | float | str | np.generic):
            return _written(value) if name in options or columns is not None else None
        return None

    return ast.unparse(syntax.substitute(code, constant))


def depends_on_data(code: str) -> bool:
    """Say whether a row's value depends on the other rows, as in ``center(x)``."""
    return any(_learns(node) or summarises(node) for node in ast.walk(syntax.expression(code)))


def summarises(node: ast.AST) -> bool:
    """Say whether a call is one such as ``age.mean()``, ``np.std(age)`` or ``pd.qcut(age, 4)``."""
    function = node.func if isinstance(node, ast.Call) else None
    return _SUMMARY.fullmatch(getattr(function, "attr", getattr(function, "id", ""))) is not None


def _learns(node: ast.AST) -> bool:
    name = syntax.called(node)
    if not isinstance(node, ast.Call) or name not in syntax.SPLINES:
        return name in syntax.SCALINGS
    given = {word.arg: word.value for word in node.keywords}
    if syntax.literal(given.get("constraints")) == "center":
        return True
    has_df = len(node.args) > 1 or "df" in given
    bounded = {"lower_bound", "upper_bound"} <= given.keys()
    return name != "te" and not (bounded and ("knots" in given or not has_df))


def freeze(code: str, rows: Rows) -> str:
    """Write into `code` whatever it learns from `rows`."""
    return ast.unparse(_Freezer(rows).visit(syntax.expression(code)))


class _Freezer(ast.NodeTransformer):
    def __init__(self, rows: Rows) -> None:
        self.rows = rows

    def _value(self, node: ast.expr) -> Any:
        return self.rows.evaluate(ast.unparse(node))

    def visit_Call(self, node: ast.Call) -> ast.expr:
        name = syntax.called(node)
        if name in ("Q", "has"):
            return node
        self.generic_visit(node)
        if name == "C" or name in syntax.CONTRASTS:
            return node
        value = self._value(node)
        transform = getattr(
            self.rows.functions.get(name or ""), "__patsy_stateful_transform__", None
        )
        if transform and name not in syntax.SCALINGS | syntax.SPLINES:
            raise InputError(
                f"The state of the transform {name!r} cannot be kept. "
                "Compute its columns first, and name them in the formula."
            )
        if transform and _learns(node):
            return self._with_state(node, str(name), transform())
        summary = np.ndim(value) == 0 or len(value) != len(self.rows)
        if summary and np.asarray(value).dtype.kind in "bifu":  # x.mean(), np.quantile(x, p)
            return _written(value)
        return node

    def _with_state(self, node: ast.Call, name: str, transform: Any) -> ast.expr:
        def given(option: ast.expr) -> Any:
            return self._value(option) if (text := syntax.literal(option)) is None else text

        args = [given(arg) for arg in node.args]
        options = {str(word.arg): given(word.value) for word in node.keywords}
        with np.errstate(all="ignore"):
            transform.memorize_chunk(*args, **options)
            transform.memorize_finish()
        return with_state(node, name, transform)


def with_state(node: ast.Call, name: str, transform: Any) -> ast.expr:
    """Write what one of patsy's transforms has learned into its call."""
    order = (
        ("center", "rescale", "ddof")
        if name in syntax.SCALINGS
        else ("df", "knots", "degree", "include_intercept")
    )
    given = dict(zip(order, node.args[1:], strict=False)) | {
        str(w.arg): w.value for w in node.keywords
    }
    options = {word: syntax.literal(value) for word, value in given.items()}
    if name == "center":
        return scaled(node, transform._sum / transform._count, None)
    if name in syntax.SCALINGS:
        spread = np.sqrt(transform.current_M2 / (transform.current_n - (options.get("ddof") or 0)))
        shift = transform.current_mean if options.get("center", True) else 0.0
        return scaled(node, shift, spread if options.get("rescale", True) else None)

    state: dict[str, Any] = {}
    if name != "te":
        ends = transform._degree + 1 if name == "bs" else 1
        knots = transform._all_knots
        state = {"knots": knots[ends:-ends], "lower_bound": knots[0], "upper_bound": knots[-1]}
    if name == "bs":
        state["degree"] = transform._degree
        state["include_intercept"] = bool(options.get("include_intercept"))
    elif transform._constraints is not None:
        state["constraints"] = transform._constraints
    return ast.Call(
        node.func,
        node.args if name == "te" else node.args[:1],
        [ast.keyword(word, _written(option)) for word, option in state.items()],
    )


def scaled(node: ast.Call, shift: Any, spread: Any) -> ast.expr:
    """Write a call of ``center`` or ``standardize`` with its constants."""
    if np.size(shift) != 1 or np.size(spread) != 1:
        raise InputError(f"{ast.unparse(node)!r} scales several columns at once. Scale each apart.")
    if not np.isfinite([*np.ravel(shift), *np.ravel(0 if spread is None else spread)]).all():
        raise InputError(f"{ast.unparse(node)!r} is not finite in every row.")
    text = f"({ast.unparse(node.args[0])}) - {float(np.ravel(shift)[0])!r}"
    if spread is not None:
        text = f"({text}) / {float(np.ravel(spread)[0]) or 1.0!r}"
    return syntax.expression(text)
