"""Bringing every study's categorical terms to one reference level."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

from sm_synth.errors import InputError, listing, refuse, studies_named
from sm_synth.notes import Caution, Note, warn
from sm_synth.terms.formula import ModelFactor
from sm_synth.terms.levels import UNNAMED, exhaustive
from sm_synth.terms.references import HOW_TO_SAY, Categories
from sm_synth.terms.resolver import Resolution


def common_references(resolution: Resolution) -> tuple[dict[str, str], list[Note]]:
    """Return the pooled model's reference levels, and notes. Refuse a study that is unclear."""
    references = {}
    notes: list[Note] = []
    for factor in resolution.formula.factors:
        categories = resolution.categories.get(factor.key)
        if categories is not None and categories.reported:
            references[factor.key] = categories.reference
            notes += _assumptions(factor, categories, resolution)
    return references, notes


def _assumptions(
    factor: ModelFactor, categories: Categories, resolution: Resolution
) -> Iterator[Note]:
    refuse(
        f"{where}: it reports {listing(sorted(categories.reported[i]))}, and the studies use "
        f"different reference levels, so its own is not known. {HOW_TO_SAY}"
        for i in categories.doubtful
        for where in resolution.regressions[i].where(factor.name)
    )
    details: Any = {"term": factor.name, "in_methods": True}
    if categories.assumed:
        usual = categories.references[categories.assumed[0]]
        against = repr(usual) if usual else "the same reference level as in the other studies"
        yield Note(
            f"Only some levels of {factor.name!r} are reported by "
            f"{studies_named(resolution.studies(categories.assumed))}. They are assumed to be "
            f"compared with {against}.",
            code="reference-level-assumed",
            **details,
        )
    if categories.reference == UNNAMED:
        estimated = sorted(set().union(*categories.reported.values()))
        yield Note(
            f"No study names the reference level of {factor.name!r}. All are assumed to use the "
            f"same one, and predict takes a level other than {listing(estimated)} for it.",
            code="reference-level-unnamed",
            **details,
        )
    moved = sorted(i for i, level in categories.references.items() if level != categories.reference)
    if not moved:
        return
    if UNNAMED in (categories.reference, *(categories.references[i] for i in moved)):
        raise InputError(
            f"{resolution.regressions[moved[0]].where(factor.name)[0]}: its reference level is not "
            f"the model's, and one of the two has no name. {HOW_TO_SAY}"
        )
    statement = (
        f"{factor.name!r} is converted to the reference level {categories.reference!r} in "
        f"{studies_named(resolution.studies(moved))}."
    )
    if categories.listed or set(categories.inferred).isdisjoint(moved):
        yield Note(statement, code="reference-level-converted", term=factor.name)
        return
    statement += f" This assumes that its only levels are {listing(sorted(categories.levels), 12)}."
    if exhaustive(factor.key, categories.levels):
        yield Note(statement, code="reference-level-converted", **details)
    else:
        advice = (
            "If the studies share another reference level, name it in a reference_level column."
        )
        yield warn(Caution(statement, code="reference-level-converted", advice=advice, **details))
