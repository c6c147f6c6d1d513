"""Cells that join several figures, under a header that says which: ``OR (95% CI)``."""

from __future__ import annotations

import re
from typing import Any

import pandas as pd

from sm_synth.evidence.headers import BRACKETS, Joined, without_p
from sm_synth.text import cells
from sm_synth.text.cells import Numeral, objects

_BETWEEN = (re.compile(r"( ?(?:-|;|,|to|/|:|~|\u223c|\u301c) ?)"), re.compile("( )"))
# After the closing bracket, a letter or a raised digit can only point to a footnote.
_MARKED = re.compile(r"(?<=[)\]]) ?\^?(?:[a-h#\xb9\xb2\xb3\u2074-\u2079](?:, ?|$))+$")
_NAMED = re.compile(r"(?:(\d\d(?:\.\d+)?) ?% ?)?C\.?I\.?[ :,=]*(.+)", re.IGNORECASE)


def split(header: Joined, column: pd.Series[Any]) -> dict[str, pd.Series[Any]]:
    """Return a column for each role. A cell that does not split stays whole in the first."""
    roles = [header.leading] if header.leading else []
    roles += (
        ["ci_lower", "ci_upper", "ci_level"] if header.inside == "interval" else [header.inside]
    )
    codes, distinct = cells.distinct(column)
    parts = [split_cell(header, cell) + [""] * len(roles) for cell in distinct]
    return {
        role: pd.Series(objects([figures[j] for figures in parts])[codes], dtype=object)
        for j, role in enumerate(roles)
    }


def split_cell(header: Joined, cell: Any) -> list[Any]:
    """Return a cell's figures, or the cell itself if it does not split."""
    return _parts(header, cell) or [cell]


def _parts(header: Joined, cell: Any) -> list[Any] | None:
    if not isinstance(cell, str) or len(cell) > 200:
        return None
    text = " ".join(cells.tidy(cell).translate(cells.DASHES).rstrip(cells.STARS).split())
    text = without_p(_MARKED.sub("", text).rstrip(cells.STARS))
    match = BRACKETS.fullmatch(text)
    front, inside = (match[1], (match[2] or match[3] or "").strip()) if match else ("", text)
    if bool(front) != bool(header.leading):
        return None
    parts = [front] if front else []
    if cells.not_reported(inside):
        return parts or [""]
    if header.inside != "interval":
        return [*parts, inside] if header.inside == "p" or Numeral.of(inside) else None
    level = header.level
    if named := _NAMED.fullmatch(inside):  # a row's own level overrules the header's
        level, inside = named[1] or level, named[2]
    readings = {
        (low, high): [inside[: at.start()], inside[at.end(1) :], level]
        for pattern in _BETWEEN
        for at in pattern.finditer(inside)
        if (low := Numeral.of(inside[: at.start()]))
        and (high := Numeral.of(inside[at.end(1) :]))
        # In "1 - 2" the dash is no sign, and in "1 -2" it is none if that puts the limits in order.
        and not (at[1] == " " and inside[at.end(1) :].lstrip().startswith("- "))
        and not (at[1] == " " and high.sign == "-" and -abs(high.value()) < low.value())
    }
    return parts + readings.popitem()[1] if len(readings) == 1 else None
