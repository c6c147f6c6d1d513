"""A level that is written after its variable: R's ``sexMale``, or ``Sex (male vs female)``.

These are plain names, unless a formula, the rows or another label have such a variable.
"""

from __future__ import annotations

import itertools
import re
from collections.abc import Collection, Iterator, Sequence
from typing import NamedTuple

from sm_synth.terms import syntax
from sm_synth.terms.levels import exhaustive, usual_level, versus
from sm_synth.terms.spelling import fold
from sm_synth.terms.variables import Variables

_SEPARATED = re.compile(r"\s*\((.+)\)|\s*[:=,_.-]\s*(.+)|\s+(.+)")
# SPSS numbers a factor's columns, and R names polynomial ones. Neither is a level.
_NO_LEVEL = re.compile(r"\(\d+\)|\.[LQC]|\^\d+")
_AGAINST = re.compile(r",? ?\((?:ref\.?|reference|vs\.?)[ :=]+(.+)\)", re.IGNORECASE)


class NamedLevel(NamedTuple):
    """A `variable`, its `level`, which is empty if only a reference is named, and that one."""

    variable: str
    level: str
    reference: str | None


def _set_apart(text: str) -> str | None:
    """Return what follows a space, a mark or an opening bracket at the start of `text`."""
    match = None if text[:1] == "(" and text[-1:] != ")" else _SEPARATED.fullmatch(text)
    return next(filter(None, match.groups())) if match else None


def named_level(text: str, reference: str | None, variables: Variables) -> NamedLevel | None:
    """Read `text` as the longest variable's name that it starts with, and then a level."""
    for at in range(len(text) - 1, 0, -1):
        variable, rest = text[:at], text[at:]
        known = variables.knows(variable)
        if not (known or variables.has_levels(variable)):
            continue
        if variable[-1].isspace() or _NO_LEVEL.fullmatch(rest):
            continue
        if known and (against := _AGAINST.fullmatch(rest)):
            return NamedLevel(variable, "", against[1].strip())
        apart = _set_apart(rest)
        level, other = versus(apart or rest)
        shown = variables.is_level(variables.column(variable) or variable, level)
        if shown is None:
            glued = known and not apart
            shown = other is not None or _is_likely(variable, level, glued, variables.sloped)
        if not shown:
            continue
        if reference and fold(reference).startswith(fold(variable)):
            reference = (apart and _set_apart(reference[at:])) or reference[at:] or None
        return NamedLevel(variable, level, other or reference)
    return None


def _is_likely(variable: str, level: str, glued: bool, sloped: Collection[str]) -> bool:
    """Judge a level that no list of levels confirms."""
    if fold(variable) in sloped:  # age2 beside age is another variable
        return usual_level(variable, level, paired=True)
    if usual_level(variable, level):
        return True
    # "ages" alone is a slip for "age", where gb and gc are levels of g.
    alike = [name for name in sloped if name.startswith(fold(variable))]
    slip = len(alike) == 1 and len(variable) > 2 and len(level) == 1 and level.islower()
    return glued and not slip


def _together(a: str, b: str, regressions: Sequence[Collection[str]]) -> bool:
    return any(a in names and b in names for names in regressions)


def shared_stems(regressions: Sequence[Collection[str]]) -> Iterator[tuple[str, str, str]]:
    """Find names such as ``sexMale`` and ``sexFemale`` that no regression holds together.

    Yields the stem and the two names.
    """
    stems: dict[str, list[str]] = {}
    for name in sorted(set().union(*regressions)):
        for at in range(2, len(name)):
            stem = name[:at].rstrip("_.:(=")
            rest = name[at:].rstrip(")")
            if (name[at - 1].islower() and rest[:1].isupper()) or usual_level(stem, rest):
                stems.setdefault(stem, []).append(name)
    for stem, names in stems.items():
        for a, b in itertools.combinations(dict.fromkeys(names), 2):
            if not syntax.is_expression(a) and not _together(a, b, regressions):
                yield stem, a, b
                break


def opposites(regressions: Sequence[Collection[str]]) -> Iterator[tuple[str, str]]:
    """Find bare levels that no regression holds together, such as ``Male`` and ``Female``."""
    every = sorted(set().union(*regressions))
    sides = {name: re.split(r"vs\.?|versus", fold(name)) for name in every}
    names = [name for name in every if len(sides[name]) == 2 or usual_level("sex", name)]
    for a, b in itertools.combinations(names, 2):
        turned = sides[a] == sides[b][::-1] or (len(a) > 1 and exhaustive("sex", [a, b]))
        if turned and not _together(a, b, regressions):
            yield a, b
