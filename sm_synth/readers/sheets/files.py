"""A path, an open file or a DataFrame as a header and columns of cells."""

from __future__ import annotations

import os
import re
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import IO, Any, TypeAlias

import numpy as np
import pandas as pd

from sm_synth.design.rows import CODED_ONE
from sm_synth.errors import InputError, counted
from sm_synth.notes import Caution, Note, Routine
from sm_synth.numerics.linalg import Array, Index
from sm_synth.readers.sheets import limits
from sm_synth.readers.sheets.delimited import is_footnote, read_delimited
from sm_synth.readers.sheets.formats import format_of, ods_pages, read_data_set, xls_pages
from sm_synth.readers.sheets.grid import Expected, Grid, texts_above
from sm_synth.readers.sheets.workbook import read_workbook
from sm_synth.readers.sheets.xlsx import xlsx_pages
from sm_synth.text.cells import Objects, tidy

Source: TypeAlias = str | os.PathLike[str] | IO[str] | IO[bytes] | pd.DataFrame

_WORKBOOKS = {"xlsx": xlsx_pages, "xls": xls_pages, "ods": ods_pages}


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
    notes, doubts : list of Note
    upper : list of str
        The cells of the row above the header.
    uncomputed : bool
        Whether some cell is a formula with no stored value.
    written : dict
        By each header, what the table called it before it was renamed.
    chosen : set of str
        The headers that the caller gave.
    ignored : list of str
        The headers that the caller set aside.
    coded_one : dict
        For each labelled column of 0 and 1, the label of 1.
    """

    header: list[str]
    columns: list[pd.Series[Any]]
    origin: Objects
    from_file: bool
    captions: list[str] = field(default_factory=list)
    notes: list[Note] = field(default_factory=list)
    doubts: list[Note] = field(default_factory=list)
    upper: list[str] = field(default_factory=list)
    uncomputed: bool = False
    written: dict[str, str] = field(default_factory=dict)
    chosen: set[str] = field(default_factory=set)
    ignored: list[str] = field(default_factory=list)
    coded_one: dict[str, str] = field(default_factory=dict)

    def rows(self, kept: slice | Index) -> Sheet:
        """Return some of the rows."""
        columns = [column.iloc[kept].reset_index(drop=True) for column in self.columns]
        return replace(self, columns=columns, origin=self.origin[kept])


def read_sheet(source: Source, sheet: str | int | None, expected: Expected) -> Sheet:
    """Read a DataFrame, a text file, a data set, or a sheet of a workbook.

    A path may name its sheet, as in ``book.xlsx#cohort``.
    """
    if sheet is None and isinstance(source, str | os.PathLike):
        source, sheet = _with_sheet(os.fspath(source))
    content = None if isinstance(source, pd.DataFrame) else _content(source)
    kind = format_of(content) if isinstance(content, bytes) else None
    if isinstance(content, bytes) and kind in _WORKBOOKS:
        return _from_grid(read_workbook(_WORKBOOKS[kind](content), kind, sheet, expected))
    if sheet is not None:
        raise InputError(f"sheet={sheet!r} applies only to an xlsx, xls or ods workbook.")
    if isinstance(source, pd.DataFrame):
        return _from_frame(source)
    if isinstance(content, bytes) and kind:
        frame = read_data_set(content, kind)
        origin = np.arange(1, len(frame) + 1).astype(object)
        return replace(_from_frame(frame), origin=origin, coded_one=frame.attrs.get(CODED_ONE, {}))
    assert content is not None
    return _from_grid(read_delimited(content, expected))


def _with_sheet(path: str) -> tuple[str, str | None]:
    match = re.fullmatch(r"(.+?\.(?:xls[xm]?|ods))#(.+)", path[:5000], re.IGNORECASE)
    return (match[1], match[2]) if match and not os.path.exists(path) else (path, None)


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
    header = header_of(frame.columns)
    upper: list[str] = []
    if frame.columns.nlevels == 2:
        upper, header = (header_of(frame.columns.get_level_values(level)) for level in (0, 1))
    columns = [column for _, column in frame.items()]
    if not isinstance(frame.index, pd.RangeIndex):
        # An index of names is a column too, as in statsmodels' own tables.
        for level in reversed(range(frame.index.nlevels)):
            labels = frame.index.get_level_values(level)
            name = "" if labels.name is None else str(labels.name)
            if name not in header if name else labels.dtype.kind == "O":
                header = [name, *header]
                columns = [labels.to_series(), *columns]
                upper = upper and ["", *upper]
    origin = frame.index.to_numpy(dtype=object, copy=True)
    return Sheet(header, columns, origin, from_file=False, upper=upper)


def header_of(labels: Any) -> list[str]:
    """Return a DataFrame's labels as headers."""
    names = [tidy(str(name)) for name in labels.tolist()]
    return ["" if name.startswith("Unnamed: ") else name for name in names]


def _rows_like(columns: list[Array], wanted: list[str]) -> Index:
    """Find the rows that equal `wanted`. Each column narrows the search, floats first."""
    rows = np.arange(len(columns[0]))
    for column, text in sorted(zip(columns, wanted, strict=True), key=lambda c: c[0].dtype == "O"):
        if column.dtype == "O":
            rows = rows[[str(cell).strip() == text for cell in column[rows].tolist()]]
        else:
            rows = rows[np.isnan(column[rows]) & (not text)]
    return rows


def lines_skipped(lines: list[str], where: str) -> Routine:
    """Note the titles ``above`` a table, or the footnotes ``below`` it."""
    statement = f"{counted(len(lines), 'line')} {where} the table skipped: {lines[0][:60]!r}."
    return Routine(statement, code="lines-skipped")


def _from_grid(grid: Grid) -> Sheet:
    header = [name.strip() for name in grid.header]
    columns = grid.columns
    kept = np.ones(len(columns[0]), dtype=bool)
    kept[_rows_like(columns, [""] * len(header))] = False
    repeats = _rows_like(columns, header)
    kept[repeats] = False

    below: list[str] = []
    for row in np.flatnonzero(kept)[::-1]:
        filled = texts_above([[c[row]] for c in columns if pd.notna(c[row])])
        marked = is_footnote(filled)
        if not (marked or (len(filled) == 1 < len(header) and len(filled[0].split()) > 2)):
            break
        below.insert(0, " ".join(filled))
        kept[row] = False
    notes = list(grid.notes)
    for lines, where in ((grid.above, "above"), (below, "below")):
        if lines:
            notes.append(lines_skipped(lines, where))
    doubts: list[Note] = []
    if len(repeats):
        statement = f"{counted(len(repeats), 'repeat')} of the header skipped."
        notes.append(Routine(statement, code="header-repeated"))
    for repeat in repeats[:20]:
        for row in np.flatnonzero(kept[:repeat])[-1:]:
            filled = texts_above([[c[row]] for c in columns if pd.notna(c[row])])
            if len(filled) == 1 < len(header) and "cont" not in filled[0].lower():
                statement = (
                    f"The header comes again below {filled[0][:60]!r}, as if a second table began "
                    "there. All rows are read as one table."
                )
                doubts.append(Caution(statement, code="second-table"))
    return Sheet(
        header=[tidy(name) for name in header],
        columns=[pd.Series(c[kept], dtype=c.dtype, copy=False) for c in columns],
        origin=(np.flatnonzero(kept) + grid.first_row + 1).astype(object),
        from_file=True,
        captions=grid.above + below,
        notes=notes,
        doubts=doubts[:1],
        upper=[tidy(text) for text in grid.upper],
        uncomputed=grid.uncomputed,
    )
