"""Rows that are categories of a continuous variable, or are per standard deviation.

Both mean something only in the study's own population. Until that is known, the resolver sees the
plain variable in their place.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cache
from typing import NamedTuple

import numpy as np
import pandas as pd

from sm_synth.design.from_rows import levels_in
from sm_synth.errors import InputError, listing, place, refuse
from sm_synth.evidence.headers import carried
from sm_synth.evidence.level_column import HEADERS, possible_levels
from sm_synth.evidence.table import Table
from sm_synth.notes import warn
from sm_synth.numerics.linalg import Index, Mask
from sm_synth.terms.divisions import Division, division_of, is_in_percent, like_centiles
from sm_synth.terms.formula import Formula, ModelFactor
from sm_synth.terms.labels import parse_label, term_of
from sm_synth.terms.levels import find_levels, level_order
from sm_synth.terms.matching import find_term
from sm_synth.terms.spelling import find, fold
from sm_synth.text.amounts import without_per_sd
from sm_synth.text.cells import Objects, objects
from sm_synth.text.ranges import Quantile, read_range


class Ranged(NamedTuple):
    """One variable's `rows` in one regression, their `levels`, and the reference's name."""

    variable: str
    rows: Index
    levels: list[str]
    reference: str | None
    categories: Division


@dataclass(frozen=True)
class Plain:
    """A table with one plain row for each variable that a regression cut into ranges.

    Attributes
    ----------
    table : Table
        It holds labels, and no figures.
    source : ndarray, (n,)
        For each row of the whole table, its row here.
    ranged : dict
        By regression.
    per_sd : ndarray of bool, (n,)
    notes : list of str
    """

    table: Table
    source: Index
    ranged: dict[int, list[Ranged]]
    per_sd: Mask
    notes: list[str]


def plain_table(table: Table, formula: Formula, frame: pd.DataFrame) -> Plain:
    """Find the ranges and the estimates per SD, and put plain variables in their place."""
    header, terms = list(map(str, frame.columns)), {term.key for term in formula.terms}

    def bare(text: str) -> str:
        named = find(text, header) or find_term(term_of(parse_label(text).key), terms)
        return text if named else without_per_sd(text) or text

    labels = objects([*map(bare, table.labels)])[table.term]
    per_sd = table.per_sd | (labels != objects(table.labels)[table.term])
    ranged, notes, source = dict[int, list[Ranged]](), list[str](), np.arange(len(labels))
    references, extras = table.reference_level.copy(), dict(table.extras)
    for own in _ranged(table, labels, formula, frame, notes):
        ranged.setdefault(int(table.owner[own.rows[0]]), []).append(own)
        source[own.rows], labels[own.rows], references[own.rows] = own.rows[0], own.variable, None
    if not ranged and not per_sd.any():
        return Plain(table, source, ranged, per_sd, notes)
    cut = np.zeros(len(labels), dtype=bool)
    cut[[row for owns in ranged.values() for own in owns for row in own.rows]] = True
    for name in filter(None, (carried(name, extras) for name in HEADERS)):
        extras[name] = pd.Series(extras[name], dtype=object).mask(cut).array
    kept, source = np.unique(source, return_inverse=True)
    term, found = pd.factorize(labels[kept])
    size = np.bincount(table.owner[kept])
    plain = replace(
        table,
        size=size,
        labels=tuple(found),
        term=term,
        cov=np.zeros((len(kept), size.max())),
        reference_level=references[kept],
        extras={name: column.take(kept) for name, column in extras.items()},
        **{
            name: getattr(table, name)[kept]
            for name in ("coef", "per_label", "own_label", "origin", "spellings")
        },
    )
    return Plain(plain, source, ranged, per_sd, notes)


def _are_centiles(
    texts: list[str], variable: str, values: list[str], where: str, notes: list[str]
) -> bool:
    """Say whether ranges such as ``25-50%`` are shares of the people, and not values."""
    if not (likeness := like_centiles([*map(read_range, texts)])) or is_in_percent(variable):
        return False
    numbers = [*map(float, values)]
    if likeness == 2 and not (0 <= min(numbers) <= 5 and 95 <= max(numbers) <= 100):
        notes.append(f"{where}: its ranges {listing(texts)} are taken as percentiles.")
        return True
    notes.append(
        warn(
            f"{where}: its ranges {listing(texts)} are taken as values in per cent. If they are, "
            "leave the sign out; if they are percentiles, write them as '25-50 percentile'."
        )
    )
    return False


def _ranged(
    table: Table, labels: Objects, formula: Formula, frame: pd.DataFrame, notes: list[str]
) -> list[Ranged]:
    @cache
    def values(code: str) -> list[str] | None:
        """List a variable's values in the reference, if they are numbers."""
        found = levels_in(ModelFactor.of(code), formula, frame)
        numbers = found and pd.to_numeric(pd.Series(found), errors="coerce").notna().all()
        return found if numbers else None

    @cache
    def are_ranges(code: str, levels: tuple[str, ...]) -> bool:
        worded = [level for level in levels if level_order(level)[0] and read_range(level)]
        known = values(code) if worded else None
        return known is not None and (len(known) > 12 or None in find_levels(worded, known))

    stated, loose = table.column("range"), possible_levels(table)
    cells = np.where(pd.notna(loose), loose, stated)
    groups: dict[tuple[int, str], list[tuple[int, str, str]]] = {}
    leveled = [any(part.categorical for part in parse_label(text).parts) for text in table.labels]
    for row in np.flatnonzero(np.array(leveled)[table.term] | pd.notna(cells)):
        label = parse_label(labels[row])
        if len(label.parts) != 1:
            continue
        level = label.parts[0].level or cells[row]
        if (
            not label.parts[0].level
            and not loose[row]
            and not isinstance(read_range(level), Quantile)
        ):
            continue
        own = groups.setdefault((table.owner[row], fold(label.parts[0].factor)), [])
        own.append((int(row), label.codes[0], level))

    found, faults, used = [], [], np.zeros(len(labels), dtype=bool)
    for (i, _), members in groups.items():
        rows, codes, levels = zip(*members, strict=True)
        references = sorted(set(filter(None, table.reference_level[list(rows)])))
        if not are_ranges(codes[0], (*levels, *references)):
            continue
        where, reference = place(table.name[i], codes[0], None), next(iter(references), None)
        try:
            if len(references) > 1:
                raise InputError(f"its ranges are compared with both {listing(references)}.")
            texts = [*levels, *references]
            centiles = _are_centiles(texts, codes[0], values(codes[0]) or [], where, notes)
            unreported = [
                text
                for row in rows
                if table.category[row]
                for text in table.category[row].unreported
            ]
            categories = division_of(levels, reference, unreported, centiles=centiles)
        except InputError as error:
            faults.append(f"{where}: {error}")
            continue
        used[list(rows)] = True
        found.append(Ranged(codes[0], np.array(rows), list(levels), reference, categories))
        if reference is None:
            notes.append(
                f"{where}: the lowest or only range that it omits is taken as its reference."
            )
    refuse(faults)
    unused = [
        row
        for row in np.flatnonzero(pd.notna(stated) & ~used)
        if not parse_label(labels[row]).parts or values(labels[row])
    ]
    if unused:
        notes.append(
            warn(
                f"{table.where(unused[0])}: the range {listing(dict.fromkeys(stated[unused]))} is "
                "not taken for a category. If it is one, add the reference's range as a row marked "
                "ref."
            )
        )
    return found
