"""One estimate for each outermost unit, as a forest plot shows it."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from sm_synth.models.slope_meta.problem import Problem
from sm_synth.numerics.linalg import Array
from sm_synth.numerics.mixed.nested_likelihood import gls_at


def cluster_means(
    problem: Problem, method: str, omega: Array, fitted: Array, column: int
) -> tuple[Array, Array, Array]:
    """Pool one column within each cluster, allowing for the variances of the levels inside it.

    `omega` is (levels, q, q) and `fitted` (k, q). Returns the estimates, their standard errors,
    and the same weighted means of `fitted`, with NaN where a cluster lacks the column.
    """
    assert problem.hierarchy is not None
    level = problem.hierarchy.cluster_level
    alone = problem.subset(np.ones(len(fitted), dtype=bool), problem.parameters.column == column)
    blocks = alone.blocks_for(method)
    if not blocks.seen.any():  # every row is NS
        nothing = np.full(problem.cluster.max() + 1, np.nan)
        return nothing, nothing, nothing
    assert blocks.nesting is not None
    inner = np.where(np.arange(len(omega)) > level, omega[:, column, column], 0.0)
    means = []
    for values in (blocks.y, np.where(blocks.seen, fitted[:, [column]], 0.0)):
        fit = gls_at(replace(blocks, y=values, W=blocks.Z), np.diag(inner))
        ones = fit.Z[:, 0, 0]
        weight, score = blocks.nesting.blocks_in[level].sum((ones * [ones, fit.resid[:, 0]]).T).T
        weight[weight == 0] = np.nan
        means.append(fit.params[0] + score / weight)
    return means[0], weight**-0.5, means[1]
