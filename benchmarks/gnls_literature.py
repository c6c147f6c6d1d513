"""How often GNLS covers on literatures as they are, beside the assumptions that it replaces.

The covariates are NHANES's. There are eight studies of 3,000 and 1,500 reference rows, unless a
design says otherwise. `width` is the mean ratio of the standard errors to those of the reference
alone. Usage: gnls_literature.py [runs [design ...]]
"""

from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd
from common import finish, glm
from gnls_simulation import (
    COHORTS,
    FORMULA,
    MODELS,
    NAMES,
    PEOPLE,
    baseline_table,
    coverage,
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

import sm_synth as sy

TRUTH = truth(-5.0)
REAL = {"hypertension": PEOPLE.sbp >= 140, "cholesterol": PEOPLE.chol >= 220}
SHUFFLED = PEOPLE.apply(
    lambda x: np.random.default_rng(len(x.name) + ord(x.name[0])).permutation(x)
)
PER = {"age": 10, "bmi": 5, "hdl": 10}


def model(table, reference, formula=FORMULA, **options):
    return sy.LogitGNLS.from_formula(formula, pd.DataFrame(table), reference=reference, **options)


class Normal(NamedTuple):
    """Estimates with normal intervals."""

    params: pd.Series
    bse: pd.Series

    def conf_int(self):
        return pd.concat([self.params + z * self.bse for z in (-1.959964, 1.959964)], axis=1)


def cohorts(rng, real=None):
    """Cohorts with entry criteria and further selection. `real` names an outcome of NHANES."""
    people, true = PEOPLE, TRUTH
    if real:
        people = PEOPLE.assign(y=1 * REAL[real])
        true = pd.Series(glm(design(people, NAMES), people.y.to_numpy(), "logit")[0], TRUTH.index)

    def sample(n, cohort=None):
        own = draw(rng, n, cohort, people)
        return own if real else with_outcome(rng, own, TRUTH)

    table, baselines = [], []
    for i, names in enumerate(MODELS):
        own = sample(3000, i)
        table += logistic(own, names, study=i, eligibility=COHORTS[i][0])
        baselines += baseline_table(i, own)
    reference = pd.DataFrame(sample(1500))
    ours = model(table, reference, characteristics=pd.DataFrame(baselines))
    old = model(pd.DataFrame(table).drop(columns="eligibility"), reference)
    fits = {"default": (default := ours.fit())}
    if real:
        widen = max(1, default.qe.statistic / default.qe.df) ** 0.5
        fits["scaled"] = ours.fit(cov_type="scaled")
        fits["scaled by QE alone"] = Normal(default.params, default.bse * widen)
        fits["reml"] = ours.fit("reml")
    fits["adaptive"] = ours.fit("adaptive")
    fits["one population"] = old.fit()
    coef, cov = glm(design(reference, NAMES), reference.y.to_numpy(), "logit")
    own = Normal(pd.Series(coef, true.index), pd.Series(cov.diagonal() ** 0.5, true.index))
    fits["the reference alone"] = own
    return [score(name, res, true, width=(res.bse / own.bse).mean()) for name, res in fits.items()]


def as_ratios(rows):
    """Print slopes as odds ratios with their intervals, to two decimals."""
    found = []
    for row in rows:
        per = PER.get(row["term"], 1) if "range" not in row else 1
        ratios = np.exp(per * (row.pop("coef") + 1.959964 * row.pop("se") * np.array([0, -1, 1])))
        found.append(
            row
            | {"per": per}
            | dict(zip(("or", "ci_lower", "ci_upper"), ratios.round(2), strict=True))
        )
    return found


def crude_and_adjusted(sample, i, names):
    rows = [logistic(sample, [name], study=i, model="crude")[1] for name in names]
    return rows + logistic(sample, names, study=i, model="last")[1:]


def nested(sample, i, names):
    """Models 1, 2 and 3 of the first variable, with its adjusters in a footnote."""
    return [
        logistic(sample, names[:size], study=i, model=name, adjusted_for=", ".join(names[1:size]))[
            1
        ]
        for size, name in ((1, "1"), (2, "2"), (4, "last"))
    ]


def quartiles(sample, i, names):
    """Crude and adjusted odds ratios by quartile of the first variable."""
    x, rows = sample[names[0]], []
    group = np.searchsorted(np.quantile(x, [0.25, 0.5, 0.75]), x)
    cut = {f"Q{j + 1}": group == j for j in (1, 2, 3)}
    for name, others in (("crude", []), ("last", names[1:])):
        own = logistic(
            sample | cut, [*cut, *others], study=i, model=name, adjusted_for=", ".join(others)
        )
        rows += [row | {"term": names[0], "range": row["term"]} for row in own[1:4]]
    return rows


def several_models(rng, papers, people=PEOPLE, selected=False):
    """Papers that print several models of one sample, each in the way of one of `papers`."""
    table, baselines = [], []
    for i, names in enumerate(MODELS):
        own, paper = (
            with_outcome(rng, draw(rng, 3000, i if selected else None, people), TRUTH),
            papers[i % len(papers)],
        )
        if paper is not crude_and_adjusted:
            names = [n for n in np.roll(NAMES, -i).tolist() if np.ptp(own[n])]
            names = names[:4] if paper is nested else sorted(names[:4], key=lambda n: n not in PER)
        rows = as_ratios(paper(own, i, names))
        table += [row | {"eligibility": COHORTS[i][0] if selected else None} for row in rows]
        baselines += baseline_table(i, own, spread=True)
    table, reference = (
        pd.DataFrame(table),
        pd.DataFrame(with_outcome(rng, draw(rng, 1500, None, people), TRUTH)),
    )
    last, options = (
        table[table.model == "last"],
        {"characteristics": pd.DataFrame(baselines)} if selected else {},
    )
    apart = table.assign(
        study=table.study.astype(str) + table.model + table.term.where(table.model == "crude", "")
    )
    return [
        score("default", model(table, reference, **options).fit(), TRUTH),
        score(
            "as separate studies of one population",
            model(apart.drop(columns="eligibility"), reference).fit(),
            TRUTH,
        ),
        score("last models alone", model(last, reference, **options).fit(), TRUTH),
    ]


def log_normal(rng):
    """Six linear studies of 1,000 that omit log-normal covariates, and 1,500 reference rows."""
    true, names = pd.Series({"Intercept": 1.0, "a": 1.0, "b": 0.5, "c": -0.5}), ["a", "b", "c"]

    def sample(n):
        x = np.exp(rng.multivariate_normal(np.zeros(3), 0.5 * np.eye(3) + 0.5, n))
        own = dict(zip(names, x.T, strict=True)) | {"age": x[:, 0]}
        return own | {"y": linear(own, true) + rng.normal(size=n)}

    table = []
    for i in range(6):
        own, kept = sample(1000), np.roll(names, i)[: 1 + i // 3].tolist()
        table += printed(kept, *glm(design(own, kept), own["y"], "identity"), study=i, n=1000)
    table, reference = pd.DataFrame(table), pd.DataFrame(sample(1500))
    tables = {"default": table, "errors as printed": as_robust(table)}
    return [
        score(name, sy.GNLS.from_formula("y ~ a + b + c", own, reference=reference).fit(), true)
        for name, own in tables.items()
    ]


def correlated(rng):
    """Six studies of 2,000 with a crude and an adjusted model. The covariates correlate at 0.8."""
    true, names = pd.Series({"Intercept": -1.0, "age": 0.5, "b": 0.4, "c": -0.3}), ["age", "b", "c"]

    def sample(n):
        x = rng.multivariate_normal(np.zeros(3), 0.2 * np.eye(3) + 0.8, n)
        return with_outcome(rng, dict(zip(names, x.T, strict=True)), true)

    table = []
    for i in range(6):
        own, kept = sample(2000), np.roll(names, i)[:2].tolist()
        for size in (1, 2):
            table += logistic(own, kept[:size], study=i, model=f"model {size}", n=2000)[1:]
    return [
        score("default", model(table, pd.DataFrame(sample(1000)), "y ~ age + b + c").fit(), true)
    ]


def as_robust(table):
    """Pass classical standard errors off as robust ones, so that they are not corrected."""
    rows = table.set_index("term").groupby("study")
    return [sy.Study(str(i), own.coef, robust_se=own.se, nobs=own.n.iloc[0]) for i, own in rows]


def moments(rng, skewed):
    """Use the moments alone. The covariates are normal, or else NHANES's with HbA1c."""
    people = PEOPLE.assign(hdl=PEOPLE.hba1c)[NAMES]
    true = TRUTH.copy()
    true[["Intercept", "hdl"]] = -9.0, 0.5

    def sample(n):
        normal = rng.multivariate_normal(people.mean(), people.cov(), n)
        own = draw(rng, n, None, people) if skewed else dict(zip(NAMES, normal.T, strict=True))
        return with_outcome(rng, own, true)

    table = [
        row for i, names in enumerate(MODELS) for row in logistic(sample(3000), names, study=i)
    ]
    rows = pd.DataFrame(sample(1500)).drop(columns="y")
    references = {"moments": sy.Moments.from_data(rows), "rows": rows}
    return [score(name, model(table, own).fit(), true) for name, own in references.items()]


def small(rng):
    """48 studies of 150 rows, with a risk of 13%."""
    table, true = [], truth(-5.95)
    while len(studies := {row["study"] for row in table}) < 48:
        own, names = with_outcome(rng, draw(rng, 150), true), MODELS[len(studies) % 8]
        if found := glm(design(own, names), own["y"], "logit"):
            table += printed(names, *found, study=len(studies), n=150, events=own["y"].sum())
    table, reference = pd.DataFrame(table), pd.DataFrame(with_outcome(rng, draw(rng, 1500), true))
    tables = {"default": table, "with no n": table.drop(columns=["n", "events"])}
    return [score(name, model(own, reference).fit(), true) for name, own in tables.items()]


SEVERAL = {
    "crude": partial(several_models, papers=[crude_and_adjusted]),
    "nested": partial(several_models, papers=[nested]),
    "independent": partial(several_models, papers=[crude_and_adjusted, nested], people=SHUFFLED),
    "everything": partial(
        several_models, papers=[crude_and_adjusted, nested, quartiles], selected=True
    ),
}
DESIGNS = {
    "cohorts": cohorts,
    **SEVERAL,
    "hypertension": partial(cohorts, real="hypertension"),
    "log-normal": log_normal,
    "normal-moments": partial(moments, skewed=False),
    "skewed-moments": partial(moments, skewed=True),
    "small": small,
    "cholesterol": partial(cohorts, real="cholesterol"),
    "correlated": correlated,
}

if __name__ == "__main__":
    targets = {}
    for name, table in simulate(DESIGNS).items():
        first = table.iloc[0]
        if name in ("cohorts", "correlated", *SEVERAL):
            targets |= in_range(name, first)
        if name not in REAL:
            warns = table.warns["rows" if name == "skewed-moments" else first.name]
            targets[f"{name}: a warning in at most 2% of runs"] = warns <= 2
        if name in REAL:
            first = table.loc["scaled"]
        if name in ("hypertension", *SEVERAL):
            targets[f"{name}: a lower MSE than from {table.index[-1]}"] = first.MSE < 1
        if name in (*REAL, "log-normal", "small"):
            targets[f"{name}: intervals cover at least 90%"] = coverage(first).min() >= 90
    finish(targets)
