"""Saying why a set of correlations cannot be."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from sm_synth.errors import listing
from sm_synth.numerics.correlations import at_fault
from sm_synth.numerics.linalg import Array, positive_definite


def why_impossible(corr: Array, names: Sequence[str]) -> str:
    """Describe a matrix that is not positive definite, whose first variable is the outcome."""
    predictors_fail = not positive_definite(corr[1:, 1:])
    index = np.arange(predictors_fail, len(corr))
    index = index[at_fault(corr[np.ix_(index, index)])]
    part = corr[np.ix_(index, index)]
    start = f"The correlations of {listing((names[int(j)] for j in index), 12)}"
    if np.linalg.eigvalsh(part)[0] > -1e-8:
        return f"{start} are collinear: the matrix is not positive definite."
    implied = ""
    if not predictors_fail:
        rsquared = corr[0, 1:] @ np.linalg.solve(corr[1:, 1:], corr[1:, 0])
        implied = f", and implies an R-squared of {rsquared:.3g}"
    return f"{start} cannot come from one population: the matrix is not positive definite{implied}."
