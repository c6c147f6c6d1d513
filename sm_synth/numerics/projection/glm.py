"""What a study with its own design would estimate, if the full model were true.

Designs are stored transposed, (columns, rows), so that each column is contiguous.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np

from sm_synth.numerics.families import Family
from sm_synth.numerics.linalg import Array, Index, inverse_scaled, outer, solve_scaled

#: The factor ``c`` for which ``expit(x)`` is close to ``Phi(c x)``.
LOGIT_TO_PROBIT = 16 * np.sqrt(3) / (15 * np.pi)
_ROWS_AT_ONCE = 8192
_MOST_LEVERAGE = 0.9


class DivergedError(ArithmeticError):
    """A fit has no finite solution. `column` is the one that was running away fastest."""

    def __init__(self, column: int) -> None:
        super().__init__(column)
        self.column = column


def _chunks(n: int) -> list[slice]:
    """Split rows so that a design's share of them stays in the processor's cache."""
    return [slice(start, start + _ROWS_AT_ONCE) for start in range(0, n, _ROWS_AT_ONCE)]


@dataclass(frozen=True)
class Population:
    """The reference rows, as every column that any model uses.

    Attributes
    ----------
    columns : ndarray, (c, n)
    gram : ndarray, (c, c)
        ``columns @ columns.T``.
    full : ndarray, (p,)
        The columns of the full model.
    family : Family
    """

    columns: Array
    gram: Array
    full: Index
    family: Family

    @classmethod
    def of(cls, columns: Array, full: Index, family: Family) -> Population:
        """Hold `columns`, (c, n)."""
        return cls(columns, columns @ columns.T, full, family)

    def triangle(self) -> Array:
        """Reduce the rows to at most ``c``, with the same sums of products."""
        reduced = np.zeros((0, len(self.columns)))
        for rows in _chunks(self.columns.shape[1]):
            reduced = np.asarray(np.linalg.qr(np.vstack([reduced, self.columns[:, rows].T]), "r"))
        return reduced

    def linear(self, model: Index, coef: Array) -> Array:
        """Return the linear predictor, (n,), of the model that has these columns."""
        pieces = _chunks(self.columns.shape[1])
        return np.concatenate([coef @ self.columns[model, rows] for rows in pieces])

    def regress(self, model: Index) -> Array:
        """Return the OLS coefficients, (m, p), of the full model's columns on `model`."""
        return solve_scaled(self.gram[np.ix_(model, model)], self.gram[np.ix_(model, self.full)])

    def information(self, model: Index, coef: Array) -> Array:
        """Return the Fisher information, (m, m), of a model at `coef`, for a scale of 1."""
        total = np.zeros((len(model), len(model)))
        for rows in _chunks(self.columns.shape[1]):
            Z = self.columns[model, rows]
            eta = coef @ Z
            total += Z * (self.family.slope(eta) * self.family.gain(eta)) @ Z.T
        return total

    def fit(self, model: Index, y: Array, start: Array | None = None) -> tuple[Array, Array]:
        """Solve the family's score equation for the response `y`, (n,), by Newton's method.

        Returns the coefficients, (m,), and minus the derivative of the score, (m, m).
        """
        gram = self.gram[np.ix_(model, model)]
        if start is None:
            start = solve_scaled(gram, (self.columns @ self.family.start(y))[model])
        coef, step = start, np.zeros(len(model))
        # Under separation the linear predictor grows by about 1 a step, for ever.
        for _ in range(30):
            score, curvature = np.zeros(len(model)), np.zeros(gram.shape)
            with np.errstate(all="ignore"):
                for rows in _chunks(len(y)):
                    Z = self.columns[model, rows]
                    residual, weight = self.family.score(coef @ Z, y[rows])
                    score += Z @ residual
                    curvature += Z * weight @ Z.T
                try:
                    proposed = solve_scaled(curvature, score)
                except np.linalg.LinAlgError:
                    break
                if not np.isfinite(proposed).all():
                    break
                step, size = proposed, np.sqrt(abs(proposed @ gram @ proposed) / len(y))
                if size < 1e-7 or type(self.family) is Family:
                    return coef + step, curvature
                coef = coef + (step if size < 0.1 else self._damped(model, y, coef, step))
        spread = self.columns[model].std(axis=1)
        raise DivergedError(int(np.argmax(np.abs(step) * np.maximum(spread, 1e-6))))

    def _damped(self, model: Index, y: Array, coef: Array, step: Array) -> Array:
        eta, change = self.linear(model, coef), self.linear(model, step)
        before = self.family.loss(eta, y)
        for length in 0.5 ** np.arange(40):
            if self.family.loss(eta + length * change, y) <= before + 1e-12 * abs(before):
                break
        return length * step


@dataclass(frozen=True)
class Projected:
    """One model's view of the full model.

    Attributes
    ----------
    coef : ndarray, (m,)
        ``g(beta)``.
    jacobian : ndarray, (m, p)
    influence : callable or None
        Takes a slice of the reference rows to their shares, (m, rows), of the error in
        `coef`. None if `coef` does not depend on the rows.
    """

    coef: Array
    jacobian: Array
    influence: Callable[[slice], Array] | None


class ExactProjector:
    """Fits models to the full model's means at `beta`, and shares the work between them.

    `many` says that most columns will be asked for, so that it pays to treat them at once.
    """

    def __init__(self, population: Population, beta: Array, many: bool = False) -> None:
        self.population, self.beta = population, beta
        self._at_once = many and population.family.canonical
        family, columns, full = population.family, population.columns, population.full

        # Influences are read a chunk at a time, for all models. They must not hold every row.
        @lru_cache(maxsize=1)
        def mean(start: int, stop: int) -> Array:
            return family.mean(beta @ columns[full, start:stop])

        self._mean_of = mean

    @cached_property
    def _eta(self) -> Array:
        return self.population.linear(self.population.full, self.beta)

    @cached_property
    def _mean(self) -> Array:
        return self.population.family.mean(self._eta)

    def _cross(self, model: Index | slice, coef: Array | None = None) -> Array:
        """Return the derivative of a model's score in `beta`, (m, p)."""
        population, family, total = self.population, self.population.family, np.zeros(1)
        for rows in _chunks(len(self._eta)):
            Z, weight = population.columns[model, rows], family.slope(self._eta[rows])
            if coef is not None:
                weight *= family.gain(coef @ Z)
            total = total + Z @ (population.columns[population.full, rows] * weight).T
        return total

    @cached_property
    def _canonical_cross(self) -> Array:
        return self._cross(slice(None))

    def project(self, model: Index, start: Array | None = None) -> Projected:
        """Fit `model`, from `start` if there is a good guess."""
        population, mean_of = self.population, self._mean_of
        if set(population.full) <= set(model):
            jacobian = (model[:, None] == population.full).astype(float)
            return Projected(jacobian @ self.beta, jacobian, None)
        if start is None:
            start = population.regress(model) @ self.beta
        coef, curvature = population.fit(model, self._mean, start)
        cross = self._canonical_cross[model] if self._at_once else self._cross(model, coef)
        inverse = inverse_scaled(curvature)

        def influence(rows: slice) -> Array:
            Z = population.columns[model, rows]
            residual, weight = population.family.score(coef @ Z, mean_of(rows.start, rows.stop))
            pull = inverse @ Z
            # A row hides its own residual, so take the change from leaving it out. Without
            # this, 95% intervals for counts cover under 90% with a few hundred rows.
            leverage = np.minimum(weight * np.einsum("mn,mn->n", pull, Z), _MOST_LEVERAGE)
            pull *= residual / (1 - leverage)
            return pull

        return Projected(coef, inverse @ cross, influence)


def project_by_probit(population: Population, model: Index, beta: Array, c: float) -> Projected:
    """Use the closed form for normal omitted covariates (Yoneoka et al. 2015, equation 4).

    ``g = A beta / sqrt(1 + c^2 beta' S beta)``, where ``A`` regresses the full model's
    columns on the study's, and ``S`` is the covariance of what that leaves.
    """
    gram, full, n = population.gram, population.full, population.columns.shape[1]
    A = population.regress(model)
    S = (gram[np.ix_(full, full)] - gram[np.ix_(full, model)] @ A) / n
    variance = max(float(beta @ S @ beta), 0.0)
    shrink = 1 / np.sqrt(1 + c**2 * variance)
    inverse = inverse_scaled(gram[np.ix_(model, model)])
    pull = c**2 * shrink**3 * A @ beta

    def influence(rows: slice) -> Array:
        Z = population.columns[model, rows]
        left = beta @ population.columns[full, rows] - A @ beta @ Z
        return shrink * inverse @ Z * left - np.outer(pull, left**2 - variance) / (2 * n)

    jacobian = shrink * A - np.outer(pull, S @ beta)
    return Projected(shrink * A @ beta, jacobian, None if set(full) <= set(model) else influence)


class SampleError:
    """The error of taking ``n`` rows for the population, in projections laid end to end.

    Its covariance is ``U'U``, where each row of ``U`` is one reference row's influence.

    Attributes
    ----------
    root : ndarray, (t, r)
        The error is ``root @ v``, with ``v`` standard normal.
    """

    def __init__(self, projected: Sequence[Projected], n: int) -> None:
        self._influences = [each.influence for each in projected if each.influence is not None]
        self._n = n if self._influences else 0
        active = np.concatenate([[p.influence is not None] * len(p.coef) for p in projected])
        cov = np.zeros((active.sum(), active.sum()))
        for U in self._rows():
            cov += U @ U.T
        unit = np.sqrt(np.maximum(cov.diagonal(), np.finfo(float).tiny))
        values, vectors = np.linalg.eigh(cov / outer(unit))
        size, vectors = np.sqrt(values[values > 1e-10]), vectors[:, values > 1e-10]
        self.root = np.zeros((len(active), len(size)))
        self.root[active] = unit[:, None] * vectors * size
        self._to_v = (vectors / size).T / unit

    def _rows(self) -> Iterator[Array]:
        for rows in _chunks(self._n):
            yield np.concatenate([influence(rows) for influence in self._influences])

    def overfitting(self, cov: Array) -> Array:
        """Return what to add to the covariance of ``v``, given its `cov`, (r, r), after a fit.

        Weights made from the same rows play down the very rows that matter most. So each
        row's influence is replaced by the change from leaving it out of the weights too.
        """
        learned, axes = np.linalg.eigh(np.eye(len(cov)) - cov)
        to_axes, extra = axes.T @ self._to_v, np.zeros(cov.shape)
        for U in self._rows():
            v = to_axes @ U
            leverage = np.minimum(learned @ v**2, _MOST_LEVERAGE)
            v *= np.sqrt(np.maximum((1 - leverage) ** -2 - 1, 0.0))
            extra += v @ v.T
        return axes @ extra @ axes.T
