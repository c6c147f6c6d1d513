"""Giving each category of exposure one dose, from its range where the paper gives none."""

from __future__ import annotations

import re
from itertools import combinations, pairwise

import numpy as np

from sm_synth.errors import counted, listing, place, studies_named
from sm_synth.models.dose_response.categories import DoseCategories
from sm_synth.notes import Caution, Note, Routine
from sm_synth.numerics.linalg import Array
from sm_synth.terms.divisions import like_centiles
from sm_synth.text.amounts import same_unit, unit_named
from sm_synth.text.ranges import Interval, read_interval

_UNEXPOSED = re.compile(r"none|never|unexposed|(?:non|never)[- ]?(?:drink|smok|us|consum)ers?")


def assign_doses(categories: DoseCategories) -> Array:
    """Return each category's dose, and record in `categories` what was assumed or is at fault."""
    dose = categories.stated_dose.copy()
    assumed: dict[int, Interval] = {}
    units: set[str] = set()
    numbered = []
    repeated = []
    for rows in categories.groups:
        study = categories.study[rows[0]]
        ranges = {row: interval for row in rows if (interval := _range(categories, row))}
        if not _in_order(categories, ranges):
            continue
        intervals = list(ranges.values())
        units |= {interval.unit for interval in intervals if interval.unit}
        for row in rows:
            if np.isinf(dose[row]):
                categories.fault(row, "the dose is not finite.")
            elif not np.isnan(dose[row]):
                _check_inside(categories, row, dose[row], ranges.get(row))
            elif row in ranges and not np.isnan(middle := _middle(ranges[row], intervals)):
                dose[row] = middle
                assumed[row] = ranges[row]
            elif not np.isnan(categories.estimate[row]):
                categories.fault(row, _no_dose(categories.written[row], row in ranges))
        if like_centiles(intervals) > 1 and np.isnan(categories.stated_dose[rows]).all():
            categories.doubts.append(
                Caution(
                    f"The ranges of {studies_named([study])} are taken as doses in per cent.",
                    code="doses-like-centiles",
                    study=study,
                    advice="If they are percentiles, give each its dose.",
                )
            )
        ranks = {(j + 1, j + 1) for j in range(len(rows))}
        if {interval[:2] for interval in intervals} == ranks:
            numbered.append(study)
        known = dose[rows][~np.isnan(dose[rows])]
        if len(set(known)) < len(known):
            repeated.append(study)

    _check_units(categories, units, {interval.unit for interval in assumed.values()} - {""})
    _report_midpoints(categories, assumed, dose)
    if numbered:
        categories.doubts.append(
            Caution(
                f"The categories 1, 2, ... of {studies_named(numbered)} are taken as doses.",
                code="doses-like-ranks",
                advice="If they only count the categories, give each its dose.",
            )
        )
    if repeated:
        categories.doubts.append(
            Caution(
                f"Two categories have the same dose in {studies_named(repeated)}. They are taken "
                "as different people, compared with one reference.",
                code="dose-repeated",
                advice="Keep only one model of each study.",
            )
        )
    return dose


def _one_unit(units: set[str]) -> bool:
    named = [unit_named(unit) or () for unit in units]
    return all(same_unit(a, b) for a, b in combinations(named, 2))


def _check_units(categories: DoseCategories, units: set[str], of_midpoints: set[str]) -> None:
    """Require one unit of the ranges that give doses, and show those of all the ranges."""
    if not _one_unit(of_midpoints):
        categories.faults.append(
            f"The ranges are in different units: {listing(sorted(of_midpoints))}. Convert them to "
            "one, and spell it alike."
        )
    elif units:
        statement = (
            f"The ranges are in {listing(sorted(units))}, and the doses are taken as in one unit."
        )
        kind = Routine if _one_unit(units) else Caution
        categories.notes.append(kind(statement, code="range-units"))


def _report_midpoints(
    categories: DoseCategories, assumed: dict[int, Interval], dose: Array
) -> None:
    """Note the doses that come from ranges."""
    if count := sum(interval.low < interval.high for interval in assumed.values()):
        statement = f"In {counted(count, 'row')} the dose is the midpoint of the range."
        categories.notes.append(Note(statement, code="dose-midpoint", in_methods=True))
    opened = [
        f"{categories.written[row]!r} of {categories.study[row]!r} is {dose[row]:g}"
        for row, interval in assumed.items()
        if np.isinf(interval.high - interval.low)
    ]
    if opened:
        categories.notes.append(
            Note(
                "An open range is given its neighbour's width, and does not pass zero: "
                f"{'; '.join(opened[:4])}{'; and so on' if len(opened) > 4 else ''}.",
                code="open-range-width",
                in_methods=True,
            )
        )


def _range(categories: DoseCategories, row: int) -> Interval | None:
    text = categories.written[row]
    if text and _UNEXPOSED.fullmatch(text.lower()):
        return Interval(0.0, 0.0)
    interval = read_interval(text, categories.style) if text else None
    # Beside a dose, a lone number may only count the categories.
    counts = (
        interval and interval.low == interval.high and not np.isnan(categories.stated_dose[row])
    )
    return None if counts else interval


def _no_dose(label: str | None, is_range: bool) -> str:
    if label is None:
        return "there is no dose or range."
    if is_range:
        return "the range is open, and no closed one beside it gives a width. Give its dose."
    return (
        "that is not a range such as '<25', '25-30' or '30+', lower limit first. Give its dose if "
        "it is a category. Remove the row if it is a trend, or an estimate per unit."
    )


def _in_order(categories: DoseCategories, ranges: dict[int, Interval]) -> bool:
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

    def named(row: int) -> str:
        return f"{categories.written[row]!r} (row {categories.origin[row]})"

    clashes = [
        f"{place(categories.study[a], None, None)}: the ranges {named(a)} and {named(b)} overlap. "
        "Check them against the paper."
        for a, b in pairwise(order)
        if ranges[a].high > ranges[b].low or ranges[a][:2] == ranges[b][:2]
    ]
    categories.faults += clashes
    return not clashes


def _check_inside(
    categories: DoseCategories, row: int, dose: float, interval: Interval | None
) -> None:
    if interval and not interval.low <= dose <= interval.high:
        categories.doubt(
            row,
            f"the dose {dose:g}, which is used, lies outside the range. That is right only if the "
            "two are in different units.",
            code="dose-outside-range",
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
