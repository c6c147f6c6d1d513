"""Scaled covariances where the full model lacks a bend, and the studies' populations differ."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import special

import sm_synth as sy
import sm_synth.formula.api as syf
from sm_synth.models.gnls.variances import omitted_effects
from tests.models.gnls.papers import FULL, LINEAR, RISKS, ROWS, paper
from tests.support import copied, implausible, misfitting, noted

pytestmark = copied

BENT = ROWS.assign(y=special.expit(LINEAR + 0.8 - 0.0015 * (ROWS.age - 50) ** 2))
#: Most of the cohorts are old, so they share a slope of age that is too flat.
CRITERIA = [f"age >= {age}" for age in (35, 40, 45, 45, 50, 50, 55, 60)] + ["age < 70"]


def literature(rows):
    return pd.concat(
        [
            paper(f"S{i}", "age + bmi + smoker", rows.query(text), eligibility=text)
            for i, text in enumerate(CRITERIA)
        ],
        ignore_index=True,
    )


@pytest.fixture(scope="module")
def bent():
    return syf.logit_gnls(FULL, literature(BENT), reference=ROWS)


@misfitting
def test_a_shared_bias_escapes_scaling_by_qe_and_not_the_scaled_interval(bent):
    # The target is statsmodels' fit of the same formula to everyone's true risks.
    whole = smf.glm(FULL, BENT, family=sm.families.Binomial()).fit().params
    plain, res = bent.fit(), bent.fit(cov_type="scaled")
    by_qe = plain.bse * np.sqrt(plain.qe.statistic / plain.qe.df)
    assert abs(plain.params - whole)["age"] > 4 * by_qe["age"]
    assert_allclose(res.params, plain.params)
    assert (abs(res.params - whole) < 1.96 * res.bse).all()
    assert res.bse["age"] < 2 * abs(res.params - whole)["age"]
    assert (res.bse >= by_qe * (1 - 1e-9)).all()
    assert res.bse["smoker"] < 1.3 * by_qe["smoker"]
    assert noted(res, "lacked a square", "'age' by")


def test_with_the_bend_in_the_formula_nothing_is_widened():
    model = syf.logit_gnls(f"{FULL} + I(age ** 2)", literature(BENT), reference=ROWS)
    assert_allclose(model.fit(cov_type="scaled").bse, model.fit().bse)


@misfitting
def test_studies_that_merely_disagree_are_scaled_by_qe_alone():
    table = literature(RISKS)
    table.loc[(table.term == "smoker") & table.study.isin(["S2", "S4"]), "coef"] += 0.6
    table.loc[(table.term == "smoker") & table.study.isin(["S3", "S5"]), "coef"] -= 0.6
    model = syf.logit_gnls(FULL, table, reference=ROWS)
    plain, res = model.fit(), model.fit(cov_type="scaled")
    assert plain.qe.pvalue < 1e-6
    assert_allclose(res.cov_params(), plain.cov_params() * plain.qe.statistic / plain.qe.df)
    assert not noted(res, "lacked a square")


@misfitting
def test_units_origins_order_and_batches_change_nothing(bent, monkeypatch):
    base = bent.fit(cov_type="scaled")
    monkeypatch.setattr(omitted_effects, "_AT_ONCE", 2 * len(ROWS))
    formula = "y ~ I(1 - smoker) + I(bmi / 1000) + I(age - 50)"
    res = syf.logit_gnls(formula, literature(BENT), reference=ROWS).fit(cov_type="scaled")
    people = ROWS.head(20)
    assert_allclose(res.predict(people, se=True), base.predict(people, se=True), rtol=1e-4)


@misfitting
@implausible
def test_hazard_ratios_get_the_same_allowance():
    # A log hazard with the slope 0.05 at the age of 50, which falls by 0.002 a year.
    def slope(rows):
        return np.polyfit(rows.age, 0.05 * rows.age - 0.001 * (rows.age - 50) ** 2, 1)[0]

    table = pd.DataFrame({"study": range(len(CRITERIA)), "eligibility": CRITERIA}).assign(
        term="age", coef=[slope(ROWS.query(text)) for text in CRITERIA], se=0.002, n=9000, events=90
    )
    res = sy.CoxGNLS.from_formula("years ~ age", table, reference=ROWS).fit(cov_type="scaled")
    assert noted(res, "lacked a square")
    assert res.bse["age"] > 0.005
