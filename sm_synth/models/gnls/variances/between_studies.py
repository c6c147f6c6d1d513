"""The point about which a study's slopes turn, under random effects."""

from __future__ import annotations

import numpy as np

from sm_synth.models.gnls.problem import Problem
from sm_synth.models.gnls.truth.interface import Truth
from sm_synth.numerics.linalg import Array, solve_scaled


def centring(problem: Problem, truth: Truth) -> Array:
    """Return ``T``, (p, p), where a study's coefficients depart from the model's by ``T u``.

    Each entry of ``u`` is the effect of a column less its fit on the constant and on the lower
    terms in its variables. So a slope turns about the reference's mean, wherever 0 is.
    """
    full = problem.full
    columns = truth.spanned(full)
    if 0 not in columns:
        return np.eye(len(full))
    own_fit = problem.reported.y[-1, : len(full)] if problem.includes_reference else None
    gram = truth.gram(own_fit)
    design = problem.design
    # The constant that a baseline stands for reads no variable.
    reads = [set[str]() for _ in columns[len(full) :]]
    bare = [False for _ in reads]
    for j, name in enumerate(design.names):
        reads.append(set(design.only(j).variables))
        bare.append(reads[-1] == {name})
    turn = np.eye(len(columns))
    for j, variables in enumerate(reads):
        lower = [
            i
            for i, others in enumerate(reads)
            if others < variables or (others == variables and bare[i] and i != j)
        ]
        if lower:
            turn[lower, j] = -solve_scaled(gram[np.ix_(lower, lower)], gram[lower, j])
    return turn[-len(full) :, -len(full) :]
