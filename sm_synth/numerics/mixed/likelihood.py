"""The profile deviance in the between-study covariance, with its exact derivatives.

Around a point, ``Omega = B (S + D)(S + D)' B'``. The basis ``B`` makes the studies' mean
information about their random effects the identity and ``Omega`` the diagonal ``S^2``;
the step ``D`` is lower triangular, or diagonal for a diagonal ``Omega``. In these
coordinates nothing depends on units, and an optimum of low rank is an ordinary minimum.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cache, cached_property

import numpy as np
from scipy.linalg import lapack

from sm_synth.numerics.linalg import Array, Index, Mask, gram, outer, transpose, whitener
from sm_synth.numerics.mixed.blocks import Blocks, GLSFit, gls
from sm_synth.numerics.newton import Expansion, inverse_curvature


@dataclass(frozen=True)
class Point:
    """``Omega = factor @ factor.T``, the GLS fit there, and the objective's value."""

    factor: Array
    fit: GLSFit
    value: float

    @property
    def omega(self) -> Array:
        """The between-study covariance, (q, q)."""
        return self.factor @ self.factor.T


@dataclass(frozen=True)
class Penalty:
    """The augmented Lagrangian that holds the entries ``Omega[rows, cols]`` at `target`.

    It adds ``multiplier @ c + weight * c @ c / 2``, where ``c`` is those entries less
    `target`, over `scale`.
    """

    rows: Index
    cols: Index
    scale: Array
    multiplier: Array
    weight: float
    target: Array | float = 0.0

    def violation(self, factor: Array) -> Array:
        """Return ``c``."""
        return ((factor[self.rows] * factor[self.cols]).sum(axis=1) - self.target) / self.scale

    def jacobian(self, basis: Array) -> Array:
        """Return the change in ``c`` along ``basis (E_ab + E_ba) basis'``, indexed (c, a, b)."""
        half = basis[self.rows, :, None] * basis[self.cols, None, :]
        return (half + transpose(half)) / self.scale[:, None, None]

    def slope(self, factor: Array) -> Array:
        """Return the derivative in ``c``, which is also the next multiplier."""
        return self.multiplier + self.weight * self.violation(factor)

    def updated(self, factor: Array, growth: float) -> Penalty:
        """Return the next penalty, after a minimum at `factor`."""
        return replace(self, multiplier=self.slope(factor), weight=min(growth * self.weight, 1e7))


@dataclass(frozen=True)
class Deviance:
    """Minus twice the ML or REML log-likelihood, with the coefficients profiled out."""

    blocks: Blocks
    reml: bool
    diagonal: bool
    penalty: Penalty | None = None

    @cached_property
    def level(self) -> Index:
        """The level of each row of ``Omega``. Effects at different levels are independent."""
        return np.zeros(self.blocks.Z.shape[2], dtype=np.intp)

    @cached_property
    def pattern(self) -> Mask:
        """The entries of ``Omega`` that its structure allows."""
        if self.diagonal:
            return np.eye(len(self.level), dtype=bool)
        return self.level[:, None] == self.level

    @cached_property
    def directions(self) -> tuple[Index, ...]:
        """The row and column of each entry of ``D``."""
        return np.nonzero(self.pattern & np.tri(len(self.level), dtype=bool))

    def reports(self) -> Iterator[Array]:
        """Yield, for each level, which of its units bear on which effects."""
        yield 1.0 * (self.blocks.Z != 0).any(axis=1)

    def _fit(self, factor: Array) -> GLSFit:
        return gls(self.blocks, self.blocks.V + gram(transpose(self.blocks.Z @ factor)))

    def _whitened(self, point: Point) -> Iterator[tuple[slice, Array]]:
        """Yield each level's rows of ``Omega``, and a root of its units' mean information."""
        Z = point.fit.Z
        yield slice(None), Z.reshape(-1, Z.shape[2]) / np.sqrt(len(Z))

    def information(self, point: Point) -> Array:
        """Return a unit's mean information about each of its effects, (q,)."""
        return np.concatenate([(Z**2).sum(axis=0) for _, Z in self._whitened(point)])

    def at(self, factor: Array) -> Point:
        """Evaluate at ``Omega = factor @ factor.T``."""
        fit = self._fit(factor)
        value = fit.deviance(self.reml)
        if self.penalty is not None:
            c = self.penalty.violation(factor)
            value += float(self.penalty.multiplier @ c + self.penalty.weight * c @ c / 2)
        return Point(factor, fit, value)

    def axes(self, point: Point) -> tuple[Array, Array]:
        """Return ``B``, (q, q), and the diagonal of ``S``, (q,).

        ``S^2`` is the share of between-study variance in the total along each axis.
        """
        if self.diagonal:
            root = np.sqrt(self.information(point))
            return np.diag(1 / root), root * np.linalg.norm(point.factor, axis=1)
        basis, size = np.zeros(point.factor.shape), np.empty(len(point.factor))
        for part, stacked in self._whitened(point):
            root, inverse = whitener(stacked)
            rotation, size[part], _, _ = lapack.dgesvd(root @ point.factor[part, part])
            basis[part, part] = inverse @ rotation
        return basis, size

    def total_sd(self, point: Point) -> Array:
        """Return each term's typical standard deviation, within and between studies together."""
        return np.linalg.norm(self.axes(point)[0], axis=1)

    def score(self, point: Point) -> Array:
        """Return the derivative in ``Omega``, (q, q), at a small part of the cost of `expand`."""
        score = self._score(point)
        if (held := self.penalty) is not None:
            half = held.slope(point.factor) / held.scale / 2
            score[held.rows, held.cols] += half
            score[held.cols, held.rows] += half
        return score

    def _score(self, point: Point) -> Array:
        fit = point.fit
        integrated = fit.basis[:, :, : fit.integrated(self.reml)]
        out = transpose(np.concatenate([integrated, fit.resid[:, :, None]], axis=2))
        Z = fit.Z.reshape(-1, fit.Z.shape[2])
        return Z.T @ (Z - (transpose(out) @ out @ fit.Z).reshape(Z.shape))

    def expand(self, point: Point) -> Expansion[Point]:
        """Return the gradient and Hessian in ``D``."""
        return self._expand(point)[0]

    def observed_cov(self, point: Point) -> Array:
        """Return the coefficients' block, (p, p), of the inverse joint information."""
        local, drift = self._expand(point)
        drift, hessian = drift @ point.fit.root.T, local.hessian
        if self.penalty is not None:  # keep to the steps that leave the zeros alone
            basis, size = self.axes(point)
            a, b = self.directions
            _, strength, steps = np.linalg.svd(self.penalty.jacobian(basis)[:, a, b] * size[b])
            steps = steps[(strength > 1e-7).sum() :]
            drift, hessian = steps @ drift, steps @ hessian @ steps.T
        return point.fit.cov + 2 * drift.T @ inverse_curvature(hessian) @ drift

    def _derivatives(self, point: Point, basis: Array) -> tuple[Array, Array, Array]:
        """Return the score, (q, q), Hessian, (n, n), and drift, (n, p), in ``B^-1 Omega B^-T``.

        With ``P`` the REML projection and ``A``, ``B`` two changes in the covariance, the
        first derivative is ``tr(PA) - y'PAPy`` and the second ``2 y'PAPBPy - tr(PAPB)``.
        Each is a sum over studies of products of ``G``, ``F`` and ``u`` below.
        """
        a, b = self.directions
        Z = point.fit.Z @ basis
        G = gram(Z)  # Z' Sigma^-1 Z
        F = transpose(Z) @ point.fit.basis  # Z' Sigma^-1 W, in whitened coefficients
        u = point.fit.resid[:, None, :] @ Z  # r' Sigma^-1 Z
        out = F[:, :, : point.fit.integrated(self.reml)]
        explained = outer(u[:, 0]) + gram(transpose(out))

        score = (G - explained).sum(axis=0)
        drift = self._paired(transpose(u), F, a, b)[:, 0]
        hessian = self._traces(2 * explained - G, G, a, b) - 2 * drift @ drift.T
        if out.size:
            leverage = self._paired(out, out, a, b).reshape(len(a), -1)
            hessian -= leverage @ leverage.T
        return score, hessian, drift

    def _expand(self, point: Point) -> tuple[Expansion[Point], Array]:
        """Also return how the whitened coefficients move with ``D``, (n, p)."""
        basis, size = self.axes(point)
        a, b = self.directions
        score, hessian, drift = self._derivatives(point, basis)
        if self.penalty is not None:
            held = self.penalty.jacobian(basis)
            score += np.tensordot(self.penalty.slope(point.factor), held, 1) / 2
            hessian += self.penalty.weight * held[:, a, b].T @ held[:, a, b]

        # A step in D[a, b] changes Omega by size[b] (E_ab + E_ba), and then by D D'.
        gradient = 2 * size[b] * score[a, b]
        hessian = hessian * outer(size[b]) + 2 * score[a[:, None], a] * (b[:, None] == b)

        def move(step: Array) -> Point | None:
            factor = np.diag(size)
            factor[a, b] += step
            try:
                return self.at(basis @ factor)
            except np.linalg.LinAlgError:
                return None

        return Expansion(gradient, hessian, move), drift * size[b, None]

    def _paired(self, left: Array, right: Array, a: Index, b: Index) -> Array:
        """``sum_i left_i' (E_ab + E_ba) right_i`` for (k, q, r) and (k, q, s): (n, r, s)."""
        if self.diagonal:
            return 2 * left.transpose(1, 2, 0) @ right.transpose(1, 0, 2)
        sums = _sum_of_products(left, right)
        return sums[a, :, b] + sums[b, :, a]

    def _traces(self, M: Array, G: Array, a: Index, b: Index) -> Array:
        """``sum_i tr(M_i A G_i B)`` for every two directions ``E_ab + E_ba``: (n, n)."""
        if self.diagonal:
            return 4 * (M * G).sum(axis=0)
        rows = self._paired(M, G, a, b)
        return rows[:, a, b] + rows[:, b, a]


@cache
def directions(q: int, diagonal: bool) -> tuple[Index, ...]:
    """Return the row and column of each entry of one level's ``D``."""
    return np.nonzero(np.eye(q) if diagonal else np.tri(q))


def _sum_of_products(left: Array, right: Array) -> Array:
    """``sum_i left[i, a, r] right[i, b, s]``, indexed (a, r, b, s), in one product."""
    k = len(left)
    sums = left.reshape(k, -1).T @ right.reshape(k, -1)
    return sums.reshape(*left.shape[1:], *right.shape[1:])
