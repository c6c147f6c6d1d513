"""The Wald test that independent groups share their coefficients."""

from __future__ import annotations

import numpy as np
from scipy import special

from sm_synth.numerics.linalg import Array, gram
from sm_synth.numerics.mixed.blocks import Blocks, gls


def equal_in_groups(coef: Array, cov: Array, df: Array) -> tuple[float, int, float, float | None]:
    """Return the statistic, its degrees of freedom, the p-value and any denominator of F.

    `coef`, (g, p), is NaN where a group lacks a coefficient, and `cov` is (g, p, p). If the
    covariances' degrees of freedom `df`, (g,), are finite, the test is Johansen's (1980), which
    for one coefficient is Welch's.
    """
    shared = (~np.isnan(coef)).sum(axis=0) > 1
    if not shared.any():
        return np.nan, 0, np.nan, None
    coef, cov = coef[:, shared], cov[:, shared][:, :, shared]
    same = np.broadcast_to(np.eye(shared.sum()), cov.shape)
    blocks = Blocks.padded(coef, same, same, cov, ~np.isnan(coef))
    fit, constraints = gls(blocks), blocks.df_resid
    if np.isinf(df).all():
        return fit.rss, constraints, float(special.chdtrc(constraints, fit.rss)), None
    left = same * blocks.seen[:, None] - gram(fit.basis.transpose(0, 2, 1))
    a = (((left**2).sum(axis=(1, 2)) + np.trace(left, axis1=1, axis2=2) ** 2) / df).sum() / 2
    f = fit.rss / (constraints + 2 * a - 6 * a / (constraints + 2))
    denominator = float(constraints * (constraints + 2) / (3 * a))
    return fit.rss, constraints, float(special.fdtrc(constraints, denominator, f)), denominator
