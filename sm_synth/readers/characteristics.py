"""Reading the papers' baseline tables."""

from __future__ import annotations

import re
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from sm_synth.errors import InputError, listing, place, refuse, warn
from sm_synth.evidence import columns as headers
from sm_synth.readers.printed.fields import Fields, open_table
from sm_synth.readers.printed.joined_cells import split
from sm_synth.readers.sheets.files import Sheet
from sm_synth.terms.spelling import fold
from sm_synth.text import cells

_FIGURES = ("mean", "sd", "percent", "median", "q1", "q3", "min", "max")
_ROLES = {
    "study": "",
    "variable": "characteristic term",
    "level": "category",
    "mean": "average",
    "sd": "std stddev standarddeviation",
    "percent": "% pct percentage",
    "median": "p50",
    "q1": "p25 lowerquartile",
    "q3": "p75 upperquartile",
    "min": "minimum",
    "max": "maximum",
    "n": "count",
}
#: The headers of joined cells, and the figures in them.
_JOINED = {
    r"mean(\(sd\)|\[sd\]|\xb1sd|\+/-sd)": ("mean", "sd"),
    r"(n|no\.?|number|count)[(\[]%[)\]]": ("n", "percent"),
    r"median[(\[](iqr|q1[-,;]q3|p25[-,;]p75)[)\]]": ("median", "q1", "q3"),
    r"median[(\[](range|min[-,;]max)[)\]]": ("median", "min", "max"),
    r"iqr|q1[-,;]q3": (None, "q1", "q3"),
    r"range|min[-,;]max": (None, "min", "max"),
}


class Characteristic(NamedTuple):
    """One row of a baseline table. A figure that it does not give is NaN."""

    study: str
    variable: str
    level: str | None
    origin: Any
    mean: float
    sd: float
    percent: float
    median: float
    q1: float
    q3: float
    min: float
    max: float

    @property
    def name(self) -> str:
        """The variable, with its level."""
        return self.variable if self.level is None else f"{self.variable}[T.{self.level}]"

    @property
    def where(self) -> str:
        """The row's study and variable, for errors."""
        study = place(self.study, None, None)
        return f"{study}, variable {self.name!r} (row {self.origin} of characteristics)"


@dataclass(frozen=True)
class Characteristics:
    """The rows that give a figure, and what was assumed in reading them."""

    rows: list[Characteristic]
    notes: list[str]


def read_characteristics(source: Any) -> Characteristics:
    """Read ``study``, ``variable``, and any of the figures, apart or in joined cells."""
    if isinstance(source, Characteristics):
        return source
    try:
        fields = Fields(_unjoined(open_table(source, None, _ROLES)), _ROLES)
        fields.require("study", "variable")
        if fields.columns.keys().isdisjoint(_FIGURES):
            raise InputError(
                f"The table has none of the columns {listing(_FIGURES, None)}, 'mean (SD)', "
                "'n (%)' and 'median (IQR)'."
            )
    except InputError as error:
        raise InputError(f"In characteristics: {error}") from None
    if "percent" in fields.columns:
        fields.columns["percent"] = fields.columns["percent"].map(_without_sign)
    study, variable, level = fields.studies(), fields.text("variable"), fields.text("level")
    for row in range(1, len(fields)):  # a variable is often written once, above its levels
        if variable[row] is None and level[row] and study[row] == study[row - 1]:
            variable[row] = variable[row - 1]
    figures, causes = zip(*map(fields.numbers, _FIGURES), strict=True)
    rows = [*map(Characteristic, study, variable, level, fields.sheet.origin, *figures)]

    faults = [f"{rows[row].where}: {cause}" for own in causes for row, cause in own.items()]
    counted, given = pd.notna(fields.text("n", names=False)), np.isnan(figures).mean(axis=0) < 1
    notes = list(fields.notes)
    if (bare := np.flatnonzero(counted & ~given)).size:
        notes.append(f"a count with no percent is not used: {listing(rows[j].name for j in bare)}.")
    rows = [own for own, kept in zip(rows, given, strict=True) if kept]
    refuse([*faults, *(f"{own.where}: {cause}" for own in rows for cause in _impossible(own))])
    refuse(_repeats(rows))
    for name, column in fields.others.items():
        if any(re.match(r"[-+<>]?\.?\d", text) for text in cells.texts(column) if text):
            warn(note := f"The column {name!r} of characteristics holds numbers, and is not used.")
            notes.append(note)
    return Characteristics(rows, [f"In characteristics: {note}" for note in notes])


def _without_sign(cell: Any) -> Any:
    return re.sub(r"(?<=\d) ?%", "", cell) if isinstance(cell, str) else cell


def _unjoined(sheet: Sheet) -> Sheet:
    """Split the joined columns. Two columns may give one figure, if no row fills both."""
    found: dict[str, pd.Series[Any]] = {}
    others = []
    for name, column in zip(sheet.header, sheet.columns, strict=True):
        text = fold(name).translate(cells.DASHES)
        joined = next((own for form, own in _JOINED.items() if re.fullmatch(form, text)), None)
        if joined is not None:
            parts = _parts(joined, column)
        elif (role := headers.role(name, _ROLES)) in (*_FIGURES, "n"):
            parts = {str(role): column}
        else:
            others.append((name, column))
            continue
        for role, part in parts.items():
            if role in found:
                new, old = (pd.notna(cells.texts(own)) for own in (part, found[role]))
                if (new & old).any() and role != "n":
                    row = sheet.origin[(new & old).argmax()]
                    raise InputError(f"Two columns give the {role} of row {row}. Keep one.")
                part = pd.Series(np.where(new, part.astype(object), found[role].astype(object)))
            found[role] = part
    header, columns = zip(*others, *found.items(), strict=True) if others or found else ((), ())
    return replace(sheet, header=list(header), columns=list(columns))


def _parts(roles: tuple[str | None, ...], column: pd.Series[Any]) -> dict[str, pd.Series[Any]]:
    """Split cells such as ``54.2 (9.1)``, ``412 (37%)`` or ``5.4 (5.1-5.9)``."""
    if roles[-1] == "percent":  # "37%" alone is no count
        column = column.map(lambda c: f"- ({c})" if re.fullmatch(r"[\d.,]+ ?%", str(c)) else c)
        column = column.map(_without_sign)
    inside = "interval" if len(roles) == 3 else str(roles[1])
    parts = split(headers.Joined(roles[0], inside), column.astype(object))
    return dict(zip(filter(None, roles), parts.values(), strict=False))


def _impossible(own: Characteristic) -> Iterator[str]:
    if own.study is None or own.variable is None:
        yield "it needs a study and a variable."
    if np.isinf([getattr(own, name) for name in _FIGURES]).any():
        yield "a figure is infinite."
    if own.percent < 0 or own.percent > 100:
        yield f"the percent {own.percent:g} must lie between 0 and 100."
    if own.sd < 0:
        yield f"the sd {own.sd:g} cannot be negative."
    if not np.isnan(own.percent + own.mean):
        yield "it has both a percent and a mean. Keep one."
    for names in (("min", "q1", "median", "q3", "max"), ("min", "mean", "max")):
        given = {name: getattr(own, name) for name in names if not np.isnan(getattr(own, name))}
        if (np.diff([*given.values()]) < 0).any():
            figures = ", ".join(f"{name} {value:g}" for name, value in given.items())
            yield f"its figures are out of order: {figures}."


def _repeats(rows: list[Characteristic]) -> Iterator[str]:
    first: dict[object, Characteristic] = {}
    for own in rows:
        for name in (name for name in _FIGURES if not np.isnan(getattr(own, name))):
            if (other := first.setdefault((own.study, fold(own.name), name), own)) is not own:
                yield (
                    f"{own.where}: its {name} is given twice (also in row {other.origin}). Give "
                    "one figure for the whole study, or for the controls of a case-control study."
                )
