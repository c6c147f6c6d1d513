"""One paper entered twice is named, and figures that tie by rounding are not."""

import numpy as np
import pandas as pd
import pytest
from statsmodels.tools.sm_exceptions import ValueWarning

import sm_synth as sy
from sm_synth.numerics.repeats import repeated
from tests.models.test_slips import ROWS

SLOPES = pd.DataFrame(
    {
        "study": list("ABCDE"),
        "term": "x",
        "coef": [0.453, 0.903, 0.203, 0.703, 0.553],
        "se": [0.121, 0.301, 0.201, 0.151, 0.251],
    }
)
RATIOS = pd.DataFrame(
    [
        ("Aho", "age", 1.04, 1.03, 1.05, 2113),
        ("Aho", "male", 1.52, 1.21, 1.91, 2113),
        ("Diaz", "age", 1.04, 1.03, 1.05, 3420),
        ("Diaz", "male", 1.37, 1.15, 1.63, 3420),
        ("Kim", "age", 1.05, 1.03, 1.07, 871),
        ("Kim", "male", 1.66, 1.16, 2.38, 871),
    ],
    columns=["study", "term", "OR", "ci_lower", "ci_upper", "n"],
)


def gnls(rows):
    return sy.LogitGNLS.from_formula("y ~ age + male", rows, reference=ROWS)


@pytest.mark.parametrize(
    ("make", "rows", "again"),
    [
        (sy.SlopeMeta, SLOPES, SLOPES[:1]),
        (sy.SlopeMeta, RATIOS, RATIOS[1:2]),
        (sy.SlopeMeta, RATIOS, RATIOS[1::-1].assign(term=["Male", "Age"])),
        (gnls, RATIOS, RATIOS[:2]),
    ],
)
def test_a_paper_entered_twice_is_named(make, rows, again):
    assert "study-repeated" not in [note.code for note in make(rows)._problem.notes]
    with pytest.warns(ValueWarning, match=f"'{rows.study[0]}' and 'Again' print the same"):
        make(pd.concat([rows, again.assign(study="Again")], ignore_index=True))


def test_one_coarse_row_may_tie():
    res = sy.SlopeMeta(RATIOS[RATIOS.term == "age"]).fit()
    assert "study-repeated" not in [note.code for note in res.notes]


def test_rounded_tables_tie_often_and_rarely_raise_an_alarm():
    rng = np.random.default_rng(0)
    rounding, term, nobs = np.full(15, 0.005), np.zeros(15, dtype=int), np.full(15, np.nan)
    ties = alarms = 0
    for _ in range(500):
        se = (np.exp(rng.normal(-2, 0.5, 15)) + 0.01).round(2)
        coef = rng.normal(0.3, se).round(2)
        ties += len(set(zip(coef, se, strict=True))) < 15
        alarms += len(repeated(coef, se, rounding, term, np.arange(15), nobs)) > 0
    assert ties > 50
    assert alarms < 5


def test_equal_rows_within_a_study_are_no_further_evidence():
    rows = pd.DataFrame({"study": list("AABB"), "term": list("xzxz"), "coef": 1, "se": 1})
    assert "study-repeated" not in [note.code for note in sy.SlopeMeta(rows).fit().notes]
