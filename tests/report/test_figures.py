"""What the figures draw is what the results hold."""

import sys

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from matplotlib.figure import Figure
from scipy import stats

import sm_synth as sy
from tests.base import cases

LONG = "The Northern Consortium for Longitudinal Studies of $5 and $\\x{ Science Achievement, 2019b"


@pytest.fixture(scope="module")
def schools():
    return cases.schools()()


@pytest.fixture(scope="module")
def diabetes():
    return cases.diabetes()()


@pytest.fixture(scope="module")
def bayes():
    return cases.hierarchical_bayes()


def marks(ax, label):
    return np.asarray(next(own for own in ax.collections if own.get_label() == label).get_offsets())


def rows(ax):
    return [label.get_text() for label in ax.get_yticklabels()]


def diamond(ax):
    return np.unique(ax.patches[0].get_xy()[:, 0])


def last_bar(ax):
    return ax.collections[-1].get_segments()[0][:, 0]


def test_a_forest_has_a_panel_for_each_term_with_the_studies_that_report_it(schools):
    table = sy.datasets.load("hsb_schools")
    figure = schools.plot_forest()
    assert isinstance(figure, Figure)
    assert [ax.get_title() for ax in figure.axes] == ["Intercept", "SES", "Minority"]
    for ax, term in zip(figure.axes, schools.params.index, strict=True):
        reported = table[table.term == term]
        x, y = marks(ax, "Reported").T
        assert rows(ax) == [*reported.study, "Pooled", "New study"]
        np.testing.assert_allclose(y, ax.get_yticks()[:-2])
        np.testing.assert_allclose(x, reported.coef)
        np.testing.assert_allclose(diamond(ax)[[0, 2]], schools.conf_int().loc[term])
    assert "2.04 [1.81, 2.27]" in texts(figure.axes[1])


def test_the_new_study_row_is_the_predicted_interval(schools):
    frame = schools.predict({"ses": [0], "minority": [0]}, se=True)
    bar = last_bar(schools.plot_forest("Intercept").axes[0])
    np.testing.assert_allclose(bar, frame[["study_ci_lower", "study_ci_upper"]].iloc[0])


def test_a_fixed_fit_has_no_new_study_and_moderators_show_what_they_imply():
    assert rows(cases.schools(method="fixed")().plot_forest("ses").axes[0])[-1] == "Pooled"
    res = cases.schools("~ sector")()
    implied = np.unique(marks(res.plot_forest("ses").axes[0], "Implied by the model")[:, 0])
    expected = res.params["ses"] + np.array([0, res.params["ses@sector[T.public]"]])
    np.testing.assert_allclose(implied, np.sort(expected))


def test_gnls_shows_reported_beside_fitted_ratios_on_a_log_axis(diabetes):
    figure = diabetes.plot_forest(ratios=True)
    assert not any(ax.get_title().startswith("Intercept") for ax in figure.axes)
    (ax,) = diabetes.plot_forest("bmi", ratios=True).axes
    own = diabetes.study_fit.xs("bmi", level="term")
    assert ax.get_xscale() == "log"
    np.testing.assert_allclose(marks(ax, "Reported")[:, 0], np.exp(own.reported))
    np.testing.assert_allclose(marks(ax, "Implied by the model")[:, 0], np.exp(own.fitted))
    np.testing.assert_allclose(diamond(ax)[[0, 2]], np.exp(diabetes.conf_int().loc["bmi"]))


def test_figures_go_on_the_axes_that_are_given(schools, diabetes):
    figure, axes = pyplot.subplots(1, 4)
    assert schools.plot_forest(["ses", "minority"], ax=axes[:2]) is figure
    assert diabetes.plot_influence(ax=axes[2]) is figure
    assert diabetes.plot_calibration(sy.datasets.load("nhanes"), ax=axes[3]) is figure
    assert all(ax.has_data() for ax in axes)
    assert len(pyplot.get_fignums()) == 1


def test_long_and_odd_names_stay_inside_the_figure():
    table = sy.datasets.load("nels_three_schools").replace({"school 1": LONG})
    res = sy.SlopeMeta(table).fit()
    for figure in (res.plot_forest(), res.plot_influence()):
        figure.canvas.draw()
        (label,) = (own for own in figure.axes[0].get_yticklabels() if "2019b" in own.get_text())
        assert label.get_window_extent().x0 >= 0
        assert figure.axes[0].get_window_extent().width > 1.2 * figure.dpi


def test_calibration_plots_the_means_of_tenths(diabetes):
    people = sy.datasets.load("nhanes").query("part > 0")
    risk = diabetes.predict(people)
    expected = people.assign(risk=risk).groupby(pd.qcut(risk, 10), observed=True)
    (ax,) = diabetes.plot_calibration(people).axes
    np.testing.assert_allclose(ax.lines[-1].get_xydata(), expected[["risk", "diabetes"]].mean())
    assert f"AUC {diabetes.validate(people).auc:.3f}" in ax.texts[0].get_text()


def test_calibration_of_a_continuous_outcome_has_t_intervals(nhanes):
    res = cases.synthesis()()
    groups = nhanes.sbp.groupby(pd.qcut(res.predict(nhanes), 4), observed=True)
    (ax,) = res.plot_calibration(nhanes, groups=4).axes
    limits = np.array(ax.collections[-1].get_segments())[:, :, 1].T
    expected = stats.t.interval(0.95, groups.size() - 1, groups.mean(), groups.sem())
    np.testing.assert_allclose(limits, expected)


def test_influence_ranks_the_studies(diabetes):
    distance = diabetes.leave_one_out().cooks_distance.sort_values(ascending=False)
    (ax,) = diabetes.plot_influence().axes
    assert rows(ax) == list(distance.index)
    np.testing.assert_allclose(ax.lines[0].get_xdata(), distance)


def test_the_posterior_plot_has_the_studies_the_overall_value_and_the_prior(bayes):
    (ax,) = bayes.plot_posterior("np.log(w)").axes
    assert rows(ax)[-3:] == ["Overall", "New study", "Prior"]
    np.testing.assert_allclose(marks(ax, "Reported")[:, 0], bayes.study_params["np.log(w)"])
    np.testing.assert_allclose(diamond(ax)[[0, 2]], bayes.conf_int().loc["np.log(w)"])
    assert len(bayes.plot_posterior().axes) == len(bayes.params)


def test_a_trace_has_a_line_for_each_chain(bayes):
    first = bayes.plot_trace().axes[0]
    drawn = [line.get_ydata() for line in first.lines]
    np.testing.assert_array_equal(drawn, bayes.draws["params"][:, :, 0])
    assert len(bayes.plot_trace("C(g)").axes) == 2


def test_ratios_are_the_exponents_in_the_units_asked(diabetes):
    table, z = diabetes.ratios(per={"age": 10}), stats.norm.ppf(0.975)
    for term, units in (("age", 10), ("bmi", 1)):
        expected = np.exp(
            units * (diabetes.params[term] + diabetes.bse[term] * z * np.r_[0, -1, 1])
        )
        np.testing.assert_allclose(table.loc[term, ["ratio", "ci_lower", "ci_upper"]], expected)
    assert "Intercept" not in table.index


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda res: res.plot_forest("sess"), "no term 'sess'"),
        (lambda res: cases.diabetes()().plot_forest(by="year"), "SlopeMeta has"),
        (lambda res: res.plot_forest(1), "no term 1"),
        (lambda res: cases.diabetes()().ratios(per=10), "units by term"),
        (lambda res: res.plot_forest(ax=pyplot.gca()), "3 panels"),
        (lambda res: res.plot_forest(alpha=95), "alpha"),
        (lambda res: res.plot_forest(ratios=True), "no ratios"),
        (lambda res: res.ratios(), "no ratios"),
        (lambda res: cases.linear_gnls().ratios(), "identity link"),
        (lambda res: res.plot_calibration(cases.pupils(), groups=0), "groups"),
    ],
)
def test_a_figure_that_cannot_be_drawn_says_why(schools, call, message):
    with pytest.raises(sy.InputError, match=message):
        call(schools)


@pytest.mark.parametrize("method", ["plot_forest", "plot_influence"])
def test_without_matplotlib_the_error_says_what_to_install(schools, monkeypatch, method):
    for name in ("matplotlib", "matplotlib.pyplot"):
        monkeypatch.setitem(sys.modules, name, None)
    with pytest.raises(ImportError, match="pip install matplotlib"):
        getattr(schools, method)()


def texts(ax):
    return [own.get_text() for own in ax.texts]


def test_a_forest_of_one_term_has_columns_and_subgroups():
    table = sy.datasets.load("school_calendars").head(8).assign(side=list("ba") * 4)
    res = sy.SlopeMeta(table).fit()
    (ax,) = res.plot_forest(by="side", per={"d": -10}).axes
    assert rows(ax) == [*"a2468", "Subtotal", *"b1357", "Subtotal", "Pooled", "New study"]
    order, written = [1, 3, 5, 7, 0, 2, 4, 6], texts(ax)
    np.testing.assert_allclose(marks(ax, "Reported")[:, 0], -10 * table.coef[order])
    weights = 1 / (table["var"] + res.cov_re.iloc[0, 0])
    assert [t for t in written if t.endswith("%")] == [
        f"{w:.1%}" for w in weights[order] / weights.sum()
    ]
    assert "2.2 [-4.5, 8.9]" in written  # -10 times -0.22, with a variance of 0.118
    split = res.subgroups("side")
    limits = -10 * split.table.loc[("a", "d"), ["ci_upper", "ci_lower"]]
    np.testing.assert_allclose(diamond(ax)[[0, 2]], limits)
    assert f"= {100 * res.cov_re.iloc[0, 0]:.3g}, I" in written[-1]
    assert f"Between subgroups: Q = {split.test.statistic:.2f} on 1 df" in written[-1]


def test_the_weights_of_groups_equal_metafor():
    # metafor 3.8: weights(rma.mv(random=~1|district/study), type="rowsum"), summed by district.
    res = sy.SlopeMeta(sy.datasets.load("school_calendars"), groups="district").fit()
    weights = [text for text in texts(res.plot_forest().axes[0]) if text.endswith("%")]
    assert weights[:4] == ["6.8%", "9.2%", "8.5%", "9.5%"]
    (ax,) = res.plot_funnel().axes
    assert len(ax.lines) == 2 + 11  # the pooled value, its funnel, and a line for each district


def test_categories_share_a_panel_unless_each_has_its_axes():
    res = cases.rich(method="fixed")()
    (ax,) = res.plot_forest("C(g)").axes
    assert len(marks(ax, "Reported")) == 2 * res.k_studies
    assert texts(ax)[1:3] == ["b", "c"]
    axes = pyplot.subplots(1, 2)[1]
    res.plot_forest("C(g)", ax=axes)
    assert [each.get_title() for each in axes] == ["g: b, against a", "g: c, against a"]
    with pytest.raises(sy.InputError, match="not reported as an amount"):
        res.plot_forest(per={"C(g)": 10})


def test_a_funnel_has_the_estimates_and_contours_about_zero(schools):
    table = sy.datasets.load("hsb_schools").query("term == 'ses'")
    (ax,) = schools.plot_funnel("ses").axes
    np.testing.assert_allclose(marks(ax, "Reported").T, [table.coef, table["cov[ses]"] ** 0.5])
    slopes = [np.divide(*patch.get_xy()[2]) for patch in ax.patches]
    np.testing.assert_allclose(slopes, stats.norm.isf([0.005, 0.025, 0.05]))
    assert ax.yaxis_inverted()
