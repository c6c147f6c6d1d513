"""The rows of a dose-response table, read one by one from what was printed."""

from __future__ import annotations

import re
from typing import Any

import numpy as np
import pandas as pd

from sm_synth.errors import counted, place
from sm_synth.evidence import columns as headers
from sm_synth.evidence.table import text_column
from sm_synth.numerics.linalg import Array, Index, Mask, Position, outer, positive_definite
from sm_synth.readers.printed.coefficient_rows import BOUND, REFERENCE, WRAPPED
from sm_synth.readers.printed.fields import Fields
from sm_synth.readers.printed.precision import convert
from sm_synth.text import cells
from sm_synth.text.cells import Objects

_ESTIMATES = ("coef", *headers.RATIOS)
_PRECISION = ("se", "robust_se", "ratio_se", "var", "ci_lower", "ci_upper", "t", "z", "p")
_SHARED = ("study", "term", *_ESTIMATES, *_PRECISION, "ci_level", "df", "reference_level", "per")
#: Each column of a dose-response table, and its other spellings.
ROLES = {
    **{role: headers.COEFFICIENT_TABLE.get(role, "") for role in _SHARED},
    "coef": headers.COEFFICIENT_TABLE["coef"] + " logor logrr loghr logirr lnor lnrr lnhr lnirr",
    "ci_lower": headers.COEFFICIENT_TABLE["ci_lower"] + " lb",
    "ci_upper": headers.COEFFICIENT_TABLE["ci_upper"] + " ub",
    "range": "",
    "dose": "",
    "events": "cases case ncases noofcases deaths",
    "n": "nobs samplesize total participants subjects",
    "controls": "noncases ncontrols noofcontrols",
    "person_time": "personyears personyrs peryears pyears py pyrs personmonths",
}
_COUNTS = ("events", "n", "controls", "person_time")
_MEASURES = {**{name: ROLES[name] for name in headers.RATIOS}, "beta": ROLES["coef"] + " coef"}
_LOGGED = re.compile(r"(?:log|ln)\W*(or|rr|hr|irr)\b")
_RATE = re.compile(r"irr|rate", re.IGNORECASE)
_MARKED = re.compile(r"(.+?) ?[(\[](?:ref\.?|reference|referent)[)\]]", re.IGNORECASE)


def range_labels(fields: Fields) -> Objects:
    """Return each category's range as written, under any of the headers that papers give it."""
    for name in () if "range" in fields.columns else ("level", "category", "exposure"):
        if pd.notna(labels := text_column(fields.others, name, len(fields))).any():
            return labels
    return fields.text("range", names=False)


class CategoryRows:
    """Each row's figures, and the faults, doubts and notes that reading them gave.

    Attributes
    ----------
    study, label : ndarray, (n,)
        The label is the category's range, as written.
    numbers : dict of ndarray
        By role.
    coef, variance : ndarray, (n,)
        Of the log ratio; NaN in a reference row.
    measure : ndarray, (n,)
    reference, filled, faulty : ndarray of bool, (n,)
    """

    def __init__(self, fields: Fields) -> None:
        self.fields, self.study = fields, fields.studies()
        self.faults: list[str] = []
        self.notes: list[str] = []
        self.faulty: Mask = np.zeros(len(fields), dtype=bool)
        self.reference, self._bounded = self.faulty.copy(), self.faulty.copy()
        self.label = self._labels()
        roles = (*_ESTIMATES, *_PRECISION, "ci_level", "df", "per", "dose", *_COUNTS)
        self.numbers = {role: self._read(role) for role in roles}
        for row in np.flatnonzero(pd.notna(self.label)):
            if found := _MARKED.fullmatch(self.label[row][:200]):
                self.label[row], self.reference[row] = found[1], True
        self.filled = self.reference | self.faulty | pd.notna(self.label)
        self.filled |= ~np.isnan([self.numbers[r] for r in roles if r != "ci_level"]).all(axis=0)
        for row in np.flatnonzero(self.filled & pd.isna(self.study)):
            self.fault(row, "the study is missing.")
        for row in np.flatnonzero(np.nan_to_num(self.numbers["per"], nan=1.0) != 1):
            self.fault(row, "it is a ratio per unit, not of a category. Pool those by SlopeMeta.")

        self.measure = self._measures()
        self._mark_references()
        figures = self._figures()
        values = convert(figures, self._bounded & ~self.reference, self.faulty, self.where)
        self.faults += values.faults
        self.notes += values.notes
        self.doubts = list(values.doubts)
        self.coef, self.variance = values.coef, values.variance
        self.faulty |= np.isinf(self.variance)
        for row in np.flatnonzero(~np.isnan(self.coef) & np.isnan(self.variance)):
            self.fault(row, "there is no standard error, interval, t or p.")

    def where(self, row: Position) -> str:
        """Name a row's study, category and origin."""
        text = place(self.study[row], self.label[row], self.fields.sheet.origin[row])
        return text.replace(", term ", ", category ", 1)

    def fault(self, row: Position, cause: str) -> None:
        """Record the first fault of a row."""
        if not self.faulty[row]:
            self.faults.append(f"{self.where(row)}: {cause}")
        self.faulty[row] = True

    def _labels(self) -> Objects:
        labels = range_labels(self.fields)
        if pd.isna(labels).all() and "dose" not in self.fields.columns:
            labels = self.fields.text("term")
        return labels

    def _read(self, role: str) -> Array:
        values, causes = self.fields.numbers(role)
        if role in ("controls", "person_time") and role in self.fields.columns:
            counts, unread = cells.numbers(self.fields.columns[role], self.fields.style, count=True)
            values = np.where(np.isnan(counts), values, counts)
            causes = {row: cause for row, cause in causes.items() if row in unread}
        written = self.fields.text(role) if causes else ()
        for row, cause in causes.items():
            text = written[row][:200]
            if role in WRAPPED and (found := WRAPPED[role].fullmatch(text)):
                values[row] = self.fields.numbers(role, pd.Series([found[1]], dtype=object))[0][0]
            if not np.isnan(values[row]):
                continue
            if role in (*_ESTIMATES, *_PRECISION) and REFERENCE.fullmatch(text):
                self.reference[row] = True
            elif role == "p" and BOUND.fullmatch(text):
                self._bounded[row] = True
            elif role == "dose" and self.label[row] is None:
                self.label[row] = text
            else:
                self.fault(row, cause)
        return values

    def _measures(self) -> Objects:
        """Say which ratio each row has, and move those under a neutral header to their role."""
        numbers, titles = self.numbers, self.fields.titles
        measure: Objects = np.full(len(self.fields), None, dtype=object)
        for row, text in enumerate(self._stated_measures()):
            if text and (own := headers.role(text, _MEASURES)) is None:
                self.fault(row, f"the measure {text!r} is not OR, RR, HR, IRR or beta.")
            elif text and own != "beta":
                measure[row] = "irr" if _RATE.search(text) else own
        stated = pd.notna(measure)
        for role in headers.RATIOS:
            # Sheets put every kind of ratio under one of them, so the column has the last word.
            own = "irr" if _RATE.search(titles.get(role, "")) else role
            measure[~stated & ~np.isnan(numbers[role])] = own

        coef = numbers["coef"]
        alone = ~np.isnan(coef) & np.isnan([numbers[role] for role in headers.RATIOS]).all(axis=0)
        if logged := _LOGGED.match(titles.get("coef", "").lower().replace("_", "")):
            measure[alone & ~stated] = logged[1]
            return measure
        # A reference row of 1, where no estimate is 0 or below, shows that these are ratios.
        ones = (alone & (coef == 1) & self._bare()).any()
        shown = alone & (stated | (ones & pd.isna(self._stated_measures())))
        if shown.any() and (coef[shown] > 0).all():
            self.notes.append(
                f"The {counted(shown.sum(), 'estimate')} under {titles['coef']!r} are taken as "
                "ratios, not as their logarithms."
            )
            for role in headers.RATIOS:
                rows = shown & (np.where(np.isin(measure, ["or", "hr"]), measure, "rr") == role)
                numbers[role][rows], coef[rows] = coef[rows], np.nan
        elif shown.any():
            self.notes.append(
                f"Some estimates under {titles['coef']!r} are 0 or below, so all are taken as "
                "logarithms of ratios."
            )
        return measure

    def _stated_measures(self) -> Objects:
        """Return the ``measure`` column, which a study may fill once."""
        written = pd.Series(
            text_column(self.fields.others, "measure", len(self.fields)), dtype=object
        )
        first = dict(zip(self.study[written.notna()][::-1], written.dropna()[::-1], strict=True))
        return cells.objects(
            [own or first.get(s) for own, s in zip(written, self.study, strict=True)]
        )

    def _bare(self, forms: tuple[str, ...] = _PRECISION) -> Mask:
        """Mark the rows with no precision, or with the one that software gives a reference."""
        spread = [np.nan_to_num(self.numbers[role]) for role in forms if role[:2] != "ci"]
        low, high = self.numbers["ci_lower"], self.numbers["ci_upper"]
        closed = (np.isnan(low) & np.isnan(high)) | ((low == high) & np.isin(low, (0, 1)))
        return ~np.any(spread, axis=0) & closed & ~self._bounded

    def _mark_references(self) -> None:
        printed = np.array([self.numbers[role] for role in _ESTIMATES])
        null = np.array([[float(role != "coef")] for role in _ESTIMATES])
        neutral = (np.isnan(printed) | (printed == null)).all(axis=0) & self._bare()
        for row in np.flatnonzero(self.reference & ~neutral):
            self.fault(
                row, "it is marked as the reference, but has a ratio or interval of its own."
            )
        null_with_p = (printed == null).any(axis=0) & (self.numbers["p"] >= 0)
        for row in np.flatnonzero(null_with_p & self._bare(_PRECISION[:-1])):
            self.fault(row, "a ratio of 1 has only a p. If that is the p for trend, remove it.")
        self.reference |= neutral & ~np.isnan(printed).all(axis=0)

    def _figures(self) -> dict[str, Array]:
        """Return the columns that `convert` takes, with the reference rows empty."""
        own = {role: np.where(self.reference, np.nan, v) for role, v in self.numbers.items()}
        ratio = np.fmax.reduce([own[role] for role in headers.RATIOS])
        with np.errstate(all="ignore"):
            ratio = np.where(np.isnan(ratio), np.exp(own["coef"]), ratio)
            se = np.where(np.isnan(own["se"]), own.pop("ratio_se") / ratio, own["se"])
        own["se"] = np.where(np.isnan(robust := own.pop("robust_se")), se, robust)
        wanted = (*_ESTIMATES, *_PRECISION, "ci_level", "df")
        return {role: own[role] for role in wanted if role in own and not np.isnan(own[role]).all()}

    def covariance(self, rows: Index) -> Array | None:
        """Return the covariance of some rows, if ``cov[<term>]`` columns give all of it."""
        columns: dict[Any, Any] = {
            headers.bracketed("cov", n): c for n, c in self.fields.others.items()
        }
        if not columns.keys() - {None}:
            return None
        terms = self.fields.text("term")[rows]
        if not all(term and term in columns for term in terms):
            return None
        cov = np.array([self.fields.numbers("cov", columns[term])[0][rows] for term in terms])
        cov = np.where(np.isnan(cov), cov.T, cov)
        agrees = np.abs(cov - cov.T) < 1e-6 * outer(np.sqrt(self.variance[rows]))
        return cov if agrees.all() and positive_definite(cov) else None
