import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal, assert_series_equal

import sm_synth as sy
from tests.support import noted, refused, typed

COLUMNS = ["age", "bmi", "hdl", "smoker", "sbp"]


def matrix(values, names="abc"):
    return pd.DataFrame(values, index=list(names), columns=list(names))


def test_from_data_equals_pandas(nhanes):
    rows = nhanes[COLUMNS].astype(float)
    rows.iloc[0, 1] = np.nan
    moments, complete = sy.Moments.from_data(rows), rows.dropna()
    assert moments.nobs == 4503
    assert_frame_equal(moments.cov, complete.cov())
    assert_frame_equal(moments.corr, complete.corr())
    assert_series_equal(moments.mean, complete.mean())
    assert noted(moments, "1 row", "dropped")
    again = sy.Moments(moments.corr[COLUMNS[::-1]], nobs=4503, sd=moments.sd[::-1])
    assert_frame_equal(again.cov, moments.cov)


def test_read_moments_takes_a_full_or_triangular_matrix():
    table = sy.datasets.load("pima_moments")
    pima = sy.read_moments(table)
    assert (pima.nobs, pima.mean["bmi"]) == (768, 31.992578125)
    assert pima.corr.loc["age", "dbp"] == 0.239527946421
    lower = sy.read_moments(typed("variable,n,1,2\nm,50,,\nb,,.4,\nc,,-.2,.1"))
    assert_allclose(lower.corr, [[1, 0.4, -0.2], [0.4, 1, 0.1], [-0.2, 0.1, 1]])
    assert lower.mean is lower.sd is lower.cov is None


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("n,a,b\na,50,1,1.2\nb,50,1.2,1", ["'b' with 'a'", "between -1 and 1"]),
        ("n,a,b\na,50,1,.2\nb,50,.3,1", ["not symmetric"]),
        ("n,a,b\na,50,.8,.2\nb,50,.2,1", ["'a'", "be 1"]),
        ("n,a,b\na,50,1,\nb,50,,1", ["'b' and 'a'", "missing"]),
        ("n,a,b\na,50,1,.2\nb,60,.2,1", ["50, 60"]),
        ("n,a,b\na,50,1,high\nb,50,.2,1", ["'a' (row 2)", "'high'"]),
        ("n,sd,a,b\na,50,0,1,.2\nb,50,1,.2,1", ["'a'", "above zero"]),
        ("n,mean,a,b\na,50,,1,.2\nb,50,1,.2,1", ["'a'", "mean is missing"]),
        ("n,a\na,50,1\na,50,1", ["Row 3"]),
        ("a\na,1", ["no column 'n'"]),
    ],
)
def test_a_bad_table_of_moments_is_named(text, words):
    with refused(*words):
        sy.read_moments(typed("variable," + text))


def test_bad_moments_are_named(nhanes):
    with refused("either corr or cov"):
        sy.Moments(nobs=10)
    with refused("nobs"):
        sy.Moments(matrix(np.eye(3)), nobs=1)
    with refused("names on both axes"):
        sy.Moments(np.eye(3), nobs=10)
    with refused("'sex'"):
        sy.Moments.from_data(nhanes)
    with refused("'part'", "above zero"):
        sy.Moments.from_data(nhanes[["age"]].assign(part=0.1))


def test_coef_cov_equals_the_covariance_of_ols(nhanes):
    fit = smf.ols("sbp ~ hdl + age + bmi", nhanes).fit()
    slopes, corr = ["hdl", "age", "bmi"], nhanes[COLUMNS].corr()
    wanted = fit.cov_params().loc[slopes, slopes]
    # The matrix also holds the outcome, and a variable that is not in the regression.
    assert_frame_equal(sy.coef_cov(fit.bse[slopes], corr), wanted, rtol=1e-10, atol=0)
    bare = sy.coef_cov(fit.bse[slopes].to_numpy(), corr.loc[slopes, slopes].to_numpy())
    assert_allclose(bare, wanted, rtol=1e-10)
    whole = sy.coef_cov(fit.bse, sy.Moments.from_data(nhanes[COLUMNS]))
    assert_frame_equal(whole, fit.cov_params(), rtol=1e-10, atol=0)


def test_coef_cov_takes_a_correlation_of_zero():
    # Bagos and Adam's equation 30 is 0/0 here.
    cov = sy.coef_cov({"a": 1, "b": 1, "c": 1}, matrix([[1, 0, 0.5], [0, 1, 0.5], [0.5, 0.5, 1]]))
    assert cov.loc["a", "b"] == pytest.approx(0.25 / 0.75)


def test_coef_cov_names_what_is_wrong():
    with refused("not positive definite"):
        sy.coef_cov([1, 1, 1], matrix([[1, 0.9, 0.9], [0.9, 1, 0.1], [0.9, 0.1, 1]]))
    with refused("lacks the term 'z'"):
        sy.coef_cov({"a": 1, "z": 1}, matrix(np.eye(3)))
    with refused("means"):
        sy.coef_cov({"Intercept": 1, "a": 1}, matrix(np.eye(3)))
    with refused("'a'", "above zero"):
        sy.coef_cov({"a": 0}, matrix(np.eye(3)))
    with refused("p by p"):
        sy.coef_cov([1, 1], np.eye(3))
