"""What ``methods()`` says of a GNLS or CoxGNLS fit."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from sm_synth.base import meta_methods
from sm_synth.design.words import Words
from sm_synth.errors import counted
from sm_synth.evidence.links import Link
from sm_synth.models.gnls.borrowing import Borrowing
from sm_synth.models.gnls.problem import Problem
from sm_synth.report.methods import Sentence, joined
from sm_synth.report.works import Work

ESTIMATORS = meta_methods.ESTIMATORS | {"fixed": Sentence("generalised nonlinear least squares")}


def evidence(problem: Problem, words: Words) -> Iterator[Sentence]:
    """Say what was estimated from what, and how a published coefficient was modelled."""
    terms = words.terms(problem.design.names)
    supplied = "covariates and the outcome" if problem.includes_reference else "covariates only"
    yield Sentence(
        f"We estimated a {problem.link.prose} regression of {words.outcome} on "
        f"{joined(terms or ['a constant'])} from the published coefficients of "
        f"{counted(problem.papers, 'study', 'studies')} and a sample of "
        f"{problem.reference_rows:,} people (the reference), which supplied the {supplied}."
    )
    if problem.measure and terms:
        yield Sentence(f"Its slopes are log {problem.measure.prose}s.")
    yield Sentence(
        "Each published coefficient was modelled as what its study's own regression would estimate "
        "under one full model, given the covariates in the reference, by extending a method for "
        "logistic regressions",
        Work.YONEOKA_2015,
        ".",
    )
    yield _projection(problem)
    if weighted := int(problem.balance.reweighted[: problem.papers].sum()):
        yield Sentence(
            f"For {counted(weighted, 'study', 'studies')}, the reference was restricted or "
            "reweighted to match the published eligibility criteria or baseline characteristics."
        )


def _projection(problem: Problem) -> Sentence:
    if problem.projection == "exact":
        return Sentence(
            "That value was computed by solving the study's expected score equations over the "
            "reference."
        )
    text = (
        "That value was computed in closed form, taking the covariates that a study omitted as "
        "normal given its others"
    )
    if problem.link is Link.LOGIT:
        text += ", and approximating the logistic function by the probit"
    return Sentence(text, ".")


def formula_holds(problem: Problem) -> Sentence:
    """Say what every fit but the adaptive one assumes."""
    text = "The regression itself was assumed to be that full model"
    if problem.intercepts == "study":
        text += ", with a separate baseline for each study"
    return Sentence(text, ".")


def adaptive(problem: Problem, borrowing: Borrowing) -> Iterator[Sentence]:
    """Describe the adaptive fit, and name every outlier."""
    yield Sentence(
        "The fit was Bayesian, with adaptive borrowing: shrinkage priors allowed the full model "
        "non-linear effects and interactions, and allowed each study its own baseline, departures "
        "in its slopes, and a chance of being an outlier."
    )
    outliers = [
        f"{problem.studies[i]!r} (posterior probability {borrowing.outlier[i]:.2f})"
        for i in np.flatnonzero(borrowing.outliers)
    ]
    if len(outliers) > 1:
        yield Sentence(f"The fit gave little weight to the outliers {joined(outliers)}.")
    elif outliers:
        yield Sentence(f"The fit gave little weight to one outlier, {outliers[0]}.")
    else:
        yield Sentence("No study was more likely than not to be one.")
    if problem.unmeasured:
        yield Sentence(
            "For each variable that studies adjusted for and the reference lacked, a prior on its "
            "regression on the other covariates, shared by those studies, allowed for confounding."
        )
    if problem.includes_reference:
        yield Sentence(
            "The studies could also differ from the reference together, so that their weight "
            "depended on their agreement with it; a shared bias that is too small for the "
            "reference to show cannot be ruled out."
        )
    yield Sentence(
        "The estimates are approximate posterior means and standard deviations of the regression's "
        "coefficients in the population of the reference."
    )


def allowances(problem: Problem, reference_error: bool) -> Iterator[Sentence]:
    """Say what was done about the reference's error, small studies and imputations."""
    if reference_error:
        yield Sentence("The standard errors allow for the sampling error of the reference.")
    else:
        yield Sentence("The covariates of the reference were treated as known without error.")
    if reference_error and (small := int(problem.reported.few_events[: problem.papers].sum())):
        yield Sentence(
            f"For {counted(small, 'study', 'studies')} with few events, the weights came from the "
            "sample size, and the small-sample bias was allowed for to first order",
            Work.CORDEIRO_1991,
            ".",
        )
    if (frames := len(problem.imputations)) > 1:
        yield Sentence(
            f"The fits to {frames} imputed data sets were combined by Rubin's rules",
            Work.RUBIN_1987,
            ".",
        )
