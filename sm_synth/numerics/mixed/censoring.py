"""Rows that are known only to lie between ``-bound`` and ``bound``, by expectation propagation.

Such a row stands in as a number with an added variance, so that any normal fit can take it. The
fit's other rows predict it, and that prediction is truncated to the interval. The stand-in is
then chosen to give the fit the mean and variance of the truncated prediction, and the fit is
repeated. Where this settles, the fit has the score and the information of the censored likelihood.
All arrays are (n,), for the ``n`` censored rows.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import special

from sm_synth.numerics.linalg import Array, Index, Mask, forward_solve, symmetric_root
from sm_synth.numerics.mixed.between import BetweenFit
from sm_synth.numerics.mixed.blocks import Blocks
from sm_synth.numerics.mixed.nested_likelihood import by_level

# The least share of a prediction's variance that an interval removes, or leaves.
_LEAST = 1e-6
_MOST_FITS, _FULL_STEPS, _REMEMBERED = 200, 8, 4
_TOLERANCE = 1e-6


class RowScores(NamedTuple):
    """``P y`` and the diagonal of ``P``, where ``-y' P y / 2`` is a fit's log-likelihood."""

    pull: Array
    precision: Array


class StandIns(NamedTuple):
    """The numbers that stand for the rows, and the variances that they add to the rows' own."""

    value: Array
    variance: Array

    @classmethod
    def uniform(cls, bound: Array) -> StandIns:
        """Return those of rows that nothing else predicts."""
        return cls(np.zeros(len(bound)), bound**2 / 3)

    def placed(self, y: Array, V: Array, rows: Mask) -> tuple[Array, Array]:
        """Add them to the `rows`, (k, m), of ``y``, (k, m), and to the diagonal of ``V``."""
        block, row = np.nonzero(rows)
        y = y.copy()
        V = V.copy()
        y[block, row] += self.value
        V[block, row, row] += self.variance
        return y, V

    def predicted(self, scores: RowScores, bound: Array) -> tuple[Array, Array]:
        """Return the mean and SD that the other rows predict for each of these."""
        # A row that alone determines a parameter has no prediction, and so a very wide one.
        total = 1 / np.maximum(scores.precision, 1 / (self.variance + bound**2 / _LEAST))
        variance = np.maximum(total - self.variance, _LEAST**2 * total)
        return self.value - scores.pull * total, np.sqrt(variance)

    def updated(self, scores: RowScores, bound: Array) -> StandIns:
        """Return the stand-ins that give each row the moments of its truncated prediction."""
        centre, sd = self.predicted(scores, bound)
        _, mean, variance = truncated_normal((-bound - centre) / sd, (bound - centre) / sd)
        removed = np.clip(1 - variance, _LEAST, 1 - _LEAST)
        return StandIns(centre + sd * mean / removed, sd**2 * (1 / removed - 1))

    def unseen_deviance(self, scores: RowScores, bound: Array) -> float:
        """Return the censored deviance, less the normal one of the stand-ins."""
        centre, sd = self.predicted(scores, bound)
        log_mass = truncated_normal((-bound - centre) / sd, (bound - centre) / sd)[0]
        total = sd**2 + self.variance
        deviance = np.log(2 * np.pi * total) + (self.value - centre) ** 2 / total
        return -float((2 * log_mass + deviance).sum())

    def unseen_rss(self, scores: RowScores) -> float:
        """Return the expected ``r' P r`` of the true estimates, less that of the stand-ins."""
        return float(self.variance @ (scores.precision - scores.pull**2))


def truncated_normal(lower: Array, upper: Array) -> tuple[Array, Array, Array]:
    """Return the log mass, the mean and the variance of a standard normal between two limits."""
    # In the lower tail, the mass is no difference of two numbers near 1.
    sign = np.where(lower + upper > 0, -1.0, 1.0)
    limits = np.sort([sign * lower, sign * upper], axis=0)
    below, above = special.log_ndtr(limits)
    log_mass = above + np.log(-np.expm1(below - above))
    density = np.exp(-(limits**2) / 2 - log_mass) / np.sqrt(2 * np.pi)
    mean = density[0] - density[1]
    variance = 1 + (limits[0] - mean) * density[0] - (limits[1] - mean) * density[1]
    return log_mass, sign * mean, variance


class Settled(NamedTuple):
    """The last stand-ins, the scores of the fit with them, and whether they had stopped moving."""

    stand_ins: StandIns
    scores: RowScores
    converged: bool

    @property
    def worth(self) -> Array:
        """What each row tells of a variance, as a share of what its estimate would have told."""
        return (1 - self.stand_ins.variance * self.scores.precision) ** 2


def settle(
    scores_at: Callable[[StandIns], RowScores], bound: Array, start: StandIns, tolerance: float
) -> Settled:
    """Update the stand-ins until they stay, extrapolating by Anderson's method."""

    def packed(stand_ins: StandIns) -> Array:
        # These have no units, and stay finite for a stand-in that says nothing.
        weight = 1 / (1 + stand_ins.variance / bound**2)
        return np.append(weight, weight * stand_ins.value / bound)

    stand_ins = start
    length = 1.0
    targets: list[Array] = []
    moves: list[Array] = []
    for count in range(1, _MOST_FITS + 1):
        scores = scores_at(stand_ins)
        here = packed(stand_ins)
        move = packed(stand_ins.updated(scores, bound)) - here
        if (converged := bool(np.abs(move).max() < tolerance)) or count == _MOST_FITS:
            break
        if moves and move @ move > moves[-1] @ moves[-1]:  # the earlier steps mislead
            targets, moves = [], []
            if count > _FULL_STEPS:  # a between-study variance can swing to 0 and back
                length = max(length / 2, 0.1)
        target = here + length * move
        targets = [*targets[-_REMEMBERED:], target]
        moves = [*moves[-_REMEMBERED:], move]
        if len(moves) > 1:
            shares = np.linalg.lstsq(np.diff(moves, axis=0).T, move, rcond=1e-8)[0]
            leap = target - shares @ np.diff(targets, axis=0)
            valid = (leap > 0) & (leap < 1)
            target = np.where(np.tile(valid[: len(bound)], 2), leap, target)
        weight, weighted = np.split(target, 2)
        stand_ins = StandIns(bound * weighted / weight, bound**2 * (1 / weight - 1))
    return Settled(stand_ins, scores, converged)


def _numbered_within(unit: Index) -> Index:
    order = np.argsort(unit, kind="stable")
    number = np.empty(len(unit), dtype=np.intp)
    number[order] = np.arange(len(unit)) - np.searchsorted(unit[order], unit[order])
    return number


def row_scores(blocks: Blocks, between: BetweenFit, rows: Mask) -> RowScores:
    """Return the scores of some `rows`, (k, m), by whitening an indicator of each.

    The coefficients are held at their estimate, even under REML, so that they end at the maximum
    of the censored likelihood. That is skewed, and its mean would lie too near 0.
    """
    fit, nesting = between.fit, blocks.nesting
    block, row = np.nonzero(rows)
    # Independent units are whitened apart, so their indicators can share columns.
    unit = block if nesting is None else nesting.units[0][block]
    column = _numbered_within(unit)
    count = column.max() + 1
    white = np.zeros((*blocks.y.shape, count))
    white[block, row, column] = 1.0
    if nesting is None:
        white = forward_solve(fit.chol, white)
    else:
        white = forward_solve(fit.chol, np.concatenate([white, blocks.Z, nesting.loading], axis=2))
        factors = [*map(symmetric_root, by_level(between.omega, blocks.Z.shape[2])[:-1])]
        white = nesting.whiten(white, factors)[0].rows[:, :, :count]
    integrated = fit.basis[:, :, : fit.shared]
    products = white.swapaxes(1, 2) @ np.concatenate([fit.resid[:, :, None], integrated], axis=2)
    squares = (white**2).sum(axis=1)
    if nesting is not None:
        products, squares = map(nesting.blocks_in[0].sum, (products, squares))
    products = products[unit, column]
    return RowScores(products[:, 0], squares[unit, column] - (products[:, 1:] ** 2).sum(axis=1))


@dataclass(frozen=True)
class Censored:
    """Blocks, some of whose rows are censored.

    Attributes
    ----------
    blocks : Blocks
        With the ``y`` that those rows would have if they were 0.
    rows : ndarray of bool, (k, m)
        It may leave out the last blocks.
    bound : ndarray, (n,)
    """

    blocks: Blocks
    rows: Mask
    bound: Array

    def standing_in(self, stand_ins: StandIns) -> Blocks:
        """Return blocks that a normal fit can take."""
        y, V = stand_ins.placed(self.blocks.y, self.blocks.V, self.rows)
        return replace(self.blocks, y=y, V=V)

    def fit(
        self,
        weigh: Callable[[Blocks, BetweenFit | None], BetweenFit],
        last: BetweenFit | None = None,
        start: StandIns | None = None,
    ) -> tuple[BetweenFit, Settled]:
        """Fit by `weigh`, which takes normal blocks and its `last` fit, until the rows settle."""

        def scores_at(stand_ins: StandIns) -> RowScores:
            nonlocal last
            blocks = self.standing_in(stand_ins)
            last = weigh(blocks, last)
            return row_scores(blocks, last, self.rows)

        start = start or StandIns.uniform(self.bound)
        settled = settle(scores_at, self.bound, start, _TOLERANCE)
        stand_ins, scores, converged = settled
        assert last is not None
        fit = replace(
            last.fit,
            unseen_rss=stand_ins.unseen_rss(scores),
            unseen_deviance=stand_ins.unseen_deviance(scores, self.bound),
        )
        return replace(last, fit=fit, converged=last.converged and converged), settled
