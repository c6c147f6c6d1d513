"""What a reader of any fit across studies should be told."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence

import numpy as np
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from sm_synth.base.inference import Inference, QTest
from sm_synth.base.meta_results import Options, knapp_hartung_scale
from sm_synth.errors import counted, listing
from sm_synth.notes import Caution, Finding, Note, only_one, warn
from sm_synth.numerics.linalg import Array, Mask, outer
from sm_synth.numerics.mixed.between import BetweenFit, rank
from sm_synth.numerics.mixed.blocks import GLSFit

# Below this many studies, normal intervals cover noticeably less than they say.
_FEW_STUDIES = 30
# These take their scale from the residuals.
_EMPIRICAL = ("CR2", "KH")
# A standard error at under this share of another is worth a note.
_NOTICEABLE = 0.9


def not_converged(advice: str) -> Note:
    """Warn that a fit did not converge, and return the note."""
    caution = Caution(
        "The fit did not converge, so its figures are not to be trusted.",
        code="not-converged",
        advice=advice,
    )
    return warn(caution, ConvergenceWarning)


def variance_fixed(terms: Array, unit: str, why: str) -> Note:
    """Note that the variance of some terms between `unit`s was not estimated."""
    return Note(
        f"The between-{unit} variance of {listing(terms)} is fixed at zero: {why}.",
        code="variance-fixed",
        term=only_one(terms),
        in_methods=True,
    )


def heterogeneity(qe: QTest, options: Options) -> Iterator[Note]:
    """Note that a fixed-effect fit ignores what QE found."""
    if not options.random and options.cov_type not in _EMPIRICAL and qe.pvalue < 0.05:
        yield Caution(
            "QE shows that the studies differ by more than chance. These fixed-effect "
            "intervals do not allow for that; those of method='reml' do.",
            code="heterogeneity-ignored",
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
) -> Iterator[Note]:
    """Note what was fixed, what lies on the boundary, and what the studies cannot support.

    `wanted` marks the columns that were asked to vary, and `free` the entries that did.
    """
    names = np.array(columns)
    varies = free.diagonal()
    if studies == 1:
        yield Note(
            "There is only one study, so the between-study variance is fixed at zero.",
            code="variance-fixed",
            in_methods=True,
        )
    elif (wanted & ~varies).any():
        why = "only one study reports it, or no more studies than it has parameters"
        yield variance_fixed(names[wanted & ~varies], "study", why)
    yield from boundary(columns, between, free, options)
    yield from search(between, free, studies=studies, df_resid=df_resid)


def boundary(
    columns: Sequence[str], between: BetweenFit, free: Mask, options: Options, unit: str = "study"
) -> Iterator[Note]:
    """Note the covariances that were fixed at one level, and what lies on the boundary."""
    names = np.array(columns)
    omega = between.omega
    varies = free.diagonal()
    unstructured = options.structure == "unstructured"
    if unstructured and len(apart := np.argwhere(np.triu(outer(varies) & ~free))):
        pairs = listing(f"{names[a]} with {names[b]}" for a, b in apart)
        yield Note(
            f"The between-{unit} covariance of {pairs} is fixed at zero: no {unit} reports both.",
            code="covariance-fixed",
            in_methods=True,
        )

    positive = omega.diagonal() > 0
    if len(vanished := names[varies & ~positive]):
        yield Finding(
            f"The between-{unit} variance of {listing(vanished)} is estimated at zero, on the "
            "boundary.",
            code="variance-on-boundary",
            term=only_one(vanished),
        )
    if (omega_rank := rank(omega, between.fit)) < positive.sum() and between.converged:
        yield Finding(
            f"The between-{unit} covariance has rank {omega_rank} of {varies.sum()}, on the "
            "boundary.",
            code="covariance-on-boundary",
            advice="That is usual with few studies; read its correlations with care.",
        )


def search(between: BetweenFit, free: Mask, *, studies: int, df_resid: int) -> Iterator[Note]:
    """Note what the studies cannot support, and what the search for a maximum met."""
    count = int(np.tril(free).sum())
    varies = free.diagonal()
    if count > max(varies.sum(), df_resid / 2):
        yield Caution(
            f"The model has more variance parameters ({count}) than "
            f"{counted(studies, 'study', 'studies')} can support.",
            code="too-many-variances",
            advice=f"structure='diagonal' has {varies.sum()}.",
        )
    if between.multimodal:
        yield Caution(
            "The likelihood has several local maxima. This is the highest that restarts found.",
            code="several-maxima",
        )
    if between.cut_short and between.converged:
        yield Caution(
            "The search for a higher maximum of the likelihood was cut short, to bound the time.",
            code="search-cut-short",
            advice="A larger maxiter, such as 2000, searches for longer.",
        )


def few_studies(reporting: Array, options: Options, units: str = "studies") -> Iterator[Note]:
    """Note that intervals are too narrow, given how many studies bear on each varying term."""
    if len(reporting) and options.cov_type not in _EMPIRICAL and reporting.min() < _FEW_STUDIES:
        yield Caution(
            f"With as few as {reporting.min()} {units} for a term, these intervals are too "
            "narrow, as the between-study variance is itself uncertain.",
            code="few-studies",
            advice="cov_type='CR2' allows for that.",
        )


def knapp_hartung(fit: GLSFit, by_term: Mapping[str, float]) -> Iterator[Note]:
    """Note where Knapp and Hartung's scale misstates the standard errors.

    One scale serves all the terms. `by_term` holds the scale that each would have by itself.
    """
    scale = knapp_hartung_scale(fit)
    terms = np.array(list(by_term))
    alone = np.array(list(by_term.values()))
    shrunk = scale < _NOTICEABLE**2 * alone
    # A term that agrees too well loses nothing by a scale of up to 1.
    swollen = _NOTICEABLE**2 * scale > np.maximum(alone, 1.0)
    effects = []
    if shrunk.any():
        least = (scale / alone.max()) ** 0.5
        effects.append(f"shrink that of {listing(terms[shrunk])} to as little as {least:.0%}")
    if swollen.any():
        effects.append(f"swell that of {listing(terms[swollen])}")
    if effects:
        caution = Caution(
            "Knapp and Hartung's method gives every term's interval one scale, so the other terms "
            f"{', and '.join(effects)}.",
            code="knapp-hartung-across-terms",
            term=only_one(terms[shrunk | swollen]),
            advice="fit_by_term(cov_type='KH') gives each term its own scale.",
        )
        yield warn(caution)
    elif scale**0.5 < _NOTICEABLE:
        yield Caution(
            "The estimates agree more closely than their errors imply, so Knapp and Hartung's "
            f"method shrinks the standard errors to {scale**0.5:.2g} of the model's. They may be "
            "too small.",
            code="knapp-hartung-shrinks",
        )


def sandwich(
    parameters: Sequence[str], inference: Inference, unit: str = "study"
) -> Iterator[Note]:
    """Note the limits of a CR2 covariance."""
    if inference.cr2 is None:
        return
    names = np.array(parameters)
    if (alone := inference.cr2.unchecked.diagonal() > 1e-8 * inference.cov.diagonal()).any():
        yield Caution(
            f"Part of {listing(names[alone])} rests on one {unit} alone, which a sandwich "
            "cannot check. That part of the variance is the model-based one.",
            code="sandwich-unchecked",
            term=only_one(names[alone]),
        )
    if not inference.use_t:
        yield Caution(
            "With use_t=False, CR2 loses its small-sample degrees of freedom.",
            code="sandwich-without-t",
        )
    elif (few := inference.row_df(np.eye(len(names))) < 4).any():
        yield Caution(
            f"{listing(names[few])}: under 4 degrees of freedom, where CR2 is only a rough guide.",
            code="few-degrees-of-freedom",
            term=only_one(names[few]),
        )
