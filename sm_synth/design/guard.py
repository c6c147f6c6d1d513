"""The guard on formulas and terms that come from a file.

A formula is Python, so text from a table or a saved result is checked against a fixed
grammar before any of it is evaluated.
"""

from __future__ import annotations

import ast
import math
from functools import lru_cache

from patsy import PatsyError
from patsy.parse_formula import parse_formula

from sm_synth.errors import InputError
from sm_synth.terms import syntax

MAX_CHARACTERS = 2_000
MAX_COLUMNS = 500
MAX_EXPONENT = 100
MAX_DEPTH = 100
# SciPy's routine for splines writes past its arrays at a degree of about 20.
MAX_DEGREE = 10

_ARITHMETIC = (ast.Add, ast.Sub, ast.Mult, ast.Div, ast.FloorDiv, ast.Mod, ast.BitAnd, ast.BitOr)
_COMPARISONS = (ast.Eq, ast.NotEq, ast.Lt, ast.LtE, ast.Gt, ast.GtE)
_CALLABLE = {*syntax.BUILT_IN, "C", "Q", "has"} - syntax.NUMPY
# Text and lists grow when multiplied, so only functions that never return them take them.
_TAKE_OPTIONS = {"C", *syntax.CONTRASTS, *syntax.SPLINES}


def check_length(text: str) -> None:
    """Refuse a formula or term that is too long to be one."""
    if len(text) > MAX_CHARACTERS:
        raise InputError(f"it has {len(text):,} characters, and the limit is {MAX_CHARACTERS:,}.")


def check_expansion(formula: str) -> None:
    """Refuse a formula that would expand to too many terms, without expanding it."""
    check_length(formula)
    try:
        _count_terms(parse_formula(formula))
    except RecursionError:
        raise InputError(f"it is nested too deeply, or has over {MAX_COLUMNS} terms.") from None
    except InputError:
        raise
    except Exception as error:  # patsy lets the tokenizer's own errors through
        cause = error.message if isinstance(error, PatsyError) else "unbalanced brackets or quotes"
        raise InputError(f"it cannot be read as a formula ({cause}).") from None


@lru_cache(maxsize=4096)
def check_code(code: str) -> None:
    """Refuse an expression outside the fixed grammar."""
    tree = syntax.expression(code)
    level: list[ast.AST] = [tree]
    for _ in range(MAX_DEPTH):  # how deep Python itself can go depends on its version
        if not (level := [child for node in level for child in ast.iter_child_nodes(node)]):
            _check_splines(tree)
            return _check(tree, MAX_EXPONENT)
    raise InputError(f"it is nested more than {MAX_DEPTH} deep.")


@lru_cache(maxsize=1024)
def spline_columns(code: str) -> int:
    """Return about how many columns a factor that passed `check_code` makes."""
    columns = 1
    for node in ast.walk(syntax.expression(code)):
        if isinstance(node, ast.Call) and syntax.called(node) in syntax.SPLINES - {"te"}:
            columns *= _spline_size(node)
    return columns


def _check_splines(node: ast.AST, allowed: bool = True) -> None:
    """Refuse a spline inside a sum or a function, where its columns could meet every row."""
    name = syntax.called(node)
    if name in syntax.SPLINES and not allowed:
        raise _refuse(node, "has several columns, and so must be a factor of its own")
    for child in ast.iter_child_nodes(node):
        _check_splines(child, allowed and name in ("te", "I"))


def _count_terms(node: object) -> int:
    kind, args = getattr(node, "type", ""), getattr(node, "args", [])
    sizes = [_count_terms(arg) for arg in args]
    if len(sizes) < 2:
        count = sum(sizes) or 1
    elif kind == "**":
        token = args[1].token
        power = int(token.extra) if token is not None and str(token.extra).isdigit() else 1
        if power > MAX_EXPONENT:
            raise InputError(f"an exponent may be at most {MAX_EXPONENT}.")
        count = sum(math.comb(sizes[0], order) for order in range(1, power + 1))
    elif kind in ("~", "-"):
        count = max(sizes)
    else:
        product = sizes[0] * sizes[1]
        count = {":": product, "*": product + sum(sizes)}.get(kind, sum(sizes))
    if count > MAX_COLUMNS:
        raise InputError(f"it expands to more than {MAX_COLUMNS} columns.")
    return count


def _refuse(node: ast.AST, why: str) -> InputError:
    return InputError(
        f"{ast.unparse(node)[:60]!r} {why}. Text from a file may hold only variable names, "
        "literals, arithmetic, comparisons and common functions such as C, I, log and bs. "
        "Write any other name as Q('name')."
    )


def _check(node: ast.expr, power_left: float, options: bool = False) -> None:
    """Check `node`. Nested powers share one allowance, so that no number grows huge."""
    if isinstance(node, ast.Name):
        if node.id.startswith("__"):
            raise _refuse(node, "is not a variable's name")
    elif isinstance(node, ast.Constant):
        if not isinstance(node.value, int | float) and not options:
            raise _refuse(node, "is not allowed there")
    elif isinstance(node, ast.List | ast.Tuple) and options:
        for element in node.elts:
            _check(element, power_left, options)
    elif isinstance(node, ast.UnaryOp) and not isinstance(node.op, ast.Not):
        _check(node.operand, power_left)
    elif isinstance(node, ast.BinOp) and isinstance(node.op, ast.Pow):
        _check(node.right, 1)
        _check(node.left, power_left / _exponent(node, power_left))
    elif isinstance(node, ast.BinOp) and isinstance(node.op, _ARITHMETIC):
        _check(node.left, power_left)
        _check(node.right, power_left)
    elif isinstance(node, ast.Compare) and all(isinstance(op, _COMPARISONS) for op in node.ops):
        for side in (node.left, *node.comparators):
            _check(side, power_left, isinstance(side, ast.Constant))
    elif isinstance(node, ast.Call):
        _check_call(node, power_left)
    elif syntax.dotted_name(node) is None:
        why = "reaches an attribute" if isinstance(node, ast.Attribute) else "is not allowed"
        raise _refuse(node, why)


def _check_call(node: ast.Call, power_left: float) -> None:
    name = syntax.called(node)
    if name not in _CALLABLE:
        raise _refuse(node.func, "is not a function that a file may call")
    if name in ("Q", "has"):
        if syntax.quoted(node, name) is None or node.keywords:
            raise _refuse(node, "needs one name in quotes")
        return
    if any(word.arg is None for word in node.keywords):
        raise _refuse(node, "is not allowed")
    if name in syntax.SPLINES - {"te"}:
        _spline_size(node)
    if name == "round" and any(
        abs(n) > MAX_EXPONENT if isinstance(n := syntax.literal(decimals), int) else True
        for decimals in (*node.args[1:], *(word.value for word in node.keywords))
    ):
        raise _refuse(node, f"needs its decimals written out, and at most {MAX_EXPONENT}")
    for argument in (*node.args, *(word.value for word in node.keywords)):
        _check(argument, power_left, name in _TAKE_OPTIONS)
    if name == "te" and spline_columns(ast.unparse(node)) > MAX_COLUMNS:
        raise _refuse(node, f"makes more than {MAX_COLUMNS} columns")


def _exponent(node: ast.BinOp, power_left: float) -> float:
    """Return the size of a literal exponent. A column as exponent has a fixed width."""
    if syntax.variables(ast.unparse(node.right)):
        return 1.0
    top, bottom = syntax.literal(node.right), 1
    if isinstance(node.right, ast.BinOp) and isinstance(node.right.op, ast.Div):
        top, bottom = syntax.literal(node.right.left), syntax.literal(node.right.right)
    if not (isinstance(top, int | float) and isinstance(bottom, int | float) and bottom):
        raise _refuse(node, "has an exponent that is not a plain number")
    if abs(top) > 1e6 or abs(bottom) > 1e6 or abs(top / bottom) > power_left:
        raise _refuse(node, f"has an exponent above the limit of {MAX_EXPONENT}")
    return max(1.0, abs(top / bottom))


def _spline_size(node: ast.Call) -> int:
    given: dict[str | None, ast.expr] = {word.arg: word.value for word in node.keywords}
    order = ("df", "knots", "degree") if syntax.called(node) == "bs" else ("df", "knots")
    given.update(zip(order, node.args[1:], strict=False))
    sizes = {}
    for name in order:
        if name in given and ast.unparse(given[name]) != "None":
            value = syntax.literal(given[name])
            value = len(value) if name == "knots" and isinstance(value, list | tuple) else value
            if not isinstance(value, int) or not 0 <= value <= MAX_COLUMNS:
                raise _refuse(node, f"needs {name} written out, for at most {MAX_COLUMNS} columns")
            sizes[name] = value
    degree = sizes.get("degree", 3 if "degree" in order else 2)
    if degree > MAX_DEGREE:
        raise _refuse(node, f"has a degree above the limit of {MAX_DEGREE}")
    return max(sizes.get("df", 0), sizes.get("knots", 0) + degree, 3)
