"""Get a multiple regression for blood pressure from simple regressions alone.

It prints the slope of age, its standard error, and the slope from OLS on all rows:

    age  0.495  0.044  0.515
"""

import pandas as pd
import statsmodels.formula.api as smf

import sm_synth as sy

FORMULA = "sbp ~ age + bmi + chol + hdl"
# sbp on one predictor in each of four samples, and the predictors on each other in a fifth.
simple = sy.datasets.load("nhanes_simple_regressions")
res = sy.Synthesis.from_formula(FORMULA, simple).fit()
print(res.summary())

everyone = sy.datasets.load("nhanes")
ols = smf.ols(FORMULA, everyone).fit()
print("\nBeside OLS on all rows:")
print(pd.DataFrame({"synthesis": res.params, "se": res.bse, "OLS": ols.params}).round(3))
print("\nOn rows that no regression saw:")
print(res.validate(everyone[everyone.part > 4]).round(3).to_string())
