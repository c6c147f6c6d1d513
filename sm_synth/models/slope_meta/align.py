"""Laying the studies' coefficients out under the columns of the formula."""

from __future__ import annotations

from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from sm_synth.design.from_labels import design_from_labels
from sm_synth.design.matrix import Design
from sm_synth.design.observed import ObservedRows
from sm_synth.errors import InputError, listing, place, refuse, studies_named
from sm_synth.evidence import level_column
from sm_synth.evidence.comparability import (
    check_units,
    common_coding,
    outcome_notes,
    scale_notes,
)
from sm_synth.evidence.reference_rows import reference_notes
from sm_synth.evidence.resolve import Evidence, resolve, shared_labels
from sm_synth.evidence.table import Table
from sm_synth.evidence.unprinted import ASK_AUTHORS, rows_skipped
from sm_synth.models.slope_meta.hierarchy import several_models
from sm_synth.models.slope_meta.levels import common_references
from sm_synth.models.slope_meta.unprinted import usable, with_lent_errors
from sm_synth.notes import Caution, Note
from sm_synth.numerics.linalg import Array, Mask
from sm_synth.readers.glossary import read_glossary
from sm_synth.terms.formula import Formula, owners
from sm_synth.terms.matching import check_match
from sm_synth.terms.recoding import recode, recoded_cov
from sm_synth.terms.resolver import Resolution
from sm_synth.terms.spelling import find
from sm_synth.terms.term import Key, spell


@dataclass(frozen=True)
class Aligned:
    """The ``k`` regressions that report any of the formula's ``q`` columns.

    Attributes
    ----------
    y : ndarray, (k, q)
    cov : ndarray, (k, q, q)
        Both NaN where nothing is reported.
    critical : ndarray, (k, q)
        Where only NS is, the size that z stayed below. `y` is NaN there.
    references : dict
        By factor key, the model's reference level.
    """

    formula: Formula
    evidence: Evidence
    design: Design
    references: dict[str, str]
    y: Array
    cov: Array
    critical: Array
    notes: list[Note]

    @property
    def table(self) -> Table:
        """The studies' rows."""
        return self.evidence.table

    @property
    def seen(self) -> Mask:
        """Which study reports which column, (k, q)."""
        return ~np.isnan(self.y) | ~np.isnan(self.critical)

    @property
    def regressions(self) -> str:
        """What to call the regressions in a message."""
        return "models" if several_models(self.table) else "studies"


def align(
    formula: Formula | None,
    table: Table,
    rows: pd.DataFrame | None,
    glossary: object,
    moderators: Collection[str],
) -> Aligned:
    """Match every reported coefficient to `formula`, which by default has them all.

    `rows` are the reference rows, and `moderators` the words of the moderator formulas.
    """
    check_units(table)
    every_term = formula is None
    from_labels = formula is None or formula.names is None
    observed = None if rows is None else ObservedRows(rows, formula)
    levels = not any(find(header, moderators) for header in level_column.HEADERS)
    evidence = resolve(table, formula, read_glossary(glossary), observed, levels=levels)
    formula = evidence.resolution.formula
    notes = evidence.resolution.heed({factor.key for factor in formula.factors})
    wanted = {term.key for term in formula.terms}
    evidence, skipped = with_lent_errors(evidence, _pooled(evidence.keys, wanted)[evidence.key])
    counts = np.bincount(evidence.key, usable(evidence.table))
    unused = {evidence.keys[j] for j in np.flatnonzero(counts == 0)}
    notes += check_match(evidence.resolution, unused)
    notes += [*reference_notes(rows, evidence.resolution), *evidence.glossary_notes(), *skipped]
    evidence = _with_some_term(evidence, wanted, notes)
    table = evidence.table
    used = _pooled(evidence.keys, wanted)[evidence.key] & usable(table)
    if skipped and not every_term:
        refuse(_only_skipped(evidence, used, formula))
    refuse(
        f"{table.where(row)}: there is no standard error, and pooling slopes needs one."
        for row in np.flatnonzero(used & np.isnan(table.variance))
    )

    references, level_notes = common_references(evidence.resolution)
    formula, coding_notes = common_coding(evidence.resolution, rows is not None)
    converted = dict(_converted(evidence, references, wanted, notes))
    used &= ~np.isin(table.owner, list(converted))
    keys = {evidence.keys[j] for j in np.unique(evidence.key[used])}
    keys.update(key for study in converted.values() for key in study.keys)
    design, design_notes = design_from_labels(formula, keys, references, rows)
    if from_labels and any(table.own_label):
        design = _named_as_given(design, evidence)
    y, cov, critical = _laid_out(evidence, used, converted, design)

    if frozenset() in wanted and () not in keys:
        statement = "No study reports an intercept, so only the slopes are pooled."
        notes.append(Note(statement, code="no-intercept"))
    notes += [*level_notes, *coding_notes, *design_notes, *_adjuster_notes(evidence.resolution)]
    pooled = np.where(_pooled(evidence.keys, wanted)[evidence.key], evidence.key, -1)
    by_measure = find("measure", moderators) is not None
    notes += scale_notes(table, () in keys, pooled, by_measure)
    notes += outcome_notes(evidence.resolution)
    return Aligned(formula, evidence, design, references, y, cov, critical, notes)


class _Recoded(NamedTuple):
    """One study's pooled coefficients, against the model's reference levels."""

    keys: list[Key]
    coef: Array
    cov: Array
    critical: Array


def _only_skipped(evidence: Evidence, used: Mask, formula: Formula) -> Iterator[str]:
    """Name each term of the formula that has nothing but NS rows which cannot be used."""
    wanted = {term.key for term in formula.terms}
    left = owners([evidence.keys[j] for j in np.unique(evidence.key[used])], wanted)
    for term in formula.terms:
        if term.factors and term.key not in left:
            yield (
                f"No study prints an estimate of {term.name!r}, and nothing gives its NS rows a "
                "standard error. Leave the term out, or give an se beside NS."
            )


def _with_some_term(evidence: Evidence, wanted: set[frozenset[str]], notes: list[Note]) -> Evidence:
    """Leave out the regressions that have no term of the formula, and say what is not pooled."""
    table = evidence.table
    used = _pooled(evidence.keys, wanted)[evidence.key]
    if not used.all():
        labels = listing((table.labels[t] for t in np.unique(table.term[~used])), 12)
        statement = f"Reported, but not in the formula and so not pooled: {labels}."
        notes.append(Note(statement, code="terms-not-pooled"))
    useful = np.bincount(table.owner, used & usable(table)) > 0
    if useful.all():
        return evidence
    if not useful.any():
        raise InputError("No study prints an estimate, and nothing gives an NS row its error.")
    has_term = np.bincount(table.owner, used) > 0
    stays = np.isin(table.study, table.study[has_term])
    for gone, what in ((~stays, ""), (stays & ~has_term, "some models of ")):
        if gone.any():
            statement = (
                f"Left out, with no term of the formula: {what}{studies_named(table.name[gone])}."
            )
            notes.append(Note(statement, code="study-unused", in_methods=True))
    return evidence.only(useful)


def _laid_out(
    evidence: Evidence, used: Mask, converted: Mapping[int, _Recoded], design: Design
) -> tuple[Array, Array, Array]:
    """Put the rows that are `used`, and the `converted` studies, under the design's columns."""
    table = evidence.table
    # One spare column takes whatever is not pooled.
    q = len(design.columns)
    position = {key: j for j, key in enumerate(design.keys)}
    of_key = np.array([position.get(key, q) for key in evidence.keys])
    blocks, real = table.blocks()
    column = np.full(real.shape, q)
    column[real] = np.where(used, of_key[evidence.key], q)
    y = np.full((len(table), q + 1), np.nan)
    critical = y.copy()
    y[table.owner, column[real]] = table.coef
    critical[table.owner, column[real]] = table.critical
    cov = np.full((len(table), q + 1, q + 1), np.nan)
    cov[np.arange(len(table))[:, None, None], column[:, :, None], column[:, None, :]] = blocks
    for i, study in converted.items():
        at = [position[key] for key in study.keys]
        y[i, at] = study.coef
        critical[i, at] = study.critical
        cov[i][np.ix_(at, at)] = study.cov
    return y[:, :q], cov[:, :q, :q], critical[:, :q]


def _named_as_given(design: Design, evidence: Evidence) -> Design:
    """Name a parameter ``ln(x)`` if every `Study` does, and no formula names it."""
    shared = shared_labels(evidence.table, evidence.key)
    names = {
        evidence.keys[j]: label for j, label in zip(evidence.key, shared, strict=True) if label
    }
    divided_out = {per[0] for per in evidence.table.per_label if per}
    columns = []
    for column in design.columns:
        if (name := names.get(column.key)) and name not in divided_out:
            term = name if column.term == column.name else column.term
            column = replace(column, name=name, term=term)
        columns.append(column)
    return replace(design, columns=tuple(columns))


def _pooled(keys: list[Key], wanted: set[frozenset[str]]) -> Mask:
    return np.array([term is not None for term in owners(keys, wanted)])


def _converted(
    evidence: Evidence, references: dict[str, str], wanted: set[frozenset[str]], notes: list[Note]
) -> Iterator[tuple[int, _Recoded]]:
    """Yield the pooled coefficients of each study that changes a reference level."""
    table = evidence.table
    faults = []
    has_error = usable(table)
    lost = np.zeros(len(has_error), dtype=bool)
    for pattern, regression in enumerate(evidence.resolution.regressions):
        if not (changes := evidence.resolution.changes(pattern, references)):
            continue
        model = {term.key for term in regression.formula.terms}
        keys, weights = recode(regression.keys, changes, model)
        pooled = _pooled(keys, wanted)
        needs = weights != 0
        moves = " and ".join(f"{f!r} from {old!r} to {new!r}" for f, (old, new) in changes.items())
        for i in evidence.patterns.members[pattern]:
            rows = table.rows_of(i)
            order = np.argsort(evidence.patterns.slot[rows])
            unprinted = table.unprinted[rows][order]
            coef = weights @ np.nan_to_num(table.coef[rows][order])
            coef[needs @ unprinted] = np.nan
            # A bound survives a change of sign, and no sum.
            bounded = (needs.sum(axis=1) == 1) & unprinted & ~np.isnan(weights.diagonal())
            critical = np.where(bounded, table.critical[rows][order], np.nan)
            kept = np.flatnonzero(pooled & (bounded & has_error[rows][order] | ~unprinted))
            lost[rows.start + order[pooled & unprinted & ~bounded]] = True
            cov = recoded_cov(weights, table.cov[rows][np.ix_(order, order)])
            faults += [
                f"{place(table.name[i], spell(keys[j]), table.origin[rows][order[j]])}: changing "
                f"the reference level of {moves} needs "
                f"{'a coefficient' if np.isnan(coef[j]) else 'a covariance'} that the study does "
                "not report. Add it, or leave the study or this row out."
                for j in kept
                if np.isnan(coef[j] + cov[j, j]) and not bounded[j]
            ]
            figures = coef[kept], cov[np.ix_(kept, kept)], critical[kept]
            yield i, _Recoded([keys[j] for j in kept], *figures)
    refuse(faults)
    cause = "a bound cannot be taken to another reference level"
    notes += rows_skipped(table, lost & has_error, cause, ASK_AUTHORS)


def _adjuster_notes(resolution: Resolution) -> Iterator[Note]:
    models = [regression.formula for regression in resolution.regressions]
    sets = [{term.key for term in model.terms} for model in models]
    names = {term.key: term.name for model in models for term in model.terms}
    if uneven := sorted(names[term] for term in set.union(*sets) - set.intersection(*sets)):
        yield Caution(
            f"The studies adjusted for different variables (only some hold {listing(uneven)}), "
            "so their slopes differ in meaning.",
            code="adjusters-differ",
            advice="A has() moderator measures the difference; GNLS is the method that estimates "
            "one full model from such studies.",
            in_methods=True,
        )
