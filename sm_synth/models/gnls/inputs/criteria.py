"""Entry criteria and the rows of baseline tables, as expressions on the reference."""

from __future__ import annotations

import math
import re
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cache
from typing import NamedTuple

from sm_synth.design import guard
from sm_synth.errors import InputError, listing, place, refuse, studies_named
from sm_synth.evidence.resolve import Grammars
from sm_synth.evidence.table import Table
from sm_synth.models.gnls.inputs.regressions import by_study
from sm_synth.notes import Caution, Note, warn
from sm_synth.readers.characteristics import Characteristic, Characteristics
from sm_synth.terms import syntax
from sm_synth.terms.conditions import admits_everyone, condition_code, is_condition
from sm_synth.terms.grammar import Grammar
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
        said = [self.code or ""]
        if names := dict.fromkeys(line.name for line in self.described):
            said.append(f"weighted to its {', '.join(names)}")
        return "; ".join(filter(None, said)) or "as the reference"

    @property
    def variables(self) -> list[str]:
        """The variables that the reference needs for this."""
        codes = filter(None, [self.code, *(line.code for line in self.described)])
        return [name for code in codes for name in syntax.variables(code)]


class _Columns:
    """Reads names against the reference's columns."""

    def __init__(self, grammar: Grammar) -> None:
        self._variables = grammar.variables
        self._groups = grammar.groups
        self.header = grammar.variables.header
        self.condition = cache(self._condition)

    def _condition(self, text: str) -> str:
        guard.check_length(text)
        guard.check_code(code := condition_code(text, self._groups))
        return code

    def _column(self, name: str) -> str | None:
        return self._variables.column(name) or find(name, self.header)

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
        return next(filter(None, map(self._groups.resembled, words)), None)

    def _named(self, row: Characteristic) -> tuple[str, str | None]:
        """Split a row's label into its variable and its level."""
        text = row.variable
        level = row.level
        if self._column(text) is not None:
            return text, level
        guard.check_length(text)
        label = parse_label(text)
        unit = _WITH_UNIT.fullmatch(text)
        if len(label.parts) == 1 and label.parts[0].categorical:
            return label.codes[0], label.parts[0].level
        if unit and not syntax.is_expression(text) and not is_condition(unit[1]):
            # "Age (years)", or "Sex: male". Beside a percent, any word says whom it counts.
            return unit[1], level or (None if math.isnan(row.percent) else unit[2] or unit[3])
        return text, level

    def variable(self, row: Characteristic, beside: Sequence[Characteristic]) -> str:
        """Return the code for a row of a baseline table, which has the rows `beside` it too."""
        text, level = self._named(row)
        share = not math.isnan(row.percent)
        if level is not None and not share:
            raise InputError("a level takes a percent, and figures by subgroup are not used.")
        if (column := self._column(text)) is not None:
            code = self._variables.code(column)
        elif share and is_condition(text) and not (level and not re.search("[<>=]", text)):
            code = self.condition(text)
        elif group := self._groups.group(f"{text} {level}" if level else text):
            if not (level and group[0].interval):
                return self._groups.code(group)
            column = group[0].variable
            code = self._variables.code(column)
        else:
            code = self._variables.expanded(syntax.code_for(parse_label(text).text))
            guard.check_code(code)
        if level is None or self.lacking(code):
            return code
        numeric = column is None or self._variables.scale(column).numeric
        if numeric and isinstance(band := read_range(level), Interval):
            others = (other for name, other in map(self._named, beside) if other and name == text)
            bands = [other for other in map(read_range, others) if isinstance(other, Interval)]
            if band.low < band.high:
                band = settled([*dict.fromkeys([band, *bands])], continued=True)[0]
            return " & ".join(f"({test})" for test in band.tests(f"({code})"))
        return self.condition(f"{code} == {level if not level_order(level)[0] else repr(level)}")


def criteria_of(
    table: Table, sheet: Characteristics | None, grammars: Grammars, outcomes: Collection[str]
) -> tuple[dict[str, Criteria], list[Note]]:
    """Return each study's criteria, and notes. The `outcomes` are not matched."""
    of_grammar = cache(_Columns)

    def columns(study: str) -> _Columns:
        return of_grammar(grammars.of(study))

    criteria = {study: Criteria() for study in table.name}
    notes: list[Note] = []
    faults = []
    for study, text in dict(zip(table.name, by_study(table, "eligibility"), strict=True)).items():
        if text is None or admits_everyone(text):
            continue
        where = f"{place(study, None, None)}, eligibility {text[:80]!r}"
        if not is_condition(text) and not columns(study).understands(text):
            statement = f"{where}: that is no condition, such as 'age >= 45', and is not used."
            notes.append(warn(Caution(statement, code="eligibility-unused", study=study)))
            continue
        try:
            criteria[study] = Criteria(text, _eligibility(text, columns(study), outcomes))
        except InputError as error:
            faults.append(f"{where}: {error}")
    if (unknown := table.unknown("eligibility")).any():
        statement = (
            f"The eligibility of {studies_named(table.name[unknown])} is not known, so every row "
            "of reference is taken to be eligible."
        )
        notes.append(Note(statement, code="eligibility-unknown", in_methods=True))
    if sheet is not None:
        notes += sheet.notes
        studies = _studies_in(sheet, criteria, faults)
        notes += _describe(criteria, sheet, studies, columns, outcomes, faults)
        notes += _in_one_sheet(studies, criteria)
    refuse(faults)
    return criteria, notes


def _eligibility(text: str, columns: _Columns, outcomes: Collection[str]) -> str:
    code = columns.condition(text)
    for variable in columns.lacking(code):
        if not find(variable, outcomes):
            close = suggestion(variable, columns.header)
            raise InputError(f"it needs the variable {variable!r}, which reference lacks.{close}")
    for variable in syntax.variables(code):
        if find(variable, outcomes):
            raise InputError(
                f"it selects on the outcome {variable!r}, which GNLS cannot allow for."
            )
    return code


def _studies_in(
    sheet: Characteristics, studies: Collection[str], faults: list[str]
) -> dict[str, str | None]:
    """Map each study of the baseline tables to its name among the coefficients, or to None."""
    listed = {row.study: None for row in sheet.rows}
    matched = {name: find(name, studies) for name in listed}
    absent = [name for name in studies if name not in matched.values()]
    for name, study in matched.items():
        if study is None and (close := suggestion(name, absent)):
            faults.append(
                f"{place(name, None, None)} of characteristics has no coefficients.{close}"
            )
    return matched


def _in_one_sheet(matched: Mapping[str, str | None], studies: Collection[str]) -> Iterator[Note]:
    if strangers := [name for name, study in matched.items() if study is None]:
        statement = (
            f"Characteristics with no coefficients are not used: {listing(strangers, None)}."
        )
        yield warn(Caution(statement, code="characteristics-unused"))
    if absent := [name for name in studies if name not in matched.values()]:
        statement = f"There are no characteristics for {listing(absent, 20)}."
        yield Note(statement, code="characteristics-absent")


def _describe(
    criteria: Mapping[str, Criteria],
    sheet: Characteristics,
    studies: Mapping[str, str | None],
    columns_of: Callable[[str], _Columns],
    outcomes: Collection[str],
    faults: list[str],
) -> Iterator[Note]:
    """Add the rows of the baseline tables to `criteria`, and say which of them are not used."""
    of_study: dict[str, list[Characteristic]] = {}
    for row in sheet.rows:
        of_study.setdefault(row.study, []).append(row)
    unused: dict[str, dict[str, None]] = {}
    unread: list[tuple[str, Characteristic]] = []
    for row in sheet.rows:
        if (study := studies[row.study]) is None:
            continue
        columns = columns_of(study)
        try:
            code = columns.variable(row, of_study[row.study])
        except InputError as error:
            faults.append(f"{row.where}: {error}")
            continue
        if any(find(name, outcomes) for name in syntax.variables(code)):
            unused.setdefault(f"{row.name!r} is the outcome", {})[study] = None
        elif not (lacking := columns.lacking(code)):
            criteria[study].described.append(Described(row, code, row.name))
        elif close := suggestion(lacking[0], columns.header):
            faults.append(f"{row.where}: reference has no {lacking[0]!r}.{close}")
        else:
            unused.setdefault(f"reference lacks {row.name!r}", {})[study] = None
            unread.append((study, row))
    for study, row in unread:
        like = columns_of(study).resembled(row.name)
        matched = [v for line in criteria[study].described for v in syntax.variables(line.code)]
        if like and not find(like, [*outcomes, *matched]):
            doubt = Caution(
                f"{row.where}: it is not used.",
                code="characteristic-unread",
                study=study,
                term=row.name,
                advice=f"If it is about {like!r}, name it so.",
            )
            yield warn(doubt)
    for why, names in unused.items():
        statement = f"In characteristics, {why}, so it is not matched for {studies_named(names)}."
        yield Note(statement, code="characteristic-unused")
