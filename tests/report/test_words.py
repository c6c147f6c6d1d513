"""Terms in words, forests that fit a page, and a summary's few notes."""

import pickle
from itertools import pairwise

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot

import sm_synth as sy
import sm_synth.formula.api as syf
from sm_synth.base import storage
from sm_synth.design.from_rows import design_from_rows, rows_for
from sm_synth.design.parsing import formula_from_code
from sm_synth.design.words import words_for
from sm_synth.notes import UNSORTED, Caution, Finding, Note, Routine
from sm_synth.report.brief_notes import brief
from tests.support import DATA, people, typed

ROWS = pd.DataFrame(
    {
        "age": np.linspace(30, 80, 12),
        "bmi": np.linspace(20, 36, 12),
        "HDL-C": np.linspace(1, 2, 12),
        "sex": ["female", "male"] * 6,
        "smoker": [0, 1, 1] * 4,
        "band": ["<25", "25-<30", ">=30"] * 4,
    }
)
CONSORTIUM = "The Northern Consortium, site {}, for Longitudinal Studies of Ageing, 2019"


def worded(terms, **given):
    formula = formula_from_code(f"~ {terms}", {"np": np})
    design = design_from_rows(formula, rows_for(formula, ROWS, "the rows"))
    return words_for(design, **given), design.names


@pytest.mark.parametrize(
    ("terms", "last"),
    [
        ("sex", "Sex: male, against female"),
        ("C(sex, Treatment('male'))", "Sex: female, against male"),
        ("0 + sex", "Sex: male"),
        ("C(sex, Sum)", "Sex: female, against the mean of the levels"),
        ("C(band, Treatment('<25'))", "Band 30 or more, against under 25"),
        ("np.log(Q('HDL-C'))", "Log of HDL-C"),
        ("age:smoker", "Age \xd7 smoker"),
        ("age * sex", "Age \xd7 sex (male, against female)"),
        ("I(age ** 2)", "Age squared"),
        ("I(age / 10)", "Age, per 10 units"),
        ("age + I(age / 10)", "Age / 10"),
        ("bs(age, df=2, degree=2)", "Age, spline column 2"),
        ("I(30 <= bmi)", "BMI 30 or more"),
        ("I((bmi >= 25) & (bmi < 30))", "BMI 25 to under 30"),
        ("np.where(sex == 'male', age, 0)", "Age if sex is male, otherwise 0"),
        ("I(bmi / (age - (2 - bmi)))", "BMI / (age \u2212 (2 \u2212 BMI))"),
        ("bs(age, df=3) + bs(age, df=2, degree=2)", "Age, spline column 2 (coding 2)"),
    ],
)
def test_a_coefficient_reads_as_words_of_its_own(terms, last):
    words, names = worded(terms)
    assert words.coefficient(names[-1]) == last
    assert len({*map(words.coefficient, names)}) == len(names)


def test_labels_and_units_reach_every_use_of_a_variable():
    given = {"labels": {"age": "age at entry", "sex[T.male]": "Men"}, "units": {"age": "years"}}
    words, _ = worded("sex + age + np.log(age)", **given)
    assert words.coefficient("age") == "Age at entry, per year"
    assert words.coefficient("age", 10) == "Age at entry, per 10 years"
    assert words.coefficient("age", -5) == "Age at entry, per 5 years lower"
    assert words.coefficient("np.log(age)", 2).endswith("in years), per 2 units")
    assert (words.coefficient("sex[T.male]"), words.term("sex[T.male]")) == ("Men", "Sex")
    criterion = words.condition("age >= 45 and sex == 'male'")
    assert criterion == "age at entry 45 years or more and sex is male"
    assert words.condition("men aged 45-74") == "men aged 45-74"


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"labels": {"smokr": "Smoker"}}, "Did you mean 'smoker'"),
        ({"units": {"age": 10}}, "must be text"),
        ({"labels": ["age"]}, "must be a dict"),
        ({"labels": {"age": "risk", "smoker": "Risk"}}, "the same words"),
    ],
)
def test_bad_labels_are_refused(given, message):
    with pytest.raises(sy.InputError, match=message):
        worded("age + smoker", **given)


@pytest.mark.parametrize("path", sorted((DATA / "saved").glob("*.pickle")), ids=lambda p: p.stem)
def test_a_saved_result_has_words_for_all_that_it_shows(path):
    words = storage.read(path)._words()
    texts = [*map(words.coefficient, words._meanings)]
    assert len(set(texts)) == len(texts) > 0
    assert not any(code in text for text in texts for code in ("[", "np.", "I(", "C(", "@"))


def test_moderators_and_outcomes_take_labels():
    res = storage.read(DATA / "saved" / "SlopeMeta.format3.pickle")
    labels = {"dose": "daily dose", "x": "weight"}
    assert res._words(labels).coefficient("x@dose") == "Weight; change with daily dose"
    assert "could depend on daily dose" in res.methods(labels=labels)
    model = syf.hierarchical_bayes("y + w ~ x", people(40, groups=3), groups="group")
    with pytest.warns(Warning, match="not converged"):
        words = model.fit(8, warmup=2, chains=2, seed=0, progress=False)._words({"w": "waist"})
    assert [*map(words.coefficient, ["y~x", "w~x"])] == ["x, for y", "x, for waist"]


def test_a_category_that_is_pooled_by_itself_keeps_its_reference():
    table = typed("study,term,OR,p,reference_level\nA,g[T.a],1.2,.04,c\nA,g[T.b],1.3,.04,c")
    by_term = pickle.loads(pickle.dumps(sy.SlopeMeta(table).fit_by_term()))
    assert by_term["g[T.b]"]._words().coefficient("g[T.b]") == "g: b, against c"


def test_standardised_coefficients_are_not_per_unit():
    corr = people(40)[["y", "x"]].corr()
    res = syf.moment_ols("y ~ x", sy.Moments(corr, nobs=40)).fit()
    assert res._words(units={"x": "kg"}).coefficient("x") == "x"


def test_the_papers_own_terms_and_baselines_have_words():
    papers = typed(
        "study,term,coef,se,reference_level\nA,x,1.1,.2,\nA,g[T.b],.3,.3,a\nA,g[T.c],.5,.3,a\n"
        "B,w[T.>=2],.4,.3,<2"
    )
    baselines = typed("study,variable,percent,median\nA,g: b,40,\nA,x (kg),,3.1")
    res = syf.gnls("y ~ x + w", papers, reference=people(150), characteristics=baselines).fit()
    res = pickle.loads(pickle.dumps(res))
    words = res._words(units={"w": "cm"})
    assert {words.coefficient(row.name) for row in res._by_study()[3:]} == {
        "g: b, against a",
        "g: c, against a",
        "w 2 cm or more, against under 2 cm",
    }
    axes = res.plot_populations(["g: b", "X"], labels={"x": "mass"}, units={"x": "kg"}).axes
    assert [ax.get_title() for ax in axes[:2]] == ["g is b", "Mass (kg), median"]
    with pytest.raises(sy.InputError, match="no variable 'z'"):
        res.plot_populations("z")


def test_borrowing_can_show_ratios_for_an_amount():
    papers = typed("study,term,OR,ci_lower,ci_upper\nA,x,1.5,1.2,1.875")
    rows = people(120).assign(y=lambda frame: 1 * (frame.y > frame.y.median()))
    res = syf.logit_gnls("y ~ x", papers, reference=rows).fit("adaptive")
    (ax,) = res.plot_borrowing(ratios=True, per={"x": 2}, units={"x": "kg"}).axes
    assert (ax.get_title(), ax.get_xlabel()) == ("x, per 2 kg", "Odds ratio (95% CI)")
    np.testing.assert_allclose(ax.lines[-2].get_xdata(), np.exp(2 * res.conf_int().loc["x"]))


def review(count, terms=("age",)):
    names = [CONSORTIUM.format(i) if i < 2 else f"Lee {1950 + i}" for i in range(count)]
    table = pd.DataFrame({"study": names}).merge(pd.Series(terms, name="term"), how="cross")
    table = table.assign(OR=np.linspace(1.1, 1.6, len(table)), p=0.04).head(count + 1)
    return sy.SlopeMeta(table).fit("fixed")


@pytest.mark.parametrize("count", [3, 60])
def test_a_forest_of_one_term_fits_a_page_and_nothing_collides(count):
    figure = review(count).plot_forest(ratios=True, per={"age": 10}, units={"age": "years"})
    (ax,) = figure.axes
    assert figure.get_figwidth() == 6.5
    assert figure.get_figheight() <= 9
    assert (ax.get_title(), ax.get_xlabel()) == ("Age, per 10 years", "Odds ratio (95% CI)")
    names = ax.get_yticklabels()
    assert len({name.get_text() for name in names}) == count + 1
    assert min(name.get_size() for name in names) >= 6.5
    boxes = [name.get_window_extent() for name in names]
    assert all(box.x0 >= 0 and box.x1 <= ax.bbox.x0 for box in boxes)
    assert all(above.y0 >= below.y1 - 1 for above, below in pairwise(boxes))
    assert max(text.get_window_extent().x1 for text in ax.texts) <= figure.bbox.x1


def test_axes_that_share_their_rows_keep_each_estimate_at_its_study():
    table = typed("study,term,OR,p\nA,a,1.2,.04\nB,a,1.3,.04\nB,b,30,.04")
    axes = pyplot.subplots(2, 1, sharey=True)[1]
    sy.SlopeMeta(table).fit("fixed").plot_forest(ax=axes, ratios=True)
    (reported,) = (marks for marks in axes[1].collections if marks.get_label() == "Reported")
    heights = {name.get_text(): name.get_position()[1] for name in axes[1].get_yticklabels()}
    np.testing.assert_allclose(reported.get_offsets(), [[30, heights["B"]]])
    assert any(text.get_text().startswith("30.00 [1.17, ") for text in axes[1].texts)


def test_a_summary_keeps_the_seven_most_serious_notes_and_counts_the_rest():
    res = review(3)
    res.notes = [
        *(Note(f"Aside {j}.", code=f"aside-{j}") for j in range(6)),
        Routine("Logged.", code="logged"),
        Note("Rests on this.", code="rests", in_methods=True),
        Finding("Seen.", code="seen"),
        *(Caution(f"{study} is odd.", code="odd", advice="Check.") for study in "AB"),
    ]
    lines = str(res.summary()).partition("Notes:")[2].splitlines()
    numbered = [line[4:] for line in lines if line.startswith("[")]
    assert numbered[:4] == ["A is odd. B is odd. Check.", "Seen.", "Rests on this.", "Aside 0."]
    assert len(numbered) == 7
    assert lines[-1].startswith("Not shown: 2 assumptions and 1 routine note. See notes")
    assert len(res.notes) == 11


@pytest.mark.parametrize(
    ("kind", "code"), [(Caution, "sort-{}"), (Caution, "one"), (Note, UNSORTED)]
)
def test_nothing_that_may_be_a_caution_is_left_out(kind, code):
    notes = [kind(f"Doubt {j}.", code=code.format(j), advice=f"Do {j}.") for j in range(12)]
    entries, left_out = brief(notes)
    assert len(entries) <= 7
    assert " ".join(entry.text for entry in entries) == " ".join(notes)
    assert not left_out
