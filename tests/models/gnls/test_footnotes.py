"""Models' names, footnotes and entry criteria, in the words that papers use."""

import pandas as pd
import pytest
from statsmodels.tools.sm_exceptions import ValueWarning

import sm_synth as sy
from tests.models.gnls.papers import RISKS, ROWS, WHOLE, assert_truth, fit, paper
from tests.support import copied, noted, refused, typed


def exposure(terms, **columns):
    """Return the row of BMI alone, from a model that statsmodels fitted with these terms."""
    return paper("A", terms, **columns).query("term == 'bmi'")


@pytest.mark.parametrize(
    "name", ["Crude model", "Unadjusted OR", "Model 1 (crude)", "Univariate analysis", "cOR"]
)
def test_any_name_for_crude_makes_each_variable_a_regression(name):
    res = fit(WHOLE, *(paper("A", term, model=name)[1:] for term in ("age", "bmi")))
    assert_truth(res)
    assert noted(res, name, "a model of its own")


@pytest.mark.parametrize("name", ["Not adjusted for HDL", "Multivariate", "1", "Corrected"])
def test_other_names_keep_one_regression(name):
    assert_truth(fit(WHOLE, paper("A", "age + bmi", model=name)[1:]))


@pytest.mark.parametrize("order", [1, -1])
@pytest.mark.parametrize(
    "footnote",
    [
        "Model {} + {}",
        "+ {1}",
        "Additionally adjusted for {1}",
        "as above, plus {1}",
        "variables in model {} and {}",
        "Model {} covariates; {} (continuous)",
    ],
)
def test_a_footnote_builds_on_an_earlier_model_in_any_order_of_rows(footnote, order):
    models = [
        exposure("bmi + age", model="Model 1", adjusted_for="age (years)"),
        exposure("bmi + age + hdl", model="Model 2", adjusted_for=footnote.format(1, "hdl")),
        exposure("bmi + age + hdl + sbp", model="3", adjusted_for=footnote.format(2, "sbp")),
    ]
    res = fit(WHOLE, *models[::order], missing_adjusters="ignore")
    assert_truth(res)
    assert not noted(res, "lacks")


@pytest.mark.parametrize("formula", [None, "y ~ bmi + age"])
def test_it_takes_over_the_terms_that_the_earlier_model_printed(formula):
    first = paper("A", "bmi + age", model="1", formula=formula)
    second = exposure("bmi + age + hdl", model="2", adjusted_for="Model 1 + hdl")
    assert_truth(fit(WHOLE, first, second))


def test_beside_another_exposure_it_takes_over_the_adjusters_alone():
    first = paper("A", "waist + age", model="1", adjusted_for="age").query("term == 'waist'")
    second = exposure("bmi + age + hdl", model="2", adjusted_for="Model 1 + hdl")
    assert_truth(fit(WHOLE, first, second))


@pytest.mark.parametrize("footnote", ["Model 1 + hdl", "further adjusted for hdl", "Model 2, hdl"])
def test_a_model_that_is_not_in_the_sheet_is_refused_and_not_ignored(footnote):
    own = exposure("bmi + hdl", model="Model 2", adjusted_for=footnote)
    with refused("'A'", "builds on", "List all"):
        fit(WHOLE, own, missing_adjusters="ignore")
    assert sy.SlopeMeta(own).fit().params["bmi"] == pytest.approx(own.coef.iloc[0])


@pytest.mark.parametrize(
    ("terms", "columns", "words"),
    [
        ("bmi", {"model": "Fully adjusted"}, "taken to hold only 'bmi'"),
        ("bmi + hdl", {"model": "Age- and sex-adjusted"}, "hold only|as one regression"),
        ("bmi + hdl", {"model": "Age-adjusted", "adjusted_for": "age"}, "as one regression"),
        ("bmi + hdl", {"adjusted_for": "unadjusted"}, "as one regression"),
    ],
)
def test_a_name_that_says_something_else_than_the_rows_is_warned_of(terms, columns, words):
    with pytest.warns(ValueWarning, match=words):
        fit(WHOLE, paper("A", terms, **columns)[1:])


@pytest.mark.parametrize(
    ("text", "query"),
    [
        ("men aged 40\u201369 years", "sex == 'male' and 40 <= age <= 69"),
        ("Women", "sex == 'female'"),
        ("men and women aged 45 or older", "age >= 45"),
        ("sex = F; age: 45+", "sex == 'female' and age >= 45"),
        ("age between 40 and 60 and smoker = no", "40 <= age <= 60 and smoker == 0"),
        ("age =< 60 y", "age <= 60"),
        ("bmi < 25 or bmi > 30; age > 50", "(bmi < 25 or bmi > 30) and age > 50"),
    ],
)
def test_entry_criteria_in_words_select_the_rows_that_pandas_does(text, query):
    res = fit(WHOLE, paper("A", "bmi", RISKS.query(query), eligibility=text))
    assert_truth(res)
    assert res.populations.eligible_rows["A"] == len(ROWS.query(query))


@pytest.mark.parametrize("text", ["bmi < 27,5", "men or women aged >= 40"])
def test_entry_criteria_with_two_readings_are_refused(text):
    with refused("'A'", "eligibility"):
        fit(WHOLE, paper("A", "bmi", eligibility=text))


@pytest.mark.parametrize(
    ("variable", "mean"),
    [("Women", "sex == 'female'"), ("Male sex", "sex == 'male'"), ("Smoker (no)", "smoker == 0")],
)
def test_a_percent_counts_the_people_that_its_words_name(variable, mean):
    sheet = pd.DataFrame({"study": ["A"], "variable": variable, "percent": 30})
    res = fit(WHOLE, paper("A", "bmi"), characteristics=sheet)
    weights = res._problem.rows.populations[1].weights
    assert (weights * ROWS.eval(mean)).mean() == pytest.approx(0.3)


@pytest.mark.parametrize(
    ("column", "sex", "kind"),
    [("male", "male", int), ("Female", "female", bool), ("is_male", "male", float)],
)
@pytest.mark.parametrize("words", ["Women", "Female sex", "Sex: female", "Sex (women)"])
@copied
def test_a_sex_is_found_in_a_column_of_0_and_1(column, sex, kind, words):
    rows = ROWS.drop(columns="sex").assign(**{column: (ROWS.sex == sex).astype(kind)})
    table = pd.concat([WHOLE, paper("A", "bmi"), paper("B", "bmi", eligibility="men aged 40-69")])
    sheet = pd.DataFrame({"study": ["A"], "variable": words, "percent": 30})
    res = fit(table, reference=rows, characteristics=sheet)
    assert res.populations.eligible_rows["B"] == len(
        ROWS.query("sex == 'male' and 40 <= age <= 69")
    )
    weights = res._problem.rows.populations[1].weights
    assert (weights * (ROWS.sex == "female")).mean() == pytest.approx(0.3)


def test_a_sex_is_not_guessed_from_codes_of_1_and_2():
    rows = ROWS.drop(columns="sex").assign(male=1 + (ROWS.sex == "female"))
    with refused("'A'", "'women'", "reference lacks"):
        fit(WHOLE, paper("A", "bmi", eligibility="women aged 40-69"), reference=rows)


def test_a_word_beside_a_percent_is_not_dropped_as_a_unit():
    sheet = typed("study,variable,percent\nA,Smoker (never),30")
    with refused("'A'", "'smoker' has no level 'never'"):
        fit(WHOLE, paper("A", "bmi"), characteristics=sheet)
