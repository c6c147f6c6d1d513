"""Coefficient labels, and the keys under which their spellings match."""

from __future__ import annotations

import ast
import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Literal, NamedTuple, TypeAlias

from sm_synth.errors import InputError, listing
from sm_synth.terms import syntax

INTERCEPT = "Intercept"
_INTERCEPTS = {"intercept", "(intercept)", "_cons", "const", "constant", "(constant)"}
_POLYNOMIAL = re.compile(r"(C\(.*\))(\.(?:Constant|Linear|Quadratic|Cubic)|\^\d+)")
_SUFFIX_END = re.compile(r"\]\s*(?::|$)")


class Part(NamedTuple):
    """One factor's share of a coefficient.

    `kind` is ``plain`` for ``x``, ``contrast`` for ``g[T.b]``, ``level`` for ``g[b]``, and
    ``column`` for one column of a spline or of another coding, whose suffix is in `level`.
    """

    factor: str
    kind: Literal["plain", "contrast", "level", "column"] = "plain"
    level: str = ""

    @property
    def suffix(self) -> str:
        """What follows the factor's name in a label."""
        return {"contrast": f"[T.{self.level}]", "level": f"[{self.level}]"}.get(
            self.kind, self.level
        )


#: A coefficient, whatever its spelling: its parts, sorted. The intercept has none.
Key: TypeAlias = tuple[Part, ...]


def term_of(key: Key) -> frozenset[str]:
    """Return the factors of the term that a coefficient belongs to."""
    return frozenset(part.factor for part in key)


def selects(name: Key, keys: Iterable[Key]) -> list[bool]:
    """Mark the coefficients that a name stands for: all of a term's, or just its own."""
    whole_term = all(part.kind == "plain" for part in name)
    return [term_of(key) == term_of(name) if whole_term else key == name for key in keys]


def spell(key: Key) -> str:
    """Write a key as a label."""
    return ":".join(part.factor + part.suffix for part in key) or INTERCEPT


@dataclass(frozen=True)
class Label:
    """A coefficient's label: each factor as written, and the part that it stands for."""

    codes: tuple[str, ...]
    parts: tuple[Part, ...]

    @property
    def key(self) -> Key:
        """The same for every spelling of the coefficient."""
        return tuple(sorted(self.parts))


@lru_cache(maxsize=4096)
def parse_label(text: str) -> Label:
    """Take a label such as ``C(g)[T.b]:np.log(x)`` apart. Nothing is evaluated."""
    if text.strip(" .:*").lower() in _INTERCEPTS:
        return Label((), ())
    pieces = _split(text.strip())
    return Label(tuple(code for code, _ in pieces), tuple(_part(*piece) for piece in pieces))


def chosen(terms: str | Sequence[str] | None, names: Sequence[str]) -> list[int]:
    """Return the positions in `names` that `terms` stand for; all of them for None."""
    if terms is None:
        return list(range(len(names)))
    keys = [parse_label(name).key for name in names]
    found: list[int] = []
    for term in terms if isinstance(terms, Iterable) and not isinstance(terms, str) else [terms]:
        if not any(marks := selects(parse_label(str(term)).key, keys)):
            raise InputError(f"There is no term {term!r}, only {listing(names, 20)}.")
        found += [j for j, marked in enumerate(marks) if marked]
    if not found:
        raise InputError(f"No term is named. Choose among {listing(names, 20)}.")
    return list(dict.fromkeys(found))


def _split(text: str) -> list[tuple[str, str]]:
    """Split at the colons outside brackets, into (factor, suffix) pairs."""
    pieces, start, at, depth, quote = [], 0, 0, 0, ""
    while at < len(text):
        char = text[at]
        if quote:
            quote = "" if char == quote else quote
        elif char in "'\"" and depth:
            quote = char
        elif char in "()":
            depth += 1 if char == "(" else -1
        elif char == ":" and not depth:
            pieces.append((text[start:at].strip(), ""))
            start = at + 1
        elif char == "[" and not depth and at > start and (end := _SUFFIX_END.search(text, at)):
            pieces.append((text[start:at].strip(), text[at : end.start() + 1]))
            start, at = end.end(), end.end() - 1
        at += 1
    if text[start:].strip() or not pieces:
        pieces.append((text[start:].strip(), ""))
    return [
        (found[1], found[2]) if (found := _POLYNOMIAL.fullmatch(code)) else (code, suffix)
        for code, suffix in pieces
    ]


def _part(code: str, suffix: str) -> Part:
    factor, node = factor_key(code), syntax.parse(code)
    if not suffix:
        return Part(factor)
    coding, inside = syntax.Categorical.of(node), suffix[1:-1].strip()
    if coding is not None and not coding.treatment:
        return Part(factor, "column", suffix)
    if inside.startswith("T.") and inside[2:].strip():
        return Part(factor, "contrast", level_name(inside[2:]))
    if inside.isdigit() and isinstance(node, ast.Call) and syntax.called(node) not in ("C", "Q"):
        return Part(factor, "column", f"[{inside}]")
    return Part(factor, "level", level_name(inside))


def level_name(value: object) -> str:
    """Name a level, so that ``2``, ``2.0`` and ``"2"`` are one."""
    text = str(value).strip()
    return text[:-2] if re.fullmatch(r"-?\d+\.0", text) else text


class _Canonical(ast.NodeTransformer):
    """Drop what changes a factor's spelling and not its meaning."""

    def visit_Call(self, node: ast.Call) -> ast.AST:
        if (name := syntax.quoted(node, "Q")) is not None:
            return ast.Name(name)
        coding, function = syntax.Categorical.of(node), syntax.called(node)
        if coding is not None and coding.treatment:
            return self.visit(coding.data)
        if function == "I" and len(node.args) == 1:
            return self.visit(node.args[0])
        if function is not None:
            node.func = ast.Name(function)
        node.keywords.sort(key=lambda word: word.arg or "")
        return self.generic_visit(node)

    def visit_Constant(self, node: ast.Constant) -> ast.AST:
        if isinstance(node.value, float) and node.value.is_integer():
            return ast.Constant(int(node.value))
        return node

    def visit_Tuple(self, node: ast.Tuple) -> ast.AST:
        return self.generic_visit(ast.List(node.elts))


@lru_cache(maxsize=4096)
def factor_key(code: str) -> str:
    """Return the same text for ``log(x)`` and ``np.log( x )``, or ``g`` and ``C(g)``."""
    node = syntax.parse(code)
    try:
        text = code if node is None else ast.unparse(_Canonical().visit(node))
    except RecursionError:
        text = code
    return "".join(text.split())


def stated_levels(code: str) -> tuple[list[str], object]:
    """Return the ``levels=`` and the ``Treatment`` reference that a factor spells out."""
    coding = syntax.Categorical.of(syntax.parse(code))
    if coding is None:
        return [], None
    levels = syntax.literal(coding.levels)
    names = [level_name(level) for level in levels] if isinstance(levels, list | tuple) else []
    return names, coding.reference


def stated_reference(code: str, reported: frozenset[str] | set[str]) -> str | None:
    """Return the reference level that a factor names, read as patsy would."""
    levels, reference = stated_levels(code)
    if reference is None:
        return levels[0] if levels else None
    name = level_name(reference)
    if type(reference) is int and name not in levels:
        # patsy takes a whole number that is not a level for a position.
        if levels:
            return levels[reference] if -len(levels) <= reference < len(levels) else None
        if not all(level.lstrip("-").isdigit() for level in reported):
            return None
    return name


def level_order(level: str) -> tuple[int, float, str]:
    """Sort levels as patsy does: numbers by value, text by code point."""
    if re.fullmatch(r"-?\d+(\.\d+)?", level):
        return 0, float(level), ""
    return 1, 0.0, level


def nearly_equal(first: str, second: str) -> bool:
    """Say whether two names look like one name and a slip of the keyboard."""
    a, b = sorted((re.sub(r"[\s_.\-]", "", name.lower()) for name in (first, second)), key=len)
    if re.findall(r"-?\d+", first) != re.findall(r"-?\d+", second):
        return False  # x1 and x2 are two variables
    if a == b:
        return True
    if len(a) < 3 or len(b) - len(a) > 1:
        return False
    at = next((i for i, char in enumerate(a) if char != b[i]), len(a))
    if len(a) < len(b):
        return a[at:] == b[at + 1 :] and b[at].isalpha()
    swapped = a[at : at + 2] == b[at : at + 2][::-1] and a[at + 2 :] == b[at + 2 :]
    # sbp and dbp, or group_a and group_b, differ on purpose in a first or last letter.
    inner = 0 < at < len(a) - 1 and len(a) > 3 and a[at].isalpha() and b[at].isalpha()
    return swapped or (inner and a[at + 1 :] == b[at + 1 :])
