"""Several models a study, and studies in groups."""

import pickle

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from scipy import stats

import sm_synth as sy
from tests.support import DATA, expected, noted, random_studies, refused, typed

PEERS = expected("nested")
ASSINK, CALENDARS = map(sy.datasets.load, ["assink_recidivism", "school_calendars"])
# Simulated: two terms in up to four models of 17 studies in 7 countries.
MODELS = pd.read_csv(DATA / "nested_models.csv")
ONE_TERM = MODELS.query("term == 'a'")


def variances(res):
    return {name: cov.iloc[0, 0] for name, cov in res.cov_re_by_level.items()}


def agrees(res, params, bse):
    assert (np.abs(res.params - params) < 1e-3 * res.bse).all()
    assert_allclose(res.bse, bse, rtol=1e-3)


@pytest.mark.parametrize(
    ("name", "table", "options"),
    [
        ("school_calendars", CALENDARS, {"groups": "district"}),
        ("assink_recidivism", ASSINK, {}),
        ("assink_recidivism_deltype", ASSINK, {"moderators": "~ deltype"}),
        ("nested_slopes", DATA / "nested_slopes.csv", {"groups": ["region"]}),
    ],
)
def test_the_fit_is_metafors_or_mixmetas(name, table, options):
    res, peer = sy.SlopeMeta(table, **options).fit(cov_type="model"), PEERS[name]
    agrees(res, peer["params"], peer["bse"])
    assert len(res.cov_re_by_level) == 2
    for level, cov in res.cov_re_by_level.items():
        assert_allclose(cov, peer.get(f"var_{level}") or peer[f"cov_{level}"], atol=2e-6)
    assert_allclose(res.cov_re, sum(res.cov_re_by_level.values()))
    if "qe" in peer:
        assert_allclose(res.qe.statistic, peer["qe"])


def test_the_default_is_cr2_by_study_and_the_summary_shows_each_level():
    res, peer = sy.SlopeMeta(ASSINK).fit(), PEERS["assink_recidivism"]
    assert (res.cov_type, res.k_studies, res.nobs) == ("CR2", 17, 100)
    assert_allclose([*res.bse, *res.df_params], [peer["cr2_bse"], peer["cr2_df"]], rtol=0.02)
    assert noted(res, "14 studies", "0.6", "model_corr")
    text = " ".join(str(res.summary()).replace("-", "").split())
    assert "Level: study units share (%) std dev d 17 34.3 0.2841" in text
    assert "Level: model units share (%) std dev d 100 65.7 0.3931" in text


def test_two_terms_in_several_models_are_metafors():
    # metafor 3.8-1, where V correlates models by 0.5, terms by 0.3, and both by their product:
    # rma.mv(coef, V, mods = ~ 0 + term + term:x, random = list(~ term | study, ~ term | id),
    #        struct = c("UN", "UN"), control = list(REMLf = FALSE)), with id = paste(study, model)
    model = sy.SlopeMeta(MODELS, moderators="~ x", within_corr=0.3, model_corr=0.5)
    res = model.fit(cov_type="model")
    params = [0.245802382, 1.0088912, 0.19367594, 0.183203621]
    agrees(res, params, [0.159624214, 0.132665059, 0.0714974717, 0.0541654537])
    assert_allclose([res.qe.statistic, res.llf], [1061.72153, -49.4044396])
    assert_allclose(np.diag(res.cov_re_by_level["model"]), [0.0959882, 0.0643409], rtol=1e-4)
    # clubSandwich 0.5.8: coef_test(fit, vcov = "CR2", cluster = study)
    assert_allclose(model.fit().bse, [0.163582, 0.132470, 0.0730873, 0.0443214], rtol=0.02)


def test_three_levels_by_ml_are_metafors():
    # rma.mv(coef, V, random = ~ 1 | country/study/model, method = "ML"), ranef and coef_test
    model = sy.SlopeMeta(ONE_TERM, groups="country", model_corr=0.5)
    res = model.fit("ml", cov_type="model")
    agrees(res, 0.192439404, 0.215191495)
    wanted = {"country": 0.257877149, "study": 0.0369515558, "model": 0.128422598}
    assert variances(res) == pytest.approx(wanted, rel=1e-4)
    assert_allclose([res.llf, res.study_params.a["s00"]], [-24.5857422, 0.490427934], rtol=1e-5)
    robust = model.fit("ml")
    assert_allclose([*robust.bse, *robust.df_params], [0.232941738, 5.95645541], rtol=0.02)
    assert model.fit(cov_type="KH").df_params["a"] == 7 - 1


@settings(max_examples=3)
@given(st.integers(0, 10_000))
def test_order_labels_and_units_do_not_matter(seed):
    rng, table = np.random.default_rng(seed), random_studies(seed, k=24, terms=("a", "b"))
    number = table.study.factorize()[0]
    table = table.assign(model=number, study=number // 2, site=number // 4)
    table = table.drop(columns="se")
    unit = dict(zip("ab", 10 ** rng.uniform(-5, 5, 2), strict=True))
    other = table.assign(site=table.site.map("site {}".format), model=-table.model)
    other["coef"] *= table.term.map(unit)
    for term, size in unit.items():
        other[f"cov[{term}]"] *= table.term.map(unit) * size
    first, second = (
        sy.SlopeMeta(own, terms, groups="site").fit(structure="diagonal")
        for own, terms in (
            (table, ["a", "b"]),
            (other.sample(frac=1, random_state=rng), ["b", "a"]),
        )
    )
    assert_allclose(second.params[["a", "b"]] / pd.Series(unit), first.params, rtol=1e-5)
    assert_allclose(second.pvalues[["a", "b"]], first.pvalues, rtol=1e-4)


def test_models_whose_correlations_clash_still_have_a_covariance():
    studies = [
        sy.Study(name, {"a": a, "b": 1.0}, cov=[[1, r], [r, 1]])
        for name, a, r in [("A", 1.0, 0.99), ("A", 2.0, -0.99), ("B", 0.0, 0.0)]
    ]
    res = sy.SlopeMeta(studies, model_corr=0.95).fit("fixed", cov_type="model")
    assert 0 < res.bse["a"] < 0.5**0.5


def test_wls_and_a_correlation_of_zero_take_the_models_as_independent():
    apart = sy.SlopeMeta(ASSINK.assign(study=range(100))).fit("fixed")
    for rho, method in ((0, "fixed"), (0.9, "wls")):
        res = sy.SlopeMeta(ASSINK, model_corr=rho).fit(method, cov_type="model")
        assert_allclose([*res.params, *res.bse, res.llf], [*apart.params, *apart.bse, apart.llf])


def test_leave_one_out_drops_an_outermost_unit():
    options = {"groups": "country", "moderators": "~ x"}
    res = sy.SlopeMeta(ONE_TERM, **options).fit()
    table = pickle.loads(pickle.dumps(res)).leave_one_out()
    assert (table.index.name, list(table.index)) == ("country", [f"c{j}" for j in range(7)])
    without = sy.SlopeMeta(ONE_TERM.query("country != 'c3'"), **options).fit()
    assert_allclose(table.loc["c3"].iloc[:3], [*without.params, without.qe.statistic], rtol=1e-5)


def test_the_forest_pools_each_outermost_unit():
    res = sy.SlopeMeta(ASSINK).fit()
    axis = res.plot_forest().axes[0]
    assert [t.get_text() for t in axis.get_yticklabels()][:17] == list(res.study_params.index)
    own = ASSINK.query("study == 2")
    se = np.sqrt(own["var"].to_numpy())
    cov = 0.6 * np.outer(se, se) + np.diag(0.4 * se**2 + variances(res)["model"])
    weight, (shown,) = np.linalg.inv(cov).sum(axis=0), res._by_study()
    wanted = [weight @ own.coef / weight.sum(), weight.sum() ** -0.5]
    assert_allclose([shown.estimate[1], shown.se[1]], wanted)


def test_a_new_study_has_the_variance_of_every_level():
    res = sy.SlopeMeta(CALENDARS, groups="district").fit(cov_type="model")
    peer = PEERS["school_calendars"]
    sd = np.sqrt(peer["bse"] ** 2 + peer["var_district"] + peer["var_study"])
    assert_allclose(res.pred_int().loc["d"], stats.t(9, peer["params"], sd).interval(0.95), 1e-5)


@pytest.mark.parametrize(
    ("site", "why"), [(CALENDARS.study, "cannot be told"), ("all", "only one site")]
)
def test_a_level_that_cannot_be_told_from_another_is_fixed_at_zero(site, why):
    res = sy.SlopeMeta(CALENDARS.assign(site=site), groups="site").fit()
    plain = sy.SlopeMeta(CALENDARS).fit(cov_type="CR2")
    assert variances(res) == pytest.approx({"site": 0, "study": plain.cov_re.d["d"]}, rel=1e-6)
    assert_allclose([*res.pvalues, res.aic], [*plain.pvalues, plain.aic], rtol=1e-6)
    assert_allclose(res.pred_int(), plain.pred_int(), rtol=1e-6)
    assert noted(res, "between-site variance", "fixed at zero", why)


def test_a_level_that_moderators_absorb_is_fixed_at_zero():
    model = sy.SlopeMeta(CALENDARS, groups="district", moderators="~ C(district)")
    res = model.fit(cov_type="model")
    assert_allclose(res.bse, sy.SlopeMeta(CALENDARS, moderators="~ C(district)").fit().bse, 1e-6)
    assert noted(res, "between-district variance", "fixed at zero")


def test_a_term_that_no_study_repeats_has_no_variance_between_models():
    table = MODELS[(MODELS.term == "a") | ~MODELS.duplicated(["study", "term"])]
    res = sy.SlopeMeta(table).fit()
    assert res.cov_re_by_level["model"].b["b"] == 0 < res.cov_re_by_level["study"].b["b"]
    assert noted(res, "between-model variance of 'b'", "cannot be told")


def test_inner_groups_are_numbered_within_outer_ones():
    table = CALENDARS.assign(wing=CALENDARS.study % 2)
    unique = table.assign(wing=10 * table.district + table.wing)
    first, second = (sy.SlopeMeta(t, groups=["district", "wing"]).fit() for t in (table, unique))
    assert_frame_equal(first.cov_re, second.cov_re)
    assert "No. Groups (wing): 22" in " ".join(str(first.summary()).split())
    with refused("Put 'district' before 'wing'"):
        sy.SlopeMeta(unique, groups=["wing", "district"])


def test_what_belongs_to_the_study_may_be_typed_once():
    table = ONE_TERM.assign(age=ONE_TERM.study.str[1:].astype(float))
    once = table.copy()
    once.loc[table.study.duplicated(), ["country", "age"]] = None
    once.loc[once.index[0], "country"] = "C0 "
    first, second = (
        sy.SlopeMeta(own, groups="Country", moderators="~ age").fit() for own in (table, once)
    )
    assert_allclose(first.pvalues, second.pvalues)
    with refused("'s00'", "'x'", "missing"):
        sy.SlopeMeta(table.assign(x=table.x.iloc[1:]), moderators="~ x")


@pytest.mark.parametrize("method", ["reml", "mm", "riley", "pooled_mse"])
def test_a_model_column_over_distinct_terms_is_one_regression(method):
    table = random_studies(1, k=20, terms=("a", "b"), gaps=0.2)
    table = table.assign(se=0.4).drop(columns=["cov[a]", "cov[b]"])
    wanted = sy.SlopeMeta(table, within_corr=0.3).fit(method)
    for model in ("crude", table.term.map({"a": "first", "b": "second"})):
        res = sy.SlopeMeta(table.assign(model=model), within_corr=0.3).fit(method)
        assert_frame_equal(res.cov_params(), wanted.cov_params())
        assert noted(res, "one regression", "model_corr")


def test_crude_and_adjusted_models_of_one_sample():
    text = """
        study,model,term,coef,se
        A,crude,age,0.5,0.1
        A,crude,bmi,0.3,0.1
        A,adjusted,age,0.3,0.1
        B,adjusted,age,0.1,0.2
        """
    res = sy.SlopeMeta(typed(text), ["age"]).fit("fixed", cov_type="model")
    # A's two estimates average to 0.4, with the variance 0.01 (1 + 0.6) / 2.
    assert_allclose([*res.params, *res.bse], [(0.4 * 125 + 0.1 * 25) / 150, 150**-0.5])
    assert noted(res, "Left out", "some models of study 'A'")


def test_bad_groups_and_options_are_named():
    moved = ASSINK.assign(site=np.where(ASSINK.index == 1, "north", "south"))
    with refused("Study '1'", "'north'", "'south'", "one group"):
        sy.SlopeMeta(moved, groups="site")
    with refused("Study '2'", "site is missing"):
        sy.SlopeMeta(ASSINK.assign(site=ASSINK.study.where(ASSINK.study != 2)), groups="site")
    for groups, words in [
        ("distrct", "Did you mean 'district'"),
        (["district", "study"], "leave 'study' out"),
        (["district", "District"], "twice"),
        (CALENDARS.district, "names a column"),
    ]:
        with refused(words):
            sy.SlopeMeta(CALENDARS, groups=groups)
    for rho in (1, -0.1, "high", np.nan):
        with refused("model_corr"):
            sy.SlopeMeta(ASSINK, model_corr=rho)
    for method in ("mm", "riley", "pooled_mse"):
        with refused(method, "'study', 'model'"):
            sy.SlopeMeta(ASSINK).fit(method)
    assert noted(sy.SlopeMeta(CALENDARS, model_corr=0.5).fit(), "model_corr is not used")
