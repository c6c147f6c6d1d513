"""What the entries of a glossary mean, in the variables of the formula and the rows."""

from __future__ import annotations

import ast
import re
from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import replace

from sm_synth.errors import InputError, listing, noting, refuse
from sm_synth.terms import dialects, syntax
from sm_synth.terms.conditions import condition_code
from sm_synth.terms.glossary import Entry
from sm_synth.terms.grammar import Definition, Grammar, Reading, only
from sm_synth.terms.labels import factor_of, parse_label
from sm_synth.terms.levels import level_meant, level_name
from sm_synth.terms.spelling import suggestion
from sm_synth.terms.term import Factor, Subset
from sm_synth.terms.variables import Variables


def grammar_with(variables: Variables, entries: Mapping[str, Entry]) -> Grammar:
    """Return the grammar that knows some entries. Each is read with no help from the others."""
    plain = Grammar(variables)
    definitions = {}
    phrases = {}
    faults: list[str] = []
    for key, entry in entries.items():
        with noting(faults):
            meaning = _meaning(plain, entry)
            definitions[key] = Definition(entry, meaning)
            if meaning is not None:
                phrases[entry.phrase] = plain.as_variable(meaning)
    refuse(faults)
    return Grammar(variables.with_phrases(phrases), definitions)


def undefined(grammar: Grammar) -> Iterator[str]:
    """Find the entries whose meaning needs a variable that the rows lack."""
    for entry, meaning in grammar.definitions.values():
        if meaning and meaning.unread:
            close = suggestion(meaning.unread[0], grammar.variables.header)
            yield (
                f"{entry.where} means {entry.means!r}, but reference has no "
                f"{listing(meaning.unread)}.{close} For a variable that it lacks, give None."
            )


def _meaning(grammar: Grammar, entry: Entry) -> Reading | None:
    """Read what an entry of the glossary means: a term, a condition or any expression."""
    if entry.means is None:
        return None
    try:
        reading = _formula(grammar, entry.means) or Reading(*_as_term(grammar, entry.means))
        if reading.unread and grammar.variables.rows is not None:
            with suppress(InputError):  # words such as "men aged 45-74"
                condition = _condition(grammar, entry.means)
                reading = reading if condition.unread else condition
    except InputError as error:
        raise InputError(f"{entry.where} means {entry.means!r}: {error}") from None
    return reading


def _as_term(grammar: Grammar, text: str) -> tuple[tuple[Factor, ...], str | None]:
    term, reference = grammar.read(parse_label(text))
    if not term.factors:
        raise InputError("write Intercept under term instead.")
    return tuple(_alone(grammar, factor) for factor in term.factors), reference


def _alone(grammar: Grammar, factor: Factor) -> Factor:
    """Take a phrase that means ``pain[T.typical]`` for the people who have that level."""
    column = grammar.variables.column(factor.code)
    if not factor.part.categorical or column is None or grammar.variables.rows is None:
        return factor
    subset = grammar.groups.subset(column, factor.part.level)
    if subset is None or not (subset.levels or subset.interval):
        levels = listing(grammar.variables.scale(column).levels or ["numbers"], 12)
        raise InputError(f"{column!r} has no level {factor.part.level!r}, only {levels}.")
    return grammar.indicator((subset,), factor.code + factor.part.suffix)


def _formula(grammar: Grammar, text: str) -> Reading | None:
    """Read a comparison or arithmetic. A plain product is left to be read as a term."""
    tree = None if grammar.variables.has(text) else syntax.parse(text)
    operator = getattr(tree, "op", None)
    if isinstance(operator, ast.BitAnd | ast.BitOr | ast.Invert | ast.And | ast.Or) or (
        isinstance(tree, ast.Compare) and "in" not in text.split()
    ):
        return _condition(grammar, text)
    if operator is None or isinstance(operator, ast.Not):
        return None
    factors = [syntax.parse(piece) for piece in text.split("*")]
    if all(isinstance(factor, ast.Name | ast.Call) for factor in factors):
        return None
    if (multiple := syntax.as_multiple(text)) and (inner := grammar.number(multiple[0])):
        return only(replace(inner, amount=inner.amount / multiple[1]))
    reading = grammar.expression(dialects.respell(f"I({text})"))
    hyphenated = reading and reading.unread and re.fullmatch(r"[\w-]+", text)
    return None if hyphenated else reading


def _condition(grammar: Grammar, text: str) -> Reading:
    code = condition_code(text, grammar.groups)
    names = syntax.variables(code)
    subset = Subset(", ".join(sorted(names)), condition=code)
    tree = syntax.parse(text)
    if isinstance(tree, ast.Compare) and isinstance(tree.left, ast.Name):
        value = syntax.literal(tree.comparators[0])
        if [type(op) for op in tree.ops] == [ast.Eq] and value is not None:
            variable = grammar.variables.column(tree.left.id) or tree.left.id
            levels = grammar.variables.scale(variable).levels or []
            level = level_meant(variable, level_name(value), levels) or level_name(value)
            subset = Subset(variable, (level,), condition=code)
    unread = tuple(name for name in names if not grammar.variables.has(name))
    return only(replace(factor_of(f"I({code})"), group=(subset,), unread=unread))
