"""Which variances the studies can inform, at each level."""

from __future__ import annotations

import numpy as np
from scipy.linalg import block_diag

from sm_synth.models.slope_meta.hierarchy import STUDY
from sm_synth.models.slope_meta.problem import Problem
from sm_synth.numerics.linalg import Array, Mask, dependent_columns, outer


def spare_units(problem: Problem) -> Array:
    """Count the degrees of freedom between each level's units, for each column: (levels, q).

    These are the units that report the column, less its parameters that are constant in them.
    """
    own = problem.parameters
    spare = np.array([seen.sum(axis=0) for seen in problem.reported_by]) - np.bincount(own.column)
    if problem.hierarchy is None:
        return spare
    for j in np.unique(own.column[own.feature >= 0]):
        seen = problem.blocks.seen[:, j]
        values = own.values[seen][:, own.column == j]
        for level, unit in enumerate(problem.hierarchy.units[:-1, seen]):
            _, first, member = np.unique(unit, return_index=True, return_inverse=True)
            spare[level, j] += values.shape[1] - len(
                dependent_columns(values - values[first[member]])
            )
    return spare


def outermost_df(problem: Problem) -> Array:
    """Return each column's degrees of freedom at the outermost level that has any, (q,)."""
    spare = spare_units(problem)
    return spare[(spare > 0).argmax(axis=0), np.arange(spare.shape[1])]


def varying(problem: Problem) -> Mask:
    """Say which column has a variance of its own at which level, (levels, q).

    Of levels that the data cannot tell apart, the one nearest to the study takes the variance.
    """
    spare, study = spare_units(problem), problem.levels.index(STUDY)
    varies = spare > 0
    varies[:study] &= spare[:study] < spare[1 : study + 1]
    varies[study + 1 :] &= spare[study + 1 :] > spare[study]
    return varies


def free_entries(problem: Problem, structure: str) -> Mask:
    """Choose the entries to estimate, in a matrix with a diagonal block for each level."""
    free = [
        outer(varies) & (seen.T @ seen) if structure == "unstructured" else np.diag(varies)
        for varies, seen in zip(varying(problem), problem.reported_by, strict=True)
    ]
    return free[0] if len(free) == 1 else block_diag(*free)
