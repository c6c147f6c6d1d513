"""Reading the papers' baseline tables."""

from __future__ import annotations

import re
from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import compress
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from sm_synth.errors import InputError, listing, place, refuse
from sm_synth.evidence import headers
from sm_synth.evidence.columns import BASELINES
from sm_synth.notes import Caution, Note, introduced, warn
from sm_synth.readers.printed.fields import Fields, open_table
from sm_synth.readers.printed.joined_cells import split_cell
from sm_synth.readers.sheets.files import Sheet
from sm_synth.terms.spelling import fold
from sm_synth.text import cells
from sm_synth.text.cells import Objects

_FIGURES = BASELINES.figures("estimate")
_OPEN, _CLOSE, _TO = r"[(\[]", r"[)\]]", "[-,;]"
_COUNT, _PERCENT = r"(?:n|no\.?|number|count)", r"(?:%|percent)"
#: What a header, or the end of a row's label, says that a cell holds.
_FORMS = {
    rf"mean(?:{_OPEN}sd{_CLOSE}|\xb1sd|\+/-sd)": ("mean", "sd"),
    rf"mean(?:{_OPEN}sem?{_CLOSE}|\xb1sem?|\+/-sem?)": ("mean", "se"),
    rf"{_COUNT}{_OPEN}{_PERCENT}{_CLOSE}": ("n", "percent"),
    rf"{_PERCENT}{_OPEN}{_COUNT}{_CLOSE}": ("percent", "n"),
    rf"median{_OPEN}(?:iqr|q1{_TO}q3|p25{_TO}p75){_CLOSE}": ("median", "q1", "q3"),
    rf"median{_OPEN}(?:range|min{_TO}max){_CLOSE}": ("median", "min", "max"),
    rf"mean{_OPEN}(?:range|min{_TO}max){_CLOSE}": ("mean", "min", "max"),
    rf"iqr|q1{_TO}q3": (None, "q1", "q3"),
    rf"range|min{_TO}max": (None, "min", "max"),
    "mean": ("mean",),
    "median": ("median",),
    _PERCENT: ("percent",),
}
_Form = tuple[str | None, ...]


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
    notes: list[Note]


def read_characteristics(source: Any) -> Characteristics:
    """Read ``study``, ``variable``, and any of the figures, apart or in joined cells."""
    if isinstance(source, Characteristics):
        return source
    try:
        fields = Fields(_unjoined(open_table(source, None, BASELINES)), BASELINES)
        fields.require("study", "variable")
        if fields.columns.keys().isdisjoint(_FIGURES):
            raise InputError(
                f"The table has none of the columns {listing(_FIGURES, None)}, 'mean (SD)', "
                "'n (%)' and 'median (IQR)'."
            )
    except InputError as error:
        raise InputError(f"In characteristics: {error}") from None
    study, variable, level = fields.studies(), fields.text("variable"), fields.text("level")
    for row in range(1, len(fields)):  # a variable is often written once, above its levels
        if variable[row] is None and level[row] and study[row] == study[row - 1]:
            variable[row] = variable[row - 1]
    figures, causes = zip(*map(fields.numbers, _FIGURES), strict=True)
    rows = [*map(Characteristic, study, variable, level, fields.sheet.origin, *figures)]

    faults = [f"{rows[row].where}: {cause}" for by_row in causes for row, cause in by_row.items()]
    counted = pd.notna(fields.text("n", names=False))
    given = np.isnan(figures).mean(axis=0) < 1
    notes = list(fields.notes)
    if (bare := np.flatnonzero(counted & ~given)).size:
        statement = f"a count with no percent is not used: {listing(rows[j].name for j in bare)}."
        notes.append(Note(statement, code="count-unused"))
    rows = list(compress(rows, given))
    for characteristic in rows:
        faults += [f"{characteristic.where}: {cause}" for cause in _impossible(characteristic)]
    refuse(faults)
    refuse(_repeats(rows))
    for name, column in fields.others.items():
        if any(re.match(r"[-+<>]?\.?\d", text) for text in cells.texts(column) if text):
            statement = f"The column {name!r} of characteristics holds numbers, and is not used."
            notes.append(warn(Caution(statement, code="column-unused")))
    return Characteristics(rows, introduced("In characteristics: ", notes))


def _form(text: str) -> _Form | None:
    text = fold(text).translate(cells.DASHES).rstrip(cells.STARS)
    return next((form for pattern, form in _FORMS.items() if re.fullmatch(pattern, text)), None)


def _labelled(label: str | None) -> tuple[str | None, _Form | None]:
    """Split ``Age, mean (SD)`` or ``Male (%)`` into the variable and the form of its cells."""
    for at in re.finditer(r"[ ,;:(\[\u2013\u2014]", (label or "")[:200]):
        assert label is not None
        name, rest = label[: at.start()].rstrip(" ,;:\u2013\u2014"), label[at.end() :]
        wrapped = at[0] in "([" and rest[-1:] in ")]"
        if name and (form := _form(rest[:-1] if wrapped else rest)) and form[0]:
            return name, form
    return label, None


def _unjoined(sheet: Sheet) -> Sheet:
    """Give each figure a column. Two columns may give one figure, if no row fills both."""
    roles = [headers.role(name, BASELINES) for name in sheet.header]
    if "variable" not in roles:
        return sheet
    written = cells.texts(sheet.columns[roles.index("variable")], names=True)
    written = cells.objects([text and (text.rstrip(cells.STARS) or text) for text in written])
    labelled = [_labelled(text) for text in written]
    labels = [label for label, _ in labelled]
    stated = [form for _, form in labelled]
    for row in range(1, len(written)):  # a variable is often written once, above its levels
        stated[row] = stated[row] if written[row] else stated[row - 1]
    by_figure: dict[str, Objects] = {}
    others = []
    faults = []
    for name, role, column in zip(sheet.header, roles, sheet.columns, strict=True):
        form = _form(name) or ((role,) if role in (*_FIGURES, "n") else None)
        if form is None and role != "value":
            others.append((name, pd.Series(labels, dtype=object) if role == "variable" else column))
            continue
        for row in np.flatnonzero(pd.notna(cells.texts(column))).tolist():
            try:
                parts = _parts(column.iat[row], form, stated[row], name)
            except InputError as error:
                faults.append(f"Row {sheet.origin[row]}, {written[row]!r}: {error}")
                continue
            for figure, part in parts.items():
                values = by_figure.setdefault(figure, cells.no_texts(len(written)))
                if values[row] is not None and figure != "n":
                    faults.append(
                        f"Two columns give the {figure} of row {sheet.origin[row]}. Keep one."
                    )
                values[row] = part
        for figure in filter(None, form or ()):
            by_figure.setdefault(figure, cells.no_texts(len(written)))
    refuse(faults)
    by_figure.pop("se", None)
    others += [(name, pd.Series(values, dtype=object)) for name, values in by_figure.items()]
    return replace(sheet, header=[name for name, _ in others], columns=[c for _, c in others])


def _parts(cell: Any, header: _Form | None, label: _Form | None, title: str) -> dict[str, Any]:
    """Split a cell such as ``54.2 (9.1)``, ``412 (37%)`` or ``5.4 (5.1-5.9)``.

    Its column's header and its row's label may each say what it holds.
    """
    # "HbA1c (%)" gives a unit, and under "sd", "Age, mean (SD)" says nothing new.
    single = header is not None and len(header) == 1
    unit = label == ("percent",) and header is not None
    agreed = header and label and (header[: len(label)] == label or header[0] is None)
    form = header if label is None or unit or agreed or (single and "se" not in label) else label
    text = cells.tidy(str(cell))
    if form is None and "%" in text:
        form = ("n", "percent")
    if form is None:
        raise InputError(
            f"nothing says what {text[:40]!r} under {title!r} is. End the row's label with 'mean "
            "(SD)', 'median (IQR)' or 'n (%)'."
        )
    if "se" in form:
        raise InputError(
            "it gives the standard error of the mean. Multiply that by the square root of the "
            "study's n, and give it as the SD."
        )
    if "percent" in form and "%" in text:  # the sign says which figure is the percent
        front = "%" in re.split(r"[(\[]", text)[0]
        form = ("percent", "n") if front else ("n", "percent")
        cell = re.sub(r"(?<=\d) ?%", "", text, count=1)
    if len(form) == 1:
        return {str(form[0]): cell}
    inside = "interval" if len(form) == 3 else str(form[1])
    figures = split_cell(headers.Joined(form[0], inside), cell)
    if form[0] == "n" and cells.Numeral.of(str(figures[0])) is None and figures[0] != "":
        raise InputError(f"{text[:40]!r} is not a count with its percent, as '412 (37%)' is.")
    parts = zip(filter(None, form), figures, strict=False)
    return {figure: part for figure, part in parts if part != ""}


def _impossible(row: Characteristic) -> Iterator[str]:
    if row.study is None or row.variable is None:
        yield "it needs a study and a variable."
    if np.isinf([getattr(row, name) for name in _FIGURES]).any():
        yield "a figure is infinite."
    if row.percent < 0 or row.percent > 100:
        yield f"the percent {row.percent:g} must lie between 0 and 100."
    if row.sd < 0:
        yield f"the sd {row.sd:g} cannot be negative."
    if not np.isnan(row.percent + row.mean):
        yield "it has both a percent and a mean. Keep one."
    for names in (("min", "q1", "median", "q3", "max"), ("min", "mean", "max")):
        given = {name: getattr(row, name) for name in names if not np.isnan(getattr(row, name))}
        if (np.diff([*given.values()]) < 0).any():
            figures = ", ".join(f"{name} {value:g}" for name, value in given.items())
            yield f"its figures are out of order: {figures}."


def _repeats(rows: list[Characteristic]) -> Iterator[str]:
    first: dict[object, Characteristic] = {}
    for row in rows:
        for name in _FIGURES:
            if np.isnan(getattr(row, name)):
                continue
            if (other := first.setdefault((row.study, fold(row.name), name), row)) is not row:
                yield (
                    f"{row.where}: its {name} is given twice (also in row {other.origin}). Give "
                    "one figure for the whole study, or for the controls of a case-control study."
                )
