"""Where to start, and how long to look, when the likelihood may have several maxima."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from sm_synth.numerics.linalg import Array, Mask, transpose
from sm_synth.numerics.mixed.budget import Budget
from sm_synth.numerics.mixed.descent import Descent, by_gradients, by_newton, holding, is_large
from sm_synth.numerics.mixed.likelihood import Deviance, Point
from sm_synth.numerics.mixed.nested_likelihood import NestedDeviance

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
    wide, budget = _first_start(deviance), Budget(deviance, maxiter)
    start = wide if near is None else near
    held, n = holding(deviance, free, start), len(deviance.directions[0])
    # The budget is for parameters that the data cannot support.
    supported = deviance.diagonal or n <= max(_FEW_PARAMETERS, deviance.blocks.df_resid / 4)
    budget.binding = search and not supported
    if search and is_large(deviance):
        best = _polished(by_gradients(held, start, budget, maxiter), budget, maxiter)
    else:
        best = by_newton(held, start, budget, maxiter)
    multimodal = False
    if search and best.converged:
        budget.binding = True
        best, multimodal = _restarted(deviance, free, best, wide, budget, maxiter)
    return Found(best, multimodal, budget.ran_out)


def _polished(rough: Descent, budget: Budget, maxiter: int) -> Descent:
    """Finish with Newton steps, if the budget allows."""
    exact = by_newton(rough.deviance, rough.point.factor, budget, maxiter)
    return exact if exact.converged else rough


def _restarted(
    deviance: Deviance, free: Mask, best: Descent, wide: Array, budget: Budget, maxiter: int
) -> tuple[Descent, bool]:
    """Descend from further starts, since few studies can give several local optima."""
    wanted, tried, multimodal = _restarts_wanted(deviance, best.point), 0, False
    if not wanted:
        return best, False
    large, starts = is_large(deviance), _restarts(deviance, wide, lambda: best.point)
    same, known = _ROUGHLY_SAME if large else _SAME_OPTIMUM, _same_basin(deviance, best.point)
    while tried < wanted and budget.affords(budget.evaluation + budget.gradient):
        start, value = next(starts), best.point.value
        held = holding(deviance, free, start)
        if large:
            found = by_gradients(held, start, budget, maxiter)
        else:
            found = by_newton(held, start, budget, maxiter, known, value + same)
        tried += 1
        if found.converged and abs(found.point.value - value) > same:
            multimodal = True
            wanted = max(wanted, _RESTARTS_IF_MULTIMODAL)
            if found.point.value < value:
                best = _polished(found, budget, maxiter) if large else found
                wanted = max(wanted, tried + _RESTARTS_IF_MULTIMODAL // 2)
        if budget.ran_out:
            break
    return best, multimodal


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


def _first_start(deviance: Deviance) -> Array:
    """Start above the optimum, at the spread of the studies' own estimates."""
    q = deviance.blocks.Z.shape[2]
    if isinstance(deviance, NestedDeviance):  # the levels start with equal shares of it
        whole = _first_start(Deviance(replace(deviance.blocks, nesting=None), False, True))
        return np.diag(whole.diagonal()[deviance.varies % q] / np.sqrt(len(set(deviance.level))))
    zero = deviance.at(np.zeros((q, q)))
    basis, _ = deviance.axes(zero)
    Z = zero.fit.Z @ basis
    own = np.linalg.solve(
        transpose(Z) @ Z + 1e-3 * np.eye(q), transpose(Z) @ zero.fit.resid[:, :, None]
    )[:, :, 0]
    spread = own.T @ own / len(own) + 0.1 * np.eye(q)
    return basis @ np.linalg.cholesky(np.diag(spread.diagonal()) if deviance.diagonal else spread)


def _restarts_wanted(deviance: Deviance, point: Point) -> int:
    """Look hardest where rival optima occur: on the boundary, with few studies."""
    _, size = deviance.axes(point)
    q = len(size)
    fewest = min(
        (own.sum(axis=0) if deviance.diagonal else own.T @ own).min() for own in deviance.reports()
    )
    if fewest >= 12 * q:
        return 1
    most = 3 if size.min() > 0.3 else 1 + q + q * (q + 1) // 2
    wanted = max(3, int(most * min(1.0, 3.5 * q / max(fewest, 1))))
    return min(wanted, _MOST_LARGE_RESTARTS if is_large(deviance) else _MOST_RESTARTS)


def _restarts(deviance: Deviance, wide: Array, best: Callable[[], Point]) -> Iterator[Array]:
    """Propose factors: one near zero, then at random around the data and the best point."""
    rng = np.random.default_rng(0)  # the same data always give the same fit
    q, spread = len(wide), np.linalg.norm(wide, axis=1, keepdims=True)

    def sizes(rows: int) -> Array:
        return 10 ** rng.uniform(-1.5, 0.5, size=(rows, 1))

    def noise() -> Array:
        return np.eye(q) if deviance.diagonal else rng.normal(size=(q, q)) * deviance.pattern

    yield 0.05 * deviance.axes(deviance.at(np.zeros((q, q))))[0]
    while True:
        yield spread * sizes(q) * noise()
        if not deviance.diagonal:
            basis, _ = deviance.axes(best())
            yield rng.choice([-1.0, 1.0], size=(q, 1)) * best().factor + 0.03 * basis @ noise()
            yield spread * sizes(1) * noise()
            yield basis @ noise() * (np.diff(deviance.level, prepend=-1) > 0)
