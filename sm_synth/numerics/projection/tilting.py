"""Weights that give rows chosen means: entropy balancing."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from sm_synth.numerics.linalg import Array, Index, outer
from sm_synth.numerics.newton import halving

#: What a feature makes of its column ``x`` and its value: ``x``, ``(x - value)^2``, ``x < value``.
MEAN, SQUARE, BELOW = range(3)
# In standard deviations: how far rounding may set apart features that depend on one another.
_ROUNDING = 0.05


class OutOfReachError(ArithmeticError):
    """No weights give the targets. `feature` is the one that is most at fault."""

    def __init__(self, feature: int) -> None:
        super().__init__(feature)
        self.feature = feature


@dataclass(frozen=True)
class Features:
    """``f`` functions of the columns, and their means in a study. Each array is (f,)."""

    column: Index
    kind: Index
    value: Array
    target: Array

    def on(self, columns: Array, rows: slice | Index) -> Array:
        """Return the features less their targets, (f, rows)."""
        gaps = np.empty((len(self.column), len(columns[0, rows])))
        for out, j, kind, value, target in zip(
            gaps, self.column, self.kind, self.value, self.target, strict=True
        ):
            x = columns[j, rows]
            if kind != MEAN:
                x = (x - value) ** 2 if kind == SQUARE else x < value
            np.subtract(x, target, out=out)
        return gaps


def whitening(cov: Array, size: Array) -> Array:
    """Return ``R``, (r, f), with ``R cov R' = I`` over the directions that vary.

    A feature whose variance is lost in its mean square `size`, (f,), is a constant.
    """
    unit = np.sqrt(np.where(cov.diagonal() > 1e-12 * size + 1e-24, cov.diagonal(), np.inf))
    values, vectors = np.linalg.eigh(cov / outer(unit))
    kept = values > 1e-9
    return (vectors[:, kept] / np.sqrt(values[kept])).T / unit


def tilt(gaps: Array, start: Array) -> Array:
    """Return weights ``start * exp(l' gaps)`` that sum to 1 and give `gaps` a mean of 0.

    `gaps`, (f, n), are the features less their targets, and `start`, (n,), is positive.

    Raises
    ------
    OutOfReachError
    """
    weights = start / start.sum()
    mean, second = gaps @ weights, _second_moments(gaps, weights)
    cov = second - outer(mean)
    white = whitening(cov, second.diagonal())
    # A feature that does not vary may miss its target by rounding alone.
    sd = np.sqrt(np.where(white.any(axis=0), cov.diagonal(), 0.01))
    blame = np.abs(mean) / sd
    if (beyond := ((gaps.min(axis=1) >= 0) | (gaps.max(axis=1) <= 0)) & white.any(axis=0)).any():
        raise OutOfReachError(int(np.argmax(blame * beyond)))
    hessian = np.eye(len(white))
    for _ in range(80):
        gradient = white @ mean
        if not (size := np.abs(gradient).max(initial=0.0)) > 1e-10:
            if (left := np.abs(mean) / sd).max(initial=0.0) > _ROUNDING:
                raise OutOfReachError(int(left.argmax()))
            return weights
        step = -np.linalg.lstsq(hessian, gradient, rcond=1e-13)[0]
        if (accepted := _moved(weights, step @ white @ gaps, 1e-4 * gradient @ step)) is None:
            break
        weights = accepted[1] / accepted[1].sum()
        mean = gaps @ weights
        if np.abs(white @ mean).max() > size / 30:  # otherwise the last Hessian still serves
            hessian = white @ (_second_moments(gaps, weights) - outer(mean)) @ white.T
    raise OutOfReachError(int(blame.argmax()))


def _moved(weights: Array, change: Array, fall: float) -> tuple[float, Array] | None:
    """Move the log weights by as much of `change` as lowers their sum, which is the objective."""
    return halving(
        lambda length: weights * np.exp(length * change),
        lambda length, trial: 0 < trial.sum() <= 1 + length * fall + 1e-13,
    )


def _second_moments(gaps: Array, weights: Array) -> Array:
    second, root = np.zeros((len(gaps), len(gaps))), np.sqrt(weights)
    for start in range(0, len(weights), 4096):
        part = gaps[:, start : start + 4096] * root[start : start + 4096]
        second += part @ part.T
    return second


def weighted_quantile(x: Array, weights: Array, shares: Array, order: Index | None = None) -> Array:
    """Return the least values of `x` that have these shares of the weight at or below them."""
    order = np.argsort(x) if order is None else order
    below = np.cumsum(weights[order])
    return x[order[np.searchsorted(below, (shares - 1e-10) * below[-1])]]
