"""CSV and TSV files, as people and spreadsheets save them."""

from __future__ import annotations

import codecs
import contextlib
import csv
import io
import itertools
import re
from collections.abc import Sequence
from typing import Any, cast

import numpy as np
import pandas as pd

from sm_synth.errors import InputError, refuse
from sm_synth.notes import Note
from sm_synth.numerics.linalg import Array
from sm_synth.readers.sheets import limits
from sm_synth.readers.sheets.grid import (
    ROWS_SEARCHED,
    Expected,
    Grid,
    find_header,
    padded,
    texts_above,
)
from sm_synth.text.cells import is_figure
from sm_synth.text.escaping import unprotect

_FOOTNOTE = re.compile(
    r"\s*((notes?|sources?|abbreviations?|signif\. codes)\s*[:.]|[*†‡#§¶]|[a-h][.)] |-{3,}$|```)",
    re.IGNORECASE,
)
_STRAY = re.compile("[\udc80-\udcff]")
_WIDE = re.compile("[^\x00-\x7f\udc80-\udcff]")
_HEAD = 1_000_000
_LONG = 100_000  # characters
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}


def is_footnote(row: Sequence[Any]) -> bool:
    """Say whether a row is marked as a footnote, and holds no figure as a row of data does."""
    return bool(row and _FOOTNOTE.match(str(row[0]))) and not any(map(is_figure, row[1:]))


def _decode(content: bytes) -> tuple[str, list[Note]]:
    encoding = next((name for mark, name in _MARKS.items() if content.startswith(mark)), None)
    if encoding is None and b"\0" in content[:40]:  # UTF-16 with no mark
        encoding = "utf-16-le" if content[:40].index(b"\0") % 2 else "utf-16-be"
    with contextlib.suppress(UnicodeError):
        return content.decode(encoding or "utf-8"), []
    if encoding in (None, "utf-8"):
        with contextlib.suppress(UnicodeError):
            text = content.decode(errors="surrogateescape")
            # Text pasted between files can leave a few such bytes among good UTF-8.
            if len(_STRAY.findall(text)) > len(_WIDE.findall(text)):
                text = content.decode("cp1252")
                how = "is read as Windows-1252"
            else:
                text = _STRAY.sub(lambda stray: bytes([ord(stray[0]) & 255]).decode("cp1252"), text)
                how = "its stray bytes are read as Windows-1252"
            return text, [Note(f"The file is not UTF-8, and {how}.", code="encoding-assumed")]
    return "\0", []


def read_delimited(content: str | bytes, expected: Expected) -> Grid:
    """Find the encoding, the separator and the header, and split the cells."""
    if isinstance(content, bytes):
        limits.check_shape(content.count(b"\n") - ROWS_SEARCHED - 1)
    text, notes = (content, []) if isinstance(content, str) else _decode(content)
    text = text.lstrip("\ufeff").rstrip("\x1a")
    if 0 < text.count("\0") < len(text) / 100:
        line = text.count("\n", 0, text.index("\0")) + 1
        raise InputError(f"Row {line} holds a NUL character, so the file may be damaged.")
    if "\0" in text:
        raise InputError(
            "The file is not text in UTF-8, UTF-16 or Windows-1252, nor a workbook. "
            "Save it as 'CSV UTF-8' or as xlsx."
        )
    if "\r" in text:
        text = re.sub(r"\r+\n|\r", "\n", text)
    separators = ",;\t|"
    if declared := re.match(r'"?sep=(.)"?\n', text):  # Excel's own hint, which it does not show
        separators = declared[1]
        text = text[declared.end() :]

    separators = "".join(s for s in separators if text.find(s, 0, _HEAD) >= 0) or separators[0]
    heads = {separator: _head(text, separator) for separator in separators}
    located = {s: find_header([row for row, _ in head], expected) for s, head in heads.items()}

    def likeness(separator: str) -> tuple[int, ...]:
        known, filled = located[separator][0]
        split = sum(len(row) > 1 for row, _ in heads[separator])
        return (known, filled) if known > 1 else (0, split, known, filled)

    separator = max(separators, key=likeness)
    head = heads[separator]
    (_, filled), position = located[separator]
    if not filled:
        raise InputError("The file is empty.")
    # Counted before the text is copied.
    start = head[position][1]
    blank = len(text[-_LONG:]) - len(text[-_LONG:].rstrip("\n"))
    limits.check_shape(text.count("\n", start) - blank, len(head[position][0]))
    body = text[start:].rstrip("\n")
    header = [unprotect(name) for name in head[position][0]]
    columns = _split(body, separator, header, expected, position + 1)
    if "'" in body:
        plain = np.frompyfunc(unprotect, 1, 1)
        columns = [np.asarray(plain(c)) if c.dtype.kind == "O" else c for c in columns]
    above = texts_above([row for row, _ in head[:position]])
    upper = head[position - 1][0] if position else []
    return Grid(header, columns, position + 1, above, notes, upper)


def _head(text: str, separator: str) -> list[tuple[list[str], int]]:
    """Return the first rows, each with the place in `text` where it starts."""
    stream = io.StringIO(text[:_HEAD])
    rows = []
    start = 0
    try:
        for row in itertools.islice(csv.reader(stream, delimiter=separator), ROWS_SEARCHED):
            rows.append((row, start))
            start = stream.tell()
    except (csv.Error, ValueError):  # a wrong separator can make one huge cell
        pass
    return rows


def _split(
    body: str, separator: str, header: list[str], expected: Expected, first_row: int
) -> list[Array]:
    """Return the columns below the header."""
    # In a long file with no comma inside a cell, pandas can read the decimals itself.
    simple = len(body) > _LONG and ('"' if separator == "," else ",") not in body
    decimals = [j for j, name in enumerate(header) if simple and expected.decimal(name.strip())]
    counts = [j for j, name in enumerate(header) if simple and expected.count(name.strip())]
    content = body.encode(errors="replace")
    for floats in dict.fromkeys([(*decimals, *counts), tuple(decimals), ()]):
        with contextlib.suppress(ValueError):
            frame = pd.read_csv(
                io.BytesIO(content),
                sep=separator,
                header=None,
                skiprows=1 if floats else 0,
                dtype={j: float if j in floats else object for j in range(len(header))},
                keep_default_na=False,
                na_values=cast(Any, {j: [""] for j in floats}),
                skip_blank_lines=False,
                skipinitialspace=separator != "\t",
            )
            # A count such as 1.204 is in doubt, which only its text can show.
            whole = not any(
                (np.modf(frame[j].to_numpy())[0] > 0).any() for j in counts if j in floats
            )
            if frame.shape[1] == len(header) and whole:
                return [column.to_numpy()[0 if floats else 1 :] for _, column in frame.items()]
    return _split_ragged(body, separator, first_row)


def _runs_on(row: list[str], width: int) -> bool:
    """Say whether a row is one footnote, whose own commas have split it."""
    worded = bool(row) and row[0].rstrip()[:1].isalpha() and ":" in row[0]
    return is_footnote(row[:1] if worded or len(row) > width + 1 else row)


def _split_ragged(body: str, separator: str, first_row: int) -> list[Array]:
    """Split a table in which some rows are longer than the header, or a quote is left open."""
    rows: list[list[str]] = []
    try:
        rows.extend(
            csv.reader(io.StringIO(body), delimiter=separator, skipinitialspace=True, strict=True)
        )
    except (csv.Error, ValueError):
        raise InputError(
            f"Row {first_row + len(rows)}: a quotation mark is not closed, or stands inside a cell."
        ) from None
    width = len(rows[0])
    rows = [[separator.join(row)] if _runs_on(row, width) else row for row in rows]
    # Spare separators are harmless on every row. On some, they may have shifted the cells.
    even = len({len(row) for row in rows[1:] if len(texts_above([[c] for c in row])) > 1}) == 1
    refuse(
        f"Row {first_row + i}: it has {len(row)} cells under a header of {width}. A cell that "
        f"holds {separator!r}, such as a number, needs quotes around it."
        for i, row in enumerate(rows)
        if len(row) > width and texts_above([row[width if even else 0 :]])
    )
    return padded(rows[1:], width)
