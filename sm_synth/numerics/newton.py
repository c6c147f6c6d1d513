"""Step halving, and a damped Newton minimiser whose coordinates may change at every step.

SciPy's minimisers need one fixed parameter vector. Covariance matrices converge in far
fewer steps, and converge on the boundary, when each step is taken in a basis fitted to
the current point.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Generic, Protocol, TypeVar

import numpy as np

from sm_synth.numerics.linalg import Array


class _Valued(Protocol):
    @property
    def value(self) -> float: ...


Point = TypeVar("Point", bound=_Valued)
Trial = TypeVar("Trial")

# Steps and curvatures are in coordinates where 1 is a large move.
LONGEST_STEP = 2.0
ESCAPE_STEP = 0.25
FLAT = 1e-7
# Twice the fall that a full step promises: the goal, and what is enough once rounding
# error hides any further fall.
_GOAL = 1e-10
_ENOUGH = 1e-5
_FORESEEN = 1e-14
STEP_LENGTHS = [0.5**halvings for halvings in range(30)]


@dataclass(frozen=True)
class Expansion(Generic[Point]):
    """The objective near a point.

    Attributes
    ----------
    gradient : ndarray, (n,)
    hessian : ndarray, (n, n)
    move : callable
        Takes a step, (n,), to the point that it reaches, or None outside the domain.
    """

    gradient: Array
    hessian: Array
    move: Callable[[Array], Point | None]


@dataclass(frozen=True)
class Minimum(Generic[Point]):
    """Where a search ended."""

    point: Point
    converged: bool


def halving(
    attempt: Callable[[float], Trial | None], accept: Callable[[float, Trial], bool]
) -> tuple[float, Trial] | None:
    """Halve a step until its end is accepted. Return its length and that end, if there is one.

    `attempt` takes the length to the end, or to None outside the domain.
    """
    for length in STEP_LENGTHS:
        with np.errstate(all="ignore"):
            if (trial := attempt(length)) is not None and accept(length, trial):
                return length, trial
    return None


def no_worse(loss: float, before: float) -> bool:
    """Say whether a loss has not grown by more than rounding error."""
    return loss <= before + 1e-12 * abs(before)


def damped(loss: Callable[[Array], float], start: Array, step: Array) -> float:
    """Return the share of `step` that does not raise `loss`, or 0."""
    before = loss(start)
    accepted = halving(
        lambda length: loss(start + length * step), lambda _, at: no_worse(at, before)
    )
    return accepted[0] if accepted else 0.0


def minimise(
    point: Point,
    expand: Callable[[Point], Expansion[Point]],
    maxiter: int,
    give_up: Callable[[Point], bool] = lambda point: False,
) -> Minimum[Point]:
    """Descend from `point` to a local minimum, passing through saddle points."""
    before = 0.0
    for _ in range(maxiter):
        if give_up(point):
            return Minimum(point, False)
        local = expand(point)
        step, promise = _newton_step(local.gradient, local.hessian)
        # Near a minimum each promise is about the square of the last, so the next is known.
        if promise < _GOAL or (promise < _ENOUGH and promise**3 < _FORESEEN * before**2):
            last = local.move(step)
            if last is not None and last.value <= point.value + _ENOUGH:
                point = last
            return Minimum(point, True)
        before = promise
        if (accepted := _downhill(point, local, step)) is None:
            return Minimum(point, promise < _ENOUGH)
        point = accepted[1]
    return Minimum(point, False)


def _downhill(point: Point, local: Expansion[Point], step: Array) -> tuple[float, Point] | None:
    """Apply Armijo's rule."""
    fall = 1e-4 * (local.gradient @ step)
    return halving(
        lambda length: local.move(length * step),
        lambda length, trial: trial.value < point.value + length * fall,
    )


def _newton_step(gradient: Array, hessian: Array) -> tuple[Array, float]:
    """Return a downhill step, and twice the fall that the quadratic model promises."""
    curvature, axes = np.linalg.eigh(hessian)
    slope = gradient @ axes
    size = np.minimum(np.abs(slope) / np.maximum(np.abs(curvature), FLAT), LONGEST_STEP)
    promise = np.abs(slope) @ size
    if curvature[0] < -FLAT:
        # A variance at zero has no gradient in its square root, even if it should grow.
        size[0] = max(size[0], ESCAPE_STEP)
        promise -= curvature[0] * ESCAPE_STEP**2
    size *= LONGEST_STEP / max(float(np.linalg.norm(size)), LONGEST_STEP)
    return axes @ np.where(slope > 0, -size, size), float(promise)


def inverse_curvature(hessian: Array) -> Array:
    """Invert a Hessian, (n, n), over the directions in which it curves upwards."""
    curvature, axes = np.linalg.eigh(hessian)
    curved = curvature > FLAT
    return axes[:, curved] / curvature[curved] @ axes[:, curved].T
