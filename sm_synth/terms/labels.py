"""Labels as programs write them: patsy, R, Stata and SPSS. Words are left to `grammar`."""

from __future__ import annotations

import ast
import re
from functools import lru_cache

from sm_synth.errors import InputError, listing
from sm_synth.terms import dialects, syntax
from sm_synth.terms.levels import level_name
from sm_synth.terms.spelling import fold
from sm_synth.terms.term import INTERCEPT, Factor, Part, Term

_INTERCEPTS = {"intercept", "(intercept)", "_cons", "const", "constant", "(constant)"}
_POLYNOMIAL = re.compile(r"(C\(.*\))(\.(?:Constant|Linear|Quadratic|Cubic)|\^\d+)")
_SUFFIX_END = re.compile(r"\]\s*(?:[:\xd7]|$)")


@lru_cache(maxsize=4096)
def parse_label(text: str) -> Term:
    """Take a label such as ``C(g)[T.b]:np.log(x)`` apart. Nothing is evaluated."""
    text = text.strip()
    if fold(text).strip(".:*") in _INTERCEPTS:
        return Term(INTERCEPT, ())
    stata = dialects.from_stata(text) or dialects.Stata(text, (), False)
    written = _split(stata.text)
    pieces = [_respelled(*piece) for piece in written]
    if pieces == written and "\xd7" not in text:
        text = stata.text
    else:
        text = ":".join(code + suffix for code, suffix in pieces)
    factors = tuple(Factor(code, _part(code, suffix)) for code, suffix in pieces)
    return Term(text, factors, stata.bases, stata.omitted)


@lru_cache(maxsize=4096)
def factor_of(code: str, level: str = "") -> Factor:
    """Make the factor of a name or an expression, or of one of its levels against a reference."""
    if level:
        return Factor(code, Part(factor_key(code), "contrast", level_name(_truth(level))))
    return Factor(code, Part(factor_key(code)))


def may_stay(text: str) -> bool:
    """Say whether a label can name a parameter as it is. ``_cons`` or ``2.race`` cannot."""
    codes = [code for code, suffix in _split(text) if not suffix]
    foreign = any(dialects.r_level(code) or dialects.dummy(code) for code in codes)
    return bool(parse_label(text).parts) and not foreign and not dialects.from_stata(text)


def with_level(text: str, level: str) -> str:
    """Give a label its category. In an interaction, that may be one for each factor."""
    label = parse_label(text)
    if not label.parts or any(part.level for part in label.parts):
        return text
    if len(label.parts) == 1:
        variable = text.rstrip(" :\xd7")  # as in "Sex:", before its levels
        return f"{variable}[T.{level}]"
    levels = [piece.strip() for piece in re.split(r":|\xd7", level)]
    if len(levels) != len(label.parts):
        raise InputError(
            f"the level {level!r} could belong to any of {listing(label.codes)}. Write it in the "
            "term, as in 'age:sex[T.male]'."
        )
    pairs = zip(label.codes, levels, strict=True)
    return ":".join(f"{code}[T.{name}]" if name else code for code, name in pairs)


def _truth(level: str) -> str:
    return level.capitalize() if fold(level) in ("true", "false") else level


def _respelled(code: str, suffix: str) -> tuple[str, str]:
    if not suffix and (split := dialects.r_level(code) or dialects.dummy(code)):
        code, suffix = split[0], f"[T.{split[1]}]"
    if suffix[:3] in ("[T.", "[t."):
        suffix = f"[T.{_truth(suffix[3:-1])}]"
    return dialects.respell(code), suffix


def _part(code: str, suffix: str) -> Part:
    factor = factor_key(code)
    if not suffix:
        return Part(factor)
    node = syntax.parse(code)
    coding, inside = syntax.Categorical.of(node), suffix[1:-1].strip()
    if coding is not None and not coding.treatment:
        return Part(factor, "column", suffix)
    if inside.startswith("T.") and inside[2:].strip():
        return Part(factor, "contrast", level_name(inside[2:]))
    if inside.isdigit() and isinstance(node, ast.Call) and syntax.called(node) not in ("C", "Q"):
        return Part(factor, "column", f"[{inside}]")
    return Part(factor, "level", level_name(inside))


def _split(text: str) -> list[tuple[str, str]]:
    """Split at the colons outside brackets, into (factor, suffix) pairs."""
    pieces = []
    start = at = depth = 0
    quote = ""
    while at < len(text):
        char = text[at]
        if quote:
            quote = "" if char == quote else quote
        elif char in "'\"" and depth:
            quote = char
        elif char in "()":
            depth += 1 if char == "(" else -1
        elif char in ":\xd7" and not depth:
            pieces.append((text[start:at].strip(), ""))
            start = at + 1
        elif char == "[" and not depth and at > start and (end := _SUFFIX_END.search(text, at)):
            pieces.append((text[start:at].strip(), text[at : end.start() + 1]))
            start, at = end.end(), end.end() - 1
        at += 1
    if text[start:].strip() or not pieces:
        pieces.append((text[start:].strip(), ""))
    return [
        (match[1], match[2]) if (match := _POLYNOMIAL.fullmatch(code)) else (code, suffix)
        for code, suffix in pieces
    ]


class _Canonical(ast.NodeTransformer):
    """Drop what changes a factor's spelling and not its meaning."""

    def visit_Call(self, node: ast.Call) -> ast.AST:
        if (name := syntax.quoted(node, "Q")) is not None:
            return ast.Name(factor_key(name))
        coding, function = syntax.Categorical.of(node), syntax.called(node)
        if coding is not None and coding.treatment:
            return self.visit(coding.data)
        if coding is not None and coding.contrast is not None:  # its levels are compared apart
            node = ast.Call(node.func, [coding.data, coding.contrast], [])
        if function in syntax.CONTRASTS and not node.args and not node.keywords:
            return ast.Name(function)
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
    node = None if code.isidentifier() else syntax.parse(dialects.respell(code))
    try:
        text = code if node is None else ast.unparse(_Canonical().visit(node))
    except RecursionError:
        text = code
    return "".join(text.split())
