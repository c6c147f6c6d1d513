"""Each study's figures against those of the other studies."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from sm_synth.evidence.links import Link
from sm_synth.evidence.slips import repeat_notes, scale_settled, slip_notes
from sm_synth.evidence.studies import Studies
from sm_synth.models.slope_meta.problem import Problem
from sm_synth.numerics.plausibility import Slopes, suspects


def checked(problem: Problem, studies: Studies) -> Problem:
    """Warn of figures that look like slips, and return the problem with those notes."""
    columns, parameters = problem.design.columns, problem.parameters
    is_slope = np.array([bool(column.key) for column in columns])
    regression, term = np.nonzero(~np.isnan(problem.y) & is_slope)
    if not len(term):
        return problem
    link = Link(problem.link) if problem.link else None
    linear = ~np.isnan(problem.mse) | (link is Link.IDENTITY)
    slopes = Slopes(
        regression=regression,
        term=term,
        coef=problem.y[regression, term],
        se=np.sqrt(problem.cov[regression, term, term]),
        nobs=problem.nobs[regression],
        linear=linear[regression],
        log_ratio=np.full(len(term), not problem.linear),
        settled=scale_settled(studies, problem.studies)[regression],
    )
    unmoderated = np.bincount(parameters.column, minlength=len(columns)) == 1
    notes = slip_notes(
        slopes,
        suspects(slopes, None, unmoderated[term]),
        lambda row: (problem.studies[regression[row]], columns[term[row]].name),
    )
    notes += repeat_notes(studies, problem.studies)
    return replace(problem, notes=[*problem.notes, *notes]) if notes else problem
