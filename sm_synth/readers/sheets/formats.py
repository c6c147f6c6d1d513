"""Files that pandas reads: xls and ods workbooks, and Stata, SPSS and parquet data sets."""

from __future__ import annotations

import contextlib
import io
import re
import tempfile
import warnings
import zipfile
from collections.abc import Iterator, Mapping
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from sm_synth.design.rows import CODED_ONE
from sm_synth.errors import InputError, optional
from sm_synth.readers.sheets import limits
from sm_synth.readers.sheets.workbook import (
    RAISED,
    Pages,
    Rows,
    check_unpacked,
    fill_merged,
    trimmed,
)
from sm_synth.terms.levels import find_levels

_SIGNATURES = {
    "ods": rb"PK\x03\x04.{0,100}opendocument\.spreadsheet",
    "xlsx": rb"PK\x03\x04",
    "xls": rb"\xd0\xcf\x11\xe0",
    "dta": rb"<stata_dta>|[\x66-\x73][\x01\x02]\x01",
    "sav": rb"\$FL[23]@",
    "parquet": rb"PAR1.{0,100}[\x00-\x08\x15]",
}


def format_of(content: bytes) -> str | None:
    """Name the format that a file's first bytes show, or return None for text."""
    kind = next(
        (k for k, signature in _SIGNATURES.items() if re.match(signature, content, re.DOTALL)), None
    )
    # Not every program writes an ods file's type first, or leaves it unpacked.
    return "ods" if kind == "xlsx" and b"META-INF/manifest.xml" in content[-5000:] else kind


def _cells(book: pd.ExcelFile, name: str, most: int | None) -> Rows:
    frame = book.parse(name, header=None, dtype=object, na_filter=False, nrows=most)
    return trimmed(frame.to_numpy().tolist())


@contextlib.contextmanager
def xls_pages(content: bytes) -> Iterator[Pages]:
    """Open a workbook of Excel 97 to 2003."""
    xlrd = optional("xlrd", "Reading xls")
    book = xlrd.open_workbook(file_contents=content, formatting_info=True, logfile=io.StringIO())

    def rows(page: Any, most: int | None) -> Rows:
        table_rows = _cells(file, page.name, most)
        for (row, column), runs in page.rich_text_runlist_map.items():
            if row < len(table_rows) and column < len(table_rows[row]):
                text = str(table_rows[row][column])
                end = None
                for start, font in reversed(runs):
                    if book.font_list[font].escapement == 1:
                        rest = "" if end is None else text[end:]
                        text = text[:start] + text[start:end].join(RAISED) + rest
                    end = start
                table_rows[row][column] = text
        fill_merged(
            table_rows, ((column, first, end) for first, end, column, _ in page.merged_cells)
        )
        return table_rows

    with pd.ExcelFile(book, engine="xlrd") as file:
        yield {page.name: partial(rows, page) for page in book.sheets()}


@contextlib.contextmanager
def ods_pages(content: bytes) -> Iterator[Pages]:
    """Open an OpenDocument spreadsheet."""
    table = _odf("table")
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        check_unpacked(archive)

    def rows(page: Any, most: int | None) -> Rows:
        merged = _measure(page.getElementsByType(table.TableRow))
        table_rows = _cells(file, page.getAttribute("name"), most)
        fill_merged(table_rows, merged)
        return table_rows

    with pd.ExcelFile(io.BytesIO(content), engine="odf") as file:
        book: Any = file.book
        _mark_raised(book)
        pages = book.getElementsByType(table.Table)
        yield {page.getAttribute("name"): partial(rows, page) for page in pages}


def _odf(module: str) -> Any:
    try:
        return optional(f"odf.{module}", "Reading ods")
    except ImportError:  # the package is not named as its module is
        raise ImportError("Reading ods needs odfpy: pip install odfpy") from None


def _attribute(node: Any, name: str, default: Any = None) -> Any:
    values = (value for key, value in (node.attributes or {}).items() if key[1] == name)
    return next(values, default)


def _measure(rows: list[Any]) -> list[tuple[int, int, int]]:
    """Refuse a sheet whose repeats are too many, and return its merged cells."""
    merged = []
    top = 0
    width = 1
    for row in rows:
        left = 0
        height = int(_attribute(row, "number-rows-repeated", 1))
        for cell in (node for node in row.childNodes if hasattr(node, "qname")):
            count = int(_attribute(cell, "number-columns-repeated", 1))
            if cell.childNodes or _attribute(cell, "value-type"):
                width = max(width, left + count)
                limits.check_shape(top + height - 1, width)
                if (span := int(_attribute(cell, "number-rows-spanned", 1))) > 1:
                    merged.append((left, top, top + span))
            left += count
        top += height
    return merged


def _mark_raised(book: Any) -> None:
    style, text = _odf("style"), _odf("text")
    raised = {
        _attribute(properties.parentNode, "name")
        for properties in book.getElementsByType(style.TextProperties)
        if re.match("super|[1-9]", _attribute(properties, "text-position", ""))
    }
    for span in book.getElementsByType(text.Span) if raised else ():
        if _attribute(span, "style-name") in raised:
            for node in span.childNodes:
                if hasattr(node, "data"):
                    node.data = node.data.join(RAISED)


def read_data_set(content: bytes, kind: str) -> pd.DataFrame:
    """Read a ``dta``, ``sav`` or ``parquet`` file.

    A column whose every value has a label is a factor, unless the labels are no and yes.
    """
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            frame = {"dta": _stata, "sav": _spss, "parquet": _parquet}[kind](content)
    except (InputError, ImportError):
        raise
    except Exception as error:  # a damaged file fails in any way
        raise InputError(f"The file cannot be read as a {kind} file: {error}") from None
    for j, (_, column) in enumerate(frame.items()):
        if column.dtype == np.float32:  # or else 1.45 would be 1.4500000477
            frame.isetitem(j, column.to_numpy().astype(str).astype(float))
        elif column.dtype.kind == "O" and not isinstance(column.dtype, pd.CategoricalDtype):
            empty = [isinstance(cell, str) and not cell for cell in column.tolist()]
            frame.isetitem(j, column.mask(np.array(empty, dtype=bool)).to_numpy())  # missing text
    return frame


def _labelled(frame: pd.DataFrame, labels: Mapping[Any, Mapping[Any, str]]) -> pd.DataFrame:
    ones = {}
    for name, label_of in labels.items():
        values = sorted(frame[name].dropna().unique())
        if not values or not set(values) <= label_of.keys():
            continue
        if set(values) <= {0, 1}:
            if all(
                find_levels([label_of[value]], ["0", "1"]) == [f"{value:.0f}"] for value in values
            ):
                continue
            ones[name] = label_of.get(1)
        levels = list(dict.fromkeys(label_of[value] for value in values))
        frame[name] = pd.Categorical(frame[name].map(label_of), levels, ordered=True)
    frame.attrs = {CODED_ONE: ones}
    return frame


def _stata(content: bytes) -> pd.DataFrame:
    options: Any = {"chunksize": limits.MAX_ROWS + 1, "convert_categoricals": False}
    with pd.read_stata(io.BytesIO(content), **options) as reader:
        frame = next(reader)
        sets = reader.value_labels()
        # pandas has no public way to say which set of labels a column has.
        names = getattr(reader, "_lbllist", frame.columns)
    return _labelled(frame, {c: sets[n] for c, n in zip(frame, names, strict=True) if n in sets})


def _spss(content: bytes) -> pd.DataFrame:
    pyreadstat = optional("pyreadstat", "Reading sav")
    with tempfile.TemporaryDirectory() as folder:  # pyreadstat takes only a path
        path = Path(folder) / "table.sav"
        path.write_bytes(content)
        about = pyreadstat.read_sav(str(path), metadataonly=True)[1]
        limits.check_shape(about.number_rows or 0, about.number_columns)
        frame = _labelled(pyreadstat.read_sav(str(path))[0], about.variable_value_labels)
    for name in frame.select_dtypes("category"):  # SPSS's codes need not be in any order
        frame[name] = (
            frame[name]
            .cat.as_unordered()
            .cat.reorder_categories(sorted(frame[name].cat.categories))
        )
    return frame


def _parquet(content: bytes) -> pd.DataFrame:
    about = optional("pyarrow.parquet", "Reading parquet").read_metadata(io.BytesIO(content))
    limits.check_shape(about.num_rows, about.num_columns)
    limits.check_bytes(sum(about.row_group(i).total_byte_size for i in range(about.num_row_groups)))
    return pd.read_parquet(io.BytesIO(content))
