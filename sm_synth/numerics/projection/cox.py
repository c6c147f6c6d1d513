"""A study's Cox model, or its model of who had an event, under a full Cox model.

A Cox fit does not depend on the time scale, so time is the cumulative baseline hazard, as a share
``s`` of that at the study's end. A row with the hazard ``h = exp(x'beta + end)`` then survives with
probability ``S = exp(-h s)``, and ``end`` gives the study its share of events.
"""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.polynomial import legendre
from scipy import optimize

from sm_synth.numerics.families import FAMILIES, Family
from sm_synth.numerics.linalg import Array, Index, inverse_scaled, solve_scaled
from sm_synth.numerics.newton import halving, no_worse
from sm_synth.numerics.projection.glm import GLMProjection
from sm_synth.numerics.projection.interface import FullModel, Projection, Shares
from sm_synth.numerics.projection.population import (
    GLM,
    DivergedError,
    Population,
    chunks,
    runaway,
)


def _quadrature(count: int) -> tuple[Array, Array, Array]:
    """Return times in (0, 1), their weights, and the weights of the integral up to each.

    Gauss-Legendre in the cube root of time, which resolves the early events of high-risk rows.
    """
    x, weights = legendre.leggauss(count)
    root, basis = (x + 1) / 2, np.linalg.inv(legendre.legvander(x, count - 1))
    partial = legendre.legval(x, legendre.legint(basis, lbnd=-1)).T
    return root**3, 1.5 * root**2 * weights, 1.5 * root**2 * partial


_TIMES, _WEIGHTS, _UP_TO = _quadrature(16)


class FollowUp:
    """The full model in a population that is followed until a share `events` has had one.

    Attributes
    ----------
    risks : FullModel
        The model of an event by then. Its first coefficient is ``end``.
    """

    def __init__(self, population: Population, full: Index, beta: Array, events: float) -> None:
        self.population, self._events, family = population, events, FAMILIES["cloglog"]
        eta = population.linear(full, beta)
        if not np.ptp(eta) < 200:
            raise DivergedError(0)
        centre = float(family.link(np.array(events)))
        end = optimize.brentq(
            lambda end: population.average(family.mean(eta + end)) - events,
            centre - eta.max() - 1,
            centre - eta.min() + 1,
            xtol=1e-13,
        )
        self.risks = FullModel(GLM(population, np.r_[0, full], family), np.r_[end, beta])
        self._slopes = self.risks.cross(population, np.zeros(1, dtype=np.intp))[0]

    def total(self, jacobian: Array) -> Array:
        """Take a Jacobian in ``end`` and `beta`, (m, 1 + p), to one in which ``end`` follows."""
        return jacobian[:, 1:] - np.outer(jacobian[:, 0], self._slopes[1:] / self._slopes[0])

    def influence(self, rows: slice) -> Array:
        """Return each row's influence on ``end``."""
        return (self._events - self.risks.at(rows)[0]) / self._slopes[0]

    def survival(self, rows: slice) -> tuple[Array, Array]:
        """Return the hazards, (rows,), and the survival at each time, (q, rows)."""
        hazard = np.exp(self.risks.glm.at(self.risks.beta, rows)[1])
        return hazard, np.exp(-_TIMES[:, None] * hazard)

    def chances(self, rows: slice) -> Array:
        """Return the probability of an event at each time, and then of none: (q + 1, rows)."""
        hazard, survival = self.survival(rows)
        return np.vstack([_WEIGHTS[:, None] * hazard * survival, np.exp(-hazard)])


class _RiskSets(NamedTuple):
    """At each time, the mean design of those at risk, (q, m), and the baseline hazard, (q,)."""

    mean: Array
    hazard: Array
    score: Array
    information: Array
    loss: float


class CoxProjection(Projection):
    """Solves the expected score equation of the study's partial likelihood."""

    def __init__(self, follow: FollowUp, model: Index, start: Array | None = None) -> None:
        self.population, self._follow, self._model = follow.population, follow, model
        population, full, beta = follow.population, follow.risks.columns[1:], follow.risks.beta[1:]
        constant = np.zeros(1, dtype=np.intp)
        self._centre = population.gram(model, constant) / population.size
        self.exact = set(full) <= set(model)
        if self.exact:
            self.jacobian = (model[:, None] == full).astype(float)
            self.coef, self._in_end = self.jacobian @ beta, np.zeros((len(model), 1))
            return
        if start is None:
            start = population.regress(np.r_[0, model], full)[1:] @ beta
        self.coef, self._sets = self._solve(start)
        cross = np.zeros((len(model), 1 + len(full)))
        for rows in chunks(population.size):
            Z, (hazard, survival) = self._design(rows), follow.survival(rows)
            excess = hazard - np.outer(self._sets.hazard, np.exp(self.coef @ Z))
            change = self._integral(Z, hazard * survival * (1 - _TIMES[:, None] * excess))
            X = population.columns[follow.risks.columns, rows]
            cross += population.weigh(change, rows) @ X.T
        partial = self.classical @ cross
        self.jacobian, self._in_end = follow.total(partial), partial[:, :1]

    def _design(self, rows: slice) -> Array:
        return self.population.columns[self._model, rows] - self._centre

    def _integral(self, Z: Array, rate: Array) -> Array:
        """Integrate ``(z - mean(s)) rate(s)`` over time, for `rate` (q, rows): (m, rows)."""
        return Z * (_WEIGHTS @ rate) - self._sets.mean.T * _WEIGHTS @ rate

    def _risk_sets(self, coef: Array) -> _RiskSets:
        population, q, m = self.population, len(_TIMES), len(coef)
        events, at_risk, first, observed = np.zeros(q), np.zeros(q), np.zeros((q, m)), np.zeros(m)
        pieces = []
        for rows in chunks(population.size):
            Z, (hazard, survival) = self._design(rows), self._follow.survival(rows)
            survival = population.weigh(survival, rows)
            risky = survival * np.exp(coef @ Z)
            events, at_risk = events + survival @ hazard, at_risk + risky.sum(axis=1)
            first += risky @ Z.T
            observed += Z @ (_WEIGHTS @ survival * hazard)
            pieces.append((Z, risky))
        mean, baseline = first / at_risk[:, None], events / at_risk
        second = sum(Z * (_WEIGHTS * baseline @ risky) @ Z.T for Z, risky in pieces)
        events = _WEIGHTS * events
        loss = float(events @ np.log(at_risk) - observed @ coef)
        return _RiskSets(
            mean, baseline, observed - events @ mean, second - mean.T * events @ mean, loss
        )

    def _solve(self, coef: Array) -> tuple[Array, _RiskSets]:
        step = np.zeros(len(coef))
        gram = self.population.gram(self._model, self._model) / self.population.size
        gram = gram - self._centre @ self._centre.T
        with np.errstate(all="ignore"):
            sets = self._risk_sets(coef)
            for _ in range(30):
                try:
                    step = solve_scaled(sets.information, sets.score)
                except np.linalg.LinAlgError:
                    break
                if not np.isfinite(step).all():
                    break
                if step @ gram @ step < 1e-15:
                    return coef + step, sets
                if (accepted := self._downhill(coef, step, sets.loss)) is None:
                    break
                length, sets = accepted
                coef = coef + length * step
        raise runaway(self.population.columns[self._model], np.nan_to_num(step))

    def _downhill(self, coef: Array, step: Array, loss: float) -> tuple[float, _RiskSets] | None:
        return halving(
            lambda length: self._risk_sets(coef + length * step),
            lambda _, sets: no_worse(sets.loss, loss),
        )

    @cached_property
    def _sets(self) -> _RiskSets:
        return self._risk_sets(self.coef)

    @cached_property
    def classical(self) -> Array:
        """The inverse of the partial likelihood's information."""
        return inverse_scaled(self._sets.information)

    def _residual(self, rows: slice) -> tuple[Array, Array, Array, Array]:
        """Return the design, ``exp(z'g)``, the survival, and the expected score residuals."""
        Z, (hazard, survival) = self._design(rows), self._follow.survival(rows)
        fitted = np.exp(self.coef @ Z)
        excess = hazard - np.outer(self._sets.hazard, fitted)
        return Z, fitted, survival, self.classical @ self._integral(Z, survival * excess)

    def influence(self, rows: slice) -> Array:
        """Return the expected score residuals, and the rows' influence through the study's end."""
        return self._residual(rows)[3] + self._in_end * self._follow.influence(rows)

    def shares(self, rows: slice) -> Shares:
        """Return what these rows add. The noise has a part for each time of an event, and none."""
        (Z, fitted, survival, residual), sets = self._residual(rows), self._sets
        pull, means = self.classical @ Z, sets.mean @ self.classical
        distance = (
            np.einsum("mn,mn->n", pull, Z)
            - 2 * means @ Z
            + (means * sets.mean).sum(axis=1)[:, None]
        )
        leverage = fitted * (_WEIGHTS * sets.hazard @ (survival * distance))

        # The score residual of a row that leaves at each time, with an event or at the end.
        steps = np.vstack([_UP_TO, _WEIGHTS]) * sets.hazard
        noise = (steps @ means)[:, :, None] - steps.sum(axis=1)[:, None, None] * pull
        noise *= fitted
        noise[:-1] += pull - means[:, :, None]
        noise -= residual
        noise *= np.sqrt(self._follow.chances(rows))[:, None]
        return Shares(residual + self._in_end * self._follow.influence(rows), leverage, noise)


class EventProjection(GLMProjection):
    """A study's odds or risk ratios for an event by its end."""

    def __init__(
        self, follow: FollowUp, model: Index, family: Family, start: Array | None = None
    ) -> None:
        super().__init__(follow.risks, replace(follow.risks.glm, model=model, family=family), start)
        self._follow, self._in_end, self.exact = follow, self.jacobian[:, :1], False
        self.jacobian = follow.total(self.jacobian)

    def influence(self, rows: slice) -> Array:
        """Add the rows' influence through the study's end."""
        return super().influence(rows) + self._in_end * self._follow.influence(rows)

    def shares(self, rows: slice) -> Shares:
        """Split the noise by the time of the event, as a Cox model of the same study does."""
        shares, (mean, _, sd) = super().shares(rows), self._full.at(rows)
        event = np.arange(len(_TIMES) + 1)[:, None] < len(_TIMES)
        error = np.sqrt(self._follow.chances(rows)) * (event - mean) / np.maximum(sd, 1e-150)
        return Shares(self.influence(rows), shares.leverage, shares.noise * error[:, None])
