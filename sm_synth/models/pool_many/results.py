"""The table that pool_many returns, and its notes."""

from __future__ import annotations

import mmap
from collections.abc import Iterable
from functools import cache
from typing import Any

import numpy as np
import pandas as pd

from sm_synth.base.meta_results import MAX_UNSTRUCTURED
from sm_synth.errors import place
from sm_synth.models.pool_many.estimate import FIGURES, Flag, Pooled
from sm_synth.models.pool_many.prepare import Remark
from sm_synth.numerics.linalg import Array
from sm_synth.readers.outcomes import Outcomes
from sm_synth.text.cells import Objects, objects

_COUNTS = ("qe_df", "k_studies")
_HUGE_PAGES_FROM = 2**22  # bytes, in NumPy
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


def result_table(table: Outcomes, chunks: Iterable[Pooled]) -> pd.DataFrame:
    """Copy each chunk into place as it comes, so that the result is never held twice."""
    whole: dict[Any, Array] = {}
    count, most = 0, table.most_lines
    unread = np.array(sorted(table.unread), dtype=np.intp)
    for chunk in chunks:
        lines = slice(count, count := count + len(chunk.term))
        for name, values in _columns(table, chunk, unread).items():
            if name not in whole:
                whole[name] = _empty(most, values.dtype)
            whole[name][lines] = values
    whole = {n: own[:count] if 2 * count > most else own[:count].copy() for n, own in whole.items()}
    codes: list[Any] = [whole.pop(level) for level in range(len(table.by) + 1)]
    index = pd.MultiIndex(
        levels=[*table.levels, table.terms],
        codes=codes,
        names=[*table.by, "coefficient" if "term" in table.by else "term"],
        verify_integrity=False,
    )
    notes = pd.Series(whole["note"], index, dtype=object, copy=False)
    return pd.DataFrame({**whole, "note": notes}, index, copy=False)


def _empty(size: int, dtype: np.dtype[Any]) -> Array:
    """Return `numpy.empty` on ordinary pages of memory.

    Huge pages are no help to a column that is written once, and a virtual machine can take three
    times as long to supply them.
    """
    if dtype.hasobject or size * dtype.itemsize < _HUGE_PAGES_FROM:
        return np.empty(size, dtype)
    return np.frombuffer(mmap.mmap(-1, size * dtype.itemsize, access=mmap.ACCESS_COPY), dtype)


def _columns(table: Outcomes, chunk: Pooled, unread: Array) -> dict[Any, Array]:
    """Return a chunk's part of each column, and of each level of the index by its number."""
    outcome, term, flags = chunk.outcome, chunk.term, chunk.flags
    figures, notes = chunk.figures.copy(), _notes()[flags]  # a worker's arrays may be read-only

    def lines_of(i: int) -> slice:
        return slice(*outcome.searchsorted(np.array([i, i + 1], dtype=outcome.dtype)))

    for i, doubt in chunk.doubts.items():
        lines = lines_of(i)
        notes[lines] = [f"{_worded(table, doubt)} {own}".strip() for own in notes[lines]]
    faults = {i: _worded(table, fault) for i, fault in chunk.faults.items()}
    faults |= {i: table.unread[i] for i in unread[(unread >= outcome[0]) & (unread <= outcome[-1])]}
    for i, fault in faults.items():
        figures[:, lines_of(i)], notes[lines_of(i)] = np.nan, fault

    columns: dict[Any, Array] = dict(zip(FIGURES, figures, strict=True))
    columns |= {name: np.nan_to_num(columns[name]).astype(np.int64) for name in _COUNTS}
    columns["converged"] = ~np.isnan(columns["coef"]) & (flags & Flag.NOT_CONVERGED == 0)
    codes = [*(own[outcome].astype(np.int32) for own in table.codes), term]
    return {**dict(enumerate(codes)), **columns, "note": notes}


@cache
def _notes() -> Objects:
    """List the note for every combination of flags."""
    every = range(2 * max(Flag))
    return objects([" ".join(text for flag, text in _NOTES.items() if own & flag) for own in every])


def _worded(table: Outcomes, remark: Remark) -> str:
    study = table.studies[remark.study] if remark.study >= 0 else None
    where = place(study, table.terms[remark.term] if remark.term >= 0 else None, None)
    return f"{where}: {remark.text}" if where else remark.text.capitalize()
