"""Bringing every study's categorical terms to one reference level."""

from __future__ import annotations

from collections.abc import Iterator

from sm_synth.errors import InputError, listing, refuse, studies_named
from sm_synth.notes import warn
from sm_synth.terms.formula import ModelFactor
from sm_synth.terms.levels import UNNAMED, exhaustive
from sm_synth.terms.references import HOW_TO_SAY, Categories
from sm_synth.terms.resolver import Resolution


def common_references(resolution: Resolution) -> tuple[dict[str, str], list[str]]:
    """Return the pooled model's reference levels, and notes. Refuse a study that is unclear."""
    references, notes = {}, list[str]()
    for factor in resolution.formula.factors:
        found = resolution.categories.get(factor.key)
        if found is not None and found.reported:
            references[factor.key] = found.reference
            notes += _assumptions(factor, found, resolution)
    return references, notes


def _assumptions(factor: ModelFactor, found: Categories, resolution: Resolution) -> Iterator[str]:
    refuse(
        f"{where}: it reports {listing(sorted(found.reported[i]))}, and the studies use different "
        f"reference levels, so its own is not known. {HOW_TO_SAY}"
        for i in found.doubtful
        for where in resolution.regressions[i].where(factor.name)
    )
    if found.assumed:
        usual = found.own[found.assumed[0]]
        yield (
            f"Only some levels of {factor.name!r} are reported by "
            f"{studies_named(resolution.studies(found.assumed))}. They are assumed to be compared "
            f"with {repr(usual) if usual else 'the same reference level as in the other studies'}."
        )
    if found.reference == UNNAMED:
        estimated = sorted(set().union(*found.reported.values()))
        yield (
            f"No study names the reference level of {factor.name!r}. All are assumed to use the "
            f"same one, and predict takes a level other than {listing(estimated)} for it."
        )
    moved = sorted(i for i, own in found.own.items() if own != found.reference)
    if not moved:
        return
    if UNNAMED in (found.reference, *(found.own[i] for i in moved)):
        raise InputError(
            f"{resolution.regressions[moved[0]].where(factor.name)[0]}: its reference level is not "
            f"the model's, and one of the two has no name. {HOW_TO_SAY}"
        )
    note = (
        f"{factor.name!r} is converted to the reference level {found.reference!r} in "
        f"{studies_named(resolution.studies(moved))}."
    )
    if not found.listed and set(found.inferred) & set(moved):
        note += f" This assumes that its only levels are {listing(sorted(found.levels), 12)}."
        if not exhaustive(factor.key, found.levels):
            note = warn(
                f"{note} If the studies share another reference level, name it in a "
                "reference_level column."
            )
    yield note
