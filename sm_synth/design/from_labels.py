"""The design of a formula when there are no rows, only the coefficients' labels."""

from __future__ import annotations

import ast
from collections.abc import Collection, Mapping
from typing import Any, NamedTuple

import pandas as pd
import patsy
from patsy.contrasts import code_contrast_matrix

from sm_synth.design.freeze import depends_on_data, inline
from sm_synth.design.from_rows import frozen_code, rows_for
from sm_synth.design.matrix import Design, DesignColumn, Source
from sm_synth.design.parsing import own_functions
from sm_synth.design.rows import Rows
from sm_synth.errors import InputError
from sm_synth.notes import Note
from sm_synth.terms import syntax
from sm_synth.terms.formula import Formula, ModelFactor, ModelTerm, owners
from sm_synth.terms.levels import UNNAMED, find_levels, level_order
from sm_synth.terms.term import INTERCEPT, Key, Part


class Labelled(NamedTuple):
    """A design, and what was assumed to make it."""

    design: Design
    notes: list[Note]


def design_from_labels(
    formula: Formula,
    keys: Collection[Key],
    references: Mapping[str, str],
    rows: pd.DataFrame | None,
) -> Labelled:
    """Make one column for each coefficient in `keys`, named and ordered as patsy would.

    Parameters
    ----------
    formula : Formula
    keys : collection of Key
        The coefficients. Each belongs to a term of `formula`.
    references : mapping
        By key, the reference level of each factor that has one, which may be `UNNAMED`.
    rows : DataFrame or None
        Where ``center(x)`` and the like learn their constants.
    """
    parts = sorted({part for key in keys for part in key})
    factors = {f.key: f for f in formula.factors if any(part.factor == f.key for part in parts)}
    notes: list[Note] = []
    sources = []
    shares = {}
    whole = {}
    for index, (key, factor) in enumerate(factors.items()):
        of_factor = [part for part in parts if part.factor == key]
        source, values = _source(factor, formula, of_factor, references, rows, notes)
        sources.append(source)
        if isinstance(values, tuple):  # a coding such as Sum has other columns in full rank
            full, values = values
            whole.update(
                {part: (index, value) for part, value in zip(of_factor, full, strict=True)}
            )
        shares.update({part: (index, value) for part, value in zip(of_factor, values, strict=True)})

    def position(part: Part) -> Any:
        index, column = shares[part]
        levels = sources[index].levels or ()
        if part.level in levels:
            return levels.index(part.level), ""
        return (column, "") if isinstance(column, int) else (0, part.level)

    def share(part: Part, key: Key) -> Any:
        """Take a coding's full-rank column if the term has one that only that rank has."""
        if part not in whole:
            return shares[part]
        rest = set(key) - {part}
        beside = (p for other in keys for p in other if set(other) - {p} == rest and p in whole)
        full = any(p.factor == part.factor and shares[p][1] is None for p in beside)
        return whole[part] if full and whole[part][1] is not None else shares[part]

    columns = []
    categorical = {key for key, s in zip(factors, sources, strict=True) if s.levels is not None}
    belongs = owners(list(keys), {term.key for term in formula.terms})
    for term in _in_patsy_order(formula, categorical):
        written = [
            [part for f in term.factors for part in key if part.factor == f.key]
            for key, owner in zip(keys, belongs, strict=True)
            if owner == term.key
        ]
        names = {factor.key: factor.name for factor in term.factors}
        for product in sorted(written, key=lambda each: (len(each), [*map(position, each[::-1])])):
            name = ":".join(names[part.factor] + part.suffix for part in product) or INTERCEPT
            columns.append(
                DesignColumn(
                    name,
                    term.name,
                    tuple(share(p, tuple(product)) for p in product),
                    tuple(sorted(product)),
                )
            )
    return Labelled(Design(tuple(sources), tuple(columns), own_functions(formula)), notes)


def _in_patsy_order(formula: Formula, categorical: set[str]) -> list[ModelTerm]:
    """Group terms by their numeric factors, those with none first, then by their order."""
    if formula.names is None:  # a list of labels keeps its own order
        return list(formula.terms)
    groups = list(dict.fromkeys([frozenset[str](), *(t.key - categorical for t in formula.terms)]))
    return sorted(formula.terms, key=lambda t: (groups.index(t.key - categorical), len(t.factors)))


def _source(
    factor: ModelFactor,
    formula: Formula,
    parts: list[Part],
    references: Mapping[str, str],
    rows: pd.DataFrame | None,
    notes: list[Note],
) -> tuple[Source, Any]:
    """Return how to compute a factor, and the share of each of its `parts`, or `_contrast`'s."""
    code = inline(factor.code, formula.names, None)
    obstacle = None
    if depends_on_data(code):
        learned = f"{factor.name!r} takes its centre, scale or knots from the data at hand"
        if rows is None:
            obstacle = (
                f"{learned}, and the studies' own are not known. Write them into the formula, "
                "or pass reference rows."
            )
            assumed = "pooling it assumes that the studies used the same ones"
        else:
            code = frozen_code(factor, formula, rows_for(formula.only(factor), rows, "reference"))
            assumed = "all studies are assumed to have used those of reference"
        statement = f"{learned}: {assumed}."
        notes.append(Note(statement, code="coding-assumed", term=factor.name, in_methods=True))

    written = factor._replace(code=code)
    coding, listed = written.coding, written.listed
    if coding is not None and not coding.treatment:
        if not listed:
            obstacle = "its coding depends on the list of levels. Add levels=[...] to it."
            return Source(factor.name, code, factor.key, (), obstacle=obstacle), [()] * len(parts)
        return Source(factor.name, code, factor.key, tuple(listed)), _contrast(
            factor, coding, parts, formula
        )
    if parts[0].kind in ("plain", "column"):
        shares = [int(part.level[1:-1]) if part.level else None for part in parts]
        return Source(factor.name, code, factor.key, obstacle=obstacle), shares

    reference = references.get(factor.key)
    levels = sorted(
        {part.level for part in parts} | ({reference} if reference else set()), key=level_order
    )
    rank = {level: i for i, level in enumerate(find_levels(listed, levels))}
    levels.sort(key=lambda level: rank.get(level, len(listed)))
    source = Source(factor.name, code, factor.key, tuple(levels), reference == UNNAMED, obstacle)
    return source, [tuple(float(level == part.level) for level in levels) for part in parts]


def _contrast(
    factor: ModelFactor, coding: syntax.Categorical, parts: list[Part], formula: Formula
) -> tuple[list[Any], ...]:
    """Look up the columns of a coding such as ``Sum``: in full rank, and beside an intercept.

    A column that only one of the two has is None in the other.
    """
    assert coding.contrast is not None
    no_rows = Rows(pd.DataFrame(), [], own_functions(formula), "the formula")
    contrast = no_rows.evaluate(ast.unparse(coding.contrast))
    by_rank = []
    for full in (True, False):
        try:
            coded = code_contrast_matrix(full, syntax.literal(coding.levels), contrast)
        except patsy.PatsyError as error:
            raise InputError(
                f"The term {factor.name!r} cannot be coded: {error.message}."
            ) from None
        known = dict(zip(coded.column_suffixes, map(tuple, coded.matrix.T.tolist()), strict=True))
        by_rank.append(
            [suffix and known[suffix] for suffix in find_levels([p.level for p in parts], known)]
        )
    for part, *columns in zip(parts, *by_rank, strict=True):
        if not any(columns):
            raise InputError(f"The term {factor.name!r} has no column {part.level!r}.")
    return tuple(by_rank)


def outcome_design(formula: Formula) -> Design:
    """Make one column for each factor on the left-hand side of `formula`."""
    factors = formula.outcome_only.factors
    codes = [inline(factor.code, formula.names, None) for factor in factors]
    obstacle = "it takes its centre or scale from the studies' own data."
    return Design(
        tuple(
            Source(
                factor.name, code, factor.key, obstacle=obstacle if depends_on_data(code) else None
            )
            for factor, code in zip(factors, codes, strict=True)
        ),
        tuple(
            DesignColumn(f.name, f.name, ((i, None),), (Part(f.key),))
            for i, f in enumerate(factors)
        ),
        own_functions(formula),
    )
