"""Two adjustments of one term's pooled estimate for studies that may be missing."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import optimize, special
from statsmodels.tools.numdiff import approx_fprime

from sm_synth.numerics.linalg import Array, Mask

#: The z of a one-sided p of 0.025.
_CUT = -special.ndtri(0.025)
_MOST_TRIMS = 100


class Selection(NamedTuple):
    """The coefficients, (p,), their covariance, and the weight of non-significant studies."""

    params: Array
    cov: Array
    weight: float


def significant(y: Array, se: Array) -> Mask:
    """Mark the estimates, (k,), with a one-sided p of 0.025 or less."""
    return y >= _CUT * se


def fit_selection(y: Array, se: Array, X: Array) -> Selection | None:
    """Fit Vevea and Hedges' step function by ML, or return None if it has no clear maximum.

    With ``s^2 = se^2 + tau2`` and ``P`` the chance of being `significant`, an estimate has the
    density ``w N(y; X b, s^2) / (P + weight (1 - P))``, where ``w`` is 1 if it is significant and
    `weight` if not. `y` and `se` are (k,), and `X` is (k, p).
    """
    k, p = X.shape
    others = (~significant(y, se)).sum()
    # In these units and this basis, every parameter is of the order of 1.
    unit = np.sqrt(np.median(se) ** 2 + y.var())
    y = y / unit
    se = se / unit
    basis, triangle = np.linalg.qr(X)
    basis *= np.sqrt(k)

    def loss(theta: Array) -> tuple[float, Array]:
        """Return minus the log-likelihood, and its gradient in b, tau2 and log(weight)."""
        mean = basis @ theta[:p]
        s = np.sqrt(se**2 + theta[p])
        r = (y - mean) / s
        a = (mean - _CUT * se) / s
        log_rest = theta[-1] + special.log_ndtr(-a)
        log_total = np.logaddexp(special.log_ndtr(a), log_rest)
        in_a = -np.expm1(theta[-1]) * np.exp(-(a**2) / 2 - log_total) / np.sqrt(2 * np.pi)
        value = (np.log(s) + r**2 / 2 + log_total).sum() - others * theta[-1]
        in_tau2 = ((1 - r**2 - in_a * a) / s**2).sum() / 2
        in_weight = np.exp(log_rest - log_total).sum() - others
        return value, np.append((in_a - r) / s @ basis, [in_tau2, in_weight])

    bounds = [(None, None)] * p + [(0.0, None), (-30.0, 30.0)]
    options = {"ftol": 1e-15, "gtol": 1e-9}
    starts = [np.append(y @ basis / k, rest) for rest in ((0, 0), (0.5, 0), (0, -2), (0.5, -2))]
    ends = [
        optimize.minimize(loss, start, jac=True, method="L-BFGS-B", bounds=bounds, options=options)
        for start in starts
    ]
    best = min(ends, key=lambda end: end.fun)
    # A variance on its boundary is held there.
    free = np.flatnonzero((np.arange(p + 2) != p) | (best.x > 0))
    steps = np.full(p + 2, 1e-5)
    steps[p] *= se.min() ** 2 + best.x[p]
    hessian = approx_fprime(best.x, lambda theta: loss(theta)[1], 2 * steps, centered=True)
    hessian = hessian[np.ix_(free, free)]
    if not np.isfinite(hessian).all() or np.linalg.eigvalsh(hessian)[0] < 1e-8:
        return None
    cov = np.linalg.inv(hessian)
    if best.jac[free] @ cov @ best.jac[free] > 1e-8:
        return None
    back = np.linalg.inv(triangle) * np.sqrt(k) * unit
    return Selection(back @ best.x[:p], back @ cov[:p, :p] @ back.T, float(np.exp(best.x[-1])))


def trim_and_fill(
    y: Array, se: Array, mean: Callable[[Array, Array], float]
) -> tuple[Array, Array] | None:
    """Add the mirror images of the highest estimates, as many as Duval and Tweedie's L0 counts.

    `mean` pools estimates with their standard errors. Returns None if the count does not settle.
    """
    order = np.lexsort((se, y))
    y = y[order]
    se = se[order]
    k = len(y)
    missing = 0
    for _ in range(_MOST_TRIMS):
        centre = mean(y[: k - missing], se[: k - missing])
        ranks = np.abs(y - centre).argsort(kind="stable").argsort() + 1
        count = max(0, round((4 * ranks[y > centre].sum() - k * (k + 1)) / (2 * k - 1)))
        if count == missing:
            return np.append(y, 2 * centre - y[k - missing :]), np.append(se, se[k - missing :])
        missing = count
    return None
