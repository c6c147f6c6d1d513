"""The profile deviance when several nested levels each have a covariance.

``Omega`` is block diagonal, with a block for each level. With ``X`` the columns of a `Stage`,
a unit's rows enter the deviance only through ``M = X' Sigma^-1 X``, and ``M = T S`` for the sum
``S`` of its members' ``M``. The derivatives are the chain rule along that tree. With one level
they are those of `Deviance`.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np

from sm_synth.numerics.linalg import Array, Index, symmetric_root, transpose
from sm_synth.numerics.mixed.blocks import Blocks, GLSFit, gls
from sm_synth.numerics.mixed.likelihood import Deviance, Point, directions
from sm_synth.numerics.mixed.nesting import Members, Nesting


class _Units(NamedTuple):
    """The units of one level, each with matrices (d, d).

    `gram` is ``M``, `transfer` is ``T``, `posterior` is as in `Stage`, and `weight` is the
    derivative of the deviance in ``M``. The blocks have no `transfer` or `posterior`.
    """

    gram: Array
    transfer: Array
    posterior: Array
    weight: Array


def _grams(nesting: Nesting, fit: GLSFit) -> list[Array]:
    """Return each level's ``M``, with whitened coefficients and with residuals for ``y``."""
    p = len(fit.params)
    grams = []
    change = np.eye(fit.stages[0].rows.shape[2])
    change[:p, :p], change[:p, p] = fit.root, -fit.params
    for members, stage in zip(nesting.blocks_in, fit.stages, strict=True):
        rows = (stage.rows.reshape(-1, len(change)) @ change).reshape(stage.rows.shape)
        grams.append(members.sum(transpose(rows) @ rows))
    return grams


def _tree(nesting: Nesting, fit: GLSFit, integrated: int) -> list[_Units]:
    """Pass the derivative of the deviance inwards, from the outermost level."""
    grams = _grams(nesting, fit)
    tree = []
    column = np.arange(grams[0].shape[1])
    weight = np.diag(1.0 * ((column < integrated) | (column == len(fit.params))))
    for level, children in enumerate(nesting.children_of):
        posterior = np.zeros_like(grams[level])
        of_effects = fit.stages[level].posterior
        posterior[:, -of_effects.shape[1] :, -of_effects.shape[1] :] = of_effects
        transfer = np.eye(len(column)) - children.sum(grams[level + 1]) @ posterior
        tree.append(_Units(grams[level], transfer, posterior, weight))
        weight = (posterior + transpose(transfer) @ weight @ transfer)[children.unit]
    return [*tree, _Units(grams[-1], np.empty(0), np.empty(0), weight)]


def by_level(omega: Array, q: int) -> Array:
    """Return the diagonal blocks, (levels, q, q), of a block diagonal matrix."""
    return np.array([omega[j : j + q, j : j + q] for j in range(0, len(omega), q)])


def _gls(blocks: Blocks, factors: list[Array]) -> GLSFit:
    spread = blocks.Z @ factors[-1]
    return gls(blocks, blocks.V + spread @ transpose(spread), factors[:-1])


def gls_at(blocks: Blocks, omega: Array) -> GLSFit:
    """Fit by GLS at a given `omega`, which has a diagonal block for each level."""
    if blocks.nesting is None:
        return gls(blocks, blocks.total(omega))
    return _gls(blocks, [symmetric_root(cov) for cov in by_level(omega, blocks.Z.shape[2])])


def level_effects(nesting: Nesting, fit: GLSFit, omega: Array) -> Array:
    """Predict the effect of each block's unit at each level, (levels, k, q)."""
    p, q = len(fit.params), fit.Z.shape[2]
    # With nothing integrated out, the column of `weight` for y removes the outer effects.
    return np.array(
        [
            (
                (at_level.gram[:, p + 1 : p + 1 + q] @ at_level.weight[..., p : p + 1])[:, :, 0]
                @ cov
            )[unit]
            for at_level, cov, unit in zip(
                _tree(nesting, fit, 0), by_level(omega, q), nesting.units, strict=True
            )
        ]
    )


@dataclass(frozen=True)
class NestedDeviance(Deviance):
    """`Deviance` for nested blocks. Row ``j`` of ``Omega`` is row ``varies[j]`` of the whole."""

    varies: Index = field(kw_only=True)

    @cached_property
    def nesting(self) -> Nesting:
        """The levels of `blocks`."""
        assert self.blocks.nesting is not None
        return self.blocks.nesting

    @cached_property
    def level(self) -> Index:
        """The level of each row of ``Omega``."""
        return self.varies // self.blocks.Z.shape[2]

    @cached_property
    def _parts(self) -> list[tuple[slice, Index]]:
        """For each level, its rows of ``Omega`` and their columns of ``Z``."""
        ends = np.searchsorted(self.level, np.arange(len(self.nesting.units) + 1))
        parts = map(slice, ends[:-1], ends[1:])
        return [(part, self.varies[part] % self.blocks.Z.shape[2]) for part in parts]

    def reports(self) -> Iterator[Array]:
        """Yield, for each level that varies, which of its units bear on which effects."""
        touched = 1.0 * (self.blocks.Z != 0).any(axis=1)
        for members, (_, columns) in zip(self.nesting.blocks_in, self._parts, strict=True):
            if len(columns):
                yield 1.0 * (members.sum(touched)[:, columns] > 0)

    def _fit(self, factor: Array) -> GLSFit:
        every = np.eye(self.blocks.Z.shape[2])
        return _gls(
            self.blocks, [every[:, columns] @ factor[part, part] for part, columns in self._parts]
        )

    def _whitened(self, point: Point) -> Iterator[tuple[slice, Array]]:
        first = len(point.fit.params) + 1
        for stage, members, (part, columns) in zip(
            point.fit.stages, self.nesting.blocks_in, self._parts, strict=True
        ):
            if len(columns):
                Z = stage.rows[:, :, first + columns].reshape(-1, len(columns))
                yield part, Z / np.sqrt(members.count)

    def _score(self, point: Point) -> Array:
        fit, score = point.fit, np.zeros(point.factor.shape)
        tree = _tree(self.nesting, fit, fit.integrated(self.reml))
        for units, (part, columns) in zip(tree, self._parts, strict=True):
            effects = len(fit.params) + 1 + columns
            R = units.gram[:, effects]
            score[part, part] = (R[:, :, effects] - R @ units.weight @ transpose(R)).sum(axis=0)
        return score

    def _derivatives(self, point: Point, basis: Array) -> tuple[Array, Array, Array]:
        fit, n = point.fit, len(self.directions[0])
        p, integrated = len(fit.params), fit.integrated(self.reml)
        tree = _tree(self.nesting, fit, integrated)
        parents = [Members(np.zeros(len(tree[0].gram), dtype=np.intp)), *self.nesting.children_of]
        score, hessian = np.zeros(basis.shape), np.zeros((n, n))
        # For each unit and each direction A of the levels within it, X' Sigma^-1 A Sigma^-1 X.
        change = np.empty((len(tree[-1].gram), 0, *tree[-1].gram.shape[1:]))
        for units, parent, (part, columns) in zip(
            tree[::-1], parents[::-1], self._parts[::-1], strict=True
        ):
            a, b = directions(len(columns), self.diagonal)
            first = n - change.shape[1]
            inner = slice(first, n)
            here = slice(first - len(a), first)
            axes = np.eye(units.gram.shape[1])[:, p + 1 + columns] @ basis[part, part]
            R = axes.T @ units.gram
            weighted = R @ units.weight
            if change.shape[1]:
                T, K = units.transfer[:, None], units.posterior[:, None]
                left = (K + 2 * transpose(T) @ units.weight[..., None, :, :] @ T) @ change
                hessian[inner, inner] -= np.tensordot(left, change @ K, ([0, 2, 3], [0, 2, 3]))
                change = T @ change @ transpose(T)
                mixed = ((2 * weighted - axes.T)[:, None] @ change).sum(axis=0) @ axes
                hessian[inner, here] = mixed[:, a, b] + mixed[:, b, a]
                hessian[here, inner] = hessian[inner, here].T
            if len(columns):
                G, explained = R @ axes, weighted @ transpose(R)
                score[part, part] = (G - explained).sum(axis=0)
                hessian[here, here] = self._traces(2 * explained - G, G, a, b)
            summed = np.empty((parent.count, len(a) + change.shape[1], *change.shape[2:]))
            for j in range(len(a)):  # one at a time, so as never to hold them for every block
                half = parent.sum(R[:, a[j], :, None] * R[:, b[j], None, :])
                summed[:, j] = half + transpose(half)
            if change.shape[1]:
                summed[:, len(a) :] = parent.sum(change)
            change = summed
        drift, leverage = change[0, :, :p, p], change[0, :, :integrated, :integrated].reshape(n, -1)
        return score, hessian - 2 * drift @ drift.T - leverage @ leverage.T, drift
