"""Levels that the user declared, that no reference row has, and that the papers report.

A projection needs rows in every level. So for the adaptive fit, copies of the reference's rows
stand in for each such level, with so little weight that their outcomes count for nothing.
"""

from __future__ import annotations

import ast
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, fields, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from sm_synth.errors import InputError
from sm_synth.evidence.studies import Studies
from sm_synth.evidence.table import Table
from sm_synth.models.gnls.inputs.recipe import Recipe, quietly
from sm_synth.models.gnls.inputs.reference import row_values
from sm_synth.models.gnls.inputs.resolved import Inputs, Resolved
from sm_synth.models.gnls.problem import Problem
from sm_synth.notes import Note
from sm_synth.numerics.linalg import Array, Index, Mask
from sm_synth.terms import syntax
from sm_synth.terms.formula import Formula
from sm_synth.terms.levels import level_name
from sm_synth.terms.spelling import find

# The most copies for one level, and how many people they weigh together.
_MOST_COPIES, _WEIGHT = 200, 0.01
#: The notes that say what was left out for want of rows.
_LEFT_OUT = ("level-left-out", "empty-category", "study-unused")


class EmptyLevel(NamedTuple):
    """A `value` of a `column` that no row has."""

    column: str
    value: Any


@dataclass(frozen=True)
class StandInRecipe(Recipe):
    """A recipe whose model has some empty `levels` too. Its frames hold no stand-in.

    `extended` is `resolved` as it reads beside rows in those levels.
    """

    extended: Resolved
    levels: list[EmptyLevel]

    def _bind(self, frame: pd.DataFrame, formula: Formula | None = None) -> tuple[Problem, Mask]:
        plain, kept = super()._bind(frame, formula)
        # The stand-ins have no say in centres and knots.
        codes = {s.name: s.code for s in plain.design.sources if s.levels is None}
        frozen = (formula or self.resolved.formula).with_factors(
            lambda factor: factor._replace(code=codes.get(factor.name, factor.code))
        )
        longer, by_row = _with_stand_ins(frame, self.by_row, kept, self.levels)
        recipe = Recipe(self.extended, [longer], None, by_row, self.impute)
        whole = recipe._bind(longer, frozen)[0]
        whole = replace(whole, reference_rows=plain.reference_rows)
        for level in self.levels:
            whole = whole.for_adaptive_fit(*_remarks(level))
        return _as_seen(whole, plain), kept


def with_empty_levels(
    recipe: Recipe, plain: Problem, kept: Mask, studies: Studies, given: Inputs
) -> tuple[Recipe, Problem] | None:
    """Return the recipe and the problem with the empty levels that some study reports, if any.

    `plain` is the problem without them, on the `kept` rows.
    """
    left_out = any(note.code == "level-left-out" for note in plain.notes)
    if not left_out or recipe.moments or plain.rows.columns.shape[1] != kept.sum():
        return None
    resolved = recipe.resolved
    frame = recipe.frames[0]
    levels = list(dict.fromkeys(_declared_and_empty(resolved.formula, frame[kept])))
    while levels:
        longer, by_row = _with_stand_ins(frame, recipe.by_row, kept, levels)
        inputs = replace(given, reference=longer, by_row=by_row)
        try:
            with quietly():
                extended = Recipe.of(resolved.text, resolved.formula, studies, inputs).resolved
                shared = {field.name: getattr(recipe, field.name) for field in fields(recipe)}
                standing_in = StandInRecipe(**shared, extended=extended, levels=levels)
                problem = standing_in.problem()[0]
        except InputError:  # the levels stay left out, as the notes say
            return None
        if (reported := _reported(problem, extended.evidence.table, levels)) == levels:
            checks = [note for note in plain.notes if note.code not in _LEFT_OUT]
            notes = list(dict.fromkeys([*checks, *problem.notes]))
            return standing_in, replace(problem, notes=notes)
        levels = reported
    return None


def _declared_and_empty(formula: Formula, frame: pd.DataFrame) -> Iterator[EmptyLevel]:
    """Find the levels that a column's type or the formula names, and that no row has."""
    header = list(frame.columns)
    for factor in formula.factors:
        coding = factor.coding
        data = ast.unparse(coding.data) if coding else factor.code
        column = find(syntax.quoted(syntax.parse(data), "Q") or data, header)
        if column is None or (coding and not coding.treatment):
            continue
        declared = getattr(frame[column].dtype, "categories", ())
        if coding and factor.listed:
            declared = syntax.literal(coding.levels)
        present = set(map(level_name, frame[column].unique()))
        yield from (EmptyLevel(column, v) for v in declared if level_name(v) not in present)


def _with_stand_ins(
    frame: pd.DataFrame, by_row: dict[str, Any], kept: Mask, levels: Sequence[EmptyLevel]
) -> tuple[pd.DataFrame, dict[str, Any]]:
    """Add each level's copies of the `kept` rows to a frame, and to its weights and the like."""
    n = len(frame)
    count = min(int(kept.sum()), _MOST_COPIES)
    copied = np.flatnonzero(kept)[np.linspace(0, kept.sum() - 1, count).round().astype(int)]
    rows: Index = np.concatenate([np.arange(n), np.tile(copied, len(levels))])
    longer = frame.iloc[rows].reset_index(drop=True)
    for j, (column, value) in enumerate(levels):
        cells = longer[column]
        if isinstance(cells.dtype, pd.CategoricalDtype) and value not in cells.cat.categories:
            cells = cells.cat.add_categories([value])
        longer[column] = cells.mask((longer.index - n) // count == j, value)
    weights = row_values("weights", by_row.get("weights", 1.0), frame, "reference")
    shares = np.full(len(rows), _WEIGHT * weights[kept].mean() / weights[copied].sum())
    shares[:n] = 1.0
    by_row = {name: value[rows] if np.ndim(value) else value for name, value in by_row.items()}
    return longer, by_row | {"weights": weights[rows] * shares}


def _reported(problem: Problem, table: Table, levels: Sequence[EmptyLevel]) -> list[EmptyLevel]:
    """Keep the levels that have an estimate of their own, in a study with standard errors.

    A borrowed error would need the level's share of the study, which no row shows.
    """
    whole = problem.with_stand_ins or problem
    reported = whole.reported
    precise = np.isin(whole.studies, table.name[table.owner[~np.isnan(table.variance)]])
    printed = whole.rows.columns[reported.column[reported.seen & precise[:, None]]] != 0
    n = problem.rows.columns.shape[1]
    of_stand_ins = printed[~printed[:, :n].any(axis=1), n:].any(axis=0)
    informed = of_stand_ins.reshape(len(levels), -1).any(axis=1)
    return [level for level, known in zip(levels, informed, strict=True) if known]


def _remarks(level: EmptyLevel) -> tuple[str, Note]:
    """Return why any other fit refuses a level, and the adaptive fit's note on it."""
    absent = f"No row of reference has the level {level_name(level.value)!r} of {level.column!r}."
    statement = (
        f"{absent} Its coefficient rests on the papers and the prior, and its people are assumed "
        "to be like the reference's in the other variables."
    )
    return absent, Note(statement, code="level-from-papers", term=level.column, in_methods=True)


def _as_seen(whole: Problem, plain: Problem) -> Problem:
    """Take the stand-ins out of a problem, so that only the fit itself sees them."""
    n = plain.rows.columns.shape[1]
    columns = whole.rows.columns[:, :n].copy()

    def of_people(weights: Array | None) -> Array | None:
        return None if weights is None else weights[:n] / weights[:n].mean()

    populations = [
        replace(each, columns=columns, weights=of_people(each.weights))
        for each in whole.rows.populations
    ]
    populations[0] = replace(populations[0], weights=plain.rows.populations[0].weights)
    weights = np.array([each.weights for each in whole.rows.populations])
    of_study = [whole.models[j].population for j in whole.reported.model[:, 0]]
    eligible = np.count_nonzero(weights[of_study, :n], axis=1).astype(float)
    effective = np.minimum(whole.balance.effective, eligible)
    return replace(
        whole,
        individuals=replace(plain.rows, populations=populations),
        by_row=plain.by_row,
        balance=replace(whole.balance, eligible=eligible, effective=effective),
        notes=[
            *(note for note in plain.notes if note.code not in _LEFT_OUT),
            *(note for note in whole.notes if note.code in _LEFT_OUT),
        ],
        with_stand_ins=whole,
    )
