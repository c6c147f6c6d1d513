"""What a table of regressions offers as moderators."""

from __future__ import annotations

import re
from collections.abc import Mapping

import numpy as np

from sm_synth.base.moderators import Features
from sm_synth.evidence import level_column
from sm_synth.models.slope_meta.align import Aligned
from sm_synth.numerics.linalg import Array
from sm_synth.terms.matching import holds
from sm_synth.terms.spelling import find


def features_of(aligned: Aligned) -> Features:
    """Offer the table's other columns, its totals, and what each regression's model holds."""
    table, meaning = aligned.table, aligned.meaning

    def has(term: str) -> tuple[Array, float]:
        theirs = [holds(own.formula, term) for own in meaning.resolution.regressions]
        return np.array(theirs, float)[meaning.patterns.pattern], holds(aligned.formula, term) * 1.0

    totals = {"n": table.nobs, "events": table.events, "mse": table.mse}
    origin = table.origin[table.start]
    return Features(table.extras, table.owner, table.where, table.name, origin, totals, has)


def words_in(moderators: object) -> set[str]:
    """Return whatever in the moderator formulas could name a column."""
    if moderators is None:
        return set()
    texts = moderators.values() if isinstance(moderators, Mapping) else [moderators]
    patterns = r"\w+", r"(?<=[\"'])[^\"']+"
    return {word for text in texts for own in patterns for word in re.findall(own, str(text))}


def uses_level(moderators: object) -> bool:
    """Say whether a moderator formula reads the column that may hold categories instead."""
    words = words_in(moderators)
    return any(find(header, words) for header in level_column.HEADERS)
