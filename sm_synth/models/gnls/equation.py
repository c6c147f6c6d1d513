"""The fitted model, written out from the raw variables."""

from __future__ import annotations

from collections.abc import Mapping

from sm_synth.models.gnls.problem import Problem
from sm_synth.numerics.linalg import Array


def equation_of(
    problem: Problem, params: Array, language: str, log_hazards: Mapping[float, float] | None = None
) -> str:
    """Write the model. `log_hazards` are a Cox model's log cumulative baseline hazards, by time."""
    raise NotImplementedError
