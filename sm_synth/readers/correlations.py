"""Reading several studies' correlations."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from sm_synth.errors import InputError, counted, place, refuse
from sm_synth.evidence.columns import CORRELATIONS
from sm_synth.evidence.matrices import not_one_sample
from sm_synth.evidence.moments import Moments
from sm_synth.evidence.table import one_value
from sm_synth.notes import Note, introduced
from sm_synth.numerics.linalg import Array, positive_definite
from sm_synth.readers.printed.fields import Fields, open_table
from sm_synth.readers.sheets import limits
from sm_synth.terms.spelling import check_punctuation, unify


@dataclass(frozen=True)
class Correlations:
    """``k`` studies' matrices, (k, d, d), NaN where a study lacks a pair."""

    studies: list[str]
    variables: list[str]
    corr: Array
    nobs: Array
    notes: list[Note]


def read_correlations(data: Any, sheet: str | int | None) -> Correlations:
    """Read the table ``study, n, var1, var2, r``, or ``{name: Moments}``."""
    correlations = _of_moments(data) if isinstance(data, Mapping) else _of_table(data, sheet)
    faults = []
    for name, corr, n in zip(
        correlations.studies, correlations.corr, correlations.nobs, strict=True
    ):
        if not 3 < n < np.inf:
            faults.append(f"{place(name, None, None)}: n must be given, and above 3.")
        # A study with gaps is checked on as many variables as have none.
        whole = list(range(len(corr)))
        while (gaps := np.isnan(corr[np.ix_(whole, whole)]).sum(axis=0)).any():
            del whole[gaps.argmax()]
        if not positive_definite(part := corr[np.ix_(whole, whole)]):
            faults.append(not_one_sample(name, part, [correlations.variables[j] for j in whole]))
    refuse(faults)
    return correlations


def _of_moments(data: Mapping[Any, Any]) -> Correlations:
    if not data or not all(isinstance(value, Moments) for value in data.values()):
        raise InputError("A dict of studies maps each name to its Moments.")
    matrices = [moments.corr for moments in data.values()]
    variables = list(dict.fromkeys(name for matrix in matrices for name in matrix))
    corr = np.array([matrix.reindex(index=variables, columns=variables) for matrix in matrices])
    corr[:, np.eye(len(variables), dtype=bool)] = 1.0
    nobs = np.array([moments.nobs for moments in data.values()], dtype=float)
    notes: list[Note] = []
    for name, moments in data.items():
        notes += introduced(f"In {name!r}: ", moments.notes)
    return Correlations(list(map(str, data)), variables, corr, nobs, notes)


def _of_table(source: Any, sheet: str | int | None) -> Correlations:
    fields = Fields(open_table(source, sheet, CORRELATIONS), CORRELATIONS)
    fields.require(*CORRELATIONS)
    study = fields.studies()
    first, second = fields.text("var1"), fields.text("var2")
    # Spellings that differ in letter case alone are one name.
    for columns in ([study], [first, second]):
        spelled = unify(
            (), [[name] for column in columns[::-1] for name in dict.fromkeys(column) if name]
        )
        for column in columns:
            column[:] = [name and spelled[name] for name in column]
    r, bad_r = fields.numbers("r")
    n, bad_n = fields.numbers("n")

    def where(row: Any) -> str:
        return place(study[row], f"{first[row]} with {second[row]}", fields.sheet.origin[row])

    unnamed = pd.isna(study) | pd.isna(first) | pd.isna(second)
    faults = [f"{where(row)}: {cause}" for row, cause in (*bad_r.items(), *bad_n.items())]
    faults += [
        f"{where(row)}: a name is missing." for row in np.flatnonzero(unnamed & ~np.isnan(r))
    ]
    rows = np.flatnonzero(~unnamed & ~np.isnan(r) & ~((first == second) & (r == 1)))
    if not len(rows):
        refuse(faults or ["No row of the table has a correlation."])
    studies = pd.Index(pd.unique(study[rows]), dtype=object)
    codes, variables = pd.factorize(np.column_stack([first, second])[rows].ravel())
    check_punctuation(variables, ({first[row], second[row]} for row in rows))
    owner = studies.get_indexer(pd.Index(study, dtype=object))
    source_row, clashes = one_value(np.where(owner >= 0, n, np.nan), owner, len(studies))
    limits.check_shape(len(studies), len(variables) ** 2 // 2 or 1)
    faults += [f"{where(row)}: n differs from that in the study's other rows." for row in clashes]

    corr = np.tile(np.where(np.eye(len(variables)), 1.0, np.nan), (len(studies), 1, 1))
    for row, (a, b) in zip(rows, codes.reshape(-1, 2), strict=True):
        if not -1 < r[row] < 1:
            faults.append(f"{where(row)}: the correlation {r[row]:g} must lie between -1 and 1.")
        elif corr[owner[row], a, b] != r[row] and not np.isnan(corr[owner[row], a, b]):
            faults.append(f"{where(row)}: the pair appears twice, with different values.")
        corr[owner[row], a, b] = corr[owner[row], b, a] = r[row]
    refuse(faults)
    skipped = int((np.isnan(r) & ~unnamed).sum())
    notes = list(fields.notes)
    if skipped:
        statement = f"{counted(skipped, 'row')} with no correlation skipped."
        notes.append(Note(statement, code="rows-skipped"))
    nobs = np.where(source_row >= 0, n[source_row], np.nan)
    return Correlations(list(studies), list(variables), corr, nobs, notes)
