"""Variables, expressions, conditions and levels, as they read within a sentence."""

from __future__ import annotations

import ast
import math
import re
from collections.abc import Mapping
from dataclasses import dataclass, field

from sm_synth.terms import syntax
from sm_synth.terms.levels import level_key
from sm_synth.text.ranges import Interval, read_range

_ABBREVIATED = (
    "BMI SES IQ PSA ECG CRP SBP DBP BP HDL LDL TC TG WHR CVD CHD CKD CAD COPD HIV ER FEV1 GFR "
    "eGFR HbA1c PgR"
)
_ABBREVIATIONS = {word.lower(): word for word in _ABBREVIATED.split()}
_COUNTED = re.compile(
    r"^(year|month|week|day|hour|minute|unit|point|drink|cup|serving|cigarette|pack-year|node"
    r"|gram|kilogram|metre|meter|litre|liter|degree|beat|step|visit|dollar)s?\b"
)
_FUNCTIONS = {
    "log": "log of {}",
    "log2": "base-2 log of {}",
    "log10": "base-10 log of {}",
    "sqrt": "square root of {}",
    "square": "{} squared",
    "abs": "absolute value of {}",
    "center": "centred {}",
    "standardize": "standardised {}",
    "scale": "standardised {}",
}
_POWERS = {2: "{} squared", 3: "{} cubed", 0.5: "square root of {}"}
#: Each operator's sign, and how tightly it binds.
_OPERATORS: dict[type, tuple[str, int]] = {
    ast.Add: (" + ", 1),
    ast.Sub: (" \u2212 ", 1),
    ast.Mult: (" \xd7 ", 2),
    ast.Div: (" / ", 2),
    ast.Mod: (" mod ", 2),
    ast.Pow: ("^", 4),
}
_TIGHTEST = 5
#: Each comparison's words, its form with the sides swapped, and its opposite.
_COMPARISONS: dict[type, tuple[str, type, type]] = {
    ast.Lt: ("under ", ast.Gt, ast.GtE),
    ast.LtE: ("at most ", ast.GtE, ast.Gt),
    ast.Gt: ("over ", ast.Lt, ast.LtE),
    ast.GtE: ("at least ", ast.LtE, ast.Lt),
    ast.Eq: ("is ", ast.Eq, ast.NotEq),
    ast.NotEq: ("is not ", ast.NotEq, ast.Eq),
    ast.In: ("is ", ast.In, ast.NotIn),
    ast.NotIn: ("is none of ", ast.NotIn, ast.In),
}


def capital(text: str) -> str:
    """Start a heading with a capital, unless it opens with a symbol such as ``x`` or ``eGFR``."""
    return text[0].upper() + text[1:] if re.match(r"[a-z]{2}[a-z\d]*(?![\w.])", text) else text


def number(value: float) -> str:
    """Write a constant, with a true minus sign."""
    return f"{value:.10g}".replace("-", "\u2212")


def quantity(size: float, unit: str) -> str:
    """Write ``10 years`` or ``1 year``, whichever form `unit` has."""
    unit = _COUNTED.sub(r"\1" if size == 1 else r"\1s", unit)
    return f"{number(size)}{'' if unit in ('', '%') else ' '}{unit}"


def range_in_words(interval: Interval, unit: str) -> str:
    """Write ``under 25``, ``25 to under 30`` or ``30 or more``."""
    low, high = quantity(interval.low, unit), quantity(interval.high, unit)
    if math.isinf(interval.low):
        return f"under {high}" if interval.has_high is False else f"{high} or less"
    if math.isinf(interval.high):
        return f"over {low}" if interval.has_low is False else f"{low} or more"
    over = "over " if interval.has_low is False else ""
    under = "under " if interval.has_high is False else ""
    return f"{over}{number(interval.low)} to {under}{high}"


def level_range(level: str, unit: str) -> str | None:
    """Write a level that is a range of values; None for any other."""
    interval = read_range(level_key(level) if level.startswith("Interval(") else level)
    if not isinstance(interval, Interval) or interval.low == interval.high:
        return None
    typed = re.search(re.escape(interval.unit), level, re.IGNORECASE)
    return range_in_words(interval, typed[0] or unit) if typed else None


def bare(node: ast.expr) -> ast.expr:
    """Drop what only tells patsy or numpy how to hold a value."""
    if not isinstance(node, ast.Call) or not node.args:
        return node
    if syntax.called(node) in ("I", "C"):
        return bare(node.args[0])
    if isinstance(node.func, ast.Attribute) and node.func.attr == "astype":
        inner = bare(node.func.value)
        return inner if is_test(inner) else node
    if syntax.called(node) == "where" and [*map(syntax.literal, node.args[1:])] == [1, 0]:
        return bare(node.args[0]) if is_test(bare(node.args[0])) else node
    return node


def variable_of(node: ast.expr) -> str | None:
    """Name the variable that `node` is, if it is nothing more."""
    if isinstance(node, ast.Name):
        return node.id
    return syntax.quoted(node, "Q") or syntax.dotted_name(node)


def is_test(node: ast.expr) -> bool:
    """Say whether an expression is true or false of each person."""
    if isinstance(node, ast.UnaryOp):
        return isinstance(node.op, ast.Not | ast.Invert)
    if isinstance(node, ast.Compare):
        return all(type(op) in _COMPARISONS for op in node.ops)
    return _joint(node) is not None


def _joint(node: ast.expr) -> str | None:
    operator = getattr(node, "op", None)
    if isinstance(operator, ast.And | ast.BitAnd):
        return "and"
    return "or" if isinstance(operator, ast.Or | ast.BitOr) else None


def _clauses(node: ast.expr, joint: str) -> list[ast.expr]:
    """List what `joint` joins, however it is bracketed. ``1 < x < 2`` is two clauses."""
    node = bare(node)
    if isinstance(node, ast.Compare) and joint == "and":
        links = zip([node.left, *node.comparators], node.ops, node.comparators, strict=False)
        return [ast.Compare(left, [op], [right]) for left, op, right in links]
    if _joint(node) != joint:
        return [node]
    sides = [node.left, node.right] if isinstance(node, ast.BinOp) else node.values  # type: ignore[attr-defined]
    return [clause for side in sides for clause in _clauses(side, joint)]


def opposite(node: ast.expr) -> ast.expr:
    """Return the test that holds where `node` does not."""
    if isinstance(node, ast.Compare) and len(node.ops) == 1:
        return ast.Compare(node.left, [_COMPARISONS[type(node.ops[0])][2]()], node.comparators)
    return ast.UnaryOp(ast.Not(), node)


def cut_off(node: ast.expr) -> tuple[ast.expr, Interval] | None:
    """Return the subject and the range of one comparison with a number, such as ``x >= 3``."""
    if not isinstance(node, ast.Compare) or len(node.ops) > 1 or not is_test(node):
        return None
    subject, op, limit = node.left, type(node.ops[0]), syntax.literal(node.comparators[0])
    if limit is None:
        subject, op, limit = node.comparators[0], _COMPARISONS[op][1], syntax.literal(node.left)
    if not isinstance(limit, int | float) or op not in (ast.Lt, ast.LtE, ast.Gt, ast.GtE):
        return None
    if op in (ast.Lt, ast.LtE):
        return bare(subject), Interval(-math.inf, limit, None, op is ast.LtE)
    return bare(subject), Interval(limit, math.inf, op is ast.GtE, None)


@dataclass(frozen=True)
class Phrasing:
    """Writes code in the variables' `labels`, and their limits in their `units`."""

    labels: Mapping[str, str] = field(default_factory=dict)
    units: Mapping[str, str] = field(default_factory=dict)

    def variable(self, name: str) -> str:
        """Return a variable's label, or else its name as words."""
        if name in self.labels:
            return self.labels[name]
        words = name.replace("_", " ").split() or [name]
        return " ".join(_ABBREVIATIONS.get(word, word) for word in words)

    def unit(self, node: ast.expr) -> str:
        """Return the unit of an expression that is one variable, if it is known."""
        return self.units.get(variable_of(node) or "", "")

    def phrase(self, node: ast.expr) -> str:
        """Write an expression in plain words if it has them, and otherwise as mathematics."""
        node = bare(node)
        if is_test(node):
            return self._test(node)
        if isinstance(node, ast.BinOp) and isinstance(node.op, ast.Pow):
            power = syntax.literal(node.right)
            if isinstance(power, int | float) and power in _POWERS:
                return _POWERS[power].format(self._within(node.left, _TIGHTEST))
        if isinstance(node, ast.Call) and node.args:
            function = syntax.called(node) or getattr(node.func, "attr", "")
            if function in _FUNCTIONS and len(node.args) == 1 and not node.keywords:
                return _FUNCTIONS[function].format(self._within(node.args[0], _TIGHTEST))
            if function == "log1p":
                return f"log of ({self._within(node.args[0], 1)} + 1)"
            if function in ("cut", "qcut"):
                return f"grouped {self._within(node.args[0], _TIGHTEST)}"
            if function in syntax.SPLINES:
                return f"spline of {self.splined(node)}"
        return self._mathematics(node)[0]

    def splined(self, node: ast.Call) -> str:
        """Write what a spline is of."""
        if syntax.called(node) != "te":
            return self.phrase(node.args[0])
        margins = (getattr(margin, "args", None) or [margin] for margin in node.args)
        return " and ".join(self.phrase(arguments[0]) for arguments in margins)

    def multiplied(self, node: ast.expr) -> str:
        """Write one factor of a product, in brackets unless it is a variable or a function."""
        loose = self._mathematics(bare(node))[1] < _OPERATORS[ast.Pow][1]
        return f"({self.phrase(node)})" if loose else self.phrase(node)

    def _test(self, node: ast.expr) -> str:
        if isinstance(node, ast.UnaryOp):
            return f"not {self._within(node.operand, _TIGHTEST)}"
        joint = _joint(node) or "and"
        clauses = _clauses(node, joint)
        texts = []
        while clauses:
            clause = clauses.pop(0)
            if limited := cut_off(clause):
                subject, interval = limited
                upper = cut_off(clauses[0]) if clauses and joint == "and" else None
                closes = upper and math.isinf(upper[1].low) and math.isinf(interval.high)
                if upper and closes and ast.dump(upper[0]) == ast.dump(subject):
                    interval = interval._replace(high=upper[1].high, has_high=upper[1].has_high)
                    clauses.pop(0)
                limits = range_in_words(interval, self.unit(subject))
                texts.append(f"{self._within(subject, 1)} {limits}")
            elif isinstance(clause, ast.Compare) and len(clause.ops) == 1 and is_test(clause):
                texts.append(self._comparison(clause))
            else:
                texts.append(self._within(clause, 1))
        return f" {joint} ".join(texts)

    def _comparison(self, node: ast.Compare) -> str:
        words = _COMPARISONS[type(node.ops[0])][0]
        other = self._within(node.comparators[0], 1)
        if isinstance(node.ops[0], ast.In) and (listed := getattr(node.comparators[0], "elts", [])):
            other = " or ".join(self._within(level, 1) for level in listed)
        return f"{self._within(node.left, 1)} {words}{other}"

    def _within(self, node: ast.expr, binding: int) -> str:
        text, tightness = self._mathematics(bare(node))
        return text if tightness >= binding else f"({text})"

    def _mathematics(self, node: ast.expr) -> tuple[str, int]:
        """Write an expression, and say how tightly it holds together."""
        if (name := variable_of(node)) is not None:
            return self.variable(name), _TIGHTEST
        if isinstance(node, ast.Constant):
            is_number = type(node.value) in (int, float)
            return number(node.value) if is_number else str(node.value), _TIGHTEST  # type: ignore[arg-type]
        if is_test(node):
            return self._test(node), 0
        if isinstance(node, ast.UnaryOp):
            sign = "\u2212" if isinstance(node.op, ast.USub) else "+"
            return sign + self._within(node.operand, 4), 3
        if isinstance(node, ast.BinOp) and type(node.op) in _OPERATORS:
            sign, binding = _OPERATORS[type(node.op)]
            left = self._within(node.left, binding + isinstance(node.op, ast.Pow))
            return left + sign + self._within(node.right, binding + 1), binding
        if isinstance(node, ast.List | ast.Tuple):
            return f"({', '.join(self._within(each, 0) for each in node.elts)})", _TIGHTEST
        if isinstance(node, ast.Call):
            return self._call(node)
        return ast.unparse(node), 0

    def _call(self, node: ast.Call) -> tuple[str, int]:
        if (term := syntax.quoted(node, "has")) is not None:
            adjuster = syntax.expression(syntax.code_for(term))
            return f"adjustment for {self.phrase(adjuster)}", _TIGHTEST
        arguments = [self._within(argument, 0) for argument in node.args]
        function = syntax.called(node)
        if function == "where" and len(arguments) == 3:
            then, otherwise = (self._within(argument, 1) for argument in node.args[1:])
            return f"{then} if {arguments[0]}, otherwise {otherwise}", 0
        if function is None and isinstance(node.func, ast.Attribute):
            function = node.func.attr
            if variable_of(node.func.value) not in (*syntax.NUMPY, "pd", "math"):
                arguments.insert(0, self._within(node.func.value, 0))
        arguments += [f"{word.arg} = {self._within(word.value, 0)}" for word in node.keywords]
        function = {"maximum": "max", "minimum": "min"}.get(function or "", function)
        return f"{function or ast.unparse(node.func)}({', '.join(arguments)})", _TIGHTEST
