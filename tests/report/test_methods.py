"""methods() says what the fit did, cites what it used, and calls each ratio by its name."""

import pickle
import sys

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy.special import expit
from statsmodels.tools.sm_exceptions import ValueWarning

import sm_synth as sy
from sm_synth.evidence.links import Link
from tests.support import Page, copied, random_studies, refused

pytestmark = copied

COEF = np.array([0.45, 0.9, 0.2, 0.7, 0.55, 0.1])
SE = np.array([0.12, 0.3, 0.2, 0.15, 0.25, 0.1])
ONE_TERM = pd.DataFrame({"study": [*"ABCDEF"], "term": "x", "coef": COEF, "se": SE})
RATIOS = ONE_TERM[["study", "term"]].assign(
    estimate=np.exp(COEF), ci_lower=np.exp(COEF - 1.96 * SE), ci_upper=np.exp(COEF + 1.96 * SE)
)

_RNG = np.random.default_rng(1)
ROWS = pd.DataFrame({"age": _RNG.normal(55, 10, 300), "bmi": _RNG.normal(27, 4, 300)})
_ETA = 0.04 * (ROWS.age - 55) + 0.08 * (ROWS.bmi - 27)
ROWS["y"] = 1 * (_RNG.random(300) < expit(_ETA - 1))
ROWS["count"] = _RNG.poisson(np.exp(_ETA))
ROWS["level"] = _ETA + _RNG.normal(size=300)
PAPERS = pd.DataFrame(
    [
        (f"P{j}", term, coef * multiple, se, 2000)
        for j, multiple in enumerate([1, 0.9, 1.1, 1.05, 0.95] * 2)
        for term, coef, se in [("age", 0.04, 0.006), ("bmi", 0.08, 0.015)]
    ],
    columns=["study", "term", "coef", "se", "n"],
)


def logistic(papers=PAPERS, **options):
    return sy.LogitGNLS.from_formula("y ~ age + bmi", papers, reference=ROWS, **options)


def poisson(papers, **options):
    family = sm.families.Poisson()
    formula = "count ~ age + bmi"
    return sy.GNLS.from_formula(formula, papers, reference=ROWS, family=family, **options).fit()


def first_authors(res):
    references = res.methods().split("References\n")[1].splitlines()
    return {reference.split()[0] for reference in references} - {"Higgins"}


def axis(res, term):
    pyplot = pytest.importorskip("matplotlib.pyplot")
    figure = res.plot_forest(term, ratios=True)
    pyplot.close(figure)
    return figure.axes[0].get_xlabel()


def test_a_name_is_no_citation():
    named = PAPERS.replace({"P0": "Zhou et al. 2009"}).assign(se=lambda d: d.se.mask(d.index < 2))
    res = logistic(named).fit()
    assert "'Zhou et al. 2009'" in res.methods()
    assert first_authors(res) == {"Yoneoka"}
    grouped = ONE_TERM.assign(**{"Rubin 1987": [*"aabbcc"]})
    assert first_authors(sy.SlopeMeta(grouped, groups="Rubin 1987").fit(cov_type="model")) == {
        "Sera"
    }


def test_a_name_is_no_moderator_and_no_assumption():
    res = sy.SlopeMeta(ONE_TERM.assign(term="Q('taken@home')")).fit(cov_type="CR2")
    assert "meta-regression" not in res.methods()
    assert "degrees of freedom, where" not in res.methods()
    moderated = sy.SlopeMeta(ONE_TERM.assign(g=[*"aabbcc"]), moderators="~ C(g)").fit()
    assert "could depend on g (meta-regression)" in moderated.methods()


@pytest.mark.parametrize(
    ("table", "method", "authors"),
    [
        (random_studies(0, gaps=0), "fixed", {"Becker"}),
        (random_studies(0, gaps=0), "reml", {"Jackson"}),
        (random_studies(0, gaps=0), "riley", {"Riley"}),
        (ONE_TERM, "fixed", set()),
        (ONE_TERM, "reml", {"Viechtbauer"}),
        (ONE_TERM, "riley", {"Viechtbauer"}),
    ],
)
def test_an_estimator_cites_the_work_that_describes_it(table, method, authors):
    assert first_authors(sy.SlopeMeta(table).fit(method)) == authors


def test_the_projections_are_told_apart():
    exact, probit = (logistic(projection=how).fit().methods() for how in ("exact", "probit"))
    assert "score equations" in exact
    assert "closed form" not in exact
    assert "closed form" in probit
    assert "score equations" not in probit


@pytest.mark.parametrize("turned", [[], ["P0"], ["P1", "P4"]])
def test_every_outlier_is_named(turned):
    papers = PAPERS.assign(coef=PAPERS.coef.mask(PAPERS.study.isin(turned), -PAPERS.coef))
    res = logistic(papers).fit("adaptive")
    said = res.methods().split("outlier")[-1].partition("The studies could")[0]
    assert [name for name in PAPERS.study.unique() if name in said] == turned
    assert ("No study" in said) == (not turned)


def test_what_was_skipped_is_no_assumption():
    blank = ONE_TERM.assign(coef=[*COEF[:5], None], se=[*SE[:5], None])
    assert "skipped" not in sy.SlopeMeta(blank).fit().methods()
    bare = pd.DataFrame({"study": ["P0"], "term": "Intercept", "coef": -5.0})
    res = logistic(pd.concat([bare, PAPERS.drop(columns="n")], ignore_index=True)).fit()
    assert [note.study for note in res.notes if note[:16] == "The intercept of"] == ["P0"]
    assert "skipped" not in res.methods()


@pytest.mark.parametrize(
    ("measure", "name"),
    [("OR", "odds ratio"), ("IRR", "rate ratio"), ("PR", "prevalence ratio"), ("RR", "risk ratio")],
)
def test_a_ratio_is_called_by_its_name(measure, name):
    res = pickle.loads(pickle.dumps(sy.SlopeMeta(RATIOS.assign(measure=measure)).fit()))
    assert f"as log {name}s," in res.methods()
    assert ("risk ratio" in res.methods()) == (measure == "RR")
    assert axis(res, "x") == f"{name.capitalize()} (95% CI)"


def test_mixed_ratios_have_no_one_name_but_their_subgroups_do():
    with pytest.warns(ValueWarning):
        model = sy.SlopeMeta(RATIOS.assign(measure=["OR", "HR"] * 3, kind=[*"ab"] * 3))
    res = model.fit("fixed")
    assert "as log odds ratios and log hazard ratios," in res.methods()
    assert axis(res, "x") == "Ratio (95% CI)"
    assert res.subgroups("kind").fits["b"]._ratio_name == "hazard ratio"


def test_a_report_shows_ratios_of_no_stated_kind_and_no_exponent_of_a_difference(monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib.pyplot", None)
    ratios = sy.SlopeMeta(RATIOS.rename(columns={"estimate": "ratio"})).fit()
    assert "Ratio (95% CI)" in Page(ratios).text
    assert "Coefficient (95% CI)" in Page(sy.SlopeMeta(ONE_TERM).fit()).text
    res = sy.SlopeMeta(ONE_TERM.assign(measure="MD")).fit()
    assert "Mean difference (95% CI)" in Page(res).text
    assert "as mean differences," in res.methods()
    with pytest.warns(ValueWarning, match="exponent is no ratio"):
        res.ratios()


@pytest.mark.parametrize(("exposure", "name"), [(np.full(300, 2.0), "rate ratio"), (None, "ratio")])
def test_a_poisson_model_gives_no_risk_ratio_unless_its_studies_say_so(exposure, name):
    fit = smf.poisson("count ~ age + bmi", ROWS, exposure=exposure).fit(disp=False)
    studies = [sy.Study.from_results(fit, "A")]
    assert sy.SlopeMeta(studies).fit("fixed")._ratio_name == name
    assert poisson(studies, exposure=exposure)._ratio_name == name


@pytest.mark.parametrize("measure", ["IRR", "PR"])
def test_gnls_takes_a_rate_or_prevalence_ratio_as_a_risk_ratio(measure):
    def stating(name):
        return PAPERS.assign(measure=f"log {name}")

    assert_allclose(poisson(stating(measure)).params, poisson(stating("RR")).params)
    assert (
        list(logistic(stating(measure))._problem.models) == logistic(stating("RR"))._problem.models
    )
    with refused({"IRR": "its rate ratio", "PR": "its prevalence ratio"}[measure], "Poisson"):
        sy.GNLS.from_formula("level ~ age + bmi", stating(measure), reference=ROWS)


def test_a_curve_and_a_poisson_model_keep_the_name_of_their_ratios():
    doses = pd.DataFrame(
        {"study": [*"AAABBB"], "dose": [0, 1, 2] * 2, "IRR": [1, 1.2, 1.5, 1, 1.1, 1.4]}
    ).assign(
        ci_lower=lambda d: d.IRR.where(d.dose > 0) / 1.3, ci_upper=lambda d: d.IRR**2 / d.ci_lower
    )
    curve = pickle.loads(pickle.dumps(sy.DoseResponse(doses).fit("fixed")))
    assert "4 log rate ratios from 2 studies" in curve.methods()
    assert "derived from its counts" not in curve.methods()
    full = pickle.loads(pickle.dumps(poisson(PAPERS.assign(measure="log PR"))))
    assert "Its slopes are log prevalence ratios." in full.methods()


def test_gnls_warns_of_differences_that_are_not_its_coefficients():
    def linear(papers):
        return sy.GNLS.from_formula("level ~ age + bmi", papers, reference=ROWS)

    def second(measure):
        return PAPERS.assign(measure=np.where(PAPERS.study == "P1", measure, None))

    assert_allclose(linear(second("MD")).fit().params, linear(PAPERS).fit().params)
    for make, measure in [(logistic, "MD"), (logistic, "SMD"), (linear, "SMD")]:
        with pytest.warns(ValueWarning, match="Study 'P1': its .*mean differences are taken"):
            notes = make(second(measure))._problem.notes
        assert [n.study for n in notes if getattr(n, "code", "") == "measure-unlike-link"] == ["P1"]
    advised = logistic(second("MD").assign(link=np.where(PAPERS.study == "P1", "identity", None)))
    assert {model.link for model in advised._problem.models} == {"logit", "identity"}


def test_a_link_of_any_family_can_be_sent_to_a_worker():
    assert pickle.loads(pickle.dumps(Link("gamma-log"))).gives_ratios
    assert pickle.loads(pickle.dumps(Link.COX)) is Link.COX
