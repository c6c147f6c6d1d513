"""What every result does, checked over every model in `cases`."""

import copy
import functools
import io
import pickle
import pickletools
import re
import sys

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal, assert_series_equal
from scipy import stats
from statsmodels.base.model import Model, Results
from statsmodels.iolib import summary, summary2

import sm_synth as sy
from sm_synth.notes import Note, Routine
from sm_synth.report.works import Work
from tests.base.cases import all_cases
from tests.support import Page, refused

CASES = all_cases()


@functools.cache
def fitted(name):
    return CASES[name].fit()


@pytest.fixture(params=CASES)
def name(request):
    return request.param


@pytest.fixture
def res(name):
    return fitted(name)


@pytest.fixture
def rows(name):
    return CASES[name].rows()


def test_is_a_statsmodels_model_and_result(res):
    assert isinstance(res, Results)
    assert isinstance(res.model, Model)
    assert res.converged is True
    assert all(isinstance(note, str) for note in res.notes)
    assert np.isfinite([res.nobs, res.df_resid, res.df_model]).all()


def test_everything_is_labelled_alike(res):
    names = res.model.exog_names
    for values in (res.params, res.bse, res.tvalues, res.pvalues):
        assert isinstance(values, pd.Series)
        assert list(values.index) == names
    assert list(res.conf_int().index) == names
    assert [list(axis) for axis in res.cov_params().axes] == [names, names]


def test_errors_pvalues_and_intervals_agree(res):
    assert_allclose(res.bse**2, np.diag(res.cov_params()))
    assert_allclose(res.tvalues, res.params / res.bse)
    law = stats.t(res.df_params) if res.use_t else stats.norm()
    assert_allclose(res.pvalues, 2 * law.sf(res.tvalues.abs()))
    if res.cov_type == "posterior":
        quantiles = np.quantile(res.draws["params"], [0.05, 0.95], axis=(0, 1))
        assert_allclose(res.conf_int(0.1), quantiles.T)
        return
    half = law.ppf(0.95) * res.bse
    assert_allclose(res.conf_int(0.1), np.column_stack([res.params - half, res.params + half]))


def test_cov_params_takes_a_matrix_or_columns(res):
    cov, first = res.cov_params(), res.params.index[0]
    contrast = np.arange(len(cov))[None, :]
    assert_allclose(res.cov_params(r_matrix=contrast), contrast @ cov.to_numpy() @ contrast.T)
    assert res.cov_params(column=first) == res.cov_params(column=0) == cov.iloc[0, 0]
    assert_frame_equal(res.cov_params(column=[1, 0]), cov.iloc[[1, 0], [1, 0]])


def test_a_hypothesis_can_name_any_parameter(res):
    for j, term in enumerate(res.params.index):
        t, wald = res.t_test(f"{term} = 0.5"), res.wald_test(f"{term} = 0.5")
        assert_allclose(t.tvalue, (res.params.iloc[j] - 0.5) / res.bse.iloc[j])
        assert np.ndim(wald.statistic) == 0
        assert_allclose(wald.statistic, np.square(t.tvalue))
        assert_allclose(wald.pvalue, t.pvalue, atol=1e-300, rtol=1e-6)
        assert np.size(t.pvalue) == 1


def test_t_test_of_every_row_is_the_coefficient_table(res):
    test = res.t_test(np.eye(len(res.params)))
    assert_allclose(test.pvalue, res.pvalues)
    if res.cov_type != "posterior":  # whose intervals are quantiles
        assert_allclose(test.summary_frame().iloc[:, -2:], res.conf_int())
    assert "coef" in str(test)


def test_joint_tests_are_quadratic_forms(res):
    b, cov, p = res.params.to_numpy(), res.cov_params().to_numpy(), len(res.params)
    wald = res.wald_test(np.eye(p), use_f=False)
    assert_allclose(wald.statistic, b @ np.linalg.solve(cov, b))
    assert_allclose(wald.pvalue, stats.chi2.sf(wald.statistic, p))
    assert (res.qb.df, res.qb.statistic) == (p, pytest.approx(wald.statistic))
    assert_allclose(res.qb.pvalue, res.wald_test(np.eye(p)).pvalue)
    f = res.f_test((np.eye(p)[:2], b[:2] + res.bse.to_numpy()[:2]))
    assert_allclose(f.pvalue, stats.f.sf(f.fvalue, 2, f.df_denom))
    assert res.wald_test(np.eye(p), scalar=False).statistic.shape == (1, 1)

    slopes = ~res.params.index.str.startswith("Intercept")
    form = b[slopes] @ np.linalg.solve(cov[np.ix_(slopes, slopes)], b[slopes])
    assert (res.qb_slopes.df, res.qb_slopes.statistic) == (slopes.sum(), pytest.approx(form))


def test_wald_test_terms_tests_terms_and_not_columns(res):
    table = res.wald_test_terms().table
    assert table["df_constraint"].sum() == len(res.params)
    assert not any("[T." in term for term in table.index)
    if "C(g)" in table.index:
        joint = res.wald_test("C(g)[T.b] = 0, C(g)[T.c] = 0")
        assert_allclose(table.loc["C(g)"].iloc[:3], [joint.statistic, joint.pvalue, 2])
        assert list(res.wald_test_terms(skip_single=True).table.index) == ["C(g)"]
    extra = res.wald_test_terms(extra_constraints=[("all", np.eye(len(res.params)))])
    assert_allclose(extra.table.loc["all", "pvalue"], res.qb.pvalue)


def test_a_bad_hypothesis_lists_the_parameters(res):
    with refused("nonsense", res.params.index[-1]):
        res.wald_test("nonsense = 1")
    with refused("alpha=95"):
        res.conf_int(95)


def test_summaries_print_every_parameter_and_caution(res):
    assert isinstance(res.summary(), summary.Summary)
    assert isinstance(res.summary2(), summary2.Summary)
    for printed in (res.summary(), res.summary2()):
        text = " ".join(str(printed).split())
        notes = [note for note in res.notes if not isinstance(note, Routine)]
        if len(notes) > 7:
            assert "Not shown" in text
            notes = [note for note in notes if note.kind == "caution"]
        assert "[8] " not in text.partition("Notes:")[2]
        for part in (*res.params.index, *notes, res.model.endog_names):
            assert "".join(part.split()) in text.replace(" ", "")
        assert "<table" in printed._repr_html_()
        assert r"\begin{tabular}" in printed.as_latex()
    assert ("post. mean" if res.cov_type == "posterior" else "QB") in text
    assert_allclose(res.summary2().tables[1].iloc[:, 0], res.params)
    printed = [float(row[1]) for row in res.summary().tables[1].data[1:]]
    assert_allclose(printed, res.params, rtol=5e-3)
    assert "[0.05" in str(res.summary(alpha=0.1))


def test_summary_col_sets_results_side_by_side(res):
    text = str(summary2.summary_col([res, res], stars=True))
    assert text.count(f"({res.bse.iloc[0]:.4f})") >= 2


def test_predictions_have_the_promised_columns(name, res, rows):
    mean, frame = res.predict(rows), res.predict(rows, se=True)
    kinds = ("mean", *CASES[name].intervals)
    limits = [f"{kind}_ci_{end}" for kind in kinds for end in ("lower", "upper")]
    assert list(frame.columns) == ["mean", "mean_se", *limits]
    assert_series_equal(mean, frame["mean"], check_names=False)
    assert mean.index.equals(rows.index)
    assert_frame_equal(frame, res.get_prediction(rows).summary_frame())
    assert_allclose(res.get_prediction(rows).conf_int(), frame[limits[:2]])
    assert_allclose(res.model.predict(res.params[::-1], rows), mean)
    assert (frame.mean_ci_lower < mean).all()
    assert (mean < frame.mean_ci_upper).all()
    for kind in kinds[1:]:
        assert (frame[f"{kind}_ci_lower"] <= frame.mean_ci_lower).all()
        assert (frame[f"{kind}_ci_upper"] >= frame.mean_ci_upper).all()
    assert np.isfinite(res.predict(rows, which="linear")).all()


def test_a_row_predicts_the_same_in_any_company_and_form(res, rows):
    frame = res.predict(rows, se=True)
    assert_allclose(res.predict(rows.iloc[::-1], se=True), frame.iloc[::-1])
    assert_allclose(res.predict(rows.convert_dtypes(), se=True), frame)
    for one in (rows.iloc[[1]], rows.iloc[1], rows.iloc[1].to_dict()):
        assert_allclose(res.predict(one, se=True), frame.iloc[[1]])
    assert res.predict(rows.iloc[:0], se=True).empty


def test_a_missing_value_predicts_nan_in_its_row_only(res, rows):
    whole, needed = res.predict(rows, se=True), 0
    for column in rows:
        holed = rows.convert_dtypes()
        holed.loc[holed.index[1], column] = pd.NA
        before = holed.copy()
        frame = res.predict(holed, se=True)
        assert_frame_equal(holed, before)
        assert_allclose(frame.drop(rows.index[1]), whole.drop(rows.index[1]))
        if frame.iloc[1].isna().any():
            needed += 1
            assert frame.iloc[1].isna().all()
            with refused(repr(column)):
                res.predict(rows.drop(columns=column))
    assert needed >= 2


def test_predict_says_what_it_needs(res, rows):
    with refused("new rows"):
        res.predict()
    with refused("DataFrame"):
        res.predict(np.ones((2, 3)))
    with refused("which"):
        res.predict(rows, which="median")


def test_validate_compares_predictions_with_outcomes(res, rows):
    observed, predicted = rows[res.model.endog_names], res.predict(rows)
    error = predicted - observed
    wanted = [len(rows), (error**2).mean(), error.mean(), stats.pearsonr(observed, predicted)[0]]
    found = res.validate(rows)
    if "c_index" in found:  # the tests of CoxGNLS check the rest
        assert_allclose(found[["n", "events"]], [len(rows), rows["event"].sum()])
        return
    if "auc" in found:  # test_validation checks the rest
        assert_allclose(found[["n", "brier"]], wanted[:2])
        return
    assert list(found.index) == ["n", "mse", "bias", "correlation"]
    assert_allclose(found, wanted)


def assert_same(first, second, rows):
    assert type(first) is type(second)
    assert str(first.summary()) == str(second.summary())
    assert_frame_equal(first.cov_params(), second.cov_params(), check_exact=True)
    assert_frame_equal(first.predict(rows, se=True), second.predict(rows, se=True))
    assert_frame_equal(first.wald_test_terms().table, second.wald_test_terms().table)


def test_a_saved_result_opens_by_every_route(res, rows, tmp_path):
    path = tmp_path / "fit.pickle"
    res.save(path)
    buffer = io.BytesIO()
    res.save(buffer)
    buffer.seek(0)
    for opened in (res.load(path), sm.load(path), res.load(buffer), copy.deepcopy(res)):
        assert_same(opened, res, rows)


def test_a_pickle_holds_plain_data_and_names_one_function(res):
    codes = [code.name for code, _, _ in pickletools.genops(pickle.dumps(res, protocol=4))]
    assert codes.count("STACK_GLOBAL") == codes.count("REDUCE") == 1
    assert "BUILD" not in codes


def test_a_result_works_after_remove_data(res, rows):
    slim = copy.deepcopy(res)
    slim.remove_data()
    for result in (slim, pickle.loads(pickle.dumps(slim))):
        assert result.model.endog is None
        assert_same(result, res, rows)


def test_editing_what_a_result_returned_changes_nothing(res):
    before = str(res.summary())
    for returned in (res.bse, res.cov_params(), res.conf_int()):
        returned.iloc[:] = 0.0
    assert str(res.summary()) == before


def test_methods_cite_their_references_and_a_report_needs_no_row(res, monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib.pyplot", None)
    paragraph, references = res.methods().split("\n\nReferences\n")
    cited = re.findall(r"\(([A-Z]\w+ (?:and \w+ |et al\. )?\d{4})\)", paragraph)
    works = {work.citation: work.reference for work in Work}
    assert sorted({works[citation] for citation in cited}) == references.splitlines()
    page, saved = (
        Page(res, **{"folds": 0} if hasattr(res, "cross_validate") else {}),
        pickle.loads(pickle.dumps(res)),
    )
    assert all(words in page.text for words in [paragraph, *res.params.index, *res.notes])
    assert "img" not in page.tags
    drawn = not isinstance(res, sy.SynthesisResults | sy.MomentOLSResults)
    assert ("pip install matplotlib" in page.text) == drawn
    saved.remove_data()
    if hasattr(res, "cross_validate"):  # its report then measures nothing
        assert res.model.describe().study[0] in Page(saved).text
    else:
        assert Page(saved).text == page.text


def test_no_property_raises_under_hasattr(res):
    slim = pickle.loads(pickle.dumps(res))
    slim.remove_data()
    for holder in (res, slim, slim.model):
        absent = {name for name in dir(holder) if name[0] != "_" and not hasattr(holder, name)}
        assert absent <= {"borrowing", "conflict", "hartley_fmax", "cochran_c"}
        for name in absent:
            with refused(name, "belongs to"):
                getattr(holder, name)


def test_a_saved_note_keeps_its_attributes(res):
    assert all(note.code and note.startswith(note.statement) for note in res.notes)

    def described(notes):
        typed = [note if isinstance(note, Note) else Note(note) for note in notes]
        return [(note.kind, vars(note)) for note in typed]

    opened = pickle.loads(pickle.dumps(res))
    assert described(opened.notes) == described(res.notes)
    assert described(opened.model._problem.notes) == described(res.model._problem.notes)
