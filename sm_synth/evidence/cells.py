"""Cells as text and as numbers."""

from __future__ import annotations

import re
from typing import Any

import numpy as np
import pandas as pd

from sm_synth.evidence.table import Objects, objects
from sm_synth.numerics.linalg import Array, Index

_NOT_REPORTED = {"", "na", "n/a", "nan", "nr", "-", "\u2013", "\u2014", "."}
_NUMBER = re.compile(r"[+-]?((\d+\.?\d*|\.\d+)(e[+-]?\d+)?|inf(inity)?)", re.ASCII | re.IGNORECASE)


def _distinct(column: pd.Series[Any]) -> tuple[Index, list[str]]:
    """Return codes and trimmed texts. The last text is empty, and stands for a missing cell."""
    values = column.to_numpy(dtype=object)
    try:
        codes, distinct = pd.factorize(values)
    except TypeError:  # a list or a dict in a cell
        codes, distinct = pd.factorize(objects([str(value) for value in values]))
    whole = column.dtype.kind == "f"  # a missing cell turns the labels 1, 2 into 1.0, 2.0
    return codes, [*(str(v).strip().removesuffix(".0" * whole) for v in distinct), ""]


def texts(column: pd.Series[Any], *, names: bool = False) -> Objects:
    """Return trimmed text, with None for an empty cell.

    With `names`, ``NA`` and the like are names and not marks of a missing value.
    """
    codes, distinct = _distinct(column)
    blank = {""} if names else _NOT_REPORTED
    return objects([None if text.lower() in blank else text for text in distinct])[codes]


def numbers(column: pd.Series[Any]) -> tuple[Array, Index]:
    """Return the numbers, NaN where there is none, and the rows that hold something else."""
    if column.dtype.kind in "fiu":
        return column.to_numpy(dtype=float, na_value=np.nan, copy=True), np.empty(0, dtype=np.intp)
    codes, distinct = _distinct(column)
    values = np.array([float(text) if _NUMBER.fullmatch(text) else np.nan for text in distinct])
    other = np.isnan(values)
    other[other] = [distinct[i].lower() not in _NOT_REPORTED for i in np.flatnonzero(other)]
    return values[codes], np.flatnonzero(other[codes])


def moderator(column: pd.Series[Any], from_file: bool) -> Any:
    """Return a column as numbers, truth values or text, whichever it holds throughout."""
    if not from_file and (
        column.dtype.kind != "O" or isinstance(column.dtype, pd.CategoricalDtype)
    ):
        return column.array.copy()
    values, other = numbers(column)
    if not len(other):
        whole = (np.abs(values) < 2**53).all() and (values == np.round(values)).all()
        return pd.Series(values.astype(np.int64) if whole else values).array
    text = texts(column)
    if {cell.lower() for cell in text if cell} <= {"true", "false"}:
        return pd.array([cell and cell.lower() == "true" for cell in text], dtype="boolean")
    # Among words, NA may be North America.
    return pd.Series(texts(column, names=True), dtype=object).array
