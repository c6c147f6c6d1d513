"""Papers about NHANES with no sampling error, from which a fit must recover the truth exactly."""

import warnings

import numpy as np
import pandas as pd
import statsmodels.api as sm
import statsmodels.formula.api as smf
from scipy import special
from statsmodels.tools.sm_exceptions import PerfectSeparationWarning

import sm_synth as sy
import sm_synth.formula.api as syf

FULL = "y ~ age + bmi + smoker"
TRUTH = pd.Series({"Intercept": -5.0, "age": 0.04, "bmi": 0.06, "smoker": 0.3})
ROWS = sy.datasets.load("nhanes").query("part == 0").drop(columns=["diabetes", "part"])
LINEAR = TRUTH["Intercept"] + ROWS[TRUTH.index[1:]] @ TRUTH.iloc[1:]
RISKS = ROWS.assign(y=special.expit(LINEAR))
OBSERVED = ROWS.assign(y=np.random.default_rng(0).binomial(1, RISKS.y))


def paper(study, terms, rows=RISKS, weights=None, family=None, **columns):
    """Return what a study of 3,000 people just like these weighted rows would print, on average."""
    weights = np.ones(len(rows)) if weights is None else np.asarray(weights)
    family, weights = family or sm.families.Binomial(), weights * 3000 / weights.sum()
    with warnings.catch_warnings():  # the full model fits its own means perfectly
        warnings.simplefilter("ignore", PerfectSeparationWarning)
        fit = smf.glm(f"y ~ {terms}", rows, family=family, var_weights=weights).fit(
            tol=1e-12, scale=1.0
        )
    figures = {"term": fit.params.index, "coef": fit.params.to_numpy(), "se": fit.bse.to_numpy()}
    return pd.DataFrame({"study": study, **figures, **columns})


def fit(*papers, reference=ROWS, **options):
    table = pd.concat(papers, ignore_index=True)
    return syf.logit_gnls(FULL, table, reference=reference, **options).fit()


def assert_truth(res, truth=TRUTH):
    assert res.converged
    np.testing.assert_allclose(res.params[truth.index], truth, rtol=1e-5)
    assert res.qe.statistic < 1e-6
    assert res.qe.df > 0


WHOLE = paper("Whole", "age + bmi + smoker")
