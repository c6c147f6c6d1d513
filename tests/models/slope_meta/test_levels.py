"""Categorical terms whose reference level differs between studies, or has no name."""

import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from statsmodels.tools.sm_exceptions import ValueWarning

import sm_synth as sy
from tests.support import group_fits, noted, people, refused, typed


def fit(formula, rows, columns=""):
    table = typed(f"study,term,coef,se{columns}\n" + rows.replace(" ", "\n"))
    return sy.SlopeMeta.from_formula(formula, table).fit("fixed")


@pytest.mark.parametrize("formula", ["y ~ {g} + x", "y ~ {g} * x", "y ~ {g} * {h} + x:{h} + x"])
def test_a_study_with_other_reference_levels_is_converted_exactly(formula):
    rows, ours = people(), formula.format(g="g", h="h")
    studies = group_fits(ours, rows)
    wanted = sy.SlopeMeta.from_formula(ours, studies).fit("fixed")
    other = formula.format(g="C(g, Treatment('c'))", h="C(h, levels=['yes', 'no'])")
    studies[0] = group_fits(other, rows)[0]
    res = sy.SlopeMeta.from_formula(ours, studies).fit("fixed")
    assert list(res.params.index) == list(wanted.params.index)
    assert_allclose(res.params, wanted.params)
    assert_allclose(res.cov_params(), wanted.cov_params(), atol=1e-12)
    assert noted(res, "'g' is converted", "'group 0'")

    # The formula can ask for a level that most studies did not use.
    asked = sy.SlopeMeta.from_formula(other, studies).fit("pooled_mse")
    assert_allclose(asked.params, smf.ols(other, rows).fit().params)


def test_the_other_of_two_levels_changes_sign_and_is_never_a_second_term():
    with pytest.warns(ValueWarning, match="only levels are 'a', 'b'"):
        res = fit("y ~ g", "A,g[T.b],1,1 B,g[T.b],2,1 C,g[T.a],-3,1")
    assert res.params.to_dict() == pytest.approx({"g[T.b]": 2})


def test_a_conversion_that_needs_what_is_not_reported_is_refused():
    both = "A,Intercept,0,1, A,g[T.b],1,1,a B,Intercept,1,1, B,g[T.a],-1,1,b"
    with refused("'B'", "'Intercept'", "from 'b' to 'a'", "a covariance"):
        fit("y ~ g", both, ",reference_level")
    with refused("'B'", "g[T.c]", "a coefficient"):
        fit("y ~ g", "A,g[T.b],1,1,a A,g[T.c],1,1,a B,g[T.c],1,1,b", ",reference_level")
    with refused("'A'", "no name"):
        fit("y ~ C(g, Treatment('b'))", "A,g[T.b],1,1 A,g[T.c],1,1")


def test_a_group_that_lacks_the_first_level_is_not_taken_for_a_gap():
    rows = people()
    rows = rows[(rows.group != 0) | (rows.g != "a")]
    with refused("'group 0'", "from 'b' to 'a'"):
        sy.SlopeMeta.from_formula("y ~ g", group_fits("y ~ g", rows))


def test_a_gap_is_taken_to_share_the_reference_with_a_note():
    res = fit("y ~ g", "A,g[T.b],1,1 A,g[T.c],2,1 B,g[T.c],4,1")
    assert_allclose(res.params, [1, 3])
    assert noted(res, "Only some levels", "'B'")
    apart = fit("y ~ C(g, Treatment('a'))", "A,g[T.b],1,1 B,g[T.c],4,1")
    assert_allclose(apart.params, [1, 4])


@pytest.mark.parametrize(
    ("rows", "words"),
    [
        ("A,g[T.b],1,1 A,g[T.c],1,1 B,g[T.a],1,1 B,g[T.c],1,1 C,g[T.c],1,1", ["'C'", "not known"]),
        ("A,g[T.current],1,1 B,g[T.curent],1,1", ["'B'", "'curent'", "'current'"]),
        ("A,g[T.b],1,1 B,g[b],1,1", ["'B'", "another way"]),
        ("A,g[T.1],1,1 B,g,1,1", ["'B'", "another way"]),
        ("A,g,1,1", ["'A'", "names no level"]),
        (
            "A,C(g,Treatment('b'))[T.b],1,1".replace("C(", '"C(').replace("b],", 'b]",'),
            ["'A'", "no coefficient"],
        ),
    ],
)
def test_ambiguous_levels_are_refused(rows, words):
    with refused(*words):
        fit("y ~ C(g)", rows)


def test_letter_case_does_not_make_a_new_level():
    assert fit("y ~ sex", "A,sex[T.Male],1,1 B,Sex[T.male],3,1").params.tolist() == [
        pytest.approx(2)
    ]


def test_predict_accepts_one_unnamed_reference_and_no_typo():
    res = fit("y ~ g", "A,Intercept,10,1 A,g[T.mid],1,1 A,g[T.top],2,1")
    assert noted(res, "No study names the reference level")
    assert_allclose(res.predict({"g": ["base", "top", "mid"]}), [10, 12, 11])
    with refused("'base', 'other'", "Treatment"):
        res.predict({"g": ["base", "other"]})
    with refused("Did you mean 'top'"):
        res.predict({"g": ["Top"]})
    with pytest.warns(ValueWarning, match="'unknown', which no study reports"):
        res.predict({"g": ["unknown"]})


def test_predict_refuses_any_new_level_once_the_reference_is_named():
    res = fit("y ~ g", "A,Intercept,10,1, A,g[T.b],1,1,c", ",reference_level")
    assert_allclose(res.predict(pd.DataFrame({"g": pd.Categorical(["c", "b"])})), [10, 11])
    with refused("'a'", "only 'b', 'c'"):
        res.predict({"g": ["a"]})


def test_numbers_and_truth_values_match_their_levels():
    res = fit("y ~ C(k) + old", "A,Intercept,0,1 A,k[T.2],1,1 A,k[T.10],2,1 A,old[T.True],10,1")
    assert list(res.params.index) == ["Intercept", "C(k)[T.2]", "C(k)[T.10]", "old[T.True]"]
    assert_allclose(res.predict({"k": [1.0, 2.0, 10.0], "old": [0, 1, 0]}), [0, 11, 2])
