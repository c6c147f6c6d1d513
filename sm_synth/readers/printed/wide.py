"""The table of economics: a column for each regression, and brackets below each estimate."""

from __future__ import annotations

import itertools
import re
from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

import pandas as pd

from sm_synth.errors import InputError, choice, listing
from sm_synth.evidence import headers
from sm_synth.evidence.columns import RATIO_COLUMNS, bare
from sm_synth.evidence.cox_baselines import describing_equations
from sm_synth.evidence.measures import read_measure
from sm_synth.notes import Caution, Note
from sm_synth.readers.printed.equations import is_intercept
from sm_synth.readers.printed.layout import SIZES, is_statistic, meanings, without_upper
from sm_synth.readers.printed.unprinted import all_unprinted, holds_estimates, level_in
from sm_synth.readers.sheets.files import Sheet
from sm_synth.text import cells
from sm_synth.text.cells import objects

_INSIDE = {"se": "se", "t": "t", "z": "z", "p": "p", "ci": "95% CI"}
_STATED = {
    "se": r"standard errors?",
    "t": r"t[ -]?(?:stat|val|ratio)\w*",
    "z": r"z[ -]?(?:stat|val)\w*",
    "p": r"p[ -]?values?",
    "ci": r"95 ?% (?:confidence intervals?|cis?)",
}
_BRACKETS = re.compile(r"[(\[][^()\[\]]*\d[^()\[\]]*[)\]]\W*")
_BOTH = re.compile(r"([^()\[\]]*\d[^()\[\]]*?)\s*([(\[].*)", re.DOTALL)
_NUMBERED = re.compile(r"\(?(?:model ?)?(?:\d{1,2}|[ivx]+)\)?", re.IGNORECASE)
_EXPONENTIATED = re.compile(r"(?<!not )(?<!non-)\bexponentiated\b", re.IGNORECASE)
_MOST_CELLS = 200_000


def _grid(sheet: Sheet) -> list[list[str]]:
    # Stata's esttab writes ="0.52", so that a spreadsheet leaves the text alone.
    columns = [
        [
            re.sub(r'^="(.*)"$', r"\1", text or "").strip()
            for text in (name, *cells.texts(column, names=True))
        ]
        for name, column in zip(sheet.header, sheet.columns, strict=True)
    ]
    return [list(row) for row in zip(*columns, strict=True)]


def _in_brackets(row: list[str]) -> bool:
    filled = [text for text in row[1:] if not cells.not_reported(text.strip("()[]"))]
    figures = [text for text in filled if level_in(text) is None]
    return bool(filled) and all(map(_BRACKETS.fullmatch, figures))


def is_wide(sheet: Sheet) -> bool:
    """Say whether a table has no column of estimates, and an intercept or rows of brackets."""
    if len(sheet.header) * len(sheet.origin) > _MOST_CELLS or len(sheet.header) < 2:
        return False
    roles = list(map(meanings, sheet.header))
    if any("study" in meant for meant in roles[1:]) or ("study" in roles[0] and any(roles[1:])):
        return False
    rows = _grid(sheet)
    if not any(roles[1:]) and roles[0] <= {"term"} and not any(map(headers.meaningful, rows[0])):
        equations = not any(_BOTH.fullmatch(text) for row in rows[1:] for text in row[1:])
        labels = [row[0] for row in rows[1:]]
        if equations and (any(map(is_intercept, labels)) or describing_equations(labels)):
            return True
    return any(
        not row[0] and _in_brackets(row) and above[0] and holds_estimates(above[1:])
        for above, row in itertools.pairwise(rows[1:])
    )


def _kind(brackets: str | None, captions: list[str], heads: list[list[str]]) -> str:
    """Say what the brackets hold: as the caller, a footnote or a header such as ``b (se)`` says."""
    if brackets is not None:
        return choice("brackets", brackets, _INSIDE)
    text = " ".join(captions).lower()
    kinds = {
        kind
        for kind, words in _STATED.items()
        if re.search(rf"\b{words}(?: are)?(?: shown| reported)? in (?:paren|brack)", text)
    }
    if not kinds:
        joined = filter(None, map(headers.joined, itertools.chain(*heads)))
        kinds = {header.inside.replace("interval", "ci") for header in joined} & _INSIDE.keys()
    if len(kinds) != 1:
        raise InputError(
            "The table has a column for each regression, and its brackets could hold a standard "
            "error or a t. Say which with read_studies(..., brackets='se') or brackets='t'."
        )
    return kinds.pop()


def _measure_in(text: str) -> str:
    """Return the measure in a header such as ``OR (95% CI)`` or ``Logit (odds ratios)``."""
    return next((part for part in re.split(r"[()\[\]]", text) if read_measure(part)), "").strip()


class _Heads(NamedTuple):
    """Each column's study, model and measure, by position, and the words that give none of them."""

    studies: list[str]
    models: list[str] | None
    measures: list[str]
    named: bool
    unused: list[str]


def _read_heads(heads: list[list[str]], width: int) -> _Heads:
    numbers = [row for row in heads if all(_NUMBERED.fullmatch(text) for text in row[1:] if text)]
    worded = [row for row in heads if row not in numbers]
    worded.sort(key=lambda row: all(_measure_in(text) for text in row[1:] if text))
    worded = [row for row in worded if "study" in meanings(row[0])] or worded
    naming = [*worded, *numbers, [""] * width][0]
    studies = list(naming)
    for j in range(2, width) if worded else ():  # a name may span several columns
        studies[j] = studies[j] or studies[j - 1]
    rest = [row for row in heads if row is not naming]
    above = [[row[j] for row in rest if row[j]] for j in range(width)]
    measures = [next(filter(None, map(_measure_in, texts)), "") for texts in above]
    if all(map(_measure_in, naming[1:])):
        measures = list(map(_measure_in, naming))
    unused = [row[0] for row in heads if not meanings(row[0])]
    models = None
    if len(set(studies[1:])) < width - 1:
        models = [" ".join(texts) or str(j) for j, texts in enumerate(above)]
    else:
        said = (text for row in rest if row not in numbers for text in row[1:])
        unused += [text for text in said if text not in measures and not headers.joined(text)]
    return _Heads(studies, models, measures, bool(worded), list(filter(None, unused)))


class _PrintedEstimate(NamedTuple):
    """One printed estimate, where it stands in the grid, and what its brackets hold."""

    column: int
    row: int
    figure: str
    inside: str


def _read_body(
    rows: list[list[str]], start: int, origin: list[object]
) -> tuple[list[_PrintedEstimate], dict[str, list[str]]]:
    """Return the estimates, and by header the rows that describe each whole regression."""
    below = [*rows[1:], [""]]
    body = range(start, len(rows))
    paired = {i for i in body if rows[i][0] and not below[i][0] and _in_brackets(below[i])}
    joined = {i for i in body if any(map(_BOTH.fullmatch, rows[i][1:]))}
    roles = {
        i: "n" if SIZES.fullmatch(bare(rows[i][0])) else headers.role(rows[i][0]) for i in body
    }
    footer = min((i for i in body if roles[i] == "n" and i not in paired), default=len(rows))
    baseline = describing_equations(rows[i][0] for i in body)
    estimates = []
    features = {}
    for i in body:
        row, label = rows[i], rows[i][0]
        if i - 1 in paired or not any(row[1:]):
            continue
        if not label:
            raise InputError(
                f"Row {origin[i]}: {listing(filter(None, row))} stands below no estimate, or is a "
                "second row of brackets. Keep one row of brackets below each estimate."
            )
        if i not in paired and roles[i] in ("n", "events", "mse", "df", "formula"):
            features[str(roles[i])] = row
            continue
        if i not in paired and label in baseline:
            features[label] = row
            continue
        statistic = is_statistic(label) or bare(label) == "f" or "df" in " ".join(row[1:])
        if i in paired:
            is_term = not (statistic and i > footer)
        elif i in joined:
            is_term = not statistic and not (paired and i > max(footer, *paired))
        else:
            end = max(paired, default=0) if paired or joined else len(rows)
            # A term that was significant nowhere has no brackets, even in the last row.
            end = max(end, footer) if all_unprinted(row[1:]) else end
            is_term = not statistic and i < end and holds_estimates(row[1:])
        if not is_term:
            brackets = below[i] if i in paired else [""] * len(row)
            features[f"moderator[{label}]"] = [
                f"{text} {under}".strip() for text, under in zip(row, brackets, strict=True)
            ]
            continue
        for j in range(1, len(row)):
            match = _BOTH.fullmatch(row[j])
            figure, inside = match.groups() if match else (row[j], "")
            if i in paired:
                inside = f"{inside} {below[i][j]}".strip()
            if not (cells.not_reported(figure) and cells.not_reported(inside.strip("()[]"))):
                estimates.append(
                    _PrintedEstimate(j, i, figure, re.sub(r"^[(\[]|[)\]]\W*$", "", inside))
                )
    return sorted(estimates), features


def _first_of_body(rows: list[list[str]]) -> int:
    for i, row in enumerate(rows[1:], 1):
        numbered = all(_NUMBERED.fullmatch(text) and "(" in text for text in row[1:] if text)
        if row[0] and holds_estimates(row[1:]) and not numbered:
            return i
    return len(rows)


def _estimate_header(measure: str, exponentiated: bool) -> str:
    stated = read_measure(measure)
    if stated and stated.measure and stated.exponentiated:
        return stated.measure.value
    return "ratio" if exponentiated and not (stated and stated.measure) else "coef"


def long_form(sheet: Sheet, brackets: str | None, renames: Mapping[str, str]) -> Sheet:
    """Return the table with one row for each coefficient.

    What `renames` says of ``coef`` or ``se`` overrules the table's own words.
    """
    rows = _grid(sheet)
    origin = [None, *sheet.origin]
    width = len(rows[0])
    if width < 2:
        raise InputError("brackets= is for a table with a column for each regression.")
    start = _first_of_body(rows)
    above = rows[:start]
    if any(sheet.upper[1:]):
        above.insert(0, sheet.upper + [""] * (width - len(sheet.upper)))
        sheet = without_upper(sheet)
    above = [row for row in above if any(row[1:])]
    heads = _read_heads(above, width)
    captions = sheet.captions + [row[0] for row in rows[1:] if row[0] and not any(row[1:])]
    estimates, features = _read_body(rows, start, origin)
    at = [estimate.column for estimate in estimates]
    columns = {
        "study": [heads.studies[j] for j in at],
        "term": [rows[estimate.row][0] for estimate in estimates],
    }
    kind = None
    if brackets is not None or any(estimate.inside for estimate in estimates):
        kind = _kind(brackets, captions, above)

    exponentiated = any(map(_EXPONENTIATED.search, captions))
    ratios = []
    for i, estimate in enumerate(estimates):
        header = _estimate_header(heads.measures[estimate.column], exponentiated)
        header = "coef" if "coef" in renames else header
        columns.setdefault(header, [""] * len(at))[i] = estimate.figure
        ratios.append(bool(meanings(renames.get(header, header)) & {"ratio", *RATIO_COLUMNS}))
        if kind is not None:
            # Stata's esttab, whose footnote this is, prints the ratio's own standard error.
            of_ratio = kind == "se" and exponentiated and ratios[-1] and "se" not in renames
            inside = "ratio_se" if of_ratio else _INSIDE[kind]
            columns.setdefault(inside, [""] * len(at))[i] = estimate.inside
    columns |= {name: [row[j] for j in at] for name, row in features.items()}
    if heads.models:
        columns["model"] = [heads.models[j] for j in at]
    stated = [read_measure(text) for text in heads.measures[1:]]
    if any(named and named.measure and not named.exponentiated for named in stated):
        columns["measure"] = [heads.measures[j] for j in at]

    doubts = [*sheet.doubts, *_sample_doubts(heads, features)]
    if kind == "se" and any(ratios) and not exponentiated and "se" not in renames:
        doubts.append(
            Caution(
                "The brackets are taken as the standard errors of the log ratios.",
                code="se-of-log-assumed",
                advice="Stata prints those of the ratios themselves. Say which with "
                "columns={'se': 'ratio_se'} or columns={'se': 'se'}.",
            )
        )
    return replace(
        sheet,
        header=list(columns),
        columns=[pd.Series(objects(texts), dtype=object) for texts in columns.values()],
        origin=objects([origin[estimate.row] for estimate in estimates]),
        from_file=True,
        captions=[*captions, *dict.fromkeys(heads.unused)],
        notes=[*sheet.notes, _note(kind, any(ratios), features)],
        doubts=doubts,
        upper=[],
    )


def _sample_doubts(heads: _Heads, features: Mapping[str, list[str]]) -> list[Note]:
    """Warn of columns that may be models of one sample."""
    one_size = "n" in features and len(set(features["n"][1:])) == 1
    if (heads.named and not one_size) or len(set(heads.studies[1:])) == 1:
        return []
    return [
        Caution(
            f"The columns {listing(heads.studies[1:])} are taken as separate studies.",
            code="columns-as-studies",
            advice="If they are models of one sample, write the study's name above them.",
        )
    ]


def _note(kind: str | None, ratios: bool, features: Mapping[str, list[str]]) -> Note:
    statement = "Each column is a regression"
    statement += "." if kind is None else f", and its brackets are read as {_INSIDE[kind]}."
    if ratios:
        statement += " Estimates that the table calls ratios are read so."
    if others := [row[0] for name, row in features.items() if headers.bracketed("moderator", name)]:
        statement += f" The rows {listing(others, 30)} are not used, unless as moderators."
    return Note(statement, code="column-for-each-model")
