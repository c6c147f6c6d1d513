"""Cells as text and as numbers, in the forms that papers print and people type."""

from __future__ import annotations

import contextlib
import re
import unicodedata
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from sm_synth.numerics.linalg import Array, Index, Mask

Objects: TypeAlias = NDArray[np.object_]

_LOOK_ALIKES = {
    **dict.fromkeys(map(ord, "\xa0\u2007\u2009\u202f"), " "),
    **dict.fromkeys(map(ord, "\u200b\ufeff\xad"), ""),
    **{wide: chr(wide - 0xFEE0) for wide in range(0xFF01, 0xFF5F)},
}
DASHES = dict.fromkeys(map(ord, "\u2212\u2010\u2011\u2012\u2013\u2014\ufe63\uff0d"), "-")
_NOT_REPORTED = {"na", "n/a", "n.a.", "#n/a", "#na", "nan", "null", "nr", "n.r.", "not reported"}
_EMPTY = {"", ".", "...", "\u2026"}
_UNKNOWN = re.compile(
    r"unknown|unclear|unspecified|unreported|missing|n\.?[sd]\.?|n/r|\?+"
    r"|not (?:known|stated|specified|given|available|provided|described|clear)"
)
#: Marks of footnotes. A raised digit is none, as it may be a power.
MARKS = "\u2020\u2021\xa7\xb6\u2016\u1d43\u1d47\u1d9c\u1d48\u1d49\u1da0\u1d4d\u02b0\xaa"
STARS = f"*\u2217\u204e {MARKS}"
#: Stands for a workbook's formula whose value was never computed.
UNCOMPUTED = "=(no stored value)"
UNCOMPUTED_CAUSE = "the cell is a formula with no stored value. Open the workbook and save it"
_NUMBER = re.compile(
    r"([+-]?) ?(\d[\d.,' \u2019]*|[.,]\d+)"
    r"(?:e([+-]?\d{1,3})| ?[x\xd7] ?10(?:\^|(?=-))([+-]?\d{1,3}))?",
    re.ASCII | re.IGNORECASE,
)
_EITHER = re.compile(r"[1-9]\d{0,2}[.,]\d{3}")
_GROUPED = re.compile(r"([1-9]\d{0,2}([.,' \u2019])\d{3}(?:\2\d{3})*)(?:(?!\2)([.,])(\d+))?")
_DECIMAL = re.compile(r"(\d*)(?:([.,])(\d*))?")
_LONGEST = 60
_FEW = 100


def objects(values: Sequence[Any]) -> Objects:
    """Put any values, even tuples, into a flat array."""
    return np.fromiter(values, dtype=object, count=len(values))


def no_texts(size: int) -> Objects:
    """Return a column of None."""
    return np.empty(size, dtype=object)


def filled(texts: Objects) -> Mask:
    """Mark the texts that are not None. On a long column this is quicker than pandas."""
    return np.asarray(texts != None)  # noqa: E711


def tidy(text: str) -> str:
    """Trim text, and make the spaces, accents and wide letters that look alike the same."""
    if not text.isascii():
        text = unicodedata.normalize("NFC", text.translate(_LOOK_ALIKES))
    return text.strip()


def not_reported(text: str) -> bool:
    """Say whether trimmed text marks a value as missing: ``NR``, ``NA``, a dash."""
    lower = text.lower()
    return lower in _NOT_REPORTED or lower in _EMPTY or not text.translate(DASHES).strip("-")


def is_dash(text: str) -> bool:
    """Say whether a cell is nothing but dashes."""
    return set(text.translate(DASHES).strip()) == {"-"}


def is_unknown(text: str | None) -> bool:
    """Say whether a cell says that its value is not known. An empty one or a dash does not."""
    lower = (text or "").lower().rstrip(STARS)
    return lower in _NOT_REPORTED or _UNKNOWN.fullmatch(lower) is not None


def factorized(values: Objects) -> tuple[Index, Any]:
    """Return what `pandas.factorize` does, sooner where values come in runs, as studies do."""
    if len(values) > _FEW and isinstance(values[0], str) and values[1] is values[0]:
        with contextlib.suppress(TypeError, ValueError):  # pd.NA is neither equal nor unequal
            starts = np.append(True, values[1:] != values[:-1])
            codes, uniques = pd.factorize(values[starts])
            return codes[starts.cumsum() - 1], uniques
    return pd.factorize(values)


def distinct(column: pd.Series[Any]) -> tuple[Index, list[Any]]:
    """Return codes and the distinct cells. The last is ``""``, and stands for a missing cell."""
    values = column.to_numpy(dtype=object)
    if len(values) < _FEW and set(map(type, values)) == {str}:  # quicker than pandas to start
        seen: dict[str, int] = {}
        return np.array([seen.setdefault(value, len(seen)) for value in values]), [*seen, ""]
    try:
        codes, uniques = factorized(values)
    except (TypeError, ValueError):  # a list or a dict in a cell
        codes, uniques = pd.factorize(objects([str(value) for value in values]))
    return codes, [*uniques, ""]


def texts(column: pd.Series[Any], *, names: bool = False) -> Objects:
    """Return trimmed text, with None for an empty cell.

    With `names`, ``NA`` and the like are names and not marks of a missing value.
    """
    codes, uniques = distinct(column)
    if names and set(map(type, uniques)) == {str} and "".join(uniques).isascii():
        return objects([text or None for text in map(str.strip, uniques)])[codes]
    # A missing cell turns the labels 1, 2 into 1.0, 2.0.
    uniques = [tidy(v) if isinstance(v, str) else str(v).removesuffix(".0") for v in uniques]
    return objects([t if t and (names or not not_reported(t)) else None for t in uniques])[codes]


@dataclass(frozen=True)
class Numeral:
    """A number as written. With a `mark` of ``?``, as in ``1,204``, it could be either."""

    sign: str
    whole: str
    mark: str
    fraction: str
    exponent: str
    separator: str = ""

    @classmethod
    def of(cls, text: str) -> Numeral | None:
        """Take a number apart, ignoring significance stars; None if `text` is not one."""
        text = text.translate(DASHES).replace("\xb7", ".").rstrip(STARS).lstrip()
        if len(text) > _LONGEST or not (match := _NUMBER.fullmatch(text)):
            return None
        sign = match[1]
        body = match[2].rstrip()
        exponent = match[3] or match[4] or ""
        if _EITHER.fullmatch(body) and not exponent:
            return cls(sign, body[:-4], "?", body[-3:], "", body[-4])
        if parts := _DECIMAL.fullmatch(body):
            if parts[2] == "," and not parts[3]:
                return None
            return cls(sign, parts[1], parts[2] or "", parts[3] or "", exponent)
        if parts := _GROUPED.fullmatch(body):
            return cls(
                sign, parts[1].replace(parts[2], ""), parts[3] or "", parts[4] or "", exponent
            )
        return None

    def value(self, grouped: bool = False) -> float:
        """Return the number, with an open mark as a decimal one or else between thousands."""
        point = "" if grouped else "."
        return float(f"{self.sign}0{self.whole}{point}{self.fraction}e{self.exponent or 0}")


@dataclass(frozen=True)
class Style:
    """Which decimal marks a table's other numbers show beyond doubt."""

    comma: bool = False
    point: bool = True

    @classmethod
    def of(cls, columns: Iterable[pd.Series[Any]], others: Iterable[pd.Series[Any]] = ()) -> Style:
        """Look through the columns that hold numbers, and through `others` if those show none."""
        numeric, rest = (
            [column.to_numpy(dtype=object) for column in group if column.dtype.kind == "O"]
            for group in (columns, others)
        )
        if not any("," in _joined(values) for values in numeric + rest):
            return cls()
        marks: set[str] = set()
        for group in (numeric, rest):
            if not marks & {",", "."}:
                cells = {cell for values in group for cell in values if isinstance(cell, str)}
                marks = {numeral.mark for cell in cells if (numeral := Numeral.of(tidy(cell)))}
        return cls("," in marks, "." in marks)

    def resolve(self, numeral: Numeral, count: bool) -> float | None:
        """Return the value of `numeral`, or None if it stays ambiguous."""
        if numeral.mark == "," and not numeral.whole and self.point:  # ",8" beside 4.1
            return None
        if numeral.mark != "?":
            return numeral.value()
        decimal = self.comma and not self.point if numeral.separator == "," else not self.comma
        if not count:
            return numeral.value() if decimal else None
        if not decimal or (numeral.separator == "," and numeral.fraction != "000"):
            return numeral.value(grouped=True)
        return numeral.value() if (numeral.separator, numeral.fraction) == (".", "000") else None


def is_figure(cell: Any) -> bool:
    """Say whether a cell is a number, or one with more of them in brackets."""
    if not isinstance(cell, str):
        return isinstance(cell, Real) and not pd.isna(float(cell))
    front = re.split(r"[(\[\xb1]", tidy(cell[:200]).lstrip("(["))[0]
    return Numeral.of(front.rstrip(")]" + STARS)) is not None


def _joined(values: Objects) -> str:
    try:
        return "".join(values)
    except TypeError:
        return "".join(value for value in values if isinstance(value, str))


def numbers(
    column: pd.Series[Any], style: Style | None = None, *, count: bool = False
) -> tuple[Array, dict[int, str]]:
    """Return the numbers, NaN where there is none, and why some rows have none.

    Each reason starts with the cell's text. In a `count`, ``1,204`` is over a thousand.
    """
    if column.dtype.kind in "fiu":
        return column.to_numpy(dtype=float, na_value=np.nan, copy=True), {}
    style = style or Style.of([column])
    if not style.comma and (plain := _plain(column.to_numpy(dtype=object), count)) is not None:
        return plain, {}
    codes, uniques = distinct(column)
    read = [_number(cell, style, count) for cell in uniques]
    values = np.array([np.nan if isinstance(value, str) else value for value in read])
    rows = np.flatnonzero(np.array([isinstance(value, str) for value in read])[codes])
    return values[codes], {int(row): str(read[codes[row]]) for row in rows}


def as_printed(values: Array) -> Array:
    """Undo single precision, which holds 0.97 as 0.9700000286."""
    with np.errstate(over="ignore", invalid="ignore"):
        single = values.astype(np.float32)
        rows = np.flatnonzero((single == values) & (np.round(values, 6) != values))
    if not len(rows):
        return values
    short = np.array([float(f"{value:.5g}") for value in values[rows]])
    if (short.astype(np.float32) != single[rows]).any():  # they were computed, and not typed
        return values
    values = values.copy()
    values[rows] = short
    return values


def _plain(values: Objects, count: bool) -> Array | None:
    """Convert a column of clean text in one step, or return None."""
    try:
        text = "".join(values)
        if "_" in text or not text.isascii() or (count and "." in text):
            return None
        return np.where(values == "", "nan", values).astype(float)
    except (TypeError, ValueError):
        return None


def _number(cell: Any, style: Style, count: bool) -> float | str:
    if isinstance(cell, Real) and not isinstance(cell, bool):
        return float(cell) if abs(cell) < 1e308 else np.inf  # type: ignore[operator]
    text = tidy(str(cell))
    if not_reported(text):
        return np.nan
    if (word := text.translate(DASHES).lower()).lstrip("+-") in ("inf", "infinity", "\u221e"):
        return -np.inf if word[0] == "-" else np.inf
    if text == UNCOMPUTED:
        return UNCOMPUTED_CAUSE
    shown = repr(text[:40])
    if (numeral := Numeral.of(text)) is None:
        if re.fullmatch(r"[^()\[\]]*[(\[][^()\[\]]*\d[^()\[\]]*[)\]]\W*", text):
            return (
                f"{shown} has brackets, which could hold a standard error, a t or an interval. "
                "Say which in the header, as in 'coef (se)' or 'OR (95% CI)'"
            )
        return f"{shown} is not a number"
    value = style.resolve(numeral, count)
    if value is None:
        return (
            f"{shown} is ambiguous: it could be {numeral.value():g} or "
            f"{numeral.value(grouped=True):g}. Write it without a mark between thousands, and "
            "use one decimal mark throughout"
        )
    return value


def typed(column: pd.Series[Any], style: Style, from_file: bool) -> Any:
    """Return a column as numbers, truth values or text, whichever it holds throughout."""
    if not from_file and (
        column.dtype.kind != "O" or isinstance(column.dtype, pd.CategoricalDtype)
    ):
        return column.array.copy()
    values, other = numbers(column, style)
    if not other:
        whole = (np.abs(values) < 2**53).all() and (values == np.round(values)).all()
        return pd.Series(values.astype(np.int64) if whole else values).array
    text = texts(column)
    if {cell.lower() for cell in set(text) if cell} <= {"true", "false"}:
        return pd.array([cell and cell.lower() == "true" for cell in text], dtype="boolean")
    # Among words, NA may be North America.
    text = texts(column, names=True)
    if all(cell[:1] == "'" for cell in set(text) if cell):
        text = objects([cell and cell[1:] for cell in text])
    return pd.Series(text, dtype=object).array


def looks_typed(values: Any) -> bool:
    """Say whether a column holds only text that `typed` would not leave as it is."""
    if values.dtype.kind != "O":
        return False
    present = [value for value in pd.unique(np.asarray(values, dtype=object)) if not pd.isna(value)]
    if not present or not all(isinstance(value, str) for value in present):
        return False
    column = pd.Series(present, dtype=object)
    return not all(
        isinstance(a, str) and a == b
        for a, b in zip(typed(column, Style.of([column]), True), present, strict=True)
    )


def as_text(value: Any) -> Any:
    """Mark a cell as text, with a leading apostrophe as in a spreadsheet."""
    return f"'{value}" if isinstance(value, str) else value


def is_total(name: str) -> bool:
    """Say whether a study's name is that of a review's pooled row."""
    pooled = r"(?:total|overall|pooled|summary|combined|[RF]E model)(?: \(.*\))?"
    return re.fullmatch(pooled, name, re.IGNORECASE) is not None
