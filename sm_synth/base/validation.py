"""How well predictions match the outcomes of new rows."""

from __future__ import annotations

import numpy as np
import pandas as pd
from scipy import optimize, special, stats

from sm_synth.errors import InputError, counted
from sm_synth.notes import Caution, warn
from sm_synth.numerics.families import FAMILIES
from sm_synth.numerics.linalg import Array
from sm_synth.numerics.projection.population import GLM, DivergedError, Population
from sm_synth.numerics.survival import SurvivalRows, concordance, kaplan_meier

_SEPARATED = Caution(
    "The predictions separate the outcomes, so the calibration slope is not finite.",
    code="calibration-separated",
)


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


def of_risks(observed: Array, predicted: Array) -> pd.Series[float]:
    """Measure discrimination and calibration for a binary outcome."""
    if set(np.unique(observed)) != {0, 1}:
        raise InputError("The outcome in data must be 0 or 1, with some rows of each.")
    n = len(observed)
    events = observed.sum()
    ranks = stats.rankdata(predicted) @ observed
    risk = np.clip(predicted, 1e-15, 1 - 1e-15)
    group = risk_groups(risk)
    size, seen, expected = (np.bincount(group, weights) for weights in (None, observed, risk))
    statistic = ((seen - expected) ** 2 / (expected * (1 - expected / size))).sum()
    slope, intercept = _calibration(observed, special.logit(risk))
    return pd.Series(
        {
            "n": n,
            "auc": (ranks - events * (events + 1) / 2) / (events * (n - events)),
            "brier": np.mean((predicted - observed) ** 2),
            "hosmer_lemeshow": statistic,
            # Nothing was fitted to these rows, so no degree of freedom is lost.
            "hosmer_lemeshow_pvalue": special.chdtrc(len(size), statistic),
            "calibration_slope": slope,
            "calibration_intercept": intercept,
        }
    )


def _calibration(observed: Array, logit: Array) -> tuple[float, float]:
    """Return the logistic slope on `logit`, and the intercept with that slope held at 1."""
    reach = np.abs(logit).max() + 40
    intercept = optimize.brentq(
        lambda a: (special.expit(a + logit) - observed).sum(), -reach, reach
    )
    columns = np.vstack([np.ones(len(logit)), logit])
    both = np.arange(2)
    try:
        if np.ptp(logit) > 0:
            model = GLM(Population(columns, both), both, FAMILIES["logit"])
            return model.fit(observed, np.zeros(2))[0][1], intercept
    except DivergedError:
        warn(_SEPARATED)
    return np.nan, intercept


def of_times(time: Array, status: Array, score: Array) -> pd.Series[float]:
    """Measure how well log relative hazards, `score`, order censored times."""
    slope = np.nan
    try:
        if np.ptp(score) > 0:
            slope = SurvivalRows(score[None], time, status).fit()[0][0]
    except DivergedError:
        warn(_SEPARATED)
    figures = {"c_index": concordance(time, status, score), "calibration_slope": slope}
    return pd.Series({"n": len(time), "events": status.sum(), **figures})


def observed_risk(time: Array, status: Array, horizon: float) -> tuple[float, float, float]:
    """Return the Kaplan-Meier risk by `horizon`, and its 95% limits on the log-log scale."""
    times, survival, variance = kaplan_meier(time, status)
    j = np.searchsorted(times, horizon, side="right") - 1
    if j < 0 or survival[j] in (0, 1):  # the exact limit, where all or none had an event
        none = j < 0 or survival[j] == 1
        bound = 0.025 ** (1 / max((time >= horizon).sum(), status.sum(), 1))
        return (0.0, 0.0, 1 - bound) if none else (1.0, bound, 1.0)
    factor = np.exp(1.959964 * np.sqrt(variance[j]) / -np.log(survival[j]))
    return 1 - survival[j], 1 - survival[j] ** (1 / factor), 1 - survival[j] ** factor


def of_risks_by(time: Array, status: Array, risk: Array, horizon: float) -> pd.Series[float]:
    """Measure calibration at `horizon`. Censoring is taken to be independent of the risk."""
    observed = observed_risk(time, status, horizon)[0]
    failed = (time <= horizon) & (status == 1)
    times, followed, _ = kaplan_meier(time, 1 - status, first=status)
    # A row whose outcome is known stands for those like it that were censored before then.
    chance = np.r_[1.0, followed][np.searchsorted(times, np.minimum(time, horizon))]
    known = failed | (time >= horizon)
    return pd.Series(
        {
            "observed": observed,
            "expected": risk.mean(),
            "observed_over_expected": observed / risk.mean() if risk.any() else np.nan,
            "brier": ((failed - risk)[known] ** 2 / chance[known]).sum() / len(time),
        }
    )


def of_means(observed: Array, predicted: Array) -> pd.Series[float]:
    """Measure the error of predictions for a continuous outcome or a count."""
    error = predicted - observed
    varies = np.ptp(observed) > 0 and np.ptp(predicted) > 0
    return pd.Series(
        {
            "n": len(error),
            "mse": np.mean(error**2),
            "bias": error.mean(),
            "correlation": np.corrcoef(observed, predicted)[0, 1] if varies else np.nan,
        }
    )
