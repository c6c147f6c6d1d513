"""Checking the people and events of each category, from which the correlations follow."""

from __future__ import annotations

import numpy as np

from sm_synth.errors import studies_named
from sm_synth.models.dose_response.categories import DoseCategories
from sm_synth.notes import Note
from sm_synth.numerics.linalg import Index


def settle_counts(categories: DoseCategories) -> None:
    """Refuse impossible counts, fill in ``n``, and leave out a study's totals."""
    counts = categories.counts
    for row in np.concatenate(categories.groups):
        _check(categories, row)
    unstated = np.isnan(counts["n"])
    counts["n"][unstated] = (counts["events"] + counts["controls"])[unstated]
    totals = []
    for group in categories.groups:
        rows = group[~np.isnan(categories.estimate[group])]
        _doubt_sum(categories, rows)
        for role in _totals(categories, rows):
            counts[role][rows] = np.nan
            totals.append(categories.study[rows[0]])
    if totals:
        categories.notes.append(
            Note(
                f"Counts of {studies_named(totals)} that do not differ by category are taken as "
                "totals, and not used.",
                code="counts-are-totals",
            )
        )


def _check(categories: DoseCategories, row: int) -> None:
    counts = {role: values[row] for role, values in categories.counts.items()}
    for role, count in counts.items():
        may_be_zero = role in ("events", "controls")
        if np.isinf(count) or count < 0 or (count == 0 and not may_be_zero):
            categories.fault(row, f"{role} cannot be {count:g}.")
    events, n = counts["events"], counts["n"]
    if events > n:
        categories.fault(
            row,
            f"there are {events:g} events, above its n of {n:g}. n counts cases and non-cases "
            "together; time at risk goes under person_time.",
        )
    elif abs(events + counts["controls"] - n) > 0.5:
        categories.fault(row, f"its cases and controls do not add up to its n of {n:g}.")


def _totals(categories: DoseCategories, rows: Index) -> list[str]:
    """Name the counts that a study repeats on every row."""
    distinct = {}
    for role, values in categories.counts.items():
        distinct[role] = len(set(values[rows][~np.isnan(values[rows])]))
    # Quantiles may have equal sizes or equal events, but not both.
    if distinct["events"] > 1 or len(rows) <= 2:
        return []
    totals = [size for size in ("n", "person_time") if distinct[size] == 1]
    if distinct["events"] and (totals or not distinct["n"] + distinct["person_time"]):
        totals.append("events")
    return totals


def _doubt_sum(categories: DoseCategories, rows: Index) -> None:
    """Warn of a row that counts everyone in the others, as a trend does whatever its name."""
    events, n, time = (categories.counts[role][rows] for role in ("events", "n", "person_time"))
    size = np.where(np.isnan(n), time, n)
    everyone = (2 * events == events.sum()) & (2 * size == size.sum()) & ~categories.reference[rows]
    for row in rows[everyone] if len(rows) > 2 else ():
        categories.doubt(
            row,
            "its counts are the sums of the other categories'.",
            code="category-is-total",
            advice="If it is a trend or a total, remove the row.",
        )
