"""How well predictions match the outcomes of new rows."""

from __future__ import annotations

import numpy as np
import pandas as pd
from scipy import optimize, special, stats

from sm_synth.errors import InputError, counted, warn
from sm_synth.numerics.families import FAMILIES
from sm_synth.numerics.linalg import Array
from sm_synth.numerics.projection.glm import DivergedError, Population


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
    n, events = len(observed), observed.sum()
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
    columns, both = np.vstack([np.ones(len(logit)), logit]), np.arange(2)
    try:
        if np.ptp(logit) > 0:
            rows = Population.of(columns, both, FAMILIES["logit"])
            return rows.fit(both, observed, np.zeros(2))[0][1], intercept
    except DivergedError:
        warn("The predictions separate the outcomes, so the calibration slope is not finite.")
    return np.nan, intercept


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
