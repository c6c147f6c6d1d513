"""From labelled evidence to a SlopeMeta problem, refusing whatever cannot be fitted."""

from __future__ import annotations

from collections.abc import Mapping
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from sm_synth.base.moderators import parameters_for, words_in
from sm_synth.design.from_labels import outcome_design
from sm_synth.evidence.description import description_of
from sm_synth.evidence.links import Link
from sm_synth.evidence.measures import Measure
from sm_synth.evidence.resolve import Evidence
from sm_synth.evidence.studies import Studies
from sm_synth.evidence.unused import unused_notes
from sm_synth.models.slope_meta.align import align
from sm_synth.models.slope_meta.hierarchy import as_one_model, hierarchy_of
from sm_synth.models.slope_meta.measures import measures_by_column
from sm_synth.models.slope_meta.model_correlations import between_models
from sm_synth.models.slope_meta.moderators import features_of, refuse_unidentified
from sm_synth.models.slope_meta.problem import Problem
from sm_synth.models.slope_meta.study_columns import study_columns
from sm_synth.models.slope_meta.within_covariances import fill_covariances
from sm_synth.notes import Note
from sm_synth.numerics.linalg import Array
from sm_synth.readers.rows import read_rows
from sm_synth.terms.formula import Formula, owners
from sm_synth.terms.term import INTERCEPT


class Arguments(NamedTuple):
    """The keywords of `SlopeMeta`, not yet checked."""

    moderators: object
    within_corr: object
    predictor_corr: object
    reference: object
    groups: object
    model_corr: object
    glossary: object

    @property
    def named(self) -> set[str]:
        """Whatever in the moderators and the groups could name a column."""
        groups = self.groups if isinstance(self.groups, list | tuple) else [self.groups]
        return words_in(self.moderators) | {name for name in groups if isinstance(name, str)}


def prepare(
    text: str | None,
    formula: Formula | None,
    studies: Studies,
    scope: Mapping[str, Any],
    given: Arguments,
) -> Problem:
    """Turn labelled evidence into a problem, refusing whatever cannot be fitted."""
    rows = None if given.reference is None else read_rows(given.reference, "reference")
    table = studies._table
    notes = studies.notes
    if given.model_corr is None and (joined := as_one_model(table, words_in(given.moderators))):
        table = joined
        notes.append(
            Note(
                "No study reports a term twice, so each study's rows are taken as one regression, "
                "whatever their model.",
                code="models-joined",
                advice="Pass model_corr to keep the models apart.",
                in_methods=True,
            )
        )
    aligned = align(formula, table, rows, given.glossary, words_in(given.moderators))
    table, formula = aligned.table, aligned.formula
    within = fill_covariances(aligned, given.within_corr, given.predictor_corr, rows)
    rho, loading, shared = between_models(aligned, within.cov, given.model_corr, given.within_corr)
    hierarchy, group_notes = hierarchy_of(table, given.groups, rho, loading)
    parameters, moderator_notes = parameters_for(
        aligned.design,
        aligned.seen,
        features_of(aligned, given.moderators),
        given.moderators,
        scope,
    )
    variables = [factor.key for factor in formula.factors]
    moderator_notes += unused_notes(studies, given.named, variables)
    links = {Link(link) for link in set(table.link) if link}
    if INTERCEPT in aligned.design.names:
        intercept = "uncorrelated" if within.intercept_guessed else "pooled"
    elif () in aligned.evidence.keys:
        intercept = "left out"
    else:
        intercept = "unreported" if any(not term.factors for term in formula.terms) else "none"

    measures, ratios = measures_by_column(aligned)
    problem = Problem(
        formula=text,
        outcome=outcome_design(formula),
        design=aligned.design,
        parameters=parameters,
        studies=list(table.name),
        y=aligned.y,
        cov=within.cov,
        bounds=aligned.critical * np.sqrt(within.cov.diagonal(axis1=1, axis2=2)),
        nobs=table.nobs,
        mse=table.mse,
        model_size=_model_sizes(aligned.evidence),
        intercept=intercept,
        linear=not any(Measure(value).is_ratio for value in set(table.measure) if value)
        and bool(np.isnan(table.events).all())
        and links <= {Link.IDENTITY},
        link=links.pop() if len(links) == 1 else None,
        measures=measures,
        ratios=ratios,
        notes=[*notes, *aligned.notes, *group_notes, *moderator_notes],
        covariance_notes=[*within.notes, *shared],
        hierarchy=hierarchy,
        description=description_of(aligned.evidence),
        study_columns=partial(study_columns, table),
    )
    # While some term's moderators are identified, fit_by_term has work to do. Then fit refuses.
    failing = set(parameters.column[problem.unidentified()])
    if failing >= set(parameters.column[parameters.feature >= 0]):
        refuse_unidentified(problem)
    return problem


def _model_sizes(evidence: Evidence) -> Array:
    """Count each study's coefficients: those it reports, and one for each other term."""
    sizes = []
    for regression in evidence.resolution.regressions:
        terms = {term.key for term in regression.formula.terms}
        sizes.append(len(regression.keys) + len(terms - set(owners(regression.keys, terms))))
    return np.array(sizes, dtype=float)[evidence.patterns.pattern]
