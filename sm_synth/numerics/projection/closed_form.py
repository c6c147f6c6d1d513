"""The closed form for normal omitted covariates (Yoneoka et al. 2015, equation 4)."""

from __future__ import annotations

import numpy as np

from sm_synth.numerics.families import FAMILIES
from sm_synth.numerics.linalg import Array, inverse_scaled
from sm_synth.numerics.projection.glm import GLMProjection
from sm_synth.numerics.projection.interface import FullModel, Shares
from sm_synth.numerics.projection.population import GLM

#: The factor ``c`` for which ``expit(x)`` is close to ``Phi(c x)``.
LOGIT_TO_PROBIT = 16 * np.sqrt(3) / (15 * np.pi)


class ClosedFormProjection(GLMProjection):
    """``g = A beta / sqrt(1 + c^2 beta' S beta)``.

    ``A`` regresses the full model's columns on the study's, and ``S`` is the covariance of
    what that leaves.
    """

    def __init__(self, full: FullModel, study: GLM) -> None:
        self.population, self._full, self._study = study.population, full, study
        population, model, beta, ours = study.population, study.model, full.beta, full.columns
        c = LOGIT_TO_PROBIT if full.family is FAMILIES["logit"] else 1.0
        A = population.regress(model, ours)
        S = (population.gram(ours, ours) - population.gram(ours, model) @ A) / population.size
        self._variance = max(float(beta @ S @ beta), 0.0)
        self._shrink, self._linear = 1 / np.sqrt(1 + c**2 * self._variance), A @ beta
        self._pull, self._exposure = c**2 * self._shrink**3 * self._linear, 1.0
        self._gram_inverse = inverse_scaled(population.gram(model, model))
        self.coef = self._shrink * self._linear
        self.jacobian = self._shrink * A - np.outer(self._pull, S @ beta)
        self.exact = set(ours) <= set(model)

    def influence(self, rows: slice) -> Array:
        """Return the derivative of the closed form in each row's weight."""
        Z, fitted = self._study.at(self._linear, rows)
        left = self._full.glm.at(self._full.beta, rows)[1] - fitted
        in_spread = np.outer(self._pull, left**2 - self._variance) / (2 * self.population.size)
        return self._shrink * self._gram_inverse @ Z * left - in_spread

    def shares(self, rows: slice) -> Shares:
        """Return what these rows add."""
        return super().shares(rows)._replace(influence=self.influence(rows))
