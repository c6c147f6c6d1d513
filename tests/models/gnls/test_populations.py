"""Entry criteria, baseline tables, survey weights and moments."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from statsmodels.tools.sm_exceptions import ValueWarning

import sm_synth as sy
import sm_synth.formula.api as syf
from sm_synth.readers.characteristics import read_characteristics
from tests.models.gnls.papers import FULL, OBSERVED, RISKS, ROWS, WHOLE, assert_truth, fit, paper
from tests.support import implausible, misfitting, noted, refused, typed

LEE = paper("Lee", "bmi")


def described(text, header="mean (SD),n (%),median (IQR)", eligibility="age > 0"):
    sheet = typed(f"study,variable,{header}\n{text}")
    return fit(WHOLE, LEE.assign(eligibility=eligibility), characteristics=sheet)


def weights(res):
    return res._problem.rows.populations[1].weights


@pytest.mark.parametrize(
    "text",
    [
        "age >= 45 and age <= 70 and sex == 'male'",
        "45 \u2264 AGE \u2264 70 & Sex = Male",
        "not (age < 45 or age > 70), sex in ['male']",
        "(age>=45) & (age<71) AND sex != \u201cfemale\u201d",
    ],
)
def test_a_study_of_the_eligible_rows_gives_the_truth(text):
    rows = RISKS.query("45 <= age <= 70 and sex == 'male'")
    res = fit(WHOLE, paper("Lee", "bmi", rows, eligibility=text, adjusted_for="sex"))
    assert_truth(res)
    assert_allclose(res.populations.loc["Lee"].iloc[:2].astype(float), len(rows))
    assert noted(res, "sex", "'Lee'", "drops")


def tilted():
    """Return a study whose people are a tilt of the eligible rows, and its baseline table."""
    rows = RISKS.query("age >= 40")
    w = np.exp(0.03 * rows.age - 0.004 * (rows.bmi - 26) ** 2 + 0.5 * (rows.sex == "male"))
    bmi = np.average(rows.bmi, weights=w)
    sd = np.sqrt(np.average((rows.bmi - bmi) ** 2, weights=w) / (1 - 1 / len(rows)))
    sheet = [
        {"variable": "Age (years)", "mean": np.average(rows.age, weights=w), "min": 40},
        {"variable": "BMI", "mean": bmi, "sd": sd},
        {"variable": "male", "percent": 100 * np.average(rows.sex == "male", weights=w)},
    ]
    return paper("Lee", "bmi + hdl", rows, w), pd.DataFrame(sheet).assign(study="Lee"), w


@misfitting
def test_a_tilted_population_is_recovered_from_its_baseline_table():
    lee, sheet, w = tilted()
    res = fit(WHOLE, lee, characteristics=sheet)
    assert_truth(res)
    found = res.populations.loc["Lee"]
    assert found.effective_rows == pytest.approx(w.sum() ** 2 / (w**2).sum())
    wanted = (sheet["mean"][0] - ROWS.age.mean()) / ROWS.age.std(ddof=0)
    assert (found.largest_difference, found.variable) == (pytest.approx(wanted), "Age (years)")
    assert noted(res, "no characteristics", "'Whole'")
    assert fit(WHOLE, lee).qe.pvalue < 1e-6
    overlap, weights = res.plot_populations("BMI").axes
    before, after, printed = overlap.lines
    whole, weighted = np.array(overlap.collections[1].get_segments())[:, :, 0]
    assert_allclose(whole, np.quantile(ROWS.bmi, [0.25, 0.75], method="inverted_cdf"))
    assert weighted.mean() < whole.mean() - 0.5  # the study's people are leaner
    assert (
        weights.texts[-1].get_text().startswith(f"{res.populations.effective_rows.iloc[1]:,.0f} of")
    )
    assert_allclose(before.get_xdata(), ROWS.bmi.mean())
    assert_allclose(after.get_xdata(), [ROWS.bmi.mean(), sheet["mean"][1]])
    assert_allclose(printed.get_xdata(), [np.nan, sheet["mean"][1]])


@misfitting
@settings(max_examples=4)
@given(seed=st.integers(0, 1000), unit=st.sampled_from([1e-3, 1.0, 1e4]))
def test_order_and_units_change_nothing(seed, unit):
    lee, sheet, _ = tilted()
    table = pd.concat([lee.assign(model="2"), paper("Lee", "bmi", model="1")], ignore_index=True)
    base = fit(table, reference=OBSERVED, characteristics=sheet)
    table.loc[table.term == "bmi", ["coef", "se"]] /= unit
    sheet.loc[1, ["mean", "sd"]] *= unit
    table, sheet, rows = (
        own.sample(frac=1, random_state=seed)
        for own in (table, sheet, OBSERVED.assign(bmi=ROWS.bmi * unit))
    )
    res = fit(table, reference=rows, characteristics=sheet)
    assert_allclose(
        [res.params, res.bse] * np.array([1, 1, unit, 1]), [base.params, base.bse], 1e-5
    )


def test_the_references_own_characteristics_give_equal_weights():
    numbers = ROWS[["age", "bmi", "hdl"]].describe().T.iloc[:, 1:]
    numbers.columns = ["mean", "sd", "min", "q1", "median", "q3", "max"]
    shares = {"sex[T.male]": ROWS.sex == "male", "sex[T.female]": ROWS.sex == "female"}
    shares |= {"smoker": ROWS.smoker, "bmi >= 30": ROWS.bmi >= 30}
    sheet = pd.concat([numbers, 100 * pd.DataFrame(shares).mean().rename("percent").to_frame()])
    res = fit(
        WHOLE, LEE, characteristics=sheet.rename_axis("variable").reset_index().assign(study="Lee")
    )
    assert_allclose(weights(res), 1, atol=1e-8)
    assert_truth(res)


def test_printed_cells_are_met_by_the_weights():
    res = described(
        """Lee,age,52.5 \xb1 14.0,,
        ,smoker,,"1,204 (31.5%)",
        ,Sex: female,,62%,
        ,bmi[T.25-30],,90 (40),
        ,hdl,,,55.5 (45.5\u201366.5)
        ,income,3.1 (1.0),,
        ,y,,20 (10),"""
    )
    w = weights(res) / len(ROWS)
    values = [ROWS.age, ROWS.smoker, ROWS.sex == "female", ROWS.bmi.between(25, 30, "left")]
    values += [ROWS.hdl < 45.5, ROWS.hdl < 55.5, ROWS.hdl < 66.5]
    assert_allclose(np.array(values) @ w, [52.5, 0.315, 0.62, 0.4, 0.25, 0.5, 0.75], atol=1e-8)
    assert np.sqrt(w @ (ROWS.age - 52.5) ** 2) == pytest.approx(14, abs=0.02)
    assert noted(res, "lacks 'income'", "'Lee'")
    assert noted(res, "'y' is the outcome")


def test_a_file_with_decimal_commas_equals_its_twin():
    text = (
        "Table 1\nStudy;Characteristic;Mean (SD);Median (range)\nLee;age;52,5 (14,0);51 (20 to 80)"
    )
    (row,) = read_characteristics(typed(text)).rows
    assert_allclose(row[4:], [52.5, 14, np.nan, 51, np.nan, np.nan, 20, 80])


def test_percents_of_0_and_100_are_criteria_and_rounded_levels_need_not_add_up():
    assert_allclose(weights(described("Lee,sex[T.male],,100%,")) > 0, ROWS.sex == "male")
    w = weights(described("Lee,sex[T.male],,33%,\nLee,sex[T.female],,66%,"))
    assert np.average(ROWS.sex == "male", weights=w) == pytest.approx(0.335)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("Lee,age,95 (3),,", ["'age'", "mean 95", "20 to 80"]),
        ("Lee,age,50 (45),,", ["'age'", "sd 45"]),
        ("Lee,bmi,55,,", ["'bmi'", "effective rows"]),
        ("Lee,smoker,,12 (120),", ["'smoker'", "120", "between 0 and 100"]),
        ("Lee,bmi,,12 (20),", ["'bmi'", "not 0 or 1"]),
        ("Lee,sex,,12 (20),", ["'sex'", "percent of a level"]),
        ("Lee,sex[T.other],,12 (20),", ["'sex'", "no level 'other'"]),
        ("Lee,sex[T.male],,20%,\nLee,sex[T.female],,30%,", ["sex[T.", "no weights"]),
        ("Lee,age,50,,\nLee,AGE,51,,", ["'AGE'", "twice"]),
        ("Lee,age,,,50 (60-70)", ["'age'", "out of order"]),
        ("Lee,age,50 (-3),,", ["'age'", "negative"]),
        ("Lee,age,about 50,,", ["'age'", "not a number"]),
        ("Lee,smokr,,20%,", ["Did you mean 'smoker'"]),
        ("Lee,__import__('os'),5,,", ["not a function"]),
    ],
)
def test_impossible_characteristics_are_named(text, words):
    with refused("'Lee'", *words):
        described(text)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("age > 90", ["age > 90", "no row"]),
        ("age < 19 and smoker == 1", ["age < 19"]),
        ("height > 150", ["'height'", "lacks"]),
        ("sex == 'other'", ["'sex'", "'other'", "'female', 'male'"]),
        ("y == 0", ["outcome"]),
        ("age >= 45 at entry", ["cannot be read"]),
        ("age > open('made', 'w')", ["open", "not a function"]),
        ("bmi >= 0 and age == 80 and smoker == 0 and sex == 'male'", ["too few"]),
    ],
)
def test_impossible_criteria_are_named(text, words):
    with refused("'Lee'", *words):
        fit(WHOLE, LEE.assign(eligibility=text))


def test_a_printed_term_that_the_criteria_hold_constant_is_refused():
    with refused("'Lee'", "'smoker'", "constant", "eligible"):
        fit(WHOLE, paper("Lee", "smoker", eligibility="smoker == 1"))


@misfitting
def test_doubtful_sheets_are_warned_of():
    with pytest.warns(ValueWarning, match="'Lee', variable 'age'.*cut-off"):
        described("Lee,age,65,,", eligibility=None)
    with pytest.warns(ValueWarning, match="no coefficients are not used: 'Diaz'"):
        described("Diaz,age,50,,")
    with pytest.warns(ValueWarning, match="'smoker'.*not a proportion"):
        described("Lee,smoker,0.45", "percent")
    with pytest.warns(ValueWarning, match="'SE'.*not used"):
        described("Lee,age,50,0.3", "mean,SE")
    with pytest.warns(ValueWarning, match="'Lee'.*no condition"):
        assert_truth(fit(WHOLE, LEE.assign(eligibility="adults in Ohio")))


def test_survey_weights_stand_for_repeated_rows():
    w = 1 + (ROWS.age > 60) * 2 + ROWS.smoker
    everyone = RISKS.loc[RISKS.index.repeat(w)]
    papers = [paper("A", "age + smoker", everyone), paper("B", "bmi + smoker", everyone)]
    assert_truth(fit(*papers, reference=ROWS.assign(w=w), weights="w"))
    assert_truth(fit(*papers, weights=w.iloc[::-1]))
    plain = fit(*papers, reference=OBSERVED)
    assert_allclose(fit(*papers, reference=OBSERVED, weights=0 * w + 7).bse, plain.bse)
    with refused("weights", "is -", "not negative"):
        fit(*papers, weights=-w)
    with refused("3 values", f"{len(ROWS)} rows"):
        fit(*papers, weights=[1, 2, 3])


def test_a_weighted_reference_joins_with_a_sandwich():
    w, rows = 1 + ROWS.age / 20, ROWS.assign(y=ROWS.sbp)
    res = syf.gnls(FULL, [sy.Study("A", {"age": 0.0}, bse=[1e9])], reference=rows, weights=w).fit()
    theirs = smf.wls(FULL, rows, weights=w).fit(cov_type="HC2")
    assert_allclose(res.params, theirs.params, rtol=1e-7)
    assert_allclose(res.bse, theirs.bse, rtol=0.01)  # statsmodels' leverages ignore the weights


@pytest.mark.parametrize("outcome", [["sbp"], []])
def test_moments_equal_the_rows_in_a_linear_model(outcome, nhanes):
    nhanes = nhanes.assign(old=1 * (nhanes.age > 65), young=1 * (nhanes.age < 30))
    models = ["age + bmi", "hdl + smoker + chol", "old + young + bmi", "age + smoker"]
    studies = [
        sy.Study.from_results(smf.ols(f"sbp ~ {terms}", nhanes[nhanes.part == j]).fit(), str(j))
        for j, terms in enumerate(models, 1)
    ]
    studies[0] = sy.Study("1", studies[0].params, bse=studies[0].bse)
    rows = nhanes.loc[
        nhanes.part == 0, ["age", "bmi", "hdl", "smoker", "chol", "old", "young", *outcome]
    ]
    ours, theirs = (
        syf.gnls("sbp ~ age + bmi + hdl + smoker", studies, reference=own)
        for own in (sy.Moments.from_data(rows), rows)
    )
    a, b = ours.fit(reference_error=False), theirs.fit(reference_error=False)
    assert_allclose([*a.params, *a.bse, a.qe.statistic], [*b.params, *b.bse, b.qe.statistic], 1e-6)
    assert_allclose(ours.fit().bse, theirs.fit().bse, rtol=0.1)
    assert noted(a, "Moments", "guess")


@implausible
def test_the_error_of_moments_follows_their_nobs():
    own = sy.Moments.from_data(ROWS[["age", "bmi", "smoker"]])
    papers = [paper("A", "age + smoker").assign(se=1e-6), paper("B", "bmi").assign(se=1e-6)[1:]]
    few, many = (
        fit(*papers, reference=sy.Moments(own.corr, nobs=n, mean=own.mean, sd=own.sd)).bse["age"]
        for n in (2000, 200_000)
    )
    assert few / many == pytest.approx(10, rel=0.03)
    with refused("means and standard deviations"):
        fit(*papers, reference=sy.Moments(own.corr, nobs=100))


def test_after_remove_data_a_file_holds_no_weights():
    def size(rows):
        lee, sheet, _ = tilted()
        res = fit(WHOLE, lee, reference=rows, characteristics=sheet, weights=rows.hdl)
        assert_allclose(pickle.loads(pickle.dumps(res)).model.fit().bse, res.bse)
        before = res.populations
        res.remove_data()
        pd.testing.assert_frame_equal(pickle.loads(pickle.dumps(res)).populations, before)
        return len(pickle.dumps(res))

    assert abs(size(pd.concat([ROWS] * 5, ignore_index=True)) - size(ROWS)) < 200
