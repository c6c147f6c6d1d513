"""The categories of a continuous variable, and estimates per standard deviation."""

from __future__ import annotations

import itertools
import math
import re
from collections.abc import Sequence
from typing import NamedTuple

from sm_synth.errors import InputError, listing
from sm_synth.text.cells import DASHES
from sm_synth.text.intervals import Interval, parse_interval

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


def last_digit(limit: float) -> float:
    """Return the size of a limit's last digit: no value lies between 24.9 and 25."""
    return 10.0 ** -len(f"{limit:.10f}".rstrip("0").partition(".")[2])


def read_range(text: str) -> Interval | Quantile | None:
    """Read ``<25``, ``25-30``, ``30+``, ``Q2`` or ``tertile 3``; None for anything else."""
    text = " ".join(text.lower().translate(DASHES).split())
    if len(text) > 80:
        return None
    if found := _QUANTILE.fullmatch(text):
        parts = _PARTS[found[1] or found[4] or found[6]]
        number = found[2] or found[3] or (1 if found[5] in ("lowest", "bottom") else parts)
        limits = parse_interval(found[7]) if found[7] else None
        if found[7] and limits is None and found[7] not in ("lowest", "highest", "low", "high"):
            return None
        return Quantile(int(number), parts, limits)
    # A name may come first, as in "obese (30+)".
    named = re.fullmatch(r"[a-z][a-z -]*(?: \((.+)\)|: (.+))", text)
    return parse_interval(named[1] or named[2] if named else text)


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

    order = sorted(range(len(intervals)), key=lambda j: intervals[j][:2])
    # Beside "<=25" and ">35", the range 25-30 holds its upper limit.
    to_lower = any(
        (a.has_high or b.has_low is False) and a.high == b.low and a.low < a.high
        for a, b in itertools.pairwise(intervals[j] for j in order)
    )
    first, last = intervals[order[0]], intervals[order[-1]]
    lowest = above(first.low) if first.has_low is False else first.low
    cuts = [lowest] if first.low > -math.inf else []
    found = {order[0]: len(cuts)}
    for i, j in itertools.pairwise(order):
        a, b = intervals[i], intervals[j]
        if a.high > b.low or (a.high == b.low and a.has_high and b.has_low):
            raise InputError(f"its ranges {texts[i]!r} and {texts[j]!r} overlap.")
        if b.low - a.high > 1.001 * last_digit(a.high) * (
            a.has_high is not False and b.has_low is not False
        ):
            cuts.append(
                above(a.high) if a.has_high or (a.has_high is None and to_lower) else a.high
            )
        stated = a.has_high is not None or b.has_low is not None
        shared = a.high == b.low and (a.has_high if stated else to_lower)
        cuts.append(above(b.low) if shared or b.has_low is False else b.low)
        found[j] = len(cuts)
    if last.high < math.inf:
        cuts.append(last.high if last.has_high is False else above(last.high))
    return cuts, [found[j] for j in range(len(intervals))]
