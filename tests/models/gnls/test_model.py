"""Awkward and bad input to GNLS."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from statsmodels.tools.sm_exceptions import ConvergenceWarning, ValueWarning

import sm_synth as sy
import sm_synth.formula.api as syf
from tests.support import implausible, misfitting, noted, people, refused, typed

TABLE = "study,term,coef,se\nLee,Intercept,-3,.4\nLee,x,1,.1"


@pytest.fixture
def rows():
    return people(300).assign(y=lambda f: (f.y > 5).astype(int))


def model(rows, terms="", formula="y ~ x + w", **options):
    return syf.logit_gnls(formula, typed(TABLE + terms), reference=rows, **options)


def test_the_constructor_needs_no_formula(rows):
    res = sy.LogitGNLS(typed(TABLE), ["x", "np.log(w)"], reference=rows, outcome="y").fit()
    assert res.params.equals(model(rows, formula="y ~ x + np.log(w)").fit().params)


def test_incomplete_rows_are_dropped_with_a_note(rows):
    holed = rows.convert_dtypes()
    holed.loc[0, "y"] = holed.loc[1, "g"] = holed.loc[2, "code"] = pd.NA
    before, terms = holed.copy(), "\nLee,g[T.b],1,1\nLee,g[T.c],0,1"
    res = model(holed, terms).fit()
    assert noted(res, "2 reference rows", "dropped")
    assert_allclose(res.params, model(rows[2:], terms).fit().params)
    assert holed.equals(before)


def test_spellings_of_a_studys_terms_are_one(rows):
    rows["old"], rows["flag"] = rows.x > 3, (rows.x > 3).astype(int)
    wanted = model(rows, "\nLee,I(x > 3)[T.True],.2,.3").fit().params
    for term in ("I(x > 3)", "old", "old[T.True]", "old[T.1]", "flag", "flag[T.1]"):
        assert_allclose(model(rows, f"\nLee,{term},.2,.3").fit().params, wanted)
    shouted = syf.logit_gnls("y ~ x + w", typed(TABLE.replace("x", "X")), reference=rows)
    assert_allclose(shouted.fit().params, model(rows).fit().params)


def test_another_reference_level_is_read_from_the_levels_reported(rows):
    fits = [
        syf.logit_gnls("y ~ x + h", typed(f"study,term,coef,se\nA,{cell},.2"), reference=rows).fit()
        for cell in ("h[T.yes],.5", "h[T.no],-.5", "C(h)[T.No],-.5")
    ]
    for fit in fits[1:]:
        assert_allclose(fit.params, fits[0].params)
    assert noted(model(rows, "\nLee,g[T.c],1,1").fit(), "'Lee'", "reference level", "'a'")


@pytest.mark.parametrize(
    ("terms", "words"),
    [
        ("\nLee,height,1,1", ["'Lee'", "'height'", "reference lacks"]),
        ("\nLee,cod,1,1", ["Did you mean 'code'"]),
        ("\nLee,center(w),1,1", ["'Lee'", "'center(w)'", "depends on the data"]),
        ('\nLee,"bs(w, df=4)[0]",1,1', ["'Lee'", "bs(w, df=4)", "depends on the data"]),
        ('\nLee,"bs(w, knots=[2])[0]",1,1', ["'Lee'", "bounds"]),
        ("\nLee,g[T.z],1,1", ["'Lee'", "'z'", "'g'", "absent from reference"]),
        ("\nLee,h[T.no],1,1\nLee,h[T.yes],1,1", ["'Lee'", "reference level", "absent"]),
        ("\nLee,g,1,1", ["'Lee'", "'g'", "'g[T.b]'"]),
        ("\nLee,I(2 * x),1,1", ["'Lee'", "I(2 * x)", "combination"]),
        ("\nLee,log(w - 2),1,1", ["'Lee'", "log(w - 2)", "not finite"]),
    ],
)
def test_a_study_that_cannot_be_projected_is_named(terms, words, rows):
    with refused(*words):
        model(rows, terms)


def test_faults_of_the_full_model_are_named(rows):
    with refused("'reference'", "'leak'", "separation", 'fit("adaptive")'):
        model(rows.assign(leak=rows.y), formula="y ~ x + leak").fit()
    with refused("full model", "'w'", "constant"):
        model(rows.assign(w=2.0))
    with refused("'w'", "columns of reference"):
        model(rows.drop(columns="w"))
    with refused("'y'", "0 or 1", "2"):
        model(rows.assign(y=rows.y + 1))
    with refused("'y'", "every row"):
        model(rows.assign(y=0))
    with refused("one outcome"):
        model(rows, formula="y + w ~ x")
    with refused("No row"):
        model(rows.assign(w=np.nan))
    with refused("DataFrame"):
        model(None)


def test_an_unidentified_parameter_is_refused_by_name(rows):
    bare = rows.drop(columns="y")
    with refused("do not identify", "'w'"):
        model(bare)
    with refused("do not identify", "'w'"):
        model(rows, include_reference=False)
    with refused("do not identify the parameter 'Intercept'.", "events and n"):
        syf.logit_gnls("y ~ x", typed("study,term,coef,se\nA,x,1,1\nB,x,1,1"), reference=bare)


@pytest.mark.parametrize(
    ("ratio", "family", "words"),
    [
        ("hr", sm.families.Binomial(), ["'A'", "hazard ratio", "CoxGNLS"]),
        ("hr", sm.families.Poisson(), ["hazard ratio"]),
        ("rr", None, ["risk ratio", "identity", "Poisson"]),
        ("or", None, ["odds ratio", "LogitGNLS"]),
        ("coef", sm.families.Gamma(sm.families.links.Log()), ["Gamma", "not supported"]),
        ("coef", sm.families.Binomial(sm.families.links.CLogLog()), ["cloglog"]),
        ("coef", "binomial", ["sm.families.Binomial()"]),
    ],
)
def test_what_is_not_supported_is_refused(ratio, family, words, rows):
    with refused(*words):
        syf.gnls("y ~ x", typed(f"study,term,{ratio},se\nA,x,2,1"), reference=rows, family=family)


def test_the_closed_form_is_refused_where_it_does_not_hold(rows):
    with refused("'Lee'", "'h[T.yes]'", "not continuous"):
        model(rows, formula="y ~ x + h", projection="probit")
    with refused("'Lee'", "I(w > 2)", "not in the full model"):
        model(rows, "\nLee,I(w > 2)[T.True],1,1", projection="probit")
    with refused("Binomial"):
        syf.gnls("y ~ x + w", typed(TABLE), reference=rows, projection="probit")


def test_bad_studies_and_options_are_named(rows):
    with refused("'A'", "not independent"):
        syf.logit_gnls("y ~ x", [sy.Study("A", {"x": 1}, bse=[1])] * 2, reference=rows)
    with refused("'A'", "'x'", "needs the study's n", 'fit("adaptive")'):
        syf.logit_gnls("y ~ x", [sy.Study("A", {"x": 1})], reference=rows).fit()
    with refused("fixes the family"):
        model(rows, family=sm.families.Poisson())
    with refused("'z'", "'x'"):
        model(rows).fit("reml", structure=["z"])
    with refused("reference_error"):
        model(rows).fit(reference_error="no")


def test_code_in_a_study_is_guarded(rows, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    study = sy.Study("A", {"x": 1}, bse=[1], formula="y ~ x + open('made', 'w')")
    with refused("'A'", "open"):
        syf.logit_gnls("y ~ x", [study], reference=rows)
    assert not list(tmp_path.iterdir())


def test_too_few_iterations_are_loud(rows):
    with pytest.warns(ConvergenceWarning):
        res = model(rows).fit(maxiter=1)
    assert res.converged is False
    assert "did not converge" in str(res.summary())


@misfitting
def test_after_remove_data_a_file_holds_no_row_and_does_not_grow():
    def fit(n):
        return syf.gnls("y ~ center(x) + bs(w, df=4)", typed(TABLE), reference=people(n)).fit()

    small, large = fit(100), fit(5000)
    assert len(pickle.dumps(large)) > 10 * len(pickle.dumps(small))
    assert_allclose(pickle.loads(pickle.dumps(small)).model.fit().params, small.params)
    for res in (small, large):
        res.remove_data()
        res.notes.clear()  # one fit has a caution that the other lacks
    assert abs(len(pickle.dumps(large)) - len(pickle.dumps(small))) < 200
    with refused("remove_data"):
        large.leave_one_out()


@misfitting
@implausible
def test_coefficients_from_another_family_are_caught(rows):
    with pytest.warns(ValueWarning, match="Logistic models need LogitGNLS"):
        assert noted(syf.gnls("y ~ x + w", typed(TABLE), reference=rows).fit(), "'Lee'", "binary")
    ols = [sy.Study.from_results(smf.ols("y ~ x", rows).fit(), "A")]
    unlinked = sy.Studies(ols).to_frame().drop(columns="link_function")
    with pytest.warns(ValueWarning, match="mse marks a linear regression"):
        syf.logit_gnls("y ~ x + w", unlinked, reference=rows)
    logit = [sy.Study.from_results(smf.logit("y ~ x", rows).fit(disp=False), "B")]
    with refused("'B'", "needs LogitGNLS"):
        syf.gnls("y ~ x + w", logit, reference=rows)
    with refused("'B'", "linear regressions"):
        syf.synthesis("y ~ x", logit)
    with pytest.warns(ValueWarning, match="Slopes and log ratios"):
        syf.slope_meta("y ~ x", ols + logit)
    cox = [sy.Study.from_results(smf.phreg("w ~ x", rows).fit(), "C")]
    with refused("'C'", "not a coefficient under the logit link"):
        syf.logit_gnls("y ~ x + w", cox, reference=rows)


@pytest.mark.parametrize("unit", [1, 1e-4, 1e9])
def test_a_logistic_fit_reads_back_equal(rows, unit):
    fit = smf.glm("y ~ x", rows.assign(x=rows.x * unit), family=sm.families.Binomial()).fit()
    studies = sy.Studies([sy.Study.from_results(fit, "A")])
    assert sy.read_studies(typed(studies.to_csv())) == studies
