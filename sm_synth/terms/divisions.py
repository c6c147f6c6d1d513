"""How a regression divided a continuous variable: by cut-offs, or by shares of its people."""

from __future__ import annotations

import itertools
import math
import re
from collections.abc import Sequence
from typing import NamedTuple

from sm_synth.errors import InputError, listing
from sm_synth.text.ranges import Centiles, Interval, Quantile, read_range, settled

_IN_PERCENT = re.compile(
    r"%|pct|perc|share|fraction|proportion|stenosis|a1c|ki_?67|fev1|spo2|sat(?:uration)?$"
    r"|(?:^|_)(?:lv)?ef(?:$|_)|fat|h(?:a?ematocri|c)t|tbsa",
    re.IGNORECASE,
)


class Division(NamedTuple):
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


def is_in_percent(variable: str) -> bool:
    """Say whether a variable's name shows that it is measured in per cent."""
    return _IN_PERCENT.search(variable) is not None


def like_centiles(ranges: Sequence[object]) -> int:
    """Rate ranges such as ``25-50%`` as percentiles: 2 in even steps, 1 in round ones, else 0."""
    intervals = [span for span in ranges if isinstance(span, Interval)]
    if len(intervals) < len(ranges) or not any(span.unit == "%" for span in intervals):
        return 0
    cuts = sorted(
        {v for span in settled(intervals) for v in span[:2] if math.isfinite(v)} - {0, 100}
    )
    if not cuts or cuts[0] < 0 or cuts[-1] > 100:
        return 0
    parts = round(100 / cuts[0])
    steps = [cut * parts / 100 for cut in cuts]
    if len(cuts) > 1 and steps[-1] > parts - 1.5 and all(abs(s - round(s)) < 0.06 for s in steps):
        return 2
    return int(all(cut % 5 == 0 for cut in cuts))


def division_of(
    levels: Sequence[str],
    reference: str | None,
    unreported: Sequence[str] = (),
    *,
    centiles: bool = False,
) -> Division:
    """Divide a variable as these reported levels do. What they leave out is a category too.

    The `unreported` levels have no estimate. With `centiles`, ``25-50%`` is a share of the people.
    """
    stated = [*levels, *filter(None, [reference])]
    texts = [*stated, *(text for text in unreported if isinstance(read_range(text), Quantile))]
    read = [read_range(text) for text in texts]
    if unread := [text for text, category in zip(texts, read, strict=True) if category is None]:
        raise InputError(
            f"{listing(unread)} is not a range. Write one as '<25', '25-30', '30+', 'Q2' or "
            "'tertile 3'."
        )
    read = [
        Centiles(category) if centiles and isinstance(category, Interval) else category
        for category in read
    ]
    limits = [
        category.limits if isinstance(category, Quantile) else category
        for category in read[: len(stated)]
    ]
    intervals = [category for category in limits if isinstance(category, Interval)]
    quantiles = [category for category in read if isinstance(category, Quantile)]
    shares = [category.between for category in read if isinstance(category, Centiles)]
    if by_value := len(intervals) == len(stated):
        cuts, places = _by_value(intervals, stated)
    elif len(quantiles) == len(texts):
        cuts, places = _by_number(quantiles, texts)
        # In "highest, Q2, Q3, lowest", the numbers may count from either end.
        listed = places[: len(levels)]
        mixed = len({bool(quantile.number) for quantile in quantiles}) > 1
        if mixed and listed not in (sorted(listed), sorted(listed)[::-1]):
            raise InputError(f"its ranges {listing(texts)} do not show which end is the first.")
    elif len(shares) == len(texts):
        cuts, places = _by_share(shares, texts)
    else:
        raise InputError(f"its ranges {listing(texts)} mix quantiles with cut-offs.")
    left = [j for j in range(len(cuts) + 1) if j not in places]
    if reference is None and len(left) != 1:
        # Papers compare with their first quantile, whichever end that is.
        first = len(cuts) if quantiles and _descending(quantiles, len(cuts) + 1) else 0
        if by_value or first not in left:
            raise InputError(
                f"its ranges {listing(texts)} do not show which is the reference. Add that range "
                "as a row marked ref."
            )
        left = [first]
    base = places[len(levels)] if reference else left[0]
    return Division(tuple(cuts), not by_value, tuple(places[: len(levels)]), base)


def _descending(quantiles: list[Quantile], parts: int) -> bool | None:
    """Say whether the first quantile holds the highest values; None if the labels conflict."""
    signs = set()
    numbered = sorted(
        (quantile for quantile in quantiles if quantile.number),
        key=lambda quantile: quantile.number,
    )
    for quantile in numbered:
        low, high = quantile.limits[:2] if quantile.limits else (0, 0)
        for end in {quantile.end, (high == math.inf) - (low == -math.inf)} - {0}:
            signs.add({1: end > 0, parts: end < 0}.get(quantile.number))
    limits = [quantile.limits[:2] for quantile in numbered if quantile.limits]
    signs.update(a > b for a, b in itertools.pairwise(limits))
    return None if len(signs) > 1 else signs.pop() if signs else False


def _by_number(quantiles: list[Quantile], texts: list[str]) -> tuple[list[float], list[int]]:
    named = {quantile.parts for quantile in quantiles} - {0}
    parts = max(named or [quantile.number for quantile in quantiles])
    if not named and parts not in (4, 5):
        raise InputError(
            f"{listing(texts)} do not show how many quantiles there are. Write them as "
            "'tertile 3', 'quartile 3' or 'quintile 3'."
        )
    if (descending := _descending(quantiles, parts)) is None:
        raise InputError(f"its ranges {listing(texts)} do not agree on which end is the lowest.")
    ranks = [
        (parts + 1 - quantile.number if descending else quantile.number)
        if quantile.number
        else {-1: 1, 1: parts}.get(quantile.end, 0)
        for quantile in quantiles
    ]
    if len(named) > 1 or len(set(ranks)) < len(ranks) or not 0 < min(ranks) <= max(ranks) <= parts:
        raise InputError(f"its ranges {listing(texts)} overlap, or are not parts of one division.")
    return [j / parts for j in range(1, parts)], [rank - 1 for rank in ranks]


def _by_share(shares: list[Interval], texts: list[str]) -> tuple[list[float], list[int]]:
    if any(math.isfinite(limit) and not 0 <= limit <= 100 for span in shares for limit in span[:2]):
        raise InputError(f"its percentiles {listing(texts)} must lie between 0 and 100.")
    # After 0-25, the range 26-50 starts at the 25th percentile.
    highs = {span.high for span in shares}
    lows = [span.low - (span.low - 1 in highs and span.low % 5 == 1) for span in shares]
    ends = [
        Interval(low if low > 0 else -math.inf, span.high if span.high < 100 else math.inf)
        for low, span in zip(lows, shares, strict=True)
    ]
    cuts, places = _by_value(ends, texts)
    return [round(cut / 100, 9) for cut in cuts], places


def _by_value(intervals: list[Interval], texts: list[str]) -> tuple[list[float], list[int]]:
    spans = [
        (
            span.low
            if span.has_low or span.low == -math.inf
            else math.nextafter(span.low, math.inf),
            math.nextafter(span.high, math.inf) if span.has_high else span.high,
        )
        for span in settled(intervals)
    ]
    for i, j in itertools.pairwise(sorted(range(len(spans)), key=spans.__getitem__)):
        if spans[i][1] > spans[j][0]:
            raise InputError(f"its ranges {texts[i]!r} and {texts[j]!r} overlap.")
    cuts = sorted({limit for span in spans for limit in span if math.isfinite(limit)})
    return cuts, [sum(cut <= start for cut in cuts) for start, _ in spans]
