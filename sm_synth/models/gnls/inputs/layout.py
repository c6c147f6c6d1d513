"""Laying a table's rows out in one block for each study."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from sm_synth.evidence.table import Table
from sm_synth.models.gnls.inputs.common_coding import CommonCoding
from sm_synth.models.gnls.inputs.study_models import StudyModels
from sm_synth.models.gnls.problem import Shown
from sm_synth.numerics.linalg import Array, Index, Mask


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
        self.table = table
        rows = np.flatnonzero(used)
        self.rows = rows[np.argsort(table.study[table.owner[rows]], kind="stable")]
        self.owner = table.owner[self.rows]
        self.studies, first, self.block, size = np.unique(
            table.study[self.owner], return_index=True, return_inverse=True, return_counts=True
        )
        self.names: list[str] = table.name[self.owner[first]].tolist()
        self._first = first
        self.position = np.arange(len(rows)) - first[self.block]
        self.shape = (len(first) + bool(last), max(size.max() + spare, last))

    def by_row(self, values: Array, empty: Any) -> Array:
        """Take a value for each row of the table to the blocks, (k, m)."""
        blocks = np.full(self.shape, empty)
        blocks[self.block, self.position] = values[self.rows]
        return blocks

    def by_regression(self, values: Array, empty: Any) -> Array:
        """Take a value for each regression to its rows in the blocks, (k, m)."""
        return self.by_row(values[self.table.owner], empty)

    def by_pair(self, values: Array) -> Array:
        """Take a matrix laid out as ``Table.cov`` to the blocks, with the identity elsewhere."""
        table = self.table
        at = np.full(len(table.term), -1)
        at[self.rows] = self.position
        a, j = np.nonzero(np.arange(values.shape[1]) < table.size[self.owner, None])
        b = at[table.start[self.owner[a]] + j]
        a, j, b = a[b >= 0], j[b >= 0], b[b >= 0]
        blocks = np.tile(np.eye(self.shape[1]), (self.shape[0], 1, 1))
        blocks[self.block[a], self.position[a], b] = values[self.rows[a], j]
        return blocks

    def regressions(self) -> Index:
        """Return which of its study's regressions each row is from, (k, m)."""
        count = pd.factorize(self.owner)[0]
        blocks = np.full(self.shape, -1)
        blocks[self.block, self.position] = count - count[self._first][self.block]
        return blocks

    def labels(self) -> list[list[str]]:
        """List each study's rows as they were typed, with the model where a study has several."""
        table = self.table
        regression = self.regressions()
        models = table.by_regression("model")
        several = regression.max(axis=1) > 0
        labels: list[list[str]] = [[] for _ in self.names]
        places = np.array([self.rows, self.block, self.position])
        for row, i, at in places.T.tolist():
            label = table.labels[table.term[row]]
            if several[i]:
                label += f" ({models[table.owner[row]] or f'model {regression[i, at] + 1}'})"
            labels[i].append(label)
        return labels

    def shown(self, shown: CommonCoding, models: StudyModels) -> Shown:
        """Say how the rows are shown."""
        table = self.table
        index = shown.row.copy()
        # Another reference level cannot be shown where it needs an estimate that is not used.
        unused = np.zeros(shown.weights.shape[:2], dtype=bool)
        unused[table.owner, table.position] = models.column < 0
        needs = shown.weights[table.owner, table.position] != 0
        index[(needs & unused[table.owner]).any(axis=1)] = -1
        # A study counts once for each coefficient, by its fullest model.
        size = np.array([len(model.columns) for model in models.distinct])[models.model]
        order = np.lexsort((-self.rows, -size[self.owner]))
        cell = (self.block * len(shown.names) + index[self.rows])[order]
        index[self.rows[order][pd.Index(cell).duplicated()]] = -1
        index[table.points] = -1  # they are not on the coefficients' scale
        weights = self.by_pair(shown.weights[table.owner, table.position])
        return Shown(shown.names, shown.keys, shown.against, self.by_row(index, -1), weights)
