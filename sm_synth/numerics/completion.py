"""Values for the variables that some people lack, drawn from donors who have them.

Each lacking variable is drawn in turn, given the known ones and those before it. Its distribution
among the donors is tilted by the others (Rathouz and Gao 2009):

    P(w | x) is proportional to f(w) exp(t(w)' B x).

That is a logistic regression for two values, a multinomial one for levels, and a linear one for a
normal variable. Every value that is drawn is a donor's, so a count stays a count.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import special, stats

from sm_synth.numerics.linalg import Array, Index, Mask
from sm_synth.numerics.newton import halving, no_worse
from sm_synth.numerics.projection.population import chunks
from sm_synth.numerics.projection.tilting import weighted_quantile

# In normal scores: the width of a number's bins, and how far out they go.
_BIN_WIDTH, _BINS_REACH = 0.15, 3.0
# A predictor's slope may change at these quantiles. Beyond the donors it is the mean of them all.
_KNOTS = np.linspace(0, 1, 5)
# Prior SDs of the tilt for one SD of a predictor, and of its changes. They keep the fit finite.
_SLOPE_SD, _BEND_SD = 5.0, 0.5
# A predictor with gaps is given up if it would leave fewer donors than this, and under half.
_ENOUGH_DONORS = 200


class Donors(NamedTuple):
    """``m`` people and ``v`` variables.

    Attributes
    ----------
    values : ndarray, (v, m)
        Numbers, or the numbers of levels, and NaN in a gap.
    categorical : ndarray of bool, (v,)
    weights : ndarray, (m,)
        They are positive.
    """

    values: Array
    categorical: Mask
    weights: Array


@dataclass(frozen=True)
class _Predictor:
    """How a variable enters: by its `levels`, or else as a line that bends at `knots`."""

    levels: Array | None
    knots: Array
    centre: float
    sd: float

    @classmethod
    def of(cls, x: Array, categorical: bool, weights: Array) -> _Predictor:
        if categorical:
            return cls(np.unique(x), np.zeros(0), 0.0, 1.0)
        centre = weights @ x / weights.sum()
        sd = np.sqrt(weights @ (x - centre) ** 2 / weights.sum())
        knots = np.unique(weighted_quantile(x, weights, _KNOTS))
        return cls(
            None, knots if len(knots) > 2 else knots[:0], centre, sd if np.ptp(x) else np.inf
        )

    @property
    def prior_sd(self) -> list[float]:
        if self.levels is not None:
            return [_SLOPE_SD] * len(self.levels)
        return [_SLOPE_SD] + [_BEND_SD] * len(self.knots[1:])

    def columns(self, x: Array) -> Array:
        if self.levels is not None:
            return (x == self.levels[:, None]).astype(float)
        ramps = np.clip(x, self.knots[:-1, None], self.knots[1:, None]) - self.knots[:-1, None]
        return np.vstack([x - self.centre, ramps]) / self.sd


@dataclass(frozen=True)
class Imputer:
    """One variable's distribution over ``b`` bins, given ``p`` columns of its predictors.

    Attributes
    ----------
    variable : int
    given : ndarray
        The variables that predict it.
    people : float
        What the donors that it was fitted to are worth, given their weights.
    """

    variable: int
    given: Index
    people: float
    _predictors: list[_Predictor]
    _scores: Array  # (b, r)
    _coef: Array  # the b baselines, and then the tilts, (r, p)
    _values: Array  # the donors' distinct values, in the order of the bins
    _below: Array  # the share of the donors up to each of those
    _edges: Array  # that share at the ends of the bins, (b + 1,)

    @classmethod
    def of(cls, donors: Donors, variable: int, wanted: Index) -> Imputer:
        """Fit it to the donors, given as many of the variables `wanted` as enough of them have."""
        given, rows = _usable(donors.values, variable, wanted)
        weights = donors.weights[rows]
        weights = weights * weights.sum() / (weights @ weights)
        values, position = np.unique(donors.values[variable, rows], return_inverse=True)
        shares = np.bincount(position, weights) / weights.sum()
        if donors.categorical[variable]:  # by size, so that the levels' names change nothing
            order = np.argsort(-shares, kind="stable")
            bins = np.argsort(order)
            scores = np.eye(len(values))
        else:
            order = np.arange(len(values))
            bins, scores = _binned(shares)
        predictors = [
            _Predictor.of(donors.values[j, rows], donors.categorical[j], weights) for j in given
        ]
        X = _design(predictors, donors.values[np.ix_(given, rows)])
        prior_sd = np.array([sd for predictor in predictors for sd in predictor.prior_sd])
        coef = _fit(X, bins[position], scores, weights, prior_sd)
        edges = np.append(0.0, np.bincount(bins, shares).cumsum())
        below = shares[order].cumsum()
        return cls(
            variable, given, weights.sum(), predictors, scores, coef, values[order], below, edges
        )

    def quantile(self, people: Array, uniform: Array) -> Array:
        """Return the `uniform` quantile, (n,), of each of some `people`, (v, n)."""
        X = _design(self._predictors, people[self.given])
        chances = np.exp(_log_chances(X, self._scores, self._coef))
        ends = chances.cumsum(axis=0)
        bins = np.minimum((ends < uniform).sum(axis=0), len(chances) - 1)
        chosen = bins, np.arange(len(bins))
        within = 1 - (ends[chosen] - uniform) / np.maximum(chances[chosen], 1e-300)
        share = self._edges[bins] + np.clip(within, 1e-6, 1 - 1e-6) * np.diff(self._edges)[bins]
        return self._values[np.minimum(np.searchsorted(self._below, share), len(self._values) - 1)]


def imputers(donors: Donors, lacking: Index) -> list[Imputer]:
    """Fit each of the `lacking` variables given all the others, those with the fewest gaps first.

    Every one of them must have a value in some donor.
    """
    gaps = np.isnan(donors.values[lacking]).sum(axis=1)
    order = lacking[np.argsort(gaps, kind="stable")]
    known = np.setdiff1d(np.arange(len(donors.values)), lacking)
    return [
        Imputer.of(donors, variable, np.append(known, order[:j]))
        for j, variable in enumerate(order)
    ]


def completed(steps: list[Imputer], people: Array, uniforms: Array) -> Array:
    """Return ``c`` copies of each of `people`, (v, n), with the lacking values drawn: (v, n, c).

    `uniforms`, (n, c, steps) or (c, steps), are the quantiles to take, as from `even_points`.
    """
    copies = uniforms.shape[-2]
    rows = np.repeat(people, copies, axis=1)
    flat = np.broadcast_to(uniforms, (people.shape[1], copies, len(steps))).reshape(-1, len(steps))
    for part in chunks(rows.shape[1]):
        for step, uniform in zip(steps, flat[part].T, strict=True):
            rows[step.variable, part] = step.quantile(rows[:, part], uniform)
    return rows.reshape(len(people), -1, copies)


def even_points(people: int, copies: int, dimensions: int) -> Array:
    """Return fixed points, (people, copies, dimensions), that fill the unit cube evenly.

    `copies` is a power of 2. A person has one in each of that many equal parts of every axis.
    """
    power = int(np.ceil(np.log2(people * copies)))
    points = stats.qmc.Sobol(dimensions, scramble=False).random_base2(power) + 0.5 / 2**power
    return points[: people * copies].reshape(people, copies, dimensions)


def _usable(values: Array, variable: int, wanted: Index) -> tuple[Index, Mask]:
    """Choose the predictors and the donors who have them all."""
    has = ~np.isnan(values)
    needed = min(_ENOUGH_DONORS, has[variable].sum() / 2)
    given = wanted
    while (rows := has[variable] & has[given].all(axis=0)).sum() < needed:
        given = np.delete(given, (has[given] & has[variable]).sum(axis=1).argmin())
    return given, rows


def _binned(shares: Array) -> tuple[Index, Array]:
    """Return the bin of each of a number's sorted values, and the bins' normal scores, (b, 1)."""
    scores = special.ndtri(np.clip(shares.cumsum() - shares / 2, 1e-9, 1 - 1e-9))
    steps = np.round(np.clip(scores, -_BINS_REACH, _BINS_REACH) / _BIN_WIDTH)
    bins = np.unique(steps, return_inverse=True)[1]
    return bins, (np.bincount(bins, shares * scores) / np.bincount(bins, shares))[:, None]


def _design(predictors: list[_Predictor], values: Array) -> Array:
    blocks = [predictor.columns(x) for predictor, x in zip(predictors, values, strict=True)]
    return np.vstack([values[:0], *blocks])


def _log_chances(X: Array, scores: Array, coef: Array) -> Array:
    """Return each bin's log probability in each row, (b, n)."""
    b, r = scores.shape
    logits = coef[:b, None] + scores @ (coef[b:].reshape(r, len(X)) @ X)
    logits -= logits.max(axis=0)
    return logits - np.log(np.exp(logits).sum(axis=0))


def _fit(X: Array, bins: Index, scores: Array, weights: Array, prior_sd: Array) -> Array:
    """Maximise the penalised likelihood of the donors' `bins`, (m,), by Newton's method."""
    b, r = scores.shape
    # The baselines are free but for their sum, which the slightest prior settles.
    precision = np.concatenate([np.full(b, 1e-6), np.tile(prior_sd**-2.0, r)])
    totals = np.bincount(bins, weights)
    observed = np.append(totals, scores[bins].T * weights @ X.T)

    def evaluated(coef: Array) -> tuple[Array, float, Array, Array]:
        loss = precision @ coef**2 / 2
        gradient = observed - precision * coef
        information = np.diag(precision)
        for part in chunks(len(bins)):
            log_chances = _log_chances(X[:, part], scores, coef)
            loss -= weights[part] @ log_chances[bins[part], np.arange(log_chances.shape[1])]
            mean, cov = _moments(X[:, part], scores, np.exp(log_chances), weights[part])
            gradient -= mean
            information += cov
        return coef, loss, gradient, information

    start = np.append(np.log(totals), np.zeros(r * len(X)))
    coef, loss, gradient, information = evaluated(start)
    for _ in range(100):
        step = np.linalg.solve(information, gradient)
        if gradient @ step < 1e-2:  # this step is still taken
            return coef + step
        accepted = halving(
            lambda length: evaluated(coef + length * step),  # noqa: B023
            lambda _, trial: no_worse(trial[1], loss),  # noqa: B023
        )
        if accepted is None:
            break
        coef, loss, gradient, information = accepted[1]
    return coef


def _moments(X: Array, scores: Array, chances: Array, weights: Array) -> tuple[Array, Array]:
    """Return the mean and the covariance of the model's sufficient statistics."""
    b, r = scores.shape
    weighted = chances * weights
    means = scores.T @ chances
    totals = weighted.sum(axis=1)
    information = np.zeros((b + r * len(X),) * 2)
    information[:b, :b] = np.diag(totals) - weighted @ chances.T
    tilts = [slice(b + j * len(X), b + (j + 1) * len(X)) for j in range(r)]
    for j, tilt in enumerate(tilts):
        pull = weighted * (scores[:, j, None] - means[j])
        information[:b, tilt] = pull @ X.T
        for other, cov in zip(tilts[j:], scores[:, j:].T @ pull, strict=True):
            information[tilt, other] = X * cov @ X.T
    symmetric = np.triu(information) + np.triu(information, 1).T
    return np.append(totals, means * weights @ X.T), symmetric
