"""What the user should be told about their own rows."""

from __future__ import annotations

import ast
from collections.abc import Collection, Iterable, Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd

from sm_synth.design.from_rows import variables_of
from sm_synth.design.rows import COLUMN_NOTES, yes_or_no
from sm_synth.errors import counted, listing, refuse
from sm_synth.evidence.slips import times
from sm_synth.notes import Caution, Note, introduced, warn
from sm_synth.numerics.linalg import Array, Mask, with_values
from sm_synth.numerics.plausibility import Bulk, far_values, other_unit
from sm_synth.terms import syntax
from sm_synth.terms.formula import Formula
from sm_synth.terms.levels import find_levels, level_name
from sm_synth.terms.resolver import Resolution
from sm_synth.terms.spelling import find, fold, nearly_equal
from sm_synth.text import cells

#: The code of the note on values that lie far from the rest of their column.
STRAY_VALUES = "stray-values"

# The codes that surveys and statistical programs use for "refused", "unknown" and "not asked".
_LONG_CODES = {
    float(text)
    for size in range(1, 8)
    for text in (
        "7" * size,
        "8" * size,
        "9" * size,
        "9" * size + "7",
        "9" * size + "8",
        "9" * size + ".9",
    )
}
_CODES = {*_LONG_CODES, *(-code for code in _LONG_CODES), *map(float, range(-6, 0)), 99.99, 999.99}
_MOST_CODES = 4
_MOST_NAMED = 4
_MOST_LEVELS = 30
_FEWEST_ROWS = 50


def reference_notes(
    rows: pd.DataFrame | None, resolution: Resolution, lone: list[str] | None = None
) -> list[Note]:
    """Check the columns of the reference rows that a model uses, and return the notes on them.

    A level is refused for being in one row only, unless there is a list of such `lone` ones.
    """
    if rows is None:
        return []
    theirs = [regression.formula for regression in resolution.regressions]
    formula, categories = resolution.formula, resolution.categories
    notes = row_notes(rows, "reference", formula, theirs, categories)
    keys = {key for regression in resolution.regressions for key in regression.keys}
    parts = {part for key in keys for part in key}
    slopes = {fold(part.factor) for part in parts if not part.level} - set(map(fold, categories))
    for name in _used(rows, [formula, *theirs]):
        if rows[name].dtype.kind == "O":
            reported = {part.level for part in parts if fold(part.factor) == fold(name)}
            reported |= _named_levels(rows[name], name, resolution)
            stray = dict(_stray_levels(rows, name, reported, formula))
            refuse(text for text, slip in stray.items() if slip or lone is None)
            if lone is not None:
                lone += stray
        elif fold(name) in slopes and _is_one_and_two(rows[name]):
            caution = Caution(
                f"In reference, {name!r} holds only 1 and 2, and is taken as a number.",
                code="coded-one-and-two",
                term=str(name),
                advice="If the studies report it as yes against no, recode it to 1 and 0.",
            )
            notes.append(warn(caution))
    return notes


def row_notes(
    rows: pd.DataFrame,
    what: str,
    formula: Formula,
    others: Iterable[Formula] = (),
    categorical: Collection[str] = (),
) -> list[Note]:
    """Warn of values that lie far from the rest, and return these and the notes from reading."""
    notes = introduced(f"In {what}: ", rows.attrs.get("notes", ()))
    outcomes = _used(rows, [formula.outcome_only])
    for name in dict.fromkeys([*outcomes, *_used(rows, [formula, *others])]):
        if reading := rows.attrs.get(COLUMN_NOTES, {}).get(name):
            notes += introduced(f"In {what}, ", [reading])
        column = rows[name]
        if column.dtype.kind == "O":
            if name in outcomes and (answers := yes_or_no(column)):
                statement = f"In {what}, the event under {name!r} is {answers[1]!r}."
                notes.append(Note(statement, code="event-level", term=str(name)))
        elif column.dtype.kind in "fiu" and find(name, categorical) is None:
            values = column.to_numpy(dtype=float, na_value=np.nan)
            if (stray := _stray_values(values)).any():
                notes.append(warn(_stray_note(what, column, stray, "its other values")))
    return notes


def check_new_rows(rows: pd.DataFrame, what: str, known: Mapping[str, Bulk]) -> None:
    """Warn where rows to predict for lie far from the `known` values of a model's rows."""
    header = list(rows.columns)
    for variable, bulk in known.items():
        if (name := find(variable, header)) is None or (
            column := rows[name]
        ).dtype.kind not in "fiu":
            continue
        values = column.to_numpy(dtype=float, na_value=np.nan)
        finite = np.isfinite(values)
        fitted = f"those that the model was fitted to (mostly {bulk.low:.3g} to {bulk.high:.3g})"
        if factor := other_unit(values[finite], bulk):
            caution = Caution(
                f"In {what}, the values of {name!r} are about {times(factor)} {fitted}.",
                code="rows-in-another-unit",
                term=str(name),
                advice="If their unit is another, convert them.",
            )
            warn(caution)
        elif (far := far_values(values[finite], bulk)).any():
            warn(_stray_note(what, column, with_values(finite, finite, far), fitted))


def _stray_values(values: Array) -> Mask:
    """Mark the codes for a missing value in a column, and whatever else lies far from the rest."""
    stray = np.zeros(len(values), dtype=bool)
    for code in _missing_codes(values) + _stray_zero(values):
        stray |= values == code
    others = np.isfinite(values) & ~stray
    if others.all():
        return far_values(values)
    return with_values(stray, others, far_values(values[others]))


def _stray_note(what: str, column: pd.Series[Any], stray: Mask, rest: str) -> Caution:
    distinct = np.unique(column[stray].to_numpy(dtype=float))
    values = " or ".join(f"{value:.10g}" for value in distinct[:_MOST_NAMED])
    if len(distinct) > _MOST_NAMED:
        values = f"between {distinct[0]:.6g} and {distinct[-1]:.6g}"
    labels = column.index[stray]
    places = ", ".join(map(str, labels[:_MOST_NAMED]))
    if len(labels) > _MOST_NAMED:
        places += " and others"
    return Caution(
        f"In {what}, {column.name!r} is {values} in {counted(len(labels), 'row')} "
        f"({'row' if len(labels) == 1 else 'rows'} {places}), far from {rest}. It is used as a "
        "number.",
        code=STRAY_VALUES,
        term=str(column.name),
        advice="If it is a code for a missing value, empty those cells. If it is a slip, or in "
        "another unit, correct it.",
    )


def _used(rows: pd.DataFrame, formulas: Iterable[Formula]) -> list[Any]:
    """List the columns that some formulas read."""
    header = list(rows.columns)
    factors = {factor: formula for formula in formulas for factor in formula.factors}
    names = [
        name
        for factor, formula in factors.items()
        for name in (
            [factor.code] if factor.code in header else variables_of(formula.only(factor), header)
        )
    ]
    columns = (find(name, header) for name in dict.fromkeys(names))
    return [name for name in columns if name is not None and header.count(name) == 1]


def _missing_codes(values: Array) -> list[float]:
    """Return the usual codes that lie at either end of a column, well apart from the rest."""
    ends = np.fmin.reduce(values, initial=np.inf), np.fmax.reduce(values, initial=-np.inf)
    if _CODES.isdisjoint(ends):
        return []
    distinct, counts = np.unique(values[np.isfinite(values)], return_counts=True)
    coded = np.isin(distinct, list(_CODES))
    codes: list[float] = []
    for side in (1, -1):
        order, is_code = distinct[::side], coded[::side]
        # Codes come in runs, such as 7, 8 and 9, so the gap may lie after any of them.
        run = len(order) if is_code.all() else int(is_code.argmin())
        for size in range(min(run, len(order) - 2, _MOST_CODES), 0, -1):
            rest = order[size:][~is_code[size:] | (np.abs(order[size:]) < 10)]
            count, beside = counts[::side][:size].sum(), counts[::side][size]
            # A count thins out, so a few rows at 8 or 9 may be its own tail.
            thin = len(rest) > 3 and beside < 0.03 * len(values) and count <= beside + 3
            if thin and 0 < order[0] < 10:
                continue
            if len(rest) > 1 and _apart(order[:size], rest, count):
                codes += order[:size].tolist()
                break
    return sorted(codes)


def _stray_zero(values: Array) -> list[float]:
    """Return a 0 that a few rows have, where every other has a measure that stays well above it."""
    zeros = np.count_nonzero(values == 0)
    rest = values[(values != 0) & ~np.isnan(values)]
    if not 0 < zeros < 0.1 * len(rest) or rest.min() <= 0.15 * np.median(rest):
        return []
    distinct = np.unique(rest)
    return [0.0] if len(distinct) > 20 and distinct[0] > 5 * np.median(np.diff(distinct)) else []


def _apart(codes: Array, rest: Array, count: int) -> bool:
    """Say whether codes in `count` rows are too far from `rest`, which starts next to the last."""
    code = codes[-1]
    gap, span = abs(code - rest[0]), abs(rest[-1] - rest[0])
    if (code < 0) != (code < rest[0]):
        return False
    if code < 0 <= rest[0]:  # the only negative values; but -2 to 2 is a scale
        return bool(gap > span / 2 + 1 or (span > 5 * len(codes) and (gap > 1 or count > 2)))
    if abs(code) < 10:  # only beside a short scale of whole numbers
        return bool((rest == rest.round()).all() and gap > 2 and gap > span / 2 and code > 0)
    return bool(gap > span / 2 or (count > 2 and gap > span / 8))


def _is_one_and_two(column: pd.Series[Any]) -> bool:
    if column.dtype.kind not in "fiu":
        return False
    values = column.to_numpy(dtype=float, na_value=np.nan)
    if np.fmin.reduce(values, initial=np.inf) != 1:
        return False
    return set(pd.unique(values[values < 7]).tolist()) == {1, 2} and _CODES.issuperset(
        values[values >= 7].tolist()
    )


def _named_levels(column: pd.Series[Any], name: str, resolution: Resolution) -> set[str]:
    """Return the levels that a column's type names, or a study as its reference or in a term."""
    named = {level_name(level) for level in getattr(column.dtype, "categories", ())}
    for regression in resolution.regressions:
        named.update(filter(None, regression.reported.references))
        for factor in regression.formula.factors:
            if find(name, syntax.variables(factor.code)):
                values = (
                    getattr(n, "value", None) for n in ast.walk(syntax.expression(factor.code))
                )
                named.update(value for value in values if isinstance(value, str))
    return named


def _stray_levels(
    rows: pd.DataFrame, name: Any, reported: Collection[str], formula: Formula
) -> Iterator[tuple[str, bool]]:
    """Find text in one or two rows that may be no level, and say whether it looks like a slip.

    `reported` are the studies' levels, with an empty one if a study has the variable as a number.
    """
    column = rows[name]
    counts = column.value_counts()
    counts = counts[counts > 0]
    if len(column) < _FEWEST_ROWS or len(counts) > _MOST_LEVELS or not (counts <= 2).any():
        return
    counts = counts.groupby([level_name(level) for level in counts.index]).sum()
    common, rare = list(counts.index[counts > 2]), list(counts.index[counts <= 2])
    # With a binary outcome, a level of one row has no finite estimate in any case.
    outcomes = _used(rows, [formula.outcome_only])
    modelled = find(name, [factor.key for factor in formula.factors]) is not None
    binary = modelled and len(outcomes) == 1 and rows[outcomes[0]].nunique() == 2
    numbers = "" in reported and all(map(cells.Numeral.of, common))
    for level in rare if common else ():
        respelled = find(level.strip(cells.STARS + "?.,;"), common) is not None
        # Stage II and stage III are two levels.
        slip = any(nearly_equal(usual, level) for usual in common if usual[-1:] not in "IVX")
        stray = respelled or numbers or ((slip or binary) and counts[level] == 1)
        if stray and (respelled or find_levels([level], reported) == [None]):
            row = next(i for i, value in column.items() if level_name(value) == level)
            text = (
                f"In reference, {name!r} is {level!r} in {counted(counts[level], 'row')} only (row "
                f"{row}), and otherwise {listing(common)}. Correct the stray text, or empty the "
                "cell."
            )
            yield text, respelled or numbers or slip
