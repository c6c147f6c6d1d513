"""The measure of each estimate, as one study may give ratios beside differences."""

from __future__ import annotations

import numpy as np

from sm_synth.base.ratios import giving_ratios, measures_in
from sm_synth.evidence.measures import Measure
from sm_synth.models.slope_meta.align import Aligned
from sm_synth.numerics.linalg import Mask
from sm_synth.terms.term import term_of


def measures_by_column(aligned: Aligned) -> tuple[dict[Measure, Mask], Mask]:
    """Mark the estimates, (k, q), of each stated measure, and those that are ratios of any kind."""
    table = aligned.table
    evidence = aligned.evidence
    # By term, as a change of reference level gives a row another column.
    terms = [term_of(key) for key in evidence.keys]
    pooled = [term_of(key) for key in aligned.design.keys]
    belongs = np.array([[term == ours for term in terms] for ours in pooled])[:, evidence.key]

    def cells_of(rows: Mask) -> Mask:
        marked = [np.bincount(table.owner, rows & of_term) > 0 for of_term in belongs]
        return np.column_stack(marked) & aligned.seen

    printed = cells_of(~table.unprinted)

    def by_column(rows: Mask) -> Mask:
        given = cells_of(rows)
        # NS states no measure, and goes with one that all of its term's estimates give.
        agreed = given.any(axis=0) & (given | ~printed).all(axis=0)
        return given | (aligned.seen & agreed)

    measures = {measure: by_column(rows) for measure, rows in measures_in(table).items()}
    stated = {measure: given for measure, given in measures.items() if given.any()}
    return stated, by_column(giving_ratios(table))
