"""Blocks that lie within larger units: models in studies, and studies in groups.

Each unit adds one random effect to all of its blocks, so its covariance is that of its members
plus a matrix of low rank. Rows are therefore whitened level by level, from the blocks outwards.
The cost is linear in the rows, and no unit is padded or ever held as one matrix.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from sm_synth.numerics.linalg import Array, Index, transpose


class Members:
    """Which of `count` units each item belongs to."""

    def __init__(self, unit: Index) -> None:
        self.unit, self.count = unit, int(unit.max()) + 1
        entries = np.ones(len(unit)), (unit, np.arange(len(unit)))
        self._indicator = sparse.csr_matrix(entries, (self.count, len(unit)))

    def sum(self, values: Array) -> Array:
        """Add up the items' values, (n, ...), in each unit: (count, ...)."""
        sums = self._indicator @ values.reshape(len(values), -1)
        return sums.reshape(self.count, *values.shape[1:])


class Stage(NamedTuple):
    """The rows, once the effects of one level and of all within it are allowed for.

    Attributes
    ----------
    rows : ndarray, (k, m, d)
        The whitened columns of ``W``, ``y``, ``Z`` and the loading, in that order.
    posterior : ndarray, (units, c, c)
        The covariance of a unit's effect given its own rows, over the last ``c`` columns.
    log_det : float
        What the level adds to the log-determinant of the covariance.
    """

    rows: Array
    posterior: Array
    log_det: float


@dataclass(frozen=True)
class Nesting:
    """The levels of a problem, outermost first. The units of the last are the blocks.

    Attributes
    ----------
    units : ndarray, (levels, k)
        Each block's unit at each level, numbered from 0 with no gaps.
    loading : ndarray, (k, m, r)
        The blocks in one unit of the last level but one share the sampling error
        ``loading_i v``, with ``v ~ N(0, I)``. ``r`` may be 0.
    """

    units: Index
    loading: Array

    @cached_property
    def blocks_in(self) -> list[Members]:
        """For each level, the blocks of its units."""
        return [Members(unit) for unit in self.units]

    @cached_property
    def children_of(self) -> list[Members]:
        """For each level but the last, the next level's units in its own."""
        children = []
        for outer, inner in zip(self.units, self.units[1:], strict=False):
            parent = np.empty(inner.max() + 1, dtype=np.intp)
            parent[inner] = outer
            children.append(Members(parent))
        return children

    def whiten(self, rows: Array, factors: Sequence[Array]) -> list[Stage]:
        """Return each level's stage, from rows that are white within each block.

        ``factor @ factor.T`` is the covariance of the effects, at each level but the last.
        """
        stages, r = [Stage(rows, np.empty((len(rows), 0, 0)), 0.0)], self.loading.shape[2]
        for members, of_level in zip(self.blocks_in[-2::-1], factors[::-1], strict=True):
            q, rank = of_level.shape
            sampled = r if len(stages) == 1 else 0
            factor = np.zeros((q + r, rank + sampled))
            factor[:q, :rank] = of_level
            factor[q : q + sampled, rank:] = np.eye(sampled)
            spread = rows[:, :, -(q + r) :] @ factor
            cross = members.sum(transpose(spread) @ rows)
            strength, axes = np.linalg.eigh(cross[:, :, -(q + r) :] @ factor)
            root = np.sqrt(1 + np.maximum(strength, 0.0))[:, None, :]
            # This applies (I + U U')^(-1/2), where U is the spread of a unit's rows.
            shrink = axes / (root * (root + 1)) @ transpose(axes) @ cross
            rows = rows - spread @ shrink[members.unit]
            half = factor @ axes / root
            stages.append(Stage(rows, half @ transpose(half), 2 * float(np.log(root).sum())))
        return stages[::-1]
