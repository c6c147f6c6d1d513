"""From one starting value to a local maximum of the likelihood.

Newton steps are exact, but their cost grows as the sixth power of the number of terms. With many
terms, L-BFGS on the gradient alone comes first. Covariances that are fixed at zero are held there
by an augmented Lagrangian.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy import optimize

from sm_synth.numerics.linalg import Array, Mask
from sm_synth.numerics.mixed.budget import Budget
from sm_synth.numerics.mixed.likelihood import Deviance, Penalty, Point
from sm_synth.numerics.newton import Expansion, minimise

#: Past this many variance parameters, gradients are the cheaper way down.
_MOST_FOR_NEWTON = 80
_MOST_NESTED_TERMS = 12
_STEPS_IN_ONE_BASIS = 25
# The gradient at which L-BFGS stops, where 1 is a large move, and the zeros' size there.
_LEVEL = 2e-3
_NEARLY_ZERO = 1e-4
_ZERO = 1e-9


@dataclass(frozen=True)
class Descent:
    """Where a descent ended, with the objective that it minimised."""

    deviance: Deviance
    point: Point
    converged: bool


def holding(deviance: Deviance, free: Mask, start: Array) -> Deviance:
    """Add the penalty that holds the entries outside `free` at zero, if there are any."""
    rows, cols = np.nonzero(np.tril(deviance.pattern & ~free))
    if not len(rows):
        return deviance
    sd, weight = deviance.total_sd(deviance.at(start)), len(deviance.blocks.y)
    return replace(
        deviance, penalty=Penalty(rows, cols, sd[rows] * sd[cols], np.zeros(len(rows)), weight)
    )


def is_large(deviance: Deviance) -> bool:
    """Say whether a Newton step costs as much as many gradients."""
    if deviance.blocks.nesting is not None and deviance.blocks.Z.shape[2] > _MOST_NESTED_TERMS:
        return True
    return not deviance.diagonal and len(deviance.directions[0]) > _MOST_FOR_NEWTON


def by_newton(
    deviance: Deviance,
    factor: Array,
    budget: Budget,
    maxiter: int,
    give_up: Callable[[Point], bool] = lambda point: False,
    ceiling: float = np.inf,
) -> Descent:
    """Minimise to full precision, unless the minimum is seen to lie above `ceiling`."""

    def expand(point: Point) -> Expansion[Point]:
        budget.spend(budget.newton_step + 1.5 * budget.evaluation)
        return deviance.expand(point)

    def stop(point: Point) -> bool:
        return give_up(point) or not budget.affords(budget.newton_step)

    for _ in range(40):
        minimum = minimise(deviance.at(factor), expand, maxiter, stop)
        factor, penalty = minimum.point.factor, deviance.penalty
        # The Lagrangian's minimum is a lower bound for the one with exact zeros.
        if penalty is None or not minimum.converged or minimum.point.value > ceiling:
            break
        if np.abs(penalty.violation(factor)).max() < _ZERO:
            break
        deviance = replace(deviance, penalty=penalty.updated(factor, 10))
    else:
        return Descent(deviance, minimum.point, False)
    return Descent(deviance, minimum.point, minimum.converged)


def by_gradients(deviance: Deviance, factor: Array, budget: Budget, maxiter: int) -> Descent:
    """Minimise to within a small part of a standard error."""
    basis, size = deviance.axes(deviance.at(factor))
    # An axis of size zero has no gradient, and could never grow.
    point, before = deviance.at(basis * np.maximum(size, 0.05)), np.inf
    for _ in range(maxiter):
        if not budget.affords(_STEPS_IN_ONE_BASIS * (budget.evaluation + budget.gradient)):
            break
        point, slope = _lbfgs(deviance, point, budget)
        penalty = deviance.penalty
        off = 0.0 if penalty is None else np.abs(penalty.violation(point.factor)).max()
        if slope < _LEVEL and off < _NEARLY_ZERO:
            return Descent(deviance, point, True)
        if penalty is not None:
            stuck = off > max(before / 2, _NEARLY_ZERO) and slope < penalty.weight * off
            penalty = penalty.updated(point.factor, 2 if stuck else 1)
            deviance, before = replace(deviance, penalty=penalty), off
            point = deviance.at(point.factor)
    return Descent(deviance, point, False)


def _lbfgs(deviance: Deviance, point: Point, budget: Budget) -> tuple[Point, float]:
    """Take some steps in the axes of `point`. Return the end, and its largest derivative."""
    basis, size = deviance.axes(point)
    pattern, lowest, slope = deviance.pattern, point, np.inf

    def objective(x: Array) -> tuple[float, Array]:
        nonlocal lowest, slope
        budget.spend(budget.evaluation + budget.gradient)
        factor = np.zeros(pattern.shape)
        factor[pattern] = x
        try:
            trial = deviance.at(basis @ factor)
        except np.linalg.LinAlgError:
            return point.value + 1e6, np.zeros(len(x))
        gradient = (2 * basis.T @ deviance.score(trial) @ trial.factor)[pattern]
        if trial.value <= lowest.value + 1e-9:
            lowest, slope = trial, np.abs(gradient).max()
        return trial.value, gradient

    options = {"maxfun": _STEPS_IN_ONE_BASIS, "gtol": _LEVEL / 2, "ftol": 0.0}
    start = np.diag(size)[pattern]
    optimize.minimize(objective, start, jac=True, method="L-BFGS-B", options=options)
    return lowest, slope
