"""A factor's code as an expression that any language can write."""

from __future__ import annotations

import ast
import math
import operator
from collections.abc import Collection, Mapping, Sequence
from functools import reduce
from typing import Any

from sm_synth.errors import InputError
from sm_synth.terms import syntax
from sm_synth.terms.levels import level_name
from sm_synth.terms.spelling import find
from sm_synth.text.expressions import COMPARISONS, NamedColumn, Operation, apply, one_of

_SIGNS: dict[type, str] = {
    ast.Add: "+",
    ast.Sub: "-",
    ast.Mult: "*",
    ast.Div: "/",
    ast.Pow: "**",
    ast.Mod: "%",
    ast.FloorDiv: "//",
    ast.BitAnd: "&",
    ast.BitOr: "|",
    ast.Eq: "==",
    ast.NotEq: "!=",
    ast.Lt: "<",
    ast.LtE: "<=",
    ast.Gt: ">",
    ast.GtE: ">=",
}
_ORDERS = {"<": operator.lt, "<=": operator.le, ">": operator.gt, ">=": operator.ge}
_TURNED = {"<": ">", "<=": ">=", ">": "<", ">=": "<="}
#: NumPy's sum of two conditions is true where either is.
_ON_CONDITIONS = {"+": "|", "*": "&", "&": "&", "|": "|"}
_CONDITIONS = {*COMPARISONS, "in", "has level", "within", "&", "|", "not"}
_CONSTANTS = {"pi": math.pi, "e": math.e, "inf": math.inf}
TRUTH_VALUES = {"False": 0.0, "True": 1.0}
#: Functions that are written in terms of others, by their name and number of arguments.
_REWRITTEN: dict[tuple[str, int], Any] = {
    ("absolute", 1): lambda x: apply("abs", x),
    ("square", 1): lambda x: apply("**", x, 2.0),
    ("power", 2): lambda x, power: apply("**", x, power),
    ("reciprocal", 1): lambda x: apply("/", 1.0, x),
    ("exp2", 1): lambda x: apply("**", 2.0, x),
    ("cbrt", 1): lambda x: apply("*", apply("sign", x), apply("**", apply("abs", x), 1 / 3)),
    ("round", 2): lambda x, digits: apply(
        "/", apply("round", apply("*", x, apply("**", 10.0, digits))), apply("**", 10.0, digits)
    ),
}
_METHODS = {"abs", "astype", "between", "clip", "isin", "round"}


class UnwritableError(InputError):
    """Part of a factor has no equal outside this program."""

    def __init__(self, node: ast.AST) -> None:
        name = ast.unparse(node.func if isinstance(node, ast.Call) else node)
        super().__init__(f"{name!r} has no exact form in an equation")


def is_condition(expression: Any) -> bool:
    """Say whether an expression is true or false."""
    return isinstance(expression, Operation) and expression.name in _CONDITIONS


def level_value(level: str) -> float | None:
    """Return the number that a level's name spells, if it does."""
    try:
        value = TRUTH_VALUES[level] if level in TRUTH_VALUES else float(level)
    except ValueError:
        return None
    return value if math.isfinite(value) else None


class Translator:
    """Reads frozen code.

    Parameters
    ----------
    columns : mapping
        The levels of each column in their order, or None if it holds numbers.
    booleans : collection of str
        Those that hold True and False.
    functions : collection of str
        The caller's own, which may have the names of ours.
    """

    def __init__(
        self,
        columns: Mapping[str, Sequence[str] | None],
        booleans: Collection[str],
        functions: Collection[str],
    ) -> None:
        self._columns = columns
        self._booleans = booleans
        self._functions = functions

    def function(self, node: ast.AST) -> str | None:
        """Name the function that `node` calls, unless it is the caller's own."""
        if isinstance(node, ast.Call) and getattr(node.func, "id", None) in self._functions:
            raise UnwritableError(node)
        return syntax.called(node)

    def unwrapped(self, node: ast.expr) -> ast.expr:
        """Take off any ``I(...)`` and ``C(...)``."""
        while isinstance(node, ast.Call) and self.function(node) in ("I", "C") and node.args:
            node = node.args[0]
        return node

    def value(self, node: ast.expr, condition: bool = False) -> Any:
        """Translate `node`. `condition` says that it is known to be true or false."""
        node = self.unwrapped(node)
        if (column := self._column(node)) is not None:
            return column
        if isinstance(node, ast.Constant) and isinstance(node.value, str | int | float):
            return node.value if isinstance(node.value, str) else float(node.value)
        if isinstance(node, ast.Attribute) and ast.unparse(node.value) in syntax.NUMPY:
            if node.attr in _CONSTANTS:
                return _CONSTANTS[node.attr]
        elif isinstance(node, ast.UnaryOp):
            return self._unary(node, condition)
        elif isinstance(node, ast.BinOp) and type(node.op) in _SIGNS:
            return self._binary(node, condition)
        elif isinstance(node, ast.Compare) and len(node.ops) == 1 and type(node.ops[0]) in _SIGNS:
            sign = _SIGNS[type(node.ops[0])]
            return self._compared(sign, self.value(node.left), self.value(node.comparators[0]))
        elif isinstance(node, ast.Call):
            return self._call(node)
        raise UnwritableError(node)

    def number(self, node: ast.expr) -> Any:
        """Translate something that is computed with."""
        return _as_number(self.value(node))

    def is_one_of(self, data: Any, levels: Sequence[str], of_words: bool) -> Operation:
        """Return the condition that `data` has one of `levels`. `of_words` rules numbers out."""
        if isinstance(data, NamedColumn) and (of_words or self._columns.get(data.name)):
            return apply("has level", data, tuple(levels))
        if of_words or _gives_labels(data):
            return one_of(data, levels)
        return one_of(data, [*map(level_value, levels)])

    def _column(self, node: ast.expr) -> NamedColumn | None:
        name = syntax.quoted(node, "Q") or syntax.dotted_name(
            node, {*syntax.BUILT_IN, *self._functions}
        )
        if isinstance(node, ast.Name):
            name = node.id
        return None if name is None else NamedColumn(find(name, self._columns) or name)

    def _is_boolean(self, expression: Any) -> bool:
        if isinstance(expression, NamedColumn):
            return expression.name in self._booleans
        return is_condition(expression)

    def _unary(self, node: ast.UnaryOp, condition: bool) -> Any:
        if isinstance(node.op, ast.UAdd):
            return self.value(node.operand)
        if isinstance(node.op, ast.USub):
            operand = self.number(node.operand)
            return -operand if isinstance(operand, float) else apply("*", -1.0, operand)
        operand = self.value(node.operand, condition)
        if condition or self._is_boolean(operand):
            return apply("not", _as_condition(operand))
        raise UnwritableError(node)  # of an integer it is not a negation

    def _binary(self, node: ast.BinOp, condition: bool) -> Operation:
        sign = _SIGNS[type(node.op)]
        sides = [self.value(side, condition) for side in (node.left, node.right)]
        if sign in _ON_CONDITIONS and (condition or all(map(self._is_boolean, sides))):
            return apply(_ON_CONDITIONS[sign], *map(_as_condition, sides))
        if sign == "&" and any(map(is_condition, sides)):
            return apply(sign, *map(_lowest_bit, sides))
        if sign in ("&", "|"):  # on integers these work bit by bit
            raise UnwritableError(node)
        return apply(sign, *map(_as_number, sides))

    def _compared(self, sign: str, left: Any, right: Any) -> Operation:
        if isinstance(left, str | float) and isinstance(right, NamedColumn | Operation):
            return self._compared(_TURNED.get(sign, sign), right, left)
        levels = self._columns.get(left.name) if isinstance(left, NamedColumn) else None
        if not (isinstance(right, str) or (levels and isinstance(right, float))):
            return apply(sign, left, right)
        level = level_name(right)
        if sign not in _ORDERS:
            same = self.is_one_of(left, [level], of_words=True)
            return same if sign == "==" else apply("not", same)
        if not levels or level not in levels:
            raise InputError(f"the order of the levels around {level!r} is not known")
        rank = levels.index(level)
        chosen = [other for j, other in enumerate(levels) if _ORDERS[sign](j, rank)]
        return self.is_one_of(left, chosen, of_words=True)

    def _call(self, node: ast.Call) -> Any:
        name = self.function(node)
        arguments = list(node.args)
        if isinstance(node.func, ast.Attribute):
            owner = ast.unparse(node.func.value)
            if owner in syntax.NUMPY and owner not in self._functions:
                name = node.func.attr
            elif node.func.attr in _METHODS and owner not in self._functions:
                name = node.func.attr
                arguments.insert(0, node.func.value)
        if name == "clip":
            return self._clipped(node, arguments)
        if node.keywords or not arguments:
            raise UnwritableError(node)
        if name in ("isin", "astype") and len(arguments) == 2:
            return self._converted(node, name, *arguments)
        if name in ("logical_and", "logical_or", "logical_not"):
            sign = {"logical_and": "&", "logical_or": "|", "logical_not": "not"}[name]
            return apply(sign, *(_as_condition(self.value(each)) for each in arguments))
        if name == "where" and len(arguments) == 3:
            test, *choices = map(self.value, arguments)
            return apply(name, _as_condition(test), *map(self._choice, choices))
        operands = [*map(self.number, arguments)]
        if name == "between" and len(operands) == 3:
            return apply("within", *operands)
        if (name, len(operands)) in _REWRITTEN:
            return _REWRITTEN[str(name), len(operands)](*operands)
        if name in syntax.NUMPY_FUNCTIONS and len(operands) == 1 + (name in ("minimum", "maximum")):
            return apply(name, *operands)
        raise UnwritableError(node)

    def _choice(self, value: Any) -> Any:
        if isinstance(value, NamedColumn) and self._columns.get(value.name):
            return apply("as label", value)
        return _as_number(value)

    def _clipped(self, node: ast.Call, arguments: list[ast.expr]) -> Any:
        limits = list(zip(("maximum", "minimum"), arguments[1:], strict=False))
        for word in node.keywords:
            if word.arg not in ("lower", "a_min", "min", "upper", "a_max", "max"):
                raise UnwritableError(node)
            below = word.arg in ("lower", "a_min", "min")
            limits.append(("maximum" if below else "minimum", word.value))
        given = [(name, limit) for name, limit in limits if ast.unparse(limit) != "None"]
        start = self.number(arguments[0])
        return reduce(lambda x, limit: apply(limit[0], x, self.number(limit[1])), given, start)

    def _converted(self, node: ast.Call, name: str, data: ast.expr, option: ast.expr) -> Any:
        value = self.value(data)
        listed = syntax.literal(option)
        if name == "isin" and isinstance(listed, list | tuple | set):
            of_words = any(isinstance(level, str) for level in listed)
            return self.is_one_of(value, sorted(map(level_name, listed)), of_words)
        if name == "astype" and (listed == "float" or (listed == "int" and is_condition(value))):
            return _as_number(value)
        raise UnwritableError(node)


def _as_number(expression: Any) -> Any:
    if isinstance(expression, NamedColumn) or is_condition(expression):
        return apply("as number", expression)
    return expression


def _as_condition(expression: Any) -> Any:
    return expression if is_condition(expression) else apply("!=", expression, 0.0)


def _lowest_bit(expression: Any) -> Any:
    """Return what NumPy takes of an integer, in ``&`` with a condition."""
    return expression if is_condition(expression) else apply("==", apply("%", expression, 2.0), 1.0)


def _gives_labels(expression: Any) -> bool:
    """Say whether an expression chooses among labels, as ``np.where(x > 0, '1', '2')`` does."""
    if isinstance(expression, Operation) and expression.name == "where":
        return any(map(_gives_labels, expression.operands[1:]))
    return isinstance(expression, str)
