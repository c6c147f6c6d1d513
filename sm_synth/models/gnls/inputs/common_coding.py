"""The studies' coefficients under the full model's names and reference levels.

The fit uses each coefficient as it was reported. Counts of studies, I2 and the forest plot set
them side by side, so there ``sex[T.female]`` must stand with ``sex[T.male]``, its sign turned.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from sm_synth.design.matrix import Design
from sm_synth.evidence.meaning import Meaning
from sm_synth.numerics.linalg import Array, Index
from sm_synth.terms.labels import Key, spell
from sm_synth.terms.levels import find_levels
from sm_synth.terms.matching import find_key
from sm_synth.terms.recoding import recode


class CommonCoding(NamedTuple):
    """How each row of a table is shown.

    Attributes
    ----------
    names, keys : list
        The coefficients that are shown. Those of the full model come first.
    row : ndarray, (n,)
        Which of them each row stands for.
    weights : ndarray, (k, m, m)
        Takes a regression's reported coefficients to those.
    """

    names: list[str]
    keys: list[Key]
    row: Index
    weights: Array


def shown_as_full_model(
    meaning: Meaning, full: Design, columns: Index, printed: Sequence[Sequence[tuple[str, int]]]
) -> CommonCoding:
    """Convert each regression to the full model's reference levels, as far as it can be.

    `columns` are the full model's among those on the reference rows, and `printed` gives the
    name and column there of each pattern's coefficients.
    """
    table, resolution = meaning.table, meaning.resolution
    references = {
        key: find_levels([full.reference(key) or found.levels[0]], found.levels)[0]
        or found.levels[0]
        for key, found in resolution.categories.items()
    }
    names, keys = full.names, full.keys
    # Beside its key, what tells a coefficient from the others: its column, or its reference.
    marks: list[object] = [
        _mark(key, int(column)) for key, column in zip(keys, columns, strict=True)
    ]

    def position(key: Key, mark: object, name: str) -> int:
        alike = {own: j for j, own in enumerate(keys) if marks[j] == mark}
        if (found := find_key(key, alike, resolution.binary)) is not None:
            return alike[found]
        names.append(f"{name}, as a study coded it" if name in names else name)
        keys.append(key)
        marks.append(mark)
        return len(keys) - 1

    m = table.cov.shape[1]
    index, weights = [], np.tile(np.eye(m), (len(table), 1, 1))
    for i, own in enumerate(resolution.regressions):
        changes = resolution.changes(i, references)
        recoded, matrix = recode(own.keys, changes, {term.key for term in own.formula.terms})
        found = []
        for j, (key, (name, column)) in enumerate(zip(recoded, printed[i], strict=True)):
            mark = _mark(key, column)
            if np.isnan(matrix[j]).any():  # it needs a coefficient that the study did not print
                key, matrix[j] = own.keys[j], np.arange(len(matrix)) == j
                if against := [changes[p.factor][0] for p in key if p.factor in changes]:
                    mark, name = tuple(against), f"{name} vs {', '.join(against)}"
            elif any(part.factor in changes for part in key):
                name = spell(key)
            found.append(position(key, mark, name))
        index.append(found)
        for member in meaning.patterns.members[i] if changes else ():
            slot = meaning.patterns.slot[table.rows_of(member)]
            weights[member, : len(slot), : len(slot)] = matrix[np.ix_(slot, slot)]
    return CommonCoding(names, keys, meaning.patterns.by_row(index), weights)


def _mark(key: Key, column: int) -> object:
    """Tell apart the columns of splines and contrasts, which may share a name and not a meaning."""
    return column if any(part.kind == "column" for part in key) else None
