"""Published equations, as printed, on the rows that they admit. All but one are made up."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from scipy import special, stats

import sm_synth as sy
import sm_synth.formula.api as syf
from tests.support import refused, typed

PEOPLE = sy.datasets.load("nhanes")[:500].assign(w=1 + np.arange(500) % 4)
PATIENTS = sy.datasets.load("breast_cancer")[::8].assign(w=lambda d: 1 + np.arange(len(d)) % 4)
FORMULA = "diabetes ~ age + bmi + sex"
RANGES = """
    study,term,range,coef,n,eligibility
    A,Intercept,,-5.1,2000,age >= 40
    A,age per 10 years,,0.4,,
    A,bmi,<25,ref,,
    A,bmi,25-30,0.5,,
    A,bmi,30+,1.2,,
    A,female,,-0.3,,
"""
COX = "study,term,coef,n,S0(5),mean LP\nA,age,0.01,900,0.6,0.8\nA,nodes,0.08,,,"
MEASURES = ["auc", "oe_ratio", "calibration_slope"]


def logistic(sheet, reference=PEOPLE, **options):
    return syf.logit_gnls(FORMULA, typed(sheet), reference=reference, **options)


def cox(sheet, reference=PATIENTS, **options):
    formula = "years ~ age + nodes"
    return syf.cox_gnls(formula, typed(sheet), reference=reference, status="event", **options)


def limits(row, name):
    return row[[f"{name}_lower", name, f"{name}_upper"]].to_numpy(dtype=float)


def se_of(row, name, scale=np.asarray, df=np.inf):
    return np.ptp(scale(limits(row, name))) / (2 * stats.t.ppf(0.975, df))


def effective(weights):
    return weights.sum() ** 2 / (weights**2).sum()


def test_a_logistic_equation_agrees_with_r():
    # With lp typed out on the rows with age >= 40. pROC 1.18.0: ci.auc(diabetes, lp);
    # R: confint.default(glm(diabetes ~ lp, binomial)), and sum(diabetes) / sum(plogis(lp))
    table = logistic(RANGES).validate_studies()
    row = table.loc["A"]
    assert (row.n, row.lacking, table.index.name) == (347, "", "study")
    assert_allclose(limits(row, "auc"), [0.58881199, 0.65493515, 0.72105832], rtol=1e-7)
    assert_allclose(limits(row, "calibration_slope"), [0.3718813, 0.7972525, 1.2226237], rtol=1e-5)
    assert_allclose(row.oe_ratio, 1.7974271)


def test_survey_weights_agree_with_r():
    # survival 3.5.3: concordance(diabetes ~ lp, weights = w); R: the same glm with weights, and HC3
    model = logistic(RANGES, weights="w")
    row = model.validate_studies().loc["A"]
    df = effective(PEOPLE.query("age >= 40 and diabetes == 1").w) - 1
    assert_allclose(row[MEASURES].astype(float), [0.648381503, 1.7185281, 0.75343827], rtol=1e-7)
    assert_allclose(se_of(row, "auc", special.logit, df) * row.auc * (1 - row.auc), 0.035773026)
    assert_allclose(se_of(row, "calibration_slope", df=df), 0.21910208, rtol=1e-6)
    assert_frame_equal(model.validate_studies(PEOPLE), model.validate_studies())
    assert_allclose(model.validate_studies(PEOPLE.drop(columns="w")).auc, 0.65493515)


@pytest.mark.parametrize(
    ("weights", "wanted", "errors"),
    [
        (None, [0.625089567, 1.128697069, 0.95043196], [0.020118288, 0.12257261]),
        ("w", [0.622872266, 1.10172280, 0.98396897], [0.021983714, 0.13380159]),
    ],
)
def test_a_cox_equation_agrees_with_r(weights, wanted, errors):
    # survival 3.5.3: concordance(reverse = TRUE), survfit at 5 years over the mean of
    # 1 - 0.6^exp(lp - 0.8), and coxph(ties = "breslow"), which is robust under weights
    row = cox(COX, weights=weights).validate_studies().loc["A"]
    events = PATIENTS.query("event == 1")
    df = effective(events.w if weights else events.event) - 1
    assert_allclose(row[["c_index", "oe_ratio", "calibration_slope"]].astype(float), wanted)
    c_error = se_of(row, "c_index", special.logit, df) * row.c_index * (1 - row.c_index)
    slope_error = se_of(row, "calibration_slope", df=df if weights else np.inf)
    assert_allclose([c_error, slope_error], errors, rtol=1e-6)


def test_the_error_of_a_weighted_risk_agrees_with_r():
    # survival 3.5.3: survfit(weights = w, robust = TRUE), std.err / (1 - surv) at 5 years.
    # All have one prediction, so it has no error of its own.
    row = cox(COX, weights="w").validate_studies(PATIENTS.assign(age=55, nodes=2)).loc["A"]
    assert_allclose(se_of(row, "oe_ratio", np.log, len(PATIENTS) - 1), 0.05834233, rtol=1e-6)
    assert row.lacking == "predictions that differ"


def test_the_framingham_equation_for_women_worked_by_hand():
    # D'Agostino et al. (2008), for a smoker of 61 with cholesterol 180, HDL 47 and an untreated
    # pressure of 124: 9.5737 + 6.2785 - 2.7272 + 13.3115 + 0.5287 = 26.9653, and
    # 1 - 0.95012 ** exp(26.9653 - 26.1931) = 0.1048.
    sheet = """
        study,term,coef,n,eligibility
        Framingham,log(age),2.32888,4522,women
        ,log(chol),1.20904,,
        ,log(hdl),-0.70833,,
        ,log(sbp),2.76157,,
        ,smoker,0.52873,,
        ,S0(10),0.95012,,
        ,mean LP,26.1931,,
    """
    model = syf.cox_gnls("years ~ log(age)", typed(sheet), reference=PEOPLE, status="event")
    her = {"age": 61, "chol": 180, "hdl": 47, "sbp": 124, "smoker": 1}
    rows = pd.DataFrame({"years": [4, 11, 12, 12, 3], "event": [1, 1, 0, 0, 1], **her})
    row = model.validate_studies(rows.assign(sex=[*["female"] * 4, "male"])).iloc[0]
    assert row.n == 4
    assert_allclose(row.oe_ratio, 0.25 / 0.1048, rtol=5e-4)


@pytest.mark.parametrize("family", [sm.families.Gaussian(), sm.families.Poisson()], ids=type)
def test_a_mean_or_a_rate_agrees_with_statsmodels(family):
    rates = isinstance(family, sm.families.Poisson)
    linear = 0.2 + 0.02 * PEOPLE.age
    y = np.random.default_rng(0).poisson(PEOPLE.w ** (1 * rates) * family.fitted(linear))
    options = {"exposure": PEOPLE.w.to_numpy()} if rates else {}
    study = sy.Study("A", {"Intercept": 0.2, "age": 0.02}, bse=[0.2, 0.004])
    model = syf.gnls("y ~ age", [study], reference=PEOPLE.assign(y=y), family=family, **options)
    row = model.validate_studies().loc["A"]
    expected = family.fitted(linear) * options.get("exposure", 1)
    slope = sm.GLM(y, sm.add_constant(linear), family, **options).fit().params.iloc[1]
    somers = stats.somersd(y, (np.log(expected) if rates else linear).round(9)).statistic
    assert_allclose([row.oe_ratio, row.calibration_slope], [y.sum() / expected.sum(), slope])
    assert_allclose(row.c_index, (somers + 1) / 2)


def test_an_equation_is_taken_under_its_own_link():
    sheet = "study,term,coef,n,link\nA,Intercept,-2.5,900,probit\nA,age,0.025,,"
    row = logistic(sheet).validate_studies().loc["A"]
    linear = -2.5 + 0.025 * PEOPLE.age
    slope = sm.Probit(PEOPLE.diabetes, sm.add_constant(linear)).fit(disp=0).params.iloc[1]
    ratio = PEOPLE.diabetes.sum() / special.ndtr(linear).sum()
    assert_allclose([row.oe_ratio, row.calibration_slope], [ratio, slope], rtol=1e-6)


ALL = MEASURES
BASE = "A,Intercept,-4,900,{}|A,age,0.04,,"


@pytest.mark.filterwarnings("ignore:.*its adjusted_for has")
@pytest.mark.parametrize(
    ("header", "rows", "word", "missing"),
    [
        ("coef,n,x", "A,age,0.04,900,", "an intercept", ["oe_ratio"]),
        ("coef,n,design", BASE.format("case-control"), "case-control", ["oe_ratio"]),
        ("coef,n,x", BASE.format("") + "|A,glucose,0.01,,", "'glucose'", ALL),
        ("coef,n,x", BASE.format("") + "|A,bmi,NR,,", "estimate for 'bmi'", ALL),
        ("coef,n,adjusted_for", BASE.format("bmi"), "coefficient for 'bmi'", ALL),
        ("coef,n,adjusted_for", BASE.format("others"), "unprinted adjusters", ALL),
        ("coef,n,formula", BASE.format("diabetes ~ age + sex"), "coefficient for 'sex", ALL),
        ("coef,n,x", BASE.format("") + "|A,bmi per SD,0.5,,", "SD of", ALL),
        ("coef,n,range", BASE.format("") + "|A,bmi,ref,,Q1|A,bmi,0.9,,Q4", "quantiles", ALL),
        ("coef,n,range", BASE.format("") + "|A,bmi,ref,,<25|A,bmi,0.9,,30+", "25 to 30", ALL),
        ("points,n,x", "A,age >= 60,3,900,|A,bmi >= 30,2,,", "points", ALL[1:]),
    ],
)
def test_a_part_of_an_equation_is_not_passed_off_as_the_whole(header, rows, word, missing):
    sheet = f"study,term,{header}|{rows}".replace("|", "\n")
    row = logistic(sheet, missing_adjusters=["glucose"]).validate_studies().loc["A"]
    assert word in row.lacking
    for name in MEASURES:
        assert (np.isnan(limits(row, name)) == (name in missing)).all()


def test_a_trend_does_not_say_which_level_is_zero():
    rows = PEOPLE.assign(killip=pd.cut(PEOPLE.age, 3, labels=["I", "II", "III"]))
    sheet = "study,term,coef,n\nA,Intercept,-3,900\nA,Killip per class,0.9,"
    row = logistic(sheet, rows).validate_studies().loc["A"]
    assert row.lacking == "the value at which 'Killip per class' is 0"
    assert row[MEASURES].isna().tolist() == [False, True, False]


def test_a_baseline_table_gives_the_sd_and_the_limits():
    sheet = "study,term,coef,n\nA,Intercept,-2,900\nA,bmi per SD,0.5,"
    described = typed("study,variable,sd,min,max\nA,bmi,6,,\nA,age,,30,70")
    model = logistic(sheet, characteristics=described)
    row = model.validate_studies().loc["A"]
    rows = PEOPLE.query("30 <= age <= 70")
    slope = sm.Logit(rows.diabetes, sm.add_constant(rows.bmi)).fit(disp=0).params.bmi
    assert row.n == len(rows)
    assert_allclose(row.calibration_slope, slope * 6 / 0.5)
    assert np.isnan(row.oe_ratio)


@pytest.mark.parametrize(
    ("columns", "cells", "word"),
    [
        ("S0(5),x", "0.6,", "mean_lp"),
        ("horizon,mean_lp", "5,0.8", "baseline_survival"),
        ("S0(60),mean_lp", "0.6,0.8", "follow-up to its horizon, 60"),
        ("S0(0.001),mean_lp", "0.6,0.8", "events by its horizon"),
    ],
)
def test_a_cox_equation_without_a_usable_baseline_still_ranks(columns, cells, word):
    sheet = f"study,term,coef,n,{columns}\nA,age,0.01,900,{cells}\nA,nodes,0.08,,,"
    row = cox(sheet).validate_studies().loc["A"]
    assert word in row.lacking
    assert np.isnan(limits(row, "oe_ratio")).all()
    assert_allclose(row.c_index, 0.625089567)


def test_what_the_rows_lack_is_named():
    model = logistic(RANGES)
    for rows, lacking in [
        (PEOPLE.query("age < 40"), "rows that it admits"),
        (PEOPLE[:0], "rows that it admits"),
        (PEOPLE.query("diabetes == 0"), "events"),
        (PEOPLE.drop(columns="bmi"), "'bmi'"),
        (PEOPLE.drop(columns="age"), "'age', for its entry criteria"),
        (PEOPLE.replace({"sex": {"male": "other"}}), "the level 'other' of 'sex' in the reference"),
        (PEOPLE.assign(diabetes=1 * (PEOPLE.age > 70), bmi=22, sex="male"), "outcomes that it"),
    ]:
        row = model.validate_studies(rows).loc["A"]
        assert row.lacking.startswith(lacking)
        assert np.isnan(row.calibration_slope)


def test_other_rows_may_spell_levels_otherwise_and_have_gaps():
    model = logistic(RANGES.replace("age >= 40", "women").replace("A,female,,-0.3,,", ""))
    rows = PEOPLE.assign(sex=PEOPLE.sex.str.title(), bmi=PEOPLE.bmi.mask(PEOPLE.w == 1))
    rows.index = [0] * len(rows)
    wanted = model.validate_studies(PEOPLE.query("w > 1 and sex == 'female'"))
    assert_frame_equal(model.validate_studies(rows), wanted)


def test_groups_that_the_reference_lacks_count_in_other_rows():
    sheet = """
        study,term,coef,n
        A,Intercept,-3,900
        A,age 30-49,ref,
        A,age 50-69,1,
        A,age ≥70,1.5,
    """
    model = logistic(sheet, PEOPLE.query("30 <= age < 70"))
    rows = PEOPLE.query("age >= 30")
    risk = special.expit(-3 + (rows.age >= 50) + 0.5 * (rows.age >= 70))
    assert_allclose(model.validate_studies(rows).oe_ratio, rows.diabetes.sum() / risk.sum())
    assert model.validate_studies(PEOPLE)[MEASURES].isna().all(axis=None)


def test_imputations_are_combined_by_rubins_rules():
    rng = np.random.default_rng(0)
    frames = [
        PEOPLE.assign(bmi=PEOPLE.bmi.mask(PEOPLE.w == 1, rng.permutation(PEOPLE.bmi)))
        for _ in range(3)
    ]
    model = logistic(RANGES, frames)
    each = [model.validate_studies(frame).loc["A"] for frame in frames]
    slopes = np.array([row.calibration_slope for row in each])
    between = slopes.var(ddof=1) * 4 / 3
    total = np.mean([se_of(row, "calibration_slope") ** 2 for row in each]) + between
    wanted = stats.t.ppf([0.025, 0.5, 0.975], 2 * (total / between) ** 2, slopes.mean(), total**0.5)
    assert_allclose(limits(model.validate_studies().loc["A"], "calibration_slope"), wanted)


def test_rows_with_gaps_count_where_they_are_imputed():
    rows = PEOPLE[:150].assign(bmi=PEOPLE.bmi.mask(PEOPLE.w == 1))
    row = logistic(RANGES, rows, missing="impute").validate_studies().loc["A"]
    assert (row.n, row.lacking) == ((rows.age >= 40).sum(), "")


def test_several_models_are_indexed_by_study_and_model():
    sheet = """
        study,model,term,coef,se
        A,crude,age,0.04,0.01
        A,crude,bmi,0.07,0.02
        A,full,age,0.04,0.01
        A,full,bmi,0.08,0.02
        B,,age,0.05,0.01
    """
    table = logistic(sheet).validate_studies()
    assert table.index.names == ["study", "model"]
    assert [model for _, model in table.index] == ["crude: age", "crude: bmi", "full", ""]
    assert table.auc.iloc[0] == table.auc.iloc[3] != table.auc.iloc[1]


def test_what_cannot_be_validated_is_refused():
    model = logistic("study,term,coef,n\nA,Intercept,-9,900\nA,log(bmi),2.1,")
    with refused("'A'", "log(bmi)", "undefined", "of data"):
        model.validate_studies(PEOPLE.assign(bmi=PEOPLE.bmi.mask(PEOPLE.index < 200, 0)))
    with refused("'diabetes'", "0 or 1"):
        model.validate_studies(PEOPLE.assign(diabetes=2))
    with refused("saved"):
        pickle.loads(pickle.dumps(model)).validate_studies()
    with refused("'diabetes'", "Pass them as data"):
        logistic(RANGES, PEOPLE.drop(columns="diabetes")).validate_studies()
    with refused("status='event'", "data"):
        cox(COX).validate_studies(PATIENTS.drop(columns="event"))
