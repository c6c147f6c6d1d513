"""How often 95% intervals cover, with 15 studies of 1 to 10 models each.

The fit assumes the default correlation between models, 0.6, and the truth is 0.2 or 0.9. The
effect varies between studies (SD 0.2) and between models (SD 0.1), and with a feature of the
model. "independent" takes each model for a study. Usage: slope_meta_nested_coverage.py [runs]
"""

import sys

import numpy as np
import pandas as pd
from common import finish, in_parallel

import sm_synth as sy

STUDIES = 15
MEAN, SLOPE = 0.3, 0.1


def covers(limits, truth):
    return limits.iloc[0] < truth < limits.iloc[1]


def run(task):
    rho, rng = task[0] / 10, np.random.default_rng(task)
    study = np.repeat(np.arange(STUDIES), rng.integers(1, 11, STUDIES))
    n = len(study)

    def by_study():
        return rng.normal(size=STUDIES)[study]

    se = rng.uniform(0.1, 0.35, STUDIES)[study] * rng.uniform(0.8, 1.25, n)
    error = se * (rho**0.5 * by_study() + (1 - rho) ** 0.5 * rng.normal(size=n))
    coef, x = MEAN + 0.2 * by_study() + rng.normal(0, 0.1, n) + error, rng.normal(size=n)
    table = pd.DataFrame({"study": study, "model": range(n), "term": "d", "coef": coef, "se": se})
    res = sy.SlopeMeta(table).fit()
    moderated = sy.SlopeMeta(table.assign(x=x, coef=coef + SLOPE * x), moderators="~ x").fit()
    apart = sy.SlopeMeta(table.assign(study=range(n))).fit()
    return {
        "true correlation": rho,
        "mean": covers(res.conf_int().loc["d"], MEAN),
        "moderator": covers(moderated.conf_int().loc["d@x"], SLOPE),
        "new study": covers(res.pred_int().loc["d"], rng.normal(MEAN, np.hypot(0.2, 0.1))),
        "independent": covers(apart.conf_int().loc["d"], MEAN),
    }


if __name__ == "__main__":
    runs = int(sys.argv[1]) if sys.argv[1:] else 10_000
    tasks = [(tenths, seed) for tenths in (2, 9) for seed in range(runs)]
    coverage = 100 * pd.DataFrame(in_parallel(run, tasks)).groupby("true correlation").mean()
    print(coverage.round(1).to_string())
    finish(
        {
            f"the default covers the {name} in 93% to 97%": coverage[name].between(93, 97).all()
            for name in ("mean", "moderator")
        }
    )
