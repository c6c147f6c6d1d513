"""Reading the coefficient table."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TypeAlias

import numpy as np
import pandas as pd

from sm_synth.design.guard import MAX_COLUMNS
from sm_synth.errors import InputError, counted, listing, place, refuse, warn
from sm_synth.evidence import columns as headers
from sm_synth.evidence.checks import checked
from sm_synth.evidence.studies import Studies
from sm_synth.evidence.study import Study
from sm_synth.evidence.table import Table, one_value
from sm_synth.numerics.linalg import Array, Index
from sm_synth.readers import grouping
from sm_synth.readers.printed.coefficient_rows import PrintedRows
from sm_synth.readers.printed.fields import Fields, open_table
from sm_synth.readers.printed.precision import Converted, convert
from sm_synth.readers.sheets import limits
from sm_synth.readers.sheets.files import Source
from sm_synth.terms.labels import level_name
from sm_synth.text import cells
from sm_synth.text.cells import objects

StudyData: TypeAlias = Studies | Study | Sequence[Study] | Source

_DOUBTS_SHOWN = 10


def read_studies(
    source: Source, *, columns: Mapping[str, str] | None = None, sheet: str | int | None = None
) -> Studies:
    """Read a table that has one row for each reported coefficient.

    Parameters
    ----------
    source : path, open file or DataFrame
        CSV, TSV or xlsx. The table needs ``study``, ``term``, an estimate
        (``coef``, ``or``, ``rr`` or ``hr``) and its precision (``se``, ``var``,
        ``cov[<term>]`` columns, ``ci_lower`` and ``ci_upper``, ``t``, ``z`` or ``p``).
        It may have ``formula``, ``per``, ``reference_level``, ``n``, ``events``, ``mse``,
        ``ci_level`` and ``df``. Any other column can serve as a moderator.
    columns : mapping, optional
        Renames the table's headers to these, as in ``{"Author": "study"}``.
    sheet : str or int, optional
        The sheet of a workbook that has several.

    Returns
    -------
    Studies

    Raises
    ------
    InputError
        Listing every row that is ambiguous or impossible.
    """
    roles = headers.COEFFICIENT_TABLE
    fields = Fields(open_table(source, sheet, roles, columns), roles, unheaded="term")
    estimate = [] if fields.columns.keys() & headers.RATIOS else ["coef"]
    advice = " Rename a column with, for example, columns={'Author': 'study'}."
    fields.require("study", "term", *estimate, advice=advice)
    return _assemble(PrintedRows(fields))


def as_studies(data: StudyData) -> Studies:
    """Return whatever a model was given as `Studies`."""
    if isinstance(data, Studies):
        return data
    if isinstance(data, Study):
        return Studies([data])
    if isinstance(data, Sequence) and not isinstance(data, str):
        return Studies(data)
    return read_studies(data)


def _assemble(rows: PrintedRows) -> Studies:
    """Group the rows into regressions, and gather every fault before refusing."""
    fields = rows.fields
    labels, term = grouping.unify_terms(rows.label)
    study = grouping.number_studies(rows, term)
    regression, k = grouping.number_regressions(rows, study)
    levels = grouping.reference_levels(rows, regression, labels, term)
    covariances, column_of = grouping.covariance_columns(rows, labels)
    if covariances.shape[1] > 1:
        rows.numbers["cov"] = covariances[np.arange(len(term)), column_of[term]]
        rows.numbers["cov"][rows.reference] = np.nan
    values = convert(rows.numbers, rows.bounded & ~rows.reference, rows.faulty, rows.where)
    rows.faults += values.faults
    totals = {role: _once(rows, role, regression, k) for role in ("n", "events", "mse")}

    named = (term >= 0) & (study >= 0)
    kept = np.flatnonzero(named & ~np.isnan(values.coef))
    kept = kept[np.argsort(regression[kept], kind="stable")]
    if not len(kept):
        refuse(rows.faults or ["No row of the table has an estimate."])
    regressions, first, size = np.unique(regression[kept], return_index=True, return_counts=True)
    _check_size(size, rows.study[kept[first[size.argmax()]]])
    used, codes = np.unique(term[kept], return_inverse=True)
    level, level_names = pd.factorize(levels[kept])
    table, faults = checked(
        Table(
            name=rows.study[kept[first]],
            formula=rows.formula[kept[first]],
            nobs=totals["n"][regressions],
            events=totals["events"][regressions],
            mse=totals["mse"][regressions],
            size=size,
            labels=tuple(labels[i] for i in used),
            term=codes,
            coef=values.coef[kept],
            cov=_covariances(values, covariances, column_of[term], kept, size),
            measure=values.measure[kept],
            conversion=values.conversion[kept],
            reference_level=objects([*map(level_name, level_names), None])[level],
            origin=fields.sheet.origin[kept],
            extras=_extras(fields, kept, regression),
        )
    )
    bare = np.isnan(values.variance[kept]) & np.isnan(table.nobs[table.owner])
    faults += [
        f"{table.where(row)}: there is no standard error, interval, t or p. "
        f"The table's columns are {listing(fields.sheet.header, 20)}."
        for row in np.flatnonzero(bare)
    ]
    refuse(rows.faults + faults)
    skipped = np.flatnonzero(named & np.isnan(values.coef) & ~rows.reference)
    return Studies._of(
        table, [*fields.notes, *values.notes, *_report(rows, skipped, values.doubts)]
    )


def _check_size(size: Index, largest: str) -> None:
    where = f"{place(largest, None, None)}: one regression has {size.max():,} rows"
    if size.max() > MAX_COLUMNS + 1:
        raise InputError(f"{where}, and the limit is {MAX_COLUMNS} terms.")
    if len(size) * size.max() ** 2 > limits.MAX_CELLS:
        raise InputError(
            f"{where}. The limit for the covariances of {len(size):,} such regressions is "
            f"{limits.MAX_CELLS:,} cells."
        )


def _covariances(values: Converted, given: Array, column: Index, kept: Index, size: Index) -> Array:
    """Return each kept row's covariance with the rows of its regression, per one unit."""
    start = np.repeat(np.cumsum(size) - size, size)
    real = np.arange(size.max()) < np.repeat(size, size)[:, None]
    partner = kept[np.where(real, start[:, None] + np.arange(size.max()), 0)]
    cov = np.where(real, given[kept[:, None], column[partner]], np.nan)
    # A row that was refused has an infinite variance, and is not to be refused again.
    variance = np.where(np.isinf(values.variance[kept]), np.nan, values.variance[kept])
    cov[np.arange(len(kept)), np.arange(len(kept)) - start] = variance
    with np.errstate(all="ignore"):
        return cov / values.per[kept, None] / values.per[partner]


def _once(rows: PrintedRows, role: str, regression: Index, k: int) -> Array:
    """Return each regression's one value of ``n``, ``events`` or ``mse``."""
    if role not in rows.numbers:
        return np.full(k, np.nan)
    values = rows.numbers[role]
    source, clashes = one_value(values, regression, k)
    for row in clashes:
        other = source[regression[row]]
        rows.fault(
            row,
            f"{role} is {values[row]:g} here and {values[other]:g} in row "
            f"{rows.fields.sheet.origin[other]}, but one regression has one {role}.",
        )
    return np.where(source >= 0, values[source], np.nan)


def _extras(fields: Fields, kept: Index, regression: Index) -> dict[str, object]:
    """Type the other columns. A value on a row that is not kept goes to its regression."""
    extras = {}
    for name, column in fields.others.items():
        if not headers.covariance_term(name):
            values, source = cells.typed(column, fields.style, fields.sheet.from_file), kept
            if len(kept) < len(fields):
                given = one_value(values, regression, regression.max() + 1)[0][regression[kept]]
                moved = pd.isna(values)[kept] & (given >= 0) & ~np.isin(given, kept)
                source = np.where(moved, given, kept)
            extras[name] = values.take(source)
    return extras


def _report(rows: PrintedRows, skipped: Index, doubts: list[str]) -> list[str]:
    """Warn of the doubtful rows, and return notes on them and on the skipped ones."""
    if len(doubts) > _DOUBTS_SHOWN:
        more = counted(len(doubts) - _DOUBTS_SHOWN, "more row")
        doubts = [*doubts[:_DOUBTS_SHOWN], f"The same kind of doubt holds for {more}."]
    for doubt in doubts:
        warn(doubt)
    notes = []
    if references := int(rows.reference.sum()):
        notes.append(f"{counted(references, 'row')} marked as a reference level, with no estimate.")
    if len(skipped):
        places = "; ".join(map(rows.where, skipped[:5])) + "; and more" * (len(skipped) > 5)
        notes.append(
            f"{counted(len(skipped), 'row')} with no estimate skipped. {places}. A term that was "
            "adjusted for, but not printed, belongs in the study's formula."
        )
    return notes + doubts
