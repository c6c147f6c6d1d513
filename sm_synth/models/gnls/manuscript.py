"""The results of a prediction model, for its report: the cohort, the papers and the model."""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from sm_synth.base.manuscript import Presentation, counts
from sm_synth.base.performance import Measured
from sm_synth.base.results import MOST_DRAWN
from sm_synth.errors import InputError, counted
from sm_synth.models.gnls.performance_report import LOGIT_LIMITS, Assessment, assessed, auc_text
from sm_synth.models.gnls.problem import Problem, Variable
from sm_synth.numerics.linalg import Array
from sm_synth.report.document import Block, Heading, Plot, Prose, Tabulation, Verbatim
from sm_synth.terms.levels import level_name
from sm_synth.terms.prose import capital
from sm_synth.text.estimates import figure, p_value, with_limits


def prediction_model(result: Any, shown: Presentation, asked: Assessment) -> Iterator[Block]:
    """Lay out the results of a `ProjectedResults`."""
    yield Heading("The cohort", 2)
    yield from _cohort(result._problem, shown)
    yield Heading("The published models", 2)
    yield from _published(result, shown)
    yield from _validated(result, asked)
    yield Heading("The model", 2)
    yield result._estimates(shown)
    yield from _equation(result, asked)
    yield Heading("What the papers added", 2)
    yield from _added(result, shown, refit=bool(asked.folds))
    yield from assessed(result, shown, asked)
    yield from result._forests(shown, in_appendix=True)
    if result._problem.balance.variables:
        draw = partial(result.plot_populations, **shown.words.keywords)
        caption = "How the cohort overlaps each study's population, and its weights."
        yield Plot(caption, draw if result.k_studies <= MOST_DRAWN else None, in_appendix=True)


def _cohort(problem: Problem, shown: Presentation) -> Iterator[Block]:
    size = f"{problem.reference_rows:,} people"
    if problem.individuals is None or problem.rows.per_person is not None:
        yield Prose(f"The cohort (the reference) has {size}. The result does not hold their rows.")
        return
    imputations = problem.of_people.imputations
    rows = imputations[0].rows
    cells = []
    if rows.outcome is not None and rows.status is not None:
        follow_up = np.percentile(rows.outcome, [50, 25, 75])
        cells.append(("Events, n (%)", _share(rows.status, rows.status.size)))
        label = capital(shown.words.outcome)
        cells.append((f"{label}, median (quartiles)", with_limits(follow_up)))
    elif rows.outcome is not None:
        cells += _described(capital(shown.words.outcome), rows.outcome[None], None)
    for j, variable in enumerate(imputations[0].variables or ()):
        values = np.array([_values(each, j) for each in imputations])
        cells += _described(shown.words.axis(variable.name), values, variable)
    yield Prose(f"The cohort (the reference) has {size}.")
    if cells:
        note = "SD, standard deviation."
        if len(imputations) > 1:
            note += " Imputed values are included."
        if rows.populations[0].weights is not None:
            note += " The figures are unweighted."
        header = ["Characteristic", f"n = {problem.reference_rows:,}"]
        yield Tabulation("Characteristics of the cohort.", header, cells, note)


def _values(problem: Problem, position: int) -> Array:
    assert problem.variables is not None
    return problem.rows.columns[problem.variables[position].column]


def _share(marked: Array, people: int) -> str:
    return f"{marked.mean() * people:,.0f} ({marked.mean():.1%})"


def _described(label: str, values: Array, variable: Variable | None) -> list[tuple[str, str]]:
    """Summarise a variable's `values`, (imputations, n)."""
    people = values.shape[1]
    levels = variable.levels if variable else None
    if levels is None and np.isin(values, (0, 1)).all():
        return [(f"{label}, n (%)", _share(values, people))]
    if variable is None or not variable.categorical:
        sd = values.std(axis=1, ddof=1).mean()
        return [(f"{label}, mean (SD)", f"{figure(values.mean())} ({figure(sd)})")]
    rows = [(f"{label}, n (%)", "")]
    for number in np.unique(values):
        level = levels[int(number)] if levels else level_name(number)
        rows.append((f"\u2003{level}", _share(values == number, people)))
    return rows


def _published(result: Any, shown: Presentation) -> Iterator[Block]:
    problem = result._problem
    if problem.description is None:
        return
    described = result.model.describe()
    names = {
        "Study": described["study"],
        "Model": described["model"],
        "Design": described["design"].map(capital),
        "Population": described["population"].map(shown.words.condition).map(capital),
        "Measure": described["measure"].map(capital),
    }
    figures = {"Participants": counts(described["n"]), "Events": counts(described["events"])}
    yield Prose(
        f"We used {counted(int(result.nobs), 'estimate')} from "
        f"{counted(problem.papers, 'published study', 'published studies')}."
    )
    columns = {header: list(cells) for header, cells in names.items()}
    long = len(described) > MOST_DRAWN
    yield Tabulation.of("The published models.", columns, figures, in_appendix=long)


def _validated(result: Any, asked: Assessment) -> Iterator[Block]:
    """Tabulate the equations that can be measured, and say what the others lack."""
    if result.model._recipe is None:
        return
    try:
        table = result.model.validate_studies(asked.data)
    except InputError:  # there is no outcome to measure them on
        return
    rows = "the cohort" if asked.data is None else "the new rows"
    labels = [", ".join(filter(None, np.atleast_1d(name).tolist())) for name in table.index]
    discrimination = table.columns[1]

    def column(name: str) -> list[Measured]:
        return [Measured(*row) for row in table[[name, f"{name}_lower", f"{name}_upper"]].values]

    areas = [*map(auc_text if discrimination == "auc" else with_limits, column(discrimination))]
    figures = {
        "n": counts(table["n"]),
        f"{'AUC' if discrimination == 'auc' else 'C'} (95% CI)": areas,
        "O/E (95% CI)": [with_limits(each, ratio=True) for each in column("oe_ratio")],
        "Calibration slope (95% CI)": [*map(with_limits, column("calibration_slope"))],
    }
    figures = {name: [c.replace(" (", "\n(") for c in cells] for name, cells in figures.items()}
    caption = f"Each published equation, as printed, on those of {rows} whom it admits."
    note = "O/E, observed over expected. A cell is empty where something is lacking. "
    names = {"Study": labels, "What is lacking": list(table["lacking"])}
    measured = table[discrimination].notna().any()
    if not measured:
        yield Prose(f"No published equation can be validated as printed on {rows}.")
    marked = any("\u2020" in text for text in areas)
    if marked:
        note += LOGIT_LIMITS
    yield Tabulation.of(caption, names, figures, note, in_appendix=not measured)


def _equation(result: Any, asked: Assessment) -> Iterator[Block]:
    try:
        equation = result.equation(times=asked.times)
    except InputError as error:
        yield Prose(str(error))
    else:
        yield Prose("In the cohort's own variables, the model is:")
        yield Verbatim(equation)


def _added(result: Any, shown: Presentation, refit: bool) -> Iterator[Block]:
    problem = result._problem
    studies = list(result._studies)
    reported = result._of_studies.reported
    # The adaptive fit takes no intercept from a paper if the cohort gives the baseline.
    least = int(result._borrowing is not None and problem.includes_reference)
    used = (reported.column >= least).sum(axis=1)
    if result._borrowing is None:
        shares = [f"{share:.0%}" for share in np.nan_to_num(result._qe_shares())]
        note = f"QE tests that one model explains every study: {result.qe._in_words()}."
        figures = {"Estimates used": counts(used), "Share of QE": shares}
        yield Tabulation.of(
            "How each study agrees with the model.", {"Study": studies}, figures, note
        )
        return
    if not np.isnan(result._borrowing.own_coef).all():
        yield _gains(result, shown)
    conflict = result.conflict
    figures = {
        "Estimates used": counts(used),
        "p for agreement": [*map(p_value, conflict["pvalue"])],
        "Chance of a gross error": ["" if np.isnan(p) else f"{p:.0%}" for p in conflict["outlier"]],
    }
    if refit and problem.individuals and not problem.other_imputations and len(studies) > 1:
        figures["Largest change without it"] = _largest_changes(result)
    note = (
        "p tests a study against what the cohort and the others predict for it. A study with a "
        "gross error counts for almost nothing. A change is in standard errors of a coefficient."
    )
    yield Tabulation.of("What each paper added.", {"Study": studies}, figures, note)
    scale = {"ratios": result._of_ratios, "per": shown.per}
    draw = partial(result.plot_borrowing, **scale, **shown.words.keywords)
    yield Plot("Each coefficient from the cohort alone, the papers alone, and both.", draw)


def _gains(result: Any, shown: Presentation) -> Tabulation:
    table: pd.DataFrame = result.borrowing
    table = table[~result._problem.constant | (len(table) == 1)]
    ratio = result._of_ratios and not result._problem.constant.all()
    steps = 1.959964 * np.array([0, -1, 1])

    def column(coef: str, se: str) -> list[str]:
        pairs = table[[coef, se]].itertuples()
        return [shown.estimate(name, b + error * steps, ratio) for name, b, error in pairs]

    figures = {
        "Cohort alone": column("own_coef", "own_se"),
        "With the papers": column("coef", "se"),
        "People gained": counts(table["rows_gained"].round(-1) + 0.0),
    }
    measure = capital(result._ratio_name if ratio else "coefficient")
    note = (
        "People gained are those that the cohort alone would need for the same precision. A "
        "number below 0 means that the papers raise more doubt than they settle."
    )
    names = {"Term": [shown.term(str(name)) for name in table.index]}
    return Tabulation.of(
        f"{measure}s (95% CI), without the papers and with them.", names, figures, note
    )


def _largest_changes(result: Any) -> list[str]:
    without = result.leave_one_out(progress=False)[result.params.index]
    changes = ((without - result.params) / result.bse).abs().max(axis=1)
    return ["" if np.isnan(change) else f"{change:.2f}" for change in changes]
