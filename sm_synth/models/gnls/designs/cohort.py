"""A cohort, survey or trial, with a generalised linear model."""

from __future__ import annotations

import numpy as np

from sm_synth.evidence.links import Link
from sm_synth.evidence.sampling import Sampling
from sm_synth.models.gnls.designs.interface import (
    Regressions,
    StudyDesign,
    TruthAt,
)
from sm_synth.models.gnls.problem import StudyModel
from sm_synth.notes import Note
from sm_synth.numerics.families import FAMILIES
from sm_synth.numerics.linalg import Array
from sm_synth.numerics.projection.closed_form import ClosedFormProjection
from sm_synth.numerics.projection.glm import GLMProjection
from sm_synth.numerics.projection.interface import Projection
from sm_synth.numerics.projection.population import GLM


class Cohort(StudyDesign):
    """People are sampled whatever their outcome."""

    sampling = Sampling.COHORT
    observes = (Link.IDENTITY, Link.LOGIT, Link.PROBIT, Link.LOG)
    shows_baseline = True
    fits_reference = True

    def events(self, regressions: Regressions, notes: list[Note]) -> Array:
        """Return the mean counts of the models of rates, which say how long they followed."""
        table = regressions.table
        return np.where(regressions.has_offset, table.events / table.nobs, np.nan)

    def project(self, at: TruthAt, model: StudyModel, start: Array | None) -> Projection:
        """Fit the study's model to the truth's means."""
        rows = at.truth.rows
        offset = rows.offset if model.offset else None
        study = GLM(rows.populations[model.population], model.index, FAMILIES[model.link], offset)
        if at.closed_form:
            return ClosedFormProjection(at.full, study)
        return GLMProjection(at.full, study, start, model.events or np.nan)
