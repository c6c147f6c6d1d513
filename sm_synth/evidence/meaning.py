"""A table's coefficients, resolved against a formula and the reference rows."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from sm_synth.design.from_rows import levels_in
from sm_synth.design.parsing import formula_from_study
from sm_synth.errors import InputError, place, refuse
from sm_synth.evidence.footnotes import Footnotes
from sm_synth.evidence.level_column import possible_levels
from sm_synth.evidence.table import Table, one_value
from sm_synth.numerics.linalg import Index, Position
from sm_synth.terms.formula import Formula
from sm_synth.terms.labels import Key, factor_key, parse_label, spell, term_of
from sm_synth.terms.matching import find_term
from sm_synth.terms.resolver import Pattern, Regression, Resolution, resolve
from sm_synth.terms.spelling import fold
from sm_synth.text.cells import Objects, objects


@dataclass(frozen=True)
class Patterns:
    """The distinct ways in which a table's regressions are written. Each is read once.

    Attributes
    ----------
    reported : list of Pattern
    members : list of ndarray
        The regressions that follow each pattern.
    pattern : ndarray, (k,)
    slot, row_pattern : ndarray, (n,)
        Each row's position among its pattern's labels, and that pattern.
    """

    reported: list[Pattern]
    members: list[Index]
    pattern: Index
    slot: Index
    row_pattern: Index

    def by_row(self, values: Sequence[Any]) -> Any:
        """Take values for each pattern's labels to the table's rows."""
        start = np.cumsum([0, *map(len, values)])
        return np.concatenate(values)[start[self.row_pattern] + self.slot]


def patterns_of(table: Table, levels: bool = False) -> Patterns:
    """Group the regressions that have one formula, coding, and set of labels and references.

    With `levels`, a ``level`` column that the builder could not place goes along.
    """
    categories = possible_levels(table) if levels else np.full(len(table.term), None)
    entry = table.term
    for column in (table.reference_level, categories):
        if any(column):
            entry = pd.factorize(entry * (len(entry) + 1) + pd.factorize(column)[0] + 1)[0]
    entries = np.full((len(table), table.cov.shape[1]), -1)
    entries[table.owner, table.position] = entry
    order = entries.argsort(axis=1)
    entries.sort(axis=1)

    groups: dict[object, int] = {}
    adjusters, written = Footnotes(table).adjusters(), map(np.ndarray.tobytes, entries)
    keys = zip(table.formula, table.coding, adjusters, written, strict=True)
    pattern = np.array([groups.setdefault(key, len(groups)) for key in keys], dtype=np.intp)
    members = np.split(pattern.argsort(kind="stable"), np.bincount(pattern).cumsum()[:-1])
    first = np.array([own[0] for own in members])
    rank = order.argsort(axis=1)[table.owner, table.position]
    slot = order[first[pattern[table.owner]], rank]

    def places(group: int, j: int) -> list[str]:
        rows = np.flatnonzero((pattern[table.owner] == group) & (slot == j))
        return [table.where(row) for row in rows]

    reported, faults = [], []
    for group, i in enumerate(first):
        rows, text, formula = table.rows_of(i), table.formula[i], None
        try:
            formula = None if text is None else formula_from_study(text)
        except InputError as error:
            faults += [
                f"{place(table.name[j], None, table.origin[table.start[j]])}: the formula "
                f"{text[:80]!r} is refused: {error}"
                for j in members[group]
            ]
        reported.append(
            Pattern(
                labels=[parse_label(table.labels[term]) for term in table.term[rows]],
                references=table.reference_level[rows].tolist(),
                categories=categories[rows].tolist(),
                formula=formula,
                codings={factor_key(name): code for name, code in table.coding[i] or ()},
                studies=table.name[members[group]].tolist(),
                places=partial(places, group),
                adjusters=[parse_label(name) for name in adjusters[i]],
            )
        )
    refuse(faults)
    return Patterns(reported, members, pattern, slot, pattern[table.owner])


@dataclass(frozen=True)
class Meaning:
    """A table, and what its labels mean.

    Attributes
    ----------
    table : Table
    resolution : Resolution
        With one regression for each of `patterns`.
    patterns : Patterns
    keys : list of Key
        The distinct coefficients.
    key : ndarray, (n,)
        Each row's position in `keys`.
    """

    table: Table
    resolution: Resolution
    patterns: Patterns
    keys: list[Key]
    key: Index

    def regression(self, i: Position) -> Regression:
        """Return what the table's regression `i` reports, and its whole model."""
        return self.resolution.regressions[self.patterns.pattern[i]]


def meaning_of(
    table: Table, formula: Formula | None, rows: pd.DataFrame | None = None, *, levels: bool = True
) -> Meaning:
    """Resolve a table's labels.

    Parameters
    ----------
    table : Table
    formula : Formula or None
        The model to be fitted; None for the one with every reported term.
    rows : DataFrame, optional
        The reference rows, which show the variables' levels.
    levels : bool
        False if the column ``level`` serves as a moderator.
    """
    table = with_units(table, formula)
    patterns = patterns_of(table, levels)
    if rows is None:
        resolution = resolve(patterns.reported, formula)
    else:
        observed = partial(levels_in, formula=formula or Formula((), ()), frame=rows)
        resolution = resolve(patterns.reported, formula, list(map(str, rows.columns)), observed)
    codes: dict[Key, int] = {}
    own = [[codes.setdefault(key, len(codes)) for key in r.keys] for r in resolution.regressions]
    return Meaning(table, resolution, patterns, list(codes), patterns.by_row(own))


def with_units(table: Table, formula: Formula | None) -> Table:
    """Give back their units to the terms that the formula names as ``Q("age per 10 years")``.

    With no formula, those are the terms that every `Study` was given under one such label.
    """
    if not any(table.per_label):
        return table
    if formula is None:
        terms = objects([fold(spell(parse_label(text).key)) for text in table.labels])
        shared = shared_labels(table, pd.factorize(terms)[0][table.term])
        return table.relabelled(np.where(table.per_label.astype(bool), shared, None))  # type: ignore[call-overload]
    wanted = {term.key for term in formula.terms}
    named = (
        own[0] if own and find_term(term_of(parse_label(own[0]).key), wanted) is not None else None
        for own in table.per_label
    )
    return table.relabelled(objects(list(named)))


def shared_labels(table: Table, coefficient: Index) -> Objects:
    """Return each row's `own_label`, where all the rows of its `coefficient` have that one."""
    own = pd.factorize(table.own_label)[0] + 1
    mixed = coefficient[one_value(own, coefficient, coefficient.max() + 1)[1]]
    return np.where(np.isin(coefficient, mixed), None, table.own_label)  # type: ignore[call-overload]
