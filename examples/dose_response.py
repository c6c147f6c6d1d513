"""Fit one curve to seven studies' odds ratios of diabetes, each with its own categories of BMI.

It prints the odds ratio of a BMI of 35 to one of 25, with its interval:

    35.0  2.53  1.76  3.64
"""

import pandas as pd

import sm_synth as sy

# One row for each category. The reference row has a ratio of 1 and no interval.
table = sy.datasets.load("nhanes_bmi_categories")
res = sy.DoseResponse.from_formula("diabetes ~ cr(dose, df=3)", table).fit(cov_type="CR2")
print(res.summary())

print("\nOdds ratios to a BMI of 25")
doses = pd.DataFrame({"dose": [22.0, 30.0, 35.0, 40.0]}).set_index("dose", drop=False)
ratios = res.predict(doses, ref=25, se=True)
print(ratios[["mean", "mean_ci_lower", "mean_ci_upper"]].round(2).to_string())
