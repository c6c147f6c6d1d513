import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from statsmodels.tools.numdiff import approx_fprime

import sm_synth as sy
import sm_synth.formula.api as syf
from sm_synth.numerics.correlations import olkin_siotani, slopes_jacobian
from tests.support import expected, noted, people, refused, typed

FORMULA = "perf ~ acog + asom + conf"


@pytest.fixture
def craft():
    return sy.datasets.load("craft_correlations")


@pytest.mark.parametrize(("method", "tolerance"), [("fixed", 1e-6), ("reml", 1e-3)])
def test_metafor(method, tolerance, craft):
    entry = expected("pooled_correlations")[method]
    pooled = sy.pool_correlations(craft[craft.study != 17], method=method, cov_from="own")
    ours = [pooled.corr.loc[tuple(pair.split("."))] for pair in entry["pooled"]]
    assert_allclose(ours, list(entry["pooled"].values()), atol=tolerance * 0.02)
    res = syf.moment_ols(FORMULA, pooled).fit()
    params, bse = (pd.Series(entry[FORMULA][name]) for name in ("params", "bse"))
    assert ((res.params - params).abs() / bse).max() < tolerance
    assert_allclose(res.bse, bse, rtol=tolerance)
    assert res.use_t == (method == "reml")


@pytest.mark.parametrize("cov_from", ["pooled", "own"])
def test_studies_with_gaps_are_kept_and_order_is_nothing(cov_from, craft):
    pooled = sy.pool_correlations(craft, cov_from=cov_from)
    assert (pooled.results.k_studies, pooled.qe.df, pooled.converged) == (10, 54 - 6, True)
    assert noted(pooled, "gaps", "'17'") == (cov_from == "own")
    mixed = craft.sample(frac=1, random_state=0).rename(columns={"var1": "var2", "var2": "var1"})
    again = sy.pool_correlations(mixed, cov_from=cov_from).corr
    assert_allclose(again.loc[pooled.corr.index, pooled.corr.columns], pooled.corr, atol=1e-6)


def test_complete_matrices_pool_to_their_weighted_mean():
    samples = {n: people(n, n)[["y", "x", "w"]] for n in (30, 80, 200)}
    moments = {name: sy.Moments.from_data(rows) for name, rows in samples.items()}
    pooled = sy.pool_correlations(moments, method="fixed")
    mean = sum((n - 1) * rows.corr() for n, rows in samples.items()) / 307
    assert_allclose(pooled.corr, mean)
    assert pooled.nobs == 310
    assert sy.coef_cov({"x": 1, "w": 1}, pooled)["x"]["w"] == pytest.approx(-mean["x"]["w"])


def test_the_covariance_of_correlations_and_the_jacobian():
    corr = people()[["y", "x", "w", "code"]].corr().to_numpy()
    a, b = np.triu_indices(4, 1)
    z = np.random.default_rng(0).multivariate_normal(np.zeros(4), corr, size=(4000, 400))
    z = (z - z.mean(axis=1, keepdims=True)) / z.std(axis=1, keepdims=True)
    simulated = 399 * np.cov((z[:, :, a] * z[:, :, b]).mean(axis=1), rowvar=False)
    unit = np.sqrt(np.outer(simulated.diagonal(), simulated.diagonal()))
    assert_allclose(olkin_siotani(corr, a, b) / unit, simulated / unit, atol=0.08)

    def slopes(values):
        full = np.eye(4)
        full[a, b] = full[b, a] = values
        return np.linalg.solve(full[1:, 1:], full[1:, 0])

    assert_allclose(slopes_jacobian(corr, a, b), approx_fprime(corr[a, b], slopes), atol=1e-6)


def test_a_pair_that_no_study_has_is_named_when_it_is_needed():
    pooled = sy.pool_correlations(typed("study,n,var1,var2,r\nA,50,y,a,.3\nB,50,y,b,.2"))
    assert np.isnan(pooled.corr["a"]["b"])
    assert_allclose(syf.moment_ols("y ~ a", pooled).fit().bse, (1 - 0.3**2) / 7)
    with refused("No study correlates 'a with b'"):
        syf.moment_ols("y ~ a + b", pooled)


@pytest.mark.parametrize(
    ("rows", "words"),
    [
        ("A,50,a,b,.9 A,50,a,c,.9 A,50,b,c,.1 B,50,a,d,0", ["'A'", "not positive definite"]),
        ("A,50,a,b,1.2", ["'A'", "a with b", "row 2", "between -1 and 1"]),
        ("A,50,a,b,.2 A,50,b,a,.3", ["row 3", "twice"]),
        ("A,50,a,b,.2 A,60,a,c,.3", ["row 3", "n differs"]),
        ("A,,a,b,.2", ["'A'", "n must be given"]),
        ("A,50,a,b,high", ["row 2", "not a number"]),
        ("A,50,a,,.2", ["row 2", "name is missing"]),
        ("A,50,a,b,", ["No row"]),
    ],
)
def test_a_bad_table_is_named(rows, words):
    with refused(*words):
        sy.pool_correlations(typed("study,n,var1,var2,r\n" + rows.replace(" ", "\n")))
