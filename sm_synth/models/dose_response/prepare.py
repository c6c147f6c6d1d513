"""From a table of categories to a DoseResponse problem, refusing whatever cannot be fitted."""

from __future__ import annotations

from collections.abc import Mapping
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
from sm_synth.evidence.columns import RATIOS
from sm_synth.models.dose_response.covariances import METHODS, design_of, within_covariances
from sm_synth.models.dose_response.problem import Problem
from sm_synth.notes import Caution
from sm_synth.numerics.linalg import Array
from sm_synth.readers.coefficients import Renames, StudyData
from sm_synth.readers.dose_response import DoseTable, read_categories
from sm_synth.terms.formula import Formula
from sm_synth.terms.labels import INTERCEPT
from sm_synth.text.cells import objects


def prepare(
    text: str | None,
    data: StudyData,
    scope: Mapping[str, Any],
    moderators: object,
    covariance: object,
    renames: Renames,
    sheet: str | int | None,
) -> Problem:
    """Read the table, and build the curve and each study's covariance."""
    covariance = choice("covariance", covariance, METHODS)
    formula = formula_from_code("ratio ~ dose" if text is None else text, scope)
    variable = _dose_in(formula)
    table = read_categories(data, variable, renames, sheet, words_in(moderators))
    if text is None:
        text = f"{'difference' if table.differences else 'ratio'} ~ dose"
        formula = formula_from_code(text, scope)
    design, columns, curve_notes = _curve(formula, variable, table)
    covariances, covariance_notes = within_covariances(table, covariance)

    k, m = len(table.rows), max(map(len, table.rows)) - 1
    real = np.arange(m + 1) < np.array([len(members) for members in table.rows])[:, None]
    rows = np.concatenate(table.rows)
    dose, y = np.full((2, k, m + 1), np.nan)
    basis, cov = np.full((k, m + 1, columns.shape[1]), np.nan), np.full((k, m, m), np.nan)
    dose[real], y[real], basis[real] = table.dose[rows], table.estimate[rows], columns
    for i, block in enumerate(covariances):
        cov[i, : len(block), : len(block)] = block
    if len(measures := {measure.upper() for measure in table.measure[rows] if measure}) > 1:
        curve_notes.append(
            Caution(
                f"The measures {listing(sorted(measures))} are pooled as one ratio. They agree "
                "only while the outcome is rare."
            )
        )
    seen = np.ones((k, len(design.columns)), dtype=bool)
    problem = Problem(
        formula=text,
        outcome=outcome_design(formula),
        design=design,
        variable=variable,
        parameters=parameters_for(design, seen, _features(table), moderators, scope)[0],
        studies=table.studies,
        dose=dose,
        y=y[:, 1:],
        cov=cov,
        basis=basis,
        covariance=covariance,
        notes=[*table.notes, *curve_notes],
        covariance_notes=covariance_notes,
        differences=table.differences,
        description=partial(dict, _description(table, text)),
    )
    own_of = problem.parameters
    refuse(
        f"The parameter {own_of.names[j]!r} is not identified: "
        + (
            f"at the table's {len(np.unique(dose[real]))} doses it is a combination of the other "
            "terms. Use a simpler curve."
            if own_of.feature[j] < 0
            else "its moderator is a combination of the others, or rests on too few categories."
        )
        for j in problem.unidentified()
    )
    return problem


def _description(table: DoseTable, formula: str) -> dict[str, list[Any]]:
    """Describe each study, with the dose that each of its categories was given."""
    kinds = RATIOS | {"irr": "rate ratio"}
    usual = "mean difference" if table.differences else "ratio"
    doses = [[f"{dose:g}" for dose in table.dose[rows]] for rows in table.rows]
    nothing = [None] * len(doses)
    return {
        "study": table.studies,
        "model": nothing,
        "formula": [formula] * len(doses),
        "left_out": nothing,
        "measure": [kinds.get(table.measure[rows[1]], usual) for rows in table.rows],
        "units": [f"doses {', '.join(shown[1:])} against {shown[0]}" for shown in doses],
        "design": [design_of(table, rows) for rows in table.rows],
        "population": nothing,
        "n": [float(table.n[rows].sum()) for rows in table.rows],
        "events": [float(table.events[rows].sum()) for rows in table.rows],
        "converted": [table.conversion[rows[1]] for rows in table.rows],
    }


def _features(table: DoseTable) -> StudyFeatures:
    """Offer the table's other columns as moderators."""
    rows, study = np.concatenate(table.rows), objects(table.studies)
    owner = np.repeat(np.arange(len(study)), [len(members) for members in table.rows])
    return StudyFeatures(
        {name: values.take(rows) for name, values in table.extras.items()},
        owner,
        lambda row: place(study[owner[row]], None, table.origin[rows[row]]),
        study,
        table.origin[[members.min() for members in table.rows]],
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


def _curve(formula: Formula, variable: str, table: DoseTable) -> tuple[Design, Array, list[str]]:
    """Return the curve, less any constant, and its value in each row. A constant cancels."""
    rows = np.concatenate(table.rows)
    doses = rows_for(formula, pd.DataFrame({variable: table.dose[rows]}), "the table")
    design = design_from_rows(formula, doses)
    columns = design.on(doses)
    study = np.repeat(table.studies, [len(members) for members in table.rows])
    refuse(
        f"{place(study[i], None, table.origin[rows[i]])}: {design.names[j]!r} is not defined at "
        f"the dose {table.dose[rows[i]]:g}."
        for i, j in np.argwhere(~np.isfinite(columns))
    )
    terms, notes = np.array([column.term for column in design.columns]), []
    kept = terms != INTERCEPT
    for term in dict.fromkeys(terms[kept]):
        positions = np.flatnonzero(terms == term)
        if len(positions) > 1 and np.abs(columns[:, positions].sum(axis=1) - 1).max() < 1e-9:
            kept[positions[0]] = False
            notes.append(
                f"The columns of {str(term)!r} add up to 1, which cancels in a ratio, so the "
                "first is left out."
            )
    if not kept.any():
        raise InputError("The curve has no term. Write it as in 'risk ~ dose'.")
    design = replace(design, columns=tuple(design.columns[j] for j in np.flatnonzero(kept)))
    return design, columns[:, kept], notes
