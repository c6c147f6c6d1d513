"""How often GNLS's 95% intervals cover, and how often QE rejects a true model.

Three covariates correlate 0.4. Six studies of 5,000 rows give standard errors only, and the
reference has 300 rows. Each study omits a covariate, or cuts one in two and prints no
intercept. The last design has 30 studies of 1,000 rows whose coefficients really differ.
Usage: gnls_coverage.py [runs]
"""

import itertools
import sys

import numpy as np
import pandas as pd
import statsmodels.api as sm
from common import finish, glm, in_parallel, outcome

import sm_synth as sy

TRUTH = np.array([-0.5, 0.6, -0.4, 0.5])
TERMS = ["Intercept", "x1", "x2", "x3"]
FAMILIES = {
    "logit": sm.families.Binomial,
    "identity": sm.families.Gaussian,
    "log": sm.families.Poisson,
}
DESIGNS = [*itertools.product(("omit", "cut"), FAMILIES), ("heterogeneous", "logit")]
TAU = 0.2


def sample(rng, n, link, tau=0.0):
    x = rng.multivariate_normal(np.zeros(3), 0.6 * np.eye(3) + 0.4, size=n)
    X = np.column_stack([np.ones(n), x])
    return X, outcome(rng, X @ (TRUTH + tau * rng.normal(size=4)), link)


def run(task):
    (design, link), rng = DESIGNS[task[0]], np.random.default_rng(task)
    k, n, tau = (30, 1000, TAU) if design == "heterogeneous" else (6, 5000, 0.0)
    rows = []
    for i in range(k):
        (X, y), names, j = sample(rng, n, link, tau), list(TERMS), 1 + i % 3
        if design == "cut":
            X[:, j], names[j] = X[:, j] > 0, f"I(x{j} > 0)[T.True]"
        else:
            X, names = np.delete(X, j, axis=1), names[:j] + names[j + 1 :]
        coef, cov = glm(X, y, link)
        printed = zip(names, coef, np.sqrt(cov.diagonal()), strict=True)
        rows += [(i, *row) for row in printed][design == "cut" :]
    X, y = sample(rng, 300, link, tau)
    model = sy.GNLS.from_formula(
        "y ~ x1 + x2 + x3",
        pd.DataFrame(rows, columns=["study", "term", "coef", "se"]),
        reference=pd.DataFrame(X[:, 1:], columns=TERMS[1:]).assign(y=y),
        family=FAMILIES[link](),
    )
    options = {"default": {}, "reference_error=False": {"reference_error": False}}
    if tau:
        options = {"reml": {"method": "reml"}, "reml, CR2": {"method": "reml", "cov_type": "CR2"}}
    found = []
    for name, chosen in options.items():
        res = model.fit(**chosen)
        lower, upper = res.conf_int().T.to_numpy()
        covered = (lower < TRUTH) & (upper > TRUTH)
        found.append([design, link, name, *covered, res.qe.pvalue < 0.05, res.converged])
    return found


if __name__ == "__main__":
    runs = int(sys.argv[1]) if len(sys.argv) > 1 else 1000
    found = in_parallel(run, itertools.product(range(len(DESIGNS)), range(runs)))
    keys = ["design", "link", "fit"]
    table = pd.DataFrame(
        itertools.chain(*found), columns=[*keys, *TERMS, "QE rejects", "converged"]
    )
    table = (100 * table.groupby(keys, sort=False).mean()).round(1)
    print(table.to_string())
    default, reml = (table.xs(name, level="fit") for name in ("default", "reml"))
    # The targets are for omission in each family, and for cut-offs in logistic studies.
    default = default.drop([("cut", "identity"), ("cut", "log")])
    finish(
        {
            "default intervals cover 93% to 97%": default[TERMS].stack().between(93, 97).all(),
            "QE rejects 3% to 8%": default["QE rejects"].between(3, 8).all(),
            "REML intervals cover at least 92%": reml[TERMS].min().min() >= 92,
        }
    )
