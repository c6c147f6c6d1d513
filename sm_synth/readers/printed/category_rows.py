"""The rows of a dose-response table, read one by one from what was printed."""

from __future__ import annotations

import re
from typing import Any

import numpy as np
import pandas as pd

from sm_synth.errors import counted
from sm_synth.evidence import headers
from sm_synth.evidence.columns import ESTIMATES, PRECISION, bare
from sm_synth.evidence.level_column import category
from sm_synth.evidence.links import is_difference, measure_named
from sm_synth.evidence.row_log import RowLog
from sm_synth.evidence.table import text_column
from sm_synth.numerics.linalg import Array, Index, Mask, Position, outer, positive_definite
from sm_synth.readers.printed import readings
from sm_synth.readers.printed.coefficient_fields import CoefficientFields
from sm_synth.readers.printed.fields import Fields
from sm_synth.readers.printed.figures import no_effect, read_figures
from sm_synth.readers.printed.precision import convert, ratios_in
from sm_synth.readers.printed.scales import Scales
from sm_synth.text import cells
from sm_synth.text.cells import Objects

COUNTS = ("events", "n", "controls", "person_time")
_RATE = re.compile(r"irr|rate", re.IGNORECASE)
# A log ratio beyond this is a ratio of over 200.
_LARGEST_LOG = 5.3


def range_labels(fields: Fields) -> Objects:
    """Return each category's range as written, under any of the headers that papers give it."""
    for name in () if "range" in fields.columns else ("level", "category", "exposure"):
        if pd.notna(labels := text_column(fields.others, name, len(fields))).any():
            return labels
    return fields.text("range", names=False)


class CategoryRows(RowLog):
    """Each row's figures, and the faults, doubts and notes that reading them gave.

    Attributes
    ----------
    study, label : ndarray, (n,)
        The label is the category's range, as written.
    numbers : dict of ndarray
        By role.
    coef, variance : ndarray, (n,)
        Of the log ratio; NaN in a reference row.
    measure, conversion : ndarray, (n,)
    reference, filled, faulty, difference : ndarray of bool, (n,)
    """

    def __init__(self, fields: CoefficientFields) -> None:
        self.fields, self.label = fields, range_labels(fields)
        if pd.isna(self.label).all() and "dose" not in fields.columns:
            self.label = fields.text("term")
        super().__init__(fields.studies(), self.label, fields.sheet.origin)
        self.reference, self._bounded = self.faulty.copy(), self.faulty.copy()
        read = (*ESTIMATES, *PRECISION, "ci_level", "df")
        numeric = [role for role, own in fields.schema.items() if own.numeric and not own.carried]
        self.numbers = {role: self._read(role) for role in (*numeric, "per", "dose")}
        for row in np.flatnonzero(pd.notna(self.label)):
            if (own := category(self.label[row][:200])).is_reference and own.level:
                self.label[row], self.reference[row] = own.level, True
        given = [values for role, values in self.numbers.items() if role != "ci_level"]
        self.filled = self.reference | self.faulty | pd.notna(self.label)
        self.filled |= ~np.isnan(given).all(axis=0)
        for row in np.flatnonzero(self.filled & pd.isna(self.study)):
            self.fault(row, "the study is missing.")
        for row in np.flatnonzero(np.nan_to_num(self.numbers["per"], nan=1.0) != 1):
            self.fault(row, "it is a ratio per unit, not of a category. Pool those by SlopeMeta.")

        stated = self._stated_measures()
        title = fields.titles.get("rr") or fields.titles.get("coef", "")
        self.difference = np.array(
            [is_difference(text or re.split(r"[(\[]", title)[0]) for text in stated]
        )
        figures = {role: self.numbers[role] for role in read if role in fields.columns}
        figures = self._without_references(self._ratios_by_reference(figures, stated))
        scales = Scales(figures, fields, self, pd.factorize(self.study)[0], ~self.reference)
        values = convert(scales.numbers, self._bounded & ~self.reference, self.faulty, self.where)
        self.faults += values.faults
        self.notes += values.notes
        self.doubts += values.doubts
        self.coef, self.variance, self.conversion = values.coef, values.variance, values.conversion
        self.faulty |= np.isinf(self.variance)
        for row in np.flatnonzero(~np.isnan(self.coef) & np.isnan(self.variance)):
            self.fault(row, "there is no standard error, interval, t or p.")

        self.measure = np.where(cells.filled(values.measure), values.measure, scales.measure)
        rates = np.array([bool(_RATE.search(text or title)) for text in stated])
        self.measure[rates & (self.measure == "rr")] = "irr"
        self._check_scale(~np.isnan(scales["coef"]) & pd.isna(self.measure) & pd.isna(stated))

    def _check_scale(self, unstated: Mask) -> None:
        """Refuse differences beside ratios, and doubt plain numbers that are no log ratios."""
        estimated = ~np.isnan(self.coef) & ~self.faulty
        if self.difference[estimated].any():
            for row in np.flatnonzero(estimated & ~(self.difference & pd.isna(self.measure)))[:1]:
                self.fault(row, "it is no mean difference, as others are. Pool each kind apart.")
        elif (unstated := unstated & estimated).any():
            advice = "If they are mean differences, add a column measure that says MD."
            row = np.where(unstated, np.abs(self.coef), 0).argmax()
            if abs(self.coef[row]) > _LARGEST_LOG:
                self.doubts.append(
                    f"{self.where(row)}: the estimates are taken as log ratios, so this one is a "
                    f"ratio of {np.exp(min(self.coef[row], 700)):,.4g}. {advice}"
                )
            else:
                self.notes.append(f"The estimates are taken as log ratios. {advice}")

    def where(self, row: Position) -> str:
        """Name a row's study, category and origin."""
        return super().where(row).replace(", term ", ", category ", 1)

    def fault(self, row: Position, cause: str) -> None:
        """Record the first fault of a row."""
        if not self.faulty[row]:
            super().fault(row, cause)

    def _read(self, role: str) -> Array:
        values, causes = read_figures(self.fields, role, self.reference, self._bounded)
        written = self.fields.text(role) if causes else ()
        for row, cause in causes.items():
            if role == "dose" and self.label[row] is None:
                self.label[row] = written[row][:200]
            else:
                self.fault(row, cause)
        return values

    def _stated_measures(self) -> Objects:
        """Return the ``measure`` column, which a study may fill once."""
        written = pd.Series(text_column(self.fields.others, "measure", len(self.fields)))
        stated = cells.texts(written.groupby(pd.factorize(self.study)[0]).ffill())
        for row, text in enumerate(stated):
            if text and (measure_named(text) is None or bare(text) == "smd"):
                self.fault(row, f"the measure {text!r} is not OR, RR, HR, IRR, beta or MD.")
        return stated

    def _ratios_by_reference(self, figures: dict[str, Array], stated: Objects) -> dict[str, Array]:
        """Take estimates for ratios where a reference row prints 1, and none is 0 or below."""
        title = self.fields.titles.get("coef")
        if title is None or (measure_named(title) or (None,))[0]:
            return figures
        kinds = (measure_named(text or "") for text in stated)
        logged = np.array([kind is not None and kind[1] for kind in kinds])
        rows = np.isnan(ratios_in(figures)) & ~np.isnan(figures["coef"]) & ~logged
        rows &= ~self.difference
        moved = readings.as_ratios(figures, rows)
        ones = rows & no_effect(moved) & ~self._bounded
        if not ones.any() or (figures["coef"][rows] <= 0).any():
            return figures
        self.notes.append(
            f"The {counted(rows.sum(), 'estimate')} under {title!r} are taken as ratios, not as "
            "their logarithms."
        )
        return moved

    def _without_references(self, figures: dict[str, Array]) -> dict[str, Array]:
        """Mark the rows that print no effect and no precision, and empty the reference rows."""
        own = dict(figures)
        estimated = ~np.isnan([v for role, v in own.items() if role in ESTIMATES]).all(axis=0)
        neutral = no_effect(own) & ~self._bounded
        for row in np.flatnonzero(self.reference & ~neutral):
            self.fault(row, "it is marked as the reference, but has its own ratio or interval.")
        if own.pop("p", None) is not None:
            for row in np.flatnonzero(estimated & no_effect(own) & ~neutral):
                self.fault(row, "a ratio of 1 has only a p. If that is the p for trend, remove it.")
        self.reference |= neutral & estimated
        return {role: np.where(self.reference, np.nan, values) for role, values in figures.items()}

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
