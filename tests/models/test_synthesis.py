import itertools

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from statsmodels.tools.sm_exceptions import ValueWarning

import sm_synth as sy
import sm_synth.formula.api as syf
from sm_synth.models.synthesis.estimate import _Cells, _plan, _solve
from tests.support import expected, noted, people, refused, simple_regressions, typed

REFERENCE = expected("synthesis")
FORMULA = REFERENCE["formula"]
ON_OUTCOME = ["y ~ a", "y ~ b", "y ~ c"]
PAIRS = {
    "both directions": [f"{j} ~ {i}" for i, j in itertools.permutations("abc", 2)],
    "one direction": ["b ~ a", "c ~ a", "c ~ b"],
    "a cycle": ["b ~ a", "c ~ b", "a ~ c"],
}


@pytest.fixture
def simple():
    return sy.datasets.load("nhanes_simple_regressions")


def normal(n, seed=0):
    rng = np.random.default_rng(seed)
    x = rng.multivariate_normal([5, 2, -1], [[1, 0.5, 0.2], [0.5, 2, -0.4], [0.2, -0.4, 1]], n)
    return pd.DataFrame(x, columns=list("abc")).assign(y=x @ [1, -0.5, 2] + rng.normal(3, 1, n))


def printed(studies):
    """Keep what a paper prints: estimates, standard errors and n."""
    return sy.Studies(studies).to_frame()[["study", "formula", "term", "coef", "se", "n"]]


@pytest.mark.parametrize("source", ["table", "reference", "moments", "mixed"])
def test_a_direct_solution_and_its_bootstrap(source, simple, nhanes):
    part = nhanes.loc[nhanes.part == 0, ["age", "bmi", "chol", "hdl"]]
    rest, of_age = simple[simple.study != "part 0"], simple[simple.formula.str.contains("age|sbp")]
    table, options = {
        "table": (simple, {}),
        "reference": (rest, {"reference": part}),
        "moments": (rest, {"moments": sy.Moments.from_data(part)}),
        "mixed": (
            of_age,
            {"reference": part[["bmi", "chol"]], "moments": sy.Moments.from_data(part)},
        ),
    }[source]
    model = syf.synthesis(FORMULA, table, **options)
    res = model.fit()
    assert_allclose(res.params[1:], list(REFERENCE["slopes"].values()), rtol=1e-6)
    assert_allclose(res.bse[1:], list(REFERENCE["slope_bse"].values()), rtol=0.05)
    equations = pd.Series(REFERENCE["intercept_by_equation"])
    assert_allclose(res.intercept_by_equation, equations, rtol=1e-8)
    assert equations.min() < res.params["Intercept"] < equations.max()
    assert_allclose(model.fit(intercept="first").params["Intercept"], equations["age"], rtol=1e-8)


@pytest.mark.parametrize("method", ["zhou", "shr"])
@pytest.mark.parametrize("pairs", PAIRS)
def test_regressions_of_one_sample_give_its_ols(pairs, method):
    rows = normal(20_000)
    studies, ols = (
        simple_regressions(rows, ON_OUTCOME + PAIRS[pairs]),
        smf.ols("y ~ a + b + c", rows).fit(),
    )
    for data in (studies, printed(studies)):
        res = syf.synthesis("y ~ a + b + c", data).fit(method)
        assert_allclose(res.params, ols.params, rtol=1e-8)
        assert_allclose(res.bse, ols.bse, rtol=0.05)
        new = pd.concat([rows.head(), rows.mean().to_frame().T])
        assert_allclose(
            res.predict(new, se=True).mean_se, ols.get_prediction(new).se_mean, rtol=0.05
        )


def test_with_rows_the_dependence_holds_for_skewed_predictors():
    def sample(seed):
        rng = np.random.default_rng(seed)
        a = rng.exponential(size=2000)
        return pd.DataFrame({"a": a, "b": a + rng.exponential(size=2000) * a})

    # With gamma known, the slopes' whole error comes from the reference.
    table = typed("study,term,coef,se\nA,a,2,1e-9\nB,b,1,1e-9")
    res = syf.synthesis("y ~ a + b", table, reference=sample(0)).fit()
    covs = [sample(seed).cov().to_numpy() for seed in range(300)]
    spread = np.std([np.linalg.solve(c, c.diagonal() * [2, 1]) for c in covs], axis=0)
    assert_allclose(res.bse, spread, rtol=0.35)
    table.seek(0)
    by_normal_theory = syf.synthesis("y ~ a + b", table, moments=sy.Moments.from_data(sample(0)))
    assert (by_normal_theory.fit().bse < 0.5 * spread).all()


def test_transformed_and_binary_predictors():
    rows, terms = people(), ["np.log(w)", "I(x > 3)", "h"]
    on_outcome = simple_regressions(rows, [f"y ~ {term}" for term in terms])
    ols = smf.ols("y ~ " + " + ".join(terms), rows).fit()
    pairs = simple_regressions(rows, ["np.log(w) ~ I(x > 3)", "np.log(w) ~ h"])
    fit = smf.ols("male ~ I(x > 3)", rows.assign(male=1.0 * (rows.h == "yes"))).fit()
    pairs.append(
        sy.Study("A", fit.params, bse=fit.bse, nobs=600, formula="I(h == 'yes') ~ I(x > 3)")
    )
    for data, options in ((on_outcome, {"reference": rows}), (on_outcome + pairs, {})):
        res = syf.synthesis(ols.model.formula, data, **options).fit()
        assert list(res.params.index) == list(ols.params.index)
        assert_allclose(res.predict(rows), ols.fittedvalues)


def test_shr_is_its_formula():
    survey, studies = normal(300, 9).drop(columns="y"), []
    for seed, formula in enumerate(ON_OUTCOME):
        studies += simple_regressions(normal(300, seed), [formula], formula)
    gamma, s = np.array([study.params.iloc[1] for study in studies]), survey.std()
    beta = np.linalg.solve(survey.corr(), gamma * s) / s
    moments = sy.Moments.from_data(survey.assign(y=normal(300, 9).y))
    res = syf.synthesis("y ~ a + b + c", studies, moments=moments).fit("shr")
    assert_allclose(res.params, [moments.mean["y"] - beta @ survey.mean(), *beta])


def test_pooled_correlations_bring_their_uncertainty():
    rows = normal(50_000)
    studies = simple_regressions(rows, ON_OUTCOME)

    def fit(n):
        samples = {name: sy.Moments(rows.drop(columns="y").corr(), nobs=n) for name in "AB"}
        return syf.synthesis("y ~ a + b + c", studies, moments=sy.pool_correlations(samples)).fit()

    small, large = fit(51), fit(201)
    assert_allclose(small.params, smf.ols("y ~ a + b + c", rows).fit().params)
    assert_allclose(small.bse[1:] / large.bse[1:], 2, rtol=0.02)
    alone = sy.Moments(rows.drop(columns="y").corr(), nobs=101)
    assert_allclose(
        small.bse, syf.synthesis("y ~ a + b + c", studies, moments=alone).fit().bse, rtol=1e-3
    )


@pytest.mark.parametrize("method", ["zhou", "shr"])
@pytest.mark.parametrize("pairs", PAIRS)
def test_the_jacobian_equals_finite_differences(pairs, method):
    studies = simple_regressions(normal(200), ON_OUTCOME + PAIRS[pairs])
    problem = syf.synthesis("y ~ a + b + c", studies)._problem
    layout = _Cells(problem)
    cells = layout.total(problem.value)
    plan = _plan(problem, cells, layout.total(layout.se**-2), method)
    jacobian = _solve(cells, plan)[1]
    for cell in layout.flat:
        step = 1e-6 * (np.arange(cells.size) == cell).reshape(cells.shape)
        numeric = (_solve(cells + step, plan)[0] - _solve(cells - step, plan)[0]) / 2e-6
        assert_allclose(jacobian[:, cell], numeric, atol=1e-5)


REPEATS = """study,formula,term,coef,se,n
A,y ~ x,x,1.0,.1,100
B,y ~ x,x,1.1,.2,300
C,y ~ x,x,1.5,.2,600"""


@pytest.mark.parametrize(
    ("pool", "slope", "se"),
    [
        ("nobs", 1.33, np.sqrt(0.01**2 + 0.06**2 + 0.12**2)),
        ("inverse_variance", 1.1, 150**-0.5),
        ("mean", 1.2, 0.1),
        ("median", 1.1, None),
        ("min", 1.0, None),
        ("max", 1.5, None),
    ],
)
def test_the_six_ways_to_pool(pool, slope, se):
    res = syf.synthesis("y ~ x", typed(REPEATS)).fit(pool=pool)
    assert_allclose(res.params, slope)
    if se is None:
        errors = np.random.default_rng(1).normal(size=(50_000, 3)) * [0.1, 0.2, 0.2]
        assert_allclose(
            res.bse, np.sqrt(np.mean(getattr(np, pool)(errors, axis=1) ** 2)), rtol=0.07
        )
        assert res.bse.equals(res.model.fit(pool=pool).bse)
    else:
        assert_allclose(res.bse, se)
    assert noted(res, "no intercept")
    with refused("no intercept"):
        res.predict({"x": 1})


def test_the_papers_covariance_takes_every_gamma_as_independent():
    ols = smf.ols("y ~ a", normal(100)).fit()
    model = syf.synthesis("y ~ a", [sy.Study.from_results(ols, "A")])
    assert_allclose(model.fit().cov_params(), ols.cov_params())
    assert_allclose(model.fit(cov_type="paper").cov_params(), np.diag(ols.bse**2))
    bare = syf.synthesis("y ~ a", printed([sy.Study.from_results(ols, "A")])).fit()
    with pytest.warns(ValueWarning, match="unreliable"):
        bare.predict({"a": 5}, se=True)


@settings(max_examples=10)
@given(
    order=st.permutations(["age", "bmi", "chol", "hdl"]),
    seed=st.integers(0, 99),
    unit=st.sampled_from([1e-5, 1.0, 1e4]),
    method=st.sampled_from(["zhou", "shr"]),
)
def test_order_and_units_change_nothing(order, seed, unit, method):
    table = sy.datasets.load("nhanes_simple_regressions")
    base = syf.synthesis(FORMULA, table).fit(method)
    table.loc[table.term == "bmi", ["coef", "se"]] /= unit
    table.loc[table.formula.str.startswith("bmi"), ["coef", "se"]] *= unit
    res = sy.Synthesis(table.sample(frac=1, random_state=seed), order, outcome="sbp").fit(method)
    assert_allclose(res.tvalues[base.params.index], base.tvalues, rtol=1e-7)
    assert_allclose(res.params["bmi"] * unit, base.params["bmi"])


def test_missing_pairs_are_listed(simple):
    kept = ~simple.formula.isin(["sbp ~ hdl", "age ~ bmi", "bmi ~ age"])
    with refused("2 pairs", "'sbp ~ hdl'", "'age ~ bmi'"):
        syf.synthesis(FORMULA, simple[kept])
    with refused("'age ~ bmi (has one direction, but no n)'"):
        syf.synthesis(FORMULA, simple[simple.formula != "age ~ bmi"].drop(columns="n"))
    assert noted(syf.synthesis("sbp ~ age + bmi", simple).fit(), "12 regressions", "not used")


def standardised(n, **correlations):
    rows = [
        (pair, f"{pair[0]} ~ {pair[1]}", pair[1], r, np.sqrt(abs(1 - r**2) / (n - 2)), n)
        for pair, r in correlations.items()
    ]
    return pd.DataFrame(rows, columns=["study", "formula", "term", "coef", "se", "n"])


@pytest.mark.parametrize("n", [20, 1000])
def test_an_r_squared_of_2_56_cannot_come_from_one_population(n):
    moments = sy.Moments(pd.DataFrame([[1, 0.5], [0.5, 1]], ["a", "b"], ["a", "b"]), nobs=n)
    with refused("cannot come from one population", "R-squared of 2.56"):
        syf.synthesis("y ~ a + b", standardised(n, ya=0.8, yb=-0.8, ab=0.5))
    with refused("cannot come from one population", "R-squared of 2.56"):
        syf.synthesis("y ~ a + b", standardised(n, ya=0.8, yb=-0.8), moments=moments)


def test_other_impossible_inputs_are_named():
    with refused("'b' on 'a'", "not below 1"):
        syf.synthesis("y ~ a + b", standardised(100, ya=0.1, yb=0.1, ab=0.9, ba=1.5))
    with refused("'b' on 'a'", "opposite signs"):
        syf.synthesis("y ~ a + b", standardised(100, ya=0.1, yb=0.1, ab=0.5, ba=-0.5))
    with refused("'a', 'b', 'c' cannot come from one population"):
        syf.synthesis("y ~ a + b + c", standardised(100, ya=0, yb=0, yc=0, ab=0.9, ac=0.9, bc=0.1))
    assert syf.synthesis("y ~ a + b", standardised(100, ya=0.1, yb=0.1, ab=0.05, ba=-0.05)).fit()
    by_chance = syf.synthesis("y ~ a + b", standardised(100, ya=0.88, yb=0.87, ab=0.5)).fit()
    assert noted(by_chance, "R-squared above 1", "chance")


@pytest.mark.parametrize(
    ("rows", "formula", "words"),
    [
        ("A,y ~ a + b,a,1,1,50", "y ~ a", ["'A'", "not a simple regression"]),
        ("A,y ~ 0 + a,a,1,1,50", "y ~ a", ["'A'", "not a simple regression"]),
        ("A,y ~ a,a,1,,50", "y ~ a", ["'A'", "no standard error"]),
        ("A,y ~ incme,incme,1,1,50", "y ~ income", ["'A'", "Did you mean 'income'"]),
        ("A,y ~ g,g[T.b],1,1,50|B,y ~ g,g[T.a],1,1,50", "y ~ g", ["'g'", "one column"]),
        ("A,y ~ a,a,1,1,50", "y ~ 0 + a", ["intercept"]),
    ],
)
def test_what_is_not_a_simple_regression_is_named(rows, formula, words):
    with refused(*words):
        syf.synthesis(formula, typed("study,formula,term,coef,se,n\n" + rows.replace("|", "\n")))


def test_what_a_choice_needs_is_named():
    table = pd.read_csv(typed(REPEATS))
    with refused("pool='nobs'", "'y ~ x'"):
        syf.synthesis("y ~ x", table.drop(columns="n")).fit()
    with refused("'A'", "not independent"):
        syf.synthesis("y ~ x", [sy.read_studies(table)[0]] * 2)
    with refused("'x'", "constant"):
        syf.synthesis("y ~ x", table, reference=people().assign(x=1.0))


@pytest.mark.parametrize("columns", [["a", "b", "y"], ["a", "b"]])
def test_rows_turn_classical_errors_into_robust_ones(columns):
    rng = np.random.default_rng(0)
    rows = pd.DataFrame({"a": rng.exponential(size=20_000)})
    rows["b"] = rows.a * rng.exponential(size=len(rows))
    rows["y"] = rows.a + rows.b + rng.normal(size=len(rows))

    def bse(printed, **options):
        fits = {x: smf.ols(f"y ~ {x}", rows).fit(cov_type=printed) for x in "ab"}
        studies = [sy.Study.from_results(fit, x) for x, fit in fits.items()]
        return syf.synthesis("y ~ a + b", studies, reference=rows[columns]).fit(**options).bse[1:]

    assert_allclose(bse("nonrobust"), bse("HC0"), rtol=0.03)
    assert_allclose(bse("HC0", cov_type="paper"), bse("HC0"), rtol=0.03)
    assert (bse("nonrobust", cov_type="paper") < 0.9 * bse("HC0")).all()
