"""Labels that can be read only beside the names of the variables.

R's ``sexMale``, SAS's ``age*bmi`` and a typed ``Sex (male vs female)`` are plain names, unless a
formula or the reference rows have such variables.
"""

from __future__ import annotations

import itertools
import re
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence

from sm_synth.terms import syntax
from sm_synth.terms.formula import ModelFactor
from sm_synth.terms.labels import Term, parse_label
from sm_synth.terms.levels import exhaustive, find_levels, level_name, level_order, usual_level
from sm_synth.terms.spelling import fold

_PRODUCT = re.compile(r"\s*[*#]\s*| (?:x|by) ", re.IGNORECASE)
_SEPARATED = re.compile(r"\s*\((.+)\)|\s*[:=,_.-]\s*(.+)|\s+(.+)")
_VERSUS = re.compile(r"(.+?),? \(?(?:vs?\.?|versus) (.+?)\)?", re.IGNORECASE)
# SPSS numbers a factor's columns, and R names polynomial ones. Neither is a level.
_NO_LEVEL = re.compile(r"\(\d+\)|\.[LQC]|\^\d+")
_AGAINST = re.compile(r",? ?\((?:ref\.?|reference|vs\.?)[ :=]+(.+)\)", re.IGNORECASE)
_REMARKED = re.compile(r"([^(\[]+?) ?[(\[].+[)\]]")
_MOST_LEVELS = 12


def versus(text: str) -> tuple[str, str | None]:
    """Split ``male vs female`` into a level and its reference."""
    found = _VERSUS.fullmatch(text)
    return (found[1], found[2]) if found else (text, None)


class Vocabulary:
    """The variables that a label may be about.

    Parameters
    ----------
    factors : iterable of ModelFactor
        Those of the formulas.
    labels : iterable of Term
        Every label of the table.
    columns : iterable of str
        Those of the reference rows.
    observed : callable
        Takes a factor to its distinct values in the reference rows, or to None.
    """

    def __init__(
        self,
        factors: Iterable[ModelFactor],
        labels: Iterable[Term],
        columns: Iterable[str] = (),
        observed: Callable[[ModelFactor], list[str] | None] = lambda factor: None,
    ) -> None:
        self._observed = observed
        self._named = {fold(factor.key): factor for factor in factors}
        self._columns = {fold(name): name for name in columns}
        self._numeric: set[str] = set()
        self._levels: dict[str, list[str]] = {}
        for part in (part for label in labels for part in label.parts):
            if part.categorical:
                self._levels.setdefault(fold(part.factor), []).append(part.level)
            else:
                self._numeric.add(fold(part.factor))

    def _knows(self, name: str) -> bool:
        return fold(name) in self._named or fold(name) in self._columns

    def _factor(self, name: str) -> ModelFactor:
        return self._named.get(fold(name)) or ModelFactor.of(self._columns.get(fold(name), name))

    def is_level(self, variable: str, text: str) -> bool | None:
        """Say whether `text` is a level of `variable`; None if nothing shows."""
        factor = self._factor(variable)
        if seen := factor.listed or self._observed(factor):
            numbers = not any(level_order(level)[0] for level in seen)
            few = len(seen) <= _MOST_LEVELS or not numbers or factor.coding is not None
            return few and find_levels([level_name(text)], seen)[0] is not None
        if find_levels([level_name(text)], self._levels.get(fold(variable), ()))[0] is not None:
            return True
        return True if factor.coding is not None else None

    def read(self, label: Term, reference: str | None) -> tuple[Term, str | None]:
        """Return a label and its row's reference level, with what the names make plain."""
        unknown = [not part.level and not self._knows(part.factor) for part in label.parts]
        if not any(unknown):
            return label, reference
        # "Sex: male" is no interaction, unless male is a variable too.
        if unknown == [False, True] and (found := self._level_in(label.text, reference)):
            return parse_label(found[0]), found[1]
        pieces = []
        for code, part, doubted in zip(label.codes, label.parts, unknown, strict=True):
            found = self._name(code, reference) if doubted else None
            piece, reference = found or (code + part.suffix, reference)
            pieces.append(piece)
        return parse_label(":".join(pieces)), reference

    def adjuster(self, label: Term) -> Term:
        """Read a footnote's ``age (years)`` or ``sex (male/female)`` as the variable."""
        found = _REMARKED.fullmatch(label.text)
        if found and self._knows(found[1]) and not self._knows(label.text):
            return label if syntax.is_expression(label.text) else parse_label(found[1])
        return label

    def _name(self, text: str, reference: str | None) -> tuple[str, str | None] | None:
        if syntax.is_expression(text):
            return None
        if len(pieces := _PRODUCT.split(text)) > 1:
            read = [
                (piece, None) if self._knows(piece) else self._level_in(piece, None)
                for piece in pieces
            ]
            if all(read) and len(set(pieces)) == len(pieces):
                return ":".join(own[0] for own in read if own), reference
        if text[:2] == "c." and self._knows(text[2:]):
            return text[2:], reference
        return self._level_in(text, reference)

    def _level_in(self, text: str, reference: str | None) -> tuple[str, str | None] | None:
        """Read `text` as the longest variable's name that it starts with, and then a level."""
        for at in range(len(text) - 1, 0, -1):
            variable, rest = text[:at], text[at:]
            named = self._knows(variable)
            if (
                variable[-1].isspace()
                or _NO_LEVEL.fullmatch(rest)
                or not (named or fold(variable) in self._levels)
            ):
                continue
            if named and (against := _AGAINST.fullmatch(rest)):
                return variable, against[1].strip()
            apart = None if rest[0] == "(" and rest[-1] != ")" else _SEPARATED.fullmatch(rest)
            level, other = versus(next(filter(None, apart.groups())) if apart else rest)
            shown = self.is_level(variable, level)
            if shown is None:
                shown = other is not None or self._likely(
                    variable, level, glued=named and not apart
                )
            if shown:
                if reference and fold(reference).startswith(fold(variable)):
                    own = _SEPARATED.fullmatch(rest := reference[at:]) if apart else None
                    reference = (
                        next(filter(None, own.groups())) if own else reference[at:]
                    ) or None
                return f"{variable}[T.{level}]", other or reference
        return None

    def _likely(self, variable: str, level: str, glued: bool) -> bool:
        """Judge a level that no list of levels confirms."""
        if fold(variable) in self._numeric:  # age2 beside age is another variable
            return usual_level(variable, level, paired=True)
        if usual_level(variable, level):
            return True
        # "ages" alone is a slip for "age", where gb and gc are levels of g.
        alike = [name for name in self._numeric if name.startswith(fold(variable))]
        return glued and not (
            len(alike) == 1 and len(variable) > 2 and len(level) == 1 and level.islower()
        )


def shared_stems(groups: Sequence[Collection[str]]) -> Iterator[tuple[str, str, str]]:
    """Find names such as ``sexMale`` and ``sexFemale`` that no regression holds together.

    Yields the stem and the two names.
    """
    stems: dict[str, list[str]] = {}
    for name in sorted(set().union(*groups)):
        for at in range(2, len(name)):
            stem, rest = name[:at].rstrip("_.:(="), name[at:].rstrip(")")
            if (name[at - 1].islower() and rest[:1].isupper()) or usual_level(stem, rest):
                stems.setdefault(stem, []).append(name)
    for stem, names in stems.items():
        for a, b in itertools.combinations(dict.fromkeys(names), 2):
            if not syntax.is_expression(a) and not any(a in own and b in own for own in groups):
                yield stem, a, b
                break


def opposites(groups: Sequence[Collection[str]]) -> Iterator[tuple[str, str]]:
    """Find bare levels that no regression holds together, such as ``Male`` and ``Female``."""
    words = {name: re.split(r"vs\.?|versus", fold(name)) for name in sorted(set().union(*groups))}
    names = [name for name, own in words.items() if len(own) == 2 or usual_level("sex", name)]
    for a, b in itertools.combinations(names, 2):
        turned = words[a] == words[b][::-1] or (len(a) > 1 and exhaustive("sex", [a, b]))
        if turned and not any(a in own and b in own for own in groups):
            yield a, b
