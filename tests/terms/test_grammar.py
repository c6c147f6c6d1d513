"""One grammar of terms. Each label is set beside its column as statsmodels would be given it."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import special
from statsmodels.tools.sm_exceptions import ValueWarning

import sm_synth as sy
import sm_synth.formula.api as syf
from tests.models.gnls.papers import ROWS, paper
from tests.support import noted, refused, typed

_RNG = np.random.default_rng(0)
PEOPLE = ROWS[["age", "sex", "bmi", "sbp", "chol", "hdl"]].assign(
    treated=_RNG.binomial(1, special.expit(ROWS.sbp / 20 - 7)),
    pain=np.array(["none", "atypical", "typical"])[
        np.digitize(ROWS.age / 20 + _RNG.normal(size=len(ROWS)), [2, 3])
    ],
    diabetes=np.where(ROWS.hba1c > 6, "yes", "no"),
    heart_rate=ROWS.waist * 0.7,
)
FORMULA = "y ~ age + sex + bmi + np.log(chol) + treated + pain"
RISKS = PEOPLE.assign(
    y=special.expit(
        PEOPLE.eval("age / 30 + bmi / 20 + log(chol) + treated / 2 - 9")
        + 0.4 * (PEOPLE.sex == "male")
        + 0.8 * (PEOPLE.pain == "typical")
    )
)
WHOLE = paper("Whole", FORMULA[4:], RISKS)
FEMALE, TYPICAL = "(sex == 'female')", "(pain == 'typical')"


def printed(columns, **cells):
    """Return a noiseless paper on some columns, each under the label that is its key."""
    values = {**RISKS, "log": np.log, "np": np}
    made = {f"x{j}": 1.0 * eval(code, values) for j, code in enumerate(columns.values())}
    table = paper("Lee", " + ".join(made), RISKS.assign(**made))
    return table.assign(term=["Intercept", *columns], **cells)


def model(*tables, **options):
    return syf.logit_gnls(FORMULA, pd.concat([WHOLE, *tables]), reference=PEOPLE, **options)


def assert_exact(table, **options):
    """Check that every row is used, and is just what the true model implies for it."""
    res = model(table, **options).fit()
    assert res.qe.df == len(table)
    assert res.qe.statistic < 1e-6
    return res


@pytest.mark.parametrize(
    "columns",
    [
        {"Age": "age", "Age squared": "age ** 2", "BMI\xb3": "bmi ** 3", "sqrt hdl": "hdl ** 0.5"},
        {"Ln Age": "log(age)", "Ln Age, Squared": "log(age) ** 2", "Square of BMI": "bmi ** 2"},
        {"Chol (per doubling)": "np.log2(chol)", "HDL per doubling": "np.log2(hdl)"},
        {"log2 chol": "np.log2(chol)", "HDL (log10)": "np.log10(hdl)", "log_sbp": "log(sbp)"},
        {"log3(chol)": "log(chol) / log(3)", "Ln HDL >4": "log(hdl) > 4"},
        {"BMI (kg/m\xb2)": "bmi", "Age, years": "age", "SBP in mm Hg": "sbp"},
        {"Treated (1=Yes, 0=No)": "treated", "Sex (female = 1)": FEMALE},
        {"Treated (0=Yes, 1=No)": "1 - treated", "Diabetes (yes/no)": "diabetes == 'yes'"},
        {"Age (years) \u226565": "age >= 65", "Heart rate >70 beats per minute": "heart_rate > 70"},
        {"Ln Age": "log(age)", "Female": FEMALE, "Ln Age \xd7 female": f"log(age) * {FEMALE}"},
        {"Male": f"~{FEMALE}", "age": "age", "Age x female": f"age * {FEMALE}"},
        {"Typical pain": TYPICAL, "Diabetes * typical": f"(diabetes == 'yes') * {TYPICAL}"},
        {"Women": FEMALE, "age 65+": "age >= 65", "age 65+ \xd7 women": f"(age >= 65) * {FEMALE}"},
        {"Age per 5 years \xd7 BMI squared": "age / 5 * bmi ** 2"},
        {
            "age": "age",
            "pain[T.atypical]": "pain == 'atypical'",
            "pain[T.typical]": TYPICAL,
            "Age \xd7 pain[T.typical]": f"age * {TYPICAL}",
        },
        {
            "ln(sbp) \xd7 treated[T.0]": "log(sbp) * (1 - treated)",
            "ln(sbp) \xd7 treated[T.1]": "log(sbp) * treated",
        },
        {"bmi:sex[T.female]": f"bmi * {FEMALE}", "bmi:sex[T.male]": f"bmi * ~{FEMALE}"},
    ],
    ids=lambda columns: ascii(next(iter(columns))),
)
def test_a_term_is_the_column_that_its_words_name(columns):
    assert_exact(printed(columns))


@pytest.mark.parametrize(
    "term",
    [
        "bmi \u226530 if treated",
        "age \u226565 in men",
        "age \u226565 women",
        "bmi >30 untreated",
        "sbp 140+ among smokers",
        "BMI (men)",
        "Age (decades)",
        "Treated (1=Yes, 2=No)",
        "Age squared if old",
    ],
)
def test_a_term_is_read_whole_or_refused(term):
    with refused("'Lee'", "not understood", f"{term!r}: ...,"):
        model(printed({term: "bmi"}), missing_adjusters="ignore")


def test_words_after_a_range_are_a_unit_only_if_they_are_one():
    with refused("'Lee'", "'30+ if treated' is not a range"):
        table = printed({"a": "25 <= bmi", "b": "bmi >= 30"})[1:]
        model(table.assign(term="bmi", range=["25-30", "30+ if treated"], reference_level="<25"))
    with pytest.warns(ValueWarning, match="'Lee'.*'furlongs' is taken as the unit"):
        assert_exact(printed({"bmi >30 furlongs": "bmi > 30"}))
    with pytest.warns(ValueWarning, match=r"'Age \(months\)'.*'age \* 12'"):
        model(printed({"Age (months)": "age"}))
    assert_exact(printed({"Age (months)": "age * 12"}), glossary={"Age (months)": "age * 12"})


def test_one_variable_in_two_units_is_refused_and_the_advice_mends_it():
    first, second = printed({"chol (mg/dL)": "chol"}), printed({"chol (mmol/L)": "chol / 38.67"})
    both = pd.concat([first, second.assign(study="Kim")])
    with refused("'Lee'", "'Kim'", "mmol/l", "glossary"):
        model(both)
    assert_exact(both, glossary={"chol (mmol/L)": "chol / 38.67"})


@pytest.mark.parametrize("route", ["label", "per"])
def test_an_amount_carries_into_its_products_and_squares(route):
    age = "Age (per 5 years)" if route == "label" else "Age"
    columns = {age: "age / 5", "Female": FEMALE, "Age \xd7 female": f"age / 5 * {FEMALE}"}
    table = printed({**columns, "Age squared": "(age / 5) ** 2"})
    if route == "per":
        table["per"] = [None, 5, None, None, None]
    assert noted(assert_exact(table), "'Age squared'", "per 25")
    assert_exact(sy.read_studies(table).to_frame())
    # The note's advice, for a paper whose product is per year.
    table = printed({age: "age / 5", "age:bmi": "age * bmi"})
    assert_exact(table.assign(per=[None, 5 if route == "per" else None, 1]))


def test_a_products_amount_is_not_guessed_from_an_sd():
    table = printed({"bmi": "bmi", "bmi:age": "bmi * age"}).assign(per=[None, "1 SD", None])
    with pytest.warns(ValueWarning, match="'bmi:age'.*per unit"):
        sy.read_studies(table)


def pooled(terms, formula=None, coef=1.0, **options):
    studies = options.pop("study", [f"S{j}" for j in range(len(terms))])
    cells = {name: options.pop(name) for name in ("reference_level",) if name in options}
    table = pd.DataFrame({"study": studies, "term": terms, "coef": coef, "se": 0.1, **cells})
    made = syf.slope_meta(formula, table, **options) if formula else sy.SlopeMeta(table, **options)
    return made.fit("fixed")


@pytest.mark.parametrize(
    ("terms", "coef", "formula", "name"),
    [
        (["age \u226565", "age >=65 years", "Age 65+"], 1, None, "age \u226565"),
        (["age \u226565", "age >=65 years"], 1, "y ~ I(age >= 65)", "I(age >= 65)"),
        (["age 65+", "age \u226565"], 1, "y ~ Q('age 65+')", "Q('age 65+')"),
        (["Age squared", "Age\xb2"], 1, None, "Age squared"),
        (["Age (years)", "Age, y"], 1, "y ~ age", "age"),
        (["BMI (kg/m2)", "bmi"], 1, None, "bmi"),
        (["female", "Male sex", "Women vs men"], [1, -1, 1], "y ~ sex", "sex[T.female]"),
        (["female", "male"], [-1, 1], "y ~ male", "male"),
        (["Age \xd7 female", "age x Women"], 1, "y ~ age:sex", "age:sex[T.female]"),
        (["log2(x)", "ln(x)", "log10 x"], np.log([2, np.e, 10]), None, "log(x)"),
        (["x per doubling", "Ln x"], np.log([2, np.e]), "y ~ np.log(x)", "np.log(x)"),
        (["log2 x", "Ln x"], np.log10([2, np.e]), "y ~ np.log10(x)", "np.log10(x)"),
    ],
)
def test_pooling_knows_the_same_words(terms, coef, formula, name):
    res = pooled(terms, formula, coef)
    assert res.params.to_dict() == pytest.approx({name: 1})
    assert (res.qe.df, res.qe.statistic) == pytest.approx((len(terms) - 1, 0))


def test_bases_of_logarithms_convert_their_errors_too():
    sheet = """
        study,term,HR,lower,upper
        A,log2(crp),1.20,1.05,1.37
        B,log10(crp),2.10,1.30,3.39
    """
    table = pd.read_csv(typed(sheet))
    coef = np.log(table.HR) / np.log([2, 10])
    weight = (np.log(table.upper / table.lower) / 3.919928 / np.log([2, 10])) ** -2
    res = syf.slope_meta("y ~ np.log(crp)", table).fit("fixed")
    expected = [np.average(coef, weights=weight), weight.sum() ** -0.5]
    assert_allclose([*res.params, *res.bse], expected, rtol=1e-5)


def test_pooling_keeps_apart_what_may_differ():
    for other in ("age \u226565 in men", "age \u226565 vs <45", "age \u226565 furlongs"):
        assert len(pooled(["age \u226565", other]).params) == 2
    for other in ("glucose (mmol/L)", "glucose", "glucose per 1 mmol/L"):
        with pytest.warns(ValueWarning, match="not pooled"):
            assert len(pooled(["glucose (mg/dL)", other]).params) == 2
    advised = {"glucose (mg/dL)": "glucose"}
    assert len(pooled(["glucose (mg/dL)", "glucose"], glossary=advised).params) == 1
    with pytest.warns(ValueWarning, match="beside other ranges in 'A' than in 'B'"):
        pooled(["age 45-64", "age 65+", "age \u226565"], study=list("AAB"))
    against = ["age <65", "age <65 years"]
    assert len(pooled(["age 65+", "age \u226565"], reference_level=against).params) == 1


def test_a_parameter_keeps_the_label_that_every_study_gives_it():
    res = pooled(["Age squared", "bmi (kg/m2)", "Intercept"], coef=[2, 3, 0], study=list("AAA"))
    assert res.predict({"Age squared": [4], "bmi (kg/m2)": [1]}).tolist() == pytest.approx([11])


WORDS = ["age", "Ln", "log2", "squared", "female", "\xd7", "x", "(", ")", "per", "5", "years", ">"]
WORDS += ["65", "-", "vs", "typical", "pain", "bmi", "(1=yes)", ",", ":", "[T.typical]", "if", "^2"]


@settings(max_examples=30, deadline=None, derandomize=True)
@given(st.lists(st.sampled_from(WORDS), min_size=1, max_size=5), st.booleans())
@pytest.mark.filterwarnings("ignore::statsmodels.tools.sm_exceptions.ValueWarning")
def test_any_words_give_a_model_or_a_clear_error(words, projected):
    table = WHOLE[-1:].assign(study="Lee", term=" ".join(words))
    try:
        made = model(table) if projected else syf.slope_meta(FORMULA, pd.concat([WHOLE, table]))
    except sy.InputError as error:
        said = str(error)
    else:
        said = " ".join([*made.describe().study, *made.fit("fixed").notes])
    assert "Lee" in said


@pytest.mark.parametrize(("per", "wanted"), [(None, 0.03), (1, 0.3), (5, 0.06)])
def test_an_amount_is_carried_once_however_often_the_table_is_written(per, wanted):
    terms = ["age per 10 years", "bmi", "age:bmi"]
    table = pd.DataFrame({"study": "A", "term": terms, "coef": 0.3, "se": 0.1, "keep_label": "yes"})
    studies = sy.read_studies(table.assign(per=[None, None, per]))
    for _ in range(2):
        studies = sy.read_studies(studies.to_frame())
        assert studies[0].params.tolist() == pytest.approx([0.3, 0.3, wanted])
