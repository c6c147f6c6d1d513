"""One table of outcomes, which is a whole long one or one study's, as arrays."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Literal, NamedTuple

import numpy as np
import pandas as pd

from sm_synth.errors import InputError, counted, listing
from sm_synth.evidence import headers
from sm_synth.evidence.columns import ESTIMATES, OUTCOMES, PRECISION, bare
from sm_synth.evidence.unused import Setting, heed
from sm_synth.notes import Caution, Note, Routine
from sm_synth.numerics.linalg import Array, Index
from sm_synth.readers.outcomes import exclusions
from sm_synth.readers.outcomes.alleles import (
    AlleleCodes,
    AlleleColumns,
    allele_columns,
    is_allele_header,
    may_hold_alleles,
    share_a_mark,
)
from sm_synth.readers.outcomes.exclusions import in_study
from sm_synth.readers.outcomes.figures import FigureReader, OutcomeFigures
from sm_synth.readers.outcomes.files import read_file
from sm_synth.readers.outcomes.keys import KINDS, KeyFinder, kinds_of, with_index
from sm_synth.readers.outcomes.labels import coded, with_usual_text
from sm_synth.readers.printed import layout
from sm_synth.readers.printed.coefficient_fields import CoefficientFields
from sm_synth.readers.sheets.files import Sheet, header_of, lines_skipped
from sm_synth.terms.spelling import find
from sm_synth.text import cells

ONLY_TERM = "effect"
# They change what a row means, so they are not passed over in silence.
_FOR_SLOPE_META = ("level", "category", "range", "reference_level")
_FIGURES = {*ESTIMATES, *PRECISION, "ci_level", "df", "per"}
_FEW_WORDS = 50


class Request(NamedTuple):
    """What the caller said of one table. `study` is None if it has a column for that."""

    by: list[Any]
    study: str | None
    renames: Mapping[str, str]
    alleles: Sequence[str | None] | Literal[False] | None
    threaded: bool


@dataclass
class OutcomeRows:
    """``n`` rows.

    Attributes
    ----------
    keys : list of Series
        The columns that name the outcome.
    study, term : ndarray of int, (n,)
        Codes into `studies` and `terms`; -1 where the label is missing.
    guessed_term : bool
        Whether the terms come from a column that is not plainly headed so.
    cov : dict of ndarray, (n,)
        By term, as written.
    alleles : ndarray of int, (3, n), or None
        As `AlleleCodes.read` gives them.
    header : list of str
        As it was written.
    typed : bool
        Whether the labels came as text from a file.
    """

    keys: list[pd.Series[Any]]
    study: Array
    studies: list[str]
    term: Array
    terms: list[str]
    guessed_term: bool
    figures: OutcomeFigures
    cov: dict[str, Array]
    alleles: Array | None
    header: list[str]
    typed: bool = False


class PartReader:
    """Reads tables one after another, so that they agree on alleles and on names of outcomes."""

    def __init__(self) -> None:
        self.alleles = AlleleCodes()
        self._keys = KeyFinder()

    def read(self, data: object, request: Request) -> OutcomeRows:
        """Read a DataFrame or a file."""
        frame, written, titles = self._open(data, request)
        study = request.study
        at = self._keys.positions(frame, request.by, request.renames, study is not None)
        if not len(frame):
            raise InputError("The table has a header and no rows.")
        frame, on_tests = exclusions.additive_rows(frame, at, request.renames, study)
        frame, on_names = exclusions.named_rows(frame, at, study)
        header = header_of(frame.columns)
        on_keys = _on_keys(request, [header[j] for j in at], written)
        header = [headers.IGNORED if j in at or not name else name for j, name in enumerate(header)]
        columns = [column for _, column in frame.items()]
        sheet = Sheet(header, columns, frame.index, False, captions=titles)  # type: ignore[arg-type]
        present = {name.lower() for name in header}
        renames = {old: new for old, new in request.renames.items() if old in present}
        keys = [columns[j] for j in at]
        rows = self._read(keys, layout.renamed(sheet, renames), request, written)
        rows.typed = frame.attrs.get("typed", False)
        if titles:
            skipped = lines_skipped(titles, "above")
            rows.figures.add([Routine(in_study(study, skipped), code=skipped.code, study=study)])
        rows.figures.add([*on_keys, *on_tests, *on_names])
        return rows

    def _open(self, data: object, request: Request) -> tuple[pd.DataFrame, list[str], list[str]]:
        """Return the columns that may be needed, all the headers, and the titles above them."""
        if isinstance(data, pd.DataFrame):
            if levels := [n for n in data.index.names if n is not None and n not in data]:
                data = data.reset_index(levels)
            elif request.study is not None:
                data = with_index(data, request.by, request.renames)
            return with_usual_text(data), header_of(data.columns), []
        if not isinstance(data, str | os.PathLike):
            raise InputError(
                "data is a DataFrame, the path of a file, or a dict of those by study, and not a "
                f"{type(data).__name__}."
            )
        written: list[str] = []

        def choose(head: pd.DataFrame) -> dict[str, str]:
            written.extend(header_of(head.columns))
            return self._kinds(head, request)

        def is_header(text: str) -> bool:
            named = text.lower() in request.renames or text in request.by
            return bool(named or kinds_of(text) or layout.meanings(text))

        frame, titles = read_file(data, choose, is_header, request.threaded)
        return frame, written, titles

    def _kinds(self, head: pd.DataFrame, request: Request) -> dict[str, str]:
        """Choose a file's columns: those that may be read, and short words to be judged."""
        by_key = self._keys.candidates(head, request.by, request.renames, request.study is not None)
        keys = {j for candidates in by_key for j in candidates}
        kinds = {}
        for j, (label, column) in enumerate(head.items()):
            name = request.renames.get(str(label).lower(), str(label))
            roles = layout.meanings(name)
            if j in keys:
                kinds[str(label)] = "key"
            elif roles & _FIGURES or headers.bracketed("cov", name):
                kinds[str(label)] = "number"
            elif roles - {"n", "events"} or _is_label(name, request) or _has_few_words(column):
                kinds[str(label)] = "label"
        if twice := [name for name in kinds if list(head.columns).count(name) > 1]:
            raise InputError(f"There is more than one column {listing(twice)}.")
        return kinds

    def _read(
        self, keys: list[pd.Series[Any]], sheet: Sheet, request: Request, written: list[str]
    ) -> OutcomeRows:
        size = len(sheet.origin)
        titles = _label_titles(sheet)
        columns = dict(zip(sheet.header, sheet.columns, strict=True))
        if request.study is not None:
            study, studies = np.zeros(size, dtype=np.int8), [request.study]
        elif "study" in titles:
            study, studies = coded(columns[titles["study"]])
            if not studies:
                raise InputError(f"The column {titles['study']!r} is empty. Name each row's study.")
        else:
            raise InputError(
                f"The table has no column for 'study', only {listing(written, 20)}. For a file of "
                "each study, pass a dict of them by name."
            )
        term, terms = np.zeros(size, dtype=np.int8), [ONLY_TERM]
        if "term" in titles:
            term, terms = coded(columns[titles["term"]])
        taken = {titles.get("study"), titles.get("term")}
        named = None
        on_alleles: list[Note] = []
        if request.alleles is not False:
            estimate = _estimate_header(sheet)
            named, on_alleles = allele_columns(columns, request.alleles, estimate, request.study)
        if named:
            taken |= {named.effect, *named.others}
        failed = exclusions.failed_tests(columns)
        taken |= failed.keys()
        rest = replace(sheet, header=[headers.IGNORED if n in taken else n for n in sheet.header])

        reader = FigureReader(rest, study, studies, term, terms, written)
        figures = reader.read(lambda: pd.MultiIndex.from_arrays([*keys, term]).factorize()[0])
        figures.add(on_alleles)
        for name, rows in failed.items():
            count = counted(int(rows.sum()), "row")
            statement = in_study(request.study, f"{count} whose {name} reports a failure left out.")
            figures.leave_out(rows, Note(statement, code="failed-tests", study=request.study))
        cov = _covariances(rest, figures)
        read = figures.used | {headers.IGNORED}
        unused = {n: columns[n] for n in rest.header if n not in read and bare(n) != "measure"}
        _judge(unused, keys, reader.sampled, term, terms, figures)
        if request.alleles is None or (request.alleles and not named):
            figures.add(_unused_alleles(unused, named, sheet, request.study))
        title = titles.get("term")
        return OutcomeRows(
            keys=keys,
            study=study,
            studies=studies,
            term=term,
            terms=terms,
            guessed_term=title is not None
            and not (headers.role(title) or headers.weak_role(title)),
            figures=figures,
            cov=cov,
            alleles=self._alleles(columns, named, figures, request.study) if named else None,
            header=written,
        )

    def _alleles(
        self,
        columns: Mapping[str, Any],
        named: AlleleColumns,
        figures: OutcomeFigures,
        study: str | None,
    ) -> Array:
        """Read the alleles, and leave out the rows that do not say which two are compared."""
        alleles, several = self.alleles.read(columns, named)
        if several.any():
            statement = (
                f"{counted(int(several.sum()), 'row')} left out, at sites with more than two "
                f"alleles: the table does not say which of those under {listing(named.others)} "
                f"{named.effect!r} is compared with."
            )
            advice = (
                "Have PLINK 2 print its column OMITTED or, if that is always REF, pass "
                f"alleles={(named.effect, 'REF')!r}."
            )
            statement = in_study(study, statement)
            caution = Caution(statement, code="other-allele-unknown", study=study, advice=advice)
            figures.leave_out(several, caution)
            alleles[1, several] = -1
        return alleles


def _on_keys(request: Request, chosen: list[str], written: list[str]) -> list[Note]:
    """Say where an outcome's name is not under the header that `by` gives, though that is there."""
    notes = []
    for key, name in zip(request.by, chosen, strict=True):
        if bare(name) != bare(str(key)) and (not name or find(str(key), written) is not None):
            source = f"those under {name!r}" if name else "the names of the rows"
            statement = in_study(request.study, f"the names for {key!r} are {source}.")
            notes.append(Note(statement, code="names-from-other-column", study=request.study))
    return notes


def _has_few_words(column: pd.Series[Any]) -> bool:
    texts = {text for text in cells.texts(column).tolist() if text}
    worded = not all(map(cells.is_figure, texts))
    return worded and (len(texts) <= _FEW_WORDS or may_hold_alleles(column))


def _is_label(header: str, request: Request) -> bool:
    return (
        OUTCOMES.named_by(header, "carried") not in (None, *KINDS)
        or find(header, request.alleles or ()) is not None
        or is_allele_header(header)
        or bare(header) in exclusions.FAILURES
    )


def _label_titles(sheet: Sheet) -> dict[str, str]:
    """Return, by role, the headers of the columns that hold no figures."""
    header = [
        headers.IGNORED if layout.meanings(name) & _FIGURES and bare(name) != "effect" else name
        for name in sheet.header
    ]
    return CoefficientFields(replace(sheet, header=header).rows(slice(_FEW_WORDS)), OUTCOMES).titles


def _estimate_header(sheet: Sheet) -> str:
    """Return what the table calls its estimates: those that the caller chose, or else its first."""
    estimates = [name for name in sheet.header if layout.meanings(name) & set(ESTIMATES)]
    name = min(estimates, key=lambda name: name not in sheet.chosen, default="")
    return sheet.written.get(name, name)


def _covariances(sheet: Sheet, figures: OutcomeFigures) -> dict[str, Array]:
    """Read the columns ``cov[<term>]``, by their terms."""
    cov = {}
    for name, column in zip(sheet.header, sheet.columns, strict=True):
        if not (term := headers.bracketed("cov", name)):
            continue
        figures.used.add(name)
        if column.dtype == float:  # which needs no copy
            cov[term] = column.to_numpy()
            continue
        cov[term], causes = cells.numbers(column)
        figures.faults |= {row: f"under {name!r}, {cause}." for row, cause in causes.items()}
    return cov


def _unused_alleles(
    unused: Mapping[str, Any], named: AlleleColumns | None, sheet: Sheet, study: str | None
) -> list[Note]:
    """Warn of columns of bases, if none is read or if they may go with the chosen estimates."""
    estimate = _estimate_header(sheet)
    if named:
        # The usual headers of alleles go with the usual header of estimates.
        has_rival = any(layout.meanings(sheet.written.get(n, n)) & set(ESTIMATES) for n in unused)
        if layout.meanings(estimate) or not has_rival or share_a_mark(named.effect, estimate):
            return []
    like = [name for name, column in unused.items() if may_hold_alleles(column)]
    if not like:
        return []
    if named:
        outcome = f"and the estimates under {estimate!r} are taken to be for {named.effect!r}"
    else:
        outcome = "so effects are not aligned"
    caution = Caution(
        f"The column {listing(like)} looks like alleles, and is not used, {outcome}.",
        code="alleles-unused",
        study=study,
        advice="Name the effect allele and the other with alleles=.",
    )
    return [caution]


def _judge(
    unused: Mapping[str, Any],
    keys: list[pd.Series[Any]],
    sampled: Index,
    term: Array,
    terms: list[str],
    figures: OutcomeFigures,
) -> None:
    """Warn of the unused columns that bear on the numbers, and list them all in a note."""
    for_slope_meta = set(map(bare, _FOR_SLOPE_META))
    if unread := [name for name in (*unused, *figures.used) if bare(name) in for_slope_meta]:
        caution = Caution(
            f"pool_many does not read the column {listing(unread)}, and takes rows with one term "
            "as one quantity.",
            code="column-not-read",
            advice=f"If that is right, pass columns={{{unread[0]!r}: None}}.",
        )
        figures.add([caution])
    if not unused:
        return
    names = cells.objects([*terms, None])[term[sampled]]
    labels = zip(*(key.iloc[sampled] for key in keys), names, strict=True)
    quantity = cells.objects([str(label) for label in labels])
    variables = terms if len(terms) < _FEW_WORDS else []
    setting = Setting(quantity, cells.no_texts(len(names)), variables, lambda row, _: [names[row]])
    sample = {name: column.iloc[sampled].array for name, column in unused.items()}
    figures.notes += heed(sample, setting, figures.warnings)
