"""GNLS against an independent implementation, exact identities and known truth."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from statsmodels.tools.sm_exceptions import ValueWarning

import sm_synth as sy
import sm_synth.formula.api as syf
from tests.support import (
    STATSMODELS_FAMILIES,
    copied,
    expected,
    implausible,
    misfitting,
    noted,
    people,
)

REFERENCE = expected("gnls")
FORMULA = REFERENCE["formula"]
FULL = "y ~ x + np.log(w) + h"
TRUTH = pd.Series({"Intercept": -2.0, "h[T.yes]": 0.4, "x": 0.3, "np.log(w)": 0.5})
SPLINE = "bs(x, knots=[3], degree=2, lower_bound=-4, upper_bound=10)"


@pytest.fixture
def published():
    return sy.datasets.load("nhanes_logit_models")


@pytest.fixture
def cohort(nhanes):
    return nhanes[nhanes.part == 0]


@pytest.mark.parametrize(
    "name", [name for name in REFERENCE if name.startswith(("def", "reference_"))]
)
def test_an_independent_implementation(name, published, cohort):
    if "dropped" in name:
        published = published.filter(regex="^(?!cov)")
    if "without the outcome" in name:
        cohort = cohort.drop(columns="diabetes")
    default, entry = name.startswith("default"), REFERENCE[name]
    res = syf.logit_gnls(FORMULA, published, reference=cohort).fit(reference_error=default)
    params, bse = pd.Series(entry["params"]), pd.Series(entry["bse"])
    assert res.converged
    assert res.qe.df == entry["qe_df"]
    if default:
        assert ((res.params - params).abs() / bse).max() < 0.02
        assert_allclose([*res.bse, res.qe.statistic], [*bse, entry["qe"]], rtol=0.01)
    else:
        assert_allclose([res.params, res.bse], [params, bse], rtol=1e-5)
        assert_allclose(res.qe.statistic, entry["qe"], rtol=1e-5)


@pytest.mark.parametrize("name", ["Logit on the reference alone", "Logit on all rows"])
def test_the_reference_alone_is_logit(name, nhanes, cohort):
    rows, entry = cohort if "alone" in name else nhanes, REFERENCE[f"for comparison: {name}"]
    vague = [sy.Study("A", {"age": 0.0}, bse=[1e9])]
    res = syf.logit_gnls(FORMULA, vague, reference=rows).fit()
    assert_allclose(
        [res.params, res.bse], [list(entry[k].values()) for k in ("params", "bse")], rtol=1e-6
    )
    theirs = smf.glm(FORMULA, rows, family=STATSMODELS_FAMILIES["logit"]).fit(tol=1e-12)
    wanted = theirs.get_prediction(rows.head()).summary_frame().set_axis(rows.index[:5])
    assert_frame_equal(res.predict(rows.head(), se=True), wanted, rtol=1e-5)


def sample(link, n, seed, shift=0.0):
    """Draw rows from the full model, and keep their true means."""
    rows, rng = people(n, seed), np.random.default_rng([seed, 1])
    eta = TRUTH @ np.array([np.ones(n), rows.h == "yes", rows.x, np.log(rows.w)]) + shift
    mean = STATSMODELS_FAMILIES[link].link.inverse(eta)
    draw = {"identity": rng.normal, "log": rng.poisson}.get(link, lambda p: rng.binomial(1, p))
    return rows.assign(y=draw(mean), mean=mean)


def study(name, formula, rows, link):
    fit = smf.glm(formula, rows, family=STATSMODELS_FAMILIES[link]).fit(tol=1e-12)
    return sy.Study.from_results(fit, name)


def noiseless(name, formula, rows, link, printed=slice(None), **more):
    """Return what a huge study would report if its covariates were these very rows."""
    own = study(name, formula, rows.assign(y=rows["mean"]), link)
    return sy.Study(
        name, own.params.iloc[printed], bse=own.params * 0 + 0.1, formula=formula, **more
    )


def gnls(studies, rows, link, **options):
    return syf.gnls(FULL, studies, reference=rows, family=STATSMODELS_FAMILIES[link], **options)


@misfitting
@pytest.mark.parametrize("link", STATSMODELS_FAMILIES)
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"cov_type": "CR2"},
        *({"method": m, "structure": "unstructured"} for m in ("ml", "reml")),
    ],
    ids=str,
)
def test_with_the_full_model_in_every_study_it_is_slope_meta(link, options):
    studies = [study(str(i), FULL, sample(link, 400, i, shift=0.2 * i), link) for i in range(6)]
    res = gnls(studies[1:], sample(link, 400, 0), link).fit(**options)
    options = {"method": "fixed", "structure": "diagonal", **options}
    wanted = syf.slope_meta(FULL, [*studies[1:], studies[0]]).fit(**options)
    for name in ("params", "bse", "pvalues", "cov_re", "i2", "study_params", "llf", "aic", "bic"):
        assert_allclose(getattr(res, name), getattr(wanted, name), rtol=1e-5, atol=1e-7)
    for name in ("qe", "qe_slopes", "qb"):
        ours, theirs = getattr(res, name), getattr(wanted, name)
        assert_allclose([ours.statistic, ours.df], [theirs.statistic, theirs.df], rtol=1e-5)


@pytest.mark.parametrize("link", STATSMODELS_FAMILIES)
def test_noiseless_studies_of_any_coding_give_the_truth(link):
    rows = sample(link, 500, 0)
    formulas = [
        "y ~ I(x > 3) + C(h, Treatment('yes'))",
        "y ~ I(w / 10) + g",
        "y ~ np.log2(w) * h + C(code)",
        f"y ~ {SPLINE}",
        "y ~ 0 + h + I(x - 3)",
    ]
    studies = [noiseless(f, f, rows, link) for f in formulas]
    studies.append(noiseless("some", "y ~ x + w + g", rows, link, printed=slice(3, 4)))
    res = gnls(studies, rows.drop(columns="y"), link).fit()
    assert_allclose(res.params, TRUTH, rtol=1e-6)
    assert res.qe.statistic < 1e-8
    assert_allclose(res.study_fit["fitted"], res.study_fit["reported"], atol=1e-6)


@pytest.mark.parametrize("link", ["logit", "log"])
def test_baselines_by_study_come_from_intercepts_or_events(link):
    shifts = {"A": -1.0, "B": 0.3, "C": 0.7, "D": 0.0}
    rows = {name: sample(link, 500, 0, shift) for name, shift in shifts.items()}
    events = {"nobs": 500, "events": rows["C"]["mean"].sum()}
    studies = [
        noiseless("A", "y ~ x + h", rows["A"], link),
        noiseless("B", "y ~ np.log(w)", rows["B"], link),
        noiseless("C", "y ~ x + w", rows["C"], link, printed=slice(1, None), **events),
        noiseless("D", "y ~ w + h", rows["D"], link, printed=slice(1, None)),
    ]
    res = gnls(studies, rows["A"].drop(columns="y"), link, intercepts="study").fit()
    assert_allclose(res.params, TRUTH, rtol=1e-6)  # the shifts average zero
    assert_allclose(res.study_params["Intercept"], -2 + pd.Series(shifts), rtol=1e-6)
    assert res.qe.df == 10 - 6
    assert noted(res, "events / n", "'C'")
    assert noted(res, "common baseline", "'D'")
    assert noted(res, "predict", "mean of the studies")


def test_with_baselines_by_study_predict_uses_the_references(published, cohort):
    def fit(table):
        return syf.logit_gnls(FORMULA, table, reference=cohort, intercepts="study").fit("reml")

    res = fit(published)
    assert_allclose(res.predict(cohort).mean(), cohort.diabetes.mean())
    assert noted(res, "predict use the reference's")
    published.loc[0, "coef"] += 1  # more cases in one study
    assert ((fit(published).params - res.params).abs() < 0.1 * res.bse).all()


@pytest.mark.parametrize("link", STATSMODELS_FAMILIES)
def test_a_study_borrows_what_it_does_not_print_from_the_reference(link):
    rows = sample(link, 500, 0)
    own = study("A", "y ~ x + w", rows, link)
    quarter = sy.Study("A", own.params, cov=own.cov / 4)
    wanted = gnls([quarter], rows, link).fit()
    for bare in (sy.Study("A", own.params, bse=own.bse / 2), sy.Study("A", own.params, nobs=2000)):
        res = gnls([bare], rows, link).fit()
        assert_allclose(res.cov_params(), wanted.cov_params(), rtol=1e-5)
        assert noted(res, "borrowed")


def test_without_an_outcome_the_correlations_are_those_of_the_information():
    rows = sample("logit", 500, 0)
    own = study("A", FULL, rows, "logit")
    res = gnls([sy.Study("A", own.params, nobs=500)], rows.drop(columns="y"), "logit").fit()
    assert_allclose(res.cov_params(), own.cov, rtol=1e-5)
    assert noted(res, "no outcome 'y'")


def test_the_closed_form_is_near_the_exact_projection():
    rows = sample("logit", 3000, 0)
    formulas = ["y ~ x + h", "y ~ np.log2(w) + h"]
    studies = [study(f, f, sample("logit", 2000, i + 1), "logit") for i, f in enumerate(formulas)]
    exact, closed = (gnls(studies, rows, "logit", projection=p).fit() for p in ("exact", "probit"))
    assert 0 < ((closed.params - exact.params).abs() / exact.bse).max() < 0.1
    assert_allclose(closed.bse, exact.bse, rtol=0.02)


def test_the_sandwich_is_the_papers():
    studies = [study(str(i), FULL, sample("logit", 300, i), "logit") for i in range(5)]
    model = gnls(studies, sample("logit", 300, 9), "logit", include_reference=False)
    res, bread = model.fit(cov_type="sandwich"), model.fit().cov_params().to_numpy()
    scores = np.array([np.linalg.solve(s.cov, s.params - res.params) for s in studies])
    assert_allclose(res.cov_params(), bread @ scores.T @ scores @ bread)
    assert noted(res, "too small", "CR2")


@misfitting
@implausible
def test_the_reference_error_does_not_shrink_with_the_studies():
    rows, everyone = sample("logit", 200, 0).drop(columns="y"), sample("logit", 20_000, 1)
    studies = []
    for formula in ("y ~ x + h", "y ~ np.log(w) + h"):
        params = noiseless("A", formula, everyone, "logit").params
        studies.append(sy.Study(formula, params, bse=params * 0 + 1e-4))
    model = gnls(studies, rows, "logit")
    honest, paper = model.fit(), model.fit(reference_error=False)
    assert ((honest.params - TRUTH).abs() < 3 * honest.bse).all()
    assert ((paper.params - TRUTH).abs() > 10 * paper.bse).any()
    assert noted(paper, "too narrow")


@misfitting
def test_the_study_that_disagrees_has_most_of_qe(published, cohort):
    published.loc[(published.study == "part 2") & (published.term == "age"), "coef"] *= 1.5
    res = syf.logit_gnls(FORMULA, published, reference=cohort).fit()
    shares = res.study_fit.qe_share.groupby("study").first()
    assert (shares.idxmax(), shares.sum()) == ("part 2", pytest.approx(1))
    assert res.qe.pvalue < 0.01
    assert noted(res, "QE shows")


@implausible
def test_only_the_named_terms_vary():
    studies = [
        study(str(i), "y ~ x + h", sample("logit", 400, i, i % 3 - 1), "logit") for i in range(9)
    ]
    res = gnls(studies, sample("logit", 400, 20), "logit").fit("reml", structure=["Intercept"])
    assert np.count_nonzero(res.cov_re) == 1
    assert 0.2 < res.cov_re.iloc[0, 0] < 1.5  # the shifts have a variance of 2/3
    risks = res.predict({"x": [-30, 3, 30], "w": [2.0] * 3, "h": ["no"] * 3}, se=True)
    assert ((risks > 0) & (risks < 1)).all().all()


@settings(max_examples=6)
@given(seed=st.integers(0, 1000), unit=st.sampled_from([1e-4, 1.0, 1e6]))
def test_order_and_units_change_nothing(seed, unit):
    table = sy.datasets.load("nhanes_logit_models").filter(regex="^(?!cov)")
    cohort = sy.datasets.load("nhanes").query("part == 0")
    base = syf.logit_gnls(FORMULA, table, reference=cohort).fit("reml")
    table.loc[table.term == "sbp", ["coef", "se"]] /= unit
    rows = cohort.assign(sbp=cohort.sbp * unit).sample(frac=1, random_state=seed)
    formula = "diabetes ~ smoker + hdl + sbp + bmi + age"
    res = syf.logit_gnls(formula, table.sample(frac=1, random_state=seed), reference=rows).fit(
        "reml"
    )
    back = pd.Series(1.0, base.params.index).mask(lambda s: s.index == "sbp", unit)
    assert_allclose(res.params[back.index] * back, base.params, rtol=1e-5)
    assert_allclose(res.bse[back.index] * back, base.bse, rtol=1e-5)
    assert_allclose(res.qe.statistic, base.qe.statistic, rtol=1e-6)


def test_leave_one_out_equals_refits(published, cohort):
    def fit(table, **options):
        return syf.logit_gnls(FORMULA, table, reference=cohort, **options).fit()

    whole = fit(published)
    table, rest = whole.leave_one_out(), fit(published[published.study != "part 3"])
    shift = rest.params - whole.params
    distance = shift @ np.linalg.solve(whole.cov_params(), shift)
    assert_allclose(table.loc["part 3"].iloc[:-1], [*rest.params, rest.qe.statistic], rtol=1e-5)
    assert_allclose(table.loc["part 3", "cooks_distance"], distance, rtol=0.01)
    alone = fit(published, include_reference=False)
    assert_allclose(table.loc["reference"].iloc[:6], alone.params, rtol=1e-5)


@copied
def test_leave_one_out_reports_a_study_that_cannot_be_spared():
    rows = sample("logit", 500, 0)
    formulas = ["y ~ x + h", "y ~ np.log(w) + h", "y ~ h + x"]
    studies = [noiseless(f, f, rows, "logit") for f in formulas]
    with pytest.warns(ValueWarning, match=r"without study 'y ~ np.log\(w\) \+ h'"):
        table = gnls(studies, rows.drop(columns="y"), "logit").fit().leave_one_out()
    assert table.isna().any(axis=1).tolist() == [False, True, False]
