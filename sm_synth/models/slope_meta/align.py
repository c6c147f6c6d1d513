"""Laying the studies' coefficients out under the columns of the formula."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd

from sm_synth.design.formula import Formula
from sm_synth.design.from_labels import design_from_labels
from sm_synth.design.matrix import Design
from sm_synth.errors import listing, place, refuse, studies_named, warn
from sm_synth.evidence.columns import RATIOS
from sm_synth.evidence.comparability import check_independent, outcome_notes
from sm_synth.evidence.matching import Spelling, check_match
from sm_synth.evidence.table import Table
from sm_synth.models.slope_meta.levels import Levels, change_reference, settle_levels
from sm_synth.numerics.linalg import Array, Mask
from sm_synth.terms.labels import Key, spell, term_of


@dataclass(frozen=True)
class Aligned:
    """The ``k`` studies that report any of the formula's ``q`` columns.

    Attributes
    ----------
    y : ndarray, (k, q)
    cov : ndarray, (k, q, q)
        Both NaN where nothing is reported.
    references : dict
        By factor key, the model's reference level.
    """

    formula: Formula
    table: Table
    spelling: Spelling
    design: Design
    keys: list[Key]
    references: dict[str, str | None]
    y: Array
    cov: Array
    notes: list[str]

    @property
    def seen(self) -> Mask:
        """Which study reports which column, (k, q)."""
        return ~np.isnan(self.y)


def align(formula: Formula, table: Table, rows: pd.DataFrame | None) -> Aligned:
    """Match every reported coefficient to `formula`. `rows` are the reference rows."""
    check_independent(table)
    spelling = Spelling.of(table, (factor.key for factor in formula.factors))
    check_match(formula, table, spelling)
    wanted = {term.key for term in formula.terms}

    pooled = np.array([term_of(spelling.key(key)) in wanted for key in table.keys])
    notes = []
    if not pooled.all():
        left = np.array(table.labels, dtype=object)[~pooled]
        notes.append(f"Reported, but not in the formula and so not pooled: {listing(left, 12)}.")
    if not (useful := np.bincount(table.owner, pooled[table.term]) > 0).all():
        notes.append(
            f"Left out, with no term of the formula: {studies_named(table.name[~useful])}."
        )
        table = table.take(np.flatnonzero(useful))

    keys = [spelling.key(key) for key in table.keys]
    used = np.array([term_of(key) in wanted for key in keys])[table.term]
    refuse(
        f"{table.where(row)}: there is no standard error, and pooling slopes needs one."
        for row in np.flatnonzero(used & np.isnan(table.variance))
    )
    levels = settle_levels(formula, table, spelling, rows)
    converted = dict(_converted(table, keys, spelling, levels, wanted))
    used &= ~np.isin(table.owner, list(converted))
    found = {keys[term] for term in np.unique(table.term[used])}
    found.update(key for own, _, _ in converted.values() for key in own)
    labelled = design_from_labels(formula, found, levels.references, rows)

    # One spare column takes whatever is not pooled.
    q = len(labelled.keys)
    position = {key: j for j, key in enumerate(labelled.keys)}
    blocks, real = table.blocks()
    column = np.full(real.shape, q)
    column[real] = np.where(used, np.array([position.get(key, q) for key in keys])[table.term], q)
    y, cov = np.full((len(table), q + 1), np.nan), np.full((len(table), q + 1, q + 1), np.nan)
    y[table.owner, column[real]] = table.coef
    cov[np.arange(len(table))[:, None, None], column[:, :, None], column[:, None, :]] = blocks
    for i, (own, coef, own_cov) in converted.items():
        at = [position[key] for key in own]
        y[i, at], cov[i][np.ix_(at, at)] = coef, own_cov

    if frozenset() in wanted and () not in position:
        notes.append("No study reports an intercept, so only the slopes are pooled.")
    notes += [*levels.notes, *labelled.notes, *_comparability(formula, table, spelling)]
    return Aligned(
        formula,
        table,
        spelling,
        labelled.design,
        labelled.keys,
        levels.references,
        y[:, :q],
        cov[:, :q, :q],
        notes,
    )


def _converted(
    table: Table, keys: list[Key], spelling: Spelling, levels: Levels, wanted: set[frozenset[str]]
) -> Iterator[tuple[int, tuple[list[Key], Array, Array]]]:
    """Yield the pooled coefficients of each study that changes a reference level."""
    faults = []
    for i, changes in levels.changes.items():
        rows = table.rows_of(i)
        own, coef = [keys[term] for term in table.term[rows]], table.coef[rows]
        cov = table.cov[rows, : table.size[i]]
        model = {spelling.term(term) for term in table.model(i).terms}
        for change in changes:
            own, coef, cov = change_reference(own, coef, cov, change, model)
        kept = [j for j, key in enumerate(own) if term_of(key) in wanted]
        moves = " and ".join(f"{f!r} from {old!r} to {new!r}" for f, old, new in changes)
        faults += [
            f"{place(table.name[i], spell(own[j]), table.origin[rows][j])}: changing the "
            f"reference level of {moves} needs "
            f"{'a coefficient' if np.isnan(coef[j]) else 'a covariance'} that the study does not "
            "report. Add it, or leave the study or this row out."
            for j in kept
            if np.isnan(coef[j] + cov[j, j])
        ]
        yield i, ([own[j] for j in kept], coef[kept], cov[np.ix_(kept, kept)])
    refuse(faults)


def _comparability(formula: Formula, table: Table, spelling: Spelling) -> Iterator[str]:
    """Note the ways in which the studies' coefficients may not mean the same thing."""
    models = [table.model(i) for i in table.patterns[0]]
    sets = [{spelling.term(term) for term in model.terms} for model in models]
    names = {spelling.term(term): term.name for model in models for term in model.terms}
    if uneven := sorted(names[term] for term in set.union(*sets) - set.intersection(*sets)):
        yield (
            f"The studies adjusted for different variables (only some hold {listing(uneven)}), "
            "so their slopes differ in meaning. A has() moderator measures the difference; GNLS "
            "is the method that estimates one full model from such studies."
        )

    yield from outcome_notes(formula, models)
    if ratios := sorted(RATIOS[measure] for measure in set(table.measure) - {None}):
        note = f"Estimates and predictions are on the log scale of the {' and the '.join(ratios)}."
        if len(ratios) > 1:
            warn(note := note + " These kinds of ratio differ, but are pooled as one.")
        yield note
    elif not np.isnan(table.events).all():
        yield "Predictions are on the scale of the coefficients, such as log odds, and not risks."
    if ratios and (linear := ~np.isnan(table.mse)).any():
        note = f"An mse marks {studies_named(table.name[linear])} as linear, yet there are ratios."
        warn(note := note + " Slopes and log ratios are pooled as one.")
        yield note
