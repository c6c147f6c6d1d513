"""Rows or moments, reduced to each study's n, means and sums of products."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from sm_synth.design.from_labels import design_from_labels, outcome_design
from sm_synth.design.from_rows import design_from_rows, frozen_code, rows_for
from sm_synth.design.rows import Rows
from sm_synth.errors import InputError, counted, listing, place, refuse, studies_named
from sm_synth.evidence.matrices import not_one_sample
from sm_synth.evidence.moments import Moments
from sm_synth.evidence.reference_rows import row_notes
from sm_synth.models.hierarchical.prior import HierarchicalPrior
from sm_synth.models.hierarchical.problem import Problem, StudyMoments
from sm_synth.notes import Caution, Note, introduced, warn
from sm_synth.numerics.linalg import outer
from sm_synth.readers.rows import read_rows
from sm_synth.terms.formula import Formula
from sm_synth.terms.levels import level_name, level_order
from sm_synth.terms.matching import variables_for
from sm_synth.terms.term import Key, Part, spell
from sm_synth.text import cells


def prepare(
    text: str | None, formula: Formula, data: Any, groups: object, prior: object
) -> Problem:
    """Reduce the data, and check the prior against its variables."""
    if not isinstance(prior, HierarchicalPrior | None):
        raise InputError(f"prior must be a HierarchicalPrior, not a {type(prior).__name__}.")
    inputs = summarise(formula, data, groups)
    given = {} if prior is None else prior._given(inputs.variables)
    return Problem(formula=text, prior=given, **vars(inputs))


def summarise(formula: Formula, data: Any, groups: object) -> StudyMoments:
    """Reduce the data, and check that every variable can be learned."""
    if not formula.response or any(len(term.factors) != 1 for term in formula.response):
        raise InputError("The formula needs one or more responses, as in 'y1 + y2 ~ x'.")
    if len(formula.terms) < 2 or all(term.factors for term in formula.terms):
        raise InputError("HierarchicalBayes needs an intercept and at least one predictor.")
    if both := {term.key for term in formula.response} & {term.key for term in formula.terms}:
        raise InputError(f"{listing(set().union(*both))} is on both sides of the formula.")
    if isinstance(data, Mapping) and any(isinstance(value, Moments) for value in data.values()):
        if groups is not None:
            raise InputError("A dict of Moments names its studies already. Leave out groups.")
        inputs = _of_moments(formula, data)
    else:
        inputs = _of_rows(formula, read_rows(data, "data"), groups)

    names = np.array(inputs.variables)
    seen = ~np.isnan(inputs.mean)
    notes = inputs.notes
    if not (anywhere := seen.any(axis=0)).all():
        raise InputError(f"No study has the variable {listing(names[~anywhere])}.")
    if not (varies := np.nansum(inputs.scatter.diagonal(axis1=1, axis2=2), axis=0) > 0).all():
        raise InputError(
            f"The variable {listing(names[~varies])} varies within no study, so it has no slope."
        )
    if not (useful := np.asarray(seen.any(axis=1))).all():
        left = np.array(inputs.studies)[~useful]
        statement = f"Left out, with no complete row of any variable: {studies_named(left)}."
        notes.append(Note(statement, code="studies-left-out", in_methods=True))
    if len(apart := np.argwhere(np.triu(~(seen.T @ seen)))):
        pairs = listing(f"{names[a]} with {names[b]}" for a, b in apart)
        statement = f"No study has {pairs} together, so the prior alone informs their relation."
        notes.append(warn(Caution(statement, code="variables-never-together", in_methods=True)))
    if not seen[useful].all():
        statement = "Whether a study has a variable is assumed to be unrelated to its values."
        notes.append(Note(statement, code="variables-missing-at-random", in_methods=True))
    # Sorted, so that a seed gives the same draws whatever the order of the input.
    kept = sorted(np.flatnonzero(useful), key=lambda i: level_order(inputs.studies[i]))
    studies = [inputs.studies[i] for i in kept]
    return replace(
        inputs,
        studies=studies,
        n=inputs.n[kept],
        mean=inputs.mean[kept],
        scatter=inputs.scatter[kept],
    )


def _of_rows(formula: Formula, frame: pd.DataFrame, groups: object) -> StudyMoments:
    if not isinstance(groups, str) or list(frame).count(groups) != 1:
        raise InputError(
            f"groups must name the column that says which study a row is from, one of "
            f"{listing(frame.columns, 20)}. Or pass a dict of Moments by study."
        )
    # Each factor learns from every row that has it: no row need have them all.
    factors = [*formula.outcome_only.factors, *formula.factors]
    rows = {factor: rows_for(formula.only(factor), frame, "data") for factor in factors}
    if absent := [factor.name for factor in factors if not len(rows[factor])]:
        raise InputError(f"No study has the variable {listing(absent)}.")
    design = design_from_rows(formula, rows)
    outcome = outcome_design(formula)
    frozen = (
        replace(source, code=frozen_code(factor, formula, rows[factor]), obstacle=None)
        for source, factor in zip(outcome.sources, factors, strict=False)
    )
    outcome = replace(outcome, sources=tuple(frozen))
    columns = [outcome.only(j) for j in range(len(outcome.columns))]
    columns += [design.only(j) for j in range(1, len(design.columns))]
    values = np.column_stack([column.matrix(frame, "data") for column in columns])
    for column, computed in zip(columns, values.T, strict=True):
        complete = Rows(frame, column.variables, None, "data").complete
        if (wrong := complete & ~np.isfinite(computed)).any():
            where = place(frame[groups][wrong].iloc[0], column.names[0], frame.index[wrong][0])
            raise InputError(f"{where}: the value is undefined or infinite.")

    codes, labels = pd.factorize(cells.texts(frame[groups], names=True))
    n = np.zeros(len(labels))
    mean = np.full((len(labels), len(columns)), np.nan)
    scatter = outer(mean)
    order = np.argsort(codes, kind="stable")
    starts = np.searchsorted(codes[order], range(len(labels)))
    for i, members in enumerate(np.split(order, starts)[1:]):
        has = ~np.isnan(values[members]).all(axis=0)
        sample = values[np.ix_(members, has)]
        sample = sample[~np.isnan(sample).any(axis=1)]
        if sample.size:
            moved = sample - sample[0]  # so that a constant has no spread at all
            moved -= moved.mean(axis=0)
            n[i] = len(sample)
            mean[i, has] = sample.mean(axis=0)
            scatter[i][np.ix_(has, has)] = moved.T @ moved
    notes = row_notes(frame, "data", formula)
    if dropped := len(frame) - int(n.sum()):
        statement = (
            f"{counted(dropped, 'row')} dropped, for lacking a study or a variable that the "
            "study's other rows have."
        )
        notes.append(Note(statement, code="rows-dropped", in_methods=True))
    if coded := [source.name for source in design.sources if source.levels]:
        statement = (
            f"The indicators of {listing(coded)} are modelled as normal, which they are not."
        )
        notes.append(Caution(statement, code="indicators-as-normal", in_methods=True))
    return StudyMoments(
        outcome, design, [level_name(label) for label in labels], n, mean, scatter, notes
    )


def _of_moments(formula: Formula, data: Mapping[Any, Any]) -> StudyMoments:
    terms = [term for term in (*formula.response, *formula.terms) if term.factors]
    faults = [
        f"{place(name, None, None)}: it must be Moments with means and standard deviations."
        for name, moments in data.items()
        if not isinstance(moments, Moments) or moments._mean is None or moments._sd is None
    ]
    refuse(faults)
    keys: dict[frozenset[str], Key] = {
        term.key: tuple(sorted(map(Part, term.key))) for term in terms
    }
    positions = [
        {key: j for term in terms for key, j in variables_for(term, moments._names).items()}
        for moments in data.values()
    ]
    coded = [term.name for term in terms if any(f.coding for f in term.factors)]
    coded += [spell(key) for position in positions for key in position if key not in keys.values()]
    if coded:
        raise InputError(
            f"Moments cannot give the categorical term {listing(dict.fromkeys(coded))}. Pass rows "
            "with groups=, or list a 0/1 variable under a plain name."
        )
    labelled = design_from_labels(
        formula, [(), *(keys[t.key] for t in formula.terms if t.factors)], {}, None
    )
    wanted = [keys[term.key] for term in formula.response] + labelled.design.keys[1:]

    mean = np.full((len(data), len(wanted)), np.nan)
    scatter = outer(mean)
    notes = list(labelled.notes)
    for i, ((name, moments), position) in enumerate(zip(data.items(), positions, strict=True)):
        has = [key in position for key in wanted]
        index = [position[key] for key in wanted if key in position]
        corr = moments._corr[np.ix_(index, index)]
        # With fewer rows than variables, the matrix is singular by right.
        if index and np.linalg.eigvalsh(corr)[0] < -1e-8:
            faults.append(not_one_sample(name, corr, [moments._names[j] for j in index]))
        mean[i, has] = moments._mean[index]
        scatter[i][np.ix_(has, has)] = (moments.nobs - 1) * corr * outer(moments._sd[index])
        notes += introduced(f"In {str(name)!r}: ", moments.notes)
    refuse(faults)
    n = np.array([moments.nobs for moments in data.values()], dtype=float)
    names = [level_name(name) for name in data]
    return StudyMoments(outcome_design(formula), labelled.design, names, n, mean, scatter, notes)
