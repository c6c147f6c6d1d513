"""The measures of `performance` for rows with survey weights, (n,), which average 1.

The limits come from each row's influence, with no strata or clusters. They use t on the effective
number of events, since a few heavy rows can carry most of the error.
"""

from __future__ import annotations

import numpy as np

from sm_synth.base.performance import Measured, oe_ratio, steps_to_limits
from sm_synth.numerics.families import FAMILIES
from sm_synth.numerics.linalg import Array, inverse_scaled
from sm_synth.numerics.projection.population import GLM, DivergedError, Population
from sm_synth.numerics.survival import SurvivalRows


def oe_ratio_by(
    time: Array, status: Array, risk: Array, horizon: float, weights: Array
) -> Measured:
    """Return the weighted Kaplan-Meier risk by `horizon` over the weighted mean of `risk`."""
    times, at = np.unique(time, return_inverse=True)
    failed = status * (time <= horizon)
    events = np.bincount(at, weights * failed, len(times))
    at_risk = np.bincount(at, weights)[::-1].cumsum()[::-1]
    left = at_risk - events
    if left.min() < 1e-9 * weights.min():  # no one is left, and the rows show no error
        return Measured(1 / np.average(risk, weights=weights))
    survival = np.prod(left / at_risk)
    influence = failed / left[at] - np.cumsum(events / (at_risk * left))[at]
    pseudo_risks = 1 - survival + weights.sum() * survival * influence
    return oe_ratio(weights * pseudo_risks, weights * risk)


def calibration_slope(
    observed: Array, linear: Array, link: str, offset: Array, weights: Array
) -> Measured:
    """Return the weighted slope of the outcome on the centred `linear`, with the HC3 sandwich."""
    family = FAMILIES[link]
    columns = np.vstack([np.ones(len(linear)), linear])
    both = np.arange(2)
    model = GLM(Population(columns, both, weights), both, family, offset)
    try:
        coef, curvature = model.fit(observed, np.zeros(2) if family.binary else None)
        pull = inverse_scaled(curvature) @ columns * weights
    except (DivergedError, np.linalg.LinAlgError):
        return Measured()
    residual, information = family.score(model.linear(coef), observed)
    leverage = information * (pull * columns).sum(axis=0)
    if leverage.max() > 1 - 1e-8:
        return Measured(coef[1])
    informative = weights[observed == 1] if family.binary else weights
    return Measured(
        coef[1], *coef[1] + steps_to_limits(pull[1] * residual / (1 - leverage), informative)
    )


def cox_calibration_slope(time: Array, status: Array, score: Array, weights: Array) -> Measured:
    """Return the weighted Cox coefficient of `score`, with the sandwich's limits."""
    rows = SurvivalRows(score[None], time, status, weights)
    try:
        coef, cov = rows.fit()
    except DivergedError:
        return Measured()
    return Measured(
        coef[0], *coef[0] + steps_to_limits(cov @ rows.residuals(coef), weights[status == 1])
    )
