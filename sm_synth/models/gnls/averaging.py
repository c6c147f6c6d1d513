"""Predictions for people who lack an input, averaged over the values that they may have.

The values are the reference's, with its weights. Each is drawn given the formula's other variables,
without their interactions, and never given the outcome. A prediction repeats exactly, whatever
other rows are passed.
"""

from __future__ import annotations

import warnings
from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import product
from typing import Any

import numpy as np
import pandas as pd

from sm_synth.base.model import NEW_ROWS, SynthModel
from sm_synth.design.rows import Rows
from sm_synth.errors import InputError, choice, listing
from sm_synth.models.gnls.problem import Problem, Variable
from sm_synth.notes import Caution, warn
from sm_synth.numerics.completion import Donors, completed, even_points, imputers
from sm_synth.numerics.families import Family
from sm_synth.numerics.linalg import Array, Index, Mask
from sm_synth.terms import syntax
from sm_synth.terms.levels import find_levels, level_name
from sm_synth.terms.spelling import find, suggestion

# A share is then right to 0.1%, far within the reference's own sampling error.
_COPIES = 512
_PEOPLE_AT_ONCE = 256
_ROWS_CHECKED = 2000


def wants_average(missing: object, se: bool) -> bool:
    """Check the arguments of ``predict``, and say whether they ask for `averaged`."""
    if choice("missing", missing, ("nan", "average")) == "nan":
        return False
    if se:
        raise InputError(
            "missing='average' has no intervals: those of se=True would leave out the error in "
            "the values that it averages over. Leave out one of the two."
        )
    return True


def averaged(
    model: SynthModel, params: Array, frame: pd.DataFrame, scale: Family, shifts: Array
) -> Array:
    """Return the mean of ``scale.mean(x'b + shift)`` over each row's missing inputs, (n, t).

    `shifts` is (n, t) or (t,): the rows' offsets, or a baseline at each of ``t`` times.
    """
    inputs = _Inputs.of(model._problem)
    frame = _with_inputs(frame, inputs.names)
    linear = model._new_rows(frame)[1] @ params
    shifts = np.broadcast_to(shifts, (len(frame), shifts.shape[-1]))
    means = scale.mean(linear[:, None] + shifts)
    undefined = np.zeros(len(frame), dtype=bool)
    for rows, copies in inputs.copies(frame):
        X = model._problem.design.matrix(copies, NEW_ROWS)
        X[~np.isfinite(X)] = np.nan
        linear = (X @ params).reshape(len(rows), _COPIES)
        undefined[rows] = np.isnan(linear).any(axis=1)
        for j, shift in enumerate(shifts[rows].T):
            means[rows, j] = scale.mean(linear + shift[:, None]).mean(axis=1)
    if undefined.any():
        statement = (
            f"A term is undefined or infinite in the row {listing(frame.index[undefined])}, for "
            "values that it has or may have, so the prediction there is NaN."
        )
        warn(Caution(statement, code="prediction-undefined"))
    return means


def _with_inputs(frame: pd.DataFrame, names: list[str]) -> pd.DataFrame:
    """Give `frame` a column under each of `names`, which is empty if it had none."""
    others = [column for column in frame.columns if column not in names]
    columns = {name: find(name, others) for name in names if name not in frame.columns}
    absent = [name for name, column in columns.items() if column is None]
    if absent and absent == names:
        statement = f"No input is a column of {NEW_ROWS}: they all lack {listing(names)}."
        warn(Caution(statement, code="input-absent"))
    for name in absent:
        if slip := suggestion(name, others):
            statement = f"There is no column {name!r} in {NEW_ROWS}, so all of them lack it."
            warn(Caution(statement + slip, code="input-absent", term=name))
    spelled = {column: name for name, column in columns.items() if column is not None}
    Rows(frame, spelled.values(), None, NEW_ROWS)  # refuses a file's faults, under its own names
    return frame.rename(columns=spelled).assign(**dict.fromkeys(absent, np.nan))


@dataclass(frozen=True)
class _Inputs:
    """The formula's variables in the reference, as numbers, and the way back to columns.

    Attributes
    ----------
    names : list of str
    levels : list
        For each variable, what its numbers stand for, or None if they stand for themselves.
    donors : Donors
    booleans, numbered : bool
        Whether variables of 0 and 1 were true and false, and levels such as ``"2"`` were numbers.
    """

    names: list[str]
    levels: list[list[str] | None]
    donors: Donors
    booleans: bool = False
    numbered: bool = False

    @classmethod
    def of(cls, problem: Problem) -> _Inputs:
        if problem.individuals is None:
            raise InputError(
                "missing='average' draws on the reference rows, which remove_data() has dropped. "
                "Use a result that keeps them, or fill the gaps yourself."
            )
        names = list(dict.fromkeys(problem.design.variables))
        variables = [_variable(problem, name) for name in names]
        if len({variable.name for variable in variables}) < len(names):
            raise InputError(
                f"The formula spells one variable in two ways, among {listing(names, None)}. "
                "missing='average' needs one spelling."
            )
        values = np.array([_values(imputed, variables) for imputed in problem.imputations])
        weights = problem.rows.populations[0].weights
        categorical = np.array([variable.categorical for variable in variables], dtype=bool)
        donors = _pooled_donors(values, categorical, weights)
        inputs = cls(names, [variable.levels for variable in variables], donors)
        # A problem keeps no types, on which a term such as I(~treated) depends.
        for booleans, numbered in product((False, True), repeat=2):
            typed = replace(inputs, booleans=booleans, numbered=numbered)
            if typed._give_the_terms(problem, values[0]):
                return typed
        raise InputError(
            "missing='average' cannot compute this formula from the reference rows as the result "
            "keeps them. Fit the model again, with a column for any term that is a condition."
        )

    def _give_the_terms(self, problem: Problem, values: Array) -> bool:
        """Say whether the reference's `values`, (v, n), give back its model matrix."""
        n = problem.rows.columns.shape[1]
        rows = np.arange(0, n, 1 + n // _ROWS_CHECKED)
        columns = {name: self._column(j, values[j, rows]) for j, name in enumerate(self.names)}
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                X = problem.design.matrix(pd.DataFrame(columns, range(len(rows))), "reference")
        except InputError:
            if any(source.obstacle for source in problem.design.sources):
                raise
            return False
        return np.allclose(X.T, problem.rows.columns[np.ix_(problem.full, rows)])

    def _column(self, j: int, numbers: Array) -> Any:
        """Turn the `numbers` of variable `j` back into what a frame holds."""
        levels: Any = self.levels[j]
        if levels is None:
            boolean = self.booleans and np.isin(self.donors.values[j], (0, 1)).all()
            return numbers == 1 if boolean else numbers
        if self.numbered:
            as_numbers = pd.to_numeric(pd.Index(levels), errors="coerce")
            levels = levels if as_numbers.hasnans else as_numbers
        return pd.Categorical.from_codes(numbers.astype(int), levels, ordered=True)

    def _numbers(self, j: int, frame: pd.DataFrame) -> Array:
        """Return variable `j` of new rows as the donors have it, with NaN in its gaps."""
        name = self.names[j]
        rows = Rows(frame, [name], None, NEW_ROWS)
        numbers = np.full(len(frame), np.nan)
        if not len(rows):
            return numbers
        if self.donors.categorical[j]:
            numbers[rows.complete] = self._level_numbers(j, rows.column(name))
            return numbers
        values = rows.numbers(syntax.code_for(name), name)
        if values.dtype.kind not in "bifu":
            raise InputError(
                f"{name!r} needs numbers, but in {NEW_ROWS} it holds "
                f"{listing(pd.unique(values), 3)}. Leave a missing value empty."
            )
        # Infinity predicts nothing here, and the term that reads it is found undefined later.
        numbers[rows.complete] = np.where(np.isfinite(values), values, 0.0)
        return numbers

    def _level_numbers(self, j: int, column: pd.Series[Any]) -> Array:
        levels = self.levels[j]
        numbers = np.arange(len(levels)) if levels else np.unique(self.donors.values[j])
        levels = levels or [*map(level_name, numbers)]
        codes, distinct = pd.factorize(column)
        written = [*map(level_name, distinct)]
        matched = find_levels(written, levels)
        if unknown := [name for name, level in zip(written, matched, strict=True) if level is None]:
            raise InputError(
                f"In {NEW_ROWS}, {self.names[j]!r} has the level {listing(unknown)}, but the "
                f"reference has only {listing(levels, 12)}. Leave a missing value empty."
            )
        return numbers[[levels.index(str(level)) for level in matched]][codes]

    def copies(self, frame: pd.DataFrame) -> Iterator[tuple[Index, pd.DataFrame]]:
        """Yield the positions of some incomplete rows, and `_COPIES` completions of each."""
        frame = frame[self.names]
        incomplete = np.flatnonzero(frame.isna().any(axis=1))
        if not len(incomplete):
            return
        frame = frame.take(incomplete).reset_index(drop=True)
        people = np.array([self._numbers(j, frame) for j in range(len(self.names))])
        patterns, pattern_of = np.unique(np.isnan(people.T), axis=0, return_inverse=True)
        for number, pattern in enumerate(patterns):
            lacking = np.flatnonzero(pattern)
            steps = imputers(self.donors, lacking)
            # Everyone takes the same points, so no row's prediction depends on the other rows.
            points = even_points(1, _COPIES, len(steps))[0]
            members = np.flatnonzero(pattern_of.ravel() == number)
            for start in range(0, len(members), _PEOPLE_AT_ONCE):
                rows = members[start : start + _PEOPLE_AT_ONCE]
                values = completed(steps, people[:, rows], points)
                drawn = {
                    self.names[j]: self._column(j, values[j].ravel()) for j in lacking.tolist()
                }
                yield incomplete[rows], frame.take(rows.repeat(_COPIES)).assign(**drawn)


def _variable(problem: Problem, name: str) -> Variable:
    variables = {variable.name: variable for variable in problem.variables or ()}
    if (spelling := find(name, variables)) is None:
        raise InputError(
            f"missing='average' needs the reference's values of {name!r}, which this result does "
            "not keep. Fit the model again, on rows in which they are all finite."
        )
    return variables[spelling]


def _values(problem: Problem, variables: list[Variable]) -> Array:
    """Return the values, (v, n), that one imputation gives to the `variables` of the first."""
    values = np.empty((len(variables), problem.rows.columns.shape[1]))
    for row, first in zip(values, variables, strict=True):
        variable = _variable(problem, first.name)
        row[:] = problem.rows.columns[variable.column]
        if variable.levels != first.levels:
            raise InputError(
                f"missing='average' needs the same levels of {first.name!r} in each imputed frame."
            )
    return values


def _pooled_donors(values: Array, categorical: Mask, weights: Array | None) -> Donors:
    """Share each row's weight among its ``m`` imputations. `values` is (m, v, n)."""
    weights = np.ones(values.shape[2]) if weights is None else weights
    observed = (values == values[0]).all(axis=(0, 1))
    stacked = np.hstack([values[0][:, observed], *values[:, :, ~observed]])
    shares = np.append(weights[observed], np.tile(weights[~observed] / len(values), len(values)))
    return Donors(stacked[:, shares > 0], categorical, shares[shares > 0])
