"""What a reader of a SlopeMeta fit should be told."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from sm_synth.base import meta_notes
from sm_synth.base.inference import Inference, QTest
from sm_synth.base.meta_results import Options
from sm_synth.errors import listing
from sm_synth.models.slope_meta.estimate import Estimate
from sm_synth.models.slope_meta.hierarchy import MODEL, STUDY
from sm_synth.models.slope_meta.problem import Problem
from sm_synth.models.slope_meta.variances import spare_units
from sm_synth.numerics.mixed.nested_likelihood import by_level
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
    unit = problem.levels[problem.cluster_level]
    if options.random and problem.hierarchy is not None:
        yield from _of_levels(problem, options, fitted)
    elif options.random:
        yield from meta_notes.between_studies(
            problem.design.names,
            between,
            fitted.free,
            options,
            studies=len(problem.studies),
            df_resid=blocks.df_resid,
        )
    else:
        yield from meta_notes.heterogeneity(QTest.chi2(between.fit.rss, blocks.df_resid), options)
    varies = fitted.free.diagonal().reshape(len(problem.levels), -1).any(axis=0)
    reporting = problem.reported_by[problem.cluster_level].sum(axis=0)[varies]
    yield from meta_notes.few_studies(reporting, options, "studies" if unit == STUDY else "groups")
    yield from meta_notes.knapp_hartung(between.fit, options)
    yield from meta_notes.sandwich(problem.parameters.names, inference, unit)


def _of_levels(problem: Problem, options: Options, fitted: Estimate) -> Iterator[str]:
    """Note what was fixed at each level, and why."""
    names, levels, between = np.array(problem.design.names), problem.levels, fitted.between
    omega, free = (by_level(matrix, len(names)) for matrix in (between.omega, fitted.free))
    spare = spare_units(problem)
    for j, unit in enumerate(levels):
        other = STUDY if unit == MODEL else levels[min(j + 1, len(levels) - 1)]
        outer, inner = (other, unit) if unit == MODEL else (unit, other)
        for lacking, why in (
            (spare[j] == 0, f"only one {unit} reports it, or no more than it has parameters"),
            (
                spare[j] > 0,
                f"it cannot be told from the between-{other} variance, as no {outer} has more "
                f"than one {inner} to compare",
            ),
        ):
            if (fixed := lacking & ~free[j].diagonal()).any():
                terms = listing(names[fixed])
                yield f"The between-{unit} variance of {terms} is fixed at zero: {why}."
        own = replace(between, omega=omega[j])
        yield from meta_notes.boundary(problem.design.names, own, free[j], options, unit)
    studies = len(problem.reported_by[levels.index(STUDY)])
    yield from meta_notes.search(
        between, fitted.free, studies=studies, df_resid=fitted.blocks.df_resid
    )


def _advice(options: Options, fitted: Estimate) -> str:
    corr = fitted.overall_corr
    if corr is not None and np.linalg.eigvalsh(corr)[0] < 10 * UNSTABLE:
        return (
            "Riley's overall correlation matrix runs towards a singular one, as it does with too "
            "few studies. Use method='reml'."
        )
    if fitted.between.cut_short:
        return (
            "The search was cut short, to bound the time: the studies are too few for so many "
            "variance parameters. Use structure='diagonal', or raise maxiter (now "
            f"{options.maxiter}) tenfold or more to search for longer."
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
