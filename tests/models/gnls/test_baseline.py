"""The baseline of the fixed and random-effects fits, and the warnings when it is wrong."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from statsmodels.tools.sm_exceptions import ValueWarning

import sm_synth as sy
import sm_synth.formula.api as syf
from tests.models.gnls.papers import FULL, OBSERVED, WHOLE, assert_truth, fit, paper
from tests.models.gnls.test_reference import sample
from tests.support import noted, refused


def with_glucose(table):
    """Add a term that the reference lacks, and with it the intercept for a glucose of 0."""
    table = table.assign(coef=table.coef - 7 * (table.term == "Intercept"))
    return pd.concat([table, table[:1].assign(term="glucose", coef=0.07)])


def test_the_intercept_of_a_model_that_lost_a_term_is_not_used():
    res = fit(WHOLE, with_glucose(paper("A", "age + bmi")), missing_adjusters="ignore")
    assert_truth(res)
    assert noted(res, "intercept of study 'A' is not used")
    with refused("'Intercept'", "whose terms the reference has"):
        fit(with_glucose(WHOLE), missing_adjusters="ignore")


def unlike_studies(formula, origin):
    """Return logistic studies whose slopes differ, and rows whose slope is below them all."""

    def rows(seed, slope):
        own = sample("logit", 1500, seed)
        risk = 1 / (1 + np.exp(2 - slope * (own.x - 3) - 0.3 * seed * (own.h == "yes")))
        return own.assign(y=np.random.default_rng(seed).binomial(1, risk), x=own.x + origin)

    fits = [smf.logit(formula, rows(j, 0.4 * j)).fit(disp=False) for j in range(1, 6)]
    return [sy.Study.from_results(own, str(j)) for j, own in enumerate(fits)], rows(0, -0.3)


@pytest.mark.filterwarnings("ignore:The mean prediction")
@pytest.mark.parametrize(
    ("method", "intercepts", "formula"),
    [("reml", "study", "y ~ x * h"), ("ml", "study", "y ~ x + h"), ("reml", "common", "y ~ x + h")],
)
def test_random_slopes_do_not_depend_on_the_origin(method, intercepts, formula):
    predictions = []
    for origin in (0, 50):
        studies, rows = unlike_studies(formula, origin)
        res = syf.logit_gnls(formula, studies, reference=rows, intercepts=intercepts).fit(method)
        predictions.append(res.predict(rows, se=True))
        assert res.cov_re.loc["x", "x"] > 0.1
        if intercepts == "study":
            assert_allclose(res.predict(rows).mean(), rows.y.mean())
    assert_allclose(*predictions, rtol=2e-3)


def test_diagonal_random_effects_are_slope_metas_on_centred_covariates():
    studies, rows = unlike_studies("y ~ x", 0)
    res = syf.logit_gnls("y ~ x", studies, reference=rows[["x"]]).fit("ml")
    centred = unlike_studies("y ~ x", -rows.x.mean())[0]
    wanted = syf.slope_meta("y ~ x", centred).fit("ml", structure="diagonal")
    assert_allclose([res.llf, res.params["x"]], [wanted.llf, wanted.params["x"]], rtol=1e-5)
    turn = np.array([[1, rows.x.mean()], [0, 1]])
    assert_allclose(turn @ res.cov_re @ turn.T, wanted.cov_re, atol=1e-5)
    assert_allclose(res.study_params @ turn.T, wanted.study_params, atol=1e-4)


def test_a_fit_that_misses_the_mean_outcome_or_fails_qe_warns():
    rarer = WHOLE.assign(coef=WHOLE.coef - (WHOLE.term == "Intercept"))
    with pytest.warns(ValueWarning) as caught:
        res = fit(rarer, reference=OBSERVED)
    mean, qe = (str(warning.message) for warning in caught)
    assert f"is {res.predict(OBSERVED).mean():.3g}, where {OBSERVED.y.mean():.3g} is obs" in mean
    assert "QE shows" in qe
    assert all('fit("adaptive")' in text for text in (mean, qe))
    assert res.notes[:2] == [mean, qe]
    assert caught[0].filename.endswith("papers.py")
    with pytest.warns(ValueWarning, match="mean prediction.*include_reference=True"):
        fit(rarer, reference=OBSERVED, include_reference=False)
    assert not noted(fit(WHOLE, reference=OBSERVED), "mean prediction")
    adaptive = syf.logit_gnls(FULL, rarer, reference=OBSERVED).fit("adaptive")
    assert_allclose(adaptive.predict(OBSERVED).mean(), OBSERVED.y.mean(), rtol=0.01)
