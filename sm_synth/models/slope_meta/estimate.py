"""The seven estimators of SlopeMeta."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from sm_synth.base.inference import Inference
from sm_synth.base.influence import Refitted
from sm_synth.base.meta_results import METHODS, Options, check_unstructured
from sm_synth.errors import InputError, choice, flag, listing, place, positive_integer, refuse
from sm_synth.models.slope_meta.problem import Problem
from sm_synth.models.slope_meta.variances import free_entries, outermost_df
from sm_synth.numerics.linalg import Array, Mask, estimable, outer
from sm_synth.numerics.mixed.between import BetweenFit, fit_fixed, fit_likelihood
from sm_synth.numerics.mixed.blocks import Blocks, gls
from sm_synth.numerics.mixed.method_of_moments import fit_moments
from sm_synth.numerics.mixed.riley import fit_riley
from sm_synth.numerics.mixed.robust import CR2


def options_of(
    method: object, structure: object, cov_type: object, use_t: object, maxiter: object
) -> Options:
    """Check the arguments of ``fit``, and fill in the default of `use_t`."""
    method = choice("method", method, METHODS)
    cov_type = choice("cov_type", cov_type, ("model", "observed", "CR2", "KH"))
    if (method, cov_type) == ("mm", "observed"):
        raise InputError("cov_type='observed' needs a likelihood, and method='mm' has none.")
    return Options(
        method,
        choice("structure", structure, ("unstructured", "diagonal")),
        cov_type,
        flag("use_t", use_t, cov_type in ("CR2", "KH") or method == "pooled_mse"),
        positive_integer("maxiter", maxiter),
    )


@dataclass(frozen=True)
class Estimate:
    """A fit in arrays.

    Attributes
    ----------
    blocks : Blocks
        With the within-study covariances that the method uses.
    free : ndarray of bool, (q, q)
        The entries of the between-study covariance that were estimated. For nested blocks,
        this and the covariance have a diagonal block for each level.
    between : BetweenFit
    rotated : bool
        Whether the moment estimator had negative eigenvalues to remove.
    overall_corr : ndarray or None
        Riley's ``R``.
    """

    blocks: Blocks
    free: Mask
    between: BetweenFit
    rotated: bool = False
    overall_corr: Array | None = None


def error_df(problem: Problem) -> Array:
    """Return each study's residual degrees of freedom, checking what `pooled_mse` needs."""
    df = problem.nobs - problem.model_size
    refuse(
        f"{place(problem.studies[i], None, None)}: method='pooled_mse' needs its mse, and an n "
        f"above its {problem.model_size[i]:g} coefficients."
        for i in np.flatnonzero(~(df > 0) | np.isnan(problem.mse))
    )
    return df


def pooled_mse(problem: Problem) -> float:
    """Average the residual mean squares over their degrees of freedom."""
    return float(np.average(problem.mse, weights=error_df(problem)))


def blocks_for(problem: Problem, method: str) -> Blocks:
    """Return the blocks with the within-study covariances that `method` uses."""
    blocks = problem.blocks
    if method == "wls":
        variances = np.where(blocks.seen, problem.cov.diagonal(axis1=1, axis2=2), 1.0)
        nesting = blocks.nesting and replace(blocks.nesting, loading=blocks.Z[:, :, :0])
        return replace(blocks, V=variances[:, :, None] * np.eye(blocks.V.shape[1]), nesting=nesting)
    if method == "pooled_mse":
        scaled = blocks.V * (pooled_mse(problem) / problem.mse)[:, None, None]
        return replace(blocks, V=np.where(outer(blocks.seen), scaled, blocks.V))
    return blocks


def estimate(problem: Problem, options: Options, near: Array | None = None) -> Estimate:
    """Fit the coefficients and the between-study covariance, which may be `near` a known one."""
    if problem.hierarchy is not None and options.method in ("mm", "riley", "pooled_mse"):
        raise InputError(
            f"method={options.method!r} needs independent studies with one model each, and this "
            f"table has the levels {listing(problem.levels)}. Use 'reml', 'ml', 'fixed' or 'wls'."
        )
    blocks, q = blocks_for(problem, options.method), problem.y.shape[1]
    if not options.random:
        between = fit_fixed(blocks)
        return Estimate(blocks, np.zeros(between.omega.shape, dtype=bool), between)
    if options.structure == "unstructured":
        check_unstructured(q)
    free = free_entries(problem, options.structure)
    if options.method == "mm":
        between, rotated = fit_moments(blocks, free)
        return Estimate(blocks, free, between, rotated=rotated)
    if options.method != "riley":
        reml = options.method == "reml"
        return Estimate(
            blocks,
            free,
            fit_likelihood(blocks, free, reml=reml, maxiter=options.maxiter, near=near),
        )

    apart = blocks_for(problem, "wls")
    between = fit_likelihood(apart, np.diag(free.diagonal()), reml=True, maxiter=options.maxiter)
    if free.sum() == free.trace():  # with R = I, that is the whole fit
        return Estimate(blocks, free, between, overall_corr=np.eye(q))
    between, corr = fit_riley(apart, free, between.omega.diagonal(), maxiter=options.maxiter)
    return Estimate(blocks, free, between, overall_corr=corr)


def inference_for(problem: Problem, options: Options, fitted: Estimate) -> Inference:
    """Attach the covariance and degrees of freedom that `options` ask for."""
    fit, cr2, nesting = fitted.between.fit, None, fitted.blocks.nesting
    cov = fit.cov
    if options.cov_type == "CR2":
        level = problem.cluster_level
        cr2 = CR2.of(fit) if nesting is None else CR2.clustered(fit, nesting.blocks_in[level])
        cov = cr2.cov
    elif options.cov_type == "observed":
        assert fitted.between.observed_cov is not None  # options_of refuses the one without
        cov = fitted.between.observed_cov()
    df = error_df(problem) if options.method == "pooled_mse" else outermost_df(problem)
    return options.inference(fit.params, cov, df.sum(), cr2, fit)


def without_cluster(problem: Problem, options: Options, omega: Array, cluster: int) -> Refitted:
    """Fit the model again without one independent unit. `omega` is that of the whole fit."""
    p, nested = len(problem.parameters.names), problem.hierarchy
    units = np.arange(len(problem.y)) if nested is None else nested.units[nested.cluster_level]
    others = units != cluster
    rest = problem.subset(others, np.ones(p, dtype=bool))
    kept = ~np.isin(np.arange(p), rest.unidentified())
    fitted = estimate(problem.subset(others, kept), options, omega if kept.all() else None)
    params = np.full(p, np.nan)
    params[kept] = fitted.between.fit.params
    if not kept.all():  # once a reference level is gone, the others stand for something else
        params[~estimable(rest.blocks.W.reshape(-1, p))] = np.nan
    return Refitted(params, gls(fitted.blocks).rss, fitted.between.converged)
