"""A word typed into any cell of a sheet changes the result, or is shown somewhere."""

import io
import warnings

import pytest

import sm_synth as sy

WORD = "zebu"
#: Rows end in ``|``. Each sheet has a title, a footnote, and cells that are empty.
SHEETS = {
    "long": "Table 2;;;;;;;|study;term;level;OR (95% CI);p;per;n;design"
    "|A;age;;1.6 (1.3-2.0);<0.001;10;900;cohort|;sex;female;ref;;;;|;sex;male;1.4 (1.1-1.8);;;;"
    "|;bmi;;NR;;;;|;;;;;;;|* Adjusted as described;;;;;;;",
    "two header rows": ";;95% CI;;;|study;HR;Lower;Upper;;model|A;1.6;1.3;2.0;;basic"
    "|B;1.4;1.1;1.8;;",
    "headings and a footer": "study;Variable;B;SE;p|A;Anaemia;;;0.01|;No;Ref;;|;Yes;0.9;0.2;"
    "|;Age;0.03;0.01;|;R2;0.2;;|Later work;;;;|B;Age;0.04;0.01;",
    "wide": "Table 3;;|;Lee;Diaz|;(1);(2)|;Odds ratio;Odds ratio|Panel A;;|shift;2.2**;1.9*"
    "|;(3.15);(2.47)|age;;1.1|;;(2.00)|Controls;Yes;No|N;810;655|F;15.0 (df = 1);6.0 (df = 1)"
    "|z statistics in parentheses;;",
    "equations": "study;Intercept;age;bmi;n;country|A;-7.1;0.04;0.09;500;UK|B;-6.4;0.03;;800;",
    "doses": "Alcohol and gout;;;;;;;|study;range;dose;cases;n;OR (95% CI);design;adjusted_for"
    "|A;<10;5;40;900;1;cohort;age|;10-20;15;52;800;1.5 (1.0-2.2);;|;20-30;25;;;NR;;"
    "|;30-40;35;61;700;2.1 (1.4-3.2);;|;per 10 g;;;;1.2 (1.1-1.3);;|;p for trend;;;;0.01;;",
}


def seen(name, rows):
    """Return the numbers that a sheet gives, and all the text that comes with them."""
    source = io.StringIO("\n".join(";".join(row) for row in rows))
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            if name == "equations":  # with no precision, these need a reference to be fitted
                studies = sy.read_studies(source)
                return studies.to_frame().coef.tolist(), repr(studies)
            model = (sy.DoseResponse if name == "doses" else sy.SlopeMeta)(source)
        except sy.InputError as error:
            return None, str(error)
    problem = model._problem
    numbers = [model.exog_names, model.endog.tolist(), str(problem.cov)]
    said = [*problem.notes, *(warning.message for warning in caught), model.describe().to_csv()]
    return numbers, "\n".join(map(str, said))


def listed_unused(header, text):
    """Say whether a column or a row is named among those that are not used."""
    lines = [line for line in text.splitlines() if "not used" in line.lower()]
    return any(repr(header) in line for line in lines)


@pytest.mark.parametrize("name", SHEETS)
def test_a_word_in_any_cell_changes_the_result_or_is_shown(name):
    rows = [row.split(";") for row in SHEETS[name].split("|")]
    clean, _ = seen(name, rows)
    assert clean is not None
    header = next((row for row in rows if row[0] == "study"), None)
    silent = []
    for i, row in enumerate(rows):
        for j, cell in enumerate(row):
            changed = [list(cells) for cells in rows]
            changed[i][j] = f"{cell} {WORD}".strip()
            numbers, text = seen(name, changed)
            # What a column is in a long table, a row is in a wide one.
            unused = listed_unused(header[j] if header and i > rows.index(header) else row[0], text)
            if numbers == clean and WORD not in text and not unused:
                silent.append((i + 1, header[j] if header else j, changed[i][j]))
    assert not silent, "\n".join(map(str, silent))
