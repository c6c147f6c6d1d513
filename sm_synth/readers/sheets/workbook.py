"""Sheets of an xlsx workbook."""

from __future__ import annotations

import io
import itertools
import re
import warnings
import zipfile
from typing import IO, Any

from sm_synth.errors import InputError, listing, optional
from sm_synth.readers.sheets import limits
from sm_synth.readers.sheets.grid import (
    ROWS_SEARCHED,
    Expected,
    Grid,
    find_header,
    padded,
    texts_above,
)


def read_workbook(content: bytes, sheet: str | int | None, expected: Expected) -> Grid:
    """Read the sheet that is asked for, or else the only one that holds a table."""
    openpyxl = optional("openpyxl", "Reading xlsx")
    try:
        _check_size(content)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # they are about styles and extensions
            book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True)
            try:
                return _read(book, sheet, expected)
            finally:
                book.close()
    except InputError:
        raise
    except Exception as error:  # a damaged workbook fails in zipfile, XML or openpyxl
        raise InputError(f"The file cannot be read as an xlsx workbook: {error}") from None


def _check_size(content: bytes) -> None:
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        limits.check_bytes(sum(member.file_size for member in archive.infolist()))
        for member in archive.infolist():
            # Counting tags takes a second, where reading so many rows takes minutes.
            if "worksheets/" in member.filename and member.file_size > limits.MAX_ROWS:
                with archive.open(member) as file:
                    limits.check_shape(_count_rows(file) - 1)


def _count_rows(file: IO[bytes]) -> int:
    rows, unfinished = 0, b""
    while piece := file.read(1 << 22):
        finished, _, unfinished = (unfinished[-20:] + piece).rpartition(b">")
        rows += len(re.findall(rb"</(?:\w+:)?row>", finished + b">"))
    return rows


def _rows(page: Any, most: int) -> list[list[Any]]:
    page.reset_dimensions()  # the recorded size may be wrong, or the whole grid
    rows, width = [], 0
    for values in itertools.islice(page.iter_rows(values_only=True), most):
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


def _read(book: Any, sheet: str | int | None, expected: Expected) -> Grid:
    pages, notes = {page.title: page for page in book.worksheets}, []
    if sheet is None:
        scores = {
            name: find_header(_rows(p, ROWS_SEARCHED), expected)[0] for name, p in pages.items()
        }
        tables = [name for name, (known, _) in scores.items() if known > 1]
        tables = tables or [name for name, (_, filled) in scores.items() if filled]
        if len(tables) > 1:
            raise InputError(f"Choose one of the sheets {listing(tables, None)} with sheet=.")
        if not tables:
            raise InputError("The file is empty.")
        sheet = tables[0]
        notes = [f"The table is the one on the sheet {sheet!r}."] * (len(pages) > 1)
    elif sheet not in [*pages, *range(len(pages))]:
        raise InputError(f"There is no sheet {sheet!r}, only {listing(pages, None)}.")
    rows = _rows(pages[sheet] if isinstance(sheet, str) else book.worksheets[sheet], 1 << 21)
    if not rows:
        raise InputError(f"The sheet {sheet!r} is empty.")
    _, position = find_header(rows[:ROWS_SEARCHED], expected)
    header, *below = rows[position:]
    width = max(map(len, rows))
    header = [*map(str, header), *[""] * (width - len(header))]
    return Grid(header, padded(below, width), position + 1, texts_above(rows[:position]), notes)
