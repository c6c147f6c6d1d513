"""How well predictions match the outcomes of new rows: the tables of ``validate``."""

from __future__ import annotations

import numpy as np
import pandas as pd
from scipy import special

from sm_synth.base import performance
from sm_synth.base.performance import Measured
from sm_synth.errors import InputError, counted
from sm_synth.notes import Caution, warn
from sm_synth.numerics.linalg import Array
from sm_synth.numerics.survival import kaplan_meier

Measures = dict[str, Measured]


def complete(observed: Array, predicted: Array) -> tuple[Array, Array]:
    """Keep the rows that have both values."""
    kept = np.isfinite(observed) & np.isfinite(predicted)
    if kept.sum() < 2:
        raise InputError(f"data has {counted(kept.sum(), 'complete row')}, and needs 2.")
    return observed[kept], predicted[kept]


def risk_groups(predicted: Array, groups: int = 10) -> Array:
    """Return each row's group by quantiles of the prediction. Ties stay together."""
    cuts = np.unique(np.quantile(predicted, np.linspace(0, 1, groups + 1)[1:-1]))
    return np.unique(np.searchsorted(cuts, predicted), return_inverse=True)[1]


def risks_by_group(
    time: Array, status: Array, risk: Array, group: Array, horizon: float
) -> tuple[Array, Array]:
    """Return each group's mean prediction, (g,), and its Kaplan-Meier risk with limits, (3, g)."""
    members = [group == j for j in range(group.max() + 1)]
    observed = [performance.observed_risk(time[m], status[m], horizon) for m in members]
    return np.bincount(group, risk) / np.bincount(group), np.array(observed).T


def estimates(measures: Measures) -> pd.Series[float]:
    """Return the measures without their limits."""
    return pd.Series({name: measure.estimate for name, measure in measures.items()}, dtype=float)


def with_limits(measures: Measures) -> pd.DataFrame:
    """Return a row for each measure, with its limits."""
    columns = ["estimate", "ci_lower", "ci_upper"]
    return pd.DataFrame(np.array(list(measures.values()), dtype=float), list(measures), columns)


def check_binary(observed: Array) -> None:
    """Refuse outcomes that are not both 0 and 1."""
    if set(np.unique(observed)) != {0, 1}:
        raise InputError("The outcome in data must be 0 or 1, with some rows of each.")


def check_auc(area: Measured, study: str | None = None) -> None:
    """Warn where DeLong's limits cover too seldom, and give better ones."""
    if (better := performance.auc_on_logit_scale(area)) is not None:
        statement = (
            "With so few rows of one outcome for an AUC of this size, DeLong's 95% interval "
            "covers about 90% of the time or less."
        )
        whose = "that" if study is None else f"that of {study!r}"
        advice = f"Report {whose} on the logit scale, {better.lower:.3f} to {better.upper:.3f}."
        warn(Caution(statement, code="auc-interval-short", study=study, advice=advice))


def of_risks(observed: Array, predicted: Array) -> pd.Series[float]:
    """Return the estimates of `risk_measures`."""
    return estimates(risk_measures(observed, predicted))


def of_means(observed: Array, predicted: Array) -> pd.Series[float]:
    """Return the estimates of `mean_measures`."""
    return estimates(mean_measures(observed, predicted))


def risk_measures(observed: Array, predicted: Array) -> Measures:
    """Measure discrimination and calibration for a binary outcome."""
    check_binary(observed)
    risk = np.clip(predicted, 1e-15, 1 - 1e-15)
    logit = special.logit(risk)
    group = risk_groups(risk)
    size, seen, expected = (np.bincount(group, weights) for weights in (None, observed, risk))
    statistic = ((seen - expected) ** 2 / (expected * (1 - expected / size))).sum()
    return {
        "n": Measured(len(observed)),
        "auc": performance.auc(observed, predicted),
        "brier": performance.mean_of((predicted - observed) ** 2, 0, 1),
        "hosmer_lemeshow": Measured(statistic),
        # Nothing was fitted to these rows, so no degree of freedom is lost.
        "hosmer_lemeshow_pvalue": Measured(special.chdtrc(len(size), statistic)),
        "calibration_slope": performance.calibration_slope(observed, logit),
        "calibration_intercept": performance.calibration_intercept(observed, logit),
    }


def mean_measures(observed: Array, predicted: Array) -> Measures:
    """Measure the error of predictions for a continuous outcome or a count."""
    error = predicted - observed
    return {
        "n": Measured(len(error)),
        "mse": performance.mean_of(error**2, 0),
        "bias": performance.mean_of(error),
        "correlation": performance.correlation(observed, predicted),
    }


def time_measures(time: Array, status: Array, score: Array) -> Measures:
    """Measure how well log relative hazards, `score`, order censored times."""
    return {
        "n": Measured(len(time)),
        "events": Measured(status.sum()),
        "c_index": performance.c_index(time, status, score),
        "calibration_slope": performance.cox_calibration_slope(time, status, score),
    }


def horizon_measures(time: Array, status: Array, risk: Array, horizon: float) -> Measures:
    """Measure calibration at `horizon`. Censoring is taken to be independent of the risk."""
    failed = (time <= horizon) & (status == 1)
    times, followed, _ = kaplan_meier(time, 1 - status, first=status)
    # A row whose outcome is known stands for those like it that were censored before then.
    chance = np.r_[1.0, followed][np.searchsorted(times, np.minimum(time, horizon))]
    known = failed | (time >= horizon)
    errors = np.zeros(len(time))
    errors[known] = (failed - risk)[known] ** 2 / chance[known]
    return {
        "observed": performance.observed_risk(time, status, horizon),
        "expected": performance.mean_of(risk, 0, 1),
        "observed_over_expected": performance.oe_ratio_by(time, status, risk, horizon),
        "brier": performance.mean_of(errors, 0, 1),
    }
