"""How often SlopeMeta's 95% intervals cover the truth, by the number of studies.

Three slopes vary between studies with a standard deviation of 0.2, about the size of their
standard errors. The new-study interval is for the sum of the three.
"""

import numpy as np
import pandas as pd
from common import coefficient_table, finish, in_parallel, regressions

import sm_synth as sy

RUNS = 2000
ROW = {"x1": 1.0, "x2": 1.0, "x3": 1.0}


def run(task):
    rng = np.random.default_rng(task)
    y, cov, omega = regressions(rng, task[0], 3)
    model = sy.SlopeMeta.from_formula("y ~ 0 + x1 + x2 + x3", coefficient_table(y, cov))
    new_study = 3 + rng.normal() * np.sqrt(omega.sum())
    covered = {"studies": task[0]}
    for cov_type in ("model", "CR2"):
        res = model.fit(cov_type=cov_type)
        lower, upper = res.conf_int().T.to_numpy()
        covered[cov_type] = np.mean((lower < 1) & (upper > 1))
        covered[f"joint test, {cov_type}"] = not res.wald_test("x1 = x2 = x3 = 1").pvalue < 0.05
        if cov_type == "model":
            row = res.predict(ROW, se=True).iloc[0]
            covered["new study"] = row.study_ci_lower < new_study < row.study_ci_upper
    return covered


if __name__ == "__main__":
    tasks = [(k, seed) for k in (5, 10, 30, 100) for seed in range(RUNS)]
    coverage = 100 * pd.DataFrame(in_parallel(run, tasks)).groupby("studies").mean()
    print(coverage.round(1).to_string())
    finish(
        {
            "CR2 covers 93% to 97% throughout": coverage["CR2"].between(93, 97).all(),
            "the default does from 30 studies": coverage["model"].loc[30:].between(93, 97).all(),
        }
    )
