"""Predictions from five published papers on diabetes and a small cohort, on held-out NHANES rows.

The papers were transcribed by a model from abstracts, table pages and second-hand equations, and
were not checked against the full papers. `excess` is the log-loss beyond that of the fit to all of
NHANES, over the same for the cohort alone, and `noise` the standard error of its difference from
the adaptive fit's. Ridge is cross-validated in ten folds. Stacking fits weights of 0 or more to the
papers' linear predictors. Usage: gnls_diabetes_papers.py [splits]
"""

import sys
import warnings

import numpy as np
import pandas as pd
import patsy
from common import finish, glm, in_parallel
from scipy import optimize, special

import sm_synth as sy

TERMS = "age + sex + bmi + waist + sbp + hdl + smoker"
PEOPLE, PAPERS = sy.datasets.load("nhanes"), sy.datasets.load("diabetes_papers")
X, Y = np.asarray(patsy.dmatrix(TERMS, PEOPLE)), PEOPLE.diabetes.to_numpy()
X = np.column_stack([X[:, 0], (X[:, 1:] - X[:, 1:].mean(axis=0)) / X[:, 1:].std(axis=0)])


def published_scores():
    """Return each paper's linear predictor in the terms that NHANES has, (n, 6)."""
    age, bmi, waist, sbp, hdl = (PEOPLE[name] for name in ("age", "bmi", "waist", "sbp", "hdl"))
    male, middle = PEOPLE.sex == "male", age < 65
    columns = {
        "45-64": (age >= 45) & middle,
        "50-64": (age >= 50) & middle,
        "≥65": ~middle,
        "25.0-29.9": (bmi >= 25) & (bmi < 30),
        "≥30.0": bmi >= 30,
        "sex[T.male]": male,
        "sex[T.female]": ~male,
        "I(sbp >= 140)": sbp >= 140,
        "I(sbp > 130)": sbp > 130,
        "I(waist >= np.where(sex == 'male', 102, 88))": waist >= np.where(male, 102, 88),
        "I(hdl < np.where(sex == 'male', 40, 50))": hdl < np.where(male, 40, 50),
        "I(hdl / 38.67)": hdl / 38.67,
        **PEOPLE,
    }
    ratios = PAPERS["OR (95% CI)"].str.extract(r"^([\d.]+)")[0].astype(float)
    rows = PAPERS.assign(
        coef=PAPERS.coef.fillna(np.log(ratios)),
        name=PAPERS.range.str.replace("\N{EN DASH}", "-").fillna(PAPERS.term),
    )
    rows = rows[rows.name.isin(list(columns))]
    scores = [
        sum(r.coef * columns[r.name] for r in own.itertuples()) for _, own in rows.groupby("study")
    ]
    return np.column_stack([np.ones(len(Y)), *(score - score.mean() for score in scores)])


SCORES = published_scores()


def loss(eta, y):
    return np.logaddexp(0, eta) - y * eta


def penalised(rows, penalty):
    coef, ridge = np.zeros(X.shape[1]), np.diag([0] + [penalty] * (X.shape[1] - 1))
    for _ in range(8):
        risk = special.expit(X[rows] @ coef)
        information = X[rows].T * risk * (1 - risk) @ X[rows] + ridge
        coef += np.linalg.solve(information, X[rows].T @ (Y[rows] - risk) - ridge @ coef)
    return coef


def ridge(rows):
    def held_out(penalty):
        folds = [(np.delete(rows, np.s_[j::10]), rows[j::10]) for j in range(10)]
        return sum(loss(X[out] @ penalised(kept, penalty), Y[out]).sum() for kept, out in folds)

    return X @ penalised(rows, min(np.geomspace(0.1, 100, 13), key=held_out))


def stacking(rows):
    def objective(weights):
        eta = SCORES[rows] @ weights
        return loss(eta, Y[rows]).sum(), SCORES[rows].T @ (special.expit(eta) - Y[rows])

    bounds = [(None, None)] + [(0, None)] * (SCORES.shape[1] - 1)
    return SCORES @ optimize.minimize(objective, np.zeros(len(bounds)), jac=True, bounds=bounds).x


def split(task):
    size, number = task
    warnings.simplefilter("ignore")
    own, rest = np.split(np.random.default_rng([size, number]).permutation(len(Y)), [size])
    model = sy.LogitGNLS.from_formula(
        f"diabetes ~ {TERMS}", PAPERS, reference=PEOPLE.iloc[own], missing_adjusters="ignore"
    )
    predictors = {
        "cohort alone": X @ glm(X[own], Y[own], "logit")[0],
        "ridge": ridge(own),
        "stacking": stacking(own),
        **{
            m: model.fit(m).predict(PEOPLE, which="linear").to_numpy()
            for m in ("fixed", "adaptive")
        },
    }
    best = loss(X @ glm(X, Y, "logit")[0], Y)[rest].mean()
    return {
        name: (loss(eta, Y)[rest].mean() - best, special.expit(eta[rest]).sum() / Y[rest].sum())
        for name, eta in predictors.items()
    }


def without_n():
    """Remove the n of each equation in turn, and of all, with a seventh of NHANES as the cohort."""

    def fit(papers):
        return sy.LogitGNLS.from_formula(
            f"diabetes ~ {TERMS}",
            papers,
            reference=PEOPLE.query("part == 0"),
            missing_adjusters="ignore",
        ).fit("adaptive")

    whole, sized = fit(PAPERS), PAPERS.study[PAPERS.n.notna()].tolist()
    removed = (
        PAPERS.assign(n=PAPERS.n.mask(PAPERS.study.isin(own))) for own in [*zip(sized), sized]
    )
    return max(((fit(papers).params - whole.params) / whole.bse).abs().max() for papers in removed)


if __name__ == "__main__":
    splits, targets = int(sys.argv[1]) if sys.argv[1:] else 100, {}
    for size in (300, 1000):
        runs = pd.DataFrame(in_parallel(split, [(size, number) for number in range(splits)]))
        excess, ratio = runs.map(lambda pair: pair[0]), runs.map(lambda pair: pair[1])
        excess /= excess["cohort alone"].mean()
        noise = excess.sub(excess.adaptive, axis=0).sem()
        table = pd.DataFrame({"excess": excess.mean(), "noise": noise, "E / O": ratio.mean()})
        print(f"\n{size} rows, {splits} splits\n{table.round(2)}")
        for rival in ("ridge", "stacking"):
            allowed = table.excess[rival] + 2 * noise[rival]
            targets[f"{size} rows: no worse than {rival}"] = table.excess.adaptive <= allowed
        targets[f"{size} rows: E / O from 0.95 to 1.05"] = abs(ratio.adaptive.mean() - 1) <= 0.05
    moved = without_n()
    print(f"\nWithout their n, the equations move a coefficient by {moved:.2f} standard errors")
    finish(targets | {"an equation's n matters by under half a standard error": moved < 0.5})
