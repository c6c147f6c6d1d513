"""A truth that is a Cox model."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy import special

from sm_synth.evidence.links import Link
from sm_synth.models.gnls.problem import FOLLOW_UP
from sm_synth.models.gnls.truth.interface import Derivatives, Truth
from sm_synth.numerics.linalg import Array, Index, Mask
from sm_synth.numerics.projection.interface import Projection
from sm_synth.numerics.projection.population import DivergedError
from sm_synth.numerics.projection.risk_sets import RiskSetProjection
from sm_synth.numerics.survival import Baseline, SurvivalRows

_MOST_STEPS = 200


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
        if cohort and self.rows.copies > 1:
            return self._baseline_of_copies(theta)
        return cohort.baseline(theta) if cohort else None

    def _baseline_of_copies(self, theta: Array) -> Baseline:
        """Weigh a person's copies by how well they explain the outcome, by the EM algorithm.

        Those who last long are likelier to have the values of low risk.
        """
        people = self.rows.of_people()
        time, status = people.outcome, people.status
        assert time is not None
        assert status is not None
        weights = people.populations[0].weights
        X = self.rows.columns[self.columns].reshape(len(theta), len(time), -1)
        eta = np.tensordot(theta, X, 1)
        centre = eta.mean()
        risk = np.exp(eta - centre)
        mean_risk = risk.mean(axis=1)
        for _ in range(_MOST_STEPS):
            rows = SurvivalRows(np.log(mean_risk)[None], time, status, weights)
            hazard = rows.expected(np.ones(1)) / mean_risk
            shares = risk * special.softmax(status[:, None] * eta - hazard[:, None] * risk, axis=1)
            before, mean_risk = mean_risk, shares.sum(axis=1)
            if np.allclose(before, mean_risk, rtol=1e-8, atol=0):
                break
        columns = np.vstack([(X * shares).sum(axis=2) / mean_risk, np.log(mean_risk) + centre])
        baseline = SurvivalRows(columns, time, status, weights).baseline(np.eye(len(columns))[-1])
        return replace(baseline, means=baseline.means[:, :-1])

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
        """Project on the reference's own risk sets, if it has times.

        Copies cannot serve, since a donor's values did not decide who was still at risk.
        """
        rows = self.rows
        if rows.outcome is None or rows.status is None or rows.copies > 1:
            return None
        try:
            return RiskSetProjection(
                rows.populations[0], self.columns, theta, model, rows.outcome, rows.status, start
            )
        except DivergedError:  # some term does not vary among those at risk at the few events
            return None
