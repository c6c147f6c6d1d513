"""The Python expression inside a formula's factor: its syntax, variables and functions."""

from __future__ import annotations

import ast
import builtins
import keyword
import math
import re
import warnings
from collections.abc import Callable, Collection
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

from sm_synth.errors import InputError

_NUMPY_NAMES = (
    "log log2 log10 log1p exp exp2 expm1 sqrt cbrt square power reciprocal abs absolute sign "
    "floor ceil round sin cos tan sinh cosh tanh arcsin arccos arctan arcsinh arccosh arctanh "
    "minimum maximum clip where"
)
NUMPY_FUNCTIONS = frozenset(_NUMPY_NAMES.split())
#: The base of each.
LOGARITHMS = {"log": math.e, "log2": 2.0, "log10": 10.0}
CONTRASTS = frozenset({"Treatment", "Sum", "Helmert", "Diff", "Poly"})
SPLINES = frozenset({"bs", "cr", "cc", "te"})
SCALINGS = frozenset({"center", "standardize", "scale"})
NUMPY = frozenset({"np", "numpy"})
#: What a formula may call without the user's help. ``C``, ``Q`` and ``has`` are syntax here.
BUILT_IN = frozenset({"I", *NUMPY_FUNCTIONS, *CONTRASTS, *SPLINES, *SCALINGS, *NUMPY})


# After a dot these are Python's own. Any other word there is part of a name, as in ph.ecog.
_ATTRIBUTE = re.compile(r"(real|imag|values|array|dt|str|T|cat\.codes|__\w+)(\.|$)")
_QUOTED = re.compile(r"'[^']*'|\"[^\"]*\"")


def parse(code: str) -> ast.expr | None:
    """Return the syntax tree of `code`, or None if it is not an expression."""
    if "#" in code and "#" in _QUOTED.sub("", code):  # Python would drop the rest as a comment
        return None
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # a label such as "2nd" is not meant as Python
            return ast.parse(code.strip(), mode="eval").body
    except (SyntaxError, ValueError, RecursionError, MemoryError):
        return None


def expression(code: str) -> ast.expr:
    """Return the syntax tree of `code`, which must be an expression."""
    node = parse(code)
    if node is None:
        raise InputError(
            f"{code!r} cannot be read as part of a formula. "
            f"If it is one variable's name, write Q({code!r})."
        )
    return node


def called(node: ast.AST | None) -> str | None:
    """Name the function that `node` calls, without ``np.``."""
    if not isinstance(node, ast.Call):
        return None
    func = node.func
    if isinstance(func, ast.Attribute) and isinstance(func.value, ast.Name):
        return func.attr if func.value.id in NUMPY and func.attr in NUMPY_FUNCTIONS else None
    return func.id if isinstance(func, ast.Name) else None


def quoted(node: ast.AST | None, function: str) -> str | None:
    """Return ``x`` from ``function("x")``."""
    if isinstance(node, ast.Call) and called(node) == function and len(node.args) == 1:
        argument = node.args[0]
        if isinstance(argument, ast.Constant) and isinstance(argument.value, str):
            return argument.value
    return None


def dotted_name(node: ast.AST, functions: Collection[str] = BUILT_IN) -> str | None:
    """Return ``ph.ecog`` where that is a variable's name, and not an attribute of something."""
    words: list[str] = []
    while isinstance(node, ast.Attribute):
        words, node = [node.attr, *words], node.value
    if not words or not isinstance(node, ast.Name) or node.id.startswith("__"):
        return None
    python = any(_ATTRIBUTE.match(".".join(words[i:])) for i in range(len(words)))
    module = node.id in functions and node.id not in BUILT_IN - NUMPY
    return None if python or module else ".".join([node.id, *words])


def is_expression(text: str) -> bool:
    """Say whether a label is plainly code. ``Age (years)`` and ``HDL-C`` are names."""
    if text.isidentifier():
        return text.startswith("__")
    if (tree := parse(text)) is None:
        return False
    if re.search(r"(^|\W)__\w", text):
        return True
    if isinstance(tree, ast.Call):
        return _is_code(tree)
    power = isinstance(tree, ast.BinOp) and isinstance(tree.op, ast.Pow)
    worded = ast.In | ast.NotIn | ast.Is | ast.IsNot  # "time in hospital"
    return (power or isinstance(tree, ast.Compare)) and all(
        _is_code(node) if isinstance(node, ast.Call) else not isinstance(node, worded)
        for node in ast.walk(tree)
    )


def _is_code(call: ast.Call) -> bool:
    """Tell a call of a function from a name that has its unit in brackets."""
    name = called(call)
    if name in BUILT_IN or name in ("C", "Q", "has"):
        return True
    first = min(
        [a.col_offset for a in call.args] + [k.col_offset for k in call.keywords], default=0
    )
    spaced = first > (call.func.end_col_offset or 0) + 1
    return not spaced and (name is None or hasattr(builtins, name))


def code_for(text: str) -> str:
    """Return the code that computes a factor written as `text`."""
    plain = text.isidentifier() and not keyword.iskeyword(text) and text not in CONTRASTS
    return text if plain or is_expression(text) else f"Q({text!r})"


def has_variable(term: str) -> str:
    """Name the column that ``has(term)`` reads."""
    return f"has({term!r})"


@dataclass(frozen=True)
class Categorical:
    """The arguments of ``C(data, contrast, levels)``."""

    data: ast.expr
    contrast: ast.expr | None
    levels: ast.expr | None

    @classmethod
    def of(cls, node: ast.AST | None) -> Categorical | None:
        """Take a call of ``C`` apart; None for any other expression."""
        if not isinstance(node, ast.Call) or called(node) != "C" or not node.args:
            return None
        given: dict[str | None, ast.expr] = {word.arg: word.value for word in node.keywords}
        given.update(zip(("contrast", "levels"), node.args[1:], strict=False))
        return cls(node.args[0], given.get("contrast"), given.get("levels"))

    @property
    def treatment(self) -> bool:
        """Whether each level is compared with one reference level."""
        if isinstance(self.contrast, ast.Name):
            return self.contrast.id == "Treatment"
        return self.contrast is None or called(self.contrast) == "Treatment"

    @property
    def reference(self) -> Any:
        """The literal in ``Treatment(reference)``, or None."""
        if not isinstance(self.contrast, ast.Call) or not self.treatment:
            return None
        given = [*self.contrast.args, *(word.value for word in self.contrast.keywords)]
        return literal(given[0]) if given else None


def literal(node: ast.expr | None) -> Any:
    """Return the value that `node` spells out, or None."""
    try:
        return None if node is None else ast.literal_eval(node)
    except (ValueError, TypeError):
        return None


class _Variables(ast.NodeTransformer):
    """Hand each use of a variable to `replace`, leaving functions and modules alone."""

    def __init__(self, functions: Collection[str], replace: Callable[[str], ast.expr | None]):
        self.functions = functions
        self.replace = replace

    def visit_Name(self, node: ast.Name) -> ast.expr:
        return node if node.id in CONTRASTS else self.replace(node.id) or node

    def visit_Attribute(self, node: ast.Attribute) -> ast.AST:
        if (name := dotted_name(node, self.functions)) is not None:
            return self.replace(name) or node
        if isinstance(node.value, ast.Name) and node.value.id in self.functions:
            return node
        return self.generic_visit(node)

    def visit_Call(self, node: ast.Call) -> ast.expr:
        if (name := quoted(node, "Q")) is not None:
            return self.replace(name) or node
        if (term := quoted(node, "has")) is not None:
            return self.replace(has_variable(term)) or node
        if isinstance(node.func, ast.Attribute):  # a method, or a module's function
            owner = node.func.value
            if not (isinstance(owner, ast.Name) and owner.id in self.functions):
                node.func.value = self.visit(owner)
        elif not isinstance(node.func, ast.Name):
            node.func = self.visit(node.func)
        node.args = [self.visit(argument) for argument in node.args]
        node.keywords = [self.visit(word) for word in node.keywords]
        return node


def substitute(
    code: str, replace: Callable[[str], ast.expr | None], functions: Collection[str] = BUILT_IN
) -> ast.expr:
    """Parse `code`, and put ``replace(name)``, unless it is None, for each variable."""
    node: ast.expr = _Variables(functions, replace).visit(expression(code))
    return node


def variables(code: str, functions: Collection[str] = BUILT_IN) -> list[str]:
    """List the variables that `code` reads."""
    return list(_variables(code, frozenset(functions)))


@lru_cache(maxsize=4096)
def _variables(code: str, functions: frozenset[str]) -> tuple[str, ...]:
    names: dict[str, None] = {}
    substitute(code, names.setdefault, functions)
    return tuple(names)


def _unwrapped(code: str) -> ast.expr | None:
    """Parse `code`, less any ``I(...)`` around it."""
    node = parse(code) if "(" in code or "*" in code else None
    while isinstance(node, ast.Call) and called(node) == "I" and len(node.args) == 1:
        node = node.args[0]
    return node


@lru_cache(maxsize=4096)
def as_logarithm(code: str) -> tuple[str, float] | None:
    """Return ``x`` and 2 from ``np.log2(x)``."""
    node = _unwrapped(code)
    base = LOGARITHMS.get(called(node) or "")
    if not isinstance(node, ast.Call) or base is None or len(node.args) != 1 or node.keywords:
        return None
    return ast.unparse(node.args[0]), base


@lru_cache(maxsize=4096)
def as_power(code: str) -> tuple[str, float]:
    """Return ``x`` and 2 from ``I(x ** 2)``. Any other code is its own first power."""
    node = _unwrapped(code)
    if isinstance(node, ast.BinOp) and isinstance(node.op, ast.Pow):
        exponent = literal(node.right)
        if isinstance(exponent, int | float):
            return ast.unparse(node.left), exponent
    return code, 1


def as_multiple(code: str) -> tuple[str, float] | None:
    """Return ``x`` and 0.1 from ``x / 10``, ``x * 0.1`` or ``0.1 * x``."""
    node = parse(code)
    if not isinstance(node, ast.BinOp) or not isinstance(node.op, ast.Mult | ast.Div):
        return None
    variable, size = node.left, literal(node.right)
    if size is None and isinstance(node.op, ast.Mult):
        variable, size = node.right, literal(node.left)
    if not isinstance(variable, ast.Name) or not isinstance(size, int | float):
        return None
    if not 1e-100 < abs(size) < 1e100:
        return None
    return variable.id, 1 / size if isinstance(node.op, ast.Div) else size


def compares(code: str) -> bool:
    """Say whether a factor's code holds a comparison."""
    node = parse(code)
    return node is not None and any(isinstance(inner, ast.Compare) for inner in ast.walk(node))


def names_in(code: str) -> set[str]:
    """Return every bare name in `code`: its variables, functions and modules."""
    return {node.id for node in ast.walk(expression(code)) if isinstance(node, ast.Name)}
