"""Regressions for prediction, with a ridge penalty or with slopes that cannot be negative."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import linalg, optimize

from sm_synth.numerics.families import Family
from sm_synth.numerics.linalg import Array, Index, Mask
from sm_synth.numerics.newton import damped
from sm_synth.numerics.survival import SurvivalRows

#: Ridge penalties, as multiples of the rows' information on one slope, from all to no shrinkage.
PENALTIES = np.geomspace(100, 1e-4, 25)
# Enough to keep a fit finite under separation, and single where two columns are alike.
_LEAST_PENALTY = 1e-6
_MOST_STEPS = 50


@dataclass(frozen=True)
class Likelihood:
    """The likelihood of ``p`` slopes. A GLM has an intercept after them, and a Cox model none.

    Attributes
    ----------
    X : ndarray, (p, n)
        Standardised columns.
    outcome, status, offset, weights : ndarray, (n,)
    family : Family or None
        None for Cox's partial likelihood.
    """

    X: Array
    outcome: Array
    status: Array
    offset: Array
    weights: Array
    family: Family | None

    def take(self, rows: Mask) -> Likelihood:
        """Return the likelihood of some rows."""
        by_row = (self.outcome, self.status, self.offset, self.weights)
        outcome, status, offset, weights = (values[rows] for values in by_row)
        return Likelihood(self.X[:, rows], outcome, status, offset, weights, self.family)

    def only(self, column: int) -> Likelihood:
        """Return the likelihood of one slope."""
        return replace(self, X=self.X[[column]])

    def design(self, X: Array) -> Array:
        """Add any intercept to the columns of some rows."""
        return X if self.family is None else np.vstack([X, np.ones(X.shape[1])])

    @cached_property
    def _design(self) -> Array:
        return self.design(self.X)

    @cached_property
    def _risk_sets(self) -> SurvivalRows:
        return SurvivalRows(self.X, self.outcome, self.status, self.weights)

    def start(self) -> Array:
        """Return slopes of 0, and an intercept near the one that goes with them."""
        coef = np.zeros(len(self._design))
        if self.family is not None:
            coef[-1] = np.mean(self.family.start(self.outcome) - self.offset)
        return coef

    def loss(self, coef: Array) -> float:
        """Return minus the log-likelihood."""
        if self.family is None:
            return self._risk_sets._loss(coef)
        eta = coef @ self._design + self.offset
        return float(self.weights @ self.family.loss(eta, self.outcome))

    def derivatives(self, coef: Array) -> tuple[Array, Array]:
        """Return the score and the information."""
        if self.family is None:
            return self._risk_sets.derivatives(coef)
        Z = self._design
        residual, curvature = self.family.score(coef @ Z + self.offset, self.outcome)
        return Z @ (self.weights * residual), Z * (self.weights * curvature) @ Z.T

    @cached_property
    def information(self) -> float:
        """About the information on one slope, where all are 0: the unit of a penalty."""
        if self.family is None:
            return float(self.weights @ self.status) or 1.0
        mean = np.average(self.outcome, weights=self.weights, keepdims=True)
        with np.errstate(all="ignore"):
            eta = self.family.link(mean)
            each = self.family.slope(eta) * self.family.gain(eta)
        return float(np.nan_to_num(each[0]) * self.weights.sum()) or 1.0

    def fit(self, penalty: float, start: Array | None = None, *, signed: bool = True) -> Array:
        """Minimise ``loss + penalty * information * |slopes|^2 / 2`` by Newton's method.

        Unless the slopes are `signed`, each step keeps them at 0 or above.
        """
        coef = self.start() if start is None else start
        is_slope = np.arange(len(coef)) < len(self.X)
        ridge = self.information * penalty * is_slope

        def objective(at: Array) -> float:
            return self.loss(at) + float(ridge @ at**2) / 2

        for _ in range(_MOST_STEPS if len(coef) else 0):
            score, curvature = self.derivatives(coef)
            score = score - ridge * coef
            curvature = curvature + np.diag(ridge + 1e-12 * self.information)
            if signed:
                step = np.linalg.solve(curvature, score)
            else:
                step = _bounded_step(curvature, score, np.where(is_slope, -coef, -np.inf))
            if np.abs(step).max() < 1e-4:  # the next would be about its square
                return coef + step
            coef = coef + damped(objective, coef, step) * step
        return coef


def _bounded_step(curvature: Array, score: Array, least: Array) -> Array:
    """Minimise ``s' curvature s / 2 - score' s`` over the steps ``s >= least``."""
    root = linalg.cholesky(curvature)
    target = linalg.solve_triangular(root, score, trans="T")
    return optimize.lsq_linear(root, target, (least, np.inf), method="bvls").x


def ridge(likelihood: Likelihood, fold: Index) -> Array:
    """Fit with the one of `PENALTIES` that best predicts each `fold`, (n,), from the others.

    A fold's loss is that of all rows less that of the others, which for a Cox model is Verweij and
    van Houwelingen's cross-validated partial likelihood.
    """
    losses = np.zeros(len(PENALTIES))
    for j in np.unique(fold):
        others = likelihood.take(fold != j)
        coef = None
        for k, penalty in enumerate(PENALTIES):
            coef = others.fit(penalty, coef)
            with np.errstate(all="ignore"):  # a far row can overflow under a small penalty
                losses[k] += likelihood.loss(coef) - others.loss(coef)
    return likelihood.fit(PENALTIES[np.argmin(np.where(np.isnan(losses), np.inf, losses))])


def not_negative(likelihood: Likelihood) -> Array:
    """Maximise the likelihood over slopes of 0 or more."""
    return likelihood.fit(_LEAST_PENALTY, signed=False)


def best_column(likelihood: Likelihood) -> Array:
    """Return the likeliest fit that has one slope, of 0 or more, with 0 for the other slopes."""
    p = len(likelihood.X)
    fits = []
    for j in range(p):
        slope, *intercept = not_negative(likelihood.only(j))
        fits.append(np.append(slope * (np.arange(p) == j), intercept))
    return min(fits, key=likelihood.loss) if fits else not_negative(likelihood)
