"""The rows of a regression that are categories of a continuous variable.

Quantiles mean something only in the study's own population, so the term of each such row is the
plain variable until the rows are bound.
"""

from __future__ import annotations

from bisect import bisect

from sm_synth.errors import InputError, listing
from sm_synth.notes import Caution, Note
from sm_synth.terms.divisions import division_of, is_in_percent, like_centiles
from sm_synth.terms.formula import ModelFactor
from sm_synth.terms.grammar import Grammar
from sm_synth.terms.labels import factor_of
from sm_synth.terms.levels import find_levels, level_order
from sm_synth.terms.pattern import Interpretation, Ranged, Remarks
from sm_synth.terms.spelling import fold
from sm_synth.terms.term import Term
from sm_synth.terms.variables import FEW_NUMBERS
from sm_synth.text.ranges import Quantile, read_interval, read_range


def _numbers(code: str, grammar: Grammar) -> list[str] | None:
    """List a variable's values in the reference, if they are numbers."""
    values = grammar.variables.values(ModelFactor.of(code))
    try:
        for value in values or ():
            float(value)
    except ValueError:
        return None
    return values or None


def _are_ranges(code: str, levels: list[str], grammar: Grammar) -> bool:
    worded = [level for level in levels if level_order(level)[0] and read_range(level)]
    values = _numbers(code, grammar) if worded else None
    return values is not None and (len(values) > FEW_NUMBERS or None in find_levels(worded, values))


def _levels_by_variable(reading: Interpretation) -> list[dict[int, str]]:
    """Collect, by row, the text of each category of each variable."""
    variables: dict[str, dict[int, str]] = {}
    for j, row in reading.printed():
        if len(row.term.parts) != 1 or row.term.unread:
            continue
        part = row.term.parts[0]
        quantile = row.range if row.range and isinstance(read_range(row.range), Quantile) else None
        if level := (part.level if part.categorical else row.category or quantile):
            variables.setdefault(fold(part.factor), {})[j] = level
    return list(variables.values())


def settle_ranges(reading: Interpretation, grammar: Grammar, remarks: Remarks) -> None:
    """Find how a regression divided each continuous variable."""
    pattern = reading.pattern
    for levels in _levels_by_variable(reading):
        rows = list(levels)
        code = grammar.in_own_units(reading.rows[rows[0]].term.factors[0]).code
        references = sorted({text for j in rows if (text := reading.rows[j].reference)})
        if not _are_ranges(code, [*levels.values(), *references], grammar):
            continue
        try:
            anchor = None if references else _reference_among(reading, code, levels, grammar)
            if anchor is not None:
                references = [levels.pop(anchor)]
                rows = list(levels)
            ranged = _divided(reading, code, levels, references, grammar, remarks)
        except InputError as error:
            remarks.faults += [("", f"{where}: {error}") for where in pattern.where(code)]
            reading.skipped.update(rows)
            continue
        reading.ranged.append(ranged)
        plain = Term.of([factor_of(code)])
        for j in rows:
            row = reading.rows[j]
            reading.rows[j] = row._replace(term=plain, reference=None, category=None, range=None)
    for j, row in reading.printed():
        if row.range and (not row.term.factors or _numbers(row.term.text, grammar)):
            for study, where in zip(pattern.studies, pattern.places(j), strict=False):
                doubt = Caution(
                    f"{where}: the range {row.range!r} is not taken for a category.",
                    code="range-unused",
                    study=study,
                    term=row.term.text,
                    advice="If it is one, add the reference's range as a row marked ref.",
                )
                remarks.doubts.append(("", doubt))


def _reference_among(
    reading: Interpretation, code: str, levels: dict[int, str], grammar: Grammar
) -> int | None:
    """Find the row that the other ranges of a score are compared with, if they hold everyone."""
    rows = list(levels)
    if len(rows) < 2 or not reading.rows[rows[0]].points:
        return None
    first, *others = levels.values()
    division = division_of(others, first)
    occupied = set(range(len(division.cuts) + 1))
    if not division.quantiles:
        occupied = {bisect(division.cuts, float(value)) for value in _numbers(code, grammar) or ()}
    places = [division.reference, *division.reported]
    if not occupied.issubset(places):
        return None
    peopled = [j for j, place in zip(rows, places, strict=True) if place in occupied]
    return reading.reference_among(rows, peopled, whole=True)


def _divided(
    reading: Interpretation,
    code: str,
    levels: dict[int, str],
    references: list[str],
    grammar: Grammar,
    remarks: Remarks,
) -> Ranged:
    if len(references) > 1:
        raise InputError(f"its ranges are compared with both {listing(references)}.")
    texts = [*levels.values(), *references]
    notes = []
    for text in texts:
        interval = read_interval(text)
        if interval and (doubt := grammar.groups.doubt_of_unit(code, interval)):
            notes.append(doubt)
    centiles = False
    if (likeness := like_centiles([*map(read_range, texts)])) and not is_in_percent(code):
        numbers = [*map(float, _numbers(code, grammar) or [])]
        centiles = likeness == 2 and not (0 <= min(numbers) <= 5 and 95 <= max(numbers) <= 100)
        notes.append(_on_percents(texts, centiles))
    reference = references[0] if references else None
    unreported = [text for j in levels for text in reading.rows[j].unreported]
    division = division_of(list(levels.values()), reference, unreported, centiles=centiles)
    if reference is None:
        statement = "the lowest or only range that it omits is taken as its reference."
        notes.append(Note(statement, code="reference-range-assumed", in_methods=True))
    for note in notes:
        remarks.each_study(reading.pattern, code, note)
    return Ranged(code, list(levels), list(levels.values()), reference, division)


def _on_percents(texts: list[str], centiles: bool) -> Note:
    """Say whether ranges such as ``25-50%`` are taken as shares of the people, or as values."""
    if centiles:
        statement = f"its ranges {listing(texts)} are taken as percentiles."
        return Note(statement, code="ranges-as-percentiles", in_methods=True)
    return Caution(
        f"its ranges {listing(texts)} are taken as values in per cent.",
        code="ranges-as-values",
        advice="If they are, leave the sign out; if they are percentiles, write them as "
        "'25-50 percentile'.",
        in_methods=True,
    )
