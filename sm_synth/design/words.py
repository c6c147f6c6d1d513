"""Coefficients in words, for readers: ``BMI 30 or more, against under 25``."""

from __future__ import annotations

import ast
from collections.abc import Collection, Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import pandas as pd

from sm_synth.design.matrix import Design
from sm_synth.errors import InputError, listing, refuse
from sm_synth.terms import prose, syntax
from sm_synth.terms.prose import Phrasing, capital
from sm_synth.terms.spelling import suggestion
from sm_synth.terms.term import INTERCEPT, Part

_TRUTHS = {"True": "yes", "False": "no"}


class WordedFactor(NamedTuple):
    """One factor of a coefficient: its `name` in a formula, and its reference level, if known."""

    name: str
    part: Part
    against: str | None = None

    @property
    def node(self) -> ast.expr:
        """The expression that the factor is of."""
        return prose.bare(syntax.expression(syntax.code_for(self.name)))

    @property
    def is_amount(self) -> bool:
        """Whether it is one number, and no level, indicator or column of several."""
        return self.part.kind == "plain" and not prose.is_test(self.node)


class Meaning(NamedTuple):
    """What a coefficient is of.

    Attributes
    ----------
    pieces, moderator : tuple of WordedFactor
        The factors of its column, and of any feature of the studies that multiplies it.
    outcome : str
        Its outcome, in a model that has several.
    """

    pieces: tuple[WordedFactor, ...]
    moderator: tuple[WordedFactor, ...] = ()
    outcome: str = ""


def only_other(levels: Iterable[str], compared: Collection[str]) -> str | None:
    """Return the one level that has no coefficient, which must be the reference."""
    others = [level for level in levels if level not in compared]
    return others[0] if len(others) == 1 else None


def meanings_of(design: Design, whole: Design | None = None) -> dict[str, Meaning]:
    """Say what each column is of, by its name. The design may be part of a `whole` one."""
    parts = {part for key in (whole or design).keys for part in key}
    references = {}
    for source in design.sources:
        compared = {part.level for part in parts if part[:2] == (source.key, "contrast")}
        if not source.unnamed_reference:
            references[source.key] = only_other(source.levels or (), compared)
    meanings = {}
    for column in design.columns:
        by_factor = {part.factor: part for part in column.key}
        sources = [design.sources[index] for index, _ in column.shares]
        pieces = [WordedFactor(s.name, by_factor[s.key], references.get(s.key)) for s in sources]
        meanings[column.name] = Meaning(tuple(pieces))
    return meanings


class _Checked(dict[str, str]):
    """Labels or units that suit a whole analysis, and so need not all suit one term's fit."""


def _checked(argument: str, given: object, known: Collection[str]) -> _Checked:
    if given is None or isinstance(given, _Checked):
        return _Checked(given or {})
    if not isinstance(given, Mapping | pd.Series):
        example = "age at entry" if argument == "labels" else "years"
        raise InputError(f"{argument} must be a dict, such as {{'age': {example!r}}}.")
    faults = []
    for key, text in given.items():
        if key not in known:
            advice = suggestion(str(key), known) or f" Choose among {listing(known, 20)}."
            faults.append(f"{argument} names {key!r}, which is no variable or parameter.{advice}")
        elif not isinstance(text, str) or not text.strip():
            faults.append(f"{argument} gives {key!r} the value {text!r}, which must be text.")
    refuse(faults)
    return _Checked({str(key): text.strip() for key, text in given.items()})


class Words:
    """The words for one model's coefficients. No two coefficients share theirs.

    `coefficient` and `term` start with a capital, as they head a row. The others read within a
    sentence, and `sm_synth.terms.prose.capital` makes a heading of them.

    Parameters
    ----------
    meanings : mapping of str to Meaning
    outcomes : sequence of str
        The left-hand side of the formula.
    labels, units : mapping of str to str, optional
        The user's, by variable or by a coefficient's name.
    others : iterable of str
        Further variables that those may name.

    Attributes
    ----------
    outcome : str
    """

    def __init__(
        self,
        meanings: Mapping[str, Meaning],
        outcomes: Sequence[str],
        labels: Mapping[str, str] | None = None,
        units: Mapping[str, str] | None = None,
        others: Iterable[str] = (),
    ) -> None:
        self._meanings = meanings
        self._outcomes = outcomes
        pieces = (piece for m in meanings.values() for piece in (*m.pieces, *m.moderator))
        self._factors = {piece.name: piece.node for piece in pieces}
        codes = map(syntax.code_for, [*self._factors, *outcomes])
        self._variables = [name for code in codes for name in syntax.variables(code)]
        known = dict.fromkeys([*self._variables, *meanings, *(outcomes or ["y"]), *others])
        self._prose = Phrasing(_checked("labels", labels, known), _checked("units", units, known))
        unnamed = self._prose.labels.get("y", "the outcome")
        self.outcome = " and ".join(map(self.variable, outcomes)) or unnamed
        self._marks = self._told_apart()

    @property
    def keywords(self) -> dict[str, Any]:
        """The ``labels`` and ``units`` that give a figure or a paragraph these words."""
        return {"labels": self._prose.labels, "units": self._prose.units}

    def __contains__(self, name: object) -> bool:
        return name in self._meanings

    def is_amount(self, name: str) -> bool:
        """Say whether a coefficient is for one unit of something, and so can be shown for more."""
        return any(piece.is_amount for piece in self._meanings[name].pieces)

    def variable(self, name: str) -> str:
        """Return a variable's label, or an expression in its variables' labels."""
        if name in self._prose.labels:
            return self._prose.labels[name]
        node = syntax.expression(syntax.code_for(name))
        return self._prose.phrase(node)

    def condition(self, code: str) -> str:
        """Write an entry criterion such as ``age >= 45``. Text that is no code stays as it is."""
        clauses = []
        for clause in code.split("; "):
            node = syntax.parse(clause)
            is_code = node is not None and prose.is_test(prose.bare(node))
            clauses.append(self._prose.phrase(node) if node and is_code else clause)
        return "; ".join(clauses)

    def term(self, name: str) -> str:
        """Write the whole term that a coefficient belongs to."""
        meaning = self._meanings[name]
        text = self._joined(
            meaning, self._subjects(meaning.pieces), self._subjects(meaning.moderator)
        )
        return capital(text)

    def terms(self, names: Iterable[str]) -> list[str]:
        """List the terms of some coefficients for a sentence, each once, without the intercept."""
        columns = (self._meanings[name].pieces for name in names)
        return list(dict.fromkeys(self._subjects(pieces) for pieces in columns if pieces))

    def coefficient(self, name: str, per: float = 1.0, *, heading: bool = True) -> str:
        """Write what a coefficient is of, when it is shown for `per` of its units."""
        text = self._described(name)[0] + self._amount(name, per) + self._marks.get(name, "")
        return capital(text) if heading else text

    def categories(self, names: Sequence[str], per: float = 1.0) -> tuple[str, list[str]]:
        """Write a heading for some categories of one term, and what tells each from the others."""
        levels = []
        references = []
        for name in names:
            pairs = [self._levels(p) for p in self._meanings[name].pieces if p.part.categorical]
            levels.append(self._prose.labels.get(name) or " and ".join(pair[0] for pair in pairs))
            against = " and ".join(pair[1] for pair in pairs if len(pair) > 1)
            references.append(f", against {against}" if against else "")
        heading = self.term(names[0]) + self._amount(names[0], per)
        if len(set(references)) == 1:
            heading += references[0]
            references = [""] * len(names)
        marks = [self._marks.get(name, "") for name in names]
        return heading, [*map("".join, zip(levels, references, marks, strict=True))]

    def within(self, statement: str) -> str:
        """Put words for the code that a note quotes. A bare name needs the user's label."""
        for name in dict.fromkeys([*self._meanings, *self._factors, *self._prose.labels]):
            # Such a name may be a study's.
            bare = name in self._variables and name not in self._prose.labels
            if repr(name) not in statement or bare or name == INTERCEPT:
                continue
            if name in self._meanings and name not in self._factors:
                text = self.coefficient(name, heading=False)
            else:
                text = self.variable(name)
            statement = statement.replace(repr(name), f"'{text}'")
        return statement

    def axis(self, name: str) -> str:
        """Label an axis with a variable and its unit, or with an expression."""
        unit = self._prose.unit(prose.bare(syntax.expression(syntax.code_for(name))))
        return capital(self.variable(name)) + (f" ({unit})" if unit else "")

    def time(self, time: float) -> str:
        """Write a time of follow-up. Without a unit, the outcome's name must do for one."""
        unit = next((self._prose.units[n] for n in self._outcomes if n in self._prose.units), "")
        column = " + ".join(self._outcomes)  # its label names the event, and not the time
        return prose.quantity(time, unit) if unit else f"{column} = {prose.number(time)}"

    def value(self, variable: str, size: float) -> str:
        """Write one value of a variable, with its unit."""
        return prose.quantity(size, self._prose.units.get(variable, ""))

    def _amount(self, name: str, per: float) -> str:
        _, scale, unit = self._described(name)
        size = per * scale
        if size == 1 and not unit:
            return ""
        amount = prose.quantity(abs(size), unit or "unit")
        if size == 1 and not unit[0].isdigit():
            amount = amount.removeprefix("1 ")
        return f", per {amount} lower" if size < 0 else f", per {amount}"

    def moderators(self, names: Iterable[str]) -> list[str]:
        """List the features of the studies that some parameters multiply, each once."""
        features = (self._meanings[name].moderator for name in names)
        return list(dict.fromkeys(self._subjects(pieces) for pieces in features if pieces))

    def _told_apart(self) -> dict[str, str]:
        """Return what follows the words of coefficients that would otherwise read alike."""
        alike: dict[str, list[str]] = {}
        for name in self._meanings:
            alike.setdefault(capital(self._described(name)[0]), []).append(name)
        marks: dict[str, str] = {}
        for text, names in alike.items():
            if len(names) == 1:
                continue
            if self._prose.labels:
                plain = Words({name: self._meanings[name] for name in names}, [])
                if len(plain._marks) < len(names):
                    raise InputError(f"labels gives {listing(names)} the same words, {text!r}.")
            marks |= {name: f" (coding {j})" for j, name in enumerate(names, 1)}
        return marks

    def _described(self, name: str) -> tuple[str, float, str]:
        """Return a coefficient's words, how many units it is for, and their name."""
        meaning = self._meanings[name]
        labels, units = self._prose.labels, self._prose.units
        pieces = (*meaning.pieces, *meaning.moderator)
        amounts = [piece for piece in pieces if piece.is_amount]
        unit = self._unit(amounts[0]) if len(amounts) == 1 else ""
        unit = unit if name in self._variables else units.get(name, unit)
        if name in labels and name not in self._variables:
            return labels[name], 1.0, unit
        if len(pieces) == 1 and not unit and (multiple := self._multiple(pieces[0])):
            variable, scale = multiple
            text = self._joined(meaning, self._prose.variable(variable), "")
            return text, scale, units.get(variable, "")
        column = self._product(meaning.pieces, bool(unit))
        moderator = self._product(meaning.moderator, bool(unit))
        return self._joined(meaning, column, moderator), 1.0, unit

    def _unit(self, piece: WordedFactor) -> str:
        """Return the unit of a step in a factor that is a variable, centred or not."""
        node = piece.node
        if isinstance(node, ast.Call) and syntax.called(node) == "center":
            node = node.args[0]
        return self._prose.unit(node)

    def _multiple(self, piece: WordedFactor) -> tuple[str, float] | None:
        """Read ``I(age / 10)`` as age per 10, unless the model has age in another way too."""
        multiple = syntax.as_multiple(ast.unparse(piece.node)) if piece.is_amount else None
        if multiple is None or self._variables.count(multiple[0]) > 1:
            return None
        return multiple[0], 1 / multiple[1]

    def _joined(self, meaning: Meaning, column: str, moderator: str) -> str:
        text = column or "intercept"
        if moderator:
            # With a coefficient for every level, each is that level's own and not a change.
            whole = all(piece.part.kind == "level" for piece in meaning.moderator)
            text += f"; {'by' if whole else 'change with'} {moderator}"
        return f"{text}, for {self.variable(meaning.outcome)}" if meaning.outcome else text

    def _subjects(self, pieces: Sequence[WordedFactor]) -> str:
        return " \xd7 ".join(self._subject(piece, len(pieces) > 1) for piece in pieces)

    def _subject(self, piece: WordedFactor, in_product: bool) -> str:
        if piece.name in self._prose.labels:
            return self._prose.labels[piece.name]
        return self._prose.multiplied(piece.node) if in_product else self._prose.phrase(piece.node)

    def _product(self, pieces: Sequence[WordedFactor], unit_follows: bool) -> str:
        texts = []
        for piece in pieces:
            subject, joint, detail = self._piece(piece, len(pieces) > 1)
            if piece.is_amount and not unit_follows:
                subject += self._units_within(piece)
            if detail and len(pieces) > 1:
                texts.append(f"{subject} ({detail})")
            else:
                texts.append(subject + joint + detail if detail else subject)
        return " \xd7 ".join(texts)

    def _units_within(self, piece: WordedFactor) -> str:
        """Give the unit of the one variable in a factor that is not shown per that unit."""
        variables = syntax.variables(syntax.code_for(piece.name))
        unit = self._prose.units.get(variables[0]) if len(variables) == 1 else None
        if unit is None:
            return ""
        if prose.variable_of(piece.node):
            return f" ({unit})"
        return f" ({self._prose.variable(variables[0])} in {unit})"

    def _piece(self, piece: WordedFactor, in_product: bool) -> tuple[str, str, str]:
        """Return a factor's subject, what joins it to its level or column, and that."""
        node, part = piece.node, piece.part
        subject = self._subject(piece, in_product)
        if part.kind == "column":
            return self._column(piece, subject)
        if prose.is_test(node) and part.level in ("", "True", "False", "1", "0"):
            # Whom it is against is not said: a study may have had other cut-offs beside it.
            test = prose.opposite(node) if part.level in ("False", "0") else node
            write = self._prose.multiplied if in_product else self._prose.phrase
            return write(test), "", ""
        if not part.categorical:
            return subject, "", ""
        joint = " " if prose.level_range(part.level, "") else ": "
        return subject, joint, ", against ".join(self._levels(piece))

    def _levels(self, piece: WordedFactor) -> list[str]:
        """Write a factor's level, and any reference level after it."""
        levels = [piece.part.level]
        if piece.part.kind == "contrast":
            levels.append(piece.against or "the reference level")
        unit = self._prose.unit(piece.node)
        return [prose.level_range(level, unit) or _TRUTHS.get(level, level) for level in levels]

    def _column(self, piece: WordedFactor, subject: str) -> tuple[str, str, str]:
        node = piece.node
        suffix = piece.part.level.removeprefix("[").removesuffix("]")
        coding = syntax.Categorical.of(syntax.parse(piece.name))
        if coding is None and suffix.isdigit():
            if isinstance(node, ast.Call) and syntax.called(node) in syntax.SPLINES:
                return self._prose.splined(node), ", ", f"spline column {int(suffix) + 1}"
            return subject, ", ", f"column {int(suffix) + 1}"
        kind, _, level = suffix.partition(".")
        if kind == "S":
            return subject, ": ", f"{level}, against the mean of the levels"
        family = {"H": "Helmert", "D": "difference", "": "polynomial"}.get(kind)
        return subject, ", ", f"{family} contrast {level}" if family else f"contrast {suffix}"
