"""The table that pool_many returns, and its notes."""

from __future__ import annotations

import mmap
from collections import Counter
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from sm_synth.base.meta_results import MAX_UNSTRUCTURED
from sm_synth.errors import counted, listing, place, studies_named
from sm_synth.models.pool_many.estimate import FIGURES, Flag, Pooled
from sm_synth.models.pool_many.scales import unlike_scales
from sm_synth.notes import Caution, Note, warn
from sm_synth.numerics.linalg import Array
from sm_synth.readers.outcomes.exclusions import in_study
from sm_synth.readers.outcomes.table import Outcomes, Remark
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
    Flag.PALINDROMIC: "The strand of an A/T or C/G pair is not known, so it is aligned as written.",
    Flag.MISMATCHED: "Studies whose alleles do not match are left out: see k_mismatched.",
    Flag.UNPAIRED: "No study gives both alleles, so the alignment is not checked.",
    Flag.OPEN_INDEL: "An indel was turned. If one study has an insertion here and another a "
    "deletion, they are two variants.",
}
#: By its code, what a warning says of some studies, and its advice.
_OF_STUDIES = {
    "study-lost": ("No row of {} is pooled: each has no estimate, or its outcome has a fault.", ""),
    "alleles-mismatched": (
        "Most alleles of {} do not match the other studies', and are left out.",
        "",
    ),
    "study-alone": (
        "No outcome of {} is in any other study.",
        "Are the outcomes named alike in all?",
    ),
    "alleles-unpaired": (
        "Some variants of {} cannot be surely aligned, as no study gives both of their alleles. "
        "A beside G is turned, A beside T is left out as it may be the other strand, and a variant "
        "with no allele is pooled as it is.",
        "Add a column other_allele.",
    ),
}


def result_table(table: Outcomes, chunks: Iterable[Pooled]) -> pd.DataFrame:
    """Copy each chunk into place as it comes, so that the result is never held twice."""
    whole: dict[Any, Array] = {}
    count = 0
    most = table.most_lines
    compared = []
    losses = Counter[tuple[str, int]]()
    for chunk in chunks:
        losses += chunk.losses
        compared.append(chunk.compared)
        lines = slice(count, count + len(chunk.term))
        count = lines.stop
        for name, values in _columns(table, chunk).items():
            if name not in whole:
                whole[name] = _empty(most, values.dtype)
            whole[name][lines] = values
    whole = {
        n: values[:count] if 2 * count > most else values[:count].copy()
        for n, values in whole.items()
    }
    codes: list[Any] = [whole.pop(level) for level in range(len(table.by) + 1)]
    levels: list[Any] = [*table.levels, table.terms]
    index = pd.MultiIndex(
        levels=levels,
        codes=codes,
        names=[*table.by, "coefficient" if "term" in table.by else "term"],
        verify_integrity=False,
    )
    texts = {
        name: pd.Series(values, index, dtype=object, copy=False)
        for name, values in whole.items()
        if values.dtype == object
    }
    frame = pd.DataFrame({**whole, **texts}, index, copy=False)
    with np.errstate(all="ignore"):
        unlike = unlike_scales(np.hstack(compared), table.studies)
    frame.attrs["notes"] = [*table.notes, *_losses(table, frame, losses), *map(warn, unlike)]
    return frame


def _losses(table: Outcomes, frame: pd.DataFrame, losses: Counter[tuple[str, int]]) -> list[Note]:
    """Warn where a study, or every outcome, is lost, and count the alleles that do not match."""
    if frame["coef"].isna().to_numpy().all():
        statement = f"No outcome could be pooled. The first one's reason: {frame['note'].iloc[0]}"
        return [warn(Caution(statement, code="nothing-pooled"))]
    if not losses:
        return []
    names = objects(table.studies)
    rows = table.rows_by_study
    empty, failed, alone, mismatched, unpaired = (
        np.array([losses[cause, j] for j in range(len(rows))])
        for cause in ("empty", "failed", "alone", "mismatched", "unpaired")
    )
    lost = (empty == rows) | ((empty + failed == rows) & (rows > 1))
    marked = {
        "study-lost": lost,
        "alleles-mismatched": 2 * (mismatched - unpaired) > rows,
        "study-alone": (alone == rows) & ~lost & (rows > 1) & (len(rows) > 1),
        "alleles-unpaired": unpaired > 0,
    }
    notes: list[Note] = []
    for code, (statement, advice) in _OF_STUDIES.items():
        if len(studies := names[marked[code]]):
            study = studies[0] if len(studies) == 1 else None
            statement = statement.format(studies_named(studies))
            notes.append(warn(Caution(statement, code=code, study=study, advice=advice)))
    if alone.any() and len(rows) > 1 and (twice := _in_two_cases(table)):
        statement = f"The outcomes {listing(twice)} differ only in letter case, and are kept apart."
        notes.append(warn(Caution(statement, code="names-differ-in-case")))
    for name, count in zip(names, mismatched.tolist(), strict=True):
        if count:
            left_out = f"{counted(count, 'row')} with alleles that do not match left out."
            notes.append(Note(in_study(name, left_out), code="rows-mismatched", study=name))
    return notes


def _in_two_cases(table: Outcomes) -> list[str]:
    names = table.levels[0]
    if len(table.levels) > 1 or names.inferred_type != "string":
        return []
    lower = names.str.lower()
    return [] if (lower == names).all() else list(names[lower.duplicated(keep=False)][:6])


def _empty(size: int, dtype: np.dtype[Any]) -> Array:
    """Return `numpy.empty` on ordinary pages of memory.

    Huge pages are no help to a column that is written once, and a virtual machine can take three
    times as long to supply them.
    """
    if dtype.hasobject or size * dtype.itemsize < _HUGE_PAGES_FROM:
        return np.empty(size, dtype)
    return np.frombuffer(mmap.mmap(-1, size * dtype.itemsize, access=mmap.ACCESS_COPY), dtype)


def _columns(table: Outcomes, chunk: Pooled) -> dict[Any, Array]:
    """Return a chunk's part of each column, and of each level of the index by its number."""
    outcome = chunk.outcome
    flags = chunk.flags
    figures = chunk.figures.copy()  # a worker's arrays may be read-only
    notes = _notes(flags, table.assumed)

    def lines_of(i: int) -> slice:
        return slice(*outcome.searchsorted(np.array([i, i + 1], dtype=outcome.dtype)))

    for i, doubt in chunk.doubts.items():
        lines = lines_of(i)
        notes[lines] = [f"{_worded(table, doubt)} {note}".strip() for note in notes[lines]]
    for i, fault in chunk.faults.items():
        lines = lines_of(i)
        figures[:, lines] = np.nan
        notes[lines] = _worded(table, fault)

    columns: dict[Any, Array] = dict(zip(FIGURES, figures, strict=True))
    columns |= {name: np.nan_to_num(columns[name]).astype(np.int64) for name in _COUNTS}
    if chunk.alleles is not None and table.allele_names is not None:
        effect, other = objects([*table.allele_names, None])[chunk.alleles[:2]]
        columns |= {"effect_allele": effect, "other_allele": other}
        columns["k_mismatched"] = chunk.alleles[2].astype(np.int64)
    columns["converged"] = ~np.isnan(columns["coef"]) & (flags & Flag.NOT_CONVERGED == 0)
    codes = [*(by_outcome[outcome].astype(np.int32) for by_outcome in table.codes), chunk.term]
    return {**dict(enumerate(codes)), **columns, "note": notes}


def _notes(flags: Array, assumed: list[Note]) -> Objects:
    """Return each line's note: what its flags say, and what was `assumed` of the whole table."""
    texts = np.empty(2 * max(Flag), dtype=object)
    for bits in np.flatnonzero(np.bincount(flags)).tolist():
        texts[bits] = " ".join(
            [*(text for flag, text in _NOTES.items() if bits & flag), *assumed[:3]]
        )
    return texts[flags]


def _worded(table: Outcomes, remark: Remark) -> str:
    study = table.studies[remark.study] if remark.study >= 0 else None
    where = place(study, table.terms[remark.term] if remark.term >= 0 else None, None)
    return f"{where}: {remark.text}" if where else remark.text.capitalize()
