"""The adaptive fit: linearise, integrate the scales and the outliers out, and repeat."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import special

from sm_synth.errors import InputError
from sm_synth.evidence.links import Link
from sm_synth.models.gnls.problem import Problem
from sm_synth.models.gnls.solve.identification import refusing_breakdown
from sm_synth.models.gnls.solve.observed import Observed, Papers, PriorUnits
from sm_synth.models.gnls.target import baseline_shift
from sm_synth.models.gnls.truth.basis import Basis, basis_of
from sm_synth.models.gnls.variances import tuning
from sm_synth.models.gnls.variances.departures import PriorScales, scales_at
from sm_synth.numerics.linalg import Array
from sm_synth.numerics.mixed.censoring import RowScores, StandIns, settle
from sm_synth.numerics.mixed.importance import (
    Proposal,
    effective_size,
    mixed_moments,
    points,
    resampled,
    tempered,
)
from sm_synth.numerics.mixed.scale_mixture import ScaleMixture, Variances

# Draws while the proposal adapts and at the end, and how many of them are looked at study by study.
_FIRST_DRAWS, _LAST_DRAWS, _FIRST_CHOSEN, _LAST_CHOSEN = 64, 256, 8, 32
_OWN_DRAWS, _MOST_ROUNDS = 32, 12
# Root mean squares of a move in the linear predictor. The last step is still taken, so what is
# missed is of the order of its square.
_SETTLED, _LONGEST_STEP = 0.05, 1.0
# Later steps grow shorter, which ends any swing between two explanations of a conflict.
_FULL_STEPS = 10
# As a share of an NS row's bound. The draws' own error is larger.
_STAND_INS_SETTLED = 0.003


class OwnFit(NamedTuple):
    """The truth by the reference alone, its covariance, and the prior that suits it."""

    theta: Array
    cov: Array
    prior: PriorUnits


class Integral:
    """The posterior of one linearised model, from `count` draws of a proposal.

    Attributes
    ----------
    scales : PriorScales
    variances : Variances
    weights : ndarray, (s,)
    mean, cov : ndarray
        Of the mixture's targets.
    efficiency : float
        What the draws are worth, over their number.
    proposal : Proposal
        The one for the next round.
    chosen, chosen_weights : ndarray
        A few draws that stand for all.
    left_out : LeftOut
        At those.
    """

    def __init__(
        self, at: Observed, mixture: ScaleMixture, prior: PriorUnits, proposal: Proposal, last: bool
    ) -> None:
        count, few = (_LAST_DRAWS, _LAST_CHOSEN) if last else (_FIRST_DRAWS, _FIRST_CHOSEN)
        draws = proposal.draw(count, tuning.OUTLIER)
        self.scales = scales_at(draws.scores)
        self.variances = at.variances(mixture, prior, self.scales, draws.outlier, at.papers.cohort)
        given = mixture.given(self.variances)
        log_weights = given.log_evidence + draws.log_ratio
        self.weights = special.softmax(log_weights)
        self.mean, self.cov = mixed_moments(self.weights, given.mean, given.cov)
        self.chosen, self.chosen_weights = resampled(self.weights, few)
        self.left_out = mixture.left_out(self.variances.take(self.chosen))
        self.proposal = proposal.moved(draws.scores, tempered(log_weights, count / 4), self.outlier)
        self.efficiency = effective_size(self.weights) / count

    def step(self, at: Observed) -> Array:
        """Return the move from `at` to the posterior mean of the truth."""
        return self.chosen_weights @ self.left_out.x[:, : len(at.theta)] - at.effects

    @cached_property
    def log_joint(self) -> Array:
        """That of each study, given the rest, and of its being ordinary or an outlier."""
        with np.errstate(divide="ignore"):
            return self.left_out.log_density + np.log([1 - tuning.OUTLIER, tuning.OUTLIER])

    @property
    def weights_without(self) -> Array:
        """The chosen draws' weights, (s, k), as they would be if a study had not shaped them."""
        log_weights = np.log(self.chosen_weights)[:, None]
        return special.softmax(log_weights - special.logsumexp(self.log_joint, 2), axis=0)

    @cached_property
    def outlier(self) -> Array:
        """Each study's probability of being an outlier, (k,)."""
        return self.chosen_weights @ special.softmax(self.log_joint, axis=2)[:, :, 1]


@dataclass(frozen=True)
class Posterior:
    """Where the iteration ended. `own_fit` is None if the reference's outcome is not used."""

    at: Observed
    mixture: ScaleMixture
    prior: PriorUnits
    integral: Integral
    own_fit: OwnFit | None
    converged: bool

    @property
    def params(self) -> Array:
        """The formula's coefficients."""
        return self.at.offset + self.integral.mean

    @property
    def fitted(self) -> Array:
        """What each study would print if it did not depart from the truth, (k, m)."""
        return self.at.fitted + self.at.jacobians[0] @ self.integral.step(self.at)


@refusing_breakdown()
def adaptive(problem: Problem, reference_error: bool, maxiter: int) -> Posterior:
    """Estimate the formula's fit in the reference's population."""
    problem = problem.with_stand_ins or problem
    if problem.variables is None:
        raise InputError(
            'fit("adaptive") needs more of the reference than this result was saved with. Make '
            "the model again from its tables."
        )
    basis = basis_of(problem, problem.variables)
    h = len(PriorScales._fields)
    papers = Papers(problem, basis, reference_error)
    own_fit = _own_fit(papers) if papers.cohort else None
    at = Observed(papers, own_fit.theta if own_fit else np.zeros(len(basis.kind)))
    proposal = Proposal(np.zeros(h), np.ones(h), np.full(problem.papers, tuning.OUTLIER))
    donated_spread = _donated_spread(problem)
    stand_ins: StandIns | None = None
    for iteration in range(1, maxiter + 1):
        prior = own_fit.prior if own_fit else PriorUnits.about(basis, at.theta, at.unit)
        prior = prior.suiting(donated_spread)
        mixture = at.mixture(prior)
        if papers.unprinted.any():
            mixture, stand_ins = _with_stand_ins(at, mixture, prior, proposal, stand_ins)
        for _ in range(_MOST_ROUNDS):
            integral = Integral(at, mixture, prior, proposal, last=False)
            moved = np.abs(integral.outlier - proposal.chance).max()
            proposal = integral.proposal
            if integral.efficiency > 0.2 and moved < 0.3:
                break
        step = integral.step(at)
        size, length = _step_size(basis, step, prior.unit)
        # Where the draws differ widely, a step within their own error means nothing.
        spread = integral.left_out.x[:, : len(step)] - at.effects - step
        noise = integral.chosen_weights @ [_step_size(basis, x, prior.unit)[0] for x in spread] / 2
        # The first stand-ins are for the scales of the prior, and not for those of the data.
        fresh = iteration == 1 and stand_ins is not None
        if (converged := size < max(_SETTLED, noise) and not fresh) or iteration == maxiter:
            break
        length *= min(1, _FULL_STEPS / iteration)
        at = Observed(papers, at.theta + length * step, at)
    integral = Integral(at, mixture, prior, proposal, last=True)
    return Posterior(at, mixture, prior, integral, own_fit, converged)


def _donated_spread(problem: Problem) -> float:
    """Return the median SD that the donor's variables give the papers' linear predictors.

    The reference cannot show how large those slopes are. Under too narrow a prior, a very strong
    effect would be taken for a bias that the papers share. That is left so unless the formula holds
    such a variable: the other slopes would then rest on the far tail of the donors.
    """
    rows, reported = problem.rows, problem.reported
    if not problem.donated_in_formula:
        return 0.0
    printed = reported.seen & ~reported.unprinted & ~reported.points[:, None]
    columns = np.unique(reported.column[printed])
    printed &= np.isin(reported.column, columns[rows.donated(columns)])
    population = rows.populations[0]
    spreads = []
    for i in np.flatnonzero(printed[: problem.papers].any(axis=1)):
        used = printed[i] & (reported.regression[i] == reported.regression[i, printed[i]].max())
        part = population.linear(reported.column[i, used], reported.y[i, used])
        spreads.append(population.average((part - population.average(part)) ** 2) ** 0.5)
    return float(np.median(spreads)) if spreads else 0.0


def _with_stand_ins(
    at: Observed,
    mixture: ScaleMixture,
    prior: PriorUnits,
    proposal: Proposal,
    last: StandIns | None,
) -> tuple[ScaleMixture, StandIns]:
    """Settle a stand-in for each NS row, on average over a few draws of the scales."""
    rows = at.papers.unprinted
    bound = at.papers.problem.reported.bounds(at.covariances.printed)[rows]

    def placed(stand_ins: StandIns) -> ScaleMixture:
        y, V = stand_ins.placed(mixture.y, mixture.V, rows)
        return replace(mixture, y=y, V=V)

    start = last or StandIns.uniform(bound)
    integral = Integral(at, placed(start), prior, proposal, last=False)
    draws = integral.variances.take(integral.chosen)

    def scores_at(stand_ins: StandIns) -> RowScores:
        each = placed(stand_ins).left_out(draws)
        weights = integral.chosen_weights
        return RowScores(weights @ each.weighted[:, rows], weights @ each.precision[:, rows])

    stand_ins = settle(scores_at, bound, start, _STAND_INS_SETTLED).stand_ins
    return placed(stand_ins), stand_ins


def _step_size(basis: Basis, step: Array, unit: float) -> tuple[float, float]:
    """Return the root mean square move of the linear predictor, and the share of it to take."""
    population = basis.truth.rows.populations[0]
    move = population.linear(basis.truth.columns, step) / unit
    size = population.average(move**2) ** 0.5
    if basis.truth.link == Link.IDENTITY:
        return size, 1.0
    # An exponential mean can overflow in one far row.
    furthest = 0.0 if basis.truth.family.binary else move.max() / 3
    return size, _LONGEST_STEP / max(size, furthest, _LONGEST_STEP)


def _own_fit(papers: Papers) -> OwnFit:
    """Fit the reference alone under the priors, of which the slopes' is made to suit that fit."""
    problem, basis = papers.whole, papers.basis
    truth = basis.truth
    population = problem.rows.populations[0]
    theta = np.zeros(len(basis.kind))
    outcome = truth.rows.outcome
    assert outcome is not None
    if truth.constant.any():
        eta = truth.glm.linear(theta)
        theta[0] = baseline_shift(truth.family, population, eta, population.average(outcome))
    unit = problem.residual_variance**0.5 if problem.link == Link.IDENTITY else 1.0
    prior = PriorUnits.about(basis, theta, unit)
    widened = False
    scales = scales_at(special.ndtri(points(_OWN_DRAWS, len(PriorScales._fields))))
    previous = np.zeros(len(theta))
    damping = 1.0
    none = np.zeros((_OWN_DRAWS, 1))
    for _ in range(100):
        effects = theta * ~truth.constant
        score, information = papers.likelihood.at(theta)
        mixture = ScaleMixture.without_blocks(information, score + information @ effects)
        given = mixture.given(Variances(prior.sd(basis, scales), none, none > 0))
        mean, cov = mixed_moments(special.softmax(given.log_evidence), given.mean, given.cov)
        step = mean - effects
        size, length = _step_size(basis, step, unit)
        # The outcome says nothing of a donor's variable, along which whole steps can swing.
        if step @ previous < -(previous @ previous) / 2:
            damping /= 2
        previous = step
        theta = theta + damping * length * step
        if size < _SETTLED / 2:
            # Only once, or under separation the slopes and their prior would grow together.
            if widened or (wider := PriorUnits.about(basis, theta, unit)) == prior:
                break
            prior = wider
            widened = True
    return OwnFit(theta, cov, prior)
