"""Numbers check words: a wrong unit, ratios under coef, an impossible error, a slip in a row."""

import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy.special import expit
from statsmodels.tools.sm_exceptions import ValueWarning

import sm_synth as sy
from sm_synth.evidence.measures import Measure
from tests.support import noted, refused

UNIT, ERROR, RATIOS = "effect-in-another-unit", "implausible-standard-error", "look-like-ratios"


def people(n=300):
    rng = np.random.default_rng(1)
    rows = pd.DataFrame(
        {
            "age": rng.normal(55, 10, n).round(),
            "bmi": rng.normal(27, 4, n).round(1),
            "male": rng.integers(2, size=n),
        }
    )
    eta = 0.04 * (rows.age - 55) + 0.08 * (rows.bmi - 27) + 0.4 * rows.male
    return rows.assign(
        y=rng.binomial(1, expit(eta - 1.5)),
        time=rng.exponential(np.exp(-eta)),
        event=rng.binomial(1, 0.3, n),
        count=rng.poisson(np.exp(eta - 1.5)),
        score=eta + rng.normal(0, 2.5, n),
    )


ROWS = people()
PAPERS = pd.DataFrame(
    [
        (study, term, coef * factor, se, 2000)
        for study, factor in zip("ABCD", [1, 0.9, 1.1, 1.05], strict=True)
        for term, coef, se in [("age", 0.04, 0.006), ("bmi", 0.08, 0.015), ("male", 0.4, 0.11)]
    ],
    columns=["study", "term", "coef", "se", "n"],
)
FIRST, AGE = PAPERS.study == "A", PAPERS.term == "age"


def make(kind, papers=PAPERS, rows=ROWS, **options):
    if kind == "pooled":
        return sy.SlopeMeta(papers, **options)
    model, outcome, more = {
        "logit": (sy.LogitGNLS, "y", {}),
        "linear": (sy.GNLS, "score", {}),
        "poisson": (sy.GNLS, "count", {"family": sm.families.Poisson()}),
        "cox": (sy.CoxGNLS, "time", {"status": "event"}),
    }[kind]
    formula = f"{outcome} ~ age + bmi + male"
    return model.from_formula(formula, papers, reference=rows, **more, **options)


def slips(*arguments, **options):
    """Return the notes that making a model warns of."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        notes = make(*arguments, **options)._problem.notes
    notes = [note for note in notes if note in {str(warning.message) for warning in caught}]
    assert len(notes) == len(caught)
    return notes


def places(notes):
    return [(note.code, note.study, note.term) for note in notes]


def times(factor, rows, *columns, papers=PAPERS):
    return papers.assign(
        **{name: papers[name].mask(rows, factor * papers[name]) for name in columns}
    )


def as_ratios(rows, papers=PAPERS):
    return papers.assign(coef=papers.coef.mask(rows, np.exp(papers.coef)))


@pytest.mark.parametrize("kind", ["logit", "linear", "poisson", "cox", "pooled"])
def test_each_model_names_the_study_and_the_term(kind):
    assert not slips(kind)
    assert places(slips(kind, times(10, FIRST & AGE, "coef", "se"))) == [(UNIT, "A", "age")]
    assert places(slips(kind, times(1 / 38, FIRST & AGE, "coef", "se"))) == [(ERROR, "A", "age")]
    (note,) = slips(kind, times(0.01, FIRST, "se"))
    assert (note.code, note.study) == (ERROR, "A")
    assert all(repr(term) in note for term in ("age", "bmi", "male"))


@pytest.mark.parametrize("kind", ["logit", "linear", "cox"])
def test_a_unit_that_every_paper_shares_is_seen_in_the_reference(kind):
    (note,) = slips(kind, PAPERS.assign(se=np.nan), ROWS.assign(age=12 * ROWS.age))
    assert (note.code, note.term) == (UNIT, "age")
    assert all(repr(study) in note for study in "ABCD")


def test_a_shared_unit_is_seen_without_an_outcome_and_in_small_errors():
    months = ROWS.drop(columns=["time", "event"]).assign(age=12 * ROWS.age)
    (note,) = slips("cox", PAPERS.assign(se=np.nan, events=400), months)
    # The largest is 0.044 for each month, and the SD of age is about 110 months.
    assert f"0.044 comes to {0.044 * months.age.std():.1f}"[:-1] in note
    (note,) = slips("logit", PAPERS, ROWS.assign(bmi=ROWS.bmi / 10))
    assert (note.code, note.term) == (ERROR, "bmi")


def test_slopes_are_compared_between_studies_with_no_rows_and_no_n():
    bare = PAPERS.drop(columns="n")
    (note,) = slips("pooled", times(10, FIRST & AGE, "coef", papers=bare))
    assert "0.4 is about 9.5 times the other studies'" in note  # their median is 0.042
    (note,) = slips("pooled", times(100, FIRST & AGE, "se", papers=bare))
    assert "0.6 is 100 times the other studies'." in note
    halves = times(38.67, AGE & (PAPERS.study > "B"), "coef", "se")
    assert {note.term for note in slips("pooled", halves)} == {"age"}


def test_the_advice_on_units_leads_to_the_right_number():
    decades = times(10, FIRST & AGE, "coef", "se")
    assert "under per" in slips("pooled", decades)[0].advice
    mended = make("pooled", decades.assign(per=np.where(FIRST & AGE, 10, 1))).fit("fixed")
    assert_allclose(mended.params["age"], 0.04 * np.mean([1, 0.9, 1.1, 1.05]))


@pytest.mark.parametrize("kind", ["logit", "poisson", "cox", "pooled"])
def test_ratios_under_coef_are_warned_of_once(kind):
    assert places(slips(kind, as_ratios(FIRST))) == [(RATIOS, "A", None)]
    (note,) = slips(kind, as_ratios(PAPERS.n > 0))
    assert note.code == RATIOS
    assert "studies 'A', 'B', 'C', 'D'" in note


def test_the_advice_on_ratios_leads_to_the_right_number():
    ratios = as_ratios(PAPERS.n > 0)
    mended = make("pooled", ratios.rename(columns={"coef": "OR"})).fit("fixed")
    assert_allclose(mended.params["male"], 0.4 * np.mean([1, 0.9, 1.1, 1.05]))
    assert not slips("pooled", ratios.assign(link="identity"))


def test_what_unlike_studies_truly_print_passes():
    def one_term(**columns):
        return pd.DataFrame({"study": list("ABCDE"), "term": "x", **columns})

    for table in (
        # A cohort of a rare outcome beside case-control studies, and a large trial that finds none.
        one_term(coef=0.4, se=[0.1, 0.12, 0.1, 0.15, 0.1], n=[500, 400, 600, 300, 400_000]),
        one_term(coef=[0.9, 1.2, 0.7, 1, 0.01], se=[0.4, 0.5, 0.3, 0.4, 0.02]),
        # Precise odds ratios whose logarithms are near 1.
        one_term(OR=[2.6, 2.7, 2.8, 2.7, 2.5], se=0.01),
    ):
        assert not slips("pooled", table)
    doses = one_term(coef=[0.1, 0.12, 0.09, 0.11, 2.0], se=0.02, dose=[1, 1, 1, 1, 20])
    assert not slips("pooled", doses, moderators="~ dose")


def test_the_note_is_in_the_results_and_is_not_repeated_by_imputations_or_folds():
    rows = ROWS.assign(bmi=ROWS.bmi.mask(ROWS.index % 20 == 0))
    imputations = [rows.fillna(26.0), rows.fillna(28.0)]
    with pytest.warns(ValueWarning, match="Study 'A', term 'age'") as caught:
        model = make("logit", times(100, FIRST & AGE, "se"), imputations)
    assert len(caught) == 1
    res = model.fit()
    assert noted(pickle.loads(pickle.dumps(res)), "Study 'A', term 'age'", "standard error 0.6")
    assert len(res.cross_validate(folds=2)) == 2


@pytest.mark.parametrize(
    ("name", "values", "words"),
    [
        ("bmi", [275], "'bmi' is 275 in 1 row (row 7)"),
        ("bmi", [2.7], "'bmi' is 2.7 in 1 row (row 7)"),
        ("age", [1961, 1974], "'age' is 1961 or 1974 in 2 rows (rows 7, 8)"),
        ("male", [11], "'male' is 11 in 1 row (row 7)"),
        ("bmi", [999, 275], "'bmi' is 275 or 999 in 2 rows (rows 7, 8)"),
        ("score", [-120], "'score' is -120 in 1 row (row 7)"),
    ],
)
def test_a_slip_in_the_reference_is_named_once(name, values, words):
    rows = ROWS.astype(float)
    rows.loc[7 : 6 + len(values), name] = values
    (note,) = slips("linear", PAPERS, rows)
    assert words in note
    assert note.term == name


def test_a_long_tail_is_no_slip():
    rng = np.random.default_rng(0)
    for _ in range(5):
        marker = rng.lognormal(0, 1.5, len(ROWS))
        rows = ROWS.assign(
            site=ROWS.index % 3, a=marker, b=marker * (ROWS.index % 15 == 0), c=marker - 2
        )
        sy.HierarchicalBayes.from_formula("score ~ a + b + c", rows, groups="site")
    with pytest.warns(ValueWarning, match=r"In data, 'bmi' is 275 in 1 row \(row 7\)"):
        sy.HierarchicalBayes(
            rows.assign(bmi=rows.bmi.mask(rows.index == 7, 275)),
            ["bmi"],
            outcome="score",
            groups="site",
        )


@pytest.mark.parametrize("kind", ["logit", "cox", "moments", "hierarchical"])
def test_new_rows_are_held_against_the_models_own(kind):
    if kind == "moments":
        model = sy.MomentOLS(sy.Moments.from_data(ROWS), ["age", "bmi"], outcome="score")
    elif kind == "hierarchical":
        model = sy.HierarchicalBayes(ROWS, ["age", "bmi"], outcome="score", groups="male")
    else:
        model = make(kind)
    params, new = np.zeros(len(model.exog_names)), ROWS[:20]
    model.predict(params, new.assign(age=np.linspace(18, 100, 20)))
    for changed, words in (
        (new.assign(bmi=new.bmi / 10), "values of 'bmi' are about 1/(9|10)"),
        (new.assign(age=new.age * 12), "values of 'age' are about 1[123] times"),
        (new.assign(bmi=new.bmi.mask(new.index == 3, 275)), r"'bmi' is 275 in 1 row \(row 3\)"),
        ({"age": 660, "bmi": 25, "male": 1}, "'age' is 660"),
    ):
        with pytest.warns(ValueWarning, match=words) as caught:
            model.predict(params, changed)
        assert len(caught) == 1


def test_validate_checks_its_rows_until_the_data_are_removed():
    res, months = make("logit").fit(), ROWS.assign(age=12 * ROWS.age)
    with pytest.warns(ValueWarning, match="'age'"):
        pickle.loads(pickle.dumps(res)).validate(months)
    with pytest.warns(ValueWarning, match="'age'"):
        before = res.predict(months)
    res.remove_data()
    assert res.predict(months).equals(before)


def measured(*measures, terms="xxxx", **options):
    table = pd.DataFrame({"study": list("ABCD"), "term": list(terms), "coef": 0.3, "se": 0.1})
    table["measure"] = [name if name.endswith("md") else f"log {name}" for name in measures]
    model = sy.SlopeMeta(table, **options)
    return {note.code: note for note in model.fit("fixed").notes}


def test_differences_and_ratios_of_one_term_are_refused():
    for difference, ratio in (("md", "or"), ("smd", "hr")):
        measures = difference, difference, ratio, ratio
        with refused("Term 'x'", "difference in studies 'A', 'B'", "ratio in studies 'C', 'D'"):
            measured(*measures, terms="xxXX")
    with pytest.warns(ValueWarning, match="scales differ"):
        measured(*measures, moderators="~ measure")


@pytest.mark.parametrize("pair", [("md", "smd"), ("or", "irr")])
def test_measures_on_two_scales_are_warned_of_by_study(pair):
    with pytest.warns(ValueWarning, match=f"{Measure(pair[1]).prose} in study 'D'"):
        assert measured(*[pair[0]] * 3, pair[1])["measures-differ"].in_methods


def test_measures_on_one_scale_or_of_two_terms_pass():
    note = measured("rr", "rr", "irr", "pr")["log-scale"]
    assert "prevalence ratio and the rate ratio and the risk ratio" in note
    assert "measures-differ" not in measured("md", "md", "smd", "smd", terms="xxzz")


def test_a_study_that_is_given_no_say_is_no_slip():
    assert not slips("logit", PAPERS[FIRST].assign(se=1e6))


def test_a_sheets_measures_reach_the_check():
    sheet = pd.DataFrame({"study": list("ABCD"), "term": "x", "estimate": 0.3, "se": 0.1})
    with pytest.warns(ValueWarning, match="standardised mean difference in studies 'C', 'D'"):
        sy.SlopeMeta(sheet.assign(measure=["MD", "MD", "SMD", "SMD"]))
    with refused("mean difference in studies 'A', 'B'", "odds ratio in studies 'C', 'D'"):
        sy.SlopeMeta(sheet.assign(measure=["MD", "MD", "log OR", "log OR"]))
