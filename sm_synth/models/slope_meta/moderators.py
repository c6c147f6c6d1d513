"""What a table of regressions offers as moderators."""

from __future__ import annotations

import re

import numpy as np
import pandas as pd

from sm_synth.base.moderators import StudyFeatures
from sm_synth.errors import refuse
from sm_synth.models.slope_meta.align import Aligned
from sm_synth.models.slope_meta.hierarchy import MODEL
from sm_synth.models.slope_meta.problem import Problem
from sm_synth.numerics.linalg import Array
from sm_synth.terms.matching import holds


def features_of(aligned: Aligned, moderators: object) -> StudyFeatures:
    """Offer the table's other columns, its totals, and what each regression's model holds."""
    table = aligned.table
    evidence = aligned.evidence

    def has(term: str) -> tuple[Array, float]:
        theirs = [holds(regression.formula, term) for regression in evidence.resolution.regressions]
        return np.array(theirs, float)[evidence.patterns.pattern], holds(
            aligned.formula, term
        ) * 1.0

    totals = {"n": table.nobs, "events": table.events, "mse": table.mse}
    origin = table.origin[table.start]
    # Under C(), 1.1 and 1.10 are two levels.
    columns = dict(table.extras)
    for name in {name for cells in table.spellings if cells for name in cells}:
        if re.search(rf"C\(\W*(?:Q\(\W)?{re.escape(name)}\W", str(moderators), re.IGNORECASE):
            columns[name] = pd.Series(table.column(name), dtype=object).array
    return StudyFeatures(columns, table.owner, table.where, table.name, origin, totals, has)


def refuse_unidentified(problem: Problem) -> None:
    """Refuse the moderators that a term's regressions cannot tell apart."""
    parameters = problem.parameters
    regressions = "models" if MODEL in problem.levels else "studies"
    refuse(
        f"The parameter {parameters.names[j]!r} is not identified: among the "
        f"{problem.blocks.seen[:, parameters.column[j]].sum()} {regressions} that report "
        f"{problem.design.names[parameters.column[j]]!r}, its moderator is constant or a "
        "combination of the others. Give moderators by term, as a dict."
        for j in problem.unidentified()
    )
