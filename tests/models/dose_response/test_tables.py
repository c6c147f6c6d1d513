"""Dose-response tables as papers print them equal their clean twins, or are refused by study."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from statsmodels.tools.sm_exceptions import ValueWarning

import sm_synth as sy
from sm_synth.formula.api import dose_response
from sm_synth.text.ranges import read_interval
from tests.support import noted, refused, typed

INF = np.inf
CLEAN = """
study,dose,events,n,person_time,or,rr,ci_lower,ci_upper
Ito,0,40,1400,,1,,,
Ito,2.5,52,1300,,1.35,,0.89,2.05
Ito,12.5,61,900,,2.10,,1.39,3.17
Ito,27.5,20,200,,3.20,,1.80,5.69
Roy,5,80,,41000,,0.82,0.61,1.10
Roy,15,95,,39500,,1,,
Roy,25,70,,20250,,1.44,1.05,1.97
"""
TWINS = {
    "joined cells, ranges and a measure": """
        Table 2. Alcohol and gout
        Study;Category;Cases;N;Person-years;Measure;Estimate (95% CI)
        Ito;None;40;1,400;;OR;1.00 (ref)
        ;<5 g/day;52;1,300;;;1.35 (0.89\u20132.05)
        ;5 to <20 g/day;61;900;;;2.10 (1.39, 3.17)*
        ;\u226520 g/day;20;200;;;3.20 (1.80-5.69)
        Roy;20+;70;;20,250;IRR;1.44 (1.05-1.97)
        ;10\u201320;95;;39,500;;Reference
        ;less than 10;80;;41,000;;0.82 (0.61-1.10)
    """,
    "cases and controls, decimal commas, a reference in the label": """
        study;dose;cases/controls;py;OR;RR;lb;ub
        Ito;0;40/1360;;1,00;;1,00;1,00
        Ito;2,5;52/1248;;1,35;;0,89;2,05
        Ito;12,5;61/839;;2,10;;1,39;3,17
        Ito;27,5;20/180;;3,20;;1,80;5,69
        Roy;0-10;80/;41000;;0,82;0,61;1,10
        Roy;10-20 (ref);95/;39500;;;;
        Roy;20-30;70/;20250;;1,44;1,05;1,97
    """,
    "a term column, with another term's rows": """
        study,term,level,events,n,person_time,or,rr,ci_lower,ci_upper
        Ito,alcohol,0,40,1400,,ref,,,
        Ito,alcohol,0-5,52,1300,,1.35,,0.89,2.05
        Ito,alcohol,5-20,61,900,,2.10,,1.39,3.17
        Ito,alcohol,20-35,20,200,,3.20,,1.80,5.69
        Ito,age,,,,,1.03,,1.01,1.05
        Roy,Alcohol,0-10,80,,41000,,0.82,0.61,1.10
        Roy,Alcohol,10-20,95,,39500,,NR,,
        Roy,Alcohol,20-30,70,,20250,,1.44,1.05,1.97
    """,
}


def clean():
    return pd.read_csv(typed(CLEAN))


def assert_same_fit(table, twin, formula="risk ~ dose"):
    res, other = dose_response(formula, table).fit(), sy.DoseResponse(twin).fit()
    assert_allclose(
        [*res.params, *res.bse, res.llf], [*other.params, *other.bse, other.llf], rtol=1e-7
    )
    return res


@pytest.mark.parametrize("name", TWINS)
def test_a_printed_table_equals_its_clean_twin(name):
    res = assert_same_fit(typed(TWINS[name]), typed(CLEAN))
    assert noted(res, "midpoint")
    assert noted(res, "pooled as one ratio")


def test_log_ratios_under_dosresmetas_headers():
    table = clean()
    logs = pd.DataFrame(
        {
            "study": table.study,
            "type": np.where(table.study == "Ito", "cc", "ir"),
            "grams": table.dose,
            "cases": table.events,
            "n": table.n.fillna(table.person_time),
            "logrr": np.log(table["or"].fillna(table.rr)),
            "se": (np.log(table.ci_upper / table.ci_lower) / (2 * 1.959963985)).fillna(0),
        }
    )
    before = logs.copy()
    assert_same_fit(logs, table, "risk ~ grams")
    assert_frame_equal(logs, before)


def test_reference_rows_of_1_show_that_estimates_are_ratios():
    table = clean().query("study == 'Ito'").drop(columns="rr")
    res = assert_same_fit(table.rename(columns={"or": "estimate"}), table)
    assert noted(res, "taken as ratios")
    assert noted(res, "not stated", "'Ito'")


def test_studies_give_ranges_by_their_labels_and_their_own_covariances():
    terms = ["Intercept", "age", "bmi[T.25-30]", "bmi[T.30-40]"]
    cov = np.diag([1, 1, 0.04, 0.09])
    cov[2, 3] = cov[3, 2] = 0.015
    rows = pd.DataFrame(cov, columns=[f"cov[{term}]" for term in terms])
    rows = rows.assign(study="A", term=terms, coef=[-3, 0.1, 0.4, 0.9], n=900)
    studies = sy.read_studies(rows.assign(reference_level=[None, None, "20-25", "20-25"]))
    x, weight = np.array([5, 12.5]), np.linalg.inv(cov[2:, 2:])
    for data, formula in ((studies, "risk ~ dose"), (list(studies), "risk ~ bmi")):
        res = dose_response(formula, data).fit()
        assert_allclose(res.params, x @ weight @ [0.4, 0.9] / (x @ weight @ x))
        assert_allclose(res.bse, (x @ weight @ x) ** -0.5)
        assert noted(res, "2 rows of other terms")


@pytest.mark.parametrize(
    ("ranges", "doses"),
    [
        ("<25|25-30|30-40|>=40", [22.5, 27.5, 35, 45]),
        ("<5|5-20|20-30|30+", [2.5, 12.5, 25, 35]),
        ("0|1|2|3 or more", [0, 1, 2, 3.5]),
        ("never|<1|1-2|>2", [0, 0.5, 1.5, 2.5]),
        ("<-2|-2--1|-1-0|>0", [-2.5, -1.5, -0.5, 0.5]),
    ],
)
def test_a_range_gives_its_midpoint(ranges, doses):
    table = clean().head(4)
    res = assert_same_fit(
        table.drop(columns="dose").assign(range=ranges.split("|")), table.assign(dose=doses)
    )
    assert noted(res, "neighbour's width", "'Ito'")


@pytest.mark.parametrize(
    ("text", "wanted"),
    [
        ("<25", (-INF, 25, False, False, "")),
        ("\u2264 25", (-INF, 25, False, True, "")),
        ("25 or less", (-INF, 25, False, True, "")),
        ("18.5\u201324.9 kg/m2", (18.5, 24.9, None, None, "kg/m2")),
        (">25 to \u226430", (25, 30, False, True, "")),
        ("(25, 30]", (25, 30, False, True, "")),
        ("[30,inf)", (30, INF, True, False, "")),
        ("3 cups or more", (3, INF, True, False, "cups")),
        ("1,000-2,000", (1000, 2000, None, None, "")),
        ("4", (4, 4, True, True, "")),
        *(
            (text, None)
            for text in (
                "Q2",
                "30-25",
                "<5+",
                "2024-01-02",
                "1-2 or 4-5",
                "",
                "1st",
                "2nd tertile",
                "5 or so",
                "3 to",
            )
        ),
    ],
)
def test_the_forms_of_a_range(text, wanted):
    assert read_interval(text) == wanted


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({(5, "ci_lower"): 0.8, (5, "ci_upper"): 1.25}, "no reference row"),
        ({(4, "rr"): 1, (4, "ci_lower"): None, (4, "ci_upper"): None}, "2 reference rows"),
        ({(4, "n"): 70}, "above its n"),
        ({(4, "events"): -1}, "events cannot be -1"),
        ({(4, "person_time"): 0}, "person_time cannot be 0"),
        ({(4, "range"): "0-12", (5, "range"): "10-20"}, "overlap"),
        ({(4, "range"): "<10", (5, "range"): "<20"}, "overlap"),
        ({(4, "dose"): None}, "no dose or range"),
        ({(4, "dose"): "Q1"}, "Give its dose"),
        ({(4, "dose"): "<10"}, "gives a width"),
        ({(4, "rr"): 1.2}, "outside its interval"),
        ({(4, "rr"): "0.8x"}, "not a number"),
        ({(4, "ci_lower"): None, (4, "ci_upper"): None}, "no standard error"),
        ({(4, "rr"): None, (4, "or"): 0.82}, "mixes"),
        ({(4, "rr"): "ref"}, "marked as the reference"),
        ({(4, "measure"): "SMD"}, "'SMD'"),
        ({(5, "p"): 0.01}, "p for trend"),
        ({(4, "per"): 10}, "per unit"),
    ],
)
@pytest.mark.filterwarnings("ignore:.*its measure is 'SMD'")
def test_an_impossible_study_is_named(changes, words):
    table = clean().assign(range=None, measure=None, per=None, p=None).astype(object)
    for cell, value in changes.items():
        table.loc[cell] = value
    with refused("'Roy'", words):
        sy.DoseResponse(table)


def test_a_table_needs_doses_in_one_unit_and_ratios():
    with refused("'dose' or a 'range'"):
        sy.DoseResponse(clean().drop(columns="dose"))
    with refused("different units", "'g'", "'oz'"):
        sy.DoseResponse(clean().assign(dose=["0", "1 g", "2 g", "3 g", "1 oz", "2 oz", "3 oz"]))
    with refused("'Roy'", "only a reference row"):
        sy.DoseResponse(clean().drop(index=[4, 6]))


def test_doubtful_doses_warn_and_empty_rows_are_noted():
    with pytest.warns(ValueWarning, match="'Ito'.*outside the range"):
        sy.DoseResponse(clean().assign(range=[None, "3-5", *[None] * 5]))
    with pytest.warns(ValueWarning, match="'Ito' are taken as doses"):
        sy.DoseResponse(clean().head(4).drop(columns="dose").assign(category=[1, 2, 3, 4]))
    with pytest.warns(ValueWarning, match="same dose in study 'Roy'"):
        sy.DoseResponse(clean().replace({"dose": {25: 5}}))
    table = clean()
    table.loc[3, ["or", "ci_lower", "ci_upper"]] = np.nan
    assert noted(assert_same_fit(table, clean().drop(index=3)), "1 row with no estimate", "'Ito'")


@pytest.mark.parametrize(
    "text",
    [
        "study,dose,OR,Lower,Upper,df\nA,0,1,,,\nA,1,2,1.3514,2.9599,1\nA,2,3,2.0271,4.4398,1",
        "study,dose,Odds ratio,Std. err.,z\nA,0,1,,\nA,1,2,.4,3.466\nA,2,3,.6,5.493",
        "studyid,range,measure,effect,se\nA,Q1 (0),PR,1,\nA,Q2 (0.5-1.5),,2,.2\nA,high (2),,3,.2",
        "study,dose,measure,estimate,se\nA,0,log RR,0,\nA,1,,.693147,.2\nA,2,,1.098612,.2",
    ],
)
def test_figures_are_read_as_in_a_coefficient_table(text):
    # By hand: GLS of (log 2, log 3) on (1, 2), with variances 0.04 and a covariance of 0.02.
    res = sy.DoseResponse(typed(text)).fit("fixed")
    assert_allclose([*res.params, *res.bse], [np.log(3) / 2, 0.1], rtol=1e-4)


def test_a_design_is_found_under_any_of_its_headers():
    table = clean().query("study == 'Ito'").drop(columns="rr")
    risks = table.rename(columns={"or": "rr"}).assign(
        **{"Study design": "Nested case\u2013control"}
    )
    assert_same_fit(risks, table)


CURVE = """
study,range,dose,cases,controls,OR,se
A,<10,0,120,300,1,
A,10-20,15,150,300,1.25,0.15
"""


@pytest.mark.parametrize(
    "trend", ["10 unit increase,10", "per 10 g,10", "Continuous,", "Each 5 g/day,5", "per SD,"]
)
def test_a_trend_below_the_categories_is_skipped(trend):
    res = sy.DoseResponse(typed(f"{CURVE}A,{trend},270,600,1.22,0.07")).fit("fixed")
    assert_allclose([*res.params, *res.bse], [np.log(1.25) / 15, 0.15 / 15])
    assert noted(res, "is a trend", trend.partition(",")[0])


def test_a_trend_under_other_words_shows_in_its_counts():
    with refused("'overall slope'", "Remove the row if it is a trend"):
        sy.DoseResponse(typed(f"{CURVE}A,overall slope,,,,1.22,0.07"))
    with pytest.warns(ValueWarning, match="'overall slope'.*sums of the other"):
        sy.DoseResponse(typed(f"{CURVE}A,overall slope,10,270,600,1.22,0.07"))


def test_categories_of_change_are_no_trend():
    text = "study,range,dose,OR,se\nA,no change,0,1,\nA,5 kg increase,5,1.2,.1\nA,more,9,1.4,.1"
    assert len(sy.DoseResponse(typed(text)).endog) == 2


def test_a_glossary_joins_the_names_of_the_exposure():
    table = """
        study,term,category,rr,ci_lower,ci_upper
        A,{},0-10,1,,
        A,{},10-20,1.3,1.1,1.54
        A,{},20-30,1.6,1.2,2.13
        B,alcohol,0-5,1,,
        B,alcohol,5-25,1.2,1.0,1.44
    """

    def fit(name, **options):
        return dose_response("risk ~ alcohol", typed(table.replace("{}", name)), **options).fit()

    wanted = fit("alcohol")
    assert fit("Ethanol intake").k_studies == 1
    by_study = pd.DataFrame({"printed": ["Ethanol intake"], "means": "alcohol", "study": "A"})
    for glossary in ({"Ethanol intake": "alcohol"}, by_study):
        assert_allclose(fit("Ethanol intake", glossary=glossary).params, wanted.params)
