"""From labelled evidence to a GNLS problem, refusing whatever cannot be fitted."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from sm_synth.design.from_labels import outcome_design
from sm_synth.design.from_rows import variables_of
from sm_synth.errors import (
    InputError,
    choice,
    flag,
    listing,
    noting,
    refuse,
)
from sm_synth.evidence.comparability import outcome_notes
from sm_synth.evidence.description import description_of
from sm_synth.evidence.meaning import meaning_of, with_units
from sm_synth.evidence.reference_rows import reference_notes
from sm_synth.evidence.sampling import CASE_CONTROL, COHORT
from sm_synth.evidence.studies import Studies
from sm_synth.evidence.table import Table
from sm_synth.evidence.unused import unused_notes
from sm_synth.models.gnls.designs.hazard_ratios import MOST_EVENTS
from sm_synth.models.gnls.designs.own_rows import with_lent_covariances, with_own_fit
from sm_synth.models.gnls.inputs.baselines import with_own_baselines
from sm_synth.models.gnls.inputs.columns import (
    Pool,
    model_columns,
    variable_columns,
    with_intercept,
)
from sm_synth.models.gnls.inputs.criteria import criteria_of
from sm_synth.models.gnls.inputs.formulas import study_formulas
from sm_synth.models.gnls.inputs.layout import BlockLayout
from sm_synth.models.gnls.inputs.missing_adjusters import MissingAdjusters
from sm_synth.models.gnls.inputs.populations import populations_of
from sm_synth.models.gnls.inputs.precision import (
    covariance_notes,
    unusable_intercepts,
    with_assumed_sizes,
)
from sm_synth.models.gnls.inputs.printed_rows import printed_terms, rewritten
from sm_synth.models.gnls.inputs.ranged_rows import plain_table
from sm_synth.models.gnls.inputs.reference import complete_rows, reference_frame
from sm_synth.models.gnls.inputs.regressions import link_notes, methods_of
from sm_synth.models.gnls.inputs.study_models import beyond_closed_form, study_models
from sm_synth.models.gnls.problem import Individuals, Problem, Reported, StudyModel
from sm_synth.models.gnls.solve.identification import check_identified
from sm_synth.models.gnls.truth import kind_of
from sm_synth.models.gnls.variances.small_studies import few_events
from sm_synth.numerics.linalg import Mask
from sm_synth.terms.formula import Formula
from sm_synth.terms.spelling import find
from sm_synth.text.cells import objects


@dataclass(frozen=True)
class Inputs:
    """A model's arguments beside the formula and the studies, as they were given.

    `by_row` holds any of ``weights``, ``exposure``, ``offset`` and ``status``.
    """

    reference: object
    link: str
    include_reference: object
    characteristics: object
    missing_adjusters: object
    by_row: dict[str, Any] = field(default_factory=dict)
    intercepts: object = "common"
    projection: object = "exact"
    missing: object = "drop"


def prepare(
    text: str | None, formula: Formula, studies: Studies, given: Inputs
) -> tuple[Problem, Mask]:
    """Lay the studies out against the full model on the reference rows, and mark those used."""
    link, kind = given.link, kind_of(given.link)
    cox = kind.censored
    intercepts = choice("intercepts", given.intercepts, ("common", "study"))
    projection = choice("projection", given.projection, ("exact", "probit"))
    by_row = {name: value for name, value in given.by_row.items() if value is not None}
    if (named := sorted({"exposure", "offset"} & by_row.keys())) and link != "log":
        raise InputError(f"{named[0]} is for the Poisson family only.")
    formula = with_intercept(formula) if cox else formula
    table = with_units(studies._table, formula)
    refuse(_twice(table))

    frame, faults, lone = reference_frame(given.reference), list[str](), list[str]()
    header = list(frame.columns)
    outcomes = variables_of(formula.outcome_only, header)
    outcomes += [by_row["status"]] if isinstance(by_row.get("status"), str) else []
    terms = printed_terms(frame, outcomes)
    absent = MissingAdjusters(given.missing_adjusters, header, terms)
    with noting(faults):
        criteria, criteria_notes = criteria_of(table, given.characteristics, frame, outcomes)
    with noting(faults):
        printed = rewritten(table, formula, frame, terms, absent.lists, faults)
        table, plain = printed.table, plain_table(printed.table, formula, frame)
        meaning = meaning_of(plain.table, formula, frame)
        notes = [*studies.notes, *printed.notes]
        with noting(faults):
            notes += [*meaning.resolution.heed(), *plain.notes]
            notes += reference_notes(frame, meaning.resolution, lone)
        theirs, incomplete, formula_notes = study_formulas(meaning, plain, header, terms, absent)
    refuse([*faults, *absent.faults()])
    variables = [name for name in header if isinstance(name, str) and not find(name, outcomes)]
    notes += unused_notes(studies, (), variables, projected=True)
    names = list(dict.fromkeys(table.name))
    modelled = [name for own in (formula, *theirs) for name in variables_of(own, header)]
    described = [variable for name in names for variable in criteria[name].variables]
    reference = complete_rows(given.reference, frame, formula, modelled, described, link, by_row)

    pool = Pool(reference.rows)
    with noting(faults):
        methods = methods_of(table, link, reference.offset is not None, reference.events)
    with noting(faults):
        designs = model_columns(meaning, theirs, pool, cox)
    with noting(faults):
        people = populations_of(names, [criteria[name] for name in names], reference, pool)
    refuse(faults)
    if intercepts == "study" and 0 not in designs.columns:
        raise InputError("intercepts='study' needs a formula with an intercept.")
    raw = variable_columns(modelled, designs, pool, meaning.resolution.categories)
    skipped, skipped_notes = unusable_intercepts(table)
    ended = min(reference.events, MOST_EVENTS) if reference.events > 0 else None
    rates = reference.offset is not None
    full = StudyModel(
        tuple(designs.columns.tolist()), link, 0, kind.usual_design, events=ended, offset=rates
    )
    models = study_models(
        table,
        plain,
        meaning,
        designs,
        pool,
        people,
        methods,
        full,
        incomplete,
        skipped | printed.unprinted,
    )
    if projection == "probit":
        refuse(beyond_closed_form(table, models, pool.names))
    if (models.column < 0).all():
        raise InputError("No study has a coefficient that can be used.")
    notes += reference.notes
    notes += [*outcome_notes(meaning.resolution), *designs.notes, *formula_notes, *methods.notes]
    notes += [*criteria_notes, *people.notes, *skipped_notes, *models.notes]

    outcome, unit = reference.outcome, models.unit
    included = flag("include_reference", given.include_reference) and outcome is not None
    layout = BlockLayout(
        table, models.column >= 0, intercepts == "study", len(full.columns) * included
    )
    kept = set(layout.names)
    if unused := [name for name in criteria if name not in kept]:
        notes.append(f"No coefficient of {listing(unused, None)} can be used.")
    units = layout.by_row(unit, 1.0)
    reported = Reported(
        labels=layout.labels(printed.written),
        model=layout.by_regression(models.model, -1),
        column=layout.by_row(models.column, -1),
        regression=layout.regressions(),
        y=layout.by_row(table.coef / unit, 0.0),
        cov=layout.by_pair(table.cov) / units[:, :, None] / units[:, None, :],
        nobs=layout.by_regression(table.nobs, np.nan),
        events=layout.by_regression(table.events, np.nan),
        mse=layout.by_regression(table.mse, np.nan),
        robust=layout.by_regression(methods.robust, False),
        rounding=layout.by_row(table.rounding / unit, 0.0),
        own_baseline=np.zeros(layout.shape[0], dtype=bool),
        few_events=np.zeros(layout.shape[0], dtype=bool),
        incomplete=np.isin([*layout.names, *[""] * included], table.name[incomplete]),
        points=layout.by_row(table.points, False).sum(axis=1) > 0,
    )
    problem = Problem(
        formula=text,
        outcome=outcome_design(formula),
        design=designs.full,
        link=link,
        projection=projection,
        intercepts=intercepts,
        by_row={n: v if isinstance(v, str) else None for n, v in by_row.items() if n != "weights"},
        individuals=Individuals(
            models.populations, reference.offset, reference.per_person, outcome, reference.status
        ),
        names=pool.names,
        variables=raw,
        reference_rows=reference.people,
        models=models.distinct,
        studies=layout.names
        + ["reference rows" if "reference" in table.name else "reference"] * included,
        reported=reported,
        shown=layout.shown(designs.shown, plain, models),
        balance=people.balance.take(np.append(layout.studies, [-1] * included).astype(np.intp)),
        includes_reference=included,
        residual_variance=np.nan,
        notes=[*dict.fromkeys(notes), *link_notes(table, link, None if cox else outcome)],
        other_imputations=[],
        adaptive_only=[(text, f"{text} It is kept as a level.") for text in lone],
        description=description_of(
            meaning,
            table=table,
            formulas=theirs,
            link=methods.link,
            design=np.where(methods.design == CASE_CONTROL, CASE_CONTROL, COHORT),
            population=objects([criteria[name].in_words for name in table.name]),
        ),
    )
    problem = with_assumed_sizes(problem, table, models.column >= 0)
    if outcome is not None:
        problem = with_own_fit(problem, outcome)
    problem = problem.noting(covariance_notes(problem, table, models.column >= 0))
    share = (
        reference.events
        if cox or outcome is None
        else np.average(outcome, weights=reference.weights)
    )
    small, small_notes = few_events(problem, share)
    problem = problem.reporting(few_events=small).noting(small_notes)
    if intercepts == "study":
        problem = with_own_baselines(problem)
    if outcome is not None:
        ranged = layout.by_regression(np.isin(np.arange(len(table)), list(plain.ranged)), False)
        problem = with_lent_covariances(problem, outcome, ranged.sum(axis=1) == 0)
    check_identified(problem)
    return problem, reference.kept


def _twice(table: Table) -> Iterator[str]:
    """Find two regressions of one study that nothing tells apart."""
    if table.study.max() + 1 == len(table):
        return
    marks = zip(table.study, table.formula, table.by_regression("model"), table.link, strict=True)
    adjusters = table.column("adjusted_for")[table.start]
    keys = [
        (*own, adjusters[i], frozenset(table.term[table.rows_of(i)])) for i, own in enumerate(marks)
    ]
    for i in np.flatnonzero(pd.Series(keys).duplicated()):
        yield (
            f"{table.where(table.start[i])}: the study has this model twice, and the two are not "
            "independent. Keep one; if they come from separate samples, name those apart."
        )
