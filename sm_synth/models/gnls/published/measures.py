"""One equation's discrimination, O/E and calibration slope, and why any cannot be had."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy import special

from sm_synth.base import performance, weighted_performance
from sm_synth.base.inference import critical_value
from sm_synth.base.performance import Measured
from sm_synth.evidence.links import Link
from sm_synth.models.gnls.published.rows import ObservedOutcomes
from sm_synth.numerics import rubin
from sm_synth.numerics.families import FAMILIES
from sm_synth.numerics.linalg import Array


class Performance(NamedTuple):
    """The three measures of an equation."""

    discrimination: Measured = Measured()
    oe_ratio: Measured = Measured()
    calibration_slope: Measured = Measured()


class Prediction(NamedTuple):
    """What takes an equation's terms to a prediction.

    Attributes
    ----------
    link : Link
    constant : float
        What is added to the terms, or NaN. Under a Cox model the sum is the log cumulative hazard
        by `horizon`.
    horizon : float
    has_slope : bool
        Whether the terms are on a scale that the outcome can be regressed on.
    has_offset : bool
    """

    link: Link
    constant: float
    horizon: float
    has_slope: bool
    has_offset: bool

    def mean(self, linear: Array) -> Array:
        """Return the risk, or the mean outcome."""
        with np.errstate(over="ignore"):
            family = FAMILIES[Link.CLOGLOG if self.link is Link.COX else self.link]
            return family.mean(linear + self.constant)


def is_binary(link: Link) -> bool:
    """Say whether the full model's outcome is 0 or 1."""
    return link in FAMILIES and FAMILIES[link].binary


def measure(
    link: Link, rows: ObservedOutcomes, linear: Array, prediction: Prediction
) -> tuple[Performance, list[str]]:
    """Measure the sum of an equation's terms, `linear`, and say what the rows lack for that."""
    weights = rows.weights if np.ptp(rows.weights) else None
    offset = rows.offset * prediction.has_offset
    lacking = list(_lacks_for_ratio(link, rows, prediction))
    expected = prediction.mean(linear + offset)
    if np.isinf(expected).any() or expected.sum() <= 0:
        lacking.append("a finite and positive mean prediction")
    oe_ratio = Measured()
    if not lacking and not np.isnan(expected).any():
        oe_ratio = _oe_ratio(link, rows, expected, prediction.horizon, weights)
    if uninformative := _lacks_outcomes(link, rows):
        return Performance(oe_ratio=oe_ratio), [uninformative, *lacking]

    slope = Measured()
    if prediction.has_slope and not np.ptp(linear):
        lacking.append("predictions that differ")
    elif prediction.has_slope:
        slope = _slope(link, rows._replace(offset=offset), linear, prediction.link, weights)
        if np.isnan(slope.estimate):
            lacking.append("outcomes that it does not separate")
    measures = Performance(_discrimination(link, rows, linear + offset, weights), oe_ratio, slope)
    if np.isnan(measures.discrimination.estimate):
        lacking.append("an event before the end of follow-up")
    bare = any(np.isnan(each.lower) and not np.isnan(each.estimate) for each in measures)
    if bare and np.ptp(linear):
        lacking.append("enough rows for an interval")
    return measures, lacking


def _lacks_outcomes(link: Link, rows: ObservedOutcomes) -> str | None:
    if link is Link.COX:
        return None if rows.status.any() else "events"
    if np.ptp(rows.outcome):
        return None
    if link is not Link.IDENTITY and not rows.outcome.any():
        return "events"
    return "rows without the event" if is_binary(link) else "outcomes that differ"


def _lacks_for_ratio(link: Link, rows: ObservedOutcomes, prediction: Prediction) -> Iterator[str]:
    horizon = prediction.horizon
    if rows.outcome.min() < 0:
        yield "an outcome that is never negative"
    if link is not Link.COX or np.isnan(horizon):
        return
    # Either is also what a horizon in another unit than the times looks like.
    if horizon > rows.outcome.max():
        yield f"follow-up to its horizon, {horizon:g}"
    elif not rows.status[rows.outcome <= horizon].any():
        yield f"events by its horizon, {horizon:g}"


def _oe_ratio(
    link: Link, rows: ObservedOutcomes, expected: Array, horizon: float, weights: Array | None
) -> Measured:
    if link is not Link.COX:
        return performance.oe_ratio(rows.weights * rows.outcome, rows.weights * expected)
    if weights is None:
        return performance.oe_ratio_by(rows.outcome, rows.status, expected, horizon)
    return weighted_performance.oe_ratio_by(rows.outcome, rows.status, expected, horizon, weights)


def _discrimination(
    link: Link, rows: ObservedOutcomes, score: Array, weights: Array | None
) -> Measured:
    binary = is_binary(link)
    if binary and weights is None:
        return performance.auc(rows.outcome, score)
    # A higher outcome ranks as an earlier event does.
    time = rows.outcome if link is Link.COX else -rows.outcome
    status = rows.outcome if binary else rows.status
    return performance.c_index(time, status, score, weights)


def _slope(
    link: Link, rows: ObservedOutcomes, linear: Array, study_link: Link, weights: Array | None
) -> Measured:
    outcome = rows.outcome
    linear = linear - linear.mean()
    if link is Link.COX and weights is None:
        return performance.cox_calibration_slope(outcome, rows.status, linear)
    if weights is None:
        return performance.calibration_slope(outcome, linear, study_link, rows.offset)
    if link is Link.COX:
        return weighted_performance.cox_calibration_slope(outcome, rows.status, linear, weights)
    return weighted_performance.calibration_slope(outcome, linear, study_link, rows.offset, weights)


def over_imputations(each: Sequence[Performance]) -> Performance:
    """Combine the imputations by Rubin's rules: C on the logit scale, and O/E on the log scale."""
    discrimination, oe_ratio, slope = np.array(each).transpose(1, 0, 2)
    return Performance(
        _pooled(discrimination, special.logit, special.expit),
        _pooled(oe_ratio, np.log, np.exp),
        _pooled(slope, np.asarray, np.asarray),
    )


def _pooled(
    figures: Array, scale: Callable[[Array], Array], back: Callable[[Array], Array]
) -> Measured:
    """Combine estimates and their limits, (m, 3)."""
    if (figures == figures[0]).all():
        return Measured(*figures[0])
    with np.errstate(all="ignore"):
        estimate, lower, upper = scale(figures).T
    if not np.isfinite([estimate, lower, upper]).all():  # at a bound, take the widest limits
        return Measured(figures[:, 0].mean(), figures[:, 1].min(), figures[:, 2].max())
    se = (upper - lower) / (2 * critical_value(0.05, np.inf))
    mean, variance, df = rubin.pooled(estimate[:, None], se[:, None, None] ** 2)
    reach = critical_value(0.05, df) * np.sqrt(variance[0, 0])
    return Measured(*back(mean[0] + reach * np.array([0, -1, 1])))
