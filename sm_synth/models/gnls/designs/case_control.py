"""An unmatched case-control study, with a logistic model."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from sm_synth.evidence.links import Link
from sm_synth.evidence.sampling import Sampling
from sm_synth.evidence.table import Table
from sm_synth.models.gnls.designs.interface import (
    Regressions,
    StudyDesign,
    TruthAt,
    each_named,
    who,
)
from sm_synth.models.gnls.problem import StudyModel
from sm_synth.notes import Note, only_one
from sm_synth.numerics.linalg import Array, Mask
from sm_synth.numerics.projection.case_control import CaseControlProjection, matched_on_controls
from sm_synth.numerics.projection.interface import Projection
from sm_synth.text.cells import Objects


class CaseControl(StudyDesign):
    """People are sampled by their outcome."""

    sampling = Sampling.CASE_CONTROL
    observes = (Link.LOGIT, Link.PROBIT)

    def faults(self, table: Table, chosen: Mask, links: Objects, link: Link) -> Iterator[str]:
        """Find what is not an odds ratio for a binary outcome."""
        wrong = (links != Link.LOGIT) | (link not in self.observes)
        cause = "a case-control study joins only by its odds ratios, in LogitGNLS."
        return each_named(table, chosen & wrong, cause)

    def events(self, regressions: Regressions, notes: list[Note]) -> Array:
        """Return the cases' share."""
        table, chosen = regressions.table, regressions.chosen
        regressions.check_events(chosen, 1.0)
        notes.append(
            Note(
                f"The printed intercept of a case-control study ({who(table, chosen)}) says "
                "nothing of the baseline, and is not used. Its characteristics are its controls'.",
                code="case-control-intercept-unused",
                study=only_one(table.name[chosen]),
            )
        )
        cases = table.events / table.nobs
        if (unknown := chosen & np.isnan(cases)).any():
            notes.append(
                Note(
                    f"With no events and n, {who(table, unknown)}: one control a case assumed.",
                    code="one-control-a-case",
                    study=only_one(table.name[unknown]),
                    in_methods=True,
                )
            )
        return np.where(unknown, 0.5, cases)

    def project(self, at: TruthAt, model: StudyModel, start: Array | None) -> Projection:
        """Fit the study's model to cases and controls in its own proportions."""
        population = matched_on_controls(at.full, at.truth.rows.populations[model.population])
        cases = model.events or np.nan
        return CaseControlProjection(at.full, population, model.index, cases, start)
