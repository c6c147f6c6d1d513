"""Categories of a dose or range, which keep their own counts and their reference row."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from sm_synth.evidence.draft import Draft
from sm_synth.notes import Note
from sm_synth.numerics.linalg import Array, Index, Position
from sm_synth.terms.labels import parse_label
from sm_synth.terms.term import term_of
from sm_synth.text.cells import Objects, no_texts, objects
from sm_synth.text.ranges import Quantile, read_range

_COUNTS = ("n", "events")


class Beside(NamedTuple):
    """The cells of a category with no estimate, which comes before a row or `after` it."""

    cells: Mapping[str, Any]
    after: bool
    is_reference: bool
    origin: Any = None


class Category(NamedTuple):
    """One row's own cells, by column, and the rows with no estimate that stand beside it."""

    cells: Mapping[str, Any]
    beside: tuple[Beside, ...] = ()

    @property
    def unreported(self) -> list[str]:
        """The levels beside it that are no reference."""
        labels = (row.cells["term"] for row in self.beside if not row.is_reference)
        return [parse_label(label).parts[0].level for label in labels]


def categories_of(
    draft: Draft, totals: Mapping[str, Array], kept: Index
) -> tuple[Objects, Mapping[str, Array]]:
    """Return each kept row's `Category` or None, and the totals with counts by row summed."""
    if draft.of_doses:
        return _every_category(draft, kept), totals
    categories = no_texts(len(draft.term))
    if (draft.graded & (draft.term >= 0)).any():
        totals = _graded(draft, totals, kept, categories)
    if len(kept) < len(categories):
        _unreported_quantiles(draft, kept, categories)
    return categories[kept], totals


def _extras(draft: Draft, row: Position) -> dict[str, Any]:
    return {name: values[row] for name, values in draft.extras.items() if pd.notna(values[row])}


def _every_category(draft: Draft, kept: Index) -> Objects:
    """Keep every row of a table of doses, those with no estimate beside their study's first."""
    categories = objects([Category({"range": text or ""}) for text in draft.ranges[kept]])
    regressions, positions = np.unique(draft.regression[kept], return_index=True)
    first = dict(zip(regressions, positions, strict=True))
    for row in np.setdiff1d(np.flatnonzero(draft.term >= 0), kept):
        if (at := first.get(draft.regression[row])) is not None:
            cells = {**_extras(draft, row), "range": draft.ranges[row] or ""}
            beside = Beside(cells, row > kept[at], draft.reference[row], draft.origin[row])
            category: Category = categories[int(at)]
            categories[at] = category._replace(beside=(*category.beside, beside))
    return categories


def _unreported_quantiles(draft: Draft, kept: Index, categories: Objects) -> None:
    """Keep a quantile that has no estimate, as ``Q5`` shows that the others are fifths."""
    labels = [parse_label(label) for label in draft.labels]
    variable = pd.factorize(objects([*(term_of(label.key) for label in labels), None]))[0][
        draft.term
    ]
    quantile = [
        len(label.parts) == 1 and isinstance(read_range(label.parts[0].level), Quantile)
        for label in labels
    ]
    skipped = np.append(quantile, False).astype(bool)[draft.term] & ~draft.reference
    skipped[kept] = False
    for row in np.flatnonzero(skipped):
        alike = (draft.regression[kept] == draft.regression[row]) & (
            variable[kept] == variable[row]
        )
        for near in kept[alike][-1:]:
            cells = {"range": draft.ranges[row], "term": draft.labels[draft.term[row]]}
            category = categories[near] or Category({})
            categories[near] = category._replace(
                beside=(*category.beside, Beside(cells, True, False, draft.origin[row]))
            )


def _graded(
    draft: Draft, totals: Mapping[str, Array], kept: Index, categories: Objects
) -> Mapping[str, Array]:
    graded = np.flatnonzero(draft.graded & (draft.term >= 0))
    variables = [term_of(parse_label(label).key) for label in draft.labels]
    groups: dict[object, list[int]] = {}
    for row in graded.tolist():
        groups.setdefault((draft.regression[row], variables[draft.term[row]]), []).append(row)
    by_row = _by_row(draft, totals, list(groups.values()))
    estimated = set(kept.tolist())
    summed = {**totals, **{name: totals[name].copy() for name in by_row}}
    # Variables differ in their missing values, so the regression has the largest sum.
    largest = {name: np.full(draft.regression.max() + 1, np.nan) for name in by_row}

    def cells_of(row: int) -> dict[str, Any]:
        counts = {name: totals[name][row] for name in by_row if by_row[name][draft.regression[row]]}
        return {"range": draft.ranges[row], **counts}

    for rows in groups.values():
        i = draft.regression[rows[0]]
        shown = [row for row in rows if row in estimated]
        for row in shown:
            categories[row] = Category(cells_of(row))
        for row in [row for row in rows if draft.reference[row]][:1] if shown else ():
            near = next((other for other in shown if other > row), shown[-1])
            extras = _extras(draft, row)
            # An n that is the same in every row may still be each category's own.
            counts = {name: totals[name][row] for name in _COUNTS if name in totals}
            cells = {**extras, **counts, **cells_of(row), "term": draft.labels[draft.term[row]]}
            categories[near] = Category(
                cells_of(near), (Beside(cells, near < row, True, draft.origin[row]),)
            )
        for name in by_row:
            if by_row[name][i]:
                summed[name][rows] = np.nan
                if draft.reference[rows].any():
                    largest[name][i] = np.fmax(largest[name][i], totals[name][rows].sum())
                for row in np.array(rows)[totals[name][rows] < 0]:
                    draft.fault(row, f"{name} is {totals[name][row]:g}, but cannot be negative.")
    for name in by_row:
        stated = np.isin(draft.regression, draft.regression[~np.isnan(summed[name])])
        summed[name] = np.where(stated, summed[name], largest[name][draft.regression])
    if by_row:
        draft.notes.append(
            Note(
                f"The counts under {' and '.join(by_row)} are by category, and are summed for "
                "each regression that gives all its categories.",
                code="counts-summed",
            )
        )
    return summed


def _by_row(draft: Draft, totals: Mapping[str, Array], groups: list[list[int]]) -> dict[str, Any]:
    """Mark the regressions whose ``n``, and whose ``events``, are by category."""
    size = draft.regression.max() + 1
    varies = {name: np.zeros(size, dtype=bool) for name in _COUNTS if name in totals}
    for name, marks in varies.items():
        for rows in groups:
            values = totals[name][rows]
            marks[draft.regression[rows[0]]] |= len(set(values[~np.isnan(values)])) > 1
    # Quantiles have one n each, which their events then show to be no total.
    anywhere = np.any(list(varies.values()), axis=0) if varies else np.zeros(size, dtype=bool)
    for name, marks in varies.items():
        for rows in groups:
            i = draft.regression[rows[0]]
            values = totals[name][rows]
            marks[i] |= anywhere[i] and not np.isnan(values).any()
    return {name: marks for name, marks in varies.items() if marks.any()}
