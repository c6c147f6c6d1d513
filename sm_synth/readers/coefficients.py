"""Reading the coefficient table."""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from typing import TypeAlias, TypeGuard, cast

import numpy as np

from sm_synth.design.guard import MAX_COLUMNS
from sm_synth.errors import InputError, counted, listing, place, refuse
from sm_synth.evidence import headers
from sm_synth.evidence.builder import Figures, build
from sm_synth.evidence.columns import ESTIMATES, STUDIES, bare
from sm_synth.evidence.draft import Draft
from sm_synth.evidence.studies import Studies
from sm_synth.evidence.study import Study
from sm_synth.evidence.table import Table
from sm_synth.notes import Caution, Note, Routine, warn
from sm_synth.numerics.linalg import Index
from sm_synth.readers.printed import baseline_rows, equations, headings, layout, wide
from sm_synth.readers.printed.coefficient_fields import CoefficientFields
from sm_synth.readers.printed.coefficient_rows import PrintedRows
from sm_synth.readers.printed.fields import expected_of
from sm_synth.readers.printed.precision import convert, ratios_in
from sm_synth.readers.printed.scales import Scales
from sm_synth.readers.sheets import limits
from sm_synth.readers.sheets.files import Source, read_sheet
from sm_synth.terms.term import INTERCEPT
from sm_synth.text.cells import filled, is_total

StudyData: TypeAlias = Studies | Study | Sequence[Study] | Source
Renames: TypeAlias = Mapping[str, str | None] | None
_DOUBTS_SHOWN = 10


def read_studies(
    source: Source,
    *,
    columns: Mapping[str, str | None] | None = None,
    sheet: str | int | None = None,
    brackets: str | None = None,
) -> Studies:
    """Read a table that has one row for each reported coefficient.

    Parameters
    ----------
    source : path, open file or DataFrame
        CSV, TSV, xlsx, xls, ods, dta, sav or parquet. The table needs ``study``, an estimate
        (``coef``, or a ratio such as ``or``), its precision (``se``, ``robust_se``, ``ratio_se``,
        ``var``, ``cov[<term>]`` columns, ``ci_lower`` and ``ci_upper``, ``t``, ``z`` or ``p``), and
        ``term`` unless it is of one exposure. It may have ``formula``, ``per``, ``measure``,
        ``level``, ``range``, ``reference_level``, ``model``, ``n``, ``events``, ``mse``,
        ``ci_level`` and ``df``, and a Cox equation's ``baseline_survival``, ``horizon`` and
        ``mean_lp``. The headers of SPSS, SAS, Stata and R are read too. Any other column can be a
        moderator. ``NS`` or ``p > 0.1`` may stand in place of an estimate.
    columns : mapping, optional
        Renames the table's headers to these, as in ``{"Author": "study"}``. For models side by
        side, put the model's name first, as in ``{"cOR": "crude: or", "aOR": "adjusted: or"}``.
        A header that maps to None is set aside.
    sheet : str or int, optional
        The sheet of a workbook that has several.
    brackets : {"se", "t", "z", "p", "ci"}, optional
        For a table with a column for each regression, what stands in brackets below an estimate.

    Returns
    -------
    Studies

    Raises
    ------
    InputError
        Listing every row that is ambiguous or impossible.

    Notes
    -----
    Where a table gives more figures than it needs, they decide between a ratio and its logarithm,
    the scale of the standard error, and the level of the interval. The reading must agree in every
    row, and gets a note.

    - ``aRR``, ``crude OR`` and ``MD`` are headers of estimates. ``PR`` and ``cOR`` yield to any
      other ratio of their row. ``COR``, ``ARR`` and ``CHR`` are not read as ratios.
    - SPSS's ``Beta`` beside ``B``, limma's ``B``, a test of a whole factor, and the p in ``1.80
      (1.25-2.59, p=0.002)`` are not used. Nor is a ``df`` of 1, or one beside ``wald``.
    - A variable may stand on a row of its own, above its levels. A bare ratio of 1, or the one
      level with a dash, marks the reference level as ``ref`` does.
    - In a table with a column for each regression, columns under one name are models of one study.
      A second header such as ``Odds ratio`` makes the estimates ratios. So does Stata's footnote
      "Exponentiated coefficients", whose standard errors are the ratios' own.
    - Text may be UTF-8, UTF-16 or Windows-1252, with commas, semicolons or tabs. A table may have
      1,000,000 rows, 5,000 columns and 50,000,000 cells.
    """
    return _read(source, columns, sheet, brackets)


def _read(
    source: Source,
    columns: Renames,
    sheet: str | int | None,
    brackets: str | None = None,
    used: Collection[str] = (),
) -> Studies:
    renames = headers.renames(columns)
    table = read_sheet(source, sheet, expected_of(STUDIES, renames))
    if (
        brackets is not None
        and sum(bool(layout.meanings(h) & {"study", "term"}) for h in table.header) > 1
    ):
        raise InputError(
            "brackets= is for a table with a column for each regression. Here, say what the "
            "brackets hold in the header, as in 'coef (se)'."
        )
    if brackets is not None or wide.is_wide(table):
        table = wide.long_form(table, brackets, renames)
    table = layout.plain(table, renames, used)
    if equations.has_equations(table):
        table = equations.long_form(table)
    fields = CoefficientFields(baseline_rows.as_columns(table))
    fields.adopt_points()
    fields.one_exposure()
    advice = ""
    if "study" not in fields.columns and not fields.estimated:
        advice = " For a table with a column for each regression, pass brackets=."
    elif not fields.estimated:
        advice = (
            " If each row is an equation with no intercept, type a row for each coefficient "
            "instead, under study, term and coef."
        )
    fields.require(
        "study", *(["term"] if fields.estimated else ["coef"]), advice=advice, renamable=True
    )
    headings.join_levels(fields)
    return assemble(PrintedRows(fields), used)


def is_table(data: StudyData, columns: Renames, sheet: str | int | None) -> TypeGuard[Source]:
    """Say whether `data` is still to be read, which `columns` and `sheet` require."""
    read = isinstance(data, Studies | Study | Sequence) and not isinstance(data, str)
    if read and (columns or sheet is not None):
        raise InputError(
            "columns= and sheet= apply to a file or a DataFrame, and these studies have been read. "
            "Pass them to read_studies."
        )
    return not read


def as_studies(
    data: StudyData,
    columns: Renames = None,
    sheet: str | int | None = None,
    used: Collection[str] = (),
) -> Studies:
    """Return whatever a model was given as `Studies`. It names the columns `used` as moderators."""
    if is_table(data, columns, sheet):
        return _read(data, columns, sheet, used=used)
    if isinstance(data, Studies):
        return data
    return Studies(cast(Sequence[Study], [data] if isinstance(data, Study) else data))


def assemble(rows: PrintedRows, used: Collection[str]) -> Studies:
    """Convert the printed figures, and gather every fault before refusing."""
    fields, draft = rows.fields, rows.draft
    covariances, column = rows.covariance_columns()
    if covariances.shape[1] > 1:
        rows.numbers["cov"] = covariances[np.arange(len(column)), column]
        rows.numbers["cov"][draft.reference] = np.nan
    slopes = np.array([*(label != INTERCEPT for label in draft.labels), False])[draft.term]
    scales = Scales(rows.numbers, fields, draft, draft.regression, slopes)
    numbers = scales.numbers
    bounded = rows.bounded & ~draft.reference
    scored = ~np.isnan(rows.points)
    sized = (np.bincount(draft.regression, scales["n"] > 0) > 0)[draft.regression]
    values = convert(numbers, bounded & ~sized, draft.faulty, draft.where, draft.about)
    if (vague := bounded & sized & np.isnan(values.variance)).any():
        draft.notes.append(
            Note(
                f"In {counted(vague.sum(), 'row')} p is only a bound, and is taken as not given.",
                code="p-only-bound",
            )
        )
    values.coef[scored] = rows.points[scored]
    rounding = numbers.get("rounding")
    if scored.any():
        rounding = np.where(
            scored & ~(scales["rounding"] >= 0), rows.points_rounding(), scales["rounding"]
        )
    draft.faults += values.faults
    # A row that was refused has an infinite variance, and is not to be refused again.
    refused = np.isinf(values.variance)
    draft.faulty |= refused

    kept = draft.kept(values.coef)
    _check_size(draft, kept)
    unprinted = ~np.isnan(draft.p_above)
    variance = np.where(refused, np.nan, values.variance)
    variance[unprinted] = rows.unprinted_variance[unprinted]
    unknown = [fields.unknown(role) for role in (*ESTIMATES, "points")]
    table = build(
        draft,
        Figures(
            values.coef,
            variance,
            covariances,
            column,
            numbers,
            np.where(filled(values.measure), values.measure, scales.measure),
            values.conversion,
            scales.robust,
            ratio_se=~np.isnan(scales["ratio_se"]),
            logged=~np.isnan(ratios_in(numbers)),
            rounding=rounding,
            points=scored,
            unknown=np.any([unprinted, *unknown], axis=0),
        ),
    )
    imprecise = np.isnan(values.variance[kept]) & np.isnan(table.nobs[table.owner])
    # An equation with no precision at all, or an intercept with none, is for a model to judge.
    equations = (np.bincount(table.owner, ~imprecise) == 0) & (table.size > 1)
    imprecise &= slopes[kept] & ~equations[table.owner] & ~table.points & ~table.unprinted
    draft.faults += [
        f"{table.where(row)}: there is no standard error, interval, t or p. "
        f"The table's columns are {listing(fields.sheet.header, 20)}."
        for row in np.flatnonzero(imprecise)
    ]
    refuse(draft.faults)
    # A table of doses keeps its categories that have no estimate.
    empty = (draft.term >= 0) & np.isnan(values.coef) & ~draft.reference & (not draft.of_doses)
    empty &= ~unprinted
    skipped = np.flatnonzero(empty)[filled(draft.study[empty])]
    doubts = [*fields.doubts, *fields.sheet.doubts, *draft.doubts]
    doubts += fields.rival_doubts([*used, *draft.joined])
    doubts += [*_effect_coding(fields, draft), *_totals(table), *values.doubts]
    notes = [*fields.notes, *draft.notes, *values.notes, *_stray_rows(draft, table)]
    notes += _report(draft, skipped, doubts)
    return Studies._of(table, notes, fields.roles())


def _stray_rows(draft: Draft, table: Table) -> list[Note]:
    """Note the rows that hold only a name that is no study's, such as the heading of a group."""
    rows = np.flatnonzero(draft.term < 0)
    rows = rows[filled(draft.study[rows])]
    studies = set(table.name) if len(rows) else set()
    if not (strays := [row for row in rows if draft.study[row] not in studies]):
        return []
    statement = f"{counted(len(strays), 'row')} with no term and no estimate skipped."
    return [Note(f"{statement} {draft.some(strays)}.", code="rows-skipped")]


def _totals(table: Table) -> list[Note]:
    """Warn of a last row that sums up the others."""
    if len(table) <= 2 or not is_total(table.name[-1]):
        return []
    return [
        Caution(
            f"{table.where(table.start[-1])} is read as a study.",
            code="total-as-study",
            study=table.name[-1],
            advice="If it pools the others, remove it.",
        )
    ]


def _effect_coding(fields: CoefficientFields, draft: Draft) -> list[Note]:
    """Warn of SAS's class levels with no reference row, which may be coded as 1 and -1."""
    sas = "chisq" in bare(fields.titles.get("p", ""))
    if not sas or not draft.joined or draft.reference.any() or "coef" not in fields.columns:
        return []
    if fields.columns.keys() & {"hr", "or"}:
        return []
    return [
        Caution(
            "Each level's estimate is taken as a contrast with the reference level.",
            code="sas-effect-coding",
            advice="SAS's PROC LOGISTIC gives that only with PARAM=REF: otherwise use its table of "
            "odds ratios.",
        )
    ]


def _check_size(draft: Draft, kept: Index) -> None:
    if not len(kept):
        return
    _, first, size = np.unique(draft.regression[kept], return_index=True, return_counts=True)
    largest = draft.study[kept[first[size.argmax()]]]
    where = f"{place(largest, None, None)}: one regression has {size.max():,} rows"
    if size.max() > MAX_COLUMNS + 1:
        raise InputError(f"{where}, and the limit is {MAX_COLUMNS} terms.")
    if len(size) * size.max() ** 2 > limits.MAX_CELLS:
        raise InputError(
            f"{where}. The limit for the covariances of {len(size):,} such regressions is "
            f"{limits.MAX_CELLS:,} cells."
        )


def _report(draft: Draft, skipped: Index, doubts: list[Note]) -> list[Note]:
    """Warn of the doubtful rows, and return notes on them and on the skipped ones."""
    if len(doubts) > _DOUBTS_SHOWN:
        more = counted(len(doubts) - _DOUBTS_SHOWN, "more row")
        rest = Caution(f"The same kind of doubt holds for {more}.", code="more-doubts")
        doubts = [*doubts[:_DOUBTS_SHOWN], rest]
    notes: list[Note] = []
    if references := int(draft.reference.sum()):
        statement = f"{counted(references, 'row')} marked as a reference level, with no estimate."
        notes.append(Routine(statement, code="reference-rows"))
    if len(skipped):
        notes.append(
            Note(
                f"{counted(len(skipped), 'row')} with no estimate skipped. {draft.some(skipped)}.",
                code="rows-skipped",
                advice="A term that was adjusted for, but not printed, belongs in the study's "
                "formula.",
            )
        )
    return [*notes, *map(warn, doubts)]
