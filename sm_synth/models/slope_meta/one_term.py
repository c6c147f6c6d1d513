"""One term's problem, as if the table held that term's rows alone."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from sm_synth.base.block_fit import STUDY
from sm_synth.design.matrix import Design
from sm_synth.errors import InputError, listing
from sm_synth.models.slope_meta.hierarchy import MODEL, Hierarchy
from sm_synth.models.slope_meta.problem import Problem
from sm_synth.notes import Caution, Note
from sm_synth.numerics.linalg import Mask
from sm_synth.report.methods import joined
from sm_synth.terms.matching import select


def chosen_columns(design: Design, terms: object) -> list[int]:
    """Return the columns that `terms` name. None stands for the slopes, if there are any."""
    columns = select(terms, design.names, [column.term for column in design.columns], design.keys)
    if terms is None:
        return [j for j in columns if design.keys[j]] or columns
    return columns


def one_column(problem: Problem, term: object) -> int:
    """Return the column that `term` names. None stands for the only slope."""
    columns = chosen_columns(problem.design, term)
    if len(columns) != 1:
        names = [problem.design.names[j] for j in columns]
        raise InputError(f"This is for one coefficient. Give term, as one of {listing(names)}.")
    return columns[0]


def printing(problem: Problem, column: int) -> Mask:
    """Mark the regressions, (k,), that print an estimate of a column."""
    return ~np.isnan(problem.y[:, column])


def reporting(problem: Problem, column: int) -> Mask:
    """Mark the regressions, (k,), that print an estimate of a column, or NS in its place."""
    return printing(problem, column) | problem.unprinted[:, column]


def one_term(problem: Problem, column: int, regressions: Mask) -> Problem:
    """Keep one column in some regressions, with the levels, moderators and notes that it has."""
    alone = problem.subset(regressions, problem.parameters.column == column)
    link = problem.link
    if link is not None and link.gives_ratios != alone.ratios.any():
        link = None  # it was stated for other terms' studies
    intercept = problem.intercept
    if problem.design.keys[column] and intercept in ("pooled", "uncorrelated"):
        intercept = "left out"
    hierarchy = _levels(alone)
    several_models = hierarchy is not None and MODEL in hierarchy.names
    # Of the covariances that were filled in, only those between models bear on one term.
    shared = [note for note in alone.covariance_notes if note.code == "model-correlation-assumed"]
    return replace(
        alone,
        design=problem.design.only(column),
        parameters=alone.parameters.of_one_column(),
        link=link,
        intercept=intercept,
        hierarchy=hierarchy,
        notes=list(_notes(alone, problem.design.names)),
        covariance_notes=shared if several_models else [],
    )


def _levels(alone: Problem) -> Hierarchy | None:
    """Drop the level of models if no study has several, and find the independent units again."""
    nested = alone.hierarchy
    if nested is None:
        return None
    study = nested.names.index(STUDY)
    names = nested.names
    model_corr = nested.model_corr
    if len(set(alone.studies)) == len(alone.studies):
        names = names[: study + 1]
        model_corr = 0.0
    if names == [STUDY]:
        return None
    level = next((j for j in range(study) if nested.units[j].any()), study)
    clusters = nested.clusters
    if level == study:
        clusters = alone.studies
    elif level != nested.cluster_level:  # inner groups' names are not kept
        first = np.unique(nested.units[level], return_index=True)[1]
        clusters = [f"{names[level]} of {alone.studies[i]}" for i in first[nested.units[level]]]
    loading = np.sqrt(model_corr * alone.cov)[:, :, : int(model_corr > 0)]
    return Hierarchy(names, nested.units[: len(names)], level, clusters, model_corr, loading)


def _notes(alone: Problem, columns: list[str]) -> Iterator[Note]:
    """Keep the table's notes that may bear on the term, and say which measures it mixes."""
    (name,) = alone.design.names
    for note in alone.notes:
        other_term = note.term != name and note.term in columns
        other_study = note.study is not None and note.study not in alone.studies
        of_all_measures = note.code in ("log-scale", "measures-differ")
        unmixed = note.code == "slopes-beside-ratios" and np.ptp(1 * alone.ratios) == 0
        if not (other_term or other_study or of_all_measures or unmixed):
            yield note
    if len({measure.scale for measure in alone.measures}) > 1:
        kinds = joined([f"{measure.prose}s" for measure in alone.measures])
        yield Caution(
            f"The estimates of {name!r} are {kinds}, which differ, but are pooled as one.",
            code="measures-differ",
            term=name,
            in_methods=True,
        )
