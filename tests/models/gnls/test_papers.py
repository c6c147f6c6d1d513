"""Several models of one sample, footnotes, categories, sandwiches, designs and links."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from statsmodels.tools.sm_exceptions import ValueWarning

import sm_synth as sy
import sm_synth.formula.api as syf
from sm_synth.models.gnls.solve.gauss_newton import estimate
from tests.models.gnls.papers import (
    FULL,
    LINEAR,
    OBSERVED,
    RISKS,
    ROWS,
    TRUTH,
    WHOLE,
    assert_truth,
    fit,
    paper,
)
from tests.support import STATSMODELS_FAMILIES, implausible, misfitting, noted, refused, typed


def covariances(res):
    return estimate(res._problem, res._settings).final.at.covariances


def three_models(study="Lee", rows=RISKS):
    footnotes = {
        "bmi": None,
        "bmi + age": "Age",
        "bmi + age + smoker + sex": "Model 2 plus smoker and sex.",
    }
    return pd.concat(
        paper(study, terms, rows, model=f"Model {j}", adjusted_for=text).query("term == 'bmi'")
        for j, (terms, text) in enumerate(footnotes.items(), 1)
    )


def test_crude_and_adjusted_rows_give_the_truth():
    crude = [paper("Diaz", name, model="crude")[1:] for name in ("age", "smoker", "hdl")]
    res = fit(WHOLE, three_models(), *crude, paper("Diaz", "age + hdl", model="adjusted"))
    assert_truth(res)
    assert list(res.study_fit.loc["Lee"].index) == [f"bmi (Model {j})" for j in (1, 2, 3)]
    assert res._reporting().tolist() == [2, 2, 2, 2]
    forest = {row.name: row.estimate for row in res._by_study()}
    assert forest["bmi"][1] == three_models().coef.iloc[-1]


def test_the_study_is_the_unit():
    papers = [WHOLE, three_models("A"), three_models("B").eval("coef = coef + 0.02")]
    res = fit(*papers, reference=OBSERVED)
    assert list(res.study_params.index) == ["Whole", "A", "B", "reference"]
    without = fit(*papers[:2], reference=OBSERVED)
    assert_allclose(res.leave_one_out().loc["B"].iloc[:4], without.params, rtol=1e-5)
    assert len(res.model.fit("reml", cov_type="CR2")._inference.cr2.cross) == 4


@implausible
def test_the_joint_covariance_is_that_over_samples():
    rng, found = np.random.default_rng(0), []
    rows = rng.integers(len(ROWS), size=(8000, 400))
    X = sm.add_constant(ROWS[["bmi", "age", "smoker"]]).to_numpy()[rows]
    y = LINEAR.to_numpy()[rows] + 0.5 * rng.normal(size=rows.shape)
    for m, n in ((2, 400), (3, 400), (4, 300)):
        Z = X[:, :n, :m].transpose(0, 2, 1)
        found.append(np.linalg.solve(Z @ X[:, :n, :m], Z @ y[:, :n, None])[:, 1, 0])
    studies = []
    for terms, n in (("bmi", 400), ("bmi + age", 400), ("bmi + age + smoker", 300)):
        own = smf.ols(f"y ~ {terms}", ROWS.assign(y=LINEAR)).fit()
        mse = 0.25 + own.ssr / len(ROWS)
        bse = np.sqrt(mse * own.normalized_cov_params["bmi"]["bmi"] * len(ROWS) / n)
        studies.append(
            sy.Study("A", own.params[["bmi"]], bse=[bse], formula=f"y ~ {terms}", nobs=n, mse=mse)
        )
    res = syf.gnls(
        FULL, [*studies, sy.Study("B", TRUTH, bse=TRUTH.abs() / 1000)], reference=ROWS
    ).fit()
    assert_allclose(covariances(res).for_tests[0, :3, :3], np.cov(found), rtol=0.1)


def test_the_same_sample_twice_adds_almost_nothing():
    twice = fit(WHOLE.assign(model="1"), paper("Whole", "age + bmi + smoker + hdl", model="2"))
    assert_allclose(twice.bse, fit(WHOLE).bse, rtol=0.01)


def test_rounding_joins_the_covariance_of_several_models():
    table = "study,model,adjusted_for,term,or,se\nA,1,,bmi,1.06,.008\nA,2,smoker,bmi,1.06,.008"
    whole = sy.read_studies(WHOLE)
    cov = covariances(
        syf.logit_gnls(FULL, [*sy.read_studies(typed(table)), *whole], reference=ROWS).fit()
    )
    own = cov.for_tests[0, :2, :2]
    assert own[0, 0] + own[1, 1] - 2 * own[0, 1] == pytest.approx(
        2 * (0.01 / 1.06) ** 2 / 12, rel=0.05
    )


def test_a_footnote_is_a_short_form_of_the_formula():
    own = paper("A", "np.log(bmi) + age + sex").query("term == 'np.log(bmi)'")
    assert_truth(fit(WHOLE, own.assign(adjusted_for="Adjusted for AGE, sex and BMI")))
    assert_truth(fit(WHOLE, own.assign(**{"Adjusted for": "age; sex"})))
    table = pd.concat([own.assign(adjusted_for="age, sex"), own.assign(study="B")])
    res = syf.slope_meta(
        "y ~ np.log(bmi)", pd.concat([table, own.assign(study="C")]), moderators="~ has('age')"
    )
    assert res.exog[:, 1].tolist() == [1, 0, 0]


def test_adjusters_that_the_reference_lacks():
    own = paper("A", "bmi + age", adjusted_for="income (quartiles, by region) and diet")
    with refused("'A'", "'diet': None", "missing_adjusters=['diet', "):
        fit(WHOLE, own)
    printed = pd.concat([own, own[:1].assign(term="exercise")])
    res = fit(WHOLE, printed, missing_adjusters="ignore")
    assert_truth(res)
    assert noted(res, "'A'", "'diet'", "'exercise'", "'income (quartiles, by region)'")
    with refused("Did you mean 'smoker'"):
        fit(WHOLE, own.assign(adjusted_for="smokr"), missing_adjusters="ignore")
    with refused("'A'", "'crude'", "adjusted for 'hdl'"):
        fit(WHOLE, own[1:2].assign(model="crude", adjusted_for="hdl"))
    with refused("'A'", "different things"):
        fit(WHOLE, own[1:].assign(adjusted_for=["hdl", "sbp"]))
    with refused("'Lee'", "differ in eligibility"):
        fit(WHOLE, three_models().assign(eligibility=["age > 40", "age > 40", "age > 50"]))


def by_category(groups, labels, reference=0, rows=RISKS, term="bmi", **columns):
    """Print the categories that have a label, adjusted for age, with a ref row."""
    own = paper("Lee", f"C(g, Treatment({reference})) + age", rows.assign(g=np.asarray(groups)))
    own = own.iloc[1:-1].set_axis([j for j in range(len(labels)) if j != reference])
    own = own.reindex(range(len(labels))).assign(study="Lee", term=term, range=labels, **columns)
    own["coef"] = own["coef"].astype(object).where(own.index != reference, "ref")
    return own.dropna(subset="range").assign(adjusted_for="age")


LEFT, RIGHT = (np.digitize(ROWS.bmi, [25, 30], right=right) for right in (False, True))


@pytest.mark.parametrize(
    ("groups", "labels", "reference"),
    [
        (LEFT, ["<25", "25-30", "\u226530"], 0),
        (LEFT, ["under 25", "25.0\u201329.9 kg/m2", "30+"], 1),
        (LEFT, ["Normal (<25)", "25 to <30", "30 or more"], 2),
        (LEFT, ["<25", None, ">=30"], 0),
        (LEFT, [None, "[25, 30)", "[30, inf)"], 0),
        (RIGHT, ["\u226425", "25-30", ">30"], 0),
        (pd.qcut(ROWS.bmi, 4, labels=False), ["Q1", "Q2", "Q3", "Q4"], 0),
        (
            pd.qcut(ROWS.bmi, 5, labels=False),
            ["lowest quintile", None, None, None, "5th quintile"],
            0,
        ),
        (pd.qcut(ROWS.bmi, 3, labels=False), ["tertile 1", "T2", "Tertile 3"], 1),
    ],
)
def test_ranges_give_the_truth(groups, labels, reference):
    assert_truth(fit(WHOLE, by_category(groups, labels, reference)))


def test_quantiles_are_those_of_the_studys_own_population():
    rows = RISKS.query("bmi >= 25")
    own = by_category(pd.qcut(rows.bmi, 4, labels=False), ["Q1", "Q2", "Q3", "Q4"], rows=rows)
    res = fit(WHOLE, own.assign(eligibility="bmi >= 25"))
    assert_truth(res)
    assert [row.name for row in res._by_study()][-1] == "bmi[T.Q4] vs Q1"
    assert_truth(fit(WHOLE, own.assign(eligibility="bmi >= 25", formula="y ~ C(bmi) + age")))


def test_a_range_in_an_interaction_is_refused():
    with refused("'Lee'", "'bmi:age'", "ranges"):
        fit(WHOLE, by_category(LEFT, ["<25", "25-30", "30+"], formula="y ~ bmi * age"))


def test_one_range_is_compared_with_the_rest():
    own = paper("Lee", "I(bmi >= 30)")[1:].assign(term="bmi", range="30+")
    assert_truth(fit(WHOLE, own))


@pytest.mark.parametrize(
    ("labels", "words"),
    [
        (["<25", "24-30", "30+"], ["'<25'", "'24-30'", "overlap"]),
        (["<=25", ">=25", None], ["overlap"]),
        (["<25", "30-25", "30+"], ["'30-25'", "not a range"]),
        (["<25", "Q2", "30+"], ["mix"]),
        (["Q1", "Q2", "Q3"], ["how many"]),
        (["<25", "middling", "30+"], ["'middling'", "not a range"]),
    ],
)
def test_impossible_ranges_are_named(labels, words):
    with refused("'Lee'", "bmi", *words):
        fit(WHOLE, by_category(LEFT, labels))


def test_an_estimate_per_sd_takes_the_printed_sd_or_else_the_populations():
    rows = RISKS.query("age >= 50")
    own = paper("Lee", "age + hdl", rows, eligibility="age >= 50", formula="y ~ age + hdl")[1:2]

    def per(sd):
        return own.assign(term="age per 1 SD", coef=own.coef * sd, se=own.se * sd)

    assert_truth(fit(WHOLE, per(rows.age.std(ddof=0))))
    res = fit(WHOLE, per(12.0), characteristics=typed("study,variable,sd\nLee,age,12"))
    assert_truth(res)
    assert noted(res, "per SD", "characteristics", "'Lee'")


@pytest.mark.parametrize("link", ["identity", "log"])
def test_classical_errors_become_those_of_hc3_and_robust_ones_stay(link):
    rng = np.random.default_rng(0)
    rows = pd.DataFrame(rng.exponential(size=(20_000, 2)), columns=["a", "b"]).eval("b = a * b")
    mean = rows.b if link == "identity" else np.exp(np.sqrt(rows.b) / 2)
    rows["b"] = rows.b if link == "identity" else np.sqrt(rows.b)
    rows["y"] = rng.normal(mean) if link == "identity" else rng.poisson(mean)
    model = smf.glm("y ~ a", rows, family=STATSMODELS_FAMILIES[link])
    robust = model.fit(cov_type="HC0")
    for own in (model.fit(), robust):
        study = sy.Study.from_results(own, "A")
        res = syf.gnls("y ~ a + b", [study], reference=rows, family=model.family).fit()
        assert_allclose(covariances(res).joint[0, :2, :2], robust.cov_params(), rtol=0.06)
    assert_allclose(covariances(res).joint[0, :2, :2], robust.cov_params(), rtol=1e-8)
    assert robust.bse["a"] > 1.15 * model.fit().bse["a"]


@misfitting
def test_scaled_multiplies_by_qe_over_df_and_is_recommended():
    res = fit(WHOLE, paper("A", "age + bmi").eval("coef = coef * 1.3"))
    scaled = res.model.fit(cov_type="scaled")
    assert res.qe.pvalue < 0.01
    assert_allclose(scaled.cov_params(), res.cov_params() * res.qe.statistic / res.qe.df)
    assert noted(res, "cov_type='scaled'")
    assert not noted(scaled, "only widens")
    agreeing = fit(WHOLE, paper("A", "age + bmi"))
    assert_allclose(agreeing.model.fit(cov_type="scaled").bse, agreeing.bse)


@misfitting
@implausible
def test_many_small_studies_lose_their_bias():
    rng, k = np.random.default_rng(0), 3000
    rows = rng.integers(len(ROWS), size=(k, 120))
    X, y = (
        sm.add_constant(ROWS[TRUTH.index[1:]]).to_numpy()[rows],
        rng.binomial(1, RISKS.y.to_numpy()[rows]),
    )
    coef = np.tile(TRUTH, (k, 1))
    for _ in range(8):
        mean = 1 / (1 + np.exp(-np.einsum("knp,kp->kn", X, coef)))
        cov = np.linalg.inv(X.transpose(0, 2, 1) * (mean * (1 - mean))[:, None] @ X)
        coef += np.einsum("kpq,kq->kp", cov, np.einsum("knq,kn->kq", X, y - mean))
    columns = {
        "coef": coef.ravel(),
        "se": np.sqrt(cov.diagonal(axis1=1, axis2=2)).ravel(),
        "n": 120,
    }
    columns |= {"study": np.arange(k).repeat(4), "events": y.sum(axis=1).repeat(4)}
    res = fit(pd.DataFrame({"term": np.tile(TRUTH.index, k), **columns}))
    assert ((res.params - TRUTH).abs() < 3 * res.bse).all()
    assert ((res.model.fit(reference_error=False).params - TRUTH).abs() > 3 * res.bse).any()
    assert noted(res, "few events", "3000 studies")
    assert noted(fit(WHOLE.assign(n=100, events=12)), "few events", "'Whole'", "biased")


def case_control(terms, weights=1.0, **columns):
    """Two controls a case: each row stands for some of both."""
    case, control = weights * RISKS.y, weights * (1 - RISKS.y)
    both = pd.concat([ROWS.assign(y=1), ROWS.assign(y=0)], ignore_index=True)
    chance = np.r_[case / case.sum(), 2 * control / control.sum()]
    return paper("Lee", terms, both, chance, n=3000, events=1000, **columns)


@pytest.mark.parametrize("design", ["case-control", "Unmatched case\u2013control study"])
@pytest.mark.parametrize("intercepts", ["common", "study"])
def test_a_case_control_study_gives_the_truth_whatever_its_intercept(design, intercepts):
    own = case_control("bmi + hdl", design=design)
    res = fit(WHOLE, own, intercepts=intercepts)
    assert_truth(res)
    assert list(res.study_fit.loc["Lee"].index) == ["bmi", "hdl"]


def test_the_characteristics_of_a_case_control_study_are_its_controls():
    w = np.exp(0.015 * ROWS.age)
    age = np.average(ROWS.age, weights=w * (1 - RISKS.y))
    sheet = pd.DataFrame([{"study": "Lee", "variable": "age", "mean": age}])
    assert_truth(
        fit(WHOLE, case_control("bmi + hdl", w, design="case-control"), characteristics=sheet)
    )


def test_designs_that_cannot_be_projected_are_named():
    for design in ("1:2 matched case-control", "nested case-control", "case-cohort"):
        with refused("'Lee'", design, "matched"):
            fit(WHOLE, case_control("bmi", design=design))
    with pytest.warns(ValueWarning, match="'ecological' of study 'Lee' is not understood"):
        fit(WHOLE, paper("Lee", "bmi", design="ecological"))
    with refused("'Lee'", "odds ratios"):
        fit(WHOLE, case_control("bmi", design="case-control", link="log"))
    with refused("'Lee'", "3001 events"):
        fit(WHOLE, case_control("bmi", design="case-control").assign(events=3001))
    with refused("do not identify", "'Intercept'"):
        fit(case_control("age + bmi + smoker", design="case-control"))
    assert_truth(fit(WHOLE, paper("Lee", "bmi", design="Prospective cohort")))


def test_risk_ratios_probit_and_linear_fits_are_views_of_a_logistic_model():
    papers = [
        paper(
            link, "age + bmi + smoker" if link == "log" else "bmi + hdl", family=family, link=link
        )
        for link, family in STATSMODELS_FAMILIES.items()
    ]
    assert_truth(fit(*papers))
    ratios = papers[1][1:].assign(rr=lambda own: np.exp(own.coef)).drop(columns=["coef", "link"])
    assert_truth(fit(WHOLE, ratios))
    with refused("'log'", "hazard ratio", "CoxGNLS"):
        fit(WHOLE, ratios.rename(columns={"rr": "hr"}))


def test_rates_with_an_exposure():
    rows = ROWS.assign(years=10 - ROWS.age / 10)
    rows["y"] = np.random.default_rng(0).poisson(rows.years * np.exp(LINEAR))
    family, vague = sm.families.Poisson(), [sy.Study("A", {"age": 0.0}, bse=[1e9])]
    theirs = smf.glm(FULL, rows, family=family, exposure=rows.years).fit(tol=1e-12)
    for given in ({"exposure": "years"}, {"offset": np.log(rows.years)}):
        res = syf.gnls(FULL, vague, reference=rows, family=family, **given).fit()
        assert_allclose([res.params, res.bse], [theirs.params, theirs.bse], rtol=1e-6)
        wanted = theirs.get_prediction(rows, exposure=rows.years).summary_frame()
        assert_allclose(res.predict(rows, se=True, **given), wanted, rtol=1e-6)
    assert_allclose(res.predict(rows, exposure=2), 2 * theirs.predict(rows), rtol=1e-6)

    means = rows.assign(y=rows.years * np.exp(LINEAR))
    studies = [
        sy.Study.from_results(
            smf.glm(f"y ~ {t}", means, family=family, exposure=rows.years).fit(tol=1e-12), t
        )
        for t in ("age + smoker", "bmi + smoker")
    ]
    res = syf.gnls(
        FULL, studies, reference=rows.drop(columns="y"), family=family, exposure="years"
    ).fit()
    assert_truth(res)
    assert res.validate(means)["mse"] < 1e-8
    with refused("exposure", "above 0"):
        res.predict(rows, exposure=0)
    with refused("'age + smoker'", "exposure="):
        syf.gnls(FULL, studies, reference=rows, family=family)
    with refused("Poisson"):
        fit(WHOLE, exposure="age")
