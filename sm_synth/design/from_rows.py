"""The design of a formula on rows of data, with the columns that patsy would give."""

from __future__ import annotations

import ast
import itertools
from collections.abc import Collection, Mapping
from typing import Any

import numpy as np
import pandas as pd
import patsy

from sm_synth.design import cost, guard
from sm_synth.design.freeze import freeze, inline
from sm_synth.design.matrix import Design, DesignColumn, Source
from sm_synth.design.parsing import own_functions
from sm_synth.design.rows import Rows
from sm_synth.errors import InputError, listing
from sm_synth.terms import syntax
from sm_synth.terms.formula import Formula, ModelFactor, ModelTerm
from sm_synth.terms.levels import find_levels, level_name
from sm_synth.terms.term import Part
from sm_synth.text.cells import objects

# Enough to tell levels from the values of a continuous variable.
_MOST_LEVELS = 10_000


def variables_of(formula: Formula, columns: Collection[str]) -> list[str]:
    """List the variables that `formula` needs from a table that has `columns`."""
    functions = {*syntax.BUILT_IN, *(own_functions(formula) or ())}
    codes = (inline(factor.code, formula.names, columns) for factor in formula.factors)
    return list(dict.fromkeys(name for code in codes for name in syntax.variables(code, functions)))


def rows_for(formula: Formula, frame: pd.DataFrame, what: str) -> Rows:
    """Return the rows of `frame` that have every variable of `formula`."""
    return Rows(frame, variables_of(formula, list(frame.columns)), own_functions(formula), what)


def frozen_code(factor: ModelFactor, formula: Formula, rows: Rows) -> str:
    """Write the caller's constants, and whatever it learns from `rows`, into a factor."""
    return freeze(inline(factor.code, formula.names, rows.header), rows)


def no_rows(rows: Rows) -> InputError:
    """Return the error for a frame that has no complete row."""
    empty = f" The column {listing(rows.empty)} is empty." if rows.empty else ""
    return InputError(f"No row of {rows.what} has every variable of the formula.{empty}")


def design_from_rows(
    formula: Formula,
    rows: Rows | Mapping[ModelFactor, Rows],
    references: Mapping[str, str | None] | None = None,
) -> Design:
    """Learn levels, centres and knots from `rows`, which may be other ones for each factor.

    `references` names, by key, factors that are categorical, with the reference level of
    each if one is known.
    """
    if isinstance(rows, Rows):
        if not len(rows):
            raise no_rows(rows)
        rows = dict.fromkeys(formula.factors, rows)
    limited = cost.is_limited(formula)
    size = max(map(len, rows.values()), default=0)
    if limited:  # splines first, since learning their knots computes them
        cost.check_columns(formula, {}, size)
    codes = {factor: frozen_code(factor, formula, rows[factor]) for factor in formula.factors}
    data = {f.name: _for_patsy(f, code, rows[f], references or {}) for f, code in codes.items()}
    if limited:
        counts = {factor: _count_levels(data[factor.name]) for factor in codes}
        cost.check_columns(formula, {f: count for f, count in counts.items() if count}, size)
        cost.check_sizes(formula, data)
    terms = [patsy.Term([patsy.LookupFactor(f.name) for f in t.factors]) for t in formula.terms]
    try:
        (info,) = patsy.design_matrix_builders(
            [terms], lambda: iter([data]), patsy.EvalEnvironment([])
        )
    except patsy.PatsyError as error:
        raise InputError(f"The formula cannot be applied to the data: {error.message}.") from None

    sources: list[Source] = []
    position = {}
    for factor, code in codes.items():
        categories = info.factor_infos[patsy.LookupFactor(factor.name)].categories
        levels = None if categories is None else tuple(map(level_name, categories))
        position[factor.name] = len(sources)
        sources.append(Source(factor.name, code, factor.key, levels))

    named = {factor.name: factor for factor in codes}
    columns: list[DesignColumn] = []
    for term, subterms in info.term_codings.items():
        for subterm in subterms:
            options = [
                [
                    (position[factor.name()], share, part)
                    for share, part in _shares(named[factor.name()], factor, subterm, info)
                ]
                for factor in subterm.factors
            ]
            # patsy runs through the first factor's columns fastest.
            for choice in itertools.product(*options[::-1]):
                shares = tuple((index, share) for index, share, _ in choice[::-1])
                key = tuple(sorted(part for _, _, part in choice))
                columns.append(
                    DesignColumn(info.column_names[len(columns)], term.name(), shares, key)
                )
    return Design(tuple(sources), tuple(columns), own_functions(formula))


def _count_levels(values: Any) -> int:
    """Count the columns that patsy can make of a factor's levels; 0 if it is numeric."""
    if isinstance(values, np.ndarray):
        if values.dtype.kind in "fiu":
            return 0
        return 2 if values.dtype.kind == "b" else len(pd.unique(values.ravel()))
    written = (
        [len(row) for row in values.contrast if isinstance(row, list | tuple)]
        if isinstance(values.contrast, list | tuple)
        else []
    )
    return int(max(len(values.levels), *written, 1))


def _shares(factor: ModelFactor, theirs: Any, subterm: Any, info: Any) -> list[tuple[Any, Part]]:
    """Return each of a factor's columns in one of patsy's subterms, and what it stands for."""
    described = info.factor_infos[theirs]
    if theirs not in subterm.contrast_matrices:
        if described.num_columns == 1:
            return [(0, Part(factor.key))]
        return [(j, Part(factor.key, "column", f"[{j}]")) for j in range(described.num_columns)]
    coded = subterm.contrast_matrices[theirs]
    shares = [tuple(column) for column in coded.matrix.T.tolist()]
    if factor.coding is not None and not factor.coding.treatment:
        parts = [Part(factor.key, "column", suffix) for suffix in coded.column_suffixes]
    else:
        kind: Any = "level" if len(shares) == len(described.categories) else "contrast"
        parts = [
            Part(factor.key, kind, level_name(described.categories[s.index(1)])) for s in shares
        ]
    return list(zip(shares, parts, strict=True))


def _for_patsy(
    factor: ModelFactor, code: str, rows: Rows, references: Mapping[str, str | None]
) -> Any:
    """Return a factor's values, marked as categorical where they are."""
    values = rows.each(code, factor.name)
    coding = syntax.Categorical.of(syntax.expression(code))
    if np.ndim(values) > 1 and (coding or factor.key in references):
        raise InputError(f"The term {factor.name!r} has several columns, so it has no levels.")
    if isinstance(getattr(values, "dtype", None), pd.CategoricalDtype):
        values = pd.Categorical(values).remove_unused_categories()
    elif coding is None and factor.key not in references:
        return np.asarray(values)

    contrast = levels = None
    if coding is not None:
        levels = syntax.literal(coding.levels)
        if coding.contrast is not None:
            contrast = rows.evaluate(ast.unparse(coding.contrast))
    categorical = pd.Categorical(values)
    names = [level_name(level) for level in categorical.categories]
    if not isinstance(levels, list | tuple):
        levels, values = categorical.categories.tolist(), np.asarray(values)
    else:
        listed = [level_name(level) for level in levels]
        matched = find_levels(names, listed)
        if others := [name for name, level in zip(names, matched, strict=True) if level is None]:
            raise InputError(
                f"In {rows.what}, {factor.name!r} has the level {listing(others)}, but its "
                f"levels are {listing(listed, 12)}."
            )
        values = objects([levels[listed.index(str(level))] for level in matched])[categorical.codes]
        names = listed
    if (reference := references.get(factor.key)) is not None:
        if (level := find_levels([reference], names)[0]) is None:
            raise InputError(
                f"The level {reference!r} of {factor.name!r} is absent from {rows.what}, "
                f"which has {listing(names, 12)}."
            )
        contrast = patsy.Treatment(levels[names.index(level)])
    return patsy.builtins.C(values, contrast, levels)


def levels_in(factor: ModelFactor, formula: Formula, frame: pd.DataFrame) -> list[str] | None:
    """List the values that a factor takes in `frame`, or None if it cannot be computed there.

    A factor that is not `formula`'s own comes from a study, and is guarded.
    """
    alone = Formula(
        (), (ModelTerm((factor,)),), formula.names if factor in formula.factors else None
    )
    try:
        rows = rows_for(alone, frame, "reference")
        values = rows.each(inline(factor.code, alone.names, rows.header), factor.name)
    except InputError:  # the model that needs it says why
        return None
    if np.ndim(values) > 1:
        return None
    levels = pd.Categorical(values).remove_unused_categories().categories
    return [level_name(level) for level in levels[:_MOST_LEVELS]]


def study_model(theirs: Formula, ours: Formula, *, own_coding: bool) -> Formula:
    """Return a study's model, ready to be computed from the rows that `ours` is for.

    A factor of both takes the code of `ours`, which may call the user's functions. With
    `own_coding` it keeps the study's contrasts, centre and knots. A study's code is guarded.
    """
    known = {factor.key: factor for factor in ours.factors}

    def data(factor: ModelFactor) -> str:
        return ast.unparse(factor.coding.data) if factor.coding else factor.code

    def adopted(factor: ModelFactor) -> ModelFactor:
        same = known.get(factor.key)
        coding = factor.coding
        if same is not None and not own_coding:
            return same
        treated = coding is None or coding.treatment
        if same is None or not treated or (coding is None and factor.defined):
            try:
                guard.check_code(factor.code)
                same = factor
            except InputError:
                if same is None:
                    raise
        if not treated:
            return factor._replace(code=same.code)
        # The reference level is given apart, in whatever spelling the rows have.
        return factor._replace(code=f"C({data(same)})" if coding else data(same))

    names = None if ours.names is None else cost.StudyNames(ours.names)
    return Formula((), theirs.with_factors(adopted).terms, names)
