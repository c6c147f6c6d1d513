"""Pool ten correlation matrices, two with gaps, and regress sport performance on anxiety."""

import sm_synth as sy

pooled = sy.pool_correlations(sy.datasets.load("craft_correlations"))
print(pooled.summary())
print(pooled.corr.round(3), end="\n\n")
print(sy.MomentOLS.from_formula("perf ~ acog + asom + conf", pooled).fit().summary())
