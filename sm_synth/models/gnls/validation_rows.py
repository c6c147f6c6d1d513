"""Signs that the rows to validate on are not a new, simple random sample."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
import pandas as pd
from scipy import special

from sm_synth.models.gnls.problem import Problem
from sm_synth.notes import Caution
from sm_synth.numerics.linalg import Array
from sm_synth.terms.spelling import find

#: How seldom new rows may pass for the reference's.
_BY_CHANCE = 1e-4
APPARENT = Caution(
    "data holds rows of the reference, which the model was fitted to. So these figures are "
    "apparent, and flatter the model.",
    code="apparent-performance",
    advice="Pass rows that were held out, or use cross_validate().",
)


def sample_doubts(
    problem: Problem, params: Array, frame: pd.DataFrame, observed: Array, linear: Array
) -> Iterator[Caution]:
    """Find rows that were fitted to, or that have survey weights.

    `observed` and `linear`, (n,), are the outcomes and linear predictors of `frame`.
    """
    if "weights" in problem.by_row:
        column = find(problem.by_row["weights"] or "weights", list(frame.columns))
        if column is not None and len(frame[[column]].dropna().drop_duplicates()) > 1:
            statement = (
                f"These figures count each row of data once, and do not use its weights {column!r}."
            )
            advice = "They describe the sample, and not the population that it was drawn from."
            yield Caution(statement, code="validation-unweighted", advice=advice)
    rows = problem.individuals and problem.individuals.of_people()
    if rows is None or rows.outcome is None or rows.per_person is not None:
        return
    # A Cox model takes its baseline from the reference, even where their own fit is left out.
    if problem.includes_reference or rows.status is not None:
        fitted = _fingerprints(rows.outcome, params @ rows.columns[problem.full])
        if _overlap(fitted, _fingerprints(observed, linear)):
            yield APPARENT


def _fingerprints(observed: Array, linear: Array) -> Array:
    """Sort the complete rows, each as one number. Single precision hides the rounding."""
    pairs = np.column_stack([observed, linear]).astype(np.float32)
    return np.sort(pairs[np.isfinite(pairs).all(axis=1)].view(np.complex64).ravel())


def _overlap(fitted: Array, new: Array) -> bool:
    """Say whether two samples are one, or share more rows than people who are alike explain."""
    if np.array_equal(fitted, new):
        return True
    values, counts = np.unique(fitted, return_counts=True)
    new_values, new_counts = np.unique(new, return_counts=True)
    shared = len(np.intersect1d(values[counts == 1], new_values[new_counts == 1]))
    # A new row matches one of the lone rows about as often as two fitted rows match (Good 1953).
    most_twins = special.gammainccinv((counts == 2).sum() + 1, _BY_CHANCE)
    expected = len(new) * 2 * most_twins / len(fitted)
    return bool(shared and special.pdtrc(shared - 1, expected) < _BY_CHANCE)
