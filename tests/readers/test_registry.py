"""Properties of every column of the registry, so that a new one cannot escape them."""

import io
import re

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import sm_synth as sy
from sm_synth.evidence import columns
from tests.readers import registry_cases as cases
from tests.readers.registry_cases import CASES, COEF, FIGURES, SE, numbers, opened, outcome
from tests.support import ROOT

SCHEMAS = [own for own in vars(columns).values() if isinstance(own, columns.Schema)]
WEIGHTS = SE**-2
POOLED = [WEIGHTS @ COEF / WEIGHTS.sum(), WEIGHTS.sum() ** -0.5]


def own_columns(schema):
    """List the columns that a schema does not simply share with the coefficient table."""
    shared = columns.STUDIES if schema in (columns.DOSES, columns.OUTCOMES) else {}
    return [column for name, column in schema.items() if name not in shared]


def first_with(schema, name):
    """Return the first case that has a column, and the column's position there."""
    related = [schema, columns.DOSES] if schema is columns.STUDIES else [schema]
    for case in (case for own in related for case in CASES if case.schema is own):
        if name in case.cells[0]:
            return case, case.cells[0].index(name)
    raise AssertionError(f"registry_cases.py has no table with the column {name!r}")


@pytest.mark.parametrize("schema", SCHEMAS)
def test_every_header_of_every_column_gives_the_same_fit(schema):
    for column in own_columns(schema):
        case, j = first_with(schema, column.name)
        wanted, said = outcome(case, case.cells)
        assert (wanted is not None, said) == (True, []), case.text
        if column.name == "gene":  # by names it, and test_files.py has its other headers
            continue
        spellings = f"{column.headers} {column.weak} {column.loose}"
        spellings += f" {column.in_doses or ''}" * (case.schema is columns.DOSES)
        for header in [f"{column.name.upper()}\u2020", *spellings.split()]:
            cells = case.cells
            cells[0][j] = header
            assert_allclose(outcome(case, cells)[0], wanted, err_msg=header)


def test_no_header_stands_for_two_columns():
    for schema in SCHEMAS:
        certain = [h for own in schema.values() for h in (own.name, *own.headers.split())]
        assert len(set(certain)) == len(certain)


@pytest.mark.parametrize("figures", FIGURES, ids=lambda own: " ".join(own))
def test_one_table_gives_the_same_numbers_through_every_model(figures, tmp_path):
    table = cases.frame_of(figures)
    found = [numbers(cases.slope_meta(table))]
    long, each = table.assign(gene="g"), table.drop(columns="study").assign(gene="g")
    long.to_parquet(tmp_path / "long.parquet")
    long.to_csv(tmp_path / "long.tsv", sep="\t", index=False)
    by_study = {name: each[table.study == name] for name in table.study}
    for data in (long, tmp_path / "long.parquet", tmp_path / "long.tsv", by_study):
        found.append(numbers(sy.pool_many(data, by="gene", method="fixed")))
    if "per" not in table:
        # Against a dose of 0, the ratio at a dose of 1 is the slope.
        estimate = next(name for name in figures if name != "measure")
        reference = pd.DataFrame({"study": table.study, "dose": 0, estimate: "ref"})
        doses = pd.concat([reference, table.drop(columns="term").assign(dose=1)], ignore_index=True)
        found.append(numbers(cases.dose_response(doses)))
    assert_allclose(found, [POOLED] * len(found), rtol=1e-6)


@pytest.mark.parametrize(
    "case",
    [case for case in CASES if case.schema in (columns.STUDIES, columns.DOSES)],
    ids=lambda case: case.text[:50],
)
def test_one_table_gives_the_same_numbers_by_every_route(case, tmp_path):
    frame = pd.read_csv(opened(case.cells), sep=";")
    studies = sy.read_studies(opened(case.cells))
    routes = [frame, studies, io.StringIO(studies.to_csv())]
    if case.fit is not cases.score:  # which is slow
        frame.to_excel(tmp_path / "table.xlsx", index=False)
        routes += [tmp_path / "table.xlsx", list(studies), studies.to_frame()]
    wanted = numbers(case.fit(opened(case.cells)))
    for route in routes:
        assert_allclose(numbers(case.fit(route)), wanted, rtol=1e-6)


@pytest.mark.parametrize("seed", [0, 1])
def test_an_addition_gives_the_same_fit_a_refusal_or_a_warning_about_that_cell(seed):
    found, tally = cases.silent_changes(seed, count=200)
    assert found == []
    assert min(tally["same"], tally["refused"]) > 20


@pytest.mark.parametrize("mark", ["NR", "NA", "n/a", "not reported", "unknown"])
def test_unknown_is_not_the_default(mark):
    for name in ("per", "ci_level", "adjusted_for", "design", "formula", "measure"):
        case, j = first_with(columns.STUDIES, name)
        cells = case.cells
        cells[1][j] = mark
        found, said = outcome(case, cells)
        assert found is None or any(name in text for text in said), name


def test_the_manual_lists_every_column():
    pages = {"tables": columns.STUDIES, "dose_response": columns.DOSES}
    pages |= {"pool_many": columns.OUTCOMES, "papers": columns.BASELINES}
    for page, schema in pages.items():
        text = (ROOT / "docs" / f"{page}.md").read_text(encoding="utf-8")
        rows = "\n".join(line for line in text.splitlines() if line.startswith("|"))
        named = set(re.findall(r"`(\w+)`", rows))
        assert {column.name for column in own_columns(schema)} - named == set(), page


def test_the_template_is_read_as_it_is_filled_in(tmp_path, nhanes):
    import openpyxl

    sy.write_template(path := tmp_path / "papers.xlsx", "diabetes ~ age + np.log(bmi)", nhanes)
    book = openpyxl.load_workbook(path)
    sheet, header = book["studies"], [cell.value for cell in book["studies"][1]]
    assert len(header) == sum(bool(column.hint) for column in columns.STUDIES.values())
    offered = {}
    for rule in sheet.data_validations.dataValidation:
        cells = book["lists"][rule.formula1.partition("!")[2].replace("$", "")]
        offered[header[cells[0][0].column - 1]] = [row[0].value for row in cells]
    assert offered["term"][:4] == ["Intercept", "age", "bmi", "sex"]
    assert "diabetes" not in offered["term"]
    assert offered["level"] == ["female", "male"]
    with pytest.raises(sy.InputError, match="no rows"):
        sy.read_studies(path)  # and not the example's
    assert len(sy.read_studies(path, sheet="example")) == 2

    for measure in offered["measure"]:
        own = {"study": measure, "term": "age", "measure": measure, "se": 0.01}
        own |= {"estimate": np.exp(0.05) if measure.lower() in columns.RATIO_COLUMNS else 0.05}
        sheet.append([own.get(name) for name in header])
    book.save(path)
    assert_allclose(sy.read_studies(path).to_frame().coef, [0.05] * len(offered["measure"]))
    for arguments, words in (
        ((path, "y ~ age"), "exists"),
        ((tmp_path / "papers.csv", "y ~ age"), "xlsx"),
        ((tmp_path / "other.xlsx", "y ~ height", nhanes), "'height'"),
    ):
        with pytest.raises(sy.InputError, match=words):
            sy.write_template(*arguments)
