"""The sheets of an xlsx workbook.

openpyxl's fast reader shows no merged cells, raised text or formulas, so those are found in
the XML itself.
"""

from __future__ import annotations

import contextlib
import io
import itertools
import re
import zipfile
from collections.abc import Iterator
from functools import partial
from typing import IO, Any

from sm_synth.errors import optional
from sm_synth.readers.sheets import limits
from sm_synth.readers.sheets.workbook import (
    RAISED,
    Pages,
    Rows,
    check_unpacked,
    fill_merged,
    put,
    trimmed,
)
from sm_synth.text.cells import UNCOMPUTED

_PREFIX = rb"(?:\w{1,9}:)?"
_MERGED = re.compile(rb'mergeCell ref="([A-Z]{1,3})(\d{1,7}):[A-Z]{1,3}(\d{1,7})"')
_UNCOMPUTED = re.compile(
    rb'<%bc r="([A-Z]{1,3})(\d{1,7})"([^<>]*)><%bf[ >/][^<]*(?:</%bf>)?'
    rb"(?:<%bv ?/>|<%bv></%bv>)?</%bc>" % ((_PREFIX,) * 7)
)
_SUPERSCRIPT = re.compile(
    rb'(vertAlign val="superscript" ?/>(?:<[^<>]*/>){0,20}</%brPr><%bt(?: [^<>]*)?>)([^<]*)'
    % (_PREFIX, _PREFIX)
)


@contextlib.contextmanager
def xlsx_pages(content: bytes) -> Iterator[Pages]:
    """Open a workbook, after measuring it."""
    openpyxl = optional("openpyxl", "Reading xlsx")
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        _check_size(archive)
        book = openpyxl.load_workbook(
            io.BytesIO(_with_raised_text(archive) or content), read_only=True, data_only=True
        )
        try:
            yield {page.title: partial(_rows, page, archive) for page in book.worksheets}
        finally:
            book.close()


def _check_size(archive: zipfile.ZipFile) -> None:
    check_unpacked(archive)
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


def _with_raised_text(archive: zipfile.ZipFile) -> bytes | None:
    """Return the workbook with its raised text marked, or None if it has none."""
    texts = [name for name in archive.namelist() if "worksheets/" in name or "Strings" in name]
    if not any(b"superscript" in archive.read(name) for name in texts):
        return None
    marked, buffer = rb"\1%b\2%b" % (RAISED[0].encode(), RAISED[1].encode()), io.BytesIO()
    with zipfile.ZipFile(buffer, "w") as copy:
        for name in dict.fromkeys(archive.namelist()):
            xml = archive.read(name)
            copy.writestr(name, _SUPERSCRIPT.sub(marked, xml) if name in texts else xml)
    return buffer.getvalue()


def _rows(page: Any, archive: zipfile.ZipFile, most: int | None) -> Rows:
    page.reset_dimensions()  # the recorded size may be wrong, or the whole grid
    rows = trimmed(itertools.islice(page.iter_rows(values_only=True), most or 1 << 21))
    if most is None:
        xml = archive.read(page._worksheet_path)
        for letters, row, attributes in _UNCOMPUTED.findall(xml):
            if b't="str"' not in attributes and int(row) <= len(rows):  # that is an empty text
                put(rows, int(row) - 1, _column(letters), UNCOMPUTED)
        merged = _MERGED.findall(xml)
        fill_merged(
            rows, ((_column(letters), int(first) - 1, int(last)) for letters, first, last in merged)
        )
    return rows


def _column(letters: bytes) -> int:
    return int(sum((letter - 64) * 26**place for place, letter in enumerate(letters[::-1])) - 1)
