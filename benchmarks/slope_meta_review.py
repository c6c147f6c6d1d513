"""The funnel tests, the test between subgroups and the variance's interval, at 15 studies.

No study is selected, and the subgroups do not differ. Standard errors run from 0.1 to 0.5.
"""

import warnings

import numpy as np
import pandas as pd
from common import coefficient_table, finish, in_parallel, regressions

import sm_synth as sy

STUDIES, RUNS, PROFILE_RUNS = 15, 4000, 1000


def one_term(task):
    tau, seed = task
    rng = np.random.default_rng([round(100 * tau), seed])
    se = rng.uniform(0.1, 0.5, STUDIES)
    columns = {"coef": rng.normal(0.3, np.hypot(se, tau)), "se": se, "half": np.arange(STUDIES) % 2}
    model = sy.SlopeMeta(pd.DataFrame({"study": range(STUDIES), "term": "x", **columns}))
    res, scaled = model.fit(), model.fit(cov_type="KH")
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The studies agree more closely")
        lower, upper = res.tau2_conf_int().iloc[0]
    tests = {
        "funnel": res.funnel_test(),
        "funnel, KH": scaled.funnel_test(),
        "egger": res.funnel_test(method="egger"),
        "subgroups": res.subgroups("half").test,
        "subgroups, KH": scaled.subgroups("half").test,
    }
    rejects = {name: test.pvalue < 0.05 for name, test in tests.items()}
    return {"tau": tau, **rejects, "Q-profile covers": lower <= tau**2 <= upper}


def three_terms(seed):
    y, cov, omega = regressions(np.random.default_rng(seed), STUDIES, 3)
    lower, upper = sy.SlopeMeta(coefficient_table(y, cov)).fit().tau2_conf_int().to_numpy().T
    return np.mean((lower <= omega.diagonal()) & (omega.diagonal() <= upper))


if __name__ == "__main__":
    tasks = [(tau, seed) for tau in (0.0, 0.15, 0.4) for seed in range(RUNS)]
    rates = 100 * pd.DataFrame(in_parallel(one_term, tasks)).groupby("tau").mean()
    profile = 100 * np.mean(in_parallel(three_terms, range(PROFILE_RUNS)))
    print(rates.round(1).to_string())
    print(f"The profile likelihood of three terms covers {profile:.1f}")
    finish(
        {
            "the funnel test rejects 3% to 8%": rates["funnel"].between(3, 8).all(),
            "the intervals cover at least 93%": min(*rates["Q-profile covers"], profile) >= 93,
        }
    )
