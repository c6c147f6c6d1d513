"""Reading ratios by category of exposure: one row for each category of each study."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from sm_synth.errors import InputError, counted, listing, place, refuse, studies_named
from sm_synth.evidence import headers
from sm_synth.evidence.columns import DOSES, ESTIMATES
from sm_synth.evidence.unused import Setting, heed
from sm_synth.notes import warn
from sm_synth.numerics.linalg import Array, Index
from sm_synth.readers.coefficients import Renames, StudyData, as_studies, is_table
from sm_synth.readers.printed import layout
from sm_synth.readers.printed.category_rows import (
    COUNTS,
    CategoryRows,
    range_labels,
)
from sm_synth.readers.printed.coefficient_fields import CoefficientFields
from sm_synth.readers.printed.doses import assign_doses
from sm_synth.readers.printed.fields import expected_of
from sm_synth.readers.sheets.files import Sheet, read_sheet
from sm_synth.terms.labels import parse_label
from sm_synth.terms.spelling import find, unify
from sm_synth.text import cells
from sm_synth.text.cells import Objects

_MOST_CATEGORIES = 200


@dataclass(frozen=True)
class DoseTable:
    """The rows of a dose-response table. An unknown number is NaN.

    Attributes
    ----------
    studies : list of str, (k,)
    rows : list of ndarray, (k,)
        Each study's rows: the reference, and then the others by dose.
    dose, estimate, variance, events, n, person_time : ndarray, (n,)
    measure : ndarray, (n,)
        ``or``, ``rr``, ``hr``, ``irr`` or None.
    conversion : ndarray, (n,)
        What reading converted, in a few words.
    cov : list of ndarray or None, (k,)
        The covariance of a study's log ratios, if it gave one.
    extras : dict of array, (n,)
        The other columns, which may serve as moderators.
    differences : bool
        Whether the estimates are mean differences, and not log ratios.
    origin : ndarray, (n,)
    notes : list of str
    """

    studies: list[str]
    rows: list[Index]
    dose: Array
    estimate: Array
    variance: Array
    events: Array
    n: Array
    person_time: Array
    measure: Objects
    conversion: Objects
    cov: list[Array | None]
    extras: dict[str, Any]
    differences: bool
    origin: Objects
    notes: list[str]


def read_categories(
    data: StudyData, variable: str, columns: Renames, page: str | int | None, used: Collection[str]
) -> DoseTable:
    """Read the table. `variable` is the formula's name for the dose, and `used` its moderators."""
    notes, renames, quiet = [], headers.renames(columns), [*used]
    if not is_table(data, columns, page):
        studies = as_studies(data)
        data, notes = studies.to_frame(), studies.notes
        quiet += [n for n in studies._table.extras if studies._roles.get(n, "moderator")]
    sheet = layout.one_table(layout.one_header(read_sheet(data, page, expected_of(DOSES, renames))))
    sheet = _split_counts(layout.renamed(sheet, renames))
    if (own := find(variable, sheet.header)) and headers.role(own, DOSES) != "dose":
        if any(headers.role(name, DOSES) == "dose" for name in sheet.header):
            raise InputError(f"The table has both 'dose' and {own!r}. Remove or rename one.")
        sheet.header[sheet.header.index(own)], variable = "dose", "dose"
    fields = CoefficientFields(layout.without_summary_rows(sheet), DOSES)
    advice = " Rename a column with, for example, columns={'Author': 'study'}."
    fields.require("study", *([] if fields.estimated else ["coef"]), advice=advice)
    doubts = [*sheet.doubts, *fields.doubts]
    fields = _with_reference_rows(_one_exposure(fields, variable))
    printed = CategoryRows(fields)
    if pd.isna(printed.label).all():
        fields.require("dose", advice=" Give each category a 'dose' or a 'range'.")

    named = np.flatnonzero(pd.notna(printed.study) & printed.filled)
    codes, names = pd.factorize(printed.study[named])
    groups = np.split(named[np.argsort(codes, kind="stable")], np.cumsum(np.bincount(codes))[:-1])
    if not len(named):
        refuse(printed.faults or ["The table has no categories."])
    groups = [_reference_first(printed, rows) for rows in groups]
    for rows in groups:
        _check_counts(printed, rows)
    dose = assign_doses(printed, groups)
    refuse(printed.faults)

    groups = [rows[printed.reference[rows] | ~np.isnan(printed.coef[rows])] for rows in groups]
    groups = [np.append(r[0], r[1:][np.argsort(dose[r[1:]], kind="stable")]) for r in groups]
    if skipped := sorted(set(named) - set(np.concatenate(groups))):
        places = printed.some(skipped)
        printed.notes.append(f"{counted(len(skipped), 'row')} with no estimate skipped. {places}.")
    doubts += [*printed.doubts, *fields.rival_doubts(used)]
    doubts = [doubt for doubt in doubts if doubt not in notes][:10]  # read_studies has warned
    doubts = [warn(doubt) for doubt in doubts]
    counts, rows = _counts(printed, groups), np.concatenate(groups)
    extras = {
        headers.bracketed("moderator", name) or name: fields.typed(name) for name in fields.others
    }
    unused = [name for name, role in fields.roles().items() if not role and not find(name, quiet)]
    # Beside a dose, the other numbers within a range are only its limits, or the like.
    ranges = np.where(np.isnan(printed.numbers["dose"]), printed.label, None)[rows]  # type: ignore[call-overload]
    setting = Setting(cells.objects([variable] * len(rows)), ranges)
    unread = {name: extras[name].take(rows) for name in unused if name in extras}
    doubts += heed(unread, setting, [*notes, *doubts], sheet.ignored)
    return DoseTable(
        studies=list(names),
        rows=groups,
        dose=dose,
        estimate=np.where(printed.reference, 0.0, printed.coef),
        variance=printed.variance,
        events=counts["events"],
        n=counts["n"],
        person_time=counts["person_time"],
        measure=printed.measure,
        conversion=printed.conversion,
        cov=[printed.covariance(rows[1:]) for rows in groups],
        extras=extras,
        differences=bool(printed.difference[rows].any()),
        origin=fields.sheet.origin,
        notes=list(dict.fromkeys([*notes, *fields.notes, *printed.notes, *doubts])),
    )


def _split_counts(sheet: Sheet) -> Sheet:
    """Make two columns of one such as ``cases/controls``."""
    header, columns = [], []
    for name, column in zip(sheet.header, sheet.columns, strict=True):
        parts = [part.strip() for part in name.split("/")]
        if len(parts) == 2 and all(headers.role(part, DOSES) in COUNTS for part in parts):
            pairs = [(text or "").partition("/") for text in cells.texts(column)]
            header += parts
            columns += [pd.Series([pair[j] for pair in pairs], dtype=object) for j in (0, 2)]
        else:
            header.append(name)
            columns.append(column)
    return replace(sheet, header=header, columns=columns)


def _taken(fields: CoefficientFields, rows: Index, **changed: Objects) -> CoefficientFields:
    """Return some rows, with each one's study written out. `changed` are columns, by role."""
    sheet, changed = fields.sheet, {"study": fields.studies()[rows], **changed}
    kept = [j for j, name in enumerate(sheet.header) if name not in map(fields.titles.get, changed)]
    header = [*(sheet.header[j] for j in kept), *changed]
    columns = [sheet.columns[j].iloc[rows].reset_index(drop=True) for j in kept]
    columns += [pd.Series(values, dtype=object) for values in changed.values()]
    sheet = replace(sheet, header=header, columns=columns, origin=sheet.origin[rows])
    return CoefficientFields(replace(sheet, notes=fields.notes), DOSES)


def _one_exposure(fields: CoefficientFields, variable: str) -> CoefficientFields:
    """Keep the rows of the exposure, in a table that has a ``term`` column."""
    labels = [parse_label(text).parts if text else () for text in fields.text("term")]
    factors = [parts[0].factor if len(parts) == 1 else "" for parts in labels]
    spelled = unify([name] for name in factors)
    factor = np.array([spelled[name] for name in factors])
    graded = pd.notna(range_labels(fields)) | pd.notna(fields.text("dose", names=False))
    levelled = np.array([len(parts) == 1 and parts[0].categorical for parts in labels])
    offered = sorted(set(factor[graded | levelled]) - {""})
    chosen = find(variable, offered)
    if chosen is None and find(variable, ["dose"]) is None:
        raise InputError(
            f"The formula is in {variable!r}, which is no column or term of the table. "
            "Write the curve in dose, as in 'risk ~ dose + I(dose**2)'."
        )
    if chosen is None and not levelled.any() and (_each_once(fields) or not offered):
        return fields  # the terms are the categories' names, or there are none
    if chosen is None and len(offered) != 1:
        raise InputError(
            f"The table has categories of {listing(offered)}. Keep one exposure, or name it in "
            f"the formula, as in 'risk ~ {offered[0]}'."
        )
    chosen = chosen or offered[0]
    own = (factor == chosen) | (graded & pd.isna(fields.text("term")))
    if not own.all():
        count = counted(int((~own).sum()), "row")
        fields.notes.append(f"The exposure is {chosen!r}. {count} of other terms skipped.")
    level = cells.objects([parts[0].level if len(parts) == 1 else "" for parts in labels])
    ranges = np.where(levelled, level, range_labels(fields))
    return _taken(fields, np.flatnonzero(own), range=ranges[own])


def _each_once(fields: CoefficientFields) -> bool:
    """Say whether no study repeats a term."""
    pairs = pd.DataFrame({"study": fields.text("study"), "term": fields.text("term")})
    return not pairs.ffill()[pairs.term.notna()].duplicated().any()


def _with_reference_rows(fields: CoefficientFields) -> CoefficientFields:
    """Give a row to each reference category that only ``reference_level`` names."""
    level, ranges = fields.text("reference_level"), range_labels(fields)
    if pd.isna(level).all():
        return fields
    study = fields.studies()
    present = set(zip(study, ranges, strict=True))
    wanted = {pair: row for row, pair in enumerate(zip(study, level, strict=True)) if pair[1]}
    added = np.array([row for pair, row in wanted.items() if pair not in present], dtype=np.intp)
    rows = np.append(np.arange(len(fields)), added)
    taken = _taken(fields, rows, study=study[rows], range=np.append(ranges, level[added]))
    new = np.arange(len(rows)) >= len(fields)
    for role, column in taken.columns.items():
        if role not in ("study", "term", "range"):
            mark = "ref" if role in ESTIMATES else ""
            taken.columns[role] = column.astype(object).mask(new, mark)
    return taken


def _reference_first(printed: CategoryRows, rows: Index) -> Index:
    """Find a study's one reference category, and check that it has ratios of one kind."""
    study = place(printed.study[rows[0]], None, None)
    marked, empty = rows[printed.reference[rows]], rows[np.isnan(printed.coef[rows])]
    if not len(marked) and len(empty) == 1 and not printed.faulty[empty[0]]:
        printed.reference[empty], marked = True, empty
        printed.notes.append(
            f"{printed.where(empty[0])}: the only row with no estimate is taken as the reference."
        )
    if len(marked) > 1:
        printed.faults.append(
            f"{study}: there are {len(marked)} reference rows "
            f"({', '.join(map(str, printed.fields.sheet.origin[marked]))}), and a study has one. "
            "Give any other ratio of 1 its interval. Keep one model of each study, and give "
            "separate samples separate names."
        )
    elif not len(marked) and not printed.faulty[rows].any():
        printed.faults.append(
            f"{study}: there is no reference row. Add the category that the others are compared "
            "with, and write 'ref' as its ratio, or 1 with no interval."
        )
    elif len(empty) == len(rows):
        printed.faults.append(f"{study}: there is no ratio, only a reference row.")
    if len(rows) > _MOST_CATEGORIES:
        raise InputError(f"{study}: it has {len(rows):,} rows, and the limit is 200 categories.")
    others = rows[~printed.reference[rows]]
    if len(kinds := {own.upper() for own in printed.measure[others] if own}) > 1:
        printed.faults.append(f"{study}: it mixes {listing(sorted(kinds))}. Keep one measure.")
    return np.append(marked, others)


def _check_counts(printed: CategoryRows, rows: Index) -> None:
    events, n, controls, _ = (printed.numbers[role] for role in COUNTS)
    for row in rows:
        for role in COUNTS:
            value, may_be_zero = printed.numbers[role][row], role in ("events", "controls")
            if np.isinf(value) or value < 0 or (value == 0 and not may_be_zero):
                printed.fault(row, f"{role} cannot be {value:g}.")
        if events[row] > n[row]:
            printed.fault(
                row,
                f"there are {events[row]:g} events, above its n of {n[row]:g}. n counts cases and "
                "non-cases together; time at risk goes under person_time.",
            )
        elif abs(events[row] + controls[row] - n[row]) > 0.5:
            printed.fault(row, f"its cases and controls do not add up to its n of {n[row]:g}.")


def _counts(printed: CategoryRows, groups: list[Index]) -> dict[str, Array]:
    """Return the counts by category, without those that are a study's totals on every row."""
    counts = {role: printed.numbers[role].copy() for role in COUNTS}
    counts["n"] = np.where(
        np.isnan(counts["n"]), counts["events"] + counts["controls"], counts["n"]
    )
    totals = []
    for rows in groups:
        distinct = {role: len(set(c[rows][~np.isnan(c[rows])])) for role, c in counts.items()}
        # Quantiles may have equal sizes or equal events, but not both.
        if distinct["events"] <= 1 and len(rows) > 2:
            unused = [size for size in ("n", "person_time") if distinct[size] == 1]
            if distinct["events"] and (unused or not distinct["n"] + distinct["person_time"]):
                unused.append("events")
            if unused:
                totals.append(printed.study[rows[0]])
            for role in unused:
                counts[role][rows] = np.nan
    if totals:
        printed.notes.append(
            f"Counts of {studies_named(totals)} that do not differ by category are "
            "taken as totals, and not used."
        )
    return counts
