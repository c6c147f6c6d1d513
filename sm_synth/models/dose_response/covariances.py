"""Choosing, for each study, how the covariance of its log ratios is found."""

from __future__ import annotations

from collections import defaultdict

import numpy as np
import pandas as pd

from sm_synth.errors import place, refuse, studies_named
from sm_synth.evidence.columns import DOSES
from sm_synth.evidence.headers import carried
from sm_synth.evidence.sampling import CASE_CONTROL, read_design
from sm_synth.numerics import shared_reference
from sm_synth.numerics.linalg import Array, Index
from sm_synth.readers.dose_response import DoseTable
from sm_synth.terms.spelling import fold
from sm_synth.text import cells

METHODS = {"greenland": shared_reference.greenland, "hamling": shared_reference.hamling}
_AUTHORS = {"greenland": "Greenland and Longnecker", "hamling": "Hamling"}
_CITATIONS = {"greenland": "Greenland and Longnecker 1992", "hamling": "Hamling et al. 2008"}
_ASSUMED = {
    "given": "The covariances of {} are those of the table.",
    "spread": "For the correlations in {}, the outcome is taken to have one SD in all categories.",
    "odds": "The measure of {} is not stated. For the correlations, it is taken as an odds ratio.",
    "time": "With no person_time for {}, follow-up is taken as equal in every category.",
    "rare": "Without events in every category of {}, the correlations are those of a rare outcome.",
    "misfit": "No table of counts gives the ratios of {}, so the correlations are those of a rare "
    "outcome. Check the counts against the paper.",
    "cases": "Without n or person_time in every category of {}, the correlations follow from the "
    "events alone.",
    "none": "There are no counts for every category of {}. The reference category is assumed to be "
    "as informative as the best other one, so the ratios correlate by up to 0.5.",
}


def within_covariances(table: DoseTable, method: str) -> tuple[list[Array], list[str]]:
    """Return each study's covariance, and notes on what was assumed."""
    covariances, assumed = [], defaultdict(list)
    for name, rows, given in zip(table.studies, table.rows, table.cov, strict=True):
        if len(rows) == 2:
            cov, how = np.diag(table.variance[rows[1:]]), ""
        else:
            cov, how = _of_study(table, name, rows, method) if given is None else (given, "given")
        covariances.append(cov)
        assumed[how].append(name)
    notes = [
        text.format(studies_named(assumed[how])) for how, text in _ASSUMED.items() if assumed[how]
    ]
    if any(assumed[how] for how in ("counts", "odds", "time", "rare")):
        notes.insert(0, f"The correlations within studies follow the method of {_AUTHORS[method]}.")
    return covariances, notes


def method_cited(notes: list[str]) -> str | None:
    """Cite the method that gave any study its correlations, as these `notes` name it."""
    used = (name for name, authors in _AUTHORS.items() if any(authors in note for note in notes))
    return next((_CITATIONS[name] for name in used), None)


def _of_study(table: DoseTable, study: str, rows: Index, method: str) -> tuple[Array, str]:
    log_ratio, variance, events = (
        table.estimate[rows],
        table.variance[rows[1:]],
        table.events[rows],
    )
    if table.differences:
        if np.isnan(table.n[rows]).any():
            return shared_reference.without_counts(variance), "none"
        sd = _spread(table, study, rows)
        shares = (1.0 if sd is None else sd**2) / table.n[rows]
        return shared_reference.from_shares(shares, variance), "spread" if sd is None else ""
    kind, size, how = _kind(table, rows)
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


def _spread(table: DoseTable, study: str, rows: Index) -> Array | None:
    """Return the outcome's SD in each of a study's categories, if it gives them all."""
    if (header := carried("sd", table.extras, DOSES)) is None:
        return None
    sd, causes = cells.numbers(pd.Series(table.extras[header][rows]))
    refuse(
        f"{place(study, None, table.origin[rows[j]])}: under {header!r}, "
        f"{causes.get(j, 'an SD must be above zero')}."
        for j in (*causes, *np.flatnonzero((sd <= 0) | np.isinf(sd)).tolist())
    )
    return None if np.isnan(sd).any() else sd


def design_of(table: DoseTable, rows: Index) -> str:
    """Return what a study's rows say of its design."""
    header = carried("design", table.extras, DOSES)
    return (
        next((cell for cell in table.extras[header][rows] if isinstance(cell, str)), "")
        if header
        else ""
    )


def _kind(table: DoseTable, rows: Index) -> tuple[str, Array, str]:
    """Say whether a study compares odds, risks or rates, and what its denominators are."""
    measure = next(filter(None, table.measure[rows[1:]]), None)
    n, time = table.n[rows], table.person_time[rows]
    counted, timed = not np.isnan(n).any(), not np.isnan(time).any()
    design = fold(design_of(table, rows))
    if counted and (measure == "or" or read_design(design_of(table, rows)).kind == CASE_CONTROL):
        return "odds", n, "counts"
    if timed:
        return "rate", time, "counts"
    if design == "ir" or measure in ("hr", "irr"):
        return "rate", n, "counts" if design == "ir" else "time"
    if measure == "rr" or design == "ci":
        return "risk", n, "counts"
    return "odds", n, "odds"
