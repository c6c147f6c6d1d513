"""QM, R-squared, the terms at given moderators, and the bubble plot."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose

import sm_synth as sy
from tests.models.slope_meta.reviews import BCG, close
from tests.support import random_studies, refused

NEW = {"ablat": [10, 50], "alloc": ["random", "alternate"]}


def fit(moderators="~ ablat + alloc", table=BCG, **options):
    return sy.SlopeMeta(table, moderators=moderators).fit(**options)


def test_the_figures_equal_metafor():
    # f <- rma(coef, var, mods = ~ ablat + alloc); f$QM, f$QMp, f$R2;
    # predict(f, rbind(c(10, 1, 0), c(50, 0, 0)), pi.type = "riley")
    res = fit()
    close([res.qm.statistic, res.qm.df, res.qm.pvalue, *res.r2], [11.060685, 3, 0.011402, 0.538388])
    close(
        res.predict_terms(NEW).iloc[0],
        [-0.247033, 0.289482, -0.814407, 0.320341, -1.349114, 0.855047],
    )
    # The same with test = "knha", where QM is an F.
    res = pickle.loads(pickle.dumps(fit(cov_type="KH")))
    close([res.qm.statistic / 3, res.qm.pvalue], [3.447188, 0.065004])
    close(
        res.predict_terms(NEW).loc[1, "vaccine"],
        [-1.070584, 0.354769, -1.873127, -0.268042, -2.269854, 0.128685],
    )
    summary = " ".join(str(res.summary()).split())
    assert "QM: all moderators are 0 10.342 3 9.0 0.065" in summary
    assert "R2 (%) std dev" in summary
    assert "vaccine 13 65.7 53.8 0.3803" in summary


def test_order_units_and_labels_do_not_matter():
    other = BCG.sample(frac=1, random_state=0).replace("alternate", "turns")
    res = fit(table=other.assign(ablat=100 * other.ablat + 7))
    new = {"ablat": [1007, 5007], "alloc": ["random", "turns"]}
    assert_allclose(res.predict_terms(new), fit().predict_terms(NEW), rtol=1e-6)
    close([res.qm.statistic, *res.r2], [fit().qm.statistic, *fit().r2])


def test_what_has_no_meaning_is_nan_or_refused():
    plain = fit(None)
    assert plain.qm.df == 0
    assert "QM" not in str(plain.summary())
    for res in (plain, fit(method="fixed"), fit("~ year", BCG.iloc[[3, 7]])):
        assert res.r2.isna().all()
    predicted = fit("~ ablat", method="fixed").predict_terms({"ablat": [10, None]})
    assert predicted.isna().sum(axis=1).tolist() == [2, 6]
    with refused("needs moderators"):
        plain.predict_terms(NEW)
    with refused("'year' is not a moderator of 'vaccine'", "'ablat'"):
        fit().plot_moderator("year")


def test_several_terms_each_have_their_own():
    table = random_studies(0)
    res = fit({"a": "~ dose"}, table, structure="diagonal")
    plain = fit(None, table, structure="diagonal")
    share = 1 - res.cov_re.loc["a", "a"] / plain.cov_re.loc["a", "a"]
    close(res.r2, [np.nan, max(share, 0), np.nan])
    predicted = res.predict_terms({"dose": [2.0]}).loc[0]
    close(predicted.coef, res.params[:3] + np.array([0, 2, 0]) * res.params["a@dose"])
    close(predicted.loc["b", ["pi_lower", "pi_upper"]], res.pred_int().loc["b"])
    assert res.plot_moderator("dose").axes[0].get_ylabel() == "Coefficient of a"


def test_the_bubble_plot_shows_the_studies_and_the_fit():
    (ax,) = fit().plot_moderator("ablat", ratios=True).axes
    assert ax.get_yscale() == "log"
    close(ax.collections[-1].get_offsets(), np.column_stack([BCG.ablat, np.exp(BCG.coef)]))
    # predict(f, cbind(c(13, 55), 7 / 13, 4 / 13))
    close(np.log(ax.lines[0].get_ydata()[[0, -1]]), [-0.187415, -1.333033])


@pytest.mark.parametrize(("formula", "name"), [("~ np.log(ablat)", "ablat"), ("~ alloc", "alloc")])
def test_a_transformed_or_categorical_moderator_is_drawn_as_typed(formula, name):
    res = fit(formula)
    (ax,) = res.plot_moderator(name).axes
    x, y = ax.lines[0].get_data()
    values = [tick.get_text() for tick in ax.get_xticklabels()] if name == "alloc" else x
    close(y, res.predict_terms({name: values}).coef)
