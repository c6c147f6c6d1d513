"""The one grammar of terms, for every model. A term is read whole, or not at all.

A term is a product of factors. A factor is a variable, with any of a logarithm, a power, an
amount, a unit or a coding in brackets, and a level or a cut-off. It reads in a product as it does
alone. The glossary defines any other words. To add a kind of term, add a rule to `Grammar._rules`.
"""

from __future__ import annotations

import copy
import math
import re
from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

from sm_synth.errors import InputError
from sm_synth.terms import dialects, syntax
from sm_synth.terms.conditions import cut_offs
from sm_synth.terms.formula import Formula
from sm_synth.terms.glossary import Entry, phrase_key
from sm_synth.terms.groups import Groups
from sm_synth.terms.labels import factor_key, factor_of, parse_label
from sm_synth.terms.levels import level_meant, versus
from sm_synth.terms.named_levels import named_level
from sm_synth.terms.spelling import fold
from sm_synth.terms.term import Factor, Group, Subset, Term
from sm_synth.terms.variables import Variables
from sm_synth.text.amounts import TIMES, amount, is_unit, split_per, unit_named
from sm_synth.text.cells import Style

_SUBSCRIPTS = str.maketrans("\u2080\u2081\u2082\u2091", "012e")
_LOG = (
    r"(?P<natural>ln|natural log(?:arithm)?|log ?_?e|log ?\(e\))(?![^\W_])"
    r"|log(?:arithm)?(?:_?(?: ?base ?)?(?P<base>\d+))?"
)
_TRANSFORMED = r"(?:[ -]transformed| scale)?"
_LOG_BEFORE = re.compile(rf"(?:{_LOG}){_TRANSFORMED}(?: of)?(?P<gap>[ _-]?)(?P<inner>.+)", re.I)
_LOG_AFTER = re.compile(
    rf"(?P<inner>.+?)(?:,| ?(?P<gap>\()) ?(?:{_LOG}){_TRANSFORMED}(?(gap)\))", re.I
)
_DOUBLING = re.compile(r"(.+?),? (\()?per doubling(?(2)\))", re.IGNORECASE)
_POWERS = {
    2: r"square of (.+)|squared (.+)|(.+?)(?:[ ,_-]+(?:squared?|sq)| \(squared\)|\xb2| ?\^ ?2)",
    3: r"cube of (.+)|(.+?)(?:[ ,_-]+cubed| \(cubed\)|\xb3| ?\^ ?3)",
}
_ROOT = re.compile(r"(?:square root(?: of)?|sqrt) ?(?<=[ t])([( ].+|(?<= ).+)", re.IGNORECASE)
_BRACKETED = re.compile(r"(.+?) ?[(\[]([^()\[\]]+)[)\]]")
_UNIT_AFTER = re.compile(r"(.+)(?:, | in )(.+)")
_YES_OR_NO = re.compile(r"(?:yes|y) ?/ ?(?:no|n)|no ?/ ?yes|0 ?/ ?1|1 ?/ ?0", re.IGNORECASE)
_CODE = re.compile(r"([01]) ?(?:[=:]|if |for ) ?(.+)|(.+?) ?[=:] ?([01])", re.IGNORECASE)
_REMARKED = re.compile(r"([^(\[]+?) ?[(\[].+[)\]]")
# No paper's term is longer, and each rule may try every split of its words.
_LONGEST = 200


class Reading(NamedTuple):
    """The factors that some words stand for, and the reference level if they name one."""

    factors: tuple[Factor, ...]
    reference: str | None = None

    @property
    def unread(self) -> list[str]:
        """The phrases that are no known variable."""
        return [phrase for factor in self.factors for phrase in factor.unread]


def only(factor: Factor, reference: str | None = None) -> Reading:
    """Return the reading of one factor."""
    return Reading((factor,), reference)


def _unbracketed(text: str) -> str:
    """Take off brackets that hold the whole of a text."""
    text = text.strip()
    inner = text[1:-1]
    enclosed = text[:1] + text[-1:] in ("()", "[]") and inner.find("(") <= inner.find(")")
    return inner.strip() if enclosed and inner else text


class Definition(NamedTuple):
    """An entry of the glossary, and what it means; None if no rows hold it."""

    entry: Entry
    meaning: Reading | None


class Grammar:
    """Reads labels beside some variables and the glossary's `definitions`, by `phrase_key`."""

    def __init__(
        self, variables: Variables, definitions: Mapping[str, Definition] | None = None
    ) -> None:
        self.definitions = definitions or {}
        self.variables = variables
        self.groups = Groups(variables)
        self._read: dict[str, Reading] = {}

    def of_study(self, formula: Formula | None) -> Grammar:
        """Return the grammar that also knows the names in a study's own formula."""
        if formula is None:
            return self
        variables = self.variables.of_study(formula.factors)
        if variables is self.variables:
            return self
        grammar = copy.copy(self)
        grammar.variables = variables
        grammar._read = {}
        return grammar

    def read(self, term: Term, reference: str | None = None) -> tuple[Term, str | None]:
        """Return what a label means, and the reference level of its row."""
        reading = self._whole(term, reference)
        if reading is None:
            pieces = [self._factor(factor, reference) for factor in term.factors]
            factors = tuple(factor for piece in pieces for factor in piece.factors)
            named = [piece.reference for piece in pieces if piece.reference is not None]
            reading = Reading(factors, named[-1] if named else None)
        if reading.reference is not None:
            reference = reading.reference or None
        if reference and (level := self._defined_level(reference)):
            reference = level.part.level or reference
        if reading.factors == term.factors:
            return term, reference
        return Term.of(reading.factors), reference

    def adjuster(self, term: Term) -> Term:
        """Read a name in a footnote, where ``sex (male/female)`` stands for the variable."""
        remarked = _REMARKED.fullmatch(term.text)
        named = self.variables.knows(term.text) or syntax.is_expression(term.text)
        if remarked and self.variables.knows(remarked[1]) and not named:
            term = parse_label(remarked[1])
        read = self.read(term)[0]
        # A footnote prints no other levels, so "race black" is that level alone.
        if any(part.level for part in read.parts) and (alone := self._group(term.text)):
            return Term.of(alone.factors)
        return read

    def powers(self, term: Term) -> dict[str, float]:
        """Return the power of each variable of a term that gives no amount of it."""
        powers: dict[str, float] = {}
        for factor in Grammar(Variables()).read(self.read(term)[0])[0].factors:
            variable, power = syntax.as_power(factor.code)
            if factor.amount == 1:
                powers[fold(factor_key(variable)) + factor.part.suffix] = power
        return powers

    def definition(self, phrase: str) -> Definition | None:
        """Return what the glossary says of a phrase, if it has it."""
        return self.definitions.get(phrase_key(phrase)) if self.definitions else None

    def defined(self, text: str) -> Reading | None:
        """Read a phrase of the glossary. One that no rows hold stays a name."""
        definition = self.definition(text)
        return definition.meaning or self._name(text) if definition else None

    def group(self, text: str, usual: str) -> Group | None:
        """Read a reference category. It is of the variable `usual` if it names none."""
        if meaning := self.defined(text):
            return meaning.factors[0].group
        return self.groups.group(text, usual)

    def without_glossary(self, text: str) -> Term | None:
        """Return what a label would be with no glossary, if it would be understood."""
        with suppress(InputError):
            term = Grammar(self.variables).read(parse_label(text))[0]
            return None if term.unread else term
        return None

    def _whole(self, term: Term, reference: str | None) -> Reading | None:
        """Read a label that is not the product that its colon would make it: ``Sex: male``."""
        if meaning := self.defined(term.text):
            return meaning
        if len(term.factors) != 2 or any(part.level for part in term.parts):
            return None
        first, second = term.parts[0].factor, term.parts[1].factor
        if self.variables.knows(second):
            return None
        if self.variables.knows(first) and (level := self._named_level(term.text, reference)):
            return level
        variable = self.variables.column(first) or self.variables.spelled_apart(term.codes[0])
        group = self._group(term.text) if variable else None
        subsets = group.factors[0].group if group else None
        return group if subsets and [subset.variable for subset in subsets] == [variable] else None

    def _factor(self, factor: Factor, reference: str | None) -> Reading:
        if factor.part.level:
            return only(self._with_level(factor))
        reading = self._phrase(factor.code)
        # In "sexMale" against "sexFemale", the reference has the variable's name too.
        if reference and reading.factors[0].part.level and not self.defined(factor.code):
            return self._named_level(factor.code, reference) or reading
        return reading

    def _with_level(self, factor: Factor) -> Factor:
        """Read the variable of a level that was typed as one."""
        level = factor.part.level
        if factor.part.categorical and (meaning := self._defined_level(level)):
            if meaning.group is not None and not meaning.part.level:
                return meaning
            level = meaning.part.level
            if meaning.code:
                factor = replace(factor, code=meaning.code)
        variable, *others = self._phrase(factor.code).factors
        if others or variable.part.level:
            variable = self._name(factor.code).factors[0]
        variable = self.in_own_units(variable)
        part = factor.part._replace(factor=variable.part.factor, level=level)
        return replace(variable, part=part, group=None)

    def in_own_units(self, factor: Factor) -> Factor:
        """Write a factor's amount into its code, for a cut-off or a logarithm of that amount."""
        if factor.amount == 1:
            return factor
        scaled = factor_of(self.as_variable(only(factor)))
        return replace(factor, code=scaled.code, part=scaled.part, amount=1.0)

    def _defined_level(self, text: str) -> Factor | None:
        """Return what the glossary makes of a level. One with no code names no variable."""
        definition = self.definition(text)
        meaning = definition.meaning if definition else None
        if meaning is None or len(meaning.factors) > 1:
            return None
        factor = meaning.factors[0]
        if factor.group and len(factor.group) == len(factor.group[0].levels) == 1:
            return factor_of(factor.group[0].variable, factor.group[0].levels[0])
        if factor.unread and factor.is_number:
            return factor_of("", factor.wording or factor.code)
        return factor if factor.group or factor.part.level else None

    def _rules(self) -> Iterator[Callable[[str], Reading | None]]:
        yield from (self.defined, self._variable, self.expression, self._product)
        yield from (self._named_level, self._trend, self._amount, self._in_brackets)
        yield from (self._group, self._cut_off, self._power, self._logarithm, self._doubling)

    def _phrase(self, text: str) -> Reading:
        """Read one factor's words by the first rule that knows them all.

        Failing that, the first rule that fits their form says which of them are not known.
        """
        if text not in self._read:
            self._read[text] = fallback = self._name(text)
            for rule in self._rules():
                reading = rule(text)
                if reading is None:
                    continue
                if not reading.unread or rule == self.defined:
                    self._read[text] = reading
                    break
                if self._read[text] is fallback:
                    self._read[text] = reading
        return self._read[text]

    def number(self, text: str) -> Factor | None:
        """Read what a logarithm, a power or a cut-off is of."""
        text = dialects.respell(_unbracketed(text))
        reading = self._phrase(text) if 0 < len(text) < _LONGEST else Reading(())
        if not reading.factors or not all(factor.is_number for factor in reading.factors):
            return None
        if len(reading.factors) == 1:
            return reading.factors[0]
        return replace(factor_of(self.as_variable(reading)), unread=tuple(reading.unread))

    def _name(self, text: str) -> Reading:
        return only(replace(factor_of(text), unread=(text,)))

    def _variable(self, text: str) -> Reading | None:
        if syntax.is_expression(text) and self.variables.expanded(text) != text:
            return None
        if self.variables.has(factor_key(text)) or self.variables.has(text):
            return only(factor_of(text))
        if text[:2] == "c." and self.variables.knows(text[2:]):
            return self._phrase(text[2:])
        column = self.variables.spelled_apart(text)
        return only(replace(factor_of(column), wording=text)) if column else None

    def expression(self, text: str) -> Reading | None:
        """Read code, with the glossary's phrases in it."""
        if not syntax.is_expression(text):
            return None
        tree = syntax.expression(text)
        if (name := syntax.quoted(tree, "Q")) is not None:
            reading = self._phrase(name)
            return only(replace(factor_of(text), unread=(name,))) if reading.unread else reading
        logarithm = syntax.as_logarithm(text)
        code = self.variables.expanded(text)
        unread = tuple(
            name
            for name in syntax.variables(code)
            if not self.variables.has(name) or self._is_lacking(name)
        )
        if logarithm and len(unread) > 1 and re.search(r"\w-\w", text):  # log(HDL-C)
            return None
        # "age >= 65" may be one of several categories.
        compared = re.fullmatch(r"\w+ ?[<>]=? ?[\d.]+", text) and not unread
        group = self.groups.group(text) if compared else None
        return only(replace(factor_of(code), group=group, unread=unread))

    def _product(self, text: str) -> Reading | None:
        pieces = TIMES.split(text)
        if not 1 < len(set(pieces)) == len(pieces) or not all(pieces):
            return None
        if any(piece.count("(") != piece.count(")") for piece in pieces):
            return None
        readings = [self._phrase(dialects.respell(piece)) for piece in pieces]
        if all(self._is_strange(reading) for reading in readings):
            return None
        return Reading(tuple(factor for reading in readings for factor in reading.factors))

    def _is_strange(self, reading: Reading) -> bool:
        return not all(map(self.variables.knows, reading.unread))

    def _named_level(self, text: str, reference: str | None = None) -> Reading | None:
        named = None if syntax.is_expression(text) else named_level(text, reference, self.variables)
        if named is None:
            return None
        # Nothing but its name shows the variable, and that must not hide a square or a unit.
        if not self.variables.is_level(named.variable, named.level) and self._power(text):
            return None
        factor = factor_of(named.variable, named.level)
        stated = named.reference or ("" if reference else None)
        if not named.level:
            return self._phrase(named.variable)._replace(reference=stated)
        return only(self._with_level(factor), stated)

    def _trend(self, text: str) -> Reading | None:
        if (variable := self.groups.trend(text)) is None:
            return None
        score = factor_of(self.groups.trend_code(variable))
        return only(replace(score, wording=text, is_trend=True))

    def _amount(self, text: str) -> Reading | None:
        if (split := split_per(text)) is None or (inner := self.number(split[0])) is None:
            return None
        try:
            step = amount(split[1], Style())
        except InputError:
            return None
        if step.sd or not step.size or not is_unit(step.unit):
            return None
        size = inner.amount * step.size
        return only(replace(inner, amount=size, unit=step.unit or inner.unit, wording=text))

    def _in_brackets(self, text: str) -> Reading | None:
        """Read ``bmi (kg/m2)``, ``Age, years`` or ``Treated (1 = yes, 0 = no)``."""
        match = _BRACKETED.fullmatch(text) or _UNIT_AFTER.fullmatch(text)
        if match is None or syntax.is_expression(text):
            return None
        subject, remark = match[1].strip(), match[2].strip()
        if _YES_OR_NO.fullmatch(remark):
            return self._coded(text, subject, {1: "yes"})
        if codes := _codes_in(remark):
            return self._coded(text, subject, codes)
        unit = () if remark.lower() == "continuous" else unit_named(remark)
        if unit is None or not is_unit(unit) or "decade" in unit or unit == ("per",):
            return None
        inner = self.number(subject)
        column = self.variables.column(inner.code) if inner else None
        if inner is None or (column and self.variables.scale(column).is_flag and unit != ("%",)):
            return None
        return only(replace(inner, unit=unit, wording=text))

    def _coded(self, text: str, subject: str, codes: Mapping[int, str]) -> Reading | None:
        """Read a variable that was entered as 0 and 1, by the words for these."""
        inner, *others = self._phrase(subject).factors
        answers = {code: level_meant("", word, ["0", "1"]) for code, word in codes.items()}
        column = self.variables.column(inner.code) if inner.is_number else None
        scale = self.variables.scale(column) if column else None
        if others or 1 not in codes:
            return None
        if answers[1] == "1" and (answers.get(0, "0") == "0" or _is_the_rest(codes[0])):
            if scale and not scale.is_flag and self.variables.rows is not None:
                return None
            return only(replace(inner, wording=text))
        subset = self.groups.subset(column, codes[1]) if column else None
        if answers[1] == "0" and column and scale and scale.is_flag:
            subset = Subset(column, tuple(v for v in scale.levels or () if v not in scale.yes))
        if subset is None or not subset.levels:
            return None
        other = None if answers[1] or _is_the_rest(codes.get(0, "other")) else codes[0]
        return only(self.indicator((subset,), text), other)

    def indicator(self, group: Group, text: str) -> Factor:
        """Make the factor that is 1 for a group, which these words name."""
        intervals = (subset.interval for subset in group if subset.interval)
        unit = next((unit_named(interval.unit) for interval in intervals), None) or ()
        factor = factor_of(f"I({self.groups.code(group)})")
        return replace(factor, group=group, unit=unit, wording=text)

    def _group(self, text: str) -> Reading | None:
        people, other = versus(text)
        group = self.groups.group(people)
        if group is None and other is not None and (meaning := self.defined(people)):
            return meaning._replace(reference=other)
        if group is None or any(self._is_lacking(subset.variable) for subset in group):
            return None
        return only(self.indicator(group, text), other)

    def _is_lacking(self, name: str) -> bool:
        definition = self.definition(name)
        return definition is not None and definition.meaning is None

    def _cut_off(self, text: str) -> Reading | None:
        """Read the range of anything that is a number, even if it is not known."""
        people, other = versus(text)
        bracketed = _BRACKETED.fullmatch(people)
        for subject, interval in cut_offs(" ".join(bracketed.groups()) if bracketed else people):
            inner = self.number(subject)
            if inner is None or syntax.is_expression(text):
                continue
            inner = self.in_own_units(inner)
            variable = self.variables.column(inner.code) or inner.code
            if not inner.unread and not self.variables.scale(variable).numeric:
                continue
            if self.groups.takes_unit(variable, interval) is False:
                continue
            factor = self.indicator((Subset(variable, (), interval),), text)
            return only(replace(factor, unit=factor.unit or inner.unit, unread=inner.unread), other)
        return None

    def _power(self, text: str) -> Reading | None:
        if root := _ROOT.fullmatch(text):
            return self._function("np.sqrt({})", root[1], text, 0.5)
        for power, pattern in _POWERS.items():
            if match := re.fullmatch(pattern, text, re.IGNORECASE):
                inner = next(filter(None, match.groups()))
                return self._function(f"I({{}} ** {power})", inner, text, power)
        return None

    def _function(self, template: str, inner: str, text: str, power: float) -> Reading | None:
        """Apply a function, under which an amount of its argument is raised to `power`."""
        factor = self.number(inner)
        if factor is None:
            return None
        if not power or factor.amount < 0:
            factor = self.in_own_units(factor)
        argument = self.variables.code(self.variables.column_keyed(factor.code) or factor.code)
        if not argument.isidentifier() and not syntax.called(syntax.parse(argument)):
            argument = f"({argument})"
        code = factor_of(template.format(argument))
        size = factor.amount**power
        return only(
            replace(code, amount=size, unit=factor.unit, wording=text, unread=factor.unread)
        )

    def _logarithm(self, text: str) -> Reading | None:
        plain = text.translate(_SUBSCRIPTS)
        match = _LOG_BEFORE.fullmatch(plain) or _LOG_AFTER.fullmatch(plain)
        base = float(match["base"] or math.e) if match else 0
        if match is None or base < 2:
            return None
        function = next((name for name, b in syntax.LOGARITHMS.items() if b == base), None)
        reading = self._function(f"np.{function or 'log'}({{}})", match["inner"], text, 0)
        # "logistic" and "log_cases" are names, unless the rest is a variable.
        glued = match.re is _LOG_BEFORE and match["gap"] != " " and match["inner"][0] != "("
        if reading is None or (glued and reading.unread):
            return None
        factor = reading.factors[0]
        factor = replace(factor, base_assumed=not (match["natural"] or match["base"]))
        return only(factor if function else replace(factor, amount=math.log(base)))

    def _doubling(self, text: str) -> Reading | None:
        match = _DOUBLING.fullmatch(text)
        return self._function("np.log2({})", match[1], text, 0) if match else None

    def as_variable(self, reading: Reading) -> str:
        """Write a reading as one name or expression, which can stand where a variable does."""
        codes = []
        for factor in reading.factors:
            code = self.variables.column(factor.code) or factor.code
            if factor.part.categorical:
                code = f"I({self.groups.code((Subset(code, (factor.part.level,)),))})"
            if factor.amount != 1:
                code = f"I({self.variables.code(code)} / {factor.amount:.15g})"
            codes.append(code)
        if len(codes) == 1:
            return codes[0]
        return f"I({' * '.join(map(self.variables.code, codes))})"


def _is_the_rest(word: str) -> bool:
    return fold(word) in ("other", "others", "otherwise", "else", "not")


def _codes_in(remark: str) -> dict[int, str] | None:
    """Read ``1 = male, 0 = female`` or ``yes = 1``. Every piece must give one code."""
    codes = {}
    pieces = re.split(r" ?[,;/] ?", re.sub(r"(?i)\b0 (?=otherwise)", "0 = ", remark))
    for piece in pieces:
        if (match := _CODE.fullmatch(piece)) is None:
            return None
        codes[int(match[1] or match[4])] = (match[2] or match[3]).strip()
    return codes if len(codes) == len(pieces) else None
