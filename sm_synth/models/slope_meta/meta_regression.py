"""What a review reports of a meta-regression: R-squared, predictions and the bubble plot."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from dataclasses import replace
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from sm_synth.base.block_results import BlockResults
from sm_synth.base.meta_results import Options
from sm_synth.base.model import NEW_ROWS
from sm_synth.base.moderators import Parameters
from sm_synth.design.matrix import Design
from sm_synth.errors import InputError, listing
from sm_synth.models.slope_meta.one_term import one_column, printing
from sm_synth.models.slope_meta.problem import Problem
from sm_synth.models.slope_meta.study_columns import labels_of
from sm_synth.models.slope_meta.term_means import COLUMNS, term_means
from sm_synth.numerics.linalg import Array
from sm_synth.readers.rows import read_rows
from sm_synth.report.bubbles import Bubbles
from sm_synth.terms.spelling import find

#: Fits another problem as a result's own was fitted.
Fitter: TypeAlias = Callable[[Problem, Options], BlockResults]
_GRID = 100


def explained(fit: BlockResults, fitter: Fitter) -> Array:
    """Return the share of each between-study variance, (q,), that the moderators remove."""
    problem: Problem = fit._problem
    parameters = problem.parameters
    k, q = problem.y.shape
    moderated = np.isin(np.arange(q), parameters.column[parameters.feature >= 0])
    if not fit._options.random or not moderated.any():
        return np.full(q, np.nan)
    plain = replace(problem, parameters=Parameters.constants(problem.design, k))
    with warnings.catch_warnings():  # it would seem to be about the user's own fit
        warnings.simplefilter("ignore", ConvergenceWarning)
        without = fitter(plain, replace(fit._options, cov_type="model", use_t=False))
    before = without._fit.omega.diagonal()
    # A variance that the moderators leave too few units to estimate is 0, but not explained.
    lost = (plain.free_entries("diagonal") > problem.free_entries("diagonal")).diagonal()
    known = moderated & (before > 0) & ~lost.reshape(-1, q).any(axis=0) & without.converged
    return np.maximum(1 - fit._fit.omega.diagonal() / np.where(known, before, np.nan), 0.0)


def predict_terms(fit: BlockResults, new: object, alpha: float) -> pd.DataFrame:
    """Tabulate each term's coefficient in each of the `new` rows of moderators."""
    parameters = fit._problem.parameters
    if not parameters.designs:
        raise InputError("predict_terms needs moderators. Without them, use conf_int and pred_int.")
    frame = read_rows(new, "The new rows")
    features = parameters.features(frame, NEW_ROWS)
    by_term = [term_means(fit, j, features, alpha) for j in range(len(fit._columns))]
    index = pd.MultiIndex.from_product([frame.index, fit._columns], names=["row", "term"])
    return pd.DataFrame(np.stack(by_term, axis=1).reshape(-1, len(COLUMNS)), index, COLUMNS)


def bubbles(fit: BlockResults, name: object, term: object, alpha: float) -> Bubbles:
    """Set a term's estimates against one moderator, and average the fit over the others."""
    column = _moderated_column(fit._problem, term)
    whole: Problem = fit._problem
    of_term = whole.parameters.column == column
    problem = whole.subset(printing(whole, column), of_term)
    designs = problem.parameters.feature_designs()
    offered = list(dict.fromkeys(v for design in designs.values() for v in design.variables))
    if (variable := find(str(name).replace('"', "'"), offered)) is None:
        raise InputError(
            f"{name!r} is not a moderator of {problem.design.names[0]!r}, which has "
            f"{listing(offered) or 'none'}."
        )
    moving = {j: design for j, design in designs.items() if variable in design.variables}
    needed = {v for design in moving.values() for v in design.variables}
    studies = pd.DataFrame({v: _values_of(v, problem, designs) for v in needed})
    x = studies[variable]
    grid = np.unique(x)
    discrete = len(grid) <= 2 or _has_levels(variable, moving)
    if not discrete:
        grid = np.linspace(grid[0], grid[-1], _GRID)
    rows = pd.concat([studies] * len(grid), ignore_index=True)
    rows[variable] = np.repeat(grid, len(studies))
    features = np.zeros((len(grid), len(of_term)))
    features[:, of_term] = problem.parameters.values.mean(axis=0)
    for j, design in moving.items():
        values = design.matrix(rows, "the studies' moderators").reshape(len(grid), -1)
        features[:, np.flatnonzero(of_term)[j]] = values.mean(axis=1)
    means = term_means(fit, column, features, alpha)
    return Bubbles(
        moderator=variable,
        term=problem.design.names[0],
        x=x.to_numpy(),
        estimate=problem.y[:, 0],
        weight=1 / (problem.cov[:, 0, 0] + fit._fit.omega[column, column]),
        grid=grid,
        fitted=np.delete(means, COLUMNS.index("se"), axis=1),
        discrete=discrete,
        coverage=1 - alpha,
        averaged=[v for v in offered if v != variable],
    )


def _moderated_column(problem: Problem, term: object) -> int:
    """Return the column that `term` names, or else the only one with moderators."""
    parameters = problem.parameters
    moderated = np.unique(parameters.column[parameters.feature >= 0])
    return int(moderated[0]) if term is None and len(moderated) == 1 else one_column(problem, term)


def _has_levels(variable: str, designs: dict[int, Design]) -> bool:
    """Say whether a factor takes its levels from `variable`."""
    sources = (source for design in designs.values() for source in design.sources)
    return any(s.levels and variable in Design((s,), ()).variables for s in sources)


def _values_of(variable: str, problem: Problem, designs: dict[int, Design]) -> Any:
    """Return a moderator in each regression, as the formula received it."""
    for j, design in designs.items():
        if [(s.code, s.levels) for s in design.sources] == [(variable, None)]:
            return problem.parameters.values[:, j]
    totals = {"n": problem.nobs, "mse": problem.mse}
    if variable == "events" and problem.description:
        return np.array(problem.description()["events"])
    if variable in totals:
        return totals[variable]
    return labels_of(problem.study_columns, variable, problem.studies).to_numpy()
