"""How often the 95% intervals of validate(intervals=True) cover.

A model with a normal linear predictor is validated on 150 and on 1,000 rows. It is miscalibrated,
with a slope of 0.8 and too high a mean. The linear outcome is heteroscedastic, the counts are
overdispersed, and about half of the times are censored. `rare` and `few_failures` have about 10
events in 150 rows, and `sharp` has an AUC of 0.94. The truth is each measure on a million rows. An
interval that is NaN counts as a miss. Where validate warns of DeLong's interval, "warning heeded"
takes the limits that the warning gives.
Usage: validation_coverage.py [runs]
"""

import sys
import warnings

import numpy as np
import pandas as pd
from common import finish
from scipy import special
from statsmodels.tools.sm_exceptions import ValueWarning

from sm_synth.base import performance, validation

HORIZON = 1.0


def binary(rng, n, centre=-0.8, sd=1.2):
    linear = rng.normal(centre, sd, n)
    observed = rng.binomial(1, special.expit(0.8 * linear - 0.3)).astype(float)
    risk = special.expit(linear)
    ratio = performance.oe_ratio(observed, risk)
    if not observed.any():  # validate refuses such rows
        return binary(rng, n, centre, sd)
    measures = validation.risk_measures(observed, risk)
    heeded = performance.auc_on_logit_scale(measures["auc"]) or measures["auc"]
    return {"auc, warning heeded": heeded, **measures, "observed_over_expected": ratio}


def rare(rng, n):
    return binary(rng, n, centre=-2.7)


def sharp(rng, n):
    return binary(rng, n, centre=-4, sd=4.3)


def linear(rng, n):
    predicted = rng.normal(size=n)
    observed = 0.8 * predicted - 0.3 + rng.normal(size=n) * np.exp(0.25 * predicted)
    slope = performance.calibration_slope(observed, predicted, "identity")
    return validation.mean_measures(observed, predicted) | {"calibration_slope": slope}


def counts(rng, n):
    log_rate = rng.normal(0.5, 0.5, n)
    exposure = rng.uniform(0.5, 1.5, n)
    frailty = rng.gamma(4, 1 / 4, n)
    observed = rng.poisson(frailty * exposure * np.exp(0.8 * log_rate - 0.1)).astype(float)
    predicted = exposure * np.exp(log_rate)
    slope = performance.calibration_slope(observed, log_rate, "log", np.log(exposure))
    ratio = performance.oe_ratio(observed, predicted)
    more = {"calibration_slope": slope, "observed_over_expected": ratio}
    return validation.mean_measures(observed, predicted) | more


def censored(rng, n, rate=0.35):
    score = rng.normal(size=n)
    event = rng.exponential(size=n) / (rate * np.exp(0.8 * score))
    end = rng.uniform(0, 4, n)
    time = np.minimum(event, end)
    status = (event <= end).astype(float)
    risk = -np.expm1(-1.15 * rate * np.exp(score) * HORIZON)
    measures = validation.time_measures(time, status, score)
    return measures | validation.horizon_measures(time, status, risk, HORIZON)


def few_failures(rng, n):
    return censored(rng, n, rate=0.028)


def coverage(scene, runs):
    rng = np.random.default_rng(0)
    truth = validation.with_limits(scene(rng, 1_000_000)).dropna().estimate
    shares = {}
    for n in (150, 1000):
        draws = [scene(rng, n) for _ in range(runs)]
        limits = np.array([[draw[name][1:] for name in truth.index] for draw in draws])
        covered = (limits[..., 0] <= truth.to_numpy()) & (limits[..., 1] >= truth.to_numpy())
        shares[n] = 100 * covered.mean(axis=0)
    return pd.DataFrame(shares, truth.index)


if __name__ == "__main__":
    warnings.simplefilter("error")
    warnings.simplefilter("ignore", ValueWarning)  # a small sample may be separated
    runs = int(sys.argv[1]) if len(sys.argv) > 1 else 2000
    scenes = (binary, rare, sharp, linear, counts, censored, few_failures)
    table = pd.concat({scene.__name__: coverage(scene, runs) for scene in scenes})
    print(table.round(1).to_string())
    heeded = table.drop(index="auc", level=1)
    finish(
        {
            "intervals cover 93% to 97% on 1,000 rows": table[1000].between(93, 97).all(),
            "with warnings heeded, at least 90% on 150 rows": heeded[150].min() >= 90,
        }
    )
