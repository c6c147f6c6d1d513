"""Entry criteria and the rows of baseline tables, as expressions on the reference."""

from __future__ import annotations

import math
import re
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, field
from functools import cache
from typing import NamedTuple

import pandas as pd

from sm_synth.design import guard
from sm_synth.errors import InputError, listing, place, refuse, studies_named
from sm_synth.evidence.table import Table
from sm_synth.models.gnls.inputs.printed_rows import printed_terms
from sm_synth.models.gnls.inputs.regressions import by_study
from sm_synth.notes import warn
from sm_synth.readers.characteristics import Characteristic, read_characteristics
from sm_synth.terms import syntax
from sm_synth.terms.conditions import admits_everyone, condition_code, is_condition
from sm_synth.terms.labels import parse_label
from sm_synth.terms.levels import level_order
from sm_synth.terms.spelling import find, suggestion
from sm_synth.text.ranges import Interval, read_range, settled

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
    def in_words(self) -> str:
        """The condition as it was read, and what the reference is weighted to match."""
        said = [re.sub(r"Q\('(\w+)'\)", r"\1", self.code or "")]
        if names := dict.fromkeys(own.name for own in self.described):
            said.append(f"weighted to its {', '.join(names)}")
        return "; ".join(filter(None, said)) or "as the reference"

    @property
    def variables(self) -> list[str]:
        """The variables that the reference needs for this."""
        codes = filter(None, [self.code, *(own.code for own in self.described)])
        return [name for code in codes for name in syntax.variables(code)]


class _Columns:
    """Reads names against the reference's columns."""

    def __init__(self, frame: pd.DataFrame) -> None:
        self.header = [name for name in frame.columns if isinstance(name, str)]
        self._terms, self.condition = printed_terms(frame, []), cache(self._condition)

    def _condition(self, text: str) -> str:
        guard.check_length(text)
        guard.check_code(code := condition_code(text, self._terms))
        return code

    def understands(self, text: str) -> bool:
        """Say whether words such as ``women`` or ``smoker`` make a condition on these columns."""
        try:
            return not self.lacking(self.condition(text))
        except InputError:
            return False

    def lacking(self, code: str) -> list[str]:
        return [name for name in syntax.variables(code) if find(name, self.header) is None]

    def resembled(self, text: str) -> str | None:
        """Return a column that one of a label's words, or several, may be about."""
        words = [text, *re.findall(r"[a-z]+", text, re.IGNORECASE)]
        return next(filter(None, map(self._terms.resembled, words)), None)

    def _named(self, row: Characteristic) -> tuple[str, str | None]:
        """Split a row's label into its variable and its level."""
        text, level = row.variable, row.level
        if find(text, self.header) is not None:
            return text, level
        guard.check_length(text)
        label, unit = parse_label(text), _WITH_UNIT.fullmatch(text)
        if len(label.parts) == 1 and label.parts[0].categorical:
            return label.codes[0], label.parts[0].level
        if unit and not syntax.is_expression(text) and not is_condition(unit[1]):
            # "Age (years)", or "Sex: male". Beside a percent, any word says whom it counts.
            return unit[1], level or (None if math.isnan(row.percent) else unit[2] or unit[3])
        return text, level

    def variable(self, row: Characteristic, beside: Sequence[Characteristic]) -> str:
        """Return the code for a row of a baseline table, which has the rows `beside` it too."""
        (text, level), share = self._named(row), not math.isnan(row.percent)
        if level is not None and not share:
            raise InputError("a level takes a percent, and figures by subgroup are not used.")
        if (column := find(text, self.header)) is not None:
            code = f"Q({column!r})"
        elif share and is_condition(text) and not (level and not re.search("[<>=]", text)):
            code = self.condition(text)
        elif group := self._terms.group(f"{text} {level}" if level else text):
            if not (level and group[0].interval):
                return self._terms.code(group)
            column = group[0].variable
            code = f"Q({column!r})"
        else:
            guard.check_code(code := syntax.code_for(parse_label(text).text))
        if level is None or self.lacking(code):
            return code
        numeric = not self._terms.knows(column) or self._terms.scale(str(column)).numeric
        if numeric and isinstance(band := read_range(level), Interval):
            others = (own for name, own in map(self._named, beside) if own and name == text)
            bands = [own for own in map(read_range, others) if isinstance(own, Interval)]
            if band.low < band.high:
                band = settled([*dict.fromkeys([band, *bands])], continued=True)[0]
            return " & ".join(f"({test})" for test in band.tests(f"({code})"))
        return self.condition(f"{code} == {level if not level_order(level)[0] else repr(level)}")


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
            notes.append(
                warn(f"{where}: that is no condition, such as 'age >= 45', and is not used.")
            )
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
    if (unknown := table.unknown("eligibility")).any():
        notes.append(
            f"The eligibility of {studies_named(table.name[unknown])} is not known, so every row "
            "of reference is taken to be eligible."
        )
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
    of_study: dict[str, list[Characteristic]] = {}
    unread: list[tuple[str, Characteristic]] = []
    for row in sheet.rows:
        of_study.setdefault(row.study, []).append(row)
    for row in sheet.rows:
        if (study := listed[row.study]) is None:
            continue
        try:
            code = columns.variable(row, of_study[row.study])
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
            unread.append((study, row))
    for study, row in unread:
        like = columns.resembled(row.name)
        matched = [name for own in found[study].described for name in syntax.variables(own.code)]
        if like and not find(like, [*outcome, *matched]):
            notes.append(warn(f"{row.where}: it is not used. If it is about {like!r}, name it so."))
    notes += [
        f"In characteristics, {why}, so it is not matched for {studies_named(names)}."
        for why, names in unused.items()
    ]
    if strangers:
        notes.append(
            warn(f"Characteristics with no coefficients are not used: {listing(strangers, None)}.")
        )
    if absent:
        notes.append(f"There are no characteristics for {listing(absent, 20)}.")
