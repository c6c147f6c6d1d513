"""Giving one name to the spellings of a factor, where coefficients are pooled as they stand.

``age >=65 years`` is ``age >= 65``, and ``log2(x)`` is ``ln(x)`` in other units. The name is the
formula's, or else one that the table has, so that a program can look a parameter up by its label.
"""

from __future__ import annotations

import math
from collections.abc import Collection, Iterator, Sequence
from dataclasses import replace
from functools import partial
from itertools import combinations

from sm_synth.errors import listing, studies_named
from sm_synth.notes import Caution
from sm_synth.terms import syntax
from sm_synth.terms.formula import Formula, ModelFactor
from sm_synth.terms.grammar import Grammar
from sm_synth.terms.labels import factor_key, factor_of, parse_label
from sm_synth.terms.pattern import Interpretation, Remarks
from sm_synth.terms.spelling import fold
from sm_synth.terms.term import Factor, spell
from sm_synth.terms.variables import Variables
from sm_synth.text.amounts import is_usual, same_unit

_MOST_UNITS = 20


def _identity(factor: Factor) -> tuple[str, float]:
    """Return the same text for all spellings of a factor, and this one's size in that one."""
    logarithm = None if factor.part.level else syntax.as_logarithm(factor.code)
    if logarithm is None:
        return fold(factor.part.factor), factor.amount
    argument, base = logarithm
    return f"log({fold(factor_key(argument))})", factor.amount * math.log(base)


def as_worded(factor: Factor) -> Factor:
    """Take a factor back to its words, as a plain name."""
    if factor.wording is None:
        return factor
    part = factor.part._replace(factor=factor_key(factor.wording))
    return Factor(factor.wording, part, unread=factor.unread)


def _spelled_as(factor: Factor, chosen: Factor) -> Factor:
    """Write a factor under the name of another that has its identity."""
    name = as_worded(chosen)
    size = _identity(factor)[1] / _identity(chosen)[1]
    # The formula's C(x) has a reference level, which is not the study's.
    stays = factor.wording is None or ModelFactor.of(chosen.code).coding
    if stays and chosen.wording is None and fold(name.part.factor) == fold(factor.part.factor):
        return factor if size == factor.amount else replace(factor, amount=size)
    part = factor.part._replace(factor=name.part.factor)
    return replace(factor, code=name.code, part=part, amount=size)


def _of_formula(factor: ModelFactor) -> Factor:
    """Read a formula's ``Q("age >=65")`` as a label with those words is read."""
    name = syntax.quoted(syntax.parse(factor.code), "Q")
    if name is not None:
        read = Grammar(Variables()).read(parse_label(name))[0].factors
        if len(read) == 1 and read[0].wording:
            return read[0]
    return Factor(factor.name, factor_of(factor.name).part._replace(factor=factor.key))


def to_formulas_bases(readings: Sequence[Interpretation], formula: Formula) -> None:
    """Convert each logarithm to the base that the formula has it in."""
    logarithms = [factor_of(f.code) for f in formula.factors if syntax.as_logarithm(f.code)]
    bases = {_identity(factor)[0]: factor for factor in logarithms}

    def converted(factor: Factor, cut: Collection[str]) -> Factor:
        chosen = None if factor.unread or factor.code in cut else bases.get(_identity(factor)[0])
        return factor if chosen is None else _spelled_as(factor, chosen)

    for reading in readings if bases else ():
        cut = [ranged.variable for ranged in reading.ranged]  # their limits are in their own base
        reading.change_factors(partial(converted, cut=cut))


def unit_clashes(readings: Sequence[Interpretation]) -> Iterator[tuple[str, str]]:
    """Find each variable that the labels give two units, and say where."""
    units: dict[str, dict[tuple[str, ...], tuple[str, str]]] = {}
    for reading in readings:
        for j, row in reading.printed():
            for factor in row.term.factors:
                unit = factor.unit or (row.unit if len(row.term.factors) == 1 else ())
                if unit:
                    source = reading.pattern.studies[0], reading.pattern.labels[j].text
                    units.setdefault(_identity(factor)[0], {}).setdefault(unit, source)
    for identity, sources in units.items():
        for a, b in combinations(list(sources)[:_MOST_UNITS], 2):
            if same_unit(a, b) is False:
                first, second = (
                    f"{sources[unit][1]!r} in {studies_named(sources[unit][:1])} is in "
                    f"{' '.join(unit)}"
                    for unit in (a, b)
                )
                yield identity, f"The term {first}, and {second}."
                break


def join_spellings(
    readings: Sequence[Interpretation], formula: Formula | None, remarks: Remarks
) -> None:
    """Give the spellings of each factor one name, unless something shows that they differ."""
    wanted: dict[str, list[Factor]] = {}
    for factor in map(_of_formula, formula.factors if formula else ()):
        wanted.setdefault(_identity(factor)[0], []).append(factor)
    spellings: dict[str, dict[Factor, None]] = {}
    apart = {identity for identity, factors in wanted.items() if len(factors) > 1}
    for reading in readings:
        names: dict[str, str] = {}
        for _, row in reading.printed():
            for factor in row.term.factors:
                spellings.setdefault(_identity(factor)[0], {})[factor] = None
            if len(row.term.factors) == 1:
                identity = _identity(row.term.factors[0])[0]
                name = fold(as_worded(row.term.factors[0]).part.factor)
                if names.setdefault(identity, name) != name and not row.term.parts[0].level:
                    apart.add(identity)
    for identity, clash in unit_clashes(readings):
        if identity not in apart:
            advice = "To pool them, convert them to one unit."
            doubt = Caution(f"{clash} They are not pooled.", code="units-differ", advice=advice)
            remarks.doubts.append(("", doubt))
        apart.add(identity)
    for identity, factors in spellings.items():
        if identity not in apart and (unstated := _unit_of_some(list(factors))):
            remarks.doubts.append(("", unstated))
            apart.add(identity)

    def joined(factor: Factor) -> Factor:
        identity = _identity(factor)[0]
        if identity in apart or (identity not in wanted and identity not in spellings):
            return as_worded(factor)
        if identity not in wanted:
            return _spelled_as(factor, min(spellings[identity], key=_preference))
        chosen = wanted[identity][0]
        alike = (
            not (factor.unit and chosen.unit) or same_unit(factor.unit, chosen.unit) is not False
        )
        return _spelled_as(factor, chosen) if alike else as_worded(factor)

    for reading in readings:
        reading.change_factors(joined)


def join_references(readings: Sequence[Interpretation]) -> None:
    """Give the spellings of a range's reference one of them, as ``age <65`` for ``age <65 y``."""
    grammar = Grammar(Variables())
    first: dict[str, str] = {}
    for reading in readings:
        for j, row in reading.printed():
            if row.reference and any(factor.group for factor in row.term.factors):
                key = fold(spell(grammar.read(parse_label(row.reference))[0].key))
                reading.rows[j] = row._replace(reference=first.setdefault(key, row.reference))


def _unit_of_some(spellings: Sequence[Factor]) -> Caution | None:
    """Doubt ``age (months)`` beside a plain ``age``."""
    stated = next((factor for factor in spellings if not is_usual(factor.unit)), None)
    bare = next((factor for factor in spellings if not factor.unit), None)
    # A cut-off's number shows its unit.
    if stated is None or bare is None or stated.group:
        return None
    return Caution(
        f"{stated.wording!r} is not pooled with {as_worded(bare).code!r}, which gives no unit.",
        code="units-differ",
        term=stated.wording,
        advice=f"If the two share one, pass glossary={{{stated.wording!r}: {stated.code!r}}}.",
    )


def _preference(factor: Factor) -> tuple[bool, bool]:
    """Put code before words, and natural logarithms before others."""
    return factor.wording is not None, _identity(factor)[1] != 1


def groups_as_levels(reading: Interpretation, grammar: Grammar) -> None:
    """Read ``female`` as a level of ``sex``, where the formula or other labels have that."""
    variables = grammar.variables
    for j, row in reading.printed():
        typed = reading.pattern.rows[j]
        factors = list(row.term.factors)
        reference = row.reference
        for at, factor in enumerate(factors):
            if factor.group is None or variables.in_formula(factor.part.factor):
                continue
            if level := _as_level(factor, reading, grammar):
                factors[at] = level
                other = grammar.group(reference, level.code) if reference else None
                reference = other[0].levels[0] if other and len(other[0].levels) == 1 else reference
                reference = reference if level.part.level else None
            elif reference != typed.reference:  # "age 65+ vs <45" is not "age 65+"
                factors[at] = as_worded(factor)
                reference = typed.reference
        reading.change(j, *factors)
        reading.rows[j] = reading.rows[j]._replace(reference=reference)


def _as_level(factor: Factor, reading: Interpretation, grammar: Grammar) -> Factor | None:
    variables = grammar.variables
    (variable, levels, _, condition), *others = factor.group or ()
    wanted = variables.in_formula(variable) or variables.has_levels(variable)
    if others or len(levels) != 1 or not (wanted or condition):
        return None
    scale = variables.scale(variable)
    if not (scale.numeric and scale.is_flag) or variables.has_levels(variable):
        sloped = fold(variable) in variables.sloped and not scale.is_flag
        return None if sloped else factor_of(variable, levels[0])
    if levels == scale.yes:
        return factor_of(variable)
    # The other side of a variable of 0 and 1 turns its sign, and moves what is beside it.
    moves = any(len(row.term.factors) != 1 for _, row in reading.printed())
    return factor_of(variable, levels[0]) if moves else replace(factor_of(variable), amount=-1.0)


def unlike_comparisons(readings: Sequence[Interpretation]) -> Iterator[tuple[str, Caution]]:
    """Find a range that some studies compare with everyone else, and others with fewer people."""
    beside: dict[str, dict[frozenset[str], Sequence[str]]] = {}
    names = {}
    for reading in readings:
        alone = [row.term.factors[0] for _, row in reading.printed() if len(row.term.factors) == 1]
        ranges: dict[str, set[str]] = {}
        for factor in alone:
            if factor.group and factor.group[0].interval:
                ranges.setdefault(fold(factor.group[0].variable), set()).add(factor.part.factor)
                names[factor.part.factor] = factor.code
        for keys in ranges.values():
            for key in keys:
                beside.setdefault(key, {}).setdefault(frozenset(keys), reading.pattern.studies)
    for key, sets in beside.items():
        if len(sets) > 1:
            first, second, *_ = (studies[0] for studies in sets.values())
            yield (
                key,
                Caution(
                    f"{names[key]!r} stands beside other ranges in {listing([first])} than in "
                    f"{listing([second])}, so they may compare it with different people.",
                    code="ranges-differ",
                    term=names[key],
                    advice="GNLS and DoseResponse allow for that.",
                ),
            )
