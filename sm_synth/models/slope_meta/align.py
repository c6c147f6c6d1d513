"""Laying the studies' coefficients out under the columns of the formula."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from sm_synth.design.from_labels import design_from_labels
from sm_synth.design.matrix import Design
from sm_synth.errors import listing, place, refuse, studies_named
from sm_synth.evidence.comparability import (
    check_units,
    common_coding,
    outcome_notes,
    scale_notes,
)
from sm_synth.evidence.meaning import Meaning, meaning_of, shared_labels
from sm_synth.evidence.reference_rows import reference_notes
from sm_synth.evidence.table import Table
from sm_synth.models.slope_meta.hierarchy import several_models
from sm_synth.models.slope_meta.levels import common_references
from sm_synth.notes import Caution
from sm_synth.numerics.linalg import Array, Mask
from sm_synth.terms.formula import Formula, owners
from sm_synth.terms.labels import Key, spell
from sm_synth.terms.matching import check_match
from sm_synth.terms.recoding import recode, recoded_cov
from sm_synth.terms.resolver import Resolution


@dataclass(frozen=True)
class Aligned:
    """The ``k`` regressions that report any of the formula's ``q`` columns.

    Attributes
    ----------
    y : ndarray, (k, q)
    cov : ndarray, (k, q, q)
        Both NaN where nothing is reported.
    references : dict
        By factor key, the model's reference level.
    """

    formula: Formula
    meaning: Meaning
    design: Design
    references: dict[str, str]
    y: Array
    cov: Array
    notes: list[str]

    @property
    def table(self) -> Table:
        """The studies' rows."""
        return self.meaning.table

    @property
    def seen(self) -> Mask:
        """Which study reports which column, (k, q)."""
        return ~np.isnan(self.y)

    @property
    def regressions(self) -> str:
        """What to call the regressions in a message."""
        return "models" if several_models(self.table) else "studies"


def align(
    formula: Formula | None, table: Table, rows: pd.DataFrame | None, glossary: object, levels: bool
) -> Aligned:
    """Match every reported coefficient to `formula`, which by default has them all.

    `rows` are the reference rows, and `levels` is false if ``level`` is a moderator.
    """
    check_units(table)
    from_labels = formula is None or formula.names is None
    meaning = meaning_of(table, formula, rows, levels=levels)
    formula = meaning.resolution.formula
    notes = meaning.resolution.heed({factor.key for factor in formula.factors})
    notes += [*check_match(meaning.resolution), *reference_notes(rows, meaning.resolution)]
    wanted = {term.key for term in formula.terms}

    used = _pooled(meaning.keys, wanted)[meaning.key]
    if not used.all():
        left = (meaning.table.labels[t] for t in np.unique(meaning.table.term[~used]))
        notes.append(f"Reported, but not in the formula and so not pooled: {listing(left, 12)}.")
    if not (useful := np.bincount(table.owner, used) > 0).all():
        notes += _left_out(table, useful)
        meaning = meaning_of(table.take(np.flatnonzero(useful)), formula, rows, levels=levels)
        used = _pooled(meaning.keys, wanted)[meaning.key]
    table, keys = meaning.table, meaning.keys
    refuse(
        f"{table.where(row)}: there is no standard error, and pooling slopes needs one."
        for row in np.flatnonzero(used & np.isnan(table.variance))
    )

    references, level_notes = common_references(meaning.resolution)
    formula, coding_notes = common_coding(meaning.resolution, rows is not None)
    converted = dict(_converted(meaning, references, wanted))
    used &= ~np.isin(table.owner, list(converted))
    found = {keys[j] for j in np.unique(meaning.key[used])}
    found.update(key for own, _, _ in converted.values() for key in own)
    design, design_notes = design_from_labels(formula, found, references, rows)
    if from_labels and any(table.own_label):
        design = _named_as_given(design, meaning)

    # One spare column takes whatever is not pooled.
    q = len(design.columns)
    position = {key: j for j, key in enumerate(design.keys)}
    blocks, real = table.blocks()
    column = np.full(real.shape, q)
    column[real] = np.where(used, np.array([position.get(key, q) for key in keys])[meaning.key], q)
    y, cov = np.full((len(table), q + 1), np.nan), np.full((len(table), q + 1, q + 1), np.nan)
    y[table.owner, column[real]] = table.coef
    cov[np.arange(len(table))[:, None, None], column[:, :, None], column[:, None, :]] = blocks
    for i, (own, coef, own_cov) in converted.items():
        at = [position[key] for key in own]
        y[i, at], cov[i][np.ix_(at, at)] = coef, own_cov

    if frozenset() in wanted and () not in position:
        notes.append("No study reports an intercept, so only the slopes are pooled.")
    notes += [*level_notes, *coding_notes, *design_notes, *_adjuster_notes(meaning.resolution)]
    notes += [*scale_notes(table, () in position), *outcome_notes(meaning.resolution)]
    return Aligned(formula, meaning, design, references, y[:, :q], cov[:, :q, :q], notes)


def _named_as_given(design: Design, meaning: Meaning) -> Design:
    """Name a parameter ``ln(x)`` if every `Study` does, and no formula names it."""
    shared = shared_labels(meaning.table, meaning.key)
    names = {meaning.keys[j]: own for j, own in zip(meaning.key, shared, strict=True) if own}
    units = {own[0] for own in meaning.table.per_label if own}  # these were divided out
    columns = tuple(
        replace(own, name=name, term=name if own.term == own.name else own.term)
        if (name := names.get(own.key)) and name not in units
        else own
        for own in design.columns
    )
    return replace(design, columns=columns)


def _left_out(table: Table, useful: Mask) -> Iterator[str]:
    stays = np.isin(table.study, table.study[useful])
    for gone, what in ((~stays, ""), (stays & ~useful, "some models of ")):
        if gone.any():
            names = studies_named(dict.fromkeys(table.name[gone]))
            yield f"Left out, with no term of the formula: {what}{names}."


def _pooled(keys: list[Key], wanted: set[frozenset[str]]) -> Mask:
    return np.array([term is not None for term in owners(keys, wanted)])


def _converted(
    meaning: Meaning, references: dict[str, str], wanted: set[frozenset[str]]
) -> Iterator[tuple[int, tuple[list[Key], Array, Array]]]:
    """Yield the pooled coefficients of each study that changes a reference level."""
    table, faults = meaning.table, []
    for pattern, own in enumerate(meaning.resolution.regressions):
        if not (changes := meaning.resolution.changes(pattern, references)):
            continue
        keys, weights = recode(own.keys, changes, {term.key for term in own.formula.terms})
        kept = np.flatnonzero(_pooled(keys, wanted))
        moves = " and ".join(f"{f!r} from {old!r} to {new!r}" for f, (old, new) in changes.items())
        for i in meaning.patterns.members[pattern]:
            rows = table.rows_of(i)
            order = np.argsort(meaning.patterns.slot[rows])
            coef = weights @ table.coef[rows][order]
            cov = recoded_cov(weights, table.cov[rows][np.ix_(order, order)])
            faults += [
                f"{place(table.name[i], spell(keys[j]), table.origin[rows][order[j]])}: changing "
                f"the reference level of {moves} needs "
                f"{'a coefficient' if np.isnan(coef[j]) else 'a covariance'} that the study does "
                "not report. Add it, or leave the study or this row out."
                for j in kept
                if np.isnan(coef[j] + cov[j, j])
            ]
            yield i, ([keys[j] for j in kept], coef[kept], cov[np.ix_(kept, kept)])
    refuse(faults)


def _adjuster_notes(resolution: Resolution) -> Iterator[str]:
    models = [own.formula for own in resolution.regressions]
    sets = [{term.key for term in model.terms} for model in models]
    names = {term.key: term.name for model in models for term in model.terms}
    if uneven := sorted(names[term] for term in set.union(*sets) - set.intersection(*sets)):
        yield (
            Caution(
                f"The studies adjusted for different variables (only some hold {listing(uneven)}), "
                "so their slopes differ in meaning. A has() moderator measures the difference; "
                "GNLS is the method that estimates one full model from such studies."
            )
        )
