"""Pool ten correlation matrices, two with gaps, and regress sport performance on anxiety.

It prints the slope of self-confidence and its standard error:

    conf  0.271  0.104
"""

import sm_synth as sy

pooled = sy.pool_correlations(sy.datasets.load("craft_correlations"))
print(pooled.summary())
print(pooled.corr.round(3), end="\n\n")
print(sy.MomentOLS.from_formula("perf ~ acog + asom + conf", pooled).fit().summary())
