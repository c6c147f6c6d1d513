"""Bringing every study's categorical terms to one reference level."""

from __future__ import annotations

import itertools
from collections import Counter
from collections.abc import Collection
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from sm_synth.design.formula import Factor, Formula
from sm_synth.design.from_rows import levels_in, rows_for
from sm_synth.errors import InputError, listing, place, refuse, studies_named, warn
from sm_synth.evidence.levels import levels_by_study
from sm_synth.evidence.matching import Spelling
from sm_synth.evidence.table import Table
from sm_synth.numerics.linalg import Array
from sm_synth.terms.labels import (
    Key,
    Part,
    level_order,
    nearly_equal,
    stated_levels,
    stated_reference,
    term_of,
)

_UNNAMED = ""
_HOW_TO_SAY = "Say which in a reference_level column."


@dataclass
class Levels:
    """The model's reference levels, and the studies that use others.

    Attributes
    ----------
    references : dict
        By factor key, the model's reference level; None if nothing names it.
    changes : dict
        By regression, each ``(factor, its reference, the model's)``.
    """

    references: dict[str, str | None] = field(default_factory=dict)
    changes: dict[int, list[tuple[str, str, str]]] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)


def settle_levels(
    formula: Formula, table: Table, spelling: Spelling, rows: pd.DataFrame | None
) -> Levels:
    """Work out each study's reference levels, and choose the model's."""
    levels = Levels()
    compared = {p.factor for key in table.keys for p in spelling.key(key) if p.kind == "contrast"}
    for factor in {f.key: f for f in formula.factors if f.key in compared}.values():
        listed = stated_levels(factor.code)[0]
        if rows is not None and not listed:
            listed = levels_in(factor, formula, rows_for(formula.only(factor), rows, "reference"))
        _settle(factor, listed, table, spelling, levels)
    return levels


def _settle(
    factor: Factor, listed: list[str], table: Table, spelling: Spelling, levels: Levels
) -> None:
    reported, own, known = levels_by_study(factor.key, table, spelling)
    estimated = set().union(*reported.values())
    _check_spelling(factor, reported, own, table)
    target = stated_reference(factor.code, estimated)
    target = target and spelling.level(factor.key, target)
    listed = [spelling.level(factor.key, level) for level in listed]
    known |= {*listed, *own.values(), *([target] if target else [])}
    if known in reported.values():
        known.add(_UNNAMED)

    # A study that reports all levels but one is compared with that one.
    inferred = {
        i: left.pop() for i in reported.keys() - own if len(left := known - reported[i]) == 1
    }
    own |= inferred
    uses = Counter(own.values())
    order = [*listed, *sorted(known, key=level_order)]
    if target is None:
        target = min(
            known, key=lambda level: (-uses[level], level in estimated, order.index(level))
        )

    if unsure := sorted(reported.keys() - own):
        usual = next(iter(uses), target)
        refuse(
            f"{place(table.name[i], factor.name, None)}: it reports "
            f"{listing(sorted(reported[i]))}, and the studies use different reference levels, "
            f"so its own is not known. {_HOW_TO_SAY}"
            for i in unsure
            if len(uses) > 1 or usual in reported[i]
        )
        own |= dict.fromkeys(unsure, usual)
        levels.notes.append(
            f"Only some levels of {factor.name!r} are reported by "
            f"{studies_named(table.name[unsure])}. They are assumed to be compared with "
            f"{repr(usual) if usual else 'the same reference level as in the other studies'}."
        )

    levels.references[factor.key] = target or None
    if target == _UNNAMED:
        levels.notes.append(
            f"No study names the reference level of {factor.name!r}. All are assumed to use the "
            f"same one, and predict takes a level other than {listing(sorted(estimated))} for it."
        )
    if moved := sorted(i for i in own if own[i] != target):
        if _UNNAMED in (target, *(own[i] for i in moved)):
            raise InputError(
                f"{place(table.name[moved[0]], factor.name, None)}: its reference level is not the "
                f"model's, and one of the two has no name. {_HOW_TO_SAY}"
            )
        for i in moved:
            levels.changes.setdefault(i, []).append((factor.key, own[i], target))
        note = (
            f"{factor.name!r} is converted to the reference level {target!r} in "
            f"{studies_named(table.name[moved])}."
        )
        if not listed and not inferred.keys().isdisjoint(moved):
            note += (
                f" This assumes that its only levels are {listing(sorted(known), 12)}. If the "
                "studies share another reference level, name it in a reference_level column."
            )
            warn(note)
        levels.notes.append(note)


def _check_spelling(
    factor: Factor, reported: dict[int, set[str]], own: dict[int, str], table: Table
) -> None:
    """Refuse a misspelt level, which would otherwise pass for another reference."""
    sets = {frozenset(levels | {own.get(i, _UNNAMED)}): i for i, levels in reported.items()}
    refuse(
        f"{place(table.name[i], factor.name, None)}: it has the level {a!r} where other studies "
        f"have {b!r}. If these are one level, spell them alike; if not, give each study's "
        "reference level in a reference_level column."
        for a, b in itertools.combinations(sorted(set().union(*reported.values())), 2)
        if nearly_equal(a, b) and not any({a, b} <= levels for levels in sets)
        for levels, i in sets.items()
        if a in levels and i not in own
    )


def change_reference(
    keys: list[Key],
    coef: Array,
    cov: Array,
    change: tuple[str, str, str],
    model: Collection[frozenset[str]],
) -> tuple[list[Key], Array, Array]:
    """Re-express one regression, whose terms are `model`, against another reference level.

    A coefficient that needs an unreported one comes back as NaN, and so does a variance
    that needs an unknown covariance.
    """
    factor, old, new = change

    def at(rest: Key, level: str) -> Key:
        return tuple(sorted((*rest, Part(factor, "contrast", level))))

    # Cell means of another factor stand in for the intercept, and would have to move too.
    cell_means = any(part.kind == "level" and part.factor != factor for key in keys for part in key)
    weights, renamed = np.eye(len(keys)), list(keys)
    for j, key in enumerate(keys):
        rest = tuple(part for part in key if part[:2] != (factor, "contrast"))
        if rest == key and (factor in term_of(key) or term_of(key) | {factor} not in model):
            weights[j, j] = np.nan if cell_means else 1.0
        elif at(rest, new) not in keys or cell_means:
            weights[j, j] = np.nan
        elif key == at(rest, new):
            weights[j, j], renamed[j] = -1.0, at(rest, old)
        else:
            weights[j, keys.index(at(rest, new))] = 1.0 if rest == key else -1.0
    used = weights != 0
    return (
        renamed,
        np.where(used @ np.isnan(coef), np.nan, weights @ np.nan_to_num(coef)),
        np.where(used @ np.isnan(cov) @ used.T, np.nan, weights @ np.nan_to_num(cov) @ weights.T),
    )
