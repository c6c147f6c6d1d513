"""The standard errors of the rows that were printed only as not significant."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import pandas as pd

from sm_synth.evidence.measures import Measure
from sm_synth.evidence.resolve import Evidence
from sm_synth.evidence.table import Table
from sm_synth.evidence.unprinted import rows_skipped
from sm_synth.models.slope_meta.levels import common_references
from sm_synth.notes import Note
from sm_synth.numerics.linalg import Array, Index, Mask
from sm_synth.terms.term import Part

LENT_BY = "the study's size and the printed standard errors of that term"


def with_lent_errors(evidence: Evidence, pooled: Mask) -> tuple[Evidence, list[Note]]:
    """Give each NS row the variance that its term's other rows imply for a study of its size.

    One that gets none is left with NaN. The notes warn of those among the `pooled` rows.
    """
    table = evidence.table
    if not table.unprinted.any():
        return evidence, []
    contrast = _contrasts(evidence)
    variance = table.variance
    for by_regression in _sizes(table):
        size = np.where(by_regression > 0, by_regression, np.nan)[table.owner]
        usual = pd.Series(table.variance * size).groupby(contrast).transform("median").to_numpy()
        variance = np.where(np.isnan(variance) & table.unprinted, usual / size, variance)
    cov = table.cov.copy()
    cov[np.arange(len(cov)), table.position] = variance
    notes = rows_skipped(
        table,
        pooled & table.unprinted & np.isnan(variance),
        "nothing gives the standard error",
        "Give n for these studies and for one that prints the term, or an se beside NS. A "
        "variable with levels needs an NS row for each level.",
    )
    return replace(evidence, table=replace(table, cov=cov)), notes


def usable(table: Table) -> Mask:
    """Mark every row but the NS ones that have no standard error."""
    return ~(table.unprinted & np.isnan(table.variance))


def _sizes(table: Table) -> Iterator[Array]:
    """Yield what a regression's precision is proportional to, (k,), the best guide first."""
    of_rates = {Measure.HAZARD_RATIO, Measure.RATE_RATIO} & set(table.measure)
    if not of_rates:
        yield table.events * (1 - table.events / table.nobs)
    yield table.events
    yield table.nobs / table.mse
    yield table.nobs


def _contrasts(evidence: Evidence) -> Index:
    """Give one number to the rows that compare the same two things, whichever way round."""
    resolution = evidence.resolution
    references = common_references(resolution)[0]
    numbers: dict[object, int] = {}
    by_pattern = []
    for pattern, regression in enumerate(resolution.regressions):
        changes = resolution.changes(pattern, references)
        against = {**references, **{factor: old for factor, (old, _) in changes.items()}}
        compared = (
            frozenset(_compared(part, against.get(part.factor)) for part in key)
            for key in regression.keys
        )
        by_pattern.append([numbers.setdefault(parts, len(numbers)) for parts in compared])
    return evidence.patterns.by_row(by_pattern)


def _compared(part: Part, reference: str | None) -> object:
    return (part.factor, frozenset({part.level, reference})) if part.kind == "contrast" else part
