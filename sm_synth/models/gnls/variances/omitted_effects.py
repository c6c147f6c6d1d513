"""``cov_type="scaled"``: a covariance for a full model that is only nearly true.

Scaling by QE takes the misfit for independent errors, which average out. But if the model lacks a
bend or an interaction, and most studies lie to one side of the reference, they share a bias. So
the squares and products of the full model's columns are tried as omitted effects too.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from sm_synth.base.inference import QTest
from sm_synth.models.gnls.designs.distinct import DistinctModels
from sm_synth.models.gnls.problem import Problem
from sm_synth.models.gnls.solve.gauss_newton import Solution, Solutions
from sm_synth.models.gnls.target import project_as_study
from sm_synth.notes import Note
from sm_synth.numerics.linalg import Array
from sm_synth.numerics.mixed.omitted_effects import OmittedEffects, at_least, omitted_effects
from sm_synth.numerics.projection.tilting import whitening

_LEVEL = 0.05
# The products are taken a few at a time, in about this many numbers.
_AT_ONCE = 20_000_000


def scaled(problem: Problem, fitted: Solutions, cov: Array, qe: QTest) -> tuple[Array, list[Note]]:
    """Widen the model-based `cov`, (p, p), and say by how much."""
    scale = max(fitted.test_rss / qe.df, 1.0) if qe.df else 1.0
    statement = f"The covariance is scaled by {scale:.2f}, for what the model leaves unexplained."
    notes = [Note(statement, code="covariance-scaled")]
    doubted = qe.pvalue < _LEVEL and problem.balance.reweighted.any()
    bends = _curvature(problem, fitted.final) if doubted else None
    if bends is None or bends.pvalue >= _LEVEL:
        return scale * cov, notes
    wider = at_least(scale * cov, bends.scale * cov + bends.squared_bias)
    ratios = np.sqrt(wider.diagonal() / cov.diagonal() / scale)
    order = [j for j in np.argsort(-ratios) if ratios[j] >= min(1.1, ratios.max())]
    multiples = ", ".join(f"{problem.design.names[j]!r} by {ratios[j]:.2f}" for j in order)
    notes.append(
        Note(
            "The studies' populations differ as if the formula lacked a square or an interaction. "
            f"To allow for the bias from that, standard errors are multiplied again: {multiples}.",
            code="widened-for-omitted-effects",
            advice="A better formula would narrow them.",
            in_methods=True,
        )
    )
    return wider, notes


def _curvature(problem: Problem, solution: Solution) -> OmittedEffects | None:
    """Return what the residuals say of the squares and products, or None if there are none."""
    at = solution.at
    p = len(problem.full)
    by_row = []
    target = []
    starts = [each.coef for each in at.projected]
    for products in _products(problem):
        stacked = np.vstack([problem.rows.columns, products])
        wider = at.distinct.truth.on_more_columns(stacked, problem.full)
        distinct = DistinctModels(problem, wider)
        theta = np.append(at.theta, np.zeros(len(products)))
        projected = distinct.project(distinct.betas(theta), starts)
        by_row.append(distinct.gather([each.jacobian[:, p:] for each in projected]))
        whole = project_as_study(problem, wider, theta[-len(wider.columns) :], at.theta[-p:])
        target.append(whole.jacobian[:, p:])
    if not target:
        return None
    columns = np.concatenate(by_row, axis=2) * problem.reported.seen[:, :, None]
    return omitted_effects(solution.between.fit, columns, np.hstack(target))


def _products(problem: Problem) -> Iterator[Array]:
    """Yield the products of the whitened columns, (r, n).

    Scaled so, independent effects of one size mean the same in any units and coding.
    """
    population = problem.rows.populations[0]
    X = population.columns[problem.full]
    X -= (mean := population.weigh(X).mean(axis=1))[:, None]
    X = whitening(population.weigh(X) @ X.T / population.size, mean**2) @ X
    first, second = np.triu_indices(len(X))
    step = max(_AT_ONCE // population.size, 1)
    for start in range(0, len(first), step):
        a = first[start : start + step]
        b = second[start : start + step]
        yield X[a] * X[b] * np.where(a == b, 1.0, np.sqrt(2))[:, None]
