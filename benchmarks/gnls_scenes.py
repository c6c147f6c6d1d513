"""Literatures drawn from real rows with their real outcomes, where no model is true.

A table of rows is the population. The cohort and eight studies of 3,000 are drawn from it with
replacement. Each study prints the slopes of the first term and of up to three more, with classical
standard errors. The truth is the formula's fit to the whole table.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache, cached_property

import numpy as np
import pandas as pd
import statsmodels.api as sm
from common import MEANS, breslow, glm
from scipy import special

import sm_synth as sy

STUDY_SIZE = 3000
CRITERIA = (
    "age >= 45",
    "age >= 60",
    "age >= 40 and age <= 69",
    "male == 1 and age >= 35",
    "male == 0 and age >= 50",
    "age >= 30",
    "age >= 55",
    "age <= 60",
)


@dataclass(frozen=True)
class Scene:
    """The cohort's population, and those of the studies. In a logistic one, y may be a risk."""

    own: pd.DataFrame
    others: list[pd.DataFrame]
    terms: list[str]
    link: str = "logit"
    criteria: tuple[str | None, ...] = (None,) * 8
    case_control: bool = False
    #: Takes a study's number, and its estimates and standard errors, to what it prints.
    misprint: Callable = lambda study, printed: printed

    def design(self, rows, terms=None):
        X = rows[terms or self.terms].to_numpy(dtype=float)
        return X if self.link == "cox" else np.column_stack([np.ones(len(rows)), X])

    def fit(self, rows, terms=None):
        X, y = self.design(rows, terms), rows.y.to_numpy()
        return breslow(X, y, rows.event.to_numpy()) if self.link == "cox" else glm(X, y, self.link)

    def alone(self, cohort):
        """Return the cohort's own fit, with a sandwich unless it is a Cox model."""
        coef, cov = self.fit(cohort)
        if self.link == "cox":
            return coef, cov
        X, mean = self.design(cohort), MEANS.get(self.link, np.asarray)
        inverse = np.linalg.inv(X.T @ X) if self.link == "identity" else cov
        influence = X @ inverse * (cohort.y.to_numpy() - mean(X @ coef))[:, None]
        return coef, influence.T @ influence

    @cached_property
    def truth(self):
        """Return the population's coefficients, and their information."""
        coef, cov = self.fit(self.own)
        return coef, np.linalg.inv(cov)

    def _sample(self, rng, rows, size, chance=None):
        sample = rows.iloc[rng.choice(len(rows), size, p=chance)].reset_index(drop=True)
        return sample.assign(y=rng.binomial(1, sample.y)) if self.link == "logit" else sample

    def _study(self, rng, rows, criterion):
        chance = np.ones(len(rows))
        if criterion:  # with further selection, which no paper states
            X = rows[self.terms]
            score = (X - X.mean()) / X.std() @ rng.normal(0, 0.25, len(self.terms))
            chance = (rows.eval(criterion) * special.expit(score)).to_numpy()
        if self.case_control:  # one case for two controls
            chance = np.where(rows.y, 1 / rows.y.mean(), 2 / (1 - rows.y.mean()))
        return self._sample(rng, rows, STUDY_SIZE, chance / chance.sum())

    def literature(self, rng, size):
        """Return a cohort, and the papers as arguments of `model`."""
        cohort, tables, baselines = self._sample(rng, self.own, size), [], []
        for j, (rows, criterion) in enumerate(zip(self.others, self.criteria, strict=True)):
            sample = self._study(rng, rows, criterion)
            varying = [term for term in self.terms if sample[term].nunique() > 1]
            terms = list(dict.fromkeys([self.terms[0], *rng.permutation(varying)[:3].tolist()]))
            coef, cov = self.fit(sample, terms)
            printed = np.array([coef, np.sqrt(cov.diagonal())])[:, -len(terms) :]
            coef, se = self.misprint(j, printed)
            table = pd.DataFrame({"study": j, "term": terms, "coef": coef, "se": se})
            if self.link != "identity":
                table["events"] = sample["event" if self.link == "cox" else "y"].sum()
            if self.case_control:
                table["design"] = "case-control"
            if criterion:
                table["eligibility"] = criterion
                baselines += [(j, term, sample[term].mean()) for term in varying]
            tables.append(table.assign(n=STUDY_SIZE))
        arguments = {"formula": "y ~ " + " + ".join(self.terms), "data": pd.concat(tables)}
        if baselines:
            columns = ["study", "variable", "mean"]
            arguments["characteristics"] = pd.DataFrame(baselines, columns=columns)
        return cohort, arguments

    def model(self, cohort, **arguments):
        if self.link == "cox":
            return sy.CoxGNLS.from_formula(**arguments, reference=cohort, status="event")
        family = {"logit": sm.families.Binomial(), "log": sm.families.Poisson()}.get(self.link)
        return sy.GNLS.from_formula(
            **arguments, reference=cohort, family=family, intercepts="study"
        )


def reversed_first(study, printed):
    return printed * [[-1 if study == 0 else 1], [1]]


def first_per_ten(study, printed):
    return printed * np.where((study == 0) & (np.arange(printed.shape[1]) == 0), 10, 1)


@cache
def scenes():
    people = sy.datasets.load("nhanes").eval("male = 1 * (sex == 'male')")
    terms = ["age", "male", "bmi", "hdl", "smoker"]

    def of(outcome, **options):
        rows = people[terms].assign(y=1.0 * outcome)
        return Scene(rows, [rows] * 8, terms, **options)

    diabetes, pressure = of(people.diabetes), of(people.sbp >= 140)
    cut_offs = [of(people.hba1c >= cut).own for cut in (5.7, 6, 7, 6.5, 5.7, 6, 7.5, 6)]

    patients = sy.datasets.load("breast_cancer").eval("large = 1 * (size != 'to20')")
    patients = patients.assign(y=patients.years, log_nodes=np.log1p(patients.nodes))
    patients["log_pgr"] = np.log1p(patients.pgr)
    rotterdam, trial = (rows for _, rows in patients.groupby(patients.cohort != "rotterdam"))
    cox = Scene(
        rotterdam, [rotterdam] * 8, ["log_nodes", "age", "large", "grade3", "log_pgr"], "cox"
    )

    # Visits to a doctor in the RAND Health Insurance Experiment, which are overdispersed.
    insured = sm.datasets.randhie.load_pandas().data.eval("y = mdvis")
    visits = Scene(insured, [insured] * 8, ["disea", "lncoins", "idp", "physlm", "hlthg"], "log")
    any_visit = insured.assign(y=np.minimum(insured.y, 1))
    return {
        "the formula is true": of(special.expit(diabetes.design(people) @ diabetes.truth[0])),
        "diabetes": diabetes,
        "pressure, entry criteria": replace(pressure, criteria=CRITERIA),
        "cholesterol, entry criteria": of(people.chol >= 220, criteria=CRITERIA),
        "linear, entry criteria": of(people.chol, criteria=CRITERIA, link="identity"),
        "other cut-offs": replace(diabetes, others=cut_offs),
        "another outcome": replace(diabetes, others=pressure.others),
        "one study reversed": replace(diabetes, misprint=reversed_first),
        "one wrong unit": replace(diabetes, misprint=first_per_ten),
        "Cox, agreeing": cox,
        "Cox, a trial's patients": replace(cox, others=[trial] * 8),
        "Poisson, agreeing": visits,
        "Poisson, any visit": replace(visits, others=[any_visit] * 8),
        "case-control, agreeing": replace(diabetes, case_control=True),
        "case-control, another outcome": replace(
            diabetes, others=pressure.others, case_control=True
        ),
    }
