"""What a reader of a SlopeMeta fit should be told."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from sm_synth.base import meta_notes
from sm_synth.base.inference import Inference, QTest
from sm_synth.base.meta_results import Options
from sm_synth.models.slope_meta.estimate import Estimate
from sm_synth.models.slope_meta.problem import Problem
from sm_synth.numerics.mixed.riley import UNSTABLE


def fit_notes(
    problem: Problem, options: Options, fitted: Estimate, inference: Inference
) -> Iterator[str]:
    """Yield the notes of a fit, and warn if it did not converge."""
    between, blocks = fitted.between, fitted.blocks
    if not between.converged:
        yield meta_notes.not_converged(_advice(options, fitted))
    yield from problem.notes
    yield from _of_method(problem, options.method)
    if fitted.rotated:
        yield (
            "The moment estimate of the between-study covariance had negative eigenvalues, which "
            "were set to zero. That step depends on the terms' units, and method='reml' does not."
        )
    if options.random:
        yield from meta_notes.between_studies(
            problem.design.names,
            between,
            fitted.free,
            options,
            studies=len(problem.studies),
            df_resid=blocks.df_resid,
        )
        yield from meta_notes.few_studies(blocks.seen.sum(axis=0)[fitted.free.diagonal()], options)
    else:
        yield from meta_notes.heterogeneity(QTest.chi2(between.fit.rss, blocks.df_resid), options)
    yield from meta_notes.sandwich(problem.parameters.names, inference)


def _advice(options: Options, fitted: Estimate) -> str:
    corr = fitted.overall_corr
    if corr is not None and np.linalg.eigvalsh(corr)[0] < 10 * UNSTABLE:
        return (
            "Riley's overall correlation matrix runs towards a singular one, as it does with too "
            "few studies. Use method='reml'."
        )
    return f"Raise maxiter (now {options.maxiter}), or use structure='diagonal'."


def _of_method(problem: Problem, method: str) -> Iterator[str]:
    if method == "wls":
        yield (
            "method='wls' sets the within-study covariances to zero. QE, joint tests and the "
            "standard errors of predictions rest on that."
        )
    elif method == "riley":
        yield (
            "Riley's model has one overall correlation for each pair of terms, within and between "
            "studies alike, so cov_re, study_params and new-study intervals are approximate."
        )
        yield from (f"For QE only: {note}" for note in problem.covariance_notes)
    else:
        yield from problem.covariance_notes
    if method == "pooled_mse":
        yield "method='pooled_mse' assumes one residual variance for all studies."
