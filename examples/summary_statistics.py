"""Fit a regression to a paper's table of means, standard deviations and correlations.

It prints the slope of bmi and its standard error:

    bmi  0.7712  0.1443
"""

import sm_synth as sy

pima = sy.read_moments(sy.datasets.load("pima_moments"))
res = sy.MomentOLS.from_formula("glucose ~ dbp + triceps + insulin + bmi + age", pima).fit()
print(res.summary())

woman = {"dbp": 70, "triceps": 20, "insulin": 80, "bmi": 35, "age": 50}
print(f"\nGlucose at {woman}:")
print(res.predict(woman, se=True).round(1).to_string(index=False))
