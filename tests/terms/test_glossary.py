"""The user defines a phrase once, and one error prints all that are still to define."""

import io
import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from statsmodels.tools.sm_exceptions import ValueWarning

import sm_synth as sy
import sm_synth.formula.api as syf
from sm_synth.terms.grammar import Grammar
from tests.support import noted, refused, typed
from tests.terms.test_grammar import (
    FEMALE,
    FORMULA,
    PEOPLE,
    RISKS,
    TYPICAL,
    WHOLE,
    assert_exact,
    model,
    paper,
    pooled,
    printed,
)

GLOSSARY = {
    "Total cholesterol": "chol",
    "TC mmol": "chol / 38.67",
    "Treated SBP": "np.log(sbp) * treated",
    "Untreated SBP": "ln(sbp) * (1 - treated)",
    "BP optimal": "sbp < 120",
    "BP normal": "sbp >= 120 and sbp < 130",
    "BP high": "sbp >= 140",
    "Angina": "pain",
    "Classic": "pain == 'typical'",
    "Old men": "men aged 65+",
    "Q waves": None,
}


@pytest.mark.parametrize(
    "columns",
    [
        {"Ln Total cholesterol": "log(chol)", "total cholesterol \u2265240": "chol >= 240"},
        {"Total cholesterol squared": "chol ** 2", "log(TC mmol)": "log(chol / 38.67)"},
        {"TC mmol": "chol / 38.67", "TC mmol >6": "chol / 38.67 > 6"},
        {"Treated SBP": "log(sbp) * treated", "Untreated SBP": "log(sbp) * (1 - treated)"},
        {"BP optimal": "sbp < 120", "BP high": "sbp >= 140", "Old men": f"~{FEMALE} & (age >= 65)"},
        {
            "age": "age",
            "Age \xd7 classic": f"age * {TYPICAL}",
            "Classic x female": f"{TYPICAL} & {FEMALE}",
        },
        {"Angina[T.atypical]": "pain == 'atypical'", "Angina[T.Classic]": TYPICAL},
    ],
    ids=lambda columns: next(iter(columns)),
)
def test_a_phrase_is_defined_wherever_it_stands(columns):
    assert_exact(printed(columns), glossary=GLOSSARY)


def test_a_phrase_may_stand_in_any_column():
    groups = {"BP optimal": "sbp < 120", "BP high": "sbp >= 140", "x": "(sbp >= 130) & (sbp < 140)"}
    assert_exact(printed(groups)[1:3].assign(reference_level="BP normal"), glossary=GLOSSARY)
    table = printed({"age": "age", "a": "chol", "b": "sbp >= 140"})[:2]
    assert_exact(table.assign(adjusted_for="Total cholesterol and BP high"), glossary=GLOSSARY)
    formula = "y ~ age + Q('Total cholesterol') + Q('BP high')"
    assert_exact(table.assign(formula=formula), glossary=GLOSSARY)
    table = printed({"a": "(chol >= 5 * 38.67) & (chol < 6 * 38.67)", "b": "chol >= 6 * 38.67"})[1:]
    cut = table.assign(term="TC mmol", range=["5-6", "6+"], reference_level="<5")
    assert_exact(cut, glossary=GLOSSARY)
    table = paper("Lee", "age", RISKS.query("chol < 240 and sbp >= 140"))
    criteria = "Total cholesterol <240, BP high"
    assert_exact(table.assign(eligibility=criteria), glossary=GLOSSARY)
    baseline = pd.DataFrame({"study": ["Lee"], "variable": "TC mmol", "mean": 5.0})
    res = model(table, glossary=GLOSSARY, characteristics=baseline).fit()
    assert res.populations.loc["Lee", "variable"] == "TC mmol"


def test_an_entry_may_be_for_one_study_and_come_from_a_file():
    lee, kim = printed({"Old": "age >= 65"}), printed({"Old": "age >= 75"}).assign(study="Kim")
    both = pd.concat([lee, kim])
    assert_exact(both, glossary={"Old": "age >= 65", ("Kim", "old"): "age \u226575"})
    sheet = "printed;means;study\nOld;age >= 65;\nOld;age >= 75;Kim\nQ waves;None;"
    assert noted(assert_exact(both, glossary=typed(sheet)), "nowhere in the table", "'Q waves'")
    with pytest.warns(ValueWarning, match="'Kin'.*no such study"):
        model(both, glossary={"Old": "age >= 65", ("Kin", "Old"): "age >= 75"})


def test_one_error_prints_the_glossary_and_never_drops_what_the_rows_have():
    columns = {"Ln Systolic blood pressure": "log(sbp)", "Typical angina": TYPICAL}
    table = printed({**columns, "bmi \u226530 if treated": "(bmi >= 30) * treated"})
    other = printed({"age": "age"}).assign(study="Kim")
    lacking = other[1:].assign(coef=0.0)
    table = pd.concat(
        [table, other, *(lacking.assign(term=t) for t in ("Q waves", "Age x Q waves"))]
    )
    with pytest.raises(sy.InputError) as caught:
        model(table)
    pasted = {}
    exec("glossary = " + str(caught.value).partition("\nglossary = ")[2], pasted)
    glossary = pasted["glossary"]
    held = ["Systolic blood pressure", "Typical angina", "bmi \u226530 if treated"]
    assert glossary == {**dict.fromkeys(held, ...), "Q waves": None}
    with refused("'Typical angina' has ... for its meaning"):
        model(table, glossary=glossary)
    glossary |= dict(zip(held, ["sbp", "pain[T.typical]", "(bmi >= 30) * treated"], strict=True))
    with pytest.warns(ValueWarning, match="'Kim', the estimate of 'age' is not used"):
        res = model(table, glossary=glossary).fit()
    assert (res.qe.df, res.qe.statistic < 1e-6) == (4, True)
    assert res.model.describe().left_out.tolist() == ["", "", "Q waves, age:Q waves"]


@pytest.mark.parametrize(
    ("term", "options", "advised"),
    [
        ("Age squared", {"missing_adjusters": ["Age squared"]}, "take it out of"),
        ("Age \xd7 female", {"missing_adjusters": ["Age \xd7 female"]}, "take it out of"),
        ("high bmi", {"missing_adjusters": ["high bmi"]}, "'high bmi': None"),
        ("Typical angina", {"missing_adjusters": "ignore"}, "'Typical angina': None"),
        ("high bmi", {"glossary": pd.DataFrame({"printed": ["high bmi"], "means": None})}, "None"),
    ],
)
def test_dropping_a_variable_that_the_rows_have_runs_and_warns(term, options, advised):
    table = printed({"age": "age", term: "bmi"})
    with pytest.warns(ValueWarning, match=f"dropped from study 'Lee'.*{advised}"):
        res = model(table, **options).fit()
    if "None" in advised:
        assert_allclose(model(table, glossary={term: None}).fit().params, res.params)


@pytest.mark.parametrize(
    "cells",
    [
        {"term": ["ldl[T.low]", "ldl[T.high]"]},
        {"term": ["LDL <100", "ldl 100-160 mg/dL"]},
        {"term": "ldl", "range": ["<100", "100-160"], "reference_level": "160+"},
    ],
)
def test_a_missing_variable_takes_its_categories_with_it(cells):
    table = printed({"age": "age"})[1:]
    table = pd.concat([table, pd.concat([table, table]).assign(**cells)])
    for options in ({"missing_adjusters": ["ldl"]}, {"glossary": {"ldl": None}}):
        res = model(table, **options).fit()
        assert (res.qe.df, res.qe.statistic < 1e-6) == (1, True)


@pytest.mark.parametrize(
    ("glossary", "words"),
    [
        ({"X": "__import__('os').getcwd()"}, ["'X' is refused"]),
        ({"X": "age.__class__"}, ["'X' is refused"]),
        ({"X": "age ** 1000"}, ["exponent"]),
        ({"X": "a" * 3000}, ["limit"]),
        ({"X": "agee"}, ["'X' means 'agee'", "Did you mean 'age'"]),
        ({"X": "pain == 'typo'"}, ["'X'", "no level 'typo'"]),
        ({"X": "pain[T.typo]"}, ["'X'", "no level 'typo'"]),
        ({"X": "age", "x": "bmi"}, ["both 'age' and 'bmi'"]),
        ({"X": 3}, ["3 for its meaning"]),
        ({3: "age"}, ["neither a phrase"]),
        (["X"], ["not a list"]),
        (pd.DataFrame({"printed": ["X"]}), ["glossary", "'means'"]),
    ],
)
def test_a_bad_glossary_is_refused(glossary, words):
    with refused(*words):
        model(printed({"X": "age"}), glossary=glossary)


def test_with_no_reference_it_joins_synonyms():
    glossary = {"Body mass index": "bmi", "Obese": "bmi >= 30", "Age, decades": "age / 10"}
    for terms, coef in [
        (["Body mass index", "BMI"], 0.2),
        (["Ln Body mass index", "log(bmi)"], 0.2),
        (["Obese", "bmi \u226530"], 0.2),
        (["Age, decades", "age"], [2, 0.2]),
    ]:
        assert pooled(terms, coef=coef, glossary=glossary).params.tolist() == pytest.approx([0.2])
    with refused("No study reports the term 'bmi'", "glossary={'its label': 'bmi'}"):
        pooled(["Quetelet"] * 2, "y ~ bmi")
    assert pooled(["Quetelet"] * 2, "y ~ bmi", glossary={"Quetelet": "bmi"}).qe.df == 1
    with refused("'X' is refused"):
        pooled(["X"] * 2, glossary={"X": "open('file')"})


def test_synthesis_takes_a_glossary():
    simple = sy.datasets.load("nhanes_simple_regressions")
    renamed = simple.replace({"bmi": "Quetelet"}, regex=True)
    formula = "sbp ~ age + bmi + chol + hdl"
    res = syf.synthesis(formula, renamed, glossary={"Quetelet": "bmi"}).fit()
    assert_allclose(res.params, syf.synthesis(formula, simple).fit().params)


def test_terms_are_read_once_for_all_imputations_and_folds(monkeypatch):
    rng = np.random.default_rng(0)
    cohort = PEOPLE.assign(y=rng.binomial(1, RISKS.y))
    frames = [cohort, cohort.assign(bmi=cohort.bmi.mask(cohort.index % 50 == 0, 25.0))]
    table = pd.concat([WHOLE, printed({"Classic": TYPICAL, "Ln Total cholesterol": "log(chol)"})])
    res = syf.logit_gnls(FORMULA, table, reference=frames, glossary=GLOSSARY).fit()
    monkeypatch.setattr(Grammar, "read", None)
    assert np.isfinite(res.cross_validate(folds=2).to_numpy()).all()
    saved = io.BytesIO(pickle.dumps(res))
    assert_allclose(pickle.load(saved).predict(cohort[:3]), res.predict(cohort[:3]))
