"""Labels as R, Stata and reviewers write them."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from statsmodels.tools.sm_exceptions import ValueWarning

import sm_synth as sy
import sm_synth.formula.api as syf
from sm_synth.terms.labels import parse_label
from tests.support import FIVE, assert_five, noted, people, refused, typed


def five(labels, signs=(1,) * 5, **columns):
    """Write the five studies, under one label or a label each."""
    coef, se = FIVE
    table = {"study": list("ABCDE"), "term": labels, "coef": np.multiply(coef, signs), "se": se}
    return typed(pd.DataFrame(table | columns).to_csv(index=False))


OPPOSITE = (1, 1, -1, 1, -1)


def sided(first, second):
    return [first if sign > 0 else second for sign in OPPOSITE]


@pytest.mark.parametrize(
    "label",
    [
        *("blood.pressure", "ph.ecog", "gdp.real", "c.peptide", "o.sat", "Sepal.Length"),
        *("Age (years)", "Age(years)", "BMI (kg/m^2)", "HDL (mg/dL)", "Power (W)", "wt.loss (kg)"),
        *("drinks #/day", "# of children", "time in hospital", "class", "Diff", "25(OH)D"),
        *("waist/hip", "Age (years) > 65", "race___1", "% body fat", "Women's age", "max (kg)"),
    ],
)
def test_a_label_is_a_name_unless_it_is_plainly_an_expression(label):
    res = sy.SlopeMeta(five(label)).fit()
    assert_five(res, label)
    assert_five(syf.slope_meta(f"y ~ Q({label!r})", five(label)).fit())
    through_origin = syf.slope_meta(f"y ~ 0 + Q({label!r})", five(label)).fit()
    assert_allclose(through_origin.predict({label: [2.0]}), 2 * res.params.iloc[0])
    assert sy.SlopeMeta(five(label), [label]).fit().t_test(f"{label} = 0").pvalue < 1e-9


def test_a_dotted_name_is_a_variable_in_formulas_and_expressions():
    rows = people().rename(columns={"w": "ph.ecog", "x": "Age (years)"})
    table = "study,term,coef,se,formula\nA,log(ph.ecog),1,.2,y ~ log(ph.ecog) + Age (years)"
    res = syf.gnls("y ~ np.log(ph.ecog) + Q('Age (years)')", typed(table), reference=rows).fit()
    plain = "study,term,coef,se,formula\nA,log(w),1,.2,y ~ log(w) + x"
    wanted = syf.gnls("y ~ np.log(w) + x", typed(plain), reference=people()).fit()
    assert_allclose(res.params, wanted.params)
    assert_allclose(res.predict(rows), wanted.predict(people()))


@pytest.mark.parametrize("pair", [("age", "age#sex"), ("drinks #/day", "drinks #/week")])
def test_a_hash_starts_no_comment(pair):
    table = f"study,term,coef,se\nA,{pair[0]},1,1\nB,{pair[1]},3,1"
    assert sy.SlopeMeta(typed(table)).fit().params.to_dict() == {pair[0]: 1, pair[1]: 3}


@pytest.mark.parametrize(
    "spellings",
    [
        ("a:b", "c.a#c.b", "c.b#c.a", "c.a # c.b"),
        ("race[T.2]", "2.race", "factor(race)2", "as.factor(race)2", "C(race)[T.2.0]"),
        ("race[T.2]", "factor(race, levels = c(1, 2))2", 'relevel(factor(race), ref = "1")2'),
        ("race[T.2]", "_Irace_2", "[race=2]", "[race = 2.00]"),
        ("age:race[T.2]", "2.race#c.age", "age:factor(race)2", "factor(race)2:age"),
        ("I(age ** 2)", "c.age#c.age", "I(age^2)", "age^2"),
        ("I(bmi >= 30)[T.True]", "I(bmi >= 30)TRUE", "bmi >= 30TRUE"),
        ("Q('a b')[T.c]", "`a b`c", "a b[T.c]", "factor(`a b`)c"),
        ("g[T.b]", "C(g, contr.treatment(base='a'))[T.b]"),
        ("log(x)", "ln(x)", "Log (x)", "LN(x)"),
    ],
)
def test_dialects_give_one_key(spellings):
    assert len({parse_label(text).key for text in spellings}) == 1


def test_statas_interaction_is_patsys():
    assert_five(sy.SlopeMeta(five("c.age#c.bmi")).fit(), "age:bmi")
    for label in ("c.age#c.bmi", "age#bmi", "age*bmi", "age by bmi", "Age x BMI"):
        assert_five(syf.slope_meta("y ~ age:bmi", five(label)).fit(), "age:bmi")


def test_statas_base_and_omitted_rows():
    table = """
        study,parm,estimate,stderr,formula
        A,1b.race,0,0,y ~ i.race##c.age + o
        A,2.race,.5,.1,
        A,1b.race#co.age,0,0,
        A,2.race#c.age,.2,.1,
        A,age,.1,.1,
        A,o.o,0,,
        B,1.race,-.7,.1,
        B,2b.race,0,0,
    """
    studies = sy.read_studies(typed(table))
    assert [study.reference_levels for study in studies] == [{"race": "1"}, {"race": "2"}]
    assert list(studies[0].params.index) == ["race[T.2]", "race[T.2]:age", "age"]
    res = syf.slope_meta("y ~ C(race)", studies).fit("fixed")
    assert res.params.to_dict() == pytest.approx({"C(race)[T.2]": 0.6})
    assert sy.Study("B", {"1.race": -0.7, "2b.race": 0}, bse=[0.1, 0]) == studies[1]
    with refused("'B'", "marked as a reference level"):
        syf.slope_meta("y ~ race", typed("study,term,coef,se\nB,2b.race,1,1"))


def test_rs_factor_call():
    rows = [
        (s, f"factor(race){j}", b + i / 10)
        for i, s in enumerate("ABC")
        for j, b in ((2, 0.9), (3, 0.7))
    ]
    table = pd.DataFrame(rows, columns=["study", "term", "estimate"]).assign(se=0.3)
    res = syf.slope_meta("y ~ C(race)", table).fit()
    assert res.params.to_dict() == pytest.approx({"C(race)[T.2]": 1.0, "C(race)[T.3]": 0.8})


@pytest.mark.parametrize(
    "labels",
    [
        ("sexMale", "sexFemale"),
        ("sexmale", "SexFemale"),
        ("sex_male", "sex_female"),
        ("Sex (male)", "Sex: female"),
        ("sex (m vs f)", "sex, f vs. m"),
        ("sexMale", "sex[T.female]"),
    ],
)
def test_a_level_joined_to_its_variable_resolves_once_the_formula_names_that(labels):
    table = five(sided(*labels), OPPOSITE)
    res = syf.slope_meta("y ~ sex", table).fit()
    assert_five(res)
    assert noted(res, repr(labels[0]), "is read as")


@pytest.mark.parametrize("labels", [("sexMale", "sexFemale"), ("smokeryes", "smokerno")])
def test_without_a_formula_such_levels_are_warned_of(labels):
    with pytest.warns(ValueWarning, match="unrelated terms.*'y ~ (sex|smoker)'"):
        sy.SlopeMeta(five(sided(*labels), OPPOSITE))


def test_a_longer_name_is_not_a_level():
    table = "study,term,coef,se\nA,age,1,1\nA,age2,5,1\nB,age,3,1\nB,agesq,5,1\nC,age_group,9,1"
    assert syf.slope_meta("y ~ age", typed(table)).fit("fixed").params.tolist() == pytest.approx(
        [2]
    )
    with refused("No study reports the term 'bmi'"):
        syf.slope_meta("y ~ bmi", five(sided("BMI (men)", "BMI (women)")))
    with refused("Did you mean 'ages'"):
        syf.slope_meta("y ~ age", five("ages"))
    with pytest.warns(ValueWarning, match=r"'Age \(months\)' is not pooled with 'age'"):
        syf.slope_meta("y ~ age", five(sided("age", "Age (months)")))


@pytest.mark.parametrize("levels", [("Male", "M"), ("1", "Yes"), ("Male", "2"), ("men", "male")])
def test_two_codes_for_one_level_are_not_taken_for_opposites(levels):
    with refused("spell them alike"):
        syf.slope_meta("y ~ sex", five(sided(*(f"sex[T.{level}]" for level in levels))))


def test_a_plain_term_with_opposite_reference_levels():
    references = sided("female", "male")
    assert_five(
        sy.SlopeMeta(five("sex", OPPOSITE, reference_level=references)).fit(), "sex[T.male]"
    )
    assert_five(sy.SlopeMeta(five("sex", reference_level="female")).fit(), "sex")
    with refused("'A'", "'former', 'never'", "level column"):
        sy.SlopeMeta(five("smoke", reference_level=sided("never", "former")))


LEVEL_COLUMN = """
    Study,Variable,Level,OR (95% CI)
    A,Sex,Female,1 (ref)
    A,Sex,Male,1.45 (1.10-1.91)
    B,Sex,Male,1 (ref)
    B,Sex,Female,0.69 (0.52-0.91)
"""


@pytest.mark.parametrize(
    "text",
    [
        LEVEL_COLUMN,
        LEVEL_COLUMN.replace("A,Sex,Male", ",,Male").replace("Level", "Category"),
        LEVEL_COLUMN.replace("Female,1 (ref)", "Female (ref),1.00").replace(
            "Male,1 (ref)", "Male (Ref.),"
        ),
        "study,term,level,OR (95% CI)\nA,Sex,Male vs Female,1.45 (1.10-1.91)\n"
        "B,Sex,Female vs Male,0.69 (0.52-0.91)",
    ],
)
def test_the_level_column(text):
    twin = """
        study,term,OR (95% CI),reference_level
        A,Sex[T.Male],1.45 (1.10-1.91),Female
        B,Sex[T.Female],0.69 (0.52-0.91),Male
    """
    studies = sy.read_studies(typed(text))
    assert studies == sy.read_studies(typed(twin))
    assert [s.reference_levels for s in studies] == [{"Sex": "Female"}, {"Sex": "Male"}]
    # Both studies say 1.45 for men.
    assert sy.SlopeMeta(studies).fit().ratios().ratio.to_dict() == pytest.approx(
        {"Sex[T.Male]": 1.45}, abs=1e-3
    )


def test_a_variable_written_once_above_its_levels():
    table = """
        Study,Variable,Level,OR (95% CI)
        A,Smoking,Never,1 (ref)
        ,,Former,1.2 (0.9-1.6)
        ,,Current,1.45 (1.10-1.91)
        ,Age,per 10 years,2 (1-4)
        ,BMI,continuous,2 (1-4)
    """
    (study,) = sy.read_studies(typed(table))
    ratios = {"Smoking[T.Former]": 1.2, "Smoking[T.Current]": 1.45, "Age": 2**0.1, "BMI": 2}
    assert np.exp(study.params).to_dict() == pytest.approx(ratios)
    assert study.reference_levels == {"Smoking": "Never"}


def test_a_level_column_with_one_row_a_study():
    assert_five(sy.SlopeMeta(five("sex", OPPOSITE, level=sided("male", "female"))).fit())
    schools = {"level": sided("primary", "secondary")}
    res = sy.SlopeMeta(five("ses", **schools), moderators="~ level").fit()
    assert list(res.params.index) == ["ses", "ses@level[T.secondary]"]
    with pytest.warns(ValueWarning, match="differ under 'level'"):
        assert_five(sy.SlopeMeta(five("ses", **schools)).fit(), "ses")


def test_a_moderator_called_level_stays_one():
    table = "study,term,coef,se,level\nA,x,1,1,yes\nA,const,1,1,yes\nB,x,3,1,no\nB,const,1,1,no"
    assert sy.read_studies(typed(table))[1].moderators == {"level": "no"}
    assert sy.SlopeMeta(typed(table)).fit().params["x"] == pytest.approx(2)


def test_bare_levels_with_other_references_are_refused():
    table = """
        study,term,OR (95% CI)
        A,Never,1 (ref)
        A,Former,1.2 (0.9-1.6)
        A,Current,2.0 (1.5-2.67)
        B,{},1 (ref)
        B,Current,1.67 (1.25-2.23)
    """
    with refused("'B'", "'Current'", "compared with 'Former'", "level column"):
        sy.SlopeMeta(typed(table.format("Former")))
    assert list(sy.SlopeMeta(typed(table.format("Never"))).fit().params.index) == [
        "Former",
        "Current",
    ]


def test_reference_rows_as_r_names_them():
    table = "study,term,coef,se\nA,armA,ref,\nA,armB,1,1\nB,armB,ref,\nB,armA,-3,1"
    res = syf.slope_meta("y ~ arm", typed(table)).fit("fixed")
    assert res.params.to_dict() == pytest.approx({"arm[T.B]": 2})


def test_a_reference_level_in_the_label():
    labels = sided("Sex (ref: female)", "sex (reference = male)")
    assert_five(syf.slope_meta("y ~ sex", five(labels, OPPOSITE)).fit(), "sex[T.male]")


def test_a_variable_that_has_levels_elsewhere_in_the_table_needs_no_formula():
    assert_five(sy.SlopeMeta(five(sided("sexMale", "sex[T.Female]"), OPPOSITE)).fit())


@pytest.mark.parametrize("labels", [("Male", "Female"), ("high vs low", "Low vs. high")])
def test_opposite_bare_levels_are_warned_of(labels):
    with pytest.warns(ValueWarning, match="unrelated terms"):
        sy.SlopeMeta(five(sided(*labels), OPPOSITE))


@pytest.mark.parametrize("label", ["race(1)", "race.L"])
def test_the_number_or_degree_of_a_column_is_not_a_level(label):
    with refused("No study reports the term 'C(race)'"):
        syf.slope_meta("y ~ C(race)", five(label))


@pytest.mark.parametrize("header", ["reference", "Ref.", "Reference category"])
def test_reference_levels_under_another_header_are_not_ignored_in_silence(header):
    with pytest.warns(ValueWarning, match="looks like the reference level"):
        sy.read_studies(five("sex", OPPOSITE, **{header: sided("female", "male")}))
    sy.read_studies(five("sex[T.male]", **{header: sided("Lee 2019", "Diaz et al.")}))
