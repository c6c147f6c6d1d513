"""Build one Cox model of breast cancer recurrence from hazard ratios and a small cohort.

The hazard ratios were fitted to other parts of the Rotterdam data and to a German trial, with
different covariates and follow-up. They are not published figures. It prints Harrell's C and the
five-year Brier score of held-out patients:

    CoxGNLS  0.68  0.20
"""

from pathlib import Path

import numpy as np
import pandas as pd

import sm_synth as sy

FORMULA = "years ~ age + size + grade3 + np.log1p(nodes) + np.log1p(pgr)"
patients = sy.datasets.load("breast_cancer")
rotterdam = patients[patients.cohort == "rotterdam"]
part = np.arange(len(rotterdam)) % 10
cohort, held_out = rotterdam[part == 0], rotterdam[part >= 7]
published = sy.read_studies(Path(__file__).with_name("hazard_ratios.csv"))

res = sy.CoxGNLS.from_formula(FORMULA, published, reference=cohort, status="event").fit()
print(res.summary())
print("\nHazard ratios:")
print(res.ratios(per={"age": 10}).round(3))


def on_rows(rows):
    """Fit Cox's model to rows alone: a study with no precision adds nothing to them."""
    nothing = [sy.Study("none", {"age": 0.0}, bse={"age": 1e6})]
    return sy.CoxGNLS.from_formula(FORMULA, nothing, reference=rows, status="event").fit()


fits = {"cohort": on_rows(cohort), "CoxGNLS": res, "all": on_rows(patients.drop(held_out.index))}
print("\nCoefficients (standard errors), from the cohort alone up to all rows together:")
cells = {
    name: fit.params.map("{:.3f}".format) + fit.bse.map(" ({:.3f})".format)
    for name, fit in fits.items()
}
print(pd.DataFrame(cells).to_string())

print(f"\nOn {len(held_out)} held-out patients, at five years:")
checks = pd.DataFrame({name: fit.validate(held_out, times=5) for name, fit in fits.items()}).T
print(checks[["c_index", "brier", "calibration_slope", "observed_over_expected"]].round(3))

person = {"age": 55, "size": "20to50", "grade3": 1, "nodes": 2, "pgr": 40}
print(f"\nThe risk of {person}:")
print(res.predict(person, times=[2, 5, 10], se=True).round(3))
