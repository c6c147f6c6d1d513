"""A `Table` of one exposure as each study's categories, its reference among them."""

from __future__ import annotations

import re
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from sm_synth.errors import InputError, counted, listing, place
from sm_synth.evidence import headers
from sm_synth.evidence.categories import Beside, Category
from sm_synth.evidence.columns import DOSES
from sm_synth.evidence.level_column import is_trend
from sm_synth.evidence.measures import RATIO_MEASURES, Measure, read_measure
from sm_synth.evidence.row_log import RowLog
from sm_synth.evidence.table import Table
from sm_synth.notes import Note
from sm_synth.numerics.linalg import Array, Index, Mask, Position
from sm_synth.readers.dose_response import RANGE_HEADERS, counts_apart, dose_header, level_of
from sm_synth.readers.printed.category_rows import COUNTS
from sm_synth.terms.levels import level_name
from sm_synth.text import cells
from sm_synth.text.cells import Objects, Style, objects

_MEASURES = (None, Measure.MEAN_DIFFERENCE, *RATIO_MEASURES)
_MOST_CATEGORIES = 200
# A log ratio beyond this is a ratio of over 200.
_LARGEST_LOG = 5.3
_TREND = re.compile(
    r"(?:for )?(?:per|each|every) (?!protocol).+|continuous\b.*|.*\btrend\b.*", re.I
)
_STEP = re.compile(r"\d[\d.,]* ?-?[^\d]*\b(?:increase|increment|rise|higher)\b\D*", re.IGNORECASE)


class DoseCategories(RowLog):
    """``n`` categories of ``k`` studies. An unknown number is NaN.

    Parameters
    ----------
    table : Table
    variable : str
        What the formula calls the dose.
    style : Style

    Attributes
    ----------
    groups : list of ndarray, (k,)
        Each study's categories, the reference first.
    source : ndarray, (n,)
        The row of `table` that a category is, or stands beside.
    written : ndarray, (n,)
        The category's range, or None.
    reference : ndarray of bool, (n,)
    estimate, variance, stated_dose : ndarray, (n,)
    counts : dict of ndarray, (n,)
    measure : ndarray, (n,)
    differences : bool
        Whether the estimates are mean differences, and not log ratios.
    read : set of str
        The headers, among the table's other columns, that were used.
    """

    def __init__(self, table: Table, variable: str, style: Style) -> None:
        self.table, self.style = table, style
        self.read: set[str] = set()
        self.source, self._beside = _with_rows_beside(table)
        self._added = np.array([beside is not None for beside in self._beside])
        origin = table.origin[self.source]
        origin[self._added] = [beside.origin for beside in self._beside if beside]
        super().__init__(table.name[table.owner[self.source]], self._ranges(), origin)

        self.estimate = np.where(self._added, np.nan, table.coef[self.source])
        self.variance = np.where(self._added, np.nan, table.variance[self.source])
        self.measure = table.measure[self.source]
        self.reference: Mask = np.array([bool(b and b.is_reference) for b in self._beside])
        self.reference |= (self.estimate == 0) & np.isnan(self.variance)
        self.stated_dose = self._doses(dose_header(variable, table.extras) or "dose")
        self.counts = self._counts()

        codes = pd.factorize(self.study)[0]
        by_study = np.split(np.argsort(codes, kind="stable"), np.cumsum(np.bincount(codes))[:-1])
        self.groups = [self._reference_first(self._without_trends(rows)) for rows in by_study]
        self.estimate[self.reference] = 0.0
        self._check_estimates(np.concatenate(self.groups))
        self.differences = self._are_differences()

    @property
    def studies(self) -> list[str]:
        """The name of each group."""
        return [self.study[rows[0]] for rows in self.groups]

    def fault(self, row: Position, cause: str) -> None:
        """Record the first fault of a category."""
        if not self.faulty[row]:
            super().fault(row, cause)

    def column(self, header: str) -> pd.Series[Any]:
        """Return each category's own cell of one of the table's other columns."""
        self.read.add(header)
        values = self._cells(header, np.asarray(self.table.extras[header], dtype=object))
        return pd.Series(values, dtype=object)

    def _cells(self, header: str, by_row: Objects) -> Objects:
        values = by_row[self.source]
        values[self._added] = [beside.cells.get(header) for beside in self._beside if beside]
        return values

    @cached_property
    def extras(self) -> dict[str, Any]:
        """The table's other columns, (n,), as the types that they were read as."""
        columns = {}
        for header, values in self.table.extras.items():
            if header not in (*COUNTS, "dose"):
                columns[header] = values.take(self.source)
                for i, beside in enumerate(self._beside):
                    if beside and header in beside.cells:
                        columns[header][i] = beside.cells[header]
        return columns

    def covariance(self, rows: Index) -> Array | None:
        """Return the covariance of some of a study's estimates, if the table gives all of it."""
        table, source = self.table, self.source[rows]
        cov = table.cov[np.ix_(source, table.position[source])]
        return None if np.isnan(cov).any() or len(set(table.owner[source])) > 1 else cov

    def _ranges(self) -> Objects:
        """Return each category's range: from its label, or else from a column."""
        table = self.table
        header = next(filter(None, (headers.carried(h, table.extras) for h in RANGE_HEADERS)), None)
        ranges = cells.texts(self.column(header)) if header else cells.no_texts(len(self.source))
        for i, (row, beside) in enumerate(zip(self.source, self._beside, strict=True)):
            ranges[i] = (
                _range_of(beside or table.category[row], table.labels[table.term[row]]) or ranges[i]
            )
        return ranges

    def _doses(self, name: str) -> Array:
        """Read the doses. A cell that is no number is the category's range, if it has no other."""
        if (header := headers.carried(name, self.table.extras)) is None:
            if not any(self.written):  # the terms name the categories
                self.written = objects(self.table.labels)[self.table.term[self.source]]
            return np.full(len(self.source), np.nan)
        column = self.column(header)
        doses, causes = cells.numbers(column, self.style)
        for row, cause in causes.items():
            if self.written[row] in (None, column[row]):
                self.written[row] = column[row][:200]
            else:
                self.fault(row, f"under {header!r}, {cause}.")
        return doses

    def _counts(self) -> dict[str, Array]:
        """Read each category's counts, which may be its regression's."""
        table = self.table
        counts = {role: np.full(len(self.source), np.nan) for role in COUNTS}
        for role, totals in (("n", table.nobs), ("events", table.events)):
            by_row = [
                category.cells.get(role, total) if category else total
                for category, total in zip(table.category, totals[table.owner], strict=True)
            ]
            counts[role] = self._cells(role, objects(by_row)).astype(float)
        for header in sorted(table.extras, key=lambda name: name in COUNTS):
            named = all(headers.role(part.strip(), DOSES) in COUNTS for part in header.split("/"))
            if not named or (header not in COUNTS and headers.is_reserved(header)):
                continue
            for name, column in counts_apart([(header, self.column(header))]):
                role = headers.role(name, DOSES) or name
                counts[role], causes = cells.numbers(column, self.style, count=True)
                for row, cause in causes.items():
                    self.fault(row, f"under {name!r}, {cause}.")
        return counts

    def _without_trends(self, rows: Index) -> Index:
        """Leave out a study's ratio per unit, which papers print below its categories."""
        texts = [text or "" for text in self.written[rows]]
        trend = np.array([is_trend(text) or bool(_TREND.fullmatch(text)) for text in texts])
        # Among changes of weight, "5 kg increase" is a category like the others.
        changes = sum(bool(re.search(r"(?i)crease|change|stable", text)) for text in texts)
        if changes <= 1 and len(rows) > 2:
            trend |= [bool(_STEP.fullmatch(text)) for text in texts]
        trend &= ~self.reference[rows]
        for row in rows[trend]:
            self.notes.append(
                Note(
                    f"{self.where(row)} is a trend, and no category, so it is skipped.",
                    code="trend-skipped",
                    **self.about(row),
                )
            )
        return rows if trend.all() else rows[~trend]

    def _reference_first(self, rows: Index) -> Index:
        """Find a study's one reference category, and check that it has ratios of one kind."""
        study = place(self.study[rows[0]], None, None)
        if len(rows) > _MOST_CATEGORIES:
            raise InputError(
                f"{study}: it has {len(rows):,} rows, and the limit is 200 categories."
            )
        marked = rows[self.reference[rows]]
        empty = rows[np.isnan(self.estimate[rows])]
        if not len(marked) and len(empty) == 1:
            marked = empty
            self.reference[empty] = True
            self.notes.append(
                Note(
                    f"{self.where(empty[0])}: the only row with no estimate is taken as the "
                    "reference.",
                    code="reference-row-assumed",
                    **self.about(empty[0]),
                )
            )
        others = rows[~self.reference[rows]]
        if len(marked) > 1:
            named = [
                self.written[row] if self.origin[row] is None else self.origin[row]
                for row in marked
            ]
            self.faults.append(
                f"{study}: there are {len(marked)} reference rows ({', '.join(map(str, named))}), "
                "and a study has one. Give any other ratio of 1 its interval. Keep one model of "
                "each study, and give separate samples separate names."
            )
        elif not len(marked):
            self.faults.append(
                f"{study}: there is no reference row. Add the category that the others are "
                "compared with, and write 'ref' as its ratio, or 1 with no interval."
            )
        elif np.isnan(self.estimate[others]).all():
            self.faults.append(f"{study}: there is no ratio, only a reference row.")
        measures = set(self.measure[others]) - {None}
        if len({measure.scale for measure in measures}) > 1:
            mixed = listing(sorted(measure.upper() for measure in measures))
            self.faults.append(f"{study}: it mixes {mixed}. Keep one measure.")
        return np.append(marked, others)

    def _check_estimates(self, rows: Index) -> None:
        for row in rows[~self.reference[rows] & ~np.isnan(self.estimate[rows])]:
            source = self.source[row]
            if self.table.per_sd[source] or (self.table.amount[source] or "1").split()[0] != "1":
                self.fault(
                    row, "it is a ratio per unit, not of a category. Pool those by SlopeMeta."
                )
            if np.isnan(self.variance[row]):
                self.fault(row, "there is no standard error, interval, t or p.")

    def _stated_measures(self) -> Objects:
        """Return the column ``measure``, and refuse what a curve cannot be fitted to."""
        stated = cells.no_texts(len(self.source))
        if header := headers.carried("measure", self.table.extras):
            stated = cells.texts(self.column(header).groupby(self.study).ffill())
        for row in np.concatenate(self.groups):
            text = stated[row] or (self.measure[row] or "beta").upper()
            named = read_measure(text)
            if named is None or named.measure not in _MEASURES:
                self.fault(row, f"the measure {text!r} is no ratio such as OR, nor beta or MD.")
        return stated

    def _are_differences(self) -> bool:
        """Refuse differences beside ratios, and doubt plain numbers that are no log ratios."""
        rows = np.concatenate(self.groups)
        rows = rows[~np.isnan(self.estimate[rows]) & ~self.reference[rows]]
        stated = self._stated_measures()
        difference = np.array([m is Measure.MEAN_DIFFERENCE for m in self.measure[rows]], bool)
        if difference.any():
            for row in rows[~difference][:1]:
                self.fault(row, "it is no mean difference, as others are. Pool each kind apart.")
            return True
        known = cells.filled(self.measure) | cells.filled(stated) | self.table.logged[self.source]
        if len(plain := rows[~known[rows]]):
            advice = "If they are mean differences, add a column measure that says MD."
            row = plain[np.abs(self.estimate[plain]).argmax()]
            if abs(self.estimate[row]) > _LARGEST_LOG:
                ratio = np.exp(min(self.estimate[row], 700))
                cause = (
                    f"the estimates are taken as log ratios, so this one is a ratio "
                    f"of {ratio:,.4g}."
                )
                self.doubt(row, cause, code="taken-as-logs", advice=advice)
            else:
                statement = "The estimates are taken as log ratios."
                self.notes.append(Note(statement, code="taken-as-logs", advice=advice))
        return False

    def keep_estimated(self, dose: Array) -> None:
        """Leave out the categories with no estimate, and put the rest in the order of `dose`."""
        every = np.concatenate(self.groups)
        if len(skipped := np.sort(every[np.isnan(self.estimate[every])])):
            statement = (
                f"{counted(len(skipped), 'row')} with no estimate skipped. {self.some(skipped)}."
            )
            self.notes.append(Note(statement, code="rows-skipped"))
        for i, rows in enumerate(self.groups):
            others = rows[1:][~np.isnan(self.estimate[rows[1:]])]
            self.groups[i] = np.append(rows[0], others[np.argsort(dose[others], kind="stable")])


def _range_of(category: Beside | Category | None, label: str) -> str | None:
    """Return a category's range as it was written, or else the level in its label."""
    stated = category.cells if category else {}
    if stated.get("range") is not None:
        return stated["range"] or None
    return level_of(stated.get("term", label))


def _with_rows_beside(table: Table) -> tuple[Index, list[Beside | None]]:
    """Return each category's row of the table, and its cells if it only stands beside that row."""
    listed: list[tuple[int, Beside | None]] = []
    ranges = set()
    for row, category in enumerate(table.category):
        beside = category.beside if category else ()
        listed += [(row, other) for other in beside if not other.after]
        listed += [(row, None), *((row, other) for other in beside if other.after)]
        for entry in (category, *beside):
            if text := _range_of(entry, table.labels[table.term[row]]):
                ranges.add((table.study[table.owner[row]], level_name(text)))
    # A reference category that only reference_level names has no row.
    for row, level in enumerate(table.reference_level):
        if level and (table.study[table.owner[row]], level) not in ranges:
            ranges.add((table.study[table.owner[row]], level))
            listed.append((row, Beside({"range": level}, True, True, table.origin[row])))
    return np.array([row for row, _ in listed]), [beside for _, beside in listed]
