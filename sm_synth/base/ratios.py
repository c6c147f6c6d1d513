"""Which measures a table's regressions give, so that a result can call them by their names."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from numbers import Real

import numpy as np
import pandas as pd

from sm_synth.errors import InputError
from sm_synth.evidence.links import Link
from sm_synth.evidence.measures import Measure
from sm_synth.evidence.table import Table
from sm_synth.numerics.linalg import Array, Mask


def measures_in(table: Table) -> dict[Measure, Mask]:
    """Mark the rows, (n,), that are known to give each measure."""
    stated = set(table.measure)
    measures = {measure: table.measure == measure for measure in Measure if measure in stated}
    if Measure.RISK_RATIO in measures:
        # A model of counts gives rate ratios if it has an exposure, and otherwise does not say.
        of_counts = np.array([bool(link) and Link(link).of_counts for link in table.link])
        of_rates = measures[Measure.RISK_RATIO] & (of_counts & pd.notna(table.offset))[table.owner]
        measures[Measure.RISK_RATIO] &= ~of_counts[table.owner]
        measures[Measure.RATE_RATIO] = of_rates | measures.get(Measure.RATE_RATIO, False)
    return {measure: given for measure, given in measures.items() if given.any()}


def giving_ratios(table: Table) -> Mask:
    """Mark the rows, (n,), that give ratios, of a stated kind or not."""
    rows = table.logged.copy()
    for link in set(table.link):
        if link and Link(link).gives_ratios:
            rows |= (table.link == link)[table.owner]
    for value in set(table.measure):
        if value and Measure(value).is_ratio:
            rows |= table.measure == value
    return rows


def units_of(per: object, count: int, find: Callable[[str], list[int]]) -> Array:
    """Return the units that each of `count` coefficients is to be shown for."""
    if not isinstance(per, Mapping | pd.Series | None):
        raise InputError(f"per={per!r} must give units by term, as in {{'age': 10}}.")
    units = np.ones(count)
    for term, amount in () if per is None else per.items():
        if not isinstance(amount, Real) or not 0 < abs(float(amount)) < np.inf:
            raise InputError(
                f"per gives {term!r} {amount!r} units, which must be a number other than 0."
            )
        units[find(str(term))] = amount
    return units
