"""Cohorts with empty cells, ties and separation, and papers that print little."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import special

import sm_synth as sy
from sm_synth.models.gnls.solve.identification import refusing_breakdown
from tests.models.gnls import papers
from tests.support import copied, noted, refused


def cohort(n=300, seed=0):
    rng = np.random.default_rng(seed)
    rows = pd.DataFrame(
        {
            "age": rng.normal(55, 10, n).round(),
            "male": rng.integers(2, size=n),
            "treated": rng.integers(2, size=n),
            "stage": rng.choice(["I", "II", "III"], n),
        }
    )
    return rows.assign(y=1 * (rng.random(n) < risk(rows)), time=rng.exponential(size=n))


def risk(rows):
    stage = rows.stage.map({"I": 0.0, "II": 0.3, "III": 1.2}).astype(float)
    return special.expit(0.04 * (rows.age - 55) + 0.4 * rows.male + stage - 1.5)


def printed(terms, **columns):
    return pd.DataFrame({"study": "S", "term": [*terms], "n": 3000, **columns})


def logit(right, table, rows, **options):
    return sy.LogitGNLS.from_formula(f"y ~ {right}", table, reference=rows, **options)


def skipped(res):
    return {note.term for note in res.notes if note.code == "empty-category"}


ROWS = cohort()
FIRST = papers.RISKS.index[0]
#: A variable that one row has, one that smokers alone have, and one that everybody has. Each
#: comes with a model that spans the same columns on the rows, and the terms that are lost.
CELLS = {
    "age + rare": (lambda d: d.index == FIRST, {"rare", "age:rare"}),
    "age + smoker + rare": (lambda d: (d.smoker == 1) & (d.hdl > 50), {"rare", "smoker:rare"}),
    "age": (lambda d: d.age > 0, {"Intercept", "rare"}),
}


@pytest.mark.parametrize("terms", CELLS)
def test_terms_that_the_rows_cannot_tell_apart_are_skipped_together(terms):
    """The paper's other estimates are exact, so the truth must come back whatever these say."""
    who, lost = CELLS[terms]
    rows = papers.RISKS.assign(rare=1 * who(papers.RISKS))
    table = papers.paper("S", terms, rows)
    table = table[~table.term.isin(lost)]
    table = pd.concat(
        [table, pd.DataFrame({"study": "S", "term": [*lost], "coef": 0.3, "se": 0.2})]
    )
    res = papers.fit(papers.WHOLE, table, reference=rows.drop(columns="y"))
    papers.assert_truth(res)
    assert skipped(res) == lost


def test_a_main_effect_is_skipped_if_its_unprinted_product_is_sparse():
    table = printed(["age", "rare"], coef=[0.04, 3.0], se=[0.005, 0.5], formula="y ~ age * rare")
    res = logit("age", table, ROWS.assign(rare=1 * (ROWS.index == 0))).fit()
    assert skipped(res) == {"rare"}
    assert noted(res, "'age:rare'", "too few rows")


@pytest.mark.parametrize(("count", "lost"), [(2, {"rare", "age:rare"}), (9, set())])
def test_a_product_that_fits_its_rows_exactly_is_skipped(count, lost):
    table = printed(["age", "rare", "age:rare"], coef=[0.04, 1.0, -0.01], se=[0.005, 0.6, 0.01])
    res = logit("age + male", table, ROWS.assign(rare=1 * (ROWS.index < count))).fit()
    assert skipped(res) == lost


def test_chance_may_empty_a_common_category_among_few_eligible_rows():
    rows = ROWS.assign(diabetes=1 * ((ROWS.index % 10 == 0) & (ROWS.age < 65)))
    table = printed(["male", "diabetes"], coef=[0.4, 0.6], se=0.1, eligibility="age >= 65")
    assert skipped(logit("age + male", table, rows).fit()) == {"diabetes"}
    with refused("'male'", "eligible"):
        logit("age + male", table.assign(eligibility="male == 0"), rows)


def test_a_dependence_among_common_terms_is_still_refused():
    table = printed(["age", "male", "woman"], coef=[0.04, 0.4, -0.4], se=0.1)
    with refused("'S'", "'woman'", "combination"):
        logit("age + male", table, ROWS.assign(woman=1 - ROWS.male))


BANDS = {
    "words": {"term": ["age <50", "age 50-59", "age ≥60", "male"]},
    "ranges": {"term": ["age"] * 3 + ["male"], "range": ["<50", "50-59", "60+", None]},
    "levels": {"term": ["stage"] * 3 + ["male"], "level": ["I", "II", "III", None]},
}


@pytest.mark.parametrize("form", BANDS)
def test_only_differences_count_among_a_scores_categories(form):
    def points(*values):
        table = pd.DataFrame({"study": "S", "n": 3000, "points": values, **BANDS[form]})
        return logit("age + male + stage", table, ROWS).endog[:3].tolist()

    assert points(0, 1, 3, 2) == points(1, 2, 4, 2) == points(-2, -1, 1, 2) == [1, 3, 2]
    assert points(0, 0, 3, 2) == [0, 3, 2]


def test_a_scores_empty_band_is_not_its_reference():
    table = printed(["age <10", "age 10-54", "age ≥55", "male"], points=[0, 2, 5, 1])
    assert logit("age + male", table, ROWS).endog[:2].tolist() == [3, 1]


@copied
def test_a_cox_paper_with_no_events_borrows_errors_as_for_the_share_that_is_noted():
    def fit(*tables):
        rows = ROWS[["age", "male"]]
        return sy.CoxGNLS.from_formula("t ~ age + male", pd.concat(tables), reference=rows).fit()

    bare = printed(["age", "male"], coef=[0.04, 0.4])
    res = fit(bare)
    assert noted(res, "'S'", "10%")
    # Schoenfeld (1983): with even groups, the variance is about 4 over the events.
    assert_allclose(res.bse["male"], np.sqrt(4 / 300), rtol=0.05)
    other = bare.assign(study="T", events=900)
    assert_allclose(fit(bare, other).bse, fit(bare.assign(events=900), other).bse)
    assert noted(fit(bare.assign(se=0.1)), "rare")


@pytest.fixture(scope="module")
def staged():
    """Three papers with no sampling error, on people in all three stages."""
    people = cohort(2000, 1)
    people = people.assign(y=risk(people))
    models = ("age + stage", "male + stage", "age + male + stage")
    return pd.concat(papers.paper(terms, terms, people) for terms in models)


EARLY = ROWS[ROWS.stage != "III"]
DECLARED = EARLY.astype({"stage": pd.CategoricalDtype(["I", "II", "III", "IV"])})


def test_a_declared_level_that_nobody_has_comes_from_the_papers(staged):
    model = logit("center(age) + male + stage", staged, DECLARED)
    res = model.fit("adaptive")
    assert abs(res.params["stage[T.III]"] - 1.2) < 0.5 * res.bse["stage[T.III]"] < 0.4
    without = logit("center(age) + male + stage", staged, EARLY).fit("adaptive")
    shared = without.params.index
    assert (abs(res.params[shared] - without.params) < 0.2 * without.bse).all()
    assert noted(res, "'III'", "rests on the papers")
    assert noted(res, "'IV'", "left out")
    assert (res.populations.eligible_rows == len(EARLY)).all()
    assert "stage[T.III]" not in model.fit().params
    assert_allclose(pickle.loads(pickle.dumps(res)).model.fit("adaptive").params, res.params)
    assert (res.cross_validate(2).n == len(EARLY)).all()
    size = len(pickle.dumps(res))
    res.remove_data()
    assert len(pickle.dumps(res)) < size / 2


def test_a_level_may_be_declared_in_the_formula_and_needs_no_outcome(staged):
    factor = "C(stage, levels=['I', 'II', 'III'])"
    res = logit(f"age + male + {factor}", staged, EARLY.drop(columns="y")).fit("adaptive")
    assert_allclose(res.params[f"{factor}[T.III]"], 1.2, atol=0.05)


def test_a_level_with_no_standard_error_stays_left_out(staged):
    res = logit("age + stage", staged.assign(se=np.nan, n=3000), DECLARED).fit("adaptive")
    assert noted(res, "'III'", "left out")


@pytest.mark.parametrize("values", [[0.0, 1.0], ["a", "b", "c"]])
def test_imputing_among_ties_is_as_precise_as_the_complete_rows(values):
    """Gaps that are completely at random cost a term no more than dropping their rows does."""
    rng = np.random.default_rng(0)
    rows = cohort(1500)[["y", "male", "treated"]].assign(x=rng.choice(values, 1500))
    rows["x"] = rows.x.mask(rng.random(1500) < 0.3)
    vague = [sy.Study("S", {"male": 0.4}, bse=[0.5])]
    res = logit("male + treated + x", vague, rows, missing="impute").fit()
    complete = smf.logit("y ~ male + treated + x", rows).fit(disp=False)
    terms = [name for name in res.params.index if name.startswith("x")]
    assert_allclose(res.bse[terms], complete.bse[terms], rtol=0.2)
    assert (abs(res.params - complete.params)[terms] < 0.5 * complete.bse[terms]).all()


USUAL = printed(["age", "male"], coef=[0.04, 0.4], se=[0.006, 0.1])
SEPARATED = ROWS[:100].assign(y=1 * (ROWS.age > 60))


def test_weights_that_hardly_differ_hardly_move_a_separated_fit():
    plain = logit("age + male", USUAL, SEPARATED).fit("adaptive")
    weighted = logit("age + male", USUAL, SEPARATED, weights=1 + SEPARATED.treated / 100)
    res = weighted.fit("adaptive")
    assert (abs(res.params - plain.params) < 2 * plain.bse).all()
    assert_allclose(res.bse, plain.bse, rtol=0.5)


def test_two_events_leave_the_slopes_near_the_papers():
    rows = ROWS[:60].assign(y=1 * (ROWS.age[:60].rank(method="first") > 58))
    family = sm.families.Poisson()
    res = sy.GNLS.from_formula("y ~ age + male", USUAL, reference=rows, family=family).fit(
        "adaptive"
    )
    assert abs(res.params["male"] - 0.4) < 2 * res.bse["male"]
    assert res.bse["male"] > 0.1


def test_a_cox_cohort_whose_one_event_comes_last_returns_the_papers():
    rows = ROWS[:40].assign(y=1 * (ROWS.time[:40].rank() == 40))
    model = sy.CoxGNLS.from_formula("time ~ age + male", USUAL, reference=rows, status="y")
    res = model.fit("adaptive")
    assert (abs(res.params - [0.04, 0.4]) < 0.5 * res.bse).all()


def test_a_levels_only_row_has_the_residual_variance_under_weights():
    rows = ROWS.assign(rare=1 * (ROWS.index == 0))
    vague = [sy.Study("S", {"age": 0.0}, bse=[10.0])]
    model = sy.GNLS.from_formula("time ~ age + rare", vague, reference=rows, weights=1 + rows.male)
    assert_allclose(
        model.fit().bse["rare"], smf.ols("time ~ age + rare", rows).fit().bse["rare"], rtol=0.35
    )


@pytest.mark.filterwarnings("ignore::statsmodels.tools.sm_exceptions.ValueWarning")
def test_an_outcome_that_a_studys_variable_predicts_exactly_gets_least_squares():
    table = printed(["age", "treated"], coef=[0.0, 1.0], se=[0.001, 0.02])
    rows = ROWS.assign(y=ROWS.treated)
    res = sy.GNLS.from_formula("y ~ age", table, reference=rows).fit("adaptive")
    wanted = smf.ols("y ~ age", rows).fit(cov_type="HC3")
    assert_allclose(res.params, wanted.params, atol=1e-5)
    assert_allclose(res.bse, wanted.bse, rtol=0.02)


def test_a_breakdown_of_the_arithmetic_is_an_input_error():
    with refused("no finite fit", "separation"), refusing_breakdown():
        np.linalg.cholesky(-np.eye(2))
