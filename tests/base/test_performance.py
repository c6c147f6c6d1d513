"""The intervals of validate. R's values are from pROC 1.18.0 and survival 3.5.3."""

import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from pandas.testing import assert_series_equal
from scipy import special, stats
from statsmodels.tools.sm_exceptions import ValueWarning

from sm_synth.base import performance, validation
from sm_synth.numerics.survival import pseudo_risks
from tests.base.cases import diabetes, linear_gnls
from tests.base.scored import censored, risks
from tests.models.cox_gnls.cases import fit as cox_fit
from tests.models.cox_gnls.cases import patients
from tests.support import people, refused


def test_the_limits_for_risks_are_those_of_r():
    measures = validation.risk_measures(*risks())
    # ci.auc(y, risk, method = "delong")
    assert_allclose(measures["auc"], [0.749960793, 0.699508194, 0.800413392], 1e-7)
    # confint.default(glm(y ~ qlogis(risk), binomial))
    assert_allclose(measures["calibration_slope"][1:], [0.742414584, 1.366349085], 1e-6)
    # g <- glm(y ~ 1, binomial, offset = qlogis(risk))
    # coef(g); sqrt(sum(residuals(g, "response")^2)) * vcov(g)
    wanted = -0.43371266 + 0.125631328 * stats.t.ppf([0.5, 0.025, 0.975], 643)
    assert_allclose(measures["calibration_intercept"], wanted, 1e-6)


def test_the_limits_for_censored_times_are_those_of_r():
    years, event, score, _ = censored()
    measures = validation.time_measures(years, event, score)
    # k <- concordance(Surv(years, event) ~ score, reverse = TRUE); k$concordance; sqrt(k$var)
    c, se = 0.6218729278, 0.0242210329
    steps = se / (c * (1 - c)) * stats.t.ppf([0.5, 0.025, 0.975], event.sum() - 1)
    assert_allclose(measures["c_index"], special.expit(special.logit(c) + steps), 1e-7)
    # confint(coxph(Surv(years, event) ~ score, ties = "breslow"))
    assert_allclose(measures["calibration_slope"][1:], [0.475286491, 0.989331985], 1e-6)
    # summary(survfit(Surv(years, event) ~ 1, conf.type = "log-log"), times = 5)
    wanted = [0.425809936, 0.371704290, 0.484332846]
    assert_allclose(performance.observed_risk(years, event, 5), wanted, 1e-7)
    # Where all have one risk, the ratio's error is that summary's std.err.
    assert_allclose(pseudo_risks(years, event, 5).std() / np.sqrt(len(years)), 0.0287862579, 1e-7)
    steps = 0.0287862579 / wanted[0] * stats.t.ppf([0.5, 0.025, 0.975], len(years) - 1)
    ratio = performance.oe_ratio_by(years, event, np.full(len(years), 0.4), 5)
    assert_allclose(ratio, wanted[0] / 0.4 * np.exp(steps), 1e-7)


def test_observed_over_expected_has_the_limits_of_a_robust_poisson_fit():
    y, risk = risks()
    peer = sm.GLM(y, np.ones(len(y)), sm.families.Poisson(), exposure=risk)
    fitted = peer.fit(cov_type="HC0", use_t=True, tol=1e-12)
    assert_allclose(performance.oe_ratio(y, risk)[1:], np.exp(fitted.conf_int()[0]), 1e-6)


def test_a_linear_slope_has_the_limits_of_hc3():
    rows = people(80)
    peer = sm.OLS(rows.y, sm.add_constant(rows.w)).fit(cov_type="HC3", use_t=True)
    slope = performance.calibration_slope(rows.y.to_numpy(), rows.w.to_numpy(), "identity")
    assert_allclose(slope[1:], peer.conf_int().loc["w"])


def test_a_mean_has_t_limits_that_lean_with_its_skewness():
    symmetric = np.arange(20.0)
    wanted = stats.ttest_1samp(symmetric, 0).confidence_interval()
    assert_allclose(performance.mean_of(symmetric)[1:], wanted)
    skewed = stats.chi2.ppf((np.arange(200) + 0.5) / 200, 1)
    mean, lower, upper = performance.mean_of(skewed)
    # Hall's transformation of the t statistic at each limit is that limit's quantile.
    u = (mean - np.array([lower, upper])) / skewed.std(ddof=1)
    gamma = np.mean(stats.zscore(skewed, ddof=1) ** 3)
    transformed = np.sqrt(200) * (u + gamma * u**2 / 3 + gamma**2 * u**3 / 27 + gamma / 1200)
    assert_allclose(transformed, stats.t.ppf([0.975, 0.025], 199))


def test_a_correlation_has_jackknife_limits():
    pairs = people(30)[["y", "w"]].to_numpy()
    z = np.arctanh([np.corrcoef(np.delete(pairs, i, axis=0).T)[0, 1] for i in range(30)])
    steps = np.sqrt(29 * z.var()) * stats.t.ppf([0.5, 0.025, 0.975], 28)
    wanted = np.tanh(np.arctanh(np.corrcoef(pairs.T)[0, 1]) + steps)
    assert_allclose(performance.correlation(*pairs.T), wanted)


def test_intervals_add_limits_to_the_same_estimates(nhanes):
    for res, rows, options in (
        (diabetes()(), nhanes[nhanes.part == 1], {}),
        (linear_gnls(), people(seed=5), {}),
        (cox_fit(), patients(5), {"times": 5}),
    ):
        plain = res.validate(rows, **options)
        table = res.validate(rows, intervals=True, **options)
        assert list(table.columns) == ["estimate", "ci_lower", "ci_upper"]
        assert_series_equal(table.estimate[plain.index], plain, check_names=False)
        limited = table[~table.index.str.fullmatch("n|events|hosmer.*")]
        assert ((limited.ci_lower < limited.estimate) & (limited.estimate < limited.ci_upper)).all()
        with refused("intervals"):
            res.validate(rows, intervals=0.9)


def test_an_auc_on_few_events_warns_and_gives_limits_that_cover(nhanes):
    res, rows = diabetes()(), nhanes[nhanes.part == 1].groupby("diabetes").head(6)
    with pytest.warns(ValueWarning, match="DeLong") as caught:
        area, lower, _ = res.validate(rows, intervals=True).loc["auc"]
    limits = special.expit(
        special.logit(area) + np.array([-1, 1]) * (area - lower) / (area - area**2)
    )
    assert "{:.3f} to {:.3f}".format(*limits) in str(caught[0].message)


def test_rows_that_show_no_error_give_no_limits():
    y = np.array([0.0, 0, 1, 1])
    assert_allclose(performance.auc(y, np.arange(4.0)), [1, np.nan, np.nan])
    assert_allclose(performance.mean_of(np.ones(3)), [1, np.nan, np.nan])
    assert_allclose(performance.correlation(y[1:3], y[1:3]), [1, np.nan, np.nan])
