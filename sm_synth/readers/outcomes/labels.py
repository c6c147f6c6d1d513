"""Long columns of labels as codes."""

from __future__ import annotations

import re
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from sm_synth.errors import InputError, optional
from sm_synth.numerics.linalg import Array, Index, Mask
from sm_synth.text import cells

_ROWS_AT_ONCE = 150_000
_LONGEST_HASHED = 64  # bytes


def run_starts(columns: Sequence[pd.Series[Any]]) -> Index:
    """Return the first row of each run of equal labels."""
    starts = range(0, len(columns[0]), _ROWS_AT_ONCE)
    parts = ([column.iloc[i : i + _ROWS_AT_ONCE + 1] for column in columns] for i in starts)
    return np.concatenate(
        [[0], *(i + _changes(part) for i, part in zip(starts, parts, strict=True))]
    )


def _changes(columns: Sequence[pd.Series[Any]]) -> Index:
    """Return the rows whose labels are not those of the row above."""
    differs = np.zeros(len(columns[0]), dtype=bool)
    for column in columns:
        if (missing := np.asarray(column.array.isna())).any():
            raise InputError(
                f"Row {column.index[missing][0]}: {column.name!r} is missing, so the row belongs "
                "to no outcome. If it is called NA, pandas has read that as missing."
            )
        values: Any = column.to_numpy() if column.dtype == object else column.array
        differs[1:] |= np.asarray(values[1:] != values[:-1], dtype=bool)
    return np.flatnonzero(differs)


def factorized(labels: pd.Series[Any], *, repeated: bool) -> tuple[Any, Any]:
    """Return codes and distinct labels. Unless `repeated`, most tables have each once."""
    if _in_arrow(labels) and not repeated and _plainly_distinct(labels):
        return np.arange(len(labels)), pd.Index(labels.array)
    return labels.factorize()


def trimmed(levels: pd.Index[Any]) -> pd.Index[Any] | None:
    """Return labels without the blanks around them, or None if none has any."""
    if levels.dtype.kind != "O" or not _may_be_padded(levels):
        return None
    labels = [label.strip() if isinstance(label, str) else label for label in levels]
    return pd.Index(labels, tupleize_cols=False)


def _in_arrow(labels: Any) -> bool:
    return isinstance(labels.dtype, pd.StringDtype) and "arrow" in labels.dtype.storage


def _may_be_padded(levels: pd.Index[Any]) -> bool:
    if _in_arrow(levels):
        arrow, compute = (
            optional(name, "Text in Arrow") for name in ("pyarrow", "pyarrow.compute")
        )
        held = arrow.array(levels.array)
        return not compute.utf8_trim_whitespace(held).equals(held)
    try:
        together = "\0".join(["", *levels.to_numpy(dtype=object), ""])
    except TypeError:
        return True
    return any(
        f"{blank}\0" in together or f"\0{blank}" in together
        for blank in " \t\xa0"
        if blank in together
    )


def _plainly_distinct(texts: pd.Series[Any]) -> bool:
    """Say whether the texts' hashes all differ.

    Sorting them stays in the processor's cache, where a hash table of a million texts does not.
    """
    arrow, compute = (optional(name, "Text in Arrow") for name in ("pyarrow", "pyarrow.compute"))
    held = arrow.array(texts.array)
    held = held.combine_chunks() if isinstance(held, arrow.ChunkedArray) else held
    width = 8 * (compute.max(compute.binary_length(held)).as_py() // 8 + 1)
    if width > _LONGEST_HASHED:
        return False
    padded = compute.ascii_rpad(held, width).buffers()[2]
    hashes = np.zeros(len(texts), dtype=np.uint64)
    for word in np.frombuffer(padded, np.uint64, len(texts) * width // 8).reshape(len(texts), -1).T:
        hashes = (hashes ^ word) * np.uint64(0x9E3779B97F4A7C15)
        hashes ^= hashes >> np.uint64(32)
    hashes.sort()
    return bool((hashes[1:] != hashes[:-1]).all())


def where_text(column: pd.Series[Any], pattern: re.Pattern[str]) -> Mask:
    """Mark the cells that match a pattern, in a column of few distinct ones."""
    codes, distinct = pd.factorize(column)
    return np.array([*(bool(pattern.fullmatch(str(cell))) for cell in distinct), False])[codes]


def with_usual_text(frame: pd.DataFrame) -> pd.DataFrame:
    """Give columns of Arrow's own types of text the types that pandas has for text."""
    for j, dtype in enumerate(frame.dtypes):
        if isinstance(dtype, pd.ArrowDtype) and dtype.kind in "OU":
            arrow = optional("pyarrow", "Text in Arrow")
            held = arrow.array(frame.iloc[:, j].array)
            if dtype.kind == "U":
                column = pd.arrays.ArrowStringArray(held.cast(arrow.string()))
            else:
                column = held.to_pandas().array
            frame = frame.copy(deep=False)
            frame.isetitem(j, column)
    return frame


def coded(column: pd.Series[Any]) -> tuple[Array, list[str]]:
    """Return codes and trimmed labels, in the order of their first rows."""
    codes: Array = np.empty(len(column), dtype=np.int8)
    labels: dict[str, int] = {}
    for start in range(0, len(column), _ROWS_AT_ONCE):
        rows = slice(start, start + _ROWS_AT_ONCE)
        local, distinct = pd.factorize(column.iloc[rows])
        texts = cells.texts(pd.Series(list(distinct), dtype=object), names=True)
        known = [labels.setdefault(text, len(labels)) if text else -1 for text in texts]
        if len(labels) > np.iinfo(codes.dtype).max:
            codes = codes.astype(np.min_scalar_type(-len(labels) - 1))
        codes[rows] = np.array([*known, -1], dtype=codes.dtype)[local]
    return codes, list(labels)
