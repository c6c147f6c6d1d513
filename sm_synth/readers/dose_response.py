"""Reading ratios by category of exposure: one row for each category of each study."""

from __future__ import annotations

from collections.abc import Collection, Iterable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from sm_synth.errors import InputError, counted, listing
from sm_synth.evidence import headers
from sm_synth.evidence.columns import DOSES
from sm_synth.evidence.resolve import Grammars
from sm_synth.evidence.studies import Studies
from sm_synth.evidence.table import text_column
from sm_synth.notes import Note
from sm_synth.numerics.linalg import Mask
from sm_synth.readers.coefficients import Renames, StudyData, as_studies, assemble, is_table
from sm_synth.readers.glossary import GlossaryData, read_glossary
from sm_synth.readers.printed import layout
from sm_synth.readers.printed.category_rows import COUNTS, CategoryRows
from sm_synth.readers.printed.coefficient_fields import CoefficientFields
from sm_synth.readers.printed.fields import expected_of
from sm_synth.readers.sheets.files import Sheet, read_sheet
from sm_synth.terms.grammar import Grammar
from sm_synth.terms.labels import parse_label
from sm_synth.terms.spelling import find, unify
from sm_synth.terms.term import Part, Term
from sm_synth.terms.variables import Variables
from sm_synth.text import cells
from sm_synth.text.cells import Objects, Style, objects

#: The headers that papers give to the categories' ranges, the likeliest first.
RANGE_HEADERS = ("range", "level", "category", "exposure")
#: A curve has no use for these, so they are listed with the other columns that are not used.
_OF_REGRESSIONS = ("formula", "mse", "link_function", "offset_type", "regression_id", "keep_label")


def read_doses(
    data: StudyData,
    variable: str,
    *,
    columns: Renames,
    sheet: str | int | None,
    used: Collection[str],
    glossary: GlossaryData | None,
) -> tuple[Studies, Style]:
    """Return the rows of the exposure, and the decimal mark that their ranges are written with.

    `variable` is the formula's name for the dose, and `used` names its moderators.
    """
    if not is_table(data, columns, sheet):
        studies = as_studies(data)
        if not studies._table.unprinted.any():
            return _of_studies(studies, variable, glossary)
        data = studies.to_frame()  # only a sheet has categories without an estimate
    renames = headers.renames(columns)
    table = layout.plain(read_sheet(data, sheet, expected_of(DOSES, renames)), renames, used)
    if header := dose_header(variable, table.header):
        table = replace(table, header=["dose" if name == header else name for name in table.header])
        variable = "dose"
    fields = CoefficientFields(_with_counts_apart(table), DOSES)
    fields.require("study", *([] if fields.estimated else ["coef"]), renamable=True)
    fields.release(_OF_REGRESSIONS)

    terms = fields.text("term")
    ranges = _ranges(fields)
    graded = cells.filled(ranges) | cells.filled(fields.text("dose", names=False))
    rows, notes = exposure_rows(fields.text("study"), terms, graded, variable, glossary)
    fields.notes += notes
    ranges = objects([level_of(term) or text for term, text in zip(terms, ranges, strict=True)])
    if not any(ranges[rows]) and "dose" not in fields.columns:
        ranges = terms
    if not any(ranges[rows]):
        fields.require("dose", advice=" Give each category a 'dose' or a 'range'.")
    if not rows.all():
        fields = fields.of_rows(np.flatnonzero(rows))
    return assemble(CategoryRows(fields, ranges[rows]), used), fields.style


def _of_studies(
    studies: Studies, variable: str, glossary: GlossaryData | None
) -> tuple[Studies, Style]:
    table = studies._table
    header = dose_header(variable, table.extras)
    graded = table.category.astype(bool)
    for name in (*RANGE_HEADERS, header or "dose"):
        graded |= cells.filled(table.column(name))
    terms = objects(table.labels)[table.term]
    variable = "dose" if header else variable
    rows, notes = exposure_rows(table.name[table.owner], terms, graded, variable, glossary)
    if not rows.all():
        table = table.with_rows(np.flatnonzero(rows))
    levels = pd.Series(list(map(level_of, table.labels)), dtype=object)
    style = Style.of([levels], map(pd.Series, table.extras.values()))
    return Studies._of(table, [*studies.notes, *notes], studies._roles), style


def dose_header(variable: str, header: Collection[str]) -> str | None:
    """Return the header of the doses, if that is the formula's own name for them."""
    name = find(variable, header)
    if name is None or headers.role(name, DOSES) == "dose":
        return None
    if any(headers.role(other, DOSES) == "dose" for other in header):
        raise InputError(f"The table has both 'dose' and {name!r}. Remove or rename one.")
    return name


def level_of(term: str | None) -> str | None:
    """Return the ``25-30`` of ``bmi[T.25-30]``."""
    parts = parse_label(term).parts if term else ()
    return parts[0].level if len(parts) == 1 and parts[0].categorical else None


def _ranges(fields: CoefficientFields) -> Objects:
    """Return each category's range as written, under any of the headers that papers give it."""
    for name in () if "range" in fields.columns else RANGE_HEADERS:
        if any(ranges := text_column(fields.others, name, len(fields))):
            return ranges
    return fields.text("range", names=False)


def counts_apart(columns: Iterable[tuple[str, Any]]) -> Iterator[tuple[str, Any]]:
    """Make two columns of one such as ``cases/controls``, and pass the others on."""
    for name, column in columns:
        parts = [part.strip() for part in name.split("/")]
        if len(parts) != 2 or not all(headers.role(part, DOSES) in COUNTS for part in parts):
            yield name, column
            continue
        pairs = [(text or "").partition("/") for text in cells.texts(pd.Series(column))]
        yield parts[0], pd.Series([before for before, _, _ in pairs], dtype=object)
        yield parts[1], pd.Series([after for _, _, after in pairs], dtype=object)


def _with_counts_apart(sheet: Sheet) -> Sheet:
    pairs = list(counts_apart(zip(sheet.header, sheet.columns, strict=True)))
    return replace(sheet, header=[name for name, _ in pairs], columns=[c for _, c in pairs])


def exposure_rows(
    study: Objects, terms: Objects, graded: Mask, variable: str, glossary: GlossaryData | None
) -> tuple[Mask, list[Note]]:
    """Mark the rows of the exposure, and note the others. A `graded` row has a range or a dose."""
    names = _variables(study, terms, glossary)
    levelled = np.array([level_of(term) is not None for term in terms])
    offered = sorted(set(names[graded | levelled]) - {""})
    chosen = find(variable, offered)
    if chosen is None and find(variable, ["dose"]) is None:
        raise InputError(
            f"The formula is in {variable!r}, which is no column or term of the table. "
            "Write the curve in dose, as in 'risk ~ dose + I(dose**2)'."
        )
    if chosen is None and not levelled.any() and (not offered or _each_once(study, terms)):
        return np.ones(len(terms), dtype=bool), []  # any terms are the categories' names
    if chosen is None and len(offered) != 1:
        raise InputError(
            f"The table has categories of {listing(offered)}. Keep one exposure, or name it in "
            f"the formula, as in 'risk ~ {offered[0]}'."
        )
    chosen = chosen or offered[0]
    rows = (names == chosen) | (graded & ~cells.filled(terms))
    if rows.all():
        return rows, []
    others = listing(dict.fromkeys(filter(None, terms[~rows])))
    statement = (
        f"The exposure is {chosen!r}. {counted(int((~rows).sum()), 'row')} of other terms "
        f"skipped{others and ': '}{others}."
    )
    return rows, [Note(statement, code="other-terms-skipped")]


def _variables(study: Objects, terms: Objects, glossary: GlossaryData | None) -> Objects:
    """Return each term's one variable, or ``""``, with every spelling of a name made one."""
    grammars = Grammars(Variables(), read_glossary(glossary))
    parts = [
        _parts(parse_label(term), grammars.of(name)) if term else ()
        for name, term in zip(study, terms, strict=True)
    ]
    names = [factors[0].factor if len(factors) == 1 else "" for factors in parts]
    spelled = unify([name] for name in names)
    return objects([spelled[name] for name in names])


def _parts(label: Term, grammar: Grammar) -> tuple[Part, ...]:
    """Return a label's parts, under the glossary's names if it has any of them."""
    defined = any(grammar.definition(phrase) for phrase in (label.text, *label.codes))
    return (grammar.read(label)[0] if defined else label).parts


def _each_once(study: Objects, terms: Objects) -> bool:
    """Say whether no study repeats a term."""
    pairs = pd.DataFrame({"study": study, "term": terms})
    return not pairs.ffill()[pairs.term.notna()].duplicated().any()
