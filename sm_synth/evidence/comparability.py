"""Whether a table's regressions can stand side by side in one fit."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd

from sm_synth.design.guard import check_code
from sm_synth.design.statsmodels_fit import with_levels
from sm_synth.errors import InputError, listing, place, refuse, studies_named
from sm_synth.evidence.columns import RATIOS
from sm_synth.evidence.headers import carried
from sm_synth.evidence.links import measure_under
from sm_synth.evidence.table import Table
from sm_synth.notes import Routine, warn
from sm_synth.terms import syntax
from sm_synth.terms.formula import Formula, ModelFactor
from sm_synth.terms.levels import find_levels
from sm_synth.terms.resolver import Regression, Resolution
from sm_synth.terms.spelling import fold


def outcome_notes(resolution: Resolution) -> Iterator[str]:
    """Note outcomes that are named differently, and warn where that looks like a mistake."""
    formula = resolution.formula
    models = [regression.formula for regression in resolution.regressions]
    yield from _event_notes(models)
    theirs = {_outcome_key(model): model for model in models if model.response}
    named = listing(sorted(str(model.outcome) for model in theirs.values()))
    if len(theirs) > 1:
        yield warn(f"The studies name different outcomes, {named}. They are pooled as one.")
    elif theirs and formula.response and _outcome_key(formula) not in theirs:
        note = f"The studies' outcome {named} is taken to be {formula.outcome!r}."
        if _outcome_variables(formula) == _outcome_variables(*theirs.values()):
            note = warn(note + " Their scales differ, and nothing is converted.")
        yield note


def _outcome_key(formula: Formula) -> frozenset[str]:
    return frozenset(key for term in formula.response for key in term.key)


def _outcome_variables(formula: Formula) -> set[str]:
    return {name for f in formula.outcome_only.factors for name in syntax.variables(f.code)}


def _event_notes(models: Sequence[Formula]) -> Iterator[str]:
    """Warn where the studies took different levels of their outcome for the event."""
    factors = [factor for model in models for factor in model.outcome_only.factors]
    events = {fold(f.code): f.code for f in factors if f.defined and "==" in f.code}
    if len(events) > 1:
        yield warn(f"The studies' events are {listing(events.values())}. They are pooled as one.")


def scale_notes(table: Table, intercept: bool) -> Iterator[str]:
    """Refuse or note links, ratios and offsets that differ, where coefficients are averaged."""
    links = {link: table.name[table.link == link] for link in dict.fromkeys(table.link) if link}
    kinds = sorted(RATIOS[measure] for measure in set(table.measure) - {None})
    # Ratios and slopes have warnings of their own, below.
    unusual = [link for link in links if link != "identity" and not measure_under(link)]
    if unusual and (len(links) > 1 or kinds):
        others = [f"the {link} link in {studies_named(names)}" for link, names in links.items()]
        others += [f"the {kind} elsewhere" for kind in kinds if len(links) == 1]
        note = f"The coefficients are on different scales: {', and '.join(others)}."
        if carried("link", table.extras) is None:
            raise InputError(f"{note} Pool each apart.")
        yield warn(f"{note} They are pooled as one.")
    elif kinds:
        note = f"Estimates and predictions are on the log scale of the {' and the '.join(kinds)}."
        if len(kinds) > 1:
            note = warn(note + " These kinds of ratio differ, but are pooled as one.")
        yield note
    elif unusual:
        yield Routine(f"Estimates and predictions are on the scale of the {unusual[0]} link.")
    elif not np.isnan(table.events).all():
        yield "Predictions are on the scale of the coefficients, such as log odds, and not risks."
    if kinds and (linear := ~np.isnan(table.mse) | (table.link == "identity")).any():
        note = f"Beside ratios, a link or mse marks {studies_named(table.name[linear])} as linear."
        yield warn(note + " Slopes and log ratios are pooled as one.")

    if (offset := pd.notna(table.offset)).any():
        named = studies_named(table.name[offset])
        if intercept and (pd.notna(table.link) & ~offset).any():
            raise InputError(
                f"There is an exposure or offset in {named} and none in others, so their "
                "intercepts differ in meaning. Leave the intercept out with '0 +'."
            )
        yield f"With an exposure or offset in {named}, predictions are for an offset of 0."


def common_coding(resolution: Resolution, rows: bool) -> tuple[Formula, list[str]]:
    """Give the formula's factors the centres, knots and levels that the studies used.

    `rows` says that reference rows would supply a centre or knots otherwise.
    """
    theirs: dict[str, list[tuple[ModelFactor, Regression]]] = {}
    for regression in resolution.regressions:
        printed = {part.factor for key in regression.keys for part in key}
        for factor in regression.formula.factors:
            if factor.key in printed and (factor.defined or factor.coding or "(" in factor.name):
                theirs.setdefault(factor.key, []).append((factor, regression))
    notes = []

    def adopted(ours: ModelFactor) -> ModelFactor:
        uses = theirs.get(ours.key, [])
        if ours.coding is not None and not ours.coding.treatment:
            return _common_levels(ours, uses)
        codes = {factor.code if factor.defined else None for factor, _ in uses}
        if ours.coding is not None or not any(codes):
            return ours
        if len(codes) == 1:
            with contextlib.suppress(InputError):  # it may call the user's own functions
                check_code(uses[0][0].code)
                return ours._replace(code=uses[0][0].code)
        elif len(codes - {None}) > 1 and (rows or not ours.key.startswith("center(")):
            note = warn(
                f"The studies' own centres, scales or knots for {ours.name!r} differ, so "
                "their coefficients differ in meaning. GNLS allows for that."
            )
            notes.append(note)
        return ours

    changed = {factor: adopted(factor) for factor in resolution.formula.factors}
    return resolution.formula.with_factors(changed.__getitem__), notes


def _common_levels(ours: ModelFactor, theirs: list[tuple[ModelFactor, Regression]]) -> ModelFactor:
    """Require one list of levels under a coding such as ``Sum`` or ``Poly``, and write it in."""
    stated = [(factor, regression) for factor, regression in theirs if factor.listed]
    first = ours if ours.listed or not stated else stated[0][0]
    refuse(
        f"{where}: it was coded over the levels {listing(factor.listed, 12)}, not "
        f"{listing(first.listed, 12)}, so its coefficients mean something else. Use GNLS, or "
        "treatment coding."
        for factor, regression in stated
        if find_levels(factor.listed, first.listed) != first.listed
        for where in regression.where(factor.name)
    )
    if first is ours or first.coding is None:
        return ours
    return ours._replace(code=with_levels(ours.code, syntax.literal(first.coding.levels)))


def check_units(table: Table) -> None:
    """Refuse estimates per standard deviation, and points, which only `GNLS` can convert."""
    refuse(
        f"{place(name, None, None)}: a score in points has no scale, so only the adaptive fit of "
        "GNLS takes it."
        for name in table.name[table.owner[table.points]]
    )
    refuse(
        f"{table.where(row)}: the estimate is per standard deviation, and that is not known. Put "
        "the study's SD under per, or use GNLS."
        for row in np.flatnonzero(table.per_sd)
    )
