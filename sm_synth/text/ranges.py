"""The one grammar of a range, wherever it is typed: ``<25``, ``25-30``, ``30+``, ``Q2 (25-28)``."""

from __future__ import annotations

import itertools
import math
import re
from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple, TypeAlias

from sm_synth.text import cells
from sm_synth.text.amounts import unit_named

_SIGNS = {
    **cells.DASHES,
    **dict.fromkeys(map(ord, "\u2264\u2266\u2a7d"), "<="),
    **dict.fromkeys(map(ord, "\u2265\u2267\u2a7e"), ">="),
}
#: The words after a limit that leave its range open, upward and downward.
OR_MORE, OR_LESS = "more|over|above|higher|greater|older", "less|fewer|under|below|lower|younger"
_WORDS = {
    r"^between (\S+) and ": r"\1 to ",
    r"^from (?=.* to )": "",
    r"\b(?:(?:less|fewer|younger) than|under|below) (?=[-.\d])": "<",
    r"(?:^up to|\bat most|=<) ?": "<=",
    r"\b(?:(?:more|greater|older) than|over|above) (?=[-.\d])": ">",
    r"(?:\bat least|=>) ?": ">=",
    rf"\b(?:or|and) (?:{OR_MORE})\b": "+",
    rf"\b(?:or|and) (?:{OR_LESS})\b": "_",
    r"^(>.*\d) ?(?:,|and|&|but) ?<": r"\1 to <",
    r"(?<=\d) ?%(?= ?(?:-|to).*%$)": "",
    r"(?<=min) ?(?:/|per) ?1[.,]73 ?m\^?[2\xb2]": "",  # the unit of a filtration rate
}
_NUMBER = r"(-?(?:\d+(?:[.,\xb7]\d+)*|\.\d+|inf))"
_UNIT = r" ?((?:[^\W\d_]|%)[^\d<>=+_]*?[23]?)?"
_BETWEEN = re.compile(rf"(>=|>)? ?{_NUMBER} ?(?:-|to|~) ?(<=|<)? ?{_NUMBER}{_UNIT}")
_BRACKETED = re.compile(rf"([(\[]) ?{_NUMBER}(?: ?; ?|, |,){_NUMBER} ?([)\]]){_UNIT}")
_ONE_BOUND = re.compile(rf"([<>]=?)? ?{_NUMBER} ?([+_])?{_UNIT} ?([+_])?")

_PARTS = {"tertile": 3, "third": 3, "t": 3, "quartile": 4, "quarter": 4, "quintile": 5, "fifth": 5}
_PARTS |= {"sextile": 6, "octile": 8, "decile": 10, "tenth": 10, "d": 10, "q": 0}
#: The numerals that papers give to quantiles, classes and stages.
ROMAN = dict(zip("i ii iii iv v vi vii viii ix x".split(), range(1, 11), strict=True))  # noqa: SIM905
_ORDINALS = dict(zip(("first", "second", "third", "fourth", "fifth"), range(1, 6), strict=True))
_ENDS = {"lowest": -1, "low": -1, "bottom": -1, "highest": 1, "high": 1, "top": 1}
_PART, _NAMED_PART = "|".join(_PARTS), "|".join(word for word in _PARTS if len(word) > 1)
_QUANTILES = [
    re.compile(rf"{form}(?:[ :,]*\((?P<inside>.+)\)|[ :,]+(?P<after>.+))?")
    for form in (
        rf"(?P<part>{_PART}) ?(?P<number>\d\d?)",
        rf"(?P<part>{_NAMED_PART}|q) (?P<number>{'|'.join(ROMAN)})",
        rf"(?P<number>\d\d?)(?:st|nd|rd|th) (?P<part>{_PART})",
        rf"(?P<number>{'|'.join(_ORDINALS)}|lowest|bottom|highest|top) (?P<part>{_NAMED_PART})",
    )
]
_CENTILES = re.compile(r"(.+?) ?(?:per)?centiles?")


class Interval(NamedTuple):
    """The values from `low` to `high`, which are infinite at an open end and equal for one value.

    `has_low` and `has_high` are None where the text does not say whether a limit belongs, as
    in ``25-30``. `unit` is whatever follows the numbers, in lower case.
    """

    low: float
    high: float
    has_low: bool | None = None
    has_high: bool | None = None
    unit: str = ""

    def holds(self, value: float) -> bool:
        """Say whether a value lies within. A limit does, unless the range says otherwise."""
        above = value > self.low or (value == self.low and self.has_low is not False)
        return above and (value < self.high or (value == self.high and self.has_high is not False))

    def tests(self, variable: str) -> list[str]:
        """Write the comparisons that keep a variable within."""
        if self.low == self.high:
            return [f"{variable} == {self.low:.12g}"]
        limits = [
            (">" if self.has_low is False else ">=", self.low),
            ("<" if self.has_high is False else "<=", self.high),
        ]
        return [f"{variable} {sign} {limit:.12g}" for sign, limit in limits if math.isfinite(limit)]


class Quantile(NamedTuple):
    """One of some equal `parts`, which are 0 for a bare ``Q2``, and any limits that are given.

    `end` is -1 or 1 if it is said to hold the lowest or the highest values. `number` is 0 where
    only that is said.
    """

    number: int
    parts: int
    limits: Interval | None = None
    end: int = 0


class Centiles(NamedTuple):
    """The people between two percentiles."""

    between: Interval


Range: TypeAlias = Interval | Quantile | Centiles


@lru_cache(maxsize=4096)
def read_range(text: str, style: cells.Style | None = None) -> Range | None:
    """Read a whole range; None if `text` is not one, or its limits are the wrong way round."""
    if len(text) > 80:
        return None
    text = " ".join(cells.tidy(text).translate(_SIGNS).lower().split())
    style = style or cells.Style()
    if interval := _interval(text, style):
        return interval
    if match := next(filter(None, (form.fullmatch(text) for form in _QUANTILES)), None):
        return _quantile(match, style)
    if match := _CENTILES.fullmatch(text):
        between = _interval(re.sub(r"(?<=\d)(?:st|nd|rd|th)\b", "", match[1]), style)
        sound = between and not between.unit and between.low < between.high
        return Centiles(between) if between and sound else None
    # A name may come first, as in "obese (30+)".
    named = re.fullmatch(r"[a-z][a-z -]*(?: \((.+)\)|: (.+))", text)
    return _interval(named[1] or named[2], style) if named else None


def read_interval(text: str, style: cells.Style | None = None) -> Interval | None:
    """Return the values that a range holds, if it gives them."""
    category = read_range(text, style)
    if isinstance(category, Quantile):
        return category.limits
    return category if isinstance(category, Interval) else None


def _quantile(match: re.Match[str], style: cells.Style) -> Quantile | None:
    word, remark = match["number"], match["inside"] or match["after"]
    number = int(word) if word.isdigit() else ROMAN.get(word) or _ORDINALS.get(word, 0)
    ends, limits = {_ENDS[word]} if word in _ENDS else set(), None
    if remark in _ENDS:
        ends.add(_ENDS[remark])
    elif remark and not (limits := _interval(remark, style)):
        return None
    return Quantile(number, _PARTS[match["part"]], limits, sum(ends)) if len(ends) < 2 else None


def _interval(text: str, style: cells.Style) -> Interval | None:
    for words, sign in _WORDS.items():
        text = re.sub(words, sign, text)
    has_low: bool | None
    has_high: bool | None
    if match := _BETWEEN.fullmatch(text):
        above, low, below, high, unit = match.groups()
        has_low, has_high = (sign.endswith("=") if sign else None for sign in (above, below))
    elif match := _BRACKETED.fullmatch(text):
        opening, low, high, closing, unit = match.groups()
        has_low, has_high = opening == "[", closing == "]"
    elif match := _ONE_BOUND.fullmatch(text):
        before, bound, after, unit, last = match.groups()
        sign = "".join(filter(None, (before, after, last)))
        if sign not in ("", "<", "<=", "_", ">", ">=", "+"):
            return None
        low = "-inf" if sign in ("<", "<=", "_") else bound
        high = "inf" if sign in (">", ">=", "+") else bound
        has_low, has_high = sign in ("", ">=", "+"), sign in ("", "<=", "_")
    else:
        return None
    lower, upper = (_value(limit, style) for limit in (low, high))
    if not lower <= upper or (math.isinf(lower) and math.isinf(upper)):
        return None
    unit = (unit or "").strip()
    return None if unit_named(unit) is None else Interval(lower, upper, has_low, has_high, unit)


def _value(text: str, style: cells.Style) -> float:
    if text.endswith("inf"):
        return float(text)
    if (numeral := cells.Numeral.of(text)) is None:
        return math.nan
    # Cut-offs are round, so a mark that cannot be the decimal one stands between thousands.
    value = style.resolve(numeral, count=False)
    return numeral.value(grouped=True) if value is None else value


def last_digit(limit: float) -> float:
    """Return the size of a limit's last digit: no value lies between 24.9 and 25."""
    return 10.0 ** -len(f"{limit:.10f}".rstrip("0").partition(".")[2])


def _stops_short(interval: Interval) -> bool:
    """Tell 40-49, 41-50 and 1-2, whose neighbours share no limit with them, from 40-50."""
    low, high = f"{interval.low:g}", f"{interval.high:g}"
    few = interval.high < 5 and "." not in low + high
    return high[-1] in "49" or low[-1] in "16" or few


def settled(intervals: Sequence[Interval], *, continued: bool = False) -> list[Interval]:
    """Decide which limits belong to each of one variable's ranges, and close up 24.9 and 25.

    A limit that two ranges share goes to the upper, unless one of the ranges says otherwise. With
    `continued`, there may be ranges above the highest.
    """
    order = sorted(range(len(intervals)), key=lambda j: intervals[j][:2])
    ranges = [intervals[j] for j in order]
    # Beside "<=25" and ">35", the range 25-30 holds its upper limit.
    to_lower = any(
        (a.has_high or b.has_low is False) and a.high == b.low and a.low < a.high
        for a, b in itertools.pairwise(ranges)
    )
    closed: dict[int, Interval] = {}
    taken = False
    for j, interval, above in zip(order, ranges, [*ranges[1:], None], strict=True):
        high, has_high = interval.high, interval.has_high
        has_low = not taken if interval.has_low is None else interval.has_low
        if above is not None and high == above.low:
            if has_high is None:
                has_high = to_lower if above.has_low is None else not above.has_low
        elif (
            above is not None
            and 0 < above.low - high <= 1.001 * last_digit(high)
            and False not in (has_high, above.has_low)
        ):
            high, has_high = above.low, False
        elif has_high is None:
            has_high = to_lower or _stops_short(interval) or (above is None and not continued)
        taken = bool(has_high and above is not None and high == above.low)
        closed[j] = interval._replace(high=high, has_low=has_low, has_high=has_high)
    return [closed[j] for j in range(len(intervals))]
