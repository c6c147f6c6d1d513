"""From a problem and the arguments of ``fit`` to all that a result holds."""

from __future__ import annotations

from functools import partial

import numpy as np

from sm_synth.base.meta_results import MetaFit
from sm_synth.models.gnls.borrowing import Borrowing, departures
from sm_synth.models.gnls.diagnostics import Agreement, Diagnostics
from sm_synth.models.gnls.notes import adaptive_notes, borrowing_notes, doubts, fit_notes
from sm_synth.models.gnls.pooling import Fitted, pooled
from sm_synth.models.gnls.problem import Problem
from sm_synth.models.gnls.solve.adaptive import adaptive
from sm_synth.models.gnls.solve.gauss_newton import Settings, estimate
from sm_synth.models.gnls.solve.identification import refusing_breakdown
from sm_synth.models.gnls.variances.omitted_effects import scaled
from sm_synth.notes import Note, warn
from sm_synth.numerics.mixed.robust import CR2


@refusing_breakdown()
def fit(problem: Problem, settings: Settings) -> Fitted:
    """Fit by the method that was asked for, and warn of any sign that the result is wrong."""
    options = settings.options
    method = _adaptive if options.method == "adaptive" else _least_squares
    fitted = pooled(problem, [method(imputed, settings) for imputed in problem.imputations])
    if fitted.borrowing:
        se = np.sqrt(fitted.inference.cov.diagonal())
        fitted.fit.notes[:0] = borrowing_notes(problem, fitted.borrowing, se)
    qe = None if options.random or callable(fitted.agreement) else fitted.agreement.tests[0]
    fitted.fit.notes[:0] = map(warn, doubts(problem, fitted.inference, qe))
    return fitted


def _least_squares(problem: Problem, settings: Settings) -> Fitted:
    options = settings.options
    fitted = estimate(problem, settings)
    final = fitted.final
    k = len(problem.studies)
    p = len(problem.full)
    between = final.between
    agreement = Agreement.of(problem, fitted.fixed)
    cov = between.fit.cov[-p:, -p:]
    cr2 = None
    qe = agreement.tests[0]
    scaling = list[Note]()
    if options.cov_type in ("sandwich", "CR2"):
        sandwich = CR2.of(between.fit, k, p, adjust=options.cov_type == "CR2")
        cov = sandwich.cov
        cr2 = sandwich if options.cov_type == "CR2" else None
    cov = cov + final.extra_cov[-p:, -p:]
    if options.cov_type == "scaled":
        cov, scaling = scaled(problem, fitted, cov, qe)
    inference = options.inference(fitted.params, cov, final.at.blocks.df_resid, cr2)
    meta = MetaFit(
        omega=fitted.omega,
        effects=between.fit.random_effects(between.omega)[:k] @ fitted.turn.T,
        llf=-between.fit.deviance(options.restricted) / 2,
        variance_parameters=int(np.tril(fitted.free).sum()),
        converged=final.converged,
        notes=list(fit_notes(problem, settings, fitted, inference, qe, scaling)),
    )
    baselines = problem.offsets @ final.theta[:-p]
    baselines += (final.theta[-p:] - fitted.params) @ problem.constant
    diagnostics = Diagnostics.of(problem, baselines, final.at.fitted, final.at.covariances.printed)
    return Fitted(inference, meta, diagnostics, agreement)


def _adaptive(problem: Problem, settings: Settings) -> Fitted:
    posterior = adaptive(problem, settings.reference_error, settings.options.maxiter)
    at = posterior.at
    borrowing = Borrowing.of(posterior)
    notes = list(adaptive_notes(posterior, settings))
    multiples = at.multiples[:, None]
    printed = at.covariances.printed / multiples[:, None] ** 2
    df = borrowing.used + problem.reference_rows * problem.includes_reference - len(problem.full)
    meta = MetaFit(*departures(posterior), np.nan, 0, posterior.converged, notes)
    return Fitted(
        settings.options.inference(posterior.params, posterior.integral.cov, max(df, 0), None),
        meta,
        Diagnostics.of(at.papers.problem, at.shifts, posterior.fitted / multiples, printed),
        partial(Agreement.by_fitting, problem, settings),
        borrowing,
    )
