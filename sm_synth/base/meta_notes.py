"""What a reader of any fit across studies should be told."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from sm_synth.base.inference import Inference, QTest
from sm_synth.base.meta_results import Options
from sm_synth.errors import counted, listing, warn
from sm_synth.numerics.linalg import Array, Mask, outer
from sm_synth.numerics.mixed.between import BetweenFit, rank

# Below this many studies, normal intervals cover noticeably less than they say.
_FEW_STUDIES = 30


def not_converged(advice: str) -> str:
    """Warn that a fit did not converge, and return the note."""
    note = f"The fit did not converge, so its figures are not to be trusted. {advice}"
    warn(note, ConvergenceWarning)
    return note


def heterogeneity(qe: QTest, options: Options) -> Iterator[str]:
    """Note that a fixed-effect fit ignores what QE found."""
    if not options.random and options.cov_type != "CR2" and qe.pvalue < 0.05:
        yield (
            "QE shows that the studies differ by more than chance. These fixed-effect intervals "
            "do not allow for that; those of method='reml' do."
        )


def between_studies(
    columns: Sequence[str],
    between: BetweenFit,
    free: Mask,
    options: Options,
    *,
    wanted: Mask | bool = True,
    studies: int,
    df_resid: int,
) -> Iterator[str]:
    """Note what was fixed, what lies on the boundary, and what the studies cannot support.

    `wanted` marks the columns that were asked to vary, and `free` the entries that did.
    """
    names, omega, varies = np.array(columns), between.omega, free.diagonal()
    if studies == 1:
        yield "There is only one study, so the between-study variance is fixed at zero."
    elif (wanted & ~varies).any():
        yield (
            f"The between-study variance of {listing(names[wanted & ~varies])} is fixed at zero: "
            "only one study reports it, or no more studies than it has parameters."
        )
    unstructured = options.structure == "unstructured"
    if unstructured and len(apart := np.argwhere(np.triu(outer(varies) & ~free))):
        pairs = listing(f"{names[a]} with {names[b]}" for a, b in apart)
        yield f"The between-study covariance of {pairs} is fixed at zero: no study reports both."

    positive = omega.diagonal() > 0
    if (varies & ~positive).any():
        yield (
            f"The between-study variance of {listing(names[varies & ~positive])} is estimated at "
            "zero, on the boundary."
        )
    if (found := rank(omega, between.fit)) < positive.sum() and between.converged:
        yield (
            f"The between-study covariance has rank {found} of {varies.sum()}, on the boundary. "
            "That is usual with few studies; read its correlations with care."
        )
    count = int(np.tril(free).sum())
    if unstructured and count > max(varies.sum(), df_resid / 2):
        yield (
            f"The model has more variance parameters ({count}) than "
            f"{counted(studies, 'study', 'studies')} can support. "
            f"structure='diagonal' has {varies.sum()}."
        )
    if between.multimodal:
        yield "The likelihood has several local maxima. This is the highest that restarts found."


def few_studies(reporting: Array, options: Options) -> Iterator[str]:
    """Note that intervals are too narrow, given how many studies bear on each varying term."""
    if len(reporting) and options.cov_type != "CR2" and reporting.min() < _FEW_STUDIES:
        yield (
            f"With as few as {reporting.min()} studies for a term, these intervals are too narrow, "
            "as the between-study variance is itself uncertain. cov_type='CR2' allows for that."
        )


def sandwich(parameters: Sequence[str], inference: Inference) -> Iterator[str]:
    """Note the limits of a CR2 covariance."""
    if inference.cr2 is None:
        return
    names = np.array(parameters)
    if (alone := inference.cr2.unchecked.diagonal() > 1e-8 * inference.cov.diagonal()).any():
        yield (
            f"Part of {listing(names[alone])} rests on one study alone, which a sandwich cannot "
            "check. That part of the variance is the model-based one."
        )
    if not inference.use_t:
        yield "With use_t=False, CR2 loses its small-sample degrees of freedom."
    elif (few := inference.row_df(np.eye(len(names))) < 4).any():
        yield f"{listing(names[few])}: under 4 degrees of freedom, where CR2 is only a rough guide."
