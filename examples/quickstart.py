"""Pool 156 schools' regressions of mathematics score into one model.

It prints the slope of ses and its standard error:

    ses  2.0425  0.1177
"""

import pandas as pd

import sm_synth as sy

# One row for each coefficient, with its covariances. Twenty schools have no minority term.
studies = sy.read_studies(sy.datasets.load("hsb_schools"))
res = sy.SlopeMeta.from_formula("math ~ ses + minority", studies).fit()
print(res.summary())

print("\nIs the slope of ses 2?")
print(res.wald_test("ses = 2"))

print("\nMean scores of three kinds of pupil. study_ci is for their mean in a new school.")
pupils = pd.DataFrame({"ses": [-1.0, 0.0, 1.0], "minority": [1, 0, 0]})
print(pupils.join(res.predict(pupils, se=True)).round(2).to_string())
