"""Measures of discrimination and calibration, each with its 95% limits.

Every function takes arrays, (n,), of complete and independent rows. The predictions are taken as
given, so the limits carry the sampling of these rows and not the error of the model's fit.
What cannot be computed is NaN.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import optimize, special, stats

from sm_synth.base.inference import critical_value
from sm_synth.notes import Caution, warn
from sm_synth.numerics.families import FAMILIES
from sm_synth.numerics.linalg import Array, inverse_scaled
from sm_synth.numerics.projection.population import GLM, DivergedError, Population
from sm_synth.numerics.survival import SurvivalRows, concordant_pairs, kaplan_meier, pseudo_risks

_ALPHA = 0.05
_SEPARATED = Caution(
    "The predictions separate the outcomes, so the calibration slope is not finite.",
    code="calibration-separated",
)


class Measured(NamedTuple):
    """An estimate and its 95% limits."""

    estimate: float = np.nan
    lower: float = np.nan
    upper: float = np.nan


def _reach(se: float, df: float = np.inf) -> Array:
    """Return the steps to the two limits. Rows that show no error give NaN, not certainty."""
    if not (np.isfinite(se) and se > 0 and df > 0):
        return np.full(2, np.nan)
    return critical_value(_ALPHA, df) * se * np.array([-1.0, 1.0])


def steps_to_limits(influence: Array, weights: Array) -> Array:
    """Return them from each row's influence. `weights` are the informative rows', for t."""
    effective = weights.sum() ** 2 / (weights**2).sum()
    return _reach(float(np.linalg.norm(influence)), round(effective - 1, 9))


def auc(observed: Array, score: Array) -> Measured:
    """Return the area under the ROC curve of outcomes of 0 or 1, with DeLong's limits."""
    case = observed == 1
    cases = int(case.sum())
    controls = len(case) - cases
    if not cases or not controls:
        return Measured()
    ranks = stats.rankdata(score)
    area = (ranks[case].sum() - cases * (cases + 1) / 2) / (cases * controls)
    if min(cases, controls) < 2:
        return Measured(area)
    # A rank among all, less that among its like, counts the others below it.
    controls_below = ranks[case] - stats.rankdata(score[case])
    cases_below = ranks[~case] - stats.rankdata(score[~case])
    variance = controls_below.var(ddof=1) / (controls**2 * cases)
    variance += cases_below.var(ddof=1) / (cases**2 * controls)
    return Measured(area, *np.clip(area + _reach(np.sqrt(variance)), 0, 1))


def auc_on_logit_scale(area: Measured) -> Measured | None:
    """Return limits that cover better than those of `auc`, or None where those will do.

    Symmetric limits miss in over a tenth of samples once they reach halfway to 0 or 1.
    """
    margin = max(area.upper - area.estimate, area.estimate - area.lower)
    if not margin > min(area.estimate, 1 - area.estimate) / 2:
        return None
    steps = np.array([-margin, margin]) / (area.estimate * (1 - area.estimate))
    return Measured(area.estimate, *special.expit(special.logit(area.estimate) + steps))


def c_index(time: Array, status: Array, score: Array, weights: Array | None = None) -> Measured:
    """Return Harrell's C, with limits by the infinitesimal jackknife on the logit scale."""
    weights = np.ones(len(time)) if weights is None else weights
    agreeing, pairs = concordant_pairs(time, status, score, weights)
    if not pairs.any():
        return Measured()
    share = agreeing.sum() / pairs.sum()
    if not 1e-12 < share < 1 - 1e-12:
        return Measured(float(round(share)))
    influence = (agreeing - share * pairs) / (pairs.sum() / 2)  # each pair was counted twice
    steps = steps_to_limits(influence / (share * (1 - share)), weights[status == 1])
    return Measured(share, *special.expit(special.logit(share) + steps))


def oe_ratio(observed: Array, expected: Array) -> Measured:
    """Return observed over expected events, for outcomes of 0 or 1 or for counts.

    The limits are those of a ratio of two means, on the log scale. They use the rows' own
    scatter, so they hold for overdispersed counts. With no event they are Poisson's exact ones.
    """
    if not expected.sum() > 0:
        return Measured()
    ratio = observed.sum() / expected.sum()
    if ratio == 0:
        return Measured(0.0, 0.0, -np.log(_ALPHA / 2) / expected.sum())
    if np.ptp(observed) == 0:
        return Measured(ratio)
    se = np.linalg.norm(observed - ratio * expected) / observed.sum()
    return Measured(ratio, *ratio * np.exp(_reach(se, len(observed) - 1)))


def oe_ratio_by(time: Array, status: Array, risk: Array, horizon: float) -> Measured:
    """Return the Kaplan-Meier risk by `horizon` over the mean of `risk`, as `oe_ratio` does.

    It is NaN if follow-up ends before `horizon`.
    """
    if horizon > time.max() or not risk.any():
        return Measured()
    observed = observed_risk(time, status, horizon)
    if observed.estimate in (0, 1):
        return Measured(*np.array(observed) / risk.mean())
    ratio = oe_ratio(pseudo_risks(time, status, horizon), risk)
    return ratio._replace(estimate=observed.estimate / risk.mean())


def observed_risk(time: Array, status: Array, horizon: float) -> Measured:
    """Return the Kaplan-Meier risk by `horizon`, with limits on the log-log scale."""
    times, survival, variance = kaplan_meier(time, status)
    j = np.searchsorted(times, horizon, side="right") - 1
    if j < 0 or survival[j] in (0, 1):  # the exact limit, where all or none had an event
        none = j < 0 or survival[j] == 1
        bound = (_ALPHA / 2) ** (1 / max((time >= horizon).sum(), status.sum(), 1))
        return Measured(0.0, 0.0, 1 - bound) if none else Measured(1.0, bound, 1.0)
    factors = np.exp(_reach(np.sqrt(variance[j]) / -np.log(survival[j])))
    return Measured(1 - survival[j], *1 - survival[j] ** factors)


def calibration_slope(
    observed: Array, linear: Array, link: str = "logit", offset: Array | None = None
) -> Measured:
    """Return the slope of the outcome on the linear predictor, in a model with an intercept.

    `link` is a key of `FAMILIES`, and `linear` is on its scale, less any `offset`. The limits
    are Wald's for a binary outcome. For any other they use the HC3 sandwich and t, as the
    variance need not be the family's.
    """
    family = FAMILIES[link]
    if not np.ptp(linear) > 0:
        return Measured()
    # A binary model's predictor is near 0 already.
    columns = np.vstack([np.ones(len(linear)), linear - (0.0 if family.binary else linear.mean())])
    both = np.arange(2)
    model = GLM(Population(columns, both), both, family, offset)
    try:
        coef = model.fit(observed, np.zeros(2) if family.binary else None)[0]
        cov = inverse_scaled(model.information(coef))
    except (DivergedError, np.linalg.LinAlgError):
        warn(_SEPARATED)
        return Measured()
    if family.binary:
        return Measured(coef[1], *coef[1] + _reach(np.sqrt(cov[1, 1])))
    residual, weight = family.score(model.linear(coef), observed)
    leverage = weight * (cov @ columns * columns).sum(axis=0)
    if leverage.max() > 1 - 1e-8:  # one row decides the slope, and shows no error
        return Measured(coef[1])
    se = float(np.linalg.norm(cov[1] @ columns * residual / (1 - leverage)))
    return Measured(coef[1], *coef[1] + _reach(se, len(linear) - 2))


def cox_calibration_slope(time: Array, status: Array, score: Array) -> Measured:
    """Return the Cox coefficient of log relative hazards, `score`, with Wald's limits."""
    if not np.ptp(score) > 0 or not status.any():
        return Measured()
    try:
        coef, cov = SurvivalRows(score[None], time, status).fit()
    except DivergedError:
        warn(_SEPARATED)
        return Measured()
    return Measured(coef[0], *coef[0] + _reach(np.sqrt(cov[0, 0])))


def calibration_intercept(observed: Array, logit: Array) -> Measured:
    """Return the logistic intercept with the slope on `logit` held at 1.

    The limits use the sandwich, as that slope may be wrong.
    """
    if np.ptp(observed) == 0:
        return Measured()
    bound = np.abs(logit).max() + 40
    intercept = optimize.brentq(
        lambda a: (special.expit(a + logit) - observed).sum(), -bound, bound
    )
    information = FAMILIES["logit"].slope(intercept + logit).sum()
    se = np.linalg.norm(observed - special.expit(intercept + logit)) / information
    return Measured(intercept, *intercept + _reach(se, len(observed) - 1))


def mean_of(values: Array, least: float = -np.inf, most: float = np.inf) -> Measured:
    """Return a mean, with t limits between `least` and `most` that allow for skewness.

    Squared errors are so skewed that symmetric limits miss on one side. These invert Hall's
    (1992) cubic transformation of the t statistic.
    """
    n = len(values)
    mean = values.mean()
    if np.ptp(values) == 0:
        return Measured(mean)
    sd = values.std(ddof=1)
    bend = np.mean(((values - mean) / sd) ** 3) / (3 * np.sqrt(n))
    quantiles = _reach(1.0, n - 1)[::-1] - bend / 2
    root = np.cbrt(1 + 3 * bend * quantiles)
    t = 3 * quantiles / (root**2 + root + 1)  # (root - 1) / bend, without dividing by 0
    return Measured(mean, *np.clip(mean - t * sd / np.sqrt(n), least, most))


def correlation(observed: Array, predicted: Array) -> Measured:
    """Return Pearson's correlation, with jackknife limits on Fisher's scale.

    Fisher's own variance holds only for normal pairs, which counts are not.
    """
    if not (np.ptp(observed) > 0 and np.ptp(predicted) > 0):
        return Measured()
    n = len(observed)
    estimate = np.corrcoef(observed, predicted)[0, 1]
    x = (observed - observed.mean()) / observed.std()
    y = (predicted - predicted.mean()) / predicted.std()
    spreads = (n - 1 - x**2) * (n - 1 - y**2)
    if spreads.min() < 1e-9:  # without one row, the rest are constant
        return Measured(estimate)
    without_each = ((n - 1) * estimate - x * y) / np.sqrt(spreads)
    if np.abs(without_each).max() > 1 - 1e-12:
        return Measured(estimate)
    se = np.sqrt((n - 1) * np.arctanh(without_each).var())
    return Measured(estimate, *np.tanh(np.arctanh(estimate) + _reach(se, n - 2)))
