"""A path, an open file or a DataFrame as a header and columns of cells."""

from __future__ import annotations

import io
import os
import re
import zipfile
from dataclasses import dataclass
from pathlib import Path
from typing import IO, Any, TypeAlias

import numpy as np
import pandas as pd

from sm_synth.errors import InputError, listing
from sm_synth.evidence.table import Objects

Source: TypeAlias = str | os.PathLike[str] | IO[str] | IO[bytes] | pd.DataFrame

MAX_BYTES = 200_000_000
MAX_ROWS = 1_000_000
# What a spreadsheet would run, after any apostrophes that already protect it.
_RUNS = re.compile(r"'*[=+\-@\t\r]")


def protect(text: str) -> str:
    """Put an apostrophe before text that a spreadsheet would run."""
    return "'" + text if _RUNS.match(text) else text


def _unprotect(text: str) -> str:
    return text[1:] if text[:1] == "'" and _RUNS.match(text) else text


@dataclass(frozen=True)
class Sheet:
    """A table before any cell is understood.

    Attributes
    ----------
    header : list of str
    columns : list of Series
    origin : ndarray
        Each row's number in its file, or label in its DataFrame.
    from_file : bool
        Whether the cells are as typed, with no types of the caller's choosing.
    """

    header: list[str]
    columns: list[pd.Series[Any]]
    origin: Objects
    from_file: bool


def read_sheet(source: Source, sheet: str | int | None = None) -> Sheet:
    """Read a DataFrame, a CSV or TSV file in UTF-8, or a sheet of an xlsx workbook."""
    content = None if isinstance(source, pd.DataFrame) else _content(source)
    workbook = isinstance(content, bytes) and content.startswith(b"PK\x03\x04")
    if sheet is not None and not workbook:
        raise InputError(f"sheet={sheet!r} applies only to an xlsx workbook.")
    if isinstance(source, pd.DataFrame):
        return _from_frame(source)
    assert content is not None
    cells = _workbook(content, sheet) if isinstance(content, bytes) and workbook else _text(content)
    _check_rows(len(cells) - 1)
    cells = cells[(cells != "").any(axis=1)]
    if cells.empty:
        raise InputError("The file is empty.")
    return Sheet(
        header=[str(name).strip() for name in cells.iloc[0]],
        columns=[column.iloc[1:] for _, column in cells.items()],
        origin=(cells.index[1:] + 1).to_numpy(dtype=object),
        from_file=True,
    )


def _check_rows(count: int) -> None:
    if count > MAX_ROWS:
        raise InputError(f"The table has more than {MAX_ROWS:,} rows, which is the limit.")


def _check_bytes(count: int) -> None:
    if count > MAX_BYTES:
        raise InputError(f"The file holds more than {MAX_BYTES // 10**6} MB, which is the limit.")


def _from_frame(frame: pd.DataFrame) -> Sheet:
    _check_rows(len(frame))
    if any(name is not None and name not in frame.columns for name in frame.index.names):
        frame = frame.reset_index(allow_duplicates=True)
    return Sheet(
        header=[str(name).strip() for name in frame.columns],
        columns=[column for _, column in frame.items()],
        origin=frame.index.to_numpy(dtype=object, copy=True),
        from_file=False,
    )


def _content(source: object) -> str | bytes:
    try:
        if isinstance(source, str | os.PathLike):
            path = Path(source).expanduser()
            _check_bytes(path.stat().st_size)
            with path.open("rb") as file:
                content = file.read(MAX_BYTES + 1)
        elif hasattr(source, "read"):
            content = source.read(MAX_BYTES + 1)
        else:
            raise InputError(
                f"A table is a path, an open file or a DataFrame, not a {type(source).__name__}."
            )
    except OSError as error:
        raise InputError(f"{str(source)[:200]!r} cannot be read: {error.strerror}.") from None
    except UnicodeDecodeError as error:
        raise InputError(f"The file is not in {error.encoding}. Pass its path instead.") from None
    _check_bytes(len(content))
    return content


def _text(content: str | bytes) -> pd.DataFrame:
    try:
        text = content if isinstance(content, str) else content.decode()
    except UnicodeDecodeError:
        text = "\0"
    if "\0" in text:
        raise InputError("The file is not UTF-8 text. Save it as 'CSV UTF-8' or as xlsx.")
    text = text.removeprefix("\ufeff")
    body = text.lstrip("\r\n")
    try:
        cells = pd.read_csv(
            io.StringIO(body),
            sep=max(",;\t", key=body[:100_000].partition("\n")[0].count),
            header=None,
            dtype=object,
            na_filter=False,
            skip_blank_lines=False,
            nrows=MAX_ROWS + 2,
        )
    except pd.errors.EmptyDataError:
        raise InputError("The file is empty.") from None
    except pd.errors.ParserError as error:
        raise InputError(
            f"The file is not one table under one header row ({str(error).strip()}). "
            "A cell that holds the separator needs quotes around it."
        ) from None
    cells.index += text[: len(text) - len(body)].count("\n")
    return cells.apply(lambda column: column.map(_unprotect)) if "'" in text else cells


def _workbook(content: bytes, sheet: str | int | None) -> pd.DataFrame:
    try:
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            _check_bytes(sum(member.file_size for member in archive.infolist()))
        with pd.ExcelFile(io.BytesIO(content), engine="openpyxl") as book:
            names = book.sheet_names
            if sheet is None and len(names) > 1:
                raise InputError(f"Choose one of the sheets {listing(names, None)} with sheet=.")
            if sheet is not None and sheet not in [*names, *range(len(names))]:
                raise InputError(f"There is no sheet {sheet!r}, only {listing(names, None)}.")
            cells = pd.read_excel(book, sheet or 0, header=None, dtype=np.object_, na_filter=False)
    except ImportError:
        raise InputError("Reading xlsx needs openpyxl: pip install openpyxl") from None
    except InputError:
        raise
    except Exception as error:  # a damaged workbook fails in zipfile, XML or openpyxl
        raise InputError(f"The file cannot be read as an xlsx workbook: {error}") from None
    return pd.DataFrame(cells)
