"""The covariance of log ratios that share a reference category.

A category with ``A`` cases and ``B`` others adds ``v = 1/A + s/B`` to the variance of a log
ratio. For odds, ``B`` counts the non-cases and ``s`` is 1; for risks, everyone and ``s`` is -1;
for rates, the person-time and ``s`` is 0. Two ratios covary by the ``v`` of their reference.

Every array has one study's ``m + 1`` categories, the reference first; `variance` has only the
other ``m``. A function returns None if no table of counts fits the printed figures.
"""

from __future__ import annotations

import numpy as np
from scipy import optimize, special

from sm_synth.numerics.linalg import Array, outer

SIGNS = {"odds": 1, "risk": -1, "rate": 0}


def from_shares(v: Array, variance: Array) -> Array:
    """Give the printed variances the correlations that the categories' shares `v` imply."""
    cov = v[0] * outer(np.sqrt(variance / (v[0] + v[1:])))
    np.fill_diagonal(cov, variance)
    return cov


def without_counts(variance: Array) -> Array:
    """Take the reference to be as informative as the best other category."""
    shared = variance.min() / 2
    return shared + np.diag(variance - shared)


def greenland(
    log_ratio: Array, variance: Array, events: Array, size: Array, kind: str
) -> Array | None:
    """Fit cases that keep their total and give the ratios (Greenland and Longnecker 1992)."""
    total = events.sum()
    if kind == "odds":
        if total >= size.sum():
            return None
        crude = special.logit(total / size.sum())
        baseline = optimize.brentq(
            lambda a: size @ special.expit(a + log_ratio) - total,
            crude - log_ratio.max() - 1,
            crude - log_ratio.min() + 1,
        )
        risk = special.expit(baseline + log_ratio)
        return from_shares(1 / (size * risk * (1 - risk)), variance)
    expected = size * np.exp(log_ratio)
    v = expected.sum() / (total * expected) + SIGNS[kind] / size
    return from_shares(v, variance) if (v > 0).all() else None


def hamling(
    log_ratio: Array, variance: Array, events: Array, size: Array, kind: str
) -> Array | None:
    """Fit counts that give the ratios and their variances (Hamling et al. 2008).

    They keep the reference's share of ``B``, and the study's ``sum A / sum B``. With ``r`` as
    the reference's ``A / B``, a category has ``B = (1 / (r ratio) + s) / v``.
    """
    ratio, others = np.exp(log_ratio), size - events if kind == "odds" else size
    if not 0 < others[0] < others.sum():
        return None
    share, crude = others[0] / others.sum(), events.sum() / others.sum()

    def table(r: float) -> tuple[Array, Array]:
        """Return the ``v`` and ``B`` that give the reference its share."""
        top = 1 / (r * ratio) + SIGNS[kind]

        def shares(odds: float) -> Array:
            # Written so that no v rounds to zero, however near the reference's is to a variance.
            least = variance.min()
            rest = variance - least + least * special.expit(-odds)
            return np.append(least * special.expit(odds), rest)

        def excess(odds: float) -> float:
            B = top / shares(odds)
            return float(B[0] / B.sum() - share)

        v = shares(optimize.brentq(excess, -200, 200))
        return v, top / v

    def surplus(r: float) -> float:
        B = table(r)[1]
        return float(r * (B @ ratio) / B.sum() - crude)

    r = crude
    if kind != "rate":  # whose v do not depend on r
        low, high = 0.99 * crude / ratio.max(), 1.01 * crude / ratio.min()
        if kind == "risk":
            high = min(high, (1 - 1e-9) / ratio.max())
        if surplus(high) <= 0:
            return None
        r = optimize.brentq(surplus, low, high, xtol=1e-10 * low)
    return from_shares(table(r)[0], variance)
