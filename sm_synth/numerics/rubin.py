"""Rubin's rules, for estimates from several imputations."""

from __future__ import annotations

import numpy as np

from sm_synth.numerics.linalg import Array


def pooled(estimates: Array, covs: Array) -> tuple[Array, Array, float]:
    """Combine `estimates`, (m, p), and their `covs`, (m, p, p).

    Returns the mean, its covariance, and the fewest degrees of freedom that any entry has.
    """
    m, mean = len(estimates), estimates.mean(axis=0)
    between = (estimates - mean).T @ (estimates - mean) * (m + 1) / m / (m - 1)
    total = covs.mean(axis=0) + between
    share = np.max(between.diagonal() / total.diagonal())
    return mean, total, (m - 1) / share**2 if share > 1e-6 else np.inf


def pooled_apart(estimates: Array, variances: Array) -> tuple[Array, Array]:
    """Combine each entry of `estimates` by itself. Both are (m, ...)."""
    between = estimates.var(axis=0, ddof=1) * (1 + 1 / len(estimates))
    return estimates.mean(axis=0), variances.mean(axis=0) + between
