import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from pandas import qcut
from scipy import stats

from tests.base.cases import diabetes
from tests.support import refused


def test_measures_of_risk_equal_independent_values(nhanes):
    res, rows = diabetes()(), nhanes[nhanes.part == 1]
    y, risk, logit = rows.diabetes, res.predict(rows), res.predict(rows, which="linear")
    cells = y.to_frame().assign(risk=risk).groupby(qcut(risk, 10), observed=True)
    seen, wanted, size = cells.diabetes.sum(), cells.risk.sum(), cells.size()
    pearson = stats.chisquare([*seen, *(size - seen)], [*wanted, *(size - wanted)]).statistic
    offset = sm.GLM(y, np.ones(len(y)), sm.families.Binomial(), offset=logit).fit(tol=1e-12)
    assert res.validate(rows).to_dict() == pytest.approx(
        {
            "n": len(rows),
            "auc": stats.mannwhitneyu(risk[y == 1], risk[y == 0]).statistic
            / y.sum()
            / (1 - y).sum(),
            "brier": ((risk - y) ** 2).mean(),
            "hosmer_lemeshow": pearson,
            "hosmer_lemeshow_pvalue": stats.chi2.sf(pearson, 10),
            "calibration_slope": sm.Logit(y, sm.add_constant(logit)).fit(disp=0).params.iloc[1],
            "calibration_intercept": offset.params.iloc[0],
        }
    )


def test_ties_count_half_and_bad_outcomes_are_named(nhanes):
    res = diabetes()()
    same = nhanes.iloc[[0] * 4].assign(diabetes=[0, 1, 0, 0])
    assert_allclose(res.validate(same)[["auc", "calibration_slope"]], [0.5, np.nan])
    with refused("0 or 1"):
        res.validate(nhanes.assign(diabetes=0))
    with refused("'diabetes'"):
        res.validate(nhanes.drop(columns="diabetes"))
