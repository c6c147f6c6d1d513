"""A truth that is a Cox model."""

from __future__ import annotations

import numpy as np

from sm_synth.models.gnls.problem import COX, FOLLOW_UP
from sm_synth.models.gnls.truth.interface import UNDER_BINARY, Truth
from sm_synth.numerics.linalg import Array, Mask
from sm_synth.numerics.survival import Cohort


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

    def cohort(self) -> Cohort | None:
        """Return the reference's censored times, if it has any."""
        rows = self.rows
        if rows.time is None or rows.status is None:
            return None
        weights = rows.populations[0].weights
        return Cohort(rows.columns[self.columns], rows.time, rows.status, weights)

    def fit(self, outcome: Array, people: int) -> tuple[Array, Array, float]:
        """Maximise the partial likelihood."""
        cohort = self.cohort()
        assert cohort is not None
        return *cohort.fit(), np.nan
