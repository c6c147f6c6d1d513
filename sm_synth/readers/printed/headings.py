"""A variable's name on a row of its own, with its levels below it under the same header."""

from __future__ import annotations

import re
from collections.abc import Callable
from functools import lru_cache
from typing import Any

import numpy as np
import pandas as pd

from sm_synth.errors import listing, place
from sm_synth.evidence import headers
from sm_synth.evidence.columns import ESTIMATES, PRECISION, TESTS
from sm_synth.evidence.level_column import HEADERS, category
from sm_synth.evidence.table import text_column
from sm_synth.notes import Caution, Note
from sm_synth.numerics.linalg import Index, Mask, Position
from sm_synth.readers.printed.coefficient_fields import CoefficientFields
from sm_synth.readers.printed.figures import REFERENCE, dashed, empty
from sm_synth.terms.levels import exhaustive, sex_named, usual_level
from sm_synth.text import cells
from sm_synth.text.ranges import read_range

_ANSWER = re.compile(r"present|absent|positive|negative|high|low|medium|none", re.IGNORECASE)
_ONE = re.compile(r"1(?:[.,]0*)?")


def join_levels(fields: CoefficientFields) -> None:
    """Move the levels below each heading to the column ``level``, and make it their term."""
    blank = empty(fields, ESTIMATES)
    if not blank.any():
        return
    reference = _references(fields)
    answers = _marked(fields.columns["term"], lambda term: _is_level("", term, compared=False))
    if not (reference | answers).any():
        return
    # A level with no estimate, as in "No" above "Yes", is no heading.
    rows = _Rows(fields, blank & ~answers & ~reference, reference)
    terms = rows.terms.copy()
    levels = text_column(fields.others, "level", len(fields))
    joined = []
    for heading in np.flatnonzero(rows.heading).tolist():
        if len(members := rows.levels_of(heading)):
            levels[members] = terms[members]
            terms[members] = terms[heading]
            terms[heading] = None
            joined.append(heading)
    if not joined:
        return
    fields.columns["term"] = pd.Series(terms, dtype=object)
    header = headers.carried("level", fields.others) or "level"
    fields.others[header] = pd.Series(levels, dtype=object)
    statement = (
        f"The rows below {listing(dict.fromkeys(rows.terms[joined]), 30)} are read as the levels "
        "of that heading."
    )
    on_heading = np.isin(np.arange(len(fields)), joined)
    for role in TESTS:
        if tests := [text for text in fields.text(role)[joined] if text]:
            fields.columns[role] = fields.columns[role].astype(object).mask(on_heading, None)
            statement += f" Beside a heading, the {role} of {listing(tests)} is not used."
    fields.notes.append(Note(statement, code="headings-joined"))


def _imprecise(fields: CoefficientFields) -> Mask:
    return empty(fields, set(PRECISION) - set(TESTS))


def _references(fields: CoefficientFields) -> Mask:
    """Mark the rows that print ``ref``, a dash, or a ratio of 1 and no more."""
    marks = dashed(fields)
    marks |= _marked(fields.columns["term"], lambda term: category(term).is_reference)
    imprecise = _imprecise(fields)
    for role in fields.columns.keys() & ESTIMATES:
        column = fields.columns[role]
        if column.dtype.kind == "O":
            marks |= _marked(column, REFERENCE.fullmatch)
        if role != "coef" and imprecise.any():
            marks[imprecise] |= _marked(column[imprecise], _ONE.fullmatch)
    return marks


class _Rows:
    """What each row shows of its place under a heading."""

    def __init__(self, fields: CoefficientFields, blank: Mask, reference: Mask) -> None:
        self.fields, self.reference = fields, reference
        self.terms = fields.text("term")
        self._typed = fields.columns["term"].to_numpy(dtype=object)
        self.study = cells.texts(pd.Series(fields.text("study")).ffill(), names=True)
        self.plain = _marked(fields.columns["term"], lambda term: "[T." not in term)
        for name in HEADERS:
            self.plain &= ~cells.filled(text_column(fields.others, name, len(fields)))
        self.heading = self.plain & blank & _imprecise(fields)

    def _indent(self, row: Position) -> int:
        cell = str(self._typed[row])
        return len(cell) - len(cell.lstrip())

    def levels_of(self, heading: int) -> Index:
        """Return the rows that are surely levels of a heading, and warn of those that may be."""
        end = heading + 1
        while end < len(self.terms) and self.plain[end] and not self.heading[end]:
            if self.study[end] != self.study[heading]:
                break
            end += 1
        below = np.arange(heading + 1, end)
        name = self.terms[heading]
        indented = _leading(below, [self._indent(row) > self._indent(heading) for row in below])
        below = indented if len(indented) else below
        texts = self.terms[below].tolist()
        compared = bool(self.reference[below].any())
        worded = _leading(below, [_is_level(name, text, compared) for text in texts])
        if not compared or len(worded) == len(below):
            return worded
        if self.reference[below].sum() == 1 and (len(indented) or len(below) == 2):
            # Male and Female name their variable themselves, whatever stands above them.
            return below[:0] if any(map(sex_named, texts)) else below
        if len(worded) > 1 and self.reference[worded].any():
            levels = self.terms[worded].tolist()
            if not exhaustive(name, levels) and not all(map(read_range, levels)):
                self._doubt(heading, texts[len(worded) :])
            return worded
        if self.reference[below[0]] and not sex_named(texts[0]):
            self._doubt(heading, texts)
        return below[:0]

    def _doubt(self, heading: int, texts: list[str]) -> None:
        study, name = self.study[heading], self.terms[heading]
        self.fields.doubts.append(
            Caution(
                f"{place(study, name, self.fields.sheet.origin[heading])} looks like a heading, "
                f"but the rows {listing(texts)} below it are read as terms of their own.",
                code="heading-unclear",
                study=study,
                term=name,
                advice="For each of its levels, put the heading under term and the level in a "
                "column 'level'.",
            )
        )


def _marked(column: pd.Series[Any], test: Callable[[str], object]) -> Mask:
    """Mark the cells that pass `test`, which sees each distinct text once."""
    codes, distinct = cells.distinct(column)
    texts = cells.texts(pd.Series(distinct, dtype=object), names=True)
    return np.array([bool(text and test(text)) for text in texts])[codes]


def _leading(rows: Index, marks: list[bool]) -> Index:
    """Return the rows before the first that is not marked."""
    return rows[: [*marks, False].index(False)]


@lru_cache(maxsize=4096)
def _is_level(variable: str, text: str, compared: bool) -> bool:
    """Say whether text can hardly name a variable. A reference among the rows widens the words."""
    level = category(text).level or text
    if usual_level(variable, level, paired=not compared) or read_range(level):
        return True
    return compared and _ANSWER.fullmatch(level) is not None
