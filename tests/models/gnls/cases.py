"""GNLS on papers as they are, in the generic suite."""

import sm_synth as sy
import sm_synth.formula.api as syf
from tests.base.cases import Case, adults
from tests.support import ROOT


def fit():
    return syf.logit_gnls(
        "diabetes ~ age + bmi + hdl + smoker",
        ROOT / "examples" / "extraction.csv",
        reference=sy.datasets.load("nhanes").query("part == 0"),
        characteristics=ROOT / "examples" / "baseline_tables.csv",
    ).fit(cov_type="scaled")


def adaptive():
    return syf.logit_gnls(
        "diabetes ~ age + sex + bmi + waist + sbp + hdl + smoker",
        sy.datasets.load("diabetes_papers"),
        reference=sy.datasets.load("nhanes").query("part == 0"),
        missing_adjusters="ignore",
    ).fit("adaptive")


CASES = {
    "LogitGNLS, own populations": Case(fit, adults),
    "LogitGNLS, adaptive": Case(adaptive, adults),
}
