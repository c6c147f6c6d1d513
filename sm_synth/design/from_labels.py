"""The design of a formula when there are no rows, only the coefficients' labels."""

from __future__ import annotations

import ast
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from typing import Any

import pandas as pd
import patsy
from patsy.contrasts import code_contrast_matrix

from sm_synth.design.formula import Factor, Formula, Term, own_functions
from sm_synth.design.freeze import depends_on_data, inline
from sm_synth.design.from_rows import frozen_code, rows_for
from sm_synth.design.matrix import Column, Design, Source
from sm_synth.design.rows import Rows
from sm_synth.errors import InputError
from sm_synth.terms import syntax
from sm_synth.terms.labels import INTERCEPT, Key, Part, level_order, stated_levels, term_of


@dataclass(frozen=True)
class Labelled:
    """A design, the key of each of its columns, and what was assumed to make it."""

    design: Design
    keys: list[Key]
    notes: list[str]


def design_from_labels(
    formula: Formula,
    keys: Collection[Key],
    references: Mapping[str, str | None],
    rows: pd.DataFrame | None,
) -> Labelled:
    """Make one column for each coefficient in `keys`, named and ordered as patsy would.

    Parameters
    ----------
    formula : Formula
    keys : collection of Key
        The coefficients. Each belongs to a term of `formula`.
    references : mapping
        By key, the reference level of each factor that has one; None if it has no name.
    rows : DataFrame or None
        Where ``center(x)`` and the like learn their constants.
    """
    parts = sorted({part for key in keys for part in key})
    factors = {f.key: f for f in formula.factors if any(part.factor == f.key for part in parts)}
    notes: list[str] = []
    sources, shares = [], {}
    for index, (key, factor) in enumerate(factors.items()):
        own = [part for part in parts if part.factor == key]
        source, values = _source(factor, formula, own, references, rows, notes)
        sources.append(source)
        shares.update({part: (index, value) for part, value in zip(own, values, strict=True)})

    def position(part: Part) -> Any:
        index, share = shares[part]
        levels = sources[index].levels or ()
        if part.level in levels:
            return levels.index(part.level), ""
        return (share, "") if isinstance(share, int) else (0, part.level)

    columns, ordered = [], []
    categorical = {key for key, s in zip(factors, sources, strict=True) if s.levels is not None}
    for term in _in_patsy_order(formula, categorical):
        written = [
            [part for f in term.factors for part in key if part.factor == f.key]
            for key in keys
            if term_of(key) == term.key
        ]
        for own in sorted(written, key=lambda own: [position(part) for part in own[::-1]]):
            name = ":".join(f.name + part.suffix for f, part in zip(term.factors, own, strict=True))
            columns.append(Column(name or INTERCEPT, term.name, tuple(shares[p] for p in own)))
            ordered.append(tuple(sorted(own)))
    return Labelled(Design(tuple(sources), tuple(columns), own_functions(formula)), ordered, notes)


def _in_patsy_order(formula: Formula, categorical: set[str]) -> list[Term]:
    """Group terms by their numeric factors, those with none first, then by their order."""
    if formula.names is None:  # a list of labels keeps its own order
        return list(formula.terms)
    groups = list(dict.fromkeys([frozenset[str](), *(t.key - categorical for t in formula.terms)]))
    return sorted(formula.terms, key=lambda t: (groups.index(t.key - categorical), len(t.factors)))


def _source(
    factor: Factor,
    formula: Formula,
    parts: list[Part],
    references: Mapping[str, str | None],
    rows: pd.DataFrame | None,
    notes: list[str],
) -> tuple[Source, list[Any]]:
    """Return how to compute a factor, and the share of each of its `parts`."""
    code, obstacle = inline(factor.code, formula.names, None), None
    if depends_on_data(code):
        learned = f"{factor.name!r} takes its centre, scale or knots from the data at hand"
        if rows is None:
            obstacle = (
                f"{learned}, and the studies' own are not known. Write them into the formula, "
                "or pass reference rows."
            )
            notes.append(f"{learned}: pooling it assumes that the studies used the same ones.")
        else:
            code = frozen_code(factor, formula, rows_for(formula.only(factor), rows, "reference"))
            notes.append(f"{learned}: all studies are assumed to have used those of reference.")

    coding = syntax.Categorical.of(syntax.expression(code))
    listed, _ = stated_levels(code)
    if coding is not None and not coding.treatment:
        if not listed:
            obstacle = "its coding depends on the list of levels. Add levels=[...] to it."
            return Source(factor.name, code, (), obstacle=obstacle), [()] * len(parts)
        return Source(factor.name, code, tuple(listed)), _contrast(factor, coding, parts, formula)
    if parts[0].kind in ("plain", "column"):
        shares = [int(part.level[1:-1]) if part.level else None for part in parts]
        return Source(factor.name, code, obstacle=obstacle), shares

    reference = references.get(factor.key)
    levels = sorted(
        {part.level for part in parts} | ({reference} if reference else set()), key=level_order
    )
    levels.sort(key=lambda level: listed.index(level) if level in listed else len(listed))
    unnamed = reference is None and factor.key in references
    source = Source(factor.name, code, tuple(levels), unnamed, obstacle)
    return source, [tuple(float(level == part.level) for level in levels) for part in parts]


def _contrast(
    factor: Factor, coding: syntax.Categorical, parts: list[Part], formula: Formula
) -> list[Any]:
    """Look up the reported columns of a coding such as ``Sum`` or ``Poly``."""
    assert coding.contrast is not None
    no_rows = Rows(pd.DataFrame(), [], own_functions(formula), "the formula")
    contrast = no_rows.evaluate(ast.unparse(coding.contrast))
    known: dict[str, list[float]] = {}
    try:
        for full in (True, False):
            coded = code_contrast_matrix(full, syntax.literal(coding.levels), contrast)
            known.update(zip(coded.column_suffixes, coded.matrix.T.tolist(), strict=True))
    except patsy.PatsyError as error:
        raise InputError(f"The term {factor.name!r} cannot be coded: {error.message}.") from None
    for part in parts:
        if part.level not in known:
            raise InputError(f"The term {factor.name!r} has no column {part.level!r}.")
    return [tuple(known[part.level]) for part in parts]


def outcome_design(formula: Formula) -> Design:
    """Make one column for each factor on the left-hand side of `formula`."""
    factors = formula.outcome_only.factors
    codes = [inline(factor.code, formula.names, None) for factor in factors]
    obstacle = "it takes its centre or scale from the studies' own data."
    return Design(
        tuple(
            Source(factor.name, code, obstacle=obstacle if depends_on_data(code) else None)
            for factor, code in zip(factors, codes, strict=True)
        ),
        tuple(Column(f.name, f.name, ((i, None),)) for i, f in enumerate(factors)),
        own_functions(formula),
    )
