"""The GNLS models with rows that were printed only as not significant."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

import sm_synth as sy
from tests.support import typed

CRITICAL = stats.norm.isf(0.025)
PAPERS = """
study,term,coef,se,n
A,age,0.05,0.009,700
A,bmi,0.09,0.018,700
B,age,0.045,0.012,400
B,bmi,NS,,400
C,age,0.05,0.01,600
C,bmi,NS,,600
D,bmi,p>0.1,,300
"""


def logit(table, rows):
    return sy.LogitGNLS.from_formula("diabetes ~ age + bmi", table, reference=rows)


def test_a_linear_slope_has_the_estimate_of_the_exact_likelihood():
    x = np.random.default_rng(0).normal(size=200)
    n = np.array([100, 400, 50, 900])
    table = pd.DataFrame({"study": list("ABCD"), "term": "x", "n": n, "mse": 4.0})
    table = table.assign(coef=[0.5, "NS", "NS", "NS"], se=[0.2, None, None, None])
    model = sy.GNLS.from_formula(
        "y ~ 0 + x", table.assign(formula="y ~ 0 + x"), reference=pd.DataFrame({"x": x})
    )
    res = model.fit("fixed", cov_type="model", reference_error=False)
    se = np.sqrt(4 / n[1:] / (x**2).mean())  # of least squares through the origin

    def loss(slope):
        inside = stats.norm.cdf(CRITICAL - slope / se) - stats.norm.cdf(-CRITICAL - slope / se)
        return -stats.norm.logpdf(0.5, slope, 0.2) - np.log(inside).sum()

    assert_allclose(res.params, optimize.minimize_scalar(loss, (0, 0.2)).x, rtol=1e-4)
    assert_allclose(res.study_fit["se"].iloc[1:], se)


def assert_limits(make, method, term):
    """Check that a narrow interval is a printed 0, a wide one no row, and NS between them."""
    zero, narrow, usual, wide, none = (
        make(cells).fit(method) for cells in ("0,", "p>0.99,", "NS,", "p>1e-30,", None)
    )
    assert (abs(narrow.params - zero.params) < 0.1 * zero.bse).all()
    assert (abs(wide.params - none.params) < 0.1 * none.bse).all()
    assert_allclose([narrow.bse, wide.bse], [zero.bse, none.bse], rtol=0.1)
    assert zero.params[term] < usual.params[term] < none.params[term]
    assert usual.qe.df == none.qe.df
    assert usual.converged


@pytest.mark.parametrize("method", ["fixed", "reml", "adaptive"])
def test_an_interval_lies_between_a_zero_and_no_row(nhanes, method):
    def make(cells):
        rows = ["A,age,0.05,0.009", "A,bmi,0.09,0.018", "B,age,0.045,0.012"]
        rows += [f"B,bmi,{cells}0.035"] if cells else []
        lines = ["study,term,coef,se,formula", *(f"{row},diabetes ~ age + bmi" for row in rows)]
        return logit(typed("\n".join(lines)), nhanes[:300])

    assert_limits(make, method, "bmi")


def test_cox_takes_them():
    rows = sy.datasets.load("breast_cancer")[::20]

    def make(cells):
        table = "study,term,coef,se,n,events\nA,grade3,0.7,0.2,300,140"
        table += f"\nB,grade3,{cells}0.25,200,90" if cells else ""
        return sy.CoxGNLS.from_formula(
            "years ~ grade3", typed(table), reference=rows, status="event"
        )

    assert_limits(make, "fixed", "grade3")


def test_order_and_units_change_nothing(nhanes):
    table = pd.read_csv(typed(PAPERS))
    first = logit(table, nhanes[:400]).fit("ml")
    table.loc[1, ["coef", "se"]] = "0.9", 0.18
    second = logit(table[::-1], nhanes[:400].assign(bmi=nhanes.bmi / 10)).fit("ml")
    assert_allclose(second.params, first.params * [1, 1, 10], rtol=1e-4)


def test_nothing_shows_a_stand_in_as_printed(nhanes):
    model = logit(typed(PAPERS), nhanes[:400])
    res = pickle.loads(pickle.dumps(model.fit("fixed")))
    assert res.study_fit["reported"].isna().sum() == 3
    assert model.validate_studies()["auc"].notna().tolist() == [True, False, False, False]
    ax = res.plot_forest("bmi").axes[0]
    (ranges,) = (each for each in ax.collections if "Not significant" in each.get_label())
    bound = CRITICAL * res.study_fit.loc[("B", "bmi"), "se"]
    assert_allclose(ranges.get_segments()[0][:, 0], [-bound, bound])
    assert "3 of 'bmi'" in str(res.methods())


def test_the_error_of_an_ns_row_follows_its_regressions_printed_ones(nhanes):
    usual, doubled = (
        logit(typed(PAPERS.replace("0.012", se)), nhanes[:400]).fit("fixed").study_fit["se"]
        for se in ("0.012", "0.024")
    )
    assert_allclose(doubled["B", "bmi"], 2 * usual["B", "bmi"])


def test_a_row_with_no_n_is_skipped_but_its_term_stays_in_the_model(nhanes):
    table = pd.read_csv(typed(PAPERS))[:4].assign(n=np.nan)
    with pytest.warns(UserWarning, match="1 NS row skipped.*biases"):
        res = logit(table, nhanes[:400]).fit("fixed")
    stated = logit(table[:3].assign(formula="diabetes ~ age + bmi"), nhanes[:400]).fit("fixed")
    assert_allclose(res.params, stated.params)
