"""Papers that adjusted for what the cohort lacks, on real outcomes: no rows, a donor, and both.

A cohort of 400, 2,000 donors and six papers of 3,000 are drawn from one table. Each paper prints
three of the cohort's variables, and one or more that it lacks. A cell has the error over that of
the cohort alone, its noise, and the lowest coverage of the table's own fit. Where the formula holds
the lacking variables, the error is over that of a cohort that measured them.
Usage: gnls_donor.py [runs [scene ...]]
"""

import sys
import warnings
from dataclasses import dataclass, replace
from functools import cache

import numpy as np
import pandas as pd
import statsmodels.api as sm
from common import finish, in_parallel
from gnls_scenes import STUDY_SIZE, Scene

import sm_synth as sy

COHORT_SIZE, DONORS, PAPERS = 400, 2000, 6
FITS = ("no rows", "donor", "the cohort has them", "in the formula")
#: The errors of a dense prototype, for all but the third of those.
PROTOTYPE = {
    "diabetes; no waist or pressure": (0.53, 0.29, 0.23),
    "the same, donors under 55": (0.53, 0.29, 0.24),
    "the same, shuffled donors": (0.53, 0.56, 0.98),
    "pressure; no age or cholesterol": (0.93, 0.37, 0.39),
}


@dataclass(frozen=True)
class Lacking:
    """A population, and the variables that its cohort has and lacks. A text column has levels."""

    people: pd.DataFrame
    kept: list[str]
    lacking: list[str]
    link: str = "logit"
    donors: pd.DataFrame | None = None

    def scene(self, variables):
        """Return the scene of a model in some variables, with a column for each level."""
        columns = {}
        for name in variables:
            values = self.people[name]
            if pd.api.types.is_numeric_dtype(values):
                columns[name] = values
            else:
                columns |= {f"{name}[T.{v}]": 1.0 * (values == v) for v in sorted(set(values))[1:]}
        return Scene(self.people.assign(**columns), [], list(columns), self.link)

    def paper(self, rng, study):
        some = rng.integers(len(self.lacking)) + 1
        variables = [*rng.permutation(self.kept)[:3], *rng.permutation(self.lacking)[:some]]
        scene = self.scene(map(str, variables))
        sample = scene.own.iloc[rng.integers(len(self.people), size=STUDY_SIZE)]
        coef, cov = scene.fit(sample)
        coef, se = np.array([coef, cov.diagonal() ** 0.5])[:, -len(scene.terms) :]
        table = pd.DataFrame({"study": study, "term": scene.terms, "coef": coef, "se": se})
        if self.link != "identity":
            table["events"] = sample["event" if self.link == "cox" else "y"].sum()
        return table.assign(n=STUDY_SIZE)


@cache
def scenes():
    people = sy.datasets.load("nhanes").eval("male = 1 * (sex == 'male')")
    people["weight"] = pd.cut(people.bmi, [0, 25, 30, 99], labels=["lean", "over", "obese"])
    people["weight"] = people.weight.astype(str)
    diabetes = people.assign(y=1.0 * people.diabetes)
    usual = Lacking(diabetes, ["age", "male", "bmi", "hdl", "smoker"], ["waist", "sbp"])
    shuffled = diabetes.assign(waist=people.waist.to_numpy()[::-1], sbp=people.sbp.to_numpy()[::-1])
    glycated = diabetes.assign(
        glycated=people.hba1c + np.random.default_rng(0).normal(0, 0.4, len(people))
    )
    kept = ["male", "bmi", "hdl", "smoker", "waist"]

    patients = sy.datasets.load("breast_cancer").query("cohort == 'rotterdam'")
    patients = patients.assign(y=patients.years, log_nodes=np.log1p(patients.nodes))
    patients = patients.assign(log_pgr=np.log1p(patients.pgr), size=patients["size"].astype(str))
    patients["large"] = 1 * (patients["size"] != "to20")
    insured = sm.datasets.randhie.load_pandas().data.eval("y = mdvis")
    return {
        "diabetes; no waist or pressure": usual,
        "the same, donors under 55": replace(usual, donors=diabetes.query("age < 55")),
        "the same, shuffled donors": replace(usual, donors=shuffled),
        "pressure; no age or cholesterol": Lacking(
            people.assign(y=1.0 * (people.sbp >= 140)), kept, ["age", "chol"]
        ),
        "linear pressure; no age or cholesterol": Lacking(
            people.assign(y=people.sbp), kept, ["age", "chol"], "identity"
        ),
        "diabetes; no class of weight": Lacking(
            diabetes, ["age", "male", "sbp", "hdl", "smoker"], ["weight"]
        ),
        "Cox; no nodes": Lacking(
            patients, ["age", "large", "grade3", "log_pgr"], ["log_nodes"], "cox"
        ),
        "Cox; no class of size": Lacking(
            patients, ["age", "log_nodes", "grade3", "log_pgr"], ["size"], "cox"
        ),
        "Poisson; no diseases": Lacking(
            insured, ["lncoins", "idp", "physlm", "hlthg"], ["disea"], "log"
        ),
        "diabetes; no noisy HbA1c": replace(usual, people=glycated, lacking=["glycated"]),
    }


def run(task):
    """Return, for each fit, its error, that of the cohort alone, and which intervals cover."""
    name, number = task
    case, rng = scenes()[name], np.random.default_rng(number)
    warnings.simplefilter("ignore")
    papers = pd.concat([case.paper(rng, study) for study in range(PAPERS)])
    drawn = rng.integers(len(case.people), size=COHORT_SIZE)
    donors = case.people if case.donors is None else case.donors
    both = case.kept + case.lacking
    donors = donors[both].iloc[rng.integers(len(donors), size=DONORS)]
    plans = (
        (case.kept, case.kept, {"missing_adjusters": case.lacking}),
        (case.kept, case.kept, {"donor": donors}),
        (case.kept, both, {}),
        (both, case.kept, {"donor": donors}),
    )
    figures = {}
    for fit, (modelled, measured, options) in zip(FITS, plans, strict=True):
        scene = case.scene(modelled)
        cohort = scene.own.iloc[drawn].reset_index(drop=True)
        columns = cohort.columns.intersection(["y", "event", *measured])
        formula = "y ~ " + " + ".join(modelled)
        res = scene.model(cohort[columns], formula=formula, data=papers, **options).fit("adaptive")
        names = ["Intercept"] * (case.link != "cox") + scene.terms
        truth, information = scene.truth
        gaps = res.params[names].to_numpy() - truth, scene.fit(cohort)[0] - truth
        covered = abs(gaps[0]) < 1.96 * res.bse[names].to_numpy()
        figures[fit] = [*(gap @ information @ gap for gap in gaps), *covered]
    return figures


def tabulate(runs):
    rows = {}
    for fit in FITS:
        errors, alone, *covered = np.array([each[fit] for each in runs]).T
        ratio = errors.sum() / alone.sum()
        noise = np.linalg.norm(errors - ratio * alone) / alone.sum()
        rows[fit] = {"error": ratio, "noise": noise, "lowest": 100 * np.mean(covered, 1).min()}
    return pd.DataFrame(rows).T


if __name__ == "__main__":
    count, targets = int(sys.argv[1]) if sys.argv[1:] else 200, {}
    for name in sys.argv[2:] or scenes():
        table = tabulate(in_parallel(run, [(name, number) for number in range(count)]))
        cells = [f"{fit} {e:.2f} +- {n:.2f} ({c:.0f})" for fit, (e, n, c) in table.iterrows()]
        print(f"{name}:", " | ".join(cells), flush=True)
        errors = table.error
        if name in PROTOTYPE:
            near = errors.drop(FITS[2]) <= np.add(PROTOTYPE[name], 0.05)
            targets[f"{name}: within 0.05 of the prototype"] = near.all()
        if "shuffled" not in name:
            targets[f"{name}: within 0.1 of having them"] = errors.donor <= errors[FITS[2]] + 0.1
            targets[f"{name}: a lowest coverage of 90%"] = table.lowest.donor >= 90
    finish(targets)
