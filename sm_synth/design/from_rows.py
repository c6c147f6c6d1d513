"""The design of a formula on rows of data, with the columns that patsy would give."""

from __future__ import annotations

import ast
import itertools
from collections.abc import Collection, Mapping
from typing import Any

import numpy as np
import pandas as pd
import patsy

from sm_synth.design.formula import Factor, Formula, own_functions
from sm_synth.design.freeze import freeze, inline
from sm_synth.design.matrix import Column, Design, Source
from sm_synth.design.rows import Rows
from sm_synth.errors import InputError, listing
from sm_synth.terms import syntax
from sm_synth.terms.labels import level_name


def variables_of(formula: Formula, columns: Collection[str]) -> list[str]:
    """List the variables that `formula` needs from a table that has `columns`."""
    functions = {*syntax.BUILT_IN, *(own_functions(formula) or ())}
    codes = (inline(factor.code, formula.names, columns) for factor in formula.factors)
    return list(dict.fromkeys(name for code in codes for name in syntax.variables(code, functions)))


def rows_for(formula: Formula, frame: pd.DataFrame, what: str) -> Rows:
    """Return the rows of `frame` that have every variable of `formula`."""
    return Rows(frame, variables_of(formula, list(frame.columns)), own_functions(formula), what)


def frozen_code(factor: Factor, formula: Formula, rows: Rows) -> str:
    """Write the caller's constants, and whatever it learns from `rows`, into a factor."""
    return freeze(inline(factor.code, formula.names, rows.header), rows)


def design_from_rows(
    formula: Formula,
    rows: Rows | Mapping[Factor, Rows],
    references: Mapping[str, str | None] | None = None,
) -> Design:
    """Learn levels, centres and knots from `rows`, which may be other ones for each factor.

    `references` names, by key, factors that are categorical, with the reference level of
    each if one is known.
    """
    if isinstance(rows, Rows):
        if not len(rows):
            raise InputError(f"No row of {rows.what} has every variable of the formula.")
        rows = dict.fromkeys(formula.factors, rows)
    codes = {factor: frozen_code(factor, formula, rows[factor]) for factor in formula.factors}
    data = {f.name: _for_patsy(f, code, rows[f], references or {}) for f, code in codes.items()}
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
        sources.append(Source(factor.name, code, levels))

    columns: list[Column] = []
    for term, subterms in info.term_codings.items():
        for subterm in subterms:
            options = [
                [(position[factor.name()], share) for share in _shares(factor, subterm, info)]
                for factor in subterm.factors
            ]
            # patsy runs through the first factor's columns fastest.
            for shares in itertools.product(*options[::-1]):
                columns.append(Column(info.column_names[len(columns)], term.name(), shares[::-1]))
    return Design(tuple(sources), tuple(columns), own_functions(formula))


def _shares(factor: Any, subterm: Any, info: Any) -> list[Any]:
    if factor in subterm.contrast_matrices:
        return [tuple(column) for column in subterm.contrast_matrices[factor].matrix.T.tolist()]
    return list(range(info.factor_infos[factor].num_columns))


def _for_patsy(factor: Factor, code: str, rows: Rows, references: Mapping[str, str | None]) -> Any:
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
    if levels is None:
        levels = pd.Categorical(values).categories.tolist()
    if (reference := references.get(factor.key)) is not None:
        names = [level_name(level) for level in levels]
        if reference not in names:
            raise InputError(
                f"The level {reference!r} of {factor.name!r} is absent from {rows.what}, "
                f"which has {listing(names, 12)}."
            )
        contrast = patsy.Treatment(levels[names.index(reference)])
    return patsy.builtins.C(np.asarray(values), contrast, levels)


def levels_in(factor: Factor, formula: Formula, rows: Rows) -> list[str]:
    """List the levels that one factor of `formula` takes in `rows`."""
    values = rows.each(inline(factor.code, formula.names, rows.header), factor.name)
    return [level_name(v) for v in pd.Categorical(values).remove_unused_categories().categories]
