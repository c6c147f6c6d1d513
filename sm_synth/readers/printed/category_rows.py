"""The rows of a dose-response table: coefficients whose terms are the categories of one dose."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from sm_synth.errors import counted, place
from sm_synth.evidence.level_column import category
from sm_synth.evidence.measures import read_measure
from sm_synth.evidence.table import text_column
from sm_synth.evidence.unprinted import ASK_AUTHORS, skipped
from sm_synth.notes import Note
from sm_synth.numerics.linalg import Array, Index
from sm_synth.readers.printed import readings
from sm_synth.readers.printed.coefficient_fields import CoefficientFields
from sm_synth.readers.printed.coefficient_rows import PrintedRows
from sm_synth.readers.printed.figures import no_effect, read_figures
from sm_synth.readers.printed.precision import ratios_in
from sm_synth.text import cells
from sm_synth.text.cells import Objects

COUNTS = ("events", "n", "controls", "person_time")


class CategoryRows(PrintedRows):
    """Each study is one regression, and each row keeps its range, its dose and its counts.

    Parameters
    ----------
    fields : CoefficientFields
    ranges : ndarray, (n,)
        Each row's category as it was written, or None.
    """

    def __init__(self, fields: CoefficientFields, ranges: Objects) -> None:
        self._ranges = ranges.copy()
        super().__init__(fields)

    def _arrange(self, text: Mapping[str, Objects], extras: Mapping[str, Any]) -> None:
        draft = self.draft
        doses = self._doses()
        for row in np.flatnonzero(cells.filled(self._ranges)):
            cell = category(self._ranges[row][:200])
            if cell.is_reference and cell.level:
                self._ranges[row] = cell.level
                draft.reference[row] = True
        given = [values for role, values in self.numbers.items() if role != "ci_level"]
        filled = draft.reference | draft.faulty | cells.filled(self._ranges)
        filled |= ~np.isnan([doses, draft.p_above, *given]).all(axis=0)
        for row in np.flatnonzero(filled & ~cells.filled(draft.study) & ~draft.faulty):
            draft.fault(row, "the study is missing.")

        absent = np.full(len(doses), np.nan)
        by_category = {role: self.numbers.pop(role, absent) for role in COUNTS} | {"dose": doses}
        columns = {role: pd.Series(values).array for role, values in by_category.items()}
        rows = ~np.isnan(draft.p_above) & ~draft.reference & cells.filled(draft.study)
        categories = [text or "dose" for text in self._ranges[rows]]
        cause = "DoseResponse has no form for them"
        draft.notes += skipped(draft.study[rows].tolist(), categories, cause, ASK_AUTHORS)
        draft.p_above[:] = np.nan
        draft.arrange_doses(self._ranges, filled, text, {**extras, **columns})
        self._ratios_by_reference()
        self._mark_references()
        estimated = draft.regression[self.estimated & ~draft.reference | draft.faulty]
        for study in dict.fromkeys(draft.study[filled & ~np.isin(draft.regression, estimated)]):
            draft.faults.append(
                f"{place(study, None, None)}: there is no ratio, only a reference row."
            )

    def _doses(self) -> Array:
        """Read the doses. A cell that is no number is the row's range, if it has no other."""
        doses, causes = read_figures(self.fields, "dose", self.draft.reference, self.bounded)
        written = self.fields.text("dose")
        for row, cause in causes.items():
            if self._ranges[row] is None:
                self._ranges[row] = written[row][:200]
            else:
                self.draft.fault(row, cause)
        return cells.as_printed(doses)

    def _ratios_by_reference(self) -> None:
        """Take estimates for ratios where a reference row prints 1, and none is 0 or below."""
        title = self.fields.titles.get("coef")
        if title is None or ((named := read_measure(title)) and named.measure):
            return
        written = pd.Series(text_column(self.fields.others, "measure", len(self.fields)))
        written = written.groupby(self.draft.regression).ffill()
        stated = [read_measure(text or "") for text in cells.texts(written)]
        no_ratio = np.array([bool(kind and not kind.exponentiated) for kind in stated])
        coef = self.numbers["coef"]
        rows = np.isnan(ratios_in(self.numbers)) & ~np.isnan(coef) & ~no_ratio
        moved = readings.as_ratios(self.numbers, rows)
        ones = rows & no_effect(moved) & ~self.bounded
        if not ones.any() or (coef[rows] <= 0).any():
            return
        self.numbers = moved
        self.draft.notes.append(
            Note(
                f"The {counted(rows.sum(), 'estimate')} under {title!r} are taken as ratios, not "
                "as their logarithms.",
                code="scale-inferred",
            )
        )

    def _mark_references(self) -> None:
        """Mark the rows that print no effect and no precision."""
        draft = self.draft
        neutral = no_effect(self.numbers) & ~self.bounded
        for row in np.flatnonzero(draft.reference & ~neutral & ~draft.faulty):
            draft.fault(row, "it is marked as the reference, but has its own ratio or interval.")
        if "p" in self.numbers:
            only_p = self.estimated & no_effect(readings.without(["p"], self.numbers)) & ~neutral
            for row in np.flatnonzero(only_p & ~draft.faulty):
                draft.fault(
                    row, "a ratio of 1 has only a p. If that is the p for trend, remove it."
                )
        draft.reference |= neutral & self.estimated

    def covariance_columns(self) -> tuple[Array, Index]:
        """Return the ``cov[...]`` columns and an empty one, and which is each row's own."""
        position = {term: j for j, term in enumerate(self._covariances)}
        columns = [*self._covariances.values(), np.full(len(self.fields), np.nan)]
        positions = [position.get(term, len(position)) for term in self.fields.text("term")]
        return np.column_stack(columns), np.array(positions, dtype=np.intp)
