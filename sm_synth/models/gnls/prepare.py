"""From labelled evidence to a GNLS problem, refusing whatever cannot be fitted."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from sm_synth.design.from_labels import outcome_design
from sm_synth.errors import InputError, choice, counted, flag, listing, place, refuse, studies_named
from sm_synth.evidence.comparability import check_independent
from sm_synth.evidence.meaning import meaning_of
from sm_synth.evidence.studies import Studies
from sm_synth.evidence.table import Table
from sm_synth.models.gnls.borrowed_covariances import borrow
from sm_synth.models.gnls.designs import Designs, designs_on
from sm_synth.models.gnls.family import check_links, link_notes
from sm_synth.models.gnls.linearise import check_identified
from sm_synth.models.gnls.problem import EVENTS, Problem
from sm_synth.numerics.families import FAMILIES
from sm_synth.numerics.linalg import Array, Mask, dependent_columns, inverse_scaled, outer
from sm_synth.numerics.projection.glm import DivergedError, Population
from sm_synth.readers.rows import read_rows
from sm_synth.terms.formula import Formula


def prepare(
    text: str | None,
    formula: Formula,
    studies: Studies,
    reference: object,
    link: str,
    intercepts: object,
    projection: object,
    include_reference: object,
) -> Problem:
    """Lay the studies out against the full model on the reference rows."""
    intercepts = choice("intercepts", intercepts, ("common", "study"))
    projection = choice("projection", projection, ("exact", "probit"))
    table = studies._table
    check_independent(table)
    check_links(table, link)
    frame = read_rows(reference, "reference")
    meaning = meaning_of(table, formula, frame)
    table, designs = meaning.table, designs_on(meaning, frame)
    population = Population.of(designs.columns, designs.models[0], FAMILIES[link])
    refuse(_degenerate(population, designs, table, projection))
    if designs.outcome is not None:
        _check_outcome(designs.outcome, link, formula)
    included = flag("include_reference", include_reference) and designs.outcome is not None
    if intercepts == "study" and 0 not in population.full:
        raise InputError("intercepts='study' needs a formula with an intercept.")

    # Room for the reference's own fit, and for one row of events / n in each study.
    k, p = len(table), len(population.full)
    shape = (k + included, max(table.cov.shape[1] + (intercepts == "study"), p * included))
    model, column, y = np.full(shape, -1), np.full(shape, -1), np.zeros(shape)
    at = table.owner, table.position
    model[at], column[at], y[at] = designs.model[table.owner], designs.column, table.coef
    cov = np.zeros((*shape, shape[1]))
    cov[(*at, slice(table.cov.shape[1]))] = table.cov
    cov = np.where(outer(model >= 0), cov, np.eye(shape[1]))
    shown, weights = np.full(shape, -1), np.tile(np.eye(shape[1]), (shape[0], 1, 1))
    shown[at], weights[:k, : table.cov.shape[1], : table.cov.shape[1]] = (
        designs.shown.row,
        designs.shown.weights,
    )
    name = "reference rows" if "reference" in table.name else "reference"
    problem = Problem(
        formula=text,
        outcome=outcome_design(formula),
        design=designs.full,
        link=link,
        projection=projection,
        intercepts=intercepts,
        columns=designs.columns,
        names=designs.names,
        reference_rows=designs.columns.shape[1],
        models=list(designs.models),
        studies=[*table.name, *[name] * included],
        labels=[[table.labels[t] for t in table.term[table.rows_of(i)]] for i in range(k)],
        model=model,
        column=column,
        shown_names=designs.shown.names,
        shown_keys=designs.shown.keys,
        shown=shown,
        shown_weights=weights,
        y=y,
        cov=cov,
        nobs=np.append(table.nobs, [designs.columns.shape[1]] * included),
        mse=np.append(table.mse, [np.nan] * included),
        own_baseline=np.zeros(shape[0], dtype=bool),
        includes_reference=included,
        residual_variance=np.nan,
        notes=[*studies.notes, *designs.notes, *_borrowing_notes(table, designs, link)],
    )
    problem.notes.extend(link_notes(table, link, designs.outcome))
    if included:
        problem = _with_own_fit(problem, population, designs)
    if intercepts == "study":
        _give_baselines(problem, table)
    if designs.outcome is not None:

        def lender(study: int) -> tuple[Array, float]:
            near = problem.y[-1, : len(population.full)] if included else None
            index, name = model[study, 0], problem.studies[study]
            return _fit_outcome(population, designs, index, name, near)[1:]

        problem = replace(problem, cov=borrow(problem, model[:, 0], lender))
    check_identified(problem)
    return problem


def _degenerate(
    population: Population, designs: Designs, table: Table, projection: str
) -> Iterator[str]:
    """Find the models that cannot be fitted, or projected as asked, on the reference rows."""
    if projection == "probit" and not population.family.binary:
        yield "projection='probit' is a closed form for the Binomial family only."
        return
    reduced, full = population.triangle(), population.full
    for index, model in enumerate(designs.models):
        who = [place(name, None, None) for name in table.name[designs.model == index]]
        fault = None
        if redundant := dependent_columns(reduced[:, model], 1e-7):
            fault = (
                f"the term {listing(designs.names[j] for j in model[redundant])} is constant in "
                "reference, or a combination of the model's other terms there"
            )
        elif projection == "probit":
            fault = _beyond_closed_form(reduced, model, full, designs)
        if fault:
            yield from (f"{where}: {fault}." for where in ["The full model"] * (not index) + who)


def _beyond_closed_form(reduced: Array, model: Array, full: Array, designs: Designs) -> str | None:
    def outside(columns: Array, span: Array) -> list[int]:
        return [j for j in columns if not dependent_columns(reduced[:, [*span, j]], 1e-7)]

    advice = "so projection='probit' does not apply. Use projection='exact'"
    if foreign := outside(model, full):
        return f"{listing(designs.names[j] for j in foreign)} is not in the full model, {advice}"
    omitted = outside(full, model)
    if discrete := [j for j in omitted if len(np.unique(designs.columns[j])) <= 2]:
        named = listing(designs.names[j] for j in discrete)
        return f"it omits {named}, which is not continuous, {advice}"
    return None


def _check_outcome(outcome: Array, link: str, formula: Formula) -> None:
    wrong: Mask = ~np.isfinite(outcome)
    rule = "finite"
    if FAMILIES[link].binary:
        wrong, rule = ~np.isin(outcome, (0, 1)), "0 or 1"
    elif link == "log":
        wrong, rule = wrong | (outcome < 0), "a count"
    if wrong.any():
        raise InputError(
            f"In reference, the outcome {formula.outcome!r} must be {rule}, but takes the value "
            f"{outcome[wrong][0]:g}."
        )
    if np.ptp(outcome) == 0:
        raise InputError(
            f"In reference, the outcome {formula.outcome!r} is {outcome[0]:g} in every row. Drop "
            "the column to use the covariates alone."
        )


def _fit_outcome(
    population: Population, designs: Designs, index: int, study: str, near: Array | None = None
) -> tuple[Array, Array, float]:
    """Fit one model to the reference's outcome: its coefficients, information and scale.

    `near` is the full model's own fit, from which a good start follows.
    """
    model, outcome = designs.models[index], designs.outcome
    assert outcome is not None
    advice = "Drop the outcome column to use the covariates alone."
    try:
        start = None if near is None else population.regress(model) @ near
        coef, _ = population.fit(model, outcome, start)
    except DivergedError as error:
        raise InputError(
            f"{place(study, designs.names[model[error.column]], None)}: its model has no finite "
            f"fit to the reference rows, where this term separates the outcomes (separation). "
            f"{advice}"
        ) from None
    scale = 1.0
    if population.family is FAMILIES["identity"]:
        residuals = outcome - population.linear(model, coef)
        if len(outcome) == len(model) or residuals.var() < 1e-24 * outcome.var():
            raise InputError(
                f"{place(study, None, None)}: its model fits the reference rows exactly. {advice}"
            )
        scale = float(residuals @ residuals / (len(outcome) - len(model)))
    return coef, population.information(model, coef), scale


def _with_own_fit(problem: Problem, population: Population, designs: Designs) -> Problem:
    """Fill the last study with the full model's fit to the reference's outcome."""
    coef, information, scale = _fit_outcome(population, designs, 0, problem.studies[-1])
    p = len(coef)
    problem.model[-1, :p], problem.column[-1, :p], problem.y[-1, :p] = 0, population.full, coef
    problem.shown[-1, :p] = np.arange(p)
    problem.cov[-1, :p, :p] = scale * inverse_scaled(information)
    return replace(
        problem,
        labels=[*problem.labels, problem.design.names],
        residual_variance=scale if problem.link == "identity" else np.nan,
    )


def _give_baselines(problem: Problem, table: Table) -> None:
    """Give a baseline of its own to each study that reports an intercept, or events and n."""
    k, family = len(table), FAMILIES[problem.link]
    no_constant = np.array([0 not in model for model in problem.models])
    reports = (problem.column[:k] == 0).any(axis=1) | no_constant[problem.model[:k, 0]]
    rate = table.events / table.nobs
    placed = ~reports & (rate > 0) & (problem.link != "identity")
    if family.binary:
        refuse(
            f"{place(table.name[i], None, None)}: it has {table.events[i]:g} events in "
            f"{table.nobs[i]:g} rows."
            for i in np.flatnonzero(placed & (rate >= 1))
        )
    problem.models.append(np.zeros(1, dtype=np.intp))
    for i in np.flatnonzero(placed):
        row, eta = table.size[i], family.link(rate[i : i + 1])
        problem.model[i, row], problem.column[i, row] = len(problem.models) - 1, 0
        problem.y[i, row], problem.shown[i, row] = eta[0], problem.constant.argmax()
        problem.cov[i, row, row] = 1 / (table.nobs[i] * family.slope(eta) * family.gain(eta))[0]
        problem.labels[i].append(EVENTS)
    problem.own_baseline[:k] = reports | placed
    if placed.any():
        problem.notes.append(
            f"With no intercept reported, events / n places the baseline of "
            f"{studies_named(table.name[placed])}."
        )
    if not (reports | placed).all():
        problem.notes.append(
            f"With neither an intercept nor events and n, the common baseline is assumed for "
            f"{studies_named(table.name[~(reports | placed)])}."
        )


def _borrowing_notes(table: Table, designs: Designs, link: str) -> Iterator[str]:
    blocks, real = table.blocks()
    lacking = (np.isnan(blocks) & outer(real)).any(axis=(1, 2))
    bare = np.isnan(table.variance)
    no_scale = np.isnan(table.mse) & (link == "identity") & (designs.outcome is None)
    refuse(
        f"{table.where(row)}: there is no standard error. Borrowing one from reference needs the "
        f"study's n{', and its mse or the outcome in reference' * (link == 'identity')}."
        for row in np.flatnonzero(bare & (np.isnan(table.nobs) | no_scale)[table.owner])
    )
    source = "information on" if designs.outcome is None else "fit to"
    if lacking.any():
        yield (
            f"Covariances are missing in {counted(lacking.sum(), 'study', 'studies')}; "
            f"their correlations are borrowed from each model's {source} the reference rows."
        )
    if bare.any():
        yield (
            "Standard errors too are borrowed, and rescaled by n, for "
            f"{studies_named(table.name[np.unique(table.owner[bare])])}."
        )
