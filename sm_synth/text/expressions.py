"""Expressions in a table's columns, and how plain text, Python and R write them."""

from __future__ import annotations

import keyword
import math
import re
import unicodedata
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

from sm_synth.errors import InputError

COMPARISONS = ("==", "!=", "<", "<=", ">", ">=")
# How tightly each operator binds. Whatever else is written brings its own brackets.
_SUM, _PRODUCT, _POWER, _ATOM = range(4)
_BINDING = {"+": _SUM, "-": _SUM, "*": _PRODUCT, "/": _PRODUCT, "**": _POWER}
_R_RESERVED = re.compile(
    r"if|else|repeat|while|function|for|in|next|break|TRUE|FALSE|NULL|Inf|NaN|NA(_[a-z]+_)?"
)


@dataclass(frozen=True)
class NamedColumn:
    """A variable, by its name in the table."""

    name: str


@dataclass(frozen=True)
class Operation:
    """An operator or a function, by NumPy's name or by that of a `Language`'s template.

    An operand is an operation, a `NamedColumn`, a number, a label, or a tuple of the last two.
    """

    name: str
    operands: tuple[Any, ...]


def apply(name: str, *operands: Any) -> Operation:
    """Return the operation `name` on some operands."""
    return Operation(name, operands)


def one_of(data: Any, values: Sequence[Any]) -> Operation:
    """Return the condition that `data` is among some numbers or labels."""
    return apply("==", data, values[0]) if len(values) == 1 else apply("in", data, tuple(values))


def parts(expression: Any) -> Iterator[Any]:
    """Yield an expression and all that it is made of."""
    yield expression
    if isinstance(expression, Operation):
        for operand in expression.operands:
            yield from parts(operand)


class Language:
    """How expressions are written. An operation with no template is a call of that name."""

    templates: ClassVar[Mapping[str, str]]
    #: What stands before a function's name, for a power, and around a list.
    module: ClassVar[str] = ""
    power: ClassVar[str] = "^"
    vector: ClassVar[str]
    infinity: ClassVar[str]

    def write(self, expression: Any) -> str:
        """Write an expression."""
        if isinstance(expression, NamedColumn):
            return self.column(expression.name)
        if isinstance(expression, str):
            return self.label(expression)
        if isinstance(expression, tuple):
            return self.vector.format(", ".join(map(self.write, expression)))
        if not isinstance(expression, Operation):
            return self.number(float(expression))
        if expression.name in _BINDING:
            return self._arithmetic(expression.name, *expression.operands)
        if expression.name == "has level":
            column, levels = expression.operands
            spellings = [spelling for level in levels for spelling in self.spellings(level)]
            return self.write(one_of(apply("as label", column), spellings))
        if expression.name in self.templates:
            # The operators that have templates bind differently in each language.
            least = _ATOM if expression.name in ("%", "//", "&", "|", "not") else _SUM
            operands = [self.operand(operand, least) for operand in expression.operands]
            return self.templates[expression.name].format(*operands)
        return f"{self.module}{expression.name}({', '.join(map(self.write, expression.operands))})"

    def operand(self, expression: Any, least: int = _POWER) -> str:
        """Write an expression, in brackets if it binds less tightly than `least`."""
        text = self.write(expression)
        binding = _ATOM
        if isinstance(expression, Operation):
            binding = _BINDING.get(expression.name, _ATOM)
        elif isinstance(expression, int | float) and expression < 0:
            binding = _PRODUCT
        return f"({text})" if binding < least else text

    def _arithmetic(self, sign: str, left: Any, right: Any) -> str:
        if sign == "**":
            return self.operand(left, _ATOM) + self.power + self.operand(right, _ATOM)
        if sign in "+-" and isinstance(right, float) and right < 0:
            return self._arithmetic("+" if sign == "-" else "-", left, -right)
        binding = _BINDING[sign]
        return f"{self.operand(left, binding)} {sign} {self.operand(right, binding + 1)}"

    def number(self, value: float) -> str:
        """Write a number."""
        if math.isinf(value):
            return self.infinity if value > 0 else f"-{self.infinity}"
        return self.digits(value)

    def digits(self, value: float) -> str:
        """Write a finite number in full."""
        return repr(value).removesuffix(".0")

    def column(self, name: str) -> str:
        """Write a column's name."""
        raise NotImplementedError

    def label(self, text: str) -> str:
        """Write a level's name."""
        return repr(text)

    def spellings(self, level: str) -> list[str]:
        """List how a level looks once its column, which may hold numbers, is turned into text."""
        if level in ("True", "False"):
            return [level, level.upper()]
        return [level, f"{level}.0"] if level.removeprefix("-").isdecimal() else [level]


class PlainText(Language):
    """For a reader. Square brackets are 1 where their condition holds, and otherwise 0."""

    vector = "{}"
    infinity = "infinity"
    templates: ClassVar[Mapping[str, str]] = {
        **{sign: f"[{{}} {sign} {{}}]" for sign in COMPARISONS},
        "==": "[{} = {}]",
        "in": "[{} is one of {}]",
        "from to": "[{1} <= {0} < {2}]",
        "within": "[{1} <= {0} <= {2}]",
        "&": "[{} and {}]",
        "|": "[{} or {}]",
        "not": "[not {}]",
        "%": "({} mod {})",
        "//": "floor({} / {})",
        "where": "({1} if {0}, else {2})",
        "minimum": "min({}, {})",
        "maximum": "max({}, {})",
        "log": "ln({})",
        "log1p": "ln(1 + {})",
        "expm1": "(exp({}) - 1)",
        "isfinite": "[{} is finite]",
        "as number": "{}",
        "as label": "{}",
    }

    def digits(self, value: float) -> str:
        """Round a number to 8 significant digits."""
        return f"{value:.8g}"

    def column(self, name: str) -> str:
        """Quote a name that is not one word."""
        return name if name.isidentifier() else _quoted(name, '"')

    def spellings(self, level: str) -> list[str]:
        """Give the level's own name alone."""
        return [level]


class Python(Language):
    """For ``eval``, with ``np`` and the columns in scope."""

    module = "np."
    power = " ** "
    vector = "[{}]"
    infinity = "np.inf"
    templates: ClassVar[Mapping[str, str]] = {
        **{sign: f"({{}} {sign} {{}})" for sign in (*COMPARISONS, "%", "//", "&", "|")},
        "in": "np.isin({}, {})",
        "from to": "(({1} <= {0}) & ({0} < {2}))",
        "within": "(({1} <= {0}) & ({0} <= {2}))",
        "not": "np.logical_not({})",
        # Narrow integers would wrap around, and their logarithms have half precision.
        "as number": "(1.0 * {})",
        "as label": "np.char.strip(np.asarray({}, str))",
        "is known": "({0} == {0})",
    }

    def digits(self, value: float) -> str:
        """Write a number as a float."""
        return repr(value)

    def column(self, name: str) -> str:
        """Look a name up if Python cannot spell it, or would take it for another."""
        if name in ("np", "locals", "str"):
            raise InputError(
                f"The column {name!r} would hide a name that the Python equation needs. Rename it, "
                "and fit the model again."
            )
        spelled = name.isidentifier() and unicodedata.normalize("NFKC", name) == name
        return name if spelled and not keyword.iskeyword(name) else f"locals()[{name!r}]"


class R(Language):
    """For ``with(data, ...)``, in base R. It is ASCII, and so reads alike in every locale."""

    vector = "c({})"
    infinity = "Inf"
    templates: ClassVar[Mapping[str, str]] = {
        **{sign: f"({{}} {sign} {{}})" for sign in (*COMPARISONS, "&", "|")},
        **{
            f"arc{name}": f"a{name}({{}})" for name in ("sin", "cos", "tan", "sinh", "cosh", "tanh")
        },
        "in": "(({}) %in% {})",
        "from to": "({1} <= {0} & {0} < {2})",
        "within": "({1} <= {0} & {0} <= {2})",
        "not": "(!{})",
        "%": "({} %% {})",
        "//": "({} %/% {})",
        "where": "ifelse({}, {}, {})",
        "minimum": "pmin({}, {})",
        "maximum": "pmax({}, {})",
        "ceil": "ceiling({})",
        "isfinite": "is.finite({})",
        "as number": "{}",
        "as label": "trimws({})",
        "is known": "(!is.na({}))",
    }

    def column(self, name: str) -> str:
        """Put a name in backticks, or look it up if it needs an escape that they do not take."""
        if re.fullmatch(r"[A-Za-z][A-Za-z0-9._]*", name) and not _R_RESERVED.fullmatch(name):
            return name
        if name.isascii() and name.isprintable():
            return _quoted(name, "`")
        return f"get({self.label(name)})"

    def label(self, text: str) -> str:
        """Write a string, with escapes for all but printable ASCII."""
        return re.sub(r"[^ -~]", lambda char: f"\\U{{{ord(char[0]):x}}}", _quoted(text, '"'))


def _quoted(text: str, mark: str) -> str:
    return mark + text.replace("\\", "\\\\").replace(mark, "\\" + mark) + mark
