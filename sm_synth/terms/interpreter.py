"""From typed rows to terms: the steps that read text. Each is taken once for a pattern."""

from __future__ import annotations

from collections.abc import Sequence

from sm_synth.errors import InputError, listing
from sm_synth.notes import Caution, Note, Routine
from sm_synth.terms import synonyms
from sm_synth.terms.formula import Formula
from sm_synth.terms.grammar import Grammar
from sm_synth.terms.labels import factor_of, parse_label
from sm_synth.terms.levels import level_key, usual_level
from sm_synth.terms.partition import Partition
from sm_synth.terms.pattern import Interpretation, Pattern, Remarks, TypedRow
from sm_synth.terms.products import Products
from sm_synth.terms.ranged import settle_ranges
from sm_synth.terms.spelling import fold
from sm_synth.terms.term import Factor, Term, term_of
from sm_synth.text.amounts import is_usual, without_per_sd


def interpret(
    patterns: Sequence[Pattern],
    grammars: Sequence[Grammar],
    formula: Formula | None,
    projected: bool,
) -> tuple[list[Interpretation], Remarks]:
    """Read each pattern by its grammar.

    A `projected` model computes every term on the reference rows. Any other pools like with like.
    """
    remarks = Remarks()
    varied = _with_several_categories(patterns)
    readings = []
    for pattern, grammar in zip(patterns, grammars, strict=True):
        reading = _read(pattern, grammar.of_study(pattern.formula), varied, projected, remarks)
        _doubt_units(reading, grammar, projected, remarks)
        rows = grammar.variables.rows
        if projected and rows is not None:
            groups = Partition(reading, grammar, rows, remarks).settle()
            settle_ranges(reading, grammar, remarks)
            Products(reading, groups, grammar, rows, remarks).settle()
            reading.change_factors(lambda f: synonyms.as_worded(f) if f.unread else f)
        else:
            synonyms.groups_as_levels(reading, grammar)
        readings.append(reading)
    if projected and formula is not None:
        clashes = synonyms.unit_clashes(readings)
        remarks.faults += [("", f"{clash} {_CONVERT}") for _, clash in clashes]
        synonyms.to_formulas_bases(readings, formula)
    else:
        synonyms.join_spellings(readings, formula, remarks)
        synonyms.join_references(readings)
        remarks.doubts += synonyms.unlike_comparisons(readings)
    for reading in readings:
        _account(reading, varied, remarks)
    if projected:
        _on_units(readings, remarks)
    return readings, remarks


_REFERENCE_OF_POINTS = Routine(
    "this is taken as the reference, and its points are taken off the other categories'.",
    code="points-reference",
)
_CONVERT = (
    "Define the one that is not in the reference's unit in the glossary, as in "
    "{'glucose (mmol/L)': 'glucose / 18'}."
)


def _with_several_categories(patterns: Sequence[Pattern]) -> set[str]:
    """Find the labels whose cells under ``level`` differ between the studies."""
    categories: dict[str, set[str]] = {}
    for row in (row for pattern in patterns for row in pattern.rows if row.category):
        categories.setdefault(fold(row.term.text), set()).add(level_key(str(row.category)))
    return {label for label, cells in categories.items() if len(cells) > 1}


def _read(
    pattern: Pattern, grammar: Grammar, varied: set[str], projected: bool, remarks: Remarks
) -> Interpretation:
    """Read each row, each adjuster and each factor of the study's formula by itself."""
    reading = Interpretation(pattern, [*pattern.rows, *pattern.beside], [])
    for j, row in enumerate(reading.rows):
        try:
            reading.rows[j] = _read_row(row, grammar, fold(row.term.text) in varied, projected)
        except InputError as error:
            if projected:  # otherwise it stays a name, and is pooled with its like
                reading.skipped.add(j)
            if projected and j < len(pattern.rows):
                remarks.fault(pattern, j, error)
    printed = {fold(term.text) for term in pattern.labels}
    unprinted = [term for term in pattern.adjusters if fold(term.text) not in printed]
    if pattern.formula is not None:
        unprinted = [Term.of([factor_of(factor.name)]) for factor in pattern.formula.factors]
        for factor in pattern.formula.outcome_only.factors:
            if (code := grammar.variables.expanded(factor.code)) != factor.code:
                reading.outcome[factor.key] = factor_of(code)
    for term in unprinted:
        try:
            read = grammar.read(term)[0] if pattern.formula else grammar.adjuster(term)
            reading.unprinted.append(read)
        except InputError as error:
            reading.unprinted.append(term)
            if projected:
                remarks.faults += [("", f"{where}: {error}") for where in pattern.where(term.text)]
    return reading


def _read_row(row: TypedRow, grammar: Grammar, varied: bool, projected: bool) -> TypedRow:
    term, reference = grammar.read(row.term, row.reference)
    if projected and term.unread and (bare := without_per_sd(row.term.text)):
        term, reference = grammar.read(parse_label(bare), row.reference)
        row = row._replace(per_sd=True)
    split = len(term.factors) > len(row.term.factors) and not grammar.defined(row.term.text)
    unread = (phrase for factor in term.factors for phrase in factor.unread)
    if split and not projected and not all(map(grammar.variables.knows, unread)):
        term, reference = row.term, row.reference
    if row.category and len(term.factors) == 1 and term.factors[0].is_number:
        variable = term.parts[0].factor
        levelled = grammar.read(Term.of([factor_of(row.term.codes[0], row.category)]))[0]
        level = levelled.parts[0].level
        known = not level or grammar.variables.is_level(term.codes[0], level)
        if known or (varied and usual_level(variable, level)):
            return row._replace(term=levelled, reference=reference, category=None)
    return row._replace(term=term, reference=reference)


def _doubt_units(
    reading: Interpretation, grammar: Grammar, projected: bool, remarks: Remarks
) -> None:
    """Warn of words after a cut-off that may be no unit. Without rows, such a term stays a name."""

    def doubts(factor: Factor) -> list[Note]:
        subsets = () if factor.unread and projected else factor.group or ()
        each = (grammar.groups.doubt_of_unit(s.variable, s.interval) for s in subsets if s.interval)
        return list(filter(None, each))

    if not projected:
        reading.change_factors(lambda f: synonyms.as_worded(f) if doubts(f) else f)
        return
    for factor in reading.factors():
        for doubt in doubts(factor):
            remarks.each_study(reading.pattern, factor.wording or factor.code, doubt)


def _account(reading: Interpretation, varied: set[str], remarks: Remarks) -> None:
    """Say how each label was read, and what was assumed in that."""
    pattern = reading.pattern
    ranged = {j for variable in reading.ranged for j in variable.rows}
    for j in dict.fromkeys(reading.against.values()):
        remarks.each_study(pattern, pattern.rows[j].term.text, _REFERENCE_OF_POINTS)
    for j, row in reading.printed():
        typed, term = pattern.rows[j], row.term
        keys = [part.factor for part in term.parts]
        notes: list[Note] = []
        if len(term_of(term.key)) < len(term.factors):
            remarks.fault(
                pattern, j, "a factor appears twice. Write a square as I(x ** 2).", keys[0]
            )
        if (
            row.category
            and fold(typed.term.text) in varied
            and len(keys) == 1
            and not term.parts[0].level
        ):
            remarks.doubts.append((keys[0], _unused_levels(typed.term.text)))
        from_column = typed.category and not row.category
        if (term.key != typed.term.key or term.amount != 1) and not (from_column or j in ranged):
            size = "" if term.amount == 1 else f", and its estimate is divided by {term.amount:.6g}"
            statement = f"The term {typed.term.text!r} is read as {term.text!r}{size}."
            notes.append(Routine(statement, code="term-read", term=typed.term.text))
        if any(factor.base_assumed for factor in term.factors):
            statement = f"The logarithm in {typed.term.text!r} is taken to be the natural one."
            advice = "If it is not, write log2 or log10."
            notes.append(
                Note(
                    statement,
                    code="base-assumed",
                    term=typed.term.text,
                    advice=advice,
                    in_methods=True,
                )
            )
        remarks.notes += [(key, note) for note in notes for key in keys]


def _on_units(readings: Sequence[Interpretation], remarks: Remarks) -> None:
    """Say that a unit in a label is taken to be the reference's. An age seldom is in months."""
    worded: dict[str, None] = {}
    for reading in readings:
        for factor in reading.factors():
            if factor.wording is None or not factor.unit:
                continue
            worded[factor.wording] = None
            if fold(factor.code) == "age" and not is_usual(factor.unit):
                doubt = Caution(
                    f"{factor.code!r} in reference is taken to be in this unit.",
                    code="unit-assumed",
                    advice="If it is in years, define the term in the glossary, as 'age * 12'.",
                )
                remarks.each_study(reading.pattern, factor.wording, doubt)
    if worded:
        statement = f"The units of {listing(worded)} are taken to be those of the reference."
        remarks.notes.append(("", Note(statement, code="unit-assumed", in_methods=True)))


def _unused_levels(label: str) -> Caution:
    return Caution(
        f"The rows of {label!r} are pooled as one term, though they differ under 'level'.",
        code="levels-unused",
        term=label,
        advice="If those are its categories, mark each study's reference with a ref row, or give "
        "it as reference_level.",
    )
