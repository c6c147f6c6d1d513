"""A regression's groups of people, set side by side on the reference rows.

One row does not say whom its group is compared with. Its neighbours and its reference do.
"""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import replace
from itertools import combinations
from typing import NamedTuple

import numpy as np

from sm_synth.errors import InputError, listing
from sm_synth.notes import Caution, Note
from sm_synth.terms import syntax
from sm_synth.terms.divisions import is_in_percent, like_centiles
from sm_synth.terms.formula import ModelFactor
from sm_synth.terms.grammar import Grammar
from sm_synth.terms.labels import factor_of
from sm_synth.terms.levels import find_levels, level_name, level_order, may_be_one
from sm_synth.terms.pattern import Interpretation, Remarks, TypedRow
from sm_synth.terms.spelling import find, nearly_equal
from sm_synth.terms.term import Factor, Group, Subset, Term
from sm_synth.terms.variables import ReferenceRows
from sm_synth.text.ranges import read_range

_UNKNOWN = re.compile(r"unk\w*\.?|missing\b.*|not \w+|no data|other|n/?a|[tnmg]x", re.IGNORECASE)
EMPTY = Note(
    "no row of reference is in this category, so its estimate is skipped.", code="empty-category"
)


class _Member(NamedTuple):
    """A row about a group, and the text of its reference. `level` is set if it is typed as one."""

    row: int
    group: Group
    reference: str | None
    level: str | None = None


def column_of(factor: Factor, grammar: Grammar) -> str | None:
    """Return the column that a factor is, or is a level of."""
    if factor.part.kind not in ("plain", "contrast") or factor.group or factor.unread:
        return None
    if factor.amount != 1:
        return None
    return grammar.variables.column_keyed(factor.part.factor)


def group_of(factor: Factor, grammar: Grammar) -> Group | None:
    """Return a factor's group. A slope of a column that says yes and no in words has one too."""
    column = column_of(factor, grammar)
    if column is None or factor.part.level:
        return factor.group
    scale = grammar.variables.scale(column)
    if scale.numeric or scale.coded or not scale.is_flag or not scale.yes:
        return None
    return (Subset(column, scale.yes),)


def as_level(group: Group, grammar: Grammar) -> tuple[Factor, str] | None:
    """Return one of two levels under its own name, as a formula has it, and the other level."""
    other = grammar.groups.other_level(group)
    variable = group[0].variable
    if other is None or grammar.variables.scale(variable).numeric:
        return None
    return factor_of(variable, group[0].levels[0]), other


class Partition:
    """Settles the rows of one regression that are about groups, and have no other factor."""

    def __init__(
        self, reading: Interpretation, grammar: Grammar, rows: ReferenceRows, remarks: Remarks
    ) -> None:
        self.reading = reading
        self.grammar = grammar
        self.groups = grammar.groups
        self.rows = rows
        self.remarks = remarks
        self.pattern = reading.pattern
        self._typed = [*self.pattern.rows, *self.pattern.beside]
        #: By the first row of each set: the crude model's other groups, and all that are named.
        self._others: dict[int, tuple[list[str], list[str]]] = {}

    def settle(self) -> list[Group]:
        """Give each such row its indicator or its level, and return the groups."""
        sets: dict[frozenset[str], list[_Member]] = {}
        for j, row in enumerate(self.reading.rows):
            try:
                member = None if j in self.reading.skipped else self._member(j, row)
            except InputError as error:
                self._refuse([j], error)
                continue
            if member:
                variables = frozenset(subset.variable for subset in member.group)
                sets.setdefault(variables, []).append(member)
        groups = []
        for members in sets.values():
            try:
                groups += self._settle(members) if self._is_printed(members[0].row) else []
            except InputError as error:
                self._refuse([member.row for member in members], error)
        for j, (apart, named) in self._others.items():
            self._hide(j, apart, named)
        return groups

    def _is_printed(self, j: int) -> bool:
        """Tell the regression's own rows from those beside it."""
        return j < len(self.pattern.rows)

    def _refuse(self, rows: list[int], error: InputError) -> None:
        if self._is_printed(rows[0]):
            self.remarks.fault(self.pattern, rows[0], error)
        self.reading.skipped.update(rows)

    def _skip(self, members: Sequence[_Member]) -> None:
        for member in members:
            self.reading.skipped.add(member.row)
            if self._is_printed(member.row):
                self.remarks.each_study(self.pattern, self._typed[member.row].term.text, EMPTY)

    def _become(self, j: int, factor: Factor, reference: str | None = None) -> None:
        term = Term.of([replace(factor, unit=self.reading.rows[j].term.factors[0].unit)])
        row = self.reading.rows[j]
        self.reading.rows[j] = row._replace(
            term=term, reference=reference, category=None, range=None
        )

    def _member(self, j: int, row: TypedRow) -> _Member | None:
        if len(row.term.factors) != 1:
            return None
        factor = row.term.factors[0]
        if (column := column_of(factor, self.grammar)) is not None:
            return self._of_column(j, row, column)
        if factor.unread and row.per_level:
            if variable := self.groups.trend(f"{self._typed[j].term.text} per level"):
                self._become(j, factor_of(self.groups.trend_code(variable)))
        elif factor.part.level == "True":
            if self.rows.values(ModelFactor.of(factor.code)) == ["False"]:
                self._become(j, factor_of(factor.code))  # it is skipped as an empty category later
        elif factor.group and not factor.unread:
            return _Member(j, factor.group, row.reference)
        return None

    def _of_column(self, j: int, row: TypedRow, column: str) -> _Member | None:
        factor = row.term.factors[0]
        scale = self.rows.scale(column)
        level = factor.part.level or row.category
        if not level:
            if row.per_level and not scale.numeric:
                self._become(j, factor_of(self.groups.trend_code(column)))
            group = None if row.per_level or row.reference else group_of(factor, self.grammar)
            return _Member(j, group, None) if group else None
        is_range = scale.numeric and read_range(level)
        if is_range and scale.levels is None:
            return None
        subset = self.groups.subset(column, level)
        if subset is None and (is_range or not factor.part.level):
            return None
        return _Member(j, (subset or Subset(column),), row.reference, level)

    def _settle(self, members: list[_Member]) -> list[Group]:
        """Settle the rows about one variable, or about one set of them."""
        variable = members[0].group[0].variable
        texts = sorted({member.reference for member in members if member.reference})
        references = [self.grammar.group(text, variable) for text in texts]
        if not texts and (anchor := self._reference_among(members)):
            members = [member for member in members if member is not anchor]
            texts = [anchor.level or self._typed[anchor.row].term.text]
            references = [anchor.group]
            for j in (member.row for member in members if member.level):
                self.reading.rows[j] = self.reading.rows[j]._replace(reference=anchor.level)
        if all(member.level for member in members) and self._are_levels(members, texts, references):
            return []
        unanchored = not texts and not any(self._typed[each.row].no_effect for each in members)
        if unanchored and all(map(self._is_code, members)):
            return []
        if None in references or len(set(references)) > 1:
            raise InputError(
                f"its reference {listing(texts)} is not one group of the reference's rows."
            )
        groups = [member.group for member in members] + [*filter(None, references)][:1]
        if like_centiles([g[0].interval for g in groups]) > 1 and not is_in_percent(variable):
            raise InputError(
                f"its ranges may be percentiles, or values of {variable!r} in per cent. Put them "
                "in a column range, as '25-50 percentile' or as plain numbers."
            )
        codes = [self.groups.code(group, groups) for group in groups]
        people = [self.rows.people(code) for code in codes]
        names = [*(self._typed[member.row].term.text for member in members), *texts]
        for a, b in combinations(range(len(groups)), 2):
            if not (people[a] & people[b]).any():
                continue
            if unanchored and all(group[0].condition for group in groups):
                return []  # the glossary has said whom each is about
            raise InputError(
                f"{names[a]!r} and {names[b]!r} overlap. They may be separate categories, or "
                f"else I({codes[a]}) and I({codes[b]}), which add up. Write which is meant."
            )
        if texts and not people[-1].any():
            raise InputError(f"no row of reference is in its reference category {texts[0]!r}.")
        self._skip([m for m, some in zip(members, people, strict=False) if not some.any()])
        beside = []
        for member, code in zip(members, codes, strict=False):
            if not self._is_printed(member.row):
                beside.append(code)
            elif level := as_level(member.group, self.grammar):
                self._become(member.row, *level)
            else:
                self._become(member.row, replace(factor_of(f"I({code})"), group=member.group))
        if self._is_printed(members[0].row):
            self._others[members[0].row] = beside, codes if texts else []
        return groups

    def _reference_among(self, members: list[_Member]) -> _Member | None:
        """Find the row that the others are compared with, though it is not marked."""
        typed = [self._typed[member.row] for member in members]
        if not any(row.no_effect or row.points for row in typed):
            return None
        groups = [member.group for member in members]
        codes = [self.groups.code(group, groups) for group in groups]
        people = np.array([*map(self.rows.people, codes)])
        rows = [member.row for member in members]
        peopled = [j for j, some in zip(rows, people, strict=True) if some.any()]
        others = self.rows.people(f"~({_either(codes)})")
        whole = not others.any() and people.sum(axis=0).max() == 1
        if not whole and all(member.level for member in members):
            return None  # a level that is not listed is the reference
        chosen = self.reading.reference_among(rows, peopled, whole)
        return None if chosen is None else members[rows.index(chosen)]

    def _is_code(self, member: _Member) -> bool:
        """Say whether a row was typed as ``age >= 65``, which means just that."""
        factor = self.reading.rows[member.row].term.factors[0]
        typed_so = factor.group is not None and factor.wording is None
        return typed_so and member.group[0].interval is not None

    def _hide(self, j: int, apart: list[str], named: list[str]) -> None:
        """Find the people whom a model sets apart, though it prints nothing for them.

        They are in a crude model's other groups, or in no group and not in the stated reference.
        """
        if named:
            variables = syntax.variables(_either(named))
            rest = self.rows.people(f"~({_either(named)})")
            # The model may print some of them under another kind of label.
            for _, row in self.reading.printed():
                code = row.term.codes[0] if row.term.factors and not row.term.unread else ""
                if syntax.called(syntax.parse(code)) != "I" or not syntax.variables(code):
                    continue
                inside = all(find(name, variables) for name in syntax.variables(code))
                if inside and not (self.rows.people(code) & ~rest).any():
                    named = [*named, code]
                    rest = rest & ~self.rows.people(code)
            if rest.any():
                apart = [f"~({_either(named)})", *apart]
                note = Note(
                    "the people in none of its groups are taken as a further category of its "
                    "model.",
                    code="further-category",
                    in_methods=True,
                )
                self.remarks.each_study(self.pattern, variables[0], note)
            else:
                self.reading.ungrouped.append(f"~({_either(named)})")
        if apart:
            self.reading.hidden[j] = Term.of([factor_of(f"I({_either(apart)})")])

    def _are_levels(
        self, members: list[_Member], texts: list[str], references: list[Group | None]
    ) -> bool:
        """Say whether these are plain levels, and skip those that no row has."""
        variable = members[0].group[0].variable
        scale = self.rows.scale(variable)
        named = [*(str(member.level) for member in members), *texts]
        matched = find_levels([*map(level_name, named)], scale.levels or [])
        unmatched = [text for text, level in zip(named, matched, strict=True) if not level]
        ranges = any(level_order(text)[0] and read_range(text) for text in unmatched)
        if scale.levels is None or (scale.numeric and ranges):
            # Ranges are cut later, and refused there if they cannot be read.
            self._skip([member for member in members if _UNKNOWN.fullmatch(str(member.level))])
            return True
        groups = [*(member.group for member in members), *references]
        formed = [bool(g and self.rows.people(self.groups.code(g)).any()) for g in groups]
        if any(some and not level for some, level in zip(formed, matched, strict=True)):
            return False
        # A level that may be one of the reference's under another name is refused later.
        unused = [v for v in scale.levels if v not in matched and not _UNKNOWN.fullmatch(v)]
        strange = [
            text
            for text in unmatched
            if not self.groups.subset(variable, text) and not _UNKNOWN.fullmatch(text)
        ]
        doubted = any(
            nearly_equal(level, text)
            or (may_be_one(variable, level, text) and not any(formed[: len(members)]))
            or (len(unused) > 1 and not texts)
            for text in strange
            for level in unused
        )
        if any(formed) and not doubted:
            self._skip([m for m, some in zip(members, formed, strict=False) if not some])
            if strange and unused and texts:
                doubt = Caution(
                    f"reference has no level {listing(strange)}.",
                    code="level-absent",
                    advice=f"If that is its {listing(unused)}, spell the two alike.",
                )
                self.remarks.each_study(self.pattern, variable, doubt)
        return True


def _either(codes: list[str]) -> str:
    return " | ".join(f"({code})" for code in codes)
