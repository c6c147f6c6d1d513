"""Which of several readings of its figures a table's own redundancy supports.

An estimate may be a ratio or its logarithm, a standard error and an interval may be on either
scale, an interval's level may be unstated, and ``df`` may be a Wald test's.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable, Collection, Mapping
from typing import NamedTuple, TypeAlias

import numpy as np

from sm_synth.numerics.linalg import Array, Mask
from sm_synth.readers.printed.precision import agreement, ratios_in

Numbers: TypeAlias = dict[str, Array]

_LIMITS = ("ci_lower", "ci_upper")
ROWS_TRIED = 2_000


class Change(NamedTuple):
    """One departure from what the headers say, and the note on it."""

    name: str
    apply: Callable[[Numbers], Numbers]
    note: str


def as_ratios(numbers: Numbers, rows: Mask | None = None, kind: str = "ratio") -> Numbers:
    """Move the estimates of `rows`, or of all that have no ratio, to the column of a ratio."""
    coef = numbers["coef"]
    moved = np.isnan(ratios_in(numbers)) & ~np.isnan(coef) & (True if rows is None else rows)
    ratio = np.where(moved, coef, numbers.get(kind, np.nan))
    return {**numbers, "coef": np.where(moved, np.nan, coef), kind: ratio}


def _ratio_se(numbers: Numbers) -> Numbers:
    ratio = ratios_in(numbers)
    moved = ~np.isnan(ratio + numbers["se"])
    return {
        **numbers,
        "se": np.where(moved, np.nan, numbers["se"]),
        "ratio_se": np.where(moved, numbers["se"], numbers.get("ratio_se", np.nan)),
    }


def _log_limits(numbers: Numbers) -> Numbers:
    return {**numbers, "log_limits": np.ones(len(numbers["ci_lower"]))}


def _at_level(level: int) -> Change:
    def apply(numbers: Numbers) -> Numbers:
        return {**numbers, "ci_level": np.full(len(numbers["ci_lower"]), level / 100)}

    return Change("level", apply, f"the intervals are at {level}%")


RATIOS = Change("ratios", as_ratios, "the estimates are ratios")
RATIO_SE = Change("ratio_se", _ratio_se, "the standard errors are on the ratio's own scale")
_LOG_LIMITS = Change("limits", _log_limits, "the intervals are on the log scale")
_NO_DF = Change(
    "df",
    lambda numbers: without(["df"], numbers),
    "df is a test's, and not that of t",
)


def _options(numbers: Numbers) -> list[list[Change]]:
    """List, for each open question, the answers other than the one that the headers give."""
    ratio = ~np.isnan(ratios_in(numbers))
    limits = all(role in numbers for role in _LIMITS)
    plain = numbers["coef"][~ratio] if "coef" in numbers else np.zeros(0)
    may_be_ratios = bool((plain > 0).any() and not (plain <= 0).any())
    questions = [
        (may_be_ratios, [RATIOS]),
        ("se" in numbers and (may_be_ratios or ratio.any()), [RATIO_SE]),
        (limits and ratio.any() and (routes(numbers) > 1 or "coef" in numbers), [_LOG_LIMITS]),
        (limits and "ci_level" not in numbers, [_at_level(90), _at_level(99)]),
        ("df" in numbers, [_NO_DF]),
    ]
    return [answers for is_open, answers in questions if is_open]


def applied(numbers: Numbers, changes: tuple[Change, ...]) -> Numbers:
    """Return the figures as read with `changes`."""
    for change in changes:
        numbers = change.apply(numbers)
    return numbers


def routes(numbers: Mapping[str, Array]) -> int:
    """Count the independent ways to a standard error that the columns offer."""
    groups = (("se", "var", "cov", "ratio_se"), ("ci_lower",), ("t", "z", "wald", "p"))
    return sum(any(role in numbers for role in group) for group in groups)


def fits(numbers: Numbers, *, strict: bool = True, interval: bool = True, slips: float = 0) -> bool:
    """Say whether every row agrees with itself, but for a share of `slips`."""
    agrees = agreement(numbers, strict=strict, interval=interval)
    return bool((~agrees).sum() <= slips * len(agrees))


def _sample(numbers: Numbers, usable: Mask) -> Numbers:
    # The rows that are left out are still checked against the reading that is taken.
    rows = np.flatnonzero(usable)
    return {role: values[rows[:: len(rows) // ROWS_TRIED + 1]] for role, values in numbers.items()}


def decide(numbers: Numbers, usable: Mask, slips: float = 0) -> tuple[Change, ...] | None:
    """Return the only simplest reading under which every usable row agrees with itself.

    That is no change if the headers' own reading agrees, and None if none or several others do.
    """
    redundant = routes(numbers) > 1 or "ci_lower" in numbers
    if not redundant and numbers.keys().isdisjoint(("t", "z")):
        return ()
    sample = _sample(numbers, usable)
    options = _options(numbers) if redundant else []
    readings = [
        tuple(change for change in answered if change is not None)
        for answered in itertools.product(*([None, *answers] for answers in options))
    ]
    # Intervals from t with no df agree only loosely, and those from a profile hardly at all.
    for strict, interval in ((True, True), (False, True), (False, False)):
        for size in range(len(options) + 1):
            agreeing = [
                reading
                for reading in readings
                if len(reading) == size
                and fits(applied(sample, reading), strict=strict, interval=interval, slips=slips)
            ]
            if len(agreeing) == 1:
                return agreeing[0]
            if agreeing:
                break
    return None


def without(roles: Collection[str], numbers: Numbers) -> Numbers:
    """Leave some columns out."""
    return {role: values for role, values in numbers.items() if role not in roles}


def contradicted(numbers: Numbers, usable: Mask, slips: float = 0) -> tuple[str, ...]:
    """Name the columns, such as a score test's, that clash in most rows with two that agree."""
    sample = _sample(numbers, usable)
    doubtful = [role for role in ("var", "t", "z", "wald") if role in numbers]
    for size in range(1, len(doubtful) + 1) if usable.sum() > 1 else ():
        for roles in itertools.combinations(doubtful, size):
            rest = without(roles, sample)
            if routes(rest) < 2 or "se" not in rest or np.isnan(rest["se"]).any():
                continue
            if (changes := decide(rest, np.ones(len(rest["se"]), dtype=bool), slips)) is None:
                continue
            read = applied(rest, changes)
            shares = (
                agreement({**read, role: sample[role]}, strict=False, interval=False).mean()
                for role in roles
            )
            if all(share < 0.5 for share in shares):
                return roles
    return ()
