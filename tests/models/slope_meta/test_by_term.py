"""Each term pooled by itself."""

import io

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from statsmodels.tools.sm_exceptions import ValueWarning

import sm_synth as sy
from tests.models.slope_meta.reviews import ANTIHISTAMINES, BCG, SMOKING, close
from tests.support import DATA, Page, noted, random_studies, refused, typed

REVIEW = pd.concat([ANTIHISTAMINES, BCG, SMOKING])[["study", "term", "coef", "var", "measure"]]
LONE = pd.DataFrame([{"study": 1, "term": "rare", "coef": 0.4, "var": 0.04, "measure": "log OR"}])


@pytest.fixture(scope="module")
def review():
    return sy.SlopeMeta(pd.concat([REVIEW, LONE])).fit_by_term()


def assert_as_if_alone(table, cov_type="KH", **keywords):
    by_term = sy.SlopeMeta(table, **keywords).fit_by_term(cov_type=cov_type)
    keywords.pop("within_corr", None)
    for term, rows in table.groupby("term"):
        alone = sy.SlopeMeta(rows, **keywords).fit(cov_type=cov_type)
        figures = [alone.params, alone.bse, *alone.conf_int().T.values, *alone.pred_int().T.values]
        figures = [*np.array(figures)[:, 0], alone.pvalues.iloc[0], alone.cov_re.iloc[0, 0]]
        assert_allclose(by_term.table.loc[term].iloc[:8], figures, rtol=1e-6, atol=1e-9)
    return by_term


def test_the_table_equals_metafor(review):
    # f <- rma(coef, var, test = "knha") on the term's rows; predict(f, pi.type = "riley");
    # f$pval; f$tau2; rma(coef, var, method = "DL")$I2 / 100; f$k.
    intervals = {
        "rnic1": [0.232482, 0.068626, 0.074230, 0.390735, 0.070207, 0.394757],
        "snic2": [0.289068, 0.062295, 0.141765, 0.436372, 0.136639, 0.441498],
        "rngoal1": [0.551016, 0.187845, 0.117844, 0.984188, 0.106832, 0.995199],
        "vaccine": [-0.714527, 0.180795, -1.108446, -0.320608, -2.009090, 0.580036],
        "smoke": [0.218895, 0.046168, 0.125261, 0.312528, -0.099031, 0.536820],
    }
    others = [
        [0.009533, 0, 0.158443, 9, 0],
        [0.002369, 0, 0, 8, 0],
        [0.018901, 0, 0.308477, 9, 0],
        [0.001920, 0.313262, 0.921185, 13, 0],
        [0.000033, 0.022394, 0.242040, 37, 0],
    ]
    close(review.table.loc[list(intervals)], np.hstack([list(intervals.values()), others]))
    assert " ".join(review.table) == (
        "coef se ci_lower ci_upper pi_lower pi_upper pvalue tau2 i2 k_studies k_unprinted"
    )


def test_a_term_in_one_study_is_shown_and_not_pooled(review):
    row = review.table.loc["rare"]
    close(row.dropna(), [0.4, 0.2, 0.008007, 0.791993, 0.0455, 1, 0])
    assert list(row.index[row.isna()]) == ["pi_lower", "pi_upper", "tau2", "i2"]
    assert "For 'rare': There is one study" in review.methods()


def test_it_maps_a_term_in_any_spelling(review):
    assert isinstance(review["Vaccine"], sy.SlopeMetaResults)
    assert list(review) == list(review.table.index)
    assert "other" not in review
    with refused("no term 'other'", "'rnic1'"):
        review["other"]


def test_each_term_keeps_its_measure(review):
    assert "as standardised mean differences," in review["rnic1"].methods()
    assert "odds" not in review["rnic1"].methods()
    assert "of rngoal1, sngoal2 and rare were log odds ratios" in review.methods()
    assert "pooled as one" not in str(review.summary())
    axes = {ax.get_xlabel(): ax for ax in review.plot_forest().axes}
    assert {label: ax.get_xscale() for label, ax in axes.items()} == {
        "Standardised mean difference": "linear",
        "Odds ratio": "log",
        "Risk ratio": "log",
        "Coefficient": "linear",
    }
    assert sum(len(ax.get_yticks()) for ax in axes.values()) == len(review)
    assert "0.49 [0.33, 0.73]" in [text.get_text() for text in axes["Risk ratio"].texts]
    (ax,) = review.plot_forest("vaccine", per={"vaccine": -1}).axes
    assert "2.04 [1.38, 3.03]" in [text.get_text() for text in ax.texts]


def test_a_shrunken_standard_error_is_marked():
    table = "study,term,coef,se\nA,x,.30,.2\nB,x,.31,.2\nA,w,.1,.1\nB,w,.9,.1"
    res = sy.SlopeMeta(typed(table)).fit_by_term()
    assert noted(res, "of 'x' agree more closely")
    (ax,) = res.plot_forest().axes
    assert [label.get_text() for label in ax.get_yticklabels()] == ["x \u2020", "w"]


def test_a_link_or_a_mixture_of_ratios_belongs_to_its_own_term():
    table = """
        study,term,coef,se,measure,link
        A,x,.1,.1,,logit
        B,x,.5,.2,,logit
        C,w,.2,.1,,
        D,w,.6,.2,,
        E,v,.2,.1,log OR,
        F,v,.6,.2,log HR,
    """
    with pytest.warns(ValueWarning, match="kinds of ratio differ"):
        res = sy.SlopeMeta(typed(table)).fit_by_term()
    assert [ax.get_xscale() for ax in res.plot_forest(["x", "w"]).axes] == ["log", "linear"]
    assert [term for term in res if noted(res[term], "pooled as one")] == ["v"]


@pytest.mark.parametrize("cov_type", ["KH", "CR2"])
def test_nested_estimates_are_as_if_the_term_were_alone(cov_type):
    rng = np.random.default_rng(0)
    table = pd.DataFrame(
        [(s // 3, s, m, term) for s in range(12) for m in range(2) for term in "abc"],
        columns=["region", "study", "model", "term"],
    )
    table["se"] = rng.uniform(0.1, 0.3, len(table))
    table["coef"] = rng.normal(0.5 + 0.1 * table.region, 0.4)
    # b has one model in a study, and c lies in one region.
    table = table.query("not (term == 'b' and model == 1) and not (term == 'c' and region > 0)")
    res = assert_as_if_alone(table, cov_type, groups="region", within_corr=0.4)
    assert [term for term in res if noted(res[term], "correlate by 0.6")] == ["a", "c"]
    assert not noted(res, "within_corr")


def test_levels_are_pooled_against_one_reference():
    table = """
        study,term,coef,se,reference_level
        A,g[T.b],.2,.1,a
        A,g[T.c],.5,.1,a
        B,g[T.a],-.6,.1,b
        C,g[T.c],.5,.2,a
    """
    res = sy.SlopeMeta(typed(table)).fit_by_term()
    close(res.table.loc[["g[T.b]", "g[T.c]"], "coef"], [0.4, 0.5])
    # Knapp and Hartung's error of two equal estimates would be 0.
    close(res.table.loc["g[T.c]", "se"], 125**-0.5)
    assert noted(res, "'g[T.c]'", "All estimates are equal")
    with refused("'g[T.b]', 'g[T.c]'"):
        res["g"]


def test_moderators_and_one_terms_failure():
    fewer = BCG.query("alloc != 'systematic'").assign(term="fewer")
    assert_as_if_alone(pd.concat([BCG, fewer]), moderators="~ alloc")
    same = BCG.query("alloc == 'random'").assign(term="same")
    model = sy.SlopeMeta(
        pd.concat([BCG, fewer, same, BCG[:1].assign(term="one")]), moderators="~ alloc"
    )
    with pytest.warns(ValueWarning, match="'same' could not be pooled"):
        res = model.fit_by_term()
    assert list(res.failures) == ["same"]
    assert set(res) == {"vaccine", "fewer", "one"}
    close(res.table.loc[["same", "one"], ["coef", "k_studies"]], [[np.nan, 7], [-0.8893, 1]])
    assert noted(res, "'vaccine', 'fewer'", "moderators at 0")
    assert "vaccine@alloc[T.random]" in str(res.summary())
    assert len(res.plot_forest().axes[0].get_yticks()) == 3
    with refused("'systematic'", "only 'alternate', 'random'"):
        res["fewer"].predict_terms({"alloc": ["systematic"]})
    with refused("not identified"):
        model.fit()


def test_order_units_and_labels_do_not_matter():
    table = random_studies(3)[["study", "term", "coef", "se"]]
    expected = sy.SlopeMeta(table).fit_by_term().table.loc[["a", "b"]]
    other = table.sample(frac=1, random_state=3).replace({"term": {"a": "z"}})
    other.loc[other.term == "z", ["coef", "se"]] *= 1e3
    pooled = sy.SlopeMeta(other.assign(study=other.study.str[::-1])).fit_by_term().table
    assert_allclose(pooled.loc["z"] / [*[1e3] * 6, 1, 1e6, 1, 1, 1], expected.loc["a"], rtol=1e-6)
    assert_allclose(pooled.loc["b"], expected.loc["b"], rtol=1e-6)


def test_a_slope_alone_does_not_predict_as_if_it_had_the_intercept():
    slope = sy.SlopeMeta(random_studies(3)).fit_by_term()["a"]
    with pytest.warns(ValueWarning, match="leave it out"):
        close(slope.predict({"a": 2.0}), 2 * slope.params)


def test_saving_keeps_everything(review):
    review.save(file := io.BytesIO())
    again = sy.ByTermResults.load(io.BytesIO(file.getvalue()))
    assert_frame_equal(again.table, review.table)
    assert (str(again), again.methods()) == (str(review), review.methods())
    with refused("not a ByTermResults"):
        again.load(DATA / "saved" / "SlopeMeta.format4.pickle")


def test_the_report_has_the_forests_and_the_studies():
    page = Page(sy.SlopeMeta(pd.concat([BCG[:3], LONE])).fit_by_term())
    assert page.tags.count("img") == 2
    for words in (
        "each in a meta-analysis of its own",
        "Odds ratios",
        "The studies, as understood",
    ):
        assert words in page.text
