import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from statsmodels.stats.outliers_influence import variance_inflation_factor

import sm_synth as sy
import sm_synth.formula.api as syf
from tests.support import expected, noted, people, refused

FIGURES = (
    "params",
    "bse",
    "rsquared",
    "rsquared_adj",
    "fvalue",
    "scale",
    "ssr",
    "llf",
    "aic",
    "bic",
)


def numeric():
    return people(80)[["y", "x", "w", "code"]]


def assert_ols(formula, rows, rtol):
    res, ols = (
        syf.moment_ols(formula, sy.Moments.from_data(rows)).fit(),
        smf.ols(formula, rows).fit(),
    )
    assert list(res.params.index) == list(ols.params.index)
    for name in (*FIGURES, "nobs", "df_resid", "df_model"):
        assert_allclose(getattr(res, name), getattr(ols, name), rtol=rtol, err_msg=name)
    unit = np.outer(ols.bse, ols.bse)
    assert_allclose(res.cov_params() / unit, ols.cov_params() / unit, atol=rtol)
    assert_allclose([*res.pvalues, res.f_pvalue], [*ols.pvalues, ols.f_pvalue], rtol=1e3 * rtol)
    assert_allclose(res.predict(rows, se=True), ols.get_prediction(rows).summary_frame(), rtol=rtol)


@pytest.mark.parametrize("formula", ["y ~ x + w + code", "y ~ w", "y ~ 0 + x + w"])
def test_it_is_ols(formula):
    assert_ols(formula, numeric(), 1e-9)


def test_a_correlation_of_exactly_zero():
    rows = numeric().assign(a=[1, -1] * 40, b=[1, 1, -1, -1] * 20)
    assert sy.Moments.from_data(rows).corr["a"]["b"] == 0
    assert_ols("y ~ a + b + x", rows, 1e-9)


def test_the_longley_data():
    rows = sm.datasets.longley.load_pandas().data
    assert_ols("TOTEMP ~ GNPDEFL + GNP + UNEMP + ARMED + POP + YEAR", rows, 1e-6)


def test_the_first_row_of_table_2_of_bagos_and_adam():
    entry = expected("slope_meta")["Bagos and Adam (2015), Table 2"][
        "ols on all 768 (pima_moments)"
    ]
    res = sy.MomentOLS(sy.datasets.load("pima_moments"), outcome="glucose").fit()
    for name, values in entry.items():
        assert getattr(res, name).drop("Intercept").to_dict() == pytest.approx(values, abs=1e-6)


def test_standardised_slopes_vifs_and_partial_correlations():
    rows, formula = numeric(), "y ~ x + w + code"
    res = syf.moment_ols(formula, sy.Moments.from_data(rows)).fit()
    standard = smf.ols(formula, (rows - rows.mean()) / rows.std()).fit()
    assert_allclose(res.standardized_params, standard.params[1:])
    assert_allclose(res.vif, [variance_inflation_factor(standard.model.exog, j) for j in (1, 2, 3)])
    residuals = [smf.ols(f"{name} ~ w + code", rows).fit().resid for name in "yx"]
    assert_allclose(res.partial_corr["x"], np.corrcoef(residuals)[0, 1])

    bare = syf.moment_ols(formula, sy.Moments(rows.corr(), nobs=80)).fit()
    assert_allclose([bare.params, bare.pvalues], [standard.params[1:], standard.pvalues[1:]])
    assert noted(bare, "standardised")
    no_means = syf.moment_ols(formula, sy.Moments(cov=rows.cov(), nobs=80)).fit()
    assert_allclose([no_means.params, no_means.bse], [res.params[1:], res.bse[1:]])
    for result in (bare, no_means):
        with refused("means"):
            result.predict(rows)


@given(order=st.permutations(["x", "w", "code"]), unit=st.sampled_from([1e-6, 1.0, 1e4]))
def test_order_and_units_change_nothing(order, unit):
    rows = numeric()
    base = sy.MomentOLS(sy.Moments.from_data(rows), outcome="y").fit()
    moments = sy.Moments.from_data(rows.assign(x=rows.x * unit)[[*order, "y"]])
    res = sy.MomentOLS(moments, order[::-1], outcome="y").fit()
    assert_allclose(res.tvalues[base.params.index], base.tvalues)
    assert_allclose(res.params["x"] * unit, base.params["x"])


def moments_of(values, names="yab"):
    return sy.Moments(pd.DataFrame(values, list(names), list(names)), nobs=100)


IMPOSSIBLE = [[1, 0.8, -0.8], [0.8, 1, 0.5], [-0.8, 0.5, 1]]


def test_an_impossible_matrix_names_the_variables_at_fault():
    with refused("'y', 'a', 'b' cannot come from one population", "R-squared of 2.56", "repair"):
        syf.moment_ols("y ~ a + b", moments_of(IMPOSSIBLE)).fit()
    wider = np.eye(5)
    wider[2:, 2:] = IMPOSSIBLE
    with refused("of 'b', 'c', 'd' cannot", "not positive definite"):
        sy.MomentOLS(moments_of(wider, "yabcd"), outcome="y").fit()
    assert syf.moment_ols("y ~ a + b + c", moments_of(wider, "yabcd")).fit().converged
    with refused("'x', 'twice'", "collinear"):
        sy.MomentOLS(sy.Moments.from_data(numeric().eval("twice = 2 * x")), outcome="y").fit()


def test_the_two_repairs():
    # Higham (2002), section 4: the nearest correlation matrix to this one.
    higham = sy.MomentOLS(moments_of([[1, 1, 0], [1, 1, 1], [0, 1, 1]]), outcome="y")
    res = higham.fit(repair="nearest")
    assert_allclose(res._corr[0], [1, 0.7607, 0.1573], atol=1e-4)
    assert noted(res, "largest change", "0.239")
    # Its smallest eigenvalue is 1 - sqrt(2), so the ridge divides by sqrt(2).
    res = higham.fit(repair="ridge")
    assert_allclose(res._corr[0], [1, np.sqrt(0.5), 0], atol=1e-6)
    assert noted(res, "0.293", "not to be trusted")
    assert not sy.MomentOLS(sy.Moments.from_data(numeric()), outcome="y").fit("ridge").notes


@pytest.mark.parametrize(
    ("formula", "words"),
    [
        ("y ~ np.log(w)", ["'np.log(w)'", "itself a listed variable"]),
        ("y ~ x:w", ["'x:w'", "a product"]),
        ("y ~ C(code)", ["C(code)", "categorical"]),
        ("y ~ cod", ["Did you mean 'code'"]),
        ("z ~ x", ["'z'"]),
        ("~ x", ["one outcome"]),
        ("y ~ y", ["other variable"]),
    ],
)
def test_what_moments_cannot_give_is_refused(formula, words):
    with refused(*words):
        syf.moment_ols(formula, sy.Moments.from_data(numeric()))
