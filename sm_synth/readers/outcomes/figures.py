"""Each row's estimate and variance: decided on a sample of its study, and applied to arrays."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from sm_synth.errors import InputError, counted, listing, studies_named
from sm_synth.evidence import headers
from sm_synth.evidence.columns import ESTIMATES, OUTCOMES, PRECISION, TESTS, bare
from sm_synth.evidence.row_log import RowLog
from sm_synth.evidence.units import Units
from sm_synth.notes import Caution, Note, introduced
from sm_synth.numerics.linalg import Array, Index, Mask, Position
from sm_synth.readers.printed import layout, readings
from sm_synth.readers.printed.coefficient_fields import CoefficientFields
from sm_synth.readers.printed.figures import read_figures
from sm_synth.readers.printed.precision import convert, ratios_in
from sm_synth.readers.printed.readings import Numbers
from sm_synth.readers.printed.scales import Scales, measure_codes
from sm_synth.readers.sheets.files import Sheet
from sm_synth.terms.labels import parse_label
from sm_synth.terms.term import INTERCEPT
from sm_synth.text import cells
from sm_synth.text.cells import objects

_SAMPLED = 2_000
_FIRST_ROWS = 200
# A study with fewer sampled rows is decided together with the others like it.
_ENOUGH_ROWS = 20
_MOST_STUDIES = 200
# In a long table, tests of rare variants and the like disagree with their standard errors.
_LONG = 100
_SLIPS = 0.05
_ROWS_AT_ONCE = 150_000
_READ = (*ESTIMATES, *PRECISION, "ci_level", "df")
#: The ways to a standard error other than se and var, the most exact first.
_ROUTES = (("ratio_se",), ("ci_lower", "ci_upper"), ("t",), ("z",), ("wald",), ("p",))
#: edgeR's statistics. With one degree of freedom, each is near the square of t.
_SQUARED_TESTS = ("f", "lr")
_AT_ZERO = (
    "its estimate or its test is exactly that of no effect, so no standard error follows, and the "
    "row is left out."
)


def sample_of(study: Array, studies: int) -> Index:
    """Choose the first rows, rows from throughout, and some of any study that those miss."""
    if len(study) <= _SAMPLED:
        return np.arange(len(study))
    # Even steps could fall on one study or one term alone.
    spread = (np.arange(_SAMPLED) * (np.sqrt(5) - 1) / 2 % 1 * len(study)).astype(np.intp)
    rows = np.union1d(np.arange(_FIRST_ROWS), spread)
    few = np.bincount(study[rows][study[rows] >= 0], minlength=studies) < _ENOUGH_ROWS
    if few.any() and studies <= _MOST_STUDIES:
        rare = np.flatnonzero(np.append(few, False)[study])
        rank = pd.Series(rare).groupby(study[rare]).cumcount().to_numpy()
        rows = np.union1d(rows, rare[rank < _ENOUGH_ROWS])
    return rows


@dataclass
class OutcomeFigures:
    """The estimates of ``n`` rows, and what was found in reading them.

    Attributes
    ----------
    numbers : dict of ndarray, (n,)
        ``coef``, one of ``se`` and ``var``, and perhaps ``per``.
    faults, doubts : dict
        By row.
    warnings, notes, assumed : list of Note
        About whole studies. The last are the readings that the headers alone would not give.
    used : set of str
        The headers that were read.
    """

    numbers: Numbers = field(default_factory=dict)
    faults: dict[int, str] = field(default_factory=dict)
    doubts: dict[int, str] = field(default_factory=dict)
    warnings: list[Note] = field(default_factory=list)
    notes: list[Note] = field(default_factory=list)
    assumed: list[Note] = field(default_factory=list)
    used: set[str] = field(default_factory=set)

    def add(self, notes: Iterable[Note]) -> None:
        """Keep some notes, of which the cautions are still to be warned of."""
        for note in notes:
            (self.warnings if isinstance(note, Caution) else self.notes).append(note)

    def leave_out(self, rows: Mask, why: Note) -> None:
        """Take some rows' estimates away, and with them whatever is wrong in those rows."""
        self.numbers["coef"] = np.where(rows, np.nan, self.numbers["coef"])
        self.faults = {row: cause for row, cause in self.faults.items() if not rows[row]}
        self.doubts = {row: cause for row, cause in self.doubts.items() if not rows[row]}
        self.add([why])


class FigureReader:
    """Reads a sheet that has no columns of labels, given each row's `study` and `term` as codes.

    `written` is the table's whole header, of which the sheet may hold only a part.
    """

    def __init__(
        self,
        sheet: Sheet,
        study: Array,
        studies: list[str],
        term: Array,
        terms: list[str],
        written: list[str],
    ) -> None:
        self._sheet = sheet
        self._study = study
        self._term = term
        self._names = objects([*studies, None])
        self._terms = objects([*terms, None])
        self._written = written
        self._with_p_of_zero: list[Index] = []
        self.sampled = sample_of(study, len(studies))
        self._figures = OutcomeFigures()

    def read(self, quantity: Any) -> OutcomeFigures:
        """Read every row. `quantity` gives codes that are equal where rows are pooled together."""
        figures = self._figures
        size = len(self._study)
        for header, studies in self._by_columns():
            sheet = replace(self._sheet, header=header)
            sampled = self.sampled[studies[self._study[self.sampled]]]
            rows = None if studies.all() else np.flatnonzero(studies[self._study])
            if rows is not None and not len(sampled):
                sampled = rows[:_SAMPLED]
            fields = CoefficientFields(sheet.rows(sampled), OUTCOMES)
            if not self._has_figures(fields, rows is None):
                continue
            figures.used |= {*fields.titles.values(), *fields.settled}
            figures.warnings += [*fields.doubts, *fields.rival_doubts()]
            figures.notes += fields.notes
            whole = fields.on(sheet if rows is None else sheet.rows(rows))
            numbers = self._numbers(whole, rows, figures.faults)
            study = self._study if rows is None else self._study[rows]
            for scales, chosen in self._decisions(fields, sampled, studies):
                if chosen is None:
                    self._put(rows, scales.apply(numbers), size)
                else:
                    part_rows = np.flatnonzero(chosen[study])
                    part = scales.apply(
                        {role: values[part_rows] for role, values in numbers.items()}
                    )
                    self._put(part_rows if rows is None else rows[part_rows], part, size)
            if "per" in whole.columns:
                self._read_per(whole, np.arange(size) if rows is None else rows, quantity)
        if not figures.numbers:
            figures.numbers = dict.fromkeys(("coef", "var"), np.full(size, np.nan))
        if self._with_p_of_zero:
            figures.add([self._p_of_zero(np.concatenate(self._with_p_of_zero))])
        return figures

    def _p_of_zero(self, rows: Index) -> Caution:
        """Say that the strongest outcomes are lost, and which column would keep them."""
        studies = [name for name in self._names[np.unique(self._study[rows])] if name]
        advice = "Give the standard errors, or the test statistics."
        if tests := [name for name in self._written if bare(name) in _SQUARED_TESTS]:
            p_values = [name for name in self._written if "p" in layout.meanings(name)]
            columns = {tests[0]: "wald"} | dict.fromkeys(p_values)
            advice = f"If {tests[0]!r} tests that one estimate, pass columns={columns!r}."
        return Caution(
            f"In {studies_named(studies)}, p is 0 in {counted(len(rows), 'row')}. No standard "
            "error follows from that, so those outcomes, which are the strongest, are not pooled.",
            code="p-of-zero",
            study=studies[0] if len(studies) == 1 else None,
            advice=advice,
        )

    def _by_columns(self) -> Iterator[tuple[list[str], Mask]]:
        """Yield each header, less the rival columns that some studies leave empty, and those."""
        kinds: dict[str, list[int]] = {}
        for j, name in enumerate(self._sheet.header):
            for role in layout.meanings(name) & {*ESTIMATES, *PRECISION}:
                kinds.setdefault("estimate" if role in ESTIMATES else role, []).append(j)
        rivals = sorted(
            {j for positions in kinds.values() if len(positions) > 1 for j in positions}
        )
        fills = np.ones((len(self._names), len(rivals) + 1), dtype=bool)
        for i, j in enumerate(rivals):
            column = self._sheet.columns[j]
            filled = pd.notna(cells.texts(column)) if column.dtype.kind == "O" else column.notna()
            fills[:, i] = np.isin(np.arange(len(fills)), pd.unique(self._study[np.asarray(filled)]))
        fills[-1] = fills[0]  # a row with no study
        for pattern in np.unique(fills, axis=0):
            empty = {j for j, filled in zip(rivals, pattern, strict=False) if not filled}
            header = [
                headers.IGNORED if j in empty else n for j, n in enumerate(self._sheet.header)
            ]
            yield header, (fills == pattern).all(axis=1)

    def _has_figures(self, fields: CoefficientFields, required: bool) -> bool:
        covariances = any(headers.bracketed("cov", name) for name in fields.others)
        needed = {
            "estimate ('coef', 'or', 'rr' or 'hr')": fields.estimated,
            "precision ('se', 'var' or 'cov[<term>]')": covariances
            or fields.columns.keys() & PRECISION,
        }
        if (absent := [what for what, there in needed.items() if not there]) and required:
            there = (name for name in self._sheet.header if name != headers.IGNORED)
            raise InputError(
                f"The table has no column for {' or '.join(absent)}, only {listing(there, 20)}. "
                "Rename one with, for example, columns={'Effect size': 'coef'}."
            )
        return fields.estimated

    def _numbers(
        self, fields: CoefficientFields, rows: Index | None, faults: dict[int, str]
    ) -> Numbers:
        numbers = {}
        marks = np.zeros((2, len(fields)), dtype=bool)
        for role in (role for role in _READ if role in fields.columns):
            if fields.columns[role].dtype == np.float64:  # which needs no copy
                numbers[role] = fields.columns[role].to_numpy()
                continue
            numbers[role], causes = read_figures(fields, role, *marks)
            for row, cause in causes.items():
                faults.setdefault(row if rows is None else int(rows[row]), cause)
        if headers.carried("measure", fields.others):
            numbers["measure"] = measure_codes(fields)
        return numbers

    def _decisions(
        self, fields: CoefficientFields, sampled: Index, studies: Mask
    ) -> Iterator[tuple[Scales, Mask | None]]:
        """Yield each reading, and the studies that it is for, or None if it is for all."""
        numbers = self._numbers(fields, None, {})
        study = self._study[sampled]
        count = np.bincount(study % len(studies), minlength=len(studies))
        plain = numbers.keys() <= {"coef", "se", "var"} and not fields.neutral_estimate
        alone = (count >= _ENOUGH_ROWS) & (not plain and studies.sum() <= _MOST_STUDIES)
        groups = [np.arange(len(studies)) == code for code in np.flatnonzero(alone)]
        if (rest := studies & ~alone)[study].any():
            groups.append(rest)
        else:
            groups[0] = groups[0] | rest
        decided = [self._decide(fields, numbers, sampled, group) for group in groups]
        if decided[-1].undecided and 1 < (groups[-1] & (count > 0)).sum() <= _MOST_STUDIES:
            apart = [np.arange(len(studies)) == j for j in np.flatnonzero(groups[-1] & (count > 0))]
            apart[0] = apart[0] | (groups[-1] & (count == 0))
            groups[-1:] = apart
            decided[-1:] = [self._decide(fields, numbers, sampled, group) for group in apart]
        for scales in decided:
            self._report(scales)
        if len(decided) == 1 or not any(scales.changes_figures for scales in decided):
            yield decided[0], None
        else:
            yield from zip(decided, groups, strict=True)

    def _decide(
        self, fields: CoefficientFields, numbers: Numbers, sampled: Index, studies: Mask
    ) -> Scales:
        chosen = np.flatnonzero(studies[self._study[sampled]])
        rows = sampled[chosen]
        sample = {role: values[chosen] for role, values in numbers.items()}
        terms = self._terms[self._term[rows]]
        log = RowLog(self._names[self._study[rows]], terms, np.asarray(self._sheet.origin[rows]))
        intercepts = [text for text in set(terms) if text and is_intercept(text)]
        fields = fields if len(chosen) == len(sampled) else fields.on(fields.sheet.rows(chosen))
        slips = _SLIPS if len(rows) > _LONG else 0.0
        return Scales(sample, fields, log, np.arange(len(rows)), ~np.isin(terms, intercepts), slips)

    def _report(self, scales: Scales) -> None:
        """Keep what a reading assumed, and warn where the sample's figures clash under it."""
        log = scales.log
        start = f"In {studies_named([*filter(None, log.study)])}: "
        self._figures.notes += introduced(start, log.notes)
        self._figures.assumed += introduced(start, scales.assumed)
        for doubt in log.doubts:
            self._figures.warnings += [doubt] if doubt.study else introduced(start, [doubt])
        if readings.routes(scales.numbers) < 2 and not scales.undecided:
            return
        size = len(log.study)
        empty = np.isnan(scales["coef"]) & np.isnan(ratios_in(scales.numbers))
        checked = convert(scales.numbers, np.zeros(size, dtype=bool), empty, log.where)
        clashes: list[str] = list(checked.doubts)
        if "ci_lower" in scales.numbers:
            clashes += checked.faults
        if len(clashes) > (2 * _SLIPS * size if size > _LONG else 0):
            others = " Other rows are like it." if len(clashes) > 1 else ""
            self._figures.add([Caution(clashes[0] + others, code="figures-clash")])

    def _put(self, rows: Index | None, numbers: Numbers, size: int) -> None:
        figures = self._figures
        if rows is None and numbers.keys() in ({"coef"}, {"coef", "se"}, {"coef", "var"}):
            figures.numbers |= numbers
            return
        for role in ("coef", "var"):
            if role not in figures.numbers:
                figures.numbers[role] = np.full(size, np.nan)
        rows = np.arange(size) if rows is None else rows
        for start in range(0, len(rows), _ROWS_AT_ONCE):
            block = slice(start, start + _ROWS_AT_ONCE)
            with np.errstate(all="ignore"):
                coef, variance = self._convert(
                    {r: v[block] for r, v in numbers.items()}, rows[block]
                )
            figures.numbers["coef"][rows[block]], figures.numbers["var"][rows[block]] = (
                coef,
                variance,
            )

    def _convert(self, numbers: Numbers, rows: Index) -> tuple[Array, Array]:
        """Take each row's most exact form. The sample has shown that the others agree with it."""
        absent = np.full(len(rows), np.nan)
        coef, se, var = (numbers.get(role, absent) for role in ("coef", "se", "var"))
        ratio = ratios_in(numbers)
        coef = np.where(np.isnan(coef), np.log(ratio), coef)
        variance = np.where(np.isnan(var), se * np.abs(se), var)
        waiting = ~np.isnan(coef) & np.isnan(variance)
        hard = (ratio <= 0) | (np.abs(var / se**2 - 1) > 0.1)
        tasks = [(hard, numbers)]
        at_zero = np.zeros(len(rows), dtype=bool)
        for route in (route for route in _ROUTES if numbers.keys() >= set(route)):
            served = waiting & ~hard & ~np.isnan(sum(numbers[role] for role in route))
            waiting &= ~served
            if route[0] in TESTS:
                no_effect = 1 if route == ("p",) else 0
                at_zero |= served & ((coef == 0) | (numbers[route[0]] == no_effect))
                served &= ~at_zero
            if route == ("p",) and len(lost := rows[served & (numbers["p"] == 0)]):
                self._with_p_of_zero.append(lost)
            tasks.append((served, readings.without(set(PRECISION) - set(route), numbers)))
        coef[at_zero] = np.nan
        self._figures.doubts |= dict.fromkeys(rows[at_zero].tolist(), _AT_ZERO)
        for chosen, columns in tasks:
            if len(at := np.flatnonzero(chosen)):
                some = {role: values[at] for role, values in columns.items()}
                coef[at], variance[at] = self._converted(some, rows[at])
        return coef, variance

    def _converted(self, numbers: Numbers, rows: Index) -> tuple[Array, Array]:
        """Return some rows' estimates and variances, and keep what is wrong in each."""
        none = np.zeros(len(rows), dtype=bool)
        converted = convert(numbers, none, none, str)
        for causes, kept in (
            (converted.fault_at, self._figures.faults),
            (converted.doubt_at, self._figures.doubts),
        ):
            for row, cause in causes.items():
                kept.setdefault(int(rows[row]), cause)
        return converted.coef, converted.variance

    def _read_per(self, fields: CoefficientFields, rows: Index, quantity: Any) -> None:
        figures = self._figures
        column = fields.columns["per"]
        per = figures.numbers.setdefault("per", np.full(len(self._study), np.nan))
        if column.dtype.kind != "O":
            per[rows] = cells.numbers(column)[0]
            return
        units = _Amounts(
            self._names[self._study[rows]], self._terms[self._term[rows]], rows, figures
        )
        units.read_per(column, fields.style)
        units.check_units(quantity()[rows])
        for row in np.flatnonzero(fields.unknown("per") | units.per_sd | units.per_level):
            units.fault(
                row, f"per is {column.iat[int(row)]!r}, which is no number of the term's units."
            )
        per[rows] = units.per
        figures.warnings += units.doubts[:1]


class _Amounts(Units):
    """Its faults spoil one outcome each, and do not refuse the table."""

    def __init__(self, study: Any, written: Any, rows: Index, figures: OutcomeFigures) -> None:
        super().__init__(study, written, cells.no_texts(len(rows)))
        self._rows = rows
        self._figures = figures

    def fault(self, row: Position, cause: str) -> None:
        self._figures.faults.setdefault(int(self._rows[row]), cause)


def is_intercept(term: str) -> bool:
    """Say whether a label names the intercept. One such as a variant's need not be readable."""
    try:
        return parse_label(term).text == INTERCEPT
    except InputError:
        return False
