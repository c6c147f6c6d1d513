"""Multiple imputation of the reference's covariates, by chained equations."""

from __future__ import annotations

from collections.abc import Collection, Iterator
from itertools import islice

import numpy as np
import pandas as pd

from sm_synth.errors import counted, refuse
from sm_synth.models.gnls.problem import Problem
from sm_synth.numerics.linalg import Array, Index, Mask
from sm_synth.numerics.survival import kaplan_meier

_IMPUTATIONS = 20
# Rounds before the first imputation and between two, and the donors that a value is drawn from.
_BURN_IN, _BETWEEN, _DONORS = 6, 2, 5
# Predictions closer than this, in standard deviations, are tied.
_TIED = 1e-9


def _complete_predictors(problem: Problem) -> list[Array]:
    """List the outcome and the like. For a time they are the status and the cumulative hazard."""
    rows = problem.rows
    outcome = rows.outcome
    if outcome is not None and rows.status is not None:  # White and Royston (2009)
        times, survival, _ = kaplan_meier(outcome, rows.status)
        outcome = -np.log(np.maximum(survival, 1 / len(outcome)))[np.searchsorted(times, outcome)]
    predictors = (rows.status, outcome, rows.offset, rows.populations[0].weights)
    return [values for values in predictors if values is not None]


def _donors(X: Array, y: Array, missing: Mask, rng: np.random.Generator) -> Index:
    """Draw a row to fill each gap in `y` from, among those with the nearest predictions.

    The donors are a bootstrap sample, which carries the error of the regression, and that of each
    cell's shares where the predictors are discrete. Any of the tied donors may be drawn.
    """
    pool = rng.choice(np.flatnonzero(~missing), (~missing).sum())
    coef = np.linalg.lstsq(X[pool].T @ X[pool], X[pool].T @ y[pool], rcond=_TIED)[0]
    predicted = X @ coef
    pool = pool[np.argsort(predicted[pool])]
    offered = predicted[pool]
    wanted = predicted[missing, None]
    near = np.searchsorted(offered, wanted) + np.arange(-_DONORS, _DONORS)
    values = offered.take(near, mode="clip")
    distance = np.where((near >= 0) & (near < len(pool)), np.abs(values - wanted), np.inf)
    each = np.arange(len(wanted))
    matched = values[each, distance.argsort(axis=1)[each, rng.integers(_DONORS, size=len(each))]]
    first = np.searchsorted(offered, matched - _TIED)
    return pool[rng.integers(first, np.searchsorted(offered, matched + _TIED, side="right"))]


def _chain(numbers: pd.DataFrame, categorical: Collection[str]) -> Iterator[dict[str, Index]]:
    """Yield, round after round, the rows that fill the gaps of each column."""
    rng = np.random.default_rng(0)
    values = {name: numbers[name].to_numpy(dtype=float, copy=True) for name in numbers.columns}
    gaps = {name: np.isnan(column) for name, column in values.items() if np.isnan(column).any()}
    for name, missing in gaps.items():
        values[name][missing] = rng.choice(values[name][~missing], missing.sum())

    def columns(name: str) -> Array:
        x = values[name][:, None]
        return x == np.unique(x)[1:] if name in categorical else x

    while True:
        donors = {}
        for name, missing in gaps.items():
            others = [columns(other) for other in values if other != name]
            X = np.column_stack([np.ones(len(numbers)), *others])
            donors[name] = _donors(X, values[name], missing, rng)
            values[name][missing] = values[name][donors[name]]
        yield donors


def imputed(frame: pd.DataFrame, kept: Mask, pilot: Problem) -> list[pd.DataFrame]:
    """Fill the models' variables in the `kept` rows, by predictive mean matching.

    `pilot` is the problem on those rows with any values in the gaps.
    """
    variables = {f"x{j}": variable for j, variable in enumerate(pilot.variables or [])}
    predictors = _complete_predictors(pilot)
    numbers = pd.DataFrame({f"y{j}": y for j, y in enumerate(predictors)}, range(kept.sum()))
    for name, variable in variables.items():
        missing = frame[variable.name].isna().to_numpy()[kept]
        values = pd.Series(pilot.rows.columns[variable.column]).mask(missing)
        if variable.categorical:  # matching needs an order, and that of the outcome matters most
            means = pd.Series(predictors[0] if predictors else values).groupby(values).mean()
            values = values.map(means.rank(method="first"))
        numbers[name] = values
    gaps = {name: numbers[name].isna().to_numpy() for name in variables if numbers[name].hasnans}
    if not gaps:
        return [frame]
    categorical = [name for name, variable in variables.items() if variable.categorical]
    size = numbers.shape[1] + sum(numbers[name].nunique() - 2 for name in categorical)
    refuse(
        f"In reference, {variables[name].name!r} has {counted((~missing).sum(), 'value')}, too few "
        f"to impute the rest from {size - 1} predictors. Take it out of the formula, or out of "
        "reference."
        for name, missing in gaps.items()
        if (~missing).sum() < size + _DONORS
    )
    numbers = (numbers - numbers.mean()) / numbers.std().replace(0, 1).fillna(1)
    rounds = islice(_chain(numbers, categorical), _BURN_IN + _BETWEEN - 1, None, _BETWEEN)
    positions = np.flatnonzero(kept)
    frames = []
    for donors in islice(rounds, _IMPUTATIONS):
        columns = {}
        for name, missing in gaps.items():
            # Copying the donor's cell keeps the column's type.
            source = np.arange(len(frame))
            source[positions[missing]] = positions[donors[name]]
            column = variables[name].name
            columns[column] = frame[column].array.take(source)
        frames.append(frame.assign(**columns))
    return frames
