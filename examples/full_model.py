"""Build one risk model for diabetes from six logistic models and a small cohort.

It prints the odds ratio for ten years of age and its interval:

    age  1.75  1.60  1.91
"""

import pandas as pd
import statsmodels.formula.api as smf

import sm_synth as sy

FORMULA = "diabetes ~ age + bmi + sbp + hdl + smoker"
everyone = sy.datasets.load("nhanes")
cohort = everyone[everyone.part == 0]
# Each was fitted to another part, with its own covariates, cut-offs and logarithms.
published = sy.read_studies(sy.datasets.load("nhanes_logit_models"))

res = sy.LogitGNLS.from_formula(FORMULA, published, reference=cohort).fit()
print(res.summary())
print("\nOdds ratios:")
print(res.ratios(per={"age": 10, "sbp": 10, "hdl": 10}).round(3))
print("\nWhat each study reported, and what the full model says that it should have:")
print(res.study_fit.round(3).to_string())

fits = {
    "cohort alone": smf.logit(FORMULA, cohort).fit(disp=False),
    "naive pooling": sy.SlopeMeta.from_formula(FORMULA, published).fit("fixed"),
    "GNLS": res,
    "all rows": smf.logit(FORMULA, everyone).fit(disp=False),
}
print("\nCoefficients (standard errors). All rows together is what GNLS aims at.")
cells = {
    name: fit.params.map("{:.4f}".format) + fit.bse.map(" ({:.4f})".format)
    for name, fit in fits.items()
}
print(pd.DataFrame(cells).to_string())

person = {"age": 60, "bmi": 31, "sbp": 135, "hdl": 42, "smoker": 0}
print(f"\nThe risk of {person}:")
print(res.predict(person, se=True).round(3).to_string(index=False))
