"""The categories of a continuous variable, and estimates per standard deviation."""

from __future__ import annotations

import itertools
import math
import re
from collections.abc import Sequence
from typing import NamedTuple

from sm_synth.errors import InputError, listing
from sm_synth.text.cells import DASHES

_NUMBER = r"(-?(?:\d+(?:[.,]\d+)?|\.\d+))"
_UNIT = r"(?: ?(?:%|(?!(?:or|and|to|sd|percentile|centile|st|nd|rd|th)\b)[a-z\xb5\u03bc][\w/^.]*))?"
_VALUE = _NUMBER + _UNIT
_SIGNS = {"\u2265": ">=", "\u2264": "<=", "\u2a7e": ">=", "\u2a7d": "<=", "=>": ">=", "=<": "<="}
_SIGNS |= {"under": "<", "below": "<", "less than": "<", "up to": "<=", "at most": "<="}
_SIGNS |= {"over": ">", "above": ">", "more than": ">", "at least": ">="}
_OPEN = re.compile(rf"([<>]=?) ?{_VALUE}")
_ONWARDS = re.compile(
    rf"{_VALUE} ?(?:(\+|(?:or|and) (?:more|over|above|older|higher))|"
    rf"(?:or|and) (?:less|under|below|younger|lower)){_UNIT}"
)
_BETWEEN = re.compile(rf"(>=?)? ?{_VALUE} ?(?:-|to) ?(<=?)? ?{_VALUE}")
_BRACKETS = re.compile(r"([(\[]) ?(-?inf|-?[\d.]+) ?[,;] ?(inf|-?[\d.]+) ?([)\]])")
_PARTS = {"tertile": 3, "third": 3, "t": 3, "quartile": 4, "quarter": 4, "quintile": 5, "fifth": 5}
_PARTS |= {"sextile": 6, "octile": 8, "decile": 10, "tenth": 10, "d": 10, "q": 0}
_WORDS = "|".join(_PARTS)
_QUANTILE = re.compile(
    rf"(?:({_WORDS}) ?(\d\d?)|(\d\d?)(?:st|nd|rd|th) ({_WORDS})|"
    rf"(lowest|bottom|highest|top) (?![qtd]\b)({_WORDS}))(?:[ :,]*\(?(.+?)\)?)??"
)
_PER_SD = re.compile(
    r"(.+?),? [(\[]?per (?:(?:1|one)[ -]?)?(?:s\.?d\.?|standard deviation)"
    r"(?: (?:increase|increment|higher))?[)\]]?",
    re.IGNORECASE,
)


class Interval(NamedTuple):
    """The values between two limits.

    `with_low` and `with_high` say whether each limit belongs, and are None if that is not
    stated. `digit` is the size of the upper limit's last digit.
    """

    low: float
    high: float
    with_low: bool | None = None
    with_high: bool | None = None
    digit: float = 0.0


class Quantile(NamedTuple):
    """One of some equal `parts`, which are 0 for a bare ``Q2``, and any limits that are given."""

    number: int
    parts: int
    limits: Interval | None = None


class Categories(NamedTuple):
    """A variable's categories in one regression, from the lowest up.

    Attributes
    ----------
    cuts : tuple of float
        Values, or with `quantiles` shares of the population. A category starts at its cut.
    reported : tuple of int
        The category of each reported level.
    reference : int
    """

    cuts: tuple[float, ...]
    quantiles: bool
    reported: tuple[int, ...]
    reference: int


def without_per_sd(label: str) -> str | None:
    """Return ``bmi`` from ``bmi per SD``, or None if the label is not per standard deviation."""
    found = _PER_SD.fullmatch(label) if len(label) < 200 else None
    return found[1] if found else None


def _number(text: str) -> float:
    return float(text.replace(",", "" if re.fullmatch(r"-?[1-9]\d*,\d{3}", text) else "."))


def _digit(text: str) -> float:
    return 10.0 ** -len(f"{_number(text):.10f}".rstrip("0").partition(".")[2])


def _interval(text: str) -> Interval | None:
    if found := _ONWARDS.fullmatch(text):
        text = (">=" if found[2] else "<=") + found[1]
    for word, sign in _SIGNS.items():
        text = text.replace(word, sign)
    if found := _OPEN.fullmatch(text):
        value, closed = _number(found[2]), "=" in found[1]
        if ">" in found[1]:
            return Interval(value, math.inf, with_low=closed)
        return Interval(-math.inf, value, None, closed, _digit(found[2]))
    if found := _BETWEEN.fullmatch(text):
        with_low, with_high = (None if sign is None else "=" in sign for sign in found.group(1, 3))
        return Interval(_number(found[2]), _number(found[4]), with_low, with_high, _digit(found[4]))
    if (found := _BRACKETS.fullmatch(text)) and max(
        end.count(".") for end in found.group(2, 3)
    ) < 2:
        return Interval(float(found[2]), float(found[3]), found[1] == "[", found[4] == "]")
    if found := re.fullmatch(_NUMBER, text):
        return Interval(_number(text), _number(text), True, True, _digit(text))
    return None


def read_range(text: str) -> Interval | Quantile | None:
    """Read ``<25``, ``25-30``, ``30+``, ``Q2`` or ``tertile 3``; None for anything else."""
    text = " ".join(text.lower().translate(DASHES).split())
    if len(text) > 80:
        return None
    if found := _QUANTILE.fullmatch(text):
        parts = _PARTS[found[1] or found[4] or found[6]]
        number = found[2] or found[3] or (1 if found[5] in ("lowest", "bottom") else parts)
        limits = _interval(found[7]) if found[7] else None
        if found[7] and limits is None and found[7] not in ("lowest", "highest", "low", "high"):
            return None
        return Quantile(int(number), parts, limits)
    # A name may come first, as in "obese (30+)".
    named = re.fullmatch(r"[a-z][a-z -]*(?: \((.+)\)|: (.+))", text)
    return _interval(named[1] or named[2] if named else text)


def categories_of(levels: Sequence[str], reference: str | None) -> Categories:
    """Divide a variable as these reported levels do. What they leave out is a category too."""
    texts = [*levels, *filter(None, [reference])]
    read = [read_range(text) for text in texts]
    if unread := [text for text, own in zip(texts, read, strict=True) if own is None]:
        raise InputError(
            f"{listing(unread)} is not a range. Write one as '<25', '25-30', '30+', 'Q2' or "
            "'tertile 3'."
        )
    limits = [own.limits if isinstance(own, Quantile) else own for own in read]
    intervals = [own for own in limits if own is not None]
    quantiles = [own for own in read if isinstance(own, Quantile)]
    by_share = len(intervals) < len(texts)
    if by_share and len(quantiles) < len(texts):
        raise InputError(f"its ranges {listing(texts)} mix quantiles with cut-offs.")
    cuts, found = _by_share(quantiles, texts) if by_share else _by_value(intervals, texts)
    left = [j for j in range(len(cuts) + 1) if j not in found]
    if reference is None and len(left) != 1 and not (by_share and 0 in left):
        raise InputError(
            f"its ranges {listing(texts)} do not show which is the reference. Add that range as a "
            "row marked ref."
        )
    return Categories(
        tuple(cuts), by_share, tuple(found[: len(levels)]), found[-1] if reference else left[0]
    )


def _by_share(quantiles: list[Quantile], texts: list[str]) -> tuple[list[float], list[int]]:
    named, numbers = {own.parts for own in quantiles} - {0}, [own.number for own in quantiles]
    parts = max(named or numbers)
    if not named and parts not in (4, 5):
        raise InputError(
            f"{listing(texts)} do not show how many quantiles there are. Write them as "
            "'tertile 3', 'quartile 3' or 'quintile 3'."
        )
    if (
        len(named) > 1
        or len(set(numbers)) < len(numbers)
        or not 0 < min(numbers) <= max(numbers) <= parts
    ):
        raise InputError(f"its ranges {listing(texts)} overlap, or are not parts of one division.")
    return [j / parts for j in range(1, parts)], [number - 1 for number in numbers]


def _by_value(intervals: list[Interval], texts: list[str]) -> tuple[list[float], list[int]]:
    """Find the cuts. A limit that two ranges share goes to the upper, unless one of them says."""

    def above(value: float) -> float:
        return math.nextafter(value, math.inf)

    for text, own in zip(texts, intervals, strict=True):
        if own.low > own.high:
            raise InputError(f"its range {text!r} ends below its start.")
    order = sorted(range(len(intervals)), key=lambda j: intervals[j][:2])
    # Beside "<=25" and ">35", the range 25-30 holds its upper limit.
    to_lower = any(
        (a.with_high or b.with_low is False) and a.high == b.low and a.low < a.high
        for a, b in itertools.pairwise(intervals[j] for j in order)
    )
    first, last = intervals[order[0]], intervals[order[-1]]
    cuts = [above(first.low) if first.with_low is False else first.low] * (first.low > -math.inf)
    found = {order[0]: len(cuts)}
    for i, j in itertools.pairwise(order):
        a, b = intervals[i], intervals[j]
        if a.high > b.low or (a.high == b.low and a.with_high and b.with_low):
            raise InputError(f"its ranges {texts[i]!r} and {texts[j]!r} overlap.")
        if b.low - a.high > 1.001 * a.digit * (
            a.with_high is not False and b.with_low is not False
        ):
            cuts.append(
                above(a.high) if a.with_high or (a.with_high is None and to_lower) else a.high
            )
        stated = a.with_high is not None or b.with_low is not None
        shared = a.high == b.low and (a.with_high if stated else to_lower)
        cuts.append(above(b.low) if shared or b.with_low is False else b.low)
        found[j] = len(cuts)
    if last.high < math.inf:
        cuts.append(last.high if last.with_high is False else above(last.high))
    return cuts, [found[j] for j in range(len(intervals))]
