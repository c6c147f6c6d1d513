"""Whether a table's regressions can stand side by side in one fit."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator, Mapping, Sequence

import numpy as np
import pandas as pd

from sm_synth.design.guard import check_code
from sm_synth.design.statsmodels_fit import with_levels
from sm_synth.errors import InputError, listing, place, refuse, studies_named
from sm_synth.evidence.headers import carried
from sm_synth.evidence.links import Link
from sm_synth.evidence.measures import Measure
from sm_synth.evidence.table import Table
from sm_synth.notes import Caution, Note, Routine, warn
from sm_synth.numerics.linalg import Index, Mask
from sm_synth.terms import syntax
from sm_synth.terms.formula import Formula, ModelFactor
from sm_synth.terms.levels import find_levels, level_name
from sm_synth.terms.resolver import Regression, Resolution
from sm_synth.terms.spelling import fold
from sm_synth.terms.term import term_of


def outcome_notes(resolution: Resolution) -> Iterator[Note]:
    """Note outcomes that are named differently, and warn where that looks like a mistake."""
    formula = resolution.formula
    models = [regression.formula for regression in resolution.regressions]
    yield from _event_notes(models)
    theirs = {_outcome_key(model): model for model in models if model.response}
    named = listing(sorted(str(model.outcome) for model in theirs.values()))
    if len(theirs) > 1:
        statement = f"The studies name different outcomes, {named}. They are pooled as one."
        yield warn(Caution(statement, code="outcomes-differ", in_methods=True))
    elif theirs and formula.response and _outcome_key(formula) not in theirs:
        statement = f"The studies' outcome {named} is taken to be {formula.outcome!r}."
        if on_another_scale(next(iter(theirs.values())), formula):
            statement += " Their scales differ, and nothing is converted."
            yield warn(Caution(statement, code="outcome-scales-differ", in_methods=True))
        else:
            yield Note(statement, code="outcome-assumed", in_methods=True)


def on_another_scale(model: Formula, formula: Formula) -> bool:
    """Say whether a study's outcome is the formula's under another transform, such as its log."""
    same_variables = _outcome_variables(model) == _outcome_variables(formula)
    return same_variables and _outcome_key(model) != _outcome_key(formula)


def _outcome_key(formula: Formula) -> frozenset[str]:
    return frozenset(key for term in formula.response for key in term.key)


def _outcome_variables(formula: Formula) -> set[str]:
    return {name for f in formula.outcome_only.factors for name in syntax.variables(f.code)}


def _event_notes(models: Sequence[Formula]) -> Iterator[Note]:
    """Warn where the studies took different levels of their outcome for the event."""
    factors = [factor for model in models for factor in model.outcome_only.factors]
    events = {fold(f.code): f.code for f in factors if f.defined and "==" in f.code}
    if len(events) > 1:
        statement = f"The studies' events are {listing(events.values())}. They are pooled as one."
        yield warn(Caution(statement, code="events-differ", in_methods=True))


def scale_notes(table: Table, intercept: bool, pooled: Index, by_measure: bool) -> Iterator[Note]:
    """Refuse or note links, measures and offsets that differ, where coefficients are averaged.

    `pooled` numbers each row's coefficient, with -1 where it is not pooled. With `by_measure`, a
    moderator tells the measures apart.
    """
    stated = set(table.measure)
    measures = {}
    for measure in Measure:
        if measure in stated and (rows := (table.measure == measure.value) & (pooled >= 0)).any():
            measures[measure] = rows
    ratios = [measure for measure in measures if measure.is_ratio]
    if len(ratios) < len(measures):
        yield from _difference_notes(table, measures, pooled, by_measure)
    yield from _link_notes(table, measures, pooled)
    if ratios and (linear := ~np.isnan(table.mse) | (table.link == Link.IDENTITY.value)).any():
        statement = (
            f"Beside ratios, a link or mse marks {studies_named(table.name[linear])} as linear. "
            "Slopes and log ratios are pooled as one."
        )
        yield warn(Caution(statement, code="slopes-beside-ratios", in_methods=True))
    yield from _offset_notes(table, intercept)


def _whose(table: Table, measures: Mapping[Measure, Mask]) -> str:
    """Write ``the odds ratio in study 'a', and the hazard ratio in study 'b'``."""
    return ", and ".join(
        f"the {measure.prose} in {studies_named(table.name[table.owner[rows]])}"
        for measure, rows in measures.items()
    )


def _difference_notes(
    table: Table, measures: Mapping[Measure, Mask], pooled: Index, by_measure: bool
) -> Iterator[Note]:
    """Refuse a term that pools differences with ratios, and warn of differences in two units."""
    has = np.array(
        [np.bincount(pooled[rows], minlength=pooled.max() + 1) > 0 for rows in measures.values()]
    )
    faults = []
    cautions = []
    for term in np.flatnonzero(has.sum(axis=0) > 1):
        of_term = pooled == term
        mixed = {
            measure: rows & of_term for measure, rows in measures.items() if rows[of_term].any()
        }
        if all(measure.is_ratio for measure in mixed) or len({m.scale for m in mixed}) == 1:
            continue
        label = table.labels[table.term[of_term.argmax()]]
        start = f"{place(None, label, None)}: its estimates are {_whose(table, mixed)}."
        if any(measure.is_ratio for measure in mixed) and not by_measure:
            faults.append(
                f"{start} A difference and a ratio have no common scale. Pool each apart."
            )
        else:
            statement = f"{start} Their scales differ, but they are pooled as one."
            advice = "Convert them to one measure, or pool each apart."
            cautions.append(
                Caution(
                    statement, code="measures-differ", term=label, advice=advice, in_methods=True
                )
            )
    refuse(faults)
    yield from map(warn, cautions)


def _link_notes(table: Table, measures: Mapping[Measure, Mask], pooled: Index) -> Iterator[Note]:
    """Say which scale the estimates are on, and refuse links that have none in common."""
    links = {
        Link(link): table.name[table.link == str(link)]
        for link in dict.fromkeys(table.link)
        if link
    }
    ratios = {measure: rows for measure, rows in measures.items() if measure.is_ratio}
    kinds = sorted(measure.prose for measure in ratios)
    # Ratios and slopes have warnings of their own.
    unusual = [link for link in links if link is not Link.IDENTITY and link.measure is None]
    if unusual and (len(links) > 1 or measures):
        others = [f"the {link} link in {studies_named(names)}" for link, names in links.items()]
        if len(links) == 1:
            others += [f"the {measure.prose} elsewhere" for measure in measures]
        statement = f"The coefficients are on different scales: {', and '.join(others)}."
        if carried("link", table.extras) is None:
            raise InputError(f"{statement} Pool each apart.")
        statement += " They are pooled as one."
        yield warn(Caution(statement, code="links-differ", in_methods=True))
    elif kinds:
        statement = (
            f"Estimates and predictions are on the log scale of the {' and the '.join(kinds)}."
        )
        scales = {(term, m.scale) for m, rows in ratios.items() for term in np.unique(pooled[rows])}
        if len(scales) > len({term for term, _ in scales}):  # some term has two
            statement += " These kinds of ratio differ, but are pooled as one."
            statement += f" They are {_whose(table, ratios)}."
            yield warn(Caution(statement, code="measures-differ", in_methods=True))
        else:
            yield Note(statement, code="log-scale", in_methods=True)
    elif unusual:
        statement = f"Estimates and predictions are on the scale of the {unusual[0]} link."
        yield Routine(statement, code="link-scale")
    elif not np.isnan(table.events).all():
        statement = (
            "Predictions are on the scale of the coefficients, such as log odds, and not risks."
        )
        yield Note(statement, code="link-scale")


def _offset_notes(table: Table, intercept: bool) -> Iterator[Note]:
    if not (offset := pd.notna(table.offset)).any():
        return
    named = studies_named(table.name[offset])
    if intercept and (pd.notna(table.link) & ~offset).any():
        raise InputError(
            f"There is an exposure or offset in {named} and none in others, so their "
            "intercepts differ in meaning. Leave the intercept out with '0 +'."
        )
    statement = f"With an exposure or offset in {named}, predictions are for an offset of 0."
    yield Note(statement, code="offset-zero")


def common_coding(resolution: Resolution, rows: bool) -> tuple[Formula, list[Note]]:
    """Give the formula's factors the centres, knots and levels that the studies used.

    `rows` says that reference rows would supply a centre or knots otherwise.
    """
    theirs: dict[str, list[tuple[ModelFactor, Regression]]] = {}
    for regression in resolution.regressions:
        printed = {part.factor for key in regression.keys for part in key}
        for factor in regression.formula.factors:
            if factor.key in printed and (factor.defined or factor.coding or "(" in factor.name):
                theirs.setdefault(factor.key, []).append((factor, regression))
    notes = list(_level_notes(resolution))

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
            caution = Caution(
                f"The studies' own centres, scales or knots for {ours.name!r} differ, so "
                "their coefficients differ in meaning.",
                code="codings-differ",
                term=ours.name,
                advice="GNLS allows for that.",
                in_methods=True,
            )
            notes.append(warn(caution))
        return ours

    changed = {factor: adopted(factor) for factor in resolution.formula.factors}
    return resolution.formula.with_factors(changed.__getitem__), notes


def _level_notes(resolution: Resolution) -> Iterator[Note]:
    """Warn of coefficients that are for one level of a variable, where nothing will convert them.

    A site whose people all have one level prints no contrast, and has that level as its reference.
    A change of reference level sees to it only if the variable's contrasts are pooled.
    """
    formula = resolution.formula
    wanted = {term.key for term in formula.terms}
    single = {
        factor.key
        for regression in resolution.regressions
        for factor in regression.formula.factors
        if factor.defined and _stated_reference(factor) is not None
    }
    if not single:
        return
    keys = {key for regression in resolution.regressions for key in regression.keys}
    contrasted = {part.factor for key in keys for part in key if part.kind == "contrast"}
    converted = contrasted & {factor.key for factor in formula.factors}
    for variable in sorted(single - converted):
        by_level: dict[str, list[str]] = {}
        for regression in resolution.regressions:
            terms = {term.key for term in regression.formula.terms}
            pooled = wanted & {term_of(key) for key in regression.keys}
            if any(term | {variable} in terms for term in pooled):
                level = _level_of(regression, variable)
                by_level.setdefault(level, []).extend(regression.reported.studies)
        if len(by_level) > 1:
            each = [f"{level} in {studies_named(names)}" for level, names in by_level.items()]
            caution = Caution(
                f"The intercept, and any slope that interacts with {variable!r}, is that of "
                f"{', and of '.join(each)}. They are pooled as one.",
                code="levels-differ",
                term=variable,
                advice="Pool only the other terms, by listing them as terms=.",
                in_methods=True,
            )
            yield warn(caution)


def _stated_reference(factor: ModelFactor) -> object:
    return factor.coding.reference if factor.coding else None


def _level_of(regression: Regression, variable: str) -> str:
    """Say which level of a variable a regression's intercept is for."""
    rows = zip(regression.keys, regression.reported.references, strict=True)
    levels: list[object] = [level for key, level in rows if term_of(key) == {variable}]
    levels += [_stated_reference(f) for f in regression.formula.factors if f.key == variable]
    level = next((level for level in levels if level is not None), None)
    return "no stated level" if level is None else f"the level {level_name(level)!r}"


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
