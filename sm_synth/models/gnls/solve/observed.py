"""The adaptive fit's model at one value of the truth, as a normal linear model.

The unknowns are ``x = (theta, delta, gamma, v)``: the truth, the departure that all studies share
in each slope, the confounding by variables that the reference lacks, and the error of its rows.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from sm_synth.errors import InputError
from sm_synth.evidence.links import Link
from sm_synth.models.gnls.designs import DESIGNS
from sm_synth.models.gnls.designs.distinct import DistinctModels
from sm_synth.models.gnls.designs.own_likelihood import OwnLikelihood
from sm_synth.models.gnls.problem import Problem, StudyModel
from sm_synth.models.gnls.target import baseline_shift, project_on_formula
from sm_synth.models.gnls.truth.basis import CONSTANT, SLOPE, Basis
from sm_synth.models.gnls.variances import tuning
from sm_synth.models.gnls.variances.confounding import Confounding
from sm_synth.models.gnls.variances.departures import PriorScales
from sm_synth.models.gnls.variances.rounding import rounding_variance
from sm_synth.models.gnls.variances.sampling import Covariances
from sm_synth.models.gnls.variances.small_studies import small_sample_bias
from sm_synth.numerics.linalg import (
    Array,
    Mask,
    Position,
    inverse_scaled,
    outer,
    solve_scaled,
    transpose,
    whitener,
)
from sm_synth.numerics.mixed.scale_mixture import ScaleMixture, Variances
from sm_synth.numerics.projection.interface import Projection

# Up to so many printed numbers, the reference's error is kept whole.
_FEW_ROWS = 80
# In units of the priors: the SD of the intercept about its present value, and of a free baseline.
_FLAT, _FREE = 1e3, 10.0


class Papers:
    """The studies, without the reference's own fit, as observations of a basis.

    Attributes
    ----------
    whole, problem : Problem
        With and without that fit.
    cohort : bool
        Whether the reference's outcome is used. Each study then has its own baseline.
    likelihood : OwnLikelihood
        Of that outcome.
    used, unprinted : ndarray of bool, (k, m)
        The second are those of the first that are printed only as NS.
    means : ndarray, (k,)
        Each study's mean outcome, where it is known and matters; otherwise NaN.
    """

    def __init__(self, whole: Problem, basis: Basis, reference_error: bool) -> None:
        self.whole = whole
        self.basis = basis
        self.reference_error = reference_error
        self.cohort = whole.includes_reference
        self.likelihood = OwnLikelihood(whole, basis)
        problem = whole.of_papers
        self.means = _mean_outcomes(problem, basis)
        self.problem = problem.reporting(own_baseline=~np.isnan(self.means))
        self.distinct = DistinctModels(self.problem, basis.truth)
        self.used: Mask = problem.reported.column >= int(self.cohort)
        self.unprinted = self.used & problem.reported.unprinted

    @cached_property
    def unit_covariance(self) -> Array:
        """That of the coefficients, (k, m, m), if each model's whitened slopes had variance 1."""
        matrices = {}
        for j, model in enumerate(self.distinct.models):
            population = self.problem.rows.populations[model.population]
            columns = self.basis.truth.spanned(model.index)
            added = len(columns) - len(model.index)
            inverse = inverse_scaled(population.gram(columns, columns) / population.size)
            matrices[j] = inverse[added:, added:]
        return self.distinct.within(matrices)


def _mean_outcomes(problem: Problem, basis: Basis) -> Array:
    """Take each cohort's mean from its events and n, or else from an equation printed whole."""
    reported = problem.reported
    family = basis.truth.family
    means = np.full(len(problem.studies), np.nan)
    for i in range(len(means)) if problem.link != Link.IDENTITY else ():
        model = problem.models[reported.model[i, 0]]
        if not DESIGNS[model.design].shows_baseline or problem.rows.offset is not None:
            continue
        shares = reported.events[i] / reported.nobs[i]
        first = reported.regression[i] == 0
        if (shares > 0).any():
            means[i] = shares[np.argmax(np.where(shares > 0, reported.nobs[i], 0))]
        elif first.sum() == len(model.columns) and model.link == problem.link:
            population = problem.rows.populations[model.population]
            eta = population.linear(reported.column[i, first], reported.y[i, first])
            means[i] = population.average(family.mean(np.minimum(eta, 50)))
            if not 1e-3 < means[i] < (0.99 if family.binary else 1e4):  # more likely a misprint
                means[i] = np.nan
    return np.where(family.binary & (means >= 1), np.nan, means)


@dataclass(frozen=True)
class PriorUnits:
    """The size of one unit of the priors, and the SD of a slope."""

    unit: float
    slope: float

    def sd(self, basis: Basis, scales: PriorScales) -> Array:
        """Return the SDs of the truth's coefficients, (s, q)."""
        flat, slope = np.outer([_FLAT * self.unit, self.slope], np.ones(len(scales.bend)))
        by_kind = [flat, slope, self.unit * scales.bend, self.unit * scales.product]
        return np.array(by_kind).T[:, basis.kind]

    @classmethod
    def about(cls, basis: Basis, theta: Array, unit: float) -> PriorUnits:
        """Widen the slopes' prior where they are large, as when a linear model fits closely."""
        spread = float(np.linalg.norm(theta[basis.kind == SLOPE]))
        return cls(unit, tuning.SLOPE_SD * unit).suiting(spread)

    def suiting(self, spread: float) -> PriorUnits:
        """Return a prior that is wide enough for slopes of the length `spread`."""
        least = tuning.SLOPE_SD * spread / tuning.LARGE_SLOPES
        return PriorUnits(self.unit, max(self.slope, least))


class Observed:
    """What the studies and the reference would show at `theta`, and how that moves with it.

    Attributes
    ----------
    target : Projection
    projected : list of Projection
    shifts : ndarray, (k,)
        Each study's baseline less the truth's.
    fitted : ndarray, (k, m)
    covariances : Covariances
    """

    def __init__(self, papers: Papers, theta: Array, near: Observed | None = None) -> None:
        self.papers = papers
        self.theta = theta
        distinct = papers.distinct
        truth = papers.basis.truth
        problem = papers.problem
        start = near.target.coef + near.target.jacobian @ (theta - near.theta) if near else None
        self.target: Projection = project_on_formula(papers.whole, truth, theta, start)

        self.shifts = np.zeros(len(papers.means))
        self._held = np.zeros((len(papers.means), len(theta)))
        eta = truth.glm.linear(theta)
        for i in np.flatnonzero(~np.isnan(papers.means)):
            population = truth.rows.populations[
                problem.models[problem.reported.model[i, 0]].population
            ]
            self.shifts[i] = baseline_shift(truth.family, population, eta, papers.means[i])
            slope = population.weigh(truth.family.slope(eta + self.shifts[i]))
            self._held[i] = (truth.rows.columns @ slope)[truth.columns] / slope.sum()
        self._betas: Array = theta + self.shifts[distinct.study, None] * truth.constant
        if near is None:
            starts = [*map(self._start, distinct.models, self.shifts[distinct.study])]
        else:
            moves = zip(near.projected, self._betas - near._betas, strict=True)
            starts = [each.coef + each.jacobian @ move for each, move in moves]
        self.projected: list[Projection] = distinct.project(self._betas, starts)
        self.fitted = distinct.gather([each.coef for each in self.projected])
        self.covariances = Covariances(
            distinct, self.projected, papers.reference_error, self.target
        )

    def _start(self, model: StudyModel, shift: float) -> Array | None:
        """Guess a study's coefficients from the formula's, which are on the same scale."""
        problem = self.papers.problem
        target = self.papers.problem.target
        if (model.link, model.design, model.offset) != (target.link, target.design, target.offset):
            return None
        columns = self.papers.basis.truth.spanned(model.index)
        added = len(columns) - len(model.index)
        coef = problem.rows.populations[model.population].regress(columns, problem.full)
        return (coef @ self.target.coef + shift * (columns == 0))[added:]

    @cached_property
    def unit(self) -> float:
        """The residual SD of a linear model, and otherwise 1."""
        variances = self.covariances.residual_variance
        if np.isnan(variances).all():
            raise InputError(
                'fit("adaptive") measures a linear model\'s departures in residual SDs. Give the '
                "studies' n or mse, or put the outcome in reference."
            )
        return float(np.sqrt(np.nanmedian(variances)))

    @cached_property
    def jacobians(self) -> tuple[Array, Array]:
        """The derivatives of the rows that are used: in the truth, (k, m, q), and the baseline."""
        papers = self.papers
        D = papers.distinct.gather([each.jacobian for each in self.projected])
        D = D * papers.used[:, :, None]
        in_baseline = D @ papers.basis.truth.constant
        if papers.cohort:  # a study's baseline moves with the truth, and keeps its mean outcome
            D = D - in_baseline[:, :, None] * self._held[:, None]
        return D, in_baseline

    @cached_property
    def effects(self) -> Array:
        """The truth without its intercept, along which a study is stretched."""
        return self.theta * (self.papers.basis.kind != CONSTANT)

    @cached_property
    def multiples(self) -> Array:
        """What takes each study's numbers to coefficients, (k,): a score gets the truth's size."""
        reported = self.papers.problem.reported
        multiples = np.ones(len(reported.y))
        for i in np.flatnonzero(reported.points):
            points, both, fitted = self._lengths(i)
            multiples[i] = np.sqrt((fitted + 1e-12) / points) if points else 1.0
            if both < 0:  # no positive stretch fits, and so far out it is an outlier
                multiples[i] *= _FREE**2
        return multiples

    def _lengths(self, study: Position) -> tuple[float, float, float]:
        """Return the inner products of a study's numbers and the truth's, which have no units."""
        used = self.papers.used[study]
        both = np.array([self.papers.problem.reported.y[study, used], self.fitted[study, used]])
        gram = both @ solve_scaled(self.papers.unit_covariance[study][np.ix_(used, used)], both.T)
        return gram[0, 0], gram[0, 1], gram[1, 1]

    def _residuals(self) -> Array:
        papers = self.papers
        resid = papers.problem.reported.centres * self.multiples[:, None] - self.fitted
        if papers.reference_error and papers.problem.reported.few_events.any():
            resid = resid - small_sample_bias(papers.distinct, self.projected)
        if not papers.cohort:
            resid = resid + self.jacobians[1] * self.shifts[:, None]
        return resid * papers.used

    def _sampling(self, prior: PriorUnits) -> Array:
        """Return each study's covariance from sampling and rounding, (k, m, m)."""
        papers = self.papers
        V = self.covariances.joint
        reported = papers.problem.reported
        identity = np.eye(V.shape[1], dtype=bool)
        rounding = rounding_variance(reported.rounding, identity, np.einsum("kmm->km", V))
        V = V + (rounding * ~(reported.several | reported.points)[:, None])[:, :, None] * identity
        for i in np.flatnonzero(reported.points):
            V[i] += np.diag((self.multiples[i] * reported.rounding[i]) ** 2 / 3)
            if self._lengths(i)[1] > 0:  # its stretch is free, but cannot turn its sign
                V[i] += outer(_FREE * self.fitted[i])
        if papers.cohort:  # a model with no constant has its baseline in its other coefficients
            lacks = np.array([0 not in model.columns for model in papers.problem.models])
            V = V + outer(_FREE * prior.unit * self.jacobians[1] * lacks[reported.model])
        return np.where(outer(papers.used), V, identity)

    def _reference_error(self, V: Array) -> tuple[Array, Array, Array]:
        """Return its loading on the rows and on the target, and what is left within each study."""
        papers = self.papers
        D, _ = self.jacobians
        p = len(self.target.coef)
        rows = papers.distinct.spread(np.arange(sum(map(len, papers.distinct.kept))))
        t = rows.max() + 1
        used = papers.used
        if used.sum() <= _FEW_ROWS:
            weights = np.zeros((*used.shape, used.sum()))
            weights[used] = np.diag(np.einsum("kmm->km", V)[used] ** -0.5)
        else:  # what can move the estimate; the rest is like a study's own error
            weights = np.linalg.solve(V, D)
            size = np.sqrt(np.einsum("kmq,kmq->q", D, weights))
            weights = weights / np.maximum(size, 1e-9 * size.max())
        directions = np.zeros((t + p, weights.shape[2] + p))
        np.add.at(directions[:, :-p], rows[used], weights[used])
        population = papers.problem.rows.populations[0]
        full = papers.problem.full
        directions[t:, -p:] = whitener(population.triangle[:, full])[0].T / self.unit
        root, within = self.covariances.errors.along(directions, rows)
        loading = root[rows] * used[:, :, None]
        rest = np.where(outer(used), within - loading @ transpose(loading), 0.0)
        return loading, root[t:], rest

    @cached_property
    def _confounding(self) -> Confounding:
        slope = self.papers.basis.kind == SLOPE
        slopes = self.jacobians[0][:, :, slope]
        return Confounding.of(self.papers.problem, slopes, self.target.jacobian[:, slope])

    def mixture(self, prior: PriorUnits) -> ScaleMixture:
        """Lay the model out. The intercept in ``x`` is its move from the present one."""
        papers = self.papers
        D, in_baseline = self.jacobians
        V = self._sampling(prior)
        resid = self._residuals()
        slopes = D[:, :, papers.basis.kind == SLOPE]
        loading, target_loading, rest = self._reference_error(V)
        along = D @ self.effects
        q = len(self.theta)
        confounding = self._confounding
        X = np.concatenate([D, slopes, confounding.rows, loading], axis=2)
        information = np.zeros((X.shape[2],) * 2)
        score = np.zeros(X.shape[2])
        if papers.cohort:
            likelihood = papers.likelihood.at(self.theta)
            information[:q, :q] = likelihood.information
            score[:q] = likelihood.score + likelihood.information @ self.effects
        unmoved = np.zeros((len(self.target.coef), slopes.shape[2]))
        targets = np.hstack([self.target.jacobian, unmoved, confounding.formula, target_loading])
        baseline = outer(prior.unit * in_baseline) * (not papers.cohort)
        wide = tuning.OUTLIER_VARIANCE * (prior.slope**2 * papers.unit_covariance + baseline)
        departures = [prior.unit**2 * slopes @ transpose(slopes), outer(along), baseline]
        # With no outcome the estimate is the papers' common model, and a lone paper's is its own.
        compared = papers.cohort or len(V) > 1
        return ScaleMixture(
            y=resid + along,
            X=X,
            V=V + rest,
            wide=(wide + outer(resid)) * outer(papers.used) * compared,
            parts=np.array(
                [*np.multiply(departures, compared), prior.unit**2 * confounding.within]
            ),
            information=information,
            score=score,
            targets=targets,
        )

    @property
    def offset(self) -> Array:
        """What the mixture's targets lack of the formula's coefficients."""
        return self.target.coef - self.target.jacobian @ self.effects

    def variances(
        self,
        mixture: ScaleMixture,
        prior: PriorUnits,
        scales: PriorScales,
        outlier: Mask,
        shared: bool,
    ) -> Variances:
        """Take draws of the scales to the mixture's. Without `shared`, nothing departs as one."""
        basis = self.papers.basis
        q = len(basis.kind)
        end = len(basis.kind) + (basis.kind == SLOPE).sum()
        sd = np.ones((len(outlier), mixture.X.shape[2]))
        sd[:, :q] = prior.sd(basis, scales)
        sd[:, q:end] = shared * prior.unit * scales.shared[:, None]
        confounded = slice(end, end + self._confounding.rows.shape[2])
        sd[:, confounded] = prior.unit * scales.confounding[:, None]
        parts = [scales.own_slopes, scales.own_stretch, scales.baseline, scales.confounding]
        return Variances(sd, np.array(parts).T, outlier)
