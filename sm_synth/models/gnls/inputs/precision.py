"""Studies that print less than their full precision: what is borrowed, assumed or skipped."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from sm_synth.errors import counted, place, refuse, studies_named
from sm_synth.evidence.links import Link
from sm_synth.evidence.table import Table
from sm_synth.models.gnls.designs.interface import each_named, who
from sm_synth.models.gnls.problem import Problem
from sm_synth.models.gnls.variances import tuning
from sm_synth.notes import Note, only_one
from sm_synth.numerics.linalg import Mask
from sm_synth.terms.term import INTERCEPT
from sm_synth.text.cells import objects


def unusable_intercepts(table: Table) -> tuple[Mask, list[Note]]:
    """Mark a score's intercept, and one with no precision beside slopes that have theirs."""
    intercept = objects(table.labels)[table.term] == INTERCEPT
    bare = np.isnan(table.variance)
    precise = (np.bincount(table.owner, ~bare) > 0) & np.isnan(table.nobs)
    skipped = intercept & (table.points | (bare & precise[table.owner]))
    if not skipped.any():
        return skipped, []
    names = table.name[table.owner[skipped]]
    note = Note(
        f"The intercept of {studies_named(names)} has no precision, and is skipped.",
        code="intercept-skipped",
        study=only_one(names),
        term=INTERCEPT,
    )
    return skipped, [note]


def with_assumed_sizes(problem: Problem, table: Table, used: Mask) -> Problem:
    """Give a size to the equations that have no precision, and say what the scores are."""
    reported = problem.reported
    scores = np.bincount(table.owner, table.points) > 0
    several = np.bincount(table.study)[table.study] > 1
    refuse(each_named(table, scores & several, "a score in points must be its study's only model."))
    if scores.any():
        problem = problem.for_adaptive_fit(
            f"The points of {who(table, scores)} have no scale.",
            Note(
                f"The points of {who(table, scores)} are taken as coefficients times an unknown "
                "positive number, and as rounded to their common step.",
                code="points-as-coefficients",
                study=only_one(table.name[scores]),
                in_methods=True,
            ),
        )
    unknown = np.isnan(table.variance) & np.isnan(table.nobs)[table.owner] & used
    if not unknown.any():
        return problem
    names = table.name[table.owner[unknown]]
    note = Note(
        f"With no standard errors and no n, {studies_named(names)}: {tuning.USUAL_SIZE:,} people "
        "are assumed.",
        code="size-assumed",
        study=only_one(names),
        in_methods=True,
    )
    if (unknown & table.points).any():
        problem = problem.noting([note])
    for row in np.flatnonzero(unknown & ~table.points):
        problem = problem.for_adaptive_fit(
            f"{table.where(row)}: there is no standard error. Borrowing one from reference needs "
            "the study's n.",
            note,
        )
    bare = np.isnan(reported.cov.diagonal(axis1=1, axis2=2)) & np.isnan(reported.nobs)
    assumed = (reported.together & bare[:, None]).any(axis=2)
    return problem.reporting(
        nobs=np.where(assumed, tuning.USUAL_SIZE, reported.nobs),
        events=np.where(assumed, np.nan, reported.events),
    )


def covariance_notes(problem: Problem, table: Table, used: Mask) -> Iterator[Note]:
    """Say what is borrowed, and refuse a study for which too little is known."""
    linear = problem.link == Link.IDENTITY
    names = np.array(problem.studies)
    bare = np.isnan(table.variance) & used
    no_scale = np.isnan(table.mse) & linear & np.isnan(problem.residual_variance)
    refuse(
        f"{table.where(row)}: there is no standard error. Borrowing one from reference needs the "
        "study's n, and its mse or the outcome in reference."
        for row in np.flatnonzero(bare & no_scale[table.owner])
    )
    if (no_scale & np.isnan(table.nobs)).all():
        advice = "Give n or mse, or the outcome in reference."
        refuse(
            f"{place(name, None, None)}: the covariance of its models needs the residual variance. "
            + advice
            for name in names[problem.reported.several]
        )
        yield Note(
            "The standard errors are taken as printed, since a sandwich needs the residual "
            "variance.",
            code="errors-as-printed",
            advice=advice,
            in_methods=True,
        )
    if (lacking := np.isnan(problem.reported.cov).any(axis=(1, 2))).any():
        yield Note(
            f"Covariances are missing in {counted(lacking.sum(), 'study', 'studies')}; their "
            "correlations are borrowed from the same models in the reference.",
            code="correlations-borrowed",
            study=only_one(names[lacking]),
            in_methods=True,
        )
    if bare.any():
        borrowers = table.name[table.owner[bare]]
        yield Note(
            f"Standard errors too are borrowed, and rescaled by n, for {studies_named(borrowers)}.",
            code="errors-borrowed",
            study=only_one(borrowers),
            in_methods=True,
        )
    if (several := problem.reported.several).any():
        yield Note(
            f"The models of {studies_named(names[several])} share their people. Their "
            "joint covariance comes from the reference rows, and allows for rounding.",
            code="models-share-people",
            study=only_one(names[several]),
            advice="The forest, I2 and the counts of studies show each study's fullest model.",
            in_methods=True,
        )
