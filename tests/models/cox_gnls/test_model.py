"""CoxGNLS against PHReg, R's survival, exact identities and known truth."""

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
from sm_synth.base.performance import c_index
from sm_synth.numerics.projection.population import Population
from sm_synth.numerics.projection.risk_sets import RiskSetProjection
from tests.models.cox_gnls.cases import FULL, patients, phreg
from tests.support import ROOT, noted, refused, typed

VAGUE = [sy.Study("A", {"age": 0.0}, bse=[1e9])]
TIED = patients(0).assign(years=lambda rows: np.ceil(8 * rows.years) / 8)
NEW = pd.DataFrame({"age": [45, 70], "size": ["to20", "over50"], "nodes": [0, 6]})


def cox(studies=VAGUE, rows=TIED, **options):
    return syf.cox_gnls(FULL, studies, reference=rows, **{"status": "event", **options})


@pytest.fixture(scope="module")
def alone():
    return cox().fit()


@pytest.mark.parametrize("method", ["fixed", "reml"])
def test_with_the_full_model_in_every_study_it_is_slope_meta(method):
    studies = [sy.Study.from_results(phreg(FULL, patients(j)), str(j)) for j in range(4)]
    res = cox(studies[1:], patients(0)).fit(method)
    wanted = syf.slope_meta(FULL, studies).fit(method, structure="diagonal")
    assert_allclose([res.params, res.bse], [wanted.params, wanted.bse], rtol=1e-5)
    assert_allclose(res.ratios(), wanted.ratios(), rtol=1e-4)
    assert res.qe.statistic == pytest.approx(wanted.qe.statistic)
    assert len(res.plot_forest(ratios=True).axes) == 3


def test_the_references_fit_and_baseline_are_phregs_with_ties(alone):
    theirs = phreg(FULL, TIED)
    assert_allclose(alone.params, theirs.params, rtol=1e-6)
    assert_allclose(alone.cov_params(), theirs.cov_params(), rtol=1e-6)
    # PHReg gives the cumulative hazard just before each event.
    times, before, _ = theirs.baseline_cumulative_hazard[0]
    zero = {"age": 0, "size": "20to50", "nodes": 0}
    ours = alone.predict(zero, times=times[:-1], which="linear").iloc[0]
    assert_allclose(np.exp(ours), before[1:], rtol=1e-6)
    assert_allclose(alone.predict(TIED), theirs.predict(pred_type="hr").predicted_values, 1e-6)


def test_risks_and_their_errors_are_survfits(alone):
    # R survival 3.5.3: survfit(coxph(Surv(years, event) ~ age + size + nodes, ties = "breslow"),
    # newdata, ctype = 1, stype = 2, conf.type = "log-log"), concordance, and Kaplan-Meier.
    found = alone.predict(NEW, times=[2, 5], se=True)
    assert_allclose(found["mean"], [0.139810056, 0.337633824, 0.284056561, 0.599082875], 1e-6)
    assert_allclose(found.mean_se, [0.02281666, 0.03954058, 0.05443957, 0.07776249], 1e-3)
    assert_allclose(found.mean_ci_lower, [0.10114878, 0.26661414, 0.19258663, 0.45282801], 1e-3)
    assert_allclose(found.xs(5, level="time"), alone.predict(NEW, times=5, se=True))
    assert_allclose(alone.predict(NEW, times=[2, 5]), found["mean"].unstack())
    checks = alone.validate(TIED, times=5)
    assert_allclose(
        checks[["c_index", "observed", "calibration_slope"]], [0.656883542, 0.445226256, 1], 1e-6
    )
    point = alone.plot_calibration(TIED, times=5, groups=1).axes[0].lines[-1].get_xydata()
    assert_allclose(point, [checks[["expected", "observed"]]])


def test_without_censoring_the_brier_score_is_the_plain_one(alone):
    rows = patients(1).assign(event=1)
    error = alone.predict(rows, times=5) - (rows.years <= 5)
    assert alone.validate(rows, times=5)["brier"] == pytest.approx((error**2).mean())
    rng = np.random.default_rng(0)
    rows = pd.concat([rows] * 20, ignore_index=True)
    end = rng.uniform(0, 12, len(rows))
    censored = rows.assign(event=1 * (rows.years <= end), years=np.minimum(rows.years, end))
    assert alone.validate(censored, times=5)["brier"] == pytest.approx((error**2).mean(), abs=0.01)


@settings(max_examples=30)
@given(seed=st.integers(0, 1000), values=st.integers(2, 40))
def test_harrells_c_counts_the_pairs(seed, values):
    time, score, status = np.random.default_rng(seed).integers(values, size=(3, 40))
    status = status % 2
    first = (status == 1)[:, None] & (
        (time[:, None] < time) | ((time[:, None] == time) & (status == 0))
    )
    wanted = (np.sign(score[:, None] - score)[first].mean() + 1) / 2
    assert c_index(time, status, score).estimate == pytest.approx(wanted)


def test_very_large_studies_of_any_kind_give_the_truth():
    rng, truth = np.random.default_rng(0), pd.Series({"age": 0.03, "nodes": 0.15})
    reference = patients(0)[["age", "nodes", "grade3"]]

    def followed(events, eligibility="age > 0"):
        rows = (
            reference.query(eligibility)
            .sample(60_000, replace=True, random_state=rng)
            .reset_index()
        )
        time = (rng.exponential(size=len(rows)) / np.exp(rows[truth.index] @ truth)) ** 0.7
        end = np.quantile(time, events)
        return rows.assign(years=np.minimum(time, end), event=1 * (time <= end))

    def hazard_ratio(name, term, rows, **more):
        own = syf.cox_gnls(f"years ~ {term}", VAGUE, reference=rows, status="event").fit()
        return sy.Study(
            name, own.params, bse=own.bse, nobs=len(rows), events=rows.event.sum(), **more
        )

    rows = followed(0.5)
    odds = smf.logit("event ~ nodes", rows).fit(disp=False)
    studies = [
        hazard_ratio("A", "age", rows, model="cox"),
        sy.Study(
            "A", odds.params, bse=odds.bse, nobs=len(rows), events=rows.event.sum(), link="logit"
        ),
        hazard_ratio("B", "age + grade3", followed(0.7, "nodes > 0"), eligibility="nodes > 0"),
        hazard_ratio("C", "I(nodes > 3)", followed(0.1)),
    ]
    res = syf.cox_gnls("years ~ age + nodes", studies, reference=reference).fit(
        reference_error=False
    )
    assert ((res.params - truth).abs() < 3 * res.bse).all()
    assert (res.bse < 0.02 * truth).all()
    assert res.qe.pvalue > 0.01
    with refused("baseline hazard"):
        res.predict(reference, times=1)


def test_weights_stand_for_repeated_rows():
    w = 1 + (TIED.age > 55) + 2 * TIED.meno
    res, wanted = cox(weights=w).fit(), cox(rows=TIED.loc[TIED.index.repeat(w)]).fit()
    assert_allclose(res.predict(NEW, times=5), wanted.predict(NEW, times=5), rtol=1e-7)
    assert (res.bse > 1.3 * wanted.bse).all()


def test_the_unit_of_time_and_the_form_of_the_status_change_nothing(alone):
    days = TIED.assign(years=365 * TIED.years).iloc[::-1]
    res = sy.CoxGNLS(
        VAGUE, ["age", "size", "nodes"], reference=days, outcome="years", status=days.event == 1
    ).fit()
    assert_allclose(res.predict(NEW, times=5 * 365, se=True), alone.predict(NEW, times=5, se=True))
    assert res.validate(days, status="event")["c_index"] == alone.validate(TIED)["c_index"]


def test_what_is_assumed_is_noted(alone):
    assert noted(alone, "no events and n", "'A'", "reference's share")
    table = typed("study,term,hr,se\nA,age,1.01,.01\nA,nodes,1.1,.01\nB,age,1.02,.01")
    bare = syf.cox_gnls(
        "years ~ age + nodes", table, reference=TIED[["age", "nodes"]], status="event"
    )
    assert noted(bare.fit(), "'A'", "rare")
    with pytest.warns(ValueWarning, match="no status"):
        cox(status=None)
    with pytest.warns(ValueWarning, match="first event"):
        assert (alone.predict(NEW, times=0.01, se=True)["mean"] == 0).all()


def test_bad_input_is_named(alone):
    with refused("'years'", "negative", "-0."):
        cox(rows=TIED.assign(years=TIED.years - 1).sort_values("years"))
    with refused("'event'", "0 or 1", "is 2"):
        cox(rows=TIED.assign(event=TIED.event + 1))
    with refused("no events", "'event'"):
        cox(rows=TIED.assign(event=0))
    with refused("'died'", "not a column"):
        cox(status="died")
    with refused("'nodes'", "separation"):
        cox(rows=TIED.assign(nodes=TIED.event)).fit()
    for figures, words in (
        ("hr,se,n,events\nA,age,1.1,.1,100,101", ["101 events", "100"]),
        ("hr,se,n,events\nA,age,1.1,.1,100,0", ["0 events"]),
        ("or,se\nA,age,1.1,.1", ["events and n"]),
        ("or,se,n,events,design\nA,age,1.1,.1,100,50,case-control", ["case-control"]),
    ):
        with refused("'A'", *words):
            cox(typed(f"study,term,{figures}"))
    for times, word in (
        (50, "past the reference's follow-up"),
        (-1, "negative"),
        ("five", "number"),
    ):
        with refused(str(times), word):
            alone.predict(NEW, times=times)
    with refused("past the follow-up of data"):
        alone.validate(TIED.query("years < 4"), times=5)
    with refused("no events"):
        alone.validate(TIED.assign(event=0))


def test_on_its_own_risk_sets_a_fuller_fit_projects_to_phreg():
    rows = pd.concat(map(patients, range(3)))
    columns = np.array([np.ones(len(rows)), rows.age, rows.grade3, rows.nodes])
    full, model, weights = np.arange(1, 4), np.arange(1, 3), np.ones(len(rows))

    def project(beta, weights=None):
        population = Population(columns, np.arange(4), weights)
        times = rows.years.to_numpy(), rows.event.to_numpy(dtype=float)
        return RiskSetProjection(population, full, beta, model, *times, None)

    beta = phreg("years ~ age + grade3 + nodes", rows).params
    ours = project(beta)
    assert_allclose(ours.coef, phreg("years ~ age + grade3", rows).params, rtol=1e-6)
    moved = np.array([project(beta + 1e-6 * step).coef for step in np.eye(3)])
    assert_allclose(ours.jacobian, (moved - ours.coef).T / 1e-6, rtol=1e-3, atol=1e-5)
    # A row's influence is the expected one, so it holds on average over many rows.
    many = (rows.nodes > 4).to_numpy() & (rows.grade3 == 1).to_numpy()
    change = (project(beta, weights + 1e-4 * many).coef - ours.coef) / 1e-4
    assert_allclose(ours.shares(slice(None)).influence[1] @ many, change[1], rtol=0.15)


def test_scaled_errors_are_those_that_were_released():
    rows = patients(0)
    formula = "years ~ age + size + grade3 + np.log1p(nodes) + np.log1p(pgr)"
    model = syf.cox_gnls(
        formula, ROOT / "examples" / "hazard_ratios.csv", reference=rows, status="event"
    )
    # From the release that wrote format 2.
    wanted = [0.1720975, 0.13070945, 0.00448544, 0.14264318, 0.05573892, 0.05152514]
    assert_allclose(model.fit(cov_type="scaled").bse, wanted, rtol=1e-5)
