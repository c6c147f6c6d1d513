"""Which measures a table's regressions give, so that a result can call them by their names."""

from __future__ import annotations

import numpy as np
import pandas as pd

from sm_synth.evidence.links import Link
from sm_synth.evidence.measures import Measure
from sm_synth.evidence.table import Table
from sm_synth.numerics.linalg import Mask


def measures_in(table: Table) -> dict[Measure, Mask]:
    """Mark the regressions, (k,), that are known to give each measure."""
    stated = set(table.measure)
    measures = {
        measure: _giving(table, table.measure == measure)
        for measure in Measure
        if measure in stated
    }
    if Measure.RISK_RATIO in measures:
        # A model of counts gives rate ratios if it has an exposure, and otherwise does not say.
        of_counts = np.array([bool(link) and Link(link).of_counts for link in table.link])
        of_rates = measures[Measure.RISK_RATIO] & of_counts & pd.notna(table.offset)
        measures[Measure.RISK_RATIO] &= ~of_counts
        measures[Measure.RATE_RATIO] = of_rates | measures.get(Measure.RATE_RATIO, False)
    return {measure: given for measure, given in measures.items() if given.any()}


def giving_ratios(table: Table) -> Mask:
    """Mark the regressions, (k,), that give ratios, of a stated kind or not."""
    rows = table.logged.copy()
    for value in set(table.measure):
        if value and Measure(value).is_ratio:
            rows |= table.measure == value
    return _giving(table, rows)


def _giving(table: Table, rows: Mask) -> Mask:
    """Mark the regressions with any of `rows`. One that is all NS goes with all the rest."""
    giving = np.bincount(table.owner, rows) > 0
    printed = np.bincount(table.owner, ~table.unprinted) > 0
    return giving | (giving.any() & giving[printed].all())
