"""Each kind of cell is read whole, or refused."""

import numpy as np
import pandas as pd
import pytest

import sm_synth as sy
from sm_synth.design.observed import ObservedRows
from sm_synth.design.rows import Rows
from sm_synth.evidence.sampling import read_design
from sm_synth.terms import syntax
from sm_synth.terms.conditions import condition_code
from sm_synth.terms.divisions import division_of
from sm_synth.terms.groups import Groups
from sm_synth.terms.variables import Variables
from sm_synth.text.ranges import read_range, settled

ROWS = sy.datasets.load("nhanes")[:600]
ROWS = ROWS.assign(stage=pd.cut(ROWS.bmi, [0, 25, 30, 99], labels=["I", "II", "III"]))
TERMS = Groups(Variables(rows=ObservedRows(ROWS)))


@pytest.mark.parametrize(
    ("text", "query"),
    [
        ("Age 45 to 64 years.", "45 <= age <= 64"),
        ("age >40\u201360", "40 < age <= 60"),
        ("Age (years) \u2265 50", "age >= 50"),
        ("50-69 years", "50 <= age <= 69"),
        ("women 50 years or older", "sex == 'female' and age >= 50"),
        ("participants aged between 40 and 60 years", "40 <= age <= 60"),
        ("Men and women, aged 40 and over", "age >= 40"),
        ("age over 40 and under 70", "40 < age < 70"),
        ("age \u226540, <70", "40 <= age < 70"),
        ("18.5 \u2264 BMI < 30 kg/m\xb2", "18.5 <= bmi < 30"),
        ("bmi <20 or >30", "bmi < 20 or bmi > 30"),
        ("men with HbA1c <6.5%", "sex == 'male' and hba1c < 6.5"),
        ("men aged 45+ or women aged 55+", "age >= 55 or (sex == 'male' and age >= 45)"),
        ("stage II-III and not smoker", "bmi > 25 and smoker == 0"),
        ("stage \u2265 II", "bmi > 25"),
        ("waist / bmi > 3.3", "waist / bmi > 3.3"),
        ("chol - hdl > 2 * age", "chol - hdl > 2 * age"),
        ("np.log(hdl) > 4", "hdl > 54.6"),
        ("(age > 60) | (bmi > 35)", "age > 60 or bmi > 35"),
        ("I(age > 60)", "age > 60"),
        ("70 > age >= 40", "40 <= age < 70"),
    ],
)
def test_a_condition_admits_the_rows_that_pandas_does(text, query):
    code = condition_code(text, TERMS)
    admitted = Rows(ROWS, syntax.variables(code), None, "reference").each(code, code)
    assert np.array_equal(admitted, ROWS.eval(query))


@pytest.mark.parametrize(
    "text",
    [
        "sbp > 140/90",
        "age < 65 + smoker",
        "age > 18 - 65 - 70",
        "age > 45 men",
        "age < 65 > 25",
        "age 65-45",
        "age > 6 months",
        "hdl >= 1.0 mmol/L",
        "bmi > 85th percentile",
        "age 40-69 except 50",
        "age 45",
    ],
)
def test_prose_that_python_would_run_is_refused(text):
    with pytest.raises(sy.InputError):
        condition_code(text, TERMS)


@pytest.mark.parametrize(
    ("texts", "wanted"),
    [
        ("<25|25-30|30+", "x < 25|x >= 25, x < 30|x >= 30"),
        ("<=25|25-30|>30", "x <= 25|x > 25, x <= 30|x > 30"),
        ("18.5-24.9|25-29.9", "x >= 18.5, x < 25|x >= 25, x <= 29.9"),
        ("40-49|60-69", "x >= 40, x <= 49|x >= 60, x <= 69"),
        ("41-50|61+", "x >= 41, x <= 50|x >= 61"),
        ("40-50|60+", "x >= 40, x < 50|x >= 60"),
        ("1-2|5+", "x >= 1, x <= 2|x >= 5"),
    ],
)
def test_one_rule_says_which_limits_belong(texts, wanted):
    found = settled([*map(read_range, texts.split("|"))])
    assert "|".join(", ".join(own.tests("x")) for own in found) == wanted


@pytest.mark.parametrize(
    ("levels", "reference", "parts", "reported", "base"),
    [
        (["Q4"], "Q1", 4, (3,), 0),
        (["Q4 (lowest)"], "Q1", 4, (0,), 3),
        (["Q2", "Q5"], "Q1: highest", 5, (3, 0), 4),
        (["T3"], "T1 (>60)", 3, (0,), 2),
        (["Q4 (low)", "Q2"], None, 4, (0, 2), 3),
        (["top fifth"], "first quintile", 5, (4,), 0),
        (["Tertile III"], "lowest third", 3, (2,), 0),
        (["26-50th percentile", ">75th centile"], "0-25 percentile", 4, (1, 3), 0),
    ],
)
def test_quantiles_run_as_their_words_say(levels, reference, parts, reported, base):
    found = division_of(levels, reference)
    assert found.cuts == pytest.approx(np.arange(1, parts) / parts)
    assert found[1:] == (True, reported, base)


@pytest.mark.parametrize(
    ("level", "reference"),
    [
        ("Q4 (highest)", "Q1 (highest)"),
        ("Q4 (best)", "Q1"),
        ("Q2 (highest)", "Q4 (highest)"),
        ("Q2|Q3|lowest quartile", "highest quartile"),
    ],
)
def test_quantiles_whose_order_is_in_doubt_are_refused(level, reference):
    with pytest.raises(sy.InputError):
        division_of(level.split("|"), reference)


@pytest.mark.parametrize(
    ("text", "wanted"),
    [
        ("Population-based prospective cohort study", "cohort"),
        ("cohort nested within a randomised trial", "cohort"),
        ("randomized crossover trial", "cohort"),
        ("Case\u2013control (unconditional logistic)", "case-control"),
        ("unmatched case control", "case-control"),
        ("case-control, not matched", "case-control"),
        ("case-cohort within a trial", "matched"),
        ("nested case-control", "matched"),
        ("case-control (conditional logistic)", "matched"),
        ("sibling cohort", "matched"),
        ("cohort and case-control", "unread"),
        ("not a cohort", "unread"),
        ("infarction", "unread"),
    ],
)
def test_every_word_of_a_design_counts(text, wanted):
    found = read_design(text)
    assert ("matched" if found.matched else "unread" if found.unread else found.kind) == wanted
