"""What a reader of a GNLS fit should be told."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from sm_synth.base import meta_notes
from sm_synth.base.inference import Inference, QTest
from sm_synth.errors import studies_named
from sm_synth.models.gnls.problem import Problem
from sm_synth.models.gnls.solve.gauss_newton import Estimate, Settings


def fit_notes(
    problem: Problem,
    settings: Settings,
    fitted: Estimate,
    inference: Inference,
    qe: QTest,
    scaling: list[str],
) -> Iterator[str]:
    """Note every assumption. `scaling` are the notes of ``cov_type='scaled'``."""
    options = settings.options
    if not fitted.final.converged:
        yield meta_notes.not_converged(
            f"Raise maxiter (now {options.maxiter}), and look in study_fit for a study whose "
            "units or coding differ from its formula."
        )
    yield from _population_notes(problem)
    yield from problem.notes
    if problem.intercepts == "study":
        whose = "the reference's" if problem.includes_reference else "the mean of the studies'"
        yield f"The studies have their own baselines. Intercept and predict use {whose}."
    if problem.projection == "probit":
        yield "projection='probit' is an approximation, which takes omitted covariates as normal."
    if not settings.reference_error:
        yield (
            "With reference_error=False the reference rows count as the whole population. Unless "
            "they far outnumber the studies' rows, the intervals are too narrow."
        )
    if fitted.final.at.loading.size and not problem.reported.robust[problem.reported.seen].all():
        yield (
            "Classical standard errors miss what a model omits, so the studies' are corrected by a "
            "sandwich on the reference rows. Give robust ones as robust_se."
        )
    if rates := sorted({"exposure", "offset"} & problem.by_row.keys()):
        yield f"Predictions are rates, unless predict is given the new rows' {rates[0]}."
    yield from scaling
    if options.cov_type == "sandwich":
        yield "The plain sandwich is too small with few studies. cov_type='CR2' corrects it."
    if options.random:
        yield from meta_notes.between_studies(
            problem.design.names,
            fitted.final.between,
            fitted.free,
            options,
            wanted=settings.varies,
            studies=len(problem.studies),
            df_resid=qe.df,
        )
        informing = np.full(fitted.free.trace(), len(problem.studies))
        yield from meta_notes.few_studies(informing, options)
    if options.cov_type in ("model", "sandwich") and not options.random and qe.pvalue < 0.05:
        yield (
            "QE shows that the full model does not explain every study, and these intervals do "
            "not allow for that. Use fit(cov_type='scaled'), or random effects with method='reml'. "
            "Where populations differ, the formula may lack a bend, which only 'scaled' allows for."
        )
    yield from meta_notes.sandwich(problem.design.names, inference)


def _population_notes(problem: Problem) -> Iterator[str]:
    k = len(problem.studies) - problem.includes_reference
    own, names = problem.balance.own[:k], np.array(problem.studies[:k])
    if not own.any():
        yield (
            "The studies and the reference are assumed to share one distribution of covariates. "
            "Where they do not, give eligibility and characteristics."
        )
        return
    yield (
        f"The reference is weighted to stand for {studies_named(names[own])}. In whatever their "
        "criteria and characteristics do not settle, they are assumed to be like it."
    )
    if not own.all():
        yield f"The reference's own covariates are assumed for {studies_named(names[~own])}."
