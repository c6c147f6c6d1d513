"""The distinct ways in which a table's regressions are written. Each is read once."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from sm_synth.design.parsing import formula_from_study
from sm_synth.errors import InputError, place, refuse
from sm_synth.evidence.footnotes import Footnotes
from sm_synth.evidence.level_column import possible_levels
from sm_synth.evidence.table import Table
from sm_synth.numerics.linalg import Index, Mask
from sm_synth.terms.adjusters import is_crude
from sm_synth.terms.glossary import Glossary
from sm_synth.terms.labels import factor_key, parse_label
from sm_synth.terms.pattern import Pattern, TypedRow
from sm_synth.text.amounts import amount
from sm_synth.text.cells import Objects, Style, objects


@dataclass(frozen=True)
class Patterns:
    """A table's regressions, grouped by how they are written.

    Attributes
    ----------
    reported : list of Pattern
    members : list of ndarray
        The regressions that follow each pattern.
    pattern : ndarray, (k,)
    slot, row_pattern : ndarray, (n,)
        Each row's position among its pattern's rows, and that pattern.
    """

    reported: list[Pattern]
    members: list[Index]
    pattern: Index
    slot: Index
    row_pattern: Index

    def by_row(self, values: Sequence[Any]) -> Any:
        """Take values for each pattern's rows to the table's rows."""
        start = np.cumsum([0, *map(len, values)])
        return np.concatenate(values)[start[self.row_pattern] + self.slot]

    def marking(self, chosen: Sequence[frozenset[int]]) -> Mask:
        """Mark the table's rows that are among those `chosen` in each pattern."""
        if not any(chosen):
            return np.zeros(len(self.slot), dtype=bool)
        sizes = (len(pattern.rows) for pattern in self.reported)
        return self.by_row([np.isin(range(n), [*js]) for n, js in zip(sizes, chosen, strict=True)])

    def only(self, kept: Mask) -> Patterns:
        """Return the patterns of the table of some regressions, (k,)."""
        left, pattern = np.unique(self.pattern[kept], return_inverse=True)
        size = np.array([len(each.rows) for each in self.reported])[self.pattern]
        rows = np.repeat(kept, size)
        reported = [self.reported[i] for i in left]
        row_pattern = np.repeat(pattern, size[kept])
        return Patterns(reported, _members(pattern), pattern, self.slot[rows], row_pattern)


def _members(pattern: Index) -> list[Index]:
    return np.split(pattern.argsort(kind="stable"), np.bincount(pattern).cumsum()[:-1])


def _units(table: Table) -> Objects:
    """Return the unit of each row's amount, such as that of ``per 10 mg/dL``."""
    codes, texts = pd.factorize(table.amount)
    units: list[Any] = [None] * (len(texts) + 1)
    for j, text in enumerate(texts):
        with suppress(InputError):  # a plain number in another style, or a step
            step = amount(text, Style())
            units[j] = None if step.sd else step.unit or None
    return objects(units)[codes]


def _cells(table: Table, levels: bool, projected: bool) -> dict[str, Any]:
    """Return the fields of `TypedRow` beside its term that any row has, each (n,)."""
    cells: dict[str, Any] = {"reference": table.reference_level}
    if levels:
        cells["category"] = possible_levels(table)
    if any(table.amount):
        cells["unit"] = _units(table)
    if projected:
        cells["points"] = table.points
        cells["range"] = table.column("range")
        unreported = [category and tuple(category.unreported) for category in table.category]
        cells["unreported"] = objects([levels or None for levels in unreported])
        cells["per_sd"] = table.per_sd
        cells["per_level"] = table.per_level
        cells["no_effect"] = (table.coef == 0) & np.isnan(table.variance)
    return {name: values for name, values in cells.items() if any(values)}


def _beside(table: Table) -> list[list[int]]:
    """For each regression of a crude model, list the rows of that model's other regressions."""
    together: dict[object, list[int]] = {}
    for i, model in enumerate(table.by_regression("model")):
        if is_crude(model):
            together.setdefault((table.study[i], model), []).append(i)
    beside: list[list[int]] = [[] for _ in range(len(table))]
    every = range(len(table.term))
    for regressions in together.values():
        for i in regressions:
            beside[i] = [row for j in regressions if j != i for row in every[table.rows_of(j)]]
    return beside


def patterns_of(
    table: Table, glossary: Glossary | None = None, *, levels: bool = False, projected: bool = False
) -> Patterns:
    """Group the regressions that have one formula, coding, footnote and set of rows.

    With `levels`, a ``level`` column that the builder could not place goes along. With `projected`,
    so does all that only the reference rows can make sense of.
    """
    cells = _cells(table, levels, projected)
    entry = table.term
    for values in cells.values():
        entry = pd.factorize(entry * (len(entry) + 1) + pd.factorize(values)[0] + 1)[0]
    entries = np.full((len(table), table.cov.shape[1]), -1)
    entries[table.owner, table.position] = entry
    order = entries.argsort(axis=1)
    entries.sort(axis=1)
    row_bytes = entries.view(f"V{entries.strides[0]}").ravel()
    adjusters = Footnotes(table).adjusters()
    marks: list[Any] = [table.formula, table.coding, adjusters, row_bytes.tolist()]
    beside = _beside(table) if projected else None
    if beside:
        marks.append([frozenset(entry[rows].tolist()) if rows else None for rows in beside])
    if glossary and glossary.entries:
        marks.append(map(glossary.scope, table.name))
    numbers: dict[object, int] = {}
    keys = zip(*marks, strict=True)
    pattern = np.array([numbers.setdefault(key, len(numbers)) for key in keys], dtype=np.intp)
    members = _members(pattern)
    first = np.array([regressions[0] for regressions in members])
    rank = order.argsort(axis=1)[table.owner, table.position]
    slot = order[first[pattern[table.owner]], rank]

    def typed(row: int) -> TypedRow:
        filled = {name: values[row] for name, values in cells.items() if values[row]}
        return TypedRow(parse_label(table.labels[table.term[row]]), **filled)

    reported = []
    faults = []
    for number, i in enumerate(first):
        text = table.formula[i]
        try:
            formula = None if text is None else formula_from_study(text)
        except InputError as error:
            faults += [
                f"{place(table.name[j], None, table.origin[table.start[j]])}: the formula "
                f"{text[:80]!r} is refused: {error}"
                for j in members[number]
            ]
            continue
        reported.append(
            Pattern(
                rows=[typed(row) for row in range(len(entry))[table.rows_of(i)]],
                formula=formula,
                codings={factor_key(name): code for name, code in table.coding[i] or ()},
                studies=table.name[members[number]].tolist(),
                places=partial(_places, table, members[number], slot),
                adjusters=[parse_label(name) for name in adjusters[i]],
                beside=[typed(row) for row in beside[i]] if beside else (),
            )
        )
    refuse(faults)
    return Patterns(reported, members, pattern, slot, pattern[table.owner])


def _places(table: Table, regressions: Index, slot: Index, j: int) -> list[str]:
    rows = np.flatnonzero(np.isin(table.owner, regressions) & (slot == j))
    return [table.where(row) for row in rows]
