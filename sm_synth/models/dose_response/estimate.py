"""Fitting the curve with the block engine."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from sm_synth.base import meta_notes
from sm_synth.base.inference import Inference, QTest
from sm_synth.base.influence import Refitted
from sm_synth.base.meta_results import Options, check_unstructured
from sm_synth.errors import InputError, studies_named
from sm_synth.models.dose_response.problem import Problem
from sm_synth.models.slope_meta.estimate import Estimate
from sm_synth.numerics.linalg import (
    Array,
    Index,
    Mask,
    dependent_columns,
    estimable,
    outer,
    transpose,
)
from sm_synth.numerics.mixed.between import BetweenFit, fit_fixed, fit_likelihood
from sm_synth.numerics.mixed.blocks import Blocks, gls
from sm_synth.numerics.mixed.method_of_moments import fit_moments
from sm_synth.numerics.mixed.robust import CR2

METHODS = ("reml", "ml", "mm", "fixed", "wls")


def blocks_for(problem: Problem, method: str) -> Blocks:
    """Return the blocks with the within-study covariances that `method` uses."""
    blocks = problem.blocks
    return replace(blocks, V=blocks.V * np.eye(blocks.V.shape[1])) if method == "wls" else blocks


def reports(blocks: Blocks) -> Mask:
    """Say which columns of the curve differ among each study's doses, (k, q)."""
    size = np.abs(blocks.Z).max(axis=1)
    return size > 1e-12 * size.max(axis=0)


def own_curves(blocks: Blocks) -> Blocks:
    """Fit each study's own curve: blocks of ``q`` rows, unseen where it has too few categories."""
    k, _, q = blocks.Z.shape
    whole = np.array([not dependent_columns(Z, 1e-8) for Z in blocks.Z])
    y, W, V = np.zeros((k, q)), np.zeros((k, q, blocks.W.shape[2])), np.zeros((k, q, q))
    if whole.any():
        whiten = np.linalg.inv(np.linalg.cholesky(blocks.V[whole]))
        basis, upper = np.linalg.qr(whiten @ blocks.Z[whole])
        root = np.linalg.inv(upper)
        solve = root @ transpose(basis) @ whiten
        y[whole], W[whole] = (solve @ blocks.y[whole, :, None])[:, :, 0], solve @ blocks.W[whole]
        V[whole] = root @ transpose(root)
    Z = np.broadcast_to(np.eye(q), (k, q, q))
    return Blocks.padded(y, W, Z, V, np.repeat(whole[:, None], q, axis=1))


def estimate(problem: Problem, options: Options) -> Estimate:
    """Fit the curve and the between-study covariance."""
    blocks = blocks_for(problem, options.method)
    if options.method == "mm" and not (whole := own_curves(blocks).seen[:, 0]).all():
        raise InputError(
            "method='mm' needs each study's own curve, and there are too few categories for that "
            f"in {studies_named(np.array(problem.studies)[~whole])}. Use method='reml'."
        )
    return _fit(blocks, problem.parameters.column, options)


def _fit(blocks: Blocks, column: Index, options: Options, near: Array | None = None) -> Estimate:
    seen, q = reports(blocks), blocks.Z.shape[2]
    varies = (seen.sum(axis=0) > np.bincount(column, minlength=q)) & (blocks.df_resid > 0)
    varies &= np.isin(np.arange(q), column)
    if not options.random or not varies.any():
        return Estimate(blocks, np.zeros((q, q), dtype=bool), fit_fixed(blocks))
    if options.structure == "unstructured":
        check_unstructured(q)
    free = outer(varies) & (seen.T @ seen if options.structure == "unstructured" else np.eye(q) > 0)
    if options.method == "mm":
        own, rotated = fit_moments(own_curves(blocks), free)
        between = BetweenFit(own.omega, gls(blocks, blocks.total(own.omega)))
        return Estimate(blocks, free, between, rotated=rotated)
    reml = options.method == "reml"
    return Estimate(
        blocks, free, fit_likelihood(blocks, free, reml=reml, maxiter=options.maxiter, near=near)
    )


def inference_for(options: Options, fitted: Estimate) -> Inference:
    """Attach the covariance and degrees of freedom that `options` ask for."""
    fit, observed = fitted.between.fit, fitted.between.observed_cov
    cr2 = CR2.of(fit) if options.cov_type == "CR2" else None
    cov = cr2.cov if cr2 else observed() if observed and options.cov_type == "observed" else fit.cov
    df = fitted.blocks.df_resid
    if fitted.free.any():  # more categories say little about how the studies differ
        df = min(df, max(int(reports(fitted.blocks).sum()) - len(fit.params), 1))
    return options.inference(fit.params, cov, df, cr2, fit)


def without_study(problem: Problem, options: Options, omega: Array, study: int) -> Refitted:
    """Fit the model again without one study. `omega` is that of the whole fit."""
    whole, others = blocks_for(problem, options.method), np.arange(len(problem.studies)) != study
    W = whole.W[others]
    stacked, params = W.reshape(-1, W.shape[2]), np.full(W.shape[2], np.nan)
    kept = ~np.isin(np.arange(len(params)), dependent_columns(stacked))
    if not kept.any():
        return Refitted(params, np.nan, True)
    blocks = Blocks(
        whole.y[others], W[:, :, kept], whole.Z[others], whole.V[others], whole.seen[others]
    )
    fitted = _fit(blocks, problem.parameters.column[kept], options, omega if kept.all() else None)
    params[kept] = fitted.between.fit.params
    params[~estimable(stacked)] = np.nan
    return Refitted(params, gls(blocks).rss, fitted.between.converged)


def fit_notes(
    problem: Problem, options: Options, fitted: Estimate, inference: Inference
) -> Iterator[str]:
    """Yield the notes of a fit, and warn if it did not converge."""
    between, blocks = fitted.between, fitted.blocks
    if not between.converged:
        yield meta_notes.not_converged(
            f"Raise maxiter (now {options.maxiter}), or use fewer terms."
        )
    yield from problem.notes
    if options.method == "wls":
        yield (
            "method='wls' takes a study's ratios as independent, though they share a reference "
            "category. Its model-based standard errors and QE are not to be trusted."
        )
    else:
        yield from problem.covariance_notes
    if fitted.rotated:
        yield "Negative eigenvalues of the moment estimate were set to zero, so units matter."
    if options.random:
        k, names = len(problem.studies), problem.design.names
        yield from meta_notes.between_studies(
            names, between, fitted.free, options, studies=k, df_resid=blocks.df_resid
        )
        yield from meta_notes.few_studies(
            reports(blocks).sum(axis=0)[fitted.free.diagonal()], options
        )
    else:
        yield from meta_notes.heterogeneity(QTest.chi2(between.fit.rss, blocks.df_resid), options)
    yield from meta_notes.knapp_hartung(between.fit, options)
    yield from meta_notes.sandwich(problem.parameters.names, inference)
