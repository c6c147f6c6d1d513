"""The adaptive fit beside the fixed one, and how it grows.

Each time runs from DataFrames through from_formula to the fit; the ratio of the calls of fit alone
is beside it. A simulated study has 2,000 people, prints six of the covariates with its events and
n, and has a formula of its own. The adaptive fit computes QE only when that is first asked for.
"""

import warnings
from functools import partial

import numpy as np
import pandas as pd
from common import finish, glm, outcome, peak_megabytes, timed

import sm_synth as sy


def people(rng, n, p):
    x = 0.8 * rng.normal(size=(n, p)) + 0.6 * rng.normal(size=(n, 1))
    y = outcome(rng, x @ np.resize([0.4, -0.3, 0.2], p) * (12 / p) ** 0.5 - 1, "logit")
    return pd.DataFrame(x, columns=[f"x{j}" for j in range(p)]).assign(y=y)


def simulated(studies, rows, covariates=12):
    """Return a function that makes the model."""
    rng, table = np.random.default_rng(0), []
    for i in range(studies):
        sample = people(rng, 2000, covariates)
        names = sample.columns[np.sort(rng.choice(covariates, 6, replace=False))]
        coef, cov = glm(np.c_[np.ones(2000), sample[names]], sample.y.to_numpy(), "logit")
        printed = zip(["Intercept", *names], coef, np.sqrt(cov.diagonal()), strict=True)
        table += [(i, 2000, sample.y.sum(), *row) for row in printed]
    table = pd.DataFrame(table, columns=["study", "n", "events", "term", "coef", "se"])
    reference = people(rng, rows, covariates)
    formula = "y ~ " + " + ".join(reference.columns[:-1])
    return partial(sy.LogitGNLS.from_formula, formula, table, reference=reference)


def readme():
    return partial(
        sy.LogitGNLS.from_formula,
        "diabetes ~ age + sex + bmi + waist + sbp + hdl + smoker",
        sy.datasets.load("diabetes_papers"),
        reference=sy.datasets.load("nhanes").query("part == 0"),
        missing_adjusters="ignore",
    )


def seconds(make, method):
    """Return the time of making the model, and that of fitting it."""
    making, model = timed(make, 2)
    fitting, res = timed(lambda: model.fit(method), 2)
    assert res.converged
    return np.array([making, fitting])


def ratio(name, make):
    fixed, adaptive = seconds(make, "fixed"), seconds(make, "adaptive")
    print(
        f"{name}: fixed {fixed.sum():.3f} s, adaptive {adaptive.sum():.3f} s, "
        f"{adaptive.sum() / fixed.sum():.1f} to 1 (fit alone {adaptive[1] / fixed[1]:.1f})"
    )
    return adaptive.sum() / fixed.sum()


def donor_cost(rows, donors):
    """Return the time with a donor for two of eight covariates, over that of dropping them."""
    make = simulated(6, rows, 8)
    lacking, formula = ["x6", "x7"], "y ~ x0 + x1 + x2 + x3 + x4 + x5"
    cohort = make.keywords["reference"].drop(columns=lacking)
    make = partial(make.func, formula, make.args[1], reference=cohort)
    survey = people(np.random.default_rng(1), donors, 8).drop(columns="y")
    dropped = seconds(partial(make, missing_adjusters=lacking), "adaptive").sum()
    lent = seconds(partial(make, donor=survey), "adaptive").sum()
    print(
        f"{rows:,} rows and {donors:,} donors: {lent:.2f} s, {lent / dropped:.1f} times no donor; "
        f"peak {peak_megabytes():.0f} MB"
    )
    return lent / dropped


def leaving_out():
    """Return the cost of leave_one_out at 40 papers in fits, and its largest error in SEs."""
    make = simulated(40, 1000, 8)
    model = make()
    fitting, res = timed(lambda: model.fit("adaptive"), 2)
    cost, table = timed(res.leave_one_out, 2)
    formula, papers = make.args
    errors = []
    for study, row in zip(papers.study.unique(), table.to_numpy(), strict=True):
        again = make.func(formula, papers[papers.study != study], **make.keywords).fit("adaptive")
        errors.append(((row[:-2] - again.params) / res.bse).abs().max())
    print(f"leave_one_out: {cost / fitting:.1f} fits, within {max(errors):.2f} SE of refitting")
    return cost / fitting, max(errors)


if __name__ == "__main__":
    warnings.filterwarnings("ignore", "QE shows")
    costs = [donor_cost(*sizes) for sizes in ((400, 2000), (5000, 10_000), (400, 100_000))]
    cost, error = leaving_out()
    targets = {
        "a donor costs at most 5 times none": max(costs) <= 5,
        "100,000 donors take under 2 GB": peak_megabytes() < 2000,
        "leave_one_out costs at most 5 fits, and is within 0.1 SE": cost <= 5 and error < 0.1,
        "at most 5 times on the README's example": ratio("README", readme()) <= 5,
        "at most 5 times on 100,000 rows": ratio("100,000 rows", simulated(30, 100_000)) <= 5,
        "at most 20 times with 40 covariates": ratio("40 covariates", simulated(30, 5000, 40))
        <= 20,
    }
    few, many = (seconds(simulated(k, 2000), "adaptive").sum() for k in (50, 500))
    print(f"50 studies {few:.2f} s, 500 studies {many:.2f} s, {many / few:.1f} to 1")
    million = timed(lambda: simulated(30, 1_000_000)().fit("adaptive"))[0]
    print(f"1,000,000 rows: {million:.0f} s; peak {peak_megabytes():.0f} MB")
    targets["500 studies cost at most 15 times 50"] = many <= 15 * few
    finish(targets | {"1,000,000 rows take under 3 GB": peak_megabytes() < 3000})
