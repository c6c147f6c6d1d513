"""Each regression as it was understood, for ``describe()``."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from functools import partial
from itertools import compress
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from sm_synth.evidence.cox_baselines import as_stated
from sm_synth.evidence.measures import Measure
from sm_synth.evidence.resolve import Evidence
from sm_synth.evidence.table import Table
from sm_synth.numerics.linalg import Index
from sm_synth.terms import syntax
from sm_synth.terms.formula import Formula
from sm_synth.terms.labels import factor_of
from sm_synth.terms.resolver import Regression
from sm_synth.terms.term import Term
from sm_synth.text.cells import Objects

#: Gives the columns of the table, as plain lists. Most fits never ask.
Description: TypeAlias = Callable[[], dict[str, list[Any]]]


class _RowMeaning(NamedTuple):
    term: Term
    reference: str | None
    per_sd: bool
    skipped: bool


class _Model(NamedTuple):
    """One pattern's whole model, the terms that are left out of it, and what its rows mean."""

    formula: str
    left_out: str
    rows: list[_RowMeaning]


def written(formula: Formula, outcome: str | None) -> str:
    """Write a whole model, with `outcome` if it names none."""
    terms = [term.name for term in formula.terms if term.factors]
    if len(terms) == len(formula.terms) and formula.response:
        terms.insert(0, "0")
    return f"{formula.outcome or outcome or 'y'} ~ {' + '.join(terms) or '1'}"


def description_of(
    evidence: Evidence, *, formulas: Sequence[Formula] | None = None, **understood: Objects
) -> Description:
    """Describe a table's regressions.

    A model that left terms out passes its own `formulas`, and any of ``link``, ``design`` and
    ``population`` that it has `understood`.
    """
    resolution = evidence.resolution
    stated = [regression.formula for regression in resolution.regressions]
    models = [
        _Model(
            formula=written(used, resolution.formula.outcome),
            left_out=_left_out(regression.formula, used),
            rows=_rows(regression),
        )
        for regression, used in zip(resolution.regressions, formulas or stated, strict=True)
    ]
    patterns = evidence.patterns
    return partial(_columns, evidence.table, models, patterns.pattern, patterns.slot, understood)


def _left_out(whole: Formula, used: Formula) -> str:
    if len(used.terms) == len(whole.terms):
        return ""
    kept = {term.key for term in used.terms}
    return ", ".join(term.name for term in whole.terms if term.key not in kept)


def _rows(regression: Regression) -> list[_RowMeaning]:
    terms = list(regression.terms)
    references = list(regression.references)
    for variable in regression.ranged:
        for j, level in zip(variable.rows, variable.levels, strict=True):
            terms[j] = Term.of([factor_of(variable.variable, level)])
            references[j] = variable.reference
    return [
        _RowMeaning(term, references[j], j in regression.per_sd, j in regression.skipped)
        for j, term in enumerate(terms)
    ]


def some_described(description: Description, regressions: Iterable[bool]) -> dict[str, list[Any]]:
    """Return the description of the regressions that are marked."""
    return {name: list(compress(values, regressions)) for name, values in description().items()}


def _columns(
    table: Table, models: list[_Model], pattern: Index, slot: Index, understood: dict[str, Objects]
) -> dict[str, list[Any]]:
    table = table.repeating()
    stated = {name: table.column(name)[table.start] for name in ("model", "design", "eligibility")}
    links = understood.get("link", table.link)
    each = range(len(table))
    baselines = as_stated(table)
    return {
        "study": table.name.tolist(),
        "model": stated["model"].tolist(),
        "formula": [models[j].formula for j in pattern],
        "left_out": [models[j].left_out for j in pattern],
        "measure": [_measure(table, i, links[i]) for i in each],
        "units": [_units(table, i, models[pattern[i]], slot) for i in each],
        "design": [design and str(design) for design in understood.get("design", stated["design"])],
        "population": understood.get("population", stated["eligibility"]).tolist(),
        "n": table.nobs.tolist(),
        "events": table.events.tolist(),
        "converted": [_conversions(table.conversion[table.rows_of(i)]) for i in each],
        **({"baseline": baselines} if any(baselines) else {}),
    }


def _measure(table: Table, i: int, link: str | None) -> str:
    rows = table.rows_of(i)
    if table.points[rows].any():
        return "points"
    kinds = [Measure(measure).prose for measure in dict.fromkeys(table.measure[rows]) if measure]
    if not kinds and table.logged[rows].any():
        return "ratio"
    return ", ".join(kinds) or (f"coefficient ({link})" if link else "coefficient")


def _units(table: Table, i: int, model: _Model, slot: Index) -> str:
    """Say what each term's estimate was per, or compared with."""
    amounts = []
    levels: dict[tuple[str, str], list[str]] = {}
    for row in np.arange(len(table.term))[table.rows_of(i)]:
        term, reference, per_sd, skipped = model.rows[slot[row]]
        name = ":".join(term.codes)
        if skipped or not name or (model.left_out and term.unread):
            continue
        if reference is not None:
            level = ":".join(part.level for part in term.parts)
            levels.setdefault((name, reference), []).append(level or name)
        elif all(f.is_number and not syntax.compares(f.code) for f in term.factors):
            size = "unit" if term.amount == 1 else f"{term.amount:.4g} units"
            typed = table.amount[row] and table.amount[row].removeprefix("per ")
            amounts.append(f"{name} per {typed or ('SD' if per_sd else size)}")
    compared = [f"{name} {', '.join(some)} against {base}" for (name, base), some in levels.items()]
    return "; ".join([*amounts, *compared])


def _conversions(conversions: Objects) -> str:
    steps = (step for conversion in filter(None, conversions) for step in conversion.steps)
    return ", ".join(dict.fromkeys(steps))
