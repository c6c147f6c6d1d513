"""From a table of categories to a DoseResponse problem, refusing whatever cannot be fitted."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from sm_synth.base.moderators import StudyFeatures, parameters_for, words_in
from sm_synth.design.from_labels import outcome_design
from sm_synth.design.from_rows import design_from_rows, rows_for, variables_of
from sm_synth.design.matrix import Design
from sm_synth.design.parsing import formula_from_code
from sm_synth.errors import InputError, choice, listing, place, refuse
from sm_synth.evidence.measures import Measure
from sm_synth.evidence.studies import Studies
from sm_synth.evidence.unused import Setting, heed
from sm_synth.models.dose_response.categories import DoseCategories
from sm_synth.models.dose_response.counts import settle_counts
from sm_synth.models.dose_response.covariances import METHODS, design_of, within_covariances
from sm_synth.models.dose_response.doses import assign_doses
from sm_synth.models.dose_response.problem import Problem
from sm_synth.notes import Caution, Note, warn
from sm_synth.numerics.linalg import Array, Mask
from sm_synth.readers.coefficients import Renames, StudyData
from sm_synth.readers.dose_response import read_doses
from sm_synth.readers.glossary import GlossaryData
from sm_synth.terms.formula import Formula
from sm_synth.terms.spelling import find
from sm_synth.terms.term import INTERCEPT
from sm_synth.text.cells import objects

_DOUBTS_SHOWN = 10


def prepare(
    text: str | None,
    data: StudyData,
    scope: Mapping[str, Any],
    *,
    moderators: object,
    covariance: object,
    columns: Renames,
    sheet: str | int | None,
    glossary: GlossaryData | None,
) -> Problem:
    """Read the table, and build the curve and each study's covariance."""
    covariance = choice("covariance", covariance, METHODS)
    formula = formula_from_code("ratio ~ dose" if text is None else text, scope)
    variable = _dose_in(formula)
    used = words_in(moderators)
    studies, style = read_doses(
        data, variable, columns=columns, sheet=sheet, used=used, glossary=glossary
    )
    categories = DoseCategories(studies._table, variable, style)
    settle_counts(categories)
    dose = assign_doses(categories)
    refuse(categories.faults)
    categories.keep_estimated(dose)
    doubts = [warn(doubt) for doubt in categories.doubts[:_DOUBTS_SHOWN]]

    if text is None:
        text = f"{'difference' if categories.differences else 'ratio'} ~ dose"
        formula = formula_from_code(text, scope)
    design, basis, curve_notes = _curve(formula, variable, categories, dose)
    covariances, covariance_notes = within_covariances(categories, covariance)
    description = _description(categories, dose, text)
    notes = [*studies.notes, *categories.notes, *doubts]
    notes += _unused_notes(studies, categories, variable, used)
    notes += [*curve_notes, *_measure_notes(categories)]

    rows = np.concatenate(categories.groups)
    sizes = np.array([len(members) for members in categories.groups])
    real = np.arange(sizes.max()) < sizes[:, None]
    cov = np.full((len(sizes), sizes.max() - 1, sizes.max() - 1), np.nan)
    for i, block in enumerate(covariances):
        cov[i, : len(block), : len(block)] = block
    seen = np.ones((len(sizes), len(design.columns)), dtype=bool)
    problem = Problem(
        formula=text,
        outcome=outcome_design(formula),
        design=design,
        variable=variable,
        parameters=parameters_for(design, seen, _features(categories), moderators, scope)[0],
        studies=categories.studies,
        dose=_by_study(dose[rows], real),
        y=_by_study(categories.estimate[rows], real)[:, 1:],
        cov=cov,
        basis=_by_study(basis, real),
        covariance=covariance,
        from_counts=any(note.code == f"correlations-{covariance}" for note in covariance_notes),
        measures=_measures(categories),
        notes=list(dict.fromkeys(notes)),
        covariance_notes=covariance_notes,
        differences=categories.differences,
        description=partial(dict, description),
    )
    parameters = problem.parameters
    refuse(
        f"The parameter {parameters.names[j]!r} is not identified: "
        + (
            f"at the table's {len(np.unique(dose[rows]))} doses it is a combination of the other "
            "terms. Use a simpler curve."
            if parameters.feature[j] < 0
            else "its moderator is a combination of the others, or rests on too few categories."
        )
        for j in problem.unidentified()
    )
    return problem


def _by_study(values: Array, real: Mask) -> Array:
    """Give each study a row, with NaN past its last category."""
    padded = np.full((*real.shape, *values.shape[1:]), np.nan)
    padded[real] = values
    return padded


def _measures(categories: DoseCategories) -> list[Measure]:
    estimated = np.concatenate([rows[1:] for rows in categories.groups])
    stated = set(categories.measure[estimated])
    return [measure for measure in Measure if measure in stated]


def _measure_notes(categories: DoseCategories) -> list[Note]:
    measures = [measure.upper() for measure in _measures(categories)]
    if len(measures) <= 1:
        return []
    statement = (
        f"The measures {listing(sorted(measures))} are pooled as one ratio. They agree only while "
        "the outcome is rare."
    )
    return [Caution(statement, code="measures-pooled", in_methods=True)]


def _unused_notes(
    studies: Studies, categories: DoseCategories, variable: str, used: Collection[str]
) -> list[Note]:
    """Judge the columns that have no role, and list those whose role a curve has no use for."""
    rows = np.concatenate(categories.groups)
    unread = {}
    ignored = []
    for name, role in studies._roles.items():
        if name in categories.read or find(name, used) is not None:
            continue
        if name in categories.extras and not role:
            unread[name] = categories.extras[name].take(rows)
        elif role == "ignored" or name in categories.extras:
            ignored.append(name)
    # Beside a dose, the other numbers within a range are only its limits, or the like.
    ranges = categories.written[rows]
    ranges[~np.isnan(categories.stated_dose[rows])] = None
    return heed(unread, Setting(objects([variable] * len(rows)), ranges), studies.notes, ignored)


def _description(categories: DoseCategories, dose: Array, formula: str) -> dict[str, list[Any]]:
    """Describe each study, with the dose that each of its categories was given."""
    groups = categories.groups
    first = [rows[1] for rows in groups]
    doses = [[f"{value:g}" for value in dose[rows]] for rows in groups]
    nothing = [None] * len(groups)
    return {
        "study": categories.studies,
        "model": nothing,
        "formula": [formula] * len(groups),
        "left_out": nothing,
        "measure": [measure.prose if measure else "ratio" for measure in categories.measure[first]],
        "units": [f"doses {', '.join(shown[1:])} against {shown[0]}" for shown in doses],
        "design": [design_of(categories, rows) for rows in groups],
        "population": nothing,
        "n": [float(categories.counts["n"][rows].sum()) for rows in groups],
        "events": [float(categories.counts["events"][rows].sum()) for rows in groups],
        "converted": [
            str(each or "") for each in categories.table.conversion[categories.source[first]]
        ],
    }


def _features(categories: DoseCategories) -> StudyFeatures:
    """Offer the table's other columns as moderators."""
    rows = np.concatenate(categories.groups)
    sizes = [len(members) for members in categories.groups]
    return StudyFeatures(
        {name: values.take(rows) for name, values in categories.extras.items()},
        np.repeat(np.arange(len(sizes)), sizes),
        lambda i: place(categories.study[rows[i]], None, categories.origin[rows[i]]),
        objects(categories.studies),
        categories.origin[[members.min() for members in categories.groups]],
    )


def _dose_in(formula: Formula) -> str:
    """Return the one variable of the curve."""
    names = variables_of(formula, ["dose"]) or [
        factor.code for factor in formula.factors if factor.code.isidentifier()
    ]
    if len(names) != 1:
        raise InputError(
            f"The curve must be in one variable, the dose, and it has {listing(names) or 'none'}. "
            "Features of the studies go in moderators=, as in moderators='~ year'."
        )
    return names[0]


def _curve(
    formula: Formula, variable: str, categories: DoseCategories, dose: Array
) -> tuple[Design, Array, list[Note]]:
    """Return the curve, less any constant, and its value in each row. A constant cancels."""
    rows = np.concatenate(categories.groups)
    doses = rows_for(formula, pd.DataFrame({variable: dose[rows]}), "the table")
    design = design_from_rows(formula, doses)
    columns = design.on(doses)
    refuse(
        f"{place(categories.study[rows[i]], None, categories.origin[rows[i]])}: "
        f"{design.names[j]!r} is not defined at the dose {dose[rows[i]]:g}."
        for i, j in np.argwhere(~np.isfinite(columns))
    )
    terms = np.array([column.term for column in design.columns])
    notes = []
    kept = terms != INTERCEPT
    for term in dict.fromkeys(terms[kept]):
        positions = np.flatnonzero(terms == term)
        if len(positions) > 1 and np.abs(columns[:, positions].sum(axis=1) - 1).max() < 1e-9:
            kept[positions[0]] = False
            notes.append(
                Note(
                    f"The columns of {str(term)!r} add up to 1, which cancels in a ratio, so the "
                    "first is left out.",
                    code="constant-cancels",
                    term=str(term),
                )
            )
    if not kept.any():
        raise InputError("The curve has no term. Write it as in 'risk ~ dose'.")
    design = replace(design, columns=tuple(design.columns[j] for j in np.flatnonzero(kept)))
    return design, columns[:, kept], notes
