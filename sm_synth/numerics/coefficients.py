"""The correlations among OLS coefficients, from the predictors' moments."""

from __future__ import annotations

import numpy as np

from sm_synth.numerics.linalg import Array, correlation


def coefficient_correlation(corr: Array, shift: Array | None, intercept: bool = True) -> Array:
    """Scale ``(X'X)^-1`` to correlations, the intercept first.

    Between two slopes this is minus the predictors' partial correlation.

    Parameters
    ----------
    corr : ndarray, (p, p)
        The correlations of all the model's predictors.
    shift : ndarray, (p,), or None
        Their means over their standard deviations (divisor n).
    intercept : bool
        Whether the model has one. If not, `shift` is needed.

    Returns
    -------
    ndarray, (p + 1, p + 1)
        The intercept's correlations are NaN if there is none, or no `shift`.
    """
    cov = np.full((len(corr) + 1,) * 2, np.nan)
    cov[0, 0] = 1.0
    if shift is not None and not intercept:
        cov[1:, 1:] = np.linalg.inv(corr + np.outer(shift, shift))
        return correlation(cov)
    cov[1:, 1:] = np.linalg.inv(corr)
    if shift is not None:
        cov[0, 1:] = cov[1:, 0] = -cov[1:, 1:] @ shift
        cov[0, 0] += shift @ cov[1:, 1:] @ shift
    return correlation(cov)
