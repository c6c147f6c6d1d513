"""Small, separated, weighted, rare-level and few-event cohorts, under every family and method.

Each must end in a finite fit or in an InputError, with no warning from NumPy.
Usage: gnls_messy_cohorts.py [runs]
"""

import sys
import warnings
from collections import Counter

import numpy as np
import pandas as pd
import statsmodels.api as sm
from common import finish, in_parallel
from scipy import special

import sm_synth as sy

SLOPES = {"age": 0.04, "bmi": 0.08, "male": 0.4, "sbp": 0.01, "rare": 0.8}
TERMS = {**SLOPES, "smoke[T.b]": 0.2, "smoke[T.c]": 0.6, "age:rare": -0.005, "male:rare": 0.1}
MODELS = [
    ["age", "bmi", "male"],
    ["age", "male", "smoke[T.b]", "smoke[T.c]"],
    ["age", "sbp"],
    ["age", "rare", "age:rare"],
    ["male", "rare", "male:rare", "bmi"],
    [*SLOPES, "smoke[T.b]", "smoke[T.c]"],
]
FORMULAS = [
    "age + bmi + male",
    "age + bmi + male + sbp + smoke",
    "age + male + rare",
    "age * male + smoke",
    "cr(age, df=3, constraints='center') + male",
]
FAMILIES = {
    "linear": sm.families.Gaussian(),
    "logit": sm.families.Binomial(),
    "probit": sm.families.Binomial(sm.families.links.Probit()),
    "poisson": sm.families.Poisson(),
}


def cohort(rng, family):
    n = rng.choice([12, 25, 60, 100, 150])
    rows = pd.DataFrame(
        {
            "age": rng.normal(55, 10, n).round(),
            "bmi": rng.lognormal(3.3, rng.choice([0.15, 0.5]), n).round(1),
            "male": rng.integers(2, size=n),
            "sbp": rng.normal(130, 15, n),
            "rare": rng.permutation(n) < rng.choice([1, 2, 3, 8]),
            "smoke": pd.Categorical(rng.choice(list("abc"), n, p=[0.6, 0.37, 0.03])),
        }
    ).astype({"rare": int})
    eta = (rows[list(SLOPES)] - rows[list(SLOPES)].mean()) @ pd.Series(SLOPES)
    oldest = rows.age.rank(method="first", ascending=False)
    events = [
        rng.random(n) < special.expit(eta - 1),
        rng.permutation(n) < rng.integers(1, 4),
        oldest <= rng.integers(1, 4),
        oldest <= n / 3,
        rows.male == 1,
        rows.rare == 1,
    ]
    rows["event"] = 1 * events[rng.integers(len(events))]
    rows["y"] = rows.event
    if family == "linear":
        rows["y"] = rows.event + rng.choice([0, 1e-6, 1]) * rng.normal(size=n)
    elif family == "poisson":
        rows["y"] = rows.event * rng.choice([1, 50])
    elif family == "cox":
        times = [rng.exponential(np.exp(-eta)), oldest, rng.integers(1, 3, n)]
        rows["y"] = times[rng.integers(len(times))]
    return rows


def papers(rng):
    tables = []
    for j in rng.choice(len(MODELS), rng.integers(1, 5), replace=False):
        coef = np.array([TERMS[term] for term in MODELS[j]])
        table = pd.DataFrame({"study": f"P{j}", "term": MODELS[j], "coef": coef, "n": 2000})
        tables.append(table.assign(se=abs(coef) / 4 if rng.random() < 0.7 else np.nan))
    return pd.concat(tables)


def fitted(run):
    rng = np.random.default_rng([0, run])
    family = rng.choice([*FAMILIES, "cox"])
    rows = cohort(rng, family)
    options = {}
    if rng.random() < 0.4:
        options["weights"] = rng.lognormal(0, rng.choice([1, 2]), len(rows))
    if rng.random() < 0.03:
        rows["bmi"] = rows.bmi.mask(rng.random(len(rows)) < 0.2)
        options["missing"] = "impute"
    if rng.random() < 0.1:
        rows = rows.drop(columns=["y", "event"])
    kind = sy.CoxGNLS if family == "cox" else sy.GNLS
    options |= {"status": "event"} if family == "cox" else {"family": FAMILIES[family]}
    model = kind.from_formula(f"y ~ {rng.choice(FORMULAS)}", papers(rng), reference=rows, **options)
    res = model.fit(rng.choice(["adaptive", "adaptive", "adaptive", "fixed", "reml", "ml"]))
    res.summary()
    res.predict(rows, se=True, which="linear")
    if rng.random() < 0.1:
        res.leave_one_out()
    if rng.random() < 0.05:
        res.cross_validate(2)
    return res


def ending(run):
    warnings.simplefilter("ignore")
    warnings.simplefilter("error", RuntimeWarning)
    try:
        res = fitted(run)
    except sy.InputError:
        return "refused"
    except Exception as error:
        return f"run {run}: {error!r}"
    if not np.isfinite([res.params, res.bse]).all():
        return f"run {run}: not finite"
    return "fitted" if res.converged else "said that it did not converge"


if __name__ == "__main__":
    runs = int(sys.argv[1]) if len(sys.argv) > 1 else 3000
    endings = Counter(in_parallel(ending, range(runs)))
    print(pd.Series(endings).to_string())
    finish({"no raw exception": not any(name.startswith("run") for name in endings)})
