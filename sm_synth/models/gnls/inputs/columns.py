"""The full model and each study's own model, as columns on the reference rows."""

from __future__ import annotations

from collections.abc import Callable, Collection, Iterable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from sm_synth.design.freeze import inline
from sm_synth.design.from_rows import design_from_rows
from sm_synth.design.matrix import Design
from sm_synth.design.rows import Rows
from sm_synth.design.statsmodels_fit import with_levels
from sm_synth.errors import InputError, listing, refuse, studies_named
from sm_synth.evidence.resolve import Evidence
from sm_synth.models.gnls.inputs.common_coding import CommonCoding, Printed, shown_as_full_model
from sm_synth.models.gnls.problem import Variable
from sm_synth.notes import Caution, Note, at_study, introduced, warn
from sm_synth.numerics.linalg import Array, Index
from sm_synth.terms import syntax
from sm_synth.terms.formula import Formula, ModelFactor, ModelTerm
from sm_synth.terms.labels import factor_key
from sm_synth.terms.levels import UNNAMED, find_levels, level_name
from sm_synth.terms.matching import find_key
from sm_synth.terms.partition import EMPTY
from sm_synth.terms.references import HOW_TO_SAY
from sm_synth.terms.resolver import Regression, Resolution
from sm_synth.terms.spelling import find
from sm_synth.terms.term import INTERCEPT, Key, term_of


@dataclass(frozen=True)
class ModelColumns:
    """Every model as a choice among the columns of a pool.

    Attributes
    ----------
    full : Design
    columns : ndarray, (p,)
        Those of the full model.
    models : list of ndarray
        Those of each pattern of the table.
    column : ndarray
        For each row of the table, the column that it is the coefficient of; -1 if not used.
    shown : CommonCoding
    """

    full: Design
    columns: Index
    models: list[Index]
    column: Index
    shown: CommonCoding
    notes: list[Note]


class Pool:
    """Columns that several models share are computed and kept once. The first is the constant."""

    def __init__(self, rows: Rows) -> None:
        self.rows = rows
        self.position: dict[object, int] = {frozenset(): 0}
        self.values: list[Array] = [np.ones(len(rows))]
        self.names = [INTERCEPT]
        #: The columns that multiply two factors or more.
        self.products: set[int] = set()

    def column(self, key: object, name: str, compute: Callable[[], Array]) -> int:
        """Return the position of the column that has this `key`, computing it if it is new."""
        if key not in self.position:
            values = compute()
            if not np.isfinite(values).all():
                raise InputError(f"the term {name!r} is not finite in every row of reference.")
            self.position[key] = len(self.values)
            self.values.append(values)
            self.names.append(name)
        return self.position[key]

    def add(self, design: Design) -> Index:
        """Return the positions of a design's columns."""
        positions = []
        for j, column in enumerate(design.columns):
            sources = [(design.sources[index], share) for index, share in column.shares]
            key = frozenset((factor_key(s.code), s.levels, share or 0) for s, share in sources)
            positions.append(self.column(key, column.name, partial(self._values, design, j)))
            if len(sources) > 1:
                self.products.add(positions[-1])
        return np.array(positions, dtype=np.intp)

    def _values(self, design: Design, j: int) -> Array:
        return design.only(j).on(self.rows)[:, 0]

    def stacked(self) -> Array:
        """Return the columns so far, (c, n), and keep them only once."""
        whole = self.values[0].base
        if whole is None or whole.shape != (len(self.values), len(self.rows)):
            self.values = list(whole := np.array(self.values))
        return whole


def with_intercept(formula: Formula) -> Formula:
    """Give a formula an intercept. A Cox model is coded as if it had one."""
    return replace(formula, terms=tuple(dict.fromkeys([ModelTerm(()), *formula.terms])))


def model_columns(
    evidence: Evidence, formula: Formula, theirs: list[Formula], pool: Pool, cox: bool
) -> ModelColumns:
    """Evaluate the full model and the studies' models on the complete reference rows."""
    resolution = evidence.resolution
    formula, notes = _without_absent_levels(formula, pool.rows)
    full = design_from_rows(formula, pool.rows)
    if cox:
        full = replace(full, columns=tuple(column for column in full.columns if column.shares))
    if not full.columns:
        raise InputError("The formula has no term to estimate.")
    try:
        ours = pool.add(full)
    except InputError as error:
        raise InputError(f"In the full model, {error}") from None
    models = []
    printed: list[list[Printed | None]] = []
    faults = []
    assumed: dict[Note, list[str]] = {}
    coded = {f.key for f in formula.factors if f.coding and f.coding.treatment}
    for i, (model, regression) in enumerate(zip(theirs, resolution.regressions, strict=True)):
        # An adjuster in a footnote has levels if it has them in the full model.
        references = dict.fromkeys(coded & regression.footnoted) | resolution.references(i)
        try:
            _check_levels(resolution, i, model)
            design = design_from_rows(
                with_intercept(model) if cox else model, pool.rows, references
            )
            columns = pool.add(design)
            positions = _positions(regression, design, resolution, notes)
        except InputError as error:
            faults += [f"{where}: {error}" for where in regression.where()]
            continue
        models.append(columns)
        printed.append(
            [None if j is None else Printed(design.names[j], int(columns[j])) for j in positions]
        )
        for guess in _guesses(resolution, i, model, design):
            assumed.setdefault(guess, []).extend(regression.reported.studies)
    refuse(faults)
    for guess, studies in assumed.items():
        (note,) = introduced(f"In {studies_named(studies)}, ", [guess])
        notes.append(warn(note) if isinstance(note, Caution) else note)
    column = evidence.patterns.by_row(
        [[row.column if row else -1 for row in rows] for rows in printed]
    )
    shown = shown_as_full_model(evidence, full, ours, printed)
    return ModelColumns(full, ours, models, column, shown, notes)


def _without_absent_levels(formula: Formula, rows: Rows) -> tuple[Formula, list[Note]]:
    """Leave out the levels that a column's type or the formula names, and that no row has."""
    notes = []

    def narrowed(factor: ModelFactor) -> ModelFactor:
        if factor.coding and not factor.coding.treatment:
            return factor
        values = rows.each(inline(factor.code, formula.names, rows.header), factor.name)
        named = factor.listed or [
            *map(level_name, getattr(getattr(values, "dtype", None), "categories", ()))
        ]
        present = find_levels(named, [*map(level_name, pd.unique(values))]) if named else []
        if not (absent := [level for level, seen in zip(named, present, strict=True) if not seen]):
            return factor
        statement = (
            f"No row of reference has the level {listing(absent)} of {factor.name!r}. It is left "
            "out of the model, which cannot predict for it."
        )
        notes.append(Note(statement, code="level-left-out", term=factor.name))
        if not factor.listed or factor.coding is None:
            return factor
        levels = zip(syntax.literal(factor.coding.levels), present, strict=True)
        return factor._replace(
            code=with_levels(factor.code, [level for level, seen in levels if seen])
        )

    return formula.with_factors(narrowed), list(dict.fromkeys(notes))


def variable_columns(
    names: Iterable[str], designs: ModelColumns, pool: Pool, categorical: Collection[str]
) -> list[Variable]:
    """Keep the models' variables as they stand in the reference, in the order of their names."""
    header = pool.rows.header
    variables = []
    reads = [
        {find(name, header) for name in designs.full.only(j).variables}
        for j in range(len(designs.columns))
    ]
    spellings = {str(find(name, header)): name for name in names}
    for name, spelling in sorted(spellings.items()):
        code = spelling if spelling.isidentifier() else f"Q({spelling!r})"
        values = pool.rows.column(spelling)
        levels = None
        if text := isinstance(values.dtype, pd.CategoricalDtype):
            levels = [*map(level_name, values.cat.categories)]
            values = values.cat.codes
        if np.isfinite(numbers := values.to_numpy(dtype=float)).all():
            key = (name, "levels") if text else frozenset({(factor_key(code), None, 0)})
            column = pool.column(key, name, numbers.copy)
            read_by = [
                int(j) for j, read in zip(designs.columns, reads, strict=True) if name in read
            ]
            has_levels = text or factor_key(code) in categorical
            boolean = pd.api.types.is_bool_dtype(values)
            variables.append(Variable(name, column, has_levels, read_by, levels, boolean=boolean))
    return variables


def _check_levels(resolution: Resolution, i: int, formula: Formula) -> None:
    """Refuse a study whose levels the reference rows do not have."""
    for factor in formula.factors:
        categories = resolution.categories.get(factor.key)
        if categories is None or not categories.observed:
            continue
        if absent := sorted(categories.reported.get(i, set()) - set(categories.observed)):
            raise InputError(
                f"the level {listing(absent)} of the term {factor.name!r} is absent from "
                f"reference, which has {listing(categories.observed, 12)}."
            )
        if categories.references.get(i) == UNNAMED:
            raise InputError(
                f"the reference level of the term {factor.name!r} is absent from reference, which "
                f"has only {listing(categories.observed, 12)}."
            )


def _positions(
    regression: Regression, design: Design, resolution: Resolution, notes: list[Note]
) -> list[int | None]:
    """Find a study's coefficients among its design's columns; None for one that is not used."""
    keys = design.keys
    positions: list[int | None] = []
    ranged = {j for variable in regression.ranged for j in variable.rows}
    for j, (key, label) in enumerate(zip(regression.keys, regression.reported.labels, strict=True)):
        if j in regression.skipped or not term_of(key).isdisjoint(regression.unread):
            positions.append(None)
        elif (column := find_key(key, keys, resolution.binary)) is not None:
            if keys.index(column) in positions and j not in ranged:
                raise InputError(f"it reports the term {label.text!r} twice, in two spellings.")
            positions.append(keys.index(column))
        elif _is_in_other_rows(key, design, resolution):
            positions.append(None)
            notes += [at_study(EMPTY, study, label.text) for study in regression.reported.studies]
        else:
            raise InputError(
                f"the term {label.text!r} is not among its model's columns on reference, which "
                f"are {listing(design.names, 12)}."
            )
    return positions


def _is_in_other_rows(key: Key, design: Design, resolution: Resolution) -> bool:
    """Say whether a coefficient has a level that the reference has, but not in these rows."""
    levels = {source.key: source.levels or () for source in design.sources}
    for factor, _, level in key:
        categories = resolution.categories.get(factor)
        known = categories is not None and level in categories.observed
        if known and find_levels([level], levels.get(factor, ())) == [None]:
            return True
    return False


def _guesses(resolution: Resolution, i: int, formula: Formula, design: Design) -> Iterator[Note]:
    """Describe each reference level, or order of levels, that the study does not settle."""
    regression = resolution.regressions[i]
    keys = [key for j, key in enumerate(regression.keys) if j not in regression.skipped]
    printed = {part.factor for key in keys for part in key}
    for factor, source in zip(formula.factors, design.sources, strict=True):
        if factor.coding and not factor.coding.treatment:
            if factor.key in printed and not factor.listed:
                order = listing(source.levels or (), 12)
                guess = f"the levels of {factor.name!r} are assumed to be {order}, in that order."
                yield Note(guess, code="levels-assumed", term=factor.name, in_methods=True)
            continue
        categories = resolution.categories.get(factor.key)
        reference = design.reference(factor.key)
        stated = categories is not None and i in categories.references
        unprinted = factor.key not in printed and () in keys and not stated
        assumed = categories is not None and i in categories.assumed
        if not assumed and not (unprinted and reference not in (None, "False")):
            continue
        guess = f"the reference level of {factor.name!r} is assumed to be {reference!r}"
        details: Any = {"code": "reference-level-assumed", "term": factor.name, "in_methods": True}
        if categories and i in categories.doubtful:
            guess += ", though the studies differ in theirs."
            yield Caution(guess, advice=HOW_TO_SAY, **details)
        else:
            yield Note(f"{guess}.", **details)
