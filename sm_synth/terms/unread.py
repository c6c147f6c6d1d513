"""The phrases that are no variable of the rows: those that may be done without, and the rest."""

from __future__ import annotations

import re
from collections.abc import Iterable, Iterator
from typing import NamedTuple

from sm_synth.errors import InputError, choice, listing, place, studies_named
from sm_synth.notes import Caution
from sm_synth.terms import syntax
from sm_synth.terms.glossary import Entry
from sm_synth.terms.grammar import Grammar
from sm_synth.terms.spelling import find, fold, suggestion

# A cut-off, a range, a comparison or an amount, which is more than a name.
_MORE = re.compile(
    r"\s*(?:[<>=\u2264\u2265\u2a7d\u2a7e]|\d[\d.]*(?: ?[-\u2013] ?\d| to \d|\+)"
    r"|\b(?:vs|versus|per)\b).*",
    re.IGNORECASE,
)


def variable_in(phrase: str) -> str:
    """Return what a phrase is about, so that ``Waist`` and ``waist >= 88`` are one variable."""
    return fold(_MORE.sub("", phrase))


class MissingAdjusters(NamedTuple):
    """The argument of that name: the phrases that are `listed`, and whether to `ignore` others."""

    listed: tuple[str, ...] = ()
    ignore: bool = False

    @classmethod
    def of(cls, given: object) -> MissingAdjusters:
        """Check the argument."""
        if isinstance(given, str) or not isinstance(given, Iterable):
            return cls((), choice("missing_adjusters", given, ("error", "ignore")) == "ignore")
        names = tuple(given)
        if not all(isinstance(name, str) for name in names):
            raise InputError("missing_adjusters must be 'error', 'ignore' or a list of names.")
        return cls(names)

    def entries(self, header: list[str]) -> list[Entry]:
        """Return the list as entries of a glossary. A column of the rows is not missing."""
        return [
            Entry(name, None, confirmed=False) for name in self.listed if find(name, header) is None
        ]


class UnreadPhrases:
    """Collects the phrases of every study, for one error that prints the glossary to complete."""

    def __init__(self, allowed: MissingAdjusters, grammar: Grammar) -> None:
        self._allowed = allowed
        self._grammar = grammar
        self._header = grammar.variables.header
        #: By its folded spelling: each phrase, and the studies that need it.
        self._refused: dict[str, tuple[str, dict[str, None]]] = {}
        self._dropped: dict[str, dict[str, None]] = {}
        self._confirmed: set[str] = set()
        self._hints: dict[str, str] = {}
        self._factors: dict[str, None] = {}

    def add(self, phrase: str, factor: str, studies: Iterable[str], grammar: Grammar) -> None:
        """Judge a phrase within a factor of some studies' model, which `grammar` read."""
        definition = grammar.definition(phrase)
        listed = definition or find(_MORE.sub("", phrase), self._allowed.listed)
        if definition and definition.entry.confirmed:
            self._confirmed.add(phrase)
        if not listed and not (self._allowed.ignore and not self._hint(phrase, factor)):
            self._factors[phrase if syntax.is_expression(factor) else factor] = None
            self._hints.setdefault(fold(phrase), self._hint(phrase, factor))
            self._refused.setdefault(fold(phrase), (phrase, {}))[1].update(dict.fromkeys(studies))
            return
        self._dropped.setdefault(phrase, {}).update(dict.fromkeys(studies))

    def _hint(self, phrase: str, factor: str) -> str:
        """Say why a phrase may be something that the rows have."""
        if close := suggestion(phrase, self._header):
            return close
        if column := self._grammar.groups.resembled(phrase):
            return f" Did you mean {column!r}?"
        if self._allowed.ignore and _MORE.search(factor):
            return f" {factor!r} is more than a name, so it is not ignored unless it is listed."
        return ""

    def _held(self, phrase: str) -> str | None:
        """Return a column of the rows that a phrase may hold."""
        close = (name for name in self._header if suggestion(phrase, [name]))
        groups = self._grammar.groups
        return next(close, None) or groups.resembled(phrase) or groups.held(phrase)

    def doubts(self) -> Iterator[Caution]:
        """Find the phrases that are dropped, though they hold a variable of the rows."""
        for phrase, studies in self._dropped.items():
            term = self._grammar.without_glossary(phrase)
            if term is not None:
                cause = f"it can be read as {term.text!r}"
                advice = "To use it, take it out of missing_adjusters or the glossary."
            elif phrase not in self._confirmed and (column := self._dropped_with(phrase)):
                cause = f"it holds {column!r}, which reference has"
                advice = (
                    f"Define it in glossary=, or confirm it with glossary={{{phrase!r}: None}}."
                )
            else:
                continue
            yield Caution(
                f"{phrase!r} is dropped from {studies_named(studies)}, but {cause}. Without it, "
                "the model's other coefficients may be taken for what they are not.",
                code="dropped-variable",
                term=phrase,
                advice=advice,
            )

    def _dropped_with(self, phrase: str) -> str | None:
        column = self._held(phrase)
        return None if column and self._grammar.groups.is_other_habit(phrase, column) else column

    def faults(self) -> Iterator[str]:
        """Name each study's phrases, and print the glossary that would settle them all."""
        plain: dict[str, list[str]] = {}
        for key, (phrase, studies) in self._refused.items():
            for study in studies:
                if (hint := self._hints[key]) or self._held(phrase):
                    yield (
                        f"{place(study, None, None)}: its model needs the variable {phrase!r}, "
                        f"which is not understood, or which reference lacks.{hint}"
                    )
                else:
                    plain.setdefault(study, []).append(phrase)
        for study, phrases in plain.items():
            yield _needs(study, phrases)
        if self._refused:
            yield self._glossary()

    def _glossary(self) -> str:
        phrases = [phrase for phrase, _ in self._refused.values()]
        alluded = self._grammar.groups.alluded
        held = {phrase: self._held(phrase) or alluded(phrase) for phrase in phrases}
        lines = []
        for phrase, column in held.items():
            if column is None:
                lines.append(f"    {phrase!r}: None,")
                continue
            levels = self._grammar.variables.scale(column).levels
            values = f": {listing(levels, 8)}" if levels else ""
            lines.append(f"    {phrase!r}: ...,  # reference has {column!r}{values}")
        text = (
            "Complete this glossary, add it to any that you have, and pass it as glossary=. Define "
            "each phrase in the columns of reference, as 'tc', 'sbp < 120' or 'np.log(sbp) * "
            "treated'. None drops it from the studies' models, which biases the fit, so keep that "
            "only if no column holds it, and no other people's rows do (donor=). The columns are "
            f"{listing(self._header, 40)}."
        )
        if not any(held.values()):
            names = [*self._allowed.listed, *self._factors]
            text += f" To do without all these, missing_adjusters={names!r} says the same."
        return "\n".join([text, "glossary = {", *lines, "}"])


def _needs(study: str, phrases: list[str]) -> str:
    variables = "variable" if len(phrases) == 1 else "variables"
    return (
        f"{place(study, None, None)}: its model needs the {variables} {listing(phrases, None)}, "
        "which reference lacks."
    )
