"""Tables of text, written safely as HTML, LaTeX and CSV.

Names come from users' files, and statsmodels escapes no HTML, only some LaTeX, and no
comma in CSV.
"""

from __future__ import annotations

import csv
import html
import io
import re
from collections.abc import Sequence
from typing import Any

import numpy as np
from statsmodels.iolib.table import SimpleTable

from sm_synth.text.escaping import latex, protect

_PLAIN_NUMBER = re.compile(r"-?(\d+\.?\d*(e[+-]\d+)?|inf)")


def as_csv(rows: Sequence[Sequence[str]]) -> str:
    """Write rows as CSV, with no cell that a spreadsheet would run."""
    buffer = io.StringIO()
    csv.writer(buffer, lineterminator="\n").writerows(
        [cell if _PLAIN_NUMBER.fullmatch(cell) else protect(cell) for cell in row] for row in rows
    )
    return buffer.getvalue().rstrip("\n")


def number(value: float) -> str:
    """Print four decimals, or more where that would leave under three significant digits."""
    size = abs(value)
    if size == 0 or not np.isfinite(size):
        return f"{size if size == 0 else value:g}"
    if not 1e-4 <= size < 1e6:
        return f"{value:.3e}"
    decimals = max(4, 2 - int(np.floor(np.log10(size)))) if size < 1000 else 1
    return f"{value:.{decimals}f}"


class TextTable(SimpleTable):  # type: ignore[misc]
    """A statsmodels table whose first column holds names.

    Parameters
    ----------
    rows : sequence of sequence of str
    header : sequence of str, optional
    title : str, optional
    aligns : str, optional
        ``l`` or ``r`` for each column. The default is names left and numbers right.
    """

    def __init__(
        self,
        rows: Sequence[Sequence[str]],
        header: Sequence[str] | None = None,
        title: str | None = None,
        aligns: str | None = None,
    ) -> None:
        self._head = [list(header)] if header else []
        self._body = [list(row) for row in rows]
        self._aligns = aligns or "l" + "r" * (len(rows[0]) - 1)
        self._widths = [max(map(len, cells)) for cells in zip(*self._head, *rows, strict=True)]
        super().__init__(
            [row[1:] for row in self._body],
            headers=list(header[1:]) if header else None,
            stubs=[row[0] for row in self._body],
            title=title,
        )
        self.width = self.least_width

    @property
    def least_width(self) -> int:
        """The fewest characters that a line needs."""
        return sum(self._widths) + 2 * (len(self._widths) - 1)

    def as_text(self, **_: Any) -> str:
        """Return the table as text, stretched to `width`."""
        spare = max(0, self.width - self.least_width)
        n = len(self._widths) - 1
        gaps = [0, *(2 + (spare + j) // n for j in range(n))]
        width = sum(gaps) + sum(self._widths)

        def line(row: list[str]) -> str:
            cells = zip(gaps, row, self._widths, self._aligns, strict=True)
            return "".join(
                " " * gap + (cell.ljust(size) if align == "l" else cell.rjust(size))
                for gap, cell, size, align in cells
            ).rstrip()

        top = [self.title.center(width).rstrip()] if self.title else []
        head = [line(self._head[0]), "-" * width] if self._head else []
        return "\n".join([*top, "=" * width, *head, *map(line, self._body), "=" * width])

    def as_html(self, **_: Any) -> str:
        """Return the table as HTML."""

        def line(row: list[str], heading: bool) -> str:
            tags = ["th" if heading or align == "l" else "td" for align in self._aligns]
            cells = (f"<{t}>{html.escape(cell)}</{t}>" for t, cell in zip(tags, row, strict=True))
            return f"<tr>{''.join(cells)}</tr>"

        caption = [f"<caption>{html.escape(self.title)}</caption>"] if self.title else []
        lines = [line(row, True) for row in self._head] + [line(row, False) for row in self._body]
        return "\n".join(['<table class="simpletable">', *caption, *lines, "</table>"])

    def as_latex_tabular(self, center: bool = True, **_: Any) -> str:
        """Return the table as LaTeX, for the booktabs package."""
        head, body = (
            [" & ".join(map(latex, row)) + r" \\" for row in rows]
            for rows in (self._head, self._body)
        )
        lines = [latex(self.title) + r"\par"] if self.title else []
        lines += [rf"\begin{{tabular}}{{{self._aligns}}}", r"\toprule"]
        if head:
            lines += [*head, r"\midrule"]
        lines += [*body, r"\bottomrule", r"\end{tabular}"]
        return "\n".join([r"\begin{center}", *lines, r"\end{center}"] if center else lines)

    def as_csv(self, **_: Any) -> str:
        """Return the table as CSV."""
        return as_csv([*([[self.title]] if self.title else []), *self._head, *self._body])
