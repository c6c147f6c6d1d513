"""The model that holds in the reference's population, of which every study is a projection."""

from __future__ import annotations

from sm_synth.evidence.links import Link
from sm_synth.models.gnls.problem import Problem
from sm_synth.models.gnls.truth.cox import CoxTruth
from sm_synth.models.gnls.truth.glm import GLMTruth
from sm_synth.models.gnls.truth.interface import Truth


def kind_of(link: str) -> type[Truth]:
    """Return the class of the truth under `link`."""
    return CoxTruth if link == Link.COX else GLMTruth


def formula_as_truth(problem: Problem) -> Truth:
    """Return the truth of a fit that takes the formula to hold."""
    return kind_of(problem.link)(problem.link, problem.rows, problem.full)
