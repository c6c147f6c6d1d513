"""Words for a group of people.

``age >=75 years`` is a cut-off, ``female`` a bare level, ``Killip II-III`` merged levels, and
``Killip I and age 65-75`` a joint group. ``Killip per class`` is a trend over ordered levels.
"""

from __future__ import annotations

import math
import re
from collections.abc import Iterator, Sequence
from functools import cached_property

from sm_synth.errors import InputError, listing
from sm_synth.notes import Caution, Note
from sm_synth.terms.levels import STEP, is_sex, is_step, level_meant, sex_named
from sm_synth.terms.term import Group, Subset
from sm_synth.terms.variables import Variables
from sm_synth.text.amounts import is_unit, unit_named
from sm_synth.text.cells import DASHES
from sm_synth.text.ranges import ROMAN, Interval, last_digit, read_range, settled

_NUMERAL = re.compile(r"\b(i{1,3}|iv|vi{0,2})\b")
_FILLER = re.compile(rf"\b(?:{STEP})(?:e?s)?\b", re.IGNORECASE)
_NUMBERED = re.compile(r"(\D*?)[ _]?(\d+)")
_LISTED = re.compile(r" ?[/,+] ?(?:(?:or|and) )?| (?:or|and|&) ", re.IGNORECASE)
_JOINED = re.compile(r",? (?:and|&|with|\+) |[,;] ", re.IGNORECASE)
_RUN = re.compile(r"( ?- ?| to |^[<>\u2264\u2265\u2a7d\u2a7e]=? ?|\+$| or \w+er$| or more$)")
_AROUND = " :=,_()"
_HABITS = {"current", "former", "ever", "never"}
# As levels these say nothing of their variable.
_VAGUE = {"yes", "true", "false", "other", "none", "unknown", "missing", "low", "high", "normal"}


def _digits(text: str) -> str:
    """Write ``Class III`` as ``3``."""
    bare = _FILLER.sub("", text.lower().translate(DASHES)).strip(_AROUND)
    return _NUMERAL.sub(lambda numeral: str(ROMAN[numeral[1]]), bare)


def _one_stem(first: str, second: str) -> bool:
    """Say whether two words differ only in their endings, as chol and cholesterol do."""
    shared = max(4, min(len(first), len(second)) - 2)
    return first[:shared] == second[:shared]


def _words(text: str) -> list[str]:
    return re.findall(r"[^\W_]+", text.lower())


def _telling_words(name: str) -> list[str]:
    return [word for word in _words(name) if not _FILLER.fullmatch(word)] or _words(name)


def _holds(words: Sequence[str], name: str) -> bool:
    """Say whether every word of a name is among `words`, whatever their endings."""
    wanted = _telling_words(name)
    return bool(wanted) and all(any(_one_stem(a, b) for b in words) for a in wanted)


def joined(tests: Sequence[str], sign: str) -> str:
    """Join conditions by ``&`` or ``|``."""
    return tests[0] if len(tests) == 1 else f" {sign} ".join(f"({test})" for test in tests)


class Groups:
    """Reads words as groups of people, and writes groups as conditions on `variables`."""

    def __init__(self, variables: Variables) -> None:
        self.variables = variables
        self._scale = variables.scale

    @cached_property
    def _patterns(self) -> list[tuple[str, re.Pattern[str]]]:
        """Match each variable's name, longest first, at either end of a text."""
        patterns = []
        for name in sorted(
            [*self.variables.phrases, *self.variables.columns], key=len, reverse=True
        ):
            if words := _telling_words(name):
                spelled = r"[\s_.-]*".join(map(re.escape, words))
                pattern = rf"{spelled}(?![^\W\d_])(.*)|(.*)\b{spelled}"
                variable = self.variables.column(name) or name
                patterns.append((variable, re.compile(pattern, re.IGNORECASE)))
        return patterns

    def _named(self, text: str) -> Iterator[tuple[str, str]]:
        """Yield each variable that `text` starts or ends with, and the rest of it."""
        for variable, pattern in self._patterns:
            if match := pattern.fullmatch(text):
                yield variable, (match[1] or match[2] or "").strip(_AROUND)

    def ranks(self, variable: str) -> dict[str, float] | None:
        """Score a variable's levels, if its type or their names put them in order."""
        scale = self._scale(variable)
        levels = scale.levels or []
        matches = [_NUMBERED.fullmatch(_digits(level)) for level in levels]
        numbered = [match for match in matches if match]
        if len(numbered) == len(levels) and len({match[1] for match in numbered}) == 1:
            ranks = [float(match[2]) for match in numbered]
            if len(set(ranks)) == len(ranks) and (ranks == sorted(ranks) or not scale.ordered):
                return dict(zip(levels, ranks, strict=True))
        if not scale.ordered:
            if not (bands := self._bands(variable)):
                return None
            levels = sorted(levels, key=lambda level: bands[level][:2])
        return {level: float(j) for j, level in enumerate(levels)}

    def _bands(self, variable: str) -> dict[str, Interval] | None:
        """Return the levels' ranges, if each is one."""
        read = {level: read_range(level) for level in self._scale(variable).levels or ()}
        bands = {level: band for level, band in read.items() if isinstance(band, Interval)}
        return bands if bands and len(bands) == len(read) else None

    def _level(self, variable: str, text: str) -> str | None:
        levels = self._scale(variable).levels or []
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
        first = next(iter(ranks))
        typed = _NUMBERED.fullmatch(_digits(text))
        known = _NUMBERED.fullmatch(_digits(first))
        if typed and known and typed[1] in ("", known[1]) and float(known[2]) == ranks[first]:
            return float(typed[2])
        return None

    def takes_unit(self, variable: str, interval: Interval) -> bool | None:
        """Say whether the words after a variable's range are a unit; None if they may be."""
        unit = unit_named(interval.unit) or ()
        words = _words(interval.unit)
        if is_unit(unit) or (len(words) == 1 and _holds(_words(variable), words[0])):
            return True
        about_people = any(word.endswith(("ed", "tics", "kers")) for word in words)
        return False if about_people or self.held(interval.unit) else None

    def doubt_of_unit(self, variable: str, interval: Interval) -> Note | None:
        """Refuse words after a range that are no unit, and doubt any that may not be."""
        if (known := self.takes_unit(variable, interval)) is False:
            raise InputError(f"{interval.unit!r} after its range is not a unit.")
        if known:
            return None
        return Caution(
            f"{interval.unit!r} is taken as the unit of its range, and changes nothing.",
            code="unit-unknown",
            advice="If it says more, define the whole term in the glossary.",
        )

    def subset(self, variable: str, text: str) -> Subset | None:
        """Read ``II``, ``II-III``, ``I/II`` or ``>100 bpm``. Levels that it lacks are left out."""
        scale = self._scale(variable)
        text = " ".join(text.split())
        if level := self._level(variable, text):
            return Subset(variable, (level,))
        text = _FILLER.sub("", re.sub(r"(?<=\d) ?/(?=[a-z]{3})", " per ", text)).strip(_AROUND)
        interval = read_range(_digits(text))
        if isinstance(interval, Interval) and self.takes_unit(variable, interval) is False:
            interval = None
        if scale.numeric and isinstance(interval, Interval):
            # "bmi 30" and "x2" are names, and no cut-offs.
            worded = interval.low == interval.high and (scale.levels is None or interval.unit)
            return None if worded else Subset(variable, (), interval)
        if scale.levels is None:
            return None
        bands = self._bands(variable) if isinstance(interval, Interval) else None
        if isinstance(interval, Interval) and bands and not self._rank(variable, "1"):
            return Subset(variable, _touched(variable, bands, text, interval))
        if (run := self._run(variable, text)) is not None:
            return Subset(variable, run)
        if len(pieces := _LISTED.split(text)) > 1:
            read = (self.subset(variable, piece) for piece in pieces if piece)
            subsets = list(filter(None, read))
            placed = scale.numeric or self.ranks(variable)
            if len(subsets) == len(pieces) and (placed or all(s.levels for s in subsets)):
                levels = {level for subset in subsets for level in self._within(subset)}
                return Subset(variable, tuple(sorted(levels)))
        return None if self._rank(variable, text) is None else Subset(variable)

    def _within(self, subset: Subset) -> Sequence[str]:
        if subset.interval is None:
            return subset.levels
        levels = self._scale(subset.variable).levels or []
        return [level for level in levels if subset.interval.holds(float(level))]

    def _run(self, variable: str, text: str) -> tuple[str, ...] | None:
        """Read a run of ordered levels, by putting their ranks in place of their names."""
        ranks = self.ranks(variable)
        pieces = _RUN.split(text.translate(DASHES))
        ends = [self._rank(variable, piece) if piece else "" for piece in pieces[::2]]
        if ranks is None or len(pieces) != 3 or None in ends:
            return None
        interval = read_range(f"{ends[0]}{pieces[1]}{ends[1]}")
        if not isinstance(interval, Interval):
            return None
        return tuple(level for level, rank in ranks.items() if interval.holds(rank))

    def _one(self, text: str, usual: str | None) -> Subset | None:
        """Read what is said of one variable, which may be `usual` if it is not named."""
        for variable, rest in self._named(text):
            if rest and (subset := self.subset(variable, rest)):
                return subset
            if not rest and self._scale(variable).is_flag:
                return Subset(variable, self._scale(variable).yes)
        if usual and (subset := self.subset(usual, text)):
            return subset
        readings = list(self._bare_levels(text)) or list(self._sexes(text))[:1]
        if len(readings) > 1:
            shown = " or ".join(f"'{reading.variable} {text}'" for reading in readings)
            raise InputError(
                f"it has {len(readings)} readings: {shown}. Write the one that is meant."
            )
        return readings[0] if readings else None

    def _bare_levels(self, text: str) -> Iterator[Subset]:
        """Read ``black`` as a level of ``race``, and ``current smoker`` as one of ``smoking``."""
        if text[:1].isdigit():
            return
        words = text.split()
        for variable in self.variables.columns:
            if self._scale(variable).numeric:
                continue
            subset = self.subset(variable, text)
            level = [word for word in words if not _one_stem(word.lower(), variable.lower())]
            if subset is None and 0 < len(level) < len(words):
                subset = self.subset(variable, " ".join(level))
            if subset and subset.levels:
                yield subset

    def _sexes(self, text: str) -> Iterator[Subset]:
        """Find a sex in a column of 0 and 1 that is named for it, or for the other."""
        sex = sex_named(text)
        for variable in self.variables.columns if sex else ():
            if sex_named(variable) and (scale := self._scale(variable)).is_flag:
                others = tuple(level for level in scale.levels or () if level not in scale.yes)
                yield Subset(variable, scale.yes if sex_named(variable) == sex else others)

    def group(self, text: str, usual: str | None = None) -> Group | None:
        """Read a group of people, or return None if `text` is not one."""
        text = text.strip()
        if subset := self._one(text, usual):
            return (subset,)
        subsets: list[Subset] = []
        for piece in _JOINED.split(text) if _JOINED.search(text) else ():
            if (subset := self._one(piece, None)) is None:
                return None
            subsets.append(subset)
        variables = {subset.variable for subset in subsets}
        return tuple(subsets) if len(variables) == len(subsets) > 1 else None

    def trend(self, text: str) -> str | None:
        """Return the variable of a term such as ``Killip, per class``."""
        if re.search(r"\b(?:per|trend)\b", text.lower()):
            for variable, rest in self._named(text):
                if is_step(re.sub(r"^\w+ \(?(?=per )", "", rest)):
                    return variable
        return None

    def trend_code(self, variable: str) -> str:
        """Write the score that rises by 1 with each level."""
        scale = self._scale(variable)
        if scale.numeric:
            return self.variables.code(variable)
        if (ranks := self.ranks(variable)) is None:
            raise InputError(
                f"a trend needs the order of the levels {listing(scale.levels or (), 12)}. Make "
                f"{variable!r} an ordered Categorical in reference."
            )
        lowest = min(ranks.values())
        steps = [
            f"{rank - lowest:g} * ({self._equals(variable, level)})"
            for level, rank in ranks.items()
            if rank > lowest
        ]
        return f"I({' + '.join(steps) or 0})"

    def code(self, group: Group, others: Sequence[Group] = ()) -> str:
        """Write a group as a condition. Where a range ends may depend on the `others` beside it."""
        tests: list[str] = []
        for subset in group:
            name = self.variables.code(subset.variable)
            if subset.condition is not None:
                tests.append(subset.condition)
            elif (interval := subset.interval) is not None:
                beside = [s.interval for g in others for s in g if s.variable == subset.variable]
                if interval.low < interval.high:
                    interval = settled([*dict.fromkeys(filter(None, [interval, *beside]))])[0]
                tests += interval.tests(name)
            else:
                either = [self._equals(subset.variable, level) for level in subset.levels]
                tests.append(joined(either, "|") or f"{name} != {name}")
        return joined(tests, "&")

    def _equals(self, variable: str, level: str) -> str:
        scale = self._scale(variable)
        value = level if scale.numeric or scale.coded else repr(level)
        return f"{self.variables.code(variable)} == {value}"

    def other_level(self, group: Group) -> str | None:
        """Return the level that is left, if a group is one of a variable's two."""
        if len(group) != 1 or len(group[0].levels) != 1:
            return None
        levels = self._scale(group[0].variable).levels or ()
        others = [level for level in levels if level not in group[0].levels]
        return others[0] if len(others) == 1 else None

    def is_other_habit(self, phrase: str, column: str) -> bool:
        """Tell ``current smoker`` from a 1 in a column that may say who ever smoked."""
        return not _HABITS.isdisjoint(_words(phrase)) and self._scale(column).is_flag

    def resembled(self, phrase: str) -> str | None:
        """Return a column that a phrase may be another name for."""
        words = _words(phrase)
        for column in self.variables.columns:
            if _holds(words, column) and not self.is_other_habit(phrase, column):
                return column
            if sex_named(phrase) and (sex_named(column) or is_sex(column)):
                return column
        return None

    def held(self, phrase: str) -> str | None:
        """Return a column that a phrase mentions: by its name, by a level, or by a sex."""
        words = _words(phrase)
        columns = self.variables.columns
        if named := next((column for column in columns if _holds(words, column)), None):
            return named
        for column in columns:
            if any(map(sex_named, words)) and (sex_named(column) or is_sex(column)):
                return column
            for level in map(_words, self._scale(column).levels or ()):
                telling = len("".join(level)) > 3 and level[0].isalpha() and level[0] not in _VAGUE
                if telling and set(level) <= set(words):
                    return column
        return None

    def alluded(self, phrase: str) -> str | None:
        """Return a column that has a phrase's initials, or one of its words or abbreviations."""
        words = _words(phrase)
        initials = "".join(word[0] for word in words)
        abbreviations = [word.lower() for word in re.findall(r"\b[A-Z]{2,}\b", phrase)]
        for column in self.variables.columns:
            for name in _telling_words(column):
                shared = len(name) > 3 and any(_one_stem(name, word) for word in words)
                short = 1 < len(name) < 6 and (
                    name in initials or any(a in name for a in abbreviations)
                )
                if shared or short:
                    return column
        return None


def _touched(
    variable: str, bands: dict[str, Interval], text: str, interval: Interval
) -> tuple[str, ...]:
    """Return the levels whose ranges lie in `interval`, and refuse one that it cuts through."""
    slack = [1.001 * last_digit(end) if math.isfinite(end) else 0 for end in interval[:2]]
    levels = []
    for level, band in bands.items():
        if band.low >= interval.high or band.high <= interval.low:
            continue
        if band.low < interval.low - slack[0] or band.high > interval.high + slack[1]:
            raise InputError(
                f"{text!r} cuts through the level {level!r} of {variable!r} in reference."
            )
        levels.append(level)
    return tuple(levels)
