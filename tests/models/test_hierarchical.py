import sys

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose, assert_array_equal
from statsmodels.tools.sm_exceptions import ConvergenceWarning, ValueWarning

import sm_synth as sy
import sm_synth.formula.api as syf
from tests.support import noted, people, refused

# Dominici et al. (1997): the covariance of section 1.2, and the sizes in Table 1.
TUTORIAL = np.array([[4, -1, 2, -2], [-1, 4, -2, 2], [2, -2, 4, -1], [-2, 2, -1, 4]]) / 4
LAKES = [16, 8, 4, 7, 4, 4, 4, 10, 6, 6, 3, 2]
# Short chains do not converge, which these tests do not need.
short = pytest.mark.filterwarnings("ignore:The chains have not converged")


def lakes(seed=0):
    rng, cov = (
        np.random.default_rng(seed),
        [[0.5, 0.3, -0.1], [0.3, 0.3, -0.15], [-0.1, -0.15, 0.3]],
    )
    parts = [rng.multivariate_normal(rng.normal([3, 4, 2.7], 0.7), cov, n) for n in LAKES]
    rows = pd.DataFrame(np.vstack(parts), columns=["c", "tp", "tn"])
    rows["lake"] = np.repeat(range(1, 13), LAKES)
    return rows.assign(tn=rows.tn.mask(rows.lake.isin([2, 3])))


def quick(data, formula="c ~ tp + tn", seed=0, **options):
    groups = "lake" if isinstance(data, pd.DataFrame) else None
    model = syf.hierarchical_bayes(formula, data, groups=groups, **options)
    return model.fit(60, warmup=60, chains=2, seed=seed)


def assert_mixed(res):
    assert res.converged
    assert (res.diagnostics.r_hat < 1.01).all()
    assert (res.diagnostics.ess_bulk > 400).all()


def test_the_tutorial():
    values = np.random.default_rng(0).multivariate_normal(np.zeros(4), TUTORIAL, 15_000)
    rows = pd.DataFrame(values, columns=["y", "x1", "x2", "x3"]).assign(
        study=np.arange(15_000) // 5000
    )
    rows = rows.assign(x3=rows.x3.mask(rows.study == 0), x2=rows.x2.mask(rows.study == 1))
    assert abs(smf.ols("y ~ x1 + x2", rows[rows.study == 0]).fit().params["x1"]) < 0.05
    res = syf.hierarchical_bayes("y ~ x1 + x2 + x3", rows, groups="study").fit(
        seed=0, progress=False
    )
    assert_allclose(res.params[1:], [0.25, 0.5, -0.5], atol=0.05)
    assert_allclose(res.study_params["x1"], 0.25, atol=0.05)
    assert_mixed(res)


@pytest.mark.parametrize("prior", [None, sy.HierarchicalPrior(w=3)], ids=["learned", "fixed"])
def test_twelve_small_studies_mix(prior):
    model = syf.hierarchical_bayes("c ~ tp + tn", lakes(), groups="lake", prior=prior)
    res = model.fit(seed=0, progress=False)
    assert_mixed(res)
    assert (res.k_studies, res.nobs) == (12, 74)
    widths = res.study_conf_int().xs("tn", level="term").diff(axis=1)[1]
    assert widths["2"] > widths["1"]  # the lake without nitrogen


@short
@pytest.mark.filterwarnings("ignore:The slope of")
def test_a_large_study_has_its_own_least_squares_fit_and_predictions():
    rows, new = people(6000, groups=2).rename(columns={"group": "lake"}), people(3, seed=1)
    rows.loc[rows.lake == 1, "y"] += rows.x
    model = syf.hierarchical_bayes(
        "y + w ~ x + h", rows, groups="lake", prior=sy.HierarchicalPrior(w=3)
    )
    res = model.fit(1000, warmup=50, seed=0)
    both = res.predict(new, se=True, study=1)
    for response in "yw":
        ols = smf.ols(f"{response} ~ x + h", rows[rows.lake == 1]).fit()
        own = res.study_params.loc["1", [f"{response}~{name}" for name in ols.params.index]]
        assert (np.abs(own.to_numpy() - ols.params) < 0.15 * ols.bse).all()
        theirs = ols.get_prediction(new).summary_frame()
        assert_allclose(both[response].mean_se, theirs.mean_se, rtol=0.06)
        assert_allclose(both[response], theirs, atol=0.12 * np.sqrt(ols.scale))
        assert res.validate(rows, response=response)["n"] == 6000
    assert_allclose(res.predict(new), model.predict(res.params, new))
    assert res.wald_test("y~x = w~x").df_denom == 1
    assert res.qb_slopes.df == 4
    with refused("response", "'y', 'w'"):
        res.get_prediction(new)
    with refused("no study 7"):
        res.predict(new, study=7)


@short
def test_rows_and_their_moments_give_the_same_posterior():
    rows = lakes()
    moments = {
        name: sy.Moments.from_data(own.drop(columns="lake").dropna(axis=1))
        for name, own in rows.groupby("lake")
    }
    by_rows, by_moments = quick(rows.sample(frac=1, random_state=0)), quick(moments)
    assert_allclose(by_moments.draws["study_params"], by_rows.draws["study_params"], atol=1e-6)
    assert_allclose(by_moments.params, by_rows.params)


@short
def test_units_rescale_the_answer_and_change_nothing_else():
    rows = lakes()
    base, moved = quick(rows), quick(rows.assign(tp=1e-6 * rows.tp + 1e-4, c=1e4 * rows.c))
    assert_allclose(moved.params[1:], base.params[1:] * [1e10, 1e4])
    assert_allclose(moved.draws["w"], base.draws["w"])
    wanted = 1e4 * base.predict({"tp": 4, "tn": 3}, se=True)
    assert_allclose(moved.predict({"tp": 1.04e-4, "tn": 3}, se=True), wanted)


@short
def test_a_seed_repeats_and_the_draws_agree_with_each_other(capsys):
    res = quick(lakes())
    assert_array_equal(res.draws["params"], quick(lakes()).draws["params"])
    assert not np.allclose(res.params, quick(lakes(), seed=1).params)
    draws = res.draws
    slopes = np.linalg.solve(draws["Sigma"][..., 1:, 1:], draws["Sigma"][..., 1:, :1])[..., 0]
    assert_allclose(draws["B"][:, :, 0], slopes)
    intercept = draws["mu"][..., 0] - (slopes * draws["mu"][..., 1:]).sum(axis=2)
    assert_allclose(draws["params"][..., 0], intercept)
    assert draws["Gamma"].shape == (2, 60, 3, 3)
    with pytest.raises(ValueError, match="read-only"):
        draws["mu"][:] = 0
    assert not capsys.readouterr().err
    res.model.fit(8, warmup=0, progress=True)
    assert "Sampling" in capsys.readouterr().err


@short
def test_a_prior_is_in_the_units_of_the_data_and_matched_by_label():
    D = pd.DataFrame([[1, 0, 0], [0, 1, 0.5], [0, 0.5, 2]], ["tn", "tp", "c"], ["tn", "tp", "c"])
    prior = sy.HierarchicalPrior(
        w=3, m={"tp": 1, "c": 7, "tn": 0}, M=1e-10, a=1e8, D=D / 1e8, g=1e6, G=4e6
    )
    res = quick(lakes(), prior=prior)
    assert_allclose(res.params, [7 - 0.5, 0.5, 0], atol=1e-3)
    assert_allclose(res.draws["Gamma"].mean(axis=(0, 1)), 4 * np.eye(3), atol=0.01)
    # The paper's own, from its appendix.
    G = np.array([[6, 3.6, 0.6], [3.6, 6, 0], [0.6, 0, 6]])
    paper = sy.HierarchicalPrior(
        w=3, g=3, a=2.5, G=G, m=[4.6, 5.5, -1.94], M=[5.28, 7.28, 6.25], D=G / 3.75
    )
    assert not noted(quick(lakes(), prior=paper), "weak defaults")


@short
def test_scattered_gaps_drop_rows_and_a_response_may_be_absent():
    rows = lakes().convert_dtypes()
    rows.loc[0, "tp"] = rows.loc[1, "lake"] = pd.NA
    rows.loc[rows.lake == 4, "c"] = pd.NA
    res = quick(rows, "np.exp(c / 10) ~ np.log(tp) + tn")
    assert (res.nobs, res.k_studies) == (72, 12)
    assert noted(res, "2 rows dropped")
    assert np.isfinite(res.study_params).all().all()


def test_poor_chains_and_a_pair_never_seen_together_warn():
    rows = lakes()
    rows.loc[rows.tn.notna(), "tp"] = np.nan
    with pytest.warns(ValueWarning, match="'tp with tn'.*prior alone"):
        model = syf.hierarchical_bayes("c ~ tp + tn", rows, groups="lake")
    with pytest.warns(ConvergenceWarning, match="effective sample size"):
        res = model.fit(20, warmup=20, seed=0)
    assert res.converged is False
    assert "have not converged" in str(res.summary())


@pytest.mark.filterwarnings("ignore")
def test_to_arviz(monkeypatch):
    res = quick(lakes())
    posterior = res.to_arviz().posterior
    assert_allclose(posterior["params"].sel(term="tp").mean(), res.params["tp"])
    assert_allclose(
        posterior["study_params"].sel(study="12").mean(["chain", "draw"]),
        res.study_params.loc["12"],
    )
    monkeypatch.setitem(sys.modules, "arviz", None)
    with pytest.raises(ImportError, match="pip install arviz"):
        res.to_arviz()


@pytest.mark.parametrize(
    ("prior", "words"),
    [
        ({"w": 0}, ["improper", "w=0"]),
        ({"g": np.inf}, ["improper", "g=inf"]),
        ({"a": 2}, ["improper", "above 2"]),
        ({"M": np.inf}, ["improper", "M"]),
        ({"D": np.ones((3, 3))}, ["improper", "positive definite"]),
        ({"m": [1, 2]}, ["m must have", "'c', 'tp', 'tn'"]),
    ],
)
def test_a_bad_prior_is_named(prior, words):
    with refused(*words):
        quick(lakes(), prior=sy.HierarchicalPrior(**prior))


def test_bad_data_are_named():
    rows = lakes()
    moments = {"A": sy.Moments.from_data(rows.dropna())}
    for data in (rows.assign(depth=np.nan), moments):
        with refused("No study has the variable 'depth'"):
            quick(data, "c ~ tp + depth")
    with refused("'depth'", "columns of data"):
        quick(rows, "c ~ depth")
    with refused("categorical", "C(lake)"):
        quick(moments, "c ~ tp + C(lake)")
    with refused("'A'", "means"):
        quick({"A": sy.Moments(rows.corr(), nobs=50)})
    corr = pd.DataFrame([[1, 0.9, 0.9], [0.9, 1, 0.1], [0.9, 0.1, 1]], *[["c", "tp", "tn"]] * 2)
    with refused("'A'", "not positive definite"):
        quick({"A": sy.Moments(corr, nobs=50, mean=[0] * 3, sd=[1] * 3)})
    with refused("'lake'", "varies within no study"):
        quick(rows, "c ~ tp + lake")
    with refused("Study '1'", "np.log(-tp)", "undefined"):
        quick(rows, "c ~ np.log(-tp)")
    with refused("groups must name"):
        syf.hierarchical_bayes("c ~ tp", rows)
    with refused("intercept"):
        quick(rows, "c ~ 0 + tp")
