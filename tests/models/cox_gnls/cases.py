"""CoxGNLS in the generic suite."""

import statsmodels.formula.api as smf

import sm_synth as sy
import sm_synth.formula.api as syf
from tests.base.cases import Case

FULL = "years ~ age + size + nodes"


def patients(part):
    return sy.datasets.load("breast_cancer").query("cohort == 'rotterdam'").iloc[part::10]


def phreg(formula, rows):
    return smf.phreg(formula, rows, status=rows.event.to_numpy()).fit()


def fit():
    models = ["years ~ age + nodes", "years ~ size + grade3"]
    studies = [sy.Study.from_results(phreg(f, patients(j)), f) for j, f in enumerate(models, 1)]
    return syf.cox_gnls(FULL, studies, reference=patients(0), status="event").fit()


CASES = {"CoxGNLS": Case(fit, lambda: patients(5).iloc[::6])}
