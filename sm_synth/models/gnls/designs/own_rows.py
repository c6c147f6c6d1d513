"""Fits to the reference's outcome: its own as a study, and those that lend correlations."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import replace

import numpy as np

from sm_synth.errors import InputError, place
from sm_synth.evidence.links import Link
from sm_synth.models.gnls.designs import DESIGNS
from sm_synth.models.gnls.problem import Problem
from sm_synth.models.gnls.truth import formula_as_truth
from sm_synth.models.gnls.truth.glm import ExactFitError, fit_outcome
from sm_synth.models.gnls.variances.sampling import borrow
from sm_synth.notes import Note
from sm_synth.numerics.families import FAMILIES
from sm_synth.numerics.linalg import Array, Mask, with_values
from sm_synth.numerics.projection.population import GLM, DivergedError


def with_own_fit(problem: Problem, outcome: Array) -> Problem:
    """Fill the last study with the formula's fit to the outcome, if it has room for that."""
    truth = formula_as_truth(problem)
    if not problem.includes_reference:
        if problem.link == Link.IDENTITY:
            with suppress(ExactFitError):
                variance = fit_outcome(truth.glm, outcome, problem.reference_rows)[2]
                return replace(problem, residual_variance=variance)
        return problem
    try:
        coef, cov, variance = truth.fit(outcome, problem.reference_rows)
    except ExactFitError:
        raise InputError(
            f"{place(problem.studies[-1], None, None)}: its model fits the reference rows exactly. "
            "Drop the outcome column to use the covariates alone."
        ) from None
    except DivergedError as error:
        term = problem.design.names[error.column]
        p = len(problem.full)
        problem = problem.for_adaptive_fit(
            f"{place(problem.studies[-1], term, None)}: its model has no finite fit to the "
            "reference rows, where this term separates the outcomes (separation).",
            Note(
                f"In the reference, {term!r} separates the outcomes, so its estimate rests on the "
                "papers and the prior.",
                code="separation-in-reference",
                term=term,
                in_methods=True,
            ),
        )
        coef = np.zeros(p)
        cov = np.eye(p)
        variance = np.nan
    reported = problem.reported
    rows = np.s_[-1, : len(coef)]
    shown = with_values(problem.shown.coefficient, rows, np.arange(len(coef)))
    problem = replace(
        problem, shown=replace(problem.shown, coefficient=shown), residual_variance=variance
    )
    return problem.reporting(
        labels=[*reported.labels, problem.design.names],
        model=with_values(reported.model, rows, 0),
        column=with_values(reported.column, rows, problem.full),
        regression=with_values(reported.regression, rows, 0),
        y=with_values(reported.y, rows, coef),
        cov=with_values(reported.cov, (*rows, rows[1]), cov),
    )


def with_lent_covariances(problem: Problem, outcome: Array, plain: Mask) -> Problem:
    """Borrow what a study did not print from its model's fit to the outcome.

    That suits a study with one classical model, of people like the reference's, whose variables
    are `plain`. Any other borrows from its projection.
    """
    reported = problem.reported
    target = problem.target
    rows = problem.rows
    population = rows.populations[0]
    first = reported.model[:, 0]
    linear = problem.link == Link.IDENTITY
    alike = [
        replace(model, columns=target.columns, events=None, per_sd=()) == target
        and DESIGNS[model.design].fits_reference
        for model in problem.models
    ]
    studies = np.isnan(reported.cov).any(axis=(1, 2)) & np.array(alike)[first] & plain
    studies &= ~reported.several & ~reported.robust[:, 0]
    # With so many rows, a fit to the outcome is the projection but for the last digits.
    studies &= linear or not population.large
    lent = np.zeros(reported.cov.shape)
    for index in np.unique(first[studies]):
        model = problem.models[index]
        users = np.flatnonzero(studies & (first == index))
        start = None
        if problem.includes_reference and not problem.adaptive_only:
            near = reported.y[-1, : len(target.columns)]
            start = population.regress(model.index, target.index) @ near
        glm = GLM(population, model.index, FAMILIES[model.link], rows.offset)
        try:
            _, inverse, scale = fit_outcome(glm, outcome, problem.reference_rows, start)
        except (DivergedError, ExactFitError):  # its projection always has a fit
            studies[users] = False
            continue
        slot = problem.slot[users] * (reported.regression[users] == 0)
        lent[users] = inverse[slot[:, :, None], slot[:, None, :]]
        if linear:
            mse = reported.mse[users, :1, None]
            lent[users] *= np.where(np.isnan(mse), scale, mse)
    return problem.reporting(cov=borrow(problem, lent, studies))
