"""The table that pool_many returns, and its notes."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from sm_synth.base.meta_results import MAX_UNSTRUCTURED
from sm_synth.errors import place
from sm_synth.models.pool_many.estimate import FIGURES, Flag, Pooled
from sm_synth.models.pool_many.prepare import Remark
from sm_synth.numerics.linalg import Index
from sm_synth.readers.outcomes import Outcomes
from sm_synth.text.cells import objects

_NOTES = {
    Flag.UNREPORTED: "No study has an estimate of this term.",
    Flag.OVERFLOW: "The figures are too large, or too far apart in size, to be pooled.",
    Flag.TOO_MANY_TERMS: f"structure='unstructured' takes at most {MAX_UNSTRUCTURED} terms.",
    Flag.NOT_CONVERGED: "The fit did not converge, so its figures are not to be trusted.",
    Flag.ONE_STUDY: "Only one study reports this term, so tau2 is fixed at zero.",
    Flag.APART: "Terms that no study has together have a between-study covariance of zero.",
    Flag.MULTIMODAL: "The likelihood has several local maxima. This is the highest found.",
    Flag.ROTATED: "Negative eigenvalues of the moment estimate were set to zero.",
    Flag.ASSUMED: "Within-study covariances that the table lacks are taken as zero.",
    Flag.SKIPPED: "Rows with no estimate were skipped.",
}


def _joined(chunks: Iterable[Pooled], most: int) -> Pooled:
    """Copy each chunk into place as it comes, so that the result is never held twice."""
    outcome, term, flags = np.empty((3, most), dtype=np.int32)
    figures, faults, doubts, count = np.empty((len(FIGURES), most)), {}, {}, 0
    for chunk in chunks:
        lines = slice(count, count := count + len(chunk.term))
        outcome[lines], term[lines], figures[:, lines], flags[lines] = chunk[:4]
        faults.update(chunk.faults)
        doubts.update(chunk.doubts)
    figures = figures[:, :count] if 2 * count > most else figures[:, :count].copy()
    return Pooled(outcome[:count], term[:count], figures, flags[:count], faults, doubts)


def result_table(table: Outcomes, chunks: Iterable[Pooled]) -> pd.DataFrame:
    """Join the chunks' lines, and label them."""
    whole = _joined(chunks, table.most_lines)
    outcome, term, figures, flags = whole[:4]
    codes, distinct = pd.factorize(flags)
    notes = objects([" ".join(t for flag, t in _NOTES.items() if own & flag) for own in distinct])[
        codes
    ]

    def worded(remark: Remark) -> str:
        study = table.studies[remark.study] if remark.study >= 0 else None
        where = place(study, table.terms[remark.term] if remark.term >= 0 else None, None)
        return f"{where}: {remark.text}" if where else remark.text.capitalize()

    doubts = {i: worded(remark) for i, remark in whole.doubts.items()}
    lines = _lines_of(outcome, doubts)
    notes[lines] = [f"{doubts[outcome[line]]} {notes[line]}".strip() for line in lines]
    faults = {i: worded(remark) for i, remark in whole.faults.items()}
    faults |= table.unread
    lines = _lines_of(outcome, faults)
    figures[:, lines], notes[lines] = np.nan, [faults[i] for i in outcome[lines]]

    positions: list[Any] = [*(own[outcome] for own in table.codes), term]
    index = pd.MultiIndex(
        levels=[*table.levels, table.terms],
        codes=positions,
        names=[*table.by, *(["term"] if "term" not in table.by else ["coefficient"])],
        verify_integrity=False,
    )
    columns = dict(zip(FIGURES, figures, strict=True))
    for count in ("qe_df", "k_studies"):
        columns[count] = np.nan_to_num(columns[count], copy=False).astype(np.int64)
    columns["converged"] = ~np.isnan(columns["coef"]) & (flags & Flag.NOT_CONVERGED == 0)
    columns["note"] = pd.Series(notes, index, dtype=object, copy=False)
    return pd.DataFrame(columns, index, copy=False)


def _lines_of(outcome: Index, remarks: dict[int, str]) -> Index:
    return np.flatnonzero(np.isin(outcome, np.fromiter(remarks, dtype=np.intp)))
