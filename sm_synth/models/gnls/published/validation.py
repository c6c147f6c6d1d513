"""The table of ``validate_studies``."""

from __future__ import annotations

from collections import Counter
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from sm_synth.base.validation import check_auc
from sm_synth.design.from_rows import variables_of
from sm_synth.errors import InputError, listing, place
from sm_synth.evidence.cox_baselines import CoxBaselines, read_baselines
from sm_synth.evidence.links import Link
from sm_synth.evidence.reference_rows import check_new_rows
from sm_synth.evidence.sampling import Sampling
from sm_synth.evidence.table import Table
from sm_synth.models.gnls.inputs.drawn_rows import draw_rows
from sm_synth.models.gnls.inputs.recipe import Recipe, quietly
from sm_synth.models.gnls.inputs.regressions import Methods, bind_methods
from sm_synth.models.gnls.published.equations import Equation, printed_equations
from sm_synth.models.gnls.published.measures import (
    Performance,
    Prediction,
    is_binary,
    measure,
    over_imputations,
)
from sm_synth.models.gnls.published.rows import (
    ObservedOutcomes,
    absent_from,
    filled_frames,
    in_reference_levels,
    meeting,
    outcomes_of,
)
from sm_synth.numerics.linalg import Array, Mask
from sm_synth.numerics.plausibility import Bulk
from sm_synth.readers.rows import read_rows
from sm_synth.terms.spelling import find


class _Sample(NamedTuple):
    """Rows to validate on. `strangers` marks, by variable, the levels that the reference lacks."""

    what: str
    frame: pd.DataFrame
    outcomes: ObservedOutcomes
    strangers: dict[str, Mask]


class _Verdict(NamedTuple):
    n: int
    measures: Performance
    lacking: list[str]


def validate_equations(recipe: Recipe, data: Any, known: Mapping[str, Bulk]) -> pd.DataFrame:
    """Measure every regression on `data`, or on the reference, whose usual values are `known`."""
    resolved = recipe.resolved
    table = resolved.evidence.table
    link = resolved.link
    if not resolved.formula.response:
        raise InputError("validate_studies needs a model with a named outcome, as in 'y ~ x'.")
    reference = recipe.frames[0] if recipe.moments is None else draw_rows(recipe.moments)
    equations = printed_equations(resolved, reference)
    if data is None:
        samples = _reference_samples(recipe)
    else:
        samples = [_data_sample(recipe, read_rows(data, "data"), reference, equations)]
        check_new_rows(samples[0].frame, "data", known)
    rates = not recipe.by_row.keys().isdisjoint({"exposure", "offset"})
    methods = bind_methods(resolved.methods, table, rates, np.nan)
    baselines = read_baselines(table) if link is Link.COX else None

    records = []
    for i, equation in enumerate(equations):
        prediction, unstated = _prediction(equation, methods, baselines, i)
        try:
            with quietly():  # `lacking` says it, and for which study
                verdicts = [_verdict(link, equation, prediction, sample) for sample in samples]
        except InputError as error:
            raise InputError(f"{place(table.name[i], None, None)}: {error}") from None
        counts, measures, lacks = zip(*verdicts, strict=True)
        lacking = [*equation.lacks_terms, *(each for lack in lacks for each in lack), *unstated]
        combined = over_imputations(measures)
        if is_binary(link) and len(samples) == 1 and "weights" not in recipe.by_row:
            check_auc(combined.discrimination, table.name[i])
        figures = np.ravel(combined)
        records.append([round(np.mean(counts)), *figures, "; ".join(dict.fromkeys(lacking))])
    names = ["auc" if is_binary(link) else "c_index", "oe_ratio", "calibration_slope"]
    columns = [name + limit for name in names for limit in ("", "_lower", "_upper")]
    return pd.DataFrame(records, _index(table), ["n", *columns, "lacking"])


def _reference_samples(recipe: Recipe) -> list[_Sample]:
    resolved = recipe.resolved
    outcome = resolved.formula.outcome_only
    if not recipe.frames or absent_from(
        recipe.frames[0], variables_of(outcome, list(recipe.frames[0].columns))
    ):
        raise InputError(
            f"validate_studies needs rows with the outcome {resolved.formula.outcome!r}, and the "
            "reference has none. Pass them as data."
        )
    return [
        _Sample("reference", frame, outcomes_of(resolved, frame, recipe.by_row, "reference"), {})
        for frame in filled_frames(recipe)
    ]


def _data_sample(
    recipe: Recipe, data: pd.DataFrame, reference: pd.DataFrame, equations: list[Equation]
) -> _Sample:
    resolved = recipe.resolved
    # An argument that came as an array has no name, so its column takes the argument's own.
    columns = {name: v if isinstance(v, str) else name for name, v in recipe.by_row.items()}
    if resolved.link is Link.COX:
        columns.setdefault("status", "status")
    if "weights" in columns and find(columns["weights"], list(data.columns)) is None:
        del columns["weights"]
    outcomes = outcomes_of(resolved, data, columns, "data")
    variables = [name for each in equations for name in (*each.variables, *each.entry_variables)]
    levelled = resolved.evidence.resolution.categories
    if resolved.donation:
        reference = resolved.donation.filling(reference)
    data, strangers = in_reference_levels(data, reference, variables, levelled)
    return _Sample("data", data, outcomes, strangers)


def _prediction(
    equation: Equation, methods: Methods, baselines: CoxBaselines | None, i: int
) -> tuple[Prediction, list[str]]:
    """Say how regression `i` predicts, and what the sheet lacks for that."""
    link = methods.link[i]
    lacking = [*equation.lacks_scale, *equation.lacks_origin]
    has_slope = not equation.lacks_scale
    constant = equation.intercept
    horizon = np.nan
    if methods.sampling[i] is Sampling.CASE_CONTROL:
        lacking.append("a cohort's intercept, as it is a case-control study")
    elif link is not Link.COX and np.isnan(constant):
        lacking.append("an intercept")
    if baselines is not None:
        survival, horizon, mean_lp = (values[i] for values in baselines)
        needed = baselines._fields if link is Link.COX else ("horizon",)
        if unstated := [name for name in needed if np.isnan(getattr(baselines, name)[i])]:
            lacking.append(", ".join(unstated))
        if link is Link.COX:
            constant = np.nan_to_num(constant) + np.log(-np.log(survival)) - mean_lp
    if lacking:
        constant = np.nan
    if baselines is not None and link not in (Link.COX, Link.CLOGLOG):
        has_slope = False
        lacking.append("hazard ratios, for a slope")
    return Prediction(link, constant, horizon, has_slope, bool(methods.offset[i])), lacking


def _verdict(link: Link, equation: Equation, prediction: Prediction, sample: _Sample) -> _Verdict:
    """Measure one equation on one frame, if all of it can be computed there."""
    frame = sample.frame
    if absent := absent_from(frame, equation.entry_variables):
        return _Verdict(0, Performance(), [f"{listing(absent, None)}, for its entry criteria"])
    used = sample.outcomes.usable & meeting(equation.conditions, frame, sample.what)
    absent = absent_from(frame, equation.variables)
    for name in equation.variables:
        if name not in absent:
            used &= frame[find(name, list(frame.columns))].notna().to_numpy()
    n = int(used.sum())
    lacking = [listing(absent, None)] if absent else []
    if not n:
        lacking.append("rows that it admits")
    for name in equation.variables:
        if (strange := sample.strangers.get(name, False) & used).any():
            levels = frame[find(name, list(frame.columns))][strange].unique()
            lacking.append(f"the level {listing(levels)} of {name!r} in the reference")
    if lacking:
        return _Verdict(n, Performance(), lacking)

    values = _values(equation, frame[used], sample.what)
    coef = np.array([term.coef for term in equation.terms])
    # An unprinted term does no harm where it is 0. Where it is constant, it moves all rows alike.
    unprinted = np.isnan(coef) & values.any(axis=1)
    if unprinted.any():
        names = [
            term.name for term, lacked in zip(equation.terms, unprinted, strict=True) if lacked
        ]
        lacking.append(f"a coefficient for {listing(names, None)}")
        prediction = prediction._replace(constant=np.nan)
    if equation.lacks_terms or np.ptp(values[unprinted], axis=1).any():
        return _Verdict(n, Performance(), lacking)
    linear = _with_exact_ties(np.nan_to_num(coef) @ values)
    measures, in_rows = measure(link, sample.outcomes.take(used), linear, prediction)
    return _Verdict(n, measures, lacking + in_rows)


def _values(equation: Equation, frame: pd.DataFrame, what: str) -> Array:
    """Return the terms of complete rows, (m, n)."""
    values = np.empty((len(equation.terms), len(frame)))
    for j, term in enumerate(equation.terms):
        values[j] = term.on(frame, what)
        if (undefined := ~np.isfinite(values[j])).any():
            raise InputError(
                f"the term {term.name!r} is undefined or infinite in the row "
                f"{listing(frame.index.to_numpy()[undefined])} of {what}."
            )
    return values


def _with_exact_ties(linear: Array) -> Array:
    """Round to 11 digits, or 0.1 + 0.2 would outrank 0.3."""
    return linear.round(10 - int(np.log10(np.abs(linear).max() or 1.0)))


def _index(table: Table) -> pd.Index[Any]:
    """Name each regression. Those of one crude model differ by their first term."""
    studies = table.name.tolist()
    if len(set(studies)) == len(studies):
        return pd.Index(studies, name="study")
    stated = list(zip(studies, table.by_regression("model"), strict=True))
    of_study = Counter(studies)
    of_model = Counter(stated)
    seen: Counter[str] = Counter()
    models = []
    for i, (study, model) in enumerate(stated):
        seen[study] += 1
        if model is None:
            models.append(f"model {seen[study]}" if of_study[study] > 1 else "")
        elif of_model[study, model] > 1:
            models.append(f"{model}: {table.labels[table.term[table.start[i]]]}")
        else:
            models.append(model)
    return pd.MultiIndex.from_arrays([studies, models], names=["study", "model"])
