"""LogitGNLS beside fitting the studies' models once with smf.logit, and how it grows.

Twelve covariates; each study has six of them, and gives standard errors only. Our time runs
from DataFrames through from_formula to the default fit.
"""

import numpy as np
import pandas as pd
import statsmodels.formula.api as smf
from common import finish, glm, outcome, peak_megabytes, timed

import sm_synth as sy

NAMES = np.array([f"x{j}" for j in range(1, 13)])
FULL = "y ~ " + " + ".join(NAMES)


def people(rng, n):
    x = 0.8 * rng.normal(size=(n, 12)) + 0.6 * rng.normal(size=(n, 1))
    y = outcome(rng, x @ np.resize([0.4, -0.3, 0.2], 12) - 1, "logit")
    return pd.DataFrame(x, columns=NAMES).assign(y=y)


def studies(rng, k, formulas):
    choices = [np.sort(rng.choice(12, 6, replace=False)) for _ in range(formulas)]
    rows = []
    for i in range(k):
        names, own = NAMES[choices[i % formulas]], people(rng, 2000)
        coef, cov = glm(np.column_stack([np.ones(2000), own[names]]), own.y.to_numpy(), "logit")
        printed = zip(["Intercept", *names], coef, np.sqrt(cov.diagonal()), strict=True)
        rows += [(i, "y ~ " + " + ".join(names), *row) for row in printed]
    return pd.DataFrame(rows, columns=["study", "formula", "term", "coef", "se"])


def ours(table, reference):
    seconds, res = timed(
        lambda: sy.LogitGNLS.from_formula(FULL, table, reference=reference).fit(), 3
    )
    assert res.converged
    return seconds


if __name__ == "__main__":
    rng = np.random.default_rng(0)
    table, reference = studies(rng, 30, 30), people(rng, 100_000)
    base = ours(table, reference)
    formulas = table.groupby("study").formula.first()
    logit, _ = timed(lambda: [smf.logit(f, reference).fit(disp=False).params for f in formulas], 3)
    print(f"100,000 rows: ours {base:.2f} s, smf.logit {logit:.2f} s, {base / logit:.2f} to 1")

    shared = studies(rng, 2000, 10)
    few, many = ours(shared[shared.study < 20], reference), ours(shared, reference)
    print(
        f"10 formulas: 20 studies {few:.2f} s, 2,000 studies {many:.2f} s, ratio {many / few:.2f}"
    )

    large = ours(table, people(rng, 1_000_000))
    megabytes = peak_megabytes()
    print(
        f"1,000,000 rows: {large:.1f} s, {large / base:.1f} times 100,000; peak {megabytes:.0f} MB"
    )
    finish(
        {
            "at most twice smf.logit": base <= 2 * logit,
            "2,000 studies cost at most 3 times 20": many <= 3 * few,
            "10 times the rows cost at most 12 times as much": large <= 12 * base,
            "under 2 GB": megabytes < 2000,
        }
    )
