"""Conditions on people, as entry criteria print them: ``45 <= age < 75 and sex == 'male'``."""

from __future__ import annotations

import ast
import functools
import re
from collections.abc import Callable, Sequence

from sm_synth.errors import InputError, listing
from sm_synth.terms import syntax
from sm_synth.terms.levels import find_levels, level_meant, level_name
from sm_synth.terms.spelling import fold
from sm_synth.text.cells import DASHES

_SIGNS = {0x2265: ">=", 0x2264: "<=", 0x2260: "!=", 0x2A7E: ">=", 0x2A7D: "<="}
_SIGNS |= {0x2018: "'", 0x2019: "'", 0x201C: '"', 0x201D: '"'}
_QUOTED = re.compile(r"('[^']*'|\"[^\"]*\")")
# The variable in front of a range, as in "age 40-69" or "age = 45+".
_RANGED = r"\b(?!(?:and|or|not)\b)([^\W\d]\w*)(?: |: ?| ?== ?)"
_NUMBER = r"(\b\d[\d.]*)"
_RESPELLED = (
    (r"=([<>])", r"\1="),
    (r"(?<![<>!=])=(?!=)", "=="),
    (rf"{_NUMBER}(\+?) ?(?:years?(?: old| of age)?|yrs?|y)\b", r"\1\2"),
    (rf"{_NUMBER}(?:\+| (?:or|and) (?:older|over|above))(?=\s*(?:$|[,;&)]|and\b))", r"\1-inf"),
    (rf"\bbetween {_NUMBER} and ", r"\1-"),
    (r"^\s*(?:men and women|women and men|both sexes)\b[ ,;]*", ""),
    # Beside an "or", it is not plain whom "aged" is about.
    (r"^(?!.*(?:\bor\b|\|))(.*\w) aged\b", r"\1, aged"),
    (r"(^|[,;&(]|\band|\bor)\s*aged\b", r"\1 age"),
    (rf"{_RANGED}{_NUMBER}-inf\b", r"\1 >= \2"),
    (rf"{_RANGED}{_NUMBER} ?(?:-|to) ?(\d[\d.]*)", r"\2 <= \1 <= \3"),
    (r";", ","),
    (r"&&?|\band\b", " and "),
    (r"\|\|?|\bor\b", " or "),
    (r"\bnot\b|~", " not "),
)
_EVERYONE = {"all", "any", "anyone", "everyone", "none", "no"}


def admits_everyone(text: str) -> bool:
    """Say whether entry criteria are only a word for having none."""
    return fold(text) in _EVERYONE


def is_condition(text: str) -> bool:
    """Say whether `text` is meant as a condition, and is not a name or a description in words."""
    return bool(re.search(r"[<>=]|__|\w\(| in [(\[]", _respelled(text)))


def _respelled(text: str) -> str:
    pieces = _QUOTED.split(text.translate(_SIGNS))
    pieces[::2] = [piece.translate(DASHES) for piece in pieces[::2]]
    for pattern, new in _RESPELLED:
        pieces[::2] = [re.sub(pattern, new, piece, flags=re.IGNORECASE) for piece in pieces[::2]]
    return "".join(pieces).strip()


def condition_code(
    text: str,
    levels_of: Callable[[str], Sequence[str] | None],
    meant_by: Callable[[str], tuple[str, str] | None],
) -> str:
    """Rewrite a condition as one expression on columns, within the grammar of the guard.

    `levels_of` takes a variable to its levels if it holds text, and otherwise to None.
    `meant_by` takes a word such as ``women`` to a variable and its level, or to None.
    """
    tree = syntax.parse(_respelled(text))
    if tree is None:
        raise InputError("it cannot be read. Write it as in \"age >= 45 and sex == 'male'\".")

    def joined(parts: list[ast.expr], op: ast.operator) -> ast.expr:
        return functools.reduce(lambda a, b: ast.BinOp(a, op, b), parts)

    def level(variable: ast.expr, other: ast.expr) -> ast.expr:
        """Spell a level as the rows do. It needs no quotes."""
        name = syntax.quoted(variable, "Q") or getattr(variable, "id", None)
        value = other.id if isinstance(other, ast.Name) else syntax.literal(other)
        levels = levels_of(name) if name and value is not None else None
        if levels is None:
            if isinstance(value, str) and (flag := find_levels([value], ["0", "1"])[0]):
                return ast.Constant(int(flag))
            if isinstance(other, ast.Constant) and isinstance(value, str):
                named = name or ast.unparse(variable)
                raise InputError(f"{named!r} has no level {value!r}, as it holds numbers.")
            return other
        if (found := level_meant(str(name), level_name(value), levels)) is None:
            raise InputError(f"{name!r} has no level {value!r}, only {listing(levels, 12)}.")
        return ast.Constant(found)

    def compared(left: ast.expr, op: ast.cmpop, right: ast.expr) -> ast.expr:
        if isinstance(op, ast.In | ast.NotIn) and getattr(right, "elts", None):
            among = joined([compared(left, ast.Eq(), own) for own in right.elts], ast.BitOr())  # type: ignore[attr-defined]
            return among if isinstance(op, ast.In) else ast.UnaryOp(ast.Invert(), among)
        if isinstance(op, ast.Eq | ast.NotEq):
            left, right = (right, left) if isinstance(left, ast.Constant) else (left, right)
            right = level(left, right)
        return ast.Compare(left, [op], [right])

    def truth(node: ast.expr) -> ast.expr:
        if isinstance(node, ast.BoolOp) or (isinstance(node, ast.Tuple) and node.elts):
            either = isinstance(node, ast.BoolOp) and isinstance(node.op, ast.Or)
            parts = node.values if isinstance(node, ast.BoolOp) else node.elts
            return joined([*map(truth, parts)], ast.BitOr() if either else ast.BitAnd())
        if isinstance(node, ast.UnaryOp) and isinstance(node.op, ast.Not):
            return ast.UnaryOp(ast.Invert(), truth(node.operand))
        if isinstance(node, ast.Compare):
            links = zip([node.left, *node.comparators], node.ops, node.comparators, strict=False)
            return joined([compared(*link) for link in links], ast.BitAnd())
        if syntax.called(node) == "I" and len(node.args) == 1:  # type: ignore[attr-defined]
            return truth(node.args[0])  # type: ignore[attr-defined]
        if isinstance(node, ast.Name) and (meant := meant_by(node.id)):
            return compared(syntax.expression(f"Q({meant[0]!r})"), ast.Eq(), ast.Constant(meant[1]))
        if not syntax.variables(ast.unparse(node)):
            raise InputError(
                f"{ast.unparse(node)!r} stands alone. Write numbers with no comma, as in 27.5."
            )
        return compared(node, ast.NotEq(), ast.Constant(0))

    try:
        return ast.unparse(truth(tree))
    except RecursionError:
        raise InputError("it is nested too deeply.") from None
