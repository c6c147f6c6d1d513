"""Synthesis in the designs of Zhou et al. (2008), and how it grows with the predictors.

y = -5 + 5 x1 + 3 x2 + e. The predictors have variance 1 and correlation 0.5, and normal ones
have mean 5. Each pair of variables has a sample of its own, and studies print estimates,
standard errors and n. Usage: synthesis.py [runs]
"""

import itertools
import sys

import numpy as np
import pandas as pd
from common import finish, in_parallel, peak_megabytes, timed

import sm_synth as sy

TRUTH = np.array([-5, 5, 3])
NEW = pd.DataFrame(
    {"x1": [5, 6, 3], "x2": [5, 4, 4]}, index=["at (5, 5)", "at (6, 4)", "at (3, 4)"]
)
POOLS = ("nobs", "inverse_variance", "mean", "median", "min", "max")
# Name: the predictors' law, each pair's sample sizes, and how the regressions are printed.
DESIGNS = {
    "normal, 1000": ("normal", [1000], ""),
    "normal, 1000, one direction": ("normal", [1000], "one"),
    "normal, 100": ("normal", [100], ""),
    "log-normal, 1000": ("log-normal", [1000], ""),
    "log-normal, 1000, robust se": ("log-normal", [1000], "robust"),
    "log-normal, 100": ("log-normal", [100], ""),
    "repeats, equal": ("normal", [1000] * 5, ""),
    "repeats, unequal": ("normal", [100, 200, 500, 1200, 3000], ""),
    "log-normal, 1000, with rows": ("log-normal", [1000], "rows"),
    "log-normal, 1000, rows with no outcome": ("log-normal", [1000], "covariates"),
}


def regression(study, rows, y, x, robust=False):
    X = np.column_stack([np.ones(len(rows[x])), rows[x]])
    inverse = np.linalg.inv(X.T @ X)
    coef = inverse @ X.T @ rows[y]
    squares = (rows[y] - X @ coef) ** 2 * len(X) / (len(X) - 2)
    cov = inverse @ (X.T * squares @ X) @ inverse if robust else inverse * squares.mean()
    figures = zip(("Intercept", x), coef, np.sqrt(cov.diagonal()), strict=True)
    return [(study, f"{y} ~ {x}", *row, len(X)) for row in figures]


def table_of(rows):
    return pd.DataFrame(rows, columns=["study", "formula", "term", "coef", "se", "n"])


def sample(rng, n, law):
    if law == "normal":
        x = rng.multivariate_normal([5, 5], [[1, 0.5], [0.5, 1]], n)
    else:  # with these logarithms the variances are 1 and the correlation 0.5
        w = (1 + np.sqrt(5)) / 2
        within, between = np.log(w), np.log(1 + 0.5 * (w - 1))
        x = np.exp(rng.multivariate_normal([0, 0], [[within, between], [between, within]], n))
    return {"x1": x[:, 0], "x2": x[:, 1], "y": TRUTH[0] + x @ TRUTH[1:] + rng.normal(size=n)}


def run(task):
    design, rng = list(DESIGNS)[task[0]], np.random.default_rng(task)
    (law, sizes, style), rows = DESIGNS[design], []
    for (y, x), (i, n) in itertools.product(
        [("y", "x1"), ("y", "x2"), ("x2", "x1")], enumerate(sizes)
    ):
        own = sample(rng, n, law)
        for pair in [(y, x), (x, y)][: 1 + (y != "y" and style != "one")]:
            rows += regression(f"{y} {x} {i}", own, *pair, robust=style == "robust")
    kept = {"rows": ["x1", "x2", "y"], "covariates": ["x1", "x2"]}.get(style)
    reference = pd.DataFrame(sample(rng, 1500, law))[kept] if kept else None
    try:
        model = sy.Synthesis.from_formula("y ~ x1 + x2", table_of(rows), reference=reference)
    except sy.InputError:
        return [{"design": design, "fit": "default", "refused": 1}]
    options = {"default": {}, "paper": {"cov_type": "paper"}, "shr": {"method": "shr"}}
    if len(sizes) > 1:
        options = {pool: {"pool": pool} for pool in POOLS}
    found = []
    for name, chosen in options.items():
        res = model.fit(**chosen)
        new, error = res.predict(NEW, se=True), res.params - TRUTH
        missed = new["mean"] - TRUTH[0] - NEW @ TRUTH[1:]
        covered = pd.concat([error.abs() / res.bse, missed.abs() / new.mean_se]) < 1.959964
        squares = (error**2).add_prefix("MSE ")
        found.append({"design": design, "fit": name, "refused": 0, **squares, **(100 * covered)})
    return found


def seconds_for(p):
    """Time p predictors, with every pair in both directions from one sample."""
    rng, names = np.random.default_rng(0), [f"x{j}" for j in range(p)]
    x = rng.normal(size=(p, 5000)) + 0.5 * rng.normal(size=5000) + 3
    rows = {**dict(zip(names, x, strict=True)), "y": x.sum(axis=0) + 10 * rng.normal(size=5000)}
    pairs = [*(("y", name) for name in names), *itertools.permutations(names, 2)]
    table = table_of([row for pair in pairs for row in regression("one", rows, *pair)])
    return timed(lambda: sy.Synthesis(table, names, outcome="y").fit(), 3)[0]


if __name__ == "__main__":
    ten, thirty, megabytes = seconds_for(10), seconds_for(30), peak_megabytes()
    print(f"10 and 30: {ten:.3f} and {thirty:.3f} s, {thirty / ten:.1f} to 1; {megabytes:.0f} MB")
    runs = int(sys.argv[1]) if len(sys.argv) > 1 else 2000
    found = in_parallel(run, itertools.product(range(len(DESIGNS)), range(runs)))
    grouped = pd.DataFrame(itertools.chain(*found)).groupby(["design", "fit"], sort=False)
    table = grouped.mean().assign(refused=grouped.refused.sum())
    print("MSE, and the per cent of 95% intervals that cover\n" + table.round(4).to_string())
    default = table.loc["normal, 1000", "default"]
    off = (default[["MSE x1", "MSE x2"]] / [0.033, 0.067] - 1).abs().max()
    rows = table.xs("default", level="fit").filter(like="rows", axis=0)[["Intercept", "x1", "x2"]]
    finish(
        {
            "slopes' MSEs within 15% of the paper's": off <= 0.15,
            "default intervals cover 93% to 97%": default.iloc[-6:].between(93, 97).all(),
            "with rows, log-normal coefficients cover at least 90%": rows.min().min() >= 90,
            "30 predictors cost at most 30 times 10": thirty <= 30 * ten,
            "under 500 MB": megabytes < 500,
        }
    )
