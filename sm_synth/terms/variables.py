"""The variables that a label may be about, and what is known of their values."""

from __future__ import annotations

import ast
import copy
import math
import re
from collections.abc import Iterable, Mapping
from functools import cached_property
from typing import NamedTuple, Protocol

from sm_synth.numerics.linalg import Mask
from sm_synth.terms import syntax
from sm_synth.terms.formula import ModelFactor
from sm_synth.terms.levels import find_levels, is_sex, level_name, level_order, sex_named
from sm_synth.terms.spelling import find, fold
from sm_synth.terms.term import Term

#: Numbers are a variable's levels only if it has no more than this.
FEW_NUMBERS = 12
_BETWEEN_WORDS = re.compile(r"(?<=[^\W_])(?:[\s_]+|[.-](?=[^\W\d]))(?=[^\W_])")


class Scale(NamedTuple):
    """What a variable holds.

    Attributes
    ----------
    levels : list of str or None
        Its distinct values, if it holds text or few numbers. They include any that its type names.
    numeric, ordered, coded : bool
        The last two say that its type puts the levels in this order, and that they are numbers.
    span : tuple of float
        Its least and its greatest number.
    one : str or None
        The level that its file coded as 1, beside another as 0.
    """

    levels: list[str] | None
    numeric: bool
    ordered: bool = False
    coded: bool = False
    span: tuple[float, float] = (math.nan, math.nan)
    one: str | None = None

    @property
    def is_flag(self) -> bool:
        """Whether it says yes or no."""
        return bool(self.one or (self.levels and all(find_levels(self.levels, ["0", "1"]))))

    @property
    def yes(self) -> tuple[str, ...]:
        """The levels of a flag that say yes."""
        return tuple(
            level
            for level in self.levels or ()
            if level == self.one or find_levels([level], ["0", "1"]) == ["1"]
        )


class ReferenceRows(Protocol):
    """What reading may ask of the user's rows, whose `header` names all their columns."""

    header: list[str]

    @property
    def columns(self) -> list[str]:
        """The columns that can define a group of people."""

    def scale(self, variable: str) -> Scale:
        """Say what a column, or an expression in the columns, holds."""

    def values(self, factor: ModelFactor) -> list[str] | None:
        """List a factor's distinct values, or return None if it cannot be computed."""

    def people(self, condition: str) -> Mask:
        """Mark the rows that meet a condition, among those that have its variables."""


def _words(name: str) -> str:
    return _BETWEEN_WORDS.sub(" ", name.lower())


class Variables:
    """The names that a formula, a table's labels and the reference rows supply.

    Parameters
    ----------
    factors : iterable of ModelFactor
        Those of the formula.
    terms : iterable of Term
        Every label of the table. They show which variables have levels.
    rows : ReferenceRows, optional

    Attributes
    ----------
    phrases : mapping
        By a phrase of the glossary, the name or the expression that it stands for.
    """

    def __init__(
        self,
        factors: Iterable[ModelFactor] = (),
        terms: Iterable[Term] = (),
        rows: ReferenceRows | None = None,
    ) -> None:
        self.rows = rows
        self.phrases: Mapping[str, str] = {}
        self.header = rows.header if rows else []
        self._in_formula = {fold(factor.key): factor for factor in factors}
        self._in_header = {fold(name): name for name in self.header}
        self._in_study: dict[str, ModelFactor] = {}
        #: The variables that some label gives a slope of.
        self.sloped: set[str] = set()
        self._levels: dict[str, list[str]] = {}
        self._levelled: dict[str, str] = {}
        for factor in (factor for term in terms for factor in term.factors):
            name = fold(factor.part.factor)
            if factor.part.categorical:
                self._levels.setdefault(name, []).append(factor.part.level)
                self._levelled.setdefault(name, factor.part.factor)
            else:
                self.sloped.add(name)

    def with_phrases(self, phrases: Mapping[str, str]) -> Variables:
        """Return these variables under a glossary's names too."""
        variables = copy.copy(self)
        variables.phrases = phrases
        return variables

    def of_study(self, factors: Iterable[ModelFactor]) -> Variables:
        """Return these variables beside those of a study's own formula."""
        in_study = {fold(factor.key): factor for factor in factors}
        if in_study.items() <= self._in_formula.items():
            return self
        variables = copy.copy(self)
        variables._in_study = in_study
        return variables

    def has(self, name: str) -> bool:
        """Say whether the formula or the rows have this variable or factor."""
        return fold(name) in self._in_formula or fold(name) in self._in_header

    def knows(self, name: str) -> bool:
        """Say whether any formula, the rows or the glossary have this name."""
        return self.has(name) or fold(name) in self._in_study or bool(find(name, self.phrases))

    def in_formula(self, key: str) -> bool:
        """Say whether a factor is one of the formula's."""
        return fold(key) in self._in_formula

    def has_levels(self, name: str) -> bool:
        """Say whether some label gives a level of this variable."""
        return fold(name) in self._levels

    @cached_property
    def columns(self) -> list[str]:
        """The variables that can define a group of people."""
        if self.rows is not None:
            return self.rows.columns
        codes = (factor.code for factor in self._in_formula.values())
        names = [name for code in codes for name in syntax.variables(code)]
        names += [name for name in self._levelled.values() if name.isidentifier()]
        spellings: dict[str, str] = {}
        for name in names:
            spellings.setdefault(fold(name), name)
        return list(spellings.values())

    def column(self, name: str) -> str | None:
        """Return the column, or the expression, that a name or a phrase stands for."""
        if phrase := find(name, self.phrases):
            return self.phrases[phrase]
        return find(name, self.columns)

    def column_keyed(self, key: str) -> str | None:
        """Return the column that a factor with this key is. The glossary has no say here."""
        return find(key, self.columns)

    def spelled_apart(self, name: str) -> str | None:
        """Return the variable that has the same words, as ``st_t`` has those of ``ST-T``."""
        return find(name, self.columns, _words) if _BETWEEN_WORDS.search(name) else None

    def code(self, variable: str) -> str:
        """Write what `column` returns as code."""
        if variable in self.header and not variable.isidentifier():
            return f"Q({variable!r})"
        return syntax.code_for(variable)

    def expanded(self, code: str) -> str:
        """Put what the glossary's phrases stand for in their place in an expression."""
        if not any(find(name, self.phrases) for name in syntax.variables(code)):
            return code

        def meaning(name: str) -> ast.expr | None:
            phrase = find(name, self.phrases)
            return None if phrase is None else syntax.expression(self.code(self.phrases[phrase]))

        return ast.unparse(syntax.substitute(code, meaning))

    def scale(self, variable: str) -> Scale:
        """Say what a variable holds. With no rows, labels and its name are all that show it."""
        if self.rows is not None:
            return self.rows.scale(variable)
        levels = self._factor(variable).listed or self._levels.get(fold(variable), [])
        levels = sorted(set(levels), key=level_order)
        if is_sex(variable) and all(map(sex_named, levels)):
            named = {sex_named(level) for level in levels}
            levels += [sex for sex in ("female", "male") if sex not in named]
        elif sex_named(variable) and not levels:
            levels = ["0", "1"]
        numeric = not any(level_order(level)[0] for level in levels)
        return Scale(levels or None, numeric)

    def _factor(self, name: str) -> ModelFactor:
        key = fold(name)
        stated = self._in_study.get(key) or self._in_formula.get(key)
        return stated or ModelFactor.of(self._in_header.get(key, name))

    def values(self, factor: ModelFactor) -> list[str] | None:
        """List a factor's distinct values in the rows, if there are any."""
        return self.rows.values(factor) if self.rows else None

    def is_level(self, variable: str, text: str) -> bool | None:
        """Say whether `text` is a level of `variable`; None if nothing shows."""
        factor = self._factor(variable)
        level = level_name(text)
        if seen := factor.listed or self.values(factor):
            numbers = not any(level_order(value)[0] for value in seen)
            few = len(seen) <= FEW_NUMBERS or not numbers or factor.coding is not None
            return few and find_levels([level], seen)[0] is not None
        if find_levels([level], self._levels.get(fold(variable), ()))[0] is not None:
            return True
        return True if factor.coding is not None else None
