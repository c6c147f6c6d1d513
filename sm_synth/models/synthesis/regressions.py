"""A table's simple regressions, as relations between the model's variables."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from sm_synth.errors import InputError, counted, listing, refuse
from sm_synth.evidence.links import Link
from sm_synth.evidence.measures import Measure
from sm_synth.evidence.resolve import Evidence
from sm_synth.evidence.table import Table
from sm_synth.evidence.unprinted import ASK_AUTHORS, rows_skipped
from sm_synth.notes import Note
from sm_synth.numerics.linalg import Array, Index
from sm_synth.terms.formula import ModelTerm, one_outcome
from sm_synth.terms.matching import as_outcome, find_term
from sm_synth.terms.spelling import suggestion
from sm_synth.terms.term import INTERCEPT, Key, Part, spell, term_of
from sm_synth.text.cells import Objects


@dataclass(frozen=True)
class SimpleRegressions:
    """``t`` regressions of the variable `j` on the variable `i`; 0 is the outcome.

    Each array is (t,), and NaN where a figure is not reported. `dependence` is the
    correlation of the intercept with the slope, and `robust` is 1 for robust standard errors.
    """

    study: Objects
    where: list[str]
    i: Index
    j: Index
    slope: Array
    slope_se: Array
    intercept: Array
    intercept_se: Array
    dependence: Array
    nobs: Array
    mse: Array
    robust: Array

    @cached_property
    def variance_ratio(self) -> Array:
        """``var(j) / var(i)`` in each regression's own sample.

        From t it needs classical standard errors. So where the study has the reverse
        regression too, and both slopes are far from zero, it is their ratio.
        """
        slopes = dict(zip(zip(self.study, self.i, self.j, strict=True), self.slope, strict=True))
        reverse = [slopes.get(key, np.nan) for key in zip(self.study, self.j, self.i, strict=True)]
        square = self.slope * reverse
        clear = (np.abs(self.slope) > 4 * self.slope_se) & (square > 0) & (square < 1)
        from_t = self.slope**2 + (self.nobs - 2) * self.slope_se**2
        return np.where(
            clear & ~np.isnan(self.nobs), self.slope**2 / np.where(clear, square, 1), from_t
        )

    @property
    def corr(self) -> Array:
        """The correlation in each regression's own sample: ``r^2 = t^2 / (t^2 + n - 2)``."""
        return self.slope / np.sqrt(self.variance_ratio)


def printed_only(table: Table) -> tuple[Table, list[Note]]:
    """Skip each NS intercept, and each regression whose one slope is NS."""
    slope = np.array([label != INTERCEPT for label in table.labels])[table.term]
    slopes, unprinted = (
        np.bincount(table.owner, rows)[table.owner] for rows in (slope, slope & table.unprinted)
    )
    gone = (table.unprinted & ~slope) | ((slopes == 1) & (unprinted == 1))
    if gone.all():
        raise InputError("No regression of the table has an estimate of its slope.")
    notes = rows_skipped(
        table, gone & table.unprinted, "Synthesis has no form for them", ASK_AUTHORS
    )
    return table.with_rows(np.flatnonzero(~gone)) if notes else table, notes


def read_regressions(evidence: Evidence) -> tuple[list[Key], SimpleRegressions, list[Note]]:
    """Return the predictors' keys, sorted, the regressions among them, and notes."""
    table = evidence.table
    keys = evidence.keys
    formula = evidence.resolution.formula
    outcome = one_outcome(formula)
    terms = [term for term in formula.terms if term.factors]
    if len(terms) == len(formula.terms) or not terms or outcome.key in {t.key for t in terms}:
        raise InputError("Synthesis needs an intercept and predictors other than the outcome.")
    predictors = _predictor_keys(terms, keys)
    position = {term_of(key): j for j, key in enumerate(predictors, 1)}
    on_left = {name: j for j, key in enumerate(predictors, 1) for name in as_outcome(key)}
    position[outcome.key] = on_left[outcome.key] = 0

    records = []
    faults = []
    unused = []
    seen = set()
    for t in range(len(table)):
        model = evidence.regression(t).formula
        rows = np.arange(len(table.term))[table.rows_of(t)]
        slopes = [row for row in rows if keys[evidence.key[row]]]
        constant = [row for row in rows if not keys[evidence.key[row]]]
        where = table.where((slopes or constant)[0])
        if (
            len(slopes) != 1
            or sorted(len(term.factors) > 0 for term in model.terms) != [False, True]
            or len(model.response) > 1
        ):
            faults.append(
                f"{where}: this is not a simple regression, with an intercept and one reported "
                "slope. Give each regression its own formula; for adjusted models, use GNLS."
            )
            continue
        left = model.response[0].key if model.response else outcome.key
        i = position.get(term_of(keys[evidence.key[slopes[0]]]))
        j = on_left.get(find_term(left, on_left) or left)
        if i is None or j is None or i == j:
            unused.append(table.formula[t] or table.labels[table.term[slopes[0]]])
            names = [*left, *term_of(keys[evidence.key[slopes[0]]])]
            known = [key for term in (outcome, *terms) for key in term.key]
            faults += [
                f"{where}: the formula has no {name!r}.{close}"
                for name in names
                if name not in known and (close := suggestion(name, set(known) - set(names)))
            ]
            continue
        if (table.name[t], i, j) in seen:
            faults.append(
                f"{where}: the study has this regression twice, and they are not independent."
            )
        seen.add((table.name[t], i, j))
        faults += [
            f"{table.where(r)}: there is no standard error."
            for r in rows
            if np.isnan(table.variance[r])
        ]
        if table.nobs[t] <= 2:
            faults.append(f"{where}: n must be above 2.")
        measure = table.measure[slopes[0]]
        counted_events = table.events[t] >= 0 and np.isnan(table.mse[t]) and not table.link[t]
        if (
            (measure and Measure(measure).is_ratio)
            or counted_events
            or table.link[t] not in (None, Link.IDENTITY)
            or table.offset[t]
        ):
            faults.append(f"{where}: Synthesis is for linear regressions. For others, use GNLS.")
        b, a = slopes[0], constant[0] if constant else slopes[0]
        se = np.sqrt(table.variance[[b, a]])
        intercept = [table.coef[a], se[1], table.cov[b, table.position[a]] / se.prod()]
        figures = [table.coef[b], se[0], *(intercept if constant else [np.nan] * 3)]
        figures += [table.nobs[t], table.mse[t], table.robust[b]]
        records.append((table.name[t], i, j, where, *figures))
    refuse(faults)

    notes = []
    if unused:
        number = counted(len(unused), "regression")
        statement = f"{number} of other variables not used: {listing(unused)}."
        notes.append(Note(statement, code="regressions-unused"))
    if any(text is None for text in table.formula):
        statement = f"A regression with no formula is taken to have the outcome {outcome.name!r}."
        notes.append(Note(statement, code="outcome-assumed", in_methods=True))
    records.sort(key=lambda row: row[:3])
    cells = np.array(records, dtype=object).reshape(-1, 12).T
    i, j = cells[1:3].astype(np.intp)
    return (
        predictors,
        SimpleRegressions(cells[0], list(cells[3]), i, j, *cells[4:].astype(float)),
        notes,
    )


def _predictor_keys(terms: list[ModelTerm], keys: list[Key]) -> list[Key]:
    """Give each term the one coefficient that the table reports for it."""
    predictors = []
    faults = []
    for term in terms:
        reported = sorted({key for key in keys if term_of(key) == term.key})
        if len(reported) > 1:
            faults.append(
                f"The term {term.name!r} is reported as {listing(map(spell, reported))}, but "
                "Synthesis takes one column for a term, coded alike in every study."
            )
        predictors.append(reported[0] if reported else tuple(sorted(map(Part, term.key))))
    refuse(faults)
    return sorted(predictors)
