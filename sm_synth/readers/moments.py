"""Reading a table of summary statistics, as journals print them."""

from __future__ import annotations

import re
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from sm_synth.errors import InputError, refuse
from sm_synth.evidence import headers
from sm_synth.evidence.columns import MOMENTS
from sm_synth.evidence.moments import Moments
from sm_synth.notes import Caution, Note, warn
from sm_synth.numerics.linalg import Array
from sm_synth.readers.printed.fields import Fields, open_table
from sm_synth.readers.sheets.files import Sheet, Source
from sm_synth.terms.spelling import fold
from sm_synth.text import cells

_NUMBERED = re.compile(r"(?:\(?(\d+)[.)]\s*|(\d+)\s+)(?=\D)(.+)", re.DOTALL)
_NUMBER = re.compile(r"\(?(\d+)(?:\.0?|\))?")
_SIZE = re.compile(r"\bn ?= ?(\d+(?:[,. ]\d{3})*)(?!\d| ?(?:-|\u2013|to) ?\d)", re.IGNORECASE)
_VARYING = re.compile(
    r"\b(?:n'?s?|sample sizes?) (?:rang|var[iy])[^;.]{0,40}"
    r"|\bns? ?= ?\d[\d,]* ?(?:-|\u2013|to) ?\d[\d,]*",
    re.IGNORECASE,
)
_OF_GROUP = re.compile(
    r"\b(?!(?:total|sample|overall|all|note|listwise|with|on)\b)[a-z]+ n ?= ?\d[\d,]*",
    re.IGNORECASE,
)
_BRACKETS_IGNORED = Note(
    "Figures in brackets on the diagonal, such as reliabilities, are ignored.",
    code="diagonal-ignored",
)


def read_moments(
    source: Source, *, nobs: float | None = None, sheet: str | int | None = None
) -> Moments:
    """Read a correlation table with one row for each variable.

    Parameters
    ----------
    source : path, open file or DataFrame
        Has the column ``variable``, a full or triangular correlation matrix whose columns
        are headed by name or number, and ``n``, ``mean`` and ``sd`` as columns or as rows
        below. Only the matrix and ``n`` are needed.
    nobs : int, optional
        The sample's size, in place of any in the table or its title.
    sheet : str or int, optional
        The sheet of a workbook that has several.

    Returns
    -------
    Moments

    Raises
    ------
    InputError
        If the table is ambiguous or impossible.
    """
    table = open_table(source, sheet, MOMENTS)
    written = _first_column(table)
    numbered = [_NUMBERED.fullmatch(text or "") for text in written]
    names = [match[3] if match else text for match, text in zip(numbered, written, strict=True)]
    columns = [_column(table.header, i, name, numbered[i]) for i, name in enumerate(names)]
    # The last rows may be means and the like. A variable may itself be called n or m.
    count = len(names)
    while count and headers.role(names[count - 1] or "", MOMENTS):
        if numbered[count - 1] or names[count - 1] in table.header:
            break
        count -= 1
    rows = list(range(count))
    below = range(count, len(names))
    fields = Fields(table, MOMENTS, "variable", {j for j in columns[:count] if j is not None})
    fields.require("variable", advice=" For individuals' rows, use Moments.from_data.")
    faults = [
        f"Row {table.origin[i]}: the variable's name is missing or repeats an earlier one."
        for i in rows
        if names[i] is None or names.index(names[i]) != i
    ]

    def read(role: str, column: Any = None) -> Array:
        values, causes = fields.numbers(role, column)
        faults.extend(
            f"Variable {names[i]!r} (row {table.origin[i]}): {c}" for i, c in causes.items()
        )
        return values

    matrix = np.full((len(names), len(rows)), np.nan)
    for j, i in enumerate(rows):
        if (position := columns[i]) is not None:  # a triangle may leave out one column
            column = table.columns[position].astype(object).reset_index(drop=True)
            if re.fullmatch(r"[(\[].*[)\]]", str(column[i]).strip()):
                column[i] = ""
                fields.notes.append(_BRACKETS_IGNORED)
            sizes = [r for r in below if headers.role(names[r], MOMENTS) == "n"]
            matrix[:, j] = read(table.header[position], column.mask(column.index.isin(sizes), ""))
            matrix[sizes, j] = cells.numbers(column[sizes], fields.style, count=True)[0]
    given = {role: read(role)[rows] for role in ("n", "mean", "sd")}
    given |= {str(headers.role(names[i], MOMENTS)): matrix[i] for i in below}
    refuse(faults)

    variables = [names[i] for i in rows]
    mean, sd = (None if np.isnan(given[role]).all() else given[role] for role in ("mean", "sd"))
    size = _size(given["n"], table.captions, fields.notes) if nobs is None else nobs
    moments = Moments(pd.DataFrame(matrix[rows], variables, variables), nobs=size, mean=mean, sd=sd)
    moments._notes = tuple(dict.fromkeys(fields.notes))
    return moments


def _first_column(table: Sheet) -> list[Any]:
    """Return the variables' names, as written."""
    header = [
        name if headers.role(name, MOMENTS) == "variable" or not name else None
        for name in table.header
    ]
    kept = [j for j, name in enumerate(header) if name is not None]
    narrow = replace(
        table, header=[table.header[j] for j in kept], columns=[table.columns[j] for j in kept]
    )
    return list(Fields(narrow, MOMENTS, "variable").text("variable"))


def _column(
    header: list[str], row: int, name: str | None, numbered: re.Match[str] | None
) -> int | None:
    """Find a variable's column of the matrix: by name, by number, or in another letter case."""
    number = str(int(numbered[1] or numbered[2])) if numbered else str(row + 1)
    as_numbers = [match[1] if (match := _NUMBER.fullmatch(text)) else None for text in header]
    bare = [match[3] if (match := _NUMBERED.fullmatch(text)) else text for text in header]
    folded = [None if headers.role(text, MOMENTS) else fold(text) for text in bare]
    searches: list[tuple[list[Any], Any]] = [
        (as_numbers, number),
        (bare, name),
        (folded, fold(name)),
    ]
    for among, wanted in searches:
        if wanted in among:
            return len(among) - 1 - among[::-1].index(wanted)
    return None


def _size(column: Array, captions: list[str], notes: list[Note]) -> float:
    sizes = set(column[~np.isnan(column)].tolist())
    if not sizes:
        sizes = {
            float(re.sub(r"\D", "", text)) for line in captions for text in _SIZE.findall(line)
        }
        notes.append(Note("n is taken from the table's title or footnote.", code="n-from-caption"))
        text = " ".join(captions)
        if varying := _VARYING.search(text):
            raise InputError(
                f"The table says {varying[0]!r}, so its figures are from samples of several sizes. "
                "Choose one with nobs=, such as the smallest."
            )
        if len(sizes) == 1 and (group := _OF_GROUP.search(text)):
            caution = Caution(
                f"n is taken from {group[0]!r}.",
                code="n-of-subgroup",
                advice="If that is a subgroup's, pass nobs=.",
            )
            notes.append(warn(caution))
    if len(sizes) != 1:
        values = ", ".join(f"{size:g}" for size in sorted(sizes))
        raise InputError(
            f"n has the values {values}, but one sample has one size. Choose it with nobs=."
            if sizes
            else "The table has no column 'n'. Add one, or pass nobs=."
        )
    return sizes.pop()
