"""Each paper's figures against the other papers', and against what the reference implies."""

from __future__ import annotations

from dataclasses import replace
from functools import cache
from typing import NamedTuple

import numpy as np

from sm_synth.evidence.links import Link
from sm_synth.evidence.reference_rows import STRAY_VALUES
from sm_synth.evidence.slips import repeat_notes, scale_settled, slip_notes
from sm_synth.evidence.studies import Studies
from sm_synth.models.gnls.problem import Problem
from sm_synth.models.gnls.variances.tuning import USUAL_SIZE
from sm_synth.numerics import plausibility
from sm_synth.numerics.linalg import Array, Index, Mask, inverse_scaled
from sm_synth.numerics.plausibility import Bulk, Implied, Slopes

#: A log-linear model can hold this many times the information of its events, as at a risk of 90%,
#: or else of its people at the reference's mean count.
_MORE_INFORMATION = 10


class _Outcome(NamedTuple):
    """The reference's outcome under a model with no slopes.

    `residual`, (n,), is the score of the constant, and `information` its variance for one person.
    A linear model has the information 1, and its outcome the standard deviation `sd`.
    """

    residual: Array
    information: float
    sd: float


def checked(problem: Problem, studies: Studies) -> Problem:
    """Warn of figures that look like slips, and return the problem with those notes."""
    reported = problem.reported
    printed = reported.seen & (reported.column > 0) & ~reported.points[:, None]
    printed &= ~reported.unprinted
    printed[problem.papers :] = False
    at = study, position = np.nonzero(printed)
    if not len(study):
        return problem
    links = [Link(model.link) for model in problem.models]
    model, column = reported.model[at], reported.column[at]
    link = np.array([links.index(link) for link in links])[model]
    variance = reported.cov.diagonal(axis1=1, axis2=2)
    # A regression that lacks an error and an n has been given the usual size.
    assumed = (reported.nobs == USUAL_SIZE) & np.isnan(variance).any(axis=1, keepdims=True)
    slopes = Slopes(
        regression=study * printed.shape[1] + reported.regression[at],
        term=link * len(problem.names) + column,
        coef=reported.y[at],
        se=np.sqrt(variance[at]),
        nobs=np.where(assumed, np.nan, reported.nobs)[at],
        linear=np.array([link is Link.IDENTITY for link in links])[model],
        log_ratio=np.array([link.gives_ratios for link in links])[model],
        settled=scale_settled(studies, problem.studies)[study],
    )
    with np.errstate(all="ignore"):
        expected = _expected(problem, slopes, at)
    notes = slip_notes(
        slopes,
        plausibility.suspects(slopes, expected),
        lambda row: (problem.studies[study[row]], reported.labels[study[row]][position[row]]),
    )
    notes += repeat_notes(studies, problem.studies)
    return problem.noting(notes) if notes else problem


def _expected(problem: Problem, slopes: Slopes, at: tuple[Index, ...]) -> Implied:
    reported, outcome = problem.reported, _outcome(problem)
    model, column = reported.model[at], reported.column[at]
    sd, coef, se = _in_reference(problem, outcome, model)[:, model, column]
    indicator = _indicators(problem, column)

    unit = scale = np.ones(len(sd))
    if slopes.linear.any():
        mse = reported.mse[at]
        unit = np.sqrt(np.where(np.isnan(mse), problem.residual_variance, mse))
        outcome_sd = np.nan if outcome is None else outcome.sd
        scale = np.where(slopes.linear, outcome_sd / plausibility.LOGISTIC_SD, 1.0)
        unit = np.where(slopes.linear, unit, 1.0)
    least, most = _information(problem, slopes, model, reported.events[at], outcome)
    lowest, highest = plausibility.error_range(sd, indicator, least, most, unit)
    if outcome is not None:  # a study's model may leave out what the full model explains
        highest *= np.where(slopes.linear, np.fmax(outcome.sd / unit, 1.0), 1.0)

    expected = Implied(sd, indicator, scale, lowest, highest, coef, se)
    if not (spoilt := _spoilt(problem, column)).any():
        return expected
    silent = {
        name: np.where(spoilt, np.nan, getattr(expected, name))
        for name in ("scale", "lowest_se", "highest_se", "coef")
    }
    return replace(expected, **silent)


def _outcome(problem: Problem) -> _Outcome | None:
    rows, link = problem.rows, Link(problem.link)
    population, outcome = rows.populations[0], rows.outcome
    if outcome is None:
        return None
    if rows.status is not None:
        order = np.argsort(outcome)
        times = outcome[order]
        at_risk = len(times) - np.searchsorted(times, times)
        hazard = np.cumsum(rows.status[order] / at_risk)[np.searchsorted(times, times, "right") - 1]
        residual = rows.status.astype(float)
        residual[order] -= hazard
        return _Outcome(residual, population.average(rows.status), np.nan)
    mean = population.average(outcome)
    if link is Link.IDENTITY:
        residual = outcome - mean
        return _Outcome(residual, 1.0, population.average(residual**2) ** 0.5)
    if link is Link.LOG:
        exposure = np.ones(len(outcome)) if rows.offset is None else np.exp(rows.offset)
        return _Outcome(outcome - mean * exposure / population.average(exposure), mean, np.nan)
    return _Outcome(outcome - mean, mean * (1 - mean), np.nan)


def _in_reference(problem: Problem, outcome: _Outcome | None, used: Index) -> Array:
    """Return each term's SD given its model's others, its rough effect, and that one's error.

    The array is (3, models, columns). An effect is one Newton step from no effect at all, which is
    exact for a linear model, and near enough to tell a factor of ten for any other.
    """
    populations = problem.rows.populations

    @cache
    def score(number: int) -> tuple[Array, float]:
        """Return the score of every column, and the variance that one has for a sum of squares."""
        assert outcome is not None
        population = populations[number]
        weighted = population.weigh(outcome.residual)
        variance = weighted @ weighted / problem.reference_rows
        return population.columns @ weighted / outcome.information, variance

    figures = np.full((3, len(problem.models), len(problem.names)), np.nan)
    for number in np.flatnonzero(np.bincount(used)):
        model = problem.models[number]
        population = populations[model.population]
        columns = np.append(0, model.index) if Link(model.link) is Link.COX else model.index
        inverse = inverse_scaled(population.gram(columns, columns))
        figures[0, number, columns] = (population.size * inverse.diagonal()) ** -0.5
        # No donor's value has shaped the outcome, so it shows nothing of such a model.
        donated = problem.rows.copies > 1 and problem.rows.donated(columns).any()
        if outcome is not None and 0 in columns and not donated:
            total, variance = score(model.population)
            figures[1, number, columns] = inverse @ total[columns]
            figures[2, number, columns] = np.sqrt(variance * inverse.diagonal())
    if outcome is not None:
        figures[2] /= outcome.information
    return figures


def _indicators(problem: Problem, column: Index) -> Mask:
    """Mark the coefficients whose column is 0 or 1."""
    marked = np.zeros(len(problem.names), dtype=bool)
    for j in np.flatnonzero(np.bincount(column)):
        values = problem.rows.columns[j]
        marked[j] = values[0] in (0, 1) and np.array_equal(values, values * values)
    return marked[column]


def _information(
    problem: Problem, slopes: Slopes, model: Index, events: Array, outcome: _Outcome | None
) -> tuple[Array, Array]:
    """Return the least and the most information that each study's people and events can hold."""
    sized = slopes.nobs > 0
    fewest = np.where(sized, slopes.nobs, plausibility.FEWEST_PEOPLE)
    people = np.where(sized, slopes.nobs, plausibility.MOST_PEOPLE)
    links = [Link(model.link) for model in problem.models]
    counts = np.array([link is Link.LOG for link in links])[model]
    binary = np.array([link in (Link.LOGIT, Link.PROBIT) for link in links])[model]

    usual_count = np.inf if outcome is None else max(outcome.information, 1.0)
    most_events = np.where(binary, people / 2, people)
    most_events = np.where(counts, people * usual_count, most_events)
    least = np.where(events > 0, np.minimum(events, fewest), plausibility.FEWEST_EVENTS)
    most = np.where(events > 0, events, most_events)
    least = np.where(binary, least * (1 - least / people), least)
    most = np.where(binary, most * (1 - most / people), most)
    most = np.where(counts, most * _MORE_INFORMATION, most)
    return np.where(slopes.linear, fewest, least), np.where(slopes.linear, people, most)


def _spoilt(problem: Problem, column: Index) -> Mask:
    """Mark the coefficients whose SD in the reference is that of its stray values."""
    strays = {note.term for note in problem.notes if note.code == STRAY_VALUES}
    marked = np.zeros(len(problem.names), dtype=bool)
    for variable in problem.variables or ():
        if variable.name in strays:
            marked[[variable.column, *variable.read_by]] = True
    return marked[column]


def known_values(problem: Problem) -> dict[str, Bulk]:
    """Say where the reference has the values of each number that the formula reads."""
    known: dict[str, Bulk] = {}
    if (rows := problem.individuals) is None:
        return known
    for variable in problem.variables or ():
        if variable.categorical or not variable.read_by:
            continue
        if rows.per_person is None:
            known[variable.name] = Bulk.of(rows.columns[variable.column])
        else:  # the rows were drawn from moments, and have no skew
            mean, sd = rows.populations[0].spread(variable.column)
            known[variable.name] = Bulk.of_moments(mean, sd)
    return known
