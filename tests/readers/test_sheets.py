"""Real extraction sheets and programs' output: read rightly, warned of, or refused."""

import io
import sys
import warnings
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from openpyxl.cell.rich_text import CellRichText, TextBlock
from openpyxl.cell.text import InlineFont
from statsmodels.tools.sm_exceptions import ValueWarning

import sm_synth as sy
from tests.support import DATA, FIVE, ROOT, assert_five, noted, refused, typed

SHEETS = DATA / "typed" / "sheets"
B, SE = map(np.array, FIVE)
Z, Z90 = 1.959963985, 1.644853627
OR = np.exp(B)
LOW, HIGH = np.exp(B - Z * SE), np.exp(B + Z * SE)
#: The log of 1.45, and the standard error from the interval 1.10 to 1.91.
ONE = [np.log(1.45), np.log(1.91 / 1.10) / (2 * Z)]


def read(text, **options):
    return sy.read_studies(typed(text), **options)


def figures(studies):
    return studies.to_frame()[["coef", "se"]].to_numpy()


def five(header, *columns, above=""):
    """Write the five studies under `header`, with seven digits."""
    cells = np.broadcast_arrays(list("ABCDE"), *(np.array(own, dtype=object) for own in columns))
    rows = (
        ";".join(f"{c:.7g}" if isinstance(c, float) else str(c) for c in row)
        for row in zip(*cells, strict=True)
    )
    return io.StringIO("\n".join([above, f"study;{header}", *rows]).lstrip())


def book(rows, *merged):
    workbook, buffer = openpyxl.Workbook(), io.BytesIO()
    for row in rows:
        workbook.active.append(row)
    for cells in merged:
        workbook.active.merge_cells(cells)
    workbook.save(buffer)
    return io.BytesIO(buffer.getvalue())


@pytest.mark.parametrize("name", ["stata_full", "spss_full", "broom_exponentiated", "ci_90"])
def test_redundant_columns_show_which_reading_is_true(name):
    assert_five(sy.SlopeMeta(SHEETS / f"{name}.csv").fit())


@pytest.mark.parametrize("name", ["wald_df_1", "ci_tilde"])
def test_intervals_at_two_decimals(name):
    assert_allclose(figures(sy.read_studies(SHEETS / f"{name}.csv")).T, FIVE, atol=0.002)


PROGRAMS = {
    "Stata": (
        "low;Coefficient;Std. err.;z;[95% conf.;interval]",
        B,
        SE,
        B / SE,
        B - Z * SE,
        B + Z * SE,
    ),
    "stcox": ("_t;Haz. ratio;Robust std. err.;z", OR, OR * SE, B / SE),
    "Stata at 90%": (
        "term;IRR;Std. Err.;[90% Conf. Interval];",
        OR,
        OR * SE,
        np.exp(B - Z90 * SE),
        np.exp(B + Z90 * SE),
    ),
    "parmest, eform": ("parm;estimate;stderr;z;min95;max95", OR, OR * SE, B / SE, LOW, HIGH),
    "broom": ("term;estimate;std.error;robust.se;statistic", B, 2 * SE, SE, B / SE),
    "broom, exponentiated": ("term;estimate;std.error;conf.low;conf.high", OR, SE, LOW, HIGH),
    "broom at 90%": (
        "term;estimate;statistic;conf.low;conf.high",
        B,
        B / SE,
        B - Z90 * SE,
        B + Z90 * SE,
    ),
    "R": (";Estimate;Std. Error;z value;Pr(>|z|);", B, SE, B / SE, "< 2e-16", "***"),
    "SAS": (
        "Parameter;DF;Estimate;Standard Error;Wald Chi-Square;Pr > ChiSq",
        1,
        B,
        SE,
        (B / SE) ** 2,
        "<.0001",
    ),
    "SAS, odds ratios": ("Effect;OddsRatioEst;LowerCL;UpperCL", OR, LOW, HIGH),
    "SAS, printed": ("Effect;Point Estimate;95% Wald Confidence Limits;", OR, LOW, HIGH),
    "PHREG": (
        "Parameter;Parameter Estimate;StdErr;Hazard Ratio;HRLowerCL;HRUpperCL",
        B,
        SE,
        OR,
        LOW,
        HIGH,
    ),
    "GENMOD": ("Parameter;DF;Estimate;Wald 95% Confidence Limits;", 1, B, B - Z * SE, B + Z * SE),
    "SPSS, Wald alone": ("Variable;B;Wald;df", B, (B / SE) ** 2, 1),
    "SPSS, linear": ("Variable;Beta;B;Std. Error;t", B / 7, B, SE, B / SE),
    "limits of B": ("term;B;SE;Exp(B);lower;upper", B, SE, OR, B - Z * SE, B + Z * SE),
    "B beside OR": ("term;B;OR;LL95;UL95", B, OR, LOW, HIGH),
    "ratio_se": ("term;or;ratio_se", OR, OR * SE),
    "measure": ("term;measure;effect size;se", "Odds ratio", OR, SE),
    "log measure": ("term;measure;estimate;se", "log OR", B, SE),
    "logs by their interval": (
        "term;measure;estimate;lower;upper",
        "OR",
        B,
        B - Z * SE,
        B + Z * SE,
    ),
    "one header over three": ("term;OR (95% CI);;", OR, LOW, HIGH),
}


@pytest.mark.parametrize("name", PROGRAMS)
def test_the_headers_of_programs(name):
    header, *columns = PROGRAMS[name]
    text = five(header, "x", *columns).getvalue()
    text += "\nA;_cons" * (name == "Stata")
    studies = sy.read_studies(io.StringIO(text))
    assert_allclose(figures(studies).T, FIVE, rtol=1e-5)
    assert sy.read_studies(io.StringIO(studies.to_csv())) == studies
    assert studies._table.labels == ("x",)
    assert studies._table.robust.all() == ("obust" in header)


@pytest.mark.parametrize("header", ["yi;vi", "yi;sei", "TE;seTE", "logHR;SE(logHR)"])
def test_one_exposure_needs_no_term(header):
    res = sy.SlopeMeta(five(header, B, SE**2 if "vi" in header else SE)).fit()
    assert_five(res, "effect")
    with refused("no column 'term'"):
        read(f"study;{header}\nA;1;1\nA;2;1")


def test_tables_that_r_wrote():
    # write.csv of summary(), confint() and coxph(robust = TRUE), on the bundled data.
    glm, ratios, lm, cox = (
        sy.read_studies(SHEETS / f"r_{name}.csv")
        for name in ("glm", "glm_exponentiated", "lm", "coxph")
    )
    assert_allclose(figures(glm)[1], [0.05573, 0.00942811])
    assert_allclose(figures(ratios), figures(glm), rtol=1e-4)
    assert noted(ratios, "agree only if the estimates are ratios")
    assert_allclose(figures(lm)[2], [0.606594, 0.112995])
    assert_allclose(figures(cox)[1], [0.0656334, 0.0108146])


def test_spss_as_it_is_pasted():
    studies = read(
        """
        Variables in the Equation;;;;;;;;;;
        ;;;;;;;;;95% C.I.for EXP(B);
        study;;;B;S.E.;Wald;df;Sig.;Exp(B);Lower;Upper
        A;Step 1a;age;,056;,009;34,941;1;,000;1,057;1,038;1,077
        ;;race;;;6,470;2;,039;;;
        ;;race(1);,918;,436;4,433;1;,035;2,504;1,066;5,886
        ;;Constant;-7,458;,946;62,204;1;<,001;,001;;
        a. Variable(s) entered on step 1: age, race.
        """
    )
    assert studies[0].params.to_dict() == {"age": 0.056, "race(1)": 0.918, "Intercept": -7.458}
    assert studies[0].bse.tolist() == [0.009, 0.436, 0.946]


def test_sas_levels_stand_in_a_column_with_no_header():
    table = """
        study,Parameter,,DF,Estimate,Standard Error,Wald Chi-Square,Pr > ChiSq
        A,age,,1,0.0557,0.00943,34.9406,<.0001
        A,sex,male,1,0.5000,0.2500,4.0000,0.0455
        """
    with pytest.warns(ValueWarning, match="PARAM=REF"):
        assert read(table)[0].params["sex[T.male]"] == 0.5
    assert read(table + "A,sex,female,0,0,.,.,.")[0].reference_levels == {"sex": "female"}


def test_statas_standard_error_of_a_ratio_cannot_be_checked_alone():
    with pytest.warns(ValueWarning, match="ratio_se"):
        sy.read_studies(SHEETS / "stata_or_se.csv")
    studies = sy.read_studies(SHEETS / "stata_or_se.csv", columns={"Std. err.": "ratio_se"})
    assert_five(sy.SlopeMeta(studies).fit())
    assert_five(sy.SlopeMeta(five("term;Odds ratio;se", "x", OR, SE)).fit())


def test_a_p_printed_as_zero_agrees_with_any_reading_that_is_significant():
    table = five(
        "term;estimate;std.error;p.value;conf.low;conf.high", "x", OR, SE, "0.000", LOW, 1.01 * HIGH
    )
    assert_allclose(figures(sy.read_studies(table)).T, FIVE, rtol=1e-5)


def test_a_reading_must_hold_in_every_row():
    z = B / SE * [1, 1, 1, 1, 3]
    with pytest.warns(ValueWarning) as caught:
        sy.read_studies(five("term;Odds ratio;Std. err.;z", "x", OR, OR * SE, z))
    assert {"ratio_se", "clash"} <= {
        w for own in caught for w in ("ratio_se", "clash") if w in str(own.message)
    }


def test_narrow_ratios_under_a_neutral_header():
    path = SHEETS / "narrow_ratios_as_estimate.csv"
    with pytest.warns(ValueWarning, match="look like ratios"):
        sy.read_studies(path)
    res = sy.SlopeMeta(sy.read_studies(path, columns={"estimate": "or"})).fit()
    assert_allclose([*res.params, *res.bse], [0.0506, 0.0127], atol=1e-4)
    assert sy.read_studies(path, columns={"estimate": "coef"})[0].params.item() == 1.06
    with pytest.warns(ValueWarning, match="taken as ratios"):
        wide = sy.read_studies(five("term;estimate;lower;upper", "x", OR, LOW, HIGH))
    assert_allclose(figures(wide).T, FIVE, rtol=1e-5)


@pytest.mark.parametrize("twin", sorted(path.name for path in SHEETS.glob("*.clean.csv")))
def test_a_sheet_equals_its_twin(twin):
    (path,) = set(SHEETS.glob(twin.replace("clean.csv", "*"))) - {SHEETS / twin}
    ours, clean = sy.read_studies(path), sy.read_studies(SHEETS / twin)
    assert_allclose(figures(ours), figures(clean))
    assert ours == clean or twin.startswith("per_merged")  # whose twin has no n


@pytest.mark.parametrize("name", ["cells.csv", "ci_over_two_columns.xlsx"])
def test_marks_and_limits_in_any_form(name):
    found = figures(sy.read_studies(SHEETS / name))
    assert_allclose(found, [ONE] * len(found))


def test_a_cells_own_level_overrules_the_header():
    found = figures(read("study;term;OR (95% CI)\nA;x;1.45 (90% CI: 1.10-1.91)a,b"))
    assert_allclose(found[0, 1], ONE[1] * Z / Z90)


@pytest.mark.parametrize(
    ("name", "words"),
    [
        ("per_NR.csv", ["'age'", "per is 'NR'"]),
        ("per_1SD.csv", ["'bmi'", "per standard deviation"]),
        ("per_two_units.csv", ["'1 mmol/L'", "'10 mg/dL'"]),
        ("second_table.csv", ["Row 6", "second table"]),
        ("date_term.xlsx", ["row 2", "is a date"]),
        ("header_misdetected.csv", ["no column 'coef'", "'ee'"]),
        ("wide.csv", ["brackets='se'"]),
    ],
)
def test_a_refusal_names_the_true_cause(name, words):
    with refused(*words):
        sy.SlopeMeta(SHEETS / name)


def test_a_subgroups_size_is_not_the_samples():
    with refused("several sizes", "nobs="):
        sy.read_moments(SHEETS / "moments_n_subgroup.csv")
    with pytest.warns(ValueWarning, match="women n = 98"):
        sy.read_moments(typed("Variable,1,2\n1. a,,\n2. b,.4,\nNote. For women n = 98"))


@pytest.mark.parametrize(
    ("cell", "size"),
    [
        ("10 mg/dL decrease", -10),
        ("decrease of 10", -10),
        ("per 5-year reduction", -5),
        ("10 years younger", -10),
        ("unit lower", -1),
        ("each additional year", 1),
        ("5 kg/m2 increase", 5),
        ("10 \xb5g/m\xb3", 10),
        ("ten cigarettes per day", 10),
        ("$10k", 1e4),
        ("1.5 million", 1.5e6),
        ("10 000 steps", 1e4),
        ("1 SD (4.5)", 4.5),
        ("2 SD decrease = 4", -8),
    ],
)
def test_every_word_of_an_amount_counts(cell, size):
    (study,) = read(f"study;term;coef;se;per\nA;x;2;1;{cell}")
    assert_allclose([study.params["x"], study.bse["x"]], [2 / size, 1 / abs(size)])
    assert not study._table.per_sd.any()


@pytest.mark.parametrize(
    "cell",
    [
        "10%",
        "IQR",
        "2-fold",
        "doubling",
        "10 M",
        "5 or 10",
        "10 lower higher",
        "-10 decrease",
        "1 quartile",
        "decade",
        "#DIV/0!",
        "about 10",
        "yes",
    ],
)
def test_an_unclear_amount_is_refused(cell):
    with refused("row 2", "per"):
        read(f"study;term;coef;se;per\nA;x;2;1;{cell}")


def test_amounts_in_standard_deviations():
    studies = read(
        "study,term,coef,se,per\nA,x,2,1,SD\nB,x,2,1,2 SD\nC,x per 1SD,2,1,\nD,x per 2SD,2,1,4\n"
        "E,x per SD,2,1,"
    )
    assert studies._table.per_sd.tolist() == [True, True, True, False, False]
    assert [study.params.to_dict() for study in studies] == [
        {"x": 2},
        {"x": 1},
        {"x": 2},
        {"x": 0.25},
        {"x per SD": 2},
    ]
    assert sy.read_studies(io.StringIO(studies.to_csv())) == studies


def test_one_unit_may_have_two_spellings():
    table = "study,term,coef,se,per\nA,x,2,1,10 {}\nB,x per 5 {},1,1,"
    for pair in (("years", "yr"), ("cigs", "cigarettes/day"), ("mm Hg", "mmHg"), ("units", "kg")):
        assert figures(read(table.format(*pair)))[:, 0].tolist() == [0.2, 0.2]
    with pytest.warns(ValueWarning, match="taken as one unit"):
        read(table.format("packs", "cigarettes"))


@pytest.mark.parametrize(
    ("column", "cell", "words"),
    [
        ("Crude OR", "1.9", "looks like an estimate"),
        ("Model 2", "1.9 (1.2-2.8)", "looks like an estimate"),
        ("SE (clustered)", "0.3", "looks like a precision"),
        ("increment", "10", "amount"),
        ("unit", "10 mg/dL", "amount"),
        ("type", "HR", "looks like the measure"),
        ("level", "90%", "level of the intervals"),
        ("remarks", "the paper gives a 90% CI", "90% intervals"),
        ("remarks", "OR is per SD", "not per unit"),
        ("", "1.25", "no header"),
    ],
)
def test_an_unused_column_that_bears_on_the_numbers_warns(column, cell, words):
    with pytest.warns(ValueWarning, match=words):
        studies = read(f"study;term;OR (95% CI);n;{column}\nA;x;1.45 (1.10-1.91);50;{cell}")
    assert_allclose(figures(studies)[0], ONE)


def test_ordinary_moderators_neither_warn_nor_refuse():
    others = "mean age (SD);sex ratio;measure;robust_se;notes;notes;ses;unit;dose;Sig.;cost"
    cells = "51.2 (9.8);1.1;self-report;yes;a;b;0.3;ICU;20;no;1,5"
    (study,) = studies = read(f"study;term;coef;se;{others}\nA;x;1.204;0.5;{cells}")
    assert (study.params["x"], study.moderators["robust_se"], study.moderators["dose"]) == (
        1.204,
        "yes",
        20,
    )
    assert sy.read_studies(io.StringIO(studies.to_csv())) == studies


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("Note: 90% confidence intervals", "90% intervals"),
        ("Note: odds ratios are per 10 units", "not per unit"),
        ("Diaz 2021 x 1.30 (1.00-1.69)", "looks like a row"),
        ("Outcome: stroke\nstudy,term,OR (95% CI)\nB,x,1.45 (1.10-1.91)", "second table"),
    ],
)
def test_a_skipped_line_that_bears_on_the_numbers_warns(line, words):
    with pytest.warns(ValueWarning, match=words):
        read(f"study,term,OR (95% CI)\nA,x,1.45 (1.10-1.91)\n{line}")


def test_a_pooled_row_is_no_study_in_silence():
    with pytest.warns(ValueWarning, match="'Overall'.*pools the others"):
        read("study,yi,vi\nA,1,1\nB,2,1\nOverall,1.5,0.5")


@pytest.mark.parametrize("below", [",,-,-,-", ",,(95% CI),years,(count)"])
def test_a_row_of_units_hides_no_column(below):
    header = "OR (95% CI)" if "-" in below else "OR"
    (study,) = read(f"study,term,{header},per,n\n{below}\nA,x,1.45 (1.10-1.91),10,50")
    assert_allclose([study.params["x"], study.nobs], [ONE[0] / 10, 50])


def test_spss_linear_regression_under_two_header_rows():
    (study,) = read(
        """
        study;Model;;Unstandardized Coefficients;;Standardized Coefficients;t;Sig.
        ;;;B;Std. Error;Beta;;
        A;1;(Constant);12.325;3.194;;3.859;.000
        ;;math;.389;.074;.368;5.252;.000
        """
    )
    assert study.params.to_dict() == {"Intercept": 12.325, "math": 0.389}


def test_rounding_larger_than_the_standard_error_warns():
    with pytest.warns(ValueWarning, match="rounding"):
        sy.read_studies(SHEETS / "coarse.csv")


def test_crude_and_adjusted_side_by_side():
    path, other = SHEETS / "crude_adjusted.csv", "Multivariable-adjusted OR (95% CI)"
    with pytest.warns(ValueWarning, match="columns="):
        sy.read_studies(path)
    assert sy.read_studies(path, columns={other: "OR (95% CI)"})[0].params.item() == np.log(1.3)
    both = {"OR (95% CI)": "crude: OR (95% CI)", other: "adjusted: OR (95% CI)"}
    found = {s.moderators["model"]: s.params.item() for s in sy.read_studies(path, columns=both)}
    assert found == {"crude": np.log(1.45), "adjusted": np.log(1.3)}


def test_two_header_rows_name_the_columns_of_each_model():
    text = ",,Crude,,Adjusted,\nstudy,term,OR,95% CI,OR,95% CI\nA,x,2,1-4,1.45,1.10-1.91"
    with pytest.warns(ValueWarning, match="Crude OR"):
        studies = read(text, columns={"Adjusted 95% CI": "95% CI"})
    assert_allclose(figures(studies)[0], ONE)
    frame = pd.DataFrame(
        [["A", "x", 1.45, 1.1, 1.91]],
        columns=[["study", "term", "OR", "95% CI", "95% CI"], ["", "", "", "from", "to"]],
    ).rename(columns={"from": "Lower", "to": "Upper"})
    assert_allclose(figures(sy.read_studies(frame))[0], ONE)


def test_a_renamed_limit_keeps_its_level():
    table = five("term;or;L90;U90", "x", OR, np.exp(B - Z90 * SE), np.exp(B + Z90 * SE))
    studies = sy.read_studies(table, columns={"L90": "ci_lower", "U90": "ci_upper"})
    assert_allclose(figures(studies).T, FIVE, rtol=1e-5)


def test_the_wide_table_of_economics():
    lee, diaz = sy.read_studies(SHEETS / "wide.csv", brackets="se")
    assert lee == sy.Study("Lee", {"educ": 0.52, "Intercept": 1.2}, bse=[0.11, 0.3], nobs=1204)
    assert (diaz.name, diaz.nobs) == ("Diaz", 860)
    assert_allclose(sy.read_studies(SHEETS / "wide.csv", brackets="t")[0].bse, [0.52 / 0.11, 4])
    table = """
        ;Lee;;Diaz
        ;(1);(2);(3)
        educ;0.52***;0.40**;-0.41
        ;(4.00);(2.00);(-1.00)
        exper;;0.10;
        ;;(2.50);
        Controls;No;Yes;Yes
        Observations;1,204;1,204;860
        R-squared;0.11;0.19;0.08
        t statistics in parentheses
        """
    studies = read(table)
    assert [(s.name, s.nobs, s.moderators["Controls"]) for s in studies] == [
        ("Lee", 1204, "No"),
        ("Lee", 1204, "Yes"),
        ("Diaz", 860, "Yes"),
    ]
    assert_allclose(figures(studies), [[0.52, 0.13], [0.4, 0.2], [0.1, 0.04], [-0.41, 0.41]])
    with pytest.warns(ValueWarning, match="separate studies"):
        read(table.replace(";Lee;;Diaz", ""))
    with refused("Row 5", "second row of brackets"):
        read(table.replace("exper", ";[0.01];[0.05];[0.3]\nexper"))


def test_raised_text_and_formulas_in_a_workbook():
    def raised(text, mark):
        return CellRichText(text, TextBlock(InlineFont(vertAlign="superscript"), mark))

    header = ["study", "term", "coef", "se", "remark"]
    rows = [
        header,
        ["A", raised("x", "2"), raised("2.5 \xd7 10", "-3"), raised("0.1", "12"), "=1+1"],
    ]
    (study,) = sy.read_studies(book(rows))
    assert (study.params.to_dict(), study.bse.item()) == ({"x2": 0.0025}, 0.1)
    for row in (["A", "x", "=LN(2)", 1], ["=A1", "x", 1, 1]):
        with refused("ow 2", "formula with no stored value"):
            sy.read_studies(book([header, row]))


def test_a_huge_merged_range_costs_nothing():
    source, copy = (
        book(
            [["study", "term", "coef", "se", "per"], ["A", "x", 1, 1, 10], [None, "z", 1, 1]],
            "E2:E3",
        ),
        io.BytesIO(),
    )
    with zipfile.ZipFile(source) as old, zipfile.ZipFile(copy, "w") as new:
        for name in old.namelist():
            new.writestr(name, old.read(name).replace(b"E2:E3", b"E2:XFD1048576"))
    assert sy.read_studies(io.BytesIO(copy.getvalue()))[0].params.tolist() == [0.1, 0.1]


def test_other_formats(tmp_path, monkeypatch):
    for module in ("odf", "xlrd", "pyreadstat", "pyarrow"):
        pytest.importorskip(module)
    wanted = sy.read_studies(ROOT / "examples" / "odds_ratios.csv")
    assert sy.read_studies(SHEETS / "table.ods") == wanted
    # These two have a merged cell under per, and a raised 2 after an estimate.
    for name in ("merged.xls", "merged.ods"):
        assert sy.read_studies(SHEETS / name)[0].params.to_dict() == {"x": 0.05, "z": 0.1}
    frame = pd.DataFrame(
        {"study": ["A", ""], "parm": ["x", "z"], "estimate": [1.45, -2], "stderr": 0.5}
    )
    frame.astype({"estimate": "float32"}).to_stata(tmp_path / "t.dta", write_index=False)
    frame.to_parquet(tmp_path / "t.parquet")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        sys.modules["pyreadstat"].write_sav(frame, tmp_path / "t.sav")
    for end in ("dta", "sav", "parquet"):
        assert sy.read_studies(tmp_path / f"t.{end}")[0].params.to_dict() == {"x": 1.45, "z": -2}
        with refused(end):
            sy.read_studies(io.BytesIO((tmp_path / f"t.{end}").read_bytes()[:150]))
    for module, path, package in (
        ("odf.table", SHEETS / "table.ods", "odfpy"),
        ("xlrd", SHEETS / "merged.xls", "xlrd"),
        ("pyreadstat", tmp_path / "t.sav", "pyreadstat"),
    ):
        monkeypatch.setitem(sys.modules, module, None)
        with pytest.raises(ImportError, match=f"pip install {package}"):
            sy.read_studies(path)


def test_the_view_shows_what_each_column_was_taken_for():
    text = " ".join(str(read("Study,Variable,B,S.E.,design,year\nA,x,1,1,cohort,1999")).split())
    assert "Columns: Study; 'Variable' as term; 'B' as coef; 'S.E.' as se; design." in text
    assert "Not used, unless as moderators: 'year'." in text
