"""How often DoseResponse's 95% intervals cover a quadratic curve, from 15 unlike studies.

Each study has its own curve, size and three to six categories, any of which is the reference. A
third each report odds, risk and rate ratios, from simulated counts, rounded as papers print them.
"""

import sys

import numpy as np
import pandas as pd
from common import finish, in_parallel
from scipy import special

import sm_synth as sy

RUNS = 1000
CURVE = np.array([-0.10, 0.015])
OMEGA = np.outer([0.04, 0.004], [0.04, 0.004]) * [[1, -0.6], [-0.6, 1]]
DOSES, REF = np.array([2.0, 5.0, 9.0]), 0.0


def study(rng, name):
    m, kind = rng.integers(3, 7), ("or", "rr", "hr")[name % 3]
    dose = np.round((np.arange(m) + rng.uniform(0, 0.8, m)) * rng.uniform(6, 11) / m, 2)
    size = np.round(rng.uniform(3000, 15000) * rng.dirichlet(np.full(m, 8.0)))
    eta = np.log(0.08) + np.column_stack([dose, dose**2]) @ rng.multivariate_normal(CURVE, OMEGA)
    if kind == "hr":
        events = np.maximum(rng.poisson(size * np.exp(eta)), 1)
        level, v = events / size, 1 / events
    else:
        risk = special.expit(eta) if kind == "or" else np.minimum(np.exp(eta), 0.9)
        events = np.maximum(rng.binomial(size.astype(int), risk), 1)
        level = events / (size - events if kind == "or" else size)
        v = 1 / events + (1 / (size - events) if kind == "or" else -1 / size)
    ref = 0 if rng.random() < 0.7 else rng.integers(m)
    ratio, half = (
        level / level[ref],
        np.where(np.arange(m) == ref, np.nan, 1.96 * (v + v[ref]) ** 0.5),
    )
    limits = {"ci_lower": ratio * np.exp(-half), "ci_upper": ratio * np.exp(half)}
    counts = {"events": events, "person_time" if kind == "hr" else "n": size}
    return pd.DataFrame({"study": name, "dose": dose, kind: ratio, **limits, **counts}).round(2)


def run(seed):
    rng = np.random.default_rng(seed)
    table = pd.concat([study(rng, name) for name in range(15)], ignore_index=True)
    truth = np.column_stack([DOSES - REF, DOSES**2 - REF**2]) @ CURVE
    bare = table.drop(columns=["events", "n", "person_time"])
    covered = {}
    for label, rows, covariance, cov_type in (
        ("greenland, model", table, "greenland", "model"),
        ("greenland, CR2", table, "greenland", "CR2"),
        ("hamling, CR2", table, "hamling", "CR2"),
        ("no counts, CR2", bare, "greenland", "CR2"),
    ):
        model = sy.DoseResponse.from_formula(
            "risk ~ dose + I(dose**2)", rows, covariance=covariance
        )
        res = model.fit(cov_type=cov_type)
        limits = res.get_prediction({"dose": DOSES}, ref=REF, which="linear").conf_int()
        lower, upper = np.vstack([res.conf_int(), limits]).T
        covered[label] = (lower < [*CURVE, *truth]) & (upper > [*CURVE, *truth])
    return pd.DataFrame(covered, ["dose", "dose^2", *(f"ratio at {d:g}" for d in DOSES)]).T


if __name__ == "__main__":
    runs = list((map if "--serial" in sys.argv else in_parallel)(run, range(RUNS)))
    coverage = 100 * sum(own.astype(float) for own in runs) / RUNS
    print(coverage.round(1).to_string())
    finish({"CR2 covers at least 92%": coverage.filter(like="CR2", axis=0).min(axis=None) >= 92})
