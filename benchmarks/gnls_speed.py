"""LogitGNLS beside fitting the studies' models once with smf.logit, and how it grows.

Twelve covariates; each study has six of them, and gives standard errors only. Our time runs
from DataFrames through from_formula to the default fit. In the studies with a population of their
own, that has an entry criterion, and the means and SDs of the six. CoxGNLS is set beside PHReg.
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


def studies(rng, k, formulas, baselines=None):
    """With a list for their `baselines`, the studies select their people."""
    choices = [np.sort(rng.choice(12, 6, replace=False)) for _ in range(formulas)]
    rows = []
    for i in range(k):
        names, own = NAMES[choices[i % formulas]], people(rng, 2000)
        criterion = None if baselines is None else f"{NAMES[i % 12]} > {i / 100 - 1.5:.2f}"
        if criterion:
            own = own[own.eval(criterion) & (own[names[0]] < rng.logistic(2, 2, len(own)))]
            baselines += [(i, name, own[name].mean(), own[name].std()) for name in names]
        coef, cov = glm(np.column_stack([np.ones(len(own)), own[names]]), own.y.to_numpy(), "logit")
        printed = zip(["Intercept", *names], coef, np.sqrt(cov.diagonal()), strict=True)
        rows += [(i, "y ~ " + " + ".join(names), criterion, *row) for row in printed]
    return pd.DataFrame(rows, columns=["study", "formula", "eligibility", "term", "coef", "se"])


def followed(rng, n):
    own = people(rng, n)
    time = rng.exponential(size=n) / np.exp(own[NAMES] @ np.resize([0.4, -0.3, 0.2], 12))
    end = rng.uniform(0, 1, n)
    return own.assign(y=np.minimum(time, end), event=1 * (time <= end))


def cox_ratios(rng):
    """Time CoxGNLS against PHReg on 20,000 rows, and against itself on 200,000."""
    formulas = ["y ~ " + " + ".join(rng.choice(NAMES, 6, replace=False)) for _ in range(30)]

    def phreg(formula, rows):
        return smf.phreg(formula, rows, status=rows.event.to_numpy()).fit()

    table = [
        sy.Study.from_results(phreg(f, followed(rng, 500)), str(i)) for i, f in enumerate(formulas)
    ]
    few, many = followed(rng, 20_000), followed(rng, 200_000)
    small, large = (ours(table, rows, sy.CoxGNLS, status="event") for rows in (few, many))
    # The models are of one size, so three stand for the thirty.
    theirs = 10 * timed(lambda: [phreg(formula, few) for formula in formulas[:3]])[0]
    print(f"Cox, 20,000 rows: ours {small:.1f} s, PHReg {theirs:.0f} s, {small / theirs:.2f} to 1")
    print(f"Cox, 200,000 rows: {large:.1f} s, {large / small:.1f} times 20,000")
    return small / theirs, large / small


def ours(table, reference, model=sy.LogitGNLS, **options):
    seconds, res = timed(
        lambda: model.from_formula(FULL, table, reference=reference, **options).fit(), 3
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

    selected = studies(rng, 30, 30, rows := [])
    baselines = pd.DataFrame(rows, columns=["study", "variable", "mean", "sd"])
    own = ours(selected, reference, characteristics=baselines)
    print(f"30 populations: {own:.2f} s, {own / base:.2f} times one")
    beside_phreg, growth = cox_ratios(rng)

    million = people(rng, 1_000_000)
    large = ours(table, million)
    ours(selected, million, characteristics=baselines)
    megabytes = peak_megabytes()
    print(
        f"1,000,000 rows: {large:.1f} s, {large / base:.1f} times 100,000; peak {megabytes:.0f} MB"
    )
    finish(
        {
            "no longer than smf.logit": base <= logit,
            "30 populations cost at most 3 times one": own <= 3 * base,
            "Cox costs at most 3 times PHReg": beside_phreg <= 3,
            "Cox: 10 times the rows cost at most 12 times as much": growth <= 12,
            "2,000 studies cost at most 3 times 20": many <= 3 * few,
            "10 times the rows cost at most 12 times as much": large <= 12 * base,
            "under 2 GB, with 30 populations too": megabytes < 2000,
        }
    )
