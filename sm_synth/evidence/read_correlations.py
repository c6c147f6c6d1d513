"""Reading several studies' correlations."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from sm_synth.errors import InputError, counted, listing, refuse
from sm_synth.evidence import cells, headers
from sm_synth.evidence.files import read_sheet
from sm_synth.evidence.moments import Moments
from sm_synth.evidence.table import one_value, place
from sm_synth.numerics.correlations import at_fault
from sm_synth.numerics.linalg import Array, positive_definite

_ROLES = {"study": "", "n": "nobs ni", "var1": "", "var2": "", "r": "ri corr correlation"}


@dataclass(frozen=True)
class Correlations:
    """``k`` studies' matrices, (k, d, d), NaN where a study lacks a pair."""

    studies: list[str]
    variables: list[str]
    corr: Array
    nobs: Array
    notes: list[str]


def read_correlations(data: Any, sheet: str | int | None) -> Correlations:
    """Read the table ``study, n, var1, var2, r``, or ``{name: Moments}``."""
    found = _of_moments(data) if isinstance(data, Mapping) else _of_table(data, sheet)
    faults = []
    for name, corr, n in zip(found.studies, found.corr, found.nobs, strict=True):
        if not 3 < n < np.inf:
            faults.append(f"{place(name, None, None)}: n must be given, and above 3.")
        # A study with gaps is checked on as many variables as have none.
        whole = list(range(len(corr)))
        while (gaps := np.isnan(corr[np.ix_(whole, whole)]).sum(axis=0)).any():
            del whole[gaps.argmax()]
        if not positive_definite(part := corr[np.ix_(whole, whole)]):
            named = listing(found.variables[whole[j]] for j in at_fault(part))
            faults.append(
                f"{place(name, None, None)}: its matrix is not positive definite: the correlations "
                f"of {named} cannot come from one sample. Check them against the paper."
            )
    refuse(faults)
    return found


def _of_moments(data: Mapping[Any, Any]) -> Correlations:
    if not data or not all(isinstance(value, Moments) for value in data.values()):
        raise InputError("A dict of studies maps each name to its Moments.")
    matrices = [moments.corr for moments in data.values()]
    variables = list(dict.fromkeys(name for matrix in matrices for name in matrix))
    corr = np.array([matrix.reindex(index=variables, columns=variables) for matrix in matrices])
    corr[:, np.eye(len(variables), dtype=bool)] = 1.0
    nobs = np.array([moments.nobs for moments in data.values()], dtype=float)
    notes = [f"In {name!r}: {note}" for name, moments in data.items() for note in moments.notes]
    return Correlations(list(map(str, data)), variables, corr, nobs, notes)


def _of_table(source: Any, sheet: str | int | None) -> Correlations:
    table = read_sheet(source, sheet)
    roles = headers.find_roles(table.header, _ROLES)
    if absent := [name for name in _ROLES if name not in roles]:
        raise InputError(
            f"The table has no column {listing(absent)}, only {listing(table.header, 20)}."
        )
    study, first, second = (
        cells.texts(table.columns[roles[r]], names=True) for r in ("study", "var1", "var2")
    )
    (r, bad_r), (n, bad_n) = (cells.numbers(table.columns[roles[role]]) for role in ("r", "n"))

    def where(row: Any) -> str:
        return place(study[row], f"{first[row]} with {second[row]}", table.origin[row])

    unnamed = pd.isna(study) | pd.isna(first) | pd.isna(second)
    refuse(
        [
            *(f"{where(row)}: r or n is not a number." for row in sorted({*bad_r, *bad_n})),
            *(
                f"{where(row)}: a name is missing."
                for row in np.flatnonzero(unnamed & ~np.isnan(r))
            ),
        ]
    )
    rows = np.flatnonzero(~unnamed & ~np.isnan(r) & ~((first == second) & (r == 1)))
    if not len(rows):
        raise InputError("No row of the table has a correlation.")
    studies = pd.Index(pd.unique(study[rows]), dtype=object)
    codes, variables = pd.factorize(np.column_stack([first, second])[rows].ravel())
    owner = studies.get_indexer(pd.Index(study, dtype=object))
    source_row, clashes = one_value(np.where(owner >= 0, n, np.nan), owner, len(studies))
    faults = [f"{where(row)}: n differs from that in the study's other rows." for row in clashes]

    corr = np.tile(np.where(np.eye(len(variables)), 1.0, np.nan), (len(studies), 1, 1))
    for row, (a, b) in zip(rows, codes.reshape(-1, 2), strict=True):
        if not -1 < r[row] < 1:
            faults.append(f"{where(row)}: the correlation {r[row]:g} must lie between -1 and 1.")
        elif corr[owner[row], a, b] != r[row] and not np.isnan(corr[owner[row], a, b]):
            faults.append(f"{where(row)}: the pair appears twice, with different values.")
        corr[owner[row], a, b] = corr[owner[row], b, a] = r[row]
    refuse(faults)
    skipped = int((np.isnan(r) & ~unnamed).sum())
    notes = [f"{counted(skipped, 'row')} with no correlation skipped."] * bool(skipped)
    nobs = np.where(source_row >= 0, n[source_row], np.nan)
    return Correlations(list(studies), list(variables), corr, nobs, notes)
