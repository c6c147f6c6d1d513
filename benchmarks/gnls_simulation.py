"""What the GNLS simulations share: people from NHANES, papers about them, and the verdict.

NHANES is the population. Every sample is drawn from it with replacement.
"""

import itertools
import sys
import warnings

import numpy as np
import pandas as pd
from common import glm, in_parallel
from scipy import special

import sm_synth as sy

PEOPLE = sy.datasets.load("nhanes").eval("male = 1 * (sex == 'male')").drop(columns="sex")
NAMES = ["age", "male", "bmi", "hdl", "smoker"]
SLOPES = pd.Series([0.05, 0.3, 0.07, -0.025, 0.3], NAMES)
FORMULA = "y ~ " + " + ".join(NAMES)
#: Each cohort's entry criteria, and its chance of taking someone who meets them. No chance is an
#: exponential of the variables.
COHORTS = [
    ("age >= 45", lambda p: special.expit((p.bmi - 27) / 5)),
    ("male == 1", lambda p: special.expit((p.age - 40) / 12)),
    ("male == 0 and age >= 40", lambda p: 0.4 + 0.6 * p.smoker),
    ("age < 60", lambda p: special.expit((52 - p.hdl) / 20)),
    ("age >= 60", lambda p: 0.5 + 0.5 * p.male),
    ("bmi >= 25", lambda p: special.expit((60 - p.age) / 15)),
    ("30 <= age < 70", lambda p: special.expit((33 - p.bmi) / 6) * (1 - 0.4 * p.male)),
    ("age >= 35", lambda p: special.expit((p.hdl - 45) / 15) * (1 - 0.3 * p.smoker)),
]
#: What each cohort adjusted for.
MODELS = [
    ["age", "bmi"],
    ["age", "hdl", "smoker"],
    ["bmi", "hdl"],
    ["age", "male", "smoker"],
    ["male", "bmi", "smoker"],
    ["age", "male", "hdl"],
    ["age", "male", "bmi"],
    ["bmi", "hdl", "smoker"],
]
_CHANCES = [(PEOPLE.eval(text) * chance(PEOPLE)).to_numpy() for text, chance in COHORTS]


def truth(intercept):
    return pd.concat([pd.Series({"Intercept": intercept}), SLOPES])


def draw(rng, n, cohort=None, people=PEOPLE):
    """Draw a sample as a dict of arrays, from everyone or as one of `COHORTS` would."""
    chance = None if cohort is None else _CHANCES[cohort] / _CHANCES[cohort].sum()
    rows = rng.choice(len(people), n, p=chance)
    return dict(zip(people.columns, people.to_numpy(dtype=float)[rows].T, strict=True))


def linear(sample, coef):
    return sum(value * sample.get(name, 1.0) for name, value in coef.items())


def with_outcome(rng, sample, coef):
    return sample | {"y": rng.binomial(1, special.expit(linear(sample, coef)))}


def design(sample, names):
    return np.column_stack([np.ones(len(sample["age"])), *(sample[name] for name in names)])


def printed(names, coef, cov, **columns):
    """Return a regression's rows, from its coefficients, the intercept first."""
    rows = zip(["Intercept", *names], coef, np.sqrt(cov.diagonal()), strict=True)
    return [{"term": term, "coef": b, "se": se, **columns} for term, b, se in rows]


def logistic(sample, names, **columns):
    return printed(names, *glm(design(sample, names), sample["y"], "logit"), **columns)


def baseline_table(study, sample, spread=False):
    """Return percents, and means with or without their SDs, as a paper prints them."""
    return [
        {"study": study, "variable": name}
        | (
            {"percent": round(100 * sample[name].mean(), 1)}
            if name in ("male", "smoker")
            else {
                "mean": round(sample[name].mean(), 1),
                "sd": round(sample[name].std(), 1) if spread else None,
            }
        )
        for name in NAMES
    ]


def score(name, res, true, **more):
    """Return which intervals hold `true`, the squared errors, and whether the fit doubts itself."""
    lower, upper = res.conf_int().loc[true.index].T.to_numpy()
    covered = dict(zip(true.index, 100 * ((lower < true) & (true < upper)), strict=True))
    errors = ((res.params[true.index] - true) ** 2).add_prefix("error ").to_dict()
    rejects = 100 * (res.qe.pvalue < 0.05) if hasattr(res, "qe") else np.nan
    signs = ("The mean prediction", "every study (p < 0.001)")
    warns = 100 * any(sign in note for sign in signs for note in getattr(res, "notes", ()))
    return {"fit": name, **covered, **more, "QE rejects": rejects, "warns": warns, **errors}


def _run(task):
    function, number, run = task
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            return function(np.random.default_rng([number, run]))
        except sy.InputError:
            return []


def simulate(designs):
    """Run the designs named on the command line, or all, and return a table for each.

    ``MSE`` is the mean, over the coefficients, of the ratio to that of a design's last fit.
    """
    runs = int(sys.argv[1]) if len(sys.argv) > 1 else 1000
    tables = {}
    for number, (name, function) in enumerate(designs.items()):
        if sys.argv[2:] and name not in sys.argv[2:]:
            continue
        found = in_parallel(_run, [(function, number, run) for run in range(runs)])
        table = pd.DataFrame(itertools.chain(*found)).groupby("fit", sort=False).mean()
        errors = table.filter(like="error ")
        table = table.drop(columns=errors.columns).round(1)
        tables[name] = table.assign(MSE=(errors / errors.iloc[-1]).mean(axis=1).round(2))
        print(f"\n{name}: {runs} runs, {found.count([])} refused\n{tables[name]}", flush=True)
    return tables


def coverage(row):
    return row.drop(["QE rejects", "warns", "MSE", "width"], errors="ignore").dropna()


def in_range(name, row):
    """Return the usual targets for one fit."""
    return {
        f"{name}: intervals cover 92% to 97%": coverage(row).between(92, 97).all(),
        f"{name}: QE rejects 3% to 9%": 3 <= row["QE rejects"] <= 9,
    }


pd.set_option("display.width", 200, "display.max_columns", 20)
