"""A truth that is a Cox model."""

from __future__ import annotations

import numpy as np

from sm_synth.evidence.links import Link
from sm_synth.models.gnls.problem import FOLLOW_UP
from sm_synth.models.gnls.truth.interface import Derivatives, Truth
from sm_synth.numerics.linalg import Array, Index, Mask
from sm_synth.numerics.projection.interface import Projection
from sm_synth.numerics.projection.population import DivergedError
from sm_synth.numerics.projection.risk_sets import RiskSetProjection
from sm_synth.numerics.survival import Baseline, SurvivalRows


class CoxTruth(Truth):
    """The linear predictor is a log relative hazard."""

    censored = True
    usual_design = FOLLOW_UP

    @classmethod
    def mean_link(cls, link: str) -> str:
        """Return that of a relative hazard."""
        return Link.LOG

    @classmethod
    def invalid_outcomes(cls, link: str, outcome: Array) -> tuple[Mask, str]:
        """Mark the negative times."""
        return outcome < 0, "a time, and not negative"

    @property
    def uncensored_outcome(self) -> None:
        """None, as a time may be censored."""
        return None

    @property
    def events(self) -> Array | None:
        """The status."""
        return self.rows.status

    def spanned(self, columns: Index) -> Index:
        """Add the constant, for which the baseline hazard stands."""
        return columns if 0 in columns else np.append(0, columns)

    def intercept_column(self) -> Array:
        """Return no column."""
        return self.rows.columns[:0]

    def baseline_hazard(self, theta: Array) -> Baseline | None:
        """Return Breslow's baseline at `theta`, or None if the reference has no times."""
        cohort = self.cohort()
        return cohort.baseline(theta) if cohort else None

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
        cohort = self.cohort()
        weighted = self.rows.populations[0].weights is not None
        assert cohort is not None
        by_row = cohort.residuals(theta)[:linear] if weighted else None
        return Derivatives(*cohort.derivatives(theta), by_row)

    def on_own_rows(self, theta: Array, model: Index, start: Array | None) -> Projection | None:
        """Project on the reference's own risk sets, if it has times."""
        rows = self.rows
        if rows.outcome is None or rows.status is None:
            return None
        try:
            return RiskSetProjection(
                rows.populations[0], self.columns, theta, model, rows.outcome, rows.status, start
            )
        except DivergedError:  # some term does not vary among those at risk at the few events
            return None
