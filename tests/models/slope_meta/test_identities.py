"""What SlopeMeta must equal exactly, or in a simulation with known truth."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal, assert_series_equal
from scipy import stats
from statsmodels.stats.meta_analysis import combine_effects
from statsmodels.tools.sm_exceptions import ValueWarning

import sm_synth as sy
from tests.support import group_fits, noted, people, random_studies

SPLINE = "bs(x, knots=[3], degree=2, lower_bound=-3, upper_bound=9)"


@pytest.mark.parametrize(
    "formula",
    [
        "y ~ x + w",
        "y ~ x + C(g) + np.log(w) + I(x**2) + x:w",
        "y ~ x * g * h",
        "y ~ w + C(code) + I(x > 3) + x:g",
        "y ~ 0 + g + x",
        "y ~ C(g, Treatment('c')) + C(h, levels=['yes', 'no'])",
        "y ~ C(g, Sum, levels=['a', 'b', 'c']) + C(code, Poly, levels=[1, 2, 10])",
        f"np.sqrt(y + 5) ~ {SPLINE} * h",
    ],
)
def test_pooled_mse_is_ols_on_the_stacked_rows(formula):
    rows, new = people(), people(8, seed=1)
    studies = group_fits(formula, rows)
    res = sy.SlopeMeta.from_formula(formula, studies).fit("pooled_mse")
    ols = smf.ols(formula, rows).fit()
    assert_series_equal(res.params, ols.params, rtol=1e-9, atol=1e-11)
    assert_allclose(res.scale, np.mean([study.mse for study in studies]))
    assert_frame_equal(res.cov_params() / res.scale, ols.cov_params() / ols.scale, atol=1e-11)
    assert list(res.wald_test_terms().table.index) == list(
        ols.wald_test_terms(scalar=True).table.index
    )

    ours, theirs = res.predict(new, se=True), ols.get_prediction(new).summary_frame()
    assert_allclose(ours["mean"], theirs["mean"])
    assert_allclose(ours.mean_se**2 / res.scale, theirs.mean_se**2 / ols.scale)
    assert_allclose(res.validate(rows)["mse"], ols.ssr / len(rows))


def test_pooled_mse_of_one_study_is_that_study():
    ols, new = smf.ols("y ~ x + g", people(40)).fit(), people(5, seed=1)
    res = sy.SlopeMeta([sy.Study.from_results(ols, "A")]).fit("pooled_mse")
    assert_allclose(res.pvalues, ols.pvalues)
    assert_allclose(res.predict(new, se=True), ols.get_prediction(new).summary_frame())
    assert_allclose(res.qb_slopes.pvalue, ols.f_pvalue)


def test_pooled_mse_counts_unprinted_adjusters_and_compares_the_mses():
    studies = [
        sy.Study("A", {"x": 1}, bse=[1], nobs=13, mse=1, formula="y ~ x + z"),
        sy.Study("B", {"x": 1}, bse=[1], nobs=32, mse=3),
    ]
    res = sy.SlopeMeta(studies).fit("pooled_mse")
    assert_allclose([res.scale, res.hartley_fmax, res.cochran_c], [(10 + 90) / 40, 3, 0.75])
    assert "Hartley's Fmax" in str(res.summary())
    assert not hasattr(sy.SlopeMeta(studies).fit(), "hartley_fmax")


def test_wls_and_diagonal_moments_are_univariate_meta_analyses():
    table = random_studies(1)
    wls = sy.SlopeMeta(table).fit("wls")
    mm = sy.SlopeMeta(table[["study", "term", "coef", "se"]]).fit("mm", structure="diagonal")
    for term, rows in table.groupby("term"):
        theirs = combine_effects(rows.coef.to_numpy(), rows.se.to_numpy() ** 2, method_re="dl")
        assert_allclose(
            [wls.params[term], wls.bse[term]], [theirs.mean_effect_fe, theirs.sd_eff_w_fe]
        )
        assert_allclose(
            [mm.params[term], mm.cov_re[term][term]], [theirs.mean_effect_re, theirs.tau2]
        )
        assert_allclose(mm.i2[term], theirs.i2)


def test_riley_with_a_diagonal_structure_is_reml_without_covariances():
    table = random_studies(2)
    riley = sy.SlopeMeta(table).fit("riley", structure="diagonal")
    reml = sy.SlopeMeta(table[["study", "term", "coef", "se"]]).fit(structure="diagonal")
    assert_allclose([*riley.params, riley.llf], [*reml.params, reml.llf])


def test_has_is_the_extra_column_of_becker_and_wu():
    # Their section 4: the slope of x1 shifts in the study that also holds x2.
    studies = [
        sy.Study("1", {"Intercept": 1, "x1": 5, "x2": 2, "x3": 3}, bse=[1, 3, 1, 1]),
        sy.Study("2", {"Intercept": 2, "x1": 7, "x3": 4}, bse=[1, 4, 1]),
    ]
    res = sy.SlopeMeta(studies, moderators={"x1": "~ has('x2')"}).fit("fixed")
    assert res.params.to_dict() == pytest.approx(
        {"Intercept": 1.5, "x1": 7, "x2": 2, "x3": 3.5, "x1@has('x2')": -2}
    )
    assert (res.bse.iloc[-1], res.qe.df) == (pytest.approx(5), 7 - 5)
    assert_allclose(res.predict({"x1": 1, "x2": 0, "x3": 0}), 1.5 + 5)
    assert noted(res, "has('x2') is 1")


def test_has_sees_unprinted_adjusters_and_skips_the_term_itself(hsb):
    everywhere = sy.SlopeMeta(hsb, moderators="~ has('minority')").fit("fixed")
    assert noted(everywhere, "no \"minority@has('minority')\"")
    printed = hsb[hsb.term == "ses"].assign(adjusted=lambda t: 1.0 * t.formula.str.contains("min"))
    by_has = sy.SlopeMeta(printed, moderators="~ has('minority')").fit()
    assert_allclose(by_has.params, sy.SlopeMeta(printed, moderators="~ adjusted").fit().params)


def test_a_moderator_of_every_term_splits_a_fixed_fit(hsb):
    new = pd.DataFrame({"ses": [1.0], "minority": [1]})
    for formula in ("~ sector", "~ 0 + sector"):
        res = sy.SlopeMeta(hsb, moderators=formula).fit("fixed")
        for sector, rows in hsb.groupby("sector"):
            apart = sy.SlopeMeta(rows).fit("fixed")
            together = res.predict(new.assign(sector=sector), se=True)
            assert_allclose(together, apart.predict(new, se=True))
            assert_allclose(res.study_params.loc[rows.study.iloc[0]], apart.params)


def test_a_centred_moderator_keeps_its_centre():
    table, row = random_studies(3), {"a": 1, "b": 2, "dose": 0.7}
    plain, centred = (sy.SlopeMeta(table, moderators=f).fit() for f in ("dose", "center(dose)"))
    assert_allclose(centred.predict(row, se=True), plain.predict(row, se=True), rtol=1e-6)


def test_the_new_study_interval_adds_cov_re_on_k_less_2_degrees_of_freedom():
    res, x = sy.SlopeMeta(random_studies(4, gaps=0)).fit(), np.array([1, 2, -1])
    row = res.predict({"a": 2, "b": -1}, se=True, alpha=0.1).iloc[0]
    half = stats.t.ppf(0.95, 12 - 2) * np.sqrt(x @ (res.cov_params() + res.cov_re) @ x)
    assert_allclose(
        [row.study_ci_lower, row.study_ci_upper], x @ res.params + np.array([-half, half])
    )


def test_the_new_study_interval_of_a_rare_term_rests_on_the_studies_that_have_it():
    table = random_studies(4, gaps=0).query("term != 'Intercept'")
    table = table[(table.term != "b") | table.study.isin(table.study.unique()[:5])]
    res = sy.SlopeMeta.from_formula("y ~ 0 + a + b", table).fit()
    rows = res.predict({"a": [1, 0, 0], "b": [0, 1, 0]}, se=True)
    sd = np.sqrt(np.diag(res.cov_params() + res.cov_re))
    half = stats.t.ppf(0.975, [12 - 2, 5 - 2]) * sd
    assert_allclose(rows.study_ci_upper - rows["mean"], [*half, 0])


def test_leave_one_out_refits_and_reports_a_lost_term():
    table = random_studies(5, k=7)
    table = table[(table.term != "b") | (table.study == "Study2")]
    with pytest.warns(ValueWarning, match="'b' cannot be estimated without study 'Study2'"):
        found = sy.SlopeMeta(table).fit().leave_one_out()
    for study in ("Study1", "Study2"):
        rest = sy.SlopeMeta(table[table.study != study]).fit()
        assert_allclose(found.loc[study, rest.params.index], rest.params, rtol=1e-6)
        assert_allclose(found.loc[study, "qe"], rest.qe.statistic)
    assert found.isna().sum().sum() == 1


def test_leave_one_out_does_not_relabel_a_lost_reference_level():
    table = random_studies(6, k=5, terms=("a",)).assign(arm=list("pqqrr"))
    with pytest.warns(ValueWarning, match="Study1"):
        found = sy.SlopeMeta(table, moderators="arm").fit("fixed").leave_one_out()
    assert found.iloc[0, :3].isna().all()
    assert found.iloc[1:].notna().all().all()


def test_many_studies_recover_the_truth_without_a_matrix_of_all_rows():
    rng, k = np.random.default_rng(0), 3000
    omega = np.array([[1.0, -0.4], [-0.4, 0.25]])
    se = rng.uniform(0.2, 0.6, size=(k, 2))
    coef = rng.multivariate_normal([2, -1], omega, size=k) + se * rng.normal(size=(k, 2))
    table = pd.DataFrame(
        {
            "study": np.repeat(range(k), 2),
            "term": ["a", "b"] * k,
            "coef": coef.ravel(),
            "se": se.ravel(),
        }
    )
    tracemalloc.start()
    for method in ("reml", "ml", "mm"):
        res = sy.SlopeMeta(table).fit(method, cov_type="CR2")
        assert (np.abs(res.params - [2, -1]) < 3 * res.bse).all()
        assert_allclose(res.cov_re, omega, rtol=0.1)
        assert "QB" in str(res.summary())
        del res  # the peak is that of one fit
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < k * k  # bytes: less than one matrix of flags for all pairs of studies
