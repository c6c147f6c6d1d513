"""A truth that is a generalised linear model."""

from __future__ import annotations

import numpy as np

from sm_synth.evidence.links import Link
from sm_synth.evidence.sampling import Sampling
from sm_synth.models.gnls.truth.interface import Derivatives, Truth
from sm_synth.numerics.families import FAMILIES
from sm_synth.numerics.linalg import Array, Mask, inverse_scaled
from sm_synth.numerics.projection.population import GLM, chunks
from sm_synth.numerics.projection.tilting import whitening


class ExactFitError(ArithmeticError):
    """A linear model leaves no residual variance."""


def fit_outcome(
    glm: GLM, outcome: Array, people: int, start: Array | None = None
) -> tuple[Array, Array, float]:
    """Fit one model to the outcome: its coefficients, inverse information, and scale."""
    coef, curvature = glm.fit(outcome, start)
    scale = 1.0
    if glm.family is FAMILIES["identity"]:
        square = glm.population.average((outcome - glm.linear(coef)) ** 2)
        if people <= len(coef) or square < 1e-24 * outcome.var():
            raise ExactFitError
        scale = square * people / (people - len(coef))
    return coef, inverse_scaled(curvature if glm.family.canonical else glm.information(coef)), scale


class GLMTruth(Truth):
    """The mean outcome is a function of the linear predictor."""

    censored = False
    usual_design = Sampling.COHORT

    @classmethod
    def mean_link(cls, link: str) -> str:
        """Return `link`."""
        return link

    @classmethod
    def invalid_outcomes(cls, link: str, outcome: Array) -> tuple[Mask, str]:
        """Mark what is not binary, or not a count."""
        if FAMILIES[link].binary:
            return ~np.isin(outcome, (0, 1)), "0 or 1"
        return (outcome < 0) & (link == Link.LOG), "a count" if link == Link.LOG else "finite"

    @property
    def uncensored_outcome(self) -> Array | None:
        """The reference's outcome."""
        return self.rows.outcome

    @property
    def events(self) -> Array | None:
        """The outcome, if it is binary."""
        return self.rows.outcome if self.family.binary else None

    def counts(self) -> dict[str, int]:
        """Count the rows, and those with each value of a binary outcome."""
        counts = super().counts()
        if "events" in counts:
            counts["rows without the event"] = counts["rows"] - counts["events"]
        return counts

    def intercept_column(self) -> Array:
        """Return the constant."""
        return self.rows.columns[:1]

    def gram(self, own_fit: Array | None) -> Array:
        """Weigh by the reference's fit, whose intercept is then independent of its slopes."""
        return super().gram(None) if own_fit is None else self.glm.information(own_fit)

    def fit(self, outcome: Array, people: int) -> tuple[Array, Array, float]:
        """Fit by maximum likelihood, with a sandwich under survey weights."""
        glm = self.glm
        population = self.rows.populations[0]
        coef, inverse, scale = fit_outcome(glm, outcome, people)
        cov = scale * inverse * population.size / people
        if population.weights is not None and self.rows.per_person is None:
            Z, eta = glm.at(coef, slice(None))
            residual, weight = glm.family.score(eta, outcome)
            pull = population.weigh(inverse @ Z)
            leverage = weight * np.einsum("mn,mn->n", pull, Z)
            # A level's only row has no residual, so the family's variance stands in for it.
            hidden = scale * weight * np.maximum(10 * leverage - 9, 0.0)
            pull *= np.sqrt(residual**2 / np.maximum(1 - leverage, 0.1) + hidden)
            cov = pull @ pull.T
        return coef, cov, scale if self.link == Link.IDENTITY else np.nan

    def derivatives(self, theta: Array, linear: int) -> Derivatives:
        """Differentiate the likelihood. Only a binary outcome's variance follows from its mean."""
        glm = self.glm
        population = self.rows.populations[0]
        outcome = self.rows.outcome
        assert outcome is not None
        score = np.zeros(len(theta))
        information = np.zeros((len(theta),) * 2)
        residuals, weights = np.empty((2, population.size))
        for rows in chunks(population.size):
            Z, eta = glm.at(theta, rows)
            residuals[rows] = population.weigh(glm.family.score(eta, outcome[rows])[0], rows)
            score += Z @ residuals[rows]
            weights[rows] = population.weigh(glm.family.slope(eta) * glm.family.gain(eta), rows)
            Z *= np.sqrt(weights[rows])
            information += Z @ Z.T
        if glm.family.binary and population.weights is None:
            return Derivatives(score, information, None)
        # About the rows' own fit, or they would count for less the more that the papers disagree.
        white = whitening(information[:linear, :linear], np.zeros(linear))
        Z = self.rows.columns[self.columns[:linear]]
        squares = (residuals - weights * (white @ score[:linear] @ white @ Z)) ** 2
        # A row hides a share of its own variance, all of it if it is its level's only one.
        hidden = weights**2 * np.concatenate(
            [((white @ Z[:, rows]) ** 2).sum(axis=0) for rows in chunks(Z.shape[1])]
        )
        Z *= np.sqrt(squares + hidden * squares.sum() / max((weights - hidden).sum(), 1e-300))
        return Derivatives(score, information, Z)
