"""Rows that print NS, or a bound on p, in place of an estimate."""

import io

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import sm_synth as sy
from tests.support import refused, typed

LONG = """
study,term,OR (95% CI),p,n
A,x,2.0 (1.2-3.33),NS,200
A,z,n.s.,,200
B,x,,NS,300
C,x,-,>0.1,400
C,z,p > 0.01,,400
D,z,Ns,0.4,500
"""


def bounds(studies):
    return studies.to_frame()["p"].fillna("").tolist()


def test_each_form_gives_its_bound_and_a_printed_estimate_stays():
    studies = sy.read_studies(typed(LONG))
    assert bounds(studies) == ["", ">0.05", ">0.05", ">0.1", ">0.01", ">0.05"]
    assert_allclose(studies["A"].params, [np.log(2), np.nan])
    assert {"level-assumed", "cell-not-used"} <= {note.code for note in studies.notes}
    assert "p>0.1" in repr(studies)


def test_they_survive_slicing_joining_and_writing():
    studies = sy.read_studies(typed(LONG))
    assert sy.Studies([*studies[:1], *studies[1:]]) == studies
    assert sy.read_studies(studies.to_frame()) == studies
    assert sy.read_studies(io.StringIO(studies.to_csv())) == studies
    assert sy.read_studies(typed(LONG.replace(">0.1", ">0.2"))) != studies


def test_a_wide_table_has_them_in_any_row():
    wide = """
    ,A,B
    w,NS,NS
    x,NS,0.5
    ,,(0.1)
    z,p>0.1,n.s.
    N,100,200
    """
    studies = sy.read_studies(typed(wide), brackets="se")
    assert studies.to_frame()["term"].tolist() == ["w", "x", "z"] * 2
    assert bounds(studies) == [">0.05", ">0.05", ">0.1", ">0.05", "", ">0.05"]


def test_among_other_words_ns_is_a_name():
    table = "study,Intercept,x,z,province,n\nA,1,0.5,NS,NS,90\nB,2,NS,NS,ON,90"
    study = sy.read_studies(typed(table))["A"]
    assert study.params.index.tolist() == ["Intercept", "x", "z"]
    assert study.moderators == {"province": "NS"}


def test_an_ns_level_is_no_reference_and_a_test_of_the_factor_is_no_level():
    table = """
    study,term,level,or,se,p,n
    A,smoking,,,,NS,200
    A,smoking,never,1,,,200
    A,smoking,former,-,,NS,200
    A,smoking,current,2,0.2,,200
    """
    study = sy.read_studies(typed(table))[0]
    assert study.reference_levels == {"smoking": "never"}
    assert_array_equal(study.params.isna(), [True, False])


@pytest.mark.parametrize(
    ("row", "cause"),
    [
        ("x,NS,,0.01", "its p says otherwise"),
        ("x,NS,,<0.05", "its p says otherwise"),
        ("x,,,>5", "between 0 and 1"),
        ("x,NS,-1,", "above zero"),
        ("x,>10,,", "not a number"),
        (",NS,,", "term is missing"),
    ],
)
def test_a_contradiction_is_refused(row, cause):
    with refused("Study 'B'", cause):
        sy.read_studies(typed(f"study,term,coef,se,p\nA,x,1,0.2,\nB,{row}"))


@pytest.mark.parametrize("read", [lambda file: file, sy.read_studies])
def test_dose_response_skips_them_and_warns(read):
    table = """
    study,term,dose,rr,ci_lower,ci_upper,cases,n
    A,wine,0,1,,,20,200
    A,wine,1,NS,,,25,200
    A,wine,2,2,1.2,3.3,40,200
    """
    with pytest.warns(UserWarning, match="1 NS row skipped.*biases"):
        model = sy.DoseResponse.from_formula("~ dose", read(typed(table)))
    # One ratio of 2 at a dose of 2.
    assert_allclose(model.fit("fixed").params, np.log(2) / 2)


def test_synthesis_skips_them_and_warns():
    table = sy.datasets.load("nhanes_simple_regressions")
    extra = table[:2].assign(study="another", coef=[100.0, "NS"], se=[2.0, np.nan])
    both = sy.Studies([*sy.read_studies(table), *sy.read_studies(extra)])
    with pytest.warns(UserWarning, match="1 NS row skipped"):
        res = sy.Synthesis.from_formula("sbp ~ age + bmi", both).fit()
    assert_allclose(res.params, sy.Synthesis.from_formula("sbp ~ age + bmi", table).fit().params)
