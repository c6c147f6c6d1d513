"""A prediction model's discrimination, calibration and net benefit, for its report."""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from sm_synth.base import performance
from sm_synth.base.manuscript import Presentation, counts
from sm_synth.base.net_benefit import checked_thresholds, decision_curve
from sm_synth.base.performance import Measured
from sm_synth.base.validation import Measures
from sm_synth.errors import InputError
from sm_synth.models.gnls.cross_validation import FITS
from sm_synth.numerics.linalg import Array
from sm_synth.report.document import Block, Grid, Heading, Plot, Prose
from sm_synth.terms.prose import capital
from sm_synth.text.estimates import figure, with_limits

LOGIT_LIMITS = "\u2020Limits on the logit scale, as DeLong's cover too seldom with so few events."
_MEASURES = {
    "auc": "AUC",
    "c_index": "C",
    "correlation": "Correlation",
    "calibration_slope": "Calibration slope",
    "observed_over_expected": "O/E",
    "bias": "Bias",
    "brier": "Brier score",
    "mse": "Mean squared error",
}
_APPARENT, _NEW_ROWS = "apparent", "on new rows"
# No group of a calibration plot is so small as to show one person.
_FEWEST_IN_GROUP = 15


class Assessment(NamedTuple):
    """The arguments of ``report`` that say how to measure the model. `folds` may be 0."""

    data: pd.DataFrame | None
    times: float | None
    folds: int
    thresholds: Any


def auc_text(area: Measured) -> str:
    """Write an AUC, with a dagger if it has `LOGIT_LIMITS`."""
    better = performance.auc_on_logit_scale(area)
    return with_limits(area) if better is None else f"{with_limits(better)}\u2020"


def assessed(result: Any, shown: Presentation, asked: Assessment) -> Iterator[Block]:
    """Measure the model in every way that the rows allow, and draw the least flattering."""
    problem = result._problem
    yield Heading("Discrimination and calibration", 2)
    followed: dict[tuple[str, str], Array] = {}
    measured = problem.individuals is not None and problem.rows.per_person is None
    if measured and problem.rows.outcome is not None and not problem.donated_in_formula:
        followed[FITS[0], _APPARENT] = result._on_reference(asked.times)
        try:
            if asked.folds:
                held_out = result._cross_validated(asked.folds, 0, asked.times, True, None, False)
                followed |= {(fit, "cross-validated"): rows for fit, rows in held_out.items()}
        except InputError as error:
            yield Prose(f"The model was not cross-validated: {error}")
    if asked.data is not None:
        followed[FITS[0], _NEW_ROWS] = result._on_rows(asked.data, asked.times)
        if result._has_fitted_rows(asked.data):
            followed[FITS[0], "on given rows, apparent"] = followed.pop((FITS[0], _NEW_ROWS))
    if not followed:
        yield Prose("The result holds no rows with the outcome and every variable to measure it on.")
        return
    yield _table({key: result._measures_of(rows, asked.times) for key, rows in followed.items()}, asked)

    ours = [how for fit, how in followed if fit == FITS[0]]
    how = next((how for how in reversed(ours) if _APPARENT not in how), _APPARENT)
    how = how if how in ours else ours[-1]
    rows = followed[FITS[0], how]
    groups = int(np.clip(rows.shape[1] // _FEWEST_IN_GROUP, 1, 10))
    draw = partial(result._plot_groups, rows, asked.times, groups, shown.words, None, False)
    yield Plot(f"Calibration, {how}, in groups by the prediction.", draw)
    if (risks := result._as_risks(rows, asked.times)) is not None:
        yield Heading("Net benefit", 2)
        yield from _net_benefit(result, shown, asked, risks, how)


def _table(measures: dict[tuple[str, str], Measures], asked: Assessment) -> Grid:
    each = list(measures.values())
    figures = {"n": counts(measured["n"].estimate for measured in each)}
    for name, header in _MEASURES.items():
        write = auc_text if name == "auc" else with_limits
        if name in each[0]:
            figures[header] = [write(measured[name]).replace(" (", "\n(") for measured in each]
    names = {
        "Model": [capital("this model" if fit == FITS[0] else fit) for fit, _ in measures],
        "Measured": [capital(how) for _, how in measures],
    }
    note = (
        "In brackets are 95% limits, which take the predictions as given. Each row counts once. "
        "Apparent figures are on rows that the model was fitted to, and flatter it."
    )
    if len({fit for fit, _ in measures}) > 1:
        note += (
            f" Cross-validation fitted everything again without each of {asked.folds} folds. Ridge "
            "uses no paper, and stacking weighs the published equations."
        )
    note += " O/E, observed over expected." * ("observed_over_expected" in each[0])
    if asked.times is not None:
        note += f" It and the Brier score are for the risk by time {asked.times:g}."
    if any("\u2020" in text for text in figures.get("AUC", ())):
        note += f" {LOGIT_LIMITS}"
    return Grid.of("Discrimination and calibration.", names, figures, note)


def _net_benefit(
    result: Any, shown: Presentation, asked: Assessment, risks: Any, how: str
) -> Iterator[Block]:
    thresholds = asked.thresholds
    if thresholds is None:  # round risks that span most of the predictions
        spread = np.quantile(risks.risk, [0.25, 0.5, 0.75, 0.9])
        thresholds = np.unique([min(float(f"{risk:.1g}"), 0.95) for risk in spread])
    table = decision_curve(risks, checked_thresholds(thresholds))
    figures = {
        "This model": [figure(100 * value, 2) for value in table["model"]],
        "Treating all": [figure(100 * value, 2) for value in table["treat_all"]],
    }
    names = {"Threshold of risk": [f"{100 * threshold:g}%" for threshold in table.index]}
    by = "" if asked.times is None else f" by time {asked.times:g}"
    note = (
        f"The events{by} that treating by the threshold would find, less the false alarms, each "
        "weighted by the threshold's odds. Treating no one has a net benefit of 0."
    )
    yield Grid.of(f"Net benefit for each 100 people, {how}.", names, figures, note)
    draw = partial(result._plot_decision, risks, None, asked.times, shown.words, None)
    yield Plot(f"Decision curve, {how}.", draw)
