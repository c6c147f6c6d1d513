"""The two kinds of statsmodels summary, with one layout for every model."""

from __future__ import annotations

import html
import itertools
import textwrap
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd
from statsmodels.iolib import summary, summary2

from sm_synth.notes import Kind
from sm_synth.numerics.linalg import Mask
from sm_synth.report.brief_notes import brief
from sm_synth.text.escaping import latex
from sm_synth.text.estimates import p_value
from sm_synth.text.tables import TextTable, as_csv, number

_WIDTH = 78
#: The format of a column of p-values.
P_VALUE = "p"
#: The same, in a table that need not look like one of statsmodels.
JOURNAL_P = "journal p"
CAUTIONS, ASSUMED, ROUTINE = "What may make this wrong", "What was assumed", "Routine conversions"
_HEADINGS = {
    Kind.CAUTION: CAUTIONS,
    Kind.FINDING: "What was found",
    Kind.ASSUMPTION: ASSUMED,
    Kind.ROUTINE: ROUTINE,
}


@dataclass(frozen=True)
class Section:
    """A table of numbers under a heading. A format of None is that of `number`."""

    heading: str
    frame: pd.DataFrame
    formats: Sequence[str | None]

    def cells(self, journal: bool = False) -> list[list[str]]:
        """Format the numbers. One that does not apply is blank. A `journal` has no p of 0.000."""
        cell = partial(_cell, journal=journal)
        return [[*map(cell, values, self.formats)] for values in self.frame.to_numpy(dtype=float)]

    def table(self) -> TextTable:
        """Return the table as a summary prints it."""
        rows = [[str(name), *row] for name, row in zip(self.frame.index, self.cells(), strict=True)]
        return TextTable(rows, [self.heading, *map(str, self.frame.columns)])


def unprinted_section(terms: Sequence[str], unprinted: Mask) -> list[Section]:
    """Count rows, each with its term, as printed and as NS, if any is `unprinted`."""
    if not unprinted.any():
        return []
    rows = pd.DataFrame({"printed": ~unprinted, "NS": unprinted}, index=list(terms))
    counts = rows.groupby(level=0, sort=False).sum()
    return [Section("Used as intervals", counts[counts["NS"] > 0], ["%d", "%d"])]


def _cell(value: float, form: str | None, journal: bool) -> str:
    if np.isnan(value):
        return ""
    if form in (P_VALUE, JOURNAL_P):
        return p_value(value) if journal or form == JOURNAL_P else f"{value:.3f}"
    return number(value) if form is None or 1e9 < abs(value) < np.inf else form % value


def limit_names(alpha: float) -> list[str]:
    """Head the two columns of an interval, as statsmodels does."""
    return [f"[{alpha / 2:g}", f"{1 - alpha / 2:g}]"]


@dataclass(frozen=True)
class Report:
    """Everything that a summary prints."""

    title: str
    facts: Sequence[tuple[str, str]]
    coefficients: Section
    sections: Sequence[Section]
    notes: Sequence[str]
    legend: Sequence[str]
    #: Where the notes are that a summary leaves out.
    more: str

    def fact_rows(self) -> list[list[str]]:
        """Lay the facts out in two columns."""
        half = (len(self.facts) + 1) // 2
        pairs = itertools.zip_longest(self.facts[:half], self.facts[half:], fillvalue=("", ""))
        return [[*left, *right] for left, right in pairs]

    def tables(self, float_format: str | None = None) -> list[TextTable]:
        """Format the facts, the coefficients and the sections."""
        formats = [form or float_format for form in self.coefficients.formats]
        sections = [Section("", self.coefficients.frame, formats), *self.sections]
        top = TextTable(self.fact_rows(), title=self.title, aligns="lrlr")
        return [top, *(section.table() for section in sections)]

    def ranked_notes(self) -> dict[str, list[str]]:
        """Group the notes under their headings, those that matter most first."""
        groups: dict[str, list[str]] = {heading: [] for heading in _HEADINGS.values()}
        for note in self.notes:
            # A user may add plain text to a result's notes.
            groups[_HEADINGS[getattr(note, "kind", Kind.ASSUMPTION)]].append(note)
        return {heading: notes for heading, notes in groups.items() if notes}

    def note_lines(self) -> list[str]:
        """Return the legend, the notes that matter most, and where the rest are."""
        entries, left_out = brief(self.notes)
        # Results of earlier formats do not say which of their notes are assumptions.
        headed = any(entry.kind is not Kind.ASSUMPTION for entry in entries)
        lines = []
        for j, entry in enumerate(entries):
            if headed and (j == 0 or entry.kind is not entries[j - 1].kind):
                lines.append(f"{_HEADINGS[entry.kind]}:")
            lines.append(f"[{j + 1}] {entry.text}")
        if left_out:
            lines.append(f"Not shown: {left_out}. See {self.more}.")
        if not lines:
            return list(self.legend)
        return [*self.legend, "", "Notes:", *lines] if self.legend else ["Notes:", *lines]


class _Printing:
    """Text, HTML, LaTeX and CSV from tables and lines of notes."""

    def _content(self) -> tuple[list[TextTable], list[str]]:
        raise NotImplementedError

    def as_text(self) -> str:
        """Return the summary as text."""
        tables, notes = self._content()
        width = max(_WIDTH, *(getattr(table, "least_width", 0) for table in tables[:2]))
        for table in tables:
            table.width = width
        texts = [table.as_text() for table in tables]
        # Neighbours share a rule.
        lines = [text.rpartition("\n")[0] for text in texts[:-1]] + texts[-1:]
        wrapped = [textwrap.fill(note, width, subsequent_indent="    ") for note in notes]
        return "\n".join([*lines, "", *wrapped] if notes else lines)

    def as_html(self) -> str:
        """Return the summary as HTML."""
        tables, notes = self._content()
        text = "<br/>\n".join(map(html.escape, notes))
        return "\n".join(
            [*(table.as_html() for table in tables), f"<p>{text}</p>" if notes else ""]
        )

    def as_latex(self, label: str = "") -> str:
        """Return the summary as LaTeX, for the booktabs package."""
        tables, notes = self._content()
        mark = [rf"\label{{{label}}}"] if label else []
        return "\n\n".join([*mark, *(t.as_latex_tabular() for t in tables), *map(latex, notes)])

    def as_csv(self) -> str:
        """Return the summary as CSV."""
        tables, notes = self._content()
        return "\n\n".join([*(table.as_csv() for table in tables), as_csv([[n] for n in notes])])


class Summary(_Printing, summary.Summary):  # type: ignore[misc]
    """What ``summary()`` returns. ``tables[1]`` holds the coefficients."""

    def __init__(self, report: Report) -> None:
        super().__init__()
        self.tables = report.tables()
        self.extra_txt = "\n".join(report.note_lines()) or None

    def _content(self) -> tuple[list[TextTable], list[str]]:
        return self.tables, (self.extra_txt or "").splitlines()


class Summary2(_Printing, summary2.Summary):  # type: ignore[misc]
    """What ``summary2()`` returns. Its ``tables`` are DataFrames."""

    def __init__(self, report: Report, float_format: str | None) -> None:
        super().__init__()
        self._formatted = report.tables(float_format)
        self.add_title(report.title)
        self.add_array(report.fact_rows())
        self.add_df(
            report.coefficients.frame.rename(columns={"coef": "Coef.", "std err": "Std.Err."})
        )
        for section in report.sections:
            self.add_df(section.frame)
        self.extra_txt = report.note_lines()

    def _content(self) -> tuple[list[TextTable], list[str]]:
        self._formatted[0].title = self.title
        added = [
            TextTable(
                [
                    [str(name), *map(str, row)]
                    for name, row in zip(t.index, t.to_numpy(), strict=True)
                ],
                ["", *map(str, t.columns)],
            )
            for t in self.tables[len(self._formatted) :]
        ]
        return self._formatted + added, self.extra_txt
