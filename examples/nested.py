"""Pool 100 effects from 17 studies of mental disorder and reoffending, allowing for dependence.

It prints the pooled effect with its CR2 standard error, and the interval for a new study:

    d  0.3678  0.0965
    d  -0.69  1.42
"""

import sm_synth as sy

effects = sy.datasets.load("assink_recidivism")  # its model column numbers a study's effects
res = sy.SlopeMeta(effects).fit()
print(res.summary(), end="\n\n")
print(res.pred_int().round(2), end="\n\n")

# The correlation between a study's effects is a guess, so try others.
for guess in (0.2, 0.9):
    other = sy.SlopeMeta(effects, model_corr=guess).fit()
    print(f"model_corr={guess}: {other.params['d']:.3f} ({other.bse['d']:.3f})")

by_type = sy.SlopeMeta(effects, moderators="~ deltype").fit()
print(by_type.wald_test_terms())
