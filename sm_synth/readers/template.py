"""A workbook to type the papers into."""

from __future__ import annotations

import os
from collections.abc import Iterable, Sequence
from typing import Any

import pandas as pd

from sm_synth.design.from_rows import variables_of
from sm_synth.design.parsing import caller_names, formula_from_code
from sm_synth.design.rows import Rows
from sm_synth.errors import InputError, optional
from sm_synth.evidence.columns import STUDIES
from sm_synth.readers.rows import read_rows
from sm_synth.readers.sheets.workbook import OF_TEMPLATE
from sm_synth.terms.levels import level_name, level_order
from sm_synth.terms.spelling import find
from sm_synth.text.escaping import protect

_ROWS = 1_000
_MOST_LEVELS = 30
#: A neutral header, so that the column measure says what each estimate is.
_HEADERS = {"coef": "estimate"}
_EXAMPLE: list[dict[str, Any]] = [
    {"study": "Example 2019", "term": "age", "per": "10 years", "measure": "OR", "coef": 1.62}
    | {"ci_lower": 1.38, "ci_upper": 1.90, "n": 1204, "events": 171, "design": "cohort"}
    | {"adjusted_for": "sex and bmi", "eligibility": "aged 40-74"},
    {"study": "Example 2019", "term": "smoking", "level": "never", "coef": "ref"},
    {"study": "Example 2019", "term": "smoking", "level": "ever", "measure": "OR", "coef": 1.45}
    | {"ci_lower": 1.10, "ci_upper": 1.91},
    {"study": "Example 2021", "term": "bmi", "range": "<25", "coef": "ref", "n": 860},
    {"study": "Example 2021", "term": "bmi", "range": "25+", "measure": "beta", "coef": 0.74}
    | {"se": 0.21},
]


def write_template(
    path: str | os.PathLike[str], formula: str, reference: pd.DataFrame | None = None
) -> None:
    """Write an xlsx workbook to type the papers into, which every model then reads.

    Its first sheet is empty, with drop-down lists of the terms, levels, measures and designs.
    The others hold an example with made-up numbers, and what to type in each column.

    Parameters
    ----------
    path : path
        A file that does not exist yet, so that no typing is lost.
    formula : str
        The model to be fitted. Its variables lead the list of terms.
    reference : DataFrame or path, optional
        Your own rows. Their other variables join the terms, and their levels are offered.
    """
    openpyxl = optional("openpyxl", "Writing a template")
    if not isinstance(path, str | os.PathLike) or not os.fspath(path).lower().endswith(".xlsx"):
        raise InputError(f"The template's path must end in .xlsx, and is {path!r}.")
    terms, levels = _vocabulary(formula, reference)
    columns = [column for column in STUDIES.values() if column.hint]
    header = [_HEADERS.get(column.name, column.name) for column in columns]
    choices = {column.name: column.choices for column in columns if column.choices}
    lists = {"term": terms, "level": levels, **choices}

    book = openpyxl.Workbook()
    book.active.title = "studies"
    example, guide, hidden = map(book.create_sheet, OF_TEMPLATE)
    sheet = _filled(book.active, header, [])
    _filled(example, header, ([row.get(c.name) for c in columns] for row in _EXAMPLE))
    hints = zip(header, (column.hint for column in columns), strict=True)
    _filled(guide, ["Column", "What to type"], hints).column_dimensions["B"].width = 80
    hidden.sheet_state = "hidden"
    for j, column in enumerate(columns, 1):
        letter = openpyxl.utils.get_column_letter(j)
        if not column.numeric:  # or a spreadsheet makes a date of 1-3
            sheet.column_dimensions[letter].number_format = "@"
        if options := lists.get(column.name):
            for i, option in enumerate(options, 1):
                hidden.cell(i, j, option).data_type = "s"
            # A paper may have a term or a level that the list lacks, so others are allowed.
            rule = openpyxl.worksheet.datavalidation.DataValidation(
                type="list",
                formula1=f"{hidden.title}!${letter}$1:${letter}${len(options)}",
                allow_blank=True,
            )
            rule.add(f"{letter}2:{letter}{_ROWS}")
            sheet.add_data_validation(rule)
    try:
        with open(os.path.expanduser(path), "xb") as file:
            book.save(file)
    except OSError as error:
        raise InputError(f"{os.fspath(path)!r} cannot be written: {error.strerror}.") from None


def _vocabulary(text: str, reference: object) -> tuple[list[str], list[str]]:
    """Return the terms and the levels to offer."""
    formula = formula_from_code(text, caller_names())
    frame = pd.DataFrame() if reference is None else read_rows(reference, "reference")
    header = [name for name in frame.columns if isinstance(name, str)]
    variables = variables_of(formula, header) or [factor.name for factor in formula.factors]
    if reference is not None:
        Rows(frame, variables, None, "reference")  # which names a variable that it lacks
    taken = [*variables, *variables_of(formula.outcome_only, header)]
    variables += [name for name in header if not find(name, taken)]
    levels: list[str] = []
    for name in filter(None, (find(name, header) for name in variables)):
        if frame[name].dtype.kind == "O":
            names = {level_name(level) for level in frame[name].dropna().astype(str).unique()}
            levels += sorted(names, key=level_order) if len(names) <= _MOST_LEVELS else []
    return [*map(_printable, ["Intercept", *variables])], [*map(_printable, dict.fromkeys(levels))]


def _printable(text: str) -> str:
    return protect("".join(filter(str.isprintable, text)))


def _filled(sheet: Any, header: list[str], rows: Iterable[Sequence[Any]]) -> Any:
    openpyxl = optional("openpyxl", "Writing a template")
    for row in (header, *rows):
        sheet.append(row)
    for cell in sheet[1]:
        cell.font = openpyxl.styles.Font(bold=True)
        sheet.column_dimensions[cell.column_letter].width = max(len(cell.value) + 4, 14)
    sheet.freeze_panes = "A2"
    return sheet
