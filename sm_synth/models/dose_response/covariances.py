"""Choosing, for each study, how the covariance of its log ratios is found."""

from __future__ import annotations

from collections import defaultdict

import numpy as np

from sm_synth.errors import place, refuse, studies_named
from sm_synth.evidence.columns import DOSES
from sm_synth.evidence.headers import carried
from sm_synth.evidence.measures import Measure
from sm_synth.evidence.sampling import Sampling, read_design
from sm_synth.models.dose_response.categories import DoseCategories
from sm_synth.notes import Note
from sm_synth.numerics import shared_reference
from sm_synth.numerics.linalg import Array, Index
from sm_synth.terms.spelling import fold
from sm_synth.text import cells

METHODS = {"greenland": shared_reference.greenland, "hamling": shared_reference.hamling}
_AUTHORS = {"greenland": "Greenland and Longnecker", "hamling": "Hamling"}
_ASSUMED = {
    "given": "The covariances of {} are those of the table.",
    "spread": "For the correlations in {}, the outcome is taken to have one SD in all categories.",
    "odds": "The measure of {} is not stated. For the correlations, it is taken as an odds ratio.",
    "time": "With no person_time for {}, follow-up is taken as equal in every category.",
    "rare": "Without events in every category of {}, the correlations are those of a rare outcome.",
    "misfit": "No table of counts gives the ratios of {}, so the correlations are those of a rare "
    "outcome.",
    "cases": "Without n or person_time in every category of {}, the correlations follow from the "
    "events alone.",
    "none": "There are no counts for every category of {}. The reference category is assumed to be "
    "as informative as the best other one, so the ratios correlate by up to 0.5.",
}


def within_covariances(categories: DoseCategories, method: str) -> tuple[list[Array], list[Note]]:
    """Return each study's covariance, and notes on what was assumed."""
    covariances = []
    assumed = defaultdict(list)
    for name, rows in zip(categories.studies, categories.groups, strict=True):
        if (given := categories.covariance(rows[1:])) is None:
            cov, how = _of_study(categories, name, rows, method)
        else:
            cov = given
            how = "given" if len(rows) > 2 else ""
        covariances.append(cov)
        assumed[how].append(name)
    notes = []
    if any(assumed[how] for how in ("counts", "odds", "time", "rare")):
        statement = f"The correlations within studies follow the method of {_AUTHORS[method]}."
        notes.append(Note(statement, code=f"correlations-{method}"))
    for how, text in _ASSUMED.items():
        if names := assumed[how]:
            notes.append(
                Note(
                    text.format(studies_named(names)),
                    code=f"correlations-{how}",
                    study=names[0] if len(names) == 1 else None,
                    advice="Check the counts against the paper." if how == "misfit" else "",
                    in_methods=how != "given",
                )
            )
    return covariances, notes


def _of_study(
    categories: DoseCategories, study: str, rows: Index, method: str
) -> tuple[Array, str]:
    log_ratio = categories.estimate[rows]
    variance = categories.variance[rows[1:]]
    events = categories.counts["events"][rows]
    if categories.differences:
        if np.isnan(categories.counts["n"][rows]).any():
            return shared_reference.without_counts(variance), "none"
        sd = _spread(categories, study, rows)
        shares = (1.0 if sd is None else sd**2) / categories.counts["n"][rows]
        return shared_reference.from_shares(shares, variance), "spread" if sd is None else ""
    kind, size, how = _kind(categories, rows)
    if np.isnan(size).any():
        if (events > 0).all():
            return shared_reference.from_shares(1 / events, variance), "cases"
        return shared_reference.without_counts(variance), "none"
    if events.sum() > 0:
        if (cov := METHODS[method](log_ratio, variance, events, size, kind)) is not None:
            return cov, how
        how = "misfit"
    else:
        how = "rare"
    # The correlations of rate ratios do not depend on the number of events.
    cov = METHODS[method](log_ratio, variance, np.ones(len(rows)), size, "rate")
    assert cov is not None
    return cov, how


def _spread(categories: DoseCategories, study: str, rows: Index) -> Array | None:
    """Return the outcome's SD in each of a study's categories, if it gives them all."""
    if (header := carried("sd", categories.table.extras, DOSES)) is None:
        return None
    sd, causes = cells.numbers(categories.column(header).iloc[rows])
    refuse(
        f"{place(study, None, categories.origin[rows[j]])}: under {header!r}, "
        f"{causes.get(j, 'an SD must be above zero')}."
        for j in (*causes, *np.flatnonzero((sd <= 0) | np.isinf(sd)).tolist())
    )
    return None if np.isnan(sd).any() else sd


def design_of(categories: DoseCategories, rows: Index) -> str:
    """Return what a study's rows say of its design."""
    if (header := carried("design", categories.table.extras, DOSES)) is None:
        return ""
    categories.read.add(header)
    return next((cell for cell in categories.extras[header][rows] if isinstance(cell, str)), "")


def _kind(categories: DoseCategories, rows: Index) -> tuple[str, Array, str]:
    """Say whether a study compares odds, risks or rates, and what its denominators are."""
    measure = next(filter(None, categories.measure[rows[1:]]), None)
    n = categories.counts["n"][rows]
    time = categories.counts["person_time"][rows]
    design = design_of(categories, rows)
    sampled = read_design(design).kind == Sampling.CASE_CONTROL
    if not np.isnan(n).any() and (measure is Measure.ODDS_RATIO or sampled):
        return "odds", n, "counts"
    if not np.isnan(time).any():
        return "rate", time, "counts"
    # ir and ci are dosresmeta's incidence rate and cumulative incidence.
    if fold(design) == "ir":
        return "rate", n, "counts"
    if measure in (Measure.HAZARD_RATIO, Measure.RATE_RATIO):
        return "rate", n, "time"
    if (measure and measure.scale == Measure.RISK_RATIO.scale) or fold(design) == "ci":
        return "risk", n, "counts"
    return "odds", n, "odds"
