"""A cohort's generalised linear model, whose link need not be the full model's."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property

import numpy as np

from sm_synth.numerics.families import FAMILIES, Family
from sm_synth.numerics.linalg import Array, inverse_scaled
from sm_synth.numerics.projection.interface import FullModel, Projection, Shares
from sm_synth.numerics.projection.population import GLM, chunks


class GLMProjection(Projection):
    """Solves the study's own score equation, with the full model's means as the response.

    Parameters
    ----------
    full : FullModel
    study : GLM
    start : ndarray, (m,), optional
    events : float
        The study's mean count, if it has an exposure of its own; otherwise NaN.
    """

    def __init__(
        self, full: FullModel, study: GLM, start: Array | None = None, events: float = np.nan
    ) -> None:
        self.population, self._full, self._study = study.population, full, study
        population, model = study.population, study.model
        # Longer follow-up leaves a rate ratio as it is, and makes the counts less noisy.
        self._exposure = 1.0 if np.isnan(events) else events / population.average(full.at()[0])
        alike = study.family is full.family and study.offset is full.glm.offset
        self.exact = alike and set(full.columns) <= set(model)
        if self.exact:
            self.jacobian = (model[:, None] == full.columns).astype(float)
            self.coef = self.jacobian @ full.beta
            return
        if start is None and alike:
            start = population.regress(model, full.columns) @ full.beta
        self.coef, curvature = study.fit(full.at()[0], start)
        self._inverse = inverse_scaled(curvature)
        self.jacobian = self._inverse @ self._cross()

    def _cross(self) -> Array:
        """Return the derivative of the score in the full model's coefficients, (m, p)."""
        study, population = self._study, self.population
        if study.family.canonical:
            return self._full.cross(population, study.model)
        total = np.zeros((len(study.model), len(self._full.beta)))
        for rows in chunks(population.size):
            Z, eta = study.at(self.coef, rows)
            total += population.weigh(Z * study.family.gain(eta), rows) @ self._full.slopes(rows).T
        return total

    @cached_property
    def _inverse(self) -> Array:
        return inverse_scaled(self._study.information(self.coef))

    @cached_property
    def classical(self) -> Array:
        """The inverse of the Fisher information, times the variance that a linear model finds."""
        if not self._study.family.canonical:
            return inverse_scaled(self._study.information(self.coef))
        if type(self._study.family) is Family and type(self._full.family) is not Family:
            return self._inverse * self._average(lambda mean, sd, eta: sd**2)
        return self._inverse / self._exposure

    @cached_property
    def missed(self) -> Array:
        """What a linear model adds, by taking omitted effects for residual variance."""
        if self.exact or type(self._study.family) is not Family:
            return np.zeros((len(self.coef), len(self.coef)))
        return self._inverse * self._average(lambda mean, sd, eta: (mean - eta) ** 2)

    @cached_property
    def bias(self) -> Array:
        """That of a logistic model (Cordeiro and McCullagh 1991)."""
        total, family = np.zeros(len(self.coef)), self._study.family
        for rows in chunks(self.population.size) if family is FAMILIES["logit"] else ():
            Z, eta = self._study.at(self.coef, rows)
            pull = self._inverse @ Z
            leverage = family.slope(eta) * np.einsum("mn,mn->n", pull, Z)
            total += pull @ self.population.weigh(leverage * (family.mean(eta) - 0.5), rows)
        return total

    def _average(self, function: Callable[[Array, Array, Array], Array]) -> float:
        total = 0.0
        for rows in chunks(self.population.size):
            (mean, _, sd), eta = self._full.at(rows), self._study.at(self.coef, rows)[1]
            total += self.population.weigh(function(mean, sd, eta), rows).sum()
        return total / self.population.size

    def influence(self, rows: slice) -> Array:
        """Return ``H^-1 z`` times each row's expected score."""
        Z, eta = self._study.at(self.coef, rows)
        return self._inverse @ Z * self._study.family.score(eta, self._full.at(rows)[0])[0]

    def shares(self, rows: slice) -> Shares:
        """Return what these rows add."""
        (Z, eta), (mean, _, sd) = self._study.at(self.coef, rows), self._full.at(rows)
        residual, weight = self._study.family.score(eta, mean)
        pull = self._inverse @ Z
        noise = sd * (self._study.family.gain(eta) / np.sqrt(self._exposure))
        return Shares(
            pull * residual, weight * np.einsum("mn,mn->n", pull, Z), (pull * noise)[None]
        )
