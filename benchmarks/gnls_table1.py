"""Table 1 of Yoneoka et al. (2015): nine logistic studies of 100 rows, three with each model.

One full-model study is the reference, and the others give standard errors only. M1 pools
the three full-model studies; M2 pools all nine after filling gaps with the others' means.
Usage: gnls_table1.py [runs]
"""

import itertools
import sys
import warnings

import numpy as np
import pandas as pd
from common import finish, glm, in_parallel, outcome

import sm_synth as sy

TERMS = ["Intercept", "x1", "x2"]
MODELS = [[0, 1, 2]] * 3 + [[0, 2]] * 3 + [[0, 1]] * 3
SETTINGS = list(itertools.product((1, 2), (0.0, 0.5), (-2, -1, 0, 1)))
# The paper's MSE of its own method with imputed covariances, in the order of SETTINGS.
PAPER = {
    "Intercept": "123 98 205 803 85 56 101 251 96 55 65 136 74 44 47 86",
    "x1": "45 21 37 215 60 25 57 181 51 15 12 58 57 17 16 59",
    "x2": "33 22 34 204 44 27 60 188 144 55 51 247 173 70 76 486",
}


def pooled(coefs, errors, corr):
    """Pool complete coefficient vectors by GLS, with one working correlation matrix."""
    weights = np.linalg.inv(corr * errors[:, :, None] * errors[:, None, :])
    return np.linalg.solve(weights.sum(axis=0), np.einsum("iab,ib->a", weights, coefs))


def run(task):
    setting = task[0]
    (case, r, slope), rng = SETTINGS[setting], np.random.default_rng(task)
    truth, found = np.array([1, slope, 1]), {"setting": setting, "outcome": "fitted"}
    coefs, errors = np.full((2, 9, 3), np.nan)
    for i, model in enumerate(MODELS):
        x = rng.multivariate_normal([2, 2], [[1, r], [r, 1]], size=100)
        X = np.column_stack([np.ones(100), x[:, 0], x[:, 1] if case == 1 else x[:, 1] > 2])
        y = outcome(rng, X @ truth, "logit")
        if (fit := glm(X[:, model], y, "logit")) is None:
            return {**found, "outcome": "a study is separated"}
        coefs[i, model], errors[i, model] = fit[0], np.sqrt(fit[1].diagonal())
        if i == 0:
            reference = pd.DataFrame({"y": y, "x1": X[:, 1], "x2": X[:, 2]})
            corr = fit[1] / np.outer(errors[0], errors[0])

    study, term = np.nonzero(~np.isnan(coefs[1:]))
    table = pd.DataFrame({"study": study, "term": np.array(TERMS)[term]})
    table = table.assign(coef=coefs[1:][study, term], se=errors[1:][study, term])
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            model = sy.LogitGNLS.from_formula("y ~ x1 + x2", table, reference=reference)
            fits = {"ours": model.fit(), "no reference error": model.fit(reference_error=False)}
    except sy.InputError:
        return {**found, "outcome": "refused"}
    if not fits["ours"].converged:
        return {**found, "outcome": "not converged"}
    filled = [np.where(np.isnan(a), np.nanmean(a, axis=0), a) for a in (coefs, errors)]
    estimates = {name: fit.params.to_numpy() for name, fit in fits.items()}
    estimates |= {"M1": pooled(coefs[:3], errors[:3], corr), "M2": pooled(*filled, corr)}
    for name, estimate in estimates.items():
        found |= {(name, term): error for term, error in zip(TERMS, estimate - truth, strict=True)}
    return found


if __name__ == "__main__":
    runs = int(sys.argv[1]) if len(sys.argv) > 1 else 1000
    found = pd.DataFrame(in_parallel(run, itertools.product(range(len(SETTINGS)), range(runs))))
    index = pd.MultiIndex.from_tuples(SETTINGS, names=["case", "r", "slope"])
    print(pd.crosstab(found.setting, found.outcome).set_axis(index).to_string())
    errors = found.drop(columns="outcome").set_index("setting")
    errors.columns = pd.MultiIndex.from_tuples(errors.columns)
    bias, mse = ((errors**power).groupby("setting").mean().set_axis(index) for power in (1, 2))
    paper = pd.DataFrame({t: np.array(v.split(), float) / 1000 for t, v in PAPER.items()}, index)
    ratio = mse["ours"] / paper
    for title, table in {"Bias": bias, "MSE": mse, "Our MSE over the paper's": ratio}.items():
        print(f"\n{title}\n{table.round(3).to_string()}")
    worst = ratio.query("slope <= 0").max().max()
    print(f"\nLargest ratio at slopes -2, -1 and 0: {worst:.2f}")
    finish({"MSE at most 1.25 times the paper's at slopes -2, -1 and 0": worst <= 1.25})
