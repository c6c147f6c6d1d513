"""What a reader of a SlopeMeta fit should be told."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from sm_synth.base.inference import Inference, QTest
from sm_synth.errors import counted, listing, warn
from sm_synth.models.slope_meta.estimate import Estimate, Options, spare_studies
from sm_synth.models.slope_meta.problem import Problem
from sm_synth.numerics.between import rank
from sm_synth.numerics.linalg import outer
from sm_synth.numerics.riley import UNSTABLE

# Below this many studies, normal intervals cover noticeably less than they say.
_FEW_STUDIES = 30


def fit_notes(
    problem: Problem, options: Options, fitted: Estimate, inference: Inference
) -> list[str]:
    """Return the notes of a fit, and warn if it did not converge."""
    notes = [*_convergence(options, fitted), *problem.notes]
    if options.method == "wls":
        notes.append(
            "method='wls' sets the within-study covariances to zero. QE, joint tests and the "
            "standard errors of predictions rest on that."
        )
    elif options.method == "riley":
        notes.append(
            "Riley's model has one overall correlation for each pair of terms, within and between "
            "studies alike, so cov_re, study_params and new-study intervals are approximate."
        )
        notes += [f"For QE only: {note}" for note in problem.covariance_notes]
    else:
        notes += problem.covariance_notes
    if options.method == "pooled_mse":
        notes.append("method='pooled_mse' assumes one residual variance for all studies.")
    if options.random:
        notes += _between(problem, options, fitted)
    elif (
        QTest.chi2(fitted.between.fit.rss, fitted.blocks.df_resid).pvalue < 0.05
        and not inference.cr2
    ):
        notes.append(
            "QE shows that the studies differ by more than chance. These fixed-effect intervals "
            "do not allow for that; those of method='reml' do."
        )
    return notes + list(_sandwich(problem, inference))


def _convergence(options: Options, fitted: Estimate) -> Iterator[str]:
    if fitted.between.converged:
        return
    corr = fitted.overall_corr
    if corr is not None and np.linalg.eigvalsh(corr)[0] < 10 * UNSTABLE:
        advice = (
            "Riley's overall correlation matrix runs towards a singular one, as it does with too "
            "few studies. Use method='reml'."
        )
    else:
        advice = f"Raise maxiter (now {options.maxiter}), or use structure='diagonal'."
    note = f"The fit did not converge, so its figures are not to be trusted. {advice}"
    warn(note, ConvergenceWarning)
    yield note


def _between(problem: Problem, options: Options, fitted: Estimate) -> Iterator[str]:
    names, omega = np.array(problem.design.names), fitted.between.omega
    varies = fitted.free.diagonal()
    if len(problem.studies) == 1:
        yield "There is only one study, so the between-study variance is fixed at zero."
    elif not varies.all():
        yield (
            f"The between-study variance of {listing(names[~varies])} is fixed at zero: only one "
            "study reports it, or no more studies than it has parameters."
        )
    apart = np.argwhere(np.triu(outer(varies) & ~fitted.free))
    if options.structure == "unstructured" and len(apart):
        pairs = listing(f"{names[a]} with {names[b]}" for a, b in apart)
        yield f"The between-study covariance of {pairs} is fixed at zero: no study reports both."

    positive = omega.diagonal() > 0
    if (varies & ~positive).any():
        yield (
            f"The between-study variance of {listing(names[varies & ~positive])} is estimated at "
            "zero, on the boundary."
        )
    if (found := rank(omega, fitted.between.fit)) < positive.sum() and fitted.between.converged:
        yield (
            f"The between-study covariance has rank {found} of {varies.sum()}, on the boundary. "
            "That is usual with few studies; read its correlations with care."
        )
    if fitted.rotated:
        yield (
            "The moment estimate of the between-study covariance had negative eigenvalues, which "
            "were set to zero. That step depends on the terms' units, and method='reml' does not."
        )
    count = int(np.tril(fitted.free).sum())
    if options.structure == "unstructured" and count > max(
        varies.sum(), fitted.blocks.df_resid / 2
    ):
        yield (
            f"The model has more variance parameters ({count}) than "
            f"{counted(len(problem.studies), 'study', 'studies')} can support. "
            f"structure='diagonal' has {varies.sum()}."
        )
    if fitted.between.multimodal:
        yield "The likelihood has several local maxima. This is the highest that restarts found."
    if varies.any() and options.cov_type != "CR2":
        fewest = fitted.blocks.seen.sum(axis=0)[varies].min()
        if spare_studies(problem)[varies].min() < _FEW_STUDIES - 1:
            yield (
                f"With as few as {fewest} studies for a term, these intervals are too narrow, "
                "as the between-study variance is itself uncertain. cov_type='CR2' allows for that."
            )


def _sandwich(problem: Problem, inference: Inference) -> Iterator[str]:
    if inference.cr2 is None:
        return
    names = np.array(problem.parameters.names)
    if (alone := inference.cr2.unchecked.diagonal() > 1e-8 * inference.cov.diagonal()).any():
        yield (
            f"Part of {listing(names[alone])} rests on one study alone, which a sandwich cannot "
            "check. That part of the variance is the model-based one."
        )
    if not inference.use_t:
        yield "With use_t=False, CR2 loses its small-sample degrees of freedom."
    elif (few := inference.row_df(np.eye(len(names))) < 4).any():
        yield f"{listing(names[few])}: under 4 degrees of freedom, where CR2 is only a rough guide."
