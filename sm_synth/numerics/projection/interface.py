"""What every projection starts from, and what it gives."""

from __future__ import annotations

from functools import cached_property
from typing import NamedTuple

import numpy as np

from sm_synth.numerics.linalg import Array, Index
from sm_synth.numerics.projection.population import GLM, Population, chunks


class FullModel:
    """The full model at `beta`, row by row. Projections at one `beta` share it.

    `linear` is the linear predictor where that is known, as an array, (n,), and a number to add.
    """

    def __init__(self, glm: GLM, beta: Array, linear: tuple[Array, float] | None = None) -> None:
        self._linear = linear
        self.glm, self.beta, self.family, self.columns = glm, beta, glm.family, glm.model
        # The full model's columns nearly always lie together, and then need no copying.
        together = (np.diff(glm.model) == 1).all()
        self._columns = slice(glm.model[0], glm.model[-1] + 1) if together else glm.model
        self._whole: tuple[Array, Array, Array] | None = None
        self._last: tuple[slice, tuple[Array, Array, Array]] | None = None
        self._cross: dict[Population, dict[int, Array]] = {}

    def _of(self, rows: slice) -> tuple[Array, Array, Array]:
        if self._linear is not None:
            eta = self._linear[0][rows] + self._linear[1]
        else:
            eta = (
                self.glm.linear(self.beta)
                if rows == slice(None)
                else self.glm.at(self.beta, rows)[1]
            )
        slope = self.family.slope(eta)
        return self.family.mean(eta), slope, np.sqrt(slope / self.family.gain(eta))

    def at(self, rows: slice = slice(None)) -> tuple[Array, Array, Array]:
        """Return the mean, its slope in the linear predictor, and the outcome's spread."""
        if self._whole is None and rows == slice(None):
            self._whole = self._of(rows)
        if self._whole is not None:
            mean, slope, sd = self._whole
            return mean[rows], slope[rows], sd[rows]
        if self._last is None or self._last[0] != rows:
            self._last = rows, self._of(rows)
        return self._last[1]

    def release(self) -> None:
        """Hold no more than a chunk of rows from now on, as there may be a model for each study."""
        self._whole = None

    def slopes(self, rows: slice) -> Array:
        """Return the derivative of the rows' means in `beta`, (p, rows)."""
        return self._design(rows) * self.at(rows)[1]

    def _design(self, rows: slice) -> Array:
        return self.glm.population.columns[self._columns, rows]

    def cross(self, population: Population, model: Index) -> Array:
        """Return the derivative in `beta` of the weighted sums of ``z m``, (m, p)."""
        known = self._cross.setdefault(population, {})
        if not known.keys() >= set(model):
            # A second model in one population suggests many, which are best done at once.
            wanted = population.used if known else model
            total = np.zeros((len(wanted), len(self.beta)))
            for rows in chunks(population.size):
                weighted = population.columns[wanted, rows]
                weighted *= population.weigh(self.at(rows)[1], rows)
                total += weighted @ self._design(rows).T
            known.update(zip(wanted.tolist(), total, strict=True))
        return np.array([known[j] for j in model])


class Shares(NamedTuple):
    """What some rows add to a projection, each for a weight of 1.

    Attributes
    ----------
    influence : ndarray, (m, rows)
        The derivative of the coefficients in the row's weight.
    leverage : ndarray, (rows,)
    noise : ndarray, (q, m, rows)
        A study's error from the row's outcome, in terms of ``q`` uncorrelated errors of
        variance 1, which are the same in every model of that study.
    """

    influence: Array
    leverage: Array
    noise: Array


class Projection:
    """One model's view of the full model, in one population.

    Covariances are those of a study with as many people as the population has rows.

    Attributes
    ----------
    population : Population
    coef : ndarray, (m,)
        ``g(beta)``.
    jacobian : ndarray, (m, p)
    exact : bool
        Whether the model holds the full one, so that `coef` does not depend on the rows.
    samples_rows : bool
        Whether a study draws its people from the population, so that the influences are a
        part of its error. If not, the noise is all of it.
    """

    population: Population
    coef: Array
    jacobian: Array
    exact = False
    samples_rows = True

    @cached_property
    def classical(self) -> Array:
        """The covariance that the study's software prints, (m, m), less `missed`."""
        raise NotImplementedError

    @cached_property
    def missed(self) -> Array:
        """What a linear model adds to that, by taking omitted effects for residual variance."""
        return np.zeros((len(self.coef), len(self.coef)))

    @cached_property
    def bias(self) -> Array:
        """The first-order bias of the study's estimate, (m,), where it is known."""
        return np.zeros(len(self.coef))

    def influence(self, rows: slice) -> Array:
        """Return the first of `shares`, which may cost less alone."""
        return self.shares(rows).influence

    def shares(self, rows: slice) -> Shares:
        """Return what these rows add."""
        raise NotImplementedError

    @cached_property
    def explained(self) -> Array:
        """The regression of the influences on the population's features, (m, f)."""
        population = self.population
        assert population.features is not None
        cross = sum(
            population.weigh(self.influence(rows), rows)
            @ population.features.on(population.columns, rows).T
            for rows in chunks(population.size)
        )
        return cross @ population.tilt_inverse
