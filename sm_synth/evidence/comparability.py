"""Whether a table's regressions can stand side by side in one fit."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd

from sm_synth.design.formula import Formula
from sm_synth.errors import listing, refuse, warn
from sm_synth.evidence.table import Table
from sm_synth.terms import syntax


def check_independent(table: Table) -> None:
    """Refuse two models from one study."""
    repeated = pd.Index(table.name, dtype=object).duplicated()
    refuse(
        f"{table.where(table.start[i])}: this is a second model from one study, and the two are "
        "not independent. Keep one; if they come from separate samples, name those apart."
        for i in np.flatnonzero(repeated)
    )


def outcome_notes(formula: Formula, models: Sequence[Formula]) -> Iterator[str]:
    """Note outcomes that are named differently, and warn where that looks like a mistake."""
    theirs = {_outcome_key(model): model for model in models if model.response}
    named = listing(sorted(str(model.outcome) for model in theirs.values()))
    if len(theirs) > 1:
        warn(note := f"The studies name different outcomes, {named}. They are pooled as one.")
        yield note
    elif theirs and formula.response and _outcome_key(formula) not in theirs:
        note = f"The studies' outcome {named} is taken to be {formula.outcome!r}."
        if _outcome_variables(formula) == _outcome_variables(*theirs.values()):
            warn(note := note + " Their scales differ, and nothing is converted.")
        yield note


def _outcome_key(formula: Formula) -> frozenset[str]:
    return frozenset(key.lower() for term in formula.response for key in term.key)


def _outcome_variables(formula: Formula) -> set[str]:
    return {name for f in formula.outcome_only.factors for name in syntax.variables(f.code)}
