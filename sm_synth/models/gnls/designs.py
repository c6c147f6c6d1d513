"""The full model and each study's own model, as columns on the reference rows."""

from __future__ import annotations

import ast
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd

from sm_synth.design import guard
from sm_synth.design.formula import Factor, Formula, Term, own_functions
from sm_synth.design.freeze import depends_on_data
from sm_synth.design.from_labels import outcome_design
from sm_synth.design.from_rows import design_from_rows, levels_in, variables_of
from sm_synth.design.matrix import Design
from sm_synth.design.rows import Rows, find_column
from sm_synth.errors import InputError, counted, listing, place, refuse, studies_named
from sm_synth.evidence.comparability import outcome_notes
from sm_synth.evidence.levels import levels_by_study
from sm_synth.evidence.matching import Spelling
from sm_synth.evidence.table import Table
from sm_synth.numerics.linalg import Array, Index
from sm_synth.terms import syntax
from sm_synth.terms.labels import INTERCEPT, Key, Part, nearly_equal, parse_label

#: By factor, the levels that each study reports and the reference that it states.
_Levels = dict[str, tuple[dict[int, set[str]], dict[int, str]]]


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
    outcome : ndarray, (n,), or None
    """

    full: Design
    columns: Array
    names: list[str]
    models: list[Index]
    model: Index
    column: Index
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
            key = frozenset((s.code, s.levels, share or 0) for s, share in sources)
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


def designs_on(formula: Formula, table: Table, reference: pd.DataFrame) -> Designs:
    """Evaluate the full model and the studies' models on the complete reference rows."""
    spelling = Spelling.of(table, (factor.key for factor in formula.factors))
    first, pattern = table.patterns
    theirs = _study_formulas(formula, table, spelling, list(reference.columns))
    rows, outcome, notes = _complete_rows(formula, theirs, reference)
    notes += outcome_notes(formula, [table.model(i) for i in first])

    pool, full = _Pool(rows), design_from_rows(formula, rows)
    if not full.columns:
        raise InputError("The formula has no term to estimate.")
    try:
        models = {tuple(pool.add(full)): 0}
    except InputError as error:
        raise InputError(f"In the full model, {error}") from None

    keys = [spelling.key(key) for key in table.keys]
    coded = sorted({p.factor for key in keys for p in key if p.kind in ("contrast", "level")})
    levels = {factor: levels_by_study(factor, table, spelling)[:2] for factor in coded}
    alike: dict[object, list[int]] = {}
    for i, group in enumerate(pattern):
        stated = tuple(own.get(i) for _, own in levels.values())
        alike.setdefault((group, stated), []).append(i)

    model, column = np.zeros(len(table), dtype=np.intp), np.zeros(len(table.term), dtype=np.intp)
    faults, assumed = [], dict[str, list[str]]()
    for members in alike.values():
        i, own = members[0], theirs[pattern[members[0]]]
        labels = table.term[table.rows_of(i)]
        try:
            references = _references(i, own, [keys[t] for t in labels], levels, rows)
            design = design_from_rows(own, rows, references)
            found = pool.add(design)
            position = {t: found[_position(keys[t], table.labels[t], design)] for t in labels}
        except InputError as error:
            faults += [f"{place(table.name[j], None, None)}: {error}" for j in members]
            continue
        model[members] = models.setdefault(tuple(found), len(models))
        for j in members:
            column[table.rows_of(j)] = [position[t] for t in table.term[table.rows_of(j)]]
        stated_here = {factor for factor, (_, by) in levels.items() if i in by}
        for guess in _guesses(design, [keys[t] for t in labels], stated_here):
            assumed.setdefault(guess, []).extend(table.name[members])
    refuse(faults)

    notes += [f"In {studies_named(who)}, {guess}." for guess, who in assumed.items()]
    if unstated := [name for name, text in zip(table.name, table.formula, strict=True) if not text]:
        notes.append(
            f"With no formula given, the reported terms and an intercept are taken as the whole "
            f"model of {studies_named(unstated)}."
        )
    indices = [np.array(columns, dtype=np.intp) for columns in models]
    return Designs(full, np.array(pool.values), pool.names, indices, model, column, outcome, notes)


def _study_formulas(
    formula: Formula, table: Table, spelling: Spelling, header: list[str]
) -> list[Formula]:
    """Return each distinct study formula, checked and spelled for the reference rows."""
    ours = {factor.key: factor for factor in formula.factors}

    def adopted(factor: Factor) -> Factor:
        same = ours.get(spelling.factor(factor.key))
        if same is not None and same.key != factor.key:
            # Another letter case. The coding stays the study's own.
            coding = syntax.Categorical.of(syntax.expression(same.code))
            code = same.code if coding is None else ast.unparse(coding.data)
            factor = Factor(code, code)
        elif factor != same:  # only the caller's very own text is trusted
            guard.check_code(factor.code)
        if depends_on_data(factor.code):
            raise InputError(
                f"the term {factor.name!r} depends on the data that it was fitted to. Write out "
                "the study's own centre, as in I(age - 50), or its knots and bounds, as in "
                "bs(age, knots=[40, 60], lower_bound=20, upper_bound=80)."
            )
        for name in variables_of(formula.only(factor), header):
            if find_column(header, name) is None:
                close = [other for other in header if nearly_equal(str(other), name)]
                raise InputError(
                    f"its model needs the variable {name!r}, which reference lacks."
                    + (f" Did you mean {listing(close)}?" if close else "")
                )
        return factor

    first, pattern = table.patterns
    found, faults = [], []
    for group, i in enumerate(first):
        try:
            terms = (Term(tuple(map(adopted, term.factors))) for term in table.model(i).terms)
            found.append(Formula((), tuple(terms), formula.names))
        except InputError as error:
            faults += [
                f"{place(name, None, None)}: {error}" for name in table.name[pattern == group]
            ]
    refuse(faults)
    return found


def _complete_rows(
    formula: Formula, theirs: list[Formula], reference: pd.DataFrame
) -> tuple[Rows, Array | None, list[str]]:
    """Return the rows that have every variable, and their outcome if there is one."""
    header = list(reference.columns)
    if len(formula.outcome_only.terms) > 1:
        raise InputError(f"GNLS has one outcome, not {formula.outcome!r}.")
    needed = variables_of(formula.outcome_only, header)
    columns = [find_column(header, name) for name in needed]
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


def _references(
    study: int, formula: Formula, keys: list[Key], levels: _Levels, rows: Rows
) -> dict[str, str | None]:
    """Return the reference level of each factor that a study shows to be categorical."""
    coded = {p.factor for key in keys for p in key if p.kind in ("contrast", "level")}
    references = {}
    for factor in formula.factors:
        reported, stated = levels.get(factor.key, ({}, {}))
        if factor.key in coded or study in stated:
            found = levels_in(factor, formula, rows)
            references[factor.key] = _reference(
                factor, found, reported.get(study), stated.get(study)
            )
    return references


def _reference(
    factor: Factor, levels: list[str], reported: set[str] | None, stated: str | None
) -> str | None:
    """Return a study's reference level: the stated one, or the first that it does not report."""
    spelled = {_folded(level): level for level in levels}
    if absent := sorted(level for level in reported or () if _folded(level) not in spelled):
        raise InputError(
            f"the level {listing(absent)} of the term {factor.name!r} is absent from reference, "
            f"which has {listing(levels, 12)}."
        )
    if stated is not None:
        return stated if stated in levels else spelled.get(_folded(stated), stated)
    others = [level for level in levels if _folded(level) not in map(_folded, reported or ())]
    if reported and not others:
        raise InputError(
            f"the reference level of the term {factor.name!r} is absent from reference, which has "
            f"only {listing(levels, 12)}."
        )
    return others[0] if reported else None


def _folded(level: str) -> str:
    return {"true": "1", "false": "0"}.get(level.lower(), level.lower())


def _position(key: Key, label: str, design: Design) -> int:
    """Find a reported coefficient among a design's columns."""
    keys = [parse_label(name).key for name in design.names]

    def any_case(key: Key) -> Key:
        return tuple(part._replace(level=_folded(part.level)) for part in key)

    def truth_as_number(key: Key) -> Key:
        return tuple(Part(p.factor) if p[1:] == ("contrast", "True") else p for p in key)

    for form in (tuple, any_case, truth_as_number):
        if form(key) in (forms := [form(own) for own in keys]):
            return forms.index(form(key))
    raise InputError(
        f"the term {label!r} is not among its model's columns on reference, which are "
        f"{listing(design.names, 12)}."
    )


def _guesses(design: Design, reported: list[Key], stated: set[str]) -> Iterator[str]:
    """Describe each reference level that neither the study nor its coefficients settle."""
    columns = {part for name in design.names for part in parse_label(name).parts}
    for source in design.sources:
        (own,) = parse_label(source.name).parts
        compared = {p.level for p in columns if p[:2] == (own.factor, "contrast")}
        printed = {p.level for key in reported for p in key if p.factor == own.factor}
        others = [level for level in source.levels or () if level not in compared]
        matters = 0 < len(printed) < len(compared) or (not printed and () in reported)
        if compared and matters and own.factor not in stated and others != ["False"]:
            yield f"the reference level of {source.name!r} is assumed to be {others[0]!r}"
