"""Logistic studies with few events, whose bias does not average out over many of them.

Such an estimate is too far from 0, and its standard error grows with it, so that weighting by the
printed errors overshoots the other way. So the weights come from ``n``, and the bias, which is then
that of Cordeiro and McCullagh (1991), joins what the full model implies.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from sm_synth.errors import studies_named
from sm_synth.models.gnls.problem import Problem
from sm_synth.models.gnls.views import Views
from sm_synth.numerics.linalg import Array, Mask, outer
from sm_synth.numerics.projection.interface import Projection

# Events for each coefficient: below one a study is noted, and below the other it can be corrected.
_NOTED, _CORRECTED = 10, 20
# The pooled bias, in standard errors, grows as the studies' coefficients over the root of their
# events. Below this ratio the printed figures stand.
_MATTERS = 2.5
# Logarithms of a ratio of variances: chance explains one, and does not explain the other.
_CHANCE = (0.7, 1.4)


def few_events(problem: Problem, events: Array, share: float) -> tuple[Mask, list[str]]:
    """Choose the studies to correct, (k,), and note the small ones.

    `events`, (k, m), are as printed, and `share` is the reference's, for where they are not.
    """
    events = np.where(np.isnan(events), share * problem.nobs, events)
    if problem.link in ("logit", "probit"):
        events = np.fmin(events, problem.nobs - events)
    size, plain = np.array(
        [(len(own.columns), own.link == "logit" and not own.case_control) for own in problem.models]
    ).T[:, problem.model]
    each = np.where(problem.regression >= 0, np.nan_to_num(events / size, nan=np.inf), np.inf)
    each = each.min(axis=1) if problem.link != "identity" else np.full(len(each), np.inf)
    small = (each < _CORRECTED) & (plain[:, 0] > 0) & (problem.nobs[:, 0] > 0) & ~problem.several
    small &= problem.link == "logit"
    small &= size[small, 0].sum() > _MATTERS * np.sqrt(events[small, 0].sum())
    names, notes = np.array(problem.studies), []
    if small.any():
        notes.append(
            f"There are few events for the terms of {small.sum()} studies. Unless "
            "reference_error=False, their weights come from n and their small-sample bias is "
            "allowed for, to first order. The intervals may still be a little narrow."
        )
    if (rest := (each < _NOTED) & ~small).any():
        notes.append(
            f"There are few events for the terms of {studies_named(names[rest])}: under {_NOTED} "
            "for each. Such estimates are biased, and the intervals do not allow for that."
        )
    return small, notes


def small_sample_bias(views: Views, projected: Sequence[Projection]) -> Array:
    """Return the bias of each small study's coefficients, (k, m)."""
    problem = views.problem
    rows = problem.few_events[:, None] & (problem.regression >= 0)
    wanted = set(views.view[rows].tolist())
    bias = [own.bias if j in wanted else 0 * own.coef for j, own in enumerate(projected)]
    size = problem.rows.populations[0].size
    return np.where(rows, views.gather(bias) * size / problem.nobs, 0.0)


def from_sample_size(problem: Problem, printed: Array, believed: Array) -> Array:
    """Replace the small studies' covariances by those that their n implies.

    `believed`, (k, m, m), is the models' covariance on the reference. The studies share one
    scale, and a row keeps its own as far as chance cannot explain it.
    """
    rows = problem.few_events[:, None] & (problem.regression >= 0)
    theirs, ours = (own.diagonal(axis1=1, axis2=2) for own in (printed, believed))
    nobs = np.where(rows, problem.nobs, 1.0)
    ratio = np.log(theirs * nobs / ours)
    usual = np.log(np.exp(np.minimum(ratio[rows], np.median(ratio[rows]) + _CHANCE[1])).mean())
    gap = ratio - usual
    scale = np.exp(usual + gap * np.interp(np.abs(gap), _CHANCE, (0.0, 1.0))) / nobs
    return np.where(outer(rows), believed * outer(np.sqrt(scale)), printed)
