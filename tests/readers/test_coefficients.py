import io

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from scipy import stats
from statsmodels.tools.sm_exceptions import ValueWarning

import sm_synth as sy
from sm_synth.readers.sheets import limits
from tests.support import noted, random_studies, refused, typed

TABLES = [name for name in sy.datasets.names() if "term" in sy.datasets.load(name)]


def read(text, **options):
    return sy.read_studies(typed(text), **options)


@pytest.mark.parametrize("name", TABLES)
def test_a_bundled_table_reads_back_equal(name, tmp_path):
    frame = sy.datasets.load(name)
    studies = sy.read_studies(frame)
    assert_frame_equal(frame, sy.datasets.load(name))
    assert sum(len(study.params) for study in studies) == len(frame) - 3 * (
        name == "diabetes_papers"
    )
    studies.to_csv(tmp_path / "table.csv")
    for source in (studies.to_frame(), tmp_path / "table.csv", io.StringIO(studies.to_csv())):
        assert sy.read_studies(source) == studies
    assert sy.Studies(list(studies)) == studies


def test_the_table_of_the_first_release_still_reads():
    written = """
        study,term,coef,se,or,formula,reference_level,n,events,mse,cov[x],cov[g[T.b]],year
        '=A,x,0.5,0.1,1.6487212707001282,y ~ x + g,,100.0,20.0,2.0,0.01,0.002,2019
        '=A,g[T.b],-1.0,0.2,,y ~ x + g,a,100.0,20.0,2.0,0.002,0.04,2019
    """
    (study,) = studies = read(written)
    assert (study.name, study.formula, study.nobs, study.events) == ("=A", "y ~ x + g", 100, 20)
    assert (study.mse, study.moderators, study.reference_levels) == (2, {"year": 2019}, {"g": "a"})
    assert study.cov.to_numpy().tolist() == [[0.01, 0.002], [0.002, 0.04]]
    assert studies.to_csv().splitlines()[0] == typed(written).readline().strip()


@given(
    st.lists(
        st.sampled_from(["NA", "007", "=1+1", "'=x", "-a", "a,b", 'q"', "Côte", "it's"]),
        min_size=1,
        unique=True,
    )
)
def test_any_name_survives_a_file(names):
    studies = sy.Studies(sy.Study(name, {"x": -1.5}, bse=[0.1]) for name in names)
    text = studies.to_csv()
    assert [study.name for study in sy.read_studies(io.BytesIO(text.encode()))] == names
    assert not any(line[0] in "=+-@" for line in text.splitlines())


def test_studies_is_a_read_only_sequence(hsb):
    studies = sy.read_studies(hsb)
    first = studies[0]
    assert (len(studies), len(studies[10:20])) == (156, 10)
    assert first == studies["school 1224"] == studies[-156] != studies[1]
    assert (first.nobs, first.moderators) == (47, {"sector": "public"})
    hsb.loc[:, "coef"], hsb.loc[:, "sector"] = 0.0, "none"
    for returned in (first.params, first.cov, studies.to_frame()["coef"]):
        returned.iloc[:] = 0.0
    assert studies == sy.read_studies(sy.datasets.load("hsb_schools"))
    with pytest.raises(TypeError):
        studies[0] = first
    with pytest.raises(AttributeError):
        first.name = "other"
    with pytest.raises(KeyError):
        studies["school 0"]


def test_every_form_of_precision_gives_the_standard_error():
    z, t = stats.norm.ppf(0.975), stats.t.ppf(0.95, 12)
    rows = [
        {"se": 0.2},
        {"var": 0.04},
        {"t": -2.5},
        {"z": 2.5},
        {"p": 2 * stats.norm.sf(2.5)},
        {"p": 2 * stats.t.sf(2.5, 12), "df": 12},
        {"ci_lower": -0.5 - 0.2 * z, "ci_upper": -0.5 + 0.2 * z},
        {"ci_lower": -0.5 - 0.2 * t, "ci_upper": -0.5 + 0.2 * t, "ci_level": 90, "df": 12},
        {"coef": None, "or": np.exp(-0.5), "se": 0.2},
        {
            "coef": None,
            "hr": np.exp(-5),
            "per": 10,
            "ci_lower": np.exp(-5 - 2 * z),
            "ci_upper": np.exp(-5 + 2 * z),
        },
    ]
    table = pd.DataFrame({"study": i, "term": "x", "coef": -0.5, **r} for i, r in enumerate(rows))
    studies = sy.read_studies(table)
    assert_allclose(studies.to_frame()[["coef", "se"]], [[-0.5, 0.2]] * len(rows))
    assert noted(studies, "3 rows", "the interval")
    assert noted(studies, "odds ratio", "log scale")
    assert sy.read_studies(studies.to_frame()) == studies


def test_per_rescales_covariances_and_a_triangle_is_mirrored():
    (study,) = read("study,term,coef,per,cov[a],cov[b]\nA,a,5,10,4,\nA,b,1,,0.5,1")
    assert_allclose(study.cov, [[0.04, 0.05], [0.05, 1]])


def test_headers_are_matched_loosely_or_mapped():
    plain = read("study,term,coef,se\nA,Intercept,1,0.5")
    assert read("Study ;Term;Estimate;Std. Error\nA;(Intercept);1;0.5") == plain
    assert (
        read("Author\tparm\tb\tstderr\nA\t_cons\t1\t.5", columns={"Author": "study", "b": "coef"})
        == plain
    )
    assert sy.read_studies(plain.to_frame().set_index(["study", "term"])) == plain


def test_a_workbook_equals_its_frame(tmp_path):
    table, path = random_studies(0, k=3).round(8), tmp_path / "book.xlsx"
    with pd.ExcelWriter(path) as book:
        pd.DataFrame({"remarks": ["none"]}).to_excel(book, sheet_name="about")
        table.to_excel(book, sheet_name="table", index=False)
    assert sy.read_studies(path, sheet="table") == sy.read_studies(table)
    assert noted(sy.read_studies(path), "sheet 'table'")
    with pd.ExcelWriter(path, mode="a") as book:
        table.to_excel(book, sheet_name="copy", index=False)
    with refused("'table', 'copy'"):
        sy.read_studies(path)
    with refused("no sheet 'tabel'"):
        sy.read_studies(path, sheet="tabel")


def test_values_of_the_whole_regression_are_needed_once():
    studies = read("study,term,coef,se,n,formula,year\nA,b,NR,,50,y ~ a + b,\n\nA,a,1,1,,,1999")
    assert (studies[0].nobs, studies[0].formula) == (50, "y ~ a + b")
    assert noted(studies, "1 row with no estimate", "'b' (row 2)")


@pytest.mark.parametrize(
    ("header", "cells", "cause"),
    [
        ("coef,se", "1,0", "standard error 0 must be"),
        ("coef,se", "1,-0.2", "standard error -0.2 must be"),
        ("coef,se", "inf,1", "not finite"),
        ("coef,se", "1,inf", "must be finite"),
        ("coef,se", "1,", "no standard error"),
        ("coef,se", ",1", "no estimate"),
        ("coef,se", "1_0,1", "not a number"),
        ("coef,var", "1,0", "variance 0"),
        ("or,se", "0,0.1", "odds ratio 0"),
        ("rr,se", "-1.2,0.1", "risk ratio -1.2"),
        ("or,hr,se", "1.2,1.2,0.1", "more than one kind"),
        ("or,coef,se", "1.25,1.25,0.1", "not the log"),
        ("or,ci_lower,ci_upper", "1.33,1.01,1.06", "1.33 lies outside its interval 1.01 to 1.06"),
        ("or,ci_lower,ci_upper", "1.03,1.06,1.01", "wrong way round"),
        ("or,ci_lower,ci_upper", "1.03,0,2", "above zero"),
        ("coef,ci_lower,ci_upper", "1,0.5,", "no standard error follows"),
        ("coef,ci_lower,ci_upper,ci_level", "1,0,2,0.05", "ci_level"),
        ("coef,p", "1,<0.001", "no standard error follows"),
        ("coef,p", "1,0", "no standard error follows"),
        ("coef,p", "1,ns", "no standard error follows"),
        ("coef,p", "0,1", "no standard error follows"),
        ("coef,p", "1,1.5", "outside 0 to 1"),
        ("coef,t", "0,0", "no standard error follows"),
        ("coef,se,per", "1,1,0", "per"),
        ("coef,se,formula", "1,1,y ~ age", "not in the study's formula"),
    ],
)
def test_a_bad_row_is_named(header, cells, cause):
    with refused("Study 'Lee 2019', term 'bmi' (row 2)", cause):
        read(f"study,term,{header}\nLee 2019,bmi,{cells}")


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("cov[a],cov[b]\nA,a,1,.01,.012\nA,b,1,.012,.01", ["'A'", "not positive definite", "1.2"]),
        (
            "cov[a],cov[b],cov[c]\nA,a,1,1,.9,.9\nA,b,1,.9,1,.1\nA,c,1,.9,.1,1",
            ["'A'", "not positive definite"],
        ),
        ("cov[a],cov[b]\nA,a,1,1,.5\nA,b,1,-.5,1", ["'A'", "'b'", "not symmetric"]),
        ("se,cov[agee]\nA,age,1,1,1", ["cov[agee]", "Did you mean 'age'"]),
        ("se\nA,a:b,1,1\nA,b:a,2,1", ["'A'", "row 3", "row 2", "not independent"]),
        ("se,n\nA,a,1,1,10\nA,b,1,1,20", ["'A'", "n is 20 here and 10 in row 2"]),
        ("se,n\nA,a,1,1,-5", ["'A'", "n is -5"]),
        ("se,formula\nA,c,1,1,\nA,a,1,1,y ~ a\nA,b,1,1,y ~ b", ["row 2", "several formulas"]),
        ("se\n,b,1,1\nA,a,1,1", ["row 2", "study is missing"]),
        ("se,Std.Err.\nA,a,1,1,1", ["'se' and 'Std.Err.'"]),
        ("se\nA,a,1,1,5", ["Row 2", "5 cells"]),
        ("se", ["no rows"]),
    ],
)
def test_a_bad_table_is_named(text, words):
    with refused(*words):
        read("study,term,coef," + text)


def test_one_error_lists_every_bad_row():
    with refused("3 problems", "(row 2)", "(row 4)", "(row 5)"):
        read("study,term,coef,se\nA,x,1,0\nB,x,1,1\nC,x,one,1\nB,x,2,1")


def test_what_is_not_a_table_is_named(tmp_path):
    with refused("no column 'study'", "'author'"):
        read("author,term,coef,se\nA,x,1,1")
    with refused("'writer'"):
        read("author,term,coef,se\nA,x,1,1", columns={"Writer": "study"})
    with refused("absent.csv", "No such file"):
        sy.read_studies(tmp_path / "absent.csv")
    with refused("not a dict"):
        sy.read_studies({"study": ["A"]})
    with refused("empty"):
        read("")
    with refused("xlsx"):
        sy.read_studies(io.BytesIO(b"PK\x03\x04 and no more"))


def test_the_limits_on_size_hold(monkeypatch):
    monkeypatch.setattr(limits, "MAX_ROWS", 1)
    with refused("rows", "limit"):
        read("study,term,coef,se\nA,x,1,1\nB,x,1,1")
    monkeypatch.setattr(limits, "MAX_BYTES", 10)
    with refused("MB", "limit"):
        read("study,term,coef,se\nA,x,1,1")


def test_a_lopsided_interval_asks_whether_these_are_ratios():
    with pytest.warns(ValueWarning, match="'A'.*Are these ratios") as caught:
        studies = read("study,term,coef,ci_lower,ci_upper\nA,x,1.84,1.21,2.80")
    assert caught[0].filename == __file__
    assert noted(studies, "far from symmetric")


def test_a_clash_warns_only_beyond_rounding():
    with pytest.warns(ValueWarning, match="'A'.*clash beyond rounding"):
        assert read("study,term,coef,se,t\nA,x,0.52,0.11,2.05")[0].bse["x"] == 0.11
    rounded = "study,term,coef,se,t,p,ci_lower,ci_upper\nA,x,0.003,0.001,2.1,0.04,0.000,0.006"
    assert read(rounded).notes == []
