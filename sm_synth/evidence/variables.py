"""Matching the terms of a formula to a list of named variables."""

from __future__ import annotations

from collections.abc import Sequence

from sm_synth.design.formula import Formula, Term
from sm_synth.errors import InputError, listing, refuse
from sm_synth.terms.labels import Key, nearly_equal, parse_label, stated_reference, term_of


def variables_for(term: Term, names: Sequence[str]) -> dict[Key, int]:
    """Return the position of each variable that is a column of `term`, by its key.

    Letter case is ignored where nothing matches otherwise, and only one reading exists.
    """
    keys = [parse_label(name).key for name in names]
    if exact := {key: j for j, key in enumerate(keys) if key and term_of(key) == term.key}:
        return exact
    ours = {factor.lower(): factor for factor in term.key}
    loose = [
        (tuple(sorted(part._replace(factor=ours[part.factor.lower()]) for part in key)), j)
        for j, key in enumerate(keys)
        if key and {factor.lower() for factor in term_of(key)} == ours.keys()
    ]
    return dict(loose) if len(dict(loose)) == len(loose) else {}


def require_variables(terms: Sequence[Term], names: Sequence[str], what: str) -> dict[Key, int]:
    """Match every term, and refuse one that is not itself a variable."""
    found: dict[Key, int] = {}
    faults = []
    for term in terms:
        own = variables_for(term, names)
        coded = {factor.key for factor in term.factors if factor.name.startswith("C(")}
        if own and not any(p.factor in coded and p.kind == "plain" for key in own for p in key):
            found |= own
            continue
        close = [name for name in names if nearly_equal(name, term.name)]
        message = (
            f"The term {term.name!r} is not among the variables of {what}: {listing(names, 20)}."
        )
        if close and not own:
            message += f" Did you mean {listing(close)}?"
        elif not term.name.isidentifier():
            message += (
                " Moments cannot give a transform, a product or a categorical term, unless it is "
                "itself a listed variable."
            )
        faults.append(message)
    refuse(faults)
    return found


def one_outcome(formula: Formula) -> Term:
    """Return the outcome, which must be one term."""
    if len(formula.response) != 1:
        raise InputError("The model needs exactly one outcome, as in 'y ~ x1 + x2'.")
    return formula.response[0]


def reference_levels(formula: Formula, keys: Sequence[Key]) -> dict[str, str | None]:
    """Return the reference level that the formula names for each factor with contrasts."""
    references = {}
    for factor in formula.factors:
        levels = {p.level for key in keys for p in key if p[:2] == (factor.key, "contrast")}
        if levels:
            references[factor.key] = (
                "False" if levels == {"True"} else stated_reference(factor.code, levels)
            )
    return references
