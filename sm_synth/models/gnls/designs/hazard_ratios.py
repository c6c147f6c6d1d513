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
# That of a study which must borrow its standard errors, where nothing suggests another.
_USUAL = 0.1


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
        unknown = chosen & np.isnan(events)
        guesses = [(unknown, reference, "take the reference's share")]
        if np.isnan(reference):
            # The share hardly moves a hazard ratio, but it decides a borrowed standard error.
            borrowing = np.bincount(table.owner, np.isnan(table.variance)) > 0
            borrowing = np.isin(table.study, table.study[borrowing])
            usual = _USUAL if np.isnan(events).all() else float(np.nanmedian(events))
            guesses = [
                (unknown & ~borrowing, _RARE, "are assumed to be rare"),
                (unknown & borrowing, usual, f"are assumed to be in {100 * usual:.3g}% of people"),
            ]
        for guessed, share, guess in guesses:
            if guessed.any():
                events[guessed] = share
                notes.append(
                    Note(
                        f"With no events and n, the events of {who(table, guessed)} {guess}.",
                        code="share-of-events-assumed",
                        study=only_one(table.name[guessed]),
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
