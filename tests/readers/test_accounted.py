"""What was typed is used or shown, advice leads to the right number, and a fair sheet is read."""

import io
import pickle
import re
from ast import literal_eval

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from statsmodels.tools.sm_exceptions import ValueWarning

import sm_synth as sy
from sm_synth.evidence.measures import Measure
from tests.support import noted, refused

Z = 1.959963985


def sheet(text):
    """Open a table whose rows end in ``|``."""
    return io.StringIO(text.replace("|", "\n"))


def read(text, **options):
    return sy.read_studies(sheet(text), **options)


def figures(studies):
    return studies.to_frame()[["coef", "se"]].to_numpy()


def of_ratio(ratio, low, high):
    return [np.log(ratio), np.log(high / low) / (2 * Z)]


def advice(call, words):
    """Return the first ``columns=`` that a warning advises."""
    with pytest.warns(ValueWarning, match=words) as caught:
        call()
    return literal_eval(re.search(r"columns=(\{.*?\})", str(caught[0].message))[1])


@pytest.mark.parametrize(
    ("name", "measure"),
    [
        ("PR", Measure.PREVALENCE_RATIO),
        ("aRR", Measure.RISK_RATIO),
        ("cOR", Measure.ODDS_RATIO),
        ("IRR", Measure.RATE_RATIO),
        ("Crude hazard ratio", Measure.HAZARD_RATIO),
        ("MD", Measure.MEAN_DIFFERENCE),
        ("SMD", Measure.STANDARDISED_DIFFERENCE),
    ],
)
def test_a_measure_is_known_alike_everywhere(name, measure):
    coef = np.log(1.5) if measure.is_ratio else 1.5
    built = sy.Studies([sy.Study("A", {"x": coef}, bse=[0.2], measure=name)])
    for text in (
        f"study;term;{name};se|A;x;1.5;0.2",
        f"study;term;{name} (se)|A;x;1.5 (0.2)",
        f"study;term;measure;estimate;se|A;x;{name};1.5;0.2",
    ):
        studies = read(text)
        assert studies._table.logged.tolist() == [measure.is_ratio]
        for twin in (studies, read(studies.to_csv()), pickle.loads(pickle.dumps(studies))):
            assert twin._table.measure[0] is measure
            assert twin == built


def test_a_rate_ratio_is_written_under_rr_beside_its_measure():
    frame = read("study;term;IRR;RR;se|A;x;1.5;;0.2|A;y;;1.2;0.1").to_frame()
    assert_allclose(frame.rr, [1.5, 1.2])
    assert frame.measure.tolist() == ["IRR", "RR"]


@pytest.mark.parametrize("header", ["cor", "ARR", "CHR"])
def test_letters_that_only_look_like_a_ratio_are_none(header):
    with refused("no column 'coef'"):
        read(f"study;term;{header};se|A;x;0.4;0.1")


@pytest.mark.parametrize(
    "text",
    [
        "study;cOR (95% CI);adj OR (95% CI)|A;3.0 (2.0-4.5);2.0 (1.0-4.0)",
        "study;Crude OR;adj OR;lower;upper|A;3.0;2.0;1.0;4.0",
        "study;PR;OR (95% CI)|A;55;2.0 (1.0-4.0)",
    ],
)
def test_a_loose_name_takes_no_other_ratios_place(text):
    with pytest.warns(ValueWarning, match="looks like an estimate"):
        assert_allclose(figures(read(text)), [of_ratio(2, 1, 4)])


@pytest.mark.parametrize(
    ("rows", "terms"),
    [
        ("Anaemia;|A;No;Ref|A;Yes;2|A;Statin;|A;No;1.0|A;Yes;2", "Anaemia[T.Yes] Statin[T.Yes]"),
        ("Anaemia;|A;Yes;2|A;age;2", "Anaemia[T.Yes] age"),
        ("bmi;|A;<25;\u2014|A;25-30;2|A;30+;2|A;age;2", "bmi[T.25-30] bmi[T.30+] age"),
        ("job;|A;manual (ref);|A;clerical;2", "job[T.clerical]"),
        ("job;|A;\xa0manual;ref|A;\xa0farm;2|A;\xa0desk;2|A;age;2", "job[T.farm] job[T.desk] age"),
        ("Demographics;|A;age;2|A;bmi;2", "age bmi"),
        ("age;|A;female;ref|A;male;2", "male"),
    ],
)
def test_the_rows_below_a_heading_are_its_levels(rows, terms):
    text = "study;Variable;OR (95% CI)|A;" + re.sub(r";2(?=\||$)", ";2.0 (1.0-4.0)", rows)
    (study,) = read(text)
    assert list(study.params.index) == terms.split()
    assert_allclose(study.params, np.log(2))


def test_a_heading_whose_end_is_unclear_warns():
    with pytest.warns(ValueWarning, match="'job'.*looks like a heading.*'age'"):
        read("study;term;b;se|A;job;;|A;manual;ref;|A;desk;0.5;0.1|A;age;0.1;0.1")
    advised = "study;term;level;b;se|A;job;manual;ref;|A;job;desk;0.5;0.1|A;age;;0.1;0.1"
    assert read(advised)[0].reference_levels == {"job": "manual"}


@pytest.mark.parametrize(
    "text",
    [
        "study;term;level;b;se|A;home;owner;{0};{0}|A;home;renter;0.9;0.2"
        "|B;home;lodger;{0};|B;home;renter;0.1;0.1",
        "study;term;b (se)|A;home[T.renter];0.9 (0.2)|A;home[T.owner];{0}"
        "|B;home[T.renter];0.1 (0.1)|B;home[T.lodger];{0}",
    ],
)
def test_a_dash_marks_the_reference(text):
    for mark in ("\u2014", "-", "ref"):
        with refused("'owner'", "'lodger'"):
            sy.SlopeMeta(sheet(text.format(mark)))
    with pytest.warns(ValueWarning, match="Write ref or NR"):
        read(text.format(""))
    assert read(text.format("NR"))[0].reference_levels == {}


def test_a_dash_is_no_reference_where_another_study_shows_a_third_level():
    text = "study;term;level;b;se|A;g;b;-;|A;g;c;0.9;0.2|B;g;b;0.3;0.1|B;g;c;0.8;0.1"
    with pytest.warns(ValueWarning, match="'A'.*not reported"):
        assert read(text)[0].reference_levels == {}


WIDE = ";Lee;Diaz|{}shift;2.2**;1.9*|;({});({})|N;810;655|{}"
#: The logarithms of those ratios, with standard errors of 0.25 and 0.26.
LOGGED = [[np.log(2.2), 0.25], [np.log(1.9), 0.26]]
ESTTAB = WIDE.format(
    "", 0.55, 0.494, '"Exponentiated coefficients; Standard errors in parentheses"'
)


@pytest.mark.parametrize(
    ("text", "options"),
    [
        (
            WIDE.format(";Odds ratio;Odds ratio|", 3.15383, 2.46867, "z statistics in parentheses"),
            {},
        ),
        (WIDE.format(";Logit (OR);Cox (HR)|", 3.15383, 2.46867, ""), {"brackets": "z"}),
        (WIDE.format(";HR (z);HR (z)|", 3.15383, 2.46867, ""), {}),
        (ESTTAB, {}),
        (ESTTAB, {"columns": {"coef": "or"}}),
        (ESTTAB, {"columns": {"coef": "or", "se": "ratio_se"}}),
    ],
)
def test_a_wide_table_says_that_it_holds_ratios(text, options):
    assert_allclose(figures(read(text, **options)), LOGGED, rtol=1e-5)


@pytest.mark.parametrize(
    ("text", "brackets"),
    [
        (WIDE.format(";OR;OR|", 0.55, 0.494, ""), "se"),
        (WIDE.format("", 3.15383, 2.46867, "Cells are odds ratios"), "z"),
        ("study;coef;se|A;2.2;0.25|B;1.9;0.26|Note: all are hazard ratios", None),
    ],
)
def test_the_advice_on_ratios_gives_the_right_figures(text, brackets):
    columns = advice(lambda: read(text, brackets=brackets), "ratios")
    assert_allclose(figures(read(text, brackets=brackets, columns=columns)), LOGGED, rtol=1e-5)


def test_exponentiated_coefficients_are_advised_to_their_own_standard_errors():
    text = "study;coef;se|A;2.2;0.55|B;1.9;0.494|Note: exponentiated coefficients"
    columns = advice(lambda: read(text), "are ratios")
    columns |= advice(lambda: read(text, columns=columns), "log ratio")
    assert_allclose(figures(read(text, columns=columns)), LOGGED)


@pytest.mark.parametrize(
    ("header", "cells"),
    [
        ("Exposure scale", ["Log(e)", "Log(10)", "Log(2)"]),
        ("Transformation", ["natural log", "untransformed", "ln-transformed"]),
        ("Log base", [2, 10, 2]),
        ("Comparison", ["Q4 vs Q1", "continuous", "high vs low"]),
        ("Modelled as", ["tertiles", "per unit", "tertiles"]),
        ("Analysis", ["Dichotomised", "Continuous", None]),
    ],
)
def test_one_term_in_two_forms_warns(header, cells):
    table = pd.DataFrame({"study": list("ABC"), "term": "x", "coef": 0.5, "se": 0.1})
    columns = advice(lambda: sy.SlopeMeta(table.assign(**{header: cells})), f"'{header}'.*both")
    assert columns == {header: None}
    sy.SlopeMeta(table.assign(**{header: cells}), columns=columns)
    sy.SlopeMeta(table.assign(**{header: cells[0]}))
    apart = table.assign(term=["np.log(x)", "np.sqrt(x)", "x[T.high]"], **{header: cells})
    assert len(sy.SlopeMeta(apart).exog_names) == 3


@pytest.mark.parametrize("limits", ["OR_lwr;OR_upr", "OR_min;OR_max", "aOR.L;aOR.U"])
def test_limits_are_never_advised_as_the_estimate(limits):
    text = f"study;OR;{limits};p|A;2.30;1.30;4.07;0.004|B;1.60;1.15;2.23;0.01"
    columns = None if "lwr" in limits else advice(lambda: read(text), "look like the limits")
    wanted = [of_ratio(2.3, 1.3, 4.07), of_ratio(1.6, 1.15, 2.23)]
    assert_allclose(figures(read(text, columns=columns)), wanted)


@pytest.mark.parametrize(
    "text",
    [
        "study;adjor;adjhr;lower;upper|A;2;;1;4|B;;3;1.5;6",
        "study;OR;Exp(B);lower;upper|A;2;;1;4|B;;3;1.5;6",
        "study;aPR (95% CI);adj HR (95% CI)|A;2 (1-4);|B;;3 (1.5-6)",
        "study;OR;lower;upper;p|A;2;1;4;3.3*10-4|B;3;1.5;6;Not stated in text",
        "study;OR (95% CI);p;P value|A;2 (1-4);0.05;0.9|B;3 (1.5-6);0.002;0.4",
        "study;OR (95% CI);z|A;2 (1-4);see text|B;3 (1.5-6);>2",
        "study;OR (95% CI)|A;2 (1-4, p=0.05)|B;3 (1.5-6, p<0.01)",
        "study;OR (95% CI), p|A;2 (1-4), P = .05|B;3 [1.5 to 6] p<0.01",
        "Author (year);OR (95% CI)|A;2 (1-4)|B;3 (1.5-6)",
        "First author, year;OR (95% CI)|A;2 (1-4)|B;3 (1.5-6)",
        "Author and year;Study ID;OR (95% CI)|X;A;2 (1-4)|X;B;3 (1.5-6)",
        "study;term;OR (95% CI)|A;x;2 (1-4)|A;Observations;412|B;x;3 (1.5-6)|B;Pseudo R2;0.2",
    ],
)
def test_a_fair_sheet_is_read(text):
    studies = read(text)
    assert [study.name for study in studies] == ["A", "B"]
    assert_allclose(figures(studies), [of_ratio(2, 1, 4), of_ratio(3, 1.5, 6)])


def test_a_cell_is_refused_only_where_its_row_needs_it():
    assert noted(read("study;b;se;p|A;0.5;0.1;see text"), "'see text'", "do not need")
    with refused("'B'", "'see text' is not a number"):
        read("study;b;se;p|A;0.5;0.1;see text|B;0.5;;see text")
    for cells in ("p|A;0.5;0.1;3", "lower;upper|A;0.5;0.1;low;0.7"):
        with pytest.warns(ValueWarning, match="'A'.*not used"):
            assert_allclose(figures(read(f"study;b;se;{cells}")), [[0.5, 0.1]])
    with refused("cannot be read as that header says"):
        read("study;OR (95% CI)|A;2 (1-4, n=50)")


@pytest.mark.parametrize("name", ["T", "Z", "P"])
def test_a_moderator_may_be_headed_as_a_test_is(name):
    table = pd.DataFrame({"study": list("ABCD"), "coef": [0.2, 0.3, 0.5, 0.4], "se": 0.1})
    res = sy.SlopeMeta(table.assign(**{name: [12, 30, 25, 40]}), moderators=f"~ {name}").fit(
        "fixed"
    )
    assert_allclose(res.params.iloc[1], np.polyfit([12, 30, 25, 40], table.coef, 1)[0])


@pytest.mark.parametrize(
    "footer",
    [
        "Residual Std. Error;2.9 (df = 410);3.1 (df = 286)|F Statistic;15** (df = 1);6 (df = 1)",
        "Wald chi2;15.2;6.1|;(0.000);(0.014)",
        "Mean of outcome;4.1 (1.2);3.9 (1.1)",
    ],
)
def test_statistics_of_the_fit_are_no_terms(footer):
    text = f";Lee;Diaz|tenure;0.31;0.27|;(0.08);(0.11)|Observations;412;288|R2;0.2;0.1|{footer}"
    studies = read(text, brackets="se")
    assert_allclose(figures(studies), [[0.31, 0.08], [0.27, 0.11]])
    assert noted(studies, "not used", footer.partition(";")[0])


@pytest.mark.parametrize(
    "text",
    [
        "study;Intercept;age;smoker;n|A;-7.1;0.04;0.15;900|C;-6.4;0.03;NA;700",
        "study;N;age;smoker;_cons;AUC|A;900;0.04;0.15;-7.1;|C;700;0.03;;-6.4;",
        "Variable;A;C|Constant;-7.1;-6.4|age;0.04;0.03|smoker;0.15;-|N;900;700",
    ],
)
def test_a_row_or_a_column_for_each_equation(text):
    assert list(read(text)) == [
        sy.Study("A", {"Intercept": -7.1, "age": 0.04, "smoker": 0.15}, nobs=900),
        sy.Study("C", {"Intercept": -6.4, "age": 0.03}, nobs=700),
    ]


def test_equations_with_no_intercept_are_told_what_to_type():
    with refused("type a row for each coefficient"):
        read("study;age;bmi|A;0.04;0.09")
    with refused("brackets="):
        read(text := "term;A;C|age;0.04;0.03|bmi;0.09;0.08")
    assert read(text, brackets="se")[1] == sy.Study("C", {"age": 0.03, "bmi": 0.08})


def test_single_precision_is_read_as_it_was_printed():
    table = pd.DataFrame(
        {"study": ["A", "B"], "hr": [0.97, 1.03], "95% CI": ["0.95-0.97", "1-1.06"]}
    )
    single = table.astype({"hr": "float32"})
    widened = single.astype({"hr": float})
    for data in (single, widened, io.StringIO(widened.to_csv(index=False))):
        wanted = [of_ratio(0.97, 0.95, 0.97), of_ratio(1.03, 1, 1.06)]
        assert_allclose(figures(sy.read_studies(data)), wanted, rtol=1e-9)


def test_a_note_goes_with_its_study():
    with pytest.warns(ValueWarning, match="'B'"):
        studies = read("study;b;se;t|A;0.505;0.101;5|B;0.505;0.101;9")
    assert [(note.code, note.study) for note in studies[1:].notes if note.study] == [
        ("precisions-clash", "B")
    ]
    assert not any(note.study for note in studies[:1].notes)
    assert all(note.code for note in studies.notes)


def test_the_advice_for_a_missing_column_names_one_of_the_tables():
    text = "Year;Paper;term;coef;se|2001;A;x;0.5;0.1|2004;B;x;0.3;0.1"
    with pytest.raises(sy.InputError, match=r"pass columns=\{'Paper': 'study'\}"):
        read(text)
    assert [study.name for study in read(text, columns={"Paper": "study"})] == ["A", "B"]


def test_a_colon_after_a_variable_is_no_part_of_its_name():
    beside = "study;term;level;coef;se|A;sex:;female;ref;|A;sex:;male;0.5;0.1|B;sex;male;0.3;0.1"
    above = "study;term;coef;se|A;sex:;;|A;female;ref;|A;male;0.5;0.1|B;sex[T.male];0.3;0.1"
    for text in (beside, above):
        params = sy.SlopeMeta(read(text)).fit("fixed").params
        assert params.to_dict() == pytest.approx({"sex[T.male]": 0.4})
