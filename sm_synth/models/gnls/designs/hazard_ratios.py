"""A cohort under a Cox truth, with its hazard ratios or its odds or risk ratios by the end."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from sm_synth.errors import refuse
from sm_synth.evidence.links import Link
from sm_synth.evidence.sampling import Sampling
from sm_synth.models.gnls.designs.interface import (
    Regressions,
    StudyDesign,
    TruthAt,
    each_named,
    who,
)
from sm_synth.models.gnls.problem import FOLLOW_UP, StudyModel
from sm_synth.notes import Note, only_one
from sm_synth.numerics.families import FAMILIES
from sm_synth.numerics.linalg import Array
from sm_synth.numerics.projection.cox import CoxProjection, EventProjection, FollowUp
from sm_synth.numerics.projection.interface import Projection

#: The shares of events that stand for a rare outcome, and for follow-up to the last person.
_RARE, MOST_EVENTS = 1e-6, 0.99


class HazardRatios(StudyDesign):
    """People are followed until a share of them has had an event."""

    sampling = Sampling.COHORT
    observes = (Link.COX,)

    @property
    def name(self) -> str:
        """A name apart from that of the cohorts under any other truth."""
        return FOLLOW_UP

    def events(self, regressions: Regressions, notes: list[Note]) -> Array:
        """Return the share of events at the end of each study's follow-up."""
        table = regressions.table
        chosen = regressions.chosen
        cox = regressions.link == Link.COX
        regressions.check_events(chosen & cox, 1 + 1e-9)
        regressions.check_events(chosen & ~cox, 1.0)
        events = table.events / table.nobs
        reference = regressions.reference_events
        by_study = pd.Series(events).groupby(table.study).transform("mean").to_numpy()
        events = np.where(np.isnan(events), by_study, events)
        cause = "its odds or risk ratios need events and n, which say how long it followed people."
        refuse(each_named(table, chosen & np.isnan(events) & ~cox, cause))
        if (unknown := chosen & np.isnan(events)).any():
            events[unknown] = _RARE if np.isnan(reference) else reference
            guess = (
                "are assumed to be rare" if np.isnan(reference) else "take the reference's share"
            )
            notes.append(
                Note(
                    f"With no events and n, the events of {who(table, unknown)} {guess}.",
                    code="share-of-events-assumed",
                    study=only_one(table.name[unknown]),
                    in_methods=True,
                )
            )
        return np.minimum(events, MOST_EVENTS)

    def as_study(self, target: StudyModel, models: Sequence[StudyModel]) -> StudyModel:
        """Follow a reference that has no times for as long as the studies followed theirs."""
        if target.events is not None:
            return target
        shares = [model.events for model in models if model.events]
        return replace(target, events=float(np.median(shares)))

    def project(self, at: TruthAt, model: StudyModel, start: Array | None) -> Projection:
        """Solve the study's expected score equation over its follow-up."""
        population = at.truth.rows.populations[model.population]
        follow = FollowUp(population, at.truth.columns, at.full.beta, model.events or np.nan)
        if model.link == Link.COX:
            return CoxProjection(follow, model.index, start)
        return EventProjection(follow, model.index, FAMILIES[model.link], start)
