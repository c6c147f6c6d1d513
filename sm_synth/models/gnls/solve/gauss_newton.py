"""Damped Gauss-Newton for GNLS, with weights that follow the estimate to a fixed point."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.linalg import solve_triangular

from sm_synth.base.meta_results import Options
from sm_synth.errors import InputError, refuse
from sm_synth.models.gnls.designs.distinct import DistinctModels
from sm_synth.models.gnls.problem import Problem
from sm_synth.models.gnls.solve.identification import refusing_breakdown
from sm_synth.models.gnls.solve.linearise import Linearised
from sm_synth.models.gnls.target import on_own_baseline
from sm_synth.models.gnls.truth import formula_as_truth
from sm_synth.models.gnls.variances.between_studies import centring
from sm_synth.numerics.linalg import Array, Mask, forward_solve, outer, transpose
from sm_synth.numerics.mixed.between import BetweenFit, fit_again, fit_fixed
from sm_synth.numerics.mixed.blocks import Blocks, GLSFit, gls
from sm_synth.numerics.mixed.censoring import StandIns
from sm_synth.numerics.newton import halving

# In standard errors.
_LAST_STEP = 1e-6


@dataclass(frozen=True)
class Settings:
    """The arguments of ``fit``. `varies`, (p,), marks the terms asked to vary."""

    options: Options
    reference_error: bool
    varies: Mask


@dataclass(frozen=True)
class Solution:
    """Where the iteration ended. The coefficients of `between` are one last, tiny step."""

    at: Linearised
    between: BetweenFit
    converged: bool

    @property
    def theta(self) -> Array:
        """The baseline offsets, and then the coefficients."""
        fit = self.between.fit
        return self.at.theta + self.converged * fit.params[fit.shared :]

    @cached_property
    def _overfitting(self) -> Array:
        r = self.between.fit.shared
        return self.at.covariances.errors.overfitting(self.between.fit.cov[:r, :r])

    @property
    def extra_cov(self) -> Array:
        """What making the weights from the reference rows adds to the covariance of `theta`."""
        r = self.between.fit.shared
        effect = self.between.fit.cov[r:, :r]
        return effect @ self._overfitting @ effect.T

    @cached_property
    def test_loading(self) -> Array:
        """The loading of the reference error with the same allowance, for QE."""
        extra = self._overfitting
        return self.at.loading @ np.linalg.cholesky(np.eye(len(extra)) + extra)

    @cached_property
    def test_fit(self) -> GLSFit:
        """The fixed-effect fit whose residual sum of squares is QE."""
        return gls(self.at.tested.sharing(self.test_loading))


@dataclass(frozen=True)
class Solutions:
    """The fixed-effect solution, and the one asked for.

    Attributes
    ----------
    fixed, final : Solution
    params : ndarray, (p,)
    free : ndarray of bool, (p, p)
        The entries of the random effects' covariance that were estimated.
    turn : ndarray, (p, p)
        What takes the random effects to the formula's coefficients.
    """

    fixed: Solution
    final: Solution
    params: Array
    free: Mask
    turn: Array

    @property
    def omega(self) -> Array:
        """The between-study covariance of the formula's coefficients."""
        return self.turn @ self.final.between.omega @ self.turn.T

    @property
    def test_rss(self) -> float:
        """QE, or what is left of it beside the between-study covariance."""
        blocks = self.final.at.tested.sharing(self.final.test_loading)
        return gls(blocks, blocks.total(self.omega)).rss


@refusing_breakdown()
def estimate(problem: Problem, settings: Settings, start: Array | None = None) -> Solutions:
    """Fit the full model, from the coefficients `start` if given."""
    refuse(f'{refusal} fit("adaptive") takes it as it is.' for refusal, _ in problem.adaptive_only)
    options = settings.options
    p = len(problem.constant)
    theta = np.append(
        np.zeros(problem.offsets.shape[1]), _start(problem) if start is None else start
    )
    distinct = DistinctModels(problem, formula_as_truth(problem))
    first = Linearised.at(distinct, theta, settings.reference_error)
    if settings.reference_error and start is None and problem.rows.populations[0].large:
        # The reference's error is the dearest part, and a first step does without it.
        rough = replace(first, reference_error=False)
        fit = gls(rough.blocks)
        first = replace(_line_search(rough, fit, fit.params) or rough, reference_error=True)
    fixed = _iterate(first, lambda blocks, last: fit_fixed(blocks), options.maxiter)
    if not options.random:
        return Solutions(fixed, fixed, fixed.theta[-p:], np.zeros((p, p), dtype=bool), np.eye(p))

    turn = centring(problem, distinct.truth)
    free = _free(fixed.between.fit, turn, settings)

    def weigh(blocks: Blocks, last: BetweenFit | None) -> BetweenFit:
        blocks = replace(blocks, Z=blocks.Z @ turn)
        return fit_again(blocks, last, free, reml=options.restricted, maxiter=options.maxiter)

    final = _iterate(fixed.at, weigh, options.maxiter)
    params = final.theta[-p:]
    final = replace(final, converged=final.converged and fixed.converged)
    if problem.intercepts == "study" and problem.includes_reference:
        params = on_own_baseline(distinct.truth, params)
    return Solutions(fixed, final, params, free, turn)


def _start(problem: Problem) -> Array:
    """Start from the reference's own fit, or else from no effects."""
    p = len(problem.constant)
    return problem.reported.y[-1, :p] if problem.includes_reference else np.zeros(p)


def _free(fit: GLSFit, turn: Array, settings: Settings) -> Mask:
    """Choose the entries of the between-study covariance that the residuals can inform."""
    Z = fit.Z @ turn
    total = (Z**2).sum(axis=(0, 1))
    left = total - ((transpose(Z) @ fit.basis) ** 2).sum(axis=(0, 2))
    varies = settings.varies & (left > 1e-6 * total)
    if settings.options.structure != "unstructured":
        return np.diag(varies)
    touches = (fit.Z != 0).any(axis=1)
    return outer(varies) & (touches.T @ touches)


def _distance(fit: GLSFit, resid: Array) -> float:
    """Return ``r' Sigma^-1 r`` under the weights of `fit`."""
    white = forward_solve(fit.chol[: len(resid)], resid[:, :, None])[:, :, 0]
    shared = np.tensordot(white, fit.basis[: len(resid), :, : fit.shared])
    return float(np.vdot(white, white) - shared @ shared)


def _iterate(
    at: Linearised, weigh: Callable[[Blocks, BetweenFit | None], BetweenFit], maxiter: int
) -> Solution:
    stand_ins: StandIns | None = None

    def weighed(at: Linearised, last: BetweenFit | None) -> BetweenFit:
        nonlocal stand_ins
        if (censored := at.censored) is None:
            return weigh(at.blocks, last)
        between, settled = censored.fit(weigh, last, stand_ins)
        stand_ins = settled.stand_ins
        return between

    between = weighed(at, None)
    length = 1.0
    previous: Array | None = None
    last = 0.0
    for iteration in range(1, maxiter + 1):
        fit = between.fit
        root = fit.root[fit.shared :, fit.shared :]
        step = fit.params[fit.shared :]
        size = solve_triangular(root, step, check_finite=False)
        # This step is still taken, so it is enough that the one after it would be negligible.
        now = float(np.linalg.norm(size))
        if now < _LAST_STEP or (now < 100 * _LAST_STEP and now**2 < last * _LAST_STEP):
            return Solution(at, between, between.converged)
        if iteration == maxiter:
            break
        if previous is not None:
            # Moving weights can make full steps swing to and fro; the secant rule damps that.
            before = solve_triangular(root, previous, check_finite=False)
            length = float(
                np.clip(length / max(1 - size @ before / (before @ before), 1e-3), 0.1, 1)
            )
        moved = _line_search(at, fit, length * step, stand_ins)
        if moved is None:
            break
        try:
            with np.errstate(over="raise", invalid="raise"):
                between = weighed(moved, between)
        except (np.linalg.LinAlgError, FloatingPointError):
            break  # the estimate has run off to where nothing is informative
        at = moved
        previous = step
        last = now
    return Solution(at, between, False)


def _line_search(
    at: Linearised, fit: GLSFit, step: Array, stand_ins: StandIns | None = None
) -> Linearised | None:
    """Halve `step` until the distance under the present weights does not grow."""
    values = np.zeros(at.resid.shape)
    if stand_ins:
        values[at.distinct.problem.reported.unprinted] = stand_ins.value
    now = _distance(fit, at.resid + values)

    def attempt(length: float) -> Linearised | None:
        try:
            return Linearised.at(at.distinct, at.theta + length * step, at.reference_error, at)
        except InputError:  # too far out to project
            return None

    def no_further(_: float, trial: Linearised) -> bool:
        return _distance(fit, trial.resid_beside(at.bias) + values) <= now + 1e-8 * (1 + now)

    accepted = halving(attempt, no_further)
    return accepted[1] if accepted else None
