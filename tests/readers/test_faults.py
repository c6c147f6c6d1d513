"""Tables that were once read wrongly, and others of their kinds. The numbers are made up.

Each `x.clean.csv` is the twin that `x.csv` must equal.
"""

import decimal
import warnings

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from statsmodels.tools.sm_exceptions import ValueWarning

import sm_synth as sy
from tests.support import DATA, FIVE, assert_five, noted, refused, typed

FAULTS = DATA / "typed" / "faults"
PEOPLE = sy.datasets.load("nhanes")
ROWS = PEOPLE.query("part == 0")
FORMULA = "diabetes ~ age + bmi + hdl + smoker"
BMI = pd.DataFrame({"study": ["A"], "term": "bmi", "coef": 0.06, "se": 0.01})


def path(name):
    (found,) = FAULTS.glob(f"*/{name}.csv")
    return found


def model(table, reference=ROWS, **options):
    table = path(table) if isinstance(table, str) else table
    return sy.LogitGNLS.from_formula(FORMULA, table, reference=reference, **options)


def figures(fitted, method=None):
    res = fitted.fit(*[method] * bool(method))
    return [*res.params, *res.bse]


def warns(words):
    return pytest.warns(ValueWarning, match=words)


@pytest.mark.parametrize("name", ["covariates", "q1_highest", "percentiles", "q5_nr"])
def test_a_table_equals_its_twin_by_both_routes(name):
    twin = figures(model(f"{name}.clean"))
    assert_allclose(figures(model(name)), twin)
    assert_allclose(figures(model(sy.read_studies(path(name)).to_frame())), twin)


def test_confounders_are_adjusters():
    rows = sy.datasets.load("breast_cancer").query("cohort == 'rotterdam'")[::10]
    res = sy.CoxGNLS.from_formula(
        "years ~ age + nodes + grade3", path("confounders"), reference=rows, status="event"
    ).fit()
    assert res.params["grade3"] == pytest.approx(0.272, abs=5e-4)  # as under adjusted_for


@pytest.mark.parametrize(
    ("header", "cell", "role"),
    [
        ("Model", "bmi, hdl", "adjusted_for"),
        ("Korrigiert", "BMI and HDL", "adjusted_for"),
        ("Notes", "Nurses only. Adjusted for education and hdl", "adjusted_for"),
        ("rhs", "bmi + hdl", "adjusted_for"),
        ("X", "bmi/hdl", "adjusted_for"),
        ("Adjusted for BMI", "yes", "adjusted_for"),
        ("Population", "women aged 50-69", "eligibility"),
        ("Who", "BMI >= 25 kg/m2", "eligibility"),
    ],
)
def test_variables_under_any_other_header_warn(header, cell, role):
    table = BMI.assign(term="age", **{header: cell})
    with warns(f"'{header}'.*names the variable.*'{role}'"):
        model(table)
    if header != "Model":
        assert noted(model(table, columns={header: None}).fit(), "not used", header)


def test_a_clean_sheet_raises_no_warning():
    table = pd.DataFrame(
        {
            "study": list("ABCDE"),
            "term": "age",
            "coef": [0.05, 0.06, 0.055, 0.05, 0.06],
            "se": 0.01,
            "First author": ["Lee", "Day", "Min", "Ng", "O'Neil"],
            "Year": [1999, 2004, 2010, 2015, 2020],
            "Country": ["MG", "ML", "SD", "NA", "HR"],
            "Notes": ["Age was self-reported", None, "See Table 2", "per protocol", "ITT vs PP"],
            "Quality (NOS)": [7, 8, 5, 9, 6],
            "Risk of bias": ["Low", "High", "L", "H", "Some concerns"],
            "Follow-up": ["10 years", "18 months", "5 years", "NR", "2 y"],
            "Mean age": ["54 years", "61 years", "49", "NR", "70 years"],
            "Outcome": "diabetes",
            "Exposure": "age",
            "Blinded": ["Y", "N", "Y", "Y", "N"],
            "Sex": ["male", "female", "both", "male", "both"],
            "Reference": ["Lee et al. 1999", "[2]", "[3]", "[4]", "[5]"],
            "Design": ["Prospective cohort", "Cross-sectional study", "RCT", "cohort", "Survey"],
        }
    )
    assert noted(model(table).fit(), "not used", "'Country'")
    assert noted(sy.SlopeMeta(table).fit(), "not used", "'Year'")
    assert sy.pool_many(table.assign(gene="g"), by="gene").k_studies.item() == 5


def five(**columns):
    return pd.DataFrame(
        {"study": list("ABCDE"), "term": "sex", "coef": FIVE[0], "se": FIVE[1]} | columns
    )


@pytest.mark.parametrize(
    ("one", "other", "words"),
    [
        ("male vs female", "female vs male", "opposite"),
        ("Men v. women", "Female versus male", "opposite"),
        ("highest vs lowest", "low vs high", "opposite"),
        ("male/female", "female/male", "opposite"),
        ("increase", "decrease", "opposite"),
        ("male", "female", "compared with"),
        ("mg/dL", "mmol/L", "one unit"),
        ("mg/dL", "per SD", "one unit"),
        ("5 kg/m2", "1 kg/m2", "one unit"),
        ("years", "months", "one unit"),
        ("per IQR", "10 ug/m3", "one unit"),
    ],
)
def test_cells_that_differ_within_a_term_warn_unless_they_are_moderators(one, other, words):
    table = five(xyz=[one, one, other, one, other])
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        sy.SlopeMeta(table)
    assert ["'xyz'" in str(own.message) for own in caught] == [True]
    assert words in str(caught[0].message) or "per " in one + other
    sy.SlopeMeta(table, moderators="~ xyz")
    assert_five(sy.SlopeMeta(table, columns={"xyz": None}).fit())


def test_the_advice_on_unused_columns_gives_the_right_fit():
    with warns("'Comparison'.*opposite"):
        sy.SlopeMeta(path("comparison"))
    res = sy.SlopeMeta(path("comparison"), columns={"Comparison": "level"}).fit()
    assert_allclose([abs(res.params.item()), res.bse.item()], [0.8927, 0.1309], atol=1e-4)
    with warns("'Exposure units'"):
        sy.SlopeMeta(path("per_sd_units"))
    with warns("'unit'.*drinks/day"):
        sy.DoseResponse(path("dose_unit"))
    with warns("'Median'.*within each row's range"):
        sy.DoseResponse(path("dose_median"))
    twin = figures(sy.DoseResponse(path("dose_median.clean")))
    assert_allclose(figures(sy.DoseResponse(path("dose_median"), columns={"Median": "dose"})), twin)


def test_a_weak_header_never_overrides_the_other_figures():
    limma = pd.read_csv(path("limma_B"))
    for table in (limma, limma.rename(columns={"logFC": "effect"})):
        assert_allclose(figures(sy.SlopeMeta(table), "fixed"), [-1.8, 0.02**0.5])
        pooled = sy.pool_many(table, by="gene", method="fixed")
        assert_allclose(pooled[["coef", "se"]], [[-1.8, 0.02**0.5]])
    with warns("above 0, and its t or z below"):
        sy.SlopeMeta(limma.drop(columns=["logFC", "P.Value"]))
    assert_allclose(figures(sy.SlopeMeta(path("saige_var")), "fixed"), [0.2390, 0.0312], atol=1e-4)
    with warns("clash"):
        assert_five(sy.SlopeMeta(five(var=400.0)).fit())
    robust = five(var=0.001).rename(columns={"se": "robust_se"})
    assert_five(sy.SlopeMeta(robust).fit())
    assert sy.pool_many(robust.assign(g=1), by="g").se.item() == pytest.approx(0.1309, abs=1e-4)


def test_mean_differences_by_dose():
    table = pd.read_csv(path("mean_differences"))
    with warns("log ratios.*MD"):
        sy.DoseResponse(table)
    # By hand: the SD is 10 in every arm, so two differences covary by 100 / 50.
    dose, cov = np.array([10, 20, 30]), 2 + np.diag(100 / table.n[1:])
    weights = np.linalg.solve(cov, dose)
    wanted = [weights @ table.coef[1:] / (weights @ dose), (weights @ dose) ** -0.5]
    for own in (table.assign(measure="MD"), table.rename(columns={"coef": "Mean difference"})):
        res = sy.DoseResponse(own).fit()
        assert_allclose([*res.params, *res.bse], wanted, rtol=1e-4)
    sd = np.array([6.0, 12, 9, 15])
    shares = (sd**2 / table.n).to_numpy()
    spread = table.assign(measure="MD", sd=sd, se=[np.nan, *np.sqrt(shares[0] + shares[1:])])
    weights = np.linalg.solve(shares[0] + np.diag(shares[1:]), dose)
    assert sy.DoseResponse(spread).fit().bse.item() == pytest.approx((weights @ dose) ** -0.5)
    assert res.predict({"dose": 10}).item() == pytest.approx(10 * wanted[0], rel=1e-4)
    assert res.plot_curve().axes[0].get_yscale() == "linear"
    with refused("no ratios"):
        res.ratios()
    with refused("'Bly'", "no mean difference"):
        other = table.assign(study="Bly", measure="log RR", coef=table.coef / 20)
        sy.DoseResponse(pd.concat([table.assign(measure="MD"), other]))


@pytest.mark.parametrize(
    ("name", "wanted"),
    [
        ("equal_sizes", [0.00642, 0.01272]),
        ("adjrr", [0.06002, 0.04137]),
        ("float32", [np.log(0.7) / 5, 0.046]),
        ("p_trend", [np.log(1.2) / 3, np.log(2) / 3.92 / 3]),
    ],
)
def test_tables_of_doses_are_read_by_both_routes(name, wanted):
    assert_allclose(figures(sy.DoseResponse(path(name))), wanted, atol=1e-5)
    if name != "adjrr":  # whose reference has a standard error of 0
        assert_allclose(figures(sy.DoseResponse(sy.read_studies(path(name)))), wanted, atol=1e-5)


def test_dosresmetas_names_and_rows_that_are_no_categories():
    table = pd.read_csv(path("dose_id"))
    wanted = figures(sy.DoseResponse(table.rename(columns={"id": "study", "type": "design"})))
    assert_allclose(figures(sy.DoseResponse(table)), wanted)
    rows = pd.DataFrame(
        {"dose": ["Total", "p-trend"], "cases": [150, None], "logrr": [None, "<.01"]}
    )
    untidy = pd.concat([table, rows.assign(id=1)], ignore_index=True).rename(columns={"id": "Wer"})
    res = sy.DoseResponse(untidy, columns={"Wer": "study"}).fit()
    assert_allclose([*res.params, *res.bse], wanted)
    assert noted(res, "Skipped", "'Total'", "'p-trend'")


@pytest.mark.parametrize(
    ("name", "query"),
    [
        ("sign_and_range", "45 <= age <= 75"),
        ("plus", "age < 65 and bmi > 25"),
        ("unit", "bmi >= 25"),
        ("adults", "age >= 40"),
        ("and_less", "40 <= age < 70"),
    ],
)
def test_entry_criteria_admit_the_rows_that_pandas_does(name, query):
    assert model(name).fit().populations.eligible_rows["A"] == len(ROWS.query(query))


def test_what_is_not_known_is_not_the_default():
    with refused("'B'", "per is 'NA'"):
        model("per_na")
    with warns("adjusted_for is not known"):
        model("adjusted_nr")
    with warns("adjusted_for has 'others'"):
        model(BMI.assign(adjusted_for="age, hdl and others"))
    with warns("adjusted for each other"):
        model("adjusted_none")
    with refused("'A'", "2,000 characters"):
        model(BMI.assign(adjusted_for="age, " * 400 + "hdl"))
    # R writes NA in every empty cell.
    model(
        typed("study,term,per,coef,se,adjusted_for\nA,age,10,.5,.1,hdl\nA,sex[T.male],NA,.1,.2,NA")
    )


def test_designs_and_roman_quartiles():
    assert model("no_matching").describe().design.item() == "case-control"
    twin = pd.read_csv(path("quartile_roman")).assign(range=["Q1", "Q4"])
    assert_allclose(figures(model("quartile_roman")), figures(model(twin)))
    with refused("matched"):
        model(BMI.assign(design="case-crossover, myocardial infarction"))
    with warns("not understood in full, for its 'kin'"):
        model(BMI.assign(design="kin cohort"))


def test_groups_that_are_one_number_stay_apart():
    twin = sy.SlopeMeta(path("groups_1_10.clean"), groups="country")
    studies = sy.read_studies(path("groups_1_10"))
    for table in (path("groups_1_10"), list(studies), typed(studies.to_csv())):
        assert_allclose(figures(sy.SlopeMeta(table, groups="country")), figures(twin))
    assert len(sy.SlopeMeta(studies, moderators="~ C(country)").exog_names) == 4
    assert len(sy.SlopeMeta(studies, moderators="~ country").exog_names) == 2


def described(sheet, table="studies"):
    return model(table, characteristics=path(sheet) if isinstance(sheet, str) else sheet)


@pytest.mark.parametrize(
    ("sheet", "twin"),
    [
        ("bands", "percent\nA,41 <= age <= 50,20"),
        ("percent_first", "percent\nA,smoker,44.7"),
        ("one_value_column", "mean,sd,percent\nA,age,54.2,15.1,\nA,male,,,44.7"),
        ("study,variable,% (n)\nA,smoker,44.7 (67)", "percent\nA,smoker,44.7"),
        ('study,variable,n (%)\nA,"smoker, % (n)",44.7 (67)', "percent\nA,smoker,44.7"),
        (
            "study,variable,level,%\nA,age,40-50,20\nA,,50-60,25",
            "%\nA,40<=age<50,20\nA,50<=age<60,25",
        ),
    ],
)
def test_a_baseline_table_equals_its_twin(sheet, twin):
    sheet = typed(sheet) if "\n" in sheet else sheet
    assert_allclose(figures(described(sheet)), figures(described(typed(f"study,variable,{twin}"))))


def test_doubtful_baseline_tables():
    with refused("'Age, mean (SE)'", "standard error"):
        described("mean_se")
    with refused("0.43", "units"):
        described("sd_mmol", "studies_per_sd")
    described("sd_mmol.clean", "studies_per_sd")
    with warns("0.447 is a percent"):
        described("proportion")
    with refused("nothing says what"):
        described(typed("study,variable,value\nA,age,54.2 (15.1)"))
    with warns("If it is about 'hdl'"):
        described(typed("study,variable,mean\nA,Serum HDL,50"))


def test_a_refusal_names_the_true_cause():
    with refused("'Aho'", "'model'"):
        sy.SlopeMeta(path("repeated_study"))
    with refused("columns=", "read_studies"):
        sy.SlopeMeta(sy.read_studies(BMI), sheet="papers")


@pytest.mark.parametrize(
    ("name", "wanted"),
    [
        ("saige_var", [0.2390, 0.0312, 2]),
        ("allele_header", [0.2, 0.0212, 2]),
        ("study_with_other_header", [0.2, 0.0289, 3]),
        ("low_ci", [0.4479, 0.0997, 2]),
        ("gene_space", [0.3, 0.0707, 2]),
    ],
)
def test_pool_many_reads_as_slope_meta_does(name, wanted):
    frame = pd.read_csv(path(name))
    for data in (frame, path(name)):
        pooled = sy.pool_many(data, by=frame.columns[0], method="fixed")
        assert_allclose(pooled[["coef", "se", "k_studies"]], [wanted], atol=1e-4)


def test_a_folder_of_parquet_files_is_read_whole(tmp_path):
    table = pd.read_csv(path("per_in_later_file"))
    for name in ("01", "001"):
        (folder := tmp_path / f"gene={name}").mkdir()
        table[:1].drop(columns=["gene", "per"]).to_parquet(folder / "a.parquet")
        table[1:].drop(columns="gene").to_parquet(folder / "b.parquet")
    pooled = sy.pool_many(tmp_path, by="gene").coef.droplevel("term")
    assert pooled.to_dict() == pytest.approx({"01": 0.05, "001": 0.05})


def test_a_cox_fits_strata_and_groups_are_kept():
    rows = sy.datasets.load("breast_cancer").query("years > 1 or event == 1")[::9][:300]
    stratified = smf.phreg("years ~ age + nodes", rows, status="event", strata="size")
    assert sy.Study.from_results(stratified.fit(), "A").formula == "years ~ age + nodes + C(size)"
    cox = smf.phreg("years ~ age + nodes", rows, status="event")
    fits = cox.fit(), cox.fit(groups=np.arange(300) // 4)
    studies = [sy.Study.from_results(fit, "A") for fit in fits]
    assert [study._table.robust.all() for study in studies] == [False, True]
    unnamed = sm.PHReg(rows.years, rows[["age"]], rows.event, strata=rows["size"].to_numpy()).fit()
    with refused("'strata'", "lacks"):
        studies = [sy.Study.from_results(unnamed, "A")]
        sy.CoxGNLS.from_formula("years ~ age", studies, reference=rows, status="event")


def test_survey_weights_are_no_counts():
    def study(weights):
        fit = smf.glm(FORMULA, ROWS, family=sm.families.Binomial(), freq_weights=weights).fit()
        return sy.Study.from_results(fit, "A")

    for weights in (500 * ROWS.hdl, ROWS.bmi / 30):
        with warns("survey weights"):
            study(weights)
    assert study(1 + ROWS.smoker).nobs == len(ROWS) + ROWS.smoker.sum()


def test_a_fit_keeps_the_mean_that_it_subtracted():
    old = PEOPLE.query("part == 1 and age > 50")
    ours, plain = (
        [sy.Study.from_results(smf.logit(f"diabetes ~ {age} + bmi", old).fit(disp=False), "A")]
        for age in ("I((age - age.mean()) / np.std(age))", "age")
    )
    assert_allclose(figures(model(ours)), figures(model(plain)), rtol=1e-5)
    ranked = smf.logit("diabetes ~ age.rank()", old).fit(disp=False)
    with pytest.raises(sy.InputError):
        model([sy.Study.from_results(ranked, "A")])


def test_the_users_rows_as_programs_keep_them(tmp_path):
    pyreadstat = pytest.importorskip("pyreadstat")
    table = pd.concat([BMI.assign(term="smoker", se=0.2), BMI.assign(eligibility="women")])
    wanted = model(table).fit().params
    for words in (("No", "Yes"), ("at no time", "at some time")):
        labels = {"age": {80: "80 or older"}, "part": {0: "x", 1: "x"}}
        labels["smoker"] = dict(enumerate(words))
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            pyreadstat.write_sav(ROWS, tmp_path / "rows.sav", variable_value_labels=labels)
            ROWS.to_stata(tmp_path / "rows.dta", value_labels=labels, write_index=False)
        for name in ("rows.sav", "rows.dta"):
            found = model(table, tmp_path / name).fit().params
            assert_allclose(sorted(found), sorted(wanted))
    odd = ROWS.assign(bmi=[decimal.Decimal(str(x)) for x in ROWS.bmi], visits=[[1, 2]] * len(ROWS))
    odd.to_parquet(tmp_path / "rows.parquet")
    initials = ROWS.assign(diabetes=ROWS.diabetes.map({0: "N", 1: "Y"}))
    for rows in (odd, tmp_path / "rows.parquet", initials):
        assert_allclose(model(table, rows).fit().params, wanted)
    with warns("'bmi' is 0 in 1 row"):
        model(table, ROWS.assign(bmi=ROWS.bmi.mask(ROWS.index == ROWS.index[3], 0)))


def test_describe_shows_each_regression_as_it_was_understood(tmp_path):
    sheet = """
        Author,model,term,range,per,OR (95% CI),Confounders,eligibility,design
        Lee,crude,age,,10 years,1.62 (1.38-1.90),,women aged 40-69,cohort
        Lee,2,bmi,<25,,ref,"age, income",,
        Lee,2,bmi,25+,,1.45 (1.10-1.91),,,
        """
    pd.read_csv(typed(sheet)).to_excel(tmp_path / "book.xlsx", sheet_name="mine", index=False)
    options = {"columns": {"Author": "study"}, "sheet": "mine", "missing_adjusters": ["income"]}
    res = model(tmp_path / "book.xlsx", **options).fit()
    shown = res.model.describe()
    assert shown[["model", "formula", "left_out", "measure", "units"]].to_numpy().tolist() == [
        ["crude", "diabetes ~ age", "", "odds ratio", "age per 10 years"],
        ["2", "diabetes ~ bmi + age", "income", "odds ratio", "bmi 25+ against <25"],
    ]
    assert set(shown.population) == {"(sex == 'female') & (age >= 40) & (age <= 69)"}
    res.save(tmp_path / "fit.pickle", remove_data=True)
    pd.testing.assert_frame_equal(
        sy.GNLSResults.load(tmp_path / "fit.pickle").model.describe(), shown
    )
    assert sy.DoseResponse(path("p_trend")).describe().units.item() == "doses 3 against 0"
    simple = sy.datasets.load("nhanes_simple_regressions").rename(columns={"study": "paper"})
    synthesis = sy.Synthesis.from_formula("sbp ~ age + bmi", simple, columns={"paper": "study"})
    assert synthesis.describe().formula[0] == "sbp ~ age"
    with refused("kept no description"):
        sy.SlopeMetaResults.load(DATA / "saved" / "SlopeMeta.format2.pickle").model.describe()
