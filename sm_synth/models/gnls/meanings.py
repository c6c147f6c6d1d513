"""What the coefficients that only the papers have are of."""

from __future__ import annotations

from sm_synth.design.words import Meaning, Piece, meanings_of, only_other
from sm_synth.models.gnls.problem import Problem
from sm_synth.terms.labels import factor_key, parse_label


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
            pieces.append(Piece(spelled.get(part.factor, part.factor), part, reference))
        meanings.setdefault(name, Meaning(tuple(pieces)))
    return meanings
