"""Everything that a MomentOLS fit needs, as plain data."""

from __future__ import annotations

from dataclasses import dataclass

from sm_synth.design.matrix import Design
from sm_synth.notes import Note
from sm_synth.numerics.linalg import Array


@dataclass(frozen=True)
class Problem:
    """The outcome and ``p`` predictors, in that order.

    `corr_cov` is the covariance of the upper triangle of `corr`, row by row, if that is a
    pooled matrix; `pooled_df` are its degrees of freedom. `centred` is false for a model
    through the origin.
    """

    formula: str | None
    outcome: Design
    design: Design
    variables: list[str]
    corr: Array
    mean: Array | None
    sd: Array | None
    nobs: float
    corr_cov: Array | None
    pooled_df: float
    centred: bool
    notes: list[Note]
