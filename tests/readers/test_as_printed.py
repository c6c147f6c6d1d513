"""Tables as papers print them and people type them."""

import contextlib
import io
import warnings

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from hypothesis import example, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from scipy import stats

import sm_synth as sy
import sm_synth.formula.api as syf
from tests.support import DATA, noted, people, refused, typed

MINUS, DASH, NBSP = "\u2212", "\u2013", "\xa0"


def read(text, **options):
    return sy.read_studies(typed(text), **options)


def one(header, *cells):
    """Read one row of a table with semicolons, as its estimate and standard error."""
    (study,) = read(f"study;term;{header}\nA;x;" + ";".join(f'"{cell}"' for cell in cells))
    return study.params["x"], study.bse["x"]


@pytest.mark.parametrize("name", ["mixed_precision", "odds_ratios"])
def test_a_typed_file_equals_its_clean_twin(name):
    ours, clean = (sy.read_studies(DATA / "typed" / f"{name}{end}.csv") for end in ("", ".clean"))
    assert ours == clean
    assert_frame_equal(ours.to_frame()[clean.to_frame().columns], clean.to_frame(), rtol=1e-9)
    assert_frame_equal(sy.read_studies(io.StringIO(ours.to_csv())).to_frame(), ours.to_frame())


def test_a_journals_correlations_equal_their_clean_twin():
    paths = (DATA / "typed" / f"journal_correlations{end}.csv" for end in ("", ".clean"))
    ours, clean = map(sy.read_moments, paths)
    assert_frame_equal(ours.cov, clean.cov)
    assert (ours.nobs, ours.mean.to_dict()) == (212, clean.mean.to_dict())


@pytest.mark.parametrize(
    "text",
    [
        "Table 2 (N = 1,204)\nMeasure;M (SD);(1);(2)\n"
        "(1) a;5,0 (2,0);(,85);\n(2) b;1,5 (1,0);-,30*;(,9)",
        ',1.,2.\n1. a,,-.3\n2. b,,\nM,5,1.5\nSD,2,1\n"Note. N = 1204. * p < .05",,',
        "Variable,A,B\na,1,-.3\nb,-.3,1\nMean,5,1.5\nSD,2,1\nn,1204,1204",
    ],
)
def test_other_layouts_of_correlations(text):
    moments = sy.read_moments(typed(text))
    assert_allclose(moments.cov, [[4, -0.6], [-0.6, 1]])
    assert (moments.nobs, moments.mean.to_dict()) == (1204, {"a": 5, "b": 1.5})
    assert sy.read_moments(typed(text), nobs=99).nobs == 99


@pytest.mark.parametrize(
    ("cell", "value"),
    [
        (f"{MINUS}.25", -0.25),
        (f"{DASH} 0.25**", -0.25),
        ("+0,25 \u2020", 0.25),
        ("0\xb725", 0.25),
        ("2.5E-01", 0.25),
        (f"2,5 \xd7 10{MINUS}1", 0.25),
        ("1,204.5", 1204.5),
        ("1.204,5", 1204.5),
        (f"1{NBSP}204,5", 1204.5),
        ("1'204", 1204),
        ("1.204", 1.204),
        ("0,204", 0.204),
    ],
)
def test_a_number_as_typed(cell, value):
    assert one("coef;se", cell, "1")[0] == value


def test_the_rest_of_the_file_settles_a_mark_or_nothing_does():
    assert one("coef;se", "1,204", "0,5")[0] == 1.204
    for cells in (("1,204", "1"), ("1,204", "0.5"), ("1.204", "0,5")):
        with refused("ambiguous", "1.204 or 1204"):
            one("coef;se", *cells)
    for se, n in (("0.5", "1,204"), ("0,5", "1.204"), ("0,5", "1,204"), ("1", "n = 1 204")):
        assert read(f"study;term;coef;se;n\nA;x;1;{se};{n}")[0].nobs == 1204
    with refused("ambiguous"):
        read("study;term;coef;se;n\nA;x;1;0.5;1.204")


@pytest.mark.parametrize(
    "cell", ["0.5\xb2", "1-2", "0.1.2", "12,34,5", "0.5a", "1e", "5%", "\u0663", "<0.1"]
)
def test_what_is_no_number_is_refused(cell):
    with refused("row 2", "not a number"):
        one("coef;se", cell, "1")


Z = stats.norm.ppf(0.975)


@pytest.mark.parametrize(
    ("header", "cells", "wanted"),
    [
        ("coef (se)", [f"{MINUS}0.5** (0.2)"], (-0.5, 0.2)),
        ("B [SE]", ["-0,5[0,2]*"], (-0.5, 0.2)),
        ("Estimate \xb1 SE", ["-0.5 \xb1 0.2"], (-0.5, 0.2)),
        ("coef (t)", ["-0.5 (2.5)"], (-0.5, 0.2)),
        ("coef;se", ["-0.5", "(0.2)"], (-0.5, 0.2)),
        ("coef (95% CI)", ["-0.5 (-0.9--0.1)"], (-0.5, 0.4 / Z)),
        ("coef (95% CI)", [f"-0.5 ({MINUS}0.9 {DASH} {MINUS}0.1)"], (-0.5, 0.4 / Z)),
        ("coef (95% CI)", ["-0.5 (-1.1 - 0.1)"], (-0.5, 0.6 / Z)),
        ("coef (CI)", ["0,5 (0,1, 0,9)"], (0.5, 0.4 / Z)),
        ("coef (90% CI)", ["0.5 [0.1,0.9]"], (0.5, 0.4 / stats.norm.ppf(0.95))),
        ("coef;95% CI", ["0.5", "0.1 to 0.9"], (0.5, 0.4 / Z)),
        ("coef;min90;max90", ["0.5", "0.1", "0.9"], (0.5, 0.4 / stats.norm.ppf(0.95))),
        ("coef;2.5 %;97.5 %", ["0.5", "0.1", "0.9"], (0.5, 0.4 / Z)),
        ("HR (95% CI);per", ["2 (1-4)", "per 10 years"], (np.log(2) / 10, np.log(2) / Z / 10)),
        ("coef;p", ["0.5", "p = .05"], (0.5, 0.5 / Z)),
    ],
)
def test_joined_cells(header, cells, wanted):
    assert_allclose(one(header, *cells), wanted)


@pytest.mark.parametrize(
    ("header", "cells", "cause"),
    [
        ("coef", ["0.5 (0.2)"], "Say which in the header"),
        ("coef;se", ["(0.5)", "1"], "brackets"),
        ("coef (se)", ["0.5 (0.1, 0.9)"], "brackets"),
        ("coef (95% CI)", ["-0.3 (-0.5 -0.1)"], "brackets"),
        ("OR (95% CI)", ["250 (1,204,305)"], "brackets"),
        ("coef;se;per", ["1", "1", "1 IQR"], "not a number"),
        ("coef;se", ["ref", "0.3"], "marked as a reference level"),
    ],
)
def test_what_could_be_read_two_ways_is_refused(header, cells, cause):
    with refused("'A'", "'x'", cause):
        one(header, *cells)


def test_terms_as_typed():
    rows = ["age (per 10 years)", "I(Age^2)", "LN(x)", "c(g)[t.b]", "age \xd7 x", "sbp per 1 SD"]
    (study,) = read("study;term;coef;se\n" + "\n".join(f"A;{term};5;1" for term in rows))
    assert list(study.params.index) == [
        "age",
        "I(Age**2)",
        "log(x)",
        "C(g)[T.b]",
        "age:x",
        rows[-1],
    ]
    # The square and the product are in the decades of their model's age.
    assert study.params.tolist() == [0.5, 0.05, 5, 5, 0.5, 5]


def test_a_reference_row_names_the_level_and_a_changed_one_is_converted():
    studies = read(
        """study;term;OR (95% CI)
        A;g[T.no];1.00 (ref)
        ;g[T.yes];2 (1-4)
        B;g[T.no];0.5 (0.25-1)
        ;g[yes];Reference"""
    )
    assert [study.reference_levels for study in studies] == [{"g": "no"}, {"g": "yes"}]
    assert_allclose(syf.slope_meta("y ~ g", studies).fit().params, np.log(2))


def test_the_tables_of_broom_parmest_and_statsmodels():
    fit = smf.ols("y ~ x", people()).fit()
    wanted = sy.Study("A", fit.params, bse=fit.bse)
    ours = fit.summary2().tables[1]
    broom = ours.set_axis(
        ["estimate", "std.error", "statistic", "p.value", "conf.low", "conf.high"], axis=1
    )
    parmest = ours.set_axis(["estimate", "stderr", "t", "p", "min95", "max95"], axis=1)
    for table in (
        ours,
        broom.assign(term=["(Intercept)", "x"]).set_axis([1, 2]),
        parmest.assign(parm=["_cons", "x"], dof=598).reset_index(drop=True),
    ):
        table = table.assign(study="A")
        assert (
            sy.read_studies(table)[0] == sy.read_studies(io.StringIO(table.to_csv()))[0] == wanted
        )


def test_a_table_laid_out_for_the_eye():
    studies = read(
        """
        Table 3, with commas, and more commas, than, the, header, has, got
        study,formula,term,coef,se,n,year
        Lee,,,,,,1999
        ,y ~ a,Intercept,1,1,50
        ,,a,2,1
        ,y ~ b,Intercept,3,1,60
        study,formula,term,coef,se,n,year
        LEE ,,b,4,1

        Note: adjusted, for, age, and, sex, and, much, more
        """.replace("Lee,,,,,,1999", "Lee,y ~ a,,,,,1999")
    )
    assert [(s.name, s.formula, s.nobs) for s in studies] == [
        ("Lee", "y ~ a", 50),
        ("Lee", "y ~ b", 60),
    ]
    assert studies[0].moderators == {"year": 1999}
    for words in ("around the table", "much,more", "repeat of the header", "another spelling"):
        assert noted(studies, words)


def test_a_slip_that_shifts_cells_or_hides_rows_is_refused():
    with refused("Row 3", "7 cells", "quotes"):
        read("study,term,coef,se,n,year\nA,x,1,1,50,1999\nB,x,1,1,1,204,")
    with refused("Row 2", "quotation mark"):
        read('study,term,coef,se\n"A,x,1,1\nB,x,1,1')
    frame = pd.read_csv(typed("study,term,coef,se\nA,x,1,1\nA,z,1,1\nNA,w,1,1"))
    with refused("row 2", "called NA"):
        sy.read_studies(frame)


def test_one_error_lists_faults_of_every_kind():
    with refused("5 problems", *(f"(row {row})" for row in range(3, 8))):
        read("A title\nstudy,term,coef,se\nA,x.__class__,1,1\nA,,1,1\nB,x,high,1\nB,z,1,0\nB,w,1,")


def test_a_slip_in_a_moderator_does_not_become_a_level():
    table = "study,term,coef,se,v\nA,x,1,1,{}\nB,x,2,1,{}\nC,x,4,1,{}\nD,x,4,1,{}"
    with refused("'C'", "'200l'", "no plain number"):
        sy.SlopeMeta(typed(table.format(1999, 2000, "200l", 2002)), moderators="v")
    with refused("'Rural'", "also spelled 'rural'"):
        sy.SlopeMeta(typed(table.format("Rural", "rural", "NA", "NA")), moderators="v")


def test_look_alikes_are_one_name_or_are_refused():
    text = "study,term,coef,se\nC\xf4te,a,1,1\nCo\u0302te,\uff42,\uff11,1\n"
    studies = sy.read_studies(io.BytesIO(text.encode() + b"C\xf4te,c,1,1"))
    assert [(s.name, s.params.to_dict()) for s in studies] == [("C\xf4te", dict.fromkeys("abc", 1))]
    with refused("'age' and 'age.'"):
        sy.SlopeMeta(typed("study,term,coef,se\nA,age,1,1\nB,age.,1,1"))
    with refused("'conf.' and 'conf'"):
        sy.pool_correlations(typed("study,n,var1,var2,r\nA,50,a,conf,.1\nB,50,a,conf.,.1"))


@pytest.mark.parametrize(
    "term", ["C(9999)", "knots=[T.]:", "C(bs(x, lower_bound=-9, upper_bound=9, knots=[]))"]
)
def test_terms_that_a_fuzzer_found(term):
    table = pd.DataFrame({"study": "A", "term": ["const", term], "coef": 1, "se": 1})
    with refused():
        syf.gnls("y ~ x", table, reference=people())
    with refused():
        sy.SlopeMeta(table).fit().predict(people())


def test_the_view_shows_who_reports_what_and_what_was_converted():
    text = str(sy.read_studies(DATA / "typed" / "odds_ratios.csv"))
    assert "0.0482 (0.0082) [1]" in text
    assert "[1] log of OR, se from the interval, divided by 10" in text
    area = next(
        line
        for line in repr(sy.read_studies(sy.datasets.load("jphc_stroke"))).splitlines()
        if "area 1 " in line
    )
    assert area.split()[3:] == ["yes"] * 8 + ["-"] * 3
    assert "136 more regressions" in repr(sy.read_studies(sy.datasets.load("hsb_schools")))
    html = read("study,term,coef,se\n<script>,<b>,1,1\n<i>,x,NR,")._repr_html_()
    assert "&lt;script&gt;" in html
    assert not any(tag in html for tag in ("<script>", "<b>", "<i>"))


FORMS = {
    "coef;se": lambda b, se: [b, se],
    "coef;var": lambda b, se: [b, se**2],
    "coef;t": lambda b, se: [b, b / se],
    "coef;p": lambda b, se: [b, 2 * stats.norm.sf(abs(b / se))],
    "coef;conf.low;conf.high": lambda b, se: [b, b - Z * se, b + Z * se],
    "or;se;per": lambda b, se: [np.exp(5 * b), 5 * se, 5],
    "coef (se)": lambda b, se: [b, se],
    "RR (95% CI)": lambda b, se: np.exp([b, b - Z * se, b + Z * se]),
}


@settings(max_examples=150)
@given(
    figures=st.lists(
        st.tuples(st.floats(0.01, 3), st.sampled_from([-1, 1]), st.floats(0.2, 2)),
        min_size=1,
        max_size=4,
    ),
    form=st.sampled_from(list(FORMS)),
    marks=st.tuples(
        st.sampled_from(".,"), st.sampled_from(["-", MINUS, DASH]), st.sampled_from(["", "**"])
    ),
    between=st.sampled_from([" to ", ", ", DASH, "; "]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16"]),
)
def test_a_table_in_any_form_reads_back_equal(figures, form, marks, between, encoding):
    lines, studies = [f"study;term;{form}"], []
    for i, (size, sign, se) in enumerate(figures):
        studies.append(sy.Study(f"S{i}", {"x": size * sign}, bse=[se]))
        cells = [
            f"{v:.14e}".replace(".", marks[0]).replace("-", marks[1])
            for v in FORMS[form](size * sign, se)
        ]
        cells[0] += marks[2]
        cells = [f'"{cells[0]} ({between.join(cells[1:])})"'] if "(" in form else cells
        lines.append(";".join([f"S{i}", "x", *cells]))
    assert sy.read_studies(io.BytesIO("\r\n".join(lines).encode(encoding))) == sy.Studies(studies)


PIECES = [
    *"019.,;:-+e*()[]'\" \t\n%<~^\0",
    MINUS,
    "x",
    "C(",
    "I(",
    "T.",
    "ref",
    "per ",
    "inf",
    "1e308",
    "y ~ ",
]
ANY_TEXT = st.text(max_size=12) | st.lists(st.sampled_from(PIECES), max_size=8).map("".join)
TABLES = {
    sy.read_studies: "study,formula,term,coef (se),or,ci_lower,ci_upper,p,per,n,cov[x],year|"
    "A,y ~ x + g,x,1 (.5),,,,.045,,50,.25,1999|A,,g[T.b],,2,1,4,,1,,,",
    sy.read_moments: "variable,n,mean,sd,1,2|1. a,50,1,2,1,|2. b,50,3,4,.5,1",
    sy.pool_correlations: "study,n,var1,var2,r|A,50,a,b,.3|B,60,a,b,.2",
}


@pytest.mark.parametrize("reader", TABLES, ids=lambda reader: reader.__name__)
@settings(max_examples=200)
@given(text=ANY_TEXT, cell=st.integers(0, 1000), as_file=st.booleans())
@example(text="1e-320", cell=20, as_file=True)
@example(text="inf", cell=22, as_file=True)
@example(text="1e308", cell=10, as_file=True)
def test_any_text_in_any_cell_gives_a_result_or_an_input_error(reader, text, cell, as_file):
    cells = np.array([row.split(",") for row in TABLES[reader].split("|")], dtype=object)
    cells.flat[cell % cells.size] = text
    source = pd.DataFrame(cells[1:], columns=cells[0])
    if as_file:
        source = io.StringIO("\n".join(",".join(row) for row in cells))
    with contextlib.suppress(sy.InputError), warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        assert repr(reader(source))
