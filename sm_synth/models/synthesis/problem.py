"""Everything that a Synthesis fit needs, as plain data."""

from __future__ import annotations

from dataclasses import dataclass

from sm_synth.design.matrix import Design
from sm_synth.evidence.description import Description
from sm_synth.notes import Note
from sm_synth.numerics.linalg import Array, Index


@dataclass(frozen=True)
class Problem:
    """``t`` estimates of cells (see `sm_synth.numerics.synthesis`), sample by sample.

    Attributes
    ----------
    design : Design
        With the intercept, if the inputs give one.
    variables : list of str, (d,)
        The outcome, and the predictors in an order that does not depend on the formula.
    cell : ndarray, (3, t)
    value, nobs : ndarray, (t,)
    loadings : list of ndarray
        For each sample in turn, its estimates' errors in terms of independent normals.
    corrected : list of ndarray
        The same, with classical standard errors corrected by the reference rows.
    centred : bool
        Whether the dependence of intercepts on slopes is known.
    """

    formula: str | None
    outcome: Design
    design: Design
    variables: list[str]
    cell: Index
    value: Array
    nobs: Array
    loadings: list[Array]
    corrected: list[Array]
    studies: int
    regressions: int
    centred: bool
    notes: list[Note]
    description: Description | None = None
