"""What each study's least squares say of the slopes' heterogeneity, as a check on ``w``."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import special

from sm_synth.numerics.bayes.hierarchy import Summaries
from sm_synth.numerics.bayes.spreads import NO_VARIANCE, covariances
from sm_synth.numerics.linalg import Array, Mask

_FEWEST_DF = 5
_LEVEL = 0.05


class SlopeCheck(NamedTuple):
    """Whether Cochran's Q rejects, and DerSimonian and Laird's standard error: each (l, r)."""

    heterogeneous: Mask
    se: Array


def _least_squares(data: Summaries, responses: int, response: int) -> tuple[Array, Array]:
    """Return each study's slopes and their weights, (s, r). A slope that it lacks has none."""
    position = np.arange(data.seen.shape[1])
    precision = np.linalg.inv(covariances(data, (position >= responses) | (position == response)))
    residual = 1 / precision[:, response, response, None]
    slopes = -residual * precision[:, response, responses:]
    inverse = precision.diagonal(axis1=1, axis2=2)[:, responses:] - slopes**2 / residual
    seen = data.seen[:, responses:] & data.seen[:, response, None]
    df = data.n[:, None] - 1 - seen.sum(axis=1, keepdims=True)
    usable = seen & (df >= _FEWEST_DF) & (inverse < NO_VARIANCE**-0.5)
    return slopes, usable * (df - 2) / (residual * inverse)  # less 2, for the variance of t


def check_slopes(data: Summaries, responses: int) -> SlopeCheck:
    """Compare the slopes of studies that have the same predictors. `data` is in standard units."""
    pattern = np.unique(data.seen[:, responses:], axis=0, return_inverse=True)[1].ravel()
    members = 1.0 * (pattern == np.arange(pattern.max() + 1)[:, None])
    pvalues, errors = [], []
    for response in range(responses):
        slopes, weights = _least_squares(data, responses, response)
        with np.errstate(all="ignore"):  # a pattern may have no weight
            shares = np.nan_to_num(weights / (members @ weights)[pattern])
            q = (weights * (slopes - (members @ (shares * slopes))[pattern]) ** 2).sum(axis=0)
            df = ((weights > 0) - shares).sum(axis=0).round()
            tau2 = np.where(
                (q > df) & (df > 0), (q - df) / (weights * (1 - shares)).sum(axis=0), 0.0
            )
            errors.append((weights / (1 + weights * tau2)).sum(axis=0) ** -0.5)
        pvalues.append(np.where(df > 0, special.chdtrc(df, q), 1.0))
    return SlopeCheck(np.array(pvalues) < _LEVEL / np.size(pvalues), np.array(errors))
