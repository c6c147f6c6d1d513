"""The ML or REML between-study variance of one term, for many outcomes at once.

With ``w = 1 / (v + tau2)``, the deviance has the slope ``sum w - sum w^2 r^2``, less
``sum w^2 / sum w`` under REML. A grid up to a bound on its roots brackets each local minimum,
Newton's method finds them, and the lowest is kept. Arrays are (k, n), as in `many_blocks`.
"""

from __future__ import annotations

import numpy as np

from sm_synth.numerics.linalg import Array, Mask

_STEPS = 60
# Of the smallest total variance. The step that is taken last leaves about its square.
_TOLERANCE = 1e-4


def fit_one_term(y: Array, v: Array, *, reml: bool) -> tuple[Array, Mask]:
    """Return ``tau2`` and whether it converged, (n,). `v` is infinite where `y` is missing."""
    seen, n = np.isfinite(v), y.shape[1]
    count, least = seen.sum(axis=0), v.min(axis=0)
    spread = ((y - y.sum(axis=0) / count) ** 2 * seen).sum(axis=0) / np.maximum(count - 1, 1)
    # At a root, (k - 1) / (tau2 + max v) <= (k - 1) spread / tau2^2.
    bound = spread / 2 + np.sqrt(spread**2 / 4 + spread * np.where(seen, v, 0).max(axis=0))
    span = np.log1p(1.01 * bound / least)
    # In the log of the smallest total variance, so that no step is much above a third.
    points = np.select([span > 12, span > 2.5], [256, 40], 8)
    tau2, converged = np.zeros(n), np.zeros(n, dtype=bool)
    for size in np.unique(points):
        outcomes = np.flatnonzero(points == size)
        grid = least[outcomes] * np.expm1(np.linspace(0, 1, size)[:, None] * span[outcomes])
        tau2[outcomes], converged[outcomes] = _lowest(
            y.take(outcomes, axis=1), v.take(outcomes, axis=1), grid, reml
        )
    return tau2, converged


def _lowest(y: Array, v: Array, grid: Array, reml: bool) -> tuple[Array, Mask]:
    """Find the lowest of the minima that `grid`, (g, n), brackets. It starts at zero."""
    n = y.shape[1]
    slopes = np.array([_slope(y, v, tau2, reml)[0] for tau2 in grid[:-1]] + [np.ones(n)])

    cell, owner = np.nonzero((slopes[:-1] < 0) & (slopes[1:] >= 0))
    y, v = y.take(owner, axis=1), v.take(owner, axis=1)
    roots, settled = _roots(y, v, grid[cell, owner], grid[cell + 1, owner], reml)
    tau2, converged = np.zeros(n), np.isfinite(slopes).all(axis=0)
    tau2[owner] = roots
    converged[owner[~settled]] = False

    at_zero = slopes[0] >= 0
    rivals = np.flatnonzero((np.bincount(owner, minlength=n) + at_zero)[owner] > 1)
    if len(rivals):
        y, v, roots, owner = y[:, rivals], v[:, rivals], roots[rivals], owner[rivals]
        gain = _deviance(y, v, 0 * roots, reml) - _deviance(y, v, roots, reml)
        best = np.full(n, -np.inf)
        np.maximum.at(best, owner, gain)
        wins = gain == best[owner]
        tau2[owner[wins]] = np.where(at_zero[owner] & (gain < 0), 0.0, roots)[wins]
    return tau2, converged


def _sum(*factors: Array) -> Array:
    return np.einsum(",".join(["kn"] * len(factors)) + "->n", *factors)


def _slope(y: Array, v: Array, tau2: Array, reml: bool) -> tuple[Array, Array, Array, Array]:
    """Return the slope, the weights, their sum, and the weighted residuals."""
    w = 1 / (v + tau2)
    total = w.sum(axis=0)
    u = w * (y - _sum(w, y) / total)
    return total - _sum(u, u) - (_sum(w, w) / total if reml else 0), w, total, u


def _deviance(y: Array, v: Array, tau2: Array, reml: bool) -> Array:
    _, w, total, u = _slope(y, v, tau2, reml)
    w = np.where(w > 0, w, 1.0)
    return (u * u / w - np.log(w)).sum(axis=0) + reml * np.log(total)


def _roots(y: Array, v: Array, low: Array, high: Array, reml: bool) -> tuple[Array, Mask]:
    """Find where the slope rises through zero, halving a bracket that a step would leave."""
    least = v.min(axis=0)
    tau2 = np.sqrt((low + least) * (high + least)) - least
    roots = tau2.copy()
    settled = np.zeros(len(tau2), dtype=bool)
    active = np.arange(len(tau2))
    for _ in range(_STEPS):
        slope, w, total, u = _slope(y, v, tau2, reml)
        wu, square = w * u, _sum(w, w)
        curvature = 2 * (_sum(wu, u) - wu.sum(axis=0) ** 2 / total) - square
        if reml:
            curvature += 2 * _sum(w * w, w) / total - (square / total) ** 2
        low, high = np.where(slope < 0, tau2, low), np.where(slope < 0, high, tau2)
        step = -slope / curvature
        inside = (low <= tau2 + step) & (tau2 + step <= high)
        roots[active] = tau2 = np.where(inside, tau2 + step, (low + high) / 2)
        settled[active] = done = inside & (np.abs(step) < _TOLERANCE * (tau2 + least))
        if done.all():
            break
        if done.sum() > len(done) / 4:
            left = np.flatnonzero(~done)
            y, v, tau2, low, high, least, active = (
                array.take(left, axis=-1) for array in (y, v, tau2, low, high, least, active)
            )
    return roots, settled


def moments_one_term(q: Array, w: Array) -> Array:
    """Return DerSimonian and Laird's ``tau2`` from Cochran's `q`, (n,), and the weights."""
    # sum w - sum w^2 / sum w, as a sum over pairs, which keeps its digits beside one huge weight.
    total, pairs = np.zeros((2, len(q)))
    for weight in w:
        pairs += weight * total
        total += weight
    return np.maximum((q - np.count_nonzero(w, axis=0) + 1) * total / (2 * pairs), 0.0)
