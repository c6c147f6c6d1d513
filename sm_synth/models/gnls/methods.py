"""What ``methods()`` says of a GNLS or CoxGNLS fit."""

from __future__ import annotations

from collections.abc import Iterable, Iterator

from sm_synth.errors import counted
from sm_synth.models.gnls.problem import COX, Problem
from sm_synth.models.gnls.solve.gauss_newton import Settings

_MODELS = {
    "identity": "linear",
    "logit": "logistic",
    "log": "Poisson",
    "cloglog": "complementary log-log",
    COX: "Cox",
}


def sentences(problem: Problem, settings: Settings, of_fit: Iterable[str]) -> Iterator[str]:
    """Describe the fit. `of_fit` describes any estimator but the adaptive one."""
    terms = dict.fromkeys(column.term for column in problem.design.columns if column.key)
    outcome = " + ".join(problem.outcome.names) or "the outcome"
    yield (
        f"We estimated a {_MODELS.get(problem.link, problem.link)} regression of {outcome} on "
        f"{' + '.join(terms) or 'a constant'} from the published coefficients of "
        f"{counted(problem.papers, 'study', 'studies')} and a sample of "
        f"{problem.reference_rows:,} people (the reference), which supplied the "
        f"{'covariates and the outcome' if problem.includes_reference else 'covariates only'}."
    )
    yield (
        "Each published coefficient was modelled as what its study's own regression would estimate "
        "under one full model, given the covariates in the reference (extending Yoneoka et al. "
        "2015)."
    )
    if (own := int(problem.balance.own[: problem.papers].sum())) > 0:
        yield (
            f"For {counted(own, 'study', 'studies')}, the reference was restricted or reweighted "
            "to match the published eligibility criteria or baseline characteristics."
        )
    if settings.options.method == "adaptive":
        yield from _adaptive(problem)
    else:
        baselines = ", with a separate baseline for each study" * (problem.intercepts == "study")
        yield f"The regression itself was assumed to be that full model{baselines}."
        yield from (
            text.replace("generalised least", "generalised nonlinear least") for text in of_fit
        )
    yield (
        "The standard errors allow for the sampling error of the reference."
        if settings.reference_error
        else "The covariates of the reference were treated as known without error."
    )
    if (frames := len(problem.imputations)) > 1:
        yield f"The fits to {frames} imputed data sets were combined by Rubin's rules (Rubin 1987)."


def _adaptive(problem: Problem) -> Iterator[str]:
    yield (
        "The fit was Bayesian, with adaptive borrowing: shrinkage priors allowed the full model "
        "non-linear effects and interactions, and allowed each study its own baseline, departures "
        "in its slopes, and a chance of being an outlier."
    )
    if problem.includes_reference:
        yield (
            "The studies could also differ from the reference together, so that their weight "
            "depended on their agreement with it; a shared bias that is too small for the "
            "reference to show cannot be ruled out."
        )
    yield (
        "The estimates are approximate posterior means and standard deviations of the regression's "
        "coefficients in the population of the reference."
    )
