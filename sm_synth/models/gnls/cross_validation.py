"""Predicting each of the reference's rows from fits that did not see it."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from sm_synth.base.progress import with_progress
from sm_synth.base.workers import on_workers
from sm_synth.design.matrix import Design
from sm_synth.errors import InputError, counted, positive_integer
from sm_synth.models.gnls.fitting import fit
from sm_synth.models.gnls.folds import dealt, training_without, unimputed
from sm_synth.models.gnls.inputs.recipe import Recipe, quietly
from sm_synth.models.gnls.pooling import baseline_hazard
from sm_synth.models.gnls.problem import Problem
from sm_synth.models.gnls.published.equations import Equation, printed_equations
from sm_synth.models.gnls.rivals import RIVALS, rival_predictions
from sm_synth.models.gnls.solve.gauss_newton import Settings
from sm_synth.models.gnls.truth import formula_as_truth
from sm_synth.notes import Caution, warn
from sm_synth.numerics.linalg import Array, Index, Mask
from sm_synth.numerics.progress import fitting

FITS = ("this fit", "cohort alone")


class HeldOut(NamedTuple):
    """The ``r`` rows that could be predicted, among the problem's, and their linear predictors.

    `linear` is (f, h, r), for each of `fits`. Under a Cox model it is the log cumulative hazard at
    each of ``h`` times, and otherwise ``h`` is 1.
    """

    fits: list[str]
    rows: Mask
    linear: Array


def check_folds(folds: int, seed: int) -> None:
    """Refuse a number of folds, or a seed, that no rows would allow."""
    if positive_integer("folds", folds) < 2 or not isinstance(seed, int | np.integer) or seed < 0:
        raise InputError("folds must be 2 or more, and seed a whole number that is not negative.")


def fold_of(problem: Problem, folds: int, seed: int) -> Index:
    """Check the arguments, and return each row's fold."""
    truth = formula_as_truth(problem)
    check_folds(folds, seed)
    limits = truth.counts()
    if folds > limits[what := min(limits, key=limits.__getitem__)]:
        raise InputError(
            f"folds={folds} is too many for the reference, which has {limits[what]} {what}."
        )
    return dealt(limits["rows"], truth.events, folds, seed)


def held_out(
    problem: Problem,
    recipe: Recipe,
    settings: Settings,
    fold: Index,
    times: list[float],
    rivals: bool,
    n_jobs: int | None,
    progress: bool | None,
) -> HeldOut:
    """Make and fit the model again without each fold. `recipe` is on the problem's rows."""
    varying = [
        name for name, varies in zip(problem.design.names, settings.varies, strict=True) if varies
    ]
    fits = [*FITS, *RIVALS] if rivals else list(FITS)
    equations = printed_equations(recipe.resolved, recipe.frames[0]) if rivals else None
    without = partial(_without_fold, recipe, settings, varying, equations, fold, times)
    count = int(fold.max()) + 1
    running = on_workers(without, range(count), n_jobs)
    linear = np.empty((len(fits), len(times) or 1, len(fold)))
    failed = 0
    refusals = []
    for j, predicted in enumerate(with_progress(running, count, "Folds", progress)):
        linear[:, :, fold == j] = predicted.linear
        failed += not predicted.converged
        refusals += predicted.refusals
    if failed:
        statement = f"The fit did not converge in {counted(failed, 'fold')}."
        warn(Caution(statement, code="refit-not-converged"), ConvergenceWarning)
    if unseen := np.isposinf(linear[0, 0]).sum():
        statement = f"{counted(unseen, 'row')} not counted, being beyond the other folds' model."
        warn(Caution(f"{statement} {refusals[0]}", code="row-not-predicted"))
    outcomes = np.array([imputed.rows.outcome for imputed in problem.imputations])
    rows = (linear[0, 0] < np.inf) & (outcomes == outcomes[0]).all(axis=0)
    if rows.sum() < 2:
        raise InputError("cross_validate predicts the complete rows, and there are fewer than 2.")
    return HeldOut(fits, rows, linear[:, :, rows])


class _Fold(NamedTuple):
    """A fold's predictions: NaN for a row with a gap, and infinity for one of `refusals`."""

    linear: Array
    converged: bool
    refusals: list[str]


def _without_fold(
    recipe: Recipe,
    settings: Settings,
    varying: list[str],
    equations: list[Equation] | None,
    fold: Index,
    times: list[float],
    j: int,
) -> _Fold:
    """Predict one fold from the others, and by the rivals too if there are `equations` for them."""
    refusals: list[str] = []
    frames = [frame[fold == j] for frame in recipe.frames]
    with quietly(), fitting(shown=False):
        try:
            training, problem, refusal = training_without(recipe, fold == j)
            fitted = fit(problem, replace(settings, varies=np.isin(problem.design.names, varying)))
        except InputError as error:
            raise InputError(f"Without fold {j + 1}: {error}") from None
        if refusal is not None:
            refusals.append(f"Without fold {j + 1}: {refusal}")
        matrices = np.array([_matrix(problem.design, frame, refusals) for frame in frames])
    p = len(problem.full)
    alone = np.mean([each.reported.y[-1, :p] for each in problem.imputations], axis=0)
    X = unimputed(matrices)
    predicted = ~np.isinf(X).any(axis=1) & ~training[fold == j]
    linear = []
    for coef in (fitted.inference.params, fitted.borrowing.own_coef if fitted.borrowing else alone):
        baseline = baseline_hazard(problem, coef) if times else None
        shifts = [baseline.at(time)[0] for time in times] if baseline else [0.0]
        if np.isneginf(shifts[0]):
            raise InputError(
                f"Without fold {j + 1}, no event is left by the time {times[0]:g}, at which the "
                "folds' risks are compared. There are too few early events for so few folds."
            )
        linear.append(np.add.outer(shifts, X[predicted] @ coef))
    if equations is not None:
        new = [frame[predicted] for frame in frames]
        with quietly():
            linear += [
                *rival_predictions(recipe.on(training), problem.design, equations, new, times)
            ]
    whole = np.full((len(linear), len(times) or 1, len(X)), np.inf)
    whole[:, :, predicted] = linear
    return _Fold(whole, fitted.fit.converged, refusals)


def _matrix(design: Design, frame: pd.DataFrame, refusals: list[str]) -> Array:
    """Return the model matrix, with infinity in the rows that the design refuses, and keep why."""
    try:
        return design.matrix(frame, "reference")
    except InputError as error:
        if len(frame) == 1:
            refusals.append(str(error))
            return np.full((1, len(design.names)), np.inf)
        half = len(frame) // 2
        halves = frame.iloc[:half], frame.iloc[half:]
        return np.vstack([_matrix(design, rows, refusals) for rows in halves])
