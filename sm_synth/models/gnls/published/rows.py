"""The rows that an equation is tried on: their outcomes, their levels, and whom a study admits."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from sm_synth.design.from_labels import outcome_design
from sm_synth.design.rows import Rows
from sm_synth.errors import InputError, listing
from sm_synth.models.gnls.inputs.criteria import Criteria
from sm_synth.models.gnls.inputs.recipe import Recipe, quietly
from sm_synth.models.gnls.inputs.reference import check_outcome, offset_of, row_values
from sm_synth.models.gnls.inputs.resolved import Resolved
from sm_synth.models.gnls.truth import kind_of
from sm_synth.numerics.linalg import Array, Mask
from sm_synth.terms import syntax
from sm_synth.terms.levels import find_levels, level_name
from sm_synth.terms.spelling import find


class ObservedOutcomes(NamedTuple):
    """Each row's outcome or time, and what goes with it. Each is (n,), and NaN where missing.

    Without censoring the status is 1, without an offset that is 0, and without weights they are 1.
    """

    outcome: Array
    status: Array
    offset: Array
    weights: Array

    @property
    def usable(self) -> Mask:
        """The rows that have all four, and some weight."""
        return ~np.isnan(self).any(axis=0) & (self.weights > 0)

    def take(self, rows: Mask) -> ObservedOutcomes:
        """Return some rows, with weights that average 1."""
        outcome, status, offset, weights = (values[rows] for values in self)
        return ObservedOutcomes(
            outcome, status, offset, weights / weights.mean() if rows.any() else weights
        )


def outcomes_of(
    resolved: Resolved, frame: pd.DataFrame, by_row: Mapping[str, Any], what: str
) -> ObservedOutcomes:
    """Read the outcomes of `frame`, with the arguments in `by_row`."""
    outcome = outcome_design(resolved.formula).matrix(frame, what)[:, 0]
    check_outcome(outcome[~np.isnan(outcome)], resolved.link, resolved.formula.outcome, what)
    offset = offset_of(by_row, frame, what)
    censored = kind_of(resolved.link).censored
    return ObservedOutcomes(
        outcome,
        row_values("status", by_row.get("status", 1) if censored else 1, frame, what),
        np.zeros(len(frame)) if offset is None else offset,
        row_values("weights", by_row.get("weights", 1), frame, what),
    )


def filled_frames(recipe: Recipe) -> list[pd.DataFrame]:
    """Return the cohort's own rows, or each of their imputations."""
    with quietly():
        return recipe._imputed()[0] if recipe.impute else recipe.frames


def absent_from(frame: pd.DataFrame, variables: Iterable[str]) -> list[str]:
    """List the variables that have no column in `frame`, or an empty one."""
    columns = {name: find(name, list(frame.columns)) for name in variables}
    return [
        name
        for name, column in columns.items()
        if column is None or (len(frame) and np.all(frame[column].isna().to_numpy()))
    ]


def entry_conditions(criteria: Criteria, reference: pd.DataFrame) -> list[str]:
    """List a study's eligibility, and the limits that its baseline table sets."""
    conditions = [criteria.code] if criteria.code else []
    for row, code, name in criteria.described:
        if np.isfinite(row.min):
            conditions.append(f"({code}) >= {float(row.min)}")
        if np.isfinite(row.max):
            conditions.append(f"({code}) <= {float(row.max)}")
        share = row.mean if np.isnan(row.percent) else row.percent / 100
        if share in (0, 1):
            values = Rows(reference, syntax.variables(code), None, "reference").each(code, name)
            if np.isin(values, (0, 1)).all():
                conditions.append(f"({code}) == {int(share)}")
    return conditions


def meeting(conditions: Iterable[str], frame: pd.DataFrame, what: str) -> Mask:
    """Mark the rows that are known to meet every condition."""
    admitted = np.ones(len(frame), dtype=bool)
    for code in conditions:
        rows = Rows(frame, syntax.variables(code), None, what)
        admitted &= rows.complete
        admitted[rows.complete] &= np.asarray(rows.each(code, code), dtype=bool)
    return admitted


def in_reference_levels(
    data: pd.DataFrame, reference: pd.DataFrame, variables: Iterable[str], levelled: Iterable[str]
) -> tuple[pd.DataFrame, dict[str, Mask]]:
    """Spell the levels of `data` as the reference does, and mark the rows with any other level.

    The papers were read against the reference's levels, so ``sex == 'male'`` would take ``Male``
    or ``M`` for a woman. `levelled` names the variables whose numbers are levels.
    """
    data = data.copy(deep=False)
    strangers = {}
    levelled = list(levelled)
    for name in dict.fromkeys(variables):
        if absent_from(data, [name]):
            continue
        rows = Rows(data, [name], None, "data")
        theirs = rows.column(name)
        ours = Rows(reference, [name], None, "reference").column(name)
        has_levels = _is_text(ours) or find(name, levelled) is not None
        if not has_levels and not _is_text(theirs):
            continue
        known = {level_name(value): value for value in ours.unique()}
        codes, distinct = pd.factorize(theirs)
        matched = find_levels([*map(level_name, distinct)], list(known))
        others = [value for value, level in zip(distinct, matched, strict=True) if level is None]
        if others and not has_levels:
            raise InputError(
                f"In data, {name!r} holds {listing(others, 3)}, and in reference it holds numbers."
            )
        spelled = [known.get(level or "", v) for v, level in zip(distinct, matched, strict=True)]
        values = np.full(len(data), None, dtype=object)
        values[rows.complete] = np.array(spelled, dtype=object)[codes]
        column = pd.Series(values, data.index, dtype=object)
        if _is_text(ours) and not others:
            column = column.astype(ours.dtype)  # its order may matter
        data[find(name, list(data.columns))] = column
        strangers[name] = column.isin(others).to_numpy()
    return data, strangers


def _is_text(column: pd.Series[Any]) -> bool:
    return isinstance(column.dtype, pd.CategoricalDtype)
