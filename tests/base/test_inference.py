import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from statsmodels.tools.sm_exceptions import ValueWarning

import sm_synth as sy
from tests.base.cases import schools
from tests.support import random_studies, refused


def test_a_tiny_slope_counts_beside_a_huge_intercept():
    study = sy.Study("A", {"Intercept": 2e4, "x": 3e-6}, bse=[1e4, 1e-6])
    res = sy.SlopeMeta([study]).fit()
    test = res.wald_test("Intercept = 0, x = 0")
    assert (test.statistic, test.df_denom) == (pytest.approx(2**2 + 3**2), 2)


def test_a_repeated_constraint_counts_once_and_a_contradiction_is_refused():
    res = schools()()
    with pytest.warns(ValueWarning, match="Only 1 of the 2"):
        twice = res.wald_test("ses = 2, 2 * ses = 4")
    assert_allclose(twice.pvalue, res.wald_test("ses = 2").pvalue)
    with refused("contradict"):
        res.wald_test("ses = 2, ses = 3")


def test_a_labelled_contrast_is_matched_by_label():
    res = schools()()
    test = res.t_test(pd.Series({"minority": 1, "ses": 2, "Intercept": 0}))
    assert_allclose(test.effect, res.params["minority"] + 2 * res.params["ses"])


def test_combine_terms_tests_a_moderator_as_a_whole():
    res = schools("~ sector")()
    row = res.wald_test_terms(combine_terms=["sector"]).table.loc["sector"]
    assert_allclose(row["statistic"], res.wald_test(np.eye(6)[3:]).statistic)
    with refused("'year'"):
        res.wald_test_terms(combine_terms=["year"])


def test_cr2_gives_no_joint_p_value_that_too_few_studies_cannot_support():
    res = sy.SlopeMeta(random_studies(0, k=3)).fit("fixed", cov_type="CR2")
    with pytest.warns(ValueWarning, match="too few studies"):
        assert np.isnan(res.wald_test(np.eye(3)).pvalue)
    assert np.isnan(res.qb.pvalue)
    assert "QB" in str(res.summary())


def test_the_formula_engine_of_statsmodels_does_not_matter(monkeypatch):
    import statsmodels.formula

    before = schools()().wald_test_terms().table
    if hasattr(statsmodels.formula, "options"):
        monkeypatch.setattr(statsmodels.formula.options, "formula_engine", "formulaic")
    assert before.equals(schools()().wald_test_terms().table)
