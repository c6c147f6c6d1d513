"""The full model and each study's own model, as columns on the reference rows."""

from __future__ import annotations

from collections.abc import Collection, Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd

from sm_synth.design.freeze import depends_on_data
from sm_synth.design.from_labels import outcome_design
from sm_synth.design.from_rows import design_from_rows, study_model, variables_of
from sm_synth.design.matrix import Design
from sm_synth.design.parsing import own_functions
from sm_synth.design.rows import Rows
from sm_synth.errors import InputError, counted, listing, refuse, studies_named, warn
from sm_synth.evidence.comparability import outcome_notes
from sm_synth.evidence.meaning import Meaning
from sm_synth.evidence.reference_rows import reference_notes
from sm_synth.models.gnls.shown import Shown, shown_as_full_model
from sm_synth.numerics.linalg import Array, Index
from sm_synth.terms.formula import Factor, Formula
from sm_synth.terms.labels import INTERCEPT, factor_key
from sm_synth.terms.levels import UNNAMED
from sm_synth.terms.matching import find_key
from sm_synth.terms.references import HOW_TO_SAY
from sm_synth.terms.resolver import Regression, Resolution
from sm_synth.terms.spelling import find, suggestion


@dataclass(frozen=True)
class Designs:
    """Every model as a choice among shared columns.

    Attributes
    ----------
    full : Design
    columns : ndarray, (c, n)
        The first is the constant.
    names : list of str, (c,)
    models : list of ndarray
        The columns of each distinct model. The first is the full model.
    model : ndarray, (k,)
        Each study's model.
    column : ndarray
        For each row of the table, the column that it is the coefficient of.
    shown : Shown
    outcome : ndarray, (n,), or None
    """

    full: Design
    columns: Array
    names: list[str]
    models: list[Index]
    model: Index
    column: Index
    shown: Shown
    outcome: Array | None
    notes: list[str]


class _Pool:
    """Columns that several models share are computed and kept once."""

    def __init__(self, rows: Rows) -> None:
        self.rows = rows
        self.position: dict[object, int] = {frozenset(): 0}
        self.values: list[Array] = [np.ones(len(rows))]
        self.names = [INTERCEPT]

    def add(self, design: Design) -> Index:
        found = []
        for j, column in enumerate(design.columns):
            sources = [(design.sources[index], share) for index, share in column.shares]
            key = frozenset((factor_key(s.code), s.levels, share or 0) for s, share in sources)
            if key not in self.position:
                values = design.only(j).on(self.rows)[:, 0]
                if not np.isfinite(values).all():
                    raise InputError(
                        f"the term {column.name!r} is not finite in every row of reference."
                    )
                self.position[key] = len(self.values)
                self.values.append(values)
                self.names.append(column.name)
            found.append(self.position[key])
        return np.array(found, dtype=np.intp)


def designs_on(meaning: Meaning, reference: pd.DataFrame) -> Designs:
    """Evaluate the full model and the studies' models on the complete reference rows."""
    table, resolution = meaning.table, meaning.resolution
    formula, notes = resolution.formula, resolution.heed()
    theirs = _study_formulas(resolution, list(reference.columns))
    rows, outcome, row_notes = _complete_rows(formula, theirs, reference)
    notes += [*reference_notes(reference, resolution), *row_notes, *outcome_notes(resolution)]

    pool, full = _Pool(rows), design_from_rows(formula, rows)
    if not full.columns:
        raise InputError("The formula has no term to estimate.")
    try:
        models = {tuple(pool.add(full)): 0}
    except InputError as error:
        raise InputError(f"In the full model, {error}") from None

    model, columns, printed = [], [], []
    faults, assumed = [], dict[str, list[str]]()
    for i, (own, regression) in enumerate(zip(theirs, resolution.regressions, strict=True)):
        try:
            _check_levels(resolution, i, own)
            design = design_from_rows(own, rows, resolution.references(i))
            found, positions = pool.add(design), _positions(regression, design, resolution.binary)
        except InputError as error:
            faults += [f"{where}: {error}" for where in regression.where()]
            continue
        model.append(models.setdefault(tuple(found), len(models)))
        columns.append(found[positions])
        printed.append([(design.names[j], int(found[j])) for j in positions])
        for guess in _guesses(resolution, i, own, design):
            assumed.setdefault(guess, []).extend(regression.reported.studies)
    refuse(faults)

    notes += [f"In {studies_named(who)}, {guess}." for guess, who in assumed.items()]
    if unstated := [name for name, text in zip(table.name, table.formula, strict=True) if not text]:
        notes.append(
            f"With no formula given, the reported terms and an intercept are taken as the whole "
            f"model of {studies_named(unstated)}."
        )
    indices = [np.array(columns, dtype=np.intp) for columns in models]
    return Designs(
        full,
        np.array(pool.values),
        pool.names,
        indices,
        np.array(model, dtype=np.intp)[meaning.patterns.pattern],
        meaning.patterns.by_row(columns),
        shown_as_full_model(meaning, full, indices[0], printed),
        outcome,
        notes,
    )


def _study_formulas(resolution: Resolution, header: list[str]) -> list[Formula]:
    """Return each distinct study's model, checked and ready for the reference rows."""
    found, faults = [], []
    for regression in resolution.regressions:
        try:
            found.append(study_model(regression.formula, resolution.formula, own_coding=True))
            for factor in found[-1].factors:
                _check_factor(factor, found[-1], header)
        except InputError as error:
            faults += [f"{where}: {error}" for where in regression.where()]
    refuse(faults)
    return found


def _check_factor(factor: Factor, formula: Formula, header: list[str]) -> None:
    if depends_on_data(factor.code):
        raise InputError(
            f"the term {factor.name!r} depends on the data that it was fitted to. Write out "
            "the study's own centre, as in I(age - 50), or its knots and bounds, as in "
            "bs(age, knots=[40, 60], lower_bound=20, upper_bound=80)."
        )
    for name in variables_of(formula.only(factor), header):
        if find(name, header) is None:
            raise InputError(
                f"its model needs the variable {name!r}, which reference lacks."
                + suggestion(name, header)
            )


def _complete_rows(
    formula: Formula, theirs: list[Formula], reference: pd.DataFrame
) -> tuple[Rows, Array | None, list[str]]:
    """Return the rows that have every variable, and their outcome if there is one."""
    header = list(reference.columns)
    if len(formula.outcome_only.terms) > 1:
        raise InputError(f"GNLS has one outcome, not {formula.outcome!r}.")
    needed = variables_of(formula.outcome_only, header)
    columns = [find(name, header) for name in needed]
    observed = bool(needed) and all(c is not None and np.any(reference[c].notna()) for c in columns)
    variables = [name for own in (formula, *theirs) for name in variables_of(own, header)]
    rows = Rows(reference, variables + needed * observed, own_functions(formula), "reference")
    notes = []
    if dropped := len(reference) - len(rows):
        notes.append(f"{counted(dropped, 'reference row')} with a missing value dropped.")
    if not observed:
        what = f"no outcome {formula.outcome!r}" if needed else "no outcome in the formula"
        notes.append(f"The reference has {what}, so it supplies the covariates alone.")
    if not observed or not len(rows):
        return rows, None, notes
    if depends_on_data(formula.outcome_only.factors[0].code):
        raise InputError(f"The outcome {formula.outcome!r} has another scale in every study.")
    return rows, outcome_design(formula).on(rows)[:, 0], notes


def _check_levels(resolution: Resolution, i: int, formula: Formula) -> None:
    """Refuse a study whose levels the reference rows do not have."""
    for factor in formula.factors:
        found = resolution.categories.get(factor.key)
        if found is None or not found.observed:
            continue
        if absent := sorted(found.reported.get(i, set()) - set(found.observed)):
            raise InputError(
                f"the level {listing(absent)} of the term {factor.name!r} is absent from "
                f"reference, which has {listing(found.observed, 12)}."
            )
        if found.own.get(i) == UNNAMED:
            raise InputError(
                f"the reference level of the term {factor.name!r} is absent from reference, which "
                f"has only {listing(found.observed, 12)}."
            )


def _positions(regression: Regression, design: Design, binary: Collection[str]) -> list[int]:
    """Find a study's coefficients among its design's columns."""
    keys, positions = design.keys, []
    for key, label in zip(regression.keys, regression.reported.labels, strict=True):
        if (found := find_key(key, keys, binary)) is None:
            raise InputError(
                f"the term {label.text!r} is not among its model's columns on reference, which "
                f"are {listing(design.names, 12)}."
            )
        if keys.index(found) in positions:
            raise InputError(f"it reports the term {label.text!r} twice, in two spellings.")
        positions.append(keys.index(found))
    return positions


def _guesses(resolution: Resolution, i: int, formula: Formula, design: Design) -> Iterator[str]:
    """Describe each reference level, or order of levels, that the study does not settle."""
    keys = resolution.regressions[i].keys
    printed = {part.factor for key in keys for part in key}
    for factor, source in zip(formula.factors, design.sources, strict=True):
        found, reference = resolution.categories.get(factor.key), design.reference(factor.key)
        if factor.coding and not factor.coding.treatment:
            if factor.key in printed and not factor.listed:
                order = listing(source.levels or (), 12)
                yield f"the levels of {factor.name!r} are assumed to be {order}, in that order"
            continue
        unprinted = factor.key not in printed and () in keys and not (found and i in found.own)
        if (found and i in found.assumed) or (unprinted and reference not in (None, "False")):
            guess = f"the reference level of {factor.name!r} is assumed to be {reference!r}"
            if found and i in found.doubtful:
                warn(
                    f"In {studies_named(resolution.studies([i]))}, {guess}, though the studies "
                    f"differ in theirs. {HOW_TO_SAY}"
                )
            yield guess
