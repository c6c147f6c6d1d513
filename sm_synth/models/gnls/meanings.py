"""What a reader is shown beside the formula: the papers' own terms, and their baseline tables."""

from __future__ import annotations

from collections.abc import Iterable

from sm_synth.design.words import Meaning, WordedFactor, Words, meanings_of, only_other
from sm_synth.errors import InputError, listing
from sm_synth.models.gnls.problem import Balance, Problem
from sm_synth.terms import syntax
from sm_synth.terms.labels import factor_key, parse_label
from sm_synth.terms.spelling import fold


def shown_meanings(problem: Problem) -> dict[str, Meaning]:
    """Say what each of the formula's coefficients is of, and each of the papers' own."""
    meanings = meanings_of(problem.design)
    shown = problem.shown
    variables = problem.variables or []
    # A key has lost its spaces and quotes, which the columns' names keep.
    factors = [factor for name in problem.names for factor in parse_label(name).factors]
    spelled = {factor_key(variable.name): variable.name for variable in variables}
    spelled |= {factor.part.factor: factor.code for factor in factors}
    spelled |= {source.key: source.name for source in problem.design.sources}

    usual = [key for key, against in zip(shown.keys, shown.against, strict=True) if not against]
    contrasts = {part for key in usual for part in key if part.kind == "contrast"}
    references = {}
    for variable in variables:
        factor = factor_key(variable.name)
        compared = {part.level for part in contrasts if part.factor == factor}
        references[factor] = only_other(variable.levels or (), compared)
    for meaning in meanings.values():
        references |= {p.part.factor: p.against for p in meaning.pieces if p.part in contrasts}

    for name, key, against in zip(shown.names, shown.keys, shown.against, strict=True):
        # Of several factors with levels, it is not kept which had a reference of its own.
        several = sum(part.categorical for part in key) > 1
        pieces = []
        for part in key:
            reference = references.get(part.factor)
            if against:
                reference = None if several else against
            pieces.append(WordedFactor(spelled.get(part.factor, part.factor), part, reference))
        meanings.setdefault(name, Meaning(tuple(pieces)))
    return meanings


def balance_titles(balance: Balance, words: Words) -> list[str]:
    """Name each variable in which the reference is set beside the studies."""
    if balance.statistics is None:
        return balance.variables
    # Within I(), any code is read as code and never as one long name.
    pairs = ((words.axis(f"I({code})"), median) for code, median in balance.statistics)
    return [f"{title}, median" if median else title for title, median in pairs]


def balanced_variables(balance: Balance, chosen: object) -> list[int]:
    """Find variables by their names in a baseline table or in the reference; all for None."""
    if chosen is None:
        return list(range(len(balance.variables)))
    aliases = [{fold(name)} for name in balance.variables]
    for names, (code, _) in zip(aliases, balance.statistics or (), strict=False):
        names.update(map(fold, syntax.variables(code)))
    positions: list[int] = []
    several = isinstance(chosen, Iterable) and not isinstance(chosen, str)
    for name in chosen if several else [chosen]:  # type: ignore[attr-defined]
        matches = [j for j, names in enumerate(aliases) if fold(name) in names]
        if not matches:
            offered = listing(balance.variables, 20)
            raise InputError(f"There is no variable {name!r}, only {offered}.")
        positions += matches
    if not positions:
        raise InputError(f"No variable is named. Choose among {listing(balance.variables, 20)}.")
    return list(dict.fromkeys(positions))
