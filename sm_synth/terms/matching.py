"""Matching a formula's terms to a table's, and a user's names to a model's coefficients."""

from __future__ import annotations

import re
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence

from sm_synth.errors import InputError, listing, refuse
from sm_synth.notes import Caution, Note, warn
from sm_synth.terms import syntax
from sm_synth.terms.formula import Formula, ModelTerm, owners
from sm_synth.terms.grammar import Grammar
from sm_synth.terms.labels import factor_key, factor_of, parse_label
from sm_synth.terms.levels import level_key, level_rule, zero_and_one
from sm_synth.terms.pattern import Pattern
from sm_synth.terms.resolver import Regression, Resolution
from sm_synth.terms.spelling import find, fold, nearly_equal, suggestion
from sm_synth.terms.term import INTERCEPT, Factor, Key, Part, Term, term_of
from sm_synth.terms.variables import Variables
from sm_synth.text.amounts import without_per_sd


def find_key(key: Key, among: Collection[Key], binary: Collection[str] = ()) -> Key | None:
    """Return a coefficient as `among` has it, or None if it is absent or has two readings.

    The level 1 of a variable that is `binary`, or is true or false, is the variable itself.
    """
    if key in among:
        return key
    known = set(map(fold, binary))

    def part_key(part: Part) -> tuple[str, str, str]:
        factor, level = fold(part.factor), level_key(part.level)
        if factor in known or zero_and_one([part.level]):
            level = level_rule(["0", "1"])(part.level)
            if (part.kind, level) == ("contrast", "1"):
                return factor, "plain", ""
        return factor, part.kind, level

    return find(key, among, lambda other: sorted(map(part_key, other)))


def find_term(key: frozenset[str], among: Collection[frozenset[str]]) -> frozenset[str] | None:
    """Return a term as `among` has it, or None if it is absent or has two readings."""
    return find(key, among, lambda other: set(map(fold, other)))


def select(
    terms: object, names: Sequence[str], groups: Sequence[str], keys: Sequence[Key | None]
) -> list[int]:
    """Return the coefficients that a user's `terms` stand for; all of them for None.

    Parameters
    ----------
    terms : str, list of str or None
        Each names a whole term, or one coefficient, in any spelling.
    names, groups : sequence of str
        Each coefficient's name, and that of its term.
    keys : sequence of Key or None
        None for one that is not a column of the formula, such as a moderator's.
    """
    if terms is None:
        return list(range(len(names)))
    known = [key for key in keys if key is not None]
    chosen: list[int] = []
    several = isinstance(terms, Iterable) and not isinstance(terms, str)
    for given in terms if several else [terms]:  # type: ignore[attr-defined]
        label = parse_label(text := str(given))
        whole = not any(part.level for part in label.parts)
        term = find_term(term_of(label.key), set(map(term_of, known))) if whole else None
        one, name, group = find_key(label.key, known), find(text, names), find(text, groups)
        matches = [
            j
            for j, key in enumerate(keys)
            if names[j] == name
            or groups[j] == group
            or (key is not None and (key == one or term_of(key) == term))
        ]
        if not matches:
            raise InputError(f"There is no term {given!r}, only {listing(names, 20)}.")
        chosen += matches
    if not chosen:
        raise InputError(f"No term is named. Choose among {listing(names, 20)}.")
    return list(dict.fromkeys(chosen))


def holds(formula: Formula, name: str) -> bool:
    """Say whether a model has this term, or a term that uses this variable."""
    terms = {term.key for term in formula.terms}
    terms |= {frozenset([v]) for factor in formula.factors for v in syntax.variables(factor.code)}
    wanted = term_of(parse_label(name).key)
    return any(find_term(wanted, [term]) is not None for term in terms)


def outside_formula(labels: Sequence[Term], formula: Formula) -> list[int]:
    """Return the positions of the labels that a regression's own formula does not hold."""
    if {term_of(label.key) for label in labels} <= {term.key for term in formula.terms}:
        return []
    grammar = Grammar(Variables(formula.factors, labels))
    stated = {factor.key for factor in formula.factors}

    def as_variable(factor: Factor) -> Factor:
        """Take ``female`` for a level of the formula's ``sex``."""
        if factor.group and not find(factor.part.factor, stated) and factor.group[0].levels:
            return factor_of(factor.group[0].variable, factor.group[0].levels[0])
        return factor

    def read(label: Term) -> Term:
        if (bare := without_per_sd(label.text)) and holds(formula, bare):
            label = parse_label(bare)
        try:
            return Term.of(map(as_variable, grammar.read(label)[0].factors))
        except InputError:
            return label

    keys = [
        tuple(p._replace(factor=find(p.factor, stated) or p.factor) for p in read(label).parts)
        for label in labels
    ]
    terms = owners(keys, {term.key for term in formula.terms})
    return [j for j, term in enumerate(terms) if term is None]


def check_match(resolution: Resolution, unused: Collection[Key] = ()) -> list[Note]:
    """Refuse a term that nobody reports, a likely misspelling, and a mix of codings.

    Returns notes on the terms that may be the formula's under a longer name. The coding of
    the `unused` coefficients does not matter.
    """
    # Each coefficient, with the first regression and row that report it.
    first: dict[Key, tuple[Pattern, int]] = {}
    for regression in resolution.regressions:
        for j, key in enumerate(regression.keys):
            first.setdefault(key, (regression.reported, j))
    used = {key: place for key, place in first.items() if key not in unused}
    refuse([*_unreported(resolution.formula, first), *_mixed_codings(resolution.formula, used)])
    faults = []
    doubts = {}
    for regression, j, term in _strangers(resolution):
        name, wanted = _written(term_of(regression.keys[j])), _written(term.key)
        if nearly_equal(name, wanted):
            faults += [
                f"{where}: the formula has no such term. Did you mean {term.name!r}? If it is "
                "another variable, give the study's model in a formula column."
                for where in regression.reported.places(j)
            ]
        elif re.fullmatch(rf"{re.escape(fold(wanted))}(\(.*\)|,.+)", fold(name)):
            doubts[regression.reported.labels[j].text] = term.name
    refuse(faults)
    said = {doubt.term for _, doubt in resolution.remarks.doubts}
    advice = "If they are one term, spell them alike, or say so in glossary=."
    return [
        warn(
            Caution(
                f"{label!r} is not pooled with {name!r}.",
                code="not-pooled",
                term=label,
                advice=advice,
            )
        )
        for label, name in doubts.items()
        if label not in said
    ]


def _written(term: frozenset[str]) -> str:
    return ":".join(sorted(term)) or INTERCEPT


def _unreported(formula: Formula, first: Mapping[Key, tuple[Pattern, int]]) -> Iterator[str]:
    labels = [pattern.labels[j].text for pattern, j in first.values()]
    on_offer = dict(zip(map(term_of, first), labels, strict=True))
    seen: dict[frozenset[str], ModelTerm] = {}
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
                + f" The terms on offer are {listing(labels, 40)}. If one of them is this "
                f"term, say so, as in glossary={{'its label': {term.name!r}}}."
            )
    if not any(term.key in on_offer for term in formula.terms):
        yield f"The formula has no term to pool. On offer are {listing(labels, 40)}."


def _mixed_codings(formula: Formula, first: Mapping[Key, tuple[Pattern, int]]) -> Iterator[str]:
    """Find ``g[T.b]`` beside ``g[b]`` or ``g``, whose coefficients mean different things."""
    wanted = {term.key for term in formula.terms}
    categorical = {factor.key: factor.name for factor in formula.factors if factor.coding}
    kinds: dict[object, tuple[str, str]] = {}
    for key, (pattern, j) in first.items():
        for part in key if term_of(key) in wanted else ():
            family = "level" if part.categorical else part.kind
            clashes = [
                other
                for scope, kind in ((part.factor, family), ((term_of(key), part.factor), part.kind))
                for other, known in [kinds.setdefault(scope, (pattern.labels[j].text, kind))]
                if known != kind
            ]
            if clashes:
                cause = f"{clashes[0]!r} elsewhere codes {part.factor!r} in another way"
            elif part.kind == "plain" and part.factor in categorical:
                cause = f"it names no level, but the formula has {categorical[part.factor]!r}"
            else:
                continue
            yield (
                f"{pattern.places(j)[0]}: {cause}. Write a level compared with a reference as "
                f"'{part.factor}[T.level]' throughout."
            )


def _strangers(resolution: Resolution) -> Iterator[tuple[Regression, int, ModelTerm]]:
    """Pair each label outside the formula with the formula's terms that it may stand for."""
    wanted = {term.key: term for term in resolution.formula.terms}
    held = [set(map(term_of, regression.keys)) for regression in resolution.regressions]
    beside = {
        term: set().union(*(terms for terms in held if term in terms))
        for term in set().union(*held) - wanted.keys()
    }
    for regression in resolution.regressions:
        for j, key in enumerate(regression.keys if regression.reported.formula is None else ()):
            if term_of(key) in beside:  # where a study has both, they are two variables
                yield from (
                    (regression, j, t) for t in wanted.values() if t.key not in beside[term_of(key)]
                )


def variables_for(term: ModelTerm, names: Sequence[str]) -> dict[Key, int]:
    """Return the position of each listed variable that is a column of `term`, by its key."""
    keys = [parse_label(name).key for name in names]
    theirs = find_term(term.key, {term_of(key) for key in keys if key})
    return {
        tuple(sorted(p._replace(factor=find(p.factor, term.key) or p.factor) for p in key)): j
        for j, key in enumerate(keys)
        if term_of(key) == theirs
    }


def require_variables(
    terms: Sequence[ModelTerm], names: Sequence[str], what: str
) -> dict[Key, int]:
    """Match every term, and refuse one that is not itself a variable."""
    positions: dict[Key, int] = {}
    faults = []
    for term in terms:
        columns = variables_for(term, names)
        coded = {factor.key for factor in term.factors if factor.coding}
        if columns and not any(
            p.factor in coded and p.kind == "plain" for key in columns for p in key
        ):
            positions |= columns
            continue
        close = suggestion(term.name, names)
        message = (
            f"The term {term.name!r} is not among the variables of {what}: {listing(names, 20)}."
        )
        if close and not columns:
            message += close
        elif not term.name.isidentifier():
            message += (
                " Moments cannot give a transform, a product or a categorical term, unless it is "
                "itself a listed variable."
            )
        faults.append(message)
    refuse(faults)
    return positions


def as_outcome(key: Key) -> list[frozenset[str]]:
    """List the ways to write a predictor's column on the left of a formula."""
    if len(key) > 1 or not key[0].level:
        return [term_of(key)]
    factor, _, level = key[0]
    indicator = frozenset([factor_key(f"{factor} == {level!r}")])
    return [term_of(key), indicator] if level_key(level) == "1" else [indicator]
