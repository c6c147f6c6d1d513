"""A formula from a file is refused before it can take much time or memory."""

import pandas as pd
import pytest

import sm_synth as sy
import sm_synth.formula.api as syf
from sm_synth.design import cost
from tests.support import refused

ROWS = sy.datasets.load("nhanes").head(300)


def table(term):
    formula = f"diabetes ~ age + {term}"
    rows = {"study": "Z", "term": ["Intercept", "age"], "coef": [-4, 0.05], "se": [1, 0.01]}
    return pd.DataFrame({**rows, "formula": formula})


@pytest.mark.parametrize(
    ("term", "cause"),
    [
        ("bs(bmi, knots=[30], degree=21, lower_bound=10, upper_bound=90)", "degree"),
        ("bs(bmi, None, [30], 400, lower_bound=10, upper_bound=90)", "degree"),
        ("I(np.where(bmi > 30, sex, sex) * 1000000)", "needs numbers"),
        ("np.power(np.where(bmi > 30, 9 ** 99, 2), hdl)", "too large"),
        ("np.power(9, 99999999999999999999999999 + 0 * hdl)", "not finite"),
        ("np.round(bmi, 999999999)", "decimals"),
        ("I(bmi > bs(bmi, knots=[], degree=1, lower_bound=0, upper_bound=99))", "of its own"),
        # benchmarks/fuzz.py found these three.
        ("C(np.exp(bmi > 30)):C(bmi):C(hdl)", "500 columns"),
        ("I(np.where(bmi > 30, 1e308, 1))", "too large"),
        ("I(sex * np.exp(1e308))", "does not hold numbers"),
        ("C(bmi):C(hdl)", "500 columns"),
        ("C(bmi * hdl, Poly):sex", "500 columns"),
        (":".join(f"I(bmi > {cut})" for cut in range(20, 32)), "500 columns"),
        (":".join(f"C(bmi > {cut})" for cut in range(900, 930)), "500 columns"),
    ],
)
def test_a_costly_formula_is_refused_on_the_reference_rows(term, cause):
    with refused("'Z'", cause):
        syf.logit_gnls("diabetes ~ age", table(term), reference=ROWS)
    with refused("'Z'", cause):
        syf.slope_meta("diabetes ~ age", table(term), reference=ROWS)


def test_rows_count_too_and_the_callers_own_formula_is_free(monkeypatch):
    monkeypatch.setattr(cost, "MAX_CELLS", 1000)
    with refused("300 rows", "limit"):
        syf.gnls(
            "sbp ~ age", table("C(hdl)").replace("diabetes", "sbp", regex=True), reference=ROWS
        )
    own = syf.gnls(
        "sbp ~ age + C(hdl)", table("1").replace("diabetes", "sbp", regex=True), reference=ROWS
    )
    assert len(own.exog_names) == ROWS.hdl.nunique() + 1
