"""The studies' coefficients under the full model's names and reference levels.

The fit uses each coefficient as it was reported. Counts of studies, I2 and the forest plot set
them side by side, so there ``sex[T.female]`` must stand with ``sex[T.male]``, its sign turned.
"""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from sm_synth.design.matrix import Design
from sm_synth.evidence.resolve import Evidence
from sm_synth.numerics.linalg import Array, Index
from sm_synth.terms.labels import factor_of
from sm_synth.terms.levels import find_levels
from sm_synth.terms.matching import find_key
from sm_synth.terms.recoding import recode
from sm_synth.terms.resolver import Regression
from sm_synth.terms.term import Key, Term, spell


class CommonCoding(NamedTuple):
    """How each row of a table is shown.

    Attributes
    ----------
    names, keys, against : list
        The coefficients that are shown, as in `Shown`. Those of the full model come first.
    row : ndarray, (n,)
        Which of them each row stands for, or -1.
    weights : ndarray, (k, m, m)
        Takes a regression's reported coefficients to those.
    """

    names: list[str]
    keys: list[Key]
    against: list[str]
    row: Index
    weights: Array


class Printed(NamedTuple):
    """The `name` and the `column` on the reference rows of one of a study's coefficients."""

    name: str
    column: int


class _Coefficients:
    """The coefficients that are shown so far."""

    def __init__(self, full: Design, columns: Index, binary: Collection[str]) -> None:
        self.names = full.names
        self.keys = full.keys
        self.against = [""] * len(self.keys)
        self._binary = binary
        # Beside its key, what tells a coefficient from the others: its column, or its reference.
        self._marks = [_mark(key, int(j)) for key, j in zip(self.keys, columns, strict=True)]

    def position(self, key: Key, mark: object, name: str, against: str) -> int:
        """Find a coefficient, and add it if it is new."""
        alike = {other: j for j, other in enumerate(self.keys) if self._marks[j] == mark}
        if (same := find_key(key, alike, self._binary)) is not None:
            return alike[same]
        name = f"{name} vs {against}" if against else name
        self.against.append(against)
        self.names.append(f"{name}, as a study coded it" if name in self.names else name)
        self.keys.append(key)
        self._marks.append(mark)
        return len(self.keys) - 1


def shown_as_full_model(
    evidence: Evidence, full: Design, columns: Index, printed: Sequence[Sequence[Printed | None]]
) -> CommonCoding:
    """Convert each regression to the full model's reference levels, as far as it can be.

    `columns` are the full model's among those on the reference rows. `printed` has each pattern's
    rows, with None for one that is not used.
    """
    table = evidence.table
    resolution = evidence.resolution
    references = {}
    for key, categories in resolution.categories.items():
        first = categories.levels[0]
        references[key] = find_levels([full.reference(key) or first], categories.levels)[0] or first
    coefficients = _Coefficients(full, columns, resolution.binary)
    weights = np.tile(np.eye(table.cov.shape[1]), (len(table), 1, 1))
    index = []
    for i, regression in enumerate(resolution.regressions):
        changes = resolution.changes(i, references)
        positions, matrix = _converted(regression, printed[i], changes, coefficients)
        index.append(positions)
        for member in evidence.patterns.members[i] if changes else ():
            slot = evidence.patterns.slot[table.rows_of(member)]
            weights[member, : len(slot), : len(slot)] = matrix[np.ix_(slot, slot)]
    row = evidence.patterns.by_row(index)
    return CommonCoding(coefficients.names, coefficients.keys, coefficients.against, row, weights)


def _converted(
    regression: Regression,
    printed: Sequence[Printed | None],
    changes: Mapping[str, tuple[str, str]],
    coefficients: _Coefficients,
) -> tuple[Index, Array]:
    """Return the coefficient that each row stands for, and the weights that take the rows there."""
    positions = np.full(len(printed), -1)
    matrix = np.eye(len(printed))
    ranged = {j for variable in regression.ranged for j in variable.rows}
    used = {j: row for j, row in enumerate(printed) if row and j not in ranged}
    reported = [regression.terms[j].key for j in used]
    recoded, weights = recode(reported, changes, {term.key for term in regression.formula.terms})
    for at, (j, (name, column)) in enumerate(used.items()):
        key = recoded[at]
        mark = _mark(key, column)
        against = ""
        if np.isnan(weights[at]).any():  # it needs a coefficient that the study did not print
            key = reported[at]
            if levels := [changes[part.factor][0] for part in key if part.factor in changes]:
                mark = tuple(levels)
                against = ", ".join(levels)
        else:
            matrix[j, list(used)] = weights[at]
            if any(part.factor in changes for part in key):
                name = spell(key)
        positions[j] = coefficients.position(key, mark, name, against)
    for variable in regression.ranged:
        against = variable.reference or ""
        for j, level in zip(variable.rows, variable.levels, strict=True):
            term = Term.of([factor_of(variable.variable, level)])
            positions[j] = coefficients.position(term.key, (against,), term.text, against)
    return positions, matrix


def _mark(key: Key, column: int) -> object:
    """Tell apart the columns of splines and contrasts, which may share a name and not a meaning."""
    return column if any(part.kind == "column" for part in key) else None
