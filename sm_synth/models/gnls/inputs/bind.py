"""From resolved studies and some reference rows to a `Problem`. No text is read here.

This is all that an imputation or a fold repeats.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from sm_synth.design.from_labels import outcome_design
from sm_synth.errors import InputError, listing, noting, refuse
from sm_synth.evidence.description import Description, description_of
from sm_synth.evidence.moments import Moments
from sm_synth.models.gnls.designs.hazard_ratios import MOST_EVENTS
from sm_synth.models.gnls.designs.own_rows import with_lent_covariances, with_own_fit
from sm_synth.models.gnls.inputs.baselines import with_own_baselines
from sm_synth.models.gnls.inputs.columns import ModelColumns, Pool, model_columns, variable_columns
from sm_synth.models.gnls.inputs.donors import ONLY_ADAPTIVE
from sm_synth.models.gnls.inputs.layout import BlockLayout
from sm_synth.models.gnls.inputs.populations import Populations, populations_of
from sm_synth.models.gnls.inputs.precision import (
    covariance_notes,
    unusable_intercepts,
    with_assumed_sizes,
)
from sm_synth.models.gnls.inputs.reference import Reference, complete_rows, dropped_rows
from sm_synth.models.gnls.inputs.regressions import Methods, bind_methods, link_notes
from sm_synth.models.gnls.inputs.resolved import Resolved
from sm_synth.models.gnls.inputs.study_models import StudyModels, beyond_closed_form, study_models
from sm_synth.models.gnls.inputs.unprinted import unprinted_notes, without_errors
from sm_synth.models.gnls.problem import Individuals, Problem, Reported, StudyModel, Variable
from sm_synth.models.gnls.solve.identification import check_identified
from sm_synth.models.gnls.truth import kind_of
from sm_synth.models.gnls.variances.small_studies import few_events
from sm_synth.notes import Note
from sm_synth.numerics.linalg import Array, Mask
from sm_synth.terms.formula import Formula
from sm_synth.text.cells import objects


@dataclass(frozen=True)
class _OnRows:
    """The full model, each study's model and each study's people, on the complete rows."""

    reference: Reference
    pool: Pool
    methods: Methods
    designs: ModelColumns
    people: Populations
    variables: list[Variable]


def bind(
    resolved: Resolved,
    frame: pd.DataFrame,
    by_row: Mapping[str, Any],
    formula: Formula | None,
    moments: Moments | None,
    imputed: bool,
) -> tuple[Problem, Mask]:
    """Lay the studies out against the full model on some rows, and mark the rows that are used.

    Parameters
    ----------
    resolved : Resolved
    frame : DataFrame
    by_row : mapping
        Those of ``weights``, ``exposure``, ``offset`` and ``status`` that were given.
    formula : Formula or None
        The full model with its centres and knots written in, if other rows have settled those.
    moments : Moments or None
        What the rows were drawn from.
    imputed : bool
        Whether the covariates' gaps have been filled.
    """
    formula = formula or resolved.formula
    modelled = resolved.measured(resolved.modelled)
    described = resolved.measured(resolved.described)
    reference = complete_rows(moments, frame, formula, modelled, described, resolved.link, by_row)
    if (dropped := dropped_rows(reference, imputed)) is not None:
        reference.notes.insert(0, dropped)
    if resolved.donation:
        reference = resolved.donation.complete(reference, [*modelled, *described])
    on_rows = _evaluated(resolved, formula, reference)
    models = _study_models(resolved, on_rows)
    included = resolved.include_reference and reference.outcome is not None
    layout = BlockLayout(
        resolved.evidence.table,
        used=models.column >= 0,
        spare=resolved.intercepts == "study",
        last=len(on_rows.designs.columns) if included else 0,
    )
    problem = _problem(resolved, on_rows, models, layout, by_row)
    if resolved.donation:
        problem = problem.for_adaptive_fit(*ONLY_ADAPTIVE)
    problem = _with_precision(problem, resolved, reference, models, layout)
    check_identified(problem)
    return problem, reference.kept


def _evaluated(resolved: Resolved, formula: Formula, reference: Reference) -> _OnRows:
    """Compute every model's columns and every study's weights, and refuse all that fails."""
    evidence = resolved.evidence
    pool = Pool(reference.rows)
    faults: list[str] = []
    with noting(faults):
        rates = reference.offset is not None
        methods = bind_methods(resolved.methods, evidence.table, rates, reference.events)
    with noting(faults):
        cox = kind_of(resolved.link).censored
        designs = model_columns(evidence, formula, resolved.models.formulas, pool, cox)
    with noting(faults):
        people = populations_of(resolved.criteria, reference, pool)
    refuse(faults)
    if resolved.intercepts == "study" and 0 not in designs.columns:
        raise InputError("intercepts='study' needs a formula with an intercept.")
    variables = variable_columns(resolved.modelled, designs, pool, evidence.resolution.categories)
    variables = [replace(each, donated=each.name in resolved.donated) for each in variables]
    return _OnRows(reference, pool, methods, designs, people, variables)


def _study_models(resolved: Resolved, on_rows: _OnRows) -> StudyModels:
    """Settle what each regression estimates in its own population."""
    evidence = resolved.evidence
    reference = on_rows.reference
    full = StudyModel(
        tuple(on_rows.designs.columns.tolist()),
        resolved.link,
        0,
        kind_of(resolved.link).usual_design,
        events=min(reference.events, MOST_EVENTS) if reference.events > 0 else None,
        offset=reference.offset is not None,
    )
    unusable, notes = unusable_intercepts(evidence.table)
    unbounded, skipped = without_errors(evidence.table, resolved.link, reference.outcome)
    models = study_models(
        evidence,
        on_rows.designs,
        on_rows.pool,
        on_rows.people,
        on_rows.methods,
        full,
        resolved.models.incomplete,
        unusable | unbounded | resolved.models.orphaned,
    )
    if resolved.projection == "probit":
        refuse(beyond_closed_form(evidence.table, models, on_rows.pool.names))
    if (models.column < 0).all():
        raise InputError(
            " ".join(["No study has a coefficient that can be used.", *_why(resolved, models)])
        )
    return replace(models, notes=[*notes, *skipped, *models.notes])


def _why(resolved: Resolved, models: StudyModels) -> list[Note]:
    """Return the notes that say why estimates were left out."""
    causes = ("empty-category", "adjusters-missing", "partner-unused", "intercept-unused")
    return [note for note in (*resolved.notes, *models.notes) if note.code in causes]


def _reported(
    resolved: Resolved, on_rows: _OnRows, models: StudyModels, layout: BlockLayout
) -> Reported:
    """Lay the estimates out in blocks, each for one unit of its column."""
    table = resolved.evidence.table
    units = layout.by_row(models.unit, 1.0)
    incomplete = np.zeros(layout.shape[0], dtype=bool)
    incomplete[: len(layout.names)] = np.isin(layout.names, table.name[resolved.models.incomplete])
    return Reported(
        labels=layout.labels(),
        model=layout.by_regression(models.model, -1),
        column=layout.by_row(models.column, -1),
        regression=layout.regressions(),
        y=layout.by_row(table.coef / models.unit, 0.0),
        critical=layout.by_row(table.critical, np.nan),
        cov=layout.by_pair(table.cov) / units[:, :, None] / units[:, None, :],
        nobs=layout.by_regression(table.nobs, np.nan),
        events=layout.by_regression(table.events, np.nan),
        mse=layout.by_regression(table.mse, np.nan),
        robust=layout.by_regression(on_rows.methods.robust, False),
        rounding=layout.by_row(table.rounding / models.unit, 0.0),
        unmeasured=_unmeasured_effects(resolved, on_rows, layout),
        own_baseline=np.zeros(layout.shape[0], dtype=bool),
        few_events=np.zeros(layout.shape[0], dtype=bool),
        incomplete=incomplete,
        points=layout.by_row(table.points, False).sum(axis=1) > 0,
    )


def _unmeasured_effects(resolved: Resolved, on_rows: _OnRows, layout: BlockLayout) -> Array:
    unmeasured = resolved.unmeasured
    in_blocks = np.zeros((*layout.shape, len(unmeasured.names)))
    if not unmeasured.names:
        return in_blocks
    table = resolved.evidence.table
    effects = unmeasured.effects(table, on_rows.methods.link, on_rows.reference.mean_outcome)
    if resolved.donation:
        effects *= [*map(resolved.donation.doubt, unmeasured.names)]
    in_blocks[layout.block, layout.position] = effects[layout.owner]
    return in_blocks


def _problem(
    resolved: Resolved,
    on_rows: _OnRows,
    models: StudyModels,
    layout: BlockLayout,
    by_row: Mapping[str, Any],
) -> Problem:
    reference = on_rows.reference
    studies = list(layout.names)
    balanced = list(layout.studies)
    included = layout.shape[0] > len(studies)
    if included:
        studies.append("reference rows" if "reference" in resolved.criteria else "reference")
        balanced.append(-1)
    columns = {name: given if isinstance(given, str) else None for name, given in by_row.items()}
    return Problem(
        formula=resolved.text,
        outcome=outcome_design(resolved.formula),
        design=on_rows.designs.full,
        link=resolved.link,
        stated_ratio=resolved.methods.stated_ratio,
        projection=resolved.projection,
        intercepts=resolved.intercepts,
        by_row=columns,
        individuals=Individuals(
            models.populations,
            reference.offset,
            reference.per_person,
            reference.outcome,
            reference.status,
            reference.copies,
        ),
        names=on_rows.pool.names,
        variables=on_rows.variables,
        unmeasured=resolved.unmeasured.names,
        reference_rows=reference.people,
        models=models.distinct,
        studies=studies,
        reported=_reported(resolved, on_rows, models, layout),
        shown=layout.shown(on_rows.designs.shown, models),
        balance=on_rows.people.balance.take(np.array(balanced, dtype=np.intp)),
        includes_reference=included,
        residual_variance=np.nan,
        notes=_notes(resolved, on_rows, models, layout),
        other_imputations=[],
        adaptive_only=[
            (refusal, Note(f"{refusal} It is kept as a level.", code="lone-level"))
            for refusal in resolved.lone
        ],
        description=_description(resolved),
    )


def _notes(
    resolved: Resolved, on_rows: _OnRows, models: StudyModels, layout: BlockLayout
) -> list[Note]:
    notes = list(resolved.notes)
    for step in (on_rows.reference, on_rows.designs, on_rows.methods, on_rows.people, models):
        notes += step.notes
    kept = set(layout.names)
    if unused := [name for name in resolved.criteria if name not in kept]:
        statement = f"No coefficient of {listing(unused, None)} can be used."
        notes.append(Note(statement, code="study-unused", in_methods=True))
    outcome = None if kind_of(resolved.link).censored else on_rows.reference.outcome
    return [*dict.fromkeys(notes), *link_notes(resolved.evidence.table, resolved.link, outcome)]


def _description(resolved: Resolved) -> Description:
    names = resolved.evidence.table.name
    return description_of(
        resolved.evidence,
        formulas=resolved.models.formulas,
        link=resolved.methods.link,
        design=resolved.methods.sampling,
        population=objects([resolved.criteria[name].in_words for name in names]),
    )


def _with_precision(
    problem: Problem,
    resolved: Resolved,
    reference: Reference,
    models: StudyModels,
    layout: BlockLayout,
) -> Problem:
    """Add the reference's own fit, and whatever precision and baselines the studies lack."""
    evidence = resolved.evidence
    table = evidence.table
    used = models.column >= 0
    outcome = reference.outcome
    problem = with_assumed_sizes(problem, table, used)
    if outcome is not None:
        problem = with_own_fit(problem, outcome)
    problem = problem.noting(covariance_notes(problem, table, used))
    problem = problem.noting(unprinted_notes(problem))
    small, notes = few_events(problem, reference.mean_outcome)
    problem = problem.reporting(few_events=small).noting(notes)
    if resolved.intercepts == "study":
        problem = with_own_baselines(problem)
    if outcome is not None and reference.copies == 1:  # no donor's value has shaped the outcome
        ranged = layout.by_regression(np.isin(np.arange(len(table)), list(evidence.ranged)), False)
        problem = with_lent_covariances(problem, outcome, ranged.sum(axis=1) == 0)
    return problem
