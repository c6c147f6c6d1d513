"""One tiny standard error, terms that disagree under Knapp-Hartung, and moderators' origins."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize
from statsmodels.tools.sm_exceptions import ValueWarning

import sm_synth as sy
from tests.support import implausible

pytestmark = implausible

SPREAD = np.array([0.1, 0.5, 0.3, 0.7, 0.2, 0.6, 0.4, 0.8])
COEF = np.array([0.45, 0.9, 0.2, 0.7, 0.55, 0.1, 1.1, 0.35])
SE = np.array([0.12, 0.3, 0.2, 0.15, 0.25, 0.1, 0.2, 0.15])
ACROSS = "knapp-hartung-across-terms"


def table(coef, se, term="x", **columns):
    return pd.DataFrame({"study": list("ABCDEFGH"), "term": term, "coef": coef, "se": se} | columns)


def one_tiny(se):
    return np.r_[se, np.full(7, 0.1)]


@pytest.mark.parametrize("se", [1e-5, 1e-8, 1e-12])
@pytest.mark.parametrize(("method", "tau2"), [("reml", 0.05523), ("ml", 0.04779), ("mm", 0.095)])
def test_a_tiny_error_leaves_the_variance_at_its_limit(method, tau2, se):
    # rma(yi, sei=c(1e-4, rep(0.1, 7)), method=), with "DL" for "mm"
    rows = table(SPREAD, one_tiny(se))
    res = sy.SlopeMeta(rows).fit(method)
    assert_allclose(res.cov_re.iloc[0, 0], tau2, atol=1e-5)
    assert "several-maxima" not in [note.code for note in res.notes]
    many = sy.pool_many(rows.assign(gene=1), by="gene", method=method)
    assert_allclose(many.tau2, tau2, atol=1e-5)


@pytest.mark.parametrize("method", ["reml", "mm"])
@pytest.mark.parametrize("nested", [False, True])
def test_a_tiny_error_among_several_terms_fits_as_a_small_one(method, nested):
    def rows(se):
        both = pd.concat([table(SPREAD, one_tiny(se)), table(COEF, SE, "z")], ignore_index=True)
        return both.assign(region=list("nnsseeww") * 2) if nested else both

    options = {"groups": "region"} if nested and method == "reml" else {}
    small, tiny = (sy.SlopeMeta(rows(se), **options).fit(method) for se in (1e-3, 1e-10))
    assert_allclose([tiny.params, tiny.bse], [small.params, small.bse], rtol=1e-3)
    if not nested:
        many = sy.pool_many(rows(1e-10).assign(gene=1), by="gene", method=method)
        assert_allclose([many.coef, many.se], [small.params, small.bse], rtol=1e-3)


def test_a_tiny_error_in_a_table_of_doses():
    se = one_tiny(1e-8)
    exposed = table(SPREAD, se).drop(columns="term").rename(columns={"coef": "logor"})
    rows = pd.concat([exposed.assign(dose=0, logor=0, se=np.nan), exposed.assign(dose=1)])
    rows = rows.sort_values(["study", "dose"], ignore_index=True).assign(events=100, n=1000)
    res = sy.DoseResponse.from_formula("y ~ dose", rows).fit()
    assert_allclose(res.cov_re.iloc[0, 0], 0.05523, atol=1e-5)  # as for one term


def test_pool_many_finds_the_narrow_maximum_of_ml():
    coef, se = SPREAD[[6, 0, 1, 2, 3, 4, 5, 7]], one_tiny(1e-12)

    def deviance(tau2):
        weights = 1 / (se**2 + tau2)
        return weights @ (coef - np.average(coef, weights=weights)) ** 2 - np.log(weights).sum()

    assert deviance(0) < optimize.minimize_scalar(deviance, bounds=(0.01, 1)).fun
    rows = pd.concat([table(coef, se), table(COEF[::-1], SE / 2, "z")], ignore_index=True)
    many = sy.pool_many(rows.assign(gene=1), by="gene", method="ml")
    assert many.tau2.iloc[0] < 1e-12
    assert_allclose(many.coef, sy.SlopeMeta(rows).fit("ml").params, atol=1e-5)


@pytest.mark.parametrize("options", [{}, {"moderators": "~ year"}, {"groups": "region"}])
def test_knapp_hartung_names_the_term_that_another_shrinks(options):
    agreeing = table(0.3 + 0.1 * SE * np.tile([1, -1], 4), SE, "z")
    rows = pd.concat([table(COEF, SE), agreeing], ignore_index=True)
    rows = rows.assign(year=[*range(8)] * 2, region=list("nnsseeww") * 2)
    with pytest.warns(ValueWarning, match="shrink that of 'x' to .*fit_by_term") as caught:
        res = sy.SlopeMeta(rows, **options).fit(cov_type="KH", structure="diagonal")
    alone = sy.SlopeMeta(rows[:8], **options).fit(cov_type="KH")
    assert f"{res.bse.x / alone.bse.x:.0%}" in str(caught[-1].message)
    assert [note.term for note in res.notes if note.code == ACROSS] == ["x"]


def test_knapp_hartung_names_the_term_that_another_swells():
    rows = pd.concat([table(COEF, SE), table(0.3 + SE * np.tile([1, -1], 4), SE, "z")])
    with pytest.warns(ValueWarning, match="swell that of 'z'"):
        sy.SlopeMeta(rows).fit("fixed", cov_type="KH")


def test_knapp_hartung_is_quiet_where_each_term_has_its_variance():
    rows = pd.concat([table(COEF, SE), table(SPREAD, 0.1, "z")])
    res = sy.SlopeMeta(rows).fit(cov_type="KH", structure="diagonal")
    assert not [note for note in res.notes if note.code.startswith("knapp")]


def forest_weights(res):
    texts = [text.get_text() for axes in res.plot_forest("x").axes for text in axes.texts]
    return [float(text[:-1]) for text in texts if text.endswith("%")]


@pytest.mark.parametrize("moderator", [np.arange(8) + 2000, list("aabbbccc")])
def test_weights_with_a_moderator_are_inverse_variances(moderator):
    # As weights(rma(yi, sei=, mods=~m))
    res = sy.SlopeMeta(table(COEF, SE, m=moderator), moderators="~ m").fit()
    weights = 1 / (SE**2 + res.cov_re.iloc[0, 0])
    assert_allclose(forest_weights(res), 100 * weights / weights.sum(), atol=0.05)


def test_weights_of_several_terms_do_not_follow_a_moderators_origin():
    rows = pd.concat([table(COEF, SE), table(SPREAD, 0.1, "z")], ignore_index=True)
    centred, shifted = (
        sy.SlopeMeta(rows.assign(year=np.tile(np.arange(8) + start, 2)), moderators="~ year").fit()
        for start in (-3.5, 20)
    )
    assert forest_weights(centred) == forest_weights(shifted)
