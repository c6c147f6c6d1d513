"""Labels and formulas as R, Stata and people write them, respelled as patsy would."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Collection
from typing import NamedTuple

from sm_synth.terms import syntax

_FUNCTIONS = {name.lower(): name for name in (*syntax.BUILT_IN, "C", "Q")}
_FUNCTIONS |= {"ln": "log", "factor": "C", "as.factor": "C", "contr.treatment": "Treatment"}
_KEYWORDS = "reference|levels|df|knots|degree|lower_bound|upper_bound|include_intercept|constraints"
_PIECE = re.compile(
    rf"""(?P<kept>'[^']*'|"[^"]*")
    |`(?P<name>[^`]+)`
    |(?<![\w.])(?P<module>np\.|numpy\.)?
        (?P<function>as\.factor|contr\.treatment|\w+|(?:ln|log|log2|log10|sqrt)\s)\(
    |\b(?P<keyword>{_KEYWORDS}|base)(?=\s*=[^=])
    |(?P<sign>\^(?=\s*[-(\d.])|\u2212)""",
    re.IGNORECASE | re.VERBOSE,
)
_RELEVEL = re.compile(
    r"relevel\((?:(?:as\.)?factor\(([^(),]+)\)|([^(),]+)), ?(?:ref ?= ?)?([^()]+)\)"
)
_R_OPTIONS = re.compile(r"\bfactor\(([^(),]+),(?:[^()]|\([^()]*\))*\)")
_R_FACTOR = re.compile(
    r"((?:(?:as\.)?factor|relevel|C)\((?:[^()]|\((?:[^()]|\([^()]*\))*\))*\)|`[^`]+`)([^\s.^].*)"
)
_R_LOGICAL = re.compile(r"(I\(.*\)|.*[<>=].*?)(TRUE|FALSE)")
_DUMMY = re.compile(r"_I([^\W\d]\w*?)_(\d+)|\[([^\W\d][\w.]*) ?= ?([^\]=]+)\]")
_STATA = re.compile(r"(?:(?:(\d+)(bn|bo|b|o)?|(c|co|o|i))\.)?([^\W\d]\w*)")
_STATA_IN_FORMULA = re.compile(
    r"""('[^']*'|"[^"]*")|(?<![\w.])(?:i|ib(\d+))\.([^\W\d]\w*)(?![\w.(])"""
    r"|(?<![\w.])c\.(\w+)(?=#)|(?<=#)c\.(\w+)|(##?)"
)
_SIGNS = {"^": "**", "\u2212": "-", "\xd7": ":"}
_SIGN_IN_FORMULA = re.compile(r"""('[^']*'|"[^"]*")|`([^`]+)`|\^(?=\s*[-(\d.])|[\u2212\xd7]""")
_STATA_SQUARE = re.compile(r"(?<![\w.#])c\.(\w+)(##?)c\.\1(?![\w#])")


def respell(code: str, functions: Collection[str] = ()) -> str:
    """Write ``LN(x)``, ``factor(g)`` and ``x^2`` as Python, leaving the caller's `functions`.

    Text that is then still no expression is a name, and stays as it is.
    """

    def piece(match: re.Match[str]) -> str:
        function = (match["function"] or "").strip()
        if function.lower() in _FUNCTIONS and function not in functions:
            return f"{(match['module'] or '').lower()}{_FUNCTIONS[function.lower()]}("
        if match["name"]:
            return f"Q({match['name']!r})"
        if match["sign"]:
            return "**" if match["sign"] == "^" else "-"
        word = (match["keyword"] or "").lower()
        return word.replace("base", "reference") if word and not functions else match[0]

    if code.isidentifier():
        return code
    text = _RELEVEL.sub(lambda match: f"C({match[1] or match[2]}, Treatment({match[3]}))", code)
    if "factor" not in functions:
        text = _R_OPTIONS.sub(r"C(\1)", text)
    text = _PIECE.sub(piece, text)
    return text if text != code and syntax.is_expression(text) else code


def r_level(text: str) -> tuple[str, str] | None:
    """Split R's ``factor(race)2`` or ``I(age > 60)TRUE`` into the factor and its level."""
    match = _R_FACTOR.fullmatch(text) or _R_LOGICAL.fullmatch(text)
    return (match[1], match[2]) if match and syntax.is_expression(respell(match[1])) else None


def dummy(text: str) -> tuple[str, str] | None:
    """Split Stata's ``_Irace_2`` or SPSS's ``[race=2]`` into the variable and its level."""
    match = _DUMMY.fullmatch(text)
    return (match[1] or match[3], match[2] or re.sub(r"\.0+$", "", match[4])) if match else None


class Stata(NamedTuple):
    """A Stata label in patsy's spelling.

    `bases` are the factors whose level here is the reference, and `omitted` says that Stata
    gives the row no estimate.
    """

    text: str
    bases: tuple[str, ...]
    omitted: bool


def from_stata(text: str) -> Stata | None:
    """Read ``2.race``, ``1b.race``, ``o.age`` or ``c.age#1.sex``; None for any other label."""
    matches = [m for piece in text.split("#") if (m := _STATA.fullmatch(piece.strip()))]
    if len(matches) != text.count("#") + 1 or not any(m[1] or m[3] for m in matches):
        return None
    if len(matches) == 1 and not matches[0][1]:  # o.sat or c.peptide may be an R name
        return Stata(text, (), True) if matches[0][3] == "o" else None
    powers = Counter(
        m[4] if not m[1] else f"{m[4]}[{'' if m[2] == 'bn' else 'T.'}{m[1]}]" for m in matches
    )
    return Stata(
        ":".join(name if power == 1 else f"I({name} ** {power})" for name, power in powers.items()),
        tuple(m[4] for m in matches if m[2] in ("b", "bo")),
        any(m[2] in ("b", "bo", "o") or m[3] in ("o", "co") for m in matches),
    )


def study_formula(text: str) -> str:
    """Write Stata's ``i.race`` and ``c.a#c.b``, and R's backticks and ``(a + b)^2``, for patsy."""

    def square(match: re.Match[str]) -> str:
        power = f"I({match[1]} ** 2)"
        return power if match[2] == "#" else f"{match[1]} + {power}"

    def piece(match: re.Match[str]) -> str:
        if match[3]:
            return f"C({match[3]}, Treatment({match[2]}))" if match[2] else f"C({match[3]})"
        return match[1] or match[4] or match[5] or {"#": ":", "##": "*"}[match[6]]

    def sign(match: re.Match[str]) -> str:
        return match[1] or (f"Q({match[2]!r})" if match[2] else _SIGNS[match[0]])

    text = _SIGN_IN_FORMULA.sub(sign, text)
    return _STATA_IN_FORMULA.sub(piece, _STATA_SQUARE.sub(square, text))
