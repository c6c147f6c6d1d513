"""Cells that join several figures, under a header that says which: ``OR (95% CI)``."""

from __future__ import annotations

import re
from typing import Any

import pandas as pd

from sm_synth.evidence.columns import BRACKETS, Joined
from sm_synth.text import cells
from sm_synth.text.cells import Numeral, objects

_BETWEEN = (re.compile(r"( ?(?:-|;|,|to|/|:) ?)"), re.compile("( )"))


def split(header: Joined, column: pd.Series[Any]) -> dict[str, pd.Series[Any]]:
    """Return a column for each role. A cell that does not split stays whole in the first."""
    roles = [header.leading] if header.leading else []
    roles += (
        ["ci_lower", "ci_upper", "ci_level"] if header.inside == "interval" else [header.inside]
    )
    codes, found = cells.distinct(column)
    parts = [(_parts(header, cell) or [cell]) + [""] * len(roles) for cell in found]
    return {
        role: pd.Series(objects([own[j] for own in parts])[codes], dtype=object)
        for j, role in enumerate(roles)
    }


def _parts(header: Joined, cell: Any) -> list[Any] | None:
    if not isinstance(cell, str) or len(cell) > 200:
        return None
    text = " ".join(cells.tidy(cell).translate(cells.DASHES).rstrip(cells.STARS).split())
    found = BRACKETS.fullmatch(text)
    front, inside = (found[1], (found[2] or found[3] or "").strip()) if found else ("", text)
    if bool(front) != bool(header.leading):
        return None
    parts = [front] if front else []
    if cells.not_reported(inside):
        return parts or [""]
    if header.inside != "interval":
        return [*parts, inside] if header.inside == "p" or Numeral.of(inside) else None
    readings = {
        (low, high): [inside[: at.start()], inside[at.end(1) :], header.level]
        for pattern in _BETWEEN
        for at in pattern.finditer(inside)
        if (low := Numeral.of(inside[: at.start()]))
        and (high := Numeral.of(inside[at.end(1) :]))
        # In "1 - 2" the dash is no sign.
        and not inside[at.end(1) :].lstrip().startswith("- ")
    }
    return parts + readings.popitem()[1] if len(readings) == 1 else None
