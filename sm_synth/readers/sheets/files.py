"""A path, an open file or a DataFrame as a header and columns of cells."""

from __future__ import annotations

import os
from dataclasses import dataclass, field
from pathlib import Path
from typing import IO, Any, TypeAlias

import numpy as np
import pandas as pd

from sm_synth.errors import InputError, counted
from sm_synth.numerics.linalg import Array, Index
from sm_synth.readers.sheets import limits
from sm_synth.readers.sheets.delimited import FOOTNOTE, read_delimited
from sm_synth.readers.sheets.grid import Expected, Grid, texts_above
from sm_synth.readers.sheets.workbook import read_workbook
from sm_synth.text.cells import Objects, tidy

Source: TypeAlias = str | os.PathLike[str] | IO[str] | IO[bytes] | pd.DataFrame


@dataclass(frozen=True)
class Sheet:
    """A table before any cell is understood.

    Attributes
    ----------
    header : list of str
        ``""`` for a column without one.
    columns : list of Series
    origin : ndarray
        Each row's number in its file, or label in its DataFrame.
    from_file : bool
        Whether the cells are as typed, with no types of the caller's choosing.
    captions : list of str
        The titles above the table and the footnotes below it.
    notes : list of str
    """

    header: list[str]
    columns: list[pd.Series[Any]]
    origin: Objects
    from_file: bool
    captions: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)


def read_sheet(source: Source, sheet: str | int | None, expected: Expected) -> Sheet:
    """Read a DataFrame, a CSV or TSV file, or a sheet of an xlsx workbook."""
    content = None if isinstance(source, pd.DataFrame) else _content(source)
    if isinstance(content, bytes) and content.startswith(b"PK\x03\x04"):
        return _from_grid(read_workbook(content, sheet, expected))
    if sheet is not None:
        raise InputError(f"sheet={sheet!r} applies only to an xlsx workbook.")
    if isinstance(source, pd.DataFrame):
        return _from_frame(source)
    assert content is not None
    return _from_grid(read_delimited(content, expected))


def _content(source: object) -> str | bytes:
    try:
        if isinstance(source, str | os.PathLike):
            path = Path(source).expanduser()
            limits.check_bytes(path.stat().st_size)
            with path.open("rb") as file:
                content = file.read(limits.MAX_BYTES + 1)
        elif hasattr(source, "read"):
            start = source.tell() if hasattr(source, "buffer") and source.seekable() else None  # type: ignore[attr-defined]
            try:
                content = source.read(limits.MAX_BYTES + 1)
            except UnicodeError:  # it was opened as text, in an encoding that it does not have
                if start != 0:
                    raise
                source.seek(0)  # type: ignore[attr-defined]
                content = source.buffer.read(limits.MAX_BYTES + 1)  # type: ignore[attr-defined]
        else:
            raise InputError(
                f"A table is a path, an open file or a DataFrame, not a {type(source).__name__}."
            )
    except InputError:
        raise
    except (OSError, ValueError) as error:
        cause = getattr(error, "strerror", None) or error
        raise InputError(f"{str(source)[:200]!r} cannot be read: {cause}.") from None
    limits.check_bytes(len(content))
    return content


def _from_frame(frame: pd.DataFrame) -> Sheet:
    limits.check_shape(*frame.shape)
    header = [tidy(str(name)) for name in frame.columns]
    header = ["" if name.startswith("Unnamed: ") else name for name in header]
    columns = [column for _, column in frame.items()]
    if not isinstance(frame.index, pd.RangeIndex):
        # An index of names is a column too, as in statsmodels' own tables.
        for level in reversed(range(frame.index.nlevels)):
            labels = frame.index.get_level_values(level)
            name = "" if labels.name is None else str(labels.name)
            if name not in header if name else labels.dtype.kind == "O":
                header, columns = [name, *header], [labels.to_series(), *columns]
    return Sheet(header, columns, frame.index.to_numpy(dtype=object, copy=True), from_file=False)


def _rows_like(columns: list[Array], wanted: list[str]) -> Index:
    """Find the rows that equal `wanted`. Each column narrows the search, floats first."""
    rows = np.arange(len(columns[0]))
    for column, text in sorted(zip(columns, wanted, strict=True), key=lambda c: c[0].dtype == "O"):
        if column.dtype == "O":
            rows = rows[[str(cell).strip() == text for cell in column[rows].tolist()]]
        else:
            rows = rows[np.isnan(column[rows]) & (not text)]
    return rows


def _from_grid(grid: Grid) -> Sheet:
    header, columns = [name.strip() for name in grid.header], grid.columns
    kept = np.ones(len(columns[0]), dtype=bool)
    kept[_rows_like(columns, [""] * len(header))] = False
    repeats = _rows_like(columns, header)
    kept[repeats] = False

    below: list[str] = []
    for row in np.flatnonzero(kept)[::-1]:
        filled = texts_above([[c[row]] for c in columns if pd.notna(c[row])])
        marked = FOOTNOTE.match(filled[0]) and not any(map(_is_number, filled))
        if not (marked or (len(filled) == 1 < len(header) and len(filled[0].split()) > 2)):
            break
        below.insert(0, " ".join(filled))
        kept[row] = False
    notes = list(grid.notes)
    for lines, where in ((grid.above, "above"), (below, "below")):
        if lines:
            notes.append(
                f"{counted(len(lines), 'line')} {where} the table skipped: {lines[0][:60]!r}."
            )
    if len(repeats):
        notes.append(f"{counted(len(repeats), 'repeat')} of the header skipped.")
    return Sheet(
        header=[tidy(name) for name in header],
        columns=[pd.Series(c[kept], dtype=c.dtype, copy=False) for c in columns],
        origin=(np.flatnonzero(kept) + grid.first_row + 1).astype(object),
        from_file=True,
        captions=grid.above + below,
        notes=notes,
    )


def _is_number(text: str) -> bool:
    return text.lstrip("+-").replace(".", "").replace(",", "").isdigit()
