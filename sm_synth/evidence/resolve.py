"""From a table to `Evidence`: every label is read here, once, for every model."""

from __future__ import annotations

from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from sm_synth.design import guard
from sm_synth.design.observed import ObservedRows
from sm_synth.errors import InputError, refuse
from sm_synth.evidence.patterns import Patterns, patterns_of
from sm_synth.evidence.table import Table, one_value
from sm_synth.notes import Note
from sm_synth.numerics.linalg import Array, Index, Mask, Position
from sm_synth.terms import syntax
from sm_synth.terms.definitions import grammar_with, undefined
from sm_synth.terms.formula import Formula
from sm_synth.terms.glossary import Glossary
from sm_synth.terms.grammar import Grammar
from sm_synth.terms.interpreter import interpret
from sm_synth.terms.labels import parse_label
from sm_synth.terms.matching import find_term
from sm_synth.terms.pattern import Interpretation, Ranged, Remarks
from sm_synth.terms.resolver import Regression, Resolution, settle
from sm_synth.terms.spelling import fold
from sm_synth.terms.term import Key, spell, term_of
from sm_synth.terms.variables import Variables
from sm_synth.text.cells import Objects, objects


class Grammars:
    """The grammar of each study, which differs only where the glossary has entries for it."""

    def __init__(self, variables: Variables, glossary: Glossary) -> None:
        self.variables = variables
        self.glossary = glossary
        self._by_scope: dict[str | None, Grammar] = {}

    def of(self, study: str | None) -> Grammar:
        """Return a study's grammar; for None, the one that all share."""
        scope = None if study is None else self.glossary.scope(study)
        if scope not in self._by_scope:
            grammar = grammar_with(self.variables, self.glossary.within(scope))
            refuse(_unguarded(grammar))
            self._by_scope[scope] = grammar
        return self._by_scope[scope]


def _unguarded(grammar: Grammar) -> Iterator[str]:
    for entry, meaning in grammar.definitions.values():
        try:
            for factor in meaning.factors if meaning else ():
                guard.check_code(syntax.code_for(factor.code))
        except InputError as error:
            yield f"{entry.where} is refused: {error}"


@dataclass(frozen=True)
class _Read:
    """All that `settle` takes, so that it can be run again on fewer patterns."""

    readings: Sequence[Interpretation]
    remarks: Remarks
    formula: Formula | None
    variables: Variables
    projected: bool

    def settled(self) -> Resolution:
        return settle(self.readings, self.remarks, self.formula, self.variables, self.projected)


@dataclass(frozen=True)
class Evidence:
    """A table, and what each of its rows is a coefficient of.

    Attributes
    ----------
    table : Table
        Its labels are as they were typed. Its figures are for one unit of the resolved terms.
    resolution : Resolution
        With one regression for each of `patterns`.
    patterns : Patterns
    grammars : Grammars
        For the table's other text, such as entry criteria.
    """

    table: Table
    resolution: Resolution
    patterns: Patterns
    grammars: Grammars
    _read: _Read

    @cached_property
    def _coefficients(self) -> tuple[list[Key], Index]:
        numbers: dict[Key, int] = {}
        by_pattern = [
            [numbers.setdefault(key, len(numbers)) for key in regression.keys]
            for regression in self.resolution.regressions
        ]
        return list(numbers), self.patterns.by_row(by_pattern)

    @property
    def keys(self) -> list[Key]:
        """The distinct coefficients."""
        return self._coefficients[0]

    @property
    def key(self) -> Index:
        """Each row's position in `keys`, (n,)."""
        return self._coefficients[1]

    @cached_property
    def skipped(self) -> Mask:
        """The rows whose estimates cannot be used, (n,)."""
        return self.patterns.marking([each.skipped for each in self.resolution.regressions])

    @cached_property
    def per_sd(self) -> Mask:
        """The rows whose estimates are for one standard deviation, (n,)."""
        return self.patterns.marking([each.per_sd for each in self.resolution.regressions])

    @cached_property
    def ranged(self) -> dict[int, list[Ranged]]:
        """By regression, the variables that it cut into ranges, with their rows in the table."""
        ranged = {}
        for regression, members in zip(
            self.resolution.regressions, self.patterns.members, strict=True
        ):
            for i in members.tolist() if regression.ranged else ():
                rows = self.table.start[i] + np.argsort(self.patterns.slot[self.table.rows_of(i)])
                ranged[i] = [
                    cut._replace(rows=rows[cut.rows].tolist()) for cut in regression.ranged
                ]
        return dict(sorted(ranged.items()))

    def regression(self, i: Position) -> Regression:
        """Return what the table's regression `i` reports, and its whole model."""
        return self.resolution.regressions[self.patterns.pattern[i]]

    def only(self, kept: Mask) -> Evidence:
        """Return the evidence of some regressions. The others have no say in reference levels."""
        readings = [self._read.readings[i] for i in np.unique(self.patterns.pattern[kept]).tolist()]
        read = replace(self._read, readings=readings, formula=self.resolution.formula)
        table = self.table.take(np.flatnonzero(kept))
        return Evidence(table, read.settled(), self.patterns.only(kept), self.grammars, read)

    def glossary_notes(self, others: Collection[str] = ()) -> list[Note]:
        """Name the entries that nothing in the table, or in some `others` texts, calls for."""
        glossary = self.grammars.glossary
        if not glossary.entries:
            return []
        table = self.table
        columns = [table.column(name) for name in ("adjusted_for", "eligibility", "level")]
        cells = {text for each in (table.formula, table.reference_level, *columns) for text in each}
        return glossary.notes([*table.labels, *filter(None, cells), *others], table.name)


def resolve(
    table: Table,
    formula: Formula | None,
    glossary: Glossary,
    rows: ObservedRows | None = None,
    *,
    levels: bool = True,
    projected: bool = False,
) -> Evidence:
    """Read a table's labels.

    Parameters
    ----------
    table : Table
    formula : Formula or None
        The model to be fitted; None for the one with every reported term.
    glossary : Glossary
    rows : ObservedRows, optional
        The reference rows, which show the variables and their levels.
    levels : bool
        False if the column ``level`` serves as a moderator.
    projected : bool
        Whether each study's own terms will be computed on `rows`, and not pooled as they stand.
    """
    table = _with_named_units(table, formula)
    patterns = patterns_of(table, glossary, levels=levels, projected=projected)
    factors = [*formula.factors, *formula.outcome_only.factors] if formula else []
    variables = Variables(factors, map(parse_label, table.labels), rows)
    grammars = Grammars(variables, glossary)
    by_pattern = [grammars.of(pattern.studies[0]) for pattern in patterns.reported]
    if projected:
        refuse(fault for grammar in dict.fromkeys(by_pattern) for fault in undefined(grammar))
    readings, remarks = interpret(patterns.reported, by_pattern, formula, projected)
    read = _Read(readings, remarks, formula, variables, projected)
    resolution = read.settled()
    if any(reading.against for reading in readings):
        table = _as_differences(table, patterns, readings)
    amounts = [
        [1.0 if j in regression.per_sd else term.amount for j, term in enumerate(regression.terms)]
        for regression in resolution.regressions
    ]
    if any(size != 1 for sizes in amounts for size in sizes):
        table = _per_unit(table, patterns.by_row(amounts))
    return Evidence(table, resolution, patterns, grammars, read)


def _as_differences(table: Table, patterns: Patterns, readings: Sequence[Interpretation]) -> Table:
    """Take from a score's categories the points of the one that was made their reference."""
    against = patterns.by_row(
        [[each.against.get(j, -1) for j in range(len(each.pattern.rows))] for each in readings]
    )
    by_slot = np.zeros((len(table), table.cov.shape[1] + 1))  # the last is for no reference
    by_slot[table.owner, patterns.slot] = table.coef
    return replace(table, coef=table.coef - by_slot[table.owner, against])


def _per_unit(table: Table, amount: Array) -> Table:
    """Convert estimates that are each for some `amount` of their term, (n,)."""
    partner = np.ones((len(table), table.cov.shape[1]))
    partner[table.owner, table.position] = amount
    return replace(
        table,
        coef=table.coef / amount,
        cov=table.cov / amount[:, None] / partner[table.owner],
        rounding=table.rounding / np.abs(amount),
    )


def _with_named_units(table: Table, formula: Formula | None) -> Table:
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

    def named(label: str) -> str | None:
        return None if find_term(term_of(parse_label(label).key), wanted) is None else label

    return table.relabelled(objects([per and named(per[0]) for per in table.per_label]))


def shared_labels(table: Table, coefficient: Index) -> Objects:
    """Return each row's `own_label`, where all the rows of its `coefficient` have that one."""
    label = pd.factorize(table.own_label)[0] + 1
    mixed = coefficient[one_value(label, coefficient, coefficient.max() + 1)[1]]
    return np.where(np.isin(coefficient, mixed), None, table.own_label)  # type: ignore[call-overload]
