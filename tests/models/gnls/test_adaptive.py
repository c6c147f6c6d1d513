"""The adaptive fit against dense algebra, brute force, the fixed fit, and its invariances."""

import itertools
import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from scipy import linalg, special, stats
from statsmodels.tools.sm_exceptions import ValueWarning

import sm_synth as sy
import sm_synth.formula.api as syf
from sm_synth.models.gnls.solve import adaptive, observed
from sm_synth.models.gnls.variances import tuning
from sm_synth.models.gnls.variances.departures import PriorScales, scales_at
from tests.models.cox_gnls.cases import patients, phreg
from tests.models.gnls.papers import FULL as SMALL
from tests.models.gnls.papers import OBSERVED, RISKS, ROWS, TRUTH, paper
from tests.models.gnls.test_reference import FULL, sample, study
from tests.support import ROOT, STATSMODELS_FAMILIES, copied, misfitting, noted, refused

NHANES = sy.datasets.load("nhanes")
COHORT = NHANES.query("part == 0")
FORMULA = "diabetes ~ age + bmi + sbp + hdl + smoker"
MODELS = ["y ~ x + h", "y ~ np.log(w)", "y ~ I(x > 3) + np.log(w)", FULL]


def fix_scales(monkeypatch, **values):
    """Hold the scales at `values`, and the rest at 0, with no outliers."""

    def fixed(scores):
        return PriorScales(
            *(np.full(len(scores), values.get(name, 0.0)) for name in PriorScales._fields)
        )

    monkeypatch.setattr(adaptive, "scales_at", fixed)
    monkeypatch.setattr(adaptive, "_SETTLED", 1e-7)
    monkeypatch.setattr(tuning, "OUTLIER", 1e-300)


def assert_near(res, wanted, most):
    """Compare estimates in standard errors, and standard errors in proportion."""
    assert ((res.params - wanted.params).abs() / wanted.bse).max(skipna=False) < most
    assert_allclose(res.bse[wanted.bse.index], wanted.bse, rtol=most)


def test_with_the_scales_fixed_it_is_a_dense_calculation(monkeypatch):
    fix_scales(monkeypatch, shared=0.1, own_slopes=0.05, own_stretch=0.1)
    names, models = ["age", "bmi", "hdl"], [["age"], ["bmi", "hdl"], ["age", "hdl"], ["age", "bmi"]]
    fits = [
        smf.ols("sbp ~ " + " + ".join(terms), NHANES[NHANES.part == j].iloc[: 150 * j]).fit()
        for j, terms in enumerate(models, 1)
    ]
    studies = [sy.Study.from_results(fit, str(j)) for j, fit in enumerate(fits)]
    model = syf.gnls("sbp ~ age + bmi + hdl", studies, reference=COHORT)
    res = model.fit("adaptive", reference_error=False)

    # The cohort by least squares with a sandwich, and the papers by the omitted-variable rule.
    X, beta = sm.add_constant(COHORT[names]).to_numpy(), res.params.to_numpy()
    own, pull = smf.ols(model.formula, COHORT).fit(), np.linalg.pinv(X)
    sandwich = pull * (own.resid.to_numpy() ** 2 + np.diag(X @ pull) * own.scale) @ pull.T
    A = [np.linalg.lstsq(sm.add_constant(COHORT[terms]), X, rcond=None)[0][1:] for terms in models]
    slopes = own.scale * np.diag([0, *COHORT[names].std(ddof=0) ** -2])
    stretch, stacked = np.outer(beta, beta), np.vstack(A)
    within = [
        fit.cov_params().to_numpy()[1:, 1:] + a @ (0.05**2 * slopes + 0.1**2 * stretch) @ a.T
        for fit, a in zip(fits, A, strict=True)
    ]
    papers = linalg.block_diag(*within) + stacked @ (0.01 * slopes) @ stacked.T
    V = linalg.block_diag(sandwich, slopes[1:, 1:], papers)
    W = np.vstack([np.eye(4), np.eye(4)[1:], stacked])
    printed = np.concatenate([own.params, np.zeros(3), *(fit.params.iloc[1:] for fit in fits)])
    dense = sm.GLS(printed, W, V).fit()
    assert_allclose(res.params, dense.params, rtol=1e-5)
    assert_allclose(res.cov_params(), dense.normalized_cov_params, rtol=1e-4)

    # The last study against what all the rest predicts for it.
    flat = V + 1e5 * W @ dense.normalized_cov_params @ W.T
    precision = np.linalg.inv(flat)
    pull, block = (precision @ dense.resid)[-2:], precision[-2:, -2:]
    assert_allclose(
        res.conflict.pvalue["3"], stats.chi2.sf(pull @ np.linalg.solve(block, pull), 2), 1e-3
    )
    assert res.conflict.term["3"] == models[3][np.argmax(pull**2 / block.diagonal())]


@pytest.mark.parametrize("link", [*STATSMODELS_FAMILIES, "cox"])
def test_with_nothing_departing_and_flat_priors_it_nears_the_fixed_fit(link, monkeypatch):
    fix_scales(monkeypatch)
    monkeypatch.setattr(tuning, "SLOPE_SD", 100.0)
    if link == "cox":
        formulas = ["years ~ age + nodes", "years ~ size + nodes", "years ~ age + size"]
        studies = [
            sy.Study.from_results(phreg(f, patients(j)), f) for j, f in enumerate(formulas, 1)
        ]
        model = syf.cox_gnls(
            "years ~ age + size + nodes", studies, reference=patients(0), status="event"
        )
    else:
        sizes = zip(MODELS, (1000, 8000, 2000, 3000), strict=True)
        studies = [study(f, f, sample(link, n, n, shift=n / 2e4), link) for f, n in sizes]
        rows, family = sample(link, 2000, 0), STATSMODELS_FAMILIES[link]
        model = syf.gnls(FULL, studies, reference=rows, family=family, intercepts="study")
    res = model.fit("adaptive")
    assert_near(res, model.fit(), 0.25 if link == "cox" else 0.1)
    assert (res.bse < 0.85 * res.borrowing.own_se).all()


@pytest.fixture(scope="module")
def published():
    return sy.datasets.load("nhanes_logit_models").filter(regex="^(?!cov)")


def fit(table, reference=COHORT, formula=FORMULA, **options):
    return syf.logit_gnls(formula, table, reference=reference, **options).fit("adaptive")


def scaled(table, rows, factor, columns=("coef",)):
    return table.assign(**{name: table[name].mask(rows, factor * table[name]) for name in columns})


def test_the_draws_integrate_as_brute_force_does():
    papers = [
        paper("A", "age"),
        paper("B", "age + bmi"),
        paper("C", "bmi").eval("coef = coef * 2.6"),
    ]
    model = syf.logit_gnls("y ~ age + bmi", pd.concat(papers), reference=OBSERVED)
    ours = adaptive.adaptive(model._problem, True, 50)
    scales = scales_at(special.ndtri(stats.qmc.Sobol(7, seed=5).random(1024)).repeat(8, axis=0))
    outlier = np.tile(list(itertools.product([False, True], repeat=3)), (1024, 1))
    each = ours.mixture.given(ours.at.variances(ours.mixture, ours.prior, scales, outlier, True))
    weights = special.softmax(each.log_evidence + np.log(np.where(outlier, 0.1, 0.9)).sum(axis=1))
    mean = weights @ each.mean
    se = np.sqrt(weights @ (np.einsum("spp->sp", each.cov) + (each.mean - mean) ** 2))
    assert (abs(ours.integral.mean - mean) < 0.05 * se).all()
    assert_allclose(ours.integral.cov.diagonal() ** 0.5, se, rtol=0.04)
    assert 0.05 < (weights @ outlier)[2] < 0.95
    assert_allclose(ours.integral.outlier, weights @ outlier, atol=0.1)


def test_many_rows_lose_little_by_the_low_rank_reference_error(published, monkeypatch):
    whole = fit(published)
    monkeypatch.setattr(observed, "_FEW_ROWS", 0)
    assert_near(fit(published), whole, 0.03)


@settings(max_examples=4, deadline=None, derandomize=True)
@given(st.integers(0, 99), st.sampled_from([1e-4, -1, 1e5]), st.sampled_from([0, 2000]))
def test_units_origins_coding_and_order_change_nothing(seed, unit, origin):
    def with_rows(rows, formula, order):
        models = ["chol ~ age + sex", "chol ~ bmi + smoker", "chol ~ age + bmi + hdl"]
        fits = [smf.ols(f, rows[rows.part == j]).fit() for j, f in enumerate(models, 1)]
        studies = [sy.Study.from_results(fits[j], str(j)) for j in order]
        own = rows[rows.part == 0].sample(frac=1, random_state=order[0])
        return syf.gnls(formula, studies, reference=own).fit("adaptive")

    first = with_rows(NHANES, "chol ~ age * sex + bmi", [0, 1, 2])
    other = NHANES.assign(
        age=(NHANES.age + origin) * unit,
        chol=NHANES.chol / 38.67 + origin,
        sex=NHANES.sex.map({"male": "a", "female": "b"}),
        smoker=1 - NHANES.smoker,
    )
    second = with_rows(other, "chol ~ bmi + sex * age", np.random.default_rng(seed).permutation(3))
    ours, theirs = first.predict(NHANES[:20], se=True), second.predict(other[:20], se=True)
    assert (abs((theirs["mean"] - origin) * 38.67 - ours["mean"]) < 0.01 * ours.mean_se).all()
    assert_allclose(theirs.mean_se * 38.67, ours.mean_se, rtol=0.01)


def test_it_repeats_exactly_and_gains_from_papers_that_agree(published):
    res, own = fit(published), smf.logit(FORMULA, COHORT).fit(disp=False, cov_type="HC0")
    assert_frame_equal(res.borrowing, fit(published).borrowing, check_exact=True)
    table = res.borrowing
    assert (abs(table.own_coef - own.params) < 0.25 * own.bse).all()
    # With bends in the truth, the errors lie about between the classical ones and the sandwich's.
    both = np.array([own.bse, own.model.fit(disp=False).bse])
    assert table.own_se.between(0.95 * both.min(axis=0), 1.05 * both.max(axis=0)).all()
    assert_allclose(table.rows_gained, len(COHORT) * ((table.own_se / res.bse) ** 2 - 1))
    assert (table.rows_gained > 200).all()
    assert (res.conflict.outlier < 0.2).all()
    assert noted(res, "No study stands out")
    assert_allclose(res.predict(COHORT).mean(), COHORT.diabetes.mean(), rtol=0.01)
    assert res.qe == res.model.fit().qe
    assert list(res.conflict.index) == list(res.populations.index) == list(published.study.unique())


def test_a_reversed_study_is_an_outlier_and_does_no_harm(published):
    wrong = scaled(published, published.study == "part 1", -1)
    res, without = fit(wrong), fit(published[published.study != "part 1"])
    assert list(res.conflict.query("outlier > 0.5 or pvalue < 0.01").index) == ["part 1"]
    assert noted(res, "outlier", "'part 1'")
    assert_near(res, without, 0.15)
    assert_allclose(res.leave_one_out().loc["part 1"].iloc[:6], without.params)


def test_a_wrong_unit_is_named_by_its_term(published):
    row = (published.study == "part 1") & (published.term == "age")
    with pytest.warns(ValueWarning, match="Study 'part 1', term 'age'.* another unit"):
        conflict = fit(scaled(published, row, 10, ("coef", "se"))).conflict.loc["part 1"]
    assert (conflict.term, conflict.outlier > 0.9, conflict.pvalue < 0.001) == ("age", True, True)


def test_papers_about_another_outcome_count_for_little():
    terms, studies = "age + bmi + hdl + smoker", []
    for j in range(1, 7):
        rows = NHANES[NHANES.part == j].eval("diabetes = 1 * (chol >= 220)")
        studies.append(
            sy.Study.from_results(smf.logit(f"diabetes ~ {terms}", rows).fit(disp=0), str(j))
        )
    res = fit(studies, formula=f"diabetes ~ {terms}")
    assert (abs(res.params - res.borrowing.own_coef) < res.bse).all()
    assert (res.bse > 0.85 * res.borrowing.own_se).all()
    assert noted(res, "Taken together, the papers differ")


def test_a_studys_baseline_is_its_own(published):
    moved = scaled(published.assign(events=published.n // 7), published.term == "Intercept", 3)
    assert_near(fit(moved), fit(published.assign(events=published.n // 7)), 1e-6)


@copied
def test_a_variable_beyond_the_formula_changes_the_papers_and_not_the_target():
    # Every paper adjusted for age, and the formula does not, so bmi takes on some of its effect.
    rows = RISKS.assign(bmi=RISKS.bmi + RISKS.age / 4)
    papers = pd.concat([paper(name, "age + bmi", rows) for name in "ABCD"])
    rows = rows.loc[rows.index.repeat(5)]
    own = rows.assign(y=np.random.default_rng(0).binomial(1, rows.y))
    res, wanted = fit(papers, own, "y ~ bmi"), paper("whole", "bmi", rows).coef[1]
    assert abs(res.params["bmi"] - wanted) < 2 * res.bse["bmi"]
    assert abs(res.params["bmi"] - papers.coef.iloc[2]) > 4 * res.bse["bmi"]


@copied
def test_without_an_outcome_it_is_the_papers_common_model():
    papers = [
        paper(str(j), t) for j, t in enumerate(["age + bmi", "age + smoker", "bmi + smoker"] * 2)
    ]
    for res in (
        fit(pd.concat(papers), ROWS, SMALL),
        fit(pd.concat(papers), OBSERVED, SMALL, include_reference=False),
    ):
        assert (abs(res.params - TRUTH) < 0.3 * res.bse).all()
        assert (res.bse > res.model.fit().bse).all()
        assert res.borrowing.rows_gained.isna().all()
        assert noted(res, "Without the reference's outcome")


def test_nothing_is_gained_from_a_paper_that_says_nothing():
    res = fit([sy.Study("A", {"Intercept": -2}, bse=[0.1])], formula="diabetes ~ age")
    assert (res.borrowing.rows_gained.abs() < 0.05 * len(COHORT)).all()
    assert res.conflict.outlier.isna().all()
    assert noted(res, "almost no precision")


def test_forty_rows_converge(published):
    res = fit(published[published.study == "part 1"], COHORT[:40], "diabetes ~ age + bmi")
    assert res.converged
    assert res.bse["age"] < res.borrowing.own_se["age"]


def test_a_level_of_one_row_has_the_error_of_one_row():
    rows = COHORT.assign(g=np.where(np.arange(len(COHORT)) == 5, "lone", "common"))
    res = syf.gnls("sbp ~ age + g", [sy.Study("A", {"age": 0.5}, bse=[1])], reference=rows)
    wanted = smf.ols("sbp ~ age + g", rows).fit().bse["g[T.lone]"]
    assert_allclose(res.fit("adaptive").bse["g[T.lone]"], wanted, rtol=0.1)


def test_a_close_linear_fit_is_not_shrunk():
    rows = COHORT.assign(y=COHORT.age + np.random.default_rng(0).normal(0, 0.01, len(COHORT)))
    res = syf.gnls("y ~ age + bmi", [sy.Study("A", {"age": 1.0}, bse=[0.1])], reference=rows)
    assert_near(res.fit("adaptive"), smf.ols("y ~ age + bmi", rows).fit(cov_type="HC1"), 0.15)


@pytest.mark.parametrize("kind", ["weights", "exposure", "moments", "no intercept", "cox weights"])
def test_beside_a_vague_paper_it_is_the_references_own_fit(kind):
    rows = NHANES.query("part < 3").assign(w=lambda d: 0.3 + 2 * d.smoker, t=lambda d: d.hdl / 50)
    vague, formula = [sy.Study("A", {"age": 0.0}, bse=[1e3], nobs=50)], "diabetes ~ age + bmi"
    if kind == "exposure":  # overdispersed counts, which need the sandwich
        rows["y"] = np.random.default_rng(0).negative_binomial(1, 1 / (1 + 3 * rows.t))
        options = {"family": sm.families.Poisson(), "exposure": rows.t}
        res = syf.gnls("y ~ age + bmi", vague, reference=rows, **options).fit("adaptive")
        return assert_near(res, smf.glm("y ~ age + bmi", rows, **options).fit(cov_type="HC1"), 0.25)
    if kind == "cox weights":
        rows = pd.concat(map(patients, range(5))).eval("w = 1 + 4 * meno")
        model = syf.cox_gnls(
            "years ~ age + grade3", vague, reference=rows, status="event", weights="w"
        )
    elif kind == "moments":
        moments = sy.Moments.from_data(rows[["sbp", "age", "bmi"]])
        model = syf.gnls("sbp ~ age + bmi", vague, reference=moments)
    elif kind == "weights":
        model = syf.logit_gnls(formula, vague, reference=rows, weights="w")
    else:
        model = syf.logit_gnls("diabetes ~ 0 + sex + age", vague, reference=rows)
    return assert_near(model.fit("adaptive"), model.fit(), 0.25)


def test_papers_as_they_are_improve_on_the_cohort():
    # Several models, quartiles, footnotes, entry criteria and baseline tables, all from NHANES.
    formula, sheets = "diabetes ~ age + bmi + hdl + smoker", ROOT / "examples"
    res = fit(
        sheets / "extraction.csv", COHORT, formula, characteristics=sheets / "baseline_tables.csv"
    )
    whole = smf.logit(formula, NHANES).fit(disp=False)
    errors = [coef - whole.params for coef in (res.params, res.borrowing.own_coef)]
    ours, alone = (error @ np.linalg.solve(whole.cov_params(), error) for error in errors)
    assert ours < 0.7 * alone
    assert (abs(errors[0]) < 2 * res.bse).all()
    assert (res.conflict.outlier < 0.5).all()


@misfitting
def test_the_results_survive_saving_and_draw(published):
    res = fit(published)
    opened = pickle.loads(pickle.dumps(res))
    assert_frame_equal(opened.model.fit("adaptive").borrowing, res.borrowing)
    late = res.model.fit("adaptive")
    late.remove_data()
    assert late.qe == res.qe
    assert_frame_equal(pickle.loads(pickle.dumps(late)).conflict, res.conflict)
    panel = late.plot_borrowing("age").axes[0]
    points = [line.get_xdata()[0] for line in panel.lines if line.get_marker() == "o"]
    assert_allclose(points[::2], res.borrowing.loc["age", ["own_coef", "coef"]])
    forest = late.plot_forest("age").axes[0]
    labels = [label.get_text() for label in forest.get_yticklabels()]
    assert labels[-2:] == ["Adaptive fit", "Reference alone"]
    assert forest.texts[-2].get_text().startswith(f"{res.params['age']:.3f}"[:4])


def test_what_does_not_apply_is_refused_by_name(published):
    model = syf.logit_gnls(FORMULA, published, reference=COHORT)
    for name, value in {"cov_type": "scaled", "structure": ["age"], "use_t": True}.items():
        with refused(name, "adaptive"):
            model.fit("adaptive", **{name: value})
    with refused("conflict", "adaptive", "'fixed'"):
        _ = model.fit().conflict
    with refused("reference's population", "reml"):
        model.fit("adaptive").pred_int()
    with refused("residual SDs", "n or mse"):
        table = [sy.Study("A", {"Intercept": 100, "age": 0.5}, bse=[1, 0.1])]
        syf.gnls("y ~ age", table, reference=ROWS).fit("adaptive")


@pytest.mark.parametrize("other", ["x", "z"], ids=["splines", "products"])
def test_a_bend_or_a_product_explains_why_selected_papers_differ(other):
    # The slope of x is 0.5 in everyone, by symmetry. It is larger where the other variable is, and
    # most papers recruited there. The reference has no outcome, so the papers alone must tell.
    rng = np.random.default_rng(0)
    everyone = pd.DataFrame(rng.uniform(-2, 2, (31_000, 2)), columns=["x", "z"])
    everyone["y"] = everyone.eval(f"0.5 * x + 0.25 * x * {other}") + rng.normal(size=len(everyone))
    studies = []
    for j, limit in enumerate(["> 0", "> 0.5", "> -0.5", "> 0", "> 0.5", "< 0"]):
        rule = f"{other} {limit}"
        ols = smf.ols("y ~ x + z", everyone[5000 * j :][:5000].query(rule)).fit()
        given = {"cov": ols.cov_params(), "nobs": ols.nobs, "mse": ols.scale, "eligibility": rule}
        studies.append(sy.Study(str(j), ols.params, **given))
    reference = everyone[-1000:].drop(columns="y")
    res = syf.gnls("y ~ x + z", studies, reference=reference).fit("adaptive")
    assert abs(res.params["x"] - 0.5) < min(0.1, 2 * res.bse["x"])
    assert (res.conflict.outlier < 0.5).all()


def test_one_of_many_papers_is_left_out_as_by_fitting_again():
    rng = np.random.default_rng(0)
    studies = []
    for j in range(14):
        terms = " + ".join(rng.choice(["age", "bmi", "sbp", "hdl"], 2, replace=False))
        fit = smf.logit(f"diabetes ~ {terms}", NHANES.sample(800, random_state=j)).fit(disp=0)
        studies.append(sy.Study.from_results(fit, str(j)))
    res = syf.logit_gnls(FORMULA, studies, reference=COHORT).fit("adaptive")
    table = res.leave_one_out()
    for j in table.cooks_distance.argsort().iloc[[0, -3, -1]]:
        others = studies[:j] + studies[j + 1 :]
        again = syf.logit_gnls(FORMULA, others, reference=COHORT).fit("adaptive")
        assert ((table.iloc[j, :6] - again.params).abs() / res.bse).max() < 0.1
        assert table.qe.iloc[j] == pytest.approx(again.qe.statistic, rel=0.02)
    assert table.cooks_distance.max() > 0.05


@pytest.mark.parametrize("se", [0.01, 0.03])
def test_a_lone_paper_with_no_outcome_to_check_it_keeps_its_own_error(se):
    printed = pd.DataFrame({"study": "A", "term": ["age"], "coef": 0.04, "se": se})
    res = sy.CoxGNLS.from_formula("time ~ age", printed, reference=COHORT).fit("adaptive")
    # By hand: only the slope's prior acts, whose SD is 1 for one SD of age.
    kept = 1 / (1 + (se * COHORT.age.std()) ** 2)
    assert res.params.age == pytest.approx(0.04 * kept, abs=se / 20)
    assert res.bse.age == pytest.approx(se * kept**0.5, rel=0.15)
    assert noted(res, "With one paper")
