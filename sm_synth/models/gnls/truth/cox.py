"""A truth that is a Cox model."""

from __future__ import annotations

import numpy as np

from sm_synth.models.gnls.problem import COX, FOLLOW_UP
from sm_synth.models.gnls.truth.interface import UNDER_BINARY, Derivatives, Truth
from sm_synth.numerics.linalg import Array, Index, Mask
from sm_synth.numerics.projection.interface import Projection
from sm_synth.numerics.projection.risk_sets import RiskSetProjection
from sm_synth.numerics.survival import SurvivalRows


class CoxTruth(Truth):
    """The linear predictor is a log relative hazard."""

    censored = True
    usual_design = FOLLOW_UP

    @classmethod
    def study_links(cls, link: str) -> tuple[str, ...]:
        """List Cox's own, and those of who had an event by the end."""
        return (COX, *UNDER_BINARY)

    @classmethod
    def mean_link(cls, link: str) -> str:
        """Return that of a relative hazard."""
        return "log"

    @classmethod
    def invalid_outcomes(cls, link: str, outcome: Array) -> tuple[Mask, str]:
        """Mark the negative times."""
        return outcome < 0, "a time, and not negative"

    def cohort(self) -> SurvivalRows | None:
        """Return the reference's censored times, if it has any."""
        rows = self.rows
        if rows.outcome is None or rows.status is None:
            return None
        weights = rows.populations[0].weights
        return SurvivalRows(rows.columns[self.columns], rows.outcome, rows.status, weights)

    def fit(self, outcome: Array, people: int) -> tuple[Array, Array, float]:
        """Maximise the partial likelihood, with a sandwich under survey weights."""
        cohort = self.cohort()
        assert cohort is not None
        coef, cov = cohort.fit()
        if self.rows.populations[0].weights is not None:
            influence = cov @ cohort.residuals(coef)
            cov = influence @ influence.T
        return coef, cov, np.nan

    def derivatives(self, theta: Array, linear: int) -> Derivatives:
        """Differentiate the partial likelihood."""
        cohort, weighted = self.cohort(), self.rows.populations[0].weights is not None
        assert cohort is not None
        by_row = cohort.residuals(theta)[:linear] if weighted else None
        return Derivatives(*cohort.derivatives(theta), by_row)

    def on_own_rows(self, theta: Array, model: Index, start: Array | None) -> Projection | None:
        """Project on the reference's own risk sets, if it has times."""
        rows = self.rows
        if rows.outcome is None or rows.status is None:
            return None
        return RiskSetProjection(
            rows.populations[0], self.columns, theta, model, rows.outcome, rows.status, start
        )
