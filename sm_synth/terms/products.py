"""Groups and levels inside products, as columns of a study's model.

``Age x pain[T.typical]`` is one column. It is ``age:pain`` only if the regression prints all that
patsy would make of that term.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

from sm_synth.errors import InputError
from sm_synth.terms.formula import ModelFactor
from sm_synth.terms.grammar import Grammar
from sm_synth.terms.labels import factor_of
from sm_synth.terms.levels import find_levels
from sm_synth.terms.partition import EMPTY, as_level, column_of, group_of
from sm_synth.terms.pattern import Interpretation, Remarks
from sm_synth.terms.spelling import fold
from sm_synth.terms.term import Factor, Group, Subset, Term
from sm_synth.terms.variables import ReferenceRows


def _names(factors: Sequence[Factor]) -> frozenset[str]:
    return frozenset(fold(factor.part.factor) for factor in factors)


class Products:
    """Settles one regression's products, beside the `groups` that it prints alone."""

    def __init__(
        self,
        reading: Interpretation,
        groups: list[Group],
        grammar: Grammar,
        rows: ReferenceRows,
        remarks: Remarks,
    ) -> None:
        self.reading = reading
        self.groups = groups
        self.grammar = grammar
        self.rows = rows
        self.remarks = remarks

    def settle(self) -> None:
        """Write each product's groups as they are written alone, and as numbers where need be."""
        reading = self.reading
        reading.unprinted = [Term.of(map(self._unprinted, t.factors)) for t in reading.unprinted]
        products = [
            j for j, row in reading.printed() if len(row.term.factors) > 1 and not row.term.unread
        ]
        for j in products:
            try:
                self._with_groups(j)
            except InputError as error:
                self.remarks.fault(reading.pattern, j, error)
                reading.skipped.add(j)
        if reading.pattern.formula is not None:  # which says what the whole model is
            return
        # A product's margins come first, since its coding depends on theirs.
        for size in sorted({len(reading.rows[j].term.factors) for j in products}):
            rows = [j for j, row in reading.printed() if j in products]
            terms = {j: reading.rows[j].term for j in rows}
            apart = [
                j for j, t in terms.items() if len(t.factors) == size and not self._is_whole(t)
            ]
            for j in apart:
                reading.change(j, *map(self._as_number, terms[j].factors))
                reading.rows[j] = reading.rows[j]._replace(reference=None)

    def _indicator(self, group: Group) -> Factor:
        code = self.grammar.groups.code(group, self.groups)
        return replace(factor_of(f"I({code})"), group=group)

    def _unprinted(self, factor: Factor) -> Factor:
        worded = factor.group and factor.wording and not factor.unread
        return self._indicator(factor.group) if factor.group and worded else factor

    def _group(self, factor: Factor) -> Group | None:
        """Return a factor's group, which a level has if it is a range or several levels."""
        column = column_of(factor, self.grammar)
        if column is None or not factor.part.level:
            return group_of(factor, self.grammar)
        if find_levels([factor.part.level], self.rows.values(ModelFactor.of(column)) or [])[0]:
            return None
        subset = self.grammar.groups.subset(column, factor.part.level)
        return (subset,) if subset else None

    def _with_groups(self, j: int) -> None:
        reading = self.reading
        factors = list(reading.rows[j].term.factors)
        skipped = {part for i in reading.skipped for part in reading.rows[i].term.parts}
        empty = False
        for at, factor in enumerate(factors):
            if (group := self._group(factor)) is None:
                empty |= factor.part.categorical and factor.part in skipped
                continue
            empty |= not self.rows.people(self.grammar.groups.code(group, self.groups)).any()
            level = as_level(group, self.grammar)
            if level:
                factors[at] = level[0]
            elif factor.wording or factor.group is None:
                factors[at] = self._indicator(group)
        reading.change(j, *factors)
        if empty:
            reading.skipped.add(j)
            self.remarks.each_study(reading.pattern, reading.pattern.labels[j].text, EMPTY)

    def _levels(self, factor: Factor) -> list[str] | None:
        """List the levels that patsy would code a factor by, or None if it is a number."""
        levels = self.rows.values(ModelFactor.of(factor.code)) or []
        if factor.part.categorical:
            return levels
        return ["False", "True"] if levels and set(levels) <= {"False", "True"} else None

    def _is_whole(self, term: Term) -> bool:
        """Say whether the regression has every column that patsy would make of a product."""
        if any(part.kind in ("level", "column") for part in term.parts):
            return True
        printed = [row.term for _, row in self.reading.printed()]
        model = {_names(other.factors) for other in (*printed, *self.reading.unprinted)}
        for factor in term.factors:
            if (levels := self._levels(factor)) is None:
                continue
            name = _names([factor])
            if _names(term.factors) - name not in model:
                return False
            if not factor.part.categorical:
                continue
            reported = self._reported(printed, _names(term.factors), name, levels)
            alone = self._reported(printed, name, name, levels)
            if None not in reported and (len(reported) != len(levels) - 1 or alone - reported):
                return False
        return True

    def _reported(
        self, printed: list[Term], term: frozenset[str], name: frozenset[str], levels: list[str]
    ) -> set[str | None]:
        """Return the levels of one factor that a term is printed for, as the rows spell them."""
        factors = (f for other in printed if _names(other.factors) == term for f in other.factors)
        typed = [f.part.level for f in factors if _names([f]) == name and f.part.level]
        return set(find_levels(typed, levels))

    def _as_number(self, factor: Factor) -> Factor:
        """Write a level or a group as 0 and 1, which patsy leaves as it is."""
        if (levels := self._levels(factor)) is None:
            return factor
        variable = column_of(factor, self.grammar) or factor.code
        condition = self.grammar.variables.code(variable)
        if factor.part.categorical:
            if (level := find_levels([factor.part.level], levels)[0]) is None:
                return factor  # it is refused as a level that the rows lack
            condition = self.grammar.groups.code((Subset(variable, (level,)),))
        elif factor.group:
            condition = self.grammar.groups.code(factor.group, self.groups)
        return replace(factor_of(f"I(1 * ({condition}))"), group=factor.group)
