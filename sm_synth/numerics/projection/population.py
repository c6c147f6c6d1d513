"""The reference rows, weighted to stand for one study's population.

Designs are stored transposed, (columns, rows), so that each column is contiguous.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from sm_synth.numerics.families import Family
from sm_synth.numerics.linalg import Array, Index, correlation, solve_scaled
from sm_synth.numerics.newton import damped
from sm_synth.numerics.projection.tilting import Features, whitening

_ROWS_AT_ONCE = 4096
_MANY_ROWS = 50_000


class DivergedError(ArithmeticError):
    """A fit has no finite solution. `column` is the one that was running away fastest."""

    def __init__(self, column: int) -> None:
        super().__init__(column)
        self.column = column


def chunks(n: int) -> list[slice]:
    """Split rows so that a design's share of them stays in the processor's cache."""
    return [slice(start, start + _ROWS_AT_ONCE) for start in range(0, n, _ROWS_AT_ONCE)]


@dataclass(frozen=True, eq=False)
class Population:
    """Rows, as every column that any model uses, and their weights.

    Attributes
    ----------
    columns : ndarray, (c, n)
        The first is the constant.
    used : ndarray
        The columns that models use in this population.
    weights : ndarray, (n,), or None
        They average 1. None stands for equal ones.
    features : Features or None
        What the weights were tilted to match.
    counted : ndarray, (n,), or None
        How far each row counts in the features' means, if they describe only some people.
    """

    columns: Array
    used: Index
    weights: Array | None = None
    features: Features | None = None
    counted: Array | None = None

    @property
    def size(self) -> int:
        """The number of rows, ``n``."""
        return self.columns.shape[1]

    @property
    def large(self) -> bool:
        """Whether rows are so many that weights and derivatives are worth less than their cost.

        They are then good to three or four digits, and not to seven.
        """
        return self.size >= _MANY_ROWS

    def weigh(self, values: Array, rows: slice = slice(None)) -> Array:
        """Multiply `values`, (..., rows), by the rows' weights."""
        return values if self.weights is None else values * self.weights[rows]

    def average(self, values: Array) -> float:
        """Return the weighted mean of `values`, (n,)."""
        return float(self.weigh(values).mean())

    def spread(self, column: int) -> tuple[float, float]:
        """Return a column's weighted mean and standard deviation."""
        mean = self.average(self.columns[column])
        return mean, self.average((self.columns[column] - mean) ** 2) ** 0.5

    def _weighted_chunks(self) -> Iterator[Array]:
        for rows in chunks(self.size):
            part = self.columns[self.used, rows]
            if self.weights is not None:
                part *= np.sqrt(self.weights[rows])
            yield part

    @cached_property
    def triangle(self) -> Array:
        """At most ``c`` rows with the same weighted sums of products; 0 in unused columns."""
        gram = np.sum([part @ part.T for part in self._weighted_chunks()], axis=0)
        if np.linalg.eigvalsh(correlation(gram))[0] > 1e-5:
            reduced = np.linalg.cholesky(gram).T
        else:  # sums of products lose the digits that tell near dependence from dependence
            reduced = np.zeros((0, len(self.used)))
            for part in self._weighted_chunks():
                reduced = np.asarray(np.linalg.qr(np.hstack([reduced.T, part]).T, "r"))
        whole = np.zeros((len(reduced), len(self.columns)))
        whole[:, self.used] = reduced
        return whole

    def gram(self, first: Index, second: Index) -> Array:
        """Return the weighted sums of products of two sets of columns."""
        return self.triangle[:, first].T @ self.triangle[:, second]

    def regress(self, model: Index, others: Index) -> Array:
        """Return the least-squares coefficients, (m, p), of the columns `others` on `model`."""
        return solve_scaled(self.gram(model, model), self.gram(model, others))

    def linear(self, model: Index, coef: Array) -> Array:
        """Return the linear predictor, (n,), of the model that has these columns."""
        if len(model) and (np.diff(model) == 1).all():  # no copy is needed
            return coef @ self.columns[model[0] : model[-1] + 1]
        return np.concatenate([coef @ self.columns[model, rows] for rows in chunks(self.size)])

    def gaps(self, rows: slice) -> Array:
        """Return each row's part in the equations that the weights solve, (f, rows)."""
        assert self.features is not None
        gaps = self.features.on(self.columns, rows)
        return gaps if self.counted is None else gaps * self.counted[rows]

    @cached_property
    def tilt_inverse(self) -> Array:
        """The inverse derivative of those equations in the tilt, (f, f)."""
        assert self.features is not None
        total = np.zeros((len(self.features.target),) * 2)
        for rows in chunks(self.size):
            gaps = self.features.on(self.columns, rows)
            counted = gaps if self.counted is None else gaps * self.counted[rows]
            total += self.weigh(counted, rows) @ gaps.T
        white = whitening(total / self.size, self.features.target**2)
        return white.T @ white / self.size


@dataclass(frozen=True)
class GLM:
    """One model on a population: its columns, its family, and any offset, (n,).

    `sampling`, (n,), multiplies the population's weights.
    """

    population: Population
    model: Index
    family: Family
    offset: Array | None = None
    sampling: Array | None = None

    def at(self, coef: Array, rows: slice) -> tuple[Array, Array]:
        """Return the design, (m, rows), and the linear predictor."""
        Z = self.population.columns[self.model, rows]
        return Z, coef @ Z if self.offset is None else coef @ Z + self.offset[rows]

    def linear(self, coef: Array) -> Array:
        """Return the linear predictor of every row."""
        eta = self.population.linear(self.model, coef)
        return eta if self.offset is None else eta + self.offset

    def _weigh(self, values: Array, rows: slice) -> Array:
        values = self.population.weigh(values, rows)
        return values if self.sampling is None else values * self.sampling[rows]

    def information(self, coef: Array) -> Array:
        """Return the Fisher information, (m, m), at `coef`, for a scale of 1."""
        total = np.zeros((len(self.model), len(self.model)))
        for rows in chunks(self.population.size):
            Z, eta = self.at(coef, rows)
            total += Z * self._weigh(self.family.slope(eta) * self.family.gain(eta), rows) @ Z.T
        return total

    def fit(self, y: Array, start: Array | None = None) -> tuple[Array, Array]:
        """Solve the family's score equation for the response `y`, (n,), by Newton's method.

        Returns the coefficients, (m,), and minus the derivative of the score, (m, m).
        """
        population, model = self.population, self.model
        gram = population.gram(model, model)
        if start is None:
            rough = self.family.start(y) - (0.0 if self.offset is None else self.offset)
            start = solve_scaled(gram, (population.columns @ population.weigh(rough))[model])
        coef, step = start, np.zeros(len(model))
        # Under separation the linear predictor grows by about 1 a step, for ever.
        for _ in range(30):
            score, curvature = np.zeros(len(model)), np.zeros(gram.shape)
            with np.errstate(all="ignore"):
                for rows in chunks(len(y)):
                    Z, eta = self.at(coef, rows)
                    residual, weight = self.family.score(eta, y[rows])
                    score += Z @ self._weigh(residual, rows)
                    curvature += Z * self._weigh(weight, rows) @ Z.T
                try:
                    proposed = solve_scaled(curvature, score)
                except np.linalg.LinAlgError:
                    break
                if not np.isfinite(proposed).all():
                    break
                step, size = proposed, np.sqrt(abs(proposed @ gram @ proposed) / len(y))
                if size < (2e-4 if population.large else 1e-7) or type(self.family) is Family:
                    return coef + step, curvature
                coef = coef + (step if size < 0.1 else self._damped(y, coef, step))
        raise runaway(population.columns[model], step)

    def _damped(self, y: Array, coef: Array, step: Array) -> Array:
        def loss(eta: Array) -> float:
            return float(self._weigh(self.family.loss(eta, y), slice(None)).sum())

        return damped(loss, self.linear(coef), self.population.linear(self.model, step)) * step


def runaway(Z: Array, step: Array) -> DivergedError:
    """Name the column of `Z`, (m, n), along which the last `step` went furthest."""
    return DivergedError(int(np.argmax(np.abs(step) * np.maximum(Z.std(axis=1), 1e-6))))
