"""A table with a row for each equation, and a column for each term."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pandas as pd

from sm_synth.errors import listing
from sm_synth.evidence import headers
from sm_synth.evidence.columns import COX_BASELINE, ESTIMATES, STUDIES, Scope
from sm_synth.evidence.cox_baselines import describing_equations
from sm_synth.notes import Note
from sm_synth.readers.printed.layout import is_statistic, meanings
from sm_synth.readers.printed.unprinted import holds_estimates
from sm_synth.readers.sheets.files import Sheet
from sm_synth.terms.labels import parse_label
from sm_synth.terms.term import INTERCEPT
from sm_synth.text import cells
from sm_synth.text.cells import objects


def is_intercept(text: str) -> bool:
    """Say whether a header or a label is a name for the intercept."""
    return 0 < len(text) < 20 and parse_label(text).text == INTERCEPT


def has_equations(sheet: Sheet) -> bool:
    """Say whether a column is headed as the intercept or a baseline, and none as the terms."""
    if any(meanings(name) & {"term", *ESTIMATES} for name in sheet.header):
        return False
    return any(map(is_intercept, sheet.header)) or bool(describing_equations(sheet.header))


def long_form(sheet: Sheet) -> Sheet:
    """Return the table with one row for each coefficient."""
    positions = [j for j in range(len(sheet.header)) if _holds_coefficients(sheet, j)]
    rest = [j for j in range(len(sheet.header)) if j not in positions]
    terms = objects([sheet.header[j] for j in positions])
    given = [cells.filled(cells.texts(sheet.columns[j], names=True)) for j in positions]
    if not positions:
        return sheet
    rows, term = np.nonzero(np.column_stack(given))
    grid = np.column_stack([sheet.columns[j].to_numpy(dtype=object) for j in positions])
    longer = sheet.rows(rows)
    note = Note(
        f"Each row is an equation, with the terms {listing(terms, 30)}.", code="row-for-each-model"
    )
    return replace(
        longer,
        header=[*(sheet.header[j] for j in rest), "term", "coef"],
        columns=[
            *(longer.columns[j] for j in rest),
            pd.Series(terms[term], dtype=object),
            pd.Series(grid[rows, term], dtype=object),
        ],
        notes=[*sheet.notes, note],
    )


def _holds_coefficients(sheet: Sheet, position: int) -> bool:
    """Say whether a column is a term's, and does not describe the whole equation."""
    name = sheet.header[position]
    if not name or name == headers.IGNORED or headers.bracketed("moderator", name):
        return False
    if name in describing_equations(sheet.header):
        return False
    roles = (meanings(name) | {STUDIES.named_by(name, "carried")}).difference(COX_BASELINE)
    if is_statistic(name) or any(role and STUDIES[role].scope != Scope.ROW for role in roles):
        return False
    return holds_estimates(sheet.columns[position].iloc[:1000])
