"""Covariances rebuilt from within_corr, predictor_corr or reference rows."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from statsmodels.tools.sm_exceptions import ValueWarning

import sm_synth as sy
from tests.support import noted, people, refused, typed

TABLE = "study,term,coef,se\nA,Intercept,1,1\nA,x,1,2\nA,w,1,3"


def labelled(values, names):
    return pd.DataFrame(values, index=names, columns=names)


def printed(fit, name="A", terms=None):
    """Return a study as a paper prints it: some coefficients, and no covariances."""
    terms = terms or list(fit.params.index)
    return sy.Study(name, fit.params[terms], bse=fit.bse[terms], formula=fit.model.formula)


def test_each_study_inverts_the_matrix_of_its_own_predictors(nhanes):
    formulas = ["sbp ~ age + bmi + hdl", "sbp ~ age + bmi", "sbp ~ bmi + waist + hdl"]
    fits = [smf.ols(formula, nhanes).fit() for formula in formulas]
    exact = [sy.Study.from_results(fit, str(i)) for i, fit in enumerate(fits)]
    # waist is an adjuster that is neither pooled nor printed.
    bare = [
        printed(f, str(i), list(f.params.index.difference(["waist"]))) for i, f in enumerate(fits)
    ]
    moments = sy.Moments.from_data(nhanes.drop(columns="sex"))
    for formula, options in [
        (formulas[0], {"reference": nhanes}),
        (formulas[0], {"predictor_corr": moments}),
        (formulas[0] + " - 1", {"predictor_corr": moments.corr}),
    ]:
        wanted = sy.SlopeMeta.from_formula(formula, exact).fit("fixed")
        res = sy.SlopeMeta.from_formula(formula, bare, **options).fit("fixed")
        assert_allclose(res.params, wanted.params, rtol=1e-9)
        assert_allclose(res.cov_params(), wanted.cov_params(), rtol=1e-9)
        assert noted(res, "3 of 3 studies", *options)


@pytest.mark.parametrize(
    ("theirs", "ours"),
    [
        ("y ~ x * C(g) + np.log(w) + I(x ** 2)", None),
        ("y ~ C(g, Treatment('b')) + x", "y ~ g + x"),
        ("y ~ x + w + C(code, Treatment(2)) + h", "y ~ x + w"),
        ("y ~ 0 + x + w", None),
        ("y ~ 0 + g + x", None),
    ],
)
def test_reference_rows_rebuild_the_covariance_of_ols(theirs, ours):
    rows = people()
    fit = smf.ols(theirs, rows).fit()
    res = sy.SlopeMeta.from_formula(ours or theirs, [printed(fit)], reference=rows).fit()
    kept = [j for j, name in enumerate(fit.params.index) if "code" not in name and "h[" not in name]
    assert_allclose(res.cov_params(), fit.cov_params().iloc[kept, kept], rtol=1e-8)


def test_incomplete_reference_rows_are_dropped_with_a_note():
    rows = people().convert_dtypes()
    rows.loc[:2, "w"] = pd.NA
    res = sy.SlopeMeta(typed(TABLE), reference=rows).fit()
    assert noted(res, "3 reference rows", "dropped")
    assert_allclose(
        res.cov_params(), sy.SlopeMeta(typed(TABLE), reference=rows[3:]).fit().cov_params()
    )


def test_within_corr_is_the_correlation_itself_and_never_replaces_a_reported_one():
    matrix = labelled([[1, 0.3, -0.2], [0.3, 1, 0.1], [-0.2, 0.1, 1]], ["w", "x", "const"])
    cov = sy.SlopeMeta(typed(TABLE), within_corr=matrix).fit().cov_params()
    assert_allclose(cov, [[1, 0.2, -0.6], [0.2, 4, 1.8], [-0.6, 1.8, 9]])
    partly = "study,term,coef,se,cov[x]\nA,Intercept,1,1,\nA,x,1,2,\nA,w,1,3,-1"
    cov = sy.SlopeMeta(typed(partly), within_corr=0.5).fit().cov_params()
    assert_allclose(cov, [[1, 1, 1.5], [1, 4, -1], [1.5, -1, 9]])


def test_an_option_that_is_not_needed_is_noted(hsb):
    assert noted(sy.SlopeMeta(hsb, within_corr=0.5).fit(), "none comes from within_corr")


@pytest.mark.parametrize(
    "options",
    [{}, *({name: labelled(np.eye(2), ["x", "w"])} for name in ("within_corr", "predictor_corr"))],
)
def test_a_prediction_warns_when_the_intercepts_correlations_are_unknown(options):
    res = sy.SlopeMeta(typed(TABLE), **options).fit()
    assert noted(res, "assumed")
    with pytest.warns(ValueWarning, match="unreliable"):
        res.predict({"x": 1, "w": 1}, se=True)


def test_a_prediction_warns_under_wls(hsb):
    with pytest.warns(ValueWarning, match="unreliable"):
        sy.SlopeMeta(hsb).fit("wls").get_prediction({"ses": 1, "minority": 1})


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"within_corr": 1.2}, ["within_corr=1.2", "between -1 and 1"]),
        ({"within_corr": np.nan}, ["within_corr=nan"]),
        ({"within_corr": -0.6}, ["'A'", "not positive definite"]),
        ({"within_corr": np.eye(3)}, ["labelled by term"]),
        ({"within_corr": labelled(np.eye(1), ["x"])}, ["'A'", "lacks the term 'w'"]),
        (
            {
                "within_corr": labelled(
                    [[1, 0.9, 0.9], [0.9, 1, 0.1], [0.9, 0.1, 1]], ["const", "x", "w"]
                )
            },
            ["'A'", "not positive definite"],
        ),
        (
            {"predictor_corr": labelled(np.ones((2, 2)), ["x", "w"])},
            ["'A'", "not positive definite"],
        ),
        ({"predictor_corr": labelled(np.eye(1), ["x"])}, ["'A'", "lacks the term 'w'"]),
        ({"within_corr": 0.1, "reference": people()}, ["only one"]),
        ({"reference": people().assign(w=1.0)}, ["'A'", "'w'", "constant"]),
        ({"reference": people().assign(w=np.inf)}, ["'A'", "'w'", "not finite"]),
        ({"reference": people().assign(w=lambda f: 2 * f.x)}, ["'A'", "'w'", "collinear"]),
        ({"reference": people().drop(columns="w")}, ["'A'", "'w'", "reference"]),
        ({"reference": people().assign(w=np.nan)}, ["'A'", "No row"]),
        ({"reference": [1, 2]}, ["DataFrame"]),
    ],
)
def test_what_cannot_give_a_covariance_is_named(options, words):
    with refused(*words):
        sy.SlopeMeta(typed(TABLE), **options)


def test_an_absent_level_or_adjuster_is_named():
    rows = people()
    study = printed(smf.ols("y ~ x + g", rows).fit())
    for level in "abc":
        with refused("'A'", "g"):
            sy.SlopeMeta([study], reference=rows[rows.g != level])
    with refused("'A'", "'g'", "predictor_corr lacks"):
        sy.SlopeMeta([study], ["Intercept", "x"], predictor_corr=labelled(np.eye(1), ["x"]))


def test_an_adjuster_in_a_footnote_that_the_rows_lack_is_noted():
    table = pd.DataFrame(
        {"study": list("AABB"), "term": list("xwxw"), "coef": [1, 2, 3, 1], "se": 1}
    )
    rows = people()[["x", "w"]]
    wanted = sy.SlopeMeta(table, reference=rows).fit("fixed")
    for source in ({"reference": rows}, {"predictor_corr": rows.corr()}):
        res = sy.SlopeMeta(table.assign(adjusted_for="income"), **source).fit("fixed")
        assert_allclose(res.cov_params(), wanted.cov_params())
        assert noted(res, "lacks 'income'")
