"""DoseResponse against dosresmeta, exact identities, and SlopeMeta on the studies' own curves."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import sm_synth as sy
from sm_synth.formula.api import dose_response
from tests.models.dose_response.cases import categories
from tests.support import expected, noted, refused

QUADRATIC = "risk ~ dose + I(dose**2)"
NEW = {"dose": [23.0, 30.0, 41.0]}


@pytest.mark.parametrize("peer", expected("dose_response")["nhanes_bmi_categories"])
def test_equals_dosresmeta(peer):
    covariance = {"gl": "greenland", "h": "hamling"}[peer["covariance"]]
    formula = "risk ~ " + peer["formula"].replace("^", "**")
    res = dose_response(formula, categories(), covariance=covariance).fit(peer["method"])
    assert_allclose((res.params - peer["params"]) / peer["bse"], 0, atol=0.002)
    assert_allclose(res.bse, peer["bse"], rtol=0.001)
    assert_allclose(res.cov_re, peer["cov_re"] or 0, rtol=0.001)


def crude(measure, ref=1):
    """Return one study's unadjusted ratios, and its categories' own logarithms and variances."""
    events, size = np.array([30.0, 55, 41, 70]), np.array([400.0, 500, 260, 210])
    level, v = {
        "or": (events / (size - events), 1 / events + 1 / (size - events)),
        "rr": (events / size, 1 / events - 1 / size),
        "hr": (events / size, 1 / events),
    }[measure]
    se = np.where(np.arange(4) == ref, np.nan, np.sqrt(v + v[ref]))
    counts = {"events": events, "person_time" if measure == "hr" else "n": size}
    table = {"study": "A", "dose": [0, 2, 5, 9], measure: level / level[ref], "se": se, **counts}
    return pd.DataFrame(table), np.log(level), v


@pytest.mark.parametrize("ref", [0, 1, 3])
@pytest.mark.parametrize("covariance", ["greenland", "hamling"])
@pytest.mark.parametrize("measure", ["or", "rr", "hr"])
def test_crude_ratios_give_the_regression_of_the_independent_categories(measure, covariance, ref):
    table, level, v = crude(measure, ref)
    res = sy.DoseResponse(table, covariance=covariance).fit()
    wls = sm.WLS(level, sm.add_constant(table.dose), 1 / v).fit(cov_type="fixed scale")
    assert_allclose([*res.params, *res.bse], [wls.params["dose"], wls.bse["dose"]], rtol=1e-7)
    assert_allclose([res.qe.statistic, res.qe.df], [wls.ssr, 2], rtol=1e-6)
    assert noted(res, "only one study")


@pytest.mark.parametrize(
    ("dropped", "words"),
    [(["events"], "rare outcome"), (["person_time"], "events alone")],
)
def test_either_count_alone_is_enough_for_crude_rates(dropped, words):
    table = crude("hr")[0]
    res, whole = sy.DoseResponse(table.drop(columns=dropped)).fit(), sy.DoseResponse(table).fit()
    assert_allclose([res.params, res.bse], [whole.params, whole.bse])
    assert noted(res, "'A'", words)


@pytest.mark.parametrize("counts", [{}, {"events": 90, "n": 1200}])
def test_a_study_with_no_counts_by_category_is_kept(counts):
    table = pd.DataFrame(
        {"study": "A", "dose": [0, 1, 2], "or": [1, 1.5, 2], "se": [None, 0.2, 0.4]}
    )
    res = sy.DoseResponse(table.assign(**counts)).fit("fixed")
    gls = sm.GLS(np.log([1.5, 2]), [1, 2], np.array([[0.04, 0.02], [0.02, 0.16]])).fit()
    assert_allclose(res.params, gls.params)
    assert noted(res, "no counts", "'A'")
    assert noted(res, "totals") == bool(counts)


@pytest.mark.parametrize("covariance", ["greenland", "hamling"])
def test_risk_ratios_that_no_counts_can_give_are_noted(covariance):
    table = crude("rr", 0)[0].assign(rr=[1, 1.1, 1.2, 40], events=[300, 400, 200, 200])
    res = sy.DoseResponse(table, covariance=covariance).fit()
    assert noted(res, "No table of counts", "'A'")


@pytest.mark.parametrize("moderators", [None, "~ wave"])
@pytest.mark.parametrize("method", ["reml", "ml", "mm", "fixed"])
def test_equals_pooling_each_studys_own_curve(method, moderators):
    table, studies = categories(), []
    for name, rows in table.groupby("study"):
        own = dose_response(QUADRATIC, rows).fit("fixed")
        wave = {"wave": rows.wave.iloc[0]}
        studies.append(sy.Study(name, own.params, cov=own.cov_params(), moderators=wave))
    two_stage = sy.SlopeMeta(studies, moderators=moderators).fit(method, cov_type="CR2")
    res = dose_response(QUADRATIC, table, moderators=moderators).fit(method, cov_type="CR2")
    names, terms = res.params.index, res.cov_re.index
    assert_allclose(res.params, two_stage.params[names], rtol=1e-4)
    assert_allclose(res.bse, two_stage.bse[names], rtol=1e-4)
    assert_allclose(res.df_params, two_stage.df_params[names], rtol=1e-4)
    assert_allclose(res.study_params, two_stage.study_params[terms], rtol=1e-4)
    assert_allclose(res.leave_one_out()[names], two_stage.leave_one_out()[names], rtol=1e-3)


def test_t_has_the_studies_degrees_of_freedom_where_they_differ():
    model = sy.DoseResponse(categories())
    assert model.fit(use_t=True).df_params["dose"] == 7 - 1
    assert model.fit("fixed", use_t=True).df_params["dose"] == 19 - 1


def test_a_study_of_two_categories_counts_towards_a_spline():
    table = categories()
    pair = table[table.study == "part 0"].head(2).assign(study="pair")
    formula = "risk ~ cr(dose, knots=[30], lower_bound=20, upper_bound=45)"
    res, without = (
        dose_response(formula, t).fit("fixed") for t in (pd.concat([table, pair]), table)
    )
    assert (res.k_studies, res.nobs) == (8, without.nobs + 1)
    assert (res.bse < without.bse).all()
    with refused("'pair'", "reml"):
        res.model.fit("mm")
    assert len(res.plot_forest().axes) >= 2


def test_predictions_are_ratios_to_any_reference_dose():
    res = dose_response(QUADRATIC, categories()).fit()
    x = np.array([35 - 25, 35**2 - 25**2])
    log, se = x @ res.params, np.sqrt(x @ res.cov_params() @ x)
    found = res.predict({"dose": [35, 25]}, ref=25, se=True)
    limits = ["mean", "mean_ci_lower", "mean_ci_upper"]
    assert_allclose(found.loc[0, limits], np.exp(log + se * np.array([0, -1.959964, 1.959964])))
    assert_allclose(found.loc[1], [1, 0, 1, 1, 1, 1])
    assert_allclose(res.predict({"dose": 25}, ref=35, which="linear"), -log)
    assert_allclose(res.predict(NEW), res.predict(NEW, ref=21.8))
    with refused("ref='low'"):
        res.predict(NEW, ref="low")
    with refused("ref", "21.8 to 43.5"):
        dose_response("risk ~ bs(dose, df=3)", categories()).fit("fixed").predict(NEW, ref=0)
    with refused("not defined", "ref"):
        dose_response("risk ~ np.log(dose)", categories()).fit().predict(NEW, ref=0)


def restricted_cubic(x, knots=(24, 30, 38)):
    a, b, c = (np.maximum(x - knot, 0) ** 3 for knot in knots)
    return (
        a
        - b * (knots[2] - knots[0]) / (knots[2] - knots[1])
        + c * (knots[1] - knots[0]) / (knots[2] - knots[1])
    )


@pytest.mark.parametrize("moderators", [None, "~ wave"])
@pytest.mark.parametrize(
    ("formula", "plain"),
    [
        ("bs(dose, df=2, degree=2)", "I(dose ** 2)"),
        ("center(dose) + I(center(dose)**2) - 1", "I(dose ** 2)"),
        ("cr(dose, knots=[30], lower_bound=24, upper_bound=38)", "restricted_cubic(dose)"),
    ],
)
def test_a_curve_and_its_test_of_bending_are_the_same_in_any_basis(formula, plain, moderators):
    res = dose_response(f"risk ~ {formula}", categories(), moderators=moderators).fit()
    other = dose_response(f"risk ~ dose + {plain}", categories(), moderators=moderators).fit()
    new = {**NEW, "wave": 1}
    assert_allclose(
        res.predict(new, ref=25, se=True), other.predict(new, ref=25, se=True), rtol=1e-4
    )
    bending = np.eye(len(other.params))[other.params.index.str.startswith(plain)]
    assert res.nonlinearity.df == len(bending)
    assert_allclose(res.nonlinearity.pvalue, other.wald_test(bending).pvalue, rtol=1e-4)
    assert "Non-linearity" in str(res.summary())


@pytest.mark.parametrize("formula", ["dose", "np.log(dose)"])
def test_a_curve_that_cannot_be_both_straight_and_bent_has_no_such_test(formula):
    res = dose_response(f"risk ~ {formula}", categories()).fit()
    assert res.nonlinearity.df == 0
    assert "Non-linearity" not in str(res.summary())


def test_ratios_are_those_of_a_straight_line():
    res = sy.DoseResponse(categories()).fit()
    assert_allclose(res.ratios(per={"dose": 5}).ratio, res.predict({"dose": 30}, ref=25))
    with refused("predict"):
        dose_response(QUADRATIC, categories()).fit().ratios()


@settings(max_examples=10)
@given(st.randoms(use_true_random=False), st.sampled_from([1e-4, 1.0, 1e3]), st.floats(0, 50))
def test_the_order_of_rows_and_the_doses_unit_and_origin_do_not_matter(random, unit, origin):
    table = categories().drop(columns="range")
    moved = table.iloc[random.sample(range(len(table)), len(table))]
    moved = moved.assign(dose=(moved.dose + origin) * unit)
    res, other = (dose_response(QUADRATIC, t).fit() for t in (table, moved))
    doses = (np.array(NEW["dose"]) + origin) * unit
    found = other.predict({"dose": doses}, ref=(25 + origin) * unit, se=True)
    assert_allclose(found, res.predict(NEW, ref=25, se=True), rtol=1e-4)


def test_the_plot_puts_each_reference_on_the_curve():
    table = categories()
    res = dose_response(QUADRATIC, table, moderators="~ wave").fit(cov_type="CR2")
    (ax,) = res.plot_curve(ref=25, at={"wave": 1}).axes
    x, y = ax.lines[0].get_data()
    assert_allclose(y, res.predict({"dose": x, "wave": 1}, ref=25))
    band, points, references = ax.collections
    limits = res.predict({"dose": x, "wave": 1}, ref=25, se=True)
    assert_allclose(band.get_paths()[0].vertices[:, 1].max(), limits.mean_ci_upper.max())
    doses, heights = np.array(references.get_offsets()).T
    assert_allclose(heights, res.predict({"dose": doses, "wave": 1}, ref=25))
    others = table.dropna()
    assert_allclose(
        points.get_offsets()[:, 1], others["or"] * heights[pd.factorize(others.study)[0]]
    )
    assert ax.get_yscale() == "log"


@pytest.mark.parametrize(
    ("formula", "options", "words"),
    [
        ("risk ~ dose + wave", {}, ["moderators"]),
        ("risk ~ 1", {}, ["one variable"]),
        ("risk ~ weight", {}, ["'weight'", "dose"]),
        ("risk ~ dose + I(2 * dose)", {}, ["I(2 * dose)", "not identified"]),
        ("risk ~ np.log(dose - 22)", {}, ["part 3", "21.8"]),
        ("risk ~ dose", {"covariance": "gl"}, ["greenland"]),
        ("risk ~ dose", {"moderators": "~ year"}, ["'year'", "'wave'"]),
        ("risk ~ dose", {"moderators": "~ wave + I(1 - wave)"}, ["not identified"]),
    ],
)
def test_a_model_that_cannot_be_fitted_is_refused(formula, options, words):
    with refused(*words):
        dose_response(formula, categories(), **options)


@pytest.mark.parametrize(
    ("values", "words"),
    [
        ([1, 2, 3, None, 5, 6, 7], "missing"),
        (["1", "2", "3", "4O", "5", "6", "7"], "no plain number"),
        (["Men", "Men", "Women", "men", "Women", "Men", "Men"], "also spelled"),
    ],
)
def test_a_slip_in_a_moderator_names_the_study(values, words):
    table = categories()
    table["group"] = table.study.map({f"part {i}": value for i, value in enumerate(values)})
    with refused("part 3", words):
        sy.DoseResponse(table, moderators="~ group")


def test_knapp_hartung_scales_by_the_residuals_and_a_new_study_is_wider():
    model = sy.DoseResponse(categories())
    fixed, scaled = model.fit("fixed"), model.fit("fixed", cov_type="KH")
    assert_allclose(scaled.bse, fixed.bse * np.sqrt(fixed.qe.statistic / fixed.qe.df))
    res = model.fit(cov_type="KH")
    new = res.predict({"dose": 31}, ref=30, se=True, which="linear")
    assert_allclose(res.pred_int(), new[["study_ci_lower", "study_ci_upper"]])


def test_a_hypothesis_may_space_a_term_as_the_formula_did():
    res = dose_response(QUADRATIC, categories()).fit()
    assert_allclose(res.wald_test("I(dose**2) = 0").pvalue, res.nonlinearity.pvalue)


@pytest.mark.parametrize("dropped", [[], ["dose"]])
def test_studies_keep_their_categories(dropped):
    table = categories().drop(columns=dropped)
    res, other = (sy.DoseResponse(data).fit() for data in (table, sy.read_studies(table)))
    assert_allclose([res.params, res.bse], [other.params, other.bse])


def test_an_unused_estimate_warns():
    with pytest.warns(UserWarning, match="'crude OR' is not used"):
        sy.DoseResponse(categories().assign(**{"crude OR": 1.25}))
