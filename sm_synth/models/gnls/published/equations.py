"""Each regression as an equation that can be computed on any rows, and what it lacks."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import pandas as pd

from sm_synth.design.from_rows import design_from_rows, rows_for
from sm_synth.design.matrix import Design, DesignColumn, Source
from sm_synth.errors import listing
from sm_synth.evidence.comparability import on_another_scale
from sm_synth.evidence.footnotes import Footnotes
from sm_synth.evidence.resolve import Evidence
from sm_synth.models.gnls.inputs.columns import with_intercept
from sm_synth.models.gnls.inputs.resolved import Resolved
from sm_synth.models.gnls.published.rows import entry_conditions, meeting
from sm_synth.models.gnls.truth import kind_of
from sm_synth.numerics.linalg import Array
from sm_synth.numerics.projection.tilting import weighted_quantile
from sm_synth.terms import syntax
from sm_synth.terms.labels import factor_key
from sm_synth.terms.matching import find_key
from sm_synth.terms.pattern import Ranged
from sm_synth.terms.term import INTERCEPT


class EquationTerm(NamedTuple):
    """The one column of `design`, or whether it lies in `span`. An unprinted `coef` is NaN."""

    name: str
    design: Design
    coef: float
    span: tuple[float, float] | None = None

    def on(self, frame: pd.DataFrame, what: str) -> Array:
        """Return each row's value, (n,), or NaN."""
        values = self.design.matrix(frame, what)[:, 0]
        if self.span is None:
            return values
        return np.where(
            np.isnan(values), np.nan, (self.span[0] <= values) & (values < self.span[1])
        )


@dataclass(frozen=True)
class Equation:
    """One regression, as far as it can be computed.

    Attributes
    ----------
    terms : list of EquationTerm
        Where the paper printed no SD or no quantiles, they have those of the reference.
    intercept : float
        NaN if the model has one that is not printed.
    conditions : list of str
        Its study's entry criteria.
    lacks_terms, lacks_scale, lacks_origin : list of str
        In words, what it needs to rank people, to have a slope, and to give absolute values.
    """

    terms: list[EquationTerm]
    intercept: float
    conditions: list[str]
    lacks_terms: list[str]
    lacks_scale: list[str]
    lacks_origin: list[str]

    @property
    def variables(self) -> list[str]:
        """The variables of its terms."""
        return [*dict.fromkeys(name for term in self.terms for name in term.design.variables)]

    @property
    def entry_variables(self) -> list[str]:
        """The variables of its conditions."""
        return [name for code in self.conditions for name in syntax.variables(code)]


def printed_equations(resolved: Resolved, reference: pd.DataFrame) -> list[Equation]:
    """Return each regression's equation. `reference` and any donor give the levels."""
    if resolved.donation:
        reference = resolved.donation.filling(reference)
    evidence = resolved.evidence
    designs = [_design(resolved, j, reference) for j in range(len(resolved.models.formulas))]
    doubted = Footnotes(evidence.table).doubted()
    return [
        _EquationBuilder(resolved, i, designs[pattern], reference).equation(i in doubted)
        for i, pattern in enumerate(evidence.patterns.pattern)
    ]


def _design(resolved: Resolved, pattern: int, reference: pd.DataFrame) -> Design:
    """Return the columns of one pattern's whole model, in its own coding."""
    model = resolved.models.formulas[pattern]
    if kind_of(resolved.link).censored:
        model = with_intercept(model)
    rows = {f: rows_for(model.only(f), reference, "reference") for f in model.factors}
    return design_from_rows(model, rows, resolved.evidence.resolution.references(pattern))


def _product(name: str, codes: Sequence[str], coef: float) -> EquationTerm:
    """Return the term that multiplies some numbers or conditions."""
    sources = tuple(Source(name, syntax.code_for(code), factor_key(code)) for code in codes)
    column = DesignColumn(name, name, tuple((j, None) for j in range(len(codes))), ())
    return EquationTerm(name, Design(sources, (column,)), coef)


class _EquationBuilder:
    """Sets the rows of the table's regression `i` against the columns of its whole model."""

    def __init__(self, resolved: Resolved, i: int, design: Design, reference: pd.DataFrame) -> None:
        self.resolved = resolved
        self.evidence: Evidence = resolved.evidence
        self.table = self.evidence.table
        self.i = i
        self.design = design
        self.reference = reference
        self.regression = self.evidence.regression(i)
        self.criteria = resolved.criteria[self.table.name[i]]
        self.conditions = entry_conditions(self.criteria, reference)
        self.rows = range(len(self.table.term))[self.table.rows_of(i)]
        self.column = {row: self._column(row) for row in self.rows}
        self.lacks_terms: list[str] = []
        self.lacks_origin: list[str] = []

    def equation(self, doubted: bool) -> Equation:
        """Return the equation. `doubted` says that its model may have more than the sheet names."""
        unread = [phrase for phrases in self.regression.unread.values() for phrase in phrases]
        if unread:
            self.lacks_terms.append(listing(dict.fromkeys(unread), None))
        # A column of the design that has no estimate is among the terms, with NaN.
        unestimated = self.table.unestimated[self.i] or ()
        if unknown := [name for name in unestimated if name not in (INTERCEPT, *self.design.names)]:
            self.lacks_terms.append(f"an estimate for {listing(unknown, None)}")
        if doubted:
            self.lacks_terms.append("its unprinted adjusters")
        terms = [*self._printed(), *self._unprinted()]
        return Equation(
            terms,
            self._intercept(),
            self.conditions,
            self.lacks_terms,
            list(self._lacks_scale()),
            self.lacks_origin,
        )

    def _column(self, row: int) -> int | None:
        """Find a row's coefficient in the design, which has none for what the reference lacks."""
        if self.evidence.skipped[row]:
            return None
        keys = self.design.keys
        key = self.evidence.keys[self.evidence.key[row]]
        matched = find_key(key, keys, self.evidence.resolution.binary)
        return None if matched is None else keys.index(matched)

    def _intercept(self) -> float:
        if () not in self.design.keys:
            return 0.0
        constant = self.design.keys.index(())
        return next(
            (self.table.coef[row] for row in self.rows if self.column[row] == constant), np.nan
        )

    def _lacks_scale(self) -> Iterator[str]:
        if self.table.points[self.rows].any():
            yield "a scale for its points"
        if on_another_scale(self.regression.formula, self.resolved.formula):
            yield f"its outcome {self.regression.formula.outcome!r}"

    def _printed(self) -> Iterator[EquationTerm]:
        ranged = self.evidence.ranged.get(self.i, [])
        for variable in ranged:
            yield from self._categories(variable)
        in_ranges = {row for variable in ranged for row in variable.rows}
        for row in self.rows:
            term = self.regression.terms[self.evidence.patterns.slot[row]]
            label = self.table.labels[self.table.term[row]]
            column = self.column[row]
            if row in in_ranges or not term.factors or term.unread:
                continue
            if column is not None:
                printed = EquationTerm(label, self.design.only(column), self.table.coef[row])
                per_sd = self.evidence.per_sd[row]
                if per_sd or self.table.per_level[row] or any(f.is_trend for f in term.factors):
                    self.lacks_origin.append(f"the value at which {label!r} is 0")
                yield self._per_unit(printed) if per_sd else printed
            elif all(part.kind == "plain" for part in term.parts):
                # No row of the reference is in this group, but other rows may be.
                yield _product(label, term.codes, self.table.coef[row])

    def _unprinted(self) -> Iterator[EquationTerm]:
        printed = set(self.column.values())
        for j, column in enumerate(self.design.columns):
            if column.key and j not in printed:
                yield EquationTerm(column.name, self.design.only(j), np.nan)
        for code in self.regression.ungrouped:
            name = f"{', '.join(dict.fromkeys(syntax.variables(code)))} outside its groups"
            yield _product(name, [f"I({code})"], np.nan)

    def _among_admitted(self, term: EquationTerm) -> Array:
        values = term.on(self.reference, "reference")
        return values[meeting(self.conditions, self.reference, "reference") & ~np.isnan(values)]

    def _per_unit(self, term: EquationTerm) -> EquationTerm:
        """Convert an estimate per SD."""
        keys = [factor_key(source.code) for source in term.design.sources]
        described = (
            line.row for line in self.criteria.described if [factor_key(line.code)] == keys
        )
        sd = next((figures.sd for figures in described if figures.sd > 0), None)
        if sd is None:
            self.lacks_terms.append(f"the SD of {term.name!r}")
            sd = self._among_admitted(term).std() or 1.0
        return term._replace(coef=term.coef / sd)

    def _categories(self, ranged: Ranged) -> Iterator[EquationTerm]:
        """Yield each range of a variable but its reference, printed or not."""
        division = ranged.division
        column = self.column[ranged.rows[0]]
        assert column is not None
        variable = EquationTerm(ranged.variable, self.design.only(column), np.nan)
        cuts = np.array(division.cuts)
        if division.quantiles:
            self.lacks_terms.append(f"the limits of its quantiles of {ranged.variable!r}")
            values = self._among_admitted(variable)
            cuts = np.nextafter(weighted_quantile(values, np.ones(len(values)), cuts), np.inf)
        coef = dict(zip(division.reported, self.table.coef[ranged.rows], strict=True))
        for j, (low, high) in enumerate(pairwise([-np.inf, *cuts, np.inf])):
            if j != division.reference:
                name = f"{ranged.variable} from {low:g} to {high:g}"
                yield EquationTerm(name, variable.design, coef.get(j, np.nan), (low, high))
