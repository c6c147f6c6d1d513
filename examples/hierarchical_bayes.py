"""Fit one regression to seven samples, none of which measured every predictor.

It prints the posterior mean and standard deviation of the slope of age:

    age  0.51  0.02
"""

import pandas as pd
import statsmodels.formula.api as smf

import sm_synth as sy

FORMULA = "sbp ~ age + bmi + chol + hdl"
everyone = sy.datasets.load("nhanes")
withheld = {"age": [0, 4], "bmi": [1, 5], "chol": [2, 6], "hdl": [3, 4]}
parts = everyone.assign(**{v: everyone[v].mask(everyone.part.isin(p)) for v, p in withheld.items()})

res = sy.HierarchicalBayes.from_formula(FORMULA, parts, groups="part").fit(seed=1)
print(res.summary())

ols = smf.ols(FORMULA, everyone).fit()
print("\nBeside OLS on all rows, with nothing withheld:")
table = {"posterior mean": res.params, "sd": res.bse, "OLS": ols.params, "se": ols.bse}
print(pd.DataFrame(table).round(3))

person = {"age": 60, "bmi": 31, "chol": 200, "hdl": 45}
print(f"\n{person} in the population and a new study, and then in part 3:")
print(res.predict(person, se=True).round(1).to_string(index=False))
print(res.predict(person, se=True, study=3).round(1).to_string(index=False))
