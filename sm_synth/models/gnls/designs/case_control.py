"""An unmatched case-control study, with a logistic model."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from sm_synth.evidence.sampling import CASE_CONTROL
from sm_synth.models.gnls.designs.interface import (
    Regressions,
    StudyDesign,
    TruthAt,
    each_named,
    who,
)
from sm_synth.models.gnls.problem import StudyModel
from sm_synth.numerics.linalg import Array
from sm_synth.numerics.projection.case_control import CaseControlProjection, matched_on_controls
from sm_synth.numerics.projection.interface import Projection


class CaseControl(StudyDesign):
    """People are sampled by their outcome."""

    name = CASE_CONTROL

    def faults(self, regressions: Regressions, link: str) -> Iterator[str]:
        """Find what is not an odds ratio for a binary outcome."""
        wrong = (regressions.link != "logit") | (link not in ("logit", "probit"))
        cause = "a case-control study joins only by its odds ratios, in LogitGNLS."
        return each_named(regressions.table, regressions.chosen & wrong, cause)

    def events(self, regressions: Regressions, notes: list[str]) -> Array:
        """Return the cases' share."""
        table, chosen = regressions.table, regressions.chosen
        regressions.check_events(chosen, 1.0)
        notes.append(
            f"The printed intercept of a case-control study ({who(table, chosen)}) says "
            "nothing of the baseline, and is not used. Its characteristics are its controls'."
        )
        cases = table.events / table.nobs
        if (unknown := chosen & np.isnan(cases)).any():
            notes.append(
                f"With no events and n, {who(table, unknown)}: one control a case assumed."
            )
        return np.where(unknown, 0.5, cases)

    def project(self, at: TruthAt, model: StudyModel, start: Array | None) -> Projection:
        """Fit the study's model to cases and controls in its own proportions."""
        population = matched_on_controls(at.full, at.truth.rows.populations[model.population])
        cases = model.events or np.nan
        return CaseControlProjection(at.full, population, model.index, cases, start)
