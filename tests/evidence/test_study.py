import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal, assert_series_equal
from statsmodels.tools.sm_exceptions import ValueWarning

import sm_synth as sy
from tests.support import cautions, noted, people, refused


def test_values_are_matched_by_label():
    cov = pd.DataFrame([[4.0, 1.0], [1.0, 9.0]], index=["b", "const"], columns=["b", "const"])
    study = sy.Study("A", {"Intercept": 1, "b": 2}, cov=cov)
    assert study.bse.to_dict() == {"Intercept": 3, "b": 2}
    assert study == sy.Study("A", pd.Series({"b": 2, "_cons": 1}), cov=cov.to_numpy())
    plain = sy.Study("A", {"a": 1, "b": 2}, bse={"b": 0.2, "a": 0.1})
    assert (plain.bse.tolist(), plain.cov, plain.nobs) == ([0.1, 0.2], None, None)


def test_from_results_takes_everything_from_ols():
    fit = smf.ols("y ~ x + C(g)", people()).fit()
    study = sy.Study.from_results(fit, "mine", moderators={"year": 2020})
    assert_series_equal(study.params, fit.params)
    assert_frame_equal(study.cov, fit.cov_params())
    assert (study.formula, study.nobs, study.mse) == ("y ~ x + C(g)", 600, fit.mse_resid)
    assert (study.reference_levels, study.moderators) == ({"g": "a"}, {"year": 2020})
    assert sy.read_studies(sy.Studies([study]).to_frame())[0] == study


def test_from_results_takes_other_models():
    rows = people().assign(d=lambda f: (f.y > 5).astype(int))
    logit = sy.Study.from_results(smf.logit("d ~ x", rows).fit(disp=0), "A")
    assert (logit.events, logit.mse) == (rows.d.sum(), None)
    arrays = sm.OLS(rows.y.to_numpy(), sm.add_constant(rows.x.to_numpy())).fit()
    with pytest.warns(ValueWarning, match="'x1' match those of other studies by position"):
        assert list(sy.Study.from_results(arrays, "A").params.index) == ["Intercept", "x1"]
    mixed = smf.mixedlm("y ~ x", rows, groups=rows.g).fit()
    assert_allclose(sy.Study.from_results(mixed, "A").bse, mixed.bse_fe)


@pytest.mark.filterwarnings("ignore:The design matrix is rank")
def test_from_results_refuses_what_is_not_one_identified_fit():
    model = smf.ols("y ~ x + I(2 * x)", people())
    with refused("'A'", "Call fit()"):
        sy.Study.from_results(model, "A")
    with refused("'A'", "collinear"):
        sy.Study.from_results(model.fit(), "A")


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"params": [1, 2]}, ["labelled by term"]),
        ({"params": pd.Series([1, 2])}, ["not names"]),
        ({"params": {"a": np.inf}}, ["'a'", "not finite"]),
        ({"params": {"a": "big"}}, ["numbers"]),
        ({"params": {"a:b": 1, "b:a": 2}}, ["twice"]),
        ({"bse": {"a": 1, "c": 1}}, ["'b'"]),
        ({"bse": [1, -1]}, ["'b'", "above zero"]),
        ({"bse": [1]}, ["shape"]),
        ({"cov": [[0.01, 0.012], [0.012, 0.01]]}, ["not positive definite"]),
        ({"cov": [[1, 0.5], [0.1, 1]]}, ["not symmetric"]),
        ({"formula": "y ~ a"}, ["'b'", "not in the study's formula"]),
        ({"formula": "y ~ a + (b"}, ["cannot be read"]),
        ({"nobs": 0}, ["n is 0"]),
        ({"moderators": {"se": 1}}, ["'se'"]),
        ({"moderators": {"year": [1, 2]}}, ["single value"]),
        ({"reference_levels": {"g": "x"}}, ["'g'"]),
    ],
)
def test_a_bad_study_is_named(options, words):
    with refused("'Lee'", *words):
        sy.Study("Lee", **{"params": {"a": 1, "b": 2}, **options})


def test_bse_that_contradicts_cov_is_a_caution_in_each_fit_of_that_study():
    with pytest.warns(ValueWarning, match="'a'"):
        doubted = sy.Study("A", {"a": 1}, bse=[2.0], cov=[[1.0]])
    assert doubted.bse["a"] == 1
    studies = sy.Studies([doubted, *(sy.Study(name, {"a": 2}, bse=[1.0]) for name in ("AB", "C"))])
    for chosen in (studies, studies[:2], list(studies), [studies["C"], studies["A"]]):
        assert cautions(sy.SlopeMeta(chosen).fit("fixed")).count("bse gives 4") == 1
    for chosen in (studies[1:], list(studies)[1:]):
        assert not noted(sy.SlopeMeta(chosen).fit("fixed"), "bse gives")


def test_a_slice_keeps_the_notes_of_its_studies_whatever_their_names():
    names = ["O", "O'Neil", 'The "O" trial', "O'Neil's \"O\"", "O\\", "O" * 90]
    with pytest.warns(ValueWarning, match="bse gives"):
        studies = sy.Studies(sy.Study(name, {"a": 1}, bse=[2.0], cov=[[1.0]]) for name in names)
    assert [studies[i : i + 1].notes for i in range(6)] == [[note] for note in studies.notes]


def test_a_list_must_hold_studies():
    with refused("Study.from_results"):
        sy.SlopeMeta([smf.ols("y ~ x", people()).fit()])
    with refused("no studies"):
        sy.SlopeMeta([])
