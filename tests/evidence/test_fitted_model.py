"""Study.from_results keeps what a statsmodels fit knew, or refuses it by name."""

import warnings

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula
import statsmodels.formula.api as smf
from hypothesis import example, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from statsmodels.discrete import conditional_models, truncated_model
from statsmodels.miscmodels.ordinal_model import OrderedModel
from statsmodels.othermod.betareg import BetaModel
from statsmodels.tools.sm_exceptions import ValueWarning

import sm_synth as sy
import sm_synth.formula.api as syf
from tests.support import cautions, misfitting, noted, people, refused, typed

families, links = sm.families, sm.families.links
KNOTS = [2.5, 3.5]


def sample(n=400, seed=0):
    rows, rng = people(n, seed), np.random.default_rng(seed)
    return rows.assign(
        d=(rows.y + rng.normal(size=n) > 5.5).astype(int),
        count=rng.poisson(rows.w * rng.gamma(2, 0.5, n)),
        t=rng.uniform(1, 3, n),
        old=rng.random(n) < 0.4,
        k=rng.integers(1, 4, n),
        band=pd.cut(rng.uniform(0, 60, n), [0, 20, 40, 60]),
        third=pd.qcut(rng.normal(size=n), 3),
        dose=pd.Categorical(rng.choice(["low", "mid", "high"], n), ["low", "mid", "high"], True),
        **{"blood pressure": rng.normal(size=n)},
    )


ROWS = sample()
X = sm.add_constant(ROWS[["x", "w"]])


def study(fit, **options):
    return sy.Study.from_results(fit, "A", **options)


def quietly(fit):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return fit()


FACTORS = {
    "x": [
        "x",
        "center(x)",
        "standardize(x)",
        "I(x ** 2)",
        "bs(x, df=4)",
        "bs(x, knots=KNOTS)",
        "I(x > 3)",
        "cr(x, df=3, constraints='center')",
        "pd.cut(x, [-9, 3, 9])",
    ],
    "w": ["np.log(w)", "scale(np.log(w), ddof=1)", "I(w / 10)", "Q('blood pressure')"],
    "g": [
        "g",
        "C(g)",
        "C(g, Treatment('b'))",
        "C(g, Sum)",
        "C(g, Helmert)",
        "C(g, Diff)",
        "C(g, levels=['c', 'a', 'b'])",
    ],
    "k": ["k", "C(k)", "C(k, Treatment(0))", "C(k, Treatment(reference=3))", "C(k, Poly)"],
    "other": [
        "old",
        "C(old)",
        "h",
        "band",
        "C(third, Sum)",
        "dose",
        "C(dose, Poly)",
        "C(dose, Diff)",
    ],
}


@st.composite
def formulas(draw):
    factors = [draw(st.sampled_from(own)) for own in FACTORS.values()]
    a, b, c = draw(st.permutations(factors))[:3]
    shape = draw(
        st.sampled_from(["{a} + {b} + {c}", "{a} * {b} + {c}", "{a}:{b} + {c}", "{a} + {a}:{b}"])
    )
    return "y ~ " + draw(st.sampled_from(["", "0 + "])) + shape.format(a=a, b=b, c=c)


@settings(max_examples=120)
@given(formula=formulas())
@example(formula="y ~ 0 + C(g, Diff) + C(g, Diff):k")
@example(formula="y ~ C(old):C(k, Poly):g")
def test_one_study_predicts_as_its_fit_does(formula):
    fit, new = smf.ols(formula, ROWS).fit(), ROWS.iloc[:25]
    studies = sy.Studies([study(fit)])
    wanted = fit.get_prediction(new)
    routes = [studies] if "pd.cut" in formula else [studies, typed(studies.to_csv())]
    for data in routes:
        if not isinstance(data, sy.Studies) and "KNOTS" in formula:
            continue  # a file may not name the program's constants
        res = syf.slope_meta(formula, data).fit("fixed")
        assert sorted(res.params.index) == sorted(fit.params.index)
        found = res.predict(new, se=True)
        assert_allclose(
            found[["mean", "mean_se"]].T, [wanted.predicted_mean, wanted.se_mean], rtol=1e-6
        )
    # Other rows, with text in place of ordered levels, so that only the study knows its coding.
    other = ROWS.assign(dose=ROWS.dose.astype(str)).drop(columns="y").iloc[::-1]
    res = syf.gnls(formula, studies, reference=other).fit()
    assert_allclose(res.predict(new), wanted.predicted_mean, rtol=1e-5)


def test_sum_coding_over_unlike_levels():
    fits = [smf.ols("y ~ C(g, Sum)", own).fit() for own in (ROWS, ROWS[ROWS.g != "b"])]
    studies = [sy.Study.from_results(fit, name) for fit, name in zip(fits, "AB", strict=True)]
    with refused("'B'", "C(g, Sum)", "'a', 'c'"):
        syf.slope_meta("y ~ C(g, Sum)", studies)
    with refused("'B'", "C(g, Sum)", "'b'"):
        syf.gnls("y ~ g", studies, reference=ROWS)


@misfitting
def test_gnls_uses_each_studys_own_centre_and_slope_meta_warns_of_scales():
    moved = [ROWS, ROWS.assign(x=2 * ROWS.x + 5, y=ROWS.y + ROWS.x + 5)]

    def studies(formula):
        return [
            sy.Study.from_results(smf.ols(formula, own).fit(), str(i))
            for i, own in enumerate(moved)
        ]

    fits = [syf.gnls("y ~ x", studies(f), reference=ROWS).fit() for f in ("y ~ x", "y ~ scale(x)")]
    assert_allclose(fits[0].params, fits[1].params)
    with pytest.warns(ValueWarning, match="scales or knots for 'scale"):
        syf.slope_meta("y ~ scale(x)", studies("y ~ scale(x)"))


@pytest.mark.parametrize(
    "term",
    [
        "C(dose, Diff)",
        "C(dose, Sum)",
        "C(dose, Poly)",
        "scale(x)",
        "bs(x, df=4)",
        "band",
        "C(g, contr.treatment('b'))",
    ],
)
def test_a_formulaic_fit_predicts_or_is_refused(term, monkeypatch):
    if not hasattr(statsmodels.formula, "options"):
        pytest.skip("statsmodels 0.14 has patsy only")
    monkeypatch.setattr(statsmodels.formula.options, "formula_engine", "formulaic")
    fit = smf.ols(f"y ~ {term}", ROWS).fit()
    if term in ("C(dose, Diff)", "C(dose, Poly)", "bs(x, df=4)"):
        with refused("'A'", "formulaic", term):
            study(fit)
    else:
        assert_allclose(sy.SlopeMeta([study(fit)]).fit().predict(ROWS), fit.predict(ROWS))


@pytest.mark.parametrize("link", [links.Logit(), links.Probit()], ids=["logit", "probit"])
@pytest.mark.parametrize(
    "words", [(False, True), ("no", "yes"), ("control", "case"), ("alive", "dead")]
)
def test_a_boolean_or_text_outcome_keeps_its_sign(words, link):
    wanted = study(smf.glm("d ~ x", ROWS, family=families.Binomial(link)).fit())
    rows = ROWS.assign(d=np.array(words)[ROWS.d])
    found = study(smf.glm("d ~ x", rows, family=families.Binomial(link)).fit())
    assert_allclose(found.params, wanted.params, rtol=1e-6)
    assert (found.events, found.nobs, found.link) == (ROWS.d.sum(), 400, wanted.link)


def test_an_event_that_the_words_do_not_show():
    rows = ROWS.assign(d=np.array(["stable", "relapse"])[ROWS.d])
    fit = smf.glm("d ~ x", rows, family=families.Binomial()).fit()
    with pytest.warns(ValueWarning, match="'stable' is taken for the event"):
        guessed = study(fit)
    assert "'stable' is taken for the event" in cautions(sy.SlopeMeta([guessed]).fit("fixed"))
    found = study(fit, event="relapse")
    assert_allclose(found.params, smf.logit("d ~ x", ROWS).fit(disp=0).params, rtol=1e-6)
    assert (found.events, found.coding) == (ROWS.d.sum(), {"d": "I(d == 'relapse')"})
    with refused("'A'", "'cured'"):
        study(fit, event="cured")
    with refused("'A'", "'False'", "cloglog"):
        study(
            smf.glm(
                "d ~ x", ROWS.assign(d=ROWS.d > 0), family=families.Binomial(links.CLogLog())
            ).fit()
        )


LINKS = {
    "probit": lambda: smf.probit("d ~ x", ROWS).fit(disp=0),
    "cloglog": lambda: smf.glm("d ~ x", ROWS, family=families.Binomial(links.CLogLog())).fit(),
    "gamma-log": lambda: smf.glm("w ~ x", ROWS, family=families.Gamma(links.Log())).fit(),
    "gaussian-log": lambda: smf.glm("w ~ x", ROWS, family=families.Gaussian(links.Log())).fit(),
    "ordinal-logit": lambda: OrderedModel(ROWS.k, ROWS[["x"]], distr="logit").fit(disp=0),
    "beta-logit": lambda: BetaModel(ROWS.t / 4, X[["const", "x"]]).fit(disp=0),
}


@pytest.mark.parametrize("link", LINKS)
def test_another_link_is_kept_and_never_taken_for_the_full_models(link):
    fit = quietly(LINKS[link])
    found = study(fit)
    assert found.link == sy.read_studies(typed(sy.Studies([found]).to_csv()))[0].link == link
    assert found.params["x"] == fit.params["x"]
    assert set(found.params.index) <= {"Intercept", "x"}
    with refused("'A'", link, "'B'"):
        sy.SlopeMeta([found, sy.Study.from_results(smf.logit("d ~ x", ROWS).fit(disp=0), "B")])
    with refused("'A'", link):
        syf.gnls("count ~ x", [found], reference=ROWS, family=families.Poisson())
    with refused("'A'", "linear regressions"):
        syf.synthesis("y ~ x", [sy.Study("A", {"x": 1}, bse=[1], link=link)])


def test_probit_coefficients_have_no_ratios():
    with refused("probit"):
        sy.SlopeMeta([study(LINKS["probit"]())]).fit().ratios()


@pytest.mark.parametrize("kind", ["exposure", "offset"])
def test_an_offset_is_kept(kind):
    plain = sy.Study.from_results(smf.poisson("count ~ x", ROWS).fit(disp=0), "B")
    for fit in (
        smf.poisson("count ~ x", ROWS, **{kind: ROWS.t}).fit(disp=0),
        smf.glm("count ~ x", ROWS, family=families.Poisson(), **{kind: ROWS.t}).fit(),
    ):
        found = study(fit)
        assert (found.offset, plain.offset) == (kind, None)
        assert noted(sy.SlopeMeta([found]).fit(), "exposure or offset")
        with refused("'A'", "intercepts differ"):
            syf.slope_meta("count ~ x", [found, plain])


@pytest.mark.parametrize(
    ("fit", "cause"),
    [
        (lambda: sm.tsa.SARIMAX(ROWS.y, X, order=(1, 0, 0)).fit(disp=0), "time-series"),
        (lambda: sm.tsa.AutoReg(ROWS.y, 1, exog=ROWS[["x"]]).fit(), "time-series"),
        (lambda: sm.ZeroInflatedPoisson(ROWS["count"], X).fit(disp=0), "zero-inflated"),
        (lambda: truncated_model.HurdleCountModel(ROWS["count"], X).fit(disp=0), "hurdle"),
        (lambda: sm.MNLogit(ROWS.k, X).fit(disp=0), "several equations"),
        (lambda: sm.OLS(ROWS.y, X).fit_regularized(alpha=0.1), "regularized"),
        (lambda: sm.OLS(ROWS.y, X).fit_regularized(alpha=0.5, refit=True), "regularized"),
        (lambda: sm.Logit(ROWS.d, X).fit_regularized(alpha=9, disp=0), "regularized"),
        (
            lambda: sm.Logit(ROWS.d, X).fit(method="bfgs", skip_hessian=True, disp=0),
            "no covariance",
        ),
        (lambda: sm.OLS(ROWS.y, X.assign(const=2.0)).fit(), "named as an intercept"),
        (lambda: smf.ols("y ~ I(k^2)", ROWS).fit(), "exclusive or"),
    ],
    ids=range(11),
)
def test_what_cannot_be_carried_is_refused_by_name(fit, cause):
    with refused("'A'", cause):
        study(quietly(fit))


def test_coefficients_are_picked_from_among_other_parameters():
    for fit in (
        smf.negativebinomial("count ~ x", ROWS).fit(disp=0),
        quietly(lambda: smf.mixedlm("y ~ x", ROWS, groups=ROWS.g).fit()),
        quietly(lambda: smf.gee("d ~ x", "group", ROWS, family=families.Binomial()).fit()),
        smf.rlm("y ~ x", ROWS).fit(),
    ):
        found = study(fit)
        assert found.params.to_dict() == fit.params[["Intercept", "x"]].to_dict()
        assert_allclose(found.bse, fit.bse[["Intercept", "x"]])
        assert (found.nobs, found.mse) == (400, None)
    cox = study(smf.phreg("t ~ x + g", ROWS, status=ROWS.d).fit())
    assert (cox.link, cox.nobs, cox.events) == ("cox", 400, ROWS.d.sum())
    assert cox.reference_levels == {"g": "a"}
    matched = quietly(
        lambda: conditional_models.ConditionalLogit(
            ROWS.d, ROWS[["x"]], groups=np.arange(400) // 4
        ).fit(disp=0)
    )
    assert (study(matched).link, study(matched).formula) == ("conditional-logit", None)


def test_sizes_and_mse_are_right_or_left_out():
    for fit in (
        smf.wls("y ~ x", ROWS, weights=ROWS.t).fit(),
        smf.quantreg("y ~ x", ROWS).fit(),
        smf.ols("y ~ x", ROWS).fit(cov_type="HC3"),
        smf.glm("y ~ x", ROWS, var_weights=ROWS.t).fit(),
    ):
        assert (study(fit).mse, study(fit).nobs) == (None, 400)
    repeated = ROWS.loc[ROWS.index.repeat(ROWS.k)]
    for formula, family in (("d ~ x", families.Binomial()), ("y ~ x", families.Gaussian())):
        found = study(smf.glm(formula, ROWS, family=family, freq_weights=ROWS.k).fit())
        wanted = study(smf.glm(formula, repeated, family=family).fit())
        assert (found.nobs, found.events) == (len(repeated), wanted.events)
        assert found.mse == pytest.approx(wanted.mse)
    counts = ROWS.groupby("g").d.agg(yes="sum", no=lambda d: (1 - d).sum()).assign(z=[0, 1, 3])
    grouped = study(smf.glm("yes + no ~ z", counts, family=families.Binomial()).fit())
    assert (grouped.nobs, grouped.events) == (400, ROWS.d.sum())


def test_a_fit_of_arrays_keeps_its_constant_or_its_lack():
    fit = sm.OLS(ROWS.y, ROWS[["x", "blood pressure"]]).fit()
    assert study(fit).formula == "0 + x + Q('blood pressure')"
    full = "y ~ 0 + x + Q('blood pressure')"
    res = syf.gnls(full, [study(fit)], reference=ROWS.drop(columns="y")).fit()
    assert_allclose(res.params, fit.params)
    named = sm.OLS(ROWS.y, ROWS[["x"]].assign(one=1.0)).fit()
    assert list(study(named).params.index) == ["x", "Intercept"]
    with pytest.warns(ValueWarning, match="'1', '2' match .* by position"):
        assert (
            study(sm.OLS(ROWS.y, pd.DataFrame(X.to_numpy())).fit()).params.index[0] == "Intercept"
        )


@pytest.mark.parametrize(
    "fit",
    [
        lambda: smf.ols("y ~ center(x) + g", ROWS).fit(),
        lambda: smf.logit("d ~ x + g", ROWS).fit(disp=0),
        lambda: smf.glm("d ~ x", ROWS.assign(d=ROWS.d > 0), family=families.Binomial()).fit(),
        lambda: smf.poisson("count ~ x", ROWS, exposure=ROWS.t).fit(disp=0),
        lambda: smf.glm("count ~ x", ROWS, family=families.Poisson(), exposure=ROWS.t).fit(),
        lambda: smf.negativebinomial("count ~ x", ROWS).fit(disp=0),
    ],
    ids=range(6),
)
def test_after_remove_data_a_fit_is_read_or_refused(fit):
    wanted = study(results := fit())
    results.remove_data()
    try:
        found = study(results)
    except sy.InputError as error:
        assert "remove_data" in str(error)  # noqa: PT017
        return
    assert_allclose(found.params, wanted.params)
    assert_allclose(found.cov, wanted.cov)
    assert (bool(found.offset), found.coding) == (bool(wanted.offset), wanted.coding)
    assert found.nobs in (None, wanted.nobs)


def sites(levels, formula="y ~ x + kind", names="ab"):
    """Fit each site to its own levels. The level b adds 10, and 1 to any slope of its own."""
    rng, studies = np.random.default_rng(0), []
    for j, present in enumerate(levels):
        rows = pd.DataFrame({"x": rng.normal(size=300), "b": rng.choice(present, 300)})
        slope = 1 + rows.b * ("*" in formula)
        rows["y"] = 10 + slope * rows.x + 10 * rows.b + rng.normal(size=300)
        rows["kind"] = [names[level] for level in rows.b]
        studies.append(sy.Study.from_results(smf.ols(formula, rows).fit(), f"site {j}"))
    return studies


BOTH = [[0, 1]] * 3


@pytest.mark.parametrize(
    ("formula", "names", "term"),
    [
        ("y ~ x + kind", "ab", "Intercept"),
        ("y ~ x * kind", "ab", "x"),
        ("y ~ x + C(kind)", (1, 2), "Intercept"),
    ],
)
def test_a_site_with_one_level_has_that_levels_coefficients(formula, names, term):
    studies = sites([[1], *BOTH], formula, names)
    with refused(f"Study 'site 0', term {term!r}", "reference level of 'kind'"):
        sy.SlopeMeta.from_formula(formula, studies)
    table = sy.Studies(studies).to_frame()
    mended = table[(table.study != "site 0") | ((table.term == "x") & ("*" not in formula))]
    reference = pd.DataFrame({"x": np.linspace(-2, 2, 100), "kind": list(names) * 50})
    for model in (
        sy.SlopeMeta.from_formula(formula, mended),
        sy.SlopeMeta.from_formula(formula, sites([[0], *BOTH], formula, names)),
        sy.GNLS.from_formula(formula, studies, reference=reference),
    ):
        assert_allclose(model.fit("fixed").params[["Intercept", "x"]], [10, 1], atol=0.2)


@pytest.mark.parametrize(
    ("levels", "theirs", "ours"),
    [
        ([[1], [0], [0]], "y ~ x + kind", "y ~ x"),
        ([[1], *BOTH], "y ~ x + kind", "y ~ x"),
        ([[1], *BOTH], "y ~ x + C(kind, Sum)", "y ~ x + C(kind, Sum)"),
    ],
)
def test_one_level_is_warned_of_where_nothing_converts_it(levels, theirs, ours):
    studies = sites(levels, theirs)
    with pytest.warns(ValueWarning, match="the level 'b' in study 'site 0'.*terms="):
        sy.SlopeMeta.from_formula(ours, studies)
    assert_allclose(sy.SlopeMeta(studies, terms=["x"]).fit("fixed").params, 1, atol=0.1)
