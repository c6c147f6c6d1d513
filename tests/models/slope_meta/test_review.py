"""Subgroups, funnel tests and intervals for the between-study variance."""

import pickle

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import optimize, stats
from statsmodels.stats.oneway import anova_oneway
from statsmodels.tools.sm_exceptions import ValueWarning

import sm_synth as sy
from tests.support import ROOT

SCHOOLS = sy.datasets.load("hsb_schools")
SES = SCHOOLS[SCHOOLS.term == "ses"].assign(var=SCHOOLS["cov[ses]"])[
    ["study", "term", "coef", "var", "sector"]
]
CALENDARS = sy.datasets.load("school_calendars")
BERKEY = sy.datasets.load("berkey_periodontal")


def fit(table, method="reml", groups=None, moderators=None, **options):
    return sy.SlopeMeta(table, groups=groups, moderators=moderators).fit(method, **options)


def test_one_term_equals_metafor():
    # metafor 5.1: confint, regtest, rma in each sector, and a fixed-effect Q between the two.
    res = fit(SES)
    assert_allclose(res.tau2_conf_int().loc["ses"], [0.10027616, 1.13431974], atol=1e-5)
    usual, egger = res.funnel_test(), res.funnel_test("ses", "egger")
    assert_allclose([usual.statistic, usual.pvalue], [2.85991185, 0.00423759], atol=1e-5)
    assert_allclose([egger.statistic, egger.pvalue], [3.19083485, 0.00171949], atol=1e-6)
    split = res.subgroups("Sector")
    assert_allclose(
        split.table.loc[
            [("catholic", "ses"), ("public", "ses")], ["coef", "se", "tau2", "k_studies"]
        ],
        [[1.26600837, 0.17116009, 0.39348931, 70], [2.37758567, 0.16932137, 0.35916211, 86]],
        atol=1e-5,
    )
    test = split.test
    assert_allclose([test.statistic, test.df, test.pvalue], [21.31619794, 1, 3.89427e-6], 1e-4)
    assert "21.316" in str(split)
    assert "z = 2.860" in str(usual)


def test_moderators_and_clusters_equal_metafor():
    # metafor 3.8: rma(mods=~year, test="knha") with regtest and confint, and
    # rma.mv(mods=~se, random=~1|district/study).
    res = fit(CALENDARS, moderators="~ year", cov_type="KH")
    assert_allclose([(t := res.funnel_test()).statistic, t.pvalue], [-0.17970662, 0.8580682], 1e-4)
    assert_allclose(res.funnel_test(method="egger").statistic, 1.8132015, 1e-6)
    assert_allclose(res.tau2_conf_int().iloc[0], [0.056036978, 0.137622853], 1e-5)
    nested = fit(CALENDARS, groups="district", cov_type="model").funnel_test()
    assert_allclose([nested.statistic, nested.k_studies], [-1.178408, 11], 1e-5)
    assert fit(CALENDARS, groups="district").funnel_test().df < 10


@pytest.mark.parametrize(
    ("method", "structure", "expected"),
    [
        # metafor 3.8: confint(rma.mv(struct="UN" or "DIAG"), tau2=j) on dat.berkey1998.
        ("reml", "unstructured", [[5.4676649e-5, 0.11143963], [0.0094964459, 0.2067766]]),
        ("ml", "diagonal", [[0, 0.062609451], [0.0079873806, 0.13070037]]),
    ],
)
def test_the_profile_likelihood_equals_metafor(method, structure, expected):
    limits = fit(BERKEY, method, structure=structure).tau2_conf_int()
    assert_allclose(limits.loc[["PD", "AL"]], expected, 1e-4)


def test_terms_that_no_study_shares_have_their_own_profiles():
    a, b = SES.head(12), SES.iloc[90:102].assign(term="other")
    res = fit(pd.concat([a, b, SES.tail(1).assign(term="once")]))
    limits = res.tau2_conf_int(0.1)

    def deviance(tau2):
        w = 1 / (a["var"] + tau2)
        return np.log(w.sum() / w.prod()) + w @ (a.coef - np.average(a.coef, weights=w)) ** 2

    best = res.cov_re.loc["ses", "ses"]
    upper = optimize.brentq(lambda t: deviance(t) - deviance(best) - 2.7055435, best, 50)
    assert_allclose(limits.loc["ses", 1], upper, 1e-5)
    assert limits.loc["once"].isna().all()


def test_with_t_the_test_between_subgroups_is_welchs():
    # With equal variances, Knapp and Hartung's standard error is that of a sample mean.
    rows = SES.head(21).assign(var=0.01, wave=[1] * 4 + [2] * 7 + [3] * 10)
    split = fit(rows, cov_type="KH").subgroups("wave")
    welch = anova_oneway(rows.coef, rows.wave, use_var="unequal")
    assert_allclose([split.test.pvalue, split.test.df_denom], [welch.pvalue, welch.df_denom])
    assert list(split.table.index.levels[0]) == [1, 2, 3]


def test_each_subgroup_is_the_fit_of_its_own_rows_and_may_lack_a_term():
    table = SCHOOLS[SCHOOLS.study.isin(SCHOOLS.study.unique()[:40])]
    table = table[(table.sector == "public") | (table.term != "minority")]
    table.loc[table.sector == "catholic", "cov[minority]"] = np.nan
    res = fit(table, structure="diagonal")
    split = pickle.loads(pickle.dumps(res)).subgroups("sector")
    a, b = (fit(rows, structure="diagonal") for _, rows in table.groupby("sector"))
    assert_allclose(split.table.loc["public", "se"], b.bse, 1e-5)
    assert split.table.loc[("catholic", "minority"), "k_studies"] == 0
    both = list(a.params.index)
    gap = a.params - b.params[both]
    statistic = gap @ np.linalg.solve(a.cov_params() + b.cov_params().loc[both, both], gap)
    assert_allclose(
        [split.test.statistic, split.test.pvalue], [statistic, stats.chi2.sf(statistic, 2)], 1e-4
    )
    assert len(split.fits["public"].model.describe()) == b.k_studies


def test_nested_subgroups_keep_their_clusters():
    table = CALENDARS.assign(side=np.where(CALENDARS.district < 57, "west", "east"))
    split = fit(table, groups="district").subgroups("side")
    alone = fit(table[table.side == "west"], groups="district")
    assert_allclose(
        split.table.loc[("west", "d"), ["ci_lower", "ci_upper"]], alone.conf_int().iloc[0], 1e-5
    )
    assert split.test.df_denom < 9


@settings(max_examples=3)
@given(seed=st.integers(0, 1000), unit=st.sampled_from([1e-4, -1.0, 1e5]))
def test_order_and_units_change_nothing(seed, unit):
    rows = SES.head(25)
    moved = rows.sample(frac=1, random_state=seed).assign(
        coef=rows.coef * unit, var=rows["var"] * unit**2
    )
    a, b = fit(rows), fit(moved)
    assert_allclose(b.tau2_conf_int() / unit**2, a.tau2_conf_int(), 1e-5)
    assert_allclose(b.funnel_test().statistic * np.sign(unit), a.funnel_test().statistic, 1e-5)
    assert_allclose(
        b.subgroups("sector").test.statistic, a.subgroups("sector").test.statistic, 1e-5
    )


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (
            lambda: fit(SES.head(9)).funnel_test(),
            "only 9 studies of 'ses', the funnel test is weak",
        ),
        (
            lambda: fit(SES.head(6).assign(g=list("aaaaab"))).subgroups("g"),
            "subgroup 'b' has too few",
        ),
        (lambda: fit(SES.head(8).assign(var=1e4)).tau2_conf_int(), "agree more closely"),
    ],
)
def test_too_little_evidence_warns(call, message):
    with pytest.warns(ValueWarning, match=message):
        call()


def released():
    saved = ROOT / "tests" / "data" / "saved"
    return sy.SlopeMetaResults.load(min(saved.glob("*lope*format2.pickle")))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: fit(SES).subgroups("sectr"), "not a column.*'sector'"),
        (lambda: fit(SES.assign(g="a")).subgroups("g"), "one subgroup"),
        (lambda: fit(SES.assign(g=SES.sector.iloc[1:])).subgroups("g"), "'school 1224'.*missing"),
        (lambda: fit(BERKEY.assign(g=list("ab") * 5)).subgroups("g"), "Pihlstrom.*elsewhere"),
        (lambda: fit(SES, moderators="~ sector").subgroups("sector"), "without moderators"),
        (lambda: fit(CALENDARS, groups="district").subgroups("year"), "within the district"),
        (
            lambda: fit(SES.head(3).assign(g=list("aab")), cov_type="KH").subgroups("g"),
            "subgroup 'b'",
        ),
        (lambda: released().subgroups("sector"), "did not keep"),
        (lambda: fit(BERKEY).funnel_test(), "one of 'PD', 'AL'"),
        (lambda: fit(SES).funnel_test(method="begg"), "'regression', 'egger'"),
        (lambda: fit(SES.head(2)).funnel_test(), "too few"),
        (lambda: fit(SES.assign(var=1)).funnel_test(), "all equal"),
        (lambda: fit(CALENDARS, groups="district").funnel_test(method="egger"), "'district'"),
        (lambda: fit(CALENDARS, groups="district").tau2_conf_int(), "'district'"),
        (lambda: fit(SES, "fixed").tau2_conf_int(), "no between-study variance"),
        (lambda: fit(BERKEY, "mm").tau2_conf_int(), "no likelihood"),
    ],
)
def test_what_cannot_be_done_is_refused_by_name(call, message):
    with pytest.raises(sy.InputError, match=message):
        call()
