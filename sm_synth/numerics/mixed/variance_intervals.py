"""Confidence intervals for the between-study variances of independent blocks."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import cache

import numpy as np
from scipy import optimize, special

from sm_synth.numerics.linalg import Array, Mask, outer, symmetric_root
from sm_synth.numerics.mixed.between import BetweenFit, fit_likelihood
from sm_synth.numerics.mixed.blocks import Blocks, gls
from sm_synth.numerics.mixed.budget import Budget
from sm_synth.numerics.mixed.censoring import Censored
from sm_synth.numerics.mixed.descent import by_newton
from sm_synth.numerics.mixed.likelihood import Deviance, Penalty

_MAXITER = 200


def _crossing(excess: Callable[[float], float], low: float, unit: float) -> float:
    """Find the SD above `low` at which `excess`, which is negative there, rises through 0."""
    for step in unit * 2.0 ** np.arange(40):
        if excess(low + step) > 0:
            return float(optimize.brentq(excess, low, low + step, xtol=1e-7 * unit))
        low += step
    return np.inf


def q_profile(blocks: Blocks, alpha: float) -> Array:
    """Return the limits, (2,), for the one variance of `blocks` (Viechtbauer 2007).

    At the true variance, the weighted residual sum of squares is chi-squared.
    """
    unit = float(np.sqrt(np.median(blocks.V[blocks.seen])))

    def limit(quantile: float) -> float:
        def excess(sd: float) -> float:
            return quantile - gls(blocks, blocks.total(np.array([[sd**2]]))).rss

        return _crossing(excess, 0.0, unit) ** 2 if excess(0.0) < 0 else 0.0

    return np.array([*map(limit, special.chdtri(blocks.df_resid, [alpha / 2, 1 - alpha / 2]))])


def censored_profile(rows: Censored, estimate: float, *, reml: bool, alpha: float) -> Array:
    """Return the limits, (2,), for the one variance of censored blocks, by their likelihood."""
    unit = float(np.sqrt(np.median(rows.blocks.V[rows.blocks.seen])))

    def deviance(sd: float) -> float:
        omega = np.array([[sd**2]])
        held = rows.fit(lambda blocks, _: BetweenFit(omega, gls(blocks, blocks.total(omega))))
        return held[0].fit.deviance(reml)

    ceiling = deviance(estimate**0.5) + special.chdtri(1, alpha)

    def excess(sd: float) -> float:
        return float(deviance(sd) - ceiling)

    lower = optimize.brentq(excess, 0.0, estimate**0.5, xtol=1e-7 * unit) if excess(0.0) > 0 else 0
    return np.array([lower, _crossing(excess, estimate**0.5, unit)]) ** 2


def profile_likelihood(
    blocks: Blocks, free: Mask, omega: Array, column: int, *, reml: bool, alpha: float
) -> Array:
    """Return the limits, (2,), for ``omega[column, column]``, with the other entries refitted.

    `free`, (q, q), marks the entries that were estimated, and `omega` is their estimate.
    """
    varies = np.flatnonzero(free.diagonal())
    inner, j = np.ix_(varies, varies), int(np.searchsorted(varies, column))
    blocks, free, omega = replace(blocks, Z=blocks.Z[:, :, varies]), free[inner], omega[inner]
    deviance = Deviance(blocks.compact(), reml, diagonal=bool(free.sum() == len(free)))
    best = deviance.at(symmetric_root(omega) * deviance.pattern)
    total, estimate = deviance.total_sd(best), float(np.sqrt(omega[j, j]))
    rows, cols = (
        np.append(indices, j) for indices in np.nonzero(np.tril(deviance.pattern & ~free))
    )
    ceiling = best.value + special.chdtri(1, alpha)

    def held_at(sd: float, start: Array) -> float:
        start[j] *= sd / np.linalg.norm(start[j])
        scale = np.append((total[rows] * total[cols])[:-1], sd * max(sd, total[j]))
        target = np.append(np.zeros(len(rows) - 1), sd**2)
        penalty = Penalty(rows, cols, scale, np.zeros(len(rows)), 10.0 * len(blocks.y), target)
        budget = Budget(deviance, _MAXITER)
        budget.binding = False
        end = by_newton(replace(deviance, penalty=penalty), start, budget, _MAXITER)
        return end.point.fit.deviance(reml)

    @cache
    def excess(sd: float) -> float:
        if sd == estimate:
            return float(best.value - ceiling)
        if sd == 0:
            others = free & outer(np.arange(len(free)) != j)
            at_zero = fit_likelihood(blocks, others, reml=reml, maxiter=_MAXITER)
            return float(at_zero.fit.deviance(reml) - ceiling)
        # A local maximum would make the interval too short, so start from two places.
        starts = best.factor + np.diag(0.05 * total), np.diag(0.7 * total)
        return float(min(held_at(sd, start) for start in starts) - ceiling)

    lower = 0.0
    if excess(0.0) > 0:
        lower = optimize.brentq(excess, 0.0, estimate, xtol=1e-7 * total[j])
    return np.array([lower, _crossing(excess, estimate, total[j] / 2)]) ** 2
