"""A term's pooled coefficient at given moderators, with both of its intervals."""

from __future__ import annotations

import numpy as np

from sm_synth.base.block_results import BlockResults
from sm_synth.base.inference import critical_value
from sm_synth.numerics.linalg import Array

COLUMNS = ["coef", "se", "ci_lower", "ci_upper", "pi_lower", "pi_upper"]


def term_means(fit: BlockResults, column: int, features: Array, alpha: float) -> Array:
    """Return the `COLUMNS`, (n, 6), at each row of the parameters' `features`, (n, p)."""
    X = np.where(fit._problem.parameters.column == column, features, 0.0)
    X[~np.isfinite(X).all(axis=1)] = np.nan
    Z = np.eye(len(fit._columns))[np.full(len(X), column)]
    inference = fit._inference
    coef = X @ inference.params
    variance = inference.variance(X)
    df = inference.row_df(np.nan_to_num(X))
    half = critical_value(alpha, df) * np.sqrt(variance)
    wider = np.full(len(X), np.nan)
    for new_variance, new_df in fit._new_study(Z, variance, df).values():
        wider = critical_value(alpha, new_df) * np.sqrt(new_variance)
    limits = coef - half, coef + half, coef - wider, coef + wider
    return np.column_stack([coef, np.sqrt(variance), *limits])


def at_zero(fit: BlockResults, column: int, alpha: float) -> Array:
    """Return the `COLUMNS`, (6,), with moderators at 0. They are NaN if there is no constant."""
    parameters = fit._problem.parameters
    constant = (parameters.feature < 0) & (parameters.column == column)
    if not constant.any():
        return np.full(len(COLUMNS), np.nan)
    return term_means(fit, column, 1.0 * constant[None], alpha)[0]
