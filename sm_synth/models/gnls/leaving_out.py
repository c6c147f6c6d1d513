"""The fit without each study.

The adaptive fit is dear, and one study of many moves it little. So that study is taken out of the
whole fit's linear model, and the draws of the scales are weighted again. One of a few studies, or
one that would move the fit far, is left out by fitting again.
"""

from __future__ import annotations

from functools import partial
from typing import NamedTuple

import numpy as np

from sm_synth.base.inference import Inference
from sm_synth.base.influence import Refit, Refitted
from sm_synth.models.gnls.diagnostics import Agreement, fixed_fit
from sm_synth.models.gnls.problem import Problem
from sm_synth.models.gnls.solve.adaptive import adaptive
from sm_synth.models.gnls.solve.gauss_newton import Settings, estimate
from sm_synth.models.gnls.solve.identification import identified
from sm_synth.numerics.linalg import Array, transpose

# With no more studies than this, each one shapes the scales, and fitting again costs little.
_FEW_STUDIES = 10
# The least share of their worth that the draws must keep, and the furthest move in standard errors.
_WORTH_KEPT, _FURTHEST = 0.5, 0.5
# The furthest move of the fixed fit, as the root of a chi-squared, for its QE to be linearised.
_FURTHEST_FIXED = 3.0


class _Shortcut(NamedTuple):
    """The coefficients, (k, p), and QE, (k,), without each study. NaN calls for a fit."""

    params: Array
    qe: Array
    converged: bool


def refit(problem: Problem, settings: Settings, inference: Inference) -> Refit:
    """Return the means to fit the model again without each study."""
    params, cov = inference.params, inference.cov
    by_imputation = []
    for imputed in problem.imputations:
        if settings.options.method == "adaptive":
            without = partial(_adaptive, imputed, settings, _shortcut(imputed, settings))
        else:
            without = partial(_least_squares, imputed, settings, params)
        by_imputation.append(without)
    if settings.options.method != "adaptive" and not problem.other_imputations:
        cov = estimate(problem, settings, params).final.between.fit.cov[-len(cov) :, -len(cov) :]
    return Refit(partial(_averaged, by_imputation), params, cov)


def _averaged(imputations: list[partial[Refitted]], study: int) -> Refitted:
    params, qe, converged = zip(*(without(study) for without in imputations), strict=True)
    return Refitted(np.mean(params, axis=0), float(np.mean(qe)), all(converged))


def _lost(problem: Problem) -> Refitted:
    """Give up every coefficient, since each projection depends on the one that is lost."""
    return Refitted(np.full(len(problem.full), np.nan), np.nan, True)


def _least_squares(problem: Problem, settings: Settings, start: Array, study: int) -> Refitted:
    rest = problem.without(study)
    if not identified(rest).all():
        return _lost(problem)
    fitted = estimate(rest, settings, start)
    params = fitted.params
    if problem.intercepts == "study" and rest.includes_reference != problem.includes_reference:
        params[problem.constant] = np.nan  # that was the reference's own baseline
    return Refitted(params, fitted.fixed.test_fit.rss, fitted.final.converged)


def _adaptive(problem: Problem, settings: Settings, shortcut: _Shortcut, study: int) -> Refitted:
    rest = problem.without(study)
    measured = problem.includes_reference and not problem.donated_in_formula
    if not measured and not identified(rest).all():
        return _lost(problem)
    params, qe, converged = shortcut.params[study], shortcut.qe[study], shortcut.converged
    if np.isnan(params).any():
        posterior = adaptive(rest, settings.reference_error, settings.options.maxiter)
        params, converged = posterior.params, posterior.converged
    if np.isnan(qe):
        qe = Agreement.by_fitting(rest, settings).tests[0].statistic
    return Refitted(params, qe, converged)


def _shortcut(problem: Problem, settings: Settings) -> _Shortcut:
    k = problem.papers
    if k <= _FEW_STUDIES:
        return _Shortcut(np.full((k, len(problem.full)), np.nan), np.full(k, np.nan), True)
    posterior = adaptive(problem, settings.reference_error, settings.options.maxiter)
    integral = posterior.integral
    left_out = integral.left_out
    weights = integral.weights_without
    whole = left_out.x @ posterior.mixture.targets.T
    # Both means are over the same draws, so that their chance error cancels.
    moves = weights.T @ whole - integral.chosen_weights @ whole
    moves += np.einsum("sk,skp->kp", weights, left_out.move)
    worth = 1 / (weights**2 / integral.chosen_weights[:, None]).sum(axis=0)
    near = (np.abs(moves) < _FURTHEST * np.sqrt(integral.cov.diagonal())).all(axis=1)
    params = np.where((near & (worth > _WORTH_KEPT))[:, None], posterior.params + moves, np.nan)
    return _Shortcut(params, _linearised_qe(problem, settings), posterior.converged)


def _linearised_qe(problem: Problem, settings: Settings) -> Array:
    """Take each study's prediction error out of the fixed fit's QE."""
    k = problem.papers
    if (fixed := fixed_fit(problem, settings)) is None:
        return np.full(k, np.nan)
    fit = fixed.test_fit
    basis, resid = fit.basis[:k], fit.resid[:k, :, None]
    left = np.eye(basis.shape[1]) - basis @ transpose(basis)
    error = np.linalg.pinv(left, 1e-9, hermitian=True) @ resid
    # The shared errors come first in the fit, so the basis ends with the coefficients' own part.
    moves = np.linalg.norm(transpose(basis[:, :, fit.shared :]) @ error, axis=(1, 2))
    return np.where(moves < _FURTHEST_FIXED, fit.rss - (resid * error).sum(axis=(1, 2)), np.nan)
