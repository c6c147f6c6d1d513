"""Laying a table's rows out in one block for each study."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from sm_synth.evidence.table import Table
from sm_synth.models.gnls.inputs.common_coding import CommonCoding
from sm_synth.models.gnls.inputs.ranged_rows import Plain
from sm_synth.models.gnls.inputs.study_models import StudyModels
from sm_synth.models.gnls.problem import Shown
from sm_synth.numerics.linalg import Array, Index, Mask
from sm_synth.terms.labels import Part, factor_key
from sm_synth.text.cells import Objects


class BlockLayout:
    """Where each row that is used stands.

    Parameters
    ----------
    table : Table
    used : ndarray of bool, (n,)
    spare : int
        Rows to leave in each study, for ``events / n``.
    last : int
        The rows of a last block for the reference's own fit, or 0 for none.

    Attributes
    ----------
    rows : ndarray
        The table's rows, study by study.
    studies : ndarray
        The table's studies that have any.
    block, position : ndarray
        For each of `rows`.
    """

    def __init__(self, table: Table, used: Mask, spare: int, last: int) -> None:
        self.table, rows = table, np.flatnonzero(used)
        self.rows = rows[np.argsort(table.study[table.owner[rows]], kind="stable")]
        self.owner = table.owner[self.rows]
        self.studies, first, self.block, size = np.unique(
            table.study[self.owner], return_index=True, return_inverse=True, return_counts=True
        )
        self.names: list[str] = table.name[self.owner[first]].tolist()
        self._first, self.position = first, np.arange(len(rows)) - first[self.block]
        self.shape = (len(first) + bool(last), max(size.max() + spare, last))

    def by_row(self, values: Array, empty: Any) -> Array:
        """Take a value for each row of the table to the blocks, (k, m)."""
        found = np.full(self.shape, empty)
        found[self.block, self.position] = values[self.rows]
        return found

    def by_regression(self, values: Array, empty: Any) -> Array:
        """Take a value for each regression to its rows in the blocks, (k, m)."""
        return self.by_row(values[self.table.owner], empty)

    def by_pair(self, values: Array) -> Array:
        """Take a matrix laid out as ``Table.cov`` to the blocks, with the identity elsewhere."""
        table, at = self.table, np.full(len(self.table.term), -1)
        at[self.rows] = self.position
        a, j = np.nonzero(np.arange(values.shape[1]) < table.size[self.owner, None])
        b = at[table.start[self.owner[a]] + j]
        a, j, b = a[b >= 0], j[b >= 0], b[b >= 0]
        found = np.tile(np.eye(self.shape[1]), (self.shape[0], 1, 1))
        found[self.block[a], self.position[a], b] = values[self.rows[a], j]
        return found

    def regressions(self) -> Index:
        """Return which of its study's regressions each row is from, (k, m)."""
        count, found = pd.factorize(self.owner)[0], np.full(self.shape, -1)
        found[self.block, self.position] = count - count[self._first][self.block]
        return found

    def labels(self, written: Objects) -> list[list[str]]:
        """List each study's rows as `written`, with the model where a study has several."""
        table, regression = self.table, self.regressions()
        models, several = table.by_regression("model"), regression.max(axis=1) > 0
        found: list[list[str]] = [[] for _ in self.names]
        places = np.array([self.rows, self.block, self.position])
        for row, i, at in places.T.tolist():
            label = written[row]
            if several[i]:
                label += f" ({models[table.owner[row]] or f'model {regression[i, at] + 1}'})"
            found[i].append(label)
        return found

    def shown(self, shown: CommonCoding, plain: Plain, models: StudyModels) -> Shown:
        """Say how the rows are shown."""
        table, names, keys = self.table, list(shown.names), list(shown.keys)
        index, at = shown.row[plain.source], plain.table.position[plain.source]
        partner = np.minimum(
            table.start[table.owner, None] + np.arange(table.cov.shape[1]), len(at) - 1
        )
        weights = shown.weights[
            table.owner[:, None], at[:, None], at[partner] % shown.weights.shape[1]
        ]
        for own in (own for ranged in plain.ranged.values() for own in ranged):
            weights[own.rows] = np.eye(weights.shape[1])[table.position[own.rows]]
            for row, level in zip(own.rows, own.levels, strict=True):
                name = f"{own.variable}[T.{level}]" + (
                    f" vs {own.reference}" if own.reference else ""
                )
                if name not in names:
                    names.append(name)
                    keys.append((Part(factor_key(own.variable), "contrast", level),))
                index[row] = names.index(name)

        # A study counts once for each coefficient, by its fullest model.
        size = np.array([len(model.columns) for model in models.distinct])[models.model]
        order = np.lexsort((-self.rows, -size[self.owner]))
        cell = (self.block * len(names) + index[self.rows])[order]
        index[self.rows[order][pd.Index(cell).duplicated()]] = -1
        index[table.points] = -1  # they are not on the coefficients' scale
        return Shown(names, keys, self.by_row(index, -1), self.by_pair(weights))
