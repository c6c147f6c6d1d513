"""Logistic studies with few events, whose bias does not average out over many of them.

Such an estimate is too far from 0, and its standard error grows with it, so that weighting by the
printed errors overshoots the other way. So the weights come from ``n``, and the bias, which is then
that of Cordeiro and McCullagh (1991), joins what the full model implies.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from sm_synth.errors import studies_named
from sm_synth.evidence.links import Link
from sm_synth.models.gnls.designs import DESIGNS
from sm_synth.models.gnls.designs.distinct import DistinctModels
from sm_synth.models.gnls.problem import Problem
from sm_synth.models.gnls.variances import tuning
from sm_synth.notes import Caution, Note, only_one
from sm_synth.numerics.linalg import Array, Mask, outer
from sm_synth.numerics.projection.interface import Projection


def few_events(problem: Problem, share: float) -> tuple[Mask, list[Note]]:
    """Choose the studies to correct, (k,), and note the small ones.

    `share` is the reference's share of events, for the studies that print none.
    """
    reported = problem.reported
    if problem.link == Link.IDENTITY:
        return np.zeros(len(problem.studies), dtype=bool), []
    events = np.where(np.isnan(reported.events), share * reported.nobs, reported.events)
    if problem.link in (Link.LOGIT, Link.PROBIT):
        events = np.fmin(events, reported.nobs - events)
    size = np.array([len(model.columns) for model in problem.models])[reported.model]
    per_term = np.where(reported.regression >= 0, np.nan_to_num(events / size, nan=np.inf), np.inf)
    fewest = per_term.min(axis=1)
    correctable = [
        model.link == problem.link == Link.LOGIT and not DESIGNS[model.design].sampling.by_outcome
        for model in problem.models
    ]
    small = (fewest < tuning.FEW_EVENTS_CORRECTED) & np.array(correctable)[reported.model[:, 0]]
    small &= (reported.nobs[:, 0] > 0) & ~reported.several
    chance = np.sqrt(events[small, 0].sum())
    small &= size[small, 0].sum() > tuning.SMALL_SAMPLE_BIAS_MATTERS * chance
    notes = []
    if small.any():
        notes.append(
            Note(
                f"There are few events for the terms of {small.sum()} studies. Unless "
                "reference_error=False, their weights come from n and their small-sample bias is "
                "allowed for, to first order. The intervals may still be a little narrow.",
                code="few-events-corrected",
            )
        )
    if (rest := (fewest < tuning.FEW_EVENTS_NOTED) & ~small).any():
        names = np.array(problem.studies)[rest]
        notes.append(
            Caution(
                f"There are few events for the terms of {studies_named(names)}: under "
                f"{tuning.FEW_EVENTS_NOTED} for each. Such estimates are biased, and the intervals "
                "do not allow for that.",
                code="few-events",
                study=only_one(names),
            )
        )
    return small, notes


def small_sample_bias(distinct: DistinctModels, projected: Sequence[Projection]) -> Array:
    """Return the bias of each small study's coefficients, (k, m)."""
    problem = distinct.problem
    rows = problem.reported.few_events[:, None] & (problem.reported.regression >= 0)
    wanted = set(distinct.of_row[rows].tolist())
    bias = [
        projection.bias if j in wanted else 0 * projection.coef
        for j, projection in enumerate(projected)
    ]
    size = problem.rows.populations[0].size
    return np.where(rows, distinct.gather(bias) * size / problem.reported.nobs, 0.0)


def from_sample_size(problem: Problem, printed: Array, believed: Array) -> Array:
    """Replace the small studies' covariances by those that their n implies.

    `believed`, (k, m, m), is the models' covariance on the reference. The studies share one
    scale, and a row keeps its own as far as chance cannot explain it.
    """
    rows = problem.reported.few_events[:, None] & (problem.reported.regression >= 0)
    theirs, ours = (cov.diagonal(axis1=1, axis2=2) for cov in (printed, believed))
    nobs = np.where(rows, problem.reported.nobs, 1.0)
    ratio = np.log(theirs * nobs / ours)
    usual = np.log(
        np.exp(
            np.minimum(ratio[rows], np.median(ratio[rows]) + tuning.PRINTED_VARIANCE_DIFFERS[1])
        ).mean()
    )
    gap = ratio - usual
    scale = (
        np.exp(usual + gap * np.interp(np.abs(gap), tuning.PRINTED_VARIANCE_DIFFERS, (0.0, 1.0)))
        / nobs
    )
    return np.where(outer(rows), believed * outer(np.sqrt(scale)), printed)
