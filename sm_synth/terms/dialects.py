"""Formulas and terms as people type them, respelled as patsy wants them."""

from __future__ import annotations

import re
from functools import lru_cache

from sm_synth.terms import syntax

_FUNCTIONS = {name.lower(): name for name in (*syntax.BUILT_IN, "C", "Q")}
_FUNCTIONS |= {"ln": "log", "factor": "C", "as.factor": "C"}
_KEYWORDS = "reference|levels|df|knots|degree|lower_bound|upper_bound|include_intercept|constraints"
_PIECE = re.compile(
    rf"""(?P<kept>'[^']*'|"[^"]*"|(?<=\))\^\d+$)
    |\[t\.(?P<level>[^\]]*)\]
    |(?<![\w.])(?P<module>np\.|numpy\.)?(?P<function>as\.factor|\w+)\(
    |\b(?P<keyword>{_KEYWORDS})(?=\s*=[^=])
    |(?P<sign>\^|\u2212|\s?\xd7\s?)""",
    re.IGNORECASE | re.VERBOSE,
)


def _respelled(found: re.Match[str]) -> str:
    if (level := found["level"]) is not None:
        return f"[T.{level.capitalize() if level.lower() in ('true', 'false') else level}]"
    if name := _FUNCTIONS.get((found["function"] or "").lower()):
        return f"{(found['module'] or '').lower()}{name}("
    if found["sign"]:
        return {"^": "**", "\u2212": "-"}.get(found["sign"], ":")
    return found[0].lower() if found["keyword"] else found[0]


@lru_cache(maxsize=4096)
def respell(text: str) -> str:
    """Mend the letter case of functions, and read R's ``x^2`` as a power."""
    return _PIECE.sub(_respelled, text)
