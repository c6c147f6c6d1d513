"""Cells that join several figures, under a header that says which: ``OR (95% CI)``."""

from __future__ import annotations

import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import pandas as pd

from sm_synth.evidence import columns as headers
from sm_synth.text import cells
from sm_synth.text.cells import Numeral, objects

_INTERVAL = re.compile(
    r"(?:(\d+(?:[.,]\d+)?) ?%? ?)?"
    r"(?:c\.?i\.?|cri|conf\.? ?int\.?|confidence (?:interval|limits))(?: ?(\d+) ?%?)?"
)
_BRACKETS = re.compile(r"([^()\[\]]*?) ?(?:[(\[]([^()\[\]]*)[)\]]|(?:\xb1|\+/-) ?([^()\[\]]*))")
_BETWEEN = (re.compile(r"( ?(?:-|;|,|to|/|:) ?)"), re.compile("( )"))
_LEADING = ("coef", "mean", *headers.RATIOS)
_INSIDE = ("se", "t", "z", "p", "sd")


@dataclass(frozen=True)
class Joined:
    """What a header promises: a figure in front, if any, and what stands in the brackets."""

    leading: str | None
    inside: str
    level: str = ""

    @classmethod
    def of(cls, header: str, roles: Mapping[str, str]) -> Joined | None:
        """Read ``coef (se)``, ``OR [90% CI]`` or ``95% CI``; None for any other header."""
        text = " ".join(header.lower().split())
        found = _BRACKETS.fullmatch(text) if len(text) < 80 else None
        front, inside = (found[1], found[2] or found[3] or "") if found else ("", text)
        leading = headers.role(front, roles) or headers.role(front, headers.WEAK)
        if front and (leading not in _LEADING or leading not in roles):
            return None
        if (interval := _INTERVAL.fullmatch(inside)) and "ci_lower" in roles:
            return cls(leading, "interval", interval[1] or interval[2] or "")
        role = headers.role(inside, roles)
        return cls(leading, role) if front and role in _INSIDE else None

    def split(self, column: pd.Series[Any]) -> dict[str, pd.Series[Any]]:
        """Return a column for each role. A cell that does not split stays whole in the first."""
        roles = [self.leading] if self.leading else []
        roles += (
            ["ci_lower", "ci_upper", "ci_level"] if self.inside == "interval" else [self.inside]
        )
        codes, found = cells.distinct(column)
        parts = [(self._parts(cell) or [cell]) + [""] * len(roles) for cell in found]
        return {
            role: pd.Series(objects([own[j] for own in parts])[codes], dtype=object)
            for j, role in enumerate(roles)
        }

    def _parts(self, cell: Any) -> list[Any] | None:
        if not isinstance(cell, str) or len(cell) > 200:
            return None
        text = " ".join(cells.tidy(cell).translate(cells.DASHES).rstrip(cells.STARS).split())
        found = _BRACKETS.fullmatch(text)
        front, inside = (found[1], (found[2] or found[3] or "").strip()) if found else ("", text)
        if bool(front) != bool(self.leading):
            return None
        parts = [front] if front else []
        if cells.not_reported(inside):
            return parts or [""]
        if self.inside != "interval":
            return [*parts, inside] if self.inside == "p" or Numeral.of(inside) else None
        readings = {
            (low, high): [inside[: at.start()], inside[at.end(1) :], self.level]
            for pattern in _BETWEEN
            for at in pattern.finditer(inside)
            if (low := Numeral.of(inside[: at.start()]))
            and (high := Numeral.of(inside[at.end(1) :]))
            # In "1 - 2" the dash is no sign.
            and not inside[at.end(1) :].lstrip().startswith("- ")
        }
        return parts + readings.popitem()[1] if len(readings) == 1 else None
