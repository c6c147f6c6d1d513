"""A prediction model's discrimination, calibration and net benefit, for its report."""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from sm_synth.base import performance, validation
from sm_synth.base.manuscript import Presentation, counts
from sm_synth.base.net_benefit import (
    FollowedRisks,
    checked_thresholds,
    decision_curve,
    while_treating,
)
from sm_synth.base.performance import Measured
from sm_synth.base.validation import Measures
from sm_synth.design.words import Words
from sm_synth.errors import InputError
from sm_synth.models.gnls.cross_validation import FITS
from sm_synth.models.gnls.truth import formula_as_truth, kind_of
from sm_synth.models.gnls.validation_rows import APPARENT
from sm_synth.numerics.families import FAMILIES
from sm_synth.numerics.linalg import Array
from sm_synth.report.calibration import plot_calibration, plot_risks_by
from sm_synth.report.decision_curve import plot_decision_curve
from sm_synth.report.document import Block, Heading, Plot, Prose, Tabulation
from sm_synth.report.methods import Sentence
from sm_synth.report.works import Work
from sm_synth.terms.prose import capital
from sm_synth.text.estimates import with_limits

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
_APPARENT = "apparent"
# No group of a calibration plot is so small as to show one person.
_FEWEST_IN_GROUP = 15


class Assessment(NamedTuple):
    """The arguments of ``report`` that say how to measure the model. `folds` may be 0."""

    data: pd.DataFrame | None
    times: float | None
    folds: int
    thresholds: Any


class Predictions(NamedTuple):
    """Complete rows, (n,): what ranks them, and the `mean` or the risk that is predicted."""

    outcome: Array
    status: Array | None
    score: Array
    mean: Array


def auc_text(area: Measured) -> str:
    """Write an AUC, with a dagger if it has `LOGIT_LIMITS`."""
    better = performance.auc_on_logit_scale(area)
    return with_limits(area) if better is None else f"{with_limits(better)}\u2020"


def assessed(result: Any, shown: Presentation, asked: Assessment) -> Iterator[Block]:
    """Measure the model in every way that the rows allow, and draw the least flattering."""
    problem = result._problem
    yield Heading("Discrimination and calibration", 2)
    predictions: dict[tuple[str, str], Predictions] = {}
    kept = problem.individuals is not None and problem.rows.per_person is None
    if kept and problem.rows.outcome is not None and not problem.donated_in_formula:
        predictions[FITS[0], _APPARENT] = _on_reference(result, asked.times)
        try:
            if asked.folds:
                held_out = _cross_validated(result, asked)
                predictions |= {(fit, "cross-validated"): rows for fit, rows in held_out}
        except InputError as error:
            yield Prose(f"The model was not cross-validated: {error}")
    if asked.data is not None:
        fitted = APPARENT in result._doubts_of(asked.data)
        how = "apparent, on the given rows" if fitted else "on new rows"
        at = 0 if fitted else len(predictions)
        entries = list(predictions.items())
        entries.insert(at, ((FITS[0], how), _on_rows(result, asked.data, asked.times)))
        predictions = dict(entries)
    if not predictions:
        yield Prose(
            "The result holds no rows with the outcome and every variable to measure it on."
        )
        return
    measures = {key: _measures(result, rows, asked.times) for key, rows in predictions.items()}
    yield from _methods(measures, asked)
    yield _table(measures, shown.words, asked)

    key = [key for key in predictions if key[0] == FITS[0]][-1]
    rows, how = predictions[key], key[1]
    if rows.status is not None and asked.times is None:  # there is no baseline, and so no risk
        return
    draw = partial(_plot_groups, result, rows, measures[key], asked.times, shown.words)
    yield Plot(f"Calibration, {how}, in groups by the prediction.", draw)
    if rows.status is not None and asked.times is not None:
        risks = FollowedRisks(rows.outcome, rows.status, rows.mean, asked.times)
    elif result.model._family.binary:
        risks = FollowedRisks.binary(rows.outcome, rows.mean)
    else:
        return
    yield Sentence("We judged usefulness in decisions by net benefit", Work.VICKERS_2006, ".")
    yield Heading("Net benefit", 2)
    yield from _net_benefit(risks, shown.words, asked, how)


def _on_reference(result: Any, time: float | None) -> Predictions:
    imputations = result._problem.of_people.imputations
    params = result._inference.params
    score = np.mean([formula_as_truth(each).glm.linear(params) for each in imputations], axis=0)
    rows = imputations[0].rows
    if time is None:
        return Predictions(rows.outcome, None, score, result.model._family.mean(score))
    risk = FAMILIES["cloglog"].mean(score + result._times(time)[0].at(time)[0])
    return Predictions(rows.outcome, rows.status, score, risk)


def _on_rows(result: Any, frame: pd.DataFrame, time: float | None) -> Predictions:
    if kind_of(result._problem.link).censored:
        followed = result._followed(frame, time, None, None)
        return Predictions(*followed[[0, 1, 2, -1]])
    observed, predicted = result._pairs(frame, None)
    return Predictions(observed, None, predicted, predicted)


def _cross_validated(result: Any, asked: Assessment) -> Iterator[tuple[str, Predictions]]:
    people = result._problem.rows.of_people()
    if asked.times is None:
        fits, rows, linear = result._held_out(asked.folds, 0, [], True, None, False)
        family = result.model._family
        linear = linear + (0.0 if people.offset is None else people.offset[rows])
    else:
        horizons = [result._ranking_time, asked.times]
        fits, rows, linear = result._held_out(asked.folds, 0, horizons, True, None, False)
        family = FAMILIES["cloglog"]
    status = None if people.status is None else people.status[rows]
    for fit, by_time in zip(fits, linear, strict=True):
        yield fit, Predictions(people.outcome[rows], status, by_time[0], family.mean(by_time[-1]))


def _measures(result: Any, rows: Predictions, time: float | None) -> Measures:
    if rows.status is not None:
        measures = validation.time_measures(rows.outcome, rows.status, rows.score)
        if time is None:
            return measures
        return measures | validation.horizon_measures(rows.outcome, rows.status, rows.mean, time)
    binary = result.model._family.binary
    measure = validation.risk_measures if binary else validation.mean_measures
    measures = measure(rows.outcome, rows.mean)
    if binary or result._predicts_counts:
        measures["observed_over_expected"] = performance.oe_ratio(rows.outcome, rows.mean)
    return measures


def _plot_groups(
    result: Any, rows: Predictions, measures: Measures, time: float | None, words: Words
) -> Any:
    groups = int(np.clip(len(rows.mean) // _FEWEST_IN_GROUP, 1, 10))
    group = validation.risk_groups(rows.mean, groups)
    figures = validation.estimates(measures)
    if rows.status is None or time is None:
        binary = result.model._family.binary
        return plot_calibration(
            rows.outcome, rows.mean, group, figures, words.outcome, binary, None, False
        )
    by_group = validation.risks_by_group(rows.outcome, rows.status, rows.mean, group, time)
    return plot_risks_by(*by_group, figures, words.time(time), None)


def _methods(measures: dict[tuple[str, str], Measures], asked: Assessment) -> Iterator[Sentence]:
    first = next(iter(measures.values()))
    if "auc" in first:
        text = "We measured discrimination by the area under the ROC curve (AUC), with its limits"
        yield Sentence(text, Work.DELONG_1988, ".")
    elif "c_index" in first:
        yield Sentence("We measured discrimination by Harrell's C.")
    if len({fit for fit, _ in measures}) > 1:
        yield Sentence(
            f"By {asked.folds}-fold cross-validation, we compared the model with the cohort alone, "
            "ridge regression, the best published equation recalibrated, and a stack of them all."
        )


def _table(
    measures: dict[tuple[str, str], Measures], words: Words, asked: Assessment
) -> Tabulation:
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
    if "observed_over_expected" in each[0]:
        note += " O/E, observed over expected."
    if asked.times is not None:
        note += f" It and the Brier score are for the risk by {words.time(asked.times)}."
    if any("\u2020" in text for text in figures.get("AUC", ())):
        note += f" {LOGIT_LIMITS}"
    return Tabulation.of("Discrimination and calibration.", names, figures, note)


def _per_hundred(shares: pd.Series[float]) -> list[str]:
    decimals = 1 if shares.max() > 0.01 else 2
    return ["" if np.isnan(share) else f"{100 * share:.{decimals}f}" for share in shares]


def _net_benefit(
    risks: FollowedRisks, words: Words, asked: Assessment, how: str
) -> Iterator[Block]:
    thresholds = asked.thresholds
    if thresholds is None:  # round risks that span most of the predictions
        spread = np.quantile(risks.risk, [0.25, 0.5, 0.75, 0.9])
        thresholds = np.unique([min(float(f"{risk:.1g}"), 0.95) for risk in spread])
    table = decision_curve(risks, checked_thresholds(thresholds))
    figures = {
        "This model": _per_hundred(table["model"]),
        "Treating all": _per_hundred(table["treat_all"]),
    }
    names = {"Threshold of risk": [f"{100 * threshold:g}%" for threshold in table.index]}
    by = "" if asked.times is None else f" by {words.time(asked.times)}"
    note = (
        f"The events{by} that treating by the threshold would find, less the false alarms, each "
        "weighted by the threshold's odds. Treating no one has a net benefit of 0."
    )
    yield Tabulation.of(f"Net benefit for each 100 people, {how}.", names, figures, note)
    curve = while_treating(decision_curve(risks, checked_thresholds(None)))
    event = f"of {words.outcome}" if asked.times is None else f"by {words.time(asked.times)}"
    yield Plot(f"Decision curve, {how}.", partial(plot_decision_curve, curve, event, None))
