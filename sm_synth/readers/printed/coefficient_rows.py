"""The rows of a coefficient table, read one by one from what was printed."""

from __future__ import annotations

import re
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from sm_synth.errors import counted, listing, studies_named
from sm_synth.evidence import headers
from sm_synth.evidence.checks import CHECK_PAPER
from sm_synth.evidence.columns import ESTIMATES, PRECISION, STUDIES, TESTS
from sm_synth.evidence.draft import Draft
from sm_synth.evidence.table import text_column
from sm_synth.notes import Caution, Note, Routine
from sm_synth.numerics.linalg import Array, Index, Mask
from sm_synth.readers.printed.coefficient_fields import CoefficientFields
from sm_synth.readers.printed.figures import dashed, empty, no_effect, read_figures
from sm_synth.readers.printed.unprinted import UnprintedCells
from sm_synth.terms.labels import parse_label
from sm_synth.terms.matching import find_key
from sm_synth.terms.spelling import suggestion
from sm_synth.terms.term import Key
from sm_synth.text import cells
from sm_synth.text.amounts import split_per
from sm_synth.text.cells import Objects, objects

#: The columns of text that the draft reads.
_TEXT = [
    name
    for name, column in STUDIES.items()
    if not (column.numeric or column.carried or name in ("study", "term", "per"))
]
_LIMITS = ("ci_lower", "ci_upper")
#: The columns that give a standard error outright, and those that a row may then not need.
_EXACT = ("se", "robust_se", "ratio_se", "var")
_INEXACT = (*_LIMITS, "ci_level", "df", *TESTS)
_MONTH = "(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)"
_DATE = re.compile(rf"\d{{4}}-\d\d-\d\d(?: 00:00:00)?|\d\d?-{_MONTH}|{_MONTH}-\d\d", re.IGNORECASE)


class PrintedRows:
    """Each row's numbers, beside the draft that holds its names and faults.

    Attributes
    ----------
    draft : Draft
    numbers : dict of ndarray
        By role.
    bounded : ndarray of bool
        The rows whose p is only a bound.
    points : ndarray
        Those of a risk score, or NaN.
    unprinted_variance : ndarray
        That of a row which prints a standard error beside ``NS``, or NaN.
    """

    def __init__(self, fields: CoefficientFields) -> None:
        self.fields = fields
        study = fields.studies()
        term = fields.text("term")
        if fields.sheet.from_file:
            study = self._unmarked(study, "*")
            term = self._unmarked(term, "")
        self.draft = draft = Draft(study, term, fields.sheet.origin)
        self.bounded: Mask = np.zeros(len(fields), dtype=bool)
        self._unread: dict[str, dict[int, str]] = {}
        self._unprinted = UnprintedCells(fields)
        self.numbers: dict[str, Array] = {
            role: self._read(role)
            for role in sorted(fields.columns, key=lambda role: role not in ESTIMATES)
            if fields.schema[role].numeric
        }
        self.points: Array = self.numbers.pop("points", np.full(len(fields), np.nan))
        if "per" in fields.columns:
            draft.read_per(fields.columns["per"], fields.style)

        text = {
            role: fields.text(role, role == "reference_level")
            for role in _TEXT
            if role in fields.columns
        }
        extras = {}
        self._covariances: dict[str, Array] = {}
        for name, column in fields.others.items():
            if other := headers.bracketed("cov", name):
                self._covariances[other] = self._read(name, column)
            elif headers.bracketed("coding", name):
                text[name] = cells.texts(column)
            else:
                header = headers.bracketed("moderator", name) or name
                extras[header] = fields.typed(name)
                if column.dtype.kind == "O" != extras[header].dtype.kind:
                    draft.keep_spellings(header, cells.texts(column), extras[header])

        estimated = self.estimated | ~np.isnan(self.points)
        self.unprinted_variance = self._unprinted.settle(draft, self.numbers, estimated)
        unprinted = ~np.isnan(draft.p_above)
        needs_term = unprinted & ~self.bounded  # a lone p may be that of a trend
        self.bounded &= ~unprinted
        self._settle_unread()
        self._skip_overall_tests(self.figures)
        self._arrange(text, extras)
        figures = self.figures
        for values in (*figures.values(), self.points):
            values[draft.reference] = np.nan
        self._check_unknown()
        if not np.isnan(draft.per).all():
            self.numbers["per"] = draft.per
        printed = ~np.isnan(list(figures.values())).all(axis=0)
        scored = ~np.isnan(self.points)
        self._check_names(printed | scored | needs_term | (unprinted & ~cells.filled(draft.study)))
        for row in np.flatnonzero(
            printed & (np.bincount(draft.regression, scored) > 0)[draft.regression]
        ):
            draft.fault(
                row,
                "its model has points beside coefficients or their precision. Keep one kind: "
                "the coefficients, if the paper prints them all.",
            )

    @property
    def figures(self) -> dict[str, Array]:
        """The estimates and their precision, by role."""
        roles = (*ESTIMATES, *PRECISION)
        return {role: values for role, values in self.numbers.items() if role in roles}

    @property
    def estimated(self) -> Mask:
        """The rows that print an estimate."""
        estimates = [values for role, values in self.numbers.items() if role in ESTIMATES]
        return np.asarray(~np.isnan(estimates).all(axis=0))

    def _arrange(self, text: Mapping[str, Objects], extras: Mapping[str, Any]) -> None:
        """Give the rows their terms and their regressions."""
        self._check_dates(extras)
        figures = self.figures
        neutral = no_effect(figures) & ~(np.abs(self.points) > 0)
        precise = any(not np.isnan(figures[role]).all() for role in figures.keys() - ESTIMATES)
        unprinted = neutral & ~self.estimated & ~self.draft.reference & np.isnan(self.points)
        unprinted &= np.isnan(self.draft.p_above)
        self.draft.arrange(
            text,
            extras,
            neutral=neutral,
            bare=neutral & (self.estimated & ~self.bounded & precise | (self.points == 0)),
            dashed=unprinted & dashed(self.fields) if unprinted.any() else None,
            blank=unprinted & empty(self.fields, ESTIMATES) if unprinted.any() else None,
            covariances=self._covariances,
            style=self.fields.style,
            guarded=True,
        )

    def points_rounding(self) -> Array:
        """Return half the step that each score's points are multiples of, and NaN elsewhere."""
        whole = pd.Series(
            np.round(np.nan_to_num(self.points, posinf=0, neginf=0) * 1e6).astype(int)
        )
        step = whole.groupby(self.draft.regression).transform(np.gcd.reduce).to_numpy()
        return np.where(np.isnan(self.points), np.nan, step / 2e6)

    def _unmarked(self, names: Objects, leading: str) -> Objects:
        """Take footnote marks off the names, unless that would make two of them one."""
        together = "".join(filter(None, names.tolist()))
        if together.isascii() and "*" not in together:
            return names
        distinct = set(names.tolist()) - {None}
        marked = [name for name in distinct if name[0] in leading or not name.isascii()]
        plain = {name: name.lstrip(leading).strip(cells.MARKS).strip() for name in marked}
        plain = {old: new for old, new in plain.items() if new and new != old}
        if leading:  # whether two such studies are one depends on their terms
            plain = {old: new for old, new in plain.items() if new not in distinct}
        if not plain:
            return names
        self.fields.notes.append(
            Routine(
                f"The footnote mark of {min(plain)!r} is no part of its name.", code="footnote-mark"
            )
        )
        return objects([plain.get(name, name) for name in names])

    def _check_unknown(self) -> None:
        """Refuse an amount, and doubt a level or a formula, that is said not to be known."""
        draft, fields = self.draft, self.fields
        parts = [parse_label(label).parts for label in draft.labels]
        has_unit = np.array(
            [*(any(not p.categorical for p in factors) for factors in parts), False]
        )
        for row in np.flatnonzero(fields.unknown("per") & self.estimated & has_unit[draft.term]):
            if (
                np.isnan(draft.per[row])
                and not text_column(draft.extras, "level", len(fields))[row]
            ):
                draft.fault(
                    row,
                    f"per is {fields.text('per')[row]!r}, so the estimate's units are not known. "
                    "Leave the cell empty for one unit, or leave the row out.",
                )
        limited = ~np.isnan(self.numbers.get("ci_lower", np.nan))
        for row in np.flatnonzero(fields.unknown("ci_level") & limited)[:1]:
            draft.doubt(row, "ci_level is not known, and is taken as 95%.", code="ci-level-unknown")
        unknown = fields.unknown("formula") & pd.isna(draft.text["formula"])
        if unknown.any() and headers.carried("adjusted_for", draft.extras) is None:
            draft.doubts.append(
                Caution(
                    f"The formula of {studies_named(draft.study[unknown])} is not known, so the "
                    "reported terms are taken as the whole model.",
                    code="formula-unknown",
                    in_methods=True,
                )
            )

    def _skip_overall_tests(self, figures: Mapping[str, Array]) -> None:
        """Empty the rows that test a whole factor, as SPSS prints them above its levels."""
        if "wald" in figures and "df" in self.numbers:
            rest = [values for role, values in figures.items() if role not in TESTS]
            overall = np.isnan(rest).all(axis=0) & (self.numbers["df"] > 1) & ~self.draft.faulty
            for role in figures.keys() & set(TESTS):
                figures[role][overall] = np.nan
            self.bounded &= ~overall
            self.draft.written[overall] = None
            self.draft.p_above[overall] = np.nan
            if overall.any():
                self.draft.notes.append(
                    Routine(
                        f"{counted(overall.sum(), 'test')} of a whole factor skipped.",
                        code="factor-test-skipped",
                    )
                )
        if "df" in self.numbers:  # SAS gives a reference level 0 df
            self.numbers["df"][(self.numbers["df"] == 0) & no_effect(figures)] = np.nan

    def _check_dates(self, extras: Mapping[str, Any]) -> None:
        """Refuse a label that a spreadsheet has turned into a date, as it does with 1-3."""
        columns = {"term": self.draft.written}
        for name in ("range", "level", "category"):
            if headers.carried(name, extras):
                columns[name] = text_column(extras, name, len(self.fields))
        for name, texts in columns.items():
            for text in filter(_DATE.fullmatch, set(texts.tolist()) - {None}):
                for row in np.flatnonzero(texts == text):
                    self.draft.fault(
                        row,
                        f"the {name} is a date. A spreadsheet makes one of text such as 1-3 or "
                        "SEPT2: format the column as text, and type it again.",
                    )
                    self.draft.written[row] = None

    def _read(self, role: str, column: pd.Series[Any] | None = None) -> Array:
        values, causes = read_figures(self.fields, role, self.draft.reference, self.bounded, column)
        self._unprinted.take(role, causes, self.bounded)
        if role in _INEXACT:
            self._unread[role] = causes
        else:
            for row, cause in causes.items():
                self.draft.fault(row, cause)
        return cells.as_printed(values)

    def _settle_unread(self) -> None:
        """Refuse a cell that cannot be read, unless its row has a better way to its precision."""
        numbers, draft = self.numbers, self.draft
        impossible = np.abs(numbers.get("p", np.nan) - 0.5) > 0.5
        if not np.any(impossible) and not any(self._unread.values()):
            return

        def given(*roles: str) -> Mask:
            absent = np.full(len(self.fields), np.nan)
            return np.asarray(~np.isnan([numbers.get(role, absent) for role in roles]).all(axis=0))

        exact = given(*_EXACT)
        limited = given("ci_lower") & given("ci_upper")
        spare = dict.fromkeys(_INEXACT, exact)
        spare |= dict.fromkeys(TESTS, exact | limited | draft.reference)
        spare["p"] = spare["p"] | given("t", "z", "wald")
        for row in np.flatnonzero(impossible & spare["p"] & ~draft.reference).tolist():
            cause = f"p is {numbers['p'][row]:g}, outside 0 to 1, and is not used."
            draft.doubt(row, cause, code="cell-not-used", advice=CHECK_PAPER)
            numbers["p"][row] = np.nan
        for role, causes in self._unread.items():
            for row, cause in causes.items():
                if not spare[role][row]:
                    draft.fault(row, cause)
                elif role not in TESTS:
                    cause += " The row has a standard error, so the cell is not used."
                    draft.doubt(row, cause, code="cell-not-used", advice=CHECK_PAPER)
            if role in TESTS and (rows := [row for row in causes if spare[role][row]]):
                texts = dict.fromkeys(text[:60] for text in self.fields.text(role)[rows])
                statement = (
                    f"Under {self.fields.titles[role]!r}, these are no numbers, and their rows do "
                    f"not need them: {listing(texts, 30)}."
                )
                draft.notes.append(Note(statement, code="cell-not-used"))

    def _check_names(self, filled: Mask) -> None:
        """Require a study and a term of every row that has a figure of a coefficient."""
        hint = " If it is called NA, pandas has read that as missing: pass the path instead."
        for name, values in (("study", self.draft.study), ("term", self.draft.written)):
            for row in np.flatnonzero(filled & ~cells.filled(values) & ~self.draft.faulty):
                self.draft.fault(
                    row, f"the {name} is missing." + ("" if self.fields.sheet.from_file else hint)
                )

    def covariance_columns(self) -> tuple[Array, Index]:
        """Return the ``cov[...]`` columns and an empty one, and which is each row's own."""
        draft = self.draft
        merged: dict[Key, tuple[str, Array]] = {}
        for term, values in self._covariances.items():
            # Studies may spell one term in two ways, and each fill a column of its own.
            key = parse_label((split_per(term) or [term])[0]).key
            other, earlier = merged.get(key, (term, values))
            if ((earlier < values) | (earlier > values)).any():
                draft.faults.append(f"The columns cov[{other}] and cov[{term}] are for one term.")
            merged[key] = other, np.where(np.isnan(earlier), values, earlier)

        order = {key: i for i, key in enumerate(merged)}
        matched = [find_key(parse_label(label).key, order) for label in draft.labels]
        unmatched = [label for label, key in zip(draft.labels, matched, strict=True) if key is None]
        draft.faults += [
            f"The column 'cov[{term}]' names no term of the table.{close}"
            for key, (term, _) in merged.items()
            if key not in matched and (close := suggestion(term, unmatched))
        ]
        columns = [*(values for _, values in merged.values()), np.full(len(draft.term), np.nan)]
        positions = [len(order) if key is None else order[key] for key in (*matched, None)]
        return np.column_stack(columns), np.array(positions, dtype=np.intp)[draft.term]
