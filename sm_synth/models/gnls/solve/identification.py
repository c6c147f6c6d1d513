"""Which coefficients the studies identify."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from sm_synth.errors import InputError, listing
from sm_synth.models.gnls.designs.distinct import DistinctModels
from sm_synth.models.gnls.problem import Problem
from sm_synth.models.gnls.truth import formula_as_truth
from sm_synth.numerics.linalg import Array, Mask, estimable
from sm_synth.numerics.projection.population import DivergedError

_DEPENDENT = 1e-7


@contextmanager
def refusing_breakdown() -> Iterator[None]:
    """Refuse a fit that has run off to where the reference rows tell its terms apart no longer."""
    try:
        yield
    except (DivergedError, np.linalg.LinAlgError) as error:
        raise InputError(
            "The model has no finite fit on the reference rows. They are too few for its terms, or "
            "some variable of the formula or of a study predicts the outcome exactly (separation). "
            "Take terms out, merge rare levels, or drop the outcome column to use the covariates "
            "alone."
        ) from error


def first_order_design(problem: Problem) -> Array:
    """Return the design, (rows, b + p), at slopes of zero, where every projection is OLS.

    Away from there, curvature alone can make a Jacobian regular. That is no ground on which
    to report a coefficient that no study informs.
    """
    distinct = DistinctModels(problem, formula_as_truth(problem))
    populations = problem.rows.populations
    jacobians = []
    ours = np.linalg.norm(populations[0].triangle[:, problem.full], axis=0)
    for model in distinct.models:
        population = populations[model.population]
        columns = distinct.truth.spanned(model.index)
        coef = population.regress(columns, problem.full)
        size = np.linalg.norm(population.triangle[:, model.index], axis=0)
        coef = coef[len(columns) - len(model.index) :] * size[:, None] / ours
        jacobians.append(np.where(np.abs(coef) < 1e-9, 0.0, coef))
    return distinct.design(distinct.gather(jacobians))[problem.reported.seen]


def identified(problem: Problem) -> Mask:
    """Say which of the full model's coefficients the studies identify, (p,)."""
    problem = problem.with_stand_ins or problem
    # A score in points says how the slopes compare, and not how large they are.
    scaled = ~problem.reported.points[np.nonzero(problem.reported.seen)[0]]
    design = first_order_design(problem) * scaled[:, None]
    known = estimable(design, _DEPENDENT)[problem.offsets.shape[1] :]
    if problem.donated_in_formula:  # only the papers that print such a variable show its effect
        printed = problem.reported.column[: problem.papers]
        showing = np.flatnonzero(problem.rows.donated(printed[printed >= 0]))
        donated = np.flatnonzero(problem.rows.donated(problem.full))
        of_donated = design[np.ix_(showing, problem.offsets.shape[1] + donated)]
        known[donated] &= estimable(of_donated, _DEPENDENT) if len(showing) else False
    return known


def check_identified(problem: Problem) -> None:
    """Refuse, by name, the coefficients that the studies do not identify."""
    known = identified(problem)
    if known.all():
        return
    advice = (
        "Add a study that reports it, put the outcome in reference, or take it out of the formula."
    )
    if (~known == problem.constant).all():
        advice = (
            "No cohort reports one, in a model whose terms the reference has. Put the outcome in "
            "reference, or give a cohort's events and n with intercepts='study'."
        )
    if problem.rows.donated(problem.full[~known]).any():
        advice = (
            "A donor's variable has its coefficient from the papers. Add a study that reports it, "
            "or take it out of the formula."
        )
    names = np.array(problem.design.names)[~known]
    statement = f"The studies do not identify the parameter {listing(names, None)}. {advice}"
    causes = [note for note in problem.notes if note.code == "partner-unused"]
    raise InputError(" ".join([statement, *causes]))
