"""A coefficient table laid out for the eye, brought to one header row and one table."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Collection, Mapping
from dataclasses import replace
from functools import lru_cache
from typing import Any

import numpy as np
import pandas as pd

from sm_synth.errors import InputError, counted, listing
from sm_synth.evidence import headers
from sm_synth.evidence.columns import DOSES, ESTIMATES, PRECISION, STUDIES, TESTS, Scope, bare
from sm_synth.evidence.measures import RATIO_MEASURES
from sm_synth.notes import Caution, Note, Routine
from sm_synth.numerics.linalg import Mask
from sm_synth.readers.printed.unprinted import level_in
from sm_synth.readers.sheets.files import Sheet
from sm_synth.terms.adjusters import is_crude
from sm_synth.terms.spelling import find
from sm_synth.text import cells

_OF_MODEL = re.compile(r"([^:\[\]()]+): *(.+)")
# SAS's columns of class levels, and what Stata puts above the terms of a survival model.
_PROGRAMS = {"classval0": "level", "level1": "level", "_t": "variable"}
_TREND = re.compile(
    r"(?:p[ -]?(?:values? )?(?:(?:for|of) )?|tests? (?:for|of) )\(?(?:linear )?trend\)?\W*",
    re.IGNORECASE,
)
_TOTAL = re.compile(r"totals?|all|overall", re.IGNORECASE)
_CATEGORIES = ("range", "dose", "level", "category")
SIZES = re.compile(r"(?:no|noof|num|numberof)?obs(?:ervations)?")
_STATISTIC = re.compile(
    r"(?:adj\w*|pseudo|within|multiple|mcfaddens?|nagelkerkes?)?r(?:2|\xb2|sq\w*)(?:adj)?"
    r"|f(?:stat|test|value)\w*|[ab]ic|akaikeinf\w*|bayesianinf\w*|2?log(?:pseudo)?lik\w*|deviance"
    r"|resid(?:ual)?(?:se|st(?:andar)?derr\w*)|rmse|rootmse|auc|c(?:stat\w*|index)"
    r"|(?:lr|wald|prob)?(?:chi2|chisq\w*|\u03c72|\u03c7\xb2)|probf|(?:wald|lr)test"
)
#: The code of the note in which a file's reader counts the lines above and below its table.
_LINES_SKIPPED = "lines-skipped"
_ROWS_QUOTED = 10
_STEP = re.compile(r"(?:step|model) ?\d+ ?\S?", re.IGNORECASE)


@lru_cache(maxsize=4096)
def meanings(header: str) -> frozenset[str]:
    """Return the roles that a header may have."""
    if joined := headers.joined(header):
        roles = {joined.leading, joined.inside}
    else:
        weak = headers.role(header) or headers.weak_role(header)
        roles = {weak or headers.loose_role(header)}
    limits = {"ci_lower", "ci_upper"} if "interval" in roles else set()
    return frozenset({role for role in roles if role and role != "interval"} | limits)


def _text(cell: Any) -> str:
    text = "" if pd.isna(cell) is True else cells.tidy(str(cell))
    return "" if cells.not_reported(text) else text


def _known(header: str) -> bool:
    return bool(meanings(header) or headers.meaningful(header))


def plain(sheet: Sheet, renames: Mapping[str, str], used: Collection[str]) -> Sheet:
    """Return a table with one header row, under our names, and with no rows that sum up others."""
    sheet = renamed(one_table(_showing_captions(one_header(sheet))), renames)
    return without_summary_rows(_without_spare_tests(sheet, used))


def is_statistic(label: str) -> bool:
    """Say whether a label names a measure of a whole model's fit, such as ``Adjusted R2``."""
    return _STATISTIC.fullmatch(bare(label)) is not None


def _showing_captions(sheet: Sheet) -> Sheet:
    """Quote every title and footnote in one note, less those that were part of the header."""
    notes = [note for note in sheet.notes if note.code != _LINES_SKIPPED]
    if sheet.captions:
        quoted = listing((line[:300] for line in sheet.captions), 30)
        statement = f"{counted(len(sheet.captions), 'line')} around the table skipped: {quoted}."
        notes.append(Routine(statement, code=_LINES_SKIPPED))
    return replace(sheet, notes=notes)


def _without_spare_tests(sheet: Sheet, used: Collection[str]) -> Sheet:
    """Set aside two columns of p, or a moderator ``T``, where others give the precision."""
    roles = [meanings(name) & set(PRECISION) for name in sheet.header]
    certain = Counter(map(headers.role, sheet.header))
    spare = {}
    for j, name in enumerate(sheet.header):
        if roles[j] & set(TESTS) and name in used:
            spare[j] = f"moderator[{name}]"
        elif headers.role(name) in TESTS and certain[headers.role(name)] > 1:
            spare[j] = f"{name} (column {j + 1})"
    if not spare or not any(roles[j] for j in range(len(roles)) if j not in spare):
        return sheet
    return replace(sheet, header=[spare.get(j, name) for j, name in enumerate(sheet.header)])


def without_upper(sheet: Sheet) -> Sheet:
    """Take the row above the header from among the captions, as it is part of the header."""
    line = " ".join(sheet.upper).split()
    return replace(sheet, captions=[text for text in sheet.captions if text.split() != line])


def one_header(sheet: Sheet) -> Sheet:
    """Join a header that takes two rows, and name the columns that one header spans."""
    if sheet.upper and (not sheet.from_file or _heads(sheet.upper, sheet.header)):
        sheet = without_upper(sheet)
        title = len(sheet.upper[0].split()) > 2 and not _known(sheet.upper[0])
        sheet = replace(sheet, captions=sheet.captions + sheet.upper[:title])
        sheet = _joined(sheet, ["", *sheet.upper[1:]] if title else sheet.upper, sheet.header)
    elif len(sheet.origin) and not any(map(_starts_with_number, sheet.columns)):
        below = [_text(column.iat[0]) for column in sheet.columns]
        if _continues(below, sheet):
            sheet = _joined(sheet.rows(slice(1, None)), sheet.header, below)
    return _spanned(sheet)


def _starts_with_number(column: pd.Series[Any]) -> bool:
    return column.dtype.kind != "O" and bool(pd.notna(column.array[0]))


def _heads(upper: list[str], header: list[str]) -> bool:
    """Say whether the row above the header is part of it, and no title."""
    over = [text for text in upper[1:] if text]
    if not over or len(upper) > len(header) or any(map(cells.is_figure, over)):
        return False
    repeated = any(count > 1 for name, count in Counter(header).items() if name)
    pairs = (f"{a} {b}" for a, b in zip(upper, header, strict=False) if a)
    return repeated or any(map(meanings, (*over, *pairs)))


def _continues(below: list[str], sheet: Sheet) -> bool:
    """Say whether the first row is the rest of the header."""
    filled = [(a, b) for a, b in zip(sheet.header, below, strict=True) if b and a != b]
    if not filled or any(cells.is_figure(b) and not meanings(b) for _, b in filled):
        return False
    named = [a for a, b in filled if meanings(a) & {"study", "term"}]
    return not named and any(meanings(b) or meanings(f"{a} {b}") for a, b in filled)


def _joined(sheet: Sheet, upper: list[str], lower: list[str]) -> Sheet:
    upper = [*upper, *[""] * (len(lower) - len(upper))]
    counts = Counter(lower)
    header = []
    dropped = []
    over = ""
    for j, (above, name) in enumerate(zip(upper, lower, strict=True)):
        over = above or over
        both = f"{over} {name}".strip()
        spans = upper[j + 1 : j + 2] == [""] and bool(lower[j + 1])
        if not name or name == above:
            header.append(above)
        elif meanings(both):
            header.append(both)
        elif _known(above) and not _known(name) and not spans:  # a unit or a remark below a header
            header.append(above)
            dropped.append(name)
        elif counts[name] > 1 or (_known(above) and not _known(name)):
            header.append(both)
        else:
            header.append(name)
            dropped.append(above)
    # Beside B, "Standardized" is about Beta, which is then not used.
    if find("b", lower):
        dropped = [text for text in dropped if not text.lower().startswith("standard")]
    unused = f" {listing(filter(None, dropped))} there is not used." if any(dropped) else ""
    return replace(
        sheet,
        header=header,
        captions=[*sheet.captions, *filter(None, dropped)],
        notes=[*sheet.notes, Note(f"The header takes two rows.{unused}", code="two-row-header")],
    )


def _spanned(sheet: Sheet) -> Sheet:
    """Name the columns with no header, or half of one, by the header to their left."""
    header = list(sheet.header)
    doubts = list(sheet.doubts)
    if all(header) and len(set(header)) == len(header) and not any("]" in h for h in header):
        return sheet

    def filled(j: int) -> list[str]:
        return [text for text in cells.texts(sheet.columns[j]).tolist() if text]

    def spare(j: int, name: str) -> bool:
        free = j < len(header) and (header[j] in ("", name) or bare(header[j]) == "interval")
        return free and any(map(cells.is_figure, filled(j)[:20]))

    for j, name in enumerate(sheet.header):
        roles = meanings(name)
        joined = headers.joined(name)
        if header[j] != name:
            continue
        if not name and (texts := filled(j)) and all(map(_STEP.fullmatch, texts)):
            header[j] = name if find("model", header) else "model"
        elif roles == {"ci_lower", "ci_upper"} and spare(j + 1, name):
            header[j : j + 2] = f"{name} lower", f"{name} upper"
        elif joined and joined.leading and spare(j + 1, name):
            if any("(" in text or "[" in text for text in filled(j)):
                continue
            front = headers.before_brackets(name)
            level = f"{joined.level or 95}% CI"
            if joined.inside != "interval":
                header[j : j + 2] = front, joined.inside
            elif spare(j + 2, name):
                header[j : j + 3] = front, f"{level} lower", f"{level} upper"
            else:
                header[j : j + 2] = front, level
        elif roles == {"term"} and header[j + 1 : j + 2] == [""] and not find("level", header):
            texts = filled(j + 1)  # SAS prints a class variable's level there
            if texts and not any(re.fullmatch(r"-?\d*[.,]\d+", text) for text in texts):
                header[j + 1] = "level"
                if not find("df", header):
                    doubts.append(
                        Caution(
                            f"The column with no header after {name!r} is taken as its level: "
                            f"{listing(dict.fromkeys(texts), 3)}.",
                            code="levels-guessed",
                            advice="Give it a header.",
                        )
                    )
    return replace(sheet, header=header, doubts=doubts)


def renamed(sheet: Sheet, renames: Mapping[str, str]) -> Sheet:
    """Apply ``columns=``. A column that is named there takes its role from any other."""
    header = [_PROGRAMS.get(name.lower(), name) for name in headers.renamed(sheet.header, renames)]
    if not renames:
        return replace(sheet, header=header)
    chosen = [name.lower() in renames for name in sheet.header]
    taken = {
        role
        for new, by_user in zip(header, chosen, strict=True)
        if by_user
        for role in meanings(new)
    }
    scales = {measure.scale for measure in RATIO_MEASURES if measure in taken}
    taken |= {measure.value for measure in RATIO_MEASURES if measure.scale in scales}
    for j, name in enumerate(header):
        strong = headers.role(name) or headers.joined(name)
        rival = not chosen[j] and meanings(name) & taken and (strong or name in renames.values())
        if rival and not (headers.joined(name) and _apart(sheet, chosen, j)):
            header[j] = f"moderator[{name}]"
    # What the old headers said of a level or an amount still counts.
    ignored = [name for name in sheet.header if renames.get(name.lower()) == headers.IGNORED]
    old = [name for name in sheet.header if name.lower() in renames and name not in ignored]
    levels = {headers.interval_level(name) for name in old} - {None}
    sheet = replace(
        sheet,
        header=header,
        captions=[*sheet.captions, *old],
        ignored=ignored,
        written=dict(zip(header, sheet.header, strict=True)),
        chosen={new for new, by_user in zip(header, chosen, strict=True) if by_user},
    )
    if len(levels) == 1 and {"ci_lower", "ci_upper"} <= set(header) and "ci_level" not in header:
        level = pd.Series(np.full(len(sheet.origin), levels.pop()))
        sheet = replace(sheet, header=[*header, "ci_level"], columns=[*sheet.columns, level])
    return _by_model(sheet)


def _apart(sheet: Sheet, chosen: list[bool], j: int) -> bool:
    """Say whether a column fills only rows that some renamed column leaves empty."""
    filled = pd.notna(cells.texts(sheet.columns[j]))
    named = (column for column, mine in zip(sheet.columns, chosen, strict=True) if mine)
    return any(not (filled & pd.notna(cells.texts(column))).any() for column in named)


def _by_model(sheet: Sheet) -> Sheet:
    """Stack the columns that were renamed as ``crude: OR (95% CI)``, one model below another."""
    models: dict[str, dict[str, pd.Series[Any]]] = {}
    shared = []
    for name, column in zip(sheet.header, sheet.columns, strict=True):
        match = _OF_MODEL.fullmatch(name) if name in sheet.chosen else None
        if match and (meanings(match[2]) or STUDIES.named_by(match[2], "carried")):
            models.setdefault(match[1].strip(), {})[match[2]] = column
        else:
            shared.append((name, column))
    if not models:
        return sheet
    names = list(dict.fromkeys(name for by_header in models.values() for name in by_header))
    if twice := [name for name, _ in shared if find(name, ["model", *names])]:
        raise InputError(f"columns names models, so {listing(twice)} must belong to one of them.")
    size = len(sheet.origin)
    empty = pd.Series(np.full(size, "", dtype=object))

    def stacked(parts: list[pd.Series[Any]]) -> pd.Series[Any]:
        values = np.concatenate([part.to_numpy(dtype=object) for part in parts])
        return pd.Series(values, dtype=object)

    def adjusts(name: str) -> bool:
        return bool(find(name, ["formula"]) or headers.carried("adjusted_for", {name: empty}))

    columns = [
        stacked([empty if adjusts(name) and is_crude(model) else column for model in models])
        for name, column in shared
    ]
    columns += [
        stacked([by_header.get(name, empty) for by_header in models.values()]) for name in names
    ]
    ids = np.repeat(list(models), size).astype(object)
    return replace(
        sheet,
        header=[*(name for name, _ in shared), *names, "model"],
        columns=[*columns, pd.Series(ids, dtype=object)],
        origin=np.tile(sheet.origin, len(models)),
    )


def one_table(sheet: Sheet) -> Sheet:
    """Refuse a second table below the first."""
    study = [j for j, name in enumerate(sheet.header) if "study" in meanings(name)]
    # A header among the rows would have made every column one of text.
    if not study or not sheet.from_file or any(c.dtype.kind != "O" for c in sheet.columns):
        return sheet
    names = sheet.columns[study[0]].to_numpy(dtype=object, na_value="")
    name = sheet.header[study[0]]
    for spelling in {name, name.lower(), name.title(), name.upper()}:
        for row in np.flatnonzero(names == spelling).tolist():
            texts = [_text(column.iat[row]) for column in sheet.columns]
            if sum(bool(meanings(text)) for text in texts) > 2:
                raise InputError(
                    f"Row {sheet.origin[row]} is the header of a second table: "
                    f"{listing(filter(None, texts))}. Put each table in a file or sheet of its "
                    "own, or join them under one header."
                )
    return sheet


def without_summary_rows(sheet: Sheet) -> Sheet:
    """Leave out the rows that give a variable's test of trend or totals, or a model's fit."""
    estimates = [j for j, name in enumerate(sheet.header) if meanings(name) & set(ESTIMATES)]
    skipped: dict[int, str] = {}
    for name, column in zip(sheet.header, sheet.columns, strict=True):
        if column.dtype.kind != "O" or bare(name) not in _CATEGORIES:
            continue
        codes, distinct = cells.distinct(column)
        for code, text in enumerate(map(_text, distinct)):
            if (trend := _TREND.fullmatch(text)) or _TOTAL.fullmatch(text):
                for row in np.flatnonzero(codes == code).tolist():
                    printed = [_text(sheet.columns[j].iat[row]) for j in estimates]
                    # A ratio with its interval is no p, and a total beside one is a subgroup.
                    if all(not figure or (trend and _is_p(figure)) for figure in printed):
                        skipped[row] = text
    skipped |= _footers(sheet)
    if not skipped:
        return sheet
    described = [
        column
        for name, column in zip(sheet.header, sheet.columns, strict=True)
        if not _outlasts_row(name)
    ]
    quoted = []
    for row, text in list(skipped.items())[:_ROWS_QUOTED]:
        figures = (_text(column.iat[row]) for column in described)
        rest = " ".join(cell[:60] for cell in figures if cell and cell != text)
        quoted.append(f"{text!r} (row {sheet.origin[row]}{rest and ': '}{rest})")
    if len(skipped) > _ROWS_QUOTED:
        quoted.append(f"and {len(skipped) - _ROWS_QUOTED} more")
    # The rows stay, emptied, as they may be the only ones to name their study or its adjusters.
    emptied = np.isin(np.arange(len(sheet.origin)), list(skipped))
    columns = [
        column if _outlasts_row(name) else column.astype(object).mask(emptied, None)
        for name, column in zip(sheet.header, sheet.columns, strict=True)
    ]
    notes = [
        *sheet.notes,
        Note(f"Skipped, as no term or category: {', '.join(quoted)}.", code="summary-rows-skipped"),
    ]
    return replace(sheet, columns=columns, notes=notes)


def _footers(sheet: Sheet) -> dict[int, str]:
    """Find the rows such as ``R2``, which have no precision where others do."""
    by_role = [
        (meanings(name), column) for name, column in zip(sheet.header, sheet.columns, strict=True)
    ]
    terms = next((column for roles, column in by_role if "term" in roles), None)
    if terms is None or terms.dtype.kind != "O":
        return {}
    codes, distinct = cells.distinct(terms)
    labels = [str(label) for label in distinct]
    named = np.array([is_statistic(text) or bool(SIZES.fullmatch(bare(text))) for text in labels])
    if not named.any():
        return {}
    precise = with_precision(sheet)
    rows = np.flatnonzero(named[codes] & ~precise & precise.any())
    return {row: labels[codes[row]] for row in rows.tolist()}


def with_precision(sheet: Sheet) -> Mask:
    """Mark the rows that print a standard error, an interval or a test."""
    precise = np.zeros(len(sheet.origin), dtype=bool)
    for roles, column in zip(map(meanings, sheet.header), sheet.columns, strict=True):
        if roles & set(ESTIMATES) and roles & set(PRECISION):
            precise |= [bool(re.search(r"[(\[\xb1]", text or "")) for text in cells.texts(column)]
        elif roles & set(PRECISION):
            precise |= cells.filled(cells.texts(column))
    return precise


def _outlasts_row(header: str) -> bool:
    """Say whether a column describes a regression or a study in words."""
    role = next(iter(meanings(header)), None) or STUDIES.named_by(header, "carried")
    if role is None:
        return not headers.role(header, DOSES)
    return STUDIES[role].scope != Scope.ROW and not STUDIES[role].numeric


def _is_p(text: str) -> bool:
    number = cells.Numeral.of(re.sub(r"^(?:p ?)?[<>=\u2264]* ?", "", text, flags=re.IGNORECASE))
    return level_in(text) is not None or (number is not None and 0 <= number.value() <= 1)
