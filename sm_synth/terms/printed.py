"""Terms as papers print them, read as groups of the reference's people.

``age >=75 years`` is a cut-off, ``female`` a bare level, ``Killip II-III`` merged levels, and
``Killip I and age 65-75`` a joint group. ``Killip per class`` is a trend over ordered levels.
"""

from __future__ import annotations

import math
import re
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

from sm_synth.errors import InputError, listing
from sm_synth.terms import syntax
from sm_synth.terms.context import versus
from sm_synth.terms.levels import STEP, find_levels, is_step, level_meant, sex_named
from sm_synth.text.cells import DASHES
from sm_synth.text.ranges import ROMAN, Interval, last_digit, read_range, settled

_NUMERAL = re.compile(r"\b(i{1,3}|iv|vi{0,2})\b")
_FILLER = re.compile(rf"\b(?:{STEP})(?:e?s)?\b", re.IGNORECASE)
_NUMBERED = re.compile(r"(\D*?)[ _]?(\d+)")
_LISTED = re.compile(r" ?[/,+] ?(?:(?:or|and) )?| (?:or|and|&) ", re.IGNORECASE)
_JOINED = re.compile(r",? (?:and|&|with|\+) |[,;] ", re.IGNORECASE)
_AROUND = " :=,_()"


class Scale(NamedTuple):
    """What one of the reference's variables holds.

    Attributes
    ----------
    levels : list of str or None
        Its distinct values, if it holds text or few numbers. They include any that its type names.
    numeric, ordered, coded : bool
        The last two say that its type puts the levels in this order, and that they are numbers.
    span : tuple of float
        Its least and its greatest number.
    one : str or None
        The level that its file coded as 1, beside another as 0.
    """

    levels: list[str] | None
    numeric: bool
    ordered: bool = False
    coded: bool = False
    span: tuple[float, float] = (math.nan, math.nan)
    one: str | None = None


class Subset(NamedTuple):
    """The people whose `variable` is among `levels`, or else within `interval`."""

    variable: str
    levels: tuple[str, ...] = ()
    interval: Interval | None = None


#: The people who are in each of some subsets.
Group = tuple[Subset, ...]


def _digits(text: str) -> str:
    """Write ``Class III`` as ``3``."""
    bare = _FILLER.sub("", text.lower().translate(DASHES)).strip(_AROUND)
    return _NUMERAL.sub(lambda found: str(ROMAN[found[1]]), bare)


def _one_stem(first: str, second: str) -> bool:
    """Say whether two words differ only in their endings, as chol and cholesterol do."""
    shared = max(4, min(len(first), len(second)) - 2)
    return first[:shared] == second[:shared]


def _words(text: str) -> list[str]:
    return re.findall(r"[^\W_]+", text.lower())


def _telling_words(name: str) -> list[str]:
    return [word for word in _words(name) if not _FILLER.fullmatch(word)] or _words(name)


class PrintedTerms:
    """Reads text against the reference's `columns`. `scale` says what a column holds."""

    def __init__(self, columns: Sequence[str], scale: Callable[[str], Scale]) -> None:
        self.columns, self.scale = columns, scale
        self._patterns = []
        for name in sorted(columns, key=len, reverse=True):
            words = _telling_words(name)
            spelled = r"[\s_.]*".join(map(re.escape, words))
            pattern = rf"{spelled}(?![^\W\d_])(.*)|(.*)\b{spelled}"
            self._patterns += [(name, re.compile(pattern, re.IGNORECASE))] * bool(words)

    def knows(self, column: str | None) -> bool:
        """Say whether a column is one that terms may be about."""
        return column in self.columns

    def _named(self, text: str) -> Iterator[tuple[str, str]]:
        """Yield each variable that `text` starts or ends with, and the rest of it."""
        for name, pattern in self._patterns:
            if found := pattern.fullmatch(text):
                yield name, (found[1] or found[2] or "").strip(_AROUND)

    def ranks(self, variable: str) -> dict[str, float] | None:
        """Score a variable's levels, if its type or their names put them in order."""
        levels, _, ordered = self.scale(variable)[:3]
        numbered = [_NUMBERED.fullmatch(_digits(level)) for level in levels or ()]
        if levels and all(numbered) and len({own[1] for own in numbered if own}) == 1:
            ranks = [float(own[2]) for own in numbered if own]
            if len(set(ranks)) == len(ranks) and (ranks == sorted(ranks) or not ordered):
                return dict(zip(levels, ranks, strict=True))
        if levels and not ordered and (bands := self._bands(variable)):
            levels, ordered = sorted(levels, key=lambda level: bands[level][:2]), True
        return {level: float(j) for j, level in enumerate(levels or ())} if ordered else None

    def _bands(self, variable: str) -> dict[str, Interval] | None:
        """Return the levels' ranges, if each is one."""
        read = {level: read_range(level) for level in self.scale(variable).levels or ()}
        bands = {level: own for level, own in read.items() if isinstance(own, Interval)}
        return bands if bands and len(bands) == len(read) else None

    def _level(self, variable: str, text: str) -> str | None:
        levels = self.scale(variable).levels or []
        if level := level_meant(variable, text, levels):
            return level
        alike = [level for level in levels if _digits(level) == _digits(text) != ""]
        return alike[0] if len(alike) == 1 else None

    def _rank(self, variable: str, text: str) -> float | None:
        """Place a level in the order, though the reference may lack it."""
        if (ranks := self.ranks(variable)) is None:
            return None
        if level := self._level(variable, text):
            return ranks[level]
        first, ours = next(iter(ranks)), _NUMBERED.fullmatch(_digits(text))
        theirs = _NUMBERED.fullmatch(_digits(first))
        alike = ours and theirs and ours[1] in ("", theirs[1]) and float(theirs[2]) == ranks[first]
        return float(ours[2]) if ours and alike else None

    def subset(self, variable: str, text: str) -> Subset | None:
        """Read ``II``, ``II-III``, ``I/II`` or ``>100 bpm``. Levels that it lacks are left out."""
        scale, text = self.scale(variable), " ".join(text.split())
        if level := self._level(variable, text):
            return Subset(variable, (level,))
        text = _FILLER.sub("", re.sub(r"(?<=\d) ?/(?=[a-z]{3})", " per ", text)).strip(_AROUND)
        interval = read_range(_digits(text))
        if scale.numeric and isinstance(interval, Interval):
            # "bmi 30" and "x2" are names, and no cut-offs.
            worded = interval.low == interval.high and (scale.levels is None or interval.unit)
            return None if worded else Subset(variable, (), interval)
        if scale.levels is None:
            return None
        if (
            isinstance(interval, Interval)
            and not self._rank(variable, "1")
            and self._bands(variable)
        ):
            return self._of_bands(variable, text, interval)
        if (between := self._between(variable, text)) is not None:
            return Subset(variable, between)
        if len(pieces := _LISTED.split(text)) > 1:
            read = [self.subset(variable, piece) if piece else None for piece in pieces]
            if all(own and (own.levels or scale.numeric or self.ranks(variable)) for own in read):
                levels = {level for own in read if own for level in self._within(own)}
                return Subset(variable, tuple(sorted(levels)))
        return None if self._rank(variable, text) is None else Subset(variable)

    def _within(self, subset: Subset) -> Sequence[str]:
        if subset.interval is None:
            return subset.levels
        levels = self.scale(subset.variable).levels or []
        return [level for level in levels if subset.interval.holds(float(level))]

    def _between(self, variable: str, text: str) -> tuple[str, ...] | None:
        """Read a run of ordered levels, by putting their ranks in place of their names."""
        ranks, text = self.ranks(variable), text.translate(DASHES)
        pieces = re.split(
            r"( ?- ?| to |^[<>\u2264\u2265\u2a7d\u2a7e]=? ?|\+$| or \w+er$| or more$)", text
        )
        ends = [self._rank(variable, piece) if piece else "" for piece in pieces[::2]]
        if ranks is None or len(pieces) != 3 or None in ends:
            return None
        interval = read_range(f"{ends[0]}{pieces[1]}{ends[1]}")
        if not isinstance(interval, Interval):
            return None
        return tuple(level for level, rank in ranks.items() if interval.holds(rank))

    def _of_bands(self, variable: str, text: str, interval: Interval) -> Subset:
        bands = self._bands(variable) or {}
        touched = [
            k for k, own in bands.items() if own.low < interval.high and own.high > interval.low
        ]
        for level in touched:
            slack = [1.001 * last_digit(end) if math.isfinite(end) else 0 for end in interval[:2]]
            if (
                bands[level].low < interval.low - slack[0]
                or bands[level].high > interval.high + slack[1]
            ):
                raise InputError(
                    f"{text!r} cuts through the level {level!r} of {variable!r} in reference."
                )
        return Subset(variable, tuple(touched))

    def _one(self, text: str, usual: str | None) -> Subset | None:
        """Read what is said of one variable, which may be `usual` if it is not named."""
        for variable, rest in self._named(text):
            if rest and (found := self.subset(variable, rest)):
                return found
            if not rest and self._is_flag(variable):
                return Subset(variable, tuple(self._yes(variable)))
        if usual and (found := self.subset(usual, text)):
            return found
        readings = [
            found
            for name in self.columns
            if not self.scale(name).numeric and not text[:1].isdigit()
            for found in [self.subset(name, text) or self._beside_stem(name, text)]
            if found and found.levels
        ] or list(self._sexes(text))[:1]
        if len(readings) > 1:
            shown = " or ".join(f"'{own.variable} {text}'" for own in readings)
            raise InputError(
                f"it has {len(readings)} readings: {shown}. Write the one that is meant."
            )
        return readings[0] if readings else None

    def _beside_stem(self, variable: str, text: str) -> Subset | None:
        """Read ``current smoker`` as a level of ``smoking``."""
        words = text.split()
        level = [word for word in words if not _one_stem(word.lower(), variable.lower())]
        return self.subset(variable, " ".join(level)) if 0 < len(level) < len(words) else None

    def _yes(self, variable: str) -> list[str]:
        levels, one = self.scale(variable).levels or [], self.scale(variable).one
        return [own for own in levels if own == one or find_levels([own], ["0", "1"]) == ["1"]]

    def _is_flag(self, variable: str) -> bool:
        levels = self.scale(variable).levels
        return bool(self.scale(variable).one or (levels and all(find_levels(levels, ["0", "1"]))))

    def _sexes(self, text: str) -> Iterator[Subset]:
        """Find a sex in a column of 0 and 1 that is named for it, or for the other."""
        for name in self.columns if (sex := sex_named(text)) else ():
            if sex_named(name) and self._is_flag(name):
                levels, yes = self.scale(name).levels or [], self._yes(name)
                yield Subset(
                    name, tuple(v for v in levels if (v in yes) == (sex_named(name) == sex))
                )

    def group(self, text: str, usual: str | None = None) -> Group | None:
        """Read a group of people, or return None if `text` is not one."""
        if found := self._one(text := text.strip(), usual):
            return (found,)
        parts: list[Subset] = []
        for piece in _JOINED.split(text) if _JOINED.search(text) else ():
            if (found := self._one(piece, None)) is None:
                return None
            parts.append(found)
        return tuple(parts) if len({own.variable for own in parts}) == len(parts) > 1 else None

    def contrast(self, text: str) -> tuple[Group, str | None] | None:
        """Read a group, and the text of any that it is compared with."""
        ours, other = versus(text)
        return (group, other) if (group := self.group(ours)) else None

    def trend(self, text: str) -> str | None:
        """Return the variable of a term such as ``Killip, per class``."""
        steps = (
            name
            for name, rest in self._named(text)
            if is_step(re.sub(r"^\w+ \(?(?=per )", "", rest))
        )
        return next(steps, None) if re.search(r"\b(?:per|trend)\b", text.lower()) else None

    def trend_code(self, variable: str) -> str:
        """Write the score that rises by 1 with each level."""
        scale, ranks = self.scale(variable), self.ranks(variable)
        if scale.numeric:
            return _name(variable)
        if ranks is None:
            raise InputError(
                f"a trend needs the order of the levels {listing(scale.levels or (), 12)}. Make "
                f"{variable!r} an ordered Categorical in reference."
            )
        lowest = min(ranks.values())
        steps = [
            f"{r - lowest:g} * ({self._equals(variable, v)})"
            for v, r in ranks.items()
            if r > lowest
        ]
        return f"I({' + '.join(steps) or 0})"

    def code(self, group: Group, others: Sequence[Group] = ()) -> str:
        """Write a group as a condition. Where a range ends may depend on the `others` beside it."""
        tests: list[str] = []
        for own in group:
            name = _name(own.variable)
            if own.interval is not None:
                beside = [s.interval for g in others for s in g if s.variable == own.variable]
                ranges = [*dict.fromkeys(filter(None, [own.interval, *beside]))]
                one_value = own.interval.low == own.interval.high
                tests += (own.interval if one_value else settled(ranges)[0]).tests(name)
                continue
            either = [self._equals(own.variable, level) for level in own.levels]
            tests.append(_joined(either, "|") or f"{name} != {name}")
        return _joined(tests, "&")

    def _equals(self, variable: str, level: str) -> str:
        scale = self.scale(variable)
        return f"{_name(variable)} == {level if scale.numeric or scale.coded else repr(level)}"

    def resembled(self, name: str) -> str | None:
        """Return a column of the reference that a name may be about, though it is none."""
        words = _words(name)
        # A current smoker is not a 1 in a column that says who ever smoked.
        habit = not {"current", "former", "ever", "never"}.isdisjoint(words)
        for column in self.columns:
            ours = _telling_words(column)
            held = ours and all(any(_one_stem(own, word) for word in words) for own in ours)
            if held and not (habit and self._is_flag(column)):
                return column
            if sex_named(name) and (sex_named(column) or ours in (["sex"], ["gender"])):
                return column
        return None


def _name(variable: str) -> str:
    return syntax.code_for(variable) if variable.isidentifier() else f"Q({variable!r})"


def _joined(tests: Sequence[str], sign: str) -> str:
    return tests[0] if len(tests) == 1 else f" {sign} ".join(f"({test})" for test in tests)
