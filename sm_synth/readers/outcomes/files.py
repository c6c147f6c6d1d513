"""Large text and Parquet files as DataFrames, with only the columns that are needed."""

from __future__ import annotations

import csv
import io
import itertools
import os
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple, TypeAlias
from urllib.parse import unquote

import numpy as np
import pandas as pd

from sm_synth.errors import InputError, optional
from sm_synth.readers.sheets.grid import ROWS_SEARCHED

#: Takes a file's first rows to the columns to read, each a "number", a "label" or a "key".
Choice: TypeAlias = Callable[[pd.DataFrame], dict[str, str]]

_HEAD_BYTES = 200_000
_HEAD_ROWS = 300
_MISSING = ["", "NA", "#NA", "N/A", "nan", "NaN", "-nan", ".", "NULL"]
_COMMENTS = ("##", "# ")
_SEPARATORS = "\t,;|"


def read_file(
    source: str | os.PathLike[str], choose: Choice, is_header: Callable[[str], bool], threaded: bool
) -> tuple[pd.DataFrame, list[str]]:
    """Read a Parquet file or folder, or text with any separator, which may be gzipped.

    Returns the table and the titles above it.
    """
    arrow = optional("pyarrow", "Reading a file of outcomes")
    path = Path(source).expanduser().absolute()
    try:
        start = b"PAR1" if path.is_dir() else _first_bytes(path)
        if start == b"PAR1":
            return _read_parquet(path, choose), []
        compression = "gzip" if start[:2] == b"\x1f\x8b" else None
        with arrow.input_stream(path, compression) as stream:
            head = _head(stream.read(_HEAD_BYTES).decode(errors="replace"), is_header)
        return _read_text(path, compression, head, choose(head.rows), threaded), head.titles
    except (OSError, UnicodeError, csv.Error, arrow.ArrowException) as error:
        cause = "there is no such file" if isinstance(error, FileNotFoundError) else error
        raise InputError(
            f"{os.fspath(source)!r} cannot be read as Parquet or as UTF-8 text "
            f"({str(cause)[:300]}). Read any other format with pandas, and pass the DataFrame."
        ) from None


def _first_bytes(path: Path) -> bytes:
    with path.open("rb") as file:
        return file.read(4)


def _as_frame(table: Any, *, text_in_arrow: bool = False) -> pd.DataFrame:
    # Before pandas 3, text is Python's objects by default, which ten million names would not fit.
    asked = text_in_arrow and pd.Series([""]).dtype == object
    types = {optional("pyarrow", "Reading").string(): pd.StringDtype("pyarrow")} if asked else {}
    return table.to_pandas(
        split_blocks=True, self_destruct=True, ignore_metadata=True, types_mapper=types.get
    )


def _read_parquet(path: Path, choose: Choice) -> pd.DataFrame:
    arrow, datasets = (optional(name, "Parquet") for name in ("pyarrow", "pyarrow.dataset"))
    files = list(datasets.dataset(path, format="parquet").get_fragments())
    folders: dict[str, set[str]] = {}
    for file in files if path.is_dir() else ():
        for name, _, value in (
            p.partition("=") for p in Path(file.path).relative_to(path).parts[:-1]
        ):
            if value:
                folders.setdefault(unquote(name), set()).add(unquote(value))
    # 01 and 001 are two names, and one number.
    partitions = arrow.schema(
        (name, arrow.int32() if all(map(_is_integer, values)) else arrow.string())
        for name, values in folders.items()
    )
    # A later file may have a column that the first lacks.
    schemas = [file.physical_schema.remove_metadata() for file in files]
    schema = arrow.unify_schemas([*schemas, partitions], promote_options="permissive")
    hive = datasets.partitioning(partitions, flavor="hive") if folders else None
    data = datasets.dataset(path, schema, format="parquet", partitioning=hive)
    kinds = choose(_as_frame(data.head(_HEAD_ROWS)))
    table = data.to_table(columns=list(kinds))
    for j, (name, kind) in enumerate(kinds.items()):
        if arrow.types.is_decimal(table[j].type):
            table = table.set_column(j, name, table[j].cast(arrow.float64()))
        elif kind == "label" and "string" in str(table[j].type):
            table = table.set_column(j, name, table[j].dictionary_encode())
    return _as_frame(table)


def _is_integer(text: str) -> bool:
    return text.isdecimal() and len(text) < 10 and str(int(text)) == text


def _squeezed(content: Any) -> Any:
    """Put one space between the cells of a table that is aligned by blanks, as PLINK's is."""
    text = np.frombuffer(content, dtype=np.uint8)
    blank = (text == 32) | (text == 9) | (text == 13)
    text = text[~(blank & np.append(True, blank[:-1] | (text[:-1] == 10)))]
    blank = (text == 32) | (text == 9) | (text == 13)
    return np.where(blank, np.uint8(32), text)[~(blank & np.append(text[1:] == 10, True))]


class _Head(NamedTuple):
    """The first `rows` as text, and how the file is laid out.

    `skipped` counts the lines before the rows. `aligned` says that blanks pad the cells, and
    `ends` that no line follows the header.
    """

    rows: pd.DataFrame
    separator: str
    skipped: int
    titles: list[str]
    aligned: bool
    ends: bool


def _split(lines: list[str]) -> tuple[str, list[list[str]]]:
    """Return the first line's separator, and the cells of every line that has any."""
    separator = max(_SEPARATORS, key=lines[0].count)
    if separator not in lines[0]:
        separator = " "
        lines = [" ".join(line.split()) for line in lines]
    rows = csv.reader(io.StringIO("\n".join(lines)), delimiter=separator)
    return separator, [row for row in rows if row]


def _header_line(lines: list[str], starts: list[int], is_header: Callable[[str], bool]) -> int:
    """Choose the first of `starts` that has known headers, and as many cells as the next line."""
    for start in starts:
        header, *below = _split(lines[start : start + 3])[1]
        fits = not below or len(below[0]) - len(header) in (0, 1)
        if fits and sum(is_header(name.strip()) for name in header[:200]) > 1:
            return start
    return starts[0]


def _head(text: str, is_header: Callable[[str], bool]) -> _Head:
    whole = len(text) < _HEAD_BYTES / 2
    lines = text.lstrip("\ufeff").splitlines()[: None if whole else -1]
    filled = (i for i, line in enumerate(lines) if line.strip() and not line.startswith(_COMMENTS))
    starts = list(itertools.islice(filled, ROWS_SEARCHED))
    if not starts or "\0" in text:
        raise OSError("it holds binary data" if starts else "it is empty")
    start = _header_line(lines, starts, is_header)
    separator, (header, *rows) = _split(lines[start : start + _HEAD_ROWS])
    if rows and len(rows[0]) == len(header) + 1:  # R writes no header above its row names
        header = ["", *header]
    rows = [row for row in rows if len(row) == len(header)]
    titles = [lines[i].strip(f'{_SEPARATORS} "') for i in starts if i < start]
    return _Head(
        rows=pd.DataFrame(rows, columns=[name.strip() for name in header], dtype=object),
        separator=separator,
        skipped=start + 1,
        titles=[title for title in titles if title],
        aligned=separator == " " and any(blank in text for blank in ("  ", "\n ", " \n", "\t")),
        ends=whole and not any(line.strip() for line in lines[start + 1 :]),
    )


def _skip_if_blank(row: Any) -> str:
    return "error" if row.text.strip() else "skip"


def _read_text(
    path: Path, compression: str | None, head: _Head, kinds: dict[str, str], threaded: bool
) -> pd.DataFrame:
    if head.ends:
        return head.rows
    arrow, text = (optional(name, "Reading text") for name in ("pyarrow", "pyarrow.csv"))
    separator = head.separator
    skipped = head.skipped
    numbers = [name for name, kind in kinds.items() if kind == "number"]
    comma = separator != "," and any("," in "".join(head.rows[name]) for name in numbers)

    def read(as_numbers: bool, squeeze: bool) -> Any:
        types = {"key": arrow.string(), "label": arrow.dictionary(arrow.int32(), arrow.string())}
        types["number"] = arrow.float64() if as_numbers else arrow.string()
        with arrow.input_stream(path, compression) as stream:
            return text.read_csv(
                arrow.BufferReader(_squeezed(stream.read())) if squeeze else stream,
                text.ReadOptions(
                    use_threads=threaded, skip_rows=skipped, column_names=list(head.rows)
                ),
                text.ParseOptions(delimiter=separator, invalid_row_handler=_skip_if_blank),
                text.ConvertOptions(
                    column_types={name: types[kind] for name, kind in kinds.items()},
                    include_columns=list(kinds),
                    null_values=_MISSING,
                ),
            )

    try:
        table = read(not comma, head.aligned)
    except arrow.ArrowInvalid:  # some cell is no plain number, and the usual reader must see it
        table = read(False, separator == " ")
    frame = _as_frame(table, text_in_arrow=True)
    frame.attrs["typed"] = True
    return frame.set_axis(pd.RangeIndex(skipped + 1, skipped + 1 + len(frame)))
