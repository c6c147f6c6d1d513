"""The user's own rows, as a reference."""

import io

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from statsmodels.tools.sm_exceptions import ValueWarning

import sm_synth as sy
import sm_synth.formula.api as syf
from sm_synth.design.rows import Rows
from tests.support import ROOT, noted, refused

STUDIES = sy.read_studies(ROOT / "examples" / "odds_ratios.csv")
ROWS = sy.datasets.load("nhanes").query("part == 0").head(300).reset_index(drop=True)


def fit(rows, more=""):
    return syf.logit_gnls(
        "diabetes ~ age + bmi + hdl + smoker" + more, STUDIES, reference=rows
    ).fit()


def as_file(rows):
    return io.StringIO(rows.to_csv(index=False))


def changed(name, *values):
    column = ROWS[name].astype(object if isinstance(values[0], str) else float)
    column.iloc[5 : 5 + len(values)] = values
    return ROWS.assign(**{name: column})


@pytest.mark.parametrize(
    ("name", "values", "words"),
    [
        ("bmi", [-99] * 10, "'bmi' is -99 in 10 rows"),
        ("bmi", [-9], "'bmi' is -9 in 1 row"),
        ("hdl", [-1] * 3, "'hdl' is -1 in 3 rows"),
        ("hdl", [777, 999], "'hdl' is 777 or 999 in 2 rows"),
        ("age", [99] * 4, "'age' is 99 in 4 rows"),
        ("smoker", [9] * 10, "'smoker' is 9 in 10 rows"),
        ("smoker", [7, 8, 9], "'smoker' is 7 or 8 or 9 in 3 rows"),
    ],
)
def test_a_likely_code_for_a_missing_value_warns(name, values, words):
    with pytest.warns(ValueWarning, match=words):
        assert noted(fit(changed(name, *values)), words)


def test_ordinary_extremes_and_unused_columns_do_not_warn():
    rng = np.random.default_rng(0)
    for values in (
        np.arange(300) % 10,
        np.arange(300) % 3 - 1,
        np.arange(300) % 100,
        np.repeat([0, 1, 2, 3, 4, 5, 9], [150, 90, 40, 13, 4, 2, 1]),
        rng.integers(-9, 9, 300),
    ):
        assert not noted(fit(changed("waist", -99).assign(v=values), " + v"), "In reference")


def test_one_and_two_for_no_and_yes_warns():
    with pytest.warns(ValueWarning, match="'smoker' holds only 1 and 2"):
        fit(ROWS.assign(smoker=ROWS.smoker + 1))


def test_hierarchical_bayes_checks_its_rows_too():
    with pytest.warns(ValueWarning, match="In data, 'bmi' is -99"):
        sy.HierarchicalBayes.from_formula("sbp ~ bmi", changed("bmi", -99), groups="sex")


@pytest.mark.filterwarnings("ignore:100 reference rows")
def test_na_is_a_level_among_regions_or_when_marked_as_text():
    for levels, kept in (
        (["EU", "NA", "West"], True),
        (["a", "NA", "b"], False),
        (["a", "'NA", "b"], True),
    ):
        res = fit(as_file(ROWS.assign(region=np.resize(levels, 300))), " + region")
        assert sum("region" in name for name in res.params.index) == 1 + kept
        assert noted(res, "'region'", "NA") == ("NA" in levels)


def test_columns_that_no_formula_uses_never_refuse_a_file():
    wanted = fit(ROWS).params
    untidy = changed("chol", "<0.1").assign(cost="1,5", **{f"{j}_q": "yes" for j in range(20)})
    assert_allclose(fit(as_file(pd.concat([untidy, untidy.sex], axis=1))).params, wanted)
    with refused("'chol'", "row 7", "'<0.1'"):
        fit(as_file(untidy), " + chol")


def test_a_sheet_is_found_or_named_after_the_path(tmp_path):
    path, wanted = tmp_path / "cohort.xlsx", fit(ROWS).params
    with pd.ExcelWriter(path) as book:
        pd.DataFrame({"variable": ["age", "bmi"], "max": [80, 60]}).to_excel(
            book, sheet_name="codebook", index=False
        )
        ROWS.to_excel(book, sheet_name="data", index=False)
        STUDIES.to_frame().to_excel(book, sheet_name="papers", index=False)
    with refused("'data', 'papers'", "book.xlsx#data"):
        fit(path)
    assert_allclose(fit(f"{path}#data").params, wanted)
    assert sy.read_studies(f"{path}#papers") == STUDIES
    with pd.ExcelWriter(path, mode="a") as book:
        del book.book["papers"]
    assert noted(fit(path), "In reference", "sheet 'data'")


@pytest.mark.parametrize(
    ("name", "text"), [("sex", "male*"), ("sex", "Male"), ("sex", "see note"), ("smoker", "x")]
)
def test_stray_text_in_a_category_is_named(name, text):
    with refused(repr(name), repr(text), "row 7"):
        fit(as_file(changed(name, text)), " + sex")


def test_yes_is_one_where_a_number_is_needed():
    rows = Rows(pd.DataFrame({"y": ["No", "Yes", "No"], "g": list("abc")}), "yg", None, "data")
    assert rows.numbers("y", "y").tolist() == [False, True, False]
    assert rows.numbers("g", "g").tolist() == list("abc")


def test_yes_is_the_event():
    rows = ROWS.assign(diabetes=ROWS.diabetes.map({0: "No", 1: "Yes"}))
    res, wanted = fit(as_file(rows)), fit(ROWS)
    assert_allclose(res.params, wanted.params)
    assert noted(res, "the event under 'diabetes' is 'Yes'")
    assert_allclose(res.validate(rows), wanted.validate(ROWS))
