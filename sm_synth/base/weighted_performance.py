"""The measures of `performance` for rows with survey weights, (n,), which average 1.

The limits come from each row's influence, with no strata or clusters. They use t on the effective
number of events, since a few heavy rows can carry most of the error.
"""

from __future__ import annotations

import numpy as np
from scipy import special

from sm_synth.base.performance import Measured, _reach, oe_ratio
from sm_synth.numerics.families import FAMILIES
from sm_synth.numerics.linalg import Array, Index, Mask, inverse_scaled
from sm_synth.numerics.projection.population import GLM, DivergedError, Population
from sm_synth.numerics.survival import SurvivalRows


def _steps(influence: Array, weights: Array) -> Array:
    """Return the steps to the limits. `weights` are those of the rows that inform the estimate."""
    effective = weights.sum() ** 2 / (weights**2).sum()
    return _reach(float(np.linalg.norm(influence)), effective - 1)


def c_index(time: Array, status: Array, score: Array, weights: Array) -> Measured:
    """Return Harrell's C, in which a pair counts for the product of its weights."""
    place = 2 * np.unique(time, return_inverse=True)[1] + (status == 0)
    rank = np.unique(score, return_inverse=True)[1]
    failed = status == 1
    everyone = np.ones(len(rank), dtype=bool)
    pairs = _paired(place, np.zeros_like(rank), failed, everyone, weights)
    if not pairs.any():
        return Measured()
    agreeing = _paired(place, rank, failed, everyone, weights) / 2
    for bit in range(int(rank.max()).bit_length()):  # as in `concordant_pairs`
        high = (rank >> bit) & 1 == 1
        agreeing += _paired(place, rank >> (bit + 1), failed & high, ~high, weights)
    share = agreeing.sum() / pairs.sum()
    if not 1e-12 < share < 1 - 1e-12:
        return Measured(float(round(share)))
    influence = (agreeing - share * pairs) / (pairs.sum() / 2) / (share * (1 - share))
    steps = _steps(influence, weights[failed])
    return Measured(share, *special.expit(special.logit(share) + steps))


def _paired(place: Index, group: Index, first: Mask, second: Mask, weights: Array) -> Array:
    """Weigh each row's pairs in which one of `second` outlasts one of `first` in its group."""
    span = place.max() + 1
    start = group * span
    key = start + place
    order = np.argsort(key)

    def between(rows: Mask, low: Index, high: Index) -> Array:
        running = np.append(0.0, (weights * rows)[order].cumsum())
        return running[key[order].searchsorted(high)] - running[key[order].searchsorted(low)]

    later = between(second, key + 1, start + span)
    earlier = between(first, start, key)
    return weights * (first * later + second * earlier)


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
    return Measured(coef[1], *coef[1] + _steps(pull[1] * residual / (1 - leverage), informative))


def cox_calibration_slope(time: Array, status: Array, score: Array, weights: Array) -> Measured:
    """Return the weighted Cox coefficient of `score`, with the sandwich's limits."""
    rows = SurvivalRows(score[None], time, status, weights)
    try:
        coef, cov = rows.fit()
    except DivergedError:
        return Measured()
    return Measured(coef[0], *coef[0] + _steps(cov @ rows.residuals(coef), weights[status == 1]))
