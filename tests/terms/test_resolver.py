"""One literature has one meaning, however it is spelled and whichever way it comes in."""

import io
import warnings

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from statsmodels.tools.sm_exceptions import ValueWarning

import sm_synth as sy
import sm_synth.formula.api as syf
from tests.support import group_fits, misfitting, noted, people, refused, typed


def rows(n, seed):
    frame = people(n, seed=seed)
    return frame.assign(s=(frame.h == "yes").astype(int), y=frame.y + (frame.h == "yes"))


MODEL = "y ~ C(g, Treatment('a')) + C(code, Treatment(1)) + C(s, Treatment(0)) + np.log(w)"
MODEL += " + x + x:np.log(w)"
SAMPLES = [rows(150, seed) for seed in range(4)]
REFERENCE, NEW = rows(200, 9), rows(8, 10)
LEVELS = {"g": ["a", "b", "c"], "code": [1, 2, 10], "s": [0, 1]}
ANY_LEVEL = [
    "{v}[T.{l}]",
    "C({v})[T.{l}]",
    "{V}[T.{l}]",
    "factor({v}){l}",
    "{v}{l}",
    "C( {v} )[t.{l}]",
]
LEVEL_STYLES = {
    "g": [*ANY_LEVEL, "g[T.{L}]", "Q('g')[T.{l}]", "column"],
    "code": [*ANY_LEVEL, "{l}.code", "C(code)[T.{l}.0]", "column"],
    "s": [*ANY_LEVEL, "{l}.s", "s[T.{truth}]", "s{TRUTH}", "column"],
}
PLAIN_STYLES = {
    "Intercept": ["Intercept", "(Intercept)", "_cons", "const"],
    "x": ["x", "X", "I(x)", "Q('x')", "x per 10 units"],
    "np.log(w)": ["np.log(w)", "log(w)", "ln(w)", "LOG( W )"],
    "x:np.log(w)": ["x:np.log(w)", "log(w):x", "X \xd7 ln(w)"],
}


def paper(draw, i):
    """Fit one sample against any reference levels, and spell its rows in any way."""
    references = {v: draw(st.sampled_from(levels)) for v, levels in LEVELS.items()}
    coded = " + ".join(f"C({v}, Treatment({level!r}))" for v, level in references.items())
    fit = smf.ols(f"y ~ {coded} + np.log(w) + x + x:np.log(w)", SAMPLES[i]).fit()
    styles = {v: draw(st.sampled_from(own)) for v, own in (LEVEL_STYLES | PLAIN_STYLES).items()}
    table = []
    for name in fit.params.index:
        row = {"study": f"S{i}", "term": styles.get(name)}
        if name not in styles:
            v, level = name[2:].partition(",")[0], name.partition("[T.")[2][:-1]
            truth = str(level == "1")
            words = {"V": v.upper(), "L": level.upper(), "truth": truth, "TRUTH": truth.upper()}
            row |= {"term": styles[v].format(v=v, l=level, **words)}
            if styles[v] == "column":
                row |= {"term": v, "level": level}
            if styles[v] == "column" or draw(st.booleans()):
                row |= {"reference_level": str(references[v])}
        table.append(row)
    unit = np.array([10.0 if "per" in row["term"] else 1.0 for row in table])
    unit[fit.params.index == "x:np.log(w)"] *= unit[fit.params.index == "x"]  # in its model's units
    frame = pd.DataFrame(table).reindex(columns=["study", "term", "level", "reference_level"])
    frame["coef"] = fit.params.to_numpy() * unit
    labels = frame.term.where(
        frame.level.isna(), frame.term + "[T." + frame.level.astype(str) + "]"
    )
    cov = pd.DataFrame(fit.cov_params().to_numpy() * np.outer(unit, unit), labels, labels)

    route = draw(st.sampled_from(["fit", "code", "table"]))
    if route == "fit":
        return sy.Study.from_results(fit, f"S{i}")
    if route == "code":
        params = pd.Series(frame.coef.to_numpy(), labels)
        return sy.Study(f"S{i}", params, cov=cov, reference_levels=references)
    frame = frame.join(cov.reset_index(drop=True).rename(columns="cov[{}]".format))
    return frame.iloc[draw(st.permutations(range(len(frame))))]


@st.composite
def literature(draw):
    papers = [paper(draw, i) for i in range(len(SAMPLES))]
    frames = [own for own in papers if isinstance(own, pd.DataFrame)]
    studies = [own for own in papers if isinstance(own, sy.Study)]
    if frames:
        table = pd.concat(frames, ignore_index=True)
        studies += sy.read_studies(
            table if draw(st.booleans()) else typed(table.to_csv(index=False))
        )
    studies = sy.Studies(sorted(studies, key=lambda study: study.name))
    return draw(st.sampled_from([studies, studies.to_frame(), io.StringIO(studies.to_csv())]))


def everything(res):
    """Return all that a fit shows, in the order of its names: letter case moves a level."""
    forest = res._by_study()
    names = [row.name.lower().replace("true", "1") for row in forest]
    at = np.argsort(names)
    assert [row.name for row in forest] == list(res.params.index)
    return {
        "names": sorted(names),
        "params": res.params.iloc[at],
        "cov": res.cov_params().iloc[at, at],
        "studies": res._reporting()[at],
        "i2": res.i2.iloc[at],
        "qe": [res.qe.statistic, res.qe_slopes.statistic],
        "forest": np.concatenate([values for j in at for values in forest[j][2:5]]),
        "predictions": res.predict(NEW, se=True),
    }


def both(data):
    studies = data if isinstance(data, sy.Studies | list) else sy.read_studies(data)
    return [
        everything(syf.slope_meta(MODEL, studies, reference=REFERENCE).fit("fixed")),
        everything(syf.gnls(MODEL + " + I(x ** 2)", studies, reference=REFERENCE).fit()),
    ]


@pytest.fixture(scope="module")
def tidy():
    return both(
        [sy.Study.from_results(smf.ols(MODEL, own).fit(), f"S{i}") for i, own in enumerate(SAMPLES)]
    )


@settings(max_examples=40)
@given(data=literature())
def test_any_spelling_reference_level_and_route_give_one_fit(tidy, data):
    for found, wanted in zip(both(data), tidy, strict=True):
        assert found.pop("names") == wanted["names"]
        for name, values in found.items():
            assert_allclose(values, wanted[name], rtol=1e-6, atol=1e-9, err_msg=name)


def test_spellings_of_one_term_count_as_one_in_gnls():
    formulas = ["y ~ g + np.log(w)", *["y ~ C(g) + np.log(w)"] * 3]
    fits = [smf.ols(own, frame).fit() for own, frame in zip(formulas, SAMPLES, strict=True)]
    table = sy.Studies(sy.Study.from_results(fit, f"S{i}") for i, fit in enumerate(fits)).to_frame()
    table.loc[table.study != "S0", "term"] = table.term.str.replace("np.log", "log")
    res = syf.gnls(
        "y ~ g + np.log(w) + x", table.drop(columns="formula"), reference=REFERENCE
    ).fit()
    assert res.summary2().tables[3]["studies"].tolist() == [5, 5, 5, 5, 1]
    titles = [ax.get_title() for ax in res.plot_forest().axes]
    assert titles == ["Intercept", "g, against a", "Log of w", "x"]


@misfitting
def test_a_level_that_cannot_be_converted_has_a_panel_of_its_own():
    table = "study,term,coef,se,reference_level\nA,g[T.c],1,.2,b\nB,g[T.c],0,.2,a"
    res = syf.gnls("y ~ g", typed(table), reference=REFERENCE).fit()
    assert [row.name for row in res._by_study()][2:] == ["g[T.c]", "g[T.c] vs b"]
    assert res._reporting().tolist() == [1, 1, 2]


@pytest.mark.parametrize("other", ["s[T.True]", "sTRUE", "s[T.true]"])
def test_true_is_one(other):
    table = f"study,term,coef,se\nA,Intercept,0,1\nA,s[T.1],1,1\nB,{other},3,1\nC,s,5,1"
    res = syf.slope_meta("y ~ s", typed(table)).fit("fixed")
    assert_allclose(res.params, [0, 3])
    for new in ([True, False], [1, 0], [1.0, 0.0]):
        assert_allclose(res.predict({"s": new}), [3, 0])


def test_yes_is_one_where_the_rows_are_zero_and_one():
    table = "study,term,level,coef,se\nA,s,No,ref,\nA,s,Yes,1.2,.2"
    res = syf.gnls("y ~ s + x", typed(table), reference=REFERENCE).fit()
    plain = syf.gnls("y ~ s + x", typed("study,term,coef,se\nA,s,1.2,.2"), reference=REFERENCE)
    assert_allclose(res.params, plain.fit().params)
    assert noted(res, "yes is taken to be 1")


def test_a_level_in_another_letter_case_is_refused_at_once_or_predicts():
    table = "study,term,coef,se,reference_level\nA,Intercept,1,1,\nA,g[T.B],2,1,{}"
    with refused("'A'", "There is one reference level"):
        syf.slope_meta("y ~ g", typed(table.format("b")))
    with refused("'A'"):
        syf.slope_meta("y ~ C(g, Treatment('b'))", typed(table.format("")))
    two = REFERENCE[REFERENCE.g != "c"]
    for reference, stated in ((None, "a"), (two, "")):
        res = syf.slope_meta("y ~ g", typed(table.format(stated)), reference=reference).fit()
        assert_allclose(res.predict({"g": ["a", "b"]}), [1, 3])


def test_levels_that_a_fit_holds_side_by_side_stay_apart():
    frame = people().assign(g=lambda f: f.g.map({"a": "B", "b": "b", "c": "c"}))
    fit = smf.ols("y ~ g", frame).fit()
    res = syf.slope_meta("y ~ g", [sy.Study.from_results(fit, "A")]).fit("fixed")
    assert_allclose(res.predict(frame), fit.predict(frame))


@pytest.mark.parametrize(
    "formula", ["y ~ g:h", "y ~ C(k, Treatment(0))", "y ~ C(k, Treatment(-1))"]
)
def test_codings_as_patsy_makes_them(formula):
    frame = people().assign(k=lambda f: f.code.replace(10, 3))
    studies, whole = group_fits(formula, frame), smf.ols(formula, frame).fit()
    table = sy.Studies(studies).to_frame()
    for data in (
        studies,
        table.drop(columns=["formula"]),
        table.drop(columns=["formula", "reference_level"]),
    ):
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", ".*no study reports. It is taken as their reference")
            res = syf.slope_meta(formula, data).fit("pooled_mse")
            assert list(res.params.index) == list(whole.params.index)
            assert_allclose(res.predict(frame), whole.predict(frame))
        gnls = syf.gnls(formula, data, reference=frame, include_reference=False).fit()
        assert_allclose(gnls.params, whole.params, atol=0.05)


def test_gnls_warns_where_the_studies_are_no_guide_to_a_reference():
    table = "study,term,coef,se,reference_level\nA,g[T.c],0,1,a\nB,g[T.c],0,1,b\nC,g[T.c],0,1,"
    with pytest.warns(ValueWarning, match="'C'.*assumed to be 'a'"):
        syf.gnls("y ~ g", typed(table), reference=REFERENCE)


def test_terms_are_chosen_in_any_spelling():
    res = syf.slope_meta("y ~ C(g) + np.log(w)", group_fits("y ~ g + np.log(w)", people())).fit()
    figure = res.plot_forest(["LN(w)", "factor(G)B"])
    assert [ax.get_title() for ax in figure.axes] == ["Log of w", "g: b, against a"]
