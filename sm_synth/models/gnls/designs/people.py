"""What the reference's outcome can show of a truth that has a donor's variables.

The rows are then several copies of each person, and the outcome follows their mean. By chance, one
person's copies lie above their expected value and another's below. The outcome ignores that, which
would pass for evidence that the variable has no effect. So the copies' means are projected on the
part of the basis that was measured, and the likelihood is that of this projection.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from sm_synth.models.gnls.designs.hazard_ratios import MOST_EVENTS
from sm_synth.models.gnls.target import baseline_shift
from sm_synth.models.gnls.truth.interface import Truth
from sm_synth.numerics.families import FAMILIES
from sm_synth.numerics.linalg import Array, solve_scaled
from sm_synth.numerics.newton import damped
from sm_synth.numerics.projection.population import Population, chunks

# A variance, in a basis whose columns have SDs of about 1.
_NONE = 1e-9


@dataclass(frozen=True)
class People:
    """The reference's people, under ``r`` uncorrelated columns that span what was measured.

    Attributes
    ----------
    of_copies : Truth
    truth : Truth
        In those columns, with one row for each person. Column 0 of its rows is the constant.
    linear : int
        The number of its columns up to the last slope.
    """

    of_copies: Truth
    truth: Truth
    linear: int

    @classmethod
    def of(cls, of_copies: Truth, linear: int) -> People:
        """Find the combinations of the basis that are the same in all of a person's copies."""
        copies = of_copies.rows.copies
        rows = of_copies.rows.of_people()
        population = rows.populations[0]
        within = np.zeros((len(of_copies.columns),) * 2)
        for part in chunks(population.size * copies):
            Z = of_copies.rows.columns[of_copies.columns, part]
            gaps = Z - Z[:, ::copies].repeat(copies, axis=1)
            within += gaps @ gaps.T / population.size
        Z = rows.columns[of_copies.columns]
        slopes = _added(population, _unvarying(within[:linear, :linear]) @ Z[:linear], Z[:0])
        rest = _added(population, _unvarying(within) @ Z, slopes)
        columns = np.vstack([rows.columns[:1], slopes, rest])
        everyone = Population(columns, np.arange(len(columns)), population.weights)
        first = int(not of_copies.constant.any())
        truth = replace(
            of_copies,
            rows=replace(rows, populations=[everyone]),
            columns=everyone.used[first:],
            ones=0,
        )
        return cls(of_copies, truth, 1 + len(slopes) - first)

    def project(self, theta: Array) -> tuple[Array, Array]:
        """Return the coefficients of `truth` that `theta` implies, (r,), and their Jacobian."""
        truth = self.of_copies
        rows = truth.rows
        population = self.truth.rows.populations[0]
        eta = truth.glm.linear(theta)
        family = truth.family
        if truth.censored:  # as risks by the end of the follow-up
            assert rows.status is not None
            family = FAMILIES["cloglog"]
            events = min(rows.populations[0].average(rows.status), MOST_EVENTS)
            eta = eta + baseline_shift(family, rows.populations[0], eta, events)

        evenly = np.full(rows.copies, 1 / rows.copies)

        def averaged(values: Array) -> Array:
            return values.reshape(-1, rows.copies) @ evenly

        B = population.columns
        mean = averaged(family.mean(eta))
        offset = 0.0 if rows.offset is None else averaged(rows.offset)
        coef = population.weigh(B) @ (averaged(eta) - offset) / population.size
        for _ in range(30):
            fitted = coef @ B + offset
            residual, weight = family.score(fitted, mean)
            # Where a level's risks are all but 0 there is no curvature, and nothing to settle.
            curvature = B * population.weigh(weight + _NONE * weight.mean()) @ B.T
            step = solve_scaled(curvature, B @ population.weigh(residual))
            if step @ curvature @ step < 1e-8 * population.weigh(weight).sum():
                break
            share = damped(lambda at: population.average(family.loss(at, mean)), fitted, step @ B)
            coef = coef + share * step
        slope = family.slope(eta)
        moves = np.array([averaged(rows.columns[j] * slope) for j in truth.columns])
        if truth.censored:  # the baseline keeps the share of events
            in_baseline = averaged(slope)
            held = population.weigh(moves).mean(axis=1) / population.average(in_baseline)
            moves -= np.outer(held, in_baseline)
        jacobian = solve_scaled(curvature, B @ population.weigh(moves * family.gain(fitted)).T)
        return (coef + step)[self.truth.columns], jacobian[self.truth.columns]


def _unvarying(within: Array) -> Array:
    variances, axes = np.linalg.eigh(within)
    return axes[:, variances < _NONE].T


def _added(population: Population, block: Array, before: Array) -> Array:
    """Return what `block` adds to the constant and to the white columns `before`, whitened."""
    block = block - population.weigh(block).mean(axis=1)[:, None]
    block -= population.weigh(block) @ before.T / population.size @ before
    variances, axes = np.linalg.eigh(population.weigh(block) @ block.T / population.size)
    kept = variances > _NONE
    return (axes[:, kept] / np.sqrt(variances[kept])).T @ block
