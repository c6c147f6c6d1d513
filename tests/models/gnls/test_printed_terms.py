"""Terms and precisions as papers print them, each beside the same model in our own notation."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special
from statsmodels.tools.sm_exceptions import ValueWarning

import sm_synth as sy
import sm_synth.formula.api as syf
from tests.models.gnls.papers import ROWS, paper
from tests.support import cautions, copied, noted, refused, typed

FORMULA = "y ~ age + sex + killip"
CLASSES = np.array(["I", "II", "III", "IV"])
_RNG = np.random.default_rng(0)
_CLASS = np.digitize(ROWS.age / 20 + _RNG.normal(size=len(ROWS)), [2.5, 3.5, 4.5])
PEOPLE = ROWS[["age", "sex", "bmi"]].assign(
    age=ROWS.age + _RNG.choice([0, 0.5], len(ROWS)),
    killip=CLASSES[_CLASS],
    grade=_CLASS + 1,
    size=np.array(["<=20", "20-50", "50-80", ">80"])[_CLASS],
    pulse=ROWS.sbp - 30,
    race=_RNG.choice(["white", "black", "asian"], len(ROWS)),
)
RISKS = PEOPLE.assign(
    y=special.expit(PEOPLE.age / 30 - 4 + 0.3 * (ROWS.sex == "male") + _CLASS / 2)
)
COHORT = PEOPLE.assign(y=_RNG.binomial(1, RISKS.y))
WHOLE = paper("Whole", "age + sex + killip", RISKS)


def model(*tables, reference=PEOPLE, **options):
    return syf.logit_gnls(FORMULA, pd.concat(tables), reference=reference, **options)


def printed(conditions, rows, **columns):
    """Return a noiseless paper on these indicators, with the first of them typed as `rows`."""
    made = RISKS.assign(**{f"x{j}": 1.0 * RISKS.eval(c) for j, c in enumerate(conditions)})
    table = paper("Lee", " + ".join(made.columns[-len(conditions) :]), made)[1 : len(rows) + 1]
    cells = pd.DataFrame([f"{row}||".split("|")[:3] for row in rows], index=table.index).replace(
        "", None
    )
    names = ["term", "level", "reference_level"]
    return table.assign(**dict(zip(names, cells.T.to_numpy(), strict=False)), **columns)


@pytest.mark.parametrize(
    ("rows", "conditions"),
    [
        (["Age \u226575"], ["age >= 75"]),
        (["age over 60 years", "Pulse >100 bpm"], ["age > 60", "pulse > 100"]),
        (["age 45-64", "age 65+"], ["45 <= age < 65", "age >= 65"]),
        (["age 65-75", "age >75"], ["65 <= age <= 75", "age > 75"]),
        (["age 65-75", "age \u226575"], ["65 <= age < 75", "age >= 75"]),
        (["female"], ["sex == 'female'"]),
        (["Male sex", "Black"], ["sex == 'male'", "race == 'black'"]),
        (["Women vs men"], ["sex == 'female'"]),
        (["Killip II-III", "Killip IV"], ["1 < grade < 4", "grade == 4"]),
        (["Killip class II\u2013IV"], ["grade > 1"]),
        (["Killip \u2265III"], ["grade > 2"]),
        (["Killip class >I", "pulse >100/min"], ["grade > 1", "pulse > 100"]),
        (["Killip 3 or 4"], ["grade > 2"]),
        (["Killip III vs I/II"], ["grade == 3", "grade == 4"]),
        (["killip|III vs I/II"], ["grade == 3", "grade == 4"]),
        (["killip|II-III|I", "killip|IV|I"], ["1 < grade < 4", "grade == 4"]),
        (["grade|III/IV vs I/II"], ["grade > 2"]),
        (["Grade II", "Grade 3-4"], ["grade == 2", "grade > 2"]),
        (["size >20"], ["grade > 1"]),
        (
            ["Killip I and age 65-75", "Killip II-IV and age 65-75", "female"],
            ["grade == 1 and 65 <= age <= 75", "grade > 1 and 65 <= age <= 75", "sex == 'female'"],
        ),
        (["age 75+||age 65-74", "I(age < 55)"], ["age >= 75", "age < 55", "55 <= age < 65"]),
        (
            ["Killip I and age 65+||Killip I and age <65", "Killip IV+"],
            ["grade == 1 and age >= 65", "grade == 4", "1 < grade < 4"],
        ),
        (["Killip, per class"], ["grade"]),
        (["Killip class (per 1 class increase)"], ["grade"]),
        (["killip|per class", "sex|male vs female"], ["grade", "sex == 'male'"]),
        (["size per category"], ["grade"]),
    ],
)
def test_a_printed_term_is_the_group_that_it_names(rows, conditions):
    res = model(WHOLE, printed(conditions, rows), missing_adjusters="ignore").fit()
    assert res.qe.df == len(rows)
    assert res.qe.statistic < 1e-6


def test_a_formula_and_a_footnote_may_hold_printed_terms():
    rows, conditions = (
        ["killip|III-IV vs I", "age"],
        ["grade > 2", "age", "grade == 2", "bmi >= 30"],
    )
    for columns in (
        {"formula": "y ~ killip + age + I(bmi >= 30)"},
        {"adjusted_for": "BMI \u226530 kg/m2"},
    ):
        res = model(WHOLE, printed(conditions, rows, **columns)).fit()
        assert (res.qe.df, res.qe.statistic < 1e-6) == (2, True)
        assert list(res.study_fit.loc["Lee"].index) == ["killip[T.III-IV]", "age"]


def test_a_category_that_the_cohort_cannot_form_is_skipped():
    own = printed(
        ["grade == 2", "grade == 3", "grade == 4", "age >= 60"],
        ["killip|II|I", "killip|III|I", "killip|IV|I", "age|60-119|<60"],
    )
    extra = own.assign(coef=2.0, level=["Unknown", "T4", "V", "120+"])
    res = model(
        WHOLE,
        own,
        extra,
        extra[-1:].assign(level="Missing"),
        extra[:1].assign(term="I(bmi > 99)[T.True]", level=None, reference_level=None),
    ).fit()
    assert (res.qe.df, res.qe.statistic < 1e-6) == (4, True)
    assert all(noted(res, level, "skipped") for level in ("Unknown", "T4", "120+", "Missing", "99"))


def test_a_level_that_may_be_another_by_a_second_name_is_skipped_loudly():
    own = printed(
        ["race == 'black'", "race == 'asian'"], ["race|african|white", "race|asian|white"]
    )
    with pytest.warns(ValueWarning, match="'african'.*'black'"):
        res = model(WHOLE, own).fit()
    assert res.qe.statistic < 1e-6
    assert "spell the two alike" in cautions(res)


@copied
def test_a_reference_level_that_studies_differ_in_is_a_caution():
    other = paper("Other", "age + sex + C(killip, Treatment('IV'))", RISKS)
    partial = WHOLE[~WHOLE.term.str.endswith("III]")].assign(study="Partial")
    with pytest.warns(ValueWarning, match="'Partial'.*differ in theirs"):
        res = model(WHOLE, other, partial).fit()
    assert "differ in theirs" in cautions(res)
    assert res.qe.statistic < 1e-6


def test_a_crude_models_groups_are_compared_with_their_common_reference():
    own = printed(["1 < grade < 4", "grade == 4"], ["Killip II-III", "Killip IV+"], model="crude")
    assert model(WHOLE, own).fit().qe.statistic < 1e-6


def test_a_ratio_of_one_with_no_interval_is_the_reference():
    own = printed(["age >= 75", "age < 55", "55 <= age < 65"], ["age 75+", "age <55"], n=3000)
    res = model(WHOLE.assign(n=3000), own, own[:1].assign(term="age 65-74", coef=0, se=np.nan))
    assert (res.fit().qe.df, res.fit().qe.statistic < 0.01) == (2, True)


def test_a_sex_is_not_ignored_where_the_reference_codes_it_in_numbers():
    coded = PEOPLE.assign(sex=1 * (PEOPLE.sex == "male"))
    with refused("'female'", "'sex'"):
        model(printed(["age"], ["female"]), reference=coded, missing_adjusters="ignore")
    table = printed(["age", "bmi"], ["black", "bmi"])
    with pytest.warns(ValueWarning, match="'black' is dropped.*can be read"):
        listed = model(WHOLE, table, missing_adjusters=["black"])
    assert "black" not in listed._problem.reported.labels[1]


def test_a_skipped_row_leaves_its_footnote_and_criteria_to_its_model():
    own = paper("Lee", "killip + bmi", RISKS.query("age >= 40"))[1:4]
    first = own[:1].assign(term="killip[T.Unknown]", adjusted_for="bmi", eligibility="age >= 40")
    assert model(WHOLE, first, own).fit().qe.statistic < 1e-6


@pytest.mark.parametrize(
    ("rows", "words"),
    [
        (["current"], ["2 readings", "'smoking current'", "'alcohol current'"]),
        (["age \u226565", "age \u226575"], ["overlap", "I(age >= 65) and I(age >= 75)"]),
        (["race per class"], ["order", "ordered Categorical"]),
        (["size >30"], ["cuts through", "'20-50'"]),
        (["race|blakc|white"], ["'blakc'", "absent"]),
        (["killip"], ["'killip[T.II]'"]),
        (["heart rate >100"], ["more than a name"]),
        (["race[T.african]", "race[T.asian]"], ["'african'", "'black'"]),
        (["age x Killip severity"], ["'killip'"]),
        (["pulses"], ["'pulse'"]),
        (["ever smoker"], ["'smoking'"]),
        (["high bmi"], ["'bmi'"]),
    ],
)
def test_what_has_two_readings_or_none_is_refused_even_under_ignore(rows, words):
    habits = np.resize(["never", "current"], len(PEOPLE))
    with refused("'Lee'", *words):
        table = printed(["age", "bmi"], rows)
        model(
            WHOLE,
            table,
            reference=PEOPLE.assign(smoking=habits, alcohol=habits),
            missing_adjusters="ignore",
        )


def test_one_error_lists_a_sheets_problems_and_the_names_to_paste():
    first = printed(["age", "bmi", "pulse"], ["glucose", "family history", "troponin >14 ng/L"])
    second = printed(["age", "bmi"], ["race per class", "albumin"], eligibility="height > 150")
    names = ["glucose", "family history", "troponin >14 ng/L", "albumin"]
    with refused("order of the levels", "'height'", "'Lee'", "'Kim'", f"missing_adjusters={names}"):
        model(WHOLE, first, second.assign(study="Kim"))
    assert noted(model(WHOLE, first, missing_adjusters=names).fit(), "lacks", "'glucose'")
    with refused("'family history'"):
        model(WHOLE, first, missing_adjusters=["Glucose", "troponin"])


def test_a_bound_on_p_and_a_bare_intercept_are_as_good_as_nothing():
    def fit(text):
        return syf.logit_gnls("y ~ age", typed(text), reference=COHORT).fit()

    res = fit("study,term,coef,p,n\nA,age,0.04,<0.001,900")
    assert_allclose(res.bse, fit("study,term,coef,n\nA,age,0.04,900").bse)
    assert noted(res, "p is only a bound")
    res = fit("study,term,coef,se\nA,Intercept,-9,\nA,age,0.04,0.01")
    assert_allclose(res.params, fit("study,term,coef,se\nA,age,0.04,0.01").params)
    assert noted(res, "intercept", "'A'", "skipped")


def test_an_equation_with_no_n_is_one_of_a_thousand_people():
    equation = WHOLE.drop(columns="se")
    res = model(equation, reference=COHORT).fit("adaptive")
    assert_allclose(
        res.params, model(equation.assign(n=1000), reference=COHORT).fit("adaptive").params
    )
    assert noted(res, "'Whole'", "1,000 people")
    with refused("'Whole'", "no standard error", 'fit("adaptive")'):
        res.model.fit()
    with refused("'Whole'", "standard error"):
        syf.slope_meta(FORMULA, pd.concat([equation, WHOLE.assign(study="B")]))


SCORE = "study,term,level,per,points\n" + "\n".join(
    ["S,age,,10,2", "S,sex,female,,0", "S,sex,male,,2"]
    + [f"S,killip,{level},,{3 * j}" for j, level in enumerate(CLASSES)]
)


def test_a_score_gives_the_slopes_proportions_at_any_scale():
    score, few = pd.read_csv(typed(SCORE)), COHORT[:200]
    res = model(score, reference=few).fit("adaptive")
    tenfold = model(score.eval("points = 10 * points"), reference=few).fit("adaptive")
    assert_allclose([tenfold.params, tenfold.bse], [res.params, res.bse], rtol=1e-6)
    truth, table = WHOLE.set_index("term").coef, res.borrowing
    errors = [(((coef - truth) / table.own_se) ** 2).sum() for coef in (table.coef, table.own_coef)]
    assert errors[0] < 0.8 * errors[1]
    assert_allclose(res.study_fit.fitted, res.study_fit.reported, rtol=0.5)
    assert noted(res, "points", "'S'")
    turned = model(score.eval("points = -points"), reference=few).fit("adaptive").borrowing
    assert (abs(turned.coef - turned.own_coef) < 0.5 * turned.own_se).all()
    studies = sy.read_studies(typed(SCORE))
    assert sy.read_studies(typed(studies.to_csv())) == studies


def test_what_a_score_cannot_do_is_refused():
    score = pd.read_csv(typed(SCORE))
    with refused("'S'", "no scale", 'fit("adaptive")'):
        model(score, reference=COHORT).fit()
    with refused("'S'", "no scale"):
        syf.slope_meta(FORMULA, score)
    with refused("do not identify"):
        model(score)
    with refused("'S'", "'bmi'", "points beside coefficients"):
        model(score, pd.DataFrame({"study": ["S"], "term": "bmi", "coef": 0.1, "se": 0.1}))
    assert sy.read_studies(WHOLE.assign(points=7))["Whole"].moderators == {"points": 7}
