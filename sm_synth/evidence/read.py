"""Reading the coefficient table."""

from __future__ import annotations

import re
from collections.abc import Callable, Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from sm_synth.design.formula import check_formula, check_label
from sm_synth.design.guard import MAX_COLUMNS
from sm_synth.design.names import (
    INTERCEPT,
    Key,
    level_name,
    nearly_equal,
    parse_label,
    stated_levels,
)
from sm_synth.errors import InputError, counted, listing, refuse, warn
from sm_synth.evidence import cells, headers
from sm_synth.evidence.checks import checked
from sm_synth.evidence.files import Sheet, Source, read_sheet
from sm_synth.evidence.precision import convert
from sm_synth.evidence.studies import Studies
from sm_synth.evidence.study import Study
from sm_synth.evidence.table import Objects, Table, objects, one_value, place
from sm_synth.numerics.linalg import Array, Index, Position

StudyData: TypeAlias = Studies | Study | Sequence[Study] | Source

_TEXT_ROLES = ("study", "term", "formula", "reference_level")
_BOUND = re.compile(r"[<>≤≥]=?\s*[\d.]+(e-?\d+)?|n\.?s\.?", re.IGNORECASE)
_DOUBTS_SHOWN = 10


def read_studies(
    source: Source, *, columns: Mapping[str, str] | None = None, sheet: str | int | None = None
) -> Studies:
    """Read a table that has one row for each reported coefficient.

    Parameters
    ----------
    source : path, open file or DataFrame
        CSV or TSV in UTF-8, or xlsx. The table needs ``study``, ``term``, an estimate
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
    return _Reader(read_sheet(source, sheet), columns).read()


def as_studies(data: StudyData) -> Studies:
    """Return whatever a model was given as `Studies`."""
    if isinstance(data, Studies):
        return data
    if isinstance(data, Study):
        return Studies([data])
    if isinstance(data, Sequence) and not isinstance(data, str):
        return Studies(data)
    return read_studies(data)


class _Reader:
    """One pass over a sheet, which gathers every fault before it refuses."""

    def __init__(self, sheet: Sheet, columns: Mapping[str, str] | None) -> None:
        self.sheet = sheet
        self.header = headers.renamed(sheet.header, columns)
        self.roles = headers.find_roles(self.header, headers.COEFFICIENT_TABLE)
        self._check_header()
        self.faults: list[str] = []
        self.unreadable = np.zeros(len(sheet.origin), dtype=bool)
        self.study, self.label = self._text("study"), self._text("term")
        self.formula = self._text("formula", names=False)

    def _check_header(self) -> None:
        absent = [name for name in ("study", "term") if name not in self.roles]
        if self.roles.keys().isdisjoint(["coef", *headers.RATIOS]):
            absent.append("coef")
        if absent:
            raise InputError(
                f"The table has no column {listing(absent)}. Its first row holds "
                f"{listing(self.header, 20)}. Rename a column with, for example, "
                f"columns={{'its header': {absent[0]!r}}}."
            )
        if not len(self.sheet.origin):
            raise InputError("The table has a header and no rows.")

    def _text(self, role: str, names: bool = True) -> Objects:
        if role not in self.roles:
            return np.full(len(self.sheet.origin), None, dtype=object)
        return cells.texts(self.sheet.columns[self.roles[role]], names=names)

    def where(self, row: Position) -> str:
        return place(self.study[row], self.label[row], self.sheet.origin[row])

    def read(self) -> Studies:
        unnamed = self._check_names()
        self._guard(self.label, check_label, "the term")
        self._guard(self.formula, check_formula, "its formula")
        if self.faults:  # without names, rows cannot be grouped; report their cells too
            self._numbers()
            refuse(self.faults)

        labels, term = _unified(np.where(unnamed, INTERCEPT, self.label))
        regression, k = self._regressions()
        numbers, bounded = self._numbers()
        covariances, column_of = self._covariances(labels)
        if covariances.shape[1] > 1:
            numbers["cov"] = covariances[np.arange(len(term)), column_of[term]]
        values = convert(numbers, bounded, self.unreadable, self.where)
        self.faults += values.faults
        totals = {r: self._once(numbers, r, regression, k) for r in ("n", "events", "mse")}

        rows = np.flatnonzero(~np.isnan(values.coef))
        rows = rows[np.argsort(regression[rows], kind="stable")]
        if not len(rows):
            refuse([*self.faults, "No row of the table has an estimate."])
        kept, first, size = np.unique(regression[rows], return_index=True, return_counts=True)
        if size.max() > MAX_COLUMNS + 1:
            raise InputError(
                f"{place(self.study[rows[first[size.argmax()]]], None, None)}: one regression has "
                f"{size.max():,} rows, and the limit is {MAX_COLUMNS} terms."
            )
        position = np.arange(len(rows)) - np.repeat(first, size)
        partner = np.repeat(first, size)[:, None] + np.arange(size.max())
        real = np.arange(size.max()) < np.repeat(size, size)[:, None]
        partner = rows[np.where(real, partner, 0)]
        cov = np.where(real, covariances[rows[:, None], column_of[term[partner]]], np.nan)
        refused = np.isinf(values.variance[rows])
        cov[np.arange(len(rows)), position] = np.where(refused, np.nan, values.variance[rows])
        cov /= values.per[rows, None] * values.per[partner]

        used, codes = np.unique(term[rows], return_inverse=True)
        levels = self._text("reference_level")[rows]
        table, faults = checked(
            Table(
                name=self.study[rows[first]],
                formula=self.formula[rows[first]],
                nobs=totals["n"][kept],
                events=totals["events"][kept],
                mse=totals["mse"][kept],
                size=size,
                labels=tuple(labels[i] for i in used),
                term=codes,
                coef=(values.coef / values.per)[rows],
                cov=cov,
                measure=values.measure[rows],
                reference_level=objects([level and level_name(level) for level in levels]),
                origin=self.sheet.origin[rows],
                extras=self._extras(rows),
            )
        )
        bare = np.isnan(table.variance) & np.isnan(table.nobs[table.owner]) & ~refused
        faults += [
            f"{table.where(row)}: there is no standard error, interval, t or p. "
            f"The table's columns are {listing(self.header, 20)}."
            for row in np.flatnonzero(bare)
        ]
        refuse(self.faults + faults)
        skipped = np.flatnonzero(np.isnan(values.coef) & ~unnamed)
        return Studies._of(table, [*values.notes, *self._report(skipped, values.doubts)])

    def _report(self, skipped: Index, doubts: list[str]) -> list[str]:
        """Warn of the doubtful rows, and return notes on them and on the skipped ones."""
        if len(doubts) > _DOUBTS_SHOWN:
            more = counted(len(doubts) - _DOUBTS_SHOWN, "more row")
            doubts = [*doubts[:_DOUBTS_SHOWN], f"The same kind of doubt holds for {more}."]
        for doubt in doubts:
            warn(doubt)
        if not len(skipped):
            return doubts
        places = "; ".join(map(self.where, skipped[:5])) + "; and more" * (len(skipped) > 5)
        return [f"{counted(len(skipped), 'row')} with no estimate skipped. {places}.", *doubts]

    def _check_names(self) -> Any:
        """Require a study and a term, and return the rows that are empty throughout."""
        empty = pd.isna(self.study) | pd.isna(self.label)
        if empty.any():
            filled = ~np.all([pd.isna(cells.texts(c[empty])) for c in self.sheet.columns], axis=0)
            for row in np.flatnonzero(empty)[filled]:
                lacking = "study" if self.study[row] is None else "term"
                self.faults.append(f"{self.where(row)}: the {lacking} is missing.")
        return empty

    def _guard(self, texts: Objects, check: Callable[[str], None], what: str) -> None:
        for text in dict.fromkeys(texts):
            try:
                if text is not None:
                    check(text)
            except InputError as error:
                rows = np.flatnonzero(texts == text)
                self.faults += [f"{self.where(row)}: {what} is refused: {error}" for row in rows]

    def _regressions(self) -> tuple[Index, int]:
        """Return each row's regression, and how many there are: one a formula of a study."""
        study, names = pd.factorize(self.study, use_na_sentinel=False)
        if "formula" not in self.roles:
            return study, len(names)
        formula, written = pd.factorize(self.formula)
        spaceless = objects([*("".join(text.split()) for text in written), None])[formula]
        source, clashes = one_value(spaceless, study, len(names))
        blank = formula < 0
        for row in np.flatnonzero(blank & np.isin(study, study[clashes])):
            self.faults.append(
                f"{self.where(row)}: the study has several formulas, and this row names none."
            )
        fill = np.where(blank & (source[study] >= 0), source[study], np.arange(len(study)))
        self.formula = self.formula[fill]
        regression, found = pd.factorize(
            study * (len(written) + 1) + pd.factorize(spaceless[fill])[0] + 1
        )
        return regression, len(found)

    def _column(self, position: int, rows_to_excuse: re.Pattern[str] | None = None) -> Any:
        column = self.sheet.columns[position]
        values, other = cells.numbers(column)
        excused = np.zeros(len(values), dtype=bool)
        for row in other:
            text = str(column.iloc[row]).strip()
            excused[row] = True
            if not (rows_to_excuse and rows_to_excuse.fullmatch(text)):
                self.unreadable[row] = True
                self.faults.append(
                    f"{self.where(row)}: {text[:40]!r} under {self.header[position]!r} is not a "
                    "plain number such as -0.42."
                )
        return values, excused

    def _numbers(self) -> tuple[dict[str, Array], Any]:
        """Return the numeric columns, and the rows whose p is only a bound."""
        numbers, bounded = {}, np.zeros(len(self.study), dtype=bool)
        for role, position in self.roles.items():
            if role == "p":
                numbers[role], bounded = self._column(position, _BOUND)
            elif role not in _TEXT_ROLES:
                numbers[role], _ = self._column(position)
        return numbers, bounded

    def _covariances(self, labels: list[str]) -> tuple[Array, Index]:
        """Return the ``cov[...]`` columns and an empty one, and which goes with each label."""
        keys = [parse_label(label).key for label in labels]
        found: dict[Key, Array] = {}
        written: dict[Key, str] = {}
        for position, name in enumerate(self.header):
            if (term := headers.covariance_term(name)) is not None:
                key = parse_label(term).key
                if key in found:
                    self.faults.append(f"More than one column holds the covariance {name!r}.")
                found[key], written[key] = self._column(position)[0], term
        self.faults += [
            f"The column 'cov[{term}]' names no term of the table. Did you mean {label!r}?"
            for key, term in written.items()
            if key not in keys
            for label, own in zip(labels, keys, strict=True)
            if own not in found and nearly_equal(label, term)
        ]
        order = {key: i for i, key in enumerate(found)}
        columns = np.column_stack([*found.values(), np.full(len(self.study), np.nan)])
        return columns, np.array([order.get(key, len(order)) for key in keys], dtype=np.intp)

    def _once(self, numbers: Mapping[str, Array], role: str, regression: Index, k: int) -> Array:
        """Return each regression's one value of `n`, `events` or `mse`."""
        if role not in numbers:
            return np.full(k, np.nan)
        values = numbers[role]
        source, clashes = one_value(values, regression, k)
        for row in clashes:
            other = source[regression[row]]
            self.faults.append(
                f"{self.where(row)}: {role} is {values[row]:g} here and {values[other]:g} in row "
                f"{self.sheet.origin[other]}, but one regression has one {role}."
            )
        return np.where(source >= 0, values[source], np.nan)

    def _extras(self, rows: Index) -> dict[str, Any]:
        return {
            name: cells.moderator(self.sheet.columns[position], self.sheet.from_file).take(rows)
            for position, name in enumerate(self.header)
            if name and position not in self.roles.values() and not headers.covariance_term(name)
        }


def _unified(label: Objects) -> tuple[list[str], Index]:
    """Give the spellings of one coefficient one label: the first, or ``Intercept``."""
    codes, written = pd.factorize(label)
    labels: dict[object, str] = {}
    meanings = []
    for text in written:
        parsed = parse_label(text)
        # Two spellings that name different reference levels are different coefficients.
        stated = sorted(str(s) for s in map(stated_levels, parsed.codes) if s != ([], None))
        meanings.append((parsed.key, *stated))
        labels.setdefault(meanings[-1], text if parsed.key else INTERCEPT)
    position = {meaning: i for i, meaning in enumerate(labels)}
    return list(labels.values()), np.array([position[m] for m in meanings], dtype=np.intp)[codes]
