"""One table of outcomes, which is a whole long one or one study's, as arrays."""

from __future__ import annotations

import os
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from sm_synth.errors import InputError, counted, listing
from sm_synth.evidence import headers
from sm_synth.evidence.columns import ESTIMATES, OUTCOMES, PRECISION, bare
from sm_synth.evidence.unused import Setting, heed
from sm_synth.notes import warn
from sm_synth.numerics.linalg import Array
from sm_synth.readers.outcomes.alleles import AlleleCodes, allele_columns, may_hold_alleles
from sm_synth.readers.outcomes.figures import FigureReader, OutcomeFigures
from sm_synth.readers.outcomes.files import read_file
from sm_synth.readers.outcomes.labels import coded
from sm_synth.readers.printed import layout
from sm_synth.readers.printed.coefficient_fields import CoefficientFields
from sm_synth.readers.sheets.files import Sheet, header_of
from sm_synth.terms.spelling import find
from sm_synth.text import cells

ONLY_TERM = "effect"
_KEYS = ("variant", "gene", "chromosome", "position")
# They change what a row means, so they are not passed over in silence.
_FOR_SLOPE_META = ("level", "category", "range", "reference_level")
_FIGURES = {*ESTIMATES, *PRECISION, "ci_level", "df", "per"}
_NO_NAME = ("", ".", "NA", "#NA")
_FEW_WORDS = 50


class Request(NamedTuple):
    """What the caller said of one table. `study` is None if it has a column for that."""

    by: list[Any]
    study: str | None
    renames: Mapping[str, str]
    alleles: Sequence[str | None] | None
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
    alleles : ndarray of int, (2, n), or None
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
    typed: bool


def _form(column: pd.Series[Any]) -> str:
    """Write the usual shape of some names, such as ``rs0`` or ``0:0:A:A``."""
    shapes = (re.sub(r"\d+", "0", re.sub("[ACGT]+", "A", str(name))) for name in column.iloc[:50])
    return str(pd.Series([*shapes, ""]).mode().iloc[-1])


class PartReader:
    """Reads tables one after another, so that they agree on alleles and on names of outcomes."""

    def __init__(self) -> None:
        self.alleles = AlleleCodes()
        self._forms: dict[Any, str] = {}

    def read(self, data: object, request: Request) -> OutcomeRows:
        """Read a DataFrame or a file."""
        written: list[str] = []

        def choose(head: pd.DataFrame) -> dict[str, str]:
            written.extend(header_of(head.columns))
            return self._kinds(head, request)

        if isinstance(data, pd.DataFrame):
            frame = _with_index(data, request)
            written = header_of(frame.columns)
        elif isinstance(data, str | os.PathLike):
            frame = read_file(data, choose, request.threaded)
        else:
            raise InputError(
                "data is a DataFrame, the path of a file, or a dict of those by study, and not a "
                f"{type(data).__name__}."
            )
        at = self._key_positions(frame, request)
        if not len(frame):
            raise InputError("The table has a header and no rows.")
        frame, notes = _usable_rows(frame, at, request)
        keys = [frame.iloc[:, j] for j in at]
        header = [
            headers.IGNORED if j in at or not name else name
            for j, name in enumerate(header_of(frame.columns))
        ]
        sheet = Sheet(
            header, [column for _, column in frame.items()], frame.index, False, notes=notes
        )  # type: ignore[arg-type]
        renames = {k: new for k, new in request.renames.items() if k in map(str.lower, header)}
        return self._read(keys, layout.renamed(sheet, renames), request, written, frame)

    def _key_positions(self, frame: pd.DataFrame, request: Request) -> list[int]:
        by, labels = request.by, list(frame.columns)
        names = [
            request.renames.get(name.lower(), label)
            for name, label in zip(header_of(frame.columns), labels, strict=True)
        ]
        positions = []
        for key in by:
            at = [j for j, name in enumerate(names) if name == (find(key, names) or key)]
            if not at and request.study is not None:
                at = self._by_another_name(key, frame, len(by) == 1)
            if len(at) != 1 or at[0] in positions:
                break
            positions.append(at[0])
            self._forms.setdefault(key, _form(frame.iloc[:, at[0]]))
        if not by or len(positions) < len(by):
            raise InputError(
                f"by={by[0] if len(by) == 1 else by!r} must name the column, or columns, that tell "
                f"outcomes apart. The table has {listing(labels, 20)}; columns= renames one."
            )
        return positions

    def _by_another_name(self, key: Any, frame: pd.DataFrame, only: bool) -> list[int]:
        """Find a study's own header for its variants or genes, as ``ID`` for ``SNP``."""
        spellings = {kind: [kind, *OUTCOMES[kind].weak.split()] for kind in _KEYS}
        kinds = [kind for kind in _KEYS if bare(str(key)) in spellings[kind]] or [
            *_KEYS[: 2 * only]
        ]
        wanted = [
            bare(str(key)),
            *(text for kind in kinds for text in spellings[kind]),
            *[""] * only,
        ]
        header = [*map(bare, header_of(frame.columns))]
        candidates = [header.index(text) for text in wanted if text in header]
        candidates = [
            j for j in candidates if header[j] or _form(frame.iloc[:, j]) != "0"
        ]  # row numbers
        alike = [j for j in candidates if _form(frame.iloc[:, j]) == self._forms.get(key)]
        return (alike or candidates)[:1]

    def _kinds(self, head: pd.DataFrame, request: Request) -> dict[str, str]:
        """Choose a file's columns: those that may be read, and short words to be judged."""
        keys, kinds = self._key_positions(head, request), {}
        for j, (label, column) in enumerate(head.items()):
            name = request.renames.get(str(label).lower(), str(label))
            texts = {text for text in cells.texts(column).tolist() if text}
            worded = not all(map(cells.is_figure, texts))
            short = worded and (len(texts) <= _FEW_WORDS or may_hold_alleles(column))
            roles = layout.meanings(name)
            if j in keys:
                kinds[str(label)] = "key"
            elif roles & _FIGURES or headers.bracketed("cov", name):
                kinds[str(label)] = "number"
            elif short or roles - {"n", "events"} or _is_label(name, request):
                kinds[str(label)] = "label"
        if twice := [name for name in kinds if list(head.columns).count(name) > 1]:
            raise InputError(f"There is more than one column {listing(twice)}.")
        return kinds

    def _read(
        self,
        keys: list[pd.Series[Any]],
        sheet: Sheet,
        request: Request,
        written: list[str],
        frame: pd.DataFrame,
    ) -> OutcomeRows:
        size = len(sheet.origin)
        labels = [j for j, name in enumerate(sheet.header) if not layout.meanings(name) & _FIGURES]
        labels += [j for j, name in enumerate(sheet.header) if bare(name) == "effect"]
        named = [n if j in labels else headers.IGNORED for j, n in enumerate(sheet.header)]
        first = replace(sheet, header=named).rows(slice(_FEW_WORDS))
        titles = CoefficientFields(first, OUTCOMES).titles
        columns = dict(zip(sheet.header, sheet.columns, strict=True))
        if request.study is not None:
            study, studies = np.zeros(size, dtype=np.int8), [request.study]
        elif "study" in titles:
            study, studies = coded(columns[titles["study"]])
        else:
            raise InputError(
                f"The table has no column for 'study', only {listing(written, 20)}. For a file of "
                "each study, pass a dict of them by name."
            )
        term, terms = np.zeros(size, dtype=np.int8), [ONLY_TERM]
        if "term" in titles:
            term, terms = coded(columns[titles["term"]])
        alleles = allele_columns(columns, request.alleles, strict=request.study is not None)
        taken = {
            titles.get("study"),
            titles.get("term"),
            *([alleles.effect, *alleles.others] if alleles else ()),
        }
        rest = replace(sheet, header=[headers.IGNORED if n in taken else n for n in sheet.header])

        reader = FigureReader(rest, study, studies, term, terms)
        figures = reader.read(lambda: pd.MultiIndex.from_arrays([*keys, term]).factorize()[0])
        cov = {}
        for name in rest.header:
            if other := headers.bracketed("cov", name):
                column = columns[name]
                cov[other], causes = (
                    (column.to_numpy(), {}) if column.dtype == float else cells.numbers(column)
                )
                figures.faults |= {
                    row: f"under {name!r}, {cause}." for row, cause in causes.items()
                }
                figures.used.add(name)
        unused = [
            n
            for n in rest.header
            if n not in figures.used | {headers.IGNORED} and bare(n) != "measure"
        ]
        sample = {name: columns[name].iloc[reader.sampled].array for name in unused}
        _judge(
            sample, [key.iloc[reader.sampled] for key in keys], term[reader.sampled], terms, figures
        )
        if alleles is None and (like := [n for n in unused if may_hold_alleles(columns[n])]):
            figures.warnings.append(
                f"The column {listing(like)} looks like alleles, and is not used, so effects are "
                "not aligned. Name the effect allele and the other with alleles=."
            )
        guessed = "term" in titles and headers.weak_role(titles["term"]) is None
        return OutcomeRows(
            keys,
            study,
            studies,
            term,
            terms,
            guessed and headers.role(titles["term"]) is None,
            figures,
            cov,
            alleles and self.alleles.pairs(columns, alleles),
            written,
            frame.attrs.get("typed", False),
        )


def _is_label(header: str, request: Request) -> bool:
    named = OUTCOMES.named_by(header, "carried") not in (None, *_KEYS)
    named |= find(header, request.alleles or ()) is not None
    return named or bool(re.fullmatch(r"a[012x]|allele[012]|ref|alt1?|omitted", bare(header)))


def _judge(
    sample: dict[str, Any],
    keys: list[pd.Series[Any]],
    term: Array,
    terms: list[str],
    figures: OutcomeFigures,
) -> None:
    """Warn of the unused columns that bear on the numbers, and list them all in a note."""
    if unread := [
        name for name in (*sample, *figures.used) if bare(name) in map(bare, _FOR_SLOPE_META)
    ]:
        figures.warnings.append(
            f"pool_many does not read the column {listing(unread)}, and takes rows with one term "
            f"as one quantity. If that is right, pass columns={{{unread[0]!r}: None}}."
        )
    if sample:
        names = cells.objects([*terms, None])[term]
        quantity = cells.objects([*map(str, zip(*keys, names, strict=True))])
        variables = terms if len(terms) < _FEW_WORDS else []
        setting = Setting(
            quantity, cells.no_texts(len(term)), variables, lambda row, _: [names[row]]
        )
        figures.notes += heed(sample, setting, figures.warnings)


def _with_index(frame: pd.DataFrame, request: Request) -> pd.DataFrame:
    levels = [name for name in frame.index.names if name is not None and name not in frame]
    if levels:
        return frame.reset_index(levels)
    if request.study is not None and frame.index.nlevels == 1 and frame.index.dtype.kind == "O":
        return frame if frame.index.name else frame.rename_axis("").reset_index()
    return frame


def _usable_rows(
    frame: pd.DataFrame, keys: list[int], request: Request
) -> tuple[pd.DataFrame, list[str]]:
    """Leave out PLINK's rows of covariates, and a study's variants that have no name."""
    notes, where = [], f"In study {request.study!r}, " if request.study else ""
    others = {
        str(label): column for j, (label, column) in enumerate(frame.items()) if j not in keys
    }
    test = headers.carried("test", others, OUTCOMES)
    if test and test.lower() not in request.renames and not find("term", others):
        tests = [str(name) for name in pd.unique(others[test].dropna())]
        if "ADD" in tests and len(tests) > 1:
            additive = (others[test] == "ADD").fillna(False).to_numpy(dtype=bool)
            count, frame = counted(int((~additive).sum()), "row"), frame[additive]
            notes.append(f"{where}{count} whose {test} is not ADD left out.")
        elif odd := [name for name in tests if name in ("DOM", "REC")]:
            warn(
                f"{where}{test} is {odd[0]!r}, so its effects are not additive. They are pooled as "
                "they are, and turned with their alleles as if they were."
            )
    if request.study is not None or frame.attrs.get("typed"):
        names = frame.iloc[:, keys]
        unnamed = names.isna().any(axis=1).to_numpy()
        for _, column in names.items():
            if column.dtype.kind == "O":
                unnamed = unnamed | column.isin(_NO_NAME if request.study else [""]).to_numpy(
                    dtype=bool
                )
        if unnamed.any():
            notes.append(f"{where}{counted(int(unnamed.sum()), 'row')} with no name left out.")
            frame = frame[~unnamed]
    if not len(frame):
        raise InputError("No row has a name under by.")
    return frame, notes
