"""What is estimated: the formula's fit in the reference's population."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from sm_synth.models.gnls.designs import DESIGNS
from sm_synth.models.gnls.designs.interface import TruthAt
from sm_synth.models.gnls.problem import Problem
from sm_synth.models.gnls.truth.interface import Truth
from sm_synth.numerics.linalg import Array
from sm_synth.numerics.projection.interface import FullModel, Projection


def project_on_formula(
    problem: Problem, truth: Truth, theta: Array, start: Array | None
) -> Projection:
    """Project the truth at `theta` on the formula, as if the reference were one more study."""
    model = problem.target
    if truth.censored and model.events is None:  # follow the reference as long as the studies
        shares = [study.events for study in problem.models if study.events]
        model = replace(model, events=float(np.median(shares)))
    at = TruthAt(truth, FullModel(truth.glm, theta), problem.projection == "probit")
    return DESIGNS[model.design].project(at, model, start)
