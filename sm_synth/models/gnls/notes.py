"""What a reader of a GNLS fit should be told."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
from scipy import special

from sm_synth.base import meta_notes
from sm_synth.base.inference import Inference, QTest
from sm_synth.errors import listing, studies_named
from sm_synth.evidence.links import Link
from sm_synth.models.gnls.borrowing import Borrowing
from sm_synth.models.gnls.problem import Problem
from sm_synth.models.gnls.solve.adaptive import Posterior
from sm_synth.models.gnls.solve.gauss_newton import Settings, Solutions
from sm_synth.models.gnls.target import calibration
from sm_synth.models.gnls.truth import formula_as_truth
from sm_synth.notes import Caution, Finding, Note, Routine, only_one
from sm_synth.numerics.linalg import Array, Mask
from sm_synth.text.estimates import p_text

# A p-value that chance seldom gives, and a gap in the mean prediction that matters.
_BEYOND_CHANCE, _FAR = 0.001, 0.05
# The share of a standard error that is almost nothing, and of the draws that is too few.
_LITTLE, _ROUGH = 0.05, 0.05
# A spread of the studies' slopes that is worth a word.
_WIDE = 0.1
_MOST_NAMED = 6


def doubts(problem: Problem, inference: Inference, qe: QTest | None) -> Iterator[Caution]:
    """Find the signs that a fit is wrong, which are warnings too. `qe` is that of a fixed fit."""
    means = calibration(problem, formula_as_truth(problem), inference.params, inference.cov)
    if means and means.relative > _FAR and 2 * special.ndtr(-means.z) < _BEYOND_CHANCE:
        needs = "" if problem.includes_reference else " with include_reference=True"
        needs += "" if problem.constant.any() else " with an intercept in the formula"
        yield Caution(
            f"The mean prediction on the reference rows is {means.predicted:.3g}, where "
            f"{means.observed:.3g} is observed.",
            code="miscalibrated",
            advice=f'Do not predict from this fit. Use fit("adaptive"){needs}, which takes the '
            "baseline from those rows.",
        )
    if qe and qe.pvalue < _BEYOND_CHANCE:
        yield _disagreement(qe, inference)


def _disagreement(qe: QTest, inference: Inference) -> Caution:
    advice = (
        'Look in study_fit for a wrong unit or coding, and use fit("adaptive"), which lets the '
        "studies differ."
    )
    if inference.cov_type != "scaled":
        advice += " cov_type='scaled' only widens the intervals."
    return Caution(
        f"QE shows that one model does not explain every study ({p_text(qe.pvalue)}), so the "
        "estimates may be far off.",
        code="studies-disagree",
        advice=advice,
    )


def fit_notes(
    problem: Problem,
    settings: Settings,
    fitted: Solutions,
    inference: Inference,
    qe: QTest,
    scaling: list[Note],
) -> Iterator[Note]:
    """Note every assumption. `scaling` are the notes of ``cov_type='scaled'``."""
    options = settings.options
    baseline = None
    if problem.intercepts == "study":
        baseline = "the reference's" if problem.includes_reference else "the mean of the studies'"
    corrected = bool(fitted.final.at.loading.size)
    yield from _assumptions(problem, settings, fitted.final.converged, baseline, corrected)
    yield from scaling
    if options.cov_type == "sandwich":
        yield Caution(
            "The plain sandwich is too small with few studies.",
            code="plain-sandwich",
            advice="cov_type='CR2' corrects it.",
        )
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
        if problem.constant.any():
            yield Routine(
                "The slopes vary about the reference's means. In cov_re, the intercept is at 0.",
                code="slopes-centred",
            )
    elif options.cov_type in ("model", "sandwich") and _BEYOND_CHANCE <= qe.pvalue < 0.05:
        yield _disagreement(qe, inference)
    yield from meta_notes.sandwich(problem.design.names, inference)


def borrowing_notes(problem: Problem, borrowing: Borrowing, se: Array) -> Iterator[Note]:
    """Say what the papers added to an adaptive fit, and which of them disagree."""
    if donated := problem.donated_in_formula:
        yield Caution(
            f"The reference never measured {listing(donated, None)}: the coefficient rests on the "
            "papers and the donor, and so does the adjustment of the others for it.",
            code="coefficient-from-donor",
            term=only_one(donated),
            in_methods=True,
        )
    elif problem.includes_reference:
        yield Finding(_gain(problem, borrowing, se), code="precision-gained")
    if not problem.includes_reference:
        statement = (
            "Without the reference's outcome, nothing shows whether the papers as a whole differ "
            "from its population. They are assumed not to: the estimate is their common model."
        )
        if problem.papers == 1:
            statement += " With one paper, nothing shows how papers differ either."
        yield Caution(
            statement,
            code="papers-unchecked",
            in_methods=True,
        )
    yield from _conflicts(problem, borrowing)


def adaptive_notes(fit: Posterior, settings: Settings) -> Iterator[Note]:
    """Note every assumption of an adaptive fit."""
    problem, basis = fit.at.papers.whole, fit.at.papers.basis
    if (spread := fit.integral.weights @ fit.integral.scales.own_slopes) > _WIDE:
        units = " residual SDs" if problem.link == Link.IDENTITY else ""
        yield Finding(
            f"The papers differ among themselves, by about {spread:.2f}{units} in a slope for "
            "one SD of its covariate. That limits what they can add.",
            code="papers-differ",
        )
    if fit.own_fit is not None:
        yield Caution(
            "A bias that the papers share, and that is too small for the reference to show, cannot "
            "be ruled out.",
            code="shared-bias-possible",
        )
        yield Note(
            "The estimate is the formula's fit in the reference's population, whether or not the "
            "formula is true.",
            code="target-is-reference",
        )
    yield Note(
        "Estimates and standard errors are posterior means and SDs, under priors that allow non-"
        "linear effects, interactions and unlike studies. QE tests one fixed model, not this fit.",
        code="posterior-estimates",
    )
    yield from dict.fromkeys(note for _, note in problem.adaptive_only)
    if basis.multiplied is not None:
        yield Note(
            f"Interactions are allowed for only among {listing(basis.multiplied, None)}.",
            code="some-interactions",
            in_methods=True,
        )
    if fit.integral.efficiency < _ROUGH:
        yield Caution(
            "Few draws carry the integration over the priors, so the last digits are rough.",
            code="rough-integration",
        )
    baseline = "the reference's" if fit.own_fit else "the mean of the studies'"
    baseline_shown = baseline if problem.constant.any() else None
    yield from _assumptions(
        problem, settings, fit.converged, baseline_shown, settings.reference_error
    )


def _gain(problem: Problem, borrowing: Borrowing, se: Array) -> str:
    slopes = ~problem.constant if len(se) > 1 else np.ones(1, dtype=bool)
    names = np.array(problem.design.names)[slopes]
    rows = problem.reference_rows
    narrower = 1 - (se / borrowing.own_se)[slopes]
    gained = borrowing.rows_gained(se, rows)[slopes]
    best = narrower.argmax()
    little = narrower < _LITTLE
    if little.all():
        return f"The papers add almost no precision to the reference's own {rows:,} rows."
    text = (
        f"The papers add most to {str(names[best])!r}: its standard error is {narrower[best]:.0%} "
        f"smaller than from the reference's {rows:,} rows alone, as if there were "
        f"{gained[best]:,.0f} more."
    )
    if len(names) > 2:
        text += f" The median over the terms is {max(np.median(narrower), 0):.0%}."
    if little.any():
        text += f" They add almost nothing to {listing(names[little])}."
    return text


def _conflicts(problem: Problem, borrowing: Borrowing) -> Iterator[Note]:
    outliers = borrowing.outliers
    doubted = ~outliers & (borrowing.pvalue < 0.05 / problem.papers)
    others = "the reference and the other studies" if problem.includes_reference else "the others"
    if outliers.any():
        verdict = f"Treated as an outlier, for disagreeing with {others}"
        yield _conflict(problem, borrowing, outliers, verdict, "outlier")
    if doubted.any():
        verdict = f"These differ from {others} by more than chance explains, and are still used"
        yield _conflict(problem, borrowing, doubted, verdict, "study-disagrees")
    if borrowing.difference.pvalue < 0.05:
        yield Caution(
            "Taken together, the papers differ from the reference "
            f"({p_text(borrowing.difference.pvalue)}), and count for less because of that.",
            code="papers-differ-from-reference",
        )
    elif not (outliers | doubted).any():
        yield Finding(f"No study stands out from {others}.", code="no-outlier")


def _conflict(
    problem: Problem, borrowing: Borrowing, marked: Mask, verdict: str, code: str
) -> Caution:
    """Name the `marked` studies, each with the term in which it disagrees most."""
    studies = [problem.studies[i] for i in np.flatnonzero(marked)]
    terms = [problem.reported.labels[i][borrowing.row[i]] for i in np.flatnonzero(marked)]
    named = [f"{study!r} (most in {term!r})" for study, term in zip(studies, terms, strict=True)]
    more = f" and {len(named) - _MOST_NAMED} more" if len(named) > _MOST_NAMED else ""
    return Caution(
        f"{verdict}: {', '.join(named[:_MOST_NAMED])}{more}.",
        code=code,
        study=only_one(studies),
        term=only_one(terms),
        advice="Check the coding and the units.",
    )


def _assumptions(
    problem: Problem, settings: Settings, converged: bool, baseline: str | None, corrected: bool
) -> Iterator[Note]:
    """Note what any method assumes. `baseline` is the model's, if the studies have their own."""
    if not converged:
        yield meta_notes.not_converged(
            f"Raise maxiter (now {settings.options.maxiter}), and look in study_fit for a study "
            "whose units or coding differ from its formula."
        )
    yield from _population_notes(problem)
    yield from problem.notes
    if baseline:
        yield Note(
            f"The studies have their own baselines. Intercept and predict use {baseline}.",
            code="separate-baselines",
        )
    if problem.projection == "probit":
        yield Note(
            "projection='probit' is an approximation, which takes omitted covariates as normal.",
            code="probit-projection",
        )
    if not settings.reference_error:
        yield Caution(
            "With reference_error=False the reference rows count as the whole population. "
            "Unless they far outnumber the studies' rows, the intervals are too narrow.",
            code="reference-error-ignored",
        )
    if corrected and not problem.reported.robust[problem.reported.seen].all():
        yield Note(
            "The studies' standard errors are corrected for what their models omit, by a sandwich "
            "estimator in the reference.",
            code="errors-corrected",
            advice="Give robust ones as robust_se.",
            in_methods=True,
        )
    if rates := sorted({"exposure", "offset"} & problem.by_row.keys()):
        yield Note(
            f"Predictions are rates, unless predict is given the new rows' {rates[0]}.",
            code="predicts-rates",
        )


def _population_notes(problem: Problem) -> Iterator[Note]:
    weighted = problem.balance.reweighted[: problem.papers]
    names = np.array(problem.studies[: problem.papers])
    if not weighted.any():
        yield Note(
            "The studies and the reference are assumed to share one distribution of covariates.",
            code="one-population",
            advice="Where they do not, give eligibility and characteristics.",
            in_methods=True,
        )
        return
    yield Note(
        f"The reference is weighted to stand for {studies_named(names[weighted])}. In all that "
        "was not published of their participants, these are assumed to be like the reference.",
        code="reference-weighted",
        study=only_one(names[weighted]),
        in_methods=True,
    )
    if not weighted.all():
        yield Note(
            f"The reference's own covariates are assumed for {studies_named(names[~weighted])}.",
            code="reference-unweighted",
            study=only_one(names[~weighted]),
            in_methods=True,
        )
