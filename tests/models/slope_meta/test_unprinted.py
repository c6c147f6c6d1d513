"""SlopeMeta with rows that were printed only as not significant."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, special, stats

import sm_synth as sy
from tests.support import refused, typed

CRITICAL = stats.norm.isf(0.025)


def literature(seed, terms=("x",), k=14):
    """Draw estimates whose errors follow n exactly. `shown` marks the significant ones."""
    rng = np.random.default_rng(seed)
    table = pd.DataFrame({"study": range(k), "n": rng.integers(200, 1500, k)})
    table = table.assign(site=table.study // 2, arm=table.study % 2, se=3 / table.n**0.5)
    table = table.merge(pd.DataFrame({"term": terms}), how="cross")
    table["coef"] = rng.normal(0.17, np.hypot(table.se, 0.15))
    return table.assign(shown=abs(table.coef) > CRITICAL * table.se)


def printed(table):
    coef = table.coef.astype(object).where(table.shown, "NS")
    return table.assign(coef=coef, se=table.se[table.shown]).drop(columns="shown")


def deviance(table, mean, tau):
    """Return minus twice the exact censored log-likelihood."""
    coef, se, shown = (table[name].to_numpy() for name in ("coef", "se", "shown"))
    sd = np.hypot(se, tau)
    upper, lower = ((limit * se - np.abs(mean)) / sd for limit in (CRITICAL, -CRITICAL))
    of_printed = np.log(2 * np.pi * sd**2) + ((coef - mean) / sd) ** 2
    of_others = -2 * np.log(special.ndtr(upper) - special.ndtr(lower))
    return np.where(shown, of_printed, of_others).sum(axis=-1)


@pytest.mark.parametrize("seed", range(3))
def test_one_term_has_the_estimate_of_the_exact_likelihood(seed):
    table = literature(seed)
    exact = optimize.minimize(lambda p: deviance(table, *p), [0.2, 0.1])
    mean, tau = exact.x
    curvature = (np.diff([deviance(table, mean + h, tau) for h in (-1e-3, 0, 1e-3)], 2) / 1e-6)[0]
    se = (2 / curvature) ** 0.5
    model = sy.SlopeMeta(printed(table))
    ml = model.fit("ml")
    assert_allclose([ml.params["x"], ml.bse["x"], ml.llf], [mean, se, -exact.fun / 2], rtol=1e-4)

    # REML integrates the mean out to find tau, here by quadrature.
    grid = np.linspace(-0.4, 0.7, 200)

    def likelihood(tau):
        return np.exp(-deviance(table, grid[:, None], tau) / 2)

    tau = optimize.minimize_scalar(lambda tau: -likelihood(tau).sum(), bounds=(0, 1)).x
    mean = optimize.minimize_scalar(lambda mean: deviance(table, mean, tau), (0.1, 0.2)).x
    assert abs(model.fit().params["x"] - mean) < 0.1 * se


def test_the_interval_of_tau2_is_the_exact_profile():
    table = literature(0)
    res = sy.SlopeMeta(printed(table)).fit("ml")
    upper = res.tau2_conf_int().iloc[0, 1]
    held = optimize.minimize_scalar(lambda mean: deviance(table, mean, upper**0.5), (0.1, 0.2))
    assert_allclose(held.fun + 2 * res.llf, stats.chi2.isf(0.05, 1), rtol=1e-5)


def test_correlated_terms_are_near_their_exact_likelihood():
    table = literature(1, ("x", "z"))
    table["shown"] |= table.term == "x"
    x, z = (rows.reset_index() for _, rows in table.groupby("term"))

    def exact(means):  # x, and z given x
        given = stats.norm(means[1] + 0.6 * (x.coef - means[0]), 0.8 * z.se)
        inside = given.cdf(CRITICAL * z.se) - given.cdf(-CRITICAL * z.se)
        of_z = np.where(z.shown, given.logpdf(z.coef), np.log(inside))
        return -(stats.norm.logpdf(x.coef, means[0], x.se) + of_z).sum()

    res = sy.SlopeMeta(printed(table), within_corr=0.6).fit("fixed")
    assert_allclose(res.params, optimize.minimize(exact, [0.2, 0.2]).x, rtol=1e-4)


def test_knapp_hartung_takes_the_expected_residuals_and_fewer_degrees_of_freedom():
    table = literature(0)
    model = sy.SlopeMeta(printed(table))
    plain, scaled = model.fit("fixed"), model.fit("fixed", cov_type="KH")
    z = plain.params["x"] / table.se
    hidden = stats.truncnorm(-CRITICAL - z, CRITICAL - z)
    squares = np.where(table.shown, (table.coef / table.se - z) ** 2, hidden.moment(2))
    assert_allclose((scaled.bse / plain.bse) ** 2, squares.sum() / 13, rtol=1e-5)
    worth = np.where(table.shown, 1, (1 - hidden.var()) ** 2).mean()
    assert_allclose(scaled.df_params, 13 * worth, rtol=1e-5)


def test_cr2_discounts_only_the_term_with_ns_rows():
    table = literature(0, ("x", "z"))
    table["shown"] |= table.term == "x"
    res = sy.SlopeMeta(printed(table)).fit("fixed", cov_type="CR2")
    alone = sy.SlopeMeta(printed(table), ["x"]).fit("fixed", cov_type="CR2")
    assert_allclose(res.df_params["x"], alone.df_params["x"])
    assert 1 <= res.df_params["z"] < 0.7 * res.df_params["x"]


@pytest.mark.parametrize("keywords", [{}, {"groups": "site"}, {"moderators": "~ arm"}])
def test_order_units_and_labels_change_nothing(keywords):
    table = literature(2, ("x", "z"))
    unit = np.where(table.term == "x", -1000.0, 1.0)
    other = table.assign(coef=table.coef * unit, se=table.se * abs(unit), study=99 - table.study)
    other = other.replace({"term": {"z": "a"}}).sample(frac=1, random_state=0)
    first, second = (
        sy.SlopeMeta(printed(rows), terms, **keywords).fit(structure="diagonal", cov_type="CR2")
        for rows, terms in ((table, ["x", "z"]), (other, ["x", "a"]))
    )
    assert_allclose(second.params["x"], -1000 * first.params["x"], rtol=1e-4)
    assert_allclose(second.pvalues, first.pvalues, rtol=1e-3)


def test_tests_of_agreement_see_the_printed_rows_alone():
    table = literature(0, k=30)
    res = sy.SlopeMeta(printed(table)).fit()
    alone = sy.SlopeMeta(printed(table[table.shown])).fit()
    assert res.qe == alone.qe
    assert_allclose(res.i2, alone.i2)
    with pytest.warns(UserWarning, match="funnel lacks"):
        assert_allclose(res.funnel_test().statistic, alone.funnel_test().statistic)


def test_subgroups_and_leave_one_out_use_the_bounds():
    table = printed(literature(0, k=8))
    res = pickle.loads(pickle.dumps(sy.SlopeMeta(table).fit()))
    assert_allclose(
        res.leave_one_out()["x"].iloc[0], sy.SlopeMeta(table[1:]).fit().params, rtol=1e-5
    )
    assert_allclose(res.subgroups("arm").fits[1].params, sy.SlopeMeta(table[1::2]).fit().params)


REVIEW = """
study,term,level,coef,se,n,events
A,sex,female,ref,,200,100
A,sex,male,0.8,0.3,200,100
A,age,,0.1,0.02,200,100
B,sex,male,ref,,1000,100
B,sex,female,p>0.1,,1000,100
C,age,,NS,,,
"""


def review():
    with pytest.warns(UserWarning, match="1 NS row skipped, of 'age' in study 'C'.*biases.*Give n"):
        return sy.SlopeMeta(typed(REVIEW))


def test_a_bound_comes_from_the_events_and_survives_a_reversed_coding():
    res = review().fit()
    assert res.k_studies == 2
    # By hand: events (1 - events / n) is 50 in A and 90 in B, and p > 0.1 is |z| < 1.645.
    bound = 1.644854 * 0.3 * (50 / 90) ** 0.5
    ax = res.plot_forest("sex").axes[0]
    (ranges,) = (each for each in ax.collections if "Not significant" in each.get_label())
    assert_allclose(ranges.get_segments()[0][:, 0], [-bound, bound], rtol=1e-6)
    assert "Used as intervals" in str(res.summary())
    assert "1 of 'sex: male, against female'" in str(res.methods())


def test_the_advice_to_give_n_brings_the_study_in():
    assert sy.SlopeMeta(typed(REVIEW.replace("NS,,,", "NS,,300,"))).fit().k_studies == 3


def test_a_method_with_no_form_for_them_skips_them_and_warns():
    table = literature(0)
    with pytest.warns(UserWarning, match="method='mm' has no form.*biases"):
        res = sy.SlopeMeta(printed(table)).fit("mm")
    assert_allclose(res.params, sy.SlopeMeta(printed(table[table.shown])).fit("mm").params)
    assert res.k_studies == table.shown.sum()


def test_a_term_that_no_study_prints_is_in_its_models_and_is_not_pooled():
    table = "study,term,coef,se,n\nA,x,1,.2,90\nA,w,NS,,90\nB,x,1.5,.2,90\nC,x,1.7,.2,90"
    res = sy.SlopeMeta(typed(table), ["x"], moderators="~ has('w')").fit("fixed")
    assert_allclose(res.params, [1.6, -0.6])
    with pytest.warns(UserWarning, match="skipped"):
        assert sy.SlopeMeta(typed(table)).exog_names == ["x"]
    with pytest.warns(UserWarning, match="skipped"), refused("No study prints", "'w'"):
        sy.SlopeMeta(typed(table), ["x", "w"])


def test_an_ns_model_has_no_part_in_the_qe_of_nested_estimates():
    table = literature(0).assign(model=lambda rows: rows.arm, study=lambda rows: rows.site)
    res, alone = (
        sy.SlopeMeta(printed(rows), model_corr=0.6).fit("fixed")
        for rows in (table, table[table.shown])
    )
    assert_allclose(res.qe.statistic, alone.qe.statistic)


def test_a_study_that_is_all_ns_is_of_the_others_measure():
    res = sy.SlopeMeta(typed("study,term,or,se,n\nA,x,2,.2,90\nB,x,NS,,90")).fit("fixed")
    assert "as log odds ratios, by" in str(res.methods())


@pytest.mark.filterwarnings("ignore::statsmodels.tools.sm_exceptions.ValueWarning")
def test_a_review_by_term_uses_them_and_keeps_them_out_of_the_funnel():
    table = literature(4, ("x", "z"))
    review = sy.SlopeMeta(printed(table)).fit_by_term("ml", "model")
    for term, rows in table.groupby("term"):
        exact = optimize.minimize(lambda p, rows=rows: deviance(rows, *p), [0.2, 0.1]).x[0]
        counts = [len(rows), (~rows.shown).sum()]
        figures = review.table.loc[term, ["coef", "k_studies", "k_unprinted"]]
        assert_allclose(figures.astype(float), [exact, *counts], rtol=1e-4)
        adjusted = review[term].sensitivity().drop(["main", "fixed"])
        shown = sy.SlopeMeta(printed(rows[rows.shown])).fit("ml").sensitivity()
        assert_allclose(adjusted["coef"], shown["coef"][adjusted.index])
        assert adjusted["note"].str.contains(f"leaves out {counts[1]} NS rows").all()
    assert [note.code for note in review.notes].count("unprinted-used") == 1


def test_model_based_intervals_are_doubted_where_most_rows_are_ns():
    model = sy.SlopeMeta(typed("study,term,coef,se,n\nA,x,1,.4,90\nB,x,NS,,90\nC,x,NS,,90"))
    for cov_type, doubted in (("model", True), ("CR2", False)):
        codes = {note.code for note in model.fit(cov_type=cov_type).notes}
        assert ("mostly-unprinted" in codes) == doubted


def test_two_opposite_estimates_among_ns_rows_converge():
    # Without damping, the between-study variance swings between 0 and too much.
    se = [1.66, 1.38, 0.93, 0.91, 0.68, 0.75, 0.72, 1.23, 0.58, 0.89, 0.68, 0.83, 0.96, 1.16, 1.65]
    table = pd.DataFrame({"study": range(15), "term": "x", "se": se})
    table["coef"] = [-5.0, 3.0, *["NS"] * 13]
    assert sy.SlopeMeta(table).fit().converged
