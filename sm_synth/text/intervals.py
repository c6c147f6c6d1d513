"""The range of a category, as papers print it: ``<25``, ``25-30``, ``>=30``, ``30+``."""

from __future__ import annotations

import math
import re
from typing import NamedTuple

from sm_synth.text import cells

_SIGNS = {
    **cells.DASHES,
    **dict.fromkeys(map(ord, "\u2264\u2266\u2a7d"), "<="),
    **dict.fromkeys(map(ord, "\u2265\u2267\u2a7e"), ">="),
}
_WORDS = {
    r"^(?:less than|fewer than|under|below)": "<",
    r"^(?:up to|at most|=<)": "<=",
    r"^(?:more than|greater than|over|above)": ">",
    r"^(?:at least|=>)": ">=",
    r"\b(?:or|and) (?:more|over|above|higher|greater|older)\b": "+",
    r"\b(?:or|and) (?:less|fewer|under|below|lower|younger)\b": "_",
}
_NUMBER = r"(-?(?:\d+(?:[.,\xb7]\d+)*|\.\d+|inf))"
_UNIT = r" ?((?:[^\W\d_]|%)[^\d<>=+_]*?[23]?)?"
# Words that change what the number means, so that they are no unit.
_NO_UNIT = re.compile(
    r"\b(?:st|nd|rd|th|or|and|to|plus|up|more|less|fewer|over|under|above|below|m(?:in|ax)imum|max"
    r"|half|\w*tiles?|sds?)\b"
)
_BETWEEN = re.compile(rf"(>=|>)? ?{_NUMBER} ?(?:-|to|~) ?(<=|<)? ?{_NUMBER}{_UNIT}")
_BRACKETED = re.compile(rf"([(\[]) ?{_NUMBER}(?: ?; ?|, |,){_NUMBER} ?([)\]]){_UNIT}")
_ONE_BOUND = re.compile(rf"([<>]=?)? ?{_NUMBER} ?([+_])?{_UNIT} ?([+_])?")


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


def parse_interval(text: str, style: cells.Style | None = None) -> Interval | None:
    """Read a range, or return None if `text` is not one or its limits are the wrong way round."""
    if len(text) > 80:
        return None
    text = " ".join(cells.tidy(text).translate(_SIGNS).lower().split())
    for words, sign in _WORDS.items():
        text = re.sub(words, sign, text)
    has_low: bool | None
    has_high: bool | None
    if found := _BETWEEN.fullmatch(text):
        above, low, below, high, unit = found.groups()
        has_low, has_high = (sign.endswith("=") if sign else None for sign in (above, below))
    elif found := _BRACKETED.fullmatch(text):
        opening, low, high, closing, unit = found.groups()
        has_low, has_high = opening == "[", closing == "]"
    elif found := _ONE_BOUND.fullmatch(text):
        before, bound, after, unit, last = found.groups()
        sign = "".join(filter(None, (before, after, last)))
        if sign not in ("", "<", "<=", "_", ">", ">=", "+"):
            return None
        low = "-inf" if sign in ("<", "<=", "_") else bound
        high = "inf" if sign in (">", ">=", "+") else bound
        has_low, has_high = sign in ("", ">=", "+"), sign in ("", "<=", "_")
    else:
        return None
    lower, upper = (_value(limit, style or cells.Style()) for limit in (low, high))
    if (
        not lower <= upper
        or (math.isinf(lower) and math.isinf(upper))
        or _NO_UNIT.search(unit or "")
    ):
        return None
    return Interval(lower, upper, has_low, has_high, (unit or "").strip())


def _value(text: str, style: cells.Style) -> float:
    if text.endswith("inf"):
        return float(text)
    if (numeral := cells.Numeral.of(text)) is None:
        return math.nan
    # Cut-offs are round, so a mark that cannot be the decimal one stands between thousands.
    value = style.resolve(numeral, count=False)
    return numeral.value(grouped=True) if value is None else value
