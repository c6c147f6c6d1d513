"""Cohorts with rare levels and gaps, and cross-validation on them."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from scipy import stats
from statsmodels.tools.sm_exceptions import ValueWarning

import sm_synth as sy
import sm_synth.formula.api as syf
from tests.models.cox_gnls.cases import patients, phreg
from tests.models.gnls import papers
from tests.models.gnls.test_printed_terms import CLASSES, COHORT, FORMULA, RISKS, WHOLE, model
from tests.support import noted, refused

NHANES = sy.datasets.load("nhanes")
FEW = COHORT[COHORT.killip != "IV"][:250]
TABLE = pd.concat([WHOLE, papers.paper("Crude", "killip", RISKS)])
AGE = [sy.Study("A", {"age": 0.05}, bse=[0.005])]


def with_gaps(rows, names, seed=0):
    rng = np.random.default_rng(seed)
    return rows.assign(**{name: rows[name].mask(rng.random(len(rows)) < 0.15) for name in names})


def test_a_level_with_one_row_takes_its_estimate_from_the_papers():
    rows = pd.concat([FEW, COHORT[COHORT.killip == "IV"][:1].assign(y=0)])
    own = model(TABLE, reference=rows)
    res, term = own.fit("adaptive"), "killip[T.IV]"
    assert res.converged
    assert res.borrowing.own_coef[term] < 0 < res.params[term]
    assert abs(res.params[term] - 1.5) < res.bse[term] < 0.5 * res.borrowing.own_se[term]
    assert noted(res, term, "separates")
    with refused(term, "separation", 'fit("adaptive")'):
        own.fit("reml")


def test_a_lone_level_is_stray_only_if_nothing_names_it():
    rows = pd.concat([FEW, FEW[:1].assign(killip="other")])
    with refused("'other'", "stray", 'fit("adaptive")'):
        model(TABLE, reference=rows).fit()
    assert noted(model(TABLE, reference=rows).fit("adaptive"), "'other'", "kept as a level")
    typed = rows.astype({"killip": "category"})
    assert not noted(model(TABLE, reference=typed).fit("adaptive"), "stray")


@pytest.mark.parametrize("factor", ["killip", f"C(killip, levels={CLASSES.tolist()})"])
def test_a_level_that_no_row_has_is_left_out(factor):
    rows = FEW.assign(killip=pd.Categorical(FEW.killip, CLASSES))
    res = syf.logit_gnls(f"y ~ age + sex + {factor}", TABLE, reference=rows).fit()
    wanted = model(TABLE[TABLE.term != "killip[T.IV]"], reference=FEW).fit()
    assert_allclose(res.predict(FEW), wanted.predict(FEW))
    assert noted(res, "'IV'", "left out")
    with refused("'IV'", "killip"):
        res.predict({"age": 50, "sex": "male", "killip": "IV"})


def test_a_variable_of_one_baseline_table_costs_the_others_no_rows():
    rows = with_gaps(papers.OBSERVED, ["hdl"])
    table = pd.DataFrame({"study": ["A"], "variable": "hdl", "mean": 55.0})
    res = papers.fit(papers.WHOLE, papers.paper("A", "age"), reference=rows, characteristics=table)
    assert res.populations.eligible_rows.tolist() == [len(rows), rows.hdl.count(), len(rows)]
    assert noted(res, "'hdl' is missing")


def test_dropping_over_a_tenth_of_the_rows_warns():
    with pytest.warns(ValueWarning, match="dropped.*%.*missing='impute'"):
        model(TABLE, reference=with_gaps(COHORT, ["age"]))


@pytest.mark.filterwarnings("ignore:.*cannot be estimated without study .reference")
def test_a_list_of_frames_is_combined_by_rubins_rules():
    gaps, rng = with_gaps(NHANES[:400], ["bmi"]), np.random.default_rng(0)
    frames = [gaps.fillna({"bmi": pd.Series(rng.normal(30, 7, 400))}) for _ in range(3)]
    res = syf.logit_gnls("diabetes ~ age + center(bmi)", AGE, reference=frames).fit()
    formula = f"diabetes ~ age + I(bmi - {frames[0].bmi.mean()})"
    each = [syf.logit_gnls(formula, AGE, reference=frame).fit() for frame in frames]
    params, within = (
        np.array([own.params for own in each]),
        sum(own.cov_params() for own in each) / 3,
    )
    between = 4 / 3 * np.cov(params.T)
    assert_allclose(res.params, params.mean(axis=0))
    assert_allclose(res.cov_params(), within + between)
    df = 2 * (1 + np.diag(within) / np.diag(between)).min() ** 2
    assert_allclose(res.conf_int()[1], res.params + stats.t.ppf(0.975, df) * res.bse)
    assert_allclose(
        res.leave_one_out().iloc[:1, :3],
        np.mean([own.leave_one_out().iloc[:1, :3] for own in each], axis=0),
    )
    opened = pickle.loads(pickle.dumps(res))
    assert_allclose(opened.model.fit().bse, res.bse)
    assert_allclose(opened.pvalues, res.pvalues)


def test_imputation_uses_the_outcome_and_repeats_exactly():
    rng = np.random.default_rng(0)
    rows = pd.DataFrame({"x": rng.normal(size=600), "g": rng.choice(list("abc"), 600)})
    rows["y"] = rows.x + (rows.g == "b") + rng.normal(size=600)
    gaps = with_gaps(rows.assign(x=rows.x.mask(rng.random(600) < 0.7 * (rows.y > 1))), ["g"])
    vague, state = [sy.Study("A", {"x": 0.0}, bse=[100])], np.random.get_state()[1].copy()  # noqa: NPY002
    res, again = (
        syf.gnls("y ~ g + x", vague, reference=gaps, missing="impute").fit() for _ in "12"
    )
    whole, dropped = (smf.ols("y ~ g + x", own).fit() for own in (rows, gaps))
    assert (abs(res.params - [0, 1, 0, 1]) < 2 * res.bse).all()
    assert dropped.params["x"] < 1 - 2 * dropped.bse["x"]
    assert res.bse["x"] > whole.bse["x"]
    assert res.params.equals(again.params)
    assert (np.random.get_state()[1] == state).all()  # noqa: NPY002
    assert noted(res, "imputed", f"'x' in {gaps.x.isna().sum()} rows", "missing at random")


def test_an_imputed_cox_model_gives_risks_near_those_of_all_the_values():
    rows, study = patients(0), sy.Study.from_results(phreg("years ~ age + nodes", patients(1)), "A")
    res, whole = (
        syf.cox_gnls(
            "years ~ size + nodes", [study], reference=own, status="event", missing="impute"
        ).fit("adaptive")
        for own in (with_gaps(rows, ["size", "nodes"]), rows)
    )
    ours, wanted = (own.predict(rows[:9], times=5, se=True) for own in (res, whole))
    assert (abs(ours["mean"] - wanted["mean"]) < ours.mean_se).all()
    assert (res.borrowing.own_se > whole.borrowing.own_se).all()
    assert not noted(whole, "imputed")


def test_what_cannot_be_imputed_is_named():
    with refused("'age'", "empty"):
        model(TABLE, reference=FEW.assign(age=np.nan), missing="impute")
    with refused("'age'", "3 values", "too few"):
        model(TABLE, reference=FEW.assign(age=FEW.age[:3]), missing="impute")
    with refused("frame 2", "249 and 250 rows"):
        model(TABLE, reference=[FEW, FEW[1:]])
    with refused("frame 3", "'bmi'"):
        model(TABLE, reference=[FEW, FEW, FEW.drop(columns="bmi")])
    with refused("frame 2", "levels"):
        model(TABLE, reference=[FEW, FEW.replace({"killip": {"III": "II"}})])
    with refused("missing='mean'", "'impute'"):
        model(TABLE, missing="mean")


def folds_of(events, count, seed):
    order = np.random.default_rng(seed).permutation(len(events))
    order = order[np.argsort(events.to_numpy()[order], kind="stable")]
    return [np.isin(np.arange(len(events)), order[j::count]) for j in range(count)]


@pytest.mark.parametrize(("method", "missing"), [("adaptive", "drop"), ("fixed", "impute")])
def test_cross_validation_is_this_loop(method, missing):
    def fit(rows):
        formula = "diabetes ~ center(age) + bmi"
        return syf.logit_gnls(formula, AGE, reference=rows, missing=missing).fit(method)

    rows = with_gaps(NHANES[:300], ["bmi"] * (missing == "impute"))
    risks = pd.concat(fit(rows[~out]).predict(rows[out]) for out in folds_of(rows.diabetes, 2, 7))
    risks = risks.dropna()
    y, table = rows.diabetes[risks.index], fit(rows).cross_validate(2, 7)
    wanted = [len(y), ((risks - y) ** 2).mean(), -stats.bernoulli.logpmf(y, risks).mean()]
    assert_allclose(table.loc["this fit", ["n", "brier", "log_loss"]], wanted)
    assert list(table.columns) == [*fit(rows).validate(rows).index, "log_loss"]


def test_the_cohort_alone_is_its_own_fit_with_its_exposure():
    rows = NHANES[:300].eval("t = hdl / 50")
    rows["y"], family = (
        np.random.default_rng(0).poisson(rows.t * np.exp(rows.age / 20 - 2)),
        sm.families.Poisson(),
    )
    res = syf.gnls("y ~ age", AGE, reference=rows, family=family, exposure=rows.t).fit()
    means = pd.concat(
        smf.glm("y ~ age", rows[~out], family=family, exposure=rows.t[~out])
        .fit()
        .predict(rows[out], exposure=rows.t[out])
        for out in folds_of(0 * rows.y, 3, 0)
    )
    table = res.cross_validate(3)
    assert_allclose(table.mse["cohort alone"], ((means - rows.y) ** 2).mean(), rtol=1e-6)
    rows["age"] = 0
    assert_frame_equal(res.cross_validate(3, n_jobs=2), table)


def test_a_cox_model_is_cross_validated_at_a_time():
    def fit(rows):
        study = sy.Study("A", {"nodes": 0.09}, bse=[0.01])
        return syf.cox_gnls("years ~ age + nodes", [study], reference=rows, status="event").fit()

    rows = patients(0)
    risks = [fit(rows[~out]).predict(rows[out], times=5) for out in folds_of(rows.event, 3, 0)]
    table = fit(rows).cross_validate(3, times=5)
    assert_allclose(table.expected["this fit"], pd.concat(risks).mean())
    assert table.c_index.between(0.55, 0.7).all()


def test_a_model_still_pickles_and_holds_no_other_column():
    own = syf.logit_gnls("y ~ np.log(age)", AGE, reference=FEW.assign(name="Ann Onymous"))
    assert b"Onymous" not in pickle.dumps(own)
    assert_allclose(pickle.loads(pickle.dumps(own)).fit().params, own.fit().params)


def test_what_cross_validation_cannot_do_is_named():
    res = model(TABLE, reference=FEW).fit()
    with refused("folds=100", f"{FEW.y.sum()} events"):
        res.cross_validate(100)
    with refused("outcome in reference"):
        model(TABLE).fit().cross_validate()
    with refused("saved result"):
        pickle.loads(pickle.dumps(res)).cross_validate()
    lone = syf.logit_gnls(
        FORMULA, TABLE, reference=pd.concat([FEW, COHORT.query("grade == 4")[:1]])
    )
    with pytest.warns(ValueWarning, match="1 row not counted.*the level"):
        assert (lone.fit("adaptive").cross_validate(2).n == len(FEW)).all()


def test_a_row_beyond_a_splines_knots_is_not_called_a_level():
    rows = pd.concat([FEW, FEW[:1].assign(age=85)])

    def scores(term):
        return syf.logit_gnls(f"y ~ {term}", AGE, reference=rows).fit("adaptive").cross_validate(2)

    with pytest.warns(ValueWarning, match="not counted.*outside the knots.*upper_bound"):
        scores("bs(age, df=3)")
    assert (scores("bs(age, df=3, lower_bound=15, upper_bound=90)").n == len(rows)).all()


def test_imputation_is_not_advised_where_it_is_set():
    rows = with_gaps(FEW, ["y"])
    with pytest.warns(ValueWarning, match="none is imputed"):
        dropped = model(TABLE, reference=rows, missing="impute").fit()
    assert not noted(dropped, "missing='impute'")
    with pytest.warns(ValueWarning, match="missing='impute'"):
        model(TABLE, reference=with_gaps(FEW, ["age"]))


def test_a_lone_cut_off_beyond_the_rows_is_named():
    with refused("'A'", "age", "no row"):
        syf.logit_gnls("y ~ age", [sy.Study("A", {"age >= 150": 0.5}, bse=[0.1])], reference=FEW)
