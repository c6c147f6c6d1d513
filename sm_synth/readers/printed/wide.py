"""The table of economics: a column for each regression, and brackets below each estimate."""

from __future__ import annotations

import itertools
import re
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from sm_synth.errors import InputError, choice, listing
from sm_synth.evidence import headers
from sm_synth.evidence.columns import bare
from sm_synth.readers.printed.layout import meanings
from sm_synth.readers.sheets.files import Sheet
from sm_synth.text import cells
from sm_synth.text.cells import objects

_INSIDE = {"se": "se", "t": "t", "z": "z", "p": "p", "ci": "95% CI"}
_STATED = {
    "se": r"standard errors?",
    "t": r"t[ -]?(?:stat|val|ratio)\w*",
    "z": r"z[ -]?(?:stat|val)\w*",
    "p": r"p[ -]?values?",
    "ci": r"95 ?% (?:confidence intervals?|cis?)",
}
_BRACKETS = re.compile(r"[(\[][^()\[\]]*\d[^()\[\]]*[)\]]\W*")
_BOTH = re.compile(r"([^()\[\]]*\d[^()\[\]]*?)\s*([(\[].*)", re.DOTALL)
_NUMBERED = re.compile(r"\(?(?:model ?)?(?:\d{1,2}|[ivx]+)\)?", re.IGNORECASE)
_SIZES = re.compile(r"(?:no|noof|num|numberof)?obs(?:ervations)?")
_STATISTIC = re.compile(
    r"(?:adj\w*|pseudo|within)?r(?:2|\xb2|sq\w*)(?:adj)?|f(?:stat\w*)?|[ab]ic|loglik\w*"
)
_MOST_CELLS = 200_000


def _grid(sheet: Sheet) -> list[list[str]]:
    # Stata's esttab writes ="0.52", so that a spreadsheet leaves the text alone.
    columns = [
        [
            re.sub(r'^="(.*)"$', r"\1", text or "").strip()
            for text in (name, *cells.texts(own, names=True))
        ]
        for name, own in zip(sheet.header, sheet.columns, strict=True)
    ]
    return [list(row) for row in zip(*columns, strict=True)]


def _in_brackets(row: list[str]) -> bool:
    filled = [text for text in row[1:] if not cells.not_reported(text.strip("()[]"))]
    return bool(filled) and all(map(_BRACKETS.fullmatch, filled))


def is_wide(sheet: Sheet) -> bool:
    """Say whether a table has no column of estimates, and brackets below its figures."""
    if len(sheet.header) * len(sheet.origin) > _MOST_CELLS or len(sheet.header) < 2:
        return False
    roles = list(map(meanings, sheet.header))
    if any("study" in own for own in roles[1:]) or ("study" in roles[0] and any(roles[1:])):
        return False
    rows = _grid(sheet)
    return any(
        not row[0] and _in_brackets(row) and above[0] and any(map(cells.is_figure, above[1:]))
        for above, row in itertools.pairwise(rows[1:])
    )


def _kind(brackets: str | None, captions: list[str]) -> str:
    if brackets is not None:
        return choice("brackets", brackets, _INSIDE)
    text = " ".join(captions).lower()
    found = [
        kind
        for kind, words in _STATED.items()
        if re.search(rf"\b{words}(?: are)?(?: shown| reported)? in (?:paren|brack)", text)
    ]
    if len(found) != 1:
        raise InputError(
            "The table has a column for each regression, and its brackets could hold a standard "
            "error or a t. Say which with read_studies(..., brackets='se') or brackets='t'."
        )
    return found[0]


def _names(heads: list[list[str]], width: int) -> tuple[list[str], list[str], bool]:
    """Return each column's study and model, and whether the header gives only numbers."""
    numbers = [row for row in heads if all(_NUMBERED.fullmatch(t) for t in row[1:] if t)]
    worded = [row for row in heads if row not in numbers]
    worded = [row for row in worded if "study" in meanings(row[0])] or worded
    # A name may span several columns.
    spread = [
        pd.Series(row[1:]).replace("", None).ffill().fillna("").tolist() for row in worded[:1]
    ]
    names = spread[0] if spread else numbers[0][1:] if numbers else [""] * (width - 1)
    rest = [row for row in heads if row is not (worded or numbers)[0]]
    models = [" ".join(filter(None, (row[j] for row in rest))) or str(j) for j in range(1, width)]
    return names, models, not worded


def long_form(sheet: Sheet, brackets: str | None) -> tuple[Sheet, list[str]]:
    """Return the table with one row for each coefficient, and the doubts about it."""
    rows, origin = _grid(sheet), [None, *sheet.origin]
    if len(rows[0]) < 2:
        raise InputError("brackets= is for a table with a column for each regression.")
    start = next(
        (
            i
            for i, row in enumerate(rows)
            if i
            and row[0]
            and any(map(cells.is_figure, row[1:]))
            and not all(_NUMBERED.fullmatch(t) and "(" in t for t in row[1:] if t)
        ),
        len(rows),
    )
    upper = [sheet.upper + [""] * (len(rows[0]) - len(sheet.upper))] if any(sheet.upper[1:]) else []
    names, models, unnamed = _names(
        [row for row in upper + rows[:start] if any(row[1:])], len(rows[0])
    )
    captions = sheet.captions + [row[0] for row in rows[1:] if row[0] and not any(row[1:])]
    kind = _kind(brackets, captions)
    records: list[tuple[int, dict[str, Any]]] = []
    features: dict[str, list[str]] = {}
    below = [*rows[1:], [""]]
    paired = {
        i
        for i in range(start, len(rows))
        if rows[i][0] and not below[i][0] and _in_brackets(below[i])
    }
    for i in range(start, len(rows)):
        row, label = rows[i], rows[i][0]
        if i - 1 in paired or not any(row[1:]):
            continue
        if not label:
            raise InputError(
                f"Row {origin[i]}: {listing(filter(None, row))} stands below no estimate, or is a "
                "second row of brackets. Keep one row of brackets below each estimate."
            )
        both = [_BOTH.fullmatch(text) for text in row]
        size = "n" if _SIZES.fullmatch(bare(label)) else headers.role(label)
        described = size in ("n", "events", "mse", "df", "formula") or _STATISTIC.fullmatch(
            bare(label)
        )
        among = i < max(paired, default=0) and any(map(cells.is_figure, row[1:]))
        if i not in paired and (described or not (among or any(both[1:]))):
            features[size if described and size else f"moderator[{label}]"] = row
            continue
        for j in range(1, len(row)):
            found = both[j]
            figure, inside = (
                (found[1], found[2]) if found else (row[j], below[i][j] if i in paired else "")
            )
            if not (cells.not_reported(figure) and cells.not_reported(inside.strip("()[]"))):
                own = {
                    "term": label,
                    "coef": figure,
                    _INSIDE[kind]: re.sub(r"^[(\[]|[)\]]\W*$", "", inside),
                }
                records.append((j, {**own, "row": origin[i]}))
    records.sort(key=lambda record: record[0])
    columns = {
        "study": [names[j - 1] for j, _ in records],
        **{key: [own[key] for _, own in records] for key in ("term", "coef", _INSIDE[kind])},
        **{name: [row[j] for j, _ in records] for name, row in features.items()},
    }
    if len(set(names)) < len(names):
        columns["model"] = [models[j - 1] for j, _ in records]
    doubts = []
    one_size = "n" in features and len(set(features["n"][1:])) == 1
    if (unnamed or one_size) and len(set(names)) > 1:
        doubts.append(
            f"The columns {listing(names)} are taken as separate studies. If they are models of "
            "one sample, write the study's name above them."
        )
    note = f"Each column is a regression, and its brackets are read as {_INSIDE[kind]}."
    return replace(
        sheet,
        header=list(columns),
        columns=[pd.Series(np.array(own, dtype=object), dtype=object) for own in columns.values()],
        origin=objects([own["row"] for _, own in records]),
        from_file=True,
        captions=captions,
        notes=[*sheet.notes, note],
        upper=[],
    ), doubts
