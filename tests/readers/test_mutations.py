"""No word, mark or column that is added to a valid table changes its fit in silence."""

import pytest

from tests.readers.mutations import TABLES, cells_of, outcome, silent_changes


@pytest.mark.parametrize("text", TABLES)
def test_the_tables_that_are_mutated_are_clean(text):
    assert outcome(cells_of(text))[0] is not None
    assert outcome(cells_of(text))[1] == []


def test_an_addition_gives_the_same_fit_a_warning_or_a_refusal():
    found, tally = silent_changes(seed=0, count=400)
    assert found == []
    assert min(tally["same"], tally["refused"]) > 20


@pytest.mark.parametrize(
    "text",
    [
        "study;;yi;vi|A;see;1.1;0.0625|B;note;0.85;0.04",
        "study;effect;yi;vi|A;increase;1.1;0.0625|B;see;0.85;0.04",
        "study;term;;coef;se|A;age;about;1;1",
        "study;term;coef;se;per increase|A;age;1;1;10",
        "study;term;coef;mean se;n|A;age;1;0.11;50",
        "study;term;coef;se;\xb9per|A;age;1;1;10",
        "study;term;coef;se;mean per|A;age;1;1;10",
        "study;term;coef;se\xb2;n|A;age;1;0.11;50",
        "study;term;coef;se|A;age per 10 years(;1;1|B;age;1;1",
    ],
)
def test_what_the_fuzzer_found_now_warns(text):
    assert outcome(cells_of(text))[1]


def test_row_numbers_are_no_terms():
    found = outcome(cells_of(";study;yi;vi|1;A;1.1;0.0625|2;B;0.85;0.04"))[0]
    assert found[2].tolist() == [0, 0]
