"""The full model and each study's own model, as columns on the reference rows."""

from __future__ import annotations

from collections.abc import Callable, Collection, Iterable, Iterator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pandas as pd

from sm_synth.design.freeze import inline
from sm_synth.design.from_rows import design_from_rows
from sm_synth.design.matrix import Design
from sm_synth.design.rows import Rows
from sm_synth.design.statsmodels_fit import with_levels
from sm_synth.errors import InputError, listing, refuse, studies_named
from sm_synth.evidence.meaning import Meaning
from sm_synth.models.gnls.inputs.common_coding import CommonCoding, shown_as_full_model
from sm_synth.models.gnls.problem import Variable
from sm_synth.notes import Caution, warn
from sm_synth.numerics.linalg import Array, Index
from sm_synth.terms import syntax
from sm_synth.terms.formula import Formula, ModelFactor, ModelTerm
from sm_synth.terms.labels import INTERCEPT, factor_key, term_of
from sm_synth.terms.levels import UNNAMED, find_levels, level_name
from sm_synth.terms.matching import find_key
from sm_synth.terms.references import HOW_TO_SAY
from sm_synth.terms.resolver import Regression, Resolution
from sm_synth.terms.spelling import find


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
        For each row of the table, the column that it is the coefficient of, or -1 if its variable
        is ignored.
    shown : CommonCoding
    """

    full: Design
    columns: Index
    models: list[Index]
    column: Index
    shown: CommonCoding
    notes: list[str]


class Pool:
    """Columns that several models share are computed and kept once. The first is the constant."""

    def __init__(self, rows: Rows) -> None:
        self.rows = rows
        self.position: dict[object, int] = {frozenset(): 0}
        self.values: list[Array] = [np.ones(len(rows))]
        self.names = [INTERCEPT]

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
        found = []
        for j, column in enumerate(design.columns):
            sources = [(design.sources[index], share) for index, share in column.shares]
            key = frozenset((factor_key(s.code), s.levels, share or 0) for s, share in sources)
            found.append(self.column(key, column.name, partial(self._values, design, j)))
        return np.array(found, dtype=np.intp)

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


def model_columns(meaning: Meaning, theirs: list[Formula], pool: Pool, cox: bool) -> ModelColumns:
    """Evaluate the full model and the studies' models on the complete reference rows."""
    resolution, rows = meaning.resolution, pool.rows
    formula, notes = _without_absent_levels(resolution.formula, rows)
    full = design_from_rows(formula, rows)
    if cox:
        full = replace(full, columns=tuple(column for column in full.columns if column.shares))
    if not full.columns:
        raise InputError("The formula has no term to estimate.")
    try:
        ours = pool.add(full)
    except InputError as error:
        raise InputError(f"In the full model, {error}") from None

    models, columns, printed = [], [], []
    faults, assumed = [], dict[str, list[str]]()
    coded = {f.key for f in resolution.formula.factors if f.coding and f.coding.treatment}
    for i, (own, regression) in enumerate(zip(theirs, resolution.regressions, strict=True)):
        # An adjuster in a footnote has levels if it has them in the full model.
        references = dict.fromkeys(coded & regression.footnoted) | resolution.references(i)
        try:
            _check_levels(resolution, i, own)
            design = design_from_rows(with_intercept(own) if cox else own, rows, references)
            found = pool.add(design)
            positions = _positions(regression, own, design, resolution.binary)
        except InputError as error:
            faults += [f"{where}: {error}" for where in regression.where()]
            continue
        models.append(found)
        columns.append(np.append(found, -1)[positions])
        printed.append(
            [([*design.names, ""][j], int(c)) for j, c in zip(positions, columns[-1], strict=True)]
        )
        for guess in _guesses(resolution, i, own, design):
            assumed.setdefault(guess, []).extend(regression.reported.studies)
    refuse(faults)

    for guess, who in assumed.items():
        note = f"In {studies_named(who)}, {guess}"
        notes.append(warn(note) if isinstance(guess, Caution) else note)
    shown = shown_as_full_model(meaning, full, ours, printed)
    return ModelColumns(full, ours, models, meaning.patterns.by_row(columns), shown, notes)


def _without_absent_levels(formula: Formula, rows: Rows) -> tuple[Formula, list[str]]:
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
        if not (absent := [level for level, own in zip(named, present, strict=True) if not own]):
            return factor
        notes.append(
            f"No row of reference has the level {listing(absent)} of {factor.name!r}. It is left "
            "out of the model, which cannot predict for it."
        )
        if not factor.listed or factor.coding is None:
            return factor
        levels = zip(syntax.literal(factor.coding.levels), present, strict=True)
        return factor._replace(
            code=with_levels(factor.code, [level for level, own in levels if own])
        )

    return formula.with_factors(narrowed), list(dict.fromkeys(notes))


def variable_columns(
    names: Iterable[str], designs: ModelColumns, pool: Pool, categorical: Collection[str]
) -> list[Variable]:
    """Keep the models' variables as they stand in the reference, in the order of their names."""
    header, variables = pool.rows.header, []
    reads = [
        {find(name, header) for name in designs.full.only(j).variables}
        for j in range(len(designs.columns))
    ]
    spellings = {str(find(name, header)): name for name in names}
    for name, spelling in sorted(spellings.items()):
        code = spelling if spelling.isidentifier() else f"Q({spelling!r})"
        values = pool.rows.column(spelling)
        if text := isinstance(values.dtype, pd.CategoricalDtype):
            values = values.cat.codes
        if np.isfinite(numbers := values.to_numpy(dtype=float)).all():
            key = (name, "levels") if text else frozenset({(factor_key(code), None, 0)})
            column = pool.column(key, name, numbers.copy)
            read_by = [int(j) for j, own in zip(designs.columns, reads, strict=True) if name in own]
            variables.append(
                Variable(name, column, text or factor_key(code) in categorical, read_by)
            )
    return variables


def _check_levels(resolution: Resolution, i: int, formula: Formula) -> None:
    """Refuse a study whose levels the reference rows do not have."""
    for factor in formula.factors:
        found = resolution.categories.get(factor.key)
        if found is None or not found.observed:
            continue
        if absent := sorted(found.reported.get(i, set()) - set(found.observed)):
            raise InputError(
                f"the level {listing(absent)} of the term {factor.name!r} is absent from "
                f"reference, which has {listing(found.observed, 12)}."
            )
        if found.own.get(i) == UNNAMED:
            raise InputError(
                f"the reference level of the term {factor.name!r} is absent from reference, which "
                f"has only {listing(found.observed, 12)}."
            )


def _positions(
    regression: Regression, formula: Formula, design: Design, binary: Collection[str]
) -> list[int]:
    """Find a study's coefficients among its design's columns; -1 if `formula` has lost one."""
    keys, positions = design.keys, []
    lost = {f.key for f in regression.formula.factors} - {f.key for f in formula.factors}
    for key, label in zip(regression.keys, regression.reported.labels, strict=True):
        if lost & term_of(key):
            positions.append(-1)
            continue
        if (found := find_key(key, keys, binary)) is None:
            raise InputError(
                f"the term {label.text!r} is not among its model's columns on reference, which "
                f"are {listing(design.names, 12)}."
            )
        if keys.index(found) in positions:
            raise InputError(f"it reports the term {label.text!r} twice, in two spellings.")
        positions.append(keys.index(found))
    return positions


def _guesses(resolution: Resolution, i: int, formula: Formula, design: Design) -> Iterator[str]:
    """Describe each reference level, or order of levels, that the study does not settle."""
    keys = resolution.regressions[i].keys
    printed = {part.factor for key in keys for part in key}
    for factor, source in zip(formula.factors, design.sources, strict=True):
        found, reference = resolution.categories.get(factor.key), design.reference(factor.key)
        if factor.coding and not factor.coding.treatment:
            if factor.key in printed and not factor.listed:
                order = listing(source.levels or (), 12)
                yield f"the levels of {factor.name!r} are assumed to be {order}, in that order."
            continue
        unprinted = factor.key not in printed and () in keys and not (found and i in found.own)
        if (found and i in found.assumed) or (unprinted and reference not in (None, "False")):
            guess = f"the reference level of {factor.name!r} is assumed to be {reference!r}"
            if found and i in found.doubtful:
                yield Caution(f"{guess}, though the studies differ in theirs. {HOW_TO_SAY}")
            else:
                yield f"{guess}."
