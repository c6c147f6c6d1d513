"""The cells of a column of figures, with the words that papers print in place of a number."""

from __future__ import annotations

import re
from collections.abc import Collection, Mapping
from typing import Any

import numpy as np
import pandas as pd

from sm_synth.design.guard import MAX_CHARACTERS
from sm_synth.evidence.columns import ESTIMATES, PRECISION
from sm_synth.numerics.linalg import Array, Mask
from sm_synth.readers.printed.fields import Fields
from sm_synth.text import cells

REFERENCE = re.compile(
    r"(?:[01](?:[.,]0*)? ?)?[(\[]?(?:ref\.?|reference|referent|base|baseline)"
    r"(?: (?:level|group|category))?[)\]]?|0\^?[a-d]",  # SPSS marks its zero with a footnote
    re.IGNORECASE,
)
_BOUND = re.compile(
    r"(p ?)?[<>\u2264\u2265]=? ?[\d.,\xb7]+(e-?\d+)?[ *]*|n\.?s\.?|\*+", re.IGNORECASE
)
_OMITTED = re.compile(r"(?:[01] ?)?\(?(?:omitted|empty|dropped|aliased)\)?", re.IGNORECASE)


def read_figures(
    fields: Fields, role: str, reference: Mask, bounded: Mask, column: pd.Series[Any] | None = None
) -> tuple[Array, dict[int, str]]:
    """Return a role's numbers, or those of `column`, and the cause of each faulty row.

    A row that prints ``ref`` is marked in `reference`, and one like ``p<0.001`` in `bounded`.
    """
    values, causes = fields.numbers(role, column)
    if not causes:
        return values, causes
    rows = list(causes)
    written = cells.texts((fields.columns[role] if column is None else column).iloc[rows])
    texts = [text[:MAX_CHARACTERS] for text in written]
    around = re.compile((role in fields.schema and fields.schema[role].around) or "(.+)", re.I)
    wrapped = [match[1] if (match := around.fullmatch(text)) else text for text in texts]
    values[rows], left = fields.numbers(role, pd.Series(wrapped, dtype=object))
    faults = {}
    for i, cause in left.items():
        if REFERENCE.fullmatch(texts[i]) and role in (*ESTIMATES, *PRECISION, "points"):
            reference[rows[i]] = True
        elif role == "p" and _BOUND.fullmatch(texts[i]):
            bounded[rows[i]] = True
        elif not _OMITTED.fullmatch(texts[i]):
            faults[rows[i]] = cause
    return values, faults


def empty(fields: Fields, roles: Collection[str]) -> Mask:
    """Mark the rows with nothing at all under some roles: no figure, no dash and no ``NR``."""
    marks = np.ones(len(fields), dtype=bool)
    for role in fields.columns.keys() & roles:
        column = fields.columns[role]
        if column.dtype.kind == "O":
            marks &= ~cells.filled(cells.texts(column, names=True))
        else:
            marks &= pd.isna(column.array)
    return marks


def dashed(fields: Fields) -> Mask:
    """Mark the rows that print a dash for their estimate."""
    marks = np.zeros(len(fields), dtype=bool)
    for role in fields.columns.keys() & ESTIMATES:
        if fields.columns[role].dtype.kind == "O":
            codes, distinct = cells.distinct(fields.columns[role])
            marks |= np.array([cells.is_dash(str(cell)) for cell in distinct])[codes]
    return marks


def no_effect(figures: Mapping[str, Array]) -> Mask:
    """Mark the rows that print nothing, or what a reference level may: a 0, or a ratio of 1."""
    allowed = [
        np.isnan(values)
        | (values == (role in ESTIMATES and role != "coef"))
        | ((values == 1) & role.startswith("ci_"))
        for role, values in figures.items()
        if role in (*ESTIMATES, *PRECISION)
    ]
    return np.all(allowed, axis=0)
