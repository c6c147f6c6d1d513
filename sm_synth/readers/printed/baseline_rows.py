"""Rows such as ``S0(10)`` and ``mean LP``, typed among a Cox equation's coefficients."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pandas as pd

from sm_synth.errors import listing
from sm_synth.evidence.columns import ESTIMATES
from sm_synth.evidence.cox_baselines import describing_equations
from sm_synth.notes import Note
from sm_synth.readers.printed.layout import meanings, with_precision
from sm_synth.readers.sheets.files import Sheet
from sm_synth.text import cells


def as_columns(sheet: Sheet) -> Sheet:
    """Move the figure of each such row to a column with the row's name."""
    roles = [meanings(name) for name in sheet.header]
    term = next((j for j, role in enumerate(roles) if "term" in role), None)
    if term is None or sheet.columns[term].dtype.kind != "O":
        return sheet
    labels = cells.texts(sheet.columns[term], names=True)
    if not describing_equations(filter(None, set(labels))):
        return sheet
    labels[with_precision(sheet)] = None  # such a row is a coefficient, whatever its name
    names = describing_equations(filter(None, dict.fromkeys(labels)))
    if not names:
        return sheet
    estimates = [j for j, role in enumerate(roles) if role & set(ESTIMATES)]
    figures = np.full(len(labels), None, dtype=object)
    for j in estimates:
        texts = cells.texts(sheet.columns[j], names=True)
        figures = np.where(cells.filled(figures), figures, texts)
    header = list(sheet.header)
    columns = list(sheet.columns)
    for name in names:
        rows = labels == name
        for j in (term, *estimates):
            columns[j] = columns[j].astype(object).mask(rows, None)
        if name not in header:
            header.append(name)
            columns.append(pd.Series([None] * len(rows), dtype=object))
        j = header.index(name)
        columns[j] = columns[j].astype(object).mask(rows, figures)
    statement = (
        f"The rows {listing(names)} are read as a Cox equation's baseline, and not as terms."
    )
    notes = [*sheet.notes, Note(statement, code="baseline-rows")]
    return replace(sheet, header=header, columns=columns, notes=notes)
