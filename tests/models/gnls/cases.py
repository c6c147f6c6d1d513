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


CASES = {"LogitGNLS, own populations": Case(fit, adults)}
