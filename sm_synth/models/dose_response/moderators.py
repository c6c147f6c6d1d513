"""Letting the curve depend on features of the studies."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd

from sm_synth.design.from_rows import design_from_rows, rows_for, variables_of
from sm_synth.design.matrix import Design
from sm_synth.design.parsing import formula_from_code
from sm_synth.errors import InputError, listing, place, refuse
from sm_synth.evidence.table import one_value
from sm_synth.models.slope_meta.moderators import Parameters
from sm_synth.numerics.linalg import Array
from sm_synth.readers.dose_response import Categories
from sm_synth.terms.formula import Formula
from sm_synth.terms.labels import INTERCEPT
from sm_synth.terms.matching import select
from sm_synth.terms.spelling import find, unify
from sm_synth.text import cells


def parameters_for(
    curve: Design, table: Categories, moderators: object, scope: Mapping[str, Any]
) -> Parameters:
    """List the parameters: the curve's columns, then ``column@feature`` for each feature."""
    columns, terms = curve.columns, [column.term for column in curve.columns]
    if moderators is None or isinstance(moderators, str):
        by_term = {} if moderators is None else {None: moderators}
    elif isinstance(moderators, Mapping):
        by_term = dict(moderators)
    else:
        raise InputError("moderators is a formula such as '~ year', or a dict of them by term.")
    listed = {(j, -1): (column.name, column.term) for j, column in enumerate(columns)}
    designs: list[Design] = []
    matrices, taken = [], set[int]()
    for term, text in by_term.items():
        chosen = select(term, curve.names, terms, curve.keys)
        if taken & set(chosen):
            raise InputError(f"moderators gives {term!r} more than one formula.")
        taken.update(chosen)
        design, matrix = _features(formula_from_code(text, scope), table)
        first = sum(len(earlier.columns) for earlier in designs)
        for f, feature in enumerate(design.columns):
            for j in chosen if feature.name != INTERCEPT else ():
                names = f"{columns[j].name}@{feature.name}", f"{terms[j]}@{feature.term}"
                listed[j, first + f] = names
        for j in chosen if INTERCEPT not in design.names else ():
            del listed[j, -1]
        designs.append(design)
        matrices.append(matrix)
    column, feature_of = np.array(list(listed)).T
    values = np.column_stack([*matrices, np.ones(len(table.studies))])[:, feature_of]
    labels, owners = map(list, zip(*listed.values(), strict=True))
    return Parameters(labels, owners, column, feature_of, values, designs, {})


def _features(formula: Formula, table: Categories) -> tuple[Design, Array]:
    """Return a moderator formula's design, and its values in each study."""
    if formula.response or not formula.terms:
        raise InputError("A moderator formula has terms and no outcome, as in '~ year'.")
    rows = np.concatenate(table.rows)
    owner = np.repeat(np.arange(len(table.rows)), [len(own) for own in table.rows])
    columns, faults = {}, list[str]()
    for name in variables_of(formula, list(table.extras)):
        if (header := find(name, table.extras)) is None:
            raise InputError(
                f"The moderator {name!r} is not a column of the table, "
                f"which offers {listing(table.extras, 20) or 'none'}."
            )
        values = table.extras[header].take(rows)
        source, clashes = one_value(values, owner, len(table.studies))
        columns[name] = own = values.take(source, allow_fill=True)
        coded = any(factor.coding and name in factor.code for factor in formula.factors)
        causes = [(owner[row], "differs among its rows, but must be constant") for row in clashes]
        causes += [
            (i, "is missing. Fill it in, or leave the study out")
            for i in np.flatnonzero(source < 0)
        ]
        faults += [
            f"{place(table.studies[i], None, None)}: the moderator {name!r} {cause}."
            for i, cause in (*causes, *_slips(own, coded))
        ]
    refuse(faults)

    frame = pd.DataFrame(columns, index=pd.RangeIndex(len(table.studies)))
    studies = rows_for(formula, frame, "the studies' moderators")
    design = design_from_rows(formula, studies)
    if silent := {term.name for term in formula.terms} - {column.term for column in design.columns}:
        raise InputError(f"The moderator {listing(sorted(silent))} is the same in every study.")
    matrix = design.on(studies)
    refuse(
        f"{place(table.studies[i], None, None)}: the moderator {design.names[j]!r} is not finite."
        for i, j in np.argwhere(~np.isfinite(matrix))
    )
    return design, matrix


def _slips(values: Any, coded: bool) -> Iterator[tuple[int, str]]:
    """Find what would make extra levels: two spellings, or a word among numbers."""
    texts = {value: i for i, value in enumerate(values) if isinstance(value, str)}
    spelled = unify((), [[text] for text in texts])
    words = [text for text in texts if not cells.Numeral.of(text)]
    typed = coded or isinstance(values.dtype, pd.CategoricalDtype)
    for text, i in texts.items():
        if spelled[text] != text:
            yield i, f"is {text!r}, which is also spelled {spelled[text]!r}"
        elif not typed and 2 * len(words) < len(texts) and text in (words or texts):
            yield i, f"is {text!r}, which is no plain number. For levels, wrap it in C()"
