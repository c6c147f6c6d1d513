"""Other ways to predict from the cohort and the papers, for a fit to be compared with."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np
import pandas as pd

from sm_synth.design.matrix import Design
from sm_synth.evidence.links import Link
from sm_synth.models.gnls.folds import dealt, unimputed
from sm_synth.models.gnls.inputs.recipe import Recipe
from sm_synth.models.gnls.published.equations import Equation, EquationTerm
from sm_synth.models.gnls.published.measures import is_binary
from sm_synth.models.gnls.published.rows import (
    ObservedOutcomes,
    absent_from,
    filled_frames,
    outcomes_of,
)
from sm_synth.numerics import penalised
from sm_synth.numerics.families import FAMILIES
from sm_synth.numerics.linalg import Array
from sm_synth.numerics.survival import SurvivalRows

RIVALS = ("ridge", "best study recalibrated", "stacking")
_INNER_FOLDS = 10


def rival_predictions(
    training: Recipe,
    design: Design,
    equations: Sequence[Equation],
    new: Sequence[pd.DataFrame],
    times: Sequence[float],
) -> Array:
    """Tune and fit each of `RIVALS` on some rows, and predict others.

    Parameters
    ----------
    training : Recipe
        On complete rows, or rows that it imputes. The imputations' predictions are averaged.
    design : Design
        The formula, as it was learned from those rows.
    equations : sequence of Equation
    new : sequence of DataFrame
        The ``r`` rows to predict, in each of their imputations.
    times : sequence of float

    Returns
    -------
    ndarray, (3, h, r)
        As in `HeldOut`.
    """
    link = training.resolved.link
    terms, coef = _computable_terms(equations, training.frames[0])
    new_columns = unimputed([design.matrix(frame, "reference").T for frame in new])
    new_terms = unimputed([_values(terms, frame) for frame in new])
    predictions = []
    for frame in filled_frames(training):
        rows = outcomes_of(training.resolved, frame, training.by_row, "reference")
        predict = partial(_predicted, link, rows, times)
        events = rows.outcome if is_binary(link) else rows.status
        ridge = partial(penalised.ridge, fold=dealt(len(frame), events, _INNER_FOLDS, 0))
        values = _values(terms, frame)
        # A row may lack a variable that only a paper has.
        means = np.average(values, axis=1, weights=rows.weights)[:, None]
        scores = coef @ values, coef @ np.where(np.isnan(new_terms), means, new_terms)
        predictions.append(
            [
                predict(ridge, design.matrix(frame, "reference").T, new_columns),
                predict(penalised.best_column, *scores),
                predict(penalised.not_negative, *scores),
            ]
        )
    return np.mean(predictions, axis=0)


def _computable_terms(
    equations: Sequence[Equation], frame: pd.DataFrame
) -> tuple[list[EquationTerm], Array]:
    """Return the ``m`` distinct printed terms that `frame` has, and their coefficients, (k, m)."""
    position: dict[EquationTerm, int] = {}
    cells = []
    for i, equation in enumerate(equations):
        absent = set(absent_from(frame, equation.variables))
        for term in equation.terms:
            if not np.isnan(term.coef) and absent.isdisjoint(term.design.variables):
                j = position.setdefault(term._replace(name="", coef=1.0), len(position))
                cells.append((i, j, term.coef))
    coef = np.zeros((len(equations), len(position)))
    for i, j, value in cells:
        coef[i, j] += value
    return list(position), coef


def _values(terms: Sequence[EquationTerm], frame: pd.DataFrame) -> Array:
    return np.reshape([term.on(frame, "reference") for term in terms], (len(terms), len(frame)))


def _predicted(
    link: Link,
    rows: ObservedOutcomes,
    times: Sequence[float],
    fit: Callable[[penalised.Likelihood], Array],
    X: Array,
    new: Array,
) -> Array:
    """Fit the columns of `X`, (p, n), that vary, and predict for `new`, (p, r): (h, r)."""
    varies = X.std(axis=1) > 1e-9 * np.abs(X).max(axis=1)
    mean = np.average(X[varies], axis=1, weights=rows.weights)[:, None]
    sd = np.sqrt(np.average((X[varies] - mean) ** 2, axis=1, weights=rows.weights))[:, None]
    family = None if link is Link.COX else FAMILIES[link]
    likelihood = penalised.Likelihood((X[varies] - mean) / sd, *rows, family)
    coef = fit(likelihood)
    linear = coef @ likelihood.design((new[varies] - mean) / sd)
    if family is not None:
        return linear[None]
    fitted = SurvivalRows((coef @ likelihood.X)[None], rows.outcome, rows.status, rows.weights)
    baseline = fitted.baseline(np.ones(1))
    return np.add.outer([baseline.at(time)[0] for time in times], linear)
