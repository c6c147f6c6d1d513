"""One table from the sheets of a workbook, whatever its format."""

from __future__ import annotations

import re
import warnings
import zipfile
from collections.abc import Callable, Iterable, Mapping
from contextlib import AbstractContextManager
from typing import Any, TypeAlias

from sm_synth.errors import InputError, listing
from sm_synth.notes import Note, Routine
from sm_synth.readers.sheets import limits
from sm_synth.readers.sheets.grid import (
    ROWS_SEARCHED,
    Expected,
    Grid,
    find_header,
    padded,
    texts_above,
)
from sm_synth.text import cells

Rows: TypeAlias = list[list[Any]]
#: By its name, a function that returns a sheet's first rows, or all of them for None.
Pages: TypeAlias = Mapping[str, Callable[[int | None], Rows]]

#: A template's sheets after the first: made-up rows, what to type, and the drop-down lists.
OF_TEMPLATE = "example", "help", "lists"
#: A format's reader puts raised text between these two characters.
RAISED = "\ue000", "\ue001"
_RAISED = re.compile("\ue000([^\ue000\ue001]*)\ue001")


def read_workbook(
    opened: AbstractContextManager[Pages], kind: str, sheet: str | int | None, expected: Expected
) -> Grid:
    """Read the sheet that is asked for, or else the only one that holds a table."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # they are about styles and extensions
            with opened as pages:
                return _read(pages, sheet, expected)
    except (InputError, ImportError):
        raise
    except Exception as error:  # a damaged workbook fails in zipfile, XML or its reader
        raise InputError(
            f"The file cannot be read as an {kind} workbook: {error}. Save it as xlsx or CSV."
        ) from None


def check_unpacked(archive: zipfile.ZipFile) -> None:
    """Refuse an archive that is too large once unpacked."""
    limits.check_bytes(sum(member.file_size for member in archive.infolist()))


def trimmed(source: Iterable[Iterable[Any]]) -> Rows:
    """Return rows without the empty cells at their ends, and refuse too many."""
    rows = []
    width = 0
    for values in source:
        row = ["" if value is None else value for value in values]
        while row and row[-1] == "":
            row.pop()
        rows.append(row)
        if row:
            width = max(width, len(row))
            limits.check_shape(len(rows) - 1, width)
    while rows and not rows[-1]:
        rows.pop()
    return rows


def put(rows: Rows, row: int, column: int, value: Any) -> None:
    """Write a cell, even past the end of its row."""
    limits.check_shape(len(rows) - 1, column + 1)
    rows[row] += [""] * (column + 1 - len(rows[row]))
    rows[row][column] = value


def fill_merged(rows: Rows, merged: Iterable[tuple[int, int, int]]) -> None:
    """Give each row of a merged cell its value. Each is a column, a first row and an end."""
    reached: dict[int, int] = {}
    for column, first, end in sorted(merged):
        if reached.get(column, 0) <= first < len(rows) and column < len(rows[first]):
            reached[column] = end
            for row in range(first + 1, min(end, len(rows))):
                if rows[row]:
                    put(rows, row, column, rows[first][column])


def _lowered(text: str, marks: list[str]) -> str:
    """Take a footnote's mark off a figure, and write a power of ten with a caret."""

    def plain(raised: re.Match[str]) -> str:
        before = _RAISED.sub("", text[: raised.start()]).rstrip()
        if re.search(r"(?:^|[x\xd7*] ?)10$", before) and cells.Numeral.of(raised[1]):
            return f"^{raised[1]}"
        if cells.is_figure(before) or not raised[1].strip(cells.STARS):
            marks.append(raised[1])
            return ""
        return raised[1]  # as in kg/m2

    return _RAISED.sub(plain, text.replace(RAISED[1] + RAISED[0], ""), count=20)


def _tables(pages: Pages, expected: Expected) -> list[str]:
    """Name the sheets that could hold the table."""
    heads = {name: page(ROWS_SEARCHED) for name, page in pages.items()}
    located = {name: find_header(rows, expected) for name, rows in heads.items()}
    tables = [name for name, ((known, _), _) in located.items() if known > 1]
    if set(OF_TEMPLATE) < pages.keys():  # a template's own sheets hold no paper
        tables = [name for name in tables if name not in OF_TEMPLATE]
    tables = tables or [name for name, ((_, filled), _) in located.items() if filled]
    headers = {
        name: {str(c).lower() for c in heads[name][located[name][1]]} - {""} for name in tables
    }

    def describes_another(name: str) -> bool:
        below = heads[name][located[name][1] + 1 :]
        if not any(cells.is_figure(cell) for row in below for cell in row):
            return True
        listed = {str(row[0]).lower() for row in below if row}
        return any(
            2 * len(listed & headers[other]) > len(listed) for other in tables if other != name
        )

    return [name for name in tables if not describes_another(name)] or tables


def _read(pages: Pages, sheet: str | int | None, expected: Expected) -> Grid:
    notes: list[Note] = []
    if sheet is None:
        tables = _tables(pages, expected) if len(pages) > 1 else list(pages)
        if len(tables) > 1:
            raise InputError(
                f"Choose one of the sheets {listing(tables, None)} with sheet=, or after the "
                f"file's name, as in 'book.xlsx#{tables[0]}'."
            )
        if not tables:
            raise InputError("The file is empty.")
        sheet = tables[0]
        if len(pages) > 1:
            statement = f"The table is the one on the sheet {sheet!r}."
            notes.append(Routine(statement, code="sheet-chosen"))
    elif sheet not in [*pages, *range(len(pages))]:
        raise InputError(f"There is no sheet {sheet!r}, only {listing(pages, None)}.")
    rows = pages[sheet if isinstance(sheet, str) else list(pages)[sheet]](None)
    if not rows:
        raise InputError(f"The sheet {sheet!r} is empty.")
    marks: list[str] = []
    for row in rows:
        row[:] = [_lowered(c, marks) if isinstance(c, str) and RAISED[0] in c else c for c in row]
    if marks:
        statement = (
            f"Raised text after a figure, such as {marks[0]!r}, is taken as a footnote's mark."
        )
        notes.append(Note(statement, code="raised-text"))
    _, position = find_header(rows[:ROWS_SEARCHED], expected)
    header, *below = rows[position:]
    width = max(map(len, rows))
    header = [*map(str, header), *[""] * (width - len(header))]
    upper = list(map(str, rows[position - 1])) if position else []
    uncomputed = any(cells.UNCOMPUTED in row for row in below)
    above = texts_above(rows[:position])
    return Grid(header, padded(below, width), position + 1, above, notes, upper, uncomputed)
