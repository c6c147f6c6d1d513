"""Matching the terms of a table to those of a formula, across spellings."""

from __future__ import annotations

import re
from collections import defaultdict
from collections.abc import Collection, Iterable, Iterator
from dataclasses import dataclass

import numpy as np

from sm_synth.design.formula import Formula, Term
from sm_synth.errors import listing, refuse
from sm_synth.evidence.table import Table
from sm_synth.terms.labels import Key, Part, nearly_equal, term_of


@dataclass(frozen=True)
class Spelling:
    """The one spelling of each name that a table writes in several letter cases.

    Two spellings that one regression reports side by side are two names, and stay so.
    """

    factors: dict[str, str]
    levels: dict[tuple[str, str], str]

    @classmethod
    def of(cls, table: Table, preferred: Iterable[str] = ()) -> Spelling:
        """Settle the spellings in `table`, choosing the `preferred` factor keys."""
        reported = [
            {part for term in table.term[table.rows_of(i)] for part in table.keys[term]}
            for i in table.patterns[0]
        ]
        factors = _one_case([{p.factor for p in parts} for parts in reported], set(preferred))
        groups: dict[str, list[set[str]]] = defaultdict(list)
        for parts in reported:
            for factor in {part.factor for part in parts if part.level}:
                own = {part.level for part in parts if part.factor == factor}
                groups[factors.get(factor.lower(), factor)].append(own)
        levels = {
            (factor, lower): level
            for factor, sets in groups.items()
            for lower, level in _one_case(sets, set()).items()
        }
        return cls(factors, levels)

    def factor(self, key: str) -> str:
        """Respell a factor's key."""
        return self.factors.get(key.lower(), key)

    def level(self, factor: str, level: str) -> str:
        """Respell one of a factor's levels."""
        return self.levels.get((self.factor(factor), level.lower()), level)

    def key(self, key: Key) -> Key:
        """Respell a coefficient's key."""
        parts = (Part(self.factor(p.factor), p.kind, self.level(p.factor, p.level)) for p in key)
        return tuple(sorted(parts))

    def term(self, term: Term) -> frozenset[str]:
        """Respell a term's key."""
        return frozenset(map(self.factor, term.key))


def _one_case(groups: list[set[str]], preferred: set[str]) -> dict[str, str]:
    """Map each lower-case name to its one spelling, unless some group holds two."""
    spellings: dict[str, set[str]] = defaultdict(set)
    distinct = set()
    for group in [*groups, preferred]:
        seen = set()
        for name in group:
            if name.lower() in seen:
                distinct.add(name.lower())
            seen.add(name.lower())
            spellings[name.lower()].add(name)
    return {
        lower: min(names & preferred or names)
        for lower, names in spellings.items()
        if lower not in distinct
    }


def check_match(formula: Formula, table: Table, spelling: Spelling) -> None:
    """Refuse a term that nobody reports, a likely misspelling, and a mix of codings."""
    keys = [spelling.key(key) for key in table.keys]
    refuse([*_unreported(formula, table, keys), *_mixed_codings(formula, table, keys)])
    refuse(_near_misses(formula, table, keys))


def one_spelling(names: Iterable[str], together: Iterable[Collection[str]]) -> None:
    """Refuse names that differ in punctuation alone, unless some group holds both."""
    seen: dict[str, str] = {}
    groups = list(together)
    refuse(
        f"{name!r} and {other!r} look like one name. Spell them alike, or rename one."
        for name in names
        if (other := seen.setdefault(re.sub(r"[\s_,*]|\.(?!\d)", "", name.lower()), name)) != name
        and not any(name in group and other in group for group in groups)
    )


def _written(term: frozenset[str]) -> str:
    return ":".join(sorted(term)) or "Intercept"


def _unreported(formula: Formula, table: Table, keys: list[Key]) -> Iterator[str]:
    on_offer = {term_of(key): label for key, label in zip(keys, table.labels, strict=True)}
    seen: dict[frozenset[str], Term] = {}
    for term in formula.terms:
        if seen.setdefault(term.key, term) != term or len(term.key) < len(term.factors):
            yield f"The formula has {term.name!r} twice, in two spellings."
        if term.factors and term.key not in on_offer:
            close = [
                v for t, v in on_offer.items() if nearly_equal(_written(t), _written(term.key))
            ]
            yield (
                f"No study reports the term {term.name!r}."
                + (f" Did you mean {listing(close)}?" if close else "")
                + f" The terms on offer are {listing(table.labels, 40)}."
            )
    if not any(term.key in on_offer for term in formula.terms):
        yield f"The formula has no term to pool. On offer are {listing(table.labels, 40)}."


def _mixed_codings(formula: Formula, table: Table, keys: list[Key]) -> Iterator[str]:
    """Find ``g[T.b]`` beside ``g[b]`` or ``g``, whose coefficients mean different things."""
    wanted = {term.key for term in formula.terms}
    first: dict[object, tuple[int, str]] = {}
    categorical = {f.key: f.name for f in formula.factors if f.name.startswith("C(")}
    for code, key in enumerate(keys):
        for part in key if term_of(key) in wanted else ():
            family = "level" if part.kind == "contrast" else part.kind
            clashes = [
                other
                for scope, kind in ((part.factor, family), ((term_of(key), part.factor), part.kind))
                for other, known in [first.setdefault(scope, (code, kind))]
                if known != kind
            ]
            if clashes:
                cause = (
                    f"{table.labels[clashes[0]]!r} elsewhere codes {part.factor!r} in another way"
                )
            elif part.kind == "plain" and part.factor in categorical:
                cause = f"it names no level, but the formula has {categorical[part.factor]!r}"
            else:
                continue
            yield (
                f"{table.where(int(np.argmax(table.term == code)))}: {cause}. Write a level "
                f"compared with a reference as '{part.factor}[T.level]' throughout."
            )


def _near_misses(formula: Formula, table: Table, keys: list[Key]) -> Iterator[str]:
    wanted = {term.key: term for term in formula.terms}
    terms = [term_of(key) for key in keys]
    for code, own in enumerate(terms):
        for key, term in () if own in wanted else wanted.items():
            if not nearly_equal(_written(own), _written(key)):
                continue
            rows = np.flatnonzero(table.term == code)
            others = table.owner[np.array([t == key for t in terms])[table.term]]
            if np.isin(table.owner[rows], others).any():
                continue  # a study has both, so they are two variables
            for row in rows:
                if table.formula[table.owner[row]] is None:
                    yield (
                        f"{table.where(row)}: the formula has no such term. Did you mean "
                        f"{term.name!r}? If it is another variable, give the study's model in a "
                        "formula column."
                    )
