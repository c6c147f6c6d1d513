"""How often GNLS covers with hazard ratios, case-control studies, mixed measures and rates.

Beside it, naive pooling takes every coefficient for the full model's, in SlopeMeta's fixed fit.
The covariates are NHANES's. There are eight studies of 3,000 that each omit some.
Usage: gnls_designs.py [runs [design ...]]
"""

from functools import partial

import numpy as np
import pandas as pd
import statsmodels.api as sm
from common import breslow, finish, glm
from gnls_simulation import (
    FORMULA,
    MODELS,
    NAMES,
    PEOPLE,
    SLOPES,
    design,
    draw,
    in_range,
    linear,
    logistic,
    printed,
    score,
    simulate,
    truth,
    with_outcome,
)
from scipy import special

import sm_synth as sy

RARE, COMMON, RATES = truth(-7.6), truth(-5.0), truth(-6.0)
SHAPE, LOG_HAZARD = 1.4, -6.9
#: Each study's longest follow-up, which gives it 5% to 60% of events.
YEARS = [1.2, 2.5, 4, 5.5, 7.5, 10, 14, 19]
NEW = pd.DataFrame(
    [[45, 0, 24, 60, 0], [70, 1, 32, 42, 1]], index=["low risk", "high risk"], columns=NAMES
)


def naive(table, true):
    slopes = pd.DataFrame(table).query("term != 'Intercept'")[["study", "term", "coef", "se"]]
    return score(
        "naive pooling", sy.SlopeMeta(slopes).fit("fixed"), true.drop("Intercept", errors="ignore")
    )


def followed(rng, n, years):
    """Draw Weibull times. People enter over the first half of `years`, and 3% drop out a year."""
    own = draw(rng, n)
    event = (rng.exponential(size=n) / np.exp(linear(own, SLOPES) + LOG_HAZARD)) ** (1 / SHAPE)
    end = np.minimum(years * rng.uniform(0.5, 1, n), rng.exponential(1 / 0.03, n))
    return own | {"y": np.minimum(event, end), "event": 1 * (event <= end)}


def cox(sample, names):
    """Fit a Cox model, with a 0 in the intercept's place."""
    coef, cov = breslow(design(sample, names)[:, 1:], sample["y"], sample["event"])
    return np.r_[0, coef], np.pad(cov, (1, 0))


def hazard_ratios(rng):
    table = []
    for i, (names, years) in enumerate(zip(MODELS, YEARS, strict=True)):
        own = followed(rng, 3000, years)
        table += printed(names, *cox(own, names), study=i, n=3000, events=own["event"].sum())[1:]
    reference = pd.DataFrame(followed(rng, 600, 10))
    res = sy.CoxGNLS.from_formula(
        FORMULA, pd.DataFrame(table), reference=reference, status="event"
    ).fit()
    risks, true = (
        res.predict(NEW, times=5, se=True),
        -np.expm1(-np.exp(NEW @ SLOPES + LOG_HAZARD) * 5**SHAPE),
    )
    covered = 100 * ((risks.mean_ci_lower < true) & (true < risks.mean_ci_upper))
    return [score("default", res, SLOPES, **covered), naive(table, SLOPES)]


def case_control(rng, i, names, true):
    controls, risk = 1 + i % 3, special.expit(linear(PEOPLE, true)).to_numpy()
    y = 1 * (np.arange(3000) < 3000 // (1 + controls))
    rows = [
        rng.choice(len(risk), n, p=p / p.sum())
        for n, p in ((y.sum(), risk), (3000 - y.sum(), 1 - risk))
    ]
    own = {name: PEOPLE[name].to_numpy()[np.concatenate(rows)] for name in NAMES} | {"y": y}
    return logistic(own, names, study=i, n=3000, events=y.sum(), design="case-control")[1:]


def odds_ratios(rng, i, names, true):
    return logistic(with_outcome(rng, draw(rng, 3000), true), names, study=i)[1:]


def risk_ratios(rng, i, names, true):
    own = with_outcome(rng, draw(rng, 3000), true)
    Z = design(own, names)
    coef, inverse = glm(Z, own["y"], "log")
    cov = inverse @ (Z.T * (own["y"] - np.exp(Z @ coef)) ** 2 @ Z) @ inverse
    return printed(names, coef, cov, study=i, link="log")[1:]


def binary(rng, papers, true):
    table = [
        row
        for i, names in enumerate(MODELS)
        for row in papers[i % len(papers)](rng, i, names, true)
    ]
    reference, table = pd.DataFrame(with_outcome(rng, draw(rng, 1500), true)), pd.DataFrame(table)
    tables = {"default": table, "as cohorts' odds ratios": table[["study", "term", "coef", "se"]]}
    fits = {
        n: sy.LogitGNLS.from_formula(FORMULA, own, reference=reference).fit()
        for n, own in tables.items()
    }
    return [*(score(name, res, true) for name, res in fits.items()), naive(table, true)]


def rates(rng):
    """Count events over a follow-up that is shorter for the old, and differs by study."""

    def sample(n, years):
        own = draw(rng, n)
        own["years"] = years * rng.uniform(0.2, 1, n) * (1.5 - own["age"] / 80)
        return own | {"y": rng.poisson(own["years"] * np.exp(linear(own, RATES)))}

    table, family = [], sm.families.Poisson()
    for i, (names, years) in enumerate(zip(MODELS, YEARS, strict=True)):
        own = sample(3000, years)
        fit = sm.GLM(own["y"], design(own, names), family, exposure=own["years"]).fit()
        table += printed(
            names, fit.params, fit.cov_params(), study=i, n=3000, events=own["y"].sum()
        )
    reference = pd.DataFrame(sample(1500, 8))
    model = sy.GNLS.from_formula(
        FORMULA, pd.DataFrame(table), reference=reference, family=family, exposure="years"
    )
    return [score("default", model.fit(), RATES), naive(table, RATES)]


DESIGNS = {
    "cox": hazard_ratios,
    "case-control": partial(binary, papers=[case_control], true=RARE),
    "mixed": partial(binary, papers=[odds_ratios, risk_ratios, case_control], true=COMMON),
    "rates": rates,
}

if __name__ == "__main__":
    tables = simulate(DESIGNS)
    finish(
        {k: v for name, table in tables.items() for k, v in in_range(name, table.iloc[0]).items()}
    )
