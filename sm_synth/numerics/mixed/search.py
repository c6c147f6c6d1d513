"""How long to look, when the likelihood may have several maxima."""

from __future__ import annotations

from collections.abc import Callable
from itertools import chain
from typing import NamedTuple

import numpy as np

from sm_synth.numerics.linalg import Array, Mask
from sm_synth.numerics.mixed.budget import Budget
from sm_synth.numerics.mixed.descent import Descent, by_gradients, by_newton, holding, is_large
from sm_synth.numerics.mixed.likelihood import Deviance, Point
from sm_synth.numerics.mixed.starts import Starts

# Two deviances that differ by less are one optimum: after Newton steps, and after L-BFGS.
_SAME_OPTIMUM = 1e-6
_ROUGHLY_SAME = 0.02
_MOST_RESTARTS = 45
_MOST_LARGE_RESTARTS = 15
_RESTARTS_IF_MULTIMODAL = 60
#: Up to this many variance parameters, the first descent is cheap enough always to finish.
_FEW_PARAMETERS = 36


class Found(NamedTuple):
    """The best descent, whether another ended elsewhere, and whether the budget ran out."""

    best: Descent
    multimodal: bool
    cut_short: bool


def maximise(
    deviance: Deviance, free: Mask, maxiter: int, near: Array | None, search: bool
) -> Found:
    """Descend from the factor `near`, or else from the data's spread, and then from others."""
    starts, budget = Starts(deviance), Budget(deviance, maxiter)
    moments = starts.by_moments()
    start = near if near is not None else starts.wide() if moments is None else moments
    held, n = holding(deviance, free, start), len(deviance.directions[0])
    # The budget is for parameters that the data cannot support.
    supported = deviance.diagonal or (held.penalty is None and n <= deviance.blocks.df_resid / 4)
    budget.binding = search and not supported and n > _FEW_PARAMETERS
    if search and is_large(deviance):
        best = _polished(by_gradients(held, start, budget, maxiter), budget, maxiter)
    else:
        best = by_newton(held, start, budget, maxiter)
    if not search or not best.converged or (moments is not None and _plain(best, moments)):
        return Found(best, False, budget.ran_out)
    wide, budget.binding = starts.wide(), True
    wanted = _restarts_wanted(deviance, best.point)
    from_wide = near is None and moments is None
    first = [wide] if not from_wide and (near is None or starts.swamped.any()) else []
    multimodal, tried, wanted, large = False, 0, wanted + len(first), is_large(deviance)
    same, known = _ROUGHLY_SAME if large else _SAME_OPTIMUM, _same_basin(deviance, best.point)
    others = chain(first, starts.others(wide, lambda: best.point))
    while tried < wanted and not budget.ran_out:
        start, value, tried = next(others), best.point.value, tried + 1
        held = holding(deviance, free, start)
        if large:
            rival = by_gradients(held, start, budget, maxiter)
        else:
            rival = by_newton(held, start, budget, maxiter, known, value + same)
        if rival.converged and abs(rival.point.value - value) > same:
            if rival.point.value > value and starts.swamped_at(rival.point).any():
                continue  # it stalled, and shows no second maximum
            multimodal, wanted = True, max(wanted, _RESTARTS_IF_MULTIMODAL)
            if rival.point.value < value:
                best = _polished(rival, budget, maxiter) if large else rival
                wanted = max(wanted, tried + _RESTARTS_IF_MULTIMODAL // 2)
    return Found(best, multimodal, budget.ran_out)


def _plain(best: Descent, moments: Array) -> bool:
    """Say whether an optimum leaves no room for a rival, where many studies share the weight.

    One with less variance would have drawn the moment estimate well below this one, and one
    with more would show in residuals that are too large.
    """
    deviance, point = best.deviance, best.point
    df = deviance.blocks.df_resid
    if deviance.penalty is not None or point.fit.rss > df + 2 * np.sqrt(2 * df):
        return False
    basis, size = deviance.axes(point)
    below = np.linalg.solve(basis, moments)
    return bool(np.linalg.eigvalsh(np.diag(size**2) - below @ below.T)[-1] < 0.5)


def _polished(rough: Descent, budget: Budget, maxiter: int) -> Descent:
    """Finish with Newton steps, if the budget allows."""
    budget.binding |= rough.deviance.blocks.nesting is not None  # its Hessian can fill the memory
    exact = by_newton(rough.deviance, rough.point.factor, budget, maxiter)
    return exact if exact.converged else rough


def _same_basin(deviance: Deviance, optimum: Point) -> Callable[[Point], bool]:
    """Return a test of whether a descent is about to find `optimum` again."""
    basis, size = deviance.axes(optimum)
    to_axes, there = np.linalg.inv(basis), np.diag(size**2)

    def near(point: Point) -> bool:
        if not 0 <= point.value - optimum.value < 0.1:
            return False
        factor = to_axes @ point.factor
        return bool(np.abs(factor @ factor.T - there).max() < 0.03)

    return near


def _restarts_wanted(deviance: Deviance, point: Point) -> int:
    """Look hardest where rival optima occur: on the boundary, with few studies."""
    _, size = deviance.axes(point)
    q = len(size)
    fewest = min(
        (seen.sum(axis=0) if deviance.diagonal else seen.T @ seen).min()
        for seen in deviance.reports()
    )
    if fewest >= 12 * q:
        return 1
    most = 3 if size.min() > 0.3 else 1 + q + q * (q + 1) // 2
    wanted = max(3, int(most * min(1.0, 3.5 * q / max(fewest, 1))))
    return min(wanted, _MOST_LARGE_RESTARTS if is_large(deviance) else _MOST_RESTARTS)
