"""Decision curves. The expected values are from dcurves 1.1.7, in Python."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from statsmodels.tools.sm_exceptions import ValueWarning

import sm_synth.formula.api as syf
from sm_synth.base.net_benefit import FollowedRisks, decision_curve
from tests.base.cases import diabetes, linear_gnls
from tests.base.scored import censored, risks
from tests.models.cox_gnls.cases import fit as cox_fit
from tests.models.cox_gnls.cases import patients
from tests.support import group_fits, people, refused


@pytest.fixture(scope="module")
def logistic():
    return diabetes()()


@pytest.fixture(scope="module")
def cox():
    return cox_fit()


def test_binary_net_benefit_is_that_of_dcurves():
    # dca(rows, "y", ["risk"], thresholds)
    table = decision_curve(FollowedRisks.binary(*risks()), np.array([0.05, 0.1, 0.2, 0.4, 0.95]))
    assert_allclose(table.model, [0.082706767, 0.056935818, 0.020574534, -0.007246377, 0], 1e-6)
    wanted = [0.076495587, 0.025189786, -0.096661491, -0.462215321, -16.546583851]
    assert_allclose(table.treat_all, wanted, 1e-6)
    # A risk that equals the threshold is positive.
    tied = FollowedRisks.binary(np.array([1.0, 0, 1, 0]), np.array([0.2, 0.2, 0.5, 0.1]))
    assert_allclose(decision_curve(tied, np.array([0.2])), [[0.4375, 0.375]])


def test_censored_net_benefit_is_that_of_dcurves():
    # dca(rows, "event", ["risk"], thresholds, time=5, time_to_outcome_col="years")
    years, event, _, risk = censored()
    table = decision_curve(
        FollowedRisks(years, event, risk, 5), np.array([0.1, 0.3, 0.4, 0.5, 0.9])
    )
    wanted = [0.362011040, 0.174001015, 0.132749403, 0.083892617, -0.077181208]
    assert_allclose(table.model, wanted, 1e-6)
    wanted = [0.362011040, 0.179728480, 0.043016560, -0.148380128, -4.741900641]
    assert_allclose(table.treat_all, wanted, 1e-6)


def test_positives_who_are_censored_before_the_horizon_give_nan():
    risk = np.array([0.9, 0.7, 0.5, 0.3, 0.2, 0.1])
    outcomes = FollowedRisks(
        np.array([1.0, 2, 3, 6, 7, 8]), np.array([1.0, 0, 1, 0, 0, 1]), risk, 5
    )
    table = decision_curve(outcomes, np.array([0.25, 0.4, 0.6, 0.8]))
    assert_allclose(table.model, [1 / 3, 3 / 6, np.nan, 1 / 6])


def test_a_result_counts_its_complete_rows(logistic, nhanes):
    rows = nhanes[nhanes.part == 1]
    rows = rows.assign(bmi=rows.bmi.mask(rows.age > 75))
    complete = rows.dropna()
    events = complete.diabetes[logistic.predict(complete) >= 0.2]
    table = logistic.net_benefit(rows)
    assert list(table.columns) == ["model", "treat_all"]
    assert_allclose(table.index, np.linspace(0.01, 0.99, 99))
    assert table.model[0.2] == pytest.approx(
        (events.sum() - (1 - events).sum() / 4) / len(complete)
    )


def test_a_cox_result_uses_its_risks_at_that_time(cox):
    rows = patients(5)
    treated = rows[cox.predict(rows, times=3) >= 0.3]
    risk = cox.validate(treated, times=3)["observed"]
    wanted = len(treated) / len(rows) * (risk - (1 - risk) * 3 / 7)
    table = cox.net_benefit(rows.rename(columns={"event": "dead"}), 0.3, 3, status="dead")
    assert table.model[0.3] == pytest.approx(wanted)


def test_the_figure_draws_the_table(logistic, cox, nhanes):
    table = cox.net_benefit(patients(5), [0.2, 0.4, 0.6], 5)
    panel = cox.plot_net_benefit(patients(5), [0.4, 0.2, 0.6], 5).axes[0]
    for line, column in zip(panel.lines, table, strict=False):
        assert_allclose(line.get_xydata(), table[column].reset_index())
    assert "years = 5" in panel.get_xlabel()
    assert table.treat_all.min() < panel.get_ylim()[0] < min(table.model.min(), 0)
    rows = nhanes[nhanes.part == 1]
    last = logistic.plot_net_benefit(rows).axes[0].lines[0].get_xdata()[-1]
    assert 0 < last - logistic.predict(rows).max() <= 0.01


@pytest.mark.parametrize("thresholds", [10, 1, -0.1, [], "0.1", [[0.1]], [0.1, None], np.nan, True])
def test_bad_thresholds_are_refused(logistic, nhanes, thresholds):
    with refused("thresholds"):
        logistic.net_benefit(nhanes, thresholds)


def test_what_has_no_net_benefit_is_refused(logistic, cox, nhanes):
    with refused("Gaussian", "risks"):
        linear_gnls().net_benefit(people())
    with refused("Cox model only"):
        logistic.net_benefit(nhanes, times=5)
    with refused("0 or 1"):
        logistic.net_benefit(nhanes.assign(diabetes=nhanes.diabetes + 1))
    for times in (None, -1, 100, [2, 5], "5"):
        with refused("times"):
            cox.net_benefit(patients(5), times=times)


def test_rows_that_were_fitted_to_are_called_apparent(logistic, cox, nhanes):
    reference = nhanes[nhanes.part == 0]
    for rows in (reference, reference.head(100), nhanes):
        with pytest.warns(ValueWarning, match="apparent"):
            logistic.net_benefit(rows, 0.2)
    with pytest.warns(ValueWarning, match="apparent"):
        logistic.validate(reference, intervals=True)
    with pytest.warns(ValueWarning, match="apparent"):
        cox.validate(patients(0), intervals=True)


def test_people_who_are_merely_alike_are_not_called_apparent(nhanes):
    table = [{"study": "A", "term": "age", "coef": 0.045, "se": 0.01, "n": 600, "events": 80}]
    table = pd.DataFrame(table)
    for formula in ("diabetes ~ age", "diabetes ~ age + sex + smoker", "diabetes ~ I(age > 50)"):
        reference = nhanes[nhanes.part == 0]
        res = syf.logit_gnls(formula, table, reference=reference).fit()
        for rows in (nhanes[nhanes.part == 1], nhanes[nhanes.part > 0]):
            assert res.net_benefit(rows, 0.1).model[0.1] > 0
        with pytest.warns(ValueWarning, match="apparent"):
            res.net_benefit(reference.iloc[::-1], 0.1)


def test_weights_that_go_unused_are_named():
    studies = group_fits("y ~ x", people(seed=1))
    res = syf.gnls(
        "y ~ x", studies, reference=people().assign(survey=people(seed=2).w), weights="survey"
    ).fit()
    rows = people(seed=3)
    with pytest.warns(ValueWarning, match="weights 'survey'"):
        table = res.validate(rows.assign(survey=rows.w), intervals=True)
    assert_frame_equal(table, res.validate(rows, intervals=True))
