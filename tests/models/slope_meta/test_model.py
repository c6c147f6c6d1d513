"""Awkward and bad input, and what the notes say about it."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from statsmodels.tools.sm_exceptions import ConvergenceWarning, ValueWarning

import sm_synth as sy
import sm_synth.formula.api as syf
from tests.support import noted, random_studies, refused, typed

RANDOM = ["reml", "ml", "mm", "riley"]
SCHOOLS = "math ~ ses + minority"


def test_every_way_to_give_the_data_is_the_same_fit(hsb, tmp_path):
    hsb.to_csv(tmp_path / "schools.csv", index=False)
    studies, wanted = sy.read_studies(hsb), sy.SlopeMeta(hsb).fit("fixed").params
    for data in (studies, list(studies), tmp_path / "schools.csv", hsb.convert_dtypes()):
        assert syf.slope_meta(SCHOOLS, data).fit("fixed").params.equals(wanted)


@pytest.mark.parametrize("cov_type", ["model", "CR2"])
@pytest.mark.parametrize("method", RANDOM)
def test_one_study_in_all(method, cov_type):
    (study,) = studies = sy.read_studies(random_studies(0, k=1))
    res = sy.SlopeMeta(studies).fit(method, cov_type=cov_type)
    assert_allclose([res.params, res.bse], [study.params, study.bse])
    assert not res.cov_re.any().any()
    assert (res.qe.df, res.k_studies) == (0, 1)
    assert noted(res, "only one study", "fixed at zero")
    assert "QE" in str(res.summary())


@pytest.mark.parametrize("method", RANDOM)
def test_a_term_in_one_study_only(method):
    table = random_studies(0, k=20)
    res = sy.SlopeMeta(table[(table.term != "b") | (table.study == "Study1")]).fit(method)
    assert res.converged
    assert not res.cov_re["b"].any()
    assert res.cov_re["a"]["a"] > 0
    assert noted(res, "'b'", "fixed at zero")


def test_cr2_keeps_the_variance_of_a_term_in_one_study():
    table = typed("study,term,coef,se\nA,a,1,1\nB,a,2,1\nC,a,4,1\nA,b,5,3")
    res = sy.SlopeMeta(table).fit("fixed", cov_type="CR2")
    assert_allclose(res.bse, [np.std([1, 2, 4], ddof=1) / np.sqrt(3), 3])
    assert_allclose(res.df_params, [2, np.inf])
    assert np.isfinite(res.conf_int()).all().all()
    assert noted(res, "'b'", "one study alone")


@pytest.mark.parametrize("method", RANDOM)
def test_a_pair_never_seen_together(method):
    table = random_studies(1, k=30, gaps=0)
    odd = table.study.str[5:].astype(int) % 2 == 1
    res = syf.slope_meta("y ~ a + b", table[table.term != np.where(odd, "a", "b")]).fit(method)
    assert res.converged
    assert res.cov_re["a"]["b"] == 0
    assert res.cov_re["a"]["Intercept"] != 0
    assert np.linalg.eigvalsh(res.cov_re)[0] > -1e-12
    assert noted(res, "a with b", "fixed at zero")


@pytest.mark.parametrize("method", ["reml", "ml", "riley"])
def test_too_few_iterations_are_loud(method, hsb):
    with pytest.warns(ConvergenceWarning, match="maxiter"):
        res = sy.SlopeMeta(hsb).fit(method, maxiter=1)
    assert res.converged is False
    assert "did not converge" in str(res.summary())


def test_riley_says_when_it_runs_away():
    with pytest.warns(ConvergenceWarning, match="singular"):
        assert not sy.SlopeMeta(random_studies(0, k=3)).fit("riley").converged


def test_identical_studies_have_no_heterogeneity():
    studies = [sy.Study(name, {"a": 1, "b": 0}, bse=[1, 2]) for name in "ABCD"]
    res = sy.SlopeMeta(studies).fit()
    assert_allclose(res.bse, [0.5, 1])
    assert res.i2.tolist() == [0, 0]
    assert noted(res, "'a', 'b'", "estimated at zero")


def test_without_an_intercept_slopes_are_pooled_and_predict_says_why_not():
    res = syf.slope_meta("glucose ~ bmi + age", sy.datasets.load("pima_subsets")).fit()
    assert list(res.params.index) == ["bmi", "age"]
    assert noted(res, "No study reports an intercept")
    assert noted(res, "not pooled", "'dbp', 'triceps', 'insulin'")
    assert noted(res, "assumed to be zero")
    assert noted(res, "as few as 10 studies", "CR2")
    with refused("No study reports an intercept"):
        res.predict({"bmi": 30, "age": 40})


def test_a_prediction_warns_if_the_formula_drops_the_studies_intercept(hsb):
    res = syf.slope_meta("math ~ 0 + ses", hsb).fit()
    with pytest.warns(ValueWarning, match="leave it out"):
        assert_allclose(res.predict({"ses": 2}), 2 * res.params["ses"])


def test_what_limits_the_meaning_of_a_fit_is_noted(hsb):
    assert noted(sy.SlopeMeta(hsb).fit(), "different variables", "'minority'", "GNLS")
    assert not sy.SlopeMeta(hsb[hsb.formula == SCHOOLS].drop(columns="sector")).fit().notes
    assert noted(sy.SlopeMeta(hsb).fit("fixed"), "QE shows that the studies differ")
    only = syf.slope_meta("score ~ 0 + minority", hsb).fit()
    assert only.k_studies == 136
    assert noted(only, "Left out", "17 more")
    assert noted(only, "'math' is taken to be 'score'")


def test_different_outcomes_or_ratios_warn():
    with pytest.warns(ValueWarning, match="different outcomes"):
        sy.SlopeMeta(typed("study,term,coef,se,formula\nA,x,1,1,y ~ x\nB,x,1,1,log(y) ~ x"))
    with pytest.warns(ValueWarning, match="hazard ratio and the odds ratio"):
        res = syf.slope_meta("y ~ 0 + x", typed("study,term,or,hr,se\nA,x,2,,1\nB,x,,2,1")).fit()
    with refused("link"):
        res.validate({"y": [0, 1], "x": [1, 2]})


def test_a_transform_that_depends_on_the_data_pools_but_cannot_predict():
    table = typed("study,term,coef,se\nA,Intercept,1,1\nA,center(x),2,1")
    res = syf.slope_meta("y ~ center(x)", table).fit()
    assert noted(res, "center(x)", "same ones")
    with refused("center(x)", "not known"):
        res.predict({"x": [1, 2]})


def test_a_formula_in_code_may_use_the_callers_names():
    def double(x):
        return 2 * x

    x = 99  # noqa: F841
    study = sy.Study("A", {"Intercept": 0, "double(x)": 3, "x": 1}, bse=[1, 1, 1])
    res = syf.slope_meta("y ~ double(x) + x", [study]).fit()
    assert_allclose(res.predict({"x": 5}), 35)
    with refused("'x'"):  # a variable of the program never stands in for a column
        res.predict({"z": 5})


def test_an_undefined_value_predicts_nan_with_a_warning():
    res = sy.SlopeMeta(typed("study,term,coef,se\nA,Intercept,1,1\nA,log(x),2,1")).fit()
    with pytest.warns(ValueWarning, match=r"log\(x\).*undefined"):
        assert_allclose(res.predict({"x": [1, 0, -1]}), [1, np.nan, np.nan])


def test_a_misspelt_term_is_an_error_unless_it_is_declared_or_distinct():
    rows = "study,term,coef,se,formula\nA,income,1,1,\nB,incme,1,1,{}\nB,age,1,1,\nA,age,1,1,"
    with refused("'B'", "'incme' (row 3)", "Did you mean 'income'"):
        syf.slope_meta("y ~ income + age", typed(rows.format("")))
    for text in (rows.format("y ~ incme + age"), rows.format("") + "\nB,income,1,1,"):
        assert noted(syf.slope_meta("y ~ income + age", typed(text)).fit(), "not pooled", "incme")


@pytest.mark.parametrize(
    ("formula", "words"),
    [
        ("math ~ ses + sex", ["No study reports the term 'sex'", "'Intercept', 'ses', 'minority'"]),
        ("math ~ minorty", ["Did you mean 'minority'"]),
        ("math ~ ses + I(ses)", ["twice"]),
        ("math ~ 0", ["no term to pool"]),
        ("math ~ (ses", ["cannot be read"]),
        ("math ~ ses minority", ["Q("]),
        (None, ["A formula is text"]),
    ],
)
def test_a_bad_formula_is_named(formula, words, hsb):
    with refused(*words):
        syf.slope_meta(formula, hsb)


@pytest.mark.parametrize(
    ("moderators", "words"),
    [
        ("~ year", ["'year'", "offers 'sector'"]),
        ("math ~ sector", ["no outcome"]),
        ({"sex": "~ sector"}, ["'sex'", "'ses'"]),
        ({"const": "~ sector", "Intercept": "~ n"}, ["more than one formula"]),
        (["sector"], ["a formula"]),
        ("~ has(minority)", ["in quotes"]),
        ("~ has('sex')", ["not identified"]),
        ({"minority": "~ has('minority')"}, ["minority@has", "not identified"]),
        ("~ n + I(2 * n)", ["ses@I(2 * n)", "not identified"]),
        ("~ np.log(n - 47)", ["'school 1224'", "not finite"]),
        ("~ 0", ["no parameter"]),
    ],
)
def test_a_bad_moderator_is_named(moderators, words, hsb):
    with refused(*words):
        sy.SlopeMeta(hsb, moderators=moderators)


def test_a_moderator_must_be_known_and_constant_only_where_it_is_used(hsb):
    with refused("'sector'", "same in every study"):
        sy.SlopeMeta(hsb[hsb.sector == "public"], moderators="~ sector")
    hsb.loc[1, "sector"] = "catholic"
    assert sy.SlopeMeta(hsb).fit("fixed").k_studies == 156
    with refused("'school 1224'", "(row 1)", "'sector'", "constant"):
        sy.SlopeMeta(hsb, moderators="~ sector")
    hsb.loc[:2, "sector"] = None
    with refused("'school 1224'", "'sector' is missing"):
        sy.SlopeMeta(hsb, moderators="~ sector")


def test_the_order_of_a_categorical_moderator_sets_its_reference(hsb):
    hsb["sector"] = pd.Categorical(hsb.sector, ["other", "public", "catholic"])
    for data in (hsb, list(sy.read_studies(hsb))):
        model = sy.SlopeMeta(data, moderators={"ses": "~ sector"})
        assert model.exog_names[-1] == "ses@sector[T.catholic]"


def test_two_models_from_one_study_are_not_independent():
    res = sy.SlopeMeta([sy.Study("A", {"x": 1}, bse=[1])] * 2).fit()
    assert (res.k_studies, res.bse["x"]) == (1, pytest.approx(np.sqrt((1 + 0.6) / 2)))
    assert noted(res, "1 study has several models")


def test_what_a_method_needs_is_named(hsb):
    with refused("'A'", "'x'", "no standard error"):
        sy.SlopeMeta([sy.Study("A", {"x": 1}, nobs=50)])
    with refused("'school 1224'", "mse"):
        sy.SlopeMeta(hsb.drop(columns="mse")).fit("pooled_mse")
    names = [f"x{j}" for j in range(41)]
    wide = [sy.Study(s, dict.fromkeys(names, i), bse=[1] * 41) for i, s in enumerate("ABC")]
    with refused("at most 40 terms"):
        sy.SlopeMeta(wide).fit()
    assert sy.SlopeMeta(wide).fit("mm", structure="diagonal").converged


@pytest.mark.parametrize(
    ("options", "word"),
    [
        ({"method": "dl"}, "'reml'"),
        ({"structure": "toeplitz"}, "'diagonal'"),
        ({"cov_type": "HC0"}, "'CR2'"),
        ({"method": "mm", "cov_type": "observed"}, "likelihood"),
        ({"maxiter": 0}, "maxiter"),
        ({"use_t": "yes"}, "use_t"),
    ],
)
def test_a_bad_option_is_named(options, word, hsb):
    with refused(word):
        sy.SlopeMeta(hsb).fit(**options)


def test_log_odds_are_not_passed_off_as_risks(nhanes):
    table = sy.datasets.load("nhanes_logit_models").query("study == 'part 1'")
    with pytest.warns(ValueWarning, match="use LogitGNLS"):
        syf.slope_meta("diabetes ~ age + bmi", table).fit("fixed").validate(nhanes)
    res = syf.slope_meta("diabetes ~ age + bmi", table.assign(events=90)).fit("fixed")
    assert noted(res, "log odds")
    with refused("scale of their link"):
        res.validate(nhanes)
