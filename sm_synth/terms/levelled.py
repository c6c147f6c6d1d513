"""One variable's levels across the regressions: their spellings, and what each compares."""

from __future__ import annotations

import ast
from collections.abc import Collection, Sequence
from typing import NamedTuple

from sm_synth.errors import listing
from sm_synth.notes import Note
from sm_synth.terms import syntax
from sm_synth.terms.formula import ModelFactor
from sm_synth.terms.labels import factor_key
from sm_synth.terms.levels import (
    binary_levels,
    exhaustive,
    level_key,
    level_order,
    level_rule,
    usual_level,
    zero_and_one,
)
from sm_synth.terms.references import Categories, misspelt, settle, written_reference
from sm_synth.terms.spelling import find, fold, unify
from sm_synth.terms.term import Part


class Use(NamedTuple):
    """A variable in one label: where it stands, how it is written, and its row's reference."""

    regression: int
    row: int
    position: int
    part: Part
    beside: frozenset[Part]
    code: str
    reference: str | None


class LevelledVariable:
    """A variable that has levels somewhere.

    Parameters
    ----------
    factor : ModelFactor
        As the model to be fitted has it.
    uses : list of Use
    written : dict
        By regression, the factor in its own model, where that is marked with ``C``.
    observed : list of str
        Its values in the reference rows, in order.

    Attributes
    ----------
    uses : list of Use
        With one spelling for each level.
    binary : bool
        Whether it is known to be 0 or 1.
    faults : list of (int, str)
        By regression.
    notes : list of Note
    """

    def __init__(
        self,
        factor: ModelFactor,
        uses: list[Use],
        written: dict[int, ModelFactor],
        observed: list[str],
    ) -> None:
        self.factor = factor
        self.uses = uses
        self.written = written
        self.listed = factor.listed or observed
        self.observed = observed
        self.faults: list[tuple[int, str]] = []
        self.notes: list[Note] = []
        self._unify_levels()

    def _reported(self, *kinds: str) -> dict[int, set[str]]:
        levels: dict[int, set[str]] = {}
        for use in self.uses:
            if use.part.kind in kinds:
                levels.setdefault(use.regression, set()).add(use.part.level)
        return levels

    def _unify_levels(self) -> None:
        # Two spellings are two levels where a regression would otherwise repeat a coefficient.
        alike: dict[object, set[str]] = {}
        for use in self.uses:
            if use.part.categorical:
                alike.setdefault((use.regression, use.beside), set()).add(use.part.level)
        groups: list[Collection[str]] = [*alike.values()]
        groups += [factor.listed for factor in self.written.values()]
        named = [[use.reference] for use in self.uses if use.reference]
        every = {
            level for group in (*groups, *named, self.listed, self.observed) for level in group
        }
        self._same = level_rule(every)
        # The table's spelling of a level names the parameter.
        table = unify([*groups, self.listed, self.observed, *named], same=self._same)
        printed = {fold(level) for group in groups for level in group}
        first = unify(
            [*groups, *(group for group in named if fold(group[0]) in printed)], same=self._same
        )
        chosen = {
            table[level]: spelling
            for level, spelling in first.items()
            if table[level] == table[spelling]
        }
        self._spelled = {level: chosen.get(spelling, spelling) for level, spelling in table.items()}
        self.listed = [*map(self._spell, self.listed)]
        self.observed = [*map(self._spell, self.observed)]
        self.uses = [
            use._replace(
                part=use.part._replace(level=use.part.level and self._spell(use.part.level)),
                reference=use.reference and self._spell(use.reference),
            )
            for use in self.uses
        ]
        compared = isinstance(syntax.parse(self.factor.key), ast.Compare)
        self.binary = compared or zero_and_one(every)
        if len({level_key(level) for level in every}) > len(set(map(self._same, every))):
            statement = f"In {self.factor.name!r}, yes is taken to be 1 and no to be 0."
            self.notes.append(Note(statement, code="yes-is-one", term=self.factor.name))

    def _spell(self, level: str) -> str:
        return (
            self._spelled.get(level)
            or find(level, set(self._spelled.values()), self._same)
            or level
        )

    def _named(self) -> list[str]:
        """List the levels that anything names, in order."""
        levels = {level for use in self.uses for level in (use.part.level, use.reference) if level}
        return list(dict.fromkeys([*self.listed, *sorted(levels, key=level_order)]))

    def _pair(self) -> list[str]:
        """Return the variable's two levels, if it is known to have no third."""
        named = self._named()
        if self.binary:
            return binary_levels(named)
        whole = self.listed or exhaustive(self.factor.key, named)
        return named if whole and len(named) == 2 else []

    def _give_levels(self, others: Collection[str]) -> None:
        """Give a level to a plain term where its reference, or its being 0 or 1, shows which."""
        plain = [use for use in self.uses if use.part.kind == "plain"]
        references = {use.reference for use in plain if use.reference}
        for use in plain:
            if use.reference and find(factor_key(use.reference), others) not in (
                None,
                self.factor.key,
            ):
                cause = (
                    f"it is compared with {use.reference!r}, which is a term of its own elsewhere. "
                    "Name the variable of each level, as in 'smoke[T.former]' or a level column."
                )
                self.faults.append((use.regression, cause))

        pair = self._pair()
        coded = self._reported("contrast")
        # Against 0 throughout, or against a level that no data have, the plain term will do.
        plainly = len(references) < 2 and not references & set(pair[self.binary :])
        if plainly and not coded and self.factor.coding is None:
            if (
                references
                and not all(use.reference for use in plain)
                and usual_level(self.factor.key, min(references))
            ):
                note = Note(
                    f"Where no reference level is given, {self.factor.name!r} is assumed to be "
                    f"compared with {min(references)!r}.",
                    code="reference-level-assumed",
                    term=self.factor.name,
                    in_methods=True,
                )
                self.notes.append(note)
            return
        for n, use in enumerate(self.uses):
            reference = use.reference or (pair[0] if self.binary else None)
            if use.part.kind != "plain":
                continue
            if reference in pair:
                level = pair[reference == pair[0]]
                self.uses[n] = use._replace(
                    part=Part(use.part.factor, "contrast", level), reference=reference
                )
            elif len(references) > 1:
                cause = (
                    f"the studies compare it with {listing(sorted(references))}, and its own "
                    "level is not named. Give that in a level column."
                )
                self.faults.append((use.regression, cause))

    def settle(self, weights: Sequence[int], others: Collection[str]) -> Categories | None:
        """Return the reference levels, or None if no regression compares the variable's levels.

        `weights` count the studies behind each regression, and `others` are all the variables.
        """
        self._give_levels(others)
        reported = self._reported("contrast")
        named = self._named()
        claims: dict[int, set[str]] = {}
        factors = set(self.written.items())
        for use in self.uses:
            if use.part.kind == "contrast":
                claims.setdefault(use.regression, set()).update(filter(None, [use.reference]))
                factors.add((use.regression, ModelFactor.of(use.code)))
        for i, factor in factors:
            levels = reported.get(i, set())
            known = sorted(levels | claims[i], key=level_order) if claims.get(i) else named
            if (written := written_reference(factor, levels, known)) is not None:
                claims.setdefault(i, set()).add(self._spell(written))

        stated = {}
        for i, names in sorted(claims.items()):
            if len(names) > 1 or names & reported.get(i, set()):
                self.faults.append(
                    (
                        i,
                        f"it gives {listing(sorted(names))} as the reference level and reports "
                        f"{listing(sorted(reported.get(i, ())))}. There is one reference "
                        "level, and it has no coefficient.",
                    )
                )
            elif names:
                stated[i] = min(names)
        if not reported and not stated:
            return None

        # A site whose people all have one level has no say in which level is the reference.
        lone = {i for i, factor in self.written.items() if factor.defined and i not in reported}
        weights = [0 if i in lone else weight for i, weight in enumerate(weights)]
        estimated = set().union(*reported.values())
        known = list(
            dict.fromkeys([*self.listed, *sorted({*named, *stated.values()}, key=level_order)])
        )
        wanted = written_reference(self.factor, estimated - set(stated.values()), known)
        categories = settle(
            reported,
            stated,
            weights,
            listed=self.listed or (self._pair() if self.binary else []),
            observed=self.observed,
            others=set().union(*self._reported("level").values()),
            wanted=wanted and self._spell(wanted),
        )
        self.faults += misspelt(self.factor.key, categories)
        return categories
