"""Censored times: the Cox fit, Breslow's baseline, Kaplan-Meier and Harrell's C."""

from __future__ import annotations

from copy import copy
from dataclasses import dataclass

import numpy as np

from sm_synth.numerics.linalg import Array, Index, Mask, inverse_scaled, solve_scaled
from sm_synth.numerics.newton import damped
from sm_synth.numerics.projection.population import runaway

_EVENTS_A_KNOT, _MOST_KNOTS = 5, 100


@dataclass(frozen=True)
class Baseline:
    """Breslow's cumulative hazard, and what its error needs.

    Attributes
    ----------
    times, log_hazard, variance : ndarray, (e,)
        At each time of an event, the logarithm for covariates of 0, and its variance at
        known coefficients.
    knots, means : ndarray, (g,) and (g, p)
        Minus the derivative of `log_hazard` in the coefficients, at some of its values. At every
        event it would give away the covariates of the person who had it.
    end : float
        The longest follow-up.
    """

    times: Array
    log_hazard: Array
    variance: Array
    knots: Array
    means: Array
    end: float

    def at(self, time: float) -> tuple[float, float, Array]:
        """Return `log_hazard`, `variance` and `means` at `time`; the first is -inf at the start."""
        j = int(np.searchsorted(self.times, time, side="right")) - 1
        if j < 0:
            return -np.inf, np.nan, self.means[0]
        hazard, knots = (np.exp(v - self.knots[-1]) for v in (self.log_hazard[j], self.knots))
        means = np.array([np.interp(hazard, knots, column) for column in self.means.T])
        return self.log_hazard[j], self.variance[j], means


class SurvivalRows:
    """Rows with censored times, for Cox's partial likelihood with Breslow's rule for ties.

    Parameters
    ----------
    X : ndarray, (p, n)
    time, status : ndarray, (n,)
    weights : ndarray, (n,), optional
        Survey weights.
    """

    def __init__(self, X: Array, time: Array, status: Array, weights: Array | None = None) -> None:
        self._centre = X.mean(axis=1)
        self._X, self._status = X - self._centre[:, None], status
        self._weights = np.ones(len(time)) if weights is None else weights
        self._times, self._at = np.unique(time, return_inverse=True)
        self._events = np.bincount(self._at, self._weights * status)

    def _at_risk(self, values: Array) -> Array:
        return np.bincount(self._at, values)[::-1].cumsum()[::-1]

    def _sums(self, coef: Array) -> tuple[Array, Array, Array]:
        """Return ``exp(x'b)``, and at each time its sum and the mean ``x`` among those at risk."""
        risk = np.exp(coef @ self._X)
        total = self._at_risk(self._weights * risk)
        return (
            risk,
            total,
            np.array([*map(self._at_risk, self._X * (self._weights * risk))]) / total,
        )

    def _loss(self, coef: Array) -> float:
        eta = coef @ self._X
        total = self._at_risk(self._weights * np.exp(eta))
        return float(self._events @ np.log(total) - eta @ (self._weights * self._status))

    def expected(self, coef: Array) -> Array:
        """Return each row's expected number of events, (n,), under Breslow's baseline."""
        risk = np.exp(coef @ self._X)
        return risk * (self._events / self._at_risk(self._weights * risk)).cumsum()[self._at]

    def derivatives(self, coef: Array) -> tuple[Array, Array]:
        """Return the score, (p,), and the information, (p, p)."""
        X, means, expected = self._X, self._sums(coef)[2], self.expected(coef)
        information = X * (self._weights * expected) @ X.T - means * self._events @ means.T
        return X @ (self._weights * (self._status - expected)), information

    def integral(self, coef: Array, at: SurvivalRows, theirs: Array) -> Array:
        """Integrate each row's ``x`` less the mean at risk over its hazard in `at`: (p, n)."""
        risk = np.exp(theirs @ at._X)
        steps, means = self._events / self._at_risk(self._weights * risk), self._sums(coef)[2]
        mean = (means * steps).cumsum(axis=1)[:, self._at]
        return risk * (self._X * steps.cumsum()[self._at] - mean)

    def residuals(self, coef: Array) -> Array:
        """Return the rows' weighted score residuals, (p, n)."""
        observed = self._status * (self._X - self._sums(coef)[2][:, self._at])
        return self._weights * (observed - self.integral(coef, self, coef))

    def expecting(self, events: Array) -> SurvivalRows:
        """Return the same risk sets, with the events shared out among the rows as given."""
        other = copy(self)
        other._status = events
        return other

    def fit(self, start: Array | None = None) -> tuple[Array, Array]:
        """Return the coefficients and the inverse of their information."""
        X, coef = self._X, np.zeros(len(self._X)) if start is None else start
        step = coef
        with np.errstate(all="ignore"):
            for _ in range(30):
                score, information = self.derivatives(coef)
                try:
                    proposed = solve_scaled(information, score)
                except np.linalg.LinAlgError:
                    break
                if not np.isfinite(proposed).all():
                    break
                step = proposed
                if (step @ X).std() < 1e-9:
                    return coef + step, inverse_scaled(information)
                coef = coef + damped(self._loss, coef, step) * step
        raise runaway(X, step)

    def baseline(self, coef: Array) -> Baseline:
        """Return Breslow's baseline at `coef`."""
        _, total, means = self._sums(coef)
        seen = self._events > 0
        steps = (self._events / total)[seen]
        squares = (np.bincount(self._at, self._weights**2 * self._status) / total**2)[seen]
        hazard = steps.cumsum()
        log_hazard = np.log(hazard) - coef @ self._centre
        means = ((means[:, seen] * steps).cumsum(axis=1) / hazard).T + self._centre
        knots = np.arange(len(hazard))[:: -max(_EVENTS_A_KNOT, len(hazard) // _MOST_KNOTS)][::-1]
        variance = squares.cumsum() / hazard**2
        return Baseline(
            self._times[seen],
            log_hazard,
            variance,
            log_hazard[knots],
            means[knots],
            self._times[-1],
        )


def kaplan_meier(time: Array, status: Array, first: Array | None = None) -> tuple[Array, ...]:
    """Return the distinct times, the survival after each, and the variance of its logarithm.

    Rows marked in `first` leave before the events that they are tied with.
    """
    times, at = np.unique(time, return_inverse=True)
    events = np.bincount(at, status)
    at_risk = np.bincount(at)[::-1].cumsum()[::-1] - (
        0 if first is None else np.bincount(at, first)
    )
    left = at_risk - events
    survival = np.cumprod(1 - events / np.maximum(at_risk, 1))
    return times, survival, np.cumsum(events / np.maximum(at_risk * left, 1))


def pseudo_risks(time: Array, status: Array, horizon: float) -> Array:
    """Return the Kaplan-Meier risk by `horizon` plus ``n`` times each row's influence on it, (n,).

    They average to that risk. Without censoring they are the outcomes, 0 or 1.
    """
    times, at = np.unique(time, return_inverse=True)
    events = np.bincount(at, status) * (times <= horizon)
    at_risk = np.bincount(at)[::-1].cumsum()[::-1]
    left = np.maximum(at_risk - events, 1)
    survival = np.prod(1 - events / at_risk)
    expected = np.cumsum(events / (at_risk * left))[at]
    observed = status * (time <= horizon) / left[at]
    return 1 - survival + len(time) * survival * (observed - expected)


def concordant_pairs(
    time: Array, status: Array, score: Array, weights: Array
) -> tuple[Array, Array]:
    """Count each row's pairs for Harrell's C, (n,): those that agree, and all of them.

    A pair agrees if the row known to fail first scores higher. A row censored at the time of an
    event outlasts it, and tied scores count a half. A pair counts for the product of its `weights`.
    """
    place = 2 * np.unique(time, return_inverse=True)[1] + (status == 0)
    rank = np.unique(score, return_inverse=True)[1]
    failed = status == 1
    everyone = np.ones(len(rank), dtype=bool)
    pairs = _outlasting(place, np.zeros_like(rank), failed, everyone, weights)
    agreeing = _outlasting(place, rank, failed, everyone, weights) / 2
    # Two ranks first differ in one bit, which is set in the higher.
    for bit in range(int(rank.max()).bit_length()):
        high = (rank >> bit) & 1 == 1
        agreeing += _outlasting(place, rank >> (bit + 1), failed & high, ~high, weights)
    return agreeing, pairs


def _outlasting(place: Index, group: Index, first: Mask, second: Mask, weights: Array) -> Array:
    """Weigh each row's pairs in which one of `second` outlasts one of `first` in its group."""
    span = place.max() + 1
    order = np.argsort(group * span + place)
    start = (group * span)[order]
    key = start + place[order]

    def between(rows: Mask, low: Index, high: Index) -> Array:
        running = np.append(0.0, (weights * rows)[order].cumsum())
        total = np.empty(len(key))
        total[order] = running[key.searchsorted(high)] - running[key.searchsorted(low)]
        return total

    later = between(second, key + 1, start + span)
    earlier = between(first, start, key)
    return weights * (first * later + second * earlier)
