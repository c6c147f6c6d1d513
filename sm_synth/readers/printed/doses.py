"""Giving each category of exposure one dose, from its range where the paper gives none."""

from __future__ import annotations

import re
from itertools import combinations, pairwise

import numpy as np

from sm_synth.errors import counted, listing, place, studies_named
from sm_synth.numerics.linalg import Array, Index
from sm_synth.readers.printed.category_rows import CategoryRows
from sm_synth.terms.divisions import like_centiles
from sm_synth.text.amounts import same_unit, unit_named
from sm_synth.text.ranges import Interval, read_interval

_UNEXPOSED = re.compile(r"none|never|unexposed|(?:non|never)[- ]?(?:drink|smok|us|consum)ers?")


def assign_doses(printed: CategoryRows, groups: list[Index]) -> Array:
    """Return each row's dose, and record in `printed` what was assumed or is at fault."""
    dose = printed.numbers["dose"].copy()
    assumed: list[Interval] = []
    opened, repeated, numbered = [], [], []
    for rows in groups:
        ranges = {row: interval for row in rows if (interval := _range(printed, row))}
        if not _in_order(printed, ranges):
            continue
        for row in rows:
            needed = printed.reference[row] or not np.isnan(printed.coef[row])
            if np.isinf(dose[row]):
                printed.fault(row, "the dose is not finite.")
            elif not np.isnan(dose[row]):
                _check_inside(printed, row, dose[row], ranges.get(row))
            elif row in ranges and not np.isnan(middle := _middle(ranges[row], [*ranges.values()])):
                dose[row] = middle
                assumed.append(ranges[row])
                if np.isinf(ranges[row].high - ranges[row].low):
                    opened.append(f"{printed.label[row]!r} of {printed.study[row]!r} is {middle:g}")
            elif needed:
                printed.fault(row, _no_dose(printed.label[row], row in ranges))
        if like_centiles([*ranges.values()]) > 1 and np.isnan(printed.numbers["dose"][rows]).all():
            printed.doubts.append(
                f"The ranges of {studies_named([printed.study[rows[0]]])} are taken as doses in "
                "per cent. If they are percentiles, give each its dose."
            )
        ranks = {(j + 1, j + 1) for j in range(len(rows))}
        if {interval[:2] for interval in ranges.values()} == ranks:
            numbered.append(printed.study[rows[0]])
        known = dose[rows][~np.isnan(dose[rows])]
        if len(set(known)) < len(known):
            repeated.append(printed.study[rows[0]])

    units = {
        interval.unit: unit_named(interval.unit) or () for interval in assumed if interval.unit
    }
    if not all(same_unit(a, b) for a, b in combinations(units.values(), 2)):
        printed.faults.append(
            f"The ranges are in different units: {listing(sorted(units))}. Convert them to one, "
            "and spell it alike."
        )
    if count := sum(interval.low < interval.high for interval in assumed):
        printed.notes.append(f"In {counted(count, 'row')} the dose is the midpoint of the range.")
    if opened:
        printed.notes.append(
            "An open range is given its neighbour's width, and does not pass zero: "
            f"{'; '.join(opened[:4])}{'; and so on' if len(opened) > 4 else ''}."
        )
    if numbered:
        printed.doubts.append(
            f"The categories 1, 2, ... of {studies_named(numbered)} are taken as doses. If they "
            "only count the categories, give each its dose."
        )
    if repeated:
        printed.doubts.append(
            f"Two categories have the same dose in {studies_named(repeated)}. They are taken as "
            "different people, compared with one reference. Keep only one model of each study."
        )
    return dose


def _range(printed: CategoryRows, row: int) -> Interval | None:
    text = printed.label[row]
    if text and _UNEXPOSED.fullmatch(text.lower()):
        return Interval(0.0, 0.0)
    interval = read_interval(text, printed.fields.style) if text else None
    # Beside a dose, a lone number may only count the categories.
    counts = (
        interval and interval.low == interval.high and not np.isnan(printed.numbers["dose"][row])
    )
    return None if counts else interval


def _no_dose(label: str | None, is_range: bool) -> str:
    if label is None:
        return "there is no dose or range."
    if is_range:
        return "the range is open, and no closed one beside it gives a width. Give its dose."
    return "that is not a range such as '<25', '25-30' or '30+', lower limit first. Give its dose."


def _in_order(printed: CategoryRows, ranges: dict[int, Interval]) -> bool:
    """Refuse ranges that overlap. Papers print shared limits, so those may touch."""
    # Beside a category of exactly 0, '<5' starts there.
    if (0, 0) in [interval[:2] for interval in ranges.values()]:
        for row, interval in ranges.items():
            ranges[row] = (
                interval._replace(low=0.0)
                if interval.low == -np.inf and interval.high > 0
                else interval
            )
    order = sorted(ranges, key=lambda row: ranges[row][:2])
    clashes = [
        f"{place(printed.study[a], None, None)}: the ranges {printed.label[a]!r} (row "
        f"{printed.fields.sheet.origin[a]}) and {printed.label[b]!r} (row "
        f"{printed.fields.sheet.origin[b]}) overlap. Check them against the paper."
        for a, b in pairwise(order)
        if ranges[a].high > ranges[b].low or ranges[a][:2] == ranges[b][:2]
    ]
    printed.faults += clashes
    return not clashes


def _check_inside(printed: CategoryRows, row: int, dose: float, interval: Interval | None) -> None:
    if interval and not interval.low <= dose <= interval.high:
        printed.doubts.append(
            f"{printed.where(row)}: the dose {dose:g}, which is used, lies outside the range. "
            "That is right only if the two are in different units."
        )


def _middle(interval: Interval, ranges: list[Interval]) -> float:
    """Return the midpoint of one of a study's ranges; NaN if it is open and has no width."""
    if np.isfinite(interval.high - interval.low):
        return (interval.low + interval.high) / 2
    upward = np.isfinite(interval.low)
    limit = interval.low if upward else interval.high
    closed = sorted((r for r in ranges if np.isfinite(r.high - r.low)), key=lambda r: r[:2])
    if not closed:
        return np.nan
    beside = closed[-1] if upward else closed[0]
    # After single values, as in 0, 1, 2, 3+, the step between them is the width.
    width = beside.high - beside.low or abs(limit - beside.low)
    if not width and len(closed) > 1:
        width = abs(beside.low - closed[-2 if upward else 1].low)
    if not upward and limit > 0:
        width = min(width, limit)
    return limit + (width if upward else -width) / 2 if width else np.nan
