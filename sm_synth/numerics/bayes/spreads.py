"""Predictors whose spread differs between studies, and how the model conditions on them.

One ``w`` says both how alike the predictors' covariances are and how alike the slopes are. So a
predictor whose variance differs, as an indicator's does with its share, drives ``w`` down and
widens every interval. One that is constant in a study makes the posterior improper. A regression
needs no model of its predictors, so their own scatter is taken out of the likelihood.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy import special

from sm_synth.numerics.bayes.hierarchy import Margin, Summaries
from sm_synth.numerics.linalg import Array, Mask, outer

# Bartlett's statistic at this many times its expectation can double a slope's standard error.
_UNLIKE = 4.0
_CHANCE = 0.001
#: The variance, in standard units, that stands for none.
NO_VARIANCE = 1e-9
# Rows of the pooled spread that each study has instead. They tie Sigma* to it only loosely.
_STAND_IN_ROWS = 10


def covariances(data: Summaries, columns: Mask) -> Array:
    """Return each study's covariance of those `columns` that it has, (s, d, d), or the identity."""
    identity = np.eye(len(columns))
    cov = data.scatter / np.maximum(data.n - 1, 1)[:, None, None] + NO_VARIANCE * identity
    return np.where(outer(data.seen & columns), cov, identity)


def _variance_ratios(data: Summaries, columns: Mask) -> tuple[Array, Array]:
    """Return each study's variances over the pooled ones, and their degrees of freedom.

    Both are (2, s, d): for each of `columns` alone, and given the study's other `columns`.
    """
    seen = data.seen & columns
    pooled = np.where(outer(seen), data.pooled, np.eye(len(columns)))
    both = np.array([covariances(data, columns), pooled])
    alone = both.diagonal(axis1=2, axis2=3)
    given = 1 / np.abs(np.linalg.inv(both).diagonal(axis1=2, axis2=3))
    df = np.maximum([data.n - 1, data.n - seen.sum(axis=1)], 0)[:, :, None] * seen
    sums = np.array([alone[0] / alone[1], given[0] / given[1]]) * df[0]
    return np.where(df > 0, sums / np.maximum(df, 1), 1.0), df


def unlike_spreads(data: Summaries, responses: int) -> tuple[Mask, Mask]:
    """Mark the predictors, (d,), whose variance differs between studies far beyond chance.

    The second array marks those of them that some study holds constant, given its other
    predictors. `data` is in standard units.
    """
    ratios, df = _variance_ratios(data, np.arange(data.seen.shape[1]) >= responses)
    mean = (df * ratios).sum(axis=1, keepdims=True) / np.maximum(df.sum(axis=1, keepdims=True), 1)
    bartlett = (df * np.log(np.where(df > 0, mean / ratios, 1.0))).sum(axis=1)
    expected = np.maximum((df > 0).sum(axis=1) - 1, 1)
    unlike = bartlett > np.maximum(_UNLIKE * expected, special.chdtri(expected, _CHANCE))
    constant = unlike & (ratios < np.sqrt(NO_VARIANCE)).any(axis=1)
    return unlike.any(axis=0), constant.any(axis=0)


def conditioned(data: Summaries, predictors: Mask) -> Summaries:
    """Give the `predictors`, (d,), a few rows of their pooled spread in place of their own."""
    if not predictors.any():
        return data
    seen = data.seen & predictors
    n = np.minimum(data.n, 1 + _STAND_IN_ROWS)
    scatter = (n - 1)[:, None, None] * data.pooled * outer(seen)
    return replace(data, margin=Margin(seen, n, scatter))
