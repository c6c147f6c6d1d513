"""What a variable that the reference lacks does to the slopes of the papers that adjusted for it.

They differ from the truth's by its effect times its regression on the other variables. That
regression is unknown, or known only from donors, but it is the same in every paper.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from sm_synth.models.gnls.problem import Problem
from sm_synth.numerics.linalg import Array, transpose


class Confounding(NamedTuple):
    """How ``c`` independent unknowns move the studies' rows, (k, m, c), and the formula, (p, c).

    `within`, (k, m, m), is the covariance from the variables that only one study has.
    """

    rows: Array
    formula: Array
    within: Array

    @classmethod
    def of(cls, problem: Problem, slopes: Array, formula_slopes: Array) -> Confounding:
        """Lay it out, from the rows' and the formula's derivatives in the truth's slopes."""
        k, m, _ = slopes.shape
        effects = problem.reported.unmeasured
        largest = effects.max(axis=1)
        studies = (largest > 0).sum(axis=0)
        # A formula that holds the variable is adjusted for it too, and the reference is not.
        held = np.isin(problem.unmeasured, problem.donated_in_formula)
        in_formula = held * largest.sum(axis=0) / np.maximum(studies, 1)
        shared = (studies > 1) | held

        alone = effects[:, :, ~shared]
        within = (alone @ transpose(alone)) * (slopes @ transpose(slopes))
        rows = effects[:, :, shared, None] * slopes[:, :, None]
        formula = in_formula[shared, None] * formula_slopes[:, None]
        size = shared.sum() * slopes.shape[2]
        loading = np.vstack([rows.reshape(k * m, size), formula.reshape(len(formula), size)])
        moved = loading.any(axis=1)
        if moved.sum() < loading.shape[1]:  # no more unknowns are needed than there are rows
            root = np.asarray(np.linalg.qr(loading[moved].T, "r")).T
            loading = np.zeros((len(loading), len(root)))
            loading[moved] = root
        return cls(loading[: k * m].reshape(k, m, loading.shape[1]), loading[k * m :], within)
