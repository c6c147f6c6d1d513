"""Entry criteria and the rows of baseline tables, as expressions on the reference."""

from __future__ import annotations

import math
import re
from collections.abc import Collection, Iterator
from dataclasses import dataclass, field
from functools import cache
from typing import NamedTuple

import numpy as np
import pandas as pd

from sm_synth.design import guard
from sm_synth.errors import InputError, listing, place, refuse, studies_named, warn
from sm_synth.evidence.table import Table
from sm_synth.models.gnls.inputs.regressions import by_study
from sm_synth.readers.characteristics import Characteristic, read_characteristics
from sm_synth.terms import syntax
from sm_synth.terms.conditions import admits_everyone, condition_code, is_condition
from sm_synth.terms.labels import parse_label
from sm_synth.terms.levels import level_meant, level_order, sex_named
from sm_synth.terms.ranges import read_range
from sm_synth.terms.spelling import find, suggestion
from sm_synth.text.intervals import Interval

_PERCENT = re.compile(r"(?:n|no\.?)?[ ,(\[]*(?:%|percent|per cent)[)\]]?", re.IGNORECASE)
_WITH_UNIT = re.compile(r"(.+?) ?(?:[(\[](.+)[)\]]|[,:] ?(.+))")


class Described(NamedTuple):
    """A row of a baseline table, the `code` that computes its variable, and that one's name."""

    row: Characteristic
    code: str
    name: str


@dataclass
class Criteria:
    """What is known of one study's people: its `eligibility` as text and as `code`, and more."""

    eligibility: str | None = None
    code: str | None = None
    described: list[Described] = field(default_factory=list)

    @property
    def variables(self) -> list[str]:
        """The variables that the reference needs for this."""
        codes = filter(None, [self.code, *(own.code for own in self.described)])
        return [name for code in codes for name in syntax.variables(code)]


class _Columns:
    """Reads names against the reference's columns."""

    def __init__(self, frame: pd.DataFrame) -> None:
        self._frame, self.header = frame, [name for name in frame.columns if isinstance(name, str)]
        self.levels, self.condition = cache(self._levels), cache(self._condition)

    def _levels(self, name: str) -> list[str] | None:
        if (column := find(name, self.header)) is None or self.header.count(column) > 1:
            return None
        values = self._frame[column]
        if values.dtype.kind in "bifu":
            return None
        values = pd.Series(values.dropna().unique().tolist())
        return None if values.dtype.kind in "bifu" else sorted({str(v).strip() for v in values})

    def meant(self, text: str) -> tuple[str, str] | None:
        """Return the column and the level that `text` stands for, unless it is a column itself."""
        if find(text, self.header) is not None:
            return None
        levels = ((name, level_meant(name, text, self.levels(name) or ())) for name in self.header)
        found = {name: level for name, level in levels if level is not None}
        if len(found) > 1:
            raise InputError(f"it is a level of {listing(found)}. Name the variable too.")
        return next(iter(found.items()), None) or self._indicated(text)

    def _indicated(self, text: str) -> tuple[str, str] | None:
        """Find a sex in a column of 0 and 1 that is named for it, or else for the other."""
        sex, frame = sex_named(text), self._frame
        found = [
            (name, "yes" if sex_named(name) == sex else "no")
            for name in self.header
            if sex and sex_named(name) and np.isin(frame[name].dropna().to_numpy(), (0, 1)).all()
        ]
        return min(found, key=lambda own: own[1] == "no", default=None)

    def _condition(self, text: str) -> str:
        guard.check_length(text)
        guard.check_code(code := condition_code(text, self.levels, self.meant))
        return code

    def understands(self, text: str) -> bool:
        """Say whether words such as ``women`` or ``smoker`` make a condition on these columns."""
        try:
            return not self.lacking(self.condition(text))
        except InputError:
            return False

    def lacking(self, code: str) -> list[str]:
        return [name for name in syntax.variables(code) if find(name, self.header) is None]

    def variable(self, row: Characteristic) -> str:
        """Return the code for a row of a baseline table."""
        text, level, share = row.variable, row.level, not math.isnan(row.percent)
        if find(text, self.header) is None:
            guard.check_length(text)
            label, unit = parse_label(text), _WITH_UNIT.fullmatch(text)
            if len(label.parts) == 1 and label.parts[0].categorical:
                text, level = label.codes[0], label.parts[0].level
            elif unit and not syntax.is_expression(text) and not is_condition(unit[1]):
                text, inside = unit[1], unit[2] or unit[3]  # "Age (years)", or "Sex: male"
                # Beside a percent, any other word says whom it counts, and so must be a level.
                level = level or (inside if share and not _PERCENT.fullmatch(inside) else None)
        if (column := find(text, self.header)) is not None:
            code = f"Q({column!r})"
        elif share and is_condition(text) and not (level and not re.search("[<>=]", text)):
            code = self.condition(text)
        elif meant := self.meant(f"{text} {level}" if level else text):
            code, level = f"Q({meant[0]!r})", meant[1]
        else:
            guard.check_code(code := syntax.code_for(parse_label(text).text))
        if level is not None and not share:
            raise InputError("a level takes a percent, and figures by subgroup are not used.")
        return code if level is None or self.lacking(code) else self._at_level(code, level)

    def _at_level(self, code: str, level: str) -> str:
        found = None if self.levels(syntax.variables(code)[0]) else read_range(level)
        if not isinstance(found, Interval):
            return self.condition(
                f"({code}) == {level if not level_order(level)[0] else repr(level)}"
            )
        # The range 25-30 leaves 30 to the next, and 25-29.9 or 40-49 keeps its end.
        closed = f"{found.high:g}"[-1] in "49" if found.has_high is None else found.has_high
        limits = [
            (found.low, ">" if found.has_low is False else ">="),
            (found.high, "<=" if closed else "<"),
        ]
        return self.condition(
            " and ".join(f"{code} {op} {at}" for at, op in limits if abs(at) < math.inf)
        )


def criteria_of(
    table: Table, characteristics: object, frame: pd.DataFrame, outcome: Collection[str]
) -> tuple[dict[str, Criteria], list[str]]:
    """Return each study's criteria, and notes. `outcome` are the variables that are not matched."""
    columns, names = _Columns(frame), list(dict.fromkeys(table.name))
    texts = dict(zip(table.name, by_study(table, "eligibility"), strict=True))
    found, notes, faults = {name: Criteria() for name in names}, list[str](), []
    for name, text in texts.items():
        if text is None or admits_everyone(text):
            continue
        where = f"{place(name, None, None)}, eligibility {text[:80]!r}"
        if not is_condition(text) and not columns.understands(text):
            warn(note := f"{where}: that is no condition, such as 'age >= 45', and is not used.")
            notes.append(note)
            continue
        try:
            found[name] = Criteria(text, code := columns.condition(text))
            for variable in (v for v in columns.lacking(code) if not find(v, outcome)):
                close = suggestion(variable, columns.header)
                raise InputError(
                    f"it needs the variable {variable!r}, which reference lacks.{close}"
                )
            if own := [v for v in syntax.variables(code) if find(v, outcome)]:
                raise InputError(
                    f"it selects on the outcome {own[0]!r}, which GNLS cannot allow for."
                )
        except InputError as error:
            faults.append(f"{where}: {error}")
    if characteristics is not None:
        faults += _describe(found, characteristics, columns, outcome, notes)
    refuse(faults)
    return found, notes


def _describe(
    found: dict[str, Criteria],
    source: object,
    columns: _Columns,
    outcome: Collection[str],
    notes: list[str],
) -> Iterator[str]:
    """Add the rows of the baseline tables to `found`, and yield their faults."""
    sheet, strangers, unused = read_characteristics(source), [], dict[str, dict[str, None]]()
    notes += sheet.notes
    listed = {name: find(name, found) for name in dict.fromkeys(row.study for row in sheet.rows)}
    absent = [name for name in found if name not in listed.values()]
    for name in (name for name, own in listed.items() if own is None):
        if close := suggestion(name, absent):
            yield f"{place(name, None, None)} of characteristics has no coefficients.{close}"
        strangers.append(name)
    for row in sheet.rows:
        if (study := listed[row.study]) is None:
            continue
        try:
            code = columns.variable(row)
        except InputError as error:
            yield f"{row.where}: {error}"
            continue
        if any(find(name, outcome) for name in syntax.variables(code)):
            unused.setdefault(f"{row.name!r} is the outcome", {})[study] = None
        elif not (lacking := columns.lacking(code)):
            found[study].described.append(Described(row, code, row.name))
        elif close := suggestion(lacking[0], columns.header):
            yield f"{row.where}: reference has no {lacking[0]!r}.{close}"
        else:
            unused.setdefault(f"reference lacks {row.name!r}", {})[study] = None
    notes += [
        f"In characteristics, {why}, so it is not matched for {studies_named(names)}."
        for why, names in unused.items()
    ]
    if strangers:
        notes.append(
            f"Characteristics with no coefficients are not used: {listing(strangers, None)}."
        )
        warn(notes[-1])
    if absent:
        notes.append(f"There are no characteristics for {listing(absent, 20)}.")
