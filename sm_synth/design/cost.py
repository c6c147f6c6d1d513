"""What a formula from a file may cost on rows of data, checked before anything is built."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from sm_synth.design import guard
from sm_synth.errors import InputError
from sm_synth.terms.formula import Formula, ModelFactor

#: Of the columns that one formula from a file makes, beyond a few dozen, times the rows.
MAX_CELLS = 50_000_000
_FREE_COLUMNS = 50
_MOST_DIGITS = 100


class StudyNames(dict[str, Any]):
    """The caller's names, in a formula whose text is a study's and so has a file's limits."""


def is_limited(formula: Formula) -> bool:
    """Say whether a formula's text came from a table, and not from the caller's program."""
    return formula.names is None or isinstance(formula.names, StudyNames)


def check_sizes(formula: Formula, values: Mapping[str, Any]) -> None:
    """Refuse a term whose values, by each factor's name, are finite but whose squares are not."""
    digits = {
        name: math.log10(np.abs(column[np.isfinite(column)]).max(initial=1.0))
        for name, column in values.items()
        if isinstance(column, np.ndarray) and column.dtype.kind == "f"
    }
    for term in formula.terms:
        if sum(digits.get(factor.name, 0) for factor in term.factors) > _MOST_DIGITS:
            raise InputError(f"the term {term.name[:80]!r} is too large to compute with.")


def check_columns(formula: Formula, levels: Mapping[ModelFactor, int], rows: int) -> None:
    """Refuse a formula of too many columns. `levels` counts those of each categorical factor."""
    terms, total = {term.key for term in formula.terms}, 0
    for term in formula.terms:
        # A factor loses its reference level where the term without it is in the model.
        sizes = [
            max(levels[factor], 2) - (term.key - {factor.key} in terms)
            if factor in levels
            else guard.spline_columns(factor.code)
            for factor in term.factors
        ]
        total += math.prod(sizes)
        if total > guard.MAX_COLUMNS + 1:
            raise InputError(
                f"with the term {term.name[:80]!r} and its levels, the formula expands to more "
                f"than {guard.MAX_COLUMNS} columns, which is the limit."
            )
    if total > _FREE_COLUMNS and total * rows > MAX_CELLS:
        raise InputError(
            f"the formula makes {total} columns of {rows:,} rows, and the limit is "
            f"{MAX_CELLS:,} cells."
        )
