"""What a table of regressions offers as moderators."""

from __future__ import annotations

import re

import numpy as np
import pandas as pd

from sm_synth.base.moderators import StudyFeatures, words_in
from sm_synth.evidence import level_column
from sm_synth.models.slope_meta.align import Aligned
from sm_synth.numerics.linalg import Array
from sm_synth.terms.matching import holds
from sm_synth.terms.spelling import find


def features_of(aligned: Aligned, moderators: object) -> StudyFeatures:
    """Offer the table's other columns, its totals, and what each regression's model holds."""
    table = aligned.table
    meaning = aligned.meaning

    def has(term: str) -> tuple[Array, float]:
        theirs = [holds(regression.formula, term) for regression in meaning.resolution.regressions]
        return np.array(theirs, float)[meaning.patterns.pattern], holds(aligned.formula, term) * 1.0

    totals = {"n": table.nobs, "events": table.events, "mse": table.mse}
    origin = table.origin[table.start]
    # Under C(), 1.1 and 1.10 are two levels.
    columns = dict(table.extras)
    for name in {name for cells in table.spellings if cells for name in cells}:
        if re.search(rf"C\(\W*(?:Q\(\W)?{re.escape(name)}\W", str(moderators), re.IGNORECASE):
            columns[name] = pd.Series(table.column(name), dtype=object).array
    return StudyFeatures(columns, table.owner, table.where, table.name, origin, totals, has)


def uses_level(moderators: object) -> bool:
    """Say whether a moderator formula reads the column that may hold categories instead."""
    words = words_in(moderators)
    return any(find(header, words) for header in level_column.HEADERS)
