"""Fits to the reference's outcome: its own as a study, and those that lend correlations."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from sm_synth.errors import InputError, place
from sm_synth.models.gnls.covariances import borrow
from sm_synth.models.gnls.problem import COX, Problem, StudyModel
from sm_synth.numerics.families import FAMILIES
from sm_synth.numerics.linalg import Array, Mask, inverse_scaled
from sm_synth.numerics.projection.population import GLM, DivergedError
from sm_synth.numerics.survival import Cohort

_ADVICE = "Drop the outcome column to use the covariates alone."


def cohort_of(problem: Problem) -> Cohort | None:
    """Return the reference's censored times, if it has any."""
    rows = problem.rows
    if rows.time is None or rows.status is None:
        return None
    return Cohort(rows.columns[problem.full], rows.time, rows.status, rows.populations[0].weights)


def _separated(problem: Problem, model: StudyModel, study: str, column: int) -> InputError:
    return InputError(
        f"{place(study, problem.names[model.index[column]], None)}: its model has no finite fit to "
        f"the reference rows, where this term separates the outcomes (separation). {_ADVICE}"
    )


def _glm(problem: Problem, model: StudyModel) -> GLM:
    rows = problem.rows
    return GLM(
        rows.populations[0],
        model.index,
        FAMILIES[model.link],
        rows.offset if model.offset else None,
    )


def _fit(
    problem: Problem, model: StudyModel, outcome: Array, study: str, start: Array | None = None
) -> tuple[Array, Array, float]:
    """Fit one model to the outcome: its coefficients, inverse information, and scale."""
    glm, scale = _glm(problem, model), 1.0
    try:
        coef, curvature = glm.fit(outcome, start)
    except DivergedError as error:
        raise _separated(problem, model, study, error.column) from None
    if model.link == "identity":
        square, people = (
            glm.population.average((outcome - glm.linear(coef)) ** 2),
            problem.reference_rows,
        )
        if people <= len(coef) or square < 1e-24 * outcome.var():
            raise InputError(
                f"{place(study, None, None)}: its model fits the reference rows exactly. {_ADVICE}"
            )
        scale = square * people / (people - len(coef))
    return coef, inverse_scaled(curvature if glm.family.canonical else glm.information(coef)), scale


def _own(problem: Problem, outcome: Array) -> tuple[Array, Array, float]:
    """Fit the full model: its coefficients, their covariance, and the residual variance."""
    full, name, population = problem.models[0], problem.studies[-1], problem.rows.populations[0]
    if (cohort := cohort_of(problem)) is not None:
        try:
            return *cohort.fit(), np.nan
        except DivergedError as error:
            raise _separated(problem, full, name, error.column) from None
    coef, inverse, scale = _fit(problem, full, outcome, name)
    cov = scale * inverse * population.size / problem.reference_rows
    if population.weights is not None and problem.rows.per_person is None:  # a survey
        Z, eta = _glm(problem, full).at(coef, slice(None))
        residual, weight = FAMILIES[full.link].score(eta, outcome)
        pull = population.weigh(inverse @ Z)
        pull *= residual / np.sqrt(np.maximum(1 - weight * np.einsum("mn,mn->n", pull, Z), 0.1))
        cov = pull @ pull.T
    return coef, cov, scale if full.link == "identity" else np.nan


def with_own_fit(problem: Problem, outcome: Array) -> Problem:
    """Fill the last study with the full model's fit to the outcome, if it has room for that."""
    if not problem.includes_reference:
        if problem.link != "identity":
            return problem
        glm, spare = _glm(problem, problem.models[0]), problem.reference_rows - len(problem.full)
        square = glm.population.average((outcome - glm.linear(glm.fit(outcome)[0])) ** 2)
        usable = spare > 0 and square > 1e-24 * outcome.var()
        return replace(
            problem, residual_variance=square * problem.reference_rows / spare if usable else np.nan
        )
    coef, cov, variance = _own(problem, outcome)
    p = len(coef)
    problem.model[-1, :p], problem.column[-1, :p], problem.y[-1, :p] = 0, problem.full, coef
    problem.regression[-1, :p], problem.shown[-1, :p], problem.cov[-1, :p, :p] = (
        0,
        np.arange(p),
        cov,
    )
    return replace(
        problem, labels=[*problem.labels, problem.design.names], residual_variance=variance
    )


def with_lent_covariances(problem: Problem, outcome: Array, plain: Mask) -> Problem:
    """Borrow what a study did not print from its model's fit to the outcome.

    That suits a study with one classical model, of people like the reference's, whose variables
    are `plain`. Any other borrows from its projection.
    """
    full, first = problem.models[0], problem.model[:, 0]
    alike = [
        replace(own, columns=full.columns, events=None, per_sd=()) == full for own in problem.models
    ]
    studies = np.isnan(problem.cov).any(axis=(1, 2)) & np.array(alike)[first] & plain
    studies &= ~problem.several & ~problem.robust[:, 0] & (problem.link != COX)
    # With so many rows, a fit to the outcome is the projection but for the last digits.
    studies &= problem.link == "identity" or not problem.rows.populations[0].large
    lent = np.zeros(problem.cov.shape)
    for index in np.unique(first[studies]):
        model, own, start = problem.models[index], np.flatnonzero(studies & (first == index)), None
        if problem.includes_reference:
            near = problem.y[-1, : len(full.columns)]
            start = problem.rows.populations[0].regress(model.index, full.index) @ near
        _, inverse, scale = _fit(problem, model, outcome, problem.studies[own[0]], start)
        slot, mse = problem.slot[own] * (problem.regression[own] == 0), problem.mse[own, :1, None]
        lent[own] = inverse[slot[:, :, None], slot[:, None, :]]
        if problem.link == "identity":
            lent[own] *= np.where(np.isnan(mse), scale, mse)
    return replace(problem, cov=borrow(problem, lent, studies))
