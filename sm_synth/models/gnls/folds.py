"""What each fit of a cross-validation may see."""

from __future__ import annotations

from bisect import bisect_left
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from sm_synth.errors import InputError
from sm_synth.models.gnls.inputs.recipe import Recipe
from sm_synth.models.gnls.problem import Problem
from sm_synth.numerics.linalg import Array, Index, Mask, with_values

# More rows than this are no rare level, and leaving them uncounted would change the question.
_MOST_KEPT = 20


def dealt(size: int, events: Array | None, folds: int, seed: int) -> Index:
    """Deal the shuffled rows out in turn, those without an event first."""
    order = np.random.default_rng(seed).permutation(size)
    if events is not None:
        order = order[np.argsort(events[order], kind="stable")]
    return np.argsort(order) % folds


def unimputed(imputations: ArrayLike) -> Array:
    """Return NaN for a value that was imputed. It has seen the outcome, and would flatter a fit."""
    values = np.asarray(imputations)
    return np.where((values == values[0]).all(axis=0), values[0], np.nan)


class Training(NamedTuple):
    """The `rows` of a fit, their problem, and the `refusal` that made it keep any of the fold's."""

    rows: Mask
    problem: Problem
    refusal: InputError | None = None


def training_without(recipe: Recipe, fold: Mask) -> Training:
    """Make the problem without a fold, but for any few rows that it cannot be made without.

    Such a row is the only one with some value, or in some cell of an interaction, or one of too
    few that a study admits. Making the problem is the test, so that none of its rules is repeated.
    """

    def attempt(rows: Mask) -> Problem | InputError:
        try:
            return recipe.on(rows).problem()[0]
        except InputError as error:
            return error

    rows = ~fold
    first = attempt(rows)
    if isinstance(first, Problem):
        return Training(rows, first)
    spare = np.flatnonzero(fold)

    def suffices(count: int) -> bool:
        return isinstance(attempt(with_values(rows, spare[:count], True)), Problem)

    for _ in range(_MOST_KEPT):
        if not len(spare):
            break
        # The last of the fewest spare rows that suffice is needed, and none after it is.
        needed = bisect_left(range(1, len(spare)), True, key=suffices)
        rows = with_values(rows, spare[needed], True)
        spare = spare[:needed]
        if isinstance(problem := attempt(rows), Problem):
            return Training(rows, problem, first)
    raise first
