"""The columns ``level`` and ``range``: each row's category, or else a moderator of that name.

It holds categories beyond doubt where it varies within a regression, or goes with a reference
level. Otherwise it stays a moderator, and a model decides with its formula and rows in hand.
"""

from __future__ import annotations

import re
from typing import NamedTuple

import numpy as np
import pandas as pd

from sm_synth.evidence.headers import carried
from sm_synth.evidence.table import Table, one_value
from sm_synth.numerics.linalg import Index, Mask
from sm_synth.terms.labels import parse_label
from sm_synth.terms.levels import is_step, usual_level, versus
from sm_synth.terms.term import INTERCEPT
from sm_synth.text.cells import Objects, objects

HEADERS = ("range", "level", "category")
_REFERENCE = re.compile(
    r"(?:(.+?)[ ,]*[(\[])?(?:ref\.?|reference|referent|base|baseline)[)\]]?", re.IGNORECASE
)
_CONTINUOUS = re.compile(
    r"continuous|linear|cont\.?|per (?:1 )?(?!s\.?d|iqr)[a-z/]+\d?", re.IGNORECASE
)


class LevelCell(NamedTuple):
    """One cell: a level, what it is compared with, whether it is the reference, or a unit."""

    level: str | None = None
    versus: str | None = None
    is_reference: bool = False
    unit: str | None = None


def is_trend(cell: str | None) -> bool:
    """Say whether a cell is ``per class`` or the like. A level may itself be called ``group``."""
    return (
        cell is not None
        and cell.lower().startswith(("per ", "trend", "linear t"))
        and is_step(cell)
    )


def category(cell: str | None) -> LevelCell:
    """Read ``male``, ``male vs female``, ``female (ref)``, ``ref`` or ``per 10 years``."""
    if cell is None or _CONTINUOUS.fullmatch(cell) or is_trend(cell):
        return LevelCell()
    if cell.lower().startswith("per "):
        return LevelCell(unit=cell)
    # A level may itself be called baseline.
    if (match := _REFERENCE.fullmatch(cell)) and (match[1] or cell.lower().startswith("ref")):
        return LevelCell(match[1], is_reference=True)
    return LevelCell(*versus(cell))


def holds_categories(cells: Objects, term: Objects, regression: Index, compared: Mask) -> bool:
    """Say whether the column surely holds categories. `compared` marks rows with a reference."""
    filled = pd.notna(cells)
    if not filled.any() or any(not parse_label(t).parts for t in set(term[filled]) if t):
        return False
    if any(cell.versus or cell.is_reference for cell in map(category, set(cells[filled]))):
        return True
    source, clashes = one_value(cells, regression, regression.max() + 1)
    first, size = np.unique(regression, return_index=True, return_counts=True)[1:]
    everywhere = np.bincount(regression, filled)[regression[first]] == size
    # A moderator is written on every row of a regression, or on its first.
    if not len(clashes) and (everywhere & (size > 1)).any():
        return False
    given = source[regression[first]]
    return bool(
        len(clashes) or (filled & compared).any() or ((given >= 0) & (given != first)).any()
    )


def possible_levels(table: Table) -> Objects:
    """Return the cells of a column that may hold categories or a moderator, (n,)."""
    header = next((name for name in HEADERS if carried(name, table.extras)), HEADERS[0])
    cells = table.column(header)
    if any(cells):
        codes, distinct = pd.factorize(cells)
        cells = objects([*(category(cell).level for cell in distinct), None])[codes]
        # One value beside several terms of a regression is a feature of the study.
        shared = np.bincount(table.owner, pd.notna(cells)) > 1
        constant = INTERCEPT in objects(table.labels)[table.term[pd.notna(cells)]]
        if constant or (
            shared.any() and not all(usual_level("", c, paired=True) for c in distinct)
        ):
            cells[:] = None
    return cells
