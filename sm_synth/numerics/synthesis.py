"""Multiple regression from relations between two variables at a time (Zhou et al. 2008).

Variable 0 is the outcome, and 1 to p are the predictors. The inputs are one array of
*cells*, (5, d, d) with ``d = p + 1``: ``cells[kind, i, j]`` is the slope or intercept of
``j`` regressed on ``i``; for ``i < j``, their correlation or ``log(sd_j / sd_i)``; or, for
``i = j``, the mean. A cell with no estimate is NaN.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from sm_synth.numerics.linalg import Array, Index, Mask, outer, psd_root, transpose

SLOPE, INTERCEPT, CORR, RATIO, MEAN = range(5)


def influences(corr: Array, kind: Index, i: Index, j: Index, shift: Array) -> Array:
    """Return each estimate's influence function on one sample: (t, d + d (d + 1) / 2).

    Each is linear in the whitened variables and their products, taken in the order of
    `features`. For normal data those are uncorrelated with variance 1. The unit is the
    standard deviation of ``j``, for a slope over that of ``i``.

    Parameters
    ----------
    corr : ndarray, (d, d)
    kind, i, j : ndarray, (t,)
        Each estimate's cell.
    shift : ndarray, (t,)
        For an intercept, the mean of ``i`` over its standard deviation.
    """
    root, r = np.linalg.cholesky(corr), corr[i, j][:, None]
    x, y = root[i], root[j]
    e, which = y - r * x, kind[:, None]
    linear = np.select([which == INTERCEPT, which == MEAN], [e, y], 0.0)
    cases = [which == SLOPE, which == INTERCEPT, which == CORR, which == RATIO]
    # x y - r (x^2 + y^2) / 2 is a product of two linear forms too.
    half = r / (1 + np.sqrt(1 - np.minimum(r**2, 1.0)))
    left = np.select(
        cases, [x, -shift[:, None] * x, (x - half * y) / (1 + half**2), (y - x) / 2], 0.0
    )
    right = np.select(cases, [e, e, y - half * x, y + x], 0.0)
    a, b = np.triu_indices(len(corr))
    products = (left[:, a] * right[:, b] + left[:, b] * right[:, a]) / np.where(
        a == b, np.sqrt(2), 1
    )
    return np.hstack([linear, products])


def feature_root(rows: Array) -> tuple[Array, Array]:
    """Return the correlations of `rows`, (n, d), and a root of their features' covariance."""
    z = (rows - rows.mean(axis=0)) / rows.std(axis=0)
    corr = z.T @ z / len(z)
    whiten, (a, b) = np.linalg.inv(np.linalg.cholesky(corr)).T, np.triu_indices(len(corr))
    cov = np.zeros((len(corr) + len(a),) * 2)
    for part in np.array_split(z, 1 + len(z) // 4096):
        white = part @ whiten
        products = (white[:, a] * white[:, b] - (a == b)) / np.where(a == b, np.sqrt(2), 1)
        features = np.hstack([white, products])
        cov += features.T @ features
    return corr, psd_root(cov / len(z))


def graph_solver(i: Index, j: Index, slope: Array, weight: Array, d: int) -> tuple[Array, Array]:
    """Solve ``v[j] - slope v[i] = value`` by weighted least squares.

    Returns the operator, (d, t), from the values to ``v``, and an orthonormal basis, as
    rows, of the directions in ``v`` that the equations leave open.
    """
    design = (np.eye(d)[j] - slope[:, None] * np.eye(d)[i]) * np.sqrt(weight)[:, None]
    unit = np.linalg.norm(design, axis=0)
    unit = np.where(unit > 0, unit, 1.0)
    padded = np.vstack([design / unit, np.zeros((d, d))])
    left, size, right = np.linalg.svd(padded, full_matrices=False)
    kept = size > 1e-9
    operator = (right[kept] / size[kept, None]).T @ left[: len(i), kept].T * np.sqrt(weight)
    return operator / unit[:, None], right[~kept]


@dataclass(frozen=True)
class Plan:
    """Which cells an estimator reads, and how much each is trusted.

    Attributes
    ----------
    direct : ndarray of bool, (p, p)
        Entries of ``M`` that are slopes. The others are ``r_ij sd_j / sd_i``.
    edges : ndarray of bool, (d, d)
        The ratios from which the standard deviations follow.
    stars : ndarray
        The predictors whose intercept equations are used. With none, it is the means.
    means : ndarray of bool, (d,)
        The means that are taken as given. The others follow from the intercepts.
    precision : ndarray, (5, d, d)
    """

    direct: Mask
    edges: Mask
    stars: Index
    means: Mask
    precision: Array


def slopes(cells: Array, plan: Plan) -> tuple[Array, Array]:
    """Solve ``M beta = gamma``. Return ``beta``, (p,), and its Jacobian, (p, 5, d, d)."""
    d = cells.shape[1]
    a, b = np.nonzero(plan.edges)
    to_log_sd = graph_solver(a, b, np.ones(len(a)), plan.precision[RATIO, a, b], d)[0][1:]
    sd = np.exp(to_log_sd @ cells[RATIO, a, b])
    ratio, implied = sd / sd[:, None], ~plan.direct & ~np.eye(d - 1, dtype=bool)
    corr = np.fmin(cells[CORR], cells[CORR].T)[1:, 1:]
    M = np.select([plan.direct, implied], [cells[SLOPE, 1:, 1:], corr * ratio], 1.0)
    inverse = np.linalg.inv(M)
    beta = inverse @ cells[SLOPE, 1:, 0]

    # d beta = M^-1 (d gamma - dM beta)
    in_M = -inverse[:, :, None] * beta
    jacobian = np.zeros((d - 1, *cells.shape))
    jacobian[:, SLOPE, 1:, 0] = inverse
    jacobian[:, SLOPE, 1:, 1:] = in_M * plan.direct
    in_corr, in_log = in_M * ratio * implied, in_M * M * implied
    jacobian[:, CORR, 1:, 1:] = np.triu(in_corr + transpose(in_corr))
    jacobian[:, RATIO, a, b] = (in_log.sum(axis=1) - in_log.sum(axis=2)) @ to_log_sd
    return beta, jacobian


def intercepts(cells: Array, plan: Plan, beta: Array, in_beta: Array) -> tuple[Array, Array]:
    """Return each equation's intercept, (e,), and their Jacobian, (e, 5, d, d).

    There are none if the inputs do not determine an intercept.
    """
    weights, flat = np.r_[1.0, -beta], in_beta.reshape(len(beta), -1)
    if len(plan.stars):
        # beta_0 = gamma_0^i - sum over j of alpha_0^ij beta_j
        printed = np.where(np.eye(len(weights), dtype=bool), 0.0, cells[INTERCEPT])[plan.stars]
        jacobian = (-printed[:, 1:] @ flat).reshape(-1, *cells.shape)
        jacobian[np.arange(len(printed)), INTERCEPT, plan.stars] += weights
        jacobian[np.arange(len(printed)), INTERCEPT, plan.stars, plan.stars] = 0.0
        return printed @ weights, jacobian

    # beta_0 = mean_y - beta' mean_x, where mean_j - slope_ij mean_i = intercept_ij.
    d, given = len(weights), np.flatnonzero(plan.means)
    i, j = np.nonzero(~np.isnan(cells[INTERCEPT] + cells[SLOPE]) & ~outer(plan.means))
    slope, mean = cells[SLOPE, i, j], np.where(plan.means, cells[MEAN].diagonal(), 0.0)
    design = np.eye(d)[j] - slope[:, None] * np.eye(d)[i]
    unknown = design * ~plan.means * np.sqrt(plan.precision[INTERCEPT, i, j])[:, None]
    unit = np.where((norm := np.linalg.norm(unknown, axis=0)) > 0, norm, 1.0)
    operator = np.linalg.pinv(unknown / unit, 1e-9) / unit[:, None]
    wanted = weights * ~plan.means
    if (
        np.abs((wanted @ operator @ unknown - wanted) / unit).max()
        > 1e-6 * np.abs(wanted / unit).max()
    ):
        return np.empty(0), np.empty((0, *cells.shape))
    operator = operator * np.sqrt(plan.precision[INTERCEPT, i, j])
    mean = mean + operator @ (cells[INTERCEPT, i, j] - design @ mean)
    share = wanted @ operator
    jacobian = (-mean[1:] @ flat).reshape(cells.shape)
    jacobian[INTERCEPT, i, j] += share
    jacobian[SLOPE, i, j] += share * mean[i]
    jacobian[MEAN, given, given] += (weights - share @ design)[given]
    return np.array([weights @ mean]), jacobian[None]
